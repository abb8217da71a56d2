"""Confidence limits for a mean that stay valid however often they are looked at (confidence sequences).

After n binary replicates with S successes, the evidence against "the probability is at most p" is

    M_n(p) = sum_j w_j exp(t_j S) / (1 - p + p exp(t_j))^n,

a mixture of likelihood ratios whose alternatives lie t_j above p on the logit scale. If the probability is at most
p and the replicates are independent, M_n is a non-negative supermartingale that starts at 1. By Ville's inequality
it ever reaches 1 / tail with chance at most `tail`. M_n falls as p rises, so the p that it rejects lie below a limit.

The tilts t_j and weights w_j are fixed. Changing them would give a stream that has been tested a second test.
"""

import bisect
import math

import numpy as np
import scipy  # which loads `optimize` at its first use, so that [estimate] does without it

from simsize.question.expressions import Floats

_TILTS = 0.005 * 2 ** (np.arange(23) / 2)
# Most weight is near 0.15, which is a power of 0.823 against 0.8. The floor keeps clear cases quick.
_WEIGHTS = np.exp(-0.5 * (np.log(_TILTS / 0.15) / 0.9) ** 2) + 0.02
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())
_EFFECTS = 0.4 * _TILTS  # the same alternatives in standard deviations, at a probability of 0.8
_LEAST = 200  # values from which a variance and a skewness are trusted
_COCHRAN = 25  # times the squared skewness: the values from which a mean is nearly normal
_LEAST_CONSTANT = 2_000  # equal values from which an outcome is taken to be constant


def binary_limits(successes: int, count: int, tail: float) -> tuple[float, float]:
    """Limits for a probability. The chance that one of them ever misses it is at most `tail`, on each side."""
    return _lower(successes, count, tail), 1 - _lower(count - successes, count, tail)


def _lower(successes: int, count: int, tail: float) -> float:
    def excess(p: float) -> float:
        ratios = _TILTS * successes - count * np.log1p(p * np.expm1(_TILTS))
        return float(np.logaddexp.reduce(_LOG_WEIGHTS + ratios)) + math.log(tail)

    return float(scipy.optimize.brentq(excess, 0.0, 1.0, xtol=1e-14)) if excess(0.0) > 0 else 0.0


def quantile_limits(values: Floats, level: float, tail: float) -> tuple[float, float]:
    """Limits for a quantile: the order statistics beyond which `binary_limits` rule out its share."""
    count, ordered = len(values), np.r_[-math.inf, np.sort(values), math.inf]

    def fewest(share: float) -> int:
        return bisect.bisect_left(range(count + 1), True, key=lambda k: _lower(k, count, tail) > share)

    return float(ordered[count + 1 - fewest(1 - level)]), float(ordered[fewest(level)])


def critical_value(count: int, tail: float) -> float:
    """The standard errors between a normal mean and its limit after `count` replicates, under that mixture."""
    shifts = _EFFECTS * math.sqrt(count)
    level = -math.log(tail)

    def excess(z: float) -> float:
        return float(np.logaddexp.reduce(_LOG_WEIGHTS + shifts * z - shifts**2 / 2)) - level

    enough = np.min((level - _LOG_WEIGHTS) / shifts + shifts / 2)  # for one alternative alone
    return float(scipy.optimize.brentq(excess, 0.0, enough + 1))


def mean_limits(values: Floats, tail: float, at_fixed_count: bool = False) -> tuple[float, float]:
    """Approximate limits for the mean of any outcome, from the normal mixture with an estimated variance.

    `at_fixed_count` gives the narrower limits for a single look, whose count was fixed in advance.

    The limit on the side of a long tail is moved out by the Cornish-Fisher term for a studentised mean, since a
    sample that lacks its share of large values understates both the mean and the variance. Where a few values make
    up the tail, so that Cochran's rule for a normal mean fails, it moves out by the square of the shortfall too.
    """
    count = len(values)
    if count < _LEAST:
        return -math.inf, math.inf
    if np.all(values == values[0]):
        return (float(values[0]),) * 2 if count >= _LEAST_CONSTANT else (-math.inf, math.inf)
    mean, sd = float(values.mean()), float(values.std(ddof=1))
    z = -float(scipy.special.stdtrit(count - 1, tail)) if at_fixed_count else critical_value(count, tail)
    skewness, se = float(np.mean(((values - mean) / sd) ** 3)), sd / math.sqrt(count)
    further = z + abs(skewness) * (2 * z * z + 1) / (6 * math.sqrt(count))
    further *= max(1.0, _COCHRAN * skewness**2 / count) ** 2
    return (mean - z * se, mean + further * se) if skewness > 0 else (mean - further * se, mean + z * se)
