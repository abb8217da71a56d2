"""Each command's output, in each format."""

import csv
import io
import os
import pickle
import subprocess
import sys

import pytest

import simsize
from simsize.cli import cli as root
from simsize.deferred import defer
from tests import small_study

PRINTING = [
    ["list"],
    ["status", "z"],
    ["results", "study.toml"],
    ["run", "study.toml"],
    ["revise", "z", "--set", "power=0.8", "--dry-run"],
    ["history", "z"],
    ["diff", "z", "1", "1"],
    ["sweep", "z", "--set", "power=0.7,0.8"],
    ["evaluations", "z", "--where", "n > 50"],
    ["fits", "z"],
    ["predict", "z", "--design", "n=100"],
    ["verify", "z", "--replicates", "20", "--workers", "1"],
    ["sensitivity", "z", "--vary", "effect=0.1:0.9", "--points", "2", "--replicates", "30", "--workers", "1"],
    ["replay", "z", "--design", "n=100", "--replicate", "0"],
    ["check", "study.toml"],
    ["init"],
]


def table_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize("command", PRINTING, ids=lambda command: command[0])
def test_data_goes_to_stdout_in_every_format(finished, cli, command):
    assert cli(*command, "--format", "json").json
    rows = table_of(cli(*command, "--format", "csv").out)
    assert rows
    assert all(None not in row and None not in row.values() for row in rows)
    assert cli(*command).out.count("\n") >= 2


def test_the_json_is_the_apis(finished, cli):
    printed = cli("results", "z", "--format", "json").json
    assert printed == finished.results().to_dict()
    assert list(printed)[:9] == [
        *(
            "study",
            "revision",
            "status",
            "method",
            "replicates",
            "failed",
            "confidence",
            "guarantee",
            "designs",
        )
    ]
    assert printed["designs"][0]["constraints"]["power"].keys() == {"estimate", "low", "high"}


def test_revise_takes_each_kind_of_change(finished, cli):
    cli(
        *(
            "revise",
            "z",
            "--set",
            "power=80%",
            "--constraint",
            "cap=n <= 390",
            "--outcome",
            "reject=p <= 0.05",
        ),
        *(
            "--minimise",
            "cost=3 * n",
            "--drop",
            "participants",
            "--range",
            "n=20:380:5",
            "--confidence",
            "0.9",
        ),
        *("--scenario", "small.effect=0.3", "--on-failure", "drop"),
    )
    changed = {change.key: change.after for change in finished.diff().changes}
    assert changed == {
        "constraints.power": "alternative.reject >= 0.8",
        "constraints.cap": "n <= 390",
        "outcomes.reject": "p <= 0.05",
        "minimize.cost": "3 * n",
        "minimize.participants": None,
        "design.n": {"min": 20, "max": 380, "step": 5},
        "confidence": 0.9,
        "scenarios.small.effect": 0.3,
        "on_failure": "drop",
    }


def test_a_long_set_is_a_selection_that_says_how_to_see_the_rest(finished, cli):
    short = cli("revise", "z", "--maximize", "power=alternative.reject").out
    count = len(finished.results().designs)
    assert f"15 of {count} designs" in short
    assert "`simsize results z --all`" in short
    assert (
        cli("results", "z", "--all").out.count(" to 0.") + cli("results", "z", "--all").out.count(" to 1.")
        >= count
    )


@pytest.mark.parametrize("note", ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", " =1"])
def test_csv_never_holds_a_formula(finished, cli, note):
    finished.revise(power=0.8, note=note)
    assert table_of(cli("history", "z", "--format", "csv").out)[1]["note"] == f"'{note}"


def test_a_semicolon_cannot_open_a_formula_where_it_separates_cells(finished, cli):
    finished.revise(power=0.8, note="a;=1+1")
    assert '"a;=1+1"' in cli("history", "z", "--format", "csv").out


def test_users_text_cannot_steer_the_terminal(finished, cli):
    finished.revise(power=0.8, note="[bold]é \x1b]0;title\x07 '; DROP TABLE simsize_study; --")
    shown = cli("history", "z").out
    assert "[bold]é" in shown
    assert "DROP TABLE" in shown
    assert "\x1b" not in shown


def test_the_database_is_the_option_else_the_variable_else_the_default(finished, cli, monkeypatch):
    cli("db", "copy", "z", "other.db")
    finished.revise(power=0.8)
    assert cli("list", "--format", "json").json[0]["revision"] == 2
    monkeypatch.setenv("SIMSIZE_DB", "other.db")
    assert cli("list", "--format", "json").json[0]["revision"] == 1
    assert cli("list", "--db", "sqlite:///simsize.db", "--format", "json").json[0]["revision"] == 2
    assert cli("--db", "simsize.db", "list", "--format", "json").json[0]["revision"] == 2


def test_reading_creates_no_database(cli, tmp_path):
    small_study.write(tmp_path)
    assert cli("list", "--format", "json").json == []
    cli("check", "study.toml")
    assert "Run it first" in cli("results", "study.toml", code=2).err
    assert not (tmp_path / "simsize.db").exists()


def test_init_overwrites_nothing(cli, tmp_path):
    cli("init", "t_test", "mine")
    cli("init", "t_test", "mine")
    (tmp_path / "mine/trial.py").write_text("my work")
    assert "exists already" in cli("init", "t_test", "mine", code=2).err
    assert (tmp_path / "mine/trial.py").read_text() == "my work"


def every_command(group, path=()):
    for name, command in getattr(group, "commands", {}).items():
        yield (*path, name)
        yield from every_command(command, (*path, name))


def test_each_commands_help_has_an_example(cli):
    for path in every_command(root):
        assert f"simsize {' '.join(path)}" in cli(*path, "--help").out.partition("Example")[2]


def test_help_and_version_load_no_heavy_library():
    code = (
        "import sys, simsize.cli; print([*sys.modules.keys() & {'numpy', 'sqlalchemy', 'pydantic', 'rich'}])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    version = subprocess.check_output([sys.executable, "-m", "simsize", "--version"], text=True)
    assert version.strip() == f"simsize {simsize.__version__}"


def test_status_and_list_load_no_library_that_parses_or_solves(finished):
    code = (
        "import sys, simsize.cli\n"
        "for words in (['list'], ['status', 'z']): simsize.cli.cli.main(words, standalone_mode=False)\n"
        "print([*sys.modules.keys() & {'pydantic', 'scipy.special', 'matplotlib', 'simsize.engine.planner'}])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], encoding="utf-8", errors="replace").endswith(
        "[]\n"
    )


def test_the_shell_completes_study_names(finished, cli, spawn):
    assert "_SIMSIZE_COMPLETE=bash_complete" in cli("completion", "bash").out
    asked = {"_SIMSIZE_COMPLETE": "bash_complete", "COMP_WORDS": "simsize results z", "COMP_CWORD": "2"}
    assert spawn(env=os.environ | asked).communicate()[0].strip() == "plain,z"


@pytest.mark.posix  # a pseudo-terminal
def test_a_terminal_gets_a_bar(spawn, tmp_path):
    slow = small_study.SIMULATOR.replace("    z =", "    __import__('time').sleep(0.02)\n    z =")
    small_study.write(tmp_path, slow)
    ours, theirs = os.openpty()
    arguments = "run", "study.toml", "--budget", 150, "--workers", 1
    spawn(*arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    with os.fdopen(ours, "rb", buffering=0) as screen:
        drawn = b""
        while b" left" not in drawn:
            drawn += screen.read(4096)
    assert "━" in drawn.decode(errors="replace")


def test_a_log_gets_plain_lines(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("simsize.views.listings._FIRST_LINE_SECONDS", 0)
    small_study.write(tmp_path)
    log = cli("run", "study.toml", "--budget", 150, "--workers", 1).err
    assert "of 150 replicates" in log
    assert "\x1b" not in log


def test_a_deferred_module_is_pickled_as_the_module_itself():
    namespace = {}
    defer(namespace, "simsize", "limits")
    assert pickle.loads(pickle.dumps(namespace["limits"])) is sys.modules["simsize.limits"]
