"""verify, sensitivity and replay."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from scipy import stats

import simsize
from simsize import InputError
from simsize.checks.sensitivity import crossings
from simsize.stats.intervals import recovered_limits, student_t, wilson
from tests import small_study
from tests.small_study import power

TWO_SCENARIOS = small_study.STUDY.replace("[outcomes]", "[scenarios.null]\neffect = 0\n\n[outcomes]") + (
    'size = "null.reject <= 0.05"\ngain = "alternative.reject - null.reject >= 0.5"\n'
)


def test_verification_is_exact_and_stays_out_of_the_evidence(finished):
    before = finished.results()
    good, bad = finished.verify([{"n": 200}, {"n": 80}], 1000, workers=1).designs
    assert (good.constraints.power.verdict, bad.constraints.power.verdict) == ("confirmed", "refuted")
    exact = stats.binomtest(round(1000 * bad.constraints.power.estimate), 1000).proportion_ci()
    assert (bad.constraints.power.low, bad.constraints.power.high) == pytest.approx((exact.low, exact.high))
    assert exact.low < power(80) < exact.high
    assert finished.revise(confidence=0.951, dry_run=True).replicates == before.replicates
    assert finished.status().spent == 2000
    assert [row.replicates for row in finished.evaluations(kind="verify")] == [1000, 1000]


def test_verification_has_its_own_stream_and_resumes(finished):
    searched = max(finished.evaluations(), key=lambda row: row.replicates)
    first = finished.verify(searched.design, searched.replicates, workers=1)
    (stored,) = finished.evaluations(kind="verify")
    assert stored.outcomes.z.mean != searched.outcomes.z.mean
    finished.verify(searched.design, searched.replicates + 100, workers=2)
    assert finished.verify(searched.design, searched.replicates, workers=1) == first
    assert finished.evaluations(kind="verify")[0].replicates == searched.replicates + 100


def test_by_default_the_reported_designs_are_verified(finished):
    assert finished.verify(replicates=50, workers=1).designs[0].design == finished.results().designs[0].design


def test_a_stopping_rule_can_end_a_verification(finished):
    (narrow,) = finished.verify({"n": 100}, half_width=0.03, workers=1).designs
    assert narrow.rule_met
    assert narrow.replicates == pytest.approx(1.96**2 * power(100) * (1 - power(100)) / 0.03**2, rel=0.2)
    (omega,) = finished.verify({"n": 100}, omega=0.5, run_length=10, workers=1).designs
    assert omega.rule_met
    assert 40 <= omega.replicates < narrow.replicates
    (capped,) = finished.verify({"n": 100}, 200, half_width=0.001, workers=1).designs
    assert (capped.rule_met, capped.replicates) == (False, 200)


def test_sensitivity_finds_where_the_constraint_breaks(finished):
    found = finished.sensitivity({"n": 150}, {"effect": (0.25, 0.5)}, points=6, replicates=1000, workers=1)
    for point in found.points:
        assert point.constraints.power.estimate == pytest.approx(
            power(150, point.assumptions.effect), abs=0.05
        )
    (edge,) = found.breaks
    exact = (NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.9)) / math.sqrt(75)
    assert (edge.breaks, edge.value) == ("below", pytest.approx(exact, abs=0.01))
    assert edge.low < exact < edge.high
    assert finished.revise(power=0.8, dry_run=True).replicates == 2000


def test_two_assumptions_vary_each_in_its_own_scenario(tmp_path):
    with simsize.load_study(small_study.write(tmp_path, study=TWO_SCENARIOS), tmp_path / "s.db") as study:
        study.run(budget=200, workers=1)
        with pytest.raises(InputError, match=r"alternative\.effect or null\.effect"):
            study.sensitivity({"n": 100}, {"effect": (0.2, 0.5)})
        vary = {"alternative.effect": [0.2, 0.5], "null.effect": "0,0.3"}
        found = study.sensitivity({"n": 100}, vary, replicates=500, workers=1)
    assert len(found.points) == 4
    for point in found.points:
        gain = power(100, point.assumptions["alternative.effect"]) - power(
            100, point.assumptions["null.effect"]
        )
        assert point.constraints.gain.estimate == pytest.approx(gain, abs=4 * point.constraints.gain.se)


def test_noise_near_zero_makes_one_crossing_and_a_hump_two():
    grid, errors = np.linspace(0, 1, 21), np.full(21, 0.1)
    noise = np.random.default_rng(1).normal(0, 0.1, 21)
    ((value, falls),) = crossings(grid, 0.3 - 0.6 * grid + noise, errors)
    assert (value, falls) == (pytest.approx(0.5, abs=0.1), True)
    assert [falls for _, falls in crossings(grid, 1 - 16 * (grid - 0.5) ** 2 + noise, errors)] == [
        False,
        True,
    ]


def test_replay_repeats_the_first_failure_with_its_traceback(tmp_path):
    fragile = small_study.SIMULATOR.replace(
        "    return", "    if rng.random() < 0.02:\n        1 / 0\n    return"
    )
    with simsize.load_study(small_study.write(tmp_path, fragile), tmp_path / "s.db") as study:
        assert study.run(budget=400, workers=1).failed > 0
        failed = study.replay()
        assert "ZeroDivisionError" in failed.failure
        assert '"trial.py", line 6, in simulate' in failed.trace
        assert failed.same_as_stored


def test_replay_gives_what_was_stored(finished):
    found = finished.replay(finished.evaluations()[0].design, 3)
    assert found.same_as_stored
    assert found.returned == found.stored != {}
    assert finished.replay({"n": 400}, 10**6).same_as_stored is None
    with pytest.raises(InputError, match="No stored replicate failed"):
        finished.replay()


def test_replay_shows_a_missing_value_as_the_failure_and_runs_edited_code(tmp_path):
    holed = small_study.SIMULATOR.replace(
        "    return", "    if rng.random() < 0.1:\n        z = math.nan\n    return"
    )
    with simsize.load_study(small_study.write(tmp_path, holed), tmp_path / "s.db") as study:
        study.run(budget=200, workers=1)
        small_study.edit(tmp_path / "trial.py", "    return", "    print(z)\n    return")
        with pytest.warns(simsize.SimsizeWarning, match="runs the edited code"):
            found = study.replay()
    assert found.failure.startswith("reject has no value")
    assert found.same_as_stored
    with (
        simsize.load_study("z", tmp_path / "s.db") as study,
        pytest.raises(InputError, match="give the study file"),
    ):
        study.replay()


def test_a_proportion_that_was_never_seen_confirms_nothing(finished):
    finished.revise(constraints={"beta": "1 - alternative.reject <= 0.01"})
    beta = finished.verify({"n": 400}, 20, workers=1).designs[0].constraints.beta
    assert (beta.estimate, beta.low, beta.verdict) == (0, 0, "inconclusive")
    assert beta.high == pytest.approx(1 - 0.025 ** (1 / 20))


def test_recovered_limits_are_newcombes_and_allow_for_correlation():
    def difference(means):
        return means[..., 0] - means[..., 1]

    # Two independent samples with 56 of 70 and 48 of 80, whose limits follow from Wilson's by hand.
    values = np.full((150, 2), np.nan)
    values[:70, 0], values[70:, 1] = np.arange(70) < 56, np.arange(80) < 48
    found = recovered_limits(difference, np.array([0.8, 0.6]), *wilson([56, 48], [70, 80]), values)
    assert found == pytest.approx((0.0524, 0.3339), abs=1e-4)
    paired = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 50)
    means = paired.mean(axis=0)
    found = recovered_limits(difference, means, *student_t(means, paired.var(axis=0, ddof=1), 50), paired)
    assert found == pytest.approx(tuple(stats.ttest_rel(*paired.T).confidence_interval()))


def test_saturated_power_does_not_move_a_break_and_its_points_are_listed(finished):
    found = finished.sensitivity({"n": 150}, {"effect": "0.2,0.3,0.4,1,2,3"}, replicates=500, workers=1)
    exact = (NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.9)) / math.sqrt(75)
    assert [edge.value for edge in found.breaks] == [pytest.approx(exact, abs=0.02)]
    listed = finished.evaluations("effect < 1", kind="sensitivity")
    assert [(row.scenario, row.assumptions.effect, row.outcomes.reject.mean) for row in listed] == [
        ("alternative", point.assumptions.effect, point.constraints.power.estimate)
        for point in found.points[:3]
    ]


def test_a_constraint_that_fails_everywhere_is_said_to(finished, cli):
    shown = cli(
        "sensitivity", "z", "--design", "n=20", "--vary", "effect=0.1,0.2", "--replicates", 50, "--workers", 1
    )
    assert "power is refuted at every value." in shown.out
