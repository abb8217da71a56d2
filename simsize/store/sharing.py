"""What may leave a database. Every column that can hold text is classed here, and a test finds any that is not."""

from collections.abc import Mapping
from enum import Enum
from typing import Any

import sqlalchemy as sa

from simsize.store import models


class Sharing(Enum):
    SAFE = "made by simsize: a hash, a state or a number"
    WORDS = "the user's own, or the simulator's. It leaves as it is, unless it looks like a credential"
    CODE = "the text of the study's code. It leaves only when it is asked for, and is checked as words are"
    HOST = "a machine's name"
    PRIVATE = "about the user's machine, and of no use elsewhere. It never leaves"


# For each table without its prefix: the names of its columns in each class.
_COLUMNS = {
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
    (models.PREFIX + table, column): Sharing[kind.upper()]
    for table, classes in _COLUMNS.items()
    for kind, columns in classes.items()
    for column in columns.split()
}
_NUMBERS = (sa.Integer, sa.Double, sa.Boolean, models.Moment)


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
