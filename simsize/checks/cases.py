"""The cases that check a design, and what their findings say together.

A design has one case, or where assumptions vary, one for each measure and tested setting.
"""

import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from simsize.answers.solving import assessed_check
from simsize.checks.sampler import Case, Finding
from simsize.errors import inputs_text
from simsize.methods.settings import Tested, single_cases, varies
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Measure, Question, Scenario
from simsize.question.meaning import direction_of, verdict_of
from simsize.question.scenarios import Setting
from simsize.question.statistics import as_shares
from simsize.question.values import as_stored, digest
from simsize.records import Estimate
from simsize.store import answers
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.checked import CheckResult

_RANGE_VALUES = 5  # of a range that no constraint has a worst case over


def recorded(handle: StoredStudy, snapshot: StudySnapshot, kind: str, fields: dict[str, Any]) -> CheckResult:
    """Store what a check has found, and give it back with its cautions."""
    revision = snapshot.revision.number
    head = {"study": handle.name, "revision": revision, "confidence": snapshot.question.confidence}
    report = as_stored(head | fields)
    handle.database.write(answers.add_analysis, snapshot.state.id, kind, revision, report)
    return assessed_check(handle, snapshot, kind, report)


def has_worst_cases(question: Question) -> bool:
    return question.kind == "search" and varies(question)


class ValuesToTest:
    """They come from the surrogate behind the stored answer, so no fresh replicate has a part in choosing them."""

    def __init__(self, handle: StoredStudy, snapshot: StudySnapshot) -> None:
        self._question, self._fit = snapshot.question, None
        self._known: dict[str, Tested] = {}
        if has_worst_cases(self._question):
            study_id, revision = snapshot.state.id, snapshot.revision.number
            stored = handle.database.read(answers.latest_fit, study_id, revision=revision)
            self._fit = stored[1] if stored else None

    def at(self, design: Design, also: Tested | None = None) -> Tested:
        """The settings of each scenario for a design, and those in `also`. Empty where nothing varies."""
        if not has_worst_cases(self._question):
            return {}
        from simsize.methods import adaptive

        if (key := digest(design)) not in self._known:
            with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
                self._known[key] = adaptive.settings_to_test(as_shares(self._question), self._fit, design)
        return {name: [*settings, *(also or {}).get(name, ())] for name, settings in self._known[key].items()}


@dataclass(frozen=True)
class CaseGroup:
    """The cases that check one design under a question."""

    question: Question
    cases: tuple[Case, ...]

    @classmethod
    def of(cls, question: Question, design: Design, tested: Tested) -> "CaseGroup":
        if not has_worst_cases(question):
            return cls(question, (Case(question, design),))
        cases = (
            Case(alone, design, at)
            for measure in question.measures
            for at, alone in single_cases(question, measure, tested)
        )
        return cls(question, tuple(cases))

    def row(self, findings: Sequence[Finding]) -> dict[str, Any]:
        """The JSON of the design, from a finding for each case."""
        constraints, quantities = {}, {}
        for measure in self.question.measures:
            if isinstance(measure, Constraint):
                constraints[measure.name] = self.entry(measure, findings)
            elif measure.name not in constraints:
                quantities[measure.name] = self.entry(measure, findings)
        design = self.cases[0].design
        return {
            "design": design,
            "objectives": arguments.costs_of(self.question, design),
            "replicates": min(finding.count for finding in findings),
            "simulated": sum(_counts(findings).values()),
            "failed": len(set().union(*(finding.failures for finding in findings))),
            "warned": sum(ChainMap(*(finding.warned for finding in findings)).values()),
            "constraints": constraints,
            "quantities": quantities,
        }

    def entry(self, measure: Measure, findings: Sequence[Finding]) -> dict[str, Any]:
        """The JSON of one measure, from those of the findings that are about it."""
        own = [finding for finding in findings if measure in finding.case.question.measures]
        if has_worst_cases(self.question) and own[0].case.at:
            shown, estimate = _worst(measure, own)
            entry = entry_of(shown, measure, estimate) | {"tested": [finding.case.at for finding in own]}
        else:
            estimate = own[0].estimate(measure)
            entry = entry_of(own[0], measure, estimate)
        if isinstance(measure, Constraint):
            entry["verdict"] = verdict_of(self.question, measure, estimate.low, estimate.high)
        return entry


def quantity_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    """A case for each quantity at each setting: those that the worst case was tested at, or else a grid."""
    settings = {s.name: tested.get(s.name) or _grid(s) for s in question.scenarios}
    return [
        Case(alone, design, at)
        for quantity in question.quantities
        for at, alone in single_cases(question, quantity, settings)
    ]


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


def described_entries(findings: Sequence[Finding]) -> dict[str, dict[str, Any]]:
    """The JSON of each described quantity. One that depends on an assumption that varies is shown at its highest."""
    by_name: dict[str, list[tuple[Estimate, Finding]]] = {}
    for finding in findings:
        (quantity,) = finding.case.question.quantities
        by_name.setdefault(quantity.name, []).append((finding.estimate(quantity), finding))
    entries = {}
    for name, estimates in by_name.items():
        estimates.sort(key=lambda pair: pair[0].estimate)
        (least, lowest), (estimate, highest) = estimates[0], estimates[-1]
        remarks = [highest.doubt(highest.case.question.quantities[0])]
        if len(estimates) > 1:
            remarks.append(
                f"Of {len(estimates)} values that were tried, {name} is shown at its highest, at "
                f"{inputs_text(highest.case.at)}. Its lowest is {least.estimate:.3g}, at {inputs_text(lowest.case.at)}."
            )
        if failed := len(highest.failures):
            remarks.append(f"{name} leaves out {failed:,} of {highest.count:,} replicates, which failed.")
        entries[name] = estimate.as_json() | {"replicates": highest.count}
        if caution := " ".join(filter(None, remarks)):
            entries[name]["caution"] = caution
    return entries


def _counts(findings: Sequence[Finding]) -> dict[str, int]:
    """The replicates at each set of scenario values. Cases with equal values share them."""
    return {
        digest(finding.case.question.scenario(term.scenario).values): finding.count
        for finding in sorted(findings, key=lambda finding: finding.count)
        for term in finding.columns
    }


def entry_of(finding: Finding, measure: Measure, estimate: Estimate) -> dict[str, Any]:
    entry = estimate.as_json()
    if doubt := finding.doubt(measure):
        entry["caution"] = doubt
    return entry


def badness(measure: Measure, value: float) -> float:
    """Orders a measure's values from the best to the worst. A missing one is the worst of all."""
    return math.inf if math.isnan(value) else -direction_of(measure) * value


def _worst(measure: Measure, findings: Sequence[Finding]) -> tuple[Finding, Estimate]:
    """The tested value with the worst estimate, and limits for the worst case.

    It is no worse than the worst cautious limit unless that of the truly worst value has missed. It is no better
    than the worst of the other limits unless any of those has, so they share their error (Bonferroni).
    """
    shared = 1 - (1 - findings[0].case.question.confidence) / len(findings)
    own = [finding.estimate(measure) for finding in findings]
    wide = [finding.estimate(measure, shared) for finding in findings]
    worst = max(range(len(own)), key=lambda index: badness(measure, own[index].estimate))
    lows, highs = (own, wide) if direction_of(measure) > 0 else (wide, own)
    low = max((estimate.low for estimate in lows), key=lambda value: badness(measure, value))
    high = max((estimate.high for estimate in highs), key=lambda value: badness(measure, value))
    return findings[worst], replace(own[worst], low=low, high=high, worst_at=findings[worst].case.at)
