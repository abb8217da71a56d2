"""The rows of a table in a text file, whatever separates its values."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from simsize.spec import limits
from simsize.spec.errors import InputError
from simsize.spec.tables.cells import HEADER_WITHIN, Row, likeness_of, no_header

_DELIMITERS = (";", ",", "\t", "|", " ")  # the first also serves a table of one column


def text_rows(text: str, keys: dict[str, str], source: str) -> tuple[str, Iterator[Row]]:
    """The delimiter, and the rows from the header on."""
    text = text.rstrip("\n")
    limits.at_most(text.count("\n") - HEADER_WITHIN, limits.TABLE_ROWS, f"Rows in {source}")
    lines = text.split("\n")
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    delimiters = (declared[1],) if declared and declared[1] != '"' else _DELIMITERS

    def rank(place: tuple[int, str]) -> tuple[int, bool, bool]:
        line, delimiter = place
        found, wordy = likeness_of(_split(lines[line], delimiter), keys)
        return found if keys or delimiter != " " else 0, delimiter != " ", wordy

    starts = range(bool(declared), min(len(lines), HEADER_WITHIN))
    best = max(itertools.product(starts, delimiters), key=rank, default=None)
    if best is None or not rank(best)[0]:
        raise no_header(source, keys, not text.strip())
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
    return (
        len(lines) > 1
        and lines[0].startswith('"')
        and all(
            re.match(r'"[0-9]+"', line) and len(_split(line, delimiter)) == width + 1 for line in lines[1:]
        )
    )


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
