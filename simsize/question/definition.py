"""The question that a study asks: one revision of its file, as frozen records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Expression, reached, sources
from simsize.question.kinds import DEFAULT_CONFIDENCE
from simsize.question.scenarios import Columns, Design, Parameter, Scenario, Value
from simsize.question.syntax import Name

__all__ = [
    "Columns", "Constraint", "Design", "Measure", "Objective", "Parameter", "Quantity", "Question", "Scenario",
    "Term", "Value",
]  # fmt: skip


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
    def is_one_mean(self) -> bool:
        """Whether it is just `scenario.outcome`."""
        return len(self.terms) == 1 and self.expression.tree == Name(self.terms[0].name)


@dataclass(frozen=True)
class Objective(Measure):
    maximize: bool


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
        return next(scenario for scenario in self.scenarios if scenario.name == name)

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
