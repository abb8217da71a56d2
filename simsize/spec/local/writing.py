"""Writing a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from simsize.spec.errors import InputError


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
