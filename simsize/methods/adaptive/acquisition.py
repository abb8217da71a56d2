"""Where uncertainty is costly, and so where the next replicates and the next probes for rounding should go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from simsize.methods.adaptive.assumptions.cells import CellState
from simsize.methods.adaptive.certification import CandidatePool, Indices
from simsize.methods.adaptive.model import Linear, ModelAt
from simsize.methods.adaptive.rounding import Weights
from simsize.methods.adaptive.rounds import NEAR, joined
from simsize.methods.adaptive.search import SearchState
from simsize.methods.adaptive.statistics import STREAM
from simsize.methods.settings import crossed
from simsize.methods.space import distinct
from simsize.question.definition import Term
from simsize.question.expressions import Floats
from simsize.records import Allowance, Request
from simsize.stats.gp.likelihoods import log_density
from simsize.stats.gp.model_average import JointPosterior, Surrogate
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
_REPLICATES = {True: 2, False: 12}  # at each probe, by whether a continuous statistic is compared
_CANDIDATES = 60  # pairs along each parameter
_IN_A_ROUND = 8
_MOST_PROBES = 100
_SHARE, _SHARE_IF_SUSPECTED = 0.02, 0.1  # of the budget
_AMPLE_BLOCKS = 24  # in that share, from which a probe of verdicts takes a whole block
_SUSPECTED = 0.2  # the probability from which a rule is worth more probes
_LEAST_GAIN = 0.02
_PRICE = 10  # the gain that a whole budget of probes would have to bring
Row = tuple[float, ...]
_DESIGNS = 24  # contested ones where assumptions vary, over all cells, unless there are more cells
_POINTS = 6000  # the most at which they are evaluated, which makes them fewer on a large grid
_CELL_TARGETS = 120
_OTHERS = 120
_OUTSIDERS, _OUTSIDER_SHARE, _HOPELESS = 6, 0.25, -4.0  # their number, their weight, and their lowest score
_SURVEY_SHARE = 0.12  # of each round, spread along the ranges whatever the surrogate expects


def allocate(
    state: SearchState, batches: Sequence[int], rng: np.random.Generator
) -> tuple[tuple[Request, ...], float]:
    """A request for each batch of replicates, and the share of the present uncertainty that they will leave."""
    if isinstance(state, CellState):
        return allocate_among([state], batches, rng)
    model, space, pool = state.model, state.space, state.pool
    targets, weights = _contested(state, rng)
    rivals = _rivals_of(state, rng)
    rows = np.vstack([pool.rows[targets], pool.rows[rivals]])
    if not _backs_one(state):
        rows = np.vstack([rows, _other_candidates(state, targets, rng)])
    columns = space.columns(rows)
    joints = model.without_suspicions().joints(columns)
    at = model.at(columns, joints)
    goals = _constraint_goals(at, weights) + _objective_goals(at, len(targets) + np.arange(len(rivals)))
    picks, left = _best_points(at, joints, goals, batches, _costs([state], rows))
    chosen = zip(picks, batches, strict=True)
    return tuple(Request(space.design(rows[i]), scenario, n) for (scenario, i), n in chosen), left


def _costs(states: Sequence[SearchState], rows: Floats) -> Floats:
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


def _best_points(
    at: ModelAt,
    joints: Mapping[Term, JointPosterior],
    goals: Sequence[Goal],
    batches: Sequence[int],
    costs: Floats,
) -> tuple[list[tuple[str, int]], float]:
    """A scenario and one of the points for each batch, and the share of the uncertainty that will be left."""
    surfaces, ends = [], np.cumsum([0, *(len(weights) for weights, _ in goals)])
    for term, joint in joints.items():
        own = [i for i, (_, parts) in enumerate(goals) if term in parts]
        functionals = np.array([t for i in own for t in range(ends[i], ends[i + 1])], dtype=np.intp)
        loadings = np.vstack([np.empty((0, len(joint.mean))), *(goals[i][1][term] for i in own)])
        information, inputs = at.model.surrogates[term].data.information, at.model.inputs(term, at.columns)
        # Where the chance is uncertain it may lie in a tail, and teach less than its mean suggests.
        below, middle, above = (information(inputs, joint.mean + side * joint.sd) for side in (-1, 0, 1))
        expected = np.minimum(middle, (below + above) / 2)
        surfaces.append(Surface(term.scenario, joint.covariance, expected, functionals, loadings))
    return choose(surfaces, np.concatenate([weights for weights, _ in goals]) + 1e-12, batches, costs)


def _contested(state: SearchState, rng: np.random.Generator) -> tuple[Indices, Floats]:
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
    along = np.lexsort(pool.objectives.T)
    weights[along] = _resampled(weights[along], _TARGETS, rng)
    targets = np.flatnonzero(weights)
    return targets, weights[targets] / weights.sum()


def _resampled(weights: Floats, most: int, rng: np.random.Generator) -> Floats:
    """Weights with the same expectation, of which at most `most` are not zero."""
    if np.count_nonzero(weights) <= most:
        return weights
    ticks = (np.arange(most) + rng.random()) / most * weights.sum()
    picked = np.searchsorted(np.cumsum(weights), ticks).clip(max=len(weights) - 1)
    return np.asarray(np.bincount(picked, minlength=len(weights)) * weights.sum() / most)


def _backs_one(state: SearchState) -> bool:
    """Where a verdict may hide jumps, only a design's own replicates can certify it with a narrow margin."""
    return bool(state.backing and state.model.verdicts and state.pool.objectives.shape[1] == 1)


def _favourite(state: SearchState) -> int:
    """The design of the pool that would improve the certified answer most, on average, given all the backing.

    Replicates that cut an SD to `ratio` of itself turn a score z into a normal one, with mean z / ratio and
    variance 1 / ratio^2 - 1. That gives the chance of being certified in the end.
    """
    model, pool = state.model, state.pool
    at, constraints = state.at(pool.rows), model.question.simulated_constraints
    scores = np.array([at.score(constraint) for constraint in constraints])
    doubts = ndtr(1 - scores) + 1e-9
    chances = np.ones(len(pool))
    for constraint, score, share in zip(constraints, scores, doubts / doubts.sum(axis=0), strict=True):
        slack = at.slack(constraint)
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


def _rivals_of(state: SearchState, rng: np.random.Generator) -> Indices:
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


def _constraint_goals(at: ModelAt, weights: Floats) -> list[Goal]:
    """A target's weight goes to each constraint by its share of the `_doubt`."""
    constraints, targets = at.model.question.simulated_constraints, np.arange(len(weights))
    shares = _doubt(np.array([at.score(constraint)[targets] for constraint in constraints])) + 1e-6
    shares /= np.maximum(shares.sum(axis=0), 0.02)
    return [
        (weights * share, _loadings_at(at.slack(c), targets))
        for c, share in zip(constraints, shares, strict=True)
    ]


def _doubt(scores: Floats) -> Floats:
    """How much the uncertainty behind each score lowers the chance of feasibility."""
    scores = np.clip(scores, -30, 30)
    return np.asarray(np.exp(log_density(scores) - log_ndtr(scores)) * np.maximum(scores, 1.0))


def _loadings_at(linear: Linear, points: Indices) -> dict[Term, Floats]:
    """Each term's part in a measure at some of the candidates: (points, candidates)."""
    return {term: np.diag(slope)[points] for term, slope in linear.slopes.items()}


def _objective_goals(at: ModelAt, rivals: Indices) -> list[Goal]:
    """Choosing between rivals needs their differences more than their common level."""
    simulated = [objective for objective in at.model.question.objectives if objective.simulated]
    goals: list[Goal] = []
    for objective in simulated if len(rivals) else []:
        own = _loadings_at(at.linear(objective), rivals)
        weights = np.full(len(rivals), _OBJECTIVE_SHARE / len(rivals) / len(simulated))
        goals.append((weights, {term: part - 0.8 * part.mean(axis=0) for term, part in own.items()}))
    return goals


def allocate_among(
    cells: Sequence[CellState], batches: Sequence[int], rng: np.random.Generator
) -> tuple[tuple[Request, ...], float]:
    """Requests for the batches of replicates, and the share of the present uncertainty that they will leave.

    Each contested design's weight goes to the settings at which its constraints are in doubt. So the worst setting is
    measured closely, and any other until it is known not to be worse.
    """
    model, settings = cells[0].profiles.model, cells[0].profiles.settings
    targets, weights, owners = _targets(cells, rng)
    surveyed = _survey(cells, targets, weights, owners, batches, rng)
    batches = batches[len(surveyed) :]
    rivals = _rivals(cells, rng)
    points = np.vstack([targets, rivals, _other_points(cells[0], targets, rng)])
    columns = settings.points.columns(points)
    joints = model.joints(columns)
    at = model.at(columns, joints)
    goals: list[Goal] = []
    for constraint, own in zip(model.question.simulated_constraints, weights.T, strict=True):
        used = np.flatnonzero(own)
        goals.append((own[used], _loadings_at(at.slack(constraint), used)))
    goals += _objective_goals(at, len(targets) + np.arange(len(rivals)))
    prices = _costs(cells, points[:, : len(cells[0].space.low)])
    picks, left = _best_points(at, joints, goals, batches, prices)
    chosen = surveyed + [(name, points[i], n) for (name, i), n in zip(picks, batches, strict=True)]
    return joined(settings.request(name, settings.points.design(row), n) for name, row, n in chosen), left


def _targets(cells: Sequence[CellState], rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Points, their weights (points, constraints), and the position of each one's cell."""
    points, weights, owners = [], [], []
    for position, cell in enumerate(cells):
        constraints = cell.profiles.model.question.simulated_constraints
        indices, shares = _contested(cell, rng)
        most = max(2, min(_DESIGNS, _POINTS // cell.profiles.size) // len(cells))
        shares = _resampled(shares, most, rng)
        outsiders, chances = _outsiders(cell)
        rows = np.vstack([cell.pool.rows[indices[shares > 0]], outsiders])
        shares = np.concatenate([shares[shares > 0], chances])
        profiles = [cell.profiles.of(constraint, rows) for constraint in constraints]
        for row, share, *own in zip(rows, shares, *profiles, strict=True):
            doubts = [_profile_doubt(profile.values) for profile in own]
            # Where designs jump, one that looks safe may only have been lucky, so it keeps its whole weight.
            total = max(sum(doubt[0] for doubt in doubts), 0.0 if cell.model.jumping else 0.02)
            for j, (profile, doubt) in enumerate(zip(own, doubts, strict=True)):
                kept = doubt > 0.01 * doubt[0]
                points.append(crossed(row[None], profile.settings[kept]))
                weight = share * doubt[0] / total * doubt[kept] / doubt[kept].sum()
                weights.append(np.outer(weight, np.arange(len(own)) == j))
                owners.append(np.full(kept.sum(), position))
        if not constraints:
            points.append(crossed(rows[:1], cell.critical[:1]))
            weights.append(np.zeros((1, 0)))
            owners.append(np.full(1, position))
    table, weight = np.vstack(points), np.vstack(weights)
    kept = np.ones(len(table), dtype=bool)
    if weight.size:
        total = weight.sum(axis=1)
        thinned = _resampled(total, max(_CELL_TARGETS, len(cells)), rng)
        weight, kept = weight * (thinned / total)[:, None], thinned > 0
    return table[kept], weight[kept], np.concatenate(owners)[kept]


def _outsiders(cell: CellState) -> tuple[Floats, Floats]:
    """Simulated designs that would beat the answer and are unlikely to be feasible, with weights.

    Where designs jump, one that had bad luck gets no second look through its neighbours. These take the budget
    once the contested designs are decided.
    """
    search = cell.search
    if not len(search.simulated) or not cell.model.jumping:
        return search.simulated[:0], np.empty(0)
    pool = CandidatePool.join(search.assessed(search.simulated))
    beaten = covers(cell.certificate.members.objectives, pool.objectives).any(axis=0)
    pool = pool[np.flatnonzero(~beaten & (pool.scores > _HOPELESS))[:_OUTSIDERS]]
    chances = np.sqrt(ndtr(pool.scores))
    return pool.rows, _OUTSIDER_SHARE * chances / (chances.sum() or 1.0)


def _profile_doubt(scores: Floats) -> Floats:
    """Where the design fails already, the scores are raised until it is level, so that its other settings count too."""
    return _doubt(np.r_[scores[0], scores[1:] - min(scores[0], 0.0)]) + 1e-9


def _survey(
    cells: Sequence[CellState],
    targets: Floats,
    weights: Floats,
    owners: Floats,
    batches: Sequence[int],
    rng: np.random.Generator,
) -> list[tuple[str, Floats, int]]:
    """The first batches, at contested designs and evenly spread settings.

    A surrogate that has seen no bump expects none. This is what finds one.
    """
    settings, question = cells[0].profiles.settings, cells[0].profiles.model.question
    ranged = [m for m in question.measures if any(not p.choices for p in settings.free(m))]
    count = min(round(_SURVEY_SHARE * len(batches)), len(batches) - 1) if ranged else 0
    chances, width = weights.sum(axis=1) + 1e-12, len(question.parameters)
    surveyed, offset = [], rng.random()
    for i, target in enumerate(rng.choice(len(targets), count, p=chances / chances.sum())):
        measure = ranged[rng.integers(len(ranged))]
        grid = cells[owners[target]].profiles.settings.grid(measure)
        place = (i + offset) / count if len(settings.free(measure)) == 1 else rng.random()
        scenarios = sorted({t.scenario for t in measure.terms if question.scenario(t.scenario).varying})
        point = np.concatenate([targets[target, :width], grid[int(place * len(grid))]])
        surveyed.append((scenarios[rng.integers(len(scenarios))], point, batches[i]))
    return surveyed


def _rivals(cells: Sequence[CellState], rng: np.random.Generator) -> Floats:
    """Designs whose simulated objectives may yet prove the best, each at a setting where one is nearly worst."""
    points = [np.empty((0, len(cells[0].profiles.settings.points.low)))]
    for cell in cells:
        simulated = [o for o in cell.profiles.model.question.objectives if o.simulated]
        rivals = rng.permutation(_rivals_of(cell, rng))[: max(3, 30 // len(cells))]
        for i, row in enumerate(cell.pool.rows[rivals]):
            profile = cell.profiles.of(simulated[i % len(simulated)], row[None])[0]
            rank = int(len(profile.values) * rng.random() ** 6)
            points.append(crossed(row[None], profile.settings[[rank]]))
    return np.vstack(points)


def _other_points(state: CellState, targets: Floats, rng: np.random.Generator) -> Floats:
    """Other designs at the targets' settings, which can teach more about a slope than the targets do."""
    space, width = state.space, len(state.space.low)
    origins = targets[rng.integers(len(targets), size=_OTHERS)]
    designs = space.neighbours(origins[:, :width], rng, reach=1.0)
    designs[::4] = state.spread.rows[rng.integers(len(state.spread), size=len(designs[::4]))]
    return distinct(np.hstack([designs, origins[:, width:]])[space.admits(designs)])


@dataclass
class _ProbePairs:
    """P pairs of rows along one parameter. `overlap` (H, P) is the Bhattacharyya coefficient between a pair's
    result under each hypothesis and under the likeliest; `risk` (H,) bounds the chance of confusing the two.
    """

    pairs: list[tuple[Row, Row]]
    overlap: Floats
    risk: Floats


def choose_probes(
    state: SearchState, allowance: Allowance, most: int, rng: np.random.Generator
) -> list[Request]:
    """This round's probes, for at most `most` replicates. There are none once rounding is settled."""
    model, space, done = state.model, state.space, state.model.statistics.probes
    terms = [t for c in model.question.simulated_constraints for t in c.terms] or list(model.surrogates)
    if not (terms := [term for term in terms if model.rounding_weights.get(term)]):
        return []
    term = max(terms, key=lambda term: sum(w.stakes.sum() for w in model.rounding_weights[term]))
    weights, scenario = model.rounding_weights[term], model.question.scenario(term.scenario)
    continuous = weights[0].hypotheses.continuous
    each, budget = _REPLICATES[continuous], allowance.budget
    if not continuous and _AMPLE_BLOCKS * allowance.block <= _SHARE * budget:
        each = max(each, allowance.block)  # which takes no longer than a part of a block does
    suspected = any(w.visible[1 : w.hypotheses.exact].max() > _SUSPECTED for w in weights)
    left = int((_SHARE_IF_SUSPECTED if suspected else _SHARE) * budget) - sum(p.replicates for p, _ in done)
    if (left := min(left, most, each * (_MOST_PROBES - len(done)))) < each:
        return []
    # Binary pairs that span the same powers would agree or differ together on one stream, so each has its own.
    shared = continuous or len(weights) == len(space.free) == 1
    stream = f"{STREAM}-{each}"
    earlier = [p.design for p, _ in done if (p.scenario, p.stream) == (scenario.name, stream)]
    probed = space.rows(earlier if shared else [])
    offers = (_options(state, w, model.surrogates[term], probed, each, rng) for w in weights)
    pairs = _greedily([options for options in offers if options], probed, shared, left // each, each / budget)
    requests = []
    for number, rows in enumerate(pairs):
        own = stream if shared else f"{stream}-{len(done) + 2 * number}"
        requests += [
            Request(space.design(np.array(r)), scenario.name, each, own, scenario.middle) for r in rows
        ]
    return requests


def _greedily(
    options: list[_ProbePairs], probed: Floats, shared: bool, most: int, cost: float
) -> list[list[Row]]:
    """The new rows of each chosen pair, at `most` in all. Each `cost`s that share of the budget."""
    seen, chosen = {tuple(row) for row in probed.tolist()}, []
    for _ in range(_IN_A_ROUND):
        best, choice = 0.0, None
        for option in options:
            for i, gain in enumerate((option.risk @ (1 - option.overlap)).tolist()):
                new = [row for row in option.pairs[i] if row not in seen]
                if 0 < len(new) <= most and gain > max(_LEAST_GAIN, max(_PRICE * cost, best) * len(new)):
                    best, choice = gain / len(new), (option, i, new)
        if choice is None:
            break
        option, i, new = choice
        option.risk = option.risk * option.overlap[:, i]
        seen.update(new if shared else ())
        most -= len(new)
        chosen.append(new)
    return chosen


def _options(
    state: SearchState,
    weights: Weights,
    fit: Surrogate,
    probed: Floats,
    replicates: int,
    rng: np.random.Generator,
) -> _ProbePairs | None:
    space, hypotheses = state.space, weights.hypotheses
    j = [parameter.name for parameter in space.question.parameters].index(hypotheses.name)
    low, high = _pairs(state, j, probed, rng)
    if not len(low):
        return None
    agreeing = hypotheses.agreeing(space.columns(low), space.columns(high), replicates, fit)
    chances, lead = np.einsum("rh,rhp->hp", weights.rates, agreeing), weights.visible.argmax()
    overlap = np.sqrt(chances * chances[lead]) + np.sqrt((1 - chances) * (1 - chances[lead]))
    risk = np.sqrt(weights.visible * weights.visible[lead])
    if not hypotheses.continuous:  # these probes are dear, so rules that would change little are let be
        risk *= np.minimum(weights.stakes, 1) ** 2 * np.minimum(np.sqrt(weights.visible / 0.003), 1)
        risk[hypotheses.exact :] *= weights.visible[hypotheses.exact :] > 0.05
    pairs = list(zip(map(tuple, low.tolist()), map(tuple, high.tolist()), strict=True))
    return _ProbePairs(pairs, overlap, risk)


def _pairs(state: SearchState, j: int, probed: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Admitted pairs of rows that differ only in column j, near the likeliest answer or next to a probe."""
    space, front = state.space, state.pool.front(0.0)
    starts = state.pool.rows[rng.choice(front if len(front) else [0], _CANDIDATES)]
    starts[::2] = space.neighbours(starts[::2], rng, 0.1)
    starts[:, j] *= rng.uniform(0.92, 1.08, _CANDIDATES)
    if len(probed):
        starts[::3] = rng.choice(probed, len(starts[::3]))
    starts = space.snap(starts)
    least = space.steps[j] or 1e-3 * (space.high[j] - space.low[j])
    widest = np.maximum(0.25 * starts[:, j] / least, 3)
    gaps = least * widest ** np.maximum(rng.uniform(-0.2, 1, _CANDIDATES), 0)
    ends = starts.copy()
    ends[:, j] += gaps * rng.choice([-1, 1], _CANDIDATES)
    ends = space.snap(ends)
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    in_line = (np.delete(probed, j, axis=1)[:, None] == np.delete(low, j, axis=1)).all(axis=2)
    between = in_line & (probed[:, [j]] > low[:, j]) & (probed[:, [j]] < high[:, j])
    kept = (high[:, j] > low[:, j]) & space.admits(low) & space.admits(high) & ~between.any(axis=0)
    return low[kept], high[kept]
