"""What is said and shown of a search for the worst case, and the settings at which its designs are checked."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsize.methods.adaptive.assumptions.profiles import Cell, Profiles, coarse_model
from simsize.methods.adaptive.model import Model, Samples
from simsize.methods.settings import Settings, crossed, varies
from simsize.question.definition import Design, Measure, Parameter, Question, Setting, Value
from simsize.question.expressions import Floats
from simsize.records import Fit, Prediction

_CURVE_POINTS = 81
_BEYOND = 0.15  # of a range: with so much of it past the simulated values, the answer extrapolates
_ALL_TESTED = 12  # a list of up to so many values is tested whole
_PEAKS = 4
_APART = 0.12  # of the ranges, between two tested values
_DOUBTFUL = 3.5  # the score below which a further value is tested


def assumption_notes(settings: Settings, question: Question, samples: Samples) -> list[str]:
    """Notes on which measures are worst cases, and on the parts of their ranges that were not simulated."""
    sentences, simulated, beyond = [], {}, {}
    for measure in question.measures:
        if free := {settings.label(measure, parameter): parameter for parameter in settings.free(measure)}:
            spans = " and ".join(f"{name} {_span(parameter)}" for name, parameter in free.items())
            sentences.append(f"{measure.name} is given at its worst over {spans}.")
        seen = [setting for term in measure.terms for setting in samples[term].assumptions]
        for name, p in free.items():
            if p.choices:
                continue
            values = np.unique([setting[p.name] for setting in seen if p.name in setting])
            if (count := np.count_nonzero((values >= p.low) & (values <= p.high))) < p.size:
                simulated[name] = f"{count} of {name}"
            if max(values[0] - p.low, p.high - values[-1]) > _BEYOND * (p.high - p.low):
                span = f"{values[0]:g}" if len(values) == 1 else f"{values[0]:g} to {values[-1]:g}"
                beyond[name] = (
                    f"The worst case extrapolates in {name}, beyond the simulated values ({span}). Simulate more."
                )
    if simulated:
        sentences.append(
            f"Between the values that were simulated ({', '.join(simulated.values())}), the confidence assumes a "
            "smooth curve. A spike that fits between them would be missed."
        )
    return [" ".join(sentences), *beyond.values()] if sentences else []


def _span(parameter: Parameter) -> str:
    if len(parameter.choices) > 6:
        return f"in its {len(parameter.choices)} choices"
    if parameter.choices:
        return f"in {{{', '.join(map(str, parameter.choices))}}}"
    steps = f" in steps of {parameter.step:g}" if parameter.step else ""
    return f"from {parameter.low:g} to {parameter.high:g}{steps}"


def stored_model(question: Question, stored: Fit) -> Model:
    """Any worst case is over a coarse grid, and the settings at which the reported designs were worst."""
    model = Model.from_json(question, stored.state)
    if not varies(question):
        return model
    coarse, critical = coarse_model(model, Cell(question, {}), 4), stored.state["critical"]
    return replace(coarse, settings={k: np.concatenate([critical[k], v]) for k, v in coarse.settings.items()})


@dataclass(frozen=True)
class Curve:
    """A measure of one design along one assumption, with the others at their worst values, `given`."""

    measure: str
    assumption: str
    values: tuple[Value, ...]
    listed: bool
    given: Mapping[str, Value]
    prediction: Prediction


def curves(question: Question, stored: Fit, design: Design) -> list[Curve]:
    """A curve for each assumption of each worst case."""
    profiles = Profiles(Model.from_json(question, stored.state), Cell(question, {}))
    settings, row, found = profiles.settings, _row(question, design), []
    for measure in (measure for measure in question.measures if settings.free(measure)):
        worst = profiles.worst_setting(measure, row)
        for parameter in settings.free(measure):
            levels, name = settings.along(parameter, _CURVE_POINTS), settings.label(measure, parameter)
            rows = np.tile(worst, (len(levels), 1))
            rows[:, settings.places(parameter)] = levels[:, None]
            values = tuple(settings.named(measure, one)[name] for one in rows)
            given = {key: value for key, value in settings.named(measure, worst).items() if key != name}
            prediction = profiles.at(crossed(row[None], rows)).prediction(measure)
            found.append(Curve(measure.name, name, values, bool(parameter.choices), given, prediction))
    return found


def _row(question: Question, design: Design) -> Floats:
    """Also of a design outside the ranges. One outside the choices takes the nearest."""

    def place(choices: Sequence[Value], value: Value) -> int:
        return choices.index(value) if value in choices else int(np.abs(np.subtract(choices, value)).argmin())

    row = [place(p.choices, design[p.name]) if p.choices else design[p.name] for p in question.parameters]
    return np.array(row, float)


def settings_to_test(question: Question, stored: Fit | None, design: Design) -> dict[str, list[Setting]]:
    """For each scenario, the settings at which to check a design on fresh replicates.

    A short list is tested whole. Otherwise they are the surrogate's worst setting for each measure, and other
    doubtful ones that lie well apart from it. Without a fit they are evenly spread.
    """
    settings, found = Settings(question), dict[str, list[Setting]]()
    profiles = stored and Profiles(Model.from_json(question, stored.state), Cell(question, {}))
    for measure in question.measures:
        if np.prod([parameter.size for parameter in settings.free(measure)]) <= _ALL_TESTED:
            rows = settings.grid(measure)
        elif profiles:
            rows = _doubtful(profiles, measure, _row(question, design))
        else:
            rows = settings.grid(measure, 7)
        for scenario, row in itertools.product(dict.fromkeys(term.scenario for term in measure.terms), rows):
            setting = settings.of_scenario(scenario, settings.space.design(row))
            if setting not in found.setdefault(scenario, []):
                found[scenario].append(setting)
    return found


def _doubtful(profiles: Profiles, measure: Measure, design: Floats) -> Floats:
    profile, space = profiles.of(measure, design[None])[0], profiles.settings.space
    rows = [profiles.worst_setting(measure, design)]
    if measure in profiles.model.question.constraints:
        for setting in profile.settings[profile.values < max(_DOUBTFUL, profile.values[0] + 1)]:
            gaps = np.abs(space.unit(np.array(rows), log=False) - space.unit(setting[None], log=False))
            if len(rows) < _PEAKS and gaps.max(axis=1).min() > _APART:
                rows.append(setting)
    return np.array(rows)
