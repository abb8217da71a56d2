"""Addresses, connections and transactions: the one place that commits, retries and explains database errors."""

import contextlib
import json
import logging
import math
import os
import re
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar
from urllib.parse import quote

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from simsize.errors import InputError, SimsizeError, StoreError
from simsize.question.values import as_stored

P = ParamSpec("P")
T = TypeVar("T")
log = logging.getLogger("simsize")

PATIENCE = 3600.0  # seconds for which a transaction waits out a lock or a server's restart
_GRACE = 5.0  # and after the deadline, so that workers which leave together still store their last batches
_QUIET_SECONDS = 5.0  # a longer wait is told
_KEPT = "Everything stored so far is whole"
_TOO_LARGE = "A number that you gave is too large for the database, so nothing was done. Give a smaller one."
OUT_OF_RANGE, NOT_PERMITTED = "22003", "42501"  # PostgreSQL's states
# PostgreSQL: connection lost, serialisation failure, deadlock, too many clients, shutting down or starting,
# and a session ended for idling in a transaction.
_PASSING_STATES = ("08", "40001", "40P01", "53300", "57P0", "25P03")
_BUSY = ("too many clients", "too many connections", "connection slots", "database system is")
_REFUSED = ("does not exist", "authentication failed", "not permitted to log in")

_BRIEF = "brief"  # true in the `info` of a connection that is to be closed after one transaction
_POOLED = "pooled"  # true in the `info` of a connection through a pooler, such as PgBouncer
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

_NETWORK = re.compile(
    r"nfs|cifs|smb|afs|afpfs|lustre|gpfs|beegfs|ceph|gluster|sshfs|panfs|weka|davfs|webdav|dvs|9p|virtiofs"
    r"|vboxsf|vmhgfs|drvfs|rclone"
)
# Such a service copies a database and its WAL at different moments.
_SYNCHRONISED = re.compile(
    r"(OneDrive|Dropbox)( ?-.+| \(.+\))?|.+ Dropbox|Google Drive|My Drive|Shared drives|CloudStorage"
    r"|Mobile Documents|iCloud ?Drive|Nextcloud|ownCloud"
)
_LIBPQ_KEYWORD = re.compile(
    r"\s*(host|hostaddr|port|dbname|user|passfile|service|options|ssl\w+|gss\w+|krbsrvname|connect_timeout"
    r"|client_encoding|application_name|keepalives\w*|target_session_attrs|channel_binding|require\w+)\s*="
)
_URL = re.compile(r"://|^postgres(ql)?(\+\w+)?:|\bpassword=")
_SECRETS = ("password", "sslpassword")


def resolve(db: str | os.PathLike[str] | None) -> sa.URL:
    """The URL for `--db`: a URL or a file's path, else SIMSIZE_DB, else simsize.db in the current folder."""
    text = os.fspath(db or os.environ.get("SIMSIZE_DB") or "simsize.db")
    if _LIBPQ_KEYWORD.match(text) and not os.path.isfile(text):  # noqa: PTH113 - Path raises for a long name
        raise InputError(  # the text may hold a password
            "The database is given in libpq's keyword=value form, which simsize does not read. Write "
            "postgresql://USER@HOST:5432/NAME, or postgresql:///?service=NAME."
        )
    url = _parse_url(text) if _URL.search(text) else sa.URL.create("sqlite", database=text)
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise InputError(f"simsize works on SQLite and PostgreSQL, not on {backend}. Give one of those.")
    if url.database in (None, "", ":memory:"):
        raise InputError("A database in memory would lose every simulation. Give a file's path.")
    return sa.URL.create("sqlite", database=str(Path(str(url.database)).expanduser().resolve()))


def _parse_url(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    # The text is never repeated: in a malformed URL there is no telling which part is the password.
    if url is None or (url.get_backend_name() != "sqlite" and _has_stray_at(text)):
        raise InputError(
            "The database URL cannot be read. Write postgresql://USER:PASSWORD@HOST:5432/NAME, with %40 for "
            "an @ in the password, or give an SQLite file's path."
        )
    return url


def _has_stray_at(text: str) -> bool:
    """A second @, unless it is in an option's value after the database's name."""
    return "@" in re.sub(r"(/[^?@]*)\?\w+=.*", r"\1", text.partition("@")[2])


def on_network_disk(path: Path) -> bool:
    """Whether a file is on a shared or synchronised disk, where SQLite's locks and WAL cannot be trusted."""
    import psutil

    if str(path).startswith("\\\\") or any(map(_SYNCHRONISED.fullmatch, path.parent.parts)):
        return True
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and bool(_NETWORK.search(nearest.fstype.lower()) or "remote" in nearest.opts)


class Now(FunctionElement[float]):
    """Seconds since 1970 on the database's clock."""

    type = sa.Double()
    inherit_cache = True


@compiles(Now, "sqlite")
def _now_in_sqlite(element: Now, compiler: Any, **options: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


@compiles(Now, "postgresql")
def _now_in_postgresql(element: Now, compiler: Any, **options: Any) -> str:
    return "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)"


class Database:
    """An SQLite file or a PostgreSQL database. Nothing is opened until the first transaction."""

    def __init__(self, db: str | os.PathLike[str] | None = None) -> None:
        self.url = resolve(db)
        self.path = Path(str(self.url.database)) if self.url.get_backend_name() == "sqlite" else None
        server = self.url.set(drivername="postgresql").difference_update_query(_SECRETS)
        self.label = str(self.url.database) if self.path else server.render_as_string()  # with no password
        self.patience, self._deadline = PATIENCE, math.inf
        self.engine = _sqlite_engine(self.path) if self.path else _postgresql_engine(self.url)
        self._reached = False

    def __repr__(self) -> str:
        return f"Database({self.label!r})"

    @property
    def original(self) -> "Database":
        """The user's own database, of which this one may be a temporary copy."""
        return self

    @property
    def permissions(self) -> int:
        """The widest mode for a copy of anything in it. A server's rights cannot be told, so none are passed on."""
        if self.path is None:
            return 0o600
        status = self.path.stat()
        mode = status.st_mode & 0o666
        if os.name == "posix" and status.st_gid != os.getegid():  # a copy may belong to another group
            mode &= 0o606 | (mode & 0o006) << 3
        return mode

    def close(self) -> None:
        self.engine.dispose()

    def read(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `query` on one snapshot. It never blocks a writer."""
        return self._run("read", lambda connection: query(connection, *args, **kwargs))

    def write(
        self, change: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `change` in one transaction: all of it, or nothing."""
        return self._run("write", lambda connection: change(connection, *args, **kwargs))

    def choose_journal(self) -> None:
        """Put an SQLite file in WAL mode, in which readers block nobody. That needs a local disk."""
        if self.path and not on_network_disk(self.path):
            statement = "PRAGMA journal_mode = WAL"
            self._run("bare", lambda connection: connection.exec_driver_sql(statement).all())
            self.engine.dispose()  # a connection's settings depend on the mode

    @contextlib.contextmanager
    def impatient(self, seconds: float) -> Iterator[None]:
        """Wait only briefly, as when leaving after Ctrl-C."""
        self.patience, usual = seconds, self.patience
        try:
            yield
        finally:
            self.patience = usual

    @contextlib.contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """Stop waiting for locks and servers at a time limit, which is on the monotonic clock."""
        self._deadline, usual = deadline, self._deadline
        try:
            yield
        finally:
            self._deadline = usual

    def _run(self, mode: str, work: Callable[[sa.Connection], T]) -> T:
        """Run `work` until it goes through. `mode` is "read", "write", or "bare" for no SQLite transaction."""
        first_fault, longest, pause, told = None, 0.0, 0.01, False
        while True:
            began = time.monotonic()
            try:
                return self._once(mode, work, longest)
            except OverflowError as error:
                if "SQLite INTEGER" not in str(error):
                    raise
                raise InputError(_TOO_LARGE) from None
            except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
                now = time.monotonic()
                first_fault, longest = first_fault or now, max(longest, now - began)
                if not self._will_pass(error) or now - first_fault > self.patience:
                    raise self._explain(error, mode) from None
                if now > self._deadline and now - first_fault > _GRACE:
                    raise StoreError(
                        f"The time limit passed while waiting for the database {self.label}: "
                        f"{self.cause_of(error)}. {_KEPT}; run the same command again."
                    ) from None
                if now - first_fault > _QUIET_SECONDS and not told and isinstance(error, sa.exc.DBAPIError):
                    log.warning("Waiting for the database %s: %s", self.label, self.cause_of(error))
                    told = True
            time.sleep(pause * (0.5 + os.urandom(1)[0] / 255))
            pause = min(2 * pause, 1.0)

    def _once(self, mode: str, work: Callable[[sa.Connection], T], longest_try: float) -> T:
        with self.engine.connect() as connection:
            self._reached = True
            if self.path is None and mode == "read":
                connection.execution_options(isolation_level="REPEATABLE READ")
            try:
                with connection.begin():
                    if self.path and mode != "bare":
                        # A read that turns into a write fails at once in WAL mode, so writers lock first.
                        connection.exec_driver_sql("BEGIN IMMEDIATE" if mode == "write" else "BEGIN")
                    if longest_try >= IDLE_SECONDS:  # it may be slow, and not suspended
                        allow_idling(connection, 3 * longest_try)
                    elif connection.info.get(_POOLED):
                        allow_idling(connection, IDLE_SECONDS)
                    result = work(connection)
                if connection.info.pop(RECORDED, False) and self.path:
                    _checkpoint(connection)
                return result
            finally:
                if not connection.invalidated and connection.info.get(_BRIEF):
                    connection.invalidate()

    def cause_of(self, error: Exception) -> str:
        """The first line of a driver's message, without any password."""
        text = (str(getattr(error, "orig", None) or error).strip() or type(error).__name__).splitlines()[0]
        for secret in (self.url.password, *map(self.url.query.get, _SECRETS), os.environ.get("PGPASSWORD")):
            if isinstance(secret, str) and secret:
                text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
        return text.rstrip(".")

    def _will_pass(self, error: sa.exc.SQLAlchemyError) -> bool:
        if not isinstance(error, sa.exc.DBAPIError):
            return True  # all of the pool's connections are waiting
        if self.path:
            name = getattr(error.orig, "sqlite_errorname", "")
            return name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_PROTOCOL"))
        if state := getattr(error.orig, "sqlstate", None):
            return bool(state.startswith(_PASSING_STATES))
        # A refused connection has no state. One that never worked is a wrong address, unless the server spoke.
        cause = self.cause_of(error)
        if any(words in cause for words in _BUSY):
            return True
        lost = error.connection_invalidated or "connection" in cause
        return self._reached and lost and not any(words in cause for words in _REFUSED)

    def _explain(self, error: sa.exc.SQLAlchemyError, mode: str) -> SimsizeError:
        origin = getattr(error, "orig", None)
        code = getattr(origin, "sqlite_errorname", None) or getattr(origin, "sqlstate", None) or ""
        cause = self.cause_of(error)
        if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "53100", "58030")):
            remedy = "Its disk is probably full: free some space, then run the same command again"
            return StoreError(f"Cannot write to {self.label}: {cause}. {remedy}. {_KEPT}.")
        if code == OUT_OF_RANGE:
            return InputError(_TOO_LARGE)
        if code == NOT_PERMITTED:
            return self._not_permitted(cause, mode)
        if code == "22P05":
            return StoreError(
                f"The encoding of {self.label} cannot hold this study's text: {cause}. Use a database made with "
                "CREATE DATABASE NAME ENCODING 'UTF8' TEMPLATE template0; `simsize db copy` moves a study there."
            )
        if code.startswith(("SQLITE_READONLY", "SQLITE_PERM", "25006")):
            remedy = "Get permission to write, or move the study with `simsize db copy`"
            return StoreError(f"The database {self.label} is read-only for you: {cause}. {remedy}. {_KEPT}.")
        if code.startswith("SQLITE_NOTADB"):
            return InputError(f"{self.label} is not an SQLite database. Give --db another path.")
        if code.startswith("SQLITE_CORRUPT"):
            return StoreError(
                f"{self.label} is damaged: {cause}. Restore a backup, or try sqlite3's .recover. A copy made "
                "during a run lacks the -wal file: copy the original with `simsize db backup FILE`."
            )
        if code.startswith("SQLITE_CANTOPEN"):
            if self.path and os.path.isfile(self.path) and not os.access(self.path, os.R_OK):  # noqa: PTH113
                return InputError(f"You may not read {self.label}. Ask its owner for permission.")
            remedy = "Check that its folder exists and that you may write there"
            return InputError(f"Cannot open {self.label}. {remedy}.")
        if not self._reached:
            return InputError(
                f"Cannot reach the database {self.label}: {cause}. Check that the server is running, and the host, "
                "port, user and name in --db or SIMSIZE_DB."
            )
        return StoreError(f"The database {self.label} failed: {cause}. {_KEPT}; run the same command again.")

    def _not_permitted(self, cause: str, mode: str) -> StoreError:
        """Names the right that a PostgreSQL user lacks, and the statement that gives it."""
        user = self.engine.dialect.identifier_preparer.quote(self.url.username or "your_user")
        if "must be owner" in cause:
            return StoreError(
                f"Only the owner of its tables may migrate {self.label}: {cause}. Have them run `simsize db upgrade`."
            )
        # Since PostgreSQL 15, only a database's owner may create tables in `public`.
        if schema := re.search(r"permission denied for schema (\S+)", cause):
            fault = f"You may not create tables in {self.label}"
            grant = f"CREATE ON SCHEMA {schema[1]} TO {user};"
        elif mode == "read":
            fault = f"You may not read {self.label}"
            grant = f"SELECT ON ALL TABLES IN SCHEMA public TO {user};"
        else:
            fault = f"The database {self.label} is read-only for you"
            grant = (
                f"SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {user}; "
                f"GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO {user};"
            )
        return StoreError(f"{fault}: {cause}. Have its owner run: GRANT {grant}")


def _serialise(value: Any) -> str:
    return json.dumps(as_stored(value), allow_nan=False)


def _sqlite_engine(path: Path) -> sa.Engine:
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
        target, record.info[_BRIEF] = f"{path.as_uri()}?immutable=1" if frozen else path, frozen
        connection = sqlite3.connect(
            target, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=frozen
        )
        try:
            connection.execute("PRAGMA foreign_keys = ON")
            if connection.execute("PRAGMA journal_mode").fetchone()[0] == "wal":
                if on_network_disk(path):  # the mode is kept in the file, which has been moved here
                    with contextlib.suppress(sqlite3.OperationalError):  # it is read-only, or in use
                        connection.execute("PRAGMA journal_mode = DELETE")
                else:  # a power cut may undo the last commits only
                    connection.execute("PRAGMA synchronous = NORMAL")
        except BaseException:
            connection.close()
            raise
        return connection

    return engine


def _checkpoint(connection: sa.Connection) -> None:
    """Move what is in the WAL to the SQLite file, so that the file alone holds the study after a kill.

    It waits briefly for readers. If one stays, or the disk is full, a later checkpoint does the rest.
    """
    with contextlib.suppress(sa.exc.OperationalError):
        connection.exec_driver_sql("PRAGMA busy_timeout = 100")
        try:
            connection.exec_driver_sql("PRAGMA wal_checkpoint(FULL)").all()
        finally:
            connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")


def _postgresql_engine(url: sa.URL) -> sa.Engine:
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
        record.info[_POOLED] = pooled
        if pooled or unprepared:
            connection.prepare_threshold = None
        if not pooled:
            connection.execute(f"SET idle_in_transaction_session_timeout = '{IDLE_SECONDS}s'")
            # On a crowded server, workers take turns with the connections that are left.
            record.info[_BRIEF] = bool(connection.execute(_CROWDED).fetchone()[0])
        connection.commit()

    return engine


def allow_idling(connection: sa.Connection, seconds: float = 0) -> None:
    """Let this transaction wait for its own process so long; by default, for ever."""
    if connection.dialect.name == "postgresql":
        milliseconds = min(round(1000 * seconds), 2**31 - 1)
        connection.exec_driver_sql(f"SET LOCAL idle_in_transaction_session_timeout = {milliseconds}")
