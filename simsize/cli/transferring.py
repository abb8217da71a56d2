"""Commands that bring results in, and take the record out."""

from typing import Any

import click

from simsize.cli import options
from simsize.cli.options import example
from simsize.cli.output import emit
from simsize.cli.process import say
from simsize.command_lines import quoted


def _headers(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    headers = {}
    for pair in pairs:
        name, _, header = (part.strip() for part in pair.partition("="))
        if not (name and header) or name in headers:
            raise click.BadParameter(
                f"'{pair}'. Write NAME=HEADER, once for each name, as in replicates=n_sims."
            )
        headers[name] = header
    return headers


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
@click.option(
    "--column",
    "columns",
    metavar="NAME=HEADER",
    multiple=True,
    callback=_headers,
    help="The column that holds NAME, such as replicates=n_sims. May be repeated.",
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
    emit(
        form,
        found,
        [{key: value for key, value in found.items() if key != "result"}],
        lambda: import_view(found),
    )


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
@click.option("--tag", metavar="LABEL", help="The study as it stood at this tag.")
@click.option("--anyway", is_flag=True, help="Go on although some text looks like a password or a token.")
def export(study: str, to: str | None, form: str | None, **settings: Any) -> None:
    """Write the record as CSV, JSON or an Optuna study."""
    name = options.open_study(study).export(to, "csv" if form == "table" else form, **settings)
    if name is not None:
        url = to if to and "://" in to else f"sqlite:///{to or 'optuna.db'}"
        say(f"Wrote the Optuna study {name}. To see it: optuna-dashboard {quoted(url)}")
    elif to not in (None, "-"):
        say(f"Wrote {to}.")
