"""Users' text files, whatever saved them."""

import re
import unicodedata
from pathlib import Path

from simsize.spec import limits
from simsize.spec.errors import InputError, warn

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# A few accents are too little to tell similar code pages apart, so there is one for each script.
_ENCODINGS = (
    *_UNICODE,
    "cp1252",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "gb18030",
    "cp932",
    "cp949",
    "big5",
)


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


def decode(data: bytes, source: str) -> str:
    """Text with Unix line ends and composed accents. A code page has to be guessed, which draws a warning."""
    import chardet

    guess = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
    if (encoding := guess["encoding"]) is None:
        raise InputError(f"{source} is not a text file. Save it as plain text, in UTF-8.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, line {line}, has a character in another encoding than the rest. "
            "Retype it, and save the file as UTF-8."
        ) from None
    if encoding not in _UNICODE:
        warn(f"{source} is not UTF-8 and was read as {encoding}. If letters look odd, save it as UTF-8.")
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    return unicodedata.normalize("NFC", text)
