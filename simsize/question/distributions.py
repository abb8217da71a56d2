"""Scenario values that are drawn afresh for each replicate, which turns power into assurance."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, create_model

from simsize.errors import InputError, suggest
from simsize.question.expressions import Floats
from simsize.question.schema import Number, Real, TomlTable, key_of, validate

_Positive, _Spread = Annotated[Real, Field(gt=0)], Annotated[Real, Field(ge=0)]
# Each family's settings are in the order that NumPy's method of the same name takes them.
_FAMILIES: dict[str, dict[str, Any]] = {
    "normal": {"mean": Real, "sd": _Spread},
    "uniform": {"min": Real, "max": Real},
    "beta": {"a": _Positive, "b": _Positive},
    "gamma": {"shape": _Positive, "scale": _Positive},
    "lognormal": {"meanlog": Real, "sdlog": _Spread},
    "draws": {"values": Annotated[list[Number], Field(min_length=1)]},
}


@functools.cache
def _model_of(family: str) -> type[TomlTable]:
    return create_model(family, __base__=TomlTable, **_FAMILIES[family])


def lacks_family(table: Mapping[str, Any]) -> bool:
    """Whether a table has just the settings of a distribution, such as `mean` and `sd`, but not its name."""
    return any(set(map(key_of, table)) == set(family) for family in _FAMILIES.values())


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
    checked = validate(_model_of(family), settings, place).model_dump()
    if family == "uniform" and checked["min"] > checked["max"]:
        raise InputError(f"{place} = {settings!r:.80}: min is above max; swap them.")
    return {"distribution": family, **checked}


def draw(distribution: Mapping[str, Any], rng: np.random.Generator, count: int) -> Floats:
    """`count` draws from a normalised distribution."""
    family = distribution["distribution"]
    sampler: Any = rng.choice if family == "draws" else getattr(rng, family)
    return np.asarray(sampler(*(distribution[key] for key in _FAMILIES[family]), size=count))
