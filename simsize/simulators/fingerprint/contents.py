"""Hashing a simulator's files, and noticing when they change."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from simsize.simulators.fingerprint.sources import SOURCE_BYTES
from simsize.spec.batches import FileRead
from simsize.spec.errors import InputError
from simsize.spec.local.files import is_code

_CHUNK = 1 << 20


def read_file(path: Path) -> FileRead:
    """A file's size and hash, with LF for CRLF unless it is binary, and its text if it is code and not large."""
    hasher, size, pending = hashlib.sha256(), 0, b""
    with path.open("rb") as file:
        head = file.read(SOURCE_BYTES + 1)
        binary = b"\0" in head or head.startswith(b"\x1f\x8b")
        chunk = head
        while chunk:
            if not binary:
                chunk = (pending + chunk).replace(b"\r\n", b"\n")
                chunk, pending = (chunk[:-1], b"\r") if chunk.endswith(b"\r") else (chunk, b"")
            hasher.update(chunk)
            size += len(chunk)
            chunk = file.read(_CHUNK)
    hasher.update(pending)
    text = head.decode("utf-8-sig", errors="replace").replace("\r\n", "\n")
    kept = not binary and len(head) <= SOURCE_BYTES and is_code(path.name, text)
    return FileRead(size + len(pending), hasher.hexdigest(), text if kept else None)


class Watch:
    """Files that must stay as they are while a simulator is loaded."""

    def __init__(self, paths: Mapping[str, Path]) -> None:
        self._paths = dict(paths)
        self._stamps = {name: stamp_of(path) for name, path in paths.items()}
        self._hashes = {name: read_file(path).sha256 for name, path in paths.items()}

    def add(self, name: str, path: Path, sha256: str | None) -> None:
        self._paths[name], self._stamps[name], self._hashes[name] = path, stamp_of(path), sha256

    def remove(self, name: str) -> None:
        self._paths.pop(name, None)

    def check(self) -> dict[str, Path]:
        """Raise InputError if a file has changed. Gives those that were saved since the last check, as they were."""
        touched = {}
        for name, path in self._paths.items():
            stamp = stamp_of(path)
            if stamp == self._stamps[name]:
                continue
            if stamp is None or read_file(path).sha256 != self._hashes[name]:
                raise edited_in_mid_run(name)
            self._stamps[name], touched[name] = stamp, path
        return touched


def edited_in_mid_run(name: str) -> InputError:
    return InputError(
        f"{name} changed during the run, so the batch in hand was not stored. Undo the edit, or "
        "run again with --same-simulator or --fresh. If the simulator itself writes that file, "
        "leave it out of the command and of files."
    )


def stamp_of(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size
