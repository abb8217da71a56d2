"""[emulate]: learn quantities over the whole design region, one well-chosen design at a time.

It follows Ellis, Iskandar, Schmid, Wong and Trikalinos, "Active learning for efficiently training emulators
of computationally expensive mathematical models". docs/methods/emulate.md says where the default differs.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.emulate.domain import Domain, layout_of
from simsize.methods.emulate.emulator import MOST_POINTS, Emulator, options_of, tolerances_of
from simsize.methods.emulate.learning import EmulateRound, Learner
from simsize.methods.remarks import rounded
from simsize.question.definition import Columns, Design, Question
from simsize.question.values import as_stored
from simsize.records import Allowance, Answer, Fit, Prediction, Request, Step
from simsize.stats.intervals import normal_quantile

_AXES = 12
_PUBLISHED_AXES = 6  # a triangulation in more dimensions has too many simplices to climb from
_STILL_LEARNING = "The emulator is still learning. Run the study to go on."


def check(question: Question) -> None:
    options, domain = options_of(question), Domain(question)
    for quantity in question.quantities:
        tolerances_of(question, quantity, options)
    if not domain.axes:
        raise InputError(
            "[emulate] needs a design parameter that varies. Give one a range, or use [estimate]."
        )
    limits.at_most(len(domain.axes), _AXES, "Design parameters that vary in an emulator")
    if options.published:
        _check_published(domain)
    layout = layout_of(domain, options.published, 0) if domain.polytope.has_volume else None
    if layout is None or len(layout.start) < 2 or len(layout.pool) < (50 if domain.size == math.inf else 2):
        raise InputError(
            "[constraints] leave no region to emulate, or next to none of the ranges. Loosen them, or fit the "
            "ranges to them. In place of an equality, let the simulator compute one parameter from the others."
        )
    if len(layout.start) > options.point_limit:
        raise InputError(
            f"The starting design has {len(layout.start)} points, and options.emulate.max_points allows "
            f"{options.point_limit}. Raise it."
        )


def _check_published(domain: Domain) -> None:
    remedy = 'Remove algorithm = "published" from [options.emulate].'
    if len(domain.axes) > _PUBLISHED_AXES:
        raise InputError(f"The published algorithm takes up to {_PUBLISHED_AXES} design parameters. {remedy}")
    for name, face in domain.faces.items():
        if face is None:
            raise InputError(f"constraints.{name} is not linear, as the published algorithm needs. {remedy}")


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    now = EmulateRound(history, allowance)
    learners = [Learner(quantity, now) for quantity in question.quantities]
    wanted = opening(now, [learner for learner in learners if not learner.records])
    # A quantity's records begin once its starting design is complete.
    for learner in learners:
        if learner.records or not wanted:
            learner.record()
    affordable = allowance.left >= (1 if wanted else len(now.scenarios))
    requests = within(wanted or further(now, learners), allowance.left) if affordable else ()
    return conclude({each.quantity.name: each for each in learners}, requests, now.options.point_limit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    """NaN for a design that is outside the ranges or breaks a constraint."""
    points, stored = Domain(question).coordinates(designs), fit.state.get("emulators", {})
    if missing := [quantity.name for quantity in question.quantities if quantity.name not in stored]:
        raise InputError(f"There is no emulator of {', '.join(missing)} yet. Run the study first.")
    z = normal_quantile(question.confidence)
    return {q.name: Emulator.from_state(stored[q.name]).predict(points, z) for q in question.quantities}


def opening(now: EmulateRound, learners: Sequence[Learner]) -> list[Request]:
    """What the starting design still lacks for these quantities. It takes up to three rounds."""
    totals = {learner: learner.opening_totals() for learner in learners}
    return [
        replace(total, replicates=total.replicates - done)
        for total in _largest(now.domain.designs(now.layout.start), totals)
        if total.replicates > (done := now.done(total.design, total.scenario))
    ]


def further(now: EmulateRound, learners: Sequence[Learner]) -> list[Request]:
    """Requests at the next points of the quantity that is furthest from its thresholds.

    Every quantity gains from a new design, also one that has converged.
    """
    unfinished = [learner for learner in learners if not learner.converged and learner.can_improve]
    if not unfinished:
        return []
    points, requests = max(unfinished, key=lambda learner: max(learner.excess)).next_points(), []
    counts = {learner: learner.further_counts(points) for learner in learners}
    for request in _largest(now.domain.designs(points), counts):
        # A design that is chosen again gains at least half, so that it is not chosen round after round.
        half = 0 if now.options.replicates else now.done(request.design, request.scenario) // 2
        count = request.replicates if request.replicates >= half else now.blocks(half)
        requests.append(replace(request, replicates=count))
    return requests


def _largest(designs: Sequence[Design], counts: Mapping[Learner, list[int]]) -> Iterator[Request]:
    """The most that any quantity asks for, at each design and in each scenario."""
    asked = [(term.scenario, each) for learner, each in counts.items() for term in learner.quantity.terms]
    for place, design in enumerate(designs):
        for name in dict(asked):
            yield Request(design, name, max(each[place] for scenario, each in asked if scenario == name))


def within(requests: Sequence[Request], left: int) -> tuple[Request, ...]:
    """The requests, cut to the replicates that are left: each keeps one if it can, and shares the rest."""
    wanted = np.array([request.replicates for request in requests], dtype=float)
    if wanted.sum() <= left:
        return tuple(requests)
    if left <= len(requests):
        return tuple(Request(request.design, request.scenario, 1) for request in requests[:left])
    ends = np.round(np.cumsum(wanted - 1) / np.sum(wanted - 1) * (left - len(requests)))
    counts = 1 + np.diff(ends, prepend=0).astype(int)
    return tuple(Request(r.design, r.scenario, int(n)) for r, n in zip(requests, counts, strict=True))


class _Accuracy:
    """How accurate a quantity's emulator is, in figures and in words.

    `checks` has each design but the vertices, as the others predict it.
    """

    def __init__(self, learner: Learner) -> None:
        self._learner, self._name, self.checks = learner, learner.quantity.name, list[dict[str, Any]]()
        if emulator := learner.emulator:
            seen, (mean, sd) = learner.seen, emulator.model.leave_one_out()
            columns = {"predicted": emulator.natural(mean), "sd": emulator.se(mean, sd)}
            columns |= {"observed": seen.value, "se": np.sqrt(seen.spread / seen.count)}
            for row in learner.now.inner(seen.x):
                place = {"quantity": self._name, "design": dict(seen.designs[row])}
                self.checks.append(place | {key: column[row] for key, column in columns.items()})
        errors, latest = np.array([row["predicted"] - row["observed"] for row in self.checks]), learner.latest
        self.figures = {
            "tolerance": learner.tolerance,
            "error_bound": learner.bound,
            "largest_range": latest and latest.largest_range,
            "se_tolerance": learner.se_tolerance,
            "largest_se": latest and latest.largest_se,
            "leave_one_out_rmse": np.sqrt(np.mean(errors**2)) if len(errors) else None,
            "leave_one_out_max": np.abs(errors).max() if len(errors) else None,
            "noisy": learner.seen.noisy,
            "converged": learner.converged,
        }

    def notes(self) -> Iterator[str]:
        learner, name, seen = self._learner, self._name, self._learner.seen
        if learner.latest and learner.converged:
            yield self._success()
        elif learner.latest:
            yield f"{name} has not reached its tolerance of {learner.tolerance:g}: {self._shortfall()}."
        if learner.lost:
            yield (
                f"{name} has no value at {learner.lost} of {len(learner.tried)} designs, so the emulator only "
                "extrapolates there. Fix the simulator, or rule those designs out with [constraints]."
            )
        if learner.options.deterministic and seen.noisy:
            yield f"{name} differs between replicates, so it was treated as noisy. Remove deterministic = true."
        if learner.latest and learner.options.deterministic is None and not seen.noisy:
            reason = f"{seen.repeats} repeated runs agreed exactly" if seen.repeats else "no run was repeated"
            yield (
                f"{name} was taken to have no Monte Carlo error, since {reason}. "
                "If it has some, set deterministic = false in [options.emulate]."
            )
        if learner.latest and not np.ptp(seen.value):
            yield f"{name} is {seen.value[0]:g} at every design so far. Check the simulator and the ranges."

    def _success(self) -> str:
        learner, name, tolerance = self._learner, self._name, self._learner.tolerance
        bound = f"at most {learner.bound:.2g} with {100 * learner.now.question.confidence:g}% confidence"
        if learner.options.published:
            text = (
                f"{name} has passed the published tests at {tolerance:g}, which do not bound its error. "
                f"By the fitted model, its largest error is {bound}."
            )
        else:
            text = f"{name} is within its tolerance of {tolerance:g}: its largest error is {bound}."
        if learner.scored.fresh.any():
            text += " That assumes no jump, kink or narrow peak between the simulated designs."
        if (rmse := self.figures["leave_one_out_rmse"]) is not None:
            noise = ", their own Monte Carlo error included" if learner.seen.noisy else ""
            text += f" Designs left out in turn are missed by {rmse:.2g} (root mean square{noise})."
        return text

    def _shortfall(self) -> str:
        learner, latest, run = self._learner, self._learner.latest, self._learner.options.run_length
        assert latest and learner.bound is not None
        if learner.too_many_lost:
            return "too many designs gave no value"
        if not learner.options.published and learner.bound > learner.tolerance:
            return f"its error may be as large as {learner.bound:.3g}"
        if latest.largest_se > (allowed := learner.se_tolerance):
            return f"its largest standard error is {latest.largest_se:.3g}, and must be within {allowed:.3g}"
        if latest.largest_range > learner.tolerance:
            return f"leaving one design out moves a prediction by up to {latest.largest_range:.3g}"
        if learner.passes < run:
            return f"it has passed its tests in {learner.passes} rounds in a row, and needs {run}"
        return f"it passes its tests, but needs {learner.least_points} designs to be trusted"


def remedy(unfinished: Sequence[Learner], limit: int) -> str:
    """What to do once nothing more is asked for. `limit` is the most points allowed."""
    if any(learner.too_many_lost or (learner.lost and not learner.emulator) for learner in unfinished):
        return "Too few designs gave a value to go on. Fix the simulator, or change the ranges."
    if not any(learner.room or learner.can_improve for learner in unfinished):
        more = "Raise max_points in [options.emulate], loosen" if limit < MOST_POINTS else "Loosen"
        return (
            f"The limit of {limit} points is reached. {more} the tolerance, or narrow the ranges. "
            "A quantity that jumps cannot be emulated across the jump."
        )
    to_go = max(map(_replicates_to_go, unfinished))
    needs = f"about {rounded(to_go):,} more replicates, as a rough guess" if to_go else "more replicates"
    return f"It needs {needs}. Run the study with budget for them, or loosen the tolerance. Nothing is lost."


def _replicates_to_go(learner: Learner) -> float:
    """Under noise the error falls no faster than the root of the replicates. Otherwise it is unknown: 0."""
    latest, bound = learner.latest, learner.bound
    if latest is None or bound is None or not learner.seen.noisy or not learner.records:
        return 0.0
    excess = max(learner.excess[1], 0 if learner.options.published else bound / learner.tolerance)
    confirming = max(0, learner.options.run_length - learner.passes) / latest.points
    return latest.replicates * len(learner.now.scenarios) * max(excess**2 - 1, confirming)


def conclude(learners: Mapping[str, Learner], requests: tuple[Request, ...], limit: int) -> Step:
    """The answer and the stored fit. `learners` are by the quantity's name."""
    accuracy = {name: _Accuracy(learner) for name, learner in learners.items()}
    records = {name: list(map(asdict, learner.records)) for name, learner in learners.items()}
    unfinished = [learner for learner in learners.values() if not learner.converged]
    details = {
        "points": max(len(learner.seen.value) for learner in learners.values()),
        "converged": not unfinished,
        "quantities": {name: each.figures for name, each in accuracy.items()},
        "trace": [{"quantity": name, **record} for name in records for record in records[name]],
    }
    notes = [note for each in accuracy.values() for note in each.notes()]
    if unfinished:
        notes.append(_STILL_LEARNING if requests else remedy(unfinished, limit))
    answer = Answer("undecided" if unfinished else "solved", "none", (), tuple(notes), as_stored(details))
    emulators = {name: as_stored(asdict(each.emulator)) for name, each in learners.items() if each.emulator}
    traces = {name: {"basis": each.basis, "records": records[name]} for name, each in learners.items()}
    checks = as_stored({"leave_one_out": [row for each in accuracy.values() for row in each.checks]})
    fit = Fit({"emulators": emulators, "traces": traces}, checks) if emulators else None
    return Step(answer, requests, fit)
