"""Means and variances after each replicate in turn, so that no cut into batches can change them.

NaN marks a replicate that is left out. A function of several means is linearised (the delta method).
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simsize.question.expressions import Floats
from simsize.stats.delta import OfMeans, gradient
from simsize.stats.intervals import Limits, student_t, wilson


@dataclass(frozen=True)
class Running:
    """One quantity. Each entry describes the first `row` replicates. Shapes (entries,).

    `count` leaves missing values out, `variance` is that of one replicate, and `binary` says whether every
    value so far was 0 or 1.
    """

    row: NDArray[np.int64]
    count: NDArray[np.int64]
    mean: Floats
    variance: Floats
    binary: NDArray[np.bool_]

    @classmethod
    def of(cls, values: Floats) -> "Running":
        """The mean of `values`, shape (replicates,)."""
        return RunningSums().add(values[:, None])

    @classmethod
    def final(cls, values: Floats, function: OfMeans | None = None) -> "Running":
        """Only the last entry of `RunningSums(function).add(values)`. It is far quicker."""
        present = np.isfinite(values.T)
        if not len(values) or not present.any(axis=1).all():
            return RunningSums(function).add(values)[-1:]
        counts = np.array(list(map(np.count_nonzero, present)))
        means, centred = np.empty(len(present)), np.zeros(present.shape)
        for term, (column, kept) in enumerate(zip(values.T, present, strict=True)):
            rows = slice(None) if counts[term] == len(column) else kept
            seen = column[rows]
            shifted = seen - seen[0]
            drift = shifted.sum()
            means[term] = (drift + seen[0] * len(seen)) / len(seen)
            centred[term, rows] = shifted - drift / len(seen)
        count = counts.min(keepdims=True)
        slopes = gradient(function, means) if function else np.ones(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            total = np.square(sum(map(np.multiply, centred, slopes / counts))).sum()
            variance = np.where(count > 1, total * count * count / (count - 1), np.nan)
        binary = function is None and bool(((seen == 0) | (seen == 1)).all())
        mean = np.reshape(function(means) if function else means, 1)
        return cls(np.array([len(values)]), count, mean, variance, np.array([binary]))

    def __getitem__(self, which: slice | NDArray[np.bool_]) -> "Running":
        return Running(*(entries[which] for entries in vars(self).values()))

    def then(self, later: "Running") -> "Running":
        return Running(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))

    def thinned(self, memory: int, rows: ArrayLike = ()) -> "Running":
        """The entries of the last `memory` values that were not missing, the very last, and those of some `rows`."""
        kept = np.isin(self.row, rows)
        kept[np.flatnonzero(np.diff(self.count, prepend=0))[::-1][:memory]] = True
        kept[-1:] = True
        return self[kept]

    @property
    def standard_error(self) -> float:
        """At the last entry."""
        return math.sqrt(self.variance[-1] / self.count[-1]) if self.count[-1:].sum() > 1 else math.nan

    def limits(self, confidence: float) -> Limits:
        """Wilson's interval while the values are all 0 or 1, and otherwise the t interval."""
        low, high = np.empty((2, len(self.binary)))
        if (yes := self.binary).any():
            successes = np.round(np.fmax(self.mean[yes], 0) * self.count[yes])
            low[yes], high[yes] = wilson(successes, self.count[yes], confidence)
        if (no := ~self.binary).any():
            low[no], high[no] = student_t(self.mean[no], self.variance[no], self.count[no], confidence)
        return low, high


class RunningSums:
    """Follows the mean of one column, or a `function` of the means of several, from one piece of them to the next.

    Each column's first value is taken from all, which keeps sums of squares accurate under a large offset.
    """

    def __init__(self, function: OfMeans | None = None) -> None:
        self._function = function
        self._origins: dict[int, float] = {}
        self._sums: dict[Hashable, NDArray[Any]] = {}

    def add(self, table: Floats) -> Running:
        """An entry for each of these further replicates, shape (replicates, terms)."""
        values = np.ascontiguousarray(table.T)
        present = np.isfinite(values)
        for term in np.flatnonzero(present.any(axis=1)).tolist():
            self._origins.setdefault(term, values[term, present[term].argmax()])
        origins = np.array([[self._origins.get(term, 0.0)] for term in range(len(values))])
        shifted = np.where(present, values - origins, 0.0)
        counts, totals = self._summed("counts", present), self._summed("totals", shifted)
        count, rows = counts.min(axis=0), self._summed("rows", np.ones(len(table), dtype=np.int64))

        def products(i: int, j: int) -> Floats:
            """The sums of centred products, over the replicates that have both values."""
            terms = [shifted[i] * shifted[j], shifted[j] * present[i], shifted[i] * present[j]]
            both, second, first, pairs = self._summed((i, j), np.array([*terms, present[i] & present[j]]))
            return np.asarray(both - drifts[i] * second - drifts[j] * first + drifts[i] * drifts[j] * pairs)

        with np.errstate(invalid="ignore", divide="ignore"):
            drifts = totals / counts
            means = (totals + origins * counts) / counts  # exactly 0 when whole numbers cancel
            if self._function is None:
                variance = np.maximum(products(0, 0), 0) / (count - 1)
                others = self._summed("others", present[0] & (values[0] != 0) & (values[0] != 1))
                return Running(rows, count, means[0], np.where(count > 1, variance, np.nan), others == 0)
            slopes, total = gradient(self._function, means.T), np.zeros(len(table))
            for i, j in combinations_with_replacement(range(len(values)), 2):
                covariance = products(i, j) / counts[i] / counts[j]
                total += (1 if i == j else 2) * slopes[:, i] * slopes[:, j] * covariance
            variance = np.where(count > 1, np.maximum(total, 0) * count * count / (count - 1), np.nan)
        return Running(rows, count, self._function(means.T), variance, np.zeros(len(table), dtype=bool))

    def _summed(self, key: Hashable, values: NDArray[Any]) -> NDArray[Any]:
        """Sums along the last axis, which go on from those of this key in the piece before."""
        before = self._sums.get(key, np.zeros((*values.shape[:-1], 1), dtype=np.int64))
        sums = np.cumsum(np.concatenate([before, values], axis=-1), axis=-1)
        self._sums[key] = sums[..., -1:].copy()
        return sums[..., 1:]
