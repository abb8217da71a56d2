"""`choose`: naming one design, and proving it on fresh replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from simsize.engine import planner
from simsize.methods.choosing import Attempt, Claim, Procedure, claims_of, nearest_safer
from simsize.methods.choosing.attempts import VERDICTS, Proposal, scenario_count
from simsize.report.checked import CheckResult
from simsize.spec.batches import digest
from simsize.spec.commands import design_text, quoted
from simsize.spec.errors import InputError, inputs_text
from simsize.spec.evidence.history import History
from simsize.spec.kinds import KINDS
from simsize.spec.question import Design, Question
from simsize.spec.reading import arguments
from simsize.spec.records import CHOOSE
from simsize.spec.stored import as_stored
from simsize.store import answers
from simsize.study.answers import assessed_check, stored_result
from simsize.study.commands.cases import CaseGroup, ValuesToTest, badness
from simsize.study.commands.choose_streams import StoredReplicates, opened_settings
from simsize.study.commands.run import WorkerOptions
from simsize.study.commands.sampler import Sampler, sampling
from simsize.study.handle import Handle
from simsize.study.sync.authorship import author

LEAST_DEFAULT = 10_000


@dataclass(frozen=True)
class Request:
    """What `choose` was asked. `design` is None for the one that is reported, and `most` for the default allowance."""

    design: Mapping[str, Any] | None
    most: int | None
    only: bool
    or_safer: bool
    note: str


def choose(handle: Handle, request: Request, worker_options: WorkerOptions) -> CheckResult:
    """Run the procedure on the study's queue, and record what it found."""
    if request.only and request.or_safer:
        raise InputError("--only tests one design, and --or-safer goes on to another. Give one of them.")
    snapshot = handle.snapshot()
    question = snapshot.question
    _require_provable(handle, question)
    design, values = _design(handle, question, request.design), ValuesToTest(handle, snapshot)
    known: dict[str, tuple[Claim, ...]] = {}

    def claims(design: Design) -> tuple[Claim, ...]:
        if (key := digest(design)) not in known:
            known[key] = claims_of(question, values.at(design, opened_settings(handle, snapshot, design)))
        return known[key]

    most = request.most or max(snapshot.state.budget, LEAST_DEFAULT)
    if most < scenario_count(claims(design)):
        raise InputError(f"replicates is {most}, which is less than one for each scenario. Give thousands.")
    search = History(question, planner.evidence_for(handle.database, snapshot).points)

    def safer(attempts: Sequence[Attempt], left: int, to_beat: float) -> Proposal | None:
        with threadpool_limits(1):  # sums in linear algebra would otherwise round by the number of cores
            return nearest_safer(search, snapshot.state.seed, attempts, left, to_beat)

    only = request.only or (request.design is not None and not request.or_safer)
    total = 2 * most if request.or_safer else most
    with sampling(handle, snapshot, "choose", worker_options, total) as sampler:
        replicates = StoredReplicates(sampler)
        procedure = Procedure(claims, replicates, search.is_binary, safer)
        if only or request.or_safer:
            attempts = [procedure.test(design, most)]
        else:
            attempts = procedure.move_on(procedure.starting_at(design, most), most)
        proposal = None if attempts[-1].verdict == "confirmed" else procedure.safer_than(attempts, most)
        if proposal and request.or_safer:
            attempts = procedure.move_on(proposal, most, attempts)
            proposal = None if attempts[-1].verdict == "confirmed" else procedure.safer_than(attempts, most)
        rows = [_row(question, attempt, replicates, request.note) for attempt in attempts]
        last = rows[-1]
        if last["verdict"] == "confirmed":
            last["quantities"] = _objectives(sampler, attempts[-1], values, replicates.reached)
            last["objectives"] |= {name: entry["estimate"] for name, entry in last["quantities"].items()}
    report = as_stored(
        {"study": handle.name, "revision": snapshot.revision.number, "status": last["verdict"]}
        | {key: last[key] for key in ("design", "objectives", "constraints", "quantities")}
        | {key: sum(row[key] for row in rows) for key in ("replicates", "failed")}
        | {"most": total, "only": only, "confidence": question.confidence}
        | {"exact": all(outcome.exact for outcome in attempts[-1].outcomes), "attempts": rows}
        | {"settle_with": attempts[-1].replicates_to_settle(), "safer": proposal and proposal.design}
        | {"author": author(), "note": request.note}
    )
    handle.database.write(answers.add_analysis, snapshot.state.id, CHOOSE, snapshot.revision.number, report)
    return assessed_check(handle, snapshot, CHOOSE, report)


def _require_provable(handle: Handle, question: Question) -> None:
    if KINDS[question.kind].entries != "objectives" or not question.simulated_constraints:
        raise InputError(
            f"choose proves that a design meets the simulated constraints of a search, and {handle.name} has "
            f"none. `simsize verify {handle.quoted}` estimates its quantities on fresh replicates."
        )
    for constraint in question.simulated_constraints:
        if not constraint.sign:
            raise InputError(f'No simulation can confirm "{constraint.text}". Bound the mean with >= or <=.')


def _design(handle: Handle, question: Question, given: Mapping[str, Any] | None) -> Design:
    if given is None:
        reported = stored_result(handle).designs
        if len(reported) != 1:
            example = f", as in --design {quoted(design_text(reported[0]['design']))}" if reported else ""
            raise InputError(
                f"{handle.name} reports {len(reported) or 'no'} designs. Name one with --design{example}."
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


def _objectives(sampler: Sampler, attempt: Attempt, values: ValuesToTest, reached: int) -> dict[str, Any]:
    """The simulated objectives of a confirmed design, from as many replicates as confirmed it. They are not tested."""
    asked = replace(sampler.snapshot.question, constraints=())
    if not asked.measures:
        return {}
    group = CaseGroup.of(asked, attempt.design, values.at(attempt.design))
    findings = sampler.findings(group.cases, attempt.count, reached)
    return {measure.name: group.entry(measure, findings) for measure in asked.measures}


def _row(question: Question, attempt: Attempt, replicates: StoredReplicates, note: str) -> dict[str, Any]:
    """A constraint with several claims is shown as in `verify`: the worst estimate, and the worst cautious limit."""
    constraints = {}
    for constraint in question.simulated_constraints:
        outcomes = [o for o in attempt.outcomes if o.claim.constraint.name == constraint.name]
        estimates = [replicates.estimate(attempt, outcome) for outcome in outcomes]
        worst, limits = max(
            zip(outcomes, estimates, strict=True),
            key=lambda pair: (-VERDICTS.index(pair[0].verdict), badness(constraint, pair[1].estimate)),
        )
        if constraint.sign > 0:
            limits = replace(limits, low=min(estimate.low for estimate in estimates))
        else:
            limits = replace(limits, high=max(estimate.high for estimate in estimates))
        constraints[constraint.name] = limits.as_json() | {
            "verdict": worst.verdict,
            "replicates": worst.count,
        }
        if worst.claim.at:
            tested = {"worst_at": worst.claim.at, "tested": [outcome.claim.at for outcome in outcomes]}
            constraints[constraint.name] |= tested | {
                "looks": sorted({outcome.count for outcome in outcomes})
            }
    return {
        "design": attempt.design,
        "objectives": arguments.costs_of(question, attempt.design),
        "verdict": attempt.verdict,
        "replicates": attempt.replicates,
        "simulated": attempt.replicates,
        "failed": replicates.failed(attempt.design),
        "error": attempt.test.error,
        "constraints": constraints,
        "quantities": {},
        "note": note,
    }
