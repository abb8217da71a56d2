"""A calibration as a system of equations, and the targets' values at the designs that were simulated.

The algorithms are written as if they could call the simulator. Each round runs them from the start against the
history, and the first value that is not stored yet ends the round, as `ReplicatesNeeded`.

*Unit* coordinates put each parameter that has a range in [0, 1]. Shapes: (parameters,) and (targets,).
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simsize.errors import InputError, suggest
from simsize.evidence.history import History
from simsize.methods.rows import DesignRows, distinct_scenarios, function_of
from simsize.question.definition import Constraint, Design, Parameter, Question, Term
from simsize.question.expressions import Floats
from simsize.question.schema import Real, TomlTable, Whole, Word, validate
from simsize.question.statistics import Summary
from simsize.question.values import digest
from simsize.records import Estimate, Request
from simsize.stats.intervals import adjusted_proportion, gradient, student_t, wilson

FEWEST = 16  # replicates in a fresh reading
_DEFAULT_TOLERANCE = 0.0005  # absolute for a target from 0.1 to 1, such as most proportions
_STEP_SLACK = 4  # default tolerances by which the nearest step of a parameter may miss
_ROUGHEST = 100  # default tolerances that a short budget may leave
_LOG_RATIO = 100  # a positive range that spans this factor is searched on the log scale
_BISECTION_ONLY = ("replicates", "redraw", "max_iterations", "max_rounds")


class CalibrateOptions(TomlTable):
    algorithm: Annotated[Literal["refine", "bisection"], Word] = "refine"
    tolerance: Any = None  # a number, or a table with one for each target
    replicates: Annotated[Whole, Field(ge=2)] | None = None
    redraw: bool = False
    max_iterations: Annotated[Whole, Field(ge=1, le=200)] = 50
    max_rounds: Annotated[Whole, Field(ge=1, le=100)] = 10


class _Tolerance(TomlTable):
    tolerance: Annotated[Real, Field(gt=0)]


class ReplicatesNeeded(Exception):
    """These replicates have to run before the algorithm can go on."""

    def __init__(self, requests: Iterable[Request]) -> None:
        self.requests = tuple(requests)
        self.replicates = sum(request.replicates for request in self.requests)


class CalibrationProblem:
    """A question with its evidence, which is read one design and stream at a time.

    `slack` is how far the best allowed design may lie from the targets, and `roughest` has the widest margins that
    still count as solved. Both are the tolerance where the user set it. A default is an aim, which a short budget may
    miss, and a target of 0 gives no scale to judge that by.
    """

    def __init__(self, history: History) -> None:
        self.history, self.question = history, history.question
        question, targets = self.question, self.question.targets
        self.options, self.free = _options_of(question), _free_parameters(question)
        self.names, self.scenarios = [target.name for target in targets], distinct_scenarios(question)
        self.goals: Floats = np.array([target.threshold for target in targets])
        given = _tolerances(self.options.tolerance, self.names)
        self.tolerance: Floats = np.array([given.get(t.name) or _default_tolerance(t) for t in targets])
        chosen = np.array([name in given for name in self.names])
        stepped = any(p.step or p.integer for p in self.free)
        self.slack = np.where(chosen | (not stepped), 1, _STEP_SLACK) * self.tolerance
        self.roughest = np.where(chosen, 1, np.where(self.goals == 0, np.inf, _ROUGHEST)) * self.tolerance
        self._fixed = {parameter.name: parameter.middle for parameter in question.parameters}
        self._read: dict[tuple[object, ...], TargetValues] = {}
        for constraint in question.constraints:
            place = f"constraints.{constraint.name}"
            if any(parameter.name in constraint.expression.names for parameter in self.free):
                raise InputError(
                    f"{place}: a calibration searches the whole of each range. Remove the constraint, and narrow the "
                    "ranges under [design]."
                )
            if not constraint.holds(self._fixed):
                raise InputError(f'{place}: the design breaks "{constraint.text}". Change one.')

    def design(self, unit: Floats) -> Design:
        """The nearest allowed design."""
        values = (_unwarp(p, float(u)) for p, u in zip(self.free, np.clip(unit, 0, 1), strict=True))
        return self.design_of(np.array(list(values)))

    def design_of(self, values: Floats) -> Design:
        """The same from plain values. They are rounded, so that no host's last digit makes a new design."""
        design: dict[str, Any] = dict(self._fixed)
        for parameter, value in zip(self.free, values, strict=True):
            width = parameter.high - parameter.low
            rounded = round(float(value), 10 - int(np.log10(min(width, abs(value) or width))))
            design[parameter.name] = parameter.snap(np.asarray(rounded))
        return self.question.design(design)

    def unit(self, design: Design) -> Floats:
        return np.array([_warp(p, float(design[p.name])) for p in self.free])

    def grain(self, design: Design) -> Floats:
        """One step of each parameter at this design, in unit coordinates. Next to nothing for a real one."""
        steps = {p.name: float(design[p.name]) + (p.step or p.integer) for p in self.free}
        return np.maximum(self.unit(steps) - self.unit(design), 1e-9)

    def stretch(self, design: Design) -> Floats:
        """How fast each parameter moves with its unit coordinate at this design."""
        pairs = ((p, float(design[p.name])) for p in self.free)
        return np.array([at * np.log(p.high / p.low) if _is_logged(p) else p.high - p.low for p, at in pairs])

    def needed(self, designs: Sequence[Design], stream: str, count: int) -> ReplicatesNeeded:
        """What is missing for these designs to have `count` replicates in each scenario."""
        return ReplicatesNeeded(
            Request(reading.design, scenario, count - stored, stream)
            for reading in dict.fromkeys(self._reading(design, stream) for design in designs)
            for scenario, stored in reading.counts.items()
            if stored < count
        )

    def take(self, designs: Sequence[Design], stream: str, count: int) -> list["TargetValues"]:
        """Readings of `count` replicates. Raises ReplicatesNeeded, for all that are missing at once."""
        if (needed := self.needed(designs, stream, count)).requests:
            raise needed
        return [self._reading(design, stream) for design in designs]

    def stored(self, pattern: str) -> list["TargetValues"]:
        """The readings in today's ranges whose stream matches, in the order in which they were requested."""
        readings = dict.fromkeys(
            self._reading(point.design, point.stream)
            for point in self.history.points
            if re.fullmatch(pattern, point.stream)
            and all(p.allows(point.design[p.name]) for p in self.question.parameters)
        )
        return [reading for reading in readings if reading.count > 1]

    def numbers(self, prefix: str) -> list[int]:
        """The numbers that follow a prefix in the names of stored streams."""
        matches = (re.fullmatch(rf"{prefix}-(\d+).*", point.stream) for point in self.history.points)
        return [int(match[1]) for match in matches if match]

    @cached_property
    def tag(self) -> str:
        """Stands for what is asked. A check bears it, so that it never certifies another target."""
        question = self.question
        targets = sorted((target.expression.text, target.threshold) for target in question.targets)
        scenarios = [question.scenario(name).values for name in sorted(self.scenarios)]
        outcomes = {name: definition.text for name, definition in question.outcomes.items()}
        return digest(targets, scenarios, outcomes)[:8]

    def _reading(self, design: Design, stream: str) -> "TargetValues":
        if (key := (*design.values(), stream)) not in self._read:
            self._read[key] = TargetValues(self, design, stream)
        return self._read[key]


def _is_logged(parameter: Parameter) -> bool:
    return 0 < parameter.low <= parameter.high / _LOG_RATIO


def _warp(p: Parameter, value: float) -> float:
    if _is_logged(p):
        return float(np.log(value / p.low) / np.log(p.high / p.low))
    return (value - p.low) / (p.high - p.low)


def _unwarp(p: Parameter, unit: float) -> float:
    return float(p.low * (p.high / p.low) ** unit) if _is_logged(p) else p.low + unit * (p.high - p.low)


def _options_of(question: Question) -> CalibrateOptions:
    options = validate(CalibrateOptions, question.options, "options.calibrate")
    stray = [key for key in _BISECTION_ONLY if key in options.model_fields_set]
    if stray and options.algorithm != "bisection":
        raise InputError(
            f'options.calibrate.{stray[0]} belongs to the bisection. Add algorithm = "bisection", or remove it.'
        )
    return options


def _free_parameters(question: Question) -> tuple[Parameter, ...]:
    for parameter in question.parameters:
        if len(parameter.choices) > 1:
            raise InputError(
                f"design.{parameter.name}: [calibrate] cannot search among choices. Give a range, or one value."
            )
    free = tuple(p for p in question.parameters if p.size > 1)
    if len(free) != len(question.targets):
        raise InputError(
            f"[calibrate] needs one range under [design] for each target, but has {len(free)} "
            f"({', '.join(p.name for p in free) or 'none'}) for {len(question.targets)} "
            f"({', '.join(target.name for target in question.targets)}). Add what is missing, or give a "
            "parameter a single value."
        )
    return free


def _tolerances(given: Any, names: list[str]) -> dict[str, float]:
    if given is None:
        return {}
    table = given if isinstance(given, dict) else dict.fromkeys(names, given)
    for name in table:
        if name not in names:
            raise InputError(f"options.calibrate.tolerance.{name} is not a target. {suggest(name, names)}")
    return {
        name: validate(_Tolerance, {"tolerance": value}, "options.calibrate").tolerance
        for name, value in table.items()
    }


def _default_tolerance(target: Constraint) -> float:
    size = abs(target.threshold) or 1.0
    return _DEFAULT_TOLERANCE * (size if size > 1 else min(1.0, 10 * size))


class TargetValues:
    """One stream at one design. `counts` has each scenario's replicates. Shapes (targets,)."""

    def __init__(self, problem: CalibrationProblem, design: Design, stream: str) -> None:
        self.problem, self.design, self.stream = problem, design, stream
        points = {name: problem.history.at(design, name, stream) for name in problem.scenarios}
        self.counts = {name: point.replicates if point else 0 for name, point in points.items()}
        self.count = min(self.counts.values())

    @property
    def place(self) -> str:
        return ", ".join(f"{p.name} = {self.design[p.name]:.6g}" for p in self.problem.free)

    @cached_property
    def unit(self) -> Floats:
        return self.problem.unit(self.design)

    @cached_property
    def value(self) -> Floats:
        """NaN where an expression is undefined, or every replicate failed."""
        values = [function_of(t, self.design)(self._means(t)) for t in self.problem.question.targets]
        return np.where(np.isfinite(values), values, np.nan)

    @property
    def by_name(self) -> dict[str, float]:
        return dict(zip(self.problem.names, self.value, strict=True))

    @property
    def gap(self) -> Floats:
        return self.value - self.problem.goals

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.value).all())

    @property
    def usable(self) -> bool:
        return self.defined and bool(np.isfinite(self.error).all())

    @cached_property
    def error(self) -> Floats:
        """The Monte Carlo standard error. Raw replicates are read only for a function of several means."""
        errors = []
        for index, target in enumerate(self.problem.question.targets):
            if len(target.terms) > 1:
                errors.append(np.linalg.norm(self.influence[:, index]))
            else:
                (slope,), (term,) = self._slopes(target), target.terms
                errors.append(abs(slope) * _standard_error(self._summaries[term]))
        return np.array(errors)

    @cached_property
    def influence(self) -> Floats:
        """What each replicate adds to the error, by the delta method. Shape (replicates, targets)."""
        shares = {}
        for term, column in DesignRows.of(self.problem.history, self.design, self.stream).columns.items():
            summary = self._summaries[term]
            divisor = np.sqrt(summary.count * (summary.count - 1)) or np.nan
            shares[term] = np.where(np.isnan(column), 0, column - summary.mean) / divisor
        tables = [(t, np.column_stack([shares[m] for m in t.terms])) for t in self.problem.question.targets]
        return np.column_stack([table @ self._slopes(target) for target, table in tables])

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Intervals at the question's confidence: Wilson's for a proportion, and otherwise Student's."""
        confidence, estimates = self.problem.question.confidence, {}
        for target, value, error in zip(self.problem.question.targets, self.value, self.error, strict=True):
            summary = self._summaries[target.terms[0]]
            if target.is_one_mean and summary.binary:
                low, high = wilson(round(np.nan_to_num(value) * summary.count), summary.count, confidence)
            else:
                low, high = student_t(value, error**2 * self.count, self.count, confidence)
            estimates[target.name] = Estimate(float(value), float(low), float(high))
        return estimates

    @cached_property
    def _summaries(self) -> dict[Term, Summary]:
        history, summaries = self.problem.history, {}
        for term in self.problem.question.terms:
            point = history.at(self.design, term.scenario, self.stream)
            summary = history.score(point, term) if point else Summary()
            # A difference that is exactly 0 under no effect is no proportion, as the other designs show.
            summaries[term] = replace(summary, binary=history.is_binary(term.outcome))
        return summaries

    def _means(self, target: Constraint) -> Floats:
        return np.array([self._summaries[term].mean for term in target.terms])

    def _slopes(self, target: Constraint) -> Floats:
        return gradient(function_of(target, self.design), self._means(target))


def _standard_error(summary: Summary) -> float:
    """A proportion gets Agresti and Coull's, which is not 0 when no event was seen."""
    if not (summary.binary and summary.count):
        return summary.se
    share = adjusted_proportion(summary.mean * summary.count, summary.count, 2)
    return float(np.sqrt(share * (1 - share) / (summary.count + 4)))
