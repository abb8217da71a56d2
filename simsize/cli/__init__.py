"""The command line: a thin layer on the API, which is imported only when a command runs."""

from types import ModuleType

import click

from simsize import __version__
from simsize.cli import asking, essentials, managing, moving, reading, recording, repairing
from simsize.cli.options import example, remember
from simsize.cli.process import client_version, run_as_process
from simsize.errors import InputError


def _commands_in(module: ModuleType) -> list[click.Command]:
    """In the order of their definitions, without those that belong to a group."""
    commands = [value for value in vars(module).values() if isinstance(value, click.Command)]
    inner = [each for group in commands if isinstance(group, click.Group) for each in group.commands.values()]
    return [command for command in commands if command not in inner]


_SECTIONS = {
    "Most studies need only these": _commands_in(essentials),
    "Read a study": _commands_in(reading),
    "Ask more of it": _commands_in(asking),
    "Run and repair it": _commands_in(repairing),
    "Keep its record": _commands_in(recording),
    "Move data": _commands_in(moving),
    "Manage studies, and set up": _commands_in(managing),
}


class _Sectioned(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            rows = [(f"{command.name:<11}", command.get_short_help_str(64)) for command in commands]
            with formatter.section(title):
                formatter.write_dl(rows)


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
