"""Where things come from: the user at work, a folder's git commit, and the folders that travel with the package."""

import getpass
import os
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL

_SECONDS = 10


def current_author(given: str | None = None) -> str:
    """The name that was given, or else SIMSIZE_AUTHOR, or else the login name."""
    try:
        return given or os.environ.get("SIMSIZE_AUTHOR") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


@dataclass(frozen=True)
class Commit:
    """`modified` says that some of the study's files are not as the commit has them."""

    hash: str
    modified: bool


def commit_of(folder: Path, files: Iterable[str]) -> Commit | None:
    """The commit that is checked out, or None without git, a repository or a first commit."""
    if not any((parent / ".git").exists() for parent in (folder.resolve(), *folder.resolve().parents)):
        return None
    head = _git(folder, "rev-parse", "--verify", "HEAD")
    if not head:
        return None
    present = [name for name in files if (folder / name).is_file()]
    # Git fails for a file outside the repository, which the commit does not hold either.
    changes = _git(folder, "status", "--porcelain", "--ignored", "-uall", "--", *present) if present else ""
    return Commit(head, changes != "")


def _git(folder: Path, *words: str) -> str | None:
    command = ["git", "--no-optional-locks", "--literal-pathspecs", "-c", "core.fsmonitor=false", *words]
    try:
        output = subprocess.check_output(command, cwd=folder, stdin=DEVNULL, stderr=DEVNULL, timeout=_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return None
    return output.decode(errors="replace").strip()


def bundled(name: str) -> Path:
    """`migrations` or `examples`: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / f"_{name}"
    return installed if installed.is_dir() else package.parent / name
