"""The what-if page: a form whose fields become the edits of `revise --dry-run`.

Its address names the revision that it starts from, so it asks the same question whatever is recorded later.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from simsize import command_lines
from simsize.api import Record, Study
from simsize.dashboard.context import form_errors, open_study, same_page, shared, slow_work, text, whole
from simsize.dashboard.presenting import front, render
from simsize.errors import InputError
from simsize.question import arguments
from simsize.question import edits as editing
from simsize.views.phrases import label

views = Blueprint("what_if", __name__)
_REQUIREMENTS = "Requirements"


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


def _fields(question: Record) -> Iterator[Field]:
    for one in question.thresholds:
        name, title = one.name, label(one.name)
        if not question.objectives and command_lines.option_name(name, ()) != name:
            continue  # no command can move a target of such a name
        if one.condition:
            yield Field(
                f"set.{name}", _REQUIREMENTS, "thresholds", name, title, one.condition, _written(one.value)
            )
        else:
            yield Field(f"constraint.{name}", _REQUIREMENTS, "constraints", name, title, "", one.text, False)
    for one in question.outcomes:
        key, group, title = f"outcome.{one.name}", "Significance and outcomes", label(one.name)
        if one.condition:
            yield Field(key, group, "outcomes", one.name, title, one.condition, _written(one.value))
        else:
            yield Field(key, group, "outcomes", one.name, title, "", one.text, False)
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
            edits.setdefault("drop", []).append(
                f"constraints.{field.name}" if question.objectives else field.name
            )
        elif field.table == "confidence":
            edits["confidence"] = value
        elif field.table == "thresholds":
            edits.setdefault("thresholds", {})[field.name] = value
        else:
            edits.setdefault(field.table, {})[field.name] = f"{field.condition} {value}".strip()
    return editing.spellable(edits, {one.name: one.text for one in question.thresholds}, _names(question))


def _answered(study: Study, question: Record, edits: dict[str, Any]) -> dict[str, Any]:
    with slow_work():
        recorded = study.results(question.revision)
        result = study.revise(dry_run=True, restore=question.revision, **edits) if edits else recorded
    chart = front(question.objectives, result, recorded if edits else None, f"revision {question.revision}")
    database = () if ":***@" in shared().label else ("--db", shared().label)  # a password needs SIMSIZE_DB
    command = editing.revise_command(study.name, question.revision, *editing.options_of(edits), *database)
    return {"result": result, "chart": chart, "command": command if result.changes else None}


@views.get("/studies/<study:name>/what-if")
def page(name: str) -> ResponseReturnValue:
    study = open_study(name)
    latest = study.question().revision
    question = study.question(whole("revision", text("revision")) or latest)
    fields = list(_fields(question))
    if not text("revision") and any(field.key in request.args for field in fields):
        return same_page(revision=latest)
    shown: dict[str, Any] = {"result": None}
    with form_errors():
        shown = _answered(study, question, _edits(question, fields))
    groups: dict[str, list[Field]] = {}
    for field in fields:
        groups.setdefault(field.group, []).append(field)
    return render("what_if.html", groups=groups, revision=question.revision, latest=latest, **shown)
