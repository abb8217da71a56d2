"""Commands that move studies and their results: in, out, and between names and databases."""

import json
import sys
from pathlib import Path
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import entries, example
from simsize.cli.output import emit, emit_said
from simsize.cli.process import say
from simsize.command_lines import command, quoted
from simsize.errors import InputError
from simsize.views.text import counted, duration_text


@click.command(
    "import",
    epilog=example(
        "import cluster-trial earlier.csv",
        "import cluster-trial fits.csv --where \"term == 'arm'\" --column p=p.value",
    ),
)
@options.study
@click.argument("file", type=click.Path())
@click.option("--where", metavar="CONDITION", help="Import only the rows that meet it.")
@entries(
    "--column", "columns", "NAME=HEADER", "replicates=n_sims", "The column that holds NAME. May be repeated."
)
@options.scenario("The rows' scenario, if the table does not say.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it in doubt."
)
@click.option("--sheet", help="A workbook's sheet.")
@click.option("--anyway", is_flag=True, help="Import a table that looks like a repeat or a mistake.")
@click.option("--dry-run", is_flag=True, help="Say how the table is read, and store nothing.")
@options.form
def import_(study: str, form: str, **settings: Any) -> None:
    """Add earlier results from a CSV or xlsx file.

    It needs a column for each design parameter, and either a row for each replicate, with what the simulator
    returns, or counts: a column `replicates`, and one with the successes of each binary outcome.
    """
    from simsize.views.listings import import_view

    found = options.open_study(study).import_results(**settings)
    row = {key: value for key, value in found.items() if key != "result"}
    emit(form, found, [row], lambda: import_view(found))


@click.command(
    epilog=example("export cluster-trial -o record.json", "export cluster-trial --format optuna -o optuna.db")
)
@options.study
@click.option(
    "-o", "--output", "to", type=click.Path(), help="A file, or Optuna's database. Default: stdout."
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json", "optuna"], case_sensitive=False),
    help="Default: as the file's name says, else csv. A table is written as CSV.",
)
@click.option(
    "--what", help="evaluations, designs, table or replicates. Default: evaluations, or in JSON everything."
)
@options.revision
@options.tag
@options.anyway
def export(study: str, to: str | None, form: str | None, **settings: Any) -> None:
    """Write the record as CSV, JSON or an Optuna study."""
    name = options.open_study(study).export(to, "csv" if form == "table" else form, **settings)
    if name is not None:
        url = to if to and "://" in to else f"sqlite:///{to or 'optuna.db'}"
        say(f"Wrote the Optuna study {name}. To see it: optuna-dashboard {quoted(url)}")
    elif to not in (None, "-"):
        say(f"Wrote {to}.")


def _left_out(found: "simsize.Record", remedy: str) -> str:
    lines = [f"  {file.name} ({file.size:,} bytes, SHA-256 {file.sha256})" for file in found.left_out[:10]]
    if len(found.left_out) > 10:
        lines.append(f"  and {len(found.left_out) - 10:,} more")
    if lines:
        lines.insert(0, f"It lacks these data files. {remedy}")
    if found.withheld:
        lines.append(
            f"It lacks {', '.join(found.withheld)}, since profiles and globals may hold tokens or data."
        )
    return "".join(f"\n{line}" for line in lines)


@click.command(epilog=example("archive cluster-trial -o trial.zip --tag submitted"))
@options.study
@click.option("-o", "--output", "to", type=click.Path(), required=True, help="The zip file.")
@options.tag
@click.option("--with-data", is_flag=True, help="Include the data files that the simulator reads.")
@click.option("--no-what-if", is_flag=True, help="Let the report explore no threshold, which is quicker.")
@options.anyway
@options.form
def archive(study: str, form: str, no_what_if: bool, **settings: Any) -> None:
    """Put a whole study in one zip, for a journal or a colleague.

    Hosts become host-1, host-2 and so on. Your code and your notes go in as you wrote them.
    """
    found = options.open_study(study).archive(what_if=not no_what_if, **settings)
    emit_said(form, found, f"Wrote {found.archive}.{_left_out(found, '--with-data includes them.')}")


@click.command(epilog=example("unpack trial.zip trial"))
@click.argument("file", type=click.Path())
@click.argument("folder", type=click.Path())
@options.form
def unpack(file: str, folder: str, form: str) -> None:
    """Make a working study of an archive, in a new FOLDER.

    Nothing is run. Read the simulator's code before you use a command that simulates.
    """
    found = simsize.unpack(file, folder)
    results = command("results", found.study, "--db", Path(found.database))
    lacking = _left_out(found, "Put them beside the study file before you simulate.")
    emit_said(form, found, f"Unpacked {found.study} into {folder}. For its answer: {results}{lacking}")


def _name_line(name: str) -> str:
    return f"name = {json.dumps(name, ensure_ascii=False)}"


@click.command(epilog=example("fork cluster-trial cluster-trial-80"))
@options.study
@click.argument("new")
def fork(study: str, new: str) -> None:
    """Start the study NEW with the same question and evidence.

    Tags stay with the original. The two share the error that `choose` may spend.
    """
    opened = options.open_study(study)
    opened.fork(new).close()
    say(
        f"Forked {opened.name} as {new}. Use it by that name, or copy the study file and write {_name_line(new)}."
    )


@click.command(epilog=example("rename cluster-trial school-trial"))
@options.study
@click.argument("new")
def rename(study: str, new: str) -> None:
    """Give a study the name NEW. Everything else is kept."""
    opened = options.open_study(study)
    old = opened.name
    opened.rename(new)
    say(f"Renamed {old} to {new}. Write {_name_line(new)} in its study file.")


@click.command(epilog=example("delete cluster-trial-80"))
@options.study
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@options.form
def delete(study: str, yes: bool, form: str) -> None:
    """Delete a study for good, and give its space back.

    It says what would be lost, and asks first. The study file and the simulator are left.
    """
    opened = options.open_study(study)
    if not yes:
        say(f"Deleting {opened.name} would lose {_losses(opened.delete(dry_run=True))}.")
        click.echo("Delete it for good? [y/N] ", err=True, nl=False)
        answer = _answer()
        if not answer.endswith("\n") or not sys.stdin.isatty():
            say("")
        if answer.strip().lower() not in ("y", "yes"):
            raise InputError("Nothing was deleted. Answer y, or give --yes. `simsize archive` keeps a copy.")
    found = opened.delete()
    emit_said(form, found, f"Deleted {found.study}: {_losses(found)}.")


def _answer() -> str:
    try:
        return sys.stdin.readline() if sys.stdin else ""
    except OSError:  # nobody is there to ask
        return ""


def _losses(found: "simsize.Record") -> str:
    from simsize.views.phrases import listing

    lost = [f"{counted(found.replicates, 'replicate')} ({duration_text(found.seconds)} of simulation)"]
    counts = {"revision": found.revisions, "check": found.analyses, "note": found.notes}
    lost += [counted(count, noun) for noun, count in counts.items() if count]
    if found.tags:
        lost.append(f"{counted(len(found.tags), 'tag')} ({', '.join(found.tags)})")
    return listing(lost)


@click.group(epilog=example("db upgrade"))
def db() -> None:
    """Migrate or back up a database, or copy a study to another."""


@db.command(epilog=example("db upgrade --db postgresql://host/trials"))
@options.db
def upgrade() -> None:
    """Create a database, or bring it to the current format.

    An SQLite file is backed up first.
    """
    say(f"The database is at the current format, {simsize.upgrade_database(options.chosen_db())}.")


@db.command(epilog=example("db copy cluster-trial postgresql://host/trials"))
@options.study
@click.argument("target")
def copy(study: str, target: str) -> None:
    """Copy a study, whole, to the database TARGET.

    The original stays as it is.
    """
    opened = options.open_study(study)
    say(f"Copied {opened.name} to {opened.copy_to(target)}. Name that database with --db to go on there.")


@db.command(epilog=example("db backup trials-2026-03-02.db"))
@click.argument("file", type=click.Path())
@options.db
def backup(file: str) -> None:
    """Copy an SQLite database safely to the new FILE.

    Workers may go on meanwhile. A plain copy lacks whatever is still in the database's -wal file.
    """
    written = simsize.backup_database(file, options.chosen_db())
    say(f"Wrote {written}, with everything that was stored by now. Name it with --db to use it.")
