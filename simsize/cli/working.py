"""Commands that give a study's workers more to do, start and stop them, and repair their evidence."""

import contextlib
import faulthandler
import sys
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import Pairs, entries, flag, study_command
from simsize.cli.output import emit, emit_result, listings, progress, say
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
    "NAME=LOW:HIGH",
    "icc=0.01:0.1",
    "An assumption or a design parameter. Or NAME=A,B,C. Once or twice.",
    required=True,
)
@entries("--set thresholds", "NAME=NUMBER,...", "power=0.8,0.9", "Find where a constraint crosses these.")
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
@entries("--set thresholds", "NAME=NUMBER,...", "power=0.8,0.9", "A constraint and its thresholds.")
@entries("--vary", "NAME=A,B,...", "icc=0.01,0.05", "An assumption's values, or LOW:HIGH. May be repeated.")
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


@study_command("worker trial/study.toml --db postgresql://host/trials --workers 8", file=True)
@options.workers
@options.time_limit
@options.lease
@options.dask
@options.quiet
def worker(study: "simsize.Study", quiet: bool, **settings: Any) -> None:
    """Join a study that exists, and only work."""
    study.work(progress=progress(not quiet), **settings)
    say(f"This worker has ended its work on {study.name}.")


@study_command("pause cluster-trial")
def pause(study: "simsize.Study") -> None:
    """Make every worker finish its task and wait."""
    study.pause()
    say(f"{study.name} is paused. Its workers wait for `{command('resume', study.name)}`.")


@study_command("resume cluster-trial")
def resume(study: "simsize.Study") -> None:
    """Let the workers of a paused study go on."""
    study.resume()
    start = command("run", study.name)
    idle = f" It has no worker: start one with `{start}`." if study.status().state == "stopped" else ""
    say(f"{study.name} is no longer paused.{idle}")


@study_command("replay cluster-trial", "replay cluster-trial --design n=330,k=41 --replicate 17")
@options.design("The design, and a value of each assumption that varies.")
@click.option("--replicate", metavar="INDEX", help="From 0. Default: the first that failed.")
@options.scenario("The scenario, where there are several.")
@click.option("--stream", help="main, verify, or another that a failure's message names.")
def replay(study: "simsize.Study", form: str, **settings: Any) -> None:
    """Run one replicate again in the foreground, for debugging.

    A breakpoint() in a Python simulator stops there.
    """
    faulthandler.enable()  # a crash then shows where it came
    with contextlib.redirect_stdout(sys.stderr):
        replicate = study.replay(**settings)
    emit(form, replicate, listings.replay_view)


@study_command("discard cluster-trial --host node17 --dry-run", "discard cluster-trial --host node17 --undo")
@click.option("--host", metavar="NAME", help="The evaluations that this host simulated.")
@click.option("--since", metavar="TIME", help="Those simulated from this time on, as in 2026-03-01T14:30.")
@click.option("--imported", metavar="FILE", help="Those imported from this file.")
@click.option("--failed", metavar="TEXT", help="Those with a failure whose message contains this text.")
@flag("--dry-run", "Count them, and change nothing.")
@flag("--undo", "Bring them back. Alone, it undoes the latest discard.")
def discard(study: "simsize.Study", form: str, **settings: Any) -> None:
    """Set damaged or wrongly imported evaluations aside.

    They are simulated again at the same indices, at no cost to the budget. Nothing is deleted.
    """
    moved = study.discard(**settings)
    emit(form, moved, listings.discard_view)
