"""How the budget is cut into rounds, and a round into batches.

Where the ranges are wide, the opening climbs through them in stages, from the smallest designs up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from simsize.evidence.history import History
from simsize.methods.settings import varies
from simsize.methods.space import Space, sizes_of
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.records import MAIN, Allowance, Request

SPREAD = 300  # designs that cover the ranges, from which a round's search starts
DIGITS = 4  # of a real parameter, so that a design can be written down exactly
_OPENING_SHARE = 0.025
_BACKING_SHARE = 0.65
# A round's size: as a multiple of the evidence; its largest share of the budget; and, towards the end, its share of
# what is left, down to a least share of the budget.
_USUAL_PACE, _BRISK_PACE = (0.9, 0.16, 0.4, 0.08), (2.0, 0.3, 0.5, 0.16)
_LEAST_BATCH = 10
# The share of a round that runs while the next is planned. A short one needs more to keep as many workers busy.
_AHEAD_SHARE, _AHEAD_IN_OPENING = 1 / 8, 1 / 3
_GROWTH = 8  # of the size, from one stage of the opening to the next
NEAR = 2.5  # the ratio of sizes within which a design needs no stage of its own


def opening_size(space: Space, allowance: Allowance) -> int:
    """Replicates enough to see roughly where each quantity crosses its threshold."""
    question = space.question
    breadth = max(1, len(space.free)) * len({term.scenario for term in question.terms})
    share = min(0.2, _OPENING_SHARE * max(1, len(space.free)) ** 0.5)
    most = (200 if question.precision else 500) * breadth
    return int(max(min(share * allowance.budget, most), 4 * breadth * max(allowance.block, _LEAST_BATCH)))


def largest_tried(history: History) -> float:
    """The greatest size that has been reached in every scenario; 0 before the opening."""
    question, reached = history.question, []
    for scenario in {term.scenario for term in question.terms}:
        designs = [point.design for point in history.points_of(scenario) if not history.predates(point)]
        reached.append(float(sizes_of(question, question.columns(designs)).max()) if designs else 0.0)
    return min(reached)


def stage(space: Space, spread: Floats, largest: float) -> tuple[Floats, float]:
    """The designs of the opening's next stage, and its share of the climb. After the last, all the designs."""
    sizes = space.sizes(spread)
    if sizes.max() <= largest:
        return spread, 1.0
    floor = sizes[sizes > largest].min()
    ceiling = _GROWTH * max(floor, NEAR * sizes.min())
    if sizes.max() <= NEAR * ceiling:
        ceiling = sizes.max()
    share = np.log(2 * ceiling / floor) / np.log(2 * sizes.max() / sizes.min())
    return spread[(sizes >= floor) & (sizes <= ceiling)], float(share)


def backing(space: Space, evidence: int, allowance: Allowance) -> int:
    """The replicates that may go to the design about to be reported: those of the study's later rounds.

    A study with a precision may end at any time, so it is taken to be half done.
    """
    evidence += allowance.ahead
    if space.question.precision and evidence >= 3 * opening_size(space, allowance):
        return min(allowance.left, evidence)
    return allowance.left if allowance.left <= _BACKING_SHARE * (evidence + allowance.left) else 0


def opening(
    space: Space, spread: Floats, scenarios: Sequence[str], allowance: Allowance, share: float
) -> list[Request]:
    """The same evenly spread designs in each of the scenarios, for a stage that has `share` of the climb."""
    spare = max(share * allowance.left / 2, min(allowance.left, _LEAST_BATCH * len(scenarios)))
    total = int(min(max(share, 0.5) * opening_size(space, allowance), spare))
    most = min(len(spread), 4 + 6 * len(space.free))
    requests = []
    for scenario, part in zip(scenarios, _split(total, len(scenarios), 1), strict=False):
        whole = part - part % allowance.block or part
        sizes = _split(whole, min(most, max(1, whole // _LEAST_BATCH)), allowance.block)
        requests += [Request(space.design(row), scenario, n) for row, n in zip(spread, sizes, strict=False)]
    return requests


def _is_brisk(question: Question) -> bool:
    """Whether a few large rounds do as well as many: a set's replicates are spread along its whole front anyway.

    A lone design or a worst case has to be homed in on, and a precision must not be overshot.
    """
    return len(question.objectives) > 1 and not (question.precision or varies(question))


def batches(space: Space, evidence: int, allowance: Allowance) -> list[int]:
    """Rounds grow with the evidence, since early ones are aimed badly, and shrink again towards the end."""
    budget, left, evidence = allowance.budget, allowance.left, evidence + allowance.ahead
    growth, largest, of_rest, least = _BRISK_PACE if _is_brisk(space.question) else _USUAL_PACE
    size = max(growth * evidence, opening_size(space, allowance))
    size = min(size, largest * budget, max(of_rest * left, least * budget))
    total = max(1, round(size / allowance.block)) * allowance.block
    if left < 1.5 * total:
        total = left
    scenarios = len({term.scenario for term in space.question.terms})
    most = min(48, (2 + 3 * len(space.free)) * scenarios)
    return _split(total, min(most, max(1, total // _LEAST_BATCH)), allowance.block)


def _split(total: int, most: int, block: int) -> list[int]:
    """Up to `most` nearly equal parts, in whole blocks but for the last."""
    blocks = -(-total // block)
    count = min(most, blocks)
    edges = np.minimum(np.arange(count + 1) * blocks // max(count, 1) * block, total)
    return [int(part) for part in np.diff(edges)]


def overlapping(requests: Sequence[Request], allowance: Allowance, question: Question) -> tuple[Request, ...]:
    """The requests, with the end of the round marked to run while the next one is planned.

    The next plan sees at least half of each request, and all of each probe. The last round has nothing to overlap.
    """
    total = sum(request.replicates for request in requests)
    if not 0 < total < allowance.left:
        return tuple(requests)
    short = min(total, opening_size(Space(question), allowance))
    blocks, marked = round(max(_AHEAD_SHARE * total, _AHEAD_IN_OPENING * short) / allowance.block), []
    for request in reversed(requests):
        taken = min(blocks, request.replicates // (2 * allowance.block)) if request.stream == MAIN else 0
        marked.append(replace(request, ahead=taken * allowance.block))
        blocks -= taken
    return tuple(reversed(marked))


def joined(requests: Iterable[Request]) -> tuple[Request, ...]:
    """One request for each design, scenario and setting of its assumptions."""
    merged: dict[object, Request] = {}
    for request in requests:
        key = request.scenario, tuple(request.design.items()), tuple(request.assumptions.items())
        more = merged[key].replicates if key in merged else 0
        merged[key] = replace(request, replicates=request.replicates + more)
    return tuple(merged.values())
