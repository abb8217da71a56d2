"""What the user brings to a run: a study's keys, and the simulator that they name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import SimulatorVersion
from simsize.question import reading
from simsize.question.definition import Question
from simsize.question.document import Document
from simsize.question.values import strings_in
from simsize.simulators.base import Identity, Recipe, reference_of
from simsize.simulators.fingerprint.identity import identify
from simsize.simulators.fingerprint.reads import as_found
from simsize.simulators.python.loader import refuse_nesting
from simsize.simulators.python.notebooks import from_function

# These say which simulator runs and how, so a restored revision keeps today's.
SIMULATOR_KEYS = ("simulator", "files", "block", "on_warning")


def no_simulator(name: str) -> InputError:
    return InputError(
        f"{name} has no simulator, so it cannot simulate, and answers only from the results that `simsize import` "
        'gives it. To simulate, add simulator = "trial.py:simulate" or "trial.R:simulate" to the study file, and '
        "run that file."
    )


def with_simulator_of(other: Mapping[str, Any], document: Mapping[str, Any]) -> Document:
    question = {key: value for key, value in document.items() if key not in SIMULATOR_KEYS}
    return question | {key: value for key, value in other.items() if key in SIMULATOR_KEYS}


def with_relative_paths(document: Document, folder: Path) -> Document:
    """Absolute paths into the study's folder would tie the study to this place, and show it in every output."""

    def relative(text: str) -> str:
        return Path(text).relative_to(folder).as_posix() if Path(text).is_relative_to(folder) else text

    document = dict(document)
    if isinstance(document.get("simulator"), str):
        document["simulator"] = relative(document["simulator"])
    if "files" in document:
        document["files"] = [relative(entry) for entry in document["files"]]
    return document


@dataclass(frozen=True)
class Source:
    """`packed` holds a function from a script or a notebook, as it was when this record was made.

    `added` are the keys of the `document` that a short study left out.
    """

    document: Document
    folder: Path
    path: Path | None = None
    text: str | None = None
    packed: Recipe | None = None
    added: Document = field(default_factory=dict)
    _found: dict[str, FileRead | None] = field(default_factory=dict, init=False, compare=False, repr=False)

    @classmethod
    def from_file(cls, path: Path) -> "Source":
        written, path = reading.read(path), path.resolve()
        document = with_relative_paths(written.document, path.parent)
        return cls(document, path.parent, path, written.text, added=written.added)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], folder: Path) -> "Source":
        function: Callable[..., Any] | None = keys.get("simulator")
        packed = None
        if not (function is None or isinstance(function, str | Mapping | Path)):
            strings = strings_in([keys.get("scenarios"), keys.get("design")])
            packed = from_function(function, folder, strings)
            keys = {**keys, "simulator": packed.reference}
        written = reading.from_keys(keys)
        return cls(with_relative_paths(written.document, folder), folder, packed=packed, added=written.added)

    @property
    def has_alpha(self) -> bool:
        return "outcomes" in self.added

    def testing(self, p_value: str) -> Document:
        """The document, with its `alpha` applied to the returned value of this name."""
        outcomes = self.document["outcomes"]
        level = outcomes["reject"].partition(" < ")[2]
        return self.document | {"outcomes": outcomes | {"reject": f"{p_value} < {level}"}}

    def as_last_read(self, last: Mapping[str, Any]) -> Document:
        """The document, with the p-value that `alpha` found when the file was `last` read. Nothing is simulated."""
        name = last.get("outcomes", {}).get("reject", "").partition("<")[0].strip()
        return self.testing(name) if self.has_alpha and name in reading.P_VALUES else self.document

    @property
    def has_simulator(self) -> bool:
        return "simulator" in self.document

    def require_simulator(self) -> None:
        if not self.has_simulator:
            raise no_simulator(self.document["name"])

    @cached_property
    def _recipe(self) -> Recipe:
        self.require_simulator()
        document = self.document
        recipe = self.packed or Recipe(document["simulator"], self.folder)
        files = tuple(document.get("files", ()))
        ignored = (str(self.path),) if self.path else ()
        return replace(recipe, files=files, on_warning=document.get("on_warning", "keep"), ignored=ignored)

    @cached_property
    def identity(self) -> Identity:
        return identify(self._recipe) if self.has_simulator else Identity("", {})

    @property
    def language(self) -> str:
        return reference_of(self._recipe).language

    def files_now(self, version: SimulatorVersion) -> dict[str, FileRead]:
        """The files that a version has read, as they are here, less those that are gone. Each is hashed once."""
        reads = FileRead.all_of(version.reads)
        new = {name: file for name, file in reads.items() if file.sha256 and name not in self._found}
        self._found.update(dict.fromkeys(new) | as_found(new, self.folder) | {**self.identity.beside})
        found = {name: self._found[name] if file.sha256 else file for name, file in reads.items()}
        return {name: file for name, file in found.items() if file}

    def changed_files(self, version: SimulatorVersion) -> list[str]:
        """Those of the files that a version has read which have been edited or removed."""
        now, reads = self.files_now(version), FileRead.all_of(version.reads)
        return [name for name, file in reads.items() if name not in now or now[name].sha256 != file.sha256]

    def has_fingerprint_of(self, version: SimulatorVersion) -> bool:
        return self.identity.fingerprint == version.fingerprint

    def matches(self, version: SimulatorVersion) -> bool:
        """Whether this is that simulator: by its fingerprint, and by the files that it has read."""
        return self.has_fingerprint_of(version) and not self.changed_files(version)

    def recipe(self, question: Question, block: int, version: SimulatorVersion | None = None) -> Recipe:
        """How to run the simulator for a question. Give the stored `version` when its results are to count."""
        refuse_nesting(self._recipe)
        expects = (name for scenario in question.scenarios for name in question.returned_names(scenario))
        assumptions = (name for scenario in question.scenarios for name in scenario.values)
        recipe = replace(
            self._recipe,
            block=block,
            expects=tuple(dict.fromkeys(expects)),
            parameters=tuple(parameter.name for parameter in question.parameters),
            assumptions=tuple(dict.fromkeys(assumptions)),
        )
        if version is None:
            return recipe
        reads, known = FileRead.all_of(version.reads), version.reads is not None
        return replace(recipe, reads=reads, reads_known=known, collation=version.collation)
