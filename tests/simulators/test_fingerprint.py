import hashlib
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from textwrap import dedent

import pytest

from simsize.errors import InputError
from simsize.simulators.base import Recipe
from simsize.simulators.fingerprint.identity import identify, ship
from simsize.simulators.python.notebooks import from_function
from tests.simulators.bench import job, needs_r, plain

FILES = {
    "trial.py": "import helper\ndef simulate(rng):\n    from lib import late\n    return {'x': late.X + rng.random()}",
    "helper.py": "import numpy\nfrom lib.deep import DEEP",
    "lib/__init__.py": "",
    "lib/deep.py": "from .deeper import *",
    "lib/deeper.py": "DEEP = 1",
    "lib/late.py": "X = 1",
    "trial.R": 'source("R/a.R")\n# source("unused.R")\nsimulate <- function() c(x = X + runif(1))',
    "R/a.R": "source(file.path('R', 'b.R'), local = TRUE)",
    "R/b.R": "X <- 1",
    "trial.do": "quietly do analysis",
    "analysis.do": "regress y x",
    "trial.sas": '%include "macros.sas";',
    "macros.sas": "run;",
    "settings.ini": "a = 1",
    "data/pilot.csv": "1,2",
    "unused.py": "",
    "unused.R": "",
}
PYTHON = {name for name in FILES if name.endswith(".py")} - {"unused.py"}


@pytest.fixture
def project(bench):
    for name, text in FILES.items():
        bench.write(name, text)
    return bench


@pytest.mark.parametrize(
    ("reference", "files", "covered"),
    [
        ("trial.py:simulate", (), PYTHON),
        ("trial:simulate", ("data",), {*PYTHON, "data/pilot.csv"}),
        ("trial.R:simulate", ("data/*.csv",), {"trial.R", "R/a.R", "R/b.R", "data/pilot.csv"}),
        ({"command": ["stata", "-b", "do", "trial", "{input}"]}, (), {"trial.do", "analysis.do"}),
        ({"command": [sys.executable, "trial.py", "--use=settings.ini"]}, (), {*PYTHON, "settings.ini"}),
        (
            {"command": ["sas", "trial.sas"], "files": ["data"]},
            (),
            {"trial.sas", "macros.sas", "data/pilot.csv"},
        ),
    ],
)
def test_the_fingerprint_changes_with_just_the_files_in_use(project, reference, files, covered):
    before = project.fingerprint(reference, files=files)
    noticed = set()
    for name, text in FILES.items():
        project.write(name, f"{text}\n# edited")
        if project.fingerprint(reference, files=files) != before:
            noticed.add(name)
        project.write(name, text)
    assert noticed == covered
    described = {
        name: f"({len(FILES[name])} bytes, SHA-256 {hashlib.sha256(FILES[name].encode()).hexdigest()})\n"
        for name in ("data/pilot.csv", "settings.ini")
    }
    assert identify(Recipe(reference, project.folder, files)).sources == {
        name: described.get(name, FILES[name]) for name in covered
    }


def test_the_fingerprint_covers_arguments_function_and_what_a_warning_means(project):
    references = [{"command": ["a", "1"]}, {"command": ["a", "2"]}, "trial.py:simulate", "trial.py:other"]
    fingerprints = {project.fingerprint(r, on_warning=w) for r in references for w in ("keep", "fail")}
    assert len(fingerprints) == 8


def test_moving_the_folder_or_changing_line_ends_keeps_the_fingerprint(project, tmp_path):
    moved = shutil.copytree(project.folder, tmp_path / "moved")
    (moved / "helper.py").write_bytes(FILES["helper.py"].replace("\n", "\r\n").encode())
    assert identify(Recipe("trial.py:simulate", moved)).fingerprint == project.fingerprint(
        "trial.py:simulate"
    )


def test_a_listed_file_must_exist(project):
    with pytest.raises(InputError, match=r"files lists 'pilot\.csv'"):
        project.fingerprint("trial.py:simulate", files=("pilot.csv",))


def test_an_edit_never_reaches_a_loaded_simulators_results(project):
    simulator = project.load("trial.py:simulate", files=("data",))
    project.write("lib/late.py", "X = 5")
    assert simulator.run(job()).values["x"].max() < 2
    project.write("data/pilot.csv", "3,4,5")
    with pytest.raises(InputError, match=r"pilot\.csv changed during the run"):
        simulator.run(job())


@pytest.mark.parametrize("reference", ["trial.py:simulate", pytest.param("trial.R:simulate", marks=needs_r)])
def test_a_shipped_simulator_runs_without_its_folder(project, reference):
    recipe = Recipe(reference, project.folder)
    local = project.open(recipe)
    expected = plain(local.run(job()))
    local.close()
    shipped = replace(ship(recipe), folder=project.folder / "absent")
    assert identify(shipped) == identify(recipe)
    assert plain(project.open(shipped).run(job())) == expected


NOTEBOOK = """
    import numpy as np
    SD, LEVELS, PILOT, UNUSED = 2.0, {"a", "b", "c"}, np.array([1.0, 2.0]), 1
    shared = np.random.default_rng()

    class Model:
        def draw(self): return SD * shared.normal()

    def shift(): return PILOT.sum() + len(LEVELS)

    def simulate(n): return {"x": Model().draw() + shift()}
"""


def cell(text, folder):
    """The recipe of a function that was typed into a notebook."""
    scope = {"__name__": "__main__"}
    exec(dedent(text), scope)
    return from_function(scope["simulate"], folder)


@pytest.mark.parametrize(
    ("old", "new", "changes"),
    [
        ("= 2.0,", "= 2.5,", True),
        ("[1.0,", "[1.5,", True),
        ('"c"', '"d"', True),
        ("SD * shared", "SD + shared", True),
        ("+ len", "- len", True),
        ("]), 1", "]), 2", False),
        ("    class Model", "    # a remark\n\n    class Model", False),
    ],
)
def test_a_notebook_functions_fingerprint_covers_the_globals_that_it_uses(bench, old, new, changes):
    assert old in NOTEBOOK
    before, after = (identify(cell(text, bench.folder)) for text in (NOTEBOOK, NOTEBOOK.replace(old, new)))
    assert (before.fingerprint != after.fingerprint) == changes


def test_a_notebook_function_is_the_same_in_another_interpreter(bench):
    script = dedent(NOTEBOOK) + dedent("""
        from pathlib import Path
        from simsize.simulators.python.notebooks import from_function
        from simsize.simulators.fingerprint.identity import identify
        from simsize.simulators.languages import load
        from simsize.evidence.batches import Job
        recipe = from_function(simulate, Path())
        print(identify(recipe).fingerprint, load(recipe).run(Job({"n": 10}, {}, 1, 3, 1)).values["x"][0])
    """)
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    recipe = cell(NOTEBOOK, bench.folder)
    assert printed.split() == [
        identify(recipe).fingerprint,
        str(bench.open(recipe).run(job()).values["x"][3]),
    ]


def test_a_function_that_cannot_be_sent_says_so(bench):
    with pytest.raises(InputError, match="cannot be sent to a worker"):
        cell("import threading\nlock = threading.Lock()\ndef simulate(): return lock", bench.folder)
