"""A study without a simulator answers from imported results alone."""

import numpy as np
import pytest

import simsize
from simsize import InputError
from tests import small_study

SIMULATOR = 'simulator = "trial.py:simulate"\n'
STUDY = small_study.STUDY.replace(SIMULATOR, "").replace("budget = 2000\n", "")


@pytest.fixture
def imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    rows = [f"{n},2000,{rng.binomial(2000, small_study.power(n))}\n" for n in range(60, 220, 10)]
    (tmp_path / "done.csv").write_text("n,replicates,reject_count\n" + "".join(rows))
    with simsize.load_study(small_study.write(tmp_path, study=STUDY)) as study:
        with pytest.raises(InputError, match=r"has no simulator.*simsize import"):
            study.run()
        study.import_results("done.csv")
        yield study


def size(result):
    return result.designs[0].design["n"]


def test_a_search_is_answered_revised_and_reported(imported, tmp_path):
    result = imported.run()
    assert result.final and result.replicates == 0
    assert 0 <= size(result) - small_study.smallest(0.9) <= 8
    assert 0 <= size(imported.revise(power=0.8)) - small_study.smallest(0.8) <= 8
    (tmp_path / "study.toml").unlink()
    with simsize.load_study("z") as named:
        assert named.run().final
        assert named.status().state == "finished"
        named.report("report.html")
    assert "participants" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_command_that_would_simulate_says_why_it_cannot(imported):
    for command in (
        imported.check,
        imported.work,
        imported.replay,
        imported.choose,
        lambda: imported.run(more=100),
        lambda: imported.verify({"n": 100}),
        lambda: imported.enqueue({"n": 100}, 10),
        lambda: imported.sweep(vary={"effect": [0.3, 0.5]}),
        lambda: imported.sensitivity({"n": 100}, {"effect": [0.3, 0.5]}),
    ):
        with pytest.raises(InputError, match="z has no simulator"):
            command()


def test_a_simulator_that_is_added_later_joins_the_imported_results_and_cannot_be_left_out_again(
    imported, tmp_path
):
    file = tmp_path / "study.toml"
    file.write_text(f"{SIMULATOR}budget = 200\n{STUDY}")
    result = imported.run(workers=1)
    assert (result.replicates, result.imported, result.final) == (200, 32000, True)
    file.write_text(STUDY)
    with pytest.raises(InputError, match="Put `simulator` back"):
        imported.run()
