"""The part of a surrogate's prior that runs along assumptions."""

import numpy as np
import pytest

from simsize.question.values import as_stored
from simsize.stats.gp.laplace import Kernel, Pairs, Points
from simsize.stats.gp.likelihoods import Observations
from simsize.stats.gp.model_average import Surrogate, curve_weights, fit_surrogate
from simsize.stats.gp.variance_law import InputColumns

COLUMNS = InputColumns((1.0, 0.0), (4.0, 0.0), (True, False), (False, True))


@pytest.mark.parametrize("columns", [1, 2, 3, 5])
@pytest.mark.parametrize("scale", [0.03, 2.0])
def test_the_curves_share_a_kernels_prior_weight(columns, scale):
    weights = curve_weights(columns, scale)
    assert sum(weights.values()) == pytest.approx(1)
    assert {len(lengths) for _, lengths in weights} == {columns}


def test_a_designs_own_departure_is_smooth_in_the_assumption_and_not_in_the_design():
    points = Points(np.array([[0.0, 0.0], [0.0, 0.01], [0.01, 0.0]]), COLUMNS, {})
    covariance = Pairs(points, points).covariance({Kernel(None, 0, 2, 0, nugget=1.0, across=(0.3,)): 1.0})
    assert covariance[0] == pytest.approx([1, 1, 0], abs=0.002)


def test_a_bump_along_the_assumption_is_followed_and_survives_storage():
    rng = np.random.default_rng(1)
    inputs = rng.uniform(-1, 1, (70, 2))

    def chance(at):
        return 0.3 + 0.05 * at[:, 0] + 0.15 * np.exp(-(((at[:, 1] - 0.3) / 0.2) ** 2))

    counts = np.full(70, 20_000.0)
    fit = fit_surrogate(
        COLUMNS, Observations.binary(inputs, counts, rng.binomial(20_000, chance(inputs)) / counts)
    )
    line = np.c_[np.zeros(41), np.linspace(-1, 1, 41)]
    found, joint = fit.posterior(line), fit.joint(line)
    assert fit.link.mean(found.mean) == pytest.approx(chance(line), abs=0.012)
    assert joint.sd == pytest.approx(found.sd)
    assert np.linalg.eigvalsh(joint.covariance).min() > -1e-9
    assert Surrogate.from_json(as_stored(fit.to_json())).posterior(line).mean == pytest.approx(
        found.mean, abs=1e-3
    )
