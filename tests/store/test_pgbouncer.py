"""A real PgBouncer in transaction mode, which gives all its clients one session on the server."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
import sqlalchemy as sa

import simsize
from simsize.store.database import Database
from tests import small_study
from tests.engine.rig import until

PROGRAM = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
TIMEOUT = "SHOW idle_in_transaction_session_timeout"
SETTINGS = """\
[databases]
trials = {server}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 1
"""


def listening(port):
    with socket.socket() as attempt:
        return attempt.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def pooled(postgres):
    if PROGRAM is None and not os.environ.get("CI"):
        pytest.skip("PgBouncer is not installed")
    url = sa.make_url(postgres)
    server = {"host": url.host, "port": url.port, "user": url.username, "password": url.password, **url.query}
    server = {key: value for key, value in server.items() if value} | {"dbname": url.database}
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    user = None
    if os.geteuid() == 0:  # which PgBouncer refuses; the server's own user can reach its socket
        user = Path(server["host"]).stat().st_uid if server["host"].startswith("/") else "nobody"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        file = Path(folder, "pgbouncer.ini")
        file.write_text(SETTINGS.format(server=" ".join(f"{k}={v}" for k, v in server.items()), port=port))
        with subprocess.Popen([PROGRAM, "--quiet", file], user=user) as process:
            try:
                until(lambda: listening(port) or process.poll() is not None)
                yield f"postgresql://ana@127.0.0.1:{port}/trials"
            finally:
                process.kill()


def test_commands_follow_each_other_and_leave_nothing_in_the_shared_session(pooled, tmp_path):
    file = small_study.write(tmp_path)
    for budget in (40, 80):
        with simsize.load_study(file, pooled) as study:
            assert study.run(budget, workers=1).spent == study.status().spent == budget
    with closing(Database(pooled)) as database:
        assert database.read(lambda connection: connection.exec_driver_sql(TIMEOUT).scalar()) == "20s"
    with psycopg.connect(pooled) as other:
        assert other.execute(TIMEOUT).fetchone() == ("0",)
        assert other.execute("SELECT count(*) FROM pg_prepared_statements").fetchone() == (0,)


@pytest.mark.parametrize("turned_off", [False, True])
def test_a_direct_connection_prepares_statements_unless_the_url_says_otherwise(postgres, turned_off):
    url = sa.make_url(postgres).update_query_dict({"prepare_threshold": "0"} if turned_off else {})
    count = sa.text("SELECT count(*) FROM pg_prepared_statements")
    with closing(Database(url.render_as_string(hide_password=False))) as database:
        prepared = database.read(lambda connection: [connection.scalar(count) for _ in range(10)])
    assert (prepared[-1] == 0) == turned_off
