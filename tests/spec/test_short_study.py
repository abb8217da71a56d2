"""The short study, default arguments as assumptions, [describe] and [labels]."""

from pathlib import Path

import pytest

import simsize
from simsize.errors import InputError
from simsize.question import reading
from simsize.question.document import question_of
from simsize.question.grid import default_budget

N = {"n": {"min": 20, "max": 600}}
SHORT = {"simulator": "sub/trial.R:simulate", "power": 0.9, "alpha": 0.05, "design": N}
FILE = 'simulator = "trial.py:simulate"\npower = 0.8\nalpha = 0.025\nseed = 1\n[design]\nn = { min = 10, max = 200 }\n'
TRIAL = """\
import math

PIN = 987654321

def simulate(n, rng, effect=0.5, dropout=0.1, pin=PIN):
    p = math.erfc(rng.normal(effect * (n * (1 - dropout) / 2) ** 0.5) / 2**0.5) / 2
    return %s
"""


def write(returned='{"pvalue": p}', study=FILE):
    Path("trial.py").write_text(TRIAL % returned)
    Path("study.toml").write_text(study)


def test_it_is_read_as_the_long_one():
    long = {
        "name": "trial",
        "simulator": "sub/trial.R:simulate",
        "design": N,
        "scenarios": {"alternative": {}},
        "outcomes": {"reject": "p < 0.05"},
        "minimize": {"n": "n"},
        "constraints": {"power": "alternative.reject >= 0.9"},
    }
    assert reading.from_keys(SHORT).document == long == reading.from_keys(long).document
    one = reading.from_keys(SHORT | {"scenarios": {"H1": {}}, "design": N | {"ratio": 1.5}}).document
    assert (one["constraints"], one["minimize"]) == ({"power": "H1.reject >= 0.9"}, {"n": "n"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"design": N | {"cut": {"min": 1.5, "max": 3.0}}}, r"a size \(cut\).*\[minimize\]"),
        ({"scenarios": {"a": {}, "b": {}}}, r"Add \[scenarios.alternative\]"),
        ({"scenarios": {"null": {"effect": 0}}}, r"Add \[scenarios.alternative\]"),
        ({"outcomes": {"reject": "z > 2"}}, "alpha: it stands for outcomes.reject"),
        ({"simulator": {"command": ["a"]}}, "name is missing"),
        ({"alpha": 5}, "Write 0.05"),
    ],
)
def test_it_asks_where_it_would_have_to_guess(keys, message):
    with pytest.raises(InputError, match=message):
        reading.from_keys(SHORT | keys)


def test_mistakes_are_reported_together():
    keys = {"budgt": 5, "design": {"n": {"min": 9, "max": 2}}, "constraints": {"a": "m < 3", "b": "n <"}}
    with pytest.raises(InputError, match=r"(?s)4 mistakes.*budgt.*design.n.*constraints.a.*constraints.b"):
        reading.from_keys(SHORT | keys)
    with pytest.raises(InputError, match=r"^desing is not a known key. Did you mean 'design'\?$"):
        reading.from_keys({"simulator": "t.R:f", "power": 0.9, "desing": N, "minimize": {"size": "n"}})


def test_the_default_budget_follows_only_the_shape():
    def budget(**keys):
        return default_budget(question_of(reading.from_keys(SHORT | keys).document))

    assert budget() == budget(power=0.8, describe={"sd": "sd(alternative.p)"}) == 10_000
    assert budget(design=N | {"k": {"min": 2, "max": 9}}) == 180_000


def test_a_file_may_be_json(tmp_path):
    (path := tmp_path / "study.json").write_text('{"simulator": "t.R:f", "power": 0.9}')
    assert reading.read(path).document["name"] == "t"


def test_check_shows_the_expansion_and_budgets_and_doubts_a_bound_at_the_level(cli):
    write(
        study=FILE
        + '[scenarios]\nalternative = {}\nnull.effect = 0\n[constraints]\nerror = "null.reject <= 0.025"'
    )
    printed = " ".join(cli("check", "study.toml").out.split())
    assert 'reject = "pvalue < 0.025"' in printed and "budget = 20000" in printed
    assert "effect = 0.5, dropout = 0.1" in printed and "1.0%" in printed
    assert '[describe] as error = "null.reject"' in printed


@pytest.mark.parametrize(
    ("returned", "more", "message"),
    [
        ('{"p": 0.3, "p_value": p}', "", "More than one"),
        ("bool(p < 0.025)", "", "Remove alpha"),
        ("float(p < 0.025)", "", "only ever 0 or 1"),
        ("(rng.random(), p)", "", "value2 could be the p-value"),
        ("p", '[labels]\ndropuot = "loss"', "Did you mean 'dropout'"),
        ("p", '[scenarios]\nalternative = {}\nnull.efect = 0\n[describe]\na = "null.reject"', "'effect'"),
        ("p", '[describe]\na = "alternative.rejects"', "Did you mean 'reject'"),
    ],
)
def test_check_refuses(cli, returned, more, message):
    write(returned, FILE + more)
    assert message in " ".join(cli("check", "study.toml", code=2).err.split())


def test_two_levels_of_alpha_are_refused(cli):
    write()
    Path("trial.py").write_text(TRIAL.replace("pin=PIN", "alpha=0.05") % '{"p": p, "early": p < alpha / 5}')
    assert "whose own is 0.05" in " ".join(cli("check", "study.toml", code=2).err.split())


def test_defaults_are_assumptions_and_words_cost_nothing(cli):
    write()
    first = cli("run", "study.toml", "--budget", 600, "--workers", 1, "--format", "json").json
    assert first["assumptions"] == {"alternative": {"effect": 0.5, "dropout": 0.1}}
    assert first["outcomes"] == {"reject": "pvalue < 0.025"} and first["designs"]

    def after(*command):
        result = cli(*command, "--format", "json").json
        return result["replicates"], result["spent"], result["designs"]

    same = 600, 600, first["designs"]
    assert after("revise", "trial", "--scenario", "alternative.dropout=0.2")[0] == 0
    assert after("revise", "trial", "--scenario", "alternative.dropout=0.1") == same
    more = '[labels]\nn = "size"\ndropout = "loss"\n[describe]\nspread = "sd(alternative.pvalue)"'
    write(study=FILE + more)
    assert after("run", "study.toml", "--workers", 1) == same
    assert cli("revise", "trial", "--set", "alpha=0.01", "--format", "json").json["outcomes"] == {
        "reject": "pvalue < 0.01"
    }

    Path("other.toml").write_text(FILE.replace("0.8", "0.9"))
    for command in ("run", "results"):
        assert 'name = "trial-2"' in " ".join(cli(command, "other.toml", code=2).err.split())
    with pytest.raises(InputError, match="already has a study"):
        simsize.create_study(simulator="trial.py:simulate", power=0.9, alpha=0.05, design=N)


def test_a_default_that_is_written_into_the_file_keeps_its_replicates_and_outlives_the_default(cli):
    def run(*options):
        ran = cli("run", "study.toml", "--workers", 1, "--format", "json", *options)
        assert "not the file's" not in ran.err
        return ran.json

    write()
    first = run("--budget", 600)
    write(study=FILE + "[scenarios.alternative]\neffect = 0.5\ndropout = 0.1")
    assert [run()[key] for key in ("replicates", "revision", "designs")] == [600, 1, first["designs"]]
    assert "your edit" not in cli("results", "trial").err

    Path("trial.py").write_text("# a comment\n" + TRIAL % '{"pvalue": p}')
    assert run("--same-simulator")["replicates"] == 600
    Path("trial.py").write_text(TRIAL.replace("effect=0.5", "effect=0.9") % '{"pvalue": p}')
    refused = cli("run", "study.toml", "--same-simulator", code=2)  # they would count for effect = 0.9
    assert "effect has changed from 0.5 to 0.9" in " ".join(refused.err.split())
    assert run("--fresh")["assumptions"] == first["assumptions"]
    reading_it = ("--outcome", "reject=pvalue < dropout / 4", "--format", "json")
    assert cli("revise", "trial", *reading_it).json["assumptions"] == first["assumptions"]


@pytest.mark.parametrize("word", ["--fresh", "--same-simulator"])
def test_a_default_can_move_from_the_function_into_the_file(cli, word):
    write()
    first = cli("run", "study.toml", "--workers", 1, "--budget", 600, "--format", "json").json
    write(study=FILE + "[scenarios.alternative]\neffect = 0.5")
    Path("trial.py").write_text(TRIAL.replace("effect=0.5", "effect") % '{"pvalue": p}')
    moved = cli("run", "study.toml", "--workers", 1, word, "--format", "json").json
    assert moved["assumptions"] == first["assumptions"]
