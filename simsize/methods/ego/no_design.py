"""The answer of `ego` and `fixed` when no evaluated design can be reported."""

from typing import Any

import numpy as np

from simsize.methods.ego import improvement, sobol
from simsize.methods.ego.model import EgoModel, Evaluated
from simsize.methods.remarks import LimitingBound, best_design, run_more, widen
from simsize.question.definition import Design
from simsize.question.expressions import Floats
from simsize.records import Answer
from simsize.stats.intervals import normal_quantile

NOTHING_ADMITTED = Answer(
    "unreachable",
    "pointwise",
    notes=(
        "No design in the ranges meets the constraints that need no simulation. Relax them, or widen the ranges.",
    ),
)
NO_EVIDENCE = Answer(
    "undecided",
    "pointwise",
    notes=(
        "No design in the ranges has usable replicates yet. Run the study, with more budget if it is spent.",
    ),
)
_LOOKS = 10  # a verdict on the whole space shares its risk among about this many independent parts of it


def explain(model: EgoModel, evaluated: Evaluated, replicates: int, rng: np.random.Generator) -> Answer:
    """`unreachable` needs a full initial design, and a surrogate that rules out even the likeliest design."""
    space, question = evaluated.space, model.question

    def scores(rows: Floats) -> Floats:
        return np.where(sobol.usable(space, rows), model.scores(space.columns(rows)), -np.inf)

    likeliest = improvement.maximise(scores, space, evaluated.rows, rng)
    assert likeliest is not None  # the evaluated designs are among those tried
    wanted = min(sobol.POINTS_PER_PARAMETER * len(space.free), len(space.sample(300, rng)) // 2)
    risk = (1 - question.confidence) / _LOOKS
    ruled_out = len(evaluated.rows) >= wanted and scores(likeliest[None])[0] < -normal_quantile(1 - risk)

    columns = space.columns(evaluated.rows)
    found = model.predictions(columns)
    # Each design is as good as its worst constraint, judged by the cautious end of the interval.
    slacks = [
        c.sign * ((p.low if c.sign > 0 else p.high) - c.threshold) / np.median(p.sd)
        for c, p in zip(question.simulated_constraints, found.values(), strict=True)
    ]
    (best,) = evaluated.candidates(np.min(slacks, axis=0).argmax(keepdims=True), found)
    estimates = {name: estimate.as_json() for name, estimate in best.constraints.items()}
    details: dict[str, Any] = {"best": {"design": dict(best.design), "constraints": estimates}}
    seen = best_design(
        best.design, question.simulated_constraints, best.constraints, "The best one simulated is"
    )
    if ruled_out:
        remedy = widen(_limiting_bounds(model, evaluated, best.design), "Otherwise relax the threshold.")
        notes = (f"The surrogate rules out every design in the ranges. {seen}", remedy)
        return Answer("unreachable", "pointwise", notes=notes, details=details)
    details["more_budget"] = {"replicates": replicates}
    notes = (
        f"No simulated design can be certified, nor can all designs be ruled out. {seen}",
        f"{run_more(replicates)} doubles the evidence. If a mean sits on its threshold at every design, "
        'no budget will settle it: allow a tolerance. method = "adaptive" can say more from the same replicates.',
    )
    return Answer("undecided", "pointwise", notes=notes, details=details)


def _limiting_bounds(model: EgoModel, evaluated: Evaluated, best: Design) -> list[LimitingBound]:
    """The bounds towards which the constraints that the best design breaks get clearly better."""
    space, bounds = evaluated.space, []
    for j in np.setdiff1d(space.free, np.flatnonzero(space.categorical)):
        rows = np.repeat(space.rows([best]), 3, axis=0)
        rows[1:, j] = space.low[j], space.high[j]
        parameter, found = space.question.parameters[j], model.predictions(space.columns(rows))
        for c in space.question.simulated_constraints:
            here, lower, upper = c.sign * (found[c.name].estimate - c.threshold)
            if here < 0 and abs(upper - lower) > model.z * np.hypot(*found[c.name].sd[1:]):
                end = parameter.typed(rows[2 if upper > lower else 1, j])
                bounds.append(LimitingBound(parameter.name, bool(upper > lower), end))
    return bounds
