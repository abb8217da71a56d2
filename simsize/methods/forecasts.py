"""Predictions for the designs about to be simulated, and their check against the replicates that follow.

A fit keeps its forecasts in `state["forecasts"]`, each with the evidence that its design had by then.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from simsize.evidence.history import History
from simsize.evidence.pooling import Summary
from simsize.methods.bounds import Bound
from simsize.question.definition import Design
from simsize.records import Prediction
from simsize.stats.intervals import adjusted_proportion


def make(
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


def checked(history: History, bounds: Sequence[Bound]) -> list[dict[str, Any]]:
    """The previous fit's forecasts, each beside the estimate from the replicates added since."""
    current = {(bound.name, bound.constraint.expression.text): bound for bound in bounds}
    checks = []
    for forecast in history.previous.state.get("forecasts", ()) if history.previous else ():
        bound = current.get((forecast["quantity"], forecast["of"]))
        if bound and (check := _check(forecast, bound, _summary(history, bound, forecast["design"]))):
            checks.append(check)
    return checks


def accumulated(history: History, bounds: Sequence[Bound]) -> list[dict[str, Any]]:
    """The checks of earlier rounds too, up to the latest 200, so that the last fit shows them all."""
    names = {bound.name for bound in bounds}
    earlier = history.previous.diagnostics.get("forecasts", ()) if history.previous else ()
    return [*(check for check in earlier if check["quantity"] in names), *checked(history, bounds)][-200:]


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
