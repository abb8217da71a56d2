"""The examples that travel with the package."""

import os
import shutil
from pathlib import Path

from simsize.errors import InputError, suggest
from simsize.files.origins import bundled
from simsize.views.nested import Records


def _folders() -> dict[str, Path]:
    return {file.parent.name: file.parent for file in sorted(bundled("examples").glob("*/study.toml"))}


def list_examples() -> Records:
    """List the examples that come with the package.

    Returns
    -------
    Records
        Each example's name (`example`), and the sentence that opens its README (`shows`).

    Examples
    --------
    >>> "t_test" in [entry.example for entry in simsize.list_examples()]
    True
    """
    return Records({"example": name, "shows": _opening(folder)} for name, folder in _folders().items())


def _opening(folder: Path) -> str:
    return " ".join((folder / "README.md").read_text(encoding="utf-8").split("\n\n")[1].split())


def copy_example(name: str, folder: str | os.PathLike[str] | None = None) -> Path:
    """Copy an example into a folder. No file that differs is overwritten.

    Parameters
    ----------
    name : str
        A name from `list_examples()`.
    folder : str or path, optional
        Where to put it. By default, a folder with the example's name.

    Returns
    -------
    Path
        The copy's study file.

    Raises
    ------
    InputError
        If there is no such example, the folder has another file of the same name, or it cannot be written.

    Examples
    --------
    >>> simsize.copy_example("t_test").name
    'study.toml'
    """
    examples = _folders()
    origin = examples.get(name.replace("-", "_").lower())
    if origin is None:
        raise InputError(f"There is no example '{name}'. {suggest(name, examples)}")
    target = Path(origin.name if folder is None else folder)
    files = [file for file in sorted(origin.iterdir()) if file.is_file() and file.suffix != ".db"]
    try:
        for file in files:
            if (copy := target / file.name).exists() and copy.read_bytes() != file.read_bytes():
                raise InputError(f"{copy} exists already, and was left as it is. Name another folder.")
        target.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, target / file.name)
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error.strerror}. Name another folder.") from None
    return target / "study.toml"
