"""Assumptions with several values, ties between them, arrays and named vectors."""

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.evidence.batches import Job
from simsize.question.definition import Scenario
from simsize.question.document import normalise
from simsize.question.edits import edited
from simsize.question.values import draws_whole, for_python
from tests.support import offline

SEARCH = {
    "design": {"n": {"min": 10, "max": 99}},
    "minimize": {"size": "n"},
    "constraints": {"type_1": "null.reject <= 0.05"},
}
RANGE = {"min": 0, "max": 1}


def document(**values):
    return normalise({"name": "s", "simulator": "s.py:f", **SEARCH, "scenarios": {"null": values}})


def scenario(**values):
    return Scenario.of("null", document(**values)["scenarios"]["null"])


def test_a_range_is_real_unless_it_has_a_whole_step():
    real, whole, grid = scenario(
        a=RANGE, b=RANGE | {"step": 1}, c={"min": 0.1, "max": 0.35, "step": 0.1}
    ).varying
    assert (real.size, real.middle) == (np.inf, 0.5)
    assert repr((whole.levels(), grid.levels())) == "((0, 1), (0.1, 0.2, 0.3))"


def test_tied_values_follow_a_setting_and_lead_back_to_it():
    null = scenario(
        p2={"equals": "p1 + 0.2"}, p1={"equals": "p0"}, p0=RANGE, test={"choices": ["t", "z"]}, m=3
    )
    values = null.at({"p0": 0.1, "test": "z"})
    assert values == {"p0": 0.1, "p1": 0.1, "p2": 0.3, "test": "z", "m": 3}
    assert null.setting_of(values) == {"p0": 0.1, "test": "z"}
    for other in ({"p1": 0.2}, {"m": 4}, {"test": "u"}, {"extra": 1}):
        assert null.setting_of(values | other) is None
    with pytest.raises(InputError, match="p0 has several values"):
        null.at({})


def test_a_tie_to_fixed_values_is_a_fixed_value_that_follows_them():
    null = scenario(m=3, total={"equals": "2 * m"})
    assert repr(null.values) == "{'m': 3, 'total': 6}"
    assert null.with_values({"m": 5}).values["total"] == 10


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": {"equals": "b"}, "b": {"equals": "2 * a"}}, "is circular"),
        ({"a": {"equals": "a"}}, "a equals a is circular"),
        ({"p0": 1, "a": {"equals": "po0"}}, "Did you mean 'p0'"),
        ({"a": {"equals": "b"}, "b": {"distribution": "beta", "a": 1, "b": 1}}, "list or a distribution"),
        (dict.fromkeys("abcd", RANGE), "at most 3"),
        ({"a": RANGE | {"step": 1e-6}}, "past the limit of 10,000"),
        ({"a": {"mean": 0, "sd": 1}}, "needs a distribution"),
        ({"a": {"array": [[1, 2], [3]]}}, "differ in length"),
    ],
)
def test_a_faulty_scenario_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        offline.question(**SEARCH, scenarios={"null": values})


def test_a_method_that_takes_one_value_refuses_several():
    with pytest.raises(InputError, match="a has several values, and ego takes only one"):
        offline.question(**SEARCH, scenarios={"null": {"a": RANGE}}, method="ego")


def test_a_table_needs_steps_and_has_a_limit():
    grid = RANGE | {"step": 0.01}
    for values, message in (
        ({"a": RANGE}, "Add a step"),
        ({"a": grid, "b": grid}, "10,201 is past the limit"),
    ):
        with pytest.raises(InputError, match=message):
            offline.question(scenarios={"null": values}, estimate={"size": "null.reject"})


@pytest.mark.parametrize(
    ("old", "edit", "new"),
    [
        (0.1, {"a": "0.01:0.5"}, {"min": 0.01, "max": 0.5}),
        (0.1, {"a": "0.1,0.2"}, {"choices": [0.1, 0.2]}),
        (RANGE, {"a": ":0.4"}, {"min": 0, "max": 0.4}),
        (RANGE, {"a.step": 0.5}, RANGE | {"step": 0.5}),
        (RANGE, {"a": "0.3"}, 0.3),
        ({"choices": ["t", "z"]}, {"a": "T"}, "t"),
        ("10:30, daily", {"a": "11:30, daily"}, "11:30, daily"),
        (np.zeros(2), {"a": [1, 2]}, {"array": [1, 2]}),
    ],
)
def test_a_revision_edits_values_in_any_form(old, edit, new):
    assert edited(document(a=old), {"scenarios": {"null": edit}})["scenarios"]["null"]["a"] == new


def test_an_array_stays_an_array_on_the_stream_of_its_list():
    array, listed = scenario(a=np.eye(2)).values, scenario(a=[[1.0, 0.0], [0.0, 1.0]]).values
    np.testing.assert_array_equal(for_python(array["a"]) * 2, 2 * np.eye(2))
    assert isinstance(for_python(listed["a"]), list)
    assert Job({}, array, 1, 0, 1).entropy == Job({}, listed, 1, 0, 1).entropy


def test_a_named_vector_keeps_its_order():
    mu = scenario(mu={"treated": 0.5, "control": 0}).values["mu"]
    assert list(for_python(mu).items()) == [("treated", 0.5), ("control", 0)]


def test_draws_are_whole_only_if_they_were_given_so():
    values = scenario(
        a={"distribution": "draws", "values": [5, 8]}, b={"distribution": "draws", "values": [5.0, 8]}
    )
    assert [draws_whole(value) for value in values.values.values()] == [True, False]
