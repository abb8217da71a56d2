"""Functions of several means: how they move when one mean does (the delta method), and limits for them.

`means` has shape (..., terms), and so has each result. `gradient` takes tiny steps. `error_effects` takes steps
of one standard error, which suits few replicates, where the function may bend or end within that distance.
"""

from collections.abc import Callable

import numpy as np

from simsize.question.expressions import Floats

OfMeans = Callable[[Floats], Floats]  # shape (..., terms) to shape (...)


def gradient(function: OfMeans, means: Floats) -> Floats:
    """The partial derivatives, by central differences."""
    largest = np.abs(means).max(axis=-1, keepdims=True)
    steps = 1e-4 * np.where(means != 0, np.abs(means), np.where(largest > 0, largest, 1.0))
    with np.errstate(invalid="ignore"):
        return (_moved(function, means, steps) - _moved(function, means, -steps)) / (2 * steps)


def error_effects(function: OfMeans, means: Floats, errors: Floats) -> Floats:
    """How far the function moves when each mean moves by its error, on the sides where it is defined."""
    here = np.asarray(function(means))[..., None]
    up, down = _moved(function, means, errors) - here, here - _moved(function, means, -errors)
    both = np.where(np.isfinite(up) & np.isfinite(down), (up + down) / 2, np.where(np.isfinite(up), up, down))
    return np.nan_to_num(both, posinf=0.0, neginf=0.0)


def _moved(function: OfMeans, means: Floats, steps: Floats) -> Floats:
    """The function's value after each mean in turn takes its step."""
    values = np.empty_like(means)
    for term in range(means.shape[-1]):
        shifted = means.copy()
        shifted[..., term] += steps[..., term]
        values[..., term] = function(shifted)
    return values


# Limits for a function of means, recovered from each mean's own limits (the method known as MOVER).
# Unlike the delta method, it keeps its width where a proportion is near 0 or 1, and for a monotone function of one
# mean it is that mean's interval, transformed.

_STEPS = 64


def recovered_limits(
    function: OfMeans, means: Floats, low: Floats, high: Floats, values: Floats
) -> tuple[float, float]:
    """`means`, `low` and `high` have the shape (terms,), and `values` (replicates, terms) with NaN where missing."""
    centre, terms = float(function(means)), len(means)
    falls, rises, slopes = np.empty((3, terms))
    for term in range(terms):
        moved = np.tile(means, (_STEPS + 1, 1))
        with np.errstate(invalid="ignore"):
            moved[:, term] = np.linspace(low[term], high[term], _STEPS + 1)
            shifts = function(moved) - centre
        if not np.isfinite(shifts).all():
            return -np.inf, np.inf
        falls[term], rises[term] = max(0.0, -shifts.min()), max(0.0, shifts.max())
        slopes[term] = 1.0 if shifts[-1] >= shifts[0] else -1.0
    linked = _correlation(values) * np.outer(slopes, slopes) if terms > 1 else np.ones((1, 1))
    down, up = (float(np.sqrt(max(0.0, float(reach @ linked @ reach)))) for reach in (falls, rises))
    return centre - down, centre + up


def _correlation(values: Floats) -> Floats:
    """Of the columns' means. A constant column is taken to be independent of the others."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    scale = np.sqrt((centred**2).sum(axis=0))
    scale[scale == 0] = 1.0
    correlation: Floats = centred.T @ centred / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1.0)
    return correlation
