"""Fresh replicates, which never help the search to choose a design: ordering them, and reading what they show."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal, TypeVar

import numpy as np

from simsize.engine.returned import check_evidence
from simsize.errors import SimsizeError
from simsize.evidence.history import History, Point
from simsize.evidence.ledger import Order, Progress
from simsize.methods.estimates import columns_at, function_of, scenarios_of
from simsize.methods.measure_limits import estimate_of, heavy_tails, terms_to_widen
from simsize.question.definition import Design, Measure, Question, Term
from simsize.question.expressions import Floats
from simsize.question.moments import is_left_out
from simsize.question.scenarios import Setting
from simsize.question.statistics import Statistic
from simsize.question.values import digest
from simsize.records import Estimate
from simsize.running.work import WorkerOptions, side_work
from simsize.stats.running import Running
from simsize.store import pooled, queue
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.progress import progress_display

Stream = Literal["verify", "sensitivity", "choose", "sweep"]  # each is also the purpose of its tasks
T = TypeVar("T")


@dataclass(frozen=True)
class Case:
    """One design, under a question whose assumptions are all fixed. `at` names those that vary in the study."""

    question: Question
    design: Design
    at: Setting = field(default_factory=dict)


@dataclass(frozen=True)
class Finding:
    """What the first replicates of a case show.

    `history` has just those replicates, and `columns` each term's values in them, with failures scored.
    `warning_rates` has the warnings for each replicate, by the digest of a scenario's values.
    """

    case: Case
    stream: str
    history: History
    columns: dict[Term, Floats]
    warning_rates: Mapping[str, float]

    @classmethod
    def of(
        cls, case: Case, stream: str, points: Sequence[Point], count: int, rates: Mapping[str, float]
    ) -> "Finding":
        # The points of other designs stay, since they still show which outcomes are binary.
        own = (_first(case, point, count) if point.design == case.design else point for point in points)
        history = History(case.question, tuple(own))
        columns = columns_at(history, case.design, stream)
        return cls(case, stream, history, {term: values[:count] for term, values in columns.items()}, rates)

    def first(self, count: int) -> "Finding":
        return Finding.of(self.case, self.stream, self.history.points, count, self.warning_rates)

    @property
    def count(self) -> int:
        return min(map(len, self.columns.values()))

    @cached_property
    def failures(self) -> set[tuple[str, int]]:
        """The replicates that lack a needed outcome, each as the digest of its scenario's values and its index."""
        failures: set[tuple[str, int]] = set()
        for term in self.case.question.terms:
            if point := self.history.at(self.case.design, term.scenario, self.stream):
                values = point.raw().get(term.outcome, np.full(self.count, np.nan))
                scenario = digest(self.case.question.scenario(term.scenario).values)
                failed = np.flatnonzero(~np.isfinite(values) & ~is_left_out(values))
                failures.update((scenario, index) for index in failed.tolist())
        return failures

    @property
    def warned(self) -> dict[str, int]:
        """Warnings are pooled, so those of a longer stream are counted in proportion."""
        return {scenario: round(rate * self.count) for scenario, rate in self.warning_rates.items()}

    def running(self, measure: Measure) -> Running:
        if measure.is_one_mean:
            return Running.of(self.columns[measure.terms[0]])
        values = np.column_stack([self.columns[term] for term in measure.terms])
        return Running.of_function(function_of(measure, self.case.design), values)

    def estimate(self, measure: Measure, confidence: float | None = None) -> Estimate:
        """With limits at the question's confidence, unless another is given."""
        history = self.history
        if confidence is not None:
            history = History(replace(history.question, confidence=confidence), history.points)
        return estimate_of(history, measure, self.case.design, self.stream, self.count)

    def doubt(self, measure: Measure) -> str:
        """What a heavy tail does to a measure's limits, if anything."""
        place = (self.history, measure, self.case.design, self.stream, self.count)
        return " ".join(terms_to_widen(*place).values() or heavy_tails(*place))


def _first(case: Case, point: Point, count: int) -> Point:
    """A point with only its first raw values. An SD or a quantile must not see those stored after them."""
    raw = {name: values[:count] for name, values in point.raw().items()}
    for name, definition in case.question.outcomes.items():
        if isinstance(definition, Statistic) and definition.uses_other_replicates and name in raw:
            raw[name] = definition.outcome(raw)
    return replace(point, raw=partial(dict, raw))


@dataclass
class _WholeProgress:
    """Turns the progress of each step into that of the whole command, which ends by `total` replicates."""

    display: Callable[[Progress], None] | None
    total: int | None
    capped: bool
    after_step: int = 0

    def show(self, step: Progress) -> None:
        if self.display is None:
            return
        if self.total is not None:
            done = max(0, self.after_step - (step.total - step.done))
            step = replace(step, done=min(done, self.total), total=self.total, capped=self.capped)
        self.display(step)


@dataclass(frozen=True)
class Sampler:
    """The only way for a check to spend replicates. Stored ones are not run again, so a repeated command resumes."""

    handle: StoredStudy
    snapshot: StudySnapshot
    stream: Stream
    _work: Callable[[], object]
    _progress: _WholeProgress

    def ensure(self, orders: Sequence[Order], read: Callable[[], T | None], reaches: int = 0) -> T:
        """Simulate what the orders lack, until `read` finds it all stored. The command has then done `reaches`."""
        study_id, lineage = self.snapshot.state.id, self.snapshot.simulator.lineage
        self._progress.after_step = reaches
        while True:  # more than once only if another command withdraws the tasks
            self.handle.database.write(queue.add, study_id, lineage, orders, self.stream, top_up=True)
            self._work()
            if (stored := read()) is not None:
                return stored

    def findings(self, cases: Sequence[Case], counts: Sequence[int] | int, reaches: int = 0) -> list[Finding]:
        """What the first so many replicates of each case show."""
        counts = [counts] * len(cases) if isinstance(counts, int) else counts
        wanted = list(zip(cases, counts, strict=True))
        orders = [
            Order(case.design, name, case.question.scenario(name).at({}), self.stream, count)
            for case, count in wanted
            for name in scenarios_of(case.question)
        ]

        def read() -> list[Finding] | None:
            questions = {id(case.question): case.question for case in cases}
            stored = {key: self._gathered(question) for key, question in questions.items()}
            findings = []
            for case, count in wanted:
                evidence = stored[id(case.question)]
                findings.append(
                    Finding.of(case, self.stream, evidence.points, count, _warning_rates(case, evidence))
                )
            return findings if [finding.count for finding in findings] == list(counts) else None

        return self.ensure(orders, read, reaches)

    def _gathered(self, question: Question) -> pooled.Evidence:
        return gather(self.handle, self.snapshot, question, lambda stream: stream == self.stream)


def _warning_rates(case: Case, evidence: pooled.Evidence) -> dict[str, float]:
    rates, used = {}, {term.scenario for term in case.question.terms}
    for entry in evidence.entries:
        if entry.point.design == case.design and used.intersection(entry.scenarios):
            warnings = sum(message.count for message in entry.pool.messages if message.kind == "warning")
            rates[digest(case.question.scenario(entry.scenarios[0]).values)] = (
                warnings / entry.pool.replicates
            )
    return rates


def gather(
    handle: StoredStudy, snapshot: StudySnapshot, question: Question, streams: Callable[[str], bool]
) -> pooled.Evidence:
    simulator = snapshot.simulator
    stored = pooled.gather(
        handle.database, snapshot.state.id, simulator.lineage, question, streams, simulator.number
    )
    check_evidence(question, stored)
    return stored


@contextlib.contextmanager
def sampling(
    handle: StoredStudy,
    snapshot: StudySnapshot,
    stream: Stream,
    workers: WorkerOptions,
    total: int | None = None,
) -> Iterator[Sampler]:
    """Start the workers. What is left undone is withdrawn, so that no later command has to finish it.

    With a `total`, progress is shown for the whole command, and otherwise for each step.
    """
    leftovers = (snapshot.state.id, ("queued", "failed"), (stream,))
    with contextlib.ExitStack() as stack:
        wanted = workers.progress
        display = wanted if callable(wanted) else stack.enter_context(progress_display(handle.name, wanted))
        progress = _WholeProgress(display, total, capped=stream == "choose")
        workers = replace(workers, progress=progress.show)
        work = stack.enter_context(side_work(handle, snapshot, workers, stream))
        handle.database.write(queue.withdraw, *leftovers)
        try:
            yield Sampler(handle, snapshot, stream, work, progress)
        except BaseException:
            with handle.database.impatient(3), contextlib.suppress(SimsizeError):
                handle.database.write(queue.withdraw, *leftovers)
            raise
