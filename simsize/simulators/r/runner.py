"""A simulator that is an R function, single or vectorised."""

import itertools
import json
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.evidence.batches import OWN_SEED, Batch, Job
from simsize.files.text import decode, read_bytes
from simsize.question.expressions import Floats
from simsize.question.values import is_array
from simsize.simulators import programs, streams
from simsize.simulators.base import Activity, Crash, MissingDependency, Recipe, reference_of
from simsize.simulators.batch import STATES, TRACES, WARNINGS, Collector, shorten
from simsize.simulators.calling import GROUPS, Argument, Calling
from simsize.simulators.fingerprint.identity import PERSONAL_PROFILE
from simsize.simulators.fingerprint.reads import stored_text
from simsize.simulators.fingerprint.sources import Sources

_CODE = Path(__file__).parent
_REPLICATES_AT_ONCE = 5_000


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
    roots = (Path(os.environ[name], place) for name, place in places.items() if name in os.environ)
    folders = [folder for root in roots for folder in root.glob("R-*/bin")]
    return sorted(folders, key=lambda f: list(map(int, re.findall(r"\d+", f.parent.name))), reverse=True)


class Array(dict[str, Any]):
    """A scenario value with the key `array`, which `literal` tells from a list with an entry of that name."""


def literal(value: Any) -> str:
    """R code for a value, in ASCII. Numbers are exact, and all are doubles, as those typed in R are."""
    if value is None:
        return "NA"
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, str):
        return f"intToUtf8(c({','.join(str(ord(letter)) for letter in value) or 'integer()'}))"
    if isinstance(value, Array):
        array = np.array(value["array"], dtype=object)  # its innermost lists are rows
        entries = literal(array.ravel(order="F").tolist())
        if "names" in value:
            return f"structure({entries},names={literal(list(value['names']))})"
        return f"array({entries},{literal(list(array.shape))})" if array.ndim > 1 else entries
    if isinstance(value, Mapping):
        items = ",".join(map(literal, value.values()))
        return f"structure(list({items}),names=as.character({literal(list(value))}))"
    if isinstance(value, list):
        kinds = {float if type(item) is int else type(item) for item in value}
        vector = kinds in ({float}, {str}, {bool})
        return f"{'c' if vector else 'list'}({','.join(map(literal, value))})"
    return float(value).hex().replace("inf", "Inf").replace("nan", "NaN")


class RProcess:
    """R, running serve.R. Files in the folder `exchange` carry the requests and the replies."""

    def __init__(self, folder: Path, echo: bool) -> None:
        rscript = find_rscript()
        self._scratch = programs.temporary_folder()
        self.exchange, self._echo, self._folder = Path(self._scratch.name), echo, folder
        self._token = os.urandom(16).hex().encode()
        sent = folder / PERSONAL_PROFILE
        settings = {
            "SIMSIZE_EXCHANGE": self._scratch.name,
            "SIMSIZE_TOKEN": self._token.decode(),
            "SIMSIZE_CODE": str(_CODE),
            "SIMSIZE_PROFILE": str(sent) if sent.exists() else os.environ.get("R_PROFILE_USER", ""),
            "R_PROFILE_USER": str(_CODE / "profile.R"),
        }
        # R's own temporary folder goes inside ours, so that a crash leaves nothing behind.
        if " " not in self._scratch.name:  # R refuses such a TMPDIR
            settings["TMPDIR"] = self._scratch.name
        self.process = subprocess.Popen(
            [rscript, str(_CODE / "serve.R")],
            cwd=folder,
            env=programs.environment(settings),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
        )

    def ask(self, request: Mapping[str, Any]) -> tuple[list[str], Floats]:
        """R's reply, as texts and numbers. Whatever interrupts the wait also ends the process."""
        assert self.process.stdin
        try:
            (self.exchange / "request").write_bytes(f"{literal(request)}\n".encode())
            with suppress(OSError):  # if R is dead, the wait says how it died
                self.process.stdin.write(b"\n")
            self._wait()
        except BaseException:
            self.process.kill()
            self.process.wait()
            raise
        texts = (self.exchange / "texts").read_bytes().decode(errors="replace").split("\0")[:-1]
        return texts, np.fromfile(self.exchange / "numbers")

    def _wait(self) -> None:
        assert self.process.stdout
        tail = b""
        while self._token not in tail:
            printed = self.process.stdout.read(65536)
            if not printed:
                raise programs.ending_of("R", self.process.wait(), tail, self._folder)
            if self._echo:
                programs.echo(printed.replace(self._token, b""))
            tail = tail[-programs.TAIL :] + printed

    def close(self) -> None:
        assert self.process.stdin and self.process.stdout
        self.process.stdin.close()  # R then quits
        self.process.stdout.close()
        try:
            self.process.wait(2)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._scratch.cleanup()


def _counted(texts: Iterator[str]) -> list[str]:
    return list(itertools.islice(texts, int(next(texts))))


def _argument(texts: Iterator[str]) -> Argument:
    name, required = next(texts), next(texts) == "TRUE"
    entries, uses = tuple(filter(None, _counted(texts))), frozenset(_counted(texts))
    return Argument(name, required, entries, uses, json.loads(next(texts)))


class RFunction:
    def __init__(self, recipe: Recipe, sources: Sources, resources: ExitStack) -> None:
        self._reference, self._recipe, self._folder = reference_of(recipe), recipe, sources.folder
        file = self._reference.target
        self._script = decode(read_bytes(self._folder / file, limits.TABLE_BYTES), file)
        self._is_stored = bool(stored_text(sources, self._folder / file))
        self._running = resources.enter_context(ExitStack())
        self._seen = Activity()
        self._written: set[str] = set()  # ever
        try:
            self._calling = self._start()
        except Crash as crash:
            if crash.lost:
                raise
            raise InputError(
                f"Loading {file} failed: {crash.message} The file, and any .Rprofile, should only "
                f"define functions and load packages, and not call quit().\n{crash.trace}".strip()
            ) from None
        self.signature = self._calling.signature

    def _start(self) -> Calling:
        """Load the script in a new process."""
        self._running.close()
        file, name = self._reference.target, self._reference.function
        setup = {
            "file": file,
            "name": name,
            "stored": self._is_stored,
            "shift": self._recipe.load_shift,
            "collation": self._recipe.collation,
            "expects": list(self._recipe.expects),
            "groups": list(GROUPS),
            "given": [*self._recipe.parameters, *self._recipe.assumptions],
            "warnings": WARNINGS,
            "length": limits.MESSAGE_LENGTH,
            "outcomes": limits.OUTCOMES,
        }
        with ExitStack() as loading:
            self._r = loading.enter_context(closing(RProcess(self._folder, self._recipe.echo)))
            (self._r.exchange / "script").write_bytes(f"{self._script}\n".encode())
            texts = self._ask(setup)[0]
            status = next(texts)
            if status == "undefined":
                raise InputError(f"{file} has no function '{name}'. {suggest(name, list(texts))}")
            if status == "unsorted":
                raise MissingDependency(
                    "This R cannot sort strings as the study's other hosts do: it was built without ICU, and "
                    "the locale en_US.UTF-8 is missing. Install that locale, or another build of R."
                )
            if status == "error":
                message, trace = self._failure(texts)
                raise InputError(f"Loading {file} failed: {message.removeprefix('Error: ')}\n{trace}".strip())
            self._running.push(loading.pop_all())
        drew = next(texts) == "TRUE"
        return Calling([_argument(texts) for _ in range(int(next(texts)))], self._recipe, drew)

    def _ask(self, request: Mapping[str, Any]) -> tuple[Iterator[str], Floats]:
        replies, numbers = self._r.ask(request)
        texts, seen = iter(replies), self._seen
        read, appended, replaced, searched, of_profile = (_counted(texts) for _ in range(5))
        seen.started_programs |= next(texts) == "TRUE"
        killed = _counted(texts)
        seen.versions.update(zip(_counted(texts), _counted(texts), strict=True))
        seen.read.update(read, of_profile)
        seen.written.update(appended, replaced)
        seen.searched.update(searched)
        seen.replaced.update(p for p in replaced if not programs.is_named_by_process(p, self._r.process.pid))
        seen.of_profile.update(of_profile)
        self._written |= seen.written
        if killed:
            raise programs.killed_program(int(killed[0]))
        return texts, numbers

    def activity(self) -> Activity:
        seen, self._seen = self._seen, Activity(versions=dict(self._seen.versions))
        return seen

    def run(self, job: Job) -> Batch:
        if self._r.process.poll() is not None:
            self._start()
        collector = Collector(job, self._recipe, self.signature.vectorised)
        for calls in collector.slices(max(1, _REPLICATES_AT_ONCE // collector.size)):
            self._exchange(job, calls, collector)
        return collector.batch()

    def _exchange(self, job: Job, calls: range, collector: Collector) -> None:
        """Make some calls, or as many of them as there is time for."""
        size, vectorised, entropy = collector.size, self.signature.vectorised, job.entropy
        drawn = self.signature.taken(streams.drawn_inputs(job, calls.start * size, len(calls) * size))
        seeds = [streams.seed_of(entropy, call) for call in calls]
        (self._r.exchange / "draws").write_bytes(np.concatenate([seeds, *drawn.values()], dtype=float).data)
        fixed = self._calling.shaped(self.signature.taken(streams.fixed_inputs(job)))
        fixed |= {"replicates": size} if vectorised else {}
        loose = self._calling.loose([*fixed, *drawn])
        self._calling.refuse_partial_matches(loose)
        request = {
            "fixed": {name: Array(v) if is_array(v) else v for name, v in fixed.items()},
            "drawn": list(drawn),
            "groups": self._calling.groups,
            "loose": loose,
            "calls": len(calls),
            "size": size,
            "vectorised": vectorised,
            "seconds": collector.seconds_left,
            "traces": TRACES if collector.wants_trace else 0,
            "states": STATES,
            "own_seed": OWN_SEED if job.watch_seeds else "",
            "shift": job.shift_seeds,
        }
        texts, numbers = self._ask(request)
        rows = iter(numbers.reshape(-1, size) if vectorised else numbers.tolist())
        done = int(next(texts))
        collector.shifted |= next(texts) == "TRUE"
        for call in calls[:done]:
            state, status = next(texts), next(texts)
            if status == "malformed":
                raise InputError(f"The simulator returned {shorten(next(texts))}")
            collector.note_state(call, state)
            if status == "error":
                message, trace = self._failure(texts)
                collector.fail(call, message + self._calling.advice(fixed), trace and f"{trace}\n{message}")
                continue
            warned, values = _counted(texts), {name: next(rows) for name in _counted(texts)}
            clues = _counted(texts)
            if clues and all(np.all(np.isnan(values.get(n, np.nan))) for n in self._recipe.expects or values):
                self._refuse_host_fault(clues)
            if warned and (fault := programs.full_disk("\n".join(warned))):  # of which R may only warn
                raise fault
            collector.add(call, values, warned)

    def _failure(self, texts: Iterator[str]) -> tuple[str, str]:
        """The message and call stack of an error, unless the host is to blame."""
        message, trace = shorten(next(texts)), shorten(next(texts))
        self._refuse_host_fault([*_counted(texts), message], trace)
        return message, trace

    def _refuse_host_fault(self, messages: Sequence[str], trace: str = "") -> None:
        if fault := programs.host_fault("\n".join(messages), trace, self._folder, self._written):
            raise fault
