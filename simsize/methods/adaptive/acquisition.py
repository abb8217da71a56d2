"""Where uncertainty is costly, and so where the next replicates should go."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from simsize.methods.adaptive.model import Linear, Model, Posteriors
from simsize.methods.adaptive.pool import Indices
from simsize.methods.adaptive.rounds import NEAR
from simsize.methods.adaptive.state import SearchState
from simsize.methods.space import distinct
from simsize.question.definition import Columns, Term
from simsize.question.expressions import Floats
from simsize.records import Request
from simsize.stats.gp.likelihoods import log_density
from simsize.stats.gp.model_average import JointPosterior
from simsize.stats.pareto import covers
from simsize.stats.variance_reduction import Surface, choose

_TARGETS = 70
_EVEN_SHARE = 0.1  # of the weight, spread along the fronts whatever hypervolume is at stake
_OBJECTIVE_SHARE = 0.4  # the weight of the simulated objectives, against 1 for binding constraints
# A design may be so many times the size of a lone answer, or of a set's mean, before it counts as dearer.
_FREE_GROWTH, _FREE_IN_A_SET = 1.15, 1.35
_PRICE_OF_RISK = 0.05  # the share of the objective that it is worth to find out that the answer is wrong
_LOWEST_SCORE = -1.0  # the lowest score worth resolving

Goal = tuple[Floats, Mapping[Term, Floats]]  # weights (T,), and each term's loadings (T, candidates)


Allocate = Callable[
    [Any, Sequence[int], np.random.Generator], tuple[tuple[Request, ...], float]
]  # of a state


def allocate(
    state: SearchState, batches: Sequence[int], rng: np.random.Generator
) -> tuple[tuple[Request, ...], float]:
    """A request for each batch of replicates, and the share of the present uncertainty that they will leave."""
    model, space, pool = state.model, state.space, state.pool
    targets, weights = contested(state, rng)
    rivals = rivals_of(state, rng)
    rows = np.vstack([pool.rows[targets], pool.rows[rivals]])
    if not _backs_one(state):
        rows = np.vstack([rows, _other_candidates(state, targets, rng)])
    columns = space.columns(rows)
    joints = model.without_suspicions().joints(columns)
    goals = _constraint_goals(state, columns, joints, weights)
    goals += objective_goals(model, columns, joints, len(targets) + np.arange(len(rivals)))
    picks, left = best_points(model, columns, joints, goals, batches, costs([state], rows))
    chosen = zip(picks, batches, strict=True)
    return tuple(Request(space.design(rows[i]), scenario, n) for (scenario, i), n in chosen), left


def costs(states: Sequence[SearchState], rows: Floats) -> Floats:
    """What a replicate at each design costs, against one at a typical design of the likely answer.

    A smaller design is no cheaper, since the budget counts replicates. An answer that lies far beyond the designs
    that have been tried is approached by steps.
    """
    space, likely = states[0].space, []
    for state in states:
        front = state.pool.front(min(0.0, state.pool.scores[0]))
        likely.append(space.sizes(state.pool.rows[front]).mean())
    free = _FREE_GROWTH if len(space.question.objectives) == 1 else _FREE_IN_A_SET
    usual = min(free * float(np.mean(likely)), NEAR * states[0].largest)
    return np.asarray(np.maximum(space.sizes(rows) / usual, 1.0))


def best_points(
    model: Model,
    columns: Columns,
    joints: Mapping[Term, JointPosterior],
    goals: Sequence[Goal],
    batches: Sequence[int],
    costs: Floats,
) -> tuple[list[tuple[str, int]], float]:
    """A scenario and a row of `columns` for each batch, and the share of the uncertainty that will be left."""
    scenarios = list(dict.fromkeys(term.scenario for term in joints))
    surfaces, ends = [], np.cumsum([0, *(len(weights) for weights, _ in goals)])
    for term, joint in joints.items():
        own = [i for i, (_, parts) in enumerate(goals) if term in parts]
        functionals = np.array([t for i in own for t in range(ends[i], ends[i + 1])], dtype=np.intp)
        loadings = np.vstack([np.empty((0, len(joint.mean))), *(goals[i][1][term] for i in own)])
        information, inputs = model.surrogates[term].data.information, model.inputs(term, columns)
        # Where the chance is uncertain it may lie in a tail, and teach less than its mean suggests.
        expected = np.minimum(
            information(inputs, joint.mean),
            (information(inputs, joint.mean - joint.sd) + information(inputs, joint.mean + joint.sd)) / 2,
        )
        surfaces.append(
            Surface(scenarios.index(term.scenario), joint.covariance, expected, functionals, loadings)
        )
    picks, left = choose(surfaces, np.concatenate([w for w, _ in goals]) + 1e-12, batches, costs)
    return [(scenarios[group], i) for group, i in picks], left


def contested(state: SearchState, rng: np.random.Generator) -> tuple[Indices, Floats]:
    """Designs of the pool, weighted by the hypervolume that hangs on each.

    An aspiration that some design may meet, but no certified one does, hangs on the likeliest design that meets it.
    """
    if _backs_one(state):
        return np.array([_favourite(state)]), np.ones(1)
    pool, weights = state.pool, np.zeros(len(state.pool))
    fronts = [front for level in (0.0, state.certificate.level) if len(front := pool.front(level))]
    for front in fronts:
        weights[front] += _EVEN_SHARE / len(front) / len(fronts)
    if not fronts:  # each design then counts by its chance of being the one that will do
        chances = np.exp(log_ndtr(pool.scores) - log_ndtr(pool.scores[0]))
        weights += chances / chances.sum()
    aspirations = state.box.aspirations(4000 if pool.objectives.shape[1] > 1 else 200, rng)
    aspirations = aspirations[~covers(state.certificate.members.objectives, aspirations).any(axis=0)]
    hopeful = state.box.thinned(pool, pool.front(_LOWEST_SCORE), 300)
    aspirations = aspirations[covers(pool.objectives[hopeful], aspirations).any(axis=0)][:300]
    if len(aspirations):
        likeliest = covers(pool.objectives, aspirations).argmax(axis=0)  # the pool is in order of score
        weights += (1 - _EVEN_SHARE) * np.bincount(likeliest, minlength=len(pool)) / len(aspirations)
    if np.count_nonzero(weights) > _TARGETS:
        ticks = (np.arange(_TARGETS) + rng.random()) / _TARGETS * weights.sum()
        along = np.lexsort(pool.objectives.T)
        picked = along[np.searchsorted(np.cumsum(weights[along]), ticks).clip(max=len(pool) - 1)]
        weights = np.bincount(picked, minlength=len(pool)).astype(float)
    targets = np.flatnonzero(weights)
    return targets, weights[targets] / weights.sum()


def _backs_one(state: SearchState) -> bool:
    """Where a verdict may hide jumps, only a design's own replicates can certify it with a narrow margin."""
    return bool(state.backing and state.model.verdicts and state.pool.objectives.shape[1] == 1)


def _favourite(state: SearchState) -> int:
    """The design of the pool that would improve the certified answer most, on average, given all the backing.

    Replicates that cut an SD to `ratio` of itself turn a score z into a normal one, with mean z / ratio and
    variance 1 / ratio^2 - 1. That gives the chance of being certified in the end.
    """
    model, pool = state.model, state.pool
    columns = state.space.columns(pool.rows)
    posteriors, constraints = model.posteriors(columns), model.question.simulated_constraints
    scores = np.array([model.score(constraint, columns, posteriors) for constraint in constraints])
    doubts = ndtr(1 - scores) + 1e-9
    chances = np.ones(len(pool))
    for constraint, score, share in zip(constraints, scores, doubts / doubts.sum(axis=0), strict=True):
        slack = model.slack(constraint, columns, posteriors)
        noise = sum(slope**2 * model.surrogates[t].data.typical_noise for t, slope in slack.slopes.items())
        worth = share * state.backing * slack.sd**2 / (noise + 1e-300) + 1e-12
        ratio = (1 + worth) ** -0.5
        chances *= ndtr((score - state.certificate.level * ratio) / (ratio * np.sqrt(worth)))
    values, certified = pool.objectives[:, 0], state.certificate.members.objectives
    to_beat = certified.min() if len(certified) else values.max() + np.ptp(values)
    gains = chances * (to_beat - values)
    if len(certified):  # once little is to be gained, the replicates test the answer itself
        answer = np.flatnonzero((pool.rows == state.certificate.members.rows[0]).all(axis=1))
        gains[answer] = _PRICE_OF_RISK * state.certificate.risk * abs(to_beat)
    return int(gains.argmax() if gains.max() > 0 else chances.argmax())


def rivals_of(state: SearchState, rng: np.random.Generator) -> Indices:
    """Plausibly feasible designs whose simulated objectives may yet prove the best."""
    pool = state.pool
    if not pool.sds.any():
        return np.arange(0)
    plausible = np.flatnonzero(pool.scores >= min(0.0, pool.scores[0]))
    leaders = pool.front(min(state.certificate.level, pool.scores[0]))
    beaten = covers(pool.objectives[leaders], pool.objectives[plausible] - 1.5 * pool.sds[plausible])
    boldest = pool.front(min(0.0, pool.scores[0]), 2.0)
    groups = (plausible[~beaten.any(axis=0)], leaders, boldest)
    return np.concatenate([np.resize(rng.permutation(g), 15) for g in groups if len(g)])


def _other_candidates(state: SearchState, targets: Indices, rng: np.random.Generator) -> Floats:
    """Designs near the targets and far from them, which can teach more about a slope than they do."""
    space, rows = state.space, state.pool.rows
    near = space.neighbours(rows[np.resize(targets, 60)], rng, reach=1.0)
    others = np.vstack([near, rng.permutation(state.spread.rows)[:30], rng.permutation(rows)[:30]])
    return distinct(others[space.admits(others)])


def _constraint_goals(
    state: SearchState, columns: Columns, posteriors: Posteriors, weights: Floats
) -> list[Goal]:
    """A target's weight goes to each constraint by how much its uncertainty lowers the chance of feasibility."""
    model, count = state.model, len(weights)
    constraints = model.question.simulated_constraints
    if not constraints:
        return []
    found = [(model.score(c, columns, posteriors), model.slack(c, columns, posteriors)) for c in constraints]
    scores = np.clip([score[:count] for score, _ in found], -30, 30)
    responsibility = np.exp(log_density(scores) - log_ndtr(scores)) * np.maximum(scores, 1.0) + 1e-6
    responsibility /= np.maximum(responsibility.sum(axis=0), 0.02)
    return [
        (weights * share, loadings_at(slack, np.arange(count)))
        for (_, slack), share in zip(found, responsibility, strict=True)
    ]


def loadings_at(linear: Linear, points: Indices) -> dict[Term, Floats]:
    """Each term's part in a measure at some of the candidates: (points, candidates)."""
    return {term: np.diag(slope)[points] for term, slope in linear.slopes.items()}


def objective_goals(model: Model, columns: Columns, posteriors: Posteriors, rivals: Indices) -> list[Goal]:
    """Choosing between rivals needs their differences more than their common level."""
    simulated = [objective for objective in model.question.objectives if objective.simulated]
    goals: list[Goal] = []
    for objective in simulated if len(rivals) else []:
        own = loadings_at(model.linear(objective, columns, posteriors), rivals)
        weights = np.full(len(rivals), _OBJECTIVE_SHARE / len(rivals) / len(simulated))
        goals.append((weights, {term: part - 0.8 * part.mean(axis=0) for term, part in own.items()}))
    return goals
