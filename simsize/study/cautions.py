"""Until its importers have moved to the assessor."""

from dataclasses import dataclass, replace
from typing import Any

from simsize.study.assessor import Assessor
from simsize.study.assessor import _refutation_text as refutation_text  # noqa: F401


@dataclass(frozen=True)
class Assessment:
    cautions: Any
    found: Any

    def applied(self, found: Any) -> Any:
        return replace(self.found, answer=replace(self.found.answer, cautions=self.cautions))


def assess(connection: Any, snapshot: Any, found: Any) -> Assessment:
    found = Assessor(connection, snapshot).answer(found)
    return Assessment(found.answer.cautions, found)


def about_simulator(connection: Any, snapshot: Any) -> Any:
    return Assessor(connection, snapshot)._about_fresh_replicates(None)


def about_failures(snapshot: Any, failed: int, total: int) -> Any:
    return Assessor(None, snapshot)._failures(failed, total)  # type: ignore[arg-type]
