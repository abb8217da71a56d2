"""What stored evidence is worth after a revision, and how planning time grows with the history.

    python -m benchmarks.reuse --seeds 100

On `cluster`, a study of 5,000 replicates at 90% power is revised to 80%, and compared with a fresh one.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.quality import too_few_valid
from simsize.methods import adaptive
from simsize.records import Allowance, Request
from simsize.stats.gp.model_average import fit_surrogate
from tests.support.problems import Score, cluster

BEFORE, AFTER = cluster(0.9), cluster(0.8)
STAGES = ("Revised, no new replicate", "Revised, 2,500 new", "Fresh, 5,000")


def revise(seed: int) -> list[Score]:
    """The score at each of the stages."""
    study, question = BEFORE.study(seed), AFTER.question()
    study.run(BEFORE.question(), 5000)
    steps = study.run(question, 5000), study.run(question, 7500), AFTER.study(seed).run(question, 5000)
    return [AFTER.score([candidate.design for candidate in step.answer.designs]) for step in steps]


def report_reuse(seeds: int) -> bool:
    scores = [revise(seed) for seed in range(1, seeds + 1)]
    quality = np.array([[score.quality for score in row] for row in scores])
    valid = np.sum([[score.valid for score in row] for row in scores], axis=0)
    means, errors = quality.mean(axis=0), quality.std(axis=0, ddof=1) / seeds**0.5
    print(f"| Study at 80% power ({seeds} seeds) | Quality (SE) | Valid |\n|---|---|---|")
    for stage, mean, error, count in zip(STAGES, means, errors, valid, strict=True):
        print(f"| {stage} | {mean:.3f} ({error:.3f}) | {count / seeds:.0%} |")
    matches = means[1] >= means[2] - 2 * np.hypot(errors[1], errors[2])
    return bool(means[0] >= 0.88 and matches and not any(too_few_valid(count, seeds) for count in valid))


def planning_seconds(points: int) -> tuple[float, float, float]:
    """With so many distinct designs: to plan a round, to re-solve, and to re-solve at a further threshold."""
    study, question = BEFORE.study(1), BEFORE.question()
    for index in np.random.default_rng(1).choice(401 * 91, points, replace=False).tolist():
        study.evaluate(question, Request({"n": 100 + index // 91, "k": 10 + index % 91}, "alternative", 25))

    def seconds(target: float, left: int, cold: bool) -> float:
        asked = cluster(target).question()
        history = study.history(asked)
        if cold:
            fit_surrogate.cache_clear()
        began = time.process_time()
        adaptive.plan(asked, history, Allowance(study.spent + left, study.spent, 1))
        return time.process_time() - began

    trials = [(seconds(0.9, 5000, True), seconds(0.8, 0, True), seconds(0.85, 0, False)) for _ in range(5)]
    return tuple(np.median(trials, axis=0))


def report_time() -> bool:
    times = {points: planning_seconds(points) for points in (200, 2000)}
    print("\n| Distinct designs | A round, s | Re-solving, s | A further threshold, s |\n|---|---|---|---|")
    for points, row in times.items():
        print(f"| {points:,} | {' | '.join(f'{seconds:.2f}' for seconds in row)} |")
    return times[2000][0] <= 20 * times[200][0] and times[2000][1] < 2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100)
    return 0 if all([report_reuse(parser.parse_args().seeds), report_time()]) else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
