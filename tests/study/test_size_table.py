"""`sweep --vary`: the table of required sizes."""

import shutil

import numpy as np
import pytest
from scipy.special import ndtr

import simsize
from simsize.errors import InputError
from simsize.methods import adaptive
from simsize.study.variations import cells_of

SIMULATOR = """
def simulate(n, base, treated, sd, rng, replicates):
    return {"reject": rng.normal((treated - base) / sd * (n / 2) ** 0.5, 1, replicates) > 1.96}
"""
STUDY = """
name = "sizes"
simulator = "trial.py:simulate"
budget = 1200
block = 100
[design]
n = { min = 10, max = 300, step = 2 }
[scenarios.alt]
base = 1.0
effect = 0.5
treated = { equals = "base + effect" }
sd = 1.0
[minimize]
size = "n"
[constraints]
power = "alt.reject >= 0.8"
"""
VARY = {"effect": [0.4, 0.6]}
OPTIONS = {"workers": 1, "progress": False}


def power(n, effect):
    return ndtr(effect * np.sqrt(n / 2) - 1.96)


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sizes")
    (folder / "trial.py").write_text(SIMULATOR)
    (folder / "study.toml").write_text(STUDY)
    with simsize.load_study(folder / "study.toml", folder / "simsize.db") as study:
        study.run(**OPTIONS)
    shutil.copy(folder / "simsize.db", folder / "searched.db")
    with simsize.load_study(folder / "study.toml", folder / "simsize.db") as study:
        return folder, study.sweep(vary=VARY, **OPTIONS)


@pytest.fixture
def study(searched, tmp_path):
    """With the table of `VARY` stored."""
    shutil.copytree(searched[0], tmp_path, dirs_exist_ok=True)
    with simsize.load_study("sizes", tmp_path / "simsize.db") as opened:
        yield opened


def test_each_row_has_a_sound_design_under_its_own_assumptions(searched):
    table = searched[1]
    assert [row.assumptions for row in table] == [{"effect": 0.4}, {"effect": 0.6}]
    assert {(row.constraint, row.threshold, row.status) for row in table} == {(None, None, "solved")}
    assert all(0.8 <= power(row.design.n, row.assumptions.effect) < 0.92 for row in table)
    assert (table.simulated, table.replicates) == (1200, 2400)
    assert "With 95% confidence, all of these designs" in " ".join(repr(table).split())


def test_the_study_keeps_its_question_answer_and_budget(searched, study):
    with simsize.load_study("sizes", searched[0] / "searched.db") as before:
        assert study.results().to_dict() == before.results().to_dict()
        assert study.sweep(power=[0.7]) == before.sweep(power=[0.7])
        assert study.status().spent == 1200


def test_a_repeat_is_free_and_more_rows_cost_only_their_share(searched, study):
    again = study.sweep(vary=VARY, **OPTIONS)
    assert (again, again.simulated) == (searched[1], 0)
    assert study.sweep(vary={"effect": 0.6}, replicates=600, **OPTIONS).simulated == 0

    longer = study.sweep(vary={"effect": [0.1, 0.4, 0.6]}, **OPTIONS)
    assert (longer.simulated, longer.replicates) == (400, 2800)
    empty = {"constraint": None, "threshold": None, "assumptions": {"effect": 0.1}, "status": "unreachable"}
    assert longer[0] == empty


def test_twice_the_replicates_simulates_as_many_again(study):
    table = study.sweep(vary=VARY, replicates=2400, **OPTIONS)
    assert (table.simulated, table.replicates) == (1200, 3600)


def test_commands_that_overtake_each_other_share_their_rounds(searched, tmp_path, monkeypatch):
    shutil.copytree(searched[0], tmp_path, dirs_exist_ok=True)
    database, plan, overtaken = tmp_path / "searched.db", adaptive.plan_table, []

    def stop_midway(progress):
        if progress.done >= 500:
            raise KeyboardInterrupt

    def plan_while_another_goes_ahead(*arguments):
        if not overtaken:
            overtaken.append(True)
            with simsize.load_study("sizes", database) as other, pytest.raises(KeyboardInterrupt):
                other.sweep(vary=VARY, workers=1, progress=stop_midway)
        return plan(*arguments)

    monkeypatch.setattr(adaptive, "plan_table", plan_while_another_goes_ahead)
    with simsize.load_study("sizes", database) as study:
        table = study.sweep(vary=VARY, **OPTIONS)
    assert overtaken
    assert (table, table.simulated, table.replicates) == (searched[1], 1200, 2400)


def test_a_stopped_table_resumes_to_the_same_result(searched, tmp_path):
    shutil.copytree(searched[0], tmp_path, dirs_exist_ok=True)
    seen = []

    def stop_midway(progress):
        seen.append((progress.done, progress.total))
        if progress.done >= 500:
            raise KeyboardInterrupt

    with simsize.load_study("sizes", tmp_path / "searched.db") as study:
        with pytest.raises(KeyboardInterrupt):
            study.sweep(vary=VARY, workers=1, progress=stop_midway)
        assert study.status().queued == 0
        resumed = study.sweep(vary=VARY, workers=2, progress=False)
    assert (resumed, resumed.replicates) == (searched[1], 2400)
    assert seen == sorted(seen)
    assert {total for _, total in seen} == {1200}


def test_the_command_crosses_thresholds_with_assumptions(study, cli):
    found = cli(
        "sweep",
        "sizes",
        "--vary",
        "effect=0.4,0.6",
        "--set",
        "power=0.8,90%",
        "--replicates",
        800,
        "--format",
        "json",
    )
    cells = [(row["threshold"], row["assumptions"]["effect"]) for row in found.json]
    assert cells == [(0.8, 0.4), (0.8, 0.6), (0.9, 0.4), (0.9, 0.6)]
    assert all(
        power(row["design"]["n"], effect) >= level
        for row, (level, effect) in zip(found.json, cells, strict=True)
    )
    assert "(400 new)" in " ".join(found.err.split())
    assert (
        "leave out --replicates" in cli("sweep", "sizes", "--set", "power=0.8", "--replicates", 9, code=2).err
    )


def test_the_report_draws_a_table_only_for_the_question_that_it_answers(study):
    (axes,) = study.plot("sizes").axes
    assert list(axes.lines[0].get_ydata()) == [row.design.n for row in study.sweep(vary=VARY, **OPTIONS)]
    study.revise(power=0.7)
    assert "sizes" not in [entry.figure for entry in study.figures()]


def test_the_report_drops_a_table_when_replicates_of_the_search_are_discarded(study, tmp_path):
    (tmp_path / "old.csv").write_text("n,effect,replicates,reject_count\n60,0.5,100,78\n")
    study.import_results(tmp_path / "old.csv")
    study.sweep(vary={"effect": [0.4, 0.5, 0.6]}, replicates=3, **OPTIONS)
    assert len(study.plot("sizes").axes[0].lines[0].get_ydata()) == 3
    study.discard(imported="old.csv")
    assert len(study.plot("sizes").axes[0].lines[0].get_ydata()) == 2  # the table from before the import


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"efect": [1, 2]}}, "'efect' is not a scenario value.*effect"),
        ({"vary": {"effect": [1, 2], "alt.effect": [1, 2]}}, "the same assumption"),
        ({"vary": {"effect": list(range(15)), "sd": list(range(1, 15))}}, "210 is past the limit of 200"),
        ({"vary": {"effect": "0.1:0.5:0.1"}}, "LOW:HIGH"),
        ({"vary": {}}, "Name an assumption"),
        ({"vary": ["effect"]}, "takes a dictionary"),
        ({"vary": VARY, "powr": [0.8]}, "powr"),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_spent(study, arguments, message):
    stored = study.evaluations()
    with pytest.raises(InputError, match=message):
        study.sweep(**arguments)
    assert study.evaluations() == stored


def test_a_setting_of_a_distribution_can_vary(study):
    prior = {"distribution": "normal", "mean": 1.5, "sd": 0.1}
    study.revise(scenarios={"alt": {"treated": prior}})
    (scenario,) = cells_of(study._stored.snapshot(), {"treated.sd": [0.05, 0.2]}, {})[0].question.scenarios
    values = scenario.at({"treated.sd": 0.2})
    assert values["treated"] == prior | {"sd": 0.2}
    assert scenario.setting_of(values) == {"treated.sd": 0.2}
    assert scenario.setting_of({**values, "treated": prior}) == {"treated.sd": 0.1}
    assert scenario.setting_of({**values, "treated": prior | {"mean": 2.0}}) is None
