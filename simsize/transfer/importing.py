"""`import`: earlier results become evidence, all of them or none."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import sqlalchemy as sa
from scipy import special

from simsize.answers import listing
from simsize.answers.solving import solve, stored_result
from simsize.engine import planner
from simsize.errors import InputError, inputs_text, warn
from simsize.evidence.batches import Batch
from simsize.evidence.history import History
from simsize.evidence.ledger import Order
from simsize.evidence.pooling import outcomes_of
from simsize.files.tables import Mark, read_table
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.question.grid import is_table
from simsize.question.values import digest
from simsize.records import IMPORTED
from simsize.running import revising, trying
from simsize.running.sync import FileSync, RunOptions
from simsize.store import answers, evaluations, pooled, rounds, studies
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation
from simsize.store.points import every_point
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.transfer.rows import RESULTS_DIGEST, Group, Reading, TableColumns, expected_names, is_listed
from simsize.views.assessed import Record
from simsize.views.text import counted

_REFUSED_BELOW, _MENTIONED_BELOW = 1e-3, 0.1  # chances of an overlap between independent results
_TELLING = 0.5  # results that agree by chance more often than this say nothing
_LEAST_CHANCE = 1e-12
_FAR = 5.0  # standard errors from a fit
_MOST_DESIGNS = 500  # that are held against it
_ANYWAY = "Nothing was imported. If the table is right as it is, give --anyway."


@dataclass(frozen=True)
class ImportOptions:
    """With `anyway`, signs of a mistake do not stop the import. `data` is a data frame, as CSV."""

    path: Path
    scenario: str | None
    decimal: Mark | None
    sheet: str | None
    anyway: bool
    dry_run: bool
    where: str | None
    columns: Mapping[str, str]
    data: bytes | None = None


def import_table(study: StoredStudy, asked: ImportOptions) -> Record:
    snapshot = _snapshot(study, asked)
    if snapshot is None:
        stored = History(trying.checked_question(revising.resolved(study.source().document, study.database)))
    else:
        stored = History(snapshot.question, pooled.gather(study.database, snapshot).points)
    columns, groups, imported = _read(asked, stored)
    question, doubt = stored.question, None
    if snapshot is None and asked.dry_run:
        added = sum(group.batch.count for group in groups)
    else:
        snapshot = snapshot or FileSync(study, study.source(), RunOptions()).enter()
        far = _disagreement(study.database, snapshot, imported)
        transaction = study.database.read if asked.dry_run else study.database.write
        added, doubt = transaction(_admit, snapshot, asked, groups)
        if added and far:
            warn(
                f"{asked.path} disagrees with the study: {far}. Check its assumptions, its analysis and its units."
            )
        if not asked.dry_run:
            _answer(study)
            listing.refresh(study)
    if doubt:
        warn(doubt)
    if aside := sum(group.batch.count for group in groups if not _counts(question, group)):
        warn(
            f"{aside:,} replicates in {asked.path} have other scenario values. They count only under those values."
        )
    return Record(
        {"study": study.name, "file": str(asked.path), "rows": len(columns.table), "imported": added}
        | {"points": len(groups), "means": _means(imported), "ignored_columns": columns.left}
        | {"dry_run": asked.dry_run, "result": None if asked.dry_run else stored_result(study).to_dict()}
    )


def _counts(question: Question, group: Group) -> bool:
    """Whether a group has today's assumptions. A surrogate learns from any value of one that varies; a table cannot."""
    if is_table(question):
        return any(is_listed(scenario, group.values) for scenario in question.scenarios)
    return bool(question.scenarios_with(group.values))


def _snapshot(study: StoredStudy, asked: ImportOptions) -> StudySnapshot | None:
    """None for a study that is still only a file. It is stored once the table has been found good."""
    if study.defines and study.find() is None:
        return None
    if not asked.anyway and (edits := list(filter(revising.moves_evidence, revising.unread_edits(study)))):
        raise InputError(
            f"`run` has not yet applied your edit of {', '.join(edits)}, so it is not clear what the rows of "
            f"{asked.path} are results of. Run the study file first, or give --anyway for the study as it is stored."
        )
    return study.snapshot()


def _read(asked: ImportOptions, stored: History) -> tuple[TableColumns, list[Group], History]:
    """The table's groups, and those of them that apply to the question. A fault is refused."""
    question = stored.question
    if asked.scenario is not None:
        question.scenario(asked.scenario)
    names = [*expected_names(question), *asked.columns.values()]
    table = read_table(asked.path, names, decimal=asked.decimal, sheet=asked.sheet, data=asked.data)
    columns = TableColumns(table, asked.columns, asked.where)
    reading = Reading(columns, question, asked.scenario, _kinds(stored))
    groups = reading.groups()
    if reading.doubts and not asked.anyway:
        raise InputError(f"{asked.path}: {reading.doubts[0]} {_ANYWAY}")
    if not any(term.outcome in group.point.outcomes for group in groups for term in question.terms):
        needed = dict.fromkeys(term.outcome for term in question.terms)
        returned = dict.fromkeys(name for s in question.scenarios for name in question.returned_names(s))
        raise InputError(
            f"{asked.path} has no result that the study uses. Give a row for each replicate, with "
            f"{', '.join(returned)}; or counts by design, with replicates and {', '.join(needed)}, if that is "
            f"yes or no. Its columns are {', '.join(table.names[:20])}. Say what one holds with --column, as in "
            f"--column {next(iter(returned), 'NAME')}=HEADER for replicates, or --column replicates=HEADER --column "
            f"{next(iter(needed), 'NAME')}_rate=HEADER for shares of successes."
        )
    applying = [
        replace(group.point, scenario=scenario.name, assumptions=setting)
        for group in groups
        for scenario in question.scenarios
        if (setting := scenario.setting_of(group.values)) is not None
    ]
    together = History(question, (*stored.points, *applying))
    for term in question.terms:
        together.sample(term)  # which refuses failures that would stop the study from answering
    return columns, groups, History(question, tuple(applying))


def _kinds(stored: History) -> dict[str, bool]:
    seen = {name for point in stored.points for name, summary in point.outcomes.items() if summary.count}
    kinds = {name: stored.is_binary(name) for name in sorted(seen)}
    return kinds | {name: True for name, rule in stored.question.outcomes.items() if rule.is_yes_no}


def _admit(
    connection: sa.Connection, snapshot: StudySnapshot, asked: ImportOptions, groups: list[Group]
) -> tuple[int, str | None]:
    """The replicates that are new, and a warning. One transaction, so that two imports see each other."""
    if not asked.dry_run:
        studies.lock(connection, snapshot.state.id)
    whole, lineage, doubt = {group.content for group in groups}, snapshot.simulator.lineage, None
    unseen = evaluations.unseen_parts(connection, snapshot.state.id, lineage, whole)
    new = [group for group in groups if group.content in unseen]
    if new and not asked.anyway:
        files = evaluations.file_parts(connection, snapshot.state.id)
        known = {content[:RESULTS_DIGEST] for file in files for content in file}
        if unseen == whole and all(content[:RESULTS_DIGEST] in known for content in whole):
            return 0, (
                f"The results in {asked.path} were imported before, for other scenario values, another simulator or "
                "in other files. If they also hold as they are read today, give --anyway."
            )
        if overlap := _worst_overlap(connection, snapshot, new):
            designs = counted(overlap.designs, "design")
            same = f"At {designs}, {asked.path} has the same results as {overlap.origin}"
            if overlap.chance < _REFUSED_BELOW:
                raise InputError(f"{same}, which would count twice. Remove those rows. {_ANYWAY}")
            if overlap.chance < _MENTIONED_BELOW:
                doubt = f"{same}. That can be chance, so they count again."
    if new and not asked.dry_run:
        parts = list(map(_part, new))
        evaluations.add_file(connection, snapshot.state, lineage, asked.path.name, whole, parts)
    return sum(group.batch.count for group in new), doubt


def _part(group: Group) -> tuple[Order, Evaluation]:
    order = Order(group.point.design, group.point.scenario, group.values, IMPORTED, group.batch.count)
    return order, Evaluation(group.batch, group.content)


def _answer(study: StoredStudy) -> None:
    """Until the answer has all that is imported: also after an import that was cut off, or one beside this one."""
    while True:
        snapshot = study.snapshot()
        evidence = pooled.gather(study.database, snapshot)
        latest = study.database.read(answers.latest_set, snapshot.state.id, revision=snapshot.revision.number)
        if latest and latest.tally.imported == evidence.tally.imported:
            return
        study.database.write(rounds.commit, solve(study, snapshot, evidence))


def _means(imported: History) -> dict[str, dict[str, float]]:
    """Each needed mean's range over the designs, which shows at a glance how the table was read."""
    samples = {term.name: imported.sample(term) for term in imported.question.terms}
    return {name: {"min": s.mean.min(), "max": s.mean.max()} for name, s in samples.items() if s.designs}


@dataclass(frozen=True)
class Overlap:
    """`designs` have the results that `origin` has there, and independent ones would with this `chance`."""

    origin: str
    designs: int
    chance: float


def _worst_overlap(connection: sa.Connection, snapshot: StudySnapshot, new: list[Group]) -> Overlap | None:
    """Results that would count twice, under any scenario values and simulator: a table may not say which it had.

    Independent simulations also agree now and then. So each agreement is weighed by its chance, and the table is
    held against one stored source at a time: an earlier file, or one stream of the study's own.
    """
    study_id, at_design = snapshot.state.id, defaultdict(list)
    for group in new:
        at_design[digest(group.point.design)].append(group.point)
    trials: dict[tuple[int | None, str], list[tuple[float, bool]]] = defaultdict(list)
    for stored in every_point(connection, study_id):
        points = at_design.get(digest(stored.design), [])
        batches = evaluations.read_batches(connection, study_id, [stored.number]) if points else {}
        if not batches:
            continue
        inputs = {**stored.design, **stored.values}
        old = outcomes_of(Batch.join(batches[stored.number]), inputs, snapshot.question.outcomes)
        for point in points:
            compared = (_compared(column, old[name]) for name, column in point.raw().items() if name in old)
            chance, agrees = min(compared, default=(1.0, False))  # by the outcome that tells the most
            if chance < _TELLING:
                origin = digest(stored.lineage, stored.stream, stored.values, point.scenario)
                trials[stored.source, origin].append((chance, agrees))
    files = {file.number: file.file_name for file in evaluations.imported_files(connection, study_id)}
    overlaps = []
    for (source, _), pairs in trials.items():
        if agreeing := sum(agrees for _, agrees in pairs):
            origin = f"{files[source]}, imported earlier" if source else "this study's own replicates"
            overlaps.append(Overlap(origin, agreeing, len(trials) * _chance_of(pairs)))
    return min(overlaps, key=lambda overlap: overlap.chance, default=None)


def _chance_of(pairs: list[tuple[float, bool]]) -> float:
    """Of so many agreements or more, or of the least likely of them."""
    chances = [chance for chance, _ in pairs]
    rarest = min(chance for chance, agrees in pairs if agrees)
    many = float(special.bdtrc(sum(agrees for _, agrees in pairs) - 1, len(pairs), np.mean(chances)))
    return min(many, rarest * len(pairs))


def _compared(one: Floats, other: Floats) -> tuple[float, bool]:
    """The chance that the shorter is the start of the longer, and whether it is. Files and streams grow at the end."""
    short, long = sorted((one, other), key=len)
    whole = long[np.isfinite(long)]
    is_binary = bool(np.isin(whole, (0, 1)).all())
    if len(short) < len(long) and is_binary and np.all(np.diff(whole) <= 0):  # a count, which has no start
        return 1.0, False
    start, short = (np.sort(values[np.isfinite(values)]) for values in (long[: len(short)], short))
    if not len(start):
        return 1.0, False
    agrees = len(start) == len(short) and np.allclose(start, short, rtol=1e-9, atol=0)
    if is_binary:
        spread = 2 * math.pi * len(start) * whole.var()
        return (1 / math.sqrt(spread) if spread > 1 else 1.0), bool(agrees)
    shares = np.unique(whole, return_counts=True)[1] / len(whole)
    # The largest share bounds the chance that one value agrees, and values that recur are not counted again.
    return max(_LEAST_CHANCE, float(shares.max()) ** (len(np.unique(start)) / 2)), bool(agrees)


def _disagreement(database: Database, snapshot: StudySnapshot, imported: History) -> str | None:
    """In words, the result that lies furthest from the latest fit, if it is too far for chance."""
    question = snapshot.question
    fit = database.read(answers.latest_fit, snapshot.state.id, revision=snapshot.revision.number)
    if fit is None:
        return None
    furthest, words = _FAR, None
    for measure in question.measures:
        sample = imported.sample(measure.terms[0])
        inside = (all(p.allows(design[p.name]) for p in question.parameters) for design in sample.designs)
        rows = [row for row, fits in enumerate(inside) if fits and sample.count[row] >= 30][:_MOST_DESIGNS]
        # Where assumptions vary, the prediction is of the worst case, which a row need not be.
        if not (measure.is_one_mean and rows) or any(sample.assumptions):
            continue
        designs = [sample.designs[row] for row in rows]
        with planner.method_of(snapshot) as method:
            expected = method.predict(question, fit[1], question.columns(designs)).get(measure.name)
        if expected is None:
            continue
        mean, count, variance = sample.mean[rows], sample.count[rows], sample.variance[rows]
        if sample.binary:
            binomial = expected.estimate * (1 - expected.estimate)
            variance = np.max([variance, binomial, 1 / count], axis=0)
        spread = np.maximum(expected.high - expected.estimate, expected.estimate - expected.low) / 2
        error = np.sqrt(spread**2 + variance / count)
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = np.nan_to_num(np.abs(mean - expected.estimate) / error, posinf=0)
        if gaps[worst := int(gaps.argmax())] > furthest:
            furthest = gaps[worst]
            words = (
                f"at {inputs_text(designs[worst])} it has {measure.terms[0].name} = {mean[worst]:.3g}, where the "
                f"study's evidence says {expected.estimate[worst]:.3g}"
            )
    return words
