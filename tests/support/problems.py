"""Search problems with exact answers, and how an answer to one is scored.

A replicate is one draw around the exact mean, so simulation is free and the running time is the method's.
`STANDARD` holds the nine problems that have targets, and `tests.support.other_problems` those of other shapes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from simsize.methods.space import Space
from simsize.question.definition import Columns, Design, Question
from simsize.question.expressions import Floats
from simsize.stats.pareto import hypervolume, non_dominated
from tests.support import offline


@dataclass(frozen=True)
class Score:
    quality: float
    valid: bool
    size: int


@dataclass(frozen=True, eq=False)
class Problem:
    """`keys` are those of a study file. `means(**design, **scenario)` gives each outcome's exact mean, and
    takes arrays. An outcome is binary unless `draws[outcome](mean, rng, replicates, **inputs)` says otherwise.

    The truth is found by listing the space, with real parameters in `truth_steps`, unless `least` gives it.
    A `simulator`, which does not get the parameters in `outcome_only`, replaces the draws around the means.
    """

    name: str
    keys: Mapping[str, Any]
    means: Callable[..., Mapping[str, Any]]
    budget: int
    reference: tuple[float, ...] = ()
    truth_steps: Mapping[str, float] = field(default_factory=dict)
    least: float | None = None
    draws: Mapping[str, Callable[..., Floats]] = field(default_factory=dict)
    simulator: Callable[..., Mapping[str, Any]] | None = None
    outcome_only: tuple[str, ...] = ()

    def question(self, **changes: Any) -> Question:
        """`changes` replace keys of the study file: `method="ego"`, or other `constraints`."""
        keys = {**self.keys, **changes}
        names = [*keys["design"], *(name for values in keys["scenarios"].values() for name in values)]
        return offline.question([name for name in names if name not in self.outcome_only], **keys)

    def replicates(self, rng: np.random.Generator, replicates: int, **inputs: Any) -> dict[str, Any]:
        """The problem as a vectorised simulator."""
        if self.simulator:
            taken = {name: value for name, value in inputs.items() if name not in self.outcome_only}
            return dict(self.simulator(**taken, rng=rng, replicates=replicates))
        return {
            name: self.draws[name](mean, rng, replicates, **inputs)
            if name in self.draws
            else rng.random(replicates) < mean
            for name, mean in self.means(**inputs).items()
        }

    def study(self, seed: int, block: int = 1) -> offline.OfflineStudy:
        return offline.OfflineStudy(offline.vectorised(self.replicates), seed, block)

    def exact(self, columns: Columns) -> tuple[Floats, Any]:
        """The true objectives (designs, objectives), all minimised, and which designs are truly feasible."""
        question, values = self._question, dict(columns)
        for scenario in question.scenarios:
            means = self.means(**columns, **scenario.values)
            values |= {f"{scenario.name}.{outcome}": mean for outcome, mean in means.items()}
        feasible = np.ones(len(next(iter(columns.values()))), dtype=bool)
        for constraint in question.constraints:
            feasible &= constraint.holds(values)
        objectives = [o.expression.evaluate(values) * (-1 if o.maximize else 1) for o in question.objectives]
        return np.column_stack(objectives), feasible

    @cached_property
    def _question(self) -> Question:
        return self.question()

    @cached_property
    def front(self) -> Floats:
        """The objectives of the true Pareto set."""
        if self.least is not None:
            return np.array([[self.least]])
        stepped = {name: self.keys["design"][name] | {"step": s} for name, s in self.truth_steps.items()}
        space = Space(self.question(design=self.keys["design"] | stepped))
        objectives, feasible = self.exact(space.columns(space.grid()))
        return np.asarray(objectives[feasible][non_dominated(objectives[feasible])])

    @cached_property
    def truth(self) -> float | None:
        """The true Pareto set's hypervolume, or the best value of a lone objective. None if unreachable."""
        if not len(self.front):
            return None
        return hypervolume(self.front, self.reference) if self.reference else abs(float(self.front[0, 0]))

    def score(self, designs: Sequence[Design]) -> Score:
        """Only truly feasible designs add to a hypervolume. A lone objective is scored by its ratio to the
        best, at most 1, feasible or not; so read quality together with validity.
        """
        if not designs or self.truth is None:
            return Score(float(not designs and self.truth is None), not designs, len(designs))
        objectives, feasible = self.exact(self._question.columns(designs))
        if self.reference:
            quality = hypervolume(objectives[feasible], self.reference) / self.truth
        else:
            found = float(objectives.min())
            quality = min(1.0, self.truth / found if found > 0 else -found / self.truth)
        return Score(quality, bool(feasible.all()), len(designs))


def t_power(noncentrality: Any, degrees: Any, level: Any = 0.025) -> Any:
    """Of a one-sided t-test. SciPy's noncentral t gives NaN far into its tail, where the power is 1."""
    miss = special.nctdtr(degrees, noncentrality, special.stdtrit(degrees, 1 - level))
    return 1 - np.nan_to_num(miss)


def two_arm_power(n: Any, effect: Any) -> Any:
    return t_power(effect * np.sqrt(n / 2), 2 * n - 2)


def cluster_power(n: Any, k: Any, effect: float = 0.3, icc: float = 0.05) -> Any:
    return t_power(effect / np.sqrt(2 * (icc / k + (1 - icc) / n)), 2 * k - 2)


def ranges(**bounds: tuple[float, ...]) -> dict[str, dict[str, float]]:
    """The [design] table, from (min, max) or (min, max, step)."""
    return {name: dict(zip(("min", "max", "step"), ends, strict=False)) for name, ends in bounds.items()}


def powered(
    name: str,
    design: Mapping[str, Any],
    power: Callable[..., Any],
    target: float,
    minimize: Mapping[str, str],
    budget: int,
    **others: Any,
) -> Problem:
    """A problem with one constraint, named power, on `alternative.reject`."""
    keys = {
        "design": design,
        "scenarios": {"alternative": {}},
        "minimize": minimize,
        "constraints": {"power": f"alternative.reject >= {target}"},
    }
    return Problem(name, keys, lambda **inputs: {"reject": power(**inputs)}, budget, **others)


def cluster(target: float = 0.9) -> Problem:
    objectives = {"participants": "2 * n", "clusters": "2 * k"}
    return powered("cluster", _CLUSTERS, cluster_power, target, objectives, 5000, reference=(1000, 200))


def one_size(name: str, low: int, high: int, power: Callable[..., Any], target: float = 0.8) -> Problem:
    return powered(name, ranges(n=(low, high)), power, target, {"size": "n"}, 4000)


def _three_level(s: Any, c: Any, m: Any) -> Any:
    return t_power(0.3 / np.sqrt(2 * (0.04 + 0.06 / c + 0.9 / (c * m)) / s), 2 * s - 2)


def _two_constraints(n: Any, k: Any, a: Any, effect: float) -> dict[str, Any]:
    if not effect:
        return {"reject": 1 - (1 - a * (1 + 1.5 / k)) ** 1.4}
    return {"reject": special.ndtr(effect / np.sqrt(2 / n + 0.06 / k) + special.ndtri(a))}


@np.vectorize
def binomial_power(n: int, null: float = 0.2, rate: float = 0.35, level: float = 0.05) -> float:
    """Of the exact one-sided test."""
    tails = special.bdtrc(np.arange(n + 1), int(n), null)  # of more than 0, 1, ..., n successes
    return float(special.bdtrc(np.argmax(tails <= level), int(n), rate))


_CLUSTERS = ranges(n=(100, 500), k=(10, 100))
STANDARD = {
    problem.name: problem
    for problem in (
        cluster(),
        powered("cluster-cost", _CLUSTERS, cluster_power, 0.9, {"cost": "2 * n + 40 * k"}, 5000),
        one_size("t-test", 10, 400, lambda n: two_arm_power(n, 0.3)),
        one_size("wide-range", 5, 5000, lambda n: two_arm_power(n, 0.5), 0.9),
        powered(
            "three-level",
            ranges(s=(4, 40), c=(1, 8), m=(2, 30)),
            _three_level,
            0.8,
            {"schools": "s", "classes": "s * c", "pupils": "s * c * m"},
            10000,
            reference=(40, 160, 1500),
        ),
        Problem(
            "two-constraints",
            {
                "design": ranges(n=(20, 200), k=(2, 20), a=(0.01, 0.15)),
                "scenarios": {"alternative": {"effect": 0.5}, "null": {"effect": 0.0}},
                "minimize": {"participants": "n", "therapists": "k"},
                "constraints": {"power": "alternative.reject >= 0.9", "size": "null.reject <= 0.1"},
            },
            _two_constraints,
            20000,
            reference=(200, 20),
            truth_steps={"a": 0.005},
        ),
        one_size("saw-tooth", 10, 150, binomial_power),
        one_size("plateau", 10, 1000, lambda n: 0.86 * two_arm_power(n, 0.4)),
        one_size("unreachable", 10, 1000, lambda n: 0.78 * two_arm_power(n, 0.4)),
    )
}
