"""The report as one HTML page, which holds its own styles, script and figures, and may load nothing else.

Its what-if explorer gets each solved answer as a table, a protocol text and a command. The dashboard shares the page's
Jinja environment, styles and scripts.
"""

import base64
import hashlib
import statistics
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from simsize.command_lines import command, once_recorded, options, spans_of
from simsize.question import kinds
from simsize.question.definition import Design, Question
from simsize.question.edits import options_of, revise_command, spellable
from simsize.question.values import as_stored
from simsize.views.answer import entries_of
from simsize.views.assessed import status_text
from simsize.views.blocks import as_html, spans_html
from simsize.views.phrases import exact, interval_kind, number
from simsize.views.protocol import Account, Protocol
from simsize.views.report import THIN_RATIO, THIN_REPLICATES, Cap, ReportData, ShownDesign, Solution
from simsize.views.tables import MOST_CELLS
from simsize.views.text import counted, decimals_for, printable, share_text

if TYPE_CHECKING:
    from simsize.views.figures import Chart, Panel

Json = dict[str, Any]
_GAP = "90718463529071846352"  # stands for what the script fills in; like a number, it needs no quotes


def render(data: ReportData, charts: Mapping[str, "Chart"], with_code: bool) -> str:
    style = assets("theme.css", "page.css", "explorer.css")
    script = assets("charts.js", "explorer.js", "page.js")
    kind, tag = kinds.KINDS[data.question.kind], data.result.tag
    template = environment().get_template("page.html")
    return template.render(
        data=data,
        title=kind.title,
        result=data.result,
        made=datetime.fromisoformat(tag["created"]) if tag else datetime.now(UTC),
        explorer=_harmless(explorer_data(data)) if kind.explorer else None,
        thin={"ratio": f"{THIN_RATIO:g}", "replicates": THIN_REPLICATES},
        interval_kind=interval_kind(data.question),
        charts=charts,
        image=image,
        with_code=with_code,
        protocol=Protocol(data),
        most_cells=MOST_CELLS,
        command=command,
        style=Markup(style),
        script=Markup(script),
        policy=f"default-src 'none'; img-src data:; style-src '{_hash(style)}'; script-src '{_hash(script)}'",
    )


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


@cache
def environment(*packages: str) -> jinja2.Environment:
    """An environment that escapes every value, with the templates of these packages and of the report."""
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (*packages, "simsize.views")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else _harmless(value),
    )
    made.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    made.filters |= {"counted": counted, "html": as_html, "doubted": status_text}
    made.filters["prose"] = lambda text: spans_html(spans_of(printable(text)))
    return made


def assets(*names: str) -> str:
    """Join some of the report's stylesheets or scripts."""
    folder = resources.files("simsize.views") / "templates"
    return "".join((folder / name).read_text(encoding="utf-8") for name in names)


def _harmless(value: Any) -> Any:
    """Remove characters that would reorder the text around them, or that a terminal would obey once pasted."""
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, list | tuple):
        return list(map(_harmless, value))
    if isinstance(value, dict):
        return {key: _harmless(item) for key, item in value.items()}
    return as_stored(value) if isinstance(value, float) else value


def image(panel: "Panel") -> str:
    """Draw a panel as a data URL. As an image an SVG can run no script, and its identifiers cannot clash."""
    from simsize.views.figures.chart import drawn, rendered

    with warnings.catch_warnings():  # the browser has the glyphs
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        content = rendered(drawn([panel], fixed=True), "svg", 150, outlines=False)
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()


def explorer_data(data: ReportData) -> Json:
    """`views[0]` is the recorded answer, and each stop of a slider or a cap points to its view.

    `revise` and each `option` are the texts before and after what the script fills in. The command starts from
    this revision, so it states the whole question, whatever has been recorded since.
    """
    question, words = data.question, data.wording
    measures = list(dict.fromkeys(m.name for m in (*question.objectives, *question.simulated_constraints)))
    views = [_view(data, data.solution, measures)]

    def stops(name: str) -> list[Json]:
        listed = []
        for threshold, solution in data.along(name).items():
            (moved,) = (c for c in solution.question.constraints if c.name == name)
            listed.append({"threshold": threshold, "text": words.bound(moved), "view": 0})
            if solution is not data.solution:
                listed[-1]["view"] = len(views)
                views.append(_view(data, solution, measures))
        return listed

    signs = {constraint.name: constraint.sign for constraint in question.constraints}
    sliders = [
        {"label": words.label(name), "percent": name in data.probabilities, "sign": signs[name]}
        | {"option": _option(question, {"thresholds": {name: _GAP}}), "stops": stops(name)}
        for name in data.sliders
    ]
    caps = {cap.objective: _cap(question, cap) | {"stops": stops(cap.constraint)} for cap in data.caps}
    columns = [{"label": words.label(parameter.name), "kind": "design"} for parameter in question.parameters]
    objectives = [
        {"label": words.label(o.name), "maximize": o.maximize, "percent": o.name in data.probabilities}
        | {"column": len(columns) + measures.index(o.name), "cap": caps.get(o.name)}
        for o in question.objectives
    ]
    columns += [{"label": words.label(name), "kind": "measure"} for name in measures]
    columns.append({"label": "remarks", "kind": "remarks"})
    return {
        "revise": revise_command(data.result.study, data.result.revision, _GAP).split(_GAP),
        "columns": columns,
        "objectives": objectives,
        "sliders": sliders,
        "views": views,
    }


def _cap(question: Question, cap: Cap) -> Json:
    if cap.recorded is None:
        added = {"constraints": {cap.constraint: f"{cap.condition} {_GAP}"}}
        return {"recorded": None, "option": _option(question, added)}
    (drop,) = _option(question, {"drop": [f"constraints.{cap.constraint}"]})
    moved = {"thresholds": {cap.constraint: _GAP}}
    return {"recorded": cap.recorded, "option": _option(question, moved), "drop": drop}


def _option(question: Question, edits: Json) -> list[str]:
    texts = {constraint.name: constraint.text for constraint in question.constraints}
    taken = {*texts, *(objective.name for objective in question.objectives)}
    return options(*options_of(spellable(edits, texts, taken))).split(_GAP)


def _standing(data: ReportData, question: Question, design: Design) -> str:
    """The worst of the verdicts on a design, by a question's thresholds. It is empty without a check."""
    if not any(check.design == design for check in data.checks):
        return ""
    verdicts = [data.verdicts(design, constraint) for constraint in question.simulated_constraints]
    if any("refuted" in said for said in verdicts):
        return "refuted"
    if any("confirmed" not in said for said in verdicts):
        return "inconclusive"
    return "confirmed" if verdicts else "checked"


def _view(data: ReportData, solution: Solution, measures: list[str]) -> Json:
    answer, words, account, rows = solution.answer, data.wording, Account(data, solution), []
    designs = [ShownDesign.of(solution.question, entry) for entry in entries_of(answer)]
    decimals = {
        name: statistics.median_high(decimals_for(vars(shown.estimates[name])) for shown in designs)
        for name in (designs[0].estimates if designs else ())
    }
    standings = [_standing(data, solution.question, candidate.design) for candidate in answer.designs]
    for candidate, shown, standing in zip(answer.designs, designs, standings, strict=True):
        # A cell is what it sorts by, its text, and any interval.
        cells: list[list[Any]] = [[value, exact(value)] for value in shown.design.values()]
        for name in measures:
            if estimate := shown.estimates.get(name):
                text, interval = words.parts(name, estimate, decimals[name])
                where = f", worst at {words.briefly(estimate.worst_at)}" if estimate.worst_at else ""
                cells.append([estimate.estimate, text, interval + where])
            else:
                cells.append([candidate.objectives[name], number(candidate.objectives[name])])
        rows.append(
            {
                "cells": cells,
                "marks": list(filter(None, [standing, "thin" if data.is_thin(candidate) else ""])),
                "failures": share_text(shown.failure_share) if shown.failure_share else "",
                "design": words.design(shown.design),
                "opening": account.design_sentence(shown),
                "findings": account.findings_text(shown),
            }
        )
    chosen = [row for row, shown in enumerate(designs) if shown.design == (data.chosen or {}).get("design")]
    verified = [row for row, standing in enumerate(standings) if standing not in ("", "refuted")]
    cautions = [caution.text for caution in answer.cautions if caution not in data.answer.cautions]
    return {
        "status": answer.status,
        "first": [*chosen, *verified, len(rows) // 2][0],  # the row that is selected at first
        "cautions": list(map(once_recorded, cautions)),  # the recorded ones head the page
        "notes": answer.notes if solution is data.solution else list(map(once_recorded, answer.notes)),
        "method": account.method_text(),
        "rows": rows,
    }
