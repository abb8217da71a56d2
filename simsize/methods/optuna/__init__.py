"""Optuna's samplers choose where to simulate, and the adaptive method's surrogate certifies the result.

The promise therefore owes nothing to the sampler, which sees only each design's own noisy estimates.

In a large space only designs that were simulated may be reported. A few hundred trials leave most of it empty, so a
search of the surrogate would find the places where it is most wrong, and no replicate would be there to contradict it.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simsize import limits
from simsize.evidence.history import History
from simsize.methods import adaptive
from simsize.methods.adaptive import predict
from simsize.methods.rows import scenarios_in
from simsize.methods.space import Space, distinct
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.question.schema import TomlTable, Whole, Word, validate
from simsize.records import Allowance, Answer, Request, Step

__all__ = ["check", "plan", "predict"]

_ROUNDS = 8
_MOST_SEARCHED = 3  # free parameters; with more, only simulated designs are reported
_CONFIRMING = 0.3  # the last share of the budget, which then goes to the designs in contention
_LEAST_REPLICATES = 20  # with fewer, a trial's estimates tell the sampler next to nothing
_NONE_YET = "No design that has been simulated can be certified yet."
_NO_PRECISION = (
    f'With more than {_MOST_SEARCHED} parameters, method = "optuna" does not know how good the best design might '
    "be, so `precision` cannot stop it. It spends the whole budget."
)


class OptunaOptions(TomlTable):
    sampler: Annotated[Literal["tpe", "nsga-ii"], Word] = "tpe"
    replicates: Annotated[Whole, Field(ge=2, le=limits.BUDGET)] | None = None  # in each trial and scenario
    batch: Annotated[Whole, Field(ge=1, le=1000)] | None = None  # trials in each round


def check(question: Question) -> None:
    validate(OptunaOptions, question.options, "options.optuna")
    adaptive.check(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    options, space = validate(OptunaOptions, question.options, "options.optuna"), Space(question)
    rng = np.random.default_rng([history.seed(allowance.seed), 1])
    large = len(space.free) > _MOST_SEARCHED and question.terms
    shortlist = adaptive.among_simulated(space, history, rng) if large else None
    requests = partial(_requests, space, history, allowance, options, shortlist, rng)
    if shortlist is None:
        return adaptive.answer_from(question, history, allowance, requests)
    wanted = requests()
    answer = _answer(shortlist, history, allowance.seed, not wanted, rng)
    if question.precision:
        answer = replace(answer, notes=(*answer.notes, _NO_PRECISION))
    return Step(answer, wanted, adaptive.record(shortlist.model, history, wanted))


def _answer(
    shortlist: adaptive.SearchState, history: History, seed: int, final: bool, rng: np.random.Generator
) -> Answer:
    question, more = history.question, history.replicates
    if len(shortlist.certificate.members):
        samples = {term: history.sample(term) for term in question.terms}
        return adaptive.conclude(shortlist, samples, False, rng)
    if not final:
        return Answer("undecided", "set", notes=(_NONE_YET,))
    # Whether no design at all will do is a question about the whole space.
    whole = adaptive.plan(question, history, Allowance(more, more, seed)).answer
    if not whole.designs:
        return whole
    note = f"{_NONE_YET} The surrogate expects that others would do: try `simsize run --more {more}`."
    return Answer("undecided", "set", notes=(note,), details={"more_budget": {"replicates": more}})


def _contenders(shortlist: adaptive.SearchState) -> Floats:
    """The certified designs, then the better ones that more replicates might certify."""
    pool = shortlist.pool
    hopeful = [pool.front(min(level, pool.scores[0])) for level in (shortlist.sure / 2, 0.0)]
    return distinct(np.vstack([shortlist.certificate.members.rows, pool.rows[np.concatenate(hopeful)]]))


def _requests(
    space: Space,
    history: History,
    allowance: Allowance,
    options: OptunaOptions,
    shortlist: adaptive.SearchState | None,
    rng: np.random.Generator,
) -> tuple[Request, ...]:
    """Replicates are counted for each scenario, since every design is simulated in all of them."""
    scenarios = scenarios_in(space.question.terms)
    left = allowance.left // len(scenarios)
    share = min(allowance.budget, history.replicates + allowance.left) // len(scenarios)
    if not left:
        return ()
    usual = max(_LEAST_REPLICATES, share // int(np.clip(32 * len(space.free), 80, 320)))
    each = options.replicates or -(-usual // allowance.block) * allowance.block
    batch = options.batch or int(np.clip(-(-share // (each * _ROUNDS)), 4, 100))
    # A last round that would be under half full joins the one before it.
    total = left if left < 1.5 * batch * each and not options.batch else min(left, batch * each)
    sizes = np.diff([*range(0, total, each), total]).tolist()

    if shortlist and left <= _CONFIRMING * share:
        rows = np.resize(_contenders(shortlist), (len(sizes), len(space.low)))
    else:
        from simsize.methods.optuna.proposals import propose, trials_of  # Optuna takes a while to import

        rows = propose(space, trials_of(space, history), options.sampler, batch, len(sizes), rng)
    wanted: Counter[tuple[float, ...]] = Counter()
    for row, size in zip(rows.tolist(), sizes, strict=False):
        wanted[tuple(row)] += size
    designs = [(space.design(np.array(row)), size) for row, size in wanted.items()]
    return tuple(Request(design, scenario, size) for design, size in designs for scenario in scenarios)
