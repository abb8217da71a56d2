"""One cell: its replicates, the rules that say whether they are enough, and its estimates with their errors.

At a *count* c, a scenario uses all that was imported for it, and as many simulated replicates as bring it to c.
So the rows begin with an *opening*, a block for each scenario that is always used whole. Each later row raises the
count by one. A scenario that has nothing for a row leaves it out.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.batches import Batch
from simsize.evidence.history import History, Point
from simsize.evidence.pooling import source_of
from simsize.methods.measure_limits import estimate_of, has_summary, has_tied_quantile, heavy_tails
from simsize.methods.rows import DesignRows, OutcomeReader, function_of, length_of, reader_of
from simsize.question.definition import Design, Measure, Quantity, Question
from simsize.question.expressions import Floats
from simsize.question.grid import GridCell
from simsize.question.schema import Real, TomlTable, Whole, validate
from simsize.question.statistics import (
    LEFT_OUT,
    fewest_replicates,
    is_left_out,
    quantiles_in,
    require_support,
    statistic_of,
)
from simsize.question.values import digest
from simsize.records import IMPORTED, MAIN, Estimate
from simsize.stats.stopping import Decision, HalfWidth, Omega, Rule, Running, decide_running

# The stopping rule of each quantity comes from its entry in [estimate], and from [options.estimate].
_OMEGA_ONLY = ("run_length", "unitless")


class RuleSettings(TomlTable):
    half_width: Annotated[Real, Field(gt=0)] | None = None
    omega: Annotated[Real, Field(gt=0)] | None = None
    run_length: Annotated[Whole, Field(ge=1)] | None = None
    minimum: Annotated[Whole, Field(ge=2)] | None = None
    unitless: bool | None = None


class EstimateOptions(RuleSettings):
    replicates: Annotated[Whole, Field(ge=2, le=limits.BUDGET)] | None = None


class Stopping:
    """When a cell has enough: at a fixed count of `replicates`, or else by `rules`, which follow the quantities.

    With a fixed count each rule is None, and `notes` tell of a setting of a rule that was given all the same.
    """

    def __init__(self, question: Question, design: Design) -> None:
        shared = validate(EstimateOptions, question.options, "options.estimate").model_dump(exclude_none=True)
        self.replicates: int | None = shared.pop("replicates", None)
        rules = [_rule_for(question, quantity, design, shared) for quantity in question.quantities]
        self.rules, self.notes = [None if self.replicates else rule for rule in rules], list[str]()
        if self.replicates:
            require_support(question, self.replicates, "options.estimate.replicates")
            given = [f"estimate.{q.name}.{key}" for q in question.quantities for key in q.settings]
            given += [f"options.estimate.{key}" for key in shared]
            if given:
                self.notes = [f"options.estimate.replicates fixes the count, so {given[0]} has no effect."]


def _given(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    given = validate(RuleSettings, table, place).model_dump(exclude_none=True)
    if "half_width" in given and "omega" in given:
        raise InputError(f"{place} has both half_width and omega, which are two rules. Keep one.")
    return given


def rule_of(settings: Mapping[str, Any], place: str, defaults: Mapping[str, Any] | None = None) -> Rule:
    """The rule that `settings` name. `defaults` fill in what they leave open."""
    own, shared = _given(settings, place), _given(defaults or {}, "options.estimate")
    merged = shared | own
    if "omega" in merged and "half_width" not in own:
        return Omega(**{key: value for key, value in merged.items() if key != "half_width"})
    if stray := [key for key in _OMEGA_ONLY if key in own]:
        raise InputError(f"{place}.{stray[0]} belongs to the Omega test. Give omega too, or remove it.")
    return HalfWidth(**{key: merged[key] for key in ("half_width", "minimum") if key in merged})


def decide_on_reported(rows: DesignRows, rules: Sequence[Rule], least: int = 0) -> Decision:
    """Whether the rows are enough for the question's measures, by the intervals that would be reported."""
    measures = rows.question.measures

    def excess(count: int) -> float:
        first = rows.first(count)
        return max(excess_width(first, measure, rule) for measure, rule in zip(measures, rules, strict=True))

    return decide_running(rows.running(measures), rules, rows.question.confidence, least, excess)


def excess_width(rows: DesignRows, measure: Measure, rule: Rule | None) -> float:
    """The half-width that a summary would report over the required one, or 0. The rule itself sees a t interval."""
    wanted = rule.half_width if isinstance(rule, HalfWidth) else None
    if not wanted or not has_summary(rows.question, measure) or has_tied_quantile(rows, measure):
        return 0.0
    reported = estimate_of(rows, measure)
    return (reported.high - reported.low) / 2 / wanted


def _rule_for(question: Question, quantity: Quantity, design: Design, shared: Mapping[str, Any]) -> Rule:
    rule = rule_of(quantity.settings, f"estimate.{quantity.name}", shared)
    fewest = [fewest_replicates(q.level, question.confidence) for q in quantiles_in(question, quantity)]
    if isinstance(rule, Omega) and (fewest or not _is_linear(quantity, design)):
        raise InputError(
            f'estimate.{quantity.name}: "{quantity.expression.text}" has no value in a single replicate, '
            "which the Omega test needs. Define it in [outcomes], or use half_width."
        )
    return replace(rule, minimum=max([rule.minimum, *fewest]))


def _is_linear(quantity: Quantity, design: Design) -> bool:
    """Whether the expression of means is also the mean of the expression, as a difference is."""
    trials = np.random.default_rng(0).normal(0, 10, (len(quantity.terms), 64)).T
    each, pooled = map(function_of(quantity, design), (trials, trials.mean(axis=0)))
    return bool(abs(each.mean() - pooled) <= 1e-9 * np.abs(each).max())


TRACE_POINTS = 200
_FEWEST = 30  # among fewer replicates, one often holds much of the variance of any outcome
_FEW = 100
_DOUBTS = {
    "zero": "{name} was 0 in every replicate, so the Omega test can never be met. Use half_width.",
    "constant": "{name} did not vary in {replicates:,} replicates. If a rare event can change it, {remedy}.",
    "near zero": "The mean of {name} cannot be told from 0. The Omega test divides by it, so it may never be met, "
    "whatever the budget. Use half_width.",
    "omega": "The Omega test does not control precision: {name} is known to ±{half_width_reached:.2g}.",
    "binary": "{name} is binary, so a lucky run can end the Omega test early. half_width is safer.",
    "tails": "One replicate accounts for over a quarter of the variance of {name}. With tails so heavy the "
    "interval may be too narrow; {remedy}.",
    "few": "{name} rests on few replicates. If it is skewed, the interval may be too narrow; {remedy}.",
    "undefined": "{name} has no estimate: {cause}, or its expression is undefined.",
    "unpaired": "Imported counts are not used, since a quantity combines two outcomes, and counts do not say "
    "which came together. Import a row for each replicate.",
}


class SharedReplicates:
    """The replicates at one set of inputs, which `scenarios` share.

    `opening` has the imported replicates, and those from before the simulator returned all that is now needed.
    Only `credit` of them have every outcome, and so add to the count. `stored` is the count with the `simulated`.
    When they are `unpaired`, imported counts are left out.
    """

    def __init__(self, history: History, cell: GridCell, scenarios: Sequence[str]) -> None:
        question, first = history.question, scenarios[0]
        main, imported = (history.at(cell.design, first, s, cell.settings[first]) for s in (MAIN, IMPORTED))
        self.simulated, self.opening = reader_of(question, main), list[OutcomeReader]()
        self.scenarios, self.credit, self.unpaired = scenarios, 0, False
        needed = question.outcomes_in(*scenarios)
        if imported and any(name in imported.outcomes for name in needed):
            raw = history.raw(imported)
            self.unpaired = _combines(question, scenarios) and _is_counts(raw)
            if not self.unpaired:
                self.opening.append([_shuffled(raw)].copy)
                self.credit = length_of(self.opening[0]) if all(name in raw for name in needed) else 0
        self.stored = self.credit + (main.replicates if main else 0)
        if main and (late := _returned_late(question, main, scenarios)):
            self.opening.append(partial(_split, self.simulated, late, lacking=True))
            self.simulated = partial(_split, self.simulated, late, lacking=False)
            self.stored -= length_of(self.opening[-1])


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
    returned = {name for each in scenarios for name in question.returned_names(question.scenario(each))}
    return [name for name, summary in point.outcomes.items() if name in returned and summary.left_out]


def _split(read: OutcomeReader, late: Sequence[str], lacking: bool) -> Iterator[Batch]:
    """The replicates from before one of the `late` names was returned, or else the others."""
    for batch in read():
        kept = np.any([is_left_out(batch.column(name)) for name in late], axis=0) == lacking
        yield Batch(0, int(kept.sum()), {name: column[kept] for name, column in batch.values.items()})


class CellReplicates:
    """`sources` are by the digest of their inputs. The count is `start` after `opening` rows."""

    def __init__(self, history: History, cell: GridCell) -> None:
        question, sharing = history.question, dict[str, list[str]]()
        for name, setting in cell.settings.items():
            sharing.setdefault(digest(cell.design, question.scenario(name).at(setting)), []).append(name)
        self.sources = {key: SharedReplicates(history, cell, names) for key, names in sharing.items()}
        sources = self.sources.values()
        blocks = [(source, part, length_of(part)) for source in sources for part in source.opening]
        self.opening = sum(length for *_, length in blocks)
        self.start = start = min(source.credit for source in sources)
        names = {source_of(question, term.outcome) for term in question.terms}

        def read(source: SharedReplicates) -> Iterator[Batch]:
            opening = (part() if owner is source else [Batch(0, length)] for owner, part, length in blocks)
            for batch in chain(*opening, [Batch(0, source.credit - start)]):
                if batch.count:
                    left_out = dict.fromkeys(names, np.broadcast_to(LEFT_OUT, batch.count))
                    yield Batch(0, batch.count, {**left_out, **batch.values})
            yield from source.simulated()

        readers = {name: partial(read, source) for source in sources for name in source.scenarios}
        self.rows = DesignRows(history, cell.design, readers, {n: length_of(readers[n]) for n in readers})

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
        if count < max(source.credit for source in self.sources.values()):  # which gains nothing until then
            return Decision(None, max(more, count))
        forecast = decision.forecast and max(count + more, decision.forecast * count // rows)
        return Decision(None, more, forecast)


class CellResult:
    """`count` is what the `estimates` use in each scenario, and `wanted` the count at which to look again.

    `reports` has each quantity's count, rule and error. `doubts` has sentences, by quantity and kind. A cell is
    `hopeless` when nothing suggests that more replicates would meet its rule. If it is `traced`, its `trace` has the
    running means and variances.
    """

    def __init__(self, replicates: CellReplicates, stopping: Stopping, traced: bool) -> None:
        quantities, decision = replicates.rows.question.quantities, replicates.decide(stopping)
        used = decision.stop or replicates.rows.count
        self.converged, self.count, self.simulated = bool(decision.stop), replicates.count(used), bool(used)
        self.wanted, self.forecast, self.hopeless = self.count + decision.more, decision.forecast, False
        self.estimates, self.doubts = dict[str, Estimate](), dict[tuple[str, str], str]()
        self.reports, self.trace = dict[str, dict[str, Any]](), dict[str, Any]()
        marks = np.linspace(2, used, TRACE_POINTS if traced and used > 1 else 0).round().astype(int)
        rows = replicates.rows.first(used)
        if traced or not stopping.replicates:
            series = _followed(replicates.rows, used, stopping, marks)
        else:  # an estimate after each replicate would take most of a table's time
            series = [rows.final(q.terms, None if q.is_one_mean else q) for q in quantities]
        for quantity, running, rule in zip(quantities, series, stopping.rules, strict=True):
            self._judge(rows, quantity, running, rule)
            if traced:
                self.trace[quantity.name] = _trace(running[np.isin(running.row, marks)], replicates.opening)
        if any(source.unpaired for source in replicates.sources.values()):
            self.doubts["", "unpaired"] = _DOUBTS["unpaired"]

    def _judge(self, rows: DesignRows, quantity: Quantity, running: Running, rule: Rule | None) -> None:
        name, confidence = quantity.name, rows.question.confidence
        report = self.reports[name] = _report(running, rule, confidence, self.converged)
        if summary := has_summary(rows.question, quantity):
            exact = estimate_of(rows, quantity)
            limits = np.array([exact.estimate, exact.low, exact.high])
            report["monte_carlo_error"] = exact.se
            if report["met"] and not self.converged:
                report["met"] = excess_width(rows, quantity, rule) <= 1
        else:
            limits = np.concatenate([running.mean[-1:], *running[-1:].limits(confidence)])
        report["half_width_reached"] = (float(limits[2]) - float(limits[1])) / 2 if rows.count else None
        if rows.count and np.isfinite(limits).all() and running.count[-1] > 1:
            estimate, low, high = limits.tolist()
            self.estimates[name] = Estimate(estimate, low, high, report["monte_carlo_error"])
            remedy = "raise minimum" if rule else "raise replicates"
            for kind in self._doubts(rows, quantity, bool(running.binary[-1]), rule):
                self.doubts[name, kind] = _DOUBTS[kind].format(name=name, remedy=remedy, **report)
                self.hopeless |= kind in ("zero", "near zero")
            for text in heavy_tails(rows, quantity):
                self.doubts[name, "heavy summary"] = text
        elif self.count > 1:
            cause = "too few replicates have a value for it" if summary else "its replicates failed"
            self.doubts[name, "undefined"] = _DOUBTS["undefined"].format(name=name, cause=cause)
            self.hopeless |= rule is not None and self.count >= rule.earliest

    def _doubts(self, rows: DesignRows, quantity: Quantity, binary: bool, rule: Rule | None) -> Iterator[str]:
        """The kinds of reason to doubt a quantity's interval."""
        report, omega = self.reports[quantity.name], isinstance(rule, Omega)
        count, error, met = report["replicates"], report["monte_carlo_error"], report["met"]
        mean, quantile = self.estimates[quantity.name].estimate, quantiles_in(rows.question, quantity)
        if omega and error == 0 and mean == 0:
            yield "zero"
        elif error == 0 and not quantile:  # that of a discrete outcome has no error, though it varies
            yield "constant"
        elif omega and not met and abs(mean) <= 4 * error:
            yield "near zero"
        elif omega and met:
            yield from ("omega", "binary") if binary else ("omega",)
        means = (rows.values(term) for term in quantity.terms if not statistic_of(rows.question, term))
        if error and not (binary or quantile):
            if count >= _FEWEST and any(map(_is_dominated, means)):
                yield "tails"
            elif error > 0 and met and count < _FEW and not (omega or any(heavy_tails(rows, quantity))):
                yield "few"


def _followed(rows: DesignRows, used: int, stopping: Stopping, marks: NDArray[np.int64]) -> list[Running]:
    """Each quantity at the rows in `marks`, and as far back from the last that is `used` as its rule looks."""
    series = [Running.of(np.empty(0))] * len(stopping.rules)
    for piece in rows.running(rows.question.quantities, used):
        parts = zip(series, piece, stopping.rules, strict=True)
        series = [old.then(new).thinned(rule.memory if rule else 0, marks) for old, new, rule in parts]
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


def _trace(running: Running, opening: int) -> dict[str, Any]:
    if opening:  # whose rows belong to one scenario each
        running = running[np.diff(running.count, prepend=1) > 0]
    counts = running.count if opening else running.row
    return {"replicates": counts, "mean": running.mean, "variance": running.variance}


def _is_dominated(values: Floats) -> bool:
    """Whether one replicate holds over a quarter of the sum of squares of an outcome that is not binary."""
    if np.isin(values, (0, 1)).all():
        return False
    values -= values.mean()  # in place, since there may be millions
    return bool(max(values.max(), -values.min()) ** 2 > 0.25 * (values @ values))
