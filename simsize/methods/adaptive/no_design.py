"""Why no design could be certified: none exists, a constraint cannot be decided, or evidence is short."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from simsize.evidence.history import Sample
from simsize.methods.adaptive import notes
from simsize.methods.adaptive.certification import chance_of_any
from simsize.methods.adaptive.pool import CandidatePool
from simsize.methods.adaptive.rounds import NEAR
from simsize.methods.adaptive.state import SearchState
from simsize.methods.remarks import LimitingBound, best_design, rounded_up, widen
from simsize.methods.space import distinct
from simsize.question.definition import Constraint, Question, Term
from simsize.question.expressions import Floats
from simsize.records import Status
from simsize.stats.spread import farthest_first

_ASSURANCE = 0.84  # extra SDs, so that the suggested budget settles the matter four times in five


def explain(
    state: SearchState, samples: Mapping[Term, Sample], rng: np.random.Generator
) -> tuple[Status, list[str], dict[str, Any]]:
    """The status, with its notes and details."""
    question = state.model.question
    everything = CandidatePool.join(state.pool, state.spread)
    if level := stuck(state, samples):
        details: dict[str, Any] = {"never_certifiable": [constraint.name for constraint in level]}
        return "undecided", [tolerance_note(constraint, samples) for constraint in level], details
    chance = float(ndtr(everything.scores[0]))
    if chance < 0.999:
        likeliest = everything.rows[:600]
        varied = np.vstack([likeliest[:20], likeliest[farthest_first(state.space.unit(likeliest), 80)]])
        chance = chance_of_any(state.model, state.space, distinct(varied), rng)
    untried = state.space.sizes(state.spread.rows).max() > NEAR * state.largest
    unreachable = chance <= 1 - question.confidence and not untried
    row = everything.rows[_slacks(state, everything.rows).min(axis=0).argmax() if unreachable else 0]
    sentence, best = _best_seen(state, row)
    details = {"best": best, "chance_any_feasible": chance}
    if unreachable:
        return "unreachable", [notes.unreachable(question.confidence, sentence), _remedy(state, row)], details
    more, reasons = _replicates_to_settle(state, row), []
    if untried and chance < 0.5:
        reasons = [notes.LARGEST_UNTRIED]
    elif chance < 0.5:  # ruling out every design takes more than ruling out the best one
        growth = ((state.sure + _ASSURANCE) / max(-float(ndtri(chance)), 1.0)) ** 2
        more = max(more, rounded_up(evidence(samples) * (growth - 1)))
        reasons = [notes.chance_of_any(chance, _remedy(state, row))]
    elif chance > question.confidence:
        reasons = [notes.SOME_DESIGN_WILL_DO]
    said = [notes.undecided(sentence), *reasons, notes.to_settle(more)]
    return "undecided", said, details | {"more_budget": {"replicates": more}}


def evidence(samples: Mapping[Term, Sample]) -> int:
    """The usable replicates, over all scenarios."""
    return sum({term.scenario: int(sample.count.sum()) for term, sample in samples.items()}.values())


def _slacks(state: SearchState, rows: Floats) -> Floats:
    """(constraints, rows), cautious by one SD, each in units of its own typical SD."""
    model, columns = state.model, state.space.columns(rows)
    posteriors = model.posteriors(columns)
    slacks = [model.slack(c, columns, posteriors) for c in model.question.simulated_constraints]
    return np.array([(slack.value - slack.sd) / np.median(slack.sd) for slack in slacks])


def _best_seen(state: SearchState, row: Floats) -> tuple[str, dict[str, Any]]:
    design, constraints = state.space.design(row), state.model.question.simulated_constraints
    estimates = {constraint.name: state.estimates(constraint, row[None])[0] for constraint in constraints}
    values = {name: estimate.as_json() for name, estimate in estimates.items()}
    return best_design(design, constraints, estimates), {"design": design, "constraints": values}


def _remedy(state: SearchState, row: Floats) -> str:
    bounds, blocking = limiting_bounds(state, row)
    return widen(bounds, notes.LEVELLED_OFF, blocking)


def limiting_bounds(state: SearchState, row: Floats) -> tuple[list[LimitingBound], list[str]]:
    """The bounds and deterministic constraints that hold a design back, found by moving it to each bound."""
    space, bounds, blocking = state.space, [], []
    for j in np.setdiff1d(space.free, np.flatnonzero(space.categorical)):
        rows = np.tile(row, (3, 1))
        rows[1:, j] = space.low[j], space.high[j]
        here, lower, upper = _slacks(state, rows).min(axis=0)
        if abs(upper - lower) < 2.5 or max(lower, upper) < here - 3:
            continue
        side, parameter = 1 + int(upper > lower), space.question.parameters[j]
        columns = space.columns(rows[side : side + 1])
        broken = [
            c.name for c in space.question.constraints if not c.simulated and not c.holds(columns).all()
        ]
        blocking += broken
        if not broken:
            bounds.append(LimitingBound(parameter.name, side == 2, parameter.typed(rows[side, j])))
    return bounds, blocking


def _replicates_to_settle(state: SearchState, row: Floats) -> int:
    """Enough at this design to decide each constraint, were its slack as estimated, or half an SD at least."""
    model, columns = state.model, state.space.columns(row[None])
    posteriors, total = model.posteriors(columns), 0.0
    for constraint in model.question.simulated_constraints:
        slack = model.slack(constraint, columns, posteriors)
        ratio = max(abs(slack.value[0] / slack.sd[0]), 0.5) / (state.sure + _ASSURANCE)
        for term in constraint.terms:
            inputs = model.inputs(term, columns)
            information = model.surrogates[term].data.information(inputs, posteriors[term].mean)[0]
            # What the evidence is worth, in replicates.
            worth = 1 / (max(information, 0.01) * posteriors[term].sd[0] ** 2)
            total += worth * max(ratio**-2 - 1, 0.25)
    return rounded_up(max(total, 100))


def stuck(state: SearchState, samples: Mapping[Term, Sample]) -> list[Constraint]:
    constraints = state.model.question.simulated_constraints
    return [c for c in constraints if c.is_one_mean and _sits_on_threshold(state, c, samples[c.terms[0]])]


def tolerant(question: Question, names: Sequence[str]) -> Question:
    """The question with the suggested tolerance on each of the named constraints."""
    constraints = (replace(c, threshold=_relaxed(c)) if c.name in names else c for c in question.constraints)
    return replace(question, constraints=tuple(constraints))


def tolerance_note(constraint: Constraint, samples: Mapping[Term, Sample]) -> str:
    sample, relaxed = samples[constraint.terms[0]], _relaxed(constraint)
    mean, se = np.average(sample.mean, weights=sample.count), (_variance(sample) / sample.count.sum()) ** 0.5
    return notes.on_threshold(constraint, float(mean), se, relaxed)


def _relaxed(constraint: Constraint) -> float:
    threshold = constraint.threshold
    room = 0.2 * min(threshold, 1 - threshold) if 0 < threshold < 1 else 0.05 * abs(threshold)
    return float(f"{threshold - constraint.sign * room:.4g}")


def _variance(sample: Sample) -> float:
    return float(np.average(np.nan_to_num(sample.variance), weights=sample.count))


def _sits_on_threshold(state: SearchState, constraint: Constraint, sample: Sample) -> bool:
    """Whether ample replicates, at designs all over the ranges, look as if the mean were the threshold."""
    if state.model.surrogates[constraint.terms[0]].misfit.shows_jumps:
        return False  # such a mean can only be near its threshold, and passes at some designs
    threshold = constraint.threshold
    variance = threshold * (1 - threshold) if sample.binary else _variance(sample)
    if variance <= 0 or sample.count.sum() * (variance if sample.binary else 0.1) < 30:
        return False
    errors = (sample.mean - threshold) * np.sqrt(sample.count / variance)
    overall = errors @ np.sqrt(sample.count / sample.count.sum())
    if abs(overall) > 3 or chdtrc(len(errors), errors @ errors) < 1e-3:
        return False
    columns = state.space.columns(state.spread.rows)
    scores = state.model.score(constraint, columns, state.model.posteriors(columns))
    return len(errors) >= min(6, len(scores)) and bool(np.mean(np.abs(scores) < 3) > 0.9)
