"""Finding replicates that disturb each other when they run at the same time, as through one file.

A replicate depends only on its inputs and its seed. So some that ran side by side are run again, and any that then
differ are run while the workers are idle. If they differ there too, though the simulator repeats itself when it is
alone, they were disturbed.
"""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from simsize.engine.experiments import Experiments, Place, difference, looks_real, start_of
from simsize.engine.guards.stops import SHARED_FILE, SimulatorGuardError
from simsize.engine.sandbox import Run
from simsize.errors import SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.question.definition import Question
from simsize.stats import repeats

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


class Disturbance:
    """Keeps the start of one worker's latest batches, until they have been run again."""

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


def _stop(place: Place, language: str, name: str, stored: Batch, alone: Batch) -> SimulatorGuardError:
    count = min(stored.count, alone.count)
    together, apart = stored.column(name)[:count], alone.column(name)[:count]
    index = int(np.argmin(np.isclose(together, apart, rtol=_TOLERANCE, atol=0, equal_nan=True)))
    evidence = (
        f"Replicates that run at the same time disturb each other, most likely through a file that they all write: "
        f"{place}, replicate {stored.start + index} gave {name} = {together[index]:.6g} beside other workers, and "
        f"{apart[index]:.6g} alone."
    )
    return SimulatorGuardError.spoiling(place, SHARED_FILE, evidence, _REMEDIES[language])
