"""Replaying a study's stored replicates, before and after a command relies on them.

Watching which files a simulator opens misses compiled readers, other programs and environment variables. What they
change shows in its results.
"""

import logging
import socket
import statistics
from contextlib import closing
from dataclasses import replace
from typing import Literal

from simsize.engine import host_check, references
from simsize.engine.host_check import HostDiffersError
from simsize.engine.references import Reference
from simsize.engine.replaying import FAILS, Replay
from simsize.engine.sandbox import Sandbox
from simsize.engine.slots import Assignment, Slots
from simsize.simulators import Crash
from simsize.spec.batches import Batch, Job
from simsize.spec.errors import HostError, InputError, SimulatorError
from simsize.spec.records import Caution
from simsize.store import environments, findings
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source

Verdict = Literal["same", "differs", "unknown"]

_CHANGED = "changed"  # the topic of a finding
_QUICK_SHARE, _SLOW_SHARE = 0.2, 0.02  # the most that is replayed afterwards, of what a command has simulated
_QUICK_SECONDS = 0.001  # for one replicate
_NAMED = 5  # files or packages in one message

log = logging.getLogger("simsize")


def sandbox_for(snapshot: StudySnapshot, source: Source, reference: Reference | None) -> Sandbox:
    """A process that runs today's simulator as the study's version was run."""
    recipe = source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
    if reference and reference.files is not None:  # the replay names a new file, whenever it is read
        recipe = replace(recipe, reads_known=False)
    return Sandbox(recipe, source.identity.fingerprint)


def verdict(database: Database, snapshot: StudySnapshot, source: Source) -> Verdict:
    """Whether today's simulator behaves as the snapshot's version did, when the user has spoken of a change."""
    reference = database.read(references.from_store, snapshot)
    with closing(sandbox_for(snapshot, source, reference)) as sandbox:
        try:
            sandbox.start()
            replay = reference and host_check.require_same(
                sandbox, reference, _timeout(snapshot), thorough=True
            )
        except (
            Crash,
            HostError,
            InputError,
            SimulatorError,
        ):  # a fault is reported when the simulator is tried
            return "differs"
    return "same" if replay and replay.replayed and not replay.is_blind else "unknown"


def require_same_results(
    database: Database,
    snapshot: StudySnapshot,
    source: Source,
    sandbox: Sandbox,
    reference: Reference,
    joins: bool,
) -> None:
    """Raise HostError unless stored replicates come out as they did.

    The answer then carries a caution until they do. A worker that only `joins` leaves no such mark, since the
    fault may be its own.
    """
    try:
        replay = host_check.require_same(sandbox, reference, _timeout(snapshot))
    except HostDiffersError as error:
        if not joins:
            _record_change(database, snapshot, error)
        raise HostDiffersError(f"{error}{_other_software(database, snapshot, sandbox)}") from None
    if replay.is_blind:
        log.warning(_not_covered(replay, snapshot, source))
    if joins:
        return
    if not reference.same_version:
        pieces = [piece for piece in replay.record() if piece.batch.values]
        database.write(references.keep_baseline, snapshot, pieces)
    if database.read(findings.details, snapshot.state.id, snapshot.simulator, _CHANGED):
        database.write(findings.record, snapshot.state.id, snapshot.simulator, _CHANGED, [])


def require_unchanged_since(
    database: Database, snapshot: StudySnapshot, source: Source, slots: Slots, simulated: int
) -> None:
    """Raise if the simulator changed while these slots simulated so many replicates, which are then of two kinds."""
    limit, block = _timeout(snapshot), snapshot.simulator.block
    reference = database.read(references.from_store, snapshot) if _SLOW_SHARE * simulated >= block else None
    if not (reference and reference.pieces and reference.same_version and reference.compare_values):
        return

    def run(job: Job) -> Batch:
        result = slots.submit(Assignment(job, block, limit)).result()
        if result is None:
            raise SimulatorError("The replicates were not run.")
        return result.batch

    # The earlier replicates are the likelier to be from before a change.
    middle = statistics.median_low(piece.order for piece in reference.pieces)
    pieces = sorted(reference.pieces, key=lambda piece: piece.order > middle)
    most = simulated * (_QUICK_SHARE if reference.success.seconds < _QUICK_SECONDS else _SLOW_SHARE)
    difference = Replay(run, sandbox_for(snapshot, source, reference).simulator, limit, pieces).compare(most)
    if difference and difference.name != FAILS:
        error = host_check.differs(difference)
        _record_change(database, snapshot, error)
        raise HostDiffersError(
            f"The stored replicates may be of two kinds, from before and after a change.\n{error}"
        )


def _timeout(snapshot: StudySnapshot) -> float | None:
    return snapshot.revision.document.get("timeout")


def _record_change(database: Database, snapshot: StudySnapshot, error: HostDiffersError) -> None:
    caution = Caution(
        "simulator-changed",
        f"The simulator no longer gives the replicates behind this answer: on {socket.gethostname()}, "
        f"{error.evidence} Undo the change, or run the study with --fresh or --same-simulator.",
    )
    kept = {"version": snapshot.simulator.number}
    database.write(findings.record, snapshot.state.id, snapshot.simulator, _CHANGED, [caution], kept)


def _other_software(database: Database, snapshot: StudySnapshot, sandbox: Sandbox) -> str:
    """A line that names the packages whose versions are not those of the stored replicates."""
    now = sandbox.usage.versions if sandbox.usage else {}
    changes = {
        name: f"{name} is {now[name]}, and was {earlier.versions[name]}"
        for earlier in database.read(environments.every, snapshot.state.id)
        if earlier.simulator == snapshot.simulator.number
        for name in environments.differing(now, earlier.versions)
    }
    return f"\nThe software differs: {'; '.join(list(changes.values())[:_NAMED])}." if changes else ""


def _not_covered(replay: Replay, snapshot: StudySnapshot, source: Source) -> str:
    names = [
        name for name in (*source.identity.sources, *source.files_now(snapshot.simulator)) if name[0] != "<"
    ]
    watched = ", ".join(names[:_NAMED]) or "its code"
    if len(names) > _NAMED:
        watched += " and the other files that `simsize check` lists"
    return (
        f"The simulator does not repeat its values of {', '.join(sorted(replay.unrepeatable - {FAILS}))}, so simsize "
        f"cannot tell from them whether it has changed. It would notice an edit of {watched}, but not of other data, "
        "an environment variable or a package. List other data under `files`, or run with --fresh after a change."
    )
