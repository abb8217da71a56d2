"""The studies that each release saves, and what is recorded of them. Only the first release's API is used.

The saved fingerprints cover these texts. After a change here, run tests/formats/make.py again with each release.
"""

import inspect
import json
import tomllib

import numpy as np

import simsize
from simsize import calibration

FILES = {
    "trial.py": """\
import math
import warnings

from analysis import p_value

def simulate(n, effect, rng, k=50):
    z = rng.normal(effect / math.sqrt(2 / n + 0.1 / k))
    if rng.random() < 0.01:
        raise ValueError("did not converge")
    if rng.random() < 0.01:
        warnings.warn("singular fit")
    return {"p": p_value(z), "z": z}
""",
    "analysis.py": "import math\n\ndef p_value(z):\n    return 0.5 * math.erfc(z / math.sqrt(2))\n",
    "vectorised.py": """\
def simulate(n, effect, rng, replicates):
    return {"z": rng.normal(effect * (n / 2) ** 0.5, 1, replicates)}
""",
    "streams.py": """\
import random

import numpy as np

OWN = np.random.default_rng()

def simulate(rng, a, b, c, d, e, f):
    drawn = {"normal": a, "uniform": b, "beta": c, "gamma": d, "lognormal": e, "draws": f}
    shared = {"python": random.random(), "numpy": np.random.random(), "own": OWN.random()}
    return {"u": rng.random(), **shared, **drawn}
""",
    "trial.R": """\
source("analysis.R")
simulate <- function(n, effect) {
  z <- rnorm(1, effect * sqrt(n / 2))
  if (runif(1) < 0.02) stop("did not converge")
  list(p = p_value(z), z = z)
}
""",
    "analysis.R": "p_value <- function(z) pnorm(-z)\n",
    "program.py": """\
import csv, random, sys

with open(sys.argv[1]) as rows, open(sys.argv[2], "w") as out:
    print("replicate,u,given,inputs,simsize_error", file=out)
    for row in csv.DictReader(rows):
        u = random.Random(int(row["seed"])).random()
        inputs = int(row["n"]) + sum(map(ord, row["label"]))
        print(row["replicate"], u, row["seed"], inputs, "too small" if u < 0.1 else "", sep=",", file=out)
""",
    "pilot.csv": "y\n1\n2\n",
    "counts.csv": "n,k,replicates,reject\n150,40,50,44\n250,20,50,48\n",
    "rows.csv": "n,k,p,z\n200,30,0.0031,2.737\n200,30,0.0712,1.467\n",
}

LIVE = """\
SCALE = 2

def mean(n, effect):
    return effect * (n / SCALE) ** 0.5

def simulate(n, effect, rng):
    return {"z": rng.normal(mean(n, effect))}
"""

_ONE_SIZE = """
design.n = { min = 10, max = 400 }
scenarios.alternative.effect = 0.4
outcomes.reject = "z > 1.96"
"""
_SEARCH = (
    _ONE_SIZE
    + """
minimize.participants = "2 * n"
constraints.power = "alternative.reject >= 0.8"
"""
)
_PREVALENCE = """
simulator = "simsize.calibration:prevalence"
block = 5
design.intercept = { min = -10.0, max = 10.0 }
scenarios.population.subjects = 128
calibrate.prevalence = "population.prevalence == 0.1"
"""

# Each study's file, without its name and seed.
STUDIES = {
    "adaptive": """
simulator = "trial.py:simulate"
budget = 1500
files = ["pilot.csv"]
design = { n = { min = 50, max = 400 }, k = { min = 10, max = 60, step = 10 } }
scenarios.alternative.effect = 0.4
outcomes.reject = "p < 0.025"
minimize = { participants = "2 * n", clusters = "2 * k" }
constraints = { power = "alternative.reject >= 0.85", size = "n / k <= 30" }
""",
    "continuous": """
simulator = "vectorised.py:simulate"
budget = 1000
design.n = { min = 10, max = 400 }
scenarios = { alternative.effect = 0.4, small.effect = 0.1 }
minimize.participants = "2 * n"
maximize.signal = "alternative.z"
constraints.gain = "alternative.z - small.z >= 3.5"
""",
    "unreachable": 'simulator = "vectorised.py:simulate"\nbudget = 500' + _SEARCH.replace("0.4", "0.05"),
    "optuna": 'simulator = "vectorised.py:simulate"\nbudget = 800\nmethod = "optuna"' + _SEARCH,
    "ego": 'simulator = "vectorised.py:simulate"\nbudget = 1300\nmethod = "ego"\noptions.ego.replicates = 100'
    + _SEARCH,
    "fixed": 'simulator = "trial.py:simulate"\nbudget = 600\nmethod = "fixed"\non_warning = "fail"' + _SEARCH,
    "probit": 'simulator = "vectorised.py:simulate"\nbudget = 6000\nmethod = "probit"\nblock = 100\n'
    + "options.probit.replicates = 100"
    + _SEARCH.replace("0.4", "0.9"),
    "calibrate": "budget = 2000\noptions.calibrate.tolerance = 0.01" + _PREVALENCE,
    "bisection": 'options.calibrate = { algorithm = "bisection", tolerance = 0.01, replicates = 10 }'
    + _PREVALENCE,
    "emulate": 'simulator = "vectorised.py:simulate"\nbudget = 3000\n'
    + 'emulate.power = { of = "alternative.reject", tolerance = 0.15 }\noptions.emulate.run_length = 2'
    + _ONE_SIZE,
    "estimate": """
simulator = "streams.py:simulate"
budget = 500
estimate = { u = { of = "prior.u", half_width = 0.08 }, ratio = { of = "prior.gamma / prior.own", half_width = 9 } }
[scenarios.prior]
a = { distribution = "normal", mean = 0.3, sd = 0.1 }
b = { distribution = "uniform", min = 0.01, max = 0.1 }
c = { distribution = "beta", a = 2, b = 38 }
d = { distribution = "gamma", shape = 9, scale = 2 }
e = { distribution = "lognormal", meanlog = 0, sdlog = 0.5 }
f = { distribution = "draws", values = [0.21, 0.34, 0.29] }
""",
    "linked": """
simulator = "simsize.calibration:prevalence"
block = 5
scenarios.population = { subjects = 128, intercept = { study = "calibrate", parameter = "intercept" } }
estimate.prevalence = { of = "population.prevalence", omega = 0.001, run_length = 5 }
""",
    "live": 'budget = 600\nmethod = "fixed"' + _SEARCH,
    "r": 'simulator = "trial.R:simulate"\nbudget = 600\nmethod = "fixed"' + _SEARCH,
    "command": """
simulator = { command = ["python3", "program.py", "{input}", "{output}"], files = ["pilot.csv"] }
budget = 200
on_failure = "drop"
design.n = 20
scenarios.only.label = "a"
estimate.u = { of = "only.u", half_width = 0.1 }
""",
}


def write(folder):
    """Write every study file, and the simulators."""
    for name, text in FILES.items():
        (folder / name).write_text(text, encoding="utf-8")
    for name, text in STUDIES.items():
        (folder / f"{name}.toml").write_text(f'name = "{name}"\nseed = 1\n{text}', encoding="utf-8")


def with_simulator(name, folder, db):
    """Open a study from its file, or from its function."""
    file = folder / f"{name}.toml"
    if name != "live":
        return simsize.load_study(file, db)
    notebook = {"__name__": "__main__"}
    exec(LIVE, notebook)
    keys = tomllib.loads(file.read_text(encoding="utf-8"))
    return simsize.create_study(simulator=notebook["simulate"], db=db, **keys)


def use(study, folder):
    """Do all that adds to the finished study `adaptive`, and return what each step reports."""
    design = {"n": 200, "k": 30}
    return {
        "import": [study.import_results(folder / file) for file in ("counts.csv", "rows.csv")],
        "revise": study.revise(power=0.8, note="The funder accepts 80%", author="a statistician").to_dict(),
        **fresh_replicates(study, design),
    }


def fresh_replicates(study, design):
    return {
        "verify": study.verify(design, 100, workers=1),
        "sensitivity": study.sensitivity(design, {"effect": (0.2, 0.4)}, points=3, replicates=50, workers=1),
    }


def first_run(study):
    """What a run in an empty database gives."""
    return {"result": study.run(workers=1).to_dict(), "evaluations": study.evaluations()}


def stored(study, folder):
    """All that can be read of a study without its simulator."""
    history, fits, result = study.history(), study.fits(), study.results()
    study.export(folder / "record.json")
    found = {
        "results": [study.results(entry["revision"]).to_dict() for entry in history],
        "history": history,
        "answers": study.history(answers=True),
        "fits": fits,
        "status": study.status(),
        "evaluations": {
            kind: study.evaluations(kind=kind) for kind in ("search", "imported", "verify", "sensitivity")
        },
        "export": json.loads((folder / "record.json").read_text(encoding="utf-8")),
    }
    if result.method in ("adaptive", "optuna", "ego", "probit", "emulate"):
        designs = [{**found["evaluations"]["search"][0]["design"], "n": n} for n in (55, 120, 290)]
        found["predict"] = [study.predict(designs, fit=fit["fit"]) for fit in (fits[0], fits[-1])]
    if len(history) > 1:
        found["diff"] = study.diff(1, 2)
    return found


def replays(study):
    """One stored replicate run again, and the first that failed."""
    seen = study.evaluations()[-1]
    found = [study.replay(seen["design"], 3, scenario=seen["scenario"])]
    return [*found, study.replay()] if study.results().failed else found


def calibration_values():
    """One seeded replicate of each ready-made simulator."""
    given = {"intercept": -2.0, "log_odds_ratio": 0.5, "log_hazard_ratio": 0.5, "subjects": 64}
    found = {}
    for name in calibration.__all__:
        if inspect.isfunction(function := getattr(calibration, name)):
            parameters = inspect.signature(function).parameters.values()
            inputs = {p.name: given.get(p.name, 1.0) for p in parameters if p.default is p.empty}
            inputs = {key: value for key, value in inputs.items() if key not in ("options", "settings")}
            found[name] = function(**inputs | {"rng": np.random.default_rng(1)})
    return found
