"""A question as the published methods take it: objectives to minimise, and single means against numbers.

Such a mean is forecast at the designs about to be simulated, and the forecast is checked against the replicates that
follow. A fit keeps its forecasts in `state["forecasts"]`, each with the evidence that its design had by then.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.question.definition import Columns, Constraint, Design, Question, Term
from simsize.question.expressions import Expression, Floats, Name
from simsize.question.statistics import Summary
from simsize.records import Prediction
from simsize.stats.intervals import adjusted_proportion


@dataclass(frozen=True)
class Bound:
    """A constraint on `offset + slope * mean`, such as `1 - alternative.reject <= 0.1`."""

    constraint: Constraint
    offset: float
    slope: float

    @classmethod
    def on(cls, term: Term) -> Self:
        """The mean itself, under its own name, for uses in which the threshold plays no part."""
        mean = Expression(term.name, Name(term.name))
        return cls(Constraint(term.name, mean, (term,), ">=", 0.0, term.name), 0.0, 1.0)

    @property
    def name(self) -> str:
        return self.constraint.name

    @property
    def term(self) -> Term:
        return self.constraint.terms[0]

    @property
    def threshold(self) -> float:
        """The value that the mean itself has to reach."""
        return (self.constraint.threshold - self.offset) / self.slope

    @property
    def sign(self) -> int:
        """1 when the mean must be above its threshold, and -1 when below."""
        return self.constraint.sign if self.slope > 0 else -self.constraint.sign

    def expressed(self, mean: Floats, sd: Floats, one_limit: Floats, other_limit: Floats) -> Prediction:
        """A prediction of the mean, in the terms of the constraint's own expression."""
        ends = self.offset + self.slope * one_limit, self.offset + self.slope * other_limit
        low, high = np.minimum(*ends), np.maximum(*ends)
        return Prediction(self.offset + self.slope * mean, abs(self.slope) * sd, low, high)


def minimised(question: Question, values: Columns) -> Floats:
    """The objectives at some designs, negated where they are maximised. Shape (designs, objectives)."""
    return np.column_stack([-o.direction * o.expression.evaluate(values) for o in question.objectives])


def bounds_of(question: Question) -> tuple[Bound, ...]:
    """Every simulated constraint. Raises InputError if anything else has to be simulated."""
    if question.precision:
        raise InputError(
            f'precision: method = "{question.method}" cannot stop at a precision. '
            'Remove that key, or use method = "adaptive".'
        )
    for objective in question.objectives:
        if objective.simulated:
            raise InputError(
                f"The objective '{objective.name}' is simulated, but method = \"{question.method}\" needs "
                'objectives that follow from the design alone. Use method = "adaptive".'
            )
    return tuple(_bound(constraint, question.method) for constraint in question.simulated_constraints)


def _bound(constraint: Constraint, method: str) -> Bound:
    if len(constraint.expression.names) == 1:
        means = np.array([0, 1, -1e6, -3.7, 0.013, 0.41, 0.93, 12.9, 1e6])
        values = constraint.expression.evaluate({constraint.terms[0].name: means})
        offset, slope = float(values[0]), float(values[1]) - float(values[0])
        if np.isfinite(values).all() and slope and np.allclose(values, offset + slope * means):
            return Bound(constraint, offset, slope)
    raise InputError(
        f'constraints.{constraint.name}: method = "{method}" can only compare one simulated mean with a '
        f'number, as in "alternative.reject >= 0.9", and not "{constraint.text}". Define the quantity under '
        '[outcomes], or use method = "adaptive".'
    )


def make_forecasts(
    history: History, bound: Bound, designs: Sequence[Design], prediction: Prediction
) -> list[dict[str, Any]]:
    """The forecasts of one constraint at `designs`, to which `prediction` belongs."""
    forecasts = []
    for design, predicted, sd in zip(designs, prediction.estimate, prediction.sd, strict=True):
        so_far = _summary(history, bound, design)
        forecasts.append(
            {"quantity": bound.name, "design": dict(design), "predicted": float(predicted), "sd": float(sd)}
            | {"of": bound.constraint.expression.text, "count": so_far.count, "total": _total(so_far)}
        )
    return forecasts


def checked_forecasts(history: History, bounds: Sequence[Bound]) -> list[dict[str, Any]]:
    """The previous fit's forecasts, each beside the estimate from the replicates added since."""
    current = {(bound.name, bound.constraint.expression.text): bound for bound in bounds}
    checks = []
    for forecast in history.previous.state.get("forecasts", ()) if history.previous else ():
        bound = current.get((forecast["quantity"], forecast["of"]))
        if bound and (check := _check(forecast, bound, _summary(history, bound, forecast["design"]))):
            checks.append(check)
    return checks


def accumulated_checks(history: History, bounds: Sequence[Bound]) -> list[dict[str, Any]]:
    """The checks of earlier rounds too, up to the latest 200, so that the last fit shows them all."""
    names = {bound.name for bound in bounds}
    earlier = history.previous.diagnostics.get("forecasts", ()) if history.previous else ()
    kept = [check for check in earlier if check["quantity"] in names]
    return (kept + checked_forecasts(history, bounds))[-200:]


def surprise(check: Mapping[str, Any]) -> float:
    """How far an estimate fell from its forecast, in standard deviations of their difference."""
    spread = math.hypot(check["sd"], check["se"])
    return float(abs(check["observed"] - check["predicted"]) / spread) if spread else 0.0


def _check(forecast: Mapping[str, Any], bound: Bound, now: Summary) -> dict[str, Any] | None:
    added = now.count - forecast["count"]
    if added < 1 or (now.count < 2 and not now.binary):
        return None
    total = _total(now) - forecast["total"]
    if now.binary and not -1e-6 <= total <= added + 1e-6:
        return None  # a discard has replaced some of the earlier replicates
    rate = float(adjusted_proportion(total, added, 2))  # so that 100 successes out of 100 still have an error
    variance = rate * (1 - rate) if now.binary else now.variance
    return {key: forecast[key] for key in ("quantity", "design", "predicted", "sd")} | {
        "observed": bound.offset + bound.slope * total / added,
        "se": abs(bound.slope) * math.sqrt(variance / added),
    }


def _summary(history: History, bound: Bound, design: Design) -> Summary:
    point = history.at(design, bound.term.scenario)
    return history.score(point, bound.term) if point else Summary()


def _total(summary: Summary) -> float:
    return summary.mean * summary.count if summary.count else 0.0
