"""Commands that keep a study's record: what happened, what was pinned, and what differs."""

import re
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import study_command
from simsize.cli.output import emit, emit_records, emit_result, emit_said, listings
from simsize.cli.process import say
from simsize.errors import InputError


@study_command("history cluster-trial", "history cluster-trial --timeline --format csv")
@click.option("--answers", is_flag=True, help="List every stored answer, round by round.")
@click.option(
    "--timeline", is_flag=True, help="In CSV and JSON, a row for each event, not for each revision."
)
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
