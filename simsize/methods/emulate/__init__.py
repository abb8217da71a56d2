"""[emulate]: learn quantities over the whole design region, one well-chosen design at a time.

It follows Ellis, Iskandar, Schmid, Wong and Trikalinos, "Active learning for efficiently training emulators
of computationally expensive mathematical models". docs/methods/emulate.md says where the default differs.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.emulate.domain import Domain, layout_of
from simsize.methods.emulate.emulator import (
    MOST_POINTS,
    Emulator,
    normal_quantile,
    options_of,
    tolerances_of,
)
from simsize.methods.emulate.learning import SAME, CandidateScores, EmulateRound, Learner, gap_to
from simsize.methods.remarks import rounded
from simsize.question.definition import Columns, Question
from simsize.question.expressions import Floats
from simsize.question.values import as_stored
from simsize.records import Allowance, Answer, Fit, Prediction, Request, Step
from simsize.stats import space_filling

_AXES = 12
_PUBLISHED_AXES = 6  # a triangulation in more dimensions has too many simplices to climb from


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
    answer, fit = conclude(now, learners, bool(requests))
    return Step(answer, requests, fit)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    """NaN for a design that is outside the ranges or breaks a constraint."""
    points, stored = Domain(question).coordinates(designs), fit.state.get("emulators", {})
    if missing := [quantity.name for quantity in question.quantities if quantity.name not in stored]:
        raise InputError(f"There is no emulator of {', '.join(missing)} yet. Run the study first.")
    return {
        quantity.name: Emulator.from_state(stored[quantity.name]).predict(points, normal_quantile(question))
        for quantity in question.quantities
    }


# Step 7 of Algorithm 1: which candidates to simulate next, and with how many replicates.

_EXPLORE = 3  # by default, one point in so many ignores the model
_GROWTH = 15  # under noise, a round has one more point for every so many designs


def next_points(learners: Sequence[Learner]) -> Floats:
    """A round's points (count, k), for the quantity that is furthest from its thresholds."""
    learner = max(learners, key=lambda one: max(_excess(one)))
    assert learner.scored and learner.emulator
    scored, emulator = learner.scored, learner.emulator
    # One more noisy point changes a large fit very little, so such rounds grow with the design.
    grows = learner.seen.noisy and not learner.options.published
    count = learner.options.batch or (1 + len(learner.tried) // _GROWTH if grows else 1)
    if not learner.room:
        return scored.points[~scored.fresh][np.argsort(-scored.se[~scored.fresh], kind="stable")[:count]]
    rows, model = [_pick(learner, scored, learner.tried, 0)], emulator.model
    for place in range(1, min(count, learner.room, len(scored.points))):
        # The rest of a batch sees the standard errors as they will be once the earlier points are in.
        model = model.expecting(scored.points[rows[-1]], float(np.median(model.noise)))
        free = np.delete(np.arange(len(scored.points)), rows)
        if not learner.seen.noisy:  # a design may be a candidate twice, and a second run would tell nothing
            free = free[gap_to(scored.points[free], scored.points[rows]) > SAME]
        if not len(free):
            break
        se = emulator.se(*model.predict(scored.points[free]))
        rest = CandidateScores(scored.points[free], se, se, scored.fresh[free])
        rows.append(int(free[_pick(learner, rest, np.vstack([learner.tried, scored.points[rows]]), place)]))
    return scored.points[rows]


def _excess(learner: Learner) -> tuple[float, float]:
    """The largest range and standard error, as multiples of their thresholds."""
    assert learner.latest
    return learner.latest.largest_range / learner.tolerance, learner.latest.largest_se / learner.se_tolerance


def _pick(learner: Learner, scored: CandidateScores, tried: Floats, place: int) -> int:
    """The row of `scored` that takes this place in the round."""
    options, (range_excess, se_excess) = learner.options, _excess(learner)
    if not scored.fresh.any():
        by_range = False
    elif options.published:
        by_range = learner.range_passes < options.run_length
    elif learner.flat:
        # A model of nothing is no guide to where something may be, so fill the widest gap.
        return _largest(np.zeros(len(scored.points)), scored.points, tried)
    elif scored.points.shape[1] > 1 and (len(learner.records) + place) % _EXPLORE == 0:
        # A model that wrongly rules a parameter out would never vary it again. These points vary every one.
        return int(np.argmin(np.where(scored.fresh, space_filling.crowding(scored.points, tried), np.inf)))
    else:
        by_range = range_excess > 1 >= se_excess
    return _largest(scored.range if by_range else scored.se, scored.points, tried)


def _largest(scores: Floats, points: Floats, tried: Floats) -> int:
    """Ties, as among the zeros of a constant output, go to the point that is furthest from those tried."""
    tied = np.flatnonzero(scores >= scores.max() * (1 - 1e-6))
    return int(tied[np.argmax(np.round(gap_to(points[tied], tried), 9))])


_REPEATS = 3  # replicates that must repeat another exactly before a quantity is taken to have no noise
_WHOLE_REPEATS = 40  # the same for whole numbers, which often agree by chance
_RECHECK = 10  # after that, one design in so many is still run twice
_PILOT = 30  # replicates that show a design's variance, before it gets its full number


def opening(now: EmulateRound, learners: Sequence[Learner]) -> list[Request]:
    """What the starting design still lacks for these quantities. It takes up to three rounds."""
    start = now.layout.start
    totals = [(learner, _opening_totals(now, learner)) for learner in learners]
    requests = []
    for place, design in enumerate(now.domain.designs(start)):
        for scenario, total in _by_scenario([(learner, each[place]) for learner, each in totals]).items():
            if total > (done := now.done(design, scenario)):
                requests.append(Request(design, scenario, total - done))
    return requests


def _opening_totals(now: EmulateRound, learner: Learner) -> list[int]:
    """The replicates that each starting design should have in all."""
    options, seen, start = now.options, learner.seen, now.layout.start
    if options.replicates:
        return [options.replicates] * len(start)
    if seen.noisy and (seen.repeats or seen.proportion):
        scenario = learner.quantity.terms[0].scenario
        done = [now.done(design, scenario) for design in now.domain.designs(start)]
        needed = _needed(now, learner, start)
        pilot = _blocks(now, _PILOT)
        staged = [n if had >= _PILOT else min(n, pilot) for n, had in zip(needed, done, strict=True)]
        return [n if 2 * had <= n else had for n, had in zip(staged, done, strict=True)]
    if options.deterministic is not None:
        return [1 if options.deterministic else 2] * len(start)
    repeats = _WHOLE_REPEATS if seen.whole and len(seen.value) else _REPEATS
    # The repeats go first to the inner designs: noise often vanishes at a corner.
    return [1 + (repeats + place) // len(start) for place in range(len(start))]


def _needed(now: EmulateRound, learner: Learner, points: Floats) -> list[int]:
    """The replicates that a noisy quantity asks for at each of `points`."""
    shares = learner.seen.spread_near(points) / learner.se_tolerance**2
    # An event that m replicates all missed may still have a probability of about 2 / m.
    least = math.ceil(2 / learner.tolerance) if learner.seen.proportion else 2
    # However tight the tolerance, the budget has to reach well beyond the starting design.
    affordable = now.history.replicates + now.allowance.left
    most = max(1, affordable // (4 * len(now.layout.start) * len(now.scenarios)))
    wanted = [max(least, math.ceil(n)) if n > 0.01 or least > 2 else 1 for n in shares.clip(0, most)]
    block = now.allowance.block if now.allowance.block <= most else 1
    return [min(_blocks(now, count), most // block * block) for count in wanted]


def _blocks(now: EmulateRound, count: int) -> int:
    return math.ceil(count / now.allowance.block) * now.allowance.block


def _by_scenario(counts: Sequence[tuple[Learner, int]]) -> dict[str, int]:
    wanted: dict[str, int] = {}
    for learner, count in counts:
        for term in learner.quantity.terms:
            wanted[term.scenario] = max(wanted.get(term.scenario, 0), count)
    return wanted


def further(now: EmulateRound, learners: Sequence[Learner]) -> list[Request]:
    """Requests at the next points. Every quantity gains from a new design, also one that has converged."""
    unfinished = [learner for learner in learners if not learner.converged and learner.can_improve]
    if not unfinished:
        return []
    points, requests = next_points(unfinished), []
    for place, design in enumerate(now.domain.designs(points)):
        counts = [(learner, _further_count(now, learner, points, place)) for learner in learners]
        for scenario, count in _by_scenario(counts).items():
            # A design that is chosen again gains at least half, so that it is not chosen round after round.
            half = 0 if now.options.replicates else now.done(design, scenario) // 2
            requests.append(Request(design, scenario, count if count >= half else _blocks(now, half)))
    return requests


def _further_count(now: EmulateRound, learner: Learner, points: Floats, place: int) -> int:
    if now.options.replicates:
        return now.options.replicates
    recheck = not now.options.deterministic and (len(learner.tried) + place + 1) % _RECHECK == 0
    return max(1 + recheck, _needed(now, learner, points[place, None])[0] if learner.seen.noisy else 1)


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


# The answer and the stored fit: each quantity's emulator, how accurate it is, and what to do if that is not enough.


def notes_on(learner: Learner, accuracy: Mapping[str, Any]) -> Iterator[str]:
    name, seen, declared = learner.quantity.name, learner.seen, learner.options.deterministic
    if learner.latest:
        yield _success(learner, accuracy) if learner.converged else _shortfall(learner)
    if learner.lost:
        yield (
            f"{name} has no value at {learner.lost} of {len(learner.tried)} designs, so the emulator only "
            "extrapolates there. Fix the simulator, or rule those designs out with [constraints]."
        )
    if declared and seen.noisy:
        yield f"{name} differs between replicates, so it was treated as noisy. Remove deterministic = true."
    if learner.latest is None:
        return
    if declared is None and not seen.noisy:
        reason = f"{seen.repeats} repeated runs agreed exactly" if seen.repeats else "no run was repeated"
        yield (
            f"{name} was taken to have no Monte Carlo error, since {reason}. "
            "If it has some, set deterministic = false in [options.emulate]."
        )
    if not np.ptp(seen.value):
        yield f"{name} is {seen.value[0]:g} at every design so far. Check the simulator and the ranges."


def _success(learner: Learner, accuracy: Mapping[str, Any]) -> str:
    name, tolerance, rmse = learner.quantity.name, learner.tolerance, accuracy["leave_one_out_rmse"]
    assert learner.scored
    bound = f"at most {learner.bound:.2g} with {100 * learner.confidence:g}% confidence"
    if learner.options.published:
        text = (
            f"{name} has passed the published tests at {tolerance:g}, which do not bound its error. "
            f"By the fitted model, its largest error is {bound}."
        )
    else:
        text = f"{name} is within its tolerance of {tolerance:g}: its largest error is {bound}."
    if learner.scored.fresh.any():
        text += " That assumes no jump, kink or narrow peak between the simulated designs."
    if rmse is not None:
        noise = ", their own Monte Carlo error included" if learner.seen.noisy else ""
        text += f" Designs left out in turn are missed by {rmse:.2g} (root mean square{noise})."
    return text


def _shortfall(learner: Learner) -> str:
    latest, run = learner.latest, learner.options.run_length
    assert latest and learner.bound is not None
    if learner.too_many_lost:
        why = "too many designs gave no value"
    elif not learner.options.published and learner.bound > learner.tolerance:
        why = f"its error may be as large as {learner.bound:.3g}"
    elif latest.largest_se > learner.se_tolerance:
        why = f"its largest standard error is {latest.largest_se:.3g}, and must be within {learner.se_tolerance:.3g}"
    elif latest.largest_range > learner.tolerance:
        why = f"leaving one design out moves a prediction by up to {latest.largest_range:.3g}"
    elif learner.passes < run:
        why = f"it has passed its tests in {learner.passes} rounds in a row, and needs {run}"
    else:
        why = f"it passes its tests, but needs {learner.least_points} designs to be trusted"
    return f"{learner.quantity.name} has not reached its tolerance of {learner.tolerance:g}: {why}."


def remedy(unfinished: Sequence[Learner], limit: int, replicates_to_go: float, working: bool) -> str:
    """`working` says that more replicates are being asked for, and `limit` is the most points allowed."""
    if working:
        return "The emulator is still learning. Run the study to go on."
    if any(one.too_many_lost or (one.scored is None and one.lost) for one in unfinished):
        return "Too few designs gave a value to go on. Fix the simulator, or change the ranges."
    if not any(learner.room or learner.can_improve for learner in unfinished):
        more = "Raise max_points in [options.emulate], loosen" if limit < MOST_POINTS else "Loosen"
        return (
            f"The limit of {limit} points is reached. {more} the tolerance, or narrow the ranges. "
            "A quantity that jumps cannot be emulated across the jump."
        )
    wanted = rounded(replicates_to_go)
    needs = f"about {wanted:,} more replicates, as a rough guess" if replicates_to_go else "more replicates"
    return f"It needs {needs}. Run the study with budget for them, or loosen the tolerance. Nothing is lost."


def conclude(now: EmulateRound, learners: Sequence[Learner], working: bool) -> tuple[Answer, Fit | None]:
    """`working` says that more replicates are being asked for."""
    checks = {learner.quantity.name: _leave_one_out(now, learner) for learner in learners}
    accuracy = {one.quantity.name: _accuracy(one, checks[one.quantity.name]) for one in learners}
    converged = all(learner.converged for learner in learners)
    points = max(len(learner.seen.value) for learner in learners)
    trace = [{"quantity": one.quantity.name, **asdict(record)} for one in learners for record in one.records]
    details = {"points": points, "converged": converged, "quantities": accuracy, "trace": trace}
    notes = [note for one in learners for note in notes_on(one, accuracy[one.quantity.name])]
    if not converged:
        unfinished = [learner for learner in learners if not learner.converged]
        to_go = 0.0 if working else max(_replicates_to_go(now, learner) for learner in unfinished)
        notes.append(remedy(unfinished, now.options.point_limit, to_go, working))
    answer = Answer("solved" if converged else "undecided", "none", (), tuple(notes), as_stored(details))
    emulators = {one.quantity.name: as_stored(asdict(one.emulator)) for one in learners if one.emulator}
    if not emulators:
        return answer, None
    traces = {
        one.quantity.name: {"basis": one.basis, "records": list(map(asdict, one.records))} for one in learners
    }
    state = {"emulators": emulators, "traces": traces}
    return answer, Fit(state, as_stored({"leave_one_out": [row for rows in checks.values() for row in rows]}))


def _leave_one_out(now: EmulateRound, learner: Learner) -> list[dict[str, Any]]:
    """Each design as the others predict it. Not the vertices, which they could only extrapolate to."""
    emulator, seen = learner.emulator, learner.seen
    if emulator is None:
        return []
    mean, sd = emulator.model.leave_one_out()
    predicted, sd, se = emulator.natural(mean), emulator.se(mean, sd), np.sqrt(seen.spread / seen.count)
    return [
        {
            "quantity": learner.quantity.name,
            "design": dict(seen.designs[row]),
            "predicted": predicted[row],
            "sd": sd[row],
            "observed": seen.value[row],
            "se": se[row],
        }
        for row in np.flatnonzero(gap_to(seen.x, now.layout.vertices) > SAME)
    ]


def _accuracy(learner: Learner, checks: Sequence[dict[str, Any]]) -> dict[str, Any]:
    errors, latest = np.array([row["predicted"] - row["observed"] for row in checks]), learner.latest
    return {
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


def _replicates_to_go(now: EmulateRound, learner: Learner) -> float:
    """Under noise the error falls no faster than the root of the replicates. Otherwise it is unknown: 0."""
    latest, bound = learner.latest, learner.bound
    if latest is None or bound is None or not learner.seen.noisy or not learner.records:
        return 0.0
    excess = max(
        latest.largest_se / learner.se_tolerance, 0 if now.options.published else bound / learner.tolerance
    )
    confirming = max(0, learner.options.run_length - learner.passes) / latest.points
    return latest.replicates * len(now.scenarios) * max(excess**2 - 1, confirming)
