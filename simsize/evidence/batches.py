"""What passes between a simulator and the engine: a job going in, a batch of replicates coming out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize.errors import RunError, inputs_text
from simsize.files.kept_text import description
from simsize.question.definition import Design
from simsize.question.expressions import Floats
from simsize.question.values import digest, unwrapped
from simsize.records import COMMON, MAIN

DRAWN = "drawn:"  # the prefix, in a batch, of a scenario value that was drawn from a distribution
# With a digest of the seeds, the state after a call that used only generators with seeds of its own.
OWN_SEED, NO_SEED = "own", "unseeded"
PRINTED = "It printed:"  # in a trace or an error, all that follows is a program's own output


def without_output(text: str) -> str:
    """A trace or an error as it may be stored. What a program printed may hold patients' data."""
    kept, heading, _ = text.partition(f"{PRINTED}\n")
    return f"{kept}What it printed is not stored. `simsize replay` shows it." if heading else text


@dataclass(frozen=True)
class Job:
    """Replicates `start` to `start + count - 1` of one stream, at one design and one scenario's values.

    Once `seconds` have passed, a simulator may return the replicates that it has done so far. `altered` gives
    some inputs other values, or with None leaves them out, while the random numbers stay as they were.
    With `watch_seeds`, the batch's states may start with OWN_SEED or be NO_SEED, at a cost in speed.
    `shift_seeds` is added to the seeds that a Python or R simulator sets for itself.
    `in_company` says that other jobs may be running in the same folder.
    """

    design: Design
    scenario: Mapping[str, Any]
    seed: int
    start: int
    count: int
    stream: str = MAIN
    seconds: float | None = None
    altered: Mapping[str, Any] = field(default_factory=dict)
    watch_seeds: bool = False
    shift_seeds: int = 0
    in_company: bool = False

    @property
    def entropy(self) -> int:
        """The root of this stream's random numbers, which each replicate or block joins to its index."""
        design = {} if self.stream.startswith(COMMON) else self.design
        return int(digest(self.seed, self.stream, design, unwrapped(self.scenario))[:32], 16)

    @property
    def is_meant_to_fail(self) -> bool:
        """Whether a guard has left out an input, or put text in its place, to see that the simulator reads it."""
        return any(value is None or isinstance(value, str) for value in self.altered.values())

    def describe(self) -> str:
        inputs = inputs_text({**self.design, **self.scenario})
        which = f"replicates {self.start} to {self.start + self.count - 1}"
        return f"{f'replicate {self.start}' if self.count == 1 else which} at {inputs}, seed {self.seed}"


@dataclass(frozen=True)
class Problem:
    """An error or a warning in one replicate. `trace` is the user's traceback, where there is one."""

    replicate: int
    message: str
    trace: str = ""

    def moved(self, shift: int) -> "Problem":
        return replace(self, replicate=self.replicate + shift) if shift else self


@dataclass(frozen=True)
class FileRead:
    """A local file as a simulator found it. `text` is kept for code, and never for data.

    `sha256` is None for a scratch file, which the simulator itself writes. `of_profile` marks an R profile and
    what it reads, which may hold the user's tokens.
    """

    size: int = 0
    sha256: str | None = None
    text: str | None = field(default=None, repr=False)
    of_profile: bool = False

    @property
    def shown(self) -> str:
        """The text of code, and for data a line with the size and the hash."""
        return description(self.size, self.sha256 or "") if self.text is None else self.text

    def differs_from(self, stored: "FileRead", name: str) -> str:
        """The message for a host whose copy this is, when the study's replicates read another."""
        return (
            f"The simulator read another {name} here (SHA-256 {self.sha256}) than it did for the stored replicates "
            f"({stored.sha256}). Use the study's copy, or run with --same-simulator or --fresh."
        )

    @classmethod
    def all_of(cls, stored: Mapping[str, Mapping[str, Any]] | None) -> dict[str, "FileRead"]:
        """The files in a simulator version's `reads`."""
        return {name: cls(**file) for name, file in (stored or {}).items()}

    @staticmethod
    def stored(files: Mapping[str, "FileRead"]) -> dict[str, dict[str, Any]]:
        """The files as a simulator version's `reads`."""
        rows = {name: asdict(files[name]) for name in sorted(files)}
        for row in rows.values():
            if not row["of_profile"]:
                del row["of_profile"]
        return rows


@dataclass(frozen=True)
class Usage:
    """What a simulator has used since it was loaded.

    `files` are the local files that its fingerprint does not cover, by their path from the study's folder.
    `versions` has the language first ("Python" or "R"), then each package that is loaded.
    `touches_files` says that a call has written a file or started a program. `takes_turns` says that the latest
    batch rewrote and used files that other workers might use too. `shared` are those that the one before did as well.
    """

    files: Mapping[str, FileRead] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    touches_files: bool = True
    takes_turns: bool = False
    shared: tuple[str, ...] = ()


@dataclass(frozen=True)
class Batch:
    """The raw results of `count` replicates from `start` on.

    `values` has an array of shape (count,) for each name that was returned or drawn, with NaN where a
    replicate gave none. A replicate among `failures` is NaN in everything returned. `warnings` fail nothing.

    `states` and `usage` come from a running simulator, and are not stored with the values. `states` has, for
    some calls, the index of the call's first replicate and a digest of the state in which it left the
    generators that simsize had seeded. The digest is empty if it left them all as they were. `shifted`
    says that `Job.shift_seeds` moved a seed of the simulator's own.
    """

    start: int
    count: int
    values: Mapping[str, Floats] = field(default_factory=dict)
    failures: tuple[Problem, ...] = ()
    warnings: tuple[Problem, ...] = ()
    states: Mapping[int, str] = field(default_factory=dict, compare=False, repr=False)
    usage: Usage | None = field(default=None, compare=False, repr=False)
    shifted: bool = field(default=False, compare=False, repr=False)

    def first(self, count: int) -> "Batch":
        """Its values are copies, so that keeping a few replicates does not keep the whole batch in memory."""
        if count == self.count:
            return self
        end = self.start + count
        return replace(
            self,
            count=count,
            values={name: column[:count].copy() for name, column in self.values.items()},
            failures=tuple(problem for problem in self.failures if problem.replicate < end),
            warnings=tuple(problem for problem in self.warnings if problem.replicate < end),
            states={index: state for index, state in self.states.items() if index < end},
        )

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """One batch of all the replicates, in the order given. They are numbered on from the first."""
        if len(batches) == 1:
            return batches[0]
        start = batches[0].start if batches else 0
        starts = accumulate((batch.count for batch in batches), initial=start)
        shifts = [(batch, new - batch.start) for batch, new in zip(batches, starts, strict=False)]
        names = dict.fromkeys(name for batch in batches for name in batch.values)
        return cls(
            start=start,
            count=sum(batch.count for batch in batches),
            values={name: np.concatenate([batch.column(name) for batch in batches]) for name in names},
            failures=tuple(problem.moved(shift) for batch, shift in shifts for problem in batch.failures),
            warnings=tuple(problem.moved(shift) for batch, shift in shifts for problem in batch.warnings),
            states={index + shift: state for batch, shift in shifts for index, state in batch.states.items()},
            usage=next((batch.usage for batch in reversed(batches) if batch.usage), None),
            shifted=any(batch.shifted for batch in batches),
        )

    def column(self, name: str) -> Floats:
        return self.values[name] if name in self.values else np.full(self.count, np.nan)

    def failed(self, needed: Iterable[str] = ()) -> NDArray[np.bool_]:
        """Which replicates raised an error, or gave no value for one of the `needed` names."""
        failed = np.zeros(self.count, dtype=bool)
        failed[[failure.replicate - self.start for failure in self.failures]] = True
        for name in needed:
            failed |= np.isnan(self.column(name))
        return failed


class DiscardedError(RunError):
    """Replicates that had been counted were gone when they were read."""

    def __str__(self) -> str:
        return "Replicates were discarded while this command was reading them. Run it again."


def recut(batches: Iterable[Batch], count: int, size: int) -> Iterator[Batch]:
    """The values of the first `count` replicates, `size` at a time, in at least one batch."""
    following, rest = iter(batches), Batch(0, 0)
    for start in range(0, max(count, 1), size):
        parts, wanted = [], min(size, count - start)
        while wanted > rest.count:
            if rest.count:
                parts.append(rest)
            wanted -= rest.count
            if (batch := next(following, None)) is None:
                raise DiscardedError
            rest = batch
        yield Batch.join([*parts, rest.first(wanted)])
        rest = Batch(0, rest.count - wanted, {name: column[wanted:] for name, column in rest.values.items()})
