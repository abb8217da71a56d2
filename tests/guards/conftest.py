import shutil
from pathlib import Path

import pytest

import simsize
from simsize.engine import probe
from simsize.engine.guards import constancy, inputs

KEYS = {
    "budget": 600,
    "seed": 1,
    "design": {"n": {"min": 10, "max": 400}},
    "scenarios": {"alt": {"effect": 0.4}},
    "minimize": {"size": "n"},
    "constraints": {"power": "alt.reject >= 0.9"},
}


def table(budget=100, n=50):
    """The keys of a study that only estimates the power, and so has no rounds of search to pay for."""
    return {
        "design": {"n": n},
        "minimize": {},
        "constraints": {},
        "estimate": {"power": "alt.reject"},
        "budget": budget,
    }


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Open a study of a function in trials.py, or of any other simulator. `reject` is defined if it returns z."""
    source = Path(__file__).with_name("trials.py")
    shutil.copy(source, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(constancy, "_MOST", constancy.FEWEST)  # the weakest confirmation, and the quickest
    monkeypatch.setattr(inputs, "SECONDS", 0)
    monkeypatch.setattr(probe, "_TIMED_REPLICATES", 50)  # `check` need not time them well
    opened = []

    def open_study(simulator, outcome="z > 1.96", **keys):
        if isinstance(simulator, str) and ":" not in simulator:
            simulator = f"trials.py:{simulator}"
        keys = KEYS | {"name": "s"} | {"outcomes": {"reject": outcome} if outcome else {}} | keys
        opened.append(simsize.create_study(simulator=simulator, **keys))
        return opened[-1]

    yield open_study
    for one in opened:
        one.close()
