"""A simulator's process is as a new one would be, though its server has served other runs."""

import os
import site
import sys
from contextlib import closing

import pytest

from simsize.engine.sandbox import Sandbox
from simsize.evidence.batches import Job
from simsize.simulators.base import Recipe
from simsize.simulators.fingerprint.identity import identify

TRIAL = """\
import os, time

def simulate():
    import helper
    print("said", os.environ.get("WORD"))
    secret = "SIMSIZE_DB" in os.environ
    return {"server": os.getppid(), "helper": helper.VALUE, "secret": secret, "zone": time.timezone}
"""


def values_in(folder):
    (folder / "trial.py").write_text(TRIAL)
    recipe = Recipe("trial.py:simulate", folder)
    with closing(Sandbox(recipe, identify(recipe).fingerprint)) as sandbox:
        return {name: column[0] for name, column in sandbox.run(Job({}, {}, 1, 0, 1), None).values.items()}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its sandboxes")
def test_each_fork_gets_the_present_surroundings(tmp_path, monkeypatch, capfd):
    servers = set()
    monkeypatch.setenv("SIMSIZE_DB", "postgresql://me:secret@host/trials")
    for number in (1, 2):
        (library := tmp_path / f"library{number}").mkdir()
        (library / "helper.py").write_text(f"VALUE = {number}")
        monkeypatch.syspath_prepend(library)
        monkeypatch.setenv("WORD", f"word{number}")
        values = values_in(tmp_path)
        assert (values["helper"], values["secret"]) == (number, 0)
        assert f"said word{number}" in capfd.readouterr().err
        servers.add(values["server"])
    assert len(servers) == 1 and os.getpid() not in servers
    monkeypatch.setenv("TZ", "XXX-5")  # which is read only at the start
    assert values_in(tmp_path)["zone"] == -5 * 3600


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its sandboxes")
def test_a_package_that_is_installed_between_runs_gets_a_new_server(tmp_path, monkeypatch):
    (library := tmp_path / "library").mkdir()
    (tmp_path / "helper.py").write_text("VALUE = 1")
    monkeypatch.setattr(site, "getsitepackages", lambda: [str(library)])
    os.utime(library, (0, 0))
    server = values_in(tmp_path)["server"]
    assert values_in(tmp_path)["server"] == server
    (library / "numpy-9.0.dist-info").mkdir()
    assert values_in(tmp_path)["server"] != server
