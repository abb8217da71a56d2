"""Databases as other people keep and name them."""

import sqlite3
import time
import uuid
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import sqlalchemy as sa

import simsize
from simsize.errors import InputError, StoreError
from simsize.store import database, formats, studies
from simsize.store.database import Database
from tests import small_study
from tests.store.desk import Desk
from tests.support.processes import administer, rows


@pytest.mark.parametrize("kind", ["nfs4", "9p", "virtiofs", "afpfs", "webdav", "dvs"])
def test_a_database_that_is_moved_to_a_network_disk_leaves_wal_mode(finished, tmp_path, monkeypatch, kind):
    finished.close()
    assert rows("simsize.db", "PRAGMA journal_mode") == [("wal",)]
    mount = SimpleNamespace(mountpoint=str(tmp_path.resolve()), fstype=kind, opts="rw")
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [mount])
    assert finished.status().state == "finished"
    with closing(sqlite3.connect("simsize.db")) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_synchronised_folders_count_as_network_disks(monkeypatch):
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [])
    for folder in (
        "OneDrive",
        "OneDrive - University of Leeds",
        "Dropbox (Personal)",
        "Library/CloudStorage",
    ):
        assert database.on_network_disk(Path("/home/ana", folder, "trial/simsize.db"))
    assert not database.on_network_disk(Path("/home/ana/Dropboxes/simsize.db"))


@pytest.mark.parametrize(
    "text",
    [
        "host=db dbname=trials",
        "service=trials",
        " dbname = x password=secret",
        pytest.param(f"host=db password={'secret' * 50}", id="too long for a file"),
    ],
)
def test_the_keyword_form_of_libpq_is_not_taken_for_a_file(text):
    with pytest.raises(InputError, match="postgresql://USER@HOST") as refused:
        database.resolve(text)
    assert "secret" not in str(refused.value)


def test_a_file_may_have_an_equals_sign_in_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("host=a.db").touch()
    for name in ("host=a.db", "icc=0.05.db"):
        assert Path(database.resolve(name).database).name == name


@pytest.mark.parametrize("written", ["ana_{}", '"Ana.Silva-{}"'])
def test_a_user_who_may_not_create_tables_is_told_which_grant_to_ask_for(postgres, written):
    role = written.format(uuid.uuid4().hex)
    administer(
        postgres, "REVOKE CREATE ON SCHEMA public FROM PUBLIC", f"CREATE ROLE {role} LOGIN PASSWORD 'x1y'"
    )
    url = sa.make_url(postgres).set(username=role.strip('"'), password="x1y")
    url = url.render_as_string(hide_password=False)
    try:
        with closing(Database(url)) as theirs:
            with pytest.raises(StoreError, match=f"GRANT CREATE ON SCHEMA public TO {role};") as refused:
                formats.prepare(theirs, create=True)
            administer(postgres, str(refused.value).rpartition("run: ")[2])
            assert formats.prepare(theirs, create=True)
    finally:
        administer(postgres, f"DROP OWNED BY {role}", f"DROP ROLE {role}")


def test_a_second_user_is_told_which_right_is_lacking_and_the_grant_mends_it(postgres):
    role = f"ben_{uuid.uuid4().hex}"
    with closing(Database(postgres)) as owned:
        Desk(owned)
    administer(postgres, f"CREATE ROLE {role} LOGIN PASSWORD 'x1y'")
    url = sa.make_url(postgres).set(username=role, password="x1y").render_as_string(hide_password=False)
    try:
        with closing(Database(url)) as theirs:
            for told, act in (
                ("may not read", simsize.list_studies),
                ("read-only", lambda _: Desk(theirs, "b")),
            ):
                with pytest.raises(StoreError, match=told) as refused:
                    act(url)
                administer(postgres, str(refused.value).rpartition("run: ")[2])
                act(url)
    finally:
        administer(postgres, f"DROP OWNED BY {role}", f"DROP ROLE {role}")


def test_a_database_whose_encoding_cannot_hold_the_study_file_says_so(postgres, tmp_path):
    name = f"simsize_{uuid.uuid4().hex}"
    administer(postgres, f"CREATE DATABASE {name} ENCODING 'WIN1252' LOCALE 'C' TEMPLATE template0")
    url = sa.make_url(postgres).set(database=name).render_as_string(hide_password=False)
    file = small_study.write(tmp_path)
    file.write_text(f"# power ≥ 0.8\n{small_study.STUDY}", encoding="utf-8")
    try:
        with simsize.load_study(file, url) as study, pytest.raises(StoreError, match="ENCODING 'UTF8'"):
            study.run(workers=1)
    finally:
        administer(postgres, f"DROP DATABASE {name} WITH (FORCE)")


def test_a_lock_is_not_waited_out_past_a_time_limit(finished, monkeypatch):
    monkeypatch.setattr(database, "_GRACE", 0)
    monkeypatch.setattr(database, "_BUSY_SECONDS", 0.1)
    with closing(sqlite3.connect("simsize.db")) as other, closing(Database()) as ours:
        other.execute("BEGIN IMMEDIATE")
        with ours.until(time.monotonic()), pytest.raises(StoreError, match=r"time limit passed.*locked"):
            ours.write(studies.update, 1, paused=True)
