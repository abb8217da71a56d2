"""Commands that read a study, and keep its record: what happened, what was pinned, and what differs."""

import re
import sys
import time
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import example
from simsize.cli.output import emit, emit_records, emit_result, emit_said
from simsize.cli.process import say
from simsize.errors import InputError, inputs_text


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


@click.command("list", epilog=example("list", 'list --where "icc == 0.05 and author == ana"'))
@options.db
@click.option(
    "--where",
    metavar="EXPR",
    help="A condition on assumptions in any revision, name, author, tag, status, state, created or last_activity.",
)
@options.form
def list_(where: str | None, form: str) -> None:
    """List or search the studies in a database."""
    from simsize.views.listings import list_view

    found = simsize.list_studies(options.chosen_db(), where=where)
    # Studies have different parameters, so in CSV a design takes one cell.
    cells = [row | {key: inputs_text(row[key] or {}) for key in ("chosen", "best")} for row in found]
    emit(form, found, cells, lambda: list_view(found))
    if not found and where is None:
        say("There is no study here. Start one with `simsize init` and `simsize run`, or give --db.")
    elif not found:
        say("No study satisfies that.")


@click.command(epilog=example('tag cluster-trial march --note "Sent to the funder"'))
@options.study
@click.argument("label")
@options.note
@options.author
@options.everything
@options.form
def tag(study: str, everything: bool, form: str, **settings: Any) -> None:
    """Pin the present answer under a label, for good.

    `results`, `report` and `export` then take --tag LABEL, `diff` takes LABEL, and `compare` STUDY@LABEL.
    """
    emit_result(form, options.open_study(study).tag(**settings), everything)


@click.command(epilog=example('note cluster-trial "The reviewer asks for 90% power"'))
@options.study
@click.argument("text")
@options.author
@options.form
def note(study: str, text: str, author: str | None, form: str) -> None:
    """Add a dated remark to the history."""
    opened = options.open_study(study)
    emit_said(form, opened.note(text, author=author), f"Noted in the history of {opened.name}.")


@click.command(epilog=example("history cluster-trial", "history cluster-trial --timeline --format csv"))
@options.study
@click.option("--answers", is_flag=True, help="List every stored answer, round by round.")
@click.option(
    "--timeline", is_flag=True, help="In CSV and JSON, a row for each event, not for each revision."
)
@options.form
def history(study: str, answers: bool, timeline: bool, form: str) -> None:
    """Show all that has happened, with who, when and why.

    Revisions, added budget, answers, checks, choices, imports, discards, tags and notes. Times are in UTC.
    """
    from simsize.views.listings import timeline_view

    if answers and timeline:
        raise InputError("Give --answers or --timeline, and not both.")
    opened = options.open_study(study)
    if answers:
        emit_records(form, opened.history(answers=True))
    else:
        rows = opened.timeline() if timeline or form == "table" else opened.history()
        emit(form, rows, rows, lambda: timeline_view(rows))


def _revision_or_label(context: click.Context, argument: click.Parameter, typed: str | None) -> Any:
    return int(typed) if typed and re.fullmatch(r"\s*[-+]?\d{1,18}\s*", typed) else typed


@click.command(epilog=example("diff cluster-trial 1 2", "diff cluster-trial march june"))
@options.study
@click.argument("first", metavar="[R1]", required=False, callback=_revision_or_label)
@click.argument("second", metavar="[R2]", required=False, callback=_revision_or_label)
@options.form
def diff(study: str, first: int | str | None, second: int | str | None, form: str) -> None:
    """Show what a change cost or saved, and the code's diff.

    Each is a revision's number or a tag's label. R2 is by default the current revision, and R1 the one before it.
    """
    from simsize.views.listings import diff_view

    found = options.open_study(study).diff(first, second)
    emit(form, found, found.objectives, lambda: diff_view(found))


@click.command(epilog=example("compare cluster-trial@march cluster-trial other-trial"))
@click.argument("answers", metavar="STUDY[@LABEL]...", nargs=-1, required=True)
@options.db
@options.form
def compare(answers: tuple[str, ...], form: str) -> None:
    """Set studies or tagged answers side by side.

    It shows how each differs from the first: in the question, the assumptions, the code and the software. CSV
    has a row for each design.
    """
    from simsize.views.listings import compare_view

    found = simsize.compare(*answers, db=options.chosen_db())
    rows = [
        {"answer": answer.name, "status": answer.status, **row}
        for answer in found.answers
        for row in simsize.Result.from_json(answer).rows()
        or [{"cautions": [c.code for c in answer.cautions]}]
    ]
    emit(form, found, rows, lambda: compare_view(found))


@click.command(epilog=example("versions cluster-trial"))
@options.study
@options.form
def versions(study: str, form: str) -> None:
    """List the software and git commit that each host ran."""
    from simsize.views.listings import versions_view

    found = options.open_study(study).versions()
    emit(form, found, found, lambda: versions_view(found))
    if not found:
        say("None is on record. It is stored from the next replicate on.")
