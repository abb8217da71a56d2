"""Rival models that differ from a fitted process only by a known shift of its prior mean.

With A = (K + W^-1)^-1 and the coefficients a of `laplace`, a shift d (n,) at the observed points has the log
Bayes factor d'a - d'Ad / 2. It moves the posterior mean at x by d(x) - k(x)'Ad, and leaves the covariance as it
was. So hundreds of rivals can be weighed for less than the cost of one fit. Shapes: R rivals, n observed points.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from simsize.question.expressions import Floats
from simsize.stats.gp.laplace import Process


@dataclass(frozen=True)
class Shifts:
    """Rivals that each move one input column.

    `weights` (R,) are their posterior probabilities, and `offsets` (R, n) their shifts at the observed points.
    """

    weights: Floats
    columns: tuple[int, ...]
    offsets: Floats

    def to_json(self) -> dict[str, Any]:
        return {
            "weights": self.weights.tolist(),
            "columns": list(self.columns),
            "offsets": self.offsets.tolist(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(np.array(stored["weights"]), tuple(stored["columns"]), np.array(stored["offsets"]))


def log_bayes_factors(process: Process, offsets: Floats) -> Floats:
    """Of each shift (R, n) against none: (R,)."""
    whitened = offsets @ process.whitener
    return np.asarray(offsets @ process.coefficients - 0.5 * np.vecdot(whitened, whitened))
