"""Searching a model for the designs on the edge of feasibility, and the state in which a search leaves the study.

Small spaces are listed. In others, each generation moves at random from the best designs so far, then
follows one parameter back to the edge by the secant method. So the cost depends on neither the width of the
ranges nor the number of designs in them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from simsize.evidence.history import History
from simsize.methods.adaptive import certification
from simsize.methods.adaptive.certification import Box, CandidatePool, Certificate, allowed_risk, assess
from simsize.methods.adaptive.model import Model, ModelAt, Samples
from simsize.methods.adaptive.rescoring import Settled, free_settings
from simsize.methods.space import Space, distinct
from simsize.question.definition import Measure
from simsize.question.expressions import Floats
from simsize.records import MAIN, Estimate
from simsize.stats.gp.likelihoods import squared_distances
from simsize.stats.pareto import covers, non_dominated

_LISTED = 1500  # the largest space of which every design is assessed
_HOPEFUL = 30  # how many of the highest scores are kept, however low they are
_RIVALS = 300
_ALL_FAILED = 10  # so many replicates, none usable, mark a design that the simulator cannot run
_SEARCH_OMITS, _DIRECT_OMITS = 0.03, 0.1  # the share of each model average that a rough search does without
_AT_THE_TOP = 1.1  # the ratio of sizes within which the largest design counts as tried
_PLAUSIBLE = -1.3  # the score of a design that is worth a closer look before any larger one is tried


@dataclass(frozen=True)
class Search:
    """`simulated` holds the rows of the designs with evidence, and `all_failed` marks those where no replicate
    could be used: the model knows nothing there, so designs that are nearest to one are left out.
    `settled` has the only design to consider of each trial whose own replicates have chosen its setting.
    With `only_simulated`, no other designs are considered.
    """

    model: Model
    space: Space
    simulated: Floats
    all_failed: NDArray[np.bool_]
    rng: np.random.Generator
    settled: Settled = field(default_factory=dict)
    only_simulated: bool = False

    @property
    def listed(self) -> bool:
        return self.only_simulated or self.space.size <= _LISTED

    def start(self, spread: Floats) -> CandidatePool:
        """Assess `spread`, the extremes of the ranges and the simulated designs."""
        if self.listed:
            rows = self.simulated if self.only_simulated else self.space.grid()
            return CandidatePool.join(self.assessed(rows))
        corners = self.space.from_unit(self.rng.integers(0, 2, (32, len(self.space.low))).astype(float))
        extremes = self.space.repaired(np.vstack([self.space.low, self.space.high, corners]), self.rng)
        return CandidatePool.join(self.assessed(np.vstack([spread, extremes, self.simulated])))

    def improve(
        self, pool: CandidatePool, levels: Sequence[float], generations: int, moves: int
    ) -> CandidatePool:
        """Push out the Pareto set at each level, in ascending order, with `moves` moves a generation."""
        if self.listed or not len(pool):
            return pool
        for generation in range(generations):
            pool = _worth_keeping(pool, levels[0], levels[-1], self.rng)
            parents, aims = self._parents(pool, levels, moves)
            reach = 0.5 * 0.15 ** (generation / max(1, generations - 1))
            children = self.space.repaired(self._children(pool.rows, parents, reach), self.rng)
            steps = self._towards(children, aims)
            if self.model.rules:
                steps = [self.assessed(np.vstack([step.rows for step in steps]))]
            pool = CandidatePool.join(pool, *steps)
        return _worth_keeping(pool, levels[0], levels[-1], self.rng)

    def assessed(self, rows: Floats) -> CandidatePool:
        """The rows, and the smallest designs that are the same trials, which beat them if size costs anything."""
        lean = rows = self._settled(rows)
        for rule in self.model.rules:
            lean = rule.lowest(self.space, lean)
        return self._usable(assess(self.model, self.space, distinct(np.vstack([lean, rows]))))

    def _settled(self, rows: Floats) -> Floats:
        if not self.settled:
            return rows
        trials = np.delete(rows, free_settings(self.space), axis=1).tolist()
        best = [self.settled.get(tuple(trial), row) for trial, row in zip(trials, rows, strict=True)]
        return np.reshape(best, rows.shape)

    def _usable(self, pool: CandidatePool) -> CandidatePool:
        usable = self.space.admits(pool.rows) & np.isfinite(pool.objectives).all(axis=1)
        if self.all_failed.any():
            distances = squared_distances(self.space.unit(pool.rows), self.space.unit(self.simulated))
            usable &= ~self.all_failed[distances.argmin(axis=1)]
        return pool if usable.all() else pool[usable]

    def _parents(self, pool: CandidatePool, levels: Sequence[float], moves: int) -> tuple[Floats, Floats]:
        """Rows from each level's Pareto set, or the most hopeful where it is empty, and their levels."""
        chosen = []
        for level in levels:
            front = pool.front(level, self.rng.choice([0.0, 0.0, 2.0]))
            options = front if len(front) else np.arange(min(len(pool), 8))
            chosen.append(np.resize(self.rng.permutation(options), moves // len(levels)))
        return pool.rows[np.concatenate(chosen)], np.repeat(levels, moves // len(levels))

    def _children(self, population: Floats, parents: Floats, reach: float) -> Floats:
        """Mostly neighbours; the rest move by a difference of two good designs, which follows a ridge."""
        children = self.space.neighbours(parents, self.rng, reach)
        count = len(children[::4])
        first, second = population[self.rng.integers(len(population), size=(2, count))]
        stride = np.where(self.rng.random((count, 1)) < 0.3, 1.0, self.rng.random((count, 1)))
        children[::4] = self.space.snap(parents[::4] + stride * (first - second))
        return children

    def _towards(self, rows: Floats, aims: Floats) -> list[CandidatePool]:
        """The rows, and three steps from each along one parameter towards the score that it aims at."""
        space, steps = self.space, [assess(self.model, self.space, self._settled(rows))]
        if not len(space.ordered) or not self.model.question.simulated_constraints:
            return [self._usable(steps[0])]
        axis = self.rng.choice(space.ordered, len(rows))
        moved = np.arange(len(rows)), axis
        here, miss = space.unit(rows)[moved], np.arcsinh(steps[0].scores / 4) - np.arcsinh((aims + 0.01) / 4)
        stride = np.where(here > 0.5, -0.02, 0.02)
        for _ in range(3):
            trial = rows.copy()
            trial[moved] = space.from_unit(np.broadcast_to((here + stride)[:, None], rows.shape))[moved]
            trial[moved] += (trial[moved] == rows[moved]) * np.sign(stride) * space.steps[axis]
            rows = space.snap(trial)
            steps.append(assess(self.model, space, self._settled(rows)))
            there = space.unit(rows)[moved]
            change = np.arcsinh(steps[-1].scores / 4) - np.arcsinh(steps[-2].scores / 4)
            miss = miss + change
            stride = -miss * (there - here) / np.where(np.abs(change) > 1e-9, change, 1e-9)
            here, stride = there, stride.clip(-0.4, 0.4)
        return [self._usable(step) for step in steps]


def _worth_keeping(
    pool: CandidatePool, lowest: float, highest: float, rng: np.random.Generator
) -> CandidatePool:
    """Designs that are Pareto optimal at some level in the band, and rivals that may prove to be."""
    kept = np.arange(len(pool)) < _HOPEFUL * (pool.scores[0] < highest)
    band = np.flatnonzero(pool.scores >= lowest)
    assurance = np.minimum(pool.scores[band], highest)
    kept[band[non_dominated(np.column_stack([pool.objectives[band], -assurance]))]] = True
    if pool.sds.any():
        hopes = pool.objectives[band] - 2 * pool.sds[band]
        rivals = band[~covers(pool.objectives[pool.front(highest)], hopes).any(axis=0)]
        kept[rng.permutation(rivals)[:_RIVALS]] = True
    return pool[kept]


def search_of(
    model: Model, space: Space, history: History, samples: Samples, settled: Settled, rng: np.random.Generator
) -> Search:
    """A search that knows which designs were simulated, and at which every replicate failed."""
    usable = distinct(space.rows([design for sample in samples.values() for design in sample.designs]))
    failing = [
        point.design
        for point in history.points
        if point.stream == MAIN and point.replicates >= _ALL_FAILED
        if any(t.scenario == point.scenario and not history.score(point, t).count for t in samples)
        if not history.predates(point)
    ]
    all_failed = space.rows(failing)
    rows = np.vstack([all_failed, usable])
    return Search(model, space, rows, np.arange(len(rows)) < len(all_failed), rng, settled)


@dataclass(frozen=True)
class SearchState:
    """`spread` covers the ranges evenly; `pool` is the band in which the true Pareto set lies.

    `largest` is the size of the largest design that has been tried. `backing` is the number of replicates that may
    go to the design about to be reported; it is 0 while the search still explores.
    """

    model: Model
    space: Space
    spread: CandidatePool
    pool: CandidatePool
    box: Box
    certificate: Certificate
    largest: float = field(default=np.inf, kw_only=True)
    backing: int = field(default=0, kw_only=True)

    @classmethod
    def of(cls, search: Search, spread: Floats, thorough: bool) -> Self | None:
        """A rough search is enough to plan a round. None if no design is usable."""
        model, question, width = search.model, search.model.question, len(search.space.free)
        # With no direction to spare, the edge of feasibility is the answer, and nothing is to be sought along it.
        direct = width <= len(question.objectives) <= 2 and not (model.rules or search.settled)
        quick = search
        if not (search.listed or thorough):
            quick = replace(search, model=model.simplified(_DIRECT_OMITS if direct else _SEARCH_OMITS))
        start = quick.start(spread)
        if not len(start):
            return None
        if search.listed:
            return cls._certified(search, start, start, 7 if thorough else 2, None)
        sure, several = -float(ndtri(allowed_risk(model, search.space))), len(question.objectives) > 1
        levels = [-float(ndtri(question.confidence)), 0.0, sure / 2, sure, *([sure + 1] if several else [])]
        moves = 120 if several else 60
        generations = 1 if direct else 1 + min(width, 8)
        rough = quick.improve(start, levels, generations, 2 * moves if direct else moves)
        pool = CandidatePool.join(search.assessed(rough.rows))
        state = cls._certified(search, start, pool, 2, None)
        if not thorough:
            return state
        level = state.certificate.level
        levels = [level - 0.2, level, level + 0.2] if several else [level]
        fine = search.improve(pool, levels, 3 if direct else 2 + 3 * min(width, 12), 2 * moves)
        return cls._certified(search, start, CandidatePool.join(pool, fine), 6, level if several else None)

    @classmethod
    def _certified(
        cls, search: Search, spread: CandidatePool, pool: CandidatePool, steps: int, first: float | None
    ) -> Self:
        sure = -float(ndtri(allowed_risk(search.model, search.space)))
        ends = [pool.front(level) for level in (-sure, 0.0, sure + 0.5 * (pool.objectives.shape[1] > 1))]
        reached = np.concatenate([*ends, np.arange(0 if len(ends[-1]) else 1)])
        box = Box.around(pool.objectives[reached], spread.objectives.max(axis=0))
        seed = int(search.rng.integers(2**62))
        certificate = certification.certify(search.model, search.space, pool, box, seed, steps, first)
        return cls(search.model, search.space, spread, pool, box, certificate)

    @property
    def sure(self) -> float:
        """The score of a single design that just reaches the confidence."""
        return float(ndtri(self.model.question.confidence))

    @property
    def needs_larger(self) -> bool:
        """Whether the ranges go beyond the designs that have been tried, and even a hopeful answer does too."""
        hopeful = self.space.sizes(self.pool.rows[self.pool.front(_PLAUSIBLE)])
        room = self.space.sizes(self.spread.rows).max() > _AT_THE_TOP * self.largest
        return bool(room and not np.any(hopeful <= self.largest))

    def with_largest(self, rows: Floats) -> Floats:
        """The rows, after the largest design of the ranges, which a climb must reach before it gives up."""
        return np.vstack([self.spread.rows[self.space.sizes(self.spread.rows).argmax()], rows])

    @cached_property
    def if_smooth(self) -> CandidatePool:
        """The pool, assessed as if no verdict hid any jumps."""
        if not self.model.verdicts:
            return self.pool
        return CandidatePool.join(assess(self.model.if_smooth, self.space, self.pool.rows))

    def at(self, rows: Floats) -> ModelAt:
        return self.model.at(self.space.columns(rows))

    def estimates(self, measure: Measure, rows: Floats) -> list[Estimate]:
        """A measure at some designs, as it is reported."""
        each = self.at(rows).prediction(measure)
        return [Estimate(*row) for row in np.c_[each.estimate, each.low, each.high].tolist()]

    def shortfall(self, optimism: float) -> float:
        """How far the certified set falls short of the one that is `optimism` SDs better than expected."""
        pool = self.if_smooth
        front = self.box.thinned(pool, pool.front(-optimism, optimism))
        hoped = pool.objectives[front] - optimism * pool.sds[front]
        return self.box.shortfall(self.certificate.members.objectives, hoped)
