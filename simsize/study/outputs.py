"""What leaves a database: where a file may be written, and which of the user's texts it may hold.

Every command that writes a file does so through `output_file`.
"""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath

from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import StudyState
from simsize.files import kept_text
from simsize.files.credentials import credentials_in
from simsize.files.text import cannot_write, replacing
from simsize.question.values import strings_in
from simsize.simulators.fingerprint.reads import locate
from simsize.simulators.fingerprint.sources import read_file
from simsize.store import copying, evaluations, models, studies
from simsize.store.database import Database
from simsize.store.models import Sharing, sharing_of
from simsize.study.stored import StoredStudy, last_run_from, study_file

_SQLITE = b"SQLite format 3\0"
_JOURNAL = re.compile(r"-(wal|shm|journal)$")
_FOR_READERS = re.compile(r"\.(html?|docx|md|pdf|svg|png|jpe?g|tiff?|eps)", re.IGNORECASE)
# Columns or keys with which each kind of export opens.
_OWN_NAMES = (
    {"scenario", "replicates", "failed"},
    {"scenario", "stream", "replicate"},
    {"study", "budget", "spent"},
    {"cautions"},
)
# A script that holds a simulator may also drive its study, and so name the files that it writes.
_WRITES_OUTPUT = re.compile(r"\.(export|archive|report|save_figures|copy_to)\(|\bsimsize\b")


@contextmanager
def output_file(database: Database, path: Path) -> Iterator[Path]:
    """An empty file to fill, which then takes the place of `path`. It is no more readable than the database."""
    if _is_database(path) or _is_database(Path(_JOURNAL.sub("", os.path.realpath(path)))):
        raise InputError(f"{path} is a database, or part of one, and was left as it is. Name another file.")
    refuse_users_file(database, path)
    if _holds_data(path):
        raise InputError(
            f"{path} does not look like an output of simsize. It may hold data, so it was left as it is. Name "
            "another file, or delete this one first."
        )
    with replacing(path, database.original.permissions) as partial:
        yield partial


def _holds_data(path: Path) -> bool:
    """No record has all that a simulator reads, so any table or archive is kept that simsize did not write."""
    if not os.path.isfile(path) or _FOR_READERS.fullmatch(path.suffix):  # noqa: PTH113
        return False
    opening = _opening(path, 1 << 16).decode(errors="replace").strip()
    if opening.startswith("PK"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "simsize.db" not in archive.namelist()
        return True
    words = set(re.findall(r"\w+", " ".join(opening.splitlines()[:6])))
    has_rows_or_numbers = re.search(r"[\r\n\d]", opening) is not None
    return has_rows_or_numbers and not any(names <= words for names in _OWN_NAMES)


def _is_database(path: Path) -> bool:
    return os.path.isfile(path) and _opening(path, len(_SQLITE)) == _SQLITE  # noqa: PTH113 - Path may raise


def _opening(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise cannot_write(path, error) from None


def refuse_users_file(database: Database, path: Path) -> None:
    """Raise InputError if `path` is a study file or a program, or a file that any study of the database rests on."""
    if not os.path.isfile(path):  # noqa: PTH113
        return
    try:
        kind = _kind_of_file(database.original, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    if kind:
        raise InputError(f"{path} {kind}, and was left as it is. Name another file.")


def _kind_of_file(database: Database, path: Path) -> str | None:
    """A folder may have moved and a file may be linked, so a file is known by its name, its content or its place."""
    names, content = {path.name.casefold(), path.resolve().name.casefold()}, read_file(path)
    if any(name.endswith(".toml") for name in names):
        return "is a study file"
    if content.text is not None or any(kept_text.is_code(name, "") for name in names):
        return "is a program"
    for study in database.read(studies.every):
        if _file_name(study.file_path or "") in names:
            return f"is the study file of {study.name}"
        imported = database.read(evaluations.imported_files, study.id)
        if names & {_file_name(table.file_name) for table in imported}:
            return f"has the name of a table that was imported into {study.name}"
        recorded = list(_recorded_files(database, study))
        for name, file in recorded:
            same_content = content.size > 0 and content.sha256 == file.sha256
            if _file_name(name) in names or same_content:
                return f"is, or looks like, the file {name} that the simulator of {study.name} uses"
        if any(path.samefile(file) for file in _files_of(database, study) if file.exists()):
            return f"is a file of the study {study.name}"
        # A compiled library or another process opens files unseen.
        texts = [file.text or "" for _, file in recorded]
        texts += strings_in([revision.document for revision in database.read(studies.revisions, study.id)])
        if any(_mentions(text, name) for text in texts for name in names):
            return f"is named in the simulator or the study file of {study.name}"
    return None


def _file_name(path: str) -> str:
    return PureWindowsPath(path).name.casefold()


def _files_of(database: Database, state: StudyState) -> set[Path]:
    """The study file, and the code and data of every version of the simulator, as far as they are here."""
    study_files = set(filter(None, (study_file(database, state), last_run_from(database, state))))
    folders = {path.parent for path in study_files}
    if not folders:  # a study that was made in Python starts its paths at the working folder
        folders = {Path.cwd(), *([database.path.parent] if database.path else [])}
    versions = database.read(studies.simulators, state.id).values()
    names = {name for version in versions for name in (*version.sources, *(version.reads or ()))}
    located = {path for name in names for folder in folders if (path := locate(name, folder))}
    return {path.resolve() for path in study_files | located}


def _recorded_files(database: Database, study: StudyState) -> Iterator[tuple[str, FileRead]]:
    """The code and the data of every version of a study's simulator."""
    for version in database.read(studies.simulators, study.id).values():
        yield from FileRead.all_of(version.reads).items()
        for name, text in version.sources.items():
            data = kept_text.described(text)
            yield name, FileRead(*data) if data else FileRead(text=text)


def _mentions(text: str, name: str) -> bool:
    lines = (line for line in text.casefold().splitlines() if not _WRITES_OUTPUT.search(line))
    return "." in name and any(re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w.-])", line) for line in lines)


def texts_of(study: StoredStudy) -> Iterator[tuple[str, str]]:
    """Each text of the user's or the simulator's that a study holds, once, with its place: for `refuse_credentials`."""
    state, seen = study.state(), set[str]()
    for name, file in _recorded_files(study.database, state):
        if file.text and file.text not in seen:
            seen.add(file.text)
            yield name, file.text
    file_name = PureWindowsPath(state.file_path or "the study file").name
    for table in copying.tables():
        columns = [column.name for column in table.c if sharing_of(table, column.name) is Sharing.WORDS]
        if not columns or table in (models.fit, models.replicates):  # large, and with names and numbers only
            continue
        for row in copying.rows(study.database, state.id, table):
            for column in columns:
                for text in _strings(row[column]):
                    if text not in seen:
                        seen.add(text)
                        yield file_name if column == "file_text" else _place(table.name, column, row), text


def _strings(value: object) -> Iterator[str]:
    """A string under a key is given with its key, and a command's words together, as that may mark a credential."""
    if isinstance(value, dict):
        for key, item in value.items():
            if isinstance(item, str) and "\n" not in item and list(credentials_in(f'{key} = "x"')):
                yield f'{key} = "{item}"'
            elif key == "command" and isinstance(item, list):
                yield " ".join(strings_in(item))
            else:
                yield from _strings(item)
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item)
    elif isinstance(value, str):
        yield value


def _place(table: str, column: str, row: copying.Row) -> str:
    if column == "note":
        return f"the note of {row['created']:%Y-%m-%d %H:%M} UTC by {row['author']}"
    if column == "document":
        return f"the keys of revision {row['number']}"
    if column in ("problems", "messages"):
        return "a message from the simulator"
    return f"the {column} of a stored {table.removeprefix(models.PREFIX).replace('_', ' ')}"
