"""[calibrate]: find the design values at which simulated means, or expressions of them, meet their targets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simsize.evidence.history import History
from simsize.methods.calibrate import conclusions
from simsize.methods.calibrate.conclusions import Conclusion, answer_of, trace_row
from simsize.methods.calibrate.problem import CalibrationProblem, Pilot, ReplicatesNeeded, TargetValues
from simsize.methods.calibrate.roots import GOOD, USABLE, NoRoot, Pooled, Root, Slopes, find_root, interpolate
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.records import Allowance, Step
from simsize.stats.stopping import CALM

_STAGES = {"common": "pilot", "refine": "refine", "check": "check"}


def check(question: Question) -> None:
    CalibrationProblem(History(question))


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    problem = CalibrationProblem(history)
    if problem.options.algorithm == "bisection":
        bisection = Bisection(problem, allowance)
        conclusion, trace = bisection.conclude(), bisection.trace
    else:
        conclusion = _refined(problem, allowance)
        stored = problem.stored(r"common-\d+|(refine|check)-\w+-\d+")
        trace = [trace_row(k, _STAGES[r.stream.split("-")[0]], r) for k, r in enumerate(stored, 1)]
    if conclusion.needed and conclusion.needed.replicates <= allowance.left:
        return Step(answer_of(problem, replace(conclusion, notes=()), trace), conclusion.needed.requests)
    return Step(answer_of(problem, conclusion, trace))


# The default algorithm: find the root on a small pilot, refine it on fresh draws, and check it on others.
# A root finder needs a dozen evaluations, so it gets a small sample. Precision needs a large sample, so that is
# simulated at only a few designs, each a Newton step from all that came before.

_FIRST_PILOT = 8  # replicates, for a simulator that is not vectorised and may be slow
_GROWTH = 4
_SEARCH, _DIFFERENCES = 20, 8  # the evaluations that each takes, roughly, for one parameter
_FEWEST = 16  # replicates in a fresh reading
_CHECK_SHARE = 0.25  # of the replicates behind the estimate
_MOST_CHECKS, _MOST_READINGS = 5, 60


def _refined(problem: CalibrationProblem, allowance: Allowance) -> Conclusion:
    left = allowance.left // len(problem.scenarios)
    sizes = sorted(set(problem.numbers(Pilot.PREFIX)))
    work = len(problem.free) ** 2
    usual = max(2, min(_FIRST_PILOT, left // (40 * work)), min(allowance.block, left // (200 * work)))
    try:
        found = _locate(Pilot(problem, sizes[0] if sizes else usual), left)
    except ReplicatesNeeded as needed:
        guesses = (interpolate(problem.stored(Pilot(problem, size).stream)) for size in reversed(sizes))
        return conclusions.unfinished(next(filter(None, guesses), None), needed)
    if isinstance(found, Conclusion):
        return found
    root, slopes = found
    return conclusions.with_other_roots(_refine(problem, slopes, left, allowance.block), root)


def _locate(pilot: Pilot, left: int, earlier: Root | None = None) -> tuple[Root, Slopes] | Conclusion:
    """A root with slopes that can be trusted. Otherwise the pilot grows, for as long as that can help."""
    found = find_root(pilot, earlier)
    if isinstance(found, NoRoot):
        closest = found.seen[0] if found.seen else None
        noisy = _noise_may_matter(pilot, closest, found.clear or closest is None)
        if noisy and (larger := _grown(pilot, left, _SEARCH)):
            return _locate(larger, left)
        return conclusions.missed(found, noisy)
    slopes = Slopes.at(pilot, found.reading, found.steps)
    if slopes.relative_error <= GOOD:
        return found, slopes
    noisy = _noise_may_matter(pilot, found.reading, clear=False)
    # Usable slopes are improved only if that is cheap, since precision has the better claim on the budget.
    spare = left // 3 if slopes.relative_error <= USABLE else left
    start = replace(found, steps=slopes.steps / math.sqrt(_GROWTH)) if slopes.relative_error < 2 else None
    if noisy and (larger := _grown(pilot, spare, _DIFFERENCES if start else _SEARCH)):
        return _locate(larger, left, start)
    if slopes.relative_error <= USABLE:
        return found, slopes
    return conclusions.undetermined(found.reading, noisy)


def _noise_may_matter(pilot: Pilot, closest: TargetValues | None, clear: bool) -> bool:
    # A small sample, or one that never varied, may have missed the rare values that decide a mean.
    if pilot.count < (30 if closest and (closest.error > 0).all() else CALM):
        return True
    return not (clear or (closest and (closest.error <= pilot.problem.tolerance / 2).all()))


def _grown(pilot: Pilot, left: int, evaluations: int) -> Pilot | None:
    """The next pilot, if it was begun before or can be paid for."""
    count = _GROWTH * pilot.count
    affordable = count * evaluations * len(pilot.problem.free) <= 0.6 * left
    return Pilot(pilot.problem, count) if affordable or count in pilot.problem.numbers(Pilot.PREFIX) else None


def _refine(problem: CalibrationProblem, slopes: Slopes, left: int, block: int) -> Conclusion:
    """Readings for earlier targets count too, as far as their distance allows. Their checks do not."""
    fresh = problem.stored(r"(refine|check)-\w+-\d+")
    own = [reading for reading in fresh if f"-{problem.tag}-" in reading.stream]
    if len(own) >= _MOST_READINGS:
        left = min(left, 0 if _is_check(own[-1]) else slopes.centre.count + _FEWEST)
    pooled = Pooled.at_root(slopes, _usable(slopes, fresh))
    more = _next_size(pooled, left)
    if own and _is_check(check := own[-1]):
        before = Pooled.at(check.design, slopes, _usable(slopes, fresh[: fresh.index(check)]))
        # A check that misses joins the evidence, and another follows. So the last one never chose its design.
        retry = sum(map(_is_check, own)) < _MOST_CHECKS and left >= max(_FEWEST, check.count)
        if not (more and _is_rough(before)) and (conclusions.confirms(check, before) or not retry):
            return conclusions.checked(check, before)
    check_size = min(left, max(_FEWEST, math.ceil(_CHECK_SHARE * pooled.count)))
    stage, count = "refine" if more else "check", max(2, more or check_size)
    whole_blocks = -(-count // block) * block
    if whole_blocks <= min(left, 1.1 * count):
        count = whole_blocks
    number = max(problem.numbers(f"(?:refine|check)-{problem.tag}"), default=0) + 1
    needed = problem.needed([pooled.design], f"{stage}-{problem.tag}-{number}", count)
    return conclusions.unfinished(pooled.design, needed)


def _is_check(reading: TargetValues) -> bool:
    return reading.stream.startswith("check")


def _usable(slopes: Slopes, fresh: Sequence[TargetValues]) -> list[TargetValues]:
    return [slopes.centre, *(r for r in fresh if r.usable)]


def _is_rough(pooled: Pooled) -> bool:
    return bool((pooled.margin > pooled.problem.tolerance).any()) or pooled.count < _FEWEST


def _next_size(pooled: Pooled, left: int) -> int:
    """Replicates for the next refinement, leaving enough for the check. 0 when it is time for that."""
    least = max(_FEWEST, pooled.count // 20)
    affordable = min(left - _FEWEST, int((left - _CHECK_SHARE * pooled.count) / (1 + _CHECK_SHARE)))
    if not _is_rough(pooled) or affordable < least:
        return 0
    wanted = min(affordable, max(least, math.ceil(1.1 * pooled.shortfall)))
    # A large sample far from the root would inherit the error of the slopes, so smaller ones lead up to it.
    return wanted if wanted <= 5 * pooled.count else min(10 * pooled.count, max(least, wanted // 5))


# Austin's iterative bisection (BMC Medical Research Methodology 2023, 23:45), made safe to leave running.
# Added to the published steps: both ends are evaluated first, which gives the direction and shows a range that
# cannot hold the target; iterations and rounds are capped; and the result is checked on fresh draws.

_POPULATION = 1_000_000  # the paper's, where a replicate is one subject of a vectorised simulator
_SINGLE_REPLICATES = 1_000
_COLLAPSED = 1e-9  # of the range


class Bisection:
    """`trace` has a row for each evaluation so far."""

    def __init__(self, problem: CalibrationProblem, allowance: Allowance) -> None:
        self._problem, self._options = problem, problem.options
        self._prefix = "redraw" if self._options.redraw else "common-bisection"
        self._count = self._options.replicates or self._default_count(allowance)
        self._iterations = 0
        self.trace: list[dict[str, Any]] = []

    def _default_count(self, allowance: Allowance) -> int:
        if stored := self._problem.numbers(self._prefix):
            return stored[-1]
        parameters = len(self._problem.free)
        evaluations = (20 if parameters == 1 else 100 * parameters) * len(self._problem.scenarios)
        usual = _POPULATION if allowance.block > 1 else _SINGLE_REPLICATES
        return max(2, min(usual, allowance.left // evaluations))

    def conclude(self) -> Conclusion:
        try:
            conclusion = self._solve()
        except ReplicatesNeeded as needed:
            guess = interpolate(self._problem.stored(rf"{self._prefix}-\d+.*"))
            conclusion = conclusions.unfinished(guess, needed)
        return replace(conclusion, details={"iterations": self._iterations, **conclusion.details})

    def _solve(self) -> Conclusion:
        """With several targets, each parameter is bisected for the target in its position, in turn."""
        problem = self._problem
        values = np.array([(p.low + p.high) / 2 for p in problem.free])
        rounds = self._options.max_rounds if len(values) > 1 else 1
        for _ in range(rounds):
            before, miss = values, None
            for index in range(len(values)):
                found = self._bisect(values, index)
                if isinstance(found, NoRoot) and not found.seen:
                    return conclusions.missed(found, noisy=False)
                last, miss = (found.seen[0], found) if isinstance(found, NoRoot) else (found, miss)
                values = np.array([last.design[p.name] for p in problem.free], dtype=float)
            if (np.abs(last.gap) <= problem.tolerance).all():
                return self._check(last)
            if np.array_equal(values, before):
                break
        if miss and len(values) == 1 and miss.cause != "stuck" and miss.clear:
            return conclusions.missed(miss, noisy=False)
        return conclusions.not_converged(last, miss)

    def _bisect(self, values: Floats, index: int) -> TargetValues | NoRoot:
        parameter, tolerance = self._problem.free[index], self._problem.tolerance[index]
        ends = self._evaluate(values, index, [parameter.low, parameter.high], "end")

        def by_distance() -> tuple[TargetValues, ...]:
            return tuple(sorted(ends, key=lambda end: abs(end.gap[index])))

        if np.isnan([end.gap[index] for end in ends]).any():
            return NoRoot("undefined")
        if ends[0].gap[index] * ends[1].gap[index] >= 0:
            closest = by_distance()[0]
            return closest if abs(closest.gap[index]) <= tolerance else NoRoot("range", by_distance())
        rising = ends[0].gap[index] < 0
        for _ in range(self._options.max_iterations):
            low, high = (float(end.design[parameter.name]) for end in ends)
            middle = float(parameter.snap(np.asarray((low + high) / 2)))
            if not low < middle < high or high - low < _COLLAPSED * (parameter.high - parameter.low):
                closest = by_distance()[0]
                return closest if abs(closest.gap[index]) <= tolerance else NoRoot("jump", by_distance())
            (reading,) = self._evaluate(values, index, [middle], "bisect")
            if np.isnan(reading.gap[index]):
                return NoRoot("undefined")
            if abs(reading.gap[index]) <= tolerance:
                return reading
            ends[int((reading.gap[index] < 0) != rising)] = reading
        return NoRoot("stuck", by_distance())

    def _evaluate(self, values: Floats, index: int, trials: list[float], stage: str) -> list[TargetValues]:
        moved = np.arange(len(values)) == index
        designs = [self._problem.design_of(np.where(moved, trial, values)) for trial in trials]
        stream = f"{self._prefix}-{self._count}" + (f"-{len(self.trace)}" if self._options.redraw else "")
        readings = self._problem.take(designs, stream, self._count)
        self._iterations += stage == "bisect"
        self.trace += [trace_row(self._iterations, stage, reading) for reading in readings]
        return readings

    def _check(self, last: TargetValues) -> Conclusion:
        try:
            (check,) = self._problem.take([last.design], f"bisection-check-{self._count}", self._count)
        except ReplicatesNeeded as needed:
            return conclusions.unfinished(last.design, needed)
        self.trace.append(trace_row(self._iterations, "check", check))
        return conclusions.bisected(last, check, self._iterations)
