"""Imported files. Their rows become evaluations that no task made."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from simsize.evidence.ledger import Order
from simsize.files.origins import current_author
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


def contents(connection: sa.Connection, study_id: int, lineage: int | None = None) -> list[set[str]]:
    """For each file, the digests of its parts' contents, which are stored as their `entropy`."""
    query = sa.select(point.c.source, evaluation.c.entropy).join_from(evaluation, point)
    query = query.where(point.c.study_id == study_id, point.c.source.is_not(None))
    by_file = defaultdict(set)
    for number, content in connection.execute(query.where(point.c.lineage == lineage) if lineage else query):
        by_file[number].add(content)
    return list(by_file.values())


def unseen(connection: sa.Connection, snapshot: StudySnapshot, whole: set[str]) -> set[str]:
    """The new parts of a file, of which `whole` has all the digests.

    A file that was imported before and has since grown or shrunk has only its new parts. Parts that merely
    recur in two files are new, since two sets of counts can be equal by chance.
    """
    study_id, lineage = snapshot.state.id, snapshot.simulator.lineage
    if studies.records(connection, ImportedFile, source, study_id, source.c.digest == _key(lineage, whole)):
        return set()
    earlier = contents(connection, study_id, lineage)
    return whole.difference(*(file for file in earlier if file <= whole or whole <= file))


def _key(lineage: int, whole: set[str]) -> str:
    return digest(lineage, sorted(whole))


def add(
    connection: sa.Connection,
    snapshot: StudySnapshot,
    file_name: str,
    whole: set[str],
    new: Sequence[tuple[Order, Evaluation]],
) -> None:
    """Store the parts of a file that are `unseen`."""
    state, lineage = studies.lock(connection, snapshot.state.id), snapshot.simulator.lineage
    orders, results = zip(*new, strict=True)
    about = {"digest": _key(lineage, whole), "file_name": file_name, "author": current_author()}
    total = sum(order.replicates for order in orders)
    number = studies.append(connection, source, state.id, replicates=total, **about)
    numbers = points.number_orders(connection, state.id, lineage, orders, number)
    evaluations.add(connection, snapshot.state, state.round, list(zip(numbers, results, strict=True)))
    studies.reopen(connection, state.id)
