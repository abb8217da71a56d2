"""Evenly spread points. SciPy's Sobol sequence would serve, but importing it takes most of a second."""

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Floats


def low_discrepancy(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """A randomly shifted Kronecker sequence on the generalised golden ratio: (count, dimensions) in [0, 1)."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    strides = ratio ** -np.arange(1.0, dimensions + 1)
    if dimensions > 4:  # there those strides are so alike that the first points fall on a line
        primes = [n for n in range(2, 8 * dimensions + 8) if all(n % k for k in range(2, n))]
        strides = np.sqrt(np.resize(primes, dimensions))
    return np.asarray((rng.random(dimensions) + np.arange(count)[:, None] * strides) % 1)


def farthest_first(points: Floats, count: int) -> NDArray[np.intp]:
    """The indices of up to `count` distinct rows: the first, then always the farthest from those taken."""
    taken, distances = [0], np.full(len(points), np.inf)
    while len(taken) < min(count, len(points)):
        distances = np.minimum(distances, ((points - points[taken[-1]]) ** 2).sum(axis=1))
        if distances.max() <= 0:
            break
        taken.append(int(distances.argmax()))
    return np.array(taken[: len(points)], dtype=np.intp)
