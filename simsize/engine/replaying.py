"""Telling by behaviour whether a simulator is the one that gave some stored replicates.

A simulator need not replay. It may draw from a generator that has no seed, wholly or in part, or return its running
time. And rounding may turn the odd verdict. So a difference counts only if it shows in several replicates, and they
then come out the same way again and again, also in new processes.

Nor does one failure prove anything, since a simulator may fail by chance. A host is stopped only by a run of failures
that would arise less than once in `1 / _COINCIDENCE`.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby

import numpy as np
from numpy.typing import NDArray

from simsize.engine.experiments import QUICK_SECONDS, Experiments, difference
from simsize.engine.references import Piece, Reference, is_continuous
from simsize.engine.sandbox import Crew
from simsize.errors import GuardError, HostError, SimulatorError
from simsize.evidence.batches import Batch, Job, Problem
from simsize.simulators.base import Crash
from simsize.simulators.batch import shorten
from simsize.simulators.fingerprint.reads import unrecorded

FAILS = "<fails>"  # compared like a returned name

_RELATIVE, _ABSOLUTE = 1e-4, 1e-8  # rounding, as an iterative fit magnifies it
_VERDICTS, _VALUES, _SLOW_VALUES = 2000, 100, 4  # replicates of a first look, by what the simulator returns
_SCENARIOS = 4  # that get a piece each, however slow
_FEWEST, _PLENTY = 3, 8  # differences that count, and after which no more are sought
_RARE, _COMMON = 0.001, 0.02  # shares of the replicates: fewer never count, and more always do
# If a replicate's value is left to chance, k repeats all side against the stored one about once in k + 1 times.
_CHANCE, _MOST_REPEATS = 1e-5, 50
_COINCIDENCE = 1e-6
_FEWEST_FAILURES, _MOST_FAILURES = 20, 500  # that must come in a row, by how often replicates fail elsewhere
_PATIENCE = 60.0  # seconds after which the fewest will do
_TRIES, _CRASHES = 3, 5  # the fewest jobs that must fail; or so many that crash or hang


class HostDiffersError(GuardError, HostError):
    """Stored replicates come out differently here. Like any fault of a host, it stops that host alone.

    `evidence` says which replicate does, and how.
    """

    evidence = ""

    @classmethod
    def of(cls, evidence: str, remedy: str) -> "HostDiffersError":
        error = cls(f"The simulator has changed: {evidence} {remedy}")
        error.evidence = evidence
        return error


@dataclass(frozen=True)
class Difference:
    """A replicate of `piece` in which `name` is not as it was. `now` is what the piece gives today."""

    piece: Piece
    now: Batch
    replicate: int
    name: str

    def value_in(self, batch: Batch) -> float:
        return float(batch.column(self.name)[self.replicate - batch.start])

    @property
    def alone(self) -> Piece:
        return self.piece.part(self.replicate, self.replicate + 1)

    @property
    def error(self) -> HostDiffersError:
        return HostDiffersError.of(
            f"{shorten(self.alone.job.describe())} gives {self.name} = {self.value_in(self.now):.8g} here, but gave "
            f"{self.value_in(self.piece.batch):.8g} on {self.piece.host}.",
            "Its code and the files that simsize watches are the same, so look for other data, an environment "
            "variable or a package that differs. Undo that, or run with --fresh to set the stored replicates aside, "
            "or with --same-simulator if they still hold.\nIf only this host differs, give every host the same, or "
            "set the wrong replicates aside with `simsize discard STUDY --host HOST`. If both are right, put "
            'override = ["host-differs"] in the study file.',
        )


class Replay:
    """Runs pieces again, `here` or else in the `crew`. It follows a suspicion up alone, and in new processes.

    Afterwards `replayed` has the pieces with today's values, and `unrepeatable` the names that proved to differ
    from one run to the next.
    """

    def __init__(self, crew: Crew, pieces: Sequence[Piece], here: Experiments | None = None) -> None:
        self.replayed: list[Piece] = []
        self.unrepeatable: set[str] = set()
        self._crew, self._pieces, self._here = crew, pieces, here or Experiments.of(crew, QUICK_SECONDS)
        self._differences: dict[str, list[Difference]] = {}
        stored = Batch.join([piece.batch for piece in pieces])
        self._needed = {name for piece in pieces for name in piece.needed}
        self._continuous = {name for name, column in stored.values.items() if is_continuous(column)}
        self._typical = {name: _typical_size(column) for name, column in stored.values.items()}

    @property
    def count(self) -> int:
        return sum(piece.batch.count for piece in self.replayed)

    @property
    def is_blind(self) -> bool:
        """Whether something that the question uses does not replay, so that a change to it could not be seen."""
        return bool(self.unrepeatable & self._needed)

    def record(self) -> list[Piece]:
        """What the pieces of a first look give today. Nothing is compared."""
        for piece in self._pieces:
            if not self._belongs_to_first_look(piece):
                break
            self._run_again(piece)
        return self.replayed

    def compare(self, most: float = math.inf, thorough: bool = False) -> Difference | None:
        """A difference that chance cannot explain, if there is one. Only a suspicion costs over `most` replicates.

        Where the user has spoken of a change, be `thorough`: every piece is run, and a single difference counts.
        """
        self._begin_first_look(most, thorough)
        for piece in self._pieces:
            affordable = self._belongs_to_first_look(piece) and self.count < most
            if self._needed <= self.unrepeatable or not (thorough or affordable or self._differences):
                break
            self._look_at(piece)
            if change := self._confirmed([name for name in self._differences if self._has_plenty(name)]):
                return change
        self._here.go_alone()
        return self._confirmed([name for name in self._differences if thorough or self._has_enough(name)])

    def _begin_first_look(self, most: float, thorough: bool) -> None:
        """Where the simulator is slow, begin the pieces side by side."""
        here, jobs = self._here, [piece.job for piece in self._pieces]
        here.fan_out(here.block * max((piece.seconds for piece in self._pieces), default=0.0))
        most = min(most, _SLOW_VALUES if self._needed <= self._continuous else here.left)
        starts = accumulate((here.whole(job.count) for job in jobs), initial=0)
        here.expect(job for job, start in zip(jobs, starts, strict=False) if thorough or start < most)

    def _belongs_to_first_look(self, piece: Piece) -> bool:
        count = max(piece.job.count, self._here.block)
        if all(piece.job.scenario != earlier.job.scenario for earlier in self.replayed):
            return len(self.replayed) < _SCENARIOS or self._here.allows(count)
        if not self._needed <= self._continuous:
            return self.count < _VERDICTS and self._here.allows(count)
        return self.count < _SLOW_VALUES or (self.count < _VALUES and self._here.is_quick(count))

    def _run_again(self, piece: Piece) -> Piece:
        now = _batch_of(self._here, piece.job)
        if difference(piece.batch, now, piece.batch.values, _RELATIVE) and self._here.go_alone():
            now = _batch_of(self._here, piece.job)  # it may have been disturbed
        self.replayed.append(replace(piece, job=replace(piece.job, count=now.count), batch=now))
        return self.replayed[-1]

    def _look_at(self, piece: Piece) -> None:
        today = self._run_again(piece)
        # Other names that take few values, such as a date or a rounded running time, say nothing of the trial.
        names = (self._needed | self._continuous) & piece.batch.values.keys() | {FAILS}
        suspected = len(self._differences)
        for name in sorted(names - self.unrepeatable):
            differs = self._differs(piece, today.batch, name)
            if name == FAILS:  # what failed then may have been the fault of a host
                differs &= today.batch.failed(piece.needed)
            for index in np.flatnonzero(differs):
                change = Difference(piece, today.batch, piece.job.start + int(index), name)
                self._differences.setdefault(name, []).append(change)
        if len(self._differences) > suspected:
            self._repeat(self._here, today)

    def _differs(self, piece: Piece, now: Batch, name: str) -> NDArray[np.bool_]:
        """The replicates in which a new run of a piece gives another value, as far as that run goes."""
        before = piece.part(now.start, now.start + now.count).batch
        failed_before, fails_now = before.failed(piece.needed), now.failed(piece.needed)
        if name == FAILS:
            return np.asarray(failed_before != fails_now)
        noise = _ABSOLUTE + _RELATIVE * self._typical[name]
        close = np.isclose(now.column(name), before.column(name), _RELATIVE, noise, equal_nan=True)
        return np.asarray(~(close | failed_before | fails_now))

    def _repeat(self, experiments: Experiments, today: Piece) -> None:
        """Run some of today's replicates once more, and drop the suspicion of what does not come again."""
        again = _batch_of(experiments, today.job)
        for name in list(self._differences):
            if self._differs(today, again, name).any():
                self.unrepeatable.add(name)
                del self._differences[name]

    def _has_plenty(self, name: str) -> bool:
        count = len(self._differences[name])
        return count >= (_FEWEST if self._is_beyond_chance(name) else _PLENTY) and self._has_enough(name)

    def _has_enough(self, name: str) -> bool:
        count = len(self._differences[name])
        return count > _COMMON * self.count or (count >= _FEWEST and count > _RARE * self.count)

    def _is_beyond_chance(self, name: str) -> bool:
        """Whether today's values could not repeat by chance even once."""
        values = np.array([each.value_in(each.now) for each in self._differences[name]])
        return name in self._continuous and is_continuous(values)

    def _confirmed(self, names: list[str]) -> Difference | None:
        """A difference in one of the names that survives its repeats."""
        if not names:
            return None
        # Another order and other cuts show a simulator that depends on its earlier calls, or on how batches are cut.
        with self._crew.another() as other:
            for today in reversed(self.replayed):
                if self._differences.keys() & names:
                    end = today.job.start + today.job.count
                    self._repeat(Experiments.of(other), today.part(min(today.job.start + 1, end - 1), end))
        for name in sorted(names, key=lambda name: (name not in self._needed, name)):
            if name in self._differences and not self._is_beyond_chance(name):
                self._repeat_differences(name)
            if name in self._differences:
                return self._differences[name][0]
        return None

    def _repeat_differences(self, name: str) -> None:
        some, spans = self._differences[name][:_PLENTY], []
        for _, group in groupby(some, key=lambda each: id(each.piece)):
            together = list(group)
            today = replace(together[0].piece, batch=together[0].now)
            spans.append(today.part(together[0].replicate, together[-1].replicate + 1))
        repeats = min(_MOST_REPEATS, math.ceil(_CHANCE ** (-1 / len(some))) - 1)
        with self._crew.another() as other:
            for span in spans * repeats:
                if name in self._differences:
                    self._repeat(Experiments.of(other), span)


def _batch_of(experiments: Experiments, job: Job) -> Batch:
    """What a job gives. If the simulator fails as a whole, each of its replicates has failed."""
    if run := experiments.run(job):
        return run.batch
    failures = tuple(Problem(job.start + index, "") for index in range(job.count))
    return Batch(job.start, job.count, failures=failures)


def _typical_size(values: NDArray[np.float64]) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0


@dataclass(frozen=True)
class Rerun:
    """Holds a host's processes to a reference."""

    crew: Crew
    reference: Reference

    def require_same(self, thorough: bool = False) -> Replay:
        """Raise HostError unless the simulator does here what it did then. `thorough` is as for `Replay`."""
        self.require_success()
        self.crew.start()
        reference, replay = self.reference, Replay(self.crew, self.reference.pieces)
        if not reference.same_version:
            return replay
        change = replay.compare(thorough=thorough) if reference.compare_values or thorough else None
        self._require_known_files()
        if change is None:
            return replay
        raise _now_fails(change.alone, self._try(change.alone)[1]) if change.name == FAILS else change.error

    def require_success(self) -> None:
        """Raise HostError if the replicate that succeeded now fails, and so do those after it."""
        success, enough = self.reference.success, _telling_failures(*self.reference.record)
        causes: list[str] = []
        done, count, crashes, began = 0, 1, 0, time.monotonic()
        while (done < enough or len(causes) < _TRIES) and crashes < _CRASHES:
            batch, cause = self._try(success, done, count)
            if batch is None:
                done, count, crashes = done + 1, 1, crashes + 1
            elif batch.failed(success.needed).all():
                done, count = done + batch.count, count * 2
            else:
                return
            causes.append(cause)
            if time.monotonic() - began > _PATIENCE:
                enough = _FEWEST_FAILURES
        raise _now_fails(success, causes[0])

    def _require_known_files(self) -> None:
        """Raise if stored replicates, when repeated, read a file that none of them read before."""
        if not self._new_files():
            return
        # This process may have met the file at another design.
        with self.crew.another() as other:
            fresh = replace(self, crew=other)
            fresh._try(self.reference.success)
            if names := fresh._new_files():
                evidence = f"it now reads {names[0]}, which it did not for the stored replicates."
                remedy = "Remove that file, or run with --same-simulator or --fresh."
                raise HostDiffersError.of(evidence, remedy)

    def _new_files(self) -> list[str]:
        known, usage = self.reference.files, self.crew.usage
        return unrecorded(usage.files, known) if usage and known is not None else []

    def _try(self, piece: Piece, skip: int = 0, count: int = 1) -> tuple[Batch | None, str]:
        """Run replicates at a piece's point. Gives their batch unless it crashed, and why, if they all failed."""
        seconds = 1 + 10 * count * piece.seconds
        job = replace(piece.job, start=piece.job.start + skip, count=count, seconds=seconds)
        try:
            batch = self.crew.run(job).batch
        except (Crash, SimulatorError) as error:
            return None, f"{error}\n{getattr(error, 'trace', '')}"
        if not batch.failed(piece.needed).all():
            return batch, ""
        if batch.failures and batch.failures[0].replicate == job.start:
            message, trace = batch.failures[0].message, batch.failures[0].trace
            return batch, trace if message in trace else f"{trace}\n{message}"
        lacking = [name for name in piece.needed if np.isnan(batch.column(name)[0])]
        return batch, f"The simulator gave no value for {', '.join(lacking)}."


def _telling_failures(failed: int, replicates: int) -> int:
    """How many failures in a row would be a coincidence after this record, by Laplace's rule of succession."""
    chance = 1.0
    for run in range(_MOST_FAILURES):
        if chance < _COINCIDENCE and run >= _FEWEST_FAILURES:
            return run
        chance *= (failed + run + 1) / (replicates + run + 2)
    return _MOST_FAILURES


def _now_fails(piece: Piece, cause: str) -> HostError:
    return HostError(
        f"The simulator now fails on {shorten(piece.job.describe())}, which succeeded on {piece.host}:\n"
        f"{cause.strip()}"
    )
