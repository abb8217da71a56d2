"""The history as Optuna's trials, and certification in a large space, where only those trials may be reported."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from simsize.evidence.history import History
from simsize.methods import adaptive
from simsize.methods.space import Space, distinct
from simsize.question.expressions import Floats
from simsize.records import COMMON, Allowance, Answer

_HOPELESS = 1e30  # the violation of a design that gave no estimate, so that samplers learn to avoid it


@dataclass(frozen=True)
class Trials:
    """`rows` (trials, parameters) in the order of their first request; `objectives` (trials, objectives),
    all minimised; `violations` (trials, simulated constraints + 1), at most 0 where a constraint seems met.
    """

    rows: Floats
    objectives: Floats
    violations: Floats


def trials_of(space: Space, history: History) -> Trials:
    """Designs outside the ranges, or not admitted, are left out. The surrogate still learns from them."""
    question = space.question
    rows = distinct(
        space.rows([point.design for point in history.points if not point.stream.startswith(COMMON)])
    )
    rows = rows[space.admits(rows)]
    values = dict(space.columns(rows))
    keys = [frozenset(space.design(row).items()) for row in rows]
    for term in question.terms:
        sample = history.sample(term)
        means = {
            frozenset(design.items()): mean for design, mean in zip(sample.designs, sample.mean, strict=True)
        }
        values[term.name] = np.array([means.get(key, np.nan) for key in keys], dtype=float)
    objectives = np.column_stack(
        [o.expression.evaluate(values) * (-1 if o.maximize else 1) for o in question.objectives]
    )
    gaps = [c.sign * (c.threshold - c.expression.evaluate(values)) for c in question.simulated_constraints]
    known = np.isfinite(np.column_stack([objectives, *gaps])).all(axis=1, keepdims=True)
    violations = np.where(known, np.column_stack([*gaps, np.zeros(len(rows))]), _HOPELESS)
    return Trials(rows, np.where(known, objectives, 0.0), violations)


# Certification in a large space, where only designs that were simulated may be reported.
# A few hundred trials leave most of such a space empty. A search of the surrogate would find the places where it is
# most wrong, and no replicate would be there to contradict it.

_NONE_YET = "No design that has been simulated can be certified yet."


@dataclass(frozen=True)
class Shortlist:
    state: adaptive.SearchState

    @classmethod
    def of(cls, space: Space, history: History, rng: np.random.Generator) -> Self | None:
        """None until some admitted design has evidence on every simulated mean."""
        state = adaptive.among_simulated(space, history, rng)
        return cls(state) if state else None

    def contenders(self) -> Floats:
        """The certified designs, then the better ones that more replicates might certify."""
        state, pool = self.state, self.state.pool
        hopeful = [pool.front(min(level, pool.scores[0])) for level in (state.sure / 2, 0.0)]
        return distinct(np.vstack([state.certificate.members.rows, pool.rows[np.concatenate(hopeful)]]))

    def answer(self, history: History, seed: int, final: bool, rng: np.random.Generator) -> Answer:
        question = history.question
        if len(self.state.certificate.members):
            return adaptive.conclude(
                self.state, {term: history.sample(term) for term in question.terms}, False, rng
            )
        if not final:
            return Answer("undecided", "set", notes=(_NONE_YET,))
        # Whether no design at all will do is a question about the whole space.
        whole = adaptive.plan(
            question, history, Allowance(history.replicates, history.replicates, seed)
        ).answer
        if not whole.designs:
            return whole
        more = history.replicates
        note = f"{_NONE_YET} The surrogate expects that others would do: try `simsize run --more {more}`."
        return Answer("undecided", "set", notes=(note,), details={"more_budget": {"replicates": more}})
