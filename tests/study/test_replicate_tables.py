"""The CSV of replicates."""

import io

import numpy as np

from simsize.evidence.batches import Batch
from simsize.transfer.export import ReplicateRows, write_replicates


def test_numbers_of_every_size_are_written_as_python_writes_them():
    rng = np.random.default_rng(1)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-20, 20, 5000)
    values[:9] = 0.0, -0.0, 1e-4, 1e15, 1e16, 120.0, 0.1, np.nan, -np.inf
    file = io.StringIO()
    write_replicates([ReplicateRows(Batch(0, 5000), {"replicate": np.arange(5000), "x": values})], file)
    expected = [f"{i},{repr(x) if np.isfinite(x) else ''}," for i, x in enumerate(values.tolist())]
    assert file.getvalue().splitlines() == ["replicate,x,failure", *expected]
