"""Commands that only read."""

import sys
import time
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import example
from simsize.cli.output import emit, emit_records, emit_result
from simsize.cli.process import say
from simsize.errors import InputError


@click.command(epilog=example("status cluster-trial --watch"))
@options.study
@click.option("--watch", is_flag=True, help="Keep it up to date until the study finishes or fails.")
@click.option("--every", type=click.FloatRange(0.1, 86400), metavar="SECONDS", help="How often to look.")
@options.form
def status(study: str, watch: bool, every: float | None, form: str) -> None:
    """Show progress, workers, failures and the time left."""
    opened, on_screen = options.open_study(study), watch and form == "table" and sys.stdout.isatty()
    while True:
        found = opened.status()
        if on_screen:
            click.clear()
        _emit_status(form, found)
        if not watch or found.state in ("finished", "failed"):
            return
        try:
            time.sleep(every or (1 if on_screen else 5))
        except KeyboardInterrupt:
            return


def _emit_status(form: str, found: "simsize.Record") -> None:
    from simsize.views.listings import status_view

    row = {key: value for key, value in found.items() if key != "result"} | {"workers": len(found.workers)}
    emit(form, found, [row], lambda: status_view(found))


@click.command(epilog=example("results cluster-trial --revision 1 --format csv"))
@options.study
@options.revision
@click.option("--answer", type=int, metavar="N", help="One of the answers that `history --answers` lists.")
@click.option("--tag", metavar="LABEL", help="A tagged answer, with any later cautions above it.")
@options.everything
@options.form
def results(study: str, everything: bool, form: str, **which: Any) -> None:
    """Print the designs that meet the constraints."""
    emit_result(form, options.open_study(study).results(**which), everything)


@click.command(epilog=example('evaluations cluster-trial --where "k <= 40 and reject > 0.85"'))
@options.study
@click.option(
    "--where", metavar="EXPR", help="A condition on parameters, outcomes' means, scenario and counts."
)
@options.revision
@click.option(
    "--kind", default="search", help="search (the default), imported, choose, verify or sensitivity."
)
@options.form
def evaluations(study: str, form: str, **settings: Any) -> None:
    """List what was seen at each simulated design."""
    found = options.open_study(study).evaluations(**settings)
    emit_records(form, found, "There is no such evaluation.", ("scenario", "replicates", "failed"))


@click.command(epilog=example("fits cluster-trial"))
@options.study
@options.form
def fits(study: str, form: str) -> None:
    """List the stored surrogate fits.

    With --format json, each has its diagnostics.
    """
    found = options.open_study(study).fits()
    brief = [{key: value for key, value in fit.items() if key != "diagnostics"} for fit in found]
    emit_records(form, found if form == "json" else brief, "The study has no surrogate fit.")


@click.command(
    epilog=example(
        "predict cluster-trial --design n=330,k=41", "predict cluster-trial --design n=100:600:50,k=24"
    )
)
@options.study
@options.design(
    "A design. A value may be a range, LOW:HIGH or LOW:HIGH:STEP. May be repeated.",
    multiple=True,
    required=True,
)
@click.option("--fit", type=int, metavar="N", help="An earlier fit, as `fits` numbers it.")
@options.revision
@options.figure
@options.form
def predict(study: str, figure: str | None, form: str, **settings: Any) -> None:
    """Ask the surrogate about any design, simulating nothing."""
    design, *others = settings["design"]
    if figure and (others or settings["fit"] is not None or settings["revision"] is not None):
        raise InputError(
            "-o draws the present power curve through one --design. Give no other, and no --fit or --revision."
        )
    opened = options.open_study(study)
    emit_result(form, opened.predict(**settings))
    if figure:
        say(f"Wrote {opened.save_figures(figure, 'power', design=design)[0]}.")
