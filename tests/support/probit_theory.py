"""The examples of Maruo, Tada, Ishii and Gosho (2018) whose power is known exactly. Tests use them too."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from simsize.question.definition import Question
from simsize.stats import probit_curve
from tests.support import offline

Power = Callable[[Any], Any]  # of the size of each group

TARGET = 0.8
Z = float(special.ndtri(0.975))


def z_test(size: int) -> Power:
    """Example 1. Power crosses the target half a participant below `size`."""
    return lambda n: special.ndtr((Z + special.ndtri(TARGET)) * np.sqrt(n / (size - 0.5)) - Z)


def futility(n: Any, effect: float = 0.46792) -> Any:
    """The trial stops halfway if conditional power under the observed trend is below one half."""
    root, drift = np.sqrt(0.5), effect * np.sqrt(np.asarray(n) / 2) - Z
    both = stats.multivariate_normal(cov=[[1, root], [root, 1]], seed=0)
    return both.cdf(np.stack([root * drift, drift], axis=-1))


def equivalence(n: Any, margin: float = 0.53043) -> Any:
    """The 95% interval must lie within the margin, which is four times the true difference."""
    scaled = margin * np.sqrt(np.asarray(n) / 2)
    return np.maximum(0, special.ndtr(0.75 * scaled - Z) + special.ndtr(1.25 * scaled - Z) - 1)


def limit(power: Power, sizes: Any, replicates: int = 1000) -> tuple[float, float]:
    """The estimate and its standard error, when each size has exactly its expected number of successes."""
    curve = probit_curve.fit(np.sqrt(sizes), replicates * power(sizes), np.full(len(sizes), replicates))
    root, se = curve.crossing(TARGET)
    return root**2, 2 * root * se


def table_grid(size: int) -> Any:
    """Steps of 5 from the first power above 0.6, to the point nearest the first above 0.9."""
    sizes = np.arange(1, 4 * size)
    first, last = (sizes[z_test(size)(sizes) > level][0] for level in (0.6, 0.9))
    return first + 5 * np.arange(round((last - first) / 5) + 1)


def probit_sd(size: int, replicates: int) -> float:
    return probit_curve.rounded_sd(*limit(z_test(size), table_grid(size), replicates))


def ordinary_moments(size: int, replicates: int) -> tuple[float, float]:
    """The mean and SD of the first size whose estimate passes the target, if each estimate is normal."""
    sizes = np.arange(1, 4 * size + 1)
    power = z_test(size)(sizes)
    stays = special.ndtr(np.sqrt(replicates) * (TARGET - power) / np.sqrt(power * (1 - power)))
    chances = np.concatenate([[1.0], np.cumprod(stays)[:-1]]) * (1 - stays)
    mean = chances @ sizes
    return float(mean), float(np.sqrt(chances @ (sizes - mean) ** 2))


def replicates_needed(size: int, procedure: str) -> int:
    """Table 1: the fewest replicates at each n that bring the answer's SD below 1% of the true size."""

    def excess(replicates: float) -> float:
        sd = probit_sd(size, replicates) if procedure == "probit" else ordinary_moments(size, replicates)[1]
        return sd - 0.01 * size

    return int(np.ceil(optimize.brentq(excess, 20, 20_000, xtol=1e-3)))


def question(low: int, high: int, method: str = "probit", target: float = TARGET, **options: Any) -> Question:
    """The smallest n from `low` to `high` that has the target power."""
    return offline.question(
        method=method,
        design={"n": {"min": low, "max": high}},
        scenarios={"alternative": {}},
        minimize={"size": "n"},
        constraints={"power": f"alternative.reject >= {target}"},
        options={method: options},
    )


def study(power: Power, seed: int) -> offline.OfflineStudy:
    def trial(n: int, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
        return {"reject": rng.random(replicates) < power(n)}

    return offline.OfflineStudy(offline.vectorised(trial), seed)
