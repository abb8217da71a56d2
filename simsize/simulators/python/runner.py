"""A simulator that is a Python function, single or vectorised."""

import dis
import inspect
import os
from collections.abc import Callable
from contextlib import ExitStack, chdir, nullcontext
from types import FunctionType
from typing import Any

import numpy as np

from simsize.simulators import streams
from simsize.simulators.base import Activity, Crash, Recipe, Reference, Signature
from simsize.simulators.batch import STATES, Collector, caught_warnings, message_of, trace_of
from simsize.simulators.fingerprint.sources import Sources
from simsize.simulators.programs import killed_program
from simsize.simulators.python import errors, generators, own_seeds, returned
from simsize.simulators.python.auditing import Auditor
from simsize.simulators.python.loader import import_function
from simsize.spec import values
from simsize.spec.batches import Batch, Job
from simsize.spec.errors import InputError

_NOTHING = "The simulator returned None in place of its results."
_UNWATCHED = nullcontext()
_INTROSPECTION = {"locals", "vars", "eval", "exec", "f_locals"}


class PythonFunction:
    def __init__(self, reference: Reference, recipe: Recipe, sources: Sources, resources: ExitStack) -> None:
        self._recipe, self._folder, self._auditor = recipe, sources.folder, Auditor()
        streams.seed_shared(0, 0)  # whatever is drawn on import is then the same in every worker
        seeded = np.random.get_state(legacy=False)
        with self._auditor.watching():
            self._function, kept, self._session = import_function(recipe, reference, sources, resources)
        self._generators = [*kept, *generators.held_by(self._function, kept)]
        self._given: list[Any] = []  # the latest call's `rng`
        self._has_run = False
        self._libraries = streams.loaded_libraries()
        named, takes_any = _parameters(self._function)
        self._takes_rng = takes_any or "rng" in named
        inputs = {name: needed for name, needed in named.items() if name not in ("rng", "replicates")}
        self.signature = Signature(
            required=tuple(name for name, needed in inputs.items() if needed),
            accepted=None if takes_any and _may_read_kwargs(self._function) else tuple(inputs),
            vectorised="replicates" in named,
            named=tuple(inputs),
            drew_at_load=generators.drew_since(seeded),
        )

    def activity(self) -> Activity:
        return self._auditor.activity()

    def run(self, job: Job) -> Batch:
        collector, entropy = Collector(job, self._recipe, self.signature.vectorised), job.entropy
        inputs = self._inputs(job, collector)
        with (
            chdir(self._folder),
            self._session.applied(),
            caught_warnings() as warned,
            self._auditor.watching(),
        ):
            for call in collector.calls:
                warned.clear()
                outcome = self._call(inputs(call), entropy, call, collector, job)
                if not self._has_run and self._found_generators():
                    warned.clear()
                    outcome = self._call(inputs(call), entropy, call, collector, job)
                self._collect(outcome, call, collector, warned)
                if collector.out_of_time:
                    break
        return collector.batch()

    def _inputs(self, job: Job, collector: Collector) -> Callable[[int], dict[str, Any]]:
        """What gives each call its arguments. A call that changes a list or an array does not affect the next."""
        vectorised, size, calls = self.signature.vectorised, collector.size, collector.calls
        fixed = self.signature.taken(streams.fixed_inputs(job)) | ({"replicates": size} if vectorised else {})
        copied = [name for name, value in fixed.items() if isinstance(value, list) or values.is_array(value)]
        drawn = self.signature.taken(streams.drawn_inputs(job, calls.start * size, len(calls) * size))
        drawn |= {
            name: drawn[name].astype(np.int64) for name in drawn if values.draws_whole(job.scenario[name])
        }

        def of_call(call: int) -> dict[str, Any]:
            arguments, first = dict(fixed), (call - calls.start) * size
            for name in copied:
                arguments[name] = values.for_python(fixed[name])
            for name, draws in drawn.items():
                arguments[name] = draws[first : first + size].copy() if vectorised else draws[first].item()
            return arguments

        return of_call

    def _call(
        self, arguments: dict[str, Any], entropy: int, call: int, collector: Collector, job: Job
    ) -> Any:
        """What the function returned, or the exception by which its trial failed."""
        watched = call - collector.calls.start < STATES
        unused = generators.next_draws(self._seeded(entropy, call)) if watched else []
        seeded = self._seeded(entropy, call)
        if self._given:
            arguments["rng"] = self._given[0]
        programs = self._auditor.programs
        seeds = own_seeds.SeedWatch() if job.watch_seeds else None
        shifted = own_seeds.shifted(job.shift_seeds, collector.note_shift) if job.shift_seeds else _UNWATCHED
        try:
            with seeds.watching() if seeds else shifted:
                result = self._function(**arguments)
        except SystemExit as error:
            raise Crash(f"The simulator called exit({error.code!r:.200}).", trace_of(error)) from None
        except Exception as error:
            self._refuse_killed_program()
            started = self._auditor.programs > programs
            if fault := errors.host_fault(error, lambda name: self._is_output(name, started)):
                raise fault from None
            return error
        self._refuse_killed_program()
        if watched:
            after = generators.next_draws(seeded)
            collector.note_state(
                call, generators.digest_of_used(unused, after) or (seeds.state if seeds else "")
            )
        return result

    def _refuse_killed_program(self) -> None:
        """Whatever the call made of that, it says nothing about the trial."""
        if status := self._auditor.status_of_killed_program():
            raise killed_program(status) from None

    def _seeded(self, entropy: int, call: int) -> list[Any]:
        """Seed all generators for a call, and give those that are not global."""
        self._given = [streams.generator(entropy, call)] if self._takes_rng else []
        streams.seed_shared(entropy, call, self._generators)
        streams.seed_libraries(entropy, call)
        return self._given + self._generators

    def _found_generators(self) -> bool:
        """Whether the first call made or imported generators. It is then made again, with those seeded too."""
        found = generators.held_by(self._function, (*self._generators, *self._given))
        self._generators += found
        self._has_run = True
        return bool(found) or streams.loaded_libraries() != self._libraries

    def _is_output(self, name: str, started_program: bool) -> bool:
        """Whether a file that is missing may be one that a program of this replicate failed to write."""
        known = self._recipe.reads.get(os.path.normpath(name).replace(os.sep, "/"))
        return started_program and not (known and known.sha256)

    def _collect(self, outcome: Any, call: int, collector: Collector, warned: list[str]) -> None:
        if isinstance(outcome, Exception):
            collector.fail(call, message_of(outcome), trace_of(outcome) if collector.wants_trace else "")
        elif self.signature.vectorised:
            collector.add(call, returned.block(outcome, collector.size), warned)
        elif outcome is None:
            collector.fail(call, _NOTHING)
        else:
            collector.add(call, returned.single(outcome), warned)


def _parameters(function: Callable[..., Any]) -> tuple[dict[str, bool], bool]:
    """Whether each named parameter needs a value, and whether the function takes any other."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError("The simulator's parameters cannot be read. Wrap it in a plain function.") from None
    for p in parameters:
        if p.kind is p.POSITIONAL_ONLY and p.default is p.empty:
            raise InputError(f"The simulator takes '{p.name}' only by position. Remove the / from its def.")
    named = {
        p.name: p.default is p.empty
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    return named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def _may_read_kwargs(function: Callable[..., Any]) -> bool:
    """False only when a plain function's body never mentions its `**kwargs`, nor looks at its own variables."""
    if not isinstance(function, FunctionType) or hasattr(function, "__wrapped__"):
        return True
    code = function.__code__
    name = inspect.getargs(code).varkw
    if name is None or name in code.co_cellvars or _INTROSPECTION & {*code.co_names}:
        return True
    steps = (step for step in dis.get_instructions(code) if "FAST" in step.opname)
    return any(name in (step.argval if isinstance(step.argval, tuple) else (step.argval,)) for step in steps)
