"""Commands that start and stop a study's work, and repair its evidence."""

import contextlib
import faulthandler
import sys
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import study_command
from simsize.cli.output import emit, listings
from simsize.cli.process import progress, say
from simsize.command_lines import command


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
@click.option("--dry-run", is_flag=True, help="Count them, and change nothing.")
@click.option("--undo", is_flag=True, help="Bring them back. Alone, it undoes the latest discard.")
def discard(study: "simsize.Study", form: str, **settings: Any) -> None:
    """Set damaged or wrongly imported evaluations aside.

    They are simulated again at the same indices, at no cost to the budget. Nothing is deleted.
    """
    moved = study.discard(**settings)
    emit(form, moved, listings.discard_view)
