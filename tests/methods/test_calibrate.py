import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.calibration import B0, OTHERS, SUBJECTS, Case
from simsize.errors import InputError
from simsize.methods import calibrate
from tests.support import calibration_truth as truth
from tests.support.offline import OfflineStudy, question, vectorised

BISECTION = {"algorithm": "bisection", "replicates": 2}


def curve(function, low, high, goal, noise=0.0, **options):
    """A question about `function(x)`, with normal noise, and a study that can answer it."""

    def simulate(x, rng, replicates):
        return {"y": function(x) + noise * rng.standard_normal(replicates)}

    return OfflineStudy(vectorised(simulate), 1, 100), asking(
        {"x": {"min": low, "max": high}}, goal, **options
    )


def asking(design, goal, **options):
    targets = goal if isinstance(goal, dict) else {"y": f"s.y == {goal}"}
    return question(design=design, scenarios={"s": {}}, calibrate=targets, options={"calibrate": options})


def solve(*arguments, budget=100_000, **options):
    study, asked = curve(*arguments, **options)
    return study.run(asked, budget).answer


def said(answer):
    return " ".join(answer.notes)


def x_of(answer):
    (found,) = answer.designs
    return found.design["x"]


@pytest.fixture(params=[{}, BISECTION], ids=["refine", "bisection"])
def either(request):
    return request.param


def test_drawn_outcomes_give_the_reference_intercept_with_a_tenth_of_the_subjects():
    answer, study = SUBJECTS[1].run(1)
    assert (answer.status, study.spent <= 1_400_000) == ("solved", True)
    assert answer.designs[0].design["intercept"] == pytest.approx(B0, abs=0.02)
    slope = (truth.prevalence(B0 + 0.01) - truth.prevalence(B0 - 0.01)) / 0.02
    assert answer.details["standard_errors"]["intercept"] == pytest.approx(0.3 / slope / 1000, rel=0.25)
    json.dumps(answer.details, allow_nan=False)


def test_a_target_may_be_a_ratio_of_means():
    answer, _ = replace(SUBJECTS[4], options={"tolerance": 0.0005}).run(1)
    assert answer.designs[0].design["log_odds_ratio"] == pytest.approx(-0.29999, abs=0.002)


def test_a_target_may_span_scenarios():
    simulate = vectorised(lambda x, dose, rng, replicates: {"y": rng.normal(5 + dose * x, 1, replicates)})
    asked = question(
        design={"x": {"min": 0.0, "max": 9.0}},
        scenarios={"a": {"dose": 0}, "b": {"dose": 1}},
        calibrate={"ratio": "b.y / a.y == 1.5"},
    )
    study = OfflineStudy(simulate, 1, 500)
    assert x_of(study.run(asked, 100_000).answer) == pytest.approx(2.5, abs=0.04)


@pytest.mark.parametrize("case", OTHERS, ids=lambda case: case.title)
def test_unlike_problems_are_solved_about_as_accurately_as_claimed(case):
    answer, _ = case.run(1)
    assert answer.status == "solved"
    assert (np.abs(case.errors(answer)) <= 1.7 * np.array(list(answer.details["accuracy"].values()))).all()


def test_the_claimed_accuracy_holds_at_about_its_confidence():
    case = replace(SUBJECTS[3], options={"tolerance": 0.004})
    answers = [case.run(seed)[0] for seed in range(7)]
    ratios = np.array([abs(case.errors(answer)[0]) / answer.details["accuracy"]["t0"] for answer in answers])
    assert np.mean(ratios <= 1) >= 0.85
    assert np.mean(ratios <= 0.25) <= 0.6  # nor is it vacuous


def test_the_search_shares_its_random_numbers_and_the_check_does_not(either):
    study, asked = curve(np.exp, -3.0, 3.0, 2, 0.001, tolerance=0.002, **either)
    answer = study.run(asked, 100_000).answer
    first, *_, last = study.history(asked).points
    assert first.stream.startswith("common") and not last.stream.startswith("common")
    assert last.design == answer.designs[0].design
    assert answer.designs[0].constraints["y"].estimate == last.outcomes["y"].mean
    assert answer.details["targets"]["y"]["monte_carlo_error"] == pytest.approx(last.outcomes["y"].se)
    assert "fresh replicates" in answer.notes[0]


def test_a_check_that_disagrees_is_never_solved(either):
    honest = vectorised(lambda x, rng, replicates: {"y": x + rng.normal(0, 0.01, replicates)})

    def simulate(job):
        return honest(replace(job, design={"x": job.design["x"] + 3 * ("check" in job.stream)}))

    asked = asking(
        {"x": {"min": -9.0, "max": 9.0}}, 1, tolerance=0.01, **either | ({"replicates": 50} if either else {})
    )
    answer = OfflineStudy(simulate, 1, 50).run(asked, 10**6).answer
    assert answer.status == "undecided"
    assert "does not bear out" in said(answer)


def test_an_outcome_that_is_exactly_zero_under_no_effect_is_not_taken_for_a_rare_event():
    simulate = vectorised(lambda x, rng, replicates: {"y": np.expm1(x) * rng.normal(0.1, 0.001, replicates)})
    study = OfflineStudy(simulate, 1)
    answer = study.run(asking({"x": {"min": -10.0, "max": 10.0}}, -0.05), 5000).answer
    assert (x_of(answer), study.spent < 500) == (pytest.approx(np.log(0.5), abs=0.01), True)


def test_a_falling_curve_needs_no_hint(either):
    assert x_of(solve(lambda x: expit(-x), -10.0, 10.0, 0.2, **either)) == pytest.approx(np.log(4), abs=0.004)


def test_a_range_without_the_target_gives_what_can_be_attained(either):
    answer = solve(expit, -2.0, 1.0, 0.9, 0.01, **either)
    assert (answer.status, answer.designs) == ("unreachable", ())
    assert "runs from 0.1" in said(answer) and "Widen design.x.max" in said(answer)
    assert answer.details["closest"]["design"] == {"x": 1.0}


def test_a_relative_risk_above_one_over_the_baseline_risk_is_unreachable():
    assert replace(SUBJECTS[4], targets={"s.treated / s.untreated": 15}).run(1)[0].status == "unreachable"


def test_a_miss_that_noise_could_explain_is_not_called_unreachable():
    answer = solve(lambda x: x, 0.0, 1.0, 1.05, 3.0, budget=3000)
    assert answer.status == "undecided"


def test_a_target_on_a_bound_is_found(either):
    assert x_of(solve(lambda x: x * x, 1.0, 2.0, 4, **either)) == 2


def test_a_u_shape_is_solved_and_its_other_root_named():
    answer = solve(lambda x: 0.5 + x * x, -2.0, 2.0, 1.7, 0.01)
    assert abs(x_of(answer)) == pytest.approx(np.sqrt(1.2), abs=0.002)
    assert "also seems to be met near" in said(answer)


def test_a_peak_between_the_points_of_the_scan_is_found():
    answer = solve(lambda x: np.exp(-((x - 1.2) ** 2)), -10.0, 10.0, 0.9, 0.001)
    assert abs(x_of(answer) - 1.2) == pytest.approx(np.sqrt(-np.log(0.9)), abs=0.002)


def test_a_jump_over_the_target_ends_the_search(either):
    answer = solve(lambda x: 2.0 + np.floor(x), 0.0, 7.0, 4.5, 0.001, **either)
    assert (answer.status, "jumps over 4.5" in said(answer)) == ("unreachable", True)


def test_whole_number_bounds_are_pointed_out_when_they_get_in_the_way(either):
    answer = solve(expit, -10, 10, 0.1, 0.001, **either)
    assert answer.status == "unreachable"
    assert "min = -10.0" in said(answer)


def test_a_whole_number_that_meets_the_target_stays_whole(either):
    found = x_of(solve(lambda x: 1 - 35 / x, 40, 400, 0.8, 0.0001, **either))
    assert (found, type(found)) == (175, int)


def test_a_target_is_found_although_it_is_undefined_at_one_end():
    study, asked = curve(lambda x: np.log(x) if x > 0 else np.nan, -4.0, 12.0, 2, 0.01)
    with pytest.raises(InputError, match='on_failure = "drop"'):
        study.run(asked, 10**5)
    assert x_of(study.run(replace(asked, on_failure="drop"), 10**5).answer) == pytest.approx(
        np.exp(2), abs=0.02
    )


def test_a_parameter_without_effect_is_not_calibrated():
    assert "do not pin the parameters down" in said(solve(lambda x: 0.3, 0.0, 1.0, 0.3))


def pair(function, **options):
    def simulate(a, b, rng, replicates):
        return dict(
            zip("uv", np.array(function(a, b))[:, None] + rng.normal(0, 1e-5, (2, replicates)), strict=True)
        )

    design = {"a": {"min": -10.0, "max": 10.0}, "b": {"min": 0.0, "max": 10.0}}
    asked = asking(design, {"u": "s.u == 0.1", "v": "s.v == 0.8"}, **options)
    return OfflineStudy(vectorised(simulate), 1, 40).run(asked, 10**6).answer


def test_targets_that_interact_are_met_together(either):
    answer = pair(lambda a, b: (truth.prevalence(a, b), truth.c_statistic(a, b)), tolerance=0.001, **either)
    found = answer.designs[0].design
    assert found["a"] == pytest.approx(-3.96309, abs=0.04)
    assert found["b"] == pytest.approx(0.84769, abs=0.015)


def test_the_default_needs_no_pairing_of_targets_with_parameters():
    assert pair(lambda a, b: (b / 10, expit(a))).designs[0].design == pytest.approx(
        {"a": np.log(4), "b": 1}, abs=0.005
    )
    assert "in the order of the parameters" in said(pair(lambda a, b: (b / 10, expit(a)), **BISECTION))


def test_several_targets_out_of_range_name_the_bound():
    answer = pair(lambda a, b: (expit(a), b / 20))
    assert (answer.status, "design.b.max" in said(answer)) == ("unreachable", True)


def test_two_targets_that_measure_one_thing_are_not_solved():
    assert pair(lambda a, b: (expit(a + b), 8 * expit(a + b))).status == "undecided"


def test_rounds_of_bisection_are_capped():
    answer = pair(lambda a, b: (a + 0.99 * b - 2, b + 0.99 * a - 1.3), max_rounds=2, **BISECTION)
    assert (answer.status, "max_rounds" in said(answer)) == ("undecided", True)


def test_the_bisection_retraces_the_published_relative_risk():
    answer = solve(lambda x: truth.relative_risk(-4.367676, x), -10.0, 10.0, 0.8, tolerance=1e-4, **BISECTION)
    middles = [row["design"]["x"] for row in answer.details["trace"] if row["stage"] == "bisect"]
    assert (answer.details["iterations"], middles[:4]) == (16, [0, -5, -2.5, -1.25])
    assert x_of(answer) == middles[-1] == pytest.approx(-0.2999878, abs=1e-7)


def test_a_noisy_bisection_stops_and_admits_its_noise():
    options = {"algorithm": "bisection", "tolerance": 1e-4, "redraw": True, "replicates": 10_000}
    answers = [replace(SUBJECTS[0], options=options).run(seed)[0] for seed in range(3)]
    assert {answer.status for answer in answers} == {"solved", "undecided"}
    for answer in answers:
        assert ("above half its tolerance" if answer.status == "solved" else "collapse") in said(answer)


def test_iterations_are_capped():
    answer = solve(expit, -10.0, 10.0, 0.1, max_iterations=3, **BISECTION)
    assert (answer.status, answer.details["iterations"]) == ("undecided", 3)


def test_a_tolerance_that_the_budget_cannot_buy_is_undecided_until_the_forecast_is_added():
    study, asked = curve(np.exp, -3.0, 3.0, 2, 1.0, tolerance=0.005)
    answer = study.run(asked, 30_000).answer
    assert answer.status == "undecided"
    more = int(said(answer).split("About ")[1].split()[0].replace(",", ""))
    answer = study.run(asked, 30_000 + more).answer
    assert (answer.status, answer.details["accuracy"]["y"] <= 0.0051) == ("solved", True)


@pytest.mark.parametrize("budget", [0, 10, 60, 300])
def test_a_tiny_budget_vouches_for_nothing(budget):
    assert replace(OTHERS[1], budget=budget).run(1)[0].status == "undecided"


def test_a_finished_calibration_asks_for_nothing_more(either):
    study, asked = curve(np.exp, -3.0, 3.0, 2, 0.001, **either)
    first, spent = study.run(asked, 100_000).answer, study.spent
    assert study.run(asked, spent).answer == study.run(asked, 10**7).answer == first
    assert study.spent == spent


def test_a_moved_target_gets_a_guess_at_once_and_its_own_check_later():
    case: Case = replace(SUBJECTS[3], options={"tolerance": 0.002})
    first, study = case.run(1)
    moved = replace(case, targets={"s.untreated": 0.15})
    guess = study.run(moved.question, study.spent).answer
    assert (guess.status, guess.designs[0].constraints) == ("undecided", {})
    assert abs(moved.errors(guess)) < 0.02
    assert abs(moved.errors(study.run(moved.question, 10**6).answer)) < 0.003
    assert study.run(case.question, study.spent).answer.designs == first.designs


def test_several_moved_targets_get_a_guess_too():
    case = replace(OTHERS[6], options={"tolerance": 0.005})
    _, study = case.run(1)
    moved = replace(case, targets=dict(zip(case.targets, (0.33, 0.14), strict=True)))
    assert (np.abs(moved.errors(study.run(moved.question, study.spent).answer)) < 0.015).all()


X = {"x": {"min": 0.0, "max": 1.0}}


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (X | {"z": X["x"]}, {}, "one range under .design. for each target"),
        ({"x": 1}, {}, r"has 0 \(none\)"),
        (X | {"test": {"choices": ["t", "u"]}}, {}, "cannot search among choices"),
        (X, {"tolerance": 0}, "options.calibrate.tolerance"),
        (X, {"tolerance": {"why": 0.1}}, "is not a target"),
        (X, {"redraw": True}, "belongs to the bisection"),
        (X, {"algorithm": "newton"}, "options.calibrate.algorithm"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(design, options, message):
    with pytest.raises(InputError, match=message):
        calibrate.check(asking(design, 0.5, **options))


def test_a_constraint_on_a_searched_parameter_is_refused():
    asked = question(design=X, scenarios={"s": {}}, calibrate={"y": "s.y == 1"}, constraints={"c": "x < 0.5"})
    with pytest.raises(InputError, match="narrow the ranges"):
        calibrate.check(asked)
