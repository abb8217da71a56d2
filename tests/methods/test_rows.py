"""Replicates that are read a piece at a time."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from simsize.evidence.batches import Batch, DiscardedError, recut
from simsize.evidence.history import History
from simsize.methods import estimate, rows
from simsize.question.statistics import LEFT_OUT, Summary
from simsize.records import IMPORTED, Allowance, Request
from tests.support.offline import OfflineStudy, question, vectorised

SCENARIOS = {"a": {"shift": 2}, "b": {"shift": 3}}
EVERY_KIND = {
    "mean": "a.x",
    "coverage": "a.covered",
    "gappy": "a.gappy",
    "spread": "sd(a.gappy)",
    "upper": "quantile(b.x, 0.9)",
    "given": "mean_if(a.y, a.covered)",
    "ratio": "a.y / a.x",
    "reduction": "1 - sd(a.x) ** 2 / sd(a.y) ** 2",
    "larger": "max(a.x, a.y) - b.gappy",
}


@vectorised
def simulate(shift, rng, replicates):
    x = rng.normal(shift, 1, replicates)
    gappy = np.where(rng.random(replicates) < 0.3, np.nan, x)
    return {"x": x, "y": x + rng.exponential(size=replicates), "covered": x < shift + 1, "gappy": gappy}


def history_of(quantities, count, **options):
    asked = question(
        scenarios=SCENARIOS, estimate=quantities, on_failure="drop", options={"estimate": options}
    )
    study = OfflineStudy(simulate, 1)
    for name, more in (("a", 0), ("b", 50)):
        study.evaluate(asked, Request({}, name, count + more))
    return study.history(asked)


def with_opening(history):
    """Some imported replicates, and some from before the simulator returned y."""
    main, other = history.points
    raw = {name: values[:70] for name, values in other.raw().items()}
    imported = replace(other, stream=IMPORTED, replicates=70, raw=lambda: raw)
    (batch,) = main.batches()
    y = np.where(np.arange(batch.count) < 90, LEFT_OUT, batch.values["y"])
    batch, outcomes = replace(batch, values={**batch.values, "y": y}), {**main.outcomes, "y": Summary.of(y)}
    late = replace(main, outcomes=outcomes, batches=lambda size: recut([batch], batch.count, size))
    return History(history.question, (late, other, imported))


def leaves(value):
    if isinstance(value, dict):
        value = list(value.values())
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, list) else [value]


def planned(history):
    step = estimate.plan(history.question, history, Allowance(10**8, 0, 1))
    limits = [vars(found) for found in step.answer.designs[0].constraints.values()]
    return leaves(
        [step.answer.details, limits, list(step.answer.notes), [r.replicates for r in step.requests]]
    )


@pytest.mark.parametrize("arrange", [lambda history: history, with_opening])
@pytest.mark.parametrize(
    ("quantities", "options"),
    [
        (EVERY_KIND, {"replicates": 400}),
        (EVERY_KIND, {"half_width": 0.3}),
        (EVERY_KIND, {"half_width": 0.01}),
        ({"gappy": "a.gappy", "gap": "b.gappy - a.y"}, {"omega": 8, "run_length": 45}),
        ({"gappy": "a.gappy", "gap": "b.gappy - a.y"}, {"omega": 0.01, "run_length": 45}),
    ],
)
def test_an_estimate_does_not_depend_on_the_size_of_the_pieces(quantities, options, arrange, monkeypatch):
    history = arrange(history_of(quantities, 450, **options))
    whole = [pytest.approx(leaf, rel=1e-7) if isinstance(leaf, float) else leaf for leaf in planned(history)]
    monkeypatch.setattr(rows, "PIECE", 37)
    assert planned(history) == whole


def test_a_long_cell_holds_no_more_than_two_of_its_columns_at_once(monkeypatch):
    count = 100_000
    history = history_of({"ratio": "a.y / b.x", "upper": "quantile(a.x, 0.9)"}, count, half_width=1e-9)
    points = [
        replace(point, raw=None, batches=lambda size, p=point: recut(p.batches(), p.replicates, size))
        for point in history.points
    ]
    monkeypatch.setattr(rows, "PIECE", 2000)
    tracemalloc.start()
    try:
        planned(History(history.question, tuple(points)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.6 * 8 * count


def test_replicates_that_vanish_while_they_are_read_are_not_taken_for_fewer():
    with pytest.raises(DiscardedError, match="discarded"):
        list(recut([Batch(0, 5, {"x": np.arange(5.0)})], 8, 4))
