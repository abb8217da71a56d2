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


class _Group:
    """The surfaces of one group, given the batches chosen so far. It holds only the functionals that it touches."""

    def __init__(self, surfaces: Sequence[Surface]) -> None:
        self.functionals = np.unique(np.concatenate([surface.functionals for surface in surfaces]))
        self._surfaces = surfaces
        self._places = [np.searchsorted(self.functionals, surface.functionals) for surface in surfaces]
        self._covariances = [surface.covariance.copy() for surface in surfaces]
        self._crosses = [surface.loadings @ surface.covariance for surface in surfaces]

    def variances(self) -> Floats:
        """Its part of each of its functionals' variances, before any batch."""
        found = np.zeros(len(self.functionals))
        for surface, places, cross in zip(self._surfaces, self._places, self._crosses, strict=True):
            found[places] += (cross * surface.loadings).sum(axis=1)
        return found

    def reductions(self, batch: int) -> Floats:
        """By how much a batch at each point would lower those variances: (functionals, m)."""
        found = np.zeros((len(self.functionals), len(self._covariances[0])))
        for places, cross, total in zip(self._places, self._crosses, self._totals(batch), strict=True):
            found[places] += cross**2 / total
        return found

    def observe(self, point: int, batch: int) -> None:
        for covariance, cross, total in zip(
            self._covariances, self._crosses, self._totals(batch), strict=True
        ):
            gain = covariance[point] / total[point]
            cross -= np.outer(cross[:, point], gain)
            covariance -= np.outer(covariance[point], gain)

    def _totals(self, batch: int) -> list[Floats]:
        return [
            np.maximum(np.diag(covariance), 0) + 1 / (batch * surface.information + 1e-12)
            for covariance, surface in zip(self._covariances, self._surfaces, strict=True)
        ]


def choose(
    surfaces: Sequence[Surface], weights: Floats, batches: Sequence[int], costs: Floats | float = 1.0
) -> tuple[list[tuple[str, int]], float]:
    """A (group, point) for each batch of replicates, and the share of the uncertainty that will be left.

    Uncertainty is the mean, under `weights` (T,), of each functional's SD relative to its present SD. What a
    point removes of it is divided by the point's entry in `costs` (m,).
    """
    names = list(dict.fromkeys(surface.group for surface in surfaces))
    groups = [_Group([surface for surface in surfaces if surface.group == name]) for name in names]
    variance = np.full(len(weights), 1e-300)
    for group in groups:
        variance[group.functionals] += np.maximum(group.variances(), 0)
    prices = weights / weights.sum() / np.sqrt(variance)

    def gains(group: _Group, batch: int) -> Floats:
        now = variance[group.functionals, None]
        later = np.maximum(now - group.reductions(batch), 0)
        return np.asarray(prices[group.functionals] @ (np.sqrt(now) - np.sqrt(later)))

    picks = []
    for batch in batches:
        table = np.array([gains(group, batch) for group in groups]) / costs
        place, point = divmod(int(table.argmax()), table.shape[1])
        picks.append((names[place], point))
        group = groups[place]
        variance[group.functionals] = np.maximum(
            variance[group.functionals] - group.reductions(batch)[:, point], 0
        )
        group.observe(point, batch)
    return picks, float(prices @ np.sqrt(variance))
