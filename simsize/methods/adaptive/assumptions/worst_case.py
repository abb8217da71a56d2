"""How the measures of a design change over the settings of a cell, and a model of their worst case.

It ends with what is said and shown of a worst case, and the settings at which a design is checked.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from simsize.evidence.history import History, OnDemand, Sample
from simsize.methods.adaptive.certification import Indices
from simsize.methods.adaptive.model import Linear, Model, ModelAt, Posteriors, Samples
from simsize.methods.settings import Settings, column_name, crossed, setting_columns, settings_in, varies
from simsize.methods.space import distinct
from simsize.question.definition import (
    Columns,
    Constraint,
    Design,
    Measure,
    Parameter,
    Question,
    Setting,
    Term,
    Value,
)
from simsize.question.expressions import Floats
from simsize.records import Estimate, Fit, Prediction
from simsize.stats.gp.likelihoods import squared_distances
from simsize.stats.gp.model_average import JointPosterior, Posterior
from simsize.stats.pareto import first_occurrences

_AT_ONCE = 6000  # points
_RIVALS = 100  # settings over which the limit of a worst case is drawn
_DRAWS = 4000
_NEAR = 0.5  # in inputs, which span 2: replicates from further away say little of a setting
_CURVE_POINTS = 81
_BEYOND = 0.15  # of a range: with so much of it past the simulated values, the answer extrapolates
_ALL_TESTED = 12  # a list of up to so many values is tested whole
_PEAKS = 4
_APART = 0.12  # of the ranges, between two tested values
_DOUBTFUL = 3.5  # the score below which a further value is tested


@dataclass(frozen=True)
class Cell:
    """A question, and the values at which some of its varying assumptions are fixed, by `column_name`."""

    question: Question
    fixed: Mapping[str, Value] = field(default_factory=dict)

    def has(self, scenario: str, setting: Setting) -> bool:
        """Whether a scenario's setting agrees with the fixed values."""
        return all(
            self.fixed.get(column_name(scenario, name), value) == value for name, value in setting.items()
        )


@dataclass(frozen=True)
class Profile:
    """One measure of one design at G settings, the worst first. Shapes (G, assumptions) and (G,).

    For a constraint, `values` are scores: the normal quantile of the chance that it holds. For an objective they
    are its estimates, with the sign that makes higher better.
    """

    settings: Floats
    values: Floats


class Profiles:
    """A cell's profiles, each worked out once."""

    def __init__(self, model: Model, cell: Cell) -> None:
        self.cell, self.model = cell, replace(model, question=cell.question)
        self.settings = Settings(cell.question, cell.fixed)
        self._grids = {measure.name: self.settings.grid(measure) for measure in cell.question.measures}
        self._known: dict[tuple[str, bytes], Profile] = {}

    @property
    def size(self) -> int:
        """The settings in the largest grid."""
        return max(map(len, self._grids.values()))

    def at(self, points: Floats) -> ModelAt:
        return self.model.at(self.settings.points.columns(points))

    def worst_over(self, settings: Floats) -> "WorstCaseModel":
        return WorstCaseModel(**_fields(self.model), settings=self.settings.space.columns(settings))

    def of(self, measure: Measure, designs: Floats) -> list[Profile]:
        """On the grid. With several ranges the grid is coarse, so it is refined around its worst setting."""
        grid = self._grids[measure.name]
        new = [row for row in distinct(designs) if (measure.name, row.tobytes()) not in self._known]
        if new:
            table = self._values(measure, crossed(np.array(new), grid)).reshape(len(grid), -1)
            profiles = [_sorted(grid, values) for values in table.T]
            for share in (0.5, 0.25) if len(self.settings.free(measure)) > 1 or len(grid) > 60 else ():
                profiles = self._refined(measure, new, profiles, share)
            self._known |= {
                (measure.name, row.tobytes()): own for row, own in zip(new, profiles, strict=True)
            }
        return [self._known[measure.name, row.tobytes()] for row in designs]

    def _refined(
        self, measure: Measure, designs: list[Floats], profiles: list[Profile], share: float
    ) -> list[Profile]:
        near = [self.settings.around(measure, profile.settings[0], share) for profile in profiles]
        points = np.vstack([crossed(row[None], rows) for row, rows in zip(designs, near, strict=True)])
        values = np.split(self._values(measure, points), np.cumsum([len(rows) for rows in near])[:-1])
        return [
            _sorted(np.vstack([profile.settings, rows]), np.concatenate([profile.values, more]))
            for profile, rows, more in zip(profiles, near, values, strict=True)
        ]

    def _values(self, measure: Measure, points: Floats) -> Floats:
        parts = []
        for start in range(0, len(points), _AT_ONCE):
            at = self.at(points[start : start + _AT_ONCE])
            if isinstance(measure, Constraint):
                parts.append(at.score(measure))
            else:
                parts.append(measure.direction * at.linear(measure).value)
        return np.nan_to_num(np.concatenate(parts), nan=-1e99)

    def worst_setting(self, measure: Measure, design: Floats) -> Floats:
        """Where the estimate is worst, which need not be where the doubt is greatest."""
        settings = self.of(measure, design[None])[0].settings
        values = measure.direction * self.at(crossed(design[None], settings)).linear(measure).value
        return np.asarray(settings[np.nan_to_num(values).argmin()])

    def estimate(self, measure: Measure, design: Floats) -> Estimate:
        """The worst case and where it lies. Its cautious limit holds for all the settings together."""
        model, sign = self.model, measure.direction
        settings = self.of(measure, design[None])[0].settings
        rivals = np.unique(np.geomspace(1, len(settings), _RIVALS).astype(int) - 1)
        settings = distinct(np.vstack([self.worst_setting(measure, design), settings[rivals]]))
        at = self.at(crossed(design[None], settings))
        each = at.prediction(measure)
        worst = int((sign * each.estimate).argmin())
        limits = [float(sign * (sign * values).min()) for values in (each.low, each.high)]
        joint = model.at(at.columns, model.joints(at.columns))
        drawn = joint.draws(measure, _DRAWS, np.random.default_rng(0))
        worst_cases = (sign * measure.expression.evaluate(drawn)).min(axis=1)
        together = float(np.quantile(worst_cases, 1 - model.question.confidence))
        limits[sign < 0] = sign * min(together, sign * limits[sign < 0])
        where = self.settings.named(measure, settings[worst])
        return Estimate(float(each.estimate[worst]), limits[0], limits[1], worst_at=where)


def _sorted(settings: Floats, values: Floats) -> Profile:
    kept = first_occurrences(settings)
    order = kept[np.argsort(values[kept], kind="stable")]
    return Profile(settings[order], values[order])


@dataclass(frozen=True)
class WorstCaseModel(Model):
    """Each measure's worst case over K `settings`, which the search takes as it does any model.

    Its methods take the columns of m designs. Posteriors are those of the K * m points, setting by setting.
    """

    settings: Columns = field(kw_only=True)

    @cached_property
    def pointwise(self) -> Model:
        """The model of single points, whose columns include the assumptions."""
        return Model(**_fields(self))

    @property
    def _count(self) -> int:
        return len(next(iter(self.settings.values())))

    def _crossed(self, columns: Columns, count: int | None = None) -> Columns:
        size, count = len(next(iter(columns.values()))), count or self._count
        settings = {name: np.repeat(values[:count], size) for name, values in self.settings.items()}
        return {name: np.tile(values, count) for name, values in columns.items()} | settings

    def at(self, columns: Columns, posteriors: Posteriors | None = None) -> ModelAt:
        points = self.pointwise.at(self._crossed(columns), posteriors or self.posteriors(columns))
        return _WorstAt(self, columns, points.posteriors, points, self._count)

    def inputs(self, term: Term, columns: Columns, rounded: bool = True) -> Floats:
        return self.pointwise.inputs(term, self._crossed(columns), rounded)

    def posteriors(self, columns: Columns, smooth: bool = False) -> Posteriors:
        def posterior(term: Term) -> Posterior:
            own = [v for name, v in self.settings.items() if name.startswith(f"{term.scenario}@")]
            count = self._count if any((values != values[0]).any() for values in own) else 1
            pointwise = self.pointwise.posteriors(self._crossed(columns, count), smooth)[term]
            copies = self._count // count
            return replace(
                pointwise, means=np.tile(pointwise.means, copies), sds=np.tile(pointwise.sds, copies)
            )

        return OnDemand(self.surrogates, posterior)

    def joints(self, columns: Columns) -> Mapping[Term, JointPosterior]:
        return self.pointwise.joints(self._crossed(columns))

    def to_json(self) -> dict[str, Any]:
        critical = {name: values.tolist() for name, values in self.settings.items()}
        return super().to_json() | {"critical": critical}

    def own_sample(self, trial: History, term: Term, columns: Columns, prior: Posterior) -> Sample:
        """Replicates count at the nearest setting, where there are enough to say more than the prior does."""
        scenario, size = self.question.scenario(term.scenario), len(prior.mean) // self._count
        inputs = self.inputs(term, columns)
        count, total, squares = np.zeros((3, self._count, size))
        design = {name: values[:1] for name, values in columns.items()}
        for setting in settings_in(trial.points, scenario.name):
            there = {**design, **setting_columns(scenario, [setting])}
            gaps = squared_distances(self.pointwise.inputs(term, there), inputs[::size])[0]
            nearest = gaps <= min(gaps.min() + 1e-9, _NEAR**2)
            own = trial.sample_over(term, trial.points[0].design, columns, setting, rough=True)
            count[nearest] += own.count
            total[nearest] += own.count * np.nan_to_num(own.mean)
            squares[nearest] += own.count * np.nan_to_num(own.variance)
        counts = count.ravel()
        worth = self.surrogates[term].data.information(inputs, prior.mean) * prior.sd**2
        mean, variance = (sums.ravel() / np.maximum(counts, 1) for sums in (total, squares))
        used = np.where(counts * worth > 1, counts, 0) if scenario.varying else counts
        return Sample((), used.astype(np.int64), mean, variance, False)


@dataclass(frozen=True)
class _WorstAt(ModelAt):
    """Of each design's worst among `count` settings. `points` is of them all."""

    points: ModelAt
    count: int

    def _worst(self, values: Floats) -> Indices:
        """Of each design, the point with the lowest value. One that is not a number is the worst."""
        table = np.nan_to_num(values, nan=-np.inf).reshape(*values.shape[:-1], self.count, -1)
        return np.asarray(table.argmin(axis=-2) * table.shape[-1] + np.arange(table.shape[-1]))

    def linear(self, measure: Measure) -> Linear:
        linear = self.points.linear(measure)
        return linear[self._worst(measure.direction * linear.value)]

    def slack(self, constraint: Constraint) -> Linear:
        slack = self.points.slack(constraint)
        return slack[self._worst(slack.value / slack.sd)]

    def score(self, constraint: Constraint) -> Floats:
        scores = self.points.score(constraint)
        return scores[self._worst(scores)]

    def draws(self, measure: Measure, count: int, rng: np.random.Generator) -> dict[str, Any]:
        """In each draw, the means at the setting that is worst in that draw."""
        drawn = self.points.draws(measure, count, rng)
        worst = self._worst(measure.direction * measure.expression.evaluate(drawn))
        means = {term.name: np.take_along_axis(drawn[term.name], worst, axis=1) for term in measure.terms}
        return {**self.columns, **means}

    def prediction(self, measure: Measure) -> Prediction:
        """The estimate where it is worst, and the cautious limit where that is."""
        linear, sign = self.points.linear(measure), measure.direction

        def where(sds: float) -> Prediction:
            worst = self._worst(sign * linear.value - sds * linear.sd)
            there = {name: values[worst] for name, values in self.points.columns.items()}
            return self.points.model.at(there).prediction(measure)

        likely, cautious = where(0.0), where(2.0)
        if sign > 0:
            return replace(likely, low=np.minimum(likely.low, cautious.low))
        return replace(likely, high=np.maximum(likely.high, cautious.high))


def _fields(model: Model) -> dict[str, Any]:
    return {part.name: getattr(model, part.name) for part in fields(Model)}


def coarse_model(model: Model, cell: Cell, coarseness: float = 7) -> WorstCaseModel:
    """The worst case over a coarse grid, for when it is not known where designs are worst."""
    profiles = Profiles(model, cell)
    grids = [profiles.settings.grid(measure, coarseness) for measure in cell.question.measures]
    return profiles.worst_over(distinct(np.vstack(grids)))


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
    coarse, critical = coarse_model(model, Cell(question), 4), stored.state["critical"]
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
    profiles = Profiles(Model.from_json(question, stored.state), Cell(question))
    settings, row, result = profiles.settings, _row(question, design), []
    for measure in (measure for measure in question.measures if settings.free(measure)):
        worst = profiles.worst_setting(measure, row)
        for parameter in settings.free(measure):
            levels, name = settings.along(parameter, _CURVE_POINTS), settings.label(measure, parameter)
            rows = np.tile(worst, (len(levels), 1))
            rows[:, settings.places(parameter)] = levels[:, None]
            values = tuple(settings.named(measure, setting)[name] for setting in rows)
            given = {key: value for key, value in settings.named(measure, worst).items() if key != name}
            prediction = profiles.at(crossed(row[None], rows)).prediction(measure)
            result.append(Curve(measure.name, name, values, bool(parameter.choices), given, prediction))
    return result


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
    settings, tested = Settings(question), dict[str, list[Setting]]()
    profiles = stored and Profiles(Model.from_json(question, stored.state), Cell(question))
    for measure in question.measures:
        if np.prod([parameter.size for parameter in settings.free(measure)]) <= _ALL_TESTED:
            rows = settings.grid(measure)
        elif profiles:
            rows = _doubtful(profiles, measure, _row(question, design))
        else:
            rows = settings.grid(measure, 7)
        for scenario, row in itertools.product(dict.fromkeys(term.scenario for term in measure.terms), rows):
            setting = settings.of_scenario(scenario, settings.space.design(row))
            if setting not in tested.setdefault(scenario, []):
                tested[scenario].append(setting)
    return tested


def _doubtful(profiles: Profiles, measure: Measure, design: Floats) -> Floats:
    profile, space = profiles.of(measure, design[None])[0], profiles.settings.space
    rows = [profiles.worst_setting(measure, design)]
    if measure in profiles.model.question.constraints:
        for setting in profile.settings[profile.values < max(_DOUBTFUL, profile.values[0] + 1)]:
            gaps = np.abs(space.unit(np.array(rows), log=False) - space.unit(setting[None], log=False))
            if len(rows) < _PEAKS and gaps.max(axis=1).min() > _APART:
                rows.append(setting)
    return np.array(rows)
