"""Probes for rounding: two designs on the same random numbers return identical values if they are one trial.

They may also agree by chance, as binary outcomes often do. How often one replicate tells two different trials
apart depends on how the simulator uses its random numbers, so that rate is unknown and is averaged over.
Shapes: H hypotheses, P pairs of designs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from simsize.evidence.history import History, Point
from simsize.question.definition import Design, Term
from simsize.question.expressions import Floats
from simsize.records import COMMON

STREAM = f"{COMMON}-rounding"  # or a name that starts so
_RATES = np.array([0.0, 0.03, 0.1, 0.3, 0.999])  # at which one replicate tells two different trials apart
_RATE_PRIOR = {False: np.array([0.3, 0.2, 0.2, 0.25, 0.05]), True: np.array([0, 0, 0, 0.01, 0.99])}
_SURPRISE = 1e-3  # no result of a pair is held to be less likely


@dataclass(frozen=True)
class Pair:
    """Two probed designs that differ in one parameter, with no probed design between them.

    They agree `partly` if some replicates are the same and others not, as when a count is drawn at a rate.
    """

    low: Design
    high: Design
    replicates: int
    same: bool
    partly: bool


@dataclass(frozen=True)
class Probes:
    """The probed points, each with its values."""

    points: tuple[tuple[Point, Mapping[str, Floats]], ...] = ()

    @classmethod
    def read(cls, history: History) -> Self:
        return cls(tuple((point, point.raw()) for point in history.points if point.stream.startswith(STREAM)))

    @property
    def replicates(self) -> int:
        return sum(point.replicates for point, _ in self.points)

    def pairs(self, parameter: str, compared: Sequence[str]) -> list[Pair]:
        """The pairs along a parameter, which are the `same` if all the `compared` outcomes are."""
        lines: dict[object, list[tuple[Point, Floats]]] = {}
        for point, values in self.points:
            table = np.array([values[name] for name in compared if name in values])
            if np.isfinite(table).any():
                rest = tuple(value for name, value in point.design.items() if name != parameter)
                key = point.scenario, point.stream, tuple(point.assumptions.items()), table.shape, rest
                lines.setdefault(key, []).append((point, table))
        return [
            Pair(low.design, high.design, low.replicates, *_agreement(one, other))
            for line in lines.values()
            for (low, one), (high, other) in pairwise(
                sorted(line, key=lambda each: each[0].design[parameter])
            )
        ]


def _agreement(one: Floats, other: Floats) -> tuple[bool, bool]:
    """`Pair.same` and `Pair.partly`, from (outcomes, replicates). Whole numbers may be clipped or default values."""
    equal = np.isclose(one, other, 1e-11, 0, equal_nan=True).all(axis=0)
    fractional = (np.nan_to_num(one, posinf=0, neginf=0) % 1 != 0).any(axis=0)
    return bool(equal.all()), bool((equal & fractional).any() and not equal.all())


def compared_outcomes(history: History, term: Term) -> tuple[str, ...]:
    """The returned values behind a term. If they are only binary, other random ones speak for them."""
    behind = history.statistics(term.outcome)
    if not all(map(history.is_binary, behind)):
        return behind
    first = next((point for point in history.points if point.scenario == term.scenario), None)
    others = [
        name
        for name, summary in (first.outcomes.items() if first else ())
        if name not in history.question.outcomes and not summary.binary and summary.variance > 0
        if summary.minimum % 1
        or summary.maximum % 1  # a whole number is more likely a count than a statistic
    ]
    return (*behind, *others)


def chance_of_agreeing(one_trial: Floats, least_rates: Floats, replicates: Floats) -> Floats:
    """For each rate, hypothesis and pair: (rates, H, P).

    `one_trial` (H, P) is the chance that a pair is one trial. `least_rates` (P,) is the difference in a binary
    outcome's mean if it is not, since replicates must differ at least so often.
    """
    by_chance = (1 - np.maximum(_RATES[:, None, None], least_rates)) ** replicates
    return np.asarray(np.clip(one_trial + (1 - one_trial) * by_chance, _SURPRISE, 1 - _SURPRISE))


def likelihood(agreeing: Floats, same: NDArray[np.bool_], continuous: bool) -> tuple[Floats, Floats]:
    """Each hypothesis's log likelihood (H,), and the posterior of the rate under it (rates, H)."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.where(same, agreeing, 1 - agreeing)).sum(axis=2)
        logs = logs + np.log(_RATE_PRIOR[continuous])[:, None]
    total = logsumexp(logs, axis=0)
    return total, np.exp(logs - total)
