"""The adaptive method on simulators that round, use exact tests or return skewed values."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import summaries
from benchmarks.quality import PROBLEMS
from benchmarks.rough_problems import binary_only, t_test_p
from simsize.methods import adaptive
from simsize.methods.adaptive import statistics
from simsize.methods.adaptive.rounding import Rule
from simsize.methods.space import Space
from simsize.question.expressions import Expression
from simsize.question.values import as_stored
from simsize.records import Allowance, Fit, Request
from tests.support import offline
from tests.support.problems import ranges, two_arm_power

BLOCKS = PROBLEMS["blocks"]


def finished(problem, budget=None, **keys):
    study = problem.study(seed=1, block=25)
    study.run(problem.question(**keys), budget or problem.budget)
    return study


def designs(study):
    return [candidate.design for candidate in study.steps[-1].answer.designs]


def said(study):
    return " ".join(study.steps[-1].answer.notes)


def probed(study):
    return sum(
        r.replicates for step in study.steps for r in step.requests if r.stream.startswith(statistics.STREAM)
    )


def with_size(size):
    """`blocks`, with another way to get from n to the size of an arm."""
    return replace(
        BLOCKS,
        means=lambda n: {"reject": two_arm_power(size(n), 0.4)},
        simulator=lambda n, **run: t_test_p(0.4, int(size(n)), **run),
    )


@pytest.mark.parametrize("name", ["floored", "floored-binary"])
def test_clusters_of_whole_people_are_noticed_and_nobody_is_wasted(name):
    problem = PROBLEMS[name]
    study = finished(problem)
    score, (found,) = problem.score(designs(study)), study.steps[-1].answer.details["rounding"]
    assert (found["parameter"], found["rule"]) == ("n", "n // k")
    assert "only n // k matters" in said(study)
    assert all(design["n"] % design["k"] == 0 for design in designs(study))
    assert score.valid
    assert score.quality > 0.8


@pytest.mark.parametrize("method", ["adaptive", "optuna"])
def test_whole_blocks_are_found_by_a_few_probes_and_the_stored_fit_has_their_steps(method):
    study, question = finished(BLOCKS, 2000, method=method), BLOCKS.question()
    assert designs(study) == [{"n": 108}]
    assert "only n // 12 matters" in said(study)
    assert 0 < probed(study) < 80
    stored, sizes = Fit(as_stored(study.steps[-1].fit.state)), {"n": np.array([96, 107, 108])}
    low, same, high = adaptive.predict(question, stored, sizes)["power"].estimate
    assert low == pytest.approx(same, abs=1e-3)
    assert high - low == pytest.approx(two_arm_power(108, 0.4) - two_arm_power(96, 0.4), abs=0.015)


def test_a_smooth_simulator_is_not_said_to_round_and_costs_few_probes():
    study = finished(with_size(lambda n: n), 2000)
    assert "rounding" not in study.steps[-1].answer.details
    assert "round" not in said(study)
    assert probed(study) < 30


def test_steps_that_follow_no_known_rule_widen_the_intervals():
    problem = with_size(lambda n: (n + 4) // 13 * 13 - 4)
    study = finished(problem, 3000)
    assert "n seems to act in steps of about" in said(study)
    assert problem.score(designs(study)).valid


def test_a_parameter_that_stops_mattering_is_not_taken_for_a_rounded_one():
    study = finished(with_size(lambda n: np.minimum(n, 112)), 2000)
    assert "round" not in said(study)
    assert "steps" not in said(study)


@pytest.mark.parametrize(
    ("rule", "text"),
    [
        (Rule("n", "floor", 2, ("k",)), "n // (2 * k)"),
        (Rule("n", "ceil", 1, ("k",)), "ceil(n / k)"),
        (Rule("n", "round", 6), "round(n / 6)"),
        (Rule("n", "half-up", 1, ("k",)), "floor(n / k + 0.5)"),
        (Rule("r", "round", 1, ("k",), multiplies=True), "round(r * k)"),
    ],
)
def test_a_rule_means_what_it_says_and_finds_the_smallest_design_of_a_trial(rule, text):
    space = Space(BLOCKS.question(design=ranges(n=(30, 90), k=(4, 9), r=(0.5, 1.5, 0.05))))
    rows = space.grid()
    columns = space.columns(rows)
    assert rule.text == text
    assert rule.used(columns) == pytest.approx(Expression.parse(rule.used_text).evaluate(columns))
    j, least = "nkr".index(rule.parameter), {}
    trials = [tuple(t) for t in np.c_[np.delete(rows, j, axis=1), rule.used(columns)].tolist()]
    for trial, row in zip(trials, rows, strict=True):
        least[trial] = min(least.get(trial, np.inf), row[j])
    assert rule.lowest(space, rows)[:, j].tolist() == [least[trial] for trial in trials]


def test_ties_in_a_statistic_select_the_saw_tooth_models():
    problem = PROBLEMS["fisher"]
    study = finished(problem, 4000)
    assert "The values of p are discrete" in said(study)
    assert study.steps[-1].fit.diagnostics["lack_of_fit"]["alternative.reject"]["jumpy"] > 0.8
    assert problem.score(designs(study)).valid


def test_p_values_that_are_often_exactly_one_are_not_taken_for_discrete():
    def simulator(n, rng, replicates):
        return {"p": np.where(rng.random(replicates) < 0.1, 1.0, t_test_p(0.4, n, rng, replicates)["p"])}

    assert "discrete" not in said(finished(replace(BLOCKS, simulator=simulator), 1000))


@pytest.mark.parametrize("seed", [116, 119, 123])
def test_a_size_just_past_a_drop_in_an_exact_tests_power_does_not_pass_by_being_tried_often(seed):
    problem = PROBLEMS["poisson"]
    (design,) = problem.study(seed, 25).run(problem.question(), problem.budget).answer.designs
    assert problem.score([design.design]).valid


def test_a_free_threshold_is_found_from_replicates_that_were_run_at_another_and_each_counts_once():
    problem = PROBLEMS["free-threshold"]
    study, question = problem.study(seed=1), problem.question()
    for scenario in question.scenarios:
        for n, replicates in [*((n, 300) for n in range(16, 60, 4)), (30, 40000), (31, 40000)]:
            study.evaluate(question, Request({"n": n, "c": 1.8}, scenario.name, replicates))
    step = adaptive.plan(question, study.history(question), Allowance(study.spent, study.spent, 1))
    (found,) = step.answer.designs
    assert found.design["n"] in (30, 31)
    assert problem.score([found.design]).valid
    assert [sum(each["data"]["counts"]) for each in step.fit.state["surrogates"]] == [study.spent / 4] * 4
    power = found.constraints["power"]
    assert power.high - power.low == pytest.approx(3.29 * (0.16 / 40000) ** 0.5, rel=0.15)
    assert "does not take c" in " ".join(step.answer.notes)


@pytest.mark.parametrize("name", ["skewed", "rare-cost"])
def test_a_batch_that_is_quiet_by_luck_does_not_rule_a_skewed_outcome(name):
    problem = PROBLEMS[name]
    study, question = problem.study(seed=1), problem.question()
    for n in (20, 50, 100, 200, 400):
        study.evaluate(question, Request({"n": n}, "alternative", 600))
    honest = study.simulate
    study.simulate = lambda job: replace(
        honest(job), values={"loss": np.minimum(honest(job).values["loss"], 0.3)}
    )
    study.evaluate(question, Request({"n": 60}, "alternative", 30))
    study.run(question, study.spent)
    assert problem.score(designs(study)).valid
    assert designs(study)[0]["n"] < 300
    assert "strongly skewed" in said(study)
    assert not study.steps[-1].answer.cautions


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("floored", {"n": 339, "k": 40}),
        ("fisher", {"n0": 30, "n1": 41}),
        ("free-threshold", {"n": 30, "c": 2.07}),
        ("interim", {"n": 451, "share": 0.3, "level1": 0.3, "level2": 0.25}),
        ("few-clusters", {"m": 20, "k": 6}),
        ("free-level", {"n": 80, "k": 5, "a": 0.05}),
        ("stepped-wedge", {"k": 14, "m": 20}),
        ("unequal", {"k": 25, "share": 0.33}),
        ("mcnemar", {"n": 33}),
        ("boschloo", {"n": 24, "a": 0.045}),
        ("stock-out", {"n": 60}),
        ("net-benefit", {"n": 100}),
    ],
)
def test_a_benchmarks_simulator_agrees_with_its_exact_means(name, design):
    problem = PROBLEMS[name]
    study, question = problem.study(seed=1), problem.question()
    for scenario in question.scenarios:
        study.evaluate(question, Request(design, scenario.name, 20000))
    for term in question.terms:
        sample = study.history(question).sample(term)
        exact = problem.means(**design, **question.scenario(term.scenario).values)[term.outcome]
        assert abs(sample.mean[0] - exact) < 4 * (sample.variance[0] / 20000) ** 0.5


def replicates_at(study, design):
    requests = (request for step in study.steps for request in step.requests)
    return sum(request.replicates for request in requests if request.design == design)


def test_a_design_that_rests_on_verdicts_is_backed_by_its_own_replicates_and_the_p_value_is_asked_for():
    problem = PROBLEMS["poisson-binary"]
    study = finished(problem)
    (design,) = designs(study)
    assert problem.score([design]).valid
    assert replicates_at(study, design) >= 400
    assert "Return the p-value or test statistic too" in said(study)


@pytest.mark.parametrize(
    ("beside", "success", "bare"),
    [
        ("p", "verdict", False),
        ("duration", "verdict", True),
        ("duration", "verdict and duration < 9 * n", True),
    ],
)
def test_only_a_value_that_decides_the_verdict_rules_out_hidden_jumps(beside, success, bare):
    def simulator(n, rng, replicates):
        values = t_test_p(0.3, n, rng, replicates) | {"duration": rng.exponential(n, replicates)}
        return {"verdict": values["p"] < 0.025, beside: values[beside]}

    study = finished(replace(PROBLEMS["t-test"], simulator=simulator), 600, outcomes={"reject": success})
    assert ("returns only the verdict" in said(study)) == bare


def test_a_design_without_replicates_of_its_own_gets_a_wider_margin_from_verdicts_than_from_p_values():
    def answer(problem):
        study, question = problem.study(seed=1), problem.question()
        for n in (70, 90, 130):
            study.evaluate(question, Request({"n": n}, "alternative", 2000))
        return study.run(question, study.spent).answer

    smooth = with_size(lambda n: n)
    from_p, from_verdicts = answer(smooth), answer(binary_only(smooth))
    saved = 1 - from_p.designs[0].design["n"] / from_verdicts.designs[0].design["n"]
    foreseen = re.search(r"that saves about ([.\d]+)% in size", " ".join(from_verdicts.notes))
    assert saved > 0.025
    assert float(foreseen[1]) / 100 == pytest.approx(saved, abs=0.015)


def test_a_set_from_an_exact_test_of_one_count_is_feasible_throughout():
    problem = PROBLEMS["poisson-set"]
    score = problem.score(designs(finished(problem)))
    assert score.valid
    assert score.quality > 0.8


def test_a_level_that_jumps_about_its_threshold_is_not_said_to_sit_on_it():
    problem = PROBLEMS["wald-level"]
    study = finished(problem)
    assert problem.score(designs(study)).valid
    assert problem.score(designs(study)).quality > 0.9
    assert "sit on its threshold" not in said(study)


def test_a_count_that_is_drawn_at_a_rate_is_not_taken_for_steps():
    def simulator(years, rng, replicates):
        people = stats.poisson.ppf(rng.random(replicates), 20 * years)
        return {"p": special.ndtr(-rng.normal(0.4 * np.sqrt(people), 1, replicates))}

    problem = replace(BLOCKS, simulator=simulator)
    study = finished(problem, 1500, design=ranges(years=(0.5, 5.0)), minimize={"duration": "years"})
    assert designs(study)
    assert "steps" not in said(study)


def test_the_sd_of_a_log_normal_is_not_certified_from_a_sample_that_missed_its_tail():
    problem = summaries.PROBLEMS["sd-log-normal"]
    quantiles = (np.arange(1000) + 0.5) / 1000 * 0.999  # a sample in twenty lacks so much

    def simulate(n, rng, replicates):
        return {"x": stats.lognorm(1).ppf(quantiles) / stats.lognorm(1).std() / np.sqrt(n)}

    study, question = offline.OfflineStudy(offline.vectorised(simulate), 1), problem.question()
    for n in (60, 90, 140):
        study.evaluate(question, Request({"n": n}, "alt", 1000))
    (found,) = study.run(question, study.spent).answer.designs
    assert found.design["n"] >= problem.smallest
