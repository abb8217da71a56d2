"""The Flask application: its addresses, its headers, and a plain message for whatever goes wrong."""

import logging
import re
from contextlib import ExitStack
from importlib import resources
from urllib.parse import quote, unquote

import jinja2
from flask import Flask, abort, g, jsonify, make_response, request, url_for
from werkzeug import Response
from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter

from simsize.dashboard import downloads, pages, presenting, what_if
from simsize.dashboard.access import TOKEN_KEY, Access
from simsize.dashboard.context import Shared, message_of
from simsize.report import templating
from simsize.spec.errors import SimsizeError, StoreError
from simsize.study import Reader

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
