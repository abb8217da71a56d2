"""Whatever is killed or suspended, the study ends as a calm one does."""

import json
import os
import signal

import psutil
import pytest
import sqlalchemy as sa

from simsize.store.database import Database
from tests.engine.rig import BUDGET, REPEATED, ends, is_gone, signal_after, stop_before_third_plan, until

FOR_EVER = ("--lease", 10**6)


def test_after_sigkill_only_the_task_in_flight_is_redone_and_no_lease_is_awaited(rig, calm):
    victim = rig.run_until_held(*FOR_EVER)
    psutil.Process(victim.pid).kill()
    ends(victim, signal.SIGTERM if os.name == "nt" else -signal.SIGKILL)
    until(lambda: all(map(is_gone, rig.held())))  # its simulator does not outlive it
    assert rig.status().state == "stopped"
    stored, calls = rig.total("count", "state = 'done'"), rig.calls
    assert stored + rig.total("count", "state = 'running'") >= calls - 1  # one call was the probe's
    rig.release()
    assert rig.finish(*FOR_EVER)["failed"] == 0
    assert 0 < rig.calls - calls - (BUDGET - stored) <= REPEATED
    assert rig.total("lost") == 1
    assert rig.record() == calm


@pytest.mark.posix
def test_sigkill_inside_each_kind_of_transaction_leaves_a_study_that_the_same_command_finishes(
    rig, calm_search
):
    moments = [
        ("CREATE TABLE simsize_task", 1),  # the migration
        ("INSERT INTO simsize_revision", 1),  # the study's creation
        ("INSERT INTO simsize_replicates", 5),  # a result
        ("SET state=", 1),  # taking over
        ("SET count=", 2),  # a claim
        ("INSERT INTO simsize_candidate_set", 2),  # the planner, with the next round queued
    ]
    for words, nth in moments:
        ends(rig.run(*FOR_EVER, first=signal_after(words, nth)), -signal.SIGKILL)
    rig.finish(*FOR_EVER)
    assert rig.record() == calm_search


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
@pytest.mark.posix
def test_a_signal_to_the_whole_job_hands_its_tasks_back(rig, number):
    victim = rig.run_until_held(*FOR_EVER, after=20)
    os.killpg(victim.pid, number)
    assert "Interrupted" in ends(victim, 128 + number).err
    assert all(map(is_gone, rig.held()))
    assert rig.total("count", "state IN ('running', 'failed')") == 0
    assert rig.rows("SELECT lease_until FROM simsize_worker") == [(0,)]
    assert rig.total("lost") == 0 < rig.total("count", "state = 'done'")


@pytest.mark.posix
def test_ctrl_c_inside_a_transaction_undoes_it_and_hands_the_task_back(rig):
    victim = rig.run(first=signal_after("INSERT INTO simsize_evaluation", 2, signal.SIGINT))
    ends(victim, 128 + signal.SIGINT)
    assert rig.rows("SELECT count(*) FROM simsize_evaluation") == [(1,)]
    assert rig.total("1", "state IN ('running', 'done')") == 1


@pytest.mark.posix
def test_a_simulator_that_is_killed_from_outside_fails_no_replicate(lite, calm):
    command = lite.run_until_held()
    for _ in range(4):  # more often than a crash is tried
        [pid] = until(lite.held, command)
        os.kill(pid, signal.SIGKILL)
        until(lambda pid=pid: is_gone(pid))
        (lite.folder / f"held-{pid}").unlink()
    lite.release()
    ends(command)
    assert lite.record() == calm


def is_stopped(command):
    return command.wait(0) is None and psutil.Process(command.pid).status() == psutil.STATUS_STOPPED


def suspend(rig, command):
    """SIGSTOP, at a moment when it holds no lock that others would have to wait out."""

    def stop(connection):
        if connection.dialect.name == "postgresql":
            connection.execute(sa.text("LOCK simsize_worker, simsize_task IN EXCLUSIVE MODE"))
        os.kill(command.pid, signal.SIGSTOP)
        until(lambda: is_stopped(command))
        if connection.dialect.name == "postgresql":  # it may be in line for our lock
            others = "datname = current_database() AND pid <> pg_backend_pid()"
            connection.execute(
                sa.text(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
            )

    database = Database(rig.db)
    database.write(stop)
    database.close()


@pytest.mark.posix
def test_a_suspended_worker_that_returns_after_its_lease_does_no_harm(rig, calm):
    sleeper = rig.run_until_held("--lease", 1)
    suspend(rig, sleeper)
    rig.release()  # its simulator finishes the batch, which it will report late
    rig.finish()
    assert rig.total("lost") == 1
    os.kill(sleeper.pid, signal.SIGCONT)
    assert json.loads(ends(sleeper).out) == calm[0]
    assert rig.record() == calm


@pytest.mark.posix
def test_a_suspended_planner_is_replaced_and_its_late_plan_is_refused(rig, calm_search):
    sleeper = rig.run("--lease", 1, first=stop_before_third_plan)
    until(lambda: is_stopped(sleeper), sleeper)
    rig.finish()
    os.kill(sleeper.pid, signal.SIGCONT)
    ends(sleeper)
    assert rig.record() == calm_search
