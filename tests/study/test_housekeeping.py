"""`fork`, `rename`, `delete` and `db backup`."""

import io
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa

import simsize
from simsize import InputError
from simsize.engine.lease import Lease
from simsize.evidence.ledger import Order
from simsize.store import copying, models, points
from simsize.store.database import Database
from simsize.study.stored import StoredStudy
from simsize.transfer import housekeeping
from tests import small_study
from tests.formats import saved
from tests.store.desk import Desk


@pytest.fixture
def study(finished, db):
    finished.tag("sent", note="March")
    finished.copy_to(db)
    with simsize.load_study("study.toml", db) as opened:
        yield opened


def counts(db):
    with closing(Database(db)) as database:
        queries = {
            t.name: sa.select(sa.func.count()).select_from(t) for t in (models.study, *copying.tables())
        }
        return database.read(lambda connection: {name: connection.scalar(q) for name, q in queries.items()})


def test_a_renamed_study_keeps_everything_and_its_old_file_says_so(study, db, cli):
    before = study.results().designs
    study.rename("y")
    study.rename("x")
    assert study.results(tag="sent").designs == before
    for command in ("run", "results"):
        assert 'name = "x"' in cli(command, "study.toml", "--db", db, code=2).err
    small_study.edit(Path("study.toml"), '"z"', '"x"')
    result = cli("run", "study.toml", "--db", db, "--format", "json").json
    assert (result["revision"], result["designs"]) == (1, before)
    assert [entry.study for entry in simsize.list_studies(db)] == ["x"]


def test_a_fork_has_the_evidence_and_goes_its_own_way(study, db):
    with study.fork("other") as fork:
        assert fork.evaluations() == study.evaluations()
        assert fork.revise(power=0.8).designs[0].design.n < study.results().designs[0].design.n
        assert fork.verify({"n": 140}, 50, workers=1)
        with pytest.raises(InputError, match="no tag"):
            fork.results(tag="sent")
        before = counts(db)
        for change in (fork.fork, fork.rename):
            for name in ("z", "other", "", "a\nb", "x" * 201):
                with pytest.raises(InputError, match="another"):
                    change(name)
        assert counts(db) == before


def test_forks_share_the_error_that_choose_spends(study):
    def rank(one, n):
        """Open a design's stream, as `choose` does, and give its place in the order."""
        database, study_id = one._stored.database, one._stored.state().id
        order = Order({"n": n}, "alternative", {"effect": 0.4}, "choose", 1)
        database.write(points.number_orders, study_id, 1, [order])
        tested = copying.rows(database, study_id, models.point, stream="choose")
        return [point["design"]["n"] for point in tested].index(n) + 1

    assert rank(study, 131) == 1
    with study.fork("a") as a, study.fork("b") as b, a.fork("c") as c:
        assert [rank(a, 132), rank(b, 133), rank(study, 131), rank(b, 132), rank(c, 134)] == [2, 3, 1, 2, 4]
        c.delete()
        assert rank(study, 135) == 5


def test_a_design_gets_less_error_after_a_fork_has_tested_another(finished):
    with finished.fork("a") as fork:
        fork.choose({"n": 60}, only=True, workers=1)
    finished.copy_to("alone.db")
    with simsize.load_study("z", "alone.db") as alone:
        first, second = (one.choose({"n": 62}, 100, only=True, workers=1) for one in (alone, finished))
    assert second.constraints.power.low < first.constraints.power.low
    assert finished.results().status == "solved"


def test_delete_asks_first_gives_the_space_back_and_leaves_other_studies(study, db, cli, monkeypatch):
    study.fork("other").close()
    before = counts(db)
    for answer in ("", "no\n"):
        monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
        said = cli("delete", "z", "--db", db, code=2).err
        assert "2,000 replicates" in said
        assert "1 tag (sent)" in said
    assert counts(db) == before
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n"))
    assert "could not shrink" not in cli("delete", "z", "--db", db).err
    assert counts(db)["simsize_replicates"] == before["simsize_replicates"] / 2
    assert "was deleted" in cli("run", "study.toml", "--db", db, code=2).err
    size = Path(db).stat().st_size if "://" not in db else None
    cli("delete", "other", "--yes", "--db", db)
    assert set(counts(db).values()) == {0}
    assert size is None or Path(db).stat().st_size < size - 20_000
    cli("run", "study.toml", "--fresh", "--budget", 100, "--workers", 1, "--db", db)


def test_a_change_that_is_interrupted_changes_nothing(study, db, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    before = counts(db)
    monkeypatch.setattr(copying, "leave_name", interrupt)
    for change in (study.delete, lambda: study.rename("y")):
        with pytest.raises(KeyboardInterrupt):
            change()
    monkeypatch.setattr(copying, "give_name", interrupt)
    with pytest.raises(KeyboardInterrupt):
        study.fork("y")
    assert (counts(db), study.results().study) == (before, "z")


def test_running_workers_stop_a_rename_and_a_delete_but_no_fork(study, db, cli):
    with Lease(study._stored.database, study._stored.state().id, 1, 600):
        for words in (("rename", "z", "y"), ("delete", "z", "--yes")):
            assert "Stop them with Ctrl-C" in cli(*words, "--db", db, code=2).err
        assert "go on with that study alone" in cli("fork", "z", "y", "--db", db).err
        cli("delete", "y", "--yes", "--db", db)


def test_a_backup_has_what_a_plain_copy_lacks(finished, cli):
    with closing(Database("live.db")) as live:
        live.choose_journal()
        live.read(lambda connection: connection.exec_driver_sql("SELECT * FROM sqlite_master").all())
        with closing(sqlite3.connect("live.db", isolation_level=None)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM sqlite_master").fetchall()
            finished.copy_to("live.db")  # the reader keeps it in the -wal file
        shutil.copy("live.db", "plain.db")
        cli("db", "backup", "safe.db", "--db", "live.db")
    assert "-wal file" in cli("results", "z", "--db", "plain.db", code=2).err
    assert "-wal file" in cli("list", "--db", "plain.db").err
    assert [path.name for path in Path().glob("safe.db*")] == ["safe.db"]
    with simsize.load_study("z", "safe.db") as copy:
        assert copy.evaluations() == finished.evaluations()
    for taken in ("simsize.db", "safe.db", "trial.py"):
        assert "replaces nothing" in cli("db", "backup", taken, code=2).err


@pytest.mark.posix
@pytest.mark.parametrize("mode", [0o600, 0o640], ids=oct)
def test_backups_and_copies_are_no_more_readable_than_their_database(mode, tmp_path, cli):
    db = saved.restore(saved.RELEASED[-1], tmp_path)
    db.chmod(mode)
    cli("db", "backup", "backup.db")
    cli("db", "copy", "z", "copy.db")
    for name in ("simsize.db", "backup.db", "copy.db", f"simsize.db.format-{saved.RELEASED[-1]}.bak"):
        assert Path(name).stat().st_mode & 0o777 & ~mode == 0, name


def test_the_work_of_deleting_a_fork_grows_in_step_with_their_number(tmp_path):
    def statements(forks):
        sent = []
        with closing(Database(tmp_path / f"{forks}.db")) as database:
            Desk(database).order(1, stream="choose")
            for number in range(forks):
                housekeeping.fork(StoredStudy(database, "z"), f"f{number}").close()
            sa.event.listen(database.engine, "before_cursor_execute", lambda *event: sent.append(event))
            database.write(copying.delete, 2)
        return len(sent)

    assert statements(12) <= 4 * statements(3)


def test_a_backup_of_postgresql_names_its_tool(postgres, cli):
    assert "pg_dump" in cli("db", "backup", "a.db", "--db", postgres, code=2).err


def test_a_suspended_worker_of_a_deleted_study_leaves_the_next_study_alone(finished):
    with finished.fork("next") as fork:
        fork.copy_to("next.db")
        fork.delete()

    def while_suspended(progress):
        if simsize.list_studies()[0].study == "z":
            with simsize.load_study("z") as doomed, simsize.load_study("next", "next.db") as other:
                lapse = models.worker.update().values(lease_until=0.0)
                doomed._stored.database.write(lambda connection: connection.execute(lapse).close())
                doomed.delete()
                other.copy_to("simsize.db")

    with pytest.raises(InputError, match="z was deleted while"):
        finished.run(more=100, workers=1, progress=while_suspended)
