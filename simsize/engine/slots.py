"""Where jobs run: slots, each with a sandbox. Here are the interface, and the slots of this machine."""

import os
import re
import socket
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

from simsize.engine.host_check import HostCheck, HostDiffersError, Rerun
from simsize.engine.references import Reference
from simsize.engine.sandbox import Crew, JobResult, attempt, load_again
from simsize.errors import HostError
from simsize.evidence.batches import Job
from simsize.simulators import HostFault, Recipe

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
    """The crew that does a host's tasks, and its checks of that host."""

    def __init__(self, recipe: Recipe, fingerprint: str) -> None:
        self.crew, self._check = Crew(recipe, fingerprint), HostCheck()

    def run(self, assignment: Assignment) -> JobResult:
        """Raises HostError in place of any result that this host has spoilt."""
        with self.crew.lent() as sandbox:
            load_again(sandbox)
            work = partial(attempt, sandbox, assignment.job, assignment.block, assignment.limit)
            if assignment.reference is None:
                return work()
            alone = Crew(*sandbox.simulator, assignment.limit, sandboxes=[sandbox])
            return self._check.watch(Rerun(alone, assignment.reference), work, assignment.needed)

    def close(self) -> None:
        self.crew.close()


class LocalSlots:
    """`spare` has the sandboxes in which this command has just tried the simulator."""

    def __init__(self, recipe: Recipe, fingerprint: str, size: int, spare: Crew | None = None) -> None:
        self.size = size
        self._sandboxes = Sandboxes(recipe, fingerprint)
        if spare:
            self._sandboxes.crew.adopt(spare)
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
