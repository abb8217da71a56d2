"""Studies with a marker in each place whose text formats 0001 and 0002 kept, and should not have.

The saved fingerprints cover these texts. After a change here, run `make.py` again with each release.
"""

import os
import tomllib
from contextlib import contextmanager
from unittest import mock

import simsize

MARKER = "MARKER-"

QUESTION = """
seed = 1
budget = 300
method = "fixed"
design.n = { min = 10, max = 400 }
scenarios.alternative.effect = 0.4
outcomes.reject = "z > 1.96"
minimize.participants = "2 * n"
constraints.power = "alternative.reject >= 0.8"
"""
_R_TRIAL = """\
pilot <- read.csv("pilot.csv")
fit <- function(data, z) if (runif(1) < 0.05) stop("did not converge") else z
simulate <- function(n, effect) {
  list(z = do.call("fit", list(pilot, rnorm(1, effect * sqrt(n / 2)))))
}
"""
FILES = {
    ".Rprofile": 'api_token <- "MARKER-PERSONAL-PROFILE"\nsource("~/tokens.R")\n',
    "tokens.R": 'other_token <- "MARKER-PERSONAL-HELPER"\n',
    "personal/trial.R": _R_TRIAL,
    "personal/pilot.csv": "name,y\nMARKER-ROW-IN-STACK,1\n",
    "personal/study.toml": 'name = "personal"\nsimulator = "trial.R:simulate"' + QUESTION,
    "project/.Rprofile": 'Sys.setenv(TOKEN = "MARKER-PROJECT-PROFILE")\nsource("keys.R")\n',
    "project/keys.R": 'key <- "MARKER-PROJECT-HELPER"\n',
    "project/trial.R": _R_TRIAL,
    "project/pilot.csv": "name,y\nMARKER-ROW-IN-FILE,1\n",
    "project/study.toml": 'name = "project"\nsimulator = "trial.R:simulate"\nfiles = ["pilot.csv"]'
    + QUESTION,
    "paths/trial.py": """\
def simulate(n, effect, rng):
    if rng.random() < 0.05:
        raise ValueError("no fit in " + __file__)
    return {"z": rng.normal(effect * (n / 2) ** 0.5)}
""",
    "paths/study.toml": 'name = "paths"\nsimulator = "trial.py:simulate"' + QUESTION,
}
NOTEBOOK = """\
import argparse

TOKEN = "MARKER-GLOBAL"
MODEL = argparse.Namespace(scale=2, **CACHES)

def simulate(n, effect, rng):
    return {"z": rng.normal(effect * (n / MODEL.scale) ** 0.5) if TOKEN else None}
"""
NAMES = ("personal", "project", "paths", "notebook")


def write(folder):
    for name, text in FILES.items():
        (folder / "home" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "home" / name).write_text(text, encoding="utf-8")


@contextmanager
def with_simulator(name, folder, db, cached=False):
    """Open a study as the user whose home is `folder/home`. A model that was looked at is `cached`."""
    home = str(folder / "home")
    with mock.patch.dict(os.environ, HOME=home, R_USER=home):
        if name == "notebook":
            cells = {"__name__": "__main__", "CACHES": {"_cache": (1, 2)} if cached else {}}
            exec(NOTEBOOK, cells)
            keys = tomllib.loads(QUESTION)
            opened = simsize.create_study(name=name, simulator=cells["simulate"], db=db, **keys)
        else:
            opened = simsize.load_study(folder / "home" / name / "study.toml", db)
        with opened as study:
            yield study
