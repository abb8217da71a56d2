"""Why no design could be certified: none exists, a constraint cannot be decided, or evidence is short."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from simsize.command_lines import command
from simsize.evidence.history import Sample
from simsize.methods.adaptive.certification import CandidatePool, chance_of_any
from simsize.methods.adaptive.model import Samples
from simsize.methods.adaptive.rounds import NEAR
from simsize.methods.adaptive.search import SearchState
from simsize.methods.remarks import LimitingBound, best_design, rounded_up, run_more, widen
from simsize.methods.space import distinct
from simsize.question.definition import Constraint, Question
from simsize.question.expressions import Floats
from simsize.records import Status
from simsize.stats.spread import farthest_first

_ASSURANCE = 0.84  # extra SDs, so that the suggested budget settles the matter four times in five


def explain(
    state: SearchState, samples: Samples, rng: np.random.Generator
) -> tuple[Status, list[str], dict[str, Any]]:
    """The status, with its notes and details."""
    question, constraints = state.model.question, state.model.question.simulated_constraints
    if stuck := [
        c for c in constraints if c.is_one_mean and _sits_on_threshold(state, c, samples[c.terms[0]])
    ]:
        notes = [_tolerance_note(constraint, samples[constraint.terms[0]]) for constraint in stuck]
        return "undecided", notes, {"never_certifiable": [constraint.name for constraint in stuck]}
    everything = CandidatePool.join(state.pool, state.spread)
    chance = float(ndtr(everything.scores[0]))
    if chance < 0.999:
        likeliest = everything.rows[:600]
        varied = np.vstack([likeliest[:20], likeliest[farthest_first(state.space.unit(likeliest), 80)]])
        chance = chance_of_any(state.model, state.space, distinct(varied), rng)
    untried = state.space.sizes(state.spread.rows).max() > NEAR * state.largest
    unreachable = chance <= 1 - question.confidence and not untried
    row = everything.rows[_least_slack(state, everything.rows).argmax() if unreachable else 0]
    design = state.space.design(row)
    estimates = {constraint.name: state.estimates(constraint, row[None])[0] for constraint in constraints}
    best = best_design(design, constraints, estimates)
    values = {name: estimate.as_json() for name, estimate in estimates.items()}
    details = {"best": {"design": design, "constraints": values}, "chance_any_feasible": chance}
    if unreachable:
        note = f"No design in the ranges meets the constraints, at {question.confidence * 100:g}% confidence. {best}"
        return "unreachable", [note, _remedy(state, row)], details
    more = _replicates_to_settle(state, row)
    notes = [f"No design can be certified yet, nor can all be ruled out. {best}"]
    if untried and chance < 0.5:
        notes.append("The largest designs in the ranges have not been simulated yet.")
    elif chance < 0.5:  # ruling out every design takes more than ruling out the best one
        growth = ((state.sure + _ASSURANCE) / max(-float(ndtri(chance)), 1.0)) ** 2
        more = max(more, rounded_up(evidence(samples) * (growth - 1)))
        notes.append(
            f"The chance that any design in the ranges will do is {chance:.0%}. {_remedy(state, row)}"
        )
    elif chance > question.confidence:
        notes.append(
            "Some design very probably will do. But the limits above hold one at a time, and the best of many "
            "designs may just be lucky, so naming one takes a wider margin."
        )
    notes.append(f"About {more:,} more replicates should settle it: {run_more(more)}.")
    return "undecided", notes, details | {"more_budget": {"replicates": more}}


def evidence(samples: Samples) -> int:
    """The usable replicates, over all scenarios."""
    return sum({term.scenario: int(sample.count.sum()) for term, sample in samples.items()}.values())


def _least_slack(state: SearchState, rows: Floats) -> Floats:
    """Over the constraints, cautious by one SD, each in units of its own typical SD: (rows,)."""
    slacks = map(state.at(rows).slack, state.model.question.simulated_constraints)
    return np.asarray(np.min([(slack.value - slack.sd) / np.median(slack.sd) for slack in slacks], axis=0))


def _remedy(state: SearchState, row: Floats) -> str:
    """The bounds and deterministic constraints that hold a design back, found by moving it to each bound."""
    space, bounds, blocking = state.space, [], []
    for j in space.ordered:
        rows = np.tile(row, (3, 1))
        rows[1:, j] = space.low[j], space.high[j]
        here, lower, upper = _least_slack(state, rows)
        if abs(upper - lower) < 2.5 or max(lower, upper) < here - 3:
            continue
        side, parameter = 2 if upper > lower else 1, space.question.parameters[j]
        there = space.columns(rows[side : side + 1])
        if broken := [
            c.name for c in space.question.constraints if not c.simulated and not c.holds(there).all()
        ]:
            blocking += broken
        else:
            bounds.append(LimitingBound(parameter.name, side == 2, parameter.typed(rows[side, j])))
    otherwise = "If the value has levelled off, only a looser threshold or another scenario will help."
    return widen(bounds, otherwise, blocking)


def _replicates_to_settle(state: SearchState, row: Floats) -> int:
    """Enough at this design to decide each constraint, were its slack as estimated, or half an SD at least."""
    model, at, total = state.model, state.at(row[None]), 0.0
    for constraint in model.question.simulated_constraints:
        slack = at.slack(constraint)
        ratio = max(abs(slack.value[0] / slack.sd[0]), 0.5) / (state.sure + _ASSURANCE)
        for term in constraint.terms:
            posterior = at.posteriors[term]
            information = model.surrogates[term].data.information(
                model.inputs(term, at.columns), posterior.mean
            )
            worth = 1 / (max(information[0], 0.01) * posterior.sd[0] ** 2)  # of the evidence, in replicates
            total += worth * max(ratio**-2 - 1, 0.25)
    return rounded_up(max(total, 100))


def tolerant(question: Question, names: Sequence[str]) -> Question:
    """The question with the suggested tolerance on each of the named constraints."""
    constraints = (replace(c, threshold=_relaxed(c)) if c.name in names else c for c in question.constraints)
    return replace(question, constraints=tuple(constraints))


def _tolerance_note(constraint: Constraint, sample: Sample) -> str:
    mean, se = np.average(sample.mean, weights=sample.count), (_variance(sample) / sample.count.sum()) ** 0.5
    example = ""
    if (relaxed := _relaxed(constraint)) != constraint.threshold:
        example = f", such as `{command('revise', None, '--set', f'{constraint.name}={relaxed:g}')}`"
    return (
        f"{constraint.expression.text} seems to sit on its threshold, {constraint.threshold:g}, at every design: "
        f"over all of them it is {mean:.3g} (SE {se:.2g}). If so, '{constraint.name}' can never be certified, "
        f"and more budget will not help. Allow a tolerance{example}."
    )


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
    scores = state.at(state.spread.rows).score(constraint)
    return len(errors) >= min(6, len(scores)) and bool(np.mean(np.abs(scores) < 3) > 0.9)
