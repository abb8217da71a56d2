"""Where the next replicates should go, among designs and settings.

Each contested design's weight goes to the settings at which its constraints are in doubt. So the worst setting is
measured closely, and any other until it is known not to be worse.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from simsize.methods.adaptive import acquisition, rounds
from simsize.methods.adaptive.assumptions.cells import CellState
from simsize.methods.adaptive.certification import CandidatePool
from simsize.methods.adaptive.search import SearchState
from simsize.methods.settings import crossed
from simsize.methods.space import distinct
from simsize.question.expressions import Floats
from simsize.records import Request
from simsize.stats.pareto import covers

_DESIGNS = 24  # contested ones, over all cells, unless there are more cells
_POINTS = 6000  # the most at which they are evaluated, which makes them fewer on a large grid
_TARGETS = 120
_OTHERS = 120
_OUTSIDERS, _OUTSIDER_SHARE, _HOPELESS = 6, 0.25, -4.0  # their number, their weight, and their lowest score
_SURVEY_SHARE = 0.12  # of each round, spread along the ranges whatever the surrogate expects


def allocate(
    state: SearchState, batches: Sequence[int], rng: np.random.Generator
) -> tuple[tuple[Request, ...], float]:
    """As `acquisition.allocate`, but also for a search for the worst case."""
    if isinstance(state, CellState):
        return allocate_among([state], batches, rng)
    return acquisition.allocate(state, batches, rng)


def allocate_among(
    cells: Sequence[CellState], batches: Sequence[int], rng: np.random.Generator
) -> tuple[tuple[Request, ...], float]:
    """Requests for the batches of replicates, and the share of the present uncertainty that they will leave."""
    model, settings = cells[0].profiles.model, cells[0].profiles.settings
    targets, weights, owners = _targets(cells, rng)
    surveyed = _survey(cells, targets, weights, owners, batches, rng)
    batches = batches[len(surveyed) :]
    rivals = _rivals(cells, rng)
    points = np.vstack([targets, rivals, _other_candidates(cells[0], targets, rng)])
    columns = settings.points.columns(points)
    joints = model.joints(columns)
    at = model.at(columns, joints)
    goals: list[acquisition.Goal] = []
    for constraint, own in zip(model.question.simulated_constraints, weights.T, strict=True):
        used = np.flatnonzero(own)
        goals.append((own[used], acquisition.loadings_at(at.slack(constraint), used)))
    goals += acquisition.objective_goals(at, len(targets) + np.arange(len(rivals)))
    costs = acquisition.costs(cells, points[:, : len(cells[0].space.low)])
    picks, left = acquisition.best_points(at, joints, goals, batches, costs)
    chosen = [(scenario, points[i], count) for (scenario, i), count in zip(picks, batches, strict=True)]
    requests = (
        settings.request(name, settings.points.design(row), n) for name, row, n in (*surveyed, *chosen)
    )
    return rounds.joined(requests), left


def _targets(cells: Sequence[CellState], rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Points, their weights (points, constraints), and the position of each one's cell."""
    points, weights, owners = [], [], []
    for position, cell in enumerate(cells):
        constraints = cell.profiles.model.question.simulated_constraints
        contested, shares = acquisition.contested(cell, rng)
        most = max(2, min(_DESIGNS, _POINTS // cell.profiles.size) // len(cells))
        shares = acquisition.resampled(shares, most, rng)
        outsiders, chances = _outsiders(cell)
        rows = np.vstack([cell.pool.rows[contested[shares > 0]], outsiders])
        shares = np.concatenate([shares[shares > 0], chances])
        profiles = [cell.profiles.of(constraint, rows) for constraint in constraints]
        for row, share, *own in zip(rows, shares, *profiles, strict=True):
            doubts = [_doubt(profile.values) for profile in own]
            # Where designs jump, one that looks safe may only have been lucky, so it keeps its whole weight.
            total = max(sum(doubt[0] for doubt in doubts), 0.0 if _jumps(cell) else 0.02)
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
        thinned = acquisition.resampled(total, max(_TARGETS, len(cells)), rng)
        weight, kept = weight * (thinned / total)[:, None], thinned > 0
    return table[kept], weight[kept], np.concatenate(owners)[kept]


def _jumps(cell: CellState) -> bool:
    model = cell.model
    return any(
        surrogate.misfit.shows_jumps if term in model.verdicts else surrogate.misfit.jumpy > 0.5
        for term, surrogate in model.surrogates.items()
    )


def _outsiders(cell: CellState) -> tuple[Floats, Floats]:
    """Simulated designs that would beat the answer and are unlikely to be feasible, with weights.

    Where designs jump, one that had bad luck gets no second look through its neighbours. These take the budget
    once the contested designs are decided.
    """
    search = cell.search
    if not len(search.simulated) or not _jumps(cell):
        return search.simulated[:0], np.empty(0)
    pool = CandidatePool.join(search.assessed(search.simulated))
    beaten = covers(cell.certificate.members.objectives, pool.objectives).any(axis=0)
    pool = pool[np.flatnonzero(~beaten & (pool.scores > _HOPELESS))[:_OUTSIDERS]]
    chances = np.sqrt(ndtr(pool.scores))
    return pool.rows, _OUTSIDER_SHARE * chances / (chances.sum() or 1.0)


def _doubt(scores: Floats) -> Floats:
    """Where the design fails already, the scores are raised until it is level, so that its other settings count too."""
    return acquisition.doubt(np.r_[scores[0], scores[1:] - min(scores[0], 0.0)]) + 1e-9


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
        rivals = rng.permutation(acquisition.rivals_of(cell, rng))[: max(3, 30 // len(cells))]
        for i, row in enumerate(cell.pool.rows[rivals]):
            profile = cell.profiles.of(simulated[i % len(simulated)], row[None])[0]
            points.append(
                crossed(row[None], profile.settings[[int(len(profile.values) * rng.random() ** 6)]])
            )
    return np.vstack(points)


def _other_candidates(state: CellState, targets: Floats, rng: np.random.Generator) -> Floats:
    """Other designs at the targets' settings, which can teach more about a slope than the targets do."""
    space, width = state.space, len(state.space.low)
    origins = targets[rng.integers(len(targets), size=_OTHERS)]
    designs = space.neighbours(origins[:, :width], rng, reach=1.0)
    designs[::4] = state.spread.rows[rng.integers(len(state.spread), size=len(designs[::4]))]
    return distinct(np.hstack([designs, origins[:, width:]])[space.admits(designs)])
