"""Designs as a surrogate's inputs. The scale covers the ranges and all the evidence, also that outside them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from simsize.methods.settings import column_name, scale_of, warped
from simsize.question.definition import Columns, Design, Parameter, Question, Scenario, Setting, Value
from simsize.question.expressions import Floats
from simsize.stats.gp import variance_law


@dataclass(frozen=True)
class Axis:
    """One parameter: indicators of its `levels`, or else a number from `start` to `end` mapped to [-1, 1].

    With a `shift`, that number is the logarithm of the value plus the shift. With `arcsine` it is the arcsine
    of the value's root. An `assumed` axis is a scenario's value, and no design parameter.
    """

    name: str
    levels: tuple[Value, ...] = ()
    start: float = 0.0
    end: float = 0.0
    shift: float | None = None
    size: bool = False
    arcsine: bool = False
    assumed: bool = False

    def encode(self, column: Any) -> list[Floats]:
        if self.levels:
            texts = column.dtype.kind in "UO"
            marks = [column.astype(str) == str(level) if texts else column == level for level in self.levels]
            if len(marks) == 2:
                return [marks[1].astype(float) - marks[0]]
            return [1.4 * (mark - 1 / len(marks)) for mark in marks]
        values = warped(np.asarray(column, dtype=float), "arcsine" if self.arcsine else "linear")
        if self.shift is not None:
            values = np.log(np.maximum(values + self.shift, 1e-300))
        return [(2 * values - self.start - self.end) / (self.end - self.start)]

    @property
    def width(self) -> int:
        return len(self.levels) if len(self.levels) > 2 else 1


@dataclass(frozen=True)
class Encoding:
    axes: tuple[Axis, ...]

    @classmethod
    def covering(cls, question: Question, evidence: Sequence[Design]) -> Self:
        axes = (_axis(p, [design[p.name] for design in evidence]) for p in question.parameters)
        return cls(tuple(axis for axis in axes if axis))

    def with_assumptions(self, scenario: Scenario, evidence: Sequence[Setting]) -> Self:
        """This encoding, with axes for the assumptions that vary in a scenario."""
        axes = (_assumed_axis(scenario.name, p, [at[p.name] for at in evidence]) for p in scenario.varying)
        return type(self)((*self.axes, *(axis for axis in axes if axis)))

    def at_middle(self, columns: Columns) -> Floats:
        """The inputs of designs alone, with 0 for every assumption."""
        own = replace(self, axes=tuple(axis for axis in self.axes if not axis.assumed)).inputs(columns)
        return np.pad(own, ((0, 0), (0, len(self.columns.spans) - own.shape[1])))

    def inputs(self, columns: Columns) -> Floats:
        """(designs, input columns)"""
        encoded = [part for axis in self.axes for part in axis.encode(np.asarray(columns[axis.name]))]
        return np.column_stack(encoded or [np.zeros(len(next(iter(columns.values()))))])

    def axis(self, name: str) -> Axis:
        return next(axis for axis in self.axes if axis.name == name)

    def column(self, name: str) -> int:
        """The first input column of a parameter."""
        return sum(axis.width for axis in self.axes[: self.axes.index(self.axis(name))])

    @cached_property
    def columns(self) -> variance_law.InputColumns:
        axes = [axis for axis in self.axes for _ in range(axis.width)] or [Axis("")]
        return variance_law.InputColumns(
            spans=tuple(0.0 if a.shift is None else (a.end - a.start) / 2 for a in axes),
            centres=tuple((a.start + a.end) / 2 for a in axes),
            sizes=tuple(a.size for a in axes),
            assumed=tuple(a.assumed for a in axes) if any(a.assumed for a in axes) else (),
        )

    def to_json(self) -> list[dict[str, Any]]:
        return [asdict(axis) for axis in self.axes]

    @classmethod
    def from_json(cls, stored: list[dict[str, Any]]) -> Self:
        return cls(tuple(replace(Axis(**axis), levels=tuple(axis["levels"])) for axis in stored))


def _axis(parameter: Parameter, seen: list[Value]) -> Axis | None:
    """None for a parameter that has only ever had one value."""
    values = list(dict.fromkeys([*(parameter.choices or (parameter.low, parameter.high)), *seen]))
    if len(values) == 1:
        return None
    if any(isinstance(value, str | bool) for value in values) or _are_labels(parameter.choices):
        return Axis(parameter.name, levels=tuple(values))
    numbers = np.array(values, dtype=float)
    low, high = float(numbers.min()), float(numbers.max())
    whole = parameter.integer or bool(parameter.choices and np.all(numbers == np.rint(numbers)))
    if low < 0 or (low == 0 and not whole):
        return Axis(parameter.name, start=low, end=high)
    shift = float(low == 0)
    start, end = np.log([low + shift, high + shift]).tolist()
    return Axis(parameter.name, start=start, end=end, shift=shift, size=whole or (low >= 1 and high >= 30))


def _assumed_axis(scenario: str, parameter: Parameter, seen: list[Value]) -> Axis | None:
    """A range is on the scale of its grid, unless evidence lies outside it."""
    if (axis := _axis(parameter, seen)) is None:
        return None
    if not (parameter.choices or axis.levels) and parameter.low < parameter.high:
        values = np.array([parameter.low, parameter.high, *seen], dtype=float)
        scale = scale_of(values.min(), values.max())
        start, end = warped(np.array([values.min(), values.max()]), scale).tolist()
        axis = Axis("", (), start, end, 0.0 if scale == "log" else None, arcsine=scale == "arcsine")
    return replace(axis, name=column_name(scenario, parameter.name), size=False, assumed=True)


def _are_labels(choices: tuple[Value, ...]) -> bool:
    """Choices such as 1, 2, 3 may be codes with no order; 20, 40, 80 are amounts."""
    return len(choices) > 1 and all(choice in range(len(choices) + 1) for choice in choices)
