"""A test runs the table of cells, unless it asks for `calm_search` or `searching`: then it runs the search."""

import pickle

import pytest

from tests.engine.rig import SEARCH, TABLE, Rig


@pytest.fixture
def searching():
    """Asking for it is all that counts."""


def _rig(request, folder, db):
    rig = Rig(folder, db, SEARCH if {"calm_search", "searching"} & set(request.fixturenames) else TABLE)
    yield rig
    rig.close()


@pytest.fixture
def rig(request, tmp_path, db):
    """The small study, on each kind of database."""
    yield from _rig(request, tmp_path, db)


@pytest.fixture
def lite(request, tmp_path):
    """The small study on SQLite, for what does not depend on the database."""
    yield from _rig(request, tmp_path, str(tmp_path / "test.db"))


def _undisturbed(folder, study):
    rig = Rig(folder, str(folder / "calm.db"), study)
    assert rig.finish()["status"] == "solved"
    (folder / "record").write_bytes(pickle.dumps(rig.record()))


@pytest.fixture(scope="session")
def calm(made_once):
    """The record of one undisturbed worker on SQLite."""
    return pickle.loads((made_once(_undisturbed, TABLE) / "record").read_bytes())


@pytest.fixture(scope="session")
def calm_search(made_once):
    return pickle.loads((made_once(_undisturbed, SEARCH) / "record").read_bytes())
