"""Where a study's replicates came from, how many of them no longer count, and the software and files behind them."""

import hashlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath

import sqlalchemy as sa

from simsize.report.data import Origin, Provenance, SourceFile
from simsize.report.phrases import used_scenarios
from simsize.spec.batches import FileRead
from simsize.spec.ledger import CandidateSet, EvidenceCounts
from simsize.spec.local import files
from simsize.store import discards, environments, queue, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study import software


def of(
    connection: sa.Connection,
    snapshot: StudySnapshot,
    settings: Mapping[int, StudySnapshot],
    sets: Sequence[CandidateSet],
    tally: EvidenceCounts,
) -> Provenance:
    """A round belongs to the revision of the answer that was stored when it was planned."""
    simulated = queue.simulated(connection, snapshot.state.id)
    spent = [*(found.spent for found in sets), snapshot.spent]
    planned = [
        settings[found.revision]
        for found, (before, after) in zip(sets, itertools.pairwise(spent), strict=True)
        if after > before
    ]
    searched = [then for then in planned if then.simulator.lineage == snapshot.simulator.lineage]
    relevant = [then for then in searched if _shares_a_scenario(then, snapshot)] or searched
    enqueued = simulated.get("user", 0)
    moves = discards.every(connection, snapshot.state.id)
    return Provenance(
        methods=tuple(dict.fromkeys(then.question.method for then in relevant)),
        enqueued=enqueued,
        unused=max(0, snapshot.spent + enqueued - tally.replicates),
        discarded=sum(-move.replicates if move.undo else move.replicates for move in moves),
    )


def _shares_a_scenario(then: StudySnapshot, now: StudySnapshot) -> bool:
    earlier = [scenario.values for scenario in used_scenarios(then.question)]
    return any(scenario.values in earlier for scenario in used_scenarios(now.question))


def origin(connection: sa.Connection, snapshot: StudySnapshot, answer: int | None, with_code: bool) -> Origin:
    """The seed, the software and the files behind an answer."""
    state, simulator = snapshot.state, snapshot.simulator
    ran = software.merged(environments.behind(connection, state.id, simulator.lineage, answer))
    versions = {**snapshot.revision.versions, **{f"simulator's {name}": v for name, v in ran.items()}}
    used = []
    revisions = studies.revisions(connection, state.id)[: state.revision]
    if written := [revision.file_text for revision in revisions if revision.file_text]:
        name = PureWindowsPath(state.file_path or "study.toml").name  # which splits at either kind of slash
        used.append(_source_file(name, "study file", written[-1], with_code))
    read = {name: file.shown for name, file in FileRead.all_of(simulator.reads).items() if file.size}
    for name, text in {**simulator.sources, **read}.items():
        used.append(_source_file(name, "code" if files.is_code(name, text) else "data", text, with_code))
    return Origin(state.seed, versions, simulator.fingerprint, tuple(used))


def _source_file(name: str, role: str, text: str, with_code: bool) -> SourceFile:
    """The place of a file outside the study's folder says more about the user's computer than about the study."""
    place = PureWindowsPath(name)
    if place.anchor or name.startswith("~"):
        name = place.name
    if described := files.described(text):
        return SourceFile(name, role, described[1])
    sha256 = hashlib.sha256(text.encode(errors="replace")).hexdigest()
    return SourceFile(name, role, sha256, text if with_code and role != "data" else None)
