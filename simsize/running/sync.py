"""Bringing the database into line with the user's file: a new study, or a revision, simulator and budget."""

import logging
import re
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from secrets import randbelow
from typing import Any

from simsize import limits
from simsize.answers.solving import search_ended
from simsize.engine import returned
from simsize.engine.guards.stops import Findings
from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import SimulatorVersion
from simsize.files.origins import current_author
from simsize.question import differences
from simsize.question.definition import Question
from simsize.question.document import Document, normalise
from simsize.question.edits import keeping_defaults
from simsize.records import IMPORTED
from simsize.running import trying
from simsize.running.revising import new_revision, next_revision
from simsize.running.trying import LocalSimulator
from simsize.running.versions import VersionChange, refuse_if_changed
from simsize.simulators.base import COLLATION
from simsize.store import pooled, rounds, studies
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study import stored
from simsize.study.source import Source, with_relative_paths, with_simulator_of
from simsize.study.stored import StoredStudy
from simsize.views.phrases import changes_in_words

_NO_SIMULATOR = SimulatorVersion(1, "", 1, 1, {}, {}, collation=COLLATION)  # with imported results alone

log = logging.getLogger("simsize")


def _has_another_file(old: StudySnapshot, path: Path | None, source: Source) -> bool:
    """Whether the study's own file still exists. A copy beside it is no other, and a fork has no file yet."""
    if path is None or not path.is_file():
        return False
    same_simulator = old.revision.document.get("simulator") == source.document.get("simulator")
    if source.path and source.path.parent == path.parent and same_simulator:
        return False
    return stored.name_in(path) in (old.state.name, None)


def name_clash(database: Database, old: StudySnapshot, source: Source) -> str:
    """Sentences that say whose study this is and offer another name. Empty if it seems to be the user's own."""
    state, me = old.state, current_author()
    authors = [revision.author for revision in database.read(studies.revisions, state.id)]
    path = stored.last_run_from(database, state)
    same_file = path is not None and path == source.path
    if same_file or (me in authors and not _has_another_file(old, path, source)):
        return ""
    taken = {study.name for study in database.read(studies.every)}
    suffix = re.sub(r"\W+", "-", me.lower()).strip("-")
    stem = state.name if me == authors[0] else f"{state.name}-{suffix}"
    names = [stem, *(f"{stem}-{n}" for n in range(2, len(taken) + 3))]
    free = next(name for name in names if name not in taken)
    origin = f"last run from {path.parent.name}/{path.name}" if path else "made in Python"
    return (
        f"{state.name} is {authors[0]}'s study, begun on {state.created:%Y-%m-%d} and {origin}. "
        f'If yours is another study, give it its own name, such as name = "{free}".'
    )


def _ordered(table: Mapping[str, Any], file: Mapping[str, Any]) -> Document:
    """A document, or one of its tables, with the keys in the order that the file has them."""
    ordered = {key: table[key] for key in {**file, **table} if key in table}
    for key, value in ordered.items():
        if isinstance(value, Mapping) and isinstance(file.get(key), Mapping):
            ordered[key] = _ordered(value, file[key])
    return ordered


def _inputs(document: Mapping[str, Any]) -> list[str]:
    values = (name for scenario in document.get("scenarios", {}).values() for name in scenario)
    return list(dict.fromkeys((*document.get("design", ()), *values)))


def _is_reordered(names: list[str], before: list[str]) -> bool:
    return [name for name in names if name in before] != [name for name in before if name in names]


@dataclass(frozen=True)
class RunOptions:
    """What `run` was told besides the file."""

    budget: int | None = None
    more: int | None = None
    seed: int | None = None
    same_simulator: bool = False
    fresh: bool = False
    note: str = ""

    def __post_init__(self) -> None:
        if self.budget is not None and self.more is not None:
            raise InputError("--budget sets the total and --more adds to it. Give one of them.")
        if self.same_simulator and self.fresh:
            raise InputError(
                "--same-simulator keeps the evidence and --fresh sets it aside. Give one of them."
            )


class FileSync:
    """One command's way in. Others may be entering at the same moment, so each step can be refused and redone.

    With `local`, the processes that try the simulator are left open.
    """

    def __init__(
        self, study: StoredStudy, source: Source, run_options: RunOptions, local: LocalSimulator | None = None
    ) -> None:
        self._study, self._database, self._source, self._options = study, study.database, source, run_options
        self._path = stored.stored(study.database, source.path)
        self._local = local or LocalSimulator(source)
        self._closing = nullcontext() if local else closing(self._local)
        self._document, self._text, self._clash = source.document, source.text if study.defines else None, ""

    def enter(self) -> StudySnapshot:
        with self._closing:
            if self._study.defines:
                self._document = self._local.document(self._study)
            created = self._study.find() is None and self._create()
            while not created and not self._update(self._study.snapshot()):
                pass
        return self._study.snapshot()

    def _create(self) -> bool:
        if not self._options.fresh:
            self._study.refuse_former_name()
        document, run_options, source = self._document, self._options, self._source
        question = trying.checked_question(document)
        budget, version = 0, _NO_SIMULATOR
        if source.has_simulator:
            budget = run_options.budget or trying.budget_of(document, question)
            version = self._loaded(document, question, trying.default_block(question, budget))
        seed = next(s for s in (run_options.seed, document.get("seed"), randbelow(2**31)) if s is not None)
        first = new_revision(differences.question_keys(document), run_options.note, source.text)
        self._study.prepare(create=True)
        file: Document = {"file_document": document, "file_path": self._path}
        return self._database.write(studies.create, first, version, seed=seed, budget=budget, **file)

    def _loaded(self, document: Document, question: Question, usual_block: int) -> SimulatorVersion:
        """Try today's simulator, and describe it as if it began a study."""
        tried = self._local.try_out(question, document.get("block") or usual_block)
        identity, signature = self._source.identity, tried.signature
        return replace(
            _NO_SIMULATOR,
            fingerprint=identity.fingerprint,
            block=tried.block,
            sources=identity.sources,
            reads=FileRead.stored({**tried.usage.files, **identity.beside}) if tried.usage else None,
            inputs=signature.accepted,
            defaults=signature.defaults,
        )

    def _update(self, old: StudySnapshot) -> bool:
        stored.require_own_name(self._database, self._source)  # another study may just have taken it
        last = self._database.read(studies.file_document, old.state.id)
        last = with_relative_paths(last, self._source.folder)
        # A study that was opened by name takes nothing else from its file.
        now = self._document if self._study.defines else with_simulator_of(self._document, last)
        self._clash = name_clash(self._database, old, self._source) if self._study.defines else ""
        self._check_seed(old, last, now)
        before, defaults = old.revision.document, old.simulator.defaults
        document = normalise(differences.with_file(before, last, now))
        document = keeping_defaults(document, before, now, defaults, defaults)
        new = self._revised(old, document, now)
        budget = self._budget(old, new, last, now)
        if budget > old.state.budget and (new or old).simulator == old.simulator:
            refuse_if_changed(Findings(self._database, new or old), self._local)
        note = self._options.note
        if new is None and budget != old.state.budget and note not in ("", old.revision.note):
            # A revision of its own, so that the earlier note goes on leading to the earlier answer.
            new = next_revision(old, new_revision(document, note, self._text), now, old.simulator)
        file = {"file_document": now} | ({"file_path": self._path} if self._study.defines else {})
        if not self._database.write(rounds.apply_file, old, new, budget, file, note):
            return False
        self._tell(old, new or old, budget)
        spelt_out = keeping_defaults(document, before, now, defaults, None)
        if self._study.defines and (revised := changes_in_words(differences.question_keys(now), spelt_out)):
            log.warning(
                "The question is not the file's, since these revisions still hold:\n  %s\n"
                "`simsize history %s` lists the revisions, and `revise --restore` goes back to one.",
                "\n  ".join(revised),
                self._study.quoted,
            )
        return True

    def _tell(self, old: StudySnapshot, new: StudySnapshot, budget: int) -> None:
        changes = changes_in_words(old.revision.document, new.revision.document)
        if new.simulator != old.simulator:
            evidence = "which keeps the stored replicates"
            if new.simulator.lineage != old.simulator.lineage:
                evidence = "with the other version's replicates set aside"
            changes.append(f"simulator version {new.simulator.number}, {evidence}")
        elif self._options.fresh:
            log.warning(
                "The simulator is as it was, and repeats its stored replicates, so --fresh sets nothing aside. If a "
                "file that it reads has changed all the same, list that under `files`."
            )
        if changes and self._clash:
            earlier = f"simsize results {self._study.quoted} --revision {old.revision.number}"
            log.warning(f"{self._clash} This run has revised it. `{earlier}` still gives the earlier answer.")
        if changes:
            log.info("Revision %d:\n  %s", new.revision.number, "\n  ".join(changes))
        elif new is not old:
            log.info("Revision %d asks the same question, and keeps the note.", new.revision.number)
        if budget != old.state.budget:
            log.info("Budget: %s -> %s replicates.", f"{old.state.budget:,}", f"{budget:,}")

    def _check_seed(self, old: StudySnapshot, last: Document, now: Document) -> None:
        seed = self._options.seed
        if seed is None and now.get("seed") != last.get("seed"):
            seed = now.get("seed")
        if seed not in (None, old.state.seed):
            raise InputError(
                f"{old.state.name} has the seed {old.state.seed}, and a study's seed cannot change to {seed}. "
                + (self._clash or "Keep it, or give the study another name.")
            )

    def _revised(self, old: StudySnapshot, document: Document, now: Document) -> StudySnapshot | None:
        """The next revision, checked against the simulator or its stored results. None if nothing has changed."""
        if not self._source.has_simulator and old.simulator.fingerprint:
            raise InputError(
                f"{old.state.name} has a simulator, but the study file now names none. Put `simulator` back, or "
                "give the study another name. `simsize results` and `revise` work without it."
            )
        previous = old.revision.document
        known_blocks = None, old.simulator.block, previous.get("block")
        reblocked = self._source.has_simulator and document.get("block") not in known_blocks
        ordered, before = _ordered(document, now), _inputs(previous)
        asked, reordered = old, []
        is_as_before = _inputs(ordered) == _inputs(document) and not _is_reordered(_inputs(ordered), before)
        if old.simulator.fingerprint and not is_as_before:
            # The file's order counts only for a simulator that takes inputs by position.
            _, signature = self._local.load(trying.checked_question(ordered), old.simulator.block)
            document = ordered if signature.vectors else document
            reordered = [name for name, inputs in signature.vectors.items() if _is_reordered(inputs, before)]
        if reordered:
            asked = replace(old, revision=replace(old.revision, document=_ordered(previous, now)))
        fresh, same = self._options.fresh, self._options.same_simulator
        change = VersionChange(self._database, asked, self._local, fresh, same, reordered)
        if not change.needed and differences.same(document, previous):
            return None
        question, version = trying.checked_question(document), old.simulator
        if change.needed or reblocked:
            # The edit may have taken away a default that the file spells out.
            spelt_out = keeping_defaults(document, previous, now, version.defaults, None)
            version = self._version(old, spelt_out, change)
        document = keeping_defaults(document, previous, now, old.simulator.defaults, version.defaults)
        new = next_revision(old, new_revision(document, self._options.note, self._text), now, version)
        evidence = pooled.gather(self._database, new)
        returned.check_evidence(question, evidence)
        seen = {point.scenario for point in evidence.points if point.stream != IMPORTED}
        untried = self._local.tried is None and any(term.scenario not in seen for term in question.terms)
        if untried and self._source.has_simulator:
            self._local.try_out(question, version.block)
        return new

    def _version(self, old: StudySnapshot, document: Document, change: VersionChange) -> SimulatorVersion:
        current, question = old.simulator, trying.checked_question(document)
        if not current.fingerprint:  # the first simulator joins the imported results
            budget = self._options.budget or trying.budget_of(self._document, question)
            loaded = self._loaded(document, question, trying.default_block(question, budget))
            lineage = current.number + 1 if self._options.fresh else current.lineage
            return replace(loaded, number=current.number + 1, lineage=lineage)
        fresh = change.starts_afresh(self._clash and f"{self._clash}\nIf it is the same study: ")
        usual = current.block if current.block > 1 else trying.default_block(question, old.state.budget)
        loaded = self._loaded(document, question, usual)
        if not fresh:
            change.refuse_moved_defaults(loaded, _inputs(document))
        return change.version(loaded, fresh)

    def _budget(self, old: StudySnapshot, new: StudySnapshot | None, last: Document, now: Document) -> int:
        run_options, budget = self._options, (new or old).state.budget
        if not self._source.has_simulator:
            return 0
        if run_options.budget is not None:
            return run_options.budget
        if new is not None and not old.simulator.fingerprint:
            return run_options.more or trying.budget_of(self._document, new.question)
        if now.get("budget") not in (None, last.get("budget")):
            budget = now["budget"]
        if run_options.more is not None and (old.spent >= budget or search_ended(self._study, old, budget)):
            budget = max(budget, old.spent) + run_options.more
        elif run_options.more is not None:
            log.info("The budget is not yet spent, so --more only resumes.")
        elif new is not None and new.simulator.lineage == new.simulator.number != old.simulator.number:
            # What is set aside no longer counts, or a fresh start would have nothing to spend.
            budget += min(old.spent, pooled.gather(self._database, old).tally.replicates)
        limits.at_most(budget, limits.BUDGET, "Replicates in the budget")
        return budget
