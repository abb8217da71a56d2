"""The process that runs a simulator. It never sees the database, and ends when its parent does.

It reads pickles from standard input: the recipe, then jobs. It answers each on standard output, with a
result or an exception.
"""

import contextlib
import gc
import importlib
import os
import pickle
import queue
import signal
import sys
import threading
import time
from typing import IO, Any


def kill_descendants(pid: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(requests))
    inbox.put(None)
    time.sleep(1)  # an idle simulator closes tidily meanwhile; a busy one is not waited for
    _tidy_up()
    os._exit(0)


def _tidy_up() -> None:
    from simsize.simulators.scratch import remove_temporary_folders

    kill_descendants(os.getpid())
    remove_temporary_folders(os.getpid())


def _end_tidily(number: int, frame: object) -> None:
    """A job scheduler ends a Dask worker and its children together, so none is left to remove the shipped files."""
    _tidy_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Keep both for the protocol. The simulator reads nothing, and what it prints goes to standard error."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    if hasattr(os, "register_at_fork"):  # a fork that kept the pipe open would hide this process's death
        os.register_at_fork(after_in_child=lambda: os.dup2(0, replies.fileno(), inheritable=False))
    return requests, replies


def main_in_forks() -> None:
    """Import what every simulator needs, and then run `main` in each fork that the parent asks for."""
    gc.disable()
    for name in ("importlib.metadata", "numpy.random", "simsize.simulators"):
        importlib.import_module(name)
    from simsize.engine import forking

    gc.freeze()
    forking.serve()
    main()


def main() -> None:
    requests, replies = _take_standard_streams()
    gc.disable()  # what is imported here holds no garbage, and searching it takes a quarter of the start
    from simsize import simulators
    from simsize.errors import InputError, SimsizeError
    from simsize.simulators.batch import run_or_fail

    gc.freeze()
    gc.enable()

    def reply(message: object) -> None:
        with contextlib.suppress(OSError):  # the parent is gone, which `_listen` sees too
            pickle.dump(message, replies)
            replies.flush()

    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    if (first := inbox.get()) is None:
        return
    recipe, fingerprint = first
    if recipe.shipped is not None:
        signal.signal(signal.SIGTERM, _end_tidily)
    try:
        simulator = simulators.load(recipe)
        if simulators.identify(recipe).fingerprint != fingerprint:
            raise InputError(
                "The simulator was edited during the run. Start `simsize run` again to say what to do."
            )
    except (SimsizeError, simulators.Crash) as error:
        reply(error)
        return
    reply(simulator.signature)
    while (job := inbox.get()) is not None:
        try:
            reply(run_or_fail(simulator.run, job, recipe.block))
        except (SimsizeError, simulators.Crash) as error:
            reply(error)
    simulator.close()
