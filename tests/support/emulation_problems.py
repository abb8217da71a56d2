"""Functions with known values for [emulate] to learn, and a way to score it. Tests use them too."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from simsize.methods import emulate
from simsize.question.definition import Question
from simsize.records import Step
from tests.support.offline import OfflineStudy, question, vectorised


@dataclass(frozen=True)
class Problem:
    """`truth` is the mean. `draw(mean, rng, replicates)` adds noise, where there is any."""

    name: str
    truth: Callable[..., Any]
    design: Mapping[str, Any]
    tolerance: float
    constraints: Mapping[str, str] = field(default_factory=dict)
    draw: Callable[..., Any] | None = None

    def question(self, tolerance: float | None = None, **options: Any) -> Question:
        return question(
            design=self.design,
            scenarios={"base": {}},
            constraints=self.constraints,
            emulate={"y": {"of": "base.y", "tolerance": tolerance or self.tolerance}},
            options={"emulate": options},
        )

    def study(self, seed: int = 1, block: int = 1) -> OfflineStudy:
        def simulate(rng: np.random.Generator, replicates: int, **design: Any) -> dict[str, Any]:
            mean = self.truth(**design)
            return {"y": self.draw(mean, rng, replicates) if self.draw else np.full(replicates, mean)}

        return OfflineStudy(vectorised(simulate), seed, block)

    def grid(self) -> dict[str, np.ndarray]:
        """An even grid over the domain: 201, 100^2 or 22^3 points, as in the paper, or about 10,000."""
        asked, k = self.question(), len(self.design)
        side = {1: 201, 2: 100, 3: 22}.get(k, round(20_000 ** (1 / k)))
        axes = [np.unique(p.snap(np.linspace(p.low, p.high, side))) for p in asked.parameters]
        columns = dict(zip(self.design, np.array(list(itertools.product(*axes))).T, strict=True))
        admitted = asked.admits(columns)
        return {name: column[admitted] for name, column in columns.items()}

    def score(self, step: Step) -> "Score":
        grid = self.grid()
        assert step.fit
        truth, found = self.truth(**grid), emulate.predict(self.question(), step.fit, grid)["y"]
        covered = float(np.mean((found.low - 1e-9 <= truth) & (truth <= found.high + 1e-9)))
        return Score.of(step.answer.details["points"], found.estimate, truth, covered)


@dataclass(frozen=True)
class Score:
    """`smax` and `srmse` are percentages of the function's range on the grid. `largest` is in its units."""

    points: int
    largest: float
    smax: float
    srmse: float
    covered: float

    @classmethod
    def of(cls, points: int, predicted: np.ndarray, truth: np.ndarray, covered: float = np.nan) -> "Score":
        errors, percent = np.abs(predicted - truth), np.ptp(truth) / 100
        return cls(points, errors.max(), errors.max() / percent, sqrt(np.mean(errors**2)) / percent, covered)


def unit(k: int) -> dict[str, Any]:
    return {f"x{axis + 1}": {"min": 0.0, "max": 1.0} for axis in range(k)}


def lim(x1, x2):
    cubic = 9 + 2.5 * x1 - 17.5 * x2 + 2.5 * x1 * x2 + 19 * x2**2 - 7.5 * x1**3 - 2.5 * x1 * x2**2
    return cubic - 5.5 * x2**4 + x1**3 * x2**2


def branin(x1, x2):
    u, v = 15 * x1 - 5, 15 * x2
    return (
        (v - 5.1 * u**2 / (4 * pi**2) + 5 * u / pi - 6) ** 2 + (10 - 10 / (8 * pi)) * cos(u) - 44.81
    ) / 51.95


def gramacy_lee_2008(x1, x2):
    u, v = 8 * x1 - 2, 8 * x2 - 2
    return u * exp(-(u**2) - v**2)


def dette_pepelyshev(x1, x2, x3):
    terms = [exp(-2 / np.maximum(x, 1e-9) ** power) for x, power in ((x1, 1.75), (x2, 1.5), (x3, 1.25))]
    return 2.463019 * sum(terms)


PAPER = {
    "a": Problem("Santner", lambda x1: exp(-1.4 * x1) * cos(3.5 * pi * x1), unit(1), 0.15),
    "b": Problem("Higdon", lambda x1: sin(2 * pi * x1) + 0.2 * sin(8 * pi * x1), unit(1), 0.15),
    "c": Problem(
        "Gramacy-Lee 2012", lambda x1: -sin(20 * pi * x1) / (4 * x1 + 1) + (2 * x1 - 0.5) ** 4, unit(1), 0.45
    ),
    "d": Problem("Lim", lim, unit(2), 0.15),
    "e": Problem("Branin", branin, unit(2), 0.15),
    "f": Problem("Gramacy-Lee 2008", gramacy_lee_2008, unit(2), 0.05),
    "g": Problem("Dette-Pepelyshev", dette_pepelyshev, unit(3), 0.03),
}


@dataclass(frozen=True)
class Reference:
    """The paper's result, and the band within which a reproduction should fall."""

    points: int
    smax: float
    srmse: float
    fewest: int
    most: int
    smax_below: float

    def reproduced_by(self, score: Score) -> bool:
        return self.fewest <= score.points <= self.most and score.smax < self.smax_below

    def beaten_by(self, score: Score) -> bool:
        return score.points <= self.points and score.smax < self.smax


PUBLISHED = {
    "a": Reference(14, 0.6, 0.1, 12, 16, 1),
    "b": Reference(19, 1.2, 0.4, 17, 21, 2),
    "c": Reference(38, 1.7, 0.2, 33, 43, 3),
    "d": Reference(31, 0.7, 0.2, 24, 37, 2),
    "e": Reference(37, 1.7, 0.4, 29, 45, 3),
    "f": Reference(82, 5.6, 0.6, 65, 100, 10),
    "g": Reference(25, 0.8, 0.2, 21, 32, 2),
}


def yes_no(mean, rng, replicates):
    return rng.random(replicates) < mean
