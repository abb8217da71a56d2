"""A simulator that hangs, crashes or exits takes down only its own replicate or task."""

import json
import os

import numpy as np
import pytest

import simsize
from tests import small_study
from tests.engine.rig import BUDGET, ends
from tests.support import processes

SEGFAULT, CRASH = "os.kill(os.getpid(), signal.SIGSEGV)", "SIGSEGV"
if os.name == "nt":
    SEGFAULT, CRASH = "import faulthandler; faulthandler._read_null()", "an access violation"


@pytest.fixture(scope="module")
def victim(calm):
    """The point, index and `z` of a replicate at the third point."""
    return 3, 2, float(np.frombuffer(calm[-1][3, 2])[1])


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        (SEGFAULT, f"crashed with {CRASH}"),
        ("os._exit(3)", "exit code 3"),
        ("sys.exit(3)", "called exit(3)"),
        ("time.sleep(1e6)", "passed its `timeout`"),
    ],
    ids=["segfault", "_exit", "exit", "hang"],
)
def test_a_replicate_that_takes_its_process_down_is_tried_a_few_times_and_then_reported(
    lite, victim, fault, told
):
    point, index, z = victim
    lite.write(
        f"if z == {z!r}:\n    with open(HERE / 'tries', 'a') as f: f.write('.')\n    {fault}", "timeout = 1"
    )
    if "sleep" not in fault:
        small_study.edit(lite.file, "timeout = 1", "")
    result = lite.finish()
    assert (result["status"], result["replicates"], result["failed"]) == ("solved", BUDGET, 1)
    assert 3 <= len((lite.folder / "tries").read_text()) <= 5
    [message] = result["messages"]
    [(design,)] = lite.rows(f"SELECT design FROM simsize_point WHERE number = {point}")
    assert (message["design"], message["replicate"]) == (json.loads(design), index)
    assert told in message["message"]
    assert f"replicate {index} at n={message['design']['n']}, effect=0.4, seed 1" in message["message"]


def test_a_crash_that_does_not_recur_leaves_no_trace(lite, victim, calm):
    lite.write(
        f"if z == {victim[2]!r} and not (HERE / 'once').exists():\n    (HERE / 'once').touch()\n    {SEGFAULT}"
    )
    lite.finish()
    assert (lite.folder / "once").exists()
    assert lite.record() == calm


@pytest.mark.posix
def test_a_fork_of_the_simulator_does_not_hide_its_crash(lite, victim):
    wait = "while not (HERE / 'over').exists(): time.sleep(0.1)"
    lite.write(
        f"if z == {victim[2]!r}:\n    if not os.fork():\n        {wait}\n        os._exit(0)\n    {SEGFAULT}"
    )
    try:
        assert lite.finish()["failed"] == 1
    finally:
        (lite.folder / "over").touch()


@pytest.mark.usefixtures("searching")
def test_designs_at_which_it_always_crashes_stop_the_run_until_the_range_is_narrowed(rig):
    rig.write("if n > 250:\n    sys.exit('too large')")
    told = ends(rig.run(), 1).err
    assert "too large" in told and "effect=0.4, seed 1" in told and "narrow the ranges" in told
    status = rig.status()
    assert status.state == "failed" and "too large" in status.errors[0]
    assert len(processes.replicates(rig.db)) == status.spent > 0
    small_study.edit(rig.file, "max = 400", "max = 250")
    result = rig.finish()
    assert (result["status"], result["spent"], result["failed"]) == ("solved", BUDGET, 0)


def vectorised(folder, raises):
    code = f"""
def simulate(n, effect, rng, replicates):
    if {raises}:
        raise ValueError("too few")
    return {{"z": rng.normal(effect * (n / 2) ** 0.5, size=replicates)}}
"""
    keys = small_study.STUDY.replace("p < 0.025", "z > 1.96")
    return simsize.load_study(small_study.write(folder, code, keys), folder / "s.db")


def test_designs_at_which_a_vectorised_simulator_always_raises_do_not_stop_the_others(tmp_path):
    with vectorised(tmp_path, "n < 100") as study:
        result = study.run(workers=1)
        assert study.run(more=100, workers=1).status == "solved"
    assert result.failed and "too few" in result.messages[0].message
    assert 0.9 <= small_study.power(result.designs[0].design.n) < 0.97


def test_a_block_that_raises_by_chance_fails_none_of_its_trials(tmp_path):
    with vectorised(tmp_path, "rng.random() < 0.1") as study:
        with pytest.raises(simsize.SimulatorError, match="return NaN"):
            study.run(workers=1)
        assert study.status().failed == 0
