"""Guarding a study while it runs."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future

from simsize.engine.experiments import Experiments, Place, Runner
from simsize.engine.guards import seeds, stops
from simsize.engine.guards.constancy import Constancy, Observation
from simsize.engine.guards.disturbance import Disturbance
from simsize.engine.guards.inputs import require_effect_of_size
from simsize.engine.guards.stops import DESIGN_UNUSED, FIXED_SEED, SCREENING, SHARED_FILE, Findings
from simsize.engine.sandbox import Run
from simsize.evidence.batches import Job
from simsize.evidence.history import Point
from simsize.question.definition import Question
from simsize.question.values import digest
from simsize.records import IMPORTED, Caution
from simsize.store.rounds import Plan

_VARIATION, _FIXED_PART = "variation", "fixed-part"  # topics of findings
_PLACES = 3  # the most at which a fixed part is measured
_COMMON = 0.2  # the variance of a binary outcome that is true in 28 to 72% of the replicates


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
        return Experiments(
            self._run_alone, stops.language_of(findings.snapshot), findings.snapshot.simulator.block
        )

    def _started(self, findings: Findings) -> seeds.Repetition:
        if self._repetition is None:
            block, known = findings.snapshot.simulator.block, findings.kept(SCREENING)
            self._repetition = seeds.Repetition(
                stops.language_of(findings.snapshot), block, not known.get("unseeded")
            )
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
