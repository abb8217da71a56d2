"""Observations of a skewed outcome, such as a cost that is usually zero and rarely large.

Its sample variance is small in just those batches whose mean is low by luck, and they would rule a fit that
believed it. So all designs share a variance function, and each design's own variance counts only once it has
replicates enough to have seen the tail. The mean of all the replicates is skewed too, and has an allowance.
"""

from dataclasses import replace

import numpy as np

from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import BORROWED_DEGREES, Link, Observations, steadied

SKEWED = 1.0  # the skewness of one replicate from which these observations are used
_TREND_WORTH = 30.0  # the precision, on the log scale, that the trend has as a guess of one design's mean
_LEAST_EXPECTED = 0.4  # of the typical guess, where there are zeros
_FOR_ZEROS = (
    1.4  # on the variance, since the gamma likelihood reads too much into a batch that is nearly all zeros
)
_LEAST_SHARE = 0.02  # of that guess, which stands in for a batch of nothing but zeros
# A one-sided limit from N replicates of skewness g needs (2 z^2 + 1) g / (6 sqrt(N)) more standard errors
# (Johnson 1978, JASA 73), or 0.65 g / sqrt(N) of its width at 95%. A sample understates g, the more so the longer
# the tail, which shows as a skewness beyond that of a rare event: about 1.3 times the coefficient of variation.
# A sample that has met a huge value overstates the error already, so the allowance has a cap.
_PER_SKEWNESS, _PER_EXCESS, _OF_RARE_EVENTS, _MOST_ALLOWANCE = 0.65, 4.0, 1.3, 0.42
_LIGHT_KURTOSIS, _PER_KURTOSIS = 4.0, 1.0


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
            expected = np.maximum(
                expected, _LEAST_EXPECTED * np.quantile(expected, 0.5, weights=counts, method="inverted_cdf")
            )
        shape = expected if minimum == 0 else expected**2
        means, to_latent = np.maximum(means, _LEAST_SHARE * expected) * link.centre, shape / expected**2
    else:
        spread = float(np.sqrt(means.var() + np.mean(variances / counts)))
        link, shape = Link("identity", float(means.mean()), spread), np.ones(len(counts))
        to_latent = shape / spread**2
    relative = variances / shape
    pooled = (
        np.average(skewness * relative**1.5, weights=degrees) / np.average(relative, weights=degrees) ** 1.5
    )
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
        curvature = (features.T * precision * np.maximum(means / trend, 1)) @ features + np.eye(
            len(coefficients)
        ) / 9
        step = np.linalg.solve(curvature, features.T @ (precision * (means / trend - 1)) - coefficients / 9)
        coefficients += step
        trend = np.exp(features @ coefficients)
        if np.abs(step).max() < 0.01:
            break
    return np.asarray((precision * means + _TREND_WORTH * trend) / (precision + _TREND_WORTH))
