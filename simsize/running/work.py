"""Working on a study's queue from this process."""

import logging
import math
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from simsize.answers.solving import solve, stored_result
from simsize.engine import cluster, guards, planner, references
from simsize.engine.host_check import HostDiffersError
from simsize.engine.lease import Lease
from simsize.engine.references import Reference
from simsize.engine.slots import FIX_AND_REPEAT, LocalSlots, Slots, available_cores, stopped
from simsize.engine.worker import DEFAULT_LEASE, LoopOptions, Worker
from simsize.errors import GuardError, HostError, InputError, SimulatorError
from simsize.evidence.ledger import SEARCH, Progress, Purpose
from simsize.files.origins import commit_of
from simsize.question.schema import seconds_from
from simsize.running import evidence, trying, versions
from simsize.running.sync import FileSync, RunOptions
from simsize.running.trying import CheckedSimulator
from simsize.simulators import MissingDependency
from simsize.store import rounds
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.progress import progress_display

_TIME_IS_UP = "The time limit ended the run before the budget was spent. Run it again to go on."
# The simulator worked for the stored replicates, so whatever stops it now is a change, or this host's fault.
_CHANGE_OR_FAULT = (
    f"{FIX_AND_REPEAT} If the simulator is meant to have changed, run with --fresh or --same-simulator."
)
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
            if not _Shift(handle, source, snapshot, worker_options, options, tried).search():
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
        _Shift(handle, source, handle.snapshot(), worker_options, options).search()


def _seconds(time_limit: float | str | None) -> float | None:
    try:
        seconds: float | None = None if time_limit is None else seconds_from(time_limit)
    except ValueError as error:
        raise InputError(f"The time limit {error}.") from None
    if seconds is not None and seconds <= 0:
        raise InputError(f"The time limit is {time_limit}. Give one above 0.")
    return seconds


@contextmanager
def side_work(
    handle: StoredStudy, snapshot: StudySnapshot, worker_options: WorkerOptions, purpose: Purpose
) -> Iterator[Callable[[], object]]:
    """A function that runs the queued tasks of one purpose, and returns when they are all done.

    Leaving the block raises if the simulator has changed meanwhile, so store a conclusion only after it.
    """
    with _Shift(
        handle, handle.source(), snapshot, worker_options, LoopOptions(only=purpose)
    ).working() as work:
        yield work


class _Shift:
    """One command's work on a queue. `tried` is the simulator, if this command has just tried it."""

    def __init__(
        self,
        handle: StoredStudy,
        source: Source,
        snapshot: StudySnapshot,
        worker_options: WorkerOptions,
        options: LoopOptions,
        tried: CheckedSimulator | None = None,
    ) -> None:
        self._handle, self._database, self._source, self._snapshot = handle, handle.database, source, snapshot
        self._workers, self._works_here = worker_options, worker_options.client is None
        self._options, self._tried = replace(options, lease=worker_options.lease or DEFAULT_LEASE), tried
        self._sandbox = tried.sandbox if tried else None  # a process that has the simulator loaded
        self._simulated = 0

    def search(self) -> bool:
        """Work until the study is finished (True), or time is up (False)."""
        if self._snapshot.state.finished and not self._snapshot.backlog.open(SEARCH):
            with ExitStack() as keep:
                self._enter(keep)
            return True
        with self.working() as work:
            return work()

    @contextmanager
    def working(self) -> Iterator[Callable[[], bool]]:
        snapshot, source, shown = self._snapshot, self._source, self._workers.progress
        with ExitStack() as keep:
            reference = self._enter(keep) or self._try_here(keep)
            slots = keep.enter_context(closing(self._slots(keep)))
            if not callable(shown):
                shown = keep.enter_context(progress_display(snapshot.state.name, shown))
            files = [*source.identity.sources, *([source.path.name] if source.path else [])]
            commit = commit_of(source.folder, files)
            options = replace(self._options, reference=reference, on_progress=shown, commit=commit)
            yield partial(self._work, slots, options)
            if time.monotonic() < options.deadline:
                versions.require_unchanged_since(self._database, snapshot, source, slots, self._simulated)

    def _work(self, slots: Slots, options: LoopOptions) -> bool:
        worker = Worker(self._database, self._snapshot, slots, options)
        finished = worker.work()
        self._simulated += worker.simulated
        return finished

    def _enter(self, keep: ExitStack) -> Reference | None:
        """Every command that simulates, or answers as if it had, first shows here that the simulator is the study's.

        Gives the stored replicates to which hosts are held, if there are any.
        """
        database, snapshot, source = self._database, self._snapshot, self._source
        versions.require_same_simulator(snapshot, source)
        trying.require_sound(self._handle, source, snapshot, self._tried)
        reference = database.read(references.from_store, snapshot)
        if reference is None:
            return None
        if snapshot.state.paused and reference.same_version and not snapshot.state.finished:
            self._sandbox = None
            return reference.brief()  # each slot's host replays it when work resumes
        if self._sandbox is None or self._sandbox.simulator[0].collation != snapshot.simulator.collation:
            self._sandbox = keep.enter_context(closing(versions.sandbox_for(snapshot, source, reference)))
        joins = not (self._options.answer_by_deadline or self._options.only)
        # The lease lets `status` show this worker while it replays, and afterwards its fault.
        with Lease(database, snapshot.state.id, 0, self._options.lease):
            try:
                versions.require_same_results(database, snapshot, source, self._sandbox, reference, joins)
            except HostDiffersError:
                raise
            except (HostError, InputError) as error:
                if self._works_here or isinstance(error, GuardError):
                    fault = error if isinstance(error, HostError) else MissingDependency(str(error))
                    raise stopped(fault, _CHANGE_OR_FAULT) from None
                log.warning(
                    "The simulator does not run on this host, so only the cluster's workers can replay it."
                )
        if not reference.same_version:
            reference = database.read(references.from_store, snapshot) or reference
        return replace(reference.brief(), repeated=self._works_here)

    def _try_here(self, keep: ExitStack) -> Reference | None:
        """Try the simulator as a new study does, since no stored success can show that this host is sound."""
        snapshot = self._snapshot
        try:
            tried = self._tried or trying.try_simulator(
                self._source, snapshot.question, snapshot.simulator.block, keep=keep, override=guards.GUARDS
            )
        except GuardError:
            raise
        except (HostError, InputError, SimulatorError) as error:
            if self._works_here:
                raise type(error)(f"The worker on {socket.gethostname()} has stopped.\n{error}") from None
            return None  # a cluster may have what its driver lacks
        self._sandbox = tried.sandbox
        probed = references.from_probe(snapshot, tried.sandbox, tried.seconds_per_replicate or 0.0)
        if self._options.answer_by_deadline:  # only `run` may change the study
            evidence.failures_that_do_not_recur(self._handle, snapshot, tried.sandbox)
        return probed and replace(probed.brief(), repeated=self._works_here)

    def _slots(self, keep: ExitStack) -> Slots:
        snapshot, client, count = self._snapshot, self._workers.client, self._workers.workers
        recipe = self._source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
        fingerprint = self._source.identity.fingerprint
        if client is None:
            return LocalSlots(recipe, fingerprint, count or available_cores(), self._sandbox)
        if self._sandbox:
            self._sandbox.close()
        if isinstance(client, str):
            client = keep.enter_context(cluster.connect(client))
        return cluster.DaskSlots(recipe, fingerprint, client, count or 1)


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
