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
from simsize.engine import planner, references
from simsize.engine.guards.stops import GUARDS, Findings
from simsize.engine.lease import Lease
from simsize.engine.references import Reference
from simsize.engine.replaying import HostDiffersError
from simsize.engine.slots import FIX_AND_REPEAT, DaskSlots, Host, Slots, available_cores, dask_client, stopped
from simsize.engine.worker import LoopOptions, Worker
from simsize.errors import GuardError, HostError, InputError, SimulatorError
from simsize.evidence.ledger import SEARCH, Progress, Purpose
from simsize.files.origins import commit_of
from simsize.question.schema import seconds_from
from simsize.running import evidence, trying, versions
from simsize.running.sync import FileSync, RunOptions
from simsize.running.trying import LocalSimulator
from simsize.simulators.base import MissingDependency
from simsize.store import rounds
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.listings import progress_display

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
    study: StoredStudy, asked: RunOptions, workers: WorkerOptions, time_limit: float | str | None
) -> Result:
    began, source, limit = time.monotonic(), study.source(), _seconds(time_limit)
    if not source.has_simulator:
        return _answer_from_imports(study, source, asked)
    with _local(source, workers) as local:
        with study.database.until(began + (limit or source.document.get("time_limit", math.inf))):
            snapshot = FileSync(study, source, asked, local).enter()
        options = LoopOptions(
            deadline=began + (limit or snapshot.revision.document.get("time_limit", math.inf)),
            answer_by_deadline=True,
            seconds_per_replicate=local.tried.seconds_per_replicate if local.tried else None,
        )
        with study.database.until(options.deadline):
            if not _Shift(study, local, snapshot, workers, options).search():
                _answer_early(study)
    return stored_result(study)


def _answer_from_imports(study: StoredStudy, source: Source, asked: RunOptions) -> Result:
    if asked.budget or asked.more or study.find() is None:
        source.require_simulator()
    snapshot = FileSync(study, source, asked).enter()
    if not snapshot.state.finished:
        study.database.write(rounds.commit, solve(study, snapshot))
    return stored_result(study)


def join(study: StoredStudy, workers: WorkerOptions, time_limit: float | str | None) -> None:
    """Only work: the study stays as it is, whatever this worker's file says."""
    began, source, limit = time.monotonic(), study.source(), _seconds(time_limit)
    options = LoopOptions(deadline=began + (limit or math.inf))
    with study.database.until(options.deadline), _local(source, workers) as local:
        _Shift(study, local, study.snapshot(), workers, options).search()


def _local(source: Source, workers: WorkerOptions) -> "closing[LocalSimulator]":
    """A cluster's driver may be on a login node, so it keeps to one process."""
    processes = (workers.workers or available_cores()) if workers.client is None else 1
    return closing(LocalSimulator(source, processes))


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
    study: StoredStudy, snapshot: StudySnapshot, workers: WorkerOptions, purpose: Purpose
) -> Iterator[Callable[[], object]]:
    """A function that runs the queued tasks of one purpose, and returns when they are all done.

    Leaving the block raises if the simulator has changed meanwhile, so store a conclusion only after it.
    """
    with _local(study.source(), workers) as local:
        shift = _Shift(study, local, snapshot, workers, LoopOptions(only=purpose))
        with shift.working() as work:
            yield work


@dataclass
class _Shift:
    """One command's work on a queue."""

    study: StoredStudy
    local: LocalSimulator
    snapshot: StudySnapshot
    workers: WorkerOptions
    options: LoopOptions

    def __post_init__(self) -> None:
        self._findings = Findings(self.study.database, self.snapshot)

    def search(self) -> bool:
        """Work until the study is finished (True), or time is up (False)."""
        if self.snapshot.state.finished and not self.snapshot.backlog.open(SEARCH):
            self._enter()
            return True
        with self.working() as work:
            return work()

    @contextmanager
    def working(self) -> Iterator[Callable[[], bool]]:
        database, snapshot, source = self.study.database, self.snapshot, self.local.source
        reference, shown = self._enter() or self._try_here(), self.workers.progress
        with ExitStack() as keep:
            slots = keep.enter_context(closing(self._slots(keep)))
            if not callable(shown):
                shown = keep.enter_context(progress_display(snapshot.state.name, shown))
            files = [*source.identity.sources, *([source.path.name] if source.path else [])]
            options = replace(self.options, reference=reference, on_progress=shown, lease=self.workers.lease)
            options = replace(options, commit=commit_of(source.folder, files))
            worker = Worker(database, snapshot, slots, options)
            yield worker.work
            if time.monotonic() < options.deadline:
                versions.require_unchanged_since(self._findings, source, slots, worker.simulated)

    def _enter(self) -> Reference | None:
        """Every command that simulates, or answers as if it had, first shows here that the simulator is the study's.

        Gives the stored replicates to which hosts are held, if there are any.
        """
        database, snapshot, local = self.study.database, self.snapshot, self.local
        versions.require_same_simulator(snapshot, local.source)
        trying.require_sound(self.study, local, snapshot)
        replayed = local.replayed.get((snapshot.revision.number, snapshot.simulator.number))
        reference = replayed or database.read(references.from_store, snapshot)
        if reference is None:
            return None
        if snapshot.state.paused and reference.same_version and not snapshot.state.finished:
            local.close()
            return reference.brief()  # each slot's host replays it when work resumes
        if not replayed:
            # The lease lets `status` show this worker while it replays, and afterwards its fault.
            with Lease(database, snapshot.state.id, 0, self.workers.lease):
                self._replay(reference)
        if not reference.same_version:
            reference = database.read(references.from_store, snapshot) or reference
        return replace(reference.brief(), repeated=self.workers.client is None)

    def _replay(self, reference: Reference) -> None:
        joins = not (self.options.answer_by_deadline or self.options.only)
        try:
            versions.require_same_results(self._findings, self.local, reference, joins)
        except HostDiffersError:
            raise
        except (HostError, InputError) as error:
            if self.workers.client is None or isinstance(error, GuardError):
                fault = error if isinstance(error, HostError) else MissingDependency(str(error))
                raise stopped(fault, _CHANGE_OR_FAULT) from None
            log.warning(
                "The simulator does not run on this host, so only the cluster's workers can replay it."
            )

    def _try_here(self) -> Reference | None:
        """Try the simulator as a new study does, since no stored success can show that this host is sound."""
        snapshot, local, works_here = self.snapshot, self.local, self.workers.client is None
        try:
            tried = local.tried or local.try_out(snapshot.question, snapshot.simulator.block, GUARDS)
        except GuardError:
            raise
        except (HostError, InputError, SimulatorError) as error:
            if works_here:
                raise type(error)(f"The worker on {socket.gethostname()} has stopped.\n{error}") from None
            return None  # a cluster may have what its driver lacks
        probed = references.from_probe(snapshot, tried.runs, tried.seconds_per_replicate or 0.0)
        if self.options.answer_by_deadline and local.crew:  # only `run` may change the study
            evidence.failures_that_do_not_recur(self.study, snapshot, local.crew)
        return probed and replace(probed.brief(), repeated=works_here)

    def _slots(self, keep: ExitStack) -> Slots:
        snapshot, local, client = self.snapshot, self.local, self.workers.client
        recipe = local.source.recipe(snapshot.question, snapshot.simulator.block, snapshot.simulator)
        host = Host(recipe, local.source.identity.fingerprint)
        if client is None and local.crew:  # in which this command has just tried the simulator
            host.adopt(local.crew)
        local.close()
        if client is None:
            return Slots(host, local.workers)
        if isinstance(client, str):
            client = keep.enter_context(dask_client(client))
        return DaskSlots(host, client, self.workers.workers or 1)


def _answer_early(study: StoredStudy) -> None:
    """Answer from what there is. The tasks that are left stay queued for the next run."""
    snapshot = study.snapshot()
    if snapshot.state.finished:  # by another worker, just now
        return
    plan = planner.plan(study.database, snapshot, 0)
    if not plan.finished:
        answer = replace(plan.candidates.answer, notes=(_TIME_IS_UP, *plan.candidates.answer.notes))
        plan = replace(plan, candidates=replace(plan.candidates, answer=answer, final=False))
    study.database.write(rounds.commit, plan)
