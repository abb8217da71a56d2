"""Names, numbers and requirements as a reader who is no statistician would write them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from simsize.question.definition import Constraint, Design, Question, Scenario
from simsize.question.values import for_json, is_tied, is_varying
from simsize.records import Estimate
from simsize.views.text import cell_text, decimals_for

_OPERATORS = {">=": "at least", ">": "above", "<=": "at most", "<": "below", "==": "equal to", "!=": "not"}
_SHORT_LIST = 8
# A name that reads well after a number, such as "clusters" or "patients in each arm", but not "odds ratio".
_COUNTABLE = re.compile(
    r"(?!odds)([a-z]{2,}[^\Waisu]s|people|children|women)($| (in|per|at|of|to|for|\w+ed)\b)"
)


def label(name: str) -> str:
    return name.replace("_", " ").strip() or name


def listing(items: Iterable[str]) -> str:
    *most, last = list(items) or [""]
    return f"{', '.join(most)} and {last}" if most else last


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def exact(value: Any) -> str:
    """A design's value or an assumption, in full, since it may be typed again."""
    value = for_json(value)
    if is_tied(value):
        return f"equal to {value['equals']}"
    if is_varying(value) and "choices" in value:
        return f"each of {exact(value['choices'])}"
    if is_varying(value):
        steps = f" in steps of {exact(value['step'])}" if "step" in value else ""
        return f"{exact(value['min'])} to {exact(value['max'])}{steps}"
    if isinstance(value, Mapping):
        settings = ", ".join(f"{key} {exact(item)}" for key, item in value.items() if key != "distribution")
        return f"{value.get('distribution', '')}({settings})"
    if isinstance(value, list):
        return (
            f"[{', '.join(map(exact, value))}]" if len(value) <= _SHORT_LIST else f"[{len(value):,} listed]"
        )
    return f"{value:.8g}" if isinstance(value, float) else cell_text(value)


def settings_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {exact(value)}" for name, value in values.items())


def assumptions_text(values: Mapping[str, Any]) -> str:
    """As in `effect = 0.3, drift from -0.8 to 0.8, p1 equal to p0`."""

    def link(value: Any) -> str:
        if is_tied(value):
            return ""
        return "= " if not is_varying(value) else "at " if "choices" in value else "from "

    return ", ".join(f"{name} {link(for_json(value))}{exact(value)}" for name, value in values.items())


def used_scenarios(question: Question) -> list[Scenario]:
    """Those that the question refers to."""
    used = {term.scenario for term in question.terms}
    return [scenario for scenario in question.scenarios if scenario.name in used]


def at_its_worst(found: Estimate) -> str:
    """As in ` at its worst (drift = -0.22)`, and empty for what is no worst case."""
    return f" at its worst ({settings_text(rounded(dict(found.worst_at)))})" if found.worst_at else ""


def rounded(design: Design) -> Design:
    """For a heading. The tables and the protocol's text have every digit."""
    return {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in design.items()}


def free_values(question: Question, design: Design) -> Design:
    """Without the parameters that have only one value, unless that is all of them."""
    free = {p.name for p in question.parameters if len(p.choices) > 1 or p.low < p.high}
    return {name: value for name, value in design.items() if name in free} or design


def one_line(text: str) -> str:
    return " ".join(text.split())


def has_plain_threshold(constraint: Constraint) -> bool:
    """A comparison of two expressions is held with the threshold 0, and any other condition as `== 1`."""
    return bool(constraint.threshold and (constraint.simulated or constraint.sign))


def aims(question: Question) -> str:
    """As in `minimise participants and clusters`."""
    groups: dict[str, list[str]] = {}
    for objective in question.objectives:
        groups.setdefault("maximise" if objective.maximize else "minimise", []).append(label(objective.name))
    return " and ".join(f"{verb} {listing(names)}" for verb, names in groups.items())


def aim_text(question: Question) -> str:
    """The objectives and the constraints in full, as in `minimise 2 * n, subject to a.reject >= 0.9`."""
    goals = (f"{'maximise' if o.maximize else 'minimise'} {o.expression.shown}" for o in question.objectives)
    return f"{listing(goals)}, subject to {listing(one_line(c.text) for c in question.constraints)}"


@dataclass(frozen=True)
class Wording:
    """Writes names by the user's `labels`, and the measures named in `probabilities` as percentages."""

    probabilities: frozenset[str] = frozenset()
    labels: Mapping[str, str] = field(default_factory=dict)

    def label(self, name: str) -> str:
        return one_line(self.labels.get(name, label(name)))

    def design(self, values: Mapping[str, Any]) -> str:
        """As in `181 patients in each arm and ratio = 2`."""
        return listing(self.amount(name, exact(value)) for name, value in values.items())

    def amount(self, name: str, value: str) -> str:
        words = one_line(self.labels.get(name, name))
        is_count = value[:1].isdigit() and _COUNTABLE.match(words)
        return f"{value} {words}" if is_count else f"{words} = {value}"

    def value(self, name: str, value: float) -> str:
        return percent(value) if name in self.probabilities else number(value)

    def parts(self, name: str, found: Estimate, decimals: int | None = None) -> tuple[str, str]:
        """The estimate and its interval."""
        if not all(map(math.isfinite, (found.estimate, found.low, found.high))):
            return number(found.estimate), "no interval"
        decimals = decimals_for(vars(found)) if decimals is None else decimals
        shape = f".{max(1, decimals - 2)}%" if name in self.probabilities else f",.{decimals}f"
        shape = ".4g" if decimals > 9 else shape
        return f"{found.estimate:{shape}}", f"{found.low:{shape}} to {found.high:{shape}}"

    def interval(self, name: str, found: Estimate) -> str:
        return "{} ({})".format(*self.parts(name, found))

    def bound(self, constraint: Constraint) -> str:
        """As in `at least 90%`."""
        return f"{_OPERATORS[constraint.operator]} {self.value(constraint.name, constraint.threshold)}"

    def requirement(self, constraint: Constraint) -> str:
        """In words if it has a plain threshold, and otherwise as the user wrote it."""
        if has_plain_threshold(constraint):
            return f"{label(constraint.name)} {self.bound(constraint)}"
        return f"{label(constraint.name)} ({one_line(constraint.text)})"


Numbers = Wording
