"""Imported files. Their rows become evaluations that no task made."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from simsize.evidence.ledger import Order
from simsize.question.values import digest
from simsize.store import evaluations, points, studies
from simsize.store.evaluations import Evaluation
from simsize.store.models import evaluation, point, source
from simsize.store.snapshots import StudySnapshot


@dataclass(frozen=True)
class ImportedFile:
    number: int
    file_name: str
    replicates: int
    author: str
    created: datetime


def every(connection: sa.Connection, study_id: int) -> list[ImportedFile]:
    return studies.records(connection, ImportedFile, source, study_id)


def unseen(
    connection: sa.Connection, snapshot: StudySnapshot, parts: Sequence[tuple[Order, Evaluation]]
) -> set[str]:
    """What is new in a file. Each part's `entropy` is a digest of its content, and those are returned.

    A file that was imported before and has since grown or shrunk has only its new parts. Parts that merely
    recur in two files are new, since two sets of counts can be equal by chance.
    """
    study_id, lineage = snapshot.state.id, snapshot.simulator.lineage
    contents = {result.entropy for _, result in parts}
    if studies.records(connection, ImportedFile, source, study_id, source.c.digest == _key(snapshot, parts)):
        return set()
    earlier = _contents(connection, study_id, lineage)
    return contents.difference(*(file for file in earlier if file <= contents or contents <= file))


def _key(snapshot: StudySnapshot, parts: Sequence[tuple[Order, Evaluation]]) -> str:
    return digest(snapshot.simulator.lineage, sorted({result.entropy for _, result in parts}))


def add(
    connection: sa.Connection,
    snapshot: StudySnapshot,
    file_name: str,
    author: str,
    parts: Sequence[tuple[Order, Evaluation]],
) -> int:
    """Store the parts of a file that are `unseen`, and return their replicates."""
    state, lineage = studies.lock(connection, snapshot.state.id), snapshot.simulator.lineage
    wanted, key = unseen(connection, snapshot, parts), _key(snapshot, parts)
    new = [(order, result) for order, result in parts if result.entropy in wanted]
    if not new:
        return 0
    total = sum(order.replicates for order, _ in new)
    about = {"digest": key, "file_name": file_name, "replicates": total, "author": author}
    number = studies.append(connection, source, state.id, **about)
    numbers = points.number_orders(connection, state.id, lineage, [order for order, _ in new], number)
    results = [(at, result) for at, (_, result) in zip(numbers, new, strict=True)]
    evaluations.add(connection, state.id, snapshot.simulator.number, state.round, results)
    studies.reopen(connection, state.id)
    return total


def _contents(connection: sa.Connection, study_id: int, lineage: int) -> list[set[str]]:
    query = sa.select(point.c.source, evaluation.c.entropy).join_from(evaluation, point)
    query = query.where(point.c.study_id == study_id, point.c.lineage == lineage, point.c.source.is_not(None))
    found = defaultdict(set)
    for number, content in connection.execute(query):
        found[number].add(content)
    return list(found.values())
