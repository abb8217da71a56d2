"""The test of one design, and the error that it may spend.

A design is confirmed when each of its claims is. If it breaks a constraint, that claim's limit must have missed,
so the claims need not share the design's error (an intersection-union test). The designs do share it: the k-th
whose stream is opened gets 1 / (k (k + 1)) of 1 - confidence. These shares sum to 1, and each is fixed before any
replicate that it applies to has been seen.

A design spends most of its share on one look, at a count that is fixed with it: the horizon. The rest goes to limits
that hold at all counts at once, so that a clear case ends early, and a close one can go on past the horizon.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from simsize.methods.measure_limits import Limits, keeps_exactness, limits_of
from simsize.methods.rows import Case
from simsize.methods.settings import Tested, cases_at
from simsize.question.definition import Design, Question, Term
from simsize.question.expressions import Floats
from simsize.question.statistics import FEWEST_CONDITIONAL, Summary, as_shares
from simsize.stats import sequential
from simsize.stats.intervals import clopper_pearson, quantile_interval

_AT_HORIZON = 0.8  # of a design's error. Changing it would give a stream that has been tested a second test


def claims_of(question: Question, design: Design, tested: Tested | None = None) -> list[Case]:
    """A *claim* is the case of one constraint, at one of the `tested` settings of its scenarios.

    A bound on a quantile is tested as one on the share of replicates within it, which is binary.
    """
    return cases_at(question, as_shares(question).simulated_constraints, design, tested or {})


@dataclass(frozen=True)
class Test:
    """The `rank`-th test that was begun. Without a `horizon`, all its error goes to the limits for every count."""

    rank: int
    confidence: float
    horizon: int | None

    @property
    def error(self) -> float:
        """The chance of a wrong confirmation that is allowed to it. Ranks start at 1."""
        return (1 - self.confidence) / (self.rank * (self.rank + 1))

    def tail(self, count: int) -> float:
        """The chance that a limit at this count misses; or, away from the horizon, that any such limit ever does."""
        if self.horizon is None:
            return self.error
        return self.error * (_AT_HORIZON if count == self.horizon else 1 - _AT_HORIZON)

    def critical_value(self, count: int) -> float:
        """The standard errors between a normal mean and its limit."""
        tail = self.tail(count)
        return -float(ndtri(tail)) if count == self.horizon else sequential.critical_value(count, tail)

    def binary_limits(self, values: Floats, count: int, tail: float) -> tuple[float, float]:
        """`values` are those of the first `count` replicates that were not left out."""
        if count != self.horizon:
            return sequential.binary_limits(int(values.sum()), len(values), tail)
        low, high = clopper_pearson(int(values.sum()), len(values), 1 - 2 * tail)
        return float(low), float(high)

    def mean_limits(self, values: Floats, count: int, tail: float) -> tuple[float, float]:
        return sequential.mean_limits(values, tail, at_fixed_count=count == self.horizon)

    def quantile_limits(self, values: Floats, count: int, level: float) -> tuple[float, float]:
        """The order statistics beyond which `binary_limits` rule out the quantile's share."""
        if count != self.horizon:
            return sequential.quantile_limits(values, level, self.tail(count))
        return quantile_interval(values, level, 1 - 2 * self.tail(count))[1:]


@dataclass(frozen=True)
class Outcome:
    """A claim's test after `count` replicates in each of its scenarios.

    `sd` is that of one replicate, for forecasts. `exact` says that the limits rest on no approximation.
    """

    claim: Case
    count: int
    estimate: float
    low: float
    high: float
    sd: float
    exact: bool
    columns: Mapping[Term, Floats]

    @property
    def verdict(self) -> str:
        return self.claim.constraint.verdict(self.low, self.high)

    @property
    def effect(self) -> float:
        """How far the estimate is on the right side of the threshold, in SDs of one replicate."""
        margin = self.claim.constraint.sign * (self.estimate - self.claim.constraint.threshold)
        if self.sd > 0 and math.isfinite(margin):
            return margin / self.sd
        return math.inf if margin > 0 else -math.inf


def outcome_of(
    claim: Case, columns: Mapping[Term, Floats], test: Test, is_binary: Callable[[str], bool]
) -> Outcome:
    """Test a claim. `is_binary` says whether an outcome has only ever been 0 or 1 in other replicates."""
    constraint = claim.constraint
    count = len(columns[constraint.terms[0]])
    binary = {term: is_binary(term.outcome) and Summary.of(columns[term]).binary for term in constraint.terms}

    def of_mean(term: Term, tail: float) -> Limits:
        values = columns[term][np.isfinite(columns[term])]
        if len(values) < FEWEST_CONDITIONAL:
            low, high = (0.0, 1.0) if binary[term] else (-math.inf, math.inf)
        elif binary[term]:
            low, high = test.binary_limits(values, count, tail)
        else:
            low, high = test.mean_limits(values, count, tail)
        return Limits(float(values.mean()) if len(values) else math.nan, low, high, columns[term])

    found = limits_of(constraint, claim.design, test.tail(count), of_mean)
    exact = all(binary.values()) and keeps_exactness(constraint)
    kept = found.values[np.isfinite(found.values)]
    if exact and 0 < constraint.threshold < 1:
        variance = constraint.threshold * (1 - constraint.threshold)
    elif all(binary.values()) and math.isfinite(found.high - found.low):
        reach = found.estimate - found.low if constraint.sign > 0 else found.high - found.estimate
        variance = (reach / test.critical_value(count)) ** 2 * len(kept)
    else:
        variance = float(kept.var()) if len(kept) else math.nan
    sd = math.sqrt(variance * count / len(kept)) if len(kept) else math.nan
    return Outcome(claim, count, found.estimate, found.low, found.high, sd, exact, columns)
