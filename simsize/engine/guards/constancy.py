"""Finding an outcome that never varies within a design.

That alone proves nothing, since power may be near 0 at some designs and near 1 at the others. So a binary
outcome stops a study only after further replicates, where chance would be sure to show.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simsize.engine.experiments import FEW, Experiments, Place, looks_real
from simsize.engine.guards.stops import FIXED_SEED, SEED_REMEDIES, SEED_SUSPECTED, SimulatorGuardError
from simsize.engine.returned import merged
from simsize.engine.sandbox import Run
from simsize.errors import inputs_text
from simsize.evidence.batches import NO_SEED, OWN_SEED
from simsize.evidence.history import distance
from simsize.evidence.pooling import outcomes_of
from simsize.question.definition import Design, Parameter, Question
from simsize.question.statistics import Summary
from simsize.records import Caution

FEWEST = 100  # identical replicates at a design that confirm a suspicion
_MOST, _SECONDS = 5000, 1.0  # and as many more as are quick
_HALVINGS = 24
_COARSE = 0.05  # a step above this share of the value may hide a whole power curve
_SAME_SEED = "The simulator starts a generator from the same seed in each call."
_AS_A_NUMBER = (
    " If the outcome is a formula, return its value as a number, and put the limit in [constraints]."
)

# Where the simulator's random numbers come from: simsize's generators, a generator of its own with a fixed
# seed or with none, no generator that can be seen, or (for a command) there is no telling.
Randomness = Literal["simsize", "fixed", "unseeded", "none", "unknown"]


@dataclass(frozen=True)
class Observation:
    """The outcomes and returned values of some replicates at one design."""

    design: Design
    outcomes: Mapping[str, Summary]

    @classmethod
    def of(cls, question: Question, run: Run) -> "Observation":
        inputs = {**run.job.design, **run.job.scenario, **run.job.altered}
        columns = outcomes_of(run.batch, inputs, question.outcomes)
        return cls(run.job.design, {name: Summary.of(column) for name, column in columns.items()})

    @classmethod
    def merged(cls, observations: Iterable["Observation"]) -> list["Observation"]:
        """One observation for each design, in the order in which they came."""
        by_design: dict[object, list[Observation]] = defaultdict(list)
        for each in observations:
            by_design[tuple(each.design.values())].append(each)
        return [cls(alike[0].design, merged(each.outcomes for each in alike)) for alike in by_design.values()]

    def variance(self, name: str) -> float:
        return self.outcomes.get(name, Summary()).variance

    def varies(self, name: str) -> bool:
        return self.variance(name) > 0

    def value(self, name: str) -> float | None:
        """The one value that a name took, if it took just one."""
        summary = self.outcomes.get(name, Summary())
        return summary.mean if summary.count and not self.varies(name) else None


class Constancy:
    """Judges the outcomes of one scenario, at one setting of its values. It follows up each suspicion once."""

    def __init__(self, place: Place, experiments: Experiments, off: Collection[str]) -> None:
        self._question, self._place, self._experiments = place.question, place, experiments
        # An emulator may well be of a deterministic model.
        self._stops_numbers = SEED_SUSPECTED not in off and place.question.kind != "emulate"
        self.varied: set[str] = set()  # outcomes that have been seen to vary after all, here or elsewhere
        self._bisected: set[str] = set()

    def constant(self, seen: Sequence[Observation]) -> list[str]:
        """The needed outcomes that have had the chance to vary within a design, and have not."""
        return [
            name
            for name in self._place.outcomes
            if name not in self.varied
            and not any(each.varies(name) for each in seen)
            and any(each.outcomes.get(name, Summary()).count >= FEW for each in seen)
        ]

    def judge(self, seen: Sequence[Observation], others_vary: bool, bisect: bool = True) -> list[Caution]:
        """Raise GuardError for an outcome that is deterministic and should not be. Caution where that stays in doubt.

        `others_vary` says whether any needed outcome, in any scenario, has varied within a design.
        """
        doubtful, suspected = [], False
        for name in self.constant(seen):
            known = [each for each in seen if each.value(name) is not None]
            sources = self._sources(name)
            frozen = not any(each.varies(source) for each in seen for source in sources)
            binary = all(each.outcomes[name].binary for each in known)
            if binary and (not self._place.held or (frozen and self.randomness == "fixed")):
                if frozen:
                    self._require_random_sources(name, known)
                if bisect:
                    self._require_no_jump(name, known)
            if frozen and name not in self.varied and self._is_doubtful(name, known, binary, others_vary):
                # A held effect may well make an event certain at every design.
                certain = binary and self._place.held and len({each.value(name) for each in known}) == 1
                continuous = self._continuous(name, known)
                if self.randomness == "fixed" or (continuous and not others_vary):
                    self._require_random_number(name, known)
                if name not in self.varied:
                    doubtful.append(name)
                    is_explained = others_vary or (certain and not continuous)
                    suspected |= self.randomness == "fixed" or not is_explained
        return [self._caution(doubtful, suspected)] if doubtful else []

    def _sources(self, name: str) -> list[str]:
        return [source for source in self._question.ingredients(name) if source in self._place.returned]

    @cached_property
    def randomness(self) -> Randomness:
        experiments, place = self._experiments, self._place
        if experiments.language == "command":
            return "unknown"
        if any(any(run.batch.states.values()) for run in experiments.runs if not run.job.watch_seeds):
            return "simsize"
        states: list[str] = []
        while len(states) < 2:
            run = experiments.fresh(place, 1, needed=True, watch_seeds=True)
            if run is None or not run.batch.states:
                return "unknown"
            states.append(next(iter(run.batch.states.values())))
            if states[-1] == NO_SEED:
                return "unseeded"
            if not states[-1].startswith(OWN_SEED):
                return "simsize" if states[-1] else "none"
        return "fixed" if states[0] == states[1] else "unknown"

    def _continuous(self, name: str, known: Sequence[Observation]) -> str | None:
        """A returned value behind an outcome that is no count, and no bound such as a smallest p-value."""
        for source in self._sources(name):
            values = {value for each in known if (value := each.value(source)) is not None and value % 1}
            if len(values) > 1 or any(looks_real(value) for value in values):
                return source
        return None

    def _require_random_sources(self, name: str, known: Sequence[Observation]) -> None:
        """SimulatorGuardError when a simulator that draws nothing from simsize keeps returning the same statistic."""
        source = self._continuous(name, known)
        if self.randomness != "fixed" and (source is None or self.randomness == "simsize"):
            return
        sources = self._sources(name)
        count = self._confirm(name, known[0], sources)
        if count and (len(known) == 1 or self._confirm(name, known[-1], sources)):
            shown = source if source and known[0].value(source) is not None else name
            raise self._stop(
                name,
                f"The binary outcome {name} is not random: {self._place.at(known[0].design)}, all {count:,} "
                f"replicates gave {shown} = {known[0].value(shown):.6g}.",
            )

    def _require_random_number(self, name: str, known: Sequence[Observation]) -> None:
        """SimulatorGuardError when a simulator that may have a seed of its own keeps returning the same number."""
        if not (self._stops_numbers and (count := self._confirm(name, known[0], self._sources(name)))):
            return
        evidence = (
            f"The outcome {name} is not random: {self._place.at(known[0].design)}, all {count:,} replicates gave "
            f"{known[0].value(name):.6g}. Unless it is a formula, the answer would rest on a single trial."
        )
        raise self._stop(name, evidence, SEED_SUSPECTED)

    def _require_no_jump(self, name: str, known: Sequence[Observation]) -> None:
        """Bisect to two neighbouring designs, and stop if one is always false and the other always true."""
        sides = [[each for each in known if each.value(name) == value] for value in (0, 1)]
        if not all(sides) or name in self._bisected | self.varied:
            return
        self._bisected.add(name)
        parameters = self._question.parameters
        pairs = ((low, high) for low in sides[0][-50:] for high in sides[1][-50:])
        ends = list(min(pairs, key=lambda pair: distance(parameters, pair[0].design, pair[1].design)))
        for _ in range(_HALVINGS):
            middle = self._between(ends[0].design, ends[1].design)
            if middle in (ends[0].design, ends[1].design):
                break
            admitted = self._question.admits(self._question.columns([middle]))[0]
            run = self._experiments.fresh(self._place.at(middle), FEW, needed=True) if admitted else None
            if run is None:
                return
            observed = Observation.of(self._question, run)
            if (value := observed.value(name)) not in (0, 1):
                self.varied.add(name)
                return
            ends[value == 1] = observed
        low, high = (end.design for end in ends)
        if low == high:
            self.varied.add(name)
            return
        if _far_apart(parameters, low, high) and self.randomness not in ("fixed", "none"):
            return
        if (falses := self._confirm(name, ends[0])) and (trues := self._confirm(name, ends[1])):
            raise self._stop(
                name,
                f"The binary outcome {name} never varies within a design: it was false in all {falses:,} "
                f"replicates {self._place.at(low)}, and true in all {trues:,} at {inputs_text(high)}.",
            )

    def _between(self, design: Design, other: Design) -> Design:
        middle = dict(design)
        for parameter in self._question.parameters:
            if not parameter.choices and design[parameter.name] != other[parameter.name]:
                half = (float(design[parameter.name]) + float(other[parameter.name])) / 2
                middle[parameter.name] = parameter.typed(parameter.snap(np.asarray(half)))
        return middle

    def _confirm(self, name: str, first: Observation, sources: Sequence[str] = ()) -> int:
        """The number of new replicates that all repeated an observation, or 0 as soon as one does not."""
        place, began, count = self._place.at(first.design), self._experiments.spent, 0
        while count < FEWEST or (count < _MOST and self._experiments.spent - began < _SECONDS):
            size = min(max(FEW, 3 * count), (FEWEST if count < FEWEST else _MOST) - count, max(FEWEST, count))
            run = self._experiments.fresh(place, size, needed=True)
            observed = run and Observation.of(self._question, run)
            if not observed or any(observed.value(key) != first.value(key) for key in (name, *sources)):
                self.varied.add(name)
                return 0
            count += observed.outcomes[name].count
        return count

    def _is_doubtful(self, name: str, known: Sequence[Observation], binary: bool, others_vary: bool) -> bool:
        enough = sum(each.outcomes[name].count for each in known) >= FEWEST
        if not (enough or self._continuous(name, known) or self.randomness == "fixed"):
            return False
        if self.randomness in ("simsize", "unseeded"):
            # It may be a constant beside random outcomes, or a nearly certain event.
            return enough and (binary or not others_vary) and self._continuous(name, known) is not None
        return self.randomness != "none" or (binary and not self._place.held)

    def _caution(self, names: Sequence[str], suspected: bool) -> Caution:
        held = f", once {' and '.join(self._place.held)} was held fixed" if self._place.held else ""
        cause = (
            f"{_SAME_SEED} Unless it is a formula of fixed covariates, the answer rests on a single trial: remove "
            "the seed."
            if self.randomness == "fixed"
            else "That is right for a formula or a nearly certain event. Otherwise the simulator fixes its seed, "
            "and the answer rests on a single trial."
        )
        return Caution(
            SEED_SUSPECTED if suspected else "no-variation",
            f"In scenario {self._place.scenario.name}, {', '.join(names)} never differed between the replicates "
            f"of a design{held}. {cause}",
        )

    def _stop(self, name: str, evidence: str, guard: str = FIXED_SEED) -> SimulatorGuardError:
        remedy = SEED_REMEDIES[self._experiments.language] + (_AS_A_NUMBER if guard == FIXED_SEED else "")
        evidence += f" {_SAME_SEED}" if self.randomness == "fixed" else ""
        return SimulatorGuardError.spoiling(self._place, guard, evidence, remedy, name)


def _far_apart(parameters: Sequence[Parameter], design: Design, other: Design) -> bool:
    """Whether two neighbouring designs differ by a choice, or by more than a unit or a small step."""
    for parameter in parameters:
        if (first := design[parameter.name]) == (second := other[parameter.name]):
            continue
        if parameter.choices:
            return True
        small = _COARSE * max(abs(float(first)), abs(float(second)))
        largest_step = max(small, parameter.integer, 1e-6 * (parameter.high - parameter.low))
        if abs(float(first) - float(second)) > largest_step:
            return True
    return False
