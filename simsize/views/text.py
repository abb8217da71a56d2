"""Values as text, for people and for spreadsheets, and nested records as flat rows."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

Json = Mapping[str, Any]
Path = tuple[str, ...]
# In a flat table these only group other columns, and these are a quantity's own value.
_GROUPS = ("design", "objectives", "constraints", "intervals", "outcomes", "quantities", "assumptions")
_CENTRES = ("estimate", "mean")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey, or that XML and UTF-8 cannot hold."""
    return _CONTROL.sub("\ufffd", text.replace("\r\n", "\n"))


def one_line(text: str) -> str:
    return " ".join(text.split())


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 1e5 <= abs(value) < 1e15:
        return f"{value:.0f}"
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) >= 1 else f"{value:.4g}"
    if isinstance(value, list):
        return "; ".join(map(cell_text, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={cell_text(item)}" for name, item in value.items())
    return str(value)


def decimals_for(interval: Json) -> int:
    """As many as an interval's width calls for, and at least three for a probability."""
    low, high = interval["low"], interval["high"]
    if low is None or high is None or not high > low:
        return 3
    return max(1 - math.floor(math.log10(2 * (high - low))), 3 if max(abs(low), abs(high)) <= 1 else 0)


def interval_text(interval: Json, decimals: int | None = None) -> str:
    """As in `0.911 (0.903 to 0.918)`."""
    estimate, low, high = interval["estimate"], interval["low"], interval["high"]
    if estimate is None or low is None or high is None:
        return cell_text(estimate)
    decimals = decimals_for(interval) if decimals is None else decimals
    shape = ".4g" if decimals > 9 else f".{decimals}f"
    return f"{estimate:{shape}} ({low:{shape}} to {high:{shape}})"


def share_text(share: float) -> str:
    """A percentage that is never rounded to nothing."""
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def break_value(value: float) -> str:
    """Where a curve crosses a threshold, which is known only roughly."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def minute_text(moment: str) -> str:
    return moment[:16].replace("T", " ")


def file_stem(*parts: object) -> str:
    """A study's name may hold anything, and must not lead out of a folder."""
    stem = "-".join(str(part)[:50] for part in parts if part)
    return re.sub(r"[^\w-]+", "-", stem).strip("-") or "study"


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.1f} {unit}"
    if 0 < seconds < 0.1:
        return f"{1000 * seconds:.2g} ms"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _leaves(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, (*path, key))
    else:
        yield path, value


def _short_name(path: Path) -> str:
    if len(path) > 1 and path[0] in _GROUPS:
        path = path[1:]
    return "_".join(path[:-1] if len(path) > 1 and path[-1] in _CENTRES else path)


def flatten(rows: Iterable[Json]) -> list[dict[str, Any]]:
    """Columns that would share a name are merged if they agree, and otherwise get their full names."""
    leaves = [dict(_leaves(row, ())) for row in rows]
    paths = dict.fromkeys(path for row in leaves for path in row)
    columns: dict[Path, str] = {}
    owners: dict[str, Path] = {path[0]: path for path in paths if len(path) == 1}
    for path in paths:
        name = _short_name(path)
        owner = owners.setdefault(name, path)
        if owner == path:
            columns[path] = name
        elif any(row.get(owner) != row.get(path) for row in leaves):
            columns[path] = ".".join(path)
    return [{name: row.get(path) for path, name in columns.items()} for row in leaves]


def _csv_cell(value: Any) -> Any:
    """A string that a spreadsheet would run as a formula gets an apostrophe first. Numbers stay numbers."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, list | Mapping):
        texts = isinstance(value, list) and all(isinstance(item, str) for item in value)
        value = "; ".join(value) if texts else json.dumps(value, ensure_ascii=False)
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_text(records: Iterable[Json], columns: Iterable[str] = ()) -> str:
    """Nested records as CSV. Without any, it has only the header `columns`."""
    rows = flatten(records)
    header = list(rows[0] if rows else columns)
    return "".join(map(csv_line, [header, *(row.values() for row in rows)])) if header else ""


def csv_line(values: Iterable[Any]) -> str:
    """One row, with its newline."""
    cells, line = list(map(_csv_cell, values)), io.StringIO()
    # Strings are quoted where they hold a semicolon too, since that separates cells in much of the world.
    risky = any(isinstance(cell, str) and re.search(r"[;\t\r]", cell) for cell in cells)
    writer = csv.writer(line, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL)
    writer.writerow(cells)
    return line.getvalue()
