"""Design points: a simulator's lineage, a design, a scenario's values and a stream."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import sqlalchemy as sa

from simsize.evidence.batches import Job
from simsize.evidence.ledger import Order, StudyState
from simsize.question.definition import Design
from simsize.question.values import digest
from simsize.records import CHOOSE
from simsize.store import studies
from simsize.store.models import among, point, revision, scenario, simulator, study

T = TypeVar("T")


@dataclass(frozen=True)
class StoredPoint:
    """`scenario` is the name under which its `values` were first stored, and `source` its imported file."""

    number: int
    lineage: int
    design: Design
    stream: str
    source: int | None
    values_key: str  # their digest
    scenario: str
    values: Mapping[str, Any]


def every_point(
    connection: sa.Connection, study_id: int, *where: sa.ColumnElement[bool]
) -> list[StoredPoint]:
    """In the order of their creation. Points share their scenario's values, which may be long."""
    query = sa.select(*point.c["number", "lineage", "design", "stream", "source", "scenario"])
    query = query.where(point.c.study_id == study_id, *where)
    named = sa.select(*scenario.c["key", "name", "assumptions"]).filter_by(study_id=study_id)
    rows = connection.execute(query.order_by(point.c.number)).all()
    used = named.where(among(scenario.c.key, {row.scenario for row in rows}))
    scenarios = {row.key: row for row in connection.execute(used)}
    return [StoredPoint(*row[:-1], *scenarios[row.scenario]) for row in rows]


def job_at(connection: sa.Connection, state: StudyState, number: int, start: int = 0, count: int = 0) -> Job:
    """The job for some replicates at a point."""
    (stored,) = every_point(connection, state.id, point.c.number == number)
    return Job(stored.design, stored.values, state.seed, start, count, stored.stream)


def parts(items: Iterable[T], size_of: Callable[[T], int], enough: int) -> Iterator[list[T]]:
    """The items in order, in parts that end once they are large `enough`."""
    part, size = [], 0
    for item in items:
        part.append(item)
        size += size_of(item)
        if size >= enough:
            yield part
            part, size = [], 0
    if part:
        yield part


def number_orders(
    connection: sa.Connection, study_id: int, lineage: int, orders: Sequence[Order], source: int | None = None
) -> list[int]:
    """Each order's point, created if it is new. The caller holds the study's lock.

    `source` is an imported file, whose points are its own: two files need not have the same outcomes.
    """
    if any(order.stream.startswith(CHOOSE) for order in orders):
        for other in relatives(connection, study_id):
            adopt_tests(connection, study_id, other)
    return _numbered(connection, study_id, lineage, orders, source)


def relatives(connection: sa.Connection, study_id: int) -> list[int]:
    """The other studies that began as this one: forks share a seed and their first revision.

    Their rows are locked until the transaction ends.
    """
    began = sa.select(study.c.id, study.c.seed, revision.c.created)
    began = began.join(revision, sa.and_(revision.c.study_id == study.c.id, revision.c.number == 1))
    mine = began.where(study.c.id == study_id).subquery()
    others = began.join(mine, sa.and_(mine.c.seed == study.c.seed, mine.c.created == revision.c.created))
    others = others.where(study.c.id != study_id).order_by(study.c.id)
    return list(connection.scalars(others.with_for_update(of=study, key_share=True)))


def adopt_tests(connection: sa.Connection, study_id: int, relative: int) -> None:
    """Give a study a relative's `choose` points, without their replicates, wherever the simulator is the same.

    The order of these points is the record of the error that has been spent. Otherwise each fork would offer a
    new design the largest share of it again.
    """
    for own, same in connection.execute(_SAME_LINEAGES, {"study": study_id, "relative": relative}).all():
        tests = every_point(connection, relative, point.c.lineage == same, point.c.stream.startswith(CHOOSE))
        orders = [Order(test.design, test.scenario, test.values, test.stream, 0) for test in tests]
        _numbered(connection, study_id, own, orders, None)


_ours, _theirs = simulator.alias(), simulator.alias()
_SAME_LINEAGES = (
    sa.select(_ours.c.lineage, _theirs.c.lineage)
    .distinct()
    .join_from(_ours, _theirs, _ours.c.fingerprint == _theirs.c.fingerprint)
    .where(_ours.c.study_id == sa.bindparam("study"), _theirs.c.study_id == sa.bindparam("relative"))
    .order_by(_ours.c.lineage, _theirs.c.lineage)
)


def _numbered(
    connection: sa.Connection, study_id: int, lineage: int, orders: Sequence[Order], source: int | None
) -> list[int]:
    scenarios = _scenario_keys(connection, study_id, orders)
    keys = [
        digest(lineage, order.design, values, order.stream, source)
        for order, values in zip(orders, scenarios, strict=True)
    ]
    query = sa.select(*point.c["key", "number"]).where(point.c.study_id == study_id, among(point.c.key, keys))
    numbers = {row.key: row.number for row in connection.execute(query)}
    first = studies.last_number(connection, point, study_id) + 1
    rows: list[dict[str, Any]] = []
    for order, values, key in zip(orders, scenarios, keys, strict=True):
        if key not in numbers:
            numbers[key] = first + len(rows)
            inputs = {"design": order.design, "scenario": values, "stream": order.stream, "source": source}
            rows.append(inputs | {"number": numbers[key], "key": key, "lineage": lineage})
    if rows:
        connection.execute(point.insert().values(study_id=study_id), rows)
    return [numbers[key] for key in keys]


def _scenario_keys(connection: sa.Connection, study_id: int, orders: Sequence[Order]) -> list[str]:
    known = set(connection.scalars(sa.select(scenario.c.key).where(scenario.c.study_id == study_id)))
    keys: dict[int, str] = {}  # by identity: orders share a few mappings, and a list of draws is slow to hash
    for order in orders:
        if id(order.values) not in keys:
            key = keys[id(order.values)] = digest(order.values)
            if key not in known:
                known.add(key)
                row = {"study_id": study_id, "key": key, "name": order.scenario, "assumptions": order.values}
                connection.execute(scenario.insert(), row)
    return [keys[id(order.values)] for order in orders]
