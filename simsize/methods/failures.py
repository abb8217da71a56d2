"""What failed replicates mean for a search's answer: each design's share of them, and whether they decide it."""

import math
from collections import Counter
from dataclasses import replace

from simsize.command_lines import command
from simsize.errors import inputs_text
from simsize.evidence.history import History, Point, distance, is_allowed
from simsize.evidence.ledger import EvidenceCounts
from simsize.methods.remarks import run_more
from simsize.question.definition import Design, Question
from simsize.question.statistics import Summary
from simsize.records import IMPORTED, Answer, Candidate, Caution

_FEWEST = 0.001  # the share of failures below which the question is not asked again
_OWN = 50  # replicates from which a share of failures is worked out
_ALL_FAILED = 10  # replicates, none of them usable, that show a design not to work
_CLEAR = 20  # a design so many times nearer to one that works than to one that does not is taken to work
_MATERIAL = 0.05  # the relative change in an objective that is worth a caution


def with_failures(history: History, answer: Answer) -> Answer:
    """The answer with each design's share of failures, and a note on designs at which nothing works."""
    question = history.question
    points = [point for point in history.points if point.replicates and question.outcomes_in(point.scenario)]
    if question.kind != "search" or not any(_failed(question, point) for point in points):
        return answer
    hopeless = [
        point
        for point in points
        if _failed(question, point) == point.replicates >= _ALL_FAILED and is_allowed(question, point.design)
    ]
    if hopeless:
        note = (
            f"At some designs, such as {inputs_text(hopeless[0].design)}, every replicate failed or lacked a value. "
            "If such designs cannot work, exclude them with a narrower range or a constraint on the design parameters."
        )
        answer = replace(answer, notes=(*answer.notes, note))
    # Failures that count against a constraint keep the search away by themselves.
    if unscored := [point.design for point in hopeless if not _counts_against(history, point)]:
        answer = _without_doubtful_designs(question, points, unscored, answer)
    shares = [_share_at(question, points, member.design) for member in answer.designs]
    return replace(answer, details={**answer.details, "failure_shares": shares}) if any(shares) else answer


def _counts_against(history: History, point: Point) -> bool:
    terms = (term for constraint in history.question.constraints for term in constraint.terms)
    return any(
        history.score(point, term).count > point.outcomes.get(term.outcome, Summary()).count
        for term in terms
        if term.scenario == point.scenario
    )


def _without_doubtful_designs(
    question: Question, points: list[Point], hopeless: list[Design], answer: Answer
) -> Answer:
    """A surrogate does not see where designs stop working. Near those, keep only what lies between ones that work."""
    from scipy.optimize import nnls

    parameters = [p for p in question.parameters if p.name not in question.outcome_only]
    choices, ranges = [p.name for p in parameters if p.choices], [p for p in parameters if p.high > p.low]
    working = [p.design for p in points if _failed(question, p) < p.replicates and p.design not in hopeless]

    def is_safe(design: Design) -> bool:
        alike = [other for other in working if all(other[name] == design[name] for name in choices)]
        nearest = min((distance(parameters, design, other) for other in alike), default=math.inf)
        if _CLEAR * nearest < min(distance(parameters, design, other) for other in hopeless):
            return True
        offsets = [
            [(float(o[p.name]) - float(design[p.name])) / (p.high - p.low) for o in alike] for p in ranges
        ]
        # Weights that sum to 1, under which the designs that work average to this one.
        return bool(alike) and nnls([*offsets, [1.0] * len(alike)], [0.0] * len(ranges) + [1.0])[1] < 1e-9

    designs = tuple(member for member in answer.designs if is_safe(member.design))
    if answer.designs and not designs:
        return replace(answer, status="undecided", designs=())
    return replace(answer, designs=designs)


def _failed(question: Question, point: Point) -> int:
    """The replicates that lack the needed outcome which is most often missing."""
    needed = question.outcomes_in(point.scenario)
    if point.stream == IMPORTED:  # a table that lacks an outcome has not failed
        needed = tuple(name for name in needed if name in point.outcomes)
    summaries = (point.outcomes.get(name, Summary()) for name in needed)
    return max((point.replicates - summary.count - summary.left_out for summary in summaries), default=0)


def _share_at(question: Question, points: list[Point], design: Design) -> float:
    """In the worst scenario. A design with few replicates of its own borrows those of its nearest neighbours."""
    failed: Counter[str] = Counter()
    replicates: Counter[str] = Counter()
    parameters = [p for p in question.parameters if p.name not in question.outcome_only]
    for point in sorted(points, key=lambda point: distance(parameters, point.design, design)):
        if replicates[point.scenario] < _OWN or not distance(parameters, point.design, design):
            failed[point.scenario] += _failed(question, point)
            replicates[point.scenario] += point.replicates
    return max(failed[scenario] / count for scenario, count in replicates.items())


def without_failures(history: History, tally: EvidenceCounts) -> History | None:
    """The same evidence with failures dropped, if a search counted enough of them against its designs."""
    question = history.question
    counted = question.kind == "search" and question.on_failure == "count-against"
    if not counted or tally.failed <= _FEWEST * (tally.replicates + tally.imported):
        return None
    return History(replace(question, on_failure="drop"), history.points)


def failure_caution(
    question: Question, answer: Answer, dropped: Answer, tally: EvidenceCounts
) -> Caution | None:
    """Say what the answer would be under `on_failure = "drop"`, where that differs materially."""
    if not dropped.designs or (answer.designs and not _improves(question, answer, dropped)):
        return None
    total, first = tally.replicates + tally.imported, inputs_text(dropped.designs[0].design)
    other = first if len(dropped.designs) == 1 else f"{len(dropped.designs)} designs, such as {first}"
    return Caution(
        "many-failures",
        f"Failures decide this answer: {tally.failed:,} of {total:,} replicates failed or gave no value, and each "
        f'counts against the design. With on_failure = "drop", the same replicates give {other}, but they were '
        "placed for the present answer, so the best design may be much better. Dropping is right only if the "
        "outcome does not apply to those trials, or if they failed for reasons unrelated to their result. If so, "
        f"run `{command('revise', None, '--on-failure', 'drop')}` and then {run_more(total)}.",
    )


def _improves(question: Question, answer: Answer, dropped: Answer) -> bool:
    """Whether some design of `dropped` is materially better, in some objective, than each design of `answer`."""

    def is_better(new: Candidate, old: Candidate) -> bool:
        pairs = ((o, new.objectives[o.name], old.objectives[o.name]) for o in question.objectives)
        return any(o.direction * (after - before) > _MATERIAL * abs(before) for o, after, before in pairs)

    return any(all(is_better(new, old) for old in answer.designs) for new in dropped.designs)
