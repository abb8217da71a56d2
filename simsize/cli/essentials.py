"""The seven commands that most studies need."""

import re
import sys
import tomllib
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import Pairs, entries, flag, study_command
from simsize.cli.output import emit, emit_records, emit_result, listings, progress, say
from simsize.command_lines import command
from simsize.deferred import defer
from simsize.errors import InputError

if TYPE_CHECKING:
    from simsize.cli import client
    from simsize.question import arguments, schema
else:
    defer(globals(), "simsize.cli", "client")
    defer(globals(), "simsize.question", "arguments", "schema")


@options.command("init", "init cluster_trial trial")
@click.argument("name", metavar="[EXAMPLE]", required=False)
@click.argument("folder", required=False, type=click.Path())
def init(name: str | None, folder: str | None, form: str) -> None:
    """Copy an example to start from, or list the examples."""
    if name is None:
        emit_records(form, simsize.list_examples())
        say("\nCopy one with: simsize init EXAMPLE [FOLDER]")
    else:
        file = simsize.copy_example(name, folder)
        say(f"Copied {name}. Next: {command('run', file)}")


@study_command("check trial/study.toml", "check trial")
@options.workers
def check(study: "simsize.Study", workers: int | None, form: str) -> None:
    """Validate a study, try its simulator, and forecast the time.

    It tests that replicates are independent and that each input is used, and lists the files that the simulator
    reads. No replicate is stored, and no budget is spent.
    """
    findings = study.check(workers)
    emit(form, findings, listings.check_text, findings.scenarios)


@study_command("run trial/study.toml", "run trial/study.toml --more 5000", file=True)
@options.workers
@click.option("--budget", metavar="R", help="Set the study's total of replicates.")
@click.option("--more", metavar="R", help="Add to the budget, if it is spent.")
@click.option("--seed", metavar="S", help="The seed of a new study.")
@options.time_limit
@options.lease
@options.dask
@flag("--same-simulator", "The simulator's edit changes no result: keep the evidence.")
@flag("--fresh", "The simulator has changed: set its earlier evidence aside.")
@click.option("--note", default="", help="Why the file was edited, for the history.")
@options.quiet
def run(study: "simsize.Study", quiet: bool, everything: bool, form: str, **settings: Any) -> None:
    """Create, resume or revise a study, and print its answer.

    It is safe to start many times at once, on many hosts. A finished study only replays a few replicates.
    """
    work = partial(study.run, progress=progress(not quiet), **settings)
    emit_result(form, client.answer_once(study, work, work), everything)


@study_command("results cluster-trial --revision 1 --format csv")
@options.revision
@click.option("--answer", type=int, metavar="N", help="One of the answers that `history --answers` lists.")
@click.option("--tag", metavar="LABEL", help="A tagged answer, with any later cautions above it.")
def results(study: "simsize.Study", everything: bool, form: str, **which: Any) -> None:
    """Print the designs that meet the constraints."""
    emit_result(form, study.results(**which), everything)


@study_command(
    'revise cluster-trial --set power=0.8 --note "The funder accepts 80%"',
    'revise cluster-trial --constraint "sites=2 * k <= 60" --outcome "reject=p < 0.005" --dry-run',
)
@entries("--set thresholds", "NAME=NUMBER", "power=0.8", "Move a constraint's threshold.")
@entries("--constraint constraints", "NAME=EXPR", '"sites=k <= 30"', "Add or replace a constraint.")
@entries("--outcome outcomes", "NAME=EXPR", '"reject=p < 0.005"', "Add or redefine an outcome.")
@entries("--minimize --minimise", "NAME=EXPR", '"cost=n + 20 * k"', "Add or replace an objective.")
@entries("--maximize --maximise", "NAME=EXPR", '"power=alternative.reject"', "The same, to maximise.")
@entries(
    "--range design", "NAME=MIN:MAX[:STEP]", "n=100:800", "Change a range; or give choices A,B or one value."
)
@entries("--scenario scenarios", "SCENARIO.NAME=VALUE", "alternative.icc=0.1", "Change an assumption.")
@entries("--option options", "METHOD.NAME=VALUE", "optuna.sampler=nsga-ii", "Set a method's option.")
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
@flag("--dry-run", "Answer without recording anything.")
def revise(study: "simsize.Study", everything: bool, form: str, **given: Any) -> None:
    """Change the question, and answer it from stored replicates.

    Nothing is simulated, and the simulator is not needed. Options that take a NAME may be repeated.
    """
    about = {key: given.pop(key) for key in ("note", "author", "dry_run")}
    edits = {key: value for key, value in given.items() if value not in (None, (), {})}
    if not edits:
        raise InputError("Say what to change, as in --set power=0.8. `simsize revise --help` lists the rest.")
    if "design" in edits:
        edits["design"] = {name: _range(name, text) for name, text in edits["design"].items()}
    for key in edits.keys() & {"scenarios", "options"}:
        edits[key] = _nested(edits[key], key)
    ask = partial(study.revise, **about, **edits)
    result = client.answer_once(study, ask, partial(study.run, progress=progress()))
    if not (result.changes or result.tag):
        say("That is the current question already, so no revision was made.")
    emit_result(form, result, everything)


def _value(text: str) -> Any:
    """A value as the study file would have it. A bare word is a string."""
    text = text.strip()
    if re.fullmatch(r"-?[0-9]+,[0-9]+", text):
        raise InputError(f"{text} has a comma. Write numbers with a decimal point and no separator.")
    written = text.lower() if text.lower() in ("true", "false") else text
    try:
        return tomllib.loads(f"value = {written}")["value"]
    except (ValueError, RecursionError) as error:
        if text.startswith(("{", "[")):
            raise InputError(f"{text[:80]} cannot be read: {error}. Write it as in the study file.") from None
        return schema.number_from_text(text)


def _range(name: str, text: str) -> Any:
    if text.startswith("{"):
        return _value(text)
    if ":" in text:
        bounds = zip(("min", "max", "step"), text.split(":", 2), strict=False)
        return {key: _value(bound) for key, bound in bounds if bound.strip()}
    return {"choices": list(map(_value, arguments.listed(text, name)))} if "," in text else _value(text)


def _nested(entries: Pairs, table: str) -> dict[str, dict[str, Any]]:
    nested: dict[str, dict[str, Any]] = {}
    for name, text in entries.items():
        outer, _, inner = name.partition(".")
        if not inner:
            raise InputError(f"Say which of the {table} '{name}' belongs to, as in NAME.{name}={text}.")
        nested.setdefault(outer, {})[inner] = _value(text)
    return nested


@study_command("choose cluster-trial --design n=330,k=45", "choose t-test --replicates 50000")
@options.design("The design to test. Default: start from the reported one, if there is only one.")
@flag("--only", "Never move from the reported design to a safer one.")
@flag("--or-safer", "If the design is not confirmed, test the nearest safer one.")
@options.replicates("For all attempts together. Default: the budget, and at least 10000.", "MOST")
@click.option("--note", default="", metavar="TEXT", help="Why this design. It is recorded with the choice.")
@options.workers
@options.dask
def choose(study: "simsize.Study", form: str, **settings: Any) -> None:
    """Name one design, and prove it on fresh replicates.

    A design that you name gets the whole allowance. If it is not confirmed, the output says what would settle it,
    and names the nearest safer design. The replicates are outside the budget.
    """
    emit_result(form, client.choose_once(study, partial(study.choose, progress=progress(), **settings)))


def _count(done: int, total: int) -> None:
    click.echo(f"\rSolving what-ifs: {done} of {total}", err=True, nl=done == total)


@study_command("report cluster-trial -o protocol.docx", "report cluster-trial -o report.html")
@options.output("A .docx, .md or .html file. Default: STUDY.html.")
@options.thresholds
@flag("--no-what-if", "Explore no threshold, which is quicker.")
@options.tag
@flag("--with-code", "Put the study file and the simulator's source in the page.")
@options.anyway
def report(study: "simsize.Study", thresholds: Pairs, no_what_if: bool, **settings: Any) -> None:
    """Write a protocol's section, or a page to explore and send.

    It needs only the database, and nothing is simulated or recorded. A page names the study's files
    by their hashes, and holds no source unless --with-code is given.
    """
    if thresholds and no_what_if:
        raise InputError("--set and --no-what-if contradict each other. Keep one.")
    progress = _count if sys.stderr.isatty() else None
    page = study.report(thresholds={} if no_what_if else thresholds or None, progress=progress, **settings)
    say(f"Wrote {page}.")
