"""One R process that runs serve.R. The protocol is described there."""

import os
import re
import secrets
import shutil
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from simsize.simulators import programs
from simsize.simulators.base import MissingDependency
from simsize.simulators.fingerprint.shipping import PERSONAL_PROFILE
from simsize.simulators.scratch import temporary_folder
from simsize.spec.expressions import Floats

_CODE = Path(__file__).parent


def find_rscript() -> str:
    if chosen := os.environ.get("SIMSIZE_RSCRIPT"):
        if found := shutil.which(chosen):
            return str(Path(found).absolute())
        raise MissingDependency(
            f"SIMSIZE_RSCRIPT is '{chosen}', which is not a program. Set it to Rscript's path."
        )
    # R sets R_HOME for the programs that it starts.
    calling = [Path(os.environ["R_HOME"], "bin")] if "R_HOME" in os.environ else []
    for folder in (None, *calling, *_windows_installations()):
        if found := shutil.which("Rscript", path=folder):
            return found
    raise MissingDependency(
        "The simulator is in R, but Rscript is not on the PATH. Install R, or set SIMSIZE_RSCRIPT to its path."
    )


def _windows_installations() -> list[Path]:
    """Where R's installer puts Rscript, with or without admin rights, newest first. It leaves the PATH alone."""
    places = {"PROGRAMFILES": "R", "LOCALAPPDATA": "Programs/R", "USERPROFILE": "Documents/R"}
    roots = [
        Path(os.environ[variable], place) for variable, place in places.items() if variable in os.environ
    ]
    found = [folder for root in roots for folder in root.glob("R-*/bin")]
    return sorted(
        found, key=lambda f: [int(part) for part in re.findall(r"\d+", f.parent.name)], reverse=True
    )


class Array(dict[str, Any]):
    """A scenario value with the key `array`, which `literal` tells from a list with an entry of that name."""


def _array(value: Mapping[str, Any]) -> str:
    """R code for a scenario's named vector, or for its array, whose innermost lists are rows."""
    array = np.array(value["array"], dtype=object)
    entries = literal(array.ravel(order="F").tolist())
    if "names" in value:
        return f"structure({entries},names={literal(list(value['names']))})"
    return f"array({entries},{literal(list(array.shape))})" if array.ndim > 1 else entries


def literal(value: Any) -> str:
    """R code for a value, in ASCII. Numbers are exact, and all are doubles, as those typed in R are."""
    if value is None:
        return "NA"
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, str):
        return f"intToUtf8(c({','.join(str(ord(letter)) for letter in value) or 'integer()'}))"
    if isinstance(value, Array):
        return _array(value)
    if isinstance(value, Mapping):
        items = ",".join(map(literal, value.values()))
        return f"structure(list({items}),names=as.character({literal(list(value))}))"
    if isinstance(value, list):
        kinds = {float if type(item) is int else type(item) for item in value}
        vector = kinds in ({float}, {str}, {bool})
        return f"{'c' if vector else 'list'}({','.join(map(literal, value))})"
    return (
        float(value).hex() if np.isfinite(value) else str(value).replace("inf", "Inf").replace("nan", "NaN")
    )


class RProcess:
    def __init__(self, folder: Path, echo: bool) -> None:
        rscript = find_rscript()
        self._scratch = temporary_folder()
        self._exchange, self._echo, self._folder = Path(self._scratch.name), echo, folder
        token = secrets.token_hex(16)
        self._token = token.encode()
        sent = folder / PERSONAL_PROFILE
        settings = {
            "SIMSIZE_EXCHANGE": self._scratch.name,
            "SIMSIZE_TOKEN": token,
            "SIMSIZE_CODE": str(_CODE),
            "SIMSIZE_PROFILE": str(sent) if sent.exists() else os.environ.get("R_PROFILE_USER", ""),
            "R_PROFILE_USER": str(_CODE / "profile.R"),
        }
        # R's own temporary folder goes inside ours, so that a crash leaves nothing behind.
        if " " not in self._scratch.name:  # R refuses such a TMPDIR
            settings["TMPDIR"] = self._scratch.name
        self._process = subprocess.Popen(
            [rscript, str(_CODE / "serve.R")],
            cwd=folder,
            env=programs.environment(settings),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
        )

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def write(self, name: str, data: bytes) -> None:
        (self._exchange / name).write_bytes(data)

    def ask(self, request: Mapping[str, Any]) -> tuple[list[str], Floats]:
        """R's reply, as texts and numbers. Whatever interrupts the wait also ends the process."""
        assert self._process.stdin
        try:
            self.write("request", f"{literal(request)}\n".encode())
            with suppress(OSError):  # if R is dead, the wait says how it died
                self._process.stdin.write(b"\n")
            self._wait()
        except BaseException:
            self._process.kill()
            self._process.wait()
            raise
        texts = (self._exchange / "texts").read_bytes().decode(errors="replace").split("\0")[:-1]
        return texts, np.fromfile(self._exchange / "numbers")

    def _wait(self) -> None:
        assert self._process.stdout
        tail = b""
        while self._token not in tail:
            printed = self._process.stdout.read(65536)
            if not printed:
                raise programs.ending_of("R", self._process.wait(), tail, self._folder)
            if self._echo:
                programs.echo(printed.replace(self._token, b""))
            tail = tail[-programs.TAIL :] + printed

    def close(self) -> None:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.close()  # R then quits
        self._process.stdout.close()
        try:
            self._process.wait(2)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._scratch.cleanup()
