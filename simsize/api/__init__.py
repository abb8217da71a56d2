"""The public API: `Study`, `Reader`, and the functions that open studies, databases and examples."""

import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from simsize.answers import listing, timeline
from simsize.api.study import Location
from simsize.api.study import Study as Study
from simsize.deferred import defer
from simsize.errors import InputError, suggest, warn
from simsize.files.origins import bundled
from simsize.store import formats
from simsize.store.database import Database
from simsize.study.stored import StoredStudy, require_own_name
from simsize.views.answer import Result as Result
from simsize.views.assessed import Record as Record
from simsize.views.assessed import Records as Records

if TYPE_CHECKING:
    from simsize.question import arguments, document
    from simsize.study import source
    from simsize.transfer import housekeeping, unpacking
else:
    defer(globals(), "simsize.question", "arguments", "document")
    defer(globals(), "simsize.study", "source")
    defer(globals(), "simsize.transfer", "housekeeping", "unpacking")

Db = Location | None
Simulator = Callable[..., Any] | str | Mapping[str, Any]


def load_study(study: Location, db: Db = None, *, simulator: Simulator | None = None) -> Study:
    """Open a study by its file, or by its name in the database.

    Args:
        study: A study file, a folder that holds study.toml, or the name of a stored study.
        db: A database URL, or the path of an SQLite file. By default SIMSIZE_DB, else simsize.db.
        simulator: The simulator of a study that `create_study` made, which needs it again before it can simulate.

    Returns:
        The study. Close it, or use it in a `with` block.

    Raises:
        InputError: If there is no such study, its file is invalid, or both a file and `simulator` are given.

    Example:
        >>> with simsize.load_study("study.toml") as study:
        ...     result = study.run()
    """
    stored, path = StoredStudy(Database(db), os.fspath(study)), Path(study)
    try:
        if os.path.isfile(path) or (path.suffix.lower() == ".toml" and not stored.find()):  # noqa: PTH113
            return _from_file(path, stored.database, simulator)
        if not stored.find() and os.path.isfile(path / "study.toml"):  # noqa: PTH113
            return _from_file(path / "study.toml", stored.database, simulator)
        stored.state()
        return Study(stored if simulator is None else _with_simulator(stored, simulator))
    except BaseException:
        stored.database.close()
        raise


def _from_file(path: Path, database: Database, simulator: Simulator | None) -> Study:
    if simulator is not None:
        raise InputError(f"{path} names its own simulator. Leave out simulator=, or use create_study.")
    return _defined(database, source.Source.from_file(path), partial(source.Source.from_file, path.resolve()))


def _with_simulator(stored: StoredStudy, simulator: Simulator) -> StoredStudy:
    snapshot = stored.snapshot()
    keys = {**snapshot.revision.document, "budget": snapshot.state.budget, "simulator": simulator}
    return StoredStudy(stored.database, stored.name, partial(source.Source.from_keys, keys, Path.cwd()))


def _defined(database: Database, definition: "source.Source", read: Callable[[], "source.Source"]) -> Study:
    require_own_name(database, definition)
    return Study(StoredStudy(database, definition.document["name"], read, defines=True))


def create_study(
    *, name: str | None = None, simulator: Simulator | None = None, db: Db = None, **keys: Any
) -> Study:
    """Define a study by the keys of a study file.

    Like a file, it is stored by its first `run`, and running the same script again resumes it.

    Args:
        name: The study's name in the database. By default the stem of the simulator's file, or the function's name.
        simulator: A function, or what a study file takes: "trial.py:simulate", "trial.R:simulate" or {"command":
            [...]}. Paths start at the working folder. Without one, the study answers from imported results alone.
        db: A database URL, or the path of an SQLite file. By default SIMSIZE_DB, else simsize.db.
        **keys: The other keys of a study file, with dictionaries for its tables.

    Returns:
        The study. Close it, or use it in a `with` block.

    Raises:
        InputError: If a key is invalid, or the function uses something that cannot be sent to another process.

    Example:
        >>> study = simsize.create_study(
        ...     simulator=lambda n, rng, effect=0.4: rng.normal(effect * (n / 2) ** 0.5) > 1.96,
        ...     name="trial",
        ...     power=0.9,
        ...     design={"n": {"min": 10, "max": 400}},
        ... )
    """
    read = partial(source.Source.from_keys, {"name": name, "simulator": simulator, **keys}, Path.cwd())
    definition = read()
    document.question_of(definition.document)
    with closing(Database(db)) as database:
        return _defined(database, definition, read)  # the database connects again when it is next used


def list_studies(db: Db = None, *, where: str | None = None) -> Records:
    """List the studies in a database, with how far each has come.

    Args:
        db: A database URL, or the path of an SQLite file. By default SIMSIZE_DB, else simsize.db.
        where: A condition on the assumptions of any one revision, and on `name`, `author`, `tag`, `status`,
            `state`, `created` and `last_activity`, such as `icc == 0.05 and created >= 2026-01-01`.

    Returns:
        One for each study, oldest first, with its `author`, `last_activity`, `tags`, and `chosen` and `best`
        design. With `where`, `matched` lists the revisions. A database that does not exist has no study.

    Raises:
        InputError: If `where` is not a valid condition, or names an assumption that no study has.
        SimsizeError: If the database cannot be read.

    Example:
        >>> names = [entry.study for entry in simsize.list_studies()]
    """
    with closing(Database(db)) as database:
        found = listing.listed(database, where)
        if not found and where is None and (hint := formats.wal_hint(database)):
            warn(hint.strip())
        return found


def compare(*answers: Location, db: Db = None) -> Record:
    """Set answers side by side, and say how each differs from the first.

    Args:
        *answers: Two or more, each a study for its present answer, or `STUDY@LABEL` for a tagged one. A study whose
            own name has an @ wins.
        db: A database URL, or the path of an SQLite file. By default SIMSIZE_DB, else simsize.db.

    Returns:
        The `answers`, and for each after the first its `differences`: the `changes` to the question and the
        assumptions, a diff of each file of `code`, the `software`, and how the `objectives` moved.

    Raises:
        InputError: If there are fewer than two, or no such study or tag.

    Example:
        >>> changes = simsize.compare("trial@march", "trial").differences[0].changes
    """
    if len(answers) < 2:
        raise InputError("Name at least two answers to compare, as in `simsize compare trial@march trial`.")
    sides = []
    with closing(Database(db)) as database:
        for text in (os.fspath(answer) for answer in answers):
            exact = "@" not in text or StoredStudy(database, text).find() or os.path.exists(text)  # noqa: PTH110
            name, label = (text, None) if exact else text.rsplit("@", 1)
            with load_study(name, db) as study:
                sides.append(timeline.side(study._stored, label, text))
    return timeline.side_by_side(sides)


def upgrade_database(db: Db = None) -> str:
    """Create a database, or bring it to the current format.

    Args:
        db: A database URL, or the path of an SQLite file. By default SIMSIZE_DB, else simsize.db.

    Returns:
        The number of the current format.

    Raises:
        SimsizeError: If the database cannot be written, or a later release of simsize wrote it.

    Example:
        >>> current = simsize.upgrade_database("team.db")
    """
    with closing(Database(db)) as database:
        formats.prepare(database, create=True)
    return formats.FORMATS[-1]


def unpack(archive: Location, folder: Location) -> Record:
    """Unpack an archive into a new folder. Nothing in it is run.

    Args:
        archive: A zip file that `Study.archive` wrote.
        folder: A folder that is empty, or does not exist yet.

    Returns:
        The `study`, its `file` and `database`, the data files that were `left_out`, and what was `withheld`.

    Raises:
        InputError: If the archive is damaged, oversized or not simsize's, or the folder is in use. Nothing is left
            behind.

    Example:
        >>> found = simsize.unpack(study.archive("trial.zip", what_if=False).archive, "copy")
        >>> copy = simsize.load_study(found.study, found.database)
        >>> copy.close()
    """
    return unpacking.unpack(Path(archive), Path(folder))


def backup_database(to: Location, db: Db = None) -> Path:
    """Copy an SQLite database safely, also while workers write to it.

    Args:
        to: A file that does not exist yet.
        db: The SQLite file. By default SIMSIZE_DB, else simsize.db.

    Returns:
        The backup, which needs no -wal file beside it.

    Raises:
        SimsizeError: If the database is PostgreSQL or is not simsize's, or the file exists or cannot be written.

    Example:
        >>> backup = simsize.backup_database("backup.db")
    """
    with closing(Database(db)) as database:
        housekeeping.back_up(database, Path(to))
    return Path(to)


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

    def __init__(self, db: Db = None) -> None:
        self._database = formats.ReadOnlyDatabase(db)
        self.label = self._database.label

    def _connected(self, name: str | None = None) -> formats.ReadOnlyDatabase:
        """The database, once it is known to be readable, and to have the study of this name.

        SQLite's engine keeps no connection, so it is shared, with the queries that it has compiled.
        """
        database = self._database
        if not database.path:
            database = formats.ReadOnlyDatabase(database.url.render_as_string(hide_password=False))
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


def _require(database: formats.ReadOnlyDatabase, name: str) -> None:
    if database.path and not database.path.exists():
        raise InputError(f"The database {database.path} does not exist. It may have been moved or deleted.")
    if "\0" in name or not StoredStudy(database, name).find():
        raise InputError(
            f"There is no study '{name}' in {database.label}. It may have been renamed or deleted."
        )


def _folders() -> dict[str, Path]:
    return {file.parent.name: file.parent for file in sorted(bundled("examples").glob("*/study.toml"))}


def list_examples() -> Records:
    """List the examples that come with the package.

    Returns:
        Each example's name (`example`), and the sentence that opens its README (`shows`).

    Example:
        >>> "t_test" in [entry.example for entry in simsize.list_examples()]
        True
    """
    readmes = {name: (path / "README.md").read_text(encoding="utf-8") for name, path in _folders().items()}
    openings = {name: text.split("\n\n")[1] for name, text in readmes.items()}
    return Records({"example": name, "shows": " ".join(text.split())} for name, text in openings.items())


def copy_example(name: str, folder: Location | None = None) -> Path:
    """Copy an example into a folder. No file that differs is overwritten.

    Args:
        name: A name from `list_examples()`.
        folder: Where to put it. By default, a folder with the example's name.

    Returns:
        The copy's study file.

    Raises:
        InputError: If there is no such example, the folder has another file of the same name, or it cannot be
            written.

    Example:
        >>> simsize.copy_example("t_test").name
        'study.toml'
    """
    examples = _folders()
    origin = examples.get(name.replace("-", "_").lower())
    if origin is None:
        raise InputError(f"There is no example '{name}'. {suggest(name, examples)}")
    target = Path(origin.name if folder is None else folder)
    files = [file for file in sorted(origin.iterdir()) if file.is_file() and file.suffix != ".db"]
    try:
        for file in files:
            if (copy := target / file.name).exists() and copy.read_bytes() != file.read_bytes():
                raise InputError(f"{copy} exists already, and was left as it is. Name another folder.")
        target.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, target / file.name)
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror}. Name another folder.") from None
    return target / "study.toml"
