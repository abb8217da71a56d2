"""Trying a simulator against a question before anything is stored, and `check`."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from simsize import methods
from simsize.engine import probe
from simsize.engine.guards import Screening, coverage, monitor, screen
from simsize.engine.guards.experiments import Experiments, Runner, in_sandbox
from simsize.engine.guards.screening import QUICK_SECONDS, THOROUGH_SECONDS
from simsize.engine.probe import collation_warning
from simsize.engine.sandbox import Sandbox
from simsize.engine.slots import available_cores
from simsize.errors import GuardError, HostError, InputError, SimsizeError, SimulatorError, warn
from simsize.evidence.batches import Batch, Job, Usage
from simsize.question.definition import Question
from simsize.question.document import Document, question_of
from simsize.question.expressions import walk
from simsize.question.grid import default_budget, margin_at
from simsize.question.kinds import KINDS, stops_by_rule
from simsize.question.syntax import Call, Constant
from simsize.question.values import assumptions_of, left_to_default
from simsize.running import revising
from simsize.simulators import Crash, Signature
from simsize.simulators.base import reference_of
from simsize.store import answers, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source
from simsize.study.stored import StoredStudy
from simsize.views.nested import Record

_LEVEL = re.compile(r"alpha|level", re.IGNORECASE)


@dataclass(frozen=True)
class CheckedSimulator:
    """`block` is 1 unless the simulator is vectorised."""

    block: int
    trials: list[probe.ProbeResult]
    sandbox: Sandbox
    screening: Screening
    defaults: Mapping[str, Any]
    vectors: Mapping[str, list[str]]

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


def document_of(handle: StoredStudy, source: Source) -> Document:
    """What a study file asks, with numbers for its links, and the p-value that its `alpha` applies to."""
    document = source.document
    if source.has_alpha and (stored := _stored(handle, source)):
        document = source.as_last_read(handle.database.read(studies.file_document, stored.state.id))
    elif source.has_alpha and source.has_simulator:
        question = checked_question(revising.resolved(document, handle.database))
        recipe = source.recipe(question, default_block(question, 0))
        with closing(Sandbox(recipe, source.identity.fingerprint)) as sandbox:
            block = recipe.block if _started(sandbox, question).vectorised else 1
            document = source.testing(probe.p_value(sandbox, question, block, document.get("timeout")))
    return revising.resolved(document, handle.database)


def _started(sandbox: Sandbox, question: Question) -> Signature:
    try:
        signature = sandbox.start()
    except Crash as crash:
        raise SimulatorError(f"{crash.message} while it was loading.\n{crash.trace}".strip()) from None
    probe.check_signature(question, signature)
    return signature


def try_simulator(
    source: Source,
    question: Question,
    block: int,
    timing: bool = False,
    keep: ExitStack | None = None,
    override: Collection[str] | None = None,
) -> CheckedSimulator:
    """Load the simulator in a process of its own, run it until it has worked or has been timed, and screen it.

    That process stays open as long as `keep` does, so that a run need not load the simulator again. `override`
    names the guards that are off; by default those that the source turns off.
    """
    recipe, limit = source.recipe(question, block), source.document.get("timeout")
    with ExitStack() as own:
        sandbox = (keep or own).enter_context(closing(Sandbox(recipe, source.identity.fingerprint)))
        signature = _started(sandbox, question)
        block = block if signature.vectorised else 1
        trials = probe.probe(sandbox, question, block, limit, timing)
        if question.described:
            probe.probe(sandbox, question.describing, block, limit)

        @contextmanager
        def another_process(load_shift: int = 0) -> Iterator[Runner]:
            shifted = replace(recipe, load_shift=load_shift)
            with closing(Sandbox(shifted, source.identity.fingerprint)) as other:
                yield _runner(other, block, limit, trials)

        experiments = Experiments(
            _runner(sandbox, block, limit, trials),
            reference_of(recipe).language,
            block,
            THOROUGH_SECONDS if timing else QUICK_SECONDS,
            [run for trial in trials for run in trial.runs],
        )
        off = source.document.get("override") or () if override is None else override
        screening = screen(
            question, signature, probe.some_designs(question), experiments, another_process, off
        )
        return CheckedSimulator(block, trials, sandbox, screening, signature.defaults, signature.vectors)


def _runner(sandbox: Sandbox, block: int, limit: float | None, trials: list[probe.ProbeResult]) -> Runner:
    """Run the guards' jobs under the study's `timeout`. Without one, only an input that is withheld may hang."""
    slowest = max((run.seconds for trial in trials for run in trial.runs), default=0.0)

    def run(job: Job) -> Batch:
        tampered = any(value is None or isinstance(value, str) for value in job.altered.values())
        return in_sandbox(sandbox, block, limit or (10 + 10 * slowest if tampered else None))(job)

    return run


def check(handle: StoredStudy, workers: int | None) -> Record:
    """Try the study's simulator, and report all that is found. A study opened by name has its stored question."""
    source = handle.source()
    source.require_simulator()
    stored = _stored(handle, source)
    if handle.defines:
        document = document_of(handle, source)
    else:
        snapshot = handle.snapshot()
        document = {
            **snapshot.revision.document,
            "name": snapshot.state.name,
            "budget": snapshot.state.budget,
        }
    question, override = checked_question(document), document.get("override") or ()
    budget = budget_of(document, question)
    block = document.get("block") or default_block(question, budget)
    # What is found of the stored simulator under the stored question also holds for the stored answer.
    if stored and coverage(stored.question, monitor.overridden(stored)) != coverage(question, override):
        stored = None
    with ExitStack() as keep:
        if stored:
            monitor.require_unspoiled(handle.database, stored)
            keep.enter_context(monitor.recording(handle.database, stored))
        tried = try_simulator(source, question, block, True, keep, override)
        if handle.defines:
            probe.check_labels(question, tried.defaults)
            _require_one_level(source, tried.defaults)
        if tried.trials and (
            text := collation_warning(tried.sandbox, question, tried.block, document.get("timeout"))
        ):
            warn(text)
        usage = next((run.batch.usage for t in tried.trials[::-1] for run in t.runs[::-1]), None) or Usage()
    workers, each = workers or available_cores(), tried.seconds_per_replicate
    used = question.inputs_of_outcomes()
    order = [
        f"The argument {name} gets ({', '.join(inputs)}), in the study file's order. Check that it reads them so."
        for name, inputs in tried.vectors.items()
    ]
    scenarios = [
        {
            "scenario": trial.scenario,
            "replicates": trial.pool.replicates,
            "failed": trial.pool.failed,
            "seconds_per_replicate": trial.seconds,
            "outcomes": {
                name: {"mean": summary.mean, "se": summary.se}
                for name, summary in sorted(trial.pool.outcomes.items(), key=lambda item: item[0] not in used)
                if name not in question.outcomes or name in question.written_outcomes
            },
        }
        for trial in tried.trials
    ]
    messages = [vars(m) | {"scenario": trial.scenario} for trial in tried.trials for m in trial.pool.messages]
    return Record.of(
        {"study": document["name"], "kind": question.kind, "method": question.method, "budget": budget}
        | {"block": tried.block, "workers": workers, "seconds": each and each * budget / workers}
        | {"expansion": _expansion(source, document, budget) if handle.defines else {}}
        | {"budgets": _budgets(question, budget, each and each / workers)}
        | {
            "assumptions": assumptions_of(document, tried.defaults),
            "advice": [*_bounds_at_level(question, tried.defaults), *order],
        }
        | {"stops_early": stops_by_rule(document)}
        | {"scenarios": scenarios, "messages": messages}
        | {
            "cautions": [vars(c) for c in (*tried.screening.cautions, *tried.screening.provisional)],
            "override": list(override),
        }
        | {"untested_inputs": list(tried.screening.untested), "versions": dict(usage.versions)}
        | {"files": _files(source, usage), "shows_reads": source.language.shows_reads}
    )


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
        inputs |= {p.name: p.middle if p.size == 1 else None for p in question.parameters}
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


def _stored(handle: StoredStudy, source: Source) -> StudySnapshot | None:
    """The study as it is stored, unless the simulator has changed. A file is checked even without its database."""
    with handle.database.impatient(2), suppress(SimsizeError):
        if handle.find() and source.matches((snapshot := handle.snapshot()).simulator):
            return snapshot
    return None


def _files(source: Source, usage: Usage) -> list[str]:
    """The files whose edits would be noticed."""
    read = (name for name, file in usage.files.items() if file.sha256)
    return [name for name in dict.fromkeys((*source.identity.sources, *read)) if not name.startswith("<")]


def require_sound(
    handle: StoredStudy, source: Source, snapshot: StudySnapshot, tried: CheckedSimulator | None = None
) -> None:
    """Raise GuardError if a guard stops the study. Otherwise store the cautions about its simulator.

    Each version of a simulator is screened once for a question: by `tried`, if that was for this one, or here.
    """
    database, study_id, simulator = handle.database, snapshot.state.id, snapshot.simulator
    monitor.require_unspoiled(database, snapshot)
    if handle.defines:
        _require_one_level(source, simulator.defaults or {})
    # These two may be edited without the simulator being tried again.
    if snapshot.question.described:
        probe.check_signature(snapshot.question, Signature(accepted=snapshot.question.accepts))
    if handle.defines and "labels" in source.document and simulator.defaults is not None:
        probe.check_labels(question_of(source.document, new=False), simulator.defaults)
    covers = coverage(snapshot.question, monitor.overridden(snapshot))
    done = {"version": simulator.number, "covers": covers}
    stored = database.read(answers.details, study_id, simulator, monitor.SCREENING)
    if stored and done.items() <= stored.items():
        return
    if tried is None or tried.screening.covers != covers:
        tried = _screen(handle, source, snapshot)
    if tried is not None:
        monitor.clear_lapsed_stops(database, snapshot)
        kept = {**done, **tried.screening.facts}
        database.write(answers.record, study_id, simulator, monitor.SCREENING, tried.screening.cautions, kept)
        if simulator.defaults is None:  # an earlier release did not record them
            database.write(studies.note_defaults, study_id, simulator.number, tried.defaults)


def _screen(handle: StoredStudy, source: Source, snapshot: StudySnapshot) -> CheckedSimulator | None:
    """None if the simulator does not run here. A cluster may still run it, and a worker reports why it cannot."""
    question, override = replace(snapshot.question, described=()), monitor.overridden(snapshot)
    try:
        with monitor.recording(handle.database, snapshot):
            return try_simulator(source, question, snapshot.simulator.block, override=override)
    except GuardError:
        raise
    except (HostError, InputError, SimulatorError):
        return None
