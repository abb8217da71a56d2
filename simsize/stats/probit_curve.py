"""The power curve `Phi(b0 + b1 u)` of Maruo, Tada, Ishii and Gosho (2018), where u is usually `sqrt(n)`.

Arrays have the shape (points,).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simsize.question.expressions import Floats
from simsize.stats.intervals import adjusted_proportion


@dataclass(frozen=True)
class ProbitCurve:
    """The coefficients (2,), their covariance (2, 2), and the deviance with its degrees of freedom."""

    coefficients: Floats
    covariance: Floats
    deviance: float = 0.0
    freedom: int = 0

    def latent(self, u: ArrayLike) -> tuple[Floats, Floats]:
        """The probit of power at u, and its standard error."""
        basis = _basis(u)
        variance = np.einsum("ij,jk,ik->i", basis, self.covariance, basis)
        return basis @ self.coefficients, np.sqrt(np.maximum(variance, 0))

    def crossing(self, power: float) -> tuple[float, float]:
        """The u at which the curve has this power, and its standard error by the delta method."""
        intercept, slope = self.coefficients
        u = (special.ndtri(power) - intercept) / slope
        return float(u), float(self.latent([u])[1][0] / abs(slope))

    @property
    def fit_p_value(self) -> float:
        """The chance of so large a deviance if the model is right."""
        return float(special.chdtrc(self.freedom, self.deviance)) if self.freedom else 1.0


def fit(u: ArrayLike, successes: ArrayLike, count: ArrayLike) -> ProbitCurve | None:
    """The maximum likelihood curve, by Fisher scoring.

    None where the data give no rising curve: fewer than three distinct u, fewer than two of them with both
    successes and failures (the estimate may then not exist), no convergence, or a slope that is not positive.
    """
    inputs, yes, total = (np.asarray(values, dtype=float) for values in (u, successes, count))
    if len(np.unique(inputs)) < 3 or len(np.unique(inputs[(yes > 0) & (yes < total)])) < 2:
        return None
    # Scoring runs on standardised inputs, so that the units of u cannot make the information singular.
    centre, spread = inputs.mean(), inputs.std()
    basis = _basis((inputs - centre) / spread)
    coefficients = np.linalg.lstsq(basis, special.ndtri(adjusted_proportion(yes, total, 0.5)))[0]
    for _ in range(100):
        score, information = _score(basis, coefficients, yes, total)
        if not np.isfinite(information).all() or np.linalg.cond(information) > 1e12:
            return None
        step = np.linalg.solve(information, score)
        if score @ step < 1e-14:
            break
        before = _log_likelihood(basis @ coefficients, yes, total)
        while _log_likelihood(basis @ (coefficients + step), yes, total) < before - 1e-9 * abs(before):
            step /= 2
        coefficients = coefficients + step
    else:
        return None
    if coefficients[1] <= 0:
        return None
    saturated = np.sum(special.xlogy(yes, yes / total) + special.xlogy(total - yes, 1 - yes / total))
    deviance = max(0.0, 2 * float(saturated - _log_likelihood(basis @ coefficients, yes, total)))
    back = np.array([[1, -centre / spread], [0, 1 / spread]])
    return ProbitCurve(
        back @ coefficients, back @ np.linalg.inv(information) @ back.T, deviance, len(inputs) - 2
    )


def _basis(u: ArrayLike) -> Floats:
    inputs = np.asarray(u, dtype=float)
    return np.column_stack([np.ones_like(inputs), inputs])


def _log_likelihood(latent: Floats, yes: Floats, total: Floats) -> float:
    return float(yes @ special.log_ndtr(latent) + (total - yes) @ special.log_ndtr(-latent))


def _score(basis: Floats, coefficients: Floats, yes: Floats, total: Floats) -> tuple[Floats, Floats]:
    """The score (2,) and the expected information (2, 2), through ratios that stay finite in the tails."""
    latent = basis @ coefficients
    log_density = -0.5 * (latent**2 + np.log(2 * np.pi))
    up, down = np.exp(log_density - special.log_ndtr(latent)), np.exp(log_density - special.log_ndtr(-latent))
    return basis.T @ (yes * up - (total - yes) * down), (basis.T * (total * up * down)) @ basis


def rounded_sd(estimate: float, se: float) -> float:
    """The standard deviation of a normal estimate once it is rounded up to a whole number."""
    if se > 100:
        return float(np.sqrt(se**2 + 1 / 12))
    sizes = np.arange(np.floor(estimate - 8 * se), np.ceil(estimate + 8 * se) + 1)
    chances = special.ndtr((sizes - estimate) / se) - special.ndtr((sizes - 1 - estimate) / se)
    return float(np.sqrt(chances @ (sizes - chances @ sizes) ** 2))
