"""How pooled replicates at n design points depend on a latent value f, and how f maps to the mean.

| link     | outcome              | mean                |
|----------|----------------------|---------------------|
| probit   | binary               | Phi(f)              |
| log      | continuous, positive | centre * exp(f)     |
| identity | continuous           | centre + scale * f  |

A skewed outcome, such as a cost that is usually zero and rarely large, has a small sample variance in just those
batches whose mean is low by luck, and they would rule a fit that believed it. So all designs share a variance
function, and each design's own variance counts only once it has replicates enough to have seen the tail. The mean of
all the replicates is skewed too, and has an allowance.
"""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_ndtr, ndtr, ndtri, xlogy

from simsize.question.expressions import Floats
from simsize.stats.intervals import adjusted_proportion

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
BORROWED_DEGREES = 40  # of freedom, with which a point's variance is drawn towards its neighbours'
_LEAST_VARIANCE = 1e-6  # of one replicate on the latent scale, so that exact outcomes stay solvable
SKEWED = 1.0  # the skewness of one replicate from which these observations are used
_TREND_WORTH = 30.0  # the precision, on the log scale, that the trend has as a guess of one design's mean
_LEAST_EXPECTED = 0.4  # of the typical guess, where there are zeros
_FOR_ZEROS = 1.4  # on the variance: the gamma likelihood reads too much into a batch of nearly all zeros
_LEAST_SHARE = 0.02  # of that guess, which stands in for a batch of nothing but zeros
# A one-sided limit from N replicates of skewness g needs (2 z^2 + 1) g / (6 sqrt(N)) more standard errors
# (Johnson 1978, JASA 73), or 0.65 g / sqrt(N) of its width at 95%. A sample understates g, the more so the longer
# the tail, which shows as a skewness beyond that of a rare event: about 1.3 times the coefficient of variation.
# A sample that has met a huge value overstates the error already, so the allowance has a cap.
_PER_SKEWNESS, _PER_EXCESS, _OF_RARE_EVENTS, _MOST_ALLOWANCE = 0.65, 4.0, 1.3, 0.42
_LIGHT_KURTOSIS, _PER_KURTOSIS = 4.0, 1.0


def log_density(x: Floats) -> Floats:
    """Logarithm of the standard normal density."""
    return np.asarray(-0.5 * x * x - _LOG_ROOT_TWO_PI)


@dataclass(frozen=True)
class Link:
    """An increasing map between a quantity's mean and its latent value."""

    name: Literal["probit", "log", "identity"]
    centre: float = 0.0
    scale: float = 1.0

    def latent(self, mean: ArrayLike) -> Floats:
        """Means that the link cannot reach go to a very large latent value of the right sign."""
        values = np.asarray(mean, dtype=float)
        if self.name == "probit":
            inside = ndtri(values.clip(1e-12, 1 - 1e-12))
            return np.where(values < 0, -1e9, np.where(values > 1, 1e9, inside))
        if self.name == "log":
            return np.asarray(np.log(np.maximum(values / self.centre, 1e-300)))
        return np.asarray((values - self.centre) / self.scale)

    def mean(self, latent: Floats) -> Floats:
        if self.name == "probit":
            return np.asarray(ndtr(latent))
        if self.name == "log":
            return np.asarray(self.centre * np.exp(np.minimum(latent, 100.0)))
        return self.centre + self.scale * latent


@dataclass(frozen=True, eq=False)
class Observations:
    """Pooled replicates. Each array is (n,), except `inputs`, (n, columns).

    `noise` is one replicate's variance on the latent scale (unused by probit). A point observes the
    latent value at its inputs plus `offset`, which is not zero only where several designs were merged.
    """

    link: Link
    inputs: Floats
    counts: Floats
    means: Floats
    noise: Floats
    offset: Floats

    @cached_property
    def _content(self) -> tuple[object, ...]:
        arrays = self.inputs, self.counts, self.means, self.noise, self.offset
        return self.link, *(array.tobytes() for array in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observations) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @classmethod
    def binary(cls, inputs: Floats, counts: Floats, means: Floats) -> Self:
        """Half a success and half a failure, shared by all points, keep the fit finite where all agree."""
        means = adjusted_proportion(means * counts.sum(), counts.sum(), 0.5)
        return cls(Link("probit"), inputs, counts, means, np.ones(len(counts)), np.zeros(len(counts)))

    @classmethod
    def continuous(cls, inputs: Floats, counts: Floats, means: Floats, variances: Floats) -> Self:
        """Choose the link from the data. `variances` are those of single replicates."""
        if np.all(means > 2 * np.sqrt(variances / counts)):
            link = Link("log", centre=float(np.exp(np.log(means).mean())))
            noise = variances / means**2
        else:
            spread = float(np.sqrt(means.var() + np.mean(variances / counts)))
            link = Link("identity", float(means.mean()), spread or abs(float(means.mean())) or 1.0)
            noise = variances / link.scale**2
        return cls(link, inputs, counts, means, steadied(inputs, counts, noise), np.zeros(len(counts)))

    @cached_property
    def _successes_and_failures(self) -> tuple[Floats, Floats]:
        return self.counts * self.means, self.counts * (1 - self.means)

    def start(self) -> Floats:
        """A finite latent value for each point, from its own replicates alone."""
        means = self.means
        if self.link.name == "probit":
            means = adjusted_proportion(means * self.counts, self.counts, 0.5)
        return self.link.latent(means) - self.offset

    def log_likelihood(self, latent: Floats) -> tuple[Floats, Floats, Floats]:
        """Each point's log likelihood, its gradient in the latent value, and W: minus its second derivative."""
        f = latent + self.offset
        if self.link.name == "probit":
            f = np.minimum(np.maximum(f, -1e3), 1e3)
            yes, no = self._successes_and_failures
            log_yes, log_no, density = log_ndtr(f), log_ndtr(-f), log_density(f)
            up, down = np.exp(density - log_yes), np.exp(density - log_no)
            curvature = yes * up * (up + f) + no * down * (down - f)
            return yes * log_yes + no * log_no, yes * up - no * down, np.maximum(curvature, 1e-12)
        precision = self.counts / self.noise
        gap = self.link.latent(self.means) - f
        if self.link.name == "identity":
            return -0.5 * precision * gap**2, precision * gap, precision
        # The gamma quasi-likelihood: unlike the logarithm of a mean, its score is unbiased in small batches.
        excess = np.expm1(np.minimum(gap, 30.0))
        return precision * (gap - excess), precision * excess, precision * np.maximum(1 + excess, 0.5)

    def deviances(self, latent: Floats) -> Floats:
        """Twice each point's loss of log likelihood against a perfect fit."""
        best = np.zeros(len(latent))
        if self.link.name == "probit":
            best = self.counts * (xlogy(self.means, self.means) + xlogy(1 - self.means, 1 - self.means))
        value, gradient, _ = self.log_likelihood(latent)
        if self.link.name == "log":  # a batch of zeros is no surprise, though it would be to a gamma variable
            return np.asarray(np.minimum(-2 * value, gradient**2 * self.noise / self.counts))
        return np.asarray(2 * (best - value))

    @cached_property
    def typical_noise(self) -> float:
        """One replicate's variance on the latent scale, where most of the replicates are."""
        return float(1 / np.average(self.information(self.inputs, self.start()), weights=self.counts))

    def information(self, inputs: Floats, latent: Floats) -> Floats:
        """The Fisher information of one new replicate at each of m `inputs`, where f is `latent`: (m,)."""
        if self.link.name == "probit":
            f = np.clip(latent, -30, 30)
            return np.asarray(np.exp(2 * log_density(f) - log_ndtr(f) - log_ndtr(-f)))
        return np.asarray(1 / self.noise[squared_distances(inputs, self.inputs).argmin(axis=1)])


def squared_distances(left: Floats, right: Floats) -> Floats:
    """Between the rows of (m, columns) and (n, columns): (m, n)."""
    squares = left @ (-2 * right.T)
    squares += np.vecdot(left, left)[:, None]
    squares += np.vecdot(right, right)
    return np.asarray(np.abs(squares, out=squares))


def steadied(inputs: Floats, counts: Floats, noise: Floats, borrowed: float = BORROWED_DEGREES) -> Floats:
    """Shrink each sample variance towards those nearby: a small batch that is quiet by luck must not rule.

    Where more degrees of freedom are `borrowed` than usual, the excess comes from all the points alike.
    """
    degrees = counts - 1
    if not degrees.any():
        return np.ones(len(counts))
    lenders = np.argsort(-degrees, kind="stable")[:300]
    nearness = (1 + squared_distances(inputs, inputs[lenders]) / (0.1 * inputs.shape[1])) ** -3
    nearness *= degrees[lenders]
    excess, overall = borrowed - BORROWED_DEGREES, np.average(noise, weights=degrees)
    local = (nearness @ noise[lenders] + excess * overall) / (nearness.sum(axis=1) + excess)
    shrunk = (degrees * noise + borrowed * local) / (degrees + borrowed)
    return np.asarray(np.maximum(shrunk, _LEAST_VARIANCE))


def neighbourhoods(data: Observations, most: int) -> NDArray[np.intp]:
    """A group number for each point, so that a fit costs the same however long the history grows.

    The group with the most information times spread is halved first, so that heavily simulated designs stay alone.
    """
    weights = data.log_likelihood(data.start())[2]

    def entry(members: NDArray[np.intp]) -> tuple[float, int, NDArray[np.intp], NDArray[np.bool_]]:
        inputs, weight = data.inputs[members], weights[members]
        centred = inputs - weight @ inputs / weight.sum()
        spread = weight @ centred**2
        upper = centred[:, spread.argmax()] > 0
        divisible = upper.any() and not upper.all()
        return -float(spread.sum()) * divisible, int(members[0]), members, upper

    heap = [entry(np.arange(len(weights)))]
    while len(heap) < most and heap[0][0] < 0:
        _, _, members, upper = heapq.heappop(heap)
        heapq.heappush(heap, entry(members[upper]))
        heapq.heappush(heap, entry(members[~upper]))
    groups = np.empty(len(weights), dtype=np.intp)
    for number, (_, _, members, _) in enumerate(heap):
        groups[members] = number
    return groups


def group_means(data: Observations, groups: NDArray[np.intp], values: Floats) -> Floats:
    """The mean of `values` (n,) in each group, weighted by replicates."""
    return np.asarray(np.bincount(groups, data.counts * values) / np.bincount(groups, data.counts))


def merged(data: Observations, groups: NDArray[np.intp]) -> Observations:
    """Each group's replicates, pooled at its centroid."""
    inputs = np.column_stack([group_means(data, groups, column) for column in data.inputs.T])
    means, noise = group_means(data, groups, data.means), group_means(data, groups, data.noise)
    counts = np.bincount(groups, data.counts).astype(float)
    return Observations(data.link, inputs, counts, means, noise, np.zeros(len(counts)))


def typical_skewness(counts: Floats, variances: Floats, skewness: Floats) -> float:
    """The mean skewness of the batches that vary at all. Each array is (n,)."""
    weights = counts * (variances > 0) * (counts > 2)
    return float(weights @ skewness / weights.sum()) if weights.any() else 0.0


def skewed_observations(
    inputs: Floats, counts: Floats, means: Floats, variances: Floats, skewness: Floats, minimum: float
) -> Observations:
    """On the log scale if no replicate was negative, else on the outcome's own."""
    degrees = counts - 1
    if minimum >= 0:
        link = Link("log", centre=float(np.average(means, weights=counts)))
        means, variances = means / link.centre, variances / link.centre**2
        expected = _expected(inputs, counts, means, variances)
        # Where there are zeros the design mostly sets how often a cost arises, so the variance follows the mean.
        # Zeros far below the typical mean must still show that the mean there is low, so they are not discounted.
        if minimum == 0:
            typical = np.quantile(expected, 0.5, weights=counts, method="inverted_cdf")
            expected = np.maximum(expected, _LEAST_EXPECTED * typical)
        shape = expected if minimum == 0 else expected**2
        means, to_latent = np.maximum(means, _LEAST_SHARE * expected) * link.centre, shape / expected**2
    else:
        spread = float(np.sqrt(means.var() + np.mean(variances / counts)))
        link, shape = Link("identity", float(means.mean()), spread), np.ones(len(counts))
        to_latent = shape / spread**2
    relative = variances / shape
    third, second = (np.average(moment, weights=degrees) for moment in (skewness * relative**1.5, relative))
    pooled = third / second**1.5
    noise = steadied(inputs, counts, relative * np.mean(to_latent), BORROWED_DEGREES * max(1.0, pooled**2))
    noise *= to_latent / np.mean(to_latent)
    variation = np.average(noise, weights=counts) ** 0.5 * (link.name == "log")
    allowance = _PER_SKEWNESS * abs(pooled) + _PER_EXCESS * max(abs(pooled) - _OF_RARE_EVENTS * variation, 0)
    noise *= (1 + min(allowance / counts.sum() ** 0.5, _MOST_ALLOWANCE)) ** 2
    noise *= _FOR_ZEROS if minimum == 0 else 1
    return Observations(link, inputs, counts, means, noise, np.zeros(len(counts)))


def for_heavy_tail(data: Observations, variances: Floats) -> Observations:
    """Observations of squared deviations, with errors widened for the kurtosis of the values behind them.

    The variance of a heavy-tailed outcome rests on values too rare to have occurred, and most samples understate
    both it and its error. Their kurtosis is understated too, but it is large enough to give warning.
    """
    kurtosis = 1 + np.average(variances / np.maximum(data.means, 1e-150) ** 2, weights=data.counts**2)
    widening = 1 + _PER_KURTOSIS * max(kurtosis - _LIGHT_KURTOSIS, 0) / data.counts.sum() ** 0.5
    return replace(data, noise=data.noise * widening**2)


def _expected(inputs: Floats, counts: Floats, means: Floats, variances: Floats) -> Floats:
    """A positive guess of each mean: a log-quadratic trend, fitted by quasi-likelihood, then the data's own."""
    features = np.column_stack([np.ones(len(inputs)), inputs, 0.3 * inputs**2])
    coefficients, trend = np.zeros(features.shape[1]), np.ones(len(inputs))
    for _ in range(30):
        precision = counts / np.average(variances / np.maximum(trend, means / 3) ** 2, weights=counts - 1)
        curvature = (features.T * precision * np.maximum(means / trend, 1)) @ features
        curvature += np.eye(len(coefficients)) / 9
        step = np.linalg.solve(curvature, features.T @ (precision * (means / trend - 1)) - coefficients / 9)
        coefficients += step
        trend = np.exp(features @ coefficients)
        if np.abs(step).max() < 0.01:
            break
    return np.asarray((precision * means + _TREND_WORTH * trend) / (precision + _TREND_WORTH))
