"""Expressions: their grammar, and their value over NumPy arrays. Nothing here runs users' text.

True and false are 1.0 and 0.0, and NaN is missing. It passes through arithmetic and comparisons, so that a missing
p-value is never read as "not significant". As in R and SQL, `true or missing` is true and `false and missing` is false.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simsize import limits
from simsize.errors import InputError, suggest


@dataclass(frozen=True)
class Constant:
    value: float | str


@dataclass(frozen=True)
class Name:
    """A name, which may hold dots: `n`, `alternative.reject`, R's `p.value`. Any other is in back quotes."""

    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a named function, with its arguments."""

    function: str
    arguments: tuple["Node", ...]
    depth: int = 1


Node = Constant | Name | Call
Floats = NDArray[np.float64]

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# Each function's fewest and most arguments.
_OF_ONE = dict.fromkeys(("abs", "sqrt", "log", "exp", "ceil", "floor"), (1, 1))
SUMMARIES = {"sd": (1, 1), "median": (1, 1), "quantile": (2, 2), "mean_if": (2, 2)}  # over replicates
FUNCTIONS = {"min": (2, 100), "max": (2, 100), "round": (1, 2)} | _OF_ONE | SUMMARIES
KEYWORDS = ("and", "or", "not", "true", "false")

_NOT, _COMPARE, _SIGN, _POWER = 3, 4, 7, 8
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": _POWER}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARE)
_TYPOGRAPHY = str.maketrans(
    {"≥": ">=", "⩾": ">=", "≤": "<=", "⩽": "<=", "≠": "!=", "−": "-", "–": "-", "×": "*", "·": "*", "÷": "/"}
)
_QUOTES = str.maketrans("‘’“”", "''\"\"")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_SPELLINGS = {"^": "**", "=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%%": "%"}
_SPELLINGS |= {"=>": ">=", "=<": "<=", "<>": "!=", "%/%": "//"}
# A % after a number means per cent, unless an operand follows: then it is the remainder.
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?
                 (?:\s*%(?!/?%|\s*(?!(?i:and|or)\b)[\w(.]))?)
    | (?P<name>(?:[^\W\d]\w*|`[^`]+`)(?:\.(?:\w+|`[^`]+`))*)
    | (?P<text>'[^']*'|"[^"]*")
    | (?P<symbol>\*\*|//|%/?%|&&|\|\||[<>=!]=|=[<>]|<>|[-+*/%^<>=!&|(),])
    )""",
    re.VERBOSE,
)


def quoted(name: str) -> str:
    """A name as an expression spells it: `arm[T.b]` and alt.`Pr(>|t|)` need their back quotes."""
    if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", name) and name.lower() not in KEYWORDS and _plain(name) == name:
        return name
    scenario, dot, rest = name.partition(".")
    return f"{scenario}.`{rest}`" if dot and rest and scenario.isidentifier() else f"`{name}`"


def _needs_brackets(outer: str, inner: str, place: int) -> bool:
    """Whether the operator `inner` needs them, as argument number `place` of the operator `outer`."""
    binding = _BINDING | {"not": _NOT, "negate": _SIGN}
    if binding[inner] != binding[outer]:
        return binding[inner] < binding[outer]
    return place > 0 or binding[outer] in (_COMPARE, _POWER)


def _plain(text: str) -> str:
    powers = re.sub("⁻?[⁰¹²³⁴-⁹]+", lambda power: f"**({power[0].translate(_SUPERSCRIPTS)})", text)
    return powers.translate(_TYPOGRAPHY)


def _tokens(text: str) -> Iterator[tuple[str, str]]:
    position, end = 0, len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None or match.lastgroup is None:
            odd = text[position:].lstrip()[0]
            if odd == "`":
                raise InputError("a back quote is not closed, or has no name inside")
            hint = ": put such a name in back quotes, as in `arm[T.b]`" if odd in "[]:$" else ""
            raise InputError(f"'{odd}' has no meaning here{hint}")
        kind, word, position = match.lastgroup, match[match.lastgroup], match.end()
        # In max(p, 0,5) the commas are spaced in two ways, and so probably mean two things.
        if kind == "number" and re.match(",[0-9]" if ", " in text else ",0[0-9]", text[position:]):
            remedy = "write 0.05 for a decimal, 1000 for a thousand, or 1, 2 for two"
            raise InputError(f"a number has a comma: {remedy}")
        if kind == "name" and word.lower() in KEYWORDS:
            kind, word = "symbol", word.lower()
        yield kind, _SPELLINGS.get(word, word)


def _number(word: str) -> float:
    value = float(Decimal(word.rstrip("%").strip()) / (100 if word.endswith("%") else 1))
    if value > limits.MAGNITUDE:
        raise InputError(f"{word} is past the limit of {limits.MAGNITUDE:g}: change its unit")
    return value


def call(function: str, *arguments: Node) -> Call:
    """A node above `arguments`, refused when the tree would grow too deep to walk."""
    depth = 1 + max(node.depth if isinstance(node, Call) else 0 for node in arguments)
    _check_depth(depth)
    return Call(function, arguments, depth)


def _check_depth(depth: int) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        raise InputError(f"it nests past the limit of {limits.EXPRESSION_DEPTH}: split it into outcomes")


class _Parser:
    """Precedence climbing over the tokens of one expression."""

    def __init__(self, text: str) -> None:
        straight = text if re.search("['\"]", text) else text.translate(_QUOTES)
        parts = re.split(r"""('[^']*'|"[^"]*"|`[^`]*`)""", straight)
        parts[::2] = map(_plain, parts[::2])
        self.tokens = [*_tokens("".join(parts)), ("end", "")][::-1]

    def peek(self) -> str:
        return self.tokens[-1][1]

    def expect(self, word: str) -> None:
        found = self.tokens.pop()[1]
        if found == word:
            return
        if found == ",":
            remedy = "write 0.9 for a decimal, and 1000 for a thousand"
            raise InputError(f"a comma stands outside a function: {remedy}")
        if not found:
            raise InputError("a closing bracket is missing")
        raise InputError(f"'{found}' is unexpected: is an operator such as * missing before it?")

    def expression(self, floor: int, depth: int) -> Node:
        _check_depth(depth)
        left = self.operand(depth)
        compared: Node | None = None
        while (binding := _BINDING.get(self.peek(), 0)) > floor:
            operator = self.tokens.pop()[1]
            right = self.expression(_SIGN - 1 if binding == _POWER else binding, depth + 1)
            if binding == _COMPARE and compared is not None:  # a < b < c
                left = call("and", left, call(operator, compared, right))
            else:
                left = call(operator, left, right)
            compared = right if binding == _COMPARE else None
        return left

    def operand(self, depth: int) -> Node:
        kind, word = self.tokens.pop()
        if kind == "number":
            return Constant(_number(word))
        if kind == "text":
            return Constant(word[1:-1])
        if kind == "name":
            return self.function(word, depth) if self.peek() == "(" else Name(word.replace("`", ""))
        if word in ("true", "false"):
            return Constant(float(word == "true"))
        if word == "not":
            return call("not", self.expression(_NOT, depth + 1))
        if word in ("+", "-"):
            signed = self.expression(_SIGN, depth + 1)
            return signed if word == "+" else call("negate", signed)
        if word == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        raise InputError(f"a number or a name is missing {f'before {word}' if word else 'at the end'}")

    def function(self, name: str, depth: int) -> Node:
        name = {"ceiling": "ceil", "ln": "log"}.get(name, name)
        if name not in FUNCTIONS:
            hint = suggest(name, FUNCTIONS).rstrip(".")
            if name == "mean":
                hint = "A name such as alternative.reject is already the mean over replicates"
            elif not hint.endswith("?"):
                hint += ". A name with brackets goes in back quotes, as in `Pr(>|t|)`"
            raise InputError(f"there is no function '{name}'. {hint}")
        arguments: list[Node] = []
        while not arguments or self.peek() == ",":
            self.tokens.pop()
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        fewest, most = FUNCTIONS[name]
        if not fewest <= len(arguments) <= most:
            wanted = "one argument" if most == 1 else f"{fewest} to {most} arguments"
            wanted = "two arguments" if fewest == most == 2 else wanted
            raise InputError(f"{name}() takes {wanted}, not {len(arguments)}")
        return call(name, *arguments)


def parse(text: str) -> Node:
    limits.at_most(len(text), limits.EXPRESSION_LENGTH, "Characters in an expression")
    try:
        parser = _Parser(text)
        tree = parser.expression(0, 0)
        parser.expect("")
    except InputError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise InputError(f'cannot read "{shown}": {error}{"" if str(error).endswith("?") else "."}') from None
    return tree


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
        return cls(text, parse(text))

    @classmethod
    def of(cls, tree: Node) -> "Expression":
        return cls(write(tree), tree)

    @classmethod
    def per_replicate(cls, text: str) -> "Expression":
        """Parse an expression that has a value in each replicate, and so cannot summarise several."""
        expression = cls.parse(text)
        for node in walk(expression.tree):
            if isinstance(node, Call) and node.function in SUMMARIES:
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
        return readable(parse(self.text))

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
        if function not in COMPARISONS:
            return numbers
        left, right = numbers
        return [left, np.where(np.isclose(left, right, rtol=_ROUNDING, atol=0), left, right)]


def finite(values: Floats) -> Floats:
    """The values, with NaN for any infinity."""
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values) if infinite.any() else values


def sources(names: Iterable[str], definitions: Mapping[str, Expression]) -> list[str]:
    """The inputs and returned values from which these outcomes are computed."""
    left = dict.fromkeys(names)
    for name in reversed(list(definitions)):  # each comes after those that it uses
        if name in left:
            del left[name]
            left |= dict.fromkeys(definitions[name].names)
    return list(left)


def reached(names: Iterable[str], definitions: Mapping[str, Expression]) -> set[str]:
    """These outcomes, and every name that their definitions use, however indirectly."""
    used = set(names)
    for name in reversed(list(definitions)):
        if name in used:
            used.update(definitions[name].names)
    return used


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, parents first."""
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def substitute(node: Node, trees: Mapping[str, Node]) -> Node:
    """The tree with each name in `trees` replaced."""
    if isinstance(node, Call):
        return call(node.function, *(substitute(argument, trees) for argument in node.arguments))
    return trees.get(node.name, node) if isinstance(node, Name) else node


def write(node: Node) -> str:
    """The tree's text, with brackets around every inner operation. Stored keys hold it, so it cannot change."""
    return _written(node, lambda outer, inner, place: True)


def readable(node: Node) -> str:
    """The tree's text, with only the brackets that it needs to parse back to the same tree."""
    return _written(node, _needs_brackets)


def _written(node: Node, bracketed: Callable[[str, str, int], bool]) -> str:
    if isinstance(node, Name):
        return quoted(node.name)
    if isinstance(node, Constant):
        if isinstance(node.value, str):
            return f'"{node.value}"' if "'" in node.value else f"'{node.value}'"
        return repr(node.value).removesuffix(".0")
    parts = [_written(argument, bracketed) for argument in node.arguments]
    if node.function in FUNCTIONS:
        return f"{node.function}({', '.join(parts)})"
    for place, part in enumerate(node.arguments):
        inner = part.function if isinstance(part, Call) and part.function not in FUNCTIONS else None
        if inner and bracketed(node.function, inner, place):
            parts[place] = f"({parts[place]})"
    if len(parts) == 1:
        return ("-" if node.function == "negate" else "not ") + parts[0]
    return f" {node.function} ".join(parts)
