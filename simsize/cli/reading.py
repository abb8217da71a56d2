"""Commands that read a study, and keep its record: what happened, what was pinned, and what differs."""

import re
import sys
import time
from typing import Any

import click
from click.core import ParameterSource

import simsize
from simsize.cli import options
from simsize.cli.options import flag, study_command
from simsize.cli.output import emit, emit_records, emit_result, emit_said, listings, say, without
from simsize.errors import InputError, inputs_text


@options.command("list", 'list --where "icc == 0.05 and author == ana"')
@options.db
@click.option(
    "--where",
    metavar="EXPR",
    help="A condition on assumptions in any revision, name, author, tag, status, state, created or last_activity.",
)
def list_(where: str | None, form: str) -> None:
    """List or search the studies in a database."""
    studies = simsize.list_studies(options.chosen_db(), where=where)
    # Studies have different parameters, so in CSV a design takes one cell.
    cells = [row | {key: inputs_text(row[key] or {}) for key in ("chosen", "best")} for row in studies]
    emit(form, studies, listings.list_view, cells)
    if not studies and where is None:
        say("There is no study here. Start one with `simsize init` and `simsize run`, or give --db.")
    elif not studies:
        say("No study satisfies that.")


@study_command("status cluster-trial --watch")
@flag("--watch", "Keep it up to date until the study finishes or fails.")
@click.option("--every", type=click.FloatRange(0.1, 86400), metavar="SECONDS", help="How often to look.")
def status(study: "simsize.Study", watch: bool, every: float | None, form: str) -> None:
    """Show progress, workers, failures and the time left."""
    on_screen = watch and form == "table" and sys.stdout.isatty()
    while True:
        standing = study.status()
        if on_screen:
            click.clear()
        row = without(standing, "result") | {"workers": len(standing.workers)}
        emit(form, standing, listings.status_view, [row])
        if not watch or standing.state in ("finished", "failed"):
            return
        try:
            time.sleep(every or (1 if on_screen else 5))
        except KeyboardInterrupt:
            return


@study_command('evaluations cluster-trial --where "k <= 40 and reject > 0.85"')
@click.option(
    "--where", metavar="EXPR", help="A condition on parameters, outcomes' means, scenario and counts."
)
@options.revision
@click.option(
    "--kind", default="search", help="search (the default), imported, choose, verify or sensitivity."
)
def evaluations(study: "simsize.Study", form: str, **settings: Any) -> None:
    """List what was seen at each simulated design."""
    rows = study.evaluations(**settings)
    emit_records(form, rows, "There is no such evaluation.", ("scenario", "replicates", "failed"))


@study_command("fits cluster-trial")
def fits(study: "simsize.Study", form: str) -> None:
    """List the stored surrogate fits.

    With --format json, each has its diagnostics.
    """
    stored = study.fits()
    brief = [without(fit, "diagnostics") for fit in stored]
    emit_records(form, stored if form == "json" else brief, "The study has no surrogate fit.")


@study_command(
    "predict cluster-trial --design n=330,k=41", "predict cluster-trial --design n=100:600:50,k=24"
)
@options.design(
    "A design. A value may be a range, LOW:HIGH or LOW:HIGH:STEP. May be repeated.",
    multiple=True,
    required=True,
)
@click.option("--fit", type=int, metavar="N", help="An earlier fit, as `fits` numbers it.")
@options.revision
@options.figure
def predict(study: "simsize.Study", figure: str | None, form: str, **settings: Any) -> None:
    """Ask the surrogate about any design, simulating nothing."""
    design, *others = settings["design"]
    if figure and (others or settings["fit"] is not None or settings["revision"] is not None):
        raise InputError(
            "-o draws the present power curve through one --design. Give no other, and no --fit or --revision."
        )
    emit_result(form, study.predict(**settings))
    if figure:
        say(f"Wrote {study.save_figures(figure, 'power', design=design)[0]}.")


@study_command(
    "plot cluster-trial power --design k=24",
    "plot cluster-trial -o figures --format pdf",
    "plot cluster-trial trade-off -o trade-off.svg",
)
@click.argument("figures", metavar="[FIGURE]...", nargs=-1)
@options.output("A folder, or a file for one. Default: here.", default=".")
@click.option(
    "--format",
    type=click.Choice(["png", "svg", "pdf"], case_sensitive=False),
    help="Default: as the file's name says, else png.",
)
@click.option("--dpi", metavar="N", default="300", help="Dots an inch. Default: 300.")
@options.design("For power: values to hold, or a range such as n=100:600. For sensitivity: its design.")
@options.thresholds
@click.option("--list", "listing", is_flag=True, help="List the study's figures, and save none.")
def plot(study: "simsize.Study", thresholds: options.Pairs, listing: bool, **settings: Any) -> None:
    """Save figures as PNG, SVG or PDF.

    Without a FIGURE, a folder gets all of them, and a file the main one.
    """
    if listing:
        emit_records("table", study.figures(), f"{study.name} has nothing to draw yet.")
        return
    for path in study.save_figures(thresholds=thresholds or None, **settings):
        say(f"Wrote {path}.")


@options.command(
    "dashboard",
    "dashboard --db postgresql://host/trials --host 0.0.0.0",
    "dashboard --prefix /user/me/proxy/8050",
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
@flag("--no-token", "Let every user of this machine in. Only on loopback.")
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
    access = Access.of(host, token, names, no_token=no_token, prefix=prefix)
    serve(options.chosen_db(), host, port, access, say)


@study_command("history cluster-trial", "history cluster-trial --timeline --format csv")
@flag("--answers", "List every stored answer, round by round.")
@flag("--timeline", "In CSV and JSON, a row for each event, not for each revision.")
def history(study: "simsize.Study", answers: bool, timeline: bool, form: str) -> None:
    """Show all that has happened, with who, when and why.

    Revisions, added budget, answers, checks, choices, imports, discards, tags and notes. Times are in UTC.
    """
    if answers and timeline:
        raise InputError("Give --answers or --timeline, and not both.")
    if answers:
        emit_records(form, study.history(answers=True))
    else:
        rows = study.timeline() if timeline or form == "table" else study.history()
        emit(form, rows, listings.timeline_view)


@study_command('tag cluster-trial march --note "Sent to the funder"')
@click.argument("label")
@options.note
@options.author
def tag(study: "simsize.Study", everything: bool, form: str, **settings: Any) -> None:
    """Pin the present answer under a label, for good.

    `results`, `report` and `export` then take --tag LABEL, `diff` takes LABEL, and `compare` STUDY@LABEL.
    """
    emit_result(form, study.tag(**settings), everything)


@study_command('note cluster-trial "The reviewer asks for 90% power"')
@click.argument("text")
@options.author
def note(study: "simsize.Study", text: str, author: str | None, form: str) -> None:
    """Add a dated remark to the history."""
    emit_said(form, study.note(text, author=author), f"Noted in the history of {study.name}.")


def _revision_or_label(context: click.Context, argument: click.Parameter, typed: str | None) -> Any:
    return int(typed) if typed and re.fullmatch(r"\s*[-+]?\d{1,18}\s*", typed) else typed


@study_command("diff cluster-trial 1 2", "diff cluster-trial march june")
@click.argument("first", metavar="[R1]", required=False, callback=_revision_or_label)
@click.argument("second", metavar="[R2]", required=False, callback=_revision_or_label)
def diff(study: "simsize.Study", first: int | str | None, second: int | str | None, form: str) -> None:
    """Show what a change cost or saved, and the code's diff.

    Each is a revision's number or a tag's label. R2 is by default the current revision, and R1 the one before it.
    """
    difference = study.diff(first, second)
    emit(form, difference, listings.diff_view, difference.objectives)


@options.command("compare cluster-trial@march cluster-trial other-trial")
@click.argument("answers", metavar="STUDY[@LABEL]...", nargs=-1, required=True)
@options.db
def compare(answers: tuple[str, ...], form: str) -> None:
    """Set studies or tagged answers side by side.

    It shows how each differs from the first: in the question, the assumptions, the code and the software. CSV
    has a row for each design.
    """
    comparison = simsize.compare(*answers, db=options.chosen_db())
    rows = [
        {"answer": answer.name, "status": answer.status, **row}
        for answer in comparison.answers
        for row in simsize.Result.from_json(answer).rows()
        or [{"cautions": [c.code for c in answer.cautions]}]
    ]
    emit(form, comparison, listings.compare_view, rows)


@study_command("versions cluster-trial")
def versions(study: "simsize.Study", form: str) -> None:
    """List the software and git commit that each host ran."""
    hosts = study.versions()
    emit(form, hosts, listings.versions_view)
    if not hosts:
        say("None is on record. It is stored from the next replicate on.")
