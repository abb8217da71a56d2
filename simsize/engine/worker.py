"""The worker loop: claim, simulate, store; and plan the next round on finding this one complete."""

import math
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace

from simsize import limits
from simsize.engine import guards, planner, references, returned
from simsize.engine.lease import Lease, Pace, SoftwareLog
from simsize.engine.sandbox import JobResult
from simsize.engine.slots import Assignment, Slots
from simsize.errors import HostError, InputError, SimulatorError
from simsize.evidence.batches import Job
from simsize.evidence.ledger import SEARCH, Progress, Purpose, Task
from simsize.evidence.pooling import failures_in
from simsize.files.origins import Commit
from simsize.question.kinds import stops_by_rule
from simsize.store import events, queue, rounds, snapshots, studies, workers
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation

DEFAULT_LEASE = 60.0
# Between readings of the study: with a slot free, and with none.
_REFRESH_SECONDS, _BUSY_REFRESH_SECONDS = 0.25, 2.0
_MANY_RESULTS = 3
_LONG_QUEUE = 100  # tasks
_TAKE_OVER_SECONDS = 2.0
_FAILED_TASKS = 3  # with this many, and fewer that worked, the rest of the round is not tried


@dataclass(frozen=True)
class LoopOptions:
    """How to work. With `only`, run those tasks and plan nothing. `deadline` is on the monotonic clock.

    With `answer_by_deadline`, rounds are shaped to the time that is left. Otherwise the worker just leaves then.
    """

    lease: float = DEFAULT_LEASE
    only: Purpose | None = None
    deadline: float = math.inf
    answer_by_deadline: bool = False
    seconds_per_replicate: float | None = None  # from a probe
    reference: references.Reference | None = None
    on_progress: Callable[[Progress], None] | None = None
    commit: Commit | None = None  # of the study's folder


class Worker:
    """One process's part in a study. Any number of them may run, on any hosts; none is in charge."""

    def __init__(
        self, database: Database, snapshot: snapshots.StudySnapshot, slots: Slots, options: LoopOptions
    ) -> None:
        self._database, self._snapshot, self._slots, self._options = database, snapshot, slots, options
        self._state, self._backlog = snapshot.state, snapshot.backlog
        self._purposes = (options.only,) if options.only else SEARCH
        self._lease = Lease(database, snapshot.state.id, slots.size, options.lease)
        is_command = not isinstance(snapshot.revision.document["simulator"], str)
        self._pace = Pace(snapshot.simulator.block, 2 if is_command else 32, self._seconds_per_replicate())
        self._running: dict[Future[JobResult | None], Task] = {}
        self._monitor = guards.Monitor(database)
        self._software = SoftwareLog(database, options.commit)
        self._reference = options.reference
        self._noted_files: object = {}
        self._queued = self._worked = self._failed = self._most_open = 0
        self.simulated = 0  # replicates that this worker has stored
        self._refreshed = self._took_over = -math.inf
        self._latest_count = math.inf  # the replicates of the last task that was claimed

    def work(self) -> bool:
        """Until there is nothing left to do (True), or time is up (False)."""
        with self._lease:
            active, epoch = time.monotonic(), self._state.epoch
            while True:
                if time.monotonic() - self._refreshed >= self._refresh_interval:
                    self._refresh()
                self._fill()
                if self._running:
                    self._collect()
                    active = time.monotonic()
                elif (ended := self._when_idle()) is not None:
                    return ended
                elif epoch != self._state.epoch:
                    active, epoch = time.monotonic(), self._state.epoch
                else:  # a share of the wait so far, so that many idle workers do not load the database
                    time.sleep(min(1.0, 0.002 + 0.2 * (time.monotonic() - active)))

    @property
    def _stopping(self) -> bool:
        return time.monotonic() >= self._options.deadline or self._failed >= max(_FAILED_TASKS, self._worked)

    @property
    def _refresh_interval(self) -> float:
        """Reading the backlog costs time for each queued task, so a long queue is not read after every one."""
        if len(self._running) >= self._slots.size:
            return _BUSY_REFRESH_SECONDS
        claims_more = not (self._stopping or self._state.paused)
        long_queue = claims_more and self._queued > _LONG_QUEUE * self._latest_count
        return _REFRESH_SECONDS if self._running or long_queue else 0.0

    def _refresh(self) -> None:
        study_id = self._state.id
        if time.monotonic() - self._took_over > _TAKE_OVER_SECONDS:
            self._lease.take_over()
            self._lease.resize(self._slots.size)
            self._took_over = time.monotonic()
            self._seek_reference()
        self._state, self._backlog = self._database.read(queue.progress, study_id)
        if (
            self._state.created != self._snapshot.state.created
        ):  # SQLite gives a deleted study's id to the next
            raise InputError(f"{self._snapshot.state.name} was deleted while this worker was suspended.")
        self._refreshed, only = time.monotonic(), self._options.only
        self._queued = self._backlog.queued.get(only, 0) if only else sum(self._backlog.queued.values())
        if self._state.revision != self._snapshot.revision.number:
            self._snapshot = self._current_snapshot()
        self._report(planning=False)

    def _seek_reference(self) -> None:
        """A worker that began before anything was stored compares itself with the others once they have stored some."""
        if not (self._reference and self._reference.stored) and self._backlog.slots > self._slots.size:
            found = self._database.read(references.from_store, self._snapshot, self._lease.token)
            self._reference = found.brief() if found else self._reference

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
        self._options.on_progress(
            Progress(done, total, self._state.round, planning, self._state.paused, capped)
        )

    def _fill(self, unstored: int = 0) -> None:
        """Give each free slot a task. So many of the `_running` have left their slots, and wait to be stored."""
        while (
            self._queued > 0
            and len(self._running) - unstored < self._slots.size
            and not (self._stopping or self._state.paused)
        ):
            most = self._pace.piece(self._state.round, self._queued, self._backlog.slots)
            # The snapshot's state names the simulator that this worker has, whatever the study has now.
            state, token, only = self._snapshot.state, self._lease.token, self._options.only
            task = self._database.write(queue.claim, state, token, most, self._pace.block, only)
            if task is None:
                self._queued = 0
                return
            self._queued, self._latest_count = self._queued - task.job.count, task.job.count
            self._submit(task)

    def _submit(self, task: Task) -> None:
        job, left = task.job, max(0.1, self._options.deadline - time.monotonic())
        timed = replace(job, seconds=min(self._pace.seconds(job.count), left))
        self._running[self._slots.submit(self._assignment(timed))] = task

    def _assignment(self, job: Job) -> Assignment:
        limit = self._pace.limit(self._snapshot.revision.document.get("timeout"))
        needed = references.needed_for(self._snapshot.question, job)
        return Assignment(job, self._pace.block, limit, needed, self._reference)

    def _run_unstored(self, job: Job) -> JobResult:
        """Run a job for a guard."""
        future = self._slots.submit(self._assignment(job))
        while not wait([future], _REFRESH_SECONDS).done:
            if time.monotonic() >= self._options.deadline:
                self._slots.drop_waiting()
        if (result := future.result()) is None:
            raise SimulatorError("The time limit passed before a guard's replicates could run.")
        return result

    def _collect(self) -> None:
        if time.monotonic() >= self._options.deadline:
            self._slots.drop_waiting()
        done = wait(self._running, _REFRESH_SECONDS, FIRST_COMPLETED).done
        results_first = sorted(done, key=lambda future: future.exception() is not None)
        for future in results_first:
            self._fill_before_storing()
            task = self._running.pop(future)
            try:
                result = future.result()
            except SimulatorError as error:
                self._failed += 1
                self._database.write(queue.fail, self._state.id, self._lease.token, task, str(error))
                continue
            if result is None:  # it is handed back on leaving
                continue
            try:
                self._store(task, result)
            except HostError as fault:  # its copy of a file is not the study's
                self._slots.reject(result, fault)
                self._submit(task)
            if self._running:  # its slot need not wait while the other results are stored
                self._fill()

    def _fill_before_storing(self) -> None:
        """Where many slots finish together, claiming first gets them all back to work sooner."""
        done = [future for future in self._running if future.done()]
        if len(done) >= _MANY_RESULTS and all(future.exception() is None for future in done):
            self._fill(min(len(done), self._slots.size))

    def _store(self, task: Task, result: JobResult) -> None:
        question, state, job = self._snapshot.question, self._snapshot.state, task.job
        self._monitor.see(self._snapshot, job, result.batch)
        self._monitor.keep(job, result)
        evaluation = Evaluation(
            result.batch,
            f"{job.entropy:032x}",
            result.host,
            result.seconds,
            lambda batch: failures_in(question, job, batch).failed,
        )
        _ = evaluation.rows
        files = result.batch.usage.files if result.batch.usage else {}
        if files and files != self._noted_files:
            self._database.write(studies.note_reads, state.id, state.simulator, files)
            self._noted_files = files
        self._software.see(state, result)
        self._database.write(queue.complete, state, self._lease.token, task.point, evaluation)
        self._pace.record(result.batch.count, result.seconds)
        self._worked += 1
        self.simulated += result.batch.count
        self._queued += task.job.count - result.batch.count
        scenarios = question.scenarios_with(job.scenario)
        if evaluation.failed and scenarios and question.on_failure == "stop":
            first = failures_in(question, job, result.batch).messages[0]
            raise returned.stop_on_failure(replace(first, design=job.design, scenario=scenarios[0].name))

    def _when_idle(self) -> bool | None:
        """With nothing in hand: whether and how the work has ended. None to look again."""
        is_open = self._backlog.open(self._purposes) > 0
        failed = any(purpose in self._backlog.failed for purpose in self._purposes)
        if failed and (self._stopping or not is_open):
            self._raise_failures()
        if not is_open and (self._options.only or self._state.finished):
            if self._options.only:  # no round is planned, so this is the guards' last look
                self._monitor.look_for_disturbance(
                    self._snapshot, self._backlog.slots, self._run_unstored, True
                )
            return True
        if time.monotonic() >= self._options.deadline:
            return False
        if self._stopping:  # its failures are not in this work, or were withdrawn
            self._failed = 0
        if is_open:
            # A claim whose commit went unanswered leaves a task in this worker's name that it never saw.
            if self._database.read(workers.holds_any, self._state.id, self._lease.token):
                self._database.write(workers.hand_back, self._state.id, self._lease.token)
            return None
        return None if self._state.paused else self._plan()

    def _raise_failures(self) -> None:
        if errors := self._database.read(queue.errors, self._state.id, self._purposes):
            others = f"{len(errors) - 1} more tasks failed too. " if len(errors) > 1 else ""
            raise SimulatorError(
                f"{errors[0]}\n{others}Everything else is stored. Fix the simulator or narrow the ranges, then "
                "run the same command again."
            )
        self._database.write(queue.retry_failed, self._state.id, self._purposes)

    def _plan(self) -> bool | None:
        study_id, token = self._state.id, self._lease.token
        if self._database.read(workers.planner, study_id) not in (None, token):
            return None
        if not self._database.write(workers.become_planner, study_id, token, self._state.epoch):
            return None
        self._report(planning=True)
        snapshot = self._current_snapshot()
        if snapshot.backlog.open(SEARCH) or snapshot.state.finished:
            return None
        most = self._replicates_in_time_left()
        try:
            plan = planner.plan(self._database, snapshot, most)
        except (KeyError, IndexError, ValueError):
            if self._database.read(studies.state, study_id).epoch == snapshot.state.epoch:
                raise
            return None  # a discard took evaluations away while they were being read
        if not plan.orders and not plan.finished:  # for want of time, or would it stop here anyway?
            plan = planner.plan(self._database, snapshot, snapshot.state.budget, plan.evidence)
            if plan.orders:
                return False
        self._monitor.look_for_disturbance(snapshot, self._backlog.slots, self._run_unstored, not plan.orders)
        self._monitor.review(snapshot, plan, lambda job: self._run_unstored(job).batch)
        if self._database.write(rounds.commit, plan):
            self._state = replace(self._state, epoch=snapshot.state.epoch + 1)  # so it looks again at once
            if plan.orders and most < snapshot.state.budget - snapshot.spent:
                self._database.write(events.record_time_limit, study_id)
        return None

    def _replicates_in_time_left(self) -> int:
        """The replicates that fit in the time left. A method shapes its rounds to what it may spend."""
        each = self._seconds_per_replicate()
        if math.isinf(self._options.deadline) or not (each and self._options.answer_by_deadline):
            return limits.BUDGET
        left = self._options.deadline - time.monotonic()
        return max(0, int(0.9 * left * max(1, self._backlog.slots) / each))

    def _seconds_per_replicate(self) -> float | None:
        everyone = self._database.read(workers.every, self._state.id)
        if replicates := sum(worker.replicates for worker in everyone):
            return sum(worker.seconds for worker in everyone) / replicates
        return self._options.seconds_per_replicate
