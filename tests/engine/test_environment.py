"""What the shell, a job scheduler or the operating system may differ in."""

import _thread
import bz2
import gzip
import os
import signal
import subprocess
import sys
import threading
from contextlib import closing

import psutil
import pytest

from simsize.engine.child import start_server
from simsize.engine.sandbox import Sandbox
from simsize.engine.slots import available_cores
from simsize.evidence.batches import Job
from simsize.simulators.base import Crash, Recipe
from simsize.simulators.fingerprint.identity import identify
from tests.engine.rig import ends, on_host, until


def sandbox_of(folder, body):
    (folder / "trial.py").write_text(f"import os, time\ndef simulate():\n    {body}\n")
    recipe = Recipe("trial.py:simulate", folder)
    return closing(Sandbox(recipe, identify(recipe).fingerprint))


def test_strings_hash_alike_whatever_the_environment_says(tmp_path, monkeypatch):
    plain = [sys.executable, "-c", "print(hash('arm') % 10**9)"]
    expected = int(subprocess.check_output(plain, env=os.environ | {"PYTHONHASHSEED": "0"}))
    monkeypatch.setenv("PYTHONHASHSEED", "6640")  # as under Dask
    with sandbox_of(tmp_path, "return {'hash': hash('arm') % 10**9}") as sandbox:
        assert sandbox.run(Job({}, {}, 1, 0, 1), None).values["hash"][0] == expected


@pytest.fixture
def _heeding_ctrl_c():
    """A shell's background job ignores it."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.usefixtures("_heeding_ctrl_c")
def test_ctrl_c_ends_a_replicate_even_where_it_interrupts_no_read(tmp_path):
    def interrupt():
        until((tmp_path / "begun").exists)
        _thread.interrupt_main()  # as on Windows, this only sets a flag

    with sandbox_of(tmp_path, "os.mkdir('begun'); time.sleep(60); os.mkdir('ended')") as sandbox:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            sandbox.run(Job({}, {}, 1, 0, 1), None)
    assert not (tmp_path / "ended").exists()


def test_a_slurm_job_takes_only_the_cores_that_it_was_given(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(128), raising=False)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1000")
    whole = available_cores()
    for given, cores in (("1", 1), ("1000", whole), ("0", whole), ("many", whole)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", given)
        assert available_cores() == cores


def test_the_command_line_limits_the_threads_of_apples_linear_algebra(cli, monkeypatch):
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    cli("--version")
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"


@pytest.mark.skipif(os.name == "nt", reason="a name is all that tells Windows hosts apart")
def test_a_laptop_whose_name_has_changed_may_start_a_second_worker(lite, calm):
    first = lite.run_until_held(first=on_host("laptop.local", moved=False))
    second = lite.run(command="worker", first=on_host("vpn-17.example.org", moved=False))
    until(lambda: len(lite.status().workers) == 2, first, second)
    lite.release()
    ends(first), ends(second)
    assert lite.record() == calm


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its sandboxes")
def test_a_forked_sandbox_gives_the_same_values_and_reports_its_own_death(tmp_path):
    body = "fault and os.kill(os.getpid(), fault); time.sleep(wait); return {'x': random.random() + hash('a') % 9}"
    (tmp_path / "trial.py").write_text(
        f"import os, random, time\ndef simulate(fault=0, wait=0):\n    {body}\n"
    )
    recipe, job = Recipe("trial.py:simulate", tmp_path), Job({}, {}, 1, 0, 5)
    server = psutil.Process(start_server().process.pid)
    before = server.children()
    with closing(Sandbox(recipe, identify(recipe).fingerprint)) as sandbox:
        values = sandbox.run(job, None).values["x"].tolist()
        assert len(server.children()) == len(before) + 1
        with pytest.raises(Crash, match="crashed with SIGSEGV"):
            sandbox.run(Job({"fault": int(signal.SIGSEGV)}, {}, 1, 0, 1), None)
        with pytest.raises(Crash, match="timeout"):
            sandbox.run(Job({"wait": 100}, {}, 1, 0, 1), 0.05)
        assert server.children() == before
        server.kill()
        assert sandbox.run(job, None).values["x"].tolist() == values


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its sandboxes")
def test_a_forked_sandbox_finishes_the_files_that_its_simulator_left_open(tmp_path, monkeypatch):
    (installed := tmp_path / "site-packages").mkdir()
    (installed / "trial_logs.py").write_text("import bz2\nlog = bz2.open('log.bz2', 'wt')\n")
    monkeypatch.syspath_prepend(installed)
    (tmp_path / "trial.py").write_text(
        "import atexit, ctypes, gzip, os, trial_logs\n"
        "plain, packed = open('log.txt', 'w'), gzip.open('log.gz', 'wt')\n"
        "c = ctypes.CDLL(None); c.fopen.restype = ctypes.c_void_p\n"
        "compiled = ctypes.c_void_p(c.fopen(b'c.txt', b'w'))\n"
        "atexit.register(os.mkdir, os.path.abspath('ended'))\n"
        "def simulate():\n"
        "    c.fputs(b'c', compiled), trial_logs.log.write('d')\n"
        "    return {'x': plain.write('a') + packed.write('b')}\n"
    )
    recipe = Recipe("trial.py:simulate", tmp_path)
    with closing(Sandbox(recipe, identify(recipe).fingerprint)) as sandbox:
        sandbox.run(Job({}, {}, 1, 0, 3), None)
    assert (tmp_path / "log.txt").read_text() == "aaa"
    assert gzip.decompress((tmp_path / "log.gz").read_bytes()) == b"bbb"
    assert bz2.decompress((tmp_path / "log.bz2").read_bytes()) == b"ddd"
    assert (tmp_path / "c.txt").read_text() == "ccc"
    assert (tmp_path / "ended").is_dir()
