"""Sample size from a probit curve through simulated power (Maruo, Tada, Ishii and Gosho, 2018)."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simsize.evidence.history import History
from simsize.methods.bounds import accumulated_checks, make_forecasts
from simsize.methods.probit.problem import ProbitProblem
from simsize.methods.probit.procedure import MISFIT, Crossing, FittedCurve, ProbitRound
from simsize.methods.remarks import CHOOSE, rounded
from simsize.question.definition import Columns, Question
from simsize.records import Allowance, Answer, Candidate, Caution, Fit, Prediction, Request, Status, Step
from simsize.stats.intervals import normal_quantile, wilson
from simsize.stats.probit_curve import ProbitCurve, rounded_sd


def check(question: Question) -> None:
    ProbitProblem(History(question))


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    problem = ProbitProblem(history)
    crossing, bound = Crossing(problem), problem.bound
    wanted, answer = ProbitRound(crossing, allowance).wanted(), _CrossingReport(crossing).answer()
    requests = tuple(Request(problem.axis.design(at), bound.term.scenario, n) for at, n in wanted.items())
    if not crossing.fitted:
        return Step(answer, requests)
    curve, designs = crossing.fitted.curve, [request.design for request in requests]
    state = {"coefficients": curve.coefficients.tolist(), "covariance": curve.covariance.tolist()}
    state["forecasts"] = make_forecasts(history, bound, designs, _on_curve(problem, curve, list(wanted)))
    diagnostics = {"deviance": curve.deviance, "degrees_of_freedom": curve.freedom}
    fit = Fit(state, diagnostics | {"forecasts": accumulated_checks(history, [bound])})
    return Step(answer, requests, fit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    problem = ProbitProblem(History(question))
    curve = ProbitCurve(np.array(fit.state["coefficients"], float), np.array(fit.state["covariance"], float))
    positions = problem.axis.direction * np.asarray(designs[problem.axis.parameter.name], dtype=float)
    return {problem.bound.name: _on_curve(problem, curve, positions)}


def _on_curve(problem: ProbitProblem, curve: ProbitCurve, positions: ArrayLike) -> Prediction:
    latent, se = curve.latent(problem.axis.inputs(positions))
    latent = problem.bound.sign * latent
    margin = normal_quantile(problem.confidence) * se
    sd = (special.ndtr(latent + se) - special.ndtr(latent - se)) / 2
    mean, low, high = special.ndtr([latent, latent - margin, latent + margin])
    return problem.bound.expressed(mean, sd, low, high)


class _CrossingReport:
    """The answer that a crossing gives, with its notes and cautions."""

    def __init__(self, crossing: Crossing) -> None:
        self._crossing, self._problem, self._axis = crossing, crossing.problem, crossing.problem.axis

    def answer(self) -> Answer:
        problem, notes, details = self._problem, tuple(self._notes()), self._details()
        if (position := self._crossing.position) is None:
            status: Status = "unreachable" if self._crossing.basis == "unreachable" else "undecided"
            return Answer(status, "none", (), notes, details)
        design, power = self._axis.design(position), {problem.bound.name: self._power(position).at(0)}
        objectives = {o.name: float(o.expression.evaluate(design)) for o in self._axis.question.objectives}
        candidate = Candidate(design, objectives, power, simulated=position in problem.rates)
        return Answer("solved", "none", (candidate,), notes, details, tuple(self._cautions(position)))

    def _power(self, position: float) -> Prediction:
        """From the curve if the answer rests on it, and otherwise from the replicates at that position."""
        problem, fitted = self._problem, self._crossing.fitted
        if fitted and self._crossing.basis in ("published", "local"):
            return _on_curve(problem, fitted.curve, [position])
        here = problem.positions == position
        count = problem.count[here]
        yes = problem.successes[here] if problem.bound.sign > 0 else count - problem.successes[here]
        return problem.bound.expressed(yes / count, np.zeros(1), *wilson(yes, count, problem.confidence))

    def _details(self) -> dict[str, Any]:
        axis, crossing, fitted = self._axis, self._crossing, self._crossing.fitted
        details: dict[str, Any] = {"procedure": self._problem.options.procedure, "basis": crossing.basis}
        if crossing.position is not None:
            estimate, se = crossing.position, None
            if fitted and crossing.basis != "ordinary":
                estimate, se = fitted.position, fitted.se
            name = axis.parameter.name
            details["point_estimate"] = {"parameter": name, "estimate": axis.value(estimate), "se": se}
            if se and axis.parameter.integer and axis.parameter.step in (None, 1):
                details["rounded_se"] = rounded_sd(estimate, se)
        if fitted:
            intercept, slope = fitted.curve.coefficients.tolist()
            details["curve"] = {
                "scale": axis.scale,
                "intercept": intercept,
                "slope": axis.direction * slope,
                "window": sorted([axis.value(fitted.low), axis.value(fitted.high)]),
                "deviance": fitted.curve.deviance,
                "degrees_of_freedom": fitted.curve.freedom,
            }
        return details

    def _notes(self) -> Iterator[str]:
        axis, basis, position = self._axis, self._crossing.basis, self._crossing.position
        if basis == "unreachable":
            yield self._at_top("")
        elif position is None:
            yield self._undecided()
        elif basis == "jump":
            yield (
                f"{self._problem.bound.name} jumps past its target between {axis.describe(position)} and the value "
                "next to it, so the answer is read from the replicates at those two, and not from a curve."
            )
        elif basis == "ordinary":
            yield (
                f"{axis.describe(position)} is the first value whose estimate passed the target. That rule stops "
                'too early on average; procedure = "published" does not.'
            )
        elif self._crossing.fitted:
            yield from self._about_curve(self._crossing.fitted)
        if position == axis.first:
            yield (
                f"{axis.describe(axis.first)}, the cheapest value allowed, already suffices. "
                f"Widen design.{axis.parameter.name}.{'min' if axis.direction > 0 else 'max'} to look further."
            )

    def _cautions(self, position: float) -> Iterator[Caution]:
        """Signs that the curve behind the answer does not fit."""
        fitted = self._crossing.fitted
        if fitted and self._crossing.basis in ("published", "local") and fitted.curve.fit_p_value < MISFIT:
            yield Caution(
                "poor-fit",
                f"The probit curve fits badly (deviance {fitted.curve.deviance:.1f} on {fitted.curve.freedom} "
                "degrees of freedom). Its standard errors were widened, but they do not cover its bias. "
                'Use method = "adaptive".',
            )
        if self._problem.side(position) < 0:
            yield Caution(
                "poor-fit",
                f"The replicates at {self._axis.describe(position)} itself fall short of the target, so the curve "
                'is wrong there, as it is for the saw-tooth power of an exact test. Use method = "adaptive".',
            )

    def _about_curve(self, fitted: FittedCurve) -> Iterator[str]:
        digits = min(12, max(0, 1 - math.floor(math.log10(fitted.se)))) if fitted.se else 0
        yield (
            f"The fitted curve crosses the target at {self._axis.parameter.name} = "
            f"{self._axis.value(fitted.position):.{digits}f} (standard error {fitted.se:.{digits}f}). This is an "
            f"estimate, which may fall on either side: prove it, or a safer one, with {CHOOSE}."
        )
        if not fitted.low <= fitted.position <= fitted.high:
            yield "The crossing lies outside the values that the curve was fitted to, so it is extrapolated."
        if self._crossing.basis == "local" and self._problem.options.procedure == "published":
            yield (
                f"{self._why_not_published()} The curve was fitted to the replicates around the crossing "
                f"instead, from {self._axis.describe(fitted.low)} to {self._axis.describe(fitted.high)}."
            )

    def _why_not_published(self) -> str:
        crossing, upper, each = self._crossing, self._problem.upper, self._problem.options.replicates
        if crossing.walk.passed:
            return "The published grid gave no usable curve."
        if not crossing.walk.wanted:
            return f"The range ended before power had twice exceeded {upper:g}, as the published rule asks."
        return (
            f"The published procedure, with {each:,} replicates at each value of its grid, "
            f"would need about {rounded(crossing.grid.cost(crossing.walk_end())):,} more replicates."
        )

    def _undecided(self) -> str:
        problem, axis, fitted = self._problem, self._axis, self._crossing.fitted
        if not len(problem.positions):
            return "There are no usable replicates yet. Run the study, with more budget if it is spent."
        if problem.options.procedure == "ordinary" and (wanted := self._crossing.walk.wanted):
            need = ""
            if fitted and wanted[0] < fitted.position <= axis.last and not problem.options.coarse:
                steps = (fitted.position - wanted[0]) / max(axis.unit, axis.parameter.step or 0) + 1
                need = f" (about {rounded(steps * problem.options.replicates):,} more replicates)"
            return (
                f"The ordinary procedure has only come as far as {axis.describe(wanted[0])}. Add budget{need}, "
                "or lower options.probit.replicates."
            )
        if axis.last in problem.rates and problem.side(axis.last) == 0:
            doubt = " That is too close to call: four times the replicates would halve its error."
            return self._at_top(doubt)
        return (
            "The replicates so far do not show a rising curve on both sides of the target. Add budget; a few "
            'thousand replicates are usually enough. If power does not rise steadily, use method = "adaptive".'
        )

    def _at_top(self, doubt: str) -> str:
        problem, axis, bound = self._problem, self._axis, self._problem.bound
        mean = problem.rate(axis.last) if bound.sign > 0 else 1 - problem.rate(axis.last)
        return (
            f"At {axis.describe(axis.last)}, the end of the range, {bound.name} is "
            f"{bound.offset + bound.slope * mean:.3f} in {int(problem.count[problem.positions == axis.last][0]):,} "
            f"replicates, against a target of {bound.constraint.threshold:g}.{doubt} "
            f"Widen design.{axis.parameter.name}.{'max' if axis.direction > 0 else 'min'}, or ease the constraints."
        )
