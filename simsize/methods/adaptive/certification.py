"""Designs that the model has assessed, their Pareto sets at any level of assurance, and certification: the set whose
members are all feasible, or the finding that no design is, with the stated probability.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from simsize.methods.adaptive.model import Model, Posteriors
from simsize.methods.space import Space, farthest_first, low_discrepancy
from simsize.question.expressions import Floats
from simsize.stats.pareto import covers, first_occurrences, hypervolume, non_dominated

Indices = NDArray[np.intp]
_CERTAIN = 30.0  # the highest score
_MOST_DESIGNS = 100
_NEARLY = 0.97  # of the allowed risk: a lower level would gain under a fiftieth of an SD
_DRAWS, _CHUNK = 1500, 4000  # for the risk of one mean, and at a time for any other constraint
_RESERVES = (1, 1.5, 5, 7)  # by which the allowed risk is divided, with 0, 1, 2 and more free directions
# The same where designs jump: one that just fails is then tested round after round, and may pass by luck.
_FOR_LOOKS = 3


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
        return type(self)(self.rows[which], self.objectives[which], self.sds[which], self.scores[which])

    @classmethod
    def join(cls, *pools: Self) -> Self:
        """Without repeats, the highest scores first, so that they win every tie."""
        whole = cls(*map(np.concatenate, zip(*(vars(pool).values() for pool in pools), strict=True)))
        kept = first_occurrences(whole.rows)
        return whole[kept[np.argsort(-whole.scores[kept], kind="stable")]]

    def front(self, level: float, optimism: float = 0.0) -> Indices:
        """The Pareto set of the designs that score at least `level`, with objectives `optimism` SDs better."""
        eligible = np.flatnonzero(self.scores >= level)
        return eligible[non_dominated(self.objectives[eligible] - optimism * self.sds[eligible])]


def assess(model: Model, space: Space, rows: Floats, posteriors: Posteriors | None = None) -> CandidatePool:
    """A row for each of `rows`. One that breaks a deterministic constraint is assessed like any other."""
    question, at = model.question, model.at(space.columns(rows), posteriors)
    linears = [at.linear(objective) for objective in question.objectives]
    signs = [-1.0 if objective.maximize else 1.0 for objective in question.objectives]
    objectives = np.column_stack([linear.value for linear in linears]) * signs
    each = [at.score(constraint) for constraint in question.simulated_constraints]
    none = np.zeros(len(rows))
    scores = each[0] if len(each) == 1 else ndtri_exp(sum(map(log_ndtr, each), none))
    sds = np.column_stack([linear.sd for linear in linears])
    return CandidatePool(rows, objectives, sds, np.minimum(scores, _CERTAIN))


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

    def thinned(self, pool: CandidatePool, front: Indices, most: int = _MOST_DESIGNS) -> Indices:
        """At most `most` members of a Pareto set, keeping nearly all of its hypervolume."""
        if len(front) > most and len(self.ideal) > 3:
            return front[farthest_first(pool.objectives[front] / (self.reference - self.ideal), most)]
        while len(front) > most:
            contributions = moocore.hv_contributions(pool.objectives[front], ref=self.reference)
            # Two near twins each seem to add nothing, so only a few go at a time.
            front = np.delete(front, np.argsort(contributions)[: 1 + (len(front) - most) // 8])
        return front


@dataclass(frozen=True)
class Certificate:
    """`risk` bounds the posterior chance that any member breaks any constraint. Each scores `level` or more."""

    members: CandidatePool
    level: float
    risk: float


def allowed_risk(model: Model, space: Space) -> float:
    """What the confidence allows, less a reserve for each direction in which the search is free to move.

    Where such a direction makes no real difference, the best design along it is merely the luckiest, and
    a posterior that expects differences does not discount luck enough. One that lets each design jump on its own
    discounts most of it.
    """
    question = space.question
    pinned = len(question.objectives) + max(0, len(question.simulated_constraints) - 1)
    directions = min(max(len(space.free) - pinned, 0), len(_RESERVES) - 1)
    terms = {term for constraint in question.simulated_constraints for term in constraint.terms}
    lone, reserve = len(question.objectives) == 1, _RESERVES[directions]
    if lone and terms == set(model.verdicts):
        reserve = min(reserve, _RESERVES[1])
    # Under a free threshold, each trial is scored where it passes, so none just fails.
    exact = [t for t in terms if model.statistics.kind(t) == "discrete" and not question.outcome_only]
    if lone and any(term in model.jumping for term in (*model.verdicts, *exact)):
        reserve = max(reserve, _FOR_LOOKS)
    return (1 - question.confidence) / reserve


def certify(
    model: Model,
    space: Space,
    pool: CandidatePool,
    box: Box,
    seed: int,
    steps: int,
    first: float | None = None,
) -> Certificate:
    """The Pareto set at the lowest level whose risk is allowed, found in about `steps` trials from the `first`."""
    allowed = allowed_risk(model, space)
    if first is None:  # a set needs a higher level than a lone design does
        first = -float(ndtri(allowed)) + (0.7 if len(box.ideal) > 1 else 0.0)

    def risk_of(sets: Sequence[CandidatePool]) -> float:
        return set_risk(model, space, sets[0].rows, np.random.default_rng(seed))

    (best,) = certify_together([(pool, box)], risk_of, allowed, first, steps)
    safest = pool[np.arange(1)]  # one design may pass where no whole Pareto set does
    if not len(best.members) and (risk := risk_of([safest])) <= allowed:
        return Certificate(safest, float(safest.scores[0]), risk)
    return best


def certify_together(
    pools: Sequence[tuple[CandidatePool, Box]],
    risk_of: Callable[[Sequence[CandidatePool]], float],
    allowed: float,
    level: float,
    steps: int,
) -> list[Certificate]:
    """Each pool's Pareto set, at the lowest common level at which the risk of all of them is allowed.

    It is found in about `steps` trials, of which the first is at `level`.
    """
    known: dict[bytes, float] = {}
    certificates: list[Certificate] = []
    low = sure = -float(ndtri(allowed))
    high, step = np.inf, 0
    while True:  # ends, since an empty set has no risk
        sets = [pool[box.thinned(pool, pool.front(level))] for pool, box in pools]
        if (key := b"|".join(members.rows.tobytes() for members in sets)) not in known:
            known[key] = risk_of(sets)
        if (risk := known[key]) <= allowed:
            high, certificates = level, [Certificate(members, level, risk) for members in sets]
        else:
            low = level
        if certificates and (step + 1 >= steps or high - low < 0.005 or _NEARLY * allowed < risk <= allowed):
            return certificates
        # The quantile of the risk rises about as fast as the level does.
        guess = level + sure + float(ndtri(np.clip(risk, 1e-6, 0.9)))
        guess += 0.006 if certificates else 0.01 * 2**step
        level = guess if low < guess < high and (step < 3 or not certificates) else (low + high) / 2
        step += 1


def set_risk(model: Model, space: Space, rows: Floats, rng: np.random.Generator) -> float:
    """The sum over constraints of the chance that some row breaks it.

    A sum holds whatever the dependence between constraints, which often share their replicates.
    """
    if not len(rows):
        return 0.0
    columns, risk = space.columns(rows), 0.0
    joints = model.joints(columns)
    at = model.at(columns, joints)
    for constraint in model.question.simulated_constraints:
        if constraint.is_one_mean:
            risk += joints[constraint.terms[0]].chance_of_any(at.margins(constraint), _DRAWS, rng)
            continue
        chunks = int(np.ceil(0.025 / (1 - model.question.confidence)))
        for _ in range(chunks):
            holds = constraint.holds(at.draws(constraint, _CHUNK, rng))
            risk += (1 - holds.all(axis=1).mean()) / chunks
    return float(risk)


def chance_of_any(model: Model, space: Space, rows: Floats, rng: np.random.Generator) -> float:
    """The posterior chance that at least one of the rows meets every constraint.

    It leaves out a saw-tooth that is less likely than not: only simulating every design could exclude one.
    """
    model = replace(model, surrogates={t: s.without_jumps(unless=0.5) for t, s in model.surrogates.items()})
    columns, best = space.columns(rows), float(ndtr(assess(model, space, rows).scores.max()))
    count = _CHUNK if best < 0.5 else _CHUNK // 8  # only a small chance supports a claim
    at, feasible = model.at(columns, model.joints(columns)), np.ones((count, len(rows)), dtype=bool)
    for constraint in model.question.simulated_constraints:
        feasible &= constraint.holds(at.draws(constraint, count, rng))
    return max(float(feasible.any(axis=1).mean()), best)
