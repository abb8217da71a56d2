"""The commands that start a study, and start and stop its work."""

from functools import partial
from typing import Any

import click

import simsize
from simsize.cli import client, options
from simsize.cli.options import example
from simsize.cli.output import emit, emit_records, emit_result
from simsize.cli.process import progress, say
from simsize.command_lines import command


@click.command(epilog=example("init", "init cluster_trial trial"))
@click.argument("name", metavar="[EXAMPLE]", required=False)
@click.argument("folder", required=False, type=click.Path())
@options.form
def init(name: str | None, folder: str | None, form: str) -> None:
    """Copy an example to start from, or list the examples."""
    if name is None:
        emit_records(form, simsize.list_examples())
        say("\nCopy one with: simsize init EXAMPLE [FOLDER]")
    else:
        file = simsize.copy_example(name, folder)
        say(f"Copied {name}. Next: {command('run', file)}")


@click.command(epilog=example("check trial/study.toml", "check trial"))
@options.study
@options.workers
@options.form
def check(study: str, workers: int | None, form: str) -> None:
    """Validate a study, try its simulator, and forecast the time.

    It tests that replicates are independent and that each input is used, and lists the files that the simulator
    reads. No replicate is stored, and no budget is spent.
    """
    from simsize.views.listings import check_text

    found = options.open_study(study).check(workers)
    emit(form, found, found.scenarios, lambda: check_text(found))


@click.command(epilog='\b\nExample, for ~/.bashrc:\n  eval "$(simsize completion bash)"')
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete commands."""
    from click.shell_completion import shell_complete

    shell_complete(context.find_root().command, {}, "simsize", "_SIMSIZE_COMPLETE", f"{shell}_source")


_lease = click.option(
    "--lease",
    type=float,
    metavar="SECONDS",
    help="Silence after which others take over a worker's tasks. Default: 60.",
)
_time_limit = click.option(
    "--time-limit", metavar="DURATION", help="Stop after this long, as in 90s, 10min or 8h."
)
_quiet = click.option("--quiet", is_flag=True, help="Show no progress.")


@click.command(epilog=example("run trial/study.toml", "run trial/study.toml --more 5000"))
@options.file
@options.workers
@click.option("--budget", metavar="R", help="Set the study's total of replicates.")
@click.option("--more", metavar="R", help="Add to the budget, if it is spent.")
@click.option("--seed", metavar="S", help="The seed of a new study.")
@_time_limit
@_lease
@options.dask
@click.option(
    "--same-simulator", is_flag=True, help="The simulator's edit changes no result: keep the evidence."
)
@click.option("--fresh", is_flag=True, help="The simulator has changed: set its earlier evidence aside.")
@click.option("--note", default="", help="Why the file was edited, for the history.")
@_quiet
@options.everything
@options.form
def run(study: str, quiet: bool, everything: bool, form: str, **settings: Any) -> None:
    """Create, resume or revise a study, and print its answer.

    It is safe to start many times at once, on many hosts. A finished study only replays a few replicates.
    """
    opened = options.open_study(study)
    work = partial(opened.run, progress=progress(not quiet), **settings)
    emit_result(form, client.answer_once(opened, work, work), everything)


@click.command(epilog=example("worker trial/study.toml --db postgresql://host/trials --workers 8"))
@options.file
@options.workers
@_time_limit
@_lease
@options.dask
@_quiet
def worker(study: str, quiet: bool, **settings: Any) -> None:
    """Join a study that exists, and only work."""
    opened = options.open_study(study)
    opened.work(progress=progress(not quiet), **settings)
    say(f"This worker has ended its work on {opened.name}.")


@click.command(epilog=example("pause cluster-trial"))
@options.study
def pause(study: str) -> None:
    """Make every worker finish its task and wait."""
    opened = options.open_study(study)
    opened.pause()
    say(f"{opened.name} is paused. Its workers wait for `{command('resume', opened.name)}`.")


@click.command(epilog=example("resume cluster-trial"))
@options.study
def resume(study: str) -> None:
    """Let the workers of a paused study go on."""
    opened = options.open_study(study)
    opened.resume()
    start = command("run", opened.name)
    idle = f" It has no worker: start one with `{start}`." if opened.status().state == "stopped" else ""
    say(f"{opened.name} is no longer paused.{idle}")


@click.command(
    epilog=example(
        "discard cluster-trial --host node17 --dry-run", "discard cluster-trial --host node17 --undo"
    )
)
@options.study
@click.option("--host", metavar="NAME", help="The evaluations that this host simulated.")
@click.option("--since", metavar="TIME", help="Those simulated from this time on, as in 2026-03-01T14:30.")
@click.option("--imported", metavar="FILE", help="Those imported from this file.")
@click.option("--failed", metavar="TEXT", help="Those with a failure whose message contains this text.")
@click.option("--dry-run", is_flag=True, help="Count them, and change nothing.")
@click.option("--undo", is_flag=True, help="Bring them back. Alone, it undoes the latest discard.")
@options.form
def discard(study: str, form: str, **settings: Any) -> None:
    """Set damaged or wrongly imported evaluations aside.

    They are simulated again at the same indices, at no cost to the budget. Nothing is deleted.
    """
    from simsize.views.listings import discard_view

    found = options.open_study(study).discard(**settings)
    emit(form, found, [found], lambda: discard_view(found))
