"""Work on a database as a whole: backing it up, and giving back its free space."""

import sqlite3
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from simsize.errors import StoreError
from simsize.files.text import replacing
from simsize.store import copying, models
from simsize.store.database import Database, Now


def back_up(database: Database, file: Path) -> None:
    """Write one snapshot of an SQLite database to a file that appears whole, and needs no -wal file."""

    def copy(connection: sa.Connection, partial: Path) -> None:
        connection.exec_driver_sql("SELECT count(*) FROM sqlite_master").all()  # waits out a writer's lock
        source = connection.connection.driver_connection
        assert isinstance(source, sqlite3.Connection)
        with closing(sqlite3.connect(partial)) as target:
            source.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")

    try:
        with replacing(file, database.permissions) as partial:
            database.read(copy, partial)
    except sqlite3.Error as error:
        raise StoreError(f"Cannot write the backup {file}: {error}. Free some space there.") from None


def wal_hint(database: Database) -> str:
    """A sentence for an SQLite file that lacks its studies, if it may have been parted from its -wal file."""
    if database.path is None or not database.path.is_file():
        return ""
    if database.path.stat().st_size == 0 or database.read(_is_whole_without_wal):
        return ""
    return (
        f" If {database.path.name} was copied during a run or after a kill, its studies are still in the "
        "original's -wal file. Copy the original with `simsize db backup FILE`."
    )


def _is_whole_without_wal(connection: sa.Connection) -> bool:
    return bool(connection.exec_driver_sql("PRAGMA journal_mode").scalar() != "wal")


def give_space_back(database: Database) -> bool:
    """Rewrite the database without what was deleted. False if that still lies in its free space."""
    in_use = sa.select(sa.exists().where(models.worker.c.lease_until > Now()))
    try:
        with database.engine.connect() as connection:
            if database.path:
                connection.exec_driver_sql("VACUUM")
                return not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]
            connection.execution_options(isolation_level="AUTOCOMMIT")
            # Rewriting a table would hold up the workers of other studies.
            whole = not connection.scalar(in_use)
            names = ", ".join(table.name for table in copying.tables())
            connection.exec_driver_sql(f"VACUUM ({'FULL, ' * whole}ANALYZE, SKIP_LOCKED) {names}")
            return whole
    except sa.exc.DBAPIError:
        return False


def leave_wal(database: Database) -> None:
    """Make an SQLite database that nobody else has open into a single file, which any tool can read anywhere."""
    database.close()
    with closing(sqlite3.connect(str(database.path))) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")


def fault_of(connection: sa.Connection) -> str | None:
    """What is wrong with an SQLite database from someone else. SQL that it holds would run as it is used."""
    stored = connection.exec_driver_sql("SELECT type, name, rootpage FROM sqlite_master").all()
    ours = {*models.metadata.tables, models.VERSION_TABLE}
    for kind, name, first_page in stored:
        if kind == "trigger" or (name.lower() in ours and not first_page):
            return f"holds SQL that simsize did not write, in {name}"
    return None if connection.exec_driver_sql("PRAGMA quick_check").scalar() == "ok" else "is damaged"
