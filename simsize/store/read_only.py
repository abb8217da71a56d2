"""A database that its own engine refuses to write to: no migration, no cache, and no change of journal mode."""

import os
import sqlite3
from pathlib import Path
from typing import Any, NoReturn

import sqlalchemy as sa

from simsize.spec.errors import InputError, SimsizeError, StoreError
from simsize.store import formats
from simsize.store.database import NOT_PERMITTED, OUT_OF_RANGE, Database

_PATIENCE = 3.0  # seconds, since someone is waiting for a page


class ReadOnlyDatabase(Database):
    """Every fault of the database is a `StoreError`, so that it is not mistaken for a wrong name or value."""

    def __init__(self, db: str | os.PathLike[str] | None = None) -> None:
        super().__init__(db)
        self.patience = _PATIENCE
        if path := self.path:
            self.engine = sa.create_engine("sqlite://", creator=lambda: _connect(path), poolclass=sa.NullPool)
        else:
            self.engine = self.engine.execution_options(postgresql_readonly=True)

    def require_current_format(self) -> None:
        """Refuse a format that would have to be migrated, or that is unknown. An empty database passes."""
        if self.path and not self.path.exists():
            return
        found = self.read(formats.stored_format)
        if found in formats.FORMATS[:-1]:
            raise StoreError(
                f"{self.label} was written by an older simsize, and is open here only to be read. "
                "`simsize db upgrade` brings it up to date, as does any command that opens a study."
            )
        try:
            formats.refuse_newer(found, self)
        except InputError as error:
            raise StoreError(str(error)) from None

    def write(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(f"{self.label} is open only to be read. To change a study, use load_study.")

    def _explain(self, error: sa.exc.SQLAlchemyError, mode: str) -> SimsizeError:
        if getattr(getattr(error, "orig", None), "sqlstate", None) in (OUT_OF_RANGE, NOT_PERMITTED):
            return super()._explain(error, mode)
        return StoreError(f"Cannot read the database {self.label}: {self._cause(error)}.")


def _connect(path: Path) -> sqlite3.Connection:
    """Open a file for one transaction, so that nothing keeps it from being moved, compacted or deleted."""
    # A reader makes the WAL's files if there are none. Another user's would lock the database's owner out.
    writable = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
    frozen = not writable and not Path(f"{path}-wal").exists()
    target = f"file:{_in_uri(path)}?mode=ro{'&immutable=1' * frozen}"
    return sqlite3.connect(target, timeout=1, isolation_level=None, uri=True)


def _in_uri(path: Path) -> str:
    """SQLite takes no host in a URI, so a Windows share's stays in the path."""
    rest = path.as_uri().removeprefix("file:")
    return rest if rest.startswith("///") else f"//{rest}"
