"""Simulators as people write them: they draw data, round sizes and use exact tests, yet the truth is known.

The adaptive method was tuned on these. `benchmarks.held_out_problems` has others, which were not tuned on.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special, stats

from tests.support.problems import STANDARD, Problem, cluster_power, powered, ranges, t_power, two_arm_power

ONE_SCENARIO = {"scenarios": {"alternative": {}}}


def t_test(effect: Any, count: int, rng: np.random.Generator, replicates: int) -> Any:
    """The t statistics of two arms of `count` normal values, a standardised `effect` apart."""
    treated, control = rng.normal(effect, 1, (replicates, count)), rng.normal(0, 1, (replicates, count))
    variance = (treated.var(axis=1, ddof=1) + control.var(axis=1, ddof=1)) / count
    return (treated.mean(axis=1) - control.mean(axis=1)) / np.sqrt(variance)


def t_test_p(effect: Any, count: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"p": special.stdtr(2 * count - 2, -t_test(effect, count, rng, replicates))}


def with_p_values(problem: Problem, simulator: Callable[..., Any], level: float = 0.025) -> Problem:
    """The problem with a simulator that returns `p`, which [outcomes] compares with `level`."""
    return replace(
        problem, keys={**problem.keys, "outcomes": {"reject": f"p < {level}"}}, simulator=simulator
    )


def drawing_p_values(problem: Problem) -> Problem:
    """A problem whose only outcome is `reject`, with a continuous p-value that has the same power."""

    def simulator(rng: np.random.Generator, replicates: int, **inputs: Any) -> dict[str, Any]:
        signal = special.ndtri(problem.means(**inputs)["reject"]) - special.ndtri(0.025)
        return {"p": special.ndtr(-signal - rng.standard_normal(replicates))}

    return with_p_values(problem, simulator)


def binary_only(problem: Problem, level: float = 0.025) -> Problem:
    """The problem with a simulator that keeps its p-value to itself."""

    def simulator(**inputs: Any) -> dict[str, Any]:
        return {"reject": problem.replicates(**inputs)["p"] < level}

    keys = {key: value for key, value in problem.keys.items() if key != "outcomes"}
    return replace(problem, name=f"{problem.name}-binary", keys=keys, simulator=simulator)


def bounded_mean(
    name: str, high: int, mean: Callable[..., Any], draw: Callable[..., Any], limit: float, budget: int
) -> Problem:
    """The least n, from 20 up, at which the mean of a continuous outcome is at most `limit`."""
    keys = ONE_SCENARIO | {
        "design": ranges(n=(20, high)),
        "minimize": {"size": "n"},
        "constraints": {"limit": f"alternative.loss <= {limit}"},
    }
    return Problem(name, keys, lambda n: {"loss": mean(n)}, budget, draws={"loss": draw})


def binomial_pmf(n: int, rate: float) -> Any:
    return stats.binom.pmf(np.arange(n + 1), n, rate)


def fisher_p(control: Any, treated: Any, n0: int, n1: int) -> Any:
    return _fisher_table(int(n0), int(n1))[control, treated]


@cache
def _fisher_table(n0: int, n1: int) -> Any:
    """One-sided p-values, by the successes in each arm: hypergeometric tails along the antidiagonals."""
    a, b = np.ogrid[: n0 + 1, : n1 + 1]
    chances = np.zeros((n0 + n1 + 1, n1 + 1))
    chances[a + b, b] = special.binom(n0, a) * special.binom(n1, b) / special.binom(n0 + n1, a + b)
    return np.cumsum(chances[:, ::-1], axis=1)[:, ::-1][a + b, b]


@np.vectorize
def fisher_power(n0: int, n1: int, p0: float = 0.2, p1: float = 0.55, level: float = 0.025) -> float:
    n0, n1 = int(n0), int(n1)
    return float(binomial_pmf(n0, p0) @ (_fisher_table(n0, n1) < level) @ binomial_pmf(n1, p1))


def _fisher(n0: int, n1: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"p": fisher_p(rng.binomial(n0, 0.2, replicates), rng.binomial(n1, 0.55, replicates), n0, n1)}


def _pooled_z(control: Any, treated: Any, n: int) -> Any:
    """Of two proportions, with twice as many controls."""
    overall = (control + treated) / (3 * n)
    return (treated - control / 2) / np.sqrt(np.maximum(overall * (1 - overall), 1e-12) * 1.5 * n)


def _z_trial(n: int, p0: float, p1: float, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    return {"z": _pooled_z(rng.binomial(2 * n, p0, replicates), rng.binomial(n, p1, replicates), n)}


@np.vectorize
def _z_rate(n: int, c: float, p0: float, p1: float) -> float:
    n = int(n)
    return float(
        binomial_pmf(2 * n, p0) @ (_pooled_z(*np.ogrid[: 2 * n + 1, : n + 1], n) > c) @ binomial_pmf(n, p1)
    )


def _yates_p(x: Any, a: int, y: Any, b: int) -> Any:
    """Of the chi-squared test with continuity correction, for x events in a and y in b."""
    total, events = a + b, x + y
    spread = 1.0 * a * b * events * (total - events)
    statistic = total * np.maximum(np.abs(x * b - y * a) - total / 2, 0) ** 2 / np.maximum(spread, 1)
    return special.erfc(np.sqrt(statistic / 2))


def _halves(n: float) -> tuple[int, int]:
    return int(n) - int(n) // 2, int(n) // 2


def _continues(x: Any, y: Any, look: tuple[int, int], level: float) -> Any:
    return (_yates_p(x, look[0], y, look[1]) < level) & (x * look[1] >= y * look[0])


def _interim(
    n: int, share: float, level1: float, level2: float, rng: Any, replicates: int, **rates: Any
) -> Any:
    """An early outcome decides whether to go on. A late one, which needs the early one, decides the trial."""
    look, end, seen, late = _halves(share * n), _halves(n), [], []
    for first, last, early, final in zip(look, end, rates["early"], rates["late"], strict=True):
        seen.append(rng.binomial(first, early, replicates))
        late.append(rng.binomial(seen[-1] + rng.binomial(last - first, early, replicates), final / early))
    goes = _continues(seen[0], seen[1], look, level1)
    wins = goes & (_yates_p(late[0], end[0], late[1], end[1]) < level2)
    return {"win": wins, "recruited": np.where(goes, n, sum(look))}


def _interim_means(early: list[float], late: list[float], **design: Any) -> dict[str, Any]:
    @np.vectorize
    def exact(n: float, share: float, level1: float, level2: float) -> tuple[float, float]:
        look, end, tables = _halves(share * n), _halves(n), []
        for first, last, rate, final in zip(look, end, early, late, strict=True):
            counts = np.arange(last + 1)
            among_seen = stats.binom.pmf(counts, np.arange(first + 1)[:, None], final / rate)
            plus_others = stats.binom.pmf(counts - counts[:, None], last - first, final)
            tables.append(binomial_pmf(first, rate)[:, None] * among_seen @ plus_others)  # (early, late)
        goes = _continues(*np.ogrid[: look[0] + 1, : look[1] + 1], look, level1)
        x, y = np.ogrid[: end[0] + 1, : end[1] + 1]
        win = (goes * (tables[0] @ (_yates_p(x, end[0], y, end[1]) < level2) @ tables[1].T)).sum()
        return win, sum(look) + (n - sum(look)) * (tables[0].sum(axis=1) @ goes @ tables[1].sum(axis=1))

    return dict(zip(("win", "recruited"), exact(**design), strict=True))


def _few_clusters(m: Any, k: Any, effect: float) -> dict[str, Any]:
    """A t statistic judged as a z, which is too liberal with few clusters."""
    degrees = 2 * k - 2
    return {
        "reject": t_power(effect * np.sqrt(k / 2 / (0.05 + 0.95 / m)), degrees, special.stdtr(degrees, -1.96))
    }


def _two_sizes_p(n: int, k: int, effect: float, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
    """p-values whose rate below `a` is that of the problem `two-constraints`."""
    if effect:
        return {"p": special.ndtr(-rng.normal(effect / np.sqrt(2 / n + 0.06 / k), 1, replicates))}
    return {"p": (1 - rng.random(replicates) ** (1 / 1.4)) / (1 + 1.5 / k)}


_FLOORED = with_p_values(
    replace(STANDARD["cluster"], name="floored", means=lambda n, k: {"reject": cluster_power(n // k * k, k)}),
    lambda n, k, rng, replicates: t_test_p(0.3 / np.sqrt(0.05 + 0.95 / (n // k)), k, rng, replicates),
)
_BLOCKS = with_p_values(
    powered(
        "blocks", ranges(n=(24, 400)), lambda n: two_arm_power(n // 12 * 12, 0.4), 0.8, {"size": "n"}, 4000
    ),
    lambda n, rng, replicates: t_test_p(0.4, n // 12 * 12, rng, replicates),
)
_ARMS = {"control": "n0", "treated": "n1"}
_FISHER = with_p_values(
    powered("fisher", ranges(n0=(15, 70), n1=(15, 70)), fisher_power, 0.8, _ARMS, 20000, reference=(70, 70)),
    _fisher,
)
_NULLS = {f"null{i}": {"p0": i / 10, "p1": i / 10} for i in (1, 3, 5)}
_TWO_CONSTRAINTS = STANDARD["two-constraints"]

ROUGH = {
    problem.name: problem
    for problem in (
        _FLOORED,
        _BLOCKS,
        _FISHER,
        Problem(
            "free-threshold",
            {
                "design": ranges(n=(15, 60), c=(1.8, 2.6)),
                "scenarios": {"alternative": {"p0": 0.2, "p1": 0.5}, **_NULLS},
                "outcomes": {"reject": "z > c"},
                "minimize": {"treated": "n"},
                "constraints": {"power": "alternative.reject >= 0.8"}
                | {f"{name}_limit": f"{name}.reject <= 0.025" for name in _NULLS},
            },
            lambda **inputs: {"reject": _z_rate(**inputs)},
            500000,
            least=29,
            simulator=_z_trial,
            outcome_only=("c",),
        ),
        bounded_mean(
            "skewed",
            400,
            lambda n: 10 / np.sqrt(n),
            lambda mean, rng, replicates, n: mean * rng.lognormal(-1.125, 1.5, replicates),
            1.0,
            2000,
        ),
        Problem(
            "interim",
            {
                "design": ranges(n=(300, 700), share=(0.05, 0.5), level1=(0.0, 1.0), level2=(0.0, 1.0)),
                "scenarios": {
                    "null": {"early": [0.25, 0.25], "late": [0.1, 0.1]},
                    "alternative": {"early": [0.25, 0.125], "late": [0.1, 0.03]},
                },
                "minimize": {"expected": "null.recruited"},
                "constraints": {"size": "null.win <= 0.1", "power": "alternative.win >= 0.8"},
            },
            _interim_means,
            12000,
            least=186.0,  # attained by a feasible design; the true least is unknown, so judge validity alone
            simulator=_interim,
        ),
        bounded_mean(
            "squared-error",
            1000,
            lambda n: 1 / n,
            lambda mean, rng, replicates, n: (rng.gamma(n, 1 / n, replicates) - 1) ** 2,
            0.005,
            4000,
        ),
        Problem(
            "few-clusters",
            {
                "design": ranges(m=(5, 100), k=(3, 60)),
                "scenarios": {"alternative": {"effect": 0.4}, "null": {"effect": 0.0}},
                "outcomes": {"reject": "z > 1.96"},
                "minimize": {"people": "m * k", "clusters": "k"},
                "constraints": {"power": "alternative.reject >= 0.8", "size": "null.reject <= 0.035"},
            },
            _few_clusters,
            30000,
            reference=(1000, 60),
            simulator=lambda m, k, effect, **run: {"z": t_test(effect / np.sqrt(0.05 + 0.95 / m), k, **run)},
        ),
        binary_only(_FLOORED),
        binary_only(_BLOCKS),
        binary_only(_FISHER),
        bounded_mean(
            "rare-cost",  # usually nothing, and rarely a large amount
            400,
            lambda n: 100 / n,
            lambda mean, rng, replicates, n: (
                (rng.random(replicates) < mean / 50) * rng.exponential(50, replicates)
            ),
            1.0,
            4000,
        ),
        replace(
            _TWO_CONSTRAINTS,
            name="free-level",
            keys={**_TWO_CONSTRAINTS.keys, "outcomes": {"reject": "p < a"}},
            simulator=_two_sizes_p,
            outcome_only=("a",),
        ),
    )
}
