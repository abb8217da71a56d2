"""The `ego` and `fixed` methods on the cluster trial, beside the figures of Wilson and others (2021).

    python -m benchmarks.published_ego --seeds 30

The paper's runs added an artificial error to the exact power, and knew its variance, which no user does. The
rows marked "as published" imitate that: `ego` is told the exact variances, and `fixed` gets normal replicates.
They must land within 0.03 of the paper's share, plus two standard errors. The other rows are as users run them.
"""

import argparse
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from simsize.evidence.history import Sample
from simsize.methods import ego
from simsize.stats.pareto import hypervolume
from tests.support.problems import STANDARD, cluster_power

CLUSTER = STANDARD["cluster"]


@dataclass(frozen=True)
class Case:
    """`published` has the paper's share of the true hypervolume, set size and share of valid sets."""

    name: str
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    published: tuple[float | None, ...] = ()
    budget: int = 5000


def _ego(points: int, *published: float | None) -> Case:
    options = {"kernel": "matern", "initial_points": points, "replicates": 100}
    return Case(f"ego, {points} initial points, as published", "ego", options, published)


CASES = (
    _ego(20, 0.790, 10.9, 0.98),
    _ego(10, 0.790, None, None),
    _ego(30, 0.780, None, None),
    Case("ego, default", "ego"),
    Case("fixed, 50 points, as published", "fixed", {}, (0.531, 4.4, None)),
    Case("fixed, 1,000 points, as published", "fixed", {}, (None, None, 0.37), 100_000),
    Case("fixed, 50 points, default", "fixed"),
    Case("fixed, 1,000 points, default", "fixed", budget=100_000),
    Case("fixed, 50 points, exact interval", "fixed", {"interval": "exact"}),
    Case("fixed, 1,000 points, exact interval", "fixed", {"interval": "exact"}, budget=100_000),
)


def _exact_variances(sample: Sample) -> np.ndarray:
    power = cluster_power(**{name: np.array([design[name] for design in sample.designs]) for name in "nk"})
    return power * (1 - power)


def _normal_draws(power: float, rng: np.random.Generator, replicates: int, **_: int) -> np.ndarray:
    return rng.normal(power, np.sqrt(power * (1 - power)), replicates)


def measure(case: Case, seeds: int) -> np.ndarray:
    """Share, size and validity for each seed. As in the paper, underpowered designs count towards the share."""
    question, rows = CLUSTER.question(method=case.method, options={case.method: case.options}), []
    normal = case.published and case.method == "fixed"
    problem = replace(CLUSTER, draws={"reject": _normal_draws}) if normal else CLUSTER
    told = case.published and case.method == "ego"
    with mock.patch.object(ego, "variances", _exact_variances) if told else nullcontext():
        for seed in range(1, seeds + 1):
            found = problem.study(seed).run(question, case.budget).answer.designs
            volume = hypervolume([list(c.objectives.values()) for c in found], CLUSTER.reference)
            rows.append((volume / CLUSTER.truth, len(found), CLUSTER.score([c.design for c in found]).valid))
    return np.array(rows, dtype=float)


def agrees(case: Case, runs: np.ndarray) -> bool:
    slacks = (0.03, 1.0, 0.05) + 2 * runs.std(axis=0, ddof=1) / len(runs) ** 0.5
    triples = zip(runs.mean(axis=0), case.published, slacks, strict=False)
    return all(expected is None or abs(found - expected) <= slack for found, expected, slack in triples)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", nargs="+", choices=["ego", "fixed"], default=["ego", "fixed"])
    arguments, passed = parser.parse_args(), True
    print(
        "| Run | Seeds | Share (SE) | Designs | Valid | Paper: share, designs, valid |\n" + "|---" * 6 + "|"
    )
    for case in (case for case in CASES if case.method in arguments.method):
        runs = measure(case, arguments.seeds)
        (share, size, valid), se = runs.mean(axis=0), runs[:, 0].std(ddof=1) / len(runs) ** 0.5
        paper = ", ".join("-" if value is None else str(value) for value in case.published)
        passed &= (close := agrees(case, runs))
        cells = f"{len(runs)} | {share:.3f} ({se:.3f}) | {size:.1f} | {valid:.0%} | {paper}"
        print(f"| {case.name} | {cells}{' MISSED' * (not close)} |", flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
