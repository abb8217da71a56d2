"""[emulate] with simulators that have Monte Carlo error."""

from statistics import NormalDist

import numpy as np
import pytest
from scipy.special import ndtr

from simsize.methods import emulate
from simsize.methods.emulate.learning import CandidateScores, error_bound
from simsize.stats.gp.kriging import Correlation, Kriging
from tests.support.emulation_problems import Problem, unit, yes_no
from tests.support.offline import OfflineStudy, question, vectorised

POWER = Problem(
    "power", lambda n: ndtr(np.sqrt(n / 8) - 1.96), {"n": {"min": 5, "max": 500}}, 0.03, draw=yes_no
)
MEAN = Problem("a mean", lambda x1: np.sin(4 * x1), unit(1), 0.1, draw=lambda m, rng, r: rng.normal(m, 1, r))


def learn(problem, budget=100_000, block=1, **options):
    """In few rounds. benchmarks/emulation.py runs the defaults."""
    study = problem.study(block=block)
    return study, study.run(problem.question(**{"batch": 6, "run_length": 2} | options), budget)


@pytest.mark.parametrize("problem", [POWER, MEAN], ids=lambda problem: problem.name)
def test_the_true_error_is_within_the_bound_and_that_within_the_tolerance(problem):
    step = learn(problem)[1]
    accuracy = step.answer.details["quantities"]["y"]
    assert step.answer.status == "solved" and accuracy["noisy"]
    assert problem.score(step).largest < accuracy["error_bound"] <= problem.tolerance


def test_the_published_algorithm_takes_noise_too_and_claims_no_bound():
    step = learn(MEAN, algorithm="published")[1]
    assert step.answer.status == "solved" and "do not bound its error" in step.answer.notes[0]
    assert MEAN.score(step).largest < 3 * MEAN.tolerance


def test_a_probability_is_predicted_between_zero_and_one():
    found = emulate.predict(POWER.question(), learn(POWER, 3000)[1].fit, POWER.grid())["y"]
    assert found.low.min() >= 0 and 0.99 < found.high.max() <= 1


def test_a_tolerance_below_the_noise_is_undecided_and_says_what_it_would_take():
    study = POWER.study()
    step = study.run(POWER.question(0.002, batch=6), 3000)
    assert step.answer.status == "undecided" and study.spent == 3000
    assert "more replicates, as a rough guess" in step.answer.notes[-1]


def test_replicates_that_all_agree_are_not_taken_for_certainty():
    step = learn(Problem("never", lambda x1: 0.0, unit(1), 0.001, draw=yes_no), 1000)[1]
    assert step.answer.status == "undecided"
    assert step.answer.details["quantities"]["y"]["error_bound"] > 3 / 1000  # the rule of three


def test_few_replicates_at_each_design_do_not_hide_that_an_event_never_happens():
    never = Problem("never", lambda x1: 0.0 * x1, unit(1), 0.03, draw=yes_no)
    step = learn(never, 400, replicates=5, batch=20)[1]
    found = emulate.predict(never.question(), step.fit, never.grid())["y"]
    assert not found.low.any() and found.estimate.max() > 0.03 and step.answer.status == "undecided"


def test_at_the_limit_of_points_replicates_go_to_the_old_designs():
    line = Problem("a line", lambda x1: 0.3 + 0.2 * x1, unit(1), 0.03, draw=yes_no)
    study, step = learn(line, max_points=6, replicates=500)
    assert step.answer.status == "solved" and step.answer.details["points"] == 6 and study.spent > 6 * 500


def test_a_vectorised_simulator_is_asked_for_whole_blocks():
    study = learn(POWER, block=25)[0]
    assert {point.replicates % 25 for point in study.history(POWER.question()).points} == {0}


def test_an_input_whose_effect_is_equal_at_both_ends_is_not_ruled_out():
    problem = Problem(
        "a hump", lambda x1, x2: 0.1 + 0.6 * x1 + 0.5 * x2 * (1 - x2), unit(2), 0.06, draw=yes_no
    )
    step = learn(problem)[1]
    assert step.answer.status == "solved" and problem.score(step).largest < 0.06


@pytest.mark.parametrize(("of", "sd"), [("a.y - b.y", np.sqrt(2)), ("a.y - a.z", 0.1), ("3 * a.y", 3)])
def test_an_expression_of_means_has_its_own_monte_carlo_error(of, sd):
    def simulate(x1, slope, rng, replicates):
        y = rng.normal(slope * x1, 1, replicates)
        return {"y": y, "z": y + rng.normal(0, 0.1, replicates)}

    asked = question(
        design=unit(1),
        scenarios={"a": {"slope": 1}, "b": {"slope": 2}},
        emulate={"gap": {"of": of, "tolerance": 0.001}},
        options={"emulate": {"replicates": 400}},
    )
    scenarios = len({term.scenario for term in asked.terms})
    rows = OfflineStudy(vectorised(simulate), 1).run(asked, 2000 * scenarios).fit.diagnostics["leave_one_out"]
    assert [row["se"] for row in rows] == pytest.approx(3 * [sd / 20], rel=0.15)


@pytest.mark.parametrize(("theta", "independent"), [(1e-6, 1), (1e6, 50)])
@pytest.mark.parametrize("confidence", [0.8, 0.999])
def test_the_bound_is_that_of_the_independent_parts_of_the_region(theta, independent, confidence):
    # The observations are far away and many, so the constant is known and nothing else is.
    far, points = 1e5 * np.arange(1.0, 201)[:, None], np.linspace(0, 1, 50)[:, None]
    model = Kriging(
        far, np.zeros(200), np.zeros(200), Correlation("gaussian", np.array([theta]), np.zeros(1)), 1, 0
    )
    survey = CandidateScores(points, np.zeros(50), model.predict(points)[1], np.ones(50, dtype=bool))
    exact = NormalDist().inv_cdf((1 + confidence ** (1 / independent)) / 2)
    assert error_bound(model, survey, confidence) == pytest.approx(exact, rel=0.05)
