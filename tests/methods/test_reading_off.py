"""The questions that follow an answer: what a size buys, what it can detect, and what else it does."""

import math
import warnings
from statistics import NormalDist

import pytest

import simsize
from simsize import InputError, SimsizeWarning
from simsize.question import arguments
from simsize.question.definition import Parameter
from tests import small_study
from tests.small_study import power

DESCRIBED = small_study.STUDY.replace(
    "[outcomes]",
    """[scenarios.null]
effect = 0

[scenarios.drifting]
effect = { choices = [-0.1, 0.1] }

[describe]
type_1 = "null.reject"
drifted = "drifting.reject"

[labels]
n = "patients in each arm"
power = "chance of success"

[outcomes]""",
)


def lines_of(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


@pytest.mark.parametrize(
    ("parameter", "given", "most", "values"),
    [
        (Parameter("n", 10, 400, True), "100:103", None, [100, 101, 102, 103]),
        (Parameter("n", 10, 400, True), "100:220:50", 2, [100, 150, 200]),
        (Parameter("n", 10, 400, True), (100, 600), 3, [100, 350, 600]),
        (Parameter("n", 11, 400, True, 4.0), "100:110", None, [103, 107]),
        (Parameter("n", 10, 400, True), range(5, 8), None, [5, 6, 7]),
        (Parameter("x", 0, 1), "0.1:0.3", 3, [0.1, 0.2, 0.3]),
        (Parameter("k", choices=(8, 16, 32)), "10:40", None, [16, 32]),
        (Parameter("ratio", choices=("1:1", "2:1")), "2:1", None, ["2:1"]),
    ],
)
def test_a_range_has_the_values_that_its_parameter_takes(parameter, given, most, values):
    assert arguments.values_of(parameter, given, most) == values


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("600:100", "rises from LOW to HIGH"),
        ("1:2:3:4", "rises from LOW to HIGH"),
        ("100:600:0", "rises from LOW to HIGH"),
        ("100:600:2.5", "whole numbers"),
        ("100:", "Give a number"),
        ("10.2:10.8", "none of the values"),
        ("1:1000000000", "past the limit"),
    ],
)
def test_a_bad_range_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        arguments.values_of(Parameter("n", 10, 400, True), given)


def test_predict_has_a_row_for_each_design_of_a_range_and_warns_once(finished, cli, tmp_path):
    rows = finished.predict({"n": "100:200:50"})
    assert rows == finished.predict([{"n": 100}, {"n": 150}, {"n": 200}])
    with pytest.warns(SimsizeWarning, match="n=401 and 9 more") as caught:
        assert len(finished.predict({"n": (391, 410)})) == 20
    assert len(caught) == 1
    assert len(cli("predict", "z", "--design", "n=100:200:50", "-o", "curve.svg").out.splitlines()) == 5
    assert (tmp_path / "curve.svg").exists()


def test_the_power_curve_is_the_fit_and_its_advice_firms_it_up(finished, cli):
    with pytest.warns(SimsizeWarning, match="little evidence") as caught:
        lines = lines_of(finished.plot("power"))
    (reported,) = finished.results().designs
    n = reported.design.n
    assert lines[f"found: n = {n}"][0] == pytest.approx([n, reported.constraints.power.estimate], abs=1e-3)
    assert lines["required"][0, 1] == 0.9
    assert math.isfinite(lines["few trials simulated"][0, 1])
    cli(*str(caught[0].message).split("`")[1].split()[1:], "--replicates", "300", "--workers", "1")
    with warnings.catch_warnings(action="error", category=SimsizeWarning):
        points = lines_of(finished.plot("power"))["simulated directly"]
    assert len(points) == 7
    assert points[:, 1] == pytest.approx([power(n) for n in points[:, 0]], abs=0.09)


def test_sensitivity_finds_the_detectable_effect_at_each_threshold(finished):
    found = finished.sensitivity(
        {"n": 150}, {"effect": (0.25, 0.45)}, thresholds={"power": [0.8, 0.9, 0.999]}, points=5, workers=1
    )
    assert [edge.threshold for edge in found.breaks] == [0.8, 0.9]
    for edge in found.breaks:
        exact = (NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(edge.threshold)) / math.sqrt(75)
        assert edge.value == pytest.approx(exact, abs=0.007)
        assert edge.low < exact < edge.high
    assert "power does not cross 0.999" in repr(found)
    texts = [text.get_text() for text in finished.plot("sensitivity", design={"n": 150}).axes[0].texts]
    assert texts == [f"{edge.threshold:.0%} at {edge.value:.3g}" for edge in found.breaks]


def test_sensitivity_varies_a_size_beside_an_assumption(finished):
    found = finished.sensitivity(vary={"n": "40:280:80", "effect": [0.3, 0.4]}, replicates=2000, workers=1)
    assert found.design == {}
    for point in found.points:
        exact = power(point.design.n, point.assumptions.effect)
        assert point.constraints.power.estimate == pytest.approx(exact, abs=0.05)
    sizes = {edge.given.effect: edge.value for edge in found.breaks}
    assert sizes == pytest.approx({e: small_study.smallest(0.9, e) for e in (0.3, 0.4)}, rel=0.08)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("sensitivity z --vary effect=0.2:0.5 --set powr=0.8", "Did you mean 'power'?"),
        ("sensitivity z --vary effect=0.2:0.5 --set power=80", "Write 0.8"),
        ("sensitivity z --vary n=100", "Give n a range"),
        ("plot z power --design m=3", "not a design parameter"),
        ("plot z --design n=100", "Name that figure"),
        ("plot z sensitivity --design n=100", "no sensitivity analysis"),
    ],
)
def test_bad_input_is_refused(finished, cli, command, words):
    assert words in cli(*command.split(), code=2).err


def test_described_quantities_cost_the_search_nothing_and_stand_beside_the_checks(tmp_path):
    file = small_study.write(tmp_path / "described", study=DESCRIBED)
    with simsize.load_study(file, tmp_path / "described.db") as study:
        study.run(workers=1)
        assert "null" not in {row.scenario for row in study.evaluations()}
        choice = study.choose({"n": 200}, 6000, workers=1)
        (verified,) = study.verify({"n": 200}, 1000, workers=1).designs
        with warnings.catch_warnings(action="ignore", category=SimsizeWarning):
            axes = study.plot("power").axes[0]
    assert (choice.status, list(choice.objectives)) == ("confirmed", ["participants"])
    count, rate = choice.constraints.power.replicates, choice.constraints.power.estimate
    assert choice.constraints.power.se == pytest.approx(math.sqrt(rate * (1 - rate) / count), rel=0.01)
    for quantities in (choice.quantities, verified.quantities):
        assert quantities.type_1.low < 0.025 < quantities.type_1.high
        assert quantities.drifted.low < power(200, 0.1) < quantities.drifted.high
        assert "at its highest, at effect=0.1" in quantities.drifted.caution
    assert "type_1" in repr(choice)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("patients in each arm", "chance of success")
    assert "chosen: 200 patients in each arm" in lines_of(axes.figure)


def test_a_choice_with_a_simulated_objective_is_the_same_when_it_is_repeated(tmp_path):
    text = DESCRIBED.replace("[minimize]", '[minimize]\nstatistic = "alternative.z"')
    with simsize.load_study(small_study.write(tmp_path, study=text), tmp_path / "s.db") as study:
        study.run(budget=200, workers=1)
        first, second = (study.choose({"n": 300}, 2000, workers=1) for _ in range(2))
    assert (first.status, second.attempts) == ("confirmed", first.attempts)
    assert first.objectives.statistic == pytest.approx(0.4 * math.sqrt(150), abs=0.15)


def test_a_check_counts_the_warnings_of_its_replicates(tmp_path):
    warning = small_study.SIMULATOR.replace(
        "    return", "    if z > 3: __import__('warnings').warn('big')\n    return"
    )
    with simsize.load_study(small_study.write(tmp_path, warning), tmp_path / "s.db") as study:
        study.run(budget=200, workers=1)
        (row,) = study.verify({"n": 200}, 500, workers=1).designs
    assert row.warned == pytest.approx(500 * NormalDist().cdf(1), abs=30)
