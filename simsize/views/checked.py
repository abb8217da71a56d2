"""The results of `verify`, `choose`, `sensitivity`, `sweep` and `predict`, and their wording."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from simsize.command_lines import command, design_text, once_recorded
from simsize.errors import inputs_text
from simsize.views import assessed
from simsize.views.answer import limits_of
from simsize.views.assessed import Assessed, Record, Records, codes_of, estimates_table, withdraws_promise
from simsize.views.blocks import Heading, Table, View, alerts, fact, note
from simsize.views.phrases import percent, settings_text
from simsize.views.text import Json, break_value, cell_text, counted

_FEW = 5  # designs shown for each cell
_NO_DESIGN = {
    "unreachable": "Unreachable: no design in the study's ranges will do. Widen them by revising the study.",
    "undecided": "Undecided: no design can be certified yet, nor can all be ruled out. Give more --replicates.",
}


class CheckResult(Assessed, Record):
    """The fields of `--format json`, with the `cautions` that bear on its fresh replicates."""

    @property
    def _doubted(self) -> bool:
        return withdraws_promise(codes_of(self.cautions))

    def _head(self, text: str, sound: bool = True) -> Heading:
        text = assessed.status_text(text, codes_of(self.cautions))
        return Heading(text, f"{self.study} (revision {self.revision})", sound=sound and not self._doubted)

    def _with_cautions(self, rows: Iterable[Json]) -> list[dict[str, Any]]:
        return [{**row, "cautions": "; ".join(codes_of(self.cautions))} for row in rows]

    def _choose(self, design: Json, *options: str | int) -> str:
        return command("choose", self.study, "--design", design_text(design), *options)

    def _remarks_on_limits(self, rows: Iterable[Json]) -> list[str]:
        parts = ("constraints", "quantities")
        remarks = assessed.remarks_in(*(row.get(part, {}) for row in rows for part in parts))
        if self._doubted:
            level = percent(self.confidence)
            remarks.append(f"The {level} confidence cannot be claimed: see the cautions above.")
        return remarks


def _rows_table(rows: Iterable[Json], name: str) -> Table:
    """A count of all the replicates behind a row is shown as the share that failed."""
    shown = []
    for row in rows:
        share = {"failure_share": row["failed"] / row["simulated"]} if row.get("simulated") else {}
        shown.append({**_without(row, {"warned"}), **share})
    return estimates_table(shown, name)


class Verification(CheckResult):
    """What `verify` found."""

    def rows(self) -> list[dict[str, Any]]:
        """The designs, or the cells if further quantities were estimated."""
        judged = {name for row in self.designs for name in (*row["constraints"], *row.get("quantities", ()))}
        further = set(assessed.quantities_in(self.cells)) - judged
        return self._with_cautions(self.cells if further else self.designs)

    def view(self, everything: bool = False) -> View:
        view: View = [self._head("verification"), *alerts(self.cautions)]
        origin = "Fresh replicates, apart from those of the answer."
        if not any("assumptions" in row for row in self.designs):  # an [estimate] has nothing to judge
            view.append(_rows_table(self.designs, "Verification"))
            origin = (
                "Fresh replicates, which had no part in choosing a design. Intervals are at "
                f"{percent(self.confidence)}, each on its own, and exact for a binary outcome."
            )
        if self.cells:
            counts = {cell["replicates"] for cell in self.cells}
            each = f", from {counted(min(counts), 'replicate')} in each scenario" if len(counts) == 1 else ""
            view.append(note(f"Operating characteristics{each}. {assessed.KEY}"))
            view.append(assessed.readable(self.cells))
        limits = self._remarks_on_limits((*self.designs, *self.cells))
        return [*view, *map(note, [origin, *self._values_tested(), *limits, *self._verdicts()])]

    def _values_tested(self) -> list[str]:
        tested = [(row["design"], assessed.tested_lines(row["constraints"])) for row in self.designs]
        remarks = [f"At {inputs_text(design)}, {line}" for design, lines in tested[:_FEW] for line in lines]
        if any(lines for _, lines in tested[_FEW:]):
            remarks.append("--format json lists the values that were tested at the other designs.")
        return remarks

    def _verdicts(self) -> list[str]:
        verdicts = [entry["verdict"] for row in self.designs for entry in row["constraints"].values()]
        remarks, total = [], len(verdicts)
        if count := verdicts.count("refuted"):
            remarks.append(f"Refuted: {count} of {total}. Such an interval lies wholly on the wrong side.")
        if count := verdicts.count("inconclusive"):
            remarks.append(
                f"Inconclusive: {count} of {total}. Such an interval holds its threshold, as is usual for a "
                "design with little to spare. More --replicates narrow it."
            )
        if count := sum(row.get("rule_met") is False for row in self.designs):
            remarks.append(
                f"The cap came before the rule was met at {counted(count, 'design')}. Raise --replicates."
            )
        if unproved := [row for row in self.designs if _is_unproved(row)]:
            choose = self._choose(unproved[0]["design"])
            remarks.append(f"`{choose}` goes on testing that design until the matter is decided.")
        return remarks


def _is_unproved(row: Json) -> bool:
    """Whether a search's design has a constraint that is not confirmed. A calibration has no objectives."""
    verdicts = {entry["verdict"] for entry in row["constraints"].values()}
    return bool(row["objectives"] and verdicts - {"confirmed"})


class SensitivityResult(CheckResult):
    """What `sensitivity` found."""

    def rows(self) -> list[dict[str, Any]]:
        return self._with_cautions(self.points)

    def view(self, everything: bool = False) -> View:
        points = self.points
        assumed = {name: value for name, value in self.assumed.items() if value is not None}
        remarks = [*map(_break_text, self.breaks), *self._unbroken()]
        remarks += dict.fromkeys(line for row in points for line in assessed.tested_lines(row["constraints"]))
        return [
            self._head(f"sensitivity at {inputs_text(self.design)}" if self.design else "sensitivity"),
            fact(f"assumed: {settings_text(assumed)}" if assumed else ""),
            *alerts(self.cautions),
            _rows_table(points, "Sensitivity"),
            *map(note, [*remarks, *self._remarks_on_limits(points)]),
        ]

    def _unbroken(self) -> list[str]:
        broken = {(entry["constraint"], entry["threshold"]) for entry in self.breaks}
        remarks = []
        for name in self.points[0]["constraints"]:
            if name in self.thresholds:
                remarks += [
                    f"{name} does not cross {level:g} among these values. Vary {next(iter(self.assumed))} further."
                    for level in self.thresholds[name]
                    if (name, level) not in broken
                ]
            elif name not in dict(broken):
                remarks.append(_unbroken_text(name, self.points))
        return remarks


def _break_text(crossing: Json) -> str:
    low, high = (cell_text(crossing[side]) for side in ("low", "high"))
    if low and high:
        sure = f"The verdicts show that the break lies between {low} and {high}."
    elif low or high:
        sure = f"The verdicts show that the break lies {f'above {low}' if low else f'below {high}'}."
    else:
        sure = "No value that was tried gave a clear verdict."
    given = f"With {settings_text(crossing['given'])}: " if crossing["given"] else ""
    name, side = crossing["constraint"], crossing["breaks"]
    where = f"{crossing['assumption']} = {break_value(crossing['value'])}"
    if crossing.get("threshold"):
        return f"{given}{name} is {crossing['threshold']:g} at about {where}, and breaks {side} that. {sure}"
    return f"{given}{name} breaks {side} about {where}. {sure}"


def _unbroken_text(name: str, points: Sequence[Json]) -> str:
    """A constraint without a break may hold everywhere, but it may also fail everywhere."""
    verdicts = Counter(point["constraints"][name]["verdict"] for point in points)
    if len(verdicts) == 1:
        return f"{name} is {next(iter(verdicts))} at every value."
    shares = " and ".join(f"{verdict} at {count}" for verdict, count in verdicts.most_common())
    return f"{name} is {shares} of the {len(points)} values."


def _attempt_row(attempt: Json) -> dict[str, Any]:
    """The simulated objectives take their own columns, and the described quantities follow the constraints."""
    described = limits_of(attempt["quantities"])
    intervals = {name: described.pop(name) for name in attempt["objectives"] if name in described}
    row = {key: attempt[key] for key in ("design", "objectives")}
    row |= {"constraints": limits_of(attempt["constraints"]), "intervals": intervals, "quantities": described}
    row |= {key: attempt[key] for key in ("replicates", "failed", "verdict")}
    return row | {"simulated": attempt["replicates"]}


class Choice(CheckResult):
    """What `choose` found. `chosen` says whether its design now stands as the chosen one."""

    def rows(self) -> list[dict[str, Any]]:
        last = self.attempts[-1]
        return self._with_cautions({**row, "chosen": self.chosen and row is last} for row in self.attempts)

    def view(self, everything: bool = False) -> View:
        remarks = [
            self._confirmation() if self.status == "confirmed" else self._shortfall(),
            *assessed.tested_lines(self.constraints),
            *assessed.remarks_in(self.quantities),
            f"{counted(self.replicates, 'fresh replicate')} of at most {self.most:,}, with no surrogate. "
            "The limits allow for every look at the data, and for every design tried in any call.",
        ]
        return [
            self._head(f"{self.status}, {inputs_text(self.design)}", self.status == "confirmed"),
            *alerts(self.cautions),
            _rows_table(map(_attempt_row, self.attempts), "Sequential tests"),
            *map(note, remarks),
        ]

    def _confirmation(self) -> str:
        design, level = inputs_text(self.design), percent(self.confidence)
        if self._doubted:
            return f"The test confirms {design}, but its {level} confidence cannot be claimed: see above."
        claim = f"{design} meets every constraint. It is recorded as the chosen design."
        if self.exact:
            return f"With {level} confidence, {claim}"
        return (
            f"With about {level} confidence, {claim} The level is approximate, since an outcome is not binary or "
            "a constraint is a function of means."
        )

    def _shortfall(self) -> str:
        design = inputs_text(self.design)
        missed = [name for name, entry in self.constraints.items() if entry["verdict"] == self.status]
        names = " and ".join(missed)
        verdict = f"{design} is too close to call on {names}."
        if self.status == "refuted":
            verdict = f"{design} misses {names}."
        elif self.settle_with:
            again = self._choose(self.design, "--replicates", self.settle_with)
            verdict += f" `{again}` would probably settle it, and goes on from these replicates."
        else:
            verdict += " Its estimate has nothing to spare, so more replicates are unlikely to confirm it."
        if self.safer:
            return f"{verdict} The nearest safer design is {inputs_text(self.safer)}: `{self._choose(self.safer)}`."
        return f"{verdict} No safer design in the ranges seems provable. Widen the ranges, or allow more --replicates."


class _AssessedRows(Assessed, Records):
    """A row has `cautions` if there are any."""

    def rows(self) -> list[dict[str, Any]]:
        return [{**row, "cautions": "; ".join(codes_of(row.get("cautions", ())))} for row in self]


class Predictions(_AssessedRows):
    """What a surrogate says of some designs."""

    def view(self, everything: bool = False) -> View:
        rows = [_without(row, {"cautions"}) for row in self]
        return [*alerts(self[0].get("cautions", ()) if self else ()), estimates_table(rows, "Predictions")]


class ThresholdSweep(_AssessedRows):
    """The designs at each threshold of a constraint, each with the cautions of its own answer."""

    def view(self, everything: bool = False) -> View:
        cautions = {caution["text"]: caution for row in self for caution in row.get("cautions", ())}
        hidden = {"constraint"} if cautions else {"constraint", "cautions"}
        shown = alerts({**caution, "text": once_recorded(text)} for text, caution in cautions.items())
        return [*shown, *_designs_view(self.rows(), everything, hidden, "Designs at each threshold")]


def some_of_each(rows: Sequence[Json]) -> list[Json]:
    """A few of the designs at each threshold and set of assumptions."""
    cells = itertools.groupby(rows, key=lambda row: (row["threshold"], row.get("assumptions")))
    return [row for _, cell in cells for row in assessed.selection(list(cell), _FEW)]


def _designs_view(rows: Sequence[Json], everything: bool, hidden: set[str], name: str) -> View:
    shown = [_without(row, hidden) for row in (rows if everything else some_of_each(rows))]
    view: View = [estimates_table(shown, name)]
    if len(shown) < len(rows):
        view.append(note(f"These are {len(shown)} of {len(rows)} rows. For all of them: add --all."))
    return view


def _without(row: Json, hidden: set[str]) -> Json:
    return {key: value for key, value in row.items() if key not in hidden}


class SizeTable(_AssessedRows):
    """The rows of a table of required sizes, with what is said of the whole. It prints as a table.

    Attributes:
        confidence: The chance that every design in the table meets every constraint, under its own row's
            assumptions.
        cautions: Reasons to doubt the table, each with a `code` and a `text`. If there are any, each row has them
            too.
        notes: What the table assumes, and advice.
        messages: The simulator's distinct failures and warnings.
        replicates, simulated, failed: All the replicates behind the table, those that were new for it, and those
            that failed. A table that is read from the record has None for `simulated`.

    Example:
        >>> table = study.sweep(vary={"effect": [0.25, 0.3]})
        >>> table.confidence, table[0].assumptions
        (0.95, {'effect': 0.25})
    """

    def __init__(self, stored: Json, cautions: Iterable[Json]) -> None:
        self.cautions = Records(cautions)
        rows = ({**row, "cautions": self.cautions} if self.cautions else row for row in stored["rows"])
        Records.__init__(self, rows)
        self.study, self.revision, self.confidence = stored["study"], stored["revision"], stored["confidence"]
        self.replicates, self.failed = stored["replicates"], stored["failed"]
        self.simulated: int | None = stored["simulated"]
        self.messages = Records(stored["messages"])
        self.notes: list[str] = list(stored["notes"])

    def view(self, everything: bool = False) -> View:
        statuses = {row["status"] for row in self}
        title, hidden = "designs under other assumptions", {"constraint", "cautions"}
        if swept := self[0]["constraint"]:
            title += f", at each threshold of {swept}"
        else:
            hidden.add("threshold")
        if statuses == {"solved"}:
            hidden.add("status")
        claim = f"{self.promise()} Limits in brackets are one-sided. " if "solved" in statuses else ""
        reasons = [text for status, text in _NO_DESIGN.items() if status in statuses]
        return [
            Heading(title, f"{self.study} (revision {self.revision})"),
            *alerts(self.cautions),
            *_designs_view(self, everything, hidden, "Sizes under other assumptions"),
            *map(note, [claim + self._evidence(), *reasons, *self.notes]),
            *assessed.message_notes(self.messages),
        ]

    def promise(self) -> str:
        level = percent(self.confidence)
        if withdraws_promise(codes_of(self.cautions)):
            return f"The {level} confidence cannot be claimed for this table: see its cautions."
        return (
            f"With {level} confidence, all of these designs meet every constraint, each under the assumptions "
            "of its own row."
        )

    def _evidence(self) -> str:
        evidence = counted(self.replicates, "replicate")
        if self.simulated is not None:
            evidence += f" ({self.simulated:,} new)" if self.simulated else " (none new)"
        return f"From {evidence}; {self.failed:,} failed. The study's own question and answer are unchanged."
