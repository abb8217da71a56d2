"""What the R package adds to a whole study and to a revision. It needs the package installed, and simsize on the PATH.

The targets are 2 s and 0.5 s. Both ways ask the same question of the same function, in turn, in new folders.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 3
TARGETS = {"a whole study": 2.0, "a revision": 0.5}
TRIAL = "trial <- function(n, effect = 0.5) t.test(rnorm(n), rnorm(n, effect))$p.value\n"
STUDY = """
simulator = "trial.R:trial"
power = 0.9
alpha = 0.05
budget = 3000
seed = 1
design = { n = { min = 20, max = 600 } }
"""
SESSION = """
library(simsize)
study <- system.time(s <- simsize(trial, list(n = 20:600), alpha = 0.05, power = 0.9, budget = 3000, seed = 1))
revision <- system.time(update(s, power = 0.8))
cat(study[["elapsed"]], revision[["elapsed"]])
"""


def from_commands(folder: Path) -> list[float]:
    (folder / "trial.R").write_text(TRIAL, encoding="utf-8")
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")
    seconds = []
    for words in (["run", "study.toml"], ["revise", "trial", "--set", "power=0.8"]):
        began = time.perf_counter()
        subprocess.run(["simsize", *words], cwd=folder, capture_output=True, check=True)
        seconds.append(time.perf_counter() - began)
    return seconds


def from_r(folder: Path) -> list[float]:
    (folder / "session.R").write_text(TRIAL + SESSION, encoding="utf-8")
    ran = subprocess.run(["Rscript", "session.R"], cwd=folder, capture_output=True, text=True, check=True)
    return [float(word) for word in ran.stdout.split()]


def main() -> int:
    timings: dict[object, list[list[float]]] = {from_commands: [], from_r: []}
    for _ in range(REPEATS):
        for way in (from_commands, from_r):
            with tempfile.TemporaryDirectory() as folder:
                timings[way].append(way(Path(folder)))
    print("| Work | Command, s | R, s | Allowed extra, s |\n|---|---|---|---|")
    met = True
    for step, (name, allowed) in enumerate(TARGETS.items()):
        command, in_r = (statistics.median(run[step] for run in runs) for runs in timings.values())
        print(f"| {name} | {command:.1f} | {in_r:.1f} | {allowed} |")
        met = met and in_r - command <= allowed
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
