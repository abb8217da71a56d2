"""Where to simulate next. Each function gives the replicates wanted at each position."""

import math
from collections.abc import Iterable

import numpy as np

from simsize.methods.probit.conclusion import (
    ProbitConclusion,
    first_position,
    grid_of,
    ordinary,
    published,
    reach,
    rough_crossing,
    side,
)
from simsize.methods.probit.problem import Counts, ProbitProblem
from simsize.records import Allowance

Wanted = dict[float, int]

_GROWTH = 1.5


def next_round(
    problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion, allowance: Allowance
) -> Wanted:
    """At most `allowance.left` replicates in all, and none once the procedure has finished."""
    if not allowance.left or conclusion.basis in ("cheapest", "unreachable", "ordinary", "published", "jump"):
        return {}
    if problem.options.procedure == "ordinary":
        walk = ordinary(problem, counts)
        wanted = _top_up(problem, counts, walk.wanted) or _settle_top(problem, counts, allowance)
        return wanted if sum(wanted.values()) <= allowance.left else {}
    if problem.options.procedure == "focused":
        return _within(
            _scout(problem, counts, allowance) or _focus(problem, counts, conclusion, allowance), allowance
        )
    return _within(_published(problem, counts, conclusion, allowance), allowance)


def _published(
    problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion, allowance: Allowance
) -> Wanted:
    """Walk, unless a first look shows that the budget would run out on the way."""
    walk = published(problem, counts)
    if not walk.wanted:
        if walk.passed:
            return _refine(problem, counts)
        return {} if conclusion.basis == "local" else _settle_top(problem, counts, allowance)
    grid = grid_of(problem, counts)
    if grid.cost(counts, problem.axis.last, allowance.left) > allowance.left:
        if scouting := _scout(problem, counts, allowance):
            return scouting
        end = max(walk_end(problem, counts, conclusion, optimism=2), walk.wanted[-1])
        if grid.cost(counts, end, allowance.left) > allowance.left:
            return _focus(problem, counts, conclusion, allowance)
    return _top_up(problem, counts, walk.wanted)


def walk_end(
    problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion, optimism: float = 0
) -> float:
    """Where the published walk should end, less `optimism` standard errors."""
    passed = [position for position, rate in counts.rates.items() if rate > problem.upper]
    if not passed:
        return problem.axis.last
    end = passed[0]
    if conclusion.fitted:
        u, se = conclusion.fitted.curve.crossing(problem.upper)
        end = problem.axis.position(u - optimism * se)
    return grid_of(problem, counts).after(end)


def _top_up(problem: ProbitProblem, counts: Counts, positions: Iterable[float]) -> Wanted:
    lacking = {position: counts.lacks(position, problem.options.replicates) for position in positions}
    return {position: count for position, count in lacking.items() if count}


def _refine(problem: ProbitProblem, counts: Counts) -> Wanted:
    """The walk stepped over the rise of the curve: halve the gap at the crossing until five values lie on it."""
    rates = counts.successes / counts.count
    if np.count_nonzero((rates > problem.lower / 2) & (rates < (1 + problem.upper) / 2)) >= 5:
        return {}
    above = int(np.searchsorted(counts.positions, rough_crossing(problem, counts)))
    if above == 0:
        return _top_up(problem, counts, [problem.axis.first])
    middle = problem.axis.between(counts.positions[above - 1], counts.positions[above])
    return {} if middle is None else _top_up(problem, counts, [middle])


def _settle_top(problem: ProbitProblem, counts: Counts, allowance: Allowance) -> Wanted:
    """The range has ended without an answer: double the replicates at its top, until they tell its side."""
    top = problem.axis.last
    if side(problem, counts, top) or top not in counts.rates:
        return {}
    return {top: min(counts.attempts[top], allowance.left)}


def _scout(problem: ProbitProblem, counts: Counts, allowance: Allowance) -> Wanted:
    """Grow by half, with up to 100 replicates at each value, until power passes the upper limit.

    The values lie on the published grid, so a walk that follows uses these replicates again.
    """
    axis, grid = problem.axis, grid_of(problem, counts)
    position = first_position(problem)
    rungs = 2 + math.log((axis.last - axis.origin) / (position - axis.origin), _GROWTH)
    usable = allowance.left + sum(counts.attempts.values())
    each = min(100, problem.options.replicates, max(10, int(usable / (4 * rungs))))
    each = max(each, allowance.block) if allowance.block * rungs < usable / 2 else each
    if not counts.lacks(position, each) and counts.rate(position) > problem.target:
        while (
            not counts.lacks(position, each)
            and counts.rate(position) > problem.lower
            and position > axis.first
        ):
            position = axis.at_most(axis.origin + (position - axis.origin) / _GROWTH - axis.unit / 2)
        if not counts.lacks(position, each):
            position = first_position(problem)
    while not counts.lacks(position, each):
        if counts.rate(position) > problem.upper or position >= axis.last:
            return {}
        position = max(grid.onto(axis.origin + _GROWTH * (position - axis.origin)), grid.after(position))
    return {position: counts.lacks(position, each)}


def _focus(
    problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion, allowance: Allowance
) -> Wanted:
    """Spend 10%, 30% and 60% of what is left at 0.9 and 1.1 times the current estimate."""
    if not len(counts.positions):
        return {}
    axis = problem.axis
    fitted = conclusion.fitted if conclusion.position is not None else None
    u = float(axis.inputs(fitted.position if fitted else rough_crossing(problem, counts)))
    spread = 0.05 * reach(problem, counts, u)
    positions = {axis.at_most(axis.position(u - spread)), axis.at_least(axis.position(u + spread))}
    if (
        axis.last in counts.rates
        and side(problem, counts, axis.last) <= 0
        and counts.rate(axis.last) <= problem.upper
    ):
        positions.add(axis.last)  # nothing shows yet that the target can be reached at all
    near = int(counts.count[np.abs(axis.inputs(counts.positions) - u) <= 2.5 * spread].sum())
    if conclusion.fitted:
        total = max(allowance.left // 10, 3 * near, 10 * len(positions))
    else:  # power may rise too steeply for a curve, and small rounds close in on it as bisection would
        total = max((allowance.left + int(counts.count.sum())) // 20, 10 * len(positions))
        positions.add(axis.at_least(axis.position(u)))
    if total > 0.75 * allowance.left:
        share, extra = divmod(allowance.left, len(positions))
        return {position: share + (index < extra) for index, position in enumerate(sorted(positions))}
    each = allowance.block * math.ceil(total / len(positions) / allowance.block)
    return dict.fromkeys(sorted(positions), each)


def _within(wanted: Wanted, allowance: Allowance) -> Wanted:
    left, kept = allowance.left, {}
    for position, count in wanted.items():
        if granted := min(count, left):
            kept[position] = granted
            left -= granted
    return kept
