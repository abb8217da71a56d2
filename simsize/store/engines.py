"""How connections to each kind of database are made."""

import contextlib
import json
import os
import sqlite3
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from simsize.spec.errors import InputError
from simsize.spec.stored import as_stored
from simsize.store import address

BRIEF = "brief"  # true in the `info` of a connection that is to be closed after one transaction
POOLED = "pooled"  # true in the `info` of a connection through a pooler, such as PgBouncer
RECORDED = "recorded"  # true in the `info` of a connection whose transaction is followed by a checkpoint
IDLE_SECONDS = 20  # a process that is suspended in mid-transaction keeps its PostgreSQL locks this long
_BUSY_SECONDS = 2  # SQLite's own wait is short, since Ctrl-C cannot end it. `Database` waits longer

# The keepalives and the last timeout notice a server that vanished without closing the connection.
_LIBPQ = {
    "application_name": "simsize",
    "client_encoding": "utf8",
    "connect_timeout": 10,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
    "tcp_user_timeout": 60_000,
}
# Whether over half of the connections are taken that the server, this database or this user may have.
_CROWDED = """
    SELECT 2 * count(datid) > current_setting('max_connections')::int
        OR 2 * count(*) FILTER (WHERE datname = current_database())
            > (SELECT nullif(datconnlimit, -1) FROM pg_database WHERE datname = current_database())
        OR 2 * count(*) FILTER (WHERE usename = session_user)
            > (SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = session_user)
    FROM pg_stat_activity"""


def _serialise(value: Any) -> str:
    return json.dumps(as_stored(value), allow_nan=False)


def sqlite(path: Path) -> sa.Engine:
    if sqlite3.sqlite_version_info < (3, 35):
        raise InputError(
            f"SQLite {sqlite3.sqlite_version} is too old. Use a Python built with 3.35 or later."
        )
    url = sa.URL.create("sqlite", database=str(path))
    engine = sa.create_engine(url, poolclass=sa.QueuePool, json_serializer=_serialise)

    @sa.event.listens_for(engine, "do_connect")
    def connect(dialect: Any, record: Any, *arguments: Any) -> sqlite3.Connection:
        # In a read-only folder the WAL's index cannot be made, and with no WAL there is nothing to miss. Such a
        # connection notices no later write by the file's owner, so it is not kept.
        frozen = path.exists() and not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
        target, record.info[BRIEF] = f"{path.as_uri()}?immutable=1" if frozen else path, frozen
        connection = sqlite3.connect(
            target, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=frozen
        )
        try:
            connection.execute("PRAGMA foreign_keys = ON")
            if connection.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
                if address.on_network_disk(path):  # the mode is kept in the file, which has been moved here
                    with contextlib.suppress(sqlite3.OperationalError):  # it is read-only, or in use
                        connection.execute("PRAGMA journal_mode = DELETE")
                else:  # a power cut may undo the last commits only
                    connection.execute("PRAGMA synchronous = NORMAL")
        except BaseException:
            connection.close()
            raise
        return connection

    return engine


def checkpoint(connection: sa.Connection) -> None:
    """Move what is in the WAL to the SQLite file, so that the file alone holds the study after a kill.

    It waits briefly for readers. If one stays, or the disk is full, a later checkpoint does the rest.
    """
    with contextlib.suppress(sa.exc.OperationalError):
        connection.exec_driver_sql("PRAGMA busy_timeout = 100")
        try:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(FULL)").all()
        finally:
            connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")


def postgresql(url: sa.URL) -> sa.Engine:
    # Other drivers' URLs turn prepared statements off with this option, which psycopg cannot take as a string.
    unprepared = "prepare_threshold" in url.query
    url = url.difference_update_query(["prepare_threshold"])
    try:
        # One connection for each process, shared with the thread that renews its lease. A dropped one needs
        # no ping beforehand: the transaction fails, and is run again.
        engine = sa.create_engine(
            url,
            pool_size=1,
            max_overflow=0,
            pool_timeout=2,
            use_native_hstore=False,
            json_serializer=_serialise,
            connect_args={key: value for key, value in _LIBPQ.items() if key not in url.query},
        )
    except ImportError:
        raise InputError('PostgreSQL needs psycopg. Install it with: pip install "psycopg[binary]"') from None

    @sa.event.listens_for(engine, "connect")
    def prepare(connection: Any, record: Any) -> None:
        # A pooler makes up the process id that it announces. It may give each transaction another session, so
        # neither a prepared statement nor a setting may outlast one.
        pooled = connection.execute("SELECT pg_backend_pid()").fetchone()[0] != connection.info.backend_pid
        record.info[POOLED] = pooled
        if pooled or unprepared:
            connection.prepare_threshold = None
        if not pooled:
            connection.execute(f"SET idle_in_transaction_session_timeout = '{IDLE_SECONDS}s'")
            # On a crowded server, workers take turns with the connections that are left.
            record.info[BRIEF] = bool(connection.execute(_CROWDED).fetchone()[0])
        connection.commit()

    return engine


def allow_idling(connection: sa.Connection, seconds: float = 0) -> None:
    """Let this transaction wait for its own process so long; by default, for ever."""
    if connection.dialect.name == "postgresql":
        milliseconds = min(round(1000 * seconds), 2**31 - 1)
        connection.exec_driver_sql(f"SET LOCAL idle_in_transaction_session_timeout = {milliseconds}")
