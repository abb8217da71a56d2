"""Names, ranges and tables as R and pandas users write them."""

import sys
import types
import warnings

import pandas as pd
import pytest

from simsize.errors import InputError, SimsizeWarning
from simsize.question.expressions import Expression, write
from tests.spec.sample import edited, read
from tests.support import offline

KEYS = {"scenarios": {"alt": {}}, "minimize": {"size": "n"}, "constraints": {"power": "alt.reject >= 0.8"}}


@pytest.mark.parametrize(
    "name", ["Pr(>|t|)", "arm[T.b]", "Std. Error", "x²", "(Intercept)", "it's", "or", "2.5 %"]
)
def test_any_name_can_stand_in_back_quotes(name):
    parsed = Expression.parse(f"`{name}` < 0.05")
    assert parsed.evaluate({name: 0.01}) == 1
    assert Expression.parse(write(parsed.tree)).tree == parsed.tree
    keys = KEYS | {"constraints": {"small": f"alt.`{name}` <= 0.5"}}
    [constraint] = offline.question(design={"n": {"min": 5, "max": 50}}, **keys).constraints
    assert constraint.is_one_mean and constraint.terms[0].outcome == name


@pytest.mark.parametrize("text", ["arm[T.b] < 1", "Pr(>|t|) < 1"])
def test_such_a_name_without_them_gets_that_advice(text):
    with pytest.raises(InputError, match="back quotes"):
        Expression.parse(text)


def test_a_dotted_key_is_one_name_unless_it_spells_a_table(tmp_path):
    text = edited("[design]\n", "[design]\nn.sites = 2\nk.min = 2\nk.max = 19\n").replace(
        "blind = true", 'sd.within = 1\nn.max = 300\nd.distribution = "beta"\nd.a = 1\nd.b = 2'
    )
    document, question = read(tmp_path, text)
    assert (document["design"]["n.sites"], document["design"]["k"]) == (2, {"min": 2, "max": 19})
    values = question.scenarios[0].values
    assert (values["sd.within"], values["n.max"], values["d"]["distribution"]) == (1, 300, "beta")


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("c(0, 0.5)", "square brackets"),
        ("c(a = 0, b = 0.5)", "named vector"),
        ("matrix(c(1, 0, 0, 1), 2)", "by rows"),
        ("1:5", "min = "),
        ("10L", "without the L"),
    ],
)
def test_r_syntax_gets_the_form_to_write(tmp_path, typed, advice):
    with pytest.raises(InputError, match=advice):
        read(tmp_path, edited("[0.1, 0.2]", typed))


def test_whole_bounds_that_leave_few_values_draw_a_warning_until_a_step_confirms_them():
    with pytest.warns(SimsizeWarning, match=r"only the values 0, 1, .* min = 0\.0, max = 1\.0"):
        offline.question(design={"n": {"min": 0, "max": 1}}, **KEYS)
    with warnings.catch_warnings(action="error"):
        offline.question(
            design={"n": {"min": 0, "max": 1, "step": 1}, "k": {"min": 10.0, "max": 99.0}}, **KEYS
        )


def test_a_real_range_from_r_draws_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "rpytools", types.ModuleType("rpytools"))
    with pytest.warns(SimsizeWarning, match="min = 10L, max = 200L"):
        offline.question(design={"n": {"min": 10.0, "max": 200.0}}, **KEYS)


def test_a_row_or_a_frame_of_the_results_is_a_design(finished):
    frame, expected = finished.results().to_pandas(), list(finished.predict(finished.results().designs))
    for given in (frame, frame.iloc[0], frame[["n"]].iloc[0], next(frame.itertuples())):
        assert list(finished.predict(given)) == expected


def test_a_data_frame_can_be_imported_once(finished):
    frame = pd.DataFrame({"n": [100, 100, 100], "p": [0.001, 0.5, 0.02]}).set_index("n")
    assert finished.import_results(frame).imported == 3
    assert finished.import_results(frame).imported == 0
