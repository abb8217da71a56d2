"""Where tasks run: in slots, each with a sandbox, on hosts that must show that they can run the simulator."""

import os
import re
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from simsize.engine.references import Reference
from simsize.engine.replaying import HostDiffersError, Rerun
from simsize.engine.sandbox import Crew, Run, attempt, load_again
from simsize.errors import HostError, SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.simulators.base import HostFault, Recipe

FIX_AND_REPEAT = "Fix the cause, then run the same command again."
_SHARE = 0.05  # of the simulating time, for checks after failures of a familiar kind
_KINDS = 20


@dataclass(frozen=True)
class Assignment:
    """A job, and how to run it. `limit` is the seconds allowed for one replicate, or one block of them.

    A replicate without one of the `needed` names has failed. The host must be able to repeat the `reference`.
    """

    job: Job
    limit: float | None
    needed: tuple[str, ...] = ()
    reference: Reference | None = None


class JobDroppedError(SimulatorError):
    """The time limit passed before a job had begun."""


def explained(fault: HostError, heading: str, remedy: str) -> HostError:
    """A host's fault of the same kind, set between a heading and what to do about it."""
    if isinstance(fault, HostDiffersError):  # which names its own remedies
        return HostDiffersError(f"{heading}\n{fault}")
    text = f"{heading}\n{fault}\nThis counts as no failed trial, and its tasks are queued again. {remedy}"
    return type(fault)(text) if isinstance(fault, HostFault) else HostError(text)


def stopped(fault: HostError, remedy: str = f"Any other workers go on. {FIX_AND_REPEAT}") -> HostError:
    """The same for this host."""
    return explained(fault, f"The worker on {socket.gethostname()} has stopped.", remedy)


def available_cores() -> int:
    """The cores that this process may use, which a scheduler or a container may have narrowed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min(cores, granted_by_slurm() or cores)
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, round(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores


def granted_by_slurm() -> int:
    """This task's processors, or 0 outside a job. SLURM confines a task to them only where the site has said so."""
    if (each := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        return int(each)
    on_node, node = os.environ.get("SLURM_CPUS_ON_NODE", ""), os.environ.get("SLURM_NODEID", "0")
    if not (on_node.isdecimal() and node.isdecimal() and int(on_node)):
        return 0
    # The tasks of `srun` share their node's. "2(x3),1" means two on each of three nodes, and one on the fourth.
    runs = re.findall(r"([1-9]\d*)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    return max(1, int(on_node) // tasks[int(node)]) if int(node) < len(tasks) else int(on_node)


class Host(Crew):
    """The crew that does a host's tasks. Its threads share the checks, so that only one pays for each reference."""

    def __init__(self, recipe: Recipe, fingerprint: str) -> None:
        super().__init__(recipe, fingerprint)
        self._checking = threading.Lock()
        self._checked: Job | None = None
        self._fault: Exception | None = None
        self._kinds: set[str] = set()  # of the failures after which the host proved sound
        self._credit = 0.0  # seconds

    def work(self, assignment: Assignment) -> Run:
        """Raises HostError in place of any result or error that this host has caused."""
        with self.lent() as sandbox:
            load_again(sandbox)
            work = partial(attempt, sandbox, assignment.job, self.block, assignment.limit)
            if assignment.reference is None:
                return work()
            rerun = Rerun(self.only(sandbox, assignment.limit), assignment.reference)
            return self._watch(rerun, work, assignment.needed)

    def _watch(self, rerun: Rerun, work: Callable[[], Run], needed: tuple[str, ...]) -> Run:
        # If another thread is checking, this one works meanwhile.
        if self._checking.acquire(blocking=False):
            try:
                self._check_once(rerun)
            finally:
                self._checking.release()
        try:
            run = work()
        except SimulatorError:
            with self._checking:
                self._check_once(rerun)
            rerun.require_success()
            raise
        # A failure may be due to a fault that has arisen since the first check.
        kind = _last_failure(run.batch, needed)
        with self._checking:
            self._check_once(rerun)
            self._credit += _SHARE * run.seconds
            is_familiar = kind in self._kinds or len(self._kinds) >= _KINDS
            if kind is None or (is_familiar and self._credit <= 0):
                return run
            self._credit -= rerun.reference.success.seconds
        rerun.require_success()
        if not is_familiar:
            self._kinds.add(kind)
        return run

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


def _last_failure(batch: Batch, needed: tuple[str, ...]) -> str | None:
    """Why a batch's last replicate failed, less any numbers. A fault of the host lasts, so it would show there."""
    if not batch.failed(needed)[-1]:
        return None
    raised = batch.failures and batch.failures[-1].replicate == batch.start + batch.count - 1
    return re.sub(r"[\d.]+", "", batch.failures[-1].message) if raised else "no value"


class Slots:
    """So many jobs at a time on this host. `cluster.DaskSlots` sends them to others."""

    def __init__(self, host: Host, threads: int) -> None:
        self._host, self._size = host, threads
        self._threads = ThreadPoolExecutor(threads, "simsize-slot")

    @property
    def size(self) -> int:
        """How many jobs can run at once, just now."""
        return self._size

    def submit(self, assignment: Assignment) -> Future[Run]:
        """Run a job on a free slot. It ends in HostError only if no sound host is left."""
        return self._threads.submit(self._run, assignment)

    def _run(self, assignment: Assignment) -> Run:
        try:
            return self._host.work(assignment)
        except HostError as fault:
            raise stopped(fault) from None

    def reject(self, run: Run, fault: HostError) -> None:
        """Give no more work to the host of a run. Raises if no other is left."""
        raise stopped(fault) from None

    def drop_waiting(self) -> None:
        """Have the jobs that have not begun end in JobDroppedError. Here every job begins at once."""

    def close(self) -> None:
        """Abandon whatever is running."""
        self._host.close()
        self._threads.shutdown(cancel_futures=True)
