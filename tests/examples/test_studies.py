"""Each example as a user meets it: copied by `init`, and run. The exact answers then judge the designs.

A study vouches for its designs with 95% confidence, so a change of method may put one of these seeded runs
just over a limit. `SLACK` keeps that from failing a test; the benchmarks measure how often it happens.
"""

from pathlib import Path

import numpy as np
import pytest

from simsize.stats.pareto import hypervolume
from tests.examples import exact
from tests.examples.running import needs_r
from tests.support import pace_trial

SLACK = 0.005
FROM_GUARDS = {"design-unused", "input-unused", "no-variation", "seed-suspected", "load-time-draws"}


@pytest.fixture
def run(cli):
    def copy_and_run(example, budget=None, file="study.toml", workers=1):
        cli("init", example)
        limit = ["--budget", budget] if budget else []
        result = cli("run", f"{example}/{file}", *limit, "--workers", workers, "--format", "json").json
        assert not FROM_GUARDS & {caution["code"] for caution in result["cautions"]}
        return result

    return copy_and_run


def designs_of(result):
    assert (result["status"], result["failed"]) == ("solved", 0)
    return [entry["design"] for entry in result["designs"]]


def test_the_t_test_needs_a_little_over_176(run):
    (design,) = designs_of(run("t_test", 4000))
    assert 0.8 - SLACK <= exact.t_test_power(**design) < 0.85


def test_probit_estimates_176(run):
    result = run("t_test", 10_000, "probit.toml")
    assert result["method"] == "probit"
    assert designs_of(result) == [{"n": pytest.approx(176, abs=8)}]


def test_the_detectable_effect_has_80_percent_power(run):
    (design,) = designs_of(run("t_test", 4000, "detectable_effect.toml"))
    assert 0.8 - SLACK <= exact.t_test_power(100, **design) < 0.85


def cluster_powers(result):
    return np.array([exact.cluster_power(**design) for design in designs_of(result)])


def share_of_the_true_hypervolume(result, target):
    found = np.array([[design["n"], design["k"]] for design in designs_of(result)])
    every = np.array(np.meshgrid(np.arange(100, 501), np.arange(10, 101))).reshape(2, -1).T
    true = every[exact.cluster_power(*every.T) >= target]
    return hypervolume(2 * found, [1000, 200]) / hypervolume(2 * true, [1000, 200])


def test_the_cluster_trial_is_solved_at_90_percent_power_and_then_at_80_without_simulating(run, cli):
    first = run("cluster_trial", workers=2)
    power = cluster_powers(first)
    assert first["replicates"] == 20000
    assert len(power) >= 10
    assert power.min() >= 0.9
    assert np.median(power) < 0.93
    assert share_of_the_true_hypervolume(first, 0.9) >= 0.8

    stored = cli("evaluations", "cluster-trial", "--format", "json").json
    Path("cluster_trial/trial.py").unlink()
    second = cli("revise", "cluster-trial", "--set", "power=0.8", "--format", "json").json
    power = cluster_powers(second)
    assert power.min() >= 0.8 - SLACK
    assert np.median(power) < 0.88
    assert share_of_the_true_hypervolume(second, 0.8) >= 0.8
    for objective in ("participants", "clusters"):
        before, after = (min(d["objectives"][objective] for d in r["designs"]) for r in (first, second))
        assert after < 0.8 * before
    assert cli("evaluations", "cluster-trial", "--format", "json").json == stored


def test_the_stepped_wedge_is_affordable_and_near_the_most_power(run):
    (design,) = designs_of(run("stepped_wedge", 6000))
    assert exact.stepped_wedge_cost(**design) <= 100_000
    assert exact.stepped_wedge_power(**design) > 0.856 - 0.04


def test_the_two_stage_trial_keeps_both_error_rates_and_beats_one_stage(run):
    (design,) = designs_of(run("two_stage", 100_000))
    assert exact.two_stage_rejection(**design, effect=0) <= 0.05 + SLACK / 5
    assert exact.two_stage_rejection(**design, effect=0.5) >= 0.8 - SLACK
    assert exact.two_stage_expected_size(design["n"], design["futility"]) < 1.12 * 67.9


def test_assurance_needs_a_little_over_226(run):
    (design,) = designs_of(run("assurance", 5000))
    assert 0.8 - SLACK <= exact.assurance(**design) < 0.85


def test_an_assurance_above_the_prior_chance_of_any_effect_is_unreachable(run):
    result = run("assurance", 3000, "unreachable.toml")
    assert (result["status"], result["designs"]) == ("unreachable", [])


def test_calibrated_dropout_leads_to_the_published_size(run, cli):
    (calibrated,) = designs_of(run("multiple_imputation", file="dropout.toml"))
    assert calibrated["intercept"] == pytest.approx(-3.24, abs=0.03)

    file = Path("multiple_imputation/study.toml")  # take the line that its comment offers
    text = file.read_text().replace("\nintercept = ", "\n# ").replace("# intercept = {", "intercept = {")
    assert "\nintercept = { study" in text
    file.write_text(text)
    (design,) = designs_of(cli("run", file, "--budget", 4000, "--workers", 1, "--format", "json").json)
    assert 104 <= design["n"] <= 122


def test_pace_finds_a_sound_design_that_is_smaller_than_any_published(run):
    designs = designs_of(run("pace", 6000))
    smallest = min(designs, key=lambda design: design["n1"] * (1 + design["r"]))
    assert smallest["n1"] * (1 + smallest["r"]) < min(row.total for row in pace_trial.TABLE)
    type_1, type_2 = pace_trial.error_rates(smallest, 2000, np.random.default_rng(1))
    assert type_1 < 0.2 + 0.02  # a little over two standard errors
    assert type_2 < 0.1 + 0.015


def test_calibration_finds_the_exact_coefficients(run):
    (found,) = designs_of(run("calibration"))
    assert found == pytest.approx({"intercept": -4.3695, "log_odds_ratio": -0.3}, abs=0.02)


def test_enough_replicates_estimates_the_exact_outbreak_sizes(run):
    result = run("enough_replicates")
    assert result["status"] == "solved"
    found = {name: each["estimate"] for name, each in result["designs"][0]["constraints"].items()}
    usual, vaccinated = exact.outbreak_sizes(0.03), exact.outbreak_sizes(0.03 * 0.6)
    share = np.arange(61) / 60
    expected = {"averted": (usual - vaccinated) @ share, "large": vaccinated[share > 0.25].sum()}
    assert found == pytest.approx(expected, abs=0.015)  # three standard errors


@needs_r
def test_the_r_study_counts_its_singular_fits_and_gives_sound_designs(run, cli):
    result = run("cluster_trial_r", 200)
    assert result["replicates"] == 200
    points = cli("evaluations", "cluster-trial-r", "--format", "json").json
    singular = sum(point["replicates"] * exact.singular_share(**point["design"]) for point in points)
    assert result["failed"] > 0
    assert result["failed"] == pytest.approx(singular, abs=3 * np.sqrt(singular))

    # So few replicates cannot vouch for 90%.
    revised = cli("revise", "cluster-trial-r", "--set", "power=0.6", "--format", "json").json
    assert revised["status"] == "solved"
    assert min(exact.cluster_power_unless_singular(**d["design"]) for d in revised["designs"]) >= 0.6 - SLACK
