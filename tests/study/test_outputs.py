"""No command replaces a file that a study rests on, and none makes a file more readable than the database."""

import os
import shutil
import sqlite3
import stat
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import simsize
from simsize import InputError
from tests import small_study

pytestmark = [
    pytest.mark.filterwarnings("ignore:This does not reflect your edit"),
    pytest.mark.usefixtures("undrawn"),
]

# The data file that each way of writing would replace.
WRITERS = {
    "pilot.csv": lambda study, to: study.export(to, "csv"),
    "pilot.json": lambda study, to: study.export(to, "json", tag="sent"),
    "pilot.zip": lambda study, to: study.archive(to, what_if=False),
    "pilot.html": lambda study, to: study.report(to, thresholds={}),
    "pilot.png": lambda study, to: study.save_figures(to, thresholds={}),
    "pilot.db": lambda study, to: study.export(to, "optuna"),
    "pilot.sqlite": lambda study, to: study.copy_to(to),
}
READS = """
import pathlib, subprocess, sys
for suffix in "csv json zip html png db sqlite".split():
    pathlib.Path("data", "pilot." + suffix).read_bytes()
subprocess.run([sys.executable, "-I", "-S", "-c", "open('unseen.csv')"], check=True)
"""
each_writer = pytest.mark.parametrize("name", WRITERS)


def run_two_studies(root):
    """One database with the study `z`, which reads data, and `other`, which is elsewhere and reads none."""
    file = small_study.write(root / "z", small_study.SIMULATOR + READS)
    (root / "z/data").mkdir()
    for name in ("unseen.csv", *(f"data/{name}" for name in WRITERS)):
        if name.endswith((".db", ".sqlite")):
            with closing(sqlite3.connect(root / "z" / name)) as connection:
                connection.execute(f"CREATE TABLE patients_{Path(name).suffix[1:]} (score)")
        else:
            (root / "z" / name).write_text(f"the patients in {name}")
    other = small_study.write(root / "other", study=small_study.STUDY.replace('"z"', '"other"'))
    for study_file in (file, other):
        with simsize.load_study(study_file, root / "simsize.db") as study:
            study.run(budget=500, workers=1)
            study.tag("sent")


@pytest.fixture(scope="module")
def _made(made_once):
    return made_once(run_two_studies)


@pytest.fixture(params=["z", "other"])
def moved(request, _made, tmp_path, monkeypatch):
    shutil.copytree(_made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with simsize.load_study(request.param) as study:
        yield study


def assert_kept(study, name, path):
    before = Path(path).read_bytes()
    with pytest.raises(InputError, match="left as it is"):
        WRITERS[name](study, path)
    assert Path(path).read_bytes() == before


@each_writer
def test_data_are_kept_after_a_move_a_renaming_and_an_edit(moved, name):
    data = Path("z/data", name)
    assert_kept(moved, name, data)
    assert_kept(moved, name, shutil.copy(data, f"renamed{data.suffix}"))
    with data.open("ab") as file:
        file.write(b"corrected")
    assert_kept(moved, name, data)


@pytest.mark.posix
def test_data_are_kept_through_links(moved):
    Path("z/data/pilot.csv").write_text("corrected")
    Path("link.csv").symlink_to("z/data/pilot.csv")
    assert_kept(moved, "pilot.csv", "link.csv")
    Path("z/data/pilot.csv").unlink()
    Path("registry.csv").write_text("corrected again")
    Path("z/data/pilot.csv").symlink_to("../../registry.csv")
    assert_kept(moved, "pilot.csv", "registry.csv")


def test_code_study_files_databases_and_data_that_were_read_unseen_are_kept(moved):
    shutil.copy("z/study.toml", "question.txt")
    Path("counts.csv").write_text("n,replicates,reject\n100,500,400\n")
    with simsize.load_study("other/study.toml") as other:
        other.import_results("counts.csv")
    kept = ("z/trial.py", "z/study.toml", "question.txt", "simsize.db", "simsize.db-wal", "z/unseen.csv")
    for path in (*kept, "counts.csv"):
        assert_kept(moved, "pilot.csv", path)


def test_data_of_which_no_study_has_a_record_are_kept(finished):
    finished.tag("sent")
    Path("a.csv").write_text("replicate,effect\n1,0.5\n")
    Path("a.json").write_text('{"effect": 0.5}')
    shutil.make_archive("a", "zip", base_dir="a.csv")
    for suffix in ("csv", "json", "zip"):
        assert_kept(finished, f"pilot.{suffix}", f"a.{suffix}")


def test_every_export_and_archive_can_be_written_again(finished):
    finished.verify({"n": 140}, 100, workers=1)
    for form in ("csv", "json"):
        for what in ("evaluations", "designs", "table", "replicates", None, "designs"):
            finished.export(f"out.{form}", form, what=what)
        assert "participants" in Path(f"out.{form}").read_text()
    with zipfile.ZipFile("out.zip", "w") as earlier:
        earlier.writestr("simsize.db", "")
    assert "report.html" in finished.archive("out.zip", what_if=False).files


@pytest.mark.posix
@pytest.mark.parametrize("moved", ["other"], indirect=True)
@each_writer
def test_an_output_is_no_more_readable_than_the_database(moved, name):
    out, usual = Path("out").with_suffix(Path(name).suffix), os.umask(0o022)
    try:
        Path("simsize.db").chmod(0o600)
        WRITERS[name](moved, out)
    finally:
        os.umask(usual)
    assert stat.S_IMODE(out.stat().st_mode) == 0o600


@pytest.mark.posix
def test_an_earlier_output_is_replaced_and_keeps_its_mode(finished):
    finished.export("out.csv")
    Path("out.csv").chmod(0o600)
    finished.export("out.csv", what="designs")
    assert "participants" in Path("out.csv").read_text()
    assert stat.S_IMODE(Path("out.csv").stat().st_mode) == 0o600
