"""Parallel efficiency of a whole study: the time with one worker, over N times the time with N.

python -m benchmarks.parallel [--only cpu|sleep|many|vectorised] [--scale SHARE]

Each run is a `simsize run` command, timed from its start to its exit. One worker on the simulator that sleeps would
take over twenty minutes, so its time is taken to be the sleeping alone, which can only lower the efficiency.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support import processes

STUDY = """\
name = "timed"
simulator = "trial.py:simulate"
seed = 1

[design]
n = { min = 100, max = 500 }
k = { min = 10, max = 100 }

[scenarios.alternative]
effect = 0.3
icc = 0.05

[minimize]
participants = "2 * n"
clusters = "2 * k"

[constraints]
power = "alternative.reject >= 0.9"
"""
SIMULATOR = """\
import math, time

def simulate(n, k, effect, icc, rng):
    {work}
    return {{"reject": rng.normal(effect * math.sqrt(n / 2 / (1 + (n / k - 1) * icc))) > 1.96}}
"""
VECTORISED = """\
import time

def simulate(n, k, effect, icc, rng, replicates):
    {work}
    return {{"reject": rng.normal(effect * (n / 2 / (1 + (n / k - 1) * icc)) ** 0.5, size=replicates) > 1.96}}
"""
VECTORISED_SLEEP = 0.04  # seconds for each replicate of a block
SLEEP, LONG_SLEEP = 0.07, 0.25  # seconds in a replicate, for 16 workers and for 64
BUDGET = 20_000


def write_study(folder: Path, work: str = "pass") -> Path:
    """A cluster trial, each call of which also runs the statement `work`; vectorised if that uses `replicates`."""
    (folder / "trial.py").write_text((VECTORISED if "replicates" in work else SIMULATOR).format(work=work))
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def seconds(db: str, work: str, budget: int, workers: int, commands: int = 1) -> float:
    with tempfile.TemporaryDirectory() as folder:
        run = [sys.executable, "-m", "simsize", "run", str(write_study(Path(folder), work)), "--quiet"]
        run += ["--db", db, "--budget", str(budget), "--workers", str(workers // commands)]
        began = time.perf_counter()
        started = [subprocess.Popen(run, stdout=subprocess.DEVNULL) for _ in range(commands)]
        assert [process.wait() for process in started] == [0] * commands
        took = time.perf_counter() - began
    assert processes.rows(db, "SELECT sum(count) FROM simsize_evaluation") == [(budget,)]
    return took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["cpu", "sleep", "many", "vectorised"])
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the budget to run")
    given = parser.parse_args()
    budget = round(BUDGET * given.scale)

    def show(
        simulator: str, kind: str, workers: int, commands: int, work: str, alone: float, times: int = 1
    ) -> None:
        load, db = os.getloadavg()[0], kinds[kind]()
        took = seconds(db, work, times * budget, workers, commands)
        # The share of the workers' time spent simulating, which a drift in the machine's speed does not move.
        busy = processes.rows(db, "SELECT sum(seconds) FROM simsize_evaluation")[0][0] / took / workers
        figures = f"{alone:,.0f} s | {took:.1f} s | {alone / took / workers:.2f} | {busy:.2f} | {load:.1f}"
        print(f"| {simulator} | {kind} | {workers} | {commands} | {figures} |", flush=True)

    print(
        "| Simulator | Database | Workers | Commands | One worker | All workers | Efficiency | Busy | Load |"
    )
    with processes.both_databases() as kinds:
        if given.only in (None, "cpu"):
            work = "sum(i * i for i in range(90_000))"
            show("computes", "SQLite", 2, 1, work, seconds(kinds["SQLite"](), work, budget, 1))
        if given.only in (None, "sleep"):
            for kind, commands in (("SQLite", 1), ("PostgreSQL", 4)):
                show("sleeps", kind, 16, commands, f"time.sleep({SLEEP})", SLEEP * budget)
        if given.only in (None, "many"):
            show("sleeps longer", "SQLite", 64, 1, f"time.sleep({LONG_SLEEP})", LONG_SLEEP * budget)
        if given.only in (None, "vectorised"):
            work = f"time.sleep({VECTORISED_SLEEP} * replicates)"
            show("vectorised", "SQLite", 16, 1, work, VECTORISED_SLEEP * 2 * budget, times=2)


if __name__ == "__main__":
    main()
