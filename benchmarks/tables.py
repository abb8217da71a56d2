"""A table of 1,000 cells of 10,000 vectorised replicates, against a plain loop over the same simulator.

Times are CPU seconds of the command and all its processes, with one worker. Memory is the largest sum of their
proportional set sizes, sampled five times a second, so this needs Linux.
"""

import argparse
import contextlib
import itertools
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

REPLICATES = 10_000
SIZES, EFFECTS = range(20, 120, 5), [round(0.02 * step, 2) for step in range(50)]
SIMULATORS = {
    # Two arms' observations are drawn, as most simulators do.
    "observations": """
def simulate(n, effect, rng, replicates):
    control, treated = rng.normal(0, 1, (replicates, n)), rng.normal(effect, 1, (replicates, n))
    b = treated.mean(axis=1) - control.mean(axis=1)
    se = ((treated.var(axis=1, ddof=1) + control.var(axis=1, ddof=1)) / n) ** 0.5
    return {"b": b, "se": se}
""",
    # Only the sufficient statistics are drawn, so nearly all the time is simsize's.
    "statistics": """
def simulate(n, effect, rng, replicates):
    se = (rng.chisquare(2 * n - 2, replicates) / (n - 1) / n) ** 0.5
    return {"b": rng.normal(effect, (2 / n) ** 0.5, replicates), "se": se}
""",
}
STUDY = f"""
name = "table"
simulator = "trial.py:simulate"
seed = 1
design.n = {{ choices = {list(SIZES)} }}
scenarios.trial.effect = {{ choices = {EFFECTS} }}
outcomes = {{ reject = "b > 1.96 * se", error = "b - effect" }}
estimate = {{ power = "trial.reject", bias = "trial.error", empirical_se = "sd(trial.b)" }}
options.estimate.replicates = {REPLICATES}
"""


def plain_loop(file: Path) -> float:
    simulate, rng, began = (
        runpy.run_path(str(file))["simulate"],
        np.random.default_rng(1),
        time.process_time(),
    )
    table = []
    for n, effect in itertools.product(SIZES, EFFECTS):
        found = simulate(n, effect, rng, REPLICATES)
        table.append((np.mean(found["b"] > 1.96 * found["se"]), found["b"].mean() - effect, found["b"].std()))
    return time.process_time() - began


def megabytes(pid: int) -> float:
    """Of a process and its descendants."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        own = next(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1000
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        return own + sum(megabytes(int(child)) for file in lists for child in file.read_text().split())
    return 0.0


def with_simsize(folder: Path) -> tuple[float, float, float]:
    """CPU seconds, megabytes, and the share of cells whose interval for the bias holds 0."""
    command = [sys.executable, "-m", "simsize", "run", "study.toml", "--workers", "1", "--format", "json"]
    before, peak = sum(os.times()[2:4]), 0.0
    with (folder / "answer.json").open("w") as file:
        process = subprocess.Popen(command, cwd=folder, stdout=file, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            peak = max(peak, megabytes(process.pid))
            time.sleep(0.2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    cells = json.loads((folder / "answer.json").read_text())["designs"]
    assert [cell["replicates"] for cell in cells] == [REPLICATES] * 1000
    covered = np.mean(
        [cell["constraints"]["bias"]["low"] <= 0 <= cell["constraints"]["bias"]["high"] for cell in cells]
    )
    return sum(os.times()[2:4]) - before, peak, float(covered)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", choices=SIMULATORS, action="append")
    print("| Simulator | Plain loop, s | simsize, s | Ratio | Memory, MB | Database, MB | Coverage |")
    for name in parser.parse_args().simulator or SIMULATORS:
        with tempfile.TemporaryDirectory() as place:
            folder = Path(place)
            (folder / "trial.py").write_text(SIMULATORS[name])
            (folder / "study.toml").write_text(STUDY)
            loop = plain_loop(folder / "trial.py")
            seconds, memory, covered = with_simsize(folder)
            stored = sum(file.stat().st_size for file in folder.glob("simsize.db*")) / 1e6
        figures = (
            f"{loop:.2f} | {seconds:.1f} | {seconds / loop:.1f} | {memory:.0f} | {stored:.0f} | {covered:.1%}"
        )
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
