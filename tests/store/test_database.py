"""Addresses, connections and transactions."""

import os
import shutil
import sqlite3
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest
import sqlalchemy as sa

from simsize.engine.lease import Lease
from simsize.errors import InputError, StoreError
from simsize.store import answers, formats, queue, studies, workers
from simsize.store.database import Database, on_network_disk
from simsize.store.formats import ReadOnlyDatabase
from tests.store.desk import Desk, at_once
from tests.support.processes import administer

OURS = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'simsize'"


@pytest.fixture
def served(postgres):
    with closing(Database(postgres)) as database:
        yield Desk(database)


def budget(desk):
    return desk.read(studies.state, desk.id).budget


def test_a_transaction_that_raises_leaves_nothing(desk):
    def change(connection):
        studies.update(connection, desk.id, budget=1)
        raise KeyError

    with pytest.raises(KeyError):
        desk.write(change)
    assert budget(desk) == 10**12


def test_a_reader_keeps_its_snapshot_and_blocks_no_writer(desk):
    def look_twice(connection):
        first = studies.state(connection, desk.id).budget
        at_once(desk.database, 1, lambda own, _: own.write(studies.update, desk.id, budget=1))
        return first, studies.state(connection, desk.id).budget

    assert desk.read(look_twice) == (10**12, 10**12)
    assert budget(desk) == 1


def test_writers_that_read_first_lose_no_update(desk):
    def spend(connection):
        studies.update(connection, desk.id, budget=studies.lock(connection, desk.id).budget - 1)

    at_once(desk.database, 8, lambda own, _: [own.write(spend) for _ in range(10)])
    assert budget(desk) == 10**12 - 80


def test_a_locked_sqlite_file_is_waited_for_past_the_drivers_own_timeout(tmp_path, monkeypatch):
    monkeypatch.setattr("simsize.store.database._BUSY_SECONDS", 0.1)
    with closing(Database(tmp_path / "z.db")) as database:
        desk = Desk(database)
        with closing(sqlite3.connect(database.path, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            sa.event.listen(database.engine, "handle_error", lambda _: other.rollback())
            desk.write(studies.update, desk.id, budget=1)
        assert budget(desk) == 1


def test_a_dropped_connection_is_replaced_unnoticed(served, postgres):
    administer(postgres, f"SELECT pg_terminate_backend(pid, 60000) {OURS}")
    served.write(studies.update, served.id, budget=1)
    assert budget(served) == 1


def test_a_process_has_one_connection_however_many_threads_ask(served):
    with ThreadPoolExecutor(5) as threads:
        counts = threads.map(served.rows, [f"SELECT count(*) {OURS} AND pg_sleep(0.05) IS NOT NULL"] * 5)
    assert list(counts) == [[(1,)]] * 5


def test_more_workers_than_the_server_has_connections_take_turns(served, postgres):
    role = f"simsize_{uuid.uuid4().hex}"
    administer(
        postgres,
        f"CREATE ROLE {role} LOGIN PASSWORD 'x' CONNECTION LIMIT 3",
        f"GRANT ALL ON simsize_study TO {role}",
    )
    everyone_worked = threading.Barrier(6)

    def work(own, index):
        own.write(studies.update, served.id, budget=index)
        return everyone_worked.wait(120)

    try:
        limited = SimpleNamespace(url=served.database.url.set(username=role, password="x"))
        assert sorted(at_once(limited, 6, work)) == list(range(6))
    finally:
        administer(postgres, f"DROP OWNED BY {role}", f"DROP ROLE {role}")


def test_a_suspended_transaction_loses_its_locks_and_a_slow_one_gets_through(postgres, monkeypatch):
    with closing(Database(postgres)) as database:
        desk, tries = Desk(database), []
        database.close()
        monkeypatch.setattr("simsize.store.database.IDLE_SECONDS", 0.3)

        def slow(connection):
            tries.append(studies.lock(connection, desk.id))
            if len(tries) == 1:
                at_once(database, 1, lambda own, _: own.write(studies.update, desk.id, seed=7))
            time.sleep(0.5)
            studies.update(connection, desk.id, budget=1)

        desk.write(slow)
        assert (tries[-1].seed, budget(desk)) == (7, 1)


def test_a_database_that_was_dropped_is_not_waited_for(postgres, postgres_server):
    name = f"simsize_{uuid.uuid4().hex}"
    administer(postgres, f"CREATE DATABASE {name}")
    with closing(Database(postgres_server.set(database=name).render_as_string(False))) as database:
        database.read(formats.stored_format)
        administer(postgres, f"DROP DATABASE {name} WITH (FORCE)")
        with pytest.raises(StoreError, match="does not exist"):
            database.read(formats.stored_format)


def test_a_reader_in_a_read_only_folder_sees_the_owners_later_writes(tmp_path, monkeypatch):
    with closing(Database(tmp_path / "z.db")) as owner, closing(Database(tmp_path / "z.db")) as reader:
        desk = Desk(owner)
        owner.close()
        with monkeypatch.context() as patch:
            patch.setattr(os, "access", lambda *_: False)
            assert reader.read(studies.state, desk.id).budget == 10**12
            assert [path.name for path in tmp_path.iterdir()] == ["z.db"]
        desk.write(studies.update, desk.id, budget=1)
        assert reader.read(studies.state, desk.id).budget == 1


def test_sqlite_on_a_network_disk_has_no_wal_and_points_to_postgresql(tmp_path, monkeypatch, caplog):
    mounts = [("/", "ext4"), (str(tmp_path.resolve()), "nfs4")]
    found = [SimpleNamespace(mountpoint=place, fstype=kind, opts="rw") for place, kind in mounts]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: found)
    with closing(Database(tmp_path / "z.db")) as database:
        desk = Desk(database)
        with Lease(database, desk.id, 1, 60):
            assert desk.rows("PRAGMA journal_mode") == [("delete",)]
    assert "network disk" in caplog.text and "use PostgreSQL" in caplog.text
    assert not on_network_disk(tmp_path.parent / "z.db")


def test_of_two_hosts_that_join_an_sqlite_file_together_the_later_is_refused(tmp_path, monkeypatch):
    with closing(Database(tmp_path / "z.db")) as database:
        desk, renew = Desk(database), workers.renew

        def overtaken(connection, study_id, me, seconds):
            renew(connection, study_id, replace(me, id="0", host="node-2", machine="2"), seconds)
            renew(connection, study_id, me, seconds)

        monkeypatch.setattr(workers, "renew", overtaken)
        with pytest.raises(InputError, match="A worker on node-2"), Lease(database, desk.id, 1, 60):
            pass
        assert [worker.alive for worker in desk.read(workers.every, desk.id)] == [True, False]


@pytest.mark.parametrize(
    ("db", "told"),
    [
        ("mysql://host/trials", "not on mysql"),
        ("sqlite://", "in memory"),
        ("postgresql://me:a@secret@host/trials", "%40"),
        ("postgresql://me:a?b@secret@host/trials", "%40"),
        ("postgresql://me:a@secret?x=y@host/trials", "%40"),
        ("postgresql://me:secret/trials", "cannot be read"),
        ("host=x password=secret", "keyword=value form"),
        ("{folder}/missing/z.db", "folder exists"),
        ("{folder}", "Cannot open"),
        ("{folder}/notes.txt", "not an SQLite database"),
        ("postgresql://me:secret@/trials?host={folder}", "server is running"),
    ],
)
def test_a_bad_address_is_explained_without_its_password(db, told, tmp_path):
    (tmp_path / "notes.txt").write_text("Not a database. " * 100)
    with pytest.raises(InputError, match=told) as refusal:
        formats.prepare(Database(db.format(folder=tmp_path)), create=True)
    assert "secret" not in str(refusal.value)


def test_a_path_may_hold_any_character(tmp_path):
    path = tmp_path / ("a b#d%20é@x.db" if os.name == "nt" else "a b?c#d%20é@x.db")
    with closing(Database(path)) as database:
        Desk(database)
    assert path.stat().st_size > 0


@pytest.mark.parametrize("kind", [Database, ReadOnlyDatabase])
def test_a_number_too_large_for_the_database_is_a_wrong_input(desk, db, kind):
    for number in (10**30, -(10**30), 10**400):
        with closing(kind(db)) as database, pytest.raises(InputError, match="too large"):
            database.read(answers.latest_set, desk.id, number=number)
        with pytest.raises(InputError, match="too large"):
            desk.write(studies.update, desk.id, budget=number)


def test_the_file_without_its_wal_holds_the_study_up_to_the_round_in_progress(tmp_path):
    def simulated_in_a_plain_copy(name):
        with closing(Database(shutil.copy(database.path, tmp_path / name))) as copy:
            assert copy.read(formats.fault_of) is None and copy.read(studies.find, "z")
            return copy.read(queue.simulated, 1)

    with closing(Database(tmp_path / "open.db")) as database:  # as a kill finds it
        desk = Desk(database)
        assert simulated_in_a_plain_copy("created.db") == {}
        desk.order(30)
        desk.work()
        desk.order(40)
        desk.work()
        assert simulated_in_a_plain_copy("second-round.db") == {"method": 30}
