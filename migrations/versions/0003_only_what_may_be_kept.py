"""Remove private text that should never have been stored, and give old rows today's shapes.

No hash or replicate changes, so every study still knows its simulator. This file imports nothing from
simsize, whose later versions must not change what it does.
"""

import hashlib
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

CODE_SUFFIXES = frozenset(
    ".py .pyx .r .jl .m .do .ado .mata .sas .sps .stan .jags .bug .bugs "  # noqa: SIM905
    ".c .cc .cpp .h .hpp .f .f90 .rs .go .java .js .pl .awk .sh .bash .bat .cmd .ps1".split()
)
DESCRIPTION = re.compile(r"\([\d,]+ bytes, SHA-256 [0-9a-f]{64}\)\n")
PROFILE = re.compile(r"rprofile$|(^|/)\.rprofile[^/]*$", re.IGNORECASE)
ELSEWHERE = re.compile(r"/|~/|[A-Za-z]:/")
SECOND_FINGERPRINT = "<without caches>"
R_STACK = re.compile(r"(?<=Calls, the latest last:)(\n  .*)+")
# R quotes a call with its arguments, which after do.call() are the data themselves.
R_CALL = re.compile(r"((?:Error in|Warning in|(?:^|(?<=: ))In) [^\s(]*)\(.* :(?=\s|$)", re.MULTILINE)
R_UNUSED = re.compile(r"(unused arguments? \()(?:([\w.]+ = )|(?=[\w.]*[(\"])).*")
R_LISTING = re.compile(r"\b(list\.files|dir|dir_ls|Sys\.glob)\(")
R_FUNCTION = re.compile(r"  ([\w.:$]+)\(")
R_PLACE = re.compile(r' at ((?:(?! at )[^"])+\.[A-Za-z]+:\d+)$')
PYTHON_FILE = re.compile(r'(?<=File ")(?:/|[A-Za-z]:\\)(?:[^"\n]*[\\/](?:site|dist)-packages|[^"\n]*)[\\/]')
HOME = re.compile(r"(?<![\w./~-])(?:/home/|/Users/|[A-Za-z]:[\\/]+Users[\\/]+)[^\\/\s'\"]+")
FRAME = re.compile(
    r'Traceback \(most.*|[ |]*File ".*", line \d+.*|Calls, the latest last:|  [\w.:$<>]+\(\)( at \S+)?'
)

# Format 0001 had no cautions. It stored them as notes and warnings that start so.
FIXED_SEED = "The simulator seems to set a fixed seed"
CAUTIONARY_NOTES = {
    "The surrogate does not fit ": "poor-fit",
    "The surrogate may not fit:": "poor-fit",
    "The probit curve fits badly": "poor-fit",
    "No smooth surrogate fits ": "saw-tooth",
}


def upgrade() -> None:
    connection = op.get_bind()
    change_tables()
    studies = connection.execute(sa.text("SELECT id, file_path FROM simsize_study")).all()
    if not studies:
        return
    tables = sa.MetaData()
    tables.reflect(connection, only=lambda name, _: name.startswith("simsize_"))
    for study_id, file_path in studies:
        study = Study(connection, tables, study_id)
        study.rewrite("simulator", ["sources", "reads"], without_private_text)
        study.rewrite("simulator", ["fingerprint", "reads"], with_one_fingerprint)
        clean_failures(study, file_path)
        make_path_relative(study, file_path)
        record_budgets(study)
        record_fixed_seeds(study)
        study.rewrite("candidate_set", ["notes", "cautions"], with_cautions)
        study.rewrite("fit", ["state"], with_every_field, "method IN ('adaptive', 'optuna')")
        study.rewrite("analysis", ["result"], with_cells, "kind = 'verify'")
        stop_fixed_parts(study)
        pin_files_and_software(study)
    # simsize drops it when the database's free space has been cleaned too.
    op.execute("CREATE TABLE simsize_unscrubbed (nothing_yet INTEGER)")


def change_tables() -> None:
    op.add_column(
        "simsize_simulator", sa.Column("reads_complete", sa.Boolean, nullable=False, server_default=sa.true())
    )
    op.add_column("simsize_simulator", sa.Column("defaults", sa.JSON))
    op.execute('UPDATE simsize_simulator SET reads_complete = ("collation" IS NOT NULL)')
    op.execute("UPDATE simsize_worker SET lease_until = 0")
    op.execute(  # an earlier release shows the constraint's name in its error
        "ALTER TABLE simsize_worker ADD COLUMN format TEXT "
        "CONSTRAINT simsize_must_be_upgraded_to_work_here CHECK (lease_until = 0 OR format IS NOT NULL)"
    )


class Study:
    """One study's rows."""

    def __init__(self, connection: sa.Connection, tables: sa.MetaData, study_id: int) -> None:
        self.connection, self._tables, self.id = connection, tables.tables, study_id

    def table(self, name: str) -> sa.Table:
        return self._tables[f"simsize_{name}"]

    def rows(self, name: str, *columns: str) -> list[Any]:
        table = self.table(name)
        query = sa.select(*table.c[columns]).filter_by(study_id=self.id).order_by(table.c.number)
        return list(self.connection.execute(query))

    def add(self, name: str, **values: Any) -> None:
        self.connection.execute(self.table(name).insert().values(study_id=self.id, **values))

    def rewrite(
        self, name: str, columns: list[str], change: Callable[..., list[Any]], where: str = "1 = 1"
    ) -> None:
        """Pass each row's columns to `change`, which returns new values. One row is in memory at a time."""
        table = self.table(name)
        keys = sa.select(*table.primary_key).filter_by(study_id=self.id).where(sa.text(where))
        for key in self.connection.execute(keys).mappings().all():
            this = [table.c[column] == value for column, value in key.items()]
            old = self.connection.execute(sa.select(*table.c[tuple(columns)]).where(*this)).one()
            new = zip(columns, old, change(*old), strict=True)
            if changed := {column: after for column, before, after in new if after != before}:
                self.connection.execute(table.update().where(*this).values(changed))


def without_private_text(sources: dict[str, str], reads: dict[str, Any] | None) -> list[Any]:
    """Keep the text of the study's own code. Of data, profiles and the values of globals, keep the hash."""
    kept = {name: text if is_own_code(name, text) else described(text) for name, text in sources.items()}
    if reads is None:
        return [kept, None]
    of_profiles, files = read_by_profiles(reads), {}
    for name, file in reads.items():
        if name in of_profiles and "*" not in name:
            files[name] = file | {"text": None, "of_profile": True}
        else:
            files[name] = file | {"text": None} if ELSEWHERE.match(name) else file
    return [kept, files]


def is_own_code(name: str, text: str) -> bool:
    if name.startswith("<"):
        return not name.startswith("<global ")
    known = PurePosixPath(name.lower()).suffix in CODE_SUFFIXES or text.startswith("#!/")
    return known and not PROFILE.search(name) and not ELSEWHERE.match(name)


def described(text: str) -> str:
    if DESCRIPTION.fullmatch(text):
        return text
    data = text.encode(errors="replace")
    return f"({len(data):,} bytes, SHA-256 {hashlib.sha256(data).hexdigest()})\n"


def read_by_profiles(reads: dict[str, Any]) -> set[str]:
    """The profiles, and what they name in turn. A folder's listing, such as `conf/*`, names the files in it."""
    unread = [name for name in reads if PROFILE.search(name)]
    private = set(unread)
    while unread:
        text = reads[unread.pop()]["text"] or ""
        named = {name for name in reads.keys() - private if is_named(PurePosixPath(name), text)}
        private |= named
        unread += named
    return private


def is_named(path: PurePosixPath, text: str) -> bool:
    if "*" not in str(path):
        return bool(re.search(rf"(?<![\w.-]){re.escape(path.name)}(?![\w.-])", text))
    folder = PurePosixPath(str(path).partition("*")[0] + "*").parent.name
    is_quoted = not folder or re.search(rf"[\"'/]{re.escape(folder)}/?[\"'*]", text)
    return bool(is_quoted and R_LISTING.search(text))


def with_one_fingerprint(fingerprint: str, reads: dict[str, Any] | None) -> list[Any]:
    """A function that holds a fitted model had a second fingerprint, which is now its only one."""
    if not reads or SECOND_FINGERPRINT not in reads:
        return [fingerprint, reads]
    others = {name: file for name, file in reads.items() if name != SECOND_FINGERPRINT}
    return [reads[SECOND_FINGERPRINT]["sha256"], others]


def clean_failures(study: Study, file_path: str | None) -> None:
    """Leave only functions and lines in traces, and take the study's folder and the home out of paths."""
    folder = re.split(r"[\\/]", file_path or "")[:-1]
    inside = re.compile(r"(?<![\w./~-])" + "".join(re.escape(part) + r"[\\/]+" for part in folder))

    def clean(text: str) -> str:
        text = R_STACK.sub(lambda stack: "".join(map(r_frame, stack[0].split("\n")[1:])), text)
        text = R_UNUSED.sub(r"\1\2...)", R_CALL.sub(r"\1() :", text))
        if len(folder) > 1:
            text = inside.sub("", text)
        return HOME.sub("~", PYTHON_FILE.sub("", text))

    def only_frames(trace: str, message: list[str]) -> str:
        """Source lines, the messages of causes and what a program printed may all hold data."""
        return "\n".join(line for line in trace.splitlines() if FRAME.fullmatch(line) or line in message)

    def cleaned(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            value = {name: cleaned(item, name) for name, item in value.items()}
            if isinstance(value.get("trace"), str) and isinstance(value.get("message"), str):
                value["trace"] = only_frames(value["trace"], value["message"].splitlines())
            return value
        if isinstance(value, list):
            return [cleaned(item) for item in value]
        return clean(value) if key in ("message", "trace") and isinstance(value, str) else value

    for table, column in (
        ("evaluation", "problems"),
        ("discarded", "problems"),
        ("pool", "messages"),
        ("candidate_set", "messages"),
        ("analysis", "result"),
    ):
        study.rewrite(table, [column], lambda value: [cleaned(value)], f"CAST({column} AS TEXT) <> '[]'")
    for table, column in (("task", "error"), ("worker", "fault")):
        study.rewrite(
            table,
            [column],
            lambda text: [only_frames(clean(text), clean(text).splitlines()[:2])],
            f"{column} IS NOT NULL",
        )


def r_frame(line: str) -> str:
    function, place = R_FUNCTION.match(line), R_PLACE.search(line)
    return f"\n  {function[1] if function else '<anonymous>'}(){place[0] if place else ''}"


def make_path_relative(study: Study, file_path: str | None) -> None:
    """An SQLite file moves with its folder, so the study file's path starts there."""
    if study.connection.dialect.name != "sqlite" or not file_path:
        return
    file, folder = Path(file_path), Path(str(study.connection.engine.url.database)).parent
    if file.is_absolute() and file.drive == folder.drive:
        table, relative = study.table("study"), Path(os.path.relpath(file, folder)).as_posix()
        study.connection.execute(table.update().filter_by(id=study.id).values(file_path=relative))


def record_budgets(study: Study) -> None:
    """Format 0001 recorded no change of the budget, but each of its answers has the budget of its day."""
    answers = study.rows("candidate_set", "budget", "revision", "cautions", "created")
    changes = [(a, b) for a, b in itertools.pairwise(answers) if b.cautions is None and a.budget != b.budget]
    if not changes:
        return
    table, shift = study.table("event"), len(changes)
    for (number,) in reversed(study.rows("event", "number")):  # these all came later
        later = table.update().filter_by(study_id=study.id, number=number)
        study.connection.execute(later.values(number=number + shift))
    study.rewrite(
        "tag", ["state"], lambda s: [s | {"last": s["last"] | {"event": s["last"]["event"] + shift}}]
    )
    for number, (before, after) in enumerate(changes, 1):
        details = {"before": before.budget, "after": after.budget}
        when = {"revision": after.revision, "created": after.created}
        study.add("event", number=number, kind="budget", author="", note="", details=details, **when)


def record_fixed_seeds(study: Study) -> None:
    """The warning becomes a finding, which puts a caution on every answer from that simulator."""
    lineages = dict(study.rows("simulator", "number", "lineage"))
    versions = dict(study.rows("revision", "number", "simulator"))
    number, seen = max((row.number for row in study.rows("analysis", "number")), default=0), set()
    for answer in study.rows("candidate_set", "revision", "messages", "created"):
        lineage = lineages[versions[answer.revision]]
        warnings = [each["message"] for each in answer.messages if each["message"].startswith(FIXED_SEED)]
        if warnings and lineage not in seen:
            seen.add(lineage)
            caution = {"code": "fixed-seed", "text": f"{warnings[0]} The answer cannot be trusted."}
            result = {
                "lineage": lineage,
                "topic": "stored-fixed-seed",
                "cautions": [caution],
                "details": None,
            }
            when = {"revision": answer.revision, "created": answer.created}
            study.add("analysis", number=number + len(seen), kind="finding", result=result, **when)


def with_cautions(notes: list[str], cautions: list[Any] | None) -> list[Any]:
    codes = {
        note: code for note in notes for start, code in CAUTIONARY_NOTES.items() if note.startswith(start)
    }
    moved = [{"code": code, "text": note} for note, code in codes.items()]
    return [[note for note in notes if note not in codes], [*(cautions or ()), *moved]]


def with_every_field(state: dict[str, Any]) -> list[Any]:
    if "surrogates" not in state:
        return [state]
    unrounded: dict[str, Any] = {"rounding": {"rules": [], "rivals": [], "steps": {}}}
    return [{"encodings": {}} | state | {"surrogates": [unrounded | each for each in state["surrogates"]]}]


def with_cells(result: dict[str, Any]) -> list[Any]:
    return [result | {"cells": result.get("cells", [])}]


def stop_fixed_parts(study: Study) -> None:
    """A partly fixed trial drew only a caution. Its stored replicates are spoiled, so it now stops the study."""
    findings = [row for row in study.rows("analysis", "number", "kind", "result") if row.kind == "finding"]
    latest = {row.result["lineage"]: row for row in findings if row.result["topic"] == "fixed-part"}
    remedy = (
        "Remove the simulator's own seed.\n"
        "The stored replicates are spoiled: after the fix, run with --fresh (fresh=True in Python)."
    )
    for row in latest.values():
        for caution in row.result["cautions"][:1]:
            stop = {"guard": "seed-suspected", "evidence": caution["text"], "remedy": remedy, "subject": "*"}
            result = row.result | {"topic": "stop:seed-suspected", "details": stop}
            this = study.table("analysis").update().filter_by(study_id=study.id, number=row.number)
            study.connection.execute(this.values(result=result))


def pin_files_and_software(study: Study) -> None:
    """Tags now hold these lists, which grow. For an old tag, today's are the nearest that are known."""
    versions = study.rows("simulator", "number", "reads")
    reads = {str(number): None if files is None else list(files) for number, files in versions}
    packages = {str(number): list(names) for number, names in study.rows("environment", "number", "versions")}
    study.rewrite("tag", ["state"], lambda state: [state | {"reads": reads, "packages": packages}])
