"""The question that a study asks, as frozen records: what may be chosen, what is assumed, and what is measured."""

import graphlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize.errors import InputError, at, inputs_text, suggest
from simsize.question.expressions import Expression, Floats, Name, reached, sources
from simsize.question.kinds import DEFAULT_CONFIDENCE
from simsize.question.values import Keys, is_tied, is_varying

Value = bool | int | float | str
Design = Mapping[str, Value]
Setting = Mapping[str, Value]  # one value for each assumption that varies
Columns = Mapping[str, NDArray[Any]]  # many designs: an array of equal length for each parameter


@dataclass(frozen=True)
class Parameter:
    """A design parameter: a range from `low` to `high`, or else `choices` (just one when it is fixed)."""

    name: str
    low: float = 0.0
    high: float = 0.0
    integer: bool = False
    step: float | None = None  # as the user gave it; an integer range without one has steps of 1
    choices: tuple[Value, ...] = ()

    @classmethod
    def of(cls, name: str, entry: Any, *, assumption: bool = False) -> "Parameter":
        """Read a document's entry. An assumption's range is real unless it has a whole step."""
        if not isinstance(entry, Mapping):
            return cls(name, choices=(entry,))
        if "choices" in entry:
            return cls(name, choices=tuple(entry["choices"]))
        low, high, step = entry["min"], entry["max"], entry.get("step")
        if assumption:
            integer = step is not None and step % 1 == 0 and low % 1 == 0
        else:
            integer = isinstance(low, int) and isinstance(high, int) and (step or 1) % 1 == 0
        return cls(name, float(low), float(high), integer, step and float(step))

    @property
    def size(self) -> float:
        """The number of allowed values, which is infinite for a real range without a step."""
        if self.choices or self.low == self.high:
            return len(self.choices) or 1
        if not (self.step or self.integer):
            return math.inf
        return math.floor((self.high - self.low) / (self.step or 1.0) + 1e-9) + 1

    def levels(self) -> tuple[Value, ...]:
        """Every allowed value, in order. `size` must be finite."""
        if self.choices:
            return self.choices
        return tuple(map(self.typed, self.snap(self.low + np.arange(self.size) * (self.step or 1.0))))

    @property
    def middle(self) -> Value:
        """An allowed value at or near the middle."""
        if self.choices:
            return self.choices[(len(self.choices) - 1) // 2]
        return self.typed(self.snap(np.asarray((self.low + self.high) / 2)))

    def snap(self, values: Floats) -> Floats:
        """The nearest allowed values of a range. Steps count from `low`."""
        step = self.step or (1.0 if self.integer else None)
        if step is None:
            return np.clip(values, self.low, self.high)
        steps = np.clip(np.round((values - self.low) / step), 0, self.size - 1)
        # Rounding makes 0.01 + 4 * 0.005 the same 0.03 that the user would type.
        return np.round(self.low + steps * step, max(0, 9 - math.floor(math.log10(step))))

    def typed(self, value: Any) -> Value:
        """`value`, which may be a NumPy scalar, as the plain type that the simulator gets."""
        if self.choices:
            return next((choice for choice in self.choices if choice == value), np.asarray(value).item())
        return int(value) if self.integer and value == int(value) else float(value)

    def spans(self, value: Value) -> bool:
        """Whether a value is one of the choices, or lies within the range, on a step or not."""
        return value in self.choices if self.choices else self.low <= float(value) <= self.high

    def allows(self, value: Value) -> bool:
        if self.choices:
            return value in self.choices
        return not isinstance(value, str) and bool(self.snap(np.asarray(float(value))) == value)


@dataclass(frozen=True)
class Scenario:
    """Assumptions, in the forms of `values.py`. `at` gives the values that a simulator gets."""

    name: str
    values: Mapping[str, Any]
    # The values before any `equals` was worked out.
    written: Mapping[str, Any] | None = field(default=None, compare=False)
    # The default arguments that the study leaves to the function. They are in no stream's seed and no point's key.
    defaults: Mapping[str, Value] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, name: str, values: Keys, defaults: Mapping[str, Value] | None = None) -> "Scenario":
        """Read a document's scenario. An `equals` that depends on nothing that varies becomes its value."""
        scenario = cls(name, values, defaults=defaults or {})
        if not scenario.tied:
            return scenario
        concrete, moving = scenario.at(scenario.middle), {parameter.name for parameter in scenario.varying}
        for tied, expression in scenario.tied.items():
            if moving.intersection(expression.names):
                moving.add(tied)
        worked_out = {key: value if key in moving else concrete[key] for key, value in values.items()}
        return cls(name, worked_out, values, scenario.defaults)

    @property
    def assumptions(self) -> dict[str, Any]:
        """All that it assumes: its values, and then the function's defaults."""
        return {**self.values, **{name: v for name, v in self.defaults.items() if name not in self.values}}

    def with_values(self, changes: Mapping[str, Any]) -> "Scenario":
        """This scenario with some values replaced. Those that equal them follow."""
        values = self._without_defaults({**(self.written or self.values), **changes})
        return Scenario.of(self.name, values, self.defaults)

    def _without_defaults(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """A value that is varied to the function's default is left out, and so finds the study's own evidence."""
        return {name: value for name, value in values.items() if (name, value) not in self.defaults.items()}

    @cached_property
    def varying(self) -> tuple[Parameter, ...]:
        """The assumptions that are a range or a list of choices."""
        several = {name: value for name, value in self.values.items() if is_varying(value)}
        return tuple(Parameter.of(name, value, assumption=True) for name, value in several.items())

    @cached_property
    def tied(self) -> dict[str, Expression]:
        """The expression of each `equals`, after those that it uses."""
        ties = {name: self._tie(name) for name, value in self.values.items() if is_tied(value)}
        uses = {name: [used for used in tie.names if used in ties] for name, tie in ties.items()}
        try:
            return {name: ties[name] for name in graphlib.TopologicalSorter(uses).static_order()}
        except graphlib.CycleError as error:
            raise InputError(
                f"scenarios.{self.name}: {' equals '.join(reversed(error.args[1]))} is circular. "
                "Give one of them a value or a range."
            ) from None

    def _tie(self, name: str) -> Expression:
        with at(f"scenarios.{self.name}.{name}"):
            expression = Expression.per_replicate(self.values[name]["equals"])
            for used in expression.names:
                if used not in self.values:
                    hint = suggest(used, [other for other in self.values if other != name])
                    raise InputError(f"equals uses '{used}', which is not a value of this scenario. {hint}")
                value = self.values[used]
                is_plain = not isinstance(value, list | Mapping)
                if not (is_plain or is_varying(value) or is_tied(value) or "study" in value):
                    raise InputError(
                        f"equals needs single values, and {used} is a list or a distribution. "
                        f"Compute {name} in the simulator."
                    )
        return expression

    @property
    def middle(self) -> dict[str, Value]:
        """A setting near the middle of each assumption that varies. It is empty if none does."""
        return {parameter.name: parameter.middle for parameter in self.varying}

    @property
    def size(self) -> float:
        """The number of settings, which is infinite if a range has no step."""
        return math.prod(parameter.size for parameter in self.varying)

    def settings(self) -> list[dict[str, Value]]:
        """Every setting, with the last assumption varying fastest. `size` must be finite."""
        names, levels = [p.name for p in self.varying], [p.levels() for p in self.varying]
        return [dict(zip(names, setting, strict=True)) for setting in itertools.product(*levels)]

    def at(self, setting: Setting) -> Mapping[str, Any]:
        """The values for a simulator, at a setting of those that vary. Other names in it are ignored."""
        if not (self.varying or self.tied):
            return self.values
        values = dict(self.values)
        for parameter in self.varying:
            if parameter.name not in setting:
                raise InputError(
                    f"{parameter.name} has several values in scenario {self.name}, and this needs just one. "
                    f"Fix it with `revise --scenario {self.name}.{parameter.name}=VALUE`."
                )
            values[parameter.name] = parameter.typed(setting[parameter.name])
        for name, expression in self.tied.items():
            values[name] = self._tied_value(name, expression, values)
        return self._without_defaults(values)

    def _tied_value(self, name: str, expression: Expression, values: Mapping[str, Any]) -> Any:
        used = {key: values[key] for key in expression.names}
        if isinstance(expression.tree, Name):
            return used[expression.tree.name]
        if any(isinstance(value, Mapping) for value in used.values()):
            return self.values[name]  # another study's value is looked up later, and this is then read again
        number = float(f"{float(expression.evaluate(used)):.14g}")  # 0.1 + 0.2 is the 0.3 that a user types
        if not math.isfinite(number):
            raise InputError(
                f'scenarios.{self.name}.{name}: "{expression.text}" is not a number at {inputs_text(used)}. '
                "Correct it, or narrow the range."
            )
        if expression.is_yes_no:
            return bool(number)
        rounded = expression.text.lstrip().startswith(("round", "ceil", "floor"))
        whole = rounded or all(isinstance(value, int) for value in used.values())
        return int(number) if whole and number.is_integer() else number

    def setting_of(self, values: Mapping[str, Any]) -> dict[str, Value] | None:
        """The setting at which this scenario has these values, or None if there is none.

        A number outside today's range or choices counts, since it still informs a surrogate.
        """
        complete = {name: self.defaults[name] for name in self.values if name in self.defaults} | dict(values)
        if complete.keys() != self.values.keys():
            return None
        for parameter in self.varying:
            value = complete[parameter.name]
            entries = () if value in parameter.choices else (value, *parameter.choices)
            if any(isinstance(entry, str | list | Mapping) for entry in entries):
                return None
        setting = {parameter.name: parameter.typed(complete[parameter.name]) for parameter in self.varying}
        try:
            return setting if self.at(setting) == values else None
        except InputError:
            return None


@dataclass(frozen=True)
class Term:
    """The mean of an outcome in a scenario, as one expression uses it.

    `wants` is 1 where a higher mean helps that expression, -1 where a lower one does, and 0 where neither
    side is known to. It decides how failed replicates are scored.
    """

    scenario: str
    outcome: str
    wants: int = 0

    @property
    def name(self) -> str:
        """Its name in expressions."""
        return f"{self.scenario}.{self.outcome}"


@dataclass(frozen=True)
class Measure:
    """A named function of the design parameters and of simulated means, its `terms`."""

    name: str
    expression: Expression
    terms: tuple[Term, ...]

    @property
    def simulated(self) -> bool:
        return bool(self.terms)

    @property
    def direction(self) -> int:
        """1 where a higher value is the better one, else -1."""
        return 1

    @property
    def is_one_mean(self) -> bool:
        """Whether it is just `scenario.outcome`."""
        return len(self.terms) == 1 and self.expression.tree == Name(self.terms[0].name)


@dataclass(frozen=True)
class Objective(Measure):
    maximize: bool

    @property
    def direction(self) -> int:
        return 1 if self.maximize else -1


@dataclass(frozen=True)
class Constraint(Measure):
    """`expression operator threshold`.

    Where the user's text had names on both sides, `expression` is their difference and the threshold is 0.
    A deterministic condition that is no single comparison is held as `condition == 1`. A calibration's
    targets are constraints with the operator `==`.
    """

    operator: str
    threshold: float
    text: str

    @property
    def sign(self) -> int:
        """1 when the expression must be above the threshold, -1 when below, 0 when equal or unequal."""
        return {">": 1, "<": -1}.get(self.operator[0], 0)

    @property
    def direction(self) -> int:
        return self.sign or 1

    def holds(self, values: Mapping[str, Any]) -> NDArray[np.bool_]:
        """Whether it is met, given design columns and any means. Rounding error does not decide it."""
        gap = self.expression.evaluate(values) - self.threshold
        equal = np.abs(gap) <= 1e-12 * (abs(self.threshold) or 1.0)
        if self.sign:
            beyond = (self.sign * gap > 0) & ~equal
            return np.asarray(beyond | equal if self.operator.endswith("=") else beyond)
        return np.asarray(equal if self.operator == "==" else ~equal & ~np.isnan(gap))

    def verdict(self, low: float, high: float) -> str:
        """What an interval for the expression says of it."""
        if not (low > self.threshold or high < self.threshold):
            return "inconclusive" if self.sign else "consistent"
        return "confirmed" if self.sign == (1 if low > self.threshold else -1) else "refuted"


@dataclass(frozen=True)
class Quantity(Measure):
    """An entry of [emulate], [estimate] or [describe]. The method checks `settings`, its keys besides `of`."""

    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Question:
    """Everything that a revision asks. `method` is the kind itself for all kinds but a search."""

    kind: str
    method: str
    parameters: tuple[Parameter, ...]
    scenarios: tuple[Scenario, ...]
    outcomes: Mapping[str, Expression] = field(default_factory=dict)  # each after those that it uses
    objectives: tuple[Objective, ...] = ()
    constraints: tuple[Constraint, ...] = ()  # outside a search, only deterministic ones
    targets: tuple[Constraint, ...] = ()  # [calibrate]
    quantities: tuple[Quantity, ...] = ()  # [emulate] or [estimate]
    confidence: float = DEFAULT_CONFIDENCE
    on_failure: str = "count-against"
    precision: float | None = None  # stop once the certified set is within this share of the optimistic one
    options: Mapping[str, Any] = field(default_factory=dict)  # [options.METHOD]; the method checks them
    accepts: tuple[str, ...] | None = None  # the names that the simulator can receive; None if any or unknown
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)  # the reader's words for names
    described: tuple[Quantity, ...] = field(default=(), compare=False)  # a search spends nothing on these
    # `outcomes`, and those that the summaries in [describe] add.
    described_outcomes: Mapping[str, Expression] = field(default_factory=dict, compare=False)

    @property
    def describing(self) -> "Question":
        """This question with the described quantities among its measures, for whatever simulates them."""
        outcomes = {**self.outcomes, **self.described_outcomes}
        return replace(self, quantities=self.quantities + self.described, outcomes=outcomes, described=())

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """Whatever has to be simulated."""
        everything = (*self.constraints, *self.objectives, *self.targets, *self.quantities)
        return tuple(measure for measure in everything if measure.simulated)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(term for measure in self.measures for term in measure.terms))

    @property
    def simulated_constraints(self) -> tuple[Constraint, ...]:
        return tuple(constraint for constraint in self.constraints if constraint.simulated)

    def scenario(self, name: str) -> Scenario:
        scenarios = {scenario.name: scenario for scenario in self.scenarios}
        if name not in scenarios:
            raise InputError(f"There is no scenario '{name}'. {suggest(name, scenarios)}")
        return scenarios[name]

    def scenarios_with(self, values: Mapping[str, Any]) -> tuple[Scenario, ...]:
        """The scenarios to which replicates that were simulated under these values belong."""
        return tuple(scenario for scenario in self.scenarios if scenario.setting_of(values) is not None)

    def design(self, values: Mapping[str, Any]) -> dict[str, Value]:
        """One design with plain types, in the order of the parameters."""
        return {parameter.name: parameter.typed(values[parameter.name]) for parameter in self.parameters}

    def columns(self, designs: Sequence[Design]) -> Columns:
        return {p.name: np.array([design[p.name] for design in designs]) for p in self.parameters}

    def admits(self, columns: Columns) -> NDArray[np.bool_]:
        """Which designs meet every deterministic constraint. Ranges are not checked. Shape (designs,)."""
        admitted = np.ones(len(next(iter(columns.values()), [None])), dtype=bool)
        for constraint in self.constraints:
            if not constraint.simulated:
                admitted &= constraint.holds(columns)
        return admitted

    def outcomes_in(self, *scenarios: str) -> tuple[str, ...]:
        """The outcomes whose means the question needs in these scenarios; without any, in all."""
        return tuple(dict.fromkeys(t.outcome for t in self.terms if not scenarios or t.scenario in scenarios))

    def inputs_of_outcomes(self) -> set[str]:
        """The needed outcomes, and every name that their definitions use, however indirectly."""
        return reached(self.outcomes_in(), self.outcomes)

    @property
    def written_outcomes(self) -> dict[str, Expression]:
        """The definitions of [outcomes], without those that summaries such as sd() add."""
        return {name: definition for name, definition in self.outcomes.items() if not name.endswith(")")}

    def ingredients(self, outcome: str) -> tuple[str, ...]:
        """The returned names, design parameters and assumptions from which an outcome is computed."""
        return tuple(sources([outcome], self.outcomes))

    def returned_names(self, scenario: Scenario) -> tuple[str, ...]:
        """What the simulator must return in a scenario for the question to be answered."""
        needed = self.outcomes_in(scenario.name)
        inputs = {parameter.name for parameter in self.parameters} | set(scenario.values)
        # The mean of an input is not an outcome, so the simulator has to return that name too.
        return tuple(name for name in sources(needed, self.outcomes) if name not in inputs or name in needed)

    @cached_property
    def outcome_only(self) -> tuple[str, ...]:
        """The design parameters that outcomes use and the simulator cannot receive, such as a critical value.

        Replicates that were simulated at one value of these can be scored at any other.
        """
        if self.accepts is None:
            return ()
        used = self.inputs_of_outcomes() - set(self.accepts)
        return tuple(p.name for p in self.parameters if p.name in used and p.size > 1)
