"""A Python simulator's own generators: those that it keeps between calls, and the seeds of those that it makes."""

import _random
import abc
import gc
import hashlib
import pickle
import random
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numpy.random import _generator, mtrand
from numpy.random.bit_generator import ISeedSequence

from simsize.evidence.batches import NO_SEED, OWN_SEED
from simsize.question.values import digest
from simsize.simulators import streams
from simsize.simulators.fingerprint.sources import is_users

_MOST_OBJECTS = 50_000  # that one search looks into
_WORDS_AT_LOAD = 2_000_000  # of NumPy's global stream, among which a draw at load time is sought
_INSTANCE_CHECK = abc.ABCMeta.__instancecheck__.__code__
_NOT_ENTERED = (str, bytes, int, float, set, frozenset, FrameType)  # a set's order differs between processes


def held_by(function: Any, known: Sequence[Any]) -> list[Any]:
    """Further generators within a callable's reach: in its objects, closures, defaults and modules.

    The order is the same in every process. The global generators are left out, being seeded in their own way.
    """
    shared = (np.random.mtrand._rand, random._inst)
    seen = {id(value): value for value in (*known, *shared, function)}
    found, waiting = [], deque([function])
    while waiting and len(seen) < _MOST_OBJECTS:
        for value in _parts(waiting.popleft()):
            if id(value) not in seen and not issubclass(type(value), _NOT_ENTERED):
                seen[id(value)] = value
                if not streams.is_generator(value):
                    waiting.append(value)
                elif type(value) is not random.SystemRandom:
                    found.append(value)
    return found


def _parts(value: Any) -> Iterable[Any]:
    kind = type(value)
    if kind is FunctionType:
        scope = _variables(value.__globals__) if is_users(value.__globals__.get("__name__")) else ()
        return [value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value), *scope]
    if issubclass(kind, ModuleType):
        return _variables(vars(value)) if kind is ModuleType and is_users(value.__name__) else ()
    if issubclass(kind, type):
        return [*_variables(vars(value)), *value.__bases__] if is_users(value.__module__) else ()
    return gc.get_referents(value)


def _variables(scope: Any) -> list[Any]:
    return [v for name, v in scope.items() if not name.startswith("__") or type(v) is FunctionType]


def next_draws(generators: Iterable[Any]) -> list[float]:
    """A draw from each global generator and each of those given. It tells their states far quicker than a copy."""
    return [generator.random() for generator in (random, np.random, *generators)]


def digest_of_used(unused: Sequence[float], after: Sequence[float]) -> str:
    """A digest of the states that a call changed, or an empty string if it changed none."""
    changed = [new for old, new in zip(unused, after, strict=True) if new != old]
    return hashlib.blake2b(repr(changed).encode(), digest_size=12).hexdigest() if changed else ""


def drew_since(seeded: Any) -> bool:
    """Whether NumPy's global generator has moved on from a state, and not merely been seeded again."""
    now: Any = np.random.get_state(legacy=False)
    if pickle.dumps(now) == pickle.dumps(seeded) or now["bit_generator"] != "MT19937":
        return False
    earlier, later = np.random.MT19937(0), np.random.MT19937(0)
    earlier.state, later.state = seeded, now
    words, following = earlier.random_raw(_WORDS_AT_LOAD), later.random_raw(2)
    return bool(np.any((words[:-1] == following[0]) & (words[1:] == following[1])))


class SeedWatch:
    """Sees the seeds that code uses inside `watching`. That slows the code down."""

    def __init__(self) -> None:
        self._seeds: list[str] = []
        self._unseeded = 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = sys.getprofile()
        with _legacy_seeds_through(self._note_legacy):
            sys.setprofile(self._profile)
            try:
                yield
            finally:
                sys.setprofile(before)

    @property
    def state(self) -> str:
        """NO_SEED if a generator had none, or else OWN_SEED with a digest of the seeds. Empty without a generator."""
        if self._unseeded > 0:
            return NO_SEED
        return f"{OWN_SEED}:{digest(self._seeds)[:24]}" if self._seeds else ""

    def _profile(self, frame: FrameType, event: str, result: Any) -> None:
        if event == "call" and frame.f_code is random.Random.seed.__code__:
            self._note(frame.f_locals["a"])
        # NumPy's generators are compiled, and this check of their seed is all that a profiler sees of them.
        elif event == "call" and frame.f_code is _INSTANCE_CHECK and frame.f_locals["cls"] is ISeedSequence:
            self._note(frame.f_locals["instance"])

    def _note(self, seed: Any) -> None:
        if seed is None:
            self._unseeded += 1
        else:
            self._seeds.append(repr(seed))

    def _note_legacy(self, seed: Any, is_new: bool) -> Any:
        self._unseeded -= is_new  # a RandomState is made without a seed, and then given one
        self._note(seed)
        return seed


def _scipy_is_loading() -> bool:
    """As it loads, scipy.stats seeds the examples of its docstrings, which no trial can depend on."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "<module>":
            return str(frame.f_globals.get("__name__")).startswith("scipy.")
    return False


@contextmanager
def shifted_seeds(shift: int) -> Iterator[list[int]]:
    """Add to each integer seed given to `default_rng`, `RandomState`, `random.Random` or either global `seed`.

    It lists those seeds, which is all that it does with a shift of 0.
    """
    seeds: list[int] = []

    def moved(seed: Any, is_new: bool = False) -> Any:
        if not isinstance(seed, int | np.integer) or _scipy_is_loading():
            return seed
        seeds.append(int(seed))
        return (int(seed) + shift) % 2**32 if shift else seed

    class Core(_random.Random):
        def seed(self, seed: Any = None) -> None:
            super().seed(moved(seed))

    class Global(random.Random, Core):
        """`random.seed` is bound already, but ends by calling the next class's `seed`."""

    standard = random.Random.seed
    with (
        _legacy_seeds_through(moved),
        _replaced(_generator, "PCG64", lambda seed=None: np.random.PCG64(moved(seed))),
        _replaced(random.Random, "seed", lambda self, a=None, version=2: standard(self, moved(a), version)),
        _replaced(random._inst, "__class__", Global),
    ):
        yield seeds


@contextmanager
def _legacy_seeds_through(change: Callable[[Any, bool], Any]) -> Iterator[None]:
    """Pass the seeds of `np.random.seed` and of each new `RandomState` (the second argument) through `change`.

    The function itself is not replaced, since Numba knows it by its identity.
    """
    real: Any = np.random.MT19937
    active = True

    class Transparent(type):
        def __instancecheck__(cls, instance: Any) -> bool:
            return isinstance(instance, real)

    class MT19937(real, metaclass=Transparent):  # type: ignore[misc]  # a saved state holds this name
        is_new = True

        def _legacy_seeding(self, seed: Any) -> None:
            is_new, self.is_new = self.is_new, False
            super()._legacy_seeding(change(seed, is_new) if active else seed)

        def __reduce__(self) -> Any:
            plain = real(0)
            plain.state = self.state
            return plain.__reduce__()

    plain, hooked = mtrand.get_bit_generator(), MT19937(0)
    hooked.is_new = False
    _swap_global(plain, hooked)
    with _replaced(mtrand, "_MT19937", MT19937):
        try:
            yield
        finally:
            active = False  # the simulator may keep a RandomState
            _swap_global(hooked, plain)


def _swap_global(old: Any, new: Any) -> None:
    """Give NumPy's global generator another core, in the same state, unless the simulator has chosen its own."""
    if mtrand.get_bit_generator() is old and isinstance(old, np.random.MT19937):
        state = np.random.get_state()
        mtrand.set_bit_generator(new)
        np.random.set_state(state)


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Replace an attribute for a while. If this version of NumPy lacks it, those seeds go unseen."""
    if not hasattr(owner, name):
        yield
        return
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)
