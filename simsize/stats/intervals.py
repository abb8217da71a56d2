"""Two-sided confidence intervals: for a proportion, a mean, a quantile, a variance and a function of several means.

Arguments broadcast, and limits come as `(low, high)` in the broadcast shape. Each limit misses with chance
`(1 - confidence) / 2`, so a one-sided limit at level c is that of `confidence = 2 c - 1`.
"""

import bisect
import math
from collections.abc import Callable

import numpy as np
import scipy  # which loads `special` at its first use, so that `status` and `list` do without it
from numpy.typing import ArrayLike, NDArray

from simsize.question.expressions import Floats

Limits = tuple[NDArray[np.float64], NDArray[np.float64]]
# The bound for few values, and for many. A Laplace distribution's kurtosis is 6, and an exponential's 9.
_HEAVY_KURTOSIS = 6.0, 15.0
_FEWEST_DEGREES = 20.0  # with fewer, a standard error is itself uncertain by over a sixth
OfMeans = Callable[[Floats], Floats]  # shape (..., terms) to shape (...)
_STEPS = 64


def normal_quantile(confidence: float) -> float:
    """The number of standard errors on each side of an estimate: 1.96 for 0.95."""
    return float(-scipy.special.ndtri((1 - confidence) / 2))


def t_quantile(degrees: ArrayLike, confidence: float) -> Floats:
    return np.asarray(-scipy.special.stdtrit(degrees, (1 - confidence) / 2))


def adjusted_proportion(successes: ArrayLike, count: ArrayLike, added: float) -> NDArray[np.float64]:
    """The proportion after `added` successes and as many failures more, so that it is never 0 or 1.

    Use it for a variance or a probit. 2 is Agresti and Coull's choice, 1 is Laplace's and 0.5 is Jeffreys's.
    """
    return np.asarray(np.add(successes, added) / np.add(count, 2 * added), dtype=float)


def clopper_pearson(successes: ArrayLike, count: ArrayLike, confidence: float = 0.95) -> Limits:
    """The exact interval, which covers at least as often as it says. It is (0, 1) where `count` is 0."""
    yes = np.asarray(successes, dtype=float)
    no = np.asarray(count, dtype=float) - yes
    tail = (1 - confidence) / 2
    low = np.where(yes <= 0, 0.0, scipy.special.betaincinv(yes, no + 1, tail))
    high = np.where(no <= 0, 1.0, scipy.special.betainccinv(yes + 1, no, tail))
    return low, high


def wilson(successes: ArrayLike, count: ArrayLike, confidence: float = 0.95) -> Limits:
    """The score interval, which covers as often as it says on average. It is (0, 1) where `count` is 0."""
    yes, total = np.asarray(successes, dtype=float), np.asarray(count, dtype=float)
    z = normal_quantile(confidence)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = (yes + z * z / 2) / (total + z * z)
        half = z * np.sqrt(yes * (total - yes) / total + z * z / 4) / (total + z * z)
    return np.where(yes <= 0, 0.0, centre - half), np.where(yes >= total, 1.0, centre + half)


def student_t(mean: ArrayLike, variance: ArrayLike, count: ArrayLike, confidence: float = 0.95) -> Limits:
    """The t interval of a mean, from the sample variance of one replicate. Unbounded where `count` < 2."""
    centre, total = np.asarray(mean, dtype=float), np.asarray(count, dtype=float)
    with np.errstate(invalid="ignore", divide="ignore"):
        half = t_quantile(total - 1, confidence) * np.sqrt(np.asarray(variance) / total)
    return np.where(total < 2, -np.inf, centre - half), np.where(total < 2, np.inf, centre + half)


def quantile_interval(values: Floats, level: float, confidence: float = 0.95) -> tuple[float, float, float]:
    """R's type 7 quantile, and limits that are order statistics.

    They cover at least as often as they say, for any distribution. A limit that so few values cannot give is
    infinite. Values may be infinite. There may be millions, so they are sorted in place.
    """
    values.sort()
    count, tail = len(values), (1 - confidence) / 2
    if not count:
        return math.nan, -math.inf, math.inf
    below, part = divmod((count - 1) * level, 1)
    left, right = float(values[int(below)]), float(values[min(int(below) + 1, count - 1)])
    estimate = left if part == 0 or left == right or math.isinf(left) else left + part * (right - left)
    low = float(values[rank - 1]) if (rank := _rank(count, level, tail)) else -math.inf
    high = float(values[-rank]) if (rank := _rank(count, 1 - level, tail)) else math.inf
    return estimate, low, high


def _rank(count: int, level: float, tail: float) -> int:
    """The largest r with P(Binomial(count, level) < r) <= tail."""
    return bisect.bisect_right(range(count), tail, key=lambda below: scipy.special.bdtr(below, count, level))


def skewed_mean_limits(values: Floats, confidence: float = 0.95) -> tuple[float, float]:
    """Approximate limits for the mean of at least three values, never inside those of the t interval.

    A sample that lacks its share of a long tail understates both the mean and its error. So the limit on that side
    moves out by Hall's cubic transformation of the t statistic, in the form of Willink (2005, Communications in
    Statistics 34), and the degrees of freedom are Satterthwaite's, which allow for the kurtosis.
    """
    count, mean = len(values), float(values.mean())
    sd, skewness, kurtosis = _shape(values)
    t = float(t_quantile(_degrees(count, kurtosis), confidence))
    a = abs(skewness) * math.sqrt(count - 1) / (count - 2) / 6
    root = float(np.cbrt(1 - 6 * a * (t + a)))
    further = max(t, 3 * (t + a) / (1 + root + root * root))  # (1 - root) / 2a, but defined at a = 0
    below, above = (t, further) if skewness > 0 else (further, t)
    se = sd / math.sqrt(count - 1)
    return mean - below * se, mean + above * se


def has_high_kurtosis(values: Floats) -> bool:
    """Whether the values may come from a distribution with a far heavier tail than the exponential's.

    A small sample understates such a kurtosis, so the bound rises with the count.
    """
    return len(values) > 1 and bool(_shape(values)[2] > np.clip(2 * len(values) ** 0.25, *_HEAVY_KURTOSIS))


def has_heavy_tail(values: Floats, of_variance: bool = False) -> bool:
    """Whether a few extreme values leave the error of the mean, or of the variance, too uncertain to trust."""
    if not has_high_kurtosis(values):
        return False
    kurtosis = _shape((values - values.mean()) ** 2 if of_variance else values)[2]
    return _degrees(len(values), kurtosis) < _FEWEST_DEGREES


def _shape(values: Floats) -> tuple[float, float, float]:
    """The standard deviation, skewness and kurtosis, with the count as divisor. All are 0 if nothing varies."""
    if not (spread := float(np.ptp(values))):
        return 0.0, 0.0, 0.0
    mean, sums = values.mean(), np.zeros(3)
    for part in _parts(values):
        scaled = (part - mean) / spread  # so that no power overflows
        squares = scaled * scaled
        sums += [np.sum(squares * factor) for factor in (1.0, scaled, squares)]
    second, third, fourth = (sums / len(values)).tolist()
    return spread * math.sqrt(second), third / second**1.5, fourth / second**2


def _parts(values: Floats) -> list[Floats]:
    """There may be millions of values, so no power of them all is held at once."""
    return [values[start : start + 500_000] for start in range(0, len(values), 500_000)]


def _degrees(count: int, kurtosis: float) -> float:
    """Those of the chi-squared variable that varies as the sample variance does: count - 1 for normal values."""
    return 2 * count / (max(kurtosis, 3.0) - (count - 3) / (count - 1))


def variance_interval(values: Floats, confidence: float = 0.95) -> tuple[float, float, float]:
    """The sample variance, with approximate limits.

    They are Bonett's, which take the kurtosis from the values. It is understated in just those samples whose variance
    is, so the upper limit is at least that of the squared deviations' skewed mean.

    There may be millions of values, so they are overwritten and not copied.
    """
    count, z = len(values), normal_quantile(confidence)
    if count < 2:
        return math.nan, 0.0, math.inf
    mean = values.mean()
    variance = sum(float(np.square(part - mean).sum()) for part in _parts(values)) / (count - 1)
    if count <= 2 * max(z, 2):
        return variance, 0.0, math.inf
    if variance == 0:
        return 0.0, 0.0, 0.0
    trimmed = int(count / (2 * math.sqrt(count - 4)))
    values.sort()
    centre = values[trimmed : count - trimmed].mean()
    fourths = sum(float(np.square(np.square(part - centre) / variance).sum()) for part in _parts(values))
    kurtosis = count * fourths / (count - 1) ** 2
    factor = count / (count - z)
    reach = math.exp(z * factor * math.sqrt((kurtosis - (count - 3) / count) / (count - 1)))
    squares = np.square(np.subtract(values, mean, out=values), out=values)
    squares *= count / (count - 1)
    _, high = skewed_mean_limits(squares, confidence)
    return variance, min(variance, factor * variance / reach), max(high, factor * variance * reach)


def gradient(function: OfMeans, means: Floats) -> Floats:
    """The partial derivatives, by central differences with tiny steps. They have the shape of `means`."""
    largest = np.abs(means).max(axis=-1, keepdims=True)
    steps = 1e-4 * np.where(means != 0, np.abs(means), np.where(largest > 0, largest, 1.0))
    with np.errstate(invalid="ignore"):
        return (_moved(function, means, steps) - _moved(function, means, -steps)) / (2 * steps)


def error_effects(function: OfMeans, means: Floats, errors: Floats) -> Floats:
    """How far the function moves when each mean moves by its error, on the sides where it is defined.

    Such steps suit few replicates, where the function may bend or end within one standard error.
    """
    here = np.asarray(function(means))[..., None]
    up, down = _moved(function, means, errors) - here, here - _moved(function, means, -errors)
    both = np.where(np.isfinite(up) & np.isfinite(down), (up + down) / 2, np.where(np.isfinite(up), up, down))
    return np.nan_to_num(both, posinf=0.0, neginf=0.0)


def _moved(function: OfMeans, means: Floats, steps: Floats) -> Floats:
    """The function's value after each mean in turn takes its step."""
    values = np.empty_like(means)
    for term in range(means.shape[-1]):
        shifted = means.copy()
        shifted[..., term] += steps[..., term]
        values[..., term] = function(shifted)
    return values


def recovered_limits(
    function: OfMeans, means: Floats, low: Floats, high: Floats, values: Floats
) -> tuple[float, float]:
    """Limits for a function of means, recovered from each mean's own limits (the method known as MOVER).

    Unlike the delta method, it keeps its width where a proportion is near 0 or 1, and for a monotone function of one
    mean it is that mean's interval, transformed. `means`, `low` and `high` have the shape (terms,), and `values`
    (replicates, terms) with NaN where missing.
    """
    centre, terms = float(function(means)), len(means)
    falls, rises, slopes = np.empty((3, terms))
    for term in range(terms):
        moved = np.tile(means, (_STEPS + 1, 1))
        with np.errstate(invalid="ignore"):
            moved[:, term] = np.linspace(low[term], high[term], _STEPS + 1)
            shifts = function(moved) - centre
        if not np.isfinite(shifts).all():
            return -np.inf, np.inf
        falls[term], rises[term] = max(0.0, -shifts.min()), max(0.0, shifts.max())
        slopes[term] = 1.0 if shifts[-1] >= shifts[0] else -1.0
    linked = _correlation(values) * np.outer(slopes, slopes) if terms > 1 else np.ones((1, 1))
    down, up = (float(np.sqrt(max(0.0, float(reach @ linked @ reach)))) for reach in (falls, rises))
    return centre - down, centre + up


def _correlation(values: Floats) -> Floats:
    """Of the columns' means. A constant column is taken to be independent of the others."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    scale = np.sqrt((centred**2).sum(axis=0))
    scale[scale == 0] = 1.0
    correlation: Floats = centred.T @ centred / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1.0)
    return correlation
