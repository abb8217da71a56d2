"""What results are made of: nested records, cautions and what they mean for the confidence, and tables of estimates.

Only `answers/assessor.py` makes an assessed result, and only that can be viewed. So no output can leave a caution out.
"""

import math
import re
import statistics
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from simsize.errors import InputError, inputs_text
from simsize.question.values import as_stored
from simsize.views.blocks import Aligned, Paragraph, Table, View, as_notebook, as_text, fact, note
from simsize.views.phrases import percent
from simsize.views.text import counted, csv_text, decimals_for, flatten, interval_text, one_line, share_text

if TYPE_CHECKING:
    import pandas as pd

Json = Mapping[str, Any]
Entry = TypeVar("Entry")
_MOST_MESSAGES = 5
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
# These do not bear on a chosen design, which had a test of its own.
ABOUT_THE_SEARCH = ("refuted", "poor-fit")
_WITHDRAWING = (
    *ABOUT_THE_SEARCH,
    "heavy-tail",
    "set-aside",
    "choice-lapsed",
    "overridden",
    "fixed-seed",
    "seed-suspected",
    "no-design",
    "input-unused",
    "shared-file",
    "simulator-changed",
)


def withdraws_promise(codes: Iterable[str]) -> bool:
    """Whether cautions with these codes mean that the stated confidence cannot be claimed."""
    return any(code in _WITHDRAWING for code in codes)


def codes_of(cautions: Iterable[Json]) -> list[str]:
    return list(dict.fromkeys(caution["code"] for caution in cautions))


def about_the_choice(codes: Iterable[str]) -> list[str]:
    """Those of an answer's cautions that bear on its chosen design."""
    return [code for code in codes if code not in ABOUT_THE_SEARCH]


def doubts_the_choice(codes: Iterable[str]) -> bool:
    return withdraws_promise(about_the_choice(codes))


def status_text(status: str, codes: Iterable[str]) -> str:
    return f"{status}, but in doubt" if withdraws_promise(codes) else status


def promise(
    guarantee: str, confidence: float, codes: Iterable[str], designs: int, noun: str = "constraint"
) -> str:
    """What the confidence means for an answer with so many designs, and cautions with these codes."""
    level = percent(confidence)
    if withdraws_promise(codes):
        return f"The {level} confidence cannot be claimed for this answer: see the cautions."
    if guarantee == "set":
        these = "this design meets" if designs == 1 else "all of these designs meet"
        return f"With {level} confidence, {these} every {noun}."
    if guarantee == "pointwise":
        return (
            f"The {level} confidence holds for one design and one {noun} at a time, not for the set. A search "
            "favours lucky designs, so the chance that one falls short is greater than that suggests."
        )
    return "This is a point estimate: it is about as likely to miss the target as to meet it."


class Record(dict[str, Any]):
    """A dictionary of JSON values whose keys can also be read as attributes.

    Args:
        values, fields: As for `dict`. They are copied as JSON's types, and nested dictionaries become records too.

    Example:
        >>> entry = simsize.Record({"design": {"n": 50}})
        >>> entry.design.n == entry["design"]["n"]
        True
    """

    def __init__(self, values: Json | Iterable[tuple[str, Any]] = (), /, **fields: Any) -> None:
        super().__init__({str(key): _wrapped(value) for key, value in dict(values, **fields).items()})

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"no field '{name}'; there are: {', '.join(self)}") from None


class Records(list[Record]):
    """A list of records that is also a table.

    Args:
        rows: Each becomes a `Record`.

    Example:
        >>> simsize.Records([{"n": 50}, {"n": 60}])[1].n
        60
    """

    def __init__(self, rows: Iterable[Json] = ()) -> None:
        super().__init__(map(Record, rows))

    def flat(self) -> list[dict[str, Any]]:
        """Flatten the records to the rows of a table, as in a CSV export.

        Returns:
            Rows that all have the same columns, none of them nested.

        Example:
            >>> rows = simsize.Records([{"design": {"n": 50}, "power": {"estimate": 0.8, "low": 0.7}}])
            >>> rows.flat()
            [{'n': 50, 'power': 0.8, 'power_low': 0.7}]
        """
        return flatten(self)

    def to_pandas(self) -> "pd.DataFrame":
        """Convert the records to a data frame.

        Returns:
            The rows of `flat()`.

        Raises:
            InputError: If pandas is not installed.

        Example:
            >>> rows = simsize.Records([{"design": {"n": 50}, "power": {"estimate": 0.8, "low": 0.7}}])
            >>> list(rows.to_pandas().columns)
            ['n', 'power', 'power_low']
        """
        try:
            import pandas as pd
        except ImportError:
            raise InputError("to_pandas needs pandas. Install it, or use .flat() for plain rows.") from None
        return pd.DataFrame(self.flat())

    def _repr_html_(self) -> str:
        return as_notebook([Table.of(self.flat(), "Records") if self else note("No rows.")])


def _wrapped(value: Any) -> Any:
    if isinstance(value, Mapping):
        return Record(value)
    if isinstance(value, list | tuple) and value and all(isinstance(item, Mapping) for item in value):
        return Records(value)
    return as_stored(value)


class Assessed(ABC):
    """A result with its cautions. It prints as its view, in a terminal and in a notebook."""

    @abstractmethod
    def view(self, everything: bool = False) -> View:
        """Word the result. A long table is shortened, unless `everything` is asked for."""

    @abstractmethod
    def rows(self) -> list[dict[str, Any]]:
        """The records of the CSV, each with the codes of its cautions."""

    def _header(self) -> Sequence[str]:
        """The columns of a CSV that has no row."""
        return ("cautions",)

    def csv(self) -> str:
        """Write the result's rows as CSV.

        Returns:
            What the command prints with `--format csv`. It has a header even if it has no row.

        Example:
            >>> text = study.results().csv()
        """
        return csv_text(self.rows(), self._header())

    def __repr__(self) -> str:
        return as_text(self.view())

    def _repr_html_(self) -> str:
        return as_notebook(self.view(everything=True))


def tested_lines(constraints: Json, say: Callable[[Json], str] = inputs_text) -> list[str]:
    """For each of a check's constraints on a scenario with several values, those at which it was tested."""
    return [
        f"{name} was tested at {'; '.join(map(say, entry['tested']))}. The verdict covers only those values."
        for name, entry in constraints.items()
        if entry.get("tested")
    ]


def remarks_in(*groups: Json) -> list[str]:
    """What estimates say about their own limits, each sentence once."""
    entries = (entry for group in groups for entry in group.values())
    return list(dict.fromkeys(entry["caution"] for entry in entries if "caution" in entry))


def alike_together(messages: Iterable[Json]) -> list[Json]:
    """Messages that differ only in their numbers are counted as one, in the words of the commonest."""
    groups: dict[tuple[str, str], list[Json]] = {}
    for message in messages:
        groups.setdefault((message["kind"], _NUMBER.sub("0", message["message"])), []).append(message)
    merged: list[Json] = []
    for first, *others in groups.values():
        text = f"{first['message'].strip()} (and the same with other numbers)" if others else first["message"]
        merged.append({**first, "message": text, "count": sum(one["count"] for one in (first, *others))})
    return merged


def message_notes(messages: Sequence[Json]) -> list[Paragraph]:
    """The simulator's commonest failures and warnings."""
    messages = alike_together(messages)
    lines = [
        f"{counted(message['count'], message['kind'])}: {one_line(message['message'])[:240]}"
        for message in messages[:_MOST_MESSAGES]
    ]
    if len(messages) > _MOST_MESSAGES:
        lines.append(f"and {len(messages) - _MOST_MESSAGES} more messages, which --format json lists")
    return [fact(line, "message") for line in lines]


def estimates_table(entries: Sequence[Json], name: str) -> Table:
    """Of nested records. An estimate and its interval share a cell, and a column has one number of decimals."""
    decimals: dict[str, list[int]] = defaultdict(list)
    for entry in entries:
        for group in filter(lambda value: isinstance(value, Mapping), entry.values()):
            for key, interval in group.items():
                if _is_interval(interval):
                    decimals[key].append(decimals_for(interval))

    def shown(key: str, value: Any) -> Any:
        if key in decimals and _is_interval(value):
            text = interval_text(value, statistics.median_high(decimals[key]))
            text += f" at {inputs_text(value['worst_at'])}" if value.get("worst_at") else ""
            return f"{text} {value.get('verdict', '')}".strip()
        return {part: shown(part, value[part]) for part in value} if isinstance(value, Mapping) else value

    rows = []
    for entry in entries:
        row = {key: shown(key, value) for key, value in entry.items() if key != "simulated"}
        row["objectives"] = {**row.get("objectives", {}), **row.pop("intervals", {})}
        row["design"] = _in_full(row.get("design", {}))
        if share := row.pop("failure_share", None):
            row["failures"] = share_text(share)
        rows.append(row)
    return Table.of(flatten(rows), name)


def _is_interval(value: Any) -> bool:
    return isinstance(value, Mapping) and {"estimate", "low", "high"} <= value.keys()


class _Exact(float):
    """A design's value, which is shown in full, since it will be typed."""

    def __format__(self, spec: str) -> str:
        return super().__format__(".8g")


def _in_full(values: Json) -> dict[str, Any]:
    return {name: _Exact(value) if isinstance(value, float) else value for name, value in values.items()}


def selection(entries: Sequence[Entry], most: int | None) -> list[Entry]:
    """Entries evenly spread along the list, with both its ends."""
    if most is None or len(entries) <= most:
        return list(entries)
    return [entries[round(step * (len(entries) - 1) / (most - 1))] for step in range(most)]


# A table of operating characteristics, as rows to read and as tidy rows to analyse.
# A *cell* is JSON: a `design`, its `assumptions`, its `replicates`, and under `constraints` each quantity's estimate.

KEY = "Monte Carlo standard errors are in brackets."
_NAME = "Operating characteristics"


def inputs_of(cells: Sequence[Json]) -> list[dict[str, Any]]:
    """Each cell's design and assumptions, without the values that all cells share, unless that is all of them."""
    rows = flatten({"design": cell["design"], "assumptions": cell.get("assumptions", {})} for cell in cells)
    varying = [name for name in rows[0] if any(row[name] != rows[0][name] for row in rows)] if rows else []
    return [{name: row[name] for name in varying or row} for row in rows]


def quantities_in(cells: Sequence[Json]) -> list[str]:
    return list(dict.fromkeys(name for cell in cells for name in cell["constraints"]))


def readable(cells: Sequence[Json]) -> Table:
    """A row for each cell, with entries such as `0.812 (0.004)`."""
    if not (keys := list(map(_in_full, inputs_of(cells)))):
        return Table.of([], _NAME)
    columns: dict[str, list[Any]] = {}
    for name in quantities_in(cells):
        heading = f"estimate.{name}" if name in (*keys[0], "replicates", "finished") else name
        columns[heading] = _column([cell["constraints"].get(name) for cell in cells])
    if len({cell["replicates"] for cell in cells}) > 1 or not columns:
        columns["replicates"] = [cell["replicates"] for cell in cells]
    if len({cell.get("converged") for cell in cells}) > 1:
        columns["finished"] = [cell["converged"] for cell in cells]
    rows = [row | {name: column[i] for name, column in columns.items()} for i, row in enumerate(keys)]
    return Table.of(rows, _NAME, keys=len(keys[0]))


def _column(entries: Sequence[Json | None]) -> list[str]:
    """One number of decimals, at which a usual error has one or two digits and few errors round to 0."""
    known = {row: entry for row, entry in enumerate(entries) if entry and entry["estimate"] is not None}
    shape = ".6g"
    if errors := [entry["se"] for entry in known.values() if entry.get("se")]:
        usual = -math.floor(math.log10(statistics.median_low(errors) / 3))
        decimals = max(0, usual + (min(errors) < 0.5 * 10.0**-usual))
        shape = ".3g" if decimals > 9 else f"z.{decimals}f"
    widest = max((len(format(entry["estimate"], shape)) for entry in known.values()), default=0)
    column = ["-"] * len(entries)
    for row, entry in known.items():
        error = "?" if entry.get("se") is None else format(entry["se"], shape)
        column[row] = Aligned(f"{format(entry['estimate'], shape).rjust(widest)} ({error})")
    return column


def tidy(cells: Sequence[Json], counts: Sequence[Json] = ()) -> list[dict[str, Any]]:
    """A row for each cell and quantity. `counts` has the replicates behind each, where they are known by quantity."""
    counts = counts or [dict.fromkeys(cell["constraints"], cell["replicates"]) for cell in cells]
    return [
        {"design": cell["design"], "assumptions": cell.get("assumptions", {}), "quantity": name}
        | {field: cell["constraints"].get(name, {}).get(field) for field in ("estimate", "se", "low", "high")}
        | {"replicates": count}
        for cell, behind in zip(cells, counts, strict=False)
        for name, count in behind.items()
    ]
