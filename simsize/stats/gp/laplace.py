"""One Gaussian process for a latent value, fitted by the Laplace approximation.

Its prior mean is a variance law (or zero), and its prior covariance

    law's features + linear (1 + u . u') + scale^2 Matern32(|u - u'| / length) + nugget^2 [u = u'].

A Matern 3/2 kernel is rougher than most power surfaces, which keeps it honest on those with a corner.

A nuisance parameter can bend an error rate far more sharply than a sample size does, and in much the same way at
neighbouring designs. So, with d the design's input columns and a the assumptions', the last term becomes

    (curve^2 Matern32(|d - d'| / 2) + nugget^2 [d = d']) Matern52(|a - a'| / across).

A design's own departure, such as the saw-tooth of an exact test, is thus a smooth function of the assumptions too.

The algebra is that of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 3.4,
with a prior mean added. Equation numbers are theirs. With n observed points and m asked about:

    f  (n,)    the latent values, with prior mean mu and prior covariance K (n, n)
    W  (n,)    minus the second derivative of the log likelihood in f
    B  (n, n)  I + W^1/2 K W^1/2, and L its lower Cholesky factor (3.26)
    a  (n,)    K^-1 (f - mu), which at the mode is the gradient of the log likelihood (3.17)
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import Observations, squared_distances
from simsize.stats.gp.variance_law import Basis, InputColumns, Law

Lengths = tuple[float, ...]
_DESIGN_LENGTH = 2.0
_SETTLED = 0.05  # a last Newton step, squared, in the standard errors of the observations


@dataclass(frozen=True)
class Kernel:
    """`law` names the prior mean, if any. `lattice` adds so many times the nugget of an exact test's saw-tooth.

    `curve` and `across` are the size and the lengths of the term along assumptions.
    """

    law: str | None
    scale: float
    length: float
    linear: float
    nugget: float = 0.0
    lattice: float = 0.0
    curve: float = 0.0
    across: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "across", tuple(self.across))  # JSON gives a list

    @property
    def jumpy(self) -> bool:
        return self.lattice > 0 or self.nugget > 0


@dataclass
class Points:
    """Inputs (m, columns), with what every kernel needs of them, computed once."""

    inputs: Floats
    columns: InputColumns
    laws: Mapping[str, Law]
    _trends: dict[str | None, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.columns, self.inputs)

    def trend(self, law: str | None) -> tuple[Floats, Floats]:
        """The prior mean (m,), and features (p, m): a constant, the inputs, then those of the law."""
        if law not in self._trends:
            mean, parts = np.zeros(len(self.inputs)), [np.ones((1, len(self.inputs))), self.inputs.T]
            if law:
                mean, features = self.laws[law].linearised(self.basis)
                parts.append(features)
            self._trends[law] = mean, np.concatenate(parts)
        return self._trends[law]

    def feature_variances(self, kernel: Kernel) -> Floats:
        """Of the features' weights, a priori: (p,)."""
        variances = np.ones(len(self.trend(kernel.law)[1]))
        variances[: 1 + self.inputs.shape[1]] = kernel.linear
        return variances

    def nugget(self, kernel: Kernel) -> Floats:
        """The variance that each point has of its own: (m,)."""
        return kernel.nugget**2 + kernel.lattice * self._lattice

    @cached_property
    def _lattice(self) -> Floats:
        # A count out of n moves in steps of 1 / sqrt(n p q) standard deviations; the rejection
        # boundary falls anywhere within one, which gives a variance of about 0.4 / n.
        log_sizes = (self.inputs * self.columns.spans + self.columns.centres) * self.columns.sizes
        return np.asarray(np.minimum(0.4 * np.exp(-log_sizes.max(axis=1)), 0.04))


class AssumptionPairs:
    """The term along assumptions between inputs (m, columns) and (n, columns), sharing the work between kernels."""

    def __init__(self, left: Floats, right: Floats, assumed: tuple[bool, ...]) -> None:
        self._left, self._right, self._assumed = left, right, np.array(assumed, dtype=bool)
        self._along: dict[Lengths, Floats] = {}
        self._product: dict[Lengths, Floats] = {}

    @cached_property
    def _designs(self) -> tuple[Floats, tuple[NDArray[np.intp], ...]]:
        """The correlation between the designs, and the pairs that are one design."""
        squares = squared_distances(self._left[:, ~self._assumed], self._right[:, ~self._assumed])
        r = np.sqrt(squares * (3 / max(1.0, (~self._assumed).sum() / 2))) / _DESIGN_LENGTH
        return (1 + r) * np.exp(-r), np.nonzero(squares < 1e-14)

    @cached_property
    def _settings(self) -> tuple[Floats, NDArray[np.intp]]:
        """The distinct assumptions on the left, which are mostly few, and the one that each input has."""
        settings, which = np.unique(self._left[:, self._assumed], axis=0, return_inverse=True)
        return settings, which.reshape(-1)

    def covariance(self, kernel: Kernel, nugget: Floats) -> Floats:
        """(m, n), where `nugget` (m,) is the variance that each left design has of its own."""
        (designs, (here, there)), (settings, which) = self._designs, self._settings
        if (across := kernel.across) not in self._along:
            r = np.sqrt(5 * squared_distances(settings / across, self._right[:, self._assumed] / across))
            self._along[across] = (1 + r + r * r / 3) * np.exp(-r)
            self._product[across] = designs * self._along[across][which]
        result = kernel.curve**2 * self._product[across]
        if nugget.any():
            result[here, there] += nugget[here] * self._along[across][which[here], there]
        return result


class Pairs:
    """Prior covariances between two sets of points, sharing the work between kernels."""

    def __init__(self, left: Points, right: Points) -> None:
        self.left, self.right = left, right
        self._squares = squared_distances(left.inputs, right.inputs)
        # Distances grow with the root of the dimension; lengths are stated for two columns or fewer.
        self._distances = np.sqrt(self._squares * (3 / max(1.0, left.inputs.shape[1] / 2)))
        self._matern: dict[float, Floats] = {}
        self.assumed = AssumptionPairs(left.inputs, right.inputs, left.columns.assumed)

    @cached_property
    def same(self) -> tuple[NDArray[np.intp], ...]:
        """The pairs that are one point."""
        return np.divmod(np.flatnonzero(self._squares < 1e-14), self._squares.shape[1])

    @property
    def nearest(self) -> NDArray[np.intp]:
        """The right point that is nearest to each left one."""
        return np.asarray(self._squares.argmin(axis=1))

    def matern(self, length: float) -> Floats:
        if length not in self._matern:
            r = self._distances * (-1 / length)
            self._matern[length] = (1 - r) * np.exp(r)
        return self._matern[length]

    def covariance(self, weights: Mapping[Kernel, float]) -> Floats:
        """The weighted sum of some kernels: (left, right). What they have in common is multiplied out once."""
        by_law: dict[str | None, Any] = defaultdict(float)
        by_length: dict[float, float] = defaultdict(float)
        result = np.zeros(self._squares.shape)
        for kernel, weight in weights.items():
            by_law[kernel.law] += weight * self.left.feature_variances(kernel)
            by_length[kernel.length] += weight * kernel.scale**2
            if kernel.across:
                result += weight * self.assumed.covariance(kernel, self.left.nugget(kernel))
            elif kernel.jumpy:
                result[self.same] += weight * self.left.nugget(kernel)[self.same[0]]
        for law, variances in by_law.items():
            result += (self.left.trend(law)[1].T * variances) @ self.right.trend(law)[1]
        for length, variance in by_length.items():
            result += variance * self.matern(length)
        return result


@dataclass(frozen=True)
class Process:
    """A fitted process: `coefficients` is a, and `whitener` is (L^-1 W^1/2)'.

    With k (m, n) the prior covariance to the observed points, the posterior mean is the prior mean plus
    k @ coefficients (3.21), and the covariance falls by (k @ whitener) (k @ whitener)' (3.24 and 3.29).
    """

    kernel: Kernel
    observed: Points
    mode: Floats
    coefficients: Floats
    whitener: Floats
    log_evidence: float
    effective_parameters: float  # n - trace(B^-1)

    @cached_property
    def _projections(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Coefficients and whitener side by side, and the same with each part of the kernel multiplied in."""
        both = np.column_stack([self.coefficients, self.whitener])
        variances = self.observed.feature_variances(self.kernel)
        by_feature = (variances[:, None] * self.observed.trend(self.kernel.law)[1]) @ both
        return both, self.kernel.scale**2 * both, by_feature, variances

    def conditioned(self, pairs: Pairs, smooth: bool = False) -> tuple[Floats, Floats, Floats]:
        """At the left points of `pairs`: the posterior mean and variance (m,), and k @ whitener (m, n)."""
        kernel, (both, by_matern, by_feature, variances) = self.kernel, self._projections
        mean, features = pairs.left.trend(kernel.law)
        nugget = pairs.left.nugget(kernel) if kernel.jumpy and not smooth else np.zeros(len(mean))
        if kernel.across:
            stationary = pairs.assumed.covariance(kernel, nugget)
            stationary += kernel.scale**2 * pairs.matern(kernel.length)
            product = stationary @ both
        else:
            product = pairs.matern(kernel.length) @ by_matern
            if kernel.jumpy and not smooth:
                here, there = pairs.same
                np.add.at(product, here, nugget[here, None] * both[there])
        product += features.T @ by_feature
        prior = variances @ (features * features) + (kernel.scale**2 + kernel.curve**2) + nugget
        reduction = product[:, 1:]
        return mean + product[:, 0], prior - np.vecdot(reduction, reduction), reduction


def fit_process(kernel: Kernel, pairs: Pairs, data: Observations, start: Floats) -> Process | None:
    """Find the posterior mode by Newton's method (Algorithm 3.1), from the latent values `start` (n,).

    None where it breaks down or does not settle.
    """
    prior_mean, covariance = pairs.left.trend(kernel.law)[0], pairs.covariance({kernel: 1.0})
    latent, size = start, len(start)
    _, gradient, w = data.log_likelihood(latent)
    for _ in range(40):
        sqrt_w = np.sqrt(w)
        b_matrix = covariance * sqrt_w
        b_matrix *= sqrt_w[:, None]
        b_matrix.reshape(-1)[:: size + 1] += 1
        cholesky, failed = lapack.dpotrf(b_matrix.T, lower=1, overwrite_a=1)
        if failed:
            return None
        # The Newton step (3.18), as a = W^1/2 B^-1 W^-1/2 (W (f - mu) + gradient).
        working = sqrt_w * (latent - prior_mean) + gradient / sqrt_w
        coefficients = sqrt_w * lapack.dpotrs(cholesky, working, lower=1)[0]
        step = prior_mean + covariance @ coefficients - latent
        latent, previous_w = latent + step, w
        log_likelihood, gradient, w = data.log_likelihood(latent)
        if np.maximum(previous_w, w) @ step**2 < _SETTLED:
            break
    else:
        return None
    inverse = lapack.dtrtri(cholesky, lower=1)[0]
    log_evidence = (  # 3.32
        log_likelihood.sum() - 0.5 * coefficients @ (latent - prior_mean) - np.log(cholesky.diagonal()).sum()
    )
    whitener, effective = (inverse * sqrt_w).T, size - (inverse**2).sum()
    return Process(kernel, pairs.left, latent, coefficients, whitener, float(log_evidence), float(effective))
