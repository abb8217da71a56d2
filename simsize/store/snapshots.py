"""A study as one revision defines it, read in one snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from simsize.evidence.ledger import Backlog, Revision, SimulatorVersion, StudyState
from simsize.question.definition import Question
from simsize.question.values import assumptions_of, digest
from simsize.store import queue, studies


@dataclass(frozen=True)
class StudySnapshot:
    state: StudyState
    backlog: Backlog
    revision: Revision
    simulator: SimulatorVersion

    @cached_property
    def question(self) -> Question:
        from simsize.question.document import question_of  # brings pydantic, which `list` does without

        return question_of(self.revision.document, self.simulator.inputs, False, self.simulator.defaults)

    @property
    def assumptions(self) -> dict[str, dict[str, Any]]:
        """By scenario, with the function's default arguments."""
        return assumptions_of(self.revision.document, self.simulator.defaults)

    def edited(self, edits: Mapping[str, Any]) -> "StudySnapshot":
        """The same study, with the edits of `revise` made to its question. Nothing is stored."""
        from simsize.question.edits import edited

        document = edited(self.revision.document, edits, self.simulator.defaults)
        return replace(self, revision=replace(self.revision, document=document))

    @property
    def spent(self) -> int:
        return self.backlog.spent(self.state)

    @property
    def inputs(self) -> str:
        """A digest of what decides which stored points apply."""
        question = self.question
        scenarios = {scenario.name: scenario.values for scenario in question.scenarios}
        return digest(self.simulator.lineage, scenarios, sorted(p.name for p in question.parameters))

    @property
    def region(self) -> str:
        """A digest of what decides which designs may be simulated."""
        limits = sorted(
            constraint.text for constraint in self.question.constraints if not constraint.simulated
        )
        return digest(self.revision.document.get("design"), limits)

    @property
    def basis(self) -> str:
        """A digest of what decides which points apply, and what their outcomes mean."""
        outcomes = {name: definition.text for name, definition in self.question.outcomes.items()}
        return digest(self.inputs, outcomes, self.question.on_failure)


def load(connection: sa.Connection, study_id: int, number: int | None = None) -> StudySnapshot:
    """Under revision `number`; by default the current one."""
    state, backlog = queue.progress(connection, study_id)
    revision = studies.revision(connection, state, number)
    return StudySnapshot(
        state, backlog, revision, studies.simulators(connection, study_id)[revision.simulator]
    )
