"""The answer and the stored fit: each quantity's emulator, how accurate it is, and what to do if that is not enough."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from simsize.methods.emulate.emulator import MOST_POINTS
from simsize.methods.emulate.learning import SAME, Learner, Round, gap_to
from simsize.methods.remarks import rounded
from simsize.question.values import as_stored
from simsize.records import Answer, Fit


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
    name, tolerance, rmse = learner.quantity.name, learner.thresholds.range, accuracy["leave_one_out_rmse"]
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
    latest, thresholds, run = learner.latest, learner.thresholds, learner.options.run_length
    assert latest and learner.bound is not None
    if learner.too_many_lost:
        why = "too many designs gave no value"
    elif not learner.options.published and learner.bound > thresholds.range:
        why = f"its error may be as large as {learner.bound:.3g}"
    elif latest.largest_se > thresholds.se:
        why = f"its largest standard error is {latest.largest_se:.3g}, and must be within {thresholds.se:.3g}"
    elif latest.largest_range > thresholds.range:
        why = f"leaving one design out moves a prediction by up to {latest.largest_range:.3g}"
    elif learner.passes < run:
        why = f"it has passed its tests in {learner.passes} rounds in a row, and needs {run}"
    else:
        why = f"it passes its tests, but needs {learner.least_points} designs to be trusted"
    return f"{learner.quantity.name} has not reached its tolerance of {thresholds.range:g}: {why}."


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


def conclude(now: Round, learners: Sequence[Learner], working: bool) -> tuple[Answer, Fit | None]:
    """`working` says that more replicates are being asked for."""
    checks = {learner.quantity.name: _leave_one_out(now, learner) for learner in learners}
    accuracy = {one.quantity.name: _accuracy(one, checks[one.quantity.name]) for one in learners}
    converged = all(learner.converged for learner in learners)
    details = {
        "points": max(len(learner.seen.value) for learner in learners),
        "converged": converged,
        "quantities": accuracy,
        "trace": [
            {"quantity": one.quantity.name, **asdict(record)}
            for one in learners
            for record in one.trace.records
        ],
    }
    notes = [note for one in learners for note in notes_on(one, accuracy[one.quantity.name])]
    if not converged:
        unfinished = [learner for learner in learners if not learner.converged]
        to_go = 0.0 if working else max(_replicates_to_go(now, learner) for learner in unfinished)
        notes.append(remedy(unfinished, now.options.point_limit, to_go, working))
    answer = Answer("solved" if converged else "undecided", "none", (), tuple(notes), as_stored(details))
    emulators = {one.quantity.name: one.emulator.to_state() for one in learners if one.emulator}
    if not emulators:
        return answer, None
    state = {"emulators": emulators, "traces": {one.quantity.name: one.trace.to_state() for one in learners}}
    return answer, Fit(state, as_stored({"leave_one_out": [row for rows in checks.values() for row in rows]}))


def _leave_one_out(now: Round, learner: Learner) -> list[dict[str, Any]]:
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
        "tolerance": learner.thresholds.range,
        "error_bound": learner.bound,
        "largest_range": latest and latest.largest_range,
        "se_tolerance": learner.thresholds.se,
        "largest_se": latest and latest.largest_se,
        "leave_one_out_rmse": np.sqrt(np.mean(errors**2)) if len(errors) else None,
        "leave_one_out_max": np.abs(errors).max() if len(errors) else None,
        "noisy": learner.seen.noisy,
        "converged": learner.converged,
    }


def _replicates_to_go(now: Round, learner: Learner) -> float:
    """Under noise the error falls no faster than the root of the replicates. Otherwise it is unknown: 0."""
    latest, bound, thresholds = learner.latest, learner.bound, learner.thresholds
    if latest is None or bound is None or not learner.seen.noisy or not learner.trace.records:
        return 0.0
    excess = max(latest.largest_se / thresholds.se, 0 if now.options.published else bound / thresholds.range)
    confirming = max(0, learner.options.run_length - learner.passes) / latest.points
    return latest.replicates * len(now.scenarios) * max(excess**2 - 1, confirming)
