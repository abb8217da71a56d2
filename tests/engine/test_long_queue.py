"""A worker with many tasks queued, or many results at once."""

import simsize
from simsize.engine import worker
from simsize.store import queue
from tests import small_study

CELLS = 40
TABLE = f"""
name = "table"
simulator = "trial.py:simulate"
seed = 1
design.n = {{ min = 1, max = {CELLS}, step = 1 }}
scenarios.alternative.effect = 0.4
estimate.mean = "alternative.z"
options.estimate.replicates = 10
"""


def table(folder, workers):
    with simsize.load_study(small_study.write(folder, study=TABLE), folder / "simsize.db") as study:
        return study.run(workers=workers, progress=False).to_dict()


def test_a_long_queue_is_neither_summed_nor_claimed_from_for_every_task(tmp_path, monkeypatch):
    readings, read = [], queue.progress
    claims, claim = [], queue.claim
    monkeypatch.setattr(queue, "claim", lambda *arguments: claims.append(1) or claim(*arguments))
    monkeypatch.setattr(worker, "_BUNDLE_SECONDS", 600)
    monkeypatch.setattr(queue, "progress", lambda *arguments: readings.append(1) or read(*arguments))
    monkeypatch.setattr(worker, "_REFRESH_SECONDS", 600)
    assert [cell["replicates"] for cell in table(tmp_path, 1)["designs"]] == [10] * CELLS
    assert len(readings) < CELLS / 2 and len(claims) < CELLS / 2


def test_claiming_before_storing_changes_no_result(tmp_path, monkeypatch):
    usual = table(tmp_path / "usual", 1)
    monkeypatch.setattr(worker, "_MANY_RESULTS", 1)
    assert table(tmp_path / "early", 2) == usual
