"""The report and the tables, as files."""

import io
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from flask import Blueprint, Response, send_file

from simsize.dashboard import pages
from simsize.dashboard.context import answer_asked, open_as_asked, open_study, shared, slow_work, text
from simsize.report import operating_table
from simsize.report.assumed import assumed_columns
from simsize.report.cells import write_csv
from simsize.report.records import flatten
from simsize.spec.local.credentials import refuse_credentials

views = Blueprint("downloads", __name__, url_prefix="/studies/<study:name>")


def _file(content: bytes, mimetype: str, suffix: str, *parts: object) -> Response:
    stem = re.sub(r"[^\w-]+", "-", "-".join(map(str, filter(None, parts)))).strip("-")[:120] or "study"
    return send_file(io.BytesIO(content), mimetype, as_attachment=True, download_name=f"{stem}.{suffix}")


def _csv(rows: Iterable[Mapping[str, Any]], *parts: object) -> Response:
    write_csv(flatten(rows), file := io.StringIO())
    refuse_credentials([("the table", file.getvalue())])
    return _file(file.getvalue().encode(errors="replace"), "text/csv", "csv", *parts)


@views.get("/report.html")
def report(name: str) -> Response:
    study, tag = open_study(name), text("tag") or None
    with slow_work(), shared().drawing, tempfile.TemporaryDirectory(prefix="simsize-") as folder:
        content = study.report(Path(folder, "report.html"), tag=tag).read_bytes()
    return _file(content, "text/html", "html", name, tag)


@views.get("/designs.csv")
def designs(name: str) -> Response:
    result = open_study(name).results(**(which := answer_asked()))
    assumed = assumed_columns(result.to_dict())
    picked = (part for pair in which.items() for part in pair)
    return _csv((design | assumed for design in result.designs), name, *picked, "designs")


@views.get("/evaluations.csv")
def evaluations(name: str) -> Response:
    return _csv(pages.evaluations_asked(open_as_asked(name)), name, text("tag"), "evaluations")


@views.get("/tables/<int:number>.csv")
def table(name: str, number: int) -> Response:
    found = pages.table_numbered(open_as_asked(name).tables(), number)
    stored = found.result
    if found.kind == "sweep":
        return _csv(stored.rows, name, "table", number)
    return _csv(operating_table.tidy(stored.get("cells", ())) or stored.designs, name, "table", number)
