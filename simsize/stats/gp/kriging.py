"""Ordinary kriging: a Gaussian process with a constant mean, and a known variance for each observation.

Notation: n observations `y` at points `x` in the unit cube of k dimensions, and m points to predict at. The
covariance of the observations is `variance * C`, where `C = R + nugget * I + diag(noise) / variance` and R is
the kernel's correlation matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from simsize.question.expressions import Floats
from simsize.stats.space_filling import distinct

Family = Literal["gaussian", "power", "matern52", "matern32"]
POWER = 1.95  # the exponent of the family "power"


def warp(x: Floats, strength: Floats) -> Floats:
    """Put axes of the unit cube on a log scale. `strength` (k,) is high / low - 1, or 0 to leave one be."""
    safe = np.where(strength > 0, strength, 1.0)
    return np.where(strength > 0, np.log1p(safe * np.maximum(x, 0.0)) / np.log1p(safe), x)


def unwarp(x: Floats, strength: Floats) -> Floats:
    safe = np.where(strength > 0, strength, 1.0)
    return np.where(strength > 0, np.expm1(x * np.log1p(safe)) / safe, x)


def gaps(family: Family, a: Floats, b: Floats) -> Floats:
    """The distance along each axis, raised to the family's exponent. Shape (k, len(a), len(b))."""
    apart = a.T[:, :, None] - b.T[:, None, :]
    return np.abs(apart) ** POWER if family == "power" else apart * apart


def decay(family: Family, h: Floats) -> tuple[Floats, Floats]:
    """The correlation at `h`, the sum over axes of theta times the gap, and its derivative in `h`."""
    if family in ("gaussian", "power"):
        correlation = np.exp(-np.minimum(h, 200.0))  # the cap avoids subnormal numbers, which are slow
        return correlation, -correlation
    r = np.sqrt((5.0 if family == "matern52" else 3.0) * h)
    fall = np.exp(-np.minimum(r, 200.0))
    if family == "matern32":
        return (1 + r) * fall, -1.5 * fall
    return (1 + r + r * r / 3) * fall, -5 / 6 * (1 + r) * fall


@dataclass(frozen=True)
class Correlation:
    """A correlation function. `theta` and `warp` have shape (k,)."""

    family: Family
    theta: Floats
    warp: Floats

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """Shape (len(a), len(b))."""
        if self.family == "power":
            apart = gaps(self.family, warp(a, self.warp), warp(b, self.warp))
            return decay(self.family, np.tensordot(self.theta, apart, 1))[0]
        return decay(self.family, self.squared_distances(a, b))[0]

    def squared_distances(self, a: Floats, b: Floats) -> Floats:
        """With each axis in units of its own length scale. Shape (len(a), len(b))."""
        return np.asarray(cdist(warp(a, self.warp), warp(b, self.warp), "sqeuclidean", w=self.theta))


@dataclass(frozen=True)
class Kriging:
    """The process given its observations. Shapes: `x` (n, k); `y` and `noise`, its variances, (n,).

    A `variance` of 0 is the constant that fits equal observations without noise.
    """

    x: Floats
    y: Floats
    noise: Floats
    kernel: Correlation
    variance: float
    nugget: float

    @cached_property
    def _factor(self) -> Floats:
        diagonal = self.nugget + self.noise / (self.variance or 1.0)
        return np.asarray(linalg.cholesky(self.kernel(self.x, self.x) + np.diag(diagonal), lower=True))

    def _whiten(self, columns: Floats) -> Floats:
        return np.asarray(linalg.solve_triangular(self._factor, columns, lower=True, check_finite=False))

    @cached_property
    def _inverse_factor(self) -> Floats:
        return self._whiten(np.eye(len(self.y)))

    @cached_property
    def _ones(self) -> Floats:
        return self._whiten(np.ones(len(self.y)))

    @cached_property
    def mean(self) -> float:
        """The generalised least squares estimate of the constant."""
        return float(self.y[0] + self._ones @ self._whiten(self.y - self.y[0]) / (self._ones @ self._ones))

    @cached_property
    def _residuals(self) -> Floats:
        return self._whiten(self.y - self.mean)

    def _project(self, x: Floats) -> tuple[Floats, Floats]:
        """Whitened correlations (n, m), and the weight (m,) that they leave to the constant."""
        white = self._whiten(self.kernel(self.x, x))
        return white, 1 - self._ones @ white

    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        """The underlying mean at `x` (m, k), and its standard error. Shapes (m,)."""
        white, rest = self._project(x)
        share = 1 - np.sum(white * white, axis=0) + rest * rest / (self._ones @ self._ones)
        return self.mean + self._residuals @ white, np.sqrt(self.variance * np.maximum(share, 0.0))

    @cached_property
    def misfit(self) -> float:
        """The most by which the nugget makes it miss an observation."""
        return float(self.nugget * np.abs(self._residuals @ self._inverse_factor).max())

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """Between the errors of the predictions at `a` and at `b`. Shape (len(a), len(b))."""
        (white_a, rest_a), (white_b, rest_b) = self._project(a), self._project(b)
        constant = np.outer(rest_a, rest_b) / (self._ones @ self._ones)
        return np.asarray(self.variance * (self.kernel(a, b) - white_a.T @ white_b + constant))

    def se_and_gradient(self, point: Floats) -> tuple[float, Floats]:
        """The standard error at one point (k,), in units of the process's own. For unwarped kernels."""
        family, theta = self.kernel.family, self.kernel.theta
        exponent = POWER if family == "power" else 2.0
        apart = point - self.x
        slopes = theta * np.sign(apart) * np.abs(apart) ** (exponent - 1)
        correlation, derivative = decay(family, np.sum(slopes * apart, axis=1))
        white, total = self._inverse_factor @ correlation, self._ones @ self._ones
        rest = 1 - self._ones @ white
        se = np.sqrt(max(float(1 - white @ white + rest * rest / total), 1e-30))
        weights = (white + rest / total * self._ones) @ self._inverse_factor
        return float(se), -exponent / se * (weights * derivative) @ slopes

    @cached_property
    def _contrasts(self) -> Floats:
        """The inverse factor, less what the constant explains. Shape (n, n)."""
        explained = np.outer(self._ones, self._ones @ self._inverse_factor) / (self._ones @ self._ones)
        return self._inverse_factor - explained

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each point's underlying mean as the others predict it, and its standard error (Dubrule 1983).

        The kernel and the variance stay as they are. Shapes (n,).
        """
        precision = np.sum(self._contrasts**2, axis=0)
        errors = self._residuals @ self._contrasts / precision
        return self.y - errors, np.sqrt(np.maximum(self.variance / precision - self.noise, 0.0))

    def surprise(self, x: Floats) -> Floats:
        """How many times larger than the model expects the leave-one-out errors are around `x`. At least 1.

        One variance has to serve the whole cube, so it is too small wherever the function is at its roughest.
        """
        if not self.variance:
            return np.ones(len(x))
        mean, sd = self.leave_one_out()
        squares = (self.y - mean) ** 2 / (sd**2 + self.noise)
        apart = self.kernel.squared_distances(x, self.x)
        nearest = min(x.shape[1] + 1, len(self.y) - 1)
        reach = np.partition(apart, nearest, axis=1)[:, nearest, None]
        weights = np.exp(-np.minimum(apart / reach.clip(1e-300), 50.0))
        # The model's own claim counts as one more observation.
        return np.asarray(np.sqrt(np.maximum((weights @ squares + 1) / (weights.sum(axis=1) + 1), 1.0)))

    def predict_without_each(self, x: Floats) -> Floats:
        """Row i is the prediction at `x` without observation i, with the same kernel. Shape (n, m)."""
        white, rest = self._project(x)
        weights = self._inverse_factor.T @ (white + np.outer(self._ones, rest) / (self._ones @ self._ones))
        errors = self.y - self.leave_one_out()[0]
        return np.asarray(self.mean + self._residuals @ white - weights * errors[:, None])

    def expecting(self, point: Floats, noise: float) -> "Kriging":
        """The process once `point` (k,) has been observed at its predicted value."""
        x, y = np.vstack([self.x, point]), np.append(self.y, self.predict(point[None])[0])
        nugget = max(self.nugget, 1e-12 * len(y))
        return Kriging(x, y, np.append(self.noise, noise), self.kernel, self.variance, nugget)


# Maximum likelihood for ordinary kriging.
# The parameters are log10(theta), and with noise also log10 of the variance as a share of the observations'
# own. Without noise the variance has a closed form. Starts are fixed, so the same data give the same fit even
# where the likelihood is flat.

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
        optimum = optimize.minimize(
            self.with_gradient,
            np.clip(start, *np.transpose(self.bounds)),
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds,
            options={"ftol": 1e-6, "gtol": 1e-2, "maxfun": 60, "maxls": 8},
        )
        return float(optimum.fun), optimum.x

    def minimum(self) -> tuple[float, Floats]:
        starts = self.starts()
        order = np.argsort([round(self.at(start).deviance, 6) for start in starts], kind="stable")
        # The best starts tend to share a basin, so each must lie a factor of ten from those before it.
        apart = distinct(starts[order], 1.0)
        tries = 4 if self.published else 2 if len(self.y) <= _MANY else 1
        minima = [self.refine(start) for start in apart[:tries]]
        return min(minima, key=lambda pair: round(pair[0], 6))

    def kriging(self, parameters: Floats) -> Kriging:
        trial = self.at(parameters)
        variance = trial.variance * self._scale**2 if self.noisy or np.ptp(self.y) else 0.0
        kernel = Correlation(self.family, trial.theta, self.warp)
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


def fit_kriging(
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
