"""A small study in real processes, which a test can hold at a chosen replicate or statement."""

import contextlib
import json
import os
import re
import signal
import textwrap
import time
from functools import partial
from pathlib import Path

import psutil
import sqlalchemy as sa

import simsize
from tests import small_study
from tests.support import processes

BUDGET = 1000
REPEATED = 2 * 112  # stored replicates that a worker may replay, before its work and after it
PATIENCE = 240  # seconds; only a test that fails waits so long
# The guards' extra calls would blur the counts.
_OVERRIDE = 'override = ["fixed-seed", "design-unused", "input-unused", "shared-file"]\n'
SEARCH = _OVERRIDE + small_study.STUDY.replace("budget = 2000", f"budget = {BUDGET}")
# The same budget in one round, with next to no planning: for tests that are not about rounds.
TABLE = f"""{_OVERRIDE}
name = "z"
simulator = "trial.py:simulate"
budget = {BUDGET}
seed = 1
on_failure = "drop"
design.n = {{ min = 40, max = 400, step = 40 }}
scenarios.alternative.effect = 0.4
outcomes.reject = "p < 0.025"
estimate.power = "alternative.reject"
options.estimate.replicates = {BUDGET // 10}
"""

# It counts its calls, and while the file `hold` exists it waits in each call past that file's size.
# It opens no file to read, since that would become part of the simulator.
SIMULATOR = """\
import math, os, pathlib, signal, sys, time

HERE = pathlib.Path({folder!r})

def gate():
    with open(HERE / "calls", "ab", buffering=0) as calls:
        calls.write(b".")
        count = calls.tell()
    while os.path.exists(HERE / "hold"):
        try:
            if count <= os.stat(HERE / "hold").st_size:
                return
        except OSError:
            continue
        (HERE / f"held-{{os.getpid()}}").touch()
        time.sleep(0.02)

def simulate(n, effect, rng):
    gate()
    z = rng.normal(effect * math.sqrt(n / 2))
{fault}
    return {{"p": 0.5 * math.erfc(z / math.sqrt(2)), "z": z}}
"""


def until(condition, *commands):
    """Wait for a condition, and give its value. The commands must go on running meanwhile."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        for command in commands:
            assert command.wait(0) is None or condition(), command.err
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def ends(command, code=0):
    assert command.wait(PATIENCE) == code, command.err
    frames = re.findall(r'File "(.+)", line \d+', command.err)
    assert [frame for frame in frames if Path(frame).name not in ("trial.py", "<string>")] == [], command.err
    return command


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def record(db):
    """All that the seed decides: the points, their replicates, and each round's designs."""
    with simsize.load_study("z", db) as study:
        assert study.status().state == "finished"
        answer, evaluations = study.results().to_dict(), study.evaluations()
    points = processes.rows(db, "SELECT number, key FROM simsize_point ORDER BY number")
    rounds = processes.rows(db, "SELECT spent, status FROM simsize_candidate_set ORDER BY number")
    return answer, evaluations, points, rounds, processes.replicates(db)


class Rig:
    def __init__(self, folder: Path, db: str, study: str):
        self.folder, self.db, self.study, self.commands = folder, db, study, []
        self.write()

    def write(self, fault="", settings=""):
        """`fault` is code that each replicate runs once it has `z`. `settings` are keys for the study file."""
        simulator = SIMULATOR.format(folder=str(self.folder), fault=textwrap.indent(fault, "    "))
        self.file = small_study.write(self.folder, simulator, f"{settings}\n{self.study}")

    def start(self, *arguments, first=None):
        self.commands.append(processes.Command(self.folder, "--db", self.db, *arguments, first=first))
        return self.commands[-1]

    def run(self, *options, workers=1, first=None, command="run"):
        form = ("--format", "json") if command == "run" else ()
        return self.start(command, self.file, "--workers", workers, *form, *options, first=first)

    def finish(self, *options, **settings):
        return json.loads(ends(self.run(*options, **settings)).out)

    def hold(self, after):
        for mark in self.folder.glob("held-*"):
            mark.unlink()
        (self.folder / "next-hold").write_bytes(bytes(after))
        (self.folder / "next-hold").replace(self.folder / "hold")

    def release(self):
        (self.folder / "hold").unlink()

    def held(self):
        """The simulators' processes that are waiting."""
        return [int(mark.name[5:]) for mark in self.folder.glob("held-*")]

    def run_until_held(self, *options, after=300, **settings):
        self.hold(after)
        command = self.run(*options, **settings)
        until(self.held, command)
        # It gives back the short tasks that it had claimed with that one.
        until(lambda: self.total("1", "state = 'running'") <= len(self.held()), command)
        return command

    @property
    def calls(self):
        return (self.folder / "calls").stat().st_size

    def rows(self, query):
        return processes.rows(self.db, query)

    def total(self, column, where="true"):
        """A sum over the tasks."""
        return self.rows(f"SELECT coalesce(sum({column}), 0) FROM simsize_task WHERE {where}")[0][0]

    def status(self):
        with simsize.load_study("z", self.db) as study:
            return study.status()

    def record(self):
        return record(self.db)

    def close(self):
        for command in self.commands:
            command.kill()


def _after(words, nth, action):
    seen = 0

    @sa.event.listens_for(sa.Engine, "after_cursor_execute")
    def count(connection, cursor, statement, *rest):
        nonlocal seen
        if words in statement and (seen := seen + 1) == nth:
            action()


def _signal_itself(number):
    os.kill(os.getpid(), number)


def signal_after(words, nth=1, number=None):
    """For `first`: the command signals itself in mid-transaction, after the nth statement with these words."""
    return partial(_after, words, nth, partial(_signal_itself, number or signal.SIGKILL))


def stop_before_third_plan():
    """For `first`: the command is suspended with a plan in hand, outside any transaction."""
    from simsize.engine import planner

    plan = planner.plan

    def stopping(database, setting, *rest):
        made = plan(database, setting, *rest)
        if setting.state.round == 2:
            with _no_renewal(database):
                os.kill(os.getpid(), signal.SIGSTOP)
        return made

    planner.plan = stopping


@contextlib.contextmanager
def _no_renewal(database):
    """Keep the lease's thread out of the database, so that it is not suspended with a lock."""
    pool = database.engine.pool
    with contextlib.ExitStack() as stack:
        for _ in range(pool.size() + max(0, pool._max_overflow)):
            stack.enter_context(database.engine.connect())
        yield


def fill_disk_after(words, nth):
    """For `first`: after the nth statement with these words, only small files can be written."""
    import resource  # Windows has none

    return partial(_after, words, nth, partial(resource.setrlimit, resource.RLIMIT_FSIZE, (4000, 4000)))


def tell_of_any_wait():
    """For `first`: the command says at once that it is waiting for its database."""
    from simsize.store import database

    database._QUIET_SECONDS = 0


def _on_host(name, moved):
    import socket

    from simsize.store import workers

    socket.gethostname = lambda: name
    if moved:
        workers.this_machine = lambda: name


def on_host(name, moved=True):
    """For `first`: the command takes itself for a process of another host, or only has another host name."""
    return partial(_on_host, name, moved)
