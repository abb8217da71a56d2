"""Any search method, made to take bounds on quantiles and conditional means. It sees only means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simsize.evidence.history import History
from simsize.methods.quantile_scale import QuantileScale
from simsize.methods.summary_evidence import about_heavy_tails, without_rare
from simsize.question.definition import Columns, Constraint, Question
from simsize.question.statistics import as_share, as_shares, counted_condition, quantiles_in
from simsize.records import Allowance, Candidate, Fit, Prediction, Step

_SHAPES = "quantile_shapes"  # the key in a fit's state under which the outcomes' distributions are kept


@dataclass(frozen=True)
class SummarySearch:
    """A `Method` around another. A question that has only plain means passes straight through."""

    method: Any

    def check(self, question: Question) -> None:
        self.method.check(as_shares(question))

    def plan(self, question: Question, history: History, allowance: Allowance) -> Step:
        if not (bounds := _bounds(question)):
            step: Step = self.method.plan(question, history, allowance)
            return _checked(history, step)
        shares = as_shares(question)
        step = self.method.plan(shares, replace(history, question=shares), allowance)
        answer, scales = step.answer, [QuantileScale.of(history, bound) for bound in bounds]
        for scale in scales:
            answer = replace(answer, designs=tuple(_converted(scale, one) for one in answer.designs))
        if answer.status != "solved":
            answer = replace(answer, notes=(*answer.notes, *(_explain(question, bound) for bound in bounds)))
        middle = answer.designs[len(answer.designs) // 2].constraints if answer.designs else {}
        worst = {name: found.worst_at for name, found in middle.items()}
        shapes = {one.constraint.name: one.at(worst.get(one.constraint.name)).shapes for one in scales}
        fit = step.fit and replace(step.fit, state={**step.fit.state, _SHAPES: shapes})
        return _checked(history, Step(answer, step.requests, fit))

    def predict(self, question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
        found = dict(self.method.predict(as_shares(question), fit, designs))
        for bound in _bounds(question):
            scale = QuantileScale(question, bound, fit.state.get(_SHAPES, {}).get(bound.name, ()))
            found[bound.name] = scale.converted(designs, found[bound.name])
        return found


def _bounds(question: Question) -> list[Constraint]:
    return [constraint for constraint in question.constraints if quantiles_in(question, constraint)]


def _converted(scale: QuantileScale, candidate: Candidate) -> Candidate:
    name = scale.constraint.name
    if (share := candidate.constraints.get(name)) is None:
        return candidate
    estimate, low, high = np.array([[share.estimate], [share.low], [share.high]])
    columns = scale.question.columns([candidate.design])
    value = scale.at(share.worst_at).converted(columns, Prediction(estimate, high - low, low, high))
    quantile = replace(share, estimate=value.estimate.item(), low=value.low.item(), high=value.high.item())
    return replace(candidate, constraints={**candidate.constraints, name: quantile})


def _explain(question: Question, bound: Constraint) -> str:
    share = as_share(question, bound)
    return (
        f"In these notes, {bound.name} is the share of replicates with {counted_condition(share)}. "
        f"Its bound on the quantile holds when that share is at least {share.threshold:g}."
    )


def _checked(history: History, step: Step) -> Step:
    answer = without_rare(history, step.answer)
    if not step.requests:  # it reads the replicates themselves
        answer = replace(answer, cautions=(*answer.cautions, *about_heavy_tails(history, answer)))
    return replace(step, answer=answer)
