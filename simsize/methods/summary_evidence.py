"""Whether a search's replicates support its answer, where the question has an `sd` or a `mean_if`."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from simsize.errors import inputs_text
from simsize.evidence.history import History, Point
from simsize.methods.measure_limits import heavy_tail_text, is_heavy_tailed, summarised
from simsize.methods.quantile_scale import distances, usable_points
from simsize.question.definition import Design, Parameter, Term, Value
from simsize.question.statistics import FEWEST_CONDITIONAL, Statistic, statistic_of
from simsize.records import Answer, Caution

_NEARBY = 0.1  # the share of a scenario's replicates that counts as lying near a design
_FOR_TAILS = 0.5  # the share, nearest to a design, in which a heavy tail is looked for
_PARTS = 5  # of an assumption's range, in each of which a condition must hold
_COMMON = 0.1  # a condition that holds so often in such a part is not rare there, however few its replicates


def about_heavy_tails(history: History, answer: Answer) -> Iterator[Caution]:
    """A caution for each measure that a few extreme replicates decide, at the middle or an end of the answer.

    An answer with no design has it too, where the search ended, since a design may still be chosen.
    """
    question, members = history.question, answer.designs
    designs = [members[i].design for i in {0, len(members) // 2, len(members) - 1}] if members else []
    for measure in question.measures:
        for term in measure.terms:
            statistic, points = statistic_of(question, term), _points(history, term)
            if (
                not (statistic and points)
                or statistic.function == "quantile"
                or history.is_binary(statistic.source)
            ):
                continue
            samples = (
                _nearest(history, term, design, {}, _FOR_TAILS) for design in designs or [points[-1].design]
            )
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
        places = [_rare_near(history, term, one.design) for one in answer.designs]
        where = next(filter(None, places), "")
        kept = tuple(one for one, place in zip(answer.designs, places, strict=True) if not place)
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
    return usable_points(history, term.scenario, term.outcome)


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
