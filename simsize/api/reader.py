"""`Reader`: the studies of a database, for a program that must never change them or run their code."""

import os
from collections.abc import Mapping
from contextlib import closing
from typing import Any, NoReturn

from simsize.answers import listing, timeline
from simsize.api.study import Study
from simsize.errors import InputError
from simsize.store.formats import ReadOnlyDatabase
from simsize.study.stored import StoredStudy
from simsize.views.nested import Record, Records


class _NamedStudy(StoredStudy):
    """A study that is known by its name alone. Its file and its simulator are never looked for."""

    def peek(self) -> NoReturn:
        raise InputError(f"{self.name} is open only to be read. To simulate, use load_study.")


class Reader:
    """Read-only access to a database. It never writes or migrates, and never opens a study file or a simulator.

    It holds no connection between calls, and threads may share it. Each method raises `StoreError` if the
    database cannot be read, or is in another release's format.

    Args:
        db: A database URL, or the path of an SQLite file. By default SIMSIZE_DB, else simsize.db.

    Attributes:
        label: The database's address, without any password.

    Example:
        >>> reader = simsize.Reader("simsize.db")
    """

    def __init__(self, db: str | os.PathLike[str] | None = None) -> None:
        self._database = ReadOnlyDatabase(db)
        self.label = self._database.label

    def _connected(self, name: str | None = None) -> ReadOnlyDatabase:
        """The database, once it is known to be readable, and to have the study of this name.

        SQLite's engine keeps no connection, so it is shared, with the queries that it has compiled.
        """
        database = self._database
        if not database.path:
            database = ReadOnlyDatabase(database.url.render_as_string(hide_password=False))
        try:
            database.require_current_format()
            if name is not None:
                _require(database, name)
        except BaseException:
            database.close()
            raise
        return database

    def studies(self, where: str | None = None) -> Records:
        """List the studies, as `list_studies` does.

        Args:
            where: A condition, as for `list_studies`.

        Returns:
            One for each study, oldest first.

        Raises:
            InputError: If `where` is not a valid condition.

        Example:
            >>> names = [entry.study for entry in simsize.Reader().studies()]
        """
        with closing(self._connected()) as database:
            return listing.listed(database, where)

    def page(self, number: int = 1, size: int = 25, *, text: str = "", where: str | None = None) -> Record:
        """List one page of the studies: those with a worker first, and then the newest.

        Without `text` and `where`, its cost hardly grows with the number of studies.

        Args:
            number, size: Which page, from 1, and how many studies a page has.
            text: Words that must all occur in the name, the author, the tags, the state or the status, or name an
                assumption. A number may follow that, as in `icc 0.05`.
            where: A condition, as for `list_studies`.

        Returns:
            The page's `studies`, as `list_studies` gives them, and the `total` on all pages.

        Raises:
            InputError: If a number is not positive, or `where` is not a valid condition.

        Example:
            >>> running = simsize.Reader().page(text="running").total
        """
        from simsize.question import arguments  # brings pydantic, which `list` and `status` do without

        count = arguments.whole(size, "size", 1, 10**6) or 1
        start = count * ((arguments.whole(number, "page", 1, 10**9) or 1) - 1)
        with closing(self._connected()) as database:
            total, rows = listing.page(database, slice(start, start + count), text, where)
        return Record({"total": total, "studies": rows})

    def study(self, name: str) -> Study:
        """Open a study to read. `revise(dry_run=True)` works, and whatever would store or simulate is refused.

        Args:
            name: The study's name. It is never taken for a path.

        Returns:
            The study. Close it, or use it in a `with` block.

        Raises:
            InputError: If there is no such study.

        Example:
            >>> with simsize.Reader().study("trial") as study:
            ...     answer = study.results()
        """
        return Study(_NamedStudy(self._connected(name), name))

    def compare(self, first: Mapping[str, Any], second: Mapping[str, Any]) -> Record:
        """Set any two stored answers side by side.

        Args:
            first, second: Each has a `study`, and at most one of `revision`, `answer` and `tag`, as `Study.results`
                takes them.

        Returns:
            The `answers` and their `differences`, as `compare` gives them.

        Raises:
            InputError: If there is no such study or answer.

        Example:
            >>> found = simsize.Reader().compare({"study": "trial", "revision": 1}, {"study": "trial"})
        """
        return timeline.side_by_side([self._side(**first), self._side(**second)])

    def _side(self, study: str, **which: Any) -> timeline.Side:
        name = ", ".join([study, *(f"{key} {value}" for key, value in which.items())])
        with self.study(study) as opened:
            return timeline.Side.of(opened._stored, name, opened.results(**which), which.get("answer"))


def _require(database: ReadOnlyDatabase, name: str) -> None:
    if database.path and not database.path.exists():
        raise InputError(f"The database {database.path} does not exist. It may have been moved or deleted.")
    if "\0" in name or not StoredStudy(database, name).find():
        raise InputError(
            f"There is no study '{name}' in {database.label}. It may have been renamed or deleted."
        )
