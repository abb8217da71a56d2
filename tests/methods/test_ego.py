"""The published search, `ego`, and its comparator, `fixed`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from benchmarks import published_ego
from simsize import methods
from simsize.errors import InputError
from simsize.methods import ego
from simsize.methods.ego import next_quantile, sobol_points
from simsize.methods.space import Space
from simsize.question.values import as_stored
from simsize.records import Allowance, Fit, Request
from simsize.stats.gp.regressor import Regressor
from simsize.stats.pareto import hypervolume, non_dominated
from tests.support import offline
from tests.support.problems import STANDARD, cluster, cluster_power, one_size, two_arm_power

CLUSTER, T_TEST = STANDARD["cluster"], STANDARD["t-test"]
both = pytest.mark.parametrize("method", ["ego", "fixed"])


@pytest.fixture(scope="module")
def searched():
    trial = CLUSTER.study(1)
    trial.run(CLUSTER.question(method="ego"), 5000)
    return trial


def designs(answer):
    return [candidate.design for candidate in answer.designs]


def requested(trial):
    return [request for step in trial.steps for request in step.requests]


def test_twenty_sobol_points_are_followed_by_thirty_single_evaluations(searched):
    assert [len(step.requests) for step in searched.steps] == [20, *[1] * 30, 0]
    assert {request.replicates for request in requested(searched)} == {100}
    assert [r.design for r in requested(searched)[:2]] == [{"n": 300, "k": 55}, {"n": 400, "k": 32}]


def test_the_cluster_trial_gets_a_set_like_the_published_ones(searched):
    answer = searched.steps[-1].answer
    score = CLUSTER.score(designs(answer))
    assert (answer.status, answer.guarantee, score.valid) == ("solved", "pointwise", True)
    assert 0.72 < score.quality < 0.92 and 7 <= score.size <= 16
    assert all(c.design in [r.design for r in requested(searched)] for c in answer.designs)
    assert all(c.constraints["power"].low > 0.9 for c in answer.designs)
    assert answer.details["reference"] == {"participants": 1000, "clusters": 200}
    assert answer.details["hypervolume"] == pytest.approx(score.quality * CLUSTER.truth)


def test_each_forecast_is_stored_beside_the_estimate_that_followed(searched):
    checks = searched.steps[-1].fit.diagnostics["forecasts"]
    assert [check["design"] for check in checks] == [request.design for request in requested(searched)[20:]]
    assert all(
        abs(check["observed"] - cluster_power(**check["design"])) < 4 * check["se"] for check in checks
    )


def test_a_stored_fit_predicts_what_the_answer_reported(searched):
    asked, step = CLUSTER.question(method="ego"), searched.steps[-1]
    power = ego.predict(asked, Fit(as_stored(step.fit.state)), asked.columns(designs(step.answer)))["power"]
    assert power.low == pytest.approx([c.constraints["power"].low for c in step.answer.designs])
    assert power.high - power.estimate == pytest.approx(1.96 * power.sd, rel=1e-3)


def test_a_revision_is_answered_from_the_evidence_and_a_finished_search_continues(searched):
    easier = cluster(0.8)
    asked = easier.question(method="ego")
    answer = ego.plan(asked, searched.history(asked), Allowance(5000, 5000, 1)).answer
    assert easier.score(designs(answer)).valid
    assert answer.details["hypervolume"] > searched.steps[-1].answer.details["hypervolume"]
    first, again = (ego.plan(asked, searched.history(asked), Allowance(6000, 5000, 1)) for _ in range(2))
    assert len(first.requests) == 1 and first == again


@pytest.mark.parametrize(("budget", "replicates"), [(1000, 25), (5000, 100), (50_000, 750)])
def test_the_initial_design_takes_between_30_and_50_percent_of_the_budget(budget, replicates):
    asked = CLUSTER.question(method="ego")
    step = ego.plan(asked, CLUSTER.study(1).history(asked), Allowance(budget, 0, 1))
    assert [request.replicates for request in step.requests] == [replicates] * 20


def test_the_next_quantile_is_distributed_as_after_a_bayesian_update():
    mean, sd, noise = 0.01, 0.02, 0.03**2
    estimates = mean + np.sqrt(sd**2 + noise) * special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    precision = 1 / sd**2 + 1 / noise
    quantiles = (mean / sd**2 + estimates / noise) / precision + 1.96 / np.sqrt(precision)
    assert next_quantile(mean, sd, noise, 1.96) == pytest.approx(
        (quantiles.mean(), quantiles.std()), rel=1e-3
    )


@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_a_gain_is_the_hypervolume_with_a_point_less_that_without(objectives):
    rng, reference = np.random.default_rng(0), np.full(objectives, 0.9)
    front, points = 0.2 + rng.random((30, objectives)), rng.random((100, objectives))
    front = front[non_dominated(front)]
    expected = [hypervolume([*front, point], reference) - hypervolume(front, reference) for point in points]
    assert ego.gains(points, front, reference) == pytest.approx(expected, abs=1e-12)


def test_the_optimiser_finds_a_narrow_peak_among_many_designs():
    space, peak = Space(STANDARD["two-constraints"].question()), np.array([77, 13, 0.0612])

    def merit(rows):
        return -(((rows - peak) / (space.high - space.low)) ** 2).sum(axis=1)

    best = ego.maximise(merit, space, space.low[None], np.random.default_rng(0))
    assert best == pytest.approx(peak, rel=0.02)


@pytest.mark.parametrize("kernel", ["squared-exponential", "matern"])
def test_known_noise_keeps_its_meaning_in_any_units(kernel):
    rng, inputs = np.random.default_rng(0), np.linspace(0, 1, 25)[:, None]
    estimates, noise = np.sin(5 * inputs[:, 0]) + 0.1 * rng.standard_normal(25), np.full(25, 0.01)
    mean, sd = Regressor.fit(kernel, inputs, estimates, noise).predict(inputs)
    scaled = Regressor.fit(kernel, inputs, 7 + 1e-3 * estimates, 1e-6 * noise).predict(inputs)
    assert ((scaled[0] - 7) * 1e3, scaled[1] * 1e3) == (
        pytest.approx(mean, abs=1e-3),
        pytest.approx(sd, rel=1e-2),
    )
    assert np.all(np.abs(mean - np.sin(5 * inputs[:, 0])) < 3 * sd) and sd.max() < 0.1


@pytest.mark.parametrize(("method", "count"), [("ego", 5), ("fixed", 12)])
def test_a_few_successes_in_a_row_do_not_pass_for_certainty(method, count):
    asked, trial = T_TEST.question(method=method), one_size("sure", 10, 400, lambda n: 1.0).study(1)
    trial.evaluate(asked, Request({"n": 50}, "alternative", count))
    assert trial.run(asked, count).answer.status == "undecided"


def test_with_no_feasible_design_yet_the_search_goes_where_one_is_likeliest():
    problem = one_size("edge", 10, 400, lambda n: two_arm_power(n, 0.22))
    trial = problem.study(1)
    answer = trial.run(
        problem.question(method="ego", options={"ego": {"initial_points": 5, "replicates": 250}}), 2500
    ).answer
    assert not trial.steps[1].answer.designs and trial.steps[1].requests[0].design["n"] > 350
    assert problem.score(designs(answer)).valid and answer.designs


@both
def test_designs_that_repeat_are_pooled(method):
    problem = one_size("few", 1, 4, lambda n: (0.5, 0.85, 0.95, 0.99)[int(n) - 1])
    trial, asked = problem.study(1), problem.question(method=method, options={"ego": {"replicates": 400}})
    assert designs(trial.run(asked, 2500).answer) == [{"n": 2}]
    assert len(trial.history(asked).points) == 4 and trial.history(asked).replicates == trial.spent


def test_the_search_ends_early_when_nothing_could_improve():
    problem = one_size("easy", 10, 400, lambda n: 0.99)
    trial = problem.study(1)
    assert designs(trial.run(problem.question(method="ego"), 4000).answer) == [{"n": 10}]
    assert trial.spent < 2000


@pytest.mark.parametrize(("policy", "more"), [("warn", True), ("halt", False)])
def test_a_large_surprise_warns_or_halts(policy, more):
    asked, trial = (
        T_TEST.question(method="ego", options={"ego": {"on_surprise": policy, "replicates": 100}}),
        T_TEST.study(1),
    )
    trial.run(asked, 1000)
    planned = ego.plan(asked, trial.history(asked), Allowance(4000, 1000, 1))
    trial.simulate = one_size("broken", 10, 400, lambda n: 0.1).study(1).simulate
    trial.evaluate(asked, planned.requests[0])
    step = ego.plan(
        asked, replace(trial.history(asked), previous=planned.fit), Allowance(4000, trial.spent, 1)
    )
    assert bool(step.requests) is more
    (caution,) = step.answer.cautions
    assert caution.code == "poor-fit" and ("halted" in caution.text) is not more


@both
def test_a_hopeless_target_is_unreachable_and_names_the_bound(method):
    problem = one_size("small", 10, 60, lambda n: two_arm_power(n, 0.3))
    answer = (
        problem.study(1)
        .run(problem.question(method=method, options={"ego": {"replicates": 200}}), 3000)
        .answer
    )
    assert (answer.status, answer.designs) == ("unreachable", ())
    assert answer.details["best"]["design"]["n"] > 50 and "upper bound of n" in answer.notes[1]


def test_a_fixed_design_that_misses_the_feasible_corner_does_not_call_it_unreachable():
    problem = one_size("corner", 10, 180, lambda n: two_arm_power(n, 0.3))
    statuses = [
        problem.study(seed).run(problem.question(method="fixed"), 2000).answer.status for seed in range(4)
    ]
    assert "undecided" in statuses and "unreachable" not in statuses


@both
def test_choices_continuous_outcomes_and_two_scenarios_are_taken(method):
    def trial(n, test, fixed, sd, rng, replicates):
        assert n % 2 == 0 and fixed == "yes"
        width = sd * {"exact": 12, "quick": 10}[test] / np.sqrt(n) + 0.1 * rng.standard_normal(replicates)
        return {"width": width}

    asked = offline.question(
        method=method,
        design={"n": {"min": 20, "max": 300}, "test": {"choices": ["exact", "quick"]}, "fixed": "yes"},
        scenarios={"likely": {"sd": 1.0}, "worst": {"sd": 1.2}},
        maximize={"savings": "300 - n"},
        options={"ego": {"replicates": 100}},
        constraints={"usual": "likely.width <= 1.1", "worst": "2 * worst.width <= 2", "even": "n % 2 == 0"},
    )
    study = offline.OfflineStudy(offline.vectorised(trial), 1)
    (found,) = study.run(asked, 5001 if method == "ego" else 20_001).answer.designs
    assert found.design["test"] == "quick" and 144 <= found.design["n"] <= 160
    assert found.objectives == {"savings": 300 - found.design["n"]} and found.constraints["worst"].high < 2


def test_designs_whose_replicates_all_fail_are_not_tried_again_and_again():
    def trial(n, rng, replicates):
        return {"reject": np.where(n < 100, np.nan, rng.random(replicates) < 0.97)}

    study = offline.OfflineStudy(offline.vectorised(trial), 1)
    (found,) = designs(
        study.run(
            T_TEST.question(method="ego", on_failure="drop", options={"ego": {"replicates": 200}}), 3200
        ).answer
    )
    failing = [request.design["n"] for request in requested(study) if request.design["n"] < 100]
    assert 100 <= found["n"] < 110 and len(failing) == len(set(failing))


@both
def test_ranges_in_which_nothing_is_admitted_are_unreachable(method):
    asked = T_TEST.question(method=method, constraints=T_TEST.keys["constraints"] | {"cap": "n < 5"})
    assert T_TEST.study(1).run(asked, 1000).answer.status == "unreachable"


def test_a_thin_admitted_region_still_gets_an_initial_design():
    space = Space(CLUSTER.question(constraints=CLUSTER.keys["constraints"] | {"whole": "n == 49 * k"}))
    assert sobol_points(space, 3).tolist() == [[490, 10]] * 3


@both
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"precision": 0.05}, "cannot stop at a precision"),
        ({"maximize": {"most": "alternative.reject"}}, "is simulated"),
        ({"constraints": {"power": "alternative.reject * n >= 90"}}, "one simulated mean with a number"),
        ({"constraints": {"power": "alternative.reject == 0.8"}}, "constraints.power"),
        ({"options": {"ego": {"replicates": 0}, "fixed": {"replicates": 0}}}, "replicates = 0"),
    ],
)
def test_a_question_that_it_cannot_take_is_refused(method, changes, message):
    with pytest.raises(InputError, match=message):
        methods.load(method).check(T_TEST.question(method=method, **changes))


def test_a_reference_point_must_name_an_objective():
    with pytest.raises(InputError, match="Did you mean 'clusters'"):
        ego.check(CLUSTER.question(method="ego", options={"ego": {"reference": {"cluster": 100}}}))


def test_the_search_stays_within_the_users_reference_point():
    trial = CLUSTER.study(1)
    options = {"reference": {"clusters": 90}, "replicates": 100}
    answer = trial.run(CLUSTER.question(method="ego", options={"ego": options}), 2400).answer
    assert answer.details["reference"] == {"participants": 1000, "clusters": 90}
    assert all(step.requests[0].design["k"] < 45 for step in trial.steps[:-1] if step.answer.designs)


def test_the_fixed_design_has_the_published_hypervolume_and_set_size():
    share, size, valid = published_ego.measure(published_ego.Case("", "fixed"), seeds=15).mean(axis=0)
    assert (share, size) == (pytest.approx(0.531, abs=0.06), pytest.approx(4.4, abs=0.6)) and valid > 0.85


@pytest.mark.parametrize(("interval", "least"), [("normal", 95), ("exact", 96)])
def test_a_fixed_design_passes_only_when_its_whole_interval_does(interval, least):
    asked = one_size("counts", 90, 99, None, 0.9).question(
        method="fixed", options={"fixed": {"interval": interval}}
    )
    trial = offline.OfflineStudy(
        offline.vectorised(lambda n, rng, replicates: {"reject": np.arange(100) < n}), 1
    )
    for n in range(90, 100):
        trial.evaluate(asked, Request({"n": n}, "alternative", 100))
    assert designs(trial.run(asked, 1000).answer) == [{"n": least}]


def test_more_budget_extends_the_fixed_design_and_a_large_one_is_warned_of():
    asked, extended = CLUSTER.question(method="fixed"), CLUSTER.study(1)
    assert not extended.run(asked, 5000).answer.notes
    answer = extended.run(asked, 12_000).answer
    assert answer == CLUSTER.study(1).run(asked, 12_000).answer
    assert answer.details == {"evaluated": 120} and "lucky" in answer.notes[0]
