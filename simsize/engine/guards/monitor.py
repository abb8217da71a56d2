"""Guarding a study while it runs: by the other guards' tests, and against replicates that disturb each other."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from simsize.engine.experiments import Experiments, Place, Runner, difference, looks_real, start_of
from simsize.engine.guards import seeds, stops
from simsize.engine.guards.constancy import Constancy, Observation
from simsize.engine.guards.inputs import require_effect_of_size
from simsize.engine.guards.stops import DESIGN_UNUSED, FIXED_SEED, SCREENING, SHARED_FILE, Findings
from simsize.engine.sandbox import Run
from simsize.errors import SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.evidence.history import Point
from simsize.question.definition import Question
from simsize.question.values import digest
from simsize.records import IMPORTED, Caution
from simsize.stats import repeats
from simsize.store.rounds import Plan

_VARIATION, _FIXED_PART = "variation", "fixed-part"  # topics of findings
_PLACES = 3  # the most at which a fixed part is measured
_COMMON = 0.2  # the variance of a binary outcome that is true in 28 to 72% of the replicates
# What is run again in one look, if the simulator uses files and that takes under _SECONDS.
_BATCHES, _EACH = 8, 4
_FEW_BATCHES, _FEW_EACH = 2, 2  # otherwise
_SECONDS = 1.0
_TOLERANCE = 1e-3  # relative; a fit that starts from the last one's estimates ends a little elsewhere
_REMEDIES = {
    "python": "Have each call write its files in a folder of its own, from tempfile.TemporaryDirectory().",
    "r": "Have each call write its files under names of its own, from tempfile().",
    "command": "Have the program write its files under names that start with the path of its output file.",
}


class Monitor:
    """One worker's watch over the independence of replicates. Its methods store a stop before they raise it.

    `submit` begins a job beside the other work. `run_alone` is used only to follow up a suspicion.
    """

    def __init__(self, submit: Callable[[Job], Future[Run]], run_alone: Runner) -> None:
        self._submit, self._run_alone = submit, run_alone
        self.disturbance, self._rounds = Disturbance(), 0
        self._repetition: seeds.Repetition | None = None
        self._latest: list[Run] = []  # a run that shows the simulator to use simsize's random numbers
        self._judges: dict[str, Constancy] = {}
        self._own_seed = False  # as in `Experiments`
        self._cautions: list[Caution] | None = None

    def see(self, findings: Findings, run: Run) -> None:
        """Look at a batch before it is stored."""
        if any(run.batch.states.values()):
            self._latest = [run]
        if FIXED_SEED not in findings.override and (place := Place.of(findings.snapshot.question, run.job)):
            with findings.recording():
                self._started(findings).see(place, run)
        self.disturbance.see(run)

    def repeat_some(self, findings: Findings, slots: int, final: bool) -> None:
        """If the study has several `slots`, submit some kept replicates again: after rounds 1, 2, 4, 8 and the last."""
        due, self._rounds = final or self._rounds.bit_count() == 1, self._rounds + 1
        if due and slots > 1 and SHARED_FILE not in findings.override:
            self.disturbance.repeat(self._submit)

    def review(self, findings: Findings, plan: Plan | None) -> None:
        """Compare the repeats that have ended. Before a plan and its answer are stored, look at all the evidence."""
        question, document = findings.snapshot.question, findings.snapshot.revision.document
        with findings.recording():
            self.disturbance.look(question, self._experiments(findings), bool(document.get("timeout")))
        if plan is None:
            return
        findings.require_unspoiled()  # by another worker
        simulated = [point for point in plan.evidence.points if point.stream != IMPORTED]
        with findings.recording():
            if not plan.orders and DESIGN_UNUSED not in findings.override:
                _review_answer(question, plan, self._experiments(findings))
            if FIXED_SEED not in findings.override:
                self._follow_up_screening(findings, simulated, final=not plan.orders)
                self._review_variation(findings, simulated)

    def _experiments(self, findings: Findings) -> Experiments:
        """With no allowance, since a run only follows up suspicions."""
        return Experiments(self._run_alone, findings.snapshot.language, findings.snapshot.simulator.block)

    def _started(self, findings: Findings) -> seeds.Repetition:
        if self._repetition is None:
            snapshot, known = findings.snapshot, findings.kept(SCREENING)
            self._repetition = seeds.Repetition(snapshot.language, snapshot.simulator.block)
            self._repetition.states_tell = not known.get("unseeded")
            self._repetition.differed = bool(known.get("differed"))
            self._own_seed = bool(known.get("own_seed"))
        return self._repetition

    def _follow_up_screening(self, findings: Findings, points: list[Point], final: bool) -> None:
        """Do once what the screening could not, for want of a design at which an outcome is far from certain."""
        question, repetition = findings.snapshot.question, self._started(findings)
        experiments = self._experiments(findings)
        if not repetition.differed and experiments.restarts and (places := _most_varied(question, points)):
            seeds.compare_batches(places[0], experiments)
            repetition.differed = True
        if self._own_seed and _most_varied(question, points, 0.0 if final else _COMMON):
            done, self._own_seed = {"version": findings.snapshot.simulator.number}, False
            if findings.kept(_FIXED_PART) == done:
                return
            # A verdict that is common under the simulator's own seed may be rare under the others.
            for place in _most_varied(question, points):
                experiments.runs.clear()
                seeds.measure_fixed_part(place, experiments)
                seen = Observation.merged(Observation.of(question, run) for run in experiments.runs)
                if any(each.variance(name) > _COMMON for each in seen for name in place.outcomes):
                    break
            findings.record(_FIXED_PART, [], done)

    def _review_variation(self, findings: Findings, points: list[Point]) -> None:
        """Judge each scenario in which an outcome has never varied, at the setting that has most points."""
        snapshot, question, cautions = findings.snapshot, findings.snapshot.question, []
        settings: dict[str, dict[str, list[Point]]] = defaultdict(lambda: defaultdict(list))
        varied: dict[str, set[str]] = defaultdict(set)
        for point in points:
            settings[point.scenario][repr(point.assumptions)].append(point)
            varied[point.scenario].update(name for name, seen in point.outcomes.items() if seen.variance > 0)
        others_vary = any(names.intersection(question.outcomes_in(key)) for key, names in varied.items())
        for scenario, groups in settings.items():
            if varied[scenario].issuperset(question.outcomes_in(scenario)):
                continue
            group = max(groups.values(), key=len)
            place = _place_of(question, group[0])
            key = digest(snapshot.revision.number, scenario, place.values)
            if key not in self._judges:
                experiments = self._experiments(findings)
                experiments.runs += self._latest
                self._judges[key] = Constancy(place, experiments, findings.override)
            self._judges[key].varied |= varied[scenario]
            seen = Observation.merged(Observation(point.design, point.outcomes) for point in group)
            cautions += self._judges[key].judge(seen, others_vary)
        if cautions != self._cautions:
            findings.record(_VARIATION, cautions)
            self._cautions = cautions


def _review_answer(question: Question, plan: Plan, experiments: Experiments) -> None:
    """Follow up a last answer that is the smallest design, though its power is well short of 1."""
    powers = [c.terms[0] for c in question.constraints if c.is_one_mean and c.sign > 0]
    designs = [candidate.design for candidate in plan.candidates.answer.designs]
    for point in plan.evidence.points if powers and question.kind == "search" else ():
        is_smallest = all(p.choices or point.design[p.name] == p.low for p in question.parameters)
        power = point.outcomes.get(powers[0].outcome) if point.scenario == powers[0].scenario else None
        if is_smallest and point.design in designs and power and power.binary and 0.5 < power.mean < 0.98:
            require_effect_of_size(_place_of(question, point), powers[0].outcome, experiments)
            return


def _most_varied(question: Question, points: list[Point], least: float = 0.0) -> list[Place]:
    """A few points at which an outcome varies most, as far as its variance is above `least`."""
    varied = [
        (variance, point)
        for point in points
        for name in question.outcomes_in(point.scenario)
        if (summary := point.outcomes.get(name))
        # Shrunk, since a few replicates may vary by luck.
        if (variance := summary.variance * summary.count / (summary.count + 5)) > least
    ]
    varied.sort(key=lambda pair: -pair[0])
    return [_place_of(question, point) for _, point in varied[:_PLACES]]


def _place_of(question: Question, point: Point) -> Place:
    scenario = question.scenario(point.scenario)
    return Place(question, scenario, scenario.at(point.assumptions), point.design)


class Disturbance:
    """Finds replicates that disturb each other when they run at the same time, as through one file.

    A replicate depends only on its inputs and its seed. So the start of a worker's latest batches is run again, and
    any that then differ are run while the workers are idle. If they differ there too, though the simulator repeats
    itself when it is alone, they were disturbed.
    """

    def __init__(self) -> None:
        self.repeats: dict[Future[Run], Run] = {}  # each with the replicates that it runs again
        self._kept: deque[Run] = deque(maxlen=_BATCHES)
        self._erratic = False  # the simulator does not repeat itself even alone, so nothing can be told

    def see(self, run: Run) -> None:
        count = min(run.batch.count, _EACH)
        seconds = run.seconds * count / run.batch.count
        self._kept.append(Run(start_of(run.job, count), run.batch.first(count), seconds, run.host))

    def repeat(self, submit: Callable[[Job], Future[Run]]) -> None:
        """Have some of the kept replicates run again, beside whatever else is running."""
        kept, each = [] if self._erratic else list(self._kept), _EACH
        self._kept.clear()
        uses_files = any(run.batch.usage and run.batch.usage.touches_files for run in kept)
        if not uses_files or sum(run.seconds for run in kept) > _SECONDS:
            kept, each = kept[:_FEW_BATCHES], _FEW_EACH
        for run in kept:
            job = start_of(run.job, each)
            self.repeats[submit(job)] = replace(run, job=job)

    def look(self, question: Question, alone: Experiments, timed: bool) -> None:
        """Raise GuardError if replicates that have been repeated were disturbed.

        If they are `timed`, a failure may be due to load.
        """
        for future in [future for future in self.repeats if future.done()]:
            stored = self.repeats.pop(future)
            place = Place.of(question, stored.job)
            if self._erratic or not place or not _is_suspect(stored.batch, future, place.returned):
                continue
            # Another host may round differently, which the host check judges.
            if not (run := alone.run(stored.job)) or run.host != stored.host:
                continue
            name = difference(stored.batch, run.batch, place.returned, _TOLERANCE)
            if name is None or (timed and (stored.batch.failures or run.batch.failures)):
                continue
            if _repeats_alone(place, name, alone, run):
                raise _stop(place, alone.language, name, stored.batch, run.batch)
            self._erratic = True


def _is_suspect(stored: Batch, repeat: Future[Run], names: Sequence[str]) -> bool:
    """Two collisions hardly give the same values, but they may well both end in a failure."""
    try:
        again = repeat.result().batch
    except SimulatorError:
        return True
    return bool(again.failed(names).any() or difference(stored, again, names, _TOLERANCE))


def _repeats_alone(place: Place, name: str, experiments: Experiments, run: Run | None) -> bool:
    """Whether the simulator gives the same values twice, for so long that it cannot be chance."""
    surprise = 0.0
    for count in (8, 32, 128, 512, 0):
        again = run and experiments.run(run.job)
        if not (run and again) or difference(run.batch, again.batch, [name]):
            return False
        known = again.batch.column(name)[np.isfinite(again.batch.column(name))]
        surprise += repeats.surprise(known)
        if surprise >= repeats.CONCLUSIVE or (len(set(known)) >= 8 and all(map(looks_real, known))):
            return True
        run = experiments.fresh(place, count, needed=True) if count else None
    return False


def _stop(place: Place, language: str, name: str, stored: Batch, alone: Batch) -> stops.SimulatorGuardError:
    count = min(stored.count, alone.count)
    together, apart = stored.column(name)[:count], alone.column(name)[:count]
    index = int(np.argmin(np.isclose(together, apart, rtol=_TOLERANCE, atol=0, equal_nan=True)))
    evidence = (
        f"Replicates that run at the same time disturb each other, most likely through a file that they all write: "
        f"{place}, replicate {stored.start + index} gave {name} = {together[index]:.6g} beside other workers, and "
        f"{apart[index]:.6g} alone."
    )
    return stops.SimulatorGuardError.spoiling(place, SHARED_FILE, evidence, _REMEDIES[language])
