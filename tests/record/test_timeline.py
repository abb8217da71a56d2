"""The history, what an answer assumes, and what ran it."""

import csv
import json
import os
import shutil
import subprocess
import warnings
from contextlib import closing
from pathlib import Path

import pytest

import simsize
from simsize.files.origins import commit_of
from simsize.store import studies, workers
from simsize.store.database import Database
from tests import small_study
from tests.formats import saved
from tests.support.processes import rows


def test_a_note_with_more_budget_leaves_the_earlier_note_with_its_own_answer(finished, cli):
    march = finished.results()
    june = finished.run(more=50, note="June", workers=1)
    assert finished.results(1).designs == march.designs
    assert [(r.note, r.replicates, r.changes) for r in finished.history()] == [
        ("", 2000, []),
        ("June", 2050, ["budget: 2,000 -> 2,050 replicates"]),
    ]
    found = finished.diff()
    assert (found.changes, found.before.designs, found.after.designs) == ([], march.designs, june.designs)


def test_without_a_note_more_budget_makes_no_revision_and_can_still_be_compared(finished):
    finished.run(more=50, workers=1)
    found = finished.diff()
    assert (len(finished.history()), found.before.replicates, found.after.replicates) == (1, 2000, 2050)


def test_the_timeline_has_everything_in_order_and_the_views_agree(finished, db, cli, monkeypatch):
    finished.copy_to(db)
    monkeypatch.setenv("SIMSIZE_AUTHOR", "ben")
    with simsize.load_study("study.toml", db) as study:
        study.run(more=50, workers=1)
        for _ in range(2):
            study.run(note="kept once", workers=1)
        reported = study.revise(power=0.8, maximize={"signal": "n"}, note="cheaper").designs
        study.verify(reported[0].design, replicates=50, workers=1)
        chosen = study.choose(reported[-1].design, replicates=300, note="for the protocol", workers=1).design
        study.tag("v1")
        cli("note", "z", "it's <b>done</b>; =1", "--author", "cy", "--db", db)
        entries = study.timeline()[2:]
        assert [e for row in study.history() for e in row.events] == [
            e for e in study.timeline() if e.kind != "revision"
        ]
    assert [(e.kind, e.author, e.note) for e in entries] == [
        ("budget", "ben", ""),
        ("answer", None, ""),
        ("note", "ben", "kept once"),
        ("revision", "ben", "cheaper"),
        ("answer", None, ""),
        ("verify", "ben", ""),
        ("choose", "ben", "for the protocol"),
        ("tag", "ben", ""),
        ("note", "cy", "it's <b>done</b>; =1"),
    ]
    assert "Note by cy: it's <b>done</b>; =1" in cli("history", "z", "--db", db).out
    viewed = rows(db, "SELECT kind, author, note FROM simsize_timeline ORDER BY created")
    assert list(map(tuple, viewed[2:])) == [(e.kind, e.author, e.note) for e in entries]
    for query in ("SELECT chosen ->> 'n' FROM simsize_tags", "SELECT design ->> 'n' FROM simsize_choices"):
        assert {int(n) for (n,) in rows(db, query)} == {chosen.n}
    assert list(map(tuple, rows(db, "SELECT study, revision, status FROM simsize_studies"))) == [
        ("z", 2, "solved")
    ]
    (listed,) = simsize.list_studies(db)
    assert listed.best == min(reported, key=lambda entry: entry.objectives.participants).design
    assert (listed.chosen, listed.tags, listed.last_activity) == (chosen, ["v1"], entries[-1].created)


def test_a_study_of_the_first_release_has_a_timeline_and_can_be_tagged(tmp_path):
    with simsize.load_study("z", saved.restore("0001", tmp_path)) as study:
        budgets = [(e.text, e.author) for e in study.timeline() if e.kind == "budget"]
        assert budgets == [("500 -> 600 replicates", None)]
        assert {"import", "verify"} <= {entry.kind for entry in study.timeline()}
        assert study.tag("old").designs == study.results().designs
        with study.as_of("old") as then:
            assert then.evaluations() == study.evaluations()
        assert study.versions() == []


@pytest.mark.usefixtures("undrawn")
def test_a_file_or_a_package_that_is_first_used_after_a_tag_is_not_in_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("late.csv").write_text("1\n")
    late = '    if n == 399:\n        import jinja2\n        open("late.csv").read()\n    return'
    with simsize.load_study(
        small_study.write(tmp_path, small_study.SIMULATOR.replace("    return", late))
    ) as study:
        study.run(budget=20, workers=1)
        study.tag("sent")

        def page(name):
            with study.as_of("sent") as then:
                return then.report(name, thresholds={}).read_bytes()

        before = page("before.html")
        study.verify({"n": 399}, replicates=20, workers=1)
        assert "late.csv" in str(rows("simsize.db", "SELECT reads FROM simsize_simulator"))
        assert page("after.html") == before


def test_results_state_the_assumptions_in_every_format(finished, cli):
    finished.revise(constraints={"signal": "alternative.z >= 1"})
    found = cli("results", "z", "--format", "json").json
    assert found["assumptions"] == {"alternative": {"effect": 0.4}}
    assert found["outcomes"] == {"reject": "p < 0.025", "z": None}
    (row,) = csv.DictReader(cli("results", "z", "--format", "csv").out.splitlines())
    assert (row["alternative.effect"], row["definition.reject"]) == ("0.4", "p < 0.025")
    for text in (cli("results", "z").out, finished.results()._repr_html_()):
        assert "Assumed in alternative: effect = 0.4" in text and "z: as the simulator returns it" in text


def test_a_later_run_with_another_version_of_a_package_is_warned_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    package = "import os, sys, types\nsys.modules['fitter'] = types.ModuleType('fitter')\n"
    package += "sys.modules['fitter'].__version__ = os.environ['FITTER']\n"
    with simsize.load_study(small_study.write(tmp_path, package + small_study.SIMULATOR)) as study:
        monkeypatch.setenv("FITTER", "1.0")
        with warnings.catch_warnings():
            warnings.simplefilter("error", simsize.SimsizeWarning)
            study.run(budget=20, workers=1)
            study.run(more=50, workers=1)
        study.tag("before")
        monkeypatch.setenv("FITTER", "2.0")
        with pytest.warns(simsize.SimsizeWarning, match=r"fitter 2\.0 on .*but fitter 1\.0 on"):
            result = study.run(more=50, workers=1)
        assert [(e.versions["fitter"], "Python" in e.versions) for e in study.versions()] == [
            ("1.0", True),
            ("2.0", True),
        ]
        assert "different software" in result.notes[-1]
        assert "software" in [entry.kind for entry in study.timeline()]
        assert study.diff("before", 1).software == [{"key": "fitter", "before": "1.0", "after": "1.0, 2.0"}]
        study.export("record.json")
        (revision,) = json.loads(Path("record.json").read_text())["revisions"]
        assert revision["versions"]["fitter"] == "1.0, 2.0" and "simsize" in revision["versions"]


def test_hosts_differ_only_by_a_package_that_both_loaded(finished):
    with closing(Database("simsize.db")) as database:

        def differing(host, **versions):
            pairs = database.write(
                workers.record_software, database.read(studies.state, 1), host, versions, None
            )
            return [other.host for other, _ in pairs]

        assert differing("a", R="4.4") == differing("b", R="4.4", lme4="1.1") == []
        assert differing("a", R="4.4", lme4="1.2") == ["b"]
        assert differing("a", R="4.4", lme4="1.2") == []
    assert [(e.host, e.versions["lme4"]) for e in finished.versions()[1:]] == [("a", "1.2"), ("b", "1.1")]


@pytest.mark.skipif(not shutil.which("git") and os.environ.get("CI") != "true", reason="git is not installed")
def test_the_git_commit_is_recorded_and_says_whether_the_files_match_it(finished):
    def git(*words):
        command = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", *words]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    git("init")
    assert commit_of(Path(), ["trial.py"]) is None
    git("add", "trial.py", "study.toml")
    git("commit", "-m", "First")
    finished.run(more=50, workers=1)
    latest = finished.versions()[-1]
    assert (latest.git_commit, latest.git_modified) == (git("rev-parse", "HEAD"), False)
    small_study.edit(Path("trial.py"), "import math", "import math  # edited")
    assert commit_of(Path(), ["trial.py"]).modified


def test_the_history_says_when_an_answer_is_in_doubt(finished, cli):
    assert "in doubt" not in cli("history", "z").out
    small_study.edit(Path("study.toml"), "seed = 1", 'seed = 1\noverride = ["fixed-seed"]')
    with simsize.load_study("study.toml") as study:
        study.run(workers=1)
        study.tag("v1")
        assert [row.cautions for row in study.history()] == [[], ["overridden"]]
        assert study.history(answers=True)[-1].cautions == ["overridden"]
        assert ["solved, but in doubt" in entry.text for entry in study.timeline()[-3:]] == [
            False,
            True,
            True,
        ]
    assert "overridden" in cli("history", "z", "--answers").out


def test_an_answer_has_no_choice_that_was_made_after_it_was_replaced(chosen):
    *_, earlier, last = (row.answer for row in chosen.history(answers=True))
    assert chosen.results(answer=earlier).chosen is None
    chosen.run(more=50, workers=1)
    assert chosen.results(answer=last).chosen.design == {"n": 260}
