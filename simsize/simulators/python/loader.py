"""Importing the user's Python function, from exactly the text that its fingerprint covers."""

import importlib
import importlib.util
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from simsize.errors import InputError, suggest
from simsize.question.values import digest
from simsize.simulators import streams
from simsize.simulators.base import Recipe, SimulatorAddress, reference_of
from simsize.simulators.batch import message_of, trace_of
from simsize.simulators.fingerprint.identity import unpacked
from simsize.simulators.fingerprint.reads import FROM_PATH
from simsize.simulators.fingerprint.sources import Sources
from simsize.simulators.programs import variables_set
from simsize.simulators.python import auditing, notebooks
from simsize.simulators.python.notebooks import Session

_LOADING = "SIMSIZE_LOADING"  # an environment variable, so that a process which the import starts sees it too
_AS_SCRIPT = 'Put the part that runs as a script under if __name__ == "__main__":'


class _NestedRun(InputError):
    """A simulator's file ran its own study while it was being imported."""


class _Loader(SourceFileLoader):
    """Compiles the given text. A cached .pyc can be stale after an edit that kept the file's length."""

    def __init__(self, name: str, path: str, data: bytes) -> None:
        super().__init__(name, path)
        self._data = data

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._data, self.path, "exec", dont_inherit=True)


class _Snapshot:
    """Serves local modules as they were at load time, also to an import that runs hours later."""

    def __init__(self, paths: Mapping[str, Path], resources: ExitStack) -> None:
        self._texts = {path: path.read_bytes() for path in paths.values() if path.suffix.lower() == ".py"}
        self._resources = resources
        self.served: list[str] = []
        _insert(sys.meta_path, sys.meta_path.index(PathFinder), self, resources)

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None or Path(spec.origin) not in self._texts:
            return None
        spec.loader = self._loader(name, Path(spec.origin))
        return spec

    def run_file(self, path: Path) -> ModuleType:
        """Run a file as a module, under a name by which a process that it spawns can import it too."""
        name = path.stem
        if name in sys.modules or name in sys.stdlib_module_names or "." in name or path.suffix != ".py":
            name = f"_simsize_simulator_{id(self)}"
            copy = f"__file__ = {str(path)!r}\nexec(compile({self._texts[path]!r}, __file__, 'exec'))\n"
            folder = self._resources.enter_context(unpacked({f"{name}.py": copy.encode()}))
            _insert(sys.path, len(sys.path), str(folder), self._resources)
        spec = importlib.util.spec_from_file_location(name, path, loader=self._loader(name, path))
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def _loader(self, name: str, path: Path) -> _Loader:
        self.served.append(name)
        self._resources.callback(sys.modules.pop, name, None)
        return _Loader(name, str(path), self._texts[path])


def _insert(entries: list[Any], position: int, entry: Any, resources: ExitStack) -> None:
    """Put an entry in one of the import system's lists, for as long as the simulator is loaded."""

    def remove() -> None:
        if entry in entries:
            entries.remove(entry)

    entries.insert(position, entry)
    resources.callback(remove)


def import_function(
    recipe: Recipe, sources: Sources, resources: ExitStack
) -> tuple[Callable[..., Any], list[Any], Session]:
    """The function, the random generators among its globals, and what it took from a script or a notebook."""
    reference, folder = reference_of(recipe), sources.folder
    if not folder.is_dir():
        raise InputError(f"The study's folder {folder} does not exist on this host. Run from a copy of it.")
    file = next(iter(sources.paths.values()), folder)
    roots = [file.parent, folder] if reference.kind == "file" else [folder]
    if recipe.shipped is not None:
        roots.append(folder / FROM_PATH)
    if recipe.pickled is not None and (modules := pickle.loads(recipe.pickled)):
        roots.insert(0, resources.enter_context(unpacked(modules)))
    for root in reversed(roots):
        _insert(sys.path, 0, str(root), resources)
    snapshot = _Snapshot(sources.paths, resources)
    importlib.invalidate_caches()
    marked = variables_set({_LOADING: f"{os.environ.get(_LOADING, '')} {_loading_key(recipe)}"})
    with chdir(folder), marked, _reported(reference.target or str(recipe.reference)):
        if recipe.pickled is not None:
            return notebooks.function_in(recipe.pickled)
        if reference.kind == "module":
            module = importlib.import_module(reference.target)
        elif package := _name_in_package(file, folder):
            module = importlib.import_module(package)
        else:
            module = snapshot.run_file(file)
    local = [module, *(sys.modules[name] for name in snapshot.served if name in sys.modules)]
    generators = {id(v): v for each in local for v in vars(each).values() if streams.is_generator(v)}
    return _function_of(module, reference), list(generators.values()), Session()


def _loading_key(recipe: Recipe) -> str:
    return digest(os.path.realpath(recipe.folder), recipe.reference)[:16]


def refuse_nesting(recipe: Recipe) -> None:
    """Stop a file that runs its own study on import, since each of its workers would start further ones."""
    if _loading_key(recipe) in os.environ.get(_LOADING, ""):
        raise _NestedRun(
            f"The file of {recipe.reference} runs its own study when it is imported, and each worker imports it. "
            + _AS_SCRIPT
        )


def _name_in_package(file: Path, folder: Path) -> str | None:
    """The dotted name of a file in a package under the folder, which its relative imports need."""
    if file.parent == folder or not file.is_relative_to(folder) or not file.with_name("__init__.py").exists():
        return None
    parts = file.relative_to(folder).with_suffix("").parts
    return ".".join(parts) if all(part.isidentifier() for part in parts) else None


@contextmanager
def _reported(place: str) -> Iterator[None]:
    try:
        yield
    except _NestedRun as error:
        raise InputError(str(error)) from None
    except (Exception, SystemExit) as error:
        if fault := auditing.host_fault(error, lambda _: False):
            message = f"Importing {place} failed: {fault.message}"
            raise type(fault)(message, fault.trace, fault.missing) from None
        remedy = _AS_SCRIPT if isinstance(error, SystemExit) else "Fix it and run again."
        cause = message_of(error).rstrip(".")
        if re.search(
            "cannot contain null bytes|^SyntaxError: (.unicode error. 'utf-8'|Non-UTF-8 code)", cause
        ):
            remedy = "Save the file as UTF-8, as Python requires."
        raise InputError(f"Importing {place} failed: {cause}. {remedy}\n{trace_of(error)}".strip()) from None


def _function_of(module: ModuleType, reference: SimulatorAddress) -> Callable[..., Any]:
    found: Any = module
    for name in reference.function.split("."):
        if not hasattr(found, name):
            known = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
            raise InputError(f"{reference.target} has no function '{name}'. {suggest(name, known)}")
        found = getattr(found, name)
    if not callable(found):
        raise InputError(f"'{reference.function}' in {reference.target} is not a function. Name one.")
    return found  # type: ignore[no-any-return]
