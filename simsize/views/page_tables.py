"""The report's tables, and its account of the checks, as views."""

from collections.abc import Sequence
from typing import Any

from simsize.question import kinds
from simsize.question.definition import Parameter, Question
from simsize.records import CHOOSE
from simsize.views import assessed
from simsize.views.blocks import Alert, Heading, Paragraph, Table, View, note
from simsize.views.checked import break_text
from simsize.views.phrases import (
    Numbers,
    assumptions_text,
    at_its_worst,
    exact,
    label,
    number,
    one_line,
    percent,
    settings_text,
)
from simsize.views.report import Check, ReportData, Sensitivity
from simsize.views.text import cell_text, counted, share_text

_MOST_VALUES = 12
MOST_CELLS = 1000


def _range(parameter: Parameter) -> str:
    if parameter.choices:
        more = len(parameter.choices) - _MOST_VALUES
        return ", ".join(map(exact, parameter.choices[:_MOST_VALUES])) + (
            f" and {more} more" if more > 0 else ""
        )
    step = f" in steps of {number(parameter.step)}" if parameter.step else ""
    return f"{number(parameter.low)} to {number(parameter.high)}{step}"


def question_parts(data: ReportData) -> dict[str, list[tuple[str, str]]]:
    """The question, as named entries under plain headings."""
    question = data.question
    parts = {
        "What may vary": [(p.name, _range(p)) for p in question.parameters],
        "What is assumed": [(s.name, assumptions_text(s.values) or "no values") for s in question.scenarios],
        "What is sought": [
            *(
                (o.name, f"{'maximise' if o.maximize else 'minimise'} {o.expression.shown}")
                for o in question.objectives
            ),
            *((target.name, one_line(target.text)) for target in question.targets),
            *((quantity.name, quantity.expression.shown) for quantity in question.quantities),
        ],
        "What is required": [(c.name, one_line(c.text)) for c in question.constraints],
        "Outcomes of one replicate": [
            (name, one_line(d.text)) for name, d in question.written_outcomes.items()
        ],
    }
    return {heading: entries for heading, entries in parts.items() if entries}


def _table(rows: Sequence[Sequence[tuple[str, str]]], name: str) -> Table:
    """From pairs of a heading and a text, since a user's name may repeat one of ours."""
    columns = tuple(heading for heading, _ in rows[0]) if rows else ()
    texts = tuple(tuple(text for _, text in row) for row in rows)
    return Table(name, columns, texts, (False,) * len(columns))


def checks(data: ReportData) -> View:
    """Every attempt of `choose` in order, and the verifications."""
    judged = f"judged against the thresholds of revision {data.revision}"
    view: View = []
    if data.attempts:
        view += [
            Heading("Sequential tests", level=2),
            note(
                f"The designs that the command `choose` tested on fresh replicates, in order, {judged}. The limits "
                "allow for every look at the data, and for every design tried."
            ),
            check_table(data, data.attempts, "Sequential tests"),
        ]
    if data.verifications:
        view += [
            Heading("Verification", level=2),
            note(
                f"Fresh replicates, which had no part in choosing a design, {judged}. An interval that holds its "
                "threshold is inconclusive, as is usual for a design with little to spare."
            ),
            check_table(data, data.verifications, "Verification"),
        ]
    return view


def check_table(data: ReportData, shown: Sequence[Check], name: str) -> Table:
    """Verdicts are against today's thresholds."""
    numbers, question = Numbers(data.probabilities), data.question
    bounds = {bound.name: bound for bound in (*question.simulated_constraints, *question.targets)}
    measures = list(dict.fromkeys(measure for check in shown for measure in check.entries))
    assumed = list(dict.fromkeys(assumption for check in shown for assumption in check.assumptions))
    by_design = not assumed or any(check.design != shown[0].design for check in shown)

    def cell(check: Check, measure: str) -> str:
        if (estimate := check.estimates.get(measure)) is None:
            return "not measured"
        text = numbers.interval(measure, estimate) + at_its_worst(estimate)
        return f"{text}: {check.verdict(bounds[measure], data.answer)}" if measure in bounds else text

    rows = []
    for check in shown:
        row = [(key, exact(value)) for key, value in _inputs(question, check, assumed, by_design).items()]
        row += [(label(measure), cell(check, measure)) for measure in measures]
        row += [("confidence", percent(check.confidence)), ("replicates", number(check.replicates))]
        share = f" ({share_text(check.failed / check.simulated)})" if check.failed else ""
        row.append(("failed", number(check.failed) + share))
        if check.kind == CHOOSE:
            why = f" (“{check.note}”)" if check.note and check.is_first else ""
            row.append(("at the time", f"{check.outcome} under revision {check.revision}{why}"))
        rows.append(row)
    return _table(rows, name)


def _inputs(question: Question, check: Check, assumed: list[str], by_design: bool) -> dict[str, Any]:
    design = question.design(check.design) if by_design else {}
    return design | {name: check.assumptions.get(name) for name in assumed}


def size_tables(data: ReportData) -> View:
    """Each as `sweep` prints it, but for its heading and its advice, since the chart above has the title."""
    return [
        block
        for table in data.size_tables
        for block in table.view(everything=len(table) <= MOST_CELLS)
        if isinstance(block, Alert | Table)
    ]


def breaks(analysis: Sensitivity) -> View:
    design = settings_text(analysis.points[0].design)
    return [Paragraph((f"At {design}: {break_text(entry)}",)) for entry in analysis.breaks]


def cell_table(data: ReportData) -> Table:
    """The first cells of an [estimate] table."""
    return assessed.readable(assessed.answer_cells(data.answer, data.question.kind)[:MOST_CELLS])


def failures(data: ReportData) -> View:
    """Of the search and of the checks. Tracebacks are left out, since they quote the simulator."""
    points = [point for analysis in data.sensitivities for point in analysis.points]
    in_checks = any(check.failed for check in (*data.checks, *points))
    in_checks = in_checks or any(table.failed > data.tally.failed for table in data.size_tables)
    sentences = []
    if data.tally.failed:
        total = data.tally.replicates + data.tally.imported
        sentences.append(
            f"{data.tally.failed:,} of the {counted(total, 'replicate')} behind the answer failed."
        )
    if in_checks:
        sentences.append("Some replicates of the checks above failed.")
    if sentences:
        sentences.append(f"The policy for them is `{data.question.on_failure}`.")
    rows = [
        [
            ("kind", message.kind),
            ("replicates", number(message.count)),
            ("message", message.message),
            ("first seen at", ", ".join(filter(None, [settings_text(message.design), message.scenario]))),
        ]
        for message in data.tally.messages
    ]
    return [note(" ".join(sentences) or "No replicate failed."), _table(rows, "Failures and warnings")]


def misfit_table(data: ReportData) -> Table:
    rows = [
        [
            ("mean", name),
            ("deviance", f"{misfit['deviance'] or 0:.1f}"),
            ("degrees of freedom", f"{misfit['degrees'] or 0:.1f}"),
            ("intervals widened", f"{misfit['widening']:.2f} times" if misfit["widening"] > 1 else "no"),
        ]
        for name, misfit in data.lack_of_fit.items()
    ]
    return _table(rows, "Lack of fit")


def _heading(key: str) -> str:
    words = {"se": "SE", "rmse": "RMSE", "monte": "Monte", "carlo": "Carlo"}
    return " ".join(words.get(word, word) for word in key.split("_"))


def accuracy_table(data: ReportData) -> Table:
    """What a calibration, an emulator or an estimate says of each of its quantities."""
    details = {} if kinds.KINDS[data.question.kind].explorer else data.answer.details
    entries = details.get("quantities") or details.get("targets", {})
    keys = dict.fromkeys(
        key for entry in entries.values() for key, value in entry.items() if value is not None
    )
    rows = [
        [("quantity", label(name)), *((_heading(key), cell_text(entry.get(key))) for key in keys)]
        for name, entry in entries.items()
    ]
    return _table(rows, "Accuracy")
