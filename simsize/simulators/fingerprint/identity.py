"""A simulator's fingerprint."""

from collections.abc import Mapping
from pathlib import Path

from simsize.evidence.batches import FileRead
from simsize.question.values import digest
from simsize.simulators.base import Identity, Recipe, SimulatorAddress, reference_of
from simsize.simulators.fingerprint.reads import record_of
from simsize.simulators.fingerprint.shipping import folder_of
from simsize.simulators.fingerprint.sources import sources_of

# What stands for simsize.calibration in a fingerprint, whatever its text. Change a hash only if its values change.
_READY_MADE = {
    "simsize/calibration/__init__.py": FileRead(
        987, "6b2378ad8edcf5ea21009275c3ef338fdba9926dee685c345fe047a9917d573f"
    ),
    "simsize/calibration/binary.py": FileRead(
        3668, "d7b4790581430b922e75be680046c330ea0f86fa03b16cbc9ecfe0d45b80f18f"
    ),
    "simsize/calibration/covariates.py": FileRead(
        3957, "9e6c8c5cb3dc760f3274fc167e25c2562619a3bc6f1e310aafadd204e05e4d04"
    ),
    "simsize/calibration/populations.py": FileRead(
        5422, "399d33b75f4b8d00095b6ecd95403c46319a6b0e4febb404a18af65bc96935ea"
    ),
    "simsize/calibration/survival.py": FileRead(
        4968, "9eef36287369223289d2b1b5e8b66c860914055dc322e4f606b103587c84f1bd"
    ),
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
    reference = reference_of(recipe)
    with folder_of(recipe) as folder:
        sources = sources_of(reference, folder)
        files = {name: record_of(name, path) for name, path in sources.paths.items()}
    if sources.ready_made:
        files |= _READY_MADE
    function = recipe.identity or Identity("", {})
    hashes = {name: file.sha256 for name, file in files.items()}
    texts = {**function.sources, **{name: files[name].shown for name in sorted(files)}}
    fingerprint = fingerprint_of(reference, function.fingerprint, hashes, recipe.on_warning)
    return Identity(fingerprint, texts, function.beside)
