"""One look at the whole space: the designs worth considering, and those that can be certified."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from simsize.methods.adaptive.certification import MOST_DESIGNS, Certificate, allowed_risk, certify
from simsize.methods.adaptive.model import Model
from simsize.methods.adaptive.pool import Box, CandidatePool, assess
from simsize.methods.adaptive.search import Search
from simsize.methods.space import Space
from simsize.question.definition import Measure
from simsize.question.expressions import Floats
from simsize.records import Estimate

_SEARCH_OMITS = 0.03  # the share of each model average that a rough search does without
_AT_THE_TOP = 1.1  # the ratio of sizes within which the largest design counts as tried
_PLAUSIBLE = -1.3  # the score of a design that is worth a closer look before any larger one is tried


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
        model, space = search.model, search.space
        sure, width = -float(ndtri(allowed_risk(model, space))), len(space.free)
        several = len(model.question.objectives) > 1
        quick = search if search.listed else replace(search, model=model.simplified(_SEARCH_OMITS))
        start = quick.start(spread)
        if not len(start):
            return None
        levels = [
            -float(ndtri(model.question.confidence)),
            0.0,
            sure / 2,
            sure,
            *([sure + 1] if several else []),
        ]
        if search.listed:
            return cls._certified(search, start, start, 7 if thorough else 2)
        rough = quick.improve(start, levels, 1 + min(width, 8), 120 if several else 60)
        pool = CandidatePool.join(search.assessed(rough.rows))
        state = cls._certified(search, start, pool, 2)
        if not thorough:
            return state
        level, generations = state.certificate.level, 2 + 3 * min(width, 12)
        levels = [level - 0.2, level, level + 0.2] if several else [level]
        fine = search.improve(pool, levels, generations, 240 if several else 120)
        return cls._certified(search, start, CandidatePool.join(pool, fine), 6)

    @classmethod
    def _certified(cls, search: Search, spread: CandidatePool, pool: CandidatePool, steps: int) -> Self:
        sure = -float(ndtri(allowed_risk(search.model, search.space)))
        ends = [pool.front(level) for level in (-sure, 0.0, sure + 0.5 * (pool.objectives.shape[1] > 1))]
        reached = np.concatenate([*ends, np.arange(0 if len(ends[-1]) else 1)])
        box = Box.around(pool.objectives[reached], spread.objectives.max(axis=0))
        seed = int(search.rng.integers(2**62))
        certificate = certify(search.model, search.space, pool, box, seed, steps)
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
        return CandidatePool.join(assess(self.model.if_smooth(), self.space, self.pool.rows))

    def estimates(self, measure: Measure, rows: Floats) -> list[Estimate]:
        """A measure at some designs, as it is reported."""
        columns = self.space.columns(rows)
        found = self.model.prediction(measure, columns, self.model.posteriors(columns))
        return [Estimate(*row) for row in np.c_[found.estimate, found.low, found.high].tolist()]

    def shortfall(self, optimism: float) -> float:
        """How far the certified set falls short of the one that is `optimism` SDs better than expected."""
        pool = self.if_smooth
        front = self.box.thinned(pool, pool.front(-optimism, optimism), MOST_DESIGNS)
        hoped = pool.objectives[front] - optimism * pool.sds[front]
        return self.box.shortfall(self.certificate.members.objectives, hoped)
