"""Choosing the probes that best tell the likeliest rounding from its rivals, near the answer."""

from dataclasses import dataclass

import numpy as np

from simsize.methods.adaptive.probes import STREAM
from simsize.methods.adaptive.rounding_fit import Weights
from simsize.methods.adaptive.state import SearchState
from simsize.question.expressions import Floats
from simsize.records import Request
from simsize.stats.gp.model_average import Surrogate

_REPLICATES = {True: 2, False: 12}  # at each probe, by whether a continuous statistic is compared
_CANDIDATES = 60  # pairs along each parameter
_IN_A_ROUND = 8
_MOST_PROBES = 100
_SHARE, _SHARE_IF_SUSPECTED = 0.02, 0.1  # of the budget
_SUSPECTED = 0.2  # the probability from which a rule is worth more probes
_LEAST_GAIN = 0.02
_PRICE = 10  # the gain that a whole budget of probes would have to bring

Row = tuple[float, ...]


@dataclass
class _Options:
    """P pairs of rows along one parameter. `overlap` (H, P) is the Bhattacharyya coefficient between a pair's
    result under each hypothesis and under the likeliest; `risk` (H,) bounds the chance of confusing the two.
    """

    low: Floats
    high: Floats
    overlap: Floats
    risk: Floats


def choose_probes(state: SearchState, budget: int, most: int, rng: np.random.Generator) -> list[Request]:
    """This round's probes, for at most `most` replicates. There are none once rounding is settled."""
    model, space, done = state.model, state.space, state.model.statistics.probes
    terms = [t for c in model.question.simulated_constraints for t in c.terms] or list(model.surrogates)
    if not (terms := [term for term in terms if model.rounding_weights.get(term)]):
        return []
    term = max(terms, key=lambda term: sum(w.stakes.sum() for w in model.rounding_weights[term]))
    weights, scenario = model.rounding_weights[term], model.question.scenario(term.scenario)
    continuous = weights[0].hypotheses.continuous
    each = _REPLICATES[continuous]
    suspected = any(w.visible[1 : w.hypotheses.exact].max() > _SUSPECTED for w in weights)
    left = int((_SHARE_IF_SUSPECTED if suspected else _SHARE) * budget) - done.replicates
    if (left := min(left, most, each * (_MOST_PROBES - len(done.points)))) < each:
        return []
    # Binary pairs that span the same powers would agree or differ together on one stream, so each has its own.
    shared = continuous or len(weights) == len(space.free) == 1
    stream = f"{STREAM}-{each}"
    probed = space.rows(
        [p.design for p, _ in done.points if (p.scenario, p.stream) == (scenario.name, stream)]
    )
    probed = probed if shared else probed[:0]
    found = (_options(state, w, model.surrogates[term], probed, each, rng) for w in weights)
    pairs = _greedily([options for options in found if options], probed, shared, left // each, each / budget)
    return [
        Request(
            space.design(np.array(row)),
            scenario.name,
            each,
            stream if shared else f"{stream}-{len(done.points) + 2 * number}",
            scenario.middle,
        )
        for number, rows in enumerate(pairs)
        for row in rows
    ]


def _greedily(
    options: list[_Options], probed: Floats, shared: bool, most: int, cost: float
) -> list[list[Row]]:
    """The new rows of each chosen pair, at `most` in all. Each `cost`s that share of the budget."""
    seen, chosen = {tuple(row) for row in probed.tolist()}, []
    for _ in range(_IN_A_ROUND):
        best, choice = 0.0, None
        for option in options:
            for i, gain in enumerate((option.risk @ (1 - option.overlap)).tolist()):
                new = [
                    row for end in (option.low, option.high) if (row := tuple(end[i].tolist())) not in seen
                ]
                if 0 < len(new) <= most and gain > max(
                    _LEAST_GAIN, _PRICE * cost * len(new), best * len(new)
                ):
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
) -> _Options | None:
    space, hypotheses = state.space, weights.hypotheses
    j = [parameter.name for parameter in space.question.parameters].index(hypotheses.name)
    low, high = _pairs(state, j, probed, rng)
    if not len(low):
        return None
    agreeing = hypotheses.agreeing(
        space.columns(low), space.columns(high), np.full(len(low), replicates), fit
    )
    chances, lead = np.einsum("rh,rhp->hp", weights.rates, agreeing), weights.visible.argmax()
    overlap = np.sqrt(chances * chances[lead]) + np.sqrt((1 - chances) * (1 - chances[lead]))
    risk = np.sqrt(weights.visible * weights.visible[lead])
    if not hypotheses.continuous:  # these probes are dear, so rules that would change little are let be
        risk *= np.minimum(weights.stakes, 1) ** 2 * np.minimum(np.sqrt(weights.visible / 0.003), 1)
        risk[hypotheses.exact :] *= weights.visible[hypotheses.exact :] > 0.05
    return _Options(low, high, overlap, risk)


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
    gaps = least * np.maximum(0.25 * starts[:, j] / least, 3) ** np.maximum(
        rng.uniform(-0.2, 1, _CANDIDATES), 0
    )
    ends = starts.copy()
    ends[:, j] += gaps * rng.choice([-1, 1], _CANDIDATES)
    ends = space.snap(ends)
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    in_line = (np.delete(probed, j, axis=1)[:, None] == np.delete(low, j, axis=1)).all(axis=2)
    between = in_line & (probed[:, [j]] > low[:, j]) & (probed[:, [j]] < high[:, j])
    kept = (high[:, j] > low[:, j]) & space.admits(low) & space.admits(high) & ~between.any(axis=0)
    return low[kept], high[kept]
