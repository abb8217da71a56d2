"""A fault of the host is no failed trial: that worker stops, its tasks go back, and nothing is stored."""

import json
import os
import shutil
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import simsize
from simsize.engine import references
from simsize.errors import GuardError, HostError
from tests import small_study
from tests.engine.rig import ends
from tests.support.processes import replicates

HOST = socket.gethostname()
# What the variable TROUBLE says is run in each replicate. It stands for whatever differs on a host.
SIMULATOR = """\
import math, os, time
import numpy as np

calls = 0

def simulate(n, effect, rng):
    global calls
    calls += 1
    z = rng.normal(effect * math.sqrt(n / 2))
    out = {"p": 0.5 * math.erfc(z / math.sqrt(2)), "z": z}
    exec(os.environ.get("TROUBLE", ""))
    return out
"""
STUDY = small_study.STUDY.replace("budget = 2000", "budget = 200")
VECTORISED = """\
def simulate(n, effect, rng, replicates):
    return {"p": [one(n, effect, rng)["p"] for _ in range(replicates)]}

def one("""
LICENCE = "raise RuntimeError('the licence server is down')"


def started(folder, simulator=SIMULATOR, study=STUDY):
    opened = simsize.load_study(small_study.write(folder, simulator, study), folder / "simsize.db")
    opened.run(workers=1)
    return opened


@pytest.fixture(scope="module")
def _started_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    started(folder).close()
    return folder


@pytest.fixture
def study(_started_once, open_copy):
    """A study that a sound host has finished, in the current folder."""
    with open_copy(_started_once) as opened:
        yield opened


def _set_trouble(trouble):
    os.environ["TROUBLE"] = trouble


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        ("import fitlib", "fitlib"),
        ("open('pilot.csv')", "pilot.csv"),
        ("raise OSError(28, 'No space left on device')", "No space left"),
        (LICENCE, "which succeeded on"),
        ("out['p'] = math.nan", "no value for p"),
    ],
    ids=["package", "file", "disk", "any error", "swallowed error"],
)
def test_a_broken_host_stops_and_stores_nothing(study, monkeypatch, trouble, cause):
    before = replicates("simsize.db")
    monkeypatch.setenv("TROUBLE", trouble)
    with pytest.raises(HostError, match=f"(?s)worker on {HOST} has stopped.*{cause}"):
        study.run(400, workers=1)
    status = study.status()
    assert replicates("simsize.db") == before
    assert (status.state, status.spent, status.failed, status.errors) == ("stopped", 200, 0, [])
    [fault] = status.host_faults
    assert fault.host == HOST and cause in fault.reason


def test_a_fault_that_arises_in_mid_run_spoils_no_batch_and_the_repaired_host_goes_on(study, monkeypatch):
    monkeypatch.setenv("TROUBLE", f"if calls > 150: {LICENCE}")
    with pytest.raises(HostError, match="licence server"):
        study.run(1000, workers=1)
    assert 200 < study.status().spent <= 350
    monkeypatch.delenv("TROUBLE")
    result = study.run(workers=1)
    assert (result.spent, result.failed, study.status().host_faults) == (1000, 0, [])


def test_a_check_that_a_missing_file_stopped_confirms_the_design_afterwards(study, monkeypatch):
    monkeypatch.setenv("TROUBLE", "open('pilot.csv')")
    with pytest.raises(HostError):
        study.verify({"n": 200}, 500, workers=1)
    monkeypatch.delenv("TROUBLE")
    [found] = study.verify({"n": 200}, 500, workers=1).designs
    assert (found.failed, found.constraints.power.verdict) == (0, "confirmed")


def test_a_closed_log_fails_no_replicate(study):
    command = [sys.executable, "-m", "simsize", "run", "study.toml", "--budget", "400", "--workers", "1"]
    environment = os.environ | {"TROUBLE": "print('fitted')"}
    with subprocess.Popen(command, stderr=subprocess.PIPE, env=environment) as process:
        while process.stderr.readline() not in (b"", f"fitted{os.linesep}".encode()):
            pass
        process.stderr.close()
    assert study.status().failed == 0
    assert process.returncode == (0 if study.status().state == "finished" else 1)


def test_other_values_from_the_same_code_stop_the_worker_unless_the_guard_is_overridden(
    study, cli, monkeypatch
):
    monkeypatch.setenv("TROUBLE", "out['p'] *= 1.05")
    told = cli("run", "study.toml", "--budget", 400, "--workers", 1, code=2).err
    assert "host-differs" in told and f"on {HOST}" in told and "gives p = " in told
    assert study.status().spent == 200
    small_study.edit(Path("study.toml"), "seed = 1", 'seed = 1\noverride = ["host-differs"]')
    result = cli("run", "study.toml", "--budget", 400, "--workers", 1, "--format", "json").json
    assert result["spent"] == 400 and "overridden" in [caution["code"] for caution in result["cautions"]]


@pytest.mark.parametrize(
    "trouble",
    [
        "out['p'] *= 1 + 1e-7",
        "out['p'] = np.random.default_rng().random()",
        "out['z'] = z + os.getpid()",
        "1 / int(np.random.default_rng().random() < 0.3)",
    ],
    ids=["rounding", "unseeded", "differs by process", "fails by chance"],
)
def test_what_does_not_show_a_fault_stops_nobody(study, monkeypatch, trouble):
    monkeypatch.setenv("TROUBLE", trouble)
    assert study.run(400, workers=1).spent == 400


def test_an_edit_that_is_said_to_change_nothing_is_not_compared(study, tmp_path):
    small_study.edit(tmp_path / "trial.py", "    z = rng", "    rng.random()\n    z = rng")
    assert study.run(400, workers=1, same_simulator=True).spent == 400


def test_a_binary_outcome_shows_that_a_host_differs(tmp_path, monkeypatch):
    simulator = SIMULATOR.replace("return out", "return {'p': float(out['p'] > 0.025)}")
    with started(tmp_path, simulator, STUDY.replace("max = 400", "max = 60")) as study:
        monkeypatch.setenv("TROUBLE", "out['p'] = float(out['p'] < 0.025)")
        with pytest.raises(GuardError, match="host-differs"):
            study.run(400, workers=1)


def test_a_study_whose_first_round_failed_on_a_bad_host_goes_on(tmp_path, monkeypatch):
    """Release 0.1.0 stored such failures, as a worker with no reference does."""
    with simsize.load_study(small_study.write(tmp_path, SIMULATOR, STUDY), tmp_path / "z.db") as study:
        with monkeypatch.context() as unchecked:
            unchecked.setattr(references, "from_probe", lambda *_: None)
            unchecked.setattr(
                "simsize.engine.sandbox.Crew.adopt", lambda *_: monkeypatch.setenv("TROUBLE", LICENCE)
            )
            with pytest.raises(simsize.SimulatorError, match="replicates in scenario alternative failed"):
                study.run(workers=1)
        monkeypatch.delenv("TROUBLE")
        result = study.run(workers=1)
        assert (result.spent, result.failed, study.status().failed) == (200, 0, 0)
        assert "set aside" in study.history()[0].changes[0]


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_bad_worker_takes_no_work_from_a_sound_one(lite, calm, vectorised):
    lite.write()
    small_study.edit(lite.folder / "trial.py", "    gate()\n", "    exec(os.getenv('TROUBLE', 'gate()'))\n")
    if vectorised:
        small_study.edit(lite.folder / "trial.py", "def simulate(", VECTORISED)
    sound = lite.run_until_held()
    if vectorised:  # the sound worker may hold all that is left of its round
        ends(lite.start("enqueue", "z", "--design", "n=100", "--replicates", 100))
    told = ends(lite.run(command="worker", first=partial(_set_trouble, LICENCE)), 1).err
    assert f"worker on {HOST} has stopped" in told and "licence server" in told
    lite.release()
    result = json.loads(ends(sound).out)
    assert (result["status"], result["failed"]) == ("solved", 0)
    assert vectorised or lite.record() == calm


@pytest.mark.parametrize(
    ("file", "simulator", "text"),
    [
        (
            "trial.R",
            '"trial.R:simulate"',
            'simulate <- function(n, effect) {\n  if (nzchar(Sys.getenv("TROUBLE"))) stop("no licence")\n'
            "  list(p = pnorm(-rnorm(1, effect * sqrt(n / 2))))\n}\n",
        ),
        (
            "trial.awk",
            '{ command = ["awk", "-F,", "-v", "out={output}", "-f", "trial.awk", "{input}"] }',
            'NR == 1 { print "replicate,p,simsize_error" > out; next }\n'
            '{ srand($NF + 0); print $(NF - 1) "," rand() * 3 / $1 * (0.5 + $2) "," ENVIRON["TROUBLE"] > out }\n',
        ),
    ],
    ids=["R", "command"],
)
def test_other_languages_stop_too(tmp_path, monkeypatch, file, simulator, text):
    if not shutil.which("Rscript" if file == "trial.R" else "awk") and not os.environ.get("CI"):
        pytest.skip("its interpreter is not installed")
    (tmp_path / file).write_text(text)
    with started(tmp_path, "", STUDY.replace('"trial.py:simulate"', simulator)) as study:
        monkeypatch.setenv("TROUBLE", "no licence")
        with pytest.raises(HostError, match=r"(?s)which succeeded on.*no licence"):
            study.run(400, workers=1)
        assert (study.status().spent, study.status().failed) == (200, 0)


@pytest.mark.usefixtures("searching")
def test_results_and_status_agree_after_a_stop_in_mid_round(lite):
    command = lite.run_until_held()
    command.kill()
    with simsize.load_study("z", lite.db) as study:
        result = study.results()
        assert result.replicates == result.spent == study.status().spent > 0
