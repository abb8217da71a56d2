"""The sentences that several methods share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from simsize.command_lines import command
from simsize.errors import inputs_text
from simsize.question.definition import Constraint, Design, Value
from simsize.records import Estimate

CHOOSE = f"`{command('choose', None)}`"
PROVE_WITH_CHOOSE = f"Prove a design on fresh replicates with {CHOOSE}."


@dataclass(frozen=True)
class LimitingBound:
    """An end of a parameter's range, beyond which the constraints would be easier to meet."""

    parameter: str
    upper: bool
    value: Value


def rounded_up(replicates: float) -> int:
    """Round up to two significant digits."""
    unit = int(10 ** max(0, math.floor(math.log10(max(replicates, 1))) - 1))
    return max(1, math.ceil(replicates / unit)) * unit


def rounded(replicates: float) -> int:
    """Round to the nearest number with two significant digits."""
    return round(float(f"{replicates:.2g}"))


def run_more(replicates: int) -> str:
    """The command that adds so many replicates to the budget."""
    return f"`{command('run', None, '--more', replicates)}`"


def best_design(
    design: Design,
    constraints: Iterable[Constraint],
    estimates: Mapping[str, Estimate],
    opening: str = "The best is at",
) -> str:
    """Say how the design that comes closest stands against each constraint."""
    values = "; ".join(
        f"{c.name} is {e.estimate:.3g} ({e.low:.3g} to {e.high:.3g}) and must be {c.operator} {c.threshold:g}"
        for c, e in ((constraint, estimates[constraint.name]) for constraint in constraints)
    )
    return f"{opening} {inputs_text(design)}, where {values}."


def widen(bounds: Sequence[LimitingBound], otherwise: str, blocking: Sequence[str] = ()) -> str:
    """Say which bounds to move, and which deterministic constraints (`blocking`) to relax.

    `otherwise` is the closing sentence, for the case that this does not help.
    """
    moves = [f"relax '{name}'" for name in blocking] + [
        f"{'raise the upper' if b.upper else 'reduce the lower'} bound of {b.parameter} (now {b.value})"
        for b in bounds
    ]
    if not moves:
        return (
            "No bound of the ranges seems to hold it back: relax the threshold, or reconsider the scenario."
        )
    return f"To widen the search, {' or '.join(dict.fromkeys(moves))}. {otherwise}"
