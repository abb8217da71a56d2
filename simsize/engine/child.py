"""The process that runs a simulator: how its parent starts it, and then, from `kill_descendants` on, what it does.

It never sees the database, and ends when its parent does. It reads pickles from standard input: the recipe, then jobs.
It answers each on standard output, with a result or an exception.

On Linux it is a fork of a server that has imported NumPy and simsize. Importing takes a quarter of a second of a core,
and a fork a hundredth. The server loads no code of the user's, so each fork is as a new process would be. It lasts as
long as the parent, and so serves all the runs of a notebook. The fork server of `multiprocessing` would not do: it
keeps its first environment, and imports the user's main script.
"""

import atexit
import contextlib
import gc
import importlib
import inspect
import io
import json
import os
import pickle
import queue
import re
import select
import signal
import site
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any, TypeAlias

from simsize.errors import HostError, InputError, SimsizeError

_NUMBER = struct.Struct("q")  # on a fork's status pipe: first its process id, and at last its exit code
# Unless the user has set them: one thread.
_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
_ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in _LIBRARIES}
_ENVIRONMENT |= {"VECLIB_MAXIMUM_THREADS": "1"}
# glibc would hand each large array back to the system, and fault it in again in the next block.
_ENVIRONMENT |= {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}
# A set of strings must have one order in every process, whatever the shell or Dask's nanny has set.
_FORCED = {"PYTHONHASHSEED": "0"}
# The variables that Python, the C library, NumPy and its linear algebra read only as they start.
_READ_AT_START = re.compile(
    "PYTHON|LD_|MALLOC_|GLIBC_|LANG|LC_|LOCPATH|TZ|HOME|OPENSSL_|NPY_|NUMPY_|G?OMP_|KMP_|OPENBLAS|GOTO|MKL_|BLIS_"
)
# Ctrl-C reaches the whole group, and is the parent's to handle.
_START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); import json, sys; "
    "sys.path[:] = json.loads(sys.argv.pop()); from simsize.engine import child; child.{}"
)
# On Windows the programs that a simulator starts inherit no SIG_IGN, but a new process group ignores Ctrl-C.
_FLAGS = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)


def start_process() -> "Process":
    """A new process that runs `main`, in this one's present folder and environment."""
    server = start_server()
    return (server and server.fork()) or _launch("main()", subprocess.PIPE, subprocess.PIPE)


def _environment() -> dict[str, str]:
    environment = _ENVIRONMENT | dict(os.environ) | _FORCED
    environment.pop("SIMSIZE_DB", None)  # it may hold a password, which a failure could repeat
    return environment


def _search_path() -> list[str]:
    return list(map(os.path.abspath, sys.path))


def _launch(call: str, stdin: Any, stdout: int) -> "subprocess.Popen[bytes]":
    """Start Python, and make a call to this module there."""
    command = [sys.executable, "-P", "-c", _START.format(call), json.dumps(_search_path())]
    try:
        return subprocess.Popen(command, stdin=stdin, stdout=stdout, env=_environment(), creationflags=_FLAGS)
    except OSError as error:
        raise HostError(f"A process for the simulator cannot be started: {error}.") from None


class Fork:
    """A child of the server, with the part of `subprocess.Popen` that a sandbox uses."""

    def __init__(self, pid: int, stdin: int, stdout: int, status: int) -> None:
        self.pid, self.stdin, self.stdout = pid, os.fdopen(stdin, "wb"), os.fdopen(stdout, "rb")
        self._status, self._lock = os.fdopen(status, "rb", buffering=0), threading.Lock()
        self._code: int | None = None
        self._watch = select.poll()
        self._watch.register(status, select.POLLIN)

    def poll(self, timeout: float = 0) -> int | None:
        with self._lock:
            if self._code is None and self._watch.poll(1000 * timeout):
                data = self._status.read(_NUMBER.size)
                if not data:  # the server was killed, so nobody can say how this ends
                    self.kill()
                self._code = _NUMBER.unpack(data)[0] if data else -signal.SIGKILL
                self._status.close()
            return self._code

    def wait(self, timeout: float | None = None) -> int:
        while (code := self.poll(timeout or 0.1)) is None:
            if timeout:
                raise subprocess.TimeoutExpired("the simulator", timeout)
        return code

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, signal.SIGKILL)


Process: TypeAlias = "subprocess.Popen[bytes] | Fork"


class ForkServer:
    """`inherited` is what it took from this process at its start, and cannot be told again for each fork."""

    def __init__(self, inherited: object) -> None:
        self.inherited = inherited
        self.requests, theirs = socket.socketpair()
        with theirs:
            self.process = _launch("serve_forks()", theirs, subprocess.DEVNULL)
        threading.Thread(target=self.process.wait, name="simsize-forks", daemon=True).start()
        atexit.register(self._end, os.getpid())

    def _end(self, owner: int) -> None:
        self.requests.close()
        if os.getpid() == owner:  # and not a fork of it
            self.process.kill()
            self.process.wait()

    def fork(self) -> Fork | None:
        """A new child, or None if the server is gone."""
        (their_in, stdin), (stdout, their_out), (status, their_status) = os.pipe(), os.pipe(), os.pipe()
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            folder = os.open(".", os.O_PATH)
            opened.callback(os.close, folder)
            socket.send_fds(self.requests, [b"."], [their_in, their_out, 2, their_status, folder])
        for descriptor in (their_in, their_out, their_status):
            os.close(descriptor)
        if not (pid := os.read(status, _NUMBER.size)):
            for descriptor in (stdin, stdout, status):
                os.close(descriptor)
            return None
        child = Fork(_NUMBER.unpack(pid)[0], stdin, stdout, status)
        with contextlib.suppress(OSError):  # its first job will show that it has died
            pickle.dump((_environment(), _search_path()), child.stdin)
        return child


_server: ForkServer | None = None
_lock = threading.Lock()


def start_server() -> ForkServer | None:
    """The server, where forking is safe. It is replaced once a new process would start out otherwise."""
    global _server
    if sys.platform != "linux":
        return None
    with _lock:
        inherited = _inheritance()
        if _server is None or _server.inherited != inherited or _server.process.returncode is not None:
            if _server:
                _server.requests.close()  # it ends with its last child
            _server = ForkServer(inherited)
        return _server


def _inheritance() -> object:
    import resource

    umask = os.umask(0o077)
    os.umask(umask)
    libraries = map(Path, (*site.getsitepackages(), site.getusersitepackages()))
    return (
        {name: value for name, value in _environment().items() if _READ_AT_START.match(name)},
        [resource.getrlimit(limit) for name, limit in vars(resource).items() if name.startswith("RLIMIT_")],
        (os.getpid(), os.getpgrp(), os.geteuid(), os.nice(0), os.sched_getaffinity(0), umask),
        [folder.stat().st_mtime_ns for folder in libraries if os.access(folder, os.R_OK)],  # `pip install`
    )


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
            os.write(status, _NUMBER.pack(number))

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
