"""A simulator that is a Python function, single or vectorised: what it takes, calling it, and what it returns."""

import ast
import dataclasses
import dis
import inspect
import math
import numbers
import os
import pickle
import random
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, chdir, nullcontext, suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from simsize.errors import InputError
from simsize.evidence.batches import Batch, Job
from simsize.question import values
from simsize.question.expressions import Floats
from simsize.simulators import streams
from simsize.simulators.base import Activity, Crash, Recipe
from simsize.simulators.batch import STATES, Collector, caught_warnings, message_of, trace_of
from simsize.simulators.calling import Argument, Calling
from simsize.simulators.fingerprint.reads import stored_text
from simsize.simulators.fingerprint.sources import Sources, parse
from simsize.simulators.python import auditing, seeds
from simsize.simulators.python.auditing import Auditor
from simsize.simulators.python.loader import import_function

_Definition = ast.FunctionDef | ast.Lambda
_INTROSPECTION = {"locals", "vars", "eval", "exec", "f_locals"}
_PLAIN = {float, bool, np.float64, np.bool_, np.int64}

# What a default such as log(2) / 12 may name, besides constants.
_ARITHMETIC = {"math": math, "np": math, "log": math.log, "exp": math.exp, "sqrt": math.sqrt}


def _arguments_of(function: Callable[..., Any], recipe: Recipe, sources: Sources) -> list[Argument]:
    """In the terms of `calling`, where `...` is `**kwargs`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError("The simulator's parameters cannot be read. Wrap it in a plain function.") from None
    inner = inspect.unwrap(getattr(function, "func", function))
    definition = _definition(inner, recipe.identity.sources.values() if recipe.identity else ())
    # Of a script's or a notebook's globals, the database has only hashes.
    file = inner.__code__.co_filename if isinstance(inner, FunctionType) and not recipe.identity else ""
    constants, arguments = _constants(stored_text(sources, Path(file))), []
    for p in parameters:
        required = p.default is p.empty
        if p.kind is p.POSITIONAL_ONLY and required:
            raise InputError(f"The simulator takes '{p.name}' only by position. Remove the / from its def.")
        uses = {"read"} if _may_read(function, p.name) else set()
        if p.kind is p.VAR_KEYWORD:
            arguments.append(Argument("...", False, (), frozenset(uses)))
        elif p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            uses.update(_uses(definition, p.name) if definition else ())
            default = p.default if definition and _is_written(definition, p, constants) else None
            arguments.append(Argument(p.name, required, (), frozenset(uses), default))
    return arguments


def _definition(function: Callable[..., Any], texts: Iterable[str]) -> _Definition | None:
    texts = list(texts)
    with suppress(OSError, TypeError, SyntaxError):
        texts.append(inspect.getsource(function))
    names = list(inspect.signature(function).parameters)
    for text in texts:
        for node in parse(textwrap.dedent(text).encode(errors="replace")):
            if isinstance(node, _Definition):
                is_named_so = getattr(node, "name", "<lambda>") == getattr(function, "__name__", "")
                if is_named_so and {arg.arg for arg in node.args.args} <= set(names):
                    return node
    return None


def _is_written(definition: _Definition, parameter: inspect.Parameter, constants: dict[str, float]) -> bool:
    """Whether a default is a number or a truth value that the code itself gives. Any other may be private."""
    given, name, value = definition.args, parameter.name, parameter.default
    pairs = [*zip(given.args[::-1], given.defaults[::-1], strict=False)]
    pairs += zip(given.kwonlyargs, given.kw_defaults, strict=True)  # type: ignore[arg-type]
    written = (_written_number(node, constants) for arg, node in pairs if arg.arg == name and node)
    is_finite = isinstance(value, int | float) and abs(value) < math.inf
    return is_finite and math.isclose(next(written, math.nan), value, rel_tol=1e-12)


def _constants(text: str) -> dict[str, float]:
    """The globals to which a file assigns a number that it writes out, as in EFFECT = 0.5."""
    constants: dict[str, float] = {}
    nodes = parse(text.encode())
    for statement in ast.iter_child_nodes(nodes[0]) if nodes else ():
        match statement:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                constants[name] = _written_number(value, constants)
    return constants


def _written_number(node: ast.expr, constants: dict[str, float]) -> float:
    """The value of plain arithmetic, and NaN for any other expression."""
    # A comparison with NaN would give a truth value, and so pass for one that the code gives.
    known = {name: value for name, value in constants.items() if not math.isnan(value)}
    try:
        return float(eval(ast.unparse(node), {"__builtins__": {}, **known, **_ARITHMETIC}))
    except Exception:
        return math.nan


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


def single(returned: Any) -> dict[str, float]:
    """One replicate's values. A bare boolean is named `reject`, and `Collector` names other bare values."""
    if isinstance(returned, int | np.bool_ | np.integer) and returned in (0, 1):
        return {"reject": float(returned)}
    if isinstance(returned, float) and math.isnan(returned):
        return {}
    if isinstance(returned, numbers.Real) or type(returned) in (list, tuple, np.ndarray):
        entries = returned if type(returned) in (list, tuple) else np.ravel(returned)
        return {f"\t{place}": _number(f"value{place}", entry) for place, entry in enumerate(entries, 1)}
    if hasattr(returned, "select_dtypes") and len(returned) > 1:
        returned = _cells(returned) or returned
    return {name: v if type(v) in _PLAIN else _number(name, v) for name, v in _items(returned)}


def _cells(table: Any) -> dict[str, Any]:
    """The numbers in a data frame with a row for each term, named for `Collector`. Empty if its rows have no names."""
    figures = table.select_dtypes(["number", "bool"])
    texts = table[["term"]] if "term" in table else table.drop(columns=figures.columns)
    terms = [" ".join(map(str, row)) for row in texts.to_numpy()] if texts.size else list(table.index)
    if not all(isinstance(term, str) for term in terms) or len(set(terms)) < len(terms):
        return {}
    return {
        f"{term}\t{column}": value
        for column, entries in figures.items()
        for term, value in zip(terms, entries, strict=True)
    }


def block(returned: Any, size: int) -> dict[str, Floats]:
    """A block's values, each of shape (size,)."""
    if isinstance(returned, np.ndarray):
        returned = {"reject" if returned.dtype.kind == "b" else "\t1": returned}
    elif _is_library_result(returned):
        returned = {name: v for name, v in _attributes(returned) if np.shape(v) == (size,)}
    return {name: _array(str(name).replace("\t1", "value"), value, size) for name, value in _items(returned)}


def _items(returned: Any) -> Iterable[tuple[Any, Any]]:
    if hasattr(returned, "items"):  # also a pandas Series or DataFrame
        return returned.items()  # type: ignore[no-any-return]
    if _is_library_result(returned):
        return [(name, v) for name, v in _attributes(returned) if np.size(v) == 1]
    if hasattr(returned, "_asdict"):
        return _items(returned._asdict())
    if dataclasses.is_dataclass(returned):
        return [(field.name, getattr(returned, field.name)) for field in dataclasses.fields(returned)]
    what = "nothing" if returned is None else f"a {type(returned).__name__}"
    raise InputError(f'The simulator returned {what}. Return named values, as in return {{"p": p_value}}.')


def _is_library_result(returned: Any) -> bool:
    """Whether it is the result of a test in SciPy or statsmodels, whose tables and labels are left out."""
    module = type(returned).__module__
    return module.startswith(("scipy.stats", "statsmodels.")) and not hasattr(returned, "items")


def _attributes(result: Any) -> list[tuple[str, Any]]:
    fields = result._asdict() if hasattr(result, "_asdict") else {}
    fields |= getattr(result, "__dict__", {})
    fields |= {name: getattr(result, name) for name in ("statistic", "pvalue") if hasattr(result, name)}
    numeric = numbers.Real | np.bool_ | np.ndarray
    return [(name, v) for name, v in fields.items() if name[0] != "_" and isinstance(v, numeric)]


def _number(name: str, value: Any) -> float:
    if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):  # of pandas and numpy.ma
        return math.nan
    if isinstance(value, numbers.Real | np.bool_ | Decimal):
        try:
            return float(value)
        except OverflowError:
            return math.nan
    if isinstance(value, list | tuple) or (hasattr(value, "__array__") and not isinstance(value, np.generic)):
        entries = value if isinstance(value, list | tuple) else np.asanyarray(value).ravel()
        if len(entries) == 1:
            return _number(name, entries[0])
        raise InputError(
            f"The simulator returned {len(entries)} values for '{name}', where one replicate has one. "
            "To simulate many at once, give the function a `replicates` parameter."
        )
    raise InputError(
        f"The simulator returned {value!r:.60} for '{name}'. Return a number, a boolean or None."
    )


def _array(name: str, value: Any, size: int) -> Floats:
    try:
        array = np.asanyarray(value)
    except ValueError:  # ragged
        array = np.asarray(value, dtype=object)
    if array.shape not in ((size,), (size, 1)):
        what = f"an array of shape {array.shape}" if array.ndim else "a single value"
        raise InputError(
            f"The simulator returned {what} for '{name}' when asked for {size} replicates. "
            "A function with a `replicates` parameter returns one entry for each."
        )
    if array.dtype.kind in "biuf":
        floats: Any = array.astype(float, copy=False)
        return np.asarray(floats.filled(np.nan) if hasattr(floats, "filled") else floats).reshape(size)
    return np.array([_number(name, entry) for entry in array.reshape(size)])


class PythonFunction:
    def __init__(self, recipe: Recipe, sources: Sources, resources: ExitStack) -> None:
        self._recipe, self._folder, self._auditor = recipe, sources.folder, Auditor()
        streams.seed_shared(recipe.load_shift, 0)  # what is drawn on import is then the same in every worker
        before, standard = np.random.get_state(legacy=False), random.getstate()
        with self._auditor.watching(), seeds.shifted_seeds(recipe.load_shift) as own_seeds:
            self._function, kept, self._session = import_function(recipe, sources, resources)
        self._generators = [*kept, *seeds.held_by(self._function, kept)]
        self._given: list[Any] = []  # the latest call's `rng`
        self._has_run = False
        self._libraries = streams.loaded_libraries()
        arguments = _arguments_of(self._function, recipe, sources)
        self._takes_rng = any(argument.name in ("rng", "...") for argument in arguments)
        self._calling = Calling([a for a in arguments if a.name != "rng"], recipe, seeds.drew_since(before))
        reseeded = pickle.dumps(np.random.get_state(legacy=False)) != pickle.dumps(before)
        has_seed = reseeded or bool(own_seeds) or random.getstate() != standard
        self.signature = replace(self._calling.signature, seeded_at_load=has_seed)

    def activity(self) -> Activity:
        return self._auditor.activity()

    def run(self, job: Job) -> Batch:
        collector, entropy = Collector(job, self._recipe, self.signature.vectorised), job.entropy
        inputs = self._inputs(job, collector)
        watching = self._auditor.watching()
        with chdir(self._folder), self._session.applied(), caught_warnings() as warned, watching:
            for call in collector.calls:
                warned.clear()
                outcome = self._call(inputs(call), entropy, call, collector, job)
                if not self._has_run and self._found_generators():
                    warned.clear()
                    outcome = self._call(inputs(call), entropy, call, collector, job)
                self._collect(outcome, call, collector, warned)
                if collector.seconds_left <= 0:
                    break
        return collector.batch()

    def _inputs(self, job: Job, collector: Collector) -> Callable[[int], dict[str, Any]]:
        """What gives each call its arguments. A call that changes a list or an array does not affect the next."""
        vectorised, size, calls = self.signature.vectorised, collector.size, collector.calls
        fixed = self.signature.taken(streams.fixed_inputs(job)) | ({"replicates": size} if vectorised else {})
        copied = [name for name, value in fixed.items() if isinstance(value, list) or values.is_array(value)]
        drawn = self.signature.taken(streams.drawn_inputs(job, calls.start * size, len(calls) * size))
        for name in drawn:
            if values.draws_whole(job.scenario[name]):
                drawn[name] = drawn[name].astype(np.int64)

        def of_call(call: int) -> dict[str, Any]:
            arguments, first = dict(fixed), (call - calls.start) * size
            for name in copied:
                arguments[name] = values.for_python(fixed[name])
            for name, draws in drawn.items():
                arguments[name] = draws[first : first + size].copy() if vectorised else draws[first].item()
            return self._packed(arguments) if self._calling.groups or self._calling.unread else arguments

        return of_call

    def _packed(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Move inputs into the arguments that hold several."""
        arguments = {name: inputs[name] for name in self._calling.loose(list(inputs))}
        for name, group in self._calling.groups.items():
            members = {member: inputs[member] for member in group["members"] if member in inputs}
            arguments[name] = list(members.values()) if group["form"] == "vector" else _Settings(members)
        return arguments | dict.fromkeys(self._calling.unread)

    def _call(
        self, arguments: dict[str, Any], entropy: int, call: int, collector: Collector, job: Job
    ) -> Any:
        """What the function returned, or the exception by which its trial failed."""
        watched = call - collector.calls.start < STATES
        self._given = [streams.generator(entropy, call)] if self._takes_rng else []
        if watched:
            streams.seed_shared(entropy, call, self._generators)
            unused = seeds.next_draws([*self._given, *self._generators])
            for rng in self._given:
                rng.bit_generator.advance(-1)  # which takes that draw back
        if self._given:
            arguments["rng"] = self._given[0]
        streams.seed_shared(entropy, call, self._generators)
        streams.seed_libraries(entropy, call)
        programs = self._auditor.programs
        watch = seeds.SeedWatch() if job.watch_seeds else None
        shifting = seeds.shifted_seeds(job.shift_seeds) if job.shift_seeds else nullcontext(None)
        moved: Sequence[int] | None = ()
        try:
            with watch.watching() if watch else shifting as moved:
                result = self._function(**arguments)
        except SystemExit as error:
            raise Crash(f"The simulator called exit({error.code!r:.200}).", trace_of(error)) from None
        except Exception as error:
            self._auditor.refuse_killed_program()
            started = self._auditor.programs > programs
            if fault := auditing.host_fault(error, lambda name: started and not self._is_input(name)):
                raise fault from None
            return error
        finally:
            collector.shifted |= bool(moved)
        self._auditor.refuse_killed_program()
        if watched:
            state = seeds.digest_of_used(unused, seeds.next_draws([*self._given, *self._generators]))
            collector.note_state(call, state or (watch.state if watch else ""))
        return result

    def _found_generators(self) -> bool:
        """Whether the first call made or imported generators. It is then made again, with those seeded too."""
        found = seeds.held_by(self._function, (*self._generators, *self._given))
        self._generators += found
        self._has_run = True
        return bool(found) or streams.loaded_libraries() != self._libraries

    def _is_input(self, name: str) -> bool:
        """Whether the study has read a file before, so that no program of this replicate was due to write it."""
        known = self._recipe.reads.get(os.path.normpath(name).replace(os.sep, "/"))
        return bool(known and known.sha256)

    def _collect(self, outcome: Any, call: int, collector: Collector, warned: list[str]) -> None:
        if isinstance(outcome, Exception):
            collector.fail(call, message_of(outcome), trace_of(outcome) if collector.wants_trace else "")
        elif self.signature.vectorised:
            collector.add(call, block(outcome, collector.size), warned)
        elif outcome is None:
            collector.fail(call, "The simulator returned None in place of its results.")
        elif type(outcome) is int and outcome == 1 and "p" in self._recipe.expects:  # as from min(1, 2 * p)
            collector.add(call, single(1.0), warned)
        else:
            collector.add(call, single(outcome), warned)


class _Settings(dict[str, Any]):
    """Several inputs in one argument, as `settings["n"]` or `settings.n`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The study gives no '{name}'.")
        return self[name]
