"""Where a noisy curve, seen on a grid, crosses zero."""

import numpy as np
from scipy import special

from simsize.question.expressions import Floats

_FINE = 2001
_HIGHEST_DEGREE = 4
_LACK_OF_FIT = 0.05


def crossings(grid: Floats, values: Floats, errors: Floats) -> list[tuple[float, bool]]:
    """Each zero of the smoothed curve, and whether the curve falls there. All shapes are (points,).

    The curve is the weighted polynomial of lowest degree that a chi-square test accepts, so noise near zero
    makes no run of false crossings. Where none is accepted, straight lines join the values.
    """
    fine = np.linspace(grid[0], grid[-1], _FINE)
    curve = np.interp(fine, grid, values)
    for degree in range(1, min(_HIGHEST_DEGREE, len(grid) - 2) + 1) if np.all(errors > 0) else ():
        fitted = np.polynomial.Polynomial.fit(grid, values, degree, w=1 / errors)
        if (
            special.chdtrc(len(grid) - degree - 1, np.sum(((values - fitted(grid)) / errors) ** 2))
            > _LACK_OF_FIT
        ):
            curve = fitted(fine)
            break
    found = []
    for left in np.flatnonzero(np.diff(curve >= 0)):
        share = curve[left] / (curve[left] - curve[left + 1])
        found.append((float(fine[left] + share * (fine[left + 1] - fine[left])), bool(curve[left] >= 0)))
    return found
