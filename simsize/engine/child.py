"""The process that runs a simulator. It never sees the database, and ends when its parent does.

It reads pickles from standard input: the recipe, then jobs. It answers each on standard output, with a
result or an exception. The server whose forks become such processes is here too.
"""

import atexit
import contextlib
import gc
import importlib
import inspect
import io
import os
import pickle
import queue
import signal
import socket
import struct
import sys
import threading
import time
from typing import IO, Any

NUMBER = struct.Struct("q")  # on a fork's status pipe: first its process id, and at last its exit code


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
    from simsize.simulators.programs import remove_temporary_folders

    kill_descendants(os.getpid())
    remove_temporary_folders(os.getpid())


def _end_tidily(number: int, frame: object) -> None:
    """A job scheduler ends a Dask worker and its children together, so none is left to remove the shipped files."""
    _tidy_up()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _finish_files() -> None:
    """Those that the simulator left open. The garbage collector may close a file before emptying its buffer."""
    objects = gc.get_objects()  # which leaves out our own, since they are frozen
    for kind, finish in ((io.TextIOWrapper, "close"), (io.BufferedWriter, "flush")):
        for file in (file for file in objects if type(file) is kind):
            with contextlib.suppress(OSError, ValueError):
                getattr(file, finish)()


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Keep both for the protocol. The simulator reads nothing, and what it prints goes to standard error."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    if hasattr(os, "register_at_fork"):  # a fork that kept the pipe open would hide this process's death
        os.register_at_fork(after_in_child=lambda: os.dup2(0, replies.fileno(), inheritable=False))
    return requests, replies


def serve_forks() -> None:
    """Import what every simulator needs, and then run `main` in each fork that the parent asks for."""
    gc.disable()
    from simsize.simulators.fingerprint.sources import is_installed
    from simsize.simulators.python.auditing import Auditor

    importlib.import_module("numpy.random")
    importlib.import_module("simsize.simulators.languages")
    # Half of a load would go on filling these caches.
    is_installed(__file__)
    Auditor().activity()
    inspect.getsource(main)
    gc.freeze()
    os.chdir("/")  # it outlives the run, and must hold neither its folder nor its log open
    os.dup2(1, 2)
    _fork_on_request()
    main(forked=True)


def _fork_on_request() -> None:
    """It returns only in a fork, whose folder and standard streams are then in place."""
    requests, statuses = socket.socket(fileno=os.dup(0)), dict[int, int]()

    def tell(status: int, number: int) -> None:
        with contextlib.suppress(OSError):
            os.write(status, NUMBER.pack(number))

    def reap(*_: object, flags: int = os.WNOHANG) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, flags))[0]:
                tell(status := statuses.pop(ended[0]), os.waitstatus_to_exitcode(ended[1]))
                os.close(status)

    signal.signal(signal.SIGCHLD, reap)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # if the whole group gets it, the forks may still tidy up
    while descriptors := socket.recv_fds(requests, 1, 5)[1]:
        *streams, status, folder = descriptors
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])  # until the child is on the list
        pid = os.fork()
        if pid == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
            os.fchdir(folder)
            for number, stream in enumerate(streams):
                os.dup2(stream, number)
            for descriptor in (*descriptors, *statuses.values(), requests.detach()):
                os.close(descriptor)
            return
        statuses[pid] = status
        tell(status, pid)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        for descriptor in (*streams, folder):
            os.close(descriptor)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    reap(flags=0)
    os._exit(0)


def main(forked: bool = False) -> None:
    """A fork is first sent the environment and the module search path that a new process would have had."""
    requests, replies = _take_standard_streams()
    gc.disable()  # what is imported here holds no garbage, and searching it takes a quarter of the start
    from simsize.errors import InputError, SimsizeError
    from simsize.simulators.base import Crash
    from simsize.simulators.batch import run_or_fail
    from simsize.simulators.fingerprint.identity import identify
    from simsize.simulators.languages import load

    gc.freeze()
    gc.enable()
    atexit.register(_finish_files)  # first, so that it runs after the simulator's own handlers

    def reply(message: object) -> None:
        with contextlib.suppress(OSError):  # the parent is gone, which `_listen` sees too
            pickle.dump(message, replies)
            replies.flush()

    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    if forked and (surroundings := inbox.get()):
        os.environ.clear()
        os.environ.update(surroundings[0])
        sys.path[:] = surroundings[1]
    if (first := inbox.get()) is None:
        return
    recipe, fingerprint = first
    if recipe.shipped is not None:
        signal.signal(signal.SIGTERM, _end_tidily)
    try:
        simulator = load(recipe)
        if identify(recipe).fingerprint != fingerprint:
            raise InputError(
                "The simulator was edited during the run. Start `simsize run` again to say what to do."
            )
    except (SimsizeError, Crash) as error:
        reply(error)
        return
    reply(simulator.signature)
    while (job := inbox.get()) is not None:
        try:
            reply(run_or_fail(simulator.run, job, recipe.block))
        except (SimsizeError, Crash) as error:
            reply(error)
    simulator.close()
