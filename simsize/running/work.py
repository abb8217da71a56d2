"""Working on a study's queue from this process."""

import logging
import math
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from simsize.answers.solving import solve, stored_result
from simsize.engine import cluster, guards, planner, references
from simsize.engine.host_check import HostDiffersError
from simsize.engine.lease import Lease
from simsize.engine.sandbox import Sandbox
from simsize.engine.slots import LocalSlots, Slots, available_cores, explained
from simsize.engine.worker import DEFAULT_LEASE, LoopOptions, Worker
from simsize.errors import GuardError, HostError, InputError, SimulatorError
from simsize.evidence.ledger import SEARCH, Progress, Purpose
from simsize.files.origins import commit_of
from simsize.question.schema import seconds_from
from simsize.running import evidence, trying, versions
from simsize.running.sync import FileSync, RunOptions
from simsize.running.trying import CheckedSimulator, try_simulator
from simsize.running.versions import require_same_simulator
from simsize.simulators import MissingDependency
from simsize.store import rounds
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.progress import progress_display

_TIME_IS_UP = "The time limit ended the run before the budget was spent. Run it again to go on."

log = logging.getLogger("simsize")


@dataclass(frozen=True)
class WorkerOptions:
    """Who does the work: local processes, or a Dask cluster given by its client or its address.

    With a cluster, `workers` is the fewest tasks to keep on it: one that scales on demand has to see some.
    """

    workers: int | None = None
    client: Any = None
    lease: float | None = None
    progress: bool | Callable[[Progress], None] | None = None

    def __post_init__(self) -> None:
        if self.lease is not None and not 0 < self.lease < math.inf:
            raise InputError(f"The lease is {self.lease}. Give a number of seconds above 0, such as 60.")


def run(
    handle: StoredStudy,
    run_options: RunOptions,
    worker_options: WorkerOptions,
    time_limit: float | str | None,
) -> Result:
    began, source, limit = time.monotonic(), handle.source(), _seconds(time_limit)
    if not source.has_simulator:
        return _answer_from_imports(handle, source, run_options)
    with ExitStack() as keep:
        sync = FileSync(handle, source, run_options, keep)
        with handle.database.until(began + (limit or source.document.get("time_limit", math.inf))):
            snapshot, tried = sync.enter(), sync.tried
        options = LoopOptions(
            deadline=began + (limit or snapshot.revision.document.get("time_limit", math.inf)),
            answer_by_deadline=True,
            seconds_per_replicate=tried.seconds_per_replicate if tried else None,
        )
        with handle.database.until(options.deadline):
            if not _work(handle, source, snapshot, worker_options, options, tried):
                _answer_early(handle)
    return stored_result(handle)


def _answer_from_imports(handle: StoredStudy, source: Source, run_options: RunOptions) -> Result:
    if run_options.budget or run_options.more or handle.find() is None:
        source.require_simulator()
    snapshot = FileSync(handle, source, run_options).enter()
    if not snapshot.state.finished:
        handle.database.write(rounds.commit, solve(handle, snapshot))
    return stored_result(handle)


def join(handle: StoredStudy, worker_options: WorkerOptions, time_limit: float | str | None) -> None:
    """Only work: the study stays as it is, whatever this worker's file says."""
    began, source, limit = time.monotonic(), handle.source(), _seconds(time_limit)
    options = LoopOptions(deadline=began + (limit or math.inf))
    with handle.database.until(options.deadline):
        _work(handle, source, handle.snapshot(), worker_options, options)


def _seconds(time_limit: float | str | None) -> float | None:
    try:
        seconds: float | None = None if time_limit is None else seconds_from(time_limit)
    except ValueError as error:
        raise InputError(f"The time limit {error}.") from None
    if seconds is not None and seconds <= 0:
        raise InputError(f"The time limit is {time_limit}. Give one above 0.")
    return seconds


def _work(
    handle: StoredStudy,
    source: Source,
    snapshot: StudySnapshot,
    worker_options: WorkerOptions,
    options: LoopOptions,
    tried: CheckedSimulator | None = None,
) -> bool:
    with ExitStack() as keep:
        entrance = _enter(handle, source, snapshot, worker_options, options, tried, keep)
        if snapshot.state.finished and not snapshot.backlog.open(SEARCH):
            return True
        with _at_work(handle, source, snapshot, worker_options, options, entrance) as work:
            return work()


@contextmanager
def side_work(
    handle: StoredStudy, snapshot: StudySnapshot, worker_options: WorkerOptions, purpose: Purpose
) -> Iterator[Callable[[], object]]:
    """A function that runs the queued tasks of one purpose, and returns when they are all done.

    Leaving the block raises if the simulator has changed meanwhile, so store a conclusion only after it.
    """
    source, options = handle.source(), LoopOptions(only=purpose)
    with ExitStack() as keep:
        entrance = _enter(handle, source, snapshot, worker_options, options, None, keep)
        with _at_work(handle, source, snapshot, worker_options, options, entrance) as work:
            yield work


@dataclass(frozen=True)
class _Entrance:
    """What the checks before any work leave: stored replicates to hold hosts to, and a process that is loaded."""

    reference: references.Reference | None
    tried: CheckedSimulator | None
    sandbox: Sandbox | None


def _enter(
    handle: StoredStudy,
    source: Source,
    snapshot: StudySnapshot,
    worker_options: WorkerOptions,
    options: LoopOptions,
    tried: CheckedSimulator | None,
    keep: ExitStack,
) -> _Entrance:
    """Every command that simulates, or answers as if it had, first shows here that the simulator is the study's."""
    require_same_simulator(snapshot, source)
    trying.require_sound(handle, source, snapshot, tried)
    database, works_here = handle.database, worker_options.client is None
    reference = database.read(references.from_store, snapshot)
    if reference is None:
        return _Entrance(None, tried, tried.sandbox if tried else None)
    if snapshot.state.paused and reference.same_version and not snapshot.state.finished:
        return _Entrance(reference.brief(), tried, None)  # each slot's host replays it when work resumes
    if tried and tried.sandbox.simulator[0].collation == snapshot.simulator.collation:
        sandbox = tried.sandbox
    else:
        sandbox = keep.enter_context(closing(versions.sandbox_for(snapshot, source, reference)))
    joins = not (options.answer_by_deadline or options.only)
    # The lease lets `status` show this worker while it replays, and afterwards its fault.
    with Lease(database, snapshot.state.id, 0, worker_options.lease or DEFAULT_LEASE):
        try:
            versions.require_same_results(database, snapshot, source, sandbox, reference, joins)
        except (HostError, InputError) as error:
            if works_here or isinstance(error, GuardError):
                raise _stopped(error) from None
            log.warning(
                "The simulator does not run on this host, so only the cluster's workers can replay it."
            )
    if not reference.same_version:
        reference = database.read(references.from_store, snapshot) or reference
    return _Entrance(replace(reference.brief(), repeated=works_here), tried, sandbox)


def _stopped(error: HostError | InputError) -> HostError:
    """The simulator worked for the stored replicates, so whatever stops it now is a change, or this host's fault."""
    if isinstance(error, HostDiffersError):
        return error
    return explained(
        error if isinstance(error, HostError) else MissingDependency(str(error)),
        f"The worker on {socket.gethostname()} has stopped.",
        "Fix the cause, then run the same command again. If the simulator is meant to have changed, run with "
        "--fresh or --same-simulator.",
    )


@contextmanager
def _at_work(
    handle: StoredStudy,
    source: Source,
    snapshot: StudySnapshot,
    worker_options: WorkerOptions,
    options: LoopOptions,
    entrance: _Entrance,
) -> Iterator[Callable[[], bool]]:
    recipe = source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
    fingerprint, client = source.identity.fingerprint, worker_options.client
    reference, tried, sandbox = entrance.reference, entrance.tried, entrance.sandbox
    with ExitStack() as stack:
        if reference is None and (tried := tried or _try_here(source, snapshot, client is None, stack)):
            sandbox = tried.sandbox
            probed = references.from_probe(snapshot, sandbox, tried.seconds_per_replicate or 0.0)
            reference = probed and probed.brief()
            if options.answer_by_deadline:  # only `run` may change the study
                evidence.failures_that_do_not_recur(handle, snapshot, sandbox)
        slots: Slots
        if client is None:
            slots = LocalSlots(recipe, fingerprint, worker_options.workers or available_cores(), sandbox)
        else:
            if sandbox:
                sandbox.close()
            if isinstance(client, str):
                client = stack.enter_context(cluster.connect(client))
            slots = cluster.DaskSlots(recipe, fingerprint, client, worker_options.workers or 1)
        stack.enter_context(closing(slots))
        told = worker_options.progress
        on_progress = (
            told if callable(told) else stack.enter_context(progress_display(snapshot.state.name, told))
        )
        lease = worker_options.lease or DEFAULT_LEASE
        commit = commit_of(
            source.folder, [*source.identity.sources, *([source.path.name] if source.path else [])]
        )
        options = replace(options, lease=lease, reference=reference, on_progress=on_progress, commit=commit)
        simulated = 0

        def work() -> bool:
            nonlocal simulated
            worker = Worker(handle.database, snapshot, slots, options)
            finished = worker.work()
            simulated += worker.simulated
            return finished

        yield work
        if time.monotonic() < options.deadline:
            versions.require_unchanged_since(handle.database, snapshot, source, slots, simulated)


def _try_here(
    source: Source, snapshot: StudySnapshot, works_here: bool, keep: ExitStack
) -> CheckedSimulator | None:
    """Try the simulator as a new study does, since no stored success can show that this host is sound."""
    try:
        return try_simulator(
            source, snapshot.question, snapshot.simulator.block, keep=keep, override=guards.GUARDS
        )
    except GuardError:
        raise
    except (HostError, InputError, SimulatorError) as error:
        if works_here:
            raise type(error)(f"The worker on {socket.gethostname()} has stopped.\n{error}") from None
        return None  # a cluster may have what its driver lacks


def _answer_early(handle: StoredStudy) -> None:
    """Answer from what there is. The tasks that are left stay queued for the next run."""
    snapshot = handle.snapshot()
    if snapshot.state.finished:  # by another worker, just now
        return
    plan = planner.plan(handle.database, snapshot, 0)
    if not plan.finished:
        answer = replace(plan.candidates.answer, notes=(_TIME_IS_UP, *plan.candidates.answer.notes))
        plan = replace(plan, candidates=replace(plan.candidates, answer=answer, final=False))
    handle.database.write(rounds.commit, plan)
