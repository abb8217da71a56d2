"""Differences between study documents: finding them, and carrying them over."""

import json
from collections.abc import Mapping
from typing import Any

from simsize.question.kinds import tables_of

Path = tuple[str, ...]
_TABLES = ("design", "outcomes", "constraints", "describe", "labels", *tables_of())
_LEVELS = dict.fromkeys(_TABLES, 1) | {"scenarios": 2, "options": 2}  # of tables, under each key


def same(one: Any, other: Any) -> bool:
    """Unlike ==, this tells 100 from 100.0: a range between whole numbers is another range."""
    return json.dumps(one, sort_keys=True) == json.dumps(other, sort_keys=True)


def _is_table(path: Path) -> bool:
    return not path or len(path) <= _LEVELS.get(path[0], 0)


def _alike(*entries: Any) -> bool:
    """Whether entries are all of one form, such as ranges, so that one of their keys can change alone."""
    if not all(isinstance(entry, Mapping) for entry in entries):
        return False
    return all(entry.keys() - {"step"} == entries[0].keys() - {"step"} for entry in entries)


def carry_over(current: Any, before: Any, after: Any, path: Path = ()) -> Any:
    """`current`, with whatever differs between `before` and `after`. None stands for an absent key."""
    if same(before, after):
        return current
    removed = after is None and len(path) > 1
    revived = current is None and len(path) == 2 and path[0] == "scenarios"  # it needs all its values
    if removed or revived or not (_is_table(path) or _alike(current, before, after)):
        return after
    current, before, after = current or {}, before or {}, after or {}
    merged = {
        key: carry_over(current.get(key), before.get(key), after.get(key), (*path, key))
        for key in {**after, **current}
    }
    return {key: value for key, value in merged.items() if value is not None}


def question_keys(file: Mapping[str, Any]) -> dict[str, Any]:
    """The budget and the seed belong to the study, and not to any revision."""
    return {key: value for key, value in file.items() if key not in ("budget", "seed")}


def with_file(current: Mapping[str, Any], last: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """A revision's document, with the edits that its file has had since it was `last` read."""
    return dict(carry_over(current, question_keys(last), question_keys(now)))


def between(before: Any, after: Any, *, path: Path = ()) -> list[dict[str, Any]]:
    """Each key that differs between two documents, with both its values."""
    if same(before, after):
        return []
    if (_is_table(path) and (before or after)) or (_alike(before, after) and before.keys() == after.keys()):
        before, after = before or {}, after or {}
        inner = (between(before.get(key), after.get(key), path=(*path, key)) for key in {**before, **after})
        return [change for changes in inner for change in changes]
    return [{"key": ".".join(path), "before": before, "after": after}]
