"""Failures neither bias an answer nor stop a study that has sound designs. Impossible levels are refused."""

import pytest

import simsize
from tests import small_study

EVENTS = {
    "design": {"n": {"min": 100, "max": 400}, "k": {"min": 50, "max": 300}},
    "minimize": {"months": "alt.months", "size": "n"},
}


def test_designs_that_always_fail_do_not_hide_the_larger_ones(study):
    (found,) = study("fails_when_small", budget=2000).run(workers=1).designs
    assert small_study.smallest(0.895, 0.4 / 1.45) <= found.design.n <= 360


def test_a_missing_objective_leaves_failures_counted_against_the_power(study):
    result = study("sometimes_unfinished", minimize={"months": "alt.months"}, budget=2000).run(workers=1)
    (found,) = result.to_dict()["designs"]
    n = found["design"]["n"]
    assert small_study.power(n) * (1 - 10 / n) >= 0.895
    assert found["objectives"]["months"] == pytest.approx(n / 10, abs=0.5)
    assert found["failure_share"] == pytest.approx(10 / n, abs=0.04)


def test_a_constraint_that_cannot_score_a_failure_does_not_advise_dropping_it_from_the_power(study):
    constraints = {"power": "alt.reject >= 0.9", "time": "alt.months <= 30"}
    with pytest.raises(simsize.InputError, match="worst plausible months") as error:
        study("sometimes_unfinished", constraints=constraints).run(workers=1)
    assert "drop" not in str(error.value)


def test_designs_without_a_value_are_avoided_and_a_constraint_is_suggested(study):
    result = study("needs_enough_patients", **EVENTS).run(workers=1)
    assert result.designs
    assert all(found.design.k <= found.design.n for found in result.designs)
    assert "exclude them with a narrower range or a constraint" in " ".join(result.notes)


def test_a_design_that_a_constraint_now_excludes_stops_nothing(study):
    with pytest.raises(simsize.SimulatorError, match='on_failure is "stop"'):
        study("needs_enough_patients", **EVENTS, on_failure="stop").run(workers=1)
    constraints = {"power": "alt.reject >= 0.9", "possible": "k <= n"}
    assert (
        study("needs_enough_patients", **EVENTS, on_failure="stop", constraints=constraints)
        .run(workers=1)
        .designs
    )


@pytest.mark.parametrize("outcome", ["p < 5", "1 > p", "2 * p <= 5 and n > 0", "p < alpha", "not (p > 2.5)"])
def test_a_level_that_no_p_value_can_miss_is_refused(study, outcome):
    scenarios = {"alt": {"effect": 0.4} | ({"alpha": 5} if "alpha" in outcome else {})}
    with pytest.raises(simsize.InputError, match="for every p-value"):
        study("p_value", outcome, scenarios=scenarios).run(workers=1)


def test_a_revision_to_such_a_level_is_refused_but_a_large_statistic_is_not(finished):
    with pytest.raises(simsize.InputError, match=r'"p < 5" is true for every p-value'):
        finished.revise(outcomes={"reject": "p < 5"})
    assert finished.revise(outcomes={"reject": "z > 2 and -log(p) > 3"}).revision == 2
