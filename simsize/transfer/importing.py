"""`import`: earlier results become evidence, all of them or none."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import sqlalchemy as sa

from simsize.answers import listing
from simsize.answers.solving import solve, stored_result
from simsize.errors import InputError, warn
from simsize.evidence.history import History
from simsize.evidence.ledger import Order
from simsize.files.tables import Mark, read_table
from simsize.question.definition import Question
from simsize.question.grid import is_table
from simsize.records import IMPORTED
from simsize.running import drift, revising, trying
from simsize.running.sync import FileSync, RunOptions
from simsize.store import answers, imports, pooled, rounds, studies
from simsize.store.evaluations import Evaluation
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.transfer.overlaps import disagreement, strongest
from simsize.transfer.rows import RESULTS_DIGEST, Group, Reading, TableColumns, expected_names, is_listed
from simsize.views.nested import Record
from simsize.views.text import counted

_REFUSED_BELOW, _MENTIONED_BELOW = 1e-3, 0.1  # chances of an overlap between independent results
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
        far = disagreement(study.database, snapshot, imported)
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
    aside = sum(group.batch.count for group in groups if not _counts(question, group))
    if aside:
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
    return any(scenario.setting_of(group.values) is not None for scenario in question.scenarios)


def _snapshot(study: StoredStudy, asked: ImportOptions) -> StudySnapshot | None:
    """None for a study that is still only a file. It is stored once the table has been found good."""
    if study.defines and study.find() is None:
        return None
    edits = [] if asked.anyway else list(filter(drift.moves_evidence, drift.unread_edits(study)))
    if edits:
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
    whole, doubt = {group.content for group in groups}, None
    unseen = imports.unseen(connection, snapshot, whole)
    new = [group for group in groups if group.content in unseen]
    if new and not asked.anyway:
        files = imports.contents(connection, snapshot.state.id)
        known = {content[:RESULTS_DIGEST] for file in files for content in file}
        if unseen == whole and all(content[:RESULTS_DIGEST] in known for content in whole):
            return 0, (
                f"The results in {asked.path} were imported before, for other scenario values, another simulator or "
                "in other files. If they also hold as they are read today, give --anyway."
            )
        if overlap := strongest(connection, snapshot, [group.point for group in new]):
            designs = counted(overlap.designs, "design")
            same = f"At {designs}, {asked.path} has the same results as {overlap.origin}"
            if overlap.chance < _REFUSED_BELOW:
                raise InputError(f"{same}, which would count twice. Remove those rows. {_ANYWAY}")
            if overlap.chance < _MENTIONED_BELOW:
                doubt = f"{same}. That can be chance, so they count again."
    if new and not asked.dry_run:
        imports.add(connection, snapshot, asked.path.name, whole, list(map(_part, new)))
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
