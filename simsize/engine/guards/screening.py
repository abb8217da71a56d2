"""Testing a simulator before a study spends anything on it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simsize.engine.guards.constancy import Constancy, Observation
from simsize.engine.guards.experiments import (
    FIXED_SEED,
    SEED_SUSPECTED,
    AnotherProcess,
    Experiments,
    Place,
    Run,
    turned_off,
)
from simsize.engine.guards.fixed_part import look_for_fixed_part, look_for_part_fixed_at_load
from simsize.engine.guards.inputs import InputCheck
from simsize.engine.guards.repetition import look_across_processes, look_for_repeats
from simsize.evidence.batches import DRAWN, NO_SEED
from simsize.question.definition import Design, Question, Scenario
from simsize.question.values import digest, draws_whole, is_drawn
from simsize.records import Caution
from simsize.simulators import Signature

_EDITION = 2  # of the tests. A study that was screened under another is screened again
QUICK_SECONDS, THOROUGH_SECONDS = 0.5, 10.0  # at the start of a run, and for `check`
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
    question: Question,
    signature: Signature,
    designs: Sequence[Design],
    experiments: Experiments,
    another_process: AnotherProcess,
    override: Collection[str],
) -> Screening:
    """Raise GuardError, or give the cautions. `experiments` starts with the probe's runs, all from one process.

    The first scenario and its inputs come first, since a slow simulator's allowance may cover no more.
    """
    places = [
        place for scenario in question.scenarios if (place := _place(question, scenario, experiments.runs))
    ]
    cautions = [_LOAD_TIME_DRAWS] if signature.drew_at_load else []
    off = turned_off(override)
    guarded = places if FIXED_SEED not in off else []
    doubts = [
        _independence(question, place, designs, experiments, off, another_process) for place in guarded[:1]
    ]
    inputs = InputCheck(question, signature, places, experiments).run(off)
    doubts += [_independence(question, place, designs, experiments, off, None) for place in guarded[1:]]
    provisional: list[Caution] = []
    for place, found in zip(guarded, doubts, strict=True):
        (cautions if place.held else provisional).extend(found)
        if SEED_SUSPECTED not in off:
            loads = another_process if signature.drew_at_load or signature.seeded_at_load else None
            _fixed_part(question, place, experiments, loads)
    facts = {"unseeded": experiments.unseeded, "differed": experiments.differed}
    facts["own_seed"] = experiments.own_seed
    covers = coverage(question, override)
    return Screening(covers, (*inputs.cautions, *cautions), inputs.untested, facts, tuple(provisional))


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
            return Place(scenario, run.job.scenario, run.job.design, held)
    return None


def _independence(
    question: Question,
    place: Place,
    designs: Sequence[Design],
    experiments: Experiments,
    off: Collection[str],
    another_process: AnotherProcess | None,
) -> list[Caution]:
    first = experiments.first(place)
    if first is None and place.held:  # a vectorised simulator may insist on an array
        first = experiments.first(place := replace(place, held={}))
    if first is None:
        return []
    look_for_repeats(question, place, experiments)
    constancy, seen = Constancy(question, place, experiments, off), _observed(question, place, experiments)
    for design in designs:
        count = experiments.quick(32)
        if constancy.constant(seen) and design != place.design and experiments.is_quick(count):
            experiments.fresh(place.at(design), count)
            seen = _observed(question, place, experiments)
    states = [state for run in experiments.runs for state in run.batch.states.values()]
    returned = question.returned_names(place.scenario)
    elsewhere = states and not any(states)  # its random numbers are not simsize's
    binary = any(one.value(name) in (0, 1) for one in seen for name in returned)
    for design in list(designs) * 2 if elsewhere and binary and another_process else ():
        if not any(one.varies(name) for one in seen for name in returned):  # else two processes can differ
            experiments.fresh(place.at(design), 8, needed=True)
            seen = _observed(question, place, experiments)
    varied = [place.at(one.design) for one in seen if any(map(one.varies, returned))]
    if varied and another_process and elsewhere and not _is_unseeded(varied[0], experiments):
        look_across_processes(question, varied[0], experiments, another_process)
    elif varied and varied[0] != place:
        look_for_repeats(question, varied[0], experiments)
    # Bisection waits for the study's own replicates, unless it is quick.
    others_vary = any(one.varies(name) for one in seen for name in question.outcomes_in(place.scenario.name))
    return constancy.judge(seen, others_vary, bisect=experiments.is_quick(256))


def _is_unseeded(place: Place, experiments: Experiments) -> bool:
    """Whether a call makes a generator without a seed, which spares loading the simulator a second time."""
    run = experiments.fresh(place, 1, needed=True, watch_seeds=True)
    return run is not None and NO_SEED in run.batch.states.values()


def _fixed_part(
    question: Question, place: Place, experiments: Experiments, loads: AnotherProcess | None
) -> None:
    """Look for a partly fixed trial at a design where results vary. An emulator's need not."""
    returned, seen = question.returned_names(place.scenario), _observed(question, place, experiments)
    varied = [one.design for one in seen if any(map(one.varies, returned))]
    if varied or question.kind != "emulate":
        look_for_fixed_part(question, place.at(varied[0] if varied else place.design), experiments)
    if varied and loads:
        look_for_part_fixed_at_load(question, place.at(varied[0]), experiments, loads)


def _observed(question: Question, place: Place, experiments: Experiments) -> list[Observation]:
    """What the runs in a place's scenario show, with one entry for each design."""
    runs = [
        run
        for run in experiments.runs
        if (run.job.scenario, run.job.altered) == (place.values, place.held) and not run.job.shift_seeds
    ]
    return Observation.merged(Observation.of(question, run) for run in runs)
