"""Efficient global optimisation for sample size (Wilson, Hooper, Brown, Farrin and Walwyn, 2021).

After a Sobol design, each round fits a Gaussian process to every constraint, and evaluates the one design
with the greatest expected improvement in hypervolume. Only evaluated designs are reported.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simsize.errors import inputs_text
from simsize.evidence.history import History
from simsize.methods import forecasts
from simsize.methods.ego import improvement, no_design, sobol
from simsize.methods.ego.model import EgoModel, Evaluated, among, constraints_of, options_of
from simsize.methods.remarks import PROVE_WITH_CHOOSE
from simsize.methods.space import Space, distinct
from simsize.question.definition import Columns, Question
from simsize.question.expressions import Floats
from simsize.records import Allowance, Answer, Caution, Fit, Prediction, Step
from simsize.stats.pareto import hypervolume

__all__ = ["check", "plan", "predict"]


def check(question: Question) -> None:
    options_of(question)
    constraints_of(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    options, bounds, space = options_of(question), constraints_of(question), Space(question)
    points = options.initial_points or sobol.POINTS_PER_PARAMETER * max(1, len(space.free))
    initial, evaluated = distinct(sobol.sequence(space, points)), Evaluated.of(space, history)
    if not len(initial) and not len(evaluated.rows):
        return Step(no_design.NOTHING_ADMITTED)
    replicates = options.replicates or _default_replicates(question, history, allowance, points)
    chosen = initial[~among(initial, evaluated.attempted)][: max(0, len(initial) - len(evaluated.attempted))]
    model = EgoModel.fit(question, bounds, history, options.kernel) if len(evaluated.rows) else None
    if model is None:
        wanted = [(space.design(row), replicates) for row in chosen]
        return Step(no_design.NO_EVIDENCE, sobol.requests(question, wanted, allowance.left))

    rng, columns = np.random.default_rng(history.seed(allowance.seed)), space.columns(evaluated.rows)
    scores = model.scores(columns)
    members = evaluated.front(scores > model.z, scores)
    front = sobol.objectives(space, evaluated.rows[members])
    reference = improvement.reference_point(space, options.reference)
    if len(members):
        answer = Answer("solved", "pointwise", evaluated.candidates(members, model.predictions(columns)))
    else:
        answer = no_design.explain(model, evaluated, history.replicates, rng)

    fresh = forecasts.checked(history, bounds)
    checks = forecasts.accumulated(history, bounds)
    halted = options.on_surprise == "halt" and any(forecasts.surprise(c) > options.surprise for c in fresh)
    sentences = list(answer.notes)
    cautions = _surprises(fresh if halted else checks, options.surprise, halted)
    if halted:
        chosen = chosen[:0]
    elif allowance.left and not len(chosen):
        chosen = _most_promising(model, evaluated, front, reference, replicates, rng)
        if not len(chosen):
            sentences.append(
                "No design could add to the hypervolume, so the rest of the budget is not needed."
            )

    requests = sobol.requests(question, [(space.design(row), replicates) for row in chosen], allowance.left)
    pairs = zip(question.objectives, reference.tolist(), strict=True)
    corner = {objective.name: -value if objective.maximize else value for objective, value in pairs}
    details = {**answer.details, "hypervolume": hypervolume(front, reference), "reference": corner}
    state = {"processes": model.to_json(), "forecasts": _forecasts(model, history, space, chosen)}
    fit = Fit(state, {"forecasts": checks, "hypervolume": details["hypervolume"]})
    return Step(replace(answer, notes=tuple(sentences), details=details, cautions=cautions), requests, fit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    return EgoModel.from_json(question, constraints_of(question), fit.state["processes"]).predictions(designs)


def _default_replicates(question: Question, history: History, allowance: Allowance, points: int) -> int:
    """The published 100, unless the initial design would then take under 30% of the budget, or over 50%."""
    each = sobol.share_of_budget(question, history, allowance) / points
    return sobol.whole_blocks(max(2, int(np.clip(sobol.REPLICATES, 0.3 * each, 0.5 * each))), allowance)


def _most_promising(
    model: EgoModel,
    evaluated: Evaluated,
    front: Floats,
    reference: Floats,
    replicates: int,
    rng: np.random.Generator,
) -> Floats:
    """One row, or none. Until some design is feasible, only the chance of feasibility counts."""
    space = evaluated.space

    def log_improvement(rows: Floats) -> Floats:
        allowed = sobol.usable(space, rows) & ~evaluated.near_failures(rows)
        merit = np.full(len(rows), -np.inf)
        gains = allowed.astype(float)
        if len(front):
            gains[allowed] = improvement.gains(sobol.objectives(space, rows[allowed]), front, reference)
        if (useful := gains > 0).any():
            merit[useful] = np.log(gains[useful]) + model.log_chance(space.columns(rows[useful]), replicates)
        return merit

    best = improvement.maximise(log_improvement, space, evaluated.rows, rng)
    return evaluated.rows[:0] if best is None else best[None]


def _forecasts(model: EgoModel, history: History, space: Space, rows: Floats) -> list[dict[str, Any]]:
    if not len(rows):
        return []
    designs, found = [space.design(row) for row in rows], model.predictions(space.columns(rows))
    return [
        f for s in model.surrogates for f in forecasts.make(history, s.bound, designs, found[s.bound.name])
    ]


def _surprises(checks: list[dict[str, Any]], limit: float, halted: bool) -> tuple[Caution, ...]:
    worst = max(checks, key=forecasts.surprise, default=None)
    if worst is None or forecasts.surprise(worst) <= limit:
        return ()
    remedy = 'The search has halted. To go on, set options.ego.on_surprise = "warn".'
    text = (
        f"The surrogate may not fit: it forecast {worst['quantity']} = {worst['predicted']:.3g} at "
        f"{inputs_text(worst['design'])}, and the replicates gave {worst['observed']:.3g}, "
        f"{forecasts.surprise(worst):.1f} SDs away. {remedy if halted else PROVE_WITH_CHOOSE}"
    )
    return (Caution("poor-fit", text),)
