"""The table of required sizes: one step of the search over all its cells."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsize.evidence.history import History, Sample
from simsize.methods.adaptive import diagnostics, notes, rounds
from simsize.methods.adaptive.answer import bound_notes, candidates
from simsize.methods.adaptive.assumptions import worst_case
from simsize.methods.adaptive.assumptions.allocation import allocate
from simsize.methods.adaptive.assumptions.cells import CellState, Judges, search_cells
from simsize.methods.adaptive.assumptions.profiles import Cell
from simsize.methods.adaptive.no_design import explain
from simsize.methods.adaptive.rescoring import Samples, fit_history
from simsize.methods.adaptive.search import search_of
from simsize.methods.settings import Settings
from simsize.methods.space import Space
from simsize.question.definition import Term
from simsize.records import Allowance, Answer, Caution, Request

_PLANNING_OMITS = 0.08  # the share of each model average that a round is planned without, for speed


@dataclass(frozen=True)
class TableStep:
    """The next round; or, without requests, an answer for each cell and what is said of the whole table."""

    requests: tuple[Request, ...] = ()
    answers: tuple[Answer, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()
    chance_all_feasible: float | None = None


def plan_table(cells: Sequence[Cell], history: History, allowance: Allowance) -> TableStep:
    """Plan a round for the cells, whose questions may differ only in their thresholds. With nothing left, answer.

    The chance that every design of every cell meets every constraint is at least the question's confidence.
    """
    question, rng = history.question, np.random.default_rng(history.seed(allowance.seed))
    space = Space(question, rounds.DIGITS)
    spread, samples = (
        space.sample(rounds.SPREAD, rng),
        {term: history.sample(term) for term in question.terms},
    )
    if not len(spread):
        return TableStep(answers=(Answer("unreachable", "set"),) * len(cells))
    largest = rounds.largest_tried(history)
    if unseen := list(dict.fromkeys(term.scenario for term, sample in samples.items() if not sample.designs)):
        if allowance.left:
            stage, share = rounds.stage(space, spread, largest)
            return TableStep(worst_case.opening(space, stage, unseen, allowance, share))
        return TableStep(answers=(Answer("undecided", "set"),) * len(cells))

    model, samples, _ = fit_history(space, history, samples, rng, Judges(cells, history))
    model = model.simplified(_PLANNING_OMITS) if allowance.left else model
    states = search_cells(search_of(model, space, history, samples, rng), cells, spread, not allowance.left)
    if states is None:
        return TableStep(answers=(Answer("unreachable", "set"),) * len(cells))
    backing = rounds.backing(space, allowance.spent, allowance) // len(cells)
    states = [replace(state, largest=largest, backing=backing) for state in states]
    if allowance.left and any(state.needs_larger for state in states):
        stage, share = rounds.stage(space, states[0].with_largest(spread), largest)
        scenarios = list(dict.fromkeys(term.scenario for term in samples))
        return TableStep(worst_case.opening(space, stage, scenarios, allowance, share))
    if allowance.left:
        batches = rounds.batches(Settings(question).points, allowance.spent, allowance)
        return TableStep(allocate(states, batches, rng)[0])
    answers = tuple(_answer(state, samples, rng) for state in states)
    said = (
        *worst_case.assumed(states[0].profiles.settings, question, samples),
        *_bound_notes(states),
        *diagnostics.noticed(model, samples),
    )
    return TableStep((), answers, said, diagnostics.cautions(model), 1 - states[0].certificate.risk)


def _answer(state: CellState, samples: Samples, rng: np.random.Generator) -> Answer:
    if not len(state.certificate.members):
        return Answer(explain(state, samples, rng)[0], "set")
    return Answer(
        "solved",
        "set",
        candidates(state, {t: _within(state.profiles.cell, t, s) for t, s in samples.items()}),
    )


def _within(cell: Cell, term: Term, sample: Sample) -> Sample:
    """The sample, naming only the designs that were simulated under the cell's own assumptions."""
    pairs = zip(sample.designs, sample.assumptions, strict=True)
    return replace(
        sample, designs=tuple(design for design, setting in pairs if cell.has(term.scenario, setting))
    )


def _bound_notes(states: Sequence[CellState]) -> list[str]:
    found = defaultdict(list)
    for state in states:
        for note in bound_notes(state) if len(state.certificate.members) else ():
            found[note].append(state)
    return [notes.in_cells(note, cells, len(states)) for note, cells in found.items()]
