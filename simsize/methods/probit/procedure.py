"""What the counts show, and where to simulate next.

The procedure walks up a grid, fits a curve, and finds where that crosses the target. Each round replays it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import optimize

from simsize.methods.probit.problem import ProbitProblem
from simsize.records import Allowance
from simsize.stats import probit_curve
from simsize.stats.intervals import clopper_pearson
from simsize.stats.probit_curve import ProbitCurve, rounded_sd


@dataclass(frozen=True)
class Walk:
    """The positions `visited` with all their replicates, and those `wanted` next: none once it has ended.

    `passed` says that it ended by its own rule, and not at the end of the range.
    """

    visited: tuple[float, ...]
    wanted: tuple[float, ...] = ()
    passed: bool = False


@dataclass(frozen=True)
class Grid:
    """The published grid, as far as the evidence has settled it. Steps are in the axis's units."""

    problem: ProbitProblem
    start: float
    step: float
    late_from: float | None = None

    def after(self, position: float) -> float:
        axis, late = self.problem.axis, self.problem.options.late_step
        step = late if late and self.late_from is not None and position >= self.late_from else self.step
        return axis.at_least(position + step * axis.unit)

    def onto(self, position: float) -> float:
        """A position close to this one, which the walk will visit unless it ends first."""
        step = self.step * self.problem.axis.unit
        return self.problem.axis.at_least(self.start + step * round((position - self.start) / step))

    def cost(self, end: float, most: int) -> int:
        """The replicates still needed to walk as far as `end`. Counting stops once they exceed `most`."""
        position, total = self.start, 0
        while True:
            total += self.problem.lacks(position)
            if total > most or position >= min(end, self.problem.axis.last):
                return total
            position = self.after(position)


def first_position(problem: ProbitProblem) -> float:
    """Step 1 is at n = 10, or as near as the range allows."""
    return problem.axis.at_least(problem.axis.origin + 10 * problem.axis.unit)


def grid_of(problem: ProbitProblem) -> Grid:
    """Step 2: the power at the first position chooses the step."""
    axis, first = problem.axis, first_position(problem)
    rate = problem.rate(first)
    step = 1 if rate > 0.5 else 2 if rate > 0.3 else 5
    # The fine steps are meant for n near 10. A range that starts higher gets the same steps in proportion.
    step = min(5, step * max(1, int((first - axis.origin) / axis.unit / 10)))
    start = axis.at_least(axis.origin + 2 * axis.unit) if rate > 0.5 else first
    grid = Grid(problem, start, step)
    hundred = grid.onto(axis.origin + 100 * axis.unit)
    slow = not problem.lacks(hundred) and problem.rate(hundred) < 0.3
    return Grid(problem, start, step, hundred) if slow else grid


def published(problem: ProbitProblem) -> Walk:
    """Steps 1 to 3: go up until power has exceeded the upper limit twice, not necessarily in a row."""
    if problem.lacks(first_position(problem)):
        return Walk((), (first_position(problem),))
    grid = grid_of(problem)
    visited: list[float] = []
    position, passes = grid.start, 0
    while not problem.lacks(position):
        visited.append(position)
        passes += problem.rate(position) > problem.upper
        if passes == 2 or position >= problem.axis.last:
            return Walk(tuple(visited), passed=passes == 2)
        position = grid.after(position)
    # A round also takes the values that the walk is all but sure to reach, which keeps many workers busy.
    wanted = [position]
    reach = _sure_reach(grid, visited[-1], problem.rate(visited[-1])) if visited else position
    while wanted[-1] < problem.axis.last and (len(wanted) < 2 - passes or grid.after(wanted[-1]) <= reach):
        wanted.append(grid.after(wanted[-1]))
    return Walk(tuple(visited), tuple(wanted))


def _sure_reach(grid: Grid, position: float, rate: float) -> float:
    problem = grid.problem
    if not problem.axis.is_size or (problem.options.late_step and position < 100):
        return position
    return position * (1.25 if rate < problem.lower - 0.1 else 1.1 if rate < problem.target - 0.05 else 1)


def ordinary(problem: ProbitProblem) -> Walk:
    """The comparator: go up one value at a time, and stop at the first whose power exceeds the target."""
    axis = problem.axis
    visited: list[float] = []
    position = axis.first
    while not problem.lacks(position):
        visited.append(position)
        rate = problem.rate(position)
        if rate > problem.target or position >= axis.last:
            return Walk(tuple(visited), passed=rate > problem.target)
        step = (10 if rate <= 0.3 else 5 if rate <= 0.5 else 1) if problem.options.coarse else 1
        position = axis.at_least(position + step * axis.unit)
    return Walk(tuple(visited), (position,))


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


def fit_between(problem: ProbitProblem, low: float, high: float) -> FittedCurve | None:
    """Steps 5 and 6. Lack of fit widens the covariance by the deviance over its degrees of freedom."""
    axis, kept = problem.axis, (problem.positions >= low) & (problem.positions <= high)
    positions = problem.positions[kept]
    curve = probit_curve.fit(axis.inputs(positions), problem.successes[kept], problem.count[kept])
    if curve is None:
        return None
    if curve.fit_p_value < MISFIT:
        curve = replace(curve, covariance=curve.covariance * curve.deviance / curve.freedom)
    u, se = curve.crossing(problem.target)
    if axis.is_size and u <= 0:
        return None
    low, high = float(positions[0]), float(positions[-1])
    return FittedCurve(curve, low, high, axis.position(u), se * axis.stretch(u))


def fit_locally(problem: ProbitProblem) -> FittedCurve | None:
    """A curve through whatever evidence lies around the crossing, for evidence that is no finished walk."""
    if len(problem.positions) < 3:
        return None
    first = _fit_around(problem, rough_crossing(problem))
    if first is None or not problem.positions[0] <= first.position <= problem.positions[-1]:
        return first
    return _fit_around(problem, first.position) or first


def _fit_around(problem: ProbitProblem, centre: float) -> FittedCurve | None:
    """The window doubles until it holds a curve with a clear slope."""
    inputs = problem.axis.inputs(problem.positions)
    u = float(problem.axis.inputs(centre))
    widths = _WINDOW * max(reach(problem, u), 1e-3 * np.ptp(inputs))
    while True:
        inside = problem.positions[(inputs >= u + widths[0]) & (inputs <= u + widths[1])]
        fitted = fit_between(problem, inside[0], inside[-1]) if len(inside) >= 3 else None
        if (fitted and fitted.steepness > 3) or len(inside) == len(inputs):
            return fitted
        widths *= 2


def reach(problem: ProbitProblem, u: float) -> float:
    """The distance in u over which power goes from that of no effect to about 0.8."""
    if problem.axis.is_size:
        return u
    inputs = problem.axis.inputs(problem.positions)
    curve = probit_curve.fit(inputs, problem.successes, problem.count)
    return float(2.8 / curve.coefficients[1] if curve else np.ptp(inputs))


def rough_crossing(problem: ProbitProblem) -> float:
    """Where the target is crossed, assuming only that power rises. It stays within the evidence."""
    rates = optimize.isotonic_regression(problem.successes / problem.count, weights=problem.count).x
    above = int(np.searchsorted(rates, problem.target))
    if above in (0, len(rates)):
        return float(problem.positions[min(above, len(rates) - 1)])
    pair = slice(above - 1, above + 1)
    return float(np.interp(problem.target, rates[pair], problem.positions[pair]))


Basis = Literal["published", "local", "ordinary", "cheapest", "jump", "unreachable", "open"]

_LOOKS = 10  # the ends of the range are tested after every round, so their risk is shared among this many


@dataclass(frozen=True)
class Crossing:
    """`position` is the answer, if there is one, and `basis` says what it rests on."""

    basis: Basis
    position: float | None = None
    fitted: FittedCurve | None = None


def conclude(problem: ProbitProblem) -> Crossing:
    axis = problem.axis
    if side(problem, axis.first) > 0:
        return Crossing("cheapest", axis.first)
    if side(problem, axis.last) < 0 and not _reached_in_range(problem):
        return Crossing("unreachable", fitted=fit_locally(problem))
    if problem.options.procedure == "ordinary":
        walk, fitted = ordinary(problem), fit_locally(problem)
        return (
            Crossing("ordinary", walk.visited[-1], fitted) if walk.passed else Crossing("open", None, fitted)
        )
    if problem.options.procedure == "published" and (walk := published(problem)).passed:
        # Step 4: keep everything from the first power above the lower limit, even what dips below it again.
        first = next(position for position in walk.visited if problem.rate(position) > problem.lower)
        fitted = fit_between(problem, first, walk.visited[-1])
        if fitted and _supported(problem, fitted):
            return Crossing("published", axis.round_up(fitted.position), fitted)
    fitted = fit_locally(problem)
    if (jump := _jump(problem)) is not None:
        return Crossing("jump", jump, fitted if fitted and axis.round_up(fitted.position) == jump else None)
    if fitted and _supported(problem, fitted):
        return Crossing("local", axis.round_up(fitted.position), fitted)
    return Crossing("open", fitted=fitted)


def details(problem: ProbitProblem, conclusion: Crossing) -> dict[str, Any]:
    axis, fitted = problem.axis, conclusion.fitted
    found: dict[str, Any] = {"procedure": problem.options.procedure, "basis": conclusion.basis}
    if conclusion.position is not None:
        estimate, se = conclusion.position, None
        if fitted and conclusion.basis != "ordinary":
            estimate, se = fitted.position, fitted.se
        found["point_estimate"] = {
            "parameter": axis.parameter.name,
            "estimate": axis.value(estimate),
            "se": se,
        }
        if se and axis.parameter.integer and axis.parameter.step in (None, 1):
            found["rounded_se"] = rounded_sd(estimate, se)
    if fitted:
        intercept, slope = fitted.curve.coefficients.tolist()
        found["curve"] = {
            "scale": axis.scale,
            "intercept": intercept,
            "slope": axis.direction * slope,
            "window": sorted([axis.value(fitted.low), axis.value(fitted.high)]),
            "deviance": fitted.curve.deviance,
            "degrees_of_freedom": fitted.curve.freedom,
        }
    return found


def side(problem: ProbitProblem, position: float) -> int:
    """1 if the replicates at this very position show power above the target, -1 if below, else 0."""
    here = problem.positions == position
    risk = (1 - problem.confidence) / _LOOKS
    low, high = clopper_pearson(problem.successes[here].sum(), problem.count[here].sum(), 1 - 2 * risk)
    return int(low > problem.target) - int(high < problem.target)


def _reached_in_range(problem: ProbitProblem) -> bool:
    """Whether power is clearly high enough somewhere, so that it does not rise all along the range."""
    inside = (problem.positions >= problem.axis.first) & (problem.positions <= problem.axis.last)
    return any(
        problem.rate(at) > problem.target and side(problem, at) > 0 for at in problem.positions[inside]
    )


def _supported(problem: ProbitProblem, fitted: FittedCurve) -> bool:
    """Whether the curve clearly rises, and crosses within the range with evidence on both sides.

    Power that levels off just short of the target fails here, although a curve through it would cross.
    """
    beyond = problem.positions >= fitted.position
    if fitted.position > problem.axis.last or not beyond.any() or fitted.steepness < 2:
        return False
    from_below = not beyond.all() or problem.positions[0] <= problem.axis.first
    return from_below and bool(
        problem.successes[beyond].sum() >= problem.target * problem.count[beyond].sum()
    )


def _jump(problem: ProbitProblem) -> float | None:
    """The upper of two neighbouring values, when their own replicates put the target between them."""
    axis = problem.axis
    allowed = problem.positions[np.isin(problem.positions, axis.positions)]
    for index, position in enumerate(allowed.tolist()):
        if problem.rate(position) > problem.target:
            below = float(allowed[max(index - 1, 0)])
            clear = side(problem, below) < 0 < side(problem, position)
            return float(position) if clear and axis.between(below, position) is None else None
    return None


Wanted = dict[float, int]

_GROWTH = 1.5


def next_round(problem: ProbitProblem, conclusion: Crossing, allowance: Allowance) -> Wanted:
    """At most `allowance.left` replicates in all, and none once the procedure has finished."""
    if not allowance.left or conclusion.basis in ("cheapest", "unreachable", "ordinary", "published", "jump"):
        return {}
    if problem.options.procedure == "ordinary":
        walk = ordinary(problem)
        wanted = _top_up(problem, walk.wanted) or _settle_top(problem, allowance)
        return wanted if sum(wanted.values()) <= allowance.left else {}
    if problem.options.procedure == "focused":
        wanted = _scout(problem, allowance) or _focus(problem, conclusion, allowance)
    else:
        wanted = _published(problem, conclusion, allowance)
    left, granted = allowance.left, {}
    for position, count in wanted.items():
        if count and left:
            granted[position] = min(count, left)
            left -= granted[position]
    return granted


def _published(problem: ProbitProblem, conclusion: Crossing, allowance: Allowance) -> Wanted:
    """Walk, unless a first look shows that the budget would run out on the way."""
    walk = published(problem)
    if not walk.wanted:
        if walk.passed:
            return _refine(problem)
        return {} if conclusion.basis == "local" else _settle_top(problem, allowance)
    grid = grid_of(problem)
    if grid.cost(problem.axis.last, allowance.left) > allowance.left:
        if scouting := _scout(problem, allowance):
            return scouting
        end = max(walk_end(problem, conclusion, optimism=2), walk.wanted[-1])
        if grid.cost(end, allowance.left) > allowance.left:
            return _focus(problem, conclusion, allowance)
    return _top_up(problem, walk.wanted)


def walk_end(problem: ProbitProblem, conclusion: Crossing, optimism: float = 0) -> float:
    """Where the published walk should end, less `optimism` standard errors."""
    passed = [position for position, rate in problem.rates.items() if rate > problem.upper]
    if not passed:
        return problem.axis.last
    end = passed[0]
    if conclusion.fitted:
        u, se = conclusion.fitted.curve.crossing(problem.upper)
        end = problem.axis.position(u - optimism * se)
    return grid_of(problem).after(end)


def _top_up(problem: ProbitProblem, positions: Iterable[float]) -> Wanted:
    return {position: problem.lacks(position) for position in positions if problem.lacks(position)}


def _refine(problem: ProbitProblem) -> Wanted:
    """The walk stepped over the rise of the curve: halve the gap at the crossing until five values lie on it."""
    rates = problem.successes / problem.count
    if np.count_nonzero((rates > problem.lower / 2) & (rates < (1 + problem.upper) / 2)) >= 5:
        return {}
    above = int(np.searchsorted(problem.positions, rough_crossing(problem)))
    if above == 0:
        return _top_up(problem, [problem.axis.first])
    middle = problem.axis.between(problem.positions[above - 1], problem.positions[above])
    return {} if middle is None else _top_up(problem, [middle])


def _settle_top(problem: ProbitProblem, allowance: Allowance) -> Wanted:
    """The range has ended without an answer: double the replicates at its top, until they tell its side."""
    top = problem.axis.last
    if side(problem, top) or top not in problem.rates:
        return {}
    return {top: min(problem.attempts[top], allowance.left)}


def _scout(problem: ProbitProblem, allowance: Allowance) -> Wanted:
    """Grow by half, with up to 100 replicates at each value, until power passes the upper limit.

    The values lie on the published grid, so a walk that follows uses these replicates again.
    """
    axis, grid = problem.axis, grid_of(problem)
    position = first_position(problem)
    rungs = 2 + math.log((axis.last - axis.origin) / (position - axis.origin), _GROWTH)
    usable = allowance.left + sum(problem.attempts.values())
    each = min(100, problem.options.replicates, max(10, int(usable / (4 * rungs))))
    each = max(each, allowance.block) if allowance.block * rungs < usable / 2 else each
    if not problem.lacks(position, each) and problem.rate(position) > problem.target:
        while (
            not problem.lacks(position, each)
            and problem.rate(position) > problem.lower
            and position > axis.first
        ):
            position = axis.at_most(axis.origin + (position - axis.origin) / _GROWTH - axis.unit / 2)
        if not problem.lacks(position, each):
            position = first_position(problem)
    while not problem.lacks(position, each):
        if problem.rate(position) > problem.upper or position >= axis.last:
            return {}
        position = max(grid.onto(axis.origin + _GROWTH * (position - axis.origin)), grid.after(position))
    return {position: problem.lacks(position, each)}


def _focus(problem: ProbitProblem, conclusion: Crossing, allowance: Allowance) -> Wanted:
    """Spend 10%, 30% and 60% of what is left at 0.9 and 1.1 times the current estimate."""
    if not len(problem.positions):
        return {}
    axis = problem.axis
    fitted = conclusion.fitted if conclusion.position is not None else None
    u = float(axis.inputs(fitted.position if fitted else rough_crossing(problem)))
    spread = 0.05 * reach(problem, u)
    positions = {axis.at_most(axis.position(u - spread)), axis.at_least(axis.position(u + spread))}
    if problem.rates.get(axis.last, math.inf) <= problem.upper and side(problem, axis.last) <= 0:
        positions.add(axis.last)  # nothing shows yet that the target can be reached at all
    near = int(problem.count[np.abs(axis.inputs(problem.positions) - u) <= 2.5 * spread].sum())
    if conclusion.fitted:
        total = max(allowance.left // 10, 3 * near, 10 * len(positions))
    else:  # power may rise too steeply for a curve, and small rounds close in on it as bisection would
        total = max((allowance.left + int(problem.count.sum())) // 20, 10 * len(positions))
        positions.add(axis.at_least(axis.position(u)))
    if total > 0.75 * allowance.left:
        share, extra = divmod(allowance.left, len(positions))
        return {position: share + (index < extra) for index, position in enumerate(sorted(positions))}
    each = allowance.block * math.ceil(total / len(positions) / allowance.block)
    return dict.fromkeys(sorted(positions), each)
