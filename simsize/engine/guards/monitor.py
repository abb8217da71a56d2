"""Guarding a study while it runs, and keeping what the guards find."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from simsize.engine.guards.constancy import Constancy, Observation
from simsize.engine.guards.disturbance import Disturbance
from simsize.engine.guards.experiments import (
    DESIGN_UNUSED,
    EVERYTHING,
    FIXED_SEED,
    GUARDS,
    SHARED_FILE,
    SPOILING,
    Experiments,
    Place,
    Run,
    Runner,
    SimulatorGuardError,
    subjects,
    turned_off,
)
from simsize.engine.guards.fixed_part import measure_fixed_part
from simsize.engine.guards.inputs import require_effect_of_size
from simsize.engine.guards.repetition import Repetition, compare_batches
from simsize.engine.sandbox import JobResult
from simsize.evidence.batches import Batch, Job
from simsize.evidence.history import Point
from simsize.question.values import digest
from simsize.records import IMPORTED, Caution
from simsize.store import answers
from simsize.store.database import Database
from simsize.store.pooled import Evidence
from simsize.store.rounds import Plan
from simsize.store.snapshots import StudySnapshot

SCREENING, _STOP, _VARIATION, _FIXED_PART = "screening", "stop:", "variation", "fixed-part"  # of findings
_COMMON = 0.2  # the variance of a binary outcome that is true in 28 to 72% of the replicates
_START_AFRESH = "\nThe stored replicates are spoiled: after the fix, run with --fresh (fresh=True in Python)."


def overridden(snapshot: StudySnapshot) -> tuple[str, ...]:
    """The guards that a study has turned off."""
    return tuple(snapshot.revision.document.get("override") or ())


@contextmanager
def recording(database: Database, snapshot: StudySnapshot) -> Iterator[None]:
    """Store a stop on its way out, so that every answer from this simulator carries it."""
    try:
        yield
    except SimulatorGuardError as stop:
        remedy = stop.remedy + (_START_AFRESH if stop.subject and snapshot.spent else "")
        found = SimulatorGuardError(stop.guard, stop.evidence, remedy, stop.subject)
        topic = _STOP + stop.guard
        database.write(
            answers.record, snapshot.state.id, snapshot.simulator, topic, [stop.caution], vars(found)
        )
        raise found from None


def standing_stop(database: Database, snapshot: StudySnapshot, guard: str) -> SimulatorGuardError | None:
    """A guard's stored stop, if it spoils the evidence on which the question rests."""
    stored = database.read(answers.details, snapshot.state.id, snapshot.simulator, _STOP + guard)
    if stored and stored["subject"] in (EVERYTHING, *subjects(snapshot.question)):
        return SimulatorGuardError(**stored)
    return None


def require_unspoiled(database: Database, snapshot: StudySnapshot) -> None:
    """Raise a standing stop, unless the study overrides it."""
    off = turned_off(overridden(snapshot))
    for guard in SPOILING:
        if guard not in off and (stop := standing_stop(database, snapshot, guard)):
            raise stop


def clear_lapsed_stops(database: Database, snapshot: StudySnapshot) -> None:
    """After a screening has passed, withdraw the stored stops, except those that spoil the evidence."""
    for guard in GUARDS:
        if standing_stop(database, snapshot, guard) is None:
            database.write(answers.record, snapshot.state.id, snapshot.simulator, _STOP + guard, [])


class Monitor:
    """One worker's watch over the independence of replicates. Its methods store a stop before they raise it."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._repetition: Repetition | None = None
        self._latest: list[Run] = []  # a batch that shows the simulator to use simsize's random numbers
        self._judges: dict[str, Constancy] = {}
        self._own_seed = False  # as in `Experiments`
        self._cautions: list[Caution] | None = None
        self._disturbance, self._rounds = Disturbance(), 0

    def see(self, snapshot: StudySnapshot, job: Job, batch: Batch) -> None:
        """Look at a batch before it is stored."""
        if FIXED_SEED in overridden(snapshot):
            return
        if any(batch.states.values()):
            self._latest = [Run(job, Batch(job.start, batch.count, states=batch.states), 0.0)]
        repetition = self._started(snapshot)
        question = snapshot.question
        with recording(self._database, snapshot):
            for scenario in question.scenarios_with(job.scenario)[:1]:
                repetition.see(question, Place(scenario, job.scenario, job.design, {}), job, batch)

    def keep(self, job: Job, result: JobResult) -> None:
        """Keep a batch for `repeat_some`."""
        self._disturbance.see(job, result)

    def repeat_some(
        self,
        snapshot: StudySnapshot,
        slots: int,
        submit: Callable[[Job], Future[JobResult | None]],
        final: bool,
    ) -> None:
        """If the study has several `slots`, submit some kept replicates again: after rounds 1, 2, 4, 8 and the last."""
        due, self._rounds = final or self._rounds.bit_count() == 1, self._rounds + 1
        if due and slots > 1 and SHARED_FILE not in overridden(snapshot):
            self._disturbance.repeat(submit)

    def judge_repeats(self, snapshot: StudySnapshot, run_alone: Callable[[Job], JobResult]) -> None:
        """Compare the repeats that have ended. `run_alone` is used only to follow up a suspicion."""
        question, block = snapshot.question, snapshot.simulator.block
        timed = bool(snapshot.revision.document.get("timeout"))
        with recording(self._database, snapshot):
            self._disturbance.look(question, _language(snapshot), block, timed, run_alone)

    def look_for_disturbance(
        self, snapshot: StudySnapshot, slots: int, run: Callable[[Job], JobResult], final: bool
    ) -> None:
        """Going away."""
        with ThreadPoolExecutor(1) as thread:
            self.repeat_some(snapshot, slots, lambda job: thread.submit(run, job), final)
        self.judge_repeats(snapshot, run)

    def review(self, snapshot: StudySnapshot, plan: Plan, run: Callable[[Job], Any]) -> None:
        """Look at all the evidence before an answer is stored. `run` is used only to follow up a suspicion."""

        def runner(job: Job) -> Batch:
            result = run(job)
            return result if isinstance(result, Batch) else result.batch

        require_unspoiled(self._database, snapshot)  # by another worker
        evidence, final = plan.evidence, not plan.orders
        if final:
            self._review_answer(snapshot, plan, runner)
        if FIXED_SEED in overridden(snapshot):
            return
        self._compare_once(snapshot, evidence, runner)
        self._measure_fixed_part_once(snapshot, evidence, runner, final)
        groups: dict[tuple[str, str], tuple[Mapping[str, Any], list[Observation]]] = {}
        for point in evidence.points:
            if point.stream != IMPORTED:
                group = groups.setdefault((point.scenario, repr(point.assumptions)), (point.assumptions, []))
                group[1].append(Observation(point.design, point.outcomes))
        question, cautions = snapshot.question, []
        others_vary = any(
            one.varies(outcome)
            for (name, _), (_, seen) in groups.items()
            for one in seen
            for outcome in question.outcomes_in(name)
        )
        for name in dict.fromkeys(name for name, _ in groups):
            mine = [group for (scenario, _), group in groups.items() if scenario == name]
            everywhere = [one for _, seen in mine for one in seen]
            if all(any(one.varies(o) for one in everywhere) for o in question.outcomes_in(name)):
                continue
            setting, seen = max(mine, key=lambda group: len(group[1]))
            scenario = question.scenario(name)
            judge = self._judge(snapshot, Place(scenario, scenario.at(setting), seen[0].design, {}), runner)
            judge.acquit(o for o in question.outcomes_in(name) if any(one.varies(o) for one in everywhere))
            with recording(self._database, snapshot):
                cautions += judge.judge(Observation.merged(seen), others_vary)
        if cautions != self._cautions:
            self._database.write(answers.record, snapshot.state.id, snapshot.simulator, _VARIATION, cautions)
            self._cautions = cautions

    def _review_answer(self, snapshot: StudySnapshot, plan: Plan, runner: Runner) -> None:
        """Follow up a last answer that is the smallest design, though its power is well short of 1."""
        question = snapshot.question
        if question.kind != "search" or DESIGN_UNUSED in overridden(snapshot):
            return
        powers = [c.terms[0] for c in question.constraints if c.is_one_mean and c.sign > 0]
        designs = [candidate.design for candidate in plan.candidates.answer.designs]
        for point in plan.evidence.points:
            is_smallest = all(p.choices or point.design[p.name] == p.low for p in question.parameters)
            if not (
                powers and is_smallest and point.design in designs and point.scenario == powers[0].scenario
            ):
                continue
            power = point.outcomes.get(powers[0].outcome)
            if power and power.binary and 0.5 < power.mean < 0.98:
                place = _place_of(snapshot, point)
                with recording(self._database, snapshot):
                    require_effect_of_size(question, place, powers[0].outcome, _experiments(snapshot, runner))
                return

    def _started(self, snapshot: StudySnapshot) -> Repetition:
        if self._repetition is None:
            simulator = snapshot.simulator
            known = self._database.read(answers.details, snapshot.state.id, simulator, SCREENING) or {}
            self._repetition = Repetition(_language(snapshot), simulator.block, not known.get("unseeded"))
            self._repetition.differed = bool(known.get("differed"))
            self._own_seed = bool(known.get("own_seed"))
        return self._repetition

    def _compare_once(self, snapshot: StudySnapshot, evidence: Evidence, runner: Runner) -> None:
        """If no two batches have been seen to differ yet, compare some where an outcome varies most."""
        repetition = self._started(snapshot)
        experiments = _experiments(snapshot, runner)
        if not repetition.differed and experiments.restarts and (place := _most_varied(snapshot, evidence)):
            with recording(self._database, snapshot):
                compare_batches(snapshot.question, place, experiments)
            repetition.differed = True

    def _measure_fixed_part_once(
        self, snapshot: StudySnapshot, evidence: Evidence, runner: Runner, final: bool
    ) -> None:
        """Follow up a seed that the screening saw, once a design is known at which the outcome is far from certain."""
        database, study_id, simulator = self._database, snapshot.state.id, snapshot.simulator
        if not self._own_seed or not (place := _most_varied(snapshot, evidence, 0.0 if final else _COMMON)):
            return
        done, self._own_seed = {"version": simulator.number}, False
        if database.read(answers.details, study_id, simulator, _FIXED_PART) != done:
            with recording(database, snapshot):
                measure_fixed_part(snapshot.question, place, _experiments(snapshot, runner))
            database.write(answers.record, study_id, simulator, _FIXED_PART, [], done)

    def _judge(self, snapshot: StudySnapshot, place: Place, runner: Runner) -> Constancy:
        key = digest(snapshot.revision.number, place.scenario.name, place.values)
        if key not in self._judges:
            experiments = _experiments(snapshot, runner, self._latest)
            self._judges[key] = Constancy(snapshot.question, place, experiments, overridden(snapshot))
        return self._judges[key]


def _most_varied(snapshot: StudySnapshot, evidence: Evidence, least: float = 0.0) -> Place | None:
    """The simulated point at which an outcome varies most, if its variance is above `least`."""
    question = snapshot.question
    varied = [
        (variance, point)
        for point in evidence.points
        for name in question.outcomes_in(point.scenario)
        if point.stream != IMPORTED and (summary := point.outcomes.get(name))
        # Shrunk, since a few replicates may vary by luck.
        if (variance := summary.variance * summary.count / (summary.count + 5)) > least
    ]
    return _place_of(snapshot, max(varied, key=lambda pair: pair[0])[1]) if varied else None


def _place_of(snapshot: StudySnapshot, point: Point) -> Place:
    scenario = snapshot.question.scenario(point.scenario)
    return Place(scenario, scenario.at(point.assumptions), point.design, {})


def _experiments(snapshot: StudySnapshot, runner: Runner, earlier: Sequence[Run] = ()) -> Experiments:
    """With no allowance, since a run only follows up suspicions."""
    return Experiments(runner, _language(snapshot), snapshot.simulator.block, 0.0, earlier)


def _language(snapshot: StudySnapshot) -> str:
    given = snapshot.revision.document["simulator"]
    if not isinstance(given, str):
        return "command"
    return "r" if given.rpartition(":")[0].strip().lower().endswith(".r") else "python"
