"""One cell: its replicates, whether they are enough, and its estimates, each with its Monte Carlo error.

At a *count* c, a scenario uses all that was imported for it, and as many simulated replicates as bring it to c.
So the rows begin with an *opening*, a block for each scenario that is always used whole. Each later row raises the
count by one. A scenario that has nothing for a row leaves it out.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from simsize.evidence.batches import Batch
from simsize.evidence.history import History, Point
from simsize.evidence.pooling import source_of
from simsize.methods.estimate.rules import Stopping, decide_on_reported, excess_width
from simsize.methods.measure_limits import estimate_of, has_summary, heavy_tails
from simsize.methods.rows import DesignRows, OutcomeReader, length_of, reader_of
from simsize.question.definition import Quantity, Question
from simsize.question.expressions import Floats
from simsize.question.grid import GridCell
from simsize.question.moments import LEFT_OUT, is_left_out
from simsize.question.statistics import quantiles_in, statistic_of
from simsize.question.values import digest
from simsize.records import IMPORTED, MAIN, Candidate, Estimate
from simsize.stats.running import Running
from simsize.stats.stopping import Decision, Omega, Rule

TRACE_POINTS = 200
_FEWEST = 30  # among fewer replicates, one often holds much of the variance of any outcome
_FEW = 100
_UNPAIRED = (
    "Imported counts are not used, since a quantity combines two outcomes, and counts do not say which came "
    "together. Import a row for each replicate."
)


@dataclass(frozen=True)
class SharedReplicates:
    """The replicates at one set of inputs, which `scenarios` share.

    `opening` has the imported replicates, and those from before the simulator returned all that is now needed.
    Only `credit` of them have every outcome, and so add to the count. `stored` is the count with the simulated.
    """

    key: str
    scenarios: Sequence[str]
    opening: Sequence[OutcomeReader]
    simulated: OutcomeReader
    credit: int
    stored: int
    unpaired: bool  # imported counts were left out

    @classmethod
    def of(cls, history: History, cell: GridCell, key: str, names: Sequence[str]) -> Self:
        question, setting = history.question, cell.settings[names[0]]
        main, imported = (history.at(cell.design, names[0], stream, setting) for stream in (MAIN, IMPORTED))
        simulated, opening = reader_of(question, main), list[OutcomeReader]()
        credit, stored, unpaired = 0, main.replicates if main else 0, False
        needed = question.outcomes_in(*names)
        if imported and any(name in imported.outcomes for name in needed):
            raw = history.raw(imported)
            if not (unpaired := _combines(question, names) and _is_counts(raw)):
                opening.append([_shuffled(raw)].copy)
                credit = length_of(opening[0]) if all(name in raw for name in needed) else 0
        if main and (late := _returned_late(question, main, names)):
            opening.append(partial(_split, simulated, late, lacking=True))
            simulated = partial(_split, simulated, late, lacking=False)
            stored -= length_of(opening[-1])
        return cls(key, names, opening, simulated, credit, credit + stored, unpaired)


def _combines(question: Question, scenarios: Sequence[str]) -> bool:
    """Whether a quantity's error depends on how two outcomes of these scenarios go together."""
    return any(
        len({term.outcome for term in quantity.terms if term.scenario in scenarios}) > 1
        for quantity in question.quantities
    )


def _is_counts(raw: Mapping[str, Floats]) -> bool:
    """Whether replicates were written out from counts, which do not say which outcomes came together."""
    columns = (column[~np.isnan(column)] for column in raw.values())
    return all(np.isin(column, (0, 1)).all() and (np.diff(column) <= 0).all() for column in columns)


def _shuffled(raw: Mapping[str, Floats]) -> Batch:
    """Counts are stored successes first."""
    order = np.random.default_rng(0).permutation(len(next(iter(raw.values()), ())))
    return Batch(0, len(order), {name: column[order] for name, column in raw.items()})


def _returned_late(question: Question, point: Point, scenarios: Sequence[str]) -> list[str]:
    returned = {
        name for scenario in scenarios for name in question.returned_names(question.scenario(scenario))
    }
    return [name for name, summary in point.outcomes.items() if name in returned and summary.left_out]


def _split(read: OutcomeReader, late: Sequence[str], lacking: bool) -> Iterator[Batch]:
    """The replicates from before one of the `late` names was returned, or else the others."""
    for batch in read():
        kept = np.any([is_left_out(batch.column(name)) for name in late], axis=0) == lacking
        yield Batch(0, int(kept.sum()), {name: column[kept] for name, column in batch.values.items()})


@dataclass(frozen=True)
class CellReplicates:
    """The count is `start` after `opening` rows."""

    rows: DesignRows
    sources: Sequence[SharedReplicates]
    opening: int
    start: int

    @classmethod
    def of(cls, history: History, cell: GridCell) -> Self:
        question, sharing = history.question, dict[str, list[str]]()
        for name, setting in cell.settings.items():
            sharing.setdefault(digest(cell.design, question.scenario(name).at(setting)), []).append(name)
        sources = [SharedReplicates.of(history, cell, key, names) for key, names in sharing.items()]
        blocks = [(source, part, length_of(part)) for source in sources for part in source.opening]
        start = min(source.credit for source in sources)

        def left_out(count: int) -> dict[str, Floats]:
            return {
                source_of(question, term.outcome): np.broadcast_to(LEFT_OUT, count) for term in question.terms
            }

        def read(source: SharedReplicates) -> Iterator[Batch]:
            for owner, part, length in blocks:
                for batch in part() if owner is source else [Batch(0, length)]:
                    yield Batch(0, batch.count, {**left_out(batch.count), **batch.values})
            if ahead := source.credit - start:
                yield Batch(0, ahead, left_out(ahead))
            yield from source.simulated()

        readers = {name: partial(read, source) for source in sources for name in source.scenarios}
        rows = DesignRows(history, cell.design, readers, {name: length_of(readers[name]) for name in readers})
        return cls(rows, sources, sum(length for *_, length in blocks), start)

    def count(self, rows: int) -> int:
        """The count that so many rows reach."""
        return rows - self.opening + self.start

    def decide(self, stopping: Stopping) -> Decision:
        """`stop` counts rows; `more` and `forecast` count replicates in each scenario."""
        rows, count = self.rows.count, self.count(self.rows.count)
        if fixed := stopping.replicates:
            stop = self.opening + max(0, fixed - self.start)
            return Decision(stop) if count >= fixed else Decision(None, fixed - count, fixed)
        rules = [rule for rule in stopping.rules if rule]
        decision = decide_on_reported(self.rows, rules, self.opening)
        if decision.stop or rows == count:
            return decision
        more = max(10, max(rule.earliest for rule in rules) - count, math.ceil(decision.more * count / rows))
        if count < max(source.credit for source in self.sources):  # which gains nothing until that count
            return Decision(None, max(more, count))
        return Decision(
            None, more, decision.forecast and max(count + more, decision.forecast * count // rows)
        )


@dataclass(frozen=True)
class CellResult:
    """`count` is what the estimates use in each scenario, and `wanted` the count at which to look again.

    `rows` has each quantity's count, rule and error. `doubts` has sentences, by quantity and kind. A cell is
    `hopeless` when nothing suggests that more replicates would meet its rule.
    """

    candidate: Candidate
    converged: bool
    count: int
    wanted: int
    forecast: int | None
    hopeless: bool
    rows: Mapping[str, dict[str, Any]]
    doubts: Mapping[tuple[str, str], str]
    trace: Mapping[str, Any]


def result_of(cell: GridCell, replicates: CellReplicates, stopping: Stopping, traced: bool) -> CellResult:
    """Judge a cell. With `traced`, the result keeps the running means and variances."""
    question, decision = replicates.rows.question, replicates.decide(stopping)
    used = decision.stop or replicates.rows.count
    rows, count = replicates.rows.first(used), replicates.count(used)
    marks = (
        np.linspace(2, used, TRACE_POINTS).round().astype(int) if traced and used > 1 else np.empty(0, int)
    )
    if (
        stopping.replicates and not traced
    ):  # an estimate after each replicate would take most of a table's time
        series = [rows.final(q.terms, None if q.is_one_mean else q) for q in question.quantities]
    else:
        series = _followed(replicates.rows, used, stopping, marks)
    estimates, reports, trace, doubts, hopeless = {}, {}, {}, dict[tuple[str, str], str](), False
    for quantity, running, rule in zip(question.quantities, series, stopping.rules, strict=True):
        name, summary = quantity.name, has_summary(question, quantity)
        report = reports[name] = _report(running, rule, question.confidence, bool(decision.stop))
        if traced:
            trace[name] = _trace(running[np.isin(running.row, marks)], bool(replicates.opening))
        if summary:
            exact = estimate_of(rows, quantity)
            limits = np.array([exact.estimate, exact.low, exact.high])
            report["monte_carlo_error"] = exact.se
            if not decision.stop and report["met"]:
                report["met"] = excess_width(rows, quantity, rule) <= 1
        else:
            limits = np.concatenate([running.mean[-1:], *running[-1:].limits(question.confidence)])
        report["half_width_reached"] = (float(limits[2]) - float(limits[1])) / 2 if used else None
        if used and np.isfinite(limits).all() and running.count[-1] > 1:
            estimate, low, high = map(float, limits)
            estimates[name] = Estimate(estimate, low, high, report["monte_carlo_error"])
            raised = _doubts(rows, quantity, estimate, bool(running.binary[-1]), rule, report)
            doubts |= {(name, kind): text for kind, text in raised.items()}
            hopeless |= "zero" in raised or "near zero" in raised
        elif count > 1:
            cause = "too few replicates have a value for it" if summary else "its replicates failed"
            doubts[name, "undefined"] = f"{name} has no estimate: {cause}, or its expression is undefined."
            hopeless |= rule is not None and count >= rule.earliest
    if any(source.unpaired for source in replicates.sources):
        doubts["", "unpaired"] = _UNPAIRED
    candidate = Candidate(cell.design, {}, estimates, simulated=bool(used), assumptions=cell.assumptions)
    wanted, done = count + decision.more, bool(decision.stop)
    return CellResult(candidate, done, count, wanted, decision.forecast, hopeless, reports, doubts, trace)


def _followed(rows: DesignRows, used: int, stopping: Stopping, marks: NDArray[np.int64]) -> list[Running]:
    """Each quantity at the rows in `marks`, and as far back from the last that is `used` as its rule looks."""
    series = [Running.of(np.empty(0))] * len(stopping.rules)
    for piece in rows.running(rows.question.quantities, used):
        for position, rule in enumerate(stopping.rules):
            series[position] = (
                series[position].then(piece[position]).thinned(rule.memory if rule else 0, marks)
            )
    return series


def _report(running: Running, rule: Rule | None, confidence: float, stopped: bool) -> dict[str, Any]:
    last = running[-1:]
    count = int(last.count.sum())
    row = {
        "met": stopped or bool(rule and count and rule.met(running, confidence)[-1]),
        "replicates": count,
        "monte_carlo_error": last.standard_error if count else None,
    }
    if rule is None:
        return {"rule": "fixed", **row}
    if isinstance(rule, Omega):
        settings = {"omega": rule.omega, "run_length": rule.run_length, "minimum": rule.minimum}
        return {"rule": "unitless omega" if rule.unitless else "omega", **settings, **row}
    wanted = rule.wanted(last)[0] if count else rule.half_width
    return {"rule": "half-width", "half_width": wanted, "minimum": rule.minimum, **row}


def _trace(running: Running, has_opening: bool) -> dict[str, Any]:
    if has_opening:  # whose rows belong to one scenario each
        running = running[np.diff(running.count, prepend=1) > 0]
    counts = running.count if has_opening else running.row
    return {"replicates": counts, "mean": running.mean, "variance": running.variance}


def _is_dominated(values: Floats) -> bool:
    """Whether one replicate holds over a quarter of the sum of squares of an outcome that is not binary."""
    mean = values.mean()
    largest = max(values.max() - mean, mean - values.min())
    return bool(largest**2 > 0.25 * len(values) * values.var()) and not np.isin(values, (0, 1)).all()


def _doubts(
    rows: DesignRows,
    quantity: Quantity,
    mean: float,
    binary: bool,
    rule: Rule | None,
    report: Mapping[str, Any],
) -> dict[str, str]:
    """Reasons to doubt a quantity's interval, by their kind."""
    name, count, error, met = quantity.name, report["replicates"], report["monte_carlo_error"], report["met"]
    omega, remedy = isinstance(rule, Omega), "raise minimum" if rule else "raise replicates"
    quantile, doubts = quantiles_in(rows.question, quantity), {}
    if omega and error == 0 and mean == 0:
        doubts["zero"] = (
            f"{name} was 0 in every replicate, so the Omega test can never be met. Use half_width."
        )
    elif error == 0 and not quantile:  # that of a discrete outcome has no error, though the outcome varies
        doubts["constant"] = (
            f"{name} did not vary in {count:,} replicates. If a rare event can change it, {remedy}."
        )
    elif omega and not met and abs(mean) <= 4 * error:
        text = "The Omega test divides by it, so it may never be met, whatever the budget. Use half_width."
        doubts["near zero"] = f"The mean of {name} cannot be told from 0. {text}"
    elif omega and met:
        reached = report["half_width_reached"]
        doubts["omega"] = f"The Omega test does not control precision: {name} is known to ±{reached:.2g}."
        if binary:
            doubts["binary"] = (
                f"{name} is binary, so a lucky run can end the Omega test early. half_width is safer."
            )
    means = (rows.values(term) for term in quantity.terms if not statistic_of(rows.question, term))
    summaries = list(heavy_tails(rows, quantity))
    if error and not (binary or quantile):
        if count >= _FEWEST and any(map(_is_dominated, means)):
            text = f"With tails so heavy the interval may be too narrow; {remedy}."
            doubts["tails"] = f"One replicate accounts for over a quarter of the variance of {name}. {text}"
        elif error > 0 and met and count < _FEW and not (omega or summaries):
            text = f"If it is skewed, the interval may be too narrow; {remedy}."
            doubts["few"] = f"{name} rests on few replicates. {text}"
    if summaries:
        doubts["heavy summary"] = summaries[-1]
    return doubts
