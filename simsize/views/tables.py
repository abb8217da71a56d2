"""The tables of the report and of the protocol's section, in the user's labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from simsize.command_lines import command
from simsize.question import kinds
from simsize.question.grid import used_scenarios
from simsize.records import CHOOSE
from simsize.views import assessed
from simsize.views.blocks import Paragraph, Table, View, alerts, fact, note
from simsize.views.checked import SizeTable, some_of_each
from simsize.views.phrases import exact, joined, listing, number, percent
from simsize.views.report import Check, ReportData, ShownDesign
from simsize.views.text import Json, break_value, cell_text, counted, one_line, share_text

Row = list[tuple[str, str]]  # pairs of a heading and a text, since a user's name may repeat one of ours
MOST_CELLS = 1000
_VERDICTS = (
    "In brackets are confidence intervals. A requirement is confirmed if the whole interval meets it, and refuted if "
    "none of it does. An inconclusive one is usual for a design with little to spare."
)
_NO_DESIGN = {"unreachable": "no design in the ranges", "undecided": "not settled"}


def key(*sentences: str) -> Paragraph:
    """The small print below a table."""
    return fact(joined(*sentences), "detail")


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


class ReportTables:
    def __init__(self, data: ReportData) -> None:
        self._data, self._words, self._question = data, data.wording, data.question

    def assumed_values(self, tested: bool) -> dict[str, Json]:
        """Each scenario's values. With `tested`, a range gives way to the values of the chosen design's test."""
        assumed: dict[str, Json] = {}
        chosen = self._data.chosen if tested else None
        for scenario in used_scenarios(self._question.describing):
            values = dict(scenario.assumptions)
            settings: list[Json] = []
            for constraint in self._question.simulated_constraints:
                if chosen and any(term.scenario == scenario.name for term in constraint.terms):
                    settings += chosen["constraints"][constraint.name].get("tested", ())
            for parameter in scenario.varying:
                keys = (f"{scenario.name}.{parameter.name}", parameter.name)
                if choices := list(dict.fromkeys(at[key] for at in settings for key in keys if key in at)):
                    values[parameter.name] = {"choices": choices}
            assumed[scenario.name] = values
        return assumed

    def assumptions(self, tested: bool = False) -> Table:
        """A row for each assumption. Scenarios run across, unless there are more of them."""
        words, assumed = self._words, self.assumed_values(tested)
        names = list(dict.fromkeys(name for values in assumed.values() for name in values))
        cells = [[exact(values.get(name, "-")) for name in names] for values in assumed.values()]
        if len(assumed) > max(4, len(names)):
            rows = [(words.label(scenario), *row) for scenario, row in zip(assumed, cells, strict=True)]
            return _headed(("scenario", *map(words.keyed, names)), rows, "Assumptions")
        across = [f"{words.label(name)} scenario" if len(assumed) > 1 else "value" for name in assumed]
        rows = list(zip(map(words.keyed, names), *cells, strict=True))
        return _headed(("assumption", *across), rows, "Assumptions")

    def ranges(self) -> dict[str, Any]:
        """The values that each design parameter may take, as the study states them."""
        ranges: dict[str, Any] = {}
        for parameter in self._question.parameters:
            step = {"step": parameter.step} if parameter.step not in (None, 0, 1) else {}
            ranges[parameter.name] = {"min": parameter.low, "max": parameter.high, **step}
            if parameter.choices:
                ranges[parameter.name] = {"choices": list(parameter.choices)}
            if parameter.size == 1:
                ranges[parameter.name] = parameter.middle
        return ranges

    def question(self) -> Table:
        """The study's own names and formulas."""
        asked = self._question
        entries = [("may vary", name, exact(values)) for name, values in self.ranges().items()]
        for goal in asked.objectives:
            entries.append(("maximise" if goal.maximize else "minimise", goal.name, goal.expression.shown))
        entries += [("target", target.name, target.text) for target in asked.targets]
        entries += [("estimate", q.name, q.expression.shown) for q in (*asked.quantities, *asked.described)]
        entries += [("require", constraint.name, constraint.text) for constraint in asked.constraints]
        entries += [("outcome", name, outcome.text) for name, outcome in asked.written_outcomes.items()]
        rows = [(part, self._words.keyed(name), one_line(text)) for part, name, text in entries]
        return _headed(("part", "name", "definition"), rows, "The question")

    def characteristics(self, shown: ShownDesign) -> Table:
        """A row for each quantity of one design."""
        words, asked = self._words, self._question
        required = {constraint.name: words.bound(constraint) for constraint in asked.simulated_constraints}
        required |= {target.name: words.value(target.name, target.threshold) for target in asked.targets}
        rows: list[Sequence[str]] = [(words.label(name), number(cost)) for name, cost in shown.costs.items()]
        for name, estimate in shown.estimates.items():
            quantity = words.label(name) + words.at_its_worst(estimate)
            value, limits = words.parts(name, estimate)
            rows.append((quantity, value, words.error(name, estimate), limits, required.get(name, "")))
        if shown.failure_share:
            rows.append(("simulated trials that failed", share_text(shown.failure_share)))
        headings = ("quantity", "value", "Monte Carlo standard error", "limits", "required")
        return _headed(headings, rows, "Operating characteristics of the design")

    def _settings(self, values: Json) -> Row:
        return [(self._words.label(name), exact(value)) for name, value in values.items()]

    def _varied(self, values: Json) -> Row:
        """Values from a grid, such as 1.6666667, are shown to four digits."""
        short = {k: float(f"{v:.4g}") if isinstance(v, float) and v % 1 else v for k, v in values.items()}
        return self._settings(short)

    def _design_row(self, entry: Json) -> Row:
        shown, words = ShownDesign.of(self._question, entry), self._words
        row = self._settings(shown.design)
        row += [(words.label(name), number(value)) for name, value in shown.costs.items()]
        row += [(words.label(name), words.interval(name, value)) for name, value in shown.estimates.items()]
        return [*row, ("failed", share_text(shown.failure_share) if shown.failure_share else "")]

    def designs(self) -> Table:
        return _table(list(map(self._design_row, self._data.result.designs)), "Designs found by the search")

    def _sizes(self, table: SizeTable) -> View:
        """A stored table of sizes, with its cautions. A trade-off is shown by a few of its designs."""
        rows: list[Row] = []
        for entry in some_of_each(table):
            row = self._varied(entry.get("assumptions", {}))
            if swept := entry["constraint"]:
                threshold = self._words.value(swept, float(entry["threshold"]))
                row.append((f"required {self._words.label(swept)}", threshold))
            status = _NO_DESIGN.get(entry["status"])
            rows.append([*row, ("design", status)] if status else row + self._design_row(entry))
        remarks = [table.promise(), "In brackets are one-sided credible limits."]
        if len(rows) < len(table):
            remarks.append(f"These are {len(rows)} of the {len(table)} designs, spread along each trade-off.")
        if not any(entry["status"] == "solved" for entry in table):
            remarks = ["No design was found under these assumptions."]
        sizes = _table(rows, "Sizes under other assumptions", titled=True)
        return [*alerts(table.cautions), sizes, key(*remarks)]

    def cells(self, entries: Sequence[Json]) -> View:
        """The cells of an [estimate] table or of a verification."""
        table, shortened = assessed.readable(entries[:MOST_CELLS]), ""
        if len(entries) > MOST_CELLS:
            shortened = f"These are the first {MOST_CELLS:,} of {len(entries):,} rows."
        names = ("simulated trials" if name == "replicates" else name for name in table.columns)
        table = replace(table, columns=tuple(map(self._words.label, names)))
        return [table, key(assessed.KEY, shortened)] if entries else []

    def _checks(self, checks: Sequence[Check], name: str) -> Table:
        """Verdicts are against today's thresholds."""
        measures = list(dict.fromkeys(measure for check in checks for measure in check.entries))
        assumed = list(dict.fromkeys(assumption for check in checks for assumption in check.assumptions))
        by_design = not assumed or any(check.design != checks[0].design for check in checks)
        rows = []
        for check in checks:
            row = self._settings(self._question.design(check.design)) if by_design else []
            row += self._varied({name: check.assumptions.get(name) for name in assumed})
            row += [(self._words.label(measure), self._judged(check, measure)) for measure in measures]
            row += [("confidence", percent(check.confidence)), ("simulated trials", number(check.replicates))]
            failed = check.failed and f"{check.failed:,} ({share_text(check.failed / check.simulated)})"
            row.append(("failed", failed or ""))
            if check.kind == CHOOSE:
                why = f" (“{check.note}”)" if check.note else ""
                row.append(("at the time", f"{check.outcome} under revision {check.revision}{why}"))
            rows.append(row)
        return _table(rows, name, titled=True)

    def _judged(self, check: Check, measure: str) -> str:
        if (estimate := check.estimates.get(measure)) is None:
            return "not measured"
        text, bound = self._words.interval(measure, estimate), self._data.bounds.get(measure)
        return f"{text}: {check.verdict(bound, self._data.answer)}" if bound else text

    def sequential_tests(self) -> View:
        meaning = key(
            "The designs that were tested on new simulated trials, in order, judged against the thresholds of",
            f"revision {self._data.result.revision}. The limits allow for every look at the results, and for every",
            "design tried.",
        )
        return [self._checks(self._data.attempts, "Sequential tests"), meaning] if self._data.attempts else []

    def verifications(self, besides: Json | None = None) -> View:
        """Their verdicts, without those on a design that the text has dealt with, and any further quantities."""
        view: View = []
        if checks := [check for check in self._data.verifications if check.design != besides]:
            view.append(self._checks(checks, "Separate checks by simulation"))
            view.append(key("These simulated trials had no part in choosing a design.", _VERDICTS))
        return view + [block for entries in self._data.further_cells for block in self.cells(entries)]

    def other_assumptions(self) -> View:
        """Each stored sensitivity analysis, and then each table of sizes."""
        view: View = []
        for analysis in self._data.sensitivities:
            held = {k: v for k, v in analysis.points[0].design.items() if k not in analysis.assumed}
            title = f"Sensitivity to {listing(map(self._words.label, analysis.assumed))}"
            title += f", with {self._words.design(held)}" if held else ""
            crossings = map(self._crossing, analysis.breaks)
            view += [self._checks(analysis.points, title), key(_VERDICTS, *crossings)]
        return view + [block for table in self._data.size_tables for block in self._sizes(table)]

    def _crossing(self, entry: Json) -> str:
        words, name = self._words, entry["constraint"]
        level = words.value(name, entry["threshold"]) if entry.get("threshold") else "its required value"
        where = words.amount(entry["assumption"], break_value(entry["value"]))
        given = f", with {words.design(entry['given'])}" if entry["given"] else ""
        return f"The {words.noun(name)} crosses {level} at about {where}{given}."

    def failures(self, with_texts: bool) -> View:
        """Of the search and of the checks. A message may quote the simulator's data, and a traceback its code."""
        data, result, sentences = self._data, self._data.result, []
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
            where = ", ".join(filter(None, [self._words.design(message["design"]), message["scenario"]]))
            text = message["message"] if with_texts else ""
            rows.append((message["kind"], number(message["count"]), text, where))
        table = _headed(("kind", "replicates", "message", "first seen at"), rows, "Failures and warnings")
        view: View = [note(" ".join(sentences) or "No replicate failed."), table]
        if rows and not with_texts:
            why = "The simulator's messages may quote its data, and are left out."
            view.append(note(f"{why} `{command('status', result.study)}` shows them."))
        return view

    def misfit(self) -> View:
        rows = []
        for name, fit in self._data.lack_of_fit.items():
            widened = f"{fit['widening']:.2f} times" if fit["widening"] > 1 else "no"
            rows.append((name, f"{fit['deviance'] or 0:.1f}", f"{fit['degrees'] or 0:.1f}", widened))
        headings = ("mean", "deviance", "degrees of freedom", "intervals widened")
        meaning = key("Where the model fits, the deviance is near its degrees of freedom.")
        return [_headed(headings, rows, "Lack of fit", titled=True), meaning] if rows else []

    def accuracy(self) -> Table:
        """What a calibration, an emulator or an estimate says of each of its quantities."""
        details = {} if kinds.KINDS[self._question.kind].explorer else self._data.answer.details
        entries = details.get("quantities") or details.get("targets", {})
        fields = dict.fromkeys(field for entry in entries.values() for field in entry)
        spelt = {"se": "SE", "rmse": "RMSE", "monte": "Monte", "carlo": "Carlo"}
        headings = [" ".join(spelt.get(word, word) for word in field.split("_")) for field in fields]
        rows = [(self._words.label(q), *map(cell_text, map(entries[q].get, fields))) for q in entries]
        return _headed(("quantity", *headings), rows, "Accuracy")
