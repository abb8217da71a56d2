"""Ordinary kriging: a Gaussian process with a constant mean, and a known variance for each observation.

Notation: n observations `y` at points `x` in the unit cube of k dimensions, and m points to predict at. The
covariance of the observations is `variance * C`, where `C = R + nugget * I + diag(noise) / variance` and R is
the kernel's correlation matrix. `kriging_fit` estimates the kernel and the variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from simsize.question.expressions import Floats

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
class Kernel:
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
    kernel: Kernel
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
