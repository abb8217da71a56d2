"""The command that serves the dashboard."""

import click
from click.core import ParameterSource

from simsize.cli import options
from simsize.cli.options import example
from simsize.cli.process import say
from simsize.spec.errors import InputError


@click.command(
    epilog=example(
        "dashboard",
        "dashboard --db postgresql://host/trials --host 0.0.0.0",
        "dashboard --prefix /user/me/proxy/8050",
    )
)
@options.db
@click.option("--host", default="127.0.0.1", help="The address to listen on. Default: this machine alone.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8050, help="Default: 8050. 0 takes a free one."
)
@click.option(
    "--token",
    envvar="SIMSIZE_TOKEN",
    help="What visitors must give. Default: SIMSIZE_TOKEN; else a random one, which is in the printed link.",
)
@click.option("--no-token", is_flag=True, help="Let every user of this machine in. Only on loopback.")
@click.option("--prefix", default="", metavar="PATH", help="The path under which a proxy serves it.")
@click.option(
    "--allow-host", "names", metavar="NAME", multiple=True, help="Another name by which visitors reach it."
)
def dashboard(
    host: str, port: int, token: str | None, no_token: bool, prefix: str, names: tuple[str, ...]
) -> None:
    """Serve the studies to a browser, to read and to ask what-ifs.

    It never runs a simulator, and never writes to the database.
    """
    from simsize.dashboard.access import Access
    from simsize.dashboard.server import serve

    if no_token and click.get_current_context().get_parameter_source("token") == ParameterSource.COMMANDLINE:
        raise InputError("--token and --no-token contradict each other. Give one of them.")
    host = host.strip("[]")
    serve(
        options.chosen_db(), host, port, Access.of(host, token, names, no_token=no_token, prefix=prefix), say
    )
