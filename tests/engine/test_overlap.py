"""The end of a round runs ahead, while the next is planned. No plan depends on how far it has come."""

import itertools
import tomllib
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import simsize
from simsize.evidence.ledger import CandidateSet, Order
from simsize.methods.adaptive.rounds import overlapping
from simsize.records import Allowance, Answer, Fit, Request
from simsize.store import discards, pooled, queue, rounds
from simsize.store.database import Database
from tests import small_study
from tests.engine.rig import ends, until
from tests.store.desk import VALUES, Desk
from tests.support import offline
from tests.support.processes import rows


@pytest.fixture
def desk(db):
    """Two points with 30 replicates queued, of which the first point's last 10 run ahead."""
    with closing(Database(db)) as database:
        desk = Desk(database)
        orders = [
            Order({"n": n}, "alternative", VALUES, "main", 30, ahead) for n, ahead in ((10, 10), (11, 0))
        ]
        desk.write(queue.add, desk.id, 1, orders, "method")
        yield desk


def seen(desk):
    """What the next plan sees of each point: its pooled values, and its raw ones."""
    snapshot = desk.snapshot
    points = pooled.gather(desk.database, snapshot, last_round=snapshot.state.round).points
    return [(point.replicates, point.outcomes["z"].mean, point.raw()["z"].tolist()) for point in points]


def test_what_runs_ahead_is_claimed_last_and_stays_unseen_until_the_next_round(desk):
    *awaited, last = desk.claim(), desk.claim(), desk.claim()
    assert (last.point, last.job.start, last.job.count) == (1, 20, 10)
    for task in awaited:
        desk.complete(task)
    before = seen(desk)
    assert [count for count, *_ in before] == [20, 30]
    assert desk.snapshot.backlog.ahead == desk.read(queue.ahead, desk.state) == 10
    desk.complete(last)
    assert seen(desk) == before
    assert (desk.snapshot.backlog.ahead, desk.read(queue.ahead, desk.state)) == (0, 10)
    assert desk.evidence().tally.replicates == 60
    for _ in range(2):  # as a transaction may be
        desk.write(rounds.await_all, desk.state)
    assert ([count for count, *_ in seen(desk)], desk.snapshot.state.round) == ([30, 30], 1)


def test_a_pool_that_was_saved_in_mid_round_is_not_mistaken_for_the_awaited_replicates(desk):
    first, slow, *others = desk.claim(most=10), desk.claim(), desk.claim(), desk.claim()
    for task in (first, *others):
        desk.complete(task)
    desk.write(pooled.save, desk.id, desk.evidence().stale)  # 20 at the first point, as after `revise`
    desk.complete(slow)
    count, mean, values = seen(desk)[0]
    assert (count, mean) == (20, pytest.approx(sum(values) / 20))


@pytest.mark.parametrize(
    ("keys", "ahead"),
    [({"scenarios": {"alternative": {"effect": 0.3}}}, 0), ({"method": "ego"}, 0), ({"confidence": 0.9}, 10)],
)
def test_no_plan_counts_on_replicates_that_ran_ahead_for_other_inputs_or_another_method(desk, keys, ahead):
    desk.work()
    desk.revise(**keys)
    assert desk.read(queue.ahead, desk.snapshot.state) == ahead


@pytest.mark.parametrize(("planned", "behind"), [(True, 50), (False, 60)])
def test_a_discard_counts_against_an_answer_only_what_that_answer_saw(desk, planned, behind):
    desk.work()
    evidence = pooled.gather(desk.database, desk.snapshot, last_round=0 if planned else 1)
    answer = CandidateSet(1, Answer("undecided", "set"), evidence.tally, behind, 100, not planned)
    orders = [Order({"n": 12}, "alternative", VALUES, "main", 30)] if planned else []
    stored = desk.write(
        rounds.commit, rounds.Plan(desk.snapshot, evidence, answer, Fit({}, {}), orders, False, 0)
    )
    desk.write(discards.apply, desk.id, discards.Selector(host=""), False, {})
    assert desk.read(discards.behind_answer, desk.id, stored.number) == evidence.tally.replicates == behind


def test_orders_that_share_a_point_leave_no_gap_in_what_the_next_plan_sees(desk):
    desk.write(queue.add, desk.id, 1, [Order({"n": 12}, "alternative", VALUES, "main", 30, 10)] * 2, "method")
    desk.work()
    count, _, values = seen(desk)[2]
    assert count == len(values) == 40


@pytest.mark.parametrize("block", [1, 25])
def test_an_eighth_runs_ahead_in_whole_blocks_but_no_probe_and_nothing_of_the_last_round(block):
    question = offline.question(**tomllib.loads(small_study.STUDY))
    requests = [Request({"n": n}, "s", 100) for n in range(11)] + [Request({"n": 1}, "s", 100, "common")]
    allowance = Allowance(8000, 1000, 1, block)
    marked = overlapping(requests, allowance, question)
    assert [replace(request, ahead=0) for request in marked] == requests
    assert [request.ahead for request in marked] == [0] * 8 + [50] * 3 + [0]
    assert overlapping(requests, replace(allowance, budget=2200), question) == tuple(requests)
    short = overlapping([Request({"n": n}, "s", 50) for n in range(3)], allowance, question)
    assert [request.ahead for request in short] == [0, 25, 25]


def test_the_next_round_is_planned_while_a_replicate_that_runs_ahead_hangs(lite, calm_search):
    lite.write("while (HERE / f'stuck {z}').exists():\n    time.sleep(0.02)")
    command = lite.run_until_held(after=1, workers=2)
    [(point, index), *_] = lite.rows("SELECT point, start FROM simsize_task WHERE round = 2")
    stuck = lite.folder / f"stuck {float(np.frombuffer(calm_search[-1][point, index])[1])}"
    stuck.touch()
    lite.release()
    until(lambda: lite.status().round == 2, command)
    assert lite.total("count", f"point = {point} AND start = {index} AND state = 'done'") == 0
    stuck.unlink()
    ends(command)
    assert lite.record() == calm_search


def test_a_study_that_stops_at_its_precision_answers_from_every_replicate(tmp_path):
    keys = "precision = 0.1\n" + small_study.STUDY.replace("budget = 2000", "budget = 20000")
    with simsize.load_study(small_study.write(tmp_path, study=keys), tmp_path / "z.db") as study:
        result = study.run(workers=1)
    [(stored,)] = rows(tmp_path / "z.db", "SELECT sum(count) FROM simsize_evaluation")
    assert result.final and result.replicates == result.spent == stored < 20000
    assert rows(tmp_path / "z.db", "SELECT final FROM simsize_candidate_set WHERE final") == [(1,)]


def test_a_check_does_not_wait_for_what_runs_ahead_in_a_search_that_was_interrupted(tmp_path):
    """The repeats of a simulator without a seed differ, so the guard shared-file runs some of them alone."""
    unseeded = small_study.SIMULATOR.replace("rng.normal", "__import__('numpy').random.default_rng().normal")

    def interrupt(progress):
        if progress.round:
            raise KeyboardInterrupt

    def count(progress):
        assert next(readings) < 100

    with simsize.load_study(small_study.write(tmp_path, unseeded), tmp_path / "z.db") as study:
        with pytest.raises(KeyboardInterrupt):
            study.run(workers=1, progress=interrupt)
        assert rows(tmp_path / "z.db", "SELECT 1 FROM simsize_task WHERE round = 2 AND state = 'queued'")
        readings = itertools.count()
        assert study.verify({"n": 200}, 20, workers=2, progress=count).designs
