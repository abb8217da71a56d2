"""What is true of a result: its cautions, whether it is final, the chosen design and the refuted ones.

Every answer, check, table and what-if passes through `Assessor` on its way to any output. A method's cautions are
stored with its answer. The others depend on later events, so they are derived whenever a result is read.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

import sqlalchemy as sa

from simsize.answers import checks, software
from simsize.command_lines import command, completed, renamed, without_advice
from simsize.errors import inputs_text
from simsize.evidence.ledger import SEARCH, CandidateSet
from simsize.question.definition import Constraint, Design
from simsize.question.kinds import DEFAULT_CONFIDENCE, kind_of, method_of
from simsize.question.outcomes import definitions_of
from simsize.question.scenarios import Parameter
from simsize.records import CHOOSE, SENSITIVITY, VERIFY, Answer, Caution
from simsize.store import answers, discards, studies
from simsize.store.snapshots import StudySnapshot
from simsize.store.tags import Tag
from simsize.views import assessed
from simsize.views.answer import Result, entries_of
from simsize.views.assessed import withdraws_promise
from simsize.views.checked import CheckResult, Choice, Predictions, SensitivityResult, SizeTable, Verification
from simsize.views.nested import Record, Records
from simsize.views.phrases import aim_text
from simsize.views.report import Check
from simsize.views.text import counted, interval_text

Json = Mapping[str, Any]
MANY_FAILURES = 0.01  # of the replicates: about the margin by which a reported design meets its constraints
MANY_WARNINGS = 0.05
_MOST_REFUTED = 5
_SIMULATING = ("run", "choose", "verify", "sensitivity", "enqueue", "replay")
_POLICIES = {
    "count-against": "They count against the constraints, so a design may be larger than it need be. An objective "
    "such as a duration uses the other replicates.",
    "drop": "They were left out, so the answer describes only the trials that did not fail.",
}
_CHECK_RESULTS: Mapping[str, Callable[[Json], CheckResult]] = {
    VERIFY: Verification,
    CHOOSE: Choice,
    SENSITIVITY: SensitivityResult,
}


@dataclass(frozen=True)
class _Doubt:
    """A caution that an event gave rise to: the entry `number` of the study's analyses, discards or revisions."""

    caution: Caution
    created: datetime
    source: Literal["analysis", "discard", "revision"]
    number: int


class Assessor:
    """Assesses results of the snapshot's revision, in the light of everything that is stored.

    `replaced` is when another answer took the place of the one that is assessed.
    """

    def __init__(
        self, connection: sa.Connection, snapshot: StudySnapshot, replaced: datetime | None = None
    ) -> None:
        self._connection, self._snapshot, self._replaced = connection, snapshot, replaced
        self._id, self._name = snapshot.state.id, snapshot.state.name
        self._document = snapshot.revision.document

    @cached_property
    def checks(self) -> list[Check]:
        return checks.standing(self._connection, self._snapshot)

    @cached_property
    def _choices(self) -> list[Check]:
        """Newest first. An earlier revision or answer has none of those that were made after it was replaced."""
        made = [one for one in checks.choices(self.checks) if one.revision <= self._snapshot.revision.number]
        return [one for one in made if self._replaced is None or one.created <= self._replaced]

    @cached_property
    def choice(self) -> Check | None:
        """The newest choice that holds."""
        return next((one for one in self._choices if self._why_lapsed(one) is None), None)

    def as_present(self, found: CandidateSet) -> CandidateSet:
        """The latest answer is not final once the study has been given more to do."""
        state = self._snapshot.state
        if has_more_to_do(self._snapshot, found):
            return replace(found, final=False, budget=state.budget, spent=self._snapshot.spent)
        return found

    def answer(self, found: CandidateSet) -> CandidateSet:
        """An answer with all its cautions and notes, and the guarantee that they leave it."""
        answer = found.answer
        designs: list[Design | None] = [member.design for member in answer.designs]
        designs = designs or [(answer.details.get("best") or {}).get("design")]
        example = None if len(answer.designs) == 1 else designs[len(designs) // 2]
        cautions = [doubt.caution for doubt in self._doubts(found, self._choices)]
        cautions += self._overrides()
        cautions += [Caution(c.code, completed(c.text, self._name, example)) for c in answer.cautions]
        tally = found.tally
        cautions += _with_new_codes(
            self._troubles(tally.replicates + tally.imported, tally.failed, 0), cautions
        )
        warned = _warned(map(vars, tally.messages))  # an imported replicate cannot have warned
        cautions += _with_new_codes(self._troubles(tally.replicates, 0, warned), cautions)
        if choice := self.choice:
            cautions += self._troubles(choice.simulated, choice.failed, choice.warned, choice.design)
        notes: tuple[str, ...] = (
            *self._lapse_notes(),
            *(completed(note, self._name, example) for note in answer.notes),
            *software.mixture_notes(self._connection, self._snapshot, found.number),
        )
        if "simulator" not in self._document:
            notes = tuple(filter(None, (without_advice(note, _SIMULATING) for note in notes)))
        return with_cautions(found, cautions, notes)

    def result(self, found: CandidateSet, changes: Sequence[str] = (), present: bool = True) -> Result:
        """An answer as users get it. It is `present` unless it is asked for as it was once reported."""
        assessed = self.answer(self.as_present(found) if present else found)
        result = self._result(assessed, self.chosen())
        return replace(result, changes=list(changes), _present=present)

    def tagged(self, tag: Tag, found: CandidateSet) -> Result:
        """An answer as it was tagged. The cautions that have arisen since come first, each with its `date`."""
        said = tag.assessment
        then = [{**c, "text": renamed(c["text"], said["name"], self._name)} for c in said["cautions"]]
        later = []
        for doubt in sorted(self._doubts_since(tag, found), key=lambda doubt: doubt.created):
            day, caution = f"{doubt.created:%Y-%m-%d}", doubt.caution
            if all(caution.text != earlier["text"] for earlier in then):
                text = f"On {day}, after this answer was tagged: {caution.text}"
                later.append({"code": caution.code, "date": day, "text": text})
        cautions = [*later, *then]
        notes = [renamed(note, said["name"], self._name) for note in said["notes"]]
        found = replace(found, final=tag.state["final"], spent=tag.state["spent"], budget=tag.state["budget"])
        found = with_cautions(found, [Caution(c["code"], c["text"]) for c in cautions], notes)
        return replace(self._result(found, said["chosen"]), cautions=Records(cautions), _present=False)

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
        return _CHECK_RESULTS[kind](Record.of(fields | {"cautions": list(map(vars, cautions))}))

    def sizes(self, stored: Json, simulated: int | None = None, number: int | None = None) -> SizeTable:
        """A table of required sizes, for which `simulated` replicates were just run, or which has this `number`."""
        cautions = self._about_fresh_replicates(number)
        cautions += [Caution(c["code"], completed(c["text"], self._name)) for c in stored["cautions"]]
        troubles = self._troubles(stored["replicates"], stored["failed"], _warned(stored["messages"]))
        cautions += _with_new_codes(troubles, cautions)
        known = {"study": self._name, "revision": self._snapshot.revision.number, "simulated": simulated}
        return SizeTable({**stored, **known}, map(vars, cautions))

    def predictions(self, rows: Iterable[Json], fit: int) -> Predictions:
        """What a stored fit predicts. It is open to the same doubts as the answer that came from it."""
        found = answers.latest_set(self._connection, self._id, fit=fit)
        cautions = self.answer(found).answer.cautions if found else self._about_fresh_replicates(None)
        beside = {"cautions": list(map(vars, cautions))} if cautions else {}
        return Predictions({**row, **beside} for row in rows)

    def chosen(self) -> Json | None:
        """The JSON of the choice that holds."""
        if (choice := self.choice) is None:
            return None
        question, estimates = self._snapshot.question, choice.estimates
        costs = [objective for objective in question.objectives if not objective.simulated]
        aim = aim_text(choice.asked)
        simulated = {
            o.name: estimates[o.name] for o in question.objectives if o.simulated and o.name in estimates
        }
        chosen = {
            "design": choice.design,
            "objectives": {cost.name: cost.expression.evaluate(choice.design) for cost in costs}
            | {name: limits.estimate for name, limits in simulated.items()},
            "intervals": {name: limits.as_json() for name, limits in simulated.items()},
            "described": {q.name: choice.entries[q.name] for q in question.described if q.name in estimates},
            "constraints": {
                c.name: {**choice.entries[c.name], **estimates[c.name].as_json()}
                for c in question.simulated_constraints
            },
            "replicates": choice.replicates,
            "confidence": choice.confidence,
            "exact": choice.exact,
            "author": choice.author,
            "note": choice.note,
            "revision": choice.revision,
            "created": choice.created.isoformat(timespec="seconds"),
            "earlier_aim": None if aim == aim_text(question) else aim,
            "earlier_attempts": [
                {
                    "design": attempt.design,
                    "verdict": attempt.outcome,
                    "note": attempt.note if attempt.is_first else "",
                }
                for attempt in self.checks
                if attempt.number == choice.number and attempt is not choice
            ],
        }
        if choice.failed:
            chosen["failure_share"] = choice.failed / choice.simulated
        return chosen

    def is_refuted(self, design: Design, answer: Answer) -> bool:
        """Whether a check shows that one of an answer's designs misses a constraint or a target."""
        return bool(self.checks and checks.refutations(self._snapshot.question, self.checks, design, answer))

    def _result(self, found: CandidateSet, chosen: Json | None) -> Result:
        """The question is read from its document, since parsing it would slow `results` and `status`."""
        document, answer, tally = self._document, found.answer, found.tally
        entries, kind = entries_of(answer), kind_of(document).name
        if assessed.is_table(answer.details, kind):
            entries = assessed.cells_in(entries, answer.details)
        return Result(
            study=self._name,
            revision=self._snapshot.revision.number,
            status=answer.status,
            method=method_of(document),
            replicates=tally.replicates,
            failed=tally.failed,
            confidence=document.get("confidence", DEFAULT_CONFIDENCE),
            guarantee=answer.guarantee,
            designs=Records(entries),
            kind=kind,
            requirements=Record.of({**document.get("calibrate", {}), **document.get("constraints", {})}),
            imported=tally.imported,
            spent=found.spent,
            budget=found.budget,
            final=found.final,
            notes=list(answer.notes),
            messages=Records(map(vars, tally.messages)),
            details=Record.of(answer.details),
            changes=[],
            dry_run=False,
            cautions=Records(map(vars, answer.cautions)),
            chosen=Record.of(chosen) if chosen else None,
            assumptions=Record.of(self._snapshot.assumptions),
            outcomes=Record.of(definitions_of(document)),
            tag=None,
            fixed=Record.of(fixed_values(document)),
            has_simulator="simulator" in document,
            _parameters=tuple(document.get("design", {})),
            _objectives=(*document.get("minimize", {}), *document.get("maximize", {})),
        )

    # Cautions that events give rise to

    def _doubts(self, found: CandidateSet, choices: Sequence[Check]) -> Iterator[_Doubt]:
        if found.number is not None and (
            count := discards.behind_answer(self._connection, self._id, found.number)
        ):
            yield self._discard_doubt(
                "set-aside",
                f"Of the replicates behind this answer, {count:,} have since been discarded. "
                f"`{command('run', self._name)}` gives the present answer.",
            )
        yield from self._other_simulator()
        yield from self._refuted_choice(choices)
        yield from self._refuted_designs(found.answer)
        yield from self._findings()

    def _doubts_since(self, tag: Tag, found: CandidateSet) -> Iterator[_Doubt]:
        last, chosen = {**tag.state["last"], "revision": tag.revision}, tag.assessment["chosen"]
        design = chosen["design"] if chosen else None
        made = [choice for choice in checks.choices(self.checks) if choice.design == design]
        doubts = list(self._doubts(found, made))
        has_discards = len(discards.every(self._connection, self._id)) > last["discard"]
        if design and has_discards and not any(choice.entries for choice in made):
            text = (
                f"The choice of {inputs_text(design)} no longer holds: replicates of its test were discarded."
            )
            doubts.append(self._discard_doubt("choice-lapsed", text))
        return (doubt for doubt in doubts if doubt.number > last[doubt.source])

    def _discard_doubt(self, code: str, text: str) -> _Doubt:
        latest = [move for move in discards.every(self._connection, self._id) if not move.undo][-1]
        return _Doubt(Caution(code, text), latest.created, "discard", latest.number)

    def _other_simulator(self) -> Iterator[_Doubt]:
        state, simulator = self._snapshot.state, self._snapshot.simulator
        if simulator.number == state.simulator:
            return
        versions = studies.simulators(self._connection, self._id)
        if versions.get(state.simulator, simulator).lineage == simulator.lineage:
            return
        revisions = studies.revisions(self._connection, self._id)
        change = revisions[
            max(r.number for r in revisions if versions[r.simulator].lineage == simulator.lineage)
        ]
        diff = command("diff", self._name, self._snapshot.revision.number, change.number)
        text = (
            f"This comes from version {simulator.number} of the simulator, whose replicates have since been set "
            f"aside. `{diff}` shows the change, and `{command('results', self._name)}` the present answer."
        )
        yield _Doubt(Caution("set-aside", text), change.created, "revision", change.number)

    def _refuted_choice(self, choices: Sequence[Check]) -> Iterator[_Doubt]:
        """If another check contradicts the newest choice. One that only misses a raised threshold gets a note."""
        for choice in choices[:1]:
            for constraint, check in checks.refutations(choice.question, self.checks, choice.design):
                if choice.verdict(constraint) == "confirmed":
                    text = f"The choice no longer holds. {_refutation_text(constraint, check)}"
                    yield _Doubt(Caution("choice-lapsed", text), check.created, "analysis", check.number)

    def _refuted_designs(self, answer: Answer) -> Iterator[_Doubt]:
        if not self.checks:
            return
        misses = [
            (_refutation_text(constraint, check), check)
            for member in answer.designs
            for constraint, check in checks.refutations(
                self._snapshot.question, self.checks, member.design, answer
            )
        ]
        if rest := misses[_MOST_REFUTED:]:
            latest = max((check for _, check in rest), key=lambda check: check.number)
            text = f"The reported designs have {counted(len(rest), 'more refutation')}."
            misses = [*misses[:_MOST_REFUTED], (text, latest)]
        for text, check in misses:
            yield _Doubt(Caution("refuted", text), check.created, "analysis", check.number)

    def _findings(self) -> Iterator[_Doubt]:
        """What the guards have found about the simulator. The latest finding on a topic replaces the others."""
        latest = {}
        for row in answers.analyses(self._connection, self._id, answers.FINDING):
            for topic, cautions in answers.by_topic([row], self._snapshot.simulator.lineage).items():
                latest[topic] = row, cautions
        for row, cautions in latest.values():
            for caution in cautions:
                text = completed(caution.text, self._name)
                yield _Doubt(Caution(caution.code, text), row.created, "analysis", row.number)

    # Cautions that follow from the result itself

    def _overrides(self) -> Iterator[Caution]:
        for guard in self._document.get("override") or ():
            yield Caution(
                "overridden",
                f"The guard {guard} is turned off by the study's override key. If the simulator has the fault that "
                "it looks for, the answer may be wrong.",
            )

    def _troubles(
        self, total: int, failed: int, warned: int, chosen: Design | None = None
    ) -> Iterator[Caution]:
        """Of so many replicates: those of a search, a check or a table, or of the test of the `chosen` design."""
        where = f"In the test of {inputs_text(chosen)}, " if chosen else ""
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
        cautions = [doubt.caution for doubt in (*self._other_simulator(), *self._findings())]
        if number is not None and discards.behind_analysis(self._connection, self._id, number):
            cautions.insert(
                0, Caution("set-aside", "Replicates behind this table have since been discarded.")
            )
        return [*cautions, *self._overrides()]

    def _about_a_choice(self, attempt: Json) -> Iterator[Caution]:
        """The surrogate's fit does not bear on fresh replicates, but a tail that they may have missed does."""
        if latest := answers.latest_set(self._connection, self._id, revision=self._snapshot.revision.number):
            yield from (caution for caution in latest.answer.cautions if caution.code == "heavy-tail")
        if attempt["verdict"] == "confirmed":
            for constraint, check in checks.refutations(
                self._snapshot.question, self.checks, attempt["design"]
            ):
                yield Caution(
                    "refuted",
                    f"{_refutation_text(constraint, check)} While the two checks disagree, the design is not "
                    "shown as chosen.",
                )

    def _why_lapsed(self, choice: Check) -> str | None:
        return checks.why_lapsed(self._snapshot.question, self.checks, choice)

    def _lapse_notes(self) -> list[str]:
        made = self._choices
        if self.choice or not made or any(self._refuted_choice(made)):  # that has a caution
            return []
        return [
            f"The earlier choice of {inputs_text(made[0].design)} no longer holds: {self._why_lapsed(made[0])}."
        ]


def has_more_to_do(snapshot: StudySnapshot, found: CandidateSet) -> bool:
    """Whether the budget has grown since an answer, or replicates of the search are waiting."""
    return snapshot.state.budget > found.budget or bool(snapshot.backlog.open(SEARCH))


def fixed_values(document: Json) -> Design:
    """The design parameters that have only one value, unless that is all of them."""
    parameters = [Parameter.of(name, entry) for name, entry in document.get("design", {}).items()]
    fixed = {parameter.name: parameter.middle for parameter in parameters if parameter.size == 1}
    return fixed if len(fixed) < len(parameters) else {}


def with_cautions(found: CandidateSet, cautions: Sequence[Caution], notes: Iterable[str]) -> CandidateSet:
    answer = replace(found.answer, cautions=tuple(dict.fromkeys(cautions)), notes=tuple(notes))
    if withdraws_promise(caution.code for caution in cautions):
        answer = replace(answer, guarantee="none")
    return replace(found, answer=answer)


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
