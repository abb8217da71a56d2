"""A population, as the helpers see it: each subject's linear predictor and weight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy.special import expit

from simsize.calibration.covariates import (
    Covariates,
    are_distributions,
    as_matrix,
    from_distributions,
    from_table,
)
from simsize.errors import InputError
from simsize.question.expressions import Floats

OUTCOME_COEFFICIENTS = 2 * tuple(map(log, (1.25, 1.5, 1.75, 2, 2.5)))
TREATMENT_COEFFICIENTS = 2 * tuple(map(log, (1.1, 2, 3, 1.5, 1.5)))

_AUSTIN = 5 * [{"distribution": "normal", "mean": 0, "sd": 1}] + 5 * [{"distribution": "bernoulli", "p": 0.5}]
_EVEN_SUBJECTS = 2048
_RANDOM_SUBJECTS = 4096
_MOST_SUBJECTS = 2**22


@dataclass(frozen=True)
class Population:
    """Shapes (subjects,). The weights add up to 1. Unless it is `whole`, each half is a fair sample too."""

    predictor: Floats
    weights: Floats
    whole: bool = False

    def mean(self, values: Floats) -> float:
        return float(self.weights @ values)

    def unbiased(self, summary: Callable[["Population"], Floats]) -> Floats:
        """A summary that is no plain mean, less the bias of order 1 / subjects (Quenouille's jackknife)."""
        if self.whole or len(self.weights) < 2:
            return summary(self)
        halves = zip(np.array_split(self.predictor, 2), np.array_split(self.weights, 2), strict=True)
        parts = [summary(Population(predictor, weights / weights.sum())) for predictor, weights in halves]
        return 2 * summary(self) - (parts[0] + parts[1]) / 2


def population(
    rng: np.random.Generator,
    covariates: Covariates | None,
    coefficients: Sequence[float] | None,
    columns: Sequence[str] | None,
    subjects: int | None,
    scale: float = 1.0,
    treatment: tuple[float, Sequence[float] | None] | None = None,
) -> Population:
    """With `treatment`, an intercept and coefficients, subjects are weighted by their chance of it."""
    if subjects is not None and not (2 <= subjects <= _MOST_SUBJECTS and subjects == int(subjects)):
        raise InputError(f"subjects is {subjects}. Give a whole number from 2 to {_MOST_SUBJECTS:,}.")
    if columns and not (isinstance(covariates, str | Path) or hasattr(covariates, "columns")):
        raise InputError("columns needs a file or a data frame as covariates. Give one, or remove it.")
    own = covariates is not None
    count = int(subjects or (_RANDOM_SUBJECTS if callable(covariates) else _EVEN_SUBJECTS))
    table = own and not (callable(covariates) or are_distributions(covariates))
    if table:
        matrix = from_table(covariates, columns)
    elif callable(covariates):
        matrix = as_matrix(covariates(rng, count), "What the covariates function returned")
    else:
        matrix = from_distributions(cast(list[Any], covariates or _AUSTIN), count, rng)
    predictor = scale * _predictor(
        matrix, coefficients, None if own else OUTCOME_COEFFICIENTS, "coefficients"
    )
    weights = np.ones(len(matrix))
    if treatment is not None:
        default = None if own else TREATMENT_COEFFICIENTS
        weights = expit(treatment[0] + _predictor(matrix, treatment[1], default, "treatment_coefficients"))
    if table and len(matrix) >= 2 * count:
        return Population(_thinned(predictor, weights, count, rng), np.full(count, 1 / count))
    return Population(predictor, weights / weights.sum(), whole=table)


def _predictor(
    matrix: Floats, given: Sequence[float] | None, default: Sequence[float] | None, name: str
) -> Floats:
    if given is None and default is None:
        raise InputError(f"Your own covariates need {name}. Give a list of {matrix.shape[1]}, one for each.")
    coefficients = as_matrix(np.atleast_1d(cast(Any, default if given is None else given)), name).ravel()
    if len(coefficients) != matrix.shape[1]:
        raise InputError(
            f"{name} has {len(coefficients)} values for {matrix.shape[1]} covariates. Give one for each."
        )
    return matrix @ coefficients


def _thinned(predictor: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """For each half, one subject from each equally heavy slice of a long table, in the order of their risk."""
    order = np.argsort(predictor)
    shares = np.cumsum(weights[order])
    places = [(np.arange(half) + rng.random(half)) / half for half in (count - count // 2, count // 2)]
    return np.asarray(predictor[order[np.searchsorted(shares, np.concatenate(places) * shares[-1])]])


def treatment_of(
    among: str, intercept: float | None, coefficients: Sequence[float] | None
) -> tuple[float, Sequence[float] | None] | None:
    """The model of who is treated, where the effect is wanted in them alone."""
    if among not in ("everyone", "treated"):
        raise InputError(f'among is {among!r}. Write "everyone" or "treated".')
    if among == "everyone":
        if intercept is not None or coefficients is not None:
            raise InputError(
                'Who is treated matters only with among = "treated". Add that, or remove the model.'
            )
        return None
    if intercept is None:
        raise InputError('among = "treated" needs treatment_intercept. Calibrate it with treated_fraction.')
    return intercept, coefficients
