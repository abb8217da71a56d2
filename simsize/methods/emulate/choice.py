"""Step 7 of Algorithm 1: which candidates to simulate next, and with how many replicates."""

import math
from collections.abc import Sequence

import numpy as np

from simsize.methods.emulate.emulator import key_of
from simsize.methods.emulate.learning import CandidateScores, Learner, Round, gap_to
from simsize.question.expressions import Floats
from simsize.records import Request
from simsize.stats import space_filling

_EXPLORE = 3  # by default, one point in so many ignores the model
_GROWTH = 15  # under noise, a round has one more point for every so many designs


def next_points(learners: Sequence[Learner]) -> Floats:
    """A round's points (count, k), for the quantity that is furthest from its thresholds."""
    learner = max(learners, key=lambda one: max(_excess(one)))
    assert learner.scored and learner.emulator
    scored, emulator, count = learner.scored, learner.emulator, _batch(learner)
    if not learner.room:
        return scored.points[~scored.fresh][np.argsort(-scored.se[~scored.fresh], kind="stable")[:count]]
    rows, model = [_pick(learner, scored, learner.tried, 0)], emulator.model
    for place in range(1, min(count, learner.room, len(scored.points))):
        # The rest of a batch sees the standard errors as they will be once the earlier points are in.
        model = model.expecting(scored.points[rows[-1]], float(np.median(model.noise)))
        free = np.delete(np.arange(len(scored.points)), rows)
        se = emulator.se(*model.predict(scored.points[free]))
        rest = CandidateScores(scored.points[free], se, se, scored.fresh[free])
        rows.append(int(free[_pick(learner, rest, np.vstack([learner.tried, scored.points[rows]]), place)]))
    return scored.points[rows]


def _batch(learner: Learner) -> int:
    """One more noisy point changes a large fit very little, so such rounds grow with the design."""
    grows = learner.seen.noisy and not learner.options.published
    return learner.options.batch or (1 + len(learner.tried) // _GROWTH if grows else 1)


def _excess(learner: Learner) -> tuple[float, float]:
    """The largest range and standard error, as multiples of their thresholds."""
    assert learner.latest
    thresholds = learner.thresholds
    return learner.latest.largest_range / thresholds.range, learner.latest.largest_se / thresholds.se


def _pick(learner: Learner, scored: CandidateScores, tried: Floats, place: int) -> int:
    """The row of `scored` that takes this place in the round."""
    options, (range_excess, se_excess) = learner.options, _excess(learner)
    if not scored.fresh.any():
        by_range = False
    elif options.published:
        by_range = learner.trace.range_passes(learner.thresholds) < options.run_length
    elif learner.flat:
        # A model of nothing is no guide to where something may be, so fill the widest gap.
        return _largest(np.zeros(len(scored.points)), scored.points, tried)
    elif scored.points.shape[1] > 1 and (len(learner.trace.records) + place) % _EXPLORE == 0:
        # A model that wrongly rules a parameter out would never vary it again. These points vary every one.
        return int(np.argmin(np.where(scored.fresh, space_filling.crowding(scored.points, tried), np.inf)))
    else:
        by_range = range_excess > 1 >= se_excess
    return _largest(scored.range if by_range else scored.se, scored.points, tried)


def _largest(scores: Floats, points: Floats, tried: Floats) -> int:
    """Ties, as among the zeros of a constant output, go to the point that is furthest from those tried."""
    tied = np.flatnonzero(scores >= scores.max() * (1 - 1e-6))
    return int(tied[np.argmax(np.round(gap_to(points[tied], tried), 9))])


_REPEATS = 3  # replicates that must repeat another exactly before a quantity is taken to have no noise
_WHOLE_REPEATS = 40  # the same for whole numbers, which often agree by chance
_RECHECK = 10  # after that, one design in so many is still run twice
_PILOT = 30  # replicates that show a design's variance, before it gets its full number

Wanted = dict[str, int]  # replicates by scenario


def opening(now: Round, learners: Sequence[Learner]) -> list[Request]:
    """What the starting design still lacks for these quantities. It takes up to three rounds."""
    start = now.layout.start
    totals = [(learner, _opening_totals(now, learner)) for learner in learners]
    requests = []
    for place, design in enumerate(now.domain.designs(start)):
        for scenario, total in _by_scenario([(learner, each[place]) for learner, each in totals]).items():
            done = now.run[key_of(now.question, design), scenario]
            if total > done:
                requests.append(Request(design, scenario, total - done))
    return requests


def _opening_totals(now: Round, learner: Learner) -> list[int]:
    """The replicates that each starting design should have in all."""
    options, seen, start = now.options, learner.seen, now.layout.start
    if options.replicates:
        return [options.replicates] * len(start)
    if seen.noisy and (seen.repeats or seen.proportion):
        scenario = learner.quantity.terms[0].scenario
        done = [now.run[key_of(now.question, design), scenario] for design in now.domain.designs(start)]
        needed = _needed(now, learner, start)
        staged = [
            n if had >= _PILOT else min(n, _blocks(now, _PILOT)) for n, had in zip(needed, done, strict=True)
        ]
        return [n if 2 * had <= n else had for n, had in zip(staged, done, strict=True)]
    if options.deterministic is not None:
        return [1 if options.deterministic else 2] * len(start)
    repeats = _WHOLE_REPEATS if seen.whole and len(seen.value) else _REPEATS
    # The repeats go first to the inner designs: noise often vanishes at a corner.
    return [1 + (repeats + place) // len(start) for place in range(len(start))]


def _needed(now: Round, learner: Learner, points: Floats) -> list[int]:
    """The replicates that a noisy quantity asks for at each of `points`."""
    shares = learner.seen.spread_near(points) / learner.thresholds.se**2
    # An event that m replicates all missed may still have a probability of about 2 / m.
    least = math.ceil(2 / learner.thresholds.range) if learner.seen.proportion else 2
    # However tight the tolerance, the budget has to reach well beyond the starting design.
    affordable = now.history.replicates + now.allowance.left
    most = max(1, affordable // (4 * len(now.layout.start) * len(now.scenarios)))
    wanted = [
        max(least, math.ceil(share)) if share > 0.01 or least > 2 else 1 for share in shares.clip(0, most)
    ]
    block = now.allowance.block if now.allowance.block <= most else 1
    return [min(_blocks(now, count), most // block * block) for count in wanted]


def _blocks(now: Round, count: int) -> int:
    return math.ceil(count / now.allowance.block) * now.allowance.block


def _by_scenario(counts: Sequence[tuple[Learner, int]]) -> Wanted:
    wanted: Wanted = {}
    for learner, count in counts:
        for term in learner.quantity.terms:
            wanted[term.scenario] = max(wanted.get(term.scenario, 0), count)
    return wanted


def further(now: Round, learners: Sequence[Learner], points: Floats) -> list[Request]:
    """Requests at the chosen points. Every quantity gains from a new design, also one that has converged."""
    requests = []
    for place, design in enumerate(now.domain.designs(points)):
        counts = [(learner, _further_count(now, learner, points, place)) for learner in learners]
        for scenario, count in _by_scenario(counts).items():
            # A design that is chosen again gains at least half, so that it is not chosen round after round.
            half = 0 if now.options.replicates else now.run[key_of(now.question, design), scenario] // 2
            requests.append(Request(design, scenario, count if count >= half else _blocks(now, half)))
    return requests


def _further_count(now: Round, learner: Learner, points: Floats, place: int) -> int:
    if now.options.replicates:
        return now.options.replicates
    recheck = not now.options.deterministic and (len(learner.tried) + place + 1) % _RECHECK == 0
    return max(1 + recheck, _needed(now, learner, points[place, None])[0] if learner.seen.noisy else 1)


def within(requests: Sequence[Request], left: int) -> tuple[Request, ...]:
    """The requests, cut to the replicates that are left: each keeps one if it can, and shares the rest."""
    wanted = np.array([request.replicates for request in requests], dtype=float)
    if wanted.sum() <= left:
        return tuple(requests)
    if left <= len(requests):
        return tuple(Request(request.design, request.scenario, 1) for request in requests[:left])
    ends = np.round(np.cumsum(wanted - 1) / np.sum(wanted - 1) * (left - len(requests)))
    counts = 1 + np.diff(ends, prepend=0).astype(int)
    return tuple(Request(r.design, r.scenario, int(n)) for r, n in zip(requests, counts, strict=True))
