"""[emulate] with deterministic simulators. benchmarks/emulation.py has the slower reference values."""

import json
from functools import cache

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.methods import emulate
from simsize.records import Allowance, Fit
from tests.support.emulation_problems import PAPER, PUBLISHED, Problem, unit
from tests.support.offline import OfflineStudy, question, vectorised

BOWL = Problem("a bowl", lambda x1, x2: (x1 - 0.3) ** 2 + np.sin(2 * x2), unit(2), 0.05)
FEW_ROUNDS = {"batch": 6, "run_length": 1}  # where the rounds are not the subject


def learn(problem, budget=1000, **options):
    study = problem.study()
    return study, study.run(problem.question(**options), budget)


@cache
def paper(key, algorithm):
    return learn(PAPER[key], algorithm=algorithm)


def simulated(study):
    """The distinct designs, in the order of their first request."""
    return list(dict.fromkeys(tuple(r.design.values()) for step in study.steps for r in step.requests))


def notes(step):
    return " ".join(step.answer.notes)


@pytest.mark.parametrize(
    ("key", "low", "high"),
    [
        ("a", -0.676, 1),
        ("b", -1.142, 1.142),
        ("c", -0.869, 5.063),
        ("d", 0.530, 9.556),
        ("e", -1.047, 4.876),
        ("f", -0.429, 0.429),
        ("g", 0, 1),
    ],
)
def test_the_papers_functions_have_their_known_ranges(key, low, high):
    values = PAPER[key].truth(**PAPER[key].grid())
    assert (values.min(), values.max()) == pytest.approx((low, high), abs=0.003)


@pytest.mark.parametrize("key", "ab")
def test_the_published_algorithm_reproduces_the_paper(key):
    step = paper(key, "published")[1]
    assert step.answer.status == "solved"
    assert PUBLISHED[key].reproduced_by(PAPER[key].score(step))


@pytest.mark.parametrize("key", "ab")
def test_the_default_has_a_smaller_error_from_no_more_points(key):
    step = paper(key, "default")[1]
    assert step.answer.status == "solved"
    assert PUBLISHED[key].beaten_by(PAPER[key].score(step))


def test_one_input_starts_from_the_quartiles_and_goes_on_by_midpoints():
    points = [x for (x,) in simulated(paper("b", "published")[0])]
    assert sorted(points[:5]) == [0, 0.25, 0.5, 0.75, 1]
    for count in range(5, len(points)):
        earlier = np.sort(points[:count])
        assert points[count] in (earlier[1:] + earlier[:-1]) / 2


def test_it_stops_at_the_first_run_of_five_passes():
    trace = paper("b", "published")[1].answer.details["trace"]
    passed = [max(row["largest_range"], row["largest_se"]) <= 0.15 for row in trace]
    assert passed[-6:] == [False] + 5 * [True]


def test_a_single_pass_stops_too_soon():
    score = PAPER["b"].score(learn(PAPER["b"], algorithm="published", run_length=1)[1])
    assert score.points < 10 and score.smax > 5


def test_the_same_seed_gives_the_same_emulator():
    assert learn(PAPER["a"], 10)[1] == learn(PAPER["a"], 10)[1]


def test_leave_one_out_accuracy_covers_every_design_but_the_vertices():
    step = learn(PAPER["d"], 16, batch=6)[1]
    rows, accuracy = step.fit.diagnostics["leave_one_out"], step.answer.details["quantities"]["y"]
    assert len(rows) == step.answer.details["points"] - 4
    assert set(rows[0]) == {"quantity", "design", "predicted", "sd", "observed", "se"}
    assert [row["observed"] for row in rows] == pytest.approx([PAPER["d"].truth(**r["design"]) for r in rows])
    errors = np.array([row["predicted"] - row["observed"] for row in rows])
    assert 0 < accuracy["leave_one_out_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert accuracy["leave_one_out_max"] == pytest.approx(np.abs(errors).max())


def test_the_stored_fit_predicts_inside_the_domain_and_not_outside():
    fit = Fit(json.loads(json.dumps(paper("a", "default")[1].fit.state, allow_nan=False)))
    found = emulate.predict(PAPER["a"].question(), fit, {"x1": np.array([0.4, -0.01, 1.01, np.nan])})["y"]
    assert found.low[0] < found.estimate[0] < found.high[0]
    assert found.estimate[0] == pytest.approx(PAPER["a"].truth(0.4), abs=1e-3)
    assert np.isnan([found.estimate[1:], found.sd[1:], found.low[1:], found.high[1:]]).all()


@pytest.mark.parametrize("algorithm", ["default", "published"])
def test_a_polytope_is_learnt_from_its_vertices_and_never_left(algorithm):
    constraints = {"order": "x1 <= x2", "total": "x1 + x2 <= 1.5"}
    problem = Problem("a cut bowl", BOWL.truth, unit(2), 0.05, constraints)
    study, step = learn(problem, algorithm=algorithm, **FEW_ROUNDS)
    points = np.array(simulated(study))
    assert points[:4] == pytest.approx(np.array([[0, 0], [0, 1], [0.5, 1], [0.75, 0.75]]), abs=1e-6)
    assert np.all(points[:, 0] <= points[:, 1]) and np.all(points.sum(axis=1) <= 1.5 + 1e-12)
    assert step.answer.status == "solved" and problem.score(step).largest < 0.05
    outside = {"x1": np.array([0.6]), "x2": np.array([0.5])}
    assert np.isnan(emulate.predict(problem.question(), step.fit, outside)["y"].estimate).all()


def test_the_default_also_takes_a_curved_constraint():
    problem = Problem("a round bowl", BOWL.truth, unit(2), 0.05, {"disc": "x1 * x1 + x2 * x2 <= 0.8"})
    study, step = learn(problem, **FEW_ROUNDS)
    assert np.square(simulated(study)).sum(axis=1).max() <= 0.8
    assert step.answer.status == "solved" and problem.score(step).largest < 0.05


@pytest.mark.parametrize("algorithm", ["default", "published"])
def test_whole_numbers_stay_whole_and_no_design_is_run_twice(algorithm):
    design = {"n": {"min": 1, "max": 4}, "k": {"min": 1, "max": 5}}
    problem = Problem("rough", lambda n, k: np.sin(n * n * k), design, 0.01, {"size": "n / k <= 2"})
    study, step = learn(problem, algorithm=algorithm, deterministic=True, batch=6)
    assert sorted(simulated(study)) == [(n, k) for n in range(1, 5) for k in range(1, 6) if n / k <= 2]
    assert study.spent == 18 and step.answer.status == "solved"


def test_each_choice_of_a_text_is_learnt():
    shift = {"t": 0.0, "wilcoxon": 2.0, "sign": 0.5}
    design = {"x": {"min": 0.0, "max": 1.0}, "test": {"choices": list(shift)}, "arms": 2}
    problem = Problem("tests", lambda x, test, arms: np.sin(arms * x + shift[test]), design, 0.02)
    step = learn(problem, batch=12, run_length=1)[1]
    asked = {"x": np.full(4, 0.37), "test": np.array([*shift, "other"]), "arms": np.full(4, 2)}
    expected = [*(np.sin(0.74 + by) for by in shift.values()), np.nan]
    found = emulate.predict(problem.question(), step.fit, asked)["y"].estimate
    assert found == pytest.approx(expected, abs=0.02, nan_ok=True)


def test_several_outputs_share_their_designs_and_all_must_converge():
    def simulate(x1, rng, replicates):
        return {"easy": np.full(replicates, 1 + x1), "hard": np.full(replicates, PAPER["b"].truth(x1))}

    quantities = {name: {"of": f"base.{name}", "tolerance": 0.1} for name in ("easy", "hard")}
    options = {"emulate": {"batch": 4, "run_length": 2}}
    asked = question(design=unit(1), scenarios={"base": {}}, emulate=quantities, options=options)
    study = OfflineStudy(vectorised(simulate), seed=1)
    early = study.run(asked, 16).answer
    assert [one["converged"] for one in early.details["quantities"].values()] == [True, False]
    assert early.status == "undecided"
    step, x = study.run(asked, 100), np.linspace(0, 1, 50)
    found = emulate.predict(asked, step.fit, {"x1": x})
    assert step.answer.status == "solved"
    assert found["easy"].estimate == pytest.approx(1 + x, abs=0.1)
    assert found["hard"].estimate == pytest.approx(PAPER["b"].truth(x), abs=0.1)


@pytest.mark.parametrize("algorithm", ["default", "published"])
def test_a_tighter_tolerance_withdraws_the_claim_and_resumes(algorithm):
    problem = Problem("a peak", lambda x1: 1 / (1 + 25 * (x1 - 0.6) ** 2), unit(1), 0.1)
    options = {"algorithm": algorithm, "batch": 3, "run_length": 2}
    study, loose = learn(problem, **options)
    before, spent, tight = simulated(study), study.spent, problem.question(0.01, **options)
    assert study.run(problem.question(0.2, **options), 1000).answer.status == "solved"
    assert study.run(tight, spent).answer.status == "undecided" and study.spent == spent
    step = study.run(tight, 1000)
    assert step.answer.status == "solved" and simulated(study)[: len(before)] == before
    assert problem.score(step).largest < min(0.01, problem.score(loose).largest)


def test_a_wider_range_withdraws_the_claim():
    study = paper("a", "default")[0]
    wider = Problem("wider", PAPER["a"].truth, {"x1": {"min": 0.0, "max": 2.0}}, 0.15).question()
    step = emulate.plan(wider, study.history(wider), Allowance(1000, study.spent, 1))
    assert step.answer.status == "undecided" and {"x1": 2.0} in [r.design for r in step.requests]


@pytest.mark.parametrize("budget", [0, 1, 3, 7, 12])
def test_a_budget_that_runs_out_is_undecided(budget):
    study, step = learn(PAPER["b"], budget, batch=2)
    assert step.answer.status == "undecided" and study.spent == budget
    assert "more replicates" in notes(step)


def test_a_jump_never_converges():
    step = learn(Problem("a jump", lambda x1: 0.5 + (x1 > 0.4), unit(1), 0.1), max_points=20, batch=8)[1]
    assert step.answer.status == "undecided" and "limit of 20 points" in notes(step)


def test_flat_starting_values_do_not_hide_a_peak():
    problem = Problem("a peak", lambda x1: 2.5 + np.exp(-(((x1 - 0.62) / 0.04) ** 2)), unit(1), 0.1)
    step = learn(problem, **FEW_ROUNDS)[1]
    assert step.answer.status == "solved" and problem.score(step).largest < 0.1


@pytest.mark.parametrize("algorithm", ["default", "published"])
def test_a_constant_is_learnt_and_pointed_out(algorithm):
    step = learn(Problem("flat", lambda x1: 2.5, unit(1), 0.1), algorithm=algorithm, **FEW_ROUNDS)[1]
    assert step.answer.status == "solved" and "is 2.5 at every design" in notes(step)


def test_a_batch_asks_for_several_distinct_designs_at_once():
    study, step = learn(PAPER["b"], batch=4, run_length=2, deterministic=True)
    assert {len(one.requests) for one in study.steps[1:-1]} == {4}
    assert len(simulated(study)) == study.spent and step.answer.status == "solved"


def failing(fails):
    def simulate(x1, rng, replicates):
        return {"y": np.full(replicates, np.nan if fails(x1) else np.sin(3 * x1))}

    keys = {
        "design": unit(1),
        "scenarios": {"base": {}},
        "options": {"emulate": {"batch": 3, "run_length": 2}},
    }
    asked = question(**keys, emulate={"y": {"of": "base.y", "tolerance": 0.1}}, on_failure="drop")
    return OfflineStudy(vectorised(simulate), seed=1).run(asked, 100)


def test_designs_without_a_value_are_counted():
    step = failing(lambda x: x == 0.5)
    assert step.answer.status == "solved" and "no value at 1 of" in notes(step)


def test_a_part_of_the_region_without_values_is_not_claimed():
    answer = failing(lambda x: x > 0.7).answer
    assert answer.status == "undecided" and "too many designs gave no value" in answer.notes[0]


def test_a_simulator_that_always_fails_gives_no_emulator():
    step = failing(lambda x: True)
    assert step.fit is None and "Too few designs gave a value" in notes(step)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"emulate": {"y": "base.y"}}, "emulate.y needs a tolerance"),
        ({"emulate": {"y": {"of": "base.y", "tolerance": 0}}}, "emulate.y.tolerance = 0"),
        ({"emulate": {"y": {"of": "base.y", "tolerence": 1}}}, "Did you mean 'tolerance'"),
        ({"emulate": {"y": {"of": "base.hit", "tolerance": 2}}}, "is a probability"),
        ({"design": {"x1": 0.5, "x2": 1}}, "parameter that varies"),
        ({"design": unit(13)}, "12"),
        ({"constraints": {"c": "x1 + x2 >= 3"}}, "no region"),
        ({"constraints": {"c": "x1 + x2 == 1"}}, "In place of an equality"),
        ({"options": {"emulate": {"max_points": 5}}}, "starting design has"),
        ({"options": {"emulate": {"deterministic": True, "replicates": 5}}}, "Remove replicates"),
        ({"options": {"emulate": {"deterministic": False, "replicates": 1}}}, "at least 2"),
        ({"design": unit(7), "options": {"emulate": {"algorithm": "published"}}}, "up to 6"),
        (
            {"constraints": {"c": "x1 * x2 <= 0.5"}, "options": {"emulate": {"algorithm": "published"}}},
            "constraints.c is not linear",
        ),
    ],
)
def test_a_question_that_cannot_be_emulated_is_refused(keys, message):
    usual = {"design": unit(2), "scenarios": {"base": {}}, "outcomes": {"hit": "y > 0"}}
    asked = question(**usual | {"emulate": {"y": {"of": "base.y", "tolerance": 0.1}}} | keys)
    with pytest.raises(InputError, match=message):
        emulate.check(asked)
