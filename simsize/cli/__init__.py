"""The command line, and its process: signals, standard streams and exit codes.

It is a thin layer on the API, which is imported only when a command runs.
"""

import atexit
import gc
import io
import logging
import os
import signal
import sys
import warnings
from typing import Any, NoReturn

import click

from simsize import __version__
from simsize.cli import essentials, managing, reading, working
from simsize.cli.options import example, remember
from simsize.cli.output import client_version, say
from simsize.errors import InputError, SimsizeError

_KEPT = "Finished batches are stored: the same command goes on from there."
_SECTIONS = {
    "Most studies need only these": "init check run results revise choose report",
    "Read a study": "list status evaluations fits predict plot dashboard",
    "Ask more of it": "verify sensitivity sweep enqueue",
    "Run and repair it": "worker pause resume replay discard",
    "Keep its record": "history tag note diff compare versions",
    "Move data": "import export archive unpack",
    "Manage studies, and set up": "fork rename delete db completion",
}
_DEFINED = [value for module in (essentials, reading, working, managing) for value in vars(module).values()]
_COMMANDS = {value.name: value for value in _DEFINED if isinstance(value, click.Command)}


class _Sectioned(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.items():
            rows = [(f"{name:<11}", self.commands[name].get_short_help_str(64)) for name in names.split()]
            with formatter.section(title):
                formatter.write_dl(rows)


@click.group(
    "simsize",
    cls=_Sectioned,
    commands=[_COMMANDS[name] for names in _SECTIONS.values() for name in names.split()],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=example("init cluster_trial trial", "run trial/study.toml"),
)
@click.version_option(__version__, message="simsize %(version)s")
@click.option("--db", hidden=True, expose_value=False, callback=remember)
@click.option("--step", hidden=True, expose_value=False, callback=remember)
@click.option("--after", hidden=True, expose_value=False, callback=remember)
def cli() -> None:
    """Find the smallest trial designs that meet your constraints, by simulation.

    STUDY is a study's name or its file. Exit codes: 0 for an answer, 1 if the run failed, 2 for bad input.
    """
    version = client_version()
    if version and version.split(".")[:2] != __version__.split(".")[:2]:
        raise InputError(
            f"This is the program of simsize {__version__}, and the package that calls it is {version}. Install the "
            "same release of both, as R's install_simsize() does."
        )


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does, so that tasks are handed back."""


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
    gc.set_threshold(50_000, 100)
    atexit.register(gc.freeze)
    bytes(2**24)  # having freed so large a block, glibc keeps the memory of arrays for the next ones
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


def main() -> NoReturn:
    _set_up()
    try:
        code = cli.main(_arguments(), prog_name="simsize", standalone_mode=False)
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
