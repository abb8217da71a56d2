"""Which cell's worst case decides where a trial's replicates are scored, when outcomes have parameters."""

from collections.abc import Sequence

import numpy as np

from simsize.evidence.history import History
from simsize.methods.adaptive.assumptions.profiles import Cell
from simsize.methods.adaptive.assumptions.worst_model import WorstCaseModel, coarse_model
from simsize.methods.adaptive.model import Model
from simsize.stats.gp.likelihoods import squared_distances


class Judges:
    """A `rescoring.Judge`. A trial belongs to the cell that has the most replicates at it, or near it."""

    def __init__(self, cells: Sequence[Cell], history: History) -> None:
        self._cells, self._points = cells, history.points
        self._models: dict[int, WorstCaseModel] = {}
        inside = np.array([[cell.has(p.scenario, p.assumptions) for p in history.points] for cell in cells])
        self._counts = inside * ~inside.all(axis=0) * [point.replicates for point in history.points]

    def __call__(self, pilot: Model, trial: History) -> Model:
        position = self._cell_of(pilot, trial) if len(self._cells) > 1 else 0
        if position not in self._models:
            self._models[position] = coarse_model(
                pilot, self._cells[position].question, self._cells[position].fixed
            )
        return self._models[position]

    def _cell_of(self, pilot: Model, trial: History) -> int:
        question, own = pilot.question, trial.points[0].design
        designs = [{**own, **trial.trial(point.design)} for point in (trial.points[0], *self._points)]
        inputs = pilot.encoding.inputs(question.columns(designs))
        nearness = (1e-3 + squared_distances(inputs[:1], inputs[1:])[0]) ** -2
        return int((self._counts @ nearness).argmax())
