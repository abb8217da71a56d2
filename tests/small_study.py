"""A study that costs almost nothing to simulate, and whose exact power is known."""

import math
from pathlib import Path
from statistics import NormalDist

import simsize

SIMULATOR = """\
import math

def simulate(n, effect, rng):
    z = rng.normal(effect * math.sqrt(n / 2))
    return {"p": 0.5 * math.erfc(z / math.sqrt(2)), "z": z}
"""

STUDY = """\
name = "z"
simulator = "trial.py:simulate"
budget = 2000
seed = 1

[design]
n = { min = 10, max = 400 }

[scenarios.alternative]
effect = 0.4

[outcomes]
reject = "p < 0.025"

[minimize]
participants = "2 * n"

[constraints]
power = "alternative.reject >= 0.9"
"""


def power(n, effect=0.4, level=0.025):
    return NormalDist().cdf(effect * math.sqrt(n / 2) + NormalDist().inv_cdf(level))


def smallest(target, effect=0.4, level=0.025):
    return next(n for n in range(2, 100_000) if power(n, effect, level) >= target)


def write(folder: Path, simulator=SIMULATOR, study=STUDY) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "trial.py").write_text(simulator, encoding="utf-8")
    (folder / "study.toml").write_text(study, encoding="utf-8")
    return folder / "study.toml"


def run(folder: Path, simulator=SIMULATOR, study=STUDY):
    """Leave a finished study in the folder, with its files and its simsize.db."""
    with simsize.load_study(write(folder, simulator, study), folder / "simsize.db") as opened:
        opened.run(workers=1)


def edit(file: Path, old, new):
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")
