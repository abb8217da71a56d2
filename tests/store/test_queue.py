"""Claims, leases and results, on both databases."""

import threading
import time
from contextlib import closing

import pytest
import sqlalchemy as sa

from simsize.engine.lease import Lease
from simsize.evidence.ledger import SEARCH, SimulatorVersion, WorkerState
from simsize.store import queue, studies, workers
from simsize.store.database import Database
from simsize.store.workers import is_dead_here, this_machine
from tests.store.desk import Desk, at_once, result


def test_eight_workers_never_claim_the_same_replicate(desk):
    desk.order(*[30] * 20)

    def work(database, index):
        mine = []
        while tasks := database.write(queue.claim, desk.state, str(index), 3 + 5 * index, slots=2, spare=2):
            results = [(task.point, result(task.job)) for task in tasks]
            assert database.write(queue.complete, desk.state, str(index), results) == len(tasks)
            mine += [
                (task.point, task.job.start + offset) for task in tasks for offset in range(task.job.count)
            ]
        return mine

    claimed = [replicate for mine in at_once(desk.database, 8, work) for replicate in mine]
    assert sorted(claimed) == [(point, index) for point in range(1, 21) for index in range(30)]
    assert desk.snapshot.spent == 600


def test_a_claim_takes_its_share_and_ends_on_the_edge_of_a_block(desk):
    desk.order(7)
    desk.work()
    desk.order(100)
    jobs = [desk.claim(most=most, block=25).job for most in (1, 60, 1000)]
    assert [(job.start, job.count) for job in jobs] == [(7, 18), (25, 50), (75, 32)]
    assert (jobs[0].design, jobs[0].scenario, jobs[0].seed) == ({"n": 10}, {"effect": 0.4}, 2**63 - 1)
    assert desk.claim() is None


def test_one_claim_serves_several_slots_and_makes_up_short_tasks_with_more(desk):
    desk.order(25, 2, 2, 2, 9)

    def claimed(**options):
        tasks = desk.write(queue.claim, desk.state, "a", 10, **options)
        return [(task.point, task.job.start, task.job.count) for task in tasks]

    assert claimed(slots=2, spare=5) == [(1, 0, 10), (1, 10, 10)]
    assert claimed(spare=5) == [(1, 20, 5), (2, 0, 2), (3, 0, 2)]
    desk.write(queue.release, desk.id, "a", desk.write(queue.claim, desk.state, "a", 4, slots=2))
    assert [task[1:] for task in desk.tasks() if task[0] in (1, 5)] == [
        *((start, count, "running") for start, count in ((0, 10), (10, 10), (20, 5))),
        *((start, count, "queued") for start, count in ((0, 4), (4, 5))),
    ]


def test_what_a_result_did_not_reach_is_queued_again(desk):
    desk.order(100)
    desk.complete(desk.claim(), count=40)
    assert desk.tasks() == [(1, 0, 40, "done"), (1, 40, 60, "queued")]
    assert desk.snapshot.spent == 40


def test_only_a_lapsed_lease_loses_its_tasks_and_lost_is_not_failed(desk):
    desk.order(10, 10)
    desk.join("living"), desk.join("lapsed", lease=-1)
    desk.claim("living"), desk.claim("lapsed")
    assert desk.write(workers.reclaim, desk.id) == 1
    assert desk.rows("SELECT state, lost FROM simsize_task ORDER BY point") == [("running", 0), ("queued", 1)]
    assert desk.read(queue.errors, desk.id) == []


@pytest.mark.parametrize("late_one_is_first", [True, False])
def test_a_late_result_is_harmless(desk, late_one_is_first):
    desk.order(10)
    late = desk.claim("lapsed")
    desk.write(workers.reclaim, desk.id)
    again = desk.claim("b", most=2)
    desk.write(queue.fail, desk.id, "lapsed", late, "not its task any more")
    results = [(late, "lapsed"), (again, "b")]
    assert [desk.complete(*one) for one in results[:: 1 if late_one_is_first else -1]] == [True, False]
    assert desk.tasks() == [(1, 0, 10, "done")]
    assert desk.evidence().tally.replicates == 10


def test_a_late_result_for_a_task_that_was_cut_since_is_cut_too(desk):
    desk.order(10)
    late = desk.claim("a")
    desk.write(workers.hand_back, desk.id, "a")
    desk.claim("b", most=4)
    assert desk.complete(late)
    desk.work()
    assert desk.rows("SELECT start, count FROM simsize_evaluation ORDER BY start") == [(0, 4), (4, 6)]


def test_a_failed_task_waits_for_the_next_run(desk):
    desk.order(10, 10)
    desk.write(queue.fail, desk.id, "a", desk.claim(most=4), "why\0\ud800")
    desk.work()
    assert desk.read(queue.errors, desk.id) == ["why\ufffd?"]
    assert desk.snapshot.spent == 10
    desk.write(queue.retry_failed, desk.id, SEARCH)
    desk.work()
    assert desk.snapshot.spent == 20


def test_nothing_is_claimed_while_paused_or_of_another_purpose_or_study(desk):
    desk.order(10)
    assert desk.claim(only="verify") is None
    assert Desk(desk.database, "other").claim() is None
    desk.write(studies.update, desk.id, paused=True)
    assert desk.claim() is None
    desk.write(studies.update, desk.id, paused=False)
    assert desk.claim()


def test_only_a_methods_replicates_count_against_the_budget_and_topping_up_twice_adds_nothing(desk):
    for _ in range(2):
        desk.order(10, purpose="verify", stream="verify", top_up=True)
    desk.work()
    assert (desk.tasks(), desk.snapshot.spent) == ([(1, 0, 10, "done")], 0)


def test_withdrawn_replicates_return_to_the_budget_and_the_next_order_fills_their_gap(desk):
    desk.order(30)
    first, second = desk.claim("a", most=10), desk.claim("b", most=10)
    desk.complete(second, "b")
    desk.write(queue.withdraw, desk.id, ("queued", "running"))
    assert desk.snapshot.state.asked == 10
    assert not desk.complete(first)
    desk.order(15)
    assert desk.tasks() == [(1, 0, 10, "queued"), (1, 10, 10, "done"), (1, 20, 5, "queued")]


def test_a_new_simulator_leaves_no_task_of_the_old_even_one_that_a_claim_is_just_cutting(postgres):
    with closing(Database(postgres)) as database, closing(Database(postgres)) as other:
        desk = Desk(database)
        desk.order(100)
        reviser = threading.Thread(target=desk.revise, args=(SimulatorVersion(2, "f2", 2, 1, {}),))

        def claim_slowly(connection):
            queue.claim(connection, desk.state, "a", 10)
            reviser.start()
            blocked = "SELECT count(*) FROM pg_locks WHERE pg_backend_pid() = ANY(pg_blocking_pids(pid))"
            while reviser.is_alive() and not connection.scalar(sa.text(blocked)):
                time.sleep(0.02)

        other.write(claim_slowly)
        reviser.join()
        assert (desk.snapshot.simulator.number, desk.tasks(), desk.snapshot.state.asked) == (2, [], 0)


def test_a_narrower_region_withdraws_queued_tasks_and_a_new_threshold_does_not(desk):
    desk.order(10)
    desk.revise(constraints={"power": "alternative.reject >= 0.8"})
    assert desk.tasks() == [(1, 0, 10, "queued")]
    desk.revise(constraints={"power": "alternative.reject >= 0.8", "least": "n >= 50"})
    assert desk.tasks() == []


def test_there_is_one_planner_until_its_lease_lapses(desk):
    epoch = desk.state.epoch
    for index in range(6):
        desk.join(str(index))
    won = at_once(
        desk.database, 6, lambda db, index: db.write(workers.become_planner, desk.id, str(index), epoch)
    )
    assert sum(won) == 1
    desk.join(str(won.index(True)), lease=-1)
    assert not desk.write(workers.become_planner, desk.id, "next", epoch - 1)
    assert desk.write(workers.become_planner, desk.id, "next", epoch)


def test_the_first_worker_back_from_an_outage_leaves_the_others_their_tasks(desk, monkeypatch):
    desk.order(10)
    desk.claim("also cut off")
    clock = time.monotonic
    with Lease(desk.database, desk.id, 1, 1000) as lease:
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 2000)
        lease.take_over()
        lease.resize(2)  # which renews it
        lease.take_over()
        assert desk.tasks() == [(1, 0, 10, "running")]
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 2600)
        lease.take_over()
        assert desk.tasks() == [(1, 0, 10, "queued")]


def test_a_process_id_tells_of_a_worker_only_on_its_own_machine(desk):
    with Lease(desk.database, desk.id, 1, 1000):
        [me] = desk.read(workers.every, desk.id)
    assert not is_dead_here(me)
    assert is_dead_here(WorkerState("earlier", me.host, this_machine(), me.pid, me.started - 100, 1))
    assert not is_dead_here(WorkerState("in a container", me.host, "other", me.pid, me.started - 100, 1))


def test_claims_and_status_do_not_read_finished_tasks(desk):
    """The database's own count of its work, which no load on the machine can change."""

    def effort(connection):
        if connection.dialect.name == "sqlite":
            steps = []
            connection.connection.set_progress_handler(lambda: steps.append(1), 10)
            count = steps.__len__
        else:
            query = sa.text(
                "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = :name"
            )
            count = lambda: connection.scalar(query, {"name": "simsize_task"})  # noqa: E731
        before = count()
        assert queue.claim(connection, desk.state, "a", 1)
        queue.progress(connection, desk.id), queue.errors(connection, desk.id)
        workers.any_lapsed(connection, desk.id), workers.holds_any(connection, desk.id, "b")
        return count() - before

    desk.order(1000)
    young = max(desk.write(effort) for _ in range(12))  # often enough for PostgreSQL to keep its plans
    history = """
        WITH RECURSIVE i(n) AS (SELECT 1000 UNION ALL SELECT n + 1 FROM i WHERE n < 21000)
        INSERT INTO simsize_task (study_id, point, start, count, round, purpose, state, lost)
        SELECT 1, 1, n, 1, 0, 'method', 'done', 0 FROM i"""
    desk.write(lambda connection: connection.exec_driver_sql(history))
    assert desk.write(effort) <= 2 * young
    desk.write(lambda connection: connection.exec_driver_sql("ANALYZE simsize_task"))
    assert desk.write(effort) <= 2 * young
