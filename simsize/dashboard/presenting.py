"""Laying out pages. What they say of a result is its view, as in the terminal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flask import current_app, g
from werkzeug import Response

from simsize.errors import inputs_text
from simsize.views import listings
from simsize.views.answer import Result
from simsize.views.assessed import withdraws_promise
from simsize.views.blocks import Heading, Paragraph, Table, View, estimates_table
from simsize.views.phrases import label
from simsize.views.text import cell_text, duration_text

Json = Mapping[str, Any]


def render(template: str, **values: Any) -> Response:
    page = current_app.extensions["templates"].get_template(template).render(values)
    return Response(page, g.get("status", 200), mimetype="text/html")


@dataclass(frozen=True)
class PageParts:
    """A view's blocks: those of the box at the top, the first table, which stands beside any chart, and the rest."""

    sound: bool
    box: View
    table: View
    rest: View

    @classmethod
    def of(cls, view: View) -> "PageParts":
        assumed: View = [
            block for block in view if isinstance(block, Paragraph) and block.role == "assumption"
        ]
        blocks = [block for block in view if block not in assumed]
        place = next((place for place, block in enumerate(blocks) if isinstance(block, Table)), len(blocks))
        sound = isinstance(view[0], Heading) and view[0].sound
        return cls(sound, blocks[:place] + assumed, blocks[place : place + 1], blocks[place + 1 :])


def front(
    objectives: Sequence[Json], result: Result, other: Result | None = None, name: str = ""
) -> Json | None:
    """What the chart of a trade-off draws: an answer's designs, and dotted, those of the `other`, called `name`."""

    def points(answer: Result) -> list[Json]:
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


def _table(records: Sequence[Json], name: str) -> View:
    return [estimates_table(records, name)]


FILTERS: dict[str, Callable[..., Any]] = {
    "withdraws_promise": withdraws_promise,
    "laid_out": PageParts.of,
    "table": _table,
    "cell": cell_text,
    "duration": duration_text,
    "minute": _minute,
    "design": listings.design_cell,
}
