"""The guards' names, the error by which one stops a study, and what is stored of their findings."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from simsize.engine.experiments import Place
from simsize.errors import GuardError
from simsize.evidence.pooling import given_name
from simsize.question.definition import Question, Scenario
from simsize.question.values import digest
from simsize.records import Caution
from simsize.store import answers
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot

FIXED_SEED, SEED_SUSPECTED, SHARED_FILE = "fixed-seed", "seed-suspected", "shared-file"
DESIGN_UNUSED, INPUT_UNUSED = "design-unused", "input-unused"
SPOILING = (FIXED_SEED, SEED_SUSPECTED, SHARED_FILE)  # their stops spoil the stored replicates
GUARDS = (*SPOILING, DESIGN_UNUSED, INPUT_UNUSED)
SCREENING, _STOP = "screening", "stop:"  # topics of findings
_EVERYTHING = "*"  # the subject of a stop that spoils every scenario, as migration 0003 writes it
_START_AFRESH = "\nThe stored replicates are spoiled: after the fix, run with --fresh (fresh=True in Python)."
SEED_REMEDIES = {
    "python": "Remove the fixed seed (default_rng(42), np.random.seed, random_state=), also from helpers and "
    "default arguments. Give the simulator a parameter `rng`, and draw from that. Covariates that should stay "
    "fixed may keep a generator of their own.",
    "r": "Remove set.seed() from the function and its helpers, and any seed = that it passes on: simsize sets the "
    "seed for each replicate. To keep covariates fixed, draw just those inside withr::with_seed(), which puts the "
    "seed back.",
    "command": "Have the program set its random seed for each row from the column `seed`, and nowhere else.",
}


class SimulatorGuardError(GuardError):
    """A guard's finding. `subject` identifies the stored evidence that it spoils."""

    def __init__(self, guard: str, evidence: str, remedy: str, subject: str = "") -> None:
        super().__init__(guard, evidence, remedy, subject)
        self.guard, self.evidence, self.remedy, self.subject = guard, evidence, remedy, subject

    @classmethod
    def spoiling(
        cls, place: Place, guard: str, evidence: str, remedy: str, outcome: str = ""
    ) -> "SimulatorGuardError":
        """A stop that holds for the replicates of a place's scenario, or for one outcome of them."""
        return cls(guard, evidence, remedy, _subject(place.question, place.scenario, outcome))

    def __str__(self) -> str:
        return (
            f"The guard {self.guard} has stopped this study, because its answer would be wrong. {self.evidence}\n"
            f"{self.remedy}\n"
            f'If the simulator is meant to work so, put override = ["{self.guard}"] at the top of the study file '
            "(or give it to create_study), and run the study."
        )


def turned_off(override: Collection[str]) -> set[str]:
    """The guards that an `override` turns off. A seed that may fix the whole trial may also fix a part."""
    return {*override, SEED_SUSPECTED} if FIXED_SEED in override else set(override)


def _subject(question: Question, scenario: Scenario, outcome: str) -> str:
    """A key for a scenario's replicates, or for one outcome of them as it is now defined."""
    return digest(scenario.values, outcome and given_name(outcome, question.outcomes))[:16]


@dataclass(frozen=True)
class Findings:
    """What is known of the snapshot's simulator, by topic. Every answer from it carries the cautions."""

    database: Database
    snapshot: StudySnapshot

    @property
    def override(self) -> tuple[str, ...]:
        return tuple(self.snapshot.revision.document.get("override") or ())

    def record(self, topic: str, cautions: Sequence[Caution], kept: Mapping[str, Any] | None = None) -> None:
        snapshot = self.snapshot
        self.database.write(answers.record, snapshot.state.id, snapshot.simulator, topic, cautions, kept)

    def kept(self, topic: str) -> Mapping[str, Any]:
        snapshot = self.snapshot
        return self.database.read(answers.details, snapshot.state.id, snapshot.simulator, topic) or {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Store a stop on its way out, with the caution that every answer from this simulator then carries."""
        try:
            yield
        except SimulatorGuardError as stop:
            afresh = _START_AFRESH if stop.subject and self.snapshot.spent else ""
            remedy = stop.remedy.removesuffix(afresh) + afresh
            stored = SimulatorGuardError(stop.guard, stop.evidence, remedy, stop.subject)
            code = "no-design" if stop.guard == DESIGN_UNUSED else stop.guard
            text = f"The guard {stop.guard} found that this answer may be wrong. {stop.evidence}"
            self.record(_STOP + stop.guard, [Caution(code, text)], vars(stored))
            raise stored from None

    def require_unspoiled(self) -> None:
        """Raise a standing stop, unless the study overrides it."""
        for stop in self._stops():
            if stop.guard in set(SPOILING) - turned_off(self.override) and self._spoils(stop):
                raise stop

    def clear_lapsed_stops(self) -> None:
        """After a screening has passed, withdraw the stored stops, except those that spoil the evidence."""
        for stop in self._stops():
            if not self._spoils(stop):
                self.record(_STOP + stop.guard, [])

    def _stops(self) -> list[SimulatorGuardError]:
        snapshot = self.snapshot
        findings = self.database.read(answers.findings, snapshot.state.id, snapshot.simulator.lineage)
        latest = {topic: finding.result.get("details") for topic, finding in findings.items()}
        return [SimulatorGuardError(**kept) for guard in GUARDS if (kept := latest.get(_STOP + guard))]

    def _spoils(self, stop: SimulatorGuardError) -> bool:
        """Whether a stop concerns the evidence on which the question rests."""
        question = self.snapshot.question
        return stop.subject == _EVERYTHING or any(
            stop.subject == _subject(question, question.scenario(term.scenario), outcome)
            for term in question.terms
            for outcome in ("", term.outcome)
        )
