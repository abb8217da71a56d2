"""Scenario values that are drawn afresh for each replicate, which turns power into assurance."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from simsize.errors import InputError, suggest
from simsize.question.expressions import Floats
from simsize.question.schema import Number, Real, Table, key_of, validate

Positive = Annotated[Real, Field(gt=0)]


class _Normal(Table):
    mean: Real
    sd: Annotated[Real, Field(ge=0)]


class _Uniform(Table):
    min: Real
    max: Real

    @model_validator(mode="after")
    def _ordered(self) -> "_Uniform":
        if self.min > self.max:
            raise ValueError("min is above max; swap them")
        return self


class _Beta(Table):
    a: Positive
    b: Positive


class _Gamma(Table):
    shape: Positive
    scale: Positive


class _LogNormal(Table):
    meanlog: Real
    sdlog: Annotated[Real, Field(ge=0)]


class _Draws(Table):
    values: Annotated[list[Number], Field(min_length=1)]


# Each family's fields are in the order that NumPy's method of the same name takes them.
_FAMILIES: dict[str, type[Table]] = {
    "normal": _Normal,
    "uniform": _Uniform,
    "beta": _Beta,
    "gamma": _Gamma,
    "lognormal": _LogNormal,
    "draws": _Draws,
}


def lacks_family(table: Mapping[str, Any]) -> bool:
    """Whether a table has just the settings of a distribution, such as `mean` and `sd`, but not its name."""
    return any(set(map(key_of, table)) == set(family.model_fields) for family in _FAMILIES.values())


def normalise(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    """A checked distribution, in the one spelling that is stored."""
    settings = {key_of(key): value for key, value in table.items()}
    if "distribution" not in settings:
        raise InputError(
            f'{place} is a table, so it needs a distribution: {{ distribution = "normal", ... }}. '
            'If it is a named vector, write { array = [1, 2], names = ["a", "b"] }.'
        )
    family = key_of(str(settings.pop("distribution"))).replace("_", "")
    if family not in _FAMILIES:
        raise InputError(f"{place}: there is no distribution '{family}'. {suggest(family, _FAMILIES)}")
    return {"distribution": family, **validate(_FAMILIES[family], settings, place).model_dump()}


def draw(distribution: Mapping[str, Any], rng: np.random.Generator, count: int) -> Floats:
    """`count` draws from a normalised distribution."""
    family = distribution["distribution"]
    sampler: Any = rng.choice if family == "draws" else getattr(rng, family)
    return np.asarray(sampler(*(distribution[key] for key in _FAMILIES[family].model_fields), size=count))
