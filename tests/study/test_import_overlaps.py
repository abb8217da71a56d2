"""An import cannot be undone, so it must not count twice, nor under assumptions that it was not run with."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import simsize
from simsize import InputError, SimsizeWarning
from tests import small_study
from tests.small_study import power

DRAWN = small_study.STUDY.replace(
    "effect = 0.4", 'effect = { distribution = "normal", mean = 0.4, sd = 0.1 }\n[scenarios.null]\neffect = 0'
)


def bring(study, text, name="earlier.csv", **settings):
    Path(name).write_text(text, encoding="utf-8")
    return study.import_results(name, **settings)


def counts(seed):
    rng = np.random.default_rng(seed)
    return "n,replicates,reject\n" + "".join(
        f"{n},1000,{rng.binomial(1000, power(n))}\n" for n in range(61, 141, 10)
    )


def rows(count):
    return "n,p\n" + "".join(f"77,{p}\n" for p in np.random.default_rng(1).beta(0.1, 4, count))


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with simsize.load_study(small_study.write(tmp_path, study=DRAWN)) as study:
        yield study


@pytest.mark.filterwarnings("ignore:.*That can be chance")
def test_a_corrected_file_is_refused_and_independent_ones_are_not(finished):
    bring(finished, counts(0))
    with pytest.raises(InputError, match=r"At 7 designs.*earlier\.csv, imported earlier"):
        bring(finished, counts(0).replace("61,1000", "61,999"))
    assert bring(finished, counts(0).replace("61,1000", "61,999"), anyway=True, dry_run=True).imported == 7999
    assert [bring(finished, counts(seed), dry_run=True).imported for seed in range(1, 11)] == [8000] * 10
    assert finished.results().imported == 8000


def test_a_file_that_has_grown_at_one_design_is_refused(finished):
    bring(finished, rows(20))
    with pytest.raises(InputError, match="count twice"):
        bring(finished, rows(40))


def test_the_same_file_adds_nothing_after_any_revision(finished):
    both = "n,p,reject\n77,0.01,1\n77,0.2,0\n"
    bring(finished, both)
    finished.revise(outcomes={"reject": "p < 0.005"})
    assert bring(finished, both).imported == 0
    finished.revise(scenarios={"alternative": {"effect": 0.5}})
    with pytest.warns(SimsizeWarning, match="for other scenario values"):
        assert bring(finished, both).result.imported == 0
    assert bring(finished, both, anyway=True).result.imported == 2


def test_an_export_is_known_after_more_replicates_and_under_other_values(finished):
    finished.export("own.csv")
    for entry in finished.evaluations():
        finished.enqueue(entry.design, 1)
    finished.run(workers=1)
    finished.revise(scenarios={"alternative": {"effect": 0.5}})
    with pytest.raises(InputError, match="own replicates"):
        finished.import_results("own.csv")


def test_of_two_overlapping_imports_at_once_one_is_refused(finished):
    def attempt(count):
        with simsize.load_study("z") as study:
            try:
                return bring(study, rows(count), f"{count}.csv").imported
            except InputError:
                return 0

    with ThreadPoolExecutor(2) as pool:
        added = list(pool.map(attempt, (20, 25)))
    assert added in ([20, 0], [0, 25])
    assert finished.results().imported == sum(added)


def test_an_import_that_was_cut_off_is_answered_by_the_same_command(finished, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("simsize.transfer.importing.solve", interrupt)
        bring(finished, counts(0))
    again = bring(finished, counts(0))
    assert (again.imported, again.result.imported) == (0, 8000)


def test_an_import_waits_for_an_edit_of_the_assumptions(finished):
    small_study.edit(Path("study.toml"), "effect = 0.4", "effect = 0.3")
    with pytest.raises(InputError, match=r"not yet applied your edit of scenarios\.alternative\.effect"):
        bring(finished, counts(0))


def test_a_misnamed_assumption_is_noticed(finished):
    with pytest.raises(InputError, match="'effect_size' may be the assumption effect"):
        bring(finished, "n,effect_size,replicates,reject\n50,0.8,100,98\n")
    assert bring(finished, "n,effect_size,replicates,reject\n50,0.4,100,52\n", dry_run=True).imported == 100


def test_percentages_that_pass_for_counts_draw_a_warning(finished):
    with pytest.warns(SimsizeWarning, match="at n=130 it has alternative.reject = 0.09,"):
        found = bring(finished, "n,replicates,reject\n130,1000,90\n", dry_run=True)
    assert found.means == {"alternative.reject": {"min": 0.09, "max": 0.09}}
    assert finished.evaluations(kind="imported") == []


def test_results_at_a_fixed_value_are_no_evidence_on_assurance(drawn):
    with pytest.warns(SimsizeWarning, match="100 replicates .* other scenario values"):
        text = "scenario,n,effect,replicates,reject\nalternative,99,0.4,100,80\nalternative,99,,300,225\n"
        assert bring(drawn, text, dry_run=True).means == {"alternative.reject": {"min": 0.75, "max": 0.75}}
    with pytest.raises(InputError, match="not draws"):
        bring(drawn, "scenario,n,effect,p\n" + "alternative,99,0.4,0.01\n" * 50)
    assert simsize.list_studies() == []


def test_drawn_values_stay_with_their_replicates(drawn):
    small_study.edit(Path("study.toml"), "p < 0.025", "p < 0.025 and effect > 0.3")
    text = "n,effect,p\n99,0.25,0.01\n99,0,0.01\n99,0.45,0.01\n99,0.5,0.3\n99,0.35,0.02\n"
    assert bring(drawn, text, dry_run=True).means == {"alternative.reject": {"min": 0.5, "max": 0.5}}


def test_drawn_values_and_failures_are_in_the_record(drawn):
    small_study.edit(Path("trial.py"), '"z": z', '"seen": effect')
    small_study.edit(Path("trial.py"), "    return", "    assert rng.random() > 0.2\n    return")
    drawn.run(budget=100, workers=1)
    drawn.export("own.json", what="replicates")
    worked = [row for row in json.loads(Path("own.json").read_bytes()) if not row["failure"]]
    assert [row["effect"] for row in worked] == [row["seen"] for row in worked] != []
    found = drawn.sensitivity({"n": 50}, {"alternative.effect.sd": [0.1, 0.2]}, replicates=30, workers=1)
    assert (
        [row.failed for row in drawn.evaluations(kind="sensitivity")]
        == [p.failed for p in found.points]
        != [0, 0]
    )
