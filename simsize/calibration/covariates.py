"""The covariates of one population, from distributions, a table or the user's function."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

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


def are_distributions(covariates: object) -> bool:
    return isinstance(covariates, list | tuple) and any(isinstance(entry, Mapping) for entry in covariates)


def from_distributions(entries: Sequence[Any], count: int, rng: np.random.Generator) -> Floats:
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


def from_table(table: Any, columns: Sequence[str] | None) -> Floats:
    """The rows of a file, a data frame or an array. Shape (rows, covariates)."""
    if isinstance(table, str | Path):
        path = Path(table).absolute()
        return _read(path, path.stat().st_mtime_ns if path.exists() else 0, tuple(columns or ()))
    return as_matrix(table[list(columns)] if columns else table, "covariates")


@lru_cache(maxsize=4)
def _read(path: Path, version: int, columns: tuple[str, ...]) -> Floats:
    table = read_table(path, columns)
    return as_matrix(np.column_stack([table.numbers(name) for name in columns or table.names]), path.name)


def as_matrix(values: Any, source: str) -> Floats:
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
