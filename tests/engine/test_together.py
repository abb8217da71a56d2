"""Many workers on one study."""

import json
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing

import pytest

import simsize
from simsize.engine.lease import Pace
from tests import small_study
from tests.engine.rig import BUDGET, PATIENCE, ends, on_host, record, until
from tests.support import processes


def test_8_runs_started_at_once_on_no_database_give_one_workers_answer(rig, calm_search):
    gate = processes.forks.Barrier(8)
    commands = [rig.run(first=gate.wait) for _ in range(8)]
    assert [json.loads(ends(command).out) for command in commands] == [calm_search[0]] * 8
    assert rig.record() == calm_search
    assert rig.total("count") == len(calm_search[-1]) == BUDGET
    assert rig.total("lost") == 0


def test_a_vectorised_simulator_gives_the_same_with_one_worker_or_three(tmp_path, postgres):
    simulator = (
        "def simulate(n, effect, rng, replicates):\n"
        "    z = rng.normal(effect * (n / 2) ** 0.5, size=replicates)\n"
        "    return {'p': (z < 1.96) * 1.0, 'z': z}\n"
    )
    file, alone = small_study.write(tmp_path, simulator), str(tmp_path / "alone.db")
    for db, workers in ((alone, 1), (postgres, 3)):
        with simsize.load_study(file, db) as study:
            study.run(workers=workers)
    assert record(postgres) == record(alone)


def test_a_worker_whose_simulator_differs_refuses_to_work(rig):
    running = rig.run_until_held(after=1)
    other = small_study.write(rig.folder / "other", study=rig.file.read_text())
    for command in ("worker", "run"):
        assert "simulator has changed (in trial.py)" in ends(rig.start(command, other), 2).err
    assert rig.rows("SELECT pid FROM simsize_worker") == [(running.pid,)]


def test_a_worker_stops_and_stores_nothing_once_the_study_has_another_simulator(rig):
    old = rig.run_until_held(after=20)
    before = rig.total("count", "state = 'done'")
    other = small_study.write(rig.folder / "other", study=rig.file.read_text())
    ends(rig.start("run", other, "--fresh", "--workers", 1))
    rig.release()
    assert "another version of its simulator" in ends(old, 2).err
    query = "SELECT sum(replicates) FROM simsize_batches GROUP BY lineage ORDER BY lineage"
    assert rig.rows(query) == [(before,), (BUDGET,)]


def test_workers_on_two_hosts_share_a_postgresql_study(tmp_path, postgres, calm, lite):
    lite.db = postgres
    first = lite.run_until_held(first=on_host("node-1"))
    second = lite.run(command="worker", first=on_host("node-2"))
    until(lambda: len(lite.status().workers) == 2, first, second)
    assert [worker["host"] for worker in lite.status().workers] == ["node-1", "node-2"]
    lite.release()
    ends(first), ends(second)
    assert lite.record() == calm


def test_sqlite_refuses_a_second_host_while_the_first_lives_and_admits_it_afterwards(lite, calm):
    first = lite.run_until_held("--lease", 6, first=on_host("node-1"))
    refusal = ends(lite.run(), 2).err
    assert "A worker on node-1" in refusal and "use PostgreSQL" in refusal
    first.kill()
    with closing(sqlite3.connect(lite.db, isolation_level=None)) as connection:  # as time would
        connection.execute("UPDATE simsize_worker SET lease_until = lease_until - 4 WHERE lease_until > 0")
    lite.release()
    lite.finish()
    assert lite.record() == calm


def test_simulators_get_one_thread_and_one_order_of_sets(lite, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    lite.write(
        "import threadpoolctl\n"
        "assert {pool['num_threads'] for pool in threadpoolctl.threadpool_info()} <= {1}\n"
        "assert os.environ['OMP_NUM_THREADS'] == '1' and not sys.flags.hash_randomization"
    )
    with simsize.load_study(lite.file, lite.db) as study:
        assert study.check().scenarios[0]["failed"] == 0


def test_one_worker_loads_its_simulator_once(lite):
    lite.write("(HERE / f'ran-{os.getpid()}').touch()")
    lite.finish()
    assert len(list(lite.folder.glob("ran-*"))) == 1


@pytest.mark.parametrize("each", [1e-6, 1e-3, 0.5, 30, 600])
def test_a_task_is_long_enough_to_be_worth_storing_and_at_most_a_minute_or_one_replicate(each):
    pace = Pace(block=1, pieces=32)
    for _ in range(5):
        count = pace.piece(1, 10**7, 4)
        assert count == 1 or count * each <= 60
        assert pace.seconds(count) <= 60
        pace.record(count, count * each)
    assert pace.piece(2, 10, 4) * each >= 0.049


SCRIPT = """\
import math, multiprocessing, sys
import simsize

def simulate(n, effect, rng):
    z = rng.normal(effect * math.sqrt(n / 2))
    return {{"p": 0.5 * math.erfc(z / math.sqrt(2)), "z": z}}

def work():
    with simsize.create_study(simulator=simulate, db=sys.argv[1], **{keys!r}) as study:
        study.run(workers=2)

print("imported", flush=True)
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # its processes are daemons
        pool.apply(work)
"""


def test_a_script_may_run_a_study_in_a_spawned_process_and_is_not_imported_by_workers(lite, calm):
    keys = tomllib.loads(lite.file.read_text())
    del keys["simulator"]
    (lite.folder / "script.py").write_text(SCRIPT.format(keys=keys))
    done = subprocess.run(
        [sys.executable, "script.py", lite.db],
        cwd=lite.folder,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count("imported") == 2
    assert lite.record()[1:] == calm[1:]
