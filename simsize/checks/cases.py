"""The cases that check a design, and what their findings say together.

A design has one case, or where assumptions vary, one for each measure and tested setting.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from simsize.answers.assessor import Assessor
from simsize.checks.sampler import Finding
from simsize.errors import inputs_text
from simsize.methods.measure_limits import doubt_of, estimate_of
from simsize.methods.rows import Case
from simsize.methods.settings import Tested, cases_at, varies
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Measure, Question, Scenario, Setting, Value
from simsize.question.statistics import as_shares, verdict_of
from simsize.question.values import as_stored, digest
from simsize.records import Estimate
from simsize.store import answers
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.checked import CheckResult

_RANGE_VALUES = 5  # of a range that no constraint has a worst case over


def recorded(study: StoredStudy, snapshot: StudySnapshot, kind: str, fields: dict[str, Any]) -> CheckResult:
    """Store what a check has found, and give it back with its cautions."""
    revision = snapshot.revision.number
    head = {"study": study.name, "revision": revision, "confidence": snapshot.question.confidence}
    report = as_stored(head | fields)
    study.database.write(answers.add_analysis, snapshot.state.id, kind, revision, report)
    return study.database.read(lambda connection: Assessor(connection, snapshot).check(kind, report))


def _has_worst_cases(question: Question) -> bool:
    return question.kind == "search" and varies(question)


def values_to_test(study: StoredStudy, snapshot: StudySnapshot) -> Callable[[Design], Tested]:
    """What gives a design's settings in each scenario, which are none where nothing varies.

    They come from the surrogate behind the stored answer, so no fresh replicate has a part in choosing them.
    """
    if not _has_worst_cases(snapshot.question):
        return lambda design: {}
    from simsize.methods import adaptive

    stored = study.database.read(answers.latest_fit, snapshot.state.id, revision=snapshot.revision.number)
    question, fit = as_shares(snapshot.question), stored[1] if stored else None

    @cache
    def at(*design: tuple[str, Value]) -> Tested:
        with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
            return adaptive.settings_to_test(question, fit, dict(design))

    return lambda design: at(*design.items())


def design_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    if _has_worst_cases(question):
        return cases_at(question, question.measures, design, tested)
    return [Case(question, design)]


def quantity_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    """A case for each quantity at each setting: those that the worst case was tested at, or else a grid."""
    settings = {s.name: tested.get(s.name) or _grid(s) for s in question.scenarios}
    return cases_at(question, question.quantities, design, settings)


def _grid(scenario: Scenario) -> list[Setting]:
    steps = {
        p.name: {"min": p.low, "max": p.high, "step": (p.high - p.low) / (_RANGE_VALUES - 1)}
        for p in scenario.varying
        if math.isinf(p.size)
    }
    return list(scenario.with_values(steps).settings())


def described_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    """Those of [describe]. Its quantities have no side for a failure to count against, so failures are left out."""
    policy = "drop" if question.on_failure == "count-against" else question.on_failure
    asked = replace(question.describing, quantities=question.described, on_failure=policy)
    return quantity_cases(asked, design, tested)


def row_of(question: Question, findings: Sequence[Finding]) -> dict[str, Any]:
    """The JSON of a design, from a finding for each of its `design_cases`."""
    constraints = {
        c.name: worst_entry(question, c, findings) for c in question.measures if isinstance(c, Constraint)
    }
    design, others = findings[0].case.design, [m for m in question.measures if m.name not in constraints]
    return {
        "design": design,
        "objectives": arguments.costs_of(question, design),
        "replicates": min(finding.rows.count for finding in findings),
        **tally_of(findings),
        "constraints": constraints,
        "quantities": {measure.name: worst_entry(question, measure, findings) for measure in others},
    }


def tally_of(findings: Iterable[Finding]) -> dict[str, int]:
    """The replicates of one design. Cases with equal scenario values share them.

    Warnings are pooled, so those of a longer stream are counted in proportion.
    """
    simulated, warned, failed = {}, {}, set[tuple[str, int]]()
    for finding in sorted(findings, key=lambda finding: finding.rows.count):
        for term in finding.case.question.terms:
            key = digest(finding.case.question.scenario(term.scenario).values)
            simulated[key] = finding.rows.count
            warned[key] = round(finding.warning_rates[term.scenario] * finding.rows.count)
            failed.update((key, row) for row in finding.rows.failures(term).tolist())
    return {"simulated": sum(simulated.values()), "failed": len(failed), "warned": sum(warned.values())}


def entry_of(finding: Finding, measure: Measure, estimate: Estimate | None = None) -> dict[str, Any]:
    entry = (estimate or estimate_of(finding.rows, measure)).as_json()
    if doubt := doubt_of(finding.rows, measure):
        entry["caution"] = doubt
    return entry


def worst_entry(question: Question, measure: Measure, findings: Iterable[Finding]) -> dict[str, Any]:
    """The JSON of one measure, from those of the findings that are about it."""
    own = [finding for finding in findings if measure in finding.case.question.measures]
    is_worst_case = _has_worst_cases(question) and own[0].case.at
    entry = _worst(measure, own) if is_worst_case else entry_of(own[0], measure)
    if isinstance(measure, Constraint):
        entry["verdict"] = verdict_of(question, measure, entry["low"], entry["high"])
    return entry


def described_entries(findings: Iterable[Finding]) -> dict[str, dict[str, Any]]:
    """The JSON of each described quantity. One that depends on an assumption that varies is shown at its highest."""
    by_name: dict[str, list[tuple[dict[str, Any], Finding]]] = {}
    for finding in findings:
        (quantity,) = finding.case.question.quantities
        by_name.setdefault(quantity.name, []).append((entry_of(finding, quantity), finding))
    entries = {}
    for name, pairs in by_name.items():
        pairs.sort(key=lambda pair: pair[0]["estimate"])
        (least, lowest), (entry, highest) = pairs[0], pairs[-1]
        remarks = [entry.pop("caution")] if "caution" in entry else []
        if len(pairs) > 1:
            low = f"{least['estimate']:.3g}, at {inputs_text(lowest.case.at)}"
            remarks.append(
                f"Of {len(pairs)} values that were tried, {name} is shown at its highest, at "
                f"{inputs_text(highest.case.at)}. Its lowest is {low}."
            )
        if failed := tally_of([highest])["failed"]:
            remarks.append(
                f"{name} leaves out {failed:,} of {highest.rows.count:,} replicates, which failed."
            )
        entries[name] = entry | {"replicates": highest.rows.count}
        if remarks:
            entries[name]["caution"] = " ".join(remarks)
    return entries


def badness(measure: Measure, value: float) -> float:
    """Orders a measure's values from the best to the worst. A missing one is the worst of all."""
    return math.inf if math.isnan(value) else -measure.direction * value


def _worst(measure: Measure, findings: Sequence[Finding]) -> dict[str, Any]:
    """The tested value with the worst estimate, and limits for the worst case.

    It is no worse than the worst cautious limit unless that of the truly worst value has missed. It is no better
    than the worst of the other limits unless any of those has, so they share their error (Bonferroni).
    """
    shared = 1 - (1 - findings[0].case.question.confidence) / len(findings)
    own = [estimate_of(finding.rows, measure) for finding in findings]
    wide = [estimate_of(finding.rows, measure, shared) for finding in findings]
    worst = max(range(len(own)), key=lambda index: badness(measure, own[index].estimate))
    lows, highs = (own, wide) if measure.direction > 0 else (wide, own)
    low = max((estimate.low for estimate in lows), key=lambda value: badness(measure, value))
    high = max((estimate.high for estimate in highs), key=lambda value: badness(measure, value))
    estimate = replace(own[worst], low=low, high=high, worst_at=findings[worst].case.at)
    return entry_of(findings[worst], measure, estimate) | {"tested": [f.case.at for f in findings]}
