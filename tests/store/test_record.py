"""What is stored comes back the same, on both databases."""

import math
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import sqlalchemy as sa

from simsize.errors import InputError
from simsize.evidence.batches import Batch, Problem
from simsize.evidence.ledger import CandidateSet, Order, SimulatorVersion
from simsize.records import Answer, Candidate, Estimate, Fit
from simsize.store import answers, copying, evaluations, formats, models, pooled, queue, rounds, studies
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation
from tests.store.desk import VALUES, Desk, at_once, create

TEXT = "naïve ≥ 試験 🙂 '; DROP TABLE simsize_study; -- %s :name \\"


def plan_of(desk):
    member = Candidate({"n": 12, "test": TEXT}, {"size": 0.1 + 0.2}, {"power": Estimate(0.9, 1e-300, 1.0)})
    setting, evidence = desk.snapshot, desk.evidence()
    answer = Answer("solved", "set", (member,), (TEXT,), {"b": 1, "a": [1e300, 2**62]})
    found = CandidateSet(setting.revision.number, answer, evidence.tally, setting.spent, 10**12, False)
    orders = [Order({"n": 99}, "alternative", VALUES, "main", 5)]
    return rounds.Plan(setting, evidence, found, Fit({"x": np.array([0.1, math.nan])}), orders, False, 0.5)


def test_studies_created_at_once_under_one_name_are_one_study(database):
    assert sum(at_once(database, 6, lambda own, _: create(own))) == 1
    assert len(database.read(studies.every)) == 1


def test_text_and_times_come_back_as_they_were(database):
    desk = Desk(database, TEXT, TEXT)
    [revision] = desk.read(studies.revisions, desk.id)
    assert (desk.state.name, revision.note, revision.document["name"]) == (TEXT, TEXT, TEXT)
    assert revision.created.tzinfo is UTC and abs(datetime.now(UTC) - revision.created) < timedelta(
        minutes=10
    )


def test_raw_values_come_back_bit_for_bit_with_their_problems(desk):
    desk.order(5, 1)
    odd = np.array([math.nan, math.inf, -0.0, 5e-324, 1.7e308])
    batch = Batch(0, 5, {"p": odd}, (Problem(0, TEXT, "trace"),), (Problem(3, "warned"),))
    empty = Batch(0, 1, {}, (Problem(0, "failed"),))
    for one in (batch, empty):
        desk.write(queue.complete, desk.state, "a", [(desk.claim().point, Evaluation(one))])
    [found], [nothing] = desk.read(evaluations.read_batches, desk.id, [1, 2]).values()
    assert found.values["p"].tobytes() == odd.tobytes()
    assert (found.failures, found.warnings, nothing) == (batch.failures, batch.warnings, empty)


def test_pooled_evidence_depends_neither_on_the_cut_nor_on_the_cache(desk):
    desk.order(100)
    desk.work(most=7)
    desk.order(0, 100)
    desk.work()
    fresh = desk.evidence()
    assert fresh.entries[0].pool == fresh.entries[1].pool
    assert fresh.points[0].outcomes["reject"].mean == 0.3
    desk.write(pooled.save, desk.id, fresh.stale)
    assert (desk.evidence().entries, desk.evidence().stale) == (fresh.entries, {})
    desk.order(10)
    desk.work()
    assert list(desk.evidence().stale) == [1]
    assert np.array_equal(desk.evidence().points[0].raw()["z"], np.sin(np.arange(110)) * 1e3)


def test_evidence_follows_the_rules_of_reuse(desk):
    desk.order(100)
    desk.order(50, purpose="verify", stream="verify")
    desk.work()
    desk.write(pooled.save, desk.id, desk.evidence().stale)
    desk.revise(outcomes={"reject": "p < 0.055"}, design={"n": {"min": 50, "max": 60}})
    [point] = desk.evidence().points
    assert (point.replicates, point.outcomes["reject"].mean) == (100, 0.6)
    desk.revise(scenarios={"alternative": {"effect": 0.5}})
    assert desk.evidence().points == ()
    desk.revise(scenarios={"alternative": VALUES}, simulator=SimulatorVersion(2, "harmless edit", 1, 1, {}))
    assert desk.evidence().points == (point,)
    desk.revise(simulator=SimulatorVersion(3, "other code", 3, 1, {}))
    assert desk.evidence().points == ()


def test_a_plan_is_stored_whole_and_only_once(desk):
    desk.order(10)
    desk.work()
    plan = plan_of(desk)
    stored = desk.write(rounds.commit, plan)
    assert desk.write(rounds.commit, plan) is None
    [found] = desk.read(answers.sets, desk.id)
    assert replace(found, created=None) == stored and list(found.answer.details) == ["b", "a"]
    assert desk.read(answers.latest_fit, desk.id)[1].state == {"x": [0.1, None]}
    assert desk.tasks()[1:] == [(2, 0, 5, "queued")]


def test_a_plan_made_before_a_revision_is_refused(desk):
    plan = plan_of(desk)
    desk.revise(confidence=0.9)
    assert desk.write(rounds.commit, plan) is None
    assert (desk.tasks(), desk.read(answers.sets, desk.id)) == ([], [])


def contents(database, study_id):
    def rows(connection, table):
        ours = table.c.id if table is models.study else table.c.study_id
        query = sa.select(*(c for c in table.c if c is not ours)).where(ours == study_id)
        return connection.execute(query.order_by(*table.primary_key)).all()

    return {table.name: database.read(rows, table) for table in (models.study, *copying.tables())}


@pytest.fixture
def target(db, request, tmp_path, postgres_server):
    """A database of the other kind, which has a study already."""
    other = tmp_path / "target.db" if db.startswith("postgresql") else request.getfixturevalue("postgres")
    with closing(Database(other)) as target:
        formats.prepare(target, create=True)
        Desk(target, "earlier").order(3)
        yield target


def test_a_copy_has_every_row_and_leaves_other_studies_alone(desk, target):
    desk.order(*[3] * 30)
    desk.work()
    desk.write(rounds.commit, plan_of(desk))
    earlier = contents(target, 1)
    copying.copy_study(desk.database, desk.id, target)
    assert contents(target, 2) == contents(desk.database, desk.id)
    with pytest.raises(InputError, match="already has a study named 'z'"):
        copying.copy_study(desk.database, desk.id, target)
    assert contents(target, 1) == earlier


def test_a_copy_starts_again_when_its_source_drops_the_connection(postgres, tmp_path):
    from tests.support.processes import administer

    with closing(Database(postgres)) as source, closing(Database(tmp_path / "copy.db")) as target:
        desk, drops = Desk(source), []
        formats.prepare(target, create=True)

        @sa.event.listens_for(target.engine, "after_cursor_execute")
        def drop(connection, cursor, statement, *rest):
            if "INSERT INTO simsize_simulator" in statement and not drops:
                ours = "datname = current_database() AND application_name = 'simsize'"
                drops.append(
                    administer(
                        postgres,
                        f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE {ours}",
                    )
                )

        copying.copy_study(source, desk.id, target)
        assert drops and contents(target, 1) == contents(source, desk.id)
