"""The ways in which a simulator may round a size, such as `n // k`, and how likely each is a priori."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations, groupby
from typing import Any, Self

import numpy as np

from simsize.methods.adaptive.encoding import Encoding
from simsize.methods.space import Space
from simsize.question.definition import Columns, Question
from simsize.question.expressions import Floats

# For each mode: its function, and how far below a whole number the values that round to it begin.
_MODES: dict[str, tuple[Any, float]] = {
    "floor": (np.floor, 0.0),
    "ceil": (np.ceil, 1.0),
    "round": (np.rint, 0.5),  # halves go to the even number, as in Python and R
    "half-up": (lambda ratio: np.floor(ratio + 0.5), 0.5),
}
_BY_PARAMETER = {"floor": 0.06, "ceil": 0.012, "round": 0.01, "half-up": 0.001}
_BY_CONSTANT = {"floor": 1.0, "ceil": 0.25, "round": 0.1}
_OF_PRODUCT = {"floor": 0.06, "round": 0.05, "ceil": 0.02, "half-up": 0.004}
_FACTORS = {1: 1.0, 2: 0.25, 3: 0.03, 4: 0.03}
_ODD_CONSTANT = 0.0003
_CONSTANTS = (
    dict.fromkeys(range(2, 51), _ODD_CONSTANT)
    | dict.fromkeys((15, 16, 20, 24, 25, 30, 40, 50, 60, 100), 0.0015)
    | dict.fromkeys((2, 3, 4, 5, 6, 8, 10, 12), 0.005)
)
_STATED_CONSTANT = 0.01  # one that is a scenario's value, or a fixed parameter's
_LARGEST_RATIO = 10  # of a real parameter that may multiply a size


@dataclass(frozen=True)
class Rule:
    """Only `mode(parameter / (factor * by))` matters or, when it `multiplies`, `mode(parameter * by)`."""

    parameter: str
    mode: str
    factor: int = 1
    by: tuple[str, ...] = ()
    multiplies: bool = False

    def used(self, columns: Columns) -> Floats:
        """The value of the parameter that the simulator in effect uses: `k * (n // k)` for `n // k`."""
        return np.asarray(used_values([self], columns)[0])

    def lowest(self, space: Space, rows: Floats) -> Floats:
        """The rows, each with the least value of the parameter in its range that gives the same trial."""
        j = [parameter.name for parameter in space.question.parameters].index(self.parameter)
        if space.categorical[j]:
            return rows
        columns = space.columns(rows)
        used, unit = self.used(columns), _by(self, columns) ** (-1 if self.multiplies else 1) * self.factor
        edge, step = used - _MODES[self.mode][1] * unit, space.steps[j] or 1e-3 * rows[:, j]
        result = rows.copy()
        for value in (edge + step, edge + step / 2, edge):
            trial = rows.copy()
            trial[:, j] = value
            trial = space.snap(trial)
            better = (self.used(space.columns(trial)) == used) & (trial[:, j] < result[:, j])
            result[better] = trial[better]
        return result

    @property
    def text(self) -> str:
        """The whole number that matters, as an expression of the design."""
        operator = "*" if self.multiplies else "/"
        if self.mode == "floor" and not self.multiplies:
            return f"{self.parameter} // {self._unit_text}"
        inner = f"{self.parameter} {operator} {self._unit_text}"
        return f"floor({inner} + 0.5)" if self.mode == "half-up" else f"{self.mode}({inner})"

    @property
    def used_text(self) -> str:
        """`used`, as an expression of the design."""
        return f"{self.text} {'/' if self.multiplies else '*'} {self._unit_text}"

    @property
    def _unit_text(self) -> str:
        parts = [str(self.factor)] * (self.factor > 1) + list(self.by)
        return parts[0] if len(parts) == 1 else f"({' * '.join(parts)})"

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"by": list(self.by)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), by=tuple(stored["by"]))


def _by(rule: Rule, columns: Columns) -> Any:
    product: Any = 1.0
    for name in rule.by:
        product = product * np.asarray(columns[name], dtype=float)
    return product


def used_values(rules: Sequence[Rule], columns: Columns, empty: float | None = None) -> Floats:
    """`Rule.used` for many rules: (rules, designs).

    Where a rule leaves nobody, the simulator must do something else, so the value stays, or becomes `empty`.
    """
    parts = []
    for _, group in groupby(rules, lambda rule: (rule.parameter, rule.mode, rule.by, rule.multiplies)):
        alike = list(group)
        rule, factors = alike[0], np.array([[each.factor] for each in alike], dtype=float)
        values, by = np.asarray(columns[rule.parameter], dtype=float), _by(rule, columns) * factors
        whole = _MODES[rule.mode][0](values * by if rule.multiplies else values / by)
        used = whole / by if rule.multiplies else whole * by
        parts.append(np.where(whole > 0, used, values if empty is None else empty))
    return np.concatenate(parts)


def candidates(question: Question, encoding: Encoding, name: str) -> dict[Rule, float]:
    """The rules that might apply to a parameter, with their prior odds against no rounding."""
    axes = {axis.name: axis for axis in encoding.axes if axis.shift == 0 and not axis.levels}
    sizes = {
        other: (axis.start + axis.end) / 2 for other, axis in axes.items() if axis.size
    }  # mean logarithms
    parameter = next(parameter for parameter in question.parameters if parameter.name == name)
    if name not in sizes:
        if name not in {axis.name for axis in encoding.axes if not axis.levels}:
            return {}
        if parameter.choices or parameter.low < 0 or parameter.high > _LARGEST_RATIO:
            return {}
        return {
            Rule(name, mode, by=(size,), multiplies=True): odds / len(sizes)
            for size in sizes
            for mode, odds in _OF_PRODUCT.items()
        }
    others = [other for other in sizes if other != name]
    divisors = [(other,) for other in others] + list(combinations(others, 2)) * (len(others) <= 3)
    divisors = [by for by in divisors if sizes[name] - sum(sizes[other] for other in by) > np.log(1.5)]
    rules = {
        Rule(name, mode, factor, by): odds * share / len(divisors)
        for by in divisors
        for mode, odds in _BY_PARAMETER.items()
        for factor, share in _FACTORS.items()
    }
    constants = _CONSTANTS | dict.fromkeys(_stated_numbers(question), _STATED_CONSTANT)
    values = np.array(
        parameter.choices or (parameter.low, parameter.low + (parameter.step or 1)), dtype=float
    )
    useful = [c for c in sorted(constants) if 3 * c <= np.exp(axes[name].end) and (values % c).any()]
    return rules | {
        Rule(name, mode, constant): constants[constant] * share
        for mode, share in _BY_CONSTANT.items()
        for constant in useful
        if mode == "floor" or constants[constant] > _ODD_CONSTANT
    }


def _stated_numbers(question: Question) -> Iterator[int]:
    fixed = [
        p.choices[0] if p.choices else p.low
        for p in question.parameters
        if len(p.choices) == 1 or p.low == p.high
    ]
    for value in (*fixed, *(value for scenario in question.scenarios for value in scenario.values.values())):
        if isinstance(value, int | float) and value >= 2 and float(value).is_integer():
            yield from (int(value), 2 * int(value))
