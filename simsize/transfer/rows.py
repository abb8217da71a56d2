"""Reading a table of earlier results into batches: counts by design, or a row for each replicate."""

import hashlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.batches import DRAWN, Batch
from simsize.evidence.pooling import given_name
from simsize.files.tables import name_key
from simsize.question.definition import Design, Question, Scenario
from simsize.question.expressions import Floats
from simsize.transfer import doubts
from simsize.transfer.columns import PlacedRows, Placing, TableColumns
from simsize.transfer.doubts import ReadRows

COUNT_COLUMNS = ("replicates", "nsim", "nsims", "n_sim", "nrep", "reps", "n_replicates", "simulations")
_FAILED_COLUMNS = ("failed", "failures", "n_failed")
_BOOKKEEPING = ("seed", "stream", "imported", "failure")


@dataclass(frozen=True)
class Group:
    """The rows at one design and one scenario's values.

    `content` is a digest of their results, whatever the file's format, its order, and today's definitions.
    """

    design: Design
    scenario: Scenario
    batch: Batch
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
        self.rows = len(self._table)
        self.doubts: list[str] = []

    @property
    def ignored(self) -> list[str]:
        return self._columns.left

    def groups(self) -> list[Group]:
        if not self.rows:
            raise InputError(
                f"{self._table.source} has a header, but no rows. Check that it was saved in full."
            )
        question = self._question
        inputs = {
            *(p.name for p in question.parameters),
            *(name for s in question.scenarios for name in s.values),
        }
        _, count = self._columns.take_any([name for name in COUNT_COLUMNS if name not in inputs])
        placing = Placing(self._columns, question, self._scenario, counted=count is not None)
        places = placing.places()
        index = self._take("replicate")
        for name in _BOOKKEEPING:
            self._take(name)
        if count:
            results = self._counted(count, places, index)
            self.doubts[:0] = placing.doubts(places)
        else:
            known = self._known(places, index)
            self.doubts[:0] = placing.doubts(places)
            columns = known | self._others(known)
            limits.at_most(len(columns), limits.OUTCOMES, f"Outcomes in {self._table.source}")
            results = [
                (len(place.rows), {name: column[place.rows] for name, column in columns.items()})
                for place in places
            ]
        if not self.doubts:
            self._columns.refuse_unused_names()
        return [
            self._group(place, total, values, {} if count else placing.drawn(place))
            for place, (total, values) in zip(places, results, strict=True)
        ]

    def _group(
        self, place: PlacedRows, count: int, values: dict[str, Floats], drawn: dict[str, Floats]
    ) -> Group:
        content = hashlib.sha256()
        for name in sorted(values, key=name_key):
            content.update(
                name_key(name).encode() + np.sort(np.nan_to_num(values[name], nan=np.inf) + 0.0).tobytes()
            )
        stored = {self._stored_name(name): column for name, column in values.items()}
        stored |= {DRAWN + name: column for name, column in drawn.items()}
        return Group(place.design, place.scenario, Batch(0, count, stored), content.hexdigest())

    def _stored_name(self, outcome: str) -> str:
        definitions = self._question.outcomes
        is_defined = outcome in definitions and outcome not in definitions[outcome].names
        return given_name(outcome, definitions) if is_defined else outcome

    def _known(self, places: list[PlacedRows], index: str | None) -> dict[str, Floats]:
        """The outcomes that the study knows, in a table with a row for each replicate."""
        columns, by_header, impossible = {}, {}, list[str]()
        for name in (*expected_names(self._question), *self._question.outcomes, *self._yes_no):
            if header := self._take(name):
                columns[name] = by_header[header] = numbers = self._table.numbers(header)
                odd = np.flatnonzero(~np.isnan(numbers) & (numbers != 0) & (numbers != 1))
                if self._yes_no.get(name) and len(odd):
                    raise InputError(
                        f"{self._line(odd[0])}: {header} is {numbers[odd[0]]:g}, but in one replicate it is yes or no. "
                        "If a row stands for many replicates, give their number in a column named replicates, or "
                        f"with --column replicates=HEADER. If another column holds it, give --column {name}=HEADER."
                    )
                impossible += doubts.impossible_values(self._table, name, header, numbers)
        rows = ReadRows(self._table, [place.rows for place in places], self.ignored, by_header)
        self.doubts += [
            *doubts.mixed_rows(rows, index),
            *doubts.summary_rows(rows, self._countable),
            *impossible,
        ]
        return columns

    def _others(self, known: Collection[str]) -> dict[str, Floats]:
        """The remaining columns of numbers. A later revision may define an outcome from them."""
        columns = {}
        for header in self.ignored:
            if name_key(header) not in map(name_key, known):  # unless --column has put another in its place
                with suppress(InputError):
                    columns[header] = self._table.numbers(header)
                    self._take(header)
        return columns

    def _counted(
        self, count: str, places: list[PlacedRows], index: str | None
    ) -> list[tuple[int, dict[str, Floats]]]:
        """At each place, its replicates and their outcomes."""
        totals = self._counts(count, np.full(len(self._table), np.inf), least=1)
        limits.at_most(int(totals.sum()), limits.TABLE_CELLS, f"Replicates in {self._table.source}")
        _, header = self._columns.take_any(_FAILED_COLUMNS)
        valid = totals - (self._counts(header, totals) if header else 0)
        columns = {
            name: found for name in self._countable if (found := self._successes(name, valid)) is not None
        }
        rates = {name: successes / np.where(valid, valid, np.nan) for name, successes in columns.items()}
        groups = [place.rows for place in places]
        self.doubts += doubts.mixed_rows(ReadRows(self._table, groups, self.ignored, rates, valid), index)
        results = []
        for rows in groups:
            total, usable, values = int(totals[rows].sum()), int(valid[rows].sum()), {}
            for name, successes in columns.items():
                if not np.isnan(successes[rows]).all():
                    for row in np.array(rows)[np.isnan(successes[rows])][:1]:
                        raise self._columns.no_value(row, name)
                    yes = int(successes[rows].sum())
                    values[name] = np.repeat([1, 0, np.nan], [yes, usable - yes, total - usable])
            if columns and not values:
                raise self._columns.no_value(rows[0], next(iter(columns)))
            results.append((total, values))
        return results

    @cached_property
    def _countable(self) -> list[str]:
        names = [*(term.outcome for term in self._question.terms), *filter(self._yes_no.get, self._yes_no)]
        return [name for name in dict.fromkeys(names) if self._yes_no.get(name, True)]

    def _counts(self, header: str, most: Floats, least: int = 0, optional: bool = False) -> Floats:
        numbers = self._table.numbers(header)
        fine = np.isfinite(numbers) & (numbers == np.round(numbers)) & (numbers >= least) & (numbers <= most)
        for row in np.flatnonzero(~(fine | (optional & np.isnan(numbers))))[:1]:
            bounds = f"from {least} to {most[row]:.0f}" if np.isfinite(most[row]) else f"of {least} or more"
            raise InputError(
                f"{self._line(row)}: {header} is {numbers[row]:g}. It should be a whole number {bounds}."
            )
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
            raise InputError(
                f"{self._line(row)}: {header} is {numbers[row]:g}, but a proportion lies from 0 to 1."
            )
        # A proportion that was rounded to two decimals, say, does not give the count of 10,000 replicates.
        decimals = next(
            (d for d in range(1, 9) if np.allclose(given, np.round(given, d), rtol=0, atol=1e-12)), 9
        )
        coarse = (
            10.0**-decimals * valid > np.maximum(1.0, np.sqrt(valid * numbers * (1 - numbers)) / 2) + 1e-9
        )
        if len(given) > 2 and coarse.any():
            raise InputError(
                f"{self._line(int(coarse.argmax()))}: {header} is rounded too coarsely for so many replicates, which "
                f"would overstate its precision. Give more decimals, or counts in a column named {name}_count."
            )
        return np.asarray(np.round(numbers * valid))
