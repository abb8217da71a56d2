"""A finished study, whose database each test copies, and a real browser."""

import os
import shutil
import sqlite3
from contextlib import ExitStack, closing

import pytest

import simsize
from tests import small_study
from tests.report import hostile


def _copy(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)
    return target


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the page's words: drawing its figures takes most of the time."""
    monkeypatch.setattr("simsize.views.page.image", lambda panel: "data:,")


@pytest.fixture(scope="session")
def _hostile_db(tmp_path_factory):
    """The study's folder is deleted afterwards, so whatever is made of it comes from the database alone."""
    db, folder = tmp_path_factory.mktemp("hostile") / "simsize.db", tmp_path_factory.mktemp("gone")
    with simsize.load_study(small_study.write(folder, hostile.SIMULATOR, hostile.STUDY), db) as study:
        study.run(workers=1)
        found = study.revise(thresholds={hostile.POWER: 0.85}, note=hostile.NOTE, author=hostile.AUTHOR)
        study.verify(found.designs[1], 20_000, workers=1)
        study.sensitivity(found.designs[1].design, {"icc": [0.01, 0.05, 0.2]}, replicates=500, workers=1)
    shutil.rmtree(folder)
    return db


@pytest.fixture
def trial(_hostile_db, tmp_path):
    """Two objectives, and markup wherever a user can put it."""
    with simsize.load_study(hostile.NAME, _copy(_hostile_db, tmp_path / "simsize.db")) as study:
        yield study


@pytest.fixture(scope="session")
def trial_page(_hostile_db):
    with simsize.load_study(hostile.NAME, _hostile_db) as study:
        return study.report(
            _hostile_db.with_name("report.html"),
            thresholds={hostile.POWER: hostile.THRESHOLDS},
            with_code=True,
        )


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
