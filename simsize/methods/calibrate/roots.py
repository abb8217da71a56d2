"""Where the targets are met: their slopes, the root on one pilot, and what independent readings near it say."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import optimize
from scipy.interpolate import PchipInterpolator

from simsize.methods.calibrate.problem import FEWEST, CalibrationProblem, TargetValues
from simsize.methods.space import low_discrepancy
from simsize.question.definition import Design
from simsize.question.expressions import Floats
from simsize.records import COMMON
from simsize.stats.intervals import t_quantile

# How the targets move with the parameters, by differences on a pilot's common random numbers.
# Steps are wide enough to rise above the noise, and no wider. Matrices have shape (targets, parameters), in unit
# coordinates.

GOOD, USABLE = 0.3, 0.7  # levels of `Slopes.relative_error`
_ERRORS_IN_A_STEP = 5
_ATTEMPTS = 7
_LEAST_ERROR = 0.01  # of a slope, for what no difference shows, such as the parameters' interaction


def visible_change(centre: TargetValues) -> Floats:
    """A change in each target that neither noise nor the tolerance would hide."""
    return np.fmax(_ERRORS_IN_A_STEP * centre.error, 2 * centre.problem.tolerance)


def _secant(low: TargetValues, high: TargetValues, axis: int) -> Floats:
    """NaN where steps of the parameter make the two designs one."""
    return (high.value - low.value) / (float(high.unit[axis] - low.unit[axis]) or np.nan)


class Slopes:
    """The Jacobian `matrix` at `middles`, its `error`, and the size of the second derivative along each parameter.

    `steps` are the shortest that make a visible change, and the differences span a `multiple` of them.
    """

    def __init__(self, pilot: "Pilot", centre: TargetValues, steps: Floats, multiple: int) -> None:
        self.centre, self.steps = centre, steps
        spans, columns = np.minimum(multiple * steps, 0.5), []
        self.middles = np.clip(centre.unit, spans, 1 - spans)
        for j, row in enumerate(pilot.around(centre, spans, -1, -0.5, 0, 0.5, 1)):
            low, lower, middle, higher, high = row
            width, slope = float(high.unit[j] - low.unit[j]) or np.nan, _secant(low, high, j)
            shared = min(len(low.influence), len(high.influence))
            noise = np.linalg.norm(high.influence[:shared] - low.influence[:shared], axis=0) / width
            # Where a curve flattens on both sides, only a shorter chord shows that it is steeper here.
            flattening = np.nan_to_num(_secant(lower, higher, j) - slope)
            bend = np.nan_to_num(_secant(middle, high, j) - _secant(low, middle, j)) * 2 / width
            columns.append((slope, np.hypot(noise, flattening) + _LEAST_ERROR * np.abs(slope), np.abs(bend)))
        self.matrix, self.error, self.bend = np.transpose(columns, (1, 2, 0))

    @property
    def relative_error(self) -> float:
        """The share of a gap that one Newton step with these slopes may leave. Infinite if they are singular."""
        change = visible_change(self.centre)
        scaled = self.matrix * self.steps / change[:, None]
        if not np.isfinite([scaled, self.error]).all() or np.linalg.matrix_rank(scaled, 1e-6) < len(change):
            return np.inf
        wrong = self.error_at(self.centre.unit) + self.bend * self.steps / 4
        left = np.hypot.reduce(wrong @ np.abs(np.linalg.inv(self.matrix)) * change, axis=1)
        return float((left / change).max())

    def error_at(self, unit: Floats) -> Floats:
        """The error of the slopes, when they are used away from where they were measured."""
        return np.asarray(np.hypot(self.error, self.bend * (unit - self.middles)))


CLEAR = 5  # standard errors from which a miss is not put down to noise
_SCAN = 9
_ZOOMS = 5
_STARTS = 3


@dataclass(frozen=True)
class Root:
    """`steps` is a first guess for differences there. `others` are further places that meet the target."""

    reading: TargetValues
    steps: Floats
    others: tuple[TargetValues, ...] = ()


@dataclass(frozen=True)
class NoRoot:
    """No root was found. `seen` are the readings that show why, the closest first."""

    cause: Literal["range", "jump", "stuck", "undefined"]
    seen: tuple[TargetValues, ...] = ()

    @property
    def clear(self) -> bool:
        """Whether noise cannot explain it."""
        margins = (np.abs(r.gap) - CLEAR * r.error - r.problem.slack for r in self.seen)
        return bool(self.seen) and all((margin > 0).any() for margin in margins)


def _is_close(reading: TargetValues) -> bool:
    """Coming any closer would only follow this pilot's noise."""
    return bool((np.abs(reading.gap) <= np.fmax(reading.error, reading.problem.tolerance / 2)).all())


def _distance(reading: TargetValues) -> float:
    return abs(float(reading.gap[0]))


def _brackets(scan: list[TargetValues]) -> list[tuple[TargetValues, TargetValues]]:
    """Neighbours on two sides of the target. Those whose difference may be noise come last."""
    pairs = [(a, b) for a, b in pairwise(scan) if a.gap[0] * b.gap[0] <= 0 and a.gap[0] != b.gap[0]]
    return sorted(pairs, key=lambda p: bool(abs(p[0].gap - p[1].gap) < 2 * (p[0].error + p[1].error)))


def bounds_reached(reading: TargetValues) -> list[str]:
    """The bounds on which a design lies, by their keys in the study file."""
    ends = [reading.problem.design(np.full(len(reading.unit), end)) for end in (0.0, 1.0)]
    return [
        f"design.{parameter.name}.{key}"
        for parameter in reading.problem.free
        for key, end in zip(("min", "max"), ends, strict=True)
        if reading.design[parameter.name] == end[parameter.name]
    ]


class Pilot:
    """One fixed set of `count` replicates' random numbers, on which the targets are plain functions."""

    def __init__(self, problem: CalibrationProblem, count: int) -> None:
        self.problem, self.count, self.stream = problem, count, f"{COMMON}-{count}"

    def at(self, units: Sequence[Floats] | Floats) -> list[TargetValues]:
        return self.problem.take([self.problem.design(unit) for unit in units], self.stream, self.count)

    def around(self, centre: TargetValues, steps: Floats, *offsets: float) -> list[list[TargetValues]]:
        """For each parameter, readings at these multiples of its step. Near a bound they all shift inwards."""
        middles, axes = np.clip(centre.unit, steps, 1 - steps), np.eye(len(steps), dtype=bool)
        flat = self.at([np.where(axis, middles + k * steps, centre.unit) for axis in axes for k in offsets])
        return [flat[start : start + len(offsets)] for start in range(0, len(flat), len(offsets))]

    def slopes(self, root: Root) -> Slopes:
        """Where the targets are smooth, longer steps beat the noise more cheaply than a larger pilot."""
        steps = self._tuned_steps(root.reading, visible_change(root.reading), root.steps)
        short = Slopes(self, root.reading, steps, 1)
        if short.relative_error <= GOOD or steps.min() == 0.5:
            return short
        return min(short, Slopes(self, root.reading, steps, 3), key=lambda slopes: slopes.relative_error)

    def _tuned_steps(self, centre: TargetValues, change: Floats, steps: Floats) -> Floats:
        """For each parameter, a step that moves its most sensitive target by about `change`."""
        least = np.minimum(self.problem.grain(centre.design), 0.5)
        steps = np.clip(steps, least, 0.5)
        for _ in range(_ATTEMPTS):
            sides = self.around(centre, steps, -1, 1)
            moves = [np.abs(high.value - low.value) / 2 / change for low, high in sides]
            size = np.nan_to_num(np.max(moves, axis=1), nan=4.0)  # an undefined value shortens the step
            better = np.clip(steps / np.clip(size, 1 / 8, 16), least, 0.5)
            better = np.where((size > 0.6) & (size < 2), steps, better)
            if np.array_equal(better, steps):
                break
            steps = better
        return steps

    def find_root(self, earlier: Root | None = None) -> Root | NoRoot:
        """A smaller pilot's root will do if this one puts the targets within a step of it."""
        if earlier:
            (reading,) = self.at([earlier.reading.unit])
            if (np.abs(reading.gap) <= visible_change(reading)).all():
                return Root(reading, earlier.steps, earlier.others)
        return self._on_a_line() if len(self.problem.free) == 1 else self._in_a_box()

    def _on_a_line(self) -> Root | NoRoot:
        """A scan comes first, so that neither a direction nor a bracket is assumed."""
        scan = [reading for reading in self.at(np.linspace(0, 1, _SCAN)[:, None]) if reading.defined]
        if not scan:
            return NoRoot("undefined")
        for _ in range(_ZOOMS):  # a peak between two points of the scan may yet reach the target
            best = min(range(len(scan)), key=lambda index: _distance(scan[index]))
            ends = min(_distance(scan[0]), _distance(scan[-1]))
            if _brackets(scan) or _distance(scan[best]) + scan[best].error[0] >= ends:
                break
            halves = self.at([(scan[best].unit + scan[best + side].unit) / 2 for side in (-1, 1)])
            scan = sorted({*scan, *(half for half in halves if half.defined)}, key=lambda r: r.unit[0])
        brackets, miss = _brackets(scan), NoRoot("range", tuple(sorted(scan, key=_distance)))
        for low, high in brackets:
            found = self._brent(low, high)
            if isinstance(found, TargetValues):
                steps = visible_change(found) * (high.unit - low.unit) / np.abs(high.value - low.value)
                others = [min(pair, key=_distance) for pair in brackets if {low, high}.isdisjoint(pair)]
                return Root(found, steps, tuple(others))
            miss = found
        return Root(miss.seen[0], np.array([1 / _SCAN])) if miss.seen and _is_close(miss.seen[0]) else miss

    def _brent(self, low: TargetValues, high: TargetValues) -> TargetValues | NoRoot:
        seen: list[TargetValues] = []

        def gap(unit: float) -> float:
            """Giving 0 ends the search."""
            seen.append(reading := self.at(np.array([[unit]]))[0])
            inside = reading not in (low, high)  # an end may be close only because it is noisy
            return 0.0 if not reading.defined or (inside and _is_close(reading)) else float(reading.gap[0])

        grain = float(self.problem.grain(high.design)[0])
        optimize.brentq(gap, low.unit[0], high.unit[0], xtol=grain / 2, maxiter=80, disp=False)
        if close := [reading for reading in seen if _is_close(reading)]:
            return min(close, key=_distance)
        if not seen[-1].defined:
            return NoRoot("undefined")
        sides = [next(r for r in reversed(seen) if r.gap[0] * sign > 0) for sign in (-1, 1)]
        jump = NoRoot("jump", tuple(sorted(sides, key=_distance)))
        return jump if jump.clear else jump.seen[0]

    def _in_a_box(self) -> Root | NoRoot:
        width = len(self.problem.free)
        spread = low_discrepancy(6 * width, width, np.random.default_rng(0))
        scan = [reading for reading in self.at(np.vstack([np.full(width, 0.5), spread])) if reading.defined]
        if not scan:
            return NoRoot("undefined")
        scale = np.median([np.abs(reading.gap) for reading in scan], axis=0) + self.problem.tolerance

        def distance(reading: TargetValues) -> float:
            return float(np.linalg.norm(reading.gap / scale))

        ends = []
        for start in sorted(scan, key=distance)[:_STARTS]:
            ends.append(root := self._descend(start, scale))
            if (np.abs(root.reading.gap) <= 2 * root.reading.error + self.problem.slack).all():
                return root
        closest = min((end.reading for end in ends), key=distance)
        return NoRoot("range" if bounds_reached(closest) else "stuck", (closest,))

    def _descend(self, start: TargetValues, scale: Floats) -> Root:
        """Powell's dogleg, with differences that shorten as the gap closes."""
        steps = np.full(len(start.unit), 0.03)

        def gaps(unit: Floats) -> Floats:
            (reading,) = self.at([unit])
            return np.zeros(len(unit)) if _is_close(reading) else reading.gap / scale

        def jacobian(unit: Floats) -> Floats:
            nonlocal steps
            (reading,) = self.at([unit])
            if _is_close(reading):
                return np.eye(len(unit))
            change = np.maximum(visible_change(reading), 0.3 * np.abs(reading.gap / scale).max() * scale)
            steps = self._tuned_steps(reading, change, steps)
            secants = [_secant(a, b, j) for j, (a, b) in enumerate(self.around(reading, steps, -1, 1))]
            return np.nan_to_num(np.column_stack(secants)) / scale[:, None]

        with np.errstate(all="ignore"):
            result = optimize.least_squares(
                gaps, start.unit, jacobian, (0, 1), method="dogbox", ftol=1e-3, xtol=1e-7, max_nfev=30
            )
        return Root(self.at([result.x])[0], steps)


def interpolate(readings: Sequence[TargetValues]) -> Design | None:
    """None when the readings are too few, or say nothing of the targets."""
    distinct = {tuple(r.unit): r for r in sorted(readings, key=lambda r: r.count) if r.defined}
    if not distinct:
        return None
    units = np.array(sorted(distinct))
    gaps = np.array([distinct[tuple(unit)].gap for unit in units])
    root = _on_a_curve(units[:, 0], gaps[:, 0]) if units.shape[1] == 1 else _on_a_plane(units, gaps)
    return None if root is None else readings[0].problem.design(root)


def _on_a_curve(units: Floats, gaps: Floats) -> Floats | None:
    if not any(one * other <= 0 for one, other in pairwise(gaps)):
        return None
    roots = PchipInterpolator(units, gaps).solve(0, extrapolate=False)
    return np.asarray(roots[np.isfinite(roots)][:1]) if np.isfinite(roots).any() else None


def _on_a_plane(units: Floats, gaps: Floats) -> Floats | None:
    """Regress the parameters on the gaps, with most weight on the readings that came closest."""
    width = units.shape[1]
    if len(units) <= 2 * width:
        return None
    scaled = gaps / (gaps.std(axis=0) + 1e-300)
    distances = np.linalg.norm(scaled, axis=1)
    weights = 1 / (distances + np.sort(distances)[width] / 10 + 1e-12)[:, None] ** 3
    terms = np.column_stack([np.ones(len(units)), scaled])
    solution, _, rank, _ = np.linalg.lstsq(weights * terms, weights * units)
    return np.asarray(solution[0]) if rank > width else None


# What independent readings near a root say of the targets at one design.
# For each target this is generalised least squares on a local model. Its slopes start at the pilot's, give or take
# their error, and readings that lie apart correct them. What the model leaves out grows with the distance, so a far
# reading counts for little.


class Pooled:
    """Shapes (targets,), but (targets, parameters) for the corrected slopes, `matrix`.

    `error` is that of `gap`, from noise and from the model, and `margin` its reach at the question's confidence.
    `variance` is that of one replicate, and `count` is the number of replicates that lie near enough to matter.
    """

    def __init__(self, design: Design, slopes: Slopes, fresh: Sequence[TargetValues]) -> None:
        self.design, self.slopes, self.problem = design, slopes, slopes.centre.problem
        problem, unit = self.problem, self.problem.unit(design)
        readings = [slopes.centre, *(reading for reading in fresh if reading.usable)]
        offsets = np.array([reading.unit for reading in readings]) - unit  # (readings, parameters)
        counts = np.array([reading.count for reading in readings])
        gaps = np.array([reading.gap for reading in readings]) - offsets @ slopes.matrix.T
        # One variance for all: a reading's own would give more weight to those that happened to be low.
        near = counts / (1 + ((offsets / slopes.steps) ** 4).sum(axis=1))
        self.variance = np.average([r.error**2 * r.count for r in readings], axis=0, weights=near)
        rows = []
        for i, slope_error in enumerate(slopes.error_at(unit)):
            linear = offsets * slope_error
            curved = offsets**2 / 2 * np.hypot(slopes.bend[i], slope_error / slopes.steps)
            rest = (linear * offsets / slopes.steps) ** 2 + 1e-8 * (linear**2 + curved**2)
            own = self.variance[i] / counts + rest.sum(axis=1) / 4 + (1e-6 * problem.tolerance[i]) ** 2
            precision = np.linalg.inv(np.diag(own) + linear @ linear.T + curved @ curved.T)
            gap = precision.sum(axis=0) @ gaps[:, i] / precision.sum()
            correction = slope_error * (linear.T @ precision @ (gaps[:, i] - gap))
            rows.append((gap, precision.sum() ** -0.5, slopes.matrix[i] + correction))
        self.gap, self.error, self.matrix = map(np.array, zip(*rows, strict=True))
        if np.linalg.det(np.linalg.solve(slopes.matrix, self.matrix)) < 0.2:  # that is no mere correction
            self.matrix = slopes.matrix
        self.count = max(2, round(near.sum()))
        self._quantile = float(t_quantile(self.count - 1, problem.question.confidence))
        self.margin = self._quantile * self.error

    @classmethod
    def at_root(cls, slopes: Slopes, fresh: Sequence[TargetValues]) -> "Pooled":
        """At the allowed design nearest to the root, by Newton steps that are halved when they overshoot."""
        problem, scale = slopes.centre.problem, visible_change(slopes.centre)
        best, share = cls(slopes.centre.design, slopes, fresh), 1.0
        for _ in range(30):
            unit = problem.unit(best.design)
            design = problem.design(unit + share * (best.root - unit))
            if design == best.design or (np.abs(best.gap) <= best.error / 100).all():
                break
            trial = cls(design, slopes, fresh)
            closer = np.linalg.norm(trial.gap / scale) < np.linalg.norm(best.gap / scale)
            best, share = (trial, min(1.0, 2 * share)) if closer else (best, share / 2)
        return best

    @property
    def root(self) -> Floats:
        return self.problem.unit(self.design) - np.linalg.solve(self.matrix, self.gap)

    @property
    def is_rough(self) -> bool:
        return bool((self.margin > self.problem.tolerance).any()) or self.count < FEWEST

    @property
    def shortfall(self) -> float:
        """The further replicates that would bring every margin within its tolerance."""
        wanted = self.problem.tolerance / self._quantile
        short = self.error > wanted
        needed = self.variance[short] * (wanted[short] ** -2 - self.error[short] ** -2)
        return float(needed.max(initial=0))

    @property
    def parameter_errors(self) -> Floats:
        """Standard errors of the root, in the parameters' own units. Shape (parameters,)."""
        influence, problem = self.slopes.centre.influence, self.problem
        norms = np.linalg.norm(influence, axis=0)
        directions = influence / np.where(norms > 0, norms, 1)
        correlation = directions.T @ directions + np.diag(norms == 0)
        carried = np.linalg.inv(self.matrix) * self.error
        errors = np.sqrt(np.maximum(np.diag(carried @ correlation @ carried.T), 0))
        return np.asarray(errors * problem.stretch(self.design))
