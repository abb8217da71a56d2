"""`export`: the record as CSV or JSON. Replicates are written a column at a time, and never held whole."""

import codecs
import io
import itertools
import json
import math
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic import TypeAdapter

from simsize.answers import lookups, timeline
from simsize.answers.solving import stored_result
from simsize.errors import InputError, suggest
from simsize.evidence.batches import DRAWN, Batch
from simsize.evidence.pooling import GIVEN, Summary, outcomes_of
from simsize.files.credentials import refuse_credentials
from simsize.files.text import cannot_write, replacing
from simsize.question.values import as_stored, for_json, is_drawn
from simsize.records import IMPORTED, VERIFY
from simsize.store import answers, copying, discards, evaluations, models, points, pooled, studies, workers
from simsize.store.evaluations import part_of
from simsize.store.models import without_private
from simsize.store.points import StoredPoint
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs
from simsize.study.stored import StoredStudy
from simsize.views import assessed
from simsize.views.assessed import Records
from simsize.views.text import csv_line, csv_text

TABLES = ("evaluations", "designs", "table", "replicates")
_ROWS_AT_ONCE = 20_000
_LISTS = TypeAdapter(list[Any])

# Every other table is written as it is stored, under the plural of its name. Pools are only sums of replicates.
_WRITTEN_OTHERWISE = (
    *("simulator", "revision", "analysis", "source", "scenario", "point"),
    *("evaluation", "replicates", "discarded", "pool", "pooled_outcome"),
)
_KEYS = {"candidate_set": "answers", "candidate": "answer_designs", "fit": "fit_states", "tagged": "tagged"}


class Exporter:
    """A study's tables and its record, under one revision. Each part is read only when it is written."""

    def __init__(self, study: StoredStudy, snapshot: StudySnapshot) -> None:
        self._study, self._snapshot, self._database = study, snapshot, study.database
        self._id, self._revision = snapshot.state.id, snapshot.revision.number

    def export(self, form: str, what: str | None, to: Path | None, anyway: bool) -> None:
        """Write to a file, or without `to` to standard output."""

        def text() -> str:
            buffer = io.StringIO()
            self.write(form, what, buffer)
            return buffer.getvalue()

        if not anyway:
            refuse_credentials(outputs.texts_of(self._study), text)
        if to is None:
            self.write(form, what, sys.stdout)
        elif os.path.exists(to) and not os.path.isfile(to):  # noqa: PTH110, PTH113 - a device or a pipe stays one
            try:
                with to.open("w", encoding="utf-8", newline="") as stream:
                    self.write(form, what, stream)
            except OSError as error:
                raise cannot_write(to, error) from None
        else:
            with outputs.output_file(self._database, to) as new, text_file(new) as file:
                self.write(form, what, file)

    def write(self, form: str, what: str | None, file: IO[str]) -> None:
        """By default CSV has the evaluations, and JSON the whole record."""
        if what not in (None, *TABLES):
            raise InputError(f"There is no table '{what}' to export. {suggest(str(what), TABLES)}")
        if form == "json":
            dump(iter(self._table(what)) if what else self._record(), file)
            file.write("\n")
        elif what == "replicates":
            write_replicates(self._evidence(), file)
        elif what == "designs":
            file.write(stored_result(self._study, self._revision).csv())
        else:
            file.write(csv_text(self._table(what)))

    def _table(self, what: str | None) -> Iterable[Mapping[str, Any]]:
        if what == "replicates":
            return (record for rows in self._evidence() for record in rows.records())
        if what == "designs":
            return stored_result(self._study, self._revision).rows()
        if what == "table":
            rows, cautions = self._cells()
            codes = "; ".join(assessed.codes_of(cautions))
            return Records({**row, "cautions": codes} for row in rows)
        return lookups.evaluations(self._study, self._snapshot)

    def _cells(self) -> tuple[Iterable[Mapping[str, Any]], Iterable[Mapping[str, Any]]]:
        """A row for each cell and quantity, and the cautions: of an [estimate]'s answer, or of the last `verify`."""
        study, read = self._study, self._database.read
        if self._snapshot.question.kind == "estimate":
            result = stored_result(study, self._revision)
            return result.table(), result.cautions
        for analysis in read(answers.analyses, self._id, VERIFY)[::-1]:
            is_current = analysis.revision == self._revision and analysis.result["cells"]
            if is_current and not read(discards.behind_analysis, self._id, analysis.number):
                return assessed.tidy(analysis.result["cells"]), lookups.table(study, analysis.number).cautions
        remedy = f"`simsize verify {study.quoted}` makes one"
        raise InputError(f"Revision {self._revision} has no table yet. {remedy}.")

    def _record(self) -> "_Streamed":
        database, state = self._database, self._snapshot.state
        whole = _Streamed(
            study=state.name,
            seed=state.seed,
            budget=state.budget,
            spent=self._snapshot.spent,
            revision=self._revision,
            revisions=self._revisions(),
            simulators=map(vars, database.read(studies.simulators, state.id).values()),
            evaluations=self._evaluations(),
            fits=iter(lookups.fits(self._study)),
            analyses=map(_dated, database.read(answers.analyses, state.id)),
            imports=map(_dated, database.read(evaluations.imported_files, state.id)),
            notes=(event for event in copying.rows(database, state.id, models.event) if event["note"]),
        )
        for table in copying.tables():
            if (name := table.name.removeprefix(models.PREFIX)) not in _WRITTEN_OTHERWISE:
                rows = copying.rows(database, state.id, table)
                whole[_KEYS.get(name, f"{name}s")] = map(partial(without_private, table), rows)
        whole["points"] = map(_described, self._points.values())
        for key, discarded in (("replicates", False), ("discarded", True)):
            stored = copying.batches(database, state.id, discarded)
            whole[key] = (_raw(head, batch) for head, batch in stored if head["point"] in self._points)
        return whole

    @cached_property
    def _points(self) -> dict[int, StoredPoint]:
        return {point.number: point for point in self._database.read(points.every_point, self._id)}

    def _revisions(self) -> Iterator[dict[str, Any]]:
        """A revision's `versions` are simsize's own, with the other packages that its simulator had loaded by then."""
        stored = self._database.read(studies.revisions, self._id)
        hosts = self._database.read(workers.environments, self._id)
        outlines = timeline.rows_of(self._study, timeline.StudyRecord.revision_rows)
        for outline, revision in zip(outlines, stored, strict=False):
            kept = {name: getattr(revision, name) for name in ("document", "simulator", "file_text")}
            ran = (e for e in hosts if e.simulator == revision.simulator and e.revision <= revision.number)
            own, loaded = dict(revision.versions), timeline.software_of(ran)
            kept["versions"] = own | {name: loaded[name] for name in loaded if name.lower() not in own}
            result = stored_result(self._study, revision.number).to_dict() if outline["status"] else None
            yield {**outline, **kept, "result": result}

    def _evaluations(self) -> Iterator[Mapping[str, Any]]:
        """Those behind the revision's answer, and then each other point: those have a `point` and a `stream`."""
        yield from lookups.evaluations(self._study, self._snapshot)
        listed = {entry.number for entry in pooled.gather(self._database, self._snapshot).entries}
        yield from (summary for summary in self.summaries(but=listed) if summary["replicates"])

    def summaries(self, but: Collection[int] = ()) -> Iterator[dict[str, Any]]:
        """Each stored point with its counts, and the mean and standard error of each outcome."""
        for point in (point for point in self._points.values() if point.number not in but):
            outcomes: dict[str, Summary] = {}
            count = failed = 0
            for head, batch in copying.batches(self._database, self._id, point=point.number):
                count, failed = count + batch.count, failed + head["failed"]
                for name, column in self._outcomes(point, batch).items():
                    outcomes[name] = outcomes.get(name, Summary()).merge(Summary.of(column))
            counts = {"replicates": count, "failed": failed, "imported": count if point.source else 0}
            means = {name: {"mean": summary.mean, "se": summary.se} for name, summary in outcomes.items()}
            yield _described(point) | counts | {"outcomes": means}

    def _outcomes(self, point: StoredPoint, batch: Batch) -> dict[str, Any]:
        """What was returned at any stored point, and the outcomes that the revision defines from that."""
        definitions = self._snapshot.question.written_outcomes
        return outcomes_of(batch, {**point.design, **point.values}, definitions, point.stream == IMPORTED)

    def _pieces(self, discarded: bool = False, **equal: Any) -> Iterator[tuple[copying.Row, Batch]]:
        """The stored batches with their evaluations' rows, cut short enough to be turned into text."""
        for head, batch in copying.batches(self._database, self._id, discarded, **equal):
            end = batch.start + batch.count
            for start in range(batch.start, end, _ROWS_AT_ONCE):
                yield head, part_of(batch, start, min(start + _ROWS_AT_ONCE, end))

    def _evidence(self) -> Iterator["ReplicateRows"]:
        """The replicates on which the revision's answer rests, with their designs."""
        question, entries = self._snapshot.question, pooled.gather(self._database, self._snapshot).entries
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
            place = {name: point.design[name] for name in entries[0].point.design}
            place |= {"scenario": point.scenario, "stream": point.stream}
            for _, batch in self._pieces(point=entry.number):
                outcomes = outcomes_of(batch, given, question.written_outcomes, point.stream == IMPORTED)
                columns: dict[str, Any] = place | {"replicate": batch.start + np.arange(batch.count)}
                for name in assumed:
                    value = given.get(name)
                    columns[name] = batch.column(DRAWN + name) if is_drawn(value) else for_json(value)
                columns |= {header: outcomes.get(name) for header, name in headers.items()}
                yield ReplicateRows(batch, columns)

    def every_replicate(self, discarded: bool = False) -> Iterator["ReplicateRows"]:
        """Those of any revision and stream, or every `discarded` one, under its point's number."""
        stored = self._database.read(copying.returned_names, self._id)
        names = [n for n in (*stored, *self._snapshot.question.written_outcomes) if not n.startswith(GIVEN)]
        keys = ["discard", "point", "simulator", "host"] if discarded else ["point", "simulator", "host"]
        headers = {f"outcomes.{n}" if n in (*keys, "replicate", "failure") else n: n for n in names}
        for head, batch in self._pieces(discarded):
            values = {**batch.values, **self._outcomes(self._points[head["point"]], batch)}
            columns = {key: head[key] for key in keys} | {"replicate": batch.start + np.arange(batch.count)}
            columns |= {header: values.get(name) for header, name in headers.items()}
            yield ReplicateRows(batch, columns)


def _described(point: StoredPoint) -> dict[str, Any]:
    inputs = {"design": point.design, "scenario": point.scenario, "assumptions": point.values}
    origin = {"stream": point.stream, "lineage": point.lineage, "import": point.source}
    return {"point": point.number, **inputs, **origin}


def _dated(stored: Any) -> dict[str, Any]:
    return {**vars(stored), "created": stored.created.isoformat(timespec="seconds")}


def _raw(head: copying.Row, batch: Batch) -> "_Streamed":
    kept = {name: value for name, value in head.items() if name not in ("summaries", "names")}
    return _Streamed(kept, values=_Streamed(batch.values))


@dataclass(frozen=True)
class ReplicateRows:
    """A batch's rows. Each column is an array with a value for each replicate, or one value for all of them."""

    batch: Batch
    columns: Mapping[str, Any]

    @cached_property
    def failures(self) -> dict[int, str]:
        """By position."""
        return {failure.replicate - self.batch.start: failure.message for failure in self.batch.failures}

    def row(self, position: int) -> list[Any]:
        cells = (column[position] if _varies(column) else column for column in self.columns.values())
        return [*map(as_stored, cells), self.failures.get(position)]

    def records(self) -> Iterator[dict[str, Any]]:
        for position in range(self.batch.count):
            yield dict(zip([*self.columns, "failure"], self.row(position), strict=True))


def _varies(column: Any) -> bool:
    return isinstance(column, np.ndarray)


def write_replicates(table: Iterable[ReplicateRows], file: IO[str]) -> None:
    """What `csv_text` makes of their records, but much faster."""
    for number, rows in enumerate(table):
        if number == 0:
            file.write(csv_line([*rows.columns, "failure"]))
        count, columns = rows.batch.count, rows.columns.values()
        fixed = ["" if _varies(column) else csv_line([as_stored(column), None])[:-2] for column in columns]
        cells = (
            _numbers(column) if _varies(column) else itertools.repeat(text, count)
            for column, text in zip(columns, fixed, strict=True)
        )
        lines = list(map(",".join, zip(*cells, itertools.repeat("\n"), strict=False)))
        all_quoted = any(text.endswith(',"') for text in fixed)
        for position in range(count) if all_quoted else rows.failures:
            lines[position] = csv_line(rows.row(position))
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


def dump(value: Any, file: IO[str], depth: int = 0) -> None:
    """Write JSON. An iterator becomes a list with an item on each line, and an array a list of numbers."""
    if isinstance(value, np.ndarray):
        _dump_numbers(value, file)
    elif isinstance(value, Iterator):
        before = "["
        for item in value:
            file.write(f"{before}\n{' ' * (depth + 1)}")
            dump(item, file, depth + 1)
            before = ","
        file.write("[]" if before == "[" else f"\n{' ' * depth}]")
    elif isinstance(value, _Streamed):
        gap = " " if depth else "\n "
        for position, (key, item) in enumerate(value.items()):
            file.write(f"{',' if position else '{'}{gap}{json.dumps(key)}: ")
            dump(item, file, depth + 1)
        file.write("{}" if not value else " }" if depth else "\n}")
    else:
        file.write(json.dumps(as_stored(value), default=datetime.isoformat))


class _Streamed(dict[str, Any]):
    """An object that holds iterators or arrays."""


def _dump_numbers(column: np.ndarray[Any, Any], file: IO[str]) -> None:
    """JSON has neither NaN nor infinity, so those become null, "Infinity" and "-Infinity"."""
    file.write("[")
    for low in range(0, len(column), _ROWS_AT_ONCE):
        text = json.dumps(column[low : low + _ROWS_AT_ONCE].tolist(), separators=(",", ":"))[1:-1]
        text = text.replace("NaN", "null").replace("Infinity", '"Infinity"').replace('-"', '"-')
        file.write(f",{text}" if low else text)
    file.write("]")


@contextmanager
def text_file(path: Path) -> Iterator[IO[str]]:
    """A file that is not all ASCII gets a byte-order mark, which tells spreadsheets the encoding."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield file
    with path.open("rb") as written:
        is_ascii = all(chunk.isascii() for chunk in iter(lambda: written.read(1 << 20), b""))
    if not is_ascii:
        with replacing(path) as second, path.open("rb") as source, second.open("wb") as target:
            target.write(codecs.BOM_UTF8)
            shutil.copyfileobj(source, target)
