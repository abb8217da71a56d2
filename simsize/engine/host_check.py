"""Telling by behaviour whether a host can run the simulator: replicates that once succeeded are run again.

One failure proves nothing, since a simulator may fail by chance. A host is stopped only by a run of failures that
would arise less than once in `1 / _COINCIDENCE`, or by values that `replaying` shows to differ.
"""

import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from simsize.engine.references import Piece, Reference
from simsize.engine.replaying import FAILS, Difference, Replay
from simsize.engine.sandbox import Crew, JobResult
from simsize.errors import GuardError, HostError, SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.simulators import Crash
from simsize.simulators.batch import shorten
from simsize.simulators.fingerprint.reads import unrecorded

_COINCIDENCE = 1e-6
_FEWEST_FAILURES, _MOST_FAILURES = (
    20,
    500,
)  # replicates that must fail in a row, by how often they fail elsewhere
_PATIENCE = 60.0  # seconds after which the fewest will do
_TRIES, _CRASHES = 3, 5  # the fewest jobs that must fail; or so many that crash or hang
_SHARE = 0.05  # of the simulating time, for checks after failures of a familiar kind
_KINDS = 20


class HostDiffersError(GuardError, HostError):
    """Stored replicates come out differently here. Like any fault of a host, it stops that host alone.

    `evidence` says which replicate does, and how.
    """

    evidence = ""


@dataclass(frozen=True)
class Rerun:
    """Holds a host's processes to a reference."""

    crew: Crew
    reference: Reference

    def require_same(self, thorough: bool = False) -> Replay:
        """Raise HostError unless the simulator does here what it did then. `thorough` is as for `Replay`."""
        self.require_success()
        self.crew.start()
        reference, replay = self.reference, Replay(self.crew, self.reference.pieces)
        if not reference.same_version:
            return replay
        difference = replay.compare(thorough=thorough) if reference.compare_values or thorough else None
        self._require_known_files()
        if difference is None:
            return replay
        if difference.name == FAILS:
            failing = difference.piece.part(difference.replicate, difference.replicate + 1)
            raise _now_fails(failing, self._try(failing)[1])
        raise differs(difference)

    def require_success(self) -> None:
        """Raise HostError if the replicate that succeeded now fails, and so do those after it."""
        success, enough = self.reference.success, _telling_failures(*self.reference.record)
        causes: list[str] = []
        done, count, crashes, began = 0, 1, 0, time.monotonic()
        while (done < enough or len(causes) < _TRIES) and crashes < _CRASHES:
            batch, cause = self._try(success, done, count)
            if batch is None:
                done, count, crashes = done + 1, 1, crashes + 1
            elif batch.failed(success.needed).all():
                done, count = done + batch.count, count * 2
            else:
                return
            causes.append(cause)
            if time.monotonic() - began > _PATIENCE:
                enough = _FEWEST_FAILURES
        raise _now_fails(success, causes[0])

    def _require_known_files(self) -> None:
        """Raise if stored replicates, when repeated, read a file that none of them read before."""
        if not self._new_files():
            return
        # This process may have met the file at another design.
        with self.crew.another() as other:
            fresh = replace(self, crew=other)
            fresh._try(self.reference.success)
            if names := fresh._new_files():
                evidence = f"it now reads {names[0]}, which it did not for the stored replicates."
                raise _changed(evidence, "Remove that file, or run with --same-simulator or --fresh.")

    def _new_files(self) -> list[str]:
        known, usage = self.reference.files, self.crew.usage
        return unrecorded(usage.files, known) if usage and known is not None else []

    def _try(self, piece: Piece, skip: int = 0, count: int = 1) -> tuple[Batch | None, str]:
        """Run replicates at a piece's point. Gives their batch unless it crashed, and why, if they all failed."""
        seconds = 1 + 10 * count * piece.seconds
        job = replace(piece.job, start=piece.job.start + skip, count=count, seconds=seconds)
        try:
            batch = self.crew.run(job).batch
        except (Crash, SimulatorError) as error:
            return None, f"{error}\n{getattr(error, 'trace', '')}"
        if not batch.failed(piece.needed).all():
            return batch, ""
        if batch.failures and batch.failures[0].replicate == job.start:
            message, trace = batch.failures[0].message, batch.failures[0].trace
            return batch, trace if message in trace else f"{trace}\n{message}"
        lacking = [name for name in piece.needed if np.isnan(batch.column(name)[0])]
        return batch, f"The simulator gave no value for {', '.join(lacking)}."


class HostCheck:
    """The checks of one host's sandboxes. Their threads share it, and only one of them pays for each reference."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._checked: Job | None = None
        self._fault: Exception | None = None
        self._kinds: set[str] = set()  # of the failures after which the host proved sound
        self._credit = 0.0  # seconds

    def watch(self, rerun: Rerun, work: Callable[[], JobResult], needed: tuple[str, ...]) -> JobResult:
        """Do some work, and raise HostError in place of any result or error that this host has caused."""
        # If another thread is checking, this one works meanwhile.
        if self._lock.acquire(blocking=False):
            try:
                self._check_once(rerun)
            finally:
                self._lock.release()
        try:
            result = work()
        except SimulatorError:
            with self._lock:
                self._check_once(rerun)
            rerun.require_success()
            raise
        # A failure may be due to a fault that has arisen since the first check.
        kind = _last_failure(result.batch, needed)
        with self._lock:
            self._check_once(rerun)
            self._credit += _SHARE * result.seconds
            is_familiar = kind in self._kinds or len(self._kinds) >= _KINDS
            if kind is None or (is_familiar and self._credit <= 0):
                return result
            self._credit -= rerun.reference.success.seconds
        rerun.require_success()
        if not is_familiar:
            self._kinds.add(kind)
        return result

    def _check_once(self, rerun: Rerun) -> None:
        reference = rerun.reference
        if self._checked != reference.success.job and self._fault is None and not reference.repeated:
            try:
                rerun.require_same()
            except HostError as fault:
                self._fault = fault
            self._checked = reference.success.job
        if self._fault:
            raise self._fault


def differs(difference: Difference) -> HostDiffersError:
    piece, replicate = difference.piece, difference.replicate
    evidence = (
        f"{shorten(piece.part(replicate, replicate + 1).job.describe())} gives {difference.name} = "
        f"{difference.value_in(difference.now):.8g} here, but gave {difference.value_in(piece.batch):.8g} on "
        f"{piece.host}."
    )
    return _changed(
        evidence,
        "Its code and the files that simsize watches are the same, so look "
        "for other data, an environment variable or a package that differs. Undo that, or run with --fresh to set "
        "the stored replicates aside, or with --same-simulator if they still hold.\n"
        "If only this host differs, give every host the same, or set the wrong replicates aside with "
        '`simsize discard STUDY --host HOST`. If both are right, put override = ["host-differs"] in the study file.',
    )


def _changed(evidence: str, remedy: str) -> HostDiffersError:
    error = HostDiffersError(f"The simulator has changed: {evidence} {remedy}")
    error.evidence = evidence
    return error


def _last_failure(batch: Batch, needed: tuple[str, ...]) -> str | None:
    """Why a batch's last replicate failed, less any numbers. A fault of the host lasts, so it would show there."""
    if not batch.failed(needed)[-1]:
        return None
    raised = batch.failures and batch.failures[-1].replicate == batch.start + batch.count - 1
    return re.sub(r"[\d.]+", "", batch.failures[-1].message) if raised else "no value"


def _telling_failures(failed: int, replicates: int) -> int:
    """How many failures in a row would be a coincidence after this record, by Laplace's rule of succession."""
    chance = 1.0
    for run in range(_MOST_FAILURES):
        if chance < _COINCIDENCE and run >= _FEWEST_FAILURES:
            return run
        chance *= (failed + run + 1) / (replicates + run + 2)
    return _MOST_FAILURES


def _now_fails(piece: Piece, cause: str) -> HostError:
    return HostError(
        f"The simulator now fails on {shorten(piece.job.describe())}, which succeeded on {piece.host}:\n"
        f"{cause.strip()}"
    )
