"""The replicates at one design, as rows that line up across its scenarios.

There may be millions, so they are read a piece at a time, and read again for each use. Only those that fit in one
piece are kept. An `sd` or a quantile needs all the values of its source, and so holds that one column whole.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from simsize.evidence.batches import Batch, recut
from simsize.evidence.history import History, Point
from simsize.evidence.pooling import own_outcomes, source_of
from simsize.question.definition import Columns, Constraint, Design, Measure, Question, Setting, Term
from simsize.question.expressions import Floats
from simsize.question.statistics import Statistic, is_left_out, statistic_of
from simsize.question.values import digest
from simsize.stats.intervals import OfMeans
from simsize.stats.stopping import Running, RunningSums

PIECE = 100_000
_STEP = 20_000  # rows in a piece of `running`, each of which takes far more memory than its values

OutcomeReader = Callable[[], Iterable[Batch]]  # batches that hold outcomes, in replicate order


@dataclass(frozen=True, eq=False)
class Case:
    """One design, under a question whose assumptions are all fixed. `at` names those that vary in the study."""

    question: Question
    design: Design
    at: Setting = field(default_factory=dict)

    @property
    def constraint(self) -> Constraint:
        """Of a case that asks nothing else."""
        return self.question.constraints[0]

    @property
    def scenarios(self) -> set[str]:
        """The digests of the scenario values that it needs. Cases with equal values share replicates."""
        return {digest(self.question.scenario(term.scenario).values) for term in self.question.terms}


def scenarios_in(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(term.scenario for term in terms))


def distinct_scenarios(question: Question) -> list[str]:
    """The scenarios that have to be simulated. Those with equal values share replicates, so one is named."""
    names = scenarios_in(question.terms)
    return list({digest(question.scenario(name).values): name for name in names}.values())


def function_of(measure: Measure, design: Design | Columns) -> OfMeans:
    """The measure as a function of an array whose last axis holds the means of its terms."""

    def function(means: Floats) -> Floats:
        named = {term.name: means[..., index] for index, term in enumerate(measure.terms)}
        return measure.expression.evaluate({**design, **named})

    return function


def reader_of(question: Question, point: Point | None) -> OutcomeReader:
    """A point's `own_outcomes`."""
    if point is None or (batches := point.batches) is None:
        return list
    inputs = {**point.design, **question.scenario(point.scenario).at(point.assumptions)}

    def read() -> Iterator[Batch]:
        for batch in batches(PIECE):
            yield Batch(batch.start, batch.count, own_outcomes(batch, inputs, question))

    return read if point.replicates > PIECE else list(read()).copy


def length_of(reader: OutcomeReader) -> int:
    return sum(batch.count for batch in reader())


def _spanning(question: Question, term: Term) -> Statistic | None:
    statistic = statistic_of(question, term)
    return statistic if statistic and statistic.uses_other_replicates else None


@dataclass(frozen=True)
class DesignRows:
    """`readers` and `lengths` are by scenario. An `sd` or a quantile is that of its scenario's whole length."""

    history: History
    design: Design
    readers: Mapping[str, OutcomeReader]
    lengths: Mapping[str, int]
    _scorings: dict[Term, Callable[[Floats], Floats]] = field(init=False, default_factory=dict)
    _finals: dict[Hashable, Running] = field(init=False, default_factory=dict)

    @classmethod
    def of(cls, history: History, design: Design, stream: str) -> Self:
        question = history.question
        points = {name: history.at(design, name, stream) for name in scenarios_in(question.terms)}
        readers = {name: reader_of(question, point) for name, point in points.items()}
        return cls(history, design, readers, {name: length_of(read) for name, read in readers.items()})

    @property
    def question(self) -> Question:
        return self.history.question

    @property
    def count(self) -> int:
        """The rows that every scenario has reached."""
        return min(self.lengths.values())

    def first(self, count: int) -> Self:
        """Fewer rows. An `sd` or a quantile does not see those after them."""
        lengths = {name: min(length, count) for name, length in self.lengths.items()}
        return self if lengths == self.lengths else replace(self, lengths=lengths)

    @cached_property
    def columns(self) -> dict[Term, Floats]:
        """Each of the question's terms, whole, with failures scored. NaN remains where a row is left out."""
        pieces = list(self._read(self.question.terms, self.count))
        return {term: np.concatenate([piece[term] for piece in pieces]) for term in self.question.terms}

    def pieces(self, terms: Sequence[Term], count: int | None = None) -> Iterable[Mapping[Term, Floats]]:
        """The first `count` rows of some `columns`, in at least one piece."""
        if self.count > PIECE:
            return self._read(terms, self.count if count is None else count)
        return [{term: self.columns[term][:count] for term in terms}]

    def values(self, term: Term) -> Floats:
        """A copy of the finite values that a term summarises: for an `sd` or a quantile, those of its source."""
        if _spanning(self.question, term):
            return _finite(self._source(term, self.count), self.count)
        return _finite((piece[term] for piece in self.pieces([term])), self.count)

    def failures(self, term: Term) -> NDArray[np.intp]:
        """The rows in which a term's outcome failed."""
        failed = [~np.isfinite(values) & ~is_left_out(values) for values in self._source(term, self.count)]
        return np.flatnonzero(np.concatenate(failed))

    def running(self, measures: Sequence[Measure], count: int | None = None) -> Iterator[list[Running]]:
        """Each measure after each of the first `count` rows, piece by piece."""
        sums = [RunningSums(None if m.is_one_mean else function_of(m, self.design)) for m in measures]
        terms = list(dict.fromkeys(term for measure in measures for term in measure.terms))
        for piece in self.pieces(terms, count):
            for start in range(0, len(piece[terms[0]]) or 1, _STEP):
                tables = (np.array([piece[t][start : start + _STEP] for t in m.terms]).T for m in measures)
                yield [total.add(table) for total, table in zip(sums, tables, strict=True)]

    def final(self, terms: tuple[Term, ...], measure: Measure | None = None) -> Running:
        """The mean of one term after the last row, or a measure of the means of several."""
        if (key := (terms, measure and measure.name)) not in self._finals:
            function = function_of(measure, self.design) if measure else None
            tables = (np.array([piece[term] for term in terms]).T for piece in self.pieces(terms))
            if self.count <= PIECE:
                self._finals[key] = Running.final(next(tables), function)
            else:
                self._finals[key] = deque(map(RunningSums(function).add, tables), maxlen=1)[0][-1:]
        return self._finals[key]

    def correlated(self, terms: Sequence[Term]) -> Mapping[Term, Floats]:
        """Columns with the terms' sums of centred products. Many rows are reduced to a few, by a QR decomposition."""
        if self.count <= PIECE:
            return self.columns
        means = np.concatenate([self.final((term,)).mean for term in terms])
        root = np.empty((0, len(terms)))
        for piece in self.pieces(terms):
            centred = np.nan_to_num(np.column_stack([piece[term] for term in terms]) - means)
            root = np.asarray(np.linalg.qr(np.vstack([root, centred]), mode="r"))
        return dict(zip(terms, np.vstack([root, -root]).T, strict=True))

    def _read(self, terms: Sequence[Term], count: int) -> Iterator[dict[Term, Floats]]:
        scenarios = scenarios_in(terms)
        scorings = {term: self._scoring(term) for term in terms}
        for batches in zip(*(recut(self.readers[name](), count, PIECE) for name in scenarios), strict=True):
            piece = {}
            for term, scoring in scorings.items():
                batch, name = batches[scenarios.index(term.scenario)], source_of(self.question, term.outcome)
                piece[term] = self.history.scored(term, scoring(batch.column(name)), self.design)
            yield piece

    def _source(self, term: Term, count: int) -> Iterator[Floats]:
        name = source_of(self.question, term.outcome)
        return (batch.column(name) for batch in recut(self.readers[term.scenario](), count, PIECE))

    def _scoring(self, term: Term) -> Callable[[Floats], Floats]:
        if not (statistic := _spanning(self.question, term)):
            return np.asarray
        if term not in self._scorings:
            length = self.lengths[term.scenario]
            self._scorings[term] = statistic.scoring(_finite(self._source(term, length), length))
        return self._scorings[term]


def _finite(pieces: Iterable[Floats], most: int) -> Floats:
    """The finite values of a column, gathered without a second copy."""
    gathered, count = np.empty(most), 0
    for piece in pieces:
        values = piece[np.isfinite(piece)]
        gathered[count : count + len(values)] = values
        count += len(values)
    return gathered[:count]
