import os
import sys

import pytest

import simsize
from tests.formats import saved


@pytest.fixture(scope="session", params=saved.RELEASED)
def number(request):
    """The format of each release."""
    return request.param


@pytest.fixture(scope="session")
def released(number):
    return saved.record(number)


@pytest.fixture
def old_db(migrated, tmp_path, tmp_path_factory, monkeypatch):
    """A copy of the database that a release wrote, beside its study files and simulators."""
    saved.write_files(tmp_path)
    if os.name == "nt":  # the saved command starts with python3, which Windows lacks
        folder = tmp_path_factory.mktemp("programs")
        (folder / "python3.bat").write_text(f'@"{sys.executable}" %*')
        monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    (tmp_path / "simsize.db").write_bytes(migrated)
    return tmp_path / "simsize.db"


def migrate(folder, number):
    simsize.upgrade_database(saved.restore(number, folder))


@pytest.fixture(scope="session")
def migrated(number, made_once):
    return (made_once(migrate, number) / "simsize.db").read_bytes()
