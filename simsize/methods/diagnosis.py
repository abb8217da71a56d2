"""What any search's evidence says about the question itself, whichever method gathered it.

Two mistakes are common. A power may not rise with the size, since the simulator or the outcome is wrong. And a
constraint may never be shown to hold, as when a 5% test must have a type I error of at most 5%.
Failed replicates may also decide the answer, so each design is given its share of them.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from simsize.command_lines import command
from simsize.errors import inputs_text
from simsize.evidence.history import History, Point, Sample, distance, is_allowed
from simsize.evidence.ledger import EvidenceCounts
from simsize.methods.remarks import run_more
from simsize.question.definition import Constraint, Design, Question
from simsize.question.statistics import Summary, statistic_of
from simsize.records import IMPORTED, Answer, Candidate, Caution
from simsize.stats.intervals import adjusted_proportion

_CLEAR = 4.0  # standard errors, beyond which a difference is taken to be real
_FEWEST = 30  # replicates among the small designs, and among the large ones
_ZERO = 0.02
_LEVEL = 0.12  # a power below this is hardly above the level of a usual test
_SLIGHT = 0.05  # a change in power that is no trend to speak of
_NEAR = 0.1  # standard deviations of one replicate, within which a mean sits on its threshold
_MOST_SHOWN = 5
_FEWEST_FAILED = 0.001  # the share of failures below which the question is not asked again
_OWN = 50  # replicates from which a share of failures is worked out
_ALL_FAILED = 10  # replicates, none of them usable, that show a design not to work
_NEARER = 20  # a design so many times nearer to one that works than to one that does not is taken to work
_MATERIAL = 0.05  # the relative change in an objective that is worth a caution


def diagnosed(history: History, answer: Answer, solve: Callable[[History], Answer]) -> Answer:
    """A search's last answer, with what is amiss in its question. `solve` answers another from the same points."""
    if history.question.kind != "search":
        return answer
    if notes := list(_trend_notes(history, answer)):
        return replace(answer, notes=(*notes, *answer.notes))
    return _with_remaining(history, answer, solve) if answer.status == "undecided" else answer


@dataclass(frozen=True)
class _Trend:
    """A probability in the smallest third of the simulated designs and in the largest, and the gap's error."""

    small: float
    large: float
    se: float

    @classmethod
    def of(cls, question: Question, sample: Sample) -> "_Trend | None":
        """A design's size is its rank in the objectives that are minimised and need no simulation."""
        costs = [o.expression for o in question.objectives if not (o.simulated or o.maximize)]
        third = len(sample.designs) // 3
        if not (costs and third):
            return None
        columns = question.columns(sample.designs)
        values = (np.broadcast_to(cost.evaluate(columns), len(sample.designs)) for cost in costs)
        sizes = np.sum([np.searchsorted(np.sort(cost), cost) for cost in values], axis=0)
        order = np.argsort(sizes, kind="stable")
        ends = order[:third], order[-third:]
        if sizes[ends[0]].max() >= sizes[ends[1]].min() or min(sample.count[e].sum() for e in ends) < _FEWEST:
            return None
        counts = np.array([sample.count[end].sum() for end in ends])
        successes = np.array([sample.mean[end] @ sample.count[end] for end in ends])
        rates = adjusted_proportion(successes, counts, 1)  # so that none in 30 still has an error
        small, large = (successes / counts).tolist()
        return cls(small, large, math.sqrt(np.sum(rates * (1 - rates) / counts)))

    def moves(self, sign: int) -> bool:
        """Whether it rises, for a sign of 1, or falls: clearly, and more than slightly."""
        return sign * (self.large - self.small) > max(_CLEAR * self.se, _SLIGHT)


def _is_plain_mean(question: Question, constraint: Constraint) -> bool:
    return constraint.is_one_mean and statistic_of(question, constraint.terms[0]) is None


def _is_probability(history: History, constraint: Constraint) -> bool:
    return _is_plain_mean(history.question, constraint) and history.is_binary(constraint.terms[0].outcome)


def _trend_notes(history: History, answer: Answer) -> Iterator[str]:
    """Only where size helps with no power: other probabilities, as of finishing in time, may rightly fall with it."""
    question = history.question
    constraints = question.simulated_constraints
    powers = [c for c in constraints if c.sign > 0 and _is_probability(history, c)]
    trends = {}
    for power in powers:
        trend = _Trend.of(question, history.sample(power.terms[0]))
        if trend is None or trend.moves(1):
            return
        trends[power] = trend
    for power, trend in trends.items():
        name = power.name
        change = f"{trend.small:.3f} at the smaller designs and {trend.large:.3f} at the larger"
        if trend.moves(-1) and (not answer.designs or len(constraints) == 1):
            yield (
                f"{name} falls as the size grows: it is {change}. If it is a power, the outcome is usually the wrong "
                "way round, such as p > 0.05 for a rejection, or a one-sided test looks in the wrong tail."
            )
        elif answer.designs or trend.large + _CLEAR * trend.se > power.threshold:
            continue
        elif max(trend.small, trend.large) < _ZERO:
            yield (
                f"{name} is near zero at every size: it is {change}. Usually a one-sided test looks in the wrong "
                "tail, the effect has the wrong sign, or the outcome tests the wrong value. Check that first."
            )
        elif trend.large < _LEVEL:
            yield (
                f"{name} stays near the level of a test: it is {change}. Usually no effect reaches the simulated "
                "data, the wrong term or scenario is tested, or the effect is far too small for these sizes. Check "
                "that first."
            )
        elif trend.large - trend.small + 2 * trend.se < 2 * _SLIGHT:
            yield (
                f"{name} hardly rises with the size: it is {change}. Usually something else limits it, such as the "
                "number of clusters or an effect that is drawn from a prior, or the range is narrow."
            )


def _sits_on_threshold(constraint: Constraint, sample: Sample) -> bool:
    """Whether no simulated design is clearly far from the threshold."""
    threshold = constraint.threshold
    if not sample.designs:
        return False
    pooled = np.average(np.nan_to_num(sample.variance), weights=sample.count)
    sd = math.sqrt(abs(threshold * (1 - threshold)) if sample.binary else pooled)
    return bool(np.all(np.abs(sample.mean - threshold) <= sd * (_NEAR + _CLEAR / np.sqrt(sample.count))))


def _suspects(history: History, answer: Answer) -> Iterator[list[Constraint]]:
    """Sets of constraints that may stand in the way: those that sit on their thresholds, and else the error rates.

    A power is never among them, since the designs that meet only the rest would just be the smallest.
    """
    constraints = history.question.simulated_constraints
    named = answer.details.get("never_certifiable", ())
    means = [c for c in constraints if _is_plain_mean(history.question, c)]
    level = [c for c in means if c.name in named or _sits_on_threshold(c, history.sample(c.terms[0]))]
    rates = [c for c in constraints if c.sign < 0 and _is_probability(history, c)]
    yield level
    if rates != level and any(constraint.sign > 0 for constraint in constraints):
        yield rates


def _with_remaining(history: History, answer: Answer, solve: Callable[[History], Answer]) -> Answer:
    """An undecided answer, with the designs that meet the constraints which remain when some are set aside."""
    question = history.question
    for suspects in _suspects(history, answer):
        if not 0 < len(suspects) < len(question.simulated_constraints):
            continue
        rest = replace(question, constraints=tuple(c for c in question.constraints if c not in suspects))
        if designs := solve(History(rest, history.points)).designs:
            names = [constraint.name for constraint in suspects]
            entries = [{"design": member.design, "objectives": member.objectives} for member in designs]
            details = {**answer.details, "set_aside": {"constraints": names, "designs": entries}}
            note = _remaining_note(names, [inputs_text(member.design) for member in designs])
            return replace(answer, notes=(note, *answer.notes), details=details)
    return answer


def _remaining_note(names: list[str], designs: list[str]) -> str:
    positions = np.unique(np.linspace(0, len(designs) - 1, _MOST_SHOWN).round().astype(int))
    shown = "; ".join(designs[position] for position in positions)
    subject = f"{len(designs)} designs meet" if len(designs) > 1 else "one design meets"
    among = ", among them" if len(positions) < len(designs) else ":"
    drops = [word for name in names for word in ("--drop", f"constraints.{name}")]
    return (
        f"With {' and '.join(names)} set aside, {subject} the other constraints{among} {shown}. "
        f"`{command('revise', None, *drops)}` makes that the answer. To report a quantity without bounding it, "
        "put it under [describe]."
    )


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
        if _NEARER * nearest < min(distance(parameters, design, other) for other in hopeless):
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
    if not counted or tally.failed <= _FEWEST_FAILED * (tally.replicates + tally.imported):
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
