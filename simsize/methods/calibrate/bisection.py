"""Austin's iterative bisection (BMC Medical Research Methodology 2023, 23:45), made safe to leave running.

Added to the published steps: both ends are evaluated first, which gives the direction and shows a range that
cannot hold the target; iterations and rounds are capped; and the result is checked on fresh draws.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from simsize.methods.calibrate import conclusions
from simsize.methods.calibrate.conclusions import Conclusion, trace_row
from simsize.methods.calibrate.problem import ReplicatesNeeded, TargetHistory, TargetValues
from simsize.methods.calibrate.roots import NoRoot, interpolate
from simsize.question.expressions import Floats
from simsize.records import Allowance

_POPULATION = 1_000_000  # the paper's, where a replicate is one subject of a vectorised simulator
_SINGLE_REPLICATES = 1_000
_COLLAPSED = 1e-9  # of the range


class Bisection:
    """`trace` has a row for each evaluation so far."""

    def __init__(self, readings: TargetHistory, allowance: Allowance) -> None:
        self._readings, self._problem, self._options = readings, readings.problem, readings.problem.options
        self._prefix = "redraw" if self._options.redraw else "common-bisection"
        self._count = self._options.replicates or self._default_count(allowance)
        self._iterations = 0
        self.trace: list[dict[str, Any]] = []

    def _default_count(self, allowance: Allowance) -> int:
        if stored := self._readings.numbers(self._prefix):
            return stored[-1]
        parameters = len(self._problem.free)
        evaluations = (20 if parameters == 1 else 100 * parameters) * len(self._readings.scenarios)
        usual = _POPULATION if allowance.block > 1 else _SINGLE_REPLICATES
        return max(2, min(usual, allowance.left // evaluations))

    def conclude(self) -> Conclusion:
        try:
            conclusion = self._solve()
        except ReplicatesNeeded as needed:
            guess = interpolate(self._readings.stored(rf"{self._prefix}-\d+.*"))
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
                    return conclusions.missed(problem, found, noisy=False)
                last, miss = (found.seen[0], found) if isinstance(found, NoRoot) else (found, miss)
                values = np.array([last.design[p.name] for p in problem.free], dtype=float)
            if (np.abs(last.gap) <= problem.tolerance).all():
                return self._check(last)
            if np.array_equal(values, before):
                break
        if miss and len(values) == 1 and miss.cause != "stuck" and miss.clear:
            return conclusions.missed(problem, miss, noisy=False)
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
        readings = self._readings.take(designs, stream, self._count)
        self._iterations += stage == "bisect"
        self.trace += [trace_row(self._iterations, stage, reading) for reading in readings]
        return readings

    def _check(self, last: TargetValues) -> Conclusion:
        try:
            (check,) = self._readings.take([last.design], f"bisection-check-{self._count}", self._count)
        except ReplicatesNeeded as needed:
            return conclusions.unfinished(last.design, needed)
        self.trace.append(trace_row(self._iterations, "check", check))
        return conclusions.bisected(last, check, self._iterations)
