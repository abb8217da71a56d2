"""What every assessed result offers, and what its cautions mean for its confidence.

Only `study/assessor.py` makes these results, and only they can be viewed. So no output can leave a caution out.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simsize.report.cells import counted, csv_text
from simsize.report.view import Paragraph, View, as_notebook, as_text
from simsize.spec.errors import inputs_text

Json = Mapping[str, Any]
_MOST_MESSAGES = 5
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

        Returns
        -------
        str
            What the command prints with `--format csv`. It has a header even if it has no row.

        Examples
        --------
        >>> text = study.results().csv()
        """
        return csv_text(self.rows(), self._header())

    def __repr__(self) -> str:
        return as_text(self.view())

    def _repr_html_(self) -> str:
        return as_notebook(self.view(everything=True))


def tested_lines(tested: Mapping[str, Sequence[Json]]) -> list[str]:
    """For each constraint on a scenario with several values, those at which a check tested it."""
    return [
        f"{name} was tested at {'; '.join(map(inputs_text, values))}. The verdict covers only those values."
        for name, values in tested.items()
    ]


def tested_in(entries: Json) -> dict[str, Sequence[Json]]:
    """The values that a check tested, from the JSON of its constraints."""
    return {name: entry["tested"] for name, entry in entries.items() if entry.get("tested")}


def message_notes(messages: Sequence[Json]) -> list[Paragraph]:
    """The simulator's commonest failures and warnings."""
    lines = [
        f"{counted(message['count'], message['kind'])}: {' '.join(message['message'].split())[:200]}"
        for message in messages[:_MOST_MESSAGES]
    ]
    if len(messages) > _MOST_MESSAGES:
        lines.append(f"and {len(messages) - _MOST_MESSAGES} more messages, which --format json lists")
    return [Paragraph((line,), "message") for line in lines]
