"""A time to event with cumulative hazard `H(t) exp(scale * predictor + log_hazard_ratio * treated)`.

The baseline is Weibull: H(t) = baseline_rate * t ** shape. No times are drawn. Each arm's survival curve is
averaged over the subjects, on a grid in log H, and the summaries are integrals over that grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize
from scipy.special import expit

from simsize.calibration.populations import Covariates, Population, population, treatment_of
from simsize.errors import InputError
from simsize.question.expressions import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_BEFORE, _AFTER = 13.0, 3.0  # in log H: a subject's chance of an event outside these is below 3 in a million
_MOST_PANELS = 400


def hazard_ratio(
    log_hazard_ratio: float = 0.0,
    censoring_rate: float = 0.0,
    follow_up: float = math.inf,
    scale: float = 1.0,
    baseline_rate: float = 0.00002,
    shape: float = 2.0,
    allocation: float = 0.5,
    *,
    rng: np.random.Generator,
    covariates: Covariates | None = None,
    coefficients: Sequence[float] | None = None,
    columns: Sequence[str] | None = None,
    subjects: int | None = None,
    among: str = "everyone",
    treatment_intercept: float | None = None,
    treatment_coefficients: Sequence[float] | None = None,
) -> dict[str, float]:
    """The marginal `hazard_ratio`, the `censored_fraction`, and the share of controls with an event.

    The ratio is what a Cox model on treatment alone would estimate in a very large trial that treats a share
    `allocation`. It depends on the censoring: at an exponential time of `censoring_rate`, and at `follow_up`.
    """
    positive = {"follow_up": follow_up, "baseline_rate": baseline_rate, "shape": shape}
    for name, value in positive.items():
        if not value > 0:
            raise InputError(f"{name} is {value}. It should be above 0.")
    if not (censoring_rate >= 0 and 0 < allocation < 1):
        raise InputError("censoring_rate should be 0 or more, and allocation between 0 and 1. Correct them.")
    treatment = treatment_of(among, treatment_intercept, treatment_coefficients)
    people = population(rng, covariates, coefficients, columns, subjects, scale, treatment)

    def log_hazard(time: float) -> float:
        return math.log(baseline_rate) + shape * math.log(time)

    end = min(_AFTER - people.predictor.min() - min(log_hazard_ratio, 0), log_hazard(follow_up))
    end = min(end, log_hazard(30 / censoring_rate)) if censoring_rate else end
    start = min(-people.predictor.max() - max(log_hazard_ratio, 0), end - _AFTER * max(1, shape)) - _BEFORE
    grid, widths = _grid(start, end, 2 * min(1.0, shape))
    if censoring_rate:
        widths = widths * np.exp(-censoring_rate * np.exp((grid - math.log(baseline_rate)) / shape))
    shares = np.array([[1 - allocation], [allocation]])

    def summaries(part: Population) -> Floats:
        alive, dying = np.stack([_curves(part, grid + shift) for shift in (0, log_hazard_ratio)], axis=1)
        events = shares * dying * widths
        log_ratio = _cox_limit(shares * alive, events, log_hazard_ratio)
        return np.array([log_ratio, events.sum(), dying[0] @ widths])

    marginal, observed, control = map(float, people.unbiased(summaries))
    return {"hazard_ratio": math.exp(marginal), "censored_fraction": 1 - observed, "control_events": control}


def _grid(start: float, end: float, panel: float) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss-Legendre panels."""
    panels = min(math.ceil((end - start) / panel), _MOST_PANELS)
    half = (end - start) / panels / 2
    centres = start + half * (2 * np.arange(panels) + 1)
    return (centres[:, None] + half * _NODES).ravel(), np.tile(half * _WEIGHTS, panels)


def _curves(people: Population, grid: Floats) -> Floats:
    """Survival, and the density of events in log H. Shape (2, nodes)."""
    curves = []
    for nodes in np.array_split(grid, 1 + len(grid) * len(people.weights) // 2**20):
        hazards = np.outer(np.exp(np.clip(nodes, -300, 300)), np.exp(np.clip(people.predictor, -300, 300)))
        survival = np.exp(-np.minimum(hazards, 600))
        curves.append([survival @ people.weights, (np.minimum(hazards, 600) * survival) @ people.weights])
    return np.hstack(curves)


def _cox_limit(at_risk: Floats, events: Floats, conditional: float) -> float:
    """The root of the partial likelihood's expected score. Shapes (arms, nodes)."""
    log_odds = np.log(at_risk[1]) - np.log(at_risk[0])

    def score(coefficient: float) -> float:
        return float(events[1] @ expit(-log_odds - coefficient) - events[0] @ expit(log_odds + coefficient))

    reach = abs(conditional) + 1  # averaging over subjects only ever weakens the conditional ratio
    return float(optimize.brentq(score, -reach, reach))


censored_fraction = hazard_ratio
