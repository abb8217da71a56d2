"""The worker loop: claim, simulate, store; and plan the next round on finding this one complete.

A round is complete without the replicates that run ahead of it, so the slots have those to do while it is planned.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from functools import partial

from simsize import limits
from simsize.engine import planner, references, returned
from simsize.engine.guards.monitor import Monitor
from simsize.engine.guards.stops import Findings
from simsize.engine.lease import Lease, Pace, UsageLog
from simsize.engine.sandbox import Run
from simsize.engine.slots import Assignment, JobDroppedError, Slots
from simsize.errors import HostError, InputError, SimsizeError, SimulatorError
from simsize.evidence.batches import DiscardedError, Job
from simsize.evidence.ledger import SEARCH, Progress, Purpose, Task
from simsize.evidence.pooling import failures_in
from simsize.files.origins import Commit
from simsize.question.kinds import stops_by_rule
from simsize.store import queue, rounds, snapshots, studies, workers
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation

# Between readings of the study: with a slot free, and with none.
_REFRESH_SECONDS, _BUSY_REFRESH_SECONDS = 0.25, 2.0
_MANY_RESULTS = 3
_BUNDLE_SECONDS = 0.2  # short tasks are claimed and stored together, so much work at a time
_TAKE_OVER_SECONDS = 2.0
_FAILED_TASKS = 3  # with this many, and fewer that worked, the rest of the round is not tried


@dataclass(frozen=True)
class LoopOptions:
    """How to work. With `only`, run those tasks and plan nothing. `deadline` is on the monotonic clock.

    With `answer_by_deadline`, rounds are shaped to the time that is left. Otherwise the worker just leaves then.
    """

    lease: float | None = None
    only: Purpose | None = None
    deadline: float = math.inf
    answer_by_deadline: bool = False
    seconds_per_replicate: float | None = None  # from a probe
    reference: references.Reference | None = None
    on_progress: Callable[[Progress], None] | None = None
    commit: Commit | None = None  # of the study's folder


class _OtherTaskError(Exception):
    """Carries an error past a guard, which would otherwise take it for a failure of its own job."""


class Worker:
    """One process's part in a study. Any number of them may run, on any hosts; none is in charge."""

    def __init__(
        self, database: Database, snapshot: snapshots.StudySnapshot, slots: Slots, options: LoopOptions
    ) -> None:
        self._database, self._snapshot, self._slots, self._options = database, snapshot, slots, options
        self._state, self._backlog = snapshot.state, snapshot.backlog
        self._purposes = (options.only,) if options.only else SEARCH
        pieces = 2 if snapshot.language == "command" else 32
        self._pace = Pace(snapshot.simulator.block, pieces, self._seconds_per_replicate())
        self._claimed: deque[Task] = deque()  # these wait for a slot
        self._running: dict[Future[Run], Task] = {}
        self._unstored: list[tuple[Task, Evaluation]] = []
        self._monitor = Monitor(self._begin, self._run_alone)
        self._usage = UsageLog(database, options.commit)
        self._reference = options.reference
        self._queued = self._worked = self._failed = self._most_open = 0
        self._steps = 0  # the calls of `work`, each of which is paced as a new round
        self.simulated = 0  # replicates that this worker has stored
        self._refreshed = self._took_over = self._latest_claim = -math.inf
        self._active = time.monotonic()  # when it last saw the work move on

    def work(self) -> bool:
        """Until there is nothing left to do (True), or time is up (False). It may be called again."""
        self._lease = Lease(self._database, self._state.id, self._slots.size, self._options.lease)
        self._refreshed, self._most_open, self._steps = -math.inf, 0, self._steps + 1
        with self._lease:
            while True:
                self._keep_busy()
                if self._is_plan_due and not self._plan():
                    return False
                if not self._running and (ended := self._outcome()) is not None:
                    return ended
                self._wait()

    @property
    def _stopping(self) -> bool:
        return time.monotonic() >= self._options.deadline or self._failed >= max(_FAILED_TASKS, self._worked)

    @property
    def _claims_more(self) -> bool:
        return not (self._stopping or self._state.paused)

    @property
    def _has_failed_tasks(self) -> bool:
        return any(purpose in self._backlog.failed for purpose in self._purposes)

    @property
    def _is_plan_due(self) -> bool:
        if self._options.only or self._state.finished or self._has_failed_tasks or not self._claims_more:
            return False
        if self._running and not self._backlog.ahead:
            return False
        return self._backlog.open(SEARCH) == self._backlog.ahead

    @property
    def _refresh_interval(self) -> float:
        """Reading the backlog costs time for each queued task, so only a round's end is followed closely."""
        is_full, ahead = len(self._running) >= self._slots.size, self._backlog.ahead
        is_ending = self._queued <= ahead and (ahead or not is_full)
        if is_ending or not (self._running or self._claims_more):
            return 0.0
        return _BUSY_REFRESH_SECONDS if is_full else _REFRESH_SECONDS

    def _keep_busy(self) -> None:
        if time.monotonic() - self._refreshed >= self._refresh_interval:
            self._refresh()
        self._fill()

    def _refresh(self) -> None:
        study_id = self._state.id
        if time.monotonic() - self._took_over > _TAKE_OVER_SECONDS:
            self._lease.take_over()
            self._lease.resize(self._slots.size)
            self._took_over = time.monotonic()
            self._seek_reference()
        epoch = self._state.epoch
        self._state, self._backlog = self._database.read(queue.progress, study_id)
        if self._state.epoch != epoch:
            self._active = time.monotonic()
        # SQLite gives a deleted study's id to the next.
        if self._state.created != self._snapshot.state.created:
            raise InputError(f"{self._snapshot.state.name} was deleted while this worker was suspended.")
        self._refreshed, only = time.monotonic(), self._options.only
        if only:  # what runs ahead in a search is not this worker's to run, and may have no worker at all
            self._backlog = replace(self._backlog, ahead=0)
        self._queued = self._backlog.queued.get(only, 0) if only else sum(self._backlog.queued.values())
        if self._state.revision != self._snapshot.revision.number:
            self._snapshot = self._current_snapshot()
        self._report(planning=False)

    def _seek_reference(self) -> None:
        """A worker that began before anything was stored compares itself with the others once they have stored some."""
        if not (self._reference and self._reference.stored) and self._backlog.slots > self._slots.size:
            theirs = self._database.read(references.from_store, self._snapshot, self._lease.token)
            self._reference = theirs.brief() if theirs else self._reference

    def _current_snapshot(self) -> snapshots.StudySnapshot:
        snapshot = self._database.read(snapshots.load, self._state.id)
        if snapshot.simulator.number != self._snapshot.simulator.number:
            raise InputError(
                f"{self._state.name} has moved on to another version of its simulator, so this worker has stopped. "
                "Start it again with the current code."
            )
        return snapshot

    def _report(self, planning: bool) -> None:
        if self._options.on_progress is None:
            return
        done, total = self._backlog.spent(self._state), self._state.budget
        if self._options.only:
            self._most_open = total = max(self._most_open, self._backlog.open(self._purposes))
            done = total - self._backlog.open(self._purposes)
        capped = not self._options.only and stops_by_rule(self._snapshot.revision.document)
        progress = Progress(done, total, self._state.round, planning, self._state.paused, capped)
        self._options.on_progress(progress)

    def _fill(self) -> None:
        """Give each free slot a task."""
        is_held_up = time.monotonic() - self._latest_claim > 2 * _BUNDLE_SECONDS
        if self._claimed and (is_held_up or not self._claims_more):  # so that others may have them
            self._database.write(queue.release, self._state.id, self._lease.token, self._claimed)
            self._queued += sum(task.job.count for task in self._claimed)
            self._claimed.clear()
        while len(self._running) < self._slots.size and (self._claimed or self._claim()):
            self._submit(self._claimed.popleft())

    def _claim(self) -> bool:
        if self._queued <= 0 or not self._claims_more:
            return False
        pace, backlog = self._pace, self._backlog
        most = pace.piece(self._state.round + self._steps, self._queued, backlog.slots, backlog.ahead)
        # The snapshot's state names the simulator that this worker has, whatever the study has now.
        state, token, only = self._snapshot.state, self._lease.token, self._options.only
        free, spare = self._slots.size - len(self._running), pace.tasks_in(_BUNDLE_SECONDS)
        tasks = self._database.write(queue.claim, state, token, most, pace.block, only, free, spare)
        if not tasks:
            self._queued = 0
            return False
        self._claimed += tasks
        self._queued -= sum(task.job.count for task in tasks)
        self._latest_claim = time.monotonic()
        if tasks[-1].round > self._state.round and self._queued > backlog.ahead:  # others have taken the rest
            self._refreshed = -math.inf
        return True

    def _submit(self, task: Task) -> None:
        job, left = task.job, max(0.1, self._options.deadline - time.monotonic())
        self._running[self._begin(replace(job, seconds=min(self._pace.seconds(job.count), left)))] = task

    def _begin(self, job: Job) -> Future[Run]:
        limit = self._pace.limit(self._snapshot.revision.document.get("timeout"))
        needed = references.needed_for(self._snapshot.question, job)
        return self._slots.submit(Assignment(job, limit, needed, self._reference))

    def _wait_for_all(self, jobs: Collection[Future[Run]]) -> None:
        while wait(jobs, _REFRESH_SECONDS).not_done:
            if time.monotonic() >= self._options.deadline:
                self._slots.drop_waiting()

    def _run_alone(self, job: Job) -> Run:
        """Run a job for a guard, with nothing beside it. It is not stored."""
        try:
            self._drain()
        except SimsizeError as error:
            raise _OtherTaskError(error) from None
        self._wait_for_all(self._monitor.disturbance.repeats)
        self._wait_for_all([future := self._begin(job)])
        return future.result()

    def _guard(self, snapshot: snapshots.StudySnapshot, plan: rounds.Plan | None) -> None:
        """Let the guards look before a plan is stored, or at the end of work that has no plans."""
        findings = Findings(self._database, snapshot)
        if not (plan and plan.orders):
            self._monitor.repeat_some(findings, self._backlog.slots, final=True)
            self._wait_for_all(self._monitor.disturbance.repeats)
        try:
            self._monitor.review(findings, plan)
        except _OtherTaskError as failure:
            raise failure.args[0] from None

    def _drain(self) -> None:
        """Work until nothing runs ahead of the round, here or elsewhere."""
        self._keep_busy()
        while self._running or (self._backlog.ahead and self._claims_more):
            self._wait()
            self._keep_busy()

    def _wait(self) -> None:
        """Until a result comes, or it is time to look at the study again."""
        # A share of the wait so far, so that many idle workers do not load the database.
        pause = min(1.0, 0.002 + 0.2 * (time.monotonic() - self._active))
        if not self._running:
            self._hand_back()
            time.sleep(pause)
            return
        if len(self._running) >= self._slots.size:
            pause = _REFRESH_SECONDS
        if time.monotonic() >= self._options.deadline:
            self._slots.drop_waiting()
        self._collect(wait(self._running, min(pause, _REFRESH_SECONDS), FIRST_COMPLETED).done)

    def _hand_back(self) -> None:
        """A claim whose commit went unanswered leaves a task in this worker's name that it never saw."""
        study_id, token = self._state.id, self._lease.token
        if len(self._backlog.running) > 0 and self._database.read(workers.holds_any, study_id, token):
            self._database.write(workers.hand_back, study_id, token)

    def _collect(self, done: Collection[Future[Run]]) -> None:
        try:
            for future in sorted(done, key=lambda future: future.exception() is not None):  # results first
                self._receive(self._running.pop(future), future)
        except SimsizeError:
            self._store()
            raise
        ends_bundle = len(self._claimed) < max(1, len(done))
        # Where many slots finish together, claiming first gets them all back to work sooner.
        if self._claimed or len(done) >= _MANY_RESULTS:
            self._fill()
        if ends_bundle or not self._running:
            self._store()

    def _receive(self, task: Task, future: Future[Run]) -> None:
        self._active = time.monotonic()
        try:
            run = future.result()
        except JobDroppedError:  # it is handed back on leaving
            return
        except SimulatorError as error:
            self._failed += 1
            self._database.write(queue.fail, self._state.id, self._lease.token, task, str(error))
            return
        self._monitor.see(Findings(self._database, self._snapshot), run)
        try:
            self._usage.see(self._snapshot.state, run)
        except HostError as fault:  # its copy of a file is not the study's
            self._slots.reject(run, fault)
            self._submit(task)
        else:
            self._accept(task, run)

    def _accept(self, task: Task, run: Run) -> None:
        question, job = self._snapshot.question, task.job
        failures = partial(failures_in, question, job)
        entropy = f"{job.entropy:032x}"
        evaluation = Evaluation(run.batch, entropy, run.host, run.seconds, lambda part: failures(part).failed)
        self._unstored.append((task, evaluation))
        self._pace.record(run.batch.count, run.seconds)
        self._worked += 1
        if evaluation.failed and question.on_failure == "stop":
            for scenario in question.scenarios_with(job.scenario):
                first = failures(run.batch).messages[0]
                raise returned.stop_on_failure(replace(first, design=job.design, scenario=scenario.name))

    def _store(self) -> None:
        unstored, self._unstored = self._unstored, []
        if not unstored:
            return
        for task, evaluation in unstored:
            _ = evaluation.rows
            self.simulated += evaluation.batch.count
            self._queued += task.job.count - evaluation.batch.count
        results = [(task.point, evaluation) for task, evaluation in unstored]
        self._database.write(queue.complete, self._snapshot.state, self._lease.token, results)

    def _outcome(self) -> bool | None:
        """With nothing in hand: whether and how the work has ended. None to look again."""
        is_open = self._backlog.open(self._purposes) > 0
        if self._has_failed_tasks and (self._stopping or not is_open):
            self._raise_failures()
        if not is_open and (self._options.only or self._state.finished):
            if self._options.only:
                self._guard(self._snapshot, None)
            return True
        if time.monotonic() >= self._options.deadline:
            return False
        if self._stopping:  # its failures are not in this work, or were withdrawn
            self._failed = 0
        return None

    def _raise_failures(self) -> None:
        if errors := self._database.read(queue.errors, self._state.id, self._purposes):
            others = f"{len(errors) - 1} more tasks failed too. " if len(errors) > 1 else ""
            raise SimulatorError(
                f"{errors[0]}\n{others}Everything else is stored. Fix the simulator or narrow the ranges, then "
                "run the same command again."
            )
        self._database.write(queue.retry_failed, self._state.id, self._purposes)

    def _plan(self) -> bool:
        """Plan the next round, unless another worker does. False if there is no time for one."""
        database, study_id, token = self._database, self._state.id, self._lease.token
        if database.read(workers.planner, study_id) not in (None, token):
            return True
        if not database.write(workers.become_planner, study_id, token, self._state.epoch):
            return True
        self._report(planning=True)
        snapshot = self._current_snapshot()
        state, backlog = snapshot.state, snapshot.backlog
        if state.finished or backlog.open(SEARCH) > backlog.ahead or backlog.failed.keys() & SEARCH:
            return True
        ahead, left = database.read(queue.ahead, state), state.budget - state.asked
        most = max(0, self._replicates_in_time_left() - backlog.ahead)
        self._monitor.repeat_some(Findings(database, snapshot), backlog.slots, final=left <= 0)
        try:
            plan = planner.plan(database, snapshot, most, None, ahead)
        except (DiscardedError, KeyError, IndexError, ValueError):
            if database.read(studies.state, study_id).epoch == state.epoch:
                raise
            return True  # a discard took evaluations away while they were being read
        # With no orders, is it for want of time, or would it stop here anyway?
        if not plan.orders and most < left:
            plan = planner.plan(database, snapshot, left, plan.evidence, ahead)
            if plan.orders:
                self._drain()
                return False
        if ahead and not plan.orders:
            database.write(rounds.await_all, state)
        else:
            self._guard(snapshot, plan)
            if database.write(rounds.commit, plan) and plan.orders and most < left:
                database.write(studies.record_time_limit, study_id)
        self._refresh()
        self._fill()
        return True

    def _replicates_in_time_left(self) -> int:
        """The replicates that fit in the time left. A method shapes its rounds to what it may spend."""
        left = self._options.deadline - time.monotonic() if self._options.answer_by_deadline else math.inf
        if math.isinf(left) or not (each := self._seconds_per_replicate()):
            return limits.BUDGET
        return int(0.9 * left * max(1, self._backlog.slots) / each)

    def _seconds_per_replicate(self) -> float | None:
        everyone = self._database.read(workers.every, self._state.id)
        if replicates := sum(worker.replicates for worker in everyone):
            return sum(worker.seconds for worker in everyone) / replicates
        return self._options.seconds_per_replicate
