"""Reading a table of earlier results into batches: counts by design, or a row for each replicate."""

import difflib
import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simsize import limits
from simsize.command_lines import quoted
from simsize.errors import InputError, at, suggest
from simsize.evidence.batches import DRAWN, Batch
from simsize.evidence.history import Point
from simsize.evidence.pooling import Summary, given_name, outcomes_of
from simsize.files.tables import DataTable, name_key
from simsize.question import arguments
from simsize.question.definition import Design, Question, Scenario
from simsize.question.expressions import Call, Constant, Filter, Floats, Name, walk
from simsize.question.values import Keys, digest, is_array, is_drawn, is_tied
from simsize.records import IMPORTED
from simsize.transfer import doubts
from simsize.transfer.doubts import ReadRows

RESULTS_DIGEST = 16  # characters of a group's `content` for its results; the others are for its scenario
_COUNT_COLUMNS = ("replicates", "nsim", "nsims", "n_sim", "nrep", "reps", "n_replicates", "simulations")
_FAILED_COLUMNS = ("failed", "failures", "n_failed")
_BOOKKEEPING = ("seed", "stream", "imported", "failure")
_Columns = dict[str, Floats]


class TableColumns:
    """Which column stands for what. `given` has the headers that the user gave for some names."""

    def __init__(self, table: DataTable, given: Mapping[str, str], where: str | None) -> None:
        with at("--column"):
            self._given = {name: table.header(header) for name, header in given.items()}
        self.table = table if where is None else self._meeting(table, where)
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

    def _meeting(self, table: DataTable, text: str) -> DataTable:
        """The table with the rows that meet a condition."""
        with at("--where"):
            condition = Filter.parse(text)
            headers = {name: self._given.get(name) or table.header(name) for name in condition.names}
        compared_with_text = set()
        for node in walk(condition.tree):
            match node:
                case Call(_, (Name(name), Constant(str())) | (Constant(str()), Name(name))):
                    compared_with_text.add(name)
        values = {
            name: table.texts(header) if name in compared_with_text else table.numbers(header)
            for name, header in headers.items()
        }
        kept = np.broadcast_to(condition.holds(values), len(table))
        if len(table) and not kept.any():
            held = "".join(
                f" {header} has {', '.join(list(dict.fromkeys(table.texts(header)))[:8])}."
                for header in headers.values()
            )
            raise InputError(f'No row of {table.source} meets --where "{text}".{held}')
        return table.only(kept.tolist())

    def line(self, row: int) -> str:
        return f"{self.table.source}, line {self.table.lines[row]}"

    def no_value(self, row: int, header: str) -> InputError:
        return InputError(f"{self.line(row)}: {header} has no value. Fill it in, or remove the row.")


@dataclass(frozen=True)
class PlacedRows:
    """The rows at one design and one scenario's values."""

    design: Design
    scenario: Scenario
    rows: list[int]


class Placing:
    """With `counted`, a row stands for many replicates, so a value in it was fixed, and not drawn."""

    def __init__(self, columns: TableColumns, question: Question, label: str | None, counted: bool) -> None:
        self._columns, self._question, self._scenario, self._counted = columns, question, label, counted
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
        examples = (pair for scenario in question.scenarios for pair in scenario.at(scenario.middle).items())
        self._assumed = {name: v for name, v in examples if not (isinstance(v, list) or is_array(v))}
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
        for (label, *_), alike in rows.items():
            given = {name: cells[alike[0]] for name, cells in self._designs.items()}
            stated = {name: cells[alike[0]] for name, cells in self._stated.items()}
            with at(self._columns.line(alike[0])):
                design = arguments.design_of(self._question, given)
                scenario = self._scenario_of(label, stated)
            for name in stated.keys() & scenario.values.keys():
                if stated[name] is None and self._needs_value(scenario, name):
                    raise self._columns.no_value(alike[0], name)
            place = places.setdefault(repr((design, scenario.values)), PlacedRows(design, scenario, []))
            place.rows.extend(alike)
        return [replace(place, rows=sorted(place.rows)) for place in places.values()]

    def _needs_value(self, scenario: Scenario, name: str) -> bool:
        """Whether an empty cell is a fault. One scenario may fix what another varies, and leave it empty."""
        written = self._question.scenario(scenario.name).values[name]
        varies = any(p.name == name for s in self._question.scenarios for p in s.varying)
        return not (isinstance(written, Mapping) or varies)

    def _keys(self) -> list[list[Any]]:
        """The stated values that can tell rows apart. Those that every scenario draws cannot."""
        fixed = {name for s in self._question.scenarios for name, v in s.values.items() if not is_drawn(v)}
        return [cells for name, cells in self._stated.items() if self._counted or name in fixed]

    def _scenario_of(self, label: str, stated: dict[str, Any]) -> Scenario:
        """Values that the table states win, so that rows under other assumptions never count for today's."""
        question = self._question
        if label and self._scenario and label.lower() != self._scenario.lower():
            raise InputError(f"its scenario is '{label}', and not '{self._scenario}'. Leave out --scenario.")
        candidates = list(question.scenarios)
        if label := label or self._scenario or "":
            spelt = {s.name.lower(): s.name for s in candidates} | {s.name: s.name for s in candidates}
            candidates = [question.scenario(spelt.get(label) or spelt.get(label.lower(), label))]
        stated = {name: value for name, value in stated.items() if value is not None}
        complete = [s for s in candidates if all(p.name in stated or p.size == 1 for p in s.varying)]
        if len(complete) < len(candidates) and not (label and complete):
            self._refuse_unplaced(candidates, complete, stated)
        restated = [self._restated(s, stated) for s in complete]
        listed = [s for s in restated if is_listed(question.scenario(s.name), s.values)]
        fitting = (
            [s for s in listed if stated.items() <= s.values.items()]
            or [s for s in listed if stated.keys() <= s.values.keys()]
            or [s for s in restated if question.scenario(s.name).setting_of(s.values)]
            or restated
        )
        if any(other.values != fitting[0].values for other in fitting):
            names = " or ".join(scenario.name for scenario in fitting)
            remedy = "Add a column named scenario, or give --scenario"
            raise InputError(f"its scenario could be {names}. {remedy}.")
        return fitting[0]

    def _refuse_unplaced(self, candidates: list[Scenario], complete: list[Scenario], stated: Keys) -> None:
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
            is_worked_out = is_tied(scenario.values[name])
            if not (is_worked_out and isinstance(given, float) and np.isclose(given, value, 1e-9, 0)):
                values[name] = self._kept(value, given)
        return Scenario(scenario.name, values)

    def _kept(self, assumed: Any, stated: Any) -> Any:
        """A whole number stays whole, as the simulator would get it."""
        if stated is None or stated == assumed or (isinstance(assumed, Mapping) and not self._counted):
            return assumed
        if isinstance(assumed, str) and str(stated).lower() == assumed.lower():
            return assumed
        is_whole = type(assumed) is int and isinstance(stated, float) and stated % 1 == 0
        return int(stated) if is_whole else stated

    def drawn(self, place: PlacedRows) -> _Columns:
        """The values that were drawn for a place's replicates, as far as the table has them."""
        return {
            name: np.array([self._stated[name][row] for row in place.rows], dtype=float)
            for name, value in place.scenario.values.items()
            if isinstance(value, Mapping) and name in self._stated
        }

    def doubts(self, places: list[PlacedRows]) -> Iterator[str]:
        """Signs that the rows rest on other assumptions than they would count for. Call it last."""
        draws: dict[tuple[str, str], list[Floats]] = defaultdict(list)
        for place in places:
            for name, values in self.drawn(place).items():
                draws[place.scenario.name, name].append(values)
        for (scenario, name), parts in draws.items():
            if doubts.is_far_from(self._question.scenario(scenario).values[name], np.concatenate(parts)):
                yield f"its values of {name} are not draws from the distribution that the scenario {scenario} has."
        yield from self._misnamed()

    def _misnamed(self) -> Iterator[str]:
        """A column such as effect_size, which holds a few values that the scenarios' `effect` does not have."""
        table = self._columns.table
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
                    yield (
                        f"its column '{header}' may be the assumption {name}. If it is, say so with "
                        f"--column {quoted(f'{name}={header}')}."
                    )


def is_listed(scenario: Scenario, values: Mapping[str, Any]) -> bool:
    """Whether values are a scenario's, with each that varies inside its range or among its choices."""
    setting = scenario.setting_of(values)
    return setting is not None and all(p.allows(setting[p.name]) for p in scenario.varying)


@dataclass(frozen=True)
class Group:
    """The rows at one design and one scenario's `values`: as they are stored, and as a method would see them.

    `content` is a digest of their results, whatever the file's format, its order, and today's definitions.
    """

    values: Mapping[str, Any]
    batch: Batch
    point: Point
    content: str


def expected_names(question: Question) -> list[str]:
    names = [*(p.name for p in question.parameters), *(term.outcome for term in question.terms), "scenario"]
    return [*names, *(name for s in question.scenarios for name in question.returned_names(s)), "replicates"]


class Reading:
    """`yes_no` says, for the outcomes whose kind is known, whether they are yes or no."""

    def __init__(
        self, columns: TableColumns, question: Question, scenario: str | None, yes_no: Mapping[str, bool]
    ) -> None:
        self._question, self._scenario, self._yes_no = question, scenario, yes_no
        self._columns, self._table = columns, columns.table
        self._take, self._line = columns.take, columns.line
        self.doubts: list[str] = []

    def groups(self) -> list[Group]:
        if not len(self._table):
            remedy = "Check that it was saved in full."
            raise InputError(f"{self._table.source} has a header, but no rows. {remedy}")
        question = self._question
        inputs = {name for scenario in question.scenarios for name in scenario.values}
        inputs |= {parameter.name for parameter in question.parameters}
        _, count = self._columns.take_any([name for name in _COUNT_COLUMNS if name not in inputs])
        placing = Placing(self._columns, question, self._scenario, counted=count is not None)
        places = placing.places()
        index = self._take("replicate")
        for name in _BOOKKEEPING:
            self._take(name)
        if count:
            groups = self._counted(count, places, index)
            self.doubts[:0] = placing.doubts(places)
        else:
            known = self._known(places, index)
            self.doubts[:0] = placing.doubts(places)
            columns = known | self._others(known)
            limits.at_most(len(columns), limits.OUTCOMES, f"Outcomes in {self._table.source}")
            groups = []
            for place in places:
                values = {name: column[place.rows] for name, column in columns.items()}
                groups.append(self._group(place, len(place.rows), values, placing.drawn(place)))
        if not self.doubts:
            self._columns.refuse_unused_names()
        return groups

    def _group(self, place: PlacedRows, count: int, values: _Columns, drawn: _Columns) -> Group:
        design, scenario, results = place.design, place.scenario, hashlib.sha256()
        for name in sorted(values, key=name_key):
            ordered = np.sort(np.nan_to_num(values[name], nan=np.inf) + 0.0)
            results.update(name_key(name).encode() + ordered.tobytes())
        halves = digest(design, results.hexdigest()), digest(scenario.values)
        stored = {self._stored_name(name): column for name, column in values.items()}
        batch = Batch(0, count, stored | {DRAWN + name: column for name, column in drawn.items()})
        raw = outcomes_of(batch, {**design, **scenario.values}, self._question.outcomes, imported=True)
        summaries = {name: Summary.of(column) for name, column in raw.items()}
        point = Point(design, scenario.name, IMPORTED, count, summaries, lambda: raw)
        return Group(scenario.values, batch, point, "".join(half[:RESULTS_DIGEST] for half in halves))

    def _cell(self, row: int, header: str) -> str:
        return f"{self._line(row)}: {header} is {self._table.numbers(header)[row]:g}"

    def _stored_name(self, outcome: str) -> str:
        definitions = self._question.outcomes
        is_defined = outcome in definitions and outcome not in definitions[outcome].names
        return given_name(outcome, definitions) if is_defined else outcome

    def _known(self, places: list[PlacedRows], index: str | None) -> _Columns:
        """The outcomes that the study knows, in a table with a row for each replicate."""
        columns, by_header, impossible = {}, {}, list[str]()
        for name in (*expected_names(self._question), *self._question.outcomes, *self._yes_no):
            if header := self._take(name):
                columns[name] = by_header[header] = numbers = self._table.numbers(header)
                odd = np.flatnonzero(~np.isnan(numbers) & (numbers != 0) & (numbers != 1))
                if self._yes_no.get(name) and len(odd):
                    raise InputError(
                        f"{self._cell(odd[0], header)}, but in one replicate it is yes or no. "
                        "If a row stands for many replicates, give their number in a column named replicates, or "
                        f"with --column replicates=HEADER. If another column holds it, give --column {name}=HEADER."
                    )
                impossible += doubts.impossible_values(self._table, name, header, numbers)
        rows = ReadRows(self._table, [place.rows for place in places], self._columns.left, by_header)
        self.doubts += doubts.mixed_rows(rows, index)
        self.doubts += [*doubts.summary_rows(rows, self._countable), *impossible]
        return columns

    def _others(self, known: Collection[str]) -> _Columns:
        """The remaining columns of numbers. A later revision may define an outcome from them."""
        columns = {}
        for header in self._columns.left:
            if name_key(header) not in map(name_key, known):  # unless --column has put another in its place
                with suppress(InputError):
                    columns[header] = self._table.numbers(header)
                    self._take(header)
        return columns

    def _counted(self, count: str, places: list[PlacedRows], index: str | None) -> list[Group]:
        """The groups of a table in which a row stands for as many replicates as its column `count` says."""
        totals = self._counts(count, np.full(len(self._table), np.inf), least=1)
        limits.at_most(int(totals.sum()), limits.TABLE_CELLS, f"Replicates in {self._table.source}")
        _, header = self._columns.take_any(_FAILED_COLUMNS)
        valid = totals - (self._counts(header, totals) if header else 0)
        columns = {name: x for name in self._countable if (x := self._successes(name, valid)) is not None}
        rates = {name: successes / np.where(valid, valid, np.nan) for name, successes in columns.items()}
        read = ReadRows(self._table, [place.rows for place in places], self._columns.left, rates, valid)
        self.doubts += doubts.mixed_rows(read, index)
        groups = []
        for place in places:
            rows = place.rows
            total, usable, values = int(totals[rows].sum()), int(valid[rows].sum()), {}
            for name, successes in columns.items():
                if not np.isnan(successes[rows]).all():
                    for row in np.array(rows)[np.isnan(successes[rows])][:1]:
                        raise self._columns.no_value(row, name)
                    yes = int(successes[rows].sum())
                    values[name] = np.repeat([1, 0, np.nan], [yes, usable - yes, total - usable])
            if columns and not values:
                raise self._columns.no_value(rows[0], next(iter(columns)))
            groups.append(self._group(place, total, values, {}))
        return groups

    @cached_property
    def _countable(self) -> list[str]:
        names = [*(term.outcome for term in self._question.terms), *filter(self._yes_no.get, self._yes_no)]
        return [name for name in dict.fromkeys(names) if self._yes_no.get(name, True)]

    def _counts(self, header: str, most: Floats, least: int = 0, optional: bool = False) -> Floats:
        numbers = self._table.numbers(header)
        fine = np.isfinite(numbers) & (numbers == np.round(numbers)) & (numbers >= least) & (numbers <= most)
        for row in np.flatnonzero(~(fine | (optional & np.isnan(numbers))))[:1]:
            bounds = f"from {least} to {most[row]:.0f}" if np.isfinite(most[row]) else f"of {least} or more"
            raise InputError(f"{self._cell(row, header)}. It should be a whole number {bounds}.")
        return numbers

    def _successes(self, name: str, valid: Floats) -> Floats | None:
        """A column of counts or of proportions. Where its values cannot tell which, its name has to."""
        alone = len({term.outcome for term in self._question.terms}) == 1
        counts = [f"{name}_count", "successes"] if alone else [f"{name}_count"]
        meaning, header = self._columns.take_any([*counts, f"{name}_rate", name])
        if header is None:
            return None
        if meaning in counts:
            return self._counts(header, valid, optional=True)
        rate = meaning != name
        numbers = self._table.numbers(header)
        given = numbers[~np.isnan(numbers)]
        if not rate and (given.max(initial=0) > 1 or not given.any() or (valid <= 1).all()):
            return self._counts(header, valid, optional=True)
        if not rate and (name not in self._yes_no or np.all(given % 1 == 0)):
            raise InputError(
                f"{self._table.source}: {header} could hold counts or proportions. Give --column "
                f"{name}_count={header} or --column {name}_rate={header}. "
                f"The mean of an outcome that is not yes or no needs a row for each replicate."
            )
        for row in np.flatnonzero((numbers < 0) | (numbers > 1))[:1]:
            raise InputError(f"{self._cell(row, header)}, but a proportion lies from 0 to 1.")
        # A proportion that was rounded to two decimals, say, does not give the count of 10,000 replicates.
        exact = (d for d in range(1, 9) if np.allclose(given, np.round(given, d), rtol=0, atol=1e-12))
        tolerable = np.maximum(1.0, np.sqrt(valid * numbers * (1 - numbers)) / 2)
        coarse = 10.0 ** -next(exact, 9) * valid > tolerable + 1e-9
        if len(given) > 2 and coarse.any():
            raise InputError(
                f"{self._line(int(coarse.argmax()))}: {header} is rounded too coarsely for so many replicates, which "
                f"would overstate its precision. Give more decimals, or counts in a column named {name}_count."
            )
        return np.asarray(np.round(numbers * valid))
