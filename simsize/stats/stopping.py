"""When there are enough replicates: the interval half-width rule, and the Omega test.

The Omega test is that of Lofgren, Myers and Fefferman, "When is Enough Enough?". With m and v the mean and
variance of the first x replicates, Z(x) = 100 v / |m|, and dZ is the absolute change that one more makes.
Both rules look after every replicate, in replicate order, so the count does not depend on the batches.

They read `Running` means and variances, in which NaN marks a replicate that is left out. A function of several means
is linearised (the delta method).
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simsize.question.expressions import Floats
from simsize.stats.intervals import Limits, OfMeans, gradient, normal_quantile, student_t, t_quantile, wilson

YES_NO_HALF_WIDTH = 0.01
SHARE_OF_SD = 0.02  # what 0.01 is to a binary outcome at its most variable
CALM = 1000  # replicates without any variation before an interval of no width is believed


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


@dataclass(frozen=True)
class HalfWidth:
    """Stop when the confidence interval is at most twice `half_width` wide.

    Args:
        half_width: By default, 0.01 for a binary outcome, and otherwise 2% of the standard deviation.
        minimum: The fewest replicates at which the rule can be met.

    Example:
        >>> decide(np.empty((0, 1)), [HalfWidth(0.05, minimum=100)]).more
        100
    """

    half_width: float | None = None
    minimum: int = 30

    @property
    def earliest(self) -> int:
        return self.minimum

    @property
    def memory(self) -> int:
        """How many earlier values it looks back on."""
        return 0

    def wanted(self, running: Running) -> Floats:
        if self.half_width is not None:
            return np.full(len(running.mean), self.half_width)
        return np.where(running.binary, YES_NO_HALF_WIDTH, SHARE_OF_SD * np.sqrt(running.variance))

    def met(self, running: Running, confidence: float) -> NDArray[np.bool_]:
        wanted = self.wanted(running)
        believed = running.binary | (running.variance > 0) | (running.count >= CALM)
        with np.errstate(invalid="ignore", divide="ignore"):
            # A t quantile is slow to work out. It lies between the normal one and that of the fewest replicates.
            error, binary = np.sqrt(running.variance / running.count), running.binary
            met = believed & (running.count >= self.minimum)
            met &= binary | (normal_quantile(confidence) * error <= 1.001 * wanted)
            largest = t_quantile(running.count[met].min(initial=2**53) - 1, confidence)
            close = met & (binary | ~(largest * error < 0.999 * wanted))
            low, high = running[close].limits(confidence)
            met[close] = (high - low) / 2 <= wanted[close]
        return met

    def growth(self, running: Running, confidence: float) -> float:
        """The factor by which the count probably has to grow, since widths fall as its square root."""
        last = running[-1:]
        if not last.binary[0] and last.variance[0] == 0:
            return CALM / int(last.count[0])
        low, high = last.limits(confidence)
        with np.errstate(invalid="ignore"):
            return float(((high - low) / 2 / self.wanted(last))[0]) ** 2


@dataclass(frozen=True)
class Omega:
    """Stop when the last `run_length` values of dZ are all below `omega`.

    Args:
        omega: The bound on dZ.
        run_length: How many values in a row must pass: Q in the paper.
        minimum: The replicates after which values of dZ count: x0 in the paper.
        unitless: Divide the variance by the squared mean instead, which is not the published rule.

    Example:
        >>> decide(np.empty((0, 1)), [Omega(0.1, run_length=20)]).more
        50
    """

    omega: float
    run_length: int = 30
    minimum: int = 30
    unitless: bool = False

    @property
    def earliest(self) -> int:
        return self.minimum + self.run_length

    @property
    def memory(self) -> int:
        return self.run_length + 1

    def relative_variance(self, running: Running) -> Floats:
        """Z after each replicate. It is NaN where the mean is 0."""
        divisor = running.mean**2 if self.unitless else np.abs(running.mean)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(divisor > 0, 100 * running.variance / divisor, np.nan)

    def changes(self, running: Running) -> Floats:
        """dZ for each value that is not missing, so that a missing one neither passes nor fails."""
        present = np.diff(running.count, prepend=0) > 0
        return np.abs(np.diff(self.relative_variance(running)[present], prepend=np.nan))

    def met(self, running: Running, confidence: float) -> NDArray[np.bool_]:
        present = np.diff(running.count, prepend=0) > 0
        counts = running.count[present]
        passed = (self.changes(running) < self.omega) & (counts > self.minimum)
        run = counts - np.maximum.accumulate(np.where(passed, 0, counts))
        return np.asarray(np.concatenate([[0], run])[np.cumsum(present)] >= self.run_length)

    def growth(self, running: Running, confidence: float) -> float:
        """dZ falls as 1 / count, and the test stops on the calmest run, so half the worst is a fair guide."""
        recent = self.changes(running)[-self.run_length :]
        return float(recent.max()) / 2 / self.omega if len(recent) else math.nan


Rule = HalfWidth | Omega


@dataclass(frozen=True)
class Decision:
    """Whether to stop, and otherwise how to go on.

    Attributes:
        stop: The first count at which every rule is met, if there is one.
        more: Until then, how many replicates to run before asking again.
        forecast: A rough guess at the final count, where one can be made.
    """

    stop: int | None
    more: int = 0
    forecast: int | None = None


def decide(values: Floats, rules: Sequence[Rule], confidence: float = 0.95) -> Decision:
    """Decide whether these replicates are enough.

    Report `values[: decision.stop]`: later rows never change the count. A rule may never be met, so the
    caller sets a cap.

    Args:
        values: In replicate order, with NaN for a replicate that is left out. It may have no rows.
        rules: One for each column.
        confidence: The level of the two-sided intervals that `HalfWidth` judges.

    Returns:
        The count at which to stop, or how many more replicates to run.

    Raises:
        ValueError: If the rules and the columns differ in number.

    Example:
        >>> rng, values, rules, cap = np.random.default_rng(1), np.empty((0, 1)), [HalfWidth(0.1)], 10_000
        >>> while (decision := decide(values, rules)).stop is None and len(values) < cap:
        ...     values = np.vstack([values, rng.normal(size=(min(decision.more, cap - len(values)), 1))])
        >>> mean = values[: decision.stop].mean()
    """
    columns = np.asarray(values, dtype=float).T
    return decide_running([[Running.of(column) for column in columns]], rules, confidence)


def decide_running(
    pieces: Iterable[Sequence[Running]],
    rules: Sequence[Rule],
    confidence: float,
    least: int = 0,
    excess: Callable[[int], float] = lambda count: 0.0,
) -> Decision:
    """As `decide`, for quantities that need not be plain means, and that come in one or more pieces.

    It never stops before `least` replicates, nor at a count whose `excess` is above 1. That is the factor by which
    the interval that would be reported there is too wide.
    """
    series, have = [Running.of(np.empty(0))] * len(rules), 0
    for piece in pieces:
        joined = [earlier.then(later) for earlier, later in zip(series, piece, strict=True)]
        rows, met = piece[0].row, np.ones(len(piece[0].row), dtype=bool)
        for rule, earlier, running in zip(rules, series, joined, strict=True):
            met &= rule.met(running, confidence)[len(earlier.row) :]
        while len(stops := rows[met & (rows >= least)]):
            if not (ratio := excess(int(stops[0]))) > 1:
                return Decision(int(stops[0]))
            least = math.ceil(stops[0] * min(max(ratio, 1.05), 2))
        series = [running.thinned(rule.memory) for rule, running in zip(rules, joined, strict=True)]
        have += len(rows)
    if have < (earliest := max(least, *(rule.earliest for rule in rules))):
        return Decision(None, earliest - have)
    pairs = zip(rules, series, strict=True)
    waiting = [(rule, running) for rule, running in pairs if not rule.met(running, confidence)[-1]]
    factors = np.array([rule.growth(running, confidence) for rule, running in waiting])
    # A forecast from few replicates is rough, and that of the Omega test always is.
    caps = [8.0 if isinstance(rule, HalfWidth) else 3.0 for rule, _ in waiting]
    floors = [1.03 if isinstance(rule, HalfWidth) else 1.25 for rule, _ in waiting]
    factor = np.clip(np.nan_to_num(factors * 1.02, nan=8.0), floors, caps).max()
    more = max(10, math.ceil(have * (factor - 1)))
    forecast = max(have + more, math.ceil(have * factors.max())) if np.isfinite(factors).all() else None
    return Decision(None, more, forecast)
