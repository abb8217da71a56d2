"""A measure's raw material at one design: its means, replicate by replicate, across scenarios.

The delta method for a function of these means is in `stats/delta.py`, and the adjusted proportion in
`stats/intervals.py`, since the statistics layer needs them too.
"""

from collections.abc import Sequence

import numpy as np

from simsize.evidence.history import History
from simsize.question.definition import Columns, Design, Measure, Question, Term
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.stats.delta import OfMeans


def scenarios_of(question: Question) -> tuple[str, ...]:
    """The scenarios that have to be simulated. Those with equal values share replicates, so one is named."""
    names = dict.fromkeys(term.scenario for term in question.terms)
    return tuple({digest(question.scenario(name).values): name for name in names}.values())


def columns_at(history: History, design: Design, stream: str) -> dict[Term, Floats]:
    """Each of the question's terms in replicate order, cut to the count that every scenario has reached."""
    columns: dict[Term, Floats] = {}
    for scenario in dict.fromkeys(term.scenario for term in history.question.terms):
        terms = [term for term in history.question.terms if term.scenario == scenario]
        point = history.at(design, scenario, stream)
        table = history.values(point, terms) if point else np.empty((0, len(terms)))
        columns |= dict(zip(terms, table.T, strict=True))
    shortest = min(map(len, columns.values()))
    return {term: column[:shortest] for term, column in columns.items()}


def stored_counts(history: History, design: Design, stream: str, scenarios: Sequence[str]) -> list[int]:
    points = (history.at(design, scenario, stream) for scenario in scenarios)
    return [point.replicates if point else 0 for point in points]


def function_of(measure: Measure, design: Design | Columns) -> OfMeans:
    """The measure as a function of an array whose last axis holds the means of its terms."""

    def function(means: Floats) -> Floats:
        named = {term.name: means[..., index] for index, term in enumerate(measure.terms)}
        return measure.expression.evaluate({**design, **named})

    return function
