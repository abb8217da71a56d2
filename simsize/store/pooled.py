"""Gathering the stored evidence that applies to a question. These are the rules of reuse."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import sqlalchemy as sa

from simsize.evidence.batches import Batch, DiscardedError
from simsize.evidence.history import OnDemand, Point
from simsize.evidence.ledger import EvidenceCounts, Message
from simsize.evidence.pooling import PointSummary, Summary, distinct, outcomes_of
from simsize.question.definition import Question, Setting
from simsize.question.expressions import Expression, Floats
from simsize.question.values import digest
from simsize.records import CHOOSE, IMPORTED, SENSITIVITY, SWEEP, VERIFY
from simsize.store import evaluations, models, points
from simsize.store.database import Database
from simsize.store.evaluations import EVER, PIECE, Counts, ReplicateReader, lacking_names
from simsize.store.models import among, pool, pooled_outcome
from simsize.store.points import StoredPoint
from simsize.store.snapshots import StudySnapshot

_NUMBERS = ("mean", "variance", "skewness", "minimum", "maximum", "tied")
_RULES = 2  # the edition of the rules of pooling. Summaries that were saved under another are made again

Pools = Mapping[int, tuple[str, PointSummary]]  # by point: the digest of the definitions used, and the pool
Matches = dict[str, tuple[Mapping[str, Any], dict[str, Setting]]]  # by digest: values, and their settings


def load(connection: sa.Connection, study_id: int) -> Pools:
    outcomes: dict[int, dict[str, Summary]] = defaultdict(dict)
    c = pooled_outcome.c
    query = pooled_outcome.select().where(c.study_id == study_id).order_by(c.point, c.position)
    for row in connection.execute(query).mappings():
        numbers = {name: math.nan if row[name] is None else row[name] for name in _NUMBERS}
        outcomes[row["point"]][row["outcome"]] = Summary(
            row["valid"], binary=row["yes_no"], left_out=row["left_out"] or 0, **numbers
        )
    pools = {}
    for head in connection.execute(pool.select().where(pool.c.study_id == study_id)):
        messages = tuple(Message(**message) for message in head.messages)
        summary = PointSummary(head.replicates, head.failed, outcomes[head.point], messages)
        pools[head.point] = head.definitions, summary
    return pools


def forget(connection: sa.Connection, study_id: int, numbers: Collection[int]) -> None:
    """Delete these points' pools."""
    for table in (pooled_outcome, pool):
        connection.execute(table.delete().where(table.c.study_id == study_id, among(table.c.point, numbers)))


def save(connection: sa.Connection, study_id: int, pools: Pools) -> None:
    """Replace these points' pools. The caller holds the study's lock."""
    forget(connection, study_id, pools)
    heads, rows = [], []
    for number, (definitions, pooled) in pools.items():
        key = {"study_id": study_id, "point": number}
        counts = {"definitions": definitions, "replicates": pooled.replicates, "failed": pooled.failed}
        heads.append(key | counts | {"messages": list(map(vars, pooled.messages))})
        for position, (name, summary) in enumerate(pooled.outcomes.items()):
            numbers = {name: getattr(summary, name) for name in _NUMBERS}
            moments = {name: None if math.isnan(value) else value for name, value in numbers.items()}
            about = {"outcome": name, "position": position, "valid": summary.count, "yes_no": summary.binary}
            rows.append(key | moments | about | {"left_out": summary.left_out})
    for table, new in ((pool, heads), (pooled_outcome, rows)):
        if new:
            connection.execute(table.insert(), new)


@dataclass(frozen=True)
class Entry:
    """A stored point that applies. Scenarios with equal values share it, and `settings` has its place in each."""

    number: int
    scenarios: tuple[str, ...]
    point: Point
    pool: PointSummary
    evaluations: int
    settings: Mapping[str, Setting] = field(default_factory=dict)

    @property
    def messages(self) -> list[Message]:
        point = self.point
        return [
            replace(m, design=point.design, scenario=point.scenario, stream=point.stream)
            for m in self.pool.messages
        ]


@dataclass(frozen=True)
class Evidence:
    """`stale` holds the pools that had to be worked out from raw values; a writer may save them."""

    entries: tuple[Entry, ...]
    stale: Pools
    outcomes: Mapping[str, Expression] = field(default_factory=dict)  # the definitions it was pooled under

    @cached_property
    def points(self) -> tuple[Point, ...]:
        return tuple(
            replace(entry.point, scenario=name, assumptions=entry.settings.get(name, {}))
            for entry in self.entries
            for name in entry.scenarios
        )

    @cached_property
    def tally(self) -> EvidenceCounts:
        imported = sum(entry.pool.replicates for entry in self.entries if entry.point.stream == IMPORTED)
        return EvidenceCounts(
            replicates=sum(entry.pool.replicates for entry in self.entries) - imported,
            failed=sum(entry.pool.failed for entry in self.entries),
            imported=imported,
            evaluations=sum(entry.evaluations for entry in self.entries),
            messages=distinct(message for entry in self.entries for message in entry.messages),
        )


def chooses(stream: str) -> bool:
    """Whether a stream may help to choose designs. Those of checks and of `sweep --vary` never do."""
    return stream not in (VERIFY, SENSITIVITY, CHOOSE, SWEEP)


def gather(
    database: Database,
    snapshot: StudySnapshot,
    question: Question | None = None,
    streams: Callable[[str], bool] = chooses,
    last_round: int = EVER,
) -> Evidence:
    """The points of the simulator's lineage that have the question's parameters and one of its scenarios' values.

    The question is by default the snapshot's. Replicates of another version of the simulator are left out of what
    that did not yet return. Evaluations of a round after `last_round` are not seen.
    """
    study_id, question = snapshot.state.id, question or snapshot.question
    counts, saved = database.read(_counts_and_pools, study_id, last_round)
    stored, matches = database.read(matching, study_id, snapshot.simulator.lineage, question)
    stored = [p for p in stored if p.number in counts and streams(p.stream) and _fits(p, question)]
    counts = {point.number: counts[point.number] for point in stored}
    returned = {name for scenario in question.scenarios for name in question.returned_names(scenario)}
    lacking = database.read(lacking_names, study_id, snapshot.simulator, returned, last_round)
    reader = ReplicateReader(database, study_id, counts, last_round, lacking)
    definitions = {name: definition.text for name, definition in question.outcomes.items()}
    rules = digest(_RULES, definitions, sorted(lacking.items()))
    poolers = {key: _Pooler(question, *match, rules) for key, match in matches.items()}

    entries, stale = [], {}
    for point in stored:
        pooler, (count, batches) = poolers[point.values_key], counts[point.number]
        key, pool = saved.get(point.number, ("", None))
        if pool is None or (key, pool.replicates) != (pooler.key, count):
            pieces = [pooler.pool(point, piece) for piece in reader.pieces(point.number, count) if piece]
            if not pieces:
                raise DiscardedError
            pool = reduce(PointSummary.merge, pieces)
            stale[point.number] = pooler.key, pool
        read = partial(reader.unbroken, point.number, pool.replicates)
        raw, names = partial(pooler.raw, point, pool, read), tuple(pooler.settings)
        design, setting = question.design(point.design), pooler.settings[names[0]]
        view = Point(design, names[0], point.stream, pool.replicates, pool.outcomes, raw, read, setting)
        entries.append(Entry(point.number, names, view, pool, batches, pooler.settings))
    return Evidence(tuple(entries), stale, question.outcomes)


def _counts_and_pools(connection: sa.Connection, study_id: int, last_round: int) -> tuple[Counts, Pools]:
    counts, saved = evaluations.counts(connection, study_id, last_round), load(connection, study_id)
    if last_round != EVER:  # a pool that has unseen replicates in it may have the right count by chance
        whole = evaluations.counts(connection, study_id)
        saved = {number: pool for number, pool in saved.items() if counts.get(number) == whole.get(number)}
    return counts, saved


def matching(
    connection: sa.Connection, study_id: int, lineage: int, question: Question
) -> tuple[list[StoredPoint], Matches]:
    """A lineage's points whose values belong to a scenario of the question, and those sets of values."""
    stored = points.every_point(connection, study_id, models.point.c.lineage == lineage)
    simulated = {point.values_key: point.values for point in stored}
    matches: Matches = {}
    for scenario in question.scenarios:
        if not scenario.varying:
            matches.setdefault(digest(scenario.values), (scenario.values, {}))[1][scenario.name] = {}
            continue
        for key, values in simulated.items():
            if (setting := scenario.setting_of(values)) is not None:
                matches.setdefault(key, (values, {}))[1][scenario.name] = setting
    return [point for point in stored if point.values_key in matches], matches


def _fits(point: StoredPoint, question: Question) -> bool:
    """A number outside today's range still tells a surrogate something. A text that is no choice does not."""
    if len(point.design) != len(question.parameters):
        return False
    for parameter in question.parameters:
        value = point.design.get(parameter.name)
        textual = isinstance(value, str) or any(isinstance(choice, str) for choice in parameter.choices[:1])
        if value is None or (textual and value not in parameter.choices):
            return False
    return True


class _Pooler:
    """Pools the points of the scenarios that share one set of values."""

    def __init__(
        self, question: Question, values: Mapping[str, Any], settings: Mapping[str, Setting], rules: str
    ) -> None:
        self.settings, self._values, self._definitions = settings, values, question.outcomes
        self._needed = sorted(question.outcomes_in(*settings))
        self.key = digest(rules, self._needed)

    def outcomes(self, point: StoredPoint, batch: Batch) -> dict[str, Floats]:
        inputs = {**point.design, **self._values}
        return outcomes_of(batch, inputs, self._definitions, point.stream == IMPORTED)

    def raw(
        self, point: StoredPoint, pool: PointSummary, read: Callable[[], Iterator[Batch]]
    ) -> Mapping[str, Floats]:
        """Of a long point, only the outcomes that are used are read."""
        if pool.replicates <= PIECE:
            return self.outcomes(point, next(read(), Batch(0, 0)))
        length = pool.replicates  # then that of the first one read: a worker may fill a gap before the next

        def column(name: str) -> Floats:
            nonlocal length
            if (definition := self._definitions.get(name)) and definition.uses_other_replicates:
                return definition.outcome({used: column(used) for used in definition.names})
            values, end = np.empty(pool.replicates), 0
            for batch in read():
                values[end : end + batch.count] = self.outcomes(point, batch).get(name, np.nan)
                end += batch.count
            length = min(length, end)
            return values[:length]

        return OnDemand(pool.outcomes, column)

    def pool(self, point: StoredPoint, batches: Sequence[Batch]) -> PointSummary:
        outcomes = self.outcomes(point, Batch.join(batches))
        needed = [name for name in self._needed if name in outcomes or point.stream != IMPORTED]
        return PointSummary.of(batches, outcomes, needed)
