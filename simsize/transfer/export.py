"""`export`: the record as CSV or JSON."""

import codecs
import io
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from simsize.answers import lookups, timeline
from simsize.answers.solving import assessed_check, stored_result
from simsize.engine import planner
from simsize.errors import InputError, suggest
from simsize.evidence.batches import Batch
from simsize.files.credentials import refuse_credentials
from simsize.files.text import cannot_write, replacing
from simsize.question.moments import Summary
from simsize.question.values import as_stored
from simsize.records import VERIFY
from simsize.store import answers, copying, discards, environments, formats, imports, models, studies
from simsize.store.database import Database
from simsize.store.sharing import without_private
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs, stored
from simsize.study.stored import StoredStudy
from simsize.transfer import replicate_tables
from simsize.views import assessed
from simsize.views.assessed import codes_of
from simsize.views.nested import Records
from simsize.views.text import write_csv

# Every other table is written as it is stored, under the plural of its name. Pools are only sums of replicates.
_WRITTEN_OTHERWISE = (
    *("simulator", "revision", "analysis", "source", "scenario", "point"),
    *("evaluation", "replicates", "discarded", "pool", "pooled_outcome"),
)
_KEYS = {"candidate_set": "answers", "candidate": "answer_designs", "fit": "fit_states", "tagged": "tagged"}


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
    for low in range(0, len(column), size := replicate_tables.ROWS_AT_ONCE):
        text = json.dumps(column[low : low + size].tolist(), separators=(",", ":"))[1:-1]
        text = text.replace("NaN", "null").replace("Infinity", '"Infinity"').replace('-"', '"-')
        file.write(f",{text}" if low else text)
    file.write("]")


def record(study: StoredStudy, snapshot: StudySnapshot) -> Mapping[str, Any]:
    """For `dump`. Each part is read only when it is written."""
    database, state = study.database, snapshot.state
    points = replicate_tables.every_point(study, state.id)
    events = list(copying.rows(database, state.id, models.event))
    whole = _Streamed(
        study=state.name,
        seed=state.seed,
        budget=state.budget,
        spent=snapshot.spent,
        revision=snapshot.revision.number,
        revisions=_revisions(study, state.id),
        simulators=map(vars, database.read(studies.simulators, state.id).values()),
        evaluations=_evaluations(study, snapshot, points),
        fits=iter(lookups.fits(study)),
        analyses=_analyses(study, state.id),
        imports=map(_dated, database.read(imports.every, state.id)),
        notes=(event for event in events if event["note"]),
    )
    for table in copying.tables():
        if (name := copying.short_name(table)) not in _WRITTEN_OTHERWISE:
            rows = copying.rows(database, state.id, table)
            whole[_KEYS.get(name, f"{name}s")] = map(partial(without_private, table), rows)
    whole["points"] = iter(points.values())
    for key, discarded in (("replicates", False), ("discarded", True)):
        stored = copying.batches(database, state.id, discarded)
        whole[key] = (_batch(head, batch) for head, batch in stored if head["point"] in points)
    return whole


def _revisions(study: StoredStudy, study_id: int) -> Iterator[dict[str, Any]]:
    """A revision's `versions` are simsize's own, with the other packages that its simulator had loaded by then."""
    stored = study.database.read(studies.revisions, study_id)
    hosts = study.database.read(environments.every, study_id)
    for outline, revision in zip(timeline.revisions(study), stored, strict=False):
        kept = {name: getattr(revision, name) for name in ("document", "simulator", "file_text")}
        ran = (e for e in hosts if e.simulator == revision.simulator and e.revision <= revision.number)
        loaded = {
            name: v for name, v in timeline.software_of(ran).items() if name.lower() not in revision.versions
        }
        kept["versions"] = {**revision.versions, **loaded}
        result = stored_result(study, revision.number).to_dict() if outline["status"] else None
        yield {**outline, **kept, "result": result}


def _analyses(study: StoredStudy, study_id: int) -> Iterator[dict[str, Any]]:
    found = study.database.read(answers.analyses, study_id)
    authors = {
        row["number"]: row["author"] for row in copying.rows(study.database, study_id, models.analysis)
    }
    return (_dated(analysis) | {"author": authors[analysis.number]} for analysis in found)


def _dated(stored: Any) -> dict[str, Any]:
    return {**vars(stored), "created": stored.created.isoformat(timespec="seconds")}


def _batch(head: copying.Row, batch: Batch) -> _Streamed:
    kept = {name: value for name, value in head.items() if name not in ("summaries", "names")}
    return _Streamed(kept, values=_Streamed(batch.values))


def _evaluations(
    study: StoredStudy, snapshot: StudySnapshot, points: Mapping[int, copying.Row]
) -> Iterator[Mapping[str, Any]]:
    """Those behind the revision's answer, and then each other point: those have a `point` and a `stream`."""
    yield from lookups.evaluations(study, snapshot)
    listed = {entry.number for entry in planner.evidence_for(study.database, snapshot).entries}
    for number, point in points.items():
        if number not in listed and (found := summary_at(study, snapshot, point))["replicates"]:
            yield found


def summary_at(study: StoredStudy, snapshot: StudySnapshot, point: copying.Row) -> dict[str, Any]:
    """A point with its counts, and the mean and standard error of each outcome."""
    outcomes: dict[str, Summary] = {}
    replicates = failed = 0
    for head, batch in copying.batches(study.database, snapshot.state.id, point=point["point"]):
        replicates, failed = replicates + batch.count, failed + head["failed"]
        for name, column in replicate_tables.outcomes_at(point, batch, snapshot).items():
            outcomes[name] = outcomes.get(name, Summary()).merge(Summary.of(column))
    counts = {"replicates": replicates, "failed": failed, "imported": replicates if point["import"] else 0}
    return point | counts | {"outcomes": {name: {"mean": s.mean, "se": s.se} for name, s in outcomes.items()}}


TABLES = ("evaluations", "designs", "table", "replicates")


def write(study: StoredStudy, snapshot: StudySnapshot, form: str, what: str | None, file: IO[str]) -> None:
    """By default CSV has the evaluations, and JSON the whole record."""
    if what not in (None, *TABLES):
        raise InputError(f"There is no table '{what}' to export. {suggest(str(what), TABLES)}")
    if form == "csv" and what == "replicates":
        replicate_tables.write_csv(replicate_tables.evidence(study, snapshot), file)
    elif form == "csv" and what == "designs":
        file.write(stored_result(study, snapshot.revision.number).csv())
    elif form == "csv":
        write_csv(_table(study, snapshot, what).flat(), file)
    else:
        if what == "replicates":
            dump(replicate_tables.records(replicate_tables.evidence(study, snapshot)), file)
        else:
            found = iter(_table(study, snapshot, what)) if what else record(study, snapshot)
            dump(found, file)
        file.write("\n")


def export(
    study: StoredStudy, snapshot: StudySnapshot, form: str, what: str | None, to: Path | None, anyway: bool
) -> None:
    """Write to a file, or without `to` to standard output."""

    def text() -> str:
        buffer = io.StringIO()
        write(study, snapshot, form, what, buffer)
        return buffer.getvalue()

    if not anyway:
        refuse_credentials(outputs.texts_of(study), text)
    if to is None:
        write(study, snapshot, form, what, sys.stdout)
    elif os.path.exists(to) and not os.path.isfile(to):  # noqa: PTH110, PTH113 - a device or a pipe stays one
        try:
            with to.open("w", encoding="utf-8", newline="") as stream:
                write(study, snapshot, form, what, stream)
        except OSError as error:
            raise cannot_write(to, error) from None
    else:
        with outputs.output_file(study.database, to) as partial, text_file(partial, form == "csv") as file:
            write(study, snapshot, form, what, file)


@contextmanager
def text_file(path: Path, marked: bool = True) -> Iterator[IO[str]]:
    """If `marked`, a file that is not all ASCII gets a byte-order mark, which tells spreadsheets the encoding."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield file
    if marked and not _is_ascii(path):
        with replacing(path) as second, path.open("rb") as source, second.open("wb") as target:
            target.write(codecs.BOM_UTF8)
            shutil.copyfileobj(source, target)


def _is_ascii(path: Path) -> bool:
    with path.open("rb") as file:
        return all(chunk.isascii() for chunk in iter(lambda: file.read(1 << 20), b""))


def _table(study: StoredStudy, snapshot: StudySnapshot, what: str | None) -> Records:
    if what == "table":
        return _cell_rows(study, snapshot)
    if what == "designs":
        return Records(stored_result(study, snapshot.revision.number).rows())
    return lookups.evaluations(study, snapshot)


def _cell_rows(study: StoredStudy, snapshot: StudySnapshot) -> Records:
    """A row for each cell and quantity: of an [estimate] study's answer, or else of the revision's last `verify`."""
    study_id, revision = snapshot.state.id, snapshot.revision.number
    if snapshot.question.kind == "estimate":
        result = stored_result(study, revision)
        return _with_cautions(result.table(), result.cautions)
    for analysis in study.database.read(answers.analyses, study_id, VERIFY)[::-1]:
        current = analysis.revision == revision and analysis.result["cells"]
        if current and not study.database.read(discards.behind_analysis, study_id, analysis.number):
            check = assessed_check(study, snapshot, VERIFY, analysis.result)
            return _with_cautions(assessed.tidy(check.cells), check.cautions)
    raise InputError(f"Revision {revision} has no table yet. `simsize verify {study.quoted}` makes one.")


def _with_cautions(rows: Iterable[Mapping[str, Any]], cautions: Iterable[Mapping[str, Any]]) -> Records:
    codes = "; ".join(codes_of(cautions))
    return Records({**row, "cautions": codes} for row in rows)


def copy_to(study: StoredStudy, db: str | os.PathLike[str]) -> str:
    state = study.state()
    with closing(Database(db)) as target:
        if target.url == study.database.url:
            raise InputError(f"{study.name} is in {target.label} already. Copy it to another database.")
        if target.path:
            outputs.refuse_users_file(study.database, target.path)
        formats.prepare(target, create=True, like=study.database.original)
        place = {"file_path": stored.stored(target, stored.study_file(study.database.original, state))}
        copying.copy_study(
            study.database,
            state.id,
            target,
            lambda table, row: row | place if table is models.study else row,
        )
        return target.label
