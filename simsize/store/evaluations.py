"""Evaluations: stored batches, each with its raw replicate values. Those of an imported file have no task."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sqlalchemy as sa

from simsize.evidence.batches import DRAWN, Batch, Problem, without_output
from simsize.evidence.ledger import Order, SimulatorVersion, StudyState
from simsize.files.origins import current_author
from simsize.question.statistics import LEFT_OUT
from simsize.question.values import digest
from simsize.records import IMPORTED
from simsize.store import points, studies
from simsize.store.database import Database
from simsize.store.models import evaluation, point, replicates, same_start, simulator, source, task

EVER = 2**31 - 1  # as a `last_round`, it leaves no evaluation out
PIECE = 500_000  # replicates in memory at once
_TOGETHER = 100_000
_LONG, _SAMPLE = 32_768, 512  # bytes: of a long batch, and those that show whether a column compresses

Counts = Mapping[int, tuple[int, int]]  # by point: its replicates and its evaluations
Lacking = Mapping[int, tuple[str, ...]]  # by simulator version: the needed names that it never returned


@dataclass(frozen=True)
class Evaluation:
    """A batch, and how it was run. `count_failed` knows which missing values fail a replicate, as errors do."""

    batch: Batch
    entropy: str = ""
    host: str = ""
    seconds: float = 0.0
    count_failed: Callable[[Batch], int] | None = None

    def first(self, count: int) -> "Evaluation":
        return replace(self, batch=self.batch.first(count), seconds=self.seconds * count / self.batch.count)

    @cached_property
    def failed(self) -> int:
        return self.count_failed(self.batch) if self.count_failed else len(self.batch.failures)

    @cached_property
    def rows(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its columns in both tables. Ask for them before the transaction, so as to hold no lock meanwhile."""
        batch = self.batch
        summaries = {}
        for name, column in batch.values.items():
            valid = column[np.isfinite(column)]
            mean = (valid / len(valid)).sum() if len(valid) else None
            summaries[name] = {"valid": len(valid), "mean": mean}
        problems = _group("failure", batch.failures) + _group("warning", batch.warnings)
        head = {"count": batch.count, "failed": self.failed, "summaries": summaries, "problems": problems}
        head |= {"entropy": self.entropy, "host": self.host, "seconds": self.seconds}
        columns = [np.asarray(column, dtype="<f8").tobytes() for column in batch.values.values()]
        return head, {"names": list(batch.values), "data": _compressed(columns)}


def _compressed(columns: Sequence[bytes]) -> bytes:
    """One zlib stream of the columns. A long one of random digits is only copied, since it would barely shrink."""
    if sum(map(len, columns)) < _LONG:
        return zlib.compress(b"".join(columns), 1)
    blocks, checksum = [b"\x78\x01"], 1
    for column in columns:
        sample, trial = column[:_SAMPLE], zlib.compressobj(1, wbits=-9, memLevel=1)
        shrinks = len(trial.compress(sample) + trial.flush()) < 0.9 * len(sample)
        deflate = zlib.compressobj(1, wbits=-15) if shrinks else zlib.compressobj(0, wbits=-9, memLevel=1)
        blocks += [deflate.compress(column), deflate.flush(zlib.Z_SYNC_FLUSH)]
        checksum = zlib.adler32(column, checksum)
    return b"".join([*blocks, b"\x03\x00", checksum.to_bytes(4, "big")])  # an empty last block


@dataclass(frozen=True)
class Head:
    """An evaluation without its values."""

    point: int
    start: int
    count: int
    failed: int
    simulator: int
    host: str
    seconds: float


def part_of(batch: Batch, start: int, end: int) -> Batch:
    """The replicates of a batch from `start` up to, but without, `end`."""
    values = {name: column[start - batch.start : end - batch.start] for name, column in batch.values.items()}
    failures, warnings = (
        tuple(problem for problem in problems if start <= problem.replicate < end)
        for problems in (batch.failures, batch.warnings)
    )
    return Batch(start, end - start, values, failures, warnings)


def _group(kind: str, problems: Sequence[Problem]) -> list[dict[str, Any]]:
    groups: dict[str, dict[str, Any]] = {}
    for problem in problems:
        first = {"kind": kind, "message": problem.message, "trace": without_output(problem.trace)}
        groups.setdefault(problem.message, first | {"replicates": []})["replicates"].append(problem.replicate)
    return list(groups.values())


def _ungroup(kind: str, groups: Sequence[dict[str, Any]]) -> tuple[Problem, ...]:
    problems = [
        Problem(replicate, group["message"], group["trace"])
        for group in groups
        if group["kind"] == kind
        for replicate in group["replicates"]
    ]
    return tuple(sorted(problems, key=lambda problem: problem.replicate))


_Parts = Sequence[tuple[Order, Evaluation]]  # of an imported file
_ADD_HEAD, _ADD_VALUES = evaluation.insert(), replicates.insert()


def add(
    connection: sa.Connection, state: StudyState, round_: int, results: Sequence[tuple[int, Evaluation]]
) -> None:
    """Store evaluations of the state's simulator, each at its point's number."""
    heads, values = [], []
    for number, result in results:
        key = {"study_id": state.id, "point": number, "start": result.batch.start}
        heads.append(key | result.rows[0] | {"simulator": state.simulator, "round": round_})
        values.append(key | result.rows[1])
    connection.execute(_ADD_HEAD, heads)
    connection.execute(_ADD_VALUES, values)


def counts(connection: sa.Connection, study_id: int, last_round: int = EVER) -> dict[int, tuple[int, int]]:
    """The replicates and the evaluations at each point that has any."""
    query = sa.select(evaluation.c.point, sa.func.sum(evaluation.c.count), sa.func.count())
    query = query.where(evaluation.c.round <= last_round)
    rows = connection.execute(query.where(evaluation.c.study_id == study_id).group_by(evaluation.c.point))
    return {number: (int(total), batches) for number, total, batches in rows}


def any_succeeded(connection: sa.Connection, study_id: int, lineage: int) -> bool:
    """Whether a simulator has given any replicate that did not fail."""
    query = sa.select(evaluation.c.point).filter_by(study_id=study_id).join_from(evaluation, point)
    query = query.where(point.c.lineage == lineage, evaluation.c.failed < evaluation.c.count)
    return connection.execute(query.limit(1)).first() is not None


def successful(
    connection: sa.Connection, study_id: int, version: SimulatorVersion, most: int, but_worker: str | None
) -> list[Head]:
    """Simulated evaluations in which a replicate succeeded: a version's first and last, else its lineage's."""
    c = evaluation.c
    query = studies.select_as(Head, evaluation).join_from(evaluation, point).where(c.study_id == study_id)
    query = query.where(point.c.lineage == version.lineage, point.c.source.is_(None), c.failed < c.count)
    if but_worker is not None:
        query = query.join(task, same_start(task, evaluation)).where(task.c.worker != but_worker)
    for ours in (query.where(c.simulator == version.number), query):
        # The first may all be of scenarios that a revision has replaced.
        orders = (c.point, c.start), (c.point.desc(), c.start.desc())
        found = {
            Head(*row) for order in orders for row in connection.execute(ours.order_by(*order).limit(most))
        }
        if found:
            break
    return sorted(found, key=lambda head: (head.point, head.start))


_BATCHES = (
    sa.select(evaluation.c.point, evaluation.c.simulator, point.c.stream)
    .add_columns(*evaluation.c["start", "count", "problems"], replicates.c.names, replicates.c.data)
    .join_from(evaluation, replicates)
    .join_from(evaluation, point)
    .where(evaluation.c.study_id == sa.bindparam("study"), evaluation.c.round <= sa.bindparam("last"))
    .where(evaluation.c.point.in_(sa.bindparam("points", expanding=True)))
    .order_by(evaluation.c.point, evaluation.c.start)
)


def read_batches(
    connection: sa.Connection,
    study_id: int,
    numbers: Sequence[int],
    starts: range | None = None,
    last_round: int = EVER,
    lacking: Lacking | None = None,
) -> dict[int, list[Batch]]:
    """The stored batches at each of these points, in order; with `starts`, only those that start there.

    A simulator may gain an analysis and keep its evidence. `lacking` has, for each other version, the needed names
    that it never returned. Its replicates are left out of those, and have not failed.
    """
    query = _BATCHES
    if starts is not None:
        query = query.where(evaluation.c.start.between(starts.start, starts.stop - 1))
    batches = defaultdict(list)
    bound = {"study": study_id, "points": list(numbers), "last": last_round}
    for number, version, stream, *stored in connection.execute(query, bound):
        batch = decode(*stored)
        if lacking and version in lacking and stream != IMPORTED:
            marks = {name: np.full(batch.count, LEFT_OUT) for name in lacking[version]}
            batch = replace(batch, values={**batch.values, **marks})
        batches[number].append(batch)
    return dict(batches)


def decode(
    start: int, count: int, problems: Sequence[dict[str, Any]], names: Sequence[str], data: bytes
) -> Batch:
    """Rebuild a batch from its stored columns."""
    columns = np.frombuffer(zlib.decompress(data), dtype="<f8").reshape(len(names), count)
    values = dict(zip(names, columns, strict=True))
    return Batch(start, count, values, _ungroup("failure", problems), _ungroup("warning", problems))


class ReplicateReader:
    """Reads the batches at some points, as `read_batches` does.

    Short points are read together with their neighbours, which are mostly wanted next.
    """

    def __init__(
        self, database: Database, study_id: int, counts: Counts, last_round: int, lacking: Lacking
    ) -> None:
        self._database, self._study_id = database, study_id
        query = partial(read_batches, last_round=last_round, lacking=lacking)
        self._read: Callable[..., dict[int, list[Batch]]] = partial(database.read, query, study_id)
        self._read_together = lru_cache(1)(self._read)
        # A batch costs some memory of its own.
        sizes = {number: total + 50 * batches for number, (total, batches) in counts.items()}
        short = [number for number, size in sizes.items() if size < _TOGETHER]
        groups = map(tuple, points.parts(short, sizes.__getitem__, _TOGETHER))
        self._neighbours = {number: group for group in groups for number in group}

    def pieces(self, number: int, count: int, size: int | None = None) -> Iterator[list[Batch]]:
        """A point's first `count` replicates, `size` at a time. The cuts do not depend on the batches."""
        room = size = size or PIECE
        if count <= size:
            yield self._read_together(self._neighbours.get(number, (number,))).get(number, [])
            return
        end = self._database.read(self._end, number)
        piece: list[Batch] = []
        for low in range(0, end, size):
            for batch in self._read([number], range(low, low + size)).get(number, ()):
                rest = batch
                while rest.count and count:
                    piece.append(rest.first(taken := min(rest.count, room, count)))
                    rest = part_of(rest, rest.start + taken, rest.start + rest.count)
                    room, count = room - taken, count - taken
                    if not room:
                        yield piece
                        piece, room = [], size
        if piece:
            yield piece

    def unbroken(self, number: int, count: int, size: int | None = None) -> Iterator[Batch]:
        """A batch for each of `pieces`, up to the first replicate that is still missing."""
        end = 0
        for piece in self.pieces(number, count, size):
            kept = []
            for batch in piece:
                if batch.start == end < count:
                    kept.append(batch)
                    end += batch.count
            if kept:
                yield Batch.join(kept)

    def _end(self, connection: sa.Connection, number: int) -> int:
        last = sa.select(sa.func.max(evaluation.c.start)).filter_by(study_id=self._study_id, point=number)
        return int(connection.scalar(last) or 0) + 1


def lacking_names(
    connection: sa.Connection, study_id: int, now: SimulatorVersion, needed: Collection[str], last_round: int
) -> dict[int, tuple[str, ...]]:
    """For each other version of a lineage, those of the `needed` names that it never returned."""
    related = sa.select(simulator.c.number).filter_by(study_id=study_id, lineage=now.lineage)
    versions = {now.number, *connection.scalars(related)}  # the present one may not be stored yet
    if len(versions) < 2:
        return {}
    c = evaluation.c
    query = sa.select(c.simulator, c.summaries).join_from(evaluation, point).where(c.round <= last_round)
    query = query.where(c.study_id == study_id, c.simulator.in_(versions), point.c.stream != IMPORTED)
    returned: dict[int, set[str]] = defaultdict(set)
    for number, summaries in connection.execute(query):
        returned[number].update(name for name in summaries if not name.startswith(DRAWN))
    if current := returned.pop(now.number, None):  # a name that it lacks too is a mistake, and must show
        needed = current.intersection(needed)
    # A version that returned nothing at all has simply failed.
    lacking = {number: tuple(sorted(set(needed) - names)) for number, names in returned.items() if names}
    return {number: names for number, names in lacking.items() if names}


@dataclass(frozen=True)
class ImportedFile:
    number: int
    file_name: str
    replicates: int
    author: str
    created: datetime


def imported_files(connection: sa.Connection, study_id: int) -> list[ImportedFile]:
    return studies.records(connection, ImportedFile, source, study_id)


def file_parts(connection: sa.Connection, study_id: int, lineage: int | None = None) -> list[set[str]]:
    """For each file, the digests of its parts' contents, which are stored as their `entropy`."""
    query = sa.select(point.c.source, evaluation.c.entropy).join_from(evaluation, point)
    query = query.where(point.c.study_id == study_id, point.c.source.is_not(None))
    by_file = defaultdict(set)
    for number, content in connection.execute(query.where(point.c.lineage == lineage) if lineage else query):
        by_file[number].add(content)
    return list(by_file.values())


def unseen_parts(connection: sa.Connection, study_id: int, lineage: int, whole: set[str]) -> set[str]:
    """The new parts of a file, of which `whole` has all the digests.

    A file that was imported before and has since grown or shrunk has only its new parts. Parts that merely
    recur in two files are new, since two sets of counts can be equal by chance.
    """
    if studies.records(connection, ImportedFile, source, study_id, source.c.digest == _key(lineage, whole)):
        return set()
    earlier = file_parts(connection, study_id, lineage)
    return whole.difference(*(file for file in earlier if file <= whole or whole <= file))


def _key(lineage: int, whole: set[str]) -> str:
    return digest(lineage, sorted(whole))


def add_file(
    connection: sa.Connection, study: StudyState, lineage: int, file_name: str, whole: set[str], new: _Parts
) -> None:
    """Store the `unseen_parts` of a file."""
    state = studies.lock(connection, study.id)
    orders, results = zip(*new, strict=True)
    about = {"digest": _key(lineage, whole), "file_name": file_name, "author": current_author()}
    total = sum(order.replicates for order in orders)
    number = studies.append(connection, source, state.id, replicates=total, **about)
    numbers = points.number_orders(connection, state.id, lineage, orders, number)
    add(connection, study, state.round, list(zip(numbers, results, strict=True)))
    studies.reopen(connection, state.id)
