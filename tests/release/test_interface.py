"""A program, a script or a study file that follows a release's manual still works. Additions are allowed."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import simsize
from tests.release import interface, studies
from tests.release.compare import differences


def test_every_documented_name_remains(released):
    assert set(released["interface"]["names"]) - set(interface.public_names()) == set()


def test_errors_keep_their_parents():
    assert issubclass(simsize.InputError, ValueError)
    assert issubclass(simsize.SimsizeWarning, Warning)
    assert all(issubclass(error, simsize.SimsizeError) for error in (simsize.InputError, simsize.RunError))
    assert all(issubclass(error, simsize.RunError) for error in (simsize.SimulatorError, simsize.StoreError))


def test_every_call_still_binds_to_the_same_parameters(released):
    today = interface.signatures()
    for function, before in released["interface"]["signatures"].items():
        now = today[function]
        by_position = [p["name"] for p in before if p["kind"].startswith("POSITIONAL")]
        assert [p["name"] for p in now if p["kind"].startswith("POSITIONAL")][
            : len(by_position)
        ] == by_position
        old, new = (  # no call can tell what *args and **kwargs are named
            {p["kind"] if p["kind"].startswith("VAR") else p["name"]: p for p in parameters}
            for parameters in (before, now)
        )
        assert set(old) <= set(new), function
        for name, parameter in new.items():
            if name not in old:
                assert parameter["default"] or parameter["kind"].startswith("VAR"), (function, name)
            elif old[name]["default"] is not None:
                assert parameter["default"] == old[name]["default"], (function, name)


def test_every_command_line_is_still_accepted(released):
    today = interface.commands()
    for command, before in released["interface"]["commands"].items():
        old, new = (dict(enumerate(c["arguments"])) | c["options"] for c in (before, today[command]))
        assert set(old) <= set(new), command
        for key, now in new.items():
            was = old.get(key, now | {"required": False})
            assert now["takes_value"] == was["takes_value"], (command, key)
            assert now["required"] <= was["required"] and now["repeats"] >= was["repeats"], (command, key)
            assert not now["choices"] or set(was["choices"]) <= set(now["choices"]), (command, key)


SETTINGS = """
name = "keys"
simulator = "vectorised.py:simulate"
files = ["pilot.csv"]
budget = 20000
seed = 1
confidence = 0.9
on_failure = "stop"
on_warning = "keep"
block = 10
timeout = "5 min"
time_limit = 60
scenarios.a.effect = 0.4
outcomes.reject = "z > 1.96"
"""
RANGE = "design.n = { min = 10, max = 400 }\n"
SEARCH = RANGE + 'minimize.size = "n"\nconstraints.power = "a.reject >= 0.8"\n'
QUESTIONS = {
    "adaptive": """
method = "adaptive"
precision = 0.05
design = { n = { min = 10, max = 400, step = 5 }, level = { min = 0.1, max = 0.2 }, test = { choices = ["t", "z"] } }
minimise.cost = "n * level + 10 * (test == 't')"
maximize.signal = "a.z"
constraints = { power = "a.reject ≥ 80%", funds = "cost <= 500 and n % 5 == 0" }
""",
    "ego": SEARCH
    + """method = "ego"
[options.ego]
replicates = 50
initial_points = 5
kernel = "matern"
reference = { size = 500 }
surprise = 3
on_surprise = "halt"
""",
    "fixed": SEARCH + 'method = "fixed"\n[options.fixed]\nreplicates = 50\ninterval = "exact"\n',
    "optuna": SEARCH
    + 'method = "optuna"\n[options.optuna]\nsampler = "nsga-ii"\nreplicates = 50\nbatch = 8\n',
    "probit": SEARCH
    + """method = "probit"
[options.probit]
procedure = "ordinary"
replicates = 50
late_step = 10
coarse = true
scale = "log"
""",
    "calibrate": """
design.n = { min = 10.0, max = 400.0 }
calibrate.signal = "a.z == 3"
[options.calibrate]
algorithm = "bisection"
tolerance = { signal = 0.1 }
replicates = 50
redraw = true
max_iterations = 20
max_rounds = 3
""",
    "emulate": RANGE
    + """emulate.power = { of = "a.reject", tolerance = 0.05, se_tolerance = 0.05 }
[options.emulate]
algorithm = "published"
deterministic = false
replicates = 50
run_length = 3
max_points = 50
batch = 2
""",
    "estimate": """
design.n = 100
estimate = { power = { of = "a.reject", half_width = 0.1 }, signal = { of = "a.z", omega = 0.1, unitless = true } }
[options.estimate]
minimum = 40
""",
}


@pytest.mark.filterwarnings("ignore::simsize.SimsizeWarning")
@pytest.mark.parametrize("method", QUESTIONS)
def test_every_key_of_a_study_file_is_still_read(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    studies.write(tmp_path)
    Path("study.toml").write_text(SETTINGS + QUESTIONS[method], encoding="utf-8")
    with simsize.load_study("study.toml") as study:
        assert study.check(workers=1).method == method
    keys = tomllib.loads(SETTINGS + QUESTIONS[method]) | {"options": {method: {"unknown": 1}}}
    with pytest.raises(simsize.InputError), simsize.create_study(**keys) as study:
        study.check(workers=1)


def test_the_ready_made_simulators_return_the_same_values(released):
    assert differences(studies.calibration_values(), released["calibration"]) == []


def test_the_stopping_rules_decide_as_they_did():
    from simsize.stats.stopping import HalfWidth, Omega, decide

    values = np.random.default_rng(1).normal(10, 2, (5000, 2))
    rules = [HalfWidth(0.1), Omega(0.05, run_length=30)]
    early = decide(values[:100], rules)
    assert (decide(values, rules).stop, early.stop, early.more) == (1883, None, 700)
