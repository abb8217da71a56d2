"""Problems whose assumptions take several values, with exact truths: worst cases, and tables of sizes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from simsize.question.definition import Design

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class WorstCaseProblem:
    """`keys` are those of its study file. `feasible` is exact, and `best` is the least feasible objective."""

    name: str
    keys: Mapping[str, Any]
    simulate: Callable[..., Mapping[str, Any]]
    budget: int
    feasible: Callable[[Design], bool]
    best: float


def _keys(design: Any, alternative: Any, null: Any, power: float, level: float = 0.025) -> dict[str, Any]:
    return {
        "design": design,
        "scenarios": {"alternative": alternative, "null": null},
        "outcomes": {"reject": "z > c"},
        "minimize": {"size": "n"},
        "constraints": {"power": f"alternative.reject >= {power}", "type_1": f"null.reject <= {level}"},
    }


def borrowing_trial(n: int, effect: float, drift: float, rng: Any, replicates: int) -> dict[str, Any]:
    """Test, then pool: 50 historical controls count unless they differ by more than a standard error."""
    treated, control = rng.normal([[effect], [0.0]], n**-0.5, (2, replicates))
    gap = rng.normal(drift, 50**-0.5, replicates) - control
    borrowed = 50 * (np.abs(gap) < np.sqrt(1 / n + 1 / 50))
    return {"z": (treated - control - gap * borrowed / (n + borrowed)) / np.sqrt(1 / n + 1 / (n + borrowed))}


def borrowing_rejection(n: int, c: float, effect: float, drift: Any, historical: int = 50) -> Any:
    """Given the gap between the two control means, the statistic is normal. The gap is integrated out."""
    drift, se = np.asarray(drift, float)[..., None], np.sqrt(1 / n + 1 / historical)
    share, sd = historical / (n + historical), np.sqrt(1 / n + 1 / (n + historical))
    total = 0.0
    for low, high, pooled in (-14 * se - 1, -se, False), (-se, se, True), (se, 14 * se + 1, False):
        for start, end in pairwise(np.linspace(low, high, 5)):
            gap = start + (end - start) * (_NODES + 1) / 2
            mean = effect + share * (gap - drift) - pooled * share * gap
            rejects = ndtr((mean - c * (sd if pooled else np.sqrt(2 / n))) / sd)
            total += (rejects * stats.norm.pdf(gap, drift, se)) @ _WEIGHTS * (end - start) / 2
    return total


def _borrowing_feasible(design: Any) -> bool:
    n, c = design["n"], design["c"]
    worst = borrowing_rejection(n, c, 0.0, np.linspace(-0.8, 0.8, 321)).max()
    return bool(worst <= 0.025 and borrowing_rejection(n, c, 0.4, 0.0) >= 0.9)


def _pooled_z(controls: Any, treated: Any, n: int) -> Any:
    rate = (controls + treated) / (3 * n)
    return (treated / n - controls / (2 * n)) / np.sqrt(np.maximum(rate * (1 - rate), 1e-12) * 1.5 / n)


def proportions_trial(n: int, p0: float, p1: float, rng: Any, replicates: int) -> dict[str, Any]:
    """The pooled z-test of two proportions, with two controls for each treated participant."""
    return {"z": _pooled_z(rng.binomial(2 * n, p0, replicates), rng.binomial(n, p1, replicates), n)}


def proportions_rejection(n: int, c: float, p0: Any, p1: Any) -> Any:
    """By enumerating every table."""
    controls, treated = np.arange(2 * n + 1), np.arange(n + 1)
    left = stats.binom.pmf(controls, 2 * n, np.asarray(p0)[..., None])
    right = stats.binom.pmf(treated, n, np.asarray(p1)[..., None])
    return ((left @ (_pooled_z(controls[:, None], treated, n) > c)) * right).sum(axis=-1)


def _unconditional_feasible(design: Any) -> bool:
    n, c, rates = design["n"], design["c"], np.linspace(0.01, 0.5, 491)
    worst = proportions_rejection(n, c, rates, rates).max()
    return bool(worst <= 0.025 and proportions_rejection(n, c, 0.2, 0.5) >= 0.8)


def bernoulli(chance: Callable[..., Any]) -> Callable[..., dict[str, Any]]:
    def simulate(rng: Any, replicates: int, **inputs: Any) -> dict[str, Any]:
        return {"reject": rng.random(replicates) < chance(**inputs)}

    return simulate


def _power_problem(name: str, power: Callable[..., Any], ranges: Mapping[str, Any]) -> WorstCaseProblem:
    """The least n with 80% power at every combination of the assumptions."""
    axes = [entry.get("choices") or np.linspace(entry["min"], entry["max"], 61) for entry in ranges.values()]
    grid = dict(zip(ranges, np.meshgrid(*axes), strict=True))
    keys = {"design": {"n": {"min": 20, "max": 1000}}, "scenarios": {"alternative": ranges}}
    keys |= {"minimize": {"size": "n"}, "constraints": {"power": "alternative.reject >= 0.8"}}

    @cache
    def feasible(n: int) -> bool:
        return bool(power(n=n, **grid).min() >= 0.8)

    best = next(filter(feasible, range(20, 1001)))
    return WorstCaseProblem(name, keys, bernoulli(power), 40_000, lambda d: feasible(d["n"]), best)


def _difference_power(n: Any, p: Any) -> Any:
    """For a difference of 0.15 in two proportions. It is lowest in the middle of the range."""
    return ndtr(0.15 / np.sqrt((p * (1 - p) + (p + 0.15) * (0.85 - p)) / n) - 1.96)


def _dip_power(n: Any, delay: Any) -> Any:
    """A quarter of the effect is lost over about a tenth of the range."""
    return ndtr(0.35 * (1 - 0.25 * np.exp(-(((delay - 7.3) / 0.7) ** 2))) * np.sqrt(n / 2) - 1.96)


def _two_power(n: Any, p: Any, icc: Any) -> Any:
    return _difference_power(n / (1 + 9 * icc), p)


def _three_power(n: Any, p: Any, icc: Any, dropout: Any) -> Any:
    return _two_power(n * (1 - dropout), p, icc)


def _exact_power(n: Any, rate: Any) -> Any:
    """Of the exact binomial test of a rate of 0.2, at 0.025."""
    return stats.binom.sf(stats.binom.isf(0.025, n, 0.2), n, rate)


def _blocks_power(n: Any, effect: Any) -> Any:
    """Only whole blocks of 12 are randomised."""
    return ndtr(effect * np.sqrt(n // 12 * 6) - 1.96)


_RATE, _ICC = {"p": {"min": 0.05, "max": 0.7}}, {"icc": {"min": 0.0, "max": 0.1}}
_CRITICAL = {"min": 1.8, "max": 2.6}
WORST_CASES = {
    problem.name: problem
    for problem in (
        WorstCaseProblem(
            "borrowing",
            _keys(
                {"n": {"min": 50, "max": 400}, "c": _CRITICAL},
                {"effect": 0.4, "drift": 0.0},
                {"effect": 0.0, "drift": {"min": -0.8, "max": 0.8}},
                0.9,
            ),
            borrowing_trial,
            500_000,
            _borrowing_feasible,
            137,
        ),
        WorstCaseProblem(
            "unconditional",
            _keys(
                {"n": {"min": 15, "max": 60}, "c": _CRITICAL},
                {"p0": 0.2, "p1": 0.5},
                {"p0": {"min": 0.01, "max": 0.5}, "p1": {"equals": "p0"}},
                0.8,
            ),
            proportions_trial,
            5_000_000,
            _unconditional_feasible,
            29,
        ),
        _power_problem("control-rate", _difference_power, _RATE),
        _power_problem("narrow-dip", _dip_power, {"delay": {"min": 0.0, "max": 12.0}}),
        _power_problem("exact", _exact_power, {"rate": {"min": 0.35, "max": 0.5}}),
        _power_problem("blocks", _blocks_power, {"effect": {"min": 0.4, "max": 0.6}}),
        _power_problem("two-ranges", _two_power, _RATE | _ICC),
        _power_problem(
            "three-ranges", _three_power, _RATE | _ICC | {"dropout": {"choices": [0.0, 0.1, 0.2]}}
        ),
    )
}


@dataclass(frozen=True)
class TableProblem:
    """A table of the least size with the power `target`. `power` is exact, and takes the size and the assumptions."""

    name: str
    sizes: range
    values: Mapping[str, list[float]]
    target: float
    power: Callable[..., Any]
    simulate: Callable[..., Mapping[str, Any]] | None = None  # which returns a p-value; else only the verdict
    budget: int = 9000

    @property
    def keys(self) -> dict[str, Any]:
        return {
            "design": {"n": {"min": self.sizes[0], "max": self.sizes[-1]}},
            "scenarios": {"alternative": {name: {"choices": values} for name, values in self.values.items()}},
            "outcomes": {"reject": "p < 0.025"} if self.simulate else {},
            "minimize": {"size": "n"},
            "constraints": {"power": f"alternative.reject >= {self.target}"},
        }


def cluster_power(n: Any, effect: Any, icc: Any) -> Any:
    """With n clusters of 10 in each arm, by the noncentral t."""
    degrees = 2 * n - 2
    shift = effect / np.sqrt(2 * (icc + (1 - icc) / 10) / n)
    return stats.nct.sf(stats.t.isf(0.025, degrees), degrees, shift)


def cluster_trial(n: int, effect: float, icc: float, rng: Any, replicates: int) -> dict[str, Any]:
    degrees, shift = 2 * n - 2, effect / np.sqrt(2 * (icc + (1 - icc) / 10) / n)
    t = rng.normal(shift, 1, replicates) / np.sqrt(rng.chisquare(degrees, replicates) / degrees)
    return {"p": stats.t.sf(t, degrees)}


def _exact_trial(n: int, rate: float, rng: Any, replicates: int) -> dict[str, Any]:
    return {"p": stats.binom.sf(rng.binomial(n, rate, replicates) - 1, n, 0.2)}


def _blocks_trial(n: int, effect: float, rng: Any, replicates: int) -> dict[str, Any]:
    return {"p": ndtr(-rng.normal(effect * np.sqrt(n // 12 * 6), 1, replicates))}


_CLUSTERS = range(5, 201), {"effect": [0.25, 0.3, 0.35], "icc": [0.01, 0.05, 0.1]}, 0.9, cluster_power
_EXACT = range(10, 201), {"rate": [0.32, 0.35, 0.4, 0.45]}, 0.8, _exact_power
_BLOCKS = range(12, 401), {"effect": [0.3, 0.4, 0.5, 0.7]}, 0.8, _blocks_power
TABLES = {
    problem.name: problem
    for problem in (
        TableProblem("table", *_CLUSTERS),
        TableProblem("table-p", *_CLUSTERS, cluster_trial),
        TableProblem("table-exact", *_EXACT),
        TableProblem("table-exact-p", *_EXACT, _exact_trial),
        TableProblem("table-blocks", *_BLOCKS),
        TableProblem("table-blocks-p", *_BLOCKS, _blocks_trial),
    )
}
