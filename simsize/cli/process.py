"""What belongs to the process as a whole: signals, standard streams, messages and exit codes."""

import atexit
import gc
import io
import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import click

from simsize.errors import SimsizeError
from simsize.files.credentials import without_passwords
from simsize.views.text import printable

if TYPE_CHECKING:
    from simsize.evidence.ledger import Progress

_OPENINGS = {"message": "", "warning": "Warning: ", "error": "Error: "}
_KEPT = "Finished batches are stored: the same command goes on from there."


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does, so that tasks are handed back."""


def client_version() -> str | None:
    """The version of the client that started this process, if one did. It gets everything as events."""
    return os.environ.get("SIMSIZE_CLIENT")


def send(event: str, **fields: Any) -> None:
    """One line of JSON on standard output."""
    click.echo(json.dumps({"event": event, **fields}, allow_nan=False))


def say(text: str, event: str = "message", **fields: Any) -> None:
    """Tell the user something that is not data: a message, a warning or an error."""
    text = without_passwords(printable(text))
    if client_version():
        from simsize.views.blocks import as_json, note

        send(event, spans=as_json([note(text)])[0]["spans"], **fields)
    else:
        click.echo(_OPENINGS[event] + text, err=True)


def progress(wanted: bool = True) -> "bool | Callable[[Progress], None]":
    """What a command gives the API as `progress`."""
    if wanted and client_version():
        return lambda now: send("progress", **vars(now))
    return wanted


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "warning" if record.levelno >= logging.WARNING else "message")


def _terminate(number: int, frame: object) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    raise _Terminated


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    say(str(message), "warning")


def _set_up() -> None:
    # Searching the imported libraries for garbage, at the start and at the exit, took a fifth of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Planning runs on one thread anyway, and starting a full set of them slows every command.
    # Apple's Accelerate can be limited in no other way.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    signal.signal(signal.SIGTERM, _terminate)
    if sys.platform == "win32":  # which is how another program interrupts this one there
        signal.signal(signal.SIGBREAK, _terminate)
    warnings.showwarning = _show_warning
    log = logging.getLogger("simsize")
    log.handlers, log.propagate = [_Log()], False
    log.setLevel(logging.INFO)


def _arguments() -> list[str]:
    """The arguments as they were typed, except that Windows' shells leave `~/` to the program.

    On Windows click would also expand `*`, `$NAME`, `%NAME%` and `~NAME`, even in a quoted note or expression.
    """
    homes = ("~/", "~\\") if os.name == "nt" else ()
    return [os.path.expanduser(word) if word.startswith(homes) else word for word in sys.argv[1:]]  # noqa: PTH111


def run_as_process(command: click.Command) -> NoReturn:
    _set_up()
    try:
        code = command.main(_arguments(), prog_name="simsize", standalone_mode=False)
    except click.ClickException as error:
        shown = io.StringIO()
        error.show(shown)
        if client_version():
            say(error.format_message(), "error", classes=["InputError"])
        else:
            say(shown.getvalue().rstrip())
        code = error.exit_code
    except click.Abort as error:
        say(f"Interrupted. {_KEPT}")
        code = 128 + (signal.SIGTERM if isinstance(error.__cause__, _Terminated) else signal.SIGINT)
    except SimsizeError as error:
        say(str(error), "error", classes=[kind.__name__ for kind in type(error).__mro__])
        code = error.exit_code
    except Exception as error:
        if os.environ.get("SIMSIZE_DEBUG"):
            raise
        say(
            f"{type(error).__name__}: {error}\nThis is unexpected, and SIMSIZE_DEBUG=1 shows where. {_KEPT}",
            "error",
        )
        code = 1
    sys.exit(code)
