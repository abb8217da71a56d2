"""The tables of the report and of the protocol's section, in the user's labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from simsize.command_lines import command
from simsize.question import kinds
from simsize.question.grid import used_scenarios
from simsize.records import CHOOSE
from simsize.views import assessed
from simsize.views.blocks import Block, Paragraph, Table, View, alerts, fact, note, selection
from simsize.views.checked import SizeTable
from simsize.views.phrases import exact, joined, listing, number, percent
from simsize.views.report import Check, ReportData, ShownDesign
from simsize.views.text import cell_text, counted, one_line, share_text

Json = Mapping[str, Any]
Row = list[tuple[str, str]]  # pairs of a heading and a text, since a user's name may repeat one of ours
MOST_CELLS = 1000
_DESIGNS_IN_A_CELL = 5
_VERDICTS = (
    "In brackets are confidence intervals. A requirement is confirmed if the whole interval meets it, and refuted if "
    "none of it does. An inconclusive one is usual for a design with little to spare."
)
_NO_DESIGN = {"unreachable": "no design in the ranges", "undecided": "not settled"}


def _table(rows: Sequence[Row], name: str, titled: bool = False) -> Table:
    headings = [heading for heading, _ in max(rows, key=len, default=[])]
    return _headed(headings, [[text for _, text in row] for row in rows], name, titled)


def _headed(headings: Sequence[str], rows: Sequence[Sequence[str]], name: str, titled: bool = False) -> Table:
    """A row that ends early is filled with blanks. A column with nothing in it is left out."""
    texts = [[*row] + [""] * (len(headings) - len(row)) for row in rows]
    used = [place for place in range(len(headings)) if any(row[place] for row in texts)]
    columns = tuple(headings[place] for place in used)
    kept = tuple(tuple(row[place] for place in used) for row in texts)
    return Table(name, columns, kept, numeric=(False,) * len(used), caption=name if titled else "")


def assumed_values(data: ReportData, tested: bool = True) -> dict[str, Json]:
    """Each scenario's values. With `tested`, a range gives way to the values that the chosen design was tested at."""
    assumed: dict[str, Json] = {}
    for scenario in used_scenarios(data.question.describing):
        values = dict(scenario.assumptions)
        settings: list[Json] = []
        for constraint in data.question.simulated_constraints:
            if tested and data.chosen and any(term.scenario == scenario.name for term in constraint.terms):
                settings += data.chosen["constraints"][constraint.name].get("tested", ())
        for parameter in scenario.varying:
            keys = (f"{scenario.name}.{parameter.name}", parameter.name)
            if choices := list(dict.fromkeys(at[key] for at in settings for key in keys if key in at)):
                values[parameter.name] = {"choices": choices}
        assumed[scenario.name] = values
    return assumed


def assumptions(data: ReportData, tested: bool = False) -> Table:
    """A row for each assumption. Scenarios run across, unless there are more of them."""
    words, assumed = data.wording, assumed_values(data, tested)
    names = list(dict.fromkeys(name for values in assumed.values() for name in values))

    def cell(scenario: str, name: str) -> str:
        return exact(assumed[scenario][name]) if name in assumed[scenario] else "-"

    if len(assumed) > max(4, len(names)):
        first, across = "scenario", {name: words.keyed(name) for name in names}
        rows = [(words.label(s), *(cell(s, name) for name in names)) for s in assumed]
    else:
        first, across = (
            "assumption",
            {s: f"{words.label(s)} scenario" if len(assumed) > 1 else "value" for s in assumed},
        )
        rows = [(words.keyed(name), *(cell(s, name) for s in assumed)) for name in names]
    return _headed((first, *across.values()), rows, "Assumptions")


def ranges(data: ReportData) -> dict[str, Any]:
    """The values that each design parameter may take, as the study states them."""
    ranges: dict[str, Any] = {}
    for parameter in data.question.parameters:
        step = {"step": parameter.step} if parameter.step not in (None, 0, 1) else {}
        ranges[parameter.name] = {"min": parameter.low, "max": parameter.high, **step}
        if parameter.choices:
            ranges[parameter.name] = {"choices": list(parameter.choices)}
        if parameter.size == 1:
            ranges[parameter.name] = parameter.middle
    return ranges


def question(data: ReportData) -> Table:
    """The study's own names and formulas."""
    asked = data.question
    entries = [("may vary", name, exact(values)) for name, values in ranges(data).items()]
    for goal in asked.objectives:
        entries.append(("maximise" if goal.maximize else "minimise", goal.name, goal.expression.shown))
    entries += [("target", target.name, target.text) for target in asked.targets]
    entries += [("estimate", q.name, q.expression.shown) for q in (*asked.quantities, *asked.described)]
    entries += [("require", constraint.name, constraint.text) for constraint in asked.constraints]
    entries += [("outcome", name, outcome.text) for name, outcome in asked.written_outcomes.items()]
    rows = [(part, data.wording.keyed(name), one_line(text)) for part, name, text in entries]
    return _headed(("part", "name", "definition"), rows, "The question")


def characteristics(data: ReportData, shown: ShownDesign) -> Table:
    """A row for each quantity of one design."""
    words, asked = data.wording, data.question
    required = {constraint.name: words.bound(constraint) for constraint in asked.simulated_constraints}
    required |= {target.name: words.value(target.name, target.threshold) for target in asked.targets}
    rows: list[Sequence[str]] = [(words.label(name), number(value)) for name, value in shown.costs.items()]
    for name, estimate in shown.estimates.items():
        quantity, (value, limits) = (
            words.label(name) + words.at_its_worst(estimate),
            words.parts(name, estimate),
        )
        rows.append((quantity, value, words.error(name, estimate), limits, required.get(name, "")))
    if shown.failure_share:
        rows.append(("simulated trials that failed", share_text(shown.failure_share)))
    headings = ("quantity", "value", "Monte Carlo standard error", "limits", "required")
    return _headed(headings, rows, "Operating characteristics of the design")


def _settings(data: ReportData, values: Json) -> Row:
    return [(data.wording.label(name), exact(value)) for name, value in values.items()]


def _varied(data: ReportData, values: Json) -> Row:
    """Values from a grid, such as 1.6666667, are shown to four digits."""
    short = {k: float(f"{v:.4g}") if isinstance(v, float) and v % 1 else v for k, v in values.items()}
    return _settings(data, short)


def _design_row(data: ReportData, entry: Json) -> Row:
    shown, words = ShownDesign.of(data.question, entry), data.wording
    row = _settings(data, shown.design)
    row += [(words.label(name), number(value)) for name, value in shown.costs.items()]
    row += [(words.label(name), words.interval(name, one)) for name, one in shown.estimates.items()]
    return [*row, ("failed", share_text(shown.failure_share) if shown.failure_share else "")]


def designs(data: ReportData) -> Table:
    return _table([_design_row(data, entry) for entry in data.result.designs], "Designs found by the search")


def sizes(data: ReportData, table: SizeTable) -> View:
    """A stored table of sizes, with its cautions. A trade-off is shown by a few of its designs."""
    words, cells = data.wording, dict[tuple[tuple[str, str], ...], list[Json]]()
    for entry in table:
        head = _varied(data, entry.get("assumptions", {}))
        if swept := entry["constraint"]:
            head.append((f"required {words.label(swept)}", words.value(swept, float(entry["threshold"]))))
        cells.setdefault(tuple(head), []).append(entry)
    rows: list[Row] = []
    for cell, entries in cells.items():
        if status := _NO_DESIGN.get(entries[0]["status"]):
            rows.append([*cell, ("design", status)])
        else:
            rows += [[*cell, *_design_row(data, entry)] for entry in selection(entries, _DESIGNS_IN_A_CELL)]
    remarks = [table.promise(), "In brackets are one-sided credible limits."]
    if len(rows) < len(table):
        remarks.append(f"These are {len(rows)} of the {len(table)} designs, spread along each trade-off.")
    if not any(entry["status"] == "solved" for entry in table):
        remarks = ["No design was found under these assumptions."]
    return [
        *alerts(table.cautions),
        _table(rows, "Sizes under other assumptions", titled=True),
        key(*remarks),
    ]


def key(*sentences: str) -> Paragraph:
    return fact(joined(*sentences), "detail")


def cells(data: ReportData, entries: Sequence[Json]) -> View:
    """The cells of an [estimate] table or of a verification."""
    table, shortened = assessed.readable(entries[:MOST_CELLS]), ""
    if len(entries) > MOST_CELLS:
        shortened = f"These are the first {MOST_CELLS:,} of {len(entries):,} rows."
    label = data.wording.label
    headings = ["simulated trials" if name == "replicates" else label(name) for name in table.columns]
    return [replace(table, columns=tuple(headings)), key(assessed.KEY, shortened)] if entries else []


def check_table(data: ReportData, shown: Sequence[Check], name: str) -> Table:
    """Verdicts are against today's thresholds."""
    asked, bounds = data.question, data.bounds
    measures = list(dict.fromkeys(measure for check in shown for measure in check.entries))
    assumed = list(dict.fromkeys(assumption for check in shown for assumption in check.assumptions))
    by_design = not assumed or any(check.design != shown[0].design for check in shown)

    def cell(check: Check, measure: str) -> str:
        if (estimate := check.estimates.get(measure)) is None:
            return "not measured"
        text = data.wording.interval(measure, estimate)
        return f"{text}: {check.verdict(bounds[measure], data.answer)}" if measure in bounds else text

    rows = []
    for check in shown:
        row = _settings(data, asked.design(check.design)) if by_design else []
        row += _varied(data, {name: check.assumptions.get(name) for name in assumed})
        row += [(data.wording.label(measure), cell(check, measure)) for measure in measures]
        row += [("confidence", percent(check.confidence)), ("simulated trials", number(check.replicates))]
        failed = f"{check.failed:,} ({share_text(check.failed / check.simulated)})" if check.failed else ""
        row.append(("failed", failed))
        if check.kind == CHOOSE:
            why = f" (“{check.note}”)" if check.note else ""
            row.append(("at the time", f"{check.outcome} under revision {check.revision}{why}"))
        rows.append(row)
    return _table(rows, name, titled=True)


def sequential_tests(data: ReportData) -> View:
    if not data.attempts:
        return []
    meaning = (
        f"The designs that were tested on new simulated trials, in order, judged against the thresholds of revision "
        f"{data.result.revision}. The limits allow for every look at the results, and for every design tried."
    )
    return [check_table(data, data.attempts, "Sequential tests"), key(meaning)]


def verifications(data: ReportData, besides: Json | None = None) -> View:
    """Their verdicts, without those on a design that the text has dealt with, and any further quantities."""
    view: View = []
    if checks := [check for check in data.verifications if check.design != besides]:
        view.append(check_table(data, checks, "Separate checks by simulation"))
        view.append(key("These simulated trials had no part in choosing a design.", _VERDICTS))
    for entries in data.further_cells:
        view += cells(data, entries)
    return view


def other_assumptions(data: ReportData) -> View:
    """Each stored sensitivity analysis, and then each table of sizes."""
    words, view = data.wording, list[Block]()
    for analysis in data.sensitivities:
        held = {k: v for k, v in analysis.points[0].design.items() if k not in analysis.assumed}
        title = f"Sensitivity to {listing(f'the {words.noun(name)}' for name in analysis.assumed)}"
        title += f", with {words.design(held)}" if held else ""
        crossings = (_crossing(data, entry) for entry in analysis.breaks)
        view += [check_table(data, analysis.points, title), key(_VERDICTS, *crossings)]
    for table in data.size_tables:
        view += sizes(data, table)
    return view


def _crossing(data: ReportData, entry: Json) -> str:
    words, name = data.wording, entry["constraint"]
    level = words.value(name, entry["threshold"]) if entry.get("threshold") else "its required value"
    where = words.amount(entry["assumption"], cell_text(float(f"{entry['value']:.3g}")))
    given = f", with {words.design(entry['given'])}" if entry["given"] else ""
    return f"The {words.noun(name)} crosses {level} at about {where}{given}."


def failures(data: ReportData, with_texts: bool) -> View:
    """Of the search and of the checks. A message may quote the simulator's data, and a traceback quotes its code."""
    result, sentences = data.result, []
    if result.failed:
        total = counted(data.solution.evidence, "replicate")
        sentences.append(f"{result.failed:,} of the {total} behind the answer failed.")
    in_checks = any(check.failed for check in (*data.checks, *data.sensitivity_points))
    if in_checks or any(table.failed > result.failed for table in data.size_tables):
        sentences.append("Some replicates of the checks above failed.")
    if sentences:
        sentences.append(f"The policy for them is `{data.question.on_failure}`.")
    rows = []
    for message in assessed.alike_together(result.messages):
        where = ", ".join(filter(None, [data.wording.design(message["design"]), message["scenario"]]))
        text = message["message"] if with_texts else ""
        rows.append((message["kind"], number(message["count"]), text, where))
    view: View = [note(" ".join(sentences) or "No replicate failed.")]
    view.append(_headed(("kind", "replicates", "message", "first seen at"), rows, "Failures and warnings"))
    if rows and not with_texts:
        why = "The simulator's messages may quote its data, and are left out."
        view.append(note(f"{why} `{command('status', result.study)}` shows them."))
    return view


def misfit(data: ReportData) -> View:
    rows = []
    for name, fit in data.lack_of_fit.items():
        widened = f"{fit['widening']:.2f} times" if fit["widening"] > 1 else "no"
        rows.append((name, f"{fit['deviance'] or 0:.1f}", f"{fit['degrees'] or 0:.1f}", widened))
    headings = ("mean", "deviance", "degrees of freedom", "intervals widened")
    table = _headed(headings, rows, "Lack of fit", titled=True)
    return [table, key("Where the model fits, the deviance is near its degrees of freedom.")] if rows else []


def accuracy(data: ReportData) -> Table:
    """What a calibration, an emulator or an estimate says of each of its quantities."""
    details = {} if kinds.KINDS[data.question.kind].explorer else data.answer.details
    entries = details.get("quantities") or details.get("targets", {})
    fields = dict.fromkeys(field for entry in entries.values() for field in entry)
    spelt = {"se": "SE", "rmse": "RMSE", "monte": "Monte", "carlo": "Carlo"}
    headings = [" ".join(spelt.get(word, word) for word in field.split("_")) for field in fields]
    rows = [(data.wording.label(name), *map(cell_text, map(entries[name].get, fields))) for name in entries]
    return _headed(("quantity", *headings), rows, "Accuracy")
