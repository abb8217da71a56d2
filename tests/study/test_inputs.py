"""A study's evidence belongs to the code and data that made it, and the data stay private."""

import hashlib
import sqlite3
from contextlib import closing

import pytest

import simsize
from simsize import InputError, SimsizeWarning
from tests import small_study

STUDY = """\
name = "z"
simulator = "trial.py:simulate"
seed = 1
design = { n = 132 }
scenarios.alternative = { effect = 0.4 }
outcomes = { reject = "p < 0.025" }
estimate = { power = { of = "alternative.reject", half_width = 0.05 } }
"""
READING = small_study.SIMULATOR.replace("(effect *", "(effect / sd() *")
ROWS = "patient,hba1c\nMADE-UP-1,8.1\n"


@pytest.fixture
def opened(tmp_path):
    studies = []

    def open_study(simulator=small_study.SIMULATOR, study=STUDY, folder=tmp_path):
        studies.append(simsize.load_study(small_study.write(folder, simulator, study), tmp_path / "s.db"))
        return studies[-1]

    yield open_study
    for study in studies:
        study.close()


def run(study, **options):
    return study.run(workers=1, **options).to_dict()["designs"][0]["constraints"]["power"]["estimate"]


def is_right(power, sd=1.0):
    return power == pytest.approx(small_study.power(132, 0.4 / sd), abs=0.08)


@pytest.mark.parametrize(
    ("code", "name", "text"),
    [
        ("def sd(): return float(open('pilot.csv').read())", "pilot.csv", "{}"),
        ("import labtools\nsd = lambda: labtools.SD", "lib/labtools.py", "SD = {}"),
    ],
    ids=["data read late", "helper on the path"],
)
def test_an_edit_of_an_unlisted_file_is_a_changed_simulator(opened, tmp_path, monkeypatch, code, name, text):
    (tmp_path / "lib").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "lib")
    file = tmp_path / "trial" / name if name == "pilot.csv" else tmp_path / name
    study = opened(READING + code, folder=tmp_path / "trial")
    file.write_text(text.format(1))
    first = run(study)
    assert is_right(first)
    file.write_text(text.format(2.0))
    for command in (study.run, study.work):
        with pytest.raises(InputError, match=rf"has changed \(in {file.name}\)"):
            command(workers=1)
    with pytest.warns(SimsizeWarning, match=file.name):
        study.results()
    assert is_right(run(study, fresh=True), sd=2)
    file.write_text(text.format(1))
    assert run(study, fresh=True) == first
    file.unlink()
    hashed = r".*It read pilot.csv \(.*SHA-256 .*missing here" if name == "pilot.csv" else ""
    with pytest.raises(InputError, match=rf"has changed \(in {file.name}\){hashed}"):
        run(study)


def test_a_file_that_appears_is_a_changed_simulator(opened, tmp_path):
    code = "import os\nSD = float(open('sd.txt').read()) if os.path.exists('sd.txt') else 1\nsd = lambda: SD"
    study = opened(READING + code)
    run(study)
    (tmp_path / "sd.txt").write_text("2")
    with pytest.raises(InputError, match=r"now reads sd\.txt"):
        study.verify({"n": 132}, workers=1)
    assert is_right(run(study, fresh=True), sd=2)


def test_fresh_takes_back_a_mistaken_same_simulator_once(opened, tmp_path):
    study = opened()
    wrong = run(study)
    small_study.edit(tmp_path / "trial.py", "n / 2", "n / 8")
    assert run(study, same_simulator=True) == wrong
    assert is_right(run(study, fresh=True), sd=2)
    assert study.run(workers=1, fresh=True).revision == 3


def test_a_file_that_only_late_replicates_read_is_noticed(opened, tmp_path):
    (tmp_path / "rare.csv").write_text("1")
    code = "calls = []\ndef sd(): calls.append(1); return float(open('rare.csv').read()) if len(calls) > 60 else 1"
    study = opened(READING + code)
    run(study)
    (tmp_path / "rare.csv").write_text("2.0")
    with pytest.raises(InputError, match=r"has changed \(in rare\.csv\)"):
        run(study)


def test_a_colleagues_study_of_the_same_name_is_called_theirs(opened, tmp_path, monkeypatch):
    monkeypatch.setenv("SIMSIZE_AUTHOR", "ana")
    run(opened())
    monkeypatch.setenv("SIMSIZE_AUTHOR", "Ben Ali")
    other = opened(small_study.SIMULATOR.replace("n / 2", "n / 4"), folder=tmp_path / "ben")
    with pytest.raises(InputError, match=r"""z is ana's study.*name = "z-ben-ali"\."""):
        run(other)


def test_data_are_never_stored_or_shown(opened, tmp_path):
    for name in ("listed.csv", "read.csv"):
        (tmp_path / name).write_text(ROWS)
    study = opened(small_study.SIMULATOR + "open('read.csv').read()", 'files = ["listed.csv"]\n' + STUDY)
    run(study)
    with closing(sqlite3.connect(tmp_path / "s.db")) as database:
        assert "MADE-UP" not in "".join(database.iterdump())
    study.report(tmp_path / "report.html")
    study.export(tmp_path / "record.json")
    for shown in ((tmp_path / name).read_text(encoding="utf-8") for name in ("report.html", "record.json")):
        assert "MADE-UP" not in shown
        assert "read.csv" in shown
        assert shown.count(hashlib.sha256(ROWS.encode()).hexdigest()) == 2
    study.copy_to(tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as database:
        assert "MADE-UP" not in "".join(database.iterdump())
