"""What runs on a Dask worker: the sandboxes of each run that has sent it jobs. It sees no database."""

import pickle
import socket
import threading
import time
from dataclasses import dataclass

from simsize.engine.sandbox import JobResult
from simsize.engine.slots import Assignment, Sandboxes
from simsize.errors import SimsizeError

IDLE_SECONDS = 300.0  # a driver that is killed cannot say so, and its simulators must not stay for ever


@dataclass(frozen=True)
class Reply:
    """`outcome` is None if the worker must first be sent the simulator."""

    worker: str
    host: str
    outcome: JobResult | SimsizeError | None


@dataclass
class _Run:
    sandboxes: Sandboxes
    jobs: int = 0
    used: float = 0.0


_runs: dict[str, _Run] = {}
_lock = threading.Lock()


def run(name: str, simulator: bytes | None, assignment: Assignment) -> Reply:
    """Run a job for the run of this name. `simulator` is the pickled recipe and fingerprint."""
    from distributed import get_worker

    here = get_worker().address, socket.gethostname()
    with _lock:
        if name not in _runs:
            if simulator is None:
                return Reply(*here, None)
            _runs[name] = _Run(Sandboxes(*pickle.loads(simulator)))
            threading.Thread(target=_close_when_idle, args=(name,), daemon=True).start()
        ours = _runs[name]
        ours.jobs += 1
    try:
        return Reply(*here, ours.sandboxes.run(assignment))
    except SimsizeError as error:  # raised, it would fill the cluster's log with our frames
        return Reply(*here, error)
    finally:
        with _lock:
            ours.jobs, ours.used = ours.jobs - 1, time.monotonic()


def close(names: list[str]) -> None:
    """End the simulators of these runs."""
    with _lock:
        ended = [_runs.pop(name) for name in names if name in _runs]
    for each in ended:
        each.sandboxes.close()


def _close_when_idle(name: str) -> None:
    while True:
        time.sleep(IDLE_SECONDS / 10)
        with _lock:
            ours = _runs.get(name)
            if ours is None:
                return
            if not ours.jobs and time.monotonic() - ours.used > IDLE_SECONDS:
                del _runs[name]
                break
    ours.sandboxes.close()
