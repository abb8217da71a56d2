"""Finding a seed that fixes part of a trial, such as one arm.

Fixed covariates have a seed too, but another seed hardly moves their results. So the simulator's own seeds are
shifted, and the variance between shifts is compared with that within them.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from simsize.engine.guards.constancy import looks_real
from simsize.engine.guards.experiments import (
    FEW,
    SEED_REMEDIES,
    SEED_SUSPECTED,
    AnotherProcess,
    Experiments,
    Place,
    Run,
    SimulatorGuardError,
    difference,
    subject_of,
)
from simsize.evidence.batches import Batch, Job
from simsize.question.definition import Question
from simsize.stats.repeats import share_between

_EACH = 16  # replicates under each seed
_STEP = 1_000_003  # so that a shifted seed is not another that the simulator uses
# The seeds that have been tried at each look, and the share of the variance below which the seed is cleared then.
# One of two arms has about half, or a third of a binary outcome's. The last look decides.
_LOOKS = {20: 0.06, 100: 0.2}


def look_for_fixed_part(question: Question, place: Place, experiments: Experiments) -> None:
    """Measure the fixed part if another seed changes the results. Set `experiments.own_seed` if that is not the end."""
    base = experiments.first(place, needed=True) if experiments.language != "command" else None
    if base is None:
        return
    names = question.returned_names(place.scenario)
    discrete = not all(looks_real(x) for name in names for x in np.nan_to_num(base.batch.column(name)[:FEW]))
    again = experiments.again(base, experiments.block, shift_seeds=_STEP)
    # Another seed may well leave a verdict as it was.
    if again and again.batch.shifted and (discrete or difference(base.batch, again.batch, names)):
        measure_fixed_part(question, place, experiments)
        # A rare verdict hides the share, so a run measures it again where the verdict is common.
        experiments.own_seed |= discrete


def look_for_part_fixed_at_load(
    question: Question, place: Place, experiments: Experiments, loads: AnotherProcess
) -> None:
    """The same for what is drawn as the simulator loads. Each other seed then takes a new process."""

    def after_loading(shift: int, job: Job) -> Run | None:
        with loads(shift) as runner:
            return Experiments(runner, experiments.language, experiments.block, 0.0).run(job)

    count, names = max(_EACH, experiments.block), question.returned_names(place.scenario)
    base = experiments.fresh(place, count, needed=True)
    again = base and after_loading(_STEP, base.job)
    if base and again and difference(base.batch, again.batch, names):
        runs = (after_loading(seed * _STEP, place.job(seed * count, count)) for seed in itertools.count(1))
        _require_small_share(question, place, experiments.language, runs, "draws random numbers as it loads")


def measure_fixed_part(question: Question, place: Place, experiments: Experiments) -> None:
    """Raise GuardError if much of the variance in a needed value is held still by a seed of the simulator's own."""
    runs = (experiments.fresh(place, _EACH, True, shift_seeds=seed * _STEP) for seed in itertools.count(1))
    _require_small_share(question, place, experiments.language, runs, "sets a seed of its own")


def _require_small_share(
    question: Question, place: Place, language: str, runs: Iterator[Run | None], cause: str
) -> None:
    """Each of the endless `runs` is under another seed."""
    names = question.returned_names(place.scenario)
    batches: list[Batch] = []
    for seeds, material in _LOOKS.items():
        for run in itertools.islice(runs, seeds - len(batches)):
            if run is None:
                return
            batches.append(run.batch)
        groups = {name: [batch.column(name) for batch in batches] for name in names}
        # Beside random values, one that only the seed moves is a fixed feature of the trial, such as its total size.
        random = [name for name in names if any(len(np.unique(values)) > 1 for values in groups[name])]
        share, name = max(
            ((share_between(groups[name]), name) for name in random or names), default=(0.0, "")
        )
        if share < material:
            return
    raise SimulatorGuardError(
        SEED_SUSPECTED,
        f"The simulator {cause}, and with other seeds that part of the trial gives about "
        f"{round(share, 1):.0%} of the variance in {name} ({place}). So the answer would hold only for that one "
        "draw, which is wrong if it includes outcomes, such as those of one arm.",
        f"Draw the outcomes inside the function. {SEED_REMEDIES[language]}",
        subject_of(question, place.scenario),
    )
