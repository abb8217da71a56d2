"""`archive`. The study is copied to a new database, less what is private, and every other member is made from that.

So nothing can be in the report or the tables that is not in the copy, and the copy has no deleted rows to leak.
The user's words and code are taken as they are. Only what simsize itself recorded about machines is changed.
"""

import fnmatch
import hashlib
import io
import itertools
import json
import posixpath
import re
import stat
import tempfile
import time
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any

import sqlalchemy as sa
import tomli_w

import simsize
from simsize.answers import publishing, timeline
from simsize.answers.solving import stored_result
from simsize.answers.timeline import TaggedStudy
from simsize.command_lines import command, design_text, without_advice
from simsize.errors import InputError, warn
from simsize.evidence.batches import FileRead
from simsize.files import kept_text
from simsize.files.credentials import refuse_credentials
from simsize.question import differences
from simsize.question.document import normalise
from simsize.records import MAIN
from simsize.simulators.base import Recipe, reference_of
from simsize.simulators.fingerprint import reads
from simsize.simulators.fingerprint.identity import fingerprint_of
from simsize.simulators.fingerprint.sources import read_file
from simsize.store import copying, formats, models, pooled, studies
from simsize.store.database import Database
from simsize.store.models import Sharing, sharing_of, without_private
from simsize.study import outputs, stored
from simsize.study.stored import StoredStudy
from simsize.transfer import unpacking
from simsize.transfer.export import Exporter, text_file, write_replicates
from simsize.transfer.unpacking import DATABASE, DataFile, Manifest
from simsize.views.assessed import Record, Records
from simsize.views.blocks import as_text
from simsize.views.text import csv_text

_STUDY_FILE = "study.toml"
_EXTERNAL = "external"  # the folder for files that do not move with the study's
_DOCUMENTS = ("README.md", "report.html", "record.json", "versions.json", "tables")

# The tables in which simsize's own sentences may name a host, and the keys under which those stand.
_WITH_SENTENCES = ("study", "candidate_set", "analysis", "tag", "event", "discard")
_SENTENCES = ("text", "notes")
_ABSOLUTE_PATH = re.compile(r"""["']((?:~|/(?!dev/)[\w.-]+|[A-Za-z]:)[\\/][^"'\n]+)["']""")

_README = """\
# {study}

A simulation study of sample size, archived{tag} on {date} by simsize {version}.

{answer}

## Files

| File | Holds |
|---|---|
| `report.html` | The report. It opens in a browser, offline |
| `{study_file}` | The question, beside the simulator's code |
| `versions.json` | The software with which each host ran the simulator, and with which each revision was made |
| `tables/designs.csv` | The answer |
| `tables/history.csv` | What was done, by whom and when |
| `tables/evaluations.csv` | The means at each design, of the replicates on which the answer rests |
| `tables/points.csv` | All that was ever simulated, by design, scenario, random stream and simulator (`lineage`) |
| `tables/replicates.csv` | Each simulated trial, with its `point`. Any that were discarded are in `discarded.csv` |
| `record.json` | The whole record, with the code of every version of the simulator |
| `simsize.db` | The same as an SQLite database, for simsize |
| `manifest.json` | The SHA-256 of each file |

Hosts are called host-1, host-2 and so on. The study file, the code and the notes are as their author wrote them.
{left_out}
## Checking it

Install simsize {version} or later and the packages in `versions.json`. Unpacking and `results` run none of the
study's code. The other commands do, so read it first.

```sh
simsize unpack ARCHIVE.zip study
cd study
{results}
{commands}```

`replay` simulates a stored trial again, and `verify` tests the answer on new trials.
"""
_NO_FILE = "# To simulate, give the author's function to simsize.load_study(name, simulator=...).\n"


def pack(
    study: StoredStudy, to: Path, tag: str | None, with_data: bool, what_if: bool, anyway: bool
) -> Record:
    """With `anyway`, text that looks like a credential does not stop the archive."""
    folder = _folder(study)
    if to.suffix.lower() != ".zip":
        raise InputError(f"{to} should end in .zip. Name another file.")
    with outputs.output_file(study.database, to) as partial, ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="simsize-")))
        if tag is not None:
            study = TaggedStudy(study, tag)
            stack.callback(study.database.close)
        contents = _Contents(study, folder, with_data)
        if not anyway:
            refuse_credentials(itertools.chain(outputs.texts_of(study), contents.data_texts()))
        listed, own = contents.manifest(tag), work / "archive"
        with closing(Database(work / DATABASE)) as database:
            contents.copy_rows(database, listed.study_file)
            _write_documents(StoredStudy(database, study.name), own, listed, what_if)
        written = (path for path in sorted(own.rglob("*")) if path.is_file())
        members = {path.relative_to(own).as_posix(): path for path in written} | contents.members()
        _zip(partial, members, listed)
    for text in contents.cautions():
        warn(text)
    about = {"archive": str(to), "study": study.name, "tag": tag, "files": [*members, unpacking.NAME]}
    return Record(about | listed.model_dump(include={"left_out", "withheld"}))


def _folder(study: StoredStudy) -> Path | None:
    """Where the simulator's files are on this host. They are only read, and used only if they are the stored ones."""
    study_file = stored.study_file(study.database.original, study.state())
    with suppress(InputError):
        if study.has_own_source:
            return study.peek().folder
    return study_file.parent if study_file else None


@dataclass(frozen=True)
class _SimulatorFile:
    """`name` is the stored one, and `place` starts at the archive's study file.

    `content` is the bytes of code, or the path of data. It is None for data that are left out.
    """

    name: str
    place: str
    stored: FileRead
    content: bytes | Path | None


class _Contents:
    """What an archive takes from a study: its rows, its study file, and its simulator's files, as from `folder`."""

    def __init__(self, study: StoredStudy, folder: Path | None, with_data: bool) -> None:
        self._study, self._folder, self._with_data = study, folder or Path.cwd(), with_data
        self._snapshot = snapshot = study.snapshot()
        self._keys, self._aliases = snapshot.revision.document, _aliases(study.database, snapshot.state.id)
        self._study_text = self._study_file()
        self._files: list[_SimulatorFile] = []
        self._withheld: list[str] = []  # of which the study has only a hash, and which no option includes
        self._sources = {name: _stored_file(text) for name, text in snapshot.simulator.sources.items()}
        self._is_from_script = any(name.startswith("<") for name in self._sources)
        for name, file in (FileRead.all_of(snapshot.simulator.reads) | self._sources).items():
            self._sort(name, file)

    def _sort(self, name: str, file: FileRead) -> None:
        if _is_of_profile(name, file) or name.startswith("<global "):
            self._withheld.append(name.strip("<>"))
        elif name.startswith("<") and name in self._sources and file.text:  # a script's function, to be read
            place = f"{re.sub(r'[^A-Za-z0-9_]+', '-', name).strip('-')}.txt"
            self._files.append(_SimulatorFile(name, place, file, file.text.encode(errors="replace")))
        elif file.sha256 and not (name.startswith(("<", "simsize/")) or reads.is_pattern(name)):
            self._files.append(self._packed(name, file))

    def _packed(self, name: str, file: FileRead) -> _SimulatorFile:
        place, path = name, reads.locate(name, self._folder)
        if reads.is_elsewhere(name):
            place = f"{_EXTERNAL}/{PurePosixPath(name).name}"
            if any(other.place.casefold() == place.casefold() for other in self._files):
                place = f"{_EXTERNAL}/{len(self._files)}/{PurePosixPath(name).name}"
        if file.text is not None:
            if path and (here := read_file(path)).text == file.text:  # the stored text lacks its encoding
                return _SimulatorFile(name, place, here, path.read_bytes())
            return _SimulatorFile(name, place, file, file.text.encode(errors="replace"))
        if self._with_data and (path is None or read_file(path).sha256 != file.sha256):
            raise InputError(
                f"The study used {name} {file.shown.strip()}, which {'has changed' if path else 'is missing here'}. "
                "Put that copy back, or leave out --with-data."
            )
        return _SimulatorFile(name, place, file, path if self._with_data else None)

    def data_texts(self) -> Iterator[tuple[str, str]]:
        """The start of each data file, since a file of settings counts as data too."""
        for file in self._files:
            if isinstance(file.content, Path):
                with file.content.open("rb") as data:
                    yield file.place, data.read(unpacking.CHUNK).decode(errors="replace")

    def manifest(self, tag: str | None) -> Manifest:
        """All but the members' hashes."""
        absent = [(file.name, file.stored) for file in self._files if file.content is None]
        return Manifest(
            format=unpacking.FORMAT,
            simsize=simsize.__version__,
            study=self._study.name,
            tag=tag,
            study_file=None if self._is_from_script else posixpath.join(self._inner_folder(), _STUDY_FILE),
            left_out=[DataFile(name=name, size=file.size, sha256=file.sha256 or "") for name, file in absent],
            withheld=self._withheld,
            files={},
        )

    def members(self) -> dict[str, bytes | Path]:
        """The user's files, by their names in the archive."""
        files = {file.place: file.content for file in self._files if file.content is not None}
        files[_STUDY_FILE], inner = self._study_text.encode(errors="replace"), self._inner_folder()
        return {posixpath.normpath(posixpath.join(inner, place)): files[place] for place in files}

    def _inner_folder(self) -> str:
        """The top of the archive, unless the simulator's files lie above the study file or clash with the archive's."""
        names = [file.place for file in self._files]
        depth = max((PurePosixPath(name).parts.count("..") for name in names), default=0)
        tables = [table for table in (self._keys, self._keys.get("simulator")) if isinstance(table, dict)]
        names += [pattern for table in tables for pattern in table.get("files", ())]
        own = [name.casefold() for name in (*_DOCUMENTS, unpacking.NAME, DATABASE)]
        tops = [PurePosixPath("/", name.replace("../", "")).parts[1:2] or ("*",) for name in names]
        clash = any(fnmatch.filter(own, top.casefold()) for (top,) in tops)
        return "/".join(["study"] * (depth + clash))

    def _study_file(self) -> str:
        """The user's own file, with its comments, if it asks the current question. Otherwise one that does."""
        state = self._snapshot.state
        for revision in self._study.database.read(studies.revisions, state.id)[::-1]:
            text = revision.file_text or ""
            with suppress(tomllib.TOMLDecodeError, InputError):
                if differences.same(differences.question_keys(normalise(tomllib.loads(text))), self._keys):
                    return text
        budget = {"budget": state.budget} if state.budget else {}
        return tomli_w.dumps({**self._keys, **budget, "seed": state.seed})

    def copy_rows(self, target: Database, study_file: str | None) -> None:
        """Copy the study without its private columns, and with an alias for each host."""
        document = normalise(tomllib.loads(self._study_text)) if study_file else self._keys

        def edit(table: sa.Table, row: copying.Row) -> copying.Row:
            if table is models.revision and row["number"] > self._snapshot.state.revision:
                raise InputError("The study has just been revised. Archive it again.")
            row = without_private(table, row)
            for name, value in row.items():
                if sharing_of(table, name) is Sharing.HOST:
                    if value and value not in self._aliases:
                        raise InputError(f"A worker on {value} has just joined the study. Archive it again.")
                    row[name] = self._aliases.get(value, "")
                elif table.name.removeprefix(models.PREFIX) in _WITH_SENTENCES:
                    row[name] = self._for_others(value, name)
            if table is models.simulator and row["reads"]:
                row["reads"] = _without_personal_profile(row["reads"])
            if table is models.study:
                row |= {"file_path": study_file, "file_document": document, "paused": False}
            return row

        formats.prepare(target, create=True)
        copying.copy_study(self._study.database, self._snapshot.state.id, target, edit)

    def _for_others(self, value: Any, key: str) -> Any:
        """A value of simsize's own, with hosts' aliases. `key` is its column, or its key in an object."""
        if isinstance(value, Mapping):
            return {name: self._for_others(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [self._for_others(item, key) for item in value]
        if isinstance(value, str) and key in ("host", "hosts"):
            return self._aliases.get(value, value)
        if isinstance(value, str) and key in _SENTENCES:
            for host, alias in self._aliases.items():
                value = re.sub(rf"\b(on|from|host) {re.escape(host)}(?![\w-]|\.\w)", rf"\1 {alias}", value)
        if isinstance(value, str) and key == "text" and self._study.tag:
            return without_advice(value, ("diff",))  # a tag has no later revision to compare
        return value

    def cautions(self) -> Iterator[str]:
        """What will keep the unpacked study from simulating, or shows more than the user may expect."""
        code = {_STUDY_FILE: self._study_text.encode(errors="replace")}
        code |= {file.place: file.content for file in self._files if isinstance(file.content, bytes)}
        paths = [
            f"{place}, line {number} ({path})"
            for place, content in code.items()
            for number, line in enumerate(content.decode(errors="replace").splitlines(), 1)
            for path in _ABSOLUTE_PATH.findall(line)
        ]
        if paths:
            yield (
                f"The archive has paths on this machine, as you wrote them: {'; '.join(paths[:5])}. To simulate "
                "elsewhere, they must be edited, followed by `simsize run study.toml --same-simulator`. Paths that "
                "start at the study file need no editing."
            )
        if self._is_from_script:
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
        packed = self._sources | {file.name: file.stored for file in self._files}
        reference = reference_of(Recipe(self._keys["simulator"], Path()))
        hashes = {name: packed[name].sha256 for name in self._sources}
        return fingerprint_of(reference, "", hashes, self._keys.get("on_warning", "keep"))


def _is_of_profile(name: str, file: FileRead) -> bool:
    return file.of_profile or kept_text.is_profile(name)


def _without_personal_profile(files: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """A reader's own profile would otherwise count as an edit of the author's."""
    every = FileRead.all_of(files)
    outside = {name for name in every if reads.is_elsewhere(name) or name.startswith("../")}
    return FileRead.stored({n: f for n, f in every.items() if not (n in outside and _is_of_profile(n, f))})


def _stored_file(text: str) -> FileRead:
    if description := kept_text.described(text):
        return FileRead(*description)
    data = text.encode(errors="replace")
    return FileRead(len(data), hashlib.sha256(data).hexdigest(), text)


def _aliases(source: Database, study_id: int) -> dict[str, str]:
    """host-1, host-2 and so on, in the order in which they joined. An alias from an earlier archive stays."""
    joined = sorted(copying.rows(source, study_id, models.worker), key=lambda row: row["joined"])
    hosts = dict.fromkeys([row["host"] for row in joined] + source.read(copying.hosts, study_id))
    free = (alias for number in range(1, len(hosts) + 1) if (alias := f"host-{number}") not in hosts)
    return {host: host if re.fullmatch(r"host-\d+", host) else next(free) for host in hosts}


def _write_documents(study: StoredStudy, folder: Path, listed: Manifest, what_if: bool) -> None:
    """The copy's database as one file, and the documents that are made from it."""
    database, study_id, exporter = study.database, study.state().id, Exporter(study, study.snapshot())
    (folder / "tables").mkdir(parents=True)
    thresholds: dict[str, Any] | None = None if what_if else {}
    publishing.report(study, folder / "report.html", thresholds, None, with_code=True, anyway=True)
    exporter.export("json", None, folder / "record.json", anyway=True)
    hosts = list(copying.rows(database, study_id, models.environment))
    own = [{"revision": r.number, "versions": r.versions} for r in database.read(studies.revisions, study_id)]
    versions = json.dumps({"hosts": hosts, "revisions": own}, indent=1, default=datetime.isoformat)
    (folder / "versions.json").write_text(versions, encoding="utf-8")
    (folder / "README.md").write_text(_readme(study, listed), encoding="utf-8", errors="replace")
    for name in ("designs", "evaluations"):
        exporter.export("csv", name, folder / f"tables/{name}.csv", anyway=True)
    history = timeline.rows_of(study, timeline.StudyRecord.timeline_rows)
    for name, rows in (("history", history), ("points", Records(exporter.summaries()))):
        with text_file(folder / f"tables/{name}.csv") as file:
            file.write(csv_text(rows))
    any_discarded = any(copying.rows(database, study_id, models.discarded))
    for name in ("replicates", "discarded") if any_discarded else ("replicates",):
        with text_file(folder / f"tables/{name}.csv") as file:
            write_replicates(exporter.every_replicate(name == "discarded"), file)
    formats.back_up(database, folder / DATABASE)


def _commands(study: StoredStudy) -> Iterator[str]:
    """Those that simulate, if the study has anything for them to do."""
    snapshot = study.snapshot()
    if "simulator" not in snapshot.revision.document:
        return
    entries = pooled.gather(study.database, snapshot).entries
    if point := next((entry.point for entry in entries if entry.point.stream == MAIN), None):
        design = ["--design", design_text(point.design)] if point.design else []
        yield command("replay", study.name, *design, "--scenario", point.scenario, "--replicate", 0) + "\n"
    if stored_result(study).designs:
        yield command("verify", study.name) + "\n"


def _readme(study: StoredStudy, listed: Manifest) -> str:
    answer = as_text(stored_result(study).view())
    left_out = ""
    if listed.left_out:
        rows = "".join(f"| `{file.name}` | {file.size:,} | {file.sha256} |\n" for file in listed.left_out)
        left_out = (
            "\n## Data that are not included\n\nSimulating needs these files, by their paths from the study file. "
            "A text file is measured with LF line ends.\n\n| File | Bytes | SHA-256 |\n|---|---|---|\n" + rows
        )
    if listed.withheld:
        left_out += (
            "\n## Settings that are not included\n\nThese may hold tokens or data, so only their hashes were kept: "
            f"{', '.join(listed.withheld)}. If the simulator needs one, ask its author.\n"
        )
    return _README.format(
        study=listed.study,
        tag=f" as it stood at the tag '{listed.tag}'" if listed.tag else "",
        date=f"{datetime.now(UTC):%Y-%m-%d}",
        version=listed.simsize,
        answer="\n".join(f"    {line}".rstrip() for line in answer.splitlines()),
        study_file=listed.study_file or _STUDY_FILE,
        left_out=left_out,
        results=command("results", listed.study),
        commands="".join(_commands(study)) if listed.study_file else _NO_FILE,
    )


def _zip(path: Path, members: Mapping[str, bytes | Path], listed: Manifest) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        hashes = {name: _add(archive, name, content) for name, content in members.items()}
        manifest = listed.model_copy(update={"files": hashes})
        _add(archive, unpacking.NAME, manifest.model_dump_json(indent=1).encode())
        if fault := unpacking.fault_of(archive.infolist()):
            raise InputError(
                f"This archive could not be unpacked: {fault}. Rename that file or leave out --with-data; or "
                "send the study with `simsize db copy`."
            )


def _add(archive: zipfile.ZipFile, name: str, content: bytes | Path) -> str:
    """Returns the member's SHA-256."""
    member = zipfile.ZipInfo(name, time.localtime()[:6])
    runs = content.startswith(b"#!") if isinstance(content, bytes) else content.stat().st_mode & stat.S_IXUSR
    member.external_attr = (stat.S_IFREG | (0o755 if runs else 0o644)) << 16
    member.compress_type = zipfile.ZIP_DEFLATED
    member.file_size = len(content) if isinstance(content, bytes) else content.stat().st_size
    source = io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")
    with source, archive.open(member, "w") as target:
        return unpacking.copy_with_hash(source, target)
