"""Simulators that return only their verdict, and whose power jumps between neighbouring designs.

The adaptive method was tuned on `JUMPS`. Run `HELD_OUT_JUMPS` only to confirm a change.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.rough_problems import with_p_values
from tests.support.problems import Problem, binomial_power, one_size, powered, ranges, t_power, two_arm_power


def _poisson_power(exposure: Any, null: float = 0.05, rate: float = 0.1) -> Any:
    """Of the exact test that a rate of events exceeds `null`."""
    return stats.poisson.sf(stats.poisson.isf(0.025, null * exposure), rate * exposure)


def _poisson_p(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"p": stats.poisson.sf(rng.poisson(0.1 * n, replicates) - 1, 0.05 * n)}


@np.vectorize
def _wald_rate(n: int, p: float) -> float:
    """How often Wald's test finds that a proportion exceeds 0.1."""
    rates = np.arange(n + 1) / n
    rejects = rates - 0.1 > 1.96 * np.sqrt(rates * (1 - rates) / n)
    return float(stats.binom.pmf(np.arange(n + 1), n, p) @ rejects)


def _interim_look_power(n: Any) -> Any:
    """From 182 in each arm the plan has an interim look, which leaves the final test a level of 0.02."""
    return t_power(0.3 * np.sqrt(n / 2), 2 * n - 2, np.where(n < 182, 0.025, 0.02))


def _no_more_failures_power(n: Any) -> Any:
    """A device passes if the exact upper limit of its failure rate, truly 0.4%, is below 1.2%."""
    return stats.binom.cdf(stats.binom.ppf(0.05, n, 0.012) - 1, n, 0.004)


def _vaccine_power(n: Any) -> Any:
    """The exact test that efficacy exceeds 30% when it is 65%, from the split of n cases."""
    return binomial_power(n, 1 / 1.7, 1 / 1.35, 0.025)


def _second_centre_power(n: Any) -> Any:
    """Each further 70 people need another centre, which dilutes the effect."""
    return two_arm_power(n, 0.36 * 0.96 ** (n // 70))


def _odd_median_power(n: Any) -> Any:
    """An analysis that pairs people off, and is weaker when one is left over."""
    return special.ndtr(0.2 * np.sqrt(n) * np.where(n % 2, 0.95, 1.0) - 1.96)


_POISSON = one_size("poisson-binary", 50, 800, lambda n: _poisson_power(n))
_SITES = ranges(sites=(4, 30), each=(5, 40))

JUMPS = {
    problem.name: problem
    for problem in (
        _POISSON,
        with_p_values(replace(_POISSON, name="poisson"), _poisson_p),
        Problem(
            "wald-level",
            {
                "design": ranges(n=(30, 300)),
                "scenarios": {"alternative": {"p": 0.2}, "null": {"p": 0.1}},
                "minimize": {"size": "n"},
                "constraints": {"power": "alternative.reject >= 0.8", "level": "null.reject <= 0.014"},
            },
            lambda n, p: {"reject": _wald_rate(n, p)},
            100000,
        ),
        one_size("changed-plan", 10, 400, _interim_look_power),
        powered(
            "poisson-set",
            ranges(n=(40, 300), months=(6, 36)),
            lambda n, months: _poisson_power(n * months / 12),
            0.8,
            {"people": "n", "duration": "months"},
            5000,
            reference=(300, 36),
        ),
    )
}
HELD_OUT_JUMPS = {
    problem.name: problem
    for problem in (
        one_size("device", 100, 3000, _no_more_failures_power),
        one_size("vaccine", 20, 300, _vaccine_power, 0.9),
        one_size("centres", 20, 500, _second_centre_power),
        one_size("parity", 20, 600, _odd_median_power),
        powered(
            "sites-cost",  # an exact binomial test of all the sites' people
            _SITES,
            lambda sites, each: binomial_power(sites * each, 0.1, 0.18, 0.025),
            0.8,
            {"cost": "sites * (15 + each) + each ** 2 / 4"},
            5000,
        ),
        powered(
            "small-sample-set",  # with fewer than 20 clusters in an arm, a conservative correction applies
            ranges(k=(8, 50), m=(5, 60)),
            lambda k, m: t_power(
                0.35 * np.sqrt(k / 2 / (0.05 + 0.95 / m)), 2 * k - 2, np.where(k < 20, 0.018, 0.025)
            ),
            0.8,
            {"clusters": "k", "people": "k * m"},
            5000,
            reference=(50, 600),
        ),
    )
}
