"""Fixtures for every suite: real databases, the command line, and a small study to run."""

import gc
import hashlib
import io
import json
import logging
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import uuid
import warnings
from contextlib import chdir, closing
from dataclasses import dataclass, replace

import pytest
import sqlalchemy as sa

import simsize
from tests import small_study

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if "postgres_server" in item.fixturenames or parameters.get("db") == "postgresql":
            item.add_marker("postgres")
        if os.name == "nt" and item.get_closest_marker("posix"):
            item.add_marker(pytest.mark.skip(reason="needs POSIX signals, permissions or a shell"))


def pytest_collection_finish():
    """Spare every test a search of the imported libraries for garbage."""
    gc.freeze()
    gc.set_threshold(50_000)


class _SharedStatements:
    """Compiled SQL for all engines of a kind. SQLAlchemy's cache is for one engine, and each test makes its own."""

    def __init__(self):
        self._compiled = {}

    @staticmethod
    def _without_engine(key):
        dialect, *statement = key
        return type(dialect), dialect._json_serializer, *statement

    def get(self, key):
        return self._compiled.get(self._without_engine(key))

    def __setitem__(self, key, compiled):
        self._compiled[self._without_engine(key)] = compiled


_STATEMENTS = _SharedStatements()


@sa.event.listens_for(sa.Engine, "engine_connect")
def _share_statements(connection):
    connection.execution_options(compiled_cache=_STATEMENTS)


@pytest.fixture(scope="session", autouse=True)
def _same_surroundings():
    """No test depends on the user's settings, on chance, or on how the suite was started."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COLUMNS", "80")  # printed sentences wrap at the terminal's width
        patch.delenv("SIMSIZE_DB", raising=False)
        # A study that names no seed gets 1. For another process, name one.
        patch.setattr("simsize.running.sync.randbelow", lambda _: 1)
        yield


@pytest.fixture(scope="session")
def postgres_server():
    """The URL of a server: the one that SIMSIZE_TEST_DB names, or else one that is started here."""
    if given := os.environ.get("SIMSIZE_TEST_DB"):
        yield sa.make_url(given).set(drivername="postgresql+psycopg")
        return
    from tests.support import processes  # only now, since it imports NumPy, which must see the limits above

    with processes.own_server() as server:
        # Its data need not outlive a power cut.
        settings = [f"ALTER SYSTEM SET {name} = off" for name in ("fsync", "full_page_writes", "autovacuum")]
        processes.administer(server.get_uri(), *settings, "SELECT pg_reload_conf()")
        yield sa.make_url(server.get_uri()).set(drivername="postgresql+psycopg")


@pytest.fixture
def postgres(postgres_server):
    """The bare URL of a new, empty PostgreSQL database."""
    name, engine = (
        f"simsize_{uuid.uuid4().hex}",
        sa.create_engine(postgres_server, isolation_level="AUTOCOMMIT"),
    )
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
    yield postgres_server.set(drivername="postgresql", database=name).render_as_string(hide_password=False)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
    engine.dispose()


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, tmp_path):
    """What to give as --db, for each kind of database. It does not exist yet, or is empty."""
    return str(tmp_path / "test.db") if request.param == "sqlite" else request.getfixturevalue("postgres")


@dataclass
class Output:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run a command in this process, in a scratch folder. It must exit with `code`."""
    from simsize.cli import main

    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("simsize")
    for setting in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, setting, getattr(log, setting))

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["simsize", *map(str, arguments)])
        capfd.readouterr()
        handler = signal.getsignal(signal.SIGTERM)
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
            warnings.simplefilter("always")
            main()
        signal.signal(signal.SIGTERM, handler)
        output = Output(ended.value.code or 0, *capfd.readouterr())
        assert output.code == code, output.err
        return output

    return run


@pytest.fixture
def modest_defaults(monkeypatch):
    """For the docs' commands, which run as they are written: one core, and a small budget where they name none."""
    from simsize.question.kinds import KINDS

    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setitem(KINDS, "search", replace(KINDS["search"], budget=2000))


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of a report's words, since drawing its figures takes most of the time. It gets blank images."""
    from PIL import Image

    from simsize.views.figures import Chart

    blank, picture = io.BytesIO(), Chart.picture
    Image.new("L", (1, 1)).save(blank, "png")
    monkeypatch.setattr(Chart, "picture", lambda chart: replace(picture(chart), png=blank.getvalue))
    monkeypatch.setattr("simsize.views.page.image", lambda panel: "data:,")


@pytest.fixture
def spawn(tmp_path):
    """Start a command as a process of its own, in a scratch folder. None outlives the test."""
    started = []

    def start(*arguments, **settings):
        settings = {
            "cwd": tmp_path,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "text": True,
        } | settings
        started.append(subprocess.Popen([sys.executable, "-m", "simsize", *map(str, arguments)], **settings))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """`made_once(make, *arguments)` gives the folder that `make(folder, *arguments)` filled, once in this run.

    All files and xdist workers share it, so a test that writes takes a copy, as `open_copy` does. The function's name
    and the arguments' reprs identify it. It runs in that folder, and must close what it opens.
    """
    root = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        root = root.parent

    def folder_of(make, *arguments):
        call = repr((make.__module__, make.__qualname__, arguments))
        folder = root / f"{make.__name__}-{hashlib.sha256(call.encode()).hexdigest()[:8]}"
        done = folder.with_suffix(".done")
        # SQLite has a lock that works on every system, and ends with its process.
        with closing(sqlite3.connect(folder.with_suffix(".lock"), timeout=3600)) as lock:
            lock.execute("BEGIN EXCLUSIVE")
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)  # what a failed attempt left
                folder.mkdir()
                with chdir(folder):
                    make(folder, *arguments)
                done.touch()
        return folder

    return folder_of


@pytest.fixture(scope="session")
def _finished_once(made_once):
    return made_once(small_study.run)


@pytest.fixture
def open_copy(tmp_path, monkeypatch):
    """Copies a study's folder to the test's own, makes that the current one, and opens the study by its file."""

    def opened(folder):
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)
        return simsize.load_study("study.toml")

    return opened


@pytest.fixture
def finished(_finished_once, open_copy):
    """The study `z`, opened by its file. That file, its simulator and its database are in the current folder."""
    with open_copy(_finished_once) as study:
        yield study
