"""Commands that move data in and out, manage studies and databases, and set the shell up."""

import json
import sys
from pathlib import Path
from typing import Any

import click
from click.shell_completion import shell_complete

import simsize
from simsize.cli import options
from simsize.cli.options import entries, flag, study_command
from simsize.cli.output import emit, emit_said, listings, say, without
from simsize.command_lines import command, quoted
from simsize.errors import InputError
from simsize.views.text import counted, duration_text


@study_command(
    "import cluster-trial earlier.csv",
    "import cluster-trial fits.csv --where \"term == 'arm'\" --column p=p.value",
)
@click.argument("file", type=click.Path())
@click.option("--where", metavar="CONDITION", help="Import only the rows that meet it.")
@entries(
    "--column columns", "NAME=HEADER", "replicates=n_sims", "The column that holds NAME. May be repeated."
)
@options.scenario("The rows' scenario, if the table does not say.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it in doubt."
)
@click.option("--sheet", help="A workbook's sheet.")
@flag("--anyway", "Import a table that looks like a repeat or a mistake.")
@flag("--dry-run", "Say how the table is read, and store nothing.")
def import_(study: "simsize.Study", form: str, **settings: Any) -> None:
    """Add earlier results from a CSV or xlsx file.

    It needs a column for each design parameter, and either a row for each replicate, with what the simulator
    returns, or counts: a column `replicates`, and one with the successes of each binary outcome.
    """
    imported = study.import_results(**settings)
    emit(form, imported, listings.import_view, [without(imported, "result")])


@study_command("export cluster-trial -o record.json", "export cluster-trial --format optuna -o optuna.db")
@options.output("A file, or Optuna's database. Default: stdout.")
@click.option(
    "--format",
    type=click.Choice(["table", "csv", "json", "optuna"], case_sensitive=False),
    help="Default: as the file's name says, else csv. A table is written as CSV.",
)
@click.option(
    "--what", help="evaluations, designs, table or replicates. Default: evaluations, or in JSON everything."
)
@options.revision
@options.tag
@options.anyway
def export(study: "simsize.Study", to: str | None, format: str | None, **settings: Any) -> None:
    """Write the record as CSV, JSON or an Optuna study."""
    name = study.export(to, "csv" if format == "table" else format, **settings)
    if name is not None:
        url = to if to and "://" in to else f"sqlite:///{to or 'optuna.db'}"
        say(f"Wrote the Optuna study {name}. To see it: optuna-dashboard {quoted(url)}")
    elif to not in (None, "-"):
        say(f"Wrote {to}.")


def _left_out(contents: "simsize.Record", remedy: str) -> str:
    lines = [f"  {file.name} ({file.size:,} bytes, SHA-256 {file.sha256})" for file in contents.left_out[:10]]
    if len(contents.left_out) > 10:
        lines.append(f"  and {len(contents.left_out) - 10:,} more")
    if lines:
        lines.insert(0, f"It lacks these data files. {remedy}")
    if contents.withheld:
        lines.append(
            f"It lacks {', '.join(contents.withheld)}, since profiles and globals may hold tokens or data."
        )
    return "".join(f"\n{line}" for line in lines)


@study_command("archive cluster-trial -o trial.zip --tag submitted")
@options.output("The zip file.", required=True)
@options.tag
@flag("--with-data", "Include the data files that the simulator reads.")
@flag("--no-what-if", "Let the report explore no threshold, which is quicker.")
@options.anyway
def archive(study: "simsize.Study", form: str, no_what_if: bool, **settings: Any) -> None:
    """Put a whole study in one zip, for a journal or a colleague.

    Hosts become host-1, host-2 and so on. Your code and your notes go in as you wrote them.
    """
    packed = study.archive(what_if=not no_what_if, **settings)
    emit_said(form, packed, f"Wrote {packed.archive}.{_left_out(packed, '--with-data includes them.')}")


@options.command("unpack trial.zip trial")
@click.argument("file", type=click.Path())
@click.argument("folder", type=click.Path())
def unpack(file: str, folder: str, form: str) -> None:
    """Make a working study of an archive, in a new FOLDER.

    Nothing is run. Read the simulator's code before you use a command that simulates.
    """
    unpacked = simsize.unpack(file, folder)
    results = command("results", unpacked.study, "--db", Path(unpacked.database))
    lacking = _left_out(unpacked, "Put them beside the study file before you simulate.")
    emit_said(form, unpacked, f"Unpacked {unpacked.study} into {folder}. For its answer: {results}{lacking}")


def _name_line(name: str) -> str:
    return f"name = {json.dumps(name, ensure_ascii=False)}"


@study_command("fork cluster-trial cluster-trial-80")
@click.argument("new")
def fork(study: "simsize.Study", new: str) -> None:
    """Start the study NEW with the same question and evidence.

    Tags stay with the original. The two share the error that `choose` may spend.
    """
    study.fork(new).close()
    say(
        f"Forked {study.name} as {new}. Use it by that name, or copy the study file and write {_name_line(new)}."
    )


@study_command("rename cluster-trial school-trial")
@click.argument("new")
def rename(study: "simsize.Study", new: str) -> None:
    """Give a study the name NEW. Everything else is kept."""
    old = study.name
    study.rename(new)
    say(f"Renamed {old} to {new}. Write {_name_line(new)} in its study file.")


@study_command("delete cluster-trial-80")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
def delete(study: "simsize.Study", yes: bool, form: str) -> None:
    """Delete a study for good, and give its space back.

    It says what would be lost, and asks first. The study file and the simulator are left.
    """
    if not yes:
        say(f"Deleting {study.name} would lose {_losses(study.delete(dry_run=True))}.")
        click.echo("Delete it for good? [y/N] ", err=True, nl=False)
        answer = _answer()
        if not answer.endswith("\n") or not sys.stdin.isatty():
            say("")
        if answer.strip().lower() not in ("y", "yes"):
            raise InputError("Nothing was deleted. Answer y, or give --yes. `simsize archive` keeps a copy.")
    deleted = study.delete()
    emit_said(form, deleted, f"Deleted {deleted.study}: {_losses(deleted)}.")


def _answer() -> str:
    try:
        return sys.stdin.readline() if sys.stdin else ""
    except OSError:  # nobody is there to ask
        return ""


def _losses(stakes: "simsize.Record") -> str:
    from simsize.views.phrases import listing

    lost = [f"{counted(stakes.replicates, 'replicate')} ({duration_text(stakes.seconds)} of simulation)"]
    counts = {"revision": stakes.revisions, "check": stakes.analyses, "note": stakes.notes}
    lost += [counted(count, noun) for noun, count in counts.items() if count]
    if stakes.tags:
        lost.append(f"{counted(len(stakes.tags), 'tag')} ({', '.join(stakes.tags)})")
    return listing(lost)


@options.command("db upgrade --db postgresql://host/trials")
@options.db
def upgrade() -> None:
    """Create a database, or bring it to the current format.

    An SQLite file is backed up first.
    """
    say(f"The database is at the current format, {simsize.upgrade_database(options.chosen_db())}.")


@study_command("db copy cluster-trial postgresql://host/trials")
@click.argument("target")
def copy(study: "simsize.Study", target: str) -> None:
    """Copy a study, whole, to the database TARGET.

    The original stays as it is.
    """
    say(f"Copied {study.name} to {study.copy_to(target)}. Name that database with --db to go on there.")


@options.command("db backup trials-2026-03-02.db")
@click.argument("file", type=click.Path())
@options.db
def backup(file: str) -> None:
    """Copy an SQLite database safely to the new FILE.

    Workers may go on meanwhile. A plain copy lacks whatever is still in the database's -wal file.
    """
    written = simsize.backup_database(file, options.chosen_db())
    say(f"Wrote {written}, with everything that was stored by now. Name it with --db to use it.")


@click.group(commands=[upgrade, copy, backup], epilog=options.example("db upgrade"))
def db() -> None:
    """Migrate or back up a database, or copy a study to another."""


@click.command(epilog='\b\nExample, for ~/.bashrc:\n  eval "$(simsize completion bash)"')
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete commands."""
    shell_complete(context.find_root().command, {}, "simsize", "_SIMSIZE_COMPLETE", f"{shell}_source")
