"""An input that reaches nothing is named, and `check` reports what it covered."""

import sys
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

import pytest

import simsize
from simsize.running import trying
from tests import small_study
from tests.guards.conftest import table
from tests.simulators.bench import needs_r

WITH_K = {"design": {"n": {"min": 10, "max": 400}, "k": {"min": 2, "max": 9}}, "minimize": {"size": "n * k"}}
BARE = {"outcome": None}


def cautions(found):
    return {
        caution["code"]: caution["text"]
        for caution in (found if isinstance(found, Mapping) else found.to_dict())["cautions"]
    }


@pytest.mark.parametrize(
    ("name", "keys", "evidence"),
    [
        ("no_design", {}, r"n is not among the simulator's inputs \(effect, size\)"),
        ("forwards", {}, r"n goes only into \*\*kwargs, and other values changed nothing in 1,"),
        ("analyses_the_pilot", {}, "takes n, and other values changed nothing"),
        ("echoes_its_size", {}, "takes n, and other values changed nothing"),
        ("verdict_of_the_pilot", BARE, "takes n, and other values changed nothing"),
        ("ignores_k", WITH_K, "takes k, and other values changed nothing"),
        ("reads_its_keywords", WITH_K, "k goes only into"),
        ("plain", WITH_K | {"minimize": {"size": "n"}}, "k is not among"),
    ],
)
def test_a_design_parameter_without_effect_stops_the_run(study, name, keys, evidence):
    with pytest.raises(simsize.GuardError, match=f"guard design-unused.*{evidence}"):
        study(name, **keys).run(workers=1)


def test_a_size_that_only_moves_the_random_numbers_stops_the_run(study):
    keys = {"constraints": {"power": "alt.reject >= 0.8"}, "budget": 1500}
    with pytest.raises(
        simsize.GuardError, match=r"design-unused.*no effect on reject: it is 0\.9\d+ at n=10 "
    ):
        study("draws_and_discards", **keys).run(workers=1)
    enough = study("plain", name="enough", scenarios={"alt": {"effect": 1.54}}, **keys)
    assert enough.run(workers=1).designs[0].design == {"n": 10}


def test_a_value_that_the_function_names_and_never_uses_stops_the_run(study):
    with pytest.raises(simsize.GuardError, match=r"input-unused.*alt\.effect reaches nothing.*takes effect"):
        study("hard_coded_effect").run(workers=1)


@needs_r
def test_an_r_function_that_analyses_its_pilot_is_stopped(study):
    Path("trial.R").write_text(
        "trial <- function(n, effect) { rows <- seq_len(n); list(z = rnorm(1, effect)) }"
    )
    with pytest.raises(simsize.GuardError, match=r"guard design-unused.*takes n"):
        study("trial.R:trial").run(workers=1)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("k_matters_rarely", WITH_K),
        ("k_matters_little", WITH_K | BARE),
        ("k_matters_in_large_trials", WITH_K),
        ("k_matters_alike_at_both_ends", WITH_K),
        ("reads_if_some_drop_out", {"scenarios": {"alt": {"effect": 0.4, "dropout": 0, "dilution": 0.5}}}),
    ],
)
def test_an_input_that_matters_little_or_rarely_passes(study, name, keys):
    found = study(name, **keys).check()
    assert (cautions(found), found.untested_inputs) == ({}, [])


def test_the_design_of_a_simulator_that_does_not_replay_is_said_to_be_untested(study):
    assert study("unseeded").check().untested_inputs == ["n"]


def test_the_probe_and_the_guards_keep_to_small_designs(study):
    trial = study("logs_its_sizes", design={"n": {"min": 10, "max": 100_000}})
    source = trial._stored.source()
    with closing(trying.LocalSimulator(source)) as local:
        local.try_out(trying.checked_question(source.document), 1)
    assert max(map(int, Path("sizes.txt").read_text().split())) <= 160


def test_the_override_leaves_a_caution(study):
    assert (
        "design.n has no effect"
        in cautions(study("no_design", override=["design-unused"]).check())["design-unused"]
    )


def test_a_design_that_only_an_outcome_uses_arrives(study):
    assert cautions(study("no_design", outcome="z * sqrt(n / 100) > 1.96").check()) == {}


def test_a_parameter_that_is_only_for_the_objectives_is_no_stop(study):
    assert cautions(study("plain", **WITH_K).check())["design-unused"].startswith("design.k ")
    traded = WITH_K | {"minimize": {"size": "n * k", "years": "n / k"}}
    assert cautions(study("reads_its_keywords", **traded).check()) == {}


def test_a_keyword_that_equals_its_default_still_counts_as_used(study):
    assert cautions(study("reads_its_keywords").check()) == {}


@pytest.mark.parametrize("name", ["plain", "ignores_keywords"])
def test_a_misspelt_value_stops_the_run(study, name):
    with pytest.raises(
        simsize.GuardError, match=r"guard input-unused.*scenarios\.alt\.dropot reaches nothing"
    ):
        study(name, scenarios={"alt": {"effect": 0.4, "dropot": 0.1}}).run(workers=1)


def test_a_misspelling_that_a_revision_brings_stops_the_study_until_it_is_corrected(study):
    study("ignores_keywords", **table()).run(workers=1)
    misspelt = study("ignores_keywords", scenarios={"alt": {"efect": 0.4}}, **table())
    with pytest.raises(simsize.GuardError, match=r"input-unused.*Did you mean 'effect'"):
        misspelt.run(workers=1)
    assert cautions(study("ignores_keywords", **table(300)).run(workers=1)) == {}


def test_an_overridden_stop_leaves_a_caution(study):
    trial = study("ignores_keywords", scenarios={"alt": {"efect": 0.4}}, override=["input-unused"], **table())
    assert "input-unused" in cautions(trial.run(workers=1))["overridden"]


@needs_r
def test_r_dots_and_draws_at_load_are_named(study):
    Path("trial.R").write_text(
        "pilot <- rnorm(1, 0, 0.01)\n"
        "trial <- function(n, d, alpha = 0.05, ...) { list(...)$var.equal + 1; rnorm(1, d * sqrt(n) + pilot) > 4 }\n"
    )
    values = {"d": 0.5, "var.equal": True}
    found = study("trial.R:trial", **BARE, scenarios={"alt": values}).check()
    assert list(cautions(found)) == ["load-time-draws"]
    with pytest.raises(simsize.GuardError, match=r"sig\.level goes only into `\.\.\.`"):
        study("trial.R:trial", **BARE, scenarios={"alt": values | {"sig.level": 0.005}}).check()


def test_a_column_that_a_command_never_reads_is_found(study):
    Path("program.py").write_text(
        "import csv, random, sys\n"
        "with open(sys.argv[2], 'w') as out:\n"
        "    print('replicate,z', file=out)\n"
        "    for row in csv.DictReader(open(sys.argv[1])):\n"
        "        mean = float(row.get('effect', 0)) * int(row.get('size', 100)) ** 0.5\n"
        "        print(row['replicate'], random.Random(row['seed']).gauss(mean), sep=',', file=out)\n"
    )
    simulator = {"command": [sys.executable, "-SE", "program.py", "{input}", "{output}"]}
    with pytest.raises(simsize.GuardError, match="n goes only into the program's input file"):
        study(simulator).run(workers=1)


def test_a_name_that_comes_only_after_an_interim_analysis_is_awaited(study):
    assert study("early_stop", outcome="z1 > 2.8 or z2 > 2", budget=200).run(workers=1).status == "solved"


def test_a_misspelt_name_is_refused_even_if_the_outcome_is_mostly_decided_without_it(study):
    with pytest.raises(simsize.InputError, match="uses 'zz2'"):
        study("early_stop", outcome="z1 > 2.8 or zz2 > 2").run(workers=1)


def test_check_takes_a_name_and_lists_the_files_read(cli, tmp_path):
    (tmp_path / "pilot.csv").write_text("0")
    simulator = small_study.SIMULATOR + "\nSHIFT = float(open('pilot.csv').read())\n"
    cli(
        "run",
        small_study.write(tmp_path, simulator, small_study.STUDY.replace("2000", "50")),
        "--workers",
        1,
    )
    cli("revise", "z", "--scenario", "alternative.effect=4")
    found = cli("check", "z", "--format", "json").json
    assert found["files"] == ["trial.py", "pilot.csv"]
    assert found["scenarios"][0]["outcomes"]["reject"]["mean"] == 1


def test_a_study_of_one_design_that_never_arrives_is_stopped(study):
    keys = table(n=20)
    with pytest.raises(simsize.GuardError, match="design-unused"):
        study("no_design", **keys).check()
