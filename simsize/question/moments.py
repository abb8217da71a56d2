"""The summary of one outcome over replicates: its count, moments and extremes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Floats

# A replicate that an outcome leaves out has not failed. It is marked, as R marks NA, by one particular NaN,
# so that all code which skips missing values skips it too.
_LEFT_OUT_BITS = np.uint64(0x7FF8_0000_0000_51E5)
LEFT_OUT = float(_LEFT_OUT_BITS.view(np.float64))


def is_left_out(values: Floats) -> NDArray[np.bool_]:
    """Which replicates an outcome does not apply to."""
    return np.asarray(np.asarray(values, dtype=float).view(np.uint64) == _LEFT_OUT_BITS)


def exact_sum(values: Floats) -> float:
    """The exactly rounded sum, as `math.fsum` gives it, but quicker for long arrays.

    Each pass splits off leading bits that add up without rounding (Rump, Ogita and Oishi's extraction).
    """
    parts = []
    for _ in range(4):
        if len(values) < 500 or not 1e-200 < (largest := max(values.max(), -values.min())) < 1e200:
            break
        offset = 2.0 ** (math.frexp(largest)[1] + (len(values) + 2).bit_length())
        leading = (values + offset) - offset
        parts.append(float(leading.sum()))
        values = values - leading
        # What is left is so small that its plain sum nearly always settles the rounding.
        rest, error = float(values.sum()), offset * len(values) ** 2 * 2.0**-104
        if (total := math.fsum([*parts, rest, error])) == math.fsum([*parts, rest, -error]):
            return total
        if np.count_nonzero(left := values != 0) < len(values) // 2:
            values = values[left]
    return math.fsum([*parts, *values.tolist()])


@dataclass(frozen=True)
class Summary:
    """One outcome over the `count` replicates in which it is a finite number.

    `left_out` counts those to which it does not apply. All others failed. `tied` is the share of values that
    repeat an earlier one, which is 0 for a continuous statistic.
    """

    count: int = 0
    mean: float = math.nan
    variance: float = math.nan  # of one replicate, with divisor count - 1
    binary: bool = True  # every value was 0 or 1
    skewness: float = field(default=0.0, compare=False)  # m3 / m2^1.5, and 0 where nothing varies
    minimum: float = field(default=math.nan, compare=False)
    maximum: float = field(default=math.nan, compare=False)
    tied: float = field(default=0.0, compare=False)
    left_out: int = 0

    @property
    def se(self) -> float:
        return math.sqrt(self.variance / self.count) if self.count else math.nan

    @classmethod
    def of(cls, values: Floats) -> "Summary":
        """Summarise values. Exactly rounded sums make the result the same in any order and on any machine."""
        kept = values[np.isfinite(values)]
        count = len(kept)
        left_out = int(is_left_out(values).sum()) if count < len(values) else 0
        if np.all((kept == 0) | (kept == 1)):
            return replace(cls.of_counts(int(np.count_nonzero(kept)), count), left_out=left_out)
        kept.sort()
        low, high = float(kept[0]), float(kept[-1])
        tied = float(np.count_nonzero(kept[1:] == kept[:-1])) / count
        scale = 2.0 ** (math.frexp(max(-low, high))[1] - 1)  # exact, and rules out overflow
        kept = kept / scale
        mean = float(kept[0]) if low == high else exact_sum(kept) / count
        kept -= mean
        powers = np.square(kept)
        squares = exact_sum(powers)
        cubes = float(np.cumsum(powers * kept)[-1])  # in sorted order, so it too is the same everywhere
        variance = squares / (count - 1) * scale * scale if count > 1 else math.nan
        skewness = cubes / squares / math.sqrt(squares / count) if squares else 0.0
        return cls(count, mean * scale, variance, False, skewness, low, high, tied, left_out)

    @classmethod
    def of_counts(cls, successes: int, count: int) -> "Summary":
        if count == 0:
            return cls()
        spread = successes * (count - successes)
        variance = spread / (count * (count - 1)) if count > 1 else math.nan
        skewness = (count - 2 * successes) / math.sqrt(spread) if spread else 0.0
        low, high = float(successes == count), float(successes > 0)
        return cls(
            count, successes / count, variance, True, skewness, low, high, 1 - (1 + high - low) / count
        )

    def merge(self, other: "Summary") -> "Summary":
        """The summary of both sets of replicates (Chan, Golub and LeVeque's update). Ties are counted within each."""
        count, left_out = self.count + other.count, self.left_out + other.left_out
        if not (self.count and other.count):
            kept = self if self.count else other
            return kept if kept.left_out == left_out else replace(kept, left_out=left_out)
        if self.binary and other.binary:
            both = Summary.of_counts(round(self.mean * self.count + other.mean * other.count), count)
            return replace(both, left_out=left_out) if left_out else both
        gap = other.mean - self.mean
        squares = self._squares + other._squares + gap * gap * self.count * other.count / count
        mean = self.mean + gap * other.count / count
        spread = math.sqrt(squares / count)
        skewness = sum(part._cubes(mean, spread) for part in (self, other)) / count if spread else 0.0
        low, high = min(self.minimum, other.minimum), max(self.maximum, other.maximum)
        tied = (self.tied * self.count + other.tied * other.count) / count
        return Summary(count, mean, squares / (count - 1), False, skewness, low, high, tied, left_out)

    @property
    def _squares(self) -> float:
        return self.variance * (self.count - 1) if self.count > 1 else 0.0

    def _cubes(self, centre: float, unit: float) -> float:
        """The sum of ((x - centre) / unit) cubed."""
        sd, shift = math.sqrt(self._squares / self.count) / unit, (self.mean - centre) / unit
        return self.count * (self.skewness * sd**3 + 3 * shift * sd**2 + shift**3)
