"""A database of every format still opens, whole."""

import re
import zipfile

import pytest

import simsize
from simsize.store import models
from simsize.store.formats import FORMATS
from tests.formats import saved
from tests.release.compare import differences
from tests.support.processes import rows

pytestmark = pytest.mark.parametrize("number", FORMATS)


@pytest.fixture
def file(number, tmp_path):
    return saved.restore(number, tmp_path)


def test_it_reports_what_it_did_when_it_was_saved_also_once_copied(number, file, db):
    with simsize.load_study("z", file) as original:
        original.copy_to(db)
    for place in (file, db):
        with simsize.load_study("z", place) as study:
            assert differences(saved.reported(study), saved.record(number)["z"]) == []


def test_its_study_can_be_exported_revised_and_run_on(file, tmp_path):
    saved.write_files(tmp_path)
    with simsize.load_study(tmp_path / "z/study.toml", file) as study:
        study.export(tmp_path / "replicates.csv", what="replicates")
        assert len((tmp_path / "replicates.csv").read_text().splitlines()) > 600
        assert study.revise(outcomes={"reject": "p < 0.05"}).replicates == 600  # from the raw values
        result = study.run(more=200, workers=1)
    assert (result.status, result.revision, result.replicates) == ("solved", 3, 800)


def test_its_checks_and_tags_can_be_reported_and_archived(number, file, tmp_path):
    saved.write_files(tmp_path)
    with simsize.load_study(tmp_path / "z/study.toml", file) as study:
        if number == "0001":
            study.tag("submitted")
        else:
            assert study.results().chosen.design == {"n": 200} and "n=200: confirmed" in str(study.timeline())
        assert len(study.tables()) == 1
        with study.as_of("submitted") as then:
            assert then.results().designs == study.results().designs
        study.archive(tmp_path / "z.zip", tag="submitted", what_if=False)
    assert "report.html" in zipfile.ZipFile(tmp_path / "z.zip").namelist()


def test_it_has_a_row_in_every_table_and_no_path(number, file):
    tables = {name for (name,) in rows(file, "SELECT name FROM sqlite_master WHERE type = 'table'")}
    assert number != FORMATS[-1] or tables == {*models.metadata.tables, models.VERSION_TABLE}
    assert [name for name in tables if not rows(file, f"SELECT 1 FROM {name} LIMIT 1")] == []
    assert not re.search(rb"(?<![\w~])/(tmp|home|root|Users|var)/", file.read_bytes())
