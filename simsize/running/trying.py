"""Trying a simulator against a question before anything is stored, and `check`."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass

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
from simsize.question.grid import default_budget
from simsize.question.kinds import KINDS, stops_by_rule
from simsize.running import revising
from simsize.simulators import Crash
from simsize.simulators.base import reference_of
from simsize.store import answers
from simsize.store.snapshots import StudySnapshot
from simsize.study.source import Source
from simsize.study.stored import StoredStudy
from simsize.views.nested import Record


@dataclass(frozen=True)
class CheckedSimulator:
    """`block` is 1 unless the simulator is vectorised."""

    block: int
    trials: list[probe.ProbeResult]
    sandbox: Sandbox
    screening: Screening

    @property
    def seconds_per_replicate(self) -> float | None:
        return sum(trial.seconds for trial in self.trials) / len(self.trials) if self.trials else None


def checked_question(document: Document) -> Question:
    question = question_of(document, new=False)
    methods.load(question.method).check(question)
    return question


def budget_of(document: Document, question: Question) -> int:
    if budget := document.get("budget") or default_budget(question):
        return int(budget)
    raise InputError(
        "budget is missing. Say how many replicates may be simulated in all, as in budget = 20000."
    )


def default_block(question: Question, budget: int) -> int:
    """Small enough for a search to spread its rounds, large enough for a vectorised call to pay."""
    return KINDS[question.kind].block or min(1000, 25 * max(1, budget // 100_000))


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
        try:
            signature = sandbox.start()
        except Crash as crash:
            raise SimulatorError(f"{crash.message} while it was loading.\n{crash.trace}".strip()) from None
        probe.check_signature(question, signature)
        block = block if signature.vectorised else 1
        trials = probe.probe(sandbox, question, block, limit, timing)

        @contextmanager
        def another_process() -> Iterator[Runner]:
            with closing(Sandbox(recipe, source.identity.fingerprint)) as other:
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
        return CheckedSimulator(block, trials, sandbox, screening)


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
        document = revising.resolved(source.document, handle.database)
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
        if tried.trials and (
            text := collation_warning(tried.sandbox, question, tried.block, document.get("timeout"))
        ):
            warn(text)
        usage = next((run.batch.usage for t in tried.trials[::-1] for run in t.runs[::-1]), None) or Usage()
    workers, each = workers or available_cores(), tried.seconds_per_replicate
    scenarios = [
        {
            "scenario": trial.scenario,
            "replicates": trial.pool.replicates,
            "failed": trial.pool.failed,
            "seconds_per_replicate": trial.seconds,
            "outcomes": {
                name: {"mean": summary.mean, "se": summary.se}
                for name, summary in trial.pool.outcomes.items()
                if name not in question.outcomes or name in question.written_outcomes
            },
        }
        for trial in tried.trials
    ]
    messages = [vars(m) | {"scenario": trial.scenario} for trial in tried.trials for m in trial.pool.messages]
    return Record.of(
        {"study": document["name"], "kind": question.kind, "method": question.method, "budget": budget}
        | {"block": tried.block, "workers": workers, "seconds": each and each * budget / workers}
        | {"stops_early": stops_by_rule(document)}
        | {"scenarios": scenarios, "messages": messages}
        | {
            "cautions": [vars(c) for c in (*tried.screening.cautions, *tried.screening.provisional)],
            "override": list(override),
        }
        | {"untested_inputs": list(tried.screening.untested), "versions": dict(usage.versions)}
        | {"files": _files(source, usage), "shows_reads": source.language.shows_reads}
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
    covers = coverage(snapshot.question, monitor.overridden(snapshot))
    done = {"version": simulator.number, "covers": covers}
    stored = database.read(answers.details, study_id, simulator, monitor.SCREENING)
    if stored and done.items() <= stored.items():
        return
    screening = (
        tried.screening if tried and tried.screening.covers == covers else _screen(handle, source, snapshot)
    )
    if screening is not None:
        monitor.clear_lapsed_stops(database, snapshot)
        kept = {**done, **screening.facts}
        database.write(answers.record, study_id, simulator, monitor.SCREENING, screening.cautions, kept)


def _screen(handle: StoredStudy, source: Source, snapshot: StudySnapshot) -> Screening | None:
    """None if the simulator does not run here. A cluster may still run it, and a worker reports why it cannot."""
    question, override = snapshot.question, monitor.overridden(snapshot)
    try:
        with monitor.recording(handle.database, snapshot):
            return try_simulator(source, question, snapshot.simulator.block, override=override).screening
    except GuardError:
        raise
    except (HostError, InputError, SimulatorError):
        return None
