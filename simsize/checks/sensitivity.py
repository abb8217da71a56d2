"""`sensitivity`: how a design fares as its assumptions move, and where its constraints break."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from simsize import limits
from simsize.answers.solving import assessed_check, stored_result
from simsize.checks.cases import CaseGroup, ValuesToTest
from simsize.checks.sampler import sampling
from simsize.errors import InputError
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Question
from simsize.question.values import as_stored
from simsize.running.work import WorkerOptions
from simsize.stats.crossing import crossings
from simsize.store import answers
from simsize.study.stored import StoredStudy
from simsize.study.variations import Variation
from simsize.views.checked import CheckResult

REPLICATES = 2_000
MOST_CASES = 2_500
Row = Mapping[str, Any]


def sensitivity(
    handle: StoredStudy,
    given: Mapping[str, Any] | None,
    vary: Mapping[str, Any],
    points: int | None,
    replicates: int | None,
    worker_options: WorkerOptions,
) -> CheckResult:
    snapshot = handle.snapshot()
    question = snapshot.question
    design = _design(handle, question, given)
    if len(vary) not in (1, 2):
        raise InputError("Vary one assumption or two, as in --vary icc=0.01:0.1.")
    points = points or (7 if len(vary) == 1 else 5)
    variations = [Variation.of(question, name, values, points) for name, values in vary.items()]
    if len(variations) == 2 and variations[0].overlaps(variations[1]):
        raise InputError(f"{' and '.join(vary)} are the same assumption. Vary it once.")
    limits.at_most(int(np.prod([len(v.values) for v in variations])), MOST_CASES, "Combinations of values")
    grid = list(itertools.product(*(variation.values for variation in variations)))
    tested = ValuesToTest(handle, snapshot).at(design)
    groups = [CaseGroup.of(_varied(question, variations, cell), design, tested) for cell in grid]
    cases = [case for group in groups for case in group.cases]
    with sampling(handle, snapshot, "sensitivity", worker_options) as sampler:
        findings = iter(sampler.findings(cases, replicates or REPLICATES))
    found = [group.row(list(itertools.islice(findings, len(group.cases)))) for group in groups]
    rows = [
        {"assumptions": dict(zip(vary, cell, strict=True))}
        | {key: value for key, value in row.items() if key not in ("design", "objectives")}
        for cell, row in zip(grid, found, strict=True)
    ]
    report = as_stored(
        {"study": handle.name, "revision": snapshot.revision.number, "confidence": question.confidence}
        | {"design": design, "assumed": {variation.name: variation.assumed for variation in variations}}
        | {"points": rows, "breaks": list(_breaks(question, variations, rows))}
    )
    handle.database.write(
        answers.add_analysis, snapshot.state.id, "sensitivity", snapshot.revision.number, report
    )
    return assessed_check(handle, snapshot, "sensitivity", report)


def _design(handle: StoredStudy, question: Question, given: Mapping[str, Any] | None) -> Design:
    reported: list[Any] = [given]
    if given is None:
        result = stored_result(handle)
        reported = [result.chosen] if result.chosen else result.designs
    if len(reported) != 1:
        raise InputError(f"{handle.name} reports {len(reported)} designs. Name one with --design.")
    return arguments.designs_of(question, reported)[0]


def _varied(question: Question, variations: list[Variation], cell: tuple[Any, ...]) -> Question:
    for variation, value in zip(variations, cell, strict=True):
        question = variation.applied(question, value)
    return question


def _breaks(question: Question, variations: list[Variation], rows: list[dict[str, Any]]) -> Iterator[Row]:
    """Along the first assumption, at each value of the second."""
    first, *rest = variations
    varied = {place[0] for place in first.places}
    for constraint in question.simulated_constraints if first.numeric else ():
        if any(term.scenario in varied for term in constraint.terms):
            for given in [{other.name: value} for other in rest for value in other.values] or [{}]:
                line = [row for row in rows if given.items() <= row["assumptions"].items()]
                for found in _breaks_along(constraint, first.name, line):
                    yield {"constraint": constraint.name, "assumption": first.name, "given": given, **found}


def _breaks_along(constraint: Constraint, name: str, line: list[dict[str, Any]]) -> Iterator[Row]:
    """`low` and `high` are the nearest values at which the verdict is certain, where there are any."""
    line = [row for row in line if np.isfinite(row["constraints"][constraint.name]["se"])]
    if len(line) < 2:
        return
    grid = np.array([row["assumptions"][name] for row in line], dtype=float)
    found = [row["constraints"][constraint.name] for row in line]
    estimate, low, high = (np.array([one[key] for one in found]) for key in ("estimate", "low", "high"))
    threshold, errors = constraint.threshold, np.array([one["se"] for one in found])
    verdicts, kept = np.array([one["verdict"] for one in found]), np.ones(len(grid), dtype=bool)
    if low.min() >= 0 and high.max() <= 1 and 0 < threshold < 1:
        # Power is nearly straight on the probit scale. There 0 and 1 are only bounds, so of a run of either, just
        # the values that have another beside them tell the curve anything.
        beside = np.pad(estimate, 1, mode="edge")
        kept = ~np.isin(estimate, (0, 1)) | (beside[:-2] != estimate) | (beside[2:] != estimate)
        half = 0.5 / line[0]["replicates"]
        estimate, threshold = special.ndtri(np.clip(estimate, half, 1 - half)), special.ndtri(threshold)
        errors = np.maximum(errors, 1.4 * half) * np.sqrt(2 * np.pi) * np.exp(estimate**2 / 2)
    margins = constraint.sign * (estimate - threshold)
    zeros = crossings(grid[kept], margins[kept], errors[kept]) if kept.any() else []
    if not zeros and {"confirmed", "refuted"} <= set(verdicts):  # the curve has smoothed a break away
        clear = verdicts != "inconclusive"
        zeros = crossings(grid[clear], margins[clear], np.zeros(clear.sum()))
    for value, falls in zeros:
        below = grid[(grid < value) & (verdicts == ("confirmed" if falls else "refuted"))]
        above = grid[(grid > value) & (verdicts == ("refuted" if falls else "confirmed"))]
        bounds = {"low": below.max() if len(below) else None, "high": above.min() if len(above) else None}
        yield {"value": value, "breaks": "above" if falls else "below", **bounds}
