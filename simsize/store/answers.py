"""Surrogate fits, candidate sets and stored analyses."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from simsize.evidence.ledger import CandidateSet, EvidenceCounts, Message, SimulatorVersion
from simsize.records import Answer, Candidate, Caution, Estimate, Fit
from simsize.store import studies
from simsize.store.models import analysis, candidate, candidate_set, fit


@dataclass(frozen=True)
class StoredFit:
    """A fit without its state. `basis` is a digest of what gives its evidence its meaning."""

    revision: int
    round: int
    method: str
    basis: str
    planned: bool  # whether it chose a round's requests
    replicates: int
    number: int
    diagnostics: Mapping[str, Any]
    created: datetime


@dataclass(frozen=True)
class Analysis:
    """A `verify`, `choose` or `sensitivity`, as it was reported, or a finding about the simulator."""

    number: int
    kind: str
    revision: int
    result: Mapping[str, Any]
    created: datetime
    author: str | None  # None where nobody is on record


def fits(connection: sa.Connection, study_id: int) -> list[StoredFit]:
    return studies.records(connection, StoredFit, fit, study_id)


def latest_fit(connection: sa.Connection, /, study_id: int, **wanted: Any) -> tuple[StoredFit, Fit] | None:
    """The newest fit whose columns have the `wanted` values."""
    query = studies.select_as(StoredFit, fit).add_columns(fit.c.state).filter_by(study_id=study_id, **wanted)
    row = connection.execute(query.order_by(fit.c.number.desc()).limit(1)).first()
    return (StoredFit(*row[:-1]), Fit(row.state, row.diagnostics)) if row else None


def add_set(connection: sa.Connection, study_id: int, new: CandidateSet) -> CandidateSet:
    """The caller holds the study's lock."""
    answer = new.answer
    head = {name: getattr(new, name) for name in ("revision", "fit", "final", "spent", "budget")}
    head |= {name: getattr(answer, name) for name in ("status", "guarantee", "notes", "details")}
    head["cautions"] = [vars(caution) for caution in answer.cautions]
    number = studies.append(connection, candidate_set, study_id, **head, **asdict(new.tally))
    members = [
        {"study_id": study_id, "candidate_set": number, "position": position}
        | {"design": member.design, "objectives": member.objectives, "assumptions": member.assumptions}
        | {"constraints": _plain(member.constraints), "intervals": _plain(member.intervals)}
        | {"simulated": bool(member.simulated)}
        for position, member in enumerate(answer.designs, 1)
    ]
    if members:
        connection.execute(candidate.insert(), members)
    return replace(new, number=number)


def _plain(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    return {name: estimate.as_json() for name, estimate in estimates.items()}


def _estimates(plain: Mapping[str, Mapping[str, Any]]) -> dict[str, Estimate]:
    return {name: Estimate.from_json(fields) for name, fields in plain.items()}


def sets(connection: sa.Connection, /, study_id: int, **wanted: Any) -> list[CandidateSet]:
    """The candidate sets whose columns have the `wanted` values, oldest first."""
    chosen = sa.select(candidate_set).filter_by(study_id=study_id, **wanted)
    members = defaultdict(list)
    query = candidate.select().where(candidate.c.study_id == study_id)
    query = query.where(candidate.c.candidate_set.in_(chosen.with_only_columns(candidate_set.c.number)))
    for row in connection.execute(query.order_by(candidate.c.candidate_set, candidate.c.position)):
        estimates = _estimates(row.constraints), _estimates(row.intervals)
        members[row.candidate_set].append(
            Candidate(row.design, row.objectives, *estimates, row.simulated, row.assumptions or {})
        )
    rows = connection.execute(chosen.order_by(candidate_set.c.number))
    return [_as_set(row, members[row.number]) for row in rows]


def _as_set(row: Any, members: list[Candidate]) -> CandidateSet:
    cautions = tuple(Caution(**caution) for caution in row.cautions)
    answer = Answer(row.status, row.guarantee, tuple(members), tuple(row.notes), row.details, cautions)
    messages = tuple(Message(**message) for message in row.messages)
    tally = EvidenceCounts(row.replicates, row.failed, row.imported, row.evaluations, messages)
    return CandidateSet(
        row.revision, answer, tally, row.spent, row.budget, row.final, row.number, row.fit, row.created
    )


def latest_set(connection: sa.Connection, /, study_id: int, **wanted: Any) -> CandidateSet | None:
    query = sa.select(candidate_set.c.number).filter_by(study_id=study_id, **wanted)
    number = connection.scalar(query.order_by(candidate_set.c.number.desc()).limit(1))
    return None if number is None else sets(connection, study_id, number=number)[0]


def add_analysis(
    connection: sa.Connection, study_id: int, kind: str, revision: int, result: Mapping[str, Any]
) -> None:
    studies.lock(connection, study_id)
    studies.append(connection, analysis, study_id, kind=kind, revision=revision, result=result)


def analyses(connection: sa.Connection, study_id: int, *kinds: str) -> list[Analysis]:
    """The analyses of these kinds, by default of all, oldest first."""
    wanted = analysis.c.kind.in_(kinds) if kinds else sa.true()
    return studies.records(connection, Analysis, analysis, study_id, wanted)


FINDING = "finding"


def findings(connection: sa.Connection, study_id: int, lineage: int) -> dict[str, Analysis]:
    """The latest finding on each topic, for one lineage of the simulator."""
    every = analyses(connection, study_id, FINDING)
    return {finding.result["topic"]: finding for finding in every if finding.result["lineage"] == lineage}


def record(
    connection: sa.Connection,
    study_id: int,
    simulator: SimulatorVersion,
    topic: str,
    cautions: Sequence[Caution],
    kept: Mapping[str, Any] | None = None,
) -> None:
    """Store what is now known on a topic. It replaces the lineage's earlier findings on that topic.

    No cautions clear the topic, and recording the same again adds nothing. `kept` is JSON that `details` gives back.
    """
    state = studies.lock(connection, study_id)
    cleared: dict[str, Any] = {"lineage": simulator.lineage, "topic": topic, "cautions": [], "details": None}
    result = cleared | {"cautions": list(map(vars, cautions)), "details": kept}
    latest = findings(connection, study_id, simulator.lineage).get(topic)
    if result != (latest.result if latest else cleared):
        add_analysis(connection, study_id, FINDING, state.revision, result)


def details(
    connection: sa.Connection, study_id: int, simulator: SimulatorVersion, topic: str
) -> Mapping[str, Any] | None:
    """What was kept with the lineage's latest finding on a topic."""
    latest = findings(connection, study_id, simulator.lineage).get(topic)
    return latest.result.get("details") if latest else None
