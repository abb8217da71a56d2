"""Trial runs of a simulator: replicates that are never stored, for the probe, the guards and the replays.

Each of those is a sequence of jobs, chosen one by one. Where the simulator is slow, the jobs that are likely to come
are begun ahead, side by side. The allowance counts the simulator's own seconds, and not the clock's. So the same jobs
are judged, in the same order, on any number of workers.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise, zip_longest
from typing import Any, TypeVar

import numpy as np

from simsize.engine.sandbox import PROBE, Crew, Run, result_of
from simsize.errors import GuardError, HostError, InputError, SimulatorError, inputs_text
from simsize.evidence.batches import Batch, Job
from simsize.question.definition import Design, Question, Scenario
from simsize.simulators.base import Crash

FEW = 4  # the replicates of a first look
QUICK_SECONDS, THOROUGH_SECONDS = 0.5, 10.0  # the allowance at the start of a run, and for `check`
_REPLICATES, _BLOCKS = 19, 2  # allowed however slow they are; a worker's own check is the twentieth replicate
_SLOW_SECONDS = 0.025  # for one call, from which more processes pay, unless loading takes as long as
_CALLS_IN_A_LOAD = 8
FAILURES = (Crash, SimulatorError, InputError)  # of a job as a whole

T = TypeVar("T")
Runner = Callable[[Job], Run]


@dataclass(frozen=True)
class Place:
    """A design in a scenario. `values` are the scenario's, and `held` fixes those that would be drawn."""

    question: Question
    scenario: Scenario
    values: Mapping[str, Any]
    design: Design
    held: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, question: Question, job: Job) -> "Place | None":
        """None if the question has no scenario with the job's values."""
        scenarios = question.scenarios_with(job.scenario)
        return cls(question, scenarios[0], job.scenario, job.design) if scenarios else None

    @property
    def returned(self) -> tuple[str, ...]:
        """The returned names that the question needs here."""
        return self.question.returned_names(self.scenario)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.question.outcomes_in(self.scenario.name)

    def at(self, design: Design) -> "Place":
        return replace(self, design=design)

    def job(self, start: int, count: int, stream: str = PROBE) -> Job:
        return Job(self.design, self.values, 0, start, count, stream, altered=self.held)

    def __str__(self) -> str:
        where = f"at {inputs_text(self.design)} in scenario" if self.design else "in scenario"
        held = f", with {' and '.join(self.held)} held fixed" if self.held else ""
        return f"{where} {self.scenario.name}{held}"


class Experiments:
    """Runs jobs while the allowance lasts: a number of `seconds`, or a few replicates if those take longer.

    A `needed` job follows up a suspicion, and runs whatever it costs. `runner` can run so many `workers` at once.
    """

    def __init__(
        self, runner: Runner, language: str, block: int, seconds: float = 0.0, workers: int = 1
    ) -> None:
        self.language, self.block = language, block
        self.runs: list[Run] = []
        self.spent, self.left = 0.0, _BLOCKS * block if block > 1 else _REPLICATES  # seconds, and replicates
        self.unseeded = False  # found to set a seed, and yet to draw from a generator that has none
        self.differed = False  # as in `Repetition`
        self.own_seed = False  # found to use one, whose share is yet to be measured where results vary
        self._runner, self._seconds, self._workers, self._slow = runner, seconds, workers, _SLOW_SECONDS
        self._crew: Crew | None = None
        self._failed: list[Job] = []
        self._threads: ThreadPoolExecutor | None = None
        self._begun: list[tuple[Job, list[Future[Run]]]] = []
        self._witness: tuple[Run, Future[Run]] | None = None

    @classmethod
    def of(cls, crew: Crew, seconds: float = 0.0) -> "Experiments":
        experiments = cls(crew.run, crew.language, crew.block, seconds, crew.size)
        experiments._slow = max(_SLOW_SECONDS, crew.seconds_to_load / _CALLS_IN_A_LOAD)
        experiments._crew = crew
        return experiments

    @contextlib.contextmanager
    def another(self, load_shift: int = 0) -> Iterator["Experiments"]:
        """The crew's simulator in a new process, with `load_shift` added to the seeds that it sets as it loads."""
        assert self._crew
        with self._crew.another(load_shift=load_shift) as other:
            yield Experiments.of(other)

    @property
    def restarts(self) -> bool:
        """Whether one seed may serve many replicates: a block's, or those of one start of a program."""
        return self.block > 1 or self.language == "command"

    def first_job(self, place: Place) -> Job:
        """That of the longest run so far at a place, or else a short new one."""
        job = place.job(0, 0)
        runs = [run for run in self.runs if replace(run.job, start=0, count=0, seconds=None) == job]
        longest = max(runs, key=lambda run: run.batch.count, default=None)
        return longest.job if longest and longest.batch.count >= FEW else self.next_job(place, FEW)

    def next_job(self, place: Place, count: int) -> Job:
        """Replicates that have not yet been run at a place, in whole blocks."""
        point = place.design, place.values, PROBE
        jobs = [run.job for run in self.runs if (run.job.design, run.job.scenario, run.job.stream) == point]
        return place.job(max((job.start + job.count for job in jobs), default=0), self.whole(count))

    def whole(self, count: int) -> int:
        return math.ceil(count / self.block) * self.block

    def earlier(self, job: Job) -> Run | None:
        return next((run for run in self.runs if run.job == job), None)

    def first(self, place: Place, needed: bool = False) -> Run | None:
        return self.earlier(self.first_job(place)) or self.fresh(place, FEW, needed)

    def fresh(self, place: Place, count: int, needed: bool = False, **seeds: Any) -> Run | None:
        """New replicates, if they are allowed. `seeds` may set the job's `watch_seeds` or `shift_seeds`."""
        job = replace(self.next_job(place, count), **seeds)
        return self.run(job) if needed or self.allows(job.count) else None

    def run(self, job: Job) -> Run | None:
        """Run a job and charge it to the allowance. None if the simulator failed as a whole, now or before."""
        if job in self._failed:
            return None
        self.charge(job.count)
        began = time.monotonic()
        try:
            run = self.result(job)
        except GuardError:  # a worker's host has failed its check
            raise
        except FAILURES:  # if it matters, the study's own replicates will meet it and report it
            self.spent += time.monotonic() - began
            self._failed.append(job)
            return None
        self.spent += run.seconds
        return run

    def result(self, job: Job) -> Run:
        """Run a job free of charge. Raises if the simulator failed as a whole."""
        parts = self._side_by_side(job) or [self._runner(job)]
        batch = Batch.join([part.batch for part in parts])
        self.runs.append(Run(job, batch, sum(part.seconds for part in parts), parts[0].host))
        return self.runs[-1]

    def allows(self, count: int) -> bool:
        """Whether a job of this size fits in what is left."""
        return self._cost(count) <= self.left or self.is_quick(count)

    def is_quick(self, count: int) -> bool:
        """Whether a job of this size fits in the time that is left."""
        return self.spent + self._duration(max(count, self.block)) < self._seconds

    def charge(self, count: int) -> None:
        """Count a job against the allowance of replicates. A quick one counts as a short one."""
        self.left -= self._cost(min(count, max(FEW, self.block)) if self.is_quick(count) else count)

    def quick(self, most: int) -> int:
        """The largest count, from `FEW` to `most`, that takes no more than a small share of the time left."""
        count, share = most, (self._seconds - self.spent) / 8
        while count > FEW and self._duration(count) - self._duration(0) > share:
            count //= 2
        return count if self.allows(count) else FEW

    def _duration(self, count: int) -> float:
        """The seconds that a job should take, judged by the longest so far. A command also has to start."""
        if not self.runs:
            return np.inf
        longest = max(reversed(self.runs), key=lambda run: run.batch.count)
        start = min(run.seconds for run in self.runs) if self.language == "command" else 0.0
        return start + count * max(longest.seconds - start, longest.seconds / 20) / longest.batch.count

    def _cost(self, count: int) -> int:
        return max(count, FEW) if self.language == "command" else count

    @property
    def is_side_by_side(self) -> bool:
        return self._threads is not None

    def fan_out(self, seconds: float, witness: Run | None = None) -> None:
        """Run jobs side by side until `go_alone`, if one call takes so many `seconds` that this pays.

        The `witness` is run again beside the first of them. They count only if it comes out as it did alone.
        """
        if self._workers > 1 and seconds >= self._slow and self._threads is None:
            self._threads = ThreadPoolExecutor(self._workers, "simsize-trial")
            if witness:
                self._witness = witness, self._threads.submit(self._runner, start_of(witness.job, self.block))

    def go_alone(self) -> bool:
        """Forget the jobs that were begun ahead, once they have ended. False if there could be none."""
        threads, self._threads, self._begun, self._witness, self._workers = self._threads, None, [], None, 1
        if threads:
            threads.shutdown(cancel_futures=True)
        return threads is not None

    def expect(self, jobs: Iterable[Job], guesses: Iterable[Job] = ()) -> None:
        """Begin the jobs that will be asked for, and then as many `guesses` as there are idle workers for."""
        if self._threads is None:
            return
        for job in jobs:
            if not self.earlier(job) and job not in self._failed:
                self._begin(job, self._threads)
        for job in guesses:
            busy = sum(not part.done() for _, parts in self._begun for part in parts) + bool(self._witness)
            if busy + len(self._parts(job)) > self._workers:
                break
            self.expect([job])

    def _parts(self, job: Job) -> list[Job]:
        """A job cut at its calls, for all the workers. A program may seed itself as it starts, so it gets it whole."""
        if self.language == "command" or job.seconds is not None:
            return [job]
        step, end = self.whole(math.ceil(job.count / self._workers)), job.start + job.count
        edges = [job.start, *range(job.start - job.start % self.block + step, end, step), end]
        return [replace(job, start=start, count=stop - start) for start, stop in pairwise(edges)]

    def _begin(self, job: Job, threads: ThreadPoolExecutor) -> int:
        """A job's position among those that have begun."""
        if all(job != begun for begun, _ in self._begun):
            self._begun.append((job, [threads.submit(self._runner, part) for part in self._parts(job)]))
        return [begun for begun, _ in self._begun].index(job)

    def _side_by_side(self, job: Job) -> list[Run]:
        """The parts of a job. At any sign that company matters, there are none, and all goes on in one process."""
        if self._threads is None:
            return []
        _, parts = self._begun.pop(self._begin(job, self._threads))
        if self._witness_agrees():
            try:
                return [result_of(part) for part in parts]
            except (HostError, *FAILURES) as error:
                if job.altered and not isinstance(error, HostError):  # as it may well, with a tampered input
                    raise
        self.go_alone()
        return []

    def _witness_agrees(self) -> bool:
        """Whether it has repeated itself, and slowly: a first call may only have been importing or compiling."""
        if self._witness is None:
            return True
        (alone, future), self._witness = self._witness, None
        with contextlib.suppress(HostError, *FAILURES):
            again = result_of(future)
            return again.seconds >= self._slow and not difference(alone.batch, again.batch)
        return False


def start_of(job: Job, count: int, **changes: Any) -> Job:
    """The first `count` replicates of a job, with `changes` to it."""
    return replace(job, count=min(count, job.count), seconds=None, **changes)


def difference(
    batch: Batch, other: Batch, names: Iterable[str] | None = None, tolerance: float = 0.0
) -> str | None:
    """The first name in which two runs of the same replicates differ, as far as both go. `tolerance` is relative."""
    count = min(batch.count, other.count)
    for name in {**batch.values, **other.values} if names is None else names:
        columns = batch.column(name)[:count], other.column(name)[:count]
        if not np.allclose(*columns, rtol=tolerance, atol=0, equal_nan=True):
            return name
    return None


def in_turn(queues: Sequence[Iterable[T]]) -> Iterator[T]:
    return (item for row in zip_longest(*queues) for item in row if item is not None)


def looks_real(value: float) -> bool:
    """Whether a number is neither a simple fraction nor lost in rounding."""
    nearest = float(Fraction(value).limit_denominator(100_001))
    return abs(value) > 1e-12 and abs(value - nearest) > 1e-14 * abs(value)
