"""The guards fixed-seed and seed-suspected stop simulators whose replicates repeat, and no others."""

import sys
import weakref
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

import simsize
from simsize.engine.experiments import Place
from simsize.engine.guards import screening, seeds
from simsize.engine.sandbox import Run
from simsize.evidence.batches import Batch, Job
from simsize.running import trying
from simsize.stats import repeats
from tests import small_study
from tests.guards.conftest import table
from tests.simulators.bench import needs_r
from tests.support import offline

PRIOR = {"scenarios": {"alt": {"effect": {"distribution": "normal", "mean": 0.4, "sd": 0.1}}}}
BARE = {"outcome": None}

R = """
allocation <- function(n) { set.seed(7); sample(2 * n) }
z <- function(n, effect) list(z = rnorm(1, effect * sqrt(n / 2)))
with_seed <- function(code) {
  old <- .Random.seed; on.exit(assign(".Random.seed", old, globalenv())); set.seed(7); code
}
in_helper <- function(n, effect) { age <- rnorm(1); allocation(n); list(z = z(n, effect)$z + age) }
at_top <- function(n, effect) { set.seed(1); z(n, effect) }
all_wrapped <- function(n, effect) with_seed(z(n, effect))
one_arm <- function(n, effect) list(z = z(n, effect)$z + with_seed(rnorm(1)))
put_back <- function(n, effect) { with_seed(rnorm(n)); z(n, effect) }
"""
PROGRAM = """
import csv, random, sys
when, form, source, target = sys.argv[1:]
random.seed(1)
with open(target, "w") as out:
    print("replicate," + form, file=out)
    for row in csv.DictReader(open(source)):
        if when != "start":
            random.seed(row["seed"] if when == "given" else 42)
        z = random.gauss(float(row["effect"]) * (int(row["n"]) / 2) ** 0.5)
        print(row["replicate"], z if form == "z" else int(z > 1.96), sep=",", file=out)
"""


def command(when, form="z"):
    Path("program.py").write_text(PROGRAM)
    return {"command": [sys.executable, "-SE", "program.py", when, form, "{input}", "{output}"]}


def codes(found):
    return [
        caution["code"] for caution in (found if isinstance(found, Mapping) else found.to_dict())["cautions"]
    ]


@pytest.mark.parametrize(
    ("name", "keys", "evidence"),
    [
        ("in_helper", {}, "replicates gave z = .* from the same seed"),
        ("in_helper", PRIOR, "with effect held fixed"),
        ("lucky", BARE, "replicates gave reject = 1"),
        ("global_seed", {}, "generator in the same state"),
        ("standard_library", {}, "from the same seed"),
        ("deterministic", BARE, "false in all 100 replicates at n=39 .* true in all 100 at n=40"),
        ("draws_something_else", BARE, "never varies within a design"),
        ("same_blocks", {}, "blocks with different seeds began with the same 25 values of z"),
        ("one_draw_for_a_block", {}, "whole block shares one draw"),
        ("own_arithmetic", {}, "two processes with different seeds"),
        ("own_arithmetic_verdict", BARE, "two processes with different seeds"),
    ],
)
def test_check_stops_a_faulty_python_simulator(study, monkeypatch, name, keys, evidence):
    if name == "own_arithmetic_verdict":  # as when loading or compiling takes all the time
        monkeypatch.setattr(trying, "THOROUGH_SECONDS", 0)
    with pytest.raises(
        simsize.GuardError, match=f'(?s)guard fixed-seed.*{evidence}.*override = ."fixed-seed"'
    ):
        study(name, **keys).check()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("unseeded_after_fixed_covariates", {}),
        ("nearly_always", BARE),
        ("unseeded_nearly_always", BARE),
        ("steep", BARE),
        ("formula", BARE),
    ],
)
def test_a_sound_python_simulator_runs_without_a_caution_from_the_guards(study, name, keys):
    around_the_steep_part = table(500, n={"min": 38, "max": 42, "step": 1})
    assert codes(study(name, **keys, **around_the_steep_part).run(workers=1)) == []


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("fixed_covariates", PRIOR),
        ("seed_put_back", {}),
        ("unseeded", {}),
        ("ties", {}),
        ("regression_on_fixed_covariate", {}),
    ],
)
def test_a_sound_python_simulator_passes_check(study, name, keys):
    assert codes(study(name, **keys).check()) == []


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("legacy_width", BARE),
        ("width_beside_a_draw", BARE),
        ("fixed_arm", {}),
        ("fixed_legacy_arm", PRIOR),
        ("fixed_arm_verdict", BARE),
        (
            "fixed_arm_verdict",
            BARE
            | {"scenarios": {"alt": {"effect": 0.08}}}
            | table(250, n={"min": 2, "max": 1602, "step": 400}),
        ),
    ],
)
def test_a_seed_that_fixes_much_of_the_trial_stops_even_a_slow_simulator(study, monkeypatch, name, keys):
    monkeypatch.setattr(trying, "QUICK_SECONDS", 0)
    with pytest.raises(simsize.GuardError, match="guard seed-suspected"):
        study(name, **keys).run(workers=1)


AT_LOAD = {
    "own.py": "import numpy as np\ncontrol = np.random.default_rng(7).normal(size=400)\n",
    "shared.py": "import numpy as np\nnp.random.seed(7)\ncontrol = np.random.normal(size=400)\n",
    "legacy.py": "import numpy as np\ncontrol = np.random.RandomState(7).normal(size=400)\n",
    "seeded.py": "import numpy, random\nrandom.seed(3)\n"
    "control = numpy.array([random.gauss() for _ in range(400)])\n",
    "standard.py": "import numpy, random\ncontrol = numpy.array([random.gauss() for _ in range(400)])\n",
    "trial.R": "set.seed(7)\ncontrol <- rnorm(400)\n"
    "trial <- function(n, effect) list(z = (mean(rnorm(n, effect)) - mean(control[1:n])) * sqrt(n / 2))\n",
}
TWO_ARMS = """
def trial(n, effect, rng):
    return {"z": (rng.normal(effect, size=n).mean() - control[:n].mean()) * (n / 2) ** 0.5}
"""


@pytest.mark.parametrize("file", [*list(AT_LOAD)[:-1], pytest.param("trial.R", marks=needs_r)])
def test_an_arm_that_is_drawn_as_the_simulator_loads_stops_the_study(study, monkeypatch, file):
    monkeypatch.setattr(seeds, "_LOOKS", {5 if file.endswith(".R") else 8: 0.06})  # each seed takes a process
    Path(file).write_text(AT_LOAD[file] + (TWO_ARMS if file.endswith(".py") else ""))
    with pytest.raises(simsize.GuardError, match=r"guard seed-suspected.*as it loads"):
        study(f"{file}:trial").run(workers=1)


def test_a_seed_that_is_meant_runs_under_an_override(study):
    result = study("fixed_arm", override=["seed-suspected"], **table()).run(workers=1)
    assert codes(result) == ["overridden"]


def test_an_emulator_of_a_deterministic_model_with_a_seed_runs(study):
    keys = {"minimize": {}, "constraints": {}, "emulate": {"width": {"of": "alt.reject", "tolerance": 0.01}}}
    assert study("legacy_width", **BARE, **keys, budget=200).run(workers=1).replicates > 0


def test_a_command_whose_outcome_is_the_same_everywhere_loses_the_promise(study):
    lucky = study(command("row"), outcome="z > -9", budget=150)
    Path("program.py").write_text(PROGRAM.replace('z if form == "z" else int(z > 1.96)', "1"))
    result = lucky.run(workers=1)
    assert "seed-suspected" in codes(result)
    assert "With 95% confidence" not in str(result)


def test_an_unseeded_simulator_is_loaded_only_once(study, monkeypatch):
    monkeypatch.setattr(seeds, "look_across_processes", lambda *_: pytest.fail("a second process"))
    assert codes(study("unseeded").check()) == []


@needs_r
@pytest.mark.parametrize(("name", "keys"), [("in_helper", {}), ("at_top", PRIOR), ("all_wrapped", PRIOR)])
def test_a_seed_set_in_r_stops_a_run_before_anything_is_stored(study, name, keys):
    Path("trial.R").write_text(R)
    with pytest.raises(simsize.GuardError, match=r"Remove set\.seed"):
        study(f"trial.R:{name}", **keys).run(workers=1)
    assert not simsize.list_studies()


@needs_r
def test_a_seed_that_r_puts_back_passes(study):
    Path("trial.R").write_text(R)
    assert codes(study("trial.R:put_back").check()) == []
    with pytest.raises(simsize.GuardError, match="guard seed-suspected"):
        study("trial.R:one_arm").check()


@pytest.mark.parametrize(
    ("when", "form"), [("start", "z"), ("start", "reject"), ("row", "z"), ("row", "reject")]
)
def test_a_command_that_ignores_its_seeds_is_stopped(study, when, form):
    with pytest.raises(simsize.GuardError, match="from the column `seed`"):
        study(command(when, form), **(BARE if form == "reject" else {})).run(workers=1)


def test_a_command_that_uses_its_seeds_passes(study):
    found = study(command("given", "reject"), **BARE).check()
    assert (codes(found), found.untested_inputs, found.shows_reads) == ([], [], False)


@pytest.fixture
def unscreened(monkeypatch):
    """Leave the fault to be found during the run, as with a simulator that is too slow to screen in full."""
    monkeypatch.setattr(
        trying, "screen", lambda question, *rest: screening.Screening(screening.coverage(question, rest[-1]))
    )


@pytest.mark.parametrize(
    ("name", "keys"), [("global_seed", {}), ("same_blocks", {}), ("deterministic", BARE)]
)
@pytest.mark.usefixtures("unscreened")
def test_a_run_stops_as_its_batches_arrive_and_stays_stopped(study, name, keys):
    faulty = study(name, **keys)
    with pytest.raises(simsize.GuardError, match="fixed-seed"):
        faulty.run(workers=1)
    assert faulty.status().state != "finished"
    with pytest.raises(simsize.GuardError, match="fixed-seed"):
        faulty.verify(design={"n": 100}, workers=1)


def test_an_answer_from_a_faulty_simulator_is_marked_and_needs_a_fresh_start(cli, tmp_path):
    fixed = small_study.SIMULATOR.replace(
        "    z =", "    rng = __import__('numpy').random.default_rng(42)\n    z ="
    )
    file = small_study.write(tmp_path, fixed, 'override = ["fixed-seed"]\n' + small_study.STUDY)
    small_study.edit(file, "2000", "500")
    first = cli("run", file, "--workers", 1, "--format", "json").json
    assert "overridden" in [caution["code"] for caution in first["cautions"]]

    small_study.edit(file, 'override = ["fixed-seed"]', "")
    at = ["z", "--design", "n=100"]  # such a simulator need not have left a design to report
    for arguments in (["run", file], ["check", "z"], ["verify", *at], ["choose", *at], ["worker", "z"]):
        assert "guard fixed-seed" in (error := cli(*arguments, code=2).err)
        assert "--fresh" in error
    assert "Caution (fixed-seed)" in cli("results", "z", "--revision", 1).out

    (tmp_path / "trial.py").write_text(small_study.SIMULATOR)
    assert "spoiled" in cli("run", file, "--same-simulator", code=2).err
    (tmp_path / "trial.py").write_text(small_study.SIMULATOR + "\nFIXED = True\n")
    fresh = cli("run", file, "--fresh", "--workers", 1, "--format", "json").json
    assert fresh["cautions"] == []
    assert small_study.power(fresh["designs"][0]["design"]["n"]) >= 0.9


def test_surprise_bounds_the_probability_of_a_sequence_under_any_distribution():
    values = np.array([0.0, 1, 1, 2, 1, 1])
    shares = np.random.default_rng(1).dirichlet([1, 1, 1], 10_000)
    largest = shares[:, values.astype(int)].prod(axis=1).max()
    assert 0.99 < largest / 10 ** -repeats.surprise(values) <= 1
    assert repeats.surprise(np.ones(1000)) == 0


def test_a_stretch_that_comes_twice_is_found_unless_ties_explain_it():
    rng = np.random.default_rng(1)
    stretch, rare = rng.normal(size=20), np.eye(1, 20)[0]
    assert repeats.recurring_opening(np.concatenate([stretch, rng.normal(size=7), stretch])) == 16
    assert repeats.recurring_opening(rng.normal(size=1000)) == 0
    assert repeats.recurring_opening(np.tile(rare, 4)) == 0


def test_the_watch_for_repeats_does_not_keep_the_batches_that_it_has_seen():
    question = offline.question(scenarios={"a": {"shift": 2}}, estimate={"mean": "a.x"})
    job, values = Job({}, {"shift": 2}, 1, 0, 5000), np.random.default_rng(1).normal(size=5000)
    repetition, kept = seeds.Repetition("python", 5000), weakref.ref(values)
    repetition.see(Place.of(question, job), Run(job, Batch(0, 5000, {"x": values}), 0.1))
    del values
    assert kept() is None
