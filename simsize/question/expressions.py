"""Expressions, evaluated over NumPy arrays.

True and false are 1.0 and 0.0, and NaN is missing. It passes through arithmetic and comparisons, so that a missing
p-value is never read as "not significant". As in R and SQL, `true or missing` is true and `false and missing` is false.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize.errors import InputError
from simsize.question import syntax
from simsize.question.syntax import Call, Constant, Name, Node

Floats = NDArray[np.float64]
_ROUNDING = 1e-14  # relative

_LOGIC: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": lambda base, power: np.where(np.isnan(base) | np.isnan(power), np.nan, np.power(base, power)),
    "negate": np.negative,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "ceil": np.ceil,
    "floor": np.floor,
    "round": lambda value, digits=0.0: np.round(value * 10.0**digits) / 10.0**digits,
}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node

    @classmethod
    def parse(cls, text: str) -> "Expression":
        return cls(text, syntax.parse(text))

    @classmethod
    def of(cls, tree: Node) -> "Expression":
        return cls(write(tree), tree)

    @classmethod
    def per_replicate(cls, text: str) -> "Expression":
        """Parse an expression that has a value in each replicate, and so cannot summarise several."""
        expression = cls.parse(text)
        for node in walk(expression.tree):
            if isinstance(node, Call) and node.function in syntax.SUMMARIES:
                remedy = "Use it in a constraint, an objective or [estimate]."
                raise InputError(f"{node.function}() summarises many replicates. {remedy}")
        return expression

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that it uses, each once, in order. A mean's name is `scenario.outcome`."""
        return tuple(dict.fromkeys(node.name for node in walk(self.tree) if isinstance(node, Name)))

    @property
    def shown(self) -> str:
        """Its text for a reader, without needless brackets. Stored keys hold `text` itself."""
        return readable(syntax.parse(self.text))

    @property
    def uses_other_replicates(self) -> bool:
        """Whether its value in one replicate depends on the others, as a deviation from their mean does."""
        return False

    @property
    def is_yes_no(self) -> bool:
        return isinstance(self.tree, Call) and self.tree.function in _LOGIC

    def evaluate(self, values: Mapping[str, Any]) -> Floats:
        """Its value, broadcast over `values`: a number, a string or an array for each of its names."""
        with np.errstate(all="ignore"):
            return self._numbers(self._value(self.tree, values))

    def outcome(self, values: Mapping[str, Any]) -> Floats:
        """Its value in each replicate. An infinity, whether given or computed on the way, is missing."""
        with np.errstate(all="ignore"):
            return finite(self._numbers(self._value(self.tree, values, strict=True)))

    def _value(self, node: Node, values: Mapping[str, Any], strict: bool = False) -> NDArray[Any]:
        if not isinstance(node, Call):
            leaf = np.asarray(node.value if isinstance(node, Constant) else values[node.name])
            return leaf.astype(str) if leaf.dtype.kind in "UO" else leaf.astype(float, copy=False)
        arguments = [self._value(argument, values, strict) for argument in node.arguments]
        if node.function in ("==", "!="):
            numeric = [argument for argument in arguments if argument.dtype.kind != "U"]
            if not numeric:
                return np.asarray(_LOGIC[node.function](*arguments), dtype=float)
            if any(argument.ndim == 0 and np.isnan(argument) for argument in numeric):
                return np.asarray(np.nan)  # even beside a string
        numbers = self._operands(node.function, arguments)
        numbers = list(map(finite, numbers)) if strict else numbers
        if node.function in _ARITHMETIC:
            return np.asarray(_ARITHMETIC[node.function](*numbers))
        missing = reduce(np.logical_or, map(np.isnan, numbers))
        if node.function in ("and", "or"):
            decisive = node.function == "or"
            decided = reduce(np.logical_or, (((x != 0) == decisive) & ~np.isnan(x) for x in numbers))
            return np.where(decided, float(decisive), np.where(missing, np.nan, float(not decisive)))
        return np.where(missing, np.nan, _LOGIC[node.function](*numbers))

    def _operands(self, function: str, arguments: list[NDArray[Any]]) -> list[Floats]:
        return [self._numbers(argument) for argument in arguments]

    def _numbers(self, array: NDArray[Any]) -> Floats:
        if array.dtype.kind == "U":
            raise InputError(
                f'"{self.text}" uses a string as a number. A string can only be compared with another, '
                "as in test == 'wilcoxon'."
            )
        return array


class Filter(Expression):
    """A condition that picks rows or studies, as in `term == 'arm' and 3 * icc <= 0.15`.

    What it reads need not be of one type, so a string in the place of a number is missing. Numbers that differ
    only by rounding are equal.
    """

    @classmethod
    def parse(cls, text: str) -> "Filter":
        parsed = cls(text, Expression.per_replicate(text).tree)
        if not parsed.is_yes_no:
            raise InputError(f'"{text}" compares nothing. Write it as in "n >= 100 and test == \'wald\'".')
        return parsed

    def holds(self, values: Mapping[str, Any]) -> NDArray[np.bool_]:
        """Where it is true, and so neither false nor missing. A missing value is given as NaN."""
        return np.asarray(self.evaluate(values) == 1)

    def _operands(self, function: str, arguments: list[NDArray[Any]]) -> list[Floats]:
        numbers = [np.full(one.shape, np.nan) if one.dtype.kind == "U" else one for one in arguments]
        if function not in syntax.COMPARISONS:
            return numbers
        left, right = numbers
        return [left, np.where(np.isclose(left, right, rtol=_ROUNDING, atol=0), left, right)]


def finite(values: Floats) -> Floats:
    """The values, with NaN for any infinity."""
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values) if infinite.any() else values


def _expansions(names: Iterable[str], definitions: Mapping[str, Expression]) -> tuple[set[str], list[str]]:
    """The definitions that the names depend on, and the names that are left when those are written out."""
    used, left = set(), dict.fromkeys(names)
    for name, definition in reversed(list(definitions.items())):  # each comes after those that it uses
        if name in left:
            used.add(name)
            del left[name]
            left |= dict.fromkeys(definition.names)
    return used, list(left)


def sources(names: Iterable[str], definitions: Mapping[str, Expression]) -> list[str]:
    """The inputs and returned values from which these outcomes are computed."""
    return _expansions(names, definitions)[1]


def reached(names: Iterable[str], definitions: Mapping[str, Expression]) -> set[str]:
    """These outcomes, and every name that their definitions use, however indirectly."""
    used, left = _expansions(names, definitions)
    return used | set(left)


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, parents first."""
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def substitute(node: Node, trees: Mapping[str, Node]) -> Node:
    """The tree with each name in `trees` replaced."""
    if isinstance(node, Call):
        return syntax.call(node.function, *(substitute(argument, trees) for argument in node.arguments))
    return trees.get(node.name, node) if isinstance(node, Name) else node


def write(node: Node) -> str:
    """The tree's text, with brackets around every inner operation. Stored keys hold it, so it cannot change."""
    return _written(node, lambda outer, inner, place: True)


def readable(node: Node) -> str:
    """The tree's text, with only the brackets that it needs to parse back to the same tree."""
    return _written(node, syntax.needs_brackets)


def _written(node: Node, bracketed: Callable[[str, str, int], bool]) -> str:
    if isinstance(node, Name):
        return syntax.quoted(node.name)
    if isinstance(node, Constant):
        if isinstance(node.value, str):
            return f'"{node.value}"' if "'" in node.value else f"'{node.value}'"
        return repr(node.value).removesuffix(".0")
    parts = [_written(argument, bracketed) for argument in node.arguments]
    if node.function in syntax.FUNCTIONS:
        return f"{node.function}({', '.join(parts)})"
    for place, part in enumerate(node.arguments):
        inner = part.function if isinstance(part, Call) and part.function not in syntax.FUNCTIONS else None
        if inner and bracketed(node.function, inner, place):
            parts[place] = f"({parts[place]})"
    if len(parts) == 1:
        return ("-" if node.function == "negate" else "not ") + parts[0]
    return f" {node.function} ".join(parts)
