"""The error with which a guard stops a study, and its wording."""

from collections.abc import Collection

from simsize.spec.batches import digest
from simsize.spec.errors import GuardError
from simsize.spec.evidence.pooling import given_name
from simsize.spec.question import Question, Scenario
from simsize.spec.records import Caution

FIXED_SEED, SEED_SUSPECTED, SHARED_FILE = "fixed-seed", "seed-suspected", "shared-file"
DESIGN_UNUSED, INPUT_UNUSED = "design-unused", "input-unused"
SPOILING = (FIXED_SEED, SEED_SUSPECTED, SHARED_FILE)  # their stops spoil the stored replicates
GUARDS = (*SPOILING, DESIGN_UNUSED, INPUT_UNUSED)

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
    """A guard's finding. `subject` identifies the stored evidence that it spoils; see `subjects`."""

    def __init__(self, guard: str, evidence: str, remedy: str, subject: str = "") -> None:
        super().__init__(guard, evidence, remedy, subject)
        self.guard, self.evidence, self.remedy, self.subject = guard, evidence, remedy, subject

    def __str__(self) -> str:
        return (
            f"The guard {self.guard} has stopped this study, because its answer would be wrong. {self.evidence}\n"
            f"{self.remedy}\n"
            f'If the simulator is meant to work so, put override = ["{self.guard}"] at the top of the study file '
            "(or give it to create_study), and run the study."
        )

    @property
    def caution(self) -> Caution:
        """What every answer from this simulator then says."""
        code = "no-design" if self.guard == DESIGN_UNUSED else self.guard
        return Caution(code, f"The guard {self.guard} found that this answer may be wrong. {self.evidence}")


def turned_off(override: Collection[str]) -> set[str]:
    """The guards that an `override` turns off. A seed that may fix the whole trial may also fix a part."""
    return {*override, SEED_SUSPECTED} if FIXED_SEED in override else set(override)


def subject_of(question: Question, scenario: Scenario, outcome: str = "") -> str:
    """A key for a scenario's replicates, or for one outcome of them as it is now defined."""
    return digest(scenario.values, outcome and given_name(outcome, question.outcomes))[:16]


def subjects(question: Question) -> set[str]:
    """The keys of everything that a question rests on. A stored stop holds while its subject is among them."""
    return {
        subject_of(question, question.scenario(term.scenario), outcome)
        for term in question.terms
        for outcome in ("", term.outcome)
    }
