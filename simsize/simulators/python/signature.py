"""What a Python function's definition says of its arguments: their written defaults, and how it uses them."""

import ast
import dis
import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

from simsize.errors import InputError
from simsize.simulators.calling import Argument
from simsize.simulators.fingerprint.sources import parse

_INTROSPECTION = {"locals", "vars", "eval", "exec", "f_locals"}

# All that a default such as log(2) / 12 may name.
_ARITHMETIC = {
    "__builtins__": {},
    "math": math,
    "np": math,
    "log": math.log,
    "exp": math.exp,
    "sqrt": math.sqrt,
}


def arguments_of(function: Callable[..., Any], texts: Iterable[str]) -> list[Argument]:
    """In the terms of `calling`, where `...` is `**kwargs`. `texts` are the sources of a function that was sent."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError("The simulator's parameters cannot be read. Wrap it in a plain function.") from None
    definition, arguments = _definition(function, texts), []
    for p in parameters:
        required = p.default is p.empty
        if p.kind is p.POSITIONAL_ONLY and required:
            raise InputError(f"The simulator takes '{p.name}' only by position. Remove the / from its def.")
        uses = {"read"} if _may_read(function, p.name) else set()
        if p.kind is p.VAR_KEYWORD:
            arguments.append(Argument("...", False, (), frozenset(uses)))
        elif p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            uses.update(_uses(definition, p.name) if definition else ())
            default = p.default if definition and _is_written(definition, p.name, p.default) else None
            arguments.append(Argument(p.name, required, (), frozenset(uses), default))
    return arguments


def _definition(function: Callable[..., Any], texts: Iterable[str]) -> ast.FunctionDef | ast.Lambda | None:
    function = inspect.unwrap(getattr(function, "func", function))
    texts = list(texts)
    with suppress(OSError, TypeError, SyntaxError):
        texts.append(inspect.getsource(function))
    names = list(inspect.signature(function).parameters)
    for text in texts:
        for node in parse(textwrap.dedent(text).encode(errors="replace")):
            if isinstance(node, ast.FunctionDef | ast.Lambda):
                is_named_so = getattr(node, "name", "<lambda>") == getattr(function, "__name__", "")
                if is_named_so and {arg.arg for arg in node.args.args} <= set(names):
                    return node
    return None


def _is_written(definition: ast.FunctionDef | ast.Lambda, name: str, value: Any) -> bool:
    """Whether a default is a number or a truth value that the code itself gives. Any other may be private."""
    if not isinstance(value, int | float) or not abs(value) < math.inf:
        return False
    given = definition.args
    pairs = [*zip(given.args[::-1], given.defaults[::-1], strict=False)]
    pairs += zip(given.kwonlyargs, given.kw_defaults, strict=True)  # type: ignore[arg-type]
    written = next((ast.unparse(node) for arg, node in pairs if arg.arg == name and node), "None")
    try:
        return math.isclose(eval(written, dict(_ARITHMETIC)), value, rel_tol=1e-12)
    except (NameError, AttributeError, TypeError, ValueError, ArithmeticError):
        return False


def _uses(definition: ast.AST, name: str) -> Iterator[str]:
    """`$x` for the member x, `[` for one by position, and `with` where all are passed on by name."""

    def is_it(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id == name

    for node in ast.walk(definition):
        match node:
            case ast.Subscript(value, ast.Constant(str(member))) | ast.Call(
                ast.Attribute(value, "get"), [ast.Constant(str(member)), *_]
            ) if is_it(value):
                yield from ("$", f"${member}")
            case ast.Attribute(value, member) if is_it(value):
                yield from ("$", f"${member}") if not hasattr(dict, member) else ("with",)
            case ast.Subscript(value) | ast.Assign([ast.Tuple()], value) if is_it(value):
                yield "["
            case ast.keyword(None, value) if is_it(value):
                yield "with"
            case ast.Call(_, given, keywords) if any(map(is_it, [*given, *(k.value for k in keywords)])):
                yield "passed"


def _may_read(function: Callable[..., Any], name: str) -> bool:
    """False only when a plain function's body never mentions an argument, nor looks at its own variables."""
    if not isinstance(function, FunctionType) or hasattr(function, "__wrapped__"):
        return True
    code = function.__code__
    if name in code.co_cellvars or _INTROSPECTION & {*code.co_names}:
        return True
    steps = (step for step in dis.get_instructions(code) if "FAST" in step.opname)
    return any(name in (step.argval if isinstance(step.argval, tuple) else (step.argval,)) for step in steps)
