"""Checks of the surrogates: forecasts against what followed, lack of fit, and the roughness that was noticed."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from simsize.evidence.history import History, Sample
from simsize.methods import forecasts
from simsize.methods.adaptive import notes
from simsize.methods.adaptive.model import Model, skewness_of
from simsize.methods.bounds import Bound
from simsize.question.definition import Term
from simsize.records import Caution, Fit, Request

_STRONGLY_SKEWED = 3
_WORTH_SAYING = 0.8  # the probability of a rounding rule


def record(model: Model, history: History, requests: Sequence[Request]) -> Fit:
    """The fit, with its forecasts for `requests` and the checks of those that earlier rounds made."""
    bounds = {term.name: Bound.on(term) for term in model.surrogates}
    made = []
    for bound in bounds.values():
        if designs := [request.design for request in requests if request.scenario == bound.term.scenario]:
            columns = model.question.columns(designs)
            prediction = model.prediction(bound.constraint, columns, model.posteriors(columns))
            made += forecasts.make(history, bound, designs, prediction)
    checks = forecasts.accumulated(history, list(bounds.values()))
    lack_of_fit = {term.name: asdict(surrogate.misfit) for term, surrogate in model.surrogates.items()}
    return Fit(
        state=model.to_json() | {"forecasts": made},
        diagnostics={"forecasts": checks, "lack_of_fit": lack_of_fit},
    )


def cautions(model: Model) -> tuple[Caution, ...]:
    misfits = {term.name: surrogate.misfit for term, surrogate in model.surrogates.items()}
    return tuple(
        Caution("poor-fit", notes.poor_fit(name, m)) for name, m in misfits.items() if m.widening > 1
    )


def noticed(model: Model, samples: Mapping[Term, Sample]) -> list[str]:
    """Notes on the roughness that the surrogates allow for."""
    question, known = model.question, model.statistics
    said = [
        notes.rounding(rule.text, rule.parameter, chance)
        for rule, chance in model.rules.items()
        if chance > _WORTH_SAYING
    ]
    steps = {name: width for rounding in model.roundings.values() for name, width in rounding.steps.items()}
    said += [notes.steps(name, width) for name, width in steps.items()]
    jumpy = [term for term, surrogate in model.surrogates.items() if surrogate.misfit.jumpy > 0.5]
    if discrete := [term for term in jumpy if samples[term].binary and known.kind(term) == "discrete"]:
        returned = sorted(known.discrete.intersection(name for t in discrete for name in known.compared[t]))
        said.append(notes.discrete(returned, _names(discrete)))
    unexplained = [
        t for t in jumpy if t not in discrete and not steps and model.surrogates[t].misfit.shows_jumps
    ]
    said += map(notes.jumps, _names(unexplained))
    if skewed := [term for term, sample in samples.items() if skewness_of(sample) > _STRONGLY_SKEWED]:
        said.append(notes.skewed(_names(skewed)))
    used = {name for term in samples for name in question.ingredients(term.outcome)}
    if free := [
        axis.name for axis in model.encoding.axes if axis.name in used.intersection(question.outcome_only)
    ]:
        said.append(notes.rescored(free))
    return said


def rounding_details(model: Model) -> dict[str, Any]:
    found = [
        {"parameter": rule.parameter, "rule": rule.text, "used": rule.used_text, "probability": chance}
        for rule, chance in model.rules.items()
    ]
    return {"rounding": found} if found else {}


def _names(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(term.name for term in terms))
