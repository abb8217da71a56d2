"""The quick paths for long batches give just what the plain ones do."""

import math
import zlib

import numpy as np
import pytest

from simsize.evidence.batches import Batch
from simsize.question.statistics import exact_sum
from simsize.store import evaluations, pooled
from simsize.store.evaluations import Evaluation


@pytest.mark.parametrize("spread", [0, 1, 30, 200])
def test_a_long_sum_is_exactly_rounded(spread):
    rng = np.random.default_rng(spread)
    for size in (600, 1022, 20_000):
        values = rng.normal(size=size) * np.exp(rng.uniform(-spread, spread, size))
        for one in (
            values,
            np.abs(values),
            values - values.mean(),
            np.r_[values, -values, 1e-30],
            0 * values,
        ):
            assert exact_sum(one) == math.fsum(one)


def test_a_long_batch_is_one_zlib_stream_in_which_binary_columns_shrink():
    rng = np.random.default_rng(1)
    values = {"b": rng.normal(size=20_000), "reject": rng.integers(2, size=20_000).astype(float)}
    data = Evaluation(Batch(0, 20_000, values)).rows[1]["data"]
    assert zlib.decompress(data) == values["b"].tobytes() + values["reject"].tobytes()
    assert len(data) < 1.1 * values["b"].nbytes


def test_the_outcomes_of_a_long_point_keep_one_length_while_a_worker_fills_a_gap(desk, monkeypatch):
    for module in (pooled, evaluations):
        monkeypatch.setattr(module, "PIECE", 7)
    desk.order(30)
    first, late, last = (desk.claim(most=10) for _ in range(3))
    desk.complete(first), desk.complete(last)
    raw = desk.evidence().points[0].raw()
    assert len(raw["z"]) == 10
    desk.complete(late)
    assert len(raw["p"]) == 10
