"""Revising, pausing, watching, moving and time-limiting a study that is running."""

import json
import os
import signal

import pytest

import simsize
from tests import small_study
from tests.engine.rig import BUDGET, REPEATED, ends, until


@pytest.mark.usefixtures("searching")
def test_a_revision_during_a_run_takes_effect_at_the_next_round(rig):
    command = rig.run_until_held()
    before = rig.status()
    with simsize.load_study("z", rig.db) as study:
        assert not study.revise(power=0.5).final
    assert (rig.status().queued, rig.status().running) == (before.queued, before.running)
    rig.release()
    result = json.loads(ends(command).out)
    assert (result["revision"], result["spent"], result["final"]) == (2, BUDGET, True)
    assert small_study.smallest(0.5) <= result["designs"][0]["design"]["n"] < small_study.smallest(0.7)
    planners = rig.rows("SELECT round, revision FROM simsize_fit WHERE planned")
    assert {revision for round_, revision in planners if round_ >= before.round} == {2}


@pytest.mark.usefixtures("searching")
def test_new_scenario_values_during_a_run_withdraw_what_was_queued_for_the_old(lite):
    command = lite.run_until_held(after=20)
    before = lite.status()
    with simsize.load_study("z", lite.db) as study:
        study.revise(scenarios={"alternative": {"effect": 0.6}})
    assert before.queued > lite.status().queued == 0
    lite.release()
    result = json.loads(ends(command).out)
    assert result["spent"] == BUDGET
    assert BUDGET - before.spent - before.running <= result["replicates"] < BUDGET - before.spent
    # Where the revision falls depends on the clock, so the promise of 95% cannot be held to in each run.
    size = result["designs"][0]["design"]["n"]
    assert small_study.smallest(0.8, effect=0.6) <= size < small_study.smallest(0.9, effect=0.4)


def test_pause_and_resume_reach_every_worker(rig, calm):
    first = rig.run_until_held(after=20)
    second = rig.run(command="worker")
    until(lambda: len(rig.held()) == 2, first, second)
    ends(rig.start("pause", "z"))
    rig.release()
    until(lambda: all("paused" in command.err for command in (first, second)), first, second)
    until(lambda: rig.status().running == 0)
    calls = rig.calls
    late = rig.run(command="worker")
    until(lambda: "paused" in late.err, late)
    status = rig.status()
    assert (status.state, len(status.workers), rig.calls) == ("paused", 3, calls)
    assert status.queued > 0
    rig.hold(0)
    ends(rig.start("resume", "z"))
    until(lambda: len(rig.held()) == 3, first, second, late)
    rig.release()
    ends(first), ends(second), ends(late)
    assert rig.record() == calm


def test_status_watch_follows_a_study_to_its_end(lite, calm_search):
    command = lite.run_until_held(after=600)
    watcher = lite.start("status", "z", "--watch", "--every", 0.1)
    until(lambda: "participants" in watcher.out, watcher)
    for told in (": running", f"of {BUDGET:,} replicates", "failed", "a second", "left", str(command.pid)):
        assert told in watcher.out
    assert os.uname().nodename in watcher.out
    lite.release()
    ends(command)
    last = ends(watcher).out.rpartition("z (revision 1, round")[2]
    assert "finished" in last and str(calm_search[0]["designs"][0]["design"]["n"]) in last


@pytest.mark.posix
def test_a_study_copied_in_mid_run_goes_on_in_the_other_database_and_can_be_copied_back(lite, postgres, calm):
    command = lite.run_until_held()
    ends(lite.start("db", "copy", "z", postgres))
    os.kill(command.pid, signal.SIGTERM)
    ends(command, 128 + signal.SIGTERM)
    lite.release()
    lite.db = postgres
    spent, calls = lite.status().spent, lite.calls
    lite.finish()
    assert spent > 0 and 0 < lite.calls - calls - (BUDGET - spent) <= REPEATED
    assert lite.record() == calm
    ends(lite.start("db", "copy", "z", "back.db"))
    lite.db = lite.folder / "back.db"
    assert lite.record() == calm


@pytest.mark.usefixtures("searching")
def test_a_time_limit_keeps_finished_work_and_the_next_run_goes_on(lite):
    lite.write("if (HERE / 'slow').exists():\n    time.sleep(0.05)")
    (lite.folder / "slow").touch()
    early = lite.finish("--time-limit", "3s")
    assert early["spent"] < BUDGET and not early["final"] and "time limit" in early["notes"][0]
    calls = lite.calls
    assert calls - early["spent"] in (1, 3)  # one for the probe, and two for a replay if time was left
    (lite.folder / "slow").unlink()
    result = lite.finish()
    assert (result["status"], result["final"]) == ("solved", True)
    assert 0 < lite.calls - calls - (BUDGET - early["spent"]) <= REPEATED


def test_a_workers_time_limit_changes_no_result(lite, calm_search):
    lite.write("if (HERE / 'slow').exists():\n    time.sleep(0.005)")
    (lite.folder / "slow").touch()
    lite.run_until_held(after=100).kill()
    lite.release()
    ends(lite.run("--time-limit", "2s", command="worker"))
    assert lite.status().state == "stopped"
    (lite.folder / "slow").unlink()
    lite.finish()
    assert lite.record() == calm_search


def test_a_study_that_meets_its_rule_within_the_time_limit_is_finished(tmp_path):
    keys = {"design": {"n": {"min": 100, "max": 100}}, "scenarios": {"alternative": {"effect": 0.4}}}
    keys |= {"estimate": {"z": {"of": "alternative.z", "half_width": 0.1}}, "budget": 10**12, "seed": 1}
    simulator = f"{small_study.write(tmp_path).parent / 'trial.py'}:simulate"
    with simsize.create_study(name="z", simulator=simulator, db=tmp_path / "z.db", **keys) as study:
        result = study.run(workers=1, time_limit="1h")
        assert (result.status, result.final, study.status().state) == ("solved", True, "finished")
