"""Score the search for a worst case, and the table of required sizes, against their exact truths.

python -m benchmarks.worst_case --problem borrowing unconditional table --seeds 100
"""

import argparse
import inspect
import itertools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.quality import too_few_valid
from benchmarks.worst_case_problems import TABLES, WORST_CASES, TableProblem, WorstCaseProblem, bernoulli
from simsize.methods import adaptive
from simsize.methods.settings import column_name
from simsize.question.definition import Question
from simsize.records import Allowance
from tests.support import offline

HEADER = (
    "| Problem | Budget | Seeds | Valid | Solved | Mean size | Quality (SE) | Planning, s | Target |\n"
    + "|---" * 9
    + "|"
)


@dataclass(frozen=True)
class Run:
    """`size` is NaN without an answer. An answer that is not valid has a quality of 0."""

    valid: bool
    size: float
    quality: float
    seconds: float


def worst_case(problem: WorstCaseProblem, seed: int, budget: int | None = None) -> Run:
    parameters = inspect.signature(problem.simulate).parameters
    question = offline.question(None if "inputs" in parameters else list(parameters), **problem.keys)

    def simulate(c: float = 0.0, **inputs: Any) -> Any:
        return problem.simulate(**inputs)

    study = offline.OfflineStudy(offline.vectorised(simulate), seed)
    designs = [one.design for one in study.run(question, budget or problem.budget).answer.designs]
    valid, size = all(map(problem.feasible, designs)), float(designs[0]["n"]) if designs else np.nan
    return Run(valid, size, problem.best / size if designs and valid else 0.0, study.planning_seconds)


def solve_table(
    study: offline.OfflineStudy, question: Question, cells: list[adaptive.Cell], budget: int
) -> adaptive.TableStep:
    """Run a table to its end in memory."""
    before = study.spent
    while True:
        history, began = study.history(question), time.process_time()
        step = adaptive.plan_table(cells, history, Allowance(budget, study.spent - before, study.seed))
        study.planning_seconds += time.process_time() - began
        if not step.requests:
            return step
        for request in step.requests:
            study.evaluate(question, request)


def table(problem: TableProblem, seed: int, budget: int | None = None) -> Run:
    """From nothing: no search has gone before. A cell that is not valid has a quality of 0."""
    question, names = offline.question(**problem.keys), problem.values
    study = offline.OfflineStudy(offline.vectorised(problem.simulate or bernoulli(problem.power)), seed)
    grid = [dict(zip(names, values, strict=True)) for values in itertools.product(*names.values())]
    cells = [
        adaptive.Cell(question, {column_name("alternative", k): v for k, v in at.items()}) for at in grid
    ]
    answers = solve_table(study, question, cells, budget or problem.budget).answers
    sizes = np.array([answer.designs[0].design["n"] if answer.designs else np.nan for answer in answers])
    every = np.array(problem.sizes)
    feasible = [every[problem.power(every, **at) >= problem.target] for at in grid]
    sound = np.array([size in those for size, those in zip(sizes, feasible, strict=True)])
    quality = np.where(sound, list(map(min, feasible)) / sizes, 0.0).mean()
    return Run(
        bool(all(sound | np.isnan(sizes))), float(sizes.mean()), float(quality), study.planning_seconds
    )


def row(name: str, budget: int, runs: list[Run]) -> tuple[str, bool]:
    """A line of the table, and whether it meets its targets."""
    sizes, qualities = np.array([[run.size, run.quality] for run in runs]).T
    valid, solved = sum(run.valid for run in runs), int(np.isfinite(sizes).sum())
    size = np.nanmean(sizes) if solved else np.nan
    target, reached = {
        "borrowing": ("mean size at most 141", size <= 141),
        "unconditional": ("solved in 80%", solved >= 0.8 * len(runs)),
        "table": ("quality 0.93", qualities.mean() >= 0.93),
        "table-p": ("quality 0.93", qualities.mean() >= 0.93),
    }.get(name, ("", True))
    passed = bool(reached) and not too_few_valid(valid, len(runs))
    cells = [name, f"{budget:,}", len(runs), valid, solved, f"{size:.1f}"]
    cells += [f"{qualities.mean():.3f} ({qualities.std() / len(runs) ** 0.5:.3f})"]
    cells += [f"{np.mean([run.seconds for run in runs]):.1f}", target + ("" if passed else " MISSED")]
    return f"| {' | '.join(map(str, cells))} |", passed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [*WORST_CASES, *TABLES]
    parser.add_argument("--problem", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--budget", type=int, help="in place of each problem's own")
    parser.add_argument("--each", action="store_true", help="print every run")
    options, passed = parser.parse_args(), True
    print(HEADER)
    for name in options.problem:
        problem, score = (TABLES[name], table) if name in TABLES else (WORST_CASES[name], worst_case)
        budget, runs = options.budget or problem.budget, []
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            with threadpool_limits(1):
                runs.append(score(problem, seed, budget))
            if options.each:
                print(name, seed, runs[-1], flush=True)
        line, met = row(name, budget, runs)
        print(line, flush=True)
        passed &= met
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
