"""Commands that simulate what the user chooses."""

import contextlib
import faulthandler
import sys
from functools import partial
from typing import Any

import click

from simsize.cli import client, options
from simsize.cli.options import entries, example
from simsize.cli.output import emit, emit_result
from simsize.cli.process import progress, say
from simsize.command_lines import command


@click.command(epilog=example("choose cluster-trial --design n=330,k=45", "choose t-test --replicates 50000"))
@options.study
@options.design("The design to test. Default: start from the reported one, if there is only one.")
@click.option("--only", is_flag=True, help="Never move from the reported design to a safer one.")
@click.option("--or-safer", is_flag=True, help="If the design is not confirmed, test the nearest safer one.")
@click.option(
    "--replicates", metavar="MOST", help="For all attempts together. Default: the budget, and at least 10000."
)
@click.option("--note", default="", metavar="TEXT", help="Why this design. It is recorded with the choice.")
@options.workers
@options.dask
@options.form
def choose(study: str, form: str, **settings: Any) -> None:
    """Name one design, and prove it on fresh replicates.

    A design that you name gets the whole allowance. If it is not confirmed, the output says what would settle it,
    and names the nearest safer design. The replicates are outside the budget.
    """
    opened = options.open_study(study)
    emit_result(form, client.choose_once(opened, partial(opened.choose, progress=progress(), **settings)))


@click.command(
    epilog=example("verify cluster-trial", "verify cluster-trial --design n=330,k=41 --half-width 0.005")
)
@options.study
@options.design("A design. May be repeated. Default: all that are reported.", multiple=True)
@click.option(
    "--replicates", metavar="R", help="For each design and scenario. Default: 2000. With a rule: its cap."
)
@click.option("--half-width", metavar="H", help="Go on until each interval is this narrow on either side.")
@click.option("--omega", metavar="W", help="Go on until the Omega test is met.")
@click.option("--run-length", metavar="Q", help="For the Omega test. Default: 30.")
@entries(
    "--estimate",
    "estimate",
    "NAME=EXPRESSION",
    "length=median(alt.duration)",
    "A further quantity for a search's table. May be repeated.",
)
@options.workers
@options.dask
@options.form
def verify(study: str, form: str, **settings: Any) -> None:
    """Check designs on fresh replicates, with exact intervals.

    They are kept apart from the evidence that chose the designs, and from the budget.
    """
    emit_result(form, options.open_study(study).verify(progress=progress(), **settings))


@click.command(
    epilog=example(
        "sensitivity cluster-trial --design n=330,k=41 --vary icc=0.01:0.1",
        "sensitivity t-test --design n=200 --vary effect=0.2:0.5 --set power=0.8,0.9",
        "sensitivity cluster-trial --design k=24 --vary n=100:600 -o curve.png",
    )
)
@options.study
@options.design("The design. Default: the chosen one, or else the only reported one.")
@entries(
    "--vary",
    "vary",
    "NAME=LOW:HIGH",
    "icc=0.01:0.1",
    "An assumption or a design parameter. Or NAME=A,B,C. Once or twice.",
    required=True,
)
@entries("--set", "thresholds", "NAME=NUMBER,...", "power=0.8,0.9", "Find where a constraint crosses these.")
@click.option("--points", metavar="N", help="Values in each range. Default: 7, or 5 with two ranges.")
@click.option("--replicates", metavar="R", help="At each value. Default: 2000.")
@options.workers
@options.dask
@options.figure
@options.form
def sensitivity(study: str, figure: str | None, form: str, **settings: Any) -> None:
    """Show how a design fares as an assumption or its size moves."""
    opened = options.open_study(study)
    result = opened.sensitivity(progress=progress(), **settings)
    emit_result(form, result)
    if figure:
        say(f"Wrote {opened.save_figures(figure, 'sensitivity', design=result.design)[0]}.")


@click.command(epilog=example("enqueue cluster-trial --design n=330,k=41 --replicates 500"))
@options.study
@options.design(
    "A design, and perhaps a value of each assumption that varies. May be repeated.",
    multiple=True,
    required=True,
)
@click.option("--replicates", metavar="R", required=True, help="For each design and scenario.")
@options.scenario("Default: all that the question uses.")
def enqueue(study: str, **settings: Any) -> None:
    """Queue designs of your own, as evidence for the search.

    They do not count against the budget.
    """
    count = options.open_study(study).enqueue(**settings)
    say(f"Queued {count:,} replicates. Running workers take them; otherwise `{command('run', study)}` does.")


@click.command(
    epilog=example("replay cluster-trial", "replay cluster-trial --design n=330,k=41 --replicate 17")
)
@options.study
@options.design("The design, and a value of each assumption that varies.")
@click.option("--replicate", metavar="INDEX", help="From 0. Default: the first that failed.")
@options.scenario("The scenario, where there are several.")
@click.option("--stream", help="main, verify, or another that a failure's message names.")
@options.form
def replay(study: str, form: str, **settings: Any) -> None:
    """Run one replicate again in the foreground, for debugging.

    A breakpoint() in a Python simulator stops there.
    """
    from simsize.views.listings import replay_view

    faulthandler.enable()  # a crash then shows where it came
    with contextlib.redirect_stdout(sys.stderr):
        found = options.open_study(study).replay(**settings)
    emit(form, found, [found], lambda: replay_view(found))
