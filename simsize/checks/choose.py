"""`choose`: naming one design, and proving it on fresh replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from simsize.answers import checks
from simsize.answers.solving import stored_result
from simsize.checks import fresh
from simsize.checks.fresh import Finding, Sampler
from simsize.command_lines import design_text, quoted
from simsize.errors import InputError, inputs_text
from simsize.evidence.history import History
from simsize.evidence.ledger import Order
from simsize.files.origins import current_author
from simsize.methods.choosing import VERDICTS, Attempt, Procedure, Proposal, nearest_safer, scenario_count
from simsize.methods.choosing.testing import Outcome, Test, claims_of
from simsize.methods.measure_limits import estimate_of, quantile_values
from simsize.methods.rows import Case, DesignRows
from simsize.methods.settings import Tested
from simsize.question import arguments
from simsize.question.definition import Constraint, Design, Question, Setting, Term
from simsize.question.expressions import Floats
from simsize.question.kinds import KINDS
from simsize.question.statistics import quantiles_in
from simsize.question.values import digest
from simsize.records import CHOOSE, Estimate
from simsize.running.work import WorkerOptions
from simsize.store import points, pooled, studies
from simsize.store.points import StoredPoint
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.checked import CheckResult

LEAST_DEFAULT = 10_000
_MOST_DESCRIBED = 10_000  # replicates, which give a type I error of 5% a standard error of 0.2 points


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
    opened = []
    for lineage, block in _blocks_with_same_code(connection, snapshot).items():
        stored, matches = pooled.matching(connection, study_id, lineage, asked)
        tested = (point for point in stored if point.stream.startswith(CHOOSE))
        opened += [_Opened(point, matches[point.values_key][1], block) for point in tested]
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


def _begin(connection: sa.Connection, snapshot: StudySnapshot, claims: Sequence[Case], horizon: int) -> Test:
    """Announce a design's test in each of its scenarios. One that was begun before keeps its horizon."""
    study_id, simulator, design = snapshot.state.id, snapshot.simulator, claims[0].design
    studies.lock(connection, study_id)
    for relative in points.relatives(connection, study_id):
        points.adopt_tests(connection, study_id, relative)
    key = digest(design), simulator.block
    earlier = _tests(connection, snapshot).get(key)
    if earlier and earlier.horizon is None:
        return earlier
    stream = f"{CHOOSE} {simulator.block} {earlier.horizon if earlier else horizon}"
    orders = [
        Order(design, term.scenario, claim.question.scenario(term.scenario).at({}), stream, 0)
        for claim in claims
        for term in claim.constraint.terms
    ]
    points.number_orders(connection, study_id, simulator.lineage, orders)
    return _tests(connection, snapshot)[key]


def _with_opened(study: StoredStudy, snapshot: StudySnapshot, design: Design, tested: Tested) -> Tested:
    """Add the settings, within today's ranges, at which `choose` has begun to test a design.

    They are all tested again. Otherwise a later call could drop the one that stood in the design's way, and each
    new set of values would be another chance to pass by luck.
    """
    opened = [e for e in study.database.read(_opened, snapshot) if digest(e.point.design) == digest(design)]
    settings = {name: list(chosen) for name, chosen in tested.items()}
    for name, chosen in settings.items():
        for setting in (entry.settings[name] for entry in opened if name in entry.settings):
            if all(p.allows(setting[p.name]) for p in snapshot.question.scenario(name).varying):
                chosen.append(setting)
    return settings


class StoredReplicates:
    """The study's `choose` streams. `findings` has each claim's latest.

    Their points are the record of the error that has been spent. A point is numbered under the study's lock
    before any of its replicates is queued, and is never deleted. So a design's test is the same for concurrent
    calls, after a kill, and under any revision that comes back to these scenario values.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._database, self._snapshot, self._sampler = sampler.study.database, sampler.snapshot, sampler
        self._checks = self._database.read(checks.standing, self._snapshot)
        self._reached: dict[tuple[str, str], int] = {}  # by design and scenario
        self.findings: dict[Case, Finding] = {}

    def open(self, claims: Sequence[Case], horizon: int) -> Test:
        return self._database.write(_begin, self._snapshot, claims, horizon)

    def first(self, claims: Sequence[Case], count: int) -> list[Mapping[Term, Floats]]:
        self._reached |= {(digest(claim.design), key): count for claim in claims for key in claim.scenarios}
        self.findings |= self._sampler.findings(dict.fromkeys(claims, count), self.reached)
        return [self.findings[claim].rows.columns for claim in claims]

    @property
    def reached(self) -> int:
        """The replicates that this call has used."""
        return sum(self._reached.values())

    def decided_at(self, design: Design) -> Sequence[int]:
        return checks.decided_at(self._snapshot.question, self._checks, design)


def choose(
    study: StoredStudy,
    given: Mapping[str, Any] | None,
    most: int | None,
    only: bool,
    or_safer: bool,
    note: str,
    worker_options: WorkerOptions,
) -> CheckResult:
    """Run the procedure, by default on the reported design and with the usual allowance, and record what it found."""
    if only and or_safer:
        raise InputError("--only tests one design, and --or-safer goes on to another. Give one of them.")
    snapshot = study.snapshot()
    question = snapshot.question
    _require_provable(study, question)
    design, values = _design(study, question, given), fresh.values_to_test(study, snapshot)
    known: dict[str, list[Case]] = {}

    def claims(design: Design) -> list[Case]:
        if (key := digest(design)) not in known:
            known[key] = claims_of(question, design, _with_opened(study, snapshot, design, values(design)))
        return known[key]

    most = most or max(snapshot.state.budget, LEAST_DEFAULT)
    if most < scenario_count(claims(design)):
        raise InputError(f"replicates is {most}, which is less than one for each scenario. Give thousands.")
    search = History(question, pooled.gather(study.database, snapshot).points)

    def safer(attempts: Sequence[Attempt], left: int, to_beat: float) -> Proposal | None:
        with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
            return nearest_safer(search, snapshot.state.seed, attempts, left, to_beat)

    only = only or (given is not None and not or_safer)
    total = 2 * most if or_safer else most
    with fresh.sampling(study, snapshot, "choose", worker_options, total) as sampler:
        replicates = StoredReplicates(sampler)
        procedure = Procedure(claims, replicates, search.is_binary, safer)
        if only or or_safer:
            attempts = [procedure.test(design, most)]
        else:
            attempts = procedure.move_on(procedure.starting_at(design, most), most)
        proposal = None if attempts[-1].verdict == "confirmed" else procedure.safer_than(attempts, most)
        if proposal and or_safer:
            attempts = procedure.move_on(proposal, most, attempts)
            proposal = None if attempts[-1].verdict == "confirmed" else procedure.safer_than(attempts, most)
        rows = [_row(question, attempt, replicates.findings, note) for attempt in attempts]
        last = rows[-1]
        if last["verdict"] == "confirmed":
            tested = values(attempts[-1].design)
            last["quantities"] = _objectives(sampler, attempts[-1], tested, replicates.reached)
            last["objectives"] |= {name: entry["estimate"] for name, entry in last["quantities"].items()}
            last["quantities"] |= _described(sampler, attempts[-1], tested, total - replicates.reached, total)
    fields = (
        {"status": last["verdict"]}
        | {key: last[key] for key in ("design", "objectives", "constraints", "quantities")}
        | {key: sum(row[key] for row in rows) for key in ("replicates", "failed")}
        | {"most": total, "only": only}
        | {"exact": all(outcome.exact for outcome in attempts[-1].outcomes), "attempts": rows}
        | {"settle_with": attempts[-1].replicates_to_settle(), "safer": proposal and proposal.design}
        | {"author": current_author(), "note": note}
    )
    return sampler.record(fields)


def _require_provable(study: StoredStudy, question: Question) -> None:
    if KINDS[question.kind].entries != "objectives" or not question.simulated_constraints:
        raise InputError(
            f"choose proves that a design meets the simulated constraints of a search, and {study.name} has "
            f"none. `simsize verify {study.quoted}` estimates its quantities on fresh replicates."
        )
    for constraint in question.simulated_constraints:
        if not constraint.sign:
            raise InputError(f'No simulation can confirm "{constraint.text}". Bound the mean with >= or <=.')


def _design(study: StoredStudy, question: Question, given: Mapping[str, Any] | None) -> Design:
    if given is None:
        reported = stored_result(study).designs
        if len(reported) != 1:
            example = f", as in --design {quoted(design_text(reported[0]['design']))}" if reported else ""
            raise InputError(
                f"{study.name} reports {len(reported) or 'no'} designs. Name one with --design{example}."
            )
        given = reported[0]
    design = arguments.design_of(question, given)
    for constraint in question.constraints:
        if not constraint.simulated and not constraint.holds(design):
            raise InputError(
                f"{inputs_text(design)} breaks {constraint.name} ({constraint.text}), so it cannot be "
                "confirmed. Name another design, or revise that constraint."
            )
    return arguments.designs_of(question, design)[0]  # which warns of a design outside the ranges


def _objectives(sampler: Sampler, attempt: Attempt, tested: Tested, reached: int) -> dict[str, Any]:
    """The simulated objectives of a confirmed design, from as many replicates as confirmed it. They are not tested."""
    asked = replace(sampler.snapshot.question, constraints=())
    if not asked.measures:
        return {}
    counts = dict.fromkeys(fresh.design_cases(asked, attempt.design, tested), attempt.count)
    findings = sampler.findings(counts, reached).values()
    used = {"replicates": attempt.count}
    return {measure.name: fresh.worst_entry(asked, measure, findings) | used for measure in asked.measures}


def _described(sampler: Sampler, attempt: Attempt, tested: Tested, left: int, total: int) -> dict[str, Any]:
    """The quantities of [describe], from what is `left` of the allowance, and no fewer replicates than the test had."""
    cases = fresh.described_cases(sampler.snapshot.question, attempt.design, tested)
    if not cases:
        return {}
    scenarios = {digest(scenario.values) for case in cases for scenario in case.question.scenarios}
    count = max(attempt.count, min(_MOST_DESCRIBED, left // len(scenarios)))
    return fresh.described_entries(sampler.findings(dict.fromkeys(cases, count), total).values())


def _estimate(asked: Constraint, test: Test, outcome: Outcome, rows: DesignRows) -> Estimate:
    """A claim's estimate and limits on the user's scale, since a quantile is tested as a share."""
    for quantile in quantiles_in(rows.question, asked):
        values = quantile_values(rows, asked.terms[0])
        with np.errstate(invalid="ignore"):
            estimate = float(np.quantile(values, quantile.level)) if len(values) else np.nan
        return Estimate(estimate, *test.quantile_limits(values, outcome.count, quantile.level))
    return Estimate(outcome.estimate, outcome.low, outcome.high, estimate_of(rows, asked).se)


def _row(question: Question, attempt: Attempt, findings: Mapping[Case, Finding], note: str) -> dict[str, Any]:
    """A constraint with several claims is shown as in `verify`: the worst estimate, and the worst cautious limit."""
    constraints = {}
    for constraint in question.simulated_constraints:
        outcomes = [o for o in attempt.outcomes if o.claim.constraint.name == constraint.name]
        estimates = [_estimate(constraint, attempt.test, o, findings[o.claim].rows) for o in outcomes]
        worst, limits = max(
            zip(outcomes, estimates, strict=True),
            key=lambda pair: (-VERDICTS.index(pair[0].verdict), fresh.badness(constraint, pair[1].estimate)),
        )
        if constraint.sign > 0:
            limits = replace(limits, low=min(estimate.low for estimate in estimates))
        else:
            limits = replace(limits, high=max(estimate.high for estimate in estimates))
        entry = limits.as_json() | {"verdict": worst.verdict, "replicates": worst.count}
        if worst.claim.at:
            entry |= {"worst_at": worst.claim.at, "tested": [outcome.claim.at for outcome in outcomes]}
            entry["looks"] = sorted({outcome.count for outcome in outcomes})
        constraints[constraint.name] = entry
    return {
        "design": attempt.design,
        "objectives": arguments.costs_of(question, attempt.design),
        "verdict": attempt.verdict,
        "replicates": attempt.replicates,
        **fresh.tally_of(findings[outcome.claim] for outcome in attempt.outcomes),
        "error": attempt.test.error,
        "constraints": constraints,
        "quantities": {},
        "note": note,
    }
