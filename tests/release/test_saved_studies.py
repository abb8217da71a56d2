"""Studies of each release give the same results, predictions and replays, and can be run on.

A failure here is a broken promise to users: fix the code, and leave the saved files as they are.
"""

import hashlib
import json
import sys
import warnings

import pytest

import simsize
from tests.examples.running import needs_r
from tests.formats.saved import RELEASED
from tests.release import studies
from tests.release.compare import REWORDED, differences, fields

# These two may choose better designs than they did, so only their stored answers are fixed.
FREE_TO_IMPROVE = {"adaptive", "continuous", "unreachable", "optuna"}
WITH_SIMULATOR = [pytest.param(name, marks=[needs_r] * (name == "r")) for name in studies.STUDIES]
# Each release kept the promise to the one before, so a new run need only be compared with the last.
of_the_last_release = pytest.mark.parametrize("number", RELEASED[-1:], scope="session")


@pytest.fixture
def same_python(name, released):
    if name == "live" and list(sys.version_info[:2]) != released["python"]:
        pytest.skip("a live function's fingerprint depends on the minor version of Python")


@pytest.mark.parametrize("name", studies.STUDIES)
def test_results_history_predictions_and_export_are_the_same(name, number, old_db, released):
    with simsize.load_study(name, old_db) as study:
        found = studies.stored(study, old_db.parent)
    # Earlier releases exported a data file's rows and a global's value. Now a size and a hash stand for each.
    text = json.dumps(released["stored"][name])
    for private in (studies.FILES["pilot.csv"], "SCALE = 2\n"):
        described = f"({len(private)} bytes, SHA-256 {hashlib.sha256(private.encode()).hexdigest()})\n"
        text = text.replace(json.dumps(private), json.dumps(described))
    saved = json.loads(text)
    # The "whole record" of 0.1.0 left out the evaluations under other assumptions. They now follow the rest.
    listed, count = found["export"]["evaluations"], len(saved["export"]["evaluations"])
    assert len(listed) - count == (4 if (name, number) == ("adaptive", "0001") else 0)
    del listed[count:]
    assert differences(found, saved) == []


@pytest.mark.usefixtures("same_python")
@pytest.mark.parametrize("name", WITH_SIMULATOR)
def test_the_simulator_is_recognised_and_replays_are_the_same(name, old_db, released):
    saved = released["stored"][name]["results"][-1]
    with (
        studies.with_simulator(name, old_db.parent, old_db) as study,
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        assert differences(studies.replays(study), released["replays"][name]) == []
        again = study.run(workers=1)
    assert [str(warning.message) for warning in said if "changed" in str(warning.message)] == []
    assert (again.revision, again.spent, again.replicates) == (
        saved["revision"],
        saved["spent"],
        saved["replicates"],
    )


def test_an_edited_simulator_is_still_noticed(old_db):
    (old_db.parent / "analysis.py").write_text(studies.FILES["analysis.py"] + "# edited\n")
    with (
        studies.with_simulator("fixed", old_db.parent, old_db) as study,
        pytest.raises(simsize.InputError, match="--same-simulator"),
    ):
        study.run(workers=1)


@of_the_last_release
@pytest.mark.parametrize("name", [case for case in WITH_SIMULATOR if case.values[0] not in FREE_TO_IMPROVE])
def test_the_same_seed_gives_the_same_replicates_and_answer(name, old_db, released):
    db = old_db.parent / "new.db"
    if name == "linked":
        with simsize.load_study("calibrate", old_db) as calibration:
            calibration.copy_to(db)
    with studies.with_simulator(name, old_db.parent, db) as study:
        assert differences(studies.first_run(study), released["first_run"][name], tolerance=1e-3) == []


@of_the_last_release
def test_a_new_search_has_every_field_and_the_same_checks(old_db, released):
    with studies.with_simulator("adaptive", old_db.parent, old_db.parent / "new.db") as study:
        found = {"first_run": studies.first_run(study), **studies.use(study, old_db.parent)}
        found |= {"check": study.check(workers=1), "sweep": study.sweep(power=[0.7, 0.8])}
    saved = {key: released[key] for key in found} | {"first_run": released["first_run"]["adaptive"]}
    # About 1% of the replicates fail, which is where a caution begins, so chance decides which results have it.
    before, now = ({field.rpartition(".cautions[]")[2] for field in fields(each)} for each in (saved, found))
    assert before - now == set()
    for key in ("verify", "sensitivity", "import"):
        assert differences(found[key], saved[key], free=REWORDED | {"result", "file"}) == []


@pytest.mark.usefixtures("same_python")
@pytest.mark.parametrize("name", ["live", pytest.param("r", marks=needs_r), "command", "linked"])
def test_a_study_in_each_language_takes_more_replicates(name, old_db):
    with studies.with_simulator(name, old_db.parent, old_db) as study:
        before = study.results()
        study.enqueue(study.evaluations()[-1].design, replicates=10)
        after = study.run(workers=1)
    assert (after.revision, after.replicates) == (before.revision, before.replicates + 10)


def test_a_saved_search_can_be_revised_checked_continued_and_reported(old_db, released):
    saved = released["stored"]["adaptive"]["results"][-1]
    with studies.with_simulator("adaptive", old_db.parent, old_db) as study:
        assert (
            differences(studies.fresh_replicates(study, {"n": 200, "k": 30})["verify"], released["verify"])
            == []
        )
        assert study.revise(power=0.75).replicates == saved["replicates"]
        result = study.run(more=200, workers=1)
        page = study.report(old_db.parent / "report.html", thresholds={})
    assert (result.status, result.revision, result.imported) == ("solved", 3, 102)
    assert saved["spent"] < result.spent <= saved["budget"] + 200
    assert "The funder accepts 80%" in page.read_text(encoding="utf-8")


def test_commands_print_the_same_json(cli, old_db, released):
    saved = released["stored"]["adaptive"]
    expected = {
        "list": released["list"],
        "results adaptive": saved["results"][-1],
        "results adaptive --revision 1": saved["results"][0],
        "status adaptive": saved["status"],
        "history adaptive": saved["history"],
        "diff adaptive 1 2": saved["diff"],
        "fits adaptive": saved["fits"],
        "evaluations adaptive --kind imported": saved["evaluations"]["imported"],
        "verify adaptive.toml --design n=200,k=30 --replicates 100 --workers 1": released["verify"],
    }
    for command, value in expected.items():
        printed = json.loads(cli(*command.split(), "--format", "json").out)
        assert differences(printed, value, path=command) == []


def test_the_comparison_allows_additions_and_finds_losses():
    saved = {"a": [1.0, {"b": "x"}], "notes": ["old"]}
    assert differences({"a": [1.0 + 1e-9, {"b": "x", "new": 1}], "notes": []}, saved) == []
    assert differences({"a": [1.01, {}], "notes": "old"}, saved) == [
        ".a[0] is 1.01, and was 1.0",
        ".a[1].b is missing",
        ".notes has another type",
    ]
