"""An imported table's columns, and the design and scenario values that they give each row."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simsize.command_lines import quoted
from simsize.errors import InputError, suggest
from simsize.files.tables import DataTable, name_key
from simsize.question import arguments
from simsize.question.definition import Design, Question, Scenario
from simsize.question.distributions import draw
from simsize.question.expressions import Filter, Floats, walk
from simsize.question.measures import at
from simsize.question.syntax import Call, Constant, Name
from simsize.question.values import is_array, is_drawn, is_tied

_DRAWS = 20_000


class TableColumns:
    """Which column stands for what. `given` has the headers that the user gave for some names."""

    def __init__(self, table: DataTable, given: Mapping[str, str]) -> None:
        self.table = table
        self._given = {name: _header(table, header, "--column") for name, header in given.items()}
        self._taken: set[str] = set()
        self._sought: list[str] = []

    @property
    def left(self) -> list[str]:
        return [name for name in self.table.names if name not in self._taken]

    def take(self, name: str) -> str | None:
        """The header for a name, unless that column stands for something else."""
        self._sought.append(name)
        header = self._given.get(name)
        if header is None and (header := self.table.find(name)) in self._given.values():
            return None
        if header is None or header in self._taken:
            return None
        self._taken.add(header)
        return header

    def take_any(self, names: Sequence[str]) -> tuple[str, str] | tuple[None, None]:
        """The first of several names that has a column, with its header. One that the user gave comes first."""
        for name in sorted(names, key=lambda name: name not in self._given):
            if header := self.take(name):
                return name, header
        return None, None

    def refuse_unused_names(self) -> None:
        """Call it once the table has been read."""
        for name, header in self._given.items():
            if name not in self._sought:
                raise InputError(
                    f"--column {name}={header}: in a table such as {self.table.source}, the study has no use for "
                    f"'{name}'. {suggest(name, self._sought)}"
                )

    def where(self, text: str) -> DataTable:
        """The table with the rows that meet a condition."""
        with at("--where"):
            condition = Filter.parse(text)
        compared_with_text = set()
        for node in walk(condition.tree):
            match node:
                case Call(_, (Name(name), Constant(str())) | (Constant(str()), Name(name))):
                    compared_with_text.add(name)
        headers = {n: self._given.get(n) or _header(self.table, n, "--where") for n in condition.names}
        values = {
            name: self.table.texts(header) if name in compared_with_text else self.table.numbers(header)
            for name, header in headers.items()
        }
        kept = np.broadcast_to(condition.holds(values), len(self.table))
        if len(self.table) and not kept.any():
            held = "".join(
                f" {header} has {', '.join(list(dict.fromkeys(self.table.texts(header)))[:8])}."
                for header in headers.values()
            )
            raise InputError(f'No row of {self.table.source} meets --where "{text}".{held}')
        return self.table.only(kept.tolist())

    def line(self, row: int) -> str:
        return f"{self.table.source}, line {self.table.lines[row]}"

    def no_value(self, row: int, header: str) -> InputError:
        return InputError(f"{self.line(row)}: {header} has no value. Fill it in, or remove the row.")


def _header(table: DataTable, name: str, flag: str) -> str:
    if header := table.find(name):
        return header
    raise InputError(f"{flag}: {table.source} has no column '{name}'. {suggest(name, table.names)}")


@dataclass(frozen=True)
class PlacedRows:
    """The rows at one design and one scenario's values."""

    design: Design
    scenario: Scenario
    rows: list[int]


class Placing:
    """With `counted`, a row stands for many replicates, so a value in it was fixed, and not drawn."""

    def __init__(
        self, columns: TableColumns, question: Question, scenario: str | None, counted: bool
    ) -> None:
        self._columns, self._question, self._scenario, self._counted = columns, question, scenario, counted
        self._designs: dict[str, list[Any]] = {}
        for parameter in question.parameters:
            if header := columns.take(parameter.name):
                self._designs[parameter.name] = cells = self._cells(header, next(iter(parameter.choices), 0))
                if None in cells:
                    raise columns.no_value(cells.index(None), header)
            elif arguments.only_value(parameter) is None:
                raise InputError(
                    f"{columns.table.source} has no column '{parameter.name}'. Say which holds it, with --column "
                    f"{parameter.name}=HEADER. Its columns are {', '.join(columns.table.names[:20])}."
                )
        # An example of each assumption's value, which says how to read its column.
        self._assumed = {
            k: v
            for s in question.scenarios
            for k, v in s.at(s.middle).items()
            if not (isinstance(v, list) or is_array(v))
        }
        self._stated = {
            name: self._cells(header, like)
            for name, like in self._assumed.items()
            if (header := columns.take(name) or self._qualified(name))
        }

    def _qualified(self, name: str) -> str | None:
        """A column such as `alt.effect`, as a table names an assumption that varies in just one scenario."""
        owners = [s.name for s in self._question.scenarios if any(p.name == name for p in s.varying)]
        return self._columns.take(f"{owners[0]}.{name}") if len(owners) == 1 else None

    def _cells(self, header: str, like: Any) -> list[Any]:
        """None where a cell is empty."""
        table = self._columns.table
        if isinstance(like, str):
            return [text or None for text in table.texts(header)]
        numbers = table.numbers(header)
        cells = np.where(np.isfinite(numbers), numbers.astype(object), np.array(None)).tolist()
        if not isinstance(like, bool):
            return list(cells)
        with at(f"{table.source}, column '{header}'"):
            return [None if cell is None else arguments.yes_or_no(cell, header) for cell in cells]

    def places(self) -> list[PlacedRows]:
        """Each distinct design and scenario, with its rows in their order."""
        table, header = self._columns.table, self._columns.take("scenario")
        labels = table.texts(header) if header else [""] * len(table)
        rows: dict[tuple[Any, ...], list[int]] = {}
        for row, key in enumerate(zip(labels, *self._designs.values(), *self._keys(), strict=True)):
            rows.setdefault(key, []).append(row)
        places: dict[str, PlacedRows] = {}
        for (label, *_), found in rows.items():
            first = found[0]
            with at(self._columns.line(first)):
                design = arguments.design_of(
                    self._question, {k: cells[first] for k, cells in self._designs.items()}
                )
                scenario = self._scenario_of(label, {k: cells[first] for k, cells in self._stated.items()})
            for name in self._stated.keys() & scenario.values.keys():
                if self._stated[name][first] is None and self._needs_value(scenario, name):
                    raise self._columns.no_value(first, name)
            places.setdefault(repr((design, scenario.values)), PlacedRows(design, scenario, [])).rows.extend(
                found
            )
        return [PlacedRows(place.design, place.scenario, sorted(place.rows)) for place in places.values()]

    def _needs_value(self, scenario: Scenario, name: str) -> bool:
        """Whether an empty cell is a fault. One scenario may fix what another varies, and leave it empty."""
        written = self._question.scenario(scenario.name).values[name]
        varies = any(p.name == name for s in self._question.scenarios for p in s.varying)
        return not (isinstance(written, Mapping) or varies)

    def _keys(self) -> list[list[Any]]:
        """The stated values that can tell rows apart. Those that every scenario draws cannot."""
        scenarios = self._question.scenarios
        return [
            cells
            for name, cells in self._stated.items()
            if self._counted or not all(name not in s.values or is_drawn(s.values[name]) for s in scenarios)
        ]

    def _scenario_of(self, label: str, stated: dict[str, Any]) -> Scenario:
        """Values that the table states win, so that rows under other assumptions never count for today's."""
        question = self._question
        if label and self._scenario and label.lower() != self._scenario.lower():
            raise InputError(f"its scenario is '{label}', and not '{self._scenario}'. Leave out --scenario.")
        candidates = list(question.scenarios)
        if label := label or self._scenario or "":
            spelt = {s.name.lower(): s.name for s in candidates} | {s.name: s.name for s in candidates}
            candidates = [
                arguments.scenario_of(question, spelt.get(label) or spelt.get(label.lower(), label))
            ]
        stated = {name: value for name, value in stated.items() if value is not None}
        complete = [s for s in candidates if all(p.name in stated or p.size == 1 for p in s.varying)]
        if len(complete) < len(candidates) and not (label and complete):
            self._refuse_unplaced(candidates, complete, stated)
        restated = [self._restated(s, stated) for s in complete]
        listed = [s for s in restated if _is_listed(question.scenario(s.name), s.values)]
        fitting = (
            [s for s in listed if stated.items() <= s.values.items()]
            or [s for s in listed if stated.keys() <= s.values.keys()]
            or [s for s in restated if question.scenario(s.name).setting_of(s.values)]
            or restated
        )
        if any(other.values != fitting[0].values for other in fitting):
            names = " or ".join(scenario.name for scenario in fitting)
            raise InputError(
                f"its scenario could be {names}. Add a column named scenario, or give --scenario."
            )
        return fitting[0]

    def _refuse_unplaced(
        self, candidates: list[Scenario], complete: list[Scenario], stated: dict[str, Any]
    ) -> None:
        """Refuse a row that may belong to a scenario whose varying assumptions it does not state."""
        for scenario in (s for s in candidates if s not in complete):
            fixed = {k: v for k, v in scenario.values.items() if not isinstance(v, Mapping) and k in stated}
            if not complete or all(self._kept(value, stated[k]) == value for k, value in fixed.items()):
                name = next(p.name for p in scenario.varying if p.name not in stated and p.size > 1)
                raise InputError(
                    f"{name} has several values in scenario {scenario.name}, and this row does not say which. "
                    f"Give it in a column named {name} (or --column {name}=HEADER)"
                    f"{', or name another scenario' if complete else ''}."
                )

    def _restated(self, scenario: Scenario, stated: dict[str, Any]) -> Scenario:
        """A scenario at a row's values, with each that varies set, and those that are tied worked out."""
        setting = {p.name: arguments.value_of(p, stated.get(p.name, p.middle)) for p in scenario.varying}
        values = dict(scenario.at(setting))
        for name, value in values.items():
            given = None if name in setting else stated.get(name)
            rounded = (
                is_tied(scenario.values[name])
                and isinstance(given, float)
                and np.isclose(given, value, 1e-9, 0)
            )
            values[name] = value if rounded else self._kept(value, given)
        return Scenario(scenario.name, values)

    def _kept(self, assumed: Any, stated: Any) -> Any:
        """A whole number stays whole, as the simulator would get it."""
        if stated is None or stated == assumed or (isinstance(assumed, Mapping) and not self._counted):
            return assumed
        if isinstance(assumed, str) and str(stated).lower() == assumed.lower():
            return assumed
        return (
            int(stated) if type(assumed) is int and isinstance(stated, float) and stated % 1 == 0 else stated
        )

    def drawn(self, place: PlacedRows) -> dict[str, Floats]:
        """The values that were drawn for a place's replicates, as far as the table has them."""
        return {
            name: np.array([self._stated[name][row] for row in place.rows], dtype=float)
            for name, value in place.scenario.values.items()
            if isinstance(value, Mapping) and name in self._stated
        }

    def doubts(self, places: list[PlacedRows]) -> list[str]:
        """Signs that the rows rest on other assumptions than they would count for. Call it last."""
        return [*self._undrawn(places), *self._misnamed()]

    def _undrawn(self, places: list[PlacedRows]) -> list[str]:
        pooled: dict[tuple[str, str], tuple[Any, list[Floats]]] = {}
        for place in places:
            for name, values in self.drawn(place).items():
                pooled.setdefault((place.scenario.name, name), (place.scenario.values[name], []))[1].append(
                    values
                )
        return [
            f"its values of {name} are not draws from the distribution that the scenario {scenario} has."
            for (scenario, name), (distribution, parts) in pooled.items()
            if _far_from(distribution, np.concatenate(parts))
        ]

    def _misnamed(self) -> list[str]:
        """A column such as effect_size, which holds a few values that the scenarios' `effect` does not have."""
        doubts, table = [], self._columns.table
        for name in self._assumed.keys() - self._stated.keys():
            key, known = name_key(name), [s.at(s.middle).get(name) for s in self._question.scenarios]
            if any(name in s.tied for s in self._question.scenarios):
                continue
            for header in self._columns.left:
                other = name_key(header)
                if key not in other.split("_") and difflib.SequenceMatcher(None, key, other).ratio() < 0.8:
                    continue
                cells = table.texts(header)
                is_input = len(set(cells)) <= max(1, len(cells) // (2 if self._counted else 10))
                try:
                    values = set(self._cells(header, self._assumed[name])) - {None}
                except InputError:
                    continue
                if is_input and any(value not in known for value in values):
                    doubts.append(
                        f"its column '{header}' may be the assumption {name}. If it is, say so with "
                        f"--column {quoted(f'{name}={header}')}."
                    )
        return doubts


def _is_listed(scenario: Scenario, values: Mapping[str, Any]) -> bool:
    """Whether values are a scenario's, with each that varies inside its range or among its choices."""
    setting = scenario.setting_of(values)
    return setting is not None and all(p.allows(setting[p.name]) for p in scenario.varying)


def _far_from(distribution: Mapping[str, Any], values: Floats) -> bool:
    """By Kolmogorov's distance, with room for values that were rounded."""
    from scipy.stats import ks_2samp

    values, usual = values[np.isfinite(values)], draw(distribution, np.random.default_rng(0), _DRAWS)
    return bool(
        len(values) and ks_2samp(values, usual, method="asymp").statistic > 0.1 + 2 / len(values) ** 0.5
    )
