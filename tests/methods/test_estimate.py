import json

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.evidence.batches import Batch
from simsize.methods import estimate
from tests.support.offline import OfflineStudy, question, vectorised


def by_index(job):
    """Outcomes that depend only on a replicate's index, however the requests are cut."""
    index = np.arange(job.start, job.start + job.count) + 1.0
    s = 7 * index % 11
    values = {"s": s + job.scenario.get("shift", 0), "big": 10 * s, "zero": 0 * s, "three": 0 * s + 3}
    values |= {"yes": index % 5 != 0, "gappy": np.where(index % 2, np.nan, 7 * index / 2 % 11)}
    values |= {"centred": s - 5, "spike": np.where(index == 25, 500, s)}
    return Batch(job.start, job.count, {name: np.asarray(v, dtype=float) for name, v in values.items()})


def asking(quantities, **keys):
    return question(**{"scenarios": {"a": {}, "b": {"shift": 2}}, "estimate": quantities, **keys})


def answer(quantities, budget=100_000, block=1, **keys):
    return OfflineStudy(by_index, 1, block).run(asking(quantities, **keys), budget).answer


def omega(of, bound=1):
    return {"of": of, "omega": bound, "run_length": 10}


@pytest.mark.parametrize("block", [1, 7, 1000])
def test_the_count_and_the_estimate_do_not_depend_on_the_blocks(block):
    found = answer({"s": omega("a.s")}, block=block)
    assert (found.status, found.details["replicates_used"]) == ("solved", 285)
    assert found.designs[0].constraints["s"].estimate == pytest.approx(np.mean(7 * np.arange(1, 286) % 11))


def test_checking_starts_at_the_minimum():
    assert answer({"y": omega("a.three") | {"minimum": 75}}).details["replicates_used"] == 85


def test_the_slowest_outcome_sets_the_count_for_all():
    rows = answer({"s": omega("a.s"), "big": omega("a.big")}).details["quantities"]
    assert rows["s"]["replicates"] == rows["big"]["replicates"] == 2815


def test_the_count_the_settings_and_the_error_are_always_reported():
    found = answer({"s": omega("a.s")})
    row = found.details["quantities"]["s"]
    assert (row["rule"], row["omega"], row["run_length"], row["minimum"]) == ("omega", 1, 10, 30)
    assert row["monte_carlo_error"] == pytest.approx(np.sqrt(10 / 285), rel=0.01)
    assert "(omega 1, run_length 10, minimum 30): met at 285 replicates" in found.notes[1]
    assert "Monte Carlo error 0.19" in found.notes[1]
    assert "does not control precision" in found.notes[2]
    assert found.details["trace"]["s"]["replicates"][-1] == 285
    json.dumps(found.details, allow_nan=False)


def test_the_default_is_a_half_width_of_one_point_for_a_yes_no_outcome():
    found = answer({"power": "a.yes"})
    power = found.designs[0].constraints["power"]
    assert found.details["quantities"]["power"]["rule"] == "half-width"
    assert 0.00999 < (power.high - power.low) / 2 <= 0.01


def test_shared_options_fill_in_what_an_entry_leaves_open():
    shared = {"estimate": {"omega": 1, "run_length": 10}}
    rows = answer({"s": "a.s", "t": {"of": "a.s", "half_width": 1}}, options=shared).details["quantities"]
    assert [(row["rule"], row["replicates"]) for row in rows.values()] == [
        ("omega", 285),
        ("half-width", 285),
    ]


def test_a_short_budget_is_undecided_and_its_forecast_is_enough():
    study, asked = OfflineStudy(by_index, 1), asking({"power": "a.yes"})
    found = study.run(asked, 1000).answer
    assert (found.status, study.spent) == ("undecided", 1000)
    more = int(found.notes[0].split("Roughly ")[1].split()[0].replace(",", ""))
    assert study.run(asked, 1000 + round(1.02 * more)).answer.status == "solved"
    assert study.spent < 6500


def test_a_looser_rule_is_answered_from_the_stored_replicates():
    study = OfflineStudy(by_index, 1)
    study.run(asking({"s": omega("a.s", 0.1)}), 100_000)
    assert study.run(asking({"s": omega("a.s", 1)}), study.spent).answer.details["replicates_used"] == 285


def test_an_empty_history_has_no_estimate():
    found = answer({"s": omega("a.s"), "ratio": "a.s / b.s"}, budget=0)
    assert (found.status, found.designs) == ("undecided", ())


@pytest.mark.parametrize(
    ("entry", "status", "note"),
    [
        (omega("a.zero"), "undecided", "was 0 in every replicate"),
        (omega("a.centred"), "undecided", "cannot be told from 0"),
        (omega("a.three"), "solved", "did not vary"),
        (omega("a.yes"), "solved", "a lucky run"),
        ({"of": "a.spike", "half_width": 10}, "solved", "tails so heavy"),
        ({"of": "a.s", "half_width": 2}, "solved", "rests on few replicates"),
        (omega("a.s") | {"unitless": True}, "solved", "Unitless variant"),
    ],
)
def test_each_weakness_of_a_rule_gets_its_own_note(entry, status, note):
    found = answer({"y": entry}, budget=3000)
    assert found.status == status
    assert any(note in text for text in found.notes)
    assert "budget" not in found.notes[0] and "more may be enough" not in found.notes[0]


def test_failed_replicates_need_a_policy_and_then_never_count_as_a_pass():
    with pytest.raises(InputError, match='on_failure = "drop"'):
        answer({"s": omega("a.gappy")})
    details = answer({"s": omega("a.gappy")}, on_failure="drop").details
    assert (details["replicates_used"], details["quantities"]["s"]["replicates"]) == (570, 285)


def test_a_ratio_across_scenarios_is_covered_by_its_interval():
    simulate = vectorised(lambda rng, replicates, shift=0: {"y": rng.normal(4 + shift, 1, replicates)})
    asked = asking({"ratio": {"of": "b.y / a.y", "half_width": 0.03}})
    found = [OfflineStudy(simulate, seed, 2000).run(asked, 10_000).answer for seed in range(50)]
    limits = [each.designs[0].constraints["ratio"] for each in found]
    assert sum(each.low <= 1.5 <= each.high for each in limits) >= 44
    assert np.std([each.estimate for each in limits]) == pytest.approx(0.03 / 1.96, rel=0.3)


def test_an_odd_budget_is_shared_evenly_between_scenarios():
    study = OfflineStudy(by_index, 1, block=25)
    found = study.run(asking({"gap": {"of": "b.s - a.big", "half_width": 0.001}}), 1001).answer
    assert (study.spent, found.details["replicates_used"]) == (1000, 500)


@pytest.mark.parametrize(
    ("entry", "keys", "message"),
    [
        ({"of": "a.s", "omega": 1, "half_width": 1}, {}, "two rules"),
        ({"of": "a.s", "run_length": 5}, {}, "belongs to the Omega test"),
        ({"of": "a.s", "halfwidth": 1}, {}, "Did you mean 'half_width'"),
        ({"of": "a.s", "half_width": 0}, {}, "estimate.y.half_width"),
        (omega("a.s / b.s"), {}, "no value in a single replicate"),
        ("a.s", {"design": {"n": {"min": 1, "max": 5}}}, "Give it one value"),
        ("a.s", {"design": {"n": 5}, "constraints": {"small": "n < 3"}}, "breaks"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(entry, keys, message):
    with pytest.raises(InputError, match=message):
        estimate.check(asking({"y": entry}, **keys))
