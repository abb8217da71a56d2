"""The part of a prior that runs along assumptions.

A nuisance parameter can bend an error rate far more sharply than a sample size does, and in much the same way at
neighbouring designs. So, with d the design's input columns and a the assumptions', a kernel gains the term

    (curve^2 Matern32(|d - d'| / 2) + nugget^2 [d = d']) Matern52(|a - a'| / across).

The average of models runs over `curve` and the lengths `across`. A design's own departure, such as the saw-tooth of
an exact test, is thus a smooth function of the assumptions too.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import squared_distances

Lengths = tuple[float, ...]

# (curve, across): prior weight. The inputs span 2, so the shortest length is a sixteenth of a range.
_CURVES = {
    (0.0, 1.0): 0.30,
    (0.06, 1.0): 0.15,
    (0.06, 0.3): 0.08,
    (0.2, 0.8): 0.15,
    (0.2, 0.3): 0.11,
    (0.2, 0.125): 0.06,
    (0.6, 0.8): 0.10,
    (0.6, 0.3): 0.05,
}
_NONE, _USUAL = (0.0, 1.0), (0.2, 0.3)
_PLAIN = 0.03  # the largest scale of a kernel that has every curve
_LONG = 2.5  # along the other assumptions, where just one bends the surface
_DESIGN_LENGTH = 2.0


def curve_weights(columns: int, scale: float) -> dict[tuple[float, Lengths], float]:
    """The curves over so many columns of assumptions, with prior weights that add up to 1.

    A kernel whose own `scale` makes it flexible has the usual curve or none.
    """
    if scale > _PLAIN:
        return {(curve, (across,) * columns): 0.5 for curve, across in (_NONE, _USUAL)}
    found: dict[tuple[float, tuple[float, ...]], float] = {}
    for (curve, across), weight in _CURVES.items():
        options = [(across,) * columns]
        if 1 < columns <= 3 and curve == _USUAL[0] and across <= _USUAL[1]:
            options += [tuple(across if i == j else _LONG for i in range(columns)) for j in range(columns)]
        found |= {(curve, lengths): weight / len(options) for lengths in options}
    return found


class AssumptionPairs:
    """That term between inputs (m, columns) and (n, columns), sharing the work between kernels."""

    def __init__(self, left: Floats, right: Floats, assumed: tuple[bool, ...]) -> None:
        self._left, self._right, self._assumed = left, right, np.array(assumed, dtype=bool)
        self._along: dict[Lengths, Floats] = {}
        self._product: dict[Lengths, Floats] = {}

    @cached_property
    def _designs(self) -> tuple[Floats, tuple[NDArray[np.intp], ...]]:
        """The correlation between the designs, and the pairs that are one design."""
        squares = squared_distances(self._left[:, ~self._assumed], self._right[:, ~self._assumed])
        r = np.sqrt(squares * (3 / max(1.0, (~self._assumed).sum() / 2))) / _DESIGN_LENGTH
        return (1 + r) * np.exp(-r), np.nonzero(squares < 1e-14)

    @cached_property
    def _settings(self) -> tuple[Floats, NDArray[np.intp]]:
        """The distinct assumptions on the left, which are mostly few, and the one that each input has."""
        settings, which = np.unique(self._left[:, self._assumed], axis=0, return_inverse=True)
        return settings, which.reshape(-1)

    def covariance(self, curve: float, across: Lengths, nugget: Floats) -> Floats:
        """(m, n), where `nugget` (m,) is the variance that each left design has of its own."""
        (designs, (here, there)), (settings, which) = self._designs, self._settings
        if across not in self._along:
            r = np.sqrt(5 * squared_distances(settings / across, self._right[:, self._assumed] / across))
            self._along[across] = (1 + r + r * r / 3) * np.exp(-r)
            self._product[across] = designs * self._along[across][which]
        result = curve**2 * self._product[across]
        if nugget.any():
            result[here, there] += nugget[here] * self._along[across][which[here], there]
        return result
