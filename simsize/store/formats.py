"""A database as a whole: recognising its format, creating and migrating it, backing it up and compacting it."""

import contextlib
import glob
import logging
import os
import sqlite3
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import sqlalchemy as sa

from simsize.errors import InputError, SimsizeError, StoreError
from simsize.files.origins import bundled
from simsize.files.text import replacing
from simsize.store import copying, models, workers
from simsize.store.database import NOT_PERMITTED, OUT_OF_RANGE, Database, Now, allow_idling

if TYPE_CHECKING:
    from alembic.config import Config


# Every migration, oldest first. Listed here so that opening a database need not import Alembic.
FORMATS = ("0001", "0002", models.FORMAT)
_MIGRATION_LOCK = 0x73696D73697A65  # "simsize"
# A migration that removes private text leaves this empty table. It goes once the free space is clean too, so a
# process that is killed in between leaves that work to the next.
_UNSCRUBBED = models.PREFIX + "unscrubbed"
# By format, what the migrations made of an empty SQLite file. The process makes its next one from that.
_schemas: dict[str, list[str]] = {}

log = logging.getLogger("simsize")


def stored_format(connection: sa.Connection) -> str | None:
    query = sa.select(sa.column("version_num", sa.Text)).select_from(sa.table(models.VERSION_TABLE))
    return connection.scalar(query) if _has_table(connection, models.VERSION_TABLE) else None


def _has_table(connection: sa.Connection, name: str) -> bool:
    return sa.inspect(connection).has_table(name)


def prepare(database: Database, create: bool, like: Database | None = None, keep_old: bool = True) -> bool:
    """Bring a database to the current format. Without `create`, an empty one is left so, and gives False.

    A new file is no more readable than the database that it is `like`. `keep_old` backs up an earlier format.
    """
    if database.path and not database.path.exists():
        if not create:
            return False
        if like:
            with contextlib.suppress(OSError):  # opening it explains what is wrong
                database.path.touch(like.permissions | 0o600)
    stored = database.read(stored_format)
    _refuse_newer(stored, database)
    if stored is None and not create:
        return False
    if stored != FORMATS[-1]:
        database.choose_journal()
        configuration = alembic_configuration()  # imports Alembic, which is slow, before the lock is taken
        if database.write(_migrate, database, configuration, keep_old) and keep_old:
            _tell_of_backups(database)
    if database.read(_has_table, _UNSCRUBBED):
        _scrub(database)
    return True


def alembic_configuration() -> "Config":
    from alembic.config import Config

    configuration = Config()
    configuration.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
    return configuration


def _refuse_newer(stored: str | None, database: Database, error: type[SimsizeError] = InputError) -> None:
    if stored is not None and stored not in FORMATS:
        raise error(
            f"{database.label} was written by a newer simsize (format {stored}; this one knows up to "
            f"{FORMATS[-1]}). It was not changed. Install the newer simsize to open it."
        )


def _migrate(connection: sa.Connection, database: Database, configuration: "Config", keep_old: bool) -> bool:
    """Whether there was an older format. Both databases roll back DDL, so a kill leaves that whole."""
    from alembic import command

    if database.path is None:
        allow_idling(connection)
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    stored = stored_format(connection)  # again, now that no one else can be migrating
    _refuse_newer(stored, database)
    if stored == FORMATS[-1]:
        return False
    if stored:
        _refuse_workers(connection, database)
        if database.path and keep_old:
            file = Path(f"{database.path}.format-{stored}.bak")
            # Under the write lock, a partial copy can only be left from a migration that was killed.
            for leftover in file.parent.glob(f"{glob.escape(file.name)}.*.partial*"):
                leftover.unlink()
            back_up(database, file)
    is_empty_file = database.path is not None and not _schema_of(connection)
    if is_empty_file and FORMATS[-1] in _schemas:
        for statement in _schemas[FORMATS[-1]]:
            connection.exec_driver_sql(statement)
        connection.exec_driver_sql(f"INSERT INTO {models.VERSION_TABLE} VALUES (?)", (FORMATS[-1],))
        return False
    configuration.attributes["connection"] = connection
    command.upgrade(configuration, FORMATS[-1])
    if is_empty_file:
        _schemas[FORMATS[-1]] = _schema_of(connection)
    return stored is not None


def _schema_of(connection: sa.Connection) -> list[str]:
    query = "SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY rowid"
    return list(connection.exec_driver_sql(query).scalars())


def _refuse_workers(connection: sa.Connection, database: Database) -> None:
    """An earlier release's worker would go on by its own rules, and pool what must now stay apart."""
    if database.path is None:  # so that none joins meanwhile
        connection.exec_driver_sql(f"LOCK TABLE {models.worker.name}")
    if living := workers.at_work(connection):
        raise StoreError(
            f"{database.label} must be migrated for this simsize, but an older one is working in it "
            f"({workers.places(living)}). Nothing was changed. Wait until that has finished, or stop it with "
            "Ctrl-C, which loses nothing; then try again. A worker that was killed counts until its lease lapses, "
            "by default for a minute."
        )


def _tell_of_backups(database: Database) -> None:
    if path := database.path:
        files = ", ".join(map(str, sorted(path.parent.glob(f"{glob.escape(path.name)}.format-*.bak"))))
        backups = f"Any that it held are still in {files}. Do not share such a backup"
    else:
        backups = "Any that it held are still in the server's backups and its archived WAL"
    log.warning(
        "Migrated %s to format %s, which keeps no rows of data files, R profiles, values of globals or arguments "
        "of R calls. %s.",
        database.label,
        FORMATS[-1],
        backups,
    )


def _scrub(database: Database) -> None:
    if give_space_back(database):
        with contextlib.suppress(StoreError):  # a reader of PostgreSQL leaves it to the owner
            database.write(sa.Connection.exec_driver_sql, f"DROP TABLE IF EXISTS {_UNSCRUBBED}")
    else:
        log.warning(
            "The free space of %s may still hold the private text that its migration removed, because it is in "
            "use, read-only or on a full disk. Mend that, and run `simsize db upgrade` before you share it.",
            database.label,
        )


def back_up(database: Database, file: Path) -> None:
    """Write one snapshot of an SQLite database to a file that appears whole, and needs no -wal file."""

    def copy(connection: sa.Connection, partial: Path) -> None:
        connection.exec_driver_sql("SELECT count(*) FROM sqlite_master").all()  # waits out a writer's lock
        source = connection.connection.driver_connection
        assert isinstance(source, sqlite3.Connection)
        with contextlib.closing(sqlite3.connect(partial)) as target:
            source.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")

    try:
        with replacing(file, database.permissions) as partial:
            database.read(copy, partial)
    except sqlite3.Error as error:
        raise StoreError(f"Cannot write the backup {file}: {error}. Free some space there.") from None


def wal_hint(database: Database) -> str:
    """A sentence for an SQLite file that lacks its studies, if it may have been parted from its -wal file."""
    if database.path is None or not database.path.is_file() or database.path.stat().st_size == 0:
        return ""
    if database.read(lambda connection: connection.exec_driver_sql("PRAGMA journal_mode").scalar()) != "wal":
        return ""
    return (
        f" If {database.path.name} was copied during a run or after a kill, its studies are still in the "
        "original's -wal file. Copy the original with `simsize db backup FILE`."
    )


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


def fault_of(connection: sa.Connection) -> str | None:
    """What is wrong with an SQLite database from someone else. SQL that it holds would run as it is used."""
    stored = connection.exec_driver_sql("SELECT type, name, rootpage FROM sqlite_master").all()
    ours = {*models.metadata.tables, models.VERSION_TABLE}
    for kind, name, first_page in stored:
        if kind == "trigger" or (name.lower() in ours and not first_page):
            return f"holds SQL that simsize did not write, in {name}"
    return None if connection.exec_driver_sql("PRAGMA quick_check").scalar() == "ok" else "is damaged"


class ReadOnlyDatabase(Database):
    """Every fault of the database is a `StoreError`, so that it is not mistaken for a wrong name or value."""

    def __init__(self, db: str | os.PathLike[str] | None = None) -> None:
        super().__init__(db)
        self.patience = 3.0  # someone is waiting for a page
        if path := self.path:
            self.engine = sa.create_engine("sqlite://", creator=lambda: _connect(path), poolclass=sa.NullPool)
        else:
            self.engine = self.engine.execution_options(postgresql_readonly=True)

    def require_current_format(self) -> None:
        """Refuse a format that would have to be migrated, or that is unknown. An empty database passes."""
        if self.path and not self.path.exists():
            return
        stored = self.read(stored_format)
        _refuse_newer(stored, self, StoreError)
        if stored in FORMATS[:-1]:
            raise StoreError(
                f"{self.label} was written by an older simsize, and is open here only to be read. "
                "`simsize db upgrade` brings it up to date, as does any command that opens a study."
            )

    def write(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(f"{self.label} is open only to be read. To change a study, use load_study.")

    def _explain(self, error: sa.exc.SQLAlchemyError, mode: str) -> SimsizeError:
        if getattr(getattr(error, "orig", None), "sqlstate", None) in (OUT_OF_RANGE, NOT_PERMITTED):
            return super()._explain(error, mode)
        return StoreError(f"Cannot read the database {self.label}: {self.cause_of(error)}.")


def _connect(path: Path) -> sqlite3.Connection:
    """Open a file for one transaction, so that nothing keeps it from being moved, compacted or deleted."""
    # A reader makes the WAL's files if there are none. Another user's would lock the database's owner out.
    writable = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
    frozen = not writable and not Path(f"{path}-wal").exists()
    location = path.as_uri().removeprefix("file:")
    if not location.startswith("///"):  # SQLite takes no host, so a Windows share's stays in the path
        location = f"//{location}"
    target = f"file:{location}?mode=ro{'&immutable=1' if frozen else ''}"
    return sqlite3.connect(target, timeout=1, isolation_level=None, uri=True)
