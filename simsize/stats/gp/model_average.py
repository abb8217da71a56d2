"""The surrogate of one simulated quantity: an average of Gaussian processes, and their prior weights.

Each is weighted by its prior weight times its marginal likelihood, so that uncertainty about the shape of the
surface reaches the intervals. Shapes: M models, m inputs asked about, n observed points.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.special import chdtrc, ndtr, ndtri

from simsize.question.expressions import Floats
from simsize.stats.gp.laplace import Kernel, Lengths, Pairs, Points, Process, fit_process
from simsize.stats.gp.likelihoods import Link, Observations, group_means, merged, neighbourhoods
from simsize.stats.gp.variance_law import InputColumns, Law, fit_laws

# Kernel(law, scale, length, linear): prior weight
_WITH_LAW = {
    Kernel("law", 0.03, 2, 0): 0.40,
    Kernel("law", 0.2, 2, 0.01): 0.12,
    Kernel("law", 0.6, 2, 0.25): 0.05,
    Kernel("law", 0.3, 0.6, 0.01): 0.01,
    Kernel("law", 2, 3.5, 4): 0.02,
    Kernel("ceiling", 0.03, 2, 0): 0.08,
    Kernel("ceiling", 0.2, 2, 0.01): 0.03,
}
_GENERIC = {
    Kernel(None, 0.03, 2, 1): 0.03,
    Kernel(None, 0.2, 2, 1): 0.03,
    Kernel(None, 0.7, 1.5, 4): 0.03,
    Kernel(None, 2, 3.5, 4): 0.03,
    Kernel(None, 5, 3.5, 4): 0.03,
    Kernel(None, 2, 1.5, 4): 0.03,
    Kernel(None, 2, 0.6, 4): 0.02,
    Kernel(None, 1.5, 0.2, 4): 0.005,
    Kernel(None, 2, 1.5, 4, nugget=0.3): 0.002,
}
_SAW_TOOTH = {
    Kernel("law", 0.03, 2, 0): 0.6,
    Kernel("ceiling", 0.2, 2, 0.01): 0.15,
    Kernel(None, 0.2, 2, 1): 0.15,
    Kernel(None, 2, 3.5, 4): 0.1,
}
_CONTINUOUS = {
    Kernel(None, 0.005, 2, 4): 0.02,
    Kernel(None, 0.5, 3.5, 4): 0.03,
    Kernel(None, 0.3, 0.6, 4): 0.01,
    Kernel(None, 0.2, 2, 4, nugget=0.01): 0.002,
    Kernel(None, 2, 3.5, 4, nugget=0.01): 0.002,
    Kernel(None, 2, 3.5, 4, nugget=0.06): 0.002,
}
# The replicates of a skewed outcome are too noisy to rule out a wild curve, so the prior has to favour a plain one.
_POWER_LAW = {Kernel(None, 0.03, 2, 4): 0.25, Kernel(None, 0.25, 2, 4): 0.2}
# The variance of a saw-tooth, as a multiple of an exact binomial test's: prior weight
_TEETH_IF_DISCRETE = {0.1: 0.25, 0.3: 0.4, 1.0: 0.3, 4.0: 0.05}
_SMOOTH_IF_DISCRETE = 0.02
_TEETH_IF_CONTINUOUS, _WITH_SEVERAL_SIZES = 0.05, 0.004
# A verdict hides its test, so nothing says how large a jump may be. An exact test of 25 events has an SD of 0.06
# on the probit scale, whatever the number of people. That SD: prior weight
_JUMPS_IF_VERDICT = {0.03: 0.3, 0.085: 1.3, 0.17: 0.1}
# The many designs of a set cannot each be backed by replicates, so the allowance for jumps is all margin. Teeth are
# large where the test looks at one count, which shows as a variance law of a single term. They are smaller where it
# compares arms, and small where sizes of different orders each add variance, as clusters and their members do. Teeth
# reach 1.7 SDs, while the lowest of many normal departures reaches about 3, so these SDs are lower than real ones.
_JUMPS_WITH_ARMS, _JUMPS_WITH_LEVELS = {0.02: 0.5, 0.035: 0.8, 0.07: 0.02}, {0.012: 0.3, 0.025: 0.03}
_ARMS_APART = 4  # the greatest ratio between sizes that are taken for those of arms
_SINGLE_COUNT = {
    Kernel("single", 0.03, 2, 0): 0.3,
    Kernel("single", 0.03, 2, 0, nugget=0.055): 1.0,
    Kernel("single", 0.1, 2, 0.01, nugget=0.055): 0.2,
    Kernel("single", 0.03, 2, 0, nugget=0.12): 0.05,
}
_STEP_SDS = {1.0: 0.5, 1.7: 0.5}
# (curve, across): prior weight. The inputs span 2, so the shortest length is a sixteenth of a range.
_CURVES = {
    (0.0, 1.0): 0.30,
    (0.06, 1.0): 0.15,
    (0.06, 0.3): 0.08,
    (0.2, 0.8): 0.15,
    (0.2, 0.3): 0.11,
    (0.2, 0.125): 0.06,
    (0.6, 0.8): 0.10,
    (0.6, 0.3): 0.05,
}
_NONE, _USUAL = (0.0, 1.0), (0.2, 0.3)
_PLAIN = 0.03  # the largest scale of a kernel that has every curve
_LONG = 2.5  # along the other assumptions, where just one bends the surface
JUMPS_SHOWN = 0.98  # the weight of the models with jumps from which the replicates have shown some
_MISFIT_LEVEL = 0.005
_SLOPE_STEP = 0.03


@dataclass(frozen=True)
class Roughness:
    """What is known, beside the means, of jumps between neighbouring designs.

    `statistic` is "discrete" or "continuous", where the test statistic is returned. `step_sd` is that of the
    latent value about its smooth curve, where a parameter acts in steps at unknown places. A `skewed`
    outcome is continuous; a `rescored` one has a threshold that was chosen for each design. A `pilot` fit only
    guides the real one, and makes do with a few models. `for_set` is true where the answer has many designs.
    """

    statistic: str | None = None
    step_sd: float = 0.0
    skewed: bool = False
    rescored: bool = False
    pilot: bool = False
    for_set: bool = False


_UNKNOWN = Roughness()


def prior_weights(
    columns: InputColumns, link: Link, roughness: Roughness, typical: Floats
) -> dict[Kernel, float]:
    """They need not add up to 1. `typical` (columns,) is the input of a typical simulated design."""
    weights = _over_designs(columns, link, roughness, typical)
    has_teeth = roughness.statistic == "discrete" and link.name == "probit"
    if has_teeth and (roughness.rescored or any(columns.assumed)):
        # Each trial is scored where it just passes, which hides its jumps, so a smooth model could win wrongly.
        weights = {kernel: weight for kernel, weight in weights.items() if kernel.lattice}
    if roughness.pilot:
        ranked = sorted(weights, key=lambda kernel: -weights[kernel])
        flexible = [kernel for kernel in ranked if (kernel.scale, kernel.length) == (2, 3.5)]
        weights = {kernel: weights[kernel] for kernel in ranked[:3] + flexible[:1]}
    if not any(columns.assumed):
        return weights
    return {
        replace(kernel, curve=curve, across=across): weight * share
        for kernel, weight in weights.items()
        for (curve, across), share in curve_weights(sum(columns.assumed), kernel.scale).items()
    }


def curve_weights(columns: int, scale: float) -> dict[tuple[float, Lengths], float]:
    """The curves over so many columns of assumptions, with prior weights that add up to 1.

    A kernel whose own `scale` makes it flexible has the usual curve or none.
    """
    if scale > _PLAIN:
        return {(curve, (across,) * columns): 0.5 for curve, across in (_NONE, _USUAL)}
    weights: dict[tuple[float, Lengths], float] = {}
    for (curve, across), weight in _CURVES.items():
        options = [(across,) * columns]
        if 1 < columns <= 3 and curve == _USUAL[0] and across <= _USUAL[1]:
            options += [tuple(across if i == j else _LONG for i in range(columns)) for j in range(columns)]
        weights |= {(curve, lengths): weight / len(options) for lengths in options}
    return weights


def _over_designs(
    columns: InputColumns, link: Link, roughness: Roughness, typical: Floats
) -> dict[Kernel, float]:
    smooth = _WITH_LAW | _GENERIC if link.name == "probit" else _GENERIC | _CONTINUOUS
    if roughness.step_sd:
        return {
            replace(kernel, nugget=max(kernel.nugget, factor * roughness.step_sd)): weight * share
            for kernel, weight in smooth.items()
            for factor, share in _STEP_SDS.items()
        } | _saw_teeth({1.0: 0.3} if roughness.statistic == "discrete" else {}, roughness.step_sd)
    if link.name != "probit":
        return smooth | (_POWER_LAW if roughness.skewed and link.name == "log" else {})
    if roughness.statistic == "discrete":
        kept = {k: _SMOOTH_IF_DISCRETE * w for k, w in smooth.items() if w > 0.1 or k.length < 1}
        return kept | _saw_teeth(_TEETH_IF_DISCRETE)
    if roughness.statistic is None:
        if roughness.for_set:
            logs = (typical * columns.spans + columns.centres)[np.array(columns.sizes)]
            arms = len(logs) < 2 or np.ptp(logs) < math.log(_ARMS_APART)
            return smooth | _jumps(_JUMPS_WITH_ARMS if arms else _JUMPS_WITH_LEVELS) | _SINGLE_COUNT
        return smooth | _jumps(_JUMPS_IF_VERDICT)
    if not any(columns.sizes):
        return smooth
    share = _TEETH_IF_CONTINUOUS if sum(columns.sizes) == 1 else _WITH_SEVERAL_SIZES
    return smooth | _saw_teeth({1.0: share})


def _jumps(sds: dict[float, float]) -> dict[Kernel, float]:
    return {
        replace(kernel, nugget=sd): weight * share
        for sd, share in sds.items()
        for kernel, weight in _SAW_TOOTH.items()
    }


def _saw_teeth(sizes: dict[float, float], nugget: float = 0.0) -> dict[Kernel, float]:
    return {
        replace(kernel, lattice=size, nugget=nugget): weight * share
        for size, share in sizes.items()
        for kernel, weight in _SAW_TOOTH.items()
    }


@dataclass(frozen=True)
class Posterior:
    """A normal mixture for the latent value at each input: weights (M,), means and sds (M, m)."""

    weights: Floats
    means: Floats
    sds: Floats

    @cached_property
    def mean(self) -> Floats:
        return self.weights @ self.means

    @cached_property
    def sd(self) -> Floats:
        return np.asarray(np.sqrt(self.weights @ (self.sds**2 + (self.means - self.mean) ** 2)))

    def quantiles(self, levels: Floats) -> Floats:
        """(levels, m), by bisection between the models' own quantiles."""
        each = self.means + ndtri(levels)[:, None, None] * self.sds
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(20):
            middle = (low + high) / 2
            below = self.weights @ ndtr((middle[:, None] - self.means) / self.sds) < levels[:, None]
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.asarray((low + high) / 2)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, m), right for each input alone. All inputs share the same random numbers."""
        models = rng.choice(len(self.weights), count, p=self.weights)
        return np.asarray(self.means[models] + self.sds[models] * rng.standard_normal((count, 1)))


@dataclass(frozen=True)
class JointPosterior(Posterior):
    """A posterior that also has the covariance (m, m) between the inputs `within` the models of some weights (M,)."""

    within: Callable[[Floats], Floats]

    @property
    def covariance(self) -> Floats:
        """Of the mixture: within the models, and between them."""
        apart = self.means - self.mean
        return self.within(self.weights) + (apart.T * self.weights) @ apart

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, m), right for all the inputs together, in random order of model."""
        parts = []
        for model, share in enumerate(rng.multinomial(count, self.weights)):
            if share:
                errors = rng.standard_normal((share, self.means.shape[1])) @ self._root(model).T
                parts.append(self.means[model] + self.sds[model] * errors)
        return rng.permutation(np.vstack(parts))

    def chance_of_any(self, margins: Floats, count: int, rng: np.random.Generator) -> float:
        """The chance that at least one input fails. `margins` (M, m) is each model's distance from that, in its SDs.

        Every draw is conditioned on one failure and weighted by the reciprocal of its number of failures, so the
        relative error stays small however high the confidence (Owen, Maximov and Chertkov 2019, Electronic Journal
        of Statistics 13).
        """
        tails = ndtr(-margins)
        chances = self.weights[:, None] * tails
        total, size = float(chances.sum()), margins.shape[1]
        if size == 1 or total < 1e-12:
            return total
        picks = np.searchsorted(np.cumsum(chances) / total, (np.arange(count) + 0.5) / count)
        models, designs = np.divmod(picks, size)
        beyond = -ndtri(tails[models, designs] * (1 - rng.random(count))).astype(np.float32)
        normals = rng.standard_normal(((count + 1) // 2, size), np.float32)  # ample, and twice as quick
        normals, shares = np.vstack([normals, -normals]), 0.0
        edges = np.searchsorted(models, np.arange(len(self.weights) + 1)).tolist()
        for model, (start, end) in enumerate(pairwise(edges)):
            if end > start:
                root = self._root(model).astype(np.float32)
                forced = np.arange(end - start), designs[start:end]
                errors = normals[start:end] @ root.T
                errors += (root @ root.T)[forced[1]] * (beyond[start:end] - errors[forced])[:, None]
                failing = errors > margins[model].astype(np.float32)
                failing[forced] = True
                shares += (1 / failing.sum(axis=1)).sum()
        return shares * total / count

    def _root(self, model: int) -> Floats:
        """A square root of one model's correlation matrix, which rounding may have left short of definite."""
        covariance = self.within(np.eye(len(self.weights))[model])
        correlation = covariance / np.outer(self.sds[model], self.sds[model])
        np.fill_diagonal(correlation, 1 + 1e-7)
        root, failed = lapack.dpotrf(correlation.T, lower=1)
        if failed:
            values, vectors = np.linalg.eigh(correlation)
            root = vectors * np.sqrt(np.maximum(values, 0))
            root /= np.linalg.norm(root, axis=1, keepdims=True)
        return np.asarray(root)


@dataclass(frozen=True)
class Misfit:
    """The deviance against its degrees of freedom, and the factor by which every SD is widened for it.

    `jumpy` is the weight of the models in which each design has a departure of its own.
    """

    deviance: float = 0.0
    degrees: float = 0.0
    p_value: float = 1.0
    widening: float = 1.0
    jumpy: float = 0.0

    @property
    def shows_jumps(self) -> bool:
        return self.jumpy > JUMPS_SHOWN


@dataclass(frozen=True)
class Shifts:
    """R rivals to a fitted process, which each move one input column and so shift its prior mean.

    `weights` (R,) are their posterior probabilities, and `offsets` (R, n) their shifts d at the observed points.
    With A = (K + W^-1)^-1 and the coefficients a of `laplace`, a shift has the log Bayes factor d'a - d'Ad / 2. It
    moves the posterior mean at x by d(x) - k(x)'Ad, and leaves the covariance as it was. So hundreds of rivals can be
    weighed for less than the cost of one fit.
    """

    weights: Floats
    columns: NDArray[np.intp]
    offsets: Floats


@dataclass(frozen=True)
class Surrogate:
    """`shifts` are rivals to the leading process. `members` has the observations as given, and the point of
    `data` that each was merged into, where any were.
    """

    data: Observations
    observed: Points
    processes: tuple[Process, ...]
    weights: Floats
    misfit: Misfit
    shifts: Shifts | None = None
    members: tuple[Observations, NDArray[np.intp]] | None = None

    @property
    def link(self) -> Link:
        return self.data.link

    def posterior(self, inputs: Floats, smooth: bool = False, rivals: Floats | None = None) -> Posterior:
        """`smooth` leaves out each design's own departure, which gives the curve through a saw-tooth.

        `rivals` (R, m) has each shift's value of its input column. Without it the shifts are left out.
        """
        pairs = self._pairs(inputs)
        parts = [process.conditioned(pairs, smooth) for process in self.processes]
        return self._mixture(pairs, parts, rivals)

    def joint(self, inputs: Floats, rivals: Floats | None = None) -> JointPosterior:
        pairs = self._pairs(inputs)
        among = Pairs(pairs.left, pairs.left)
        parts = [process.conditioned(pairs) for process in self.processes]

        def within(weights: Floats) -> Floats:
            own, shifted = np.split(weights.copy(), [len(parts)])
            own[self._lead] += shifted.sum()  # a shift has the covariance of the leading process
            used = np.flatnonzero(own).tolist()
            reduction = np.hstack([parts[i][2] * own[i] ** 0.5 for i in used])
            prior = among.covariance({self.processes[i].kernel: own[i] for i in used})
            return np.asarray(self.misfit.widening**2 * (prior - reduction @ reduction.T))

        mixture = self._mixture(pairs, parts, rivals)
        return JointPosterior(mixture.weights, mixture.means, mixture.sds, within)

    def _mixture(
        self, pairs: Pairs, parts: list[tuple[Floats, Floats, Floats]], rivals: Floats | None
    ) -> Posterior:
        """Of the processes, and then the shifts."""
        means, variances = np.array([part[0] for part in parts]), np.array([part[1] for part in parts])
        sds = self.misfit.widening * np.sqrt(np.maximum(variances, 1e-12))
        if self.shifts is None or rivals is None:
            return Posterior(self.weights, means, sds)
        columns, lead = self.shifts.columns, self._lead
        moves = self.slopes[columns][:, pairs.nearest] * (rivals - pairs.left.inputs.T[columns])
        shifted = means[lead] + moves - self.shifts.offsets @ self.processes[lead].whitener @ parts[lead][2].T
        weights = np.concatenate([self.weights * (1 - self.shifts.weights.sum()), self.shifts.weights])
        return Posterior(weights, np.vstack([means, shifted]), np.vstack([sds, sds[[lead] * len(columns)]]))

    @property
    def _lead(self) -> int:
        return int(self.weights.argmax())

    def leading_mean(self, inputs: Floats) -> Floats:
        """The smooth latent mean (m,) under the likeliest process."""
        return self.processes[self._lead].conditioned(self._pairs(inputs), smooth=True)[0]

    @cached_property
    def slopes(self) -> Floats:
        """Of `leading_mean` in each input column, at the observed points: (columns, n)."""
        inputs = self.data.inputs
        steps = _SLOPE_STEP * np.eye(inputs.shape[1])[:, None]
        means = self.leading_mean(np.vstack([inputs, *(inputs - steps)])).reshape(-1, len(inputs))
        return np.asarray((means[0] - means[1:]) / _SLOPE_STEP)

    def offsets(self, column: int, moves: Floats) -> Floats:
        """How `moves` (R, observations) of one input column shift the latent values, to first order: (R, n)."""
        if self.members:
            moves = np.array([group_means(*self.members, move) for move in moves])
        return np.asarray(moves * self.slopes[column])

    def log_bayes_factors(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Of each shift (R, n) against none, and its size in standard errors of the mean of all replicates."""
        top = np.argsort(-self.weights, kind="stable")[:4]
        each = np.empty((len(top), len(offsets)))
        for row, i in zip(each, top, strict=True):
            whitened = offsets @ self.processes[i].whitener
            row[:] = offsets @ self.processes[i].coefficients - 0.5 * np.vecdot(whitened, whitened)
        each /= self.misfit.widening**2
        factors = np.logaddexp.reduce(each + np.log(self.weights[top] / self.weights[top].sum())[:, None])
        w = self.data.log_likelihood(self.processes[top[0]].mode)[2]
        return factors, np.sqrt((offsets - (offsets @ w / w.sum())[:, None]) ** 2 @ w)

    def _pairs(self, inputs: Floats) -> Pairs:
        return Pairs(Points(inputs, self.observed.columns, self.observed.laws), self.observed)

    def without_lightest(self, share: float) -> Self:
        """Drop the least likely models, up to `share` of the weight: prediction costs time for each."""
        order = np.argsort(self.weights, kind="stable")
        return self._only(np.sort(order[np.cumsum(self.weights[order]) > share]))

    def without_jumps(self, unless: float) -> Self:
        """Drop the models with jumps between neighbouring designs, `unless` they have more than that weight."""
        jumpy = np.array([process.kernel.jumpy for process in self.processes])
        if self.weights @ jumpy > unless:
            return self
        return replace(self._only(np.flatnonzero(~jumpy)), shifts=None)

    def with_jumps(self) -> Self:
        """Only the models with jumps, if there are any."""
        kept = np.flatnonzero([process.kernel.jumpy for process in self.processes])
        return replace(self._only(kept), misfit=replace(self.misfit, jumpy=1.0)) if len(kept) else self

    @property
    def single(self) -> NDArray[np.bool_]:
        """Which models have the variance law of a single count."""
        return np.array([process.kernel.law == "single" for process in self.processes])

    def without_single(self) -> Self:
        return self if self.single.all() else self._only(np.flatnonzero(~self.single))

    def _only(self, kept: NDArray[np.intp]) -> Self:
        weights = self.weights[kept] / self.weights[kept].sum()
        return replace(self, processes=tuple(self.processes[i] for i in kept), weights=weights)

    def to_json(self) -> dict[str, Any]:
        laws = self.observed.laws
        arrays = ("inputs", "counts", "means", "noise", "offset")
        stored = {
            "link": vars(self.link),
            "columns": asdict(self.observed.columns),
            "data": {name: getattr(self.data, name) for name in arrays},
            "laws": {
                name: {"sign": law.sign, "theta": law.theta, "focus": law.focus} for name, law in laws.items()
            },
            "models": [vars(process.kernel) for process in self.processes],
            "weights": self.weights,
            "misfit": vars(self.misfit),
        }
        return stored | ({"shifts": vars(self.shifts)} if self.shifts else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        columns = InputColumns(**{name: tuple(values) for name, values in stored["columns"].items()})
        data = Observations(Link(**stored["link"]), **{k: np.array(v) for k, v in stored["data"].items()})
        laws = {
            name: Law(name, columns, law["sign"], np.array(law["theta"]), np.array(law["focus"]))
            for name, law in stored["laws"].items()
        }
        observed = Points(data.inputs, columns, laws)
        weights = dict(zip((Kernel(**model) for model in stored["models"]), stored["weights"], strict=True))
        processes = _fit_each(list(weights), observed, data)
        kept = np.array([weights[process.kernel] for process in processes])
        shifts = (
            Shifts(**{k: np.array(v) for k, v in stored["shifts"].items()}) if "shifts" in stored else None
        )
        return cls(data, observed, processes, kept / kept.sum(), Misfit(**stored["misfit"]), shifts)


@lru_cache(maxsize=8)  # every what-if asks for the same fit again and again
def fit_surrogate(
    columns: InputColumns, data: Observations, negligible: float = 1e-3, roughness: Roughness = _UNKNOWN
) -> Surrogate:
    """Fit every model, and drop those that together hold a `negligible` share of the weight."""
    most = 160 if len(columns.spans) <= 2 else 260
    if len(data.counts) <= most:
        return _average(columns, data, negligible, roughness)
    # A group's mean is not the surface's value at its centroid; a first fit says by how much.
    groups = neighbourhoods(data, most)
    pooled = merged(data, groups)
    pilot = _average(columns, pooled, 0.3, roughness)
    expected = group_means(data, groups, data.link.mean(pilot.posterior(data.inputs).mean))
    at_centroid = data.link.mean(pilot.posterior(pooled.inputs).mean)
    corrected = replace(pooled, offset=data.link.latent(expected) - data.link.latent(at_centroid))
    return replace(_average(columns, corrected, negligible, roughness), members=(data, groups))


def _average(columns: InputColumns, data: Observations, negligible: float, roughness: Roughness) -> Surrogate:
    priors = prior_weights(columns, data.link, roughness, np.average(data.inputs, 0, data.counts))
    single = any(kernel.law == "single" for kernel in priors)
    laws = fit_laws(columns, data, single) if data.link.name == "probit" else {}
    observed = Points(data.inputs, columns, laws)
    processes = _fit_each(list(priors), observed, data)
    logs = np.array([np.log(priors[process.kernel]) + process.log_evidence for process in processes])
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    jumpy = float(weights @ [process.kernel.jumpy for process in processes])
    misfit = replace(_misfit(processes[int(logs.argmax())], data), jumpy=jumpy)
    return Surrogate(data, observed, processes, weights, misfit).without_lightest(negligible)


def _fit_each(kernels: list[Kernel], observed: Points, data: Observations) -> tuple[Process, ...]:
    pairs, own = Pairs(observed, observed), data.start()
    starts: dict[str | None, Floats] = {k: law.latent(observed.basis) for k, law in observed.laws.items()}
    processes = []
    for kernel in kernels:
        if process := fit_process(kernel, pairs, data, starts.get(kernel.law, own)):
            processes.append(process)
            starts.setdefault(None, process.mode)
    return tuple(processes)


def _misfit(process: Process, data: Observations) -> Misfit:
    """Points where nearly every replicate must agree have no chi-square deviance, and add no freedom."""
    informative = np.ones(len(data.counts))
    if data.link.name == "probit":
        rarer = data.counts * ndtr(-np.abs(process.mode + data.offset))
        informative = np.minimum(1.15, 2.5 * np.sqrt(rarer)) - 0.15 * rarer / (rarer + 3)
    deviance = float(data.deviances(process.mode).sum())
    degrees = float(informative.sum() - process.effective_parameters)
    if degrees < 1:
        return Misfit(deviance, max(degrees, 0.0))
    p_value = float(chdtrc(degrees, max(deviance, 0.0)))
    return Misfit(deviance, degrees, p_value, (deviance / degrees) ** 0.5 if p_value < _MISFIT_LEVEL else 1.0)
