"""Step 1, and the whole of the fixed design: points of a Sobol sequence, and replicates for them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from simsize.evidence.history import History
from simsize.methods.space import Space
from simsize.question.definition import Design, Question
from simsize.question.expressions import Floats
from simsize.records import Allowance, Request

POINTS_PER_PARAMETER = 10
REPLICATES = 100


def sequence(space: Space, count: int) -> Floats:
    """The first `count` admitted points, rounded, so that some may repeat. Empty if none can be found.

    The sequence is not scrambled and starts at the centre, so a larger design always extends a smaller one.
    """
    from scipy.stats import qmc

    for tries in (count + 1, 16 * count + 4096):
        unit = np.zeros((2 ** int(np.ceil(np.log2(tries))), len(space.low)))
        if len(space.free):
            unit[:, space.free] = qmc.Sobol(len(space.free), scramble=False).random(len(unit))
        rows = space.from_unit(unit[1:], log=False)
        rows = rows[usable(space, rows)]
        if len(rows) >= count:
            return np.asarray(rows[:count])
    thin = space.sample(min(count, 1000), np.random.default_rng(0))
    rows = np.vstack([rows, thin[usable(space, thin)]])
    return np.resize(rows, (count if len(rows) else 0, len(space.low)))


def objectives(space: Space, rows: Floats) -> Floats:
    """(rows, objectives), all to be minimised."""
    columns = space.columns(rows)
    signed = [o.expression.evaluate(columns) * (-1 if o.maximize else 1) for o in space.question.objectives]
    return np.column_stack(signed)


def usable(space: Space, rows: Floats) -> NDArray[np.bool_]:
    """Which rows meet the deterministic constraints, and have finite objectives."""
    return np.asarray(space.admits(rows) & np.isfinite(objectives(space, rows)).all(axis=1))


def scenarios_of(question: Question) -> list[str]:
    return list(dict.fromkeys(term.scenario for term in question.terms))


def share_of_budget(question: Question, history: History, allowance: Allowance) -> int:
    """The replicates for each scenario, past and to come. Those under earlier assumptions do not count."""
    return min(allowance.budget, history.replicates + allowance.left) // len(scenarios_of(question))


def whole_blocks(replicates: int, allowance: Allowance) -> int:
    return max(1, replicates - replicates % allowance.block or replicates)


def requests(question: Question, wanted: Iterable[tuple[Design, int]], left: int) -> tuple[Request, ...]:
    """The replicates wanted at each design, in every scenario, in order, until nothing is left."""
    scenarios, found = scenarios_of(question), []
    for design, replicates in wanted:
        if (each := min(replicates, left // len(scenarios))) > 0:
            found += [Request(design, scenario, each) for scenario in scenarios]
            left -= each * len(scenarios)
    return tuple(found)
