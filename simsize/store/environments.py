"""The software with which each host has run a study's simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from simsize.files.origins import Commit, current_author
from simsize.store import studies
from simsize.store.models import candidate_set, environment

_NAMED = 4  # packages in one sentence


@dataclass(frozen=True)
class Environment:
    """`versions` has the language, then the packages. It is empty for a simulator that is a command."""

    number: int
    host: str
    simulator: int
    revision: int
    last_answer: int
    author: str
    versions: Mapping[str, str]
    git_commit: str | None
    git_modified: bool | None
    created: datetime


def every(connection: sa.Connection, study_id: int) -> list[Environment]:
    return studies.records(connection, Environment, environment, study_id)


def differing(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    """The packages that both loaded, in different versions. A package may be loaded by only some replicates."""
    return [name for name in one if name in other and one[name] != other[name]]


def record(
    connection: sa.Connection,
    study_id: int,
    simulator: int,
    host: str,
    versions: Mapping[str, str],
    commit: Commit | None,
) -> list[tuple[Environment, Environment]]:
    """Record a host's software. Returns it, paired with each host's previous software from which it newly differs."""
    state = studies.lock(connection, study_id)
    latest = {ran.host: ran for ran in every(connection, study_id)}
    mine, git = latest.get(host), (commit.hash, commit.modified) if commit else (None, None)
    known = mine.versions if mine else {}
    same = mine and (mine.simulator, mine.git_commit, mine.git_modified) == (simulator, *git)
    if mine and same and not differing(known, versions):
        if versions.keys() <= known.keys():
            return []
        ours = environment.update().filter_by(study_id=study_id, number=mine.number)
        connection.execute(ours.values(versions={**known, **versions}))
        number = mine.number
    else:
        row = {"host": host, "simulator": simulator, "revision": state.revision, "author": current_author()}
        row |= {"versions": dict(versions), "git_commit": git[0], "git_modified": git[1]}
        last_answer = studies.last_number(connection, candidate_set, study_id)
        number = studies.append(connection, environment, study_id, last_answer=last_answer, **row)
    new = next(ran for ran in every(connection, study_id) if ran.number == number)
    news = {name: version for name, version in versions.items() if known.get(name) != version}
    return [(other, new) for other in latest.values() if differing(news, other.versions)]


def behind(connection: sa.Connection, study_id: int, lineage: int, answer: int | None) -> list[Environment]:
    """Those that had run a lineage of the simulator when an answer was made; without an answer, by now."""
    environments = [e for e in every(connection, study_id) if answer is None or e.last_answer < answer]
    versions = studies.simulators(connection, study_id) if environments else {}
    return [e for e in environments if versions[e.simulator].lineage == lineage]


def first_difference(environments: Sequence[Environment]) -> tuple[Environment, Environment] | None:
    """Two of these that loaded a package in different versions, the earlier first."""
    first: dict[str, Environment] = {}
    for later in environments:
        for name, version in later.versions.items():
            if (earlier := first.setdefault(name, later)).versions[name] != version:
                return earlier, later
    return None


def difference_text(earlier: Environment, later: Environment) -> str:
    """As in `numpy 2.1.0 on a (2026-06-01), but numpy 2.0.2 on b (2026-03-02)`."""
    names = differing(later.versions, earlier.versions)
    sides = (
        f"{', '.join(f'{name} {side.versions[name]}' for name in names[:_NAMED])} on {side.host} "
        f"({side.created:%Y-%m-%d})"
        for side in (later, earlier)
    )
    rest = f", and {len(names) - _NAMED} more differ" if len(names) > _NAMED else ""
    return ", but ".join(sides) + rest
