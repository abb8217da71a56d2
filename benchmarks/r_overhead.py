"""What simsize adds to each replicate of an R simulator. The target is under 1 ms.

The functions do next to nothing, so all their time counts as overhead: seeding, catching conditions, both ends
of the protocol and building the batch.
"""

import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil

from simsize.evidence.batches import Job
from simsize.simulators.base import Recipe
from simsize.simulators.languages import load

TARGET_MS = 1.0
REPEATS = 5
SCRIPT = """
one <- function(n, effect) list(p = runif(1))
ten <- function(n, effect) as.list(setNames(runif(10), letters[1:10]))
warns <- function(n, effect) { warning("no convergence"); list(p = runif(1)) }
raises <- function(n, effect) stop("no fit", runif(1))
"""
CASES = [("one", 1000), ("one", 25), ("ten", 1000), ("warns", 1000), ("raises", 1000)]
REPLICATES = 2000


def processor_seconds() -> float:
    """Of this process and of R."""
    children = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in children)


def measure(folder: Path, function: str, batch: int) -> tuple[float, float]:
    """The median milliseconds for a replicate: of processor time, and on the clock."""
    processor, clock = [], []
    with closing(load(Recipe(f"trial.R:{function}", folder))) as simulator:
        for seed in range(REPEATS):
            used, began = processor_seconds(), time.perf_counter()
            for start in range(0, REPLICATES, batch):
                simulator.run(Job({"n": 100}, {"effect": 0.3}, seed, start, batch))
            clock.append(time.perf_counter() - began)
            processor.append(processor_seconds() - used)
    return 1000 * statistics.median(processor) / REPLICATES, 1000 * statistics.median(clock) / REPLICATES


def main() -> int:
    print("function  batch  processor ms  clock ms")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.R").write_text(SCRIPT)
        for function, batch in CASES:
            processor, clock = measure(Path(folder), function, batch)
            worst = max(worst, processor)
            print(f"{function:8} {batch:6} {processor:13.2f} {clock:9.2f}")
    return int(worst >= TARGET_MS)


if __name__ == "__main__":
    sys.exit(main())
