import pytest

from simsize import InputError, SimsizeWarning
from tests.small_study import power


def test_evaluations_are_sorted_and_add_up(finished):
    rows = finished.evaluations()
    sizes = [row.design.n for row in rows]
    assert sizes == sorted(set(sizes))
    assert sum(row.replicates for row in rows) == 2000
    largest = max(rows, key=lambda row: row.replicates)
    assert largest.outcomes.reject.mean == pytest.approx(
        power(largest.design.n), abs=4 * largest.outcomes.reject.se
    )


@pytest.mark.parametrize(
    "where",
    [
        "n > 100 and reject >= 0.9",
        "participants > 200 and power >= 90% and scenario == alternative",
        "n > 100 and alternative.reject >= 0.9 and effect == 0.4 and scenario == 'alternative' and failed == 0",
    ],
)
def test_a_condition_selects_evaluations(finished, where):
    wanted = [row for row in finished.evaluations() if row.design.n > 100 and row.outcomes.reject.mean >= 0.9]
    assert 0 < len(wanted) < len(finished.evaluations())
    assert finished.evaluations(where) == wanted


@pytest.mark.parametrize(
    ("where", "message"), [("rejct > 0", "Did you mean 'reject'"), ("n + 1", "compares nothing")]
)
def test_a_bad_condition_is_explained(finished, where, message):
    with pytest.raises(InputError, match=message):
        finished.evaluations(where)


def test_predictions_come_from_any_stored_fit(finished):
    fits = finished.fits()
    now, early = (
        finished.predict({"n": 130}, fit=fit.fit)[0].quantities.power for fit in (fits[-1], fits[0])
    )
    assert now == finished.predict({"n": "130"})[0].quantities.power
    assert now.estimate == pytest.approx(power(130), abs=3 * now.sd)
    assert now.sd < early.sd
    with pytest.warns(SimsizeWarning, match="outside its range"):
        finished.predict({"n": 1000})


@pytest.mark.parametrize(
    ("design", "message"),
    [({"n": 16.25}, "whole numbers"), ({}, "no value for n"), ({"m": 1}, "not a design parameter")],
)
def test_a_bad_design_is_explained(finished, design, message):
    with pytest.raises(InputError, match=message):
        finished.predict(design)


def test_records_become_frames(finished):
    result = finished.results()
    frame = result.to_pandas()
    assert list(frame.columns) == [
        "n",
        "participants",
        "power",
        "power_low",
        "power_high",
        "simulated",
        "chosen",
        "cautions",
    ]
    assert frame["power_low"][0] == result.designs[0].constraints.power.low
    assert finished.evaluations().to_pandas()["replicates"].sum() == 2000
