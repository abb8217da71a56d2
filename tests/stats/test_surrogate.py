"""The surrogate and its parts: likelihoods, the variance law, merging and joint risk."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from simsize.methods.space import farthest_first, low_discrepancy
from simsize.stats.gp.likelihoods import Observations, merged, neighbourhoods
from simsize.stats.gp.model_average import JointPosterior, Roughness, fit_surrogate
from simsize.stats.gp.variance_law import Basis, InputColumns, Law

SIZE = InputColumns(spans=(1.5,), centres=(5.0,), sizes=(True,))


def latent(inputs):
    """Of a z-test."""
    return 2.5 * np.exp(0.75 * inputs[:, 0]) - 1.96


def simulated(points, replicates, seed=1):
    rng, inputs = np.random.default_rng(seed), np.linspace(-1, 1, points)[:, None]
    counts = np.full(points, float(replicates))
    return Observations.binary(inputs, counts, rng.binomial(replicates, ndtr(latent(inputs))) / counts)


@pytest.mark.parametrize("means", [None, (2.0, 3.0, 5.0), (-1.0, 0.0, 2.0)])
def test_the_slope_of_each_likelihood_is_its_derivative(means):
    data = simulated(3, 40)
    if means:
        data = Observations.continuous(data.inputs, data.counts, np.array(means), np.ones(3))
    at = np.array([-0.4, 0.2, 1.1])
    numeric = (data.log_likelihood(at + 1e-6)[0] - data.log_likelihood(at - 1e-6)[0]) / 2e-6
    assert data.log_likelihood(at)[1] == pytest.approx(numeric, rel=1e-5)


@pytest.mark.parametrize(("sign", "ceiling"), [(1, False), (-1, True)])
def test_the_features_of_the_law_are_its_derivatives_in_the_whitened_coefficients(sign, ceiling):
    columns, rng = (
        InputColumns((2.0, 1.0, 0.0), (4.0, 2.0, 0.0), (True, True, False)),
        np.random.default_rng(1),
    )
    centre, root = columns.prior
    size = len(centre) - (not ceiling)
    law = Law("ceiling" if ceiling else "law", columns, sign, centre[:size] - 0.1, np.zeros(3))
    basis = Basis(columns, rng.uniform(-1, 1, (40, 3)))
    moved = [replace(law, theta=law.theta + 1e-6 * step).latent(basis) for step in root[:size, :size].T]
    assert law.linearised(basis)[1][:size] == pytest.approx((moved - law.latent(basis)) / 1e-6, abs=1e-3)


# A bare verdict may hide jumps, so on a smooth curve its intervals are wider than they need be.
@pytest.mark.parametrize(("statistic", "least", "widest"), [("continuous", 0.6, 0.07), (None, 0.4, 0.08)])
def test_intervals_cover_the_truth_and_are_far_tighter_than_one_points_own(statistic, least, widest):
    at, errors = np.array([[0.15]]), []
    for seed in range(40):
        posterior = fit_surrogate(SIZE, simulated(20, 100, seed), roughness=Roughness(statistic)).posterior(
            at
        )
        errors.append((posterior.mean - latent(at)) / posterior.sd)
    assert abs(np.mean(errors)) < 0.5
    assert least < np.std(errors) < 1.25
    assert posterior.sd[0] < widest  # 100 replicates alone give 0.14


def test_the_joint_posterior_has_the_pointwise_one_on_its_diagonal():
    surrogate = fit_surrogate(SIZE, simulated(21, 100))
    inputs = np.array([[-0.5], [0.0], [0.03], [0.9]])  # simulated points, and one that is not
    joint, single = surrogate.joint(inputs), surrogate.posterior(inputs)
    assert joint.mean == pytest.approx(single.mean)
    assert np.sqrt(np.diag(joint.covariance)) == pytest.approx(single.sd)
    assert np.linalg.eigvalsh(joint.covariance).min() > 0


def test_merging_keeps_every_replicate_and_leaves_a_heavy_point_alone():
    data = simulated(500, 10)
    data = replace(data, counts=np.where(np.arange(500) == 250, 1e5, data.counts))
    groups = neighbourhoods(data, 100)
    pooled = merged(data, groups)
    assert len(pooled.counts) == 100
    assert pooled.counts @ pooled.means == pytest.approx(data.counts @ data.means)
    assert pooled.inputs[groups[250]] == pytest.approx(data.inputs[250], abs=1e-4)


def equicorrelated(size, correlation):
    covariance = correlation + (1 - correlation) * np.eye(size)
    return JointPosterior(np.ones(1), np.zeros((1, size)), np.ones((1, size)), lambda weights: covariance)


@pytest.mark.parametrize("tail", [0.02, 1e-6])
@pytest.mark.parametrize(("correlation", "independent"), [(0.0, 30), (1.0, 1)])
def test_joint_risk_is_right_however_small_it_is(tail, correlation, independent):
    margins = np.full((1, 30), -ndtri(tail))
    risk = equicorrelated(30, correlation).chance_of_any(margins, 2000, np.random.default_rng(1))
    assert risk == pytest.approx(1 - (1 - tail) ** independent, rel=0.04)


def test_joint_risk_agrees_with_plain_draws():
    posterior, rng = equicorrelated(20, 0.8), np.random.default_rng(1)
    plain = (posterior.draws(60000, rng) > 2).any(axis=1).mean()
    assert posterior.chance_of_any(np.full((1, 20), 2.0), 4000, rng) == pytest.approx(plain, rel=0.08)


@pytest.mark.parametrize("dimensions", [1, 3, 10])
def test_spread_points_fill_every_axis_evenly(dimensions):
    points = low_discrepancy(200, dimensions, np.random.default_rng(1))
    assert all(np.ptp(np.bincount((axis * 4).astype(int), minlength=4)) <= 10 for axis in points.T)


def test_farthest_first_takes_the_extremes_and_no_repeats():
    assert farthest_first(np.array([[0.0], [1.0], [10.0], [10.0], [4.0]]), 9).tolist() == [0, 2, 4, 1]
