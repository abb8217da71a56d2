"""What passes between a method and the engine: requests for replicates, answers and fits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from simsize.question.definition import Design
from simsize.question.expressions import Floats

Status = Literal["solved", "unreachable", "undecided"]
Guarantee = Literal["set", "pointwise", "none"]

# Streams are separate sequences of replicates at the same inputs. A method may also name its own.
MAIN = "main"
COMMON = "common"  # any stream whose name starts so has the same random numbers at every design
IMPORTED = "imported"
VERIFY = "verify"
SWEEP = "sweep"
CHOOSE = "choose"
SENSITIVITY = "sensitivity"


@dataclass(frozen=True)
class Request:
    """Run this many MORE replicates at a design, in the named scenario, with its varying `assumptions` set.

    The last `ahead` of them keep the workers busy while the next round is planned. That plan never sees them, even
    if they have been run, and all later ones do. So no plan depends on how quick the workers were.
    """

    design: Design
    scenario: str
    replicates: int
    stream: str = MAIN
    assumptions: Mapping[str, Any] = field(default_factory=dict)
    ahead: int = 0


@dataclass(frozen=True)
class Allowance:
    """What a method may spend, and its seed.

    `spent` counts all that methods have asked for in this study, also under scenario values that no longer
    apply, so it can exceed the history's count. A vectorised simulator runs `block` replicates at a time
    (otherwise `block` is 1): ask for multiples of it where the method allows, since the rest is wasted.
    `ahead` is the part of `spent` that the history does not have yet, as `Request` explains.
    """

    budget: int
    spent: int
    seed: int
    block: int = 1
    ahead: int = 0

    @property
    def left(self) -> int:
        return max(0, self.budget - self.spent)


@dataclass(frozen=True)
class Estimate:
    """`se` is the Monte Carlo error, where one is reported. `worst_at` has the assumptions of a worst case."""

    estimate: float
    low: float
    high: float
    se: float | None = None
    worst_at: Mapping[str, Any] | None = None

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Estimate":
        """JSON has null for an estimate that is unknown, and for a limit that is infinite."""
        return cls(
            math.nan if fields["estimate"] is None else fields["estimate"],
            -math.inf if fields["low"] is None else fields["low"],
            math.inf if fields["high"] is None else fields["high"],
            fields.get("se"),
            fields.get("worst_at"),
        )

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Caution:
    """A reason to doubt an answer. `code` is public and stable; `text` is whole sentences."""

    code: str
    text: str


@dataclass(frozen=True)
class Candidate:
    """One reported design.

    `constraints` has each simulated constraint, or a calibration's targets, or the estimated quantities.
    `intervals` has each simulated objective. `simulated` says whether this very design was evaluated.
    `assumptions` has the scenario values that vary, in a cell of a table.
    """

    design: Design
    objectives: Mapping[str, float] = field(default_factory=dict)
    constraints: Mapping[str, Estimate] = field(default_factory=dict)
    intervals: Mapping[str, Estimate] = field(default_factory=dict)
    simulated: bool = False
    assumptions: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Answer:
    """A method's conclusion from the evidence so far.

    `notes` are whole sentences for the user: warnings, what to widen, what more budget would buy. `details`
    is JSON that is particular to the method; it is public, and printed with `--format json`.
    """

    status: Status
    guarantee: Guarantee
    designs: tuple[Candidate, ...] = ()
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class Fit:
    """A fitted surrogate, as JSON. `state` alone must be enough to predict again, pooled data included."""

    state: Mapping[str, Any]
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Step:
    """One round: the answer so far, and what to simulate next. Without requests the method has finished."""

    answer: Answer
    requests: tuple[Request, ...] = ()
    fit: Fit | None = None


@dataclass(frozen=True)
class Prediction:
    """A measure at some designs, with pointwise limits at the question's confidence. Shapes (designs,)."""

    estimate: Floats
    sd: Floats
    low: Floats
    high: Floats

    def at(self, index: int) -> Estimate:
        return Estimate(float(self.estimate[index]), float(self.low[index]), float(self.high[index]))
