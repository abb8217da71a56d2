"""Tables with a row for each replicate. They are written a column at a time, and never held whole."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from pydantic import TypeAdapter

from simsize.engine import planner
from simsize.evidence.batches import DRAWN, Batch
from simsize.evidence.pooling import GIVEN, outcomes_of
from simsize.question.values import as_stored, for_json, is_drawn
from simsize.records import IMPORTED
from simsize.store import copying
from simsize.store.points import every_point as stored_points
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.text import csv_line

ROWS_AT_ONCE = 20_000
_LISTS = TypeAdapter(list[Any])


@dataclass(frozen=True)
class Rows:
    """A batch's rows. Each column is an array with a value for each replicate, or one value for all of them."""

    batch: Batch
    columns: Mapping[str, Any]

    def pieces(self) -> Iterator[tuple[int, list[Any], dict[int, str]]]:
        """A number of rows, their columns, and the failures among them by position."""
        batch = self.batch
        for low in range(0, batch.count, ROWS_AT_ONCE):
            count, first = min(ROWS_AT_ONCE, batch.count - low), batch.start + low
            columns = [c[low : low + count] if _varies(c) else c for c in self.columns.values()]
            failures = (f for f in batch.failures if first <= f.replicate < first + count)
            yield count, columns, {f.replicate - first: f.message for f in failures}


def _varies(column: Any) -> bool:
    return isinstance(column, np.ndarray)


def _row(columns: Sequence[Any], position: int, failure: str | None) -> list[Any]:
    return [*(as_stored(c[position] if _varies(c) else c) for c in columns), failure]


def records(table: Iterable[Rows]) -> Iterator[dict[str, Any]]:
    for rows in table:
        names = [*rows.columns, "failure"]
        for count, columns, failures in rows.pieces():
            for position in range(count):
                yield dict(zip(names, _row(columns, position, failures.get(position)), strict=True))


def write_csv(table: Iterable[Rows], file: IO[str]) -> None:
    """What `text.write_csv` makes of `records`, but much faster."""
    for number, rows in enumerate(table):
        if number == 0:
            file.write(csv_line([*rows.columns, "failure"]))
        fixed = ["" if _varies(c) else csv_line([as_stored(c), None])[:-2] for c in rows.columns.values()]
        all_quoted = any(text.endswith(',"') for text in fixed)
        for count, columns, failures in rows.pieces():
            cells = (
                _numbers(column) if _varies(column) else itertools.repeat(text, count)
                for column, text in zip(columns, fixed, strict=True)
            )
            lines = list(map(",".join, zip(*cells, itertools.repeat("\n"), strict=False)))
            for position in range(count) if all_quoted else failures:
                lines[position] = csv_line(_row(columns, position, failures.get(position)))
            file.write("".join(lines))


def _numbers(column: np.ndarray[Any, Any]) -> list[str]:
    if column.dtype.kind == "f" and ((column == 0) | (column == 1)).all() and not np.signbit(column).any():
        return list(map(("0.0", "1.0").__getitem__, column.astype(int).tolist()))
    # Pydantic prints the same digits as `repr` several times as fast, but writes exponents otherwise.
    values, sizes = column.tolist(), np.abs(column)
    cells = _LISTS.dump_json(values).decode()[1:-1].split(",")
    for position in np.flatnonzero(~((sizes >= 1e-4) & (sizes < 1e15))).tolist():
        cells[position] = repr(values[position]) if math.isfinite(values[position]) else ""
    return cells


def _indices(batch: Batch) -> np.ndarray[Any, Any]:
    return np.arange(batch.start, batch.start + batch.count)


def evidence(study: StoredStudy, snapshot: StudySnapshot) -> Iterator[Rows]:
    """The replicates on which a revision's answer rests, with their designs."""
    question, entries = snapshot.question, planner.evidence_for(study.database, snapshot).entries
    taken = {p.name for p in question.parameters} | {"scenario", "stream", "replicate", "failure"}
    names = list(dict.fromkeys(name for entry in entries for name in entry.pool.outcomes))
    names = [name for name in names if name in question.written_outcomes or name not in question.outcomes]
    headers = {f"outcomes.{name}" if name in taken else name: name for name in names}
    assumed = [name for s in question.scenarios for name, value in s.values.items() if is_drawn(value)]
    assumed += [parameter.name for scenario in question.scenarios for parameter in scenario.varying]
    assumed = [name for name in dict.fromkeys(assumed) if name not in (*taken, *headers)]
    for entry in entries:
        point = entry.point
        given = {**point.design, **question.scenario(point.scenario).at(point.assumptions)}
        design = {name: point.design[name] for name in entries[0].point.design}
        for _, batch in copying.batches(study.database, snapshot.state.id, point=entry.number):
            outcomes = outcomes_of(batch, given, question.written_outcomes, point.stream == IMPORTED)
            columns = design | {
                "scenario": point.scenario,
                "stream": point.stream,
                "replicate": _indices(batch),
            }
            for name in assumed:
                value = given.get(name)
                columns[name] = batch.column(DRAWN + name) if is_drawn(value) else for_json(value)
            yield Rows(batch, columns | {header: outcomes.get(name) for header, name in headers.items()})


def every_point(study: StoredStudy, study_id: int) -> dict[int, copying.Row]:
    """The points by their numbers, each with its scenario's name and values."""
    return {
        point.number: {
            "point": point.number,
            "design": point.design,
            "scenario": point.scenario,
            "assumptions": point.values,
            "stream": point.stream,
            "lineage": point.lineage,
            "import": point.source,
        }
        for point in study.database.read(stored_points, study_id)
    }


def outcomes_at(point: copying.Row, batch: Batch, snapshot: StudySnapshot) -> dict[str, Any]:
    """What was returned at any stored point, and the outcomes that a revision defines from that."""
    inputs, imported = {**point["design"], **point["assumptions"]}, point["stream"] == IMPORTED
    return outcomes_of(batch, inputs, snapshot.question.written_outcomes, imported)


def everything(study: StoredStudy, snapshot: StudySnapshot, discarded: bool = False) -> Iterator[Rows]:
    """Every stored replicate of any revision and stream, or every `discarded` one, under its point's number."""
    database, study_id = study.database, snapshot.state.id
    points, stored = every_point(study, study_id), database.read(copying.returned_names, study_id)
    names = [name for name in (*stored, *snapshot.question.written_outcomes) if not name.startswith(GIVEN)]
    keys = ["discard", "point", "simulator", "host"] if discarded else ["point", "simulator", "host"]
    headers = {f"outcomes.{n}" if n in (*keys, "replicate", "failure") else n: n for n in names}
    for head, batch in copying.batches(database, study_id, discarded):
        values = {**batch.values, **outcomes_at(points[head["point"]], batch, snapshot)}
        columns = {key: head[key] for key in keys} | {"replicate": _indices(batch)}
        yield Rows(batch, columns | {header: values.get(name) for header, name in headers.items()})
