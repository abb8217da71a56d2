"""Warnings come once, advice works, and a file that appears later is a change."""

import warnings
from pathlib import Path

import pytest

import simsize
from tests.guards.conftest import table

OPTIONAL_FILE = """
from pathlib import Path
import numpy as np

def trial(n, effect):
    if Path("effect.txt").exists():
        effect = float(Path("effect.txt").read_text())
    return {"z": np.random.default_rng().normal(effect * (n / 2) ** 0.5)}
"""


def test_a_file_that_stored_replicates_did_not_read_is_a_change(study):
    Path("optional.py").write_text(OPTIONAL_FILE)
    trial = study("optional.py:trial", **table(200))
    trial.run(workers=1)
    Path("effect.txt").write_text("0.8")
    with pytest.raises(simsize.SimsizeError, match=r"has changed: it now reads effect\.txt"):
        trial.run(workers=1, more=200)
    assert trial.status().spent == 200
    assert trial.run(workers=1, fresh=True).revision == 2


def test_an_odd_range_is_warned_of_once_and_at_the_users_line(study):
    with warnings.catch_warnings(record=True, action="always") as caught:
        study("plain", design={"n": {"min": 200, "max": 201}}, budget=50).run(workers=1)
    assert [Path(w.filename).name for w in caught if "only the values" in str(w.message)] == ["conftest.py"]


def test_more_is_not_advised_while_the_budget_is_unspent(study):
    trial = study("plain", budget=6000)
    trial.run(workers=1, time_limit=0.001)
    notes = " ".join(trial.revise(scenarios={"alt": {"effect": 0.3}}).notes)
    assert "`simsize run s`" in notes
    assert "--more" not in notes
