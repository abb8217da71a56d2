"""Who may see the dashboard: its token, the names that it answers to, and the path under which a proxy serves it."""

import hmac
import ipaddress
import re
import secrets
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlencode

from flask import abort, g, request
from werkzeug import Response

from simsize.dashboard.context import same_page
from simsize.errors import InputError

TOKEN_KEY = "simsize_token"  # in an address. Behind Jupyter, `token` is Jupyter's own.
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d+)?", re.ASCII)
_TOKEN = re.compile(r"[\w.~+/=-]+", re.ASCII)
_PREFIX = re.compile(r"(/(?!\.+(/|$))[\w.~@+=, -]+)*", re.ASCII)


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
