"""What the dashboard gives besides pages: the report and the tables as files, and JSON for scripts."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flask import Blueprint, Response, jsonify, send_file

from simsize.command_lines import command
from simsize.dashboard import pages
from simsize.dashboard.context import (
    answer_asked,
    open_as_asked,
    open_study,
    shared,
    slow_work,
    status_of,
    text,
)
from simsize.errors import InputError
from simsize.files.credentials import refuse_credentials
from simsize.views.text import csv_text

views = Blueprint("downloads", __name__, url_prefix="/studies/<study:name>")
api = Blueprint("api", __name__, url_prefix="/api/studies")


def _file(content: bytes, mimetype: str, suffix: str, *parts: object) -> Response:
    stem = re.sub(r"[^\w-]+", "-", "-".join(map(str, filter(None, parts)))).strip("-")[:120] or "study"
    return send_file(io.BytesIO(content), mimetype, as_attachment=True, download_name=f"{stem}.{suffix}")


@contextmanager
def _naming_the_command(verb: str, name: str, *options: str) -> Iterator[None]:
    """A refusal advises --anyway, which only a command has."""
    try:
        yield
    except InputError as error:
        if "--anyway" not in str(error):
            raise
        tag = ["--tag", text("tag")] if text("tag") else []
        line = command(verb, name, *options, *tag, "--anyway")
        raise InputError(f"{error} The dashboard has no --anyway: the command is `{line}`.") from None


def _csv(content: str, what: str, name: str, *parts: object) -> Response:
    with _naming_the_command("export", name, "--what", what):
        refuse_credentials([("the table", content)])
    return _file(content.encode(errors="replace"), "text/csv", "csv", name, *parts)


@views.get("/report.html")
def report(name: str) -> Response:
    study, tag = open_study(name), text("tag") or None
    with (
        _naming_the_command("report", name),
        slow_work(),
        shared().drawing,
        tempfile.TemporaryDirectory(prefix="simsize-") as folder,
    ):
        content = study.report(Path(folder, "report.html"), tag=tag).read_bytes()
    return _file(content, "text/html", "html", name, tag)


@views.get("/designs.csv")
def designs(name: str) -> Response:
    study, which = open_study(name), answer_asked()
    picked = (part for pair in which.items() for part in pair)
    return _csv(study.results(**which).csv(), "designs", name, *picked, "designs")


@views.get("/evaluations.csv")
def evaluations(name: str) -> Response:
    rows = pages.evaluations_asked(open_as_asked(name))
    return _csv(
        csv_text(rows, ("scenario", "replicates", "failed")), "evaluations", name, text("tag"), "evaluations"
    )


@views.get("/tables/<int:number>.csv")
def table(name: str, number: int) -> Response:
    return _csv(open_as_asked(name).table(number).csv(), "table", name, "table", number)


@api.get("")
def studies() -> Response:
    return jsonify(shared().reader.studies(text("where") or None))


@api.get("/<anything:name>/status")
def status(name: str) -> Response:
    return jsonify(status_of(open_study(name)))


@api.get("/<anything:name>/results")
def results(name: str) -> Response:
    return jsonify(open_study(name).results(**answer_asked()).to_dict())
