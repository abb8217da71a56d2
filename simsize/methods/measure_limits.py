"""A measure's estimate and confidence limits at one design, also where it has an `sd`, a quantile or a `mean_if`.

A smooth function of means gets recovered limits (`stats.intervals`). Those move one mean at a time, which says little
of a `max` or `min`, so these are bounded from their arguments. A `max` is below its largest upper limit unless the
true maximum's own limit misses. It is above its largest lower limit unless any of them misses, so those limits
share the error (Bonferroni). `abs(x)` is `max(x, -x)`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from simsize.evidence.history import History, Point
from simsize.methods.rows import DesignRows
from simsize.question.definition import Constraint, Design, Measure, Question, Term
from simsize.question.expressions import Call, Expression, Floats, Name, Node, call, walk
from simsize.question.statistics import FEWEST_CONDITIONAL, Statistic, Summary, statistic_of
from simsize.records import Estimate
from simsize.stats import intervals
from simsize.stats.sequential import mean_limits


@dataclass(frozen=True)
class Limits:
    """`values` (replicates,) vary as the estimate does, to first order. They give its correlation with others."""

    estimate: float
    low: float
    high: float
    values: Floats


# A term's limits, each of which may miss with the given chance. All terms have equally many `values`.
MeanLimits = Callable[[Term, float], Limits]


def limits_of(measure: Measure, design: Design, tail: float, of_mean: MeanLimits) -> Limits:
    """Limits that each miss with chance `tail`."""
    return _Tree(measure, design, of_mean).limits(measure.expression.tree, tail)


def keeps_exactness(measure: Measure) -> bool:
    """Whether exact limits for the means give exact limits: for one mean, or any `max` and `min` of means."""
    nodes = walk(measure.expression.tree)
    return all(node.function in ("max", "min") for node in nodes if isinstance(node, Call))


class _Tree:
    def __init__(self, measure: Measure, design: Design, of_mean: MeanLimits) -> None:
        self._design, self._of_mean = design, of_mean
        self._terms = {term.name: term for term in measure.terms}
        self._known: dict[tuple[Node, float], Limits] = {}

    def limits(self, node: Node, tail: float) -> Limits:
        if (node, tail) not in self._known:
            if isinstance(node, Name) and node.name in self._terms:
                self._known[node, tail] = self._of_mean(self._terms[node.name], tail)
            elif isinstance(node, Call) and self._is_extreme(node):
                self._known[node, tail] = self._extreme(node, tail)
            else:
                self._known[node, tail] = self._smooth(node, tail)
        return self._known[node, tail]

    def _means_in(self, node: Node) -> set[str]:
        return {inner.name for inner in walk(node) if isinstance(inner, Name)} & self._terms.keys()

    def _is_extreme(self, node: Call) -> bool:
        least = {"max": 1, "min": 1, "abs": 2}.get(node.function)
        return least is not None and len(self._means_in(node)) >= least

    def _extreme(self, node: Call, tail: float) -> Limits:
        arguments = node.arguments
        if node.function == "abs":
            arguments += (call("negate", arguments[0]),)
        rivals = sum(bool(self._means_in(argument)) for argument in arguments)
        alone = [self.limits(argument, tail) for argument in arguments]
        shared = [self.limits(argument, tail / rivals) for argument in arguments]
        estimates = [part.estimate for part in alone]
        if node.function == "min":
            best = alone[int(np.argmin(estimates))]
            low, high = min(part.low for part in alone), min(part.high for part in shared)
        else:
            best = alone[int(np.argmax(estimates))]
            low, high = max(part.low for part in shared), max(part.high for part in alone)
        return Limits(best.estimate, max(low, 0.0) if node.function == "abs" else low, high, best.values)

    def _smooth(self, node: Node, tail: float) -> Limits:
        names: dict[Node, str] = {}
        expression = Expression("", self._with_parts_named(node, names))
        if not names:
            value = float(expression.evaluate(self._design))
            return Limits(value, value, value, np.zeros(1))

        def function(means: Floats) -> Floats:
            named = {name: means[..., index] for index, name in enumerate(names.values())}
            return expression.evaluate({**self._design, **named})

        parts = [self.limits(part, tail) for part in names]
        means, lows, highs = np.array([(part.estimate, part.low, part.high) for part in parts]).T
        values = np.column_stack(np.broadcast_arrays(*(part.values for part in parts)))
        if np.isnan(means).any():
            return Limits(np.nan, -np.inf, np.inf, np.zeros(len(values)))
        low, high = intervals.recovered_limits(function, means, lows, highs, values)
        slopes = np.nan_to_num(intervals.gradient(function, means))
        return Limits(float(function(means)), low, high, values @ slopes)

    def _with_parts_named(self, node: Node, names: dict[Node, str]) -> Node:
        """The tree with a name in place of each mean and each extreme. `names` gathers them."""
        is_mean = isinstance(node, Name) and node.name in self._terms
        if is_mean or (isinstance(node, Call) and self._is_extreme(node)):
            return Name(names.setdefault(node, f"#{len(names)}"))
        if isinstance(node, Call):
            return call(node.function, *(self._with_parts_named(inner, names) for inner in node.arguments))
        return node


def has_summary(question: Question, measure: Measure) -> bool:
    """Whether a measure uses anything besides plain means."""
    return any(statistic_of(question, term) for term in measure.terms)


def estimate_of(rows: DesignRows, measure: Measure, confidence: float | None = None) -> Estimate:
    """Estimate a measure, with its Monte Carlo error and limits, by default at the question's confidence.

    The limits are for a fixed count, and exact for a binary outcome. They are infinite where the replicates support
    none: for too extreme a quantile, or a condition that held too rarely.
    """
    if not rows.count:
        return Estimate(math.nan, -math.inf, math.inf, math.nan)
    widened = _terms_to_widen(rows, measure)
    combines = sum(isinstance(node, Name) for node in walk(measure.expression.tree)) > 1
    columns = rows.correlated(measure.terms) if combines else {measure.terms[0]: np.zeros(1)}

    def of_mean(term: Term, tail: float) -> Limits:
        estimate, low, high = _term_limits(rows, term, 1 - 2 * tail)
        if term in widened:
            column = rows.columns[term]
            least, most = mean_limits(column[np.isfinite(column)], tail)
            low, high = min(low, least), max(high, most)
        return Limits(estimate, low, high, columns[term])

    limits = limits_of(measure, rows.design, (1 - (confidence or rows.question.confidence)) / 2, of_mean)
    se = rows.final(measure.terms, measure).standard_error
    return Estimate(limits.estimate, limits.low, limits.high, se)


def _term_limits(rows: DesignRows, term: Term, confidence: float) -> tuple[float, float, float]:
    """A term's mean and limits."""
    statistic = statistic_of(rows.question, term)
    if statistic is None or statistic.function == "mean_if":
        seen = reduce(Summary.merge, (Summary.of(piece[term]) for piece in rows.pieces([term])))
        if seen.count < (FEWEST_CONDITIONAL if statistic else 1):
            return seen.mean, -math.inf, math.inf
        if seen.binary:
            low, high = intervals.clopper_pearson(round(seen.mean * seen.count), seen.count, confidence)
        elif statistic:
            return seen.mean, *intervals.skewed_mean_limits(rows.values(term), confidence)
        else:
            low, high = intervals.student_t(seen.mean, seen.variance, seen.count, confidence)
        return seen.mean, float(low), float(high)
    if statistic.function == "sd":
        return intervals.variance_interval(rows.values(term), confidence)
    return intervals.quantile_interval(quantile_values(rows, term), statistic.level, confidence)


def quantile_values(rows: DesignRows, term: Term) -> Floats:
    """What a quantile is taken over. A failure that counts against a bound lies beyond it."""
    failed = len(rows.failures(term)) if term.wants and rows.question.on_failure == "count-against" else 0
    beyond = np.full(failed, -math.inf if term.wants > 0 else math.inf)
    return np.append(rows.values(term), beyond) if failed else rows.values(term)


def heavy_tails(rows: DesignRows, measure: Measure) -> Iterator[str]:
    """A sentence for each `sd` or `mean_if` of a measure whose limits the replicates cannot support."""
    for term, statistic in _statistics(rows, measure, "sd", "mean_if"):
        if is_heavy_tailed(statistic, rows.values(term)):
            yield heavy_tail_text(measure.name, term.scenario, statistic)


def doubt_of(rows: DesignRows, measure: Measure) -> str:
    """What a heavy tail does to a measure's limits, if anything."""
    return " ".join(_terms_to_widen(rows, measure).values() or heavy_tails(rows, measure))


def _terms_to_widen(rows: DesignRows, measure: Measure) -> dict[Term, str]:
    """The terms whose usual limits no verdict may rest on, each with a sentence that says so.

    For an `sd`, a high kurtosis is enough: the samples whose limits miss are those without an extreme value.
    """
    if not isinstance(measure, Constraint):
        return {}
    widened = {}
    for term, statistic in _statistics(rows, measure, "sd", "mean_if"):
        values = rows.values(term)
        is_spread = statistic.function == "sd" and not np.isin(values, (0, 1)).all()
        if is_heavy_tailed(statistic, values) or (is_spread and intervals.has_high_kurtosis(values)):
            widened[term] = (
                f"The limits of {measure.name} are widened, since {statistic.source} has a heavy tail in scenario "
                f"{term.scenario}. More replicates narrow them, and a quantile needs fewer."
            )
    return widened


def has_tied_quantile(rows: DesignRows, measure: Measure) -> bool:
    """Whether a measure has a quantile of values that repeat. Its interval may never narrow."""
    return any(_has_ties(rows.values(term)) for term, _ in _statistics(rows, measure, "quantile"))


def _has_ties(values: Floats) -> bool:
    values.sort()
    return bool(np.any(values[1:] == values[:-1]))


def _statistics(rows: DesignRows, measure: Measure, *functions: str) -> Iterator[tuple[Term, Statistic]]:
    for term in measure.terms:
        if (statistic := statistic_of(rows.question, term)) and statistic.function in functions:
            yield term, statistic


def summarised(history: History, point: Point, statistic: Statistic) -> Floats:
    """The finite values at a point that a summary is taken over."""
    name = statistic.text if statistic.function == "mean_if" else statistic.source
    values = history.raw(point).get(name, np.empty(0))
    return values[np.isfinite(values)]


def is_heavy_tailed(statistic: Statistic, values: Floats) -> bool:
    """Whether a summary's limits are in doubt. Those of a quantile or a proportion hold for any distribution."""
    if statistic.function == "quantile":
        return False
    return intervals.has_heavy_tail(values, statistic.function == "sd") and not np.isin(values, (0, 1)).all()


def heavy_tail_text(name: str, scenario: str, statistic: Statistic) -> str:
    """The warning for a measure whose summary `is_heavy_tailed`."""
    summary = "standard deviation" if statistic.function == "sd" else "conditional mean"
    return (
        f"The limits of {name} may be too narrow: {statistic.source} has a heavy tail in scenario {scenario}, so a "
        f"few extreme replicates decide the error of its {summary}. Use more replicates, or a quantile instead."
    )
