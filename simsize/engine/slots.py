"""Where jobs run: slots, each with a sandbox. Here are the interface, and the slots of this machine."""

import os
import re
import socket
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol

from simsize.engine.host_check import HostCheck, HostDiffersError, Rerun
from simsize.engine.references import Reference
from simsize.engine.sandbox import JobResult, Sandbox, attempt, fork_server
from simsize.errors import HostError, InputError
from simsize.evidence.batches import Job
from simsize.simulators import Crash, HostFault, MissingDependency, Recipe

FIX_AND_REPEAT = "Fix the cause, then run the same command again."


@dataclass(frozen=True)
class Assignment:
    """A job, and how to run it. `limit` is the seconds allowed for one replicate, or one `block` of them.

    A replicate without one of the `needed` names has failed. The host must be able to repeat the `reference`.
    """

    job: Job
    block: int
    limit: float | None
    needed: tuple[str, ...] = ()
    reference: Reference | None = None


class Slots(Protocol):
    @property
    def size(self) -> int:
        """How many jobs can run at once, just now."""

    def submit(self, assignment: Assignment) -> Future[JobResult | None]:
        """Run a job on a free slot. It ends in HostError only if no sound host is left."""

    def reject(self, result: JobResult, fault: HostError) -> None:
        """Give no more work to the host of a result. Raises if no other is left."""

    def drop_waiting(self) -> None:
        """Give up the jobs that have not begun. Their result is None."""

    def close(self) -> None:
        """Abandon whatever is running."""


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


class Sandboxes:
    """One host's sandboxes for a simulator, shared by threads. One is started only when all others are busy."""

    def __init__(self, recipe: Recipe, fingerprint: str, many: bool = False) -> None:
        self._simulator = recipe, fingerprint
        self._forks = fork_server() if many else None
        self._all: list[Sandbox] = []
        self._idle: list[Sandbox] = []
        self._lock = threading.Lock()
        self._closed = False
        self._check = HostCheck()

    def adopt(self, sandbox: Sandbox) -> None:
        """Use one that has loaded the simulator already, if it runs just as ours would. Else close it."""
        recipe, fingerprint = sandbox.simulator
        ours = self._simulator[0]  # each batch says what it has read, so what was known before may differ
        recipe = replace(recipe, reads=ours.reads, reads_known=ours.reads_known)
        if sandbox.signature and not sandbox.signature.vectorised:
            recipe = replace(recipe, block=1)
        if (recipe, fingerprint) == self._simulator:
            self._all.append(sandbox)
            self._idle.append(sandbox)
        else:
            sandbox.close()

    def run(self, assignment: Assignment) -> JobResult:
        """Raises HostError in place of any result that this host has spoilt."""
        with self._lock:
            if not self._idle:
                self._all.append(Sandbox(*self._simulator, self._forks))
                self._idle.append(self._all[-1])
            sandbox = self._idle.pop()
            if self._closed:
                sandbox.close()
        try:
            _load(sandbox)
            work = partial(attempt, sandbox, assignment.job, assignment.block, assignment.limit)
            if assignment.reference is None:
                return work()
            rerun = Rerun(sandbox, assignment.reference, assignment.limit)
            return self._check.watch(rerun, work, assignment.needed)
        finally:
            with self._lock:
                self._idle.append(sandbox)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        with ThreadPoolExecutor(16) as closers:
            list(closers.map(Sandbox.close, self._all))
        if self._forks:
            self._forks.close()


def _load(sandbox: Sandbox) -> None:
    """The simulator loaded when the study began, so whatever stops it now is the host's."""
    try:
        with suppress(Crash):  # it is tried again with the job
            sandbox.start()
    except InputError as error:
        raise error if isinstance(error, HostFault) else MissingDependency(str(error)) from None


class LocalSlots:
    """`spare` is a sandbox in which this command has just tried the simulator."""

    def __init__(self, recipe: Recipe, fingerprint: str, size: int, spare: Sandbox | None = None) -> None:
        self.size = size
        # Up to a couple for each core, new processes start about as soon, side by side.
        self._sandboxes = Sandboxes(recipe, fingerprint, many=size > 2 * available_cores())
        if spare:
            self._sandboxes.adopt(spare)
        self._threads = ThreadPoolExecutor(size, thread_name_prefix="simsize-slot")

    def submit(self, assignment: Assignment) -> Future[JobResult | None]:
        return self._threads.submit(self._run, assignment)

    def _run(self, assignment: Assignment) -> JobResult | None:
        try:
            return self._sandboxes.run(assignment)
        except HostError as fault:
            raise stopped(fault) from None

    def reject(self, result: JobResult, fault: HostError) -> None:
        raise stopped(fault) from None

    def drop_waiting(self) -> None:
        """A job here begins at once."""

    def close(self) -> None:
        self._sandboxes.close()
        self._threads.shutdown(cancel_futures=True)
