"""`unpack`. An archive may come from anyone, so nothing in it is run or trusted."""

import hashlib
import re
import shutil
import stat
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO

from pydantic import BaseModel, ValidationError

from simsize import limits
from simsize.errors import InputError, SimsizeError
from simsize.store import formats, studies
from simsize.store.database import Database
from simsize.views.assessed import Record
from simsize.views.text import printable

FORMAT = 1
NAME = "manifest.json"
DATABASE = "simsize.db"
CHUNK = 1 << 20

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError, OverflowError)
_PART = re.compile(r'[^\x00-\x1f\x7f<>:"|?*\\]{1,255}(?<![. ])')
# Windows takes some for devices, git obeys what is in its folder, and SQLite would apply a journal.
_RESERVED = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|\.git|git~1|simsize\.db[-.].*")


class DataFile(BaseModel):
    name: str
    size: int
    sha256: str


class _Versioned(BaseModel):
    format: int


class Manifest(_Versioned):
    """`files` has the SHA-256 of every other member. `study_file` is None if the simulator has no file.

    `left_out` are data files, and `withheld` are R profiles and globals, of which a study keeps only a hash.
    """

    simsize: str
    study: str
    tag: str | None
    study_file: str | None
    left_out: list[DataFile]
    withheld: list[str] = []
    files: dict[str, str]


def fault_of(members: Sequence[zipfile.ZipInfo]) -> str | None:
    """Why these members must not be unpacked, if there is a reason. It needs none of their contents."""
    if len(members) > limits.ARCHIVE_FILES:
        return f"it has {len(members):,} files, which is past the limit of {limits.ARCHIVE_FILES:,}"
    size, packed = sum(m.file_size for m in members), sum(m.compress_size for m in members)
    if size > limits.ARCHIVE_BYTES:
        return f"it unpacks to {size:,} bytes, which is past the limit of {limits.ARCHIVE_BYTES:,}"
    if size > limits.ARCHIVE_SMALL_BYTES and size > limits.ARCHIVE_RATIO * packed:
        return f"it unpacks to {size:,} bytes, past the limit of {limits.ARCHIVE_RATIO} times its size"
    seen: set[str] = set()
    for member in members:
        name = member.orig_filename
        # It must stay inside the folder and mean an ordinary file, on any system.
        if not all(_PART.fullmatch(part) and not _RESERVED.fullmatch(part) for part in name.split("/")):
            return f"it has the file name {name!r}, which is not a plain path inside the folder"
        if stat.S_IFMT(member.external_attr >> 16) not in (0, stat.S_IFREG):
            return f"{name} is a link or a device"
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            return f"{name} is encrypted, or compressed in an unusual way"
        if (folded := unicodedata.normalize("NFC", name).casefold()) in seen:
            return f"it has {name} twice"
        seen.add(folded)
    both = seen & {str(parent) for name in seen for parent in PurePosixPath(name).parents}
    return f"{min(both)} is both a file and a folder" if both else None


class _RefusedError(Exception):
    """Says what is wrong with the archive."""


def unpack(file: Path, folder: Path) -> Record:
    if not file.is_file():
        raise InputError(f"There is no file {file}. Name a zip file that `simsize archive` wrote.")
    try:
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            if fault := fault_of(members):
                raise _RefusedError(fault)
            listed, permissions = _manifest(archive, members), file.stat().st_mode & 0o666 | 0o600
            with _new_folder(folder, sum(member.file_size for member in members)):
                # The database gets its name last, so a folder that was cut short holds no study.
                partial = folder / f"{DATABASE}.partial"
                for member in members:
                    path = partial if member.filename == DATABASE else folder / member.filename
                    _extract(archive, member, path, listed.files.get(member.filename), permissions)
                _adopt(partial, listed.study, listed.study_file)
                partial.replace(folder / DATABASE)
    except (_RefusedError, *_DAMAGE) as error:
        cause = error if isinstance(error, _RefusedError) else f"it is damaged, or is no zip file ({error})"
        remedy = "Nothing was unpacked. Ask for the archive again."
        raise InputError(printable(f"Cannot unpack {file}: {cause}. {remedy}")) from None
    except OSError as error:
        raise InputError(
            f"Cannot unpack {file} into {folder}: {error.strerror}. Nothing was unpacked. Check the file, or name "
            "another folder."
        ) from None
    return Record(
        {"study": listed.study, "tag": listed.tag, "database": str(folder / DATABASE)}
        | {"file": listed.study_file and str(folder / listed.study_file)}
        | listed.model_dump(include={"left_out", "withheld"})
    )


def _manifest(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> Manifest:
    names = {member.filename for member in members}
    if NAME not in names or archive.getinfo(NAME).file_size > limits.ARCHIVE_SMALL_BYTES:
        raise _RefusedError(f"it has no {NAME} from `simsize archive`")
    text = archive.read(NAME)
    try:
        if (written := _Versioned.model_validate_json(text).format) > FORMAT:
            raise InputError(
                f"{archive.filename} was written by a newer simsize (archive format {written}; this one knows up "
                f"to {FORMAT}). Install the newer simsize to unpack it."
            )
        listed = Manifest.model_validate_json(text)
    except ValidationError:
        raise _RefusedError(f"its {NAME} is damaged") from None
    if missing := {*listed.files, DATABASE, listed.study_file or DATABASE} - names:
        raise _RefusedError(f"it is damaged, since {min(missing)} is missing")
    if added := names - {*listed.files, NAME}:
        raise _RefusedError(f"{min(added)} was added after it was written")
    return listed


@contextmanager
def _new_folder(folder: Path, size: int) -> Iterator[None]:
    """An empty folder with room for `size` bytes. After an error, everything is as it was."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use, and unpacking replaces nothing. Name a new or empty folder.")
    made = [path for path in (folder.absolute(), *folder.absolute().parents) if not path.exists()]
    free = shutil.disk_usage(made[-1].parent if made else folder).free
    if size > free:
        remedy = "Free some space."
        raise InputError(f"The archive needs {size:,} bytes, and {folder} has room for {free:,}. {remedy}")
    folder.mkdir(parents=True, exist_ok=not made)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for path in folder.iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            for path in made:
                path.rmdir()
        raise


def _extract(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path, sha256: str | None, permissions: int
) -> None:
    """zipfile reads no more than a member's stated size, which has been checked. `permissions` are the zip's own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(permissions, exist_ok=False)
    with archive.open(member) as source, path.open("wb") as target:
        copied = copy_with_hash(source, target)
    if member.filename != NAME and copied != sha256:
        raise _RefusedError(f"it is damaged, since {member.filename} is not as it was written")
    if (member.external_attr >> 16) & 0o100:  # a command's program
        mode = path.stat().st_mode
        path.chmod(mode | (mode & 0o444) >> 2)


def copy_with_hash(source: IO[bytes], target: IO[bytes]) -> str:
    hasher = hashlib.sha256()
    while chunk := source.read(CHUNK):
        hasher.update(chunk)
        target.write(chunk)
    return hasher.hexdigest()


def _adopt(path: Path, name: str, study_file: str | None) -> None:
    """Check the database, and point it at the study file beside it, wherever it pointed before."""
    with closing(Database(path)) as database:
        try:
            if fault := database.read(formats.fault_of):
                raise _RefusedError(f"its database {fault}")
        except SimsizeError:
            raise _RefusedError("its database is damaged") from None
        is_ours = formats.prepare(database, create=False, keep_old=False)
        held = database.read(studies.every) if is_ours else []
        if [study.name for study in held] != [name]:
            raise _RefusedError(f"its database does not hold the one study '{name}'")
        database.write(studies.update, held[0].id, file_path=study_file)
        database.choose_journal()
