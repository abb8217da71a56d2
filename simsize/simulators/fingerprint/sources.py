"""The local files that make up a simulator."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from simsize.simulators.base import Reference
from simsize.simulators.fingerprint import import_scan
from simsize.spec import limits
from simsize.spec.errors import InputError, suggest

SOURCE_BYTES = 1_000_000  # a larger file is hashed, but neither searched nor kept as text

# How each language runs another file. The group holds the path; in R, the call's arguments.
_INCLUDES = {
    ".r": re.compile(r"\b(?:source|sourceCpp|dget)\s*\(((?:[^()]|\([^()]{0,500}\)){1,500})"),
    ".do": re.compile(r'^[ \t]*(?:qui\w*[ \t]+)?(?:do|run|include)[ \t]+("[^"\n]+"|[^\s,]+)', re.MULTILINE),
    ".sas": re.compile(r"""%inc(?:lude)?\s+("[^"\n]+"|'[^'\n]+')""", re.IGNORECASE),
    ".jl": re.compile(r'\binclude\(\s*("[^"\n]+")'),
}
_QUOTED = re.compile(r""""([^"\n]*)"|'([^'\n]*)'""")
_R_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)


def is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 - unlike Path.is_file, it takes any text that is no path


class Sources:
    """Files by name: the path from the study's folder, or an absolute one that the user wrote.

    A package from elsewhere on `sys.path` is named as if it lay in the folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = Path(os.path.normpath(folder.absolute()))
        self.paths: dict[str, Path] = {}
        self.roots = [self.folder]
        self.ready_made = False  # whether it is one of simsize.calibration's simulators
        self._packages: dict[str, Path] = {}  # the root of each such package
        self._unread: list[Path] = []

    def add_file(self, written: str | Path) -> Path:
        path = Path(os.path.normpath(self.folder / written))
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
        if not any(import_scan.module_files(module, root) for root in self.roots):
            root = import_scan.root_of(package)
            if root is None or (not installed and import_scan.is_installed(root / package / "__init__.py")):
                return False
            self._packages[package] = root
        self._import(module)
        return True

    def add_listed(self, entry: str) -> None:
        """An entry of `files`: a file, a folder or a pattern."""
        entry = entry.replace("\\", "/")
        path = self.folder / entry
        if path.is_dir():
            found = [file for file in path.rglob("*") if not _is_clutter(file.relative_to(path))]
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
        """Every file that was added, and all that those import or include, in the order of their names."""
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
            for path in import_scan.module_files(module, root):
                # The text of simsize does not count, so that an upgrade changes no simulator.
                parts = path.relative_to(root).parts
                if parts[0] != "simsize":
                    self._add(path, self._name(path))
                elif parts[1] in ("calibration", "calibration.py"):
                    self.ready_made = True

    def _follow_imports(self, path: Path) -> None:
        nodes = import_scan.parse(path.read_bytes())
        self.roots += [
            root for root in import_scan.added_roots(nodes, path, self.folder) if root not in self.roots
        ]
        for dots, module in import_scan.imported(nodes):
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
                    self.add_file(written if absolute else self._name(Path(os.path.normpath(base / written))))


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


def _is_clutter(path: Path) -> bool:
    return any(part.startswith(".") or part == "__pycache__" for part in path.parts)


def sources_of(reference: Reference, folder: Path) -> Sources:
    """The files that a simulator's fingerprint covers."""
    sources = Sources(folder)
    if reference.kind == "file":
        path = sources.folder / reference.target
        if not is_file(path):
            nearby = [file.name for file in path.parent.glob("*") if file.suffix.lower() in (".py", ".r")]
            remedy = (
                suggest(path.name, sorted(nearby)[:20]) if nearby else "Its path starts at the study file."
            )
            raise InputError(f"simulator: there is no file {path}. {remedy}")
        sources.add_script(reference.target)
    elif (
        reference.kind == "module" and "." in reference.target and is_file(sources.folder / reference.target)
    ):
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
        if is_file(sources.folder / word) and (
            word == argument or not word.startswith("/") or "=" in argument
        ):
            sources.add_script(word)
