"""Searching every cell, and certifying all their designs together.

A search over all the settings of every design would cost too much, so it exchanges settings, as minimax methods do:
it keeps to a few, looks over the whole grid at the designs that it found, adds any setting that is worse, and searches
again. That only finds candidates. Their risk is always taken over the whole grid.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from simsize.evidence.history import History
from simsize.methods.adaptive.assumptions.worst_case import Cell, Profiles, WorstCaseModel, coarse_model
from simsize.methods.adaptive.certification import CandidatePool, allowed_risk, certify_together, set_risk
from simsize.methods.adaptive.model import Model
from simsize.methods.adaptive.rounds import DIGITS
from simsize.methods.adaptive.search import Search, SearchState
from simsize.methods.settings import crossed
from simsize.methods.space import Space, distinct
from simsize.question.definition import Constraint, Measure
from simsize.question.expressions import Floats
from simsize.records import Estimate
from simsize.stats.gp.likelihoods import squared_distances

_EXCHANGES = 3
_WATCHED = 8  # designs of each front at which the whole grid is looked at
_WORSE = 0.2  # by how much a setting must lower a score to be added
_NEGLIGIBLE = 0.01  # of the allowed risk: points whose chances add up to this are just added
_JOINTLY = 400  # points whose joint chance is taken at once


@dataclass(frozen=True)
class CellState(SearchState):
    """A state whose model is of the worst case over the `critical` settings. Its certificate holds at all."""

    profiles: Profiles
    search: Search
    critical: Floats

    def estimates(self, measure: Measure, rows: Floats) -> list[Estimate]:
        if not self.profiles.settings.free(measure):
            return super().estimates(measure, rows)
        return [self.profiles.estimate(measure, row) for row in rows]


def search_cells(
    search: Search, cells: Sequence[Cell], spread: Floats, thorough: bool
) -> list[CellState] | None:
    """The state of each cell, with certificates that share one risk. None if no design is usable.

    `search` has the pointwise model.
    """
    watched = search.simulated[-3:] if len(search.simulated) else spread[:3]  # the latest lie near the answer
    states = []
    for cell in cells:
        if not (state := _search_cell(search, cell, spread, watched, len(cells), thorough)):
            return None
        states.append(state)
    seed = int(search.rng.integers(2**62))
    states = _certified(states, seed, 7 if thorough and search.listed else 3)
    if thorough and not search.listed:
        for _ in range(2):
            states = _certified([_polished(state) for state in states], seed, 6)
    return states


def _search_cell(
    search: Search, cell: Cell, spread: Floats, watched: Floats, cells: int, thorough: bool
) -> CellState | None:
    profiles = Profiles(search.model, cell)
    critical = _worse_settings(profiles, watched, profiles.settings.middle[None][:0])
    # Many points share the risk, so the band of designs that the search keeps must reach a higher level.
    confidence = 1 - (1 - cell.question.confidence) / (3 * cells)
    strict = Space(replace(cell.question, confidence=confidence), DIGITS)
    for exchange in range(_EXCHANGES):
        model = profiles.worst_over(critical)
        own = replace(search, model=model)
        if not (state := SearchState.of(replace(own, space=strict), spread, thorough=False)):
            return None
        pool = state.pool
        leaders = [_along_front(pool, level) for level in (0.0, state.certificate.level)]
        more = _worse_settings(profiles, np.vstack([*leaders, pool.rows[:1]]), critical)
        if len(more) == len(critical) or exchange + 1 == (_EXCHANGES if thorough else 2):
            break
        critical = more
    assert state
    parts = state.spread, pool, state.box, state.certificate
    return CellState(model, search.space, *parts, profiles, own, critical)


def _along_front(pool: CandidatePool, level: float) -> Floats:
    front = pool.front(level)
    ordered = front[np.argsort(pool.objectives[front, 0], kind="stable")]
    return pool[ordered[np.linspace(0, len(front) - 1, min(len(front), _WATCHED)).astype(int)]].rows


def _worse_settings(profiles: Profiles, designs: Floats, critical: Floats) -> Floats:
    """`critical`, and each setting at which one of the designs is clearly worse than at any of those."""
    for measure in profiles.model.question.measures:
        places = [j for p in profiles.settings.free(measure) for j in profiles.settings.places(p)]
        for profile in profiles.of(measure, designs) if places else ():
            alike = (profile.settings[:, None, places] == critical[:, places]).all(axis=2).any(axis=1)
            if not alike.any() and len(critical):  # refined settings belong to one design: take the nearest
                unit = profiles.settings.space.unit
                gaps = np.abs(unit(profile.settings)[:, None, places] - unit(critical)[:, places]).sum(axis=2)
                alike[gaps.argmin(axis=0)] = True
            worst, span = profile.values[0], np.ptp(profile.values)
            enough = _WORSE * max(1, abs(worst) / 2) if isinstance(measure, Constraint) else 0.02 * span
            if not alike.any() or profile.values[alike].min() > worst + enough:
                critical = np.vstack([critical, profile.settings[:1]])
    return distinct(critical) if len(critical) else profiles.settings.middle[None]


def _polished(cell: CellState) -> CellState:
    """With a finer search at the certified level, over the settings that are worst for the certified designs."""
    search, critical, pool, level = cell.search, cell.critical, cell.pool, cell.certificate.level
    leaders = _along_front(pool, level)
    more = _worse_settings(cell.profiles, leaders if len(leaders) else pool.rows[:1], critical)
    if len(more) > len(critical):
        search = replace(search, model=cell.profiles.worst_over(more))
        pool = CandidatePool.join(search.assessed(pool.rows))
    several = pool.objectives.shape[1] > 1
    levels = [level - 0.2, level, level + 0.2] if several else [level, level + 0.1]
    fine = search.improve(pool, levels, 2 + 2 * min(len(search.space.free), 12), 180 if several else 90)
    pool = CandidatePool.join(pool, fine)
    return replace(cell, model=search.model, pool=pool, search=search, critical=more)


def _certified(cells: Sequence[CellState], seed: int, steps: int) -> list[CellState]:
    """Each cell's Pareto set at the lowest common level at which the risk of the whole table is allowed."""
    allowed = allowed_risk(cells[0].model, cells[0].space)
    first = -float(ndtri(allowed)) + (0.7 if len(cells) > 1 or len(cells[0].box.ideal) > 1 else 0.2)
    pools, risk_of = [(cell.pool, cell.box) for cell in cells], partial(_risk, cells, allowed, seed)
    certificates = certify_together(pools, risk_of, allowed, first, steps)
    return [replace(cell, certificate=own) for cell, own in zip(cells, certificates, strict=True)]


def _risk(cells: Sequence[CellState], allowed: float, seed: int, members: Sequence[CandidatePool]) -> float:
    """A bound on the chance that any member breaks any constraint at any setting of its cell."""
    scored: dict[Constraint, list[Floats]] = defaultdict(list)  # rows of a point and then its score
    for cell, pool in zip(cells, members, strict=True):
        for constraint in cell.profiles.model.question.simulated_constraints:
            for row, profile in zip(pool.rows, cell.profiles.of(constraint, pool.rows), strict=True):
                scored[constraint].append(np.c_[crossed(row[None], profile.settings), profile.values])
    model, points, risk = cells[0].profiles.model, cells[0].profiles.settings.points, 0.0
    rng = np.random.default_rng(seed)
    for constraint, parts in scored.items():
        table = np.vstack(parts)
        tails = ndtr(-table[:, -1])
        order = np.argsort(tails, kind="stable")
        slight = order[np.cumsum(tails[order]) <= _NEGLIGIBLE * allowed / len(scored)]
        risk += float(tails[slight].sum())
        doubtful = np.delete(table[:, :-1], slight, axis=0)
        alone = replace(model, question=replace(model.question, constraints=(constraint,)))
        for part in np.array_split(doubtful, 1 + len(doubtful) // _JOINTLY):
            risk += set_risk(alone, points, part, rng)
    return risk


class Judges:
    """A `rescoring.Judge`. A trial is scored for the cell that has the most replicates at it, or near it."""

    def __init__(self, cells: Sequence[Cell], history: History) -> None:
        self._cells, self._points = cells, history.points
        self._models: dict[int, WorstCaseModel] = {}
        inside = np.array([[cell.has(p.scenario, p.assumptions) for p in history.points] for cell in cells])
        self._counts = inside * ~inside.all(axis=0) * [point.replicates for point in history.points]

    def __call__(self, pilot: Model, trial: History) -> Model:
        position = self._cell_of(pilot, trial) if len(self._cells) > 1 else 0
        if position not in self._models:
            self._models[position] = coarse_model(pilot, self._cells[position])
        return self._models[position]

    def _cell_of(self, pilot: Model, trial: History) -> int:
        question, own = pilot.question, trial.points[0].design
        designs = [{**own, **trial.trial(point.design)} for point in (trial.points[0], *self._points)]
        inputs = pilot.encoding.inputs(question.columns(designs))
        nearness = (1e-3 + squared_distances(inputs[:1], inputs[1:])[0]) ** -2
        return int((self._counts @ nearness).argmax())
