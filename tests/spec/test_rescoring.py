"""Design parameters that only outcomes use."""

from dataclasses import replace

import numpy as np
import pytest

from simsize.evidence.batches import Batch, Problem
from simsize.evidence.history import History, Point
from simsize.evidence.pooling import given_name, outcomes_of
from simsize.question.statistics import Summary
from simsize.records import IMPORTED, MAIN
from tests.support import offline

QUESTION = replace(
    offline.question(
        design={
            "n": {"min": 10, "max": 50},
            "c": {"min": 1.5, "max": 2.5},
            "price": {"min": 1.0, "max": 2.0},
        },
        scenarios={"null": {"effect": 0}},
        outcomes={"margin": "z - c", "reject": "margin > 0", "unused": "price"},
        minimize={"cost": "n * price"},
        constraints={"type_1": "null.reject <= 0.05"},
    ),
    accepts=("n", "effect"),
)


def point(n, c, values, stream=MAIN, failures=()):
    design = {"n": n, "c": c, "price": 1.0}
    batch = Batch(0, len(next(iter(values.values()))), values, failures)
    raw = outcomes_of(batch, design, QUESTION.outcomes)
    summaries = {name: Summary.of(column) for name, column in raw.items()}
    return Point(design, "null", stream, batch.count, summaries, lambda: raw, lambda: [batch])


def test_only_a_signature_that_cannot_receive_a_parameter_frees_it():
    assert QUESTION.outcome_only == ("c",)
    assert replace(QUESTION, accepts=None).outcome_only == ()
    assert replace(QUESTION, accepts=("n", "c")).outcome_only == ()


@pytest.mark.parametrize("policy", ["count-against", "drop"])
def test_every_replicate_of_a_trial_is_scored_once_at_each_setting(policy):
    z = np.round(np.random.default_rng(1).normal(1.5, 1, 900), 1)
    z[[3, 500]] = np.nan
    counts = {given_name("reject", QUESTION.outcomes): np.ones(40)}
    points = (
        point(20, 1.6, {"z": z[:400]}, failures=(Problem(3, "error"),)),
        point(30, 1.6, {"z": z + 5}),
        point(20, 2.2, {"z": z[400:]}),
        point(20, 2.0, {"z": z + 5}, "verify"),
        point(20, 2.0, counts, IMPORTED),
    )
    history, term = History(replace(QUESTION, on_failure=policy), points), QUESTION.terms[0]
    assert history.trials("null") == [{"n": 20, "price": 1.0}, {"n": 30, "price": 1.0}]
    levels = np.linspace(1.5, 2.5, 7)
    found = history.sample_over(term, points[0].design, {"c": levels})
    against = 2 * (policy == "count-against")
    assert found.binary and set(found.count) == {898 + against}
    np.testing.assert_allclose(found.mean * found.count, (z[:, None] > levels).sum(axis=0) + against)
    assert history.unscorable(term).count.tolist() == [40]


def test_a_continuous_outcome_gets_the_moments_of_a_plain_summary():
    z, term = (
        np.random.default_rng(2).gamma(2, size=300).round(1),
        replace(QUESTION.terms[0], outcome="margin"),
    )
    history = History(QUESTION, (point(20, 1.6, {"z": z}),))
    found, expected = (
        history.sample_over(term, {"n": 20, "price": 1.0}, {"c": np.array([2.0])}),
        Summary.of(z - 2),
    )
    assert (found.mean[0], found.variance[0], found.skewness[0], found.minimum) == pytest.approx(
        (expected.mean, expected.variance, expected.skewness, expected.minimum)
    )


@pytest.mark.parametrize("outcome", ["reject", "margin"])
def test_a_long_trial_is_scored_in_pieces_to_the_same_moments(outcome, monkeypatch):
    z, term = np.random.default_rng(3).gamma(2, size=(3, 200)), replace(QUESTION.terms[0], outcome=outcome)
    points = tuple(point(20, c, {"z": part}) for c, part in zip((1.6, 1.8, 2.0), z, strict=True))

    def scored():
        return History(QUESTION, points).sample_over(term, points[0].design, {"c": np.array([1.7, 2.4])})

    whole = scored()
    monkeypatch.setattr("simsize.evidence.pooling._REPLICATES_AT_ONCE", 150)
    for name, found in vars(scored()).items():
        np.testing.assert_allclose(found, getattr(whole, name), rtol=1e-12)
