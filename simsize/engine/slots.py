"""Where tasks run: in slots, each with a sandbox, on hosts that must show that they can run the simulator.

The slots may be those of a Dask cluster. Its driver claims and stores; the cluster gets the simulator's files and jobs.
"""

import contextlib
import logging
import os
import pickle
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from simsize import limits
from simsize.engine.references import Reference
from simsize.engine.replaying import HostDiffersError, Rerun
from simsize.engine.sandbox import LOST_TRIES, Crew, Run, Sandbox, attempt, load_again
from simsize.errors import HostError, InputError, RunError, SimsizeError, SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.simulators.base import HostFault, Recipe
from simsize.simulators.fingerprint.identity import ship, ship_missing

FIX_AND_REPEAT = "Fix the cause, then run the same command again."
_SHARE = 0.05  # of the simulating time, for checks after failures of a familiar kind
_KINDS = 20
IDLE_SECONDS = 300.0  # a driver that is killed cannot say so, and its simulators must not stay for ever
_SMALL_BYTES = 50_000  # a larger simulator is sent only after a worker has said that it lacks it
_COUNT_SECONDS, _DROP_SECONDS = 2.0, 1.0

log = logging.getLogger("simsize")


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
            if assignment.reference is None:
                return attempt(sandbox, assignment.job, self.block, assignment.limit)
            return self._watch(sandbox, assignment, assignment.reference)

    def _watch(self, sandbox: Sandbox, assignment: Assignment, reference: Reference) -> Run:
        rerun = Rerun(self.only(sandbox, assignment.limit), reference)
        # If another thread is checking, this one works meanwhile.
        if self._checking.acquire(blocking=False):
            try:
                self._check_once(rerun)
            finally:
                self._checking.release()
        try:
            run = attempt(sandbox, assignment.job, self.block, assignment.limit)
        except SimulatorError:
            with self._checking:
                self._check_once(rerun)
            rerun.require_success()
            raise
        # A failure may be due to a fault that has arisen since the first check.
        kind = _last_failure(run.batch, assignment.needed)
        with self._checking:
            self._check_once(rerun)
            self._credit += _SHARE * run.seconds
            is_familiar = kind in self._kinds or len(self._kinds) >= _KINDS
            if kind is None or (is_familiar and self._credit <= 0):
                return run
            self._credit -= reference.success.seconds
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
    """So many jobs at a time on this host. `DaskSlots` sends them to others."""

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


@contextlib.contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs dask.distributed. Install it with: pip install distributed") from None
    with _without_dask_errors():
        try:
            client = Client(address, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running."
            ) from None
        try:
            yield client
        finally:
            with contextlib.suppress(Exception):
                client.close()


@contextlib.contextmanager
def _without_dask_errors() -> Iterator[None]:
    """A client logs tracebacks when its scheduler goes. The same faults reach us, and are reported in one line."""
    libraries = ("distributed", "tornado", "asyncio")
    names = [*libraries, *(n for n in list(logging.root.manager.loggerDict) if n.startswith(libraries))]

    def is_mild(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR and not record.exc_info

    with contextlib.ExitStack() as undo:
        for logger in map(logging.getLogger, names):
            logger.addFilter(is_mild)
            undo.callback(logger.removeFilter, is_mild)
        yield


class _Shipment:
    """The simulator with its files. The workers keep their sandboxes under its `name`."""

    def __init__(self, recipe: Recipe, fingerprint: str) -> None:
        self.name, self.recipe, self.pickled = uuid.uuid4().hex, recipe, pickle.dumps((recipe, fingerprint))


@dataclass(frozen=True)
class Reply:
    """`outcome` is None if the worker must first be sent the simulator."""

    worker: str
    host: str
    outcome: Run | SimsizeError | None


class _Guest(Host):
    """The sandboxes that a Dask worker keeps for one shipment."""

    jobs: int = 0
    used: float = 0.0


_guests: dict[str, _Guest] = {}
_lock = threading.Lock()


def _run_there(name: str, simulator: bytes | None, assignment: Assignment) -> Reply:
    """Run a job on a Dask worker, for the shipment of this name. `simulator` is the pickled recipe and fingerprint."""
    from distributed import get_worker

    here = get_worker().address, socket.gethostname()
    with _lock:
        if (guest := _guests.get(name)) is None:
            if simulator is None:
                return Reply(*here, None)
            guest = _guests[name] = _Guest(*pickle.loads(simulator))
            threading.Thread(target=_close_when_idle, args=(name,), daemon=True).start()
        guest.jobs += 1
    try:
        return Reply(*here, guest.work(assignment))
    except SimsizeError as error:  # raised, it would fill the cluster's log with our frames
        return Reply(*here, error)
    finally:
        with _lock:
            guest.jobs, guest.used = guest.jobs - 1, time.monotonic()


def _close_there(names: list[str]) -> None:
    """End the simulators of these shipments."""
    for name in names:
        if guest := _guests.pop(name, None):
            guest.close()


def _close_when_idle(name: str) -> None:
    while guest := _guests.get(name):
        time.sleep(IDLE_SECONDS / 10)
        with _lock:
            if not guest.jobs and time.monotonic() - guest.used > IDLE_SECONDS:
                _close_there([name])


class DaskSlots(Slots):
    """A slot for each thread of the cluster, which may grow and shrink. A worker whose host fails gets no more work."""

    def __init__(self, driver: Host, client: Any, fewest: int) -> None:
        super().__init__(driver, 8 * limits.WORKERS)
        self._client, self._fewest = client, fewest
        self._shipments = [_Shipment(ship(driver.recipe), driver.fingerprint)]
        self._lock = threading.Lock()
        self._futures: set[Any] = set()
        self._sound: dict[str, int] | None = None  # the threads of the sound workers, by address
        self._excluded: set[str] = set()
        self._fault: HostError | None = None  # the latest
        self._hosts_named: set[str] = set()
        self._waiting: set[Any] = set()  # the futures that had not begun at the last look
        self._dropped: set[Any] = set()
        self._counted = self._looked = -float("inf")
        self._closed = False

    @property
    def size(self) -> int:
        if time.monotonic() - self._counted > _COUNT_SECONDS:
            had_any = self._sound != {}
            if not self._count() and had_any:
                log.warning("The Dask cluster has no worker just now. Waiting for one.")
        return max(self._fewest, sum((self._sound or {}).values()))

    def _count(self) -> int:
        with _cluster_faults():
            threads = self._client.nthreads()
        self._sound = sound = {worker: n for worker, n in threads.items() if worker not in self._excluded}
        self._counted = time.monotonic()
        return len(sound)

    def _run(self, assignment: Assignment) -> Run:
        killed, lacking = 0, False
        while killed < LOST_TRIES:
            shipment = self._shipments[-1]
            with _cluster_faults():
                reply = self._ask(shipment, lacking or len(shipment.pickled) < _SMALL_BYTES, assignment)
            if reply is None:
                killed += 1
            elif isinstance(reply.outcome, Run):
                if reply.worker not in self._excluded:
                    return replace(reply.outcome, dask_worker=reply.worker)
                self._require_sound_worker()
            elif reply.outcome is None:
                lacking = True
            elif not isinstance(reply.outcome, HostError):
                raise reply.outcome
            elif not self._ship_more(shipment, reply.outcome):
                self._exclude(reply.worker, reply.host, reply.outcome)
        raise RunError("Dask's workers keep dying. See the cluster's log, then run the same command again.")

    def _ask(self, shipment: _Shipment, whole: bool, assignment: Assignment) -> Reply | None:
        from distributed import KilledWorker

        options: dict[str, Any] = {"key": f"simsize-{uuid.uuid4()}"}
        if self._excluded and self._sound:  # a strict list would leave the job waiting if those workers went
            options |= {"workers": list(self._sound), "allow_other_workers": True}
        simulator = shipment.pickled if whole else None
        future = self._client.submit(_run_there, shipment.name, simulator, assignment, **options)
        self._futures.add(future)
        try:
            if self._closed:
                future.cancel()
            return cast(Reply, future.result())
        except KilledWorker:  # Dask has given up after its own retries, but a sandbox kills no worker
            return None
        except Exception:
            if future in self._dropped:
                raise JobDroppedError("The time limit passed before the replicates could run.") from None
            raise
        finally:
            self._futures.discard(future)

    def _ship_more(self, sent: _Shipment, fault: HostError) -> bool:
        """Send a file that the driver has, and that the simulator was not known to read. True if there is news."""
        missing = getattr(fault, "missing", None)
        with self._lock:
            if sent is self._shipments[-1] and (more := ship_missing(sent.recipe, missing)):
                self._shipments.append(_Shipment(more, self._host.fingerprint))
            return bool(missing) and sent is not self._shipments[-1]

    def reject(self, run: Run, fault: HostError) -> None:
        self._exclude(run.dask_worker, run.host, fault)

    def _exclude(self, worker: str, host: str, fault: HostError) -> None:
        heading = f"The Dask worker {worker} on {host} gets no more work"
        with self._lock:
            self._excluded.add(worker)
            self._fault = explained(fault, f"{heading}, and no other is left.", FIX_AND_REPEAT)
            self._require_sound_worker()
            if host not in self._hosts_named:  # its other workers would mostly say the same
                self._hosts_named.add(host)
                log.warning("%s", explained(fault, f"{heading}.", "The other workers go on."))

    def _require_sound_worker(self) -> None:
        if self._fault and not self._count():
            raise self._fault from None

    def drop_waiting(self) -> None:
        if time.monotonic() - self._looked < _DROP_SECONDS:
            return
        with _cluster_faults():
            begun = {key for stacks in self._client.call_stack().values() for key in stacks}
            waiting = {future for future in list(self._futures) if not (future.key in begun or future.done())}
            # Twice, since a job that has just ended is not running either.
            overdue, self._waiting, self._looked = waiting & self._waiting, waiting, time.monotonic()
            self._dropped |= overdue
            self._client.cancel(list(overdue))

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(Exception):  # the cluster may be gone, and then so are its sandboxes
            self._client.cancel(list(self._futures))
            self._client.run(_close_there, [sent.name for sent in self._shipments], on_error="ignore")
        self._threads.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _cluster_faults() -> Iterator[None]:
    try:
        yield
    except JobDroppedError:
        raise
    except Exception as error:
        raise RunError(
            f"The Dask cluster failed: {type(error).__name__}: {error}. Check that it is running and that its workers "
            "have this version of simsize, then run the same command again. Finished batches are stored."
        ) from None
