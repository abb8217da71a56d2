"""Efficient global optimisation for sample size (Wilson, Hooper, Brown, Farrin and Walwyn, 2021).

After a Sobol design, each round fits a Gaussian process to every constraint, and evaluates the one design
with the greatest expected improvement in hypervolume. Only evaluated designs are reported.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import optimize, spatial, special

from simsize import limits
from simsize.errors import InputError, inputs_text, suggest
from simsize.evidence.history import History, Sample
from simsize.methods import bounds
from simsize.methods.bounds import Bound, bounds_of, minimised, surprise
from simsize.methods.remarks import PROVE_WITH_CHOOSE, LimitingBound, best_design, run_more, widen
from simsize.methods.rows import scenarios_in
from simsize.methods.space import Space, distinct
from simsize.question.arguments import costs_of
from simsize.question.definition import Columns, Design, Question
from simsize.question.expressions import Floats
from simsize.question.schema import Real, TomlTable, Whole, Word, validate
from simsize.records import MAIN, Allowance, Answer, Candidate, Caution, Fit, Prediction, Request, Step
from simsize.stats.gp.regressor import KernelName, Regressor
from simsize.stats.intervals import adjusted_proportion, normal_quantile
from simsize.stats.pareto import covers, hypervolume, non_dominated

# Steps 1 to 4, which `fixed` shares: a Sobol design, the designs seen, and a Gaussian process for each constraint.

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
    if not (constraints := bounds_of(question)):
        raise InputError(
            f'method = "{question.method}" needs a simulated constraint. Add one under [constraints], such as '
            'power = "alternative.reject >= 0.9".'
        )
    return constraints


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
            total += special.log_ndtr(-mean / spread)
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
        _, nearest = spatial.KDTree(self.space.unit(self.attempted)).query(self.space.unit(rows))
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


# The rounds of `ego`.


class EgoOptions(TomlTable):
    replicates: Replicates | None = None
    initial_points: Annotated[Whole, Field(ge=2, le=10_000)] | None = None
    kernel: Annotated[KernelName, Word] = "squared-exponential"
    reference: dict[str, Real] = Field(default_factory=dict)
    surprise: Annotated[Real, Field(gt=0)] = 4.0
    on_surprise: Annotated[Literal["warn", "halt"], Word] = "warn"


def check(question: Question) -> None:
    names = [objective.name for objective in question.objectives]
    for name in validate(EgoOptions, question.options, "options.ego").reference:
        if name not in names:
            raise InputError(f"options.ego.reference: there is no objective '{name}'. {suggest(name, names)}")
    constraints_of(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    options, now = validate(EgoOptions, question.options, "options.ego"), EgoRound(history, allowance)
    space, points = now.space, options.initial_points or now.usual_points
    initial = distinct(sobol_points(space, points))
    # The published 100, unless the initial design would then take under 30% of the budget, or over 50%.
    usual = np.clip(REPLICATES, 0.3 * (now.share / points), 0.5 * (now.share / points))
    replicates = options.replicates or now.whole_blocks(max(2, int(usual)))
    chosen = initial[~among(initial, now.attempted)][: max(0, len(initial) - len(now.attempted))]
    if not len(now.rows):
        return Step(without_evidence(len(initial) > 0), now.requests((row, replicates) for row in chosen))

    model, columns = EgoModel.fit(history, options.kernel), space.columns(now.rows)
    scores = model.scores(columns)
    members = now.front(scores > model.z, scores)
    front, reference = objectives(space, now.rows[members]), _reference_point(space, options.reference)
    predictions = model.predictions(columns)
    designs = tuple(now.candidate(row, predictions) for row in members)
    answer = Answer("solved", "pointwise", designs) if designs else explain(model, now)

    fresh = bounds.checked_forecasts(history, constraints_of(question))
    checks = bounds.accumulated_checks(history, constraints_of(question))
    halted = options.on_surprise == "halt" and any(surprise(c) > options.surprise for c in fresh)
    answer = replace(answer, cautions=_surprises(fresh if halted else checks, options.surprise, halted))
    if halted:
        chosen = chosen[:0]
    elif allowance.left and not len(chosen):
        chosen = _most_promising(model, now, front, reference, replicates)
        if not len(chosen):
            note = "No design could add to the hypervolume, so the rest of the budget is not needed."
            answer = replace(answer, notes=(*answer.notes, note))

    pairs = zip(question.objectives, reference.tolist(), strict=True)
    corner = {objective.name: -objective.direction * value for objective, value in pairs}
    details = {**answer.details, "hypervolume": hypervolume(front, reference), "reference": corner}
    state = {"processes": model.to_json(), "forecasts": _forecasts(model, history, space, chosen)}
    fit = Fit(state, {"forecasts": checks, "hypervolume": details["hypervolume"]})
    return Step(replace(answer, details=details), now.requests((row, replicates) for row in chosen), fit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    return EgoModel.from_json(question, fit.state["processes"]).predictions(designs)


def _most_promising(model: EgoModel, now: EgoRound, front: Floats, reference: Floats, count: int) -> Floats:
    """One row for `count` replicates, or none. Until some design is feasible, only the chance of that matters."""

    def log_improvement(rows: Floats) -> Floats:
        allowed = usable(now.space, rows) & ~now.near_failures(rows)
        merit, added = np.full(len(rows), -np.inf), allowed.astype(float)
        if len(front):
            added[allowed] = gains(objectives(now.space, rows[allowed]), front, reference)
        if (useful := added > 0).any():
            merit[useful] = np.log(added[useful]) + model.log_chance(now.space.columns(rows[useful]), count)
        return merit

    best = maximise(log_improvement, now.space, now.rows, now.rng)
    return now.rows[:0] if best is None else best[None]


def _forecasts(model: EgoModel, history: History, space: Space, rows: Floats) -> list[dict[str, Any]]:
    if not len(rows):
        return []
    designs, found = [space.design(row) for row in rows], model.predictions(space.columns(rows))
    made = (bounds.make_forecasts(history, b, designs, found[b.name]) for b in constraints_of(model.question))
    return [forecast for each in made for forecast in each]


def _surprises(checks: list[dict[str, Any]], limit: float, halted: bool) -> tuple[Caution, ...]:
    worst = max(checks, key=surprise, default=None)
    if worst is None or surprise(worst) <= limit:
        return ()
    remedy = 'The search has halted. To go on, set options.ego.on_surprise = "warn".'
    text = (
        f"The surrogate may not fit: it forecast {worst['quantity']} = {worst['predicted']:.3g} at "
        f"{inputs_text(worst['design'])}, and the replicates gave {worst['observed']:.3g}, "
        f"{surprise(worst):.1f} SDs away. {remedy if halted else PROVE_WITH_CHOOSE}"
    )
    return (Caution("poor-fit", text),)


# Steps 5 and 6: the expected improvement in hypervolume, and the design that has the most of it.

_SCREENED = 500  # designs for each parameter, of which the best start the evolution
_POPULATION = 30
_GENERATIONS = 12


def _reference_point(space: Space, given: Mapping[str, float]) -> Floats:
    """The worst value of each objective over the ranges, unless the user gave another. All are minimised."""
    rng = np.random.default_rng(0)
    corners, inside = rng.integers(0, 2, (512, len(space.low))), rng.random((512, len(space.low)))
    rows = np.vstack([space.low, space.high, space.from_unit(np.vstack([corners, inside]), log=False)])
    values = objectives(space, rows)
    worst = np.where(np.isfinite(values), values, -np.inf).max(axis=0)
    pairs = zip(space.question.objectives, worst, strict=True)
    return np.array([-o.direction * given[o.name] if o.name in given else w for o, w in pairs])


def gains(points: Floats, front: Floats, reference: Floats) -> Floats:
    """The hypervolume that each of `points` (points, objectives) would add to a Pareto `front`."""
    added = np.prod(np.maximum(reference - points, 0), axis=1) * ~covers(front, points).any(axis=0)
    open_ = np.flatnonzero(added > 0)
    # What the front already holds of a point's box is the volume of the front, clipped to that box.
    if len(reference) > 2:
        added[open_] -= [hypervolume(np.maximum(front, point), reference) for point in points[open_]]
    elif len(front):
        steps = np.minimum(np.maximum(front[np.argsort(front[:, 0])], points[open_, None]), reference)
        widths = np.diff(steps[..., 0], axis=1, append=reference[0])
        added[open_] -= (widths * np.prod(reference[1:] - steps[..., 1:], axis=2)).sum(axis=1)
    return np.asarray(np.maximum(added, 0))


def maximise(
    merit: Callable[[Floats], Floats], space: Space, known: Floats, rng: np.random.Generator
) -> Floats | None:
    """The best design that differential evolution finds, or None where `merit` is -inf at all that it tries.

    Designs are rounded before they are judged, so rounding can neither break a constraint nor undo a gain.
    """
    spread = space.sample(min(4000, _SCREENED * max(1, len(space.free))), rng)
    near = space.neighbours(np.resize(rng.permutation(known), (200, known.shape[1])), rng, reach=0.1)
    rows = distinct(np.vstack([space.low, space.high, known, near, spread]))
    merits = merit(rows)
    order = np.argsort(-merits, kind="stable")
    if merits[order[0]] == -np.inf:
        return None
    if len(rows) >= space.size or len(rows) < 5:
        return np.asarray(rows[order[0]])

    def loss(unit: Floats) -> Floats:
        return -np.maximum(merit(space.from_unit(unit.T)), -1e100)

    found = optimize.differential_evolution(
        loss,
        [(0, 1)] * len(space.low),
        init=space.unit(rows[order[:_POPULATION]]),
        maxiter=_GENERATIONS * max(1, len(space.free) // 2),
        tol=0,
        atol=1e-3,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    return np.asarray(space.from_unit(found.x[None])[0] if -found.fun > merits[order[0]] else rows[order[0]])


# The answer of `ego` and `fixed` when no evaluated design can be reported.

_LOOKS = 10  # a verdict on the whole space shares its risk among about this many independent parts of it


def without_evidence(admits_any: bool) -> Answer:
    if admits_any:
        note = "No design in the ranges has usable replicates yet. Run the study, with more budget if it is spent."
        return Answer("undecided", "pointwise", notes=(note,))
    note = "No design in the ranges meets the constraints that need no simulation. Relax them, or widen the ranges."
    return Answer("unreachable", "pointwise", notes=(note,))


def explain(model: EgoModel, now: EgoRound) -> Answer:
    """`unreachable` needs a full initial design, and a surrogate that rules out even the likeliest design."""
    space, question, rng, replicates = now.space, now.question, now.rng, now.history.replicates

    def scores(rows: Floats) -> Floats:
        return np.where(usable(space, rows), model.scores(space.columns(rows)), -np.inf)

    likeliest = maximise(scores, space, now.rows, rng)
    assert likeliest is not None  # the evaluated designs are among those tried
    wanted = min(POINTS_PER_PARAMETER * len(space.free), len(space.sample(300, rng)) // 2)
    risk = (1 - question.confidence) / _LOOKS
    ruled_out = len(now.rows) >= wanted and scores(likeliest[None])[0] < -normal_quantile(1 - risk)

    predictions = model.predictions(space.columns(now.rows))
    # Each design is as good as its worst constraint, judged by the cautious end of the interval.
    sds = np.array([[np.median(prediction.sd)] for prediction in predictions.values()])
    best = now.candidate((slacks(question, predictions) / sds).min(axis=0).argmax(), predictions)
    estimates = {name: estimate.as_json() for name, estimate in best.constraints.items()}
    details: dict[str, Any] = {"best": {"design": dict(best.design), "constraints": estimates}}
    opening = "The best one simulated is"
    seen = best_design(best.design, question.simulated_constraints, best.constraints, opening)
    if ruled_out:
        remedy = widen(_limiting_bounds(model, space, best.design), "Otherwise relax the threshold.")
        notes = (f"The surrogate rules out every design in the ranges. {seen}", remedy)
        return Answer("unreachable", "pointwise", notes=notes, details=details)
    details["more_budget"] = {"replicates": replicates}
    notes = (
        f"No simulated design can be certified, nor can all designs be ruled out. {seen}",
        f"{run_more(replicates)} doubles the evidence. If a mean sits on its threshold at every design, "
        'no budget will settle it: allow a tolerance. method = "adaptive" can say more from the same replicates.',
    )
    return Answer("undecided", "pointwise", notes=notes, details=details)


def _limiting_bounds(model: EgoModel, space: Space, best: Design) -> list[LimitingBound]:
    """The bounds towards which the constraints that the best design breaks get clearly better."""
    limiting = []
    for j in np.setdiff1d(space.free, np.flatnonzero(space.categorical)):
        rows = np.repeat(space.rows([best]), 3, axis=0)
        rows[1:, j] = space.low[j], space.high[j]
        parameter, found = space.question.parameters[j], model.predictions(space.columns(rows))
        for c in space.question.simulated_constraints:
            here, lower, upper = c.sign * (found[c.name].estimate - c.threshold)
            if here < 0 and abs(upper - lower) > model.z * np.hypot(*found[c.name].sd[1:]):
                end = parameter.typed(rows[2 if upper > lower else 1, j])
                limiting.append(LimitingBound(parameter.name, bool(upper > lower), end))
    return limiting
