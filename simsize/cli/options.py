"""Arguments and options that several commands share, and reading what is typed in them."""

import inspect
import re
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar

import click
from click.shell_completion import CompletionItem

import simsize
from simsize.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
Pairs = dict[str, str]  # as typed in NAME=TEXT
Declaration = Callable[[Callable[..., None]], click.Command]


def command(*examples: str) -> Declaration:
    """Declare a command. It gets --all if its function takes `everything`, and --format if that takes `form`."""

    def declare(function: Callable[..., None]) -> click.Command:
        declared = click.command(function.__name__.rstrip("_"), epilog=example(*examples))(function)
        for name, option in (("everything", _everything), ("form", _form)):
            if name in inspect.signature(function).parameters:
                option(declared)
        return declared

    return declare


def study_command(*examples: str, file: bool = False) -> Declaration:
    """Declare a command on STUDY, or on a study's `file`. Its function gets the study, open until it returns."""

    def declare(function: Callable[..., None]) -> click.Command:
        @wraps(function)
        def on_study(study: str, **given: Any) -> None:
            from simsize.cli import client

            with simsize.load_study(study, chosen_db()) as opened:
                function(client.at_earlier_step(opened), **given)

        return command(*examples)((_file if file else _study)(db(on_study)))

    return declare


def example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  simsize {line}" for line in lines)


def remember(context: click.Context, option: click.Parameter, value: str | None) -> None:
    """Keep an option for the whole command. --db may stand before the command or after it."""
    if value is not None:
        context.meta[f"simsize.{option.name}"] = value


def chosen_db() -> str | None:
    db: str | None = click.get_current_context().meta.get("simsize.db")
    return db


def flag(name: str, text: str) -> Callable[[F], F]:
    return click.option(name, is_flag=True, help=text)


def _complete_study(context: click.Context, argument: click.Parameter, typed: str) -> list[CompletionItem]:
    try:
        names = [entry.study for entry in simsize.list_studies(context.meta.get("simsize.db"))]
    except simsize.SimsizeError:
        names = []
    matching = [CompletionItem(name) for name in names if name.startswith(typed)]
    return matching or [CompletionItem(typed, type="file")]


_study = click.argument("study", shell_complete=_complete_study)
_file = click.argument("study", metavar="FILE", type=click.Path())
db = click.option(
    "--db",
    metavar="URL|FILE",
    expose_value=False,
    callback=remember,
    help="The database. Default: SIMSIZE_DB, else simsize.db in this folder.",
)
_form = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"], case_sensitive=False),
    default="table",
    help="How to print. Default: table.",
)
_everything = click.option("--all", "everything", is_flag=True, help="Print every design of a long set.")
revision = click.option("--revision", type=int, metavar="R", help="An earlier revision.")
workers = click.option("--workers", metavar="N", help="Local processes. Default: the available cores.")
dask = click.option("--dask", "client", metavar="ADDRESS", help="Simulate on this Dask scheduler's cluster.")
figure = click.option("-o", "--output", "figure", type=click.Path(), help="Also draw it, as PNG, SVG or PDF.")
note = click.option("--note", default="", help="Why, for the history.")
author = click.option("--author", help="Who. Default: SIMSIZE_AUTHOR, else your login name.")
tag = click.option("--tag", metavar="LABEL", help="The study as it stood at this tag.")
anyway = flag("--anyway", "Go on although some text looks like a password or a token.")
lease = click.option(
    "--lease",
    type=float,
    metavar="SECONDS",
    help="Silence after which others take over a worker's tasks. Default: 60.",
)
time_limit = click.option(
    "--time-limit", metavar="DURATION", help="Stop after this long, as in 90s, 10min or 8h."
)
quiet = flag("--quiet", "Show no progress.")


def replicates(text: str, metavar: str = "R", required: bool = False) -> Callable[[F], F]:
    return click.option("--replicates", metavar=metavar, required=required, help=text)


def output(text: str, **more: Any) -> Callable[[F], F]:
    return click.option("-o", "--output", "to", type=click.Path(), help=text, **more)


def _only(context: click.Context, option: click.Parameter, typed: tuple[str, ...]) -> str | None:
    """Others of the same name may be repeated, so the last of several must not win in silence."""
    if len(typed) > 1:
        raise InputError(f"This command takes one {option.opts[0]}. Run it once for each.")
    return typed[0] if typed else None


def scenario(text: str) -> Callable[[F], F]:
    return click.option("--scenario", multiple=True, callback=_only, help=text)


def design(text: str, multiple: bool = False, required: bool = False) -> Callable[[F], F]:
    """--design n=330,k=41, which arrives as a dictionary; or as a list of them, with `multiple`."""

    def read(context: click.Context, option: click.Parameter, typed: tuple[str, ...]) -> Any:
        if multiple:
            return list(map(_design, typed)) or None
        text = _only(context, option, typed)
        return None if text is None else _design(text)

    return click.option(
        "--design", metavar="NAME=VALUE,...", multiple=True, required=required, callback=read, help=text
    )


def _design(typed: str) -> Pairs:
    return _pairs(re.split(r"[,;\s]\s*(?=[^\W\d][\w.]*\s*=)", typed.strip()), "--design", "n=330,k=41")


def entries(names: str, metavar: str, sample: str, text: str, **more: Any) -> Callable[[F], F]:
    """A repeatable NAME=TEXT option, which arrives as a dictionary. `names` has its flags, and perhaps its key."""

    def read(context: click.Context, option: click.Parameter, typed: tuple[str, ...]) -> Pairs:
        return _pairs(typed, option.opts[0], sample)

    return click.option(*names.split(), metavar=metavar, multiple=True, callback=read, help=text, **more)


def _pairs(typed: Iterable[str], option: str, sample: str) -> Pairs:
    """NAME=TEXT, each split at its first equals sign."""
    pairs = {}
    for entry in typed:
        match = re.fullmatch(r"\s*([^=<>!]+?)\s*=(?!=)\s*(.+?)[\s,]*", entry, re.DOTALL)
        if match is None:
            raise InputError(f'{option} "{entry}" should be a name, = and a value, as in {option} {sample}.')
        if match[1] in pairs:
            raise InputError(f"{option} gives {match[1]} twice. Keep one.")
        pairs[match[1]] = match[2]
    return pairs


thresholds = entries(
    "--set thresholds",
    "NAME=NUMBER,...",
    "power=0.8,0.9",
    "A constraint and the thresholds to explore, in place of the usual ones.",
)
