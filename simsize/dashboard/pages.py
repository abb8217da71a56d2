"""The pages, the report and the tables as files, and JSON for scripts."""

import base64
import io
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flask import Blueprint, abort, g, jsonify, request, send_file
from werkzeug import Response

from simsize.api import Record, Records, Result, Study
from simsize.command_lines import command, option_name
from simsize.dashboard import context
from simsize.dashboard.context import (
    form_errors,
    front,
    open_as_asked,
    open_study,
    render,
    shared,
    text,
    whole,
)
from simsize.errors import InputError
from simsize.files.credentials import refuse_credentials
from simsize.question import arguments
from simsize.question import edits as editing
from simsize.question.values import digest
from simsize.views import listings
from simsize.views.blocks import Listing
from simsize.views.phrases import label
from simsize.views.text import csv_text, file_stem, flatten

views = Blueprint("pages", __name__)
api = Blueprint("api", __name__, url_prefix="/api/studies")
_KINDS_OF_ANSWER = ("revision", "answer", "tag")
_STUDIES, _ROWS = 20, 200  # on a page
_EVALUATIONS = ("search", "imported", "choose", "verify", "sensitivity")
_REQUIREMENTS = "Requirements"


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
    asked: dict[str, Any] = {}
    for kind in filter(text, _KINDS_OF_ANSWER):
        asked |= _answer_named(kind, text(kind))
    return asked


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
        return context.same_page(revision=latest)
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
    with context.slow_work(), shared().drawing:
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
    own = Result.from_json(present) if present else None
    own = own if own and own.is_table else None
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
                return context.same_page(**{f"{side['key']}_at": side["at"] for side in sides})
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
        context.slow_work(),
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
    condition: str
    recorded: str
    numeric: bool = True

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


def _comparison(entry: Record, prefix: str, group: str, table: str) -> Field:
    """For the number that ends a requirement or an outcome, or else for all of it."""
    key, title = f"{prefix}.{entry.name}", label(entry.name)
    if entry.condition:
        return Field(key, group, table, entry.name, title, entry.condition, _written(entry.value))
    return Field(key, group, table, entry.name, title, "", entry.text, numeric=False)


def _fields(question: Record) -> Iterator[Field]:
    for entry in question.thresholds:
        prefix, table = ("set", "thresholds") if entry.condition else ("constraint", "constraints")
        # No command can move a target whose name an option cannot spell.
        if question.objectives or option_name(entry.name, ()) == entry.name:
            yield _comparison(entry, prefix, _REQUIREMENTS, table)
    for entry in question.outcomes:
        yield _comparison(entry, "outcome", "Significance and outcomes", "outcomes")
    for cap in question.caps:
        title = label(cap.objective)
        yield Field(f"cap.{cap.objective}", "Caps", "constraints", cap.name, title, cap.condition, "")
    if question.objectives:
        name = "limit"
        while name in _names(question):
            name += "_"
        yield Field("also", "More", "constraints", name, "another constraint", "", "", False)
    yield Field("confidence", "More", "confidence", "", "confidence", "", _written(question.confidence))


def _names(question: Record) -> set[str]:
    return {entry.name for entry in (*question.thresholds, *question.objectives)}


def _edits(question: Record, fields: list[Field]) -> dict[str, Any]:
    """The keywords of `revise`. A requirement whose box is cleared is dropped."""
    known = {field.key for field in fields}
    for key in request.args:
        if "." in key and key not in known:
            raise InputError(f"Revision {question.revision} has no '{key}'. Use the boxes of this form.")
    edits: dict[str, Any] = {}
    for field in fields:
        value = field.value()
        if value == field.recorded:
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
    return editing.spellable(edits, {one.name: one.text for one in question.thresholds}, _names(question))


def _answered(study: Study, question: Record, edits: dict[str, Any]) -> dict[str, Any]:
    with context.slow_work():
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
    fields = list(_fields(question))
    if not text("revision") and any(field.key in request.args for field in fields):
        return context.same_page(revision=latest)
    shown: dict[str, Any] = {"result": None}
    with form_errors():
        shown = _answered(study, question, _edits(question, fields))
    groups: dict[str, list[Field]] = {}
    for field in fields:
        groups.setdefault(field.group, []).append(field)
    return render("what_if.html", groups=groups, revision=question.revision, latest=latest, **shown)
