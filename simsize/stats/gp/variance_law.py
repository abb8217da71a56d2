"""The shape that power has in most trials, as a prior mean for a surrogate on the probit scale.

An estimator's variance is usually a positive sum of reciprocals of sizes, so that

    h(x) = exp(b . z) v(x)^(-1/2) - c - g . z,        v(x) = sum_S a_S / prod_{j in S} x_j,

where S runs over small subsets of the positive parameters and z holds the parameters that are not sizes
(an effect, a nominal level, a category), which may scale the signal or move the critical value c. The
chance of success is Phi(h), or top * Phi(h) under a ceiling. With sign -1 the outcome counts misses.
A `single` law has only the term of all the parameters, as when a test looks at one count of events.

The coefficients are theta = (log a, b, c, g[, logit top]). Inputs are (points, columns), in [-1, 1].
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.special import log_ndtr, ndtri_exp

from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import Observations, log_density

_MOST_TERMS = 64
_TERM_SD = 2.5
# No replicate tells h = 5 from h = 50. Past the knee h grows only by its logarithm, since uncertainty about how
# large it is would otherwise read, once linearised, as a chance that it is small.
_KNEE = 3.5
_FAR_BEHIND = 25  # in log posterior density
_UNSEEN_SHARE = 0.05  # of the variance, which a term that the fit has switched off might yet supply


@dataclass(frozen=True)
class InputColumns:
    """What the surrogate knows of each input column.

    spans: half the range of the parameter's logarithm; 0 for a column that is not a logarithm.
    centres: the middle of that range.
    sizes: whether the parameter counts something, so that power is expected to rise with it.
    assumed: whether the column is an assumption, and no design parameter. Empty if none is.
    """

    spans: tuple[float, ...]
    centres: tuple[float, ...]
    sizes: tuple[bool, ...]
    assumed: tuple[bool, ...] = ()

    @cached_property
    def exponents(self) -> Floats:
        """(columns, terms): `inputs @ exponents` is the logarithm of each reciprocal in v."""
        positive = [j for j, span in enumerate(self.spans) if span > 0]
        subsets: list[tuple[int, ...]] = [()]
        for order in (1, 2, 3, 4):
            if order == 1 or len(subsets) + math.comb(len(positive), order) <= _MOST_TERMS:
                subsets += combinations(positive, order)
            else:
                break
        result = np.zeros((len(self.spans), len(subsets)))
        for term, subset in enumerate(subsets):
            result[subset, term] = [-self.spans[j] for j in subset]
        return result

    @cached_property
    def others(self) -> NDArray[np.intp]:
        """The columns that are not sizes."""
        return np.flatnonzero(~np.array(self.sizes))

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """The prior mean of theta with a ceiling, and the lower Cholesky factor of its covariance."""
        terms, spans = self.exponents.shape[1], np.array(self.spans)
        reach = np.where(spans > 0, spans, 0.7)[self.others]
        sd = np.r_[np.full(terms, _TERM_SD), 0.7 * reach, 0.1 * reach**2, 0.5, 0.4 * reach, 1.2]
        centre = np.zeros(len(sd))
        centre[:terms], centre[terms + 2 * len(reach)], centre[-1] = np.log(0.1 / terms), 1.96, 2.5
        covariance = np.diag(sd**2)
        covariance[:terms, :terms] += 1 + (spans**2).sum() / 3  # where in the ranges power takes off
        return centre, np.asarray(np.linalg.cholesky(covariance), dtype=float)


class Basis:
    """The functions of some inputs that theta multiplies, each (coefficients, points)."""

    def __init__(self, columns: InputColumns, inputs: Floats) -> None:
        others = inputs.T[columns.others]
        self.logs = columns.exponents.T @ inputs.T
        self.scaling = np.concatenate([others, others * others])
        self.moving = np.concatenate([np.ones((1, len(inputs))), others])


@dataclass(frozen=True)
class Law:
    """A "law", "ceiling" or "single" law at `theta`. `focus` (columns,) is where the evidence is concentrated."""

    name: str
    columns: InputColumns
    sign: int
    theta: Floats
    focus: Floats

    def linearised(self, basis: Basis) -> tuple[Floats, Floats]:
        """A prior mean (points,), and features (p, points) whose weights are standard normal a priori."""
        latent, jacobian, by_log_v = self._evaluate(basis, self.theta)
        centre, cholesky = self._prior
        # Linear in log a, a term near zero could never return; these features let it.
        terms = len(basis.logs)
        odds = jacobian[:terms] / (self.sign * -np.maximum(np.abs(by_log_v), 1e-300)) * self._unseen[:, None]
        features = np.concatenate([cholesky.T @ jacobian, by_log_v * odds / (1 + odds)])
        return latent + (centre - self.theta) @ jacobian, features

    def latent(self, basis: Basis) -> Floats:
        return self._evaluate(basis, self.theta)[0]

    @cached_property
    def _unseen(self) -> Floats:
        """For each term, the factor that would give it the unseen share of v at the focus."""
        terms = self.columns.exponents.shape[1]
        logs = self.focus @ self.columns.exponents + self.theta[:terms]
        share = _UNSEEN_SHARE * min(1.0, 2 / np.sqrt(terms))
        return np.asarray(share * np.exp(np.logaddexp.reduce(logs) - logs))

    @property
    def _prior(self) -> tuple[Floats, Floats]:
        centre, cholesky = self.columns.prior
        return (centre, cholesky) if self.name == "ceiling" else (centre[:-1], cholesky[:-1, :-1])

    def _evaluate(self, basis: Basis, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The latent value, its Jacobian in theta (coefficients, points), and its slope in log v."""
        start = len(basis.logs)
        middle = start + len(basis.scaling)
        parts = np.exp(np.minimum(basis.logs + theta[:start, None], 200.0))
        if self.name == "single":
            parts[:-1] = 0.0
        variance = parts.sum(axis=0) + 1e-200
        signal = variance**-0.5
        if middle > start:
            signal *= np.exp(np.minimum(theta[start:middle] @ basis.scaling, 200.0))
        signal = np.minimum(signal, 1e4)
        latent = signal - theta[middle : middle + len(basis.moving)] @ basis.moving
        by_log_v = -0.5 * signal
        jacobian = np.concatenate([parts * (by_log_v / variance), signal * basis.scaling, -basis.moving])
        if latent.max() > _KNEE:
            excess = np.maximum(latent - _KNEE, 0.0)
            latent += np.log1p(excess) - excess
            by_log_v, jacobian = by_log_v / (1 + excess), jacobian / (1 + excess)
        if self.name == "ceiling":
            top = 1 / (1 + math.exp(-min(max(theta[-1], -10), 10)))
            log_chance = math.log(top) + log_ndtr(latent)
            capped = ndtri_exp(log_chance)
            density = log_density(capped)
            slope = top * np.exp(log_density(latent) - density)
            latent, by_log_v = capped, by_log_v * slope
            jacobian = np.concatenate([jacobian * slope, [(1 - top) * np.exp(log_chance - density)]])
        return (latent, jacobian, by_log_v) if self.sign > 0 else (-latent, -jacobian, -by_log_v)

    def fitted(self, basis: Basis, data: Observations, steps: int = 80) -> tuple["Law", float]:
        """The law at its posterior mode, by damped Gauss-Newton from `theta`, and the log posterior there."""
        centre, cholesky = self._prior
        whitened, identity = lapack.dtrtrs(cholesky, self.theta - centre, lower=1)[0], np.eye(len(centre))

        def state(point: Floats) -> tuple[float, Floats, Floats, Floats]:
            latent, jacobian, _ = self._evaluate(basis, centre + cholesky @ point)
            value, score, w = data.log_likelihood(latent)
            return float(value.sum() - 0.5 * point @ point), cholesky.T @ jacobian, score, w

        value, jacobian, score, w = state(whitened)
        damping = 1.0
        for _ in range(steps):
            gradient = jacobian @ score - whitened
            _, step, failed = lapack.dposv((jacobian * w) @ jacobian.T + (1 + damping) * identity, gradient)
            if failed or gradient @ step < 2e-3 / (1 + damping):
                break
            step /= max(1.0, np.abs(step).max())
            trial = state(whitened + step)
            if trial[0] > value:
                whitened, damping = whitened + step, damping / 3
                value, jacobian, score, w = trial
            else:
                damping = 4 * damping + 1
        focus = w @ data.inputs / w.sum()
        return replace(self, theta=centre + cholesky @ whitened, focus=focus), value


def fit_laws(columns: InputColumns, data: Observations, single: bool) -> dict[str, Law]:
    """The law, that with a ceiling, and if asked the `single` one, in whichever direction suits the data."""
    basis, centre = Basis(columns, data.inputs), columns.prior[0]

    def best(*starts: Law) -> Law:
        """A start that is far behind after a few steps is not followed to the end."""
        fits = [start.fitted(basis, data, 5) for start in starts]
        lead = max(value for _, value in fits)
        fits = [law.fitted(basis, data) for law, value in fits if value > lead - _FAR_BEHIND]
        return max(fits, key=lambda fit: fit[1])[0]

    plain = best(*(Law("law", columns, sign, centre[:-1], np.empty(0)) for sign in (1, -1)))
    capped = replace(plain, name="ceiling", theta=np.append(plain.theta, centre[-1]))
    laws = {"law": plain, "ceiling": best(capped, replace(capped, theta=centre))}
    if single:
        laws["single"] = best(replace(plain, name="single", theta=centre[:-1]))
    return laws
