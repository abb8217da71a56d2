"""Telling by behaviour whether a simulator is the one that gave some stored replicates.

A simulator need not replay. It may draw from a generator that has no seed, wholly or in part, or return its running
time. And rounding may turn the odd verdict. So a difference counts only if it shows in several replicates, and they
then come out the same way again and again, also in new processes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby

import numpy as np
from numpy.typing import NDArray

from simsize.engine.experiments import QUICK_SECONDS, Experiments, difference
from simsize.engine.references import Piece, is_continuous
from simsize.engine.sandbox import Crew
from simsize.evidence.batches import Batch, Job, Problem

FAILS = "<fails>"  # compared like a returned name

_RELATIVE, _ABSOLUTE = 1e-4, 1e-8  # rounding, as an iterative fit magnifies it
_VERDICTS, _VALUES, _SLOW_VALUES = 2000, 100, 4  # replicates of a first look, by what the simulator returns
_SCENARIOS = 4  # that get a piece each, however slow
_FEWEST, _PLENTY = 3, 8  # differences that count, and after which no more are sought
_RARE, _COMMON = 0.001, 0.02  # shares of the replicates: fewer never count, and more always do
# If a replicate's value is left to chance, k repeats all side against the stored one about once in k + 1 times.
_CHANCE, _MOST_REPEATS = 1e-5, 50


@dataclass(frozen=True)
class Difference:
    """A replicate of `piece` in which `name` is not as it was. `now` is what the piece gives today."""

    piece: Piece
    now: Batch
    replicate: int
    name: str

    def value_in(self, batch: Batch) -> float:
        return float(batch.column(self.name)[self.replicate - batch.start])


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
            if found := self._confirmed([name for name in self._differences if self._has_plenty(name)]):
                return found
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
        found = [
            Difference(piece, today.batch, piece.job.start + int(index), name)
            for name in sorted(names - self.unrepeatable)
            for index in np.flatnonzero(self._differs(piece, today.batch, name))
        ]
        # What failed then may have been the fault of a host.
        found = [each for each in found if each.name != FAILS or _failed(today, each.replicate)]
        is_news = any(each.name not in self._differences for each in found)
        for each in found:
            self._differences.setdefault(each.name, []).append(each)
        if is_news:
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


def _failed(piece: Piece, replicate: int) -> bool:
    return bool(piece.batch.failed(piece.needed)[replicate - piece.job.start])


def _typical_size(values: NDArray[np.float64]) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.median(finite)) if len(finite) else 0.0
