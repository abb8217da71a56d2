"""Sample size from a probit curve through simulated power (Maruo, Tada, Ishii and Gosho, 2018)."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from simsize.evidence.history import History
from simsize.methods import forecasts
from simsize.methods.probit import procedure
from simsize.methods.probit.problem import ProbitProblem
from simsize.methods.probit.procedure import MISFIT, Crossing, FittedCurve, side
from simsize.methods.remarks import CHOOSE, rounded
from simsize.question.definition import Columns, Question
from simsize.question.expressions import Floats
from simsize.records import Allowance, Answer, Candidate, Caution, Estimate, Fit, Prediction, Request, Step
from simsize.stats.intervals import normal_quantile, wilson
from simsize.stats.probit_curve import ProbitCurve


def check(question: Question) -> None:
    ProbitProblem(History(question))


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    problem = ProbitProblem(history)
    conclusion, bound = procedure.conclude(problem), problem.bound
    wanted = procedure.next_round(problem, conclusion, allowance)
    requests = tuple(Request(problem.axis.design(at), bound.term.scenario, n) for at, n in wanted.items())
    if not conclusion.fitted:
        return Step(_answer(problem, conclusion), requests)
    curve, designs = conclusion.fitted.curve, [request.design for request in requests]
    state = {"coefficients": curve.coefficients.tolist(), "covariance": curve.covariance.tolist()}
    state["forecasts"] = forecasts.make(
        history, bound, designs, _on_curve(problem, curve, np.array([*wanted]))
    )
    diagnostics = {"deviance": curve.deviance, "degrees_of_freedom": curve.freedom}
    fit = Fit(state, diagnostics | {"forecasts": forecasts.accumulated(history, [bound])})
    return Step(_answer(problem, conclusion), requests, fit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    problem = ProbitProblem(History(question))
    curve = ProbitCurve(np.array(fit.state["coefficients"], float), np.array(fit.state["covariance"], float))
    positions = problem.axis.direction * np.asarray(designs[problem.axis.parameter.name], dtype=float)
    return {problem.bound.name: _on_curve(problem, curve, positions)}


def _on_curve(problem: ProbitProblem, curve: ProbitCurve, positions: Floats) -> Prediction:
    latent, se = curve.latent(problem.axis.inputs(positions))
    latent = problem.bound.sign * latent
    margin = normal_quantile(problem.confidence) * se
    sd = (special.ndtr(latent + se) - special.ndtr(latent - se)) / 2
    mean, low, high = special.ndtr([latent, latent - margin, latent + margin])
    return problem.bound.expressed(mean, sd, low, high)


def _answer(problem: ProbitProblem, conclusion: Crossing) -> Answer:
    notes, details = tuple(_notes(problem, conclusion)), procedure.details(problem, conclusion)
    if (position := conclusion.position) is None:
        return Answer(
            "unreachable" if conclusion.basis == "unreachable" else "undecided", "none", (), notes, details
        )
    design, power = problem.axis.design(position), _power_at(problem, conclusion, position)
    objectives = {o.name: float(o.expression.evaluate(design)) for o in problem.axis.question.objectives}
    candidate = Candidate(
        design, objectives, {problem.bound.name: power}, simulated=position in problem.rates
    )
    return Answer(
        "solved", "none", (candidate,), notes, details, tuple(_cautions(problem, conclusion, position))
    )


def _power_at(problem: ProbitProblem, conclusion: Crossing, position: float) -> Estimate:
    """From the curve if the answer rests on it, and otherwise from the replicates at that position."""
    if conclusion.fitted and conclusion.basis in ("published", "local"):
        power = _on_curve(problem, conclusion.fitted.curve, np.array([position]))
    else:
        here = problem.positions == position
        count = problem.count[here]
        yes = problem.successes[here] if problem.bound.sign > 0 else count - problem.successes[here]
        low, high = wilson(yes, count, problem.confidence)
        power = problem.bound.expressed(yes / count, np.zeros(1), low, high)
    return Estimate(float(power.estimate[0]), float(power.low[0]), float(power.high[0]))


def _notes(problem: ProbitProblem, conclusion: Crossing) -> Iterator[str]:
    axis, position = problem.axis, conclusion.position
    if conclusion.basis == "unreachable":
        yield f"{_at_top(problem)} {_widen(problem)}"
    elif position is None:
        yield _undecided(problem, conclusion)
    elif conclusion.basis == "jump":
        yield (
            f"{problem.bound.name} jumps past its target between {axis.describe(position)} and the value next "
            "to it, so the answer is read from the replicates at those two, and not from a curve."
        )
    elif conclusion.basis == "ordinary":
        yield (
            f"{axis.describe(position)} is the first value whose estimate passed the target. That rule stops "
            'too early on average; procedure = "published" does not.'
        )
    elif conclusion.fitted:
        yield from _about_curve(problem, conclusion, conclusion.fitted)
    if position == axis.first:
        end = "min" if axis.direction > 0 else "max"
        yield (
            f"{axis.describe(position)}, the cheapest value allowed, already suffices. "
            f"Widen design.{axis.parameter.name}.{end} to look further."
        )


def _cautions(problem: ProbitProblem, conclusion: Crossing, position: float) -> Iterator[Caution]:
    """Signs that the curve behind the answer does not fit."""
    fitted = conclusion.fitted
    if fitted and conclusion.basis not in ("jump", "ordinary") and fitted.curve.fit_p_value < MISFIT:
        yield Caution(
            "poor-fit",
            f"The probit curve fits badly (deviance {fitted.curve.deviance:.1f} on {fitted.curve.freedom} "
            "degrees of freedom). Its standard errors were widened, but they do not cover its bias. "
            'Use method = "adaptive".',
        )
    if side(problem, position) < 0:
        yield Caution(
            "poor-fit",
            f"The replicates at {problem.axis.describe(position)} itself fall short of the target, so the curve is "
            'wrong there, as it is for the saw-tooth power of an exact test. Use method = "adaptive".',
        )


def _about_curve(problem: ProbitProblem, conclusion: Crossing, fitted: FittedCurve) -> Iterator[str]:
    axis = problem.axis
    digits = min(12, max(0, 1 - math.floor(math.log10(fitted.se)))) if fitted.se else 0
    yield (
        f"The fitted curve crosses the target at {axis.parameter.name} = "
        f"{axis.value(fitted.position):.{digits}f} (standard error {fitted.se:.{digits}f}). This is an "
        f"estimate, which may fall on either side: prove it, or a safer one, with {CHOOSE}."
    )
    if not fitted.low <= fitted.position <= fitted.high:
        yield "The crossing lies outside the values that the curve was fitted to, so it is extrapolated."
    if conclusion.basis == "local" and problem.options.procedure == "published":
        yield (
            f"{_why_not_published(problem, conclusion)} The curve was fitted to the replicates around "
            f"the crossing instead, from {axis.describe(fitted.low)} to {axis.describe(fitted.high)}."
        )


def _why_not_published(problem: ProbitProblem, conclusion: Crossing) -> str:
    walk = procedure.published(problem)
    if walk.passed:
        return "The published grid gave no usable curve."
    if not walk.wanted:
        return (
            f"The range ended before power had twice exceeded {problem.upper:g}, as the published rule asks."
        )
    end = max(procedure.walk_end(problem, conclusion), walk.wanted[-1])
    cost = procedure.grid_of(problem).cost(end, most=10**15)
    return (
        f"The published procedure, with {problem.options.replicates:,} replicates at each value of its grid, "
        f"would need about {rounded(cost):,} more replicates."
    )


def _undecided(problem: ProbitProblem, conclusion: Crossing) -> str:
    axis, fitted = problem.axis, conclusion.fitted
    if not len(problem.positions):
        return "There are no usable replicates yet. Run the study, with more budget if it is spent."
    if problem.options.procedure == "ordinary" and (walk := procedure.ordinary(problem)).wanted:
        need = ""
        if fitted and walk.wanted[0] < fitted.position <= axis.last and not problem.options.coarse:
            steps = (fitted.position - walk.wanted[0]) / max(axis.unit, axis.parameter.step or 0) + 1
            need = f" (about {rounded(steps * problem.options.replicates):,} more replicates)"
        return (
            f"The ordinary procedure has only come as far as {axis.describe(walk.wanted[0])}. Add budget{need}, "
            "or lower options.probit.replicates."
        )
    if axis.last in problem.rates and side(problem, axis.last) == 0:
        return (
            f"{_at_top(problem)} That is too close to call: four times the replicates would halve its "
            f"error. {_widen(problem)}"
        )
    return (
        "The replicates so far do not show a rising curve on both sides of the target. Add budget; a few "
        'thousand replicates are usually enough. If power does not rise steadily, use method = "adaptive".'
    )


def _at_top(problem: ProbitProblem) -> str:
    bound, top = problem.bound, problem.axis.last
    mean = problem.rate(top) if bound.sign > 0 else 1 - problem.rate(top)
    return (
        f"At {problem.axis.describe(top)}, the end of the range, {bound.name} is "
        f"{bound.offset + bound.slope * mean:.3f} in {int(problem.count[problem.positions == top][0]):,} replicates, "
        f"against a target of {bound.constraint.threshold:g}."
    )


def _widen(problem: ProbitProblem) -> str:
    end = "max" if problem.axis.direction > 0 else "min"
    return f"Widen design.{problem.axis.parameter.name}.{end}, or ease the constraints."
