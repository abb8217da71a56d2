"""`archive`. The study is copied, redacted, to a new database, and every other member is made from that copy.

So nothing can be in the report or the tables that is not in the copy, and the copy has no deleted rows to leak.
"""

import fnmatch
import hashlib
import posixpath
import re
import stat
import tempfile
import time
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path, PurePosixPath

import simsize
from simsize.report.records import Record
from simsize.simulators.fingerprint.contents import read_file
from simsize.spec.errors import InputError, warn
from simsize.store import formats, rewinding, tags, upkeep
from simsize.store.database import Database
from simsize.study import outputs
from simsize.study.archive import documents, manifest
from simsize.study.archive.manifest import DATABASE, DataFile, Manifest
from simsize.study.archive.redacted_copy import RedactedCopy
from simsize.study.archive.simulator_files import SimulatorFile
from simsize.study.handle import Handle
from simsize.study.record.as_of import copy_as_of

_CHUNK = 1 << 20
_STUDY_FILE = "study.toml"

Content = bytes | Path


def pack(handle: Handle, to: Path, tag: str | None, with_data: bool, what_if: bool) -> Record:
    handle.state()
    if to.suffix.lower() != ".zip":
        raise InputError(f"{to} should end in .zip. Name another file.")
    with outputs.output_file(handle.database, to) as partial, ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="simsize-")))
        source = handle.database
        if tag is not None:
            source = stack.enter_context(closing(Database(work / "tagged.db")))
            _copy_as_of(handle, tag, source)
        (own := work / "archive").mkdir()
        copy = RedactedCopy(handle, source)
        files = list(copy.simulator.files())
        left_out = [] if with_data else [file for file in files if file.content is None]
        included = [file for file in files if with_data or file.content is not None]
        contents = {file.name: _content(file) for file in included}
        folder = _study_folder([file.name for file in files], copy.listed_files)
        study_file = posixpath.join(folder, _STUDY_FILE) if copy.has_simulator_file else None
        listed = Manifest(
            format=manifest.FORMAT,
            simsize=simsize.__version__,
            study=handle.name,
            tag=tag,
            study_file=study_file,
            left_out=[
                DataFile(name=f.name, size=f.stored.size, sha256=f.stored.sha256 or "") for f in left_out
            ],
            files={},
        )
        with closing(Database(own / DATABASE)) as database:
            formats.prepare(database, create=True)
            copy.write(database, study_file)
            edited = [file.name for file in files if file.edited]
            documents.write(Handle(database, handle.name), own, listed, edited, what_if)
            upkeep.leave_wal(database)
        members: dict[str, Content] = {
            path.relative_to(own).as_posix(): path for path in sorted(own.rglob("*")) if path.is_file()
        }
        contents[_STUDY_FILE] = copy.study_file.encode(errors="replace")
        members |= {posixpath.normpath(posixpath.join(folder, name)): c for name, c in contents.items()}
        _zip(partial, members, listed)
    for text in copy.cautions():
        warn(text)
    found = {"archive": str(to), "study": handle.name, "tag": tag, "files": [*members, manifest.NAME]}
    return Record.of(found | {"left_out": [file.model_dump() for file in listed.left_out]})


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
