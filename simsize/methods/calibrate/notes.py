"""What a calibration tells the user."""

from collections.abc import Iterator, Mapping, Sequence

from simsize.methods.calibrate.problem import CalibrationProblem, TargetValues
from simsize.question.definition import Design

ADD_BUDGET = "The budget is too small to tell. Add budget, or narrow the ranges."
UNDEFINED = (
    "A target has no value where the search needs one: its replicates failed, or its expression divides "
    "by 0. Narrow the ranges to where it is defined."
)


def fresh_check(check: TargetValues) -> str:
    found = (
        f"{name} is {value:.5g} (Monte Carlo error {error:.2g})"
        for name, value, error in zip(check.problem.names, check.value, check.error, strict=True)
    )
    return f"On {check.count:,} fresh replicates, {', and '.join(found)}."


def accuracy(
    problem: CalibrationProblem, design: Design, errors: Mapping[str, float], gaps: Mapping[str, float]
) -> str:
    """`errors` are the parameters' standard errors, and `gaps` bound each target's distance from its goal."""
    values = "; ".join(f"{n} = {design[n]:.6g} (standard error {e:.2g})" for n, e in errors.items())
    within = " and ".join(f"{name} is within {value:.2g}" for name, value in gaps.items())
    return f"{values}. With {100 * problem.question.confidence:g}% confidence, {within} of its target."


def short_of_tolerance(problem: CalibrationProblem, more: int | None) -> str:
    """`more` is None where no number of replicates would help."""
    tolerances = " and ".join(
        f"{t:.2g} for {n}" for n, t in zip(problem.names, problem.tolerance, strict=True)
    )
    remedy = "Raise it." if more is None else f"About {more:,} more replicates would reach it."
    return f"That is short of the tolerance, {tolerances}. {remedy}"


def closest_allowed(check: TargetValues) -> str:
    return f"The closest allowed design is {_place_and_values(check)}."


def bisected(last: TargetValues, iterations: int) -> str:
    return f"The bisection stopped after {iterations} iterations, where {_values(last)}."


def too_noisy(name: str, error: float, tolerance: float) -> str:
    return (
        f"The Monte Carlo error of {name} ({error:.2g}) is above half its tolerance ({tolerance:g}), so its true "
        "value may lie outside that. Raise options.calibrate.replicates, or use the default algorithm."
    )


def not_converged(last: TargetValues, cause: str | None) -> str:
    if cause is None:
        why = "The rounds did not settle. Raise options.calibrate.max_rounds, or use the default algorithm."
    elif cause == "range":
        why = (
            "A range does not hold its target. Widen it, and list the targets in the order of the parameters "
            "that move them; or use the default algorithm."
        )
    elif cause == "jump":
        why = "Noise or steps made the interval collapse. Raise options.calibrate.replicates or tolerance."
    else:
        why = "It ran out of iterations. Raise options.calibrate.max_iterations or tolerance."
    return f"The bisection did not converge: it ended at {_place_and_values(last)}. {why}"


def refuted(check: TargetValues) -> str:
    return (
        f"The check on fresh draws does not bear out {_place(check)}. An outcome may have "
        "heavy tails, or the simulator may keep state between calls. Add budget, or narrow the ranges."
    )


def unfinished(guessed: bool, replicates: int) -> str:
    found = (
        "These values are an unchecked guess from the stored replicates."
        if guessed
        else "No values were found yet."
    )
    return (
        f"{found} The next step takes {replicates:,} replicates: run the study again, and add budget if "
        "less than that is left."
    )


def undetermined(root: TargetValues, noisy: bool) -> str:
    remedy = (
        "A target is flat or jumps there, or two targets measure the same thing. Check that each parameter "
        "moves a target smoothly, and in its own way."
    )
    return (
        f"The targets are roughly met at {_place(root)}, but do not pin the parameters down. "
        f"{ADD_BUDGET if noisy else remedy}"
    )


def other_roots(others: Sequence[TargetValues]) -> str:
    return f"The target also seems to be met near {' and '.join(map(_place, others))}. Narrow the range to choose."


def none_found(closest: TargetValues) -> str:
    return f"No values were found that meet the targets. {_nearest(closest)}"


def stalled(closest: TargetValues) -> str:
    return (
        f"The search stalled inside the ranges. {_nearest(closest)} The targets may conflict; if not, narrow "
        "the ranges."
    )


def jump(sides: Sequence[TargetValues]) -> str:
    problem = sides[0].problem
    span = " to ".join(f"{side.value[0]:.5g} at {_place(side)}" for side in sides)
    return f"{problem.names[0]} jumps over {problem.goals[0]:g}, from {span}."


def out_of_range(seen: Sequence[TargetValues]) -> str:
    """`seen` begins with the closest."""
    problem, values = seen[0].problem, [reading.value[0] for reading in seen]
    if len(problem.free) != 1:
        return f"No values in the ranges were found to meet all the targets. {_nearest(seen[0])}"
    return (
        f"In the range, {problem.names[0]} runs from {min(values):.5g} to {max(values):.5g}, and never reaches "
        f"{problem.goals[0]:g}. {_nearest(seen[0])}"
    )


def widen(bounds: Sequence[str]) -> Iterator[str]:
    if bounds:
        yield f"Widen {' and '.join(bounds)}, unless the model cannot give such a value at all."


def steps(problem: CalibrationProblem) -> Iterator[str]:
    for p in problem.free:
        if p.step:
            yield f"{p.name} moves in steps of {p.step:g}. Make them finer, or raise options.calibrate.tolerance."
        elif p.integer:
            yield (
                f"{p.name} is a whole number, because its bounds are. For a real one write min = {p.low:.1f}, "
                f"max = {p.high:.1f}; otherwise raise options.calibrate.tolerance."
            )


def _place(reading: TargetValues) -> str:
    return reading.problem.describe(reading.design)


def _values(reading: TargetValues) -> str:
    return " and ".join(f"{n} is {v:.5g}" for n, v in zip(reading.problem.names, reading.value, strict=True))


def _place_and_values(reading: TargetValues) -> str:
    return f"{_place(reading)}, where {_values(reading)}"


def _nearest(closest: TargetValues) -> str:
    return f"The closest is {_place_and_values(closest)}."
