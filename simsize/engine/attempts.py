"""Running a job in a sandbox, and what to do when the simulator crashes or hangs."""

import socket
import time
from dataclasses import dataclass, replace

from simsize.engine.sandbox import Sandbox
from simsize.simulators import Crash
from simsize.simulators.batch import shorten
from simsize.spec.batches import Batch, Job, Problem
from simsize.spec.errors import HostError, SimulatorError

CRASH_TRIES = 3
LOST_TRIES = 10
_NEIGHBOURS = 4  # that must crash too, before the simulator as a whole is called broken
_CAREFUL_SECONDS = 30.0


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
