"""Budgets, seeds, edits of the file and of the simulator."""

import math
from pathlib import Path

import pytest

import simsize
from simsize import InputError, SimsizeWarning
from tests import small_study
from tests.small_study import edit, power, smallest

FILE, SIMULATOR = Path("study.toml"), Path("trial.py")


def n_of(result):
    (entry,) = result.designs
    return entry.design["n"]


def test_the_answer_has_the_power_and_little_to_spare(finished):
    result = finished.results()
    assert (result.status, result.replicates, result.failed, result.final) == ("solved", 2000, 0, True)
    assert power(n_of(result)) >= 0.9
    assert n_of(result) <= 1.2 * smallest(0.9)
    assert result.to_dict()["designs"] == result.designs


def test_a_finished_study_simulates_nothing(finished):
    before = finished.results().to_dict()
    assert finished.run().to_dict() == before
    assert sum(entry.replicates for entry in finished.evaluations()) == 2000


def test_more_adds_to_a_spent_budget_and_otherwise_only_resumes(finished):
    assert finished.run(more=500, workers=1).replicates == 2500
    early = finished.run(budget=3000, time_limit=1e-6, workers=1)
    assert (early.final, early.replicates) == (False, 2500)
    assert "time limit" in early.notes[0]
    assert finished.run(more=500, workers=1).replicates == 3000


def test_the_files_budget_counts_only_when_it_is_edited(finished):
    finished.run(budget=2200, workers=1)
    assert finished.run().budget == 2200
    edit(FILE, "budget = 2000", "budget = 2400")
    result = finished.run(workers=1)
    assert (result.replicates, result.revision) == (2400, 1)


def test_the_seed_cannot_change(finished):
    with pytest.raises(InputError, match="has the seed 1"):
        finished.run(seed=2)
    edit(FILE, "seed = 1", "seed = 3")
    with pytest.raises(InputError, match="cannot change to 3"):
        finished.run()


def test_editing_one_key_does_not_undo_a_revision_of_another(finished):
    finished.revise(power=0.8, design={"n": {"min": 20}})
    edit(FILE, "max = 400", "max = 300")
    with pytest.warns(SimsizeWarning, match=r"design\.n\.max"):
        finished.results()
    result = finished.run()
    assert (result.revision, result.replicates) == (3, 2000)
    assert result.requirements == {"power": "alternative.reject >= 0.8"}
    assert finished.history()[-1].changes == ["design.n.max: 400 -> 300"]
    assert finished.run().revision == 3


def test_other_scenario_values_start_new_evidence_and_the_old_counts_again(finished):
    first = finished.results()
    edit(FILE, "effect = 0.4", "effect = 0.6")
    empty = finished.run()
    assert (empty.status, empty.replicates, empty.designs) == ("undecided", 0, [])
    larger = finished.run(more=1000, workers=1)
    assert larger.replicates == 1000
    assert smallest(0.9, 0.6) <= n_of(larger) < smallest(0.9)
    edit(FILE, "effect = 0.6", "effect = 0.4")
    assert finished.run().designs == first.designs


def test_a_changed_simulator_needs_a_choice(finished):
    first = finished.results()
    edit(SIMULATOR, "import math", "import math  # a comment")
    with pytest.raises(InputError, match=r"trial\.py.*--same-simulator.*--fresh"):
        finished.run()
    with pytest.raises(InputError, match="has changed"):
        finished.verify()
    kept = finished.run(same_simulator=True)
    assert (kept.revision, kept.replicates, kept.designs) == (2, 2000, first.designs)


def test_a_fresh_start_mixes_nothing_and_earlier_code_finds_its_evidence(finished):
    first = finished.results()
    edit(SIMULATOR, "n / 2", "n / 1")
    fresh = finished.run(fresh=True, workers=1)
    assert (fresh.replicates, fresh.spent) == (2000, 4000)
    assert smallest(0.9, 0.4 * math.sqrt(2)) <= n_of(fresh) < 0.7 * n_of(first)
    assert finished.run(fresh=True).to_dict() == fresh.to_dict()
    assert finished.results(1).designs == first.designs
    edit(SIMULATOR, "n / 1", "n / 2")
    back = finished.run(fresh=True)
    assert (back.designs, back.spent) == (first.designs, 4000)


def test_vectorising_a_simulator_is_not_a_harmless_edit(finished):
    SIMULATOR.write_text(
        "def simulate(n, effect, rng, replicates):\n    return {'p': rng.random(replicates) / (effect * n)}\n"
    )
    with pytest.raises(InputError, match="random numbers"):
        finished.run(same_simulator=True)


def test_a_bad_edit_is_refused_before_it_is_recorded(finished):
    edit(FILE, '"p < 0.025"', '"pvalue < 0.025"')
    with pytest.raises(InputError, match="pvalue"):
        finished.run()
    assert len(finished.history()) == 1


def test_a_study_opened_by_name_finds_its_simulator_or_says_where_it_was(tmp_path):
    file, db = small_study.write(tmp_path / "my trial é"), tmp_path / "é.db"
    with simsize.load_study(file, db) as study:
        study.run(budget=300, workers=1)
    edit(file, ">= 0.9", ">= 0.5")
    with simsize.load_study("z", db) as study:
        with pytest.warns(simsize.SimsizeWarning, match=r"edit of constraints\.power"):
            result = study.run(more=100, workers=1)
        assert (result.replicates, result.revision) == (400, 1)
        file.parent.rename(tmp_path / "moved")
        assert study.revise(power=0.7).revision == 2
        with pytest.raises(InputError, match="neither here nor where it was last run"):
            study.run(more=100)


def test_a_function_is_a_simulator_for_several_workers(tmp_path):
    shift = 0.5

    def simulate(n, rng, replicates):
        return {"reject": rng.normal(shift * (n / 2) ** 0.5, 1, replicates) > 1.96}

    keys = {"name": "script", "simulator": simulate, "db": tmp_path / "s.db", "budget": 2000}
    keys |= {"design": {"n": {"min": 10, "max": 200}}, "scenarios": {"alternative": {}}}
    keys |= {"minimize": {"n": "n"}, "constraints": {"power": "alternative.reject >= 80%"}}
    with simsize.create_study(**keys) as study:
        result = study.run(workers=2, seed=1)
    assert smallest(0.8, 0.5) <= n_of(result) <= 1.2 * smallest(0.8, 0.5)
    with simsize.load_study("script", keys["db"]) as study, pytest.raises(InputError, match="simulator="):
        study.verify()
    with simsize.load_study("script", keys["db"], simulator=simulate) as study:
        assert study.verify(replicates=100, workers=1).designs[0].replicates == 100
    shift = 0.1
    with simsize.create_study(**keys) as study, pytest.raises(InputError, match="has changed"):
        study.run()


def test_a_scenario_value_can_come_from_another_study(finished):
    text = small_study.STUDY.replace('"z"', '"linked"').replace(
        "0.4", '0.4\nsize = { study = "z", parameter = "n" }'
    )
    Path("linked.toml").write_text(text.replace("p < 0.025", "p < 0.025 and size > 0"))
    with simsize.load_study("linked.toml") as linked:
        linked.run(budget=100, workers=1)
        assert linked.evaluations(f"size == {n_of(finished.results())}")
    with (
        simsize.load_study("linked.toml", "empty.db") as linked,
        pytest.raises(InputError, match="Run that study first"),
    ):
        linked.check()


def test_users_own_points_join_the_evidence_outside_the_budget(finished):
    assert finished.enqueue({"n": 333}, 150) == 150
    result = finished.run(workers=1)
    assert (result.replicates, result.spent) == (2150, 2000)
    assert finished.evaluations("n == 333")[0].replicates >= 150
