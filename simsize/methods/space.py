"""A question's design space as arrays, for sampling and searching it.

Designs are *rows*, (designs, parameters): a range's own value, or the index of a choice. *Unit* coordinates
put each in [0, 1], on the log scale for a positive range unless `log=False`.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from simsize.question.definition import Columns, Design, Question, Value
from simsize.question.expressions import Floats
from simsize.stats.pareto import first_occurrences

_LEAST_REAL_COUNT = 30  # a real parameter or a choice that reaches this is taken for a count


class Space:
    def __init__(self, question: Question, digits: int | None = None) -> None:
        """With `digits`, real parameters are rounded to so many digits of their value, or of their range."""
        self.question, self._digits = question, digits
        parameters = question.parameters
        self.categorical = np.array([bool(p.choices) for p in parameters], dtype=bool)
        self.low = np.array([0.0 if p.choices else p.low for p in parameters], dtype=float)
        self.high = np.array(
            [len(p.choices) - 1 if p.choices else p.snap(np.asarray(p.high)) for p in parameters], dtype=float
        )
        self.steps = np.array([p.step or float(p.integer or bool(p.choices)) for p in parameters])  # 0: real
        self.free = np.flatnonzero(self.high > self.low)
        self.ordered = self.free[~self.categorical[self.free]]
        self.restricted = any(not constraint.simulated for constraint in question.constraints)
        # Half a step at each end gives the outermost values their fair share of the unit interval.
        self._logged = self.low > 0
        margin = np.where(self._logged, np.minimum(self.steps, self.low), self.steps) / 2
        ends = np.array([self.low - margin, np.maximum(self.high + self.steps / 2, self.low + 1e-300)])
        self._ends = {log: self._warped(ends, log) for log in (True, False)}

    @property
    def size(self) -> float:
        """The number of designs in the ranges; infinite with a real parameter."""
        spans = zip((self.high - self.low)[self.free], self.steps[self.free], strict=True)
        return math.prod(float(round(span / step) + 1) if step else math.inf for span, step in spans)

    def grid(self) -> Floats:
        """Every design of a finite space."""
        axes = [
            low + step * np.arange(round((high - low) / step) + 1) if step else [low]
            for low, high, step in zip(self.low, self.high, self.steps, strict=True)
        ]
        return self.snap(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)))

    def snap(self, rows: Floats) -> Floats:
        """The nearest designs in the ranges."""
        snapped = np.clip(rows, self.low, self.high)
        for j, parameter in enumerate(self.question.parameters):
            if parameter.step:
                snapped[:, j] = parameter.snap(snapped[:, j])
            elif self.steps[j]:
                snapped[:, j] = np.rint(snapped[:, j])
            elif self._digits and self.high[j] > self.low[j]:
                snapped[:, j] = self._rounded(snapped[:, j], j, self._digits)
        return snapped

    def _rounded(self, values: Floats, j: int, digits: int) -> Floats:
        width = self.high[j] - self.low[j]
        size = np.minimum(values, width) if self._logged[j] else width
        scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(size)), 0, 300)
        return np.asarray(np.clip(np.rint(values * scale) / scale, self.low[j], self.high[j]))

    def unit(self, rows: Floats, log: bool = True) -> Floats:
        start, end = self._ends[log]
        return np.asarray((self._warped(rows, log) - start) / np.where(end > start, end - start, 1.0))

    def from_unit(self, unit: Floats, log: bool = True) -> Floats:
        """Snapped rows; coordinates beyond [0, 1] land on the bounds."""
        start, end = self._ends[log]
        rows = start + unit.clip(-1e-9, 1 + 1e-9) * (end - start)
        return self.snap(np.exp(rows, out=rows, where=self._logged & log))

    def _warped(self, rows: Floats, log: bool) -> Floats:
        return np.asarray(np.log(rows, out=rows.copy(), where=self._logged & log))

    def columns(self, rows: Floats) -> Columns:
        return {
            p.name: np.array(p.choices)[rows[:, j].astype(int)] if p.choices else rows[:, j]
            for j, p in enumerate(self.question.parameters)
        }

    def design(self, row: Floats) -> dict[str, Value]:
        pairs = zip(self.question.parameters, row, strict=True)
        return {p.name: p.choices[int(value)] if p.choices else p.typed(value) for p, value in pairs}

    def rows(self, designs: Sequence[Design]) -> Floats:
        """Those of `designs` that lie in the ranges; the others are left out."""
        table = np.full((len(designs), len(self.low)), np.nan)
        for j, p in enumerate(self.question.parameters):
            index: dict[Value, int] = {choice: i for i, choice in enumerate(p.choices)}
            values = (design[p.name] for design in designs)
            table[:, j] = [index.get(v, np.nan) if index or isinstance(v, str) else v for v in values]
        allowed = np.where(self.steps > 0, self.snap(table), np.clip(table, self.low, self.high))
        return np.asarray(table[(allowed == table).all(axis=1)])

    def sizes(self, rows: Floats) -> Floats:
        return sizes_of(self.question, self.columns(rows))

    def admits(self, rows: Floats) -> NDArray[np.bool_]:
        """Which rows meet the deterministic constraints."""
        return self.question.admits(self.columns(rows)) if self.restricted else np.ones(len(rows), dtype=bool)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Up to `count` distinct admitted designs, evenly spread, two in three of them on the log scale.

        Empty when none can be found.
        """
        for tries in (count, 2 * count, 30 * count + 2000):
            unit = low_discrepancy(tries, len(self.low), rng)
            rows = self.from_unit(unit)
            rows[2::3] = self.from_unit(unit[2::3], log=False)
            admitted = distinct(rows[self.admits(rows)])
            if len(admitted) >= count or (len(admitted) and self.size <= tries / 4):
                return admitted[:count]
        if self.size <= 200_000:
            rows = rng.permutation(self.grid())
            return distinct(np.vstack([admitted, rows[self.admits(rows)]]))[:count]
        return distinct(np.vstack([admitted, self._descend(rows[: max(count, 400)], rng)]))[:count]

    def neighbours(self, rows: Floats, rng: np.random.Generator, reach: float = 0.4) -> Floats:
        """A random move from each row, in a few parameters, at a random scale up to `reach` of the ranges."""
        count, width = rows.shape
        moved = rng.random(rows.shape) < rng.choice([0.5 / width, 1.5 / width, 1.0], (count, 1))
        if len(self.free):
            moved[np.arange(count), rng.choice(self.free, count)] = True
        shift = reach * 10 ** (-2 * rng.random((count, 1))) * rng.standard_normal(rows.shape)
        result = self.from_unit(self.unit(rows) + shift)
        stuck = (result == rows) & (moved.sum(axis=1, keepdims=True) <= 2)
        result += stuck * np.sign(shift) * self.steps
        switched = self.categorical & (rng.random(rows.shape) < 0.5)
        result = np.where(switched, np.floor(rng.random(rows.shape) * (self.high + 1)), result)
        return self.snap(np.where(moved, result, rows))

    def repaired(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """The rows, with as many as possible of those not admitted moved to the edge of the admitted region."""
        broken = np.flatnonzero(~self.admits(rows))
        if not len(broken) or not len(self.free):
            return rows
        owners = np.repeat(broken, 6)
        anchors, moved = rows[owners], (np.arange(len(owners)), rng.choice(self.free, len(owners)))
        leaps = rng.standard_normal((len(owners), 1)) * rng.choice([0.03, 0.2, 1.0], (len(owners), 1))
        anchors[moved] = self.from_unit(self.unit(anchors) + leaps)[moved]
        good = self.admits(anchors)
        owners, first = np.unique(owners[good], return_index=True)
        inside, outside = anchors[good][first], rows[owners]
        for _ in range(12):
            middle = self.snap((inside + outside) / 2)
            admitted = self.admits(middle)[:, None]
            inside, outside = np.where(admitted, middle, inside), np.where(admitted, outside, middle)
        result = rows.copy()
        result[owners] = inside
        return result

    def _descend(self, rows: Floats, rng: np.random.Generator) -> Floats:
        """Walk each row downhill on its violation of the constraints, to reach a very thin region."""
        gaps = self._violations(rows)
        scale = np.maximum(np.median(gaps, axis=0), gaps.mean(axis=0) / 100) + 1e-300
        violation = np.log1p(gaps / scale).sum(axis=1)
        for reach in np.geomspace(1.0, 0.003, 120):
            trial = self.neighbours(rows, rng, reach)
            value = np.log1p(self._violations(trial) / scale).sum(axis=1)
            better = value <= violation
            rows, violation = np.where(better[:, None], trial, rows), np.where(better, value, violation)
        return np.asarray(rows[self.admits(rows)])

    def _violations(self, rows: Floats) -> Floats:
        columns, gaps = self.columns(rows), [np.zeros(len(rows))]
        for c in self.question.constraints:
            if not c.simulated:
                gap = np.nan_to_num(abs(c.expression.evaluate(columns) - c.threshold), nan=1e30, posinf=1e30)
                gaps.append(gaps[0] + np.where(c.holds(columns), 0.0, gap + 1e-9))
        return np.column_stack(gaps)


def sizes_of(question: Question, designs: Columns) -> Floats:
    """How much each design takes to simulate, in proportion: the product of its three largest counts.

    Measured times would be more exact, but would make the answer depend on the machine.
    """
    counts = [np.ones(len(next(iter(designs.values()))))]
    for parameter in question.parameters:
        values = parameter.choices or (parameter.low, parameter.high)
        column = np.asarray(designs[parameter.name])
        if parameter.name in question.outcome_only or column.dtype.kind not in "iuf":
            continue
        if parameter.integer or max(map(float, values)) >= _LEAST_REAL_COUNT:
            counts.append(np.maximum(column, 1.0))
    return np.asarray(np.sort(counts, axis=0)[-3:].prod(axis=0))


def distinct(rows: Floats) -> Floats:
    return rows[first_occurrences(rows)]


def low_discrepancy(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """A randomly shifted Kronecker sequence on the generalised golden ratio: (count, dimensions) in [0, 1).

    SciPy's Sobol sequence would serve, but importing it takes most of a second.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    strides = ratio ** -np.arange(1.0, dimensions + 1)
    if dimensions > 4:  # there those strides are so alike that the first points fall on a line
        primes = [n for n in range(2, 8 * dimensions + 8) if all(n % k for k in range(2, n))]
        strides = np.sqrt(np.resize(primes, dimensions))
    return np.asarray((rng.random(dimensions) + np.arange(count)[:, None] * strides) % 1)


def farthest_first(points: Floats, count: int) -> NDArray[np.intp]:
    """The indices of up to `count` distinct rows: the first, then always the farthest from those taken."""
    taken, distances = [0], np.full(len(points), np.inf)
    while len(taken) < min(count, len(points)):
        distances = np.minimum(distances, ((points - points[taken[-1]]) ** 2).sum(axis=1))
        if distances.max() <= 0:
            break
        taken.append(int(distances.argmax()))
    return np.array(taken[: len(points)], dtype=np.intp)
