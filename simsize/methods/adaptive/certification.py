"""Certification: a set of designs that are all feasible, or that none is, with the stated probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from simsize.methods.adaptive.model import Model
from simsize.methods.adaptive.pool import Box, CandidatePool, assess
from simsize.methods.space import Space
from simsize.question.expressions import Floats
from simsize.stats.joint_risk import shares_of_risk

MOST_DESIGNS = 100
_CHUNK = 4000
_RESERVES = (1, 1.5, 5, 7)  # by which the allowed risk is divided, with 0, 1, 2 and more free directions
# The same where designs jump: one that just fails is then tested round after round, and may pass by luck.
_FOR_LOOKS = 3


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
    if lone and any(model.surrogates[term].misfit.shows_jumps for term in model.verdicts):
        reserve = max(reserve, _FOR_LOOKS)
    return (1 - question.confidence) / reserve


def certify(model: Model, space: Space, pool: CandidatePool, box: Box, seed: int, steps: int) -> Certificate:
    """The Pareto set at the lowest level whose risk is allowed, found in about `steps` trials."""
    allowed = allowed_risk(model, space)
    known: dict[bytes, float] = {}

    def at(level: float) -> Certificate:
        members = box.thinned(pool, pool.front(level), MOST_DESIGNS)
        if (key := members.tobytes()) not in known:
            known[key] = set_risk(model, space, pool.rows[members], np.random.default_rng(seed))
        return Certificate(pool[members], level, known[key])

    best = at(lowest_level(lambda level: at(level).risk, allowed, 0.5 * (len(box.ideal) > 1), steps))
    return best if len(best.members) else _safest(model, space, pool, seed) or best


def lowest_level(risk_at: Callable[[float], float], allowed: float, head_start: float, steps: int) -> float:
    """The lowest score whose designs have an allowed risk. The first trial is `head_start` above a lone design's."""
    low = sure = -float(ndtri(allowed))
    level, high, step = sure + head_start, np.inf, 0
    while True:  # ends, since an empty set has no risk
        risk = risk_at(level)
        low, high = (low, level) if risk <= allowed else (level, high)
        found = high < np.inf
        if found and (step + 1 >= steps or high - low < 0.005):
            return high
        # The quantile of the risk rises about as fast as the level does.
        guess = level + sure + float(ndtri(np.clip(risk, 1e-6, 0.9)))
        guess += 0.004 if found else 0.02 * 2**step
        level = guess if low < guess < high and (step < 3 or not found) else (low + high) / 2
        step += 1


def _safest(model: Model, space: Space, pool: CandidatePool, seed: int) -> Certificate | None:
    """One design may pass where no whole Pareto set does."""
    first = pool[np.arange(1)]
    risk = set_risk(model, space, first.rows, np.random.default_rng(seed))
    return Certificate(first, float(first.scores[0]), risk) if risk <= allowed_risk(model, space) else None


def set_risk(model: Model, space: Space, rows: Floats, rng: np.random.Generator) -> float:
    """The sum over constraints of the chance that some row breaks it.

    A sum holds whatever the dependence between constraints, which often share their replicates.
    """
    if not len(rows):
        return 0.0
    columns, risk = space.columns(rows), 0.0
    joints = model.joints(columns)
    for constraint in model.question.simulated_constraints:
        if constraint.is_one_mean:
            posterior = joints[constraint.terms[0]]
            risk += shares_of_risk(posterior, model.margins(constraint, joints), 1500, rng).sum()
            continue
        chunks = int(np.ceil(0.025 / (1 - model.question.confidence)))
        for _ in range(chunks):
            holds = constraint.holds(model.draws(constraint, columns, joints, _CHUNK, rng))
            risk += (1 - holds.all(axis=1).mean()) / chunks
    return float(risk)


def chance_of_any(model: Model, space: Space, rows: Floats, rng: np.random.Generator) -> float:
    """The posterior chance that at least one of the rows meets every constraint.

    It leaves out a saw-tooth that is less likely than not: only simulating every design could exclude one.
    """
    model = replace(model, surrogates={t: s.without_jumps(unless=0.5) for t, s in model.surrogates.items()})
    columns = space.columns(rows)
    joints, feasible = model.joints(columns), np.ones((_CHUNK, len(rows)), dtype=bool)
    for constraint in model.question.simulated_constraints:
        feasible &= constraint.holds(model.draws(constraint, columns, joints, _CHUNK, rng))
    return max(float(feasible.any(axis=1).mean()), float(ndtr(assess(model, space, rows).scores.max())))
