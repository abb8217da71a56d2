"""Pareto sets and hypervolume. Every objective is minimised: negate those that are maximised."""

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray


def non_dominated(objectives: ArrayLike) -> NDArray[np.bool_]:
    """Mark the rows of `objectives` (points, objectives) that no other row beats.

    Of several equal rows only the first is marked, so sort by preference to break ties.
    """
    values = np.asarray(objectives, dtype=float)
    mask = np.zeros(len(values), dtype=bool)
    if len(values) == 0:
        return mask
    if values.shape[1] == 1:
        mask[np.argmin(values[:, 0])] = True
        return mask
    if values.shape[1] == 2:  # searches ask hundreds of times, and this takes a fifth of the library's time
        order = np.lexsort(values.T[::-1])
        least = np.minimum.accumulate(values[order, 1])
        mask[order[0]], mask[order[1:]] = True, least[1:] < least[:-1]
        return mask
    kept = np.flatnonzero(moocore.is_nondominated(values, keep_weakly=True))
    mask[kept[first_occurrences(values[kept])]] = True
    return mask


def first_occurrences(rows: NDArray[np.float64]) -> NDArray[np.intp]:
    """The index of each distinct row's first appearance, in order."""
    order = np.lexsort(rows.T)
    fresh = np.arange(len(rows)) == 0
    for column in rows.T:
        ordered = column[order]
        fresh[1:] |= ordered[1:] != ordered[:-1]
    return np.sort(order[fresh])


def hypervolume(objectives: ArrayLike, reference: ArrayLike) -> float:
    """The volume that `objectives` (points, objectives) dominate, up to `reference` (objectives,)."""
    corner = np.asarray(reference, dtype=float)
    values = np.asarray(objectives, dtype=float).reshape(-1, len(corner))
    values = values[(values < corner).all(axis=1)]
    if len(values) == 0:
        return 0.0
    if len(corner) == 1:
        return float(corner[0] - values.min())
    return float(moocore.hypervolume(values, ref=corner))


def covers(front: NDArray[np.float64], points: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each row of `front` is at least as good as each point in every objective: (front, points)."""
    result = np.ones((len(front), len(points)), dtype=bool)
    for mine, theirs in zip(front.T, points.T, strict=True):
        result &= mine[:, None] <= theirs
    return result
