"""A simulator in a process of its own, so that it can hang, crash or exit and harm nothing else.

This is a plain subprocess and not a process pool: one of several has to be killed alone, it must start
inside Dask's daemonic workers, and it must not import the user's main script again.
"""

import contextlib
import logging
import math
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
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from simsize.engine.child import Process, kill_descendants, start_process
from simsize.errors import HostError, InputError, RunError, SimulatorError
from simsize.evidence.batches import Batch, Job, Problem, Usage
from simsize.question.values import digest
from simsize.simulators import base
from simsize.simulators.base import Crash, FileShared, FileTouched, HostFault, Recipe, Signature
from simsize.simulators.batch import shorten
from simsize.simulators.programs import remove_temporary_folders, signal_name, was_killed

PROBE = "probe"  # the stream of trial runs, which is never stored, and independent of all that is
_START_SECONDS = 3600.0  # loading may compile a model, or read much data
_TOUCHED_TRIES = 4
_TURN_SECONDS = 0.005  # between tries for the lock on a folder
_WAIT_SECONDS = 0.2
CRASH_TRIES = 3
LOST_TRIES = 10
_NEIGHBOURS = 4  # that must crash too, before the simulator as a whole is called broken
_CAREFUL_SECONDS = 30.0
log = logging.getLogger("simsize")

T = TypeVar("T")


@dataclass(frozen=True)
class Run:
    """A job, what it gave, the seconds that it took, and where."""

    job: Job
    batch: Batch
    seconds: float
    host: str = ""
    dask_worker: str = ""


class Sandbox:
    """Used by one thread at a time, except that any thread may close it. It restarts itself on demand.

    `usage` is that of its latest batch. During a job it holds a lock on the study's folder, which it shares with all
    other sandboxes on the host. While the simulator uses a scratch file that they would overwrite, it holds it alone.
    """

    def __init__(self, recipe: Recipe, fingerprint: str) -> None:
        self._recipe, self._fingerprint = recipe, fingerprint
        self._process: Process | None = None
        self.signature: Signature | None = None
        self.usage: Usage | None = None
        self._lock = threading.Lock()
        self._closed = self._busy = self._alone = self._misled = False
        self._met: set[str] = set()  # the inputs at which its process has had a true call

    def start(self) -> Signature:
        """Load the simulator, unless it is loaded."""
        if self.signature is None:
            with self._lock:
                if self._closed:
                    raise RunError("The run has ended.")
                self._process = start_process()
            self._met, self._misled = set(), False
            try:
                self.signature = self._ask((self._recipe, self._fingerprint), _START_SECONDS)
            except BaseException:
                self._stop()
                raise
        return self.signature

    def prepare(self, job: Job) -> None:
        """Have the simulator loaded for a job, and loaded again if a guard may have misled it.

        A simulator may keep what it works out in its first call at a design. If that call had an altered input or
        a shifted seed, the process must give the study no replicates. Nor may one in which a seed has ever moved.
        """
        inputs, is_true = digest(job.design, job.scenario), not (job.altered or job.shift_seeds)
        if self._misled and not job.stream.startswith(PROBE):
            self._stop()
        self.start()
        self._misled |= not is_true and inputs not in self._met
        if is_true:
            self._met.add(inputs)

    def run(self, job: Job, limit: float | None) -> Batch:
        """Raises Crash if the process dies, or has not answered within `limit` seconds."""
        tries = 0
        self.start()
        while True:
            try:
                with self._turn():
                    batch: Batch = self._ask(replace(job, in_company=not self._alone), limit)
                self.usage, self._alone = batch.usage, bool(batch.usage and batch.usage.takes_turns)
                self._misled |= batch.shifted or bool(job.shift_seeds and batch.failures)
                return batch
            except SimulatorError:  # which does not say whether a seed had moved by then
                self._misled |= bool(job.shift_seeds)
                raise
            except FileShared:
                self._alone = True
            except FileTouched as touched:
                self._stop()  # the process may remember what it read
                tries += 1
                if tries == _TOUCHED_TRIES:
                    raise InputError(
                        f"{touched} That happened {tries} times running. Stop whatever saves it, and run again."
                    ) from None
                self.prepare(job)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        folder = self._recipe.folder if self._recipe.shipped is None else tempfile.gettempdir()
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
        if (process := self._process) is None:
            raise RunError("The run has ended.")
        answer: Future[Any] = Future()
        self._busy = True
        try:
            threading.Thread(target=_exchange, args=(process, request, answer), daemon=True).start()
            reply = result_of(answer, limit)
        except BaseException as error:
            if answer.done() and isinstance(error, EOFError | OSError | ValueError | pickle.UnpicklingError):
                raise _death(self._stop()) from None
            _kill(process)  # or its reply would be taken for the next job's
            self._stop()
            raise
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


def _exchange(process: Process, request: object, answer: Future[Any]) -> None:
    assert process.stdin and process.stdout
    try:
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        answer.set_result(pickle.load(process.stdout))
    except Exception as error:
        answer.set_exception(error)


def result_of(future: Future[T], limit: float | None = None) -> T:
    """Wait for a result, or raise Crash after `limit` seconds. On Windows Ctrl-C cannot end one long wait."""
    deadline = time.monotonic() + (limit or math.inf)
    while not wait([future], min(_WAIT_SECONDS, deadline - time.monotonic())).done:
        if time.monotonic() >= deadline:
            raise Crash("The simulator passed its `timeout`")
    return future.result()


def _kill(process: Process) -> None:
    if process.poll() is None:
        kill_descendants(process.pid)
        process.kill()


def _death(code: int) -> Crash | HostError:
    if ending := base.windows_ending("The simulator", code):
        return ending
    if code >= 0:
        return Crash(f"The simulator ended its process, with exit code {code}")
    how = "was killed by" if was_killed(code) else "crashed with"
    return Crash(f"The simulator {how} {signal_name(-code)}", lost=was_killed(code))


class Crew:
    """One host's sandboxes for a simulator, shared by threads. One is started only when all others are busy.

    `timeout` is the study's, for each call. Trial runs may keep `size` of them busy. `block` is 1 once the simulator
    has shown that it is not vectorised.
    """

    def __init__(self, recipe: Recipe, fingerprint: str, timeout: float | None = None, size: int = 1) -> None:
        self.recipe, self.fingerprint, self.timeout, self.size = recipe, fingerprint, timeout, size
        self.language, self.block = base.reference_of(recipe).language, recipe.block
        self.seconds_to_load = self._slowest = 0.0
        self._all: list[Sandbox] = []
        self._busy: set[Sandbox] = set()
        self._lock, self._closed = threading.Lock(), False

    def start(self) -> Signature:
        began = time.monotonic()
        with self.lent() as sandbox:
            signature = sandbox.start()
        self.block = self.recipe.block if signature.vectorised else 1
        self.seconds_to_load = self.seconds_to_load or time.monotonic() - began
        return signature

    @property
    def usage(self) -> Usage | None:
        """What the simulator has used, with the files of every process. None if it never ran."""
        usages = [sandbox.usage for sandbox in self._all if sandbox.usage]
        files = {name: file for usage in usages[::-1] for name, file in usage.files.items()}
        return replace(usages[0], files=files) if usages else None

    def run(self, job: Job) -> Run:
        """A trial run. Without a `timeout`, only a job that withholds or spoils an input is not waited for."""
        limit = self.timeout
        if limit is None and job.is_meant_to_fail:
            limit = 10 + 10 * self._slowest
        if limit:
            limit = limit * math.ceil(job.count / self.block) if job.seconds is None else limit + job.seconds
        with self.lent() as sandbox:
            if sandbox is not self._all[0]:
                load_again(sandbox)
            result = _despite_kills(sandbox, job, limit)
        self._slowest = max(self._slowest, result.seconds)
        return result

    @contextlib.contextmanager
    def lent(self) -> Iterator[Sandbox]:
        """The first sandbox that is idle, so that jobs which come one by one all go to one process."""
        with self._lock:
            if self._closed:
                raise RunError("The run has ended.")
            if len(self._busy) == len(self._all):
                self._all.append(Sandbox(self.recipe, self.fingerprint))
            sandbox = next(sandbox for sandbox in self._all if sandbox not in self._busy)
            self._busy.add(sandbox)
        try:
            yield sandbox
        finally:
            with self._lock:
                self._busy.remove(sandbox)

    def another(self, **changes: Any) -> "contextlib.closing[Crew]":
        """The simulator in a new process, with `changes` to its recipe."""
        recipe = replace(self.recipe, block=self.block, **changes)
        return contextlib.closing(Crew(recipe, self.fingerprint, self.timeout))

    def only(self, sandbox: Sandbox, timeout: float | None) -> "Crew":
        """A crew for trial runs in a sandbox that has been lent."""
        crew = Crew(self.recipe, self.fingerprint, timeout)
        crew._all.append(sandbox)
        return crew

    def adopt(self, other: "Crew") -> None:
        """Take over sandboxes that have loaded the simulator already, if they run just as ours would."""
        ours = self.recipe  # each batch says what it has read, so what was known before may differ
        theirs = replace(other.recipe, block=other.block, reads=ours.reads, reads_known=ours.reads_known)
        if (theirs, other.fingerprint) == (ours, self.fingerprint) and not other._closed:
            self._all, other._all = other._all, []
        other.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        with ThreadPoolExecutor(16) as closers:
            list(closers.map(Sandbox.close, self._all))


def load_again(sandbox: Sandbox) -> None:
    """The simulator has loaded before, so whatever stops it now is the host's."""
    try:
        with contextlib.suppress(Crash):  # it is tried again with the job
            sandbox.start()
    except InputError as error:
        raise error if isinstance(error, HostFault) else base.MissingDependency(str(error)) from None


def attempt(sandbox: Sandbox, job: Job, block: int, limit: float | None) -> Run:
    """Some of the job's replicates, from its first on. `limit` is the seconds allowed for one, or one block.

    After a crash the job is run again a replicate at a time. One that keeps crashing alone becomes a failed
    replicate, which does not depend on how the round was cut. Where a block does, or the replicates after it
    too, the simulator itself is broken: SimulatorError.
    """
    began = time.monotonic()
    try:
        return _despite_kills(sandbox, job, limit and limit + (job.seconds or 0))
    except (Crash, SimulatorError) as error:
        if isinstance(error, SimulatorError) and (block == 1 or job.count <= block):
            raise SimulatorError(f"The simulator failed on {shorten(job.describe())}.\n{error}") from None
    batch = _one_at_a_time(sandbox, job, block, limit)
    return Run(job, replace(batch, usage=sandbox.usage), time.monotonic() - began, socket.gethostname())


def _despite_kills(sandbox: Sandbox, job: Job, limit: float | None) -> Run:
    """Being killed from outside is pre-emption. It says nothing about the replicates, so they are not blamed."""
    for _ in range(LOST_TRIES):
        try:
            sandbox.prepare(job)
            began = time.monotonic()
            return Run(job, sandbox.run(job, limit), time.monotonic() - began, socket.gethostname())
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
    def outcome_of(start: int) -> Batch | Crash:
        try:
            return _despite_kills(sandbox, replace(unit, start=start), limit).batch
        except Crash as crash:
            return crash

    for _ in range(CRASH_TRIES):
        if isinstance(outcome := outcome_of(unit.start), Batch):
            return outcome
        message, trace = f"{outcome.message.rstrip('.')}, in each of {CRASH_TRIES} tries", outcome.trace
    neighbours = range(unit.start + 1, unit.start + 1 + _NEIGHBOURS)
    if block > 1 or all(isinstance(outcome_of(start), Crash) for start in neighbours):
        raise SimulatorError(f"{message}.\n{trace}".strip())
    failure = Problem(unit.start, shorten(f"{message}: {unit.describe()}"), trace)
    return Batch(unit.start, 1, failures=(failure,))
