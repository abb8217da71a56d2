"""Optuna's samplers as a method: they propose, and the adaptive method's surrogate certifies."""

import numpy as np
import optuna
import pytest

from benchmarks import optuna_peer
from simsize.errors import InputError
from simsize.methods import adaptive
from simsize.methods import optuna as method
from simsize.methods.optuna.proposals import Trials, propose, trials_of
from simsize.methods.space import Space
from simsize.records import Allowance, Request
from tests.support import offline
from tests.support.problems import STANDARD

CLUSTER, T_TEST = STANDARD["cluster"], STANDARD["t-test"]
samplers = pytest.mark.parametrize("sampler", ["tpe", "nsga-ii"])


def asking(problem, **options):
    return problem.question(method="optuna", options={"optuna": options})


@samplers
def test_the_answer_is_what_the_surrogate_certifies_from_the_same_evidence(sampler):
    trial, asked = CLUSTER.study(1), asking(CLUSTER, sampler=sampler)
    answer = trial.run(asked, 5000).answer
    score = CLUSTER.score([candidate.design for candidate in answer.designs])
    assert (answer.guarantee, score.valid, trial.spent) == ("set", True, 5000) and score.quality > 0.7
    default = CLUSTER.question()
    assert answer == adaptive.plan(default, trial.history(default), Allowance(5000, 5000, 1)).answer


@samplers
def test_a_rebuilt_sampler_learns_from_objectives_and_constraints(sampler):
    space, rng = Space(T_TEST.question()), np.random.default_rng(0)
    rows = rng.permutation(np.arange(10.0, 400, 5))[:60, None]
    trials = Trials(rows, rows, (200 - rows) / 100)
    proposed = propose(space, trials, sampler, 10, 40, rng)
    assert np.mean((proposed >= 170) & (proposed <= 300)) > 0.35  # at random, 0.15


@samplers
def test_a_round_depends_only_on_the_seed_and_the_evidence(sampler):
    asked, trial = asking(T_TEST, sampler=sampler), T_TEST.study(1)
    trial.run(asked, 400)
    first, again, other = (
        method.plan(asked, trial.history(asked), Allowance(4000, 400, s)) for s in (1, 1, 2)
    )
    assert first.requests == again.requests != other.requests


@samplers
def test_every_kind_of_parameter_is_proposed_within_its_range_and_constraints(sampler, capfd):
    design = {
        "n": {"min": 7, "max": 100_000, "step": 4},
        "level": {"min": 0.01, "max": 0.15, "step": 0.005},
        "shift": {"min": -1.0, "max": 1.0},
        "looks": {"min": 0, "max": 3},
        "test": {"choices": ["t", "rank"]},
        "arms": 2,
    }
    asked = T_TEST.question(design=design, constraints=T_TEST.keys["constraints"] | {"thin": "n % 5 == 0"})
    space, rng, verbosity = Space(asked), np.random.default_rng(0), optuna.logging.get_verbosity()
    rows = space.sample(12, rng)
    proposed = propose(space, Trials(rows, rows[:, :1], rows[:, 2:3]), sampler, 6, 6, rng)
    assert len(space.rows([space.design(row) for row in proposed])) == 6 and space.admits(proposed).all()
    assert capfd.readouterr().err == "" and optuna.logging.get_verbosity() == verbosity


def test_trials_carry_simulated_objectives_and_mark_designs_without_an_estimate():
    def simulate(n, rng, replicates):
        return {"reject": np.where(n == 10, np.nan, np.arange(replicates) < n)}

    asked = T_TEST.question(method="optuna", on_failure="drop", maximize={"most": "alternative.reject"})
    trial = offline.OfflineStudy(offline.vectorised(simulate), 1)
    for n in (90, 10, 500, 70, 90):
        trial.evaluate(asked, Request({"n": n}, "alternative", 100))
    trials = trials_of(Space(asked), trial.history(asked))
    assert trials.rows.tolist() == [[90], [10], [70]]
    assert trials.objectives[[0, 2]].tolist() == [[90, -0.9], [70, -0.7]]
    assert trials.violations[[0, 2], 0] == pytest.approx([-0.1, 0.1]) and trials.violations[1].min() > 1e6


def test_the_options_set_the_size_of_trials_and_rounds():
    trial = T_TEST.study(1)
    trial.run(asking(T_TEST, replicates=150, batch=3), 1000)
    assert [sum(request.replicates for request in step.requests) for step in trial.steps] == [
        450,
        450,
        100,
        0,
    ]


def test_trials_are_whole_blocks_and_every_scenario_gets_them():
    problem = STANDARD["two-constraints"]
    asked = asking(problem)
    step = method.plan(asked, problem.study(1).history(asked), Allowance(20_000, 0, 1, block=25))
    by_scenario = [
        [r.design for r in step.requests if r.scenario == name] for name in ("alternative", "null")
    ]
    assert by_scenario[0] == by_scenario[1] and {r.replicates % 25 for r in step.requests} == {0}


def test_a_precision_stops_the_search_early():
    trial = T_TEST.study(1)
    answer = trial.run(T_TEST.question(method="optuna", precision=0.2), 40_000).answer
    assert answer.status == "solved" and trial.spent < 40_000


def test_a_large_space_reports_only_a_design_that_it_has_simulated_again_and_again():
    problem = optuna_peer.many_sites(16, 40)
    trial, asked = problem.study(1), asking(problem, sampler="nsga-ii", replicates=50)
    step = trial.run(asked, 6000)
    (found,) = step.answer.designs
    score = problem.score([found.design])
    assert (step.answer.guarantee, score.valid, found.simulated) == (
        "set",
        True,
        True,
    ) and score.quality > 0.75
    assert trial.history(asked).at(found.design, "alternative").replicates > 200
    power = method.predict(asked, step.fit, asked.columns([found.design]))["power"]
    assert power.low[0] == pytest.approx(found.constraints["power"].low)


def test_a_large_space_can_be_unreachable():
    problem = optuna_peer.many_sites(4, 10)
    assert problem.study(1).run(asking(problem, sampler="nsga-ii"), 2000).answer.status == "unreachable"


def test_forecasts_are_for_the_designs_that_the_sampler_chose():
    trial = T_TEST.study(1)
    trial.run(asking(T_TEST, batch=4), 240)
    checked = [check["design"] for check in trial.steps[2].fit.diagnostics["forecasts"]]
    assert checked == [request.design for request in trial.steps[1].requests]


def test_an_unknown_sampler_is_refused():
    with pytest.raises(InputError, match=r"options\.optuna\.sampler.*'tpe' or 'nsga-ii'"):
        method.check(asking(T_TEST, sampler="gp"))


def test_optuna_alone_reports_its_luckiest_trial():
    found = [optuna_peer.best_trials(T_TEST, "tpe", seed) for seed in range(3)]
    assert all(len(designs) == 1 for designs in found) and not all(T_TEST.score(d).valid for d in found)
