"""What the views share: the reader, a request's arguments, and the limit on slow work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from flask import abort, current_app, g, redirect, request
from werkzeug import Response
from werkzeug.exceptions import NotFound, ServiceUnavailable

from simsize.api import Reader, Study
from simsize.command_lines import command
from simsize.errors import InputError, SimsizeError, StoreError
from simsize.question import arguments
from simsize.views.nested import Record

AT_ONCE, WAITING = 2, 4  # what-ifs, reports and figures
_LONGEST_WAIT = 60.0  # seconds
KINDS_OF_ANSWER = ("revision", "answer", "tag")


@dataclass(frozen=True)
class Shared:
    """One dashboard's state. `drawing` is held while matplotlib works, since its settings are global."""

    reader: Reader
    admitted: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(AT_ONCE + WAITING))
    working: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(AT_ONCE))
    drawing: threading.Lock = field(default_factory=threading.Lock)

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


def status_of(study: Study) -> Record:
    """Without the texts of errors and of hosts' faults, which tell of the user's machine and are private."""
    status = study.status()
    withheld = f"`{command('status', study.name)}` gives the reason."
    errors = [withheld for _ in status.errors]
    faults = [{**fault, "reason": withheld} for fault in status.host_faults]
    return Record.of({**status, "errors": errors, "host_faults": faults})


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
    state = shared()
    busy = ServiceUnavailable(
        "Other what-ifs or reports are being worked out. Try again soon.", retry_after=5
    )
    if not state.admitted.acquire(blocking=False):
        raise busy
    try:
        if not state.working.acquire(timeout=_LONGEST_WAIT):
            raise busy
        try:
            yield
        finally:
            state.working.release()
    finally:
        state.admitted.release()


def text(name: str) -> str:
    """An argument of the request, or "" if there is none."""
    value = request.args.get(name, "").strip()
    if "\0" in value:
        raise InputError(f"{name} has a null character. Type it again.")
    return value


def whole(name: str, typed: str) -> int | None:
    return arguments.whole(typed or None, name, 1, 10**9)


def answer_named(kind: str, typed: str) -> dict[str, Any]:
    """The keyword of `Study.results` that picks an answer."""
    if kind not in KINDS_OF_ANSWER or not typed:
        raise InputError("An answer is named as in revision:2, answer:7 or tag:march.")
    return {kind: typed if kind == "tag" else whole(kind, typed)}


def answer_asked() -> dict[str, Any]:
    """The keywords of `Study.results` that the request's address has."""
    asked: dict[str, Any] = {}
    for kind in filter(text, KINDS_OF_ANSWER):
        asked |= answer_named(kind, text(kind))
    return asked
