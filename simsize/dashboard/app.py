"""The Flask application: who may see it, its addresses and headers, and a plain message for whatever goes wrong."""

import hmac
import ipaddress
import logging
import re
import secrets
import socket
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import resources
from urllib.parse import quote, unquote, urlencode

import waitress
from flask import Flask, abort, g, jsonify, make_response, request
from threadpoolctl import threadpool_limits
from werkzeug import Response
from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter

from simsize import methods
from simsize.api import Reader
from simsize.dashboard import pages
from simsize.dashboard.pages import TOKEN_KEY, Shared, message_of, same_page
from simsize.errors import InputError, SimsizeError, StoreError
from simsize.views import page

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d+)?", re.ASCII)
_TOKEN = re.compile(r"[\w.~+/=-]+", re.ASCII)
_PREFIX = re.compile(r"(/(?!\.+(/|$))[\w.~@+=, -]+)*", re.ASCII)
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


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"


def _name_in(header: str) -> str:
    """The name in a Host header, or "" if that is malformed."""
    found = _HOST.fullmatch(header.lower())
    return (found[1] or found[2]).removesuffix(".") if found else ""


def _path_of(prefix: str) -> str:
    """The prefix as WSGI has it: unescaped, with a slash before each step and none at the end."""
    path = f"/{unquote(prefix).strip('/')}".removesuffix("/")
    if not _PREFIX.fullmatch(path):
        raise InputError(f"--prefix {prefix}: give just the path, such as /user/me/proxy/8050.")
    return path


@dataclass(frozen=True)
class Access:
    """The rules for a request. With `shared`, other machines can connect, and there is always a `token`."""

    shared: bool
    names: frozenset[str]
    token: str | None
    prefix: str

    @classmethod
    def of(
        cls,
        host: str = "127.0.0.1",
        token: str | None = None,
        names: Iterable[str] = (),
        *,
        no_token: bool = False,
        prefix: str = "",
    ) -> "Access":
        """Make the rules for listening on `host`. Any further name means a proxy, and so other machines."""
        if token and not _TOKEN.fullmatch(token):
            raise InputError("A token may have only ASCII letters, digits and . _ ~ + / = -. Choose another.")
        known = {host.lower()}
        for name in names:
            if not _name_in(name):
                raise InputError(f"--allow-host {name}: give just a name, such as stats.example.org.")
            known.add(_name_in(name))
        if shared := not all(map(_is_loopback, known)):
            known.add(socket.gethostname().lower())
        if no_token and shared:
            raise InputError(
                "With that --host or --allow-host other machines can connect, so there must be a token. "
                "Leave out --no-token."
            )
        token = None if no_token else token or secrets.token_urlsafe(24)
        return cls(shared, frozenset(known), token, _path_of(prefix))

    @property
    def front_page(self) -> str:
        """The printed link, after the host's name."""
        query = f"?{urlencode({TOKEN_KEY: self.token})}" if self.token else ""
        return f"{quote(self.prefix, safe='/@+=,')}/{query}"

    def _answers_to(self, name: str) -> bool:
        """Another site can point its own name at this machine. It cannot do so with a numeric address.

        A proxy passes on its own name, whatever that is, and then the token alone keeps other sites out.
        """
        if self.prefix and self.token:
            return True
        return name in self.names or _is_loopback(name) or (self.shared and _address(name) is not None)

    def check(self) -> Response | None:
        """Refuse the current request, or let it pass. A token in a page's address moves to a cookie."""
        if not self._answers_to(_name_in(request.headers.get("Host", ""))):
            abort(403, "The dashboard does not answer to this name. Its option --allow-host adds one.")
        elsewhere = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if elsewhere and request.headers.get("Sec-Fetch-Dest") != "document":
            abort(403, "Other sites may link to the dashboard, but not load it.")
        if self.token is None or request.endpoint == "asset":
            g.admitted = True
            return None
        cookie = f"simsize-{request.environ['SERVER_PORT']}"  # a host's ports share their cookies
        header = request.authorization
        bearer = header.token if header and header.type == "bearer" else None
        given = [one for one in (request.args.get(TOKEN_KEY), bearer, request.cookies.get(cookie)) if one]
        if not given:
            abort(401, "This dashboard needs its token. Whoever started it was shown a link that has it.")
        if not any(hmac.compare_digest(one.encode(), self.token.encode()) for one in given):
            abort(401, "That token is wrong. Use the link that was printed when the dashboard last started.")
        g.admitted = True
        if TOKEN_KEY not in request.args or request.blueprint == "api":
            return None
        response = same_page(**{TOKEN_KEY: None})
        response.set_cookie(cookie, self.token, path=f"{self.prefix}/", httponly=True, samesite="Lax")
        return response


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
    app.extensions["simsize"] = Shared(reader)
    app.register_blueprint(pages.views)
    app.register_blueprint(pages.api)
    app.add_url_rule("/static/<name>", "asset", _asset)
    app.before_request(lambda: setattr(g, "resources", ExitStack()))
    app.before_request(access.check)
    app.after_request(_with_headers)
    app.teardown_request(lambda error: g.pop("resources", ExitStack()).close())
    app.register_error_handler(Exception, _explain)
    return app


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
    response = Response(page.assets(*common) + own, mimetype=mimetype, headers={"Cache-Control": "no-cache"})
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
    shown = pages.render("message.html", title=title, message=message, code=code)
    return make_response(shown, code, headers)


_THREADS = pages.AT_ONCE + pages.WAITING + 4  # so that some are always free for light pages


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
    with listener, suppress(KeyboardInterrupt):
        methods.load("adaptive")  # now, so that the first what-if is as quick as the rest
        server = waitress.create_server(
            create_app(reader, access),
            sockets=[listener],
            threads=_THREADS,
            max_request_body_size=1024,
            url_prefix=access.prefix,  # whether or not the proxy has taken it off the path
        )
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        port = listener.getsockname()[1]
        say(f"The dashboard of {reader.label} is at http://{name}:{port}{access.front_page}")
        if access.prefix:
            say(f"Through the proxy, put this after its host's name: {access.front_page}")
        if access.token is None:
            say("It has no token, so every user of this machine can read every study.")
        if access.shared:
            say("Anyone with that link can read every study. The connection is not encrypted.")
        say("Ctrl-C stops it.")
        with threadpool_limits(1):  # or a what-if that ends would lift the solver's limit for another
            server.run()
