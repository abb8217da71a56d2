"""A database with a hostile study, Flask's test client on a copy of it, and a real server on 127.0.0.1."""

import html
import re
import shutil
import threading
from contextlib import ExitStack
from urllib.parse import urljoin

import pytest
from flask import url_for
from werkzeug.serving import make_server

import simsize
from simsize.dashboard.app import Access, create_app
from simsize.views.assessed import estimates_table
from tests.report import hostile
from tests.report.conftest import _after, browser, chosen, hostile_db, tabled  # noqa: F401


@pytest.fixture
def database(hostile_db, tmp_path):  # noqa: F811
    """The study `hostile.NAME`, with the tag `first`, a second revision and checks."""
    return shutil.copy(hostile_db, tmp_path / "simsize.db")


def app_of(db, **access):
    """Without `access` it has no token."""
    return create_app(simsize.Reader(db), Access.of(**(access or {"no_token": True})))


def address(name=hostile.NAME):
    with app_of("none.db").test_request_context():
        return url_for("pages.overview", name=name)


def follow(client, url, arguments=None):
    """Get a page, also after a relative redirect, which Flask's client cannot follow."""
    response = client.get(url, query_string=arguments)
    return client.get(urljoin(url, response.location)) if response.location else response


def text_of(response, code=200):
    assert response.status_code == code, response.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", response.text)).split())


def rows_of(response):
    rows = (re.findall(r"<td.*?>(.*?)</td>", row) for row in re.findall(r"(?s)<tr>.*?</tr>", response.text))
    return [list(map(html.unescape, row)) for row in rows if row]


def rows_for(designs):
    return list(map(list, estimates_table(designs, "").rows))


def link_of(response, words):
    """Where the first link that has these words leads."""
    links = re.findall(r'<a [^>]*?href="([^"]*)"[^>]*>(.*?)</a>', response.text)
    return next(html.unescape(target) for target, shown in links if words in html.unescape(shown))


@pytest.fixture
def client(database):
    return app_of(database).test_client()


@pytest.fixture
def serve():
    """Serve a database in this process, and give the address."""
    with ExitStack() as stack:

        def start(db):
            server = make_server("127.0.0.1", 0, app_of(db), threaded=True)
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
            stack.callback(server.shutdown)
            return f"http://127.0.0.1:{server.port}"

        yield start
