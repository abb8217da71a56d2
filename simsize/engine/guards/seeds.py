"""Finding seeds of the simulator's own.

One that fixes the whole trial makes random numbers repeat: within a batch, across batches, or across processes. One
that fixes a part, such as one arm, does not. Fixed covariates have such a seed too, but another seed hardly moves their
results. So the seeds are shifted, and the variance between shifts is compared with that within them.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from simsize.engine.experiments import FEW, Experiments, Place, difference, looks_real, start_of
from simsize.engine.guards.stops import FIXED_SEED, SEED_REMEDIES, SEED_SUSPECTED, SimulatorGuardError
from simsize.engine.sandbox import Run
from simsize.evidence.batches import Batch, Job
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.stats import repeats

_FEWEST_CALLS, _MOST_CALLS = 8, 32  # of which half must repeat a generator's state
_SUSPICIOUS = 2.0  # the surprise from which a repetition is followed up at any cost
_OPENING = 256  # values that are compared at the start of a batch or block
_MOST_BLOCKS, _MOST_POINTS = 8, 1000  # compared in one batch, and remembered
_NO_VALUES = np.empty(0)
_EACH = 16  # replicates under each shifted seed
_STEP = 1_000_003  # so that a shifted seed is not another that the simulator uses
# The seeds that have been tried at each look, and the share of the variance below which the seed is cleared then.
# One of two arms has about half, or a third of a binary outcome's. The last look decides.
_LOOKS = {20: 0.06, 100: 0.2}
_SEEDED_AT_LOAD = "A generator that is seeded as the simulator loads starts again in every process. "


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

    def see(self, place: Place, run: Run) -> None:
        seen, job, batch = self.at(place), run.job, run.batch
        evidence = self._same_states(seen, job, batch) if self.states_tell else ""
        for name in place.returned:
            if name in batch.values:
                evidence = evidence or self._same_openings(seen, job, batch, name)
                # A held value reaches a vectorised simulator as one number, which it may not expand.
                if not (place.held and self._block > 1):
                    evidence = evidence or _within(seen, name, _known(batch.values[name]))
        if evidence:
            raise _not_independent(place, self._language, evidence)

    def at(self, place: Place) -> _Seen:
        key = digest(place.design, place.values, place.held)
        if key not in self._points and len(self._points) >= _MOST_POINTS:
            del self._points[next(iter(self._points))]
        return self._points.setdefault(key, _Seen())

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
                seen.openings[name] = call, opening.copy()  # a view would keep the whole batch in memory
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
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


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


def look_for_repeats(place: Place, experiments: Experiments) -> None:
    """Run a few batches at one place, and more for as long as they repeat each other."""
    repetition, run = Repetition(experiments.language, experiments.block), experiments.first(place)
    restarts = experiments.restarts
    for batches in range(1, _MOST_CALLS + 1):
        if run is None:
            return
        if not experiments.unseeded and _sets_seed(run, repetition.at(place)):
            experiments.unseeded = _draws_elsewhere(place, experiments)
        repetition.states_tell = not experiments.unseeded
        repetition.see(place, run)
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


def compare_batches(place: Place, experiments: Experiments) -> None:
    """Run ever longer batches at a place where results vary, until two differ or their likeness is conclusive."""
    repetition = Repetition(experiments.language, experiments.block, states_tell=False)
    for count in (FEW, FEW, 8, 8, 32, 32, 128, 128):
        if repetition.differed or (run := experiments.fresh(place, count, needed=True)) is None:
            return
        repetition.see(place, run)


def _sets_seed(run: Run, seen: _Seen) -> bool:
    """Whether a run is the first at its place to repeat a generator's state."""
    states = [state for state in (*seen.states.values(), *run.batch.states.values()) if state]
    return not seen.repeated_states and len(set(states)) < len(states)


def _draws_elsewhere(place: Place, experiments: Experiments) -> bool:
    """Whether the same replicates come out differently when run again, as with an unseeded generator."""
    for count in (FEW, experiments.quick(128)):
        run = experiments.fresh(place, count, needed=True)
        again = run and experiments.run(run.job)
        if run and again and difference(run.batch, again.batch, place.returned):
            return True
    return False


def _not_independent(place: Place, language: str, evidence: str, cause: str = "") -> SimulatorGuardError:
    evidence = f"The replicates are not independent: {place}, {evidence}."
    return SimulatorGuardError.spoiling(place, FIXED_SEED, evidence, cause + SEED_REMEDIES[language])


def look_across_processes(place: Place, experiments: Experiments) -> None:
    """Give a second process the same jobs under another seed. A generator seeded at load repeats itself there.

    Values that vary soon differ if the simulator is sound, so this goes on for as long as they agree.
    """
    surprises = dict.fromkeys(place.returned, 0.0)  # of the names that have agreed so far
    compared = position = 0
    with experiments.another() as other:
        while surprises and compared < 4 * _OPENING:
            if position == len(experiments.runs) and not experiments.fresh(place, max(FEW, compared), True):
                return
            run, position = experiments.runs[position], position + 1
            experiments.charge(run.batch.count)
            if not (again := other.run(start_of(run.job, run.batch.count, seed=run.job.seed + 1))):
                return
            if place.held and not run.job.altered:
                continue  # its drawn values differ with the seed
            compared += run.batch.count
            for name in list(surprises):
                if difference(run.batch, again.batch, [name]):
                    del surprises[name]
                    continue
                surprises[name] += repeats.surprise(_known(again.batch.column(name)))
                if surprises[name] >= repeats.CONCLUSIVE:
                    evidence = f"two processes with different seeds gave the same {compared} values of {name}"
                    raise _not_independent(place, experiments.language, evidence, _SEEDED_AT_LOAD)


def shifted(job: Job, block: int) -> Job:
    """A job's first call, with other seeds in place of any that the simulator sets."""
    return start_of(job, block, shift_seeds=_STEP)


def look_for_fixed_part(place: Place, experiments: Experiments) -> None:
    """Measure the fixed part if another seed changes the results. Set `experiments.own_seed` if that is not the end."""
    base = experiments.first(place, needed=True) if experiments.language != "command" else None
    if base is None:
        return
    values = np.concatenate([base.batch.column(name)[:FEW] for name in place.returned] or [_NO_VALUES])
    discrete = not all(map(looks_real, np.nan_to_num(values)))
    again = experiments.run(shifted(base.job, experiments.block))
    # Another seed may well leave a verdict as it was.
    if again and again.batch.shifted and (discrete or difference(base.batch, again.batch, place.returned)):
        measure_fixed_part(place, experiments)
        # A rare verdict hides the share, so a run measures it again where the verdict is common.
        experiments.own_seed |= discrete


def look_for_part_fixed_at_load(place: Place, experiments: Experiments) -> None:
    """The same for what is drawn as the simulator loads. Each other seed then takes a new process."""

    def after_loading(shift: int, job: Job) -> Run | None:
        with experiments.another(shift) as other:
            return other.run(job)

    count = max(_EACH, experiments.block)
    base = experiments.fresh(place, count, needed=True)
    again = base and after_loading(_STEP, base.job)
    if base and again and difference(base.batch, again.batch, place.returned):
        runs = (after_loading(seed * _STEP, place.job(seed * count, count)) for seed in itertools.count(1))
        _require_small_share(place, experiments.language, runs, "draws random numbers as it loads")


def measure_fixed_part(place: Place, experiments: Experiments) -> None:
    """Raise GuardError if much of the variance in a needed value is held still by a seed of the simulator's own."""
    runs = (experiments.fresh(place, _EACH, True, shift_seeds=seed * _STEP) for seed in itertools.count(1))
    _require_small_share(place, experiments.language, runs, "sets a seed of its own")


def _require_small_share(place: Place, language: str, runs: Iterator[Run | None], cause: str) -> None:
    """Each of the endless `runs` is under another seed."""
    names = place.returned
    batches: list[Batch] = []
    for seeds, material in _LOOKS.items():
        for run in itertools.islice(runs, seeds - len(batches)):
            if run is None:
                return
            batches.append(run.batch)
        groups = {name: [batch.column(name) for batch in batches] for name in names}
        # Beside random values, one that only the seed moves is a fixed feature of the trial, such as its total size.
        random = [name for name in names if any(len(np.unique(values)) > 1 for values in groups[name])]
        shares = [(repeats.share_between(groups[name]), name) for name in random or names]
        share, name = max(shares, default=(0.0, ""))
        if share < material:
            return
    raise SimulatorGuardError.spoiling(
        place,
        SEED_SUSPECTED,
        f"The simulator {cause}, and with other seeds that part of the trial gives about "
        f"{round(share, 1):.0%} of the variance in {name} ({place}). So the answer would hold only for that one "
        "draw, which is wrong if it includes outcomes, such as those of one arm.",
        f"Draw the outcomes inside the function. {SEED_REMEDIES[language]}",
    )
