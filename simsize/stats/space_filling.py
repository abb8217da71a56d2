"""Points that fill a region: maximum projection designs, and the cover of a convex polytope."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, spatial
from scipy.stats import qmc

from simsize.question.expressions import Floats

# Maximum projection designs (Joseph, Gul and Ba 2015), which fill every projection of their region.
# A design of n points in k dimensions minimises the sum over its pairs of 1 / prod_d (x_id - x_jd)^2.

_TIE = 1e-10  # keeps the sum finite where points share a coordinate, as on a lattice they must


def _pair_terms(a: Floats, b: Floats) -> Floats:
    """Each pair's term of the sum. Shape (len(a), len(b))."""
    return np.asarray(1 / np.prod((a.T[:, :, None] - b.T[:, None]) ** 2 + _TIE, axis=0))


def criterion(design: Floats) -> float:
    return float(np.triu(_pair_terms(design, design), 1).sum())


def crowding(points: Floats, design: Floats) -> Floats:
    """What each of `points` (m, k) would add to the design's criterion. Shape (m,)."""
    return np.asarray(_pair_terms(points, design).sum(axis=1))


def choose(pool: Floats, count: int, rng: np.random.Generator, tries: int = 4) -> Floats:
    """The best `count` rows of `pool` (m, k) that exchanging one point at a time finds."""
    if len(pool) <= count:
        return pool
    return min((_exchange(pool, count, rng) for _ in range(tries)), key=criterion)


def _exchange(pool: Floats, count: int, rng: np.random.Generator) -> Floats:
    chosen = rng.choice(len(pool), count, replace=False)
    terms = _pair_terms(pool[chosen], pool)
    for _ in range(10):
        before = chosen.copy()
        for place in range(count):
            terms[place] = 0.0
            chosen[place] = np.argmin(terms.sum(axis=0))
            terms[place] = _pair_terms(pool[chosen[place], None], pool)[0]
        if np.array_equal(before, chosen):
            break
    return np.asarray(pool[chosen])


def polish(design: Floats) -> Floats:
    """The nearest local minimum in the unit cube."""
    # SLSQP would also do, but is cubic in n * k. Small first steps keep L-BFGS-B from jumping across a tie.
    step = 0.01 / len(design)

    def log_criterion(steps: Floats) -> tuple[float, Floats]:
        points = step * steps.reshape(design.shape)
        apart, terms = points[:, None] - points, _pair_terms(points, points)
        np.fill_diagonal(terms, 0.0)
        gradient = -4 * np.einsum("ij,ijd->id", terms, apart / (apart**2 + _TIE))
        return float(np.log(terms.sum())), gradient.ravel() / terms.sum() * step

    bounds = [(0.0, 1 / step)] * design.size
    best = optimize.minimize(log_criterion, design.ravel() / step, jac=True, method="L-BFGS-B", bounds=bounds)
    return np.asarray(np.clip(best.x * step, 0, 1).reshape(design.shape))


def distinct(points: Floats, within: float) -> Floats:
    """`points` (m, k) without any that lies `within` of an earlier one that is kept."""
    kept = np.ones(len(points), dtype=bool)
    for first, second in sorted(spatial.KDTree(points).query_pairs(within)):
        kept[second] &= not kept[first]
    return points[kept]


@dataclass(frozen=True)
class Polytope:
    """The points of the unit cube with `normals @ x <= offsets`. Shapes (c, k) and (c,); c may be 0."""

    normals: Floats
    offsets: Floats

    @property
    def is_box(self) -> bool:
        return not len(self.offsets)

    @cached_property
    def _faces(self) -> tuple[Floats, Floats]:
        """Every face, the cube's included, with normals of length 1."""
        k = self.normals.shape[1]
        normals = np.vstack([self.normals, np.eye(k), -np.eye(k)])
        lengths = np.linalg.norm(normals, axis=1)
        return normals / lengths[:, None], np.concatenate([self.offsets, np.ones(k), np.zeros(k)]) / lengths

    @cached_property
    def _inside(self) -> Floats | None:
        """The centre of the largest ball that fits, or None when none does."""
        normals, offsets = self._faces
        cost = np.append(np.zeros(normals.shape[1]), -1.0)
        ball = optimize.linprog(cost, np.column_stack([normals, np.ones(len(offsets))]), offsets)
        return ball.x[:-1] if ball.success and ball.x[-1] > 1e-7 else None

    @property
    def has_volume(self) -> bool:
        """Everything below needs this."""
        return self.is_box or self._inside is not None

    @cached_property
    def vertices(self) -> Floats:
        """In lexicographic order. Shape (vertices, k)."""
        k = self.normals.shape[1]
        if self.is_box:
            return np.array(list(itertools.product([0.0, 1.0], repeat=k)))
        normals, offsets = self._faces
        if k == 1:
            return np.array([[-offsets[normals[:, 0] < 0].min()], [offsets[normals[:, 0] > 0].min()]])
        hull = spatial.HalfspaceIntersection(np.column_stack([normals, -offsets]), self._inside)
        return distinct(np.unique(np.round(hull.intersections, 12).clip(0, 1) + 0.0, axis=0), 1e-9)

    @property
    def centre(self) -> Floats:
        return np.asarray(self.vertices.mean(axis=0))

    def _reach(self, points: Floats, directions: Floats) -> Floats:
        """How many of its direction each point can move before it meets a face. Shape (m,)."""
        normals, offsets = self._faces
        speed, room = directions @ normals.T, np.maximum(offsets - points @ normals.T, 0.0)
        steps = np.divide(room, speed, out=np.full_like(speed, 1e12), where=speed > 1e-12)
        return np.asarray(steps.min(axis=1))

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Points spread evenly over the inside. Shape (count, k).

        A box takes Sobol points. Otherwise each point takes a hit-and-run walk, in directions that follow the
        vertices, so a thin polytope is covered as well as a round one.
        """
        k = self.normals.shape[1]
        if self.is_box:
            return np.asarray(qmc.Sobol(k, rng=rng).random_base2(math.ceil(math.log2(count)))[:count])
        points, shape = np.tile(self.centre, (count, 1)), np.linalg.qr(self.vertices - self.centre, mode="r")
        for _ in range(15 * k):
            directions = rng.standard_normal((count, k)) @ shape
            moves = rng.uniform(-self._reach(points, -directions), self._reach(points, directions))
            points = points + moves[:, None] * directions
        return points

    def boundary(self, count: int, rng: np.random.Generator) -> Floats:
        """Points on the faces, and as many between two vertices, which covers the edges. Shape (count, k)."""
        outward = self.sample(count // 2, rng) - self.centre
        faces = self.centre + self._reach(self.centre[None], outward)[:, None] * outward
        ends = rng.choice(self.vertices, (2, count - count // 2))
        share = rng.random((ends.shape[1], 1))
        return np.vstack([faces, ends[0] + share * (ends[1] - ends[0])])
