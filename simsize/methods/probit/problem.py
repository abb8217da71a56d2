"""A question as the probit method sees it: the one parameter that it varies, its target, and the counts along it.

A *position* is the parameter's value, negated if the objective prefers large values. So a higher position always
costs more, and should have more power.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import optimize

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.bounds import bounds_of
from simsize.question.definition import Design, Parameter, Question
from simsize.question.expressions import Floats
from simsize.question.schema import TomlTable, Whole, Word, validate
from simsize.records import MAIN
from simsize.stats import probit_curve
from simsize.stats.intervals import clopper_pearson

Scale = Literal["sqrt", "linear", "log"]

_DENSE = 5_000  # a long range lists this many values from its cheap end, and as many over the rest
_LOOKS = 10  # the ends of the range are tested after every round, so their risk is shared among this many


class SearchAxis:
    """`positions` are allowed by the range and the deterministic constraints, in rising order.

    The published grid counts from `origin` in `unit`s: from 0 in ones for a size, and for an effect from the cheap
    end in hundredths of the range. Raises InputError unless exactly one number varies, and every objective gets
    worse the same way.
    """

    def __init__(self, question: Question, scale: Scale | None) -> None:
        self.question, self.parameter = question, _varying(question)
        parameter, values = self.parameter, _values(self.parameter)
        self._fixed = {p.name: p.middle for p in question.parameters if p.name != parameter.name}
        values = values[question.admits(self._columns(values))]
        if len(values) < 3:
            raise InputError(
                f"design.{parameter.name} has fewer than three values that the constraints allow, and a curve "
                'needs three. Widen its range, or use method = "adaptive".'
            )
        self.direction = self._direction(values)
        whole = parameter.integer or all(isinstance(choice, int) for choice in parameter.choices or (0.5,))
        self.scale = scale or ("sqrt" if whole and self.direction == 1 and values[0] >= 0 else "linear")
        if (scale == "sqrt" and values[0] < 0) or (scale == "log" and values[0] <= 0):
            raise InputError(
                f'options.probit.scale = "{scale}" cannot take {parameter.name} = {values[0]:g}. '
                'Raise its minimum, or use "linear".'
            )
        self.positions = np.sort(self.direction * values)
        self._listed: list[float] = self.positions.tolist()  # a walk's single steps are far quicker on a list
        self.first, self.last = float(self.positions[0]), float(self.positions[-1])
        self.is_size = self.scale == "sqrt" and self.direction == 1
        self.origin = 0.0 if self.is_size else self.first
        self.unit = 1.0 if self.is_size else (self.last - self.first) / 100

    def _columns(self, values: Floats) -> dict[str, Floats]:
        fixed = {name: np.full(len(values), value) for name, value in self._fixed.items()}
        return fixed | {self.parameter.name: values}

    def _direction(self, values: Floats) -> int:
        name, signs = self.parameter.name, set[float]()
        for objective in self.question.objectives:
            costs = objective.expression.evaluate(self._columns(values))
            with np.errstate(invalid="ignore"):
                changes = np.sign(np.diff(-costs if objective.maximize else costs))
            signs.update(np.unique(changes[changes != 0]).tolist())
        if signs not in ({1.0}, {-1.0}):
            raise InputError(
                f'method = "probit" needs objectives that all get steadily worse as {name} moves one '
                f'way. Use [minimize] size = "{name}", or method = "adaptive".'
            )
        return int(signs.pop())

    def value(self, position: float) -> float:
        return self.direction * position + 0.0

    def design(self, position: float) -> Design:
        return self.question.design(self._fixed | {self.parameter.name: self.value(position)})

    def position_of(self, design: Design) -> float:
        """NaN for a design that is not on the axis."""
        value = design[self.parameter.name]
        is_on_it = self._fixed.items() <= design.items() and not isinstance(value, str)
        return self.direction * float(value) if is_on_it else math.nan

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
        near = self.direction * near[self.question.admits(self._columns(near))]
        return float(near[near >= position].min(initial=listed))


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
        self.options = validate(ProbitOptions, question.options, "options.probit")
        if len(bounds := bounds_of(question)) != 1:
            raise InputError(
                f'method = "probit" takes one simulated constraint, and this study has {len(bounds)}. '
                'Keep the one on power, or use method = "adaptive".'
            )
        self.bound, self.confidence = bounds[0], question.confidence
        if not 0 < self.bound.threshold < 1:
            raise self._not_a_chance(f"its threshold is {self.bound.threshold:g}")
        # The power to reach. Under an upper bound, as on a type II error, power is one minus the mean.
        self.target = self.bound.threshold if self.bound.sign > 0 else 1 - self.bound.threshold
        # The fitted window runs from the published 0.6, or less for a target below 0.8, to the published 0.9 for a
        # target of 0.8, and 0.95 for 0.9.
        self.lower, self.upper = round(min(0.6, 0.75 * self.target), 12), round((1 + self.target) / 2, 12)
        self.axis, term = SearchAxis(question, self.options.scale), self.bound.term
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

    def side(self, position: float) -> int:
        """1 if the replicates at this very position show power above the target, -1 if below, else 0."""
        here, risk = self.positions == position, (1 - self.confidence) / _LOOKS
        low, high = clopper_pearson(self.successes[here].sum(), self.count[here].sum(), 1 - 2 * risk)
        return int(low > self.target) - int(high < self.target)

    def reach(self, u: float) -> float:
        """The distance in u over which power goes from that of no effect to about 0.8."""
        if self.axis.is_size:
            return u
        inputs = self.axis.inputs(self.positions)
        curve = probit_curve.fit(inputs, self.successes, self.count)
        return float(2.8 / curve.coefficients[1] if curve else np.ptp(inputs))

    def rough_crossing(self) -> float:
        """Where the target is crossed, assuming only that power rises. It stays within the evidence."""
        rates = optimize.isotonic_regression(self.successes / self.count, weights=self.count).x
        above = int(np.searchsorted(rates, self.target))
        if above in (0, len(rates)):
            return float(self.positions[min(above, len(rates) - 1)])
        pair = slice(above - 1, above + 1)
        return float(np.interp(self.target, rates[pair], self.positions[pair]))
