"""A distinct marker is planted wherever a user's private text can be, and sought in the bytes of every output."""

import html
import json
import re
import shutil
import socket
import tomllib
import zipfile
from functools import partial
from pathlib import Path
from urllib.parse import urljoin, urlsplit

import pytest

import simsize
from simsize.dashboard.app import Access, create_app
from tests import small_study
from tests.simulators.bench import needs_r

pytestmark = pytest.mark.usefixtures(
    "undrawn"
)  # a report's images are in Base64, where no marker can be seen

MARKERS = (
    *("code", "note", "host", "path", "data", "global", "environment"),
    *("personal-profile", "project-profile", "sourced-by-profile", "renviron"),
)
KEYS = 'on_failure = "drop"\nfiles = ["listed.csv"]\n' + small_study.STUDY.replace("2000", "600")
IN_PYTHON = """\
import math, os, warnings  # MARK-code

ROWS = [open(name).read() for name in ("pilot.csv", "../near.csv", os.path.expanduser("~/far.csv"))]
SETTING = os.environ.get("TRIAL_SETTING")

def fit(rows, fails):
    if fails:
        raise ValueError("no fit in " + __file__)  # MARK-code

def simulate(n, effect, rng):
    fit(ROWS, rng.random() < 0.01)
    if rng.random() < 0.01:
        warnings.warn("slow in " + os.getcwd())
    return {"p": 0.5 * math.erfc(rng.normal(effect * math.sqrt(n / 2)) / math.sqrt(2))}
"""
IN_R = """\
pilot <- read.csv("pilot.csv")  # MARK-code

fit <- function(data, fails) if (fails) stop("no fit in ", getwd())

simulate <- function(n, effect) {
  do.call(fit, list(data = pilot, fails = runif(1) < 0.01))
  c(p = pnorm(-rnorm(1, effect * sqrt(n / 2))))
}
"""
IN_A_SCRIPT = """\
def simulate(n, effect, rng):
    assert ROWS and SETTING
    if rng.random() < 0.01:
        raise ValueError("no fit")
    return {"p": 0.5 * math.erfc(rng.normal(effect * math.sqrt(n / 2)) / math.sqrt(2))}
"""
FILES = {
    "work/trial/pilot.csv": "patient\nMARK-data\n",
    "work/trial/listed.csv": "MARK-data\n",
    "work/near.csv": "MARK-data\n",
    "far.csv": "MARK-data\n",
    ".Rprofile": 'Sys.setenv(GITHUB_PAT = "MARK-personal-profile")\n',
    ".Renviron": "REGISTRY=MARK-renviron\n",
    "work/trial/.Rprofile": 'options(registry = "MARK-project-profile")\nsource("keys.R")\nsource("~/.Rprofile")\n',
    "work/trial/keys.R": 'key <- "MARK-sourced-by-profile"\n',
}


def plant(root, kind):
    """A home folder with a study that has been run, checked, revised and tagged."""
    home = root / "MARK-path"
    folder = home / "work/trial"
    file = small_study.write(folder, IN_PYTHON, KEYS)
    for name, text in FILES.items():
        (home / name).write_text(text)
    opened = partial(simsize.load_study, file)
    if kind == "script":
        script = {"__name__": "__main__", "ROWS": ["MARK-global"], "SETTING": "MARK-global"}
        exec(f"import math\n{IN_A_SCRIPT}", script)
        opened = partial(simsize.create_study, **tomllib.loads(KEYS) | {"simulator": script["simulate"]})
    elif kind == "r":
        (folder / "trial.R").write_text(IN_R)
        small_study.edit(file, "trial.py", "trial.R")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("HOME", "USERPROFILE", "R_USER"):
            patch.setenv(name, str(home))
        patch.setenv("TRIAL_SETTING", "MARK-environment")
        patch.setattr(socket, "gethostname", lambda: "MARK-host")
        patch.chdir(folder)
        with opened() as study:
            assert study.run(workers=1).failed > 0
            study.verify({"n": 140}, 200, workers=1)
            study.tag("sent", note="MARK-note")
            study.revise(power=0.8)
            study.discard(host="MARK-host")
            study.discard(undo=True)


@pytest.fixture(scope="module", params=["python", "script", pytest.param("r", marks=needs_r)])
def planted(request, made_once):
    """The kind of simulator, and the home folder of its study."""
    return request.param, made_once(plant, request.param) / "MARK-path"


@pytest.fixture
def here(planted, cli, tmp_path, monkeypatch):
    """Work in a copy of the planted home, whose path has the same marker."""
    home = Path(shutil.copytree(planted[1], tmp_path / "MARK-path"))
    for name in ("HOME", "USERPROFILE", "R_USER"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.chdir(home / "work/trial")
    return home


def markers_in(content):
    return {found.decode() for found in re.findall(f"MARK-({'|'.join(MARKERS)})".encode(), content)}


def assert_only(allowed, contents):
    """`contents` has bytes by name. Every output may hold the user's notes."""
    found = {name: markers_in(content) - {*allowed, "note"} for name, content in contents.items()}
    assert {name: markers for name, markers in found.items() if markers} == {}


def read(*names):
    return {str(name): Path(name).read_bytes() for name in names}


def unzipped(name):
    with zipfile.ZipFile(name) as archive:
        return {member: member.encode() + archive.read(member) for member in archive.namelist()}


def test_the_database_and_its_copies_hold_only_code_notes_and_hosts(planted, here, cli):
    cli("db", "backup", "backup.db")
    cli("db", "copy", "z", "copy.db")
    stored = read(*Path().glob("*.db*"))
    assert_only({"code", "host"}, stored)
    assert markers_in(stored["backup.db"]) >= {"note", "host"}


def test_no_command_prints_a_marker(here, cli):
    commands = ("results", "status", "evaluations", "fits", "history", "versions", "diff")
    printed = {
        f"{command} {form}": cli(command, "z", "--format", form).out.encode()
        for command in commands
        for form in ("table", "json", "csv")
    }
    assert_only({"host"}, printed)
    assert b"no fit" in printed["results json"]


def test_no_export_report_or_figure_holds_a_marker(planted, here, cli):
    for what in ("evaluations", "designs", "replicates"):
        cli("export", "z", "--what", what, "-o", f"out-{what}.csv")
    cli("export", "z", "--what", "table", "--tag", "sent", "-o", "out-table.csv")
    cli("export", "z", "-o", "out-optuna.db")
    cli("plot", "z", "-o", "out-figure.svg")
    assert_only((), read(*Path().glob("out-*")))
    cli("report", "z", "--no-what-if", "-o", "report.html")
    assert_only({"host"}, read("report.html"))
    cli("report", "z", "--no-what-if", "--with-code", "-o", "code.html")
    assert b"no fit" not in Path("report.html").read_bytes() and b"no fit" in Path("code.html").read_bytes()
    cli("export", "z", "-o", "record.json")
    for name, content in read("code.html", "record.json").items():
        assert_only({"code", "host"}, {name: content})
        assert planted[0] == "script" or "code" in markers_in(content)


def test_no_page_or_download_of_the_dashboard_holds_a_marker(planted, here):
    client = create_app(simsize.Reader(), Access.of(no_token=True)).test_client()
    pages, waiting = {}, ["/", "/api/studies/z/status", "/api/studies/z/results"]
    while waiting:
        address = waiting.pop(0)
        page = urlsplit(address).path
        # Images are slow to draw, and so is the report, of which one is enough.
        if page not in pages and not page.endswith((".png", ".pdf", ".svg", "report.html")):
            pages[page] = client.get(address, follow_redirects=True).data
            links = re.findall(r'(?:href|src)="([^"#:]+)"', pages[page].decode(errors="replace"))
            waiting += [urljoin(address, html.unescape(link)) for link in links]
    if planted[0] == "python":
        pages["report.html"] = client.get("/studies/z/report.html").data
        assert b"no fit" not in pages["report.html"] and b"Failures and warnings" in pages["report.html"]
    assert_only({"host"}, pages)
    assert {"evaluations.csv", "designs.csv", "timeline"} <= {page.split("/")[-1] for page in pages}


def test_an_archive_holds_no_marker_and_says_what_it_lacks(planted, here, cli):
    said = cli("archive", "z", "-o", "z.zip", "--no-what-if").out
    members = unzipped("z.zip")
    assert_only({"code"}, members)
    lacking = {
        "python": "../near.csv",
        "script": "global SETTING",
        "r": ".Rprofile",
    }
    for text in (said, members["README.md"].decode(), members["manifest.json"].decode()):
        assert lacking[planted[0]] in text


def test_an_archive_with_data_replays_and_goes_on_once_the_original_is_gone(planted, here, cli, monkeypatch):
    cli("archive", "z", "-o", here.parent / "z.zip", "--no-what-if", "--with-data", "--tag", "sent")
    monkeypatch.chdir(here.parent)
    assert_only({"code", "data"}, unzipped("z.zip"))
    if planted[0] == "script":
        return
    shutil.rmtree(here)
    file = Path(cli("unpack", "z.zip", "there", "--format", "json").json["file"])
    here.mkdir()
    (here / ".Rprofile").write_text("options(digits = 5)  # the reader's own\n")
    if planted[0] == "python":  # its code reads that file from the home folder
        shutil.copy(file.parent / "external/far.csv", here)
    monkeypatch.chdir("there")
    assert "what was stored" in cli("replay", "z").out
    result = json.loads(cli("run", "z", "--more", 100, "--workers", 1, "--format", "json").out)
    assert (result["revision"], result["spent"]) == (1, 700)
