"""`report` and `plot`, and their data. They read the database alone, and need no simulator or study file."""

import hashlib
import html
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from simsize.answers import checks, surfaces, what_ifs
from simsize.answers.assessor import tag_json, typical_design
from simsize.answers.solving import present_answer, solve
from simsize.answers.timeline import StudyRecord, files_of, software_of
from simsize.errors import InputError, suggest, warn
from simsize.evidence.history import History
from simsize.files import kept_text
from simsize.files.credentials import refuse_credentials
from simsize.files.text import cannot_write
from simsize.methods.settings import varies
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Value
from simsize.question.grid import used_scenarios
from simsize.question.statistics import as_shares
from simsize.question.values import digest
from simsize.records import SWEEP, VERIFY, Answer, Fit
from simsize.store import answers, discards, pooled, queue, tags, workers
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs
from simsize.study.stored import StoredStudy
from simsize.study.variations import question_key
from simsize.views import blocks, figures, page, protocol
from simsize.views.assessed import Record, Records, codes_of, quantities_in, withdraws_promise
from simsize.views.report import AssumptionCurve, Chapter, Forecast, Origin, ReportData, Solution, SourceFile
from simsize.views.text import file_stem

Json = Mapping[str, Any]
_MOST_TABLES = 3
_SOURCE_CHARACTERS = 500_000  # of all the files shown, so that the page can still be sent by e-mail


def report(
    study: StoredStudy,
    to: Path | None,
    thresholds: Json | None,
    progress: what_ifs.Counting | None,
    with_code: bool = False,
    anyway: bool = False,
) -> Path:
    """The page, or by the file's suffix the sample size section of a protocol."""
    path = _named(to or Path(f"{file_stem(study.name, study.tag)}.html"), (".html", ".htm", ".docx", ".md"))
    is_page = path.suffix.lower() in (".html", ".htm")
    if not is_page and (with_code or thresholds):
        remedy = "Leave those options out, or name an .html file."
        raise InputError(f"{path} can hold neither code nor what-ifs. {remedy}")
    snapshot, data = gather(study, thresholds if is_page else {}, with_code)
    if is_page:
        data = replace(data, what_ifs=dict(what_ifs.what_ifs(study, snapshot, data, progress)))
        markup = page.render(data, figures.catalogue(data), with_code)
        files, text = {path: markup.encode("utf-8")}, html.unescape(markup)
    else:
        files, text = _section(data, path)
    if not anyway:
        refuse_credentials(outputs.texts_of(study), lambda: text)
    for place, content in files.items():
        _save(study, place, content)
    return path


def _section(data: ReportData, path: Path) -> tuple[dict[Path, bytes], str]:
    """The files to write, and all the words in them. Markdown has its figures beside it."""
    if os.path.isfile(path) and not blocks.is_unedited(path):  # noqa: PTH113 - Path may raise
        raise InputError(
            f"{path} has been edited, or was not written by simsize, and was left as it is. Name another file."
        )
    pictures = {name: chart.picture() for name, chart in figures.catalogue(data).items()}
    view = protocol.Protocol(data).section(pictures)
    shown = [block.name for block in view if isinstance(block, blocks.Picture)]
    places = {name: path.with_name(f"{path.stem}-{name}.png") for name in shown}
    text = blocks.as_markdown(view, {name: quote(place.name) for name, place in places.items()})
    if path.suffix.lower() == ".docx":
        return {path: blocks.as_word(view)}, text
    return {place: pictures[name].png() for name, place in places.items()} | {path: text.encode()}, text


def listed(study: StoredStudy) -> Records:
    charts = figures.catalogue(gather(study, None)[1])
    return Records({"figure": chart.name, "shows": chart.title} for chart in charts.values())


def plot(study: StoredStudy, name: str | None, thresholds: Json | None, design: Json | None) -> Figure:
    return next(iter(_drawn(study, [name], thresholds, design).values()))


def save_figures(
    study: StoredStudy,
    to: Path,
    names: Sequence[str],
    form: str | None,
    dpi: int,
    thresholds: Json | None,
    design: Json | None = None,
) -> list[Path]:
    """`to` is a file, for one figure, or a folder, for those named and by default all."""
    dpi = arguments.whole(dpi, "dpi", 30, 1200) or 300
    suffixes = [f".{known}" for known in figures.FORMATS]
    if form is not None and form not in figures.FORMATS:
        raise InputError(f"There is no format '{form}'. {suggest(form, figures.FORMATS)}")
    if to.suffix and not to.is_dir():
        _named(to, [f".{form}"] if form else suffixes)
        if len(names) > 1:
            raise InputError(f"{to} can hold one figure. Name a folder for several.")
        files = {to: plot(study, names[0] if names else None, thresholds, design)}
    else:
        stem, drawn = file_stem(study.name, study.tag), _drawn(study, names, thresholds, design)
        files = {to / f"{stem}-{name}.{form or 'png'}": figure for name, figure in drawn.items()}
    for path, figure in files.items():
        _save(study, path, figures.rendered(figure, path.suffix[1:].lower(), dpi))
    return list(files)


def _drawn(
    study: StoredStudy, names: Sequence[str | None], thresholds: Json | None, design: Json | None
) -> dict[str, Figure]:
    """All of them if no name is given. None stands for the main one. A figure travels alone, so it names any doubt."""
    if design is not None and list(names) not in (["power"], ["sensitivity"]):
        raise InputError("--design is for one figure, power or sensitivity. Name that figure.")
    snapshot, data = gather(study, thresholds, design=design if "power" in names else None)
    if design is not None and "sensitivity" in names:
        data = _latest_sensitivity(data, design)
    charts = figures.catalogue(data)
    if not charts:
        raise InputError(f"{study.name} has nothing to draw yet. Run it first.")
    wanted = [next(iter(charts)) if name is None else name for name in names] or list(charts)
    for name in wanted:
        if name not in charts:
            raise InputError(f"{study.name} has no figure '{name}'. {suggest(str(name), charts)}")
    if any(charts[name].needs_what_ifs for name in wanted):
        solved = what_ifs.what_ifs(study, snapshot, replace(data, caps=()), None)
        charts = figures.catalogue(replace(data, what_ifs=dict(solved)))
    for name in filter(None, names):
        if charts[name].advice:
            warn(charts[name].advice)
    doubts = [code for code in codes_of(data.result.cautions) if withdraws_promise([code])]
    if not data.result.final:
        doubts.append("provisional")
    drawn = {name: figures.drawn(charts[name].panels) for name in wanted}
    caution = f"Caution: {', '.join(doubts)}. See the study's results."
    for figure in drawn.values() if doubts else ():
        figure.suptitle(caution, fontsize=9, color="#b34700")
    return drawn


def _latest_sensitivity(data: ReportData, given: Mapping[str, Any]) -> ReportData:
    """The data with only the latest `sensitivity` at these values of design parameters."""
    question = data.question
    held = {name: arguments.value_of(arguments.parameter_of(question, name), given[name]) for name in given}
    for analysis in reversed(data.sensitivities):
        if all(held.items() <= point.design.items() for point in analysis.points):
            return replace(data, sensitivities=[analysis])
    raise InputError(
        f"{data.result.study} has no sensitivity analysis at that design. `simsize sensitivity` makes one."
    )


def _named(path: Path, suffixes: Sequence[str]) -> Path:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} should end in {' or '.join(suffixes)}. Name another file.")
    return path


def _save(study: StoredStudy, path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None
    with outputs.output_file(study.database, path) as partial:
        partial.write_bytes(content)


def gather(
    study: StoredStudy, thresholds: Json | None, with_code: bool = False, design: Json | None = None
) -> tuple[StudySnapshot, ReportData]:
    """All but the what-ifs. `thresholds` chooses those, by constraint, and `design` the power curves."""
    snapshot = study.snapshot()
    state, question = snapshot.state, snapshot.question
    evidence, found = pooled.gather(study.database, snapshot), present_answer(study, snapshot)
    if found.number is None:
        fit = solve(study, snapshot, evidence).fit
    else:
        stored = found.fit and study.database.read(answers.latest_fit, state.id, number=found.fit)
        fit = stored[1] if stored else None
    seen, diagnostics = History(question, evidence.points), fit.diagnostics if fit else {}
    probabilities = _probabilities(seen)
    sliders = what_ifs.sliders(snapshot, probabilities, thresholds) if evidence.points else {}

    def read(connection: sa.Connection) -> ReportData:
        record = _ReportedRecord(connection, snapshot)
        assessor = record.assessors[state.revision]
        result, solution = assessor.result(found), Solution(question, record.assessed(found), found.tally)
        if study.tag is not None:
            result = replace(result, tag=Record(tag_json(tags.labelled(connection, state, study.tag))))
        sensitivities, outdated = checks.sensitivities(connection, snapshot)
        applying = {check.number for check in assessor.checks if check.applies}
        return ReportData(
            result=result,
            solution=solution,
            probabilities=probabilities,
            sliders=sliders,
            caps=what_ifs.caps(question, found.answer, sliders, solved=thresholds is None),
            chapters=list(record.chapters(solution)),
            rounds=list(record.rounds()),
            forecasts=record.forecasts(diagnostics),
            lack_of_fit=diagnostics.get("lack_of_fit", {}),
            checks=[check for check in assessor.checks if check.entries],
            sensitivities=sensitivities,
            outdated=outdated + len({check.number for check in assessor.checks} - applying),
            further_cells=record.further_cells(),
            size_tables=[assessor.sizes(table.result, number=table.number) for table in record.size_tables()],
            origin=record.origin(found.number, evidence.tally.replicates, with_code),
        )

    data = study.database.read(read)
    chosen = data.chosen["design"] if data.chosen else None
    return snapshot, replace(
        data,
        surfaces=list(surfaces.of(snapshot, seen, found.answer, fit)),
        power_curves=list(surfaces.power_curves(snapshot, seen, found.answer, fit, chosen, design)),
        curves=list(_curves(seen, found.answer, fit, chosen)),
    )


def _probabilities(seen: History) -> frozenset[str]:
    question = seen.question.describing
    observed = {name for point in seen.points for name, summary in point.outcomes.items() if summary.count}
    defined = {name for name, definition in question.outcomes.items() if definition.is_yes_no}
    binary = defined | set(filter(seen.is_binary, observed))
    terms = {term.name for term in question.terms if term.outcome in binary}
    return frozenset(terms | {m.name for m in question.measures if m.expression.text in terms})


def _curves(
    seen: History, answer: Answer, fit: Fit | None, chosen: Design | None
) -> Iterator[AssumptionCurve]:
    """Those of the chosen design, or else of the answer's typical one.

    That of a bound on a quantile is of the share of replicates within it, which is what the surrogate models.
    """
    design = chosen or typical_design(answer)
    if seen.question.kind != "search" or not (fit and design and varies(seen.question)):
        return
    from simsize.methods import adaptive

    question = as_shares(seen.question)
    with threadpool_limits(1):
        curves = adaptive.curves(question, fit, design)
    for curve in curves:
        measure = next(measure for measure in question.measures if measure.name == curve.measure)
        share = measure if isinstance(measure, Constraint) and measure not in seen.question.measures else None
        name, spent = curve.assumption.rpartition(".")[2], Counter[Value]()
        for point in seen.points:
            if name in point.assumptions and any(term.scenario == point.scenario for term in measure.terms):
                spent[point.assumptions[name]] += point.replicates
        worst = int((measure.direction * curve.prediction.estimate).argmin())
        yield AssumptionCurve(design=design, worst=worst, spent=spent, share=share, **vars(curve))


class _ReportedRecord(StudyRecord):
    """The parts of a report that come from the study's past."""

    def chapters(self, present: Solution) -> Iterator[Chapter]:
        for number, then in list(self.snapshots.items())[:-1]:
            found = self.last_sets.get(number)
            solution = Solution(then.question, self.assessed(found), found.tally) if found else None
            yield Chapter(then.revision, self.changes(number), solution)
        yield Chapter(self.now.revision, self.changes(self.now.revision.number), present)

    def rounds(self) -> Iterator[tuple[int, Solution]]:
        """Of the revisions that have today's objectives and evidence, and under which replicates were added."""
        today = self.now.basis, self.now.question.objectives
        for number, then in self.snapshots.items():
            own = [found for found in self.sets if found.revision == number]
            has_grown = len({found.spent for found in own}) > 1
            if has_grown and (then.basis, then.question.objectives) == today:
                solutions = (Solution(then.question, found.answer, found.tally) for found in own)
                yield from ((number, solution) for solution in solutions if solution.evidence)

    def forecasts(self, diagnostics: Json) -> list[Forecast]:
        """A revision checks the same forecasts again, so each is kept once, with the most replicates behind it."""
        rows = diagnostics.get("leave_one_out")
        if rows is None:
            rows = {
                json.dumps([row["quantity"], row["design"], row["predicted"]]): row
                for fit in answers.fits(self._connection, self._id)
                if (fit.basis, fit.method) == (self.now.basis, self.now.question.method)
                for row in fit.diagnostics.get("forecasts", ())
            }.values()
        values = ([row[field.name] for field in fields(Forecast)] for row in rows)
        return [Forecast(*row) for row in values if None not in row]

    def _standing(self, kind: str) -> Iterator[answers.Analysis]:
        """The stored tables that are of today's question, and have lost no replicate."""
        for table in self.analyses(kind):
            is_current = question_key(self.snapshots[table.revision]) == question_key(self.now)
            if is_current and not discards.behind_analysis(self._connection, self._id, table.number):
                yield table

    def size_tables(self) -> list[answers.Analysis]:
        """The latest few, oldest first, without any that a later one contains."""
        kept: list[answers.Analysis] = []
        for table in self._standing(SWEEP):
            cells = table.result["shares"].keys()
            kept = [*(earlier for earlier in kept if not earlier.result["shares"].keys() <= cells), table]
        return kept[-_MOST_TABLES:]

    def further_cells(self) -> list[list[Json]]:
        """The cells of the latest verifications that estimated quantities besides the question's own."""
        own, tables = {measure.name for measure in self.now.question.describing.measures}, {}
        for cells in (table.result["cells"] for table in self._standing(VERIFY)):
            if further := frozenset(quantities_in(cells)) - own:
                tables[further, digest([cell["design"] for cell in cells])] = cells
        return list(tables.values())[-_MOST_TABLES:]

    def origin(self, answer: int | None, used: int, with_code: bool) -> Origin:
        """Of the `answer` with this number, which `used` so many replicates."""
        connection, now, simulator = self._connection, self.now, self.now.simulator
        ran = software_of(workers.software(connection, self._id, simulator.lineage, answer))
        enqueued = queue.simulated(connection, self._id).get("user", 0)
        moves = discards.every(connection, self._id)
        is_function = isinstance(now.revision.document.get("simulator"), str)
        return Origin(
            seed=now.state.seed,
            versions={**now.revision.versions, **{f"simulator's {name}": ran[name] for name in ran}},
            fingerprint=simulator.fingerprint,
            files=list(self._source_files(with_code)),
            lacks_defaults=is_function and simulator.defaults is None,
            methods=self._methods(),
            enqueued=enqueued,
            unused=max(0, now.spent + enqueued - used),
            discarded=sum(-move.replicates if move.undo else move.replicates for move in moves),
        )

    def _methods(self) -> list[str]:
        """Those that chose designs. A round belongs to the revision of the answer that was stored as it began."""
        spent_next = [*(found.spent for found in self.sets[1:]), self.now.spent]
        assumed = [scenario.values for scenario in used_scenarios(self.now.question)]
        searched, relevant = [], []
        for found, spent in zip(self.sets, spent_next, strict=False):
            then = self.snapshots[found.revision]
            if spent > found.spent and then.simulator.lineage == self.now.simulator.lineage:
                searched.append(then.question.method)
                if any(scenario.values in assumed for scenario in used_scenarios(then.question)):
                    relevant.append(then.question.method)
        return list(dict.fromkeys(relevant or searched))

    def _source_files(self, with_code: bool) -> Iterator[SourceFile]:
        """The place of a file outside the study's folder says more about the user's computer than about the study."""
        now, files, room = self.now, [], _SOURCE_CHARACTERS
        if texts := [then.revision.file_text for then in self.snapshots.values() if then.revision.file_text]:
            files.append((PureWindowsPath(now.state.file_path or "study.toml").name, "study file", texts[-1]))
        for name, text in {**now.simulator.sources, **files_of(now.simulator)}.items():
            files.append((name, "code" if kept_text.is_code(name, text) else "data", text))
        for name, role, text in files:
            place, described = PureWindowsPath(name), kept_text.described(text)  # it splits at either slash
            name = place.name if place.anchor or name.startswith("~") else name
            sha256 = described[1] if described else hashlib.sha256(text.encode(errors="replace")).hexdigest()
            if described or role == "data" or not with_code:
                yield SourceFile(name, role, sha256)
            elif len(text) > room:
                yield SourceFile(name, f"{role}, too long for this page", sha256)
            else:
                room -= len(text)
                yield SourceFile(name, role, sha256, text)
