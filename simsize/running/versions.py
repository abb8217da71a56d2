"""Which stored replicates an edited simulator may call its own.

Watching which files a simulator opens misses compiled readers, other programs and environment variables. What they
change shows in its results, so stored replicates are replayed before and after a command relies on them.
"""

import logging
import socket
import statistics
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from simsize.engine import references
from simsize.engine.experiments import QUICK_SECONDS, Experiments
from simsize.engine.guards.stops import Findings
from simsize.engine.references import Reference
from simsize.engine.replaying import FAILS, HostDiffersError, Replay, Rerun
from simsize.engine.sandbox import Crew, Run
from simsize.engine.slots import Assignment, Slots
from simsize.errors import HostError, InputError, SimulatorError, warn
from simsize.evidence.batches import FileRead, Job
from simsize.evidence.ledger import SimulatorVersion
from simsize.files import kept_text
from simsize.records import Caution
from simsize.running.trying import LocalSimulator
from simsize.simulators.base import Crash
from simsize.store import evaluations, points, studies, workers
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source, no_simulator

Verdict = Literal["same", "differs", "unknown"]

_CHANGED = "changed"  # the topic of a finding
_QUICK_SHARE, _SLOW_SHARE = 0.2, 0.02  # the most that is replayed afterwards, of what a command has simulated
_QUICK_SECONDS = 0.001  # for one replicate
_NAMED = 5  # files or packages in one message

log = logging.getLogger("simsize")


def _crew_for(snapshot: StudySnapshot, local: LocalSimulator, reference: Reference | None) -> Crew:
    """Processes that run today's simulator as the study's version was run: those that have just tried it, if any."""
    if local.tried and local.crew and local.crew.recipe.collation == snapshot.simulator.collation:
        return local.crew
    recipe = local.source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
    if reference and reference.files is not None:  # the replay names a new file, whenever it is read
        recipe = replace(recipe, reads_known=False)
    return local.use(recipe, snapshot.revision.document.get("timeout"))


def verdict(database: Database, snapshot: StudySnapshot, source: Source, workers: int = 1) -> Verdict:
    """Whether today's simulator behaves as the snapshot's version did, when the user has spoken of a change."""
    reference = database.read(references.from_store, snapshot)
    with closing(LocalSimulator(source, workers)) as local:
        crew = _crew_for(snapshot, local, reference)
        try:
            crew.start()
            replay = reference and Rerun(crew, reference).require_same(thorough=True)
        except (Crash, HostError, InputError, SimulatorError):
            return "differs"  # a fault is reported when the simulator is tried
    return "same" if replay and replay.replayed and not replay.is_blind else "unknown"


def require_same_results(
    findings: Findings, local: LocalSimulator, reference: Reference, joins: bool
) -> None:
    """Raise HostError unless stored replicates come out as they did.

    The answer then carries a caution until they do. A worker that only `joins` leaves no such mark, since the
    fault may be its own.
    """
    database, snapshot = findings.database, findings.snapshot
    crew = _crew_for(snapshot, local, reference)
    try:
        replay = Rerun(crew, reference).require_same()
    except HostDiffersError as error:
        if not joins:
            _record_change(findings, error)
        raise HostDiffersError(f"{error}{_other_software(database, snapshot, crew)}") from None
    local.replayed[snapshot.revision.number, snapshot.simulator.number] = reference
    if replay.is_blind:
        log.warning(_not_covered(replay, snapshot, local.source))
    if joins:
        return
    if not reference.same_version:
        references.keep_baseline(findings, [piece for piece in replay.record() if piece.batch.values])
    if findings.kept(_CHANGED):
        findings.record(_CHANGED, [])


def refuse_if_changed(findings: Findings, local: LocalSimulator) -> None:
    """Raise if stored replicates come out differently. Any other fault is reported when the work begins."""
    reference = findings.database.read(references.from_store, findings.snapshot)
    try:
        if reference and reference.same_version:
            require_same_results(findings, local, reference, joins=False)
    except (Crash, HostError, InputError, SimulatorError) as error:
        if isinstance(error, HostDiffersError):
            raise


def require_unchanged_since(findings: Findings, source: Source, slots: Slots, simulated: int) -> None:
    """Raise if the simulator changed while these slots simulated so many replicates, which are then of two kinds."""
    snapshot, block = findings.snapshot, findings.snapshot.simulator.block
    if _SLOW_SHARE * simulated < block:
        return
    reference = findings.database.read(references.from_store, snapshot)
    if not (reference and reference.pieces and reference.same_version and reference.compare_values):
        return
    crew = _crew_for(snapshot, LocalSimulator(source), reference)  # a suspicion starts others like it

    def run(job: Job) -> Run:
        return slots.submit(Assignment(job, crew.timeout)).result()

    # The earlier replicates are the likelier to be from before a change.
    middle = statistics.median_low(piece.order for piece in reference.pieces)
    pieces = sorted(reference.pieces, key=lambda piece: piece.order > middle)
    most = simulated * (_QUICK_SHARE if reference.success.seconds < _QUICK_SECONDS else _SLOW_SHARE)
    in_slots = Experiments(run, crew.language, block, QUICK_SECONDS, slots.size)
    change = Replay(crew, pieces, in_slots).compare(most)
    if change and change.name != FAILS:
        _record_change(findings, change.error)
        heading = "The stored replicates may be of two kinds, from before and after a change."
        raise HostDiffersError(f"{heading}\n{change.error}")


def _record_change(findings: Findings, error: HostDiffersError) -> None:
    caution = Caution(
        "simulator-changed",
        f"The simulator no longer gives the replicates behind this answer: on {socket.gethostname()}, "
        f"{error.evidence} Undo the change, or run the study with --fresh or --same-simulator.",
    )
    findings.record(_CHANGED, [caution], {"version": findings.snapshot.simulator.number})


def _other_software(database: Database, snapshot: StudySnapshot, crew: Crew) -> str:
    """A line that names the packages whose versions are not those of the stored replicates."""
    now = crew.usage.versions if crew.usage else {}
    changes = {
        name: f"{name} is {now[name]}, and was {earlier.versions[name]}"
        for earlier in database.read(workers.environments, snapshot.state.id)
        if earlier.simulator == snapshot.simulator.number
        for name in workers.differing_packages(now, earlier.versions)
    }
    return f"\nThe software differs: {'; '.join(list(changes.values())[:_NAMED])}." if changes else ""


def _not_covered(replay: Replay, snapshot: StudySnapshot, source: Source) -> str:
    files = (*source.identity.sources, *source.files_now(snapshot.simulator))
    names = [name for name in files if name[0] != "<"]
    watched = ", ".join(names[:_NAMED]) or "its code"
    if len(names) > _NAMED:
        watched += " and the other files that `simsize check` lists"
    return (
        f"The simulator does not repeat its values of {', '.join(sorted(replay.unrepeatable - {FAILS}))}, so simsize "
        f"cannot tell from them whether it has changed. It would notice an edit of {watched}, but not of other data, "
        "an environment variable or a package. List other data under `files`, or run with --fresh after a change."
    )


def changed_simulator(snapshot: StudySnapshot, source: Source) -> str:
    """The sentence that says how a simulator differs from the study's."""
    version = snapshot.simulator
    stored, mine = version.sources, source.identity.sources
    edited = not source.has_fingerprint_of(version)
    names = [name for name in {**stored, **mine} if edited and stored.get(name) != mine.get(name)]
    reads, present = FileRead.all_of(version.reads), source.files_now(version)
    names = list(dict.fromkeys([*names, *source.changed_files(version)]))[:_NAMED]
    where = f" (in {', '.join(names)})" if names else ""
    lacking = {n: file.shown for n, file in reads.items() if n not in present}
    lacking |= {name: text for name, text in stored.items() if name not in mine}
    return (
        f"The simulator has changed{where} since the replicates of {snapshot.state.name} were stored."
        + _missing_data({name: text for name, text in lacking.items() if name in names})
    )


def _missing_data(lacking: Mapping[str, str]) -> str:
    """Names the data among these files, each with the size and the hash by which to find the right copy."""
    data = [name for name, text in lacking.items() if kept_text.described(text) and name[0] != "<"][:_NAMED]
    return "".join(f" It read {name} {lacking[name].strip()}, which is missing here." for name in data)


def matches(snapshot: StudySnapshot, source: Source) -> bool:
    """Whether this is the study's simulator. A data file that is missing is named, with its hash."""

    def absent(texts: Mapping[str, str]) -> str:
        return _missing_data({name: texts[name] for name in texts if not (source.folder / name).exists()})

    try:
        same = source.matches(snapshot.simulator)
    except InputError as error:
        if missing := absent(snapshot.simulator.sources):
            raise InputError(f"{error}\n{snapshot.state.name} needs its data.{missing}") from None
        raise
    reads = FileRead.all_of(snapshot.simulator.reads)
    above = {name: file.shown for name, file in reads.items() if name.startswith("../") and file.sha256}
    if same and (missing := absent(above)):  # that is no change, since this host may keep it in another place
        warn(f"The simulator needs data from outside its folder.{missing}")
    return same


def require_same_simulator(snapshot: StudySnapshot, source: Source) -> None:
    """Refuse to simulate with other code or data than the study's."""
    if not snapshot.simulator.fingerprint:
        raise no_simulator(snapshot.state.name)
    if not matches(snapshot, source):
        raise InputError(
            f"{changed_simulator(snapshot, source)} Use the same files as the study, or tell it of the change with "
            "`simsize run FILE --same-simulator` or `--fresh`."
        )
    if _sorts_by_host(snapshot.simulator, source):
        warn(
            "In this study R sorts strings, and so the levels of factor(), by each "
            "host's locale. Use hosts with one locale, or give factor() its levels. `simsize run FILE --fresh` "
            "starts again with one order on every host."
        )


def _sorts_by_host(version: SimulatorVersion, source: Source) -> bool:
    return version.collation is None and source.language == "r"


@dataclass
class VersionChange:
    """What becomes of a study's evidence, given today's simulator and whether the user says `fresh` or `same`.

    `reordered` names the arguments that take inputs by position, and now get them in another order.
    """

    database: Database
    old: StudySnapshot
    local: LocalSimulator
    fresh: bool
    same: bool
    reordered: Sequence[str]

    def __post_init__(self) -> None:
        self._source, self._current = self.local.source, self.old.simulator
        self._known = self.database.read(studies.simulators, self.old.state.id)
        self._verdicts: dict[int, Verdict] = {}
        self._looks_the_same, self._has_word = matches(self.old, self._source), self.fresh or self.same
        # Without a word from the user, the replay that comes before any work will ask for one.
        self._edited = bool(self.reordered) or not self._looks_the_same
        self._edited = self._edited or (self._has_word and self._behaves(self._current) == "differs")

    @cached_property
    def needed(self) -> bool:
        """Whether there is a new version: after an edit, or when --fresh has something to set aside."""
        if self._edited or not self.fresh:
            return self._edited
        current, state = self._current, self.old.state
        if _sorts_by_host(current, self._source) or self._is_mixed(current.lineage):
            return True
        # Where a replay cannot tell, the user's word decides, unless this only resumes a fresh start.
        resumes = current.lineage == current.number > 1 and not state.finished
        is_used = current.number in self.database.read(studies.simulators_used, state.id)
        return self._behaves(current) == "unknown" and is_used and not resumes

    def _behaves(self, version: SimulatorVersion) -> Verdict:
        if not self._source.has_simulator:
            return "same"
        if version.number not in self._verdicts:
            snapshot, processes = replace(self.old, simulator=version), self.local.workers
            self._verdicts[version.number] = verdict(self.database, snapshot, self._source, processes)
        return self._verdicts[version.number]

    def starts_afresh(self, whose: str = "") -> bool:
        """Whether the stored replicates are set aside. An edit that leaves this in doubt is refused.

        `whose` opens the refusal, when the study seems to be someone else's.
        """
        if self.fresh or (not self._has_word and self._has_nothing_to_lose()):
            return True
        if not self._edited:
            return False
        changed = changed_simulator(self.old, self._source)
        for name in self.reordered:
            changed += f" Its argument {name} now gets the inputs in another order."
        joined = any(self._source.matches(version) for version in self._lineage(self._current.lineage))
        earlier = None if joined else self._earlier(self._current.block)
        if earlier and self._any_succeeded(earlier.lineage):
            raise InputError(
                f"{whose}{changed} It is version {earlier.number} again, whose replicates were set "
                "aside as those of another simulator. Run with --fresh to go back to them."
            )
        if not self._has_word:
            raise InputError(
                f"{whose}{changed} Run again with --same-simulator if the edit cannot change "
                "any result, or with --fresh to set the stored replicates aside and simulate anew."
            )
        return False

    def refuse_moved_defaults(self, loaded: SimulatorVersion, given: Sequence[str]) -> None:
        """A default that the study replaces can move without changing its results, as --same-simulator says.

        But a point that once left it to the function would then pass for one at the new default.
        """
        lineage, now = self._current.lineage, loaded.defaults or {}
        before = {name: v for old in self._lineage(lineage) for name, v in (old.defaults or {}).items()}
        for name in (name for name in given if name in now and now[name] != before.get(name, now[name])):
            stored = self.database.read(points.every_point, self.old.state.id)
            if any(p.lineage == lineage and name not in (*p.design, *p.values) for p in stored):
                raise InputError(
                    f"The default of {name} has changed from {before[name]} to {now[name]}, and stored replicates "
                    "rest on the earlier one. Put it back, or run with --fresh."
                )

    def version(self, loaded: SimulatorVersion, fresh: bool) -> SimulatorVersion:
        """The version to go on with. `loaded` is today's simulator, described as if it began a study."""
        current, number = self._current, max(self._known) + 1
        if not self.needed and loaded.block == current.block:
            return current
        if loaded.block != current.block and not fresh:
            raise InputError(
                f"The simulator ran {current.block} replicates at a time and would now run {loaded.block}, which "
                "changes its random numbers. Undo that, or run with --fresh."
            )
        # Code that comes back finds its evidence.
        continued = self._earlier(loaded.block) if fresh else current
        # Evidence that is kept rests also on files that only some replicates read.
        reads = self._source.files_now(continued) if continued else {}
        reads |= FileRead.all_of(loaded.reads)
        # A scratch file that exists already may now only be read.
        if loaded.fingerprint == current.fingerprint:
            reads |= {n: file for n, file in FileRead.all_of(current.reads).items() if file.sha256 is None}
        version = replace(loaded, number=number, lineage=number, reads=FileRead.stored(reads))
        if continued is None:
            return version
        return replace(version, lineage=continued.lineage, collation=continued.collation)

    def _lineage(self, lineage: int) -> list[SimulatorVersion]:
        return [version for version in self._known.values() if version.lineage == lineage]

    def _earlier(self, block: int) -> SimulatorVersion | None:
        """The latest version outside today's lineage that is this simulator, and whose evidence is its own."""
        for version in reversed(self._known.values()):
            apart = version.lineage != self._current.lineage and version.block == block
            if apart and self._is_again(version):
                taken_back = self._was_split(version.lineage) and self._is_mixed(version.lineage)
                return None if taken_back or (not self._edited and version.collation is None) else version
        return None

    def _is_again(self, version: SimulatorVersion) -> bool:
        """If the files do not tell it from today's version, only a replay can show that it has come back."""
        if not self._source.matches(version) or self._lacks_files(version):
            return False
        verdict = self._behaves(version)
        return verdict == "same" or (verdict == "unknown" and not self._looks_the_same)

    def _lacks_files(self, version: SimulatorVersion) -> bool:
        """Whether the same code has since read files of which this version has no record."""
        same_code = (v for v in self._known.values() if v.fingerprint == version.fingerprint)
        later = (v for v in same_code if v.number > version.number and v.lineage != version.lineage)
        return any(_inputs(other) - (version.reads or {}).keys() for other in later)

    def _is_mixed(self, lineage: int) -> bool:
        """Whether a lineage has evaluations from a version that is not today's simulator."""
        used = self.database.read(studies.simulators_used, self.old.state.id)
        versions = self._lineage(lineage)
        return any(
            not self._source.matches(v) or _inputs(versions[-1]) - _inputs(v) or self._behaves(v) == "differs"
            for v in versions
            if v.number in used
        )

    def _was_split(self, lineage: int) -> bool:
        """Whether --fresh took back a --same-simulator there: the next version was the same simulator."""
        following = ((version, self._known.get(version.number + 1)) for version in self._lineage(lineage))
        return any(after and after.lineage != lineage and _alike(last, after) for last, after in following)

    def _any_succeeded(self, lineage: int) -> bool:
        return self.database.read(evaluations.any_succeeded, self.old.state.id, lineage)

    def _has_nothing_to_lose(self) -> bool:
        """A simulator that has never worked may be fixed without a question, unless someone is running it."""
        if self._any_succeeded(self._current.lineage):
            return False
        return not workers.living(self.database.read(workers.every, self.old.state.id))


def _inputs(version: SimulatorVersion) -> set[str]:
    return {name for name, file in FileRead.all_of(version.reads).items() if file.size}


def _alike(version: SimulatorVersion, other: SimulatorVersion) -> bool:
    mine, theirs = version.reads or {}, other.reads or {}
    same_files = all(mine[name] == theirs[name] for name in mine.keys() & theirs.keys())
    return same_files and (version.fingerprint, version.block) == (other.fingerprint, other.block)
