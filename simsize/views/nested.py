"""Nested records, as the API returns them and `--format json` prints them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from simsize.errors import InputError
from simsize.question.values import as_stored
from simsize.views.blocks import Table, as_notebook, note
from simsize.views.text import flatten

if TYPE_CHECKING:
    import pandas as pd


class Record(dict[str, Any]):
    """A dictionary of JSON values whose keys can also be read as attributes.

    Args:
        values, fields: As for `dict`. They are copied as JSON's types, and nested dictionaries become records too.

    Example:
        >>> entry = simsize.Record({"design": {"n": 50}})
        >>> entry.design.n == entry["design"]["n"]
        True
    """

    def __init__(self, values: Mapping[str, Any] | Iterable[tuple[str, Any]] = (), /, **fields: Any) -> None:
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

    def __init__(self, rows: Iterable[Mapping[str, Any]] = ()) -> None:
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
