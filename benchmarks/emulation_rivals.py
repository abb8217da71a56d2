"""Other ways to place a given number of points. Each fits the same Gaussian process as the method it faces."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from simsize.methods.emulate.domain import Domain, layout_of
from simsize.methods.emulate.emulator import FAMILIES
from simsize.stats import space_filling
from simsize.stats.gp.kriging import Kriging, fit_kriging, fit_published
from tests.support.emulation_problems import Problem, Score

CANDIDATES = 200


@dataclass(frozen=True)
class Contest:
    """`problem` is deterministic, on the unit cube."""

    problem: Problem
    points: int
    published: bool
    seed: int

    @property
    def inputs(self) -> int:
        return len(self.problem.design)

    def fit(self, x: np.ndarray) -> Kriging:
        data = x, self.problem.truth(*x.T), np.zeros(len(x))
        return fit_published(*data) if self.published else fit_kriging(*data, FAMILIES)

    def score(self, rival: "Rival") -> Score:
        x, grid = rival(self, np.random.default_rng(self.seed)), self.problem.grid()
        predicted = self.fit(x).predict(np.column_stack(list(grid.values())))[0]
        return Score.of(len(x), predicted, self.problem.truth(**grid))


Rival = Callable[[Contest, np.random.Generator], np.ndarray]


def latin_hypercube(contest: Contest, rng: np.random.Generator) -> np.ndarray:
    return qmc.LatinHypercube(contest.inputs, rng=rng).random(contest.points)


def maximum_projection(contest: Contest, rng: np.random.Generator) -> np.ndarray:
    if contest.inputs == 1:
        return np.linspace(0, 1, contest.points)[:, None]
    return space_filling.polish(space_filling.choose(rng.random((2048, contest.inputs)), contest.points, rng))


def largest_variance(model: Kriging, candidates: np.ndarray) -> np.ndarray:
    return model.predict(candidates)[1]


def largest_reduction(model: Kriging, candidates: np.ndarray) -> np.ndarray:
    """The fall in variance, averaged over the candidates."""
    covariance = model.covariance(candidates, candidates)
    return np.mean(covariance**2, axis=0) / (
        np.diag(covariance).clip(0) + model.variance * model.nugget + 1e-300
    )


def one_at_a_time(merit: Callable[[Kriging, np.ndarray], np.ndarray]) -> Rival:
    """From the method's own starting design. Beyond 40 points the kernel is estimated at every fifth."""

    def design(contest: Contest, rng: np.random.Generator) -> np.ndarray:
        x = layout_of(Domain(contest.problem.question()), contest.published, contest.seed).start
        model = contest.fit(x)
        while len(x) < contest.points:
            candidates = qmc.LatinHypercube(contest.inputs, rng=rng).random(CANDIDATES)
            chosen = candidates[np.argmax(merit(model, candidates))]
            x = np.vstack([x, chosen])
            # Between fits the model lacks the true values, but its variances do not depend on them.
            model = contest.fit(x) if len(x) <= 40 or len(x) % 5 == 0 else model.expecting(chosen, 0.0)
        return x

    return design


RIVALS: dict[str, Rival] = {
    "Latin hypercube": latin_hypercube,
    "MaxPro": maximum_projection,
    "largest variance": one_at_a_time(largest_variance),
    "largest reduction": one_at_a_time(largest_reduction),
}
