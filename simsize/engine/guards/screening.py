"""Testing a simulator before a study spends anything on it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simsize.engine.experiments import FEW, Experiments, Place, start_of
from simsize.engine.guards import seeds
from simsize.engine.guards.constancy import Constancy, Observation
from simsize.engine.guards.inputs import InputCheck
from simsize.engine.guards.stops import FIXED_SEED, SEED_SUSPECTED, turned_off
from simsize.engine.probe import some_designs
from simsize.engine.sandbox import Run
from simsize.evidence.batches import DRAWN, Job
from simsize.question.definition import Question, Scenario
from simsize.question.values import digest, draws_whole, is_drawn
from simsize.records import Caution
from simsize.simulators.base import Signature

_EDITION = 2  # of the tests. A study that was screened under another is screened again
_LOAD_TIME_DRAWS = Caution(
    "load-time-draws",
    "Loading the simulator draws random numbers. They are the same in every replicate and under every study seed, "
    "so the answer holds for that one draw, and its interval leaves out their uncertainty. Draw them inside the "
    "function, unless they are meant to be fixed.",
)


@dataclass(frozen=True)
class Screening:
    """What the guards found short of a stop. `covers` is the `coverage` of the question that they tested.

    `provisional` cautions are not stored, since a run judges the same matter on far more replicates.
    """

    covers: str
    cautions: tuple[Caution, ...] = ()
    untested: tuple[str, ...] = ()
    facts: Mapping[str, bool] = field(default_factory=dict)  # for the monitor: see `Experiments`
    provisional: tuple[Caution, ...] = ()


def coverage(question: Question, override: Collection[str]) -> str:
    """A digest of what a screening depends on, besides the simulator. Thresholds and ranges' ends are not in it."""
    return digest(
        _EDITION,
        question.kind,
        {parameter.name: parameter.size > 1 for parameter in question.parameters},
        {scenario.name: scenario.values for scenario in question.scenarios},
        {name: definition.text for name, definition in question.outcomes.items()},
        sorted({name for measure in question.measures for name in measure.expression.names}),
        sorted(override),
    )[:16]


def screen(
    question: Question, signature: Signature, experiments: Experiments, override: Collection[str]
) -> Screening:
    """Raise GuardError, or give the cautions. `experiments` starts with the probe's runs.

    The first scenario and its inputs come first, since a slow simulator's allowance may cover no more.
    """
    places = list(filter(None, (_place(question, each, experiments.runs) for each in question.scenarios)))
    off = turned_off(override)
    guarded = places if FIXED_SEED not in off else []
    inputs = InputCheck(question, signature, places, experiments, off)
    if experiments.is_side_by_side:
        sure, guesses = inputs.opening()
        experiments.expect([*_opening(guarded, experiments), *sure], guesses)
    doubts = [_independence(place, experiments, off, is_first=True) for place in guarded[:1]]
    cautions = inputs.run() + ([_LOAD_TIME_DRAWS] if signature.drew_at_load else [])
    doubts += [_independence(place, experiments, off, is_first=False) for place in guarded[1:]]
    provisional: list[Caution] = []
    for place, doubt in zip(guarded, doubts, strict=True):
        (cautions if place.held else provisional).extend(doubt)
        if SEED_SUSPECTED not in off:
            _fixed_part(place, experiments, signature)
    facts = {name: getattr(experiments, name) for name in ("unseeded", "differed", "own_seed")}
    covers = coverage(question, override)
    return Screening(covers, tuple(cautions), tuple(inputs.untested), facts, tuple(provisional))


def _opening(places: Sequence[Place], experiments: Experiments) -> list[Job]:
    """The jobs that the tests of independence will ask of a slow simulator, if it raises no suspicion."""
    firsts, block = [experiments.first_job(place) for place in places], experiments.block
    jobs = [*firsts, *(start_of(job, block) for job in firsts[:1])]
    if experiments.language != "command":
        jobs += [seeds.shifted(job, block) for job in firsts]
    if experiments.restarts and places:
        jobs.append(places[0].job(firsts[0].start + firsts[0].count, experiments.whole(FEW)))
    return jobs


def _place(question: Question, scenario: Scenario, runs: Sequence[Run]) -> Place | None:
    """Where the probe first succeeded in a scenario. Drawn values are held, since they would hide a fixed seed."""
    values = scenario.at(scenario.middle) if question.outcomes_in(scenario.name) else None
    names = question.returned_names(scenario)
    for run in runs:
        failed = run.batch.failed() | np.all([np.isnan(run.batch.column(name)) for name in names], axis=0)
        if run.job.scenario == values and not failed.all():
            first = int(np.argmin(failed))
            held = {
                name: (int if draws_whole(value) else float)(run.batch.values[DRAWN + name][first])
                for name, value in run.job.scenario.items()
                if is_drawn(value)
            }
            return Place(question, scenario, run.job.scenario, run.job.design, held)
    return None


def _independence(
    place: Place, experiments: Experiments, off: Collection[str], is_first: bool
) -> list[Caution]:
    first = experiments.first(place)
    if first is None and place.held:  # a vectorised simulator may insist on an array
        first = experiments.first(place := replace(place, held={}))
    if first is None:
        return []
    seeds.look_for_repeats(place, experiments)
    constancy, designs = Constancy(place, experiments, off), some_designs(place.question)
    for design in (design for design in designs if design != place.design):
        count = experiments.quick(32)
        if experiments.is_quick(count) and constancy.constant(_observed(place, experiments)):
            experiments.fresh(place.at(design), count)
    states = [state for run in experiments.runs for state in run.batch.states.values()]
    # If its random numbers are not simsize's, they may be the same in every process.
    across = is_first and states and not any(states)
    values = (each.value(name) for each in _observed(place, experiments) for name in place.returned)
    if across and any(value in (0, 1) for value in values):
        for design in designs * 2:
            if not _varied(place, experiments):  # else two processes can differ
                experiments.fresh(place.at(design), 8, needed=True)
    seen, varied = _observed(place, experiments), _varied(place, experiments)
    if varied and across and constancy.randomness != "unseeded":  # which spares loading it a second time
        seeds.look_across_processes(varied, experiments)
    elif varied and varied != place:
        seeds.look_for_repeats(varied, experiments)
    # Bisection waits for the study's own replicates, unless it is quick.
    others_vary = any(each.varies(name) for each in seen for name in place.outcomes)
    return constancy.judge(seen, others_vary, bisect=experiments.is_quick(256))


def _fixed_part(place: Place, experiments: Experiments, signature: Signature) -> None:
    """Look for a partly fixed trial at a design where results vary. An emulator's need not."""
    varied = _varied(place, experiments)
    if varied or place.question.kind != "emulate":
        seeds.look_for_fixed_part(varied or place, experiments)
    if varied and (signature.drew_at_load or signature.seeded_at_load):
        seeds.look_for_part_fixed_at_load(varied, experiments)


def _varied(place: Place, experiments: Experiments) -> Place | None:
    """The first design in a place's scenario at which results have varied."""
    seen = _observed(place, experiments)
    return next((place.at(each.design) for each in seen if any(map(each.varies, place.returned))), None)


def _observed(place: Place, experiments: Experiments) -> list[Observation]:
    """What the runs in a place's scenario show, with one entry for each design."""
    return Observation.merged(
        Observation.of(place.question, run)
        for run in experiments.runs
        if (run.job.scenario, run.job.altered) == (place.values, place.held) and not run.job.shift_seeds
    )
