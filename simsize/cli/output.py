"""All that a command prints: data in the format that was asked for, messages, and the events for a client."""

import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import simsize
from simsize.cli.options import chosen_db
from simsize.deferred import defer
from simsize.files.credentials import without_passwords
from simsize.views.text import csv_text, flatten, printable

if TYPE_CHECKING:
    from simsize.evidence.ledger import Progress
    from simsize.views import assessed, blocks
    from simsize.views import listings as listings
else:
    defer(globals(), "simsize.views", "assessed", "blocks", "listings")

Json = Mapping[str, Any]
Wording = Callable[[Any], "blocks.View | str"]
_OPENINGS = {"message": "", "warning": "Warning: ", "error": "Error: "}


def client_version() -> str | None:
    """The version of the client that started this process, if one did. It gets everything as events."""
    return os.environ.get("SIMSIZE_CLIENT")


def send(event: str, **fields: Any) -> None:
    """One line of JSON on standard output."""
    click.echo(json.dumps({"event": event, **fields}, allow_nan=False))


def say(text: str, event: str = "message", **fields: Any) -> None:
    """Tell the user something that is not data: a message, a warning or an error."""
    text = without_passwords(printable(text))
    if client_version():
        send(event, spans=blocks.as_json([blocks.note(text)])[0]["spans"], **fields)
    else:
        click.echo(_OPENINGS[event] + text, err=True)


def progress(wanted: bool = True) -> "bool | Callable[[Progress], None]":
    """What a command gives the API as `progress`."""
    if wanted and client_version():
        return lambda now: send("progress", **vars(now))
    return wanted


def emit(
    form: str, data: Any, worded: Wording, rows: Sequence[Json] | None = None, header: Sequence[str] = ()
) -> None:
    """`data` is the JSON, which `worded` turns into what people read.

    The CSV has the `rows`, by default a row for each record of the data, and without any the `header`.
    """
    if rows is None:
        rows = [data] if isinstance(data, Mapping) else data
    if client_version():
        _send_result(data, rows, worded(data))
    elif form == "json":
        click.echo(json.dumps(data, indent=1, allow_nan=False))
    elif form == "csv":
        sys.stdout.write(csv_text(rows, header))
    else:
        view = worded(data)
        if shown := view if isinstance(view, str) else blocks.as_text(view):
            click.echo(shown)
        if "`simsize " in shown and chosen_db():
            click.echo("Add your --db to these commands.")


def _send_result(data: Any, rows: Sequence[Json], view: "blocks.View | str", **fields: Any) -> None:
    view = [blocks.Listing(view)] if isinstance(view, str) else view
    send("result", data=data, rows=flatten(rows), view=blocks.as_json(view), **fields)


def without(record: Json, field: str) -> dict[str, Any]:
    return {key: value for key, value in record.items() if key != field}


def emit_said(form: str, record: Json, sentences: str) -> None:
    emit(form, record, lambda _: printable(sentences))


def emit_records(form: str, records: Sequence[Json], empty: str = "", header: Sequence[str] = ()) -> None:
    emit(form, records, lambda _: [assessed.estimates_table(records, "Records")], header=header)
    if not records and empty:
        say(empty)


def emit_result(form: str, result: "assessed.Assessed", everything: bool = False) -> None:
    """Print an answer, a check or a table. What the rows alone cannot say goes to standard error."""
    data = result.to_dict() if isinstance(result, simsize.Result) else result
    if client_version() and isinstance(result, simsize.Result):
        shown = replace(result, tag=None, _present=True)  # the tag of a step is the client's own business
        assumptions = [name for values in result.assumptions.values() for name in values]
        names = {"parameters": result._parameters, "objectives": result._objectives}
        names |= {"outcomes": tuple(result.outcomes), "assumptions": tuple(dict.fromkeys(assumptions))}
        _send_result(data, result.rows(), shown.view(everything), question=names)
    elif client_version():
        _send_result(data, result.rows(), result.view(everything))
    elif form == "csv":
        sys.stdout.write(result.csv())
    else:
        emit(form, data, lambda _: result.view(everything))
    rows_only = not client_version() and (form == "csv" or (form == "json" and isinstance(result, list)))
    if rows_only and (said := [block for block in result.view(True) if not isinstance(block, blocks.Table)]):
        say(blocks.as_text(said))
