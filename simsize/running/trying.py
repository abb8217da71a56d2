"""Trying a simulator against a question before anything is stored, and `check`."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from simsize import methods
from simsize.engine import probe
from simsize.engine.experiments import QUICK_SECONDS, THOROUGH_SECONDS, Experiments
from simsize.engine.guards.screening import Screening, coverage, screen
from simsize.engine.guards.stops import SCREENING, Findings
from simsize.engine.references import Reference
from simsize.engine.sandbox import Crew, Run
from simsize.engine.slots import available_cores
from simsize.errors import GuardError, HostError, InputError, SimsizeError, SimulatorError, warn
from simsize.evidence.batches import Usage
from simsize.question.arguments import only_value
from simsize.question.definition import Question
from simsize.question.document import Document, question_of
from simsize.question.expressions import Call, Constant, walk
from simsize.question.grid import default_budget, margin_at
from simsize.question.kinds import KINDS, stops_by_rule
from simsize.question.values import assumptions_of, left_to_default
from simsize.running import revising
from simsize.simulators.base import Crash, Recipe, Signature
from simsize.store import studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source
from simsize.study.stored import StoredStudy
from simsize.views.assessed import Record

_LEVEL = re.compile(r"alpha|level", re.IGNORECASE)


@dataclass(frozen=True)
class CheckedSimulator:
    """`block` is 1 unless the simulator is vectorised. `usage` is None if it never ran."""

    block: int
    signature: Signature
    trials: list[probe.ProbeResult]
    runs: list[Run]
    screening: Screening
    usage: Usage | None

    @property
    def seconds_per_replicate(self) -> float | None:
        return sum(trial.seconds for trial in self.trials) / len(self.trials) if self.trials else None


def checked_question(document: Document) -> Question:
    question = question_of(document, new=False)
    methods.load(question.method).check(question)
    return question


def budget_of(document: Document, question: Question) -> int:
    return int(document.get("budget") or default_budget(question))


def default_block(question: Question, budget: int) -> int:
    """Small enough for a search to spread its rounds, large enough for a vectorised call to pay."""
    return KINDS[question.kind].block or min(1000, 25 * max(1, budget // 100_000))


class LocalSimulator:
    """One command's simulator on this host, where its trial runs may keep so many `workers` busy.

    `crew` has it loaded, so that the work need not load it again. `tried` is what its latest try has shown, and
    `replayed` has the stored replicates that it has repeated, by revision and version.
    """

    def __init__(self, source: Source, workers: int = 1) -> None:
        self.source, self.workers = source, workers
        self.crew: Crew | None = None
        self.tried: CheckedSimulator | None = None
        self.replayed: dict[tuple[int, int], Reference] = {}

    def use(self, recipe: Recipe, timeout: float | None) -> Crew:
        """Processes for a recipe, in place of any for another."""
        if self.crew is None or (self.crew.recipe, self.crew.timeout) != (recipe, timeout):
            self.close()
            self.crew = Crew(recipe, self.source.identity.fingerprint, timeout, self.workers)
        return self.crew

    def close(self) -> None:
        if self.crew:
            self.crew.close()
        self.crew = None

    def load(self, question: Question, block: int) -> tuple[Crew, Signature]:
        crew = self.use(self.source.recipe(question, block), self.source.document.get("timeout"))
        try:
            signature = crew.start()
        except Crash as crash:
            raise SimulatorError(f"{crash.message} while it was loading.\n{crash.trace}".strip()) from None
        probe.check_signature(question, signature)
        return crew, signature

    def try_out(
        self, question: Question, block: int, override: Collection[str] | None = None, timing: bool = False
    ) -> CheckedSimulator:
        """Load the simulator, run it until it has worked or has been timed, and screen it.

        `override` names the guards that are off; by default those that the source turns off.
        """
        crew, signature = self.load(question, block)
        experiments = Experiments.of(crew, THOROUGH_SECONDS if timing else QUICK_SECONDS)
        trials = probe.probe(experiments, question, timing)
        if question.described:
            probe.probe(experiments, question.describing)
        off = self.source.document.get("override") or () if override is None else override
        screening = screen(question, signature, experiments, off)
        experiments.go_alone()
        self.tried = CheckedSimulator(crew.block, signature, trials, experiments.runs, screening, crew.usage)
        return self.tried

    def document(self, study: StoredStudy) -> Document:
        """What a study file asks, with numbers for its links, and the p-value that its `alpha` applies to."""
        source, document = self.source, self.source.document
        if source.has_alpha and (stored := _stored(study, source)):
            document = source.as_last_read(study.database.read(studies.file_document, stored.state.id))
        elif source.has_alpha and source.has_simulator:
            question = checked_question(revising.resolved(document, study.database))
            experiments = Experiments.of(self.load(question, default_block(question, 0))[0])
            document = source.testing(probe.p_value(experiments, question))
            if not any(any(run.batch.states.values()) for run in experiments.runs):
                self.close()  # a generator that is not simsize's must be screened from its start
        return revising.resolved(document, study.database)


def check(study: StoredStudy, workers: int | None) -> Record:
    """Try the study's simulator, and report all that is found. A study opened by name has its stored question."""
    source = study.source()
    source.require_simulator()
    stored = _stored(study, source)
    with ExitStack() as keep:
        local = keep.enter_context(closing(LocalSimulator(source)))
        if study.defines:
            document = local.document(study)
        else:
            snapshot = study.snapshot()
            document = {**snapshot.revision.document, "name": study.name, "budget": snapshot.state.budget}
        question, override = checked_question(document), document.get("override") or ()
        budget = budget_of(document, question)
        block = document.get("block") or default_block(question, budget)
        # What is found of the stored simulator under the stored question also holds for the stored answer.
        findings, covered = stored and Findings(study.database, stored), coverage(question, override)
        if findings and coverage(findings.snapshot.question, findings.override) == covered:
            findings.require_unspoiled()
            keep.enter_context(findings.recording())
        tried = local.try_out(question, block, override, timing=True)
        defaults = tried.signature.defaults
        if study.defines:
            probe.check_labels(question, defaults)
            _require_one_level(source, defaults)
        if tried.trials and local.crew and (text := probe.collation_warning(local.crew, question)):
            warn(text)
    workers, each, usage = workers or available_cores(), tried.seconds_per_replicate, tried.usage or Usage()
    order = [
        f"The argument {name} gets ({', '.join(inputs)}), in the study file's order. Check that it reads them so."
        for name, inputs in tried.signature.vectors.items()
    ]
    # The files whose edits would be noticed.
    files = [*source.identity.sources, *(name for name, file in usage.files.items() if file.sha256)]
    return Record(
        {"study": document["name"], "kind": question.kind, "method": question.method, "budget": budget}
        | {"block": tried.block, "workers": workers, "seconds": each and each * budget / workers}
        | {
            "expansion": _expansion(source, document, budget) if study.defines else {},
            "budgets": _budgets(question, budget, each and each / workers),
            "assumptions": assumptions_of(document, defaults),
            "advice": [*_bounds_at_level(question, defaults), *order],
            "stops_early": stops_by_rule(document),
            "scenarios": [_scenario_row(question, trial) for trial in tried.trials],
            "messages": [vars(m) | {"scenario": t.scenario} for t in tried.trials for m in t.pool.messages],
            "cautions": [vars(c) for c in (*tried.screening.cautions, *tried.screening.provisional)],
            "override": list(override),
            "untested_inputs": list(tried.screening.untested),
            "versions": dict(usage.versions),
            "files": [name for name in dict.fromkeys(files) if not name.startswith("<")],
            "shows_reads": source.language != "command",
        }
    )


def _scenario_row(question: Question, trial: probe.ProbeResult) -> dict[str, Any]:
    used, pool = question.inputs_of_outcomes(), trial.pool
    outcomes = {
        name: {"mean": summary.mean, "se": summary.se}
        for name, summary in sorted(pool.outcomes.items(), key=lambda item: item[0] not in used)
        if name not in question.outcomes or name in question.written_outcomes
    }
    counts = {"scenario": trial.scenario, "replicates": pool.replicates, "failed": pool.failed}
    return counts | {"seconds_per_replicate": trial.seconds, "outcomes": outcomes}


def _require_one_level(source: Source, defaults: Mapping[str, Any]) -> None:
    """Refuse a short study's `alpha` beside another that the function uses, as for an interim look."""
    if not source.has_alpha:
        return
    level = float(source.document["outcomes"]["reject"].partition(" < ")[2])
    for name in source.document["scenarios"]:
        if (own := left_to_default(source.document, name, defaults).get("alpha", level)) != level:
            raise InputError(
                f"The study's alpha is {level:g}, and is not passed to the simulator, whose own is {own:g}. Give the "
                f"simulator its value under [scenarios.{name}], as in alpha = {level:g}."
            )


def _expansion(source: Source, document: Document, budget: int) -> Document:
    """What the file left out, as it would be written."""
    added: Document = {} if "budget" in document else {"budget": budget}
    for key, value in source.added.items():
        added[key] = {name: document[key][name] for name in value} if isinstance(value, dict) else value
    return added


def _budgets(question: Question, budget: int, seconds: float | None) -> list[dict[str, Any]]:
    """A few budgets for a search. `seconds` is what one more replicate adds to the wait."""
    if question.method != "adaptive" or not question.simulated_constraints or seconds is None:
        return []
    usual = default_budget(question)
    return [
        {"budget": count, "seconds": count * seconds, "margin": margin_at(question, count)}
        for count in sorted({usual // 5, usual, 4 * usual, budget})
    ]


def _bounds_at_level(question: Question, defaults: Mapping[str, Any]) -> Iterator[str]:
    """Advice on an upper bound that is the test's own level, which no number of replicates can show to hold."""
    for bound in question.simulated_constraints:
        if not (bound.is_one_mean and bound.sign < 0):
            continue
        term = bound.terms[0]
        inputs = {**defaults, **question.scenario(term.scenario).values}
        inputs |= {p.name: only_value(p) for p in question.parameters}
        if definition := question.outcomes.get(term.outcome):
            levels = [
                node.value if isinstance(node, Constant) else inputs.get(node.name)
                for node in walk(definition.tree)
                if not isinstance(node, Call)
            ]
        else:  # the function tests for itself, at one of its arguments or at a level that only its code has
            levels = [value for name, value in inputs.items() if _LEVEL.search(name)]
            levels = levels or ([0.05, 0.025] if term.outcome == "reject" else [])
        if bound.threshold in levels:
            yield (
                f'{bound.name} = "{bound.text}" bounds an error rate by what seems to be the level of its test. A rate '
                "that equals its bound cannot be shown to lie below it, so the search may spend its whole budget and "
                f'give no size. To report it beside the power, move it to [describe] as {bound.name} = "{term.name}". '
                f"To rule out inflation, allow some: <= {1.2 * bound.threshold:.3g}."
            )


def _stored(study: StoredStudy, source: Source) -> StudySnapshot | None:
    """The study as it is stored, unless the simulator has changed. A file is checked even without its database."""
    with study.database.impatient(2), suppress(SimsizeError):
        if study.find() and source.matches((snapshot := study.snapshot()).simulator):
            return snapshot
    return None


def require_sound(study: StoredStudy, local: LocalSimulator, snapshot: StudySnapshot) -> None:
    """Raise GuardError if a guard stops the study. Otherwise store the cautions about its simulator.

    Each version of a simulator is screened once for a question: here, unless this command has just done so.
    """
    findings, simulator, source = Findings(study.database, snapshot), snapshot.simulator, local.source
    findings.require_unspoiled()
    if study.defines:
        _require_one_level(source, simulator.defaults or {})
    # These two may be edited without the simulator being tried again.
    if snapshot.question.described:
        probe.check_signature(snapshot.question, Signature(accepted=snapshot.question.accepts))
    if study.defines and "labels" in source.document and simulator.defaults is not None:
        probe.check_labels(question_of(source.document, new=False), simulator.defaults)
    done = {"version": simulator.number, "covers": coverage(snapshot.question, findings.override)}
    if done.items() <= findings.kept(SCREENING).items():
        return
    tried = local.tried
    if tried is None or tried.screening.covers != done["covers"]:
        searched = replace(snapshot.question, described=())
        try:
            with findings.recording(), closing(LocalSimulator(source, local.workers)) as apart:
                tried = apart.try_out(searched, simulator.block, findings.override)
        except GuardError:
            raise
        except (HostError, InputError, SimulatorError):
            return  # a cluster may still run it, and a worker reports why it cannot
    findings.clear_lapsed_stops()
    findings.record(SCREENING, tried.screening.cautions, {**done, **tried.screening.facts})
    if simulator.defaults is None:  # an earlier release did not record them
        defaults = tried.signature.defaults
        study.database.write(studies.note_defaults, snapshot.state.id, simulator.number, defaults)
