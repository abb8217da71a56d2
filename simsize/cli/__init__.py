"""The command line: a thin layer on the API, which each command imports only when it runs."""

import click

from simsize import __version__
from simsize.cli import checking, querying, reporting, revising, running, transferring
from simsize.cli.options import example, remember
from simsize.cli.process import client_version, run_as_process
from simsize.errors import InputError

_SECTIONS = {
    "Most studies need only these": [
        running.init,
        running.check,
        running.run,
        querying.results,
        revising.revise,
        checking.choose,
        reporting.report,
    ],
    "Read a study": [
        querying.list_,
        querying.status,
        querying.evaluations,
        querying.fits,
        querying.predict,
        reporting.plot,
        reporting.dashboard,
    ],
    "Ask more of it": [checking.verify, checking.sensitivity, revising.sweep, checking.enqueue],
    "Run and repair it": [running.worker, running.pause, running.resume, checking.replay, running.discard],
    "Keep its record": [
        querying.history,
        querying.tag,
        querying.note,
        querying.diff,
        querying.compare,
        querying.versions,
    ],
    "Move data": [transferring.import_, transferring.export, transferring.archive, transferring.unpack],
    "Manage studies, and set up": [
        transferring.fork,
        transferring.rename,
        transferring.delete,
        transferring.db,
        running.completion,
    ],
}


class _Sectioned(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{command.name:<11}", command.get_short_help_str(64)) for command in commands]
                )


@click.group(
    "simsize",
    cls=_Sectioned,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=example("init cluster_trial trial", "run trial/study.toml"),
)
@click.version_option(__version__, message="simsize %(version)s")
@click.option("--db", hidden=True, expose_value=False, callback=remember)
@click.option("--step", hidden=True, expose_value=False, callback=remember)
@click.option("--after", hidden=True, expose_value=False, callback=remember)
def cli() -> None:
    """Find the smallest trial designs that meet your constraints, by simulation.

    STUDY is a study's name or its file. Exit codes: 0 for an answer, 1 if the run failed, 2 for bad input.
    """
    version = client_version()
    if version and version.split(".")[:2] != __version__.split(".")[:2]:
        raise InputError(
            f"This is the program of simsize {__version__}, and the package that calls it is {version}. Install the "
            "same release of both, as R's install_simsize() does."
        )


def main() -> None:
    run_as_process(cli)
