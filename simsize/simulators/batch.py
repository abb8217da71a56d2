"""Building a batch from a simulator's values, errors and warnings, by the same rules in every language."""

import functools
import importlib
import math
import os
import re
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError, SimulatorError
from simsize.evidence.batches import DRAWN, Batch, Job, Problem
from simsize.question.expressions import Floats
from simsize.simulators.base import Recipe

TRACES = 3  # tracebacks kept in one batch
STATES = 32  # calls at the start of a batch whose generators' state is reported
WARNINGS = 3  # distinct warnings kept for one call
_OWN = (f"{Path(__file__).parents[1]}{os.sep}", "<frozen importlib", *importlib.__path__)
_TELLING_BLOCKS = 5  # that all raise, to show that a design always fails
_CAUSES = 5  # of an exception, whose frames its trace shows


def shorten(text: str) -> str:
    """A string that any database can hold. A long one keeps its start and its end."""
    if len(text) > limits.MESSAGE_LENGTH:
        half = limits.MESSAGE_LENGTH // 2 - 5
        text = f"{text[:half]} [...] {text[-half:]}"
    return text.replace("\0", "").encode(errors="replace").decode().strip()


def message_of(error: BaseException) -> str:
    try:
        text = str(error)
    except Exception:
        text = ""
    return shorten(f"{type(error).__name__}: {text}" if text else type(error).__name__)


def trace_of(error: BaseException) -> str:
    """The user's frames, and then the message. Source text and the messages of its causes may hold data."""
    if isinstance(error, SyntaxError):
        return shorten("".join(traceback.format_exception_only(error)))
    if not (frames := _frames(error)):
        return ""
    cause = error.__cause__ or error.__context__
    for _ in range(_CAUSES):
        if cause is not None:
            frames[:0] = [*_frames(cause), f"{type(cause).__name__}, which led to:"]
            cause = cause.__cause__ or cause.__context__
    return shorten("\n".join(["Traceback (most recent call last):", *frames, message_of(error)]))


def _frames(error: BaseException) -> list[str]:
    return [
        f'  File "{frame.f_code.co_filename}", line {line}, in {frame.f_code.co_name}'
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith(_OWN)
    ]


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """A list that collects warnings; empty it between calls.

    Filters that ignore a warning or raise it still apply. Those that show it only once do not, since a
    replicate's result would then depend on what the process ran before.
    """
    caught: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = shorten(f"{category.__name__}: {message}")
        if len(caught) < WARNINGS and text not in caught:
            caught.append(text)

    with warnings.catch_warnings():
        filters: Any = warnings.filters  # a copy, which ends with this block
        filters[:] = [
            (action if action in ("ignore", "error") else "always", *rest) for action, *rest in filters
        ]
        warnings.simplefilter("always", append=True)
        warnings.showwarning = note
        yield caught


@functools.cache
def _cell_name(label: str) -> str:
    """`arm.p.value` for the column p.value in the row arm. A column of p-values, such as Pr(>|t|), is `p`."""
    term, _, column = label.rpartition("\t")
    column = "p" if re.match(r"Pr\(|P>", column) else column
    words = ("_".join(re.findall(r"\w+(?:\.\w+)*", part)) for part in (term, column))
    return re.sub(r"^(?=\d)", "X", ".".join(filter(None, words)))


class BlockError(SimulatorError):
    """A vectorised simulator raised. `problem` says why, and has the block's first replicate."""

    def __init__(self, message: str, problem: Problem) -> None:
        super().__init__(message, problem)
        self.problem = problem

    def __str__(self) -> str:
        return str(self.args[0])


def run_or_fail(run: Callable[[Job], Batch], job: Job, block: int) -> Batch:
    """Run a job. At a design where a vectorised simulator always raises, its first block is failed replicates.

    Where only some blocks raise, BlockError stands: one trial may have caused it, and failing the others with it
    would bias the answer. The point's first blocks decide, so that it does not matter how the work is cut.
    """

    def raises(call: int) -> bool:
        try:
            run(replace(job, start=call * block, count=block))
        except BlockError:
            return True
        return False

    try:
        return run(job)
    except BlockError as error:
        first = error.problem
        others_raise = (raises(call) for call in range(_TELLING_BLOCKS) if call != job.start // block)
        if job.is_meant_to_fail or first.replicate > job.start or not all(others_raise):
            raise
    end = min(first.replicate + block, job.start + job.count)
    others = [Problem(replicate, first.message) for replicate in range(job.start + 1, end)]
    return Batch(job.start, end - job.start, failures=(replace(first, replicate=job.start), *others))


class Collector:
    """Gathers one job's calls, in order. A call is one replicate, or a whole block when vectorised."""

    def __init__(self, job: Job, recipe: Recipe, vectorised: bool) -> None:
        self.size = recipe.block if vectorised else 1
        self.calls = range(job.start // self.size, (job.start + job.count - 1) // self.size + 1)
        self._job, self._vectorised, self._strict = job, vectorised, recipe.on_warning == "fail"
        self._expects = recipe.expects
        self._deadline = math.inf if job.seconds is None else time.monotonic() + job.seconds
        self._values: dict[str, Floats] = {}
        self._failures: list[Problem] = []
        self._warnings: list[Problem] = []
        self._states: dict[int, str] = {}
        self._shapes: set[str] = set()
        self._done = 0
        self.shifted = False  # whether a seed of the simulator's own was moved

    def slices(self, most: int) -> Iterator[range]:
        """The calls that are still to make, up to `most` at once, until the time is up. There is always a first."""
        while self._done < self._job.count and (not self._done or self.seconds_left > 0):
            first = (self._job.start + self._done) // self.size
            yield range(first, min(first + most, self.calls.stop))

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def add(
        self, call: int, values: Mapping[str, Floats] | Mapping[str, float], warned: Sequence[str]
    ) -> None:
        """Record what a call returned: numbers, or when vectorised arrays of shape (size,)."""
        first = call * self.size - self._job.start
        if values:
            self._shapes.add("unnamed" if "\t1" in values else "named")
        if len(self._shapes) > 1:  # such as a 0 that stands for a failure, and would pass for a p-value
            raise InputError(
                "The simulator returned a value without a name in some replicates, and named values in others. "
                "Name them alike, or return NA (in Python, None) for a failure."
            )
        if "\t" in str(next(iter(values), "")):
            values = self._named(values)
        if warned:
            message = shorten("; ".join(warned))
            if self._strict:
                self.fail(call, message)
                return
            if first >= 0:  # a block's warning goes with its first replicate, however the block is cut
                self._warnings.append(Problem(call * self.size, message))
        low, self._done = max(first, 0), min(first + self.size, self._job.count)
        for name, value in values.items():
            column = self._values[name] if name in self._values else self._new_column(name)
            if isinstance(value, np.ndarray):
                column[low : self._done] = value[low - first : self._done - first]
            else:
                column[low] = value

    def _named(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Names for a table's cells, which come as TERM<tab>COLUMN, and for values without any: <tab>1 and on."""
        if (first := values.get("\t1")) is None:
            cells = {_cell_name(str(name)): value for name, value in values.items()}
            if len(cells) < len(values):
                raise InputError(
                    "The simulator returned a table whose terms differ only in signs. Rename them."
                )
            return cells
        if "reject" in self._expects:
            raise InputError(
                "The simulator returned a value without a name, and the study needs `reject`. If it is a p-value, "
                "give the level at the top of the study file, as in alpha = 0.05. Else name it."
            )
        if "p" in self._expects and np.any((np.asarray(first) < 0) | (np.asarray(first) > 1)):
            raise InputError(
                "The simulator returned a number without a name that is no p-value, as it lies outside 0 to 1. In "
                '[outcomes] it is `value`, and several are `value1`, `value2` and so on: reject = "value > 1.96".'
            )
        if len(values) == 1:
            return {"p": first, "value": first}
        return {"p": first} | {f"value{name.strip()}": value for name, value in values.items()}

    def note_state(self, call: int, state: str) -> None:
        """Record the digest of the state in which a call left the generators: empty if it used none."""
        if call - self.calls.start < STATES:
            self._states[call * self.size] = state

    @property
    def wants_trace(self) -> bool:
        return len(self._failures) < TRACES

    def fail(self, call: int, message: str, trace: str = "") -> None:
        problem = Problem(call * self.size, shorten(message), shorten(trace) if self.wants_trace else "")
        if self._vectorised:
            cause = shorten(f"The vectorised simulator failed on {self._job.describe()}: {message}")
            remedy = "To fail single replicates of a block, return NaN for them."
            raise BlockError(f"{cause}\n{remedy}\n{problem.trace}".strip(), problem)
        self._failures.append(problem)
        self._done = call - self._job.start + 1

    def batch(self) -> Batch:
        values = {name: column[: self._done] for name, column in self._values.items()}
        problems = tuple(self._failures), tuple(self._warnings)
        return Batch(self._job.start, self._done, values, *problems, self._states, shifted=self.shifted)

    def _new_column(self, name: object) -> Floats:
        limits.at_most(len(self._values) + 1, limits.OUTCOMES, "Names that the simulator returned")
        if not isinstance(name, str) or not name.isprintable() or not 0 < len(name) <= limits.NAME_LENGTH:
            raise InputError(
                f'The simulator returned the name {name!r:.60}. Use a short string, such as "p".'
            )
        if name.startswith(DRAWN):
            raise InputError(f"The simulator returned '{name}', but '{DRAWN}' is reserved. Rename it.")
        column = self._values[name] = np.full(self._job.count, np.nan)
        return column
