"""Signs that a sequence of values was not drawn independently, with bounds that hold for any distribution.

A given sequence of m values, in which value v appears c_v times, has probability prod p_v^c_v. That is largest
when p_v = c_v / m. `surprise` is minus the base 10 logarithm of this largest probability, so ties and rare
events lower it by themselves: 20 distinct values give 26, 20 tosses of a coin at most 6, and a constant 0.
"""

from collections.abc import Sequence

import numpy as np

from simsize.question.expressions import Floats

CONCLUSIVE = 18.0  # the surprise from which a repetition is not put down to chance
RUN = 25  # two adjacent runs of this length have probability at most 2 * 4^-25 at each position
_OPENINGS = (16, 32, 64, 128, 256)


def surprise(values: Floats) -> float:
    """How unlikely independent draws are, at the least, to give exactly these values in this order."""
    counts = np.unique(values, return_counts=True)[1]
    return float(-(counts * np.log10(counts / max(1, len(values)))).sum())


def recurring_opening(values: Floats) -> int:
    """The length of the shortest conclusive opening if it comes again later in the sequence, and otherwise 0."""
    for length in _OPENINGS:
        if 2 * length > len(values):
            break
        if surprise(values[:length]) >= CONCLUSIVE:
            opening = values[:length].tobytes()
            return length if values.tobytes().find(opening, len(opening)) >= 0 else 0
    return 0


def has_adjacent_runs(values: Floats) -> bool:
    """Whether `RUN` copies of one value are followed at once by `RUN` copies of another."""
    if len(values) < 2 * RUN:
        return False
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    long = np.diff(changes, prepend=0, append=len(values)) >= RUN
    return bool(np.any(long[1:] & long[:-1]))


def share_between(groups: Sequence[Floats]) -> float:
    """The share of the variance that lies between groups: the intraclass correlation of the values' ranks."""
    known = [values[~np.isnan(values)] for values in groups]
    size = min(map(len, known))
    if size < max(2, max(map(len, groups)) // 2):
        return 0.0
    _, index, counts = np.unique([values[:size] for values in known], return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[index].reshape(-1, size)
    within = float(ranks.var(axis=1, ddof=1).mean())
    between = max(float(ranks.mean(axis=1).var(ddof=1)) - within / size, 0.0)
    return between / (between + within) if between else 0.0
