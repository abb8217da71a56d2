"""Merging neighbouring design points, so that a fit costs the same however long the history grows."""

import heapq

import numpy as np
from numpy.typing import NDArray

from simsize.question.expressions import Floats
from simsize.stats.gp.likelihoods import Observations


def neighbourhoods(data: Observations, most: int) -> NDArray[np.intp]:
    """A group number for each point. The group with the most information times spread is halved first,
    so that heavily simulated designs stay alone.
    """
    weights = data.log_likelihood(data.start())[2]

    def entry(members: NDArray[np.intp]) -> tuple[float, int, NDArray[np.intp], NDArray[np.bool_]]:
        inputs, weight = data.inputs[members], weights[members]
        centred = inputs - weight @ inputs / weight.sum()
        spread = weight @ centred**2
        upper = centred[:, spread.argmax()] > 0
        divisible = upper.any() and not upper.all()
        return -float(spread.sum()) * divisible, int(members[0]), members, upper

    heap = [entry(np.arange(len(weights)))]
    while len(heap) < most and heap[0][0] < 0:
        _, _, members, upper = heapq.heappop(heap)
        heapq.heappush(heap, entry(members[upper]))
        heapq.heappush(heap, entry(members[~upper]))
    groups = np.empty(len(weights), dtype=np.intp)
    for number, (_, _, members, _) in enumerate(heap):
        groups[members] = number
    return groups


def group_means(data: Observations, groups: NDArray[np.intp], values: Floats) -> Floats:
    """The mean of `values` (n,) in each group, weighted by replicates."""
    return np.asarray(np.bincount(groups, data.counts * values) / np.bincount(groups, data.counts))


def merged(data: Observations, groups: NDArray[np.intp]) -> Observations:
    """Each group's replicates, pooled at its centroid."""
    inputs = np.column_stack([group_means(data, groups, column) for column in data.inputs.T])
    means, noise = group_means(data, groups, data.means), group_means(data, groups, data.noise)
    counts = np.bincount(groups, data.counts).astype(float)
    return Observations(data.link, inputs, counts, means, noise, np.zeros(len(counts)))
