"""Making a revision, whether it comes from the study file or from `revise`."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from simsize.spec.grid import grown_budget
from simsize.spec.ledger import Revision, SimulatorVersion
from simsize.spec.local.author import current_author
from simsize.store.snapshots import StudySnapshot

_PACKAGES = ("simsize", "numpy", "scipy", "scikit-learn", "optuna")  # those that can change an answer


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "system": f"{platform.system()} {platform.machine()}"}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def first_revision(document: Mapping[str, Any], note: str, file_text: str | None) -> Revision:
    return Revision(1, document, 1, current_author(), note, datetime.now(UTC), _versions(), file_text)


def next_revision(
    old: StudySnapshot,
    document: Mapping[str, Any],
    file_document: Mapping[str, Any],
    note: str,
    *,
    simulator: SimulatorVersion | None = None,
    author: str | None = None,
    file_text: str | None = None,
) -> StudySnapshot:
    """The study as it would be under a new document. Nothing is stored.

    A budget that the study's file does not set grows with the question.
    """
    simulator = simulator or old.simulator
    revision = replace(
        first_revision(document, note, file_text),
        number=old.state.revision + 1,
        simulator=simulator.number,
        author=author or current_author(),
    )
    new = replace(old, revision=revision, simulator=simulator)
    if "budget" in file_document or not simulator.fingerprint:
        return new
    budget = grown_budget(old.state.budget, old.spent, old.question, new.question)
    return replace(new, state=replace(old.state, budget=budget))
