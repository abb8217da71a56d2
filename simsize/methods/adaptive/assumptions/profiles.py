"""How the measures of a design change over all the settings of a cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simsize.methods.adaptive.model import Model
from simsize.methods.settings import Settings, column_name, crossed
from simsize.methods.space import distinct
from simsize.question.definition import Constraint, Measure, Question, Value
from simsize.question.expressions import Floats
from simsize.question.meaning import direction_of
from simsize.question.scenarios import Setting
from simsize.records import Estimate
from simsize.stats.pareto import first_occurrences

_AT_ONCE = 6000  # points
_RIVALS = 100  # settings over which the limit of a worst case is drawn
_DRAWS = 4000


@dataclass(frozen=True)
class Cell:
    """A question, and the values at which some of its varying assumptions are fixed, by `column_name`."""

    question: Question
    fixed: Mapping[str, Value]

    def has(self, scenario: str, setting: Setting) -> bool:
        """Whether a scenario's setting agrees with the fixed values."""
        return all(
            self.fixed.get(column_name(scenario, name), value) == value for name, value in setting.items()
        )


@dataclass(frozen=True)
class Profile:
    """One measure of one design at G settings, the worst first. Shapes (G, assumptions) and (G,).

    For a constraint, `values` are scores: the normal quantile of the chance that it holds. For an objective they
    are its estimates, with the sign that makes higher better.
    """

    settings: Floats
    values: Floats


class Profiles:
    """A cell's profiles, each worked out once."""

    def __init__(self, model: Model, cell: Cell) -> None:
        self.cell = cell
        self.model, self.settings = (
            replace(model, question=cell.question),
            Settings(cell.question, cell.fixed),
        )
        self._grids = {measure.name: self.settings.grid(measure) for measure in cell.question.measures}
        self._known: dict[tuple[str, bytes], Profile] = {}

    @property
    def size(self) -> int:
        """The settings in the largest grid."""
        return max(map(len, self._grids.values()))

    def of(self, measure: Measure, designs: Floats) -> list[Profile]:
        """On the grid. With several ranges the grid is coarse, so it is refined around its worst setting."""
        grid = self._grids[measure.name]
        new = [row for row in distinct(designs) if (measure.name, row.tobytes()) not in self._known]
        if new:
            table = self._values(measure, crossed(np.array(new), grid)).reshape(len(grid), -1)
            found = [_sorted(grid, values) for values in table.T]
            for share in (0.5, 0.25) if len(self.settings.free(measure)) > 1 or len(grid) > 60 else ():
                found = self._refined(measure, new, found, share)
            self._known |= {(measure.name, row.tobytes()): one for row, one in zip(new, found, strict=True)}
        return [self._known[measure.name, row.tobytes()] for row in designs]

    def _refined(
        self, measure: Measure, designs: list[Floats], found: list[Profile], share: float
    ) -> list[Profile]:
        near = [self.settings.around(measure, profile.settings[0], share) for profile in found]
        points = np.vstack([crossed(row[None], rows) for row, rows in zip(designs, near, strict=True)])
        values = np.split(self._values(measure, points), np.cumsum([len(rows) for rows in near])[:-1])
        return [
            _sorted(np.vstack([profile.settings, rows]), np.concatenate([profile.values, more]))
            for profile, rows, more in zip(found, near, values, strict=True)
        ]

    def _values(self, measure: Measure, points: Floats) -> Floats:
        model, parts = self.model, []
        for start in range(0, len(points), _AT_ONCE):
            columns = self.settings.points.columns(points[start : start + _AT_ONCE])
            posteriors = model.posteriors(columns)
            if isinstance(measure, Constraint):
                parts.append(model.score(measure, columns, posteriors))
            else:
                parts.append(direction_of(measure) * model.linear(measure, columns, posteriors).value)
        return np.nan_to_num(np.concatenate(parts), nan=-1e99)

    def worst_setting(self, measure: Measure, design: Floats) -> Floats:
        """Where the estimate is worst, which need not be where the doubt is greatest."""
        model, settings = self.model, self.of(measure, design[None])[0].settings
        columns = self.settings.points.columns(crossed(design[None], settings))
        values = direction_of(measure) * model.linear(measure, columns, model.posteriors(columns)).value
        return np.asarray(settings[np.nan_to_num(values).argmin()])

    def estimate(self, measure: Measure, design: Floats) -> Estimate:
        """The worst case and where it lies. Its cautious limit holds for all the settings together."""
        model, sign = self.model, direction_of(measure)
        settings = self.of(measure, design[None])[0].settings
        rivals = np.unique(np.geomspace(1, len(settings), _RIVALS).astype(int) - 1)
        settings = distinct(np.vstack([self.worst_setting(measure, design), settings[rivals]]))
        columns = self.settings.points.columns(crossed(design[None], settings))
        joints = model.joints(columns)
        found = model.prediction(measure, columns, joints)
        at = int((sign * found.estimate).argmin())
        limits = [float(sign * (sign * values).min()) for values in (found.low, found.high)]
        drawn = model.draws(measure, columns, joints, _DRAWS, np.random.default_rng(0))
        worst_cases = (sign * measure.expression.evaluate(drawn)).min(axis=1)
        together = float(np.quantile(worst_cases, 1 - model.question.confidence))
        limits[sign < 0] = sign * min(together, sign * limits[sign < 0])
        where = self.settings.named(measure, settings[at])
        return Estimate(float(found.estimate[at]), limits[0], limits[1], worst_at=where)


def _sorted(settings: Floats, values: Floats) -> Profile:
    kept = first_occurrences(settings)
    order = kept[np.argsort(values[kept], kind="stable")]
    return Profile(settings[order], values[order])
