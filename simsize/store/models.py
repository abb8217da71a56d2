"""The tables, and what may leave them. docs/reference/schema.md describes them; a test holds the migrations to them.

Apart from the study's id, keys are numbers within the study. So they are the same in any database, and a
study is copied without renumbering.
"""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from enum import Enum
from typing import Any

import sqlalchemy as sa
from sqlalchemy import JSON, BigInteger, Boolean, Double, Integer, LargeBinary

from simsize.files.origins import current_author

PREFIX = "simsize_"
VERSION_TABLE = PREFIX + "version"  # our own, so that the database can be shared with other users of Alembic
FORMAT = "0003"

metadata = sa.MetaData()


class Text(sa.TypeDecorator[str]):
    """Users' text, less what PostgreSQL cannot hold: NUL and lone surrogates."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return value and value.replace("\0", "\ufffd").encode(errors="replace").decode()


class Moment(sa.TypeDecorator[datetime]):
    """A time in UTC, whether or not the database keeps zones."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


def _key(name: str, kind: Any = Integer) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _columns(**kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in kinds.items()]


def _nullable(**kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name, kind in kinds.items()]


def _created() -> sa.Column[Any]:
    return sa.Column("created", Moment, nullable=False, default=lambda: datetime.now(UTC))


def _refers(table: str, **columns: str) -> sa.ForeignKeyConstraint:
    targets = [f"{PREFIX}{table}.{column}" for column in ("study_id", *columns.values())]
    return sa.ForeignKeyConstraint(["study_id", *columns], targets)


def same_start(one: sa.Table, other: sa.Table, *more: str) -> sa.ColumnElement[bool]:
    """Joins rows that begin at the same replicate of the same point, and agree in any `more` columns."""
    return sa.and_(*(one.c[name] == other.c[name] for name in ("study_id", "point", "start", *more)))


def among(column: sa.ColumnElement[Any], values: Iterable[Any]) -> sa.ColumnElement[bool]:
    """IN, for any number of values. They are written out, since both databases limit a statement's parameters."""
    return column.in_(sa.bindparam(None, list(values), expanding=True, literal_execute=True))


def _part(name: str, *items: Any) -> sa.Table:
    """A table of one study's rows. Those that refer to no other part refer to the study."""
    if not any(isinstance(item, sa.ForeignKeyConstraint) for item in items):
        items += (sa.ForeignKeyConstraint(["study_id"], [f"{PREFIX}study.id"]),)
    return sa.Table(PREFIX + name, metadata, _key("study_id"), *items)


def _entries(name: str, *items: Any) -> sa.Table:
    """A part whose rows are numbered and dated."""
    return _part(name, _key("number"), *items, _created())


study = sa.Table(
    PREFIX + "study",
    metadata,
    sa.Column("id", Integer, primary_key=True),
    *_columns(name=Text, seed=BigInteger, budget=BigInteger, asked=BigInteger, revision=Integer),
    *_columns(simulator=Integer, round=Integer, epoch=Integer, finished=Boolean, paused=Boolean),
    *_columns(planning_seconds=Double, file_document=JSON),
    *_nullable(file_path=Text, planner=Text, standing=JSON),
    _created(),
    sa.UniqueConstraint("name", name=PREFIX + "study_name"),
)

# A name that a study no longer has. `successor` is its present name, or null if it was deleted.
former_name = sa.Table(
    PREFIX + "former_name",
    metadata,
    _key("name", Text),
    *_nullable(successor=Text),
    *_columns(author=Text),
    _created(),
)

simulator = _entries(
    "simulator",
    *_columns(fingerprint=Text, lineage=Integer, block=Integer, sources=JSON),
    *_nullable(reads=JSON, inputs=JSON, defaults=JSON),
    sa.Column("reads_complete", Boolean, nullable=False, server_default=sa.true()),
    sa.Column("collation", Text, quote=True),  # a reserved word in PostgreSQL
)

revision = _entries(
    "revision",
    *_columns(document=JSON, simulator=Integer, author=Text, note=Text, versions=JSON),
    *_nullable(file_text=Text),
    _refers("simulator", simulator="number"),
)

scenario = _part("scenario", _key("key", Text), *_columns(name=Text, assumptions=JSON))

source = _entries(
    "source",
    *_columns(digest=Text, file_name=Text, replicates=BigInteger, author=Text),
    sa.UniqueConstraint("study_id", "digest", name=PREFIX + "source_digest"),
)

point = _part(
    "point",
    _key("number"),
    *_columns(key=Text, lineage=Integer, design=JSON, scenario=Text, stream=Text),
    *_nullable(source=Integer),
    _refers("scenario", scenario="key"),
    _refers("source", source="number"),
    sa.UniqueConstraint("study_id", "key", name=PREFIX + "point_key"),
)

task = _part(
    "task",
    _key("point"),
    _key("start", BigInteger),
    *_columns(count=BigInteger, round=Integer, purpose=Text, state=Text, lost=Integer),
    *_nullable(worker=Text, error=Text),
    _refers("point", point="number"),
    sa.Index(PREFIX + "task_queue", "study_id", "state", "round", "point", "start"),
)

evaluation = _part(
    "evaluation",
    _key("point"),
    _key("start", BigInteger),
    *_columns(count=BigInteger, failed=BigInteger, simulator=Integer, round=Integer, entropy=Text),
    *_columns(summaries=JSON, problems=JSON, host=Text, seconds=Double),
    _created(),
    _refers("point", point="number"),
)

replicates = _part(
    "replicates",
    _key("point"),
    _key("start", BigInteger),
    *_columns(names=JSON, data=LargeBinary),
    _refers("evaluation", point="point", start="start"),
)

pool = _part(
    "pool",
    _key("point"),
    *_columns(definitions=Text, replicates=BigInteger, failed=BigInteger, messages=JSON),
    _refers("point", point="number"),
)

pooled_outcome = _part(
    "pooled_outcome",
    _key("point"),
    _key("outcome", Text),
    *_columns(position=Integer, valid=BigInteger, yes_no=Boolean),
    *_nullable(mean=Double, variance=Double, skewness=Double, minimum=Double, maximum=Double),
    *_nullable(tied=Double, left_out=BigInteger),
    _refers("pool", point="point"),
)

fit = _entries(
    "fit",
    *_columns(revision=Integer, round=Integer, method=Text, basis=Text, planned=Boolean),
    *_columns(replicates=BigInteger, seen=JSON, diagnostics=JSON, state=JSON),
    _refers("revision", revision="number"),
)

candidate_set = _entries(
    "candidate_set",
    *_columns(revision=Integer, final=Boolean, status=Text, guarantee=Text),
    *_columns(spent=BigInteger, budget=BigInteger, replicates=BigInteger, failed=BigInteger),
    *_columns(imported=BigInteger, evaluations=BigInteger, messages=JSON, notes=JSON, details=JSON),
    *_nullable(fit=Integer, cautions=JSON),
    _refers("revision", revision="number"),
    _refers("fit", fit="number"),
)

candidate = _part(
    "candidate",
    _key("candidate_set"),
    _key("position"),
    *_columns(design=JSON, objectives=JSON, constraints=JSON, intervals=JSON, simulated=Boolean),
    *_nullable(assumptions=JSON),
    _refers("candidate_set", candidate_set="number"),
)

analysis = _entries(
    "analysis",
    *_columns(kind=Text, revision=Integer, result=JSON),
    sa.Column("author", Text, default=lambda: current_author()),
    _refers("revision", revision="number"),
)

# One row for each `discard`, or its undoing. `last_*` are the newest answer and analysis at that moment.
discard = _entries(
    "discard",
    *_columns(undo=Boolean, selector=JSON, revision=Integer, author=Text, replicates=BigInteger),
    *_columns(evaluations=BigInteger, last_answer=Integer, last_analysis=Integer),
)

# An evaluation and its raw values are moved here while they are set aside, so no reader needs a filter.
discarded = _part(
    "discarded",
    _key("discard"),
    _key("point"),
    _key("start", BigInteger),
    *_columns(count=BigInteger, failed=BigInteger, simulator=Integer, round=Integer, entropy=Text),
    *_columns(summaries=JSON, problems=JSON, host=Text, seconds=Double, names=JSON, data=LargeBinary),
    *_nullable(purpose=Text),
    _created(),
    _refers("discard", discard="number"),
    _refers("point", point="number"),
)

# A note, or a change of the budget: what the timeline needs and no other table holds.
event = _entries(
    "event",
    *_columns(kind=Text, revision=Integer, author=Text, note=Text, details=JSON),
    _refers("revision", revision="number"),
)

# A pinned answer. `assessment` is what was said beside it, and `state` how far the study and its tables had come.
tag = _entries(
    "tag",
    *_columns(label=Text, revision=Integer, answer=Integer, author=Text, note=Text),
    *_columns(assessment=JSON, state=JSON),
    _refers("candidate_set", answer="number"),
    sa.UniqueConstraint("study_id", "label", name=PREFIX + "tag_label"),
)

# The evaluations that counted when a tag was made. `created` tells one from its repeat after a discard.
tagged = _part(
    "tagged",
    _key("tag"),
    _key("point"),
    _key("start", BigInteger),
    *_columns(count=BigInteger),
    *_nullable(purpose=Text),
    _created(),
    _refers("tag", tag="number"),
)

# The software with which a host ran a version of the simulator. `last_answer` is the newest answer before that.
environment = _entries(
    "environment",
    *_columns(host=Text, simulator=Integer, revision=Integer, last_answer=Integer, author=Text),
    *_columns(versions=JSON),
    *_nullable(git_commit=Text, git_modified=Boolean),
    _refers("simulator", simulator="number"),
)

# The three times are seconds on the database's clock, so hosts need not agree on the time.
worker = _part(
    "worker",
    _key("id", Text),
    *_columns(host=Text, machine=Text, pid=BigInteger, started=Double, slots=Integer),
    *_columns(joined=Double, seen=Double, lease_until=Double),
    *_columns(replicates=BigInteger, failed=BigInteger, seconds=Double),
    *_nullable(fault=Text),
    # A lease needs a format, so a process of an earlier release that already had the database open cannot join.
    sa.Column("format", Text, default=FORMAT),
)


class Sharing(Enum):
    SAFE = "made by simsize: a hash, a state or a number"
    WORDS = "the user's own, or the simulator's. It leaves as it is, unless it looks like a credential"
    CODE = "the text of the study's code. It leaves only when it is asked for, and is checked as words are"
    HOST = "a machine's name"
    PRIVATE = "about the user's machine, and of no use elsewhere. It never leaves"


# Every column that can hold text is classed here, by its table without the prefix. A test finds any that is not.
_CLASSED = {
    "study": {"words": "name file_document standing", "private": "file_path planner"},
    "former_name": {"private": "name successor author"},
    "simulator": {"safe": "fingerprint collation", "words": "inputs defaults", "code": "sources reads"},
    "revision": {"safe": "versions", "words": "document author note file_text"},
    "scenario": {"safe": "key", "words": "name assumptions"},
    "source": {"safe": "digest", "words": "file_name author"},
    "point": {"safe": "key scenario stream", "words": "design"},
    "task": {"safe": "purpose state worker", "private": "error"},
    "evaluation": {"safe": "entropy", "words": "summaries problems", "host": "host"},
    "replicates": {"safe": "data", "words": "names"},
    "pool": {"safe": "definitions", "words": "messages"},
    "pooled_outcome": {"words": "outcome"},
    "fit": {"safe": "method basis seen", "words": "diagnostics state"},
    "candidate_set": {"safe": "status guarantee", "words": "messages notes details cautions"},
    "candidate": {"words": "design objectives constraints intervals assumptions"},
    "analysis": {"safe": "kind", "words": "result author"},
    "discard": {"words": "selector author"},
    "discarded": {"safe": "entropy data purpose", "words": "summaries problems names", "host": "host"},
    "event": {"safe": "kind", "words": "author note details"},
    "tag": {"words": "label author note assessment state"},
    "tagged": {"safe": "purpose"},
    "environment": {"safe": "versions git_commit", "words": "author", "host": "host"},
    "worker": {"safe": "id format", "host": "host", "private": "machine fault"},
}
_CLASSES = {
    (PREFIX + table, column): Sharing[kind.upper()]
    for table, classes in _CLASSED.items()
    for kind, columns in classes.items()
    for column in columns.split()
}
_NUMBERS = (sa.Integer, sa.Double, sa.Boolean, Moment)


def sharing_of(table: sa.Table, column: str) -> Sharing:
    """Numbers and times are safe. Raises KeyError for any other column that has not been classed."""
    if isinstance(table.c[column].type, _NUMBERS):
        return Sharing.SAFE
    return _CLASSES[table.name, column]


def without_private(table: sa.Table, row: Mapping[str, Any]) -> dict[str, Any]:
    """A row, or part of one, in which the private columns are empty."""
    shared = dict(row)
    for name in row:
        if sharing_of(table, name) is Sharing.PRIVATE:
            shared[name] = None if table.c[name].nullable else ""
    return shared
