"""The history as Optuna's trials."""

from dataclasses import dataclass

import numpy as np

from simsize.evidence.history import History
from simsize.methods.space import Space, distinct
from simsize.question.expressions import Floats
from simsize.records import COMMON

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
