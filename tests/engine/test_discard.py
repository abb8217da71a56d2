"""`discard` sets evaluations aside, the same replicates are simulated again, and `--undo` brings them back."""

import shutil
import socket
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa

import simsize
from simsize.checks import fresh, sizes, verify
from simsize.errors import InputError, RunError
from simsize.evidence.batches import Batch, Problem
from simsize.store import discards, evaluations, models, pooled, queue
from simsize.store.database import Database
from simsize.store.discards import Selector
from simsize.store.evaluations import Evaluation
from tests.store.desk import Desk, result
from tests.support.processes import replicates, rows


@pytest.fixture
def damaged(finished, db):
    """A finished study on each kind of database. The host `bad` failed all that it ran at the first five points."""
    finished.copy_to(db)
    with closing(Database(db)) as database:
        database.write(_damage)
    with simsize.load_study("study.toml", db) as study:
        study.revise(confidence=0.9)
        yield study


def _damage(connection):
    for point, batches in evaluations.read_batches(connection, 1, range(1, 6)).items():
        for batch in batches:
            failures = tuple(Problem(batch.start + i, "No module named 'fitlib'") for i in range(batch.count))
            spoilt = Evaluation(Batch(batch.start, batch.count, failures=failures), host="bad")
            for table, row in zip((models.evaluation, models.replicates), spoilt.rows, strict=True):
                connection.execute(table.update().filter_by(point=point, start=batch.start).values(row))
    connection.execute(models.pooled_outcome.delete())
    connection.execute(models.pool.delete())


def codes(answer):
    return [caution.code for caution in answer.cautions]


def test_discarded_replicates_are_simulated_again_for_nothing_and_can_be_brought_back(
    damaged, db, monkeypatch
):
    monkeypatch.setenv("SIMSIZE_AUTHOR", "ana")
    sound, spoilt, before = replicates("simsize.db"), replicates(db), damaged.results()
    assert before.failed > 0

    assert damaged.discard(failed="FITLIB", dry_run=True).replicates == before.failed
    assert replicates(db) == spoilt and "set-aside" not in codes(damaged.results())

    found = damaged.discard(host="bad")
    assert (found.replicates, found.failed, found.hosts) == (before.failed, before.failed, ["bad"])
    assert "set-aside" in codes(damaged.results())
    assert damaged.discard(host="bad").replicates == 0

    after = damaged.run(workers=1)
    assert (after.spent, after.budget, after.failed, after.final) == (2000, 2000, 0, True)
    assert replicates(db) == sound and "set-aside" not in codes(after)

    assert damaged.discard(host="bad", undo=True).replicates == before.failed
    undone = damaged.results()
    assert replicates(db) == spoilt
    assert (undone.spent, undone.failed, damaged.status().state) == (2000, before.failed, "finished")
    assert "set-aside" not in codes(undone)
    *_, first, second = damaged.history()[-1].changes
    assert first.startswith("ana set aside") and "--host 'bad'" in first
    assert second.startswith("ana brought back") and f"{datetime.now(UTC).year}" in second


def test_a_check_on_discarded_replicates_no_longer_counts_and_is_simulated_again(finished):
    began = datetime.now(UTC)
    first = finished.verify(replicates=200, workers=1)
    assert finished.discard(since=began + timedelta(hours=1)).replicates == 0
    assert finished.discard(since=began).purposes == {"verify": 200}
    with closing(Database()) as database:
        [(check,)] = rows("simsize.db", "SELECT max(number) FROM simsize_analysis")
        assert database.read(discards.behind_analysis, 1, check) == 200
        assert database.read(discards.behind_analysis, 1, check, {"n": 11}) == 0
        assert finished.status().state == "finished" and "set-aside" not in codes(finished.results())
        assert finished.verify(replicates=200, workers=1).designs == first.designs
        assert database.read(discards.behind_analysis, 1, check + 1) == 0


@pytest.mark.parametrize("moment", ["counted", "measured", "read"])
def test_a_check_that_a_discard_overtakes_is_not_stored_and_can_be_run_again(finished, monkeypatch, moment):
    """The discard comes once the check's replicates have been counted, measured in pieces, or all read."""
    owner, name = {
        "counted": (pooled, "ReplicateReader"),
        "measured": (fresh, "_warning_rates"),
        "read": (verify, "_cells"),
    }[moment]
    began, original, pending = datetime.now(UTC), getattr(owner, name), [True]
    first = finished.verify(replicates=200, workers=1)

    def discarding(*arguments):
        if pending and pending.pop():
            finished.discard(since=began)
        return original(*arguments)

    monkeypatch.setattr("simsize.methods.rows.PIECE", 50)
    monkeypatch.setattr(owner, name, discarding)
    with pytest.raises(RunError, match="discarded while this command was reading them"):
        finished.verify(first.designs, replicates=200, workers=1)
    assert rows("simsize.db", "SELECT count(*) FROM simsize_analysis WHERE kind = 'verify'") == [(1,)]
    monkeypatch.setattr("simsize.methods.rows.PIECE", 100_000)
    assert finished.verify(replicates=200, workers=1).designs == first.designs


def test_nor_is_a_table_of_sizes(finished, monkeypatch):
    began, original = datetime.now(UTC), sizes.entries_of

    def discarding(answer):
        monkeypatch.setattr(sizes, "entries_of", original)
        finished.discard(since=began)
        return original(answer)

    monkeypatch.setattr(sizes, "entries_of", discarding)
    with pytest.raises(RunError, match="discarded while this command was reading them"):
        finished.sweep({"effect": [0.3, 0.5]}, replicates=400, workers=1)
    assert not finished.tables()
    assert len(finished.sweep({"effect": [0.3, 0.5]}, replicates=400, workers=1)) == 2


def test_an_imported_file_is_set_aside_and_counts_once_after_a_new_import_and_an_undo(finished, tmp_path):
    (tmp_path / "old.csv").write_text("n,replicates,reject\n100,500,400\n150,500,470\n")
    finished.import_results("old.csv")
    assert finished.discard(since="2000-01-01", dry_run=True).replicates == 2000  # imports stay
    assert finished.discard(imported=tmp_path / "old.csv").purposes == {"imported": 1000}
    assert "set-aside" in codes(finished.results())
    assert finished.run(workers=1).to_dict()["imported"] == 0
    shutil.copy("old.csv", "again.csv")
    assert finished.import_results("again.csv").imported == 1000
    finished.discard(undo=True)
    assert finished.results().to_dict()["imported"] == 1000


def test_an_undo_takes_only_its_own_replicates_from_tasks_that_were_cut_otherwise(db):
    with closing(Database(db)) as database:
        desk = Desk(database)

        def simulate(most, host):
            task = desk.claim(most=most)
            done = Evaluation(result(task.job).batch, host=host)
            assert desk.write(queue.complete, desk.state, "a", [(task.point, done)])

        desk.order(40)
        for host in ("one", "two", "two", "three"):
            simulate(10, host)
        whole = replicates(db)
        for host in ("one", "two", "three"):
            desk.write(discards.apply, desk.id, Selector(host=host), False, {})
        desk.write(queue.withdraw, desk.id, ("queued",))
        desk.order(40)
        simulate(15, "four")
        late = desk.claim(most=20)

        desk.write(discards.apply, desk.id, Selector(host="two"), True, {})
        assert not desk.write(queue.complete, desk.state, "a", [(late.point, result(late.job))])
        assert (desk.snapshot.spent, desk.snapshot.state.asked) == (30, 40)
        simulate(100, "five"), simulate(100, "five")
        assert replicates(db) == whole
        stored = rows(db, "SELECT start, count, host FROM simsize_evaluation ORDER BY start")
        assert stored[:3] == [(0, 10, "four"), (10, 10, "two"), (20, 10, "two")]
        assert desk.read(lambda c: c.scalar(sa.select(sa.func.sum(models.task.c.count)))) == 40


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({}, "one of --host"),
        ({"host": "a", "failed": "b"}, "one of --host"),
        ({"host": socket.gethostname() + "x"}, "Did you mean"),
        ({"since": "last week"}, "is not a time"),
        ({"imported": "old.csv"}, "imported none"),
    ],
)
def test_a_mistaken_selection_is_refused(finished, options, told):
    with pytest.raises(InputError, match=told):
        finished.discard(**options)
    assert finished.status().spent == 2000
