"""Where a database is, and how to speak of it without its password."""

import os
import re
from pathlib import Path
from urllib.parse import quote

import sqlalchemy as sa

from simsize.errors import InputError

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
_SECRETS = ("password", "sslpassword")


def resolve(db: str | os.PathLike[str] | None) -> sa.URL:
    """The URL for `--db`: a URL or a file's path, else SIMSIZE_DB, else simsize.db in the current folder."""
    text = os.fspath(db or os.environ.get("SIMSIZE_DB") or "simsize.db")
    if _LIBPQ_KEYWORD.match(text) and not os.path.isfile(text):  # noqa: PTH113 - Path raises for a long name
        raise InputError(  # the text may hold a password
            "The database is given in libpq's keyword=value form, which simsize does not read. Write "
            "postgresql://USER@HOST:5432/NAME, or postgresql:///?service=NAME."
        )
    url = _parse(text) if _looks_like_url(text) else sa.URL.create("sqlite", database=text)
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise InputError(f"simsize works on SQLite and PostgreSQL, not on {backend}. Give one of those.")
    if url.database in (None, "", ":memory:"):
        raise InputError("A database in memory would lose every simulation. Give a file's path.")
    return sa.URL.create("sqlite", database=str(Path(str(url.database)).expanduser().resolve()))


def _looks_like_url(text: str) -> bool:
    return bool(re.search(r"://|^postgres(ql)?(\+\w+)?:|\bpassword=", text))


def _parse(text: str) -> sa.URL:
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


def label(url: sa.URL) -> str:
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    return url.set(drivername="postgresql").difference_update_query(_SECRETS).render_as_string()


def scrub(text: str, url: sa.URL) -> str:
    """A driver's message without any password."""
    secrets = [url.password, *(url.query.get(name) for name in _SECRETS), os.environ.get("PGPASSWORD")]
    for secret in secrets:
        if isinstance(secret, str) and secret:
            text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
    return text


def on_network_disk(path: Path) -> bool:
    """Whether a file is on a shared or synchronised disk, where SQLite's locks and WAL cannot be trusted."""
    import psutil

    if str(path).startswith("\\\\") or any(map(_SYNCHRONISED.fullmatch, path.parent.parts)):
        return True
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and bool(_NETWORK.search(nearest.fstype.lower()) or "remote" in nearest.opts)
