"""From a search's share of replicates within a bound, back to the quantile that the user asked about.

At a simulated design, let Q(z) be the outcome's quantile at level Phi(z), and let the bound c be Q(z_c). A design
nearby whose share below c is Phi(z_p) has its distribution shifted by z_c - z_p on that scale, so its quantile at
level Phi(z_q) is Q(z_c + z_q - z_p). That is within the bound exactly when the share is large enough, so the limits
agree with the search's verdict. Far from the bound the share is 0 or 1 and says little, and the quantile is taken
from the nearest simulated designs instead. Lower bounds are mirrored into upper ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from simsize.evidence.history import History
from simsize.question.definition import Columns, Constraint, Design, Parameter, Question, Setting
from simsize.question.expressions import Floats
from simsize.question.moments import Summary
from simsize.question.statistics import quantiles_in
from simsize.records import Prediction
from simsize.stats.intervals import normal_quantile, quantile_interval

_SCORES = np.linspace(-4, 4, 33)
_FEWEST, _MOST_DESIGNS = 10, 150
_INFORMATIVE = 2.5  # normal scores from the target within which a share still locates the quantile


def distances(
    parameters: Sequence[Parameter], designs: Mapping[str, Any], others: Sequence[Design]
) -> Floats:
    """Squared distances from one design, or the columns of several, with each range scaled to 1: (designs, others)."""
    total: Any = 0.0
    for p in parameters:
        mine, theirs = np.reshape(designs[p.name], (-1, 1)), np.array([other[p.name] for other in others])
        total = total + (mine != theirs if p.choices else ((mine - theirs) / (p.high - p.low or 1.0)) ** 2)
    return np.asarray(total, dtype=float)


@dataclass(frozen=True)
class QuantileScale:
    """`shapes` has, for each simulated design, its count, Q at `_SCORES`, and its own quantile with limits.

    Where assumptions vary, a shape also has its `assumptions`, and how far `away` they are from the worst case.
    """

    question: Question
    constraint: Constraint
    shapes: Sequence[Mapping[str, Any]]

    @classmethod
    def of(cls, history: History, constraint: Constraint) -> "QuantileScale":
        question, shapes = history.question, []
        quantile, mirror = quantiles_in(question, constraint)[0], -constraint.sign
        level = quantile.level if mirror > 0 else 1 - quantile.level
        points = history.points_of(constraint.terms[0].scenario)
        points = [point for point in points if point.outcomes.get(quantile.source, Summary()).count]
        points = [point for point in points if point.replicates >= _FEWEST] or points
        for point in sorted(points, key=lambda point: -point.replicates)[:_MOST_DESIGNS]:
            values = mirror * history.raw(point).get(quantile.source, np.empty(0))
            if len(values := values[~np.isnan(values)]):
                curve = _curve(values)
                limits = quantile_interval(values, level, question.confidence)
                own = np.nan_to_num(limits, neginf=curve[0], posinf=curve[-1])
                shape = {"count": len(values), "curve": curve.tolist(), "own": own.tolist()}
                shapes.append({"design": dict(point.design), "assumptions": dict(point.assumptions), **shape})
        return cls(question, constraint, shapes)

    def at(self, worst: Setting | None) -> "QuantileScale":
        """The scale at the assumptions of a worst case, so that those of milder cases do not dilute it."""
        if not (worst and self.shapes):
            return self
        scenario = self.question.scenario(self.constraint.terms[0].scenario)
        simulated = [shape["assumptions"] for shape in self.shapes]
        gaps = distances([p for p in scenario.varying if p.name in worst], worst, simulated)[0].tolist()
        return replace(self, shapes=[{**s, "away": gap} for s, gap in zip(self.shapes, gaps, strict=True)])

    def converted(self, designs: Columns, share: Prediction) -> Prediction:
        """The quantile at these designs, given the share there."""
        if not self.shapes:
            unknown = np.full(len(share.estimate), np.nan)
            return Prediction(unknown, unknown, unknown, unknown)
        mirror, level = -self.constraint.sign, quantiles_in(self.question, self.constraint)[0].level
        bound, target = mirror * self.constraint.threshold, mirror * float(special.ndtri(level))
        gaps = distances(self.question.parameters, designs, [shape["design"] for shape in self.shapes])
        gaps += [shape.get("away", 0.0) for shape in self.shapes]
        shifts = target - special.ndtri(np.clip([share.estimate, share.high, share.low], 1e-12, 1 - 1e-12))
        quantiles = self._from_neighbours(gaps)
        counts = np.array([shape["count"] for shape in self.shapes])
        ample = counts >= min(counts.max(), 10 / min(level, 1 - level))
        nearest = np.where(ample, gaps, np.inf).argmin(axis=1)
        for index in np.unique(nearest):
            curve, here = self.shapes[index]["curve"], (nearest == index) & (np.abs(shifts[0]) < _INFORMATIVE)
            if curve[0] < bound < curve[-1]:
                quantiles[:, here] = self._shifted(self.shapes[index], bound, shifts[:, here])
        # Whatever their source, the figures lie on the side of the bound that the search found.
        quantiles = np.where(shifts <= 0, np.minimum(quantiles, bound), np.maximum(quantiles, bound))
        estimate, low, high = mirror * (quantiles if mirror > 0 else quantiles[[0, 2, 1]])
        return Prediction(estimate, (high - low) / 2 / normal_quantile(self.question.confidence), low, high)

    def _shifted(self, shape: Mapping[str, Any], bound: float, shifts: Floats) -> Floats:
        """Q(z_c + shift) for an estimate and its limits, which widen for the error of Q itself. Shape (3, designs)."""
        start = np.interp(bound, shape["curve"], _SCORES)
        estimate, low, high = quantiles = np.interp(start + shifts, _SCORES, shape["curve"])
        # A gap that spans k order statistics has a relative error of about 1 / sqrt(k).
        spanned = shape["count"] * np.abs(special.ndtr(start + shifts) - special.ndtr(start))
        errors = normal_quantile(self.question.confidence) * np.abs(quantiles - bound) / np.sqrt(spanned + 1)
        below, above = np.hypot(estimate - low, errors[1]), np.hypot(high - estimate, errors[2])
        return np.stack([estimate, estimate - below, estimate + above])

    def _from_neighbours(self, gaps: Floats) -> Floats:
        """The nearest designs' quantiles, averaged, within the envelope of their limits. Shape (3, designs)."""
        moving = sum(parameter.size > 1 for parameter in self.question.parameters)
        nearest = np.argsort(gaps, axis=1, kind="stable")[:, : 2 * moving + 1]
        own = np.array([shape["own"] for shape in self.shapes])[nearest]
        near = np.take_along_axis(gaps, nearest, axis=1)
        used = (near == 0) | (near[:, :1] > 0)  # a design that was simulated speaks for itself
        weights = used / np.maximum(near, 1e-12)
        estimate = (own[..., 0] * weights).sum(axis=1) / weights.sum(axis=1)
        low, high = np.where(used, own[..., 1], np.inf), np.where(used, own[..., 2], -np.inf)
        return np.stack([estimate, low.min(axis=1), high.max(axis=1)])


def _curve(values: Floats) -> Floats:
    """Q at `_SCORES`, continued in a straight line past the levels that so many values reach."""
    reach = float(special.ndtri(1 - 0.5 / max(2, len(values))))
    inside = np.clip(_SCORES, -reach, reach)
    slope = float(np.std(values))
    return np.asarray(np.quantile(values, special.ndtr(inside), method="hazen") + slope * (_SCORES - inside))
