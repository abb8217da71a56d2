"""Fitting a model, with the stored replicates scored where they tell most about the answer.

A parameter that only the outcomes use, such as a critical value, leaves the simulated *trial* unchanged, so a
trial's replicates can be scored at any *setting* of such parameters. Two scores of one replicate are not
independent, so a fit takes just one. The earliest few replicates are scored all over the ranges, which shows the
slopes. All the others of a trial are scored at one setting: the best for that trial, according to a pilot fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from simsize.evidence.history import History, Point, Sample
from simsize.methods.adaptive.certification import CandidatePool, allowed_risk, assess
from simsize.methods.adaptive.model import Model, Samples
from simsize.methods.adaptive.statistics import Statistics
from simsize.methods.settings import settings_in
from simsize.methods.space import Space, distinct, low_discrepancy
from simsize.question.definition import Design, Term
from simsize.question.expressions import Floats
from simsize.records import MAIN
from simsize.stats.gp.model_average import Posterior
from simsize.stats.intervals import adjusted_proportion

_SPREAD_SHARE = 0.08  # of each scenario's replicates
_MOST_SPREAD = 16  # of each scenario's points, for each free parameter
_LEAST_SPREAD, _MOST_SHARE = 8, 0.5  # so many points are needed for a slope, and may take so large a share
_REACHES = (0.3, 0.1, 0.03)  # of the successive moves towards a trial's best setting, as shares of the ranges
_MOVES, _FINE_MOVES = 5, 100
_AMPLE = 200  # the replicates of a discrete statistic from which a trial's own staircase is consulted
_EXTRA_SCORE = 0.3  # since the pilot fit has seen the replicates that it is combined with

Settled = dict[tuple[float, ...], Floats]  # for the trials whose best setting is known: the row with it
Judge = Callable[[Model, History], Model]  # from the pilot and a trial: the model that picks its setting


def fit_history(
    space: Space, history: History, samples: Samples, rng: np.random.Generator, judge: Judge | None
) -> tuple[Model, Samples, Settled]:
    """The model, the samples that it was fitted to, and the trials that need no other setting considered."""
    question, free = history.question, free_settings(space)
    terms = [term for term in samples if set(question.ingredients(term.outcome)) & set(question.outcome_only)]
    if not terms:
        return replace(_shared_fit(_FitInputs(history, samples)), question=question), samples, {}
    statistics = Statistics.of(history)
    early, trials = _split(space, history)
    fixed = {term: [history.unscorable(term), *_spread(space, early, term)] for term in terms}
    designs = [_heaviest(part).design for part in trials]
    if len(free):
        later = History(question, tuple(point for part in trials for point in part.points))
        own = {t: _joined([*fixed[t], *_rescorable_part(later, t)], samples[t]) for t in terms}
        pilot = Model.fit(question, {**samples, **own}, statistics, pilot=True).simplified(0.3)
    rows = _in_ranges(space, designs)
    inside = np.flatnonzero(~np.isnan(rows).any(axis=1))
    ample = [i for i in inside if _is_ample(trials[i], history, terms, statistics)]
    if len(free) and len(inside):
        judges = {i: judge(pilot, trials[i]) if judge else pilot for i in inside}
        for shared in {id(model): model for model in judges.values()}.values():
            alike = [i for i in inside if judges[i] is shared]
            rows[alike] = _best_settings(shared, space, rows[alike], rng)
        for i in ample:
            rows[i] = _best_own_setting(judges[i], space, trials[i], terms, rows[i], rng)
    for i in inside:
        designs[i] = space.design(rows[i])
    moved = {t: [_scored(part, t, to) for part, to in zip(trials, designs, strict=True)] for t in terms}
    samples = {**samples, **{t: _joined([*fixed[t], *moved[t]], samples[t]) for t in terms}}
    stepped = any(statistics.kind(term) == "discrete" for term in terms)
    settled = {tuple(np.delete(rows[i], free).tolist()): rows[i] for i in ample if stepped}
    return Model.fit(question, samples, statistics), samples, settled


class _FitInputs:
    """Equal to others with the very same points, and a question that differs only in what no fit reads."""

    def __init__(self, history: History, samples: Samples) -> None:
        self.history, self.samples = history, samples
        terms = [constraint.terms for constraint in history.question.simulated_constraints]
        self._key = id(history.points), terms, replace(history.question, constraints=())

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FitInputs) and self._key == other._key


@lru_cache(maxsize=2)  # a report's what-ifs all ask for the same fit
def _shared_fit(inputs: _FitInputs) -> Model:
    return Model.fit(inputs.history.question, inputs.samples, Statistics.of(inputs.history))


def free_settings(space: Space) -> list[int]:
    """The columns of the outcome-only parameters that have more than one value."""
    question = space.question
    return [int(j) for j in space.free if question.parameters[j].name in question.outcome_only]


def _split(space: Space, history: History) -> tuple[list[Point], list[History]]:
    """The earliest points of each scenario, and the others by trial."""
    early: list[Point] = []
    trials: dict[tuple[object, ...], list[Point]] = {}
    for scenario in dict.fromkeys(term.scenario for term in history.question.terms):
        points = history.points_of(scenario)
        counts = np.cumsum([point.replicates for point in points])
        first = min(int((counts <= _SPREAD_SHARE * counts[-1]).sum()), _MOST_SPREAD * len(space.free))
        first = max(first, min(int((counts <= _MOST_SHARE * counts[-1]).sum()), _LEAST_SPREAD))
        first = first if free_settings(space) else 0
        early += points[:first]
        for point in points[first:]:
            trials.setdefault(tuple(history.trial(point.design).values()), []).append(point)
    return early, [History(history.question, tuple(points)) for points in trials.values()]


def _spread(space: Space, early: Sequence[Point], term: Term) -> list[Sample]:
    """The early points at their own settings, or at evenly spread ones if those are alike or out of range."""
    question, points = space.question, [point for point in early if point.scenario == term.scenario]
    own = space.rows([point.design for point in points])[:, free_settings(space)]
    if not points or (len(own) and 2 * len(distinct(own)) >= len(points)):
        return _rescorable_part(History(question, tuple(points)), term)
    rows = space.from_unit(low_discrepancy(len(points), len(space.low), np.random.default_rng(0)))
    parts = (History(question, (point,)) for point in points)
    return [
        _scored(part, term, {**space.design(row), **part.trial(part.points[0].design)})
        for part, row in zip(parts, rows, strict=True)
    ]


def _heaviest(trial: History) -> Point:
    return max(trial.points, key=lambda point: point.replicates)


def _in_ranges(space: Space, designs: Sequence[Design]) -> Floats:
    """Each design's row, with the middle setting if its own is out of range; NaN if its trial is."""
    rows, names = np.full((len(designs), len(space.low)), np.nan), space.question.outcome_only
    middle = space.design(space.from_unit(np.full((1, len(space.low)), 0.5))[0])
    for row, design in zip(rows, designs, strict=True):
        if len(inside := space.rows([design, {**design, **{name: middle[name] for name in names}}])):
            row[:] = space.snap(inside)[0]
    return rows


def _is_ample(trial: History, history: History, terms: Sequence[Term], statistics: Statistics) -> bool:
    """Whether a trial's own replicates say more about its best setting than the pilot fit does."""
    if any(statistics.kind(term) == "discrete" for term in terms):
        return trial.replicates >= _AMPLE
    return trial.replicates >= 0.3 * history.replicates


def _moved(space: Space, rows: Floats, count: int, reach: float, rng: np.random.Generator) -> Floats:
    """Each row, followed by `count` copies with other settings: (rows * (1 + count), parameters)."""
    result, free = np.repeat(rows, 1 + count, axis=0), free_settings(space)
    shifts = reach * rng.standard_normal(result.shape) * np.where(space.categorical, 1 / reach, 1)
    result[:, free] = space.from_unit(space.unit(result) + shifts)[:, free]
    result[:: 1 + count] = rows
    return result


def _best(model: Model, space: Space, pool: CandidatePool, trials: int, extra: float = 0.0) -> Floats:
    """For each trial, of its equally many rows: the best objectives that can be certified, else the safest."""
    scores = np.where(space.admits(pool.rows), pool.scores, -np.inf).reshape(trials, -1)
    objectives = np.nan_to_num(pool.objectives, nan=1e300).reshape(*scores.shape, -1)
    ranks = (objectives[:, :, None] > objectives[:, None]).sum(axis=(2, 3))
    ranks = np.where(scores >= extra - ndtri(allowed_risk(model, space)), ranks, ranks.max() + 1)
    picks = np.lexsort((-scores, ranks))[:, 0]
    return np.asarray(pool.rows.reshape(trials, scores.shape[1], -1)[np.arange(trials), picks])


def _best_settings(pilot: Model, space: Space, rows: Floats, rng: np.random.Generator) -> Floats:
    for reach in _REACHES:
        rows = _best(pilot, space, assess(pilot, space, _moved(space, rows, _MOVES, reach, rng)), len(rows))
    return rows


def _best_own_setting(
    pilot: Model, space: Space, trial: History, terms: Sequence[Term], row: Floats, rng: np.random.Generator
) -> Floats:
    """The same for one trial, with the pilot's smooth curve as a prior for what its own replicates show."""
    for reach in _REACHES[::2]:
        rows = _moved(space, row[None], _FINE_MOVES, reach, rng)
        columns = space.columns(rows)
        posteriors = dict(pilot.posteriors(columns))
        for term in terms:
            own = pilot.own_sample(trial, term, columns, posteriors[term])
            if own.count.max() > 1:
                posteriors[term] = _updated(pilot, term, posteriors[term], own)
        row = _best(pilot, space, assess(pilot, space, rows, posteriors), 1, _EXTRA_SCORE)[0]
    return row


def _updated(pilot: Model, term: Term, prior: Posterior, own: Sample) -> Posterior:
    link = pilot.surrogates[term].link
    mean, variance, count = np.nan_to_num(own.mean), np.nan_to_num(own.variance), np.maximum(own.count, 1)
    if link.name == "probit":
        mean = adjusted_proportion(mean * count, count, 0.5)
        variance = mean * (1 - mean)
    latent = np.clip(link.latent(mean), -50, 50)
    slope = (link.mean(latent + 1e-3) - link.mean(latent)) / 1e-3
    noise = np.maximum(variance / count / np.maximum(slope, 1e-100) ** 2, 1e-12)
    spread = np.maximum(prior.sd**2, 4 * noise)  # the pilot may have seen these very replicates
    share = spread / (spread + noise)
    means = np.where(own.count > 1, prior.mean + share * (latent - prior.mean), prior.mean)
    return Posterior(np.ones(1), means[None], np.where(own.count > 1, np.sqrt(share * noise), prior.sd)[None])


def _scored(part: History, term: Term, design: Design) -> Sample:
    """The replicates of one trial, at the setting in `design`: an entry for each set of assumptions."""
    columns, assumed = part.question.columns([design]), settings_in(part.points, term.scenario)
    samples = [
        replace(part.sample_over(term, design, columns, each), designs=(design,), assumptions=(each,))
        for each in assumed
    ]
    return _joined(samples, samples[0]) if samples else part.sample(term)


def _rescorable_part(history: History, term: Term) -> list[Sample]:
    """The points at their own settings, but for those that `History.unscorable` has."""
    needed = set(history.statistics(term.outcome))
    points = (p for p in history.points if p.batches and (p.stream == MAIN or needed <= p.outcomes.keys()))
    return [History(history.question, tuple(points)).sample(term)]


def _joined(parts: Sequence[Sample], otherwise: Sample) -> Sample:
    """Independent samples as one, or `otherwise` if none has a usable replicate."""
    if not (parts := [part for part in parts if part.count.any()]):
        return otherwise
    count, mean, variance, skewness = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("count", "mean", "variance", "skewness")
    )
    designs = tuple(design for part in parts for design in part.designs)
    assumed = tuple(each for part in parts for each in part.assumptions)
    binary = otherwise.binary and all(part.binary for part in parts)
    minimum = min(part.minimum for part in parts)
    return Sample(designs, count, mean, variance, binary, skewness, minimum, assumed)
