"""[calibrate]: find the design values at which simulated means, or expressions of them, meet their targets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from simsize.evidence.history import History
from simsize.methods.calibrate import conclusions
from simsize.methods.calibrate.conclusions import Conclusion, answer_of, trace_row
from simsize.methods.calibrate.problem import FEWEST, CalibrationProblem, ReplicatesNeeded, TargetValues
from simsize.methods.calibrate.roots import GOOD, USABLE, NoRoot, Pilot, Pooled, Root, Slopes, interpolate
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.records import COMMON, Allowance, Step
from simsize.stats.stopping import CALM


def check(question: Question) -> None:
    CalibrationProblem(History(question))


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    problem = CalibrationProblem(history)
    algorithm = (Bisection if problem.options.algorithm == "bisection" else Refinement)(problem, allowance)
    conclusion, trace = algorithm.conclude(), algorithm.trace
    if conclusion.needed and conclusion.needed.replicates <= allowance.left:
        return Step(answer_of(problem, replace(conclusion, notes=()), trace), conclusion.needed.requests)
    return Step(answer_of(problem, conclusion, trace))


# The default algorithm: find the root on a small pilot, refine it on fresh draws, and check it on others.
# A root finder needs a dozen evaluations, so it gets a small sample. Precision needs a large sample, so that is
# simulated at only a few designs, each a Newton step from all that came before.

_FIRST_PILOT = 8  # replicates, for a simulator that is not vectorised and may be slow
_GROWTH = 4
_SEARCH, _DIFFERENCES = 20, 8  # the evaluations that each takes, roughly, for one parameter
_CHECK_SHARE = 0.25  # of the replicates behind the estimate
_MOST_CHECKS, _MOST_READINGS = 5, 60
_FRESH = r"(refine|check)-\w+-\d+"  # the streams that follow the pilots


class Refinement:
    """`trace` has a row for each stored reading."""

    def __init__(self, problem: CalibrationProblem, allowance: Allowance) -> None:
        self._problem, self._sizes = problem, sorted(set(problem.numbers(COMMON)))
        self._left, self._block = allowance.left // len(problem.scenarios), allowance.block
        self.trace = [
            trace_row(position, reading.stream.split("-")[0].replace(COMMON, "pilot"), reading)
            for position, reading in enumerate(problem.stored(rf"{COMMON}-\d+|{_FRESH}"), 1)
        ]

    def conclude(self) -> Conclusion:
        problem, left, work = self._problem, self._left, len(self._problem.free) ** 2
        usual = max(2, min(_FIRST_PILOT, left // (40 * work)), min(self._block, left // (200 * work)))
        try:
            return self._solve(Pilot(problem, min(self._sizes, default=usual)))
        except ReplicatesNeeded as needed:
            guesses = (interpolate(problem.stored(Pilot(problem, size).stream)) for size in self._sizes[::-1])
            return conclusions.unfinished(next(filter(None, guesses), None), needed)

    def _solve(self, pilot: Pilot, earlier: Root | None = None) -> Conclusion:
        """Refine a root whose slopes can be trusted. Otherwise the pilot grows, for as long as that can help."""
        root = pilot.find_root(earlier)
        if isinstance(root, NoRoot):
            closest = root.seen[0] if root.seen else None
            noisy = _noise_may_matter(pilot, closest, root.clear or closest is None)
            larger = self._grown(pilot, self._left, _SEARCH)
            return self._solve(larger) if noisy and larger else conclusions.missed(root, noisy)
        slopes, noisy = pilot.slopes(root), _noise_may_matter(pilot, root.reading, clear=False)
        error = slopes.relative_error
        # Usable slopes are improved only if that is cheap, since precision has the better claim on the budget.
        spare = self._left // 3 if error <= USABLE else self._left
        start = replace(root, steps=slopes.steps / math.sqrt(_GROWTH)) if error < 2 else None
        larger = self._grown(pilot, spare, _DIFFERENCES if start else _SEARCH)
        if noisy and larger and error > GOOD:
            return self._solve(larger, start)
        if error <= USABLE:
            return conclusions.with_other_roots(self._refine(slopes), root)
        return conclusions.undetermined(root.reading, noisy)

    def _grown(self, pilot: Pilot, left: int, evaluations: int) -> Pilot | None:
        """The next pilot, if it was begun before or can be paid for."""
        count = _GROWTH * pilot.count
        affordable = count * evaluations * len(self._problem.free) <= 0.6 * left
        return Pilot(self._problem, count) if affordable or count in self._sizes else None

    def _refine(self, slopes: Slopes) -> Conclusion:
        """Readings for earlier targets count too, as far as their distance allows. Their checks do not."""
        problem, left, fresh = self._problem, self._left, self._problem.stored(_FRESH)
        own = [reading for reading in fresh if f"-{problem.tag}-" in reading.stream]
        checks = [reading for reading in own if reading.stream.startswith("check")]
        check = own[-1] if own and own[-1] in checks else None
        if len(own) >= _MOST_READINGS:
            left = min(left, 0 if check else slopes.centre.count + FEWEST)
        pooled = Pooled.at_root(slopes, fresh)
        more = _next_size(pooled, left)
        if check:
            before = Pooled(check.design, slopes, fresh[: fresh.index(check)])
            # A check that misses joins the evidence, and another follows. So the last one never chose its design.
            retry = len(checks) < _MOST_CHECKS and left >= max(FEWEST, check.count)
            if not (more and before.is_rough) and (conclusions.confirms(check, before) or not retry):
                return conclusions.checked(check, before)
        check_size = min(left, max(FEWEST, math.ceil(_CHECK_SHARE * pooled.count)))
        stage, count = "refine" if more else "check", max(2, more or check_size)
        if (whole_blocks := -(-count // self._block) * self._block) <= min(left, 1.1 * count):
            count = whole_blocks
        number = max(problem.numbers(f"(?:refine|check)-{problem.tag}"), default=0) + 1
        needed = problem.needed([pooled.design], f"{stage}-{problem.tag}-{number}", count)
        return conclusions.unfinished(pooled.design, needed)


def _noise_may_matter(pilot: Pilot, closest: TargetValues | None, clear: bool) -> bool:
    # A small sample, or one that never varied, may have missed the rare values that decide a mean.
    if pilot.count < (30 if closest and (closest.error > 0).all() else CALM):
        return True
    return not (clear or (closest and (closest.error <= pilot.problem.tolerance / 2).all()))


def _next_size(pooled: Pooled, left: int) -> int:
    """Replicates for the next refinement, leaving enough for the check. 0 when it is time for that."""
    least = max(FEWEST, pooled.count // 20)
    affordable = min(left - FEWEST, int((left - _CHECK_SHARE * pooled.count) / (1 + _CHECK_SHARE)))
    if not pooled.is_rough or affordable < least:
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
