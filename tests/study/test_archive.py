"""`archive` and `unpack`."""

import csv
import hashlib
import io
import json
import shlex
import shutil
import socket
import sqlite3
import stat
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import simsize
from simsize import InputError, limits
from tests import small_study
from tests.docs.test_manual import follow

pytestmark = pytest.mark.usefixtures("undrawn")

HOST = "ward7.example.org"
SIMULATOR = """\
import math, sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / ".." / "lib"))
import helper

NEAR = open("../data/near.csv").read()

def simulate(n, effect, rng):
    if rng.random() < 0.01:
        helper.fail()
    return {"p": 0.5 * math.erfc(rng.normal(effect * math.sqrt(n / 2)) / math.sqrt(2))}
"""
DATA = {"listed.csv": "PATIENT-2\n", "../data/near.csv": "PATIENT-3\n"}
HELPER = """\
def fail():
    raise OSError(f"no room in {__file__}")
"""


def members(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def run_spread(folder):
    root = folder / "a" / "b"
    keys = f'files = ["listed.csv"]\nmethod = "probit"\n{small_study.STUDY}'
    file = small_study.write(root / "trial", SIMULATOR, keys.replace("2000", "600"))
    small_study.edit(file, '"trial.py', f'"{root.as_posix()}/trial/trial.py')
    for name, text in (DATA | {"../lib/helper.py": HELPER}).items():
        (root / "trial" / name).parent.mkdir(exist_ok=True)
        (root / "trial" / name).write_bytes(text.encode())
    with pytest.MonkeyPatch.context() as patch, simsize.load_study(file, root / "s.db") as study:
        patch.setattr(socket, "gethostname", lambda: HOST)
        study.run(workers=1)
        study.tag("sent")


@pytest.fixture(scope="module")
def spread(made_once):
    """The folder of a study whose code and data lie in it and beside it."""
    return made_once(run_spread) / "a" / "b"


def test_an_archive_has_every_replicate_and_missing_data_are_named(spread, db, cli):
    with simsize.load_study("z", spread / "s.db") as study:
        study.copy_to(db)
    with simsize.load_study("z", db) as study:
        found, before = study.archive("z.zip", what_if=False), study.results()
    assert {file.name for file in found.left_out} == set(DATA)
    inside = members("z.zip")
    assert [name for name in inside if b"PATIENT" in inside[name] or HOST.encode() in inside[name]] == []
    rows = list(csv.DictReader(io.StringIO(inside["tables/replicates.csv"].decode())))
    assert (len(rows), {row["host"] for row in rows}) == (before.to_dict()["spent"], {"host-1"})
    assert {row["failure"] for row in rows} == {"", f"OSError: no room in {Path('../lib/helper.py')}"}

    there = simsize.unpack("z.zip", "there")
    with simsize.load_study("z", there.database) as copy:
        assert copy.results(tag="sent").designs == copy.results().designs == before.designs
    for name, text in DATA.items():
        commands = [["verify"]] if ".." in name else [["verify"], ["run", "--more", 10], ["replay"]]
        for command in commands:
            said = cli(*command, "z", "--db", there.database, code=2).err
            assert f"{name} (10 bytes, SHA-256 {hashlib.sha256(text.encode()).hexdigest()})" in said
        (path := Path(there.file).parent / name).parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode())


def test_an_unpacked_study_replays_and_goes_on_without_the_original(spread, cli):
    copy = shutil.copytree(spread, Path("a/b"))
    with simsize.load_study("z", copy / "s.db") as study:
        study.archive("z.zip", with_data=True, what_if=False)
        (copy / "data/near.csv").unlink()
        with pytest.raises(InputError, match=r"near\.csv .* is missing here"):
            study.archive("other.zip", with_data=True)
    shutil.rmtree("a")
    there = simsize.unpack("z.zip", "there")
    assert spread.name + "/trial" not in Path(there.file).read_text()
    assert "what was stored" in cli("replay", "z", "--db", there.database).out
    result = cli("run", there.file, "--more", 100, "--workers", 1, "--db", there.database, "--format", "json")
    assert (result.json["revision"], result.json["budget"]) == (1, 700)
    assert sorted(path.name for path in Path().iterdir()) == ["there", "z.zip"]


@pytest.mark.usefixtures("modest_defaults")
def test_the_how_to_takes_a_trial_from_submission_to_its_archive(cli):
    printed = follow("docs/how-to/archive.md", cli)
    assert "+    se = SD * (2 / n) ** 0.5" in printed
    with simsize.load_study("knee") as study:
        first, second = (
            study.results(tag=label).designs[0].design.n for label in ("submitted", "resubmitted")
        )
        study.archive("first.zip", tag="submitted", with_data=True, what_if=False)
    assert (first, second) == (pytest.approx(66, rel=0.25), pytest.approx(132, rel=0.25))
    there = simsize.unpack("first.zip", "first")
    assert "(1 / n)" in Path("first/trial.py").read_text()
    with simsize.load_study(there.file, there.database) as then:
        assert then.results().designs[0].design.n == first
        assert "set-aside" in [caution.code for caution in then.results().cautions]
    assert "simsize diff" not in Path("first/README.md").read_text()
    (replay,) = (
        line for line in Path("first/README.md").read_text().splitlines() if "simsize replay" in line
    )
    assert "what was stored" in cli(*shlex.split(replay, comments=True)[1:], "--db", there.database).out


def archive_a_copy(folder, finished):
    with simsize.load_study("z", shutil.copy(finished / "simsize.db", folder)) as study:
        study.archive("z.zip", what_if=False)


@pytest.fixture(scope="module")
def sound(made_once):
    return made_once(archive_a_copy, made_once(small_study.run)) / "z.zip"


def rewritten(sound, to, changes, listed=True):
    """The archive with other members, or without those that are None. If `listed`, the manifest agrees."""
    inside = {name: data for name, data in (members(sound) | changes).items() if data is not None}
    if listed:
        manifest = json.loads(inside.pop("manifest.json"))
        hashes = {getattr(n, "filename", n): hashlib.sha256(data).hexdigest() for n, data in inside.items()}
        inside["manifest.json"] = json.dumps(manifest | {"files": hashes})
    with zipfile.ZipFile(to, "w", zipfile.ZIP_DEFLATED) as archive, warnings.catch_warnings(action="ignore"):
        for name, data in inside.items():
            archive.writestr(name, data)
    return to


def refused(file, why):
    with pytest.raises(InputError, match=why):
        simsize.unpack(file, file.parent / "new" / "there")
    assert list(file.parent.iterdir()) == [file]


LINK = zipfile.ZipInfo("link")
LINK.external_attr = (stat.S_IFLNK | 0o777) << 16
BACKSLASH = zipfile.ZipInfo()
BACKSLASH.filename = "a\\x"  # on Windows the constructor would make it a/x


@pytest.mark.parametrize(
    ("changes", "listed", "why"),
    [
        *(
            ({name: b""}, True, "not a plain path")
            for name in ("../x", "a/../../x", BACKSLASH, "C:x", ".git/x", "nul")
        ),
        ({"simsize.db-wal": b""}, True, "not a plain path"),
        ({LINK: b"trial.py"}, True, "is a link"),
        ({"TRIAL.py": b""}, True, "twice"),
        ({"trial.py/x": b""}, True, "both a file and a folder"),
        ({"trial.py": b"pass"}, False, "trial.py is not as it was written"),
        ({"trial.py": None}, False, "trial.py is missing"),
        ({"extra.py": b""}, False, "was added"),
        ({"manifest.json": None}, False, "has no manifest"),
        ({"manifest.json": b"[1"}, False, "manifest.json is damaged"),
        ({"manifest.json": b'{"format": 2}'}, False, "newer simsize"),
        ({"simsize.db": b"not a database" * 100}, True, "database is damaged"),
        ({"simsize.db": b""}, True, "does not hold the one study"),
    ],
)
def test_a_faulty_archive_is_refused_and_leaves_nothing(sound, tmp_path, changes, listed, why):
    refused(rewritten(sound, tmp_path / "a.zip", changes, listed), why)


def test_an_absolute_name_and_a_trigger_are_refused(sound, tmp_path):
    refused(rewritten(sound, tmp_path / "a.zip", {str(tmp_path / "x"): b""}), "not a plain path")
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.deserialize(members(sound)["simsize.db"])
        connection.execute("CREATE TRIGGER t AFTER UPDATE ON simsize_study BEGIN SELECT 1; END")
        refused(rewritten(sound, tmp_path / "a.zip", {"simsize.db": connection.serialize()}), "did not write")


def test_a_cut_or_garbled_archive_is_refused(sound, tmp_path):
    data, file = sound.read_bytes(), tmp_path / "a.zip"
    for damaged in (b"", data[:-200], data[200:], data[:500] + bytes(50) + data[550:]):
        file.write_bytes(damaged)
        refused(file, "Cannot unpack")


@pytest.mark.parametrize(("limit", "value"), [("BYTES", 100_000), ("FILES", 5), ("SMALL_BYTES", 1_000_000)])
def test_an_oversized_archive_is_refused(sound, tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, f"ARCHIVE_{limit}", value)
    monkeypatch.setattr(limits, "ARCHIVE_RATIO", 10)
    refused(rewritten(sound, tmp_path / "a.zip", {"zeros": bytes(5_000_000)}), "past the limit")


def test_unpacking_runs_nothing_and_replaces_nothing(sound, tmp_path):
    ran = tmp_path / "ran"
    file = rewritten(sound, tmp_path / "a.zip", {"trial.py": f"open({str(ran)!r}, 'w')".encode()})
    there = simsize.unpack(file, tmp_path / "there")
    assert Path(there.file) == tmp_path / "there/study.toml"
    assert Path(there.file).read_text() == small_study.STUDY
    with pytest.raises(InputError, match="in use"):
        simsize.unpack(sound, tmp_path / "there")
    assert not ran.exists()


@pytest.mark.posix
def test_unpacked_files_are_no_more_readable_than_their_archive(sound, tmp_path):
    file = Path(shutil.copy(sound, tmp_path))
    file.chmod(0o600)
    simsize.unpack(file, tmp_path / "there")
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*") if path.is_file()} == {0o600}
