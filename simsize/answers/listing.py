"""Where studies stand: `status` of one, and `list` of all in a database, or of those that a search finds."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

import sqlalchemy as sa

from simsize.answers.assessor import Assessor
from simsize.answers.solving import present_answer, result_of
from simsize.errors import InputError, StoreError, suggest
from simsize.evidence.ledger import SEARCH, CandidateSet, WorkerState
from simsize.question import expressions
from simsize.question.expressions import Call, Constant, Expression, Filter, Name, Node, call, quoted, walk
from simsize.question.kinds import KINDS, stops_by_rule
from simsize.question.values import is_varying
from simsize.store import answers, discards, formats, queue, snapshots, studies, workers
from simsize.store.database import Database
from simsize.store.snapshots import Overview, StudySnapshot, phase_of
from simsize.study.stored import StoredStudy
from simsize.views.assessed import Record, Records, codes_of

Json = Mapping[str, Any]
Searches = Sequence["Condition | Words"]
Matches = list[tuple[Overview, str, list[int]]]  # each study, its state, and the revisions that match
_UNANSWERED: Json = {
    "status": None,
    "designs": 0,
    "best": None,
    "best_refuted": False,
    "chosen": None,
    "cautions": [],
    "final": False,
}
TEXTS = ("name", "author", "tag", "status", "state")
DATES = ("created", "last_activity", "date")
Fields = Mapping[str, Collection[Any]]  # a study may have several tags and authors

# What needs no quotes, though the grammar would read it as arithmetic: a date, or the word after `tag ==`.
_UNQUOTED = re.compile(
    rf"""('[^']*'|"[^"]*")|\b(\d{{4}}-\d\d?-\d\d?)\b|(?<![\w.])((?:{"|".join(TEXTS)})\s*[=!]?=\s*)([\w*][\w*.@-]*)"""
)
_NUMBER = re.compile(r"-?([0-9]{1,15}\.?[0-9]*|\.[0-9]+)%?")


def status(study: StoredStudy) -> Record:
    """Its cost does not grow with the history, unless the study was stopped in mid-round and has to be answered."""
    database, snapshot = study.database, study.snapshot()
    state, backlog = snapshot.state, snapshot.backlog
    everyone = database.read(workers.every, state.id)
    living = workers.living(everyone)
    phase = phase_of(state, backlog, living)
    rate = sum(_rate(worker) for worker in living)
    result = None
    if database.read(answers.latest_set, state.id, revision=state.revision):
        result = result_of(study, snapshot, present_answer(study, snapshot)).to_dict()
    capped = stops_by_rule(snapshot.revision.document)
    left = max(0, state.budget - snapshot.spent)
    foreseeable = phase == "running" and rate and not capped
    queued, running = sum(backlog.queued.values()), sum(backlog.running.values())
    if not living:  # what the dead held is queued again by the next worker
        queued, running = queued + running, 0
    return Record(
        study=state.name,
        state=phase,
        revision=state.revision,
        round=state.round,
        seed=state.seed,
        budget=state.budget,
        capped=capped,
        spent=snapshot.spent,
        queued=queued,
        running=running,
        failed=max(0, sum(w.failed for w in everyone) - database.read(discards.failed, state.id)),
        errors=database.read(queue.errors, state.id),
        replicates_per_second=rate,
        seconds_left=left / rate if foreseeable else None,
        simulating_seconds=sum(worker.seconds for worker in everyone),
        planning_seconds=state.planning_seconds,
        host_faults=[
            {"host": host, "pid": pid, "reason": reason}
            for host, pid, reason in database.read(workers.faults, state.id)
        ],
        workers=[
            {"host": w.host, "pid": w.pid, "processes": w.slots, "replicates": w.replicates}
            | {"failed": w.failed, "replicates_per_second": _rate(w)}
            for w in living
        ],
        result=result,
    )


def _rate(worker: WorkerState) -> float:
    return worker.replicates / worker.age if worker.age > 0 else 0.0


def listed(database: Database, where: str | None) -> Records:
    searches = [] if where is None else [Condition(where)]
    exists = formats.prepare(database, create=False)
    return _rows(database, database.read(_matches, searches) if exists else [])


def page(database: Database, part: slice, text: str, where: str | None) -> tuple[int, Records]:
    """How many studies have every word of `text` and satisfy `where`, and the rows of a part of them."""
    searches: list[Condition | Words] = [] if where is None else [Condition(where)]
    if text.strip():
        searches.append(Words(text))

    def read(connection: sa.Connection) -> tuple[int, Matches]:
        ids = snapshots.ordered(connection)
        if not searches:
            return len(ids), _matches(connection, (), ids[part])
        by_id = {match[0].state.id: match for match in _matches(connection, searches)}
        return len(by_id), [by_id[key] for key in ids if key in by_id][part]

    total, matches = database.read(read) if formats.prepare(database, create=False) else (0, [])
    return total, _rows(database, matches)


def _matches(connection: sa.Connection, searches: Searches, ids: Sequence[int] | None = None) -> Matches:
    everything, matches = snapshots.at_a_glance(connection, ids), []
    for search in searches:
        if isinstance(search, Condition):
            search.require_known(document for study in everything for document in study.documents)
    for study in everything:
        living = workers.living(workers.every(connection, study.state.id)) if study.leased else []
        phase = phase_of(study.state, study.backlog, living)
        matches.append((study, phase, _matching(study, phase, searches) if searches else []))
    return [match for match in matches if match[2] or not searches]


def _matching(study: Overview, phase: str, searches: Searches) -> list[int]:
    """The revisions under which every search holds."""
    fields: dict[str, Any] = {"name": [study.state.name], "state": [phase], "status": [study.status or ""]}
    fields |= {"author": study.authors, "tag": study.tags, "created": [study.state.created.date()]}
    fields["date"] = fields["last_activity"] = [study.last_activity.date()]
    revisions = enumerate(study.documents, 1)
    return [number for number, document in revisions if all(s.holds(fields, document) for s in searches)]


def _rows(database: Database, matches: Matches) -> Records:
    """A study stores a summary of its answer, with all that this has `seen`, so that none need be assessed again.

    One that is out of date is never used, so a command that is killed before it stores one costs `list` only time.
    """
    stored = database.read(snapshots.standings, [study.state.id for study, *_ in matches]) if matches else {}
    rows = []
    for study, phase, revisions in matches:
        state, summary = study.state, stored.get(study.state.id)
        if not summary or summary["seen"] != _seen(study):
            summary = _summary(database, study)
        row: dict[str, Any] = {"study": state.name, "state": phase, "revision": state.revision}
        row |= {"spent": study.backlog.spent(state), "budget": state.budget}
        row |= {"created": state.created.isoformat(timespec="seconds"), "author": study.authors[0]}
        row |= {"last_activity": study.last_activity.isoformat(timespec="seconds"), "tags": study.tags}
        row |= {name: summary[name] for name in _UNANSWERED}
        rows.append(row | {"matched": revisions} if revisions else row)
    return Records(rows)


def refresh(study: StoredStudy) -> None:
    """Store the summary, if the study has moved on. That of a search in mid-round is left until it is asked for."""
    with suppress(StoreError):  # the command's own work is stored, and its result must still be returned
        database, study_id = study.database, study.state().id
        (now,) = database.read(snapshots.at_a_glance, [study_id])
        stored = database.read(snapshots.standings, [study_id])[study_id]
        if not now.backlog.open(("method",)) and not (stored and stored["seen"] == _seen(now)):
            database.write(studies.update, study_id, standing={**_summary(database, now), "seen": _seen(now)})


def _seen(study: Overview) -> list[Any]:
    state, backlog = study.state, study.backlog
    progress = [state.budget, backlog.spent(state), backlog.open(SEARCH), study.leased]
    return [state.revision, study.answer, study.analyses, study.discards, *progress]


def _summary(database: Database, study: Overview) -> Json:
    if study.answer_revision != study.state.revision:
        return _UNANSWERED
    stored = StoredStudy(database, study.state.name)
    snapshot = stored.snapshot()
    return database.read(_assessed, snapshot, present_answer(stored, snapshot))


def _assessed(connection: sa.Connection, snapshot: StudySnapshot, found: CandidateSet) -> Json:
    assessor, designs, best = Assessor(connection, snapshot), found.answer.designs, None
    result = assessor.result(found)
    # A search reports its designs in the order of their objectives. The cells of a table have no best.
    if len(designs) == 1 or (designs and KINDS[result.kind].entries == "objectives"):
        best = dict(designs[0].design) or None
    return {
        "status": result.status,
        "designs": len(designs),
        "best": best,
        "best_refuted": bool(best and assessor.refutations(best, found.answer)),
        "chosen": result.chosen and result.chosen["design"],
        "cautions": codes_of(result.cautions),
        "final": result.final,
    }


class Condition:
    """A parsed condition. A comparison with something that a study lacks is neither true nor false, as in SQL."""

    def __init__(self, text: str) -> None:
        self._patterns: dict[str, tuple[str, re.Pattern[str]]] = {}
        tree = self._with_fields_read(Filter.parse(_UNQUOTED.sub(_quoted, text)).tree)
        self._filter = Filter(text, tree)
        self._assumptions = [name for name in self._filter.names if name not in (*self._patterns, *DATES)]
        parts = (Expression(text, node) for node in walk(tree) if _is_arithmetic(node))
        self._numbers = {float(part.evaluate({})) for part in parts}

    def _with_fields_read(self, node: Node) -> Node:
        """The tree with days as numbers, and a name for each match of a text, which has several values."""
        if _is_field(node):
            raise InputError("A field such as tag or created can only be compared, as in \"tag == 'v1'\".")
        if not isinstance(node, Call):
            return node
        field = next(filter(_is_field, node.arguments), None)
        if not isinstance(field, Name) or node.function not in expressions.COMPARISONS:
            return call(node.function, *map(self._with_fields_read, node.arguments))
        other = node.arguments[1] if node.arguments[0] is field else node.arguments[0]
        given, name = other.value if isinstance(other, Constant) else None, field.name
        if name in DATES:
            try:
                day = Constant(date(*map(int, str(given).split("-"))).toordinal())
            except (TypeError, ValueError, OverflowError):
                raise InputError(f'{name} is compared with a day, as in "{name} >= 2026-03-01".') from None
            return call(node.function, *(day if side is other else side for side in node.arguments))
        if not isinstance(given, str) or node.function not in ("==", "!="):
            raise InputError(f"{name} is compared with a string by == or !=, as in \"{name} == 'abc*'\".")
        match = f"`{len(self._patterns)}"  # which no user can spell
        self._patterns[match] = name, re.compile(".*?".join(map(re.escape, given.split("*"))), re.I | re.S)
        return call(node.function, Name(match), Constant(1))

    def require_known(self, documents: Iterable[Mapping[str, Any]]) -> None:
        """Refuse a name that no study has, since a misspelling would otherwise just find nothing."""
        missing, known = set(self._assumptions), set()
        for document in documents:
            known |= {name for name, _ in _assumed(document)}
            if not (missing := missing - known):
                return
        if missing and known:
            name = min(missing)
            raise InputError(
                f"No study has an assumption named '{name}'. {suggest(name, [*TEXTS, *DATES, *sorted(known)[:500]])} "
                "A string needs quotes."
            )

    def holds(self, fields: Fields, document: Mapping[str, Any]) -> bool:
        """Whether it is true under a revision, for some of the values that the revision gives each assumption."""
        values: dict[str, list[Any]] = {name: [] for name in self._assumptions}
        for name, value in _assumed(document) if values else ():
            if name in values:
                values[name] += self._values_of(value)
        values |= {name: [day.toordinal() for day in fields[name]] for name in DATES if name in fields}
        for match, (name, pattern) in self._patterns.items():
            values[match] = [any(map(pattern.fullmatch, fields[name]))]
        choices = itertools.product(*(dict.fromkeys(own or [math.nan]) for own in values.values()))
        return any(self._filter.holds(dict(zip(values, choice, strict=True))) for choice in choices)

    def _values_of(self, value: Any) -> Sequence[Any]:
        """Of a range, the values that could decide the condition. A distribution or a vector has none."""
        if not is_varying(value):
            return [] if isinstance(value, Mapping | list) else [value]
        if "choices" in value:
            return [one for one in value["choices"] if not isinstance(one, Mapping | list)]
        low, high, step = value["min"], value["max"], value.get("step")
        marks = sorted({low, high, *(x for x in self._numbers if low <= x <= high)})
        if step:
            places = {math.floor((x - low) / step) + shift for x in marks for shift in (-1, 0, 1, 2)}
            return [x for x in (float(f"{low + place * step:.12g}") for place in places) if low <= x <= high]
        return [*marks, *((a + b) / 2 for a, b in itertools.pairwise(marks))]


class Words:
    """Words that must all be found: in a study's texts, or as an assumption, which a number may follow."""

    def __init__(self, text: str) -> None:
        self._words = text.split()
        self._equalities = {
            place: Condition(f"{quoted(name)} == {number}")
            for place, (name, number) in enumerate(itertools.pairwise(self._words))
            if _NUMBER.fullmatch(number) and re.fullmatch(r"[\w.]+", name) and not _is_field(Name(name))
        }

    def holds(self, fields: Fields, document: Mapping[str, Any]) -> bool:
        texts = " ".join(value for name in TEXTS for value in fields[name]).casefold()
        assumptions = {name.casefold() for name, _ in _assumed(document)}
        found = {place for place, equality in self._equalities.items() if equality.holds(fields, document)}
        return all(
            place - 1 in found or word in texts or word in assumptions
            for place, word in enumerate(map(str.casefold, self._words))
        )


def _quoted(found: re.Match[str]) -> str:
    return found[1] or (f"'{found[2]}'" if found[2] else f"{found[3]}'{found[4]}'")


def _is_field(node: Node) -> bool:
    return isinstance(node, Name) and node.name in (*TEXTS, *DATES)


def _is_arithmetic(tree: Node) -> bool:
    """Whether it has only numbers in it."""
    leaves = (node for node in walk(tree) if not isinstance(node, Call))
    return all(isinstance(leaf, Constant) and not isinstance(leaf.value, str) for leaf in leaves)


def _assumed(document: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each assumption under both its names: `icc` and `alternative.icc`."""
    for scenario, values in document.get("scenarios", {}).items():
        for name, value in values.items():
            yield from ((name, value), (f"{scenario}.{name}", value))
