"""Each way in which a calibration can end, whichever algorithm ran, and what the user is told."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simsize.methods.calibrate.problem import CalibrationProblem, ReplicatesNeeded, TargetValues
from simsize.methods.calibrate.roots import NoRoot, Pooled, Root, bounds_reached
from simsize.question.definition import Design
from simsize.question.expressions import Floats
from simsize.question.values import as_stored
from simsize.records import Answer, Candidate, Status
from simsize.stats.intervals import student_t

_BEYOND_CHANCE = 0.9995
_ADD_BUDGET = "The budget is too small to tell. Add budget, or narrow the ranges."
_UNDEFINED = (
    "A target has no value where the search needs one: its replicates failed, or its expression divides "
    "by 0. Narrow the ranges to where it is defined."
)
_NOT_CONVERGED = {  # by the cause of the last miss
    None: "The rounds did not settle. Raise options.calibrate.max_rounds, or use the default algorithm.",
    "range": "A range does not hold its target. Widen it, and list the targets in the order of the parameters "
    "that move them; or use the default algorithm.",
    "jump": "Noise or steps made the interval collapse. Raise options.calibrate.replicates or tolerance.",
    "stuck": "It ran out of iterations. Raise options.calibrate.max_iterations or tolerance.",
}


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
        "values": reading.by_name,
    }


def answer_of(problem: CalibrationProblem, conclusion: Conclusion, trace: list[dict[str, Any]]) -> Answer:
    check, notes, estimates = conclusion.check, conclusion.notes, {}
    targets: dict[str, dict[str, Any]] = {
        name: {"target": goal, "tolerance": tolerance}
        for name, goal, tolerance in zip(problem.names, problem.goals, problem.tolerance, strict=True)
    }
    if check and check.usable:
        values, estimates = [], check.estimates
        for name, value, error in zip(problem.names, check.value, check.error, strict=True):
            targets[name] |= {"check": value, "monte_carlo_error": error}
            values.append(f"{name} is {value:.5g} (Monte Carlo error {error:.2g})")
        notes = (f"On {check.count:,} fresh replicates, {', and '.join(values)}.", *notes)
    details = {"algorithm": problem.options.algorithm, "targets": targets, **conclusion.details}
    design = conclusion.design
    designs = (Candidate(design, constraints=estimates, simulated=bool(estimates)),) if design else ()
    return Answer(conclusion.status, "pointwise", designs, notes, as_stored(details | {"trace": trace}))


def confirms(check: TargetValues, pooled: Pooled) -> bool:
    """Whether each interval of the check holds what was expected there, or lies within the tolerance."""
    expected = check.problem.goals + pooled.gap
    low, high = np.array([(each.low, each.high) for each in check.estimates.values()]).T
    inside = np.maximum(np.abs(low - expected), np.abs(high - expected)) <= check.problem.tolerance
    return bool((inside | ((low <= expected) & (expected <= high))).all())


def _contradicts(check: TargetValues, allowed: Floats, other_error: Floats) -> bool:
    """Whether the check is further from the targets than `allowed`, by more than chance can explain."""
    variance = (check.error**2 + other_error**2) * check.count
    return not (np.abs(check.gap) <= student_t(allowed, variance, check.count, _BEYOND_CHANCE)[1]).all()


def checked(check: TargetValues, pooled: Pooled) -> Conclusion:
    """The end of a refinement. `pooled` is what the replicates before the check say of its design."""
    problem, gap = check.problem, np.abs(pooled.gap)
    if (gap > problem.slack + pooled.margin).any():
        return _out_of_reach(check, pooled)
    if _contradicts(check, np.maximum(gap, problem.tolerance), pooled.error):
        return _refuted(check)
    errors = dict(zip((p.name for p in problem.free), pooled.parameter_errors, strict=True))
    accuracy = dict(zip(problem.names, gap + pooled.margin, strict=True))
    values = "; ".join(f"{n} = {check.design[n]:.6g} (standard error {e:.2g})" for n, e in errors.items())
    within = " and ".join(f"{name} is within {value:.2g}" for name, value in accuracy.items())
    notes = [f"{values}. With {100 * problem.question.confidence:g}% confidence, {within} of its target."]
    if pooled.shortfall or (gap > problem.slack).any():
        more = math.ceil(1.4 * pooled.shortfall + 0.25 * pooled.count) * len(problem.scenarios)
        remedy = f"About {more:,} more replicates would reach it." if pooled.shortfall else "Raise it."
        tolerances = (f"{t:.2g} for {name}" for name, t in zip(problem.names, problem.tolerance, strict=True))
        notes.append(f"That is short of the tolerance, {' and '.join(tolerances)}. {remedy}")
    solved = (np.maximum(pooled.margin, gap * problem.tolerance / problem.slack) <= problem.roughest).all()
    details = {"accuracy": accuracy, "standard_errors": errors}
    return Conclusion("solved" if solved else "undecided", check.design, tuple(notes), check, details)


def _out_of_reach(check: TargetValues, pooled: Pooled) -> Conclusion:
    """The root lies past a bound or between two steps. With several parameters, others might make up for it."""
    if not (remedies := (*_widen(check), *_steps(check.problem))):
        return _refuted(check)
    sure = len(check.problem.free) == 1 and check.problem.design(pooled.root) == check.design
    note = f"The closest allowed design is {check.place}, where {_values(check)}."
    return _without_design("unreachable" if sure else "undecided", check, note, *remedies)


def bisected(last: TargetValues, check: TargetValues, iterations: int) -> Conclusion:
    """The end of a bisection that met its own rule at `last`."""
    problem = check.problem
    if _contradicts(check, problem.tolerance, last.error):
        return _refuted(check)
    notes = [f"The bisection stopped after {iterations} iterations, where {_values(last)}."]
    for name, error, tolerance in zip(problem.names, last.error, problem.tolerance, strict=True):
        if error > tolerance / 2:
            notes.append(
                f"The Monte Carlo error of {name} ({error:.2g}) is above half its tolerance ({tolerance:g}), so its "
                "true value may lie outside that. Raise options.calibrate.replicates, or use the default algorithm."
            )
    return Conclusion("solved", check.design, tuple(notes), check)


def not_converged(last: TargetValues, miss: NoRoot | None) -> Conclusion:
    why = _NOT_CONVERGED[miss.cause if miss else None]
    note = f"The bisection did not converge: it ended at {last.place}, where {_values(last)}. {why}"
    return _without_design("undecided", last, note, *_steps(last.problem))


def _refuted(check: TargetValues) -> Conclusion:
    note = (
        f"The check on fresh draws does not bear out {check.place}. An outcome may have "
        "heavy tails, or the simulator may keep state between calls. Add budget, or narrow the ranges."
    )
    return Conclusion("undecided", check.design, (note,), check)


def unfinished(guess: Design | None, needed: ReplicatesNeeded) -> Conclusion:
    guessed = "These values are an unchecked guess from the stored replicates."
    note = (
        f"{guessed if guess else 'No values were found yet.'} The next step takes {needed.replicates:,} "
        "replicates: run the study again, and add budget if less than that is left."
    )
    return Conclusion("undecided", guess, (note,), needed=needed)


def undetermined(root: TargetValues, noisy: bool) -> Conclusion:
    """The targets hold at `root`, but the slopes there are not to be trusted."""
    remedy = (
        "A target is flat or jumps there, or two targets measure the same thing. Check that each parameter "
        "moves a target smoothly, and in its own way."
    )
    note = f"The targets are roughly met at {root.place}, but do not pin the parameters down."
    return Conclusion("undecided", root.design, (f"{note} {_ADD_BUDGET if noisy else remedy}",))


def with_other_roots(conclusion: Conclusion, root: Root) -> Conclusion:
    places = " and ".join(other.place for other in root.others)
    note = f"The target also seems to be met near {places}. Narrow the range to choose."
    return replace(conclusion, notes=(*conclusion.notes, note)) if places else conclusion


def missed(miss: NoRoot, noisy: bool) -> Conclusion:
    if not miss.seen:
        return Conclusion("undecided", notes=(_UNDEFINED,))
    closest, problem = miss.seen[0], miss.seen[0].problem
    nearest, steps = f"The closest is {closest.place}, where {_values(closest)}.", _steps(problem)
    name, goal, values = problem.names[0], problem.goals[0], [reading.value[0] for reading in miss.seen]
    if not miss.clear:
        note = f"No values were found that meet the targets. {nearest}"
        remedies = (_ADD_BUDGET,) if noisy else (*_widen(closest), *steps)
        return _without_design("undecided", closest, note, *remedies)
    if miss.cause == "stuck":
        note = f"The search stalled inside the ranges. {nearest} The targets may conflict; if not, narrow the ranges."
        return _without_design("undecided", closest, note, *steps)
    if miss.cause == "jump":
        span = " to ".join(f"{side.value[0]:.5g} at {side.place}" for side in miss.seen)
        return _without_design("unreachable", closest, f"{name} jumps over {goal:g}, from {span}.", *steps)
    note = (
        f"In the range, {name} runs from {min(values):.5g} to {max(values):.5g}, and never reaches {goal:g}."
    )
    if len(problem.free) > 1:
        note = "No values in the ranges were found to meet all the targets."
    return _without_design("unreachable", closest, f"{note} {nearest}", *_widen(closest))


def _without_design(status: Status, closest: TargetValues, *notes: str) -> Conclusion:
    details = {"closest": {"design": closest.design, "values": closest.by_name}}
    return Conclusion(status, None, notes, details=details)


def _widen(reading: TargetValues) -> Iterator[str]:
    if bounds := bounds_reached(reading):
        yield f"Widen {' and '.join(bounds)}, unless the model cannot give such a value at all."


def _steps(problem: CalibrationProblem) -> Iterator[str]:
    for p in problem.free:
        if p.step:
            yield f"{p.name} moves in steps of {p.step:g}. Make them finer, or raise options.calibrate.tolerance."
        elif p.integer:
            yield (
                f"{p.name} is a whole number, because its bounds are. For a real one write min = {p.low:.1f}, "
                f"max = {p.high:.1f}; otherwise raise options.calibrate.tolerance."
            )


def _values(reading: TargetValues) -> str:
    return " and ".join(f"{name} is {value:.5g}" for name, value in reading.by_name.items())
