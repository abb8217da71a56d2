"""The borrowing example from its file: the worst case in the search, in `verify` and `choose`, and in the report."""

import numpy as np
import pytest
from scipy.optimize import brentq

import simsize
from benchmarks.worst_case_problems import borrowing_rejection
from tests.examples.running import EXAMPLES

DRIFTS = np.linspace(-0.8, 0.8, 321)
OPTIONS = {"workers": 1, "progress": False}
USUAL, SAFE = {"n": 93, "critical": 1.96}, {"n": 150, "critical": 2.5}


def errors(n, critical):
    return borrowing_rejection(n, critical, 0, DRIFTS, historical=80)


def power(n, critical):
    return borrowing_rejection(n, critical, 0.45, 0, historical=80)


def search(folder):
    with simsize.load_study(simsize.copy_example("borrowing", folder)) as study:
        study.run(budget=60_000, **OPTIONS)


@pytest.fixture(scope="module")
def searched(made_once):
    return made_once(search)


@pytest.fixture
def study(searched, open_copy):
    with open_copy(searched) as opened:
        yield opened


def test_the_quoted_designs_are_exact():
    def least(n):
        return brentq(lambda critical: errors(n, critical).max() - 0.025, 1.8, 2.8)

    assert power(110, least(110)) < 0.9 <= power(111, least(111))
    assert power(92, 1.96) < 0.9 <= power(93, 1.96)
    for n, critical in (93, 1.96), (111, least(111)):
        found = errors(n, critical)
        row = f"| {n} | {critical:.3f} | {found[160]:.3f} | {found.max():.3f} |"
        assert row in (EXAMPLES / "borrowing" / "README.md").read_text(encoding="utf-8")


def test_the_error_holds_at_every_drift(study):
    (found,) = study.results().designs
    assert errors(**found.design).max() <= 0.025 + 0.0005
    assert power(**found.design) >= 0.9 - 0.003
    assert found.design.n <= 125
    assert found.constraints.type_1_error.worst_at.drift == pytest.approx(-0.21, abs=0.1)
    assert "worst_at" not in found.constraints.power


def test_verify_refutes_the_usual_critical_value_where_it_is_worst(study):
    (found,) = study.verify(USUAL, 4000, **OPTIONS).designs
    error = found.constraints.type_1_error
    assert error.verdict == "refuted"
    assert error.worst_at in error.tested
    assert error.low < errors(**USUAL).max() < error.high
    assert "tested" not in found.constraints.power


def test_choose_lists_the_values_that_it_proved_and_never_drops_one(study):
    found = study.choose(SAFE, only=True, **OPTIONS)
    tested = found.constraints.type_1_error.tested
    assert found.status == "confirmed"
    assert any(abs(at.drift + 0.2) < 0.1 for at in tested)
    assert study.results().chosen.constraints.type_1_error.tested == tested
    assert study.choose(SAFE, only=True, **OPTIONS).attempts == found.attempts

    study.revise(scenarios={"null": {"drift": {"min": -0.9, "max": 0.7}}})
    assert study.results().chosen is None
    again = study.choose(SAFE, only=True, **OPTIONS)
    assert all(at in again.constraints.type_1_error.tested for at in tested if at.drift <= 0.7)


def test_designs_that_were_tested_at_other_values_still_share_the_error(study):
    study.revise(scenarios={"null": {"drift": {"choices": [-0.2, 0.3]}}}, drop=["power"])
    first = study.choose(SAFE, only=True, **OPTIONS)
    assert first.constraints.type_1_error.tested == [{"drift": -0.2}, {"drift": 0.3}]
    study.revise(scenarios={"null": {"drift": {"choices": [-0.25, 0.1]}}})
    second = study.choose(SAFE | {"n": 151}, only=True, **OPTIONS)
    assert (first.attempts[0].error, second.attempts[0].error) == pytest.approx((0.05 / 2, 0.05 / 6))
