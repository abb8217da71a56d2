"""Score methods on the problems with exact answers: quality, valid runs, set size and planning time.

    python -m benchmarks.quality --method adaptive ego --problem cluster t-test --seeds 100

`--problem` also takes `standard` (the nine with targets), `others`, `rough`, `held-out`, `jumps`,
`held-out-jumps` and `all`. With `--p-values`, a problem that draws a verdict draws a continuous p-value instead.
"""

import argparse
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import bdtr
from threadpoolctl import threadpool_limits

from benchmarks.held_out_problems import HELD_OUT
from benchmarks.jump_problems import HELD_OUT_JUMPS, JUMPS
from benchmarks.rough_problems import ROUGH, drawing_p_values
from simsize.errors import InputError
from simsize.running.trying import default_block
from tests.support.other_problems import OTHERS
from tests.support.problems import STANDARD, Problem, Score

PROBLEMS = STANDARD | OTHERS | ROUGH | HELD_OUT | JUMPS | HELD_OUT_JUMPS
GROUPS = {
    "standard": STANDARD,
    "others": OTHERS,
    "rough": ROUGH,
    "held-out": HELD_OUT,
    "jumps": JUMPS,
    "held-out-jumps": HELD_OUT_JUMPS,
    "all": PROBLEMS,
}
TARGETS = {  # for the adaptive method, by problem and budget
    ("cluster", 5000): 0.88,
    ("cluster", 2000): 0.82,
    ("cluster", 50000): 0.96,
    ("cluster-cost", 5000): 0.965,
    ("t-test", 4000): 0.97,
    ("wide-range", 4000): 0.97,
    ("three-level", 10000): 0.91,
    ("two-constraints", 20000): 0.87,
    ("saw-tooth", 4000): 0.91,
    ("plateau", 4000): 0.90,
    ("unreachable", 4000): 0.95,
    ("floored", 5000): 0.80,
    ("blocks", 4000): 0.96,
    ("fisher", 20000): 0.80,
    ("free-threshold", 500000): 0.93,
    ("skewed", 2000): 0.75,
    ("squared-error", 4000): 0.94,
    ("few-clusters", 30000): 0.92,
}
HEADER = (
    "| Problem | Method | Budget | Seeds | Quality (SE) | Target | Valid | Designs | Planning, s | Not solved |\n"
    + "|---" * 10
    + "|"
)


@dataclass(frozen=True)
class Run:
    score: Score
    status: str
    seconds: float


def block(problem: Problem, budget: int) -> int:
    """A simulator that draws data is vectorised, and gets the block that a study would give it."""
    return default_block(problem.question(), budget) if problem.simulator else 1


def run(problem: Problem, seed: int, budget: int | None = None, **keys: Any) -> Run:
    """One whole study. `keys` replace those of the problem's study file."""
    study = problem.study(seed, block(problem, budget or problem.budget))
    answer = study.run(problem.question(**keys), budget or problem.budget).answer
    score = problem.score([candidate.design for candidate in answer.designs])
    return Run(score, answer.status, study.planning_seconds)


def too_few_valid(valid: int, count: int, confidence: float = 0.95) -> bool:
    """Whether a method that keeps its promise would do this badly less than once in a hundred."""
    return bool(bdtr(valid, count, confidence) < 0.01)


def row(problem: Problem, method: str, budget: int, runs: list[Run]) -> tuple[str, bool]:
    """A line of the table, and whether it meets what is asked of the method."""
    qualities, valid = np.array([r.score.quality for r in runs]), sum(r.score.valid for r in runs)
    error = qualities.std(ddof=1) / len(runs) ** 0.5 if len(runs) > 1 else np.nan
    target = TARGETS.get((problem.name, budget)) if method == "adaptive" else None
    low, unsafe = qualities.mean() < (target or 0), method == "adaptive" and too_few_valid(valid, len(runs))
    unsolved = Counter(r.status for r in runs if r.status != "solved")
    cells = (
        *(problem.name, method, f"{budget:,}", len(runs), f"{qualities.mean():.3f} ({error:.3f})"),
        f"{target or ''}{' MISSED' * int(low)}",
        f"{valid} of {len(runs)}{' MISSED' * unsafe}",
        f"{np.mean([r.score.size for r in runs]):.1f}",
        f"{np.mean([r.seconds for r in runs]):.2f}",
        ", ".join(f"{count} {status}" for status, count in unsolved.items()),
    )
    return f"| {' | '.join(map(str, cells))} |", not (low or unsafe)


def named(names: Iterable[str]) -> list[Problem]:
    return [PROBLEMS[each] for name in names for each in GROUPS.get(name, [name])]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--method", nargs="+", default=["adaptive"])
    parser.add_argument(
        "--problem", nargs="+", default=["standard"], choices=[*GROUPS, *PROBLEMS], metavar="P"
    )
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--budget", type=int, help="replicates, in place of each problem's own")
    parser.add_argument("--times", type=float, default=1, help="a multiple of the budget")
    parser.add_argument("--p-values", action="store_true")
    arguments = parser.parse_args()
    seeds, passed = range(arguments.first_seed, arguments.first_seed + arguments.seeds), True
    print(HEADER)
    problems = named(arguments.problem)
    for problem in map(drawing_p_values, problems) if arguments.p_values else problems:
        budget = round((arguments.budget or problem.budget) * arguments.times)
        for method in arguments.method:
            try:
                runs = [run(problem, seed, budget, method=method) for seed in seeds]
            except InputError:
                print(f"| {problem.name} | {method} | | | does not take this problem | | | | | |", flush=True)
                continue
            line, met = row(problem, method, budget, runs)
            print(line, flush=True)
            passed &= met
    return 0 if passed else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
