"""The evidence that applies to a question, as methods see it."""

import math
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from simsize.errors import InputError, inputs_text
from simsize.evidence.batches import Batch
from simsize.evidence.pooling import DistinctRows, merged_moments, weighted_moments
from simsize.question.definition import Columns, Design, Objective, Parameter, Question, Setting, Term
from simsize.question.expressions import Floats
from simsize.question.statistics import Summary, is_left_out, statistic_of
from simsize.question.values import digest
from simsize.records import IMPORTED, MAIN, Fit

_ROUGH = 200_000


@dataclass(frozen=True)
class Point:
    """All stored replicates of one stream, at one design, in one scenario.

    `raw()` reads every outcome in replicate order, NaN where it failed, up to the first replicate that is
    still missing. It goes to the database, so prefer the summaries. `batches()` reads what the simulator returned
    in those replicates, a bounded number at a time, or at most as many as it is given.
    `assumptions` is the setting of the scenario's values that vary.
    """

    design: Design
    scenario: str
    stream: str
    replicates: int
    outcomes: Mapping[str, Summary]
    raw: Callable[[], Mapping[str, Floats]] = field(repr=False, compare=False)
    batches: Callable[..., Iterable[Batch]] | None = field(default=None, repr=False, compare=False)
    assumptions: Setting = field(default_factory=dict)

    @cached_property
    def inputs_digest(self) -> str:
        setting = [self.assumptions] if self.assumptions else []
        return digest(self.design, self.scenario, self.stream, *setting)


@dataclass(frozen=True)
class Sample:
    """The evidence on one term, with failures scored: an entry for each distinct design. Shapes (designs,).

    `variance` is that of one replicate, and NaN where `count` is 1. When `binary`, `mean * count` is the
    number of successes. `minimum` is the smallest value at any design. Where the scenario's assumptions vary, a
    design has an entry for each of their settings, which `assumptions` gives.
    """

    designs: tuple[Design, ...]
    count: NDArray[np.int64]
    mean: Floats
    variance: Floats
    binary: bool
    skewness: Floats = field(default_factory=lambda: np.empty(0))
    minimum: float = math.nan
    assumptions: tuple[Setting, ...] = ()

    def at(self, designs: Sequence[Design]) -> "Sample":
        """An entry for each of these designs, with a count of 0 where it has none. No assumption may vary."""
        index = {frozenset(design.items()): row for row, design in enumerate(self.designs)}
        rows = [index.get(frozenset(design.items()), -1) for design in designs]
        mean, variance = (np.append(values, np.nan)[rows] for values in (self.mean, self.variance))
        return Sample(tuple(designs), np.append(self.count, 0)[rows], mean, variance, self.binary)


def is_allowed(question: Question, design: Design) -> bool:
    """Whether a design lies within today's ranges and meets the deterministic constraints."""
    if not all(parameter.spans(design[parameter.name]) for parameter in question.parameters):
        return False
    return bool(question.admits(question.columns([design]))[0])


def distance(parameters: Sequence[Parameter], one: Design, other: Design) -> float:
    """Between two designs, in shares of the ranges. Another choice counts for more than any of those."""
    return sum(
        len(parameters)
        if p.choices
        else abs(float(one[p.name]) - float(other[p.name])) / (p.high - p.low or 1)
        for p in parameters
        if one[p.name] != other[p.name]
    )


def _key(design: Design, scenario: str, stream: str, assumptions: Setting) -> Hashable:
    return frozenset(design.items()), scenario, stream, frozenset(assumptions.items())


@dataclass(frozen=True)
class History:
    """Points in the order in which they were first requested, which no number of workers can change.

    They may lie outside the question's present ranges or break its deterministic constraints. `previous` is
    the fit that planned the last round, if this method made it under the same simulator, scenarios and
    outcomes; thresholds, ranges and options may have changed since.
    """

    question: Question
    points: tuple[Point, ...] = ()
    previous: Fit | None = None
    _rows: dict[Hashable, list[DistinctRows]] = field(init=False, default_factory=dict, compare=False)

    @property
    def replicates(self) -> int:
        return sum(point.replicates for point in self.points)

    def seed(self, study_seed: int) -> int:
        """A seed for a method's own random numbers, from the study's seed and this evidence alone."""
        counts = sorted((point.inputs_digest, point.replicates) for point in self._index.values())
        return int(digest(study_seed, counts)[:15], 16)

    @cached_property
    def _index(self) -> dict[Hashable, Point]:
        return {_key(p.design, p.scenario, p.stream, p.assumptions): p for p in self.points}

    def at(
        self, design: Design, scenario: str, stream: str = MAIN, assumptions: Setting | None = None
    ) -> Point | None:
        return self._index.get(_key(design, scenario, stream, assumptions or {}))

    def sample(self, term: Term, streams: Sequence[str] = (MAIN, IMPORTED)) -> Sample:
        """Pool a term by design over independent streams. Designs with nothing usable are left out."""
        return self._pooled(term, self.points_of(term.scenario, streams))

    def points_of(self, scenario: str, streams: Sequence[str] = (MAIN, IMPORTED)) -> list[Point]:
        return [point for point in self.points if point.scenario == scenario and point.stream in streams]

    def _pooled(self, term: Term, points: Iterable[Point]) -> Sample:
        pooled: dict[tuple[object, ...], tuple[Design, Setting, Summary]] = {}
        for point in points:
            design, assumptions, summary = point.design, point.assumptions, self.score(point, term)
            key = (*(design[parameter.name] for parameter in self.question.parameters), *assumptions.values())
            pooled[key] = design, assumptions, pooled[key][2].merge(summary) if key in pooled else summary
        rows = [row for row in pooled.values() if row[2].count]
        summaries = [summary for _, _, summary in rows]
        return Sample(
            designs=tuple(design for design, _, _ in rows),
            count=np.array([summary.count for summary in summaries], dtype=np.int64),
            mean=np.array([summary.mean for summary in summaries], dtype=float),
            variance=np.array([summary.variance for summary in summaries], dtype=float),
            binary=self.is_binary(term.outcome) and all(summary.binary for summary in summaries),
            skewness=np.array([summary.skewness for summary in summaries], dtype=float),
            minimum=min((summary.minimum for summary in summaries), default=math.nan),
            assumptions=tuple(assumptions for _, assumptions, _ in rows),
        )

    def statistics(self, outcome: str) -> tuple[str, ...]:
        """The returned values from which an outcome is computed."""
        inputs = {parameter.name for parameter in self.question.parameters}
        inputs.update(name for scenario in self.question.scenarios for name in scenario.values)
        return tuple(name for name in self.question.ingredients(outcome) if name not in inputs)

    def predates(self, point: Point) -> bool:
        """Whether all of a point's replicates are from before the simulator returned something that is now needed."""
        if not any(summary.left_out for summary in point.outcomes.values()):
            return False
        needed = self.question.returned_names(self.question.scenario(point.scenario))
        return any(point.outcomes.get(name, Summary()).left_out == point.replicates for name in needed)

    def trial(self, design: Design) -> Design:
        """The part of a design that decides what is simulated: all but `question.outcome_only`."""
        return {name: value for name, value in design.items() if name not in self.question.outcome_only}

    def trials(self, scenario: str) -> list[Design]:
        """The distinct trials that have replicates in a scenario, in the order of their first request."""
        trials = (self.trial(point.design) for point in self.points_of(scenario))
        return list({tuple(trial.items()): trial for trial in trials}.values())

    def sample_over(
        self,
        term: Term,
        trial: Design,
        settings: Columns,
        assumptions: Setting | None = None,
        rough: bool = False,
    ) -> Sample:
        """Score all the replicates of a trial, each once, at each setting of the outcome-only parameters.

        The sample has an entry for each setting, with a count of 0 where nothing is usable, and no `designs`.
        Its entries share their replicates, so they are not independent: a fit may take only one of them.
        Imported counts are not among these replicates; `unscorable` has them. A `rough` sample stops once
        it has scored `_ROUGH` distinct replicates.
        """
        question, trial, setting = self.question, self.trial(trial), dict(assumptions or {})
        key = term.scenario, term.outcome, tuple(trial.items()), tuple(setting.items())
        of_trial = (point for point in self.points_of(term.scenario) if self.trial(point.design) == trial)
        points = [p for p in of_trial if p.assumptions == setting and self._rescorable(p, term)]
        inputs = {**trial, **question.scenario(term.scenario).at(setting)}
        binary = self.is_binary(term.outcome)
        if key not in self._rows:
            batches = (batch for point in points if point.batches for batch in point.batches())
            self._rows[key] = list(DistinctRows.in_pieces(batches, term.outcome, question))
        pieces, seen = [], 0
        for rows in self._rows[key]:
            parts = [np.empty((5, 0))]
            for values in rows.values(inputs, {name: settings[name] for name in question.outcome_only}):
                binary = binary and bool(np.all((values == 0) | (values == 1) | np.isnan(values)))
                scored = self.scored(term, values, points[0].design, points[0]) if points else values
                parts.append(weighted_moments(scored, rows.weights))
            pieces.append(np.concatenate(parts, axis=1))
            if rough and (seen := seen + rows.batch.count) >= _ROUGH:
                break
        count, mean, variance, skewness, minimum = merged_moments(pieces)
        least = float(minimum.min()) if count.any() else math.nan
        return Sample((), count.astype(np.int64), mean, variance, binary, skewness, least)

    def unscorable(self, term: Term) -> Sample:
        """Pool the points that `sample_over` cannot score again, such as imported counts."""
        return self._pooled(term, (p for p in self.points_of(term.scenario) if not self._rescorable(p, term)))

    def _rescorable(self, point: Point, term: Term) -> bool:
        raw = point.stream != IMPORTED or set(self.statistics(term.outcome)) <= point.outcomes.keys()
        return raw and point.batches is not None

    @cached_property
    def _continuous(self) -> set[str]:
        return {name for point in self.points for name, s in point.outcomes.items() if not s.binary}

    def is_binary(self, outcome: str) -> bool:
        """Whether every stored value of the outcome is 0 or 1."""
        return outcome not in self._continuous

    def score(self, point: Point, term: Term) -> Summary:
        """A term at one point, under the question's policy for failed replicates."""
        if point.stream == IMPORTED and term.outcome not in point.outcomes:
            return Summary()  # the table did not have this outcome, which is no failure
        summary = point.outcomes.get(term.outcome, Summary())
        failed = point.replicates - summary.count - summary.left_out
        if not failed or self._keeps_missing(term):
            return summary
        if not self._counts_against(term):
            if not self._is_excused(point, term):
                raise self._refusal(term, point.design, failed, point.replicates)
            return Summary()
        return summary.merge(Summary.of_counts(failed if term.wants < 0 else 0, failed))

    def raw(self, point: Point) -> Mapping[str, Floats]:
        """`point.raw()`, which is read only once as long as no other point comes between."""
        return self._read(point.raw)

    @cached_property
    def _read(self) -> Callable[[Callable[[], Mapping[str, Floats]]], Mapping[str, Floats]]:
        return lru_cache(1)(operator.call)

    def _keeps_missing(self, term: Term) -> bool:
        """Whether failures stay missing. For a bound on a quantile they are counted where it is judged.

        An objective with no cautious value uses the replicates that have one, since no promise is made of it.
        """
        question = self.question
        if question.on_failure != "count-against":
            return question.on_failure == "drop"
        statistic = statistic_of(question, term)
        if statistic is not None and statistic.function == "quantile" and term.wants:
            return True
        users = {type(measure) for measure in question.measures if term in measure.terms}
        return users == {Objective} and not self._counts_against(term)

    def _counts_against(self, term: Term) -> bool:
        has_cautious_value = bool(term.wants) and self.is_binary(term.outcome)
        return has_cautious_value and self.question.on_failure == "count-against"

    def scored(self, term: Term, column: Floats, design: Design, point: Point | None = None) -> Floats:
        """A term's values under that policy. NaN remains where it is `drop`, and where the term leaves one out.

        With their `point`, failures that cannot be scored may be excused.
        """
        failed = ~np.isfinite(column) & ~is_left_out(column)
        if not failed.any():
            return column
        if self._keeps_missing(term):
            return np.where(failed, np.nan, column)
        if self._counts_against(term):
            return np.where(failed, float(term.wants < 0), column)
        if point and self._is_excused(point, term):
            return np.full_like(column, np.nan)
        raise self._refusal(term, design, int(failed.sum()), point.replicates if point else len(column))

    def _is_excused(self, point: Point, term: Term) -> bool:
        """Failures that cannot be scored stop the study, unless their design can simply be left out of a search."""
        question = self.question
        if point.stream not in (MAIN, IMPORTED) or question.kind != "search":
            return False
        always_fails = not point.outcomes.get(term.outcome, Summary()).count
        return not is_allowed(question, point.design) or (always_fails and question.on_failure != "stop")

    def _refusal(self, term: Term, design: Design, failed: int, replicates: int) -> InputError:
        question = self.question
        why = "no value of it is the cautious one, so a failure cannot be counted against it"
        remedy = 'Fix the simulator, or set on_failure = "drop" to leave such replicates out.'
        if question.on_failure == "stop":
            why = 'on_failure is "stop"'
        elif any(map(self._counts_against, question.terms)):  # dropping would bias those
            remedy = f"Have the simulator return the worst plausible {term.outcome} for such a trial."
        if question.kind == "search":
            remedy += " If such designs cannot work, exclude them with a constraint on the design parameters."
        return InputError(
            f"{term.name} failed in {failed} of {replicates} replicates at "
            f"{inputs_text(design) or 'its inputs'}, and {why}. {remedy} The stored replicates are kept."
        )


Key = TypeVar("Key")
Found = TypeVar("Found")


class OnDemand(Mapping[Key, Found]):
    """Has `compute(key)` for each of `keys`, and remembers the last `kept` of them; with None, all."""

    def __init__(
        self, keys: Collection[Key], compute: Callable[[Key], Found], kept: int | None = None
    ) -> None:
        self._keys, self._compute = keys, lru_cache(kept)(compute)

    def __getitem__(self, key: Key) -> Found:
        if key not in self._keys:
            raise KeyError(key)
        return self._compute(key)

    def get(self, key: Key, default: Any = None) -> Any:
        """The value, or `default` for an absent key. A KeyError from `compute` is a fault, and is raised."""
        return self._compute(key) if key in self._keys else default

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)
