"""Telling by behaviour whether a host can run the simulator: replicates that once succeeded are run again.

One failure proves nothing, since a simulator may fail by chance. A host is stopped only by a run of failures that
would arise less than once in `1 / _CHANCE`, or by values that `replaying` shows to differ.
"""

import re
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from simsize.engine.guards.experiments import in_sandbox
from simsize.engine.references import Piece, Reference
from simsize.engine.replaying import FAILS, Difference, Replay
from simsize.engine.sandbox import Sandbox, run_despite_kills
from simsize.errors import GuardError, HostError, SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.simulators import Crash
from simsize.simulators.batch import shorten
from simsize.simulators.fingerprint.reads import unrecorded

_CHANCE = 1e-6
_FEWEST, _MOST = 20, 500  # replicates that must fail in a row, by how often they fail elsewhere
_PATIENCE = 60.0  # seconds after which the fewest will do
_TRIES, _CRASHES = 3, 5  # the fewest jobs that must fail; or so many that crash or hang
_SHARE = 0.05  # of the simulating time, for checks after failures of a familiar kind
_KINDS = 20


class HostDiffersError(GuardError, HostError):
    """Stored replicates come out differently here. Like any fault of a host, it stops that host alone.

    `evidence` says which replicate does, and how.
    """

    evidence = ""


class HostCheck:
    """The checks of one host's sandboxes. Their threads share it, and only one of them pays for each reference."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._checked: Job | None = None
        self._fault: Exception | None = None
        self._kinds: set[str] = set()  # of the failures after which the host proved sound
        self._credit = 0.0  # seconds

    def waive(self, reference: Reference) -> None:
        """Do not repeat a reference that this host has just simulated."""
        self._checked = reference.success.job

    def before(self, sandbox: Sandbox, reference: Reference, limit: float | None) -> None:
        """Repeat a new reference, unless another thread is doing so. Raises HostError."""
        if self._lock.acquire(blocking=False):
            try:
                self._check_once(sandbox, reference, limit)
            finally:
                self._lock.release()

    def after(
        self, sandbox: Sandbox, reference: Reference, limit: float | None, failure: str | None, seconds: float
    ) -> None:
        """Wait for that verdict. A job that ended in a `failure` may have met a fault that has arisen since."""
        with self._lock:
            self._check_once(sandbox, reference, limit)
            self._credit += _SHARE * seconds
            if failure is None:
                return
            kind = re.sub(r"[\d.]+", "", failure)
            if (kind in self._kinds or len(self._kinds) >= _KINDS) and self._credit <= 0:
                return
            self._credit -= reference.success.seconds
        _require_success(sandbox, reference, limit)
        if len(self._kinds) < _KINDS:
            self._kinds.add(kind)

    def after_error(self, sandbox: Sandbox, reference: Reference, limit: float | None) -> None:
        """Raise HostError if a job failed as a whole because of the host. Otherwise it would end every run."""
        with self._lock:
            self._check_once(sandbox, reference, limit)
        _require_success(sandbox, reference, limit)

    def _check_once(self, sandbox: Sandbox, reference: Reference, limit: float | None) -> None:
        if self._checked != reference.success.job and self._fault is None and not reference.repeated:
            try:
                require_same(sandbox, reference, limit)
            except HostError as fault:
                self._fault = fault
            self._checked = reference.success.job
        if self._fault:
            raise self._fault


def require_same(
    sandbox: Sandbox, reference: Reference, limit: float | None, thorough: bool = False
) -> Replay:
    """Raise HostError unless the simulator does here what it did for the reference. `thorough` is as for `Replay`."""
    _require_success(sandbox, reference, limit)
    recipe, fingerprint = sandbox.simulator
    block = recipe.block if sandbox.start().vectorised else 1
    simulator = replace(recipe, block=block), fingerprint
    replay = Replay(in_sandbox(sandbox, block, limit), simulator, limit, reference.pieces)
    if not reference.same_version:
        return replay
    difference = replay.compare(thorough=thorough) if reference.compare_values or thorough else None
    _require_known_files(sandbox, reference, limit)
    if difference is None:
        return replay
    if difference.name == FAILS:
        failing = difference.piece.part(difference.replicate, difference.replicate + 1)
        raise _now_fails(failing, _try(sandbox, failing, limit, failing.job.start, 1)[1])
    raise differs(difference)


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


def last_failure(batch: Batch, needed: tuple[str, ...]) -> str | None:
    """Why a batch's last replicate failed, if it did. A fault of the host lasts, so it would show there."""
    if not batch.failed(needed)[-1]:
        return None
    raised = batch.failures and batch.failures[-1].replicate == batch.start + batch.count - 1
    return batch.failures[-1].message if raised else "no value"


def _try(
    sandbox: Sandbox, piece: Piece, limit: float | None, start: int, count: int
) -> tuple[Batch | None, str]:
    """Run replicates at a piece's point. Gives their batch unless it crashed, and why they all failed, if they did."""
    seconds = 1 + 10 * count * piece.seconds
    job = replace(piece.job, start=start, count=count, seconds=seconds)
    try:
        batch = run_despite_kills(sandbox, job, limit and limit + seconds)[0]
    except (Crash, SimulatorError) as error:
        return None, f"{error}\n{getattr(error, 'trace', '')}"
    if not batch.failed(piece.needed).all():
        return batch, ""
    if batch.failures and (failure := batch.failures[0]).replicate == start:
        return (
            batch,
            failure.trace if failure.message in failure.trace else f"{failure.trace}\n{failure.message}",
        )
    lacking = [name for name in piece.needed if np.isnan(batch.column(name)[0])]
    return batch, f"The simulator gave no value for {', '.join(lacking)}."


def _require_success(sandbox: Sandbox, reference: Reference, limit: float | None) -> None:
    """Raise HostError if the replicate that succeeded now fails, and so do those after it."""
    success, enough, began = reference.success, _telling_failures(*reference.record), time.monotonic()
    causes: list[str] = []
    done, count, crashes = 0, 1, 0
    while (done < enough or len(causes) < _TRIES) and crashes < _CRASHES:
        batch, cause = _try(sandbox, success, limit, success.job.start + done, count)
        if batch is None:
            done, count, crashes = done + 1, 1, crashes + 1
        elif batch.failed(success.needed).all():
            done, count = done + batch.count, count * 2
        else:
            return
        causes.append(cause)
        if time.monotonic() - began > _PATIENCE:
            enough = _FEWEST
    raise _now_fails(success, causes[0])


def _telling_failures(failed: int, replicates: int) -> int:
    """How many failures in a row would be a coincidence after this record, by Laplace's rule of succession."""
    chance = 1.0
    for run in range(_MOST):
        if chance < _CHANCE and run >= _FEWEST:
            return run
        chance *= (failed + run + 1) / (replicates + run + 2)
    return _MOST


def _now_fails(piece: Piece, cause: str) -> HostError:
    return HostError(
        f"The simulator now fails on {shorten(piece.job.describe())}, which succeeded on {piece.host}:\n"
        f"{cause.strip()}"
    )


def _require_known_files(sandbox: Sandbox, reference: Reference, limit: float | None) -> None:
    """Raise if stored replicates, when repeated, read a file that none of them read before."""

    def new_files(process: Sandbox) -> list[str]:
        known, usage = reference.files, process.usage
        return unrecorded(usage.files, known) if usage and known is not None else []

    if not new_files(sandbox):
        return
    # This process may have met the file at another design.
    with closing(Sandbox(*sandbox.simulator)) as fresh:
        _try(fresh, reference.success, limit, reference.success.job.start, 1)
        if names := new_files(fresh):
            evidence = f"it now reads {names[0]}, which it did not for the stored replicates."
            raise _changed(evidence, "Remove that file, or run with --same-simulator or --fresh.")
