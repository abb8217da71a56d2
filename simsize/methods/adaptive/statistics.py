"""What the returned values show of the statistics behind each simulated mean, and the probes for rounding.

A probe is a design on common random numbers. Two probes return identical values if they are one trial.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np

from simsize.evidence.history import History, Point
from simsize.question.definition import Design, Term
from simsize.question.expressions import Floats
from simsize.records import COMMON

STREAM = f"{COMMON}-rounding"  # or a name that starts so
_POINTS_READ, _VALUES_READ = 8, 200_000
_FEWEST_VERDICTS = 4  # of each kind, from which their order says anything
_MOST_CHANGES = 0.1  # for each replicate with the rarer verdict; chance gives 1 to 2
_TIED_VALUES = 3  # fewer may be a clipped or default value, such as p = 1 after a failed fit
_LEAST_CHANCE_OF_A_TIE = 2e-4  # less comes from printing a continuous value to a few digits


@dataclass(frozen=True)
class Pair:
    """Two probed designs that differ in one parameter, with no probed design between them.

    They agree `partly` if some replicates are the same and others not, as when a count is drawn at a rate.
    """

    low: Design
    high: Design
    replicates: int
    same: bool
    partly: bool


def _compared_outcomes(history: History, term: Term) -> tuple[str, ...]:
    """The returned values behind a term. If they are only binary, other random ones speak for them."""
    behind = history.statistics(term.outcome)
    if not all(map(history.is_binary, behind)):
        return behind
    first = next((point for point in history.points if point.scenario == term.scenario), None)
    others = [  # a whole number is more likely a count than a statistic
        name
        for name, summary in (first.outcomes.items() if first else ())
        if name not in history.question.outcomes and not summary.binary and summary.variance > 0
        if summary.minimum % 1 or summary.maximum % 1
    ]
    return (*behind, *others)


@dataclass(frozen=True)
class Statistics:
    """For each term, the returned values that probes compare, and which of all such are discrete or continuous.

    A `bare` term is a verdict that none of its compared values decides.
    """

    probes: Sequence[tuple[Point, Mapping[str, Floats]]] = ()  # each with its values
    compared: Mapping[Term, tuple[str, ...]] = field(default_factory=dict)
    discrete: frozenset[str] = frozenset()
    continuous: frozenset[str] = frozenset()
    bare: frozenset[Term] = frozenset()

    @classmethod
    def of(cls, history: History) -> Self:
        compared = {term: _compared_outcomes(history, term) for term in history.question.terms}
        names = {name for names in compared.values() for name in names if not history.is_binary(name)}
        discrete = frozenset(name for name in names if _is_discrete(history, name))
        continuous = frozenset(name for name in names if _is_varied(history, name))
        bare = frozenset(term for term in compared if not _has_statistic(history, term, compared[term]))
        probes = [(point, point.raw()) for point in history.points if point.stream.startswith(STREAM)]
        return cls(probes, compared, discrete, continuous, bare)

    def kind(self, term: Term) -> str | None:
        """As `Roughness.statistic`. None where a verdict is returned without its statistic."""
        names = () if term in self.bare else self.compared.get(term, ())
        if not self.discrete.isdisjoint(names):
            return "discrete"
        return None if self.continuous.isdisjoint(names) else "continuous"

    def tell_apart(self, term: Term) -> bool:
        """Whether one replicate nearly always tells two different trials apart."""
        return not self.continuous.difference(self.discrete).isdisjoint(self.compared.get(term, ()))

    def pairs(self, parameter: str, term: Term) -> list[Pair]:
        """The pairs along a parameter, which are the `same` if all of a term's `compared` values are."""
        lines: dict[object, list[tuple[Point, Floats]]] = {}
        for point, values in self.probes:
            table = np.array([values[name] for name in self.compared.get(term, ()) if name in values])
            if np.isfinite(table).any():
                rest = tuple(value for name, value in point.design.items() if name != parameter)
                key = point.scenario, point.stream, tuple(point.assumptions.items()), table.shape, rest
                lines.setdefault(key, []).append((point, table))
        pairs = []
        for line in lines.values():
            line.sort(key=lambda probe: probe[0].design[parameter])
            for (low, below), (high, above) in pairwise(line):
                equal = np.isclose(below, above, 1e-11, 0, equal_nan=True).all(axis=0)
                # A whole number may be a default value, which tells nothing.
                fractional = (np.nan_to_num(below, posinf=0, neginf=0) % 1 != 0).any(axis=0)
                same, partly = bool(equal.all()), bool((equal & fractional).any())
                pairs.append(Pair(low.design, high.design, low.replicates, same, partly and not same))
        return pairs


def _has_statistic(history: History, term: Term, compared: tuple[str, ...]) -> bool:
    """Whether the term is computed from numbers alone, or one of the compared numbers nearly decides it.

    A duration or a cost says nothing about whether the test is exact.
    """
    numbers = [name for name in compared if not history.is_binary(name)]
    if not numbers or set(history.statistics(term.outcome)) <= set(numbers):
        return bool(numbers)
    points = [p for p in history.points if p.scenario == term.scenario and term.outcome in p.outcomes]
    if not points:
        return False
    most_varied = max(points, key=lambda p: p.replicates * np.nan_to_num(p.outcomes[term.outcome].variance))
    values = history.raw(most_varied)
    if term.outcome not in values:
        return False
    return any(_decides(values[name], values[term.outcome]) for name in numbers if name in values)


def _decides(statistic: Floats, verdicts: Floats) -> bool:
    """Whether, in order of the statistic, the verdict changes far less often than it would by chance."""
    known = np.isfinite(statistic) & np.isfinite(verdicts)
    ordered = verdicts[known][np.argsort(statistic[known], kind="stable")]
    rarer = min(ordered.sum(), (1 - ordered).sum())
    changes = np.count_nonzero(np.diff(ordered))
    return bool(changes <= max(_MOST_CHANGES * rarer, 2) and rarer >= _FEWEST_VERDICTS)


def _is_varied(history: History, name: str) -> bool:
    summaries = [point.outcomes[name] for point in history.points if name in point.outcomes]
    return sum(s.count * s.tied for s in summaries) < 0.5 * sum(s.count for s in summaries if s.variance > 0)


def _is_discrete(history: History, name: str) -> bool:
    """Whether several values repeat within a design, as those of a count or an exact test do."""
    points = [p for p in history.points if name in p.outcomes and not p.stream.startswith(STREAM)]
    points = [p for p in points if p.outcomes[name].count > 1]
    tied = sorted((p for p in points if p.outcomes[name].tied), key=lambda p: -p.replicates)
    by_printing = _LEAST_CHANCE_OF_A_TIE * sum(min(p.replicates, _VALUES_READ) ** 2 for p in points)
    values, pairs = set(), 0.0
    for point in tied[:_POINTS_READ]:
        column = point.raw().get(name, np.empty(0))[:_VALUES_READ]
        distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        inner = (counts > 1) & (distinct != 0) & (distinct != 1)
        values.update(distinct[inner].tolist())
        pairs += float((counts * (counts - 1))[inner].sum())
        if len(values) >= _TIED_VALUES and pairs > by_printing:
            return True
    return False
