"""[emulate] and its examples, from the command line."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

FOLDER = Path(__file__).parents[2] / "examples" / "emulation"
JSON = "--format", "json"


STUDY = """
name = "peak"
simulator = "peak.py:simulate"
seed = 1
design.x = { min = 0.0, max = 1.0 }
scenarios.base = {}
emulate.height = { of = "base.y", tolerance = 0.1 }
options.emulate = { batch = 3, run_length = 2 }
"""


def test_a_study_is_learnt_tightened_resumed_and_predicted(cli, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "peak.py").write_text("def simulate(x):\n    return {'y': 1 / (1 + 9 * (x - 0.6) ** 2)}\n")
    loose = cli("run", "study.toml", "--workers", 1, *JSON).json
    revised = cli("revise", "peak", "--set", "height=0.001", *JSON).json
    tight = cli("run", "study.toml", "--workers", 1, *JSON).json
    assert [result["status"] for result in (loose, revised, tight)] == ["solved", "undecided", "solved"]
    assert loose["replicates"] == revised["replicates"] < tight["replicates"] < 2 * loose["replicates"]
    (row,) = cli("predict", "peak", "--design", "x=0.4", *JSON).json
    assert row["quantities"]["height"]["estimate"] == pytest.approx(1 / 1.36, abs=0.001)


def test_the_screening_example_predicts_both_outputs_before_it_has_converged(cli):
    assert (
        cli("run", FOLDER / "screening.toml", "--budget", 14, "--workers", 1, *JSON).json["status"]
        == "undecided"
    )
    (row,) = cli("predict", "screening", "--design", "young=1.5,middle=2.5,old=4", *JSON).json
    truth = runpy.run_path(str(FOLDER / "screening.py"))["simulate"](1.5, 2.5, 4, harm=4)
    found = [row["quantities"][name]["estimate"] for name in ("days_gained", "referrals")]
    assert found == pytest.approx([truth["days"], truth["referrals"]], rel=0.15)


def test_the_trial_has_the_power_of_welchs_test():
    simulate, rng = runpy.run_path(str(FOLDER / "trial.py"))["simulate"], np.random.default_rng(1)
    power = np.mean([simulate(150, 200, 0.35, 1.3, rng)["p"] < 0.025 for _ in range(2000)])
    exact = stats.nct.sf(stats.t.ppf(0.975, 347), 347, 0.35 / np.sqrt(1 / 150 + 1.3**2 / 200))
    assert power == pytest.approx(exact, abs=0.03)
