"""Finding random numbers that repeat: within a batch, across batches, and across processes."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from simsize.engine.guards.experiments import (
    FEW,
    FIXED_SEED,
    SEED_REMEDIES,
    AnotherProcess,
    Experiments,
    Place,
    Run,
    SimulatorGuardError,
    difference,
    subject_of,
)
from simsize.errors import InputError, SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.simulators import Crash
from simsize.stats import repeats

_FEWEST_CALLS, _MOST_CALLS = 8, 32  # of which half must repeat a generator's state
_SUSPICIOUS = 2.0  # the surprise from which a repetition is followed up at any cost
_OPENING = 256  # values that are compared at the start of a batch or block
_MOST_BLOCKS, _MOST_POINTS = 8, 1000  # compared in one batch, and remembered
_NO_VALUES = np.empty(0)


@dataclass
class _Seen:
    """What has come from one design in one scenario. A call is known by its stream and its first replicate."""

    states: dict[tuple[str, int], str] = field(default_factory=dict)
    openings: dict[str, tuple[tuple[str, int], Floats]] = field(default_factory=dict)
    tails: dict[str, Floats] = field(default_factory=dict)

    @property
    def repeated_states(self) -> int:
        used = [state for state in self.states.values() if state]
        return len(used) - len(set(used))


class Repetition:
    """Looks at batches one by one, and raises GuardError once they repeat beyond chance.

    Without `states_tell`, equal states of simsize's generators mean nothing: the simulator draws from another.
    """

    def __init__(self, language: str, block: int, states_tell: bool = True) -> None:
        self._language, self._block, self.states_tell = language, block, states_tell
        self._points: dict[str, _Seen] = {}
        # By returned name: the surprise of the openings that have repeated since one last did not.
        self.streaks: dict[str, float] = {}
        self.differed = False  # whether two batches at one place have begun differently

    def see(self, question: Question, place: Place, job: Job, batch: Batch) -> None:
        """Take in a batch that `job` gave at `place`."""
        seen = self.at(place)
        evidence = self._same_states(seen, job, batch) if self.states_tell else ""
        for name in question.returned_names(place.scenario):
            if name in batch.values:
                evidence = evidence or self._same_openings(seen, job, batch, name)
                # A held value reaches a vectorised simulator as one number, which it may not expand.
                if not (place.held and self._block > 1):
                    evidence = evidence or _within(seen, name, _known(batch.values[name]))
        if evidence:
            raise self.stop(question, place, evidence)

    def at(self, place: Place) -> _Seen:
        key = digest(place.design, place.values, place.held)
        if key not in self._points and len(self._points) >= _MOST_POINTS:
            del self._points[next(iter(self._points))]
        return self._points.setdefault(key, _Seen())

    def stop(self, question: Question, place: Place, evidence: str, remedy: str = "") -> SimulatorGuardError:
        evidence = f"The replicates are not independent: {place}, {evidence}."
        remedy += SEED_REMEDIES[self._language]
        return SimulatorGuardError(FIXED_SEED, evidence, remedy, subject_of(question, place.scenario))

    def _same_states(self, seen: _Seen, job: Job, batch: Batch) -> str:
        for index, state in batch.states.items():
            if len(seen.states) < _MOST_CALLS:
                seen.states[job.stream, index] = state
        calls, repeated = len(seen.states), seen.repeated_states
        if calls < _FEWEST_CALLS or 2 * repeated < calls:
            return ""
        sharing = sum(n for state, n in Counter(seen.states.values()).items() if state and n > 1)
        return (
            f"{sharing} of {calls} calls with different seeds left the random number generator in the same state "
            "as another, so the simulator sets a seed of its own"
        )

    def _same_openings(self, seen: _Seen, job: Job, batch: Batch, name: str) -> str:
        size = self._block if self._block > 1 else batch.count
        first = -batch.start % self._block
        for offset in range(first, batch.count, size)[:_MOST_BLOCKS]:
            call = job.stream, batch.start + offset
            opening = _known(batch.values[name][offset : offset + min(size, _OPENING)])
            earlier_call, earlier = seen.openings.get(name, (call, _NO_VALUES))
            if len(opening) > len(earlier):
                seen.openings[name] = call, opening
            if call == earlier_call or not (count := min(len(opening), len(earlier))):
                continue
            if not np.array_equal(opening[:count], earlier[:count]):
                self.streaks.pop(name, None)
                self.differed = True
                continue
            self.streaks[name] = self.streaks.get(name, 0.0) + repeats.surprise(opening[:count])
            if self.streaks[name] >= repeats.CONCLUSIVE:
                unit = "blocks" if self._block > 1 else "batches"
                return f"{unit} with different seeds began with the same {count} values of {name}"
        return ""


def _known(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _within(seen: _Seen, name: str, values: Floats) -> str:
    if length := repeats.recurring_opening(values):
        return f"the same {length} values of {name} came twice in one batch"
    joined = np.concatenate([seen.tails.get(name, _NO_VALUES), values])
    seen.tails[name] = joined[-2 * repeats.RUN :].copy()
    if repeats.has_adjacent_runs(joined):
        return (
            f"{name} had one value in {repeats.RUN} replicates in a row and another in the next {repeats.RUN}, "
            "as when a whole block shares one draw or the seed comes from the clock"
        )
    return ""


def look_for_repeats(question: Question, place: Place, experiments: Experiments) -> None:
    """Run a few batches at one place, and more for as long as they repeat each other."""
    repetition, run = Repetition(experiments.language, experiments.block), experiments.first(place)
    restarts = experiments.restarts
    for batches in range(1, _MOST_CALLS + 1):
        if run is None:
            return
        if not experiments.unseeded and _sets_seed(run, repetition.at(place)):
            experiments.unseeded = _draws_elsewhere(question, place, experiments)
        repetition.states_tell = not experiments.unseeded
        repetition.see(question, place, run.job, run.batch)
        experiments.differed |= repetition.differed
        seen, streak = repetition.at(place), max(repetition.streaks.values(), default=0.0)
        if repetition.states_tell and seen.repeated_states and len(seen.states) < _MOST_CALLS:
            run = experiments.fresh(place, FEW, needed=True)
        elif streak >= _SUSPICIOUS:
            run = experiments.fresh(place, min(max(16, run.batch.count), _OPENING), needed=True)
        elif batches == 1 or (restarts and batches == 2 and repetition.streaks):
            count = experiments.quick(128)
            run = experiments.fresh(place, count) if count > FEW or (restarts and batches == 1) else None
        else:
            return


def compare_batches(question: Question, place: Place, experiments: Experiments) -> None:
    """Run ever longer batches at a place where results vary, until two differ or their likeness is conclusive."""
    repetition = Repetition(experiments.language, experiments.block, states_tell=False)
    for count in (FEW, FEW, 8, 8, 32, 32, 128, 128):
        if repetition.differed or (run := experiments.fresh(place, count, needed=True)) is None:
            return
        repetition.see(question, place, run.job, run.batch)


def _sets_seed(run: Run, seen: _Seen) -> bool:
    """Whether a run is the first at its place to repeat a generator's state."""
    states = [state for state in (*seen.states.values(), *run.batch.states.values()) if state]
    return not seen.repeated_states and len(set(states)) < len(states)


def _draws_elsewhere(question: Question, place: Place, experiments: Experiments) -> bool:
    """Whether the same replicates come out differently when run again, as with an unseeded generator."""
    for count in (FEW, experiments.quick(128)):
        run = experiments.fresh(place, count, needed=True)
        again = run and experiments.again(run)
        if run and again and difference(run.batch, again.batch, question.returned_names(place.scenario)):
            return True
    return False


def look_across_processes(
    question: Question,
    place: Place,
    experiments: Experiments,
    another_process: AnotherProcess,
) -> None:
    """Give a second process the same jobs under another seed. A generator seeded at load repeats itself there.

    Values that vary soon differ if the simulator is sound, so this goes on for as long as they agree.
    """
    names = question.returned_names(place.scenario)
    surprises = dict.fromkeys(names, 0.0)  # of the names that have agreed so far
    compared = position = 0
    with another_process(0) as runner:
        while surprises and compared < 4 * _OPENING:
            if position == len(experiments.runs) and not experiments.fresh(place, max(FEW, compared), True):
                return
            run, position = experiments.runs[position], position + 1
            experiments.charge(run.batch.count)
            try:
                again = runner(replace(run.job, seed=run.job.seed + 1, count=run.batch.count, seconds=None))
            except (Crash, SimulatorError, InputError):
                return
            if place.held and not run.job.altered:
                continue  # its drawn values differ with the seed
            compared += run.batch.count
            for name in list(surprises):
                if not np.array_equal(run.batch.column(name), again.column(name), equal_nan=True):
                    del surprises[name]
                    continue
                surprises[name] += repeats.surprise(_known(again.column(name)))
                if surprises[name] >= repeats.CONCLUSIVE:
                    raise Repetition(experiments.language, experiments.block).stop(
                        question,
                        place,
                        f"two processes with different seeds gave the same {compared} values of {name}",
                        "A generator that is seeded as the simulator loads starts again in every process. ",
                    )
