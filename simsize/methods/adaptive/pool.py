"""Designs that the model has assessed, their Pareto sets at any level of assurance, and how sets are compared."""

from dataclasses import dataclass, fields
from typing import Any, Self

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri_exp

from simsize.methods.adaptive.model import Model, Posteriors
from simsize.methods.space import Space
from simsize.question.expressions import Floats
from simsize.stats.pareto import covers, first_occurrences, hypervolume, non_dominated
from simsize.stats.spread import farthest_first, low_discrepancy

Indices = NDArray[np.intp]
CERTAIN = 30.0  # the highest score


@dataclass(frozen=True)
class CandidatePool:
    """rows (designs, parameters); objectives, all minimised, and their sds (designs, objectives);
    scores (designs,): the normal quantile of the chance that a design meets every simulated constraint.
    """

    rows: Floats
    objectives: Floats
    sds: Floats
    scores: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: NDArray[Any]) -> Self:
        return type(self)(*(getattr(self, part.name)[which] for part in fields(self)))

    @classmethod
    def join(cls, *pools: Self) -> Self:
        """Without repeats, the highest scores first, so that they win every tie."""
        whole = cls(*(np.concatenate([getattr(pool, part.name) for pool in pools]) for part in fields(cls)))
        kept = first_occurrences(whole.rows)
        return whole[kept[np.argsort(-whole.scores[kept], kind="stable")]]

    def front(self, level: float, optimism: float = 0.0) -> Indices:
        """The Pareto set of the designs that score at least `level`, with objectives `optimism` SDs better."""
        eligible = np.flatnonzero(self.scores >= level)
        return eligible[non_dominated(self.objectives[eligible] - optimism * self.sds[eligible])]


def assess(model: Model, space: Space, rows: Floats, posteriors: Posteriors | None = None) -> CandidatePool:
    """A row for each of `rows`. One that breaks a deterministic constraint is assessed like any other."""
    question, columns = model.question, space.columns(rows)
    posteriors = posteriors or model.posteriors(columns)
    linears = [model.linear(objective, columns, posteriors) for objective in question.objectives]
    signs = [-1.0 if objective.maximize else 1.0 for objective in question.objectives]
    objectives = np.column_stack([linear.value for linear in linears]) * signs
    each = [model.score(constraint, columns, posteriors) for constraint in question.simulated_constraints]
    none = np.zeros(len(rows))
    scores = each[0] if len(each) == 1 else ndtri_exp(sum(map(log_ndtr, each), none))
    sds = np.column_stack([linear.sd for linear in linears])
    return CandidatePool(rows, objectives, sds, np.minimum(scores, CERTAIN))


@dataclass(frozen=True)
class Box:
    """The part of objective space that matters: from each objective's best to a reference point, (objectives,)."""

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
