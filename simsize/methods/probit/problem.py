"""A question as the probit method sees it: the one parameter that it varies, its target, and the counts along it.

A *position* is the parameter's value, negated if the objective prefers large values. So a higher position always
costs more, and should have more power.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.bounds import bounds_of
from simsize.question.definition import Design, Parameter, Question, Value
from simsize.question.expressions import Floats
from simsize.question.schema import TomlTable, Whole, Word, validate
from simsize.records import MAIN

Scale = Literal["sqrt", "linear", "log"]

_DENSE = 5_000  # a long range lists this many values from its cheap end, and as many over the rest


@dataclass(frozen=True)
class SearchAxis:
    """`positions` are allowed by the range and the deterministic constraints, in rising order."""

    question: Question
    parameter: Parameter
    scale: Scale
    direction: int
    positions: Floats

    @cached_property
    def _listed(self) -> list[float]:
        """Walks take one step at a time, which is far quicker on a list."""
        return list(self.positions.tolist())

    @property
    def first(self) -> float:
        return self._listed[0]

    @property
    def last(self) -> float:
        return self._listed[-1]

    @property
    def is_size(self) -> bool:
        return self.scale == "sqrt" and self.direction == 1

    @property
    def origin(self) -> float:
        """Where the published grid counts from: 0 for a size, and the cheap end for an effect."""
        return 0.0 if self.is_size else self.first

    @property
    def unit(self) -> float:
        """What the published grid counts in: 1 for a size, and a hundredth of the range for an effect."""
        return 1.0 if self.is_size else (self.last - self.first) / 100

    def value(self, position: float) -> float:
        return self.direction * position + 0.0

    def design(self, position: float) -> Design:
        return self.question.design(self._fixed | {self.parameter.name: self.value(position)})

    def position_of(self, design: Design) -> float:
        """NaN for a design that is not on the axis."""
        value = design[self.parameter.name]
        is_on_it = self._fixed.items() <= design.items() and not isinstance(value, str)
        return self.direction * float(value) if is_on_it else math.nan

    @cached_property
    def _fixed(self) -> dict[str, Value]:
        return {p.name: p.middle for p in self.question.parameters if p.name != self.parameter.name}

    def describe(self, position: float) -> str:
        return f"{self.parameter.name} = {self.value(position):.10g}"

    def inputs(self, positions: ArrayLike) -> Floats:
        """The u on which the probit of power is linear. It rises with the position."""
        values = self.direction * np.asarray(positions, dtype=float)
        with np.errstate(all="ignore"):
            scaled = {"sqrt": np.sqrt, "linear": np.positive, "log": np.log}[self.scale](values)
        return np.asarray(self.direction * scaled)

    def position(self, u: float) -> float:
        """The inverse of `inputs`. A negative root means 0, since squaring it would hide the wrong sign."""
        if self.scale == "sqrt":
            return self.direction * max(self.direction * u, 0.0) ** 2
        return u if self.scale == "linear" else self.direction * math.exp(min(self.direction * u, 700))

    def stretch(self, u: float) -> float:
        """The derivative of `position`."""
        return {"sqrt": 2 * abs(u), "linear": 1.0, "log": abs(self.position(u))}[self.scale]

    def at_least(self, position: float) -> float:
        """The first listed position from this one on, or else the last."""
        listed = self._listed
        return listed[bisect_left(listed, position - 1e-12 * abs(position), hi=len(listed) - 1)]

    def at_most(self, position: float) -> float:
        """The last listed position up to this one, or else the first."""
        return self._listed[bisect_right(self._listed, position + 1e-12 * abs(position), lo=1) - 1]

    def between(self, low: float, high: float) -> float | None:
        """The middle one of the listed positions strictly between two others."""
        inside = self.positions[(self.positions > low) & (self.positions < high)]
        return float(inside[len(inside) // 2]) if len(inside) else None

    def round_up(self, position: float) -> float:
        """Like `at_least`, but also to the values that a long range leaves unlisted."""
        listed = self.at_least(position)
        if self.parameter.choices:
            return listed
        steps = (self.parameter.step or 1.0) * np.arange(1000)
        near = self.parameter.snap(self.direction * (position + steps))
        near = self.direction * near[self.question.admits(_columns(self.question, self.parameter, near))]
        return float(near[near >= position].min(initial=listed))


def axis_of(question: Question, scale: Scale | None) -> SearchAxis:
    """Raises InputError unless exactly one number varies, and every objective gets worse the same way."""
    parameter = _varying(question)
    values = _values(parameter)
    values = values[question.admits(_columns(question, parameter, values))]
    if len(values) < 3:
        raise InputError(
            f"design.{parameter.name} has fewer than three values that the constraints allow, and a curve "
            'needs three. Widen its range, or use method = "adaptive".'
        )
    direction = _direction(question, parameter, values)
    whole = parameter.integer or all(isinstance(choice, int) for choice in parameter.choices or (0.5,))
    scale = scale or ("sqrt" if whole and direction == 1 and values[0] >= 0 else "linear")
    if (scale == "sqrt" and values[0] < 0) or (scale == "log" and values[0] <= 0):
        raise InputError(
            f'options.probit.scale = "{scale}" cannot take {parameter.name} = {values[0]:g}. '
            'Raise its minimum, or use "linear".'
        )
    return SearchAxis(question, parameter, scale, direction, np.sort(direction * values))


def _varying(question: Question) -> Parameter:
    varying = [p for p in question.parameters if len(p.choices) > 1 or p.low < p.high]
    if len(varying) != 1:
        raise InputError(
            f'method = "probit" varies exactly one design parameter, and this study varies '
            f"{', '.join(p.name for p in varying) or 'none'}. Give one a range and the others a single "
            'value each, or use method = "adaptive".'
        )
    (parameter,) = varying
    if any(isinstance(choice, str | bool) for choice in parameter.choices):
        raise InputError(
            f'design.{parameter.name} is not a number, so method = "probit" cannot fit a curve to it. '
            'Use method = "adaptive".'
        )
    if parameter.choices or parameter.integer or parameter.step:
        return parameter
    return replace(parameter, step=10.0 ** (math.floor(math.log10(parameter.high - parameter.low)) - 4))


def _values(parameter: Parameter) -> Floats:
    if parameter.choices:
        return np.unique(np.array(parameter.choices, dtype=float))
    step = parameter.step or 1.0
    steps = max(1, math.ceil((parameter.high - parameter.low) / step))
    counts = np.concatenate([np.arange(min(steps + 1, _DENSE)), [steps]])
    if steps > _DENSE:
        counts = np.concatenate([counts, np.geomspace(_DENSE, steps, _DENSE)])
    return np.unique(parameter.snap(parameter.low + step * counts))


def _columns(question: Question, parameter: Parameter, values: Floats) -> dict[str, Floats]:
    fixed = {p.name: np.full(len(values), p.choices[0] if p.choices else p.low) for p in question.parameters}
    return fixed | {parameter.name: values}


def _direction(question: Question, parameter: Parameter, values: Floats) -> int:
    signs: set[float] = set()
    for objective in question.objectives:
        costs = objective.expression.evaluate(_columns(question, parameter, values))
        with np.errstate(invalid="ignore"):
            changes = np.sign(np.diff(-costs if objective.maximize else costs))
        signs.update(np.unique(changes[changes != 0]).tolist())
    if signs not in ({1.0}, {-1.0}):
        raise InputError(
            f'method = "probit" needs objectives that all get steadily worse as {parameter.name} moves one '
            f'way. Use [minimize] size = "{parameter.name}", or method = "adaptive".'
        )
    return int(signs.pop())


class ProbitOptions(TomlTable):
    procedure: Annotated[Literal["published", "ordinary", "focused"], Word] = "published"
    replicates: Annotated[Whole, Field(ge=10, le=limits.BUDGET)] = 1000  # m, at each value
    scale: Annotated[Scale, Word] | None = None
    late_step: Annotated[Whole, Field(ge=5)] | None = None  # from 100 on, if power there is below 0.3
    coarse: bool = False  # the ordinary procedure steps by 10, then 5, then 1


class ProbitProblem:
    """A question with all the evidence on its curve: also from outside the range, whichever method gathered it.

    `successes` and `count` are at `positions`, which rise. `attempts` also counts the replicates that failed and were
    dropped, so that no value is retried for ever. Raises InputError for what the method cannot take.
    """

    def __init__(self, history: History) -> None:
        question = history.question
        self.options, bounds = (
            validate(ProbitOptions, question.options, "options.probit"),
            bounds_of(question),
        )
        if len(bounds) != 1:
            raise InputError(
                f'method = "probit" takes one simulated constraint, and this study has {len(bounds)}. '
                'Keep the one on power, or use method = "adaptive".'
            )
        self.bound, self.confidence = bounds[0], question.confidence
        if not 0 < self.bound.threshold < 1:
            raise self._not_a_chance(f"its threshold is {self.bound.threshold:g}")
        self.axis, term = axis_of(question, self.options.scale), self.bound.term
        sample = history.sample(term)
        if not sample.binary:
            raise self._not_a_chance(f"{term.name} takes values besides 0 and 1")
        places = [self.axis.position_of(design) for design in sample.designs]
        table = np.column_stack([places, np.rint(sample.mean * sample.count), sample.count])
        table = table[np.argsort(places)]
        self.positions, yes, self.count = table[np.isfinite(self.axis.inputs(table[:, 0]))].T
        self.successes = yes if self.bound.sign > 0 else self.count - yes
        rates = zip(self.positions.tolist(), (self.successes / self.count).tolist(), strict=True)
        self.rates: dict[float, float] = dict(rates)
        self.attempts = dict(zip(self.rates, self.count.astype(int).tolist(), strict=True))
        for point in history.points:
            position = self.axis.position_of(point.design)
            if (point.scenario, point.stream) == (term.scenario, MAIN) and not math.isnan(position):
                self.attempts[position] = max(self.attempts.get(position, 0), point.replicates)

    def _not_a_chance(self, why: str) -> InputError:
        return InputError(
            f'constraints.{self.bound.name}: method = "probit" needs a probability with a threshold between 0 and 1, '
            f'but {why}. Bound a binary outcome, or use method = "adaptive".'
        )

    def lacks(self, position: float, replicates: int | None = None) -> int:
        """What a position is short of so many replicates, by default of the procedure's."""
        return max(0, (replicates or self.options.replicates) - self.attempts.get(position, 0))

    def rate(self, position: float) -> float:
        """The estimated power, or 0 where nothing usable is known."""
        return self.rates.get(position, 0.0)

    @property
    def target(self) -> float:
        """The power to reach. Under an upper bound, as on a type II error, power is one minus the mean."""
        return self.bound.threshold if self.bound.sign > 0 else 1 - self.bound.threshold

    @property
    def lower(self) -> float:
        """The power at which the fitted window starts: the published 0.6, or less for a target below 0.8."""
        return round(min(0.6, 0.75 * self.target), 12)

    @property
    def upper(self) -> float:
        """The power at which it ends: the published 0.9 for a target of 0.8, and 0.95 for 0.9."""
        return round((1 + self.target) / 2, 12)
