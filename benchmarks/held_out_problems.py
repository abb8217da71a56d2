"""Rough problems of other shapes than those in `benchmarks.rough_problems`.

Run them only to confirm a change. A method that is tuned on them can no longer be judged by them.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.rough_problems import (
    ONE_SCENARIO,
    binary_only,
    binomial_pmf,
    bounded_mean,
    fisher_p,
    fisher_power,
    t_test_p,
    with_p_values,
)
from tests.support.problems import Problem, one_size, powered, ranges, t_power, two_arm_power


def _cluster_effect(effect: float, icc: float, size: Any) -> Any:
    """In SDs of a cluster's mean."""
    return effect / np.sqrt(icc + (1 - icc) / size)


def _wedge_signal(k: Any, m: Any) -> Any:
    """Hussey and Hughes's stepped wedge with four sequences, each of k // 4 clusters."""
    within, between = 0.95 / m, 0.05
    return 0.25 / np.sqrt(within * (within + 5 * between) / (2.5 * within + 7.5 * between) / (k // 4))


def _z_test_p(signal: float, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"p": special.ndtr(-rng.normal(signal, 1, replicates))}


def _unequal_signal(k: Any, share: Any) -> Any:
    treated = np.round(k * share)
    return 1.2 / np.sqrt(1 / treated + 1 / (k - treated))


def _unequal(k: int, share: float, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    t = rng.normal(_unequal_signal(k, share), 1, replicates) / np.sqrt(
        rng.chisquare(k - 2, replicates) / (k - 2)
    )
    return {"p": special.stdtr(k - 2, -t)}


def _sign_p(wins: Any, discordant: Any) -> Any:
    return stats.binom.sf(wins - 1, discordant, 0.5)


def _mcnemar(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    discordant = rng.binomial(n, 0.7, replicates)
    return {"p": _sign_p(rng.binomial(discordant, 0.8), discordant)}


@np.vectorize
def _mcnemar_power(n: int) -> float:
    discordant, wins = np.ogrid[: int(n) + 1, : int(n) + 1]
    rejections = stats.binom.pmf(wins, discordant, 0.8) * (_sign_p(wins, discordant) < 0.025)
    return float(binomial_pmf(int(n), 0.7) @ rejections.sum(axis=1))


def _boschloo(n: int, p0: float, p1: float, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"p": fisher_p(rng.binomial(n, p0, replicates), rng.binomial(n, p1, replicates), n, n)}


def _shortfall(n: Any) -> Any:
    """The mean excess of an exponential demand, of mean 40, over a stock of n."""
    return 40 * np.exp(-n / 40)


def _wards(n: Any) -> Any:
    """The people who are left after 15% drop out, in whole wards of nine."""
    return np.floor(0.85 * n) // 9 * 9


_TWO_SIZES = {"participants": "n", "clusters": "k"}

HELD_OUT = {
    problem.name: problem
    for problem in (
        with_p_values(
            powered(
                "stepped-wedge",
                ranges(k=(4, 48), m=(4, 60)),
                lambda k, m: special.ndtr(_wedge_signal(k, m) + special.ndtri(0.025)),
                0.8,
                {"clusters": "k", "people": "5 * k * m"},
                6000,
                reference=(48, 4000),
            ),
            lambda k, m, **run: _z_test_p(_wedge_signal(k, m), **run),
        ),
        with_p_values(
            powered(
                "groups",  # as many whole groups of m as it takes to hold n people
                ranges(n=(60, 400), m=(4, 16)),
                lambda n, m: two_arm_power(np.ceil(n / m), _cluster_effect(0.4, 0.03, m)),
                0.8,
                {"cost": "n + 6 * n / m"},
                5000,
            ),
            lambda n, m, **run: t_test_p(_cluster_effect(0.4, 0.03, m), -(-n // m), **run),
        ),
        binary_only(
            with_p_values(
                powered(
                    "two-arms",  # n people in all, shared between two arms of k clusters
                    ranges(n=(200, 900), k=(8, 50)),
                    lambda n, k: two_arm_power(k, _cluster_effect(0.35, 0.08, n // (2 * k))),
                    0.8,
                    _TWO_SIZES,
                    6000,
                    reference=(900, 50),
                ),
                lambda n, k, **run: t_test_p(_cluster_effect(0.35, 0.08, n // (2 * k)), k, **run),
            )
        ),
        with_p_values(
            powered(
                "unequal",  # a treated cluster costs three times as much, and their number is rounded
                ranges(k=(12, 60), share=(0.15, 0.6)),
                lambda k, share: t_power(_unequal_signal(k, share), k - 2),
                0.8,
                {"cost": "k * (1 + 2 * share)"},
                6000,
                truth_steps={"share": 0.0005},
            ),
            _unequal,
        ),
        with_p_values(
            one_size("wards", 30, 400, lambda n: two_arm_power(_wards(n), 0.45)),
            lambda n, **run: t_test_p(0.45, int(_wards(n)), **run),
        ),
        with_p_values(one_size("mcnemar", 10, 120, _mcnemar_power), _mcnemar),
        Problem(
            "boschloo",  # Fisher's test, with its nominal level raised as far as the true level allows
            {
                "design": ranges(n=(10, 60), a=(0.02, 0.1)),
                "scenarios": {"alternative": {"p0": 0.3, "p1": 0.7}, "null": {"p0": 0.5, "p1": 0.5}},
                "outcomes": {"reject": "p < a"},
                "minimize": {"size": "n"},
                "constraints": {"power": "alternative.reject >= 0.8", "level": "null.reject <= 0.025"},
            },
            lambda n, a, p0, p1: {"reject": fisher_power(n, n, p0, p1, a)},
            100000,
            truth_steps={"a": 0.001},
            simulator=_boschloo,
            outcome_only=("a",),
        ),
        bounded_mean(
            "stock-out",
            400,
            _shortfall,
            lambda mean, rng, replicates, n: np.maximum(rng.exponential(40, replicates) - n, 0),
            1.0,
            4000,
        ),
        Problem(
            "net-benefit",  # a steady gain, less a loss with a Pareto tail
            ONE_SCENARIO
            | {
                "design": ranges(n=(20, 400)),
                "minimize": {"size": "n"},
                "constraints": {"worthwhile": "alternative.net >= 1"},
            },
            lambda n: {"net": 2 - 11 / np.sqrt(n)},
            3000,
            draws={
                "net": lambda mean, rng, replicates, n: 2 - (2 - mean) * 1.5 * rng.pareto(2.5, replicates)
            },
        ),
    )
}
