"""Each quantity in a round: how unsure its emulator is, and whether it has converged, and what it needs."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, spatial

from simsize.evidence.history import History
from simsize.methods.emulate.domain import Domain, Layout, layout_of
from simsize.methods.emulate.emulator import MOST_POINTS, Emulator, QuantityData, options_of, tolerances_of
from simsize.methods.rows import scenarios_in
from simsize.question.definition import Design, Quantity
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.records import IMPORTED, MAIN, Allowance
from simsize.stats.gp.kriging import Kriging, refit_without
from simsize.stats.space_filling import Polytope, crowding, distinct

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
    ranges = _ranges(emulator, points, now.inner(model.x), published) if len(points) else np.empty(0)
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

    def inner(self, points: Floats) -> NDArray[np.intp]:
        """The rows that are no vertex of the domain, which the others could only extrapolate to."""
        return np.flatnonzero(gap_to(points, self.layout.vertices) > SAME)

    def blocks(self, count: int) -> int:
        return math.ceil(count / self.allowance.block) * self.allowance.block


_EXPLORE = 3  # by default, one point in so many ignores the model
_GROWTH = 15  # under noise, a round has one more point for every so many designs
_REPEATS = 3  # replicates that must repeat another exactly before a quantity is taken to have no noise
_WHOLE_REPEATS = 40  # the same for whole numbers, which often agree by chance
_RECHECK = 10  # after that, one design in so many is still run twice
_PILOT = 30  # replicates that show a design's variance, before it gets its full number


class Learner:
    """One quantity. It has no `emulator`, no `latest` round and no `bound` until it has values at two designs.

    `basis` stands for all that its `records` depend on besides the evidence, such as the domain. `bound` is what no
    error in the region exceeds, at the question's confidence, if the model is right. `lost` designs were simulated
    and gave no value, and there is `room` for so many more.
    """

    def __init__(self, quantity: Quantity, now: EmulateRound) -> None:
        self.quantity, self.options, self.now = quantity, now.options, now
        self.tolerance, self.se_tolerance = tolerances_of(now.question, quantity, self.options)
        self.seen = seen = QuantityData(now.history, now.domain, quantity)
        self.tried = now.tried(scenarios_in(quantity.terms))
        self.room = max(0, self.options.point_limit - len(self.tried))
        self.lost = max(0, len(self.tried) - len(seen.value)) if len(seen.value) < MOST_POINTS else 0
        self.too_many_lost = self.lost > max(2, len(self.tried) / 10)  # a whole part may have no value
        self.basis = digest(now.domain.key, quantity.expression.text, self.options.algorithm, seen.noisy)
        previous = now.history.previous
        stored = previous.state.get("traces", {}).get(quantity.name) if previous else None
        records = stored["records"] if stored and stored["basis"] == self.basis else []
        self.records = [RoundSummary(**record) for record in records]
        self.emulator = self.latest = self.bound = None
        if len(seen.value) > 1:
            self.emulator = Emulator.fit(seen, now.domain, self.options.published)
            self.scored = score_candidates(self.emulator, now, self.tried)
            largest = (float(values.max(initial=0.0)) for values in (self.scored.range, self.scored.se))
            self.latest = RoundSummary(len(seen.value), int(seen.count.sum()), *largest)
            self.bound = error_bound(self.emulator.model, self.scored, now.question.confidence)

    def record(self) -> None:
        """Evidence that was recorded before is not counted again."""
        if latest := self.latest:
            self.records = [*(kept for kept in self.records if kept.replicates < latest.replicates), latest]

    @property
    def range_passes(self) -> int:
        """Rounds in a row, up to this one, in which the range was within the tolerance."""
        return [*(r.largest_range <= self.tolerance for r in reversed(self.records)), False].index(False)

    @property
    def passes(self) -> int:
        """The same for both tests."""
        se_passes = [*(r.largest_se <= self.se_tolerance for r in reversed(self.records)), False].index(False)
        return min(self.range_passes, se_passes)

    @property
    def excess(self) -> tuple[float, float]:
        """The largest range and standard error, as multiples of their thresholds."""
        assert self.latest
        return self.latest.largest_range / self.tolerance, self.latest.largest_se / self.se_tolerance

    @property
    def converged(self) -> bool:
        is_bounded = self.bound is not None and (self.options.published or self.bound <= self.tolerance)
        if not is_bounded or self.too_many_lost:
            return False
        if not self.scored.fresh.any():  # every design has been simulated, so no surprise is left
            return self.passes >= 1
        return self.passes >= self.options.run_length and len(self.tried) >= self.least_points

    @property
    def can_improve(self) -> bool:
        """With no room for designs, more replicates still help while the noise at the old ones matters."""
        if self.emulator is None or not len(self.scored.points) or self.too_many_lost:
            return False
        return bool(self.room or self.scored.se[~self.scored.fresh].max(initial=0.0) > self.se_tolerance / 2)

    @property
    def flat(self) -> bool:
        """Whether its values so far vary too little to fail the tests, whatever lies between them."""
        return not self.seen.noisy and bool(np.ptp(self.seen.value) < 3 * self.tolerance)

    @property
    def least_points(self) -> int:
        """The default wants ten for each axis, and twice as many before it believes a flat quantity."""
        each = 0 if self.options.published else 20 if self.flat else 10
        return min(each * self.seen.x.shape[1], self.options.point_limit)

    def next_points(self) -> Floats:
        """Step 7 of Algorithm 1: the candidates (count, k) to simulate in this round."""
        assert self.emulator
        # One more noisy point changes a large fit very little, so such rounds grow with the design.
        scored, grows = self.scored, self.seen.noisy and not self.options.published
        count = self.options.batch or (1 + len(self.tried) // _GROWTH if grows else 1)
        if not self.room:
            return scored.points[~scored.fresh][np.argsort(-scored.se[~scored.fresh], kind="stable")[:count]]
        rows, model = [self._pick(scored, self.tried, 0)], self.emulator.model
        for place in range(1, min(count, self.room, len(scored.points))):
            # The rest of a batch sees the standard errors as they will be once the earlier points are in.
            model = model.expecting(scored.points[rows[-1]], float(np.median(model.noise)))
            free = np.delete(np.arange(len(scored.points)), rows)
            if not self.seen.noisy:  # a design may be a candidate twice, and a second run would tell nothing
                free = free[gap_to(scored.points[free], scored.points[rows]) > SAME]
            if not len(free):
                break
            se = self.emulator.se(*model.predict(scored.points[free]))
            rest = CandidateScores(scored.points[free], se, se, scored.fresh[free])
            rows.append(int(free[self._pick(rest, np.vstack([self.tried, scored.points[rows]]), place)]))
        return scored.points[rows]

    def _pick(self, scored: CandidateScores, tried: Floats, place: int) -> int:
        """The row of `scored` that takes this place in the round."""
        points, (range_excess, se_excess) = scored.points, self.excess
        if not scored.fresh.any():
            scores = scored.se
        elif self.options.published:
            scores = scored.range if self.range_passes < self.options.run_length else scored.se
        elif self.flat:  # a model of nothing is no guide to where something may be, so fill the widest gap
            scores = np.zeros(len(points))
        elif points.shape[1] > 1 and (len(self.records) + place) % _EXPLORE == 0:
            # A model that wrongly rules a parameter out would never vary it again. These points vary every one.
            return int(np.argmin(np.where(scored.fresh, crowding(points, tried), np.inf)))
        else:
            scores = scored.range if range_excess > 1 >= se_excess else scored.se
        # Ties, as among the zeros of a constant output, go to the point that is furthest from those tried.
        tied = np.flatnonzero(scores >= scores.max() * (1 - 1e-6))
        return int(tied[np.argmax(np.round(gap_to(points[tied], tried), 9))])

    def opening_totals(self) -> list[int]:
        """The replicates that each starting design should have in all."""
        now, options, seen, start = self.now, self.options, self.seen, self.now.layout.start
        if options.replicates:
            return [options.replicates] * len(start)
        if seen.noisy and (seen.repeats or seen.proportion):
            done = [now.done(design, self.quantity.terms[0].scenario) for design in now.domain.designs(start)]
            needed, pilot = self._needed(start), now.blocks(_PILOT)
            staged = [n if had >= _PILOT else min(n, pilot) for n, had in zip(needed, done, strict=True)]
            return [n if 2 * had <= n else had for n, had in zip(staged, done, strict=True)]
        if options.deterministic is not None:
            return [1 if options.deterministic else 2] * len(start)
        repeats = _WHOLE_REPEATS if seen.whole and len(seen.value) else _REPEATS
        # The repeats go first to the inner designs: noise often vanishes at a corner.
        return [1 + (repeats + place) // len(start) for place in range(len(start))]

    def further_counts(self, points: Floats) -> list[int]:
        """The replicates that it asks for at each point of a later round."""
        if self.options.replicates:
            return [self.options.replicates] * len(points)
        counts = self._needed(points) if self.seen.noisy else [1] * len(points)
        if self.options.deterministic:
            return counts
        return [n if place % _RECHECK else max(2, n) for place, n in enumerate(counts, len(self.tried) + 1)]

    def _needed(self, points: Floats) -> list[int]:
        """The replicates that a noisy quantity asks for at each of `points`."""
        now, shares = self.now, self.seen.spread_near(points) / self.se_tolerance**2
        # An event that m replicates all missed may still have a probability of about 2 / m.
        least = math.ceil(2 / self.tolerance) if self.seen.proportion else 2
        # However tight the tolerance, the budget has to reach well beyond the starting design.
        affordable = now.history.replicates + now.allowance.left
        most = max(1, affordable // (4 * len(now.layout.start) * len(now.scenarios)))
        wanted = [max(least, math.ceil(n)) if n > 0.01 or least > 2 else 1 for n in shares.clip(0, most)]
        block = now.allowance.block if now.allowance.block <= most else 1
        return [min(now.blocks(count), most // block * block) for count in wanted]
