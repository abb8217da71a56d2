"""A database that restarts, fills up, is read-only, or wants a password."""

import os
import signal
from pathlib import Path

import pytest
import sqlalchemy as sa

import simsize
from tests.engine.rig import BUDGET, REPEATED, ends, fill_disk_after, is_gone, tell_of_any_wait, until
from tests.support import processes


@pytest.fixture(scope="module")
def server():
    """One that may be stopped and configured, which the server of the other tests may not."""
    with processes.own_server() as server:
        yield server


@pytest.mark.postgres
def test_a_restart_of_postgresql_costs_no_finished_batch(lite, server, calm):
    lite.db = processes.new_database(server)
    first = lite.run_until_held(first=tell_of_any_wait)
    second = lite.run(command="worker", first=tell_of_any_wait)
    until(lambda: len(lite.status().workers) == 2, first, second)
    calls, pid = lite.calls, server.get_pid()
    os.kill(pid, signal.SIGQUIT)  # no checkpoint and no goodbye, so it has to recover
    until(lambda: is_gone(pid))
    lite.release()  # the batches in hand finish while the server is down
    until(lambda: all("Waiting for the database" in command.err for command in (first, second)), first)
    server.ensure_postgres_running()
    ends(first), ends(second)
    assert calls < BUDGET < lite.calls <= BUDGET + 1 + 2 * REPEATED  # one is the probe's
    assert lite.record() == calm


@pytest.mark.posix
def test_a_full_disk_gives_a_clear_error_and_leaves_the_record_whole(rig, calm):
    if rig.db.startswith("postgresql"):
        ends(rig.start("db", "upgrade"))
        processes.administer(
            rig.db,
            """CREATE FUNCTION no_space() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                   RAISE disk_full USING MESSAGE = 'could not extend file: No space left on device';
               END $$""",
            "CREATE TRIGGER no_space BEFORE INSERT ON simsize_replicates FOR EACH ROW WHEN (NEW.point > 3) "
            "EXECUTE FUNCTION no_space()",
        )
        command = ends(rig.run(), 1)
        processes.administer(rig.db, "DROP FUNCTION no_space CASCADE")
    else:
        command = ends(rig.run(first=fill_disk_after("INSERT INTO simsize_evaluation", 2)), 1)
        assert rig.rows("PRAGMA integrity_check") == [("ok",)]
    assert "disk is probably full" in command.err and "whole" in command.err
    assert 0 < len(processes.replicates(rig.db)) == rig.total("count", "state = 'done'") < BUDGET
    rig.finish()
    assert rig.record() == calm


def set_read_only(db, read_only):
    """In a way that binds root too."""
    if db.startswith("postgresql"):
        change = f"ALTER DATABASE {sa.make_url(db).database} SET default_transaction_read_only = {read_only}"
        processes.administer(db, "SET default_transaction_read_only = off", change)
    else:
        with Path(db).open("r+b") as file:  # SQLite only reads a file whose write version is above 2
            file.seek(18)
            file.write(b"\3" if read_only else b"\2")


def test_a_read_only_database_gives_a_clear_error_and_can_still_be_read_and_copied(rig, calm_search):
    rig.finish()
    set_read_only(rig.db, True)
    assert "read-only for you" in ends(rig.run("--more", 100), 1).err
    assert "read-only for you" in ends(rig.start("revise", "z", "--set", "power=0.8"), 1).err
    assert rig.record() == calm_search
    rig.db, _ = rig.folder / "copy.db", ends(rig.start("db", "copy", "z", rig.folder / "copy.db"))
    assert rig.record() == calm_search


@pytest.mark.postgres
@pytest.mark.usefixtures("searching")
def test_a_password_is_in_no_output_and_no_row(lite, server, monkeypatch):
    password, plain = "s3cret-Zq", processes.new_database(server)
    url = sa.make_url(plain).set(username="trialist", password=password)
    processes.administer(
        plain, f"CREATE ROLE trialist LOGIN PASSWORD '{password}'", "GRANT ALL ON SCHEMA public TO trialist"
    )
    rules = server.pgdata / "pg_hba.conf"
    rules.write_text("local all trialist scram-sha-256\n" + rules.read_text())
    processes.administer(plain, "SELECT pg_reload_conf()")
    # A simulator that fails with all it can see of its surroundings.
    lite.write("if z > 6:\n    raise ValueError((sys.argv, [v for v in os.environ.values() if '://t' in v]))")
    lite.db = right = url.render_as_string(hide_password=False)
    assert lite.finish()["failed"] > 0
    ends(lite.start("status", "z")), ends(lite.start("status", "nothing"), 2)
    assert "already" in ends(lite.start("db", "copy", "z", right), 2).err
    for lite.db in (
        right.replace(password, f"{password}x"),
        right.replace(password, f"{password}@{password}"),
        right.replace(password, f"a?b@{password}"),
        right.replace(f":{password}", "") + f"&password={password}x",
    ):
        assert "Error" in ends(lite.start("status", "z"), 2).err
    assert "password authentication failed" in lite.commands[-1].err
    assert not [command for command in lite.commands if password in command.out + command.err]

    monkeypatch.setenv("SIMSIZE_DB", right)
    with simsize.load_study(lite.file) as study:
        study.run(more=200, workers=1)
        assert password not in repr(study)
    tables = processes.rows(plain, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    stored = [processes.rows(plain, f"SELECT t::text FROM {name} t") for (name,) in tables]
    assert "ValueError" in str(stored) and password not in str(stored)
