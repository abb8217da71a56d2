"""Any search method, made to take quantiles, SDs and conditional means. The method sees only means.

A bound on a quantile is put to it as one on a share. Where the question has an `sd` or a `mean_if`, its answer is
checked against the replicates.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simsize.errors import inputs_text
from simsize.evidence.history import History, Point
from simsize.methods.measure_limits import heavy_tail_text, is_heavy_tailed, summarised
from simsize.methods.quantile_scale import QuantileScale, distances
from simsize.question.definition import Columns, Constraint, Design, Parameter, Question, Term, Value
from simsize.question.statistics import (
    FEWEST_CONDITIONAL,
    Statistic,
    as_share,
    as_shares,
    counted_condition,
    quantiles_in,
    statistic_of,
)
from simsize.records import Allowance, Answer, Candidate, Caution, Fit, Prediction, Step

_SHAPES = "quantile_shapes"  # the key in a fit's state under which the outcomes' distributions are kept
_NEARBY = 0.1  # the share of a scenario's replicates that counts as lying near a design
_FOR_TAILS = 0.5  # the share, nearest to a design, in which a heavy tail is looked for
_PARTS = 5  # of an assumption's range, in each of which a condition must hold
_COMMON = 0.1  # a condition that holds so often in such a part is not rare there, however few its replicates


@dataclass(frozen=True)
class SummarySearch:
    """A `Method` around another. A question that has only plain means passes straight through."""

    method: Any

    def check(self, question: Question) -> None:
        self.method.check(as_shares(question))

    def plan(self, question: Question, history: History, allowance: Allowance) -> Step:
        shares = as_shares(question)
        return restated(history, self.method.plan(shares, replace(history, question=shares), allowance))

    def predict(self, question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
        predictions = dict(self.method.predict(as_shares(question), fit, designs))
        for bound in _bounds(question):
            scale = QuantileScale(question, bound, fit.state.get(_SHAPES, {}).get(bound.name, ()))
            predictions[bound.name] = scale.converted(designs, predictions[bound.name])
        return predictions


def restated(history: History, step: Step) -> Step:
    """A step for the history's question `as_shares`, in that question's own terms, and checked against the evidence."""
    question, answer, fit = history.question, step.answer, step.fit
    scales = [QuantileScale.of(history, bound) for bound in _bounds(question)]
    for scale in scales:
        answer = replace(answer, designs=tuple(_converted(scale, member) for member in answer.designs))
        if answer.status != "solved":
            answer = replace(answer, notes=(*answer.notes, _explain(question, scale.constraint)))
    if fit and scales:
        middle = answer.designs[len(answer.designs) // 2].constraints if answer.designs else {}
        worst = {name: estimate.worst_at for name, estimate in middle.items()}
        shapes = {s.constraint.name: s.at(worst.get(s.constraint.name)).shapes for s in scales}
        fit = replace(fit, state={**fit.state, _SHAPES: shapes})
    answer = without_rare(history, answer)
    if not step.requests:  # it reads the replicates themselves
        answer = replace(answer, cautions=(*answer.cautions, *_tail_cautions(history, answer)))
    return Step(answer, step.requests, fit)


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


def _tail_cautions(history: History, answer: Answer) -> Iterator[Caution]:
    """A caution for each measure that a few extreme replicates decide, at the middle or an end of the answer.

    An answer with no design has it too, where the search ended, since a design may still be chosen.
    """
    question, members = history.question, answer.designs
    designs = [members[i].design for i in {0, len(members) // 2, len(members) - 1}] if members else []
    for measure in question.measures:
        for term in measure.terms:
            statistic, points = statistic_of(question, term), _points(history, term)
            if not (statistic and points) or statistic.function == "quantile":
                continue
            if history.is_binary(statistic.source):
                continue
            centres = designs or [points[-1].design]
            samples = (_nearest(history, term, design, {}, _FOR_TAILS) for design in centres)
            if any(_has_heavy_tail(history, statistic, nearby) for nearby in samples):
                yield Caution("heavy-tail", heavy_tail_text(measure.name, term.scenario, statistic))


def _has_heavy_tail(history: History, statistic: Statistic, points: Sequence[Point]) -> bool:
    parts = (summarised(history, point, statistic) for point in points)
    deviations = [values - values.mean() for values in parts if len(values) > 1]
    return bool(deviations) and is_heavy_tailed(statistic, np.concatenate(deviations))


def without_rare(history: History, answer: Answer) -> Answer:
    """Withdraw the designs near which a `mean_if` had too few replicates: the surrogate only extrapolates there.

    A constraint must hold at every value of an assumption, so its condition must have held at those too.
    """
    for term in history.question.terms:
        statistic = statistic_of(history.question, term)
        if statistic is None or statistic.function != "mean_if":
            continue
        places = [_rare_near(history, term, member.design) for member in answer.designs]
        where = next(filter(None, places), "")
        kept = tuple(member for member, place in zip(answer.designs, places, strict=True) if not place)
        remedy = "move the ranges to designs at which it holds more often"
        if answer.designs and (values := _rare_choice(history, term) or _rare_part(history, term)):
            kept, where, remedy = (), values, "keep the scenario to values at which it holds more often"
        if where or (history.points and _held(_points(history, term), term) < FEWEST_CONDITIONAL):
            note = (
                f"In scenario {term.scenario}, {statistic.condition} held in fewer than {FEWEST_CONDITIONAL} "
                f"replicates{where}, so {statistic.text} is undecided there. Add budget, or {remedy}."
            )
            notes = (*answer.notes, note) if kept else (note,)
            answer = replace(answer, status=answer.status if kept else "undecided", designs=kept, notes=notes)
    return answer


def _rare_near(history: History, term: Term, design: Design) -> str:
    """Words for where the condition held too rarely near a design, at the ends and middles of the ranges; or ""."""
    ranges = _ranges(history, term)
    for values in itertools.product(*((p.low, p.middle, p.high) for p in ranges)):
        setting = {p.name: p.typed(value) for p, value in zip(ranges, values, strict=True)}
        if _held(_nearest(history, term, design, setting, _NEARBY), term) < FEWEST_CONDITIONAL:
            return f" near {inputs_text({**design, **setting})}"
    return ""


def _rare_choice(history: History, term: Term) -> str:
    """Words for a listed value of an assumption at which the condition held too rarely; or ""."""
    held = Counter[tuple[str, Value]]()
    for parameter in history.question.scenario(term.scenario).varying:
        for point in _points(history, term):
            if (value := point.assumptions[parameter.name]) in parameter.choices:
                held[parameter.name, value] += point.outcomes[term.outcome].count
    rare = (dict([choice]) for choice, count in held.items() if count < FEWEST_CONDITIONAL)
    return next((f" at {inputs_text(choice)}" for choice in rare), "")


def _rare_part(history: History, term: Term) -> str:
    """Words for a part of an assumption's range in which the condition held too rarely; or ""."""
    points = _points(history, term)
    for parameter in _ranges(history, term):
        for low, high in itertools.pairwise(np.linspace(parameter.low, parameter.high, _PARTS + 1)):
            inside = [point for point in points if low <= float(point.assumptions[parameter.name]) <= high]
            if _held(inside, term) < min(FEWEST_CONDITIONAL, _COMMON * sum(p.replicates for p in inside)):
                return f" with {parameter.name} from {low:.4g} to {high:.4g}"
    return ""


def _ranges(history: History, term: Term) -> list[Parameter]:
    return [p for p in history.question.scenario(term.scenario).varying if not p.choices]


def _held(points: Sequence[Point], term: Term) -> int:
    return sum(point.outcomes[term.outcome].count for point in points)


def _points(history: History, term: Term) -> list[Point]:
    return [point for point in history.points_of(term.scenario) if term.outcome in point.outcomes]


def _nearest(
    history: History, term: Term, design: Design, setting: Mapping[str, Value], share: float
) -> list[Point]:
    """The points nearest to a design and to values of ranged assumptions, with that share of the replicates."""
    question, points = history.question, _points(history, term)
    if not points:
        return []
    parameters = [*question.parameters, *(p for p in _ranges(history, term) if p.name in setting)]
    gaps = distances(parameters, {**design, **setting}, [{**p.design, **p.assumptions} for p in points])
    nearest = [points[index] for index in np.argsort(gaps[0], kind="stable")]
    totals = np.cumsum([point.replicates for point in nearest])
    return nearest[: int(np.searchsorted(totals, share * totals[-1])) + 1]
