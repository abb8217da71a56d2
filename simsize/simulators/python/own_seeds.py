"""Seeing and shifting the seeds of the generators that a Python simulator makes for itself."""

import abc
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np
from numpy.random import _generator, mtrand
from numpy.random.bit_generator import ISeedSequence

from simsize.spec.batches import NO_SEED, OWN_SEED, digest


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
        if event != "call":
            return
        if frame.f_code is random.Random.seed.__code__:
            self._note(frame.f_locals["a"])
        # NumPy's generators are compiled, and this check of their seed is all that a profiler sees of them.
        elif (
            frame.f_code is abc.ABCMeta.__instancecheck__.__code__ and frame.f_locals["cls"] is ISeedSequence
        ):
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


@contextmanager
def shifted(shift: int, on_shift: Callable[[], None]) -> Iterator[None]:
    """Add to each integer seed given to `default_rng`, `RandomState`, `np.random.seed` or `random.Random`."""

    def moved(seed: Any, is_new: bool = False) -> Any:
        if not isinstance(seed, int | np.integer):
            return seed
        on_shift()
        return (int(seed) + shift) % 2**32

    seed_standard = random.Random.seed
    with (
        _legacy_seeds_through(moved),
        _replaced(_generator, "PCG64", lambda seed=None: np.random.PCG64(moved(seed))),
        _replaced(
            random.Random, "seed", lambda self, a=None, version=2: seed_standard(self, moved(a), version)
        ),
    ):
        yield


@contextmanager
def _legacy_seeds_through(change: Callable[[Any, bool], Any]) -> Iterator[None]:
    """Pass the seeds of `np.random.seed` and of each new `RandomState` (the second argument) through `change`."""
    real: Any = np.random.MT19937
    seed_global, active = np.random.seed, True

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

    with (
        _replaced(mtrand, "_MT19937", MT19937),
        _replaced(np.random, "seed", lambda seed=None: seed_global(change(seed, False) if active else seed)),
    ):
        try:
            yield
        finally:
            active = False  # the simulator may have kept either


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
