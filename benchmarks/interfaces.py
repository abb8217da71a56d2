"""The main features through the command line, Python and R, on a small study and a large one.

It needs the R package installed, and simsize on the PATH. Each way does the same work on the same R function, in a
new folder. The R package may add 2 s to a whole study, and 0.5 s to a revision.
"""

import math
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

import simsize

BUDGETS = (3000, 100_000)
ALLOWED_IN_R = {"a whole study": 2.0, "a revision": 0.5}
TRIAL = "trial <- function(n, effect = 0.5) t.test(rnorm(n), rnorm(n, effect))$p.value\n"
STUDY = """
simulator = "trial.R:trial"
power = 0.9
alpha = 0.05
budget = {budget}
seed = 1
design = {{ n = {{ min = 20, max = 600 }} }}
"""


@dataclass(frozen=True)
class Feature:
    command: str
    python: Callable[[simsize.Study], object]
    r: str


FEATURES = {
    "a whole study": Feature(
        "run study.toml",
        lambda study: study.run(),
        "s <- simsize(trial, list(n = 20:600), alpha = 0.05, power = 0.9, budget = budget, seed = 1)",
    ),
    "a revision": Feature(
        "revise trial --set power=0.8", lambda study: study.revise(power=0.8), "s <- update(s, power = 0.8)"
    ),
    "a power curve": Feature(
        "predict trial --design n=40:200:1",
        lambda study: study.predict([{"n": n} for n in range(40, 201)]),
        "power_at(s, n = 40:200)",
    ),
    "the detectable effect": Feature(
        "sensitivity trial --design n=70 --vary effect=0.3:0.7 --set power=0.8",
        lambda study: study.sensitivity({"n": 70}, {"effect": (0.3, 0.7)}, thresholds={"power": [0.8]}),
        "detectable(s, 'effect', n = 70, power = 0.8, range = c(0.3, 0.7))",
    ),
    "a table of sizes": Feature(
        "sweep trial --vary effect=0.4,0.5,0.6",
        lambda study: study.sweep({"effect": [0.4, 0.5, 0.6]}),
        "size_table(s, effect = c(0.4, 0.5, 0.6))",
    ),
    "`choose`": Feature(
        "choose trial --design n=70", lambda study: study.choose({"n": 70}), "s <- choose_design(s, n = 70)"
    ),
    "the protocol section": Feature(
        "report trial -o protocol.docx",
        lambda study: study.report("protocol.docx"),
        "protocol(s, 'protocol.docx')",
    ),
    "the report": Feature(
        "report trial -o report.html",
        lambda study: study.report("report.html"),
        "report(s, 'report.html')",
    ),
    "the archive": Feature(
        "archive trial -o study.zip",
        lambda study: study.archive("study.zip"),
        "archive(s, 'study.zip')",
    ),
}


def seconds(work: Callable[..., object], *arguments: object, **keywords: object) -> float:
    began = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - began


def write_study(budget: int) -> None:
    Path("trial.R").write_text(TRIAL, encoding="utf-8")
    Path("study.toml").write_text(STUDY.format(budget=budget), encoding="utf-8")


def from_commands(budget: int) -> list[float]:
    write_study(budget)
    commands = [["simsize", *shlex.split(feature.command)] for feature in FEATURES.values()]
    return [seconds(subprocess.run, command, capture_output=True, check=True) for command in commands]


def from_python(budget: int) -> list[float]:
    write_study(budget)
    with simsize.load_study("study.toml") as study:
        return [seconds(feature.python, study) for feature in FEATURES.values()]


def from_r(budget: int) -> list[float]:
    timings = [f"cat(system.time({feature.r})[['elapsed']], '')" for feature in FEATURES.values()]
    lines = ["library(simsize)", TRIAL, f"budget <- {budget}", *timings]
    Path("session.R").write_text("\n".join(lines), encoding="utf-8")
    ran = subprocess.run(["Rscript", "session.R"], stdout=subprocess.PIPE, text=True, check=True)
    return [float(word) for word in ran.stdout.split()]


def in_a_new_folder(way: Callable[[int], list[float]], budget: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return way(budget)


def main() -> int:
    print("| Replicates | Work | Command, s | Python, s | R, s |\n|---:|---|---:|---:|---:|")
    met = True
    for budget in BUDGETS:
        timings = [in_a_new_folder(way, budget) for way in (from_commands, from_python, from_r)]
        for name, command, in_python, in_r in zip(FEATURES, *timings, strict=True):
            print(f"| {budget:,} | {name} | {command:.2f} | {in_python:.2f} | {in_r:.2f} |", flush=True)
            met = met and in_r - command <= ALLOWED_IN_R.get(name, math.inf)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
