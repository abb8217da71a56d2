"""The models of a surrogate's average, and their prior weights."""

import math
from dataclasses import dataclass, replace

import numpy as np

from simsize.question.expressions import Floats
from simsize.stats.gp.laplace import Kernel, Lengths
from simsize.stats.gp.likelihoods import Link
from simsize.stats.gp.variance_law import InputColumns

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
