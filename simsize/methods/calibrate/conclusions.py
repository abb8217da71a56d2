"""Each way in which a calibration can end, whichever algorithm ran. `notes.py` has the words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simsize.methods.calibrate import notes
from simsize.methods.calibrate.problem import CalibrationProblem, ReplicatesNeeded, TargetValues
from simsize.methods.calibrate.roots import NoRoot, Pooled, Root, bounds_reached
from simsize.question.definition import Design
from simsize.question.expressions import Floats
from simsize.question.values import as_stored
from simsize.records import Answer, Candidate, Status
from simsize.stats.intervals import student_t


@dataclass(frozen=True)
class Conclusion:
    """`check` holds fresh draws at `design`. `needed` is what the algorithm would simulate next."""

    status: Status
    design: Design | None = None
    notes: tuple[str, ...] = ()
    check: TargetValues | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    needed: ReplicatesNeeded | None = None


def trace_row(iteration: int, stage: str, reading: TargetValues) -> dict[str, Any]:
    return {
        "iteration": iteration,
        "stage": stage,
        "replicates": reading.count,
        "design": {parameter.name: reading.design[parameter.name] for parameter in reading.problem.free},
        "values": dict(zip(reading.problem.names, reading.value, strict=True)),
    }


def answer_of(
    problem: CalibrationProblem, conclusion: Conclusion, trace: Sequence[Mapping[str, Any]]
) -> Answer:
    check = conclusion.check
    checked = check is not None and check.defined and bool(np.isfinite(check.error).all())
    targets: dict[str, dict[str, Any]] = {
        name: {"target": goal, "tolerance": tolerance}
        for name, goal, tolerance in zip(problem.names, problem.goals, problem.tolerance, strict=True)
    }
    sentences = list(conclusion.notes)
    if check and checked:
        for name, value, error in zip(problem.names, check.value, check.error, strict=True):
            targets[name] |= {"check": value, "monte_carlo_error": error}
        sentences.insert(0, notes.fresh_check(check))
    details = {
        "algorithm": problem.options.algorithm,
        "targets": targets,
        **conclusion.details,
        "trace": trace,
    }
    designs: tuple[Candidate, ...] = ()
    if conclusion.design is not None:
        estimates = check.estimates if check and checked else {}
        designs = (Candidate(conclusion.design, constraints=estimates, simulated=checked),)
    return Answer(conclusion.status, "pointwise", designs, tuple(sentences), as_stored(details))


_BEYOND_CHANCE = 0.9995


def confirms(check: TargetValues, pooled: Pooled) -> bool:
    """Whether each interval of the check holds what was expected there, or lies within the tolerance."""
    expected = check.problem.goals + pooled.gap
    low, high = np.array([(each.low, each.high) for each in check.estimates.values()]).T
    inside = np.maximum(np.abs(low - expected), np.abs(high - expected)) <= check.problem.tolerance
    return bool((inside | ((low <= expected) & (expected <= high))).all())


def contradicts(check: TargetValues, allowed: Floats, other_error: Floats) -> bool:
    """Whether the check is further from the targets than `allowed`, by more than chance can explain."""
    variance = (check.error**2 + other_error**2) * check.count
    return not (np.abs(check.gap) <= student_t(allowed, variance, check.count, _BEYOND_CHANCE)[1]).all()


def checked(check: TargetValues, pooled: Pooled, scenarios: int) -> Conclusion:
    """The end of a refinement. `pooled` is what the replicates before the check say of its design."""
    problem, gap = check.problem, np.abs(pooled.gap)
    if (gap > problem.slack + pooled.margin).any():
        return _out_of_reach(check, pooled)
    if contradicts(check, np.maximum(gap, problem.tolerance), pooled.error):
        return refuted(check)
    errors = dict(zip((p.name for p in problem.free), pooled.parameter_errors, strict=True))
    accuracy = dict(zip(problem.names, gap + pooled.margin, strict=True))
    sentences = [notes.accuracy(problem, check.design, errors, accuracy)]
    if pooled.shortfall or (gap > problem.slack).any():
        more = math.ceil(1.4 * pooled.shortfall + 0.25 * pooled.count) * scenarios
        sentences.append(notes.short_of_tolerance(problem, more if pooled.shortfall else None))
    solved = (np.maximum(pooled.margin, gap * problem.tolerance / problem.slack) <= problem.roughest).all()
    details = {"accuracy": accuracy, "standard_errors": errors}
    return Conclusion("solved" if solved else "undecided", check.design, tuple(sentences), check, details)


def _out_of_reach(check: TargetValues, pooled: Pooled) -> Conclusion:
    """The root lies past a bound or between two steps. With several parameters, others might make up for it."""
    problem = check.problem
    if not (remedies := (*notes.widen(bounds_reached(check)), *notes.steps(problem))):
        return refuted(check)
    sure = len(problem.free) == 1 and problem.design(pooled.root) == check.design
    return _without_design(
        "unreachable" if sure else "undecided", check, notes.closest_allowed(check), *remedies
    )


def bisected(last: TargetValues, check: TargetValues, iterations: int) -> Conclusion:
    """The end of a bisection that met its own rule at `last`."""
    problem = check.problem
    if contradicts(check, problem.tolerance, last.error):
        return refuted(check)
    noisy = (
        notes.too_noisy(name, error, tolerance)
        for name, error, tolerance in zip(problem.names, last.error, problem.tolerance, strict=True)
        if error > tolerance / 2
    )
    return Conclusion("solved", check.design, (notes.bisected(last, iterations), *noisy), check)


def not_converged(last: TargetValues, miss: NoRoot | None) -> Conclusion:
    note = notes.not_converged(last, miss.cause if miss else None)
    return _without_design("undecided", last, note, *notes.steps(last.problem))


def refuted(check: TargetValues) -> Conclusion:
    return Conclusion("undecided", check.design, (notes.refuted(check),), check)


def unfinished(guess: Design | None, needed: ReplicatesNeeded) -> Conclusion:
    return Conclusion("undecided", guess, (notes.unfinished(bool(guess), needed.replicates),), needed=needed)


def undetermined(root: TargetValues, noisy: bool) -> Conclusion:
    """The targets hold at `root`, but the slopes there are not to be trusted."""
    return Conclusion("undecided", root.design, (notes.undetermined(root, noisy),))


def with_other_roots(conclusion: Conclusion, root: Root) -> Conclusion:
    if not root.others:
        return conclusion
    return replace(conclusion, notes=(*conclusion.notes, notes.other_roots(root.others)))


def missed(problem: CalibrationProblem, miss: NoRoot, noisy: bool) -> Conclusion:
    if not miss.seen:
        return Conclusion("undecided", notes=(notes.UNDEFINED,))
    closest = miss.seen[0]
    widen, steps = notes.widen(bounds_reached(closest)), notes.steps(problem)
    if not miss.clear:
        remedies = (notes.ADD_BUDGET,) if noisy else (*widen, *steps)
        return _without_design("undecided", closest, notes.none_found(closest), *remedies)
    if miss.cause == "stuck":
        return _without_design("undecided", closest, notes.stalled(closest), *steps)
    if miss.cause == "jump":
        return _without_design("unreachable", closest, notes.jump(miss.seen), *steps)
    return _without_design("unreachable", closest, notes.out_of_range(miss.seen), *widen)


def _without_design(status: Status, closest: TargetValues, *sentences: str) -> Conclusion:
    values = dict(zip(closest.problem.names, closest.value, strict=True))
    return Conclusion(
        status, None, sentences, details={"closest": {"design": closest.design, "values": values}}
    )
