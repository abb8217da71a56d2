"""`Reader`: the studies of a database, for a program that must never change them or run their code."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NoReturn

from simsize.api.study import Study
from simsize.errors import InputError
from simsize.question import arguments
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

    @contextmanager
    def _opened(self) -> Iterator[ReadOnlyDatabase]:
        with closing(self._connection()) as database:
            database.require_current_format()
            yield database

    def _connection(self) -> ReadOnlyDatabase:
        """SQLite's engine keeps no connection, so it is shared, with the queries that it has compiled."""
        if self._database.path:
            return self._database
        return ReadOnlyDatabase(self._database.url.render_as_string(hide_password=False))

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
        from simsize.answers import listing

        with self._opened() as database:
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
        from simsize.answers import listing

        count = arguments.whole(size, "size", 1, 10**6) or 1
        start = count * ((arguments.whole(number, "page", 1, 10**9) or 1) - 1)
        with self._opened() as database:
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
        stored = _NamedStudy(database := self._connection(), name)
        try:
            database.require_current_format()
            _require(stored)
        except BaseException:
            database.close()
            raise
        return Study(stored)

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
        from simsize.answers import comparison

        sides = []
        with self._opened() as database:
            for given in (first, second):
                which = {key: value for key, value in given.items() if key != "study"}
                _require(stored := _NamedStudy(database, given["study"]))
                result = Study(stored).results(**which)
                name = ", ".join([stored.name, *(f"{key} {value}" for key, value in which.items())])
                number = result.tag["answer"] if result.tag else which.get("answer")
                sides.append(comparison.Side.of(stored, name, result, number))
        return comparison.side_by_side(sides)


def _require(stored: StoredStudy) -> None:
    if (path := stored.database.path) and not path.exists():
        raise InputError(f"The database {path} does not exist. It may have been moved or deleted.")
    if "\0" in stored.name or not stored.find():
        raise InputError(
            f"There is no study '{stored.name}' in {stored.database.label}. It may have been renamed or deleted."
        )
