"""Means and variances after each replicate in turn, so that no cut into batches can change them.

NaN marks a replicate that is left out. A function of several means is linearised (the delta method).
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Floats
from simsize.stats.delta import OfMeans, gradient
from simsize.stats.intervals import Limits, student_t, wilson


@dataclass(frozen=True)
class Running:
    """One quantity. Entry i describes replicates 0 to i. Shapes (replicates,).

    `count` leaves missing values out, `variance` is that of one replicate, and `binary` says whether every
    value so far was 0 or 1.
    """

    count: NDArray[np.int64]
    mean: Floats
    variance: Floats
    binary: NDArray[np.bool_]

    @classmethod
    def of(cls, values: Floats) -> "Running":
        """The mean of `values`, shape (replicates,)."""
        column = _Column.of(values)
        binary = np.logical_and.accumulate(~column.present | (values == 0) | (values == 1))
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = np.maximum(column.products(column), 0) / (column.count - 1)
        return cls(column.count, column.mean, np.where(column.count > 1, variance, np.nan), binary)

    @classmethod
    def of_function(cls, function: OfMeans, values: Floats) -> "Running":
        """A function of the column means of `values`, shape (replicates, terms)."""
        columns = [_Column.of(column) for column in values.T]
        means = np.column_stack([column.mean for column in columns])
        count = np.min([column.count for column in columns], axis=0)
        slopes, total = gradient(function, means), np.zeros(len(values))
        with np.errstate(invalid="ignore", divide="ignore"):
            for (i, one), (j, other) in combinations_with_replacement(enumerate(columns), 2):
                covariance = one.products(other) / one.count / other.count
                total += (1 if i == j else 2) * slopes[:, i] * slopes[:, j] * covariance
            variance = np.where(count > 1, np.maximum(total, 0) * count * count / (count - 1), np.nan)
        return cls(count, function(means), variance, np.zeros(len(values), dtype=bool))

    @classmethod
    def final(cls, values: Floats, function: OfMeans | None = None) -> "Running":
        """Only the last entry of `of_function`, or without a function of `of` for the one column. It is far quicker."""
        present = np.isfinite(values.T)
        if not len(values) or not present.any(axis=1).all():
            return (cls.of_function(function, values) if function else cls.of(values[:, 0]))[-1:]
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
        return cls(count, np.reshape(function(means) if function else means, 1), variance, np.array([binary]))

    def __getitem__(self, which: slice) -> "Running":
        return Running(self.count[which], self.mean[which], self.variance[which], self.binary[which])

    def limits(self, confidence: float) -> Limits:
        """Wilson's interval while the values are all 0 or 1, and otherwise the t interval."""
        yes, no = self.binary, ~self.binary
        low, high = np.empty((2, len(yes)))
        successes = np.round(np.nan_to_num(self.mean[yes]) * self.count[yes])
        low[yes], high[yes] = wilson(successes, self.count[yes], confidence)
        low[no], high[no] = student_t(self.mean[no], self.variance[no], self.count[no], confidence)
        return low, high


@dataclass(frozen=True)
class _Column:
    """Values less the first of them, which keeps sums of squares accurate under a large offset."""

    present: NDArray[np.bool_]
    shifted: Floats
    count: NDArray[np.int64]
    drift: Floats  # the running mean of `shifted`
    mean: Floats

    @classmethod
    def of(cls, values: Floats) -> "_Column":
        present = np.isfinite(values)
        origin = values[present.argmax()] if present.any() else 0.0
        shifted, count = np.where(present, values - origin, 0.0), np.cumsum(present)
        with np.errstate(invalid="ignore"):
            drift = np.cumsum(shifted) / count
            mean = (np.cumsum(shifted) + origin * count) / count  # exactly 0 when whole numbers cancel
        return cls(present, shifted, count, drift, mean)

    def products(self, other: "_Column") -> Floats:
        """The running sum of centred products, over the replicates that have both values."""
        return np.asarray(
            np.cumsum(self.shifted * other.shifted)
            - self.drift * np.cumsum(other.shifted * self.present)
            - other.drift * np.cumsum(self.shifted * other.present)
            + self.drift * other.drift * np.cumsum(self.present & other.present)
        )
