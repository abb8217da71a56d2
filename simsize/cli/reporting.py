"""Commands that make the report and its figures."""

import sys
from typing import Any

import click

from simsize.cli import options
from simsize.cli.options import example, pairs
from simsize.cli.process import say
from simsize.spec.errors import InputError

_thresholds = click.option(
    "--set",
    "typed",
    metavar="NAME=NUMBER,...",
    multiple=True,
    help="A constraint and the thresholds to explore, in place of the usual ones.",
)


def _lists(typed: tuple[str, ...]) -> dict[str, list[str]] | None:
    return {name: text.split(",") for name, text in pairs(typed, "--set", "power=0.8,0.9").items()} or None


def _count(done: int, total: int) -> None:
    click.echo(f"\rSolving what-ifs: {done} of {total}", err=True, nl=done == total)


@click.command(epilog=example("report cluster-trial -o report.html"))
@options.study
@click.option(
    "-o", "--output", "to", type=click.Path(), help="The page. Default: the study's name and .html."
)
@_thresholds
@click.option("--no-what-if", is_flag=True, help="Explore no threshold, which is quicker.")
@click.option("--tag", metavar="LABEL", help="Report the study as it stood at a tag.")
@click.option("--with-code", is_flag=True, help="Put the study file and the simulator's source in the page.")
@click.option(
    "--anyway", is_flag=True, help="Write the page even if it holds text that looks like a credential."
)
def report(study: str, to: str | None, typed: tuple[str, ...], no_what_if: bool, **settings: Any) -> None:
    """Write one HTML page to read, explore and send.

    It needs only the database, and nothing is simulated or recorded. It names the study's files by
    their hashes, and holds no source unless --with-code is given.
    """
    if typed and no_what_if:
        raise InputError("--set and --no-what-if contradict each other. Keep one.")
    thresholds = {} if no_what_if else _lists(typed)
    progress = _count if sys.stderr.isatty() else None
    page = options.open_study(study).report(to, thresholds=thresholds, progress=progress, **settings)
    say(f"Wrote {page}.")


@click.command(
    epilog=example(
        "plot cluster-trial -o figures --format pdf", "plot cluster-trial trade-off -o trade-off.svg"
    )
)
@options.study
@click.argument("names", metavar="[FIGURE]...", nargs=-1)
@click.option(
    "-o", "--output", "to", type=click.Path(), default=".", help="A folder, or a file for one. Default: here."
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["png", "svg", "pdf"], case_sensitive=False),
    help="Default: as the file's name says, else png.",
)
@click.option("--dpi", metavar="N", default="300", help="Dots an inch. Default: 300.")
@_thresholds
@click.option("--list", "listing", is_flag=True, help="List the study's figures, and save none.")
def plot(
    study: str,
    names: tuple[str, ...],
    to: str,
    form: str | None,
    dpi: int,
    typed: tuple[str, ...],
    listing: bool,
) -> None:
    """Save figures as PNG, SVG or PDF.

    Without a FIGURE, a folder gets all of them, and a file the main one.
    """
    from simsize.cli.output import emit_records

    opened = options.open_study(study)
    if listing:
        emit_records("table", opened.figures(), f"{opened.name} has nothing to draw yet.")
        return
    for path in opened.save_figures(to, names, format=form, dpi=dpi, thresholds=_lists(typed)):
        say(f"Wrote {path}.")
