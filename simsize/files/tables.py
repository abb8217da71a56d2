"""Users' tables, in CSV or xlsx, whatever saved them. Nothing is guessed that could be misread.

`read_table` gives a `DataTable`, whose `find`, `numbers` and `texts` take a column's name in any letter case.
"""

import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from simsize import limits
from simsize.errors import InputError, suggest
from simsize.files.text import decode, read_bytes

Mark = Literal[".", ","]
Cell = str | float  # only a spreadsheet's cells are numbers already
Row = tuple[int, Sequence[Cell]]  # with its line number

HEADER_WITHIN = 100  # lines

_DELIMITERS = (";", ",", "\t", "|", " ")  # the first also serves a table of one column
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|somme):?", re.IGNORECASE)
_MISSING = ("", ".", "._", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none")
_WORDS = {
    **dict.fromkeys(_MISSING, math.nan),
    **{f".{letter}": math.nan for letter in "abcdefghijklmnopqrstuvwxyz"},  # Stata's and SAS's other missings
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"), 0.0),
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
}
# ASCII, as East Asian keyboards type it.
_WIDE = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", **_WIDE})
_LONGEST = 400  # R can print the smallest float without an exponent


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<group>[{other} '])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?[0-9])(?P<whole>{grouped}|[0-9]*)(?:[{mark}](?P<fraction>[0-9]*))?"
        r"(?P<exponent>e[-+]?[0-9]{1,4})? ?(?P<percent>%?)"
    )


_PATTERNS: dict[Mark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _tidied(cell: str) -> str:
    return cell.translate(_TIDY).strip().lower()


def _readings(cell: str) -> dict[Mark, float]:
    """A cell's value under each decimal mark that can read it. NaN is a missing value."""
    text = _tidied(cell).removeprefix("'")
    if text.startswith('="') and text.endswith('"'):  # how a spreadsheet is told to keep text
        text = text[2:-1]
    if text in _WORDS:
        return dict.fromkeys(_PATTERNS, _WORDS[text])
    found = {}
    for mark, pattern in _PATTERNS.items():
        if len(text) <= _LONGEST and (match := pattern.fullmatch(text)):
            whole = match["whole"].replace(match["group"] or " ", "")
            plain = f"{match['sign']}{whole}.{match['fraction'] or 0}{match['exponent'] or ''}"
            found[mark] = float(Decimal(plain) / 100) if match["percent"] else float(plain)
    return found


def name_key(name: str) -> str:
    """A column's name without the case and punctuation that programs change."""
    return re.sub(r"[\s._-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _cell_text(cell: Cell) -> str:
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _likeness_of(cells: Sequence[Cell], keys: dict[str, str]) -> tuple[int, bool]:
    """How much a row looks like the header: the names that it has, and whether it is free of numbers."""
    texts = [text for cell in cells[: limits.TABLE_COLUMNS] if (text := _cell_text(cell))]
    found = len(keys.keys() & map(name_key, texts)) if keys else len(texts)
    return found, found > 0 and not any(text[-1].isdigit() and _readings(text) for text in texts)


def _no_header(source: str, keys: dict[str, str], empty: bool) -> InputError:
    wanted = f" such as {', '.join(list(keys.values())[:8])}" if keys else ""
    problem = "is empty" if empty else f"has no header in its first {HEADER_WITHIN} lines"
    return InputError(f"{source} {problem}. It should start with a line of column names{wanted}.")


def _text_rows(text: str, keys: dict[str, str], source: str) -> tuple[str, Iterator[Row]]:
    """The delimiter, and the rows from the header on."""
    text = text.rstrip("\n")
    limits.at_most(text.count("\n") - HEADER_WITHIN, limits.TABLE_ROWS, f"Rows in {source}")
    lines = text.split("\n")
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    delimiters = (declared[1],) if declared and declared[1] != '"' else _DELIMITERS

    def rank(place: tuple[int, str]) -> tuple[int, bool, bool]:
        line, delimiter = place
        found, wordy = _likeness_of(_split(lines[line], delimiter), keys)
        return found if keys or delimiter != " " else 0, delimiter != " ", wordy

    starts = range(bool(declared), min(len(lines), HEADER_WITHIN))
    best = max(itertools.product(starts, delimiters), key=rank, default=None)
    if best is None or not rank(best)[0]:
        raise _no_header(source, keys, not text.strip())
    start, delimiter = best
    limits.at_most(text.count(delimiter), limits.TABLE_CELLS, f"Cells in {source}")
    if _has_row_names(lines[start : start + HEADER_WITHIN], delimiter):
        lines[start] = f'""{delimiter}{lines[start]}'
    return delimiter, _parse(lines, start, delimiter, source)


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _has_row_names(lines: Sequence[str], delimiter: str) -> bool:
    """Whether R's write.table wrote these lines, with row numbers in quotes that the header leaves out."""
    width = len(_split(lines[0], delimiter))
    numbered = (re.match(r'"[0-9]+"', row) and len(_split(row, delimiter)) == width + 1 for row in lines[1:])
    return len(lines) > 1 and lines[0].startswith('"') and all(numbered)


def _parse(lines: Sequence[str], start: int, delimiter: str, source: str) -> Iterator[Row]:
    ended = (f"{line.strip(' ')}\n" for line in itertools.islice(lines, start, None))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}, cannot be read ({error}). Check its quotes.") from None


def _workbook_rows(data: bytes, keys: dict[str, str], sheet: str | None, source: str) -> Iterator[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # it reads no more than each entry declares
            size = sum(entry.file_size for entry in archive.infolist())
        limits.at_most(size, limits.TABLE_BYTES, f"Bytes in {source}, unpacked")
        with warnings.catch_warnings(action="ignore"):  # openpyxl's, about styles and extensions
            return iter(_read_workbook(data, keys, sheet, source))
    except InputError:
        raise
    except Exception as error:  # a damaged file raises whatever the part that met the damage does
        problem = f"is not a readable .xlsx file ({type(error).__name__}: {str(error)[:100]})"
        raise InputError(f"{source} {problem}. Save it again, or as CSV.") from None


def _read_workbook(data: bytes, keys: dict[str, str], sheet: str | None, source: str) -> list[Row]:
    import openpyxl

    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        sheet, start = _choose_sheet(book, keys, sheet, source)
        rows = [row for row in _sheet_rows(book[sheet], source) if row[0] >= start]
    width = max(len(cells) for _, cells in rows)
    limits.at_most(width * len(rows), limits.TABLE_CELLS, f"Cells in {source}")
    table = {line: [*cells, *[""] * (width - len(cells))] for line, cells in rows}
    if any("" in cells for cells in table.values()):
        # A formula that no spreadsheet has calculated has no value, and must not pass for a missing one.
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as book:
            for line, formulas in _sheet_rows(book[sheet], source):
                for position, (cell, formula) in enumerate(zip(table.get(line, []), formulas, strict=False)):
                    if cell == "" and '""' not in str(formula):
                        table[line][position] = formula
    return list(table.items())


def _choose_sheet(book: Any, keys: dict[str, str], name: str | None, source: str) -> tuple[str, int]:
    """The worksheet that has the table, and its header's row."""
    titles = [sheet.title for sheet in book.worksheets]
    if name is not None and name not in titles:
        raise InputError(f"{source} has no sheet '{name}'. {suggest(name, titles)}")
    best = {}
    for title in titles if name is None else [name]:
        rows = itertools.islice(_sheet_rows(book[title], source), HEADER_WITHIN)
        ranks = [(_likeness_of(cells, keys), -line) for line, cells in rows]
        best[title] = max(ranks, default=((0, False), 0))
    most = max((likeness for likeness, _ in best.values()), default=(0, False))
    if not most[0]:
        raise _no_header(source, keys, not any(line for _, line in best.values()))
    chosen = [title for title, (likeness, _) in best.items() if likeness == most]
    if len(chosen) > 1:
        raise InputError(f"{source} has such a table on several sheets: {', '.join(chosen)}. Name one.")
    return chosen[0], -best[chosen[0]][1]


def _sheet_rows(sheet: Any, source: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a size that cuts the table short
    cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        limits.at_most(line, limits.TABLE_ROWS, f"Rows in {source}")
        limits.at_most(cells, limits.TABLE_CELLS, f"Cells in {source}")
        if values:
            yield line, [_cell(value) for value in values]


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value))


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
        alike = [header for header in self.names if name_key(header) == name_key(name)]
        found = [header for header in alike if header == name] or alike
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named '{name}'. Keep one.")
        return found[0] if found else None

    def header(self, name: str) -> str:
        """As `find`, for a column that must be there."""
        if header := self.find(name):
            return header
        raise InputError(f"{self.source} has no column '{name}'. {suggest(name, self.names)}")

    def only(self, kept: Sequence[bool]) -> "DataTable":
        """The table with some of its rows."""
        columns = tuple(list(itertools.compress(column, kept)) for column in self.columns)
        return replace(self, columns=columns, lines=list(itertools.compress(self.lines, kept)))

    def texts(self, name: str) -> list[str]:
        return [_cell_text(cell) for cell in self._column(name)]

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column's numbers, with NaN where one is missing and 1 or 0 for yes or no. Shape (rows,)."""
        column = self._column(name)
        if self._usual_mark == "." and (plain := _plain_numbers(column)) is not None:
            return plain
        found = {cell: _readings(cell) for cell in dict.fromkeys(column) if isinstance(cell, str)}
        shown = {next(iter(marks)) for marks in found.values() if len(marks) == 1}
        values: dict[Cell, float] = {}
        for cell, marks in found.items():
            mark = self.decimal or self._mark_in(cell, marks, shown)
            if mark is None or mark not in marks:
                raise InputError(f"{self._place(name, cell)}: {self._complaint(cell, marks)}")
            values[cell] = marks[mark]
        numbers = np.array([values.get(cell, cell) for cell in column], dtype=float)
        word = next((cell for cell in found if _WORDS.get(_tidied(cell)) in (0, 1)), None)
        if word and not np.all((numbers == 0) | (numbers == 1) | np.isnan(numbers)):
            raise InputError(
                f"{self._place(name, word)}: '{word.strip()}' is a yes or no among other numbers. "
                "Write a number, or NA if it is missing."
            )
        return numbers

    def _place(self, name: str, cell: str) -> str:
        return f"{self.source}, line {self.lines[self._column(name).index(cell)]}, column '{name}'"

    def _column(self, name: str) -> Sequence[Cell]:
        return self.columns[self.names.index(self.header(name))]

    def _mark_in(self, cell: str, marks: dict[Mark, float], shown: set[Mark]) -> Mark | None:
        """A cell's decimal mark. For one such as 1,234 it follows from those that the rest of its column shows.

        A thousands separator is never inferred, since files that were typed or pasted together mix habits.
        """
        if len(marks) < 2 or marks["."] == marks[","] or math.isnan(marks["."]):
            return next(iter(marks), None)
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
        return any(isinstance(cell, str) and mark in cell and [*_readings(cell)] == [mark] for cell in cells)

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


def _plain_numbers(column: Sequence[Cell]) -> NDArray[np.float64] | None:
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
        delimiter, rows = "", _workbook_rows(data, keys, sheet, source)
    else:
        delimiter, rows = _text_rows(decode(data, source), keys, source)
    return DataTable(source, *_columns(rows, source), decimal, delimiter)


def _columns(rows: Iterator[Row], source: str) -> tuple[tuple[str, ...], tuple[list[Cell], ...], list[int]]:
    """The named columns under the first row. One without a name, such as R's row names, is left out."""
    first = next(rows)[1]
    header = [_cell_text(cell) for cell in first]
    columns: dict[int, list[Cell]] = {position: [] for position, name in enumerate(header) if name}
    limits.at_most(len(columns), limits.TABLE_COLUMNS, f"Columns in {source}")
    width, lines = max(columns, default=-1) + 1, []
    most = min(limits.TABLE_ROWS, limits.TABLE_CELLS // max(width, 1))
    counted = f"Rows of {width} columns in {source}"
    for line, cells in rows:
        if not any(map(_cell_text, cells)) or cells == first:  # files that were joined repeat the header
            continue
        if len(cells) < width or any(map(_cell_text, cells[len(header) :])):
            raise InputError(
                f"{source}, line {line}, has {len(cells)} value{'s' * (len(cells) > 1)}, but the header has "
                f"{width}. Remove notes under the table, and quote any value that contains the separator."
            )
        lines.append(line)
        limits.at_most(len(lines), most, counted)
        for position, column in columns.items():
            column.append(cells[position])
    # A last row that sums the others would pass for data wherever its label's column is not read.
    for column in columns.values() if len(lines) > 1 else ():
        if _TOTAL.fullmatch(_cell_text(column[-1])) and column.count(column[-1]) == 1:
            raise InputError(f"{source}, line {lines[-1]}, looks like a total of the rows above. Remove it.")
    return tuple(header[position] for position in columns), tuple(columns.values()), lines
