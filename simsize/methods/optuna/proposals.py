"""Ask an Optuna sampler for designs. Its study is built anew, in memory, from the history as trials."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Literal

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, NSGAIISampler, TPESampler

from simsize.evidence.history import History
from simsize.methods.bounds import minimised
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
    rows = distinct(space.rows([p.design for p in history.points if not p.stream.startswith(COMMON)]))
    question, rows = space.question, rows[space.admits(rows)]
    designs, values = [space.design(row) for row in rows], dict(space.columns(rows))
    values |= {term.name: history.sample(term).at(designs).mean for term in question.terms}
    objectives = minimised(question, values)
    gaps = [c.sign * (c.threshold - c.expression.evaluate(values)) for c in question.simulated_constraints]
    known = np.isfinite(np.column_stack([objectives, *gaps])).all(axis=1, keepdims=True)
    violations = np.where(known, np.column_stack([*gaps, np.zeros(len(rows))]), _HOPELESS)
    return Trials(rows, np.where(known, objectives, 0.0), violations)


Sampler = Literal["tpe", "nsga-ii"]

_WIDE = 10  # a positive range whose ends differ by this factor is searched on the log scale
_TRIES = 3


def propose(
    space: Space, trials: Trials, name: Sampler, population: int, count: int, rng: np.random.Generator
) -> Floats:
    """`count` admitted rows, which may repeat. `population` is the size of a generation of NSGA-II."""
    axes = _Axes(space)
    with ExitStack() as stack:  # Optuna would otherwise announce a new study in every round
        stack.callback(optuna.logging.set_verbosity, optuna.logging.get_verbosity())
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = _rebuilt(axes, trials, _sampler(name, population, len(space.low), int(rng.integers(2**32))))
        rows = trials.rows[:0]
        for _ in range(_TRIES):
            # These trials stay open, which makes TPE keep the designs of one round apart.
            asked = [study.ask(axes.distributions).params for _ in range(count - len(rows))]
            repaired = space.repaired(space.snap(np.array([axes.row(params) for params in asked])), rng)
            rows = np.vstack([rows, repaired[space.admits(repaired)]])
            if len(rows) == count:
                return rows
    return np.vstack([rows, space.sample(count - len(rows), rng)])  # the admitted region is too thin to hit


def _sampler(name: Sampler, population: int, parameters: int, seed: int) -> BaseSampler:
    if name == "tpe":
        return TPESampler(seed=seed)
    # Optuna's own chance of mutation would redraw a lone parameter every time, which is a random search.
    return NSGAIISampler(population_size=max(2, population), mutation_prob=1 / max(2, parameters), seed=seed)


def _rebuilt(axes: "_Axes", trials: Trials, sampler: BaseSampler) -> optuna.Study:
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * trials.objectives.shape[1])
    for row, objectives, violations in zip(trials.rows, trials.objectives, trials.violations, strict=True):
        study.enqueue_trial(axes.params(row))
        trial = study.ask(axes.distributions)
        if isinstance(sampler, NSGAIISampler):
            # An enqueued trial bypasses the sampler, and would belong to no generation unless one is asked for.
            sampler.get_trial_generation(study, study.get_trials(deepcopy=False)[-1])
        for index, violation in enumerate(violations.tolist()):
            trial.set_constraint(str(index), violation)
        study.tell(trial, objectives.tolist())
    return study


class _Axes:
    """Optuna sees a range with steps as a whole number of them, and a choice as its index."""

    def __init__(self, space: Space) -> None:
        self.names = [parameter.name for parameter in space.question.parameters]
        self.whole = space.steps > 0
        self.scale = np.where(self.whole, space.steps, 1.0)
        first = np.where(space.low > 0, np.maximum(1, np.rint(space.low / self.scale)), 0)
        self.offset = np.where(self.whole, space.low - first * self.scale, 0.0)
        low, high = self.params(space.low), self.params(space.high)
        self.distributions: dict[str, BaseDistribution] = {}
        for name, categorical, whole in zip(self.names, space.categorical, self.whole, strict=True):
            log = 0 < low[name] <= high[name] / _WIDE
            if categorical:
                self.distributions[name] = CategoricalDistribution(range(int(high[name]) + 1))
            elif whole:
                self.distributions[name] = IntDistribution(int(low[name]), int(high[name]), log=log)
            else:
                self.distributions[name] = FloatDistribution(low[name], high[name], log=log)

    def params(self, row: Floats) -> dict[str, float]:
        values = zip(self.names, ((row - self.offset) / self.scale).tolist(), self.whole, strict=True)
        return {name: round(value) if whole else value for name, value, whole in values}

    def row(self, params: dict[str, float]) -> Floats:
        return np.asarray(self.offset + self.scale * np.array([params[name] for name in self.names]))
