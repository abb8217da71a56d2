"""Finding design parameters and scenario values that reach nothing.

An input is tested by its effect: the same replicates are run again with another value. That is done whether
the simulator names the input, or it could only go into `**kwargs`, `...` or a command's file.
One changed replicate clears an input. If a share q of them would change, N leave it unchanged with chance (1 - q)^N.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simsize.engine.experiments import FEW, Experiments, Place, difference, in_turn, looks_real, start_of
from simsize.engine.guards.constancy import Observation
from simsize.engine.guards.stops import DESIGN_UNUSED, INPUT_UNUSED, SimulatorGuardError
from simsize.engine.probe import reaches, spread
from simsize.engine.sandbox import PROBE, Run
from simsize.errors import inputs_text, suggest
from simsize.evidence.batches import DRAWN, Job
from simsize.question.definition import Parameter, Question, Scenario
from simsize.question.statistics import Summary
from simsize.records import Caution
from simsize.simulators.base import Signature
from simsize.stats.repeats import surprise

# A stop needs so many unchanged replicates, from so many comparisons, and as many more as there is time for.
FEWEST, COMPARISONS = 1000, 40
MOST, SECONDS = 20_000, 20.0
_INFORMATIVE = 40.0  # the surprise from which equal results show that an input changed nothing
_FEWEST_ALIKE, _SECONDS_ALIKE = 100, 2.0  # after which results that never vary end the test
_SECONDS_FAILING = 20.0  # and after which jobs that mostly crash or hang do
_LARGER, _NO_GAIN = 8, 0.03  # a design so many times larger must change a power by more than this
_ROUNDS = (200, 200, 400, 800, 1600, 3200, 6400)  # the replicates that are added at each of the two
_NONSENSE = "simsize-test"  # a value that no code which reads it should accept
_CATCH_ALLS = {"python": "**kwargs", "r": "`...`", "command": "the program's input file"}
_REMEDIES = {
    "python": "Give the simulator a parameter of that name",
    "r": "Give the function an argument of that name",
    "command": "Have the program read the column of that name",
}


class InputCheck:
    """Works out which of a question's inputs reach the simulator or an outcome. `places` are where it has worked.

    For a guard that is `off`, only names are compared. `untested` are the inputs for which the results could not show
    an effect, or the lack of one.
    """

    def __init__(
        self,
        question: Question,
        signature: Signature,
        places: Sequence[Place],
        experiments: Experiments,
        off: Collection[str],
    ) -> None:
        self._question, self._accepted, self._off = question, signature.accepted, off
        self._named, self._language = signature.accepted or signature.named or (), experiments.language
        self._effects = _Effects(question, places, self._named, experiments)
        simulated = (scenario for scenario in question.scenarios if question.outcomes_in(scenario.name))
        self._keys = {name: f"scenarios.{s.name}.{name}" for s in simulated for name in s.values}
        self.untested: list[str] = []

        used = question.inputs_of_outcomes()
        for measure in question.measures:
            # As in alt.sd / sqrt(n) <= 0.1. In an objective, a parameter is more likely to be a cost.
            used.update(() if measure in question.objectives else measure.expression.names)
        self._parameters = [
            p for p in question.parameters if p.name not in used and (p.size > 1 or p.name not in self._named)
        ]
        written = (Scenario(s.name, s.written or s.values) for s in question.scenarios)
        expressions = [tie for scenario in written for tie in scenario.tied.values()]
        expressions += [*question.outcomes.values(), *(goal.expression for goal in question.objectives)]
        used.update(*(expression.names for expression in expressions))
        self._values = [name for name in self._keys if name not in used]

    def opening(self) -> tuple[list[Job], list[Job]]:
        """The jobs with which `run` is sure to begin, and those that follow unless one comparison clears an input."""
        design = [p.name for p in self._parameters if DESIGN_UNUSED not in self._off]
        values = self._values if INPUT_UNUSED not in self._off else []
        sure, later = [], []
        for name in (*design, *values):
            if self._accepted is None or name in self._accepted:
                trials = list(itertools.islice(self._effects.trials(name), 4 if name in design else 1))
                sure += [job for jobs in trials[:1] for job in jobs]
                later.append(trials[1:])
        return sure, [job for jobs in in_turn(later) for job in jobs]

    def run(self) -> list[Caution]:
        """Raise GuardError for an input that reaches nothing."""
        return self._check_values() + self._check_design()

    def _check_values(self) -> list[Caution]:
        cautions, guarded = [], INPUT_UNUSED not in self._off
        for name in self._values:
            if not (how := self._how_unused(name, guarded)):
                continue
            evidence = f"{self._keys[name]} reaches nothing: {how}.{self._hint(name)}"
            remedy = f"{_REMEDIES[self._language]}, or correct or remove {self._keys[name]}."
            if name in self._named:
                remedy = f"Check that the function uses {name}, and no fixed number in its place."
            if guarded:
                raise SimulatorGuardError(INPUT_UNUSED, evidence, remedy)
            cautions.append(Caution(INPUT_UNUSED, evidence))
        return cautions

    def _check_design(self) -> list[Caution]:
        unused, guarded = dict[str, str](), DESIGN_UNUSED not in self._off
        others_reach = len(self._parameters) < len(self._question.parameters)
        for parameter in sorted(self._parameters, key=self._may_be_only_a_cost):
            name, excused = parameter.name, self._may_be_only_a_cost(parameter)
            if not (how := self._how_unused(name, guarded and not (excused and others_reach))):
                others_reach = True
                continue
            unused[name] = how
            if guarded and not excused:
                raise self._design_stop(name, how)
        if guarded and not others_reach and any(parameter.size > 1 for parameter in self._parameters):
            raise self._design_stop(*next(iter(unused.items())))
        return [Caution(DESIGN_UNUSED, self._no_effect(name, how)) for name, how in unused.items()]

    def _may_be_only_a_cost(self, parameter: Parameter) -> bool:
        """Whether a parameter may be meant only for the objectives and constraints."""
        question, name = self._question, parameter.name
        if name in self._named:
            return False
        if any(name in constraint.expression.names for constraint in question.constraints):
            return True
        if not any(name in objective.expression.names for objective in question.objectives):
            return False
        if self._accepted is not None and "Did you mean" not in self._hint(name):
            return True
        return not _is_pushed_to_a_bound(question, parameter)

    def _how_unused(self, name: str, may_test: bool) -> str:
        """The evidence that an input reaches nothing, if there is any."""
        if self._accepted is not None and name not in self._accepted:
            takes = ", ".join(self._accepted) or "none"
            return f"{name} is not among the simulator's inputs ({takes}), and no outcome uses it"
        count = self._effects.unchanged(name) if may_test else 0
        if count is None:
            self.untested.append(name)
        if not count:
            return ""
        goes = f"{name} goes only into {_CATCH_ALLS[self._language]}"
        way = f"the simulator takes {name}" if name in self._named else goes
        return f"{way}, and other values changed nothing in {count:,} replicates"

    def _no_effect(self, name: str, how: str) -> str:
        return f"design.{name} has no effect on the simulated trial: {how}.{self._hint(name)}"

    def _design_stop(self, name: str, how: str) -> SimulatorGuardError:
        remedy = f"{_REMEDIES[self._language]} and use it, or correct the name in [design]."
        if name in self._named:
            remedy = (
                f"Check that the data which are analysed are those that {name} shapes. If {name} is meant only for "
                "the objectives and constraints, take it out of the function's arguments."
            )
        return SimulatorGuardError(DESIGN_UNUSED, self._no_effect(name, how), remedy)

    def _hint(self, name: str) -> str:
        if name in self._named:
            return ""
        given = {*self._keys, *(parameter.name for parameter in self._question.parameters)}
        spare = [other for other in self._named if other not in given]
        if (hint := suggest(name, spare)).endswith("?"):
            return f" {hint}"
        defaults = f" The simulator uses its default for {', '.join(spare)}." if spare else ""
        return f" Is it misspelt?{defaults}"


def _is_pushed_to_a_bound(question: Question, parameter: Parameter) -> bool:
    """Whether the objectives all want a range at the same end, so that only the trial could hold it back."""
    if parameter.choices:
        return False
    values: dict[str, Any] = {other.name: other.middle for other in question.parameters}
    values |= {term.name: 0.5 for term in question.terms}
    values[parameter.name] = parameter.snap(np.linspace(parameter.low, parameter.high, 64))
    directions: set[float] = set()
    for objective in question.objectives:
        if parameter.name in objective.expression.names:
            with np.errstate(invalid="ignore"):
                steps = np.diff(objective.expression.evaluate(values)) * -objective.direction
            directions.update(np.sign(steps[np.isfinite(steps) & (steps != 0)]))
    return len(directions) == 1


class _Effects:
    """Looks for a replicate that an input changes: at the probe's designs, and then ever more widely."""

    def __init__(
        self, question: Question, places: Sequence[Place], named: Collection[str], experiments: Experiments
    ) -> None:
        self._question, self._places, self._named, self._experiments = question, places, named, experiments
        self._parameters = {parameter.name: parameter for parameter in question.parameters}
        self._needed, self._ladder = question.inputs_of_outcomes(), reaches(question)
        self._erratic: set[str] | None = None  # returned names that differ when nothing is changed

    def unchanged(self, name: str) -> int | None:
        """The replicates that other values left as they were: 0 once one changes, None if they cannot tell."""
        experiments, began = self._experiments, self._experiments.spent
        compared, comparisons, information = 0, 0, 0.0
        for tried, jobs in enumerate(self.trials(name)):
            experiments.expect(jobs)
            if jobs and (base := experiments.earlier(jobs[0]) or experiments.run(jobs[0])):
                again = experiments.run(jobs[1])
                if again is None or (again.batch.failed().all() and not base.batch.failures):
                    return 0
                if self._replays_nothing(base):
                    return None
                if self._differ(name, base, again):
                    return 0
                compared, comparisons = compared + again.batch.count, comparisons + 1
                information += self._information(again)
            seconds, widely = experiments.spent - began, tried >= COMPARISONS
            if widely and not information and compared >= _FEWEST_ALIKE and seconds >= _SECONDS_ALIKE:
                return None
            fails_mostly = 4 * comparisons < tried and comparisons < COMPARISONS
            if fails_mostly and (tried >= 4 * COMPARISONS or seconds >= _SECONDS_FAILING):
                return None
            if comparisons >= COMPARISONS and compared >= (FEWEST if seconds >= SECONDS else MOST):
                return compared if information >= _INFORMATIVE else None
        return None if self._places else 0

    def trials(self, name: str) -> Iterator[tuple[Job, ...]]:
        """Each is a job, and some of it again with another value for the input; or nothing, where there is none."""
        experiments = self._experiments
        places = [place for place in self._places if name in place.design or name in place.values]
        if not places:
            return
        # One call mostly shows it: a statistic moves, or code that reads an input fails without it.
        base = experiments.first_job(places[0])
        for value in self._others(places[0], name, self._ladder[0]):
            yield base, start_of(base, experiments.block, altered={**base.altered, name: value})
        count, total, start = FEW, 0, base.start + base.count
        for turn, (place, reach) in enumerate(self._wider(name, [place.scenario for place in places])):
            if not (others := self._others(place, name, reach)):
                yield ()
                continue
            base = place.job(start, experiments.whole(count), f"{PROBE}-{name}")
            yield base, replace(base, altered={**base.altered, name: others[turn % len(others)]})
            total, start = total + count, start + base.count
            count = min(count + FEW, 32) if total < FEWEST else min(count + 32, 512)

    def _wider(self, name: str, scenarios: Sequence[Scenario]) -> Iterator[tuple[Place, float]]:
        """Places without end, in every scenario and at any setting. Small designs come first."""
        question, ladder, rng = self._question, self._ladder, np.random.default_rng(0)
        early = [(design, reach) for reach in ladder[:-1] for design in spread(question, reach, 4)]
        late = [(design, ladder[-1]) for design in spread(question, ladder[-1], 256)]
        for turn, (design, reach) in enumerate(itertools.chain(early, itertools.cycle(late))):
            scenario = scenarios[turn % len(scenarios)]
            setting = {parameter.name: _any_value(parameter, rng) for parameter in scenario.varying}
            values = scenario.at(setting)
            # A value may be read only when another, such as a rate of dropout, is not 0.
            switches = () if name in design else (key for key, v in values.items() if key != name and v == 0)
            held = {key: (0.25, 1)[rng.integers(2)] for key in switches if rng.random() < 0.3}
            yield Place(question, scenario, values, design, held), reach

    def _others(self, place: Place, name: str, reach: float) -> list[Any]:
        """What to give in place of an input, where None leaves it out."""
        value = {**place.design, **place.values, **place.held}[name]
        parameter, is_number = self._parameters.get(name), isinstance(value, int | float)
        if parameter and parameter.size > 1:
            others = self._in_range(parameter, place, reach)
        else:
            others = [_another_number(value)] if is_number else []
            if self._experiments.language != "command" or not is_number:
                others.insert(0, _NONSENSE)  # which is the quickest to tell
        return others if name in self._named else [None, *others]

    def _in_range(self, parameter: Parameter, place: Place, reach: float) -> list[Any]:
        """Other values that the constraints allow in a design: each choice, or the farthest number below and above."""
        value, values = place.design[parameter.name], list(parameter.choices)
        if not values:
            top = max(reach * max(parameter.low, 1), parameter.low + (parameter.step or 0))
            grid = np.linspace(parameter.low, min(parameter.high, top), 33)
            values = list(map(parameter.typed, parameter.snap(grid)))
        designs = [{**place.design, parameter.name: other} for other in values]
        admitted = list(itertools.compress(values, self._question.admits(self._question.columns(designs))))
        ends = admitted if parameter.choices else admitted[:1] + admitted[-1:]
        return [other for other in dict.fromkeys(ends) if other != value]

    def _replays_nothing(self, base: Run) -> bool:
        """Whether the needed values differ from run to run anyway, as with a generator that has no seed."""
        if self._erratic is None:
            experiments, block, names = self._experiments, self._experiments.block, base.batch.values
            again = experiments.run(start_of(base.job, block)) if experiments.allows(block) else None
            self._erratic = {name for name in names if again and difference(base.batch, again.batch, [name])}
        return not self._erratic.isdisjoint(self._needed)

    def _differ(self, name: str, base: Run, again: Run) -> bool:
        """Leaving aside what only echoes a design parameter, such as 2 * n - 2, unless the question needs it."""
        for returned in {**base.batch.values, **again.batch.values}:
            if returned.startswith(DRAWN) or returned in (self._erratic or ()):
                continue
            is_echo = name in base.job.design and all(self._is_idle(run, returned) for run in (base, again))
            if not is_echo and difference(base.batch, again.batch, [returned]):
                return True
        return False

    def _is_idle(self, run: Run, returned: str) -> bool:
        """Whether a value is the same in all of a run's replicates, and the question does not need it."""
        return returned not in self._needed and len(np.unique(run.batch.column(returned))) == 1

    def _information(self, run: Run) -> float:
        """How readily a change would show in a run's values: their surprise, or without limit for real numbers."""
        most = 0.0
        for name, column in run.batch.values.items():
            known = column[np.isfinite(column)]
            if len(known) and not name.startswith(DRAWN) and not self._is_idle(run, name):
                most = max(most, np.inf if looks_real(float(known[0])) else surprise(known))
        return most


def require_effect_of_size(place: Place, name: str, experiments: Experiments) -> None:
    """Raise GuardError if a power that the smallest design reaches is the same at a far larger one.

    A size that only sets how many random numbers are drawn and thrown away changes every replicate, and no power.
    """
    question = place.question
    larger = {
        p.name: p.typed(p.snap(np.asarray(min(p.high, _LARGER * p.low))))
        for p in question.parameters
        if not p.choices and p.high >= _LARGER / 2 * p.low > 0
    }
    places = place, place.at({**place.design, **larger})
    if not larger or not question.admits(question.columns([places[1].design]))[0]:
        return
    seen = [Summary(), Summary()]
    for count in _ROUNDS:
        for side, where in enumerate(places):
            if (run := experiments.fresh(where, count, needed=True)) is None:
                return
            seen[side] = seen[side].merge(Observation.of(question, run).outcomes.get(name, Summary()))
        small, large = seen
        gain, error = abs(large.mean - small.mean), math.hypot(small.se, large.se)
        if not gain <= 3 * error or max(small.mean, large.mean) == 1:
            return
        if gain + 3 * error < min(_NO_GAIN, (1 - small.mean) / 2):
            evidence = (
                f"design.{', '.join(larger)} has no effect on {name}: it is {small.mean:.3f} {place}, and "
                f"{large.mean:.3f} at {inputs_text(places[1].design)}, from {small.count:,} replicates each."
            )
            remedy = "Check that the data which are analysed are those that the design shapes."
            raise SimulatorGuardError.spoiling(place, DESIGN_UNUSED, evidence, remedy, name)


def _any_value(parameter: Parameter, rng: np.random.Generator) -> Any:
    if parameter.choices:
        return parameter.choices[rng.integers(len(parameter.choices))]
    return parameter.typed(parameter.snap(np.asarray(rng.uniform(parameter.low, parameter.high))))


def _another_number(value: float) -> float:
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value // 2 if value > 3 else value + 1
    return value / 2 if value else 0.5
