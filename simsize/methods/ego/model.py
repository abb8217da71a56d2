"""Steps 1 to 4, for `ego` and `fixed`: a Sobol design, the designs seen, and a Gaussian process for each constraint."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import log_ndtr

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.history import History, Sample
from simsize.methods.bounds import Bound, bounds_of, minimised
from simsize.methods.rows import scenarios_in
from simsize.methods.space import Space, distinct
from simsize.question.arguments import costs_of
from simsize.question.definition import Columns, Design, Question
from simsize.question.expressions import Floats
from simsize.question.schema import Whole
from simsize.records import MAIN, Allowance, Candidate, Prediction, Request
from simsize.stats.gp.regressor import KernelName, Regressor
from simsize.stats.intervals import adjusted_proportion, normal_quantile
from simsize.stats.pareto import non_dominated

POINTS_PER_PARAMETER = 10
REPLICATES = 100


def sobol_points(space: Space, count: int) -> Floats:
    """The first `count` admitted points, rounded, so that some may repeat. Empty if none can be found.

    The sequence is not scrambled and starts at the centre, so a larger design always extends a smaller one.
    """
    from scipy.stats import qmc

    for tries in (count + 1, 16 * count + 4096):
        unit = np.zeros((2 ** int(np.ceil(np.log2(tries))), len(space.low)))
        if len(space.free):
            unit[:, space.free] = qmc.Sobol(len(space.free), scramble=False).random(len(unit))
        rows = space.from_unit(unit[1:], log=False)
        rows = rows[usable(space, rows)]
        if len(rows) >= count:
            return np.asarray(rows[:count])
    thin = space.sample(min(count, 1000), np.random.default_rng(0))
    rows = np.vstack([rows, thin[usable(space, thin)]])
    return np.resize(rows, (count if len(rows) else 0, len(space.low)))


def objectives(space: Space, rows: Floats) -> Floats:
    """(rows, objectives), all to be minimised."""
    return minimised(space.question, space.columns(rows))


def usable(space: Space, rows: Floats) -> NDArray[np.bool_]:
    """Which rows meet the deterministic constraints, and have finite objectives."""
    return np.asarray(space.admits(rows) & np.isfinite(objectives(space, rows)).all(axis=1))


Replicates = Annotated[Whole, Field(ge=2, le=limits.BUDGET)]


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
    surrogates: Sequence[ConstraintModel]

    @classmethod
    def fit(cls, history: History, kernel: KernelName) -> Self:
        """Every constraint must have evidence. That beyond the ends of a range counts too."""
        question, surrogates = history.question, []
        for bound in constraints_of(question):
            sample = history.sample(bound.term)
            kept = np.flatnonzero([_comparable(question, design) for design in sample.designs])
            inputs = _inputs(question, question.columns([sample.designs[i] for i in kept]))
            variance, count = variances(sample)[kept], sample.count[kept]
            process = Regressor.fit(kernel, inputs, sample.mean[kept], variance / count)
            typical = None if sample.binary else float(np.average(variance, weights=count))
            surrogates.append(ConstraintModel(bound, process, typical))
        return cls(question, surrogates)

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
    def from_json(cls, question: Question, stored: Mapping[str, Any]) -> Self:
        parts = [(bound, stored[bound.name]) for bound in constraints_of(question)]
        return cls(question, [ConstraintModel(b, Regressor.from_json(p), p["variance"]) for b, p in parts])


def _comparable(question: Question, design: Design) -> bool:
    """Whether the inputs can express a design: they have no place for a choice that is no longer offered."""
    return all(
        not isinstance(design[p.name], str) if p.low < p.high else p.allows(design[p.name])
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


class EgoRound:
    """What both methods know in a round.

    `rows` are the admitted designs in the ranges that have evidence on every constraint. `attempted` adds those that
    were simulated in every scenario, but lost all their replicates to failures. `share` is the replicates for each
    scenario, past and to come; those under earlier assumptions do not count.
    """

    def __init__(self, history: History, allowance: Allowance) -> None:
        self.question, self.history, self.allowance = history.question, history, allowance
        self.space, self.scenarios = Space(self.question), scenarios_in(self.question.terms)
        self.rng = np.random.default_rng(history.seed(allowance.seed))
        self.share = min(allowance.budget, history.replicates + allowance.left) // len(self.scenarios)
        self.usual_points = POINTS_PER_PARAMETER * max(1, len(self.space.free))
        self.rows = self._in_all([history.sample(term).designs for term in self.question.terms])
        main = [point for point in history.points if point.stream == MAIN]
        tried = self._in_all([[p.design for p in main if p.scenario == name] for name in self.scenarios])
        self.attempted = np.vstack([self.rows, tried[~among(tried, self.rows)]])

    def _in_all(self, lists: Sequence[Sequence[Design]]) -> Floats:
        rows = distinct(self.space.rows(lists[0]))
        for designs in lists[1:]:
            rows = rows[among(rows, self.space.rows(designs))]
        return rows[usable(self.space, rows)]

    def whole_blocks(self, replicates: int) -> int:
        return max(1, replicates - replicates % self.allowance.block or replicates)

    def requests(self, wanted: Iterable[tuple[Floats, int]]) -> tuple[Request, ...]:
        """The replicates wanted at each row, in every scenario, in order, until nothing is left."""
        left, requests = self.allowance.left // len(self.scenarios), []
        for row, replicates in wanted:
            if (each := min(replicates, left)) > 0:
                requests += [Request(self.space.design(row), scenario, each) for scenario in self.scenarios]
                left -= each
        return tuple(requests)

    def near_failures(self, rows: Floats) -> NDArray[np.bool_]:
        """Which of `rows` lie nearer to a design where all failed than to any other that was simulated."""
        if len(self.attempted) == len(self.rows):
            return np.zeros(len(rows), dtype=bool)
        from scipy.spatial import KDTree

        _, nearest = KDTree(self.space.unit(self.attempted)).query(self.space.unit(rows))
        return np.asarray(nearest >= len(self.rows))

    def front(self, feasible: NDArray[np.bool_], assurance: Floats) -> NDArray[np.intp]:
        """The feasible rows that no other dominates, cheapest first. The most assured of equals is kept."""
        order = np.argsort(-assurance, kind="stable")
        order = order[feasible[order]]
        values = objectives(self.space, self.rows[order])
        kept = non_dominated(values)
        return np.asarray(order[kept][np.lexsort(values[kept].T[::-1])])

    def candidate(self, row: int, predictions: Mapping[str, Prediction]) -> Candidate:
        """`predictions` has each constraint at every row."""
        design = self.space.design(self.rows[row])
        costs = {name: float(cost) for name, cost in costs_of(self.question, design).items()}
        costs |= {name: int(cost) for name, cost in costs.items() if cost.is_integer() and abs(cost) < 2**53}
        return Candidate(design, costs, {name: p.at(row) for name, p in predictions.items()}, simulated=True)


def slacks(question: Question, predictions: Mapping[str, Prediction]) -> Floats:
    """How far the cautious end of each constraint's interval is on the right side. Shape (constraints, designs)."""
    pairs = zip(question.simulated_constraints, predictions.values(), strict=True)
    return np.array([c.sign * ((p.low if c.sign > 0 else p.high) - c.threshold) for c, p in pairs])


def among(rows: Floats, others: Floats) -> NDArray[np.bool_]:
    known = set(map(tuple, others.tolist()))
    return np.array([tuple(row) in known for row in rows.tolist()], dtype=bool)
