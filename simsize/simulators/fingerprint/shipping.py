"""Carrying a simulator's files to a host that does not have its folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from simsize import limits
from simsize.files.kept_text import is_profile
from simsize.simulators.base import Recipe, reference_of
from simsize.simulators.fingerprint.reads import (
    FROM_PATH,
    is_local,
    is_near,
    is_pattern,
    locate,
    matches_of,
    name_of,
)
from simsize.simulators.fingerprint.sources import is_file, is_installed, sources_of
from simsize.simulators.scratch import temporary_folder

PERSONAL_PROFILE = f"{FROM_PATH}/personal.Rprofile"  # where a copy of the folder holds the user's R profile


def ship(recipe: Recipe) -> Recipe:
    """The recipe with its files inside it: those that the fingerprint covers, and those that it has read.

    Installed packages and absolute paths must exist on the host.
    """
    if recipe.shipped is not None:
        return recipe
    sources = sources_of(reference_of(recipe), Path(recipe.folder))
    paths = {
        name: path
        for name, path in sources.paths.items()
        if not Path(name).is_absolute() and (path == sources.folder / name or not is_installed(path))
    }
    packages = {name.split("/")[0] for name in paths}
    names = [name for name, file in recipe.reads.items() if file.sha256]
    names += [match for name in names if is_pattern(name) for match in matches_of(name, sources.folder)]
    chosen = Path(os.path.normpath(sources.folder / os.path.expanduser(os.environ.get("R_PROFILE_USER", ""))))  # noqa: PTH111
    for name in names:
        path = locate(name, sources.folder)
        if path and (path == chosen or (is_profile(name) and ".Rprofile" not in names)):
            paths[PERSONAL_PROFILE] = path
        if path and is_near(name):
            in_place = path == Path(os.path.normpath(sources.folder / name)) or name.split("/")[0] in packages
            paths[name if in_place else f"{FROM_PATH}/{name}"] = path
    return _with_files(replace(recipe, folder=str(sources.folder), shipped={}), paths)


def ship_missing(recipe: Recipe, missing: str | None) -> Recipe | None:
    """A shipped recipe with one more file, which the simulator asked for. None if there is none to add.

    Only a file in or near the study's folder is sent.
    """
    folder = Path(recipe.folder)
    path = Path(os.path.normpath(folder / (missing or "")))
    name = name_of(path, folder)
    if not is_near(name) or name in (recipe.shipped or {}) or not (is_file(path) and is_local(path, folder)):
        return None
    return _with_files(recipe, {name: path})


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


@contextmanager
def folder_of(recipe: Recipe) -> Iterator[Path]:
    """The folder to work in: the study's own, or a copy made from the shipped files."""
    if recipe.shipped is None:
        yield Path(recipe.folder)
    else:
        with unpacked(recipe.shipped) as folder:
            yield folder
