"""A table's cells, as statistical programs, spreadsheets and people write them: numbers, and the header's names."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Literal

from simsize.spec import limits
from simsize.spec.errors import InputError

Mark = Literal[".", ","]
Cell = str | float  # only a spreadsheet's cells are numbers already
Row = tuple[int, Sequence[Cell]]  # with its line number

HEADER_WITHIN = 100  # lines

_MISSING = ("", ".", "._", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none")
_WORDS = {
    **dict.fromkeys(_MISSING, math.nan),
    **{f".{letter}": math.nan for letter in "abcdefghijklmnopqrstuvwxyz"},  # Stata's and SAS's other missings
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"), 0.0),
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
}
_TIDY: dict[int, str | int] = {}
_TIDY |= str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TIDY |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type ASCII
_LONGEST = 400  # R can print the smallest float without an exponent


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<group>[{other} '])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?[0-9])(?P<whole>{grouped}|[0-9]*)(?:[{mark}](?P<fraction>[0-9]*))?"
        r"(?P<exponent>e[-+]?[0-9]{1,4})? ?(?P<percent>%?)"
    )


_PATTERNS: dict[Mark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(cell: str) -> dict[Mark, float]:
    """A cell's value under each decimal mark that can read it. NaN is a missing value."""
    text = cell.translate(_TIDY).strip().lower().removeprefix("'")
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


def is_yes_or_no(cell: str) -> bool:
    return _WORDS.get(cell.translate(_TIDY).strip().lower()) in (0, 1)


def is_ambiguous(found: dict[Mark, float]) -> bool:
    """Whether the readings differ, as they do for 1,234."""
    return len(found) == 2 and found["."] != found[","] and not math.isnan(found["."])


def name_key(name: str) -> str:
    """A column's name without the case and punctuation that programs change."""
    return re.sub(r"[\s._-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def cell_text(cell: Cell) -> str:
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


def likeness_of(cells: Sequence[Cell], keys: dict[str, str]) -> tuple[int, bool]:
    """How much a row looks like the header: the names that it has, and whether it is free of numbers."""
    texts = [text for cell in cells[: limits.TABLE_COLUMNS] if (text := cell_text(cell))]
    found = len(keys.keys() & map(name_key, texts)) if keys else len(texts)
    return found, found > 0 and not any(text[-1].isdigit() and readings(text) for text in texts)


def no_header(source: str, keys: dict[str, str], empty: bool) -> InputError:
    wanted = f" such as {', '.join(list(keys.values())[:8])}" if keys else ""
    problem = "is empty" if empty else f"has no header in its first {HEADER_WITHIN} lines"
    return InputError(f"{source} {problem}. It should start with a line of column names{wanted}.")
