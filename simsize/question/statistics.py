"""Summaries of an outcome over replicates: its moments, and those that are compiled to means of further outcomes.

    sd(alt.x)             the root of the mean of (x - mean x)^2 n / (n - 1), centred at each point by itself
    mean_if(alt.x, alt.a) the mean of x, with the replicates in which a is false left out
    quantile(alt.x, q)    the mean of the quantile's pseudo-values, whose spread gives its standard error

A search does not model a quantile. `quantile(alt.x, q) <= c` holds when the share of replicates with x <= c is at
least q, and `as_shares` asks that instead.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize.errors import InputError
from simsize.question.definition import Constraint, Measure, Question, Term
from simsize.question.expressions import Call, Constant, Expression, Floats, Name, call, write

FEWEST_CONDITIONAL = 10  # replicates in which a condition must hold before its mean decides anything

# A replicate that an outcome leaves out has not failed. It is marked, as R marks NA, by one particular NaN,
# so that all code which skips missing values skips it too.
_LEFT_OUT_BITS = np.uint64(0x7FF8_0000_0000_51E5)
LEFT_OUT = float(_LEFT_OUT_BITS.view(np.float64))


def is_left_out(values: Floats) -> NDArray[np.bool_]:
    """Which replicates an outcome does not apply to."""
    return np.asarray(np.asarray(values, dtype=float).view(np.uint64) == _LEFT_OUT_BITS)


def exact_sum(values: Floats) -> float:
    """The exactly rounded sum, as `math.fsum` gives it, but quicker for long arrays.

    Each pass splits off leading bits that add up without rounding (Rump, Ogita and Oishi's extraction).
    """
    parts = []
    for _ in range(4):
        if len(values) < 500 or not 1e-200 < (largest := max(values.max(), -values.min())) < 1e200:
            break
        offset = 2.0 ** (math.frexp(largest)[1] + (len(values) + 2).bit_length())
        leading = (values + offset) - offset
        parts.append(float(leading.sum()))
        values = values - leading
        # What is left is so small that its plain sum nearly always settles the rounding.
        rest, error = float(values.sum()), offset * len(values) ** 2 * 2.0**-104
        if (total := math.fsum([*parts, rest, error])) == math.fsum([*parts, rest, -error]):
            return total
        if np.count_nonzero(left := values != 0) < len(values) // 2:
            values = values[left]
    return math.fsum([*parts, *values.tolist()])


@dataclass(frozen=True)
class Summary:
    """One outcome over the `count` replicates in which it is a finite number.

    `left_out` counts those to which it does not apply. All others failed. `tied` is the share of values that
    repeat an earlier one, which is 0 for a continuous statistic.
    """

    count: int = 0
    mean: float = math.nan
    variance: float = math.nan  # of one replicate, with divisor count - 1
    binary: bool = True  # every value was 0 or 1
    skewness: float = field(default=0.0, compare=False)  # m3 / m2^1.5, and 0 where nothing varies
    minimum: float = field(default=math.nan, compare=False)
    maximum: float = field(default=math.nan, compare=False)
    tied: float = field(default=0.0, compare=False)
    left_out: int = 0

    @property
    def se(self) -> float:
        return math.sqrt(self.variance / self.count) if self.count else math.nan

    @classmethod
    def of(cls, values: Floats) -> "Summary":
        """Summarise values. Exactly rounded sums make the result the same in any order and on any machine."""
        kept = values[np.isfinite(values)]
        count = len(kept)
        left_out = int(is_left_out(values).sum()) if count < len(values) else 0
        if np.all((kept == 0) | (kept == 1)):
            return replace(cls.of_counts(int(np.count_nonzero(kept)), count), left_out=left_out)
        kept.sort()
        low, high = float(kept[0]), float(kept[-1])
        tied = float(np.count_nonzero(kept[1:] == kept[:-1])) / count
        scale = 2.0 ** (math.frexp(max(-low, high))[1] - 1)  # exact, and rules out overflow
        kept = kept / scale
        mean = float(kept[0]) if low == high else exact_sum(kept) / count
        kept -= mean
        powers = np.square(kept)
        squares = exact_sum(powers)
        cubes = float(np.cumsum(powers * kept)[-1])  # in sorted order, so it too is the same everywhere
        variance = squares / (count - 1) * scale * scale if count > 1 else math.nan
        skewness = cubes / squares / math.sqrt(squares / count) if squares else 0.0
        return cls(count, mean * scale, variance, False, skewness, low, high, tied, left_out)

    @classmethod
    def of_counts(cls, successes: int, count: int) -> "Summary":
        if count == 0:
            return cls()
        spread = successes * (count - successes)
        variance = spread / (count * (count - 1)) if count > 1 else math.nan
        skewness = (count - 2 * successes) / math.sqrt(spread) if spread else 0.0
        low, high = float(successes == count), float(successes > 0)
        tied = 1 - (1 + high - low) / count
        return cls(count, successes / count, variance, True, skewness, low, high, tied)

    def merge(self, other: "Summary") -> "Summary":
        """The summary of both sets of replicates (Chan, Golub and LeVeque's update). Ties are counted within each."""
        count, left_out = self.count + other.count, self.left_out + other.left_out
        if not (self.count and other.count):
            kept = self if self.count else other
            return kept if kept.left_out == left_out else replace(kept, left_out=left_out)
        if self.binary and other.binary:
            both = Summary.of_counts(round(self.mean * self.count + other.mean * other.count), count)
            return replace(both, left_out=left_out) if left_out else both
        gap = other.mean - self.mean
        squares = self._squares + other._squares + gap * gap * self.count * other.count / count
        mean = self.mean + gap * other.count / count
        spread = math.sqrt(squares / count)
        skewness = sum(part._cubes(mean, spread) for part in (self, other)) / count if spread else 0.0
        low, high = min(self.minimum, other.minimum), max(self.maximum, other.maximum)
        tied = (self.tied * self.count + other.tied * other.count) / count
        return Summary(count, mean, squares / (count - 1), False, skewness, low, high, tied, left_out)

    @property
    def _squares(self) -> float:
        return self.variance * (self.count - 1) if self.count > 1 else 0.0

    def _cubes(self, centre: float, unit: float) -> float:
        """The sum of ((x - centre) / unit) cubed."""
        sd, shift = math.sqrt(self._squares / self.count) / unit, (self.mean - centre) / unit
        return self.count * (self.skewness * sd**3 + 3 * shift * sd**2 + shift**3)


@dataclass(frozen=True)
class Statistic(Expression):
    """An outcome whose mean is a summary of the outcome `source`. `function` is sd, quantile or mean_if."""

    function: str = ""
    source: str = ""
    condition: str = ""  # of mean_if
    level: float = 0.5  # of a quantile

    @property
    def uses_other_replicates(self) -> bool:
        return self.function != "mean_if"

    def outcome(self, values: Mapping[str, Any]) -> Floats:
        """Its value in each replicate, from the columns of its ingredients. Replicates lie on the last axis."""
        source = np.asarray(values[self.source], dtype=float)
        if self.function == "mean_if":
            return self._conditional(source, np.asarray(values[self.condition], dtype=float))
        if source.ndim == 0:  # it was never returned
            return np.asarray(np.nan)
        return np.apply_along_axis(lambda column: self.scoring(column[~np.isnan(column)])(column), -1, source)

    def scoring(self, kept: Floats) -> Callable[[Floats], Floats]:
        """What turns any piece of the source into this `sd` or `quantile`.

        `kept` has all the source's values but its NaNs. They may be many, so they are reordered and not copied.
        """
        return _squares(kept) if self.function == "sd" else _pseudo_values(kept, self.level)

    def _conditional(self, source: Floats, condition: Floats) -> Floats:
        if np.any((condition != 0) & (condition != 1) & ~np.isnan(condition)):
            raise InputError(
                f"In {self.text}, {self.condition} should be true or false, and it has other values. "
                "Compare it with a number, as in mean_if(alt.b, alt.p < 0.05)."
            )
        return np.where(condition == 1, source, np.where(condition == 0, LEFT_OUT, np.nan))


def _pseudo_values(kept: Floats, q: float) -> Callable[[Floats], Floats]:
    """Q + (share below Q - 1[x <= Q]) / density, with the density from Woodruff's interval."""
    if not len(kept):
        return lambda values: values
    reach = 2 * math.sqrt(q * (1 - q) / len(kept))
    levels = [max(0.0, q - reach), q, min(1.0, q + reach)]
    low, quantile, high = np.quantile(kept, levels, overwrite_input=True)
    below = np.less_equal if quantile < kept.max() else np.less
    share = np.count_nonzero(below(kept, quantile)) / len(kept)
    # With ties the share is not q, so the scale is set to give the variance q (1 - q) / density^2.
    scale = math.sqrt(q * (1 - q) / (share * (1 - share))) if share else 0.0

    def score(values: Floats) -> Floats:
        shifts = (share - below(values, quantile)) * scale * (high - low) / (levels[2] - levels[0])
        return np.where(np.isnan(values), values, quantile + shifts)

    return score


def _squares(kept: Floats) -> Callable[[Floats], Floats]:
    """Squared deviations whose mean is the sample variance. One replicate alone says nothing of it."""
    count = len(kept)
    if count < 2:
        return lambda values: np.where(np.isnan(values), values, LEFT_OUT)
    parts = np.array_split(kept, math.ceil(count / 500_000))  # which bounds the memory
    mean = math.fsum(exact_sum(part / count) for part in parts)
    return lambda values: np.where(np.isnan(values), values, np.square(values - mean) * (count / (count - 1)))


def statistic_of(question: Question, term: Term) -> Statistic | None:
    """The summary that a term stands for, or None for a plain mean."""
    definition = question.outcomes.get(term.outcome)
    return definition if isinstance(definition, Statistic) else None


def quantiles_in(question: Question, measure: Measure) -> list[Statistic]:
    statistics = (statistic_of(question, term) for term in measure.terms)
    return [statistic for statistic in statistics if statistic and statistic.function == "quantile"]


def verdict_of(question: Question, constraint: Constraint, low: float, high: float) -> str:
    """What limits say of a constraint. A quantile's limits are replicates, so one may decide by equalling it."""
    if not (constraint.sign and quantiles_in(question, constraint)):
        return constraint.verdict(low, high)
    toward = math.inf * constraint.sign * (1 if constraint.operator.endswith("=") else -1)
    return constraint.verdict(math.nextafter(low, toward), math.nextafter(high, toward))


def counted(constraint: Constraint, quantile: Statistic) -> Call:
    """The condition whose share a search counts for a bound on a quantile."""
    return call(constraint.operator, Name(quantile.source), Constant(constraint.threshold))


def as_share(question: Question, constraint: Constraint) -> Constraint:
    """A bound on a quantile as one on a probability, under the same name. Any other constraint is unchanged."""
    for quantile in quantiles_in(question, constraint):
        term = Term(constraint.terms[0].scenario, f"({write(counted(constraint, quantile))})", 1)
        share = quantile.level if constraint.sign < 0 else float(f"{1 - quantile.level:.14g}")
        expression = Expression(term.name, Name(term.name))
        return Constraint(constraint.name, expression, (term,), ">=", share, constraint.text)
    return constraint


def counted_condition(share: Constraint) -> str:
    """What a bound from `as_share` counts, such as "width <= 0.3"."""
    return share.terms[0].outcome[1:-1]


def as_shares(question: Question) -> Question:
    """The question with each bound on a quantile as one on a probability."""
    constraints = tuple(as_share(question, constraint) for constraint in question.constraints)
    return question if constraints == question.constraints else replace(question, constraints=constraints)


def check_quantiles(question: Question) -> None:
    """Refuse a quantile where no method can take one."""
    for measure in question.measures:
        if not quantiles_in(question, measure) or question.kind == "estimate":
            continue
        if question.kind != "search":
            raise InputError(
                f"{question.kind}.{measure.name}: [{question.kind}] takes no quantile. Define a binary outcome "
                'such as below = "x <= 3" and use its mean, or use [estimate].'
            )
        if not (isinstance(measure, Constraint) and measure.is_one_mean):
            raise InputError(
                f"{measure.name}: in a search, a quantile stands only against a number, as in the constraint "
                '"quantile(alt.width, 0.9) <= 0.3". Rewrite it so, or use [estimate].'
            )


def fewest_replicates(level: float, confidence: float) -> int:
    """The count from which both limits of a quantile's interval are among the replicates."""
    return math.ceil(math.log((1 - confidence) / 2) / math.log(max(level, 1 - level)))


def require_support(question: Question, replicates: int, remedy: str) -> None:
    """Refuse a quantile that so many replicates cannot bound. `remedy` names the setting to raise."""
    for measure in question.measures:
        for quantile in quantiles_in(question, measure):
            if replicates < (fewest := fewest_replicates(quantile.level, question.confidence)):
                raise InputError(
                    f"{measure.name}: an interval for the {quantile.level:g} quantile needs at least {fewest:,} "
                    f"replicates, and there are {replicates:,}. Raise {remedy}, or ask for a less extreme quantile."
                )
