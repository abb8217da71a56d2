"""A simulator is the study's only while it repeats the stored replicates, whatever simsize can see of its files."""

import logging
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import simsize
from simsize import GuardError, InputError
from tests import small_study

# The variable SD stands for all that no record of reads can show.
VERDICT = """\
import os
import numpy as np

calls = 0

def simulate(n, effect, rng):
    global calls
    calls += 1
    z = rng.normal(effect / eval(os.environ.get("SD", "1")) * (n / 2) ** 0.5)
    return {"p": float(z < 1.96)}
"""
STUDY = small_study.STUDY.replace("budget = 2000", "budget = 1500")
TABLE = STUDY.partition("[minimize]")[0].replace("{ min = 10, max = 400 }", "50").replace("1500", "400")
TABLE += '[estimate]\npower = "alternative.reject"'
CHANGED = "(?s)simulator has changed.*--fresh.*--same-simulator"


def opened(folder, simulator=VERDICT, study=STUDY):
    return simsize.load_study(small_study.write(folder, simulator, study), folder / "simsize.db")


@pytest.fixture(scope="session")
def _finished_verdicts(made_once):
    return made_once(small_study.run, VERDICT, STUDY)


@pytest.fixture(scope="session")
def _estimated(made_once):
    return made_once(small_study.run, VERDICT, TABLE)


@pytest.fixture
def table(_estimated, open_copy):
    with open_copy(_estimated) as finished:
        yield finished


@pytest.fixture
def study(_finished_verdicts, open_copy):
    with open_copy(_finished_verdicts) as finished:
        yield finished


def power(result):
    return result.to_dict()["designs"][0]["constraints"]["power"]["estimate"]


def power_at(sd):
    return pytest.approx(small_study.power(50, 0.4 / sd), abs=0.07)


def codes(result):
    return [caution.code for caution in result.cautions]


@pytest.mark.parametrize("sd", ["1.05", "0.95"])
def test_a_small_unseen_change_stops_the_run_of_a_finished_study_until_it_is_undone(study, monkeypatch, sd):
    before = study.results().to_dict()
    monkeypatch.setenv("SD", sd)
    with pytest.raises(GuardError, match=CHANGED):
        study.run(workers=1)
    assert (codes(study.results()), study.results().guarantee) == (["simulator-changed"], "none")
    monkeypatch.delenv("SD")
    assert study.run(workers=1).to_dict() == before


def test_every_command_that_simulates_replays_first(study, monkeypatch):
    monkeypatch.setenv("SD", "2")
    with pytest.raises(GuardError, match=CHANGED):
        study.work(workers=1)
    assert codes(study.results()) == []  # the fault may be that worker's own
    for command in (
        lambda: study.verify({"n": 200}, 100, workers=1),
        lambda: study.choose({"n": 200}, workers=1),
        lambda: study.sweep(vary={"effect": [0.3, 0.5]}, workers=1),
    ):
        with pytest.raises(GuardError, match=CHANGED):
            command()


def test_fresh_starts_new_evidence_under_the_same_fingerprint_and_finds_the_old_again(table, monkeypatch):
    first = power(table.results())
    for sd in (1.3, 0.7):
        monkeypatch.setenv("SD", str(sd))
        assert power(fresh := table.run(workers=1, fresh=True)) == power_at(sd)
        assert codes(fresh) == []
    monkeypatch.delenv("SD")
    back = table.run(workers=1, fresh=True)
    assert (power(back), back.spent) == (first, fresh.spent)


def test_same_simulator_is_taken_on_the_users_word_until_the_next_change_or_fresh(table, monkeypatch):
    first = power(table.results())
    monkeypatch.setenv("SD", "1.3")
    with pytest.raises(GuardError):
        table.run(workers=1)
    assert power(table.run(workers=1, same_simulator=True)) == first
    assert codes(table.run(workers=1)) == []
    monkeypatch.setenv("SD", "1.6")
    with pytest.raises(GuardError, match=CHANGED):
        table.run(workers=1)
    monkeypatch.setenv("SD", "1.3")
    assert table.verify({"n": 50}, 100, workers=1).designs
    assert power(table.run(workers=1, fresh=True)) == power_at(1.3)


def test_a_change_in_mid_run_stops_that_run(tmp_path, monkeypatch):
    late = "1.5 if os.path.exists('saved') else 1"
    monkeypatch.setenv("SD", late)

    def save(progress):
        if progress.done > 700:
            (tmp_path / "saved").touch()

    with opened(tmp_path) as study:
        with pytest.raises(GuardError, match="of two kinds"):
            study.run(workers=1, progress=save)
        assert codes(study.results()) == ["simulator-changed"]


def test_a_change_shows_where_the_ranges_now_exclude_every_stored_design(study, monkeypatch):
    study.revise(design={"n": {"min": 401, "max": 800}})
    monkeypatch.setenv("SD", "2")
    with pytest.raises(GuardError, match=CHANGED):
        study.run(workers=1)


@pytest.mark.parametrize(
    "sd",
    ["1 + 1e-5", "np.random.default_rng().normal(1, 0.03)", "1 + 0.2 * (calls % 7 == 0)"],
    ids=["rounding", "partly unseeded", "depends on earlier calls"],
)
def test_what_is_no_lasting_change_stops_nothing(study, monkeypatch, sd):
    monkeypatch.setenv("SD", sd)
    assert codes(study.run(workers=1)) == []


def test_a_simulator_that_cannot_replay_is_told_what_is_not_covered_and_may_start_afresh(tmp_path, caplog):
    unseeded = VERDICT.replace("rng.normal", "np.random.default_rng().normal")
    with opened(tmp_path, unseeded, TABLE) as study:
        study.run(200, workers=1)
        with caplog.at_level(logging.WARNING, "simsize"):
            assert study.run(workers=1).revision == 1
        assert "does not repeat its values of p" in caplog.text and "edit of trial.py" in caplog.text
        assert study.run(workers=1, same_simulator=True).revision == 1
        assert study.run(workers=1, fresh=True).revision == 2


def test_a_study_that_is_named_in_a_copied_folder_uses_the_files_there(db, tmp_path, monkeypatch):
    original, copy = tmp_path / "v1", tmp_path / "v2"
    with simsize.load_study(small_study.write(original, study=TABLE), db) as study:
        study.run(100, workers=1)
    shutil.copytree(original, copy)
    small_study.edit(copy / "trial.py", "n / 2", "n / 4")
    with simsize.load_study("z", db) as study:
        assert study.verify({"n": 100}, 10, workers=1).designs
        monkeypatch.chdir(copy)
        with pytest.raises(InputError, match=r"has changed \(in trial.py\)"):
            study.verify({"n": 100}, 10, workers=1)


def test_a_folder_that_has_moved_with_its_database_is_found_from_elsewhere(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    small_study.edit(tmp_path / "trial.py", "n / 2", "n / 4")
    with (
        simsize.load_study("z", tmp_path / "simsize.db") as named,
        pytest.raises(InputError, match="changed"),
    ):
        named.verify({"n": 100}, 10, workers=1)


def test_the_database_holds_no_absolute_path(tmp_path, monkeypatch):
    folder = tmp_path / "private-place"
    file = small_study.write(folder)
    monkeypatch.chdir(folder)
    keys = {"design": {"n": 50}, "scenarios": {"a": {"effect": 0.4}}, "estimate": {"z": "a.z"}, "seed": 1}
    keys |= {"simulator": f"{Path.cwd() / 'trial.py'}:simulate", "files": [Path.cwd() / "study.toml"]}
    for study in (simsize.load_study(file), simsize.create_study(name="made", **keys)):
        with study:
            study.run(50, workers=1)
    with closing(sqlite3.connect("simsize.db")) as database:
        assert "private-place" not in "".join(database.iterdump())


def test_another_order_of_inputs_that_go_by_position_is_a_changed_simulator(tmp_path):
    by_position = "def simulate(x, effect, rng): return {'p': rng.random() * x[0] / x[1] * effect}"
    text = STUDY.partition("[minimize]")[0].replace("n = { min = 10, max = 400 }", "n = 1\nk = 9")
    text += '[estimate]\np = "alternative.p"'

    def mean(**options):
        return study.run(workers=1, **options).to_dict()["designs"][0]["constraints"]["p"]["estimate"]

    with opened(tmp_path, by_position, text.replace("1500", "100")) as study:
        first = mean()
        small_study.edit(tmp_path / "study.toml", "n = 1\nk = 9", "k = 9\nn = 1")
        with pytest.raises(InputError, match=r"x now gets the inputs in another order.*--fresh"):
            mean()
        assert mean(fresh=True) == pytest.approx(81 * first)
        small_study.edit(tmp_path / "study.toml", "k = 9\nn = 1", "n = 1\nk = 9")
        assert (mean(fresh=True), study.status().spent) == (first, 200)


def test_another_order_of_inputs_that_go_by_name_is_no_change(tmp_path):
    text = TABLE.replace("effect = 0.4", "effect = 0.4\nsd = 1")
    with opened(
        tmp_path, VERDICT.replace("n, effect", "n, sd, effect").replace("(effect", "(sd * effect"), text
    ) as study:
        study.run(workers=1)
        small_study.edit(tmp_path / "study.toml", "effect = 0.4\nsd = 1", "sd = 1\neffect = 0.4")
        assert study.run(workers=1).revision == 1
