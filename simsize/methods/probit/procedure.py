"""What the counts show, and where to simulate next.

The procedure walks up a grid, fits a curve, and finds where that crosses the target. Each round replays it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from simsize.methods.probit.problem import ProbitProblem
from simsize.records import Allowance
from simsize.stats import probit_curve
from simsize.stats.probit_curve import ProbitCurve


@dataclass(frozen=True)
class Walk:
    """The positions `visited` with all their replicates, and those `wanted` next: none once it has ended.

    `passed` says that it ended by its own rule, and not at the end of the range.
    """

    visited: Sequence[float]
    wanted: Sequence[float] = ()
    passed: bool = False


class Grid:
    """The published grid, as far as the evidence has settled it. Steps are in the axis's units."""

    def __init__(self, problem: ProbitProblem) -> None:
        self._problem, self._axis, axis = problem, problem.axis, problem.axis
        # Step 1 is at n = 10, or as near as the range allows. Step 2: the power there chooses the step.
        self.first = axis.at_least(axis.origin + 10 * axis.unit)
        rate = problem.rate(self.first)
        step = 1 if rate > 0.5 else 2 if rate > 0.3 else 5
        # The fine steps are meant for n near 10. A range that starts higher gets the same steps in proportion.
        self._step = min(5, step * max(1, int((self.first - axis.origin) / axis.unit / 10)))
        self._start = axis.at_least(axis.origin + 2 * axis.unit) if rate > 0.5 else self.first
        hundred = self.onto(axis.origin + 100 * axis.unit)
        self._late_from = hundred if not problem.lacks(hundred) and problem.rate(hundred) < 0.3 else math.inf

    def after(self, position: float) -> float:
        late = self._problem.options.late_step
        step = late if late and position >= self._late_from else self._step
        return self._axis.at_least(position + step * self._axis.unit)

    def onto(self, position: float) -> float:
        """A position close to this one, which the walk will visit unless it ends first."""
        step = self._step * self._axis.unit
        return self._axis.at_least(self._start + step * round((position - self._start) / step))

    def cost(self, end: float, most: float = math.inf) -> int:
        """The replicates still needed to walk as far as `end`. Counting stops once they exceed `most`."""
        position, total = self._start, self._problem.lacks(self._start)
        while total <= most and position < min(end, self._axis.last):
            position = self.after(position)
            total += self._problem.lacks(position)
        return total

    def walk(self) -> Walk:
        """Steps 1 to 3: go up until power has exceeded the upper limit twice, not necessarily in a row."""
        problem, last = self._problem, self._axis.last
        if problem.lacks(self.first):
            return Walk((), (self.first,))
        position, passes, visited = self._start, 0, list[float]()
        while not problem.lacks(position):
            visited.append(position)
            passes += problem.rate(position) > problem.upper
            if passes == 2 or position >= last:
                return Walk(visited, passed=passes == 2)
            position = self.after(position)
        # A round also takes the values that the walk is all but sure to reach, which keeps many workers busy.
        wanted, reach = [position], self._sure_reach(visited[-1]) if visited else position
        while wanted[-1] < last and (len(wanted) < 2 - passes or self.after(wanted[-1]) <= reach):
            wanted.append(self.after(wanted[-1]))
        return Walk(visited, wanted)

    def _sure_reach(self, position: float) -> float:
        problem, rate = self._problem, self._problem.rate(position)
        if not self._axis.is_size or (problem.options.late_step and position < 100):
            return position
        return position * (1.25 if rate < problem.lower - 0.1 else 1.1 if rate < problem.target - 0.05 else 1)


def ordinary(problem: ProbitProblem) -> Walk:
    """The comparator: go up one value at a time, and stop at the first whose power exceeds the target."""
    axis, position, visited = problem.axis, problem.axis.first, list[float]()
    while not problem.lacks(position):
        visited.append(position)
        rate = problem.rate(position)
        if rate > problem.target or position >= axis.last:
            return Walk(visited, passed=rate > problem.target)
        step = (10 if rate <= 0.3 else 5 if rate <= 0.5 else 1) if problem.options.coarse else 1
        position = axis.at_least(position + step * axis.unit)
    return Walk(visited, (position,))


MISFIT = 0.01  # a deviance with a smaller p-value is lack of fit
_WINDOW = np.sqrt([0.6, 1.6]) - 1  # in u, as shares of `reach`: 0.6 to 1.6 times a size


@dataclass(frozen=True)
class FittedCurve:
    """A curve through the evidence from position `low` to `high`, and the `position` of its crossing."""

    curve: ProbitCurve
    low: float
    high: float
    position: float
    se: float

    @property
    def steepness(self) -> float:
        """The slope, in its own standard errors."""
        return float(self.curve.coefficients[1] / np.sqrt(self.curve.covariance[1, 1]))


Basis = Literal["published", "local", "ordinary", "cheapest", "jump", "unreachable", "open"]


class Crossing:
    """`position` is the answer, if there is one, and `basis` says what it rests on."""

    def __init__(self, problem: ProbitProblem) -> None:
        self.problem, self._axis, self.grid = problem, problem.axis, Grid(problem)
        self.walk = ordinary(problem) if problem.options.procedure == "ordinary" else self.grid.walk()
        self.basis, self.position, self.fitted = self._conclude()

    def _conclude(self) -> tuple[Basis, float | None, FittedCurve | None]:
        problem, axis, walk = self.problem, self._axis, self.walk
        if problem.side(axis.first) > 0:
            return "cheapest", axis.first, None
        local = self._fit_locally()
        if problem.side(axis.last) < 0 and not self._reached_in_range():
            return "unreachable", None, local
        if problem.options.procedure == "ordinary":
            return ("ordinary", walk.visited[-1], local) if walk.passed else ("open", None, local)
        if problem.options.procedure == "published" and walk.passed:
            # Step 4: keep everything from the first power above the lower limit, even what dips below it again.
            first = next(position for position in walk.visited if problem.rate(position) > problem.lower)
            if (fitted := self._fit_between(first, walk.visited[-1])) and self._supports(fitted):
                return "published", axis.round_up(fitted.position), fitted
        if (jump := self._jump()) is not None:
            return "jump", jump, local if local and axis.round_up(local.position) == jump else None
        if local and self._supports(local):
            return "local", axis.round_up(local.position), local
        return "open", None, local

    def _fit_between(self, low: float, high: float) -> FittedCurve | None:
        """Steps 5 and 6. Lack of fit widens the covariance by the deviance over its degrees of freedom."""
        problem, axis = self.problem, self._axis
        kept = (problem.positions >= low) & (problem.positions <= high)
        positions = problem.positions[kept].tolist()
        curve = probit_curve.fit(axis.inputs(positions), problem.successes[kept], problem.count[kept])
        if curve is None:
            return None
        if curve.fit_p_value < MISFIT:
            curve = replace(curve, covariance=curve.covariance * curve.deviance / curve.freedom)
        u, se = curve.crossing(problem.target)
        if axis.is_size and u <= 0:
            return None
        return FittedCurve(curve, positions[0], positions[-1], axis.position(u), se * axis.stretch(u))

    def _fit_locally(self) -> FittedCurve | None:
        """A curve through whatever evidence lies around the crossing, for evidence that is no finished walk."""
        positions = self.problem.positions
        first = self._fit_around(self.problem.rough_crossing()) if len(positions) >= 3 else None
        if first is None or not positions[0] <= first.position <= positions[-1]:
            return first
        return self._fit_around(first.position) or first

    def _fit_around(self, centre: float) -> FittedCurve | None:
        """The window doubles until it holds a curve with a clear slope."""
        inputs, u = self._axis.inputs(self.problem.positions), float(self._axis.inputs(centre))
        widths = _WINDOW * max(self.problem.reach(u), 1e-3 * np.ptp(inputs))
        while True:
            inside = self.problem.positions[(inputs >= u + widths[0]) & (inputs <= u + widths[1])]
            fitted = self._fit_between(inside[0], inside[-1]) if len(inside) >= 3 else None
            if (fitted and fitted.steepness > 3) or len(inside) == len(inputs):
                return fitted
            widths *= 2

    def _reached_in_range(self) -> bool:
        """Whether power is clearly high enough somewhere, so that it does not rise all along the range."""
        passed = (at for at, rate in self.problem.rates.items() if rate > self.problem.target)
        return any(self._axis.first <= at <= self._axis.last and self.problem.side(at) > 0 for at in passed)

    def _supports(self, fitted: FittedCurve) -> bool:
        """Whether the curve clearly rises, and crosses within the range with evidence on both sides.

        Power that levels off just short of the target fails here, although a curve through it would cross.
        """
        problem, beyond = self.problem, self.problem.positions >= fitted.position
        if fitted.position > self._axis.last or not beyond.any() or fitted.steepness < 2:
            return False
        reaches = problem.successes[beyond].sum() >= problem.target * problem.count[beyond].sum()
        return bool(reaches and (not beyond.all() or problem.positions[0] <= self._axis.first))

    def _jump(self) -> float | None:
        """The upper of two neighbouring values, when their own replicates put the target between them."""
        problem, axis = self.problem, self._axis
        allowed: list[float] = problem.positions[np.isin(problem.positions, axis.positions)].tolist()
        for index, position in enumerate(allowed):
            if problem.rate(position) > problem.target:
                below = allowed[max(index - 1, 0)]
                clear = problem.side(below) < 0 < problem.side(position)
                return position if clear and axis.between(below, position) is None else None
        return None

    def walk_end(self, optimism: float = 0) -> float:
        """Where the unfinished published walk should end, less `optimism` standard errors."""
        passed = [position for position, rate in self.problem.rates.items() if rate > self.problem.upper]
        if not passed:
            return self._axis.last
        end = passed[0]
        if self.fitted:
            u, se = self.fitted.curve.crossing(self.problem.upper)
            end = self._axis.position(u - optimism * se)
        return max(self.grid.after(end), self.walk.wanted[-1])


Wanted = dict[float, int]

_GROWTH = 1.5


class ProbitRound:
    """Where to simulate next."""

    def __init__(self, crossing: Crossing, allowance: Allowance) -> None:
        self._crossing, self._problem, self._axis = crossing, crossing.problem, crossing.problem.axis
        self._left, self._block = allowance.left, allowance.block

    def wanted(self) -> Wanted:
        """At most what is left of the allowance, and none once the procedure has finished."""
        procedure, left = self._problem.options.procedure, self._left
        if not left or self._crossing.basis not in ("local", "open"):
            return {}
        if procedure == "ordinary":
            wanted = self._top_up(self._crossing.walk.wanted) or self._settle_top()
            return wanted if sum(wanted.values()) <= left else {}
        wanted = self._published() if procedure == "published" else self._scout() or self._focus()
        granted = {}
        for position, count in wanted.items():
            if count and left:
                granted[position] = min(count, left)
                left -= granted[position]
        return granted

    def _published(self) -> Wanted:
        """Walk, unless a first look shows that the budget would run out on the way."""
        crossing, walk, left = self._crossing, self._crossing.walk, self._left
        if walk.passed:
            return self._refine()
        if not walk.wanted:
            return {} if crossing.basis == "local" else self._settle_top()
        if crossing.grid.cost(self._axis.last, left) > left:
            if scouting := self._scout():
                return scouting
            if crossing.grid.cost(crossing.walk_end(optimism=2), left) > left:
                return self._focus()
        return self._top_up(walk.wanted)

    def _top_up(self, positions: Iterable[float]) -> Wanted:
        return {position: lack for position in positions if (lack := self._problem.lacks(position))}

    def _refine(self) -> Wanted:
        """The walk stepped over the curve's rise: halve the gap at the crossing until five values lie on it."""
        problem = self._problem
        if sum(problem.lower / 2 < rate < (1 + problem.upper) / 2 for rate in problem.rates.values()) >= 5:
            return {}
        above = int(np.searchsorted(problem.positions, problem.rough_crossing()))
        middle = self._axis.between(*problem.positions[above - 1 : above + 1]) if above else self._axis.first
        return {} if middle is None else self._top_up([middle])

    def _settle_top(self) -> Wanted:
        """The range has ended without an answer: double the replicates at its top, until they tell its side."""
        problem, top = self._problem, self._axis.last
        is_open = top in problem.rates and not problem.side(top)
        return {top: min(problem.attempts[top], self._left)} if is_open else {}

    def _scout(self) -> Wanted:
        """Grow by half, with up to 100 replicates at each value, until power passes the upper limit.

        The values lie on the published grid, so a walk that follows uses these replicates again.
        """
        problem, axis, grid = self._problem, self._axis, self._crossing.grid
        rungs = 2 + math.log((axis.last - axis.origin) / (grid.first - axis.origin), _GROWTH)
        usable = self._left + sum(problem.attempts.values())
        each = min(100, problem.options.replicates, max(10, int(usable / (4 * rungs))))
        each = max(each, self._block) if self._block * rungs < usable / 2 else each
        position, lacks = grid.first, partial(problem.lacks, replicates=each)
        if problem.rate(position) > problem.target:
            while not lacks(position) and problem.rate(position) > problem.lower and position > axis.first:
                position = axis.at_most(axis.origin + (position - axis.origin) / _GROWTH - axis.unit / 2)
            position = position if lacks(position) else grid.first
        while not lacks(position):
            if problem.rate(position) > problem.upper or position >= axis.last:
                return {}
            position = max(grid.onto(axis.origin + _GROWTH * (position - axis.origin)), grid.after(position))
        return {position: lacks(position)}

    def _focus(self) -> Wanted:
        """Spend 10%, 30% and 60% of what is left at 0.9 and 1.1 times the current estimate."""
        problem, axis, fitted = self._problem, self._axis, self._crossing.fitted
        if not len(problem.positions):
            return {}
        centre = fitted.position if fitted and self._crossing.basis == "local" else problem.rough_crossing()
        u = float(axis.inputs(centre))
        spread = 0.05 * problem.reach(u)
        positions = {axis.at_most(axis.position(u - spread)), axis.at_least(axis.position(u + spread))}
        if problem.rates.get(axis.last, math.inf) <= problem.upper and problem.side(axis.last) <= 0:
            positions.add(axis.last)  # nothing shows yet that the target can be reached at all
        near = int(problem.count[np.abs(axis.inputs(problem.positions) - u) <= 2.5 * spread].sum())
        if fitted:
            total = max(self._left // 10, 3 * near, 10 * len(positions))
        else:  # power may rise too steeply for a curve, and small rounds close in on it as bisection would
            total = max((self._left + int(problem.count.sum())) // 20, 10 * len(positions))
            positions.add(axis.at_least(axis.position(u)))
        if total > 0.75 * self._left:
            share, extra = divmod(self._left, len(positions))
            return {position: share + (index < extra) for index, position in enumerate(sorted(positions))}
        return dict.fromkeys(sorted(positions), self._block * math.ceil(total / len(positions) / self._block))
