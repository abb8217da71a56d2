"""A yes/no outcome whose log odds are `intercept + scale * predictor + log_odds_ratio * treated`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from simsize.calibration.populations import (
    TREATMENT_COEFFICIENTS,
    Covariates,
    Population,
    population,
    treatment_of,
)
from simsize.question.expressions import Floats


def c_statistic(
    intercept: float,
    scale: float = 1.0,
    *,
    rng: np.random.Generator,
    covariates: Covariates | None = None,
    coefficients: Sequence[float] | None = None,
    columns: Sequence[str] | None = None,
    subjects: int | None = None,
) -> dict[str, float]:
    """The `prevalence`, and the `c_statistic` of the true model: the chance that a case outranks a non-case."""
    people = population(rng, covariates, coefficients, columns, subjects, scale)
    concordance = people.unbiased(lambda part: _concordance(part, intercept))
    return {
        "prevalence": people.mean(expit(intercept + people.predictor)),
        "c_statistic": float(np.clip(concordance, 0.5, 1)),
    }


def _concordance(people: Population, intercept: float) -> Floats:
    levels, level = np.unique(people.predictor, return_inverse=True)
    weights = np.bincount(level, people.weights)
    cases, others = weights * expit(intercept + levels), weights * expit(-intercept - levels)
    below = np.cumsum(others) - others / 2  # a tie counts a half
    return np.asarray(cases @ below / cases.sum() / others.sum())


def treated_fraction(
    treatment_intercept: float,
    *,
    rng: np.random.Generator,
    covariates: Covariates | None = None,
    treatment_coefficients: Sequence[float] | None = None,
    columns: Sequence[str] | None = None,
    subjects: int | None = None,
) -> dict[str, float]:
    """The `treated_fraction`, when treatment follows a logistic model of the covariates."""
    if treatment_coefficients is None and covariates is None:
        treatment_coefficients = TREATMENT_COEFFICIENTS
    people = population(rng, covariates, treatment_coefficients, columns, subjects)
    return {"treated_fraction": people.mean(expit(treatment_intercept + people.predictor))}


def relative_risk(
    intercept: float,
    log_odds_ratio: float,
    scale: float = 1.0,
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
    """The marginal `relative_risk`, `risk_difference` and `odds_ratio` of a conditional log odds ratio.

    Every subject is taken both untreated, which gives `prevalence`, and treated, which gives `treated_risk`.
    """
    treatment = treatment_of(among, treatment_intercept, treatment_coefficients)
    people = population(rng, covariates, coefficients, columns, subjects, scale, treatment)
    logits = intercept + people.predictor + np.array([[0], [log_odds_ratio]])
    risks, rests = expit(logits) @ people.weights, expit(-logits) @ people.weights
    return {
        "prevalence": float(risks[0]),
        "treated_risk": float(risks[1]),
        "relative_risk": float(risks[1] / risks[0]),
        "risk_difference": float(risks[1] - risks[0]),
        "odds_ratio": float(risks[1] / risks[0] * rests[0] / rests[1]),
    }


# One pass over a population gives several summaries, so each function goes by the name of any of them.
prevalence = c_statistic
risk_difference = odds_ratio = relative_risk
