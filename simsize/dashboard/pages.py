"""The pages and what they share, the report and the tables as files, JSON for scripts, and the what-if form."""

import base64
import io
import itertools
import math
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast
from urllib.parse import quote, urlencode

from flask import Blueprint, abort, current_app, g, jsonify, redirect, request, send_file, url_for
from werkzeug import Response
from werkzeug.exceptions import NotFound, ServiceUnavailable

from simsize.api import Reader, Record, Records, Result, Study
from simsize.command_lines import command, option_name
from simsize.errors import InputError, SimsizeError, StoreError, inputs_text
from simsize.files.credentials import refuse_credentials
from simsize.question import arguments
from simsize.question import edits as editing
from simsize.question.values import digest
from simsize.views import listings, page
from simsize.views.assessed import estimates_table
from simsize.views.blocks import Listing, Paragraph, Table, View
from simsize.views.phrases import label
from simsize.views.text import Json, cell_text, csv_text, duration_text, file_stem, flatten, minute_text

TOKEN_KEY = "simsize_token"  # in an address. Behind Jupyter, `token` is Jupyter's own.
AT_ONCE, WAITING = 2, 4  # what-ifs, reports and figures
_LONGEST_WAIT = 60.0  # seconds
views = Blueprint("pages", __name__)
api = Blueprint("api", __name__, url_prefix="/api/studies")
_KINDS_OF_ANSWER = ("revision", "answer", "tag")
_STUDIES, _ROWS = 20, 200  # on a page
_EVALUATIONS = ("search", "imported", "choose", "verify", "sensitivity")
_REQUIREMENTS = "Requirements"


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
    return cast(Shared, current_app.extensions["simsize"])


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


def same_page(**changes: object) -> Response:
    """Send the visitor to this page, with these arguments added to its address. None takes one away.

    The address is relative, since a proxy may put its prefix before any other.
    """
    merged = {**request.args.to_dict(), **changes}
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


def _status_of(study: Study) -> Record:
    """Without the texts of errors and of hosts' faults, which tell of the user's machine and are private."""
    status = study.status()
    withheld = f"`{command('status', study.name)}` gives the reason."
    errors = [withheld for _ in status.errors]
    faults = [{**fault, "reason": withheld} for fault in status.host_faults]
    return Record({**status, "errors": errors, "host_faults": faults})


def _answer_named(kind: str, typed: str) -> dict[str, Any]:
    """The keyword of `Study.results` that picks an answer."""
    if kind not in _KINDS_OF_ANSWER or not typed:
        raise InputError("An answer is named as in revision:2, answer:7 or tag:march.")
    return {kind: typed if kind == "tag" else whole(kind, typed)}


def _answer_asked() -> dict[str, Any]:
    """The keywords of `Study.results` that the request's address has."""
    return {kind: _answer_named(kind, text(kind))[kind] for kind in _KINDS_OF_ANSWER if text(kind)}


@views.get("/")
def studies() -> Response:
    """A search with a comparison in it is a condition, as for `list --where`."""
    shown: dict[str, Any] = {"found": None}
    with form_errors():
        typed, number = text("q"), whole("page") or 1
        is_condition = any(sign in typed for sign in "=<>")
        search: dict[str, Any] = {"where": typed} if is_condition else {"text": typed}
        found = shared().reader.page(number, _STUDIES, **search)
        shown = {"found": found, "page": number, "pages": math.ceil(found.total / _STUDIES)}
    return render("studies.html", typed=request.args.get("q", "").strip(), **shown)


@views.get("/studies/<study:name>")
def overview(name: str) -> Response:
    """An open page asks again and again, and is told cheaply if nothing has changed."""
    study = open_study(name)
    status = _status_of(study)
    version = digest(status)
    if request.if_none_match.contains(version):
        return Response(status=304)
    result = chart = None
    if status.result:
        result = Result.from_json(status.result)
        objectives = study.question(result.revision).objectives
        chart = front(objectives, result, _round_before(study, result), "the answer before")
    response = render("overview.html", status=status, result=result, chart=chart, version=version)
    response.set_etag(version)
    return response


def _round_before(study: Study, result: Result) -> Result | None:
    """While a search goes on, the last answer to the same question from fewer replicates."""
    for entry in () if result.final else reversed(study.history(answers=True)):
        if entry.revision == result.revision and entry.replicates < result.replicates:
            return study.results(answer=entry.answer)
    return None


@views.get("/studies/<study:name>/answer")
def answer(name: str) -> Response:
    study, which = open_study(name), _answer_asked()
    latest = study.question().revision
    if not which:
        return same_page(revision=latest)
    result = study.results(**which)
    g.tag, g.revision = which.get("tag"), result.revision
    chart = front(study.question(result.revision).objectives, result)
    return render("answer.html", result=result, chart=chart, which=which, latest=latest)


@views.get("/studies/<study:name>/timeline")
def timeline(name: str) -> Response:
    study = open_study(name)
    entries, answers = study.timeline()[::-1], study.history(answers=True)[::-1]
    result = study.status().result
    noun = "cell" if result and result.kind == "estimate" else "design"
    return render("timeline.html", entries=entries, answers=answers, noun=noun)


def _evaluations_asked(study: Study) -> Records:
    """The evaluations that the request's address selects."""
    return study.evaluations(text("where") or None, revision=whole("revision"), kind=text("kind") or "search")


@views.get("/studies/<study:name>/evaluations")
def evaluations(name: str) -> Response:
    study = open_as_asked(name)
    shown: dict[str, Any] = {"total": None}
    with form_errors():
        found, number = _evaluations_asked(study), whole("page") or 1
        rows = found[(number - 1) * _ROWS : number * _ROWS]
        shown = {"total": len(found), "rows": rows, "page": number, "pages": math.ceil(len(found) / _ROWS)}
    return render("evaluations.html", kinds=_EVALUATIONS, **shown)


@views.get("/studies/<study:name>/fits")
def fits(name: str) -> Response:
    found, picked = open_as_asked(name).fits()[::-1], None
    with form_errors():
        number = whole("fit")
        picked = next((fit for fit in found if number in (None, fit.fit)), None)
        if number and not picked:
            abort(404, f"{name} has no fit {number}.")
    diagnostics = picked.diagnostics if picked else {}
    lists = {key: value[:_ROWS] for key, value in diagnostics.items() if isinstance(value, Records)}
    (figures,) = flatten([{key: value for key, value in diagnostics.items() if key not in lists}])
    return render("fits.html", fits=found, picked=picked, figures=figures, lists=lists, most=_ROWS)


@views.get("/studies/<study:name>/figures")
def figures(name: str) -> Response:
    from simsize.views.figures import rendered

    study, image = open_as_asked(name), None
    with slow_work(), shared().drawing:
        listed = study.figures()
        picked = text("figure") or (listed[0].figure if listed else None)
        if picked:
            figure = study.plot(picked)
            image = {"data": base64.b64encode(rendered(figure, "svg", 150)).decode()}
            image["width"] = str(round(100 * figure.get_figwidth()))
    revision = study.question().revision
    return render("figures.html", figures=listed, picked=picked, image=image, revision=revision)


@views.get("/studies/<study:name>/tables")
def tables(name: str) -> Response:
    study, number = open_as_asked(name), whole("table")
    stored, present = study.tables(), study.status().result
    own = result if present and (result := Result.from_json(present)).is_table else None
    if number is None and stored and own is None:
        number = stored[0].table
    picked = next((entry for entry in stored if entry.table == number), None)
    if number and not picked:
        abort(404, f"{name} has no table {number}.")
    return render("tables.html", tables=stored, own=own, picked=picked, table=number and study.table(number))


@views.get("/compare")
def compare() -> Response:
    """Each side is a study, `a` or `b`, and one of its answers, such as `a_at=tag:march` or `b_at=revision:2`."""
    sides: list[dict[str, Any]] = [
        {"key": key, "study": text(key) or text("a"), "at": text(f"{key}_at"), "options": {}} for key in "ab"
    ]
    shown: dict[str, Any] = {"found": None}
    with form_errors():
        for side in sides if text("a") else ():
            side |= _side(side["study"], side["at"])
        if text("a") and len({(side["study"], side["at"]) for side in sides}) == 2:
            if any(side["at"] != text(f"{side['key']}_at") for side in sides):
                return same_page(**{f"{side['key']}_at": side["at"] for side in sides})
            shown = _compared(*sides)
    names = [entry.study for entry in shared().reader.page(size=100).studies]
    return render("compare.html", sides=sides, names=names, typical=listings.TYPICAL, **shown)


def _side(name: str, at: str) -> dict[str, Any]:
    """The answers on offer, and the one that `at` names: by default the present one, and by a bare word a tag."""
    study = open_study(name)
    latest = study.question().revision
    options = {f"revision:{number}": f"revision {number}" for number in range(latest, 0, -1)}
    options[f"revision:{latest}"] += ", the present one"
    options |= {f"tag:{tag.label}": f"tag {tag.label}" for tag in study.tags()[::-1]}
    if f"tag:{at}" in options or (at and ":" not in at and not at.isdecimal()):
        at = f"tag:{at}"
    elif ":" not in at:
        at = f"revision:{at or latest}"
    kind, _, typed = at.partition(":")
    return {"at": at, "options": options, "which": _answer_named(kind, typed)}


def _compared(*sides: Mapping[str, Any]) -> dict[str, Any]:
    """What differs between two answers. Of code it gives only the files' names."""
    found = shared().reader.compare(*({"study": side["study"], **side["which"]} for side in sides))
    (differences,) = found.differences
    studies = [open_study(side["study"]) for side in sides]
    answers = [study.results(**side["which"]) for study, side in zip(studies, sides, strict=True)]
    first, second = (study.question(a.revision).objectives for study, a in zip(studies, answers, strict=True))
    chart = front(second, answers[1], answers[0], "the first") if first == second else None
    changes = [block for block in listings.difference_view(differences) if not isinstance(block, Listing)]
    return {"found": differences, "answers": answers, "chart": chart, "changes": changes}


def _file(content: bytes, mimetype: str, suffix: str, *parts: object) -> Response:
    name = f"{file_stem(*parts)}.{suffix}"
    return send_file(io.BytesIO(content), mimetype, as_attachment=True, download_name=name)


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


@views.get("/studies/<study:name>/report.html")
def report_file(name: str) -> Response:
    study, tag = open_study(name), text("tag") or None
    with (
        _naming_the_command("report", name),
        slow_work(),
        shared().drawing,
        tempfile.TemporaryDirectory(prefix="simsize-") as folder,
    ):
        content = study.report(Path(folder, "report.html"), tag=tag).read_bytes()
    return _file(content, "text/html", "html", name, tag)


@views.get("/studies/<study:name>/designs.csv")
def designs_file(name: str) -> Response:
    study, which = open_study(name), _answer_asked()
    picked = (part for pair in which.items() for part in pair)
    return _csv(study.results(**which).csv(), "designs", name, *picked, "designs")


@views.get("/studies/<study:name>/evaluations.csv")
def evaluations_file(name: str) -> Response:
    rows = _evaluations_asked(open_as_asked(name))
    content = csv_text(rows, ("scenario", "replicates", "failed"))
    return _csv(content, "evaluations", name, text("tag"), "evaluations")


@views.get("/studies/<study:name>/tables/<int:number>.csv")
def table_file(name: str, number: int) -> Response:
    return _csv(open_as_asked(name).table(number).csv(), "table", name, "table", number)


@api.get("")
def studies_json() -> Response:
    return jsonify(shared().reader.studies(text("where") or None))


@api.get("/<anything:name>/status")
def status_json(name: str) -> Response:
    return jsonify(_status_of(open_study(name)))


@api.get("/<anything:name>/results")
def results_json(name: str) -> Response:
    return jsonify(open_study(name).results(**_answer_asked()).to_dict())


@dataclass(frozen=True)
class Field:
    """One input, called `key` in the address, which edits the entry `name` of `revise`'s keyword `table`.

    A `numeric` one takes the number that follows `condition`. The others take a whole expression.
    """

    key: str
    group: str
    table: str
    name: str
    title: str
    condition: str = ""
    recorded: str = ""
    numeric: bool = True

    @classmethod
    def comparing(cls, entry: Record, prefix: str, group: str, table: str) -> "Field":
        """For the number that ends a requirement or an outcome, or else for all of it."""
        key, title = f"{prefix}.{entry.name}", label(entry.name)
        if entry.condition:
            return cls(key, group, table, entry.name, title, entry.condition, _written(entry.value))
        return cls(key, group, table, entry.name, title, recorded=entry.text, numeric=False)

    @property
    def typed(self) -> str:
        return request.args[self.key].strip() if self.key in request.args else self.recorded

    def value(self) -> str:
        """What was typed, with a number written as the recorded one is."""
        if not self.typed or self.typed == self.recorded:
            return self.typed
        editing.require_ungrouped(self.typed, self.title)
        return _written(arguments.number(self.typed, self.title)) if self.numeric else text(self.key)


def _written(number: float) -> str:
    return repr(number).removesuffix(".0")


class _WhatIfForm:
    """The fields of a revision's question, and the keywords of `revise` that the visitor's entries amount to."""

    def __init__(self, question: Record) -> None:
        self._question = question
        self._names = {entry.name for entry in (*question.thresholds, *question.objectives)}
        self.fields = list(self._fields(question))

    def _fields(self, question: Record) -> Iterator[Field]:
        for entry in question.thresholds:
            prefix, table = ("set", "thresholds") if entry.condition else ("constraint", "constraints")
            # No command can move a target whose name an option cannot spell.
            if question.objectives or option_name(entry.name, ()) == entry.name:
                yield Field.comparing(entry, prefix, _REQUIREMENTS, table)
        for entry in question.outcomes:
            yield Field.comparing(entry, "outcome", "Significance and outcomes", "outcomes")
        for cap in question.caps:
            title = label(cap.objective)
            yield Field(f"cap.{cap.objective}", "Caps", "constraints", cap.name, title, cap.condition)
        if question.objectives:
            name = "limit"
            while name in self._names:
                name += "_"
            yield Field("also", "More", "constraints", name, "another constraint", numeric=False)
        yield Field("confidence", "More", "confidence", "", "confidence", "", _written(question.confidence))

    def edits(self) -> dict[str, Any]:
        """A requirement whose box is cleared is dropped."""
        question, edits = self._question, dict[str, Any]()
        for key in request.args.keys() - {field.key for field in self.fields}:
            if "." in key:
                raise InputError(f"Revision {question.revision} has no '{key}'. Use the boxes of this form.")
        for field in self.fields:
            if (value := field.value()) == field.recorded:
                continue
            if not value and field.group != _REQUIREMENTS:
                raise InputError(f"{field.title} cannot be empty. It is recorded as {field.recorded}.")
            if not value:
                dropped = f"constraints.{field.name}" if question.objectives else field.name
                edits.setdefault("drop", []).append(dropped)
            elif field.table == "confidence":
                edits["confidence"] = value
            elif field.table == "thresholds":
                edits.setdefault("thresholds", {})[field.name] = value
            else:
                edits.setdefault(field.table, {})[field.name] = f"{field.condition} {value}".strip()
        return editing.spellable(edits, {c.name: c.text for c in question.thresholds}, self._names)


def _answered(study: Study, question: Record, edits: dict[str, Any]) -> dict[str, Any]:
    with slow_work():
        recorded = study.results(question.revision)
        result = study.revise(dry_run=True, restore=question.revision, **edits) if edits else recorded
    chart = front(question.objectives, result, recorded if edits else None, f"revision {question.revision}")
    database = () if ":***@" in shared().label else ("--db", shared().label)  # a password needs SIMSIZE_DB
    line = editing.revise_command(study.name, question.revision, *editing.options_of(edits), *database)
    return {"result": result, "chart": chart, "command": line if result.changes else None}


@views.get("/studies/<study:name>/what-if")
def what_if(name: str) -> Response:
    """A form whose fields become the edits of `revise --dry-run`.

    Its address names the revision that it starts from, so it asks the same question whatever is recorded later.
    """
    study = open_study(name)
    latest = study.question().revision
    question = study.question(whole("revision") or latest)
    form = _WhatIfForm(question)
    if not text("revision") and any(field.key in request.args for field in form.fields):
        return same_page(revision=latest)
    shown: dict[str, Any] = {"result": None}
    with form_errors():
        shown = _answered(study, question, form.edits())
    groups = itertools.groupby(form.fields, lambda field: field.group)
    return render("what_if.html", groups=groups, revision=question.revision, latest=latest, **shown)
