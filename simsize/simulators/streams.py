"""Random numbers that depend only on a job's entropy and an index. Changing any of this changes results."""

import functools
import random
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simsize.evidence.batches import Job
from simsize.question.expressions import Floats
from simsize.question.values import digest, is_drawn

SEEDS = 2**31 - 2  # R, Stata and SAS all accept 1 to this
_MASK = 2**31 - 1
_MULTIPLIERS = (0x7FEB352D, 0x046CA68B, 0x21F0AAAD, 0x735A2D97)  # odd, so each step can be undone
_SIMULATOR, _SCENARIO, _SHARED, _LIBRARY = range(4)  # substreams
_DRAWS_AT_ONCE = 1024


def seed_of(job_entropy: int, index: int) -> int:
    """The seed that R or a command gets for a replicate or a block, from 1 to `SEEDS`.

    It is a permutation keyed by the entropy, so no two of a stream's first `SEEDS` indices share a seed.
    """
    value = index % SEEDS
    while True:
        key = job_entropy
        for multiplier in _MULTIPLIERS:
            value = (value + (key & _MASK)) * multiplier & _MASK
            value ^= value >> 15
            key >>= 31
        if value < SEEDS:  # the two values past the range are permuted again
            return value + 1


def generator(entropy: int, index: int) -> np.random.Generator:
    """The `rng` of a replicate or a block."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(_SIMULATOR, index)))


def seed_shared(entropy: int, index: int, generators: Sequence[Any] = ()) -> None:
    """Seed what a simulator might use in place of `rng`: the global generators, and its own."""
    random.seed(index << 128 | entropy)
    np.random.seed(seed_of(entropy, index))
    for position, shared in enumerate(generators):
        sequence = np.random.SeedSequence(entropy, spawn_key=(_SHARED, index, position))
        if isinstance(shared, np.random.Generator):
            shared.bit_generator.state = type(shared.bit_generator)(sequence).state
        elif isinstance(shared, np.random.RandomState):
            shared.seed(sequence.generate_state(4))
        else:
            shared.seed(sequence.generate_state(4).tobytes())


def loaded_libraries() -> list[str]:
    """Those of the libraries with a global generator of their own that have been imported."""
    return [name for name in ("numba", "torch") if name in sys.modules]


def seed_libraries(entropy: int, index: int) -> None:
    """Seed their generators. After a seed at import, every process would otherwise repeat one stream."""
    if libraries := loaded_libraries():
        seeds = np.random.SeedSequence(entropy, spawn_key=(_LIBRARY, index)).generate_state(3).tolist()
        if "numba" in libraries:
            _numba_seeder()(seeds[0], seeds[1])
        if "torch" in libraries:
            sys.modules["torch"].default_generator.manual_seed(seeds[2])


@functools.cache
def _numba_seeder() -> Callable[[int, int], None]:
    """Numba's two generators can be seeded only from compiled code."""

    def seed(for_numpy: int, for_random: int) -> None:
        np.random.seed(for_numpy)
        random.seed(for_random)

    numba = sys.modules["numba"]
    if numba.config.DISABLE_JIT:  # it then uses Python's own
        return lambda *seeds: None
    return numba.njit("void(uint32, uint32)")(seed)  # type: ignore[no-any-return]


def is_generator(value: object) -> bool:
    return issubclass(type(value), np.random.Generator | np.random.RandomState | random.Random)


def fixed_inputs(job: Job) -> dict[str, Any]:
    """The design and scenario values that every replicate shares."""
    values = {**job.design, **job.scenario, **job.altered}
    left_out = {name for name, value in job.altered.items() if value is None}
    return {name: v for name, v in values.items() if not is_drawn(v) and name not in left_out}


def drawn_inputs(job: Job, start: int, count: int) -> dict[str, Floats]:
    """The scenario's distributions, drawn for `count` replicates from `start` on. Shapes (count,).

    A replicate's draws are the same in any language and for any block size.
    """
    uncertain = {name: v for name, v in job.scenario.items() if is_drawn(v) and name not in job.altered}
    if not uncertain:
        return {}
    from simsize.question.distributions import draw

    entropy = job.entropy
    first, offset = divmod(start, _DRAWS_AT_ONCE)
    chunks = range(first, (start + count - 1) // _DRAWS_AT_ONCE + 1)
    drawn = {}
    for name, distribution in uncertain.items():
        key = (_SCENARIO, int(digest(name)[:16], 16))
        seeds = (np.random.SeedSequence(entropy, spawn_key=(*key, chunk)) for chunk in chunks)
        parts = [draw(distribution, np.random.default_rng(seed), _DRAWS_AT_ONCE) for seed in seeds]
        drawn[name] = np.concatenate(parts)[offset : offset + count].astype(float)
    return drawn
