"""What `ego` and `fixed` tell the user."""

from collections.abc import Mapping, Sequence
from typing import Any

from simsize.errors import inputs_text
from simsize.methods.remarks import CHOOSE, PROVE_WITH_CHOOSE, LimitingBound, best_design, run_more, widen
from simsize.question.definition import Question
from simsize.records import Candidate

NOTHING_ADMITTED = (
    "No design in the ranges meets the constraints that need no simulation. Relax them, or widen the ranges."
)
NO_EVIDENCE = (
    "No design in the ranges has usable replicates yet. Run the study, with more budget if it is spent."
)
NO_IMPROVEMENT = "No design could add to the hypervolume, so the rest of the budget is not needed."


def unreachable(question: Question, best: Candidate, bounds: Sequence[LimitingBound]) -> tuple[str, ...]:
    return (
        f"The surrogate rules out every design in the ranges. {_best(question, best)}",
        widen(bounds, "Otherwise relax the threshold."),
    )


def undecided(question: Question, best: Candidate, replicates: int) -> tuple[str, ...]:
    return (
        f"No simulated design can be certified, nor can all designs be ruled out. {_best(question, best)}",
        f"{run_more(replicates)} doubles the evidence. If a mean sits on its threshold at every design, "
        'no budget will settle it: allow a tolerance. method = "adaptive" can say more from the same replicates.',
    )


def _best(question: Question, best: Candidate) -> str:
    return best_design(
        best.design, question.simulated_constraints, best.constraints, "The best one simulated is"
    )


def missed_forecast(check: Mapping[str, Any], sds: float, halted: bool) -> str:
    """`check` is one of `forecasts.checked`, and missed by `sds` standard deviations."""
    then = (
        'The search has halted. To go on, set options.ego.on_surprise = "warn".'
        if halted
        else PROVE_WITH_CHOOSE
    )
    return (
        f"The surrogate may not fit: it forecast {check['quantity']} = {check['predicted']:.3g} at "
        f"{inputs_text(check['design'])}, and the replicates gave {check['observed']:.3g}, {sds:.1f} SDs away. {then}"
    )


def many_designs(count: int) -> str:
    return (
        f"Each of {count:,} designs was judged on its own replicates, and the search keeps the lucky ones, so "
        f'some may well fall short. Prove one with {CHOOSE}, or use method = "adaptive".'
    )
