from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from simsize.stats.gp.kriging import (
    CONDITION,
    Correlation,
    Kriging,
    Likelihood,
    fit_kriging,
    fit_published,
    unwarp,
    warp,
)

FAMILIES = ("gaussian", "power", "matern52", "matern32")
X = np.random.default_rng(1).random((14, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] ** 2
ELSEWHERE = np.random.default_rng(2).random((6, 2))


def process(family="matern52", noise=0.0):
    return Kriging(
        X, Y, np.full(len(Y), noise), Correlation(family, np.array([9.0, 4.0]), np.zeros(2)), 1.3, 0.0
    )


def test_the_published_process_gives_the_reference_values():
    x = np.linspace(0, 1, 5)
    y = np.exp(-1.4 * x) * np.cos(3.5 * np.pi * x)
    model = Likelihood(x[:, None], y, np.zeros(5), "power", np.zeros(1), published=True).kriging(np.ones(1))
    (mean,), (se,) = model.predict(np.array([[0.125]]))
    expected = 0.323357, 1.000515, -0.017284, 0.220183
    assert (model.mean, model.variance, mean, se) == pytest.approx(expected, abs=1e-5)


def test_the_published_nugget_caps_the_condition_number():
    x = np.array([[0.0], [1e-7], [0.5], [1.0]])
    model = fit_published(x, np.cos(x[:, 0]), np.zeros(4))
    assert np.linalg.cond(model.kernel(x, x) + model.nugget * np.eye(4)) == pytest.approx(CONDITION, rel=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_without_noise_it_passes_through_its_observations(family):
    mean, se = process(family).predict(X)
    assert mean == pytest.approx(Y, abs=1e-9)
    assert se == pytest.approx(0, abs=1e-6)


def test_with_noise_it_is_surer_of_each_mean_than_the_observation_alone():
    se = process(noise=0.04).predict(X)[1]
    assert np.all((se > 0.05) & (se < 0.2))


@pytest.mark.parametrize("noise", [0.0, 0.04])
def test_leaving_one_out_by_formula_equals_removing_it(noise):
    model = process(noise=noise)
    (means, sds), elsewhere = model.leave_one_out(), model.predict_without_each(ELSEWHERE)
    for row in range(len(Y)):
        rest = replace(model, x=np.delete(X, row, 0), y=np.delete(Y, row), noise=model.noise[1:])
        assert np.ravel(rest.predict(X[[row]])) == pytest.approx([means[row], sds[row]])
        assert rest.predict(ELSEWHERE)[0] == pytest.approx(elsewhere[row])


def test_the_covariance_has_the_squared_standard_errors_on_its_diagonal():
    model = process(noise=0.01)
    assert np.diag(model.covariance(ELSEWHERE, ELSEWHERE)) == pytest.approx(model.predict(ELSEWHERE)[1] ** 2)


def test_expecting_a_point_removes_the_doubt_there_and_moves_no_prediction():
    before = process()
    mean, se = before.expecting(ELSEWHERE[0], 0.0).predict(ELSEWHERE)
    assert mean == pytest.approx(before.predict(ELSEWHERE)[0])
    assert se[0] < 1e-4 < se[1:].min()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_standard_errors_gradient_matches_finite_differences(family):
    model, point = process(family), ELSEWHERE[0]
    numerical = approx_fprime(point, lambda x: model.predict(x[None])[1][0] / np.sqrt(model.variance))
    assert model.se_and_gradient(point)[1] == pytest.approx(numerical, abs=1e-4)


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize(("family", "published"), [*((f, False) for f in FAMILIES), ("power", True)])
def test_the_likelihoods_gradient_matches_finite_differences(family, published, noise):
    likelihood = Likelihood(X, Y, np.full(len(Y), noise), family, np.array([4.0, 0.0]), published)
    at = np.array([1.0, 0.6, 0.2])[: 2 + bool(noise)]
    numerical = approx_fprime(at, lambda parameters: likelihood.at(parameters).deviance, 1e-6)
    assert likelihood.with_gradient(at)[1] == pytest.approx(numerical, abs=2e-3)


def test_the_fit_does_not_depend_on_the_units():
    plain, scaled = (fit_kriging(X, y, np.zeros(len(Y)), FAMILIES) for y in (Y, 1e9 * Y + 1e12))
    assert (scaled.predict(ELSEWHERE)[0] - 1e12) / 1e9 == pytest.approx(plain.predict(ELSEWHERE)[0], abs=1e-4)


def test_equal_observations_give_that_constant():
    mean, se = fit_published(X, np.full(len(X), 2.5), np.zeros(len(X))).predict(ELSEWHERE)
    assert np.all(mean == 2.5) and not se.any()


def test_at_a_cusp_the_fit_is_the_one_that_misses_its_observations_least():
    x = np.concatenate([np.linspace(0, 1, 65), [2e-5, 6e-5, 1e-4, 2e-4]])[:, None]
    y = np.sqrt(x[:, 0])
    models = [fit_kriging(x, y, np.zeros(len(x)), [family]) for family in FAMILIES]
    misfits = [np.abs(model.predict(x)[0] - y).max() for model in models]
    assert [model.misfit for model in models] == pytest.approx(misfits, rel=0.01)
    assert fit_kriging(x, y, np.zeros(len(x)), FAMILIES).misfit == pytest.approx(min(misfits), rel=0.01)


def test_surprise_is_large_only_where_the_function_is_rough():
    x = np.linspace(0, 1, 40)[:, None]
    model = fit_kriging(x, np.abs(x[:, 0] - 0.2), np.zeros(40), ["matern52"])
    rough, smooth = model.surprise(np.array([[0.2], [0.8]]))
    assert rough > 2 and smooth == 1


def test_a_warp_is_a_log_scale_and_can_be_undone():
    x, strength = np.array([[9 / 99, 0.3]]), np.array([99.0, 0.0])  # 10, in a range from 1 to 100
    assert warp(x, strength) == pytest.approx(np.array([[0.5, 0.3]]))
    assert unwarp(warp(x, strength), strength) == pytest.approx(x)
