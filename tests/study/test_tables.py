"""Tables of operating characteristics, from the command line."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import simsize
from simsize.question.kinds import KINDS
from tests import small_study
from tests.examples.running import outcomes
from tests.simulators.bench import needs_r

STUDY = """
name = "t"
simulator = "trial.py:simulate"
seed = 1
design.n = { choices = [20, 80] }
scenarios.alt.effect = { choices = [0.2, 0.4] }
outcomes.reject = "p < 0.025"
estimate = { power = "alt.reject", spread = "sd(alt.z)" }
options.estimate.replicates = 200
"""
ONE = ("--workers", 1)
JSON = ("--format", "json")


def rows(output):
    return list(csv.DictReader(io.StringIO(output.out)))


def test_a_table_is_printed_exported_checked_and_extended(cli):
    small_study.write(Path(), study=STUDY)
    text = cli("run", "study.toml", *ONE).out
    cells = cli("results", "t", *JSON).json["designs"]
    for cell in cells:
        power = cell["constraints"]["power"]
        assert abs(power["estimate"] - small_study.power(**cell["design"], **cell["assumptions"])) < 0.1
        assert f"{power['estimate']:.3f} ({power['se']:.3f})" in text
    tidy = rows(cli("export", "t", "--what", "table"))
    assert list(tidy[0]) == [
        "n",
        "effect",
        "quantity",
        "estimate",
        "se",
        "low",
        "high",
        "replicates",
        "cautions",
    ]
    assert (len(tidy), float(tidy[6]["se"])) == (8, cells[3]["constraints"]["power"]["se"])
    assert {row["effect"] for row in rows(cli("export", "t", "--what", "replicates"))} == {"0.2", "0.4"}
    listed = cli("evaluations", "t", "--where", "effect > 0.3", *JSON).json
    assert [(row["assumptions"], row["replicates"]) for row in listed] == [({"effect": 0.4}, 200)] * 2

    assert "effect=VALUE" in cli("replay", "t", "--design", "n=20", "--replicate", 3, code=2).err
    again = cli("replay", "t", "--design", "n=20,effect=0.4", "--replicate", 3, *JSON).json
    assert (again["assumptions"], again["same_as_stored"]) == ({"effect": 0.4}, True)

    fresh = cli("verify", "t", "--replicates", 50, *ONE, *JSON).json["cells"]
    assert [(c["design"], c["assumptions"]) for c in fresh] == [
        (c["design"], c["assumptions"]) for c in cells
    ]
    with simsize.load_study("t") as study:
        study.report("report.html")
    assert 'id="figure-table"' in Path("report.html").read_text(encoding="utf-8")

    assert "Queued 20 " in cli("enqueue", "t", "--design", "n=20", "--replicates", 10).err
    small_study.write(Path(), study=STUDY.replace("0.4]", "0.4, 0.6]"))
    wider = cli("run", "study.toml", *ONE, *JSON).json
    assert (wider["spent"], wider["designs"][0]) == (1200, cells[0])


@needs_r
def test_a_table_from_r_is_stored_in_postgresql(cli, postgres):
    Path("trial.R").write_text(
        "simulate <- function(n, effect) {z <- rnorm(1, effect * sqrt(n / 2)); c(z = z, p = pnorm(-z))}"
    )
    Path("study.toml").write_text(STUDY.replace("trial.py", "trial.R"))
    cells = cli("run", "study.toml", "--db", postgres, *ONE, *JSON).json["designs"]
    assert len(cells) == 4
    for cell in cells:
        power, spread = (cell["constraints"][name]["estimate"] for name in ("power", "spread"))
        assert power == pytest.approx(small_study.power(**cell["design"], **cell["assumptions"]), abs=0.12)
        assert spread == pytest.approx(1, abs=0.2)
    assert len(rows(cli("export", "t", "--what", "table", "--db", postgres))) == 8


@pytest.mark.parametrize(("line", "spent"), [("", 1200), ("budget = 800", 800)])
def test_rows_that_revise_adds_grow_only_a_default_budget(cli, monkeypatch, line, spent):
    monkeypatch.setitem(KINDS, "estimate", replace(KINDS["estimate"], budget=100))
    small_study.write(Path(), study=STUDY + line)
    cli("run", "study.toml", *ONE)
    cli("revise", "t", "--scenario", "alt.effect={choices = [0.2, 0.4, 0.6]}")
    assert cli("run", "t", *ONE, *JSON).json["spent"] == spent


def test_imported_replicates_count_in_their_own_cell(cli):
    small_study.write(Path(), study=STUDY)
    z = np.random.default_rng(1).normal(50, 2, 400)
    lines = [f"20,{0.2 if row < 250 else 0.4},0.5,{value}" for row, value in enumerate(z)]
    Path("old.csv").write_text("\n".join(["n,effect,p,z", *lines]))
    Path("unplaced.csv").write_text("n,p,z\n20,0.5,0.1\n")
    assert "column named effect" in cli("import", "study.toml", "unplaced.csv", code=2).err
    cli("import", "study.toml", "old.csv")
    found = cli("run", "study.toml", *ONE, *JSON).json
    assert (found["spent"], [cell["replicates"] for cell in found["designs"]]) == (450, [250, 200, 200, 200])
    first, second = (cell["constraints"]["spread"]["estimate"] for cell in found["designs"][:2])
    assert first == pytest.approx(z[:250].std(ddof=1))
    assert second > 15  # the spread between the imported and the simulated


def test_imported_counts_are_used_whole_and_apart_from_other_scenarios(cli):
    study = (
        STUDY.split("estimate =")[0]
        + 'scenarios.null.effect = 0\nestimate.gain = "alt.reject - null.reject"\n'
    )
    small_study.write(Path(), study=study + "options.estimate.half_width = 0.2")
    counts = "n,effect,replicates,reject_count\n20,0,1000,400\n20,0.2,500,250\n"
    Path("counts.csv").write_text(counts)
    cli("import", "study.toml", "counts.csv")
    gain = cli("run", "study.toml", *ONE, *JSON).json["designs"][0]["constraints"]["gain"]
    assert (gain["estimate"], gain["se"]) == pytest.approx((0.1, (0.24 / 1000 + 0.25 / 500) ** 0.5), rel=0.01)


def test_a_quantile_that_the_shared_budget_cannot_support_is_refused(cli):
    study = STUDY.split("estimate =")[0] + 'estimate.q = "quantile(alt.z, 0.99)"\nbudget = 1000'
    small_study.write(Path(), study=study)
    assert "at least 368 replicates" in cli("run", "study.toml", *ONE, code=2).err
    assert cli("list", *JSON).json[0]["spent"] == 0


def test_verify_tabulates_a_search_with_further_quantities(cli):
    small_study.write(Path(), study=small_study.STUDY.replace("0.4", "{ choices = [0.4, 0.6] }"))
    cli("run", "study.toml", "--budget", 300, *ONE)
    asked = (
        "verify",
        "z",
        "--design",
        "n=50",
        "--replicates",
        400,
        "--estimate",
        "mid=median(alternative.z)",
    )
    assert "Monte Carlo standard errors" in " ".join(cli(*asked, *ONE).out.split())
    tidy = rows(cli("export", "z", "--what", "table"))
    found = {(row["effect"], row["quantity"]): float(row["estimate"]) for row in tidy}
    assert [found["0.4", "mid"], found["0.6", "mid"]] == pytest.approx([2, 3], abs=0.2)
    assert found["0.4", "power"] == pytest.approx(small_study.power(50), abs=0.08)


@pytest.mark.parametrize("ratio", [1.0, 0.7])
def test_the_survival_example_agrees_with_schoenfelds_approximation(ratio):
    found = outcomes("survival_table", {"events": 255, "patients": 500}, 1000, "trial", hazard_ratio=ratio)
    shares = np.array([1, 2, 3]) / 3
    correlation = np.sqrt(np.minimum.outer(shares, shares) / np.maximum.outer(shares, shares))
    drift = -np.log(ratio) * np.sqrt(255 * shares / 4)
    power = 1 - stats.multivariate_normal(drift, correlation, seed=1).cdf([3.471, 2.454, 2.004])
    assert ratio < 1 or power == pytest.approx(0.025, abs=2e-4)
    assert found["reject"].mean() == pytest.approx(power, abs=3.5 * (power * (1 - power) / 1000) ** 0.5)


@pytest.mark.parametrize(
    ("method", "bias", "variance"), [("follow-up", 0.21, 1), ("change", -0.09, 0.6), ("ancova", 0, 0.53)]
)
def test_the_estimators_have_their_exact_bias_and_variance(method, bias, variance):
    found = outcomes("estimators", {"method": method, "n": 40}, 600, "trial", correlation=0.7, imbalance=0.3)
    assert found["error"].mean() == pytest.approx(bias, abs=0.03)
    assert found["variance"].mean() == pytest.approx(variance / 20, rel=0.04)
