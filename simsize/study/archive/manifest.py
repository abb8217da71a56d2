"""What an archive may hold, and the list of its files by which damage is noticed."""

import re
import stat
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import PurePosixPath

from pydantic import BaseModel

from simsize.spec import limits

FORMAT = 1
NAME = "manifest.json"
DATABASE = "simsize.db"

_PART = re.compile(r'[^\x00-\x1f\x7f<>:"|?*\\]{1,255}(?<![. ])')
# Windows takes some for devices, git obeys what is in its folder, and SQLite would apply a journal.
_RESERVED = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|\.git|git~1|simsize\.db[-.].*")


class DataFile(BaseModel):
    name: str
    size: int
    sha256: str


class Manifest(BaseModel):
    """`files` has the SHA-256 of every other member. `study_file` is None if the simulator has no file.

    `left_out` are data files, and `withheld` are R profiles and globals, of which a study keeps only a hash.
    """

    format: int
    simsize: str
    study: str
    tag: str | None
    study_file: str | None
    left_out: list[DataFile]
    withheld: list[str] = []
    files: dict[str, str]


def is_safe(name: str) -> bool:
    """Whether a name stays inside the folder and means an ordinary file, on any system."""
    return all(_PART.fullmatch(part) and not _RESERVED.fullmatch(part) for part in name.split("/"))


def fault_of(members: Sequence[zipfile.ZipInfo]) -> str | None:
    """Why these members must not be unpacked, if there is a reason. It needs none of their contents."""
    if len(members) > limits.ARCHIVE_FILES:
        return f"it has {len(members):,} files, which is past the limit of {limits.ARCHIVE_FILES:,}"
    size, packed = sum(m.file_size for m in members), sum(m.compress_size for m in members)
    if size > limits.ARCHIVE_BYTES:
        return f"it unpacks to {size:,} bytes, which is past the limit of {limits.ARCHIVE_BYTES:,}"
    if size > limits.ARCHIVE_SMALL_BYTES and size > limits.ARCHIVE_RATIO * packed:
        return (
            f"it unpacks to {size:,} bytes, which is past the limit of {limits.ARCHIVE_RATIO} times its size"
        )
    seen: set[str] = set()
    for member in members:
        name = member.orig_filename
        if not is_safe(name):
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
