"""Trial runs of a simulator: replicates that are never stored, within an allowance, and their comparison."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simsize.engine.sandbox import Sandbox, run_despite_kills
from simsize.errors import GuardError, InputError, SimulatorError, inputs_text
from simsize.evidence.batches import Batch, Job
from simsize.evidence.pooling import given_name
from simsize.question.definition import Design, Question, Scenario
from simsize.question.values import digest
from simsize.records import Caution
from simsize.simulators import Crash

STREAM = "probe"  # never stored, and independent of all that is
FEW = 4  # the replicates of a first look
_REPLICATES, _BLOCKS = 19, 2  # allowed however slow they are; a worker's own check is the twentieth replicate
_SMALL, _RUNG = 16.0, 8  # the reach of small designs, and the factor from each reach to the next
_ERRORS = (Crash, SimulatorError, InputError)

Runner = Callable[[Job], Batch]
# Loads the simulator again, with this added to the seeds that it sets as it loads.
AnotherProcess = Callable[[int], AbstractContextManager[Runner]]


@dataclass(frozen=True)
class Run:
    """A job, what it gave, and the seconds that it took."""

    job: Job
    batch: Batch
    seconds: float


@dataclass(frozen=True)
class Place:
    """A design in a scenario. `values` are the scenario's, and `held` fixes those that would be drawn."""

    scenario: Scenario
    values: Mapping[str, Any]
    design: Design
    held: Mapping[str, Any]

    def at(self, design: Design) -> "Place":
        return replace(self, design=design)

    def job(self, start: int, count: int) -> Job:
        return Job(self.design, self.values, 0, start, count, STREAM, altered=self.held)

    def __str__(self) -> str:
        where = f"at {inputs_text(self.design)} in scenario" if self.design else "in scenario"
        held = f", with {' and '.join(self.held)} held fixed" if self.held else ""
        return f"{where} {self.scenario.name}{held}"


class Experiments:
    """Runs jobs while the allowance lasts: a number of seconds, or a few replicates if those take longer.

    A `needed` job follows up a suspicion, and runs whatever it costs. `earlier` runs are reused where they fit.
    """

    def __init__(
        self, runner: Runner, language: str, block: int, seconds: float, earlier: Sequence[Run] = ()
    ) -> None:
        self.language, self.block, self.runs = language, block, list(earlier)
        self.unseeded = False  # found to set a seed, and yet to draw from a generator that has none
        self.differed = False  # as in `Repetition`
        self.own_seed = False  # found to use one, whose share is yet to be measured where results vary
        self._runner, self._deadline = runner, time.monotonic() + seconds
        self._left = _BLOCKS * block if block > 1 else _REPLICATES
        self._next = max((r.job.start + r.job.count for r in earlier if r.job.stream == STREAM), default=0)

    @property
    def restarts(self) -> bool:
        """Whether one seed may serve many replicates: a block's, or those of one start of a program."""
        return self.block > 1 or self.language == "command"

    def first(self, place: Place, needed: bool = False) -> Run | None:
        """The longest run so far at a place, or else a short new one."""
        job = place.job(0, 0)
        runs = [r for r in self.runs if replace(r.job, start=0, count=0, seconds=None) == job]
        enough = [run for run in runs if run.batch.count >= FEW]
        return max(enough, key=lambda run: run.batch.count) if enough else self.fresh(place, FEW, needed)

    def fresh(self, place: Place, count: int, needed: bool = False, **seeds: Any) -> Run | None:
        """New replicates, in whole blocks. None if they are not allowed, or the simulator failed as a whole.

        `seeds` may set the job's `watch_seeds` or `shift_seeds`.
        """
        count = -(-count // self.block) * self.block
        if not (needed or self.allows(count)):
            return None
        job, self._next = replace(place.job(self._next, count), **seeds), self._next + count
        return self.run(job)

    def run(self, job: Job) -> Run | None:
        """Run a job and charge it to the allowance. None if the simulator failed as a whole."""
        self.charge(job.count)
        began = time.monotonic()
        try:
            batch = self._runner(job)
        except _ERRORS:  # if it matters, the study's own replicates will meet it and report it
            return None
        self.runs.append(Run(job, batch, time.monotonic() - began))
        return self.runs[-1]

    def again(self, run: Run, count: int | None = None, **changes: Any) -> Run | None:
        """The first `count` replicates of a run once more, with `changes` to its job."""
        count = min(count or run.batch.count, run.batch.count)
        return self.run(replace(run.job, count=count, seconds=None, **changes))

    def allows(self, count: int) -> bool:
        """Whether a job of this size fits in what is left."""
        return self._cost(count) <= self._left or self.is_quick(count)

    def is_quick(self, count: int) -> bool:
        """Whether a job of this size fits in the time that is left."""
        return time.monotonic() + self.seconds(max(count, self.block)) <= self._deadline

    def charge(self, count: int) -> None:
        """Count a job against the allowance of replicates. A quick one counts as a short one."""
        self._left -= self._cost(min(count, max(FEW, self.block)) if self.is_quick(count) else count)

    def quick(self, most: int) -> int:
        """The largest count, from `FEW` to `most`, that takes no more than a small share of the time left."""
        count, share = most, (self._deadline - time.monotonic()) / 8
        while count > FEW and self.seconds(count) - self.seconds(0) > share:
            count //= 2
        return count if self.allows(count) else FEW

    def seconds(self, count: int) -> float:
        """The time that a job should take, judged by the longest so far. A command also has to start."""
        if not self.runs:
            return np.inf
        longest = max(reversed(self.runs), key=lambda run: run.batch.count)
        start = min(run.seconds for run in self.runs) if self.language == "command" else 0.0
        return start + count * max(longest.seconds - start, longest.seconds / 20) / longest.batch.count

    def _cost(self, count: int) -> int:
        return max(count, FEW) if self.language == "command" else count


def in_sandbox(sandbox: Sandbox, block: int, limit: float | None) -> Runner:
    """Run jobs under the study's `timeout`, which is for each call of the simulator."""

    def run(job: Job) -> Batch:
        calls = -(-job.count // block)
        seconds = limit and (limit * calls if job.seconds is None else limit + job.seconds)
        return run_despite_kills(sandbox, job, seconds)[0]

    return run


def difference(
    one: Batch, other: Batch, names: Iterable[str] | None = None, tolerance: float = 0.0
) -> str | None:
    """The first name in which two runs of the same replicates differ, as far as both go. `tolerance` is relative."""
    count = min(one.count, other.count)
    for name in {**one.values, **other.values} if names is None else names:
        columns = one.column(name)[:count], other.column(name)[:count]
        if not np.allclose(*columns, rtol=tolerance, atol=0, equal_nan=True):
            return name
    return None


def reaches(question: Question) -> list[float]:
    """Ever larger multiples of the ranges' lower ends. The last covers every range."""
    ladder = [_SMALL]
    while any(not p.choices and p.high > ladder[-1] * max(p.low, 1) for p in question.parameters):
        ladder.append(ladder[-1] * _RUNG)
    return ladder


def spread(question: Question, reach: float, count: int) -> list[Design]:
    """Designs within a reach that meet the deterministic constraints: the middle, the least, the most, then any."""
    shares = np.random.default_rng(0).random((len(question.parameters), 4096))
    shares[:, :3] = 0.5, 0.0, 1.0
    columns = {}
    for parameter, share in zip(question.parameters, shares, strict=True):
        low, high = parameter.low, min(parameter.high, reach * max(parameter.low, 1))
        if choices := parameter.choices:
            indices = np.minimum(share * len(choices), len(choices) - 1).astype(int)
            columns[parameter.name] = np.array(choices)[indices]
        elif low > 0:  # on the log scale, since the top of a wide range can be very slow
            columns[parameter.name] = parameter.snap(low * (high / low) ** share)
        else:
            columns[parameter.name] = parameter.snap(low + share * (high - low))
    chosen = np.flatnonzero(question.admits(columns))[:count]
    return [question.design({name: column[index] for name, column in columns.items()}) for index in chosen]


FIXED_SEED, SEED_SUSPECTED, SHARED_FILE = "fixed-seed", "seed-suspected", "shared-file"
DESIGN_UNUSED, INPUT_UNUSED = "design-unused", "input-unused"
SPOILING = (FIXED_SEED, SEED_SUSPECTED, SHARED_FILE)  # their stops spoil the stored replicates
GUARDS = (*SPOILING, DESIGN_UNUSED, INPUT_UNUSED)
EVERYTHING = "*"  # the subject of a stop that spoils every scenario
SEED_REMEDIES = {
    "python": "Remove the fixed seed (default_rng(42), np.random.seed, random_state=), also from helpers and "
    "default arguments. Give the simulator a parameter `rng`, and draw from that. Covariates that should stay "
    "fixed may keep a generator of their own.",
    "r": "Remove set.seed() from the function and its helpers, and any seed = that it passes on: simsize sets the "
    "seed for each replicate. To keep covariates fixed, draw just those inside withr::with_seed(), which puts the "
    "seed back.",
    "command": "Have the program set its random seed for each row from the column `seed`, and nowhere else.",
}


class SimulatorGuardError(GuardError):
    """A guard's finding. `subject` identifies the stored evidence that it spoils; see `subjects`."""

    def __init__(self, guard: str, evidence: str, remedy: str, subject: str = "") -> None:
        super().__init__(guard, evidence, remedy, subject)
        self.guard, self.evidence, self.remedy, self.subject = guard, evidence, remedy, subject

    def __str__(self) -> str:
        return (
            f"The guard {self.guard} has stopped this study, because its answer would be wrong. {self.evidence}\n"
            f"{self.remedy}\n"
            f'If the simulator is meant to work so, put override = ["{self.guard}"] at the top of the study file '
            "(or give it to create_study), and run the study."
        )

    @property
    def caution(self) -> Caution:
        """What every answer from this simulator then says."""
        code = "no-design" if self.guard == DESIGN_UNUSED else self.guard
        return Caution(code, f"The guard {self.guard} found that this answer may be wrong. {self.evidence}")


def turned_off(override: Collection[str]) -> set[str]:
    """The guards that an `override` turns off. A seed that may fix the whole trial may also fix a part."""
    return {*override, SEED_SUSPECTED} if FIXED_SEED in override else set(override)


def subject_of(question: Question, scenario: Scenario, outcome: str = "") -> str:
    """A key for a scenario's replicates, or for one outcome of them as it is now defined."""
    return digest(scenario.values, outcome and given_name(outcome, question.outcomes))[:16]


def subjects(question: Question) -> set[str]:
    """The keys of everything that a question rests on. A stored stop holds while its subject is among them."""
    return {
        subject_of(question, question.scenario(term.scenario), outcome)
        for term in question.terms
        for outcome in ("", term.outcome)
    }
