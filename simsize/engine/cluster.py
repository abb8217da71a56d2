"""Slots on a Dask cluster. The driver claims and stores; the cluster gets the simulator's files and the jobs."""

import contextlib
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from simsize import limits, simulators
from simsize.engine import dask_worker
from simsize.engine.sandbox import LOST_TRIES, JobResult
from simsize.engine.slots import FIX_AND_REPEAT, Assignment, explained
from simsize.errors import HostError, InputError, RunError

_SMALL_BYTES = 50_000  # a larger simulator is sent only after a worker has said that it lacks it
_COUNT_SECONDS, _DROP_SECONDS = 2.0, 1.0

log = logging.getLogger("simsize")


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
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

    for name in names:
        logging.getLogger(name).addFilter(is_mild)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(is_mild)


@dataclass(frozen=True)
class _Shipment:
    """The simulator with its files. The workers keep their sandboxes under its `name`."""

    name: str
    recipe: simulators.Recipe
    pickled: bytes

    @classmethod
    def of(cls, recipe: simulators.Recipe, fingerprint: str) -> "_Shipment":
        return cls(uuid.uuid4().hex, recipe, pickle.dumps((recipe, fingerprint)))


class DaskSlots:
    """A slot for each thread of the cluster, which may grow and shrink. A worker whose host fails gets no more work."""

    def __init__(self, recipe: simulators.Recipe, fingerprint: str, client: Any, fewest: int) -> None:
        self._client, self._fewest, self._fingerprint = client, fewest, fingerprint
        self._shipments = [_Shipment.of(simulators.ship(recipe), fingerprint)]
        self._waiters = ThreadPoolExecutor(8 * limits.WORKERS, thread_name_prefix="simsize-dask")
        self._lock = threading.Lock()
        self._futures: set[Any] = set()
        self._threads: dict[str, int] | None = None  # of the sound workers, by address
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
            had_any = self._threads != {}
            if not self._count() and had_any:
                log.warning("The Dask cluster has no worker just now. Waiting for one.")
        return max(self._fewest, sum((self._threads or {}).values()))

    def _count(self) -> int:
        try:
            threads = self._client.nthreads()
        except Exception as error:
            raise _cluster_failed(error) from None
        self._threads = sound = {worker: n for worker, n in threads.items() if worker not in self._excluded}
        self._counted = time.monotonic()
        return len(sound)

    def submit(self, assignment: Assignment) -> Future[JobResult | None]:
        return self._waiters.submit(self._wait, assignment)

    def _wait(self, assignment: Assignment) -> JobResult | None:
        from distributed import KilledWorker

        killed, lacking = 0, False
        while killed < LOST_TRIES:
            shipment = self._shipments[-1]
            try:
                reply = self._ask(shipment, lacking or len(shipment.pickled) < _SMALL_BYTES, assignment)
            except KilledWorker:  # Dask has given up after its own retries, but a sandbox kills no worker
                killed += 1
                continue
            except Exception as error:
                raise _cluster_failed(error) from None
            if reply is None:
                return None
            if isinstance(reply.outcome, JobResult):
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

    def _ask(self, shipment: _Shipment, whole: bool, assignment: Assignment) -> dask_worker.Reply | None:
        # A strict list would leave the job waiting for ever if those workers went.
        sound = {"workers": list(self._threads), "allow_other_workers": True} if self._threads else {}
        future = self._client.submit(
            dask_worker.run,
            shipment.name,
            shipment.pickled if whole else None,
            assignment,
            key=f"simsize-{uuid.uuid4()}",
            **(sound if self._excluded else {}),
        )
        self._futures.add(future)
        try:
            if self._closed:
                future.cancel()
            reply: dask_worker.Reply = future.result()
            return reply
        except Exception:
            if future in self._dropped:
                return None
            raise
        finally:
            self._futures.discard(future)

    def _ship_more(self, sent: _Shipment, fault: HostError) -> bool:
        """Send a file that the driver has, and that the simulator was not known to read. True if there is news."""
        missing = getattr(fault, "missing", None)
        with self._lock:
            if sent is self._shipments[-1] and (more := simulators.ship_missing(sent.recipe, missing)):
                self._shipments.append(_Shipment.of(more, self._fingerprint))
            return bool(missing) and sent is not self._shipments[-1]

    def reject(self, result: JobResult, fault: HostError) -> None:
        self._exclude(result.dask_worker, result.host, fault)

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
        try:
            begun = {key for stacks in self._client.call_stack().values() for key in stacks}
            waiting = {
                future for future in list(self._futures) if future.key not in begun and not future.done()
            }
            # Twice, since a job that has just ended is not running either.
            overdue, self._waiting, self._looked = waiting & self._waiting, waiting, time.monotonic()
            self._dropped |= overdue
            self._client.cancel(list(overdue))
        except Exception as error:
            raise _cluster_failed(error) from None

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(Exception):  # the cluster may be gone, and then so are its sandboxes
            self._client.cancel(list(self._futures))
            self._client.run(dask_worker.close, [sent.name for sent in self._shipments], on_error="ignore")
        self._waiters.shutdown(wait=False, cancel_futures=True)


def _cluster_failed(error: Exception) -> RunError:
    return RunError(
        f"The Dask cluster failed: {type(error).__name__}: {error}. Check that it is running and that its workers "
        "have this version of simsize, then run the same command again. Finished batches are stored."
    )
