"""The pages that show what is stored."""

import base64
import math
from collections.abc import Mapping
from typing import Any

from flask import Blueprint, abort, g, request
from werkzeug import Response

from simsize.api import Records, Result, Study
from simsize.dashboard.context import (
    answer_asked,
    answer_named,
    form_errors,
    open_as_asked,
    open_study,
    same_page,
    shared,
    slow_work,
    status_of,
    text,
    whole,
)
from simsize.dashboard.presenting import front, render
from simsize.question.values import digest
from simsize.views import assessed, listings
from simsize.views.blocks import Listing
from simsize.views.text import flatten

views = Blueprint("pages", __name__)
_STUDIES, _ROWS = 20, 200  # on a page
_EVALUATIONS = ("search", "imported", "choose", "verify", "sensitivity")


def _page_number() -> int:
    return whole("page", text("page")) or 1


@views.get("/")
def studies() -> Response:
    """A search with a comparison in it is a condition, as for `list --where`."""
    shown: dict[str, Any] = {"found": None}
    with form_errors():
        typed, number = text("q"), _page_number()
        is_condition = any(sign in typed for sign in "=<>")
        search: dict[str, Any] = {"where": typed} if is_condition else {"text": typed}
        found = shared().reader.page(number, _STUDIES, **search)
        shown = {"found": found, "page": number, "pages": math.ceil(found.total / _STUDIES)}
    return render("studies.html", typed=request.args.get("q", "").strip(), **shown)


@views.get("/studies/<study:name>")
def overview(name: str) -> Response:
    """An open page asks again and again, and is told cheaply if nothing has changed."""
    study = open_study(name)
    status = status_of(study)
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
    if result.final:
        return None
    earlier = [
        entry.answer
        for entry in study.history(answers=True)
        if entry.revision == result.revision and entry.replicates < result.replicates
    ]
    return study.results(answer=earlier[-1]) if earlier else None


@views.get("/studies/<study:name>/answer")
def answer(name: str) -> Response:
    study, which = open_study(name), answer_asked()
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


def evaluations_asked(study: Study) -> Records:
    """The evaluations that the request's address selects."""
    revision = whole("revision", text("revision"))
    return study.evaluations(text("where") or None, revision=revision, kind=text("kind") or "search")


@views.get("/studies/<study:name>/evaluations")
def evaluations(name: str) -> Response:
    study = open_as_asked(name)
    shown: dict[str, Any] = {"total": None}
    with form_errors():
        found, number = evaluations_asked(study), _page_number()
        rows = found[(number - 1) * _ROWS : number * _ROWS]
        shown = {"total": len(found), "rows": rows, "page": number, "pages": math.ceil(len(found) / _ROWS)}
    return render("evaluations.html", kinds=_EVALUATIONS, **shown)


@views.get("/studies/<study:name>/fits")
def fits(name: str) -> Response:
    found, picked = open_as_asked(name).fits()[::-1], None
    with form_errors():
        number = whole("fit", text("fit"))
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
    return render(
        "figures.html", figures=listed, picked=picked, image=image, revision=study.question().revision
    )


@views.get("/studies/<study:name>/tables")
def tables(name: str) -> Response:
    study, number = open_as_asked(name), whole("table", text("table"))
    stored, present = study.tables(), study.status().result
    own = Result.from_json(present) if present and assessed.is_table(present.details, present.kind) else None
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
    return {"at": at, "options": options, "which": answer_named(kind, typed)}


def _compared(*sides: Mapping[str, Any]) -> dict[str, Any]:
    """What differs between two answers. Of code it gives only the files' names."""
    found = shared().reader.compare(*({"study": side["study"], **side["which"]} for side in sides))
    (differences,) = found.differences
    studies = [open_study(side["study"]) for side in sides]
    answers = [study.results(**side["which"]) for study, side in zip(studies, sides, strict=True)]
    objectives = [
        study.question(one.revision).objectives for study, one in zip(studies, answers, strict=True)
    ]
    chart = (
        front(objectives[1], answers[1], answers[0], "the first") if objectives[0] == objectives[1] else None
    )
    changes = [block for block in listings.difference_view(differences) if not isinstance(block, Listing)]
    return {"found": differences, "answers": answers, "chart": chart, "changes": changes}
