"""Maximum likelihood for ordinary kriging, in the notation of `kriging`.

The parameters are log10(theta), and with noise also log10 of the variance as a share of the observations'
own. Without noise the variance has a closed form. Starts are fixed, so the same data give the same fit even
where the likelihood is flat.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack
from scipy.stats import qmc

from simsize.question.expressions import Floats
from simsize.stats.gp.kriging import Family, Kernel, Kriging, decay, gaps, warp
from simsize.stats.space_filling import distinct

CONDITION = math.exp(20)  # the largest condition number that the published fit allows
_JITTER = 1e-12  # otherwise the nugget, for each observation
# Noise can hide an input whose effect rises and falls again, so a noisy fit may not rule any input out.
_LOWEST_NOISY = -0.7
_MISFIT = 1e-4  # the share of the observations' range by which a fit may miss one
_MANY = 40  # with more observations than this, the likelihood seldom has a second basin worth finding


@dataclass(frozen=True)
class Likelihood:
    """Minus twice the log likelihood, up to a constant that is the same for every family and warp.

    When `published` it is that of Ellis et al. Otherwise it is the restricted likelihood, which allows for
    the estimated mean, with a prior that keeps a few points from ruling an input out: each log10(theta) is
    standard normal about their mean.
    """

    x: Floats
    y: Floats
    noise: Floats
    family: Family
    warp: Floats
    published: bool = False

    @cached_property
    def noisy(self) -> bool:
        return bool(self.noise.any())

    @cached_property
    def _scale(self) -> float:
        return math.sqrt(np.var(self.y) + np.median(self.noise)) or math.sqrt(self.noise.max()) or 1.0

    @cached_property
    def _columns(self) -> Floats:
        return np.column_stack([np.ones(len(self.y)), (self.y - np.median(self.y)) / self._scale])

    @cached_property
    def _gaps(self) -> Floats:
        warped = warp(self.x, self.warp)
        return gaps(self.family, warped, warped).reshape(len(self.warp), -1)

    @cached_property
    def bounds(self) -> list[tuple[float, float]]:
        lowest = -5.0 if self.family == "power" else -2.0  # that family stays rough however small theta is
        lowest = _LOWEST_NOISY if self.noisy else lowest
        theta = [(-10.0, 10.0) if self.published else (lowest, 5.0)] * len(self.warp)
        # A signal smaller than the noise cannot be told from none, and must not be reported as none.
        least = math.log10(max(float(np.median(self.noise)) / self._scale**2, 1e-4))
        return [*theta, (least, 4.0)] if self.noisy else theta

    def starts(self) -> Floats:
        k = len(self.warp)
        low, high = -2 - math.log10(k), math.log10(500 / k)
        theta = low + (high - low) * _spread(k, (40 if self.published else 8) * k)
        starts = np.column_stack([theta, np.maximum(-theta.mean(axis=1), 0.0)]) if self.noisy else theta
        return np.asarray(np.clip(starts, *np.transpose(self.bounds)))

    def _nugget(self, correlation: Floats) -> tuple[float, Floats | None]:
        """The nugget, and its derivative in each correlation where it depends on them."""
        n = len(correlation)
        if not self.published:
            return _JITTER * n, None
        # No eigenvalue exceeds the largest row sum, so one Cholesky factor usually shows that none is needed.
        if not lapack.dpotrf(correlation - correlation.sum(axis=1).max() / CONDITION * np.eye(n))[1]:
            return 0.0, None
        values, vectors = linalg.eigh(correlation, check_finite=False, driver="evd")
        nugget = (values[-1] - CONDITION * values[0]) / (CONDITION - 1)
        if nugget <= 0:
            return 0.0, None
        top, bottom = vectors[:, -1], vectors[:, 0]
        return float(nugget), (np.outer(top, top) - CONDITION * np.outer(bottom, bottom)) / (CONDITION - 1)

    def at(self, parameters: Floats) -> "LikelihoodValue":
        n, k = self.x.shape
        theta = 10.0 ** parameters[:k]
        correlation, derivative = decay(self.family, (theta @ self._gaps).reshape(n, n))
        nugget, nugget_derivative = self._nugget(correlation)
        variance = 10.0 ** parameters[k] if self.noisy else 1.0
        noise = self.noise / (variance * self._scale**2)
        factor = linalg.cholesky(correlation + np.diag(nugget + noise), lower=True, check_finite=False)
        ones, values = lapack.dtrtrs(factor, self._columns, lower=True)[0].T
        total = ones @ ones
        residuals = values - ones * (ones @ values) / total
        restricted = not self.published
        freedom, squares = n - restricted, max(residuals @ residuals, 1e-300)
        variance = variance if self.noisy else squares / freedom
        deviance = 2 * np.log(np.diag(factor)).sum() + freedom * math.log(variance) + squares / variance
        deviance += restricted * (math.log(total) + k * np.var(parameters[:k]))
        white = np.column_stack([residuals / math.sqrt(variance), restricted * ones / math.sqrt(total)])
        return LikelihoodValue(
            deviance, theta, float(variance), nugget, noise, factor, white, derivative, nugget_derivative
        )

    def with_gradient(self, parameters: Floats) -> tuple[float, Floats]:
        trial, k = self.at(parameters), len(self.warp)
        inverse_factor = lapack.dtrtri(trial.factor, lower=True)[0]
        solved = inverse_factor.T @ trial.white
        by_entry = inverse_factor.T @ inverse_factor - solved @ solved.T  # the derivative in each entry of C
        by_noise = np.diag(by_entry) @ trial.noise
        if trial.nugget_derivative is not None:
            by_entry = by_entry + np.trace(by_entry) * trial.nugget_derivative
        gradient = trial.theta * (self._gaps @ (by_entry * trial.derivative).ravel())
        if not self.published:
            gradient += 2 * (parameters[:k] - parameters[:k].mean()) / math.log(10)
        if self.noisy:
            gradient = np.append(gradient, len(self.y) - np.sum(trial.white**2) - by_noise)
        return trial.deviance, math.log(10) * gradient

    def refine(self, start: Floats) -> tuple[float, Floats]:
        """The nearest minimum, and the parameters there."""
        found = optimize.minimize(
            self.with_gradient,
            np.clip(start, *np.transpose(self.bounds)),
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds,
            options={"ftol": 1e-6, "gtol": 1e-2, "maxfun": 60, "maxls": 8},
        )
        return float(found.fun), found.x

    def minimum(self) -> tuple[float, Floats]:
        starts = self.starts()
        order = np.argsort([round(self.at(start).deviance, 6) for start in starts], kind="stable")
        # The best starts tend to share a basin, so each must lie a factor of ten from those before it.
        apart = distinct(starts[order], 1.0)
        tries = 4 if self.published else 2 if len(self.y) <= _MANY else 1
        found = [self.refine(start) for start in apart[:tries]]
        return min(found, key=lambda pair: round(pair[0], 6))

    def kriging(self, parameters: Floats) -> Kriging:
        trial = self.at(parameters)
        variance = trial.variance * self._scale**2 if self.noisy or np.ptp(self.y) else 0.0
        kernel = Kernel(self.family, trial.theta, self.warp)
        return Kriging(self.x, self.y, self.noise, kernel, float(variance), trial.nugget)

    def parameters_of(self, model: Kriging) -> Floats:
        theta = np.log10(model.kernel.theta)
        return np.append(theta, math.log10(model.variance / self._scale**2)) if self.noisy else theta


@dataclass(frozen=True)
class LikelihoodValue:
    """The likelihood at one setting, with what its gradient needs. Variances are on the standardised scale."""

    deviance: float
    theta: Floats
    variance: float
    nugget: float
    noise: Floats
    factor: Floats
    white: Floats  # (n, 2): the whitened residuals and ones, scaled as they enter the gradient
    derivative: Floats
    nugget_derivative: Floats | None


@cache
def _spread(dimensions: int, count: int) -> Floats:
    return np.asarray(qmc.Halton(dimensions, scramble=False).random(count + 1)[1:])


def fit(
    x: Floats, y: Floats, noise: Floats, families: Sequence[Family], warps: Sequence[Floats] = ()
) -> Kriging:
    """The likeliest process over `families`, on the plain axes or with any of `warps`. Needs n >= 2."""
    plain = np.zeros(x.shape[1])
    return _likeliest([Likelihood(x, y, noise, family, w) for w in (plain, *warps) for family in families])


def fit_published(x: Floats, y: Floats, noise: Floats) -> Kriging:
    """The process of Ellis et al., with the exponent that their results were computed with."""
    return _likeliest([Likelihood(x, y, noise, "power", np.zeros(x.shape[1]), published=True)])


def _likeliest(choices: Sequence[Likelihood]) -> Kriging:
    first = choices[0]
    if not (np.ptp(first.y) or first.noisy):
        return first.kriging(np.ones(len(first.warp)))  # equal observations have no likelihood
    minima = [choice.minimum() for choice in choices]
    order = np.argsort([round(deviance, 4) for deviance, _ in minima], kind="stable")
    models: list[Kriging] = [choices[place].kriging(minima[place][1]) for place in order]
    # With a vast variance, a kernel that is too smooth can pass a cusp off as noise in its nugget.
    return min(models, key=lambda model: max(model.misfit, _MISFIT * np.ptp(first.y)))


def refit_without(model: Kriging, index: int) -> Kriging:
    """The published process without one observation, with its parameters estimated again from the model's."""
    x, y, noise = (np.delete(array, index, axis=0) for array in (model.x, model.y, model.noise))
    likelihood = Likelihood(x, y, noise, model.kernel.family, model.kernel.warp, published=True)
    start = likelihood.parameters_of(model)
    return likelihood.kriging(likelihood.refine(start)[1] if np.ptp(y) or noise.any() else start)
