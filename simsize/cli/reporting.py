"""The commands that make the report and its figures, and serve the dashboard."""

import sys
from typing import Any

import click
from click.core import ParameterSource

from simsize.cli import options
from simsize.cli.options import entries, example
from simsize.cli.output import emit_records
from simsize.cli.process import say
from simsize.errors import InputError

_thresholds = entries(
    "--set",
    "typed",
    "NAME=NUMBER,...",
    "power=0.8,0.9",
    "A constraint and the thresholds to explore, in place of the usual ones.",
)


def _lists(typed: dict[str, str]) -> dict[str, list[str]] | None:
    from simsize.question.arguments import listed

    return {name: listed(text, name) for name, text in typed.items()} or None


def _count(done: int, total: int) -> None:
    click.echo(f"\rSolving what-ifs: {done} of {total}", err=True, nl=done == total)


@click.command(epilog=example("report cluster-trial -o protocol.docx", "report cluster-trial -o report.html"))
@options.study
@click.option(
    "-o", "--output", "to", type=click.Path(), help="A .docx, .md or .html file. Default: STUDY.html."
)
@_thresholds
@click.option("--no-what-if", is_flag=True, help="Explore no threshold, which is quicker.")
@options.tag
@click.option("--with-code", is_flag=True, help="Put the study file and the simulator's source in the page.")
@options.anyway
def report(study: str, to: str | None, typed: dict[str, str], no_what_if: bool, **settings: Any) -> None:
    """Write a protocol's section, or a page to explore and send.

    It needs only the database, and nothing is simulated or recorded. A page names the study's files
    by their hashes, and holds no source unless --with-code is given.
    """
    if typed and no_what_if:
        raise InputError("--set and --no-what-if contradict each other. Keep one.")
    thresholds = {} if no_what_if else _lists(typed)
    progress = _count if sys.stderr.isatty() else None
    page = options.open_study(study).report(to, thresholds=thresholds, progress=progress, **settings)
    say(f"Wrote {page}.")


@click.command(
    epilog=example(
        "plot cluster-trial power --design k=24",
        "plot cluster-trial -o figures --format pdf",
        "plot cluster-trial trade-off -o trade-off.svg",
    )
)
@options.study
@click.argument("figures", metavar="[FIGURE]...", nargs=-1)
@click.option(
    "-o", "--output", "to", type=click.Path(), default=".", help="A folder, or a file for one. Default: here."
)
@click.option(
    "--format",
    type=click.Choice(["png", "svg", "pdf"], case_sensitive=False),
    help="Default: as the file's name says, else png.",
)
@click.option("--dpi", metavar="N", default="300", help="Dots an inch. Default: 300.")
@options.design("For power: values to hold, or a range such as n=100:600. For sensitivity: its design.")
@_thresholds
@click.option("--list", "listing", is_flag=True, help="List the study's figures, and save none.")
def plot(study: str, typed: dict[str, str], listing: bool, **settings: Any) -> None:
    """Save figures as PNG, SVG or PDF.

    Without a FIGURE, a folder gets all of them, and a file the main one.
    """
    opened = options.open_study(study)
    if listing:
        emit_records("table", opened.figures(), f"{opened.name} has nothing to draw yet.")
        return
    for path in opened.save_figures(thresholds=_lists(typed), **settings):
        say(f"Wrote {path}.")


@click.command(
    epilog=example(
        "dashboard",
        "dashboard --db postgresql://host/trials --host 0.0.0.0",
        "dashboard --prefix /user/me/proxy/8050",
    )
)
@options.db
@click.option("--host", default="127.0.0.1", help="The address to listen on. Default: this machine alone.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8050, help="Default: 8050. 0 takes a free one."
)
@click.option(
    "--token",
    envvar="SIMSIZE_TOKEN",
    help="What visitors must give. Default: SIMSIZE_TOKEN; else a random one, which is in the printed link.",
)
@click.option("--no-token", is_flag=True, help="Let every user of this machine in. Only on loopback.")
@click.option("--prefix", default="", metavar="PATH", help="The path under which a proxy serves it.")
@click.option(
    "--allow-host", "names", metavar="NAME", multiple=True, help="Another name by which visitors reach it."
)
def dashboard(
    host: str, port: int, token: str | None, no_token: bool, prefix: str, names: tuple[str, ...]
) -> None:
    """Serve the studies to a browser, to read and to ask what-ifs.

    It never runs a simulator, and never writes to the database.
    """
    from simsize.dashboard.app import Access, serve

    if no_token and click.get_current_context().get_parameter_source("token") == ParameterSource.COMMANDLINE:
        raise InputError("--token and --no-token contradict each other. Give one of them.")
    host = host.strip("[]")
    serve(
        options.chosen_db(), host, port, Access.of(host, token, names, no_token=no_token, prefix=prefix), say
    )
