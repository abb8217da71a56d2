"""The file and the stored study can come apart. No answer may then pass for the other's."""

import logging
import warnings
from pathlib import Path

import pytest

import simsize
from simsize import InputError, SimsizeWarning
from simsize.question.differences import carry_over
from tests import small_study
from tests.small_study import edit

FILE, CODE = Path("study.toml"), Path("trial.py")


@pytest.mark.parametrize("opened_by", ["z", "study.toml"])
def test_every_reader_says_that_an_edit_is_not_applied(finished, opened_by):
    finished.run()  # from which the study knows where its file is now
    edit(FILE, "effect = 0.4", "effect = 0.3")
    with simsize.load_study(opened_by) as study:
        for call in (
            study.results,
            study.evaluations,
            lambda: study.predict({"n": 100}),
            lambda: study.revise(power=0.9, dry_run=True),
            lambda: study.enqueue({"n": 100}, 1),
            lambda: study.export("out.csv"),
        ):
            with pytest.warns(SimsizeWarning, match=r"edit of scenarios\.alternative\.effect") as caught:
                call()
            assert caught[0].filename == __file__


def test_a_run_by_name_says_that_it_leaves_the_file_unread(finished):
    finished.run()
    edit(FILE, "budget = 2000", "budget = 3000")
    with simsize.load_study("z") as study, pytest.warns(SimsizeWarning, match="edit of budget"):
        assert study.run().budget == 2000


def test_results_say_that_the_simulator_has_changed(finished):
    edit(CODE, "n / 2", "n / 4")
    with pytest.warns(SimsizeWarning, match="simulator's code"):
        finished.results()


def test_a_file_that_follows_a_revision_or_is_broken_draws_no_warning(finished):
    finished.revise(power=0.8)
    edit(FILE, ">= 0.9", ">= 0.8")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        finished.results()
        FILE.write_text("name = ", encoding="utf-8")
        assert finished.results().revision == 2


def test_a_run_of_the_file_names_the_revisions_that_still_hold(finished, caplog):
    finished.revise(outcomes={"reject": "p < 0.05"})
    with caplog.at_level(logging.WARNING, "simsize"):
        finished.run(fresh=True, workers=1)
    assert 'outcomes.reject: "p < 0.025" -> "p < 0.05"' in caplog.text
    assert "--fresh sets nothing aside" in caplog.text


def test_a_step_does_not_undo_a_revised_bound():
    def design(**bounds):
        return {"design": {"n": bounds}}

    merged = carry_over(design(min=10, max=800), design(min=10, max=400), design(min=10, max=400, step=5))
    assert merged == design(min=10, max=800, step=5)
    merged = carry_over(design(min=10, max=800, step=5), design(min=10, max=400), design(min=20, max=400))
    assert merged == design(min=20, max=800, step=5)


def test_a_dropped_scenario_that_is_edited_comes_back_whole():
    before, after = ({"scenarios": {"a": {}, "b": {"icc": icc, "sd": 2}}} for icc in (0.1, 0.2))
    assert carry_over({"scenarios": {"a": {}}}, before, after) == after


def test_code_that_was_set_aside_is_not_the_same_simulator(finished):
    edit(CODE, "n / 2", "n / 4")
    finished.run(fresh=True, budget=2100, workers=1)
    edit(CODE, "n / 4", "n / 2")
    with pytest.raises(InputError, match="version 1 again"):
        finished.run(same_simulator=True)


def test_an_answer_is_not_final_while_work_is_queued(finished):
    finished.enqueue({"n": 100}, 10)
    assert not finished.results().final
    assert "still queued" in repr(finished.results())
    assert not finished.results(1).final  # the same answer, asked for by its number


def test_a_run_that_is_refused_for_a_changed_simulator_leaves_the_budget(tmp_path, monkeypatch):
    code = "import os\n" + small_study.SIMULATOR.replace("n / 2", "n / float(os.environ['ARMS'])")
    table = small_study.STUDY.partition("[minimize]")[0].replace("{ min = 10, max = 400 }", "50")
    table += '[estimate]\npower = "alternative.reject"'
    monkeypatch.setenv("ARMS", "2")
    with simsize.load_study(small_study.write(tmp_path, code, table), tmp_path / "s.db") as study:
        study.run(400, workers=1)
        monkeypatch.setenv("ARMS", "4")
        with pytest.raises(simsize.GuardError, match="The simulator has changed"):
            study.run(more=200, workers=1)
        refused = study.results()
        assert (study.status().budget, refused.final) == (400, True)
        assert "simulator-changed" in [caution.code for caution in refused.cautions]
        monkeypatch.setenv("ARMS", "2")
        assert study.run(more=200, workers=1).budget == 600
