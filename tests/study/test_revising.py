"""Answering again from what is stored."""

from pathlib import Path

import pytest

import simsize
from simsize import InputError
from tests.small_study import power, smallest


@pytest.fixture
def study(finished):
    """With nothing but the database."""
    Path("trial.py").unlink()
    Path("study.toml").unlink()
    with simsize.load_study("z") as opened:
        yield opened


def n_of(result):
    return result.designs[0].design.n


def test_a_lower_threshold_gives_a_smaller_design_that_meets_it(study):
    first = study.results().to_dict()
    result = study.revise(power="80%", note="The funder accepts 80%", author="A. Statistician")
    assert (result.revision, result.replicates, result.final) == (2, 2000, True)
    assert smallest(0.8) <= n_of(result) < smallest(0.9)
    assert study.results(1).to_dict() == first
    assert study.results().designs == result.designs
    entry = study.history()[1]
    assert (entry.author, entry.note, entry.status) == ("A. Statistician", "The funder accepts 80%", "solved")


def test_a_dry_run_gives_the_same_answer_and_records_nothing(study):
    asked = study.revise(power=0.8, dry_run=True)
    assert asked.dry_run
    assert len(study.history()) == 1
    assert study.revise(power=0.8).designs == asked.designs


def test_a_redefined_outcome_is_recomputed_from_the_replicates(study):
    before = study.evaluations()
    result = study.revise(outcomes={"reject": "p < 0.005"}, power=0.7)
    assert smallest(0.7, level=0.005) <= n_of(result) <= 1.3 * smallest(0.7, level=0.005)
    after = study.evaluations()
    assert sum(entry.outcomes.reject.mean for entry in after) < sum(
        entry.outcomes.reject.mean for entry in before
    )
    assert study.evaluations(revision=1) == before


def test_an_outcome_that_was_never_used_can_be_constrained(study):
    result = study.revise(constraints={"signal": "alternative.z >= 3.5"})
    assert 3.5 <= 0.4 * (n_of(result) / 2) ** 0.5 <= 3.9
    assert study.revise(drop="signal").designs == study.results(1).designs


def test_objectives_ranges_and_confidence_can_change(study):
    first = n_of(study.results())
    assert n_of(study.revise(confidence=0.6, dry_run=True)) < first
    assert n_of(study.revise(design={"n": (200, 300)}, dry_run=True)) == 200
    result = study.revise(
        drop=["participants", "power"],
        maximize={"power": "alternative.reject"},
        constraints={"cap": "n <= 100"},
    )
    assert 90 <= n_of(result) <= 100
    assert result.designs[0].objectives.power == pytest.approx(power(n_of(result)), abs=0.05)


def test_a_cap_below_the_true_size_is_not_met(study):
    result = study.revise(constraints={"cap": "participants <= 120"})
    assert (result.status, result.designs) == ("unreachable", [])


def test_a_cap_outlives_its_objective(study):
    study.revise(constraints={"cap": "participants <= 500"})
    result = study.revise(drop="participants", minimize={"cost": "7 * n"})
    assert result.requirements.cap == "2 * n <= 500"


def test_a_restored_revision_gives_its_answer_again(study):
    study.revise(power=0.8, scenarios={"alternative": {"effect": 0.5}})
    assert study.results().replicates == 0
    restored = study.revise(restore=1)
    assert (restored.revision, restored.designs) == (3, study.results(1).designs)


def test_the_same_question_makes_no_revision(study):
    assert study.revise(power=0.9).revision == 1


def test_a_sweep_is_a_dry_run_for_each_threshold(study):
    rows = study.sweep(power=[0.7, 0.8, 0.99999])
    assert [row.threshold for row in rows] == [0.7, 0.8, 0.99999]
    assert rows[1].design == study.revise(power=0.8, dry_run=True).designs[0].design
    assert rows[0].design.n < rows[1].design.n
    assert "design" not in rows[2]


def test_a_diff_says_what_was_saved(study):
    before, after = study.results(), study.revise(power=0.8)
    found = study.diff()
    assert [change.key for change in found.changes] == ["constraints.power"]
    assert found.objectives[0].typical_change == 2 * (n_of(after) - n_of(before))


def test_every_answer_on_the_way_can_be_read_again(study):
    answers = study.history(answers=True)
    assert [entry.final for entry in answers] == [False] * (len(answers) - 1) + [True]
    assert study.results(answer=answers[1].answer).replicates == answers[1].replicates < 2000


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"pwoer": 0.8}, "Did you mean 'power'"),
        ({"power": 80}, "Write 0.8 or 80%"),
        ({"power": "high"}, "a threshold is a number"),
        ({"power": float("nan")}, "a threshold is a number"),
        ({"effect": 0.3}, "--scenario alternative.effect=VALUE"),
        ({"design": {"n": (300, 200)}}, "above max"),
        ({"design": {"m": (1, 2)}}, "not a design parameter"),
        ({"scenarios": {"alternative": {"efect": 0.3}}}, "Did you mean 'effect'"),
        ({"constraints": {"other": "alternative.rejected >= 0.5"}}, "Did you mean 'reject'"),
        ({"drop": "participants"}, "asks nothing"),
        ({"method": "best"}, "adaptive"),
        ({"restore": 7}, "no revision 7"),
    ],
)
def test_a_bad_revision_names_its_fault_and_is_not_stored(study, edits, message):
    with pytest.raises(InputError, match=message):
        study.revise(**edits)
    assert len(study.history()) == 1
