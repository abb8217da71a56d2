"""The steps in which a search for the worst case differs from a plain one. It is a table of one cell."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsize.evidence.history import History, Sample
from simsize.methods.adaptive import diagnostics, notes, rounds
from simsize.methods.adaptive.assumptions import allocation
from simsize.methods.adaptive.assumptions.cells import CellState, Judges, search_cells
from simsize.methods.adaptive.assumptions.profiles import Cell, Profiles
from simsize.methods.adaptive.assumptions.worst_model import WorstCaseModel, coarse_model
from simsize.methods.adaptive.model import Model
from simsize.methods.adaptive.rescoring import Samples, Settled, fit_history
from simsize.methods.adaptive.search import Search
from simsize.methods.settings import Settings, crossed
from simsize.methods.space import Space
from simsize.question.definition import Design, Measure, Question, Term, Value
from simsize.question.expressions import Floats
from simsize.question.scenarios import Setting
from simsize.records import Allowance, Answer, Fit, Prediction, Request

_OPENING_POINTS = 96
_CURVE_POINTS = 81
_BEYOND = (
    0.15  # of a range: with so much of it past the simulated values, the answer says that it extrapolates
)
_ALL_TESTED = 12  # a list of up to so many values is tested whole
_PEAKS = 4
_APART = 0.12  # of the ranges, between two tested values
_DOUBTFUL = 3.5  # the score below which a further value is tested


def opening(
    space: Space, spread: Floats, scenarios: Sequence[str], allowance: Allowance, share: float
) -> tuple[Request, ...]:
    """Evenly spread designs, each at other assumptions."""
    settings, rng = Settings(space.question), np.random.default_rng(allowance.seed)
    designs = np.resize(spread, (_OPENING_POINTS, spread.shape[1]))
    designs[:16] = rng.permutation(designs[:16])  # two even sequences would otherwise rise and fall together
    points = np.hstack([designs, settings.spread(_OPENING_POINTS, rng)])
    requests = rounds.opening(settings.points, points, scenarios, allowance, share)
    return rounds.joined(settings.request(r.scenario, r.design, r.replicates) for r in requests)


def fit(
    space: Space, history: History, samples: Samples, rng: np.random.Generator
) -> tuple[Model, Samples, Settled]:
    return fit_history(space, history, samples, rng, Judges([Cell(space.question, {})], history))


def state_of(search: Search, spread: Floats, thorough: bool) -> CellState | None:
    cells = search_cells(search, [Cell(search.model.question, {})], spread, thorough)
    return cells[0] if cells else None


def allocate(
    state: CellState, batches: Sequence[int], rng: np.random.Generator
) -> tuple[tuple[Request, ...], float]:
    return allocation.allocate([state], batches, rng)


def annotated(answer: Answer, question: Question, samples: Mapping[Term, Sample]) -> Answer:
    """The answer, saying which of its values are worst cases and what those assume."""
    return replace(answer, notes=(*assumed(Settings(question), question, samples), *answer.notes))


def assumed(settings: Settings, question: Question, samples: Mapping[Term, Sample]) -> list[str]:
    """Notes on which measures are worst cases, and on the parts of their ranges that were not simulated."""
    said, simulated, beyond = [], {}, {}
    for measure in question.measures:
        if free := {settings.label(measure, parameter): parameter for parameter in settings.free(measure)}:
            said.append(notes.worst_case(measure.name, free))
        for name, parameter in ((name, p) for name, p in free.items() if not p.choices):
            own = (
                one for term in measure.terms for one in samples[term].assumptions if parameter.name in one
            )
            values = np.unique([one[parameter.name] for one in own])
            if (
                count := int(((values >= parameter.low) & (values <= parameter.high)).sum())
            ) < parameter.size:
                simulated[name] = count
            if max(values[0] - parameter.low, parameter.high - values[-1]) > _BEYOND * (
                parameter.high - parameter.low
            ):
                beyond[name] = notes.assumption_extrapolated(name, values[0], values[-1])
    said += [notes.smoothness(simulated)] if simulated else []
    return [" ".join(said), *beyond.values()] if said else []


def record(model: Model, history: History, requests: Sequence[Request]) -> Fit:
    """The fit, with the settings at which its designs were worst. Only fixed scenarios have forecasts."""
    assert isinstance(model, WorstCaseModel)
    found = diagnostics.record(model, history, [request for request in requests if not request.assumptions])
    critical = {name: values.tolist() for name, values in model.settings.items()}
    return replace(found, state={**found.state, "critical": critical})


def stored_model(question: Question, stored: Fit) -> WorstCaseModel:
    """The worst case over a coarse grid, and the settings at which the reported designs were worst."""
    model = coarse_model(Model.from_json(question, stored.state), question, {}, 4)
    critical = stored.state["critical"]
    return replace(model, settings={k: np.concatenate([critical[k], v]) for k, v in model.settings.items()})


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
        worst, model = profiles.worst_setting(measure, row), profiles.model
        for parameter in settings.free(measure):
            levels, name = settings.along(parameter, _CURVE_POINTS), settings.label(measure, parameter)
            rows = np.tile(worst, (len(levels), 1))
            rows[:, settings.places(parameter)] = levels[:, None]
            columns = settings.points.columns(crossed(row[None], rows))
            values = tuple(settings.named(measure, one)[name] for one in rows)
            given = {key: value for key, value in settings.named(measure, worst).items() if key != name}
            prediction = model.prediction(measure, columns, model.posteriors(columns))
            found.append(Curve(measure.name, name, values, bool(parameter.choices), given, prediction))
    return found


def _row(question: Question, design: Design) -> Floats:
    """Also of a design outside the ranges. One outside the choices takes the nearest."""

    def place(choices: Sequence[Value], value: Value) -> int:
        return choices.index(value) if value in choices else int(np.abs(np.subtract(choices, value)).argmin())

    return np.array(
        [place(p.choices, design[p.name]) if p.choices else design[p.name] for p in question.parameters],
        float,
    )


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
        else:
            rows = (
                _doubtful(profiles, measure, _row(question, design))
                if profiles
                else settings.grid(measure, 7)
            )
        for scenario, row in itertools.product(dict.fromkeys(term.scenario for term in measure.terms), rows):
            if (setting := settings.of_scenario(scenario, settings.space.design(row))) not in found.get(
                scenario, ()
            ):
                found.setdefault(scenario, []).append(setting)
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
