"""The report: one HTML page that holds its own styles, script and figures, and may load nothing else."""

import base64
import hashlib
from dataclasses import replace
from datetime import UTC, datetime

from markupsafe import Markup

from simsize.command_lines import command
from simsize.question import kinds
from simsize.views import figures, protocol, sections, tables, templating
from simsize.views.assessed import answer_cells, status_text
from simsize.views.explorer import THIN_RATIO, THIN_REPLICATES, explorer_data
from simsize.views.report import ReportData, SourceFile

_SOURCE_CHARACTERS = 500_000  # of all the files shown, so that the page can still be sent by e-mail


def render(data: ReportData) -> str:
    style = templating.assets("theme.css", "page.css", "explorer.css")
    script = templating.assets("charts.js", "explorer.js", "page.js")
    kind = kinds.KINDS[data.question.kind]
    return (
        templating.environment()
        .get_template("page.html")
        .render(
            data=data,
            title=kind.title,
            result=data.result,
            made=datetime.fromisoformat(data.result.tag["created"]) if data.result.tag else datetime.now(UTC),
            sections=sections,
            cells=answer_cells(data.answer, kind.name),
            status_text=status_text,
            explorer=templating.harmless(explorer_data(data)) if kind.explorer else None,
            thin={"ratio": f"{THIN_RATIO:g}", "replicates": THIN_REPLICATES},
            interval_kind=protocol.interval_kind(data.question),
            charts=figures.catalogue(data),
            tables=tables,
            command=command,
            files=_files(data),
            style=Markup(style),
            script=Markup(script),
            policy=f"default-src 'none'; img-src data:; style-src '{_hash(style)}'; script-src '{_hash(script)}'",
        )
    )


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _files(data: ReportData) -> list[SourceFile]:
    """Without the text of any for which there is no room."""
    room, files = _SOURCE_CHARACTERS, []
    for file in data.origin.files:
        if len(file.text or "") > room:
            files.append(replace(file, role=f"{file.role}, too long for this page", text=None))
        else:
            room -= len(file.text or "")
            files.append(file)
    return files
