"""The replicates that `choose` tests: ordered on the queue, and read from the database."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sqlalchemy as sa

from simsize.methods.choosing import Attempt, Claim, Test
from simsize.methods.choosing.testing import Outcome
from simsize.methods.settings import Tested
from simsize.spec.batches import digest
from simsize.spec.evidence.history import History
from simsize.spec.expressions import Floats
from simsize.spec.ledger import Order
from simsize.spec.question import Design, Term
from simsize.spec.records import CHOOSE, Estimate
from simsize.spec.scenarios import Setting
from simsize.spec.summaries import quantiles_in
from simsize.store import evidence, points, studies
from simsize.store.points import StoredPoint
from simsize.store.snapshots import StudySnapshot
from simsize.study import checks
from simsize.study.commands.sampler import Case, Sampler
from simsize.study.handle import Handle


def _blocks_with_same_code(connection: sa.Connection, snapshot: StudySnapshot) -> dict[int, int]:
    """The block of the simulator's lineage, and of each that is linked to it by a version's code, as after --fresh."""
    versions = studies.simulators(connection, snapshot.state.id).values()
    lineages = {snapshot.simulator.lineage}
    for _ in versions:
        code = {version.fingerprint for version in versions if version.lineage in lineages}
        lineages |= {version.lineage for version in versions if version.fingerprint in code}
    return {version.lineage: version.block for version in versions if version.lineage in lineages}


@dataclass(frozen=True)
class _Opened:
    """A point of `choose`, with its setting in each scenario that it belongs to, and its lineage's block."""

    point: StoredPoint
    settings: Mapping[str, Setting]
    block: int


def _opened(connection: sa.Connection, snapshot: StudySnapshot) -> list[_Opened]:
    """Those of the constraints' scenarios, oldest first."""
    question, study_id = snapshot.question, snapshot.state.id
    used = {term.scenario for constraint in question.simulated_constraints for term in constraint.terms}
    asked = replace(question, scenarios=tuple(s for s in question.scenarios if s.name in used))
    matches = evidence.matching_values(connection, study_id, asked)
    opened = [
        _Opened(point, matches[point.scenario][1], block)
        for lineage, block in _blocks_with_same_code(connection, snapshot).items()
        for keys in points.chunks(list(matches))
        for point in points.matching(connection, study_id, lineage, keys)
        if point.stream.startswith(CHOOSE)
    ]
    return sorted(opened, key=lambda entry: entry.point.number)


def _tests(connection: sa.Connection, snapshot: StudySnapshot) -> dict[tuple[str, int], Test]:
    """Every test that has been begun, by design and block. Another block draws other replicates, so it is another test.

    A point without replicates, whose stream is "choose BLOCK HORIZON", begins a test. Replicates that no such point
    announced have a test with no horizon.
    """
    horizons: dict[tuple[str, int], int | None] = {}
    announced = set()
    for entry in _opened(connection, snapshot):
        design = digest(entry.point.design)
        if entry.point.stream != CHOOSE:
            _, block, horizon = entry.point.stream.split()
            horizons.setdefault((design, int(block)), int(horizon))
            announced.add(design)
        elif design not in announced:
            horizons.setdefault((design, entry.block), None)
    confidence = snapshot.question.confidence
    return {key: Test(rank, confidence, horizons[key]) for rank, key in enumerate(horizons, 1)}


def _begin(
    connection: sa.Connection, snapshot: StudySnapshot, design: Design, claims: Sequence[Claim], horizon: int
) -> Test:
    """Announce a design's test in each of its scenarios. One that was begun before keeps its horizon."""
    study_id, simulator = snapshot.state.id, snapshot.simulator
    studies.lock(connection, study_id)
    stream = f"{CHOOSE} {simulator.block} {horizon}"
    orders = [
        Order(design, term.scenario, claim.question.scenario(term.scenario).at({}), stream, 0)
        for claim in claims
        for term in claim.constraint.terms
    ]
    points.number_orders(connection, study_id, simulator.lineage, orders)
    return _tests(connection, snapshot)[digest(design), simulator.block]


def opened_settings(handle: Handle, snapshot: StudySnapshot, design: Design) -> Tested:
    """The settings, within today's ranges, at which `choose` has begun to test a design.

    They are all tested again. Otherwise a later call could drop the one that stood in the design's way, and each
    new set of values would be another chance to pass by luck.
    """
    found: dict[str, list[Setting]] = defaultdict(list)
    for entry in handle.database.read(_opened, snapshot):
        if digest(entry.point.design) != digest(design):
            continue
        for name, setting in entry.settings.items():
            if all(p.allows(setting[p.name]) for p in snapshot.question.scenario(name).varying):
                found[name].append(setting)
    return found


class StoredReplicates:
    """The study's `choose` streams.

    Their points are the record of the error that has been spent. A point is numbered under the study's lock
    before any of its replicates is queued, and is never deleted. So a design's test is the same for concurrent
    calls, after a kill, and under any revision that comes back to these scenario values.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._database, self._snapshot, self._sampler = sampler.handle.database, sampler.snapshot, sampler
        self._checks = self._database.read(checks.standing, self._snapshot)
        self._reached: dict[tuple[str, str], int] = {}  # by design and scenario
        self._histories: dict[tuple[str, Claim], History] = {}
        self._failures: dict[str, set[tuple[str, int]]] = defaultdict(set)

    def open(self, design: Design, claims: Sequence[Claim], horizon: int) -> Test:
        return self._database.write(_begin, self._snapshot, design, claims, horizon)

    def first(self, design: Design, claims: Sequence[Claim], count: int) -> list[Mapping[Term, Floats]]:
        self._reached |= {(digest(design), key): count for claim in claims for key in claim.scenarios}
        cases = [Case(claim.question, design) for claim in claims]
        findings = self._sampler.findings(cases, count, self.reached)
        for claim, finding in zip(claims, findings, strict=True):
            self._histories[digest(design), claim] = finding.history
            self._failures[digest(design)] |= finding.failures
        return [finding.columns for finding in findings]

    @property
    def reached(self) -> int:
        """The replicates that this call has used."""
        return sum(self._reached.values())

    def decided_at(self, design: Design) -> Sequence[int]:
        return checks.decided_at(self._snapshot.question, self._checks, design)

    def failed(self, design: Design) -> int:
        """How many of the replicates that were used at a design lack an outcome that was needed."""
        return len(self._failures[digest(design)])

    def estimate(self, attempt: Attempt, outcome: Outcome) -> Estimate:
        """A claim's estimate and limits on the user's scale, since a quantile is tested as a share."""
        question = self._snapshot.question
        asked = next(c for c in question.constraints if c.name == outcome.claim.constraint.name)
        history = self._histories[digest(attempt.design), outcome.claim]
        for quantile in quantiles_in(question, asked):
            if point := history.at(attempt.design, asked.terms[0].scenario, CHOOSE):
                (shares,) = outcome.columns.values()
                values = point.raw().get(quantile.source, np.full(len(shares), np.nan))[np.isfinite(shares)]
                values = np.where(np.isfinite(values), values, -asked.sign * np.inf)  # counted against
                with np.errstate(invalid="ignore"):
                    estimate = float(np.quantile(values, quantile.level)) if len(values) else np.nan
                return Estimate(
                    estimate, *attempt.test.quantile_limits(values, outcome.count, quantile.level)
                )
        return Estimate(outcome.estimate, outcome.low, outcome.high)
