"""A population: covariates from distributions, a table or a function, and each subject's predictor and weight."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import log
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import special
from scipy.stats import qmc

from simsize.errors import InputError
from simsize.files.tables import read_table
from simsize.question import distributions
from simsize.question.expressions import Floats
from simsize.question.schema import Real, TomlTable, validate

OUTCOME_COEFFICIENTS = 2 * tuple(map(log, (1.25, 1.5, 1.75, 2, 2.5)))
TREATMENT_COEFFICIENTS = 2 * tuple(map(log, (1.1, 2, 3, 1.5, 1.5)))

_AUSTIN = 5 * [{"distribution": "normal", "mean": 0, "sd": 1}] + 5 * [{"distribution": "bernoulli", "p": 0.5}]
_EVEN_SUBJECTS = 2048
_RANDOM_SUBJECTS = 4096
_MOST_SUBJECTS = 2**22


Covariates = (
    Sequence[Mapping[str, Any]] | str | Path | ArrayLike | Callable[[np.random.Generator, int], ArrayLike]
)

_QUANTILES: dict[str, Callable[..., Any]] = {
    "bernoulli": lambda u, p: u < p,
    "normal": lambda u, mean, sd: mean + sd * special.ndtri(u),
    "lognormal": lambda u, meanlog, sdlog: np.exp(meanlog + sdlog * special.ndtri(u)),
    "uniform": lambda u, min, max: min + (max - min) * u,
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "gamma": lambda u, shape, scale: scale * special.gammaincinv(shape, u),
    "draws": lambda u, values: np.sort(values)[(u * len(values)).astype(int)],
}


class _Bernoulli(TomlTable):
    distribution: str
    p: Annotated[Real, Field(ge=0, le=1)]


def _are_distributions(covariates: object) -> bool:
    return isinstance(covariates, list | tuple) and any(isinstance(entry, Mapping) for entry in covariates)


def _from_distributions(entries: Sequence[Any], count: int, rng: np.random.Generator) -> Floats:
    """Independent covariates on scrambled Sobol points, which leave far less noise than random ones.

    `count` is rounded up to a power of 2, as the points' balance needs. Shape (subjects, covariates).
    """
    uniform = qmc.Sobol(len(entries), rng=rng).random_base2((count - 1).bit_length()) + 2.0**-31  # never 0
    columns = []
    for position, (entry, column) in enumerate(zip(entries, uniform.T, strict=True), 1):
        settings = _distribution(entry, f"covariates[{position}]")
        columns.append(_QUANTILES[settings.pop("distribution")](column, **settings))
    return np.column_stack(columns).astype(float)


def _distribution(entry: Any, place: str) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise InputError(f'{place} should be a table, as in {{ distribution = "bernoulli", p = 0.5 }}.')
    if str(entry.get("distribution")).lower() == "bernoulli":
        return {"distribution": "bernoulli", "p": validate(_Bernoulli, entry, place).p}
    return distributions.normalise(entry, place)


def _from_table(table: Any, columns: Sequence[str] | None) -> Floats:
    """The rows of a file, a data frame or an array. Shape (rows, covariates)."""
    if isinstance(table, str | Path):
        path = Path(table).absolute()
        return _read(path, path.stat().st_mtime_ns if path.exists() else 0, tuple(columns or ()))
    return _as_matrix(table[list(columns)] if columns else table, "covariates")


@lru_cache(maxsize=4)
def _read(path: Path, version: int, columns: tuple[str, ...]) -> Floats:
    table = read_table(path, columns)
    return _as_matrix(np.column_stack([table.numbers(name) for name in columns or table.names]), path.name)


def _as_matrix(values: Any, source: str) -> Floats:
    try:
        matrix = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{source} should hold only numbers. Code a category as columns of 0 and 1."
        ) from None
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise InputError(f"{source} has shape {matrix.shape}. Give a row for each subject.")
    matrix = matrix.reshape(len(matrix), -1)
    if not (complete := np.isfinite(matrix).all(axis=1)).all():
        raise InputError(
            f"{source}: subject {complete.argmin() + 1} lacks a value. Impute it, or drop the row."
        )
    return matrix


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
    table = own and not (callable(covariates) or _are_distributions(covariates))
    if table:
        matrix = _from_table(covariates, columns)
    elif callable(covariates):
        matrix = _as_matrix(covariates(rng, count), "What the covariates function returned")
    else:
        matrix = _from_distributions(cast(list[Any], covariates or _AUSTIN), count, rng)
    default = None if own else OUTCOME_COEFFICIENTS
    predictor = scale * _predictor(matrix, coefficients, default, "coefficients")
    weights = np.ones(len(matrix))
    if treatment is not None:
        default = None if own else TREATMENT_COEFFICIENTS
        log_odds = treatment[0] + _predictor(matrix, treatment[1], default, "treatment_coefficients")
        weights = special.expit(log_odds)
    if table and len(matrix) >= 2 * count:
        return Population(_thinned(predictor, weights, count, rng), np.full(count, 1 / count))
    return Population(predictor, weights / weights.sum(), whole=table)


def _predictor(
    matrix: Floats, given: Sequence[float] | None, default: Sequence[float] | None, name: str
) -> Floats:
    if given is None and default is None:
        raise InputError(f"Your own covariates need {name}. Give a list of {matrix.shape[1]}, one for each.")
    coefficients = _as_matrix(np.atleast_1d(cast(Any, default if given is None else given)), name).ravel()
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
