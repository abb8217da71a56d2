"""What the probit method tells the user."""

import math
from collections.abc import Iterator

from simsize.methods.probit import schedule
from simsize.methods.probit.conclusion import (
    MISFIT,
    FittedCurve,
    ProbitConclusion,
    grid_of,
    ordinary,
    published,
    side,
)
from simsize.methods.probit.problem import Counts, ProbitProblem
from simsize.methods.remarks import CHOOSE, rounded
from simsize.records import Caution


def notes(problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion) -> Iterator[str]:
    axis, position = problem.axis, conclusion.position
    if conclusion.basis == "unreachable":
        yield f"{_at_top(problem, counts)} {_widen(problem)}"
    elif position is None:
        yield _undecided(problem, counts, conclusion)
    elif conclusion.basis == "jump":
        yield (
            f"{problem.bound.name} jumps past its target between {axis.describe(position)} and the value next "
            "to it, so the answer is read from the replicates at those two, and not from a curve."
        )
    elif conclusion.basis == "ordinary":
        yield (
            f"{axis.describe(position)} is the first value whose estimate passed the target. That rule stops "
            'too early on average; procedure = "published" does not.'
        )
    elif conclusion.fitted:
        yield from _about_curve(problem, counts, conclusion, conclusion.fitted)
    if position == axis.first:
        end = "min" if axis.direction > 0 else "max"
        yield (
            f"{axis.describe(position)}, the cheapest value allowed, already suffices. "
            f"Widen design.{axis.parameter.name}.{end} to look further."
        )


def cautions(problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion) -> Iterator[Caution]:
    """Signs that the curve behind the answer does not fit."""
    position, fitted = conclusion.position, conclusion.fitted
    if position is None:
        return
    if fitted and conclusion.basis not in ("jump", "ordinary") and fitted.curve.fit_p_value < MISFIT:
        yield Caution(
            "poor-fit",
            f"The probit curve fits badly (deviance {fitted.curve.deviance:.1f} on {fitted.curve.freedom} "
            "degrees of freedom). Its standard errors were widened, but they do not cover its bias. "
            'Use method = "adaptive".',
        )
    if side(problem, counts, position) < 0:
        yield Caution(
            "poor-fit",
            f"The replicates at {problem.axis.describe(position)} itself fall short of the target, so the curve is "
            'wrong there, as it is for the saw-tooth power of an exact test. Use method = "adaptive".',
        )


def _about_curve(
    problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion, fitted: FittedCurve
) -> Iterator[str]:
    axis = problem.axis
    digits = min(12, max(0, 1 - math.floor(math.log10(fitted.se)))) if fitted.se else 0
    yield (
        f"The fitted curve crosses the target at {axis.parameter.name} = "
        f"{axis.value(fitted.position):.{digits}f} (standard error {fitted.se:.{digits}f}). This is an "
        f"estimate, which may fall on either side: prove it, or a safer one, with {CHOOSE}."
    )
    if not fitted.low <= fitted.position <= fitted.high:
        yield "The crossing lies outside the values that the curve was fitted to, so it is extrapolated."
    if conclusion.basis == "local" and problem.options.procedure == "published":
        yield (
            f"{_why_not_published(problem, counts, conclusion)} The curve was fitted to the replicates around "
            f"the crossing instead, from {axis.describe(fitted.low)} to {axis.describe(fitted.high)}."
        )


def _why_not_published(problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion) -> str:
    walk = published(problem, counts)
    if walk.passed:
        return "The published grid gave no usable curve."
    if not walk.wanted:
        return (
            f"The range ended before power had twice exceeded {problem.upper:g}, as the published rule asks."
        )
    end = max(schedule.walk_end(problem, counts, conclusion), walk.wanted[-1])
    cost = grid_of(problem, counts).cost(counts, end, most=10**15)
    return (
        f"The published procedure, with {problem.options.replicates:,} replicates at each value of its grid, "
        f"would need about {rounded(cost):,} more replicates."
    )


def _undecided(problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion) -> str:
    axis, fitted = problem.axis, conclusion.fitted
    if not len(counts.positions):
        return "There are no usable replicates yet. Run the study, with more budget if it is spent."
    if problem.options.procedure == "ordinary" and (walk := ordinary(problem, counts)).wanted:
        need = ""
        if fitted and walk.wanted[0] < fitted.position <= axis.last and not problem.options.coarse:
            steps = (fitted.position - walk.wanted[0]) / max(axis.unit, axis.parameter.step or 0) + 1
            need = f" (about {rounded(steps * problem.options.replicates):,} more replicates)"
        return (
            f"The ordinary procedure has only come as far as {axis.describe(walk.wanted[0])}. Add budget{need}, "
            "or lower options.probit.replicates."
        )
    if axis.last in counts.rates and side(problem, counts, axis.last) == 0:
        return (
            f"{_at_top(problem, counts)} That is too close to call: four times the replicates would halve its "
            f"error. {_widen(problem)}"
        )
    return (
        "The replicates so far do not show a rising curve on both sides of the target. Add budget; a few "
        'thousand replicates are usually enough. If power does not rise steadily, use method = "adaptive".'
    )


def _at_top(problem: ProbitProblem, counts: Counts) -> str:
    bound, top = problem.bound, problem.axis.last
    mean = counts.rate(top) if bound.sign > 0 else 1 - counts.rate(top)
    return (
        f"At {problem.axis.describe(top)}, the end of the range, {bound.name} is "
        f"{bound.offset + bound.slope * mean:.3f} in {int(counts.count[counts.positions == top][0]):,} replicates, "
        f"against a target of {bound.constraint.threshold:g}."
    )


def _widen(problem: ProbitProblem) -> str:
    end = "max" if problem.axis.direction > 0 else "min"
    return f"Widen design.{problem.axis.parameter.name}.{end}, or ease the constraints."
