"""A table of required sizes, as `sweep --vary` returns and prints it."""

import html
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from simsize.report import terminal
from simsize.report.cells import counted, printable
from simsize.report.records import Records, html_table

_FEW = 5  # designs shown for each cell
_NO_DESIGN = {
    "unreachable": "Unreachable: no design in the study's ranges will do. Widen them by revising the study.",
    "undecided": "Undecided: no design can be certified yet, nor can all be ruled out. Give more --replicates.",
}


class SizeTable(Records):
    """The rows of a table of required sizes, with what is said of the whole. It prints as a table.

    Attributes
    ----------
    confidence : float
        The chance that every design in the table meets every constraint, under its own row's assumptions.
    cautions : Records
        Reasons to doubt the table, each with a `code` and a `text`. If there are any, each row has them too.
    notes : list of str
        What the table assumes, and advice.
    messages : Records
        The simulator's distinct failures and warnings.
    replicates, simulated, failed : int
        All the replicates behind the table, those that were new for it, and those that failed.

    Examples
    --------
    >>> table = study.sweep(vary={"effect": [0.25, 0.3]})
    >>> table.confidence, table[0].assumptions
    (0.95, {'effect': 0.25})
    """

    def __init__(self, stored: Mapping[str, Any], cautions: Iterable[Mapping[str, Any]] = ()) -> None:
        self.cautions = Records([*cautions, *stored["cautions"]])
        super().__init__(
            {**row, "cautions": self.cautions} if self.cautions else row for row in stored["rows"]
        )
        self.study, self.revision, self.confidence = stored["study"], stored["revision"], stored["confidence"]
        self.replicates, self.simulated, self.failed = (
            stored[k] for k in ("replicates", "simulated", "failed")
        )
        self.messages = Records(stored["messages"])
        self.notes: list[str] = list(stored["notes"])

    def __repr__(self) -> str:
        return table_text(self)

    def _repr_html_(self) -> str:
        before, after = (
            map(html.escape, lines) for lines in (terminal.caution_lines(self.cautions), remarks(self))
        )
        return f"<p><b>{'<br>'.join(before)}</b></p>{html_table(shown_rows(self, None))}<p>{'<br>'.join(after)}</p>"


def shown_rows(table: SizeTable, most: int | None) -> list[dict[str, Any]]:
    """Flat rows, without the columns that say the same in every one."""
    cells = itertools.groupby(table, key=lambda row: (row["threshold"], row["assumptions"]))
    rows = [row for _, group in cells for row in terminal.selection(list(group), most)]
    hidden = {"constraint", "cautions"}
    hidden |= {"threshold"} if table[0]["threshold"] is None else set()
    hidden |= {"status"} if all(row["status"] == "solved" for row in table) else set()
    return terminal.with_intervals([{k: v for k, v in row.items() if k not in hidden} for row in rows])


def remarks(table: SizeTable) -> list[str]:
    """The promise, the evidence, and the notes."""
    level, statuses = f"{100 * table.confidence:g}%", {row["status"] for row in table}
    promise = (
        f"The {level} confidence cannot be claimed for this table: see above. "
        if terminal.withdraws_promise(caution["code"] for caution in table.cautions)
        else f"With {level} confidence, all of these designs meet every constraint, each under the assumptions "
        "of its own row. Limits in brackets are one-sided. "
    )
    new = f"{table.simulated:,} new" if table.simulated else "none new"
    evidence = f"From {counted(table.replicates, 'replicate')} ({new}); {table.failed:,} failed."
    return [
        promise * ("solved" in statuses) + f"{evidence} The study's own question and answer are unchanged.",
        *(text for status, text in _NO_DESIGN.items() if status in statuses),
        *table.notes,
        *terminal.message_lines(table.messages),
    ]


def table_text(table: SizeTable, everything: bool = False) -> str:
    """The table as a terminal shows it."""
    rows = shown_rows(table, None if everything else _FEW)
    more = [f"These are {len(rows)} of {len(table)} rows. For all of them: add --all."] * (
        len(rows) < len(table)
    )
    swept = f", at each threshold of {table[0]['constraint']}" * bool(table[0]["constraint"])
    blocks = [
        printable(f"{table.study} (revision {table.revision}): designs under other assumptions{swept}"),
        "\n".join(map(terminal.paragraph, terminal.caution_lines(table.cautions))),
        terminal.table_text(rows),
        "\n".join(map(terminal.paragraph, [*more, *remarks(table)])),
    ]
    return "\n\n".join(filter(None, blocks))
