"""The rows of a table in an .xlsx file."""

import io
import itertools
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from simsize.spec import limits
from simsize.spec.errors import InputError, suggest
from simsize.spec.tables.cells import HEADER_WITHIN, Cell, Row, likeness_of, no_header


def workbook_rows(data: bytes, keys: dict[str, str], sheet: str | None, source: str) -> Iterator[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # it reads no more than each entry declares
            size = sum(entry.file_size for entry in archive.infolist())
        limits.at_most(size, limits.TABLE_BYTES, f"Bytes in {source}, unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl's, about styles and extensions
            return iter(_read_workbook(data, keys, sheet, source))
    except InputError:
        raise
    except Exception as error:  # a damaged file raises whatever the part that met the damage does
        cause = f"{type(error).__name__}: {str(error)[:100]}"
        raise InputError(
            f"{source} is not a readable .xlsx file ({cause}). Save it again, or as CSV."
        ) from None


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
        best[title] = max(
            ((likeness_of(cells, keys), -line) for line, cells in rows), default=((0, False), 0)
        )
    most = max((likeness for likeness, _ in best.values()), default=(0, False))
    if not most[0]:
        raise no_header(source, keys, not any(line for _, line in best.values()))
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
