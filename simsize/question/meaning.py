"""What outcomes and measures mean, so that a check can be read under another revision."""

import math
from collections.abc import Mapping
from typing import Any

from simsize.errors import InputError
from simsize.question.definition import Constraint, Measure, Objective, Question
from simsize.question.expressions import Expression, Name, substitute, write
from simsize.question.kinds import tables_of
from simsize.question.statistics import quantiles_in
from simsize.question.values import digest, strings_in


def meaning_of(question: Question, measure: Measure, any_failed: bool) -> str:
    """A digest of a measure's expression, and of the scenario values and definitions that it uses.

    Its threshold is left out. So is the failure policy, unless some replicate failed. Its direction counts
    where an assumption varies, since the worst case of a lower bound is the best case of an upper one.
    """
    outcomes: dict[str, str] = {}
    for name, definition in question.outcomes.items():
        outcomes[name] = _digest(definition, outcomes)
    means = {
        term.name: digest(
            question.scenario(term.scenario).values,
            outcomes.get(term.outcome, term.outcome),
            [question.on_failure, 0 if question.on_failure == "drop" else term.wants] if any_failed else None,
            direction_of(measure) if question.scenario(term.scenario).varying else None,
        )
        for term in measure.terms
    }
    return _digest(measure.expression, means)


def direction_of(measure: Measure) -> int:
    """1 where a higher value of the measure is the better one, else -1."""
    if isinstance(measure, Objective):
        return 1 if measure.maximize else -1
    return measure.sign if isinstance(measure, Constraint) and measure.sign else 1


def verdict_of(question: Question, constraint: Constraint, low: float, high: float) -> str:
    """What limits say of a constraint. A quantile's limits are replicates, so one may decide by equalling it."""
    if not (constraint.sign and quantiles_in(question, constraint)):
        return constraint.verdict(low, high)
    toward = math.inf * constraint.sign * (1 if constraint.operator.endswith("=") else -1)
    return constraint.verdict(math.nextafter(low, toward), math.nextafter(high, toward))


def _digest(expression: Expression, names: dict[str, str]) -> str:
    return digest(write(substitute(expression.tree, {name: Name(f"#{key}") for name, key in names.items()})))


def definitions_of(document: Mapping[str, Any]) -> dict[str, str | None]:
    """Each outcome's definition, or None if the simulator returns it. The question need not be built for it."""
    defined = {name: str(text) for name, text in document.get("outcomes", {}).items()}
    scenarios = document.get("scenarios", {})
    returned: dict[str, str | None] = {}
    for text in strings_in([document.get(table, {}) for table in ("constraints", *tables_of())]):
        try:
            names = Expression.parse(text).names
        except InputError:  # a setting, such as the name of a stopping rule
            continue
        for scenario, _, outcome in (name.partition(".") for name in names):
            if scenario in scenarios and outcome and outcome not in (*defined, *scenarios[scenario]):
                returned[outcome] = None
    return {**defined, **returned}
