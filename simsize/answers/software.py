"""What ran a study's simulator, host by host."""

from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

from simsize import command_lines
from simsize.store import environments
from simsize.store.environments import Environment
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.nested import Records


def described(found: Environment) -> dict[str, Any]:
    """An environment as JSON."""
    names = ("host", "revision", "simulator", "author", "git_commit", "git_modified", "versions")
    return {"created": found.created.isoformat(timespec="seconds")} | {n: getattr(found, n) for n in names}


def listed(handle: StoredStudy) -> Records:
    return Records(map(described, handle.database.read(environments.every, handle.state().id)))


def merged(found: Iterable[Environment]) -> dict[str, str]:
    """Each package's versions, and the git commits, over several environments."""
    seen: dict[str, dict[str, None]] = {}
    for one in found:
        commit = (
            {"git commit": f"{one.git_commit[:12]}{' (modified)' * bool(one.git_modified)}"}
            if one.git_commit
            else {}
        )
        for name, version in {**one.versions, **commit}.items():
            seen.setdefault(name, {})[version] = None
    return {name: ", ".join(versions) for name, versions in seen.items()}


def mixture_notes(connection: sa.Connection, snapshot: StudySnapshot, answer: int | None) -> list[str]:
    """A note if the simulator behind an answer has run with different versions of a package."""
    found = environments.behind(connection, snapshot.state.id, snapshot.simulator.lineage, answer)
    if (pair := environments.first_difference(found)) is None:
        return []
    return [
        f"The simulator has run with different software: {environments.difference_text(*pair)}. "
        f"`{command_lines.command('versions', snapshot.state.name)}` lists all of it."
    ]
