"""A real Dask cluster of local processes."""

import json
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import simsize
from simsize.engine.slots import IDLE_SECONDS
from simsize.question.document import question_of
from simsize.simulators.fingerprint.identity import ship
from tests import small_study
from tests.engine.rig import SEARCH, TABLE, ends, is_gone, record, until


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def simulators_under(process):
    """On Linux they are forks of a server, which stays."""
    servers = process.children() if sys.platform == "linux" else [process]
    return [child for server in servers for child in server.children()]


def simulators_of(client):
    return [one for pid in client.run(os.getpid).values() for one in simulators_under(psutil.Process(pid))]


def test_the_cluster_gets_the_simulator_from_the_driver_and_keeps_nothing(tmp_path, postgres, client, calm):
    large = small_study.SIMULATOR + "# " + "padding " * 10_000  # which is sent only on demand
    file = small_study.write(tmp_path / "gone", large, TABLE)
    with simsize.load_study(file, postgres) as study:
        study.run(client=client, progress=lambda _: shutil.rmtree(file.parent, ignore_errors=True))
    assert record(postgres) == calm
    assert simulators_of(client) == []


def test_the_simulators_of_a_killed_driver_end_by_themselves(lite, client):
    def idle_after(seconds):
        from simsize.engine import slots

        slots.IDLE_SECONDS = seconds

    client.run(idle_after, 1)
    try:
        lite.run_until_held("--dask", client.scheduler.address).kill()
        assert simulators_of(client)
        lite.release()
        until(lambda: not simulators_of(client))
    finally:
        client.run(idle_after, IDLE_SECONDS)


def test_a_cluster_that_shuts_down_ends_the_run_with_a_clear_error(lite):
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=100
    ) as cluster:
        command = lite.run("--dask", cluster.scheduler_address)
        until(lambda: "has no worker" in command.err and lite.status().running, command)
    assert "The Dask cluster failed" in ends(command, 1).err
    assert lite.status().state == "stopped"


def test_a_killed_dask_worker_changes_nothing(lite, client, calm):
    command = lite.run_until_held("--dask", client.scheduler.address)
    simulator = psutil.Process(lite.held()[0])
    (worker,) = {parent.pid for parent in simulator.parents()} & set(client.run(os.getpid).values())
    os.kill(worker, signal.SIGKILL)
    until(lambda: is_gone(simulator.pid))
    lite.release()
    assert json.loads(ends(command).out) == calm[0]
    assert lite.record() == calm


def set_trouble(trouble):
    os.environ["TROUBLE"] = trouble


@pytest.mark.parametrize("trouble", ["import fitlib", "raise RuntimeError('no fitlib')", "effects += [1]"])
def test_a_bad_dask_worker_gets_no_more_work_and_the_others_finish(lite, client, calm, caplog, trouble):
    lite.write("effects = [z]\nexec(os.getenv('TROUBLE', ''))\nz = sum(effects)")
    bad = min(client.nthreads())
    client.run(set_trouble, trouble, workers=[bad])
    try:
        with simsize.load_study(lite.file, lite.db) as study:
            study.run(client=client)
    finally:
        client.run(set_trouble, "")
    assert f"worker {bad} on {socket.gethostname()} gets no more work" in caplog.text
    assert ("host-differs" if "effects" in trouble else "fitlib") in caplog.text
    assert lite.record() == calm


def test_with_no_sound_dask_worker_nothing_is_stored_and_the_study_goes_on_elsewhere(lite, client, calm):
    lite.write("exec(os.getenv('TROUBLE', ''))")
    client.run(set_trouble, "raise RuntimeError('no licence')")
    with simsize.load_study(lite.file, lite.db) as study:
        try:
            with pytest.raises(simsize.HostError, match=r"(?s)no other is left.*no licence"):
                study.run(client=client)
        finally:
            client.run(set_trouble, "")
        assert study.status().spent == 0
        study.run(workers=1)
    assert lite.record() == calm


def test_a_file_that_is_first_read_on_the_cluster_is_sent_there(tmp_path, client):
    reading = small_study.SIMULATOR.replace("    z =", "    n > 200 and open('large.csv').read()\n    z =")
    file = small_study.write(tmp_path, reading, SEARCH)
    (tmp_path / "large.csv").write_text("1")
    with simsize.load_study(file, tmp_path / "z.db") as study:
        result = study.run(200, client=client)
        assert max(entry.design.n for entry in study.evaluations()) > 200
    assert (result.spent, result.failed) == (200, 0)


def test_what_is_sent_holds_no_path_of_the_drivers_kind(tmp_path):
    with simsize.load_study(small_study.write(tmp_path), tmp_path / "z.db") as study:
        source = study._stored.source()
    recipe = source.recipe(question_of(source.document), 1)
    assert b"pathlib" in pickle.dumps(recipe) and b"pathlib" not in pickle.dumps(ship(recipe))


def test_a_time_limit_holds_when_the_cluster_has_no_worker(lite):
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=100
    ) as cluster:
        result = lite.finish("--dask", cluster.scheduler_address, "--time-limit", "3s")
    assert (result["spent"], result["final"], lite.total("count", "state = 'running'")) == (0, False, 0)


def test_a_cluster_with_tls_gives_the_same_record(tmp_path, calm):
    file = small_study.write(tmp_path / "study", small_study.SIMULATOR, TABLE)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, security=True, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
        simsize.load_study(file, tmp_path / "tls.db") as study,
    ):
        assert cluster.scheduler_address.startswith("tls://")
        study.run(client=client)
    assert record(tmp_path / "tls.db") == calm


@pytest.mark.skipif(sys.platform == "win32", reason="It needs signals")
@pytest.mark.parametrize("ending", ["worker", "simulator", "both"])
def test_a_worker_that_is_ended_in_mid_replicate_removes_the_shipped_files(tmp_path, ending):
    """A plain process stands for the Dask worker, which only holds a sandbox."""
    temporary, begun = tmp_path / "temporary", tmp_path / "begun"
    temporary.mkdir()
    (tmp_path / "trial.py").write_text(
        f"import os, time\ndef simulate(): os.mkdir({str(begun)!r}); time.sleep(600)"
    )
    code = (
        "from simsize.engine.sandbox import *; from simsize.simulators.fingerprint.identity import identify, ship;"
        f"recipe = ship(Recipe('trial.py:simulate', {str(tmp_path)!r}));"
        "Sandbox(recipe, identify(recipe).fingerprint).run(Job({}, {}, 1, 0, 1), None)"
    )
    environment = os.environ | {"TMPDIR": str(temporary)}
    with psutil.Popen([sys.executable, "-c", code], env=environment, stderr=subprocess.DEVNULL) as worker:
        until(begun.exists)
        assert list(temporary.rglob("trial.py"))
        (simulator,) = simulators_under(worker)
        if ending == "simulator":
            simulator.kill()
        else:
            worker.terminate()
        if ending == "both":
            simulator.terminate()
        until(lambda: not list(temporary.iterdir()))
