"""Methods: pure functions from a question and its history to the next round, or to the answer.

A method touches no database, starts no process and reads no clock. Its random numbers come from
`history.seed(allowance.seed)`, or from `allowance.seed` alone. Each method is a module, or a package, with
the functions of `Method`.
"""

import importlib
from collections.abc import Mapping
from typing import Protocol, cast

from simsize.evidence.history import History
from simsize.methods.summary_search import SummarySearch
from simsize.question.definition import Columns, Question
from simsize.question.kinds import METHODS, SEARCH_METHODS
from simsize.records import Allowance, Fit, Prediction, Step


class Method(Protocol):
    def check(self, question: Question) -> None:
        """Raise InputError if the method cannot take this question or its options. Nothing has run yet."""

    def plan(self, question: Question, history: History, allowance: Allowance) -> Step:
        """The answer so far, and requests for at most `allowance.left` replicates in all.

        With nothing left it only answers, from whatever the history holds, even nothing. That is how a
        revision is solved, so the history may have been gathered for another question or by another method.
        """

    def predict(self, question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
        """Each of `question.measures`, by name, from a fit that was stored for this same question.

        A method that stores no fit need not have it.
        """


def load(name: str) -> Method:
    """The method of a question. They are imported on demand, since each brings heavy libraries."""
    method = cast(Method, importlib.import_module(f"simsize.methods.{METHODS[name].module}"))
    return SummarySearch(method) if name in SEARCH_METHODS else method
