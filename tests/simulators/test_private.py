"""What a simulator leaves in the record holds no token, argument or absolute path."""

import os
import shutil
from pathlib import Path

import pytest

import simsize
from simsize.evidence.batches import without_output
from simsize.files.kept_text import relative_paths
from simsize.simulators.base import Crash, Recipe
from simsize.simulators.fingerprint.identity import identify, ship
from simsize.simulators.fingerprint.reads import as_found
from simsize.simulators.python.notebooks import from_function
from tests.simulators.bench import job, needs_r

TOKEN = "MARKER"


def test_only_a_hash_of_a_global_is_kept(tmp_path):
    sources = identify(from_function(lambda: len(TOKEN), tmp_path)).sources
    assert "SHA-256" in sources["<global TOKEN>"] and TOKEN not in str(sources)


def test_a_python_failure_has_relative_paths_and_no_source(bench):
    text = "import warnings\ndef simulate():\n  warnings.warn(__file__)\n  return True"
    assert bench.python(text).run(job()).warnings[0].message == "UserWarning: trial.py"
    failure = bench.python("def simulate():\n  raise ValueError(__file__)  # MARKER").run(job()).failures[0]
    assert failure.trace.splitlines()[1:] == [
        '  File "trial.py", line 2, in simulate',
        "ValueError: trial.py",
    ]


def test_nor_has_it_the_message_of_its_cause(bench):
    text = "def simulate():\n  try: float('MARKER')\n  except ValueError: raise RuntimeError('no fit')"
    trace = bench.python(text).run(job()).failures[0].trace
    assert "ValueError" in trace and trace.endswith("RuntimeError: no fit") and TOKEN not in trace


def test_only_a_hash_is_kept_of_code_from_elsewhere(bench, tmp_path_factory):
    keys = tmp_path_factory.mktemp("elsewhere") / "keys.R"
    keys.write_text("key <- 'MARKER'")
    bench.write("trial.R", f"source('{keys.as_posix()}')")
    sources = identify(Recipe("trial.R:simulate", bench.folder)).sources
    assert len(sources) == 2 and "source(" in sources["trial.R"] and TOKEN not in str(sources)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("no '{folder}/a.csv' in {folder}.", "no 'a.csv' in .."),
        ("{folder}-old/a.csv", "../study-old/a.csv"),
        ('File "/opt/env/lib/python3.11/site-packages/scipy/x.py"', 'File "scipy/x.py"'),
        ("1/2 at https://example.org/tmp/a", "1/2 at https://example.org/tmp/a"),
    ],
)
def test_paths_start_at_the_study_or_a_package(tmp_path, text, expected):
    folder = tmp_path / "study"
    assert relative_paths(text.format(folder=folder.as_posix()), folder) == expected


@needs_r
def test_an_r_failure_has_no_arguments_value(bench):
    calls = [
        'do.call("fit", list(data = pilot))',
        "do.call(fit, list(pilot))",
        'do.call("fit", list(data = 1, other = pilot))',
        'as.character(try(do.call("fit", list(data = pilot)), silent = TRUE))',
    ]
    choice = f"switch(n, {', '.join(calls)})"
    simulator = bench.r(
        f"pilot <- 'MARKER'\nfit <- function(data) stop('no fit')\nsimulate <- function(n) {choice}"
    )
    for number, call in enumerate(calls, 1):
        failure = simulator.run(job(design={"n": number})).failures[0]
        assert TOKEN not in failure.message + failure.trace, call
        assert "no fit" in failure.message or "unused argument (other = ...)" in failure.message, call


@needs_r
def test_nor_has_what_r_prints_as_it_crashes(bench):
    text = """
        fit <- function(data) { tools::pskill(Sys.getpid(), 11); Sys.sleep(5) }
        simulate <- function() do.call("fit", list(rep("MARKER", 2000)))
        """
    with pytest.raises(Crash) as crash:
        bench.r(text).run(job())
    assert TOKEN not in without_output(crash.value.trace)


@needs_r
@pytest.mark.parametrize("place", [".Rprofile", "home/.Rprofile"])
def test_a_profile_is_only_hashed_and_still_reaches_another_host(bench, monkeypatch, tmp_path, place):
    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("R_USER", str(home))
    monkeypatch.delenv("R_PROFILE_USER", raising=False)
    profile = bench.write(place if place == ".Rprofile" else f"../{place}", "source('keys.R')\neffect <- 2\n")
    keys = bench.write("keys.R", "token <- 'MARKER'\n")
    reads = bench.r("simulate <- function() c(size = effect * nchar(token))").run(job()).usage.files
    assert len(reads) == 2 and all(file.sha256 and file.text is None for file in reads.values())
    shipped = ship(Recipe("trial.R:simulate", bench.folder, reads=reads, reads_known=True))
    profile.unlink()
    keys.unlink()
    assert as_found(reads, bench.folder) == reads  # no archive holds them
    assert bench.open(shipped).run(job(count=1)).values["size"].tolist() == [12]


@pytest.mark.skipif(not shutil.which("awk") and not os.environ.get("CI"), reason="awk is not installed")
def test_what_a_program_printed_is_not_stored(cli):
    Path("trial.awk").write_text(
        'NR == 1 { print "MARK" "ER"; print "replicate,p,simsize_error" > out; next }\n'
        '{ srand($NF + 0); u = rand(); print $(NF - 1) "," u * 3 / $1 "," (u > 0.9 ? "no fit" : "") > out }\n'
    )
    command = {"command": ["awk", "-F,", "-v", "out={output}", "-f", "trial.awk", "{input}"]}
    keys = {"power": 0.8, "alpha": 0.05, "design": {"n": {"min": 10, "max": 200}}, "budget": 200, "seed": 1}
    with simsize.create_study(name="a", simulator=command, **keys) as study:
        assert "is not stored" in study.run(workers=1).messages[0].trace
    assert all(TOKEN.encode() not in file.read_bytes() for file in Path().glob("simsize.db*"))
