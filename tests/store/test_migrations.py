"""Creating, recognising and migrating a database."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from simsize.errors import InputError, StoreError
from simsize.evidence.ledger import WorkerState
from simsize.store import formats, models, studies, workers
from simsize.store.database import Database
from tests.store.desk import Desk

CHECKOUT = Path(__file__).parents[2]
NEXT = """\
import sqlalchemy as sa
from alembic import op

revision, down_revision = "9999", {last!r}

def upgrade():
    op.add_column("simsize_study", sa.Column("later", sa.Integer))
    {end}
"""


def execute(database, statement):
    database.write(lambda connection: connection.exec_driver_sql(statement))


def columns(database):
    return database.read(lambda c: [column["name"] for column in sa.inspect(c).get_columns("simsize_study")])


def test_the_migrations_produce_the_models_schema(database):
    def differences(connection):
        options = {"version_table": models.VERSION_TABLE, "compare_server_default": True}
        found = compare_metadata(MigrationContext.configure(connection, opts=options), models.metadata)
        for table in models.metadata.sorted_tables:  # which Alembic does not compare
            key = sa.inspect(connection).get_pk_constraint(table.name)["constrained_columns"]
            found += [table.name] * (key != table.primary_key.columns.keys())
        return found

    formats.prepare(database, create=True)
    assert database.read(differences) == []
    execute(database, "DROP INDEX simsize_task_queue")
    assert len(database.read(differences)) == 1


def test_the_list_of_formats_is_that_of_the_migrations():
    scripts = ScriptDirectory.from_config(formats.alembic_configuration()).walk_revisions()
    assert tuple(script.revision for script in scripts)[::-1] == formats.FORMATS


def test_plain_alembic_upgrade_head_works_in_the_checkout(database, db, monkeypatch):
    monkeypatch.setenv("SIMSIZE_DB", db)
    subprocess.run([sys.executable, "-m", "alembic", "upgrade", "head"], cwd=CHECKOUT, check=True)
    assert database.read(formats.stored_format) == formats.FORMATS[-1]


def test_another_user_of_alembic_may_share_the_database(database):
    execute(database, "CREATE TABLE alembic_version (version_num text)")
    execute(database, "INSERT INTO alembic_version VALUES ('theirs')")
    execute(database, "CREATE TABLE study (id integer)")
    assert Desk(database).rows("SELECT * FROM alembic_version") == [("theirs",)]
    names = database.read(lambda c: sa.inspect(c).get_table_names() + sa.inspect(c).get_view_names())
    assert {name for name in names if not name.startswith("simsize_")} == {"alembic_version", "study"}


def test_looking_creates_nothing(database):
    assert not formats.prepare(database, create=False)
    assert not database.path.exists() if database.path else database.read(formats.stored_format) is None


def test_a_newer_database_is_refused_untouched(desk, database):
    execute(database, "UPDATE simsize_version SET version_num = '9999'")
    database.close()
    before = database.path and database.path.read_bytes()
    with pytest.raises(InputError, match="newer simsize"):
        formats.prepare(database, create=True)
    assert database.read(formats.stored_format) == "9999"
    database.close()
    assert before == (database.path and database.path.read_bytes())


@pytest.fixture
def next_format(tmp_path, monkeypatch):
    """Pretend to be a later simsize, whose migration ends with the given statement."""

    def install(end):
        folder = shutil.copytree(CHECKOUT / "migrations", tmp_path / "later")
        (folder / "versions" / "9999_next.py").write_text(NEXT.format(last=formats.FORMATS[-1], end=end))
        monkeypatch.setattr(formats, "bundled", lambda name: folder)
        monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, "9999"))

    return install


def test_an_older_database_is_migrated_and_an_sqlite_file_is_backed_up_first(desk, database, next_format):
    old = formats.FORMATS[-1]
    next_format("pass")
    if database.path:
        Path(f"{database.path}.format-{old}.bak.0a1b.partial").write_text("left by a killed migration")
    assert formats.prepare(database, create=False)
    assert "later" in columns(database) and database.read(studies.every) == [desk.state]
    if database.path:
        with closing(Database(f"{database.path}.format-{old}.bak")) as backup:
            assert (backup.read(formats.stored_format), backup.read(studies.every)) == (old, [desk.state])
            assert "later" not in columns(backup)
        assert not list(database.path.parent.glob("*.partial"))


def test_a_migration_that_fails_leaves_the_old_format_whole(desk, database, next_format):
    old = formats.FORMATS[-1]
    next_format("raise KeyboardInterrupt")
    with pytest.raises(KeyboardInterrupt):
        formats.prepare(database, create=False)
    assert database.read(formats.stored_format) == old and "later" not in columns(database)


def test_no_migration_runs_while_a_worker_lives_in_any_study(desk, database, next_format):
    Desk(database, "another").join("elsewhere")
    old = formats.FORMATS[-1]
    next_format("pass")
    with pytest.raises(StoreError, match=r"working in it \(process 1 on host\)"):
        formats.prepare(database, create=False)
    assert database.read(formats.stored_format) == old
    execute(database, "UPDATE simsize_worker SET lease_until = 1")
    assert formats.prepare(database, create=False) and "later" in columns(database)


def test_a_suspended_worker_on_this_host_stops_a_migration_and_a_dead_one_does_not(
    desk, database, next_format
):
    here, started = workers.this_machine(), workers.started_at(psutil.Process())
    desk.write(workers.renew, desk.id, WorkerState("asleep", "host", here, os.getpid(), started, 1), -5)
    desk.write(workers.renew, desk.id, WorkerState("killed", "host", here, os.getpid(), started - 99, 1), 999)
    next_format("pass")
    with pytest.raises(StoreError, match="working in it"):
        formats.prepare(database, create=False)
    desk.write(workers.leave, desk.id, "asleep")
    assert formats.prepare(database, create=False)


def test_an_earlier_release_that_had_the_database_open_cannot_take_a_lease(desk, database):
    desk.join("a")
    with pytest.raises(StoreError, match="simsize_must_be_upgraded"):
        execute(database, "UPDATE simsize_worker SET format = NULL")
