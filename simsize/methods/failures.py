"""What failed replicates mean for a search's answer: each design's share of them, and whether they decide it."""

from collections import Counter
from dataclasses import replace

from simsize.methods.notes import run_more
from simsize.spec.commands import command
from simsize.spec.errors import inputs_text
from simsize.spec.evidence.history import History, Point, distance, is_allowed
from simsize.spec.ledger import EvidenceCounts
from simsize.spec.moments import Summary
from simsize.spec.question import Design, Question
from simsize.spec.records import IMPORTED, Answer, Caution

_FEWEST = 0.001  # the share of failures below which the question is not asked again
_OWN = 50  # replicates from which a share of failures is worked out
_ALL_FAILED = 10  # replicates, none of them usable, that show a design not to work
_MATERIAL = 0.05  # the relative change in an objective that is worth a caution


def with_failures(history: History, answer: Answer) -> Answer:
    """The answer with each design's share of failures, and a note on designs at which nothing works."""
    question = history.question
    points = [point for point in history.points if point.replicates and question.outcomes_in(point.scenario)]
    if question.kind != "search" or not any(_failed(question, point) for point in points):
        return answer
    shares = [_share_at(question, points, member.design) for member in answer.designs]
    if any(shares):
        answer = replace(answer, details={**answer.details, "failure_shares": shares})
    hopeless = [
        point.design
        for point in points
        if _failed(question, point) == point.replicates >= _ALL_FAILED and is_allowed(question, point.design)
    ]
    if not hopeless:
        return answer
    note = (
        f"At some designs, such as {inputs_text(hopeless[0])}, every replicate failed or lacked a value. If such "
        "designs cannot work, exclude them with a narrower range or a constraint on the design parameters."
    )
    return replace(answer, notes=(*answer.notes, note))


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
    signs = {objective.name: -1 if objective.maximize else 1 for objective in question.objectives}
    return any(
        all(
            any(
                sign * (old.objectives[name] - new.objectives[name]) > _MATERIAL * abs(old.objectives[name])
                for name, sign in signs.items()
            )
            for old in answer.designs
        )
        for new in dropped.designs
    )
