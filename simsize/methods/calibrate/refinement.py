"""The default algorithm: find the root on a small pilot, refine it on fresh draws, and check it on others.

A root finder needs a dozen evaluations, so it gets a small sample. Precision needs a large sample, so that is
simulated at only a few designs, each a Newton step from all that came before.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simsize.methods.calibrate import conclusions
from simsize.methods.calibrate.conclusions import Conclusion
from simsize.methods.calibrate.problem import Pilot, ReplicatesNeeded, TargetHistory, TargetValues
from simsize.methods.calibrate.roots import GOOD, USABLE, NoRoot, Pooled, Root, Slopes, find_root, interpolate
from simsize.records import Allowance
from simsize.stats.stopping import CALM

STREAMS = r"(common-\d+|(refine|check)-\w+-\d+)"
_FIRST_PILOT = 8  # replicates, for a simulator that is not vectorised and may be slow
_GROWTH = 4
_SEARCH, _DIFFERENCES = 20, 8  # the evaluations that each takes, roughly, for one parameter
_FEWEST = 16  # replicates in a fresh reading
_CHECK_SHARE = 0.25  # of the replicates behind the estimate
_MOST_CHECKS, _MOST_READINGS = 5, 60


def conclude(readings: TargetHistory, allowance: Allowance) -> Conclusion:
    left = allowance.left // len(readings.scenarios)
    sizes = sorted(set(readings.numbers(Pilot.PREFIX)))
    first = sizes[0] if sizes else _first_size(left, allowance.block, len(readings.problem.free))
    try:
        found = _locate(Pilot(readings, first), left)
    except ReplicatesNeeded as needed:
        guesses = (interpolate(readings.stored(Pilot(readings, size).stream)) for size in reversed(sizes))
        return conclusions.unfinished(next(filter(None, guesses), None), needed)
    if isinstance(found, Conclusion):
        return found
    root, slopes = found
    return conclusions.with_other_roots(_refine(readings, slopes, left, allowance.block), root)


def _first_size(left: int, block: int, parameters: int) -> int:
    fewest = min(_FIRST_PILOT, left // (40 * parameters**2))
    return max(2, fewest, min(block, left // (200 * parameters**2)))


def _locate(pilot: Pilot, left: int, earlier: Root | None = None) -> tuple[Root, Slopes] | Conclusion:
    """A root with slopes that can be trusted. Otherwise the pilot grows, for as long as that can help."""
    found = find_root(pilot, earlier)
    if isinstance(found, NoRoot):
        closest = found.seen[0] if found.seen else None
        noisy = _noise_may_matter(pilot, closest, found.clear or closest is None)
        if noisy and (larger := _grown(pilot, left, _SEARCH)):
            return _locate(larger, left)
        return conclusions.missed(pilot.problem, found, noisy)
    slopes = Slopes.at(pilot, found.reading, found.steps)
    if slopes.relative_error <= GOOD:
        return found, slopes
    noisy = _noise_may_matter(pilot, found.reading, clear=False)
    # Usable slopes are improved only if that is cheap, since precision has the better claim on the budget.
    spare = left // 3 if slopes.relative_error <= USABLE else left
    start = replace(found, steps=slopes.steps / math.sqrt(_GROWTH)) if slopes.relative_error < 2 else None
    if noisy and (larger := _grown(pilot, spare, _DIFFERENCES if start else _SEARCH)):
        return _locate(larger, left, start)
    return (
        (found, slopes) if slopes.relative_error <= USABLE else conclusions.undetermined(found.reading, noisy)
    )


def _noise_may_matter(pilot: Pilot, closest: TargetValues | None, clear: bool) -> bool:
    # A small sample, or one that never varied, may have missed the rare values that decide a mean.
    if pilot.count < (30 if closest and (closest.error > 0).all() else CALM):
        return True
    return not (clear or (closest and (closest.error <= pilot.problem.tolerance / 2).all()))


def _grown(pilot: Pilot, left: int, evaluations: int) -> Pilot | None:
    """The next pilot, if it was begun before or can be paid for."""
    count = _GROWTH * pilot.count
    affordable = count * evaluations * len(pilot.problem.free) <= 0.6 * left
    return (
        Pilot(pilot.readings, count) if affordable or count in pilot.readings.numbers(Pilot.PREFIX) else None
    )


def _refine(readings: TargetHistory, slopes: Slopes, left: int, block: int) -> Conclusion:
    """TargetHistory for earlier targets count too, as far as their distance allows. Their checks do not."""
    fresh = readings.stored(r"(refine|check)-\w+-\d+")
    own = [reading for reading in fresh if f"-{readings.tag}-" in reading.stream]
    if len(own) >= _MOST_READINGS:
        left = min(left, 0 if _is_check(own[-1]) else slopes.centre.count + _FEWEST)
    pooled = Pooled.at_root(slopes, _usable(slopes, fresh))
    more = _next_size(pooled, left)
    if own and _is_check(check := own[-1]):
        before = Pooled.at(check.design, slopes, _usable(slopes, fresh[: fresh.index(check)]))
        # A check that misses joins the evidence, and another follows. So the last one never chose its design.
        retry = sum(map(_is_check, own)) < _MOST_CHECKS and left >= max(_FEWEST, check.count)
        if not (more and _is_rough(before)) and (conclusions.confirms(check, before) or not retry):
            return conclusions.checked(check, before, len(readings.scenarios))
    stage, count = ("refine", more) if more else ("check", min(left, _check_size(pooled.count)))
    count = max(2, count)
    whole_blocks = -(-count // block) * block
    if whole_blocks <= min(left, 1.1 * count):
        count = whole_blocks
    number = max(readings.numbers(f"(?:refine|check)-{readings.tag}"), default=0) + 1
    needed = readings.needed([pooled.design], f"{stage}-{readings.tag}-{number}", count)
    return conclusions.unfinished(pooled.design, needed)


def _is_check(reading: TargetValues) -> bool:
    return reading.stream.startswith("check")


def _usable(slopes: Slopes, fresh: Sequence[TargetValues]) -> list[TargetValues]:
    return [slopes.centre, *(r for r in fresh if r.defined and np.isfinite(r.error).all())]


def _check_size(behind: int) -> int:
    return max(_FEWEST, math.ceil(_CHECK_SHARE * behind))


def _is_rough(pooled: Pooled) -> bool:
    return bool((pooled.margin > pooled.slopes.centre.problem.tolerance).any()) or pooled.count < _FEWEST


def _next_size(pooled: Pooled, left: int) -> int:
    """Replicates for the next refinement, leaving enough for the check. 0 when it is time for that."""
    least = max(_FEWEST, pooled.count // 20)
    affordable = min(left - _FEWEST, int((left - _CHECK_SHARE * pooled.count) / (1 + _CHECK_SHARE)))
    if not _is_rough(pooled) or affordable < least:
        return 0
    wanted = min(affordable, max(least, math.ceil(1.1 * pooled.shortfall)))
    # A large sample far from the root would inherit the error of the slopes, so smaller ones lead up to it.
    return wanted if wanted <= 5 * pooled.count else min(10 * pooled.count, max(least, wanted // 5))
