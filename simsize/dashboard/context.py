"""What the pages share: the reader, a request's arguments, the limit on slow work, and the layout of a result."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from flask import abort, current_app, g, redirect, request, url_for
from werkzeug import Response
from werkzeug.exceptions import NotFound, ServiceUnavailable

from simsize.api import Reader, Records, Result, Study
from simsize.errors import InputError, SimsizeError, StoreError, inputs_text
from simsize.question import arguments
from simsize.views import listings, page
from simsize.views.blocks import Paragraph, Table, View, estimates_table
from simsize.views.phrases import label
from simsize.views.text import cell_text, duration_text, minute_text

Json = Mapping[str, Any]
TOKEN_KEY = "simsize_token"  # in an address. Behind Jupyter, `token` is Jupyter's own.
AT_ONCE, WAITING = 2, 4  # what-ifs, reports and figures
_LONGEST_WAIT = 60.0  # seconds


class Shared:
    """One dashboard's state. `drawing` is held while matplotlib works, since its settings are global."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.drawing = reader, threading.Lock()
        self.admitted, self.working = threading.Semaphore(AT_ONCE + WAITING), threading.Semaphore(AT_ONCE)

    @property
    def label(self) -> str:
        """What the pages call the database: its path from the working folder if it lies there, or else its name."""
        if "://" in self.reader.label:
            return self.reader.label.partition("?")[0]  # an option may name a folder
        path, here = Path(self.reader.label), Path.cwd()
        inside = here in path.parents and here != here.parent
        return path.relative_to(here).as_posix() if inside else path.name


def shared() -> Shared:
    found: Shared = current_app.extensions["simsize"]
    return found


def message_of(error: object) -> str:
    """An error's text, as a visitor may see it."""
    return str(error).replace(shared().reader.label, shared().label)


def open_study(name: str) -> Study:
    """Open a study until the request ends, or answer that there is none."""
    try:
        study: Study = g.resources.enter_context(shared().reader.study(name))
    except InputError as error:
        abort(404, str(error))
    g.study = study.name
    return study


def open_as_asked(name: str) -> Study:
    """Open a study, as it stood at the tag if the request's address has one."""
    study = open_study(name)
    if tag := text("tag"):
        with slow_work():
            study = g.resources.enter_context(study.as_of(tag))
        g.tag, g.revision = tag, study.question().revision
    return study


def same_page(**arguments: object) -> Response:
    """Send the visitor to this page, with these arguments added to its address. None takes one away.

    The address is relative, since a proxy may put its prefix before any other.
    """
    merged = {**request.args.to_dict(), **arguments}
    query = urlencode({key: value for key, value in merged.items() if value is not None})
    last_step = quote(request.path.rpartition("/")[2], safe="")
    return redirect(f"./{last_step}?{query}".removesuffix("?"))


@contextmanager
def form_errors() -> Iterator[None]:
    """Keep a mistake in a form for the page, which then shows it beside the form."""
    try:
        yield
    except StoreError:
        raise
    except SimsizeError as error:
        g.error, g.status = message_of(error), 400
    except NotFound as error:
        g.error, g.status = message_of(error.description), 404


@contextmanager
def slow_work() -> Iterator[None]:
    """Take a turn at slow work. Beyond a short queue, visitors are asked to come back."""
    with ExitStack() as held:
        for places, wait in (shared().admitted, 0), (shared().working, _LONGEST_WAIT):
            if not places.acquire(timeout=wait):
                busy = "Other what-ifs or reports are being worked out. Try again soon."
                raise ServiceUnavailable(busy, retry_after=5)
            held.callback(places.release)
        yield


def text(name: str) -> str:
    """An argument of the request, or "" if there is none."""
    value = request.args.get(name, "").strip()
    if "\0" in value:
        raise InputError(f"{name} has a null character. Type it again.")
    return value


def whole(name: str, typed: str = "") -> int | None:
    """By default from the request's argument of that name."""
    return arguments.whole(typed or text(name) or None, name, 1, 10**9)


def render(template: str, **values: Any) -> Response:
    markup = _TEMPLATES.get_template(template).render(values, database=shared().label)
    return Response(markup, g.get("status", 200), mimetype="text/html")


def _laid_out(view: View) -> tuple[View, View, View]:
    """The blocks of the box at the top, the first table, which stands beside any chart, and the rest."""
    assumed: View = [block for block in view if isinstance(block, Paragraph) and block.role == "assumption"]
    blocks = [block for block in view if block not in assumed]
    place = next((place for place, block in enumerate(blocks) if isinstance(block, Table)), len(blocks))
    return blocks[:place] + assumed, blocks[place : place + 1], blocks[place + 1 :]


def front(objectives: Records, result: Result, other: Result | None = None, name: str = "") -> Json | None:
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


_TEMPLATES = page.environment("simsize.dashboard")
_TEMPLATES.globals |= {"url_for": url_for, "request": request, "g": g, "token_key": TOKEN_KEY}
_TEMPLATES.filters |= {"cell": cell_text, "duration": duration_text, "design": listings.design_cell}
_TEMPLATES.filters |= {"laid_out": _laid_out, "minute": lambda moment: f"{minute_text(moment)} UTC"}
_TEMPLATES.filters["table"] = lambda records, name: [estimates_table(records, name)]
