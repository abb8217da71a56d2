"""[calibrate]: find the design values at which simulated means, or expressions of them, meet their targets."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simsize.evidence.history import History
from simsize.methods.calibrate import roots
from simsize.methods.calibrate.problem import FEWEST, CalibrationProblem, ReplicatesNeeded, TargetValues
from simsize.methods.calibrate.roots import NoRoot, Pilot, Pooled, Root, Slopes
from simsize.question.definition import Design, Question
from simsize.question.expressions import Floats
from simsize.question.values import as_stored
from simsize.records import COMMON, Allowance, Answer, Candidate, Status, Step
from simsize.stats.intervals import student_t
from simsize.stats.stopping import CALM


def check(question: Question) -> None:
    CalibrationProblem(History(question))


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    problem = CalibrationProblem(history)
    algorithm = (Bisection if problem.options.algorithm == "bisection" else Refinement)(problem, allowance)
    conclusion, trace = algorithm.conclude(), algorithm.trace
    if conclusion.needed and conclusion.needed.replicates <= allowance.left:
        return Step(answer_of(problem, replace(conclusion, notes=()), trace), conclusion.needed.requests)
    return Step(answer_of(problem, conclusion, trace))


# Each way in which a calibration can end, whichever algorithm ran, and what the user is told.

_BEYOND_CHANCE = 0.9995
_ADD_BUDGET = "The budget is too small to tell. Add budget, or narrow the ranges."
_UNDEFINED = (
    "A target has no value where the search needs one: its replicates failed, or its expression divides "
    "by 0. Narrow the ranges to where it is defined."
)
_NOT_CONVERGED = {  # by the cause of the last miss
    None: "The rounds did not settle. Raise options.calibrate.max_rounds, or use the default algorithm.",
    "range": "A range does not hold its target. Widen it, and list the targets in the order of the parameters "
    "that move them; or use the default algorithm.",
    "jump": "Noise or steps made the interval collapse. Raise options.calibrate.replicates or tolerance.",
    "stuck": "It ran out of iterations. Raise options.calibrate.max_iterations or tolerance.",
}


@dataclass(frozen=True)
class Conclusion:
    """`check` holds fresh draws at `design`. `needed` is what the algorithm would simulate next."""

    status: Status
    design: Design | None = None
    notes: tuple[str, ...] = ()
    check: TargetValues | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    needed: ReplicatesNeeded | None = None


def trace_row(iteration: int, stage: str, reading: TargetValues) -> dict[str, Any]:
    return {
        "iteration": iteration,
        "stage": stage,
        "replicates": reading.count,
        "design": {parameter.name: reading.design[parameter.name] for parameter in reading.problem.free},
        "values": reading.by_name,
    }


def answer_of(problem: CalibrationProblem, conclusion: Conclusion, trace: list[dict[str, Any]]) -> Answer:
    check, notes, estimates = conclusion.check, conclusion.notes, {}
    targets: dict[str, dict[str, Any]] = {
        name: {"target": goal, "tolerance": tolerance}
        for name, goal, tolerance in zip(problem.names, problem.goals, problem.tolerance, strict=True)
    }
    if check and check.usable:
        values, estimates = [], check.estimates
        for name, value, error in zip(problem.names, check.value, check.error, strict=True):
            targets[name] |= {"check": value, "monte_carlo_error": error}
            values.append(f"{name} is {value:.5g} (Monte Carlo error {error:.2g})")
        notes = (f"On {check.count:,} fresh replicates, {', and '.join(values)}.", *notes)
    details = {"algorithm": problem.options.algorithm, "targets": targets, **conclusion.details}
    design = conclusion.design
    designs = (Candidate(design, constraints=estimates, simulated=bool(estimates)),) if design else ()
    return Answer(conclusion.status, "pointwise", designs, notes, as_stored(details | {"trace": trace}))


def confirms(check: TargetValues, pooled: Pooled) -> bool:
    """Whether each interval of the check holds what was expected there, or lies within the tolerance."""
    expected = check.problem.goals + pooled.gap
    low, high = np.array([(each.low, each.high) for each in check.estimates.values()]).T
    inside = np.maximum(np.abs(low - expected), np.abs(high - expected)) <= check.problem.tolerance
    return bool((inside | ((low <= expected) & (expected <= high))).all())


def _contradicts(check: TargetValues, allowed: Floats, other_error: Floats) -> bool:
    """Whether the check is further from the targets than `allowed`, by more than chance can explain."""
    variance = (check.error**2 + other_error**2) * check.count
    return not (np.abs(check.gap) <= student_t(allowed, variance, check.count, _BEYOND_CHANCE)[1]).all()


def checked(check: TargetValues, pooled: Pooled) -> Conclusion:
    """The end of a refinement. `pooled` is what the replicates before the check say of its design."""
    problem, gap = check.problem, np.abs(pooled.gap)
    if (gap > problem.slack + pooled.margin).any():
        return _out_of_reach(check, pooled)
    if _contradicts(check, np.maximum(gap, problem.tolerance), pooled.error):
        return _refuted(check)
    errors = dict(zip((p.name for p in problem.free), pooled.parameter_errors, strict=True))
    accuracy = dict(zip(problem.names, gap + pooled.margin, strict=True))
    values = "; ".join(f"{n} = {check.design[n]:.6g} (standard error {e:.2g})" for n, e in errors.items())
    within = " and ".join(f"{name} is within {value:.2g}" for name, value in accuracy.items())
    notes = [f"{values}. With {100 * problem.question.confidence:g}% confidence, {within} of its target."]
    if pooled.shortfall or (gap > problem.slack).any():
        more = math.ceil(1.4 * pooled.shortfall + 0.25 * pooled.count) * len(problem.scenarios)
        remedy = f"About {more:,} more replicates would reach it." if pooled.shortfall else "Raise it."
        tolerances = (f"{t:.2g} for {name}" for name, t in zip(problem.names, problem.tolerance, strict=True))
        notes.append(f"That is short of the tolerance, {' and '.join(tolerances)}. {remedy}")
    solved = (np.maximum(pooled.margin, gap * problem.tolerance / problem.slack) <= problem.roughest).all()
    details = {"accuracy": accuracy, "standard_errors": errors}
    return Conclusion("solved" if solved else "undecided", check.design, tuple(notes), check, details)


def _out_of_reach(check: TargetValues, pooled: Pooled) -> Conclusion:
    """The root lies past a bound or between two steps. With several parameters, others might make up for it."""
    if not (remedies := (*_widen(check), *_steps(check.problem))):
        return _refuted(check)
    sure = len(check.problem.free) == 1 and check.problem.design(pooled.root) == check.design
    note = f"The closest allowed design is {check.place}, where {_values(check)}."
    return _without_design("unreachable" if sure else "undecided", check, note, *remedies)


def bisected(last: TargetValues, check: TargetValues, iterations: int) -> Conclusion:
    """The end of a bisection that met its own rule at `last`."""
    problem = check.problem
    if _contradicts(check, problem.tolerance, last.error):
        return _refuted(check)
    notes = [f"The bisection stopped after {iterations} iterations, where {_values(last)}."]
    for name, error, tolerance in zip(problem.names, last.error, problem.tolerance, strict=True):
        if error > tolerance / 2:
            notes.append(
                f"The Monte Carlo error of {name} ({error:.2g}) is above half its tolerance ({tolerance:g}), so its "
                "true value may lie outside that. Raise options.calibrate.replicates, or use the default algorithm."
            )
    return Conclusion("solved", check.design, tuple(notes), check)


def not_converged(last: TargetValues, miss: NoRoot | None) -> Conclusion:
    why = _NOT_CONVERGED[miss.cause if miss else None]
    note = f"The bisection did not converge: it ended at {last.place}, where {_values(last)}. {why}"
    return _without_design("undecided", last, note, *_steps(last.problem))


def _refuted(check: TargetValues) -> Conclusion:
    note = (
        f"The check on fresh draws does not bear out {check.place}. An outcome may have "
        "heavy tails, or the simulator may keep state between calls. Add budget, or narrow the ranges."
    )
    return Conclusion("undecided", check.design, (note,), check)


def unfinished(guess: Design | None, needed: ReplicatesNeeded) -> Conclusion:
    guessed = "These values are an unchecked guess from the stored replicates."
    note = (
        f"{guessed if guess else 'No values were found yet.'} The next step takes {needed.replicates:,} "
        "replicates: run the study again, and add budget if less than that is left."
    )
    return Conclusion("undecided", guess, (note,), needed=needed)


def undetermined(root: TargetValues, noisy: bool) -> Conclusion:
    """The targets hold at `root`, but the slopes there are not to be trusted."""
    remedy = (
        "A target is flat or jumps there, or two targets measure the same thing. Check that each parameter "
        "moves a target smoothly, and in its own way."
    )
    note = f"The targets are roughly met at {root.place}, but do not pin the parameters down."
    return Conclusion("undecided", root.design, (f"{note} {_ADD_BUDGET if noisy else remedy}",))


def with_other_roots(conclusion: Conclusion, root: Root) -> Conclusion:
    places = " and ".join(other.place for other in root.others)
    note = f"The target also seems to be met near {places}. Narrow the range to choose."
    return replace(conclusion, notes=(*conclusion.notes, note)) if places else conclusion


def missed(miss: NoRoot, noisy: bool) -> Conclusion:
    if not miss.seen:
        return Conclusion("undecided", notes=(_UNDEFINED,))
    closest, problem = miss.seen[0], miss.seen[0].problem
    nearest, steps = f"The closest is {closest.place}, where {_values(closest)}.", _steps(problem)
    name, goal, values = problem.names[0], problem.goals[0], [reading.value[0] for reading in miss.seen]
    if not miss.clear:
        note = f"No values were found that meet the targets. {nearest}"
        remedies = (_ADD_BUDGET,) if noisy else (*_widen(closest), *steps)
        return _without_design("undecided", closest, note, *remedies)
    if miss.cause == "stuck":
        note = f"The search stalled inside the ranges. {nearest} The targets may conflict; if not, narrow the ranges."
        return _without_design("undecided", closest, note, *steps)
    if miss.cause == "jump":
        span = " to ".join(f"{side.value[0]:.5g} at {side.place}" for side in miss.seen)
        return _without_design("unreachable", closest, f"{name} jumps over {goal:g}, from {span}.", *steps)
    span = f"{min(values):.5g} to {max(values):.5g}"
    note = f"In the range, {name} runs from {span}, and never reaches {goal:g}."
    if len(problem.free) > 1:
        note = "No values in the ranges were found to meet all the targets."
    return _without_design("unreachable", closest, f"{note} {nearest}", *_widen(closest))


def _without_design(status: Status, closest: TargetValues, *notes: str) -> Conclusion:
    details = {"closest": {"design": closest.design, "values": closest.by_name}}
    return Conclusion(status, None, notes, details=details)


def _widen(reading: TargetValues) -> Iterator[str]:
    if bounds := roots.bounds_reached(reading):
        yield f"Widen {' and '.join(bounds)}, unless the model cannot give such a value at all."


def _steps(problem: CalibrationProblem) -> Iterator[str]:
    for p in problem.free:
        if p.step:
            yield f"{p.name} moves in steps of {p.step:g}. Make them finer, or raise options.calibrate.tolerance."
        elif p.integer:
            yield (
                f"{p.name} is a whole number, because its bounds are. For a real one write min = {p.low:.1f}, "
                f"max = {p.high:.1f}; otherwise raise options.calibrate.tolerance."
            )


def _values(reading: TargetValues) -> str:
    return " and ".join(f"{name} is {value:.5g}" for name, value in reading.by_name.items())


# The default algorithm: find the root on a small pilot, refine it on fresh draws, and check it on others.
# A root finder needs a dozen evaluations, so it gets a small sample. Precision needs a large sample, so that is
# simulated at only a few designs, each a Newton step from all that came before.

_FIRST_PILOT = 8  # replicates, for a simulator that is not vectorised and may be slow
_GROWTH = 4
_SEARCH, _DIFFERENCES = 20, 8  # the evaluations that each takes, roughly, for one parameter
_CHECK_SHARE = 0.25  # of the replicates behind the estimate
_MOST_CHECKS, _MOST_READINGS = 5, 60
_FRESH = r"(refine|check)-\w+-\d+"  # the streams that follow the pilots


class Refinement:
    """`trace` has a row for each stored reading."""

    def __init__(self, problem: CalibrationProblem, allowance: Allowance) -> None:
        self._problem, self._sizes = problem, sorted(set(problem.numbers(COMMON)))
        self._left, self._block = allowance.left // len(problem.scenarios), allowance.block
        self.trace = [
            trace_row(position, reading.stream.split("-")[0].replace(COMMON, "pilot"), reading)
            for position, reading in enumerate(problem.stored(rf"{COMMON}-\d+|{_FRESH}"), 1)
        ]

    def conclude(self) -> Conclusion:
        problem, left, work = self._problem, self._left, len(self._problem.free) ** 2
        usual = max(2, min(_FIRST_PILOT, left // (40 * work)), min(self._block, left // (200 * work)))
        try:
            return self._solve(Pilot(problem, min(self._sizes, default=usual)))
        except ReplicatesNeeded as needed:
            guesses = (
                roots.interpolate(problem.stored(Pilot(problem, size).stream)) for size in self._sizes[::-1]
            )
            return unfinished(next(filter(None, guesses), None), needed)

    def _solve(self, pilot: Pilot, earlier: Root | None = None) -> Conclusion:
        """Refine a root whose slopes can be trusted. Otherwise the pilot grows, for as long as that can help."""
        root = pilot.find_root(earlier)
        if isinstance(root, NoRoot):
            closest = root.seen[0] if root.seen else None
            noisy = _noise_may_matter(pilot, closest, root.clear or closest is None)
            larger = self._grown(pilot, self._left, _SEARCH)
            return self._solve(larger) if noisy and larger else missed(root, noisy)
        slopes, noisy = pilot.slopes(root), _noise_may_matter(pilot, root.reading, clear=False)
        error = slopes.relative_error
        # Usable slopes are improved only if that is cheap, since precision has the better claim on the budget.
        spare = self._left // 3 if error <= roots.USABLE else self._left
        start = replace(root, steps=slopes.steps / math.sqrt(_GROWTH)) if error < 2 else None
        larger = self._grown(pilot, spare, _DIFFERENCES if start else _SEARCH)
        if noisy and larger and error > roots.GOOD:
            return self._solve(larger, start)
        if error <= roots.USABLE:
            return with_other_roots(self._refine(slopes), root)
        return undetermined(root.reading, noisy)

    def _grown(self, pilot: Pilot, left: int, evaluations: int) -> Pilot | None:
        """The next pilot, if it was begun before or can be paid for."""
        count = _GROWTH * pilot.count
        affordable = count * evaluations * len(self._problem.free) <= 0.6 * left
        return Pilot(self._problem, count) if affordable or count in self._sizes else None

    def _refine(self, slopes: Slopes) -> Conclusion:
        """Readings for earlier targets count too, as far as their distance allows. Their checks do not."""
        problem, left, fresh = self._problem, self._left, self._problem.stored(_FRESH)
        own = [reading for reading in fresh if f"-{problem.tag}-" in reading.stream]
        checks = [reading for reading in own if reading.stream.startswith("check")]
        check = own[-1] if own and own[-1] in checks else None
        if len(own) >= _MOST_READINGS:
            left = min(left, 0 if check else slopes.centre.count + FEWEST)
        pooled = Pooled.at_root(slopes, fresh)
        more = _next_size(pooled, left)
        if check:
            before = Pooled(check.design, slopes, fresh[: fresh.index(check)])
            # A check that misses joins the evidence, and another follows. So the last one never chose its design.
            retry = len(checks) < _MOST_CHECKS and left >= max(FEWEST, check.count)
            if not (more and before.is_rough) and (confirms(check, before) or not retry):
                return checked(check, before)
        check_size = min(left, max(FEWEST, math.ceil(_CHECK_SHARE * pooled.count)))
        stage, count = "refine" if more else "check", max(2, more or check_size)
        if (whole_blocks := -(-count // self._block) * self._block) <= min(left, 1.1 * count):
            count = whole_blocks
        number = max(problem.numbers(f"(?:refine|check)-{problem.tag}"), default=0) + 1
        needed = problem.needed([pooled.design], f"{stage}-{problem.tag}-{number}", count)
        return unfinished(pooled.design, needed)


def _noise_may_matter(pilot: Pilot, closest: TargetValues | None, clear: bool) -> bool:
    # A small sample, or one that never varied, may have missed the rare values that decide a mean.
    if pilot.count < (30 if closest and (closest.error > 0).all() else CALM):
        return True
    return not (clear or (closest and (closest.error <= pilot.problem.tolerance / 2).all()))


def _next_size(pooled: Pooled, left: int) -> int:
    """Replicates for the next refinement, leaving enough for the check. 0 when it is time for that."""
    least = max(FEWEST, pooled.count // 20)
    affordable = min(left - FEWEST, int((left - _CHECK_SHARE * pooled.count) / (1 + _CHECK_SHARE)))
    if not pooled.is_rough or affordable < least:
        return 0
    wanted = min(affordable, max(least, math.ceil(1.1 * pooled.shortfall)))
    # A large sample far from the root would inherit the error of the slopes, so smaller ones lead up to it.
    return wanted if wanted <= 5 * pooled.count else min(10 * pooled.count, max(least, wanted // 5))


# Austin's iterative bisection (BMC Medical Research Methodology 2023, 23:45), made safe to leave running.
# Added to the published steps: both ends are evaluated first, which gives the direction and shows a range that
# cannot hold the target; iterations and rounds are capped; and the result is checked on fresh draws.

_POPULATION = 1_000_000  # the paper's, where a replicate is one subject of a vectorised simulator
_SINGLE_REPLICATES = 1_000
_COLLAPSED = 1e-9  # of the range


class Bisection:
    """`trace` has a row for each evaluation so far."""

    def __init__(self, problem: CalibrationProblem, allowance: Allowance) -> None:
        self._problem, self._options = problem, problem.options
        self._prefix = "redraw" if self._options.redraw else "common-bisection"
        self._count = self._options.replicates or self._default_count(allowance)
        self._iterations = 0
        self.trace: list[dict[str, Any]] = []

    def _default_count(self, allowance: Allowance) -> int:
        if stored := self._problem.numbers(self._prefix):
            return stored[-1]
        parameters = len(self._problem.free)
        evaluations = (20 if parameters == 1 else 100 * parameters) * len(self._problem.scenarios)
        usual = _POPULATION if allowance.block > 1 else _SINGLE_REPLICATES
        return max(2, min(usual, allowance.left // evaluations))

    def conclude(self) -> Conclusion:
        try:
            conclusion = self._solve()
        except ReplicatesNeeded as needed:
            guess = roots.interpolate(self._problem.stored(rf"{self._prefix}-\d+.*"))
            conclusion = unfinished(guess, needed)
        return replace(conclusion, details={"iterations": self._iterations, **conclusion.details})

    def _solve(self) -> Conclusion:
        """With several targets, each parameter is bisected for the target in its position, in turn."""
        problem = self._problem
        values = np.array([(p.low + p.high) / 2 for p in problem.free])
        rounds = self._options.max_rounds if len(values) > 1 else 1
        for _ in range(rounds):
            before, miss = values, None
            for index in range(len(values)):
                found = self._bisect(values, index)
                if isinstance(found, NoRoot) and not found.seen:
                    return missed(found, noisy=False)
                last, miss = (found.seen[0], found) if isinstance(found, NoRoot) else (found, miss)
                values = np.array([last.design[p.name] for p in problem.free], dtype=float)
            if (np.abs(last.gap) <= problem.tolerance).all():
                return self._check(last)
            if np.array_equal(values, before):
                break
        if miss and len(values) == 1 and miss.cause != "stuck" and miss.clear:
            return missed(miss, noisy=False)
        return not_converged(last, miss)

    def _bisect(self, values: Floats, index: int) -> TargetValues | NoRoot:
        parameter, tolerance = self._problem.free[index], self._problem.tolerance[index]
        ends = self._evaluate(values, index, [parameter.low, parameter.high], "end")

        def by_distance() -> tuple[TargetValues, ...]:
            return tuple(sorted(ends, key=lambda end: abs(end.gap[index])))

        if np.isnan([end.gap[index] for end in ends]).any():
            return NoRoot("undefined")
        if ends[0].gap[index] * ends[1].gap[index] >= 0:
            closest = by_distance()[0]
            return closest if abs(closest.gap[index]) <= tolerance else NoRoot("range", by_distance())
        rising = ends[0].gap[index] < 0
        for _ in range(self._options.max_iterations):
            low, high = (float(end.design[parameter.name]) for end in ends)
            middle = float(parameter.snap(np.asarray((low + high) / 2)))
            if not low < middle < high or high - low < _COLLAPSED * (parameter.high - parameter.low):
                closest = by_distance()[0]
                return closest if abs(closest.gap[index]) <= tolerance else NoRoot("jump", by_distance())
            (reading,) = self._evaluate(values, index, [middle], "bisect")
            if np.isnan(reading.gap[index]):
                return NoRoot("undefined")
            if abs(reading.gap[index]) <= tolerance:
                return reading
            ends[int((reading.gap[index] < 0) != rising)] = reading
        return NoRoot("stuck", by_distance())

    def _evaluate(self, values: Floats, index: int, trials: list[float], stage: str) -> list[TargetValues]:
        moved = np.arange(len(values)) == index
        designs = [self._problem.design_of(np.where(moved, trial, values)) for trial in trials]
        stream = f"{self._prefix}-{self._count}" + (f"-{len(self.trace)}" if self._options.redraw else "")
        readings = self._problem.take(designs, stream, self._count)
        self._iterations += stage == "bisect"
        self.trace += [trace_row(self._iterations, stage, reading) for reading in readings]
        return readings

    def _check(self, last: TargetValues) -> Conclusion:
        try:
            (check,) = self._problem.take([last.design], f"bisection-check-{self._count}", self._count)
        except ReplicatesNeeded as needed:
            return unfinished(last.design, needed)
        self.trace.append(trace_row(self._iterations, "check", check))
        return bisected(last, check, self._iterations)
