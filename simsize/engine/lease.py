"""A worker's place in a study: its lease, its pace, and the record of what its simulator uses."""

import contextlib
import logging
import math
import os
import socket
import threading
import time
import uuid
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import psutil

from simsize import command_lines
from simsize.engine.sandbox import Run
from simsize.errors import HostError, InputError, SimsizeError, warn
from simsize.evidence.batches import Usage
from simsize.evidence.ledger import StudyState, WorkerState
from simsize.files.origins import Commit
from simsize.store import studies, workers
from simsize.store.database import Database, on_network_disk

_REMEDY = "For several hosts use PostgreSQL: `simsize db copy` moves the study there."
_LEASE_SECONDS = 60.0

_TARGET_SECONDS = 20.0  # a kill loses about this much for each slot
_LONGEST_SECONDS = 45.0
_SHORTEST_SECONDS = 0.05  # any less, and storing a batch costs more than simulating it
_MOST_REPLICATES = 200_000
_MOST_TASKS = 50  # in one claim
_GROWTH = 50  # one quick replicate says little about the next thousand

log = logging.getLogger("simsize")


class Lease:
    """Held for the length of a `with` block, and renewed from a thread."""

    def __init__(self, database: Database, study_id: int, slots: int, seconds: float | None) -> None:
        self._database, self._study_id, self._seconds = database, study_id, seconds or _LEASE_SECONDS
        self.token, started = uuid.uuid4().hex, workers.started_at(psutil.Process())
        host, machine = socket.gethostname(), workers.this_machine()
        self._me = WorkerState(self.token, host, machine, os.getpid(), started, slots)
        self._renewed, self._back = math.inf, -math.inf  # the latest renewal, and the latest after a silence
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="simsize-lease", daemon=True)

    def __enter__(self) -> "Lease":
        if self._database.path:
            self._join_alone(self._database.path)
        else:
            self._renew()
        self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Hand everything back, noting any fault of this host. Failing that, the lease lapses by itself."""
        self._leaving.set()
        fault = str(error) if isinstance(error, HostError) else None
        with self._database.impatient(3), contextlib.suppress(SimsizeError):
            self._thread.join(15)
            self._database.write(workers.leave, self._study_id, self.token, fault)

    def resize(self, slots: int) -> None:
        if slots != self._me.slots:
            self._me = replace(self._me, slots=slots)
            self._renew()

    def take_over(self) -> None:
        """Queue again what dead workers held. One on this host need not wait for its lease to lapse."""
        for worker in self._database.read(workers.every, self._study_id):
            if worker.alive and workers.is_dead_here(worker):
                self._database.write(workers.expire, self._study_id, worker.id)
        if self._database.read(workers.any_lapsed, self._study_id) and not self._was_cut_off():
            self._database.write(workers.reclaim, self._study_id)

    def _was_cut_off(self) -> bool:
        """After an outage all leases have lapsed, so the first worker back gives the others time to return."""
        return self._is_overdue() or time.monotonic() - self._back < self._seconds / 2

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._renewed > max(1.0, 2 * self._seconds / 3)

    def _renew(self) -> None:
        self._database.write(workers.renew, self._study_id, self._me, self._seconds)
        if self._is_overdue():
            self._back = time.monotonic()
        self._renewed = time.monotonic()

    def _keep(self) -> None:
        while not self._leaving.wait(min(self._seconds / 3, 20.0)):
            with contextlib.suppress(SimsizeError):  # the main thread meets the same fault, and reports it
                self._renew()

    def _join_alone(self, path: Path) -> None:
        """Enter a study in an SQLite file, which only one host may use."""
        # A job that was killed may be started again on another host, so only a sign of life is held against it.
        first = others = self._earlier_on_other_hosts()
        if first:
            log.warning("Waiting to see whether the worker on %s is alive.", first[0].host)
        while others and all(worker in first for worker in others):
            time.sleep(0.5)
            others = self._earlier_on_other_hosts()
        if not others:
            self._renew()
            others = self._earlier_on_other_hosts()  # of hosts that start together, the first goes on
        if others:
            self._database.write(workers.leave, self._study_id, self.token)
            raise InputError(
                f"A worker on {others[0].host} is using {path}, and SQLite can be corrupted when two hosts share "
                f"a file. {_REMEDY}"
            )
        if on_network_disk(path):
            where = "on a network disk or in a synchronised folder"
            log.warning("%s is %s, where SQLite is safe for one host only. %s", path, where, _REMEDY)

    def _earlier_on_other_hosts(self) -> list[WorkerState]:
        everyone = self._database.read(workers.every, self._study_id)
        earlier = takewhile(lambda worker: worker.id != self.token, everyone)
        me = self._me  # containers on one host may share its name, and a host's name may change
        return [w for w in earlier if w.alive and w.host != me.host and w.machine != me.machine]


@dataclass
class Pace:
    """`pieces` is the most that one slot's share of a round is cut into: few, where starting a job is costly."""

    block: int
    pieces: int
    slowest: float | None = None  # seconds for a replicate, over any job so far
    _latest: float | None = None
    _latest_job: float = math.inf  # seconds
    _largest: int = 0
    _round: tuple[int, int] = (-1, 0)  # its number, and its replicates
    _quickest: float = math.inf  # the seconds of any job, which may be nearly all a program's start
    _free: int = 0  # the most replicates that took little longer than that
    _costly: float = math.inf  # the fewest that took much longer

    def record(self, replicates: int, seconds: float) -> None:
        self._latest_job = max(seconds, 1e-6)
        self._latest = self._latest_job / max(replicates, self.block)
        self._largest = max(self._largest, replicates, self.block)
        self.slowest = max(self.slowest or 0.0, self._latest)
        self._quickest = min(self._quickest, seconds)
        if seconds <= 1.5 * self._quickest <= _LONGEST_SECONDS:
            self._free = max(self._free, replicates)
        else:
            self._costly = min(self._costly, replicates)

    def piece(self, round_: int, queued: int, slots: int, ahead: int = 0) -> int:
        """Large pieces early in a round and small ones late, so that all slots finish together.

        They need only finish while what runs `ahead` lasts. That is shared out at once, since the worker that plans
        gives out no tasks meanwhile.
        """
        self._round = max(self._round, (round_, queued))
        if self._latest is None:
            return self.block
        awaited = queued - ahead
        everyones = max(awaited / 2, ahead / 2, self._round[1] / self.pieces) if awaited > 0 else ahead
        share = math.ceil(everyones / max(1, slots))
        wanted = min(max(share, _SHORTEST_SECONDS / self._latest), _TARGET_SECONDS / self._latest)
        # A program that takes long to start looks slow in a small job, so try whether more come for free.
        maybe_free = 2 * self._free if 2 * self._free < self._costly else self._costly // 2
        wanted = max(wanted, min(share, maybe_free))
        return max(self.block, int(min(wanted, _GROWTH * self._largest, _MOST_REPLICATES)))

    def tasks_in(self, seconds: float) -> int:
        """How many tasks like the latest would take so long."""
        return min(_MOST_TASKS, int(seconds / self._latest_job))

    def seconds(self, replicates: int) -> float:
        """When a job should hand in what it has: its design may be far slower than the last one."""
        return min(_LONGEST_SECONDS, 1 + 3 * replicates * (self._latest or self.slowest or 0.0))

    def limit(self, timeout: float | None) -> float | None:
        """The seconds allowed for a replicate or a block: the user's, else far more than any has taken."""
        return timeout or (self.slowest and max(600.0, 100 * self.slowest * self.block))


class UsageLog:
    """Stores the files and versions that runs report. The database is asked only when they have something new."""

    def __init__(self, database: Database, commit: Commit | None) -> None:
        self._database, self._commit = database, commit
        self._files: object = {}
        self._software: set[object] = set()

    def see(self, state: StudyState, run: Run) -> None:
        usage, write = run.batch.usage or Usage(), self._database.write
        if usage.files and usage.files != self._files:
            write(studies.note_reads, state.id, state.simulator, usage.files)
            self._files = usage.files
        if (software := (run.host, *usage.versions.items())) in self._software:
            return
        self._software.add(software)
        pairs = write(workers.record_software, state, run.host, usage.versions, self._commit)
        if pairs:
            warn(
                f"The simulator's software differs: {workers.difference_text(*pairs[0])}. That may change "
                f"its results. `{command_lines.command('versions', state.name)}` lists all of it."
            )
