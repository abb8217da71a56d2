"""Building a batch from a simulator's values, errors and warnings, by the same rules in every language."""

import math
import re
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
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
_OWN = (
    str(Path(__file__).parents[1] / "_")[:-1],
    "<frozen importlib",
    str(Path(warnings.__file__).parent / "importlib"),
)
_SOURCE_LINES = re.compile(r'^([ |]*)(File ".*", line \d+, in .*\n)(?:\1  .*\n)+', re.MULTILINE)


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
    """The traceback from the user's first frame on, without source text. Only a syntax error shows its line."""
    summary = traceback.TracebackException.from_exception(error)
    summary.stack[:] = [frame for frame in summary.stack if not frame.filename.startswith(_OWN)]
    if not summary.stack and not isinstance(error, SyntaxError):
        return ""
    return shorten(_SOURCE_LINES.sub(r"\1\2", "".join(summary.format())))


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


class Collector:
    """Gathers one job's calls, in order. A call is one replicate, or a whole block when vectorised."""

    def __init__(self, job: Job, recipe: Recipe, vectorised: bool) -> None:
        self.size = recipe.block if vectorised else 1
        self.calls = range(job.start // self.size, (job.start + job.count - 1) // self.size + 1)
        self._job, self._vectorised, self._strict = job, vectorised, recipe.on_warning == "fail"
        self._deadline = math.inf if job.seconds is None else time.monotonic() + job.seconds
        self._values: dict[str, Floats] = {}
        self._failures: list[Problem] = []
        self._warnings: list[Problem] = []
        self._states: dict[int, str] = {}
        self._done = 0
        self._shifted = False

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= 0

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def add(
        self, call: int, values: Mapping[str, Floats] | Mapping[str, float], warned: Sequence[str]
    ) -> None:
        """Record what a call returned: numbers, or when vectorised arrays of shape (size,)."""
        first = call * self.size - self._job.start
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

    def note_state(self, call: int, state: str) -> None:
        """Record the digest of the state in which a call left the generators: empty if it used none."""
        if call - self.calls.start < STATES:
            self._states[call * self.size] = state

    def note_shift(self) -> None:
        self._shifted = True

    @property
    def wants_trace(self) -> bool:
        return len(self._failures) < TRACES

    def fail(self, call: int, message: str, trace: str = "") -> None:
        if self._vectorised:
            raise SimulatorError(
                shorten(f"The vectorised simulator failed on {self._job.describe()}: {message}")
                + "\nTo fail single replicates of a block, return NaN for them."
                + (f"\n{shorten(trace)}" if trace else "")
            )
        self._failures.append(Problem(call, shorten(message), shorten(trace) if self.wants_trace else ""))
        self._done = call - self._job.start + 1

    def batch(self) -> Batch:
        values = {name: column[: self._done] for name, column in self._values.items()}
        problems = tuple(self._failures), tuple(self._warnings)
        return Batch(
            self._job.start, self._done, values, *problems, states=self._states, shifted=self._shifted
        )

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
