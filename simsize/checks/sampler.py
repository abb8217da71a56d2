"""Fresh replicates, which never help the search to choose a design: ordering them, and reading what they show."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, TypeVar

from simsize.engine.returned import check_evidence
from simsize.errors import SimsizeError
from simsize.evidence.history import History
from simsize.evidence.ledger import Order, Progress
from simsize.methods.rows import Case, DesignRows, distinct_scenarios
from simsize.question.definition import Question
from simsize.running.work import WorkerOptions, side_work
from simsize.store import pooled, queue
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.listings import progress_display

Stream = Literal["verify", "sensitivity", "choose", "sweep"]  # each is also the purpose of its tasks
T = TypeVar("T")


@dataclass(frozen=True)
class Finding:
    """The first replicates of a case. `warning_rates` has the warnings for each replicate, by scenario."""

    case: Case
    rows: DesignRows
    warning_rates: Mapping[str, float]


@dataclass
class Sampler:
    """The only way for a check to spend replicates. Stored ones are not run again, so a repeated command resumes.

    With a `total`, progress is shown for the whole command, and otherwise for each step.
    """

    study: StoredStudy
    snapshot: StudySnapshot
    stream: Stream
    total: int | None
    display: Callable[[Progress], None] | None
    work: Callable[[], object] = field(init=False)
    _after_step: int = 0

    def show(self, step: Progress) -> None:
        if self.total is not None:
            done = min(max(0, self._after_step - (step.total - step.done)), self.total)
            step = replace(step, done=done, total=self.total, capped=self.stream == "choose")
        if self.display:
            self.display(step)

    def ensure(self, orders: Sequence[Order], read: Callable[[], T | None], reaches: int = 0) -> T:
        """Simulate what the orders lack, until `read` finds it all stored. The command has then done `reaches`."""
        study_id, lineage = self.snapshot.state.id, self.snapshot.simulator.lineage
        self._after_step = reaches
        while True:  # more than once only if another command withdraws the tasks
            self.study.database.write(queue.add, study_id, lineage, orders, self.stream, top_up=True)
            self.work()
            if (stored := read()) is not None:
                return stored

    def findings(self, counts: Mapping[Case, int], reaches: int = 0) -> dict[Case, Finding]:
        """What the first so many replicates of each case show."""
        orders = [
            Order(case.design, name, case.question.scenario(name).at({}), self.stream, count)
            for case, count in counts.items()
            for name in distinct_scenarios(case.question)
        ]
        return self.ensure(orders, partial(self._read, counts), reaches)

    def _read(self, counts: Mapping[Case, int]) -> dict[Case, Finding] | None:
        stored, findings = dict[int, tuple[pooled.Evidence, History]](), {}
        for case, count in counts.items():
            if id(case.question) not in stored:
                evidence = gather(self.study, self.snapshot, case.question, lambda s: s == self.stream)
                stored[id(case.question)] = evidence, History(case.question, evidence.points)
            evidence, history = stored[id(case.question)]
            rows = DesignRows.of(history, case.design, self.stream).first(count)
            if rows.count < count:
                return None
            findings[case] = Finding(case, rows, _warning_rates(case, evidence))
        return findings


def _warning_rates(case: Case, evidence: pooled.Evidence) -> dict[str, float]:
    rates: dict[str, float] = {}
    for entry in evidence.entries:
        if entry.point.design == case.design:
            warnings = sum(message.count for message in entry.pool.messages if message.kind == "warning")
            rates |= dict.fromkeys(entry.scenarios, warnings / entry.pool.replicates)
    return rates


def gather(
    study: StoredStudy, snapshot: StudySnapshot, question: Question, streams: Callable[[str], bool]
) -> pooled.Evidence:
    stored = pooled.gather(study.database, snapshot, question, streams)
    check_evidence(question, stored)
    return stored


@contextlib.contextmanager
def sampling(
    study: StoredStudy,
    snapshot: StudySnapshot,
    stream: Stream,
    workers: WorkerOptions,
    total: int | None = None,
) -> Iterator[Sampler]:
    """Start the workers. What is left undone is withdrawn, so that no later command has to finish it."""
    leftovers = (snapshot.state.id, ("queued", "failed"), (stream,))
    with contextlib.ExitStack() as stack:
        wanted = workers.progress
        display = wanted if callable(wanted) else stack.enter_context(progress_display(study.name, wanted))
        sampler = Sampler(study, snapshot, stream, total, display)
        workers = replace(workers, progress=sampler.show)
        sampler.work = stack.enter_context(side_work(study, snapshot, workers, stream))
        study.database.write(queue.withdraw, *leftovers)
        try:
            yield sampler
        except BaseException:
            with study.database.impatient(3), contextlib.suppress(SimsizeError):
                study.database.write(queue.withdraw, *leftovers)
            raise
