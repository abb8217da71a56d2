"""The API's records, arranged for the templates. The sentences are those of the terminal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flask import current_app, g
from werkzeug import Response

from simsize.report import operating_table, record, terminal
from simsize.report.assumed import assumed_lines
from simsize.report.cells import cell_text, duration_text
from simsize.report.phrases import label
from simsize.spec.errors import inputs_text

Json = Mapping[str, Any]
Rows = list[list[tuple[str, str]]]


def render(template: str, **values: Any) -> Response:
    page = current_app.extensions["templates"].get_template(template).render(values)
    return Response(page, g.get("status", 200), mimetype="text/html")


def rows(flat: Sequence[Json]) -> Rows:
    """Flat records, as the report's `table` macro takes them."""
    return [[(name, cell_text(value)) for name, value in row.items()] for row in flat]


def table(entries: Sequence[Json]) -> Rows:
    """Nested records, in which an estimate and its interval share a cell."""
    return rows(terminal.with_intervals(entries))


def cells(entries: Sequence[Json]) -> Rows:
    """A table of operating characteristics."""
    return rows([row for part in operating_table.readable(entries) for row in part])


@dataclass(frozen=True)
class ShownAnswer:
    """An answer in parts. `choice` and `remarks` are sentences, with commands in backquotes."""

    title: str
    sound: bool
    requirements: Json
    choice: list[str]
    cautions: Sequence[Json]
    table: Rows
    assumed: list[str]
    remarks: list[str]
    messages: list[str]


def shown_answer(result: Any, present: bool = True) -> ShownAnswer:
    result = result if isinstance(result, dict) else result.to_dict()
    designs = result["designs"]
    is_table = operating_table.is_table(result["details"], result["kind"])
    verdict = terminal.heading_lines(result)[0].rpartition("): ")[2]
    verdict += "" if result["final"] else " (so far)"
    if len(designs) == 1 and designs[0]["design"] and not is_table:
        verdict += f": {inputs_text(designs[0]['design'])}"
    doubted = terminal.withdraws_promise(caution["code"] for caution in result["cautions"])
    return ShownAnswer(
        title=verdict[0].upper() + verdict[1:],
        sound=result["status"] == "solved" and not doubted,
        requirements=result["requirements"],
        choice=terminal.choice_lines(result),
        cautions=terminal.cautions_of(result),
        table=cells(designs) if is_table else table(designs),
        assumed=assumed_lines(result),
        remarks=[*terminal.remark_lines(result, len(designs), present), *terminal.detail_lines(result)],
        messages=terminal.message_lines(result["messages"]),
    )


def front(objectives: Sequence[Json], result: Any, other: Any = None, name: str = "") -> Json | None:
    """What the chart of a trade-off draws: an answer's designs, and dotted, those of the `other`, called `name`."""

    def points(answer: Any) -> list[Json]:
        return [
            {"values": [one["objectives"][o["name"]] for o in objectives], "text": inputs_text(one["design"])}
            for one in answer.designs
            if all(one["objectives"].get(o["name"]) is not None for o in objectives)
        ]

    if len(objectives) < 2 or not points(result):
        return None
    return {
        "objectives": [{"label": label(o["name"]), "maximize": o["maximize"]} for o in objectives],
        "designs": points(result),
        "others": points(other) if other else [],
        "name": name,
        "chosen": result.chosen and inputs_text(result.chosen.design),
    }


def _minute(moment: str) -> str:
    return f"{moment[:16].replace('T', ' ')} UTC"


FILTERS: dict[str, Callable[..., Any]] = {
    "shown": shown_answer,
    "rows": rows,
    "table": table,
    "duration": duration_text,
    "minute": _minute,
    "design": record.design_cell,
}
