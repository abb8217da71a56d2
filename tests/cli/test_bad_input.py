"""Bad input is named before any budget is spent, and shows no traceback of ours."""

import re

import pytest

from tests import small_study
from tests.small_study import SIMULATOR, STUDY


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgett", r"study\.toml.*budgett.*Did you mean 'budget'"),
        ("min = 10", "min = 900", r"design\.n.*above max"),
        (">= 0.9", ">= 80", r"constraints\.power.*0\.8"),
        ("alternative.reject", "alternativ.reject", "Did you mean 'alternative'"),
        ("2 * n", "2 * m", r"minimize\.participants.*'m'"),
        ("trial.py", "trail.py", r"trail\.py"),
        (":simulate", ":simulat", "simulate"),
        ("effect =", "efect =", "takes 'effect'.*efect"),
        ("p < 0.025", "pval < 0.025", "'pval'.*returns only: p, z"),
    ],
)
def test_a_fault_in_the_file_is_named(cli, tmp_path, old, new, message):
    small_study.write(tmp_path, study=STUDY.replace(old, new))
    output = cli("run", "study.toml", code=2)
    assert re.search(message, output.err, re.DOTALL), output.err
    assert (output.out, "Traceback" in output.err) == ("", False)
    assert not (tmp_path / "simsize.db").exists()


def test_a_simulator_that_always_raises_shows_only_its_own_traceback(cli, tmp_path):
    small_study.write(
        tmp_path, SIMULATOR.replace("    return", "    raise ValueError('no convergence')\n    return")
    )
    error = cli("run", "study.toml", code=1).err
    assert "ValueError: no convergence" in error
    assert set(re.findall(r'File ".*?([^/\\]+)"', error)) == {"trial.py"}
    small_study.write(tmp_path)
    assert (
        cli("run", "study.toml", "--budget", 100, "--workers", 1, "--format", "json").json["replicates"]
        == 100
    )


def test_an_unused_value_is_a_stop(cli, tmp_path):
    small_study.write(tmp_path, study=STUDY.replace("effect = 0.4", "effect = 0.4\nicc = 0.1"))
    assert "scenarios.alternative.icc reaches nothing" in cli("check", "study.toml", code=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml"),
        (["results", "zz"], "Did you mean 'z'"),
        (["run", "study.toml", "--workers", "0"], "workers is 0"),
        (["run", "study.toml", "--budget", "1.5"], "whole number"),
        (["run", "study.toml", "--budget", "5", "--more", "5"], "Give one of them"),
        (["run", "study.toml", "--time-limit", "soon"], "10 min"),
        (["run", "study.toml", "--lease", "0"], "above 0"),
        (["revise", "z"], "Say what to change"),
        (["revise", "z", "--set", "power"], "power=0.8"),
        (["revise", "z", "--constraint", "n <= 30"], "a name, = and a value"),
        (["revise", "z", "--scenario", "alternative.effect=0,3"], "decimal point"),
        (["revise", "z", "--range", "n=1,000"], "commas separate"),
        (["sweep", "z", "--set", "power=0.8", "--set", "confidence=0.9"], "one constraint"),
        (["replay", "z", "--design", "n=10", "--design", "n=20"], "takes one --design"),
        (["results", "z", "--revision", "1", "--answer", "1"], "not both"),
        (["results", "z", "--revision", "4"], "no revision 4"),
        (["sensitivity", "z", "--vary", "efect=0.1:0.5"], "Did you mean 'effect'"),
        (["init", "clustertrial"], "Did you mean 'cluster_trial'"),
        (["list", "--db", "study.toml"], "not an SQLite database"),
        (["export", "z", "-o", "no/folder/x.csv"], "Cannot write"),
    ],
)
def test_a_fault_in_a_command_is_named(finished, cli, arguments, message):
    assert message in cli(*arguments, code=2).err


def test_an_unreachable_database_is_named_without_its_password(finished, cli, tmp_path):
    url = f"postgresql://me:hunter2@/trials?host={tmp_path}"
    error = cli("run", "study.toml", "--db", url, code=2).err
    assert "Cannot reach the database" in error
    assert "hunter2" not in error + cli("results", url, code=2).err + cli("list", url, code=2).err
