"""The default method. It fits a surrogate to each simulated mean, spends replicates where uncertainty costs most,
and reports a Pareto set whose members are all feasible with the stated posterior probability.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.adaptive import acquisition, notes, rounds
from simsize.methods.adaptive.answer import conclude
from simsize.methods.adaptive.assumptions import worst_case
from simsize.methods.adaptive.assumptions.profiles import Cell
from simsize.methods.adaptive.assumptions.table import TableStep, plan_table
from simsize.methods.adaptive.assumptions.worst_case import Curve, curves, settings_to_test
from simsize.methods.adaptive.diagnostics import record
from simsize.methods.adaptive.model import Model
from simsize.methods.adaptive.no_design import tolerant
from simsize.methods.adaptive.probing import choose_probes
from simsize.methods.adaptive.rescoring import fit_history
from simsize.methods.adaptive.search import AmongSimulated, search_of
from simsize.methods.adaptive.state import SearchState
from simsize.methods.adaptive.statistics import Statistics
from simsize.methods.remarks import rounded_up
from simsize.methods.settings import Settings, varies
from simsize.methods.space import Space
from simsize.question.definition import Columns, Question, Term
from simsize.question.expressions import Floats
from simsize.records import Allowance, Answer, Fit, Prediction, Request, Step

__all__ = [
    "Cell",
    "Curve",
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


def check(question: Question) -> None:
    if question.method == "adaptive" and question.options:
        name = next(iter(question.options))
        raise InputError(f"options.adaptive.{name}: the adaptive method has no options. Remove it.")


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    return answer_from(question, history, allowance)


def answer_from(
    question: Question,
    history: History,
    allowance: Allowance,
    propose: Callable[[], Sequence[Request]] = tuple,
) -> Step:
    """The certified answer from a history, whoever chose its designs.

    Unless the study is finished, `propose` is asked for the next round. If it has none, this method chooses.
    """
    space, rng = Space(question, rounds.DIGITS), np.random.default_rng(history.seed(allowance.seed))
    spread = space.sample(rounds.SPREAD, rng)
    if not len(spread):
        return Step(Answer("unreachable", "set", notes=(notes.NOTHING_ADMITTED,)))
    samples = {term: history.sample(term) for term in question.terms}
    largest = rounds.largest_tried(history)
    if unseen := [term for term, sample in samples.items() if not sample.designs]:
        if not allowance.left:
            return _no_evidence(space, unseen)
        note = notes.no_replicates(list(dict.fromkeys(term.name for term in unseen)), None)
        requests = tuple(propose()) or _opening(space, spread, largest, unseen, allowance)
        return Step(Answer("undecided", "set", notes=(note,)), requests)

    ranged = varies(question)
    model, samples, settled = (worst_case.fit if ranged else fit_history)(space, history, samples, rng)
    state_of = worst_case.state_of if ranged else SearchState.of
    allocate: acquisition.Allocate = worst_case.allocate if ranged else acquisition.allocate
    search = replace(search_of(model, space, history, samples, rng), settled=settled)
    final = not allowance.left
    state = state_of(search, spread, thorough=final)
    climbs = bool(state and replace(state, largest=largest).needs_larger)
    if state and not final and not climbs and _precise(state, history, allowance):
        state = state_of(search, spread, thorough=True)
        final = bool(state and _precise(state, history, allowance))
    if state is None:
        return Step(Answer("unreachable", "set", notes=(notes.NOTHING_ADMITTED,)))
    backing = rounds.backing(space, history.replicates, allowance)
    state = replace(state, largest=largest, backing=backing)

    answer = conclude(state, samples, final, rng, allocate)
    answer = worst_case.annotated(answer, question, samples)
    if question.precision and final and answer.designs:
        note = notes.precision(question.precision, state.shortfall(state.sure))
        answer = replace(answer, notes=(*answer.notes, note))
    requests = () if final else tuple(propose())
    if climbs and not final and not requests:
        requests = _opening(space, state.with_largest(spread), largest, question.terms, allowance)
    spare = allowance.left - sum(request.replicates for request in requests)
    probes = [] if final or climbs else choose_probes(state, allowance.budget, spare // 2, rng)
    if not final and not requests:
        rest = replace(allowance, spent=allowance.spent + sum(probe.replicates for probe in probes))
        batches = rounds.batches(Settings(question).points, history.replicates, rest)
        if (names := answer.details.get("never_certifiable")) and len(batches) > 1:
            # Half of the round prepares for the revision that the answer suggests.
            relaxed = replace(search, model=replace(search.model, question=tolerant(question, names)))
            requests = allocate(state_of(relaxed, spread, thorough=False) or state, batches[1::2], rng)[0]
            batches = batches[::2]
        requests = rounds.joined((*requests, *allocate(state, batches, rng)[0]))
    return Step(
        answer,
        (*requests, *probes),
        (worst_case.record if ranged else record)(state.model, history, requests),
    )


def among_simulated(space: Space, history: History, rng: np.random.Generator) -> SearchState | None:
    """Certify among the simulated designs alone. None until an admitted one has evidence on every mean."""
    samples = {term: history.sample(term) for term in space.question.terms}
    first, *others = ({tuple(row) for row in space.rows(s.designs).tolist()} for s in samples.values())
    rows = np.array(sorted(first.intersection(*others)))
    if not len(rows):
        return None
    search = AmongSimulated(
        Model.fit(space.question, samples, Statistics.of(history)),
        space,
        rows,
        np.zeros(len(rows), bool),
        rng,
    )
    return SearchState.of(search, rows, thorough=True)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    model = (
        worst_case.stored_model(question, fit) if varies(question) else Model.from_json(question, fit.state)
    )
    posteriors = model.posteriors(designs)
    return {measure.name: model.prediction(measure, designs, posteriors) for measure in question.measures}


def _opening(
    space: Space, spread: Floats, largest: float, terms: Sequence[Term], allowance: Allowance
) -> tuple[Request, ...]:
    """The opening's next stage, in the scenarios of the terms."""
    opening = worst_case.opening if varies(space.question) else rounds.opening
    stage, share = rounds.stage(space, spread, largest)
    return tuple(opening(space, stage, list(dict.fromkeys(t.scenario for t in terms)), allowance, share))


def _no_evidence(space: Space, unseen: Sequence[Term]) -> Step:
    more = rounded_up(2000 * max(1, len(space.free)) * len({term.scenario for term in unseen}))
    note = notes.no_replicates(list(dict.fromkeys(term.name for term in unseen)), more)
    return Step(Answer("undecided", "set", notes=(note,), details={"more_budget": {"replicates": more}}))


def _precise(state: SearchState, history: History, allowance: Allowance) -> bool:
    """Never on the opening round alone, which cannot have tested the surrogate near the answer."""
    precision = state.model.question.precision
    tested = history.replicates >= 3 * rounds.opening_size(state.space, allowance)
    if not (precision and tested):
        return False
    return bool(state.pool.scores[0] < _HOPELESS or state.shortfall(state.sure) <= precision)
