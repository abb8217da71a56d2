"""What an archive takes from a study: its rows, its study file and its simulator's files.

The user's words and code are taken as they are. Only what simsize itself recorded about machines is changed.
"""

import hashlib
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import sqlalchemy as sa
import tomli_w

from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.files import kept_text
from simsize.question import differences
from simsize.question.document import normalise
from simsize.simulators.base import Recipe, reference_of
from simsize.simulators.fingerprint import reads
from simsize.simulators.fingerprint.identity import fingerprint_of
from simsize.simulators.fingerprint.sources import read_file
from simsize.store import copying, models, studies
from simsize.store.database import Database
from simsize.store.sharing import Sharing, sharing_of, without_private
from simsize.store.snapshots import StudySnapshot

STUDY_FILE = "study.toml"
_EXTERNAL = "external"  # the folder for files that do not move with the study's

# The tables in which simsize's own sentences may name a host, and the keys under which those stand.
_WITH_SENTENCES = (
    models.study,
    models.candidate_set,
    models.analysis,
    models.tag,
    models.event,
    models.discard,
)
_SENTENCES = ("text", "notes")
_ABSOLUTE_PATH = re.compile(r"""["']((?:~|/(?!dev/)[\w.-]+|[A-Za-z]:)[\\/][^"'\n]+)["']""")


@dataclass(frozen=True)
class SimulatorFile:
    """`name` is the stored one, and `place` starts at the archive's study file.

    Code has its `content`. Data have a `path` if this host has them.
    """

    name: str
    place: str
    stored: FileRead
    content: bytes | None = None
    path: Path | None = None


class Contents:
    """`source` is the study's own database, or a copy of it as it stood at a tag. `folder` may hold its files."""

    def __init__(self, source: Database, snapshot: StudySnapshot, folder: Path | None) -> None:
        self._source, self._snapshot, self._folder = source, snapshot, folder
        self._keys = snapshot.revision.document
        self._aliases = _aliases(source, snapshot.state.id)
        self.study_file = self._study_file()
        self.files: list[SimulatorFile] = []
        self.withheld: list[str] = []  # of which the study has only a hash, and which no option includes
        version = snapshot.simulator
        self._sources = {name: _stored_file(text) for name, text in version.sources.items()}
        for name, stored in (FileRead.all_of(version.reads) | self._sources).items():
            self._sort(name, stored)

    def _sort(self, name: str, stored: FileRead) -> None:
        if _is_of_profile(name, stored) or name.startswith("<global "):
            self.withheld.append(name.strip("<>"))
        elif (
            name.startswith("<") and name in self._sources and stored.text
        ):  # a script's function, to be read
            place = f"{re.sub(r'[^A-Za-z0-9_]+', '-', name).strip('-')}.txt"
            self.files.append(SimulatorFile(name, place, stored, stored.text.encode(errors="replace")))
        elif stored.sha256 and not (name.startswith(("<", "simsize/")) or reads.is_pattern(name)):
            self.files.append(self._file(name, stored))

    def _file(self, name: str, stored: FileRead) -> SimulatorFile:
        place = name
        if reads.is_elsewhere(name):
            place = f"{_EXTERNAL}/{PurePosixPath(name).name}"
            if any(file.place.casefold() == place.casefold() for file in self.files):
                place = f"{_EXTERNAL}/{len(self.files)}/{PurePosixPath(name).name}"
        path = reads.locate(name, self._folder or Path.cwd())
        if stored.text is None:
            return SimulatorFile(name, place, stored, path=path)
        if path and (found := read_file(path)).text == stored.text:  # the stored text lacks its encoding
            return SimulatorFile(name, place, found, path.read_bytes())
        return SimulatorFile(name, place, stored, stored.text.encode(errors="replace"))

    @property
    def is_from_script(self) -> bool:
        return any(name.startswith("<") for name in self._sources)

    @property
    def listed_files(self) -> list[str]:
        """The entries of `files`, which may be patterns."""
        tables = [table for table in (self._keys, self._keys.get("simulator")) if isinstance(table, dict)]
        return [entry for table in tables for entry in table.get("files", ())]

    def _study_file(self) -> str:
        """The user's own file, with its comments, if it asks the current question. Otherwise one that does."""
        state = self._snapshot.state
        for revision in self._source.read(studies.revisions, state.id)[::-1]:
            text = revision.file_text or ""
            with suppress(tomllib.TOMLDecodeError, InputError):
                if differences.same(differences.question_keys(normalise(tomllib.loads(text))), self._keys):
                    return text
        budget = {"budget": state.budget} if state.budget else {}
        return tomli_w.dumps({**self._keys, **budget, "seed": state.seed})

    def copy_rows(self, target: Database, study_file: str | None) -> None:
        """Copy the study without its private columns, and with an alias for each host."""
        document = normalise(tomllib.loads(self.study_file)) if study_file else self._keys

        def edit(table: sa.Table, row: copying.Row) -> copying.Row:
            if table is models.revision and row["number"] > self._snapshot.state.revision:
                raise InputError("The study has just been revised. Archive it again.")
            row = without_private(table, row)
            for name, value in row.items():
                if sharing_of(table, name) is Sharing.HOST:
                    row[name] = self._alias(value)
                elif table in _WITH_SENTENCES:
                    row[name] = self._with_aliases(value, name)
            if table is models.simulator and row["reads"]:
                row["reads"] = _without_personal_profile(row["reads"])
            if table is models.study:
                row |= {"file_path": study_file, "file_document": document, "paused": False}
            return row

        copying.copy_study(self._source, self._snapshot.state.id, target, edit)

    def _alias(self, host: str) -> str:
        if host and host not in self._aliases:
            raise InputError(f"A worker on {host} has just joined the study. Archive it again.")
        return self._aliases.get(host, "")

    def _with_aliases(self, value: Any, key: str) -> Any:
        """`key` is the value's column, or its key in an object."""
        if isinstance(value, Mapping):
            return {name: self._with_aliases(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [self._with_aliases(item, key) for item in value]
        if isinstance(value, str) and key in ("host", "hosts"):
            return self._aliases.get(value, value)
        if isinstance(value, str) and key in _SENTENCES:
            for host, alias in self._aliases.items():
                value = re.sub(rf"\b(on|from|host) {re.escape(host)}(?![\w-]|\.\w)", rf"\1 {alias}", value)
        return value

    def cautions(self) -> Iterator[str]:
        """What will keep the unpacked study from simulating, or shows more than the user may expect."""
        texts = {file.place: file.content.decode(errors="replace") for file in self.files if file.content}
        paths = [
            f"{place}, line {number} ({path})"
            for place, text in {STUDY_FILE: self.study_file, **texts}.items()
            for number, line in enumerate(text.splitlines(), 1)
            for path in _ABSOLUTE_PATH.findall(line)
        ]
        if paths:
            yield (
                f"The archive has paths on this machine, as you wrote them: {'; '.join(paths[:5])}. To simulate "
                "elsewhere, they must be edited, followed by `simsize run study.toml --same-simulator`. Paths that "
                "start at the study file need no editing."
            )
        if self.is_from_script:
            yield (
                "The simulator is a function from a script, so the archive has only its text, without the values of "
                "its globals. Send the script too: simulating needs load_study(name, simulator=...)."
            )
        elif "simulator" in self._keys and self._fingerprint() != self._snapshot.simulator.fingerprint:
            yield (
                "The simulator's files are no longer here as they ran, and their stored text lacks its encoding. The "
                "unpacked study needs `simsize run study.toml --same-simulator` before it simulates."
            )

    def _fingerprint(self) -> str:
        """Of the files as they are packed."""
        packed = self._sources | {file.name: file.stored for file in self.files if file.name in self._sources}
        reference = reference_of(Recipe(self._keys["simulator"], Path()))
        hashes = {name: file.sha256 for name, file in packed.items()}
        return fingerprint_of(reference, "", hashes, self._keys.get("on_warning", "keep"))


def _is_of_profile(name: str, file: FileRead) -> bool:
    return file.of_profile or kept_text.is_profile(name)


def _without_personal_profile(stored: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """A reader's own profile would otherwise count as an edit of the author's."""
    kept = {
        name: file
        for name, file in FileRead.all_of(stored).items()
        if not (_is_of_profile(name, file) and (reads.is_elsewhere(name) or name.startswith("../")))
    }
    return FileRead.stored(kept)


def _stored_file(text: str) -> FileRead:
    if description := kept_text.described(text):
        return FileRead(*description)
    data = text.encode(errors="replace")
    return FileRead(len(data), hashlib.sha256(data).hexdigest(), text)


def _aliases(source: Database, study_id: int) -> dict[str, str]:
    """host-1, host-2 and so on, in the order in which they joined. An alias from an earlier archive stays."""
    joined = sorted(copying.rows(source, study_id, models.worker), key=lambda row: row["joined"])
    hosts = dict.fromkeys(
        [*(row["host"] for row in joined), *source.read(copying.values_of, study_id, "host")]
    )
    free = (alias for number in range(1, len(hosts) + 1) if (alias := f"host-{number}") not in hosts)
    return {host: host if re.fullmatch(r"host-\d+", host) else next(free) for host in hosts}
