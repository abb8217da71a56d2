"""Commands that move results in and out."""

from pathlib import Path
from typing import Any

import click

import simsize
from simsize.cli import options
from simsize.cli.options import entries, study_command
from simsize.cli.output import emit, emit_said, listings, without
from simsize.cli.process import say
from simsize.command_lines import command, quoted


@study_command(
    "import cluster-trial earlier.csv",
    "import cluster-trial fits.csv --where \"term == 'arm'\" --column p=p.value",
)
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
@click.option("--with-data", is_flag=True, help="Include the data files that the simulator reads.")
@click.option("--no-what-if", is_flag=True, help="Let the report explore no threshold, which is quicker.")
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
