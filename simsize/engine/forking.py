"""Starting a process for a simulator: on Linux, as a fork of a server that has imported NumPy and simsize.

Importing takes a quarter of a second of a core, and a fork a hundredth. The server loads no code of the user's, so
each fork is as a new process would be. It lasts as long as this process, and so serves all the runs of a notebook.
The fork server of `multiprocessing` would not do: it keeps its first environment, and imports the user's main script.
"""

import atexit
import contextlib
import json
import os
import pickle
import re
import select
import signal
import site
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, TypeAlias

from simsize.engine.child import NUMBER
from simsize.errors import HostError

# Unless the user has set them: one thread.
_ENVIRONMENT = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
}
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


def start_process(language: str) -> "Process":
    """A new process that runs `child.main`, in this one's present folder and environment."""
    server = start_server(language)
    return (server and server.fork()) or _launch("main()", subprocess.PIPE, subprocess.PIPE)


def _environment() -> dict[str, str]:
    environment = _ENVIRONMENT | dict(os.environ) | _FORCED
    environment.pop("SIMSIZE_DB", None)  # it may hold a password, which a failure could repeat
    return environment


def _search_path() -> list[str]:
    return list(map(os.path.abspath, sys.path))


def _launch(call: str, stdin: Any, stdout: int) -> "subprocess.Popen[bytes]":
    """Start Python, and make a call to `child` there."""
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
                data = self._status.read(NUMBER.size)
                if not data:  # the server was killed, so nobody can say how this ends
                    self.kill()
                self._code = NUMBER.unpack(data)[0] if data else -signal.SIGKILL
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
        if not (pid := os.read(status, NUMBER.size)):
            for descriptor in (stdin, stdout, status):
                os.close(descriptor)
            return None
        child = Fork(NUMBER.unpack(pid)[0], stdin, stdout, status)
        with contextlib.suppress(OSError):  # its first job will show that it has died
            pickle.dump((_environment(), _search_path()), child.stdin)
        return child


# What one has imported for other languages would pass for a Python simulator's software, so Python has its own.
_servers: dict[bool, ForkServer] = {}
_lock = threading.Lock()


def start_server(language: str = "python") -> ForkServer | None:
    """The server, where forking is safe. It is replaced once a new process would start out otherwise."""
    if sys.platform != "linux":
        return None
    with _lock:
        inherited, is_python = _inheritance(), language == "python"
        server = _servers.get(is_python)
        if server is None or server.inherited != inherited or server.process.returncode is not None:
            if server:
                server.requests.close()  # it ends with its last child
            server = _servers[is_python] = ForkServer(inherited)
        return server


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
