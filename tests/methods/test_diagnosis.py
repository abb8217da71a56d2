"""What a search's evidence says of its question: a power that does not rise, and a bound that cannot be shown."""

import numpy as np
import pytest
from scipy.special import ndtr

from simsize import methods
from simsize.methods.diagnosis import diagnosed
from simsize.records import Allowance, Request
from tests.support import offline

POWER = {"power": "alternative.reject >= 0.8"}


def z_test(n):
    return ndtr(0.3 * np.sqrt(n / 2) - 1.96)


def answer_to(power, constraints=POWER, method="adaptive", size=lambda n: 0.05):
    """The diagnosed answer from 400 replicates at each of 14 sizes."""

    def simulate(n, effect, rng, replicates):
        return {"reject": rng.random(replicates) < (power(n) if effect else size(n))}

    question = offline.question(
        design={"n": {"min": 10, "max": 400}},
        scenarios={"alternative": {"effect": 1}, "null": {"effect": 0}},
        minimize={"people": "2 * n"},
        constraints=constraints,
        method=method,
    )
    study = offline.OfflineStudy(offline.vectorised(simulate), seed=3)
    for n in range(10, 401, 30):
        for scenario in ("alternative", "null"):
            study.evaluate(question, Request({"n": n}, scenario, 400))

    def solve(history):
        return methods.load(method).plan(history.question, history, Allowance(0, 0, 3)).answer

    history = study.history(question)
    plain = solve(history)
    return plain, diagnosed(history, plain, solve)


@pytest.mark.parametrize(
    ("power", "words"),
    [
        (lambda n: ndtr(-0.3 * np.sqrt(n / 2) - 1.96), "near zero at every size"),
        (lambda n: 1 - z_test(n), "falls as the size grows"),
        (lambda n: 0.05, "stays near the level of a test"),
        (lambda n: 0.6, "hardly rises with the size"),
    ],
)
def test_a_power_that_does_not_rise_is_explained_first(power, words):
    plain, answer = answer_to(power)
    assert words in answer.notes[0]
    assert (answer.status, answer.designs, answer.notes[1:]) == (plain.status, plain.designs, plain.notes)


@pytest.mark.parametrize("power", [z_test, lambda n: z_test(n / 4), lambda n: 0.99])
def test_nothing_is_said_of_a_power_that_rises_or_is_always_enough(power):
    plain, answer = answer_to(power)
    assert answer == plain


def test_a_probability_may_fall_with_size_beside_a_power_that_rises():
    constraints = {**POWER, "in_time": "null.reject >= 0.9"}
    plain, answer = answer_to(z_test, constraints, size=lambda n: 1 - n / 500)
    assert not plain.designs
    assert answer.notes == plain.notes


@pytest.mark.parametrize("method", ["adaptive", "ego", "fixed"])
def test_an_undecided_answer_shows_the_designs_that_meet_the_rest(method):
    plain, answer = answer_to(z_test, {**POWER, "type_1": "null.reject <= 0.05"}, method)
    assert (plain.status, answer.status, answer.designs) == ("undecided", "undecided", ())
    (alone,) = answer_to(z_test, method=method)[0].designs
    (shown,) = answer.details["set_aside"]["designs"]
    assert answer.details["set_aside"]["constraints"] == ["type_1"]
    assert shown["design"]["n"] == pytest.approx(alone.design["n"], abs=2)
    assert z_test(shown["design"]["n"]) >= 0.8
    assert f"n={shown['design']['n']}" in answer.notes[0]
    assert "[describe]" in answer.notes[0]


def test_a_power_is_never_the_constraint_that_is_set_aside():
    plain, answer = answer_to(lambda n: z_test(n * 174 / 400), {**POWER, "type_1": "null.reject <= 0.1"})
    assert plain.status == "undecided"
    assert answer == plain
