"""A function from a script or a notebook, packed for processes that cannot import it.

The package is four pickles in a row: the files that the function imports when it runs, the function, the
random generators inside it, and its session.
"""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from simsize.simulators import streams
from simsize.simulators.base import Identity, Recipe
from simsize.simulators.batch import message_of
from simsize.simulators.fingerprint.contents import read_file
from simsize.simulators.fingerprint.function_hash import CACHED, Hasher, is_users
from simsize.simulators.fingerprint.sources import Sources
from simsize.simulators.python import session
from simsize.spec.batches import digest
from simsize.spec.errors import InputError


def from_function(function: Callable[..., Any], folder: Path, strings: Iterable[str] = ()) -> Recipe:
    """The recipe for a callable as it is now, with the values that its globals have now.

    `strings` are those among the study's values, which may be formulas that name further globals.
    """
    if not callable(function):
        raise InputError(f'simulator is a {type(function).__name__}. Give a function, or "file.py:function".')
    if "rpytools.call" in (type(function).__module__, getattr(function, "__module__", "")):
        raise InputError(
            "simulator is an R function, which worker processes cannot receive from this session. Save it in a "
            'file with the library() calls and helpers that it needs, and give simulator = "trial.R:simulate".'
        )
    label = _label(function)
    hasher, sources = Hasher(), Sources(folder)
    try:
        hashed = hasher.hash(function).hex()
        for module in sorted(hasher.imports):
            sources.add_module(module)
        paths = sources.complete()
        around, modules, beside = session.capture(hasher, strings)
        files = {name: path.read_bytes() for name, path in paths.items()}
        pickled = _pack(files, function, around, hasher.modules | modules)
    except session.UNSENDABLE as error:
        raise InputError(
            f"{label} uses something that cannot be sent to a worker process ({message_of(error)}). "
            'Create it inside the function, or name the simulator as "file.py:function".'
        ) from None
    read = {name: read_file(path) for name, path in paths.items()}
    hashes = {name: file.sha256 for name, file in read.items()}
    texts = hasher.sources | {name: file.shown for name, file in read.items()}
    identity = Identity(digest(hashed, hashes), texts, beside)
    return Recipe(label, sources.folder, pickled=pickled, identity=identity)


def modules_in(pickled: bytes) -> dict[str, bytes]:
    return pickle.loads(pickled)  # type: ignore[no-any-return]


def function_in(pickled: bytes) -> tuple[Callable[..., Any], list[Any], session.Session]:
    file = io.BytesIO(pickled)
    pickle.load(file)
    unpickler = pickle.Unpickler(file)
    function, generators, around = unpickler.load(), unpickler.load(), unpickler.load()
    around.restore_globals()
    return function, generators, around


def _label(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return f"<function {getattr(function, '__name__', type(function).__name__).strip('<>')}>"


def _cache_again(settings: dict[str, Any], function: Callable[..., Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _pack(
    files: dict[str, bytes], function: Callable[..., Any], around: session.Session, modules: set[str]
) -> bytes:
    import cloudpickle

    generators: list[Any] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if streams.is_generator(value):
                generators.append(value)
            elif isinstance(value, CACHED) and is_users(value.__module__):  # these pickle only by name
                return _cache_again, (value.cache_parameters(), value.__wrapped__)
            elif isinstance(value, functools.cached_property):  # holds a lock in Python 3.11
                return functools.cached_property, (value.func,), {"attrname": value.attrname}
            return super().reducer_override(value)

    names = modules - cloudpickle.list_registry_pickle_by_value()
    by_value = [
        sys.modules[name] for name in names if name in sys.modules and sys.modules[name].__name__ == name
    ]
    file = io.BytesIO()
    pickle.dump(files, file)
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler = Pickler(file)
        pickler.dump(function)
        pickler.dump(list(generators))
        pickler.dump(around)
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()
