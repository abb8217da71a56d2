"""The probit method: the published steps, the ordinary comparator, and what it does where they break down."""

import numpy as np
import pytest
from scipy import special

from benchmarks import multiple_imputation
from benchmarks.probit import repeat
from simsize.errors import InputError
from simsize.methods import probit
from simsize.records import MAIN, Allowance
from simsize.stats import probit_curve
from tests.support import offline
from tests.support.probit_theory import Z, question, study, z_test
from tests.support.problems import binomial_power

AMPLE = 10**7
KEYS = {
    "method": "probit",
    "design": {"n": {"min": 2, "max": 400}},
    "scenarios": {"alternative": {}},
    "minimize": {"size": "n"},
    "constraints": {"power": "alternative.reject >= 0.8"},
}


def exact(power):
    """A study without noise: each size gets its expected number of successes."""

    def trial(n, rng, replicates):
        return {"reject": np.arange(replicates) < round(replicates * float(power(n)))}

    return offline.OfflineStudy(offline.vectorised(trial), 1)


def solve(trial, asked, budget=AMPLE):
    return trial.run(asked, budget).answer


def visited(trial):
    return [request.design["n"] for step in trial.steps for request in step.requests]


def chosen(answer, name="n"):
    (candidate,) = answer.designs
    return candidate.design[name]


def said(answer):
    return " ".join(answer.notes)


def test_the_walk_and_its_window_are_the_published_ones():
    trial = exact(z_test(50))
    answer = solve(trial, question(2, 400))
    assert visited(trial) == list(range(10, 76, 5))
    assert {(r.replicates, r.stream) for step in trial.steps for r in step.requests} == {(1000, MAIN)}
    assert (answer.status, answer.guarantee, chosen(answer)) == ("solved", "none", 50)
    assert answer.details["curve"]["window"] == [35, 75]
    assert answer.details["point_estimate"]["estimate"] == pytest.approx(49.5, abs=0.05)
    assert answer.details["rounded_se"] > answer.details["point_estimate"]["se"] > 0.5


@pytest.mark.parametrize(
    ("size", "start"), [(14, [10, 2, 3, 4]), (28, [10, 12, 14, 16]), (60, [10, 15, 20, 25])]
)
def test_the_power_at_ten_chooses_the_step(size, start):
    trial = exact(z_test(size))
    assert chosen(solve(trial, question(2, 400))) == size
    assert visited(trial)[:4] == start


def test_a_late_step_starts_at_100_only_if_power_is_still_low_there():
    slow, quick = exact(z_test(400)), exact(z_test(120))
    assert chosen(solve(slow, question(2, 1000, late_step=20))) == 400
    solve(quick, question(2, 1000, late_step=20))
    assert (visited(slow)[17:21], visited(quick)[17:21]) == ([95, 100, 120, 140], [95, 100, 105, 110])


def test_any_two_passes_end_the_walk_and_dips_stay_in_the_fit():
    odd = {40: 0.59, 60: 0.91, 65: 0.89}
    answer = solve(exact(lambda n: odd.get(n, z_test(50)(n))), question(2, 400))
    assert answer.details["curve"]["window"] == [35, 70]
    assert answer.details["curve"]["degrees_of_freedom"] == 6


@pytest.mark.parametrize(("target", "upper"), [(0.5, 0.75), (0.9, 0.95), (0.95, 0.975)])
def test_the_window_moves_with_the_target(target, upper):
    answer = solve(exact(z_test(100)), question(2, 400, target=target))
    truth = 99.5 * ((Z + special.ndtri(target)) / (Z + special.ndtri(0.8))) ** 2
    assert answer.details["point_estimate"]["estimate"] == pytest.approx(truth, abs=0.2)
    last = answer.details["curve"]["window"][1]
    assert z_test(100)(last - 10) < upper + 0.001 and z_test(100)(last - 5) > upper


def test_repeats_have_the_reference_mean_spread_cost_and_coverage():
    runs = repeat(50, seeds=50)
    assert runs.answers.mean() == pytest.approx(49.9, rel=0.005)
    assert runs.answers.std(ddof=1) == pytest.approx(0.65, rel=0.2)
    assert runs.spent.mean() == pytest.approx(13_800, rel=0.05)
    assert runs.coverage >= 0.88


def test_the_focused_procedure_is_as_precise_with_half_the_replicates():
    published, focused = repeat(200, seeds=1), repeat(200, seeds=5, budget=26_900, procedure="focused")
    assert focused.ses.mean() == pytest.approx(published.ses.mean(), rel=0.1)
    assert np.abs(focused.errors).max() < 4


def test_the_ordinary_procedure_stops_at_the_first_estimate_above_the_target():
    trial = exact(lambda n: 0.81 if n == 31 else z_test(50)(n))
    answer = solve(trial, question(20, 400, procedure="ordinary"))
    assert (chosen(answer), visited(trial)) == (31, list(range(20, 32)))
    assert answer.details["point_estimate"]["se"] is None


def test_the_coarse_ordinary_procedure_steps_by_ten_then_five_then_one():
    trial = exact(z_test(100))
    assert chosen(solve(trial, question(10, 400, procedure="ordinary", coarse=True))) == 100
    assert visited(trial)[:9] == [10, 20, 30, 35, 40, 45, 50, 51, 52]


def test_an_ordinary_walk_that_runs_out_of_budget_gives_no_design():
    answer = solve(exact(z_test(50)), question(2, 400, procedure="ordinary"), 30_000)
    assert (answer.status, answer.designs) == ("undecided", ())
    assert "as far as n = 32" in said(answer)


@pytest.mark.parametrize(
    ("low", "high", "goal", "sign"), [(0.05, 1.0, "minimize", 1), (-1.0, -0.05, "maximize", -1)]
)
def test_the_detectable_effect_is_found_at_a_fixed_size(low, high, goal, sign):
    def trial(effect, n, rng, replicates):
        return {"reject": rng.random(replicates) < special.ndtr(abs(effect) * np.sqrt(n / 2) - Z)}

    keys = {key: value for key, value in KEYS.items() if key != "minimize"} | {goal: {"smallest": "effect"}}
    asked = offline.question(**keys | {"design": {"effect": {"min": low, "max": high}, "n": 100}})
    answer = solve(offline.OfflineStudy(offline.vectorised(trial), 1), asked)
    point = answer.details["point_estimate"]
    assert abs(point["estimate"] - sign * (Z + special.ndtri(0.8)) / np.sqrt(50)) < 3 * point["se"] < 0.015
    assert 0 <= sign * (chosen(answer, "effect") - point["estimate"]) < 1e-3


@pytest.mark.parametrize("text", ["1 - alternative.reject <= 0.2", "alternative.miss <= 0.2"])
def test_a_bound_on_the_type_two_error_gives_the_same_size(text):
    asked = offline.question(**KEYS | {"outcomes": {"miss": "not reject"}, "constraints": {"beta": text}})
    (candidate,) = solve(exact(z_test(50)), asked).designs
    beta = candidate.constraints["beta"]
    assert candidate.design == {"n": 50}
    assert beta.low < beta.estimate == pytest.approx(1 - z_test(50)(50), abs=0.001)


def test_steps_and_deterministic_constraints_are_kept():
    design, constraints = (
        {"n": {"min": 12, "max": 400, "step": 2}},
        KEYS["constraints"] | {"thirds": "n % 3 == 0"},
    )
    trial = exact(z_test(50))
    assert (
        chosen(solve(trial, offline.question(**KEYS | {"design": design, "constraints": constraints}))) == 54
    )
    assert all(n % 6 == 0 for n in visited(trial))


def test_a_huge_effect_says_that_the_smallest_size_suffices():
    answer = solve(study(lambda n: 1.0, 1), question(6, 400))
    assert (chosen(answer), answer.details["basis"]) == (6, "cheapest")
    assert "design.n.min" in said(answer)


@pytest.mark.parametrize("budget", [4000, AMPLE])
def test_power_that_jumps_is_closed_in_on_without_a_curve(budget):
    answer = solve(study(lambda n: float(n >= 37), 1), question(2, 1000), budget)
    assert (chosen(answer), answer.details["basis"]) == (37, "jump")


@pytest.mark.parametrize(("ceiling", "high", "budget"), [(0.7, 200, AMPLE), (0.05, 10**6, 10**5)])
def test_power_that_levels_off_is_unreachable(ceiling, high, budget):
    trial = study(lambda n: ceiling * z_test(30)(n), 1)
    answer = solve(trial, question(10, high), budget)
    assert (answer.status, answer.designs) == ("unreachable", ())
    assert "design.n.max" in said(answer) and trial.spent < 50_000


def test_power_that_levels_off_just_short_never_gives_a_design():
    for seed in range(5):
        assert not solve(study(lambda n: 0.77 * z_test(100)(n), seed), question(10, 1000), 4000).designs


def test_saw_tooth_power_draws_a_warning_and_a_wider_error():
    answer = solve(exact(binomial_power), question(10, 150, replicates=5000))
    sizes = np.arange(*np.add(answer.details["curve"]["window"], [0, 1]), 2)
    root, se = probit_curve.fit(np.sqrt(sizes), 5000 * binomial_power(sizes), [5000] * len(sizes)).crossing(
        0.8
    )
    assert any(c.code == "poor-fit" and "fits badly" in c.text for c in answer.cautions)
    assert answer.details["point_estimate"]["se"] > 2 * (2 * root * se)


def test_a_crossing_outside_the_window_is_called_extrapolated():
    answer = solve(exact(lambda n: 0.1 if n < 40 else z_test(36)(n)), question(2, 400))
    assert "extrapolated" in said(answer)


def test_a_budget_too_small_for_the_walk_still_gives_an_estimate_and_says_so():
    trial = study(z_test(200), 1)
    answer = solve(trial, question(2, 10**6), 4000)
    point = answer.details["point_estimate"]
    assert abs(point["estimate"] - 199.5) < 3 * point["se"] < 15
    assert (trial.spent, answer.details["basis"]) == (4000, "local") and "would need about" in said(answer)
    assert solve(trial, question(2, 10**6), 70_000).details["basis"] == "published"


def test_a_new_threshold_is_answered_from_the_stored_replicates():
    trial = exact(z_test(100))
    solve(trial, question(2, 400, target=0.9))
    assert chosen(solve(trial, question(2, 400), trial.spent)) == 100


def test_no_evidence_and_no_budget_is_undecided():
    asked = question(2, 400)
    step = probit.plan(asked, exact(z_test(50)).history(asked), Allowance(0, 0, 1))
    assert (step.answer.status, step.requests, step.fit) == ("undecided", (), None)


def test_the_stored_curve_predicts_power():
    asked, sizes = question(2, 400), np.array([40, 60])
    power = probit.predict(asked, exact(z_test(50)).run(asked, AMPLE).fit, {"n": sizes})["power"]
    assert power.estimate == pytest.approx(z_test(50)(sizes), abs=0.002)
    assert np.all(power.low < power.estimate) and np.all(power.estimate < power.high)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": {"n": {"min": 2, "max": 9}, "k": {"min": 2, "max": 9}}}, "exactly one design parameter"),
        ({"design": {"n": {"min": 2, "max": 3}}}, "fewer than three values"),
        (
            {"constraints": {"a": "alternative.x >= 0.8", "b": "alternative.y >= 0.8"}},
            "one simulated constraint",
        ),
        ({"constraints": {"width": "alternative.width <= 3"}}, "between 0 and 1"),
        ({"constraints": {"power": "alternative.reject == 0.8"}}, "constraints.power"),
        ({"minimize": {"size": "abs(n - 100)"}}, "steadily worse"),
        ({"options": {"probit": {"replicate": 100}}}, "Did you mean 'replicates'"),
    ],
)
def test_a_question_that_it_cannot_take_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        probit.check(offline.question(**KEYS | changes))


def test_a_continuous_outcome_is_refused_once_it_is_seen():
    trial = offline.OfflineStudy(
        offline.vectorised(lambda n, rng, replicates: {"reject": rng.random(replicates)}), 1
    )
    with pytest.raises(InputError, match="values besides 0 and 1"):
        solve(trial, question(2, 400))


def test_the_smallest_multiple_imputation_trial_has_its_published_size():
    scenario = {"d": 0.5, "structure": "CS", "rho": 0.8}
    scenario["intercept"] = multiple_imputation.intercept(0.2, **scenario)
    size, _ = multiple_imputation.solve(scenario, replicates=500, seed=1)
    assert scenario["intercept"] == pytest.approx(-3.19, abs=0.03)
    assert size == pytest.approx(40, abs=2)
