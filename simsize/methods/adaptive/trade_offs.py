"""The part of objective space that matters, in which sets of designs are compared."""

from dataclasses import dataclass
from typing import Self

import moocore
import numpy as np

from simsize.methods.adaptive.pool import CandidatePool, Indices
from simsize.question.expressions import Floats
from simsize.stats.pareto import covers, hypervolume
from simsize.stats.spread import farthest_first, low_discrepancy


@dataclass(frozen=True)
class Box:
    """From the best value of each objective to a reference point. Shapes (objectives,)."""

    ideal: Floats
    reference: Floats

    @classmethod
    def around(cls, fronts: Floats, worst: Floats) -> Self:
        """Half as far again as `fronts` (designs, objectives) reach, but hardly past the ranges' `worst`."""
        ideal, nadir = fronts.min(axis=0), fronts.max(axis=0)
        if len(ideal) == 1:
            return cls(ideal, nadir)
        extent = np.where(nadir > ideal, nadir - ideal, np.abs(ideal) + 1e-9)
        return cls(ideal, np.clip(worst, nadir + 0.02 * extent, nadir + 0.5 * extent))

    def aspirations(self, count: int, rng: np.random.Generator) -> Floats:
        """Values of the objectives that a user might ask for: (count, objectives), spread over the box."""
        unit = low_discrepancy(count, len(self.ideal), rng)
        if len(self.ideal) == 1 and self.ideal[0] > 0:  # a lone cost is judged by its ratio to the least
            return np.asarray(self.ideal * (self.reference / self.ideal) ** unit)
        return self.ideal + unit * (self.reference - self.ideal)

    def shortfall(self, front: Floats, better: Floats) -> float:
        """The share of `better`'s hypervolume that `front` lacks; for one objective, their relative gap."""
        if not len(front):
            return 1.0
        if len(self.ideal) == 1:
            mine, theirs = float(front.min()), float(better.min(initial=front.min()))
            return (mine - theirs) / (max(abs(mine), abs(theirs)) or 1.0)
        have, could = self._volume(front), self._volume(np.vstack([front, better]))
        return 1 - have / could if could else 0.0

    def _volume(self, front: Floats) -> float:
        if len(self.ideal) <= 4:
            return hypervolume(front, self.reference)
        return float(covers(front, self.aspirations(4000, np.random.default_rng(0))).any(axis=0).mean())

    def thinned(self, pool: CandidatePool, front: Indices, most: int) -> Indices:
        """At most `most` members of a Pareto set, keeping nearly all of its hypervolume."""
        if len(front) > most and len(self.ideal) > 3:
            return front[farthest_first(pool.objectives[front] / (self.reference - self.ideal), most)]
        while len(front) > most:
            contributions = moocore.hv_contributions(pool.objectives[front], ref=self.reference)
            # Two near twins each seem to add nothing, so only a few go at a time.
            front = np.delete(front, np.argsort(contributions)[: 1 + (len(front) - most) // 8])
        return front
