"""Names, numbers and requirements as a reader who is no statistician would write them."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from simsize.question.definition import Constraint, Measure, Question
from simsize.question.differences import between
from simsize.question.kinds import METHODS
from simsize.question.values import for_json, is_tied, is_varying
from simsize.records import Estimate
from simsize.views.text import Json, cell_text, decimals_for, one_line

_OPERATORS = {">=": "at least", ">": "above", "<=": "at most", "<": "below", "==": "equal to", "!=": "not"}
_SIGNS = {"*": " × ", "**": "^", "<=": "≤", ">=": "≥"}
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
        items = ", ".join(map(exact, value)) if len(value) <= _SHORT_LIST else f"{len(value):,} listed"
        return f"[{items}]"
    return f"{value:.8g}" if isinstance(value, float) else cell_text(value)


def settings_text(values: Json) -> str:
    return ", ".join(f"{name} = {exact(value)}" for name, value in values.items())


def change_text(change: Json) -> str:
    before, after = (_short(change[side]) for side in ("before", "after"))
    if change["before"] is None:
        return f"{change['key']} = {after} (added)"
    if change["after"] is None:
        return f"{change['key']} = {before} (dropped)"
    return f"{change['key']}: {before} -> {after}"


def changes_in_words(before: Json, after: Json) -> list[str]:
    return [change_text(change) for change in between(before, after)]


def _short(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 200 else text[:197] + "..."


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def interval_kind(question: Question) -> str:
    level = percent(question.confidence)
    return f"one-sided {level} credible limits" if METHODS[question.method].one_sided else f"{level} interval"


def aim_text(question: Question) -> str:
    """The objectives and the constraints in full, as in `minimise 2 * n, subject to a.reject >= 0.9`."""
    goals = (f"{'maximise' if o.maximize else 'minimise'} {o.expression.shown}" for o in question.objectives)
    return f"{listing(goals)}, subject to {listing(one_line(c.text) for c in question.constraints)}"


@dataclass(frozen=True)
class Wording:
    """Writes names by the user's `labels`, and the measures named in `probabilities` as percentages."""

    probabilities: frozenset[str] = frozenset()
    labels: Mapping[str, str] = field(default_factory=dict)
    scenarios: Sequence[str] = ()

    def label(self, name: str) -> str:
        return self._given(name) or label(name)

    def _given(self, name: str) -> str:
        """The user's label, if there is one. `scenario.assumption` is spelt out."""
        scenario, _, assumption = name.partition(".")
        if assumption and scenario in self.scenarios:
            return f"{self.label(assumption)} under the {self.label(scenario)} scenario"
        return one_line(self.labels.get(name, ""))

    def keyed(self, name: str) -> str:
        """The label with the name that the simulator knows, as in `dropout rate (drop)`."""
        return f"{self.label(name)} ({name})" if self.labels.get(name, name) != name else name

    def noun(self, name: str) -> str:
        """What can follow "the", as in `power` or `number of clusters`."""
        return f"number of {self.label(name)}" if _COUNTABLE.match(self.label(name)) else self.label(name)

    def design(self, values: Json) -> str:
        """A design or some assumptions, as in `181 patients in each arm, ratio = 2 and drift from 0 to 1`."""
        return listing(self._setting(name, for_json(value)) for name, value in values.items())

    def briefly(self, values: Json) -> str:
        """A design for a heading. The tables and the protocol's text have every digit."""
        return self.design({k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in values.items()})

    def _setting(self, name: str, value: Any) -> str:
        if is_tied(value):
            return self.amount(name, exact(value), " ")
        if is_varying(value):
            return self.amount(name, exact(value), " at " if "choices" in value else " from ")
        return self.amount(name, exact(value))

    def amount(self, name: str, value: str, link: str = " = ") -> str:
        words = self._given(name) or name
        is_count = re.fullmatch(r"[\d.,]+( to [\d.,]+)?", value) and _COUNTABLE.match(words)
        return f"{value} {words}" if is_count else f"{words}{link}{value}"

    def formula(self, text: str) -> str:
        """An expression with the user's labels and a printer's signs, as in `2 × (patients in each arm)`."""

        def spelt(token: re.Match[str]) -> str:
            if token[0] in self.labels:
                return f"({self.label(token[0])})"
            return _SIGNS.get(token[0], token[0])

        return one_line(re.sub(r"""'[^']*'|"[^"]*"|[\w.]+|\*\*?|[<>]=""", spelt, text))

    def at_its_worst(self, estimate: Estimate) -> str:
        """As in ` at its worst (drift = -0.22)`, and empty for what is no worst case."""
        return f" at its worst ({self.briefly(estimate.worst_at)})" if estimate.worst_at else ""

    def value(self, name: str, value: float) -> str:
        return percent(value) if name in self.probabilities else number(value)

    def roughly(self, measure: Measure, value: float) -> str:
        """To three digits, unless it is exact."""
        return self.value(measure.name, float(f"{value:.3g}") if measure.simulated else value)

    def parts(self, name: str, estimate: Estimate, decimals: int | None = None) -> tuple[str, str]:
        """The estimate and its interval."""
        if not all(map(math.isfinite, (estimate.estimate, estimate.low, estimate.high))):
            return number(estimate.estimate), "no interval"
        decimals = decimals_for(vars(estimate)) if decimals is None else decimals
        shape = f".{max(1, decimals - 2)}%" if name in self.probabilities else f",.{decimals}f"
        shape = ".4g" if decimals > 9 else shape
        return f"{estimate.estimate:{shape}}", f"{estimate.low:{shape}} to {estimate.high:{shape}}"

    def error(self, name: str, estimate: Estimate) -> str:
        """The standard error to two digits, or "" if there is none."""
        if not estimate.se or not math.isfinite(estimate.se):
            return ""
        return self.value(name, float(f"{estimate.se:.2g}"))

    def interval(self, name: str, estimate: Estimate) -> str:
        return "{} ({})".format(*self.parts(name, estimate)) + self.at_its_worst(estimate)

    def estimate(self, name: str, estimate: Estimate, kind: str = "") -> str:
        """As in `power is 91.2% (Monte Carlo standard error 0.4%)`, with the limits if their `kind` is given."""
        (value, limits), error = self.parts(name, estimate), self.error(name, estimate)
        parts = [error and f"Monte Carlo standard error {error}", kind and f"{kind} {limits}"]
        remarks = "; ".join(filter(None, parts))
        text = f"{self.noun(name)}{self.at_its_worst(estimate)} is {value}"
        return f"{text} ({remarks})" if remarks else text

    def bound(self, constraint: Constraint) -> str:
        """As in `at least 90%`."""
        return f"{_OPERATORS[constraint.operator]} {self.value(constraint.name, constraint.threshold)}"

    def requirement(self, constraint: Constraint) -> str:
        """As in `power at least 90%` or `at most 24 sites`. A limit on the design is given by its formula."""
        # A comparison of two expressions is held with the threshold 0, and any other condition as `== 1`.
        if not (constraint.threshold and (constraint.simulated or constraint.sign)):
            return self.formula(constraint.text)
        text, bound = constraint.expression.shown, self.bound(constraint)
        if constraint.simulated:
            return f"{self.label(constraint.name)} {bound}"
        if _COUNTABLE.match(self.label(text)):
            return f"{bound} {self.label(text)}"
        return f"{self._given(text) or self.formula(text)} {bound}"

    def aim(self, question: Question) -> str:
        """As in `minimise the number of participants, with power at least 90%`."""
        goals: dict[str, list[str]] = {}
        for objective in question.objectives:
            verb = "maximise" if objective.maximize else "minimise"
            goals.setdefault(verb, []).append(f"the {self.noun(objective.name)}")
        text = " and ".join(f"{verb} {listing(names)}" for verb, names in goals.items())
        requirements = listing(map(self.requirement, question.constraints))
        return f"{text}, with {requirements}" if requirements else text
