"""From raw replicates to outcomes, and from outcomes to summaries that do not depend on the batching."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from simsize.evidence.batches import DRAWN, Batch, Job, Problem
from simsize.evidence.ledger import Message
from simsize.question.definition import Columns, Question
from simsize.question.expressions import Expression, Floats, finite, reached, sources, write
from simsize.question.statistics import LEFT_OUT, Summary, is_left_out
from simsize.question.values import digest, for_json, is_drawn

__all__ = ["GIVEN", "PointSummary", "Summary", "distinct", "failures_in", "given_name", "outcomes_of"]

GIVEN = "given:"
_OTHERS = "(other messages)"


def given_name(outcome: str, definitions: Mapping[str, Expression]) -> str:
    """The name under which a batch holds a defined outcome directly, as imported counts do.

    It changes with the definition, so that counts of `p < 0.025` never stand in for `p < 0.005`.
    """
    used = reached([outcome], definitions)
    return GIVEN + digest(outcome, {n: write(d.tree) for n, d in definitions.items() if n in used})[:16]


def outcomes_of(
    batch: Batch, inputs: Mapping[str, Any], definitions: Mapping[str, Expression], imported: bool = False
) -> dict[str, Floats]:
    """Every returned or defined outcome of a batch, NaN where it is missing or infinite. Shapes (count,).

    In a definition, a name means an earlier definition, else an input, else what the simulator returned. A name
    that was never returned is missing, and a definition that no replicate decides without it is left out. An
    `imported` table that lacks a column says nothing of it, so there the definition is always left out.
    """
    outcomes = {name: finite(x) for name, x in batch.values.items() if not name.startswith((DRAWN, GIVEN))}
    known: dict[str, Any] = outcomes | {
        name: batch.column(DRAWN + name) if is_drawn(value) else for_json(value)
        for name, value in inputs.items()
    }
    failed = batch.failed()  # these have no outcome, not even one that is defined from their inputs alone
    any_given = any(name.startswith(GIVEN) for name in batch.values)
    for name, definition in definitions.items():
        absent = {used: np.nan for used in definition.names if used not in known}
        if absent and any_given and (given := given_name(name, definitions)) in batch.values:
            known[name] = outcomes[name] = batch.values[given]
            continue
        hopeless = absent and (imported or any_given)
        column = np.asarray(np.nan) if hopeless else definition.outcome(known | absent)
        if batch.failures or column.shape != failed.shape:
            column = np.where(failed, np.nan, column)
        for used in definition.names:
            if used in outcomes and (left_out := is_left_out(outcomes[used])).any():
                column = np.where(left_out, LEFT_OUT, column)
        if absent and np.all(np.isnan(column) & ~is_left_out(column)):
            known.pop(name, None)
            outcomes.pop(name, None)
        else:
            known[name] = outcomes[name] = column
    return outcomes


def own_outcomes(batch: Batch, inputs: Mapping[str, Any], question: Question) -> dict[str, Floats]:
    """All but each `sd` and quantile, whose value in one replicate depends on the others."""
    definitions = {name: rule for name, rule in question.outcomes.items() if not rule.uses_other_replicates}
    return outcomes_of(batch, inputs, definitions)


def source_of(question: Question, outcome: str) -> str:
    """The one of `own_outcomes` that an outcome is, or that it summarises."""
    definition = question.outcomes.get(outcome)
    return definition.names[0] if definition and definition.uses_other_replicates else outcome


@dataclass(frozen=True)
class PointSummary:
    """All replicates at one point, summarised under one question's outcomes.

    `failed` counts the replicates that lack any outcome which the question needs there.
    """

    replicates: int
    failed: int
    outcomes: Mapping[str, Summary]
    messages: tuple[Message, ...]

    @classmethod
    def of(cls, batches: Sequence[Batch], outcomes: Mapping[str, Floats], needed: Iterable[str]) -> Self:
        """Summarise batches. `outcomes` are those of the joined batches."""
        failed, messages = _failures(batches, outcomes, needed)
        summaries = {name: Summary.of(column) for name, column in outcomes.items()}
        return cls(sum(batch.count for batch in batches), failed, summaries, messages)

    def merge(self, later: "PointSummary") -> "PointSummary":
        """The summary of both sets of replicates."""
        outcomes = {
            name: self.outcomes.get(name, Summary()).merge(later.outcomes.get(name, Summary()))
            for name in {**self.outcomes, **later.outcomes}
        }
        replicates, failed = self.replicates + later.replicates, self.failed + later.failed
        return PointSummary(replicates, failed, outcomes, distinct((*self.messages, *later.messages)))


def failures_in(question: Question, job: Job, batch: Batch) -> PointSummary:
    """Count a new batch's failed replicates, and gather its messages. Its outcomes are not summarised."""
    names = [scenario.name for scenario in question.scenarios_with(job.scenario)]
    needed = question.outcomes_in(*names) if names else ()
    outcomes = own_outcomes(batch, {**job.design, **job.scenario}, question) if names else {}
    outcomes |= {name: outcomes.get(source_of(question, name), np.asarray(np.nan)) for name in needed}
    failed, messages = _failures([batch], outcomes, needed)
    return PointSummary(batch.count, failed, {}, messages)


def _failures(
    batches: Sequence[Batch], outcomes: Mapping[str, Floats], needed: Iterable[str]
) -> tuple[int, tuple[Message, ...]]:
    messages = [
        *(Message("failure", p.message, 1, p.replicate, p.trace) for b in batches for p in b.failures),
        *(Message("warning", p.message, 1, p.replicate, p.trace) for b in batches for p in b.warnings),
    ]
    failed = np.concatenate([batch.failed() for batch in batches])
    for name in needed:
        column = outcomes.get(name, np.asarray(np.nan))
        if np.isfinite(column).all():
            continue
        missing = ~np.isfinite(column) & ~is_left_out(column) & ~failed
        if missing.any():
            indices = np.concatenate([np.arange(b.start, b.start + b.count) for b in batches])
            text = f"{name} has no value: the simulator gave NaN, NA, an infinity or nothing for it"
            messages.append(Message("failure", text, int(missing.sum()), int(indices[missing][0])))
        failed |= missing
    return int(failed.sum()), distinct(messages)


def distinct(messages: Iterable[Message], most: int = 20) -> tuple[Message, ...]:
    """Equal messages counted together, failures and the commonest first. The rarest share one entry."""
    firsts: dict[tuple[str, str], Message] = {}
    counts: Counter[tuple[str, str]] = Counter()
    for message in messages:
        key = message.kind, message.message
        firsts.setdefault(key, message)
        counts[key] += message.count
    merged: list[Message] = []
    for kind in ("failure", "warning"):
        ranked = [replace(firsts[key], count=n) for key, n in counts.most_common() if key[0] == kind]
        named = [message for message in ranked if message.message != _OTHERS][:most]
        if rest := [message for message in ranked if message not in named]:
            named.append(replace(rest[0], message=_OTHERS, count=sum(message.count for message in rest)))
        merged += named
    return tuple(merged)


# Scoring stored replicates at other values of the design parameters that only outcomes use.
# The replicates of one trial are reduced to their U distinct rows, with weights, and the definitions are evaluated
# once over those rows and S settings. A discrete statistic has few distinct rows, however many replicates there are.

_REPLICATES_AT_ONCE = 250_000
_VALUES_AT_ONCE = 250_000  # bounds memory, and keeps the arrays in cache


class DistinctRows:
    """The distinct rows of what an outcome is computed from, as a `batch`, and as `weights` the replicates in each."""

    def __init__(self, batches: Sequence[Batch], outcome: str, definitions: Mapping[str, Expression]) -> None:
        self.outcome, self.definitions = outcome, definitions
        whole, used = Batch.join(batches), sources([outcome], definitions)
        names = [name for name in whole.values if name.removeprefix(DRAWN) in used]
        failed = whole.failed()
        if not whole.count or any(definition.uses_other_replicates for definition in definitions.values()):
            first, counts = np.arange(whole.count), np.ones(whole.count)
        else:
            keys = [failed, *(whole.values[name].view(np.uint64) for name in names)]  # so that NaN equals NaN
            order = np.lexsort(keys) if len(keys) > 2 or failed.any() else np.argsort(keys[-1])
            changes = np.logical_or.reduce([key[order][1:] != key[order][:-1] for key in keys])
            starts = np.flatnonzero(np.concatenate([[True], changes]))
            first, counts = order[starts], np.diff(starts, append=whole.count).astype(float)
        # Broadcast ones take no memory.
        self.weights = counts if len(first) < whole.count else np.broadcast_to(1.0, whole.count)
        failures = tuple(Problem(int(row), "") for row in np.flatnonzero(failed[first]))
        self.batch = Batch(0, len(first), {name: whole.values[name][first] for name in names}, failures)

    @classmethod
    def in_pieces(cls, batches: Iterable[Batch], outcome: str, question: Question) -> Iterator[Self]:
        """At least one piece. A new one starts once `_REPLICATES_AT_ONCE` have been gathered."""
        used, gathered = reached([outcome], question.outcomes), list[Batch]()
        definitions = {name: definition for name, definition in question.outcomes.items() if name in used}
        for batch in batches:
            if sum(earlier.count for earlier in gathered) >= _REPLICATES_AT_ONCE:
                yield cls(gathered, outcome, definitions)
                gathered = []
            gathered.append(batch)
        yield cls(gathered, outcome, definitions)

    def values(self, inputs: Mapping[str, Any], settings: Columns) -> Iterator[Floats]:
        """The outcome in each row at each setting, a few settings at a time. Shapes (some of S, U)."""
        total = len(next(iter(settings.values()), [None]))
        step = max(1, _VALUES_AT_ONCE // max(1, self.batch.count))
        for start in range(0, total, step):
            part = {name: np.asarray(column)[start : start + step, None] for name, column in settings.items()}
            column = outcomes_of(self.batch, {**inputs, **part}, self.definitions).get(self.outcome, np.nan)
            yield np.broadcast_to(column, (min(step, total - start), self.batch.count))


def weighted_moments(values: Floats, weights: Floats) -> Floats:
    """The count, mean, variance, skewness and minimum of each row, without its NaNs. Shape (5, rows)."""
    present = ~np.isnan(values)
    whole = bool(present.all())
    kept = np.broadcast_to(weights, values.shape) if whole else present * weights
    filled = values if whole else np.where(present, values, 0.0)
    count = kept.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.einsum("su,su->s", kept, filled) / count
        gaps = filled - mean[:, None]
        squares = kept * gaps * gaps
        second, third = squares.sum(axis=1), np.einsum("su,su->s", squares, gaps)
        variance = np.where(count > 1, second / (count - 1), np.nan)
        skewness = np.where(second > 0, third / second / np.sqrt(second / count), 0.0)
    return np.stack([count, mean, variance, skewness, np.fmin.reduce(values, axis=1, initial=np.inf)])


def merged_moments(pieces: Sequence[Floats]) -> Floats:
    """What `weighted_moments` gives for all the pieces together, from what it gave for each."""
    if len(pieces) == 1:
        return pieces[0]
    merged = []
    for row in np.transpose(pieces, (2, 0, 1)).tolist():
        each = (Summary(round(count), mean, variance, False, *rest) for count, mean, variance, *rest in row)
        whole = reduce(Summary.merge, each)
        merged.append([whole.count, whole.mean, whole.variance, whole.skewness, whole.minimum])
    return np.reshape(merged, (-1, 5)).T
