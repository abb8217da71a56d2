"""Choosing where to simulate, by how much uncertainty it removes where uncertainty is costly.

N replicates at x take the variance of a linear functional t of a surface with covariance C to
C(t, t) - C(t, x)^2 / (C(x, x) + 1 / (N I(x))), whatever their outcome. So a whole round can be chosen
greedily before any of it runs. Shapes: m candidate points, T functionals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Floats


@dataclass(frozen=True)
class Surface:
    """One latent surface, independent of the others. Those of one `group` are simulated together.

    covariance (m, m); information (m,), of one replicate; `functionals` (t,), the positions of those in which it
    has a part; loadings (t, m), that part.
    """

    group: str
    covariance: Floats
    information: Floats
    functionals: NDArray[np.intp]
    loadings: Floats


class _Learning:
    """A surface, given the batches chosen so far. `cross` (t, m) is the covariance of its functionals and points."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self.functionals = surface, surface.functionals
        self.cross = surface.loadings @ surface.covariance
        self._variances = surface.covariance.diagonal().copy()
        self._learnt = np.empty((0, len(self._variances)))  # L, where the covariance has fallen by L'L

    def totals(self, batch: int) -> Floats:
        """The variance of a batch's mean at each point: (m,)."""
        return np.asarray(np.maximum(self._variances, 0) + 1 / (batch * self._surface.information + 1e-12))

    def observe(self, point: int, batch: int) -> Floats:
        """Take a batch at a point, and return the fall in the variances of the functionals: (t,)."""
        sd = self.totals(batch)[point] ** 0.5
        moves = (self._surface.covariance[point] - self._learnt[:, point] @ self._learnt) / sd
        own = self.cross[:, point] / sd
        self.cross -= np.outer(own, moves)
        self._variances -= moves**2
        self._learnt = np.vstack([self._learnt, moves])
        return np.asarray(own**2)


def choose(
    surfaces: Sequence[Surface], weights: Floats, batches: Sequence[int], costs: Floats | float = 1.0
) -> tuple[list[tuple[str, int]], float]:
    """A (group, point) for each batch of replicates, and the share of the uncertainty that will be left.

    Uncertainty is the mean, under `weights` (T,), of each functional's SD relative to its present SD. What a
    point removes of it is divided by the point's entry in `costs` (m,).
    """
    groups: dict[str, list[_Learning]] = {}
    variance = np.full(len(weights), 1e-300)
    for surface in surfaces:
        learning = _Learning(surface)
        groups.setdefault(surface.group, []).append(learning)
        variance[surface.functionals] += np.maximum(np.vecdot(learning.cross, surface.loadings), 0)
    touched = {name: np.unique(np.hstack([s.functionals for s in own])) for name, own in groups.items()}
    prices = weights / weights.sum() / np.sqrt(variance)

    def gains(name: str, batch: int) -> Floats:
        now = variance[touched[name], None]
        later = np.repeat(now, len(surfaces[0].information), axis=1)
        for learning in groups[name]:
            places = touched[name].searchsorted(learning.functionals)
            later[places] -= learning.cross**2 / learning.totals(batch)
        return np.asarray(prices[touched[name]] @ (np.sqrt(now) - np.sqrt(np.maximum(later, 0))))

    picks = []
    for batch in batches:
        table = np.array([gains(name, batch) for name in groups]) / costs
        place, point = divmod(int(table.argmax()), table.shape[1])
        name = list(groups)[place]
        picks.append((name, point))
        for learning in groups[name]:
            variance[learning.functionals] -= learning.observe(point, batch)
        np.maximum(variance, 0, out=variance)
    return picks, float(prices @ np.sqrt(variance))
