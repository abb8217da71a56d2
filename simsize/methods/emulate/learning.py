"""Where each quantity stands in a round: how unsure its emulator is, and whether it has converged."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, spatial

from simsize.evidence.history import History
from simsize.methods.emulate.domain import Domain, Layout, layout_of
from simsize.methods.emulate.emulator import MOST_POINTS, Emulator, observe, options_of, tolerances_of
from simsize.methods.rows import scenarios_in
from simsize.question.definition import Design, Quantity
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.records import IMPORTED, MAIN, Allowance
from simsize.stats.gp.kriging import Kriging, refit_without
from simsize.stats.space_filling import Polytope, distinct

SAME = 1e-9  # coordinates this close are one design
_MERGED = 1e-3  # local maxima this close are one candidate


@dataclass(frozen=True)
class CandidateScores:
    """Candidates (m, k), and at each the leave-one-out range and the standard error (m,).

    Under noise the designs already simulated are candidates too, for more replicates. They have no range.
    """

    points: Floats
    range: Floats
    se: Floats
    fresh: NDArray[np.bool_]


def gap_to(points: Floats, others: Floats) -> Floats:
    """From each of `points` to the nearest of `others`, which is infinitely far if there are none."""
    return np.asarray(spatial.KDTree(others).query(points)[0])


def score_candidates(emulator: Emulator, now: "EmulateRound", tried: Floats) -> CandidateScores:
    """Steps 2 to 5 of Algorithm 1. `tried` (t, k) has every design that was simulated, even in vain."""
    model, domain, layout, published = emulator.model, now.domain, now.layout, now.options.published
    points = local_maxima(model, domain) if published else _pool_and_midpoints(model.x, domain, layout)
    points = points[gap_to(points, tried) > (_MERGED if published and len(domain.axes) > 1 else SAME)]
    if not len(points):  # rounding has put every maximum on a design
        points = layout.pool[gap_to(layout.pool, tried) > SAME]
    inner = np.flatnonzero(gap_to(model.x, layout.vertices) > SAME)
    ranges = _ranges(emulator, points, inner, published) if len(points) else np.empty(0)
    again = model.x if model.noise.any() else model.x[:0]
    everywhere = np.vstack([points, again])
    se = emulator.predict(everywhere, 1.0).sd
    fresh = np.arange(len(se)) < len(points)
    return CandidateScores(everywhere, np.append(ranges, np.zeros(len(again))), se, fresh)


def _ranges(emulator: Emulator, points: Floats, inner: NDArray[np.intp], refit: bool) -> Floats:
    model = emulator.model
    if refit and len(model.y) > 2:
        others = [refit_without(model, int(row)).predict(points)[0] for row in inner]
    else:
        others = list(model.predict_without_each(points)[inner])
    return np.asarray(np.ptp(emulator.natural(np.array([model.predict(points)[0], *others])), axis=0))


def _pool_and_midpoints(x: Floats, domain: Domain, layout: Layout) -> Floats:
    """Midpoints between near designs let the search go finer than the pool where the designs crowd."""
    _, near = spatial.KDTree(x).query(x, list(range(2, min(len(x), 2 * x.shape[1] + 2) + 1)))
    midpoints = (x[:, None] + x[near]).reshape(-1, x.shape[1]) / 2
    return np.vstack([layout.pool, domain.admitted(midpoints)])


def local_maxima(model: Kriging, domain: Domain) -> Floats:
    """Algorithm 2: climb the standard error from the centroid of each simplex between the designs."""
    x = model.x
    if x.shape[1] == 1:
        ordered = np.sort(x, axis=0)
        return domain.snap((ordered[1:] + ordered[:-1]) / 2)
    if np.linalg.matrix_rank(x - x[0]) < x.shape[1]:
        return x[:0]
    try:
        simplices = spatial.Delaunay(x).simplices
    except spatial.QhullError:  # points on one sphere or face can defeat it, unless they are joggled
        simplices = spatial.Delaunay(x, qhull_options="QJ").simplices
    peaks = np.array([_climb(model, domain.polytope, centroid) for centroid in x[simplices].mean(axis=1)])
    return domain.snap(distinct(peaks, _MERGED))


def _climb(model: Kriging, polytope: Polytope, start: Floats) -> Floats:
    # Relative to its start, the standard error has the same size however well the model fits.
    unit = max(model.se_and_gradient(start)[0], 1e-8)

    def depth(point: Floats) -> tuple[float, Floats]:
        se, gradient = model.se_and_gradient(point)
        return -se / unit, -gradient / unit

    bounds = optimize.Bounds(np.zeros(len(start)), np.ones(len(start)))
    if polytope.is_box:
        found = optimize.minimize(depth, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6)
    else:
        faces = optimize.LinearConstraint(polytope.normals, ub=polytope.offsets)
        found = optimize.minimize(depth, start, jac=True, method="SLSQP", bounds=bounds, constraints=faces)
    return np.asarray(found.x)


_POINTS = 256
_DRAWS = 1_000
_LEVEL = 0.9  # the quantile that so few draws estimate well


def error_bound(model: Kriging, scored: CandidateScores, confidence: float) -> float:
    """What no error exceeds, with this probability under the model. It is in the quantity's units."""
    largest = float(scored.se.max(initial=0.0))
    if not largest:
        return model.misfit
    rows = _most_uncertain(scored.se)
    covariance = model.covariance(scored.points[rows], scored.points[rows])
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))
    root *= (scored.se[rows] / np.linalg.norm(root, axis=1).clip(1e-300))[:, None]
    errors = root @ _draws()[: len(rows)]
    multiple = float(np.quantile(np.abs(errors).max(axis=0), _LEVEL)) / largest
    # The region behaves like this many independent points, which carries the quantile to any confidence.
    normal = NormalDist()
    independent = max(1.0, math.log(_LEVEL) / math.log(2 * normal.cdf(max(multiple, 1.0)) - 1))
    return model.misfit + largest * normal.inv_cdf((1 + confidence ** (1 / independent)) / 2)


@cache
def _draws() -> Floats:
    return np.random.default_rng(0).standard_normal((_POINTS, _DRAWS))


def _most_uncertain(se: Floats) -> list[int]:
    """Rows from the largest standard error down to half of it, thinned most where it is smallest."""
    order = np.argsort(-se, kind="stable")[: np.count_nonzero(se >= se.max() / 2)]
    if len(order) > _POINTS:
        evenly = np.linspace(0, 1, _POINTS) ** 2 * (len(order) - _POINTS)
        order = order[np.arange(_POINTS) + evenly.astype(int)]
    return [int(row) for row in order]


@dataclass(frozen=True)
class RoundSummary:
    """These hold raw values and travel from round to round in the fit, so any later tolerance can judge them."""

    points: int
    replicates: int
    largest_range: float
    largest_se: float


class EmulateRound:
    """What all quantities share."""

    def __init__(self, history: History, allowance: Allowance) -> None:
        self.question, self.history, self.allowance = history.question, history, allowance
        self.options, self.domain = options_of(self.question), Domain(self.question)
        self.layout = layout_of(self.domain, self.options.published, allowance.seed)
        self.scenarios = scenarios_in(self.question.terms)
        self._points = [point for point in history.points if point.stream in (MAIN, IMPORTED)]
        self._done = Counter[tuple[Hashable, str]]()
        for point in self._points:
            self._done[frozenset(point.design.items()), point.scenario] += point.replicates

    def done(self, design: Design, scenario: str) -> int:
        """The replicates so far, failed ones included."""
        return self._done[frozenset(design.items()), scenario]

    def tried(self, scenarios: Sequence[str]) -> Floats:
        """The designs in the domain that were simulated in all of `scenarios`. Shape (designs, k)."""
        designs = {frozenset(point.design.items()): point.design for point in self._points}.values()
        points = self.domain.locate([d for d in designs if all(self.done(d, name) for name in scenarios)])
        return points[~np.isnan(points[:, 0])]


class Learner:
    """One quantity. It has no emulator and no scored candidates until it has values at two designs.

    `basis` stands for all that its `records` depend on besides the evidence, such as the domain.
    """

    def __init__(self, quantity: Quantity, now: EmulateRound) -> None:
        self.quantity, self.options, self.confidence = quantity, now.options, now.question.confidence
        tolerances = tolerances_of(now.question, quantity, self.options)
        self.tolerance, self.se_tolerance = tolerances.tolerance, tolerances.se_tolerance
        self.seen = observe(now.history, now.domain, quantity, self.options)
        self.tried = now.tried(scenarios_in(quantity.terms))
        self.basis = digest(now.domain.key, quantity.expression.text, self.options.algorithm, self.seen.noisy)
        previous = now.history.previous
        stored = previous.state.get("traces", {}).get(quantity.name) if previous else None
        records = stored["records"] if stored and stored["basis"] == self.basis else []
        self.records = [RoundSummary(**record) for record in records]
        self.emulator: Emulator | None = None
        self.scored: CandidateScores | None = None
        if len(self.seen.value) > 1:
            self.emulator = Emulator.fit(self.seen, now.domain, self.options.published)
            self.scored = score_candidates(self.emulator, now, self.tried)

    @property
    def latest(self) -> RoundSummary | None:
        if self.scored is None:
            return None
        largest = (float(values.max(initial=0.0)) for values in (self.scored.range, self.scored.se))
        return RoundSummary(len(self.seen.value), int(self.seen.count.sum()), *largest)

    def record(self) -> None:
        """Evidence that was recorded before is not counted again."""
        if latest := self.latest:
            self.records = [*(kept for kept in self.records if kept.replicates < latest.replicates), latest]

    @property
    def lost(self) -> int:
        """Designs that were simulated and gave no value."""
        return max(0, len(self.tried) - len(self.seen.value)) if len(self.seen.value) < MOST_POINTS else 0

    @property
    def too_many_lost(self) -> bool:
        """Whether so many designs gave no value that a whole part of the region may have none."""
        return self.lost > max(2, len(self.tried) / 10)

    @property
    def range_passes(self) -> int:
        """Rounds in a row, up to this one, in which the range was within the tolerance."""
        return [*(r.largest_range <= self.tolerance for r in reversed(self.records)), False].index(False)

    @property
    def passes(self) -> int:
        """The same for both tests."""
        se_passes = [*(r.largest_se <= self.se_tolerance for r in reversed(self.records)), False].index(False)
        return min(self.range_passes, se_passes)

    @cached_property
    def bound(self) -> float | None:
        """What no error in the region exceeds, at the question's confidence, if the model is right."""
        if self.emulator is None or self.scored is None:
            return None
        return error_bound(self.emulator.model, self.scored, self.confidence)

    @property
    def converged(self) -> bool:
        if self.scored is None or self.bound is None or self.too_many_lost:
            return False
        if not self.options.published and not self.bound <= self.tolerance:
            return False
        if not self.scored.fresh.any():  # every design has been simulated, so no surprise is left
            return self.passes >= 1
        return self.passes >= self.options.run_length and len(self.tried) >= self.least_points

    @property
    def room(self) -> int:
        """How many more designs it may have."""
        return max(0, self.options.point_limit - len(self.tried))

    @property
    def can_improve(self) -> bool:
        """With no room for designs, more replicates still help while the noise at the old ones matters."""
        if self.scored is None or not len(self.scored.points) or self.too_many_lost:
            return False
        at_designs = self.scored.se[~self.scored.fresh].max(initial=0.0)
        return bool(self.room or at_designs > self.se_tolerance / 2)

    @property
    def flat(self) -> bool:
        """Whether its values so far vary too little to fail the tests, whatever lies between them."""
        return not self.seen.noisy and bool(np.ptp(self.seen.value) < 3 * self.tolerance)

    @property
    def least_points(self) -> int:
        """The default wants ten for each axis, and twice as many before it believes a flat quantity."""
        each = 0 if self.options.published else 20 if self.flat else 10
        return min(each * self.seen.x.shape[1], self.options.point_limit)
