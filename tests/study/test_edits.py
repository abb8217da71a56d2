"""What a revision makes of the values that people type."""

import numpy as np
import pytest

from simsize import InputError, SimsizeWarning
from simsize.question import arguments
from simsize.question.differences import same
from simsize.question.edits import edited

DOCUMENT = {
    "name": "ni",
    "simulator": "trial.py:simulate",
    "design": {
        "n": {"min": 10, "max": 400},
        "years": {"min": 1.0, "max": 4.0},
        "test": {"choices": ["cox", "rmst", "logrank"]},
        "ratio": 1,
    },
    "scenarios": {
        "same": {
            "hr": {"distribution": "normal", "mean": 1.0, "sd": 0.1},
            "loss": 0.1,
            "arm": "a",
            "cure": False,
        }
    },
    "minimize": {"size": "n"},
    "constraints": {"power": "same.reject >= 0.9"},
}


@pytest.mark.parametrize(
    ("name", "given", "stored"),
    [
        ("n", (100, 1e3), {"min": 100, "max": 1000}),
        ("n", {"max": np.float64(800)}, {"min": 10, "max": 800}),
        ("n", [50, 100, 200], {"choices": [50, 100, 200]}),
        ("years", (2, 3), {"min": 2.0, "max": 3.0}),
        ("years", 2, 2.0),
        ("test", ["cox", "RMST"], {"choices": ["cox", "rmst"]}),
        ("ratio", (1, 3), {"min": 1, "max": 3}),
        ("ratio", (1.0, 3.0), {"min": 1.0, "max": 3.0}),
    ],
)
def test_a_parameter_keeps_its_kind(name, given, stored):
    assert same(edited(DOCUMENT, {"design": {name: given}})["design"][name], stored)


def test_a_scenario_value_keeps_its_kind_and_a_distribution_its_other_settings():
    given = {"hr.sd": 0.2, "loss": "20%", "arm": 2, "cure": "yes"}
    assert same(
        edited(DOCUMENT, {"scenarios": {"same": given}})["scenarios"]["same"],
        {"hr": {"distribution": "normal", "mean": 1.0, "sd": 0.2}, "loss": 0.2, "arm": "2", "cure": True},
    )


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"design": {"n": (100, 800.5)}}, "whole numbers"),
        ({"design": {"n": {"step": 0.5}}}, "whole numbers"),
        ({"design": {"n": "100-800"}}, "Give a number"),
        ({"design": {"test": {"min": 1, "max": 2}}}, "no range"),
        ({"scenarios": {"same": {"loss": "O.2"}}}, "Give a number"),
        ({"scenarios": {"same": {"cure": "ture"}}}, "true or false"),
        ({"scenarios": {"same": {"hr.sigma": 1}}}, "sigma"),
        ({"constraints": "n <= 30"}, "entries by name"),
        ({"budget": 5000}, "--budget"),
    ],
)
def test_a_value_of_another_kind_is_refused(edits, message):
    with pytest.raises(InputError, match=message):
        edited(DOCUMENT, edits)


@pytest.mark.parametrize("typed", ["20.000", "100%", "20,000"])
def test_a_count_is_never_read_as_a_small_number(typed):
    with pytest.raises(InputError, match="whole number"):
        arguments.replicates_of(typed)


def test_a_decimal_comma_does_not_make_a_list():
    assert arguments.listed("0,0.5, 1,10", "x") == ["0", "0.5", "1", "10"]
    for typed in ("0,05", "1,000", "0,8, 0,9", "0,1,0,2"):
        with pytest.raises(InputError, match="commas separate"):
            arguments.listed(typed, "x")


def test_an_edit_that_nothing_uses_draws_a_warning(finished):
    with pytest.warns(SimsizeWarning, match=r"does not use outcomes\.rejct.*Did you mean 'reject'"):
        finished.revise(outcomes={"rejct": "p < 0.005"}, dry_run=True)
