"""Save a database of the current format, with what it reports: `python -m tests.formats.make`. It needs R.

Run it for each new format, and again just before that is released. To add a study to the database of an earlier
release, name a checkout of that release: `python -m tests.formats.make ../simsize-0.1.0`.
"""

import json
import lzma
import os
import socket
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

if __name__ == "__main__" and sys.argv[1:]:  # before simsize is imported
    for package in ("tests", "tests.formats"):  # these stay this checkout's
        sys.modules[package].__path__ = list(sys.modules[package].__path__)
    os.environ["PYTHONPATH"] = str(Path(sys.argv[1]).resolve())
    sys.path.insert(0, os.environ["PYTHONPATH"])

import simsize
from simsize.store.formats import FORMATS
from tests import small_study
from tests.formats import private_studies, saved
from tests.release import interface, studies

CHECKOUT = Path(simsize.__file__).parents[1]
FORMAT = FORMATS[-1]
ELSEWHERE = "/data/trials"  # stands for the folder in which the studies were made


def make(folder):
    db = folder / "made.db"
    saved.write_files(folder)
    record = {"python": sys.version_info[:2], "calibration": studies.calibration_values()}
    record |= {"interface": interface.documented(CHECKOUT / "docs"), **_run_every_kind(folder, db)}
    _keep_a_record(folder, db)
    for name in private_studies.NAMES:
        with private_studies.with_simulator(name, folder, db, cached=FORMAT > "0001") as study:
            study.run(workers=1)
    _anonymise(db, folder)
    (saved.HERE / f"{FORMAT}.db.xz").write_bytes(lzma.compress(db.read_bytes()))
    record |= {"list": simsize.list_studies(db), "stored": {}}
    for name in studies.STUDIES:
        with simsize.load_study(name, db) as study:
            record["stored"][name] = studies.stored(study, folder)
    with simsize.load_study("z", db) as study:
        record["z"] = saved.reported(study)
    text = json.dumps(record).replace(f"{folder}/", "").replace(f"{CHECKOUT}/", "")
    (saved.HERE / f"{FORMAT}.json.xz").write_bytes(lzma.compress(text.encode()))


def _run_every_kind(folder, db):
    record = {"first_run": {}, "replays": {}}
    for name in studies.STUDIES:
        with studies.with_simulator(name, folder, db) as study:
            record["first_run"][name] = studies.first_run(study)
            if name == "adaptive":
                record |= studies.use(study, folder) | {"check": study.check(workers=1)}
                record["sweep"] = study.sweep(power=[0.7, 0.8])
            record["replays"][name] = studies.replays(study)
    return record


def _keep_a_record(folder, db):
    """Leave a row in every table."""
    (folder / "earlier.csv").write_text("n,replicates,reject\n100,50,40\n200,50,49\n")
    with simsize.load_study(folder / "z/study.toml", db) as study:
        study.run(budget=500, workers=1)
        study.run(more=100, workers=1)
        study.import_results(folder / "earlier.csv")
        study.revise(power=0.8, note="The funder accepts 80%")
        study.verify(replicates=100, workers=1)
        if FORMAT == "0001":
            return
        study.choose({"n": 200}, note="For the protocol", workers=1)
        study.tag("submitted", note="Sent to the funder")
        study.note("The reviewers agree")
    file = small_study.write(folder / "x", study=small_study.STUDY.replace('"z"', '"x"'))
    with simsize.load_study(file, db) as other:
        other.run(budget=50, workers=1)
        other.discard(host=socket.gethostname())
        other.rename("y")


def _anonymise(db, folder):
    """Remove what describes this machine, and the free pages. The private studies keep a path of their own."""
    with closing(sqlite3.connect(db, isolation_level=None)) as connection:
        paths = {f"{folder}/home/": f"{ELSEWHERE}/", f"{folder}/": "", f"{CHECKOUT}/": ""}
        connection.execute(
            "UPDATE simsize_study SET file_path = NULL WHERE name NOT IN (?, ?, ?, ?)", private_studies.NAMES
        )
        for table, column in (
            ("study", "file_path"),
            ("evaluation", "problems"),
            ("pool", "messages"),
            ("candidate_set", "messages"),
        ):
            for pair in paths.items():
                connection.execute(f"UPDATE simsize_{table} SET {column} = replace({column}, ?, ?)", pair)
        for table in ("evaluation",) if FORMAT == "0001" else ("evaluation", "discarded", "environment"):
            connection.execute(f"UPDATE simsize_{table} SET host = 'laptop' WHERE host <> ''")
        if FORMAT != "0001":
            connection.execute("""UPDATE simsize_discard SET selector = '{"host": "laptop"}'""")
        connection.executescript("""
            UPDATE simsize_worker SET host = 'laptop', machine = 'laptop', pid = 1, started = 0;
            PRAGMA journal_mode = DELETE;
            VACUUM;""")


if __name__ == "__main__":
    os.environ["SIMSIZE_AUTHOR"] = "a statistician"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        make(Path(scratch).resolve())
