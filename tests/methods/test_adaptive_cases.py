"""What the adaptive method says when there is no plain answer, and how it takes awkward questions."""

from dataclasses import replace

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.methods import adaptive
from simsize.methods.adaptive.certification import allowed_risk
from simsize.methods.adaptive.model import Model
from simsize.methods.adaptive.statistics import Statistics
from simsize.methods.space import Space
from simsize.records import Allowance, Request
from tests import small_study
from tests.support import offline
from tests.support.problems import cluster_power, ranges, two_arm_power

SIZES = ranges(n=(10, 400))
POWER = {"power": "s.y >= 0.8"}


def power(n):
    return two_arm_power(n, 0.3)


def question(**keys):
    usual = {"design": SIZES, "scenarios": {"s": {}}, "minimize": {"size": "n"}, "constraints": POWER}
    return offline.question(**usual | keys)


def study_of(chance, block=1, seed=1):
    def simulate(rng, replicates, **inputs):
        return {"y": rng.random(replicates) < chance(**inputs)}

    return offline.OfflineStudy(offline.vectorised(simulate), seed, block)


def solve(chance, budget=1500, **keys):
    return study_of(chance).run(question(**keys), budget).answer


def said(answer):
    return " ".join(answer.notes)


def test_a_range_that_is_too_small_is_unreachable_and_names_the_bound():
    answer = solve(power, design=ranges(n=(10, 100)))
    assert (answer.status, answer.designs) == ("unreachable", ())
    assert answer.details["best"]["constraints"]["power"]["estimate"] == pytest.approx(power(100), abs=0.05)
    assert "raise the upper bound of n (now 100)" in said(answer)


def test_an_outcome_that_never_happens_is_unreachable_and_blames_no_bound():
    answer = solve(lambda n: 0, 500)
    assert answer.status == "unreachable"
    assert "No bound of the ranges" in said(answer)


def test_too_little_evidence_is_undecided_and_the_suggested_budget_settles_it():
    """The range barely holds a feasible design, and the suggestion is enough for 18 of 29 seeds."""
    study, asked = study_of(power, seed=3), question(design=ranges(n=(10, 200)))
    answer = study.run(asked, 40).answer
    more = answer.details["more_budget"]["replicates"]
    assert (answer.status, answer.designs) == ("undecided", ())
    assert f"--more {more}" in said(answer)
    assert "A close case can need more" in said(answer)
    assert study.run(asked, 40 + more).answer.status == "solved"


def test_an_empty_history_with_nothing_left_is_undecided():
    step = study_of(power).run(question(), 0)
    assert (step.answer.status, step.requests) == ("undecided", ())


def test_a_level_held_to_its_nominal_value_asks_for_a_tolerance_which_then_solves_it():
    study = study_of(lambda n, effect: two_arm_power(n, effect))
    scenarios = {"s": {"effect": 0.3}, "null": {"effect": 0}}
    exact = study.run(question(scenarios=scenarios, constraints=POWER | {"level": "null.y <= 0.025"}), 30000)
    assert exact.answer.details == {"never_certifiable": ["level"]}
    assert "--set level=0.03" in said(exact.answer)
    assert "--more" not in said(exact.answer)
    loose = study.run(question(scenarios=scenarios, constraints=POWER | {"level": "null.y <= 0.03"}), 30000)
    assert 176 <= loose.answer.designs[0].design["n"] <= 200


def test_an_answer_far_outside_the_simulated_values_is_called_an_extrapolation():
    study = study_of(power)
    for n in range(10, 141, 10):
        study.evaluate(question(), Request({"n": n}, "s", 3000))
    answer = study.run(question(), study.spent).answer
    assert answer.designs[0].design["n"] >= 176
    assert "extrapolates in n" in said(answer)
    assert "extrapolates" not in said(study.run(question(), study.spent + 2000).answer)


def test_an_answer_on_a_bound_says_so():
    answer = solve(power, 500, design=ranges(n=(250, 400)))
    assert answer.designs[0].design == {"n": 250}
    assert "presses on the lower bound of n, 250" in said(answer)


@pytest.mark.parametrize(("high", "status"), [(400, "solved"), (50, "unreachable")])
def test_a_precision_stops_long_before_the_budget(high, status):
    study = study_of(power)
    answer = study.run(question(design=ranges(n=(10, high)), precision=0.08), 10**6).answer
    assert answer.status == status
    assert study.spent < 20000
    assert answer.details.get("gap_to_optimistic", 0) <= 0.08


def test_a_precision_that_the_budget_cannot_buy_is_said_to_be_missed():
    assert "was not reached" in said(solve(power, 400, precision=0.01))


def test_a_surrogate_that_does_not_fit_widens_its_intervals_and_says_so():
    def simulate(n, rng, replicates):
        return {"z": rng.random(replicates) + (n >= 137)}

    step = offline.OfflineStudy(offline.vectorised(simulate), 1).run(question(outcomes={"y": "z > 1"}), 1500)
    assert step.fit.diagnostics["lack_of_fit"]["s.y"]["widening"] > 1
    (caution,) = step.answer.cautions
    assert caution.code == "poor-fit"
    assert "does not fit s.y" in caution.text
    assert 137 <= step.answer.designs[0].design["n"] <= 170


def test_jumps_between_neighbouring_designs_are_noticed_and_stepped_over():
    answer = solve(lambda n: power(n) - 0.15 * (n % 2), 6000)
    assert answer.designs[0].design["n"] in range(176, 260, 2)
    assert "jumps between neighbouring designs" in said(answer)


def test_a_constraint_that_is_amply_met_gets_few_replicates():
    study = study_of(two_arm_power)
    scenarios = {"s": {"effect": 0.3}, "large": {"effect": 1.5}}
    study.run(question(scenarios=scenarios, constraints=POWER | {"ample": "large.y >= 0.8"}), 3000)
    requests = [request for step in study.steps for request in step.requests]
    assert sum(request.replicates for request in requests if request.scenario == "large") < 450


def test_designs_that_break_a_plain_constraint_are_never_simulated_and_blocks_are_whole():
    study = study_of(cluster_power, block=25)
    constraints = POWER | {"ratio": "n == 7 * k"}
    step = study.run(question(design=ranges(n=(100, 1000), k=(10, 200)), constraints=constraints), 1000)
    requests = [request for each in study.steps for request in each.requests]
    assert all(r.design["n"] == 7 * r.design["k"] and r.replicates % 25 == 0 for r in requests)
    assert step.answer.designs[0].design["k"] in range(32, 40)


def test_plain_constraints_that_nothing_meets_are_unreachable_without_simulating():
    study = study_of(power)
    assert study.run(question(constraints=POWER | {"cap": "n < 5"}), 1000).answer.status == "unreachable"
    assert study.spent == 0


def test_designs_at_which_every_replicate_is_dropped_are_not_reported():
    def simulate(n, rng, replicates):
        return {"y": np.where(n < 220, np.nan, rng.random(replicates) < power(n))}

    study = offline.OfflineStudy(offline.vectorised(simulate), 1)
    assert study.run(question(on_failure="drop"), 2000).answer.designs[0].design["n"] >= 220


def test_opposed_means_of_one_scenario_get_the_error_of_their_real_difference():
    def simulate(n, rng, replicates):
        wins = rng.random(replicates) < 0.9
        return {"wins": wins, "losses": ~wins}

    asked = question(design={"n": {"choices": [50]}}, constraints={"net": "s.wins - s.losses >= 0.6"})
    answer = offline.OfflineStudy(offline.vectorised(simulate), 1).run(asked, 2000).answer
    net = answer.designs[0].constraints["net"]
    assert (net.high - net.low) / 3.29 == pytest.approx(2 * (0.09 / 2000) ** 0.5, rel=0.15)
    assert "[outcomes]" in said(answer)


def test_a_real_parameter_is_reported_in_few_digits():
    asked = {"design": ranges(d=(0.05, 1.5)), "minimize": {"effect": "d"}}
    found = solve(lambda d: two_arm_power(100, d), 600, **asked).designs[0].design["d"]
    assert found == round(found, 4)


@pytest.mark.parametrize(
    ("more", "verdict", "reserve"), [("", False, 1), ("abcd", False, 7), ("abcd", True, 1.5)]
)
def test_each_free_direction_of_the_search_holds_risk_in_reserve(more, verdict, reserve):
    asked = question(design=SIZES | ranges(**dict.fromkeys(more, (1, 9))))
    study = study_of(lambda **_: 0.5)
    study.evaluate(asked, Request({"n": 100} | dict.fromkeys(more, 5), "s", 50))
    sample = replace(study.history(asked).sample(asked.terms[0]), binary=verdict)
    model = Model.fit(asked, {asked.terms[0]: sample}, Statistics())
    assert allowed_risk(model, Space(asked)) == pytest.approx(0.05 / reserve)


def test_another_method_may_propose_the_rounds():
    study, asked, mine = study_of(power), question(), (Request({"n": 123}, "s", 50),)
    study.run(asked, 100)
    step = adaptive.answer_from(asked, study.history(asked), Allowance(500, 100, 1), lambda: mine)
    assert step.requests == mine
    assert [forecast["design"] for forecast in step.fit.state["forecasts"]] == [{"n": 123}]


def sizes_run(study):
    requests = [request for step in study.steps for request in step.requests]
    return np.repeat([r.design["n"] for r in requests], [r.replicates for r in requests])


def test_a_generous_range_costs_hardly_more_people_than_the_answer_needs():
    study = study_of(power)
    found = study.run(question(design=ranges(n=(10, 100_000))), 2000).answer.designs[0].design["n"]
    assert 176 <= found <= 210
    assert sizes_run(study).mean() <= 1.2 * found
    assert sizes_run(study).max() <= 20 * found


@pytest.mark.parametrize("least", [30_000, 90_000])
def test_a_feasible_region_that_lies_only_at_large_sizes_is_found(least):
    answer = solve(lambda n: np.where(n < least, 0.5, 0.95), design=ranges(n=(10, 100_000)))
    assert least <= answer.designs[0].design["n"] <= 2 * least


def test_nothing_is_called_unreachable_while_the_largest_designs_are_untried():
    study, asked = study_of(lambda n: 0.3), question(design=ranges(n=(10, 4000)))
    for n in (10, 30, 100, 300, 1000):
        study.evaluate(asked, Request({"n": n}, "s", 3000))
    answer = study.run(asked, study.spent).answer
    assert answer.status == "undecided"
    assert "largest designs in the ranges have not been simulated" in said(answer)
    assert study.run(asked, study.spent + 500).answer.status == "unreachable"


def test_options_are_refused():
    with pytest.raises(InputError, match=r"options\.adaptive\.rounds"):
        adaptive.check(question(options={"adaptive": {"rounds": 3}}))


def test_the_command_line_reports_a_point_estimate_beside_the_design_after_a_revision(cli, finished):
    revised = cli("revise", "z", "--set", "power=0.8", "--format", "json").json
    point, truth = revised["details"]["point_estimate"], small_study.smallest(0.8)
    assert abs(point["estimate"] - truth) < 3 * point["se"]
    assert point["estimate"] + point["se"] < revised["designs"][0]["design"]["n"] < 1.2 * truth
    assert revised["replicates"] == 2000
