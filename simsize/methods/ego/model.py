"""Steps 2 to 4: what `ego` and `fixed` accept, a Gaussian process for each constraint, and the designs it has seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import log_ndtr

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.evidence.history import History, Sample
from simsize.methods.bounds import Bound, bounds_of
from simsize.methods.ego import sobol
from simsize.methods.space import Space, distinct
from simsize.question.definition import Columns, Design, Parameter, Question
from simsize.question.expressions import Floats
from simsize.question.schema import Real, Table, Whole, Word, validate
from simsize.records import MAIN, Candidate, Estimate, Prediction
from simsize.stats.gp.regressor import KernelName, Regressor
from simsize.stats.intervals import adjusted_proportion, normal_quantile
from simsize.stats.pareto import non_dominated

Replicates = Annotated[Whole, Field(ge=2, le=limits.BUDGET)]


class Options(Table):
    replicates: Replicates | None = None
    initial_points: Annotated[Whole, Field(ge=2, le=10_000)] | None = None
    kernel: Annotated[KernelName, Word] = "squared-exponential"
    reference: dict[str, Real] = Field(default_factory=dict)
    surprise: Annotated[Real, Field(gt=0)] = 4.0
    on_surprise: Annotated[Literal["warn", "halt"], Word] = "warn"


def options_of(question: Question) -> Options:
    options = validate(Options, question.options, "options.ego")
    names = [objective.name for objective in question.objectives]
    for name in options.reference:
        if name not in names:
            raise InputError(f"options.ego.reference: there is no objective '{name}'. {suggest(name, names)}")
    return options


def constraints_of(question: Question) -> tuple[Bound, ...]:
    if not (bounds := bounds_of(question)):
        raise InputError(
            f'method = "{question.method}" needs a simulated constraint. Add one under [constraints], such as '
            'power = "alternative.reject >= 0.9".'
        )
    return bounds


def variances(sample: Sample) -> Floats:
    """The variance of one replicate at each design.

    A rate is first shrunk by two successes and two failures, or an estimate of 0 or 1 would pass for exact.
    """
    if sample.binary:
        rate = adjusted_proportion(sample.mean * sample.count, sample.count, 2)
        return np.asarray(rate * (1 - rate))
    known = sample.count > 1
    typical = np.average(sample.variance[known], weights=sample.count[known]) if known.any() else None
    return np.where(known, sample.variance, sample.mean.var() if typical is None else typical)


@dataclass(frozen=True)
class ConstraintModel:
    """`variance` is that of a typical replicate, and None for a binary outcome."""

    bound: Bound
    process: Regressor
    variance: float | None

    def excess(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The paper's m and s: how far the mean lies on the wrong side of its threshold, and the SD."""
        mean, sd = self.process.predict(inputs)
        return self.bound.sign * (self.bound.threshold - mean), sd

    def noise(self, excess: Floats, replicates: int) -> Floats:
        """The Monte Carlo variance that an evaluation would have."""
        if self.variance is not None:
            return np.full(len(excess), self.variance / replicates)
        rate = np.clip(self.bound.threshold - self.bound.sign * excess, 0, 1)
        return np.asarray(rate * (1 - rate) / replicates)


def next_quantile(mean: Floats, sd: Floats, noise: Floats, z: float) -> tuple[Floats, Floats]:
    """Step 4: the mean and SD of the quantile `m + z s`, once an estimate with this noise has come in."""
    total = noise + sd**2
    return mean + z * np.sqrt(noise * sd**2 / total), sd**2 / np.sqrt(total)


@dataclass(frozen=True)
class EgoModel:
    question: Question
    surrogates: tuple[ConstraintModel, ...]

    @classmethod
    def fit(
        cls, question: Question, bounds: Sequence[Bound], history: History, kernel: KernelName
    ) -> Self | None:
        """None until every constraint has evidence. Evidence beyond the ends of a range counts too."""
        surrogates = []
        for bound in bounds:
            sample = history.sample(bound.term)
            kept = np.flatnonzero([_comparable(question, design) for design in sample.designs])
            if not len(kept):
                return None
            inputs = _inputs(question, question.columns([sample.designs[i] for i in kept]))
            variance, count = variances(sample)[kept], sample.count[kept]
            process = Regressor.fit(kernel, inputs, sample.mean[kept], variance / count)
            typical = None if sample.binary else float(np.average(variance, weights=count))
            surrogates.append(ConstraintModel(bound, process, typical))
        return cls(question, tuple(surrogates))

    @property
    def z(self) -> float:
        """A confidence of 0.95 gives the authors' quantile, 0.975."""
        return normal_quantile(self.question.confidence)

    def scores(self, columns: Columns) -> Floats:
        """By how many SDs each design meets the constraint that it meets least surely."""
        inputs = _inputs(self.question, columns)
        return np.asarray(np.min([-np.divide(*s.excess(inputs)) for s in self.surrogates], axis=0))

    def log_chance(self, columns: Columns, replicates: int) -> Floats:
        """The log of the chance that each design, once evaluated, would count as feasible."""
        inputs = _inputs(self.question, columns)
        total = np.zeros(len(inputs))
        for surrogate in self.surrogates:
            excess, sd = surrogate.excess(inputs)
            mean, spread = next_quantile(excess, sd, surrogate.noise(excess, replicates), self.z)
            total += log_ndtr(-mean / spread)
        return total

    def predictions(self, columns: Columns) -> dict[str, Prediction]:
        inputs, found = _inputs(self.question, columns), {}
        for surrogate in self.surrogates:
            mean, sd = surrogate.process.predict(inputs)
            levels = mean + self.z * sd * np.array([[0.0], [-1.0], [1.0]])
            middle, low, high = np.clip(levels, 0, 1) if surrogate.variance is None else levels
            found[surrogate.bound.name] = surrogate.bound.expressed(middle, sd, low, high)
        return found

    def to_json(self) -> dict[str, Any]:
        return {s.bound.name: s.process.to_json() | {"variance": s.variance} for s in self.surrogates}

    @classmethod
    def from_json(cls, question: Question, bounds: Sequence[Bound], stored: Mapping[str, Any]) -> Self:
        parts = [(bound, stored[bound.name]) for bound in bounds]
        return cls(
            question,
            tuple(ConstraintModel(b, Regressor.from_json(part), part["variance"]) for b, part in parts),
        )


def _is_range(parameter: Parameter) -> bool:
    return not parameter.choices and parameter.low < parameter.high


def _comparable(question: Question, design: Design) -> bool:
    """Whether the inputs can express a design: they have no place for a choice that is no longer offered."""
    return all(
        not isinstance(design[p.name], str) if _is_range(p) else p.allows(design[p.name])
        for p in question.parameters
    )


def _inputs(question: Question, columns: Columns) -> Floats:
    """Numbers go from 0 to 1 over their range. Other choices get an indicator each."""
    parts = []
    for p in question.parameters:
        column = np.asarray(columns[p.name])
        if any(isinstance(choice, str) for choice in p.choices):
            parts += [column.astype(str) == str(choice) for choice in p.choices if len(p.choices) > 1]
        elif span := np.ptp(ends := np.array(p.choices or (p.low, p.high), dtype=float)):
            parts.append((column.astype(float) - ends.min()) / span)
    return np.column_stack(parts or [np.zeros(len(column))]).astype(float)


@dataclass(frozen=True)
class Evaluated:
    """The admitted designs in the ranges: `rows` have evidence on every constraint, and `all_failed` ones were
    simulated in every scenario, but lost all their replicates to failures.
    """

    space: Space
    rows: Floats
    all_failed: Floats

    @classmethod
    def of(cls, space: Space, history: History) -> Self:
        question = space.question
        with_evidence = [history.sample(term).designs for term in question.terms]
        tried = [
            [point.design for point in history.points if (point.scenario, point.stream) == (scenario, MAIN)]
            for scenario in sobol.scenarios_of(question)
        ]
        rows, attempted = (
            _in_all([space.rows(designs) for designs in lists]) for lists in (with_evidence, tried)
        )
        rows = rows[sobol.usable(space, rows)]
        attempted = attempted[sobol.usable(space, attempted)]
        return cls(space, rows, attempted[~among(attempted, rows)])

    @property
    def attempted(self) -> Floats:
        return np.vstack([self.rows, self.all_failed])

    def near_failures(self, rows: Floats) -> NDArray[np.bool_]:
        """Which of `rows` lie nearer to a design where all failed than to any other that was simulated."""
        if not len(self.all_failed):
            return np.zeros(len(rows), dtype=bool)
        from scipy.spatial import KDTree

        _, nearest = KDTree(self.space.unit(self.attempted)).query(self.space.unit(rows))
        return np.asarray(nearest >= len(self.rows))

    def front(self, feasible: NDArray[np.bool_], assurance: Floats) -> NDArray[np.intp]:
        """The feasible rows that no other dominates, cheapest first. The most assured of equals is kept."""
        order = np.argsort(-assurance, kind="stable")
        order = order[feasible[order]]
        values = sobol.objectives(self.space, self.rows[order])
        kept = non_dominated(values)
        return np.asarray(order[kept][np.lexsort(values[kept].T[::-1])])

    def candidates(self, members: NDArray[np.intp], found: Mapping[str, Prediction]) -> tuple[Candidate, ...]:
        """`found` has each constraint at every row."""
        candidates = []
        for i in members:
            design = self.space.design(self.rows[i])
            values = {o.name: float(o.expression.evaluate(design)) for o in self.space.question.objectives}
            objectives = {
                name: int(v) if v.is_integer() and abs(v) < 2**53 else v for name, v in values.items()
            }
            constraints = {
                name: Estimate(float(p.estimate[i]), float(p.low[i]), float(p.high[i]))
                for name, p in found.items()
            }
            candidates.append(Candidate(design, objectives, constraints, simulated=True))
        return tuple(candidates)


def among(rows: Floats, others: Floats) -> NDArray[np.bool_]:
    known = set(map(tuple, others.tolist()))
    return np.array([tuple(row) in known for row in rows.tolist()], dtype=bool)


def _in_all(tables: list[Floats]) -> Floats:
    rows = distinct(tables[0])
    for table in tables[1:]:
        rows = rows[among(rows, table)]
    return rows
