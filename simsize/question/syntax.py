"""The grammar of expressions: text in, a tree out. Nothing here runs users' text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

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

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_OF_ONE = dict.fromkeys(
    ("abs", "sqrt", "log", "exp", "ceil", "floor"), (1, 1)
)  # the fewest and most arguments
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


def needs_brackets(outer: str, inner: str, place: int) -> bool:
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
            raise InputError(
                "a number has a comma: write 0.05 for a decimal, 1000 for a thousand, or 1, 2 for two"
            )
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
            raise InputError(
                "a comma stands outside a function: write 0.9 for a decimal, and 1000 for a thousand"
            )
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
