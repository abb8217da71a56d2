"""The table of required sizes, for any question that a search takes. The adaptive method does the work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from simsize.evidence.history import History
from simsize.methods import adaptive
from simsize.methods.summary_search import SummarySearch
from simsize.question.definition import Term
from simsize.question.statistics import as_shares
from simsize.records import Allowance, Answer, Request, Step


def plan_table(cells: Sequence[adaptive.Cell], history: History, allowance: Allowance) -> adaptive.TableStep:
    """As `adaptive.plan_table`, with quantiles and conditional means treated as in a search."""
    means = [replace(cell, question=as_shares(cell.question)) for cell in cells]
    step = _step(means, history, allowance)
    answers, cautions = [], dict.fromkeys(step.cautions)
    for cell, answer in zip(cells, step.answers, strict=False):
        own = tuple(point for point in history.points if cell.has(point.scenario, point.assumptions))
        enough = {point.scenario for point in own} >= {term.scenario for term in cell.question.terms}
        evidence = History(cell.question, own if enough else history.points)
        answers.append(SummarySearch(_Answered(answer)).plan(cell.question, evidence, allowance).answer)
        cautions |= dict.fromkeys(answers[-1].cautions)
    return replace(step, answers=tuple(answers), cautions=tuple(cautions))


def _step(cells: Sequence[adaptive.Cell], history: History, allowance: Allowance) -> adaptive.TableStep:
    """Each bound on a quantile has a share, and so a surrogate, of its own. All of them use every replicate.

    The cells of each bound plan an equal part of a round. They are answered together, so that one confidence covers
    the table: the risks of different constraints are added, which holds however their surrogates are correlated.
    """
    groups: dict[tuple[Term, ...], list[adaptive.Cell]] = {}
    for cell in cells:
        groups.setdefault(cell.question.terms, []).append(cell)
    if not allowance.left:
        versions = zip(*(first.question.constraints for first, *_ in groups.values()), strict=True)
        constraints = (  # the table's question only says which terms to model: each cell is judged by its own
            replace(alike[0], terms=tuple(dict.fromkeys(term for one in alike for term in one.terms)))
            for alike in versions
        )
        question = replace(cells[0].question, constraints=tuple(constraints))
        return adaptive.plan_table(cells, History(question, history.points), allowance)
    requests: list[Request] = []
    spent, blocks = allowance.spent // len(groups), -(-allowance.left // allowance.block)
    edges = [min(allowance.left, i * blocks // len(groups) * allowance.block) for i in range(len(groups) + 1)]
    for group, (start, end) in zip(groups.values(), pairwise(edges), strict=True):
        if end > start:
            part = replace(allowance, budget=spent + end - start, spent=spent)
            requests += adaptive.plan_table(group, History(group[0].question, history.points), part).requests
    return adaptive.TableStep(tuple(requests))


@dataclass(frozen=True)
class _Answered:
    """Stands for the method of a cell that has its answer already."""

    answer: Answer

    def plan(self, *_: object) -> Step:
        return Step(self.answer)
