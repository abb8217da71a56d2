"""A whole study of the cluster problem, database included, against 50 trials of Optuna's GPSampler.

    python -m benchmarks.planning_time --seeds 3

GPSampler needs PyTorch, which simsize does not: install it for this benchmark only. The target is a 25th of
its time. Both sides run on one thread, in turn, after an untimed start that loads their libraries. Processor
time includes the process in which simsize runs the simulator.
"""

import argparse
import gc
import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from scipy import special
from threadpoolctl import threadpool_limits

import simsize
from benchmarks import optuna_peer
from tests.support.problems import STANDARD

CLUSTER = STANDARD["cluster"]
TARGET = 0.04


def simulate(n: int, k: int, rng: np.random.Generator, replicates: int) -> dict[str, np.ndarray]:
    """The cluster problem in full, so that the simulator's process has nothing else to import."""
    degrees, noncentrality = 2 * k - 2, 0.3 / np.sqrt(2 * (0.05 / k + 0.95 / n))
    miss = special.nctdtr(degrees, noncentrality, special.stdtrit(degrees, 0.975))
    return {"reject": rng.random(replicates) >= np.nan_to_num(miss)}


def whole_study(seed: int) -> list[dict[str, int]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        simsize.create_study(
            name="cluster",
            simulator=simulate,
            db=Path(folder) / "simsize.db",
            budget=CLUSTER.budget,
            seed=seed,
            **CLUSTER.keys,
        ) as study,
    ):
        return [found["design"] for found in study.run(workers=1).to_dict()["designs"]]


def processor_seconds() -> float:
    """Of this process, of the server that forks the simulator's processes, and of all that they have waited for."""
    this = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (this, *this.children()))


def timed(search: Callable[[int], list], seed: int) -> tuple[float, float, float, float]:
    """Wall and processor seconds, and the quality and validity of the answer."""
    gc.collect()  # so that neither side pays for the other's garbage
    wall, processor = time.perf_counter(), processor_seconds()
    designs = search(seed)
    seconds = time.perf_counter() - wall, processor_seconds() - processor
    score = CLUSTER.score(designs)
    return *seconds, score.quality, score.valid


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(1, parser.parse_args().seeds + 1)
    if not importlib.util.find_spec("torch"):
        print(
            "Optuna's GPSampler needs PyTorch. Install a CPU build of torch, and run this again.",
            file=sys.stderr,
        )
        return 2
    import torch

    torch.set_num_threads(1)
    whole_study(0)
    optuna_peer.best_trials(CLUSTER, "gp", 0, trials=11)
    sides = {"simsize": whole_study, "GPSampler": partial(optuna_peer.best_trials, CLUSTER, "gp")}
    means = np.mean([[timed(search, seed) for search in sides.values()] for seed in seeds], axis=0)
    print("| | Wall, s | Processor, s | Quality | Valid |\n" + "|---" * 5 + "|")
    for name, (wall, processor, quality, valid) in zip(sides, means, strict=True):
        print(f"| {name} | {wall:.2f} | {processor:.2f} | {quality:.2f} | {valid:.0%} |")
    ratios = means[0, :2] / means[1, :2]
    print(f"| Ratio | {' | '.join(f'{r:.3f}' + ' MISSED' * int(r > TARGET) for r in ratios)} | | |")
    return 0 if ratios.max() <= TARGET else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
