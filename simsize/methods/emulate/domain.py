"""The region to be learnt, its coordinates in the unit cube, and the points that are fixed in it beforehand.

Each parameter that varies is an axis. Choices are levels on theirs: numbers by value, texts in their order. Linear
constraints cut a polytope from the cube; any others only rule designs out.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from simsize.methods.space import distinct
from simsize.question.definition import Columns, Constraint, Design, Parameter, Question
from simsize.question.expressions import Call, Expression, Floats, Name, Node, write
from simsize.question.values import digest
from simsize.stats import space_filling
from simsize.stats.gp.kriging import unwarp
from simsize.stats.space_filling import Polytope


def _degree(node: Node, axes: list[str]) -> int:
    """0 for a constant, 1 for a linear function of the axes, and more for anything else."""
    if not isinstance(node, Call):
        return int(isinstance(node, Name) and node.name in axes)
    degrees = [_degree(argument, axes) for argument in node.arguments]
    if node.function in ("+", "-", "negate"):
        return max(degrees)
    if node.function == "*":
        return sum(degrees)
    if node.function == "/" and not degrees[1]:
        return degrees[0]
    return 2 if any(degrees) else 0


# A point that rounding puts outside the constraints moves these shares of the way to the centre.
_RETREATS = (1e-9, 1e-6, *np.geomspace(1e-4, 1, 40))


class DomainAxis:
    def __init__(self, parameter: Parameter) -> None:
        self.parameter, self.span = parameter, parameter.high - parameter.low

    @cached_property
    def levels(self) -> Floats:
        """The coordinate of each choice."""
        choices = self.parameter.choices
        places = np.arange(len(choices)) if isinstance(choices[0], str) else np.array(choices, dtype=float)
        return np.asarray((places - places.min()) / np.ptp(places))

    def every(self) -> Floats:
        """The coordinates of all its values, which must be few."""
        if self.parameter.choices:
            return self.levels
        return np.arange(self.parameter.size) * (self.parameter.step or 1.0) / self.span

    def values(self, coordinates: Floats) -> NDArray[Any]:
        """The nearest allowed values."""
        if self.parameter.choices:
            nearest = np.abs(coordinates[:, None] - self.levels).argmin(axis=1)
            return np.asarray(np.array(self.parameter.choices)[nearest])
        # Rounding keeps a design the same when the last digits of a computation are not.
        digits = 10 - math.floor(math.log10(self.span))
        inner = np.round(self.parameter.low + coordinates * self.span, digits)
        ends = [self.parameter.low, self.parameter.high]
        return self.parameter.snap(np.select([coordinates <= 0, coordinates >= 1], ends, inner))

    def coordinates(self, values: NDArray[Any]) -> Floats:
        """NaN for a value that is outside the range, or is none of the choices."""
        if self.parameter.choices:
            known = dict(zip(self.parameter.choices, self.levels, strict=True))
            return np.array([known.get(value, np.nan) for value in values.tolist()], dtype=float)
        if values.dtype.kind not in "biuf":
            values = np.array([math.nan if isinstance(v, str) else float(v) for v in values.tolist()])
        coordinates = (values - self.parameter.low) / self.span
        return np.where(np.abs(coordinates - 0.5) <= 0.5 + 1e-12, coordinates.clip(0, 1), np.nan)


class Domain:
    """`size` is how many designs the ranges hold. `key` is the same for questions with the same region."""

    def __init__(self, question: Question) -> None:
        self.question, parameters = question, question.parameters
        self.axes = [DomainAxis(parameter) for parameter in parameters if parameter.size > 1]
        self.size = math.prod(parameter.size for parameter in parameters)
        self.key = digest(list(map(vars, parameters)), sorted(c.text for c in question.constraints))
        self._fixed = {parameter.name: parameter.middle for parameter in parameters if parameter.size == 1}

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and other.key == self.key

    @cached_property
    def faces(self) -> dict[str, Floats | None]:
        return {constraint.name: self._face(constraint) for constraint in self.question.constraints}

    def _face(self, constraint: Constraint) -> Floats | None:
        """`(normal, offset)` as one vector, for `normal @ x <= offset`, or None when the constraint is curved.

        A ratio such as `n / k <= 30` is linear too, provided that its denominator keeps one sign.
        """
        tree, axes = constraint.expression.tree, [axis.parameter.name for axis in self.axes]
        parts = tree.arguments if isinstance(tree, Call) and tree.function == "/" else ()
        used = (axis.parameter for axis in self.axes if axis.parameter.name in constraint.expression.names)
        if not constraint.sign or any(isinstance(choice, str) for p in used for choice in p.choices):
            return None
        if _degree(tree, axes) <= 1:
            gap = self._coefficients(tree) - np.append(np.zeros(len(axes)), constraint.threshold)
        elif parts and all(_degree(part, axes) <= 1 for part in parts):
            above, below = map(self._coefficients, parts)
            side = np.sign(below[-1])
            if side * below[-1] + np.minimum(side * below[:-1], 0).sum() <= 0:
                return None
            gap = side * (above - constraint.threshold * below)
        else:
            return None
        face = constraint.sign * np.append(-gap[:-1], gap[-1])
        return face if np.isfinite(face).all() else None

    def _coefficients(self, node: Node) -> Floats:
        """A linear expression's slope along each axis, then its value at the origin. No range is rounded."""
        probes = np.eye(len(self.axes) + 1, len(self.axes))
        columns = dict(self.columns(probes))
        for axis, coordinates in zip(self.axes, probes.T, strict=True):
            if not axis.parameter.choices:
                columns[axis.parameter.name] = axis.parameter.low + coordinates * axis.span
        values = np.broadcast_to(Expression(write(node), node).evaluate(columns), len(probes))
        return np.append(values[:-1] - values[-1], values[-1])

    @cached_property
    def polytope(self) -> Polytope:
        faces = [face for face in self.faces.values() if face is not None and face[:-1].any()]
        cutting = [face for face in faces if np.maximum(face[:-1], 0).sum() > face[-1]]
        table = np.reshape(cutting, (-1, len(self.axes) + 1))
        return Polytope(table[:, :-1], table[:, -1])

    @cached_property
    def log_strength(self) -> Floats:
        """The warp that puts on a log scale each positive range that spans a factor of three or more."""
        parameters = (axis.parameter for axis in self.axes)
        ratios = np.array([p.high / p.low if p.low > 0 else 1 for p in parameters])
        return np.where(ratios >= 3, np.minimum(ratios, 1e6) - 1, 0.0)

    def columns(self, points: Floats) -> Columns:
        """The nearest designs to `points` (m, k)."""
        varied = {a.parameter.name: a.values(column) for a, column in zip(self.axes, points.T, strict=True)}
        return varied | {name: np.full(len(points), value) for name, value in self._fixed.items()}

    def designs(self, points: Floats) -> list[Design]:
        columns = self.columns(points)
        return [self.question.design({n: c[row] for n, c in columns.items()}) for row in range(len(points))]

    def coordinates(self, columns: Columns) -> Floats:
        """Shape (designs, k), with a row of NaN for each design that is outside the domain."""
        columns = {name: np.asarray(column) for name, column in columns.items()}
        points = np.column_stack([axis.coordinates(columns[axis.parameter.name]) for axis in self.axes])
        inside = np.asarray(~np.isnan(points).any(axis=1))
        for name, value in self._fixed.items():
            inside &= np.array([given == value for given in columns[name].tolist()], dtype=bool)
        if inside.any():
            kept = {name: np.array(column[inside].tolist()) for name, column in columns.items()}
            inside[inside] = self.question.admits(kept)
        return np.where(inside[:, None], points, np.nan)

    def locate(self, designs: Sequence[Design]) -> Floats:
        """The coordinates of stored designs, whose values may be of a type that a revision has since changed."""
        names = [parameter.name for parameter in self.question.parameters]
        return self.coordinates({name: np.array([d[name] for d in designs], dtype=object) for name in names})

    def admitted(self, points: Floats) -> Floats:
        """The distinct designs, nearest to `points`, that are in the domain."""
        return _distinct_rows(self.coordinates(self.columns(points)))

    def snap(self, points: Floats) -> Floats:
        """Like `admitted`, but a point whose nearest design breaks a constraint moves inward to another."""
        snapped = self.coordinates(self.columns(points))
        for share in _RETREATS:
            lost = np.isnan(snapped[:, 0])
            if not lost.any():
                break
            moved = points[lost] + share * (self.polytope.centre - points[lost])
            snapped[lost] = self.coordinates(self.columns(moved))
        return _distinct_rows(snapped)


def _distinct_rows(points: Floats) -> Floats:
    return distinct(points[~np.isnan(points[:, 0])])


_POOL = 2048
_ENUMERATED = 4096  # a domain with no more designs than this has them all in its pool
_VERTICES = 16  # the default starts from the vertices only when there are no more than this


@dataclass(frozen=True)
class Layout:
    """Coordinates of designs in the domain. Shapes (points, k). `start` ends with its inner points."""

    vertices: Floats
    start: Floats
    pool: Floats


@lru_cache(maxsize=8)
def layout_of(domain: Domain, published: bool, seed: int) -> Layout:
    rng = np.random.default_rng(seed)
    vertices = domain.snap(domain.polytope.vertices)
    inside = _inside(domain, rng)
    corners = vertices if published or len(vertices) <= _VERTICES else vertices[:0]
    start = domain.admitted(np.vstack([corners, _inner_start(domain, inside, corners, rng)]))
    if domain.size <= _ENUMERATED:
        return Layout(vertices, start, inside)
    extra = [domain.snap(domain.polytope.boundary(_POOL // 4, rng)), vertices[:_POOL]]
    if domain.log_strength.any():
        extra.append(unwarp(rng.random((_POOL // 2, len(domain.axes))), domain.log_strength))
    return Layout(vertices, start, domain.admitted(np.vstack([inside, *extra])))


def _inside(domain: Domain, rng: np.random.Generator) -> Floats:
    if domain.size <= _ENUMERATED:
        return domain.admitted(np.array(list(itertools.product(*(axis.every() for axis in domain.axes)))))
    points = domain.admitted(domain.polytope.sample(_POOL, rng))
    if len(points) < _POOL // 4:  # a curved constraint rules most of the polytope out
        points = domain.admitted(domain.polytope.sample(32 * _POOL, rng))[:_POOL]
    return points


def _inner_start(domain: Domain, inside: Floats, corners: Floats, rng: np.random.Generator) -> Floats:
    """The quartiles of one axis, or else MaxPro points, without those that all but repeat a corner."""
    k = len(domain.axes)
    if not len(inside):
        return inside
    if k == 1:
        low, high = domain.polytope.vertices
        return domain.snap(low + np.array([[0.25], [0.5], [0.75]]) * (high - low))
    points = space_filling.choose(inside, 8 if k <= 3 else 3 * k, rng)
    if not domain.question.constraints and len(points) < len(inside):
        points = space_filling.polish(points)
    if len(points) < 2 or not len(corners):
        return points
    return np.asarray(points[cdist(points, corners).min(axis=1) > np.linalg.norm(points[0] - points[1]) / 10])
