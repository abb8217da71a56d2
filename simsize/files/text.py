"""Reading users' text files, whatever saved them, and writing a file so that it appears whole or not at all."""

import os
import re
import secrets
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from simsize import limits
from simsize.errors import InputError, warn

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le")
_CODE_PAGES = ("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "gb18030", "cp932", "cp949", "big5")
# A few accents among numbers score next to nothing in any code page, and are most likely Western European.
_HEAD_START: dict[str | None, float] = {"cp1252": 0.04}


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's bytes, refused unread when there are more than `limit`."""
    try:
        limits.at_most(path.stat().st_size, limit, f"Bytes in {path}")
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    limits.at_most(len(data), limit, f"Bytes in {path}")
    return data


def encoding_of(data: bytes) -> str | None:
    """The likeliest encoding, or None for bytes that are no text."""
    from chardet import detect_all

    allowed = (*_UNICODE, *_CODE_PAGES)
    guesses = detect_all(
        data, ignore_threshold=True, max_bytes=len(data) + 1, include_encodings=allowed, compat_names=False
    )
    best = max(guesses, key=lambda guess: guess["confidence"] + _HEAD_START.get(guess["encoding"], 0))
    return best["encoding"]


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="ignore")
    accents, stray_bytes = len(text) - len(text.encode("ascii", "ignore")), len(data) - len(text.encode())
    return accents >= stray_bytes


def decode(data: bytes, source: str) -> str:
    """Text with Unix line ends and composed accents. A code page has to be guessed, which draws a warning."""
    data = data.rstrip(b"\x1a")  # the mark with which DOS ends a file
    encoding = encoding_of(data)
    if encoding not in _UNICODE and _is_mostly_utf8(data):  # a code page would garble all its sound accents
        encoding = "utf-8"
    try:
        text = data.decode(encoding) if encoding else None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, line {line}, has a character in another encoding than the rest. "
            "Retype it, and save the file as UTF-8."
        ) from None
    if text is None or "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as plain text, in UTF-8.")
    if encoding not in _UNICODE:
        warn(f"{source} is not UTF-8 and was read as {encoding}. If letters look odd, save it as UTF-8.")
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff"))
    return unicodedata.normalize("NFC", text)


@contextmanager
def replacing(path: Path, permissions: int = 0o666) -> Iterator[Path]:
    """An empty file that takes the place of `path` when the block ends without an error.

    Others get no right to it that `permissions`, the umask or the file that it replaces denies them. It is a
    sibling, and not in a temporary folder, whose files only their owner may read on Windows.
    """
    try:
        target = path.resolve()
        if target.exists():
            permissions &= target.stat().st_mode
        partial = target.with_name(f"{target.name[:100]}.{secrets.token_hex(4)}.partial")
        partial.touch(permissions | 0o600, exist_ok=False)
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


def cannot_write(path: Path, error: OSError) -> InputError:
    """The error to show. Windows lets no one replace a file that a program, such as Excel, has open."""
    in_use = os.name == "nt" and isinstance(error, PermissionError) and os.path.isfile(path)  # noqa: PTH113
    remedy = "If a program has it open, close it; or name another file" if in_use else "Name another file"
    return InputError(f"Cannot write {path}: {error.strerror}. {remedy}.")
