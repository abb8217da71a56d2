"""Where each stopping rule stops, and how good the estimate then is.

python -m benchmarks.stopping [--runs 1000]
"""

import argparse
from collections.abc import Callable

import numpy as np

from simsize.question.expressions import Floats
from simsize.stats.stopping import HalfWidth, Omega, Rule, Running, decide

Draw = Callable[[np.random.Generator, int], Floats]
CAP = 100_000


def normal(mean: float, sd: float) -> tuple[str, float, Draw]:
    return f"Normal({mean:g}, {sd:g})", mean, lambda rng, count: rng.normal(mean, sd, count)


def bernoulli(chance: float) -> tuple[str, float, Draw]:
    return f"Bernoulli({chance:g})", chance, lambda rng, count: 1.0 * (rng.random(count) < chance)


EXPONENTIAL = "Exponential(1)", 1.0, lambda rng, count: rng.exponential(1, count)
LOGNORMAL = "Lognormal(0, 1)", float(np.exp(0.5)), lambda rng, count: rng.lognormal(0, 1, count)
PROPORTIONS = [bernoulli(0.05), bernoulli(0.8), bernoulli(0.99)]
CASES: list[tuple[tuple[str, float, Draw], Rule]] = [
    *((outcome, Omega(0.05)) for outcome in (normal(10, 2), normal(100, 20), normal(0.1, 0.02), EXPONENTIAL)),
    *((outcome, Omega(0.05)) for outcome in (*PROPORTIONS, normal(0, 1))),
    *((outcome, HalfWidth(0.01)) for outcome in PROPORTIONS),
    (normal(10, 2), HalfWidth(0.1)),
    (EXPONENTIAL, HalfWidth(0.05)),
    (LOGNORMAL, HalfWidth(0.1)),
    (LOGNORMAL, HalfWidth(0.5)),
]


def run(draw: Draw, rule: Rule, rng: np.random.Generator) -> tuple[Floats, int] | None:
    """The replicates up to the stop, and how many were simulated. None when the cap comes first."""
    values = np.empty(0)
    while (decision := decide(values[:, None], [rule])).stop is None:
        if len(values) >= CAP:
            return None
        values = np.concatenate([values, draw(rng, min(decision.more, CAP - len(values)))])
    return values[: decision.stop], len(values)


def row(outcome: tuple[str, float, Draw], rule: Rule, runs: int) -> list[str]:
    name, truth, draw = outcome
    runs = runs if truth else max(1, runs // 10)  # a mean of 0 runs to the cap
    stopped = [found for seed in range(runs) if (found := run(draw, rule, np.random.default_rng(seed)))]
    title = f"omega {rule.omega}" if isinstance(rule, Omega) else f"half_width {rule.half_width}"
    if not stopped:
        return [name, title, f"none of {runs} by {CAP:,}", "", "", "", ""]
    counts = np.array([len(values) for values, _ in stopped])
    errors = np.array([values.mean() - truth for values, _ in stopped])
    low, high = np.hstack([Running.of(values)[-1:].limits(0.95) for values, _ in stopped])
    within = 0.01 if isinstance(rule, Omega) else rule.half_width
    return [
        name,
        title,
        "{:,.0f} ({:,.0f} to {:,.0f})".format(*np.percentile(counts, [50, 5, 95])),
        f"{errors.std():.2g}",
        f"{np.mean(np.abs(errors) < within):.0%}" if isinstance(rule, HalfWidth) or "Bern" in name else "",
        f"{np.mean((low <= truth) & (truth <= high)):.0%}",
        f"{sum(simulated for _, simulated in stopped) / counts.sum() - 1:.0%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    print("| Outcome | Rule | Median stop (5% to 95%) | SD of the mean | Close | Covered | Extra |")
    print("|---" * 7 + "|")
    for outcome, rule in CASES:
        print(f"| {' | '.join(row(outcome, rule, runs))} |", flush=True)


if __name__ == "__main__":
    main()
