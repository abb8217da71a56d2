"""Constraints that can never be certified, because the mean sits on the threshold at every design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from simsize.evidence.history import Sample
from simsize.methods.adaptive import notes
from simsize.methods.adaptive.state import SearchState
from simsize.question.definition import Constraint, Question, Term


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
