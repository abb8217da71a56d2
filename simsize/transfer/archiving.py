"""`archive`. The study is copied to a new database, less what is private, and every other member is made from that.

So nothing can be in the report or the tables that is not in the copy, and the copy has no deleted rows to leak.
"""

import fnmatch
import hashlib
import itertools
import json
import posixpath
import stat
import tempfile
import time
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any

import simsize
from simsize.answers import publishing, timeline
from simsize.answers.solving import stored_result
from simsize.answers.tagging import copy_as_of
from simsize.command_lines import command, design_text, without_advice
from simsize.engine import planner
from simsize.errors import InputError, warn
from simsize.files.credentials import refuse_credentials
from simsize.records import MAIN
from simsize.simulators.fingerprint.sources import read_file
from simsize.store import copying, formats, models, studies, tags, upkeep
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs, stored
from simsize.study.stored import StoredStudy
from simsize.transfer import export, replicate_tables, unpacking
from simsize.transfer.contents import STUDY_FILE, Contents, SimulatorFile
from simsize.transfer.unpacking import DATABASE, DataFile, Manifest
from simsize.views.blocks import as_text
from simsize.views.nested import Record, Records
from simsize.views.text import write_csv

_DOCUMENTS = ("README.md", "report.html", "record.json", "versions.json", "tables")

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


def _write_documents(study: StoredStudy, folder: Path, listed: Manifest, what_if: bool) -> None:
    snapshot = study.snapshot()
    publishing.report(
        study, folder / "report.html", None if what_if else {}, None, with_code=True, anyway=True
    )
    export.export(study, snapshot, "json", None, folder / "record.json", anyway=True)
    versions = json.dumps(_versions(study, snapshot), indent=1, default=datetime.isoformat)
    (folder / "versions.json").write_text(versions, encoding="utf-8")
    (folder / "README.md").write_text(_readme(study, listed), encoding="utf-8", errors="replace")
    _tables(study, snapshot, folder / "tables")


def _versions(study: StoredStudy, snapshot: StudySnapshot) -> dict[str, Any]:
    database, study_id = study.database, snapshot.state.id
    revisions = database.read(studies.revisions, study_id)
    return {
        "hosts": list(copying.rows(database, study_id, models.environment)),
        "revisions": [{"revision": one.number, "versions": one.versions} for one in revisions],
    }


def _tables(study: StoredStudy, snapshot: StudySnapshot, folder: Path) -> None:
    def table(name: str, rows: Iterable[Mapping[str, Any]]) -> None:
        with export.text_file(folder / f"{name}.csv") as file:
            write_csv(Records(rows).flat(), file)

    folder.mkdir()
    for what in ("designs", "evaluations"):
        export.export(study, snapshot, "csv", what, folder / f"{what}.csv", anyway=True)
    table("history", timeline.timeline(study))
    points = replicate_tables.every_point(study, snapshot.state.id).values()
    table("points", (export.summary_at(study, snapshot, point) for point in points))
    any_discarded = any(copying.rows(study.database, snapshot.state.id, models.discarded))
    for name in ("replicates", "discarded") if any_discarded else ("replicates",):
        with export.text_file(folder / f"{name}.csv") as file:
            replicate_tables.write_csv(
                replicate_tables.everything(study, snapshot, name == "discarded"), file
            )


def _commands(study: StoredStudy) -> Iterator[str]:
    """Those that simulate, if the study has anything for them to do."""
    snapshot = study.snapshot()
    if "simulator" not in snapshot.revision.document:
        return
    entries = planner.evidence_for(study.database, snapshot).entries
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
        study_file=listed.study_file or "study.toml",
        left_out=left_out,
        results=command("results", listed.study),
        commands="".join(_commands(study)) if listed.study_file else _NO_FILE,
    )


Content = bytes | Path


@dataclass(frozen=True)
class ArchiveOptions:
    """With `anyway`, text that looks like a credential does not stop the archive."""

    tag: str | None
    with_data: bool
    what_if: bool
    anyway: bool


def pack(study: StoredStudy, to: Path, asked: ArchiveOptions) -> Record:
    folder = _folder(study)
    if to.suffix.lower() != ".zip":
        raise InputError(f"{to} should end in .zip. Name another file.")
    with outputs.output_file(study.database, to) as partial, ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="simsize-")))
        source = study
        if asked.tag is not None:
            source = StoredStudy(stack.enter_context(closing(Database(work / "tagged.db"))), study.name)
            _copy_as_of(study, asked.tag, source.database)
        contents = Contents(source.database, source.snapshot(), folder)
        included = [file for file in contents.files if asked.with_data or file.content is not None]
        files = {file.place: _content(file) for file in included}
        if not asked.anyway:
            refuse_credentials(itertools.chain(outputs.texts_of(source), _data_texts(files)))
        inner = _study_folder([file.place for file in contents.files], contents.listed_files)
        listed = Manifest(
            format=unpacking.FORMAT,
            simsize=simsize.__version__,
            study=study.name,
            tag=asked.tag,
            study_file=None if contents.is_from_script else posixpath.join(inner, STUDY_FILE),
            left_out=[
                DataFile(name=file.name, size=file.stored.size, sha256=file.stored.sha256 or "")
                for file in contents.files
                if file.place not in files
            ],
            withheld=contents.withheld,
            files={},
        )
        members = _own_members(contents, listed, work / "archive", asked.what_if)
        files[STUDY_FILE] = contents.study_file.encode(errors="replace")
        members |= {posixpath.normpath(posixpath.join(inner, place)): c for place, c in files.items()}
        _zip(partial, members, listed)
    for text in contents.cautions():
        warn(text)
    found = {"archive": str(to), "study": study.name, "tag": asked.tag, "files": [*members, unpacking.NAME]}
    return Record(found | listed.model_dump(include={"left_out", "withheld"}))


def _folder(study: StoredStudy) -> Path | None:
    """Where the simulator's files are on this host. They are only read, and used only if they are the stored ones."""
    study_file = stored.study_file(study.database.original, study.state())
    with suppress(InputError):
        if study.has_own_source:
            return study.peek().folder
    return study_file.parent if study_file else None


def _own_members(contents: Contents, listed: Manifest, folder: Path, what_if: bool) -> dict[str, Content]:
    """The database, and the documents that are made from it."""
    folder.mkdir()
    with closing(Database(folder / DATABASE)) as database:
        formats.prepare(database, create=True)
        contents.copy_rows(database, listed.study_file)
        _write_documents(StoredStudy(database, listed.study), folder, listed, what_if)
        upkeep.leave_wal(database)
    return {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*")) if path.is_file()}


def _data_texts(files: Mapping[str, Content]) -> Iterator[tuple[str, str]]:
    """The start of each data file, since a file of settings counts as data too."""
    for place, content in files.items():
        if isinstance(content, Path):
            with content.open("rb") as file:
                yield place, file.read(unpacking.CHUNK).decode(errors="replace")


def _copy_as_of(study: StoredStudy, label: str, target: Database) -> None:
    """The copy has no later revision, so its cautions must not suggest a `diff` with one."""
    copy_as_of(study, label, target)
    state = StoredStudy(target, study.name).state()
    tag = target.read(tags.labelled, state, label)
    said = tag.assessment["cautions"]
    cautions = [{**caution, "text": without_advice(caution["text"], ("diff",))} for caution in said]
    target.write(tags.set_cautions, state.id, tag, cautions)


def _content(file: SimulatorFile) -> Content:
    if file.content is not None:
        return file.content
    if file.path is None or read_file(file.path).sha256 != file.stored.sha256:
        raise InputError(
            f"The study used {file.name} {file.stored.shown.strip()}, which "
            f"{'has changed' if file.path else 'is missing here'}. Put that copy back, or leave out --with-data."
        )
    return file.path


def _study_folder(names: Sequence[str], listed: Sequence[str]) -> str:
    """The top of the archive, unless the simulator's files lie above the study file or clash with the archive's."""
    depth = max((PurePosixPath(name).parts.count("..") for name in names), default=0)
    own = [name.casefold() for name in (*_DOCUMENTS, unpacking.NAME, DATABASE)]
    tops = [PurePosixPath("/", name.replace("../", "")).parts[1:2] or ("*",) for name in (*names, *listed)]
    clash = any(fnmatch.filter(own, top.casefold()) for (top,) in tops)
    return "/".join(["study"] * (depth + clash))


def _zip(path: Path, members: Mapping[str, Content], listed: Manifest) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        hashes = {name: _add(archive, name, content) for name, content in members.items()}
        manifest = listed.model_copy(update={"files": hashes})
        _add(archive, unpacking.NAME, manifest.model_dump_json(indent=1).encode())
        if fault := unpacking.fault_of(archive.infolist()):
            raise InputError(
                f"This archive could not be unpacked: {fault}. Rename that file or leave out --with-data; or "
                "send the study with `simsize db copy`."
            )


def _add(archive: zipfile.ZipFile, name: str, content: Content) -> str:
    """Returns the member's SHA-256."""
    member = zipfile.ZipInfo(name, time.localtime()[:6])
    runs = content.startswith(b"#!") if isinstance(content, bytes) else content.stat().st_mode & stat.S_IXUSR
    member.external_attr = (stat.S_IFREG | (0o755 if runs else 0o644)) << 16
    member.compress_type = zipfile.ZIP_DEFLATED
    if isinstance(content, bytes):
        archive.writestr(member, content)
        return hashlib.sha256(content).hexdigest()
    member.file_size = content.stat().st_size
    with content.open("rb") as source, archive.open(member, "w") as target:
        return unpacking.copy_with_hash(source, target)
