"""Commands that change the question."""

import re
import tomllib
from functools import partial
from typing import Any

import click

from simsize.cli import client, options
from simsize.cli.options import entries, example
from simsize.cli.output import emit_result
from simsize.cli.process import progress, say
from simsize.errors import InputError


@click.command(
    epilog=example(
        'revise cluster-trial --set power=0.8 --note "The funder accepts 80%"',
        'revise cluster-trial --constraint "sites=2 * k <= 60" --outcome "reject=p < 0.005" --dry-run',
    )
)
@options.study
@entries("--set", "thresholds", "NAME=NUMBER", "power=0.8", "Move a constraint's threshold.")
@entries("--constraint", "constraints", "NAME=EXPR", '"sites=k <= 30"', "Add or replace a constraint.")
@entries("--outcome", "outcomes", "NAME=EXPR", '"reject=p < 0.005"', "Add or redefine an outcome.")
@entries(
    "--minimize --minimise", "minimize", "NAME=EXPR", '"cost=n + 20 * k"', "Add or replace an objective."
)
@entries(
    "--maximize --maximise", "maximize", "NAME=EXPR", '"power=alternative.reject"', "The same, to maximise."
)
@entries(
    "--range",
    "design",
    "NAME=MIN:MAX[:STEP]",
    "n=100:800",
    "Change a range; or give choices A,B or one value.",
)
@entries("--scenario", "scenarios", "SCENARIO.NAME=VALUE", "alternative.icc=0.1", "Change an assumption.")
@entries("--option", "options", "METHOD.NAME=VALUE", "optuna.sampler=nsga-ii", "Set a method's option.")
@click.option(
    "--drop", metavar="NAME", multiple=True, help="Remove a constraint, objective, outcome or scenario."
)
@click.option("--confidence", metavar="LEVEL", help="The chance that every design meets every constraint.")
@click.option("--method", metavar="NAME", help="adaptive, ego, fixed, optuna or probit.")
@click.option("--on-failure", metavar="POLICY", help="count-against, drop or stop.")
@click.option("--precision", metavar="SHARE", help="Stop once the answer is this near the optimistic one.")
@click.option("--restore", type=int, metavar="R", help="Go back to the question of an earlier revision.")
@options.note
@options.author
@click.option("--dry-run", is_flag=True, help="Answer without recording anything.")
@options.everything
@options.form
def revise(
    study: str, note: str, author: str | None, dry_run: bool, everything: bool, form: str, **edits: Any
) -> None:
    """Change the question, and answer it from stored replicates.

    Nothing is simulated, and the simulator is not needed. Options that take a NAME may be repeated.
    """
    edits = {key: value for key, value in edits.items() if value not in (None, (), {})}
    if not edits:
        raise InputError("Say what to change, as in --set power=0.8. `simsize revise --help` lists the rest.")
    if "design" in edits:
        edits["design"] = {name: _range(name, text) for name, text in edits["design"].items()}
    for key in edits.keys() & {"scenarios", "options"}:
        edits[key] = _nested(edits[key], key)
    opened = options.open_study(study)
    ask = partial(opened.revise, note=note, author=author, dry_run=dry_run, **edits)
    result = client.answer_once(opened, ask, partial(opened.run, progress=progress()))
    if not (result.changes or result.tag):
        say("That is the current question already, so no revision was made.")
    emit_result(form, result, everything)


def _value(text: str) -> Any:
    """A value as the study file would have it. A bare word is a string."""
    from simsize.question.schema import number_from_text

    text = text.strip()
    if re.fullmatch(r"-?[0-9]+,[0-9]+", text):
        raise InputError(f"{text} has a comma. Write numbers with a decimal point and no separator.")
    try:
        return tomllib.loads(f"value = {text.lower() if text.lower() in ('true', 'false') else text}")[
            "value"
        ]
    except (ValueError, RecursionError) as error:
        if text.startswith(("{", "[")):
            raise InputError(f"{text[:80]} cannot be read: {error}. Write it as in the study file.") from None
        return number_from_text(text)


def _range(name: str, text: str) -> Any:
    from simsize.question.arguments import listed

    if text.startswith("{"):
        return _value(text)
    if ":" in text:
        bounds = zip(("min", "max", "step"), text.split(":", 2), strict=False)
        return {key: _value(bound) for key, bound in bounds if bound.strip()}
    return {"choices": list(map(_value, listed(text, name)))} if "," in text else _value(text)


def _nested(entries: dict[str, str], table: str) -> dict[str, dict[str, Any]]:
    nested: dict[str, dict[str, Any]] = {}
    for name, text in entries.items():
        outer, _, inner = name.partition(".")
        if not inner:
            raise InputError(f"Say which of the {table} '{name}' belongs to, as in NAME.{name}={text}.")
        nested.setdefault(outer, {})[inner] = _value(text)
    return nested


@click.command(
    epilog=example(
        "sweep cluster-trial --set power=0.8,0.85,0.9",
        "sweep cluster-trial --vary effect=0.25,0.3,0.35 --vary icc=0.01,0.05,0.1",
    )
)
@options.study
@entries("--set", "thresholds", "NAME=NUMBER,...", "power=0.8,0.9", "A constraint and its thresholds.")
@entries(
    "--vary", "vary", "NAME=A,B,...", "icc=0.01,0.05", "An assumption's values, or LOW:HIGH. May be repeated."
)
@click.option(
    "--replicates", metavar="R", help="With --vary: new ones for the whole table. Default: the budget."
)
@options.workers
@options.dask
@options.everything
@options.form
def sweep(
    study: str, thresholds: dict[str, str], vary: dict[str, str], everything: bool, form: str, **settings: Any
) -> None:
    """Show the best designs at other thresholds or assumptions.

    Without --vary, nothing is simulated or recorded. With it, the table is simulated and stored, so a repeat is
    free. The study's question and answer stay as they are.
    """
    if vary:
        table = options.open_study(study).sweep(vary, thresholds=thresholds, progress=progress(), **settings)
    elif any(value is not None for value in settings.values()):
        raise InputError(
            "Without --vary nothing is simulated, so leave out --replicates, --workers and --dask."
        )
    else:
        table = options.open_study(study).sweep(**thresholds)
    emit_result(form, table, everything)
