"""A simulator's files as a whole: their fingerprint, and carrying them to a host that does not have the folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from simsize import limits
from simsize.evidence.batches import FileRead
from simsize.files.kept_text import is_profile
from simsize.question.values import digest
from simsize.simulators.base import Identity, Recipe, SimulatorAddress, reference_of
from simsize.simulators.fingerprint import reads
from simsize.simulators.fingerprint.sources import is_file, is_installed, normal, sources_of
from simsize.simulators.programs import temporary_folder

# Where a copy of the folder holds the user's R profile.
PERSONAL_PROFILE = f"{reads.FROM_PATH}/personal.Rprofile"


def ship(recipe: Recipe) -> Recipe:
    """The recipe with its files inside it: those that the fingerprint covers, and those that it has read.

    Installed packages and absolute paths must exist on the host.
    """
    if recipe.shipped is not None:
        return recipe
    sources = sources_of(recipe, Path(recipe.folder))
    paths = {
        name: path
        for name, path in sources.paths.items()
        if not Path(name).is_absolute() and (path == sources.folder / name or not is_installed(path))
    }
    packages = {name.split("/")[0] for name in paths}
    names = [name for name, file in recipe.reads.items() if file.sha256]
    for pattern in list(filter(reads.is_pattern, names)):
        names += reads.matches_of(pattern, sources.folder)
    chosen = normal(sources.folder / os.path.expanduser(os.environ.get("R_PROFILE_USER", "")))  # noqa: PTH111
    for name in names:
        path = reads.locate(name, sources.folder)
        if path and (path == chosen or (is_profile(name) and ".Rprofile" not in names)):
            paths[PERSONAL_PROFILE] = path
        if path and reads.is_near(name):
            in_place = path == normal(sources.folder / name) or name.split("/")[0] in packages
            paths[name if in_place else f"{reads.FROM_PATH}/{name}"] = path
    return _with_files(replace(recipe, folder=str(sources.folder), shipped={}), paths)


def ship_missing(recipe: Recipe, missing: str | None) -> Recipe | None:
    """A shipped recipe with one more file, which the simulator asked for. None if there is none to add.

    Only a file in or near the study's folder is sent.
    """
    folder = Path(recipe.folder)
    path = normal(folder / (missing or ""))
    name = reads.name_of(path, folder)
    may_be_sent = reads.is_near(name) and is_file(path) and reads.is_local(path, folder)
    return _with_files(recipe, {name: path}) if may_be_sent and name not in (recipe.shipped or {}) else None


def _with_files(recipe: Recipe, paths: Mapping[str, Path]) -> Recipe:
    shipped = dict(recipe.shipped or {})
    size = sum(map(len, shipped.values())) + sum(path.stat().st_size for path in paths.values())
    limits.at_most(size, limits.SHIPPED_BYTES, "Bytes to send")
    return replace(recipe, shipped=shipped | {name: path.read_bytes() for name, path in paths.items()})


@contextmanager
def unpacked(files: Mapping[str, bytes]) -> Iterator[Path]:
    """A temporary folder that holds the files. It lies deep enough for names that start with `..`."""
    with temporary_folder() as root:
        depth = max((Path(name).parts.count("..") for name in files), default=0)
        folder = Path(root).joinpath(*["_"] * depth)
        folder.mkdir(parents=True, exist_ok=True)
        for name, data in files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            path.chmod(0o700)  # any of them may be a command's program
        yield folder


def folder_of(recipe: Recipe) -> AbstractContextManager[Path]:
    """The folder to work in: the study's own, or a copy made from the shipped files."""
    return nullcontext(Path(recipe.folder)) if recipe.shipped is None else unpacked(recipe.shipped)


# What stands for simsize.calibration in a fingerprint, whatever its text. Change a hash only if its values change.
_READY_MADE = {
    "__init__.py": FileRead(987, "6b2378ad8edcf5ea21009275c3ef338fdba9926dee685c345fe047a9917d573f"),
    "binary.py": FileRead(3668, "d7b4790581430b922e75be680046c330ea0f86fa03b16cbc9ecfe0d45b80f18f"),
    "covariates.py": FileRead(3957, "9e6c8c5cb3dc760f3274fc167e25c2562619a3bc6f1e310aafadd204e05e4d04"),
    "populations.py": FileRead(5422, "399d33b75f4b8d00095b6ecd95403c46319a6b0e4febb404a18af65bc96935ea"),
    "survival.py": FileRead(4968, "9eef36287369223289d2b1b5e8b66c860914055dc322e4f606b103587c84f1bd"),
}


def fingerprint_of(
    reference: SimulatorAddress, function: str | None, hashes: Mapping[str, str | None], on_warning: str
) -> str:
    """`function` is the hash of a function from a script, or empty, and `hashes` are those of the files."""
    entry = reference.target if reference.kind == "module" else Path(reference.target).name
    return digest(entry, reference.function, reference.command, function, hashes, on_warning)


def identify(recipe: Recipe) -> Identity:
    """The version of a simulator, without running any of it.

    It does not depend on where the folder is, on the host or on line endings.
    """
    with folder_of(recipe) as folder:
        sources = sources_of(recipe, folder)
        files = {name: reads.record_of(name, path) for name, path in sources.paths.items()}
    if sources.ready_made:
        files |= {f"simsize/calibration/{name}": file for name, file in _READY_MADE.items()}
    function = recipe.identity or Identity("", {})
    hashes = {name: file.sha256 for name, file in files.items()}
    texts = {**function.sources, **{name: files[name].shown for name in sorted(files)}}
    fingerprint = fingerprint_of(reference_of(recipe), function.fingerprint, hashes, recipe.on_warning)
    return Identity(fingerprint, texts, function.beside)
