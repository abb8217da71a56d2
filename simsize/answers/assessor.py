"""What is true of a result: its cautions, whether it is final, the chosen design and the refuted ones.

Every answer, check, table and what-if passes through `Assessor` on its way to any output. A method's cautions are
stored with its answer. The others depend on later events, so they are derived whenever a result is read.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from simsize.answers import checks
from simsize.command_lines import command, completed, renamed, without_advice
from simsize.errors import inputs_text
from simsize.evidence.ledger import SEARCH, CandidateSet, Revision
from simsize.question.definition import Constraint, Design, Parameter
from simsize.question.differences import definitions_of
from simsize.question.kinds import DEFAULT_CONFIDENCE, kind_of, method_of
from simsize.records import CHOOSE, SWEEP, VERIFY, Answer, Caution
from simsize.store import answers, discards, studies, tags, workers
from simsize.store.snapshots import StudySnapshot
from simsize.views.answer import Result, entries_of
from simsize.views.assessed import Record, Records, withdraws_promise
from simsize.views.checked import CheckResult, Choice, Predictions, SensitivityResult, SizeTable, Verification
from simsize.views.phrases import aim_text
from simsize.views.report import Check
from simsize.views.text import counted, interval_text

Json = Mapping[str, Any]
MANY_FAILURES = 0.01  # of the replicates: about the margin by which a reported design meets its constraints
MANY_WARNINGS = 0.05
_MOST_REFUTED = 5
_BEHIND: Mapping[str, Callable[[sa.Connection, int, int], int]] = {
    "candidate_set": discards.behind_answer,
    "analysis": discards.behind_analysis,
}
_DISCARDED = Caution("set-aside", "Replicates behind this result have since been discarded.")
_SIMULATING = ("run", "choose", "verify", "sensitivity", "enqueue", "replay")
_POLICIES = {
    "count-against": "They count against the constraints, so a design may be larger than it need be. An objective "
    "such as a duration uses the other replicates.",
    "drop": "They were left out, so the answer describes only the trials that did not fail.",
}


@dataclass(frozen=True)
class _Doubt:
    """A caution, and the event that gave rise to it."""

    caution: Caution
    event: answers.Analysis | discards.Discard | Revision

    def came_after(self, tag: tags.Tag) -> bool:
        if isinstance(self.event, Revision):
            return self.event.number > tag.revision
        table = "discard" if isinstance(self.event, discards.Discard) else "analysis"
        return bool(self.event.number > tag.state["last"][table])


class Assessor:
    """Assesses results of the snapshot's revision, in the light of everything that is stored.

    `replaced` is when another answer took the place of the one that is assessed.
    """

    def __init__(self, connection: sa.Connection, snapshot: StudySnapshot, replaced: datetime | None = None):
        self._connection, self._snapshot, self._replaced = connection, snapshot, replaced
        self._id, self._name = snapshot.state.id, snapshot.state.name
        self._revision, self._document = snapshot.revision.number, snapshot.revision.document

    @cached_property
    def checks(self) -> list[Check]:
        return checks.standing(self._connection, self._snapshot)

    @cached_property
    def _rewound_to(self) -> tags.Tag | None:
        return tags.rewound_to(self._connection, self._id)

    @cached_property
    def _choices(self) -> list[Check]:
        """Newest first. An earlier revision or answer has none of those that were made after it was replaced."""
        made = [check for check in checks.choices(self.checks) if check.revision <= self._revision]
        return [check for check in made if self._replaced is None or check.created <= self._replaced]

    @cached_property
    def choice(self) -> Check | None:
        """The newest choice that holds."""
        return next((check for check in self._choices if not checks.why_lapsed(check, self.checks)), None)

    def answer(self, found: CandidateSet) -> CandidateSet:
        """An answer with all its cautions and notes, and the guarantee that they leave it."""
        answer, tally = found.answer, found.tally
        example = None if len(answer.designs) == 1 else typical_design(answer)  # for a bare `choose`
        cautions = self._beyond_the_tag("candidate_set", found.number)
        cautions += [doubt.caution for doubt in self._doubts(found, self._choices)]
        cautions += self._overrides()
        cautions += [Caution(c.code, completed(c.text, self._name, example)) for c in answer.cautions]
        failures = self._troubles(tally.replicates + tally.imported, tally.failed, 0)
        # An imported replicate cannot have warned.
        warnings = self._troubles(tally.replicates, 0, _warned(map(vars, tally.messages)))
        cautions += _with_new_codes([*failures, *warnings], cautions)
        if choice := self.choice:
            cautions += self._troubles(choice.simulated, choice.failed, choice.warned, choice.design)
        notes = [*self._lapse_notes(), *(completed(note, self._name, example) for note in answer.notes)]
        notes += self._software_notes(found.number)
        if "simulator" not in self._document:
            notes = list(filter(None, (without_advice(note, _SIMULATING) for note in notes)))
        return _with_cautions(found, cautions, notes)

    def result(self, found: CandidateSet, present: bool = True) -> Result:
        """An answer as users get it. It is `present` unless it is asked for as it was once reported.

        The present answer is not final once the study has been given more to do.
        """
        if present and has_more_to_do(self._snapshot, found):
            now = self._snapshot
            found = replace(found, final=False, budget=now.state.budget, spent=now.spent)
        return self._result(self.answer(found), self._chosen(), present)

    def tagged(self, tag: tags.Tag, found: CandidateSet) -> Result:
        """An answer as it was tagged. The cautions that have arisen since come first, each with its `date`."""
        said = tag.assessment
        then = [{**c, "text": renamed(c["text"], said["name"], self._name)} for c in said["cautions"]]
        known = {caution["text"] for caution in then}
        later = [doubt for doubt in self._doubts_since(tag, found) if doubt.caution.text not in known]
        cautions = [*_dated(later, "this answer was tagged"), *then]
        notes = [renamed(note, said["name"], self._name) for note in said["notes"]]
        found = replace(found, final=tag.state["final"], spent=tag.state["spent"], budget=tag.state["budget"])
        found = _with_cautions(found, [Caution(c["code"], c["text"]) for c in cautions], notes)
        result = self._result(found, said["chosen"], present=False)
        return replace(result, cautions=Records(cautions), tag=Record(tag_json(tag)))

    def since(self, tag: tags.Tag) -> Json:
        """What has befallen the other results of a tag's day, for a copy that will lack the events themselves.

        That is the `cautions` about the simulator, and for each table the rows that have lost replicates.
        """
        doubts = [doubt for doubt in (*self._other_simulator(), *self._findings()) if doubt.came_after(tag)]
        since: dict[str, Any] = {"cautions": _dated(doubts, f"the tag '{tag.label}'")}
        for table, behind in _BEHIND.items():
            numbers = range(1, tag.state["last"][table] + 1)
            since[table] = [number for number in numbers if behind(self._connection, self._id, number)]
        return since

    def check(self, kind: str, stored: Json, number: int | None = None) -> CheckResult:
        """The result of a `verify`, `choose` or `sensitivity`. `number` is given if it is read from the record."""
        rows, question = stored[checks.ROWS[kind]], self._snapshot.question
        cautions, fields = self._about_fresh_replicates(number), {**stored, "study": self._name}
        if kind == CHOOSE:
            rows = rows[-1:]
            cautions += self._about_a_choice(rows[0])
            is_chosen = self.choice is not None and self.choice.design == stored["design"]
            fields["chosen"] = is_chosen and stored["status"] == "confirmed"
        simulated = sum(checks.simulated_in(kind, row, question) for row in rows)
        failed, warned = (sum(row.get(key, 0) for row in rows) for key in ("failed", "warned"))
        cautions += self._troubles(simulated, failed, warned)
        result = {VERIFY: Verification, CHOOSE: Choice}.get(kind, SensitivityResult)
        return result(fields, cautions=list(map(vars, cautions)))

    def sizes(self, stored: Json, simulated: int | None = None, number: int | None = None) -> SizeTable:
        """A table of required sizes, for which `simulated` replicates were just run, or which has this `number`."""
        cautions = self._about_fresh_replicates(number)
        cautions += [Caution(c["code"], completed(c["text"], self._name)) for c in stored["cautions"]]
        troubles = self._troubles(stored["replicates"], stored["failed"], _warned(stored["messages"]))
        cautions += _with_new_codes(troubles, cautions)
        known = {"study": self._name, "revision": self._revision, "simulated": simulated}
        return SizeTable({**stored, **known}, map(vars, cautions))

    def table(self, stored: answers.Analysis) -> CheckResult | SizeTable:
        """A check or a table of sizes that is read from the record."""
        if stored.kind == SWEEP:
            return self.sizes(stored.result, number=stored.number)
        return self.check(stored.kind, stored.result, stored.number)

    def predictions(self, rows: Iterable[Json], fit: int) -> Predictions:
        """What a stored fit predicts. It is open to the same doubts as the answer that came from it."""
        found = answers.latest_set(self._connection, self._id, fit=fit)
        cautions = self.answer(found).answer.cautions if found else self._about_fresh_replicates(None)
        beside = {"cautions": list(map(vars, cautions))} if cautions else {}
        return Predictions({**row, **beside} for row in rows)

    def _chosen(self) -> Json | None:
        """The JSON of the choice that holds."""
        if (choice := self.choice) is None:
            return None
        question, estimates, aim = self._snapshot.question, choice.estimates, aim_text(choice.asked)
        costs = {o.name: o.expression.evaluate(choice.design) for o in question.objectives if not o.simulated}
        simulated = [o.name for o in question.objectives if o.simulated and o.name in estimates]
        earlier = [check for check in self.checks if check.number == choice.number and check is not choice]
        chosen = {
            "design": choice.design,
            "objectives": costs | {name: estimates[name].estimate for name in simulated},
            "intervals": {name: estimates[name].as_json() for name in simulated},
            "described": {q.name: choice.entries[q.name] for q in question.described if q.name in estimates},
            "constraints": {
                c.name: {**choice.entries[c.name], **estimates[c.name].as_json()}
                for c in question.simulated_constraints
            },
            "replicates": choice.replicates,
            "confidence": choice.confidence,
            "exact": choice.result["exact"],
            "author": choice.result["author"],
            "note": choice.result["note"],
            "revision": choice.revision,
            "created": choice.created.isoformat(timespec="seconds"),
            "earlier_aim": None if aim == aim_text(question) else aim,
            "earlier_attempts": [{"design": c.design, "verdict": c.outcome, "note": c.note} for c in earlier],
        }
        if choice.failed:
            chosen["failure_share"] = choice.failed / choice.simulated
        return chosen

    def refutations(self, design: Design, answer: Answer | None = None) -> list[tuple[Constraint, Check]]:
        """Each constraint, or target of the answer, that a check shows a design to miss."""
        return checks.refutations(self._snapshot.question, self.checks, design, answer) if self.checks else []

    def _result(self, found: CandidateSet, chosen: Json | None, present: bool) -> Result:
        """The question is read from its document, since parsing it would slow `results` and `status`."""
        document, answer, tally = self._document, found.answer, found.tally
        parameters = [Parameter.of(name, entry) for name, entry in document.get("design", {}).items()]
        fixed = {parameter.name: parameter.middle for parameter in parameters if parameter.size == 1}
        return Result(
            study=self._name,
            revision=self._revision,
            status=answer.status,
            method=method_of(document),
            replicates=tally.replicates,
            failed=tally.failed,
            confidence=document.get("confidence", DEFAULT_CONFIDENCE),
            guarantee=answer.guarantee,
            designs=Records(entries_of(answer)),
            kind=kind_of(document).name,
            requirements=Record({**document.get("calibrate", {}), **document.get("constraints", {})}),
            imported=tally.imported,
            spent=found.spent,
            budget=found.budget,
            final=found.final,
            notes=list(answer.notes),
            messages=Records(map(vars, tally.messages)),
            details=Record(answer.details),
            changes=[],
            dry_run=False,
            cautions=Records(map(vars, answer.cautions)),
            chosen=Record(chosen) if chosen else None,
            assumptions=Record(self._snapshot.assumptions),
            outcomes=Record(definitions_of(document)),
            tag=None,
            fixed=Record(fixed if len(fixed) < len(parameters) else {}),
            has_simulator="simulator" in document,
            _present=present,
            _parameters=tuple(document.get("design", {})),
            _objectives=(*document.get("minimize", {}), *document.get("maximize", {})),
        )

    # Cautions that events give rise to

    def _doubts(self, found: CandidateSet, choices: Sequence[Check]) -> Iterator[_Doubt]:
        if found.number and (count := discards.behind_answer(self._connection, self._id, found.number)):
            yield self._discard_doubt(
                "set-aside",
                f"Of the replicates behind this answer, {count:,} have since been discarded. "
                f"`{command('run', self._name)}` gives the present answer.",
            )
        yield from self._other_simulator()
        yield from self._refuted_choice(choices)
        yield from self._refuted_designs(found.answer)
        yield from self._findings()

    def _doubts_since(self, tag: tags.Tag, found: CandidateSet) -> list[_Doubt]:
        design = tag.assessment["chosen"] and tag.assessment["chosen"]["design"]
        made = [choice for choice in checks.choices(self.checks) if choice.design == design]
        doubts = list(self._doubts(found, made))
        if design and discards.every(self._connection, self._id) and not any(check.entries for check in made):
            why = "replicates of its test were discarded"
            text = f"The choice of {inputs_text(design)} no longer holds: {why}."
            doubts.append(self._discard_doubt("choice-lapsed", text))
        return [doubt for doubt in doubts if doubt.came_after(tag)]

    def _beyond_the_tag(self, table: str, number: int | None) -> list[Caution]:
        """In a copy that was taken back to a tag, the later cautions about a row of one of the `_BEHIND` tables.

        A what-if has no number. It rests on the tagged answer's replicates, and so has that answer's cautions.
        """
        tag = self._rewound_to
        if tag is None or any(self._other_simulator()):  # which is a caution already
            return []
        if table == "candidate_set" and number in (None, tag.answer):
            return [Caution(c["code"], c["text"]) for c in tag.assessment["cautions"] if "date" in c]
        since = tag.assessment["since"]
        cautions = [Caution(c["code"], c["text"]) for c in since["cautions"]]
        if number and number in since[table] and not _BEHIND[table](self._connection, self._id, number):
            cautions.append(_DISCARDED)
        return cautions

    def _discard_doubt(self, code: str, text: str) -> _Doubt:
        moves = discards.every(self._connection, self._id)
        return _Doubt(Caution(code, text), [move for move in moves if not move.undo][-1])

    def _other_simulator(self) -> Iterator[_Doubt]:
        state, simulator = self._snapshot.state, self._snapshot.simulator
        if simulator.number == state.simulator:
            return
        versions = studies.simulators(self._connection, self._id)
        if versions.get(state.simulator, simulator).lineage == simulator.lineage:
            return
        revisions = studies.revisions(self._connection, self._id)
        last = max(r.number for r in revisions if versions[r.simulator].lineage == simulator.lineage)
        change = revisions[last]  # the next one, since their numbers start at 1
        diff = command("diff", self._name, self._revision, change.number)
        text = (
            f"This comes from version {simulator.number} of the simulator, whose replicates have since been set "
            f"aside. `{diff}` shows the change, and `{command('results', self._name)}` the present answer."
        )
        yield _Doubt(Caution("set-aside", text), change)

    def _refuted_choice(self, choices: Sequence[Check]) -> Iterator[_Doubt]:
        """If another check contradicts the newest choice. One that only misses a raised threshold gets a note."""
        for constraint, check in self.refutations(choices[0].design) if choices else ():
            if choices[0].verdict(constraint) == "confirmed":
                text = f"The choice no longer holds. {_refutation_text(constraint, check)}"
                yield _Doubt(Caution("choice-lapsed", text), check)

    def _refuted_designs(self, answer: Answer) -> Iterator[_Doubt]:
        misses = [miss for member in answer.designs for miss in self.refutations(member.design, answer)]
        for constraint, check in misses[:_MOST_REFUTED]:
            yield _Doubt(Caution("refuted", _refutation_text(constraint, check)), check)
        if rest := [check for _, check in misses[_MOST_REFUTED:]]:
            text = f"The reported designs have {counted(len(rest), 'more refutation')}."
            yield _Doubt(Caution("refuted", text), max(rest, key=lambda check: check.number))

    def _findings(self) -> Iterator[_Doubt]:
        """What the guards have found about the simulator. The latest finding on a topic replaces the others."""
        for row in answers.findings(self._connection, self._id, self._snapshot.simulator.lineage).values():
            for caution in row.result["cautions"]:
                yield _Doubt(Caution(caution["code"], completed(caution["text"], self._name)), row)

    # Cautions that follow from the result itself

    def _overrides(self) -> Iterator[Caution]:
        for guard in self._document.get("override") or ():
            yield Caution(
                "overridden",
                f"The guard {guard} is turned off by the study's override key. If the simulator has the fault that "
                "it looks for, the answer may be wrong.",
            )

    def _troubles(self, total: int, failed: int, warned: int, at: Design | None = None) -> Iterator[Caution]:
        """Of so many replicates: those of a search, a check or a table, or of the test `at` the chosen design."""
        where = f"In the test of {inputs_text(at)}, " if at else ""
        if failed and failed >= MANY_FAILURES * total:
            policy = _POLICIES.get(self._document.get("on_failure", "count-against"), "")
            text = f"{where}{failed:,} of {total:,} replicates failed ({failed / total:.1%}). {policy}"
            yield Caution("many-failures", text.strip())
        if warned and warned >= MANY_WARNINGS * total:
            text = (
                f"{where}{counted(warned, 'warning')} came from {counted(total, 'replicate')}. A replicate that "
                "only warned counts as any other, so check that its result can be trusted."
            )
            yield Caution("many-warnings", text)

    def _about_fresh_replicates(self, number: int | None) -> list[Caution]:
        """What bears on every replicate of the simulator, and any discard behind the stored analysis `number`."""
        cautions = self._beyond_the_tag("analysis", number)
        if number is not None and discards.behind_analysis(self._connection, self._id, number):
            cautions.append(_DISCARDED)
        cautions += [doubt.caution for doubt in (*self._other_simulator(), *self._findings())]
        return [*cautions, *self._overrides()]

    def _about_a_choice(self, attempt: Json) -> Iterator[Caution]:
        """The surrogate's fit does not bear on fresh replicates, but a tail that they may have missed does."""
        if latest := answers.latest_set(self._connection, self._id, revision=self._revision):
            yield from (caution for caution in latest.answer.cautions if caution.code == "heavy-tail")
        if attempt["verdict"] == "confirmed":
            disagreeing = "While the two checks disagree, the design is not shown as chosen."
            for constraint, check in self.refutations(attempt["design"]):
                yield Caution("refuted", f"{_refutation_text(constraint, check)} {disagreeing}")

    def _lapse_notes(self) -> Iterator[str]:
        made = self._choices
        if made and not self.choice and not any(self._refuted_choice(made)):  # that has a caution
            why = checks.why_lapsed(made[0], self.checks)
            yield f"The earlier choice of {inputs_text(made[0].design)} no longer holds: {why}."

    def _software_notes(self, answer: int | None) -> Iterator[str]:
        ran = workers.software(self._connection, self._id, self._snapshot.simulator.lineage, answer)
        if pair := workers.first_difference(ran):
            yield (
                f"The simulator has run with different software: {workers.difference_text(*pair)}. "
                f"`{command('versions', self._name)}` lists all of it."
            )


def has_more_to_do(snapshot: StudySnapshot, found: CandidateSet) -> bool:
    """Whether the budget has grown since an answer, or replicates of the search are waiting."""
    return snapshot.state.budget > found.budget or bool(snapshot.backlog.open(SEARCH))


def typical_design(answer: Answer) -> Design | None:
    """The middle one of an answer's designs, or else the best that was seen."""
    if answer.designs:
        return answer.designs[len(answer.designs) // 2].design
    return dict(answer.details["best"]["design"]) if answer.details.get("best") else None


def tag_json(tag: tags.Tag) -> dict[str, Any]:
    about = {name: getattr(tag, name) for name in ("label", "revision", "answer", "author", "note")}
    return about | {"created": tag.created.isoformat(timespec="seconds")}


def _with_cautions(found: CandidateSet, cautions: Sequence[Caution], notes: Iterable[str]) -> CandidateSet:
    answer = replace(found.answer, cautions=tuple(dict.fromkeys(cautions)), notes=tuple(notes))
    if withdraws_promise(caution.code for caution in cautions):
        answer = replace(answer, guarantee="none")
    return replace(found, answer=answer)


def _dated(doubts: Iterable[_Doubt], moment: str) -> list[Json]:
    dated: list[Json] = []
    for doubt in sorted(doubts, key=lambda doubt: doubt.event.created):
        day, caution = f"{doubt.event.created:%Y-%m-%d}", doubt.caution
        dated.append({"code": caution.code, "date": day, "text": f"On {day}, after {moment}: {caution.text}"})
    return dated


def _warned(messages: Iterable[Json]) -> int:
    return sum(message["count"] for message in messages if message["kind"] == "warning")


def _with_new_codes(cautions: Iterable[Caution], known: Sequence[Caution]) -> list[Caution]:
    codes = {caution.code for caution in known}
    return [caution for caution in cautions if caution.code not in codes]


def _refutation_text(constraint: Constraint, check: Check) -> str:
    return (
        f"Fresh replicates ({check.kind}) show that {inputs_text(check.design)} misses {constraint.name} "
        f"({constraint.text}): they give {interval_text(check.entries[constraint.name])}."
    )
