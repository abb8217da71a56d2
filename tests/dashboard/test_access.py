"""Who may see the dashboard, and the command that serves it."""

import html
import json
import os
import re
import socket
import subprocess
import sys
from urllib.error import HTTPError
from urllib.parse import urljoin
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

import pytest

import simsize
from simsize.dashboard.app import Access
from tests.dashboard.conftest import app_of, text_of
from tests.report import hostile


@pytest.mark.parametrize(
    ("host", "code"),
    [
        *((host, 200) for host in ("localhost:8050", "127.0.0.1:9000", "[::1]:8050", "LOCALHOST.")),
        *(
            (host, 403)
            for host in ("other.example", "localhost.other.example", "192.0.2.1", "a@localhost", "")
        ),
    ],
)
def test_on_loopback_only_its_own_names_are_answered(tmp_path, host, code):
    response = app_of(tmp_path / "secret.db").test_client().get("/", headers={"Host": host})
    assert response.status_code == code
    assert ("secret.db" in response.text) == (code == 200)


def test_another_site_may_link_but_not_load(client):
    for target, code in (("document", 200), ("image", 403), ("empty", 403)):
        headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": target}
        assert client.get("/", headers=headers).status_code == code


@pytest.mark.parametrize("settings", [{"host": "0.0.0.0"}, {"host": ""}, {"names": ["stats.example"]}])
def test_there_is_a_token_unless_it_is_declined_on_loopback(settings):
    assert len(Access.of(**settings).token) == len(Access.of().token) >= 32
    assert Access.of(no_token=True).token is None
    with pytest.raises(simsize.InputError, match="Leave out --no-token"):
        Access.of(**settings, no_token=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--token", "abc", "--no-token"), "contradict"),
        (("--prefix", "https://hub.example/user/me"), "give just the path"),
        (("--prefix", "/a/../b"), "give just the path"),
    ],
)
def test_options_that_cannot_work_are_refused(cli, options, words):
    assert words in cli("dashboard", *options, code=2).err


def test_a_proxy_s_name_is_answered_only_with_a_token(database):
    headers = {"Host": "hub.example", "Authorization": "Bearer right"}
    for access, code in (({"token": "right"}, 200), ({"token": "other"}, 401), ({"no_token": True}, 403)):
        assert (
            app_of(database, prefix="/p", **access).test_client().get("/", headers=headers).status_code
            == code
        )


def test_a_token_is_taken_from_a_link_a_cookie_or_a_header(database):
    client = app_of(database, host="0.0.0.0", token="right").test_client()
    for url in ("/", "/api/studies", "/nowhere", "/?token=jupyter"):
        assert "needs its token" in text_of(client.get(url), 401)
    for url in ("/?simsize_token=wrong", "/?simsize_token=ü"):
        assert "That token is wrong" in text_of(client.get(url), 401)
    bearer = {"Authorization": "Bearer right"}
    assert client.get("/api/studies", headers=bearer | {"Host": "192.0.2.1:8050"}).status_code == 200
    assert client.get("/api/studies", headers=bearer | {"Host": "other.example"}).status_code == 403
    response = client.get("/compare?simsize_token=right&b=x")
    assert response.location == "./compare?b=x"
    assert "HttpOnly" in response.headers["Set-Cookie"]
    assert client.get("/").status_code == 200
    assert client.post("/").status_code == 405


def visitor():
    return build_opener(ProxyHandler({}), HTTPCookieProcessor())


def test_the_command_serves_whoever_has_its_link_until_it_is_stopped(database, spawn):
    process, opener = spawn("dashboard", "--port", 0), visitor()
    link = re.search(r"http://127\.0\.0\.1:\d+/\S+$", process.stderr.readline())[0]
    with pytest.raises(HTTPError, match="401") as refused:
        opener.open(urljoin(link, "api/studies"))
    refused.value.close()
    opener.open(link).close()
    with opener.open(urljoin(link, "api/studies")) as response:
        assert json.load(response)[0]["study"] == hostile.NAME
    process.terminate()
    assert "Traceback" not in process.communicate(timeout=60)[1]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture(scope="module")
def jupyter(tmp_path_factory):
    """The address of a real Jupyter server with jupyter-server-proxy. Its own token is `jup`."""
    if os.environ.get("CI") != "true":
        pytest.importorskip("jupyter_server_proxy")
    home, port = tmp_path_factory.mktemp("jupyter"), free_port()
    settings = {"ip": "127.0.0.1", "port": port, "port_retries": 0, "base_url": "/user/me/"}
    settings |= {"allow_root": True, "open_browser": False, "allow_remote_access": True}
    settings["jpserver_extensions"] = "jupyter_server_proxy=True"
    command = [sys.executable, "-m", "jupyter_server", "--IdentityProvider.token=jup"]
    command += [f"--ServerApp.{name}={value}" for name, value in settings.items()]
    folders = dict.fromkeys(("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"), str(home))
    with subprocess.Popen(
        command, cwd=home, env=os.environ | folders, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            assert any("is running at" in line for line in server.stderr)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.mark.posix
@pytest.mark.parametrize("route", ["proxy", "proxy/absolute"])  # the second leaves its prefix on the path
def test_it_works_behind_jupyter(jupyter, database, spawn, route):
    with simsize.load_study(hostile.NAME, database) as study:
        study.fork("why? #1 50%/b")
    port, opener = free_port(), visitor()
    prefix = f"/user/me/{route}/{port}"
    process = spawn("dashboard", "--port", port, "--prefix", prefix)
    link = process.stderr.readline().partition(f":{port}")[2].strip()

    def visit(url):
        with opener.open(Request(urljoin(jupyter, url), headers={"Host": "hub.example"})) as response:
            assert response.url.startswith(f"{jupyter}{prefix}/")
            assert "simsize_token" not in response.url
            return response.read().decode()

    links = {html.unescape(url) for url in re.findall(r'(?:href|src)="(/[^"]*)"', visit(f"{link}&token=jup"))}
    pages = {url: visit(url) for url in links}
    assert len(pages) == 6  # the styles, the script, the list, the comparison and two studies
    (study,) = (url for url, page in pages.items() if "<h1>why? #1 50%/b</h1>" in page)
    assert "--restore 2" in visit(f"{study}/what-if?cap.clusters=60&token=jup")


def test_a_port_that_is_taken_gets_a_remedy(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Give another --port" in cli("dashboard", "--port", taken.getsockname()[1], code=2).err


def test_giving_the_token_leads_to_the_view_that_was_asked_for(database):
    client = app_of(database, token="right").test_client()
    assert '<input type="hidden" name="tag" value="first">' in client.get("/studies/a/answer?tag=first").text
    assert client.get("/studies/a%252Fb?simsize_token=right").location == "./a%252Fb"
