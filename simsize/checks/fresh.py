"""Fresh replicates, which never help the search to choose a design: ordering them, and reading what they show."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Literal, TypeVar

import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from simsize.answers.assessor import Assessor
from simsize.engine.returned import check_evidence
from simsize.errors import SimsizeError, inputs_text
from simsize.evidence.history import History
from simsize.evidence.ledger import Order, Progress
from simsize.methods.measure_limits import doubt_of, estimate_of
from simsize.methods.rows import Case, DesignRows, distinct_scenarios
from simsize.methods.settings import Tested, cases_at, varies
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Measure, Question, Scenario, Setting, Value
from simsize.question.statistics import as_shares, verdict_of
from simsize.question.values import as_stored, digest
from simsize.records import Estimate
from simsize.running.work import WorkerOptions, side_work
from simsize.store import answers, discards, pooled, queue
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.checked import CheckResult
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
    last_discard: int  # of its stream's replicates, when it began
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

    def record(self, fields: dict[str, Any]) -> CheckResult:
        """Store what a check has found, and give it back with its cautions."""
        database, snapshot = self.study.database, self.snapshot
        head = {"study": self.study.name, "revision": snapshot.revision.number}
        report = as_stored(head | {"confidence": snapshot.question.confidence} | fields)
        database.write(self._store, report)
        return database.read(lambda connection: Assessor(connection, snapshot).check(self.stream, report))

    def _store(self, connection: sa.Connection, report: Mapping[str, Any]) -> None:
        study_id = self.snapshot.state.id
        discards.require_none_since(connection, study_id, self.stream, self.last_discard)
        answers.add_analysis(connection, study_id, self.stream, self.snapshot.revision.number, report)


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
        last_discard = study.database.read(discards.latest, snapshot.state.id, stream)
        sampler = Sampler(study, snapshot, stream, total, display, last_discard)
        workers = replace(workers, progress=sampler.show)
        sampler.work = stack.enter_context(side_work(study, snapshot, workers, stream))
        study.database.write(queue.withdraw, *leftovers)
        try:
            yield sampler
        except BaseException:
            with study.database.impatient(3), contextlib.suppress(SimsizeError):
                study.database.write(queue.withdraw, *leftovers)
            raise


# The cases that check a design, and what their findings say together.
# A design has one case, or where assumptions vary, one for each measure and tested setting.

_RANGE_VALUES = 5  # of a range that no constraint has a worst case over


def _has_worst_cases(question: Question) -> bool:
    return question.kind == "search" and varies(question)


def values_to_test(study: StoredStudy, snapshot: StudySnapshot) -> Callable[[Design], Tested]:
    """What gives a design's settings in each scenario, which are none where nothing varies.

    They come from the surrogate behind the stored answer, so no fresh replicate has a part in choosing them.
    """
    if not _has_worst_cases(snapshot.question):
        return lambda design: {}
    from simsize.methods import adaptive

    stored = study.database.read(answers.latest_fit, snapshot.state.id, revision=snapshot.revision.number)
    question, fit = as_shares(snapshot.question), stored[1] if stored else None

    @cache
    def at(*design: tuple[str, Value]) -> Tested:
        with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
            return adaptive.settings_to_test(question, fit, dict(design))

    return lambda design: at(*design.items())


def design_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    if _has_worst_cases(question):
        return cases_at(question, question.measures, design, tested)
    return [Case(question, design)]


def quantity_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    """A case for each quantity at each setting: those that the worst case was tested at, or else a grid."""
    settings = {s.name: tested.get(s.name) or _grid(s) for s in question.scenarios}
    return cases_at(question, question.quantities, design, settings)


def _grid(scenario: Scenario) -> list[Setting]:
    steps = {
        p.name: {"min": p.low, "max": p.high, "step": (p.high - p.low) / (_RANGE_VALUES - 1)}
        for p in scenario.varying
        if math.isinf(p.size)
    }
    return list(scenario.with_values(steps).settings())


def described_cases(question: Question, design: Design, tested: Tested) -> list[Case]:
    """Those of [describe]. Its quantities have no side for a failure to count against, so failures are left out."""
    policy = "drop" if question.on_failure == "count-against" else question.on_failure
    asked = replace(question.describing, quantities=question.described, on_failure=policy)
    return quantity_cases(asked, design, tested)


def row_of(question: Question, findings: Sequence[Finding]) -> dict[str, Any]:
    """The JSON of a design, from a finding for each of its `design_cases`."""
    bounds = [measure for measure in question.measures if isinstance(measure, Constraint)]
    constraints = {bound.name: worst_entry(question, bound, findings) for bound in bounds}
    design, others = findings[0].case.design, [m for m in question.measures if m.name not in constraints]
    return {
        "design": design,
        "objectives": arguments.costs_of(question, design),
        "replicates": min(finding.rows.count for finding in findings),
        **tally_of(findings),
        "constraints": constraints,
        "quantities": {measure.name: worst_entry(question, measure, findings) for measure in others},
    }


def tally_of(findings: Iterable[Finding]) -> dict[str, int]:
    """The replicates of one design. Cases with equal scenario values share them.

    Warnings are pooled, so those of a longer stream are counted in proportion.
    """
    simulated, warned, failed = {}, {}, set[tuple[str, int]]()
    for finding in sorted(findings, key=lambda finding: finding.rows.count):
        for term in finding.case.question.terms:
            key = digest(finding.case.question.scenario(term.scenario).values)
            simulated[key] = finding.rows.count
            warned[key] = round(finding.warning_rates[term.scenario] * finding.rows.count)
            failed.update((key, row) for row in finding.rows.failures(term).tolist())
    return {"simulated": sum(simulated.values()), "failed": len(failed), "warned": sum(warned.values())}


def entry_of(finding: Finding, measure: Measure, estimate: Estimate | None = None) -> dict[str, Any]:
    entry = (estimate or estimate_of(finding.rows, measure)).as_json()
    if doubt := doubt_of(finding.rows, measure):
        entry["caution"] = doubt
    return entry


def worst_entry(question: Question, measure: Measure, findings: Iterable[Finding]) -> dict[str, Any]:
    """The JSON of one measure, from those of the findings that are about it."""
    own = [finding for finding in findings if measure in finding.case.question.measures]
    is_worst_case = _has_worst_cases(question) and own[0].case.at
    entry = _worst(measure, own) if is_worst_case else entry_of(own[0], measure)
    if isinstance(measure, Constraint):
        entry["verdict"] = verdict_of(question, measure, entry["low"], entry["high"])
    return entry


def described_entries(findings: Iterable[Finding]) -> dict[str, dict[str, Any]]:
    """The JSON of each described quantity. One that depends on an assumption that varies is shown at its highest."""
    by_name: dict[str, list[tuple[dict[str, Any], Finding]]] = {}
    for finding in findings:
        (quantity,) = finding.case.question.quantities
        by_name.setdefault(quantity.name, []).append((entry_of(finding, quantity), finding))
    entries = {}
    for name, pairs in by_name.items():
        pairs.sort(key=lambda pair: pair[0]["estimate"])
        (least, lowest), (entry, highest) = pairs[0], pairs[-1]
        remarks = [entry.pop("caution")] if "caution" in entry else []
        if len(pairs) > 1:
            low = f"{least['estimate']:.3g}, at {inputs_text(lowest.case.at)}"
            remarks.append(
                f"Of {len(pairs)} values that were tried, {name} is shown at its highest, at "
                f"{inputs_text(highest.case.at)}. Its lowest is {low}."
            )
        count = highest.rows.count
        if failed := tally_of([highest])["failed"]:
            remarks.append(f"{name} leaves out {failed:,} of {count:,} replicates, which failed.")
        entries[name] = entry | {"replicates": count}
        if remarks:
            entries[name]["caution"] = " ".join(remarks)
    return entries


def badness(measure: Measure, value: float) -> float:
    """Orders a measure's values from the best to the worst. A missing one is the worst of all."""
    return math.inf if math.isnan(value) else -measure.direction * value


def _worst(measure: Measure, findings: Sequence[Finding]) -> dict[str, Any]:
    """The tested value with the worst estimate, and limits for the worst case.

    It is no worse than the worst cautious limit unless that of the truly worst value has missed. It is no better
    than the worst of the other limits unless any of those has, so they share their error (Bonferroni).
    """
    shared = 1 - (1 - findings[0].case.question.confidence) / len(findings)
    own = [estimate_of(finding.rows, measure) for finding in findings]
    wide = [estimate_of(finding.rows, measure, shared) for finding in findings]
    worst = max(range(len(own)), key=lambda index: badness(measure, own[index].estimate))
    lows, highs = (own, wide) if measure.direction > 0 else (wide, own)
    low = max((estimate.low for estimate in lows), key=lambda value: badness(measure, value))
    high = max((estimate.high for estimate in highs), key=lambda value: badness(measure, value))
    estimate = replace(own[worst], low=low, high=high, worst_at=findings[worst].case.at)
    return entry_of(findings[worst], measure, estimate) | {"tested": [f.case.at for f in findings]}
