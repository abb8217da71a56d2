"""Differences between revisions: in their documents, where they can be carried over, and in what they mean."""

import json
from collections.abc import Mapping
from typing import Any

from simsize.errors import InputError
from simsize.question.definition import Measure, Question
from simsize.question.expressions import Expression, Name, substitute, write
from simsize.question.kinds import tables_of
from simsize.question.values import digest, strings_in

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


def meaning_of(question: Question, measure: Measure, any_failed: bool) -> str:
    """A digest of a measure's expression, and of the scenario values and definitions that it uses.

    Its threshold is left out. So is the failure policy, unless some replicate failed. Its direction counts
    where an assumption varies, since the worst case of a lower bound is the best case of an upper one.
    """
    outcomes: dict[str, str] = {}
    for name, definition in question.outcomes.items():
        outcomes[name] = _digest(definition, outcomes)
    means = {
        term.name: digest(
            question.scenario(term.scenario).values,
            outcomes.get(term.outcome, term.outcome),
            [question.on_failure, 0 if question.on_failure == "drop" else term.wants] if any_failed else None,
            measure.direction if question.scenario(term.scenario).varying else None,
        )
        for term in measure.terms
    }
    return _digest(measure.expression, means)


def _digest(expression: Expression, names: dict[str, str]) -> str:
    return digest(write(substitute(expression.tree, {name: Name(f"#{key}") for name, key in names.items()})))


def definitions_of(document: Mapping[str, Any]) -> dict[str, str | None]:
    """Each outcome's definition, or None if the simulator returns it. The question need not be built for it."""
    defined = {name: str(text) for name, text in document.get("outcomes", {}).items()}
    scenarios = document.get("scenarios", {})
    returned: dict[str, str | None] = {}
    for text in strings_in([document.get(table, {}) for table in ("constraints", *tables_of())]):
        try:
            names = Expression.parse(text).names
        except InputError:  # a setting, such as the name of a stopping rule
            continue
        for scenario, _, outcome in (name.partition(".") for name in names):
            if scenario in scenarios and outcome and outcome not in (*defined, *scenarios[scenario]):
                returned[outcome] = None
    return {**defined, **returned}
