"""The people that a whole run simulates, over its budget times the answer's size. The target is at most 1.2.

    python -m benchmarks.waste [--seeds 5] [--only lme4] [--program OTHER/bin/simsize]

The simulator keeps the count, so the replicates of the guards and the probes are in it. A set's size is the mean
of its designs'. `--program` measures another installation.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

TARGET = 1.2
PYTHON = """
from scipy.special import ndtr

def simulate(rng, replicates, {names}):
    with open({tally!r}, "a") as tally:
        print(replicates * {people}, file=tally)
    return {{"p": ndtr(-rng.normal(0.3 / (2 * ({variance})) ** 0.5, 1, replicates))}}
"""
R = """
library(lme4)
simulate <- function(k, m) {{
  cat(k * m, "\\n", file = {tally!r}, append = TRUE)
  cluster <- rep(seq_len(2 * k), each = m)
  treated <- as.numeric(cluster > k)
  y <- 0.3 * treated + rnorm(2 * k, sd = sqrt(0.05))[cluster] + rnorm(2 * k * m, sd = sqrt(0.95))
  fit <- suppressMessages(lmer(y ~ treated + (1 | cluster), data.frame(y, treated, cluster)))
  list(p = pt(coef(summary(fit))["treated", "t value"], 2 * k - 2, lower.tail = FALSE))
}}
"""
STUDY = """
name = "waste"
simulator = "{file}:simulate"
budget = {budget}
design = {{ {design} }}
minimize = {{ {minimize} }}
scenarios = {{ alternative = {{}} }}
outcomes = {{ reject = "p < 0.025" }}
constraints = {{ power = "alternative.reject >= 0.8" }}
"""


@dataclass(frozen=True)
class Case:
    """A trial of as many people as the product of its sizes. Without the `variance` of an arm's mean, lme4 fits it."""

    ranges: dict[str, tuple[int, int]]
    minimize: str
    budget: int
    variance: str = ""


_CLUSTERS, _COST = "0.05 / k + 0.95 / (k * m)", 'cost = "k * (20 + m)"'
CASES = {
    "narrow": Case({"n": (10, 400)}, 'size = "n"', 4000, "1 / n"),
    "wide": Case({"n": (10, 100_000)}, 'size = "n"', 4000, "1 / n"),
    "two-sizes": Case({"k": (4, 500), "m": (2, 500)}, _COST, 5000, _CLUSTERS),
    "two-sizes-set": Case(
        {"k": (4, 200), "m": (2, 200)}, 'clusters = "k", people = "k * m"', 5000, _CLUSTERS
    ),
    "three-sizes": Case(
        {"s": (4, 200), "c": (1, 20), "m": (2, 100)},
        'cost = "s * (50 + c * (10 + m))"',
        10000,
        "(0.04 + 0.06 / c + 0.9 / (c * m)) / s",
    ),
    "lme4": Case({"k": (4, 500), "m": (2, 500)}, _COST, 1500),
}


def processor_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def run(case: Case, seed: int, program: str) -> tuple[float, float, float]:
    """The waste, the best value of the first objective, and the processor seconds of one whole run."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as elsewhere:
        tally, file = Path(elsewhere, "tally"), "trial.py" if case.variance else "trial.R"
        names, people = ", ".join(case.ranges), " * ".join(case.ranges)
        source = PYTHON if case.variance else R
        Path(folder, file).write_text(
            source.format(names=names, people=people, variance=case.variance, tally=str(tally))
        )
        design = ", ".join(f"{name} = {{ min = {a}, max = {b} }}" for name, (a, b) in case.ranges.items())
        Path(folder, "study.toml").write_text(
            STUDY.format(file=file, budget=case.budget, design=design, minimize=case.minimize)
        )
        command = [program, "run", "study.toml", "--seed", str(seed), "--workers", "1", "--format", "json"]
        began = processor_seconds()
        done = subprocess.run([*command, "--quiet"], cwd=folder, stdout=subprocess.PIPE, check=True)
        seconds, designs = processor_seconds() - began, json.loads(done.stdout)["designs"]
        simulated = sum(map(float, tally.read_text().split()))
    size = statistics.mean(math.prod(one["design"].values()) for one in designs)
    best = min(next(iter(one["objectives"].values())) for one in designs)
    return simulated / case.budget / size, best, seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--program", default=str(Path(sys.executable).with_name("simsize")))
    arguments, worst = parser.parse_args(), 0.0
    print("| Case | Waste | Objective | Processor time, s |\n|---|---|---|---|")
    for name in arguments.only:
        runs = [run(CASES[name], seed, arguments.program) for seed in range(1, arguments.seeds + 1)]
        waste, objective, seconds = map(statistics.mean, zip(*runs, strict=True))
        print(f"| `{name}` | {waste:.2f} | {objective:.1f} | {seconds:.1f} |", flush=True)
        worst = max(worst, waste)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
