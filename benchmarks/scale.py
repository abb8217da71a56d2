"""A study with 100,000 stored evaluations against one with 10,000: claims, `status`, and a worker's memory.

python -m benchmarks.scale [--small N] [--large N]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
import sqlalchemy as sa

import simsize
from benchmarks.parallel import write_study
from simsize.evidence.batches import Batch
from simsize.evidence.ledger import Order
from simsize.store import evaluations, models, points, queue, studies
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation
from tests.support import processes

DESIGNS = 500
REPLICATES = 25  # in an evaluation
TIMINGS = 200
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
VALUES = {"effect": 0.3, "icc": 0.05}


def add_history(connection: sa.Connection, count: int) -> None:
    """The rows that `count` finished tasks leave, written in bulk."""
    rng, state = np.random.default_rng(0), studies.lock(connection, 1)
    designs = [{"n": 100 + 16 * (i // 20), "k": 12 + 4 * (i % 20)} for i in range(DESIGNS)]
    numbers = points.number_orders(
        connection, 1, 1, [Order(d, "alternative", VALUES, "main", 0) for d in designs]
    )
    ends = {number: total for number, (total, _) in evaluations.counts(connection, 1).items()}
    for layer in range(count // DESIGNS):
        results, tasks = [], []
        for number, design in zip(numbers, designs, strict=True):
            start, n, k = ends.get(number, 0) + layer * REPLICATES, design["n"], design["k"]
            z = rng.normal(0.3 * np.sqrt(n / 2 / (1 + (n / k - 1) * 0.05)), size=REPLICATES)
            results.append((number, Evaluation(Batch(start, REPLICATES, {"reject": (z > 1.96) * 1.0}))))
            place = {"study_id": 1, "point": number, "start": start, "count": REPLICATES}
            tasks.append(place | {"round": state.round, "purpose": "method", "state": "done", "lost": 0})
        connection.execute(models.task.insert(), tasks)
        evaluations.add(connection, state, state.round, results)
    spent = state.asked + count * REPLICATES
    studies.reopen(connection, 1, asked=spent, budget=spent)


def peak_megabytes(file: Path, db: str) -> float:
    """Of a `run` that pools the whole history from its raw values, plans, and simulates some more."""
    run = [sys.executable, "-m", "simsize", "run", str(file), "--db", db, "--more", "5000", "--workers", "1"]
    # Through a small go-between, since a process's peak starts from its parent's.
    done = subprocess.run([sys.executable, "-c", PEAK, *run], capture_output=True, check=True, text=True)
    return 1024 * int(done.stdout.split()[-1]) / 1e6  # Linux counts in KiB


def medians(actions: list[Callable[[], object]]) -> list[float]:
    """Milliseconds for each action. They take turns, so that other load falls on all alike."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(TIMINGS):
        for action, taken in zip(actions, times, strict=True):
            began = time.perf_counter()
            assert action()
            taken.append(1000 * (time.perf_counter() - began))
    return [statistics.median(taken) for taken in times]


def claimer(database: Database) -> Callable[[], object]:
    order = Order({"n": 100, "k": 12}, "alternative", VALUES, "main", TIMINGS * REPLICATES)
    database.write(queue.add, 1, 1, [order], "user")
    state = database.read(studies.state, 1)
    return lambda: database.write(queue.claim, state, "timed", REPLICATES)


def compare(file: Path, dbs: list[str], counts: list[int]) -> dict[str, list[float]]:
    memory = []
    for db, count in zip(dbs, counts, strict=True):
        with simsize.load_study(file, db) as study, closing(Database(db)) as database:
            study.run(budget=500, workers=1)
            database.write(add_history, count)
        memory.append(peak_megabytes(file, db))
    with simsize.load_study(file, dbs[0]) as small, simsize.load_study(file, dbs[1]) as large:
        status = medians([small.status, large.status])
    with closing(Database(dbs[0])) as few, closing(Database(dbs[1])) as many:
        claims = medians([claimer(few), claimer(many)])
    return {"a claim, ms": claims, "`status`, ms": status, "a worker's peak memory, MB": memory}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=10_000)
    parser.add_argument("--large", type=int, default=100_000)
    given = parser.parse_args()
    print(f"| Database | What | {given.small:,} | {given.large:,} | Ratio |")
    with tempfile.TemporaryDirectory() as folder, processes.both_databases() as kinds:
        file = write_study(Path(folder))
        file.write_text('override = ["host-differs"]\n' + file.read_text())  # the bulk rows do not replay
        for kind, new in kinds.items():
            found = compare(file, [new(), new()], [given.small, given.large])
            for what, (small, large) in found.items():
                print(f"| {kind} | {what} | {small:.2f} | {large:.2f} | {large / small:.2f} |", flush=True)
    print(f"Load average: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
