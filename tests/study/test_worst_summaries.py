"""Quantiles and conditional means, at their worst over an assumption."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import simsize
from simsize.methods.summary_search import without_rare
from simsize.records import Answer, Candidate, Request
from tests import small_study
from tests.support import offline

SIMULATOR = """
def simulate(n, shift, rng, replicates):
    x = rng.normal(shift, 1, replicates)
    return {"x": x, "low": x < 1, "y": rng.normal(shift, 1, replicates), "won": rng.random(replicates) < n / 100}
"""
STUDY = """
name = "w"
simulator = "trial.py:simulate"
budget = 3000
block = 50
seed = 1
design.n = { min = 10, max = 100, step = 5 }
scenarios.alt.shift = { choices = [0, 3, 6] }
minimize.size = "n"
constraints.power = "alt.won >= 0.5"
"""


def answer(folder, constraint):
    file = small_study.write(folder, SIMULATOR, f'{STUDY}constraints.bound = "{constraint}"')
    with simsize.load_study(file, folder / "simsize.db") as study:
        return study.run(workers=1, progress=False)


def test_a_quantile_is_that_of_its_worst_case(tmp_path):
    (design,) = answer(tmp_path, "median(alt.x) <= 9").designs
    found = design.constraints["bound"]
    assert found["worst_at"] == {"shift": 6}
    assert found["estimate"] == pytest.approx(6, abs=0.4)


def test_a_conditional_mean_is_undecided_at_a_value_where_its_condition_never_holds(tmp_path):
    result = answer(tmp_path, "mean_if(alt.y, alt.low) <= 50")
    assert (result.status, list(result.designs)) == ("undecided", [])
    assert "fewer than 10 replicates at shift" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("holds", "place"),
    [
        (lambda n, shift: 0.3, None),
        (lambda n, shift: 0.3 * (shift < 4.5), "with shift from 4.8 to 6"),
        (lambda n, shift: 0.3 * (shift < 2.5 or n > 50), "near n=10, shift=3"),
    ],
)
def test_a_condition_must_hold_all_along_a_range(holds, place):
    question = offline.question(
        design={"n": {"min": 10, "max": 100}},
        scenarios={"alt": {"shift": {"min": 0, "max": 6}}},
        minimize={"size": "n"},
        constraints={"bound": "mean_if(alt.y, alt.held) <= 50"},
    )

    def simulate(n, shift, rng, replicates):
        return {"y": rng.normal(size=replicates), "held": rng.random(replicates) < holds(n, shift)}

    study = offline.OfflineStudy(offline.vectorised(simulate), seed=1)
    for n in (10, 100):
        for shift in np.linspace(0, 6, 13):
            study.evaluate(question, Request({"n": n}, "alt", 100, assumptions={"shift": float(shift)}))
    found = without_rare(study.history(question), Answer("solved", "set", (Candidate({"n": 10}),)))
    assert (found.status, len(found.designs)) == (("undecided", 0) if place else ("solved", 1))
    assert not place or place in found.notes[0]


def test_a_table_takes_several_bounds_on_a_quantile_and_refuses_too_few_replicates(tmp_path):
    simulator = "def simulate(n, sd, rng, replicates): return {'x': rng.normal(0, sd / n**0.5, replicates)}"
    text = STUDY.split("scenarios")[0].replace("3000", "500") + (
        'scenarios.alt.sd = 1.0\nminimize.size = "n"\nconstraints.bound = "quantile(alt.x, 0.9) <= 0.3"'
    )
    asked = {"vary": {"sd": [1.0, 1.2]}, "workers": 1, "progress": False}
    with simsize.load_study(small_study.write(tmp_path, simulator, text), tmp_path / "simsize.db") as study:
        study.run(workers=1, progress=False)
        with pytest.raises(
            simsize.InputError, match=r"at least 36 replicates, and there are 30.*--replicates"
        ):
            study.sweep(replicates=60, **asked)
        table = study.sweep(bound=[0.2, 0.3], replicates=3000, **asked)
        assert (len(list(table)), table.replicates) == (4, 3500)
        for row in table:
            quantile = ndtri(0.9) * row.assumptions.sd / row.design.n**0.5
            assert 0.7 * row.threshold < quantile <= row.threshold
            assert row.constraints.bound.estimate == pytest.approx(quantile, rel=0.15)


def test_the_curve_of_a_quantiles_worst_case_is_the_share_within_the_bound(tmp_path):
    text = STUDY.replace("choices = [0, 3, 6]", "min = 0, max = 1").replace("3000", "1000")
    text = text.replace("alt.won >= 0.5", "quantile(alt.x, 0.7) <= 2")
    with simsize.load_study(small_study.write(tmp_path, SIMULATOR, text), tmp_path / "simsize.db") as study:
        study.run(workers=1, progress=False)
        (axes,) = study.plot("worst-case").axes
        with pytest.raises(simsize.InputError, match="surrogate"):
            study.plot("surrogate")
    curve, _, required = axes.lines
    assert axes.get_ylabel() == "share with x <= 2"
    assert curve.get_ydata() == pytest.approx(ndtr(2 - curve.get_xdata()), abs=0.07)
    assert list(required.get_ydata()) == [0.7, 0.7]


@pytest.fixture(scope="module")
def heavy(tmp_path_factory):
    """A search on the SD of a log-normal outcome. It is 54 / n, so only designs from n = 54 meet the bound."""
    folder = tmp_path_factory.mktemp("heavy")
    simulator = "def simulate(n, s, rng, replicates): return {'x': rng.lognormal(0, s, replicates) / n}"
    text = STUDY.split("scenarios")[0].replace("3000", "500")
    text += 'scenarios.alt.s = 2.0\nminimize.size = "n"\nconstraints.bound = "sd(alt.x) <= 1"'
    with simsize.load_study(small_study.write(folder, simulator, text), folder / "simsize.db") as study:
        study.run(workers=1, progress=False)
        yield study


def test_no_verdict_rests_on_limits_that_a_heavy_tail_makes_too_narrow(heavy):
    found = heavy.verify([{"n": n} for n in range(20, 55, 5)], replicates=500, workers=1)
    assert "confirmed" not in [row.constraints.bound.verdict for row in found.designs]
    assert " ".join(repr(found).split()).count("limits of bound are widened") == 1


def test_verify_warns_of_a_heavy_tail_in_a_quantity_without_a_verdict(heavy):
    found = heavy.verify({"n": 60}, replicates=500, estimate={"spread": "sd(alt.x)"}, workers=1)
    assert "limits of spread may be too narrow" in " ".join(repr(found).split())


def test_a_stored_table_says_why_limits_are_wide(heavy):
    heavy.verify({"n": 60}, replicates=500, workers=1)
    shown = " ".join(repr(heavy.table(heavy.tables()[0].table)).split())
    assert shown.count("limits of bound are widened") == 1


def test_sensitivity_names_a_heavy_tail(heavy):
    found = heavy.sensitivity({"n": 60}, vary={"s": [0.1, 2.0]}, replicates=500, workers=1)
    assert ["caution" in point.constraints.bound for point in found.points] == [False, True]
    assert "limits of bound are widened" in " ".join(repr(found).split())


def test_choose_claims_no_confidence_that_the_answer_then_withdraws(heavy):
    with pytest.warns(UserWarning, match="outside"):
        found = heavy.choose({"n": 100_000}, only=True, workers=1)
    assert [caution.code for caution in found.cautions] == ["heavy-tail"]
    assert "confidence cannot be claimed" in " ".join(repr(found).split())


@pytest.mark.parametrize(("summary", "half_width"), [("sd", 0.2), ("median", 0.1)])
def test_verify_ends_with_the_half_width_that_was_asked_for(tmp_path, summary, half_width):
    simulator = "def simulate(n, rng, replicates): return {'x': rng.exponential(size=replicates) + 1 / n}"
    text = STUDY.split("scenarios")[0].replace("3000", "200")
    text += f'scenarios.alt = {{}}\nminimize.size = "n"\nconstraints.bound = "{summary}(alt.x) <= 9"'
    with simsize.load_study(small_study.write(tmp_path, simulator, text), tmp_path / "simsize.db") as study:
        study.run(workers=1, progress=False)
        found = study.verify([{"n": n} for n in (10, 15, 20, 25)], half_width=half_width, workers=1)
    for row in found.designs:
        bound = row.constraints.bound
        assert row.rule_met and half_width / 4 < (bound.high - bound.low) / 2 <= half_width
