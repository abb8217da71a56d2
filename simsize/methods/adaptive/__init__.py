"""The default method. It fits a surrogate to each simulated mean, spends replicates where uncertainty costs most,
and reports a Pareto set whose members are all feasible with the stated posterior probability.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.adaptive import rounds
from simsize.methods.adaptive.acquisition import allocate, allocate_among, choose_probes
from simsize.methods.adaptive.answer import TableStep, conclude, conclude_table, names_of, record, tolerant
from simsize.methods.adaptive.assumptions.cells import Judges, search_cells
from simsize.methods.adaptive.assumptions.worst_case import Cell, curves, settings_to_test, stored_model
from simsize.methods.adaptive.model import Model, Samples
from simsize.methods.adaptive.rescoring import fit_history
from simsize.methods.adaptive.search import Search, SearchState, search_of
from simsize.methods.adaptive.statistics import Statistics
from simsize.methods.remarks import rounded_up, run_more
from simsize.methods.rows import scenarios_in
from simsize.methods.settings import Settings, varies
from simsize.methods.space import Space
from simsize.methods.summary_search import restated
from simsize.question.definition import Columns, Question, Term
from simsize.question.expressions import Floats
from simsize.question.statistics import as_shares
from simsize.records import Allowance, Answer, Fit, Prediction, Request, Step

__all__ = [
    "Cell",
    "SearchState",
    "TableStep",
    "among_simulated",
    "answer_from",
    "check",
    "conclude",
    "curves",
    "plan",
    "plan_table",
    "predict",
    "record",
    "settings_to_test",
]

_HOPELESS = -5  # with no score above this, more replicates would not change "unreachable"
_OPENING_POINTS = 96  # where assumptions vary
_TABLE_OMITS = 0.08  # the share of each model average that a table's round is planned without, for speed
_NOTHING_ADMITTED = (
    "No design was found in the ranges that meets the constraints which need no simulation and has finite "
    "objectives. Relax those constraints, or widen the ranges."
)


def check(question: Question) -> None:
    if question.method == "adaptive" and question.options:
        name = next(iter(question.options))
        raise InputError(f"options.adaptive.{name}: the adaptive method has no options. Remove it.")


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    step = answer_from(question, history, allowance)
    return replace(step, requests=rounds.overlapping(step.requests, allowance, question))


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    at = stored_model(question, fit).at(designs)
    return {measure.name: at.prediction(measure) for measure in question.measures}


class _Round:
    """What a search and a table both start a round from. `spread` has designs all over the ranges."""

    def __init__(self, question: Question, history: History, allowance: Allowance) -> None:
        self.history, self.allowance = history, allowance
        self.space = Space(question, rounds.DIGITS)
        self.rng = np.random.default_rng(history.seed(allowance.seed))
        self.spread = self.space.sample(rounds.SPREAD, self.rng)
        self.samples: Samples = {term: history.sample(term) for term in question.terms}
        self.unseen = [term for term, sample in self.samples.items() if not sample.designs]
        self.largest = rounds.largest_tried(history)

    def opening(self, spread: Floats, terms: Sequence[Term]) -> tuple[Request, ...]:
        """The opening's next stage, in the scenarios of the terms. Each design gets other assumptions."""
        scenarios, question = scenarios_in(terms), self.space.question
        designs, share = rounds.stage(self.space, spread, self.largest)
        if not varies(question):
            return tuple(rounds.opening(self.space, designs, scenarios, self.allowance, share))
        settings, rng = Settings(question), np.random.default_rng(self.allowance.seed)
        designs = np.resize(designs, (_OPENING_POINTS, designs.shape[1]))
        # Two even sequences would otherwise rise and fall together.
        designs[:16] = rng.permutation(designs[:16])
        points = np.hstack([designs, settings.spread(_OPENING_POINTS, rng)])
        requests = rounds.opening(settings.points, points, scenarios, self.allowance, share)
        return rounds.joined(settings.request(r.scenario, r.design, r.replicates) for r in requests)

    def fitted(self, cells: Sequence[Cell]) -> tuple[Search, Samples]:
        """A search of the model, and the samples behind it. Only where assumptions vary are there `cells`."""
        judge = Judges(cells, self.history) if cells else None
        model, samples, settled = fit_history(self.space, self.history, self.samples, self.rng, judge)
        return search_of(model, self.space, self.history, samples, settled, self.rng), samples

    def state(self, search: Search, thorough: bool) -> SearchState | None:
        """A search for the worst case is a table of one cell."""
        if not varies(search.model.question):
            return SearchState.of(search, self.spread, thorough)
        cells = search_cells(search, [Cell(search.model.question)], self.spread, thorough)
        return cells[0] if cells else None

    def is_precise(self, state: SearchState | None) -> bool:
        """Never on the opening round alone, which cannot have tested the surrogate near the answer."""
        precision = self.space.question.precision
        tested = self.history.replicates >= 3 * rounds.opening_size(self.space, self.allowance)
        if not (state and precision and tested):
            return False
        return bool(state.pool.scores[0] < _HOPELESS or state.shortfall(state.sure) <= precision)


def answer_from(
    question: Question,
    history: History,
    allowance: Allowance,
    propose: Callable[[], Sequence[Request]] = tuple,
) -> Step:
    """The certified answer from a history, whoever chose its designs.

    Unless the study is finished, `propose` is asked for the next round. If it has none, this method chooses.
    """
    now = _Round(question, history, allowance)
    space, rng, final = now.space, now.rng, not allowance.left
    if not len(now.spread):
        return Step(Answer("unreachable", "set", notes=(_NOTHING_ADMITTED,)))
    if now.unseen:
        note = f"There is no usable replicate of {names_of(now.unseen)} yet."
        if not final:
            opening = tuple(propose()) or now.opening(now.spread, now.unseen)
            return Step(Answer("undecided", "set", notes=(note,)), opening)
        more = rounded_up(2000 * max(1, len(space.free)) * len(scenarios_in(now.unseen)))
        note += f" About {more:,} should give a first answer: {run_more(more)}."
        return Step(Answer("undecided", "set", notes=(note,), details={"more_budget": {"replicates": more}}))

    search, samples = now.fitted([Cell(question)] if varies(question) else [])
    state = now.state(search, thorough=final)
    climbs = bool(state and replace(state, largest=now.largest).needs_larger)
    if not final and not climbs and now.is_precise(state):
        state = now.state(search, thorough=True)
        final = now.is_precise(state)
    if state is None:
        return Step(Answer("unreachable", "set", notes=(_NOTHING_ADMITTED,)))
    state = replace(state, largest=now.largest, backing=rounds.backing(space, history.replicates, allowance))

    answer = conclude(state, samples, final, rng)
    if question.precision and final and answer.designs:
        gap = state.shortfall(state.sure)
        verdict = "is reached" if gap <= question.precision else "was not reached within the budget"
        note = (
            f"The precision of {question.precision * 100:g}% {verdict}: the answer is within {gap:.1%} of the "
            "optimistic one."
        )
        answer = replace(answer, notes=(*answer.notes, note))
    if final:
        return Step(answer, (), record(state.model, history, ()))

    requests = tuple(propose())
    if climbs and not requests:
        requests = now.opening(state.with_largest(now.spread), question.terms)
    spare = allowance.left - sum(request.replicates for request in requests)
    probes = [] if climbs else choose_probes(state, allowance, spare // 2, rng)
    if not requests:
        rest = replace(allowance, spent=allowance.spent + sum(probe.replicates for probe in probes))
        batches = rounds.batches(Settings(question).points, history.replicates, rest)
        if (names := answer.details.get("never_certifiable")) and len(batches) > 1:
            # Half of the round prepares for the revision that the answer suggests.
            relaxed = replace(search, model=replace(search.model, question=tolerant(question, names)))
            requests = allocate(now.state(relaxed, thorough=False) or state, batches[1::2], rng)[0]
            batches = batches[::2]
        requests = rounds.joined((*requests, *allocate(state, batches, rng)[0]))
    return Step(answer, (*requests, *probes), record(state.model, history, requests))


def among_simulated(space: Space, history: History, rng: np.random.Generator) -> SearchState | None:
    """Certify among the simulated designs alone. None until an admitted one has evidence on every mean."""
    samples = {term: history.sample(term) for term in space.question.terms}
    first, *others = ({tuple(row) for row in space.rows(s.designs).tolist()} for s in samples.values())
    rows = np.array(sorted(first.intersection(*others)))
    if not len(rows):
        return None
    model = Model.fit(space.question, samples, Statistics.of(history))
    search = Search(model, space, rows, np.zeros(len(rows), bool), rng, only_simulated=True)
    return SearchState.of(search, rows, thorough=True)


def plan_table(cells: Sequence[Cell], history: History, allowance: Allowance) -> TableStep:
    """Plan a round for the cells, whose questions may differ only in their thresholds. With nothing left, answer.

    The chance that every design of every cell meets every constraint is at least the question's confidence.
    """
    means = [replace(cell, question=as_shares(cell.question)) for cell in cells]
    step = _plan_bounds(means, history, allowance)
    answers, cautions = [], dict.fromkeys(step.cautions)
    for cell, answer in zip(cells, step.answers, strict=False):
        own = tuple(point for point in history.points if cell.has(point.scenario, point.assumptions))
        enough = {point.scenario for point in own} >= {term.scenario for term in cell.question.terms}
        evidence = History(cell.question, own if enough else history.points)
        answers.append(restated(evidence, Step(answer)).answer)
        cautions |= dict.fromkeys(answers[-1].cautions)
    return replace(step, answers=tuple(answers), cautions=tuple(cautions))


def _plan_bounds(cells: Sequence[Cell], history: History, allowance: Allowance) -> TableStep:
    """Each bound on a quantile has a share, and so a surrogate, of its own. All of them use every replicate.

    The cells of each bound plan an equal part of a round. They are answered together, so that one confidence covers
    the table: the risks of different constraints are added, which holds however their surrogates are correlated.
    """
    groups: dict[tuple[Term, ...], list[Cell]] = {}
    for cell in cells:
        groups.setdefault(cell.question.terms, []).append(cell)
    if not allowance.left:
        versions = zip(*(first.question.constraints for first, *_ in groups.values()), strict=True)
        constraints = (  # the table's question only says which terms to model: each cell is judged by its own
            replace(alike[0], terms=tuple(dict.fromkeys(term for c in alike for term in c.terms)))
            for alike in versions
        )
        question = replace(cells[0].question, constraints=tuple(constraints))
        return _plan_cells(cells, History(question, history.points), allowance)
    requests: list[Request] = []
    spent, blocks = allowance.spent // len(groups), -(-allowance.left // allowance.block)
    edges = [min(allowance.left, i * blocks // len(groups) * allowance.block) for i in range(len(groups) + 1)]
    for group, (start, end) in zip(groups.values(), pairwise(edges), strict=True):
        if end > start:
            part = replace(allowance, budget=spent + end - start, spent=spent)
            requests += _plan_cells(group, History(group[0].question, history.points), part).requests
    return TableStep(tuple(requests))


def _plan_cells(cells: Sequence[Cell], history: History, allowance: Allowance) -> TableStep:
    """For cells whose terms are all among those of the history's question."""
    question, now = history.question, _Round(history.question, history, allowance)
    if not len(now.spread):
        return TableStep(answers=(Answer("unreachable", "set"),) * len(cells))
    if now.unseen and allowance.left:
        return TableStep(now.opening(now.spread, now.unseen))
    if now.unseen:
        return TableStep(answers=(Answer("undecided", "set"),) * len(cells))

    search, samples = now.fitted(cells)
    model = search.model.simplified(_TABLE_OMITS) if allowance.left else search.model
    states = search_cells(replace(search, model=model, settled={}), cells, now.spread, not allowance.left)
    if states is None:
        return TableStep(answers=(Answer("unreachable", "set"),) * len(cells))
    backing = rounds.backing(now.space, allowance.spent, allowance) // len(cells)
    states = [replace(state, largest=now.largest, backing=backing) for state in states]
    if allowance.left and any(state.needs_larger for state in states):
        return TableStep(now.opening(states[0].with_largest(now.spread), question.terms))
    if allowance.left:
        batches = rounds.batches(Settings(question).points, allowance.spent, allowance)
        return TableStep(allocate_among(states, batches, now.rng)[0])
    return conclude_table(states, model, samples, now.rng)
