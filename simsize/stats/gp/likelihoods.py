"""How pooled replicates at n design points depend on a latent value f, and how f maps to the mean.

| link     | outcome              | mean                |
|----------|----------------------|---------------------|
| probit   | binary               | Phi(f)              |
| log      | continuous, positive | centre * exp(f)     |
| identity | continuous           | centre + scale * f  |
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri, xlogy

from simsize.question.expressions import Floats
from simsize.stats.intervals import adjusted_proportion

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
BORROWED_DEGREES = 40  # of freedom, with which a point's variance is drawn towards its neighbours'
_LEAST_VARIANCE = 1e-6  # of one replicate on the latent scale, so that exact outcomes stay solvable


def log_density(x: Floats) -> Floats:
    """Logarithm of the standard normal density."""
    return np.asarray(-0.5 * x * x - _LOG_ROOT_TWO_PI)


@dataclass(frozen=True)
class Link:
    """An increasing map between a quantity's mean and its latent value."""

    name: Literal["probit", "log", "identity"]
    centre: float = 0.0
    scale: float = 1.0

    def latent(self, mean: ArrayLike) -> Floats:
        """Means that the link cannot reach go to a very large latent value of the right sign."""
        values = np.asarray(mean, dtype=float)
        if self.name == "probit":
            inside = ndtri(np.clip(values, 1e-12, 1 - 1e-12))
            return np.where(values < 0, -1e9, np.where(values > 1, 1e9, inside))
        if self.name == "log":
            return np.asarray(np.log(np.maximum(values / self.centre, 1e-300)))
        return np.asarray((values - self.centre) / self.scale)

    def mean(self, latent: Floats) -> Floats:
        if self.name == "probit":
            return np.asarray(ndtr(latent))
        if self.name == "log":
            return np.asarray(self.centre * np.exp(np.minimum(latent, 100.0)))
        return self.centre + self.scale * latent


@dataclass(frozen=True, eq=False)
class Observations:
    """Pooled replicates. Each array is (n,), except `inputs`, (n, columns).

    `noise` is one replicate's variance on the latent scale (unused by probit). A point observes the
    latent value at its inputs plus `offset`, which is not zero only where several designs were merged.
    """

    link: Link
    inputs: Floats
    counts: Floats
    means: Floats
    noise: Floats
    offset: Floats

    @cached_property
    def _content(self) -> tuple[object, ...]:
        arrays = self.inputs, self.counts, self.means, self.noise, self.offset
        return self.link, *(array.tobytes() for array in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observations) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @classmethod
    def binary(cls, inputs: Floats, counts: Floats, means: Floats) -> Self:
        """Half a success and half a failure, shared by all points, keep the fit finite where all agree."""
        means = adjusted_proportion(means * counts.sum(), counts.sum(), 0.5)
        return cls(Link("probit"), inputs, counts, means, np.ones(len(counts)), np.zeros(len(counts)))

    @classmethod
    def continuous(cls, inputs: Floats, counts: Floats, means: Floats, variances: Floats) -> Self:
        """Choose the link from the data. `variances` are those of single replicates."""
        if np.all(means > 2 * np.sqrt(variances / counts)):
            link = Link("log", centre=float(np.exp(np.log(means).mean())))
            noise = variances / means**2
        else:
            spread = float(np.sqrt(means.var() + np.mean(variances / counts)))
            link = Link("identity", float(means.mean()), spread or abs(float(means.mean())) or 1.0)
            noise = variances / link.scale**2
        return cls(link, inputs, counts, means, steadied(inputs, counts, noise), np.zeros(len(counts)))

    @cached_property
    def _successes_and_failures(self) -> tuple[Floats, Floats]:
        return self.counts * self.means, self.counts * (1 - self.means)

    def with_offset(self, offset: Floats) -> Self:
        return replace(self, offset=offset)

    def start(self) -> Floats:
        """A finite latent value for each point, from its own replicates alone."""
        if self.link.name == "probit":
            return (
                self.link.latent(adjusted_proportion(self.means * self.counts, self.counts, 0.5))
                - self.offset
            )
        return self.link.latent(self.means) - self.offset

    def log_likelihood(self, latent: Floats) -> tuple[Floats, Floats, Floats]:
        """Each point's log likelihood, its gradient in the latent value, and W: minus its second derivative."""
        f = latent + self.offset
        if self.link.name == "probit":
            f = np.minimum(np.maximum(f, -1e3), 1e3)
            yes, no = self._successes_and_failures
            log_yes, log_no, density = log_ndtr(f), log_ndtr(-f), log_density(f)
            up, down = np.exp(density - log_yes), np.exp(density - log_no)
            curvature = yes * up * (up + f) + no * down * (down - f)
            return yes * log_yes + no * log_no, yes * up - no * down, np.maximum(curvature, 1e-12)
        precision = self.counts / self.noise
        gap = self.link.latent(self.means) - f
        if self.link.name == "identity":
            return -0.5 * precision * gap**2, precision * gap, precision
        # The gamma quasi-likelihood: unlike the logarithm of a mean, its score is unbiased in small batches.
        excess = np.expm1(np.minimum(gap, 30.0))
        return precision * (gap - excess), precision * excess, precision * np.maximum(1 + excess, 0.5)

    def deviances(self, latent: Floats) -> Floats:
        """Twice each point's loss of log likelihood against a perfect fit."""
        best = np.zeros(len(latent))
        if self.link.name == "probit":
            best = self.counts * (xlogy(self.means, self.means) + xlogy(1 - self.means, 1 - self.means))
        value, gradient, _ = self.log_likelihood(latent)
        if self.link.name == "log":  # a batch of zeros is no surprise, though it would be to a gamma variable
            return np.asarray(np.minimum(-2 * value, gradient**2 * self.noise / self.counts))
        return np.asarray(2 * (best - value))

    @cached_property
    def typical_noise(self) -> float:
        """One replicate's variance on the latent scale, where most of the replicates are."""
        return float(1 / np.average(self.information(self.inputs, self.start()), weights=self.counts))

    def information(self, inputs: Floats, latent: Floats) -> Floats:
        """The Fisher information of one new replicate at each of m `inputs`, where f is `latent`: (m,)."""
        if self.link.name == "probit":
            f = np.clip(latent, -30, 30)
            return np.asarray(np.exp(2 * log_density(f) - log_ndtr(f) - log_ndtr(-f)))
        return np.asarray(1 / self.noise[squared_distances(inputs, self.inputs).argmin(axis=1)])


def squared_distances(left: Floats, right: Floats) -> Floats:
    """Between the rows of (m, columns) and (n, columns): (m, n)."""
    squares = left @ (-2 * right.T)
    squares += np.vecdot(left, left)[:, None]
    squares += np.vecdot(right, right)
    return np.asarray(np.abs(squares, out=squares))


def steadied(inputs: Floats, counts: Floats, noise: Floats, borrowed: float = BORROWED_DEGREES) -> Floats:
    """Shrink each sample variance towards those nearby: a small batch that is quiet by luck must not rule.

    Where more degrees of freedom are `borrowed` than usual, the excess comes from all the points alike.
    """
    degrees = counts - 1
    if not degrees.any():
        return np.ones(len(counts))
    lenders = np.argsort(-degrees, kind="stable")[:300]
    nearness = (1 + squared_distances(inputs, inputs[lenders]) / (0.1 * inputs.shape[1])) ** -3
    nearness *= degrees[lenders]
    excess, overall = borrowed - BORROWED_DEGREES, np.average(noise, weights=degrees)
    local = (nearness @ noise[lenders] + excess * overall) / (nearness.sum(axis=1) + excess)
    shrunk = (degrees * noise + borrowed * local) / (degrees + borrowed)
    return np.asarray(np.maximum(shrunk, _LEAST_VARIANCE))
