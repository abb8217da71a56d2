"""Serving the dashboard with waitress."""

import contextlib
import logging
import socket
from collections.abc import Callable

import waitress
from threadpoolctl import threadpool_limits

from simsize import methods
from simsize.dashboard import context
from simsize.dashboard.access import Access
from simsize.dashboard.app import create_app
from simsize.spec.errors import InputError, StoreError
from simsize.study import Reader

_THREADS = context.AT_ONCE + context.WAITING + 4  # so that some are always free for light pages


def serve(db: str | None, host: str, port: int, access: Access, say: Callable[[str], None]) -> None:
    """Serve until the process is interrupted. `say` is told the address, once the dashboard listens there."""
    reader = Reader(db)
    try:
        reader.page(size=1)
    except StoreError as error:
        say(f"Warning: {error}")
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:  # waitress's own socket would, on Windows, share a port that is taken
        listener = socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(
            f"Cannot listen on {host}, port {port}: {reason.partition(' (while')[0]}. Give another --port or --host."
        ) from None
    with listener, contextlib.suppress(KeyboardInterrupt):
        methods.load("adaptive")  # now, so that the first what-if is as quick as the rest
        server = waitress.create_server(
            create_app(reader, access),
            sockets=[listener],
            threads=_THREADS,
            max_request_body_size=1024,
            url_prefix=access.prefix,  # whether or not the proxy has taken it off the path
        )
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        say(
            f"The dashboard of {reader.label} is at http://{name}:{listener.getsockname()[1]}{access.front_page}"
        )
        if access.prefix:
            say(f"Through the proxy, put this after its host's name: {access.front_page}")
        if access.token is None:
            say("It has no token, so every user of this machine can read every study.")
        if access.shared:
            say("Anyone with that link can read every study. The connection is not encrypted.")
        say("Ctrl-C stops it.")
        with threadpool_limits(1):  # or a what-if that ends would lift the solver's limit for another
            server.run()
