"""Users' tables, in CSV or xlsx, whatever saved them. Nothing is guessed that could be misread.

`read_table` gives a `DataTable`, whose `find`, `numbers` and `texts` take a column's name in any letter case.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from simsize.spec import limits
from simsize.spec.errors import InputError, suggest
from simsize.spec.expressions import Floats
from simsize.spec.local.text import decode, read_bytes
from simsize.spec.tables.cells import (
    Cell,
    Mark,
    Row,
    cell_text,
    is_ambiguous,
    is_yes_or_no,
    name_key,
    readings,
)
from simsize.spec.tables.delimited import text_rows
from simsize.spec.tables.workbooks import workbook_rows

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|somme):?", re.IGNORECASE)


@dataclass(frozen=True)
class DataTable:
    """The named columns of a file. `lines` has each row's line number, for messages."""

    source: str
    names: tuple[str, ...]
    columns: tuple[Sequence[Cell], ...]
    lines: Sequence[int]
    decimal: Mark | None = None
    delimiter: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The header that stands for `name`: itself, or else one that differs in case or punctuation."""
        found = [h for h in self.names if h == name] or [
            h for h in self.names if name_key(h) == name_key(name)
        ]
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named '{name}'. Keep one.")
        return found[0] if found else None

    def only(self, kept: Sequence[bool]) -> "DataTable":
        """The table with some of its rows."""
        columns = tuple(list(itertools.compress(column, kept)) for column in self.columns)
        return replace(self, columns=columns, lines=list(itertools.compress(self.lines, kept)))

    def texts(self, name: str) -> list[str]:
        return [cell_text(cell) for cell in self._column(name)]

    def numbers(self, name: str) -> Floats:
        """A column's numbers, with NaN where one is missing and 1 or 0 for yes or no. Shape (rows,)."""
        column = self._column(name)
        if self._usual_mark == "." and (plain := _plain_numbers(column)) is not None:
            return plain
        found = {cell: readings(cell) for cell in dict.fromkeys(column) if isinstance(cell, str)}
        shown = {next(iter(marks)) for marks in found.values() if len(marks) == 1}
        values: dict[Cell, float] = {}
        for cell, marks in found.items():
            mark = self.decimal or (
                self._settle(cell, shown) if is_ambiguous(marks) else next(iter(marks), None)
            )
            if mark is None or mark not in marks:
                raise InputError(f"{self._place(name, cell)}: {self._complaint(cell, marks)}")
            values[cell] = marks[mark]
        numbers = np.array([values.get(cell, cell) for cell in column], dtype=float)
        word = next(filter(is_yes_or_no, found), None)
        if word and not np.all((numbers == 0) | (numbers == 1) | np.isnan(numbers)):
            raise InputError(
                f"{self._place(name, word)}: '{word.strip()}' is a yes or no among other numbers. "
                "Write a number, or NA if it is missing."
            )
        return numbers

    def _place(self, name: str, cell: str) -> str:
        return f"{self.source}, line {self.lines[self._column(name).index(cell)]}, column '{name}'"

    def _column(self, name: str) -> Sequence[Cell]:
        header = self.find(name)
        if header is None:
            raise InputError(f"{self.source} has no column '{name}'. {suggest(name, self.names)}")
        return self.columns[self.names.index(header)]

    def _settle(self, cell: str, shown: set[Mark]) -> Mark | None:
        """The decimal mark in a cell such as 1,234, given those that the rest of its column shows.

        A thousands separator is never inferred, since files that were typed or pasted together mix habits.
        """
        mark: Mark = "." if "." in cell else ","
        return mark if shown == {mark} or (not shown and mark == self._usual_mark) else None

    @cached_property
    def _usual_mark(self) -> Mark | None:
        """The mark that was given, or else the one that all signs in the table speak for."""
        if self.decimal:
            return self.decimal
        point, comma = self.delimiter == "," or self._shows("."), self._shows(",")
        return None if point == comma else "." if point else ","

    def _shows(self, mark: Mark) -> bool:
        cells = itertools.chain.from_iterable(self.columns)
        return any(isinstance(cell, str) and mark in cell and [*readings(cell)] == [mark] for cell in cells)

    def _complaint(self, cell: str, marks: dict[Mark, float]) -> str:
        typed = repr(cell.strip()[:60])
        if cell.lstrip().startswith(("<", ">")):
            return f"{typed} is a bound, not a number. Save the value without its display format."
        if not marks:
            return f"{typed} is not a number. Write a number, TRUE or FALSE, or NA if it is missing."
        if self.decimal:
            return f"{typed} is not a number with the decimal mark '{self.decimal}'. Correct one of them."
        low, high = sorted(marks.values(), key=abs)
        return f"{typed} could be {low:g} or {high:g}. Say which decimal mark the file has, or retype the number."


def _plain_numbers(column: Sequence[Cell]) -> Floats | None:
    """The quick way, for a column that holds only what `float` reads as any program would."""
    try:
        numbers = np.fromiter(map(float, column), float, len(column))
    except ValueError:
        return None
    return None if any("_" in cell for cell in column if isinstance(cell, str)) else numbers


def read_table(
    path: Path,
    expected: Iterable[str] = (),
    *,
    decimal: Mark | None = None,
    sheet: str | None = None,
    source: str | None = None,
    data: bytes | None = None,
) -> DataTable:
    """Read a table, whose header is the line that has the most of the `expected` names.

    `decimal` settles numbers such as 1,234. `sheet` picks a worksheet. `source` names the file in messages.
    `data` is its content, where it is not on disk.
    """
    source, keys = source or str(path), {name_key(name): name for name in expected}
    data = read_bytes(path, limits.TABLE_BYTES) if data is None else data
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    if data.startswith(b"PK\x03\x04"):
        delimiter, rows = "", workbook_rows(data, keys, sheet, source)
    else:
        delimiter, rows = text_rows(decode(data, source), keys, source)
    return DataTable(source, *_columns(rows, source), decimal, delimiter)


def _refuse_total(columns: Iterable[list[Cell]], lines: list[int], source: str) -> None:
    """A last row that sums the others would pass for data wherever its label's column is not read."""
    for column in columns if len(lines) > 1 else ():
        if _TOTAL.fullmatch(cell_text(column[-1])) and column.count(column[-1]) == 1:
            raise InputError(f"{source}, line {lines[-1]}, looks like a total of the rows above. Remove it.")


def _columns(rows: Iterator[Row], source: str) -> tuple[tuple[str, ...], tuple[list[Cell], ...], list[int]]:
    """The named columns under the first row. One without a name, such as R's row names, is left out."""
    first = next(rows)[1]
    header = [cell_text(cell) for cell in first]
    columns: dict[int, list[Cell]] = {position: [] for position, name in enumerate(header) if name}
    limits.at_most(len(columns), limits.TABLE_COLUMNS, f"Columns in {source}")
    width, lines = max(columns, default=-1) + 1, []
    most = min(limits.TABLE_ROWS, limits.TABLE_CELLS // max(width, 1))
    for line, cells in rows:
        if not any(map(cell_text, cells)) or cells == first:  # files that were joined repeat the header
            continue
        if len(cells) < width or any(map(cell_text, cells[len(header) :])):
            raise InputError(
                f"{source}, line {line}, has {len(cells)} value{'s' * (len(cells) > 1)}, but the header has "
                f"{width}. Remove notes under the table, and quote any value that contains the separator."
            )
        lines.append(line)
        if len(lines) > most:
            limits.at_most(len(lines), most, f"Rows of {width} columns in {source}")
        for position, column in columns.items():
            column.append(cells[position])
    _refuse_total(columns.values(), lines, source)
    return tuple(header[position] for position in columns), tuple(columns.values()), lines
