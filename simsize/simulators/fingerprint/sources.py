"""The local files that make up a simulator: finding them without running it, hashing them, and noticing a change."""

import ast
import hashlib
import importlib.util
import os
import re
import site
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.evidence.batches import FileRead
from simsize.files.kept_text import is_code
from simsize.simulators.base import Recipe, reference_of

_PACKAGES = {"site-packages", "dist-packages"}


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [site.getusersitepackages(), str(Path(__file__).parents[2])]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


@lru_cache(maxsize=4096)
def is_installed(path: str | Path) -> bool:
    """Whether a file belongs to Python, an installed package or simsize, and so is not the user's."""
    real = os.path.realpath(path)
    return real.startswith(_library_folders()) or not _PACKAGES.isdisjoint(real.split(os.sep))  # noqa: PTH206


def is_users(module: str | None) -> bool:
    """Whether a module is the user's own, which a worker cannot be trusted to import unchanged."""
    if module not in sys.modules or module in ("__main__", "__mp_main__"):
        return True
    names = vars(sys.modules[module])
    file = names.get("__file__") or next(iter(names.get("__path__", ())), None)
    return file is not None and not is_installed(file)


def root_of(package: str) -> Path | None:
    """The folder from which this interpreter would import a top-level module or package."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations))).parent
    return Path(spec.origin).parent if spec and spec.has_location and spec.origin else None


def module_files(module: str, root: Path) -> list[Path]:
    """The source files under `root` that importing a dotted name runs: each package's, then the module's."""
    found = []
    for part in module.split("."):
        if (root / part / "__init__.py").is_file():
            found.append(root / part / "__init__.py")
        elif (root / f"{part}.py").is_file():
            return [*found, root / f"{part}.py"]
        root = root / part
    return found


def parse(data: bytes) -> list[ast.AST]:
    """Every node of a file. One that does not parse has none: loading it reports the error."""
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, ValueError, RecursionError):
        return list(ast.walk(ast.parse(data)))
    return []


def imported(nodes: Sequence[ast.AST]) -> Iterator[tuple[int, str]]:
    """The dotted names that may be imported, each with its number of leading dots."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                name = "__init__" if alias.name == "*" else alias.name
                yield node.level, f"{node.module}.{name}" if node.module else name
        elif _calls(node, ("import_module", "__import__")):
            yield from ((0, name) for name in _texts(node) if name.replace(".", "_").isidentifier())


def added_roots(nodes: Sequence[ast.AST], file: Path, folder: Path) -> Iterator[Path]:
    """Folders that a file may put on `sys.path`. Too many do no harm, as only imported names are sought."""
    for node in nodes:
        if _calls(node, ("insert", "append")) and ast.unparse(node).startswith("sys.path."):
            for base in (folder, file.parent, file.parent / ".."):
                yield normal(base.joinpath(*_texts(node)))


def _calls(node: ast.AST, names: tuple[str, ...]) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "attr", getattr(node.func, "id", "")) in names


def _texts(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    for child in ast.iter_child_nodes(node):
        yield from _texts(child)


SOURCE_BYTES = 1_000_000  # a larger file is hashed, but neither searched nor kept as text

# How each language runs another file. The group holds the path; in R, the call's arguments.
_INCLUDES = {
    ".r": re.compile(r"\b(?:source|sourceCpp|dget)\s*\(((?:[^()]|\([^()]{0,500}\)){1,500})"),
    ".do": re.compile(r'^[ \t]*(?:qui\w*[ \t]+)?(?:do|run|include)[ \t]+("[^"\n]+"|[^\s,]+)', re.MULTILINE),
    ".sas": re.compile(r"""%inc(?:lude)?\s+("[^"\n]+"|'[^'\n]+')""", re.IGNORECASE),
    ".jl": re.compile(r'\binclude\(\s*("[^"\n]+")'),
}
_QUOTED = re.compile(r""""([^"\n]*)"|'([^'\n]*)'""")
_CLUTTER = re.compile(r"(^|/)(\.|__pycache__(/|$))")
_R_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)


def normal(path: Path) -> Path:
    """The path without any `..` inside it. Links are not followed."""
    return Path(os.path.normpath(path))


def is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 - unlike Path.is_file, it takes any text that is no path


class Sources:
    """Files by name: the path from the study's folder, or an absolute one that the user wrote.

    A package from elsewhere on `sys.path` is named as if it lay in the folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = normal(folder.absolute())
        self.paths: dict[str, Path] = {}
        self.roots = [self.folder]
        self.ready_made = False  # whether it is one of simsize.calibration's simulators
        self._packages: dict[str, Path] = {}  # the root of each such package
        self._unread: list[Path] = []

    def add_file(self, written: str | Path) -> Path:
        path = normal(self.folder / written)
        absolute = Path(written).is_absolute() and not path.is_relative_to(self.folder)
        self._add(path, path.as_posix() if absolute else self._name(path))
        return path

    def add_script(self, written: str) -> None:
        """A file that is run, and so can import its neighbours."""
        path = self.add_file(written)
        if path.suffix.lower() == ".py" and path.parent not in self.roots:
            self.roots.insert(0, path.parent)

    def add_module(self, module: str, installed: bool = False) -> bool:
        """Add a module from the folder or else from `sys.path`, and say whether it was found."""
        package = module.partition(".")[0]
        if not any(module_files(module, root) for root in self.roots):
            root = root_of(package)
            if root is None or (not installed and is_installed(root / package / "__init__.py")):
                return False
            self._packages[package] = root
        self._import(module)
        return True

    def add_listed(self, entry: str) -> None:
        """An entry of `files`: a file, a folder or a pattern."""
        entry = entry.replace("\\", "/")
        path = self.folder / entry
        if path.is_dir():
            found = [f for f in path.rglob("*") if not _CLUTTER.search(f.relative_to(path).as_posix())]
        elif is_file(path) or Path(entry).is_absolute():
            found = [path]
        else:
            found = list(self.folder.glob(entry))
        found = sorted(filter(is_file, found))
        if not found:
            raise InputError(f"files lists '{entry}', but {self.folder} has no such file. Check the path.")
        for file in found:
            self.add_file(file if Path(entry).is_absolute() else os.path.relpath(file, self.folder))

    def complete(self) -> dict[str, Path]:
        """Add all that the files import or include, and give every file, in the order of their names."""
        while self._unread:
            path = self._unread.pop()
            suffix = path.suffix.lower()
            if suffix == ".py":
                self._follow_imports(path)
            elif suffix in _INCLUDES and path.stat().st_size <= SOURCE_BYTES:
                self._follow_includes(path)
        return dict(sorted(self.paths.items()))

    def _name(self, path: Path) -> str:
        for package, root in self._packages.items():
            if path.is_relative_to(root / package) or path == root / f"{package}.py":
                return path.relative_to(root).as_posix()
        if path.drive != self.folder.drive:
            return path.as_posix()
        return Path(os.path.relpath(path, self.folder)).as_posix()

    def _add(self, path: Path, name: str) -> None:
        if name not in self.paths:
            limits.at_most(len(self.paths) + 1, limits.SIMULATOR_FILES, "Files of the simulator")
            if not os.access(path, os.R_OK):
                raise InputError(f"Cannot read {path}. Check its permissions.")
            self.paths[name] = path
            self._unread.append(path)

    def _import(self, module: str, roots: list[Path] | None = None) -> None:
        elsewhere = self._packages.get(module.partition(".")[0])
        for root in roots or [*self.roots, *([elsewhere] if elsewhere else [])]:
            for path in module_files(module, root):
                # The text of simsize does not count, so that an upgrade changes no simulator.
                parts = path.relative_to(root).parts
                if parts[0] != "simsize":
                    self._add(path, self._name(path))
                elif parts[1] in ("calibration", "calibration.py"):
                    self.ready_made = True

    def _follow_imports(self, path: Path) -> None:
        nodes = parse(path.read_bytes())
        self.roots += [root for root in added_roots(nodes, path, self.folder) if root not in self.roots]
        for dots, module in imported(nodes):
            if not dots:
                self._import(module)
            elif dots <= len(path.parents):
                self._import(module, [path.parents[dots - 1]])
                self._import("__init__", [path.parents[dots - 1]])

    def _follow_includes(self, path: Path) -> None:
        for written in _included(path):
            for base in (self.folder, path.parent):
                if is_file(base / written):
                    absolute = Path(written).is_absolute()
                    self.add_file(written if absolute else self._name(normal(base / written)))


def _included(path: Path) -> Iterator[str]:
    suffix = path.suffix.lower()
    text = path.read_bytes().decode(errors="replace").replace("\\\\", "/").replace("\\", "/")
    for argument in _INCLUDES[suffix].findall(_R_COMMENT.sub("", text) if suffix == ".r" else text):
        parts = [double or single for double, single in _QUOTED.findall(argument)] or [argument]
        # The path may be built by file.path("R", "fit.R"), and other texts may follow it.
        for end in range(1, len(parts) + 1):
            yield from ("/".join(parts[:end]), "".join(parts[:end]), parts[end - 1].lstrip("/"))
        if suffix == ".do":
            yield f"{parts[0]}.do"


def sources_of(recipe: Recipe, folder: Path) -> Sources:
    """The files that a simulator's fingerprint covers."""
    reference, sources = reference_of(recipe), Sources(folder)
    path = sources.folder / reference.target
    if reference.kind == "file":
        if not is_file(path):
            nearby = sorted(f.name for f in path.parent.glob("*") if f.suffix.lower() in (".py", ".r"))
            remedy = suggest(path.name, nearby[:20]) if nearby else "Its path starts at the study file."
            raise InputError(f"simulator: there is no file {path}. {remedy}")
        sources.add_script(reference.target)
    elif reference.kind == "module" and "." in reference.target and is_file(path):
        raise InputError(
            f"simulator: {reference.target} is neither a .py nor an .R file. "
            "Run other programs with simulator = { command = [...] }."
        )
    elif reference.kind == "module" and not sources.add_module(reference.target, installed=True):
        raise InputError(
            f"simulator: there is no module '{reference.target}' in {sources.folder} or among the installed "
            'packages. Install it, or name a file, as in "trial.py:simulate".'
        )
    for position, argument in enumerate(reference.command):
        _add_argument(sources, argument, reference.command[position - 1] if position else None)
    for entry in reference.files:
        sources.add_listed(entry)
    sources.complete()
    return sources


def _add_argument(sources: Sources, argument: str, previous: str | None) -> None:
    """The file in `trial.R`, `--file=trial.R`, `do trial`, `-m trial` or `-e "source('trial.R')"`."""
    if previous is None and Path(argument).is_absolute():
        path = Path(argument)
        if not path.is_relative_to(sources.folder) or (path.parents[1] / "pyvenv.cfg").exists():
            return  # an installed program, which may differ between hosts
    if previous == "-m" and argument.replace(".", "_").isidentifier():
        sources.add_module(f"{argument}.__main__")
    words = [argument, argument.partition("=")[2], *re.split(r"""[\s"'(),;=]+""", argument)]
    for word in [*words, f"{argument}.do"] if previous == "do" else words:
        may_be_path = word == argument or not word.startswith("/") or "=" in argument
        if may_be_path and is_file(sources.folder / word):
            sources.add_script(word)


def read_file(path: Path) -> FileRead:
    """A file's size and hash, with LF for CRLF unless it is binary, and its text if it is code and not large."""
    hasher, size = hashlib.sha256(), 0
    with path.open("rb") as file:
        chunk = head = file.read(SOURCE_BYTES + 1)
        binary = b"\0" in head or head.startswith(b"\x1f\x8b")
        while chunk:
            while chunk.endswith(b"\r") and (following := file.read(1)):  # so that no CRLF is cut
                chunk += following
            chunk = chunk if binary else chunk.replace(b"\r\n", b"\n")
            hasher.update(chunk)
            size += len(chunk)
            chunk = file.read(SOURCE_BYTES)
    text = head.decode("utf-8-sig", errors="replace").replace("\r\n", "\n")
    kept = not binary and len(head) <= SOURCE_BYTES and is_code(path.name, text)
    return FileRead(size, hasher.hexdigest(), text if kept else None)
