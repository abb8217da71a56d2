"""`archive`. The study is copied to a new database, less what is private, and every other member is made from that.

So nothing can be in the report or the tables that is not in the copy, and the copy has no deleted rows to leak.
"""

import fnmatch
import hashlib
import itertools
import posixpath
import re
import stat
import tempfile
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import simsize
from simsize.report.records import Record
from simsize.simulators.fingerprint.contents import read_file
from simsize.spec.errors import InputError, warn
from simsize.spec.local.credentials import refuse_credentials
from simsize.store import formats, rewinding, tags, upkeep
from simsize.store.database import Database
from simsize.study import outputs, places
from simsize.study.archive import documents, manifest
from simsize.study.archive.contents import STUDY_FILE, Contents, SimulatorFile
from simsize.study.archive.manifest import DATABASE, DataFile, Manifest
from simsize.study.handle import Handle
from simsize.study.record.as_of import copy_as_of

_CHUNK = 1 << 20

Content = bytes | Path


@dataclass(frozen=True)
class ArchiveOptions:
    """With `anyway`, text that looks like a credential does not stop the archive."""

    tag: str | None
    with_data: bool
    what_if: bool
    anyway: bool


def pack(handle: Handle, to: Path, asked: ArchiveOptions) -> Record:
    folder = _folder(handle)
    if to.suffix.lower() != ".zip":
        raise InputError(f"{to} should end in .zip. Name another file.")
    with outputs.output_file(handle.database, to) as partial, ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="simsize-")))
        source = handle
        if asked.tag is not None:
            source = Handle(stack.enter_context(closing(Database(work / "tagged.db"))), handle.name)
            _copy_as_of(handle, asked.tag, source.database)
        contents = Contents(source.database, source.snapshot(), folder)
        included = [file for file in contents.files if asked.with_data or file.content is not None]
        files = {file.place: _content(file) for file in included}
        if not asked.anyway:
            refuse_credentials(itertools.chain(outputs.texts_of(source), _data_texts(files)))
        inner = _study_folder([file.place for file in contents.files], contents.listed_files)
        listed = Manifest(
            format=manifest.FORMAT,
            simsize=simsize.__version__,
            study=handle.name,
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
    found = {"archive": str(to), "study": handle.name, "tag": asked.tag, "files": [*members, manifest.NAME]}
    return Record.of(found | listed.model_dump(include={"left_out", "withheld"}))


def _folder(handle: Handle) -> Path | None:
    """Where the simulator's files are on this host. They are only read, and used only if they are the stored ones."""
    study_file = places.study_file(handle.database.original, handle.state())
    with suppress(InputError):
        if handle.has_own_source:
            return handle.peek().folder
    return study_file.parent if study_file else None


def _own_members(contents: Contents, listed: Manifest, folder: Path, what_if: bool) -> dict[str, Content]:
    """The database, and the documents that are made from it."""
    folder.mkdir()
    with closing(Database(folder / DATABASE)) as database:
        formats.prepare(database, create=True)
        contents.copy_rows(database, listed.study_file)
        documents.write(Handle(database, listed.study), folder, listed, what_if)
        upkeep.leave_wal(database)
    return {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*")) if path.is_file()}


def _data_texts(files: Mapping[str, Content]) -> Iterator[tuple[str, str]]:
    """The start of each data file, since a file of settings counts as data too."""
    for place, content in files.items():
        if isinstance(content, Path):
            with content.open("rb") as file:
                yield place, file.read(_CHUNK).decode(errors="replace")


def _copy_as_of(handle: Handle, label: str, target: Database) -> None:
    """The copy has no later revision, so its cautions must not suggest a `diff` with one."""
    copy_as_of(handle, label, target)
    state = Handle(target, handle.name).state()
    tag = target.read(tags.labelled, state, label)
    cautions = [
        {**caution, "text": re.sub(r" `simsize diff [^`]*`[^.]*\.", "", caution["text"])}
        for caution in tag.assessment["cautions"]
    ]
    target.write(rewinding.set_cautions, state.id, tag, cautions)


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
    own = [name.casefold() for name in (*documents.NAMES, manifest.NAME, DATABASE)]
    tops = [PurePosixPath("/", name.replace("../", "")).parts[1:2] or ("*",) for name in (*names, *listed)]
    clash = any(fnmatch.filter(own, top.casefold()) for (top,) in tops)
    return "/".join(["study"] * (depth + clash))


def _zip(path: Path, members: Mapping[str, Content], listed: Manifest) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        hashes = {name: _add(archive, name, content) for name, content in members.items()}
        _add(
            archive,
            manifest.NAME,
            listed.model_copy(update={"files": hashes}).model_dump_json(indent=1).encode(),
        )
        if fault := manifest.fault_of(archive.infolist()):
            raise InputError(
                f"This archive could not be unpacked: {fault}. Rename that file or leave out --with-data; or "
                "send the study with `simsize db copy`."
            )


def _add(archive: zipfile.ZipFile, name: str, content: Content) -> str:
    """Returns the member's SHA-256."""
    member, hasher = zipfile.ZipInfo(name, time.localtime()[:6]), hashlib.sha256()
    runs = content.startswith(b"#!") if isinstance(content, bytes) else content.stat().st_mode & stat.S_IXUSR
    member.external_attr = (stat.S_IFREG | (0o755 if runs else 0o644)) << 16
    member.compress_type = zipfile.ZIP_DEFLATED
    if isinstance(content, bytes):
        archive.writestr(member, content)
        return hashlib.sha256(content).hexdigest()
    member.file_size = content.stat().st_size
    with content.open("rb") as source, archive.open(member, "w") as target:
        while chunk := source.read(_CHUNK):
            hasher.update(chunk)
            target.write(chunk)
    return hasher.hexdigest()
