"""The worst case over assumptions that take several values, on arrays."""

import itertools

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks.worst_case_problems import WORST_CASES
from simsize import methods
from simsize.errors import InputError
from simsize.methods import adaptive
from simsize.methods.settings import Settings, single_cases
from simsize.records import Allowance, Request
from tests.support import offline

SIZE = {"design": {"n": {"min": 20, "max": 400}}, "minimize": {"size": "n"}}
SIZES = (40, 80, 120, 160, 240, 360)


def answer_on_a_grid(question, simulate, settings, replicates=4000):
    """One step, from evidence that the test lays out."""
    study = offline.OfflineStudy(offline.vectorised(simulate), seed=1)
    for scenario, n, setting in itertools.product(question.scenarios, SIZES, settings):
        own = {parameter.name: setting[parameter.name] for parameter in scenario.varying}
        study.evaluate(question, Request({"n": n}, scenario.name, replicates, assumptions=own))
    return methods.load("adaptive").plan(question, study.history(question), Allowance(0, 0, 1))


def rejections(power):
    return lambda rng, replicates, **inputs: {"reject": rng.random(replicates) < power(**inputs)}


def z_power(n, effect):
    return ndtr(effect * np.sqrt(n / 2) - 1.96)


def test_the_search_finds_a_worst_value_inside_the_range_and_spends_its_replicates_there():
    problem = WORST_CASES["control-rate"]
    question, study = (
        offline.question(**problem.keys),
        offline.OfflineStudy(offline.vectorised(problem.simulate), 1),
    )
    step = study.run(question, 12_000)
    (found,) = step.answer.designs
    power = found.constraints["power"]
    assert problem.feasible(found.design)
    assert found.design["n"] <= 1.12 * problem.best
    assert power.worst_at["p"] == pytest.approx(0.425, abs=0.15)
    assert 0.8 <= power.low < power.estimate < power.high
    assert "at its worst over p from 0.05 to 0.7" in step.answer.notes[0]
    assert "assumes a smooth curve" in step.answer.notes[0]
    spent = [(point.assumptions["p"], point.replicates) for point in study.history(question).points]
    assert sum(count for p, count in spent if p > 0.2) > 0.85 * study.spent

    predicted = adaptive.predict(question, step.fit, question.columns([found.design]))["power"]
    assert predicted.estimate[0] == pytest.approx(power.estimate, abs=0.001)
    (curve,) = adaptive.curves(question, step.fit, found.design)
    assert curve.prediction.estimate.min() == pytest.approx(power.estimate, abs=0.001)
    assert adaptive.settings_to_test(question, step.fit, found.design)["alternative"][0] == power.worst_at


def test_choices_may_be_strings_and_then_no_smoothness_is_assumed():
    effects = {"mild": 0.5, "mixed": 0.35, "severe": 0.45}
    scenarios = {"alt": {"group": {"choices": list(effects)}}}
    question = offline.question(**SIZE, scenarios=scenarios, constraints={"power": "alt.reject >= 0.8"})
    simulate = rejections(lambda n, group: z_power(n, effects[group]))
    answer = answer_on_a_grid(question, simulate, [{"group": group} for group in effects]).answer
    assert 129 <= answer.designs[0].design["n"] <= 140
    assert answer.designs[0].constraints["power"].worst_at == {"group": "mixed"}
    assert answer.notes[0] == "power is given at its worst over group in {mild, mixed, severe}."


def test_a_simulated_objective_takes_its_worst_case():
    """The larger of two costs is least where they cross, at n = 100, and each alone is least at a bound."""

    def simulate(n, a, rng, replicates):
        return {"cost": rng.normal(a * n / 100 + (1 - a) * 100 / n, 0.3, replicates)}

    keys = {
        "design": SIZE["design"],
        "minimize": {"cost": "s.cost"},
        "scenarios": {"s": {"a": {"min": 0, "max": 1}}},
    }
    settings = [{"a": a} for a in (0.0, 0.3, 0.7, 1.0)]
    (found,) = answer_on_a_grid(offline.question(**keys), simulate, settings).answer.designs
    assert found.design["n"] == pytest.approx(100, abs=6)
    assert found.objectives["cost"] == pytest.approx(1, abs=0.07)
    assert list(found.intervals["cost"].worst_at) == ["a"]


def test_scenarios_that_share_a_range_move_together():
    """Taken apart, the worst difference would be 0.4 lower, and no design would do."""
    shift = {"min": 0.0, "max": 0.4}
    scenarios = {"new": {"gain": 1.0, "shift": shift}, "old": {"gain": 0.0, "shift": shift}}
    question = offline.question(**SIZE, scenarios=scenarios, constraints={"gap": "new.y - old.y >= 0.1"})

    def simulate(n, gain, shift, rng, replicates):
        return {"y": rng.normal(1 + shift + gain * n / 1000, 0.2, replicates)}

    settings = [{"shift": value} for value in (0.0, 0.1, 0.2, 0.3, 0.4)]
    assert 100 <= answer_on_a_grid(question, simulate, settings).answer.designs[0].design["n"] <= 170
    cases = single_cases(question, question.constraints[0], {"new": settings[:2], "old": settings[:3]})
    assert [at for at, _ in cases] == settings[:2]
    assert [scenario.values for scenario in cases[1][1].scenarios] == [
        {"gain": g, "shift": 0.1} for g in (1, 0)
    ]


def test_one_value_that_no_design_can_meet_makes_the_question_unreachable():
    scenarios = {"alt": {"effect": {"min": 0.1, "max": 0.6}}}
    question = offline.question(**SIZE, scenarios=scenarios, constraints={"power": "alt.reject >= 0.8"})
    answer = answer_on_a_grid(question, rejections(z_power), [{"effect": e} for e in (0.1, 0.3, 0.6)]).answer
    assert answer.status == "unreachable"
    assert answer.details["best"]["constraints"]["power"]["worst_at"] == {"effect": 0.1}


def test_evidence_at_one_value_does_not_certify_a_whole_range():
    """The effect could be far smaller elsewhere, as it is: 80% power needs n = 393 at the low end."""
    scenarios = {"alt": {"effect": {"min": 0.2, "max": 0.6}}}
    question = offline.question(**SIZE, scenarios=scenarios, constraints={"power": "alt.reject >= 0.8"})
    answer = answer_on_a_grid(question, rejections(z_power), [{"effect": 0.6}]).answer
    assert (answer.status, answer.designs) == ("undecided", ())
    assert "extrapolates in effect, beyond the simulated values (0.6)" in answer.notes[1]


def test_evidence_from_outside_a_revised_range_stays_where_it_was_simulated():
    """The effect is largest at a drift of 0. Taken as evidence on that end, the far values would spoil it."""
    scenarios = {"alt": {"drift": {"min": 0.0, "max": 0.2}}}
    question = offline.question(**SIZE, scenarios=scenarios, constraints={"power": "alt.reject >= 0.8"})
    simulate = rejections(lambda n, drift: z_power(n, 0.4 - 0.4 * drift**2))
    settings = [{"drift": drift} for drift in (-0.8, -0.4, 0.0, 0.07, 0.14, 0.2)]
    answer = answer_on_a_grid(question, simulate, settings).answer
    assert 107 <= answer.designs[0].design["n"] <= 118
    assert not answer.cautions


def test_a_grid_has_the_ends_of_each_range_and_every_listed_value():
    values = {
        "a": {"min": 0.001, "max": 0.999},
        "b": {"min": 2, "max": 5000, "step": 2},
        "c": {"choices": [3, 9]},
    }
    question = offline.question(**SIZE, scenarios={"s": values}, constraints={"power": "s.reject >= 0.8"})
    settings = Settings(question)
    grid = [settings.named(question.measures[0], row) for row in settings.grid(question.measures[0])]
    a, b, c = (sorted({setting[name] for setting in grid}) for name in "abc")
    assert (a[0], a[-1], b[0], b[-1], c) == (0.001, 0.999, 2, 5000, [3, 9])
    assert all(type(value) is int and value % 2 == 0 for value in b)
    assert max(a[1] - a[0], a[-1] - a[-2]) < 0.2 * np.diff(a).max()  # close where rates change fast
    assert len(grid) == len(a) * len(b) * 2


@pytest.mark.parametrize("method", ["ego", "fixed", "optuna", "probit"])
def test_the_other_methods_refuse_a_range(method):
    with pytest.raises(InputError, match=f"p has several values, and {method} takes only one.*adaptive"):
        offline.question(**WORST_CASES["control-rate"].keys, method=method)
