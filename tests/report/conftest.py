"""Finished studies, which each test copies, and a real browser."""

import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import tomli_w

import simsize
from tests import small_study
from tests.report import hostile

SIMULATOR = """\
import math

def z(n, effect, rng, replicates):
    return {"z": rng.normal(effect * (n / 2) ** 0.5, size=replicates)}

def sites(n, sites, effect, rng, replicates):
    return z(n * sites / 12, effect, rng, replicates)

def arms(n, test, rng, replicates):
    return z(n, {"$t$": 0.4, "_w<": 0.3}[test], rng, replicates)

def dotted(effect, rng, replicates, **design):
    return z(design["n.arm"], effect, rng, replicates)

def dropping(n, effect, rng, replicates, dropout=0.15):
    return {"p": [math.erfc(x / 2**0.5) / 2 for x in z(n * (1 - dropout), effect, rng, replicates)["z"]]}
"""


def study_in(folder, function="z", **keys):
    """A study that has not been run, of one of the functions above."""
    usual = {"name": "w", "simulator": f"trial.py:{function}", "seed": 1, "block": 50}
    usual |= {"scenarios": {"a": {"effect": 0.4}}, "outcomes": {"reject": "z > 1.96"}}
    file = small_study.write(folder, SIMULATOR, tomli_w.dumps(usual | keys))
    return simsize.load_study(file, folder / "simsize.db")


def _hostile(folder):
    """The study's folder is deleted afterwards, so whatever is made of it comes from the database alone."""
    file = small_study.write(folder / "gone", hostile.SIMULATOR, hostile.STUDY)
    with simsize.load_study(file, folder / "simsize.db") as study:
        study.run(workers=1)
        study.tag("first", note=hostile.NOTE, author=hostile.AUTHOR)
        found = study.revise(thresholds={hostile.POWER: 0.85}, note=hostile.NOTE, author=hostile.AUTHOR)
        study.verify(found.designs[1], 20_000, workers=1)
        study.sensitivity(found.designs[1].design, {"icc": [0.01, 0.05, 0.2]}, replicates=500, workers=1)
    shutil.rmtree(file.parent)


@pytest.fixture(scope="session")
def hostile_db(made_once):
    """Two objectives, and markup wherever a user can put it. It has the tag `first`, a second revision and checks."""
    return made_once(_hostile) / "simsize.db"


@pytest.fixture
def trial(hostile_db, tmp_path):
    with simsize.load_study(hostile.NAME, shutil.copy(hostile_db, tmp_path)) as study:
        yield study


def _hostile_page(folder, db):
    with simsize.load_study(hostile.NAME, shutil.copy(db, folder)) as study:
        study.report("report.html", thresholds={hostile.POWER: hostile.THRESHOLDS}, with_code=True)


@pytest.fixture(scope="session")
def trial_page(made_once, hostile_db):
    return made_once(_hostile_page, hostile_db) / "report.html"


def _with(folder, source, act):
    shutil.copytree(source, folder, dirs_exist_ok=True)
    with simsize.load_study("study.toml") as study:
        if act == "choice":
            study.choose({"n": 260}, replicates=600, only=True, note="for the grant", workers=1)
        if act == "tables":
            study.verify(replicates=200, workers=1)
            study.sweep(vary={"effect": [0.4, 0.5]}, replicates=400, workers=1)
        if act == "override":
            small_study.edit(Path("study.toml"), "seed = 1", 'seed = 1\noverride = ["fixed-seed"]')
            study.run(workers=1)


@pytest.fixture(scope="session")
def _after(made_once):
    return lambda act: made_once(_with, made_once(small_study.run), act)


@pytest.fixture
def chosen(_after, open_copy):
    """The study `finished`, in which n = 260 has been chosen "for the grant"."""
    with open_copy(_after("choice")) as study:
        yield study


@pytest.fixture
def tabled(_after, open_copy):
    """The study `finished`, with a verification on 200 replicates, and the sizes at the effects 0.4 and 0.5."""
    with open_copy(_after("tables")) as study:
        yield study


@pytest.fixture
def overridden(_after, open_copy):
    """The study `finished`, with a second revision that turns the guard fixed-seed off."""
    with open_copy(_after("override")) as study:
        yield study


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=program)) as started,
    ):
        yield started


@pytest.fixture(scope="module")
def _tab(browser):
    """Tests share it, since a new one costs a process."""
    return browser.new_page(offline=True, permissions=["clipboard-read", "clipboard-write"])


@pytest.fixture
def visit(browser, _tab):
    """Open a report offline. The test fails on any console message, error, dialog or request for something else."""
    faults = []
    with ExitStack() as stack:

        def open_page(path, **settings):
            page = stack.enter_context(browser.new_page(offline=True, **settings)) if settings else _tab

            def note(what):
                if not getattr(what, "url", "").startswith((path.as_uri(), "data:")):
                    faults.append(str(what))

            for event in ("console", "pageerror", "dialog", "request"):
                page.on(event, note)
                stack.callback(page.remove_listener, event, note)
            page.goto(path.as_uri())
            return page

        yield open_page
    assert faults == []
