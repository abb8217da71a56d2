"""Sample size from a probit curve through simulated power (Maruo, Tada, Ishii and Gosho, 2018).

Each round tallies the evidence (`problem`), draws what conclusion it can (`conclusion`), and then
replays the procedure to find its next values (`schedule`).
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from simsize.evidence.history import History
from simsize.methods import forecasts
from simsize.methods.probit import notes, schedule
from simsize.methods.probit.conclusion import ProbitConclusion, conclude, details
from simsize.methods.probit.problem import Counts, ProbitProblem, counts_of, problem_of
from simsize.question.definition import Columns, Question
from simsize.question.expressions import Floats
from simsize.records import Allowance, Answer, Candidate, Estimate, Fit, Prediction, Request, Status, Step
from simsize.stats.intervals import normal_quantile, wilson
from simsize.stats.probit_curve import ProbitCurve


def check(question: Question) -> None:
    problem_of(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    problem = problem_of(question)
    counts = counts_of(problem, history)
    conclusion = conclude(problem, counts)
    wanted = schedule.next_round(problem, counts, conclusion, allowance)
    scenario = problem.bound.term.scenario
    requests = tuple(Request(problem.axis.design(at), scenario, count) for at, count in wanted.items())
    fit = _fit(problem, history, conclusion.fitted.curve, list(wanted)) if conclusion.fitted else None
    return Step(_answer(problem, counts, conclusion), requests, fit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    problem = problem_of(question)
    curve = ProbitCurve(np.array(fit.state["coefficients"], float), np.array(fit.state["covariance"], float))
    positions = problem.axis.direction * np.asarray(designs[problem.axis.parameter.name], dtype=float)
    return {problem.bound.name: _on_curve(problem, curve, positions)}


def _on_curve(problem: ProbitProblem, curve: ProbitCurve, positions: Floats) -> Prediction:
    latent, se = curve.latent(problem.axis.inputs(positions))
    latent = problem.bound.sign * latent
    margin = normal_quantile(problem.axis.question.confidence) * se
    sd = (special.ndtr(latent + se) - special.ndtr(latent - se)) / 2
    return problem.bound.expressed(
        special.ndtr(latent), sd, special.ndtr(latent - margin), special.ndtr(latent + margin)
    )


def _fit(problem: ProbitProblem, history: History, curve: ProbitCurve, upcoming: list[float]) -> Fit:
    designs = [problem.axis.design(position) for position in upcoming]
    return Fit(
        state={
            "coefficients": curve.coefficients.tolist(),
            "covariance": curve.covariance.tolist(),
            "forecasts": forecasts.make(
                history, problem.bound, designs, _on_curve(problem, curve, np.array(upcoming))
            ),
        },
        diagnostics={
            "deviance": curve.deviance,
            "degrees_of_freedom": curve.freedom,
            "forecasts": forecasts.accumulated(history, [problem.bound]),
        },
    )


def _answer(problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion) -> Answer:
    status: Status = "unreachable" if conclusion.basis == "unreachable" else "undecided"
    designs: tuple[Candidate, ...] = ()
    if conclusion.position is not None:
        status, design = "solved", problem.axis.design(conclusion.position)
        objectives = {o.name: float(o.expression.evaluate(design)) for o in problem.axis.question.objectives}
        power = {problem.bound.name: _power_at(problem, counts, conclusion, conclusion.position)}
        designs = (Candidate(design, objectives, power, simulated=conclusion.position in counts.rates),)
    sentences = tuple(notes.notes(problem, counts, conclusion))
    cautions = tuple(notes.cautions(problem, counts, conclusion))
    return Answer(status, "none", designs, sentences, details(problem, conclusion), cautions)


def _power_at(
    problem: ProbitProblem, counts: Counts, conclusion: ProbitConclusion, position: float
) -> Estimate:
    """From the curve if the answer rests on it, and otherwise from the replicates at that position."""
    if conclusion.fitted and conclusion.basis in ("published", "local"):
        power = _on_curve(problem, conclusion.fitted.curve, np.array([position]))
    else:
        here = counts.positions == position
        count = counts.count[here]
        yes = counts.successes[here] if problem.bound.sign > 0 else count - counts.successes[here]
        low, high = wilson(yes, count, problem.axis.question.confidence)
        power = problem.bound.expressed(yes / count, np.zeros(1), low, high)
    return Estimate(float(power.estimate[0]), float(power.low[0]), float(power.high[0]))
