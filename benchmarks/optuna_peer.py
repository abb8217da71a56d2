"""Optuna as its own users would run it, beside the simsize methods that are not the default.

    python -m benchmarks.optuna_peer --seeds 20

Optuna alone gets 50 trials, which share the problem's budget equally. Each trial reports its estimates as
constraints, and the study's best trials are the answer. `alone-gp` needs PyTorch.
"""

import argparse
import time
from functools import partial

import numpy as np
import optuna
from threadpoolctl import threadpool_limits

from benchmarks import quality
from simsize.question.definition import Design
from tests.support.other_problems import OTHERS
from tests.support.problems import STANDARD, Problem, powered, ranges, two_arm_power

SAMPLERS = {"tpe": optuna.samplers.TPESampler, "gp": optuna.samplers.GPSampler}


def many_sites(count: int, most: int) -> Problem:
    """A t-test whose participants come from many sites. Only their total matters, which no surrogate is told."""
    design = ranges(**{f"n{i}": (2, most) for i in range(count)})

    def power(**sizes: np.ndarray) -> np.ndarray:
        return two_arm_power(sum(sizes.values()), 0.3)

    return powered(
        f"{count}-sites", design, power, 0.8, {"size": " + ".join(design)}, 1000 * count, least=176
    )


LARGE = {p.name: p for p in (many_sites(4, 160), OTHERS["eight"], OTHERS["ten-strata"], many_sites(16, 40))}
PROBLEMS = STANDARD | LARGE


def best_trials(problem: Problem, sampler: str, seed: int, trials: int = 50) -> list[Design]:
    question, rng = problem.question(), np.random.default_rng(seed)
    replicates = problem.budget // (trials * len(question.scenarios))

    def objective(trial: optuna.Trial) -> list[float]:
        design = {
            p.name: trial.suggest_int(p.name, int(p.low), int(p.high))
            if p.integer
            else trial.suggest_float(p.name, p.low, p.high, step=p.step)
            for p in question.parameters
        }
        means = {
            f"{scenario.name}.{outcome}": values.mean()
            for scenario in question.scenarios
            for outcome, values in problem.replicates(rng, replicates, **design, **scenario.values).items()
        }
        for c in question.constraints:
            trial.set_constraint(
                c.name, float(c.sign * (c.threshold - c.expression.evaluate(design | means)))
            )
        return [float(o.expression.evaluate(design)) for o in question.objectives]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=SAMPLERS[sampler](seed=seed), directions=["minimize"] * len(question.objectives)
    )
    study.optimize(objective, n_trials=trials)
    return list({frozenset(trial.params.items()): trial.params for trial in study.best_trials}.values())


def alone(problem: Problem, seed: int, sampler: str) -> quality.Run:
    began = time.process_time()
    designs = best_trials(problem, sampler, seed)
    return quality.Run(problem.score(designs), "solved" if designs else "empty", time.process_time() - began)


PEERS = {
    "ego": partial(quality.run, method="ego"),
    "fixed": partial(quality.run, method="fixed"),
    "optuna": partial(quality.run, method="optuna"),
    "optuna-nsga-ii": partial(quality.run, method="optuna", options={"optuna": {"sampler": "nsga-ii"}}),
    "alone-tpe": partial(alone, sampler="tpe"),
    "alone-gp": partial(alone, sampler="gp"),
    "adaptive": quality.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peer", nargs="+", choices=PEERS, default=list(PEERS)[:-2])
    parser.add_argument("--problem", nargs="+", choices=PROBLEMS, default=list(STANDARD))
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    print(quality.HEADER)
    for problem in (PROBLEMS[name] for name in arguments.problem):
        for peer in arguments.peer:
            runs = [PEERS[peer](problem, seed) for seed in range(1, arguments.seeds + 1)]
            print(quality.row(problem, peer, problem.budget, runs)[0], flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
