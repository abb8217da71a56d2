"""What the counts show: the walks up a grid, the fitted curve, and where it crosses the target."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import optimize

from simsize.methods.probit.problem import Counts, ProbitProblem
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

    def cost(self, counts: Counts, end: float, most: int) -> int:
        """The replicates still needed to walk as far as `end`. Counting stops once they exceed `most`."""
        position, total = self.start, 0
        while True:
            total += counts.lacks(position, self.problem.options.replicates)
            if total > most or position >= min(end, self.problem.axis.last):
                return total
            position = self.after(position)


def first_position(problem: ProbitProblem) -> float:
    """Step 1 is at n = 10, or as near as the range allows."""
    return problem.axis.at_least(problem.axis.origin + 10 * problem.axis.unit)


def grid_of(problem: ProbitProblem, counts: Counts) -> Grid:
    """Step 2: the power at the first position chooses the step."""
    axis, first = problem.axis, first_position(problem)
    rate = counts.rate(first)
    step = 1 if rate > 0.5 else 2 if rate > 0.3 else 5
    # The fine steps are meant for n near 10. A range that starts higher gets the same steps in proportion.
    step = min(5, step * max(1, int((first - axis.origin) / axis.unit / 10)))
    start = axis.at_least(axis.origin + 2 * axis.unit) if rate > 0.5 else first
    grid = Grid(problem, start, step)
    hundred = grid.onto(axis.origin + 100 * axis.unit)
    slow = not counts.lacks(hundred, problem.options.replicates) and counts.rate(hundred) < 0.3
    return Grid(problem, start, step, hundred) if slow else grid


def published(problem: ProbitProblem, counts: Counts) -> Walk:
    """Steps 1 to 3: go up until power has exceeded the upper limit twice, not necessarily in a row."""
    replicates = problem.options.replicates
    if counts.lacks(first_position(problem), replicates):
        return Walk((), (first_position(problem),))
    grid = grid_of(problem, counts)
    visited: list[float] = []
    position, passes = grid.start, 0
    while not counts.lacks(position, replicates):
        visited.append(position)
        passes += counts.rate(position) > problem.upper
        if passes == 2 or position >= problem.axis.last:
            return Walk(tuple(visited), passed=passes == 2)
        position = grid.after(position)
    # A round also takes the values that the walk is all but sure to reach, which keeps many workers busy.
    wanted = [position]
    reach = _sure_reach(grid, visited[-1], counts.rate(visited[-1])) if visited else position
    while wanted[-1] < problem.axis.last and (len(wanted) < 2 - passes or grid.after(wanted[-1]) <= reach):
        wanted.append(grid.after(wanted[-1]))
    return Walk(tuple(visited), tuple(wanted))


def _sure_reach(grid: Grid, position: float, rate: float) -> float:
    problem = grid.problem
    if not problem.axis.is_size or (problem.options.late_step and position < 100):
        return position
    return position * (1.25 if rate < problem.lower - 0.1 else 1.1 if rate < problem.target - 0.05 else 1)


def ordinary(problem: ProbitProblem, counts: Counts) -> Walk:
    """The comparator: go up one value at a time, and stop at the first whose power exceeds the target."""
    axis = problem.axis
    visited: list[float] = []
    position = axis.first
    while not counts.lacks(position, problem.options.replicates):
        visited.append(position)
        rate = counts.rate(position)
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


def fit_between(problem: ProbitProblem, counts: Counts, low: float, high: float) -> FittedCurve | None:
    """Steps 5 and 6. Lack of fit widens the covariance by the deviance over its degrees of freedom."""
    axis, kept = problem.axis, (counts.positions >= low) & (counts.positions <= high)
    positions = counts.positions[kept]
    curve = probit_curve.fit(axis.inputs(positions), counts.successes[kept], counts.count[kept])
    if curve is None:
        return None
    if curve.fit_p_value < MISFIT:
        curve = replace(curve, covariance=curve.covariance * curve.deviance / curve.freedom)
    u, se = curve.crossing(problem.target)
    if axis.is_size and u <= 0:
        return None
    return FittedCurve(
        curve, float(positions[0]), float(positions[-1]), axis.position(u), se * axis.stretch(u)
    )


def fit_published(problem: ProbitProblem, counts: Counts, walk: Walk) -> FittedCurve | None:
    """Step 4: keep everything from the first power above the lower limit, even what dips below it again."""
    first = next((position for position in walk.visited if counts.rate(position) > problem.lower), None)
    return None if first is None else fit_between(problem, counts, first, walk.visited[-1])


def fit_locally(problem: ProbitProblem, counts: Counts) -> FittedCurve | None:
    """A curve through whatever evidence lies around the crossing, for evidence that is no finished walk."""
    if len(counts.positions) < 3:
        return None
    first = _fit_around(problem, counts, rough_crossing(problem, counts))
    if first is None or not counts.positions[0] <= first.position <= counts.positions[-1]:
        return first
    return _fit_around(problem, counts, first.position) or first


def _fit_around(problem: ProbitProblem, counts: Counts, centre: float) -> FittedCurve | None:
    """The window doubles until it holds a curve with a clear slope."""
    inputs = problem.axis.inputs(counts.positions)
    u = float(problem.axis.inputs(centre))
    widths = _WINDOW * max(reach(problem, counts, u), 1e-3 * np.ptp(inputs))
    while True:
        inside = counts.positions[(inputs >= u + widths[0]) & (inputs <= u + widths[1])]
        fitted = fit_between(problem, counts, inside[0], inside[-1]) if len(inside) >= 3 else None
        if (fitted and fitted.steepness > 3) or len(inside) == len(inputs):
            return fitted
        widths *= 2


def reach(problem: ProbitProblem, counts: Counts, u: float) -> float:
    """The distance in u over which power goes from that of no effect to about 0.8."""
    if problem.axis.is_size:
        return u
    inputs = problem.axis.inputs(counts.positions)
    curve = probit_curve.fit(inputs, counts.successes, counts.count)
    return float(2.8 / curve.coefficients[1] if curve else np.ptp(inputs))


def rough_crossing(problem: ProbitProblem, counts: Counts) -> float:
    """Where the target is crossed, assuming only that power rises. It stays within the evidence."""
    rates = optimize.isotonic_regression(counts.successes / counts.count, weights=counts.count).x
    above = int(np.searchsorted(rates, problem.target))
    if above in (0, len(rates)):
        return float(counts.positions[min(above, len(rates) - 1)])
    return float(
        np.interp(problem.target, rates[above - 1 : above + 1], counts.positions[above - 1 : above + 1])
    )


Basis = Literal["published", "local", "ordinary", "cheapest", "jump", "unreachable", "open"]

_LOOKS = 10  # the ends of the range are tested after every round, so their risk is shared among this many


@dataclass(frozen=True)
class ProbitConclusion:
    """`position` is the answer, if there is one, and `basis` says what it rests on."""

    basis: Basis
    position: float | None = None
    fitted: FittedCurve | None = None


def conclude(problem: ProbitProblem, counts: Counts) -> ProbitConclusion:
    axis = problem.axis
    if side(problem, counts, axis.first) > 0:
        return ProbitConclusion("cheapest", axis.first)
    if side(problem, counts, axis.last) < 0 and not _reached_in_range(problem, counts):
        return ProbitConclusion("unreachable", fitted=fit_locally(problem, counts))
    if problem.options.procedure == "ordinary":
        walk = ordinary(problem, counts)
        fitted = fit_locally(problem, counts)
        return (
            ProbitConclusion("ordinary", walk.visited[-1], fitted)
            if walk.passed
            else ProbitConclusion("open", None, fitted)
        )
    if problem.options.procedure == "published" and (walk := published(problem, counts)).passed:
        fitted = fit_published(problem, counts, walk)
        if fitted and _supported(problem, counts, fitted):
            return ProbitConclusion("published", axis.round_up(fitted.position), fitted)
    fitted = fit_locally(problem, counts)
    if (jump := _jump(problem, counts)) is not None:
        return ProbitConclusion(
            "jump", jump, fitted if fitted and axis.round_up(fitted.position) == jump else None
        )
    if fitted and _supported(problem, counts, fitted):
        return ProbitConclusion("local", axis.round_up(fitted.position), fitted)
    return ProbitConclusion("open", fitted=fitted)


def details(problem: ProbitProblem, conclusion: ProbitConclusion) -> dict[str, Any]:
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


def side(problem: ProbitProblem, counts: Counts, position: float) -> int:
    """1 if the replicates at this very position show power above the target, -1 if below, else 0."""
    here = counts.positions == position
    risk = (1 - problem.axis.question.confidence) / _LOOKS
    low, high = clopper_pearson(counts.successes[here].sum(), counts.count[here].sum(), 1 - 2 * risk)
    return int(low > problem.target) - int(high < problem.target)


def _reached_in_range(problem: ProbitProblem, counts: Counts) -> bool:
    """Whether power is clearly high enough somewhere, so that it does not rise all along the range."""
    inside = (counts.positions >= problem.axis.first) & (counts.positions <= problem.axis.last)
    return any(
        side(problem, counts, position) > 0
        for position in counts.positions[inside]
        if counts.rate(position) > problem.target
    )


def _supported(problem: ProbitProblem, counts: Counts, fitted: FittedCurve) -> bool:
    """Whether the curve clearly rises, and crosses within the range with evidence on both sides.

    Power that levels off just short of the target fails here, although a curve through it would cross.
    """
    beyond = counts.positions >= fitted.position
    if fitted.position > problem.axis.last or not beyond.any() or fitted.steepness < 2:
        return False
    from_below = not beyond.all() or counts.positions[0] <= problem.axis.first
    return from_below and bool(counts.successes[beyond].sum() >= problem.target * counts.count[beyond].sum())


def _jump(problem: ProbitProblem, counts: Counts) -> float | None:
    """The upper of two neighbouring values, when their own replicates put the target between them."""
    axis = problem.axis
    allowed = counts.positions[np.isin(counts.positions, axis.positions)]
    for index, position in enumerate(allowed.tolist()):
        if counts.rate(position) > problem.target:
            below = float(allowed[max(index - 1, 0)])
            clear = side(problem, counts, below) < 0 < side(problem, counts, position)
            return float(position) if clear and axis.between(below, position) is None else None
    return None
