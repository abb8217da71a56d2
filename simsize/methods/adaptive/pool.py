"""Designs that the model has assessed, and their Pareto sets at any level of assurance."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri_exp

from simsize.methods.adaptive.model import Model, Posteriors
from simsize.methods.space import Space
from simsize.question.expressions import Floats
from simsize.stats.pareto import first_occurrences, non_dominated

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
