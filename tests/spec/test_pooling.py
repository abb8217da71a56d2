import itertools
import statistics
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simsize.evidence.batches import DRAWN, Batch, Problem
from simsize.evidence.ledger import Message
from simsize.evidence.pooling import PointSummary, Summary, distinct, given_name, outcomes_of
from simsize.question.measures import Mistakes, read_outcomes

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
DEFINITIONS = read_outcomes({"reject": "x < a", "both": "reject * x"}, Mistakes())
numbers = st.floats(-1e12, 1e12).map(lambda x: round(x, 6)) | st.sampled_from([0.0, 1.0])
replicates = st.lists(numbers | st.sampled_from([np.nan, np.inf, None]), min_size=1, max_size=40)
cuts = st.sets(st.integers(1, 39))


def pieces(values, places):
    edges = [0, *sorted(place for place in places if place < len(values)), len(values)]
    return [(start, values[start:end]) for start, end in itertools.pairwise(edges)]


def pool(values, places=()):
    """None is a replicate that raised. A batch in which all did has no column, as a simulator's has none."""
    batches = [
        Batch(
            start,
            len(part),
            {"x": np.array(part, dtype=float)} if set(part) != {None} else {},
            tuple(Problem(start + i, "raised") for i, value in enumerate(part) if value is None),
        )
        for start, part in pieces(values, places)
    ]
    return PointSummary.of(batches, outcomes_of(Batch.join(batches), {"a": 0.5}, DEFINITIONS), ["reject"])


@seeded
@given(replicates, cuts)
def test_a_pool_does_not_depend_on_the_cut_even_in_its_last_bit(values, places):
    whole = pool(values)
    assert repr(pool(values, places)) == repr(whole)
    assert (
        whole.failed
        == (~np.isfinite(np.array(values, dtype=float))).sum()
        == sum(m.count for m in whole.messages)
    )


@seeded
@given(st.lists(numbers, min_size=2, max_size=40), st.randoms(use_true_random=False))
def test_a_summary_agrees_with_exact_arithmetic_in_any_order(values, random):
    summary = Summary.of(np.array(values))
    assert summary == Summary.of(np.array(random.sample(values, len(values))))
    assert summary.mean == pytest.approx(statistics.mean(values), rel=1e-14)
    assert summary.variance == pytest.approx(statistics.variance(values), rel=1e-9, abs=1e-7)


@seeded
@given(st.lists(st.integers(-1000, 1000) | st.integers(0, 1), min_size=2, max_size=40), cuts)
def test_merged_summaries_agree_with_the_summary_of_the_whole(values, places):
    whole = Summary.of(np.array(values, dtype=float))
    parts = (Summary.of(np.array(part, dtype=float)) for _, part in pieces(values, places))
    merged = reduce(Summary.merge, parts, Summary())
    assert (merged.count, merged.binary) == (whole.count, whole.binary)
    assert (merged.mean, merged.variance) == pytest.approx((whole.mean, whole.variance), abs=1e-9)


def test_a_large_offset_does_not_swamp_the_variance():
    assert Summary.of(1e9 + np.array([1.0, 2.0, 3.0])).variance == 1


def test_a_nan_fails_only_the_outcomes_that_use_it_and_an_error_fails_all():
    values = {"p": [0.01, np.nan, np.nan], "size": [5, 6, np.nan], DRAWN + "effect": [1, -1, 1]}
    batch = Batch(0, 3, {name: np.array(v, dtype=float) for name, v in values.items()}, (Problem(2, "no"),))
    definitions = read_outcomes({"reject": "p < 0.05", "good": "effect > 0", "absent": "q < 1"}, Mistakes())
    outcomes = outcomes_of(batch, {"effect": {"distribution": "normal"}}, definitions)
    assert list(outcomes) == ["p", "size", "reject", "good"]
    np.testing.assert_array_equal(
        [outcomes["reject"], outcomes["good"]], [[1, np.nan, np.nan], [1, 0, np.nan]]
    )
    assert [PointSummary.of([batch], outcomes, [name]).failed for name in ("size", "reject")] == [1, 2]


def test_imported_counts_stand_only_for_the_definition_that_they_were_made_under():
    old, respelt, new = (
        read_outcomes({"reject": text}, Mistakes()) for text in ("p < 0.025", "p<2.5%", "p < 0.005")
    )
    batch = Batch(0, 2, {given_name("reject", old): np.array([1.0, 0.0])})
    assert outcomes_of(batch, {}, respelt)["reject"].tolist() == [1, 0]
    assert outcomes_of(batch, {}, new) == {}


def test_rare_messages_share_one_entry_and_no_count_is_lost():
    merged = distinct([Message("failure", f"error {i % 30}", 1, i) for i in range(100)], most=5)
    assert [message.count for message in merged] == [4] * 5 + [80]
