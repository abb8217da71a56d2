"""What is kept of a simulator's files and their paths.

Of the study's own code the text is kept. Of data, R profiles and the values of globals, only a size and a hash are.
"""

import hashlib
import os
import re
import tempfile
from itertools import takewhile
from pathlib import Path, PurePath, PurePosixPath

# Whatever is not known to be code counts as data, since data may be about patients.
_CODE_SUFFIXES = frozenset(
    ".py .pyx .r .jl .m .do .ado .mata .sas .sps .stan .jags .bug .bugs "  # noqa: SIM905
    ".c .cc .cpp .h .hpp .f .f90 .rs .go .java .js .pl .awk .sh .bash .bat .cmd .ps1".split()
)
_DESCRIPTION = re.compile(r"\(([\d,]+) bytes, SHA-256 ([0-9a-f]{64})\)\n")
_BEFORE_PATH = r"(?:(?<![\w./\\~-])|(?<=file://))"
_SEPARATOR = r"[/\\]+"  # Python doubles each backslash of a path that it quotes
_LIBRARY = re.compile(
    _BEFORE_PATH + r"(?:[A-Za-z]:)?[/\\][^\s'\"]*[/\\](?:site-packages|dist-packages|lib/python[\d.]+)[/\\]+"
)


def is_profile(name: str) -> bool:
    """Whether a file is one that R runs as it starts, where people keep their tokens."""
    base = PurePosixPath(name.lower()).name
    return base.endswith("rprofile") or base.startswith(".rprofile")


def is_code(name: str, text: str) -> bool:
    """Whether a file is a program, by its name or its first line. `<function f>` names a function's source."""
    if is_profile(name) or name.startswith("<global "):
        return False
    path = PurePosixPath(name.lower())
    return (path.suffix or path.name) in _CODE_SUFFIXES or name.startswith("<") or text.startswith("#!/")


def description(size: int, sha256: str) -> str:
    """The line that stands in place of a file's text."""
    return f"({size:,} bytes, SHA-256 {sha256})\n"


def in_place_of(text: str) -> str:
    """The description of a text that is not to be kept."""
    data = text.encode(errors="replace")
    return description(len(data), hashlib.sha256(data).hexdigest())


def described(text: str) -> tuple[int, str] | None:
    """The size and the hash in such a line. None for any other text."""
    found = _DESCRIPTION.fullmatch(text)
    return (int(found[1].replace(",", "")), found[2]) if found else None


def shared_parents(folder: Path) -> list[Path]:
    """The folders above a study's that may move with it: those below the home, the temporary folder and the root."""
    fixed = (Path(os.path.expanduser("~")), Path(tempfile.gettempdir()))  # noqa: PTH111 - Path.home may raise
    return list(takewhile(lambda parent: parent not in fixed, folder.parents[:-1]))


def relative_paths(text: str, *folders: Path | str) -> str:
    """A message or a trace whose paths start at the study's folder, a package, `~` or `<temporary>`.

    `folders` are the places of the study's folder: on a Dask worker, its copy and the original.
    """
    if "/" not in text and "\\" not in text:
        return text
    starts = {tempfile.gettempdir(): "<temporary>", os.path.expanduser("~"): "~"}  # noqa: PTH111
    for folder in map(Path, (*folders, *map(os.path.realpath, folders))):
        above = {str(parent): os.path.relpath(parent, folder) for parent in shared_parents(folder)}
        starts |= above | {str(folder): "."}
    text = _LIBRARY.sub("", text)
    for start in sorted(starts, key=len, reverse=True):
        if PurePath(start).is_absolute() and PurePath(start).name:
            path = _BEFORE_PATH + _SEPARATOR.join(map(re.escape, re.split(_SEPARATOR, start)))
            if starts[start] == ".":
                text = re.sub(path + _SEPARATOR, "", text)
            text = re.sub(path + r"(?![\w-]|\.\w)", starts[start].replace("\\", "/"), text)
    return text
