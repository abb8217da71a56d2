"""A simulator in a process of its own, so that it can hang, crash or exit and harm nothing else.

This is a plain subprocess and not a process pool: one of several has to be killed alone, it must start
inside Dask's daemonic workers, and it must not import the user's main script again.
"""

import contextlib
import logging
import os
import pickle
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import IO, Any

from simsize.engine.child import kill_descendants
from simsize.engine.forking import Fork, start_process
from simsize.errors import HostError, InputError, RunError, SimulatorError
from simsize.evidence.batches import Batch, Job, Problem, Usage
from simsize.question.values import digest
from simsize.simulators import Crash, Recipe, Signature
from simsize.simulators.base import FileShared, FileTouched, windows_ending
from simsize.simulators.batch import shorten
from simsize.simulators.programs import signal_name, was_killed
from simsize.simulators.scratch import remove_temporary_folders

_START_SECONDS = 3600.0  # loading may compile a model, or read much data
_TOUCHED_TRIES = 4
_TURN_SECONDS = 0.005  # between tries for the lock on a folder
_KEPT_BATCHES, _KEPT_REPLICATES = 32, 100
CRASH_TRIES = 3
LOST_TRIES = 10
_NEIGHBOURS = 4  # that must crash too, before the simulator as a whole is called broken
_CAREFUL_SECONDS = 30.0
log = logging.getLogger("simsize")


def fork_server() -> Any:
    """Going away: every sandbox now forks where that is safe."""


class Sandbox:
    """Used by one thread at a time, except that any thread may close it. It restarts itself on demand.

    `earliest` holds the start of its first few batches, and `usage` is that of its latest.

    During a job it holds a lock on the study's folder, which it shares with all other sandboxes on the host. While
    the simulator uses a scratch file that they would overwrite, it holds the lock alone.
    """

    def __init__(self, recipe: Recipe, fingerprint: str, _: object = None) -> None:
        self.simulator = recipe, fingerprint
        self._process: subprocess.Popen[bytes] | Fork | None = None
        self.signature: Signature | None = None
        self.usage: Usage | None = None
        self.earliest: list[tuple[Job, Batch]] = []
        self._lock = threading.Lock()
        self._closed = self._busy = self._alone = False

    def start(self) -> Signature:
        """Load the simulator, unless it is loaded."""
        if self.signature is None:
            with self._lock:
                if self._closed:
                    raise RunError("The run has ended.")
                self._process = start_process()
            try:
                self.signature = self._ask(self.simulator, _START_SECONDS)
            except BaseException:
                self._stop()
                raise
        return self.signature

    def run(self, job: Job, limit: float | None) -> Batch:
        """Raises Crash if the process dies, or has not answered within `limit` seconds."""
        batch = self._run_undisturbed(job, limit)
        self.usage = batch.usage
        self._alone = bool(batch.usage and batch.usage.takes_turns)
        if len(self.earliest) < _KEPT_BATCHES and not (job.altered or job.watch_seeds or job.shift_seeds):
            self.earliest.append((job, batch.first(min(batch.count, _KEPT_REPLICATES))))
        return batch

    def _run_undisturbed(self, job: Job, limit: float | None) -> Batch:
        tries = 0
        while True:
            self.start()
            try:
                with self._turn():
                    batch: Batch = self._ask(replace(job, in_company=not self._alone), limit)
                return batch
            except FileShared:
                self._alone = True
            except FileTouched as touched:
                self._stop()  # the process may remember what it read
                tries += 1
                if tries == _TOUCHED_TRIES:
                    raise InputError(
                        f"{touched} That happened {tries} times running. Stop whatever saves it, and run again."
                    ) from None

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        recipe = self.simulator[0]
        folder = recipe.folder if recipe.shipped is None else tempfile.gettempdir()
        with contextlib.ExitStack() as held:
            while not _try_lock(folder, self._alone, held):
                if self._closed:
                    raise RunError("The run has ended.")
                if self._alone and self.usage and self.usage.shared:
                    _warn_of_turns(str(folder))
                time.sleep(_TURN_SECONDS)
            yield

    def close(self) -> None:
        with self._lock:
            self._closed = True
            process = self._process
        if process is not None and self._busy:
            _kill(process)  # the thread that waits for it tidies up
        else:
            self._stop()

    def _ask(self, request: object, limit: float | None) -> Any:
        process, overdue = self._process, threading.Event()
        if process is None or process.stdin is None or process.stdout is None:
            raise RunError("The run has ended.")

        def give_up() -> None:
            overdue.set()
            _kill(process)

        watchdog = threading.Timer(min(limit or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), give_up)
        watchdog.daemon = self._busy = True
        watchdog.start()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            reply = _receive(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            code = self._stop()
            raise Crash("The simulator passed its `timeout`") if overdue.is_set() else _death(code) from None
        except BaseException:  # Ctrl-C: its reply would be taken for the next job's
            _kill(process)
            self._stop()
            raise
        finally:
            watchdog.cancel()
        self._busy = False
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _stop(self) -> int:
        """End the process, and give its exit code."""
        with self._lock:
            process, self._process, self.signature, self._busy = self._process, None, None, False
        if process is None:
            return 0
        for pipe in (process.stdin, process.stdout):
            with contextlib.suppress(OSError):
                if pipe:
                    pipe.close()
        try:
            code = process.wait(3)
        except subprocess.TimeoutExpired:
            _kill(process)
            code = process.wait()
        if code:
            remove_temporary_folders(process.pid)
        return code


def _try_lock(folder: Path | str, alone: bool, held: contextlib.ExitStack) -> bool:
    """Take the lock on a folder, until `held` closes or this process dies. False if others are in the way."""
    with contextlib.ExitStack() as opened:
        if sys.platform == "win32":  # which locks ranges of bytes: each sharer takes one of them
            import msvcrt

            path, size = Path(tempfile.gettempdir(), f"simsize-{digest(str(folder))[:16]}.lock"), 2**30
            try:
                descriptor = os.open(path, os.O_CREAT | os.O_RDWR | os.O_TEMPORARY)
                opened.callback(os.close, descriptor)
                os.lseek(descriptor, 0 if alone else secrets.randbelow(size), os.SEEK_SET)
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, size if alone else 1)
            except PermissionError:
                return False
        else:
            import fcntl

            try:
                descriptor = os.open(folder, os.O_RDONLY)
                opened.callback(os.close, descriptor)
                fcntl.flock(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            except OSError:  # a file system without locks, where the guard shared-file has to do
                return True
        held.push(opened.pop_all())
    return True


@cache
def _warn_of_turns(folder: str) -> None:
    """Once for each study's folder."""
    log.warning(
        "The workers take turns, since they would overwrite each other's scratch files. To run them side by side, "
        "have the simulator write in tempfile.mkdtemp() in Python, in tempdir() in R, or beside {output}."
    )


def _receive(pipe: IO[bytes]) -> Any:
    """Read a reply. On Windows Ctrl-C cannot end a read, so the main thread leaves that to another."""
    if threading.current_thread() is not threading.main_thread():
        return pickle.load(pipe)
    reply: Future[Any] = Future()

    def read() -> None:
        try:
            reply.set_result(pickle.load(pipe))
        except Exception as error:
            reply.set_exception(error)

    threading.Thread(target=read, name="simsize-reply", daemon=True).start()
    while not reply.done():
        wait([reply], 0.1)
    return reply.result()


def _kill(process: "subprocess.Popen[bytes] | Fork") -> None:
    if process.poll() is None:
        kill_descendants(process.pid)
        process.kill()


def _death(code: int) -> Crash | HostError:
    if ending := windows_ending("The simulator", code):
        return ending
    if code >= 0:
        return Crash(f"The simulator ended its process, with exit code {code}")
    lost = was_killed(code)
    return Crash(
        f"The simulator {'was killed by' if lost else 'crashed with'} {signal_name(-code)}", lost=lost
    )


@dataclass(frozen=True)
class JobResult:
    """A batch, with how long it took and where."""

    batch: Batch
    seconds: float
    host: str
    dask_worker: str = ""


def attempt(sandbox: Sandbox, job: Job, block: int, limit: float | None) -> JobResult:
    """Some of the job's replicates, from its first on. `limit` is the seconds allowed for one, or one block.

    After a crash the job is run again a replicate at a time. One that keeps crashing alone becomes a failed
    replicate, which does not depend on how the round was cut. Where a block does, or the replicates after it
    too, the simulator itself is broken: SimulatorError.
    """
    began = time.monotonic()
    try:
        batch, seconds = run_despite_kills(sandbox, job, limit and limit + (job.seconds or 0))
    except (Crash, SimulatorError) as error:
        if isinstance(error, SimulatorError) and (block == 1 or job.count <= block):
            raise SimulatorError(f"The simulator failed on {shorten(job.describe())}.\n{error}") from None
        batch, seconds = _one_at_a_time(sandbox, job, block, limit), time.monotonic() - began
    return JobResult(replace(batch, usage=sandbox.usage), seconds, socket.gethostname())


def run_despite_kills(sandbox: Sandbox, job: Job, limit: float | None) -> tuple[Batch, float]:
    """Being killed from outside is pre-emption. It says nothing about the replicates, so they are not blamed."""
    for _ in range(LOST_TRIES):
        try:
            sandbox.start()
            began = time.monotonic()
            return sandbox.run(job, limit), time.monotonic() - began
        except Crash as crash:
            if not crash.lost:
                raise
            cause = crash.message.rstrip(".")
    raise HostError(
        f"The simulator's process was killed {LOST_TRIES} times running, on {shorten(job.describe())}. "
        f"{cause}. Is the machine out of memory?"
    )


def _one_at_a_time(sandbox: Sandbox, job: Job, block: int, limit: float | None) -> Batch:
    parts: list[Batch] = []
    start, end, deadline = job.start, job.start + job.count, time.monotonic() + _CAREFUL_SECONDS
    while start < end and not (parts and time.monotonic() > deadline):
        unit = replace(job, start=start, count=min(end, (start // block + 1) * block) - start)
        try:
            parts.append(_retry_crashes(sandbox, unit, block, limit))
        except SimulatorError as error:
            if parts:
                break  # keep what there is; the rest is queued again, and fails first thing
            raise SimulatorError(f"The simulator failed on {shorten(unit.describe())}.\n{error}") from None
        start += parts[-1].count
    return Batch.join(parts)


def _retry_crashes(sandbox: Sandbox, unit: Job, block: int, limit: float | None) -> Batch:
    outcome = _try(sandbox, unit, limit)
    for _ in range(CRASH_TRIES - 1):
        if isinstance(outcome, Crash):
            outcome = _try(sandbox, unit, limit)
    if isinstance(outcome, Batch):
        return outcome
    message = f"{outcome.message.rstrip('.')}, in each of {CRASH_TRIES} tries"
    neighbours = (
        _try(sandbox, replace(unit, start=unit.start + ahead), limit) for ahead in range(1, _NEIGHBOURS + 1)
    )
    if block > 1 or all(isinstance(neighbour, Crash) for neighbour in neighbours):
        raise SimulatorError(f"{message}.\n{outcome.trace}".strip())
    problem = Problem(unit.start, shorten(f"{message}: {unit.describe()}"), outcome.trace)
    return Batch(unit.start, 1, failures=(problem,))


def _try(sandbox: Sandbox, unit: Job, limit: float | None) -> Batch | Crash:
    try:
        return run_despite_kills(sandbox, unit, limit)[0]
    except Crash as crash:
        return crash
