"""A question as the published methods take it: objectives to minimise, and single means against numbers."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from simsize.errors import InputError
from simsize.question.definition import Columns, Constraint, Question, Term
from simsize.question.expressions import Expression, Floats, Name
from simsize.records import Prediction


@dataclass(frozen=True)
class Bound:
    """A constraint on `offset + slope * mean`, such as `1 - alternative.reject <= 0.1`."""

    constraint: Constraint
    offset: float
    slope: float

    @classmethod
    def on(cls, term: Term) -> Self:
        """The mean itself, under its own name, for uses in which the threshold plays no part."""
        mean = Expression(term.name, Name(term.name))
        return cls(Constraint(term.name, mean, (term,), ">=", 0.0, term.name), 0.0, 1.0)

    @property
    def name(self) -> str:
        return self.constraint.name

    @property
    def term(self) -> Term:
        return self.constraint.terms[0]

    @property
    def threshold(self) -> float:
        """The value that the mean itself has to reach."""
        return (self.constraint.threshold - self.offset) / self.slope

    @property
    def sign(self) -> int:
        """1 when the mean must be above its threshold, and -1 when below."""
        return self.constraint.sign if self.slope > 0 else -self.constraint.sign

    def expressed(self, mean: Floats, sd: Floats, one_limit: Floats, other_limit: Floats) -> Prediction:
        """A prediction of the mean, in the terms of the constraint's own expression."""
        ends = self.offset + self.slope * one_limit, self.offset + self.slope * other_limit
        low, high = np.minimum(*ends), np.maximum(*ends)
        return Prediction(self.offset + self.slope * mean, abs(self.slope) * sd, low, high)


def minimised(question: Question, values: Columns) -> Floats:
    """The objectives at some designs, negated where they are maximised. Shape (designs, objectives)."""
    return np.column_stack([-o.direction * o.expression.evaluate(values) for o in question.objectives])


def bounds_of(question: Question) -> tuple[Bound, ...]:
    """Every simulated constraint. Raises InputError if anything else has to be simulated."""
    if question.precision:
        raise InputError(
            f'precision: method = "{question.method}" cannot stop at a precision. '
            'Remove that key, or use method = "adaptive".'
        )
    for objective in question.objectives:
        if objective.simulated:
            raise InputError(
                f"The objective '{objective.name}' is simulated, but method = \"{question.method}\" needs "
                'objectives that follow from the design alone. Use method = "adaptive".'
            )
    return tuple(_bound(constraint, question.method) for constraint in question.simulated_constraints)


def _bound(constraint: Constraint, method: str) -> Bound:
    if len(constraint.expression.names) == 1:
        means = np.array([0, 1, -1e6, -3.7, 0.013, 0.41, 0.93, 12.9, 1e6])
        values = constraint.expression.evaluate({constraint.terms[0].name: means})
        offset, slope = float(values[0]), float(values[1]) - float(values[0])
        if np.isfinite(values).all() and slope and np.allclose(values, offset + slope * means):
            return Bound(constraint, offset, slope)
    raise InputError(
        f'constraints.{constraint.name}: method = "{method}" can only compare one simulated mean with a '
        f'number, as in "alternative.reject >= 0.9", and not "{constraint.text}". Define the quantity under '
        '[outcomes], or use method = "adaptive".'
    )
