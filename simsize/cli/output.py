"""Printing data on stdout, in the format that was asked for."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from simsize.cli.options import chosen_db
from simsize.cli.process import client_version, say, send
from simsize.views.text import csv_text, flatten, printable

if TYPE_CHECKING:
    from simsize.views.assessed import Assessed
    from simsize.views.blocks import View

Json = Mapping[str, Any]


def emit(
    form: str, data: Any, rows: Sequence[Json], worded: Callable[[], "View | str"], header: Sequence[str] = ()
) -> None:
    """`data` is the JSON, `rows` the records of the CSV, and `worded` makes what people read.

    A CSV without rows has the `header`.
    """
    from simsize.views.blocks import as_text

    if client_version():
        _send_result(data, rows, worded())
    elif form == "json":
        click.echo(json.dumps(data, indent=1, allow_nan=False))
    elif form == "csv":
        sys.stdout.write(csv_text(rows, header))
    else:
        view = worded()
        if shown := view if isinstance(view, str) else as_text(view):
            click.echo(shown)
        if "`simsize " in shown and chosen_db():
            click.echo("Add your --db to these commands.")


def _send_result(data: Any, rows: Sequence[Json], view: "View | str", **fields: Any) -> None:
    from simsize.views.blocks import Listing, as_json

    blocks = [Listing(view)] if isinstance(view, str) else view
    send("result", data=data, rows=flatten(rows), view=as_json(blocks), **fields)


def emit_said(form: str, record: Json, sentences: str) -> None:
    emit(form, record, [record], lambda: printable(sentences))


def emit_records(form: str, records: Sequence[Json], empty: str = "", header: Sequence[str] = ()) -> None:
    from simsize.views.blocks import estimates_table

    emit(form, records, records, lambda: [estimates_table(records, "Records")], header)
    if not records and empty:
        say(empty)


def emit_result(form: str, result: "Assessed", everything: bool = False) -> None:
    """Print an answer, a check or a table. What the rows alone cannot say goes to standard error."""
    from simsize.views.answer import Result
    from simsize.views.blocks import Table, as_text

    data = result.to_dict() if isinstance(result, Result) else result
    if client_version() and isinstance(result, Result):
        shown = replace(result, tag=None, _present=True)  # the tag of a step is the client's own business
        assumptions = [name for values in result.assumptions.values() for name in values]
        names = {"parameters": result._parameters, "objectives": result._objectives}
        names |= {"outcomes": tuple(result.outcomes), "assumptions": tuple(dict.fromkeys(assumptions))}
        _send_result(data, result.rows(), shown.view(everything), question=names)
        return
    if client_version():
        _send_result(data, result.rows(), result.view(everything))
        return
    if form == "csv":
        sys.stdout.write(result.csv())
    else:
        emit(form, data, (), lambda: result.view(everything))
    rows_only = form == "csv" or (form == "json" and isinstance(result, list))
    if rows_only and (said := [block for block in result.view(True) if not isinstance(block, Table)]):
        say(as_text(said))
