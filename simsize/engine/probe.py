"""Trying a simulator on a few replicates, to find what is wrong before any budget is spent."""

import logging
import threading
import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from simsize import simulators
from simsize.engine.guards.experiments import (
    STREAM,
    Experiments,
    Run,
    difference,
    in_sandbox,
    reaches,
    spread,
)
from simsize.engine.returned import (
    ENOUGH,
    explain,
    has_unnamed_p,
    p_value_among,
    require_plain_p,
    require_possible,
    require_returned,
    require_sensible_levels,
)
from simsize.engine.sandbox import Sandbox
from simsize.errors import InputError, SimulatorError, suggest
from simsize.evidence.batches import DRAWN, Batch, Job
from simsize.evidence.ledger import Message
from simsize.evidence.pooling import PointSummary, outcomes_of
from simsize.question.definition import Design, Question, Scenario
from simsize.question.grid import used_scenarios
from simsize.question.measures import Mistakes
from simsize.question.short import P_VALUES
from simsize.simulators import Crash, Signature

_MOST_REPLICATES, _MOST_SECONDS, _DESIGNS = 200, 20.0, 4
_TIMED_REPLICATES, _TIMED_SECONDS = 500, 3.0
_UNGIVEN = (
    "Add it to one of them, or give it a default. If it is to hold several values, call it `design` for the design, "
    "`hypothesis` for the scenario's, or `settings` for all."
)

log = logging.getLogger("simsize")


@dataclass(frozen=True)
class ProbeResult:
    """What a probe saw in one scenario. `seconds` is for one replicate."""

    scenario: str
    pool: PointSummary
    seconds: float
    runs: tuple[Run, ...]


def check_signature(question: Question, signature: Signature) -> None:
    """Refuse a question that does not give an input which the simulator requires, or names one that it lacks."""
    design, mistakes = [parameter.name for parameter in question.parameters], Mistakes()
    given = [*design, *(name for scenario in question.scenarios for name in scenario.values)]
    for scenario in used_scenarios(question.describing):
        for name in signature.required:
            if name not in design and name not in scenario.values:
                hint = suggest(name, [key for key in given if key not in signature.required])
                mistakes.append(
                    f"The simulator takes '{name}', which neither [design] nor [scenarios.{scenario.name}] gives. "
                    + (hint if hint.endswith("?") else _UNGIVEN)
                )
    # The guards look only at the scenarios that a search simulates.
    searched = used_scenarios(question)
    read = {*(signature.accepted or given), *question.describing.inputs_of_outcomes()}
    read.update(*(scenario.values for scenario in searched))
    for scenario in used_scenarios(question.describing):
        read.update(*(tie.names for tie in Scenario(scenario.name, scenario.written or {}).tied.values()))
        for name in scenario.values:
            if name not in read:
                hint = suggest(name, signature.accepted or ())
                mistakes.append(f"scenarios.{scenario.name}.{name} reaches nothing. {hint}")
    mistakes.refuse()


def check_labels(question: Question, inputs: Iterable[str]) -> None:
    """Refuse a label that stands for nothing. `inputs` are the simulator's own arguments."""
    whole = question.describing
    measures = (*whole.objectives, *whole.constraints, *whole.measures)
    known = [*inputs, *whole.inputs_of_outcomes(), *whole.written_outcomes]
    known += [entry.name for entries in (whole.parameters, whole.scenarios, measures) for entry in entries]
    known += [name for scenario in whole.scenarios for name in scenario.values]
    spelt_out = {f"{scenario.name}.{name}" for scenario in whole.scenarios for name in known}
    Mistakes(
        f"labels.{name} is no parameter, assumption, objective or quantity. {suggest(name, known)}"
        for name in question.labels
        if name not in known and name not in spelt_out
    ).refuse()


def p_value(sandbox: Sandbox, question: Question, block: int, limit: float | None) -> str:
    """The name under which the simulator returns the p-value that a short study's `alpha` applies to."""
    scenario, designs = used_scenarios(question)[0], some_designs(question)
    if not designs:
        return P_VALUES[0]
    limits = tuple(constraint for constraint in question.constraints if not constraint.simulated)
    bare = Question(question.kind, question.method, question.parameters, (scenario,), constraints=limits)
    returned = _Prober(sandbox, bare, scenario, block, limit, False).run(designs).pool.outcomes
    inputs = {*scenario.values, *(parameter.name for parameter in question.parameters)}
    names = [name for name in P_VALUES if name in returned and name not in inputs]
    if len(names) == 1:
        return names[0]
    if not names and "reject" in returned:
        raise InputError(
            "alpha: the simulator returns `reject` and no p-value, so it has its own level. Remove alpha."
        )
    cause = "More than one" if names else "None"
    level, example = (
        question.outcomes["reject"].text.partition(" < ")[2],
        p_value_among(returned),
    )
    raise InputError(
        f"alpha: the simulator returns {', '.join(returned) or 'nothing'}. {cause} of those has a name that alpha "
        f"looks for ({', '.join(P_VALUES)}). In place of alpha, pick the p-value, or its row of a table, under "
        f'[outcomes], as in reject = "{example} < {level}".'
    )


def some_designs(question: Question, small: bool = True) -> list[Design]:
    """A few designs that meet the deterministic constraints, the most central one first: small ones, or any."""
    ladder = reaches(question)
    for reach in ladder if small else ladder[-1:]:
        if designs := spread(question, reach, _DESIGNS + 1):
            return designs[:2] + designs[3:] if len(designs) > _DESIGNS else designs  # without the largest
    return []


def _further_designs(question: Question, tried: list[Design]) -> list[Design]:
    """Where to go on if those have failed: up to the top of the ranges, and then about them."""
    ladder = reaches(question)
    designs = [design for reach in ladder for design in spread(question, reach, 3)[-1:]]
    designs += spread(question, ladder[-1], 12)
    return [design for index, design in enumerate(designs) if design not in (*tried, *designs[:index])]


def probe(
    sandbox: Sandbox, question: Question, block: int, limit: float | None, timing: bool = False
) -> list[ProbeResult]:
    """Run each needed scenario until a replicate works, or long enough to time. Raises if its results are no use."""
    designs, needed = some_designs(question, small=not timing), used_scenarios(question)
    slow = threading.Timer(
        60, log.warning, ["Still trying the simulator. If it can hang, set `timeout` in the study file."]
    )
    slow.daemon = True
    slow.start()
    try:
        scenarios = [scenario for scenario in question.scenarios if designs and scenario in needed]
        return [
            _Prober(sandbox, question, scenario, block, limit, timing).run(designs) for scenario in scenarios
        ]
    finally:
        slow.cancel()


@dataclass(frozen=True)
class _Prober:
    sandbox: Sandbox
    question: Question
    scenario: Scenario
    block: int
    limit: float | None
    timing: bool

    def run(self, designs: list[Design]) -> ProbeResult:
        fewest = ENOUGH if self.timing or self._has_odd_threshold() else 1
        batches: list[Batch] = []
        outcomes: list[Batch] = []
        first: Message | None = None
        runs: list[Run] = []
        times: list[float] = []
        awaited = set(self.question.returned_names(self.scenario))
        given = self.scenario.at(self.scenario.middle)
        began, done, worked, crashes = time.monotonic(), 0, 0, 0
        untried = [*designs, *_further_designs(self.question, designs)]
        sound: list[Design] = []
        most_crashes = _DESIGNS + len(reaches(self.question))
        while (
            (untried and not worked)
            or ((worked < fewest or awaited) and (len(batches) < _DESIGNS or done < _MOST_REPLICATES))
            or (self.timing and worked and done < _TIMED_REPLICATES and sum(times[1:]) < _TIMED_SECONDS)
        ):
            if time.monotonic() - began > _MOST_SECONDS and (worked or not untried):
                break
            if untried and not worked:
                design, count = untried.pop(0), self.block
            else:
                turns = designs if not sound or sound[0] in designs else sound
                design = turns[(len(batches) + crashes) % len(turns)]
                # Growing jobs spare a program that is slow to start.
                count = self.block * (1 + done // self.block)
            job = Job(design, given, 0, done, count, STREAM, 2.0)
            try:
                batch, took = self._run(job)
            except (Crash, SimulatorError) as error:
                if (crashes := crashes + 1) < most_crashes:
                    continue
                if batches:
                    break  # it works somewhere, so the queue can find out where it does not
                cause = f"{error.message}\n{error.trace}".strip() if isinstance(error, Crash) else str(error)
                raise SimulatorError(
                    f"The simulator failed each time it was tried, last on {job.describe()}.\n{cause}"
                ) from None
            values = outcomes_of(batch, {**design, **given}, self.question.outcomes)
            pool = PointSummary.of([batch], values, self._needed)
            if first is None and pool.failed:
                first = replace(pool.messages[0], design=design, scenario=self.scenario.name)
            if pool.failed < batch.count:
                sound.append(design)
            batches.append(batch)
            outcomes.append(replace(batch, values=values))
            times.append(took)
            runs.append(Run(job, batch, took))
            awaited -= batch.values.keys()
            if self._guesses_p(pool) or not (batch.values or self._needed):
                fewest = ENOUGH
            done, worked = done + batch.count, worked + batch.count - pool.failed
        pool = PointSummary.of(batches, Batch.join(outcomes).values, self._needed)
        self._judge(Batch.join(batches), pool, first)
        warm = slice(-min(_DESIGNS, len(times) - 1), None)  # the first call may import or compile
        each = sum(times[warm]) / sum(batch.count for batch in batches[warm])
        return ProbeResult(self.scenario.name, pool, each, tuple(runs))

    @property
    def _needed(self) -> list[str]:
        return list(self.question.outcomes_in(self.scenario.name))

    def _guesses_p(self, pool: PointSummary) -> bool:
        return "p" in self.question.returned_names(self.scenario) and has_unnamed_p(pool.outcomes)

    def _has_odd_threshold(self) -> bool:
        bounds = (*self.question.constraints, *self.question.targets)
        return any(bound.is_one_mean and not 0 <= bound.threshold <= 1 for bound in bounds)

    def _run(self, job: Job) -> tuple[Batch, float]:
        self.sandbox.start()
        began = time.monotonic()
        batch = in_sandbox(self.sandbox, self.block, self.limit)(job)
        took = time.monotonic() - began
        self._check_ambiguity(job, batch)
        return batch, took

    def _check_ambiguity(self, job: Job, batch: Batch) -> None:
        used = {name for definition in self.question.outcomes.values() for name in definition.names}
        for name, value in {**job.design, **job.scenario}.items():
            if name in used and name in batch.values:
                returned = batch.values[name]
                if np.any((returned != batch.values.get(DRAWN + name, value)) & ~np.isnan(returned)):
                    raise InputError(
                        f"[outcomes] uses '{name}', which is both an input and something else that the simulator "
                        "returns. Return it under another name."
                    )

    def _judge(self, whole: Batch, pool: PointSummary, first: Message | None) -> None:
        # With few replicates that worked, a name may simply not have come yet, as after an early stop.
        if len(whole.failures) < whole.count and (whole.count >= ENOUGH or pool.failed == whole.count):
            returned = [name for name in whole.values if not name.startswith(DRAWN)]
            require_returned(self.question, self.scenario, returned)
        if first and pool.failed == pool.replicates:
            raise SimulatorError(
                f"The simulator failed in all {pool.replicates} replicates that were tried, so nothing was spent. "
                + explain(first)
            )
        if self._guesses_p(pool):
            require_plain_p(pool.outcomes)
        require_possible(self.question, self.scenario, pool.outcomes)
        require_sensible_levels(self.question, self.scenario, pool.outcomes)


_REPLICATES, _SECONDS, _ROUNDING = 20, 1.0, 1e-5


def collation_warning(sandbox: Sandbox, question: Question, block: int, limit: float | None) -> str | None:
    """Run a few replicates again under this host's own collation, and say so if a result changes."""
    recipe, fingerprint = sandbox.simulator
    if simulators.language_of(recipe).name != "R" or recipe.collation is None:
        return None
    jobs = [
        Job(design, scenario.at(scenario.middle), 0, 0, max(block, _REPLICATES), STREAM, _SECONDS)
        for design in some_designs(question)[:1]
        for scenario in used_scenarios(question)
    ]
    with closing(Sandbox(replace(recipe, collation=None), fingerprint)) as own:
        ours, theirs = (
            Experiments(in_sandbox(s, block, limit), "r", block, _SECONDS) for s in (sandbox, own)
        )
        for job in jobs[:2]:
            first, other = ours.run(job), theirs.run(job)
            name = first and other and difference(first.batch, other.batch, tolerance=_ROUNDING)
            again = first and name and ours.again(first)
            if first and again and not difference(first.batch, again.batch, tolerance=_ROUNDING):
                return (
                    f"'{name}' comes out differently in your own R session. simsize sorts strings in English "
                    'dictionary order on every host ("control" before "Treated"), and your locale does not. '
                    "That can swap a factor's reference level: give factor() its levels, as in "
                    'factor(arm, levels = c("control", "Treated")).'
                )
    return None
