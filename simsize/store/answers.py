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
class FitLabel:
    """Where a fit came from. `basis` is a digest of what gives its evidence its meaning."""

    revision: int
    round: int
    method: str
    basis: str
    planned: bool  # whether it chose a round's requests
    replicates: int


@dataclass(frozen=True)
class StoredFit(FitLabel):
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


def add_fit(
    connection: sa.Connection, study_id: int, label: FitLabel, new: Fit, seen: Mapping[int, int]
) -> int:
    """`seen` is how many replicates it saw at each point. The caller holds the study's lock."""
    number = studies.next_number(connection, fit, study_id)
    connection.execute(
        fit.insert(), {"study_id": study_id, "number": number, "seen": seen, **vars(label), **vars(new)}
    )
    return number


def fits(connection: sa.Connection, study_id: int) -> list[StoredFit]:
    query = studies.select_as(StoredFit, fit).where(fit.c.study_id == study_id).order_by(fit.c.number)
    return [StoredFit(*row) for row in connection.execute(query)]


def latest_fit(connection: sa.Connection, /, study_id: int, **wanted: Any) -> tuple[StoredFit, Fit] | None:
    """The newest fit whose columns have the `wanted` values."""
    query = studies.select_as(StoredFit, fit).add_columns(fit.c.state).filter_by(study_id=study_id, **wanted)
    row = connection.execute(query.order_by(fit.c.number.desc()).limit(1)).first()
    return (StoredFit(*row[:-1]), Fit(row.state, row.diagnostics)) if row else None


def add_set(connection: sa.Connection, study_id: int, new: CandidateSet) -> CandidateSet:
    """The caller holds the study's lock."""
    number, answer = studies.next_number(connection, candidate_set, study_id), new.answer
    head: dict[str, Any] = {
        "study_id": study_id,
        "number": number,
        "revision": new.revision,
        "fit": new.fit,
        "final": new.final,
    }
    head |= {"spent": new.spent, "budget": new.budget, **asdict(new.tally)}
    head |= {
        "status": answer.status,
        "guarantee": answer.guarantee,
        "notes": answer.notes,
        "details": answer.details,
        "cautions": [vars(caution) for caution in answer.cautions],
    }
    connection.execute(candidate_set.insert(), head)
    members = [
        {
            "study_id": study_id,
            "candidate_set": number,
            "position": position,
            "simulated": bool(member.simulated),
        }
        | {"design": member.design, "objectives": member.objectives, "assumptions": member.assumptions}
        | {"constraints": _plain(member.constraints), "intervals": _plain(member.intervals)}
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
    return [
        _as_set(row, members[row.number])
        for row in connection.execute(chosen.order_by(candidate_set.c.number))
    ]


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
    number = studies.next_number(connection, analysis, study_id)
    row = {"study_id": study_id, "number": number, "kind": kind, "revision": revision, "result": result}
    connection.execute(analysis.insert(), row)


def analyses(connection: sa.Connection, study_id: int, *kinds: str) -> list[Analysis]:
    """The analyses of these kinds, by default of all, oldest first."""
    query = studies.select_as(Analysis, analysis).where(analysis.c.study_id == study_id)
    if kinds:
        query = query.where(analysis.c.kind.in_(kinds))
    return [Analysis(*row) for row in connection.execute(query.order_by(analysis.c.number))]


FINDING = "finding"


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
    stored = analyses(connection, study_id, FINDING)
    known = by_topic(stored, simulator.lineage).get(topic, ()), _details(stored, simulator.lineage, topic)
    if known != (tuple(cautions), kept):
        result = {"lineage": simulator.lineage, "topic": topic, "cautions": list(map(vars, cautions))}
        add_analysis(connection, study_id, FINDING, state.revision, result | {"details": kept})


def details(
    connection: sa.Connection, study_id: int, simulator: SimulatorVersion, topic: str
) -> Mapping[str, Any] | None:
    """What was kept with the lineage's latest finding on a topic."""
    return _details(analyses(connection, study_id, FINDING), simulator.lineage, topic)


def _details(analyses: Sequence[Analysis], lineage: int, topic: str) -> Mapping[str, Any] | None:
    rows = [
        row.result for row in analyses if (row.result["lineage"], row.result["topic"]) == (lineage, topic)
    ]
    return rows[-1].get("details") if rows else None


def by_topic(analyses: Sequence[Analysis], lineage: int) -> Mapping[str, tuple[Caution, ...]]:
    """The latest findings on each topic, for one lineage of the simulator."""
    return {
        row.result["topic"]: tuple(Caution(**caution) for caution in row.result["cautions"])
        for row in analyses
        if row.kind == FINDING and row.result["lineage"] == lineage
    }
