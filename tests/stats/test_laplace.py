"""The Laplace fit against numerical integration of the exact posterior, on two observed points."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtr

from simsize.stats.gp.laplace import Kernel, Pairs, Points, fit_process
from simsize.stats.gp.likelihoods import Link, Observations
from simsize.stats.gp.variance_law import InputColumns

INPUTS, NEW = np.array([[-0.4], [0.5]]), np.array([[0.1]])
COLUMNS = InputColumns(spans=(0.0,), centres=(0.0,), sizes=(False,))
KERNEL = Kernel(None, scale=0.7, length=1.5, linear=1.0)
COUNTS, NOISE = np.array([200.0, 120.0]), np.array([0.8, 1.5])
MEANS = {"probit": np.array([0.55, 0.85]), "log": np.array([0.7, 2.1]), "identity": np.array([-0.3, 0.9])}


def covariance(left, right):
    """The kernel, written out afresh."""
    r = np.sqrt(3) * np.abs(left - right.T) / 1.5
    return 1 + left @ right.T + 0.7**2 * (1 + r) * np.exp(-r)


def log_likelihood(link, f):
    """Of latent values (..., 2). The continuous ones are scaled to be 0 at a perfect fit."""
    means, shape = MEANS[link], COUNTS / NOISE
    if link == "probit":
        return (COUNTS * (means * np.log(ndtr(f)) + (1 - means) * np.log(ndtr(-f)))).sum(axis=-1)
    if link == "identity":
        return (-0.5 * shape * (means - f) ** 2).sum(axis=-1)
    at, best = (stats.gamma.logpdf(means, shape, scale=mean / shape) for mean in (np.exp(f), means))
    return (at - best).sum(axis=-1)


@pytest.mark.parametrize("link", MEANS)
def test_mode_evidence_and_prediction_agree_with_numerical_integration(link):
    data = Observations(
        Link(link, centre=float(link == "log")), INPUTS, COUNTS, MEANS[link], NOISE, np.zeros(2)
    )
    observed = Points(INPUTS, COLUMNS, {})
    process = fit_process(KERNEL, Pairs(observed, observed), data, np.zeros(2))

    step, prior = 0.004, covariance(INPUTS, INPUTS)
    axes = [centre + np.arange(-0.8, 0.8, step) for centre in data.start()]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    logs = log_likelihood(link, grid) + stats.multivariate_normal.logpdf(grid, cov=prior)
    assert process.mode == pytest.approx(grid[logs.argmax()], abs=step)
    assert process.log_evidence == pytest.approx(logsumexp(logs) + 2 * np.log(step), abs=0.02)

    weights, cross = np.exp(logs - logsumexp(logs)), covariance(NEW, INPUTS)[0]
    regression = np.linalg.solve(prior, cross)
    mean = weights @ grid @ regression
    variance = covariance(NEW, NEW)[0, 0] - cross @ regression + weights @ (grid @ regression - mean) ** 2
    found_mean, found_variance, _ = process.conditioned(Pairs(Points(NEW, COLUMNS, {}), observed))
    assert found_mean[0] == pytest.approx(mean, abs=0.05 * variance**0.5)
    assert found_variance[0] == pytest.approx(variance, rel=0.02)
