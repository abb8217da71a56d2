"""`export`: the record as CSV or JSON."""

import codecs
import io
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any

from simsize.report import operating_table
from simsize.report.assessed import codes_of
from simsize.report.cells import write_csv
from simsize.report.records import Records
from simsize.spec.errors import InputError, suggest
from simsize.spec.local.credentials import refuse_credentials
from simsize.spec.local.writing import cannot_write, replacing
from simsize.spec.records import VERIFY
from simsize.store import answers, copying, discards, formats, models
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs, places
from simsize.study.answers import assessed_check, stored_result
from simsize.study.commands import queries
from simsize.study.handle import Handle
from simsize.study.transfer import replicate_tables, whole_record

TABLES = ("evaluations", "designs", "table", "replicates")


def write(handle: Handle, snapshot: StudySnapshot, form: str, what: str | None, file: IO[str]) -> None:
    """By default CSV has the evaluations, and JSON the whole record."""
    if what not in (None, *TABLES):
        raise InputError(f"There is no table '{what}' to export. {suggest(str(what), TABLES)}")
    if form == "csv" and what == "replicates":
        replicate_tables.write_csv(replicate_tables.evidence(handle, snapshot), file)
    elif form == "csv" and what == "designs":
        file.write(stored_result(handle, snapshot.revision.number).csv())
    elif form == "csv":
        write_csv(_table(handle, snapshot, what).flat(), file)
    else:
        if what == "replicates":
            whole_record.dump(replicate_tables.records(replicate_tables.evidence(handle, snapshot)), file)
        else:
            found = iter(_table(handle, snapshot, what)) if what else whole_record.record(handle, snapshot)
            whole_record.dump(found, file)
        file.write("\n")


def export(
    handle: Handle, snapshot: StudySnapshot, form: str, what: str | None, to: Path | None, anyway: bool
) -> None:
    """Write to a file, or without `to` to standard output."""

    def text() -> str:
        buffer = io.StringIO()
        write(handle, snapshot, form, what, buffer)
        return buffer.getvalue()

    if not anyway:
        refuse_credentials(outputs.texts_of(handle), text)
    if to is None:
        write(handle, snapshot, form, what, sys.stdout)
    elif os.path.exists(to) and not os.path.isfile(to):  # noqa: PTH110, PTH113 - a device or a pipe stays one
        try:
            with to.open("w", encoding="utf-8", newline="") as stream:
                write(handle, snapshot, form, what, stream)
        except OSError as error:
            raise cannot_write(to, error) from None
    else:
        with outputs.output_file(handle.database, to) as partial, text_file(partial, form == "csv") as file:
            write(handle, snapshot, form, what, file)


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


def _table(handle: Handle, snapshot: StudySnapshot, what: str | None) -> Records:
    if what == "table":
        return _cell_rows(handle, snapshot)
    if what == "designs":
        return Records(stored_result(handle, snapshot.revision.number).rows())
    return queries.evaluations(handle, snapshot)


def _cell_rows(handle: Handle, snapshot: StudySnapshot) -> Records:
    """A row for each cell and quantity: of an [estimate] study's answer, or else of the revision's last `verify`."""
    study_id, revision = snapshot.state.id, snapshot.revision.number
    if snapshot.question.kind == "estimate":
        result = stored_result(handle, revision)
        return _with_cautions(result.table(), result.cautions)
    for analysis in handle.database.read(answers.analyses, study_id, VERIFY)[::-1]:
        current = analysis.revision == revision and analysis.result["cells"]
        if current and not handle.database.read(discards.behind_analysis, study_id, analysis.number):
            check = assessed_check(handle, snapshot, VERIFY, analysis.result)
            return _with_cautions(operating_table.tidy(check.cells), check.cautions)
    raise InputError(f"Revision {revision} has no table yet. `simsize verify {handle.quoted}` makes one.")


def _with_cautions(rows: Iterable[Mapping[str, Any]], cautions: Iterable[Mapping[str, Any]]) -> Records:
    codes = "; ".join(codes_of(cautions))
    return Records({**row, "cautions": codes} for row in rows)


def copy_to(handle: Handle, db: str | os.PathLike[str]) -> str:
    state = handle.state()
    with closing(Database(db)) as target:
        if target.url == handle.database.url:
            raise InputError(f"{handle.name} is in {target.label} already. Copy it to another database.")
        if target.path:
            outputs.refuse_users_file(handle.database, target.path)
        formats.prepare(target, create=True, like=handle.database.original)
        place = {"file_path": places.stored(target, places.study_file(handle.database.original, state))}
        copying.copy_study(
            handle.database,
            state.id,
            target,
            lambda table, row: row | place if table is models.study else row,
        )
        return target.label
