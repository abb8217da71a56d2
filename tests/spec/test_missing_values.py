"""What a missing, infinite or not yet returned value does to an answer."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import simsize
from simsize.evidence.batches import Batch, Job
from simsize.evidence.pooling import failures_in, outcomes_of
from simsize.question.expressions import Expression
from simsize.question.statistics import LEFT_OUT, Summary
from simsize.store import evaluations, pooled
from tests import small_study
from tests.support import offline

KEYS = {
    "design": {"n": {"min": 10, "max": 400}},
    "scenarios": {"alt": {"effect": 0.4}},
    "minimize": {"size": "n"},
    "constraints": {"power": "alt.reject >= 0.9"},
}
EARLY = {"reject": "z1 > 2.797 or z2 > 1.977"}


def outcome(text, imported=False, **columns):
    batch = Batch(0, len(next(iter(columns.values()))), {k: np.array(v, float) for k, v in columns.items()})
    return outcomes_of(batch, {}, {"y": Expression.parse(text)}, imported).get("y")


def test_and_and_or_follow_three_valued_logic():
    a, b = np.transpose(list(itertools.product([1, 0, math.nan], repeat=2)))
    nan = math.nan
    np.testing.assert_array_equal(outcome("a or b", a=a, b=b), [1, 1, 1, 1, 0, nan, 1, nan, nan])
    np.testing.assert_array_equal(outcome("a and b", a=a, b=b), [1, 0, nan, 0, 0, 0, nan, 0, nan])


def test_a_name_that_was_not_returned_is_missing_but_one_that_a_table_lacks_is_unknown():
    np.testing.assert_array_equal(outcome("a > 2 or b > 2", a=[3, 1]), [1, math.nan])
    assert outcome("a > 2 or b > 2", imported=True, a=[3, 1]) is None
    assert outcome("b > 2", a=[3, 1]) is None
    assert outcome("b == 't'", a=[3, 1]) is None


def test_an_infinity_is_missing_whether_returned_or_computed():
    np.testing.assert_array_equal(outcome("z > 2", z=[math.inf, -math.inf, 3]), [math.nan, math.nan, 1])
    np.testing.assert_array_equal(outcome("b / se > 2", b=[1, 1], se=[0, 0.1]), [math.nan, 1])


def test_a_replicate_fails_only_if_a_needed_outcome_is_undecided():
    batch = Batch(5, 3, {"z1": np.array([3.0, 1, 1]), "z2": np.array([math.nan, 2.5, math.nan])})
    found = failures_in(
        offline.question(**KEYS, outcomes=EARLY), Job({"n": 9}, {"effect": 0.4}, 1, 5, 3), batch
    )
    assert (found.failed, found.messages[0].replicate) == (1, 7)


def test_a_trial_that_stops_early_needs_no_second_statistic():
    def simulate(n, effect, rng, replicates):
        z1, later = rng.normal(effect * (n / 4) ** 0.5, 1, (2, replicates))
        return {"z1": z1, "z2": np.where(z1 > 2.797, np.nan, (z1 + later) / 2**0.5)}

    study = offline.OfflineStudy(offline.vectorised(simulate), seed=1)
    answer = study.run(offline.question(**KEYS, outcomes=EARLY), 3000).answer
    assert 130 <= answer.designs[0].design["n"] <= 150


def test_merged_summaries_have_the_moments_and_extremes_of_the_whole():
    values = np.append(np.random.default_rng(1).lognormal(size=300), [1.0, 1.0, 0.0, math.nan, LEFT_OUT])
    whole = Summary.of(values)
    merged = Summary.of(values[:7]).merge(Summary.of(values[7:300])).merge(Summary.of(values[300:]))
    for summary in (whole, merged):
        assert (summary.count, summary.left_out, summary.minimum) == (303, 1, 0)
        assert summary.skewness == pytest.approx(stats.skew(values[:303]))
        assert summary.tied == pytest.approx(1 / 303)


def test_a_large_point_is_read_in_pieces_to_the_same_summary_and_values(finished, monkeypatch):
    def gathered():
        snapshot = finished._stored.snapshot()
        question = offline.question(
            **KEYS | {"minimize": {"spread": "sd(alt.z)"}}, outcomes={"reject": "z > 2"}
        )
        return pooled.gather(finished._stored.database, snapshot, question).points

    whole = gathered()
    raws = [point.raw() for point in whole]
    for module in (pooled, evaluations):
        monkeypatch.setattr(module, "PIECE", 37)
    assert max(point.replicates for point in whole) > 3 * 37
    for one, raw, other in zip(whole, raws, gathered(), strict=True):
        assert max(batch.count for batch in other.batches()) <= 37
        assert set(raw) >= {"z", "reject", "variance(z)"}
        np.testing.assert_equal(dict(other.raw()), raw)
        assert (one.replicates, one.outcomes["reject"]) == (other.replicates, other.outcomes["reject"])
        assert one.outcomes["z"].variance == pytest.approx(other.outcomes["z"].variance, nan_ok=True)


def test_when_failures_decide_the_answer_a_caution_gives_the_one_without_them(tmp_path):
    simulator = small_study.SIMULATOR.replace("    z =", "    assert rng.random() > 0.2\n    z =")
    with simsize.load_study(small_study.write(tmp_path, simulator), tmp_path / "s.db") as study:
        result = study.run(workers=1)
        dropped = study.revise(on_failure="drop")
    assert not result.designs
    [caution] = [one for one in result.to_dict()["cautions"] if one["code"] == "many-failures"]
    assert f"give n={dropped.designs[0].design.n}," in caution["text"]
    assert dropped.designs[0].design.n >= 0.97 * small_study.smallest(0.9)


def test_replicates_from_before_an_analysis_was_added_are_left_out_of_it(finished, tmp_path):
    small_study.edit(
        tmp_path / "trial.py", '"z": z', '"z": z, "adjusted": z + 0.15 * effect * math.sqrt(n / 2)'
    )
    small_study.edit(tmp_path / "study.toml", "p < 0.025", "adjusted > 1.96")
    result = finished.run(workers=1, same_simulator=True, more=3000)
    assert result.failed == sum(row.failed for row in finished.evaluations()) == 0
    assert 97 <= result.designs[0].design.n <= 115
    with pytest.raises(simsize.InputError, match="Did you mean 'adjusted'"):
        finished.revise(outcomes={"reject": "z > 3 or adjustd > 1.96"})
