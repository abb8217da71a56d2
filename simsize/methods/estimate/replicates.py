"""The replicates of one cell, imported and simulated, as rows that line up across its scenarios.

At a *count* c, a scenario uses all that was imported for it, and as many simulated replicates as bring it to c.
So the rows begin with an *opening*, a block for each scenario that is always used whole. Each later row raises the
count by one. A scenario that has nothing for a row leaves it out.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from simsize.evidence.history import History, Point
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.question.grid import GridCell
from simsize.question.moments import LEFT_OUT, is_left_out
from simsize.question.statistics import Statistic
from simsize.question.values import digest
from simsize.records import IMPORTED, MAIN

Raw = Mapping[str, Floats]
RawReader = Callable[[Point], Raw]


@dataclass(frozen=True)
class SharedReplicates:
    """The replicates at one set of inputs, which `scenarios` share.

    `opening` has the imported replicates, and those from before the simulator returned all that is now needed.
    Only `credit` of them have every outcome, and so add to the count. `stored` is the count with the simulated.
    """

    key: str
    scenarios: tuple[str, ...]
    opening: Sequence[Raw]
    simulated: Raw
    credit: int
    stored: int
    unpaired: bool  # imported counts were left out


@dataclass(frozen=True)
class CellReplicates:
    """`history` has a point in the main stream for each scenario. The count is `start` after `opening` rows."""

    history: History
    sources: Sequence[SharedReplicates]
    opening: int
    start: int

    @classmethod
    def of(cls, history: History, cell: GridCell, read: RawReader) -> "CellReplicates":
        question, sharing = history.question, dict[str, list[str]]()
        for name, setting in cell.settings.items():
            sharing.setdefault(digest(cell.design, question.scenario(name).at(setting)), []).append(name)
        sources = [_source(history, cell, key, names, read) for key, names in sharing.items()]
        blocks = [(source, part) for source in sources for part in source.opening]
        start, points = min(source.credit for source in sources), []
        for source in sources:
            raw = source.simulated
            if blocks:
                parts = [part if owner is source else _length(part) for owner, part in blocks]
                raw = _joined(question, source, [*parts, source.credit - start, raw])
            point = Point(cell.design, "", MAIN, _length(raw), {}, partial(dict, raw))
            points += [replace(point, scenario=name) for name in source.scenarios]
        return cls(History(question, tuple(points)), sources, sum(_length(part) for _, part in blocks), start)

    def count(self, rows: int) -> int:
        """The count that so many rows reach."""
        return rows - self.opening + self.start

    def rows(self, count: int) -> int:
        """The rows that reach a count."""
        return self.opening + max(0, count - self.start)


def reader(size: int = 4) -> RawReader:
    """A function that reads a point's replicates, and keeps the last few: cells often share a scenario."""
    recent: dict[int, Raw] = {}

    def read(point: Point) -> Raw:
        raw = recent[id(point)] = recent.pop(id(point), {}) or point.raw()
        if len(recent) > size:
            del recent[next(iter(recent))]
        return raw

    return read


def _length(raw: Raw) -> int:
    return len(next(iter(raw.values()), ()))


def _source(
    history: History, cell: GridCell, key: str, names: list[str], read: RawReader
) -> SharedReplicates:
    question, setting = history.question, cell.settings[names[0]]
    main, imported = (history.at(cell.design, names[0], stream, setting) for stream in (MAIN, IMPORTED))
    opening: list[Raw] = []
    credit, stored, unpaired = 0, main.replicates if main else 0, False
    # Where every replicate failed there is no outcome at all.
    simulated = (read(main) or {"": np.full(stored, np.nan)}) if main else {}
    needed = question.outcomes_in(*names)
    if imported and any(name in imported.outcomes for name in needed):
        raw = read(imported)
        if not (unpaired := _combines(question, names) and _is_counts(raw)):
            order = np.random.default_rng(0).permutation(_length(raw))  # counts are stored successes first
            opening.append({name: column[order] for name, column in raw.items()})
            credit = len(order) if all(name in raw for name in needed) else 0
    returned = {name for scenario in names for name in question.returned_names(question.scenario(scenario))}
    if main and (late := [name for name in returned & simulated.keys() if main.outcomes[name].left_out]):
        old = np.any([is_left_out(simulated[name]) for name in late], axis=0)
        opening.append({name: column[old] for name, column in simulated.items()})
        simulated, stored = (
            {name: column[~old] for name, column in simulated.items()},
            stored - int(old.sum()),
        )
    return SharedReplicates(key, tuple(names), opening, simulated, credit, credit + stored, unpaired)


def _combines(question: Question, scenarios: Sequence[str]) -> bool:
    """Whether a quantity's error depends on how two outcomes of these scenarios go together."""
    return any(
        len({term.outcome for term in quantity.terms if term.scenario in scenarios}) > 1
        for quantity in question.quantities
    )


def _is_counts(raw: Raw) -> bool:
    """Whether replicates were written out from counts, which do not say which outcomes came together."""
    columns = (column[~np.isnan(column)] for column in raw.values())
    return all(np.isin(column, (0, 1)).all() and (np.diff(column) <= 0).all() for column in columns)


def _joined(question: Question, source: SharedReplicates, parts: Sequence[Raw | int]) -> Raw:
    """Parts end to end. A number stands for so many rows that are left out."""
    needed = question.outcomes_in(*source.scenarios)
    summaries = {
        name: found
        for name in needed
        if isinstance(found := question.outcomes.get(name), Statistic) and found.uses_other_replicates
    }

    def column(part: Raw | int, name: str) -> Floats:
        if isinstance(part, int):
            return np.full(part, LEFT_OUT)
        return part.get(name, np.full(_length(part), np.nan if part is source.simulated else LEFT_OUT))

    names = {*needed, *(summary.source for summary in summaries.values())}
    raw = {name: np.concatenate([column(part, name) for part in parts]) for name in names}
    return raw | {name: summary.outcome(raw) for name, summary in summaries.items()}
