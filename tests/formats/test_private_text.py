"""Migrating a database that an earlier release wrote removes its private text, and nothing else."""

import json
import re
import sqlite3
import sys
import warnings
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command

import simsize
from simsize.store import formats
from simsize.store.database import Database
from tests.examples.running import needs_r
from tests.formats import private_studies, saved
from tests.support.processes import rows

STORED = {"GLOBAL", "ROW-IN-STACK", "ROW-IN-FILE"}
PROFILES = {"PERSONAL-PROFILE", "PERSONAL-HELPER", "PROJECT-PROFILE", "PROJECT-HELPER"}
# The columns that the migration may change in rows that exist.
REWRITTEN = {
    "study": {"file_path"},
    "simulator": {"sources", "reads", "fingerprint"},
    "evaluation": {"problems"},
    "pool": {"messages"},
    "candidate_set": {"messages", "cautions"},
    "fit": {"state"},
    "analysis": {"result"},
    "tag": {"state"},
}


@pytest.fixture(params=saved.RELEASED)
def number(request):
    return request.param


@pytest.fixture
def old(number, tmp_path):
    return saved.restore(number, tmp_path)


def markers(*files):
    data = b"".join(Path(file).read_bytes() for file in files if Path(file).exists())
    return {found.decode() for found in re.findall(rb"MARKER-([A-Z]+(?:-[A-Z]+)*)", data)}


def execute(file, script):
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        connection.executescript(script)


def contents(file):
    """Each table's rows, as dictionaries."""
    with closing(sqlite3.connect(file)) as connection:
        connection.row_factory = sqlite3.Row
        names = [
            row["name"] for row in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        ]
        return {
            name: list(map(dict, connection.execute(f"SELECT * FROM {name} ORDER BY rowid")))
            for name in names
        }


def test_no_marker_is_left_in_the_file_its_free_pages_or_its_wal_and_the_backup_is_named(old, number, cli):
    planted = STORED | (PROFILES if number == "0002" else set())
    assert markers(old) >= planted
    with closing(
        sqlite3.connect(old, isolation_level=None)
    ) as other:  # which keeps the WAL from being deleted
        other.executescript("""
            PRAGMA secure_delete = OFF; PRAGMA journal_mode = WAL;
            CREATE TABLE gone AS SELECT printf('%.*c', 9000, ' ') || 'MARKER-' || 'DELETED ' AS text;
            DROP TABLE gone""")
        assert "DELETED" in markers(old, f"{old}-wal")
        told = cli("list").err
        assert markers(old, f"{old}-wal") == set()
    backup = Path(f"{old}.format-{number}.bak")
    assert backup.name in told and markers(backup) >= planted


def test_nothing_else_changes(old):
    before = contents(old)
    simsize.upgrade_database(old)
    after = contents(old)
    del before["simsize_version"]
    for table, old_rows in before.items():
        kept = old_rows[0].keys() - REWRITTEN.get(table.removeprefix("simsize_"), set())
        assert [[row[c] for c in kept] for row in after[table]] == [
            [row[c] for c in kept] for row in old_rows
        ]
    for was, now in zip(before["simsize_simulator"], after["simsize_simulator"], strict=True):
        sources = json.loads(was["sources"]), json.loads(now["sources"])
        assert list(sources[0]) == list(sources[1])
        changed = {name for name, text in sources[0].items() if sources[1][name] != text}
        assert all(name == "pilot.csv" or name.startswith("<global ") for name in changed)


def test_traces_keep_their_functions_and_lines(old):
    simsize.upgrade_database(old)
    problems = (json.loads(row["problems"]) for row in contents(old)["simsize_evaluation"])
    traces = {problem["trace"] for some in problems for problem in some}
    calls = ("simulate()", "do.call() at trial.R:4", "fit()", "stop() at trial.R:2")
    assert "\n  ".join(("Calls, the latest last:", *calls)) + "\nError: did not converge" in traces
    assert (
        'Traceback (most recent call last):\n  File "trial.py", line 3, in simulate\nValueError: no fit in trial.py'
        in traces
    )


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[needs_r] * (n in ("personal", "project"))) for n in private_studies.NAMES]
)
def test_the_studies_replay_and_go_on_as_the_same_simulator(name, old, number, tmp_path):
    if name == "notebook" and list(sys.version_info[:2]) != saved.record(number)["python"]:
        pytest.skip("a live function's fingerprint depends on the minor version of Python")
    saved.write_files(tmp_path)
    with (
        private_studies.with_simulator(name, tmp_path, old) as study,
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        before, design = study.results(), study.evaluations()[-1].design
        assert study.replay(design, 1).same_as_stored
        study.enqueue(design, replicates=40)
        after = study.run(workers=1)
    assert (after.revision, after.replicates) == (1, before.replicates + 40)
    assert [warning for warning in said if "changed" in str(warning.message)] == []
    assert markers(old, f"{old}-wal") == set()


def test_an_edited_profile_is_still_noticed(tmp_path):
    old = saved.restore("0002", tmp_path)
    saved.write_files(tmp_path)
    (tmp_path / "home/project/keys.R").write_text("key <- 2\n")
    opened = private_studies.with_simulator("project", tmp_path, old)
    with opened as study, pytest.raises(simsize.InputError, match=r"keys\.R"):
        study.run(workers=1)


@pytest.mark.parametrize(
    ("stored", "kept"),
    [
        ('Error: Error in fit(list(name = "MARKER-ROW",  : \n  no fit', "Error: Error in fit() : \n  no fit"),
        ('unused argument (data = list("MARKER-ROW"))', "unused argument (data = ...)"),
    ],
)
def test_arguments_that_r_quoted_and_what_a_program_printed_are_removed(stored, kept, tmp_path):
    old = saved.restore("0001", tmp_path)
    problem = {
        "kind": "failure",
        "message": stored,
        "trace": f"row 1: MARKER-PRINTED\n{stored}",
        "replicates": [0],
    }
    execute(old, f"UPDATE simsize_evaluation SET problems = '{json.dumps([problem])}'")
    simsize.upgrade_database(old)
    (problem,) = json.loads(contents(old)["simsize_evaluation"][0]["problems"])
    assert (problem["message"], problem["trace"], markers(old)) == (kept, kept, set())


def test_what_a_profile_reads_is_marked_as_its_own_and_the_studys_code_is_kept(tmp_path):
    old = saved.restore("0002", tmp_path)
    profile = (
        '# see clean_model.R\nsource("R/keys.R")\nkey <- readLines("key.txt")\nlapply(dir("conf"), source)\n'
    )
    private = {".Rprofile": profile, "R/keys.R": "1", "key.txt": None, "conf/site.R": "2"}
    own = {"conf/*": "conf/site.R\n", "model.R": "3", "R/*": "R/fit.R\nR/keys.R\n", "R/fit.R": "4"}
    reads = {name: {"size": 1, "sha256": "0", "text": text} for name, text in (private | own).items()}
    execute(old, f"UPDATE simsize_simulator SET reads = '{json.dumps(reads)}'")
    simsize.upgrade_database(old)
    reads = json.loads(contents(old)["simsize_simulator"][0]["reads"])
    assert {name for name, file in reads.items() if file.get("of_profile")} == private.keys()
    assert {name: file["text"] for name, file in reads.items() if file["text"]} == own


@pytest.mark.parametrize("cleared", [False, True])
def test_a_fixed_part_that_was_stored_as_a_caution_stops_the_study(cleared, tmp_path):
    old = saved.restore("0002", tmp_path)
    saved.write_files(tmp_path)
    caution = {"code": "seed-suspected", "text": "Half is fixed."}
    for number, cautions in enumerate([[caution], []] if cleared else [[caution]], 100):
        result = json.dumps({"lineage": 1, "topic": "fixed-part", "cautions": cautions, "details": None})
        execute(
            old,
            "INSERT INTO simsize_analysis (study_id, number, kind, revision, result, created) "
            f"SELECT id, {number}, 'finding', 1, '{result}', created FROM simsize_study WHERE name = 'paths'",
        )
    with private_studies.with_simulator("paths", tmp_path, old) as study:
        assert ("seed-suspected" in [each.code for each in study.results().cautions]) != cleared
        if not cleared:
            with pytest.raises(simsize.GuardError, match=r"guard seed-suspected.*Half is fixed"):
                study.run(workers=1)


def test_a_cleaning_that_was_cut_short_is_finished_by_the_next_command(old, monkeypatch, caplog):
    execute(
        old,
        "PRAGMA secure_delete = OFF; "
        "CREATE TABLE t AS SELECT replace(hex(zeroblob(99999)), '00', 'MARKER-' || 'OLD '); "
        "DROP TABLE t",
    )
    with monkeypatch.context() as patch:
        patch.setattr(formats, "give_space_back", lambda database: False)
        simsize.upgrade_database(old)
    assert "may still hold" in caplog.text and markers(old)
    simsize.list_studies(old)
    assert markers(old, f"{old}-wal") == set()


def test_on_postgresql_no_marker_is_left_in_the_tables_or_their_files(old, number, postgres):
    def load(connection):
        configuration = formats.alembic_configuration()
        configuration.attributes["connection"] = connection
        command.upgrade(configuration, number)
        tables = sa.MetaData()
        tables.reflect(connection)
        if number != "0001":
            sa.Table(
                "simsize_simulator", tables, sa.Column("collation", sa.Text, quote=True), extend_existing=True
            )
        with sa.create_engine(f"sqlite:///{old}", poolclass=sa.NullPool).connect() as source:
            for table in tables.sorted_tables:
                if table.name != "simsize_version":
                    twin = sa.Table(table.name, sa.MetaData(), autoload_with=source)
                    connection.execute(
                        table.insert(), list(map(dict, source.execute(twin.select()).mappings()))
                    )

    def in_files():
        database.write(lambda connection: connection.exec_driver_sql("CHECKPOINT"))
        query = """SELECT count(*) FROM pg_class WHERE relkind IN ('r', 't') AND relpersistence = 'p'
                   AND position('MARKER-'::bytea IN pg_read_binary_file(pg_relation_filepath(oid))) > 0"""
        return rows(postgres, query)[0][0]

    with closing(Database(postgres)) as database:
        database.write(load)
        assert in_files()
        with simsize.load_study("z", postgres) as study:
            assert study.results().replicates == 600
        assert not in_files()
    for table in ("simulator", "evaluation", "pool", "candidate_set"):
        assert private_studies.MARKER not in str(rows(postgres, f"SELECT * FROM simsize_{table}"))


def test_the_first_formats_notes_and_warnings_become_cautions(tmp_path):
    old = saved.restore("0001", tmp_path)
    warning = {
        "kind": "warning",
        "count": 1,
        "replicate": 0,
        "message": "The simulator seems to set a fixed seed.",
    }
    notes = ["The surrogate may not fit: look.", "A plain note."]
    execute(
        old,
        f"UPDATE simsize_candidate_set SET notes = '{json.dumps(notes)}', messages = '{json.dumps([warning])}'",
    )
    with simsize.load_study("z", old) as study:
        assert {"fixed-seed", "poor-fit"} <= {caution.code for caution in study.results().cautions}
        assert notes[1] in study.results().notes and notes[0] not in study.results().notes
        assert "fixed-seed" in [caution.code for caution in study.revise(power=0.7).cautions]
