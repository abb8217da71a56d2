"""`sensitivity`: how a design fares as its assumptions or its size move, and where its constraints break."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from simsize import limits
from simsize.answers.solving import stored_result
from simsize.checks.fresh import design_cases, row_of, sampling, values_to_test
from simsize.errors import InputError, suggest
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Question
from simsize.question.expressions import Floats
from simsize.question.statistics import verdict_of
from simsize.running.work import WorkerOptions
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.study.variations import Variation
from simsize.views.checked import CheckResult

REPLICATES = 2_000
MOST_CASES = 2_500
_FINE = 2001
_HIGHEST_DEGREE = 4
_LACK_OF_FIT = 0.05
Row = Mapping[str, Any]


def sensitivity(
    study: StoredStudy,
    given: Mapping[str, Any] | None,
    vary: Mapping[str, Any],
    points: int | None,
    replicates: int | None,
    worker_options: WorkerOptions,
    thresholds: Mapping[str, Any] | None = None,
) -> CheckResult:
    """`vary` names assumptions or design parameters. Breaks are found at `thresholds`, and else at the study's own."""
    snapshot = study.snapshot()
    question = snapshot.question
    if len(vary) not in (1, 2):
        raise InputError("Vary one assumption or design parameter, or two, as in --vary icc=0.01:0.1.")
    held = _held(study, question, given, vary)
    variations = _variations(question, vary, points or (7 if len(vary) == 1 else 5), held)
    bounds = _bounds(snapshot, thresholds or {}, variations[0])
    sizes = [variation.name for variation in variations if not variation.places]
    grid = [dict(zip(vary, cell, strict=True)) for cell in itertools.product(*(v.values for v in variations))]
    designs = arguments.designs_of(question, [{**held, **{n: cell[n] for n in sizes}} for cell in grid])
    values, varied = values_to_test(study, snapshot), [_varied(question, variations, cell) for cell in grid]
    groups = [design_cases(asked, d, values(d)) for asked, d in zip(varied, designs, strict=True)]
    with sampling(study, snapshot, "sensitivity", worker_options) as sampler:
        findings = sampler.findings(dict.fromkeys(itertools.chain(*groups), replicates or REPLICATES))
    rows = []
    for cell, asked, cases in zip(grid, varied, groups, strict=True):
        row = row_of(asked, [findings[case] for case in cases])
        design = {key: row.pop(key) for key in ("design", "objectives")}
        assumptions = {name: value for name, value in cell.items() if name not in sizes}
        rows.append((design if sizes else {}) | {"assumptions": assumptions} | row)
    fields = {
        "design": {name: value for name, value in designs[0].items() if name not in sizes},
        "assumed": {variation.name: variation.assumed for variation in variations},
        "points": rows,
        "breaks": list(_breaks(question, bounds, variations, list(zip(grid, rows, strict=True)))),
        "thresholds": {name: [c.threshold for c in bounds if c.name == name] for name in thresholds or ()},
    }
    return sampler.record(fields)


def _held(study: StoredStudy, question: Question, given: Row | None, vary: Row) -> Design:
    """The design. It may lack the parameters that vary."""
    others = [p for p in question.parameters if p.name not in vary and p.size > 1]
    if given is None:
        result = stored_result(study)
        reported = [result.chosen] if result.chosen else result.designs
        if len(reported) != 1 and others:
            names = ", ".join(parameter.name for parameter in others)
            raise InputError(
                f"{study.name} reports {len(reported)} designs. Name one with --design, giving {names}."
            )
        given = reported[0] if len(reported) == 1 else {}
    if isinstance(given, Mapping) and "design" not in given:
        lacking = {p.name: p.middle for p in question.parameters if p.name in vary and p.name not in given}
        design = arguments.design_of(question, {**given, **lacking})
        return {name: value for name, value in design.items() if name not in lacking}
    return arguments.design_of(question, given)


def _variations(question: Question, vary: Row, points: int, held: Design) -> list[Variation]:
    parameters = {parameter.name: parameter for parameter in question.parameters}
    variations = [
        Variation.of_parameter(parameters[name], values, points, held.get(name))
        if name in parameters
        else Variation.of(question, name, values, points)
        for name, values in vary.items()
    ]
    if len(variations) == 2 and variations[0].overlaps(variations[1]):
        raise InputError(f"{' and '.join(vary)} are the same assumption. Vary it once.")
    limits.at_most(math.prod(len(v.values) for v in variations), MOST_CASES, "Combinations of values")
    return variations


def _bounds(snapshot: StudySnapshot, thresholds: Row, along: Variation) -> list[Constraint]:
    """The constraints whose breaks are sought, each once for each of its thresholds."""
    constraints = snapshot.question.simulated_constraints
    scenarios = {place[0] for place in along.places}
    moving = [c for c in constraints if not scenarios or any(term.scenario in scenarios for term in c.terms)]
    for name in thresholds:
        if name not in (names := [constraint.name for constraint in constraints]):
            raise InputError(f"'{name}' is not a simulated constraint. {suggest(name, names)}")
        if not along.numeric or name not in [constraint.name for constraint in moving]:
            raise InputError(
                f"--set finds where {name} crosses a threshold, so the first --vary must be a number that moves it."
            )
    bounds = []
    for constraint in moving if along.numeric else ():
        name = constraint.name
        if name not in thresholds:
            bounds.append(constraint)
            continue
        given = thresholds[name]
        for level in arguments.listed(given, name) if isinstance(given, str) else np.ravel(given).tolist():
            edited = snapshot.edited({"thresholds": {name: level}}).question
            bounds += [bound for bound in edited.constraints if bound.name == name and bound not in bounds]
    return bounds


def _varied(question: Question, variations: list[Variation], cell: Row) -> Question:
    for variation in variations:
        question = variation.applied(question, cell[variation.name])
    return question


def _breaks(
    question: Question, bounds: list[Constraint], variations: list[Variation], cells: list[tuple[Row, Row]]
) -> Iterator[Row]:
    """Along the first variation, at each value of the second. `cells` pairs their values with each row."""
    first, *rest = variations
    for given in [{other.name: value} for other in rest for value in other.values] or [{}]:
        line = {cell[first.name]: row for cell, row in cells if given.items() <= cell.items()}
        for bound in bounds:
            head = {"constraint": bound.name, "threshold": bound.threshold, "assumption": first.name}
            for entry in _breaks_along(question, bound, line, is_size=not first.places):
                yield head | {"given": given} | entry


def _breaks_along(
    question: Question, constraint: Constraint, line: Mapping[float, Row], is_size: bool
) -> Iterator[dict[str, Any]]:
    """`low` and `high` are the nearest values at which the verdict is certain, where there are any."""
    line = {at: row for at, row in line.items() if np.isfinite(row["constraints"][constraint.name]["se"])}
    if len(line) < 2:
        return
    grid = np.array(list(line), dtype=float)
    entries = [row["constraints"][constraint.name] for row in line.values()]
    estimate, low, high = (np.array([entry[key] for entry in entries]) for key in ("estimate", "low", "high"))
    threshold, errors = constraint.threshold, np.array([entry["se"] for entry in entries])
    verdicts = np.array([verdict_of(question, constraint, *pair) for pair in zip(low, high, strict=True)])
    kept = np.ones(len(grid), dtype=bool)
    root = 2 if is_size and grid[0] >= 0 else 1  # a test statistic grows with the square root of a size
    scaled = grid ** (1 / root)
    if low.min() >= 0 and high.max() <= 1 and 0 < threshold < 1:
        # Power is nearly straight on the probit scale. There 0 and 1 are only bounds, so of a run of either, just
        # the values that have another beside them tell the curve anything.
        beside = np.pad(estimate, 1, mode="edge")
        kept = ~np.isin(estimate, (0, 1)) | (beside[:-2] != estimate) | (beside[2:] != estimate)
        half = 0.5 / min(row["replicates"] for row in line.values())
        estimate, threshold = special.ndtri(np.clip(estimate, half, 1 - half)), special.ndtri(threshold)
        errors = np.maximum(errors, 1.4 * half) * np.sqrt(2 * np.pi) * np.exp(estimate**2 / 2)
    margins = constraint.sign * (estimate - threshold)
    zeros = crossings(scaled[kept], margins[kept], errors[kept]) if kept.any() else []
    if not zeros and {"confirmed", "refuted"} <= set(verdicts):  # the curve has smoothed a break away
        clear = verdicts != "inconclusive"
        zeros = crossings(scaled[clear], margins[clear], np.zeros(clear.sum()))
    for zero, falls in zeros:
        value = zero**root
        below = grid[(grid < value) & (verdicts == ("confirmed" if falls else "refuted"))]
        above = grid[(grid > value) & (verdicts == ("refuted" if falls else "confirmed"))]
        bounds = {"low": below.max() if len(below) else None, "high": above.min() if len(above) else None}
        yield {"value": value, "breaks": "above" if falls else "below", **bounds}


def crossings(grid: Floats, values: Floats, errors: Floats) -> list[tuple[float, bool]]:
    """Each zero of the smoothed curve, and whether the curve falls there. All shapes are (points,).

    The curve is the weighted polynomial of lowest degree that a chi-square test accepts, so noise near zero
    makes no run of false crossings. Where none is accepted, straight lines join the values.
    """
    fine = np.linspace(grid[0], grid[-1], _FINE)
    curve = np.interp(fine, grid, values)
    for degree in range(1, min(_HIGHEST_DEGREE, len(grid) - 2) + 1) if np.all(errors > 0) else ():
        fitted = np.polynomial.Polynomial.fit(grid, values, degree, w=1 / errors)
        chi_square = np.sum(((values - fitted(grid)) / errors) ** 2)
        if special.chdtrc(len(grid) - degree - 1, chi_square) > _LACK_OF_FIT:
            curve = fitted(fine)
            break
    zeros = []
    for left in np.flatnonzero(np.diff(curve >= 0)):
        share = curve[left] / (curve[left] - curve[left + 1])
        zeros.append((float(fine[left] + share * (fine[left + 1] - fine[left])), bool(curve[left] >= 0)))
    return zeros
