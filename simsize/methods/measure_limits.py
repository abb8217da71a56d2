"""Confidence limits for a measure at one design, from limits for each of its means.

A smooth function of means gets recovered limits (`stats.mover`). Those move one mean at a time, which says little
of a `max` or `min`, so these are bounded from their arguments. A `max` is below its largest upper limit unless the
true maximum's own limit misses. It is above its largest lower limit unless any of them misses, so those limits
share the error (Bonferroni). `abs(x)` is `max(x, -x)`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simsize.spec.expressions import Expression, Floats, walk
from simsize.spec.question import Design, Measure, Term
from simsize.spec.syntax import Call, Name, Node, call
from simsize.stats.delta import gradient, recovered_limits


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
                found = self._of_mean(self._terms[node.name], tail)
            elif isinstance(node, Call) and self._is_extreme(node):
                found = self._extreme(node, tail)
            else:
                found = self._smooth(node, tail)
            self._known[node, tail] = found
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
        low, high = recovered_limits(function, means, lows, highs, values)
        return Limits(float(function(means)), low, high, values @ np.nan_to_num(gradient(function, means)))

    def _with_parts_named(self, node: Node, names: dict[Node, str]) -> Node:
        """The tree with a name in place of each mean and each extreme. `names` gathers them."""
        is_mean = isinstance(node, Name) and node.name in self._terms
        if is_mean or (isinstance(node, Call) and self._is_extreme(node)):
            return Name(names.setdefault(node, f"#{len(names)}"))
        if isinstance(node, Call):
            return call(node.function, *(self._with_parts_named(inner, names) for inner in node.arguments))
        return node
