"""A model of each measure's worst case over a few settings, which the search takes as it does any model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize.evidence.history import History, OnDemand, Sample
from simsize.methods.adaptive.model import Linear, Model, Posteriors
from simsize.methods.settings import Settings, setting_columns, settings_in
from simsize.methods.space import distinct
from simsize.question.definition import Columns, Constraint, Measure, Question, Term, Value
from simsize.question.expressions import Floats
from simsize.question.meaning import direction_of
from simsize.records import Prediction
from simsize.stats.gp.likelihoods import squared_distances
from simsize.stats.gp.model_average import JointPosterior, Posterior

_NEAR = 0.5  # in inputs, which span 2: replicates from further away say little of a setting


@dataclass(frozen=True)
class WorstCaseModel(Model):
    """Its methods take the columns of m designs. `settings` has the columns of K settings.

    Posteriors are those of the K * m points, setting by setting. Everything else is of each design's worst.
    """

    settings: Columns = field(kw_only=True)

    @classmethod
    def over(cls, model: Model, settings: Columns) -> "WorstCaseModel":
        return cls(**{part.name: getattr(model, part.name) for part in fields(Model)}, settings=settings)

    @cached_property
    def pointwise(self) -> Model:
        """The model of single points, whose columns include the assumptions."""
        return Model(**{part.name: getattr(self, part.name) for part in fields(Model)})

    @property
    def _count(self) -> int:
        return len(next(iter(self.settings.values())))

    def _crossed(self, columns: Columns, count: int | None = None) -> Columns:
        size, count = len(next(iter(columns.values()))), count or self._count
        settings = {name: np.repeat(values[:count], size) for name, values in self.settings.items()}
        return {name: np.tile(values, count) for name, values in columns.items()} | settings

    def _worst(self, values: Floats) -> NDArray[np.intp]:
        """Of each design, the point with the lowest value. One that is not a number is the worst."""
        table = np.nan_to_num(values, nan=-np.inf).reshape(*values.shape[:-1], self._count, -1)
        return np.asarray(table.argmin(axis=-2) * table.shape[-1] + np.arange(table.shape[-1]))

    def inputs(self, term: Term, columns: Columns, rounded: bool = True) -> Floats:
        return self.pointwise.inputs(term, self._crossed(columns), rounded)

    def posteriors(self, columns: Columns, smooth: bool = False) -> Posteriors:
        def posterior(term: Term) -> Posterior:
            own = [v for name, v in self.settings.items() if name.startswith(f"{term.scenario}@")]
            count = self._count if any((values != values[0]).any() for values in own) else 1
            one = self.pointwise.posteriors(self._crossed(columns, count), smooth)[term]
            copies = self._count // count
            return replace(one, means=np.tile(one.means, copies), sds=np.tile(one.sds, copies))

        return OnDemand(self.surrogates, posterior)

    def joints(self, columns: Columns) -> Mapping[Term, JointPosterior]:
        return self.pointwise.joints(self._crossed(columns))

    def own_sample(self, trial: History, term: Term, columns: Columns, prior: Posterior) -> Sample:
        """Replicates count at the nearest setting, where there are enough to say more than the prior does."""
        scenario, size = self.question.scenario(term.scenario), len(prior.mean) // self._count
        found = settings_in(trial.points, scenario.name)
        inputs = self.inputs(term, columns)
        count, total, squares = np.zeros((3, self._count, size))
        for setting in found:
            there = {
                **{name: values[:1] for name, values in columns.items()},
                **setting_columns(scenario, [setting]),
            }
            gaps = squared_distances(self.pointwise.inputs(term, there), inputs[::size])[0]
            nearest = gaps <= min(gaps.min() + 1e-9, _NEAR**2)
            own = trial.sample_over(term, trial.points[0].design, columns, setting, rough=True)
            count[nearest] += own.count
            total[nearest] += own.count * np.nan_to_num(own.mean)
            squares[nearest] += own.count * np.nan_to_num(own.variance)
        counts, worth = (
            count.ravel(),
            self.surrogates[term].data.information(inputs, prior.mean) * prior.sd**2,
        )
        mean, variance = (sums.ravel() / np.maximum(counts, 1) for sums in (total, squares))
        used = np.where(counts * worth > 1, counts, 0) if scenario.varying else counts
        return Sample((), used.astype(np.int64), mean, variance, False)

    def linear(self, measure: Measure, columns: Columns, posteriors: Posteriors) -> Linear:
        found = self.pointwise.linear(measure, self._crossed(columns), posteriors)
        return _at(found, self._worst(direction_of(measure) * found.value))

    def slack(self, constraint: Constraint, columns: Columns, posteriors: Posteriors) -> Linear:
        found = self.pointwise.slack(constraint, self._crossed(columns), posteriors)
        return _at(found, self._worst(found.value / found.sd))

    def score(self, constraint: Constraint, columns: Columns, posteriors: Posteriors) -> Floats:
        scores = self.pointwise.score(constraint, self._crossed(columns), posteriors)
        return scores[self._worst(scores)]

    def draws(
        self, measure: Measure, columns: Columns, joints: Any, count: int, rng: np.random.Generator
    ) -> dict[str, Any]:
        """In each draw, the means at the setting that is worst in that draw."""
        drawn = self.pointwise.draws(measure, self._crossed(columns), joints, count, rng)
        worst = self._worst(direction_of(measure) * measure.expression.evaluate(drawn))
        return {
            **columns,
            **{t.name: np.take_along_axis(drawn[t.name], worst, axis=1) for t in measure.terms},
        }

    def prediction(self, measure: Measure, columns: Columns, posteriors: Posteriors) -> Prediction:
        """The estimate where it is worst, and the cautious limit where that is."""
        points, model = self._crossed(columns), self.pointwise
        found, sign = model.linear(measure, points, posteriors), direction_of(measure)

        def where(sds: float) -> Prediction:
            worst = self._worst(sign * found.value - sds * found.sd)
            there = {name: values[worst] for name, values in points.items()}
            return model.prediction(measure, there, model.posteriors(there))

        likely, cautious = where(0.0), where(2.0)
        if sign > 0:
            return replace(likely, low=np.minimum(likely.low, cautious.low))
        return replace(likely, high=np.maximum(likely.high, cautious.high))


def _at(linear: Linear, points: NDArray[np.intp]) -> Linear:
    slopes = {term: slope[points] for term, slope in linear.slopes.items()}
    return Linear(linear.value[points], linear.sd[points], slopes)


def coarse_model(
    model: Model, question: Question, fixed: Mapping[str, Value], coarseness: float = 7
) -> WorstCaseModel:
    """The worst case over a coarse grid, for when it is not known where designs are worst."""
    settings = Settings(question, fixed)
    rows = distinct(np.vstack([settings.grid(measure, coarseness) for measure in question.measures]))
    return WorstCaseModel.over(replace(model, question=question), settings.space.columns(rows))
