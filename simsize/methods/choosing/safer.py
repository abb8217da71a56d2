"""Finding the nearest design that is likely to be confirmed with the replicates that are left.

The adaptive method's surrogate is fitted to the search's replicates and the attempts', whichever method searched.
It only proposes: the next design is tested on replicates of its own.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from simsize import methods
from simsize.evidence.history import History, Point
from simsize.methods.choosing import PLANNED_SHARE, Attempt, Proposal
from simsize.methods.choosing.testing import Test
from simsize.methods.space import Space, distinct
from simsize.question.definition import Design, Question, Value
from simsize.question.expressions import Expression, Floats
from simsize.question.statistics import Summary, as_shares
from simsize.records import IMPORTED, Allowance, Fit

_LIKELY = 0.7  # the chance of confirming within the planned share that the next design should have
_WORTH_TRYING = 0.05
_DIGITS = 4  # of a real parameter, so that the design can be written down exactly
_MOVES = 600
_REFINEMENTS = 3


def nearest_safer(
    search: History, seed: int, attempts: Sequence[Attempt], left: int, to_beat: float
) -> Proposal | None:
    """The design to try next, or None if no design's chance with `left` replicates is above `to_beat`."""
    question = replace(as_shares(search.question), method="adaptive", options={}, precision=None)
    history = History(question, (*search.points, *(p for a in attempts for p in _points(question, a))))
    step = methods.load(question.method).plan(question, history, Allowance(0, 0, seed))
    if step.fit is None:
        return None
    space, rng = Space(question, _DIGITS), np.random.default_rng(history.seed(seed))
    forecast, origin = partial(_chances, space, step.fit, attempts), _row(space, attempts[-1].design)
    tried = space.rows([attempt.design for attempt in attempts])

    def usable(rows: Floats) -> Floats:
        rows = distinct(_without_unused(space, space.snap(rows), step.answer.details.get("rounding", ())))
        return np.asarray(rows[space.admits(rows) & ~(rows[:, None] == tried).all(axis=2).any(axis=1)])

    reported = space.rows([member.design for member in step.answer.designs])
    around = space.neighbours(np.tile(origin, (_MOVES, 1)), rng, reach=1.0)
    rows = usable(np.vstack([_axes(space, origin), around, reported, space.sample(_MOVES // 2, rng)]))
    if not len(rows):
        return None
    horizon, wanted = max(1, int(PLANNED_SHARE * left)), _LIKELY
    chances = forecast(rows, horizon)
    if chances.max() < wanted:  # the last attempt, then, with all that is left
        horizon, chances = left, forecast(rows, left)
        wanted = max(0.9 * chances.max(), to_beat, _WORTH_TRYING)
    rows = rows[chances >= wanted]
    if not len(rows):
        return None
    for _ in range(_REFINEMENTS):
        rows = _by_distance(space, origin, rows)[:10]
        anchors = np.repeat(rows, _MOVES // 20, axis=0)
        between = anchors + rng.random((len(anchors), 1)) ** 2 * (origin - anchors) * ~space.categorical
        closer = usable(np.vstack([between, space.neighbours(anchors, rng, reach=0.1)]))
        if len(closer):
            rows = distinct(np.vstack([rows, closer[forecast(closer, horizon) >= wanted]]))
    return Proposal(space.design(_by_distance(space, origin, rows)[0]), horizon)


def _chances(space: Space, fit: Fit, attempts: Sequence[Attempt], rows: Floats, horizon: int) -> Floats:
    """Each design's chance of being confirmed on `horizon` replicates, with the surrogate's doubt."""
    question = space.question
    test = Test(max(attempt.test.rank for attempt in attempts) + 1, question.confidence, horizon)
    z, chances = test.critical_value(horizon), np.ones(len(rows))
    predictions = methods.load(question.method).predict(question, fit, space.columns(rows))
    for constraint in question.simulated_constraints:
        sds = [o.sd for o in attempts[-1].outcomes if o.claim.constraint.name == constraint.name and o.sd > 0]
        predicted, se = predictions[constraint.name], max(sds, default=0.0) / math.sqrt(horizon)
        margin = constraint.sign * (predicted.estimate - constraint.threshold)
        chances *= np.nan_to_num(ndtr((margin - z * se) / np.maximum(np.hypot(predicted.sd, se), 1e-300)))
    return chances


def _points(question: Question, attempt: Attempt) -> list[Point]:
    """An attempt's replicates, as evidence that need not have every outcome."""
    scenarios: dict[tuple[str, tuple[tuple[str, Value], ...]], dict[str, Floats]] = {}
    for outcome in sorted(attempt.outcomes, key=lambda outcome: outcome.count):
        for term, values in outcome.columns.items():
            simulated = outcome.claim.question.scenario(term.scenario).values
            if (setting := question.scenario(term.scenario).setting_of(simulated)) is not None:
                scenarios.setdefault((term.scenario, tuple(setting.items())), {})[term.outcome] = values
    points = []
    for (scenario, at), columns in scenarios.items():
        count = max(map(len, columns.values()))
        whole = {name: values for name, values in columns.items() if len(values) == count}
        summaries = {name: Summary.of(values) for name, values in whole.items()}
        points.append(
            Point(attempt.design, scenario, IMPORTED, count, summaries, partial(dict, whole), None, dict(at))
        )
    return points


def _row(space: Space, design: Design) -> Floats:
    """The nearest row in the ranges."""
    row = np.zeros(len(space.low))
    for j, p in enumerate(space.question.parameters):
        if not p.choices or design[p.name] in p.choices:
            row[j] = p.choices.index(design[p.name]) if p.choices else design[p.name]
    return np.asarray(space.snap(row[None])[0])


def _axes(space: Space, origin: Floats) -> Floats:
    """Moves in one parameter at a time: every nearby step, and then ever further."""
    lines = [origin[None]]
    for j in space.free:
        span = space.high[j] - space.low[j]
        reach = np.r_[space.steps[j] * np.arange(1, 31), span * np.geomspace(1e-3, 1, 60)]
        line = np.tile(origin, (2 * len(reach), 1))
        line[:, j] += np.r_[reach, -reach]
        lines.append(line)
    return np.vstack(lines)


def _without_unused(space: Space, rows: Floats, rounding: Sequence[Mapping[str, Any]]) -> Floats:
    """Where the simulator rounds a size down, the rounded size, so that no design pays for unused people."""
    names = [parameter.name for parameter in space.question.parameters]
    for rule in rounding:
        j = names.index(rule["parameter"])
        trimmed = rows.copy()
        trimmed[:, j] = np.minimum(rows[:, j], Expression.parse(rule["used"]).evaluate(space.columns(rows)))
        rows = np.where((space.snap(trimmed) == trimmed).all(axis=1, keepdims=True), trimmed, rows)
    return rows


def _by_distance(space: Space, origin: Floats, rows: Floats) -> Floats:
    """Nearest first, in shares of each range. Another choice is a whole range away."""
    gaps = np.where(space.categorical, rows != origin, space.unit(rows) - space.unit(origin[None]))
    return np.asarray(rows[np.argsort((gaps**2).sum(axis=1), kind="stable")])
