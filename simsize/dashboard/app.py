"""The Flask application: its addresses, its headers, and a plain message for whatever goes wrong."""

import contextlib
import logging
import re
import socket
from collections.abc import Callable
from contextlib import ExitStack
from importlib import resources
from urllib.parse import quote, unquote

import jinja2
import waitress
from flask import Flask, abort, g, jsonify, make_response, request, url_for
from threadpoolctl import threadpool_limits
from werkzeug import Response
from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter

from simsize import methods
from simsize.api import Reader
from simsize.dashboard import context, downloads, pages, presenting, what_if
from simsize.dashboard.access import TOKEN_KEY, Access
from simsize.dashboard.context import Shared, message_of
from simsize.errors import InputError, SimsizeError, StoreError
from simsize.views import templating

log = logging.getLogger("simsize")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src data:; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_UNEXPECTED = (
    "Load the page again: the study may have been changed or deleted just now. If this goes on, the cause is "
    "printed where the dashboard was started."
)
_TITLES = {
    400: "That cannot be answered",
    401: "A token is needed",
    403: "Refused",
    404: "Not found",
    503: "Not available just now",
}


class _StudyName(BaseConverter):
    """One step of a path. What a browser, a proxy or the server would take for more than a name is escaped twice."""

    def to_python(self, value: str) -> str:
        return unquote(value)

    def to_url(self, value: str) -> str:
        escaped = re.sub(r"[%/?#]", lambda found: quote(found[0], safe=""), value)
        return quote(escaped if escaped.strip(".") else escaped.replace(".", "%2E"), safe="")


class _AnyText(BaseConverter):
    """Any number of steps of a path, for scripts, which escape a name once."""

    regex = r"[\s\S]+"
    part_isolating = False


def create_app(reader: Reader, access: Access) -> Flask:
    """Make the dashboard of one database, as a WSGI application."""
    app = Flask(__name__, static_folder=None)
    app.url_map.converters |= {"study": _StudyName, "anything": _AnyText}
    app.url_map.merge_slashes = False
    app.json.sort_keys = False  # type: ignore[attr-defined]
    app.extensions["simsize"] = state = Shared(reader)
    templates = templating.environment(jinja2.PackageLoader("simsize.dashboard"))
    templates.globals |= {"url_for": url_for, "request": request, "g": g, "token_key": TOKEN_KEY}
    templates.globals["database"] = state.label
    templates.filters |= presenting.FILTERS
    app.extensions["templates"] = templates
    for views in (pages.views, what_if.views, downloads.views, downloads.api):
        app.register_blueprint(views)
    app.add_url_rule("/static/<name>", "asset", _asset)
    app.before_request(_begin)
    app.before_request(access.check)
    app.after_request(_with_headers)
    app.teardown_request(lambda error: g.pop("resources", ExitStack()).close())
    app.register_error_handler(Exception, _explain)
    return app


def _begin() -> None:
    g.resources = ExitStack()


def _asset(name: str) -> Response:
    """The report's styles or scripts, and then the dashboard's own."""
    kinds = {
        "dashboard.css": ("text/css", ("theme.css", "explorer.css")),
        "dashboard.js": ("text/javascript", ("charts.js", "page.js")),
    }
    if name not in kinds:
        abort(404)
    mimetype, common = kinds[name]
    own = (resources.files("simsize.dashboard") / "static" / name).read_text(encoding="utf-8")
    response = Response(
        templating.assets(*common) + own, mimetype=mimetype, headers={"Cache-Control": "no-cache"}
    )
    response.add_etag()
    return response.make_conditional(request)


def _with_headers(response: Response) -> Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    return response


def _explain(error: Exception) -> Response:
    headers = []
    if isinstance(error, HTTPException):
        code, message = error.code or 500, str(error.description)
        headers = [pair for pair in error.get_headers() if pair[0] != "Content-Type"]
    elif isinstance(error, SimsizeError):
        code, message = 503 if isinstance(error, StoreError) else 400, str(error)
    else:
        log.error("The dashboard could not answer %s: %s: %s", request.path, type(error).__name__, error)
        code, message = 500, _UNEXPECTED
    message = message_of(message)
    if request.path.startswith("/api/"):
        return make_response(jsonify(error=message), code, headers)
    title = _TITLES.get(code, "This page could not be made")
    page = presenting.render("message.html", title=title, message=message, code=code)
    return make_response(page, code, headers)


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
