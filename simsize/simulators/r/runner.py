"""A simulator that is an R function, single or vectorised."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simsize.simulators import programs, streams
from simsize.simulators.base import Activity, Crash, MissingDependency, Recipe, Reference
from simsize.simulators.batch import STATES, TRACES, WARNINGS, Collector, shorten
from simsize.simulators.r.calling import GROUPS, Argument, Calling
from simsize.simulators.r.process import Array, RProcess
from simsize.spec import limits
from simsize.spec.batches import OWN_SEED, Batch, Job
from simsize.spec.errors import InputError, suggest
from simsize.spec.expressions import Floats
from simsize.spec.local.text import decode, read_bytes
from simsize.spec.values import is_array

_REPLICATES_AT_ONCE = 5_000


def _counted(texts: Iterator[str]) -> list[str]:
    return list(itertools.islice(texts, int(next(texts))))


def _argument(texts: Iterator[str]) -> Argument:
    name, required = next(texts), next(texts) == "TRUE"
    return Argument(name, required, tuple(filter(None, _counted(texts))), frozenset(_counted(texts)))


class RFunction:
    def __init__(self, reference: Reference, recipe: Recipe, folder: Path) -> None:
        self._reference, self._recipe, self._folder = reference, recipe, folder
        self._script = decode(read_bytes(folder / reference.target, limits.TABLE_BYTES), reference.target)
        self._process: RProcess | None = None
        self._unreported = Activity()
        self._written: set[str] = set()  # ever
        self._versions: dict[str, str] = {}
        try:
            self._calling = self._start()
        except Crash as crash:
            if crash.lost:
                raise
            raise InputError(
                f"Loading {reference.target} failed: {crash.message} The file, and any .Rprofile, should only "
                f"define functions and load packages, and not call quit().\n{crash.trace}".strip()
            ) from None
        self.signature = self._calling.signature

    def _start(self) -> Calling:
        """Load the script in a new process."""
        self.close()
        file, name = self._reference.target, self._reference.function
        self._process = RProcess(self._folder, self._recipe.echo)
        setup = {
            "file": file,
            "name": name,
            "collation": self._recipe.collation,
            "expects": list(self._recipe.expects),
            "groups": list(GROUPS),
            "warnings": WARNINGS,
            "length": limits.MESSAGE_LENGTH,
            "outcomes": limits.OUTCOMES,
        }
        try:
            self._process.write("script", f"{self._script}\n".encode())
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
        except BaseException:
            self.close()
            raise
        drew = next(texts) == "TRUE"
        return Calling([_argument(texts) for _ in range(int(next(texts)))], self._recipe, drew)

    def _ask(self, request: Mapping[str, Any]) -> tuple[Iterator[str], Floats]:
        assert self._process
        replies, numbers = self._process.ask(request)
        texts = iter(replies)
        read, appended, replaced, searched, of_profile = (_counted(texts) for _ in range(5))
        started_programs, killed = next(texts) == "TRUE", _counted(texts)
        self._written.update(appended, replaced)
        self._versions.update(zip(_counted(texts), _counted(texts), strict=True))
        shareable = (path for path in replaced if not programs.is_named_by_process(path, self._process.pid))
        earlier = self._unreported
        self._unreported = Activity(
            read={*earlier.read, *read, *of_profile},
            written={*earlier.written, *appended, *replaced},
            searched={*earlier.searched, *searched},
            replaced={*earlier.replaced, *shareable},
            of_profile={*earlier.of_profile, *of_profile},
            started_programs=earlier.started_programs or started_programs,
        )
        if killed:
            raise programs.killed_program(int(killed[0]))
        return texts, numbers

    def activity(self) -> Activity:
        activity, self._unreported = self._unreported, Activity()
        return replace(activity, versions=dict(self._versions))

    def run(self, job: Job) -> Batch:
        if self._process is None or not self._process.alive:
            self._start()
        collector = Collector(job, self._recipe, self.signature.vectorised)
        step = max(1, _REPLICATES_AT_ONCE // collector.size)
        waiting = collector.calls
        while waiting:
            waiting = waiting[self._exchange(job, waiting[:step], collector) :]
            if collector.out_of_time:
                break
        return collector.batch()

    def _exchange(self, job: Job, calls: range, collector: Collector) -> int:
        """Run some calls, and return how many were done in time."""
        assert self._process
        size, vectorised, entropy = collector.size, self.signature.vectorised, job.entropy
        drawn = self.signature.taken(streams.drawn_inputs(job, calls.start * size, len(calls) * size))
        seeds = [streams.seed_of(entropy, call) for call in calls]
        self._process.write("draws", np.concatenate([seeds, *drawn.values()], dtype=float).tobytes())
        fixed = self._calling.shaped(self.signature.taken(streams.fixed_inputs(job)))
        fixed |= {"replicates": size} if vectorised else {}
        request = {
            "fixed": {name: Array(v) if is_array(v) else v for name, v in fixed.items()},
            "drawn": list(drawn),
            "groups": self._calling.groups,
            "loose": self._calling.loose([*fixed, *drawn]),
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
        if next(texts) == "TRUE":
            collector.note_shift()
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
        return done

    def _failure(self, texts: Iterator[str]) -> tuple[str, str]:
        """The message and call stack of an error, unless the host is to blame."""
        message, trace = shorten(next(texts)), shorten(next(texts))
        self._refuse_host_fault([*_counted(texts), message], trace)
        return message, trace

    def _refuse_host_fault(self, messages: Sequence[str], trace: str = "") -> None:
        if fault := programs.host_fault("\n".join(messages), trace, self._folder, self._written):
            raise fault

    def close(self) -> None:
        if self._process is not None:
            self._process.close()
            self._process = None
