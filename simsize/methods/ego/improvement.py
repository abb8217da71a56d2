"""Steps 5 and 6: the expected improvement in hypervolume, and the design that has the most of it."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import optimize

from simsize.methods.ego import sobol
from simsize.methods.space import Space, distinct
from simsize.question.expressions import Floats
from simsize.stats.pareto import covers, hypervolume

_SCREENED = 500  # designs for each parameter, of which the best start the evolution
_POPULATION = 30
_GENERATIONS = 12


def reference_point(space: Space, given: Mapping[str, float]) -> Floats:
    """The worst value of each objective over the ranges, unless the user gave another. All are minimised."""
    rng = np.random.default_rng(0)
    corners, inside = rng.integers(0, 2, (512, len(space.low))), rng.random((512, len(space.low)))
    rows = np.vstack([space.low, space.high, space.from_unit(np.vstack([corners, inside]), log=False)])
    values = sobol.objectives(space, rows)
    worst = np.where(np.isfinite(values), values, -np.inf).max(axis=0)
    pairs = zip(space.question.objectives, worst, strict=True)
    return np.array([(-1 if o.maximize else 1) * given[o.name] if o.name in given else w for o, w in pairs])


def gains(points: Floats, front: Floats, reference: Floats) -> Floats:
    """The hypervolume that each of `points` (points, objectives) would add to a Pareto `front`."""
    added = np.prod(np.maximum(reference - points, 0), axis=1) * ~covers(front, points).any(axis=0)
    open_ = np.flatnonzero(added > 0)
    # What the front already holds of a point's box is the volume of the front, clipped to that box.
    if len(reference) > 2:
        added[open_] -= [hypervolume(np.maximum(front, point), reference) for point in points[open_]]
    elif len(front):
        steps = np.minimum(np.maximum(front[np.argsort(front[:, 0])], points[open_, None]), reference)
        widths = np.diff(steps[..., 0], axis=1, append=reference[0])
        added[open_] -= (widths * np.prod(reference[1:] - steps[..., 1:], axis=2)).sum(axis=1)
    return np.asarray(np.maximum(added, 0))


def maximise(
    merit: Callable[[Floats], Floats], space: Space, known: Floats, rng: np.random.Generator
) -> Floats | None:
    """The best design that differential evolution finds, or None where `merit` is -inf at all that it tries.

    Designs are rounded before they are judged, so rounding can neither break a constraint nor undo a gain.
    """
    spread = space.sample(min(4000, _SCREENED * max(1, len(space.free))), rng)
    near = space.neighbours(np.resize(rng.permutation(known), (200, known.shape[1])), rng, reach=0.1)
    rows = distinct(np.vstack([space.low, space.high, known, near, spread]))
    merits = merit(rows)
    order = np.argsort(-merits, kind="stable")
    if merits[order[0]] == -np.inf:
        return None
    if len(rows) >= space.size or len(rows) < 5:
        return np.asarray(rows[order[0]])

    def loss(unit: Floats) -> Floats:
        return -np.maximum(merit(space.from_unit(unit.T)), -1e100)

    found = optimize.differential_evolution(
        loss,
        [(0, 1)] * len(space.low),
        init=space.unit(rows[order[:_POPULATION]]),
        maxiter=_GENERATIONS * max(1, len(space.free) // 2),
        tol=0,
        atol=1e-3,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    return np.asarray(space.from_unit(found.x[None])[0] if -found.fun > merits[order[0]] else rows[order[0]])
