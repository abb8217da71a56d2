"""Commands that ask more of a study than its own question."""

from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import Pairs, entries, study_command
from simsize.cli.output import emit_result
from simsize.cli.process import progress, say
from simsize.command_lines import command
from simsize.errors import InputError


@study_command("verify cluster-trial", "verify cluster-trial --design n=330,k=41 --half-width 0.005")
@options.design("A design. May be repeated. Default: all that are reported.", multiple=True)
@options.replicates("For each design and scenario. Default: 2000. With a rule: its cap.")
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
def verify(study: "simsize.Study", form: str, **settings: Any) -> None:
    """Check designs on fresh replicates, with exact intervals.

    They are kept apart from the evidence that chose the designs, and from the budget.
    """
    emit_result(form, study.verify(progress=progress(), **settings))


@study_command(
    "sensitivity cluster-trial --design n=330,k=41 --vary icc=0.01:0.1",
    "sensitivity t-test --design n=200 --vary effect=0.2:0.5 --set power=0.8,0.9",
    "sensitivity cluster-trial --design k=24 --vary n=100:600 -o curve.png",
)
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
@options.replicates("At each value. Default: 2000.")
@options.workers
@options.dask
@options.figure
def sensitivity(study: "simsize.Study", figure: str | None, form: str, **settings: Any) -> None:
    """Show how a design fares as an assumption or its size moves."""
    result = study.sensitivity(progress=progress(), **settings)
    emit_result(form, result)
    if figure:
        say(f"Wrote {study.save_figures(figure, 'sensitivity', design=result.design)[0]}.")


@study_command(
    "sweep cluster-trial --set power=0.8,0.85,0.9",
    "sweep cluster-trial --vary effect=0.25,0.3,0.35 --vary icc=0.01,0.05,0.1",
)
@entries("--set", "thresholds", "NAME=NUMBER,...", "power=0.8,0.9", "A constraint and its thresholds.")
@entries(
    "--vary", "vary", "NAME=A,B,...", "icc=0.01,0.05", "An assumption's values, or LOW:HIGH. May be repeated."
)
@options.replicates("With --vary: new ones for the whole table. Default: the budget.")
@options.workers
@options.dask
def sweep(
    study: "simsize.Study", thresholds: Pairs, vary: Pairs, everything: bool, form: str, **settings: Any
) -> None:
    """Show the best designs at other thresholds or assumptions.

    Without --vary, nothing is simulated or recorded. With it, the table is simulated and stored, so a repeat is
    free. The study's question and answer stay as they are.
    """
    if vary:
        table = study.sweep(vary, thresholds=thresholds, progress=progress(), **settings)
    elif any(value is not None for value in settings.values()):
        raise InputError(
            "Without --vary nothing is simulated, so leave out --replicates, --workers and --dask."
        )
    else:
        table = study.sweep(**thresholds)
    emit_result(form, table, everything)


@study_command("enqueue cluster-trial --design n=330,k=41 --replicates 500")
@options.design(
    "A design, and perhaps a value of each assumption that varies. May be repeated.",
    multiple=True,
    required=True,
)
@options.replicates("For each design and scenario.", required=True)
@options.scenario("Default: all that the question uses.")
def enqueue(study: "simsize.Study", **settings: Any) -> None:
    """Queue designs of your own, as evidence for the search.

    They do not count against the budget.
    """
    count = study.enqueue(**settings)
    run = command("run", click.get_current_context().params["study"])
    say(f"Queued {count:,} replicates. Running workers take them; otherwise `{run}` does.")
