"""A database's format: recognising it, creating it and migrating it."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from simsize.spec.errors import InputError, StoreError
from simsize.spec.local.resources import bundled
from simsize.store import engines
from simsize.store.database import Database
from simsize.store.models import VERSION_TABLE

if TYPE_CHECKING:
    from alembic.config import Config

# Every migration, oldest first. Listed here so that opening a database need not import Alembic.
FORMATS = ("0001", "0002", "0003")
_MIGRATION_LOCK = 0x73696D73697A65  # "simsize"

log = logging.getLogger("simsize")


def stored_format(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    return connection.scalar(
        sa.select(sa.column("version_num", sa.Text)).select_from(sa.table(VERSION_TABLE))
    )


def prepare(database: Database, create: bool) -> bool:
    """Bring a database to the current format. Without `create`, an empty one is left so, and gives False."""
    if database.path and not database.path.exists() and not create:
        return False
    found = database.read(stored_format)
    _refuse_newer(found, database)
    if found == FORMATS[-1]:
        return True
    if found is None and not create:
        return False
    database.choose_journal()
    configuration = alembic_configuration()  # imports Alembic, which is slow, before the lock is taken
    database.write(_migrate, database, configuration)
    return True


def alembic_configuration() -> "Config":
    from alembic.config import Config

    configuration = Config()
    configuration.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
    return configuration


def _refuse_newer(found: str | None, database: Database) -> None:
    if found is not None and found not in FORMATS:
        raise InputError(
            f"{database.label} was written by a newer simsize (format {found}; this one knows up to "
            f"{FORMATS[-1]}). It was not changed. Install the newer simsize to open it."
        )


def _migrate(connection: sa.Connection, database: Database, configuration: "Config") -> None:
    """Both databases roll back DDL, so a migration that is killed leaves the old format whole."""
    from alembic import command

    if database.path is None:
        engines.allow_idling(connection)
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    found = stored_format(connection)  # again, now that no one else can be migrating
    _refuse_newer(found, database)
    if found == FORMATS[-1]:
        return
    if found and database.path:
        _back_up(database.path, found)
    configuration.attributes["connection"] = connection
    command.upgrade(configuration, FORMATS[-1])


def _back_up(path: Path, found: str) -> None:
    """The caller holds the write lock, so a partial copy can only be left from a migration that was killed."""
    backup, partial = Path(f"{path}.format-{found}.bak"), Path(f"{path}.partial")
    try:
        for leftover in (partial, Path(f"{partial}-journal")):
            leftover.unlink(missing_ok=True)
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(partial)) as target:
            source.backup(target)
        partial.replace(backup)
    except (OSError, sqlite3.Error) as error:
        partial.unlink(missing_ok=True)
        raise StoreError(f"Cannot back up {path} before migrating it: {error}. Free some space.") from None
    log.warning("Migrating %s from format %s. Its backup is %s.", path, found, backup)
