"""One cell: whether it has enough replicates, and its estimates, each with its Monte Carlo error."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simsize.methods.estimate.replicates import CellReplicates
from simsize.methods.estimate.rules import Stopping, decide_on_reported, excess_width
from simsize.methods.estimates import columns_at, function_of
from simsize.methods.measure_limits import estimate_of, has_summary, heavy_tails
from simsize.question.definition import Design, Quantity, Term
from simsize.question.expressions import Floats
from simsize.question.grid import GridCell
from simsize.question.statistics import quantiles_in, statistic_of
from simsize.records import MAIN, Candidate, Estimate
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


@dataclass(frozen=True)
class _Signs:
    """What a quantity's replicates look like. `stuck`: the Omega test is unmet, and the mean may be 0."""

    binary: bool
    quantile: bool
    stuck: bool
    heavy_tails: bool


def result_of(cell: GridCell, replicates: CellReplicates, stopping: Stopping, traced: bool) -> CellResult:
    """Judge a cell. With `traced`, the result keeps the running means and variances."""
    history, question = replicates.history, replicates.history.question
    columns = columns_at(history, cell.design, MAIN)
    stored = min(map(len, columns.values()))
    # A table with a fixed count needs no estimate after each replicate, which would take most of its time.
    last = None if traced or not stopping.replicates else replicates.rows(stopping.replicates)
    series = [_running(quantity, cell.design, columns, last) for quantity in question.quantities]
    decision = _decide(series, stored, stopping, replicates, cell.design)
    used = decision.stop or stored
    estimates, rows, trace, doubts, hopeless = {}, {}, {}, dict[tuple[str, str], str](), False
    for quantity, whole, rule in zip(question.quantities, series, stopping.rules, strict=True):
        name, running, summary = quantity.name, whole[:used], has_summary(question, quantity)
        limits = np.concatenate([running.mean[-1:], *running[-1:].limits(question.confidence)])
        row = rows[name] = _row(running, rule, question.confidence, bool(decision.stop))
        if traced:
            trace[name] = _trace(running, replicates)
        if summary:
            exact = estimate_of(history, quantity, cell.design, MAIN, used)
            limits = np.array([exact.estimate, exact.low, exact.high])
            row["monte_carlo_error"] = exact.se
            if not decision.stop and row["met"]:
                row["met"] = excess_width(history, quantity, rule, cell.design, MAIN, used) <= 1
        row["half_width_reached"] = (float(limits[2]) - float(limits[1])) / 2 if used else None
        if used and np.isfinite(limits).all() and running.count[-1] > 1:
            estimate, low, high = map(float, limits)
            estimates[name] = Estimate(estimate, low, high, row["monte_carlo_error"])
            means = [columns[term][:used] for term in quantity.terms if not statistic_of(question, term)]
            signs = _Signs(
                binary=bool(running.binary[-1]),
                quantile=bool(quantiles_in(question, quantity)),
                stuck=isinstance(rule, Omega)
                and not row["met"]
                and abs(estimate) <= 4 * row["monte_carlo_error"],
                heavy_tails=_has_heavy_tails(running, row, means),
            )
            doubts |= {(name, kind): text for kind, text in _doubts(name, estimate, rule, row, signs)}
            for text in heavy_tails(history, quantity, cell.design, MAIN, used):
                doubts.pop((name, "few"), None)
                doubts[name, "heavy summary"] = text
            hopeless |= signs.stuck
        elif replicates.count(used) > 1:
            cause = "too few replicates have a value for it" if summary else "its replicates failed"
            doubts[name, "undefined"] = f"{name} has no estimate: {cause}, or its expression is undefined."
            hopeless |= rule is not None and replicates.count(used) >= rule.earliest
    if any(source.unpaired for source in replicates.sources):
        doubts["", "unpaired"] = _UNPAIRED
    count = replicates.count(used)
    candidate = Candidate(cell.design, {}, estimates, simulated=bool(used), assumptions=cell.assumptions)
    wanted, done = count + decision.more, bool(decision.stop)
    return CellResult(candidate, done, count, wanted, decision.forecast, hopeless, rows, doubts, trace)


def _running(quantity: Quantity, design: Design, columns: Mapping[Term, Floats], last: int | None) -> Running:
    """A quantity after each row; or with `last`, just after so many."""
    table = np.column_stack([columns[term][:last] for term in quantity.terms])
    function = None if quantity.is_one_mean else function_of(quantity, design)
    if last:
        return Running.final(table, function)
    return Running.of_function(function, table) if function else Running.of(table[:, 0])


def _decide(
    series: Sequence[Running], rows: int, stopping: Stopping, replicates: CellReplicates, design: Design
) -> Decision:
    """`stop` counts rows; `more` and `forecast` count replicates in each scenario."""
    count = replicates.count(rows)
    if fixed := stopping.replicates:
        return Decision(replicates.rows(fixed)) if count >= fixed else Decision(None, fixed - count, fixed)
    rules = [rule for rule in stopping.rules if rule]
    history, question = replicates.history, replicates.history.question

    def excess(stop: int) -> float:
        pairs = zip(question.quantities, rules, strict=True)
        return max(excess_width(history, quantity, rule, design, MAIN, stop) for quantity, rule in pairs)

    decision = decide_on_reported(series, rules, question.confidence, excess, replicates.opening)
    if decision.stop or rows == count:
        return decision
    more = max(10, max(rule.earliest for rule in rules) - count, math.ceil(decision.more * count / rows))
    if count < max(source.credit for source in replicates.sources):  # which gains nothing until that count
        return Decision(None, max(more, count))
    return Decision(None, more, decision.forecast and max(count + more, decision.forecast * count // rows))


def _row(running: Running, rule: Rule | None, confidence: float, stopped: bool) -> dict[str, Any]:
    last = running[-1:]
    count = int(last.count.sum())
    row = {
        "met": stopped or bool(rule and count and rule.met(running, confidence)[-1]),
        "replicates": count,
        "monte_carlo_error": math.sqrt(last.variance[0] / count) if count else None,
    }
    if rule is None:
        return {"rule": "fixed", **row}
    if isinstance(rule, Omega):
        settings = {"omega": rule.omega, "run_length": rule.run_length, "minimum": rule.minimum}
        return {"rule": "unitless omega" if rule.unitless else "omega", **settings, **row}
    wanted = rule.wanted(last)[0] if count else rule.half_width
    return {"rule": "half-width", "half_width": wanted, "minimum": rule.minimum, **row}


def _trace(running: Running, replicates: CellReplicates) -> dict[str, Any]:
    rows = np.unique(np.linspace(2, len(running.count), TRACE_POINTS).round().astype(int))
    rows = rows if len(running.count) > 1 else rows[:0]
    counts = rows
    if replicates.opening:  # its rows belong to one scenario each
        rows = rows[np.diff(running.count[rows - 1], prepend=1) > 0]
        counts = running.count[rows - 1]
    return {"replicates": counts, "mean": running.mean[rows - 1], "variance": running.variance[rows - 1]}


def _has_heavy_tails(running: Running, row: dict[str, Any], columns: Sequence[Floats]) -> bool:
    """Whether one replicate holds over a quarter of the sum of squares of an outcome that is not binary."""
    if not row["monte_carlo_error"] or running.binary[-1] or row["replicates"] < _FEWEST:
        return False
    for column in columns:
        values = column[~np.isnan(column)]
        squares = np.square(values - values.mean())
        if squares.max() > 0.25 * squares.sum() and not np.isin(values, (0, 1)).all():
            return True
    return False


def _doubts(
    name: str, mean: float, rule: Rule | None, row: dict[str, Any], signs: _Signs
) -> Iterator[tuple[str, str]]:
    """Reasons to doubt a quantity's interval, each after its kind."""
    count, error = row["replicates"], row["monte_carlo_error"]
    omega, remedy = isinstance(rule, Omega), "raise minimum" if rule else "raise replicates"
    if omega and error == 0 and mean == 0:
        yield "zero", f"{name} was 0 in every replicate, so the Omega test can never be met. Use half_width."
    elif (
        error == 0 and not signs.quantile
    ):  # that of a discrete outcome has no error, though the outcome varies
        yield (
            "constant",
            f"{name} did not vary in {count:,} replicates. If a rare event can change it, {remedy}.",
        )
    elif signs.stuck:
        text = "The Omega test divides by it, so it may never be met, whatever the budget. Use half_width."
        yield "near zero", f"The mean of {name} cannot be told from 0. {text}"
    elif omega and row["met"]:
        reached = row["half_width_reached"]
        yield "omega", f"The Omega test does not control precision: {name} is known to ±{reached:.2g}."
        if signs.binary:
            text = "so a lucky run can end the Omega test early. half_width is safer."
            yield "binary", f"{name} is binary, {text}"
    if signs.heavy_tails and not signs.quantile:
        text = f"With tails so heavy the interval may be too narrow; {remedy}."
        yield "tails", f"One replicate accounts for over a quarter of the variance of {name}. {text}"
    elif error > 0 and not (signs.binary or signs.quantile or omega) and row["met"] and count < _FEW:
        yield (
            "few",
            f"{name} rests on few replicates. If it is skewed, the interval may be too narrow; {remedy}.",
        )
