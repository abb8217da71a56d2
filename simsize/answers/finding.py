"""Searching the list of studies: under which of its revisions a study satisfies a condition, or has some words."""

import itertools
import math
import operator
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from simsize.errors import InputError, suggest
from simsize.question.expressions import Expression, Filter, walk
from simsize.question.syntax import COMPARISONS, Call, Constant, Name, Node, call, quoted
from simsize.question.values import is_varying

TEXTS = ("name", "author", "tag", "status", "state")
DATES = ("created", "last_activity", "date")
Fields = Mapping[str, Collection[Any]]  # a study may have several tags and authors
FieldTest = Callable[[Fields], bool]

_ORDERS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_REVERSED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# What needs no quotes, though the grammar would read it as arithmetic: a date, or the word after `tag ==`.
_UNQUOTED = re.compile(
    rf"""('[^']*'|"[^"]*")|\b(\d{{4}}-\d\d?-\d\d?)\b|(?<![\w.])((?:{"|".join(TEXTS)})\s*[=!]?=\s*)([\w*][\w*.@-]*)"""
)
_NUMBER = re.compile(r"-?([0-9]{1,15}\.?[0-9]*|\.[0-9]+)%?")


class Condition:
    """A parsed condition. A comparison with something that a study lacks is neither true nor false, as in SQL."""

    def __init__(self, text: str) -> None:
        self._tests: dict[str, FieldTest] = {}
        tree = self._with_tests_named(Filter.parse(_UNQUOTED.sub(_quoted, text)).tree)
        self._filter = Filter(text, tree)
        self._assumptions = [name for name in self._filter.names if name not in self._tests]
        parts = (Expression(text, node) for node in walk(tree) if _is_arithmetic(node))
        self._numbers = {float(part.evaluate({})) for part in parts}

    def _with_tests_named(self, node: Node) -> Node:
        """The tree with a name for each comparison of a field, since a field has patterns and several values."""
        if _is_field(node):
            raise InputError("A field such as tag or created can only be compared, as in \"tag == 'v1'\".")
        if not isinstance(node, Call):
            return node
        if node.function in COMPARISONS:
            left, right = node.arguments
            for field, sign, other in ((left, node.function, right), (right, _REVERSED[node.function], left)):
                if isinstance(field, Name) and _is_field(field):
                    name = f"`{len(self._tests)}"  # which no user can spell
                    self._tests[name] = _field_test(field.name, sign, other)
                    return Name(name)
        return call(node.function, *map(self._with_tests_named, node.arguments))

    def require_known(self, documents: Iterable[Mapping[str, Any]]) -> None:
        """Refuse a name that no study has, since a misspelling would otherwise just find nothing."""
        missing, known = set(self._assumptions), set()
        for document in documents:
            known |= {name for name, _ in _assumed(document)}
            if not (missing := missing - known):
                return
        if missing and known:
            name = min(missing)
            raise InputError(
                f"No study has an assumption named '{name}'. {suggest(name, [*TEXTS, *DATES, *sorted(known)[:500]])} "
                "A string needs quotes."
            )

    def holds(self, fields: Fields, document: Mapping[str, Any]) -> bool:
        """Whether it is true under a revision, for some of the values that the revision gives each assumption."""
        tested = {name: test(fields) for name, test in self._tests.items()}
        values: dict[str, list[Any]] = {name: [] for name in self._assumptions}
        for name, value in _assumed(document) if values else ():
            if name in values:
                values[name] += self._values_of(value)
        choices = (list(dict.fromkeys(found)) or [math.nan] for found in values.values())
        return any(
            self._filter.holds(tested | dict(zip(values, one, strict=True)))
            for one in itertools.product(*choices)
        )

    def _values_of(self, value: Any) -> Sequence[Any]:
        """Of a range, the values that could decide the condition. A distribution or a vector has none."""
        if not is_varying(value):
            return [] if isinstance(value, Mapping | list) else [value]
        if "choices" in value:
            return [one for one in value["choices"] if not isinstance(one, Mapping | list)]
        low, high, step = value["min"], value["max"], value.get("step")
        marks = sorted({low, high, *(x for x in self._numbers if low <= x <= high)})
        if step:
            places = {math.floor((x - low) / step) + shift for x in marks for shift in (-1, 0, 1, 2)}
            return [x for x in (float(f"{low + place * step:.12g}") for place in places) if low <= x <= high]
        return [*marks, *((a + b) / 2 for a, b in itertools.pairwise(marks))]


class Words:
    """Words that must all be found: in a study's texts, or as an assumption, which a number may follow."""

    def __init__(self, text: str) -> None:
        self._words = text.split()
        self._equalities = {
            place: Condition(f"{quoted(name)} == {number}")
            for place, (name, number) in enumerate(itertools.pairwise(self._words))
            if _NUMBER.fullmatch(number) and re.fullmatch(r"[\w.]+", name) and not _is_field(Name(name))
        }

    def holds(self, fields: Fields, document: Mapping[str, Any]) -> bool:
        texts = " ".join(value for name in TEXTS for value in fields[name]).casefold()
        assumptions = {name.casefold() for name, _ in _assumed(document)}
        found = {place for place, equality in self._equalities.items() if equality.holds(fields, document)}
        return all(
            place - 1 in found or word in texts or word in assumptions
            for place, word in enumerate(map(str.casefold, self._words))
        )


def _quoted(found: re.Match[str]) -> str:
    return found[1] or (f"'{found[2]}'" if found[2] else f"{found[3]}'{found[4]}'")


def _is_field(node: Node) -> bool:
    return isinstance(node, Name) and node.name in (*TEXTS, *DATES)


def _is_arithmetic(tree: Node) -> bool:
    """Whether it has only numbers in it."""
    leaves = (node for node in walk(tree) if not isinstance(node, Call))
    return all(isinstance(leaf, Constant) and not isinstance(leaf.value, str) for leaf in leaves)


def _field_test(name: str, sign: str, other: Node) -> FieldTest:
    given = other.value if isinstance(other, Constant) else None
    if name in DATES:
        try:
            day = date(*map(int, str(given).split("-")))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f'{name} is compared with a day, as in "{name} >= 2026-03-01".') from None
        return lambda fields: any(_ORDERS[sign](one, day) for one in fields[name])
    if not isinstance(given, str) or sign not in ("==", "!="):
        raise InputError(f"{name} is compared with a string by == or !=, as in \"{name} == 'abc*'\".")
    pattern = re.compile(".*?".join(map(re.escape, given.split("*"))), re.IGNORECASE | re.DOTALL)
    return lambda fields: any(map(pattern.fullmatch, fields[name])) == (sign == "==")


def _assumed(document: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each assumption under both its names: `icc` and `alternative.icc`."""
    for scenario, values in document.get("scenarios", {}).items():
        for name, value in values.items():
            yield from ((name, value), (f"{scenario}.{name}", value))
