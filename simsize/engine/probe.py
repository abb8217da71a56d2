"""Trying a simulator on a few replicates, to find what is wrong before any budget is spent."""

import logging
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from simsize.engine import returned
from simsize.engine.experiments import Experiments, difference
from simsize.engine.sandbox import PROBE, Crew, Run
from simsize.errors import InputError, SimulatorError, suggest
from simsize.evidence.batches import DRAWN, Batch, Job
from simsize.evidence.ledger import Message
from simsize.evidence.pooling import PointSummary, outcomes_of
from simsize.question.definition import Design, Question, Scenario
from simsize.question.grid import used_scenarios
from simsize.question.measures import Mistakes
from simsize.question.reading import P_VALUES
from simsize.simulators.base import Crash, Signature

DESIGNS = 4  # of a first look
_SMALL, _RUNG = 16.0, 8  # the reach of small designs, and the factor from each reach to the next
_MOST_REPLICATES, _MOST_SECONDS = 200, 20.0
_TIMED_REPLICATES, _TIMED_SECONDS = 500, 3.0
_COLLATED_REPLICATES, _ROUNDING = 20, 1e-5
_STILL_TRYING = "Still trying the simulator. If it can hang, set `timeout` in the study file."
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


def reaches(question: Question) -> list[float]:
    """Ever larger multiples of the ranges' lower ends. The last covers every range."""
    ladder = [_SMALL]
    while any(not p.choices and p.high > ladder[-1] * max(p.low, 1) for p in question.parameters):
        ladder.append(ladder[-1] * _RUNG)
    return ladder


def spread(question: Question, reach: float, count: int) -> list[Design]:
    """Designs within a reach that meet the deterministic constraints: the middle, the least, the most, then any."""
    shares = np.random.default_rng(0).random((len(question.parameters), 4096))
    shares[:, :3] = 0.5, 0.0, 1.0
    columns = {}
    for parameter, share in zip(question.parameters, shares, strict=True):
        low, high = parameter.low, min(parameter.high, reach * max(parameter.low, 1))
        if choices := parameter.choices:
            indices = np.minimum(share * len(choices), len(choices) - 1).astype(int)
            columns[parameter.name] = np.array(choices)[indices]
        elif low > 0:  # on the log scale, since the top of a wide range can be very slow
            columns[parameter.name] = parameter.snap(low * (high / low) ** share)
        else:
            columns[parameter.name] = parameter.snap(low + share * (high - low))
    chosen = np.flatnonzero(question.admits(columns))[:count]
    return [question.design({name: column[index] for name, column in columns.items()}) for index in chosen]


def some_designs(question: Question, small: bool = True) -> list[Design]:
    """A few designs that meet the deterministic constraints, the most central one first: small ones, or any."""
    ladder = reaches(question)
    for reach in ladder if small else ladder[-1:]:
        if designs := spread(question, reach, DESIGNS + 1):
            return designs[:2] + designs[3:] if len(designs) > DESIGNS else designs  # without the largest
    return []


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


def p_value(experiments: Experiments, question: Question) -> str:
    """The name under which the simulator returns the p-value that a short study's `alpha` applies to."""
    scenario, designs = used_scenarios(question)[0], some_designs(question)
    if not designs:
        return P_VALUES[0]
    limits = tuple(constraint for constraint in question.constraints if not constraint.simulated)
    bare = Question(question.kind, question.method, question.parameters, (scenario,), constraints=limits)
    outcomes = _probe_scenario(experiments, bare, scenario, designs, timing=False).pool.outcomes
    inputs = {*scenario.values, *(parameter.name for parameter in question.parameters)}
    names = [name for name in P_VALUES if name in outcomes and name not in inputs]
    if len(names) == 1:
        return names[0]
    if not names and "reject" in outcomes:
        raise InputError(
            "alpha: the simulator returns `reject` and no p-value, so it has its own level. Remove alpha."
        )
    cause, level = "More than one" if names else "None", question.outcomes["reject"].text.partition(" < ")[2]
    raise InputError(
        f"alpha: the simulator returns {', '.join(outcomes) or 'nothing'}. {cause} of those has a name that alpha "
        f"looks for ({', '.join(P_VALUES)}). In place of alpha, pick the p-value, or its row of a table, under "
        f'[outcomes], as in reject = "{returned.p_value_among(outcomes)} < {level}".'
    )


def probe(experiments: Experiments, question: Question, timing: bool = False) -> list[ProbeResult]:
    """Run each needed scenario until a replicate works, or long enough to time. Raises if its results are no use.

    The first calls are made alone, since they may compile a model or fill a cache.
    """
    designs, needed, results = some_designs(question, small=not timing), used_scenarios(question), []
    scenarios = [scenario for scenario in question.scenarios if designs and scenario in needed]
    slow = threading.Timer(60, log.warning, [_STILL_TRYING])
    slow.daemon = True
    slow.start()
    try:
        for scenario in scenarios:
            results.append(_probe_scenario(experiments, question, scenario, designs, timing))
            if _may_fan_out(latest := experiments.runs[-1], experiments.language):
                experiments.fan_out(results[-1].seconds * experiments.block, witness=latest)
            to_come = scenarios[len(results) :]
            experiments.expect(_job(other, designs[0], 0, experiments.block) for other in to_come)
    finally:
        slow.cancel()
    return results


def _may_fan_out(run: Run, language: str) -> bool:
    """A simulator whose random numbers are not simsize's is judged by what one process does, call after call."""
    takes_turns = run.batch.usage and run.batch.usage.takes_turns
    return not takes_turns and (language == "command" or any(run.batch.states.values()))


def _job(scenario: Scenario, design: Design, start: int, count: int, seconds: float = 2.0) -> Job:
    return Job(design, scenario.at(scenario.middle), 0, start, count, PROBE, seconds)


def _with_further_designs(question: Question, first: list[Design]) -> list[Design]:
    """Where to go on if the first have failed: up to the top of the ranges, and then about them."""
    ladder = reaches(question)
    further = [design for reach in ladder for design in spread(question, reach, 3)[-1:]]
    further += spread(question, ladder[-1], 12)
    return first + [design for index, design in enumerate(further) if design not in first + further[:index]]


def _probe_scenario(
    experiments: Experiments, question: Question, scenario: Scenario, designs: list[Design], timing: bool
) -> ProbeResult:
    needed, awaited = question.outcomes_in(scenario.name), set(question.returned_names(scenario))
    bounds = (*question.constraints, *question.targets)
    has_odd_threshold = any(bound.is_one_mean and not 0 <= bound.threshold <= 1 for bound in bounds)
    fewest = returned.ENOUGH if timing or has_odd_threshold else 1
    runs: list[Run] = []
    outcomes: list[Batch] = []
    first: Message | None = None
    began, done, worked, crashes, block = time.monotonic(), 0, 0, 0, experiments.block
    untried, sound = _with_further_designs(question, designs), list[Design]()
    while True:
        lacks_results = (worked < fewest or awaited) and (len(runs) < DESIGNS or done < _MOST_REPLICATES)
        is_timed = done >= _TIMED_REPLICATES or sum(run.seconds for run in runs[1:]) >= _TIMED_SECONDS
        wants_more = lacks_results or (timing and worked and not is_timed)
        if untried and not worked:
            job = _job(scenario, untried.pop(0), done, block)
        elif not wants_more or time.monotonic() - began > _MOST_SECONDS:
            break
        else:  # growing jobs spare a program that is slow to start
            turns = designs if not sound or sound[0] in designs else sound
            job = _job(scenario, turns[(len(runs) + crashes) % len(turns)], done, block * (1 + done // block))
        try:
            run = experiments.earlier(job) or experiments.result(job)
        except (Crash, SimulatorError) as error:
            if (crashes := crashes + 1) < DESIGNS + len(reaches(question)):
                continue
            if runs:
                break  # it works somewhere, so the queue can find out where it does not
            cause = f"{error}\n{getattr(error, 'trace', '')}".strip()
            raise SimulatorError(
                f"The simulator failed each time it was tried, last on {job.describe()}.\n{cause}"
            ) from None
        batch = run.batch
        _refuse_ambiguous_names(question, job, batch)
        values = outcomes_of(batch, {**job.design, **job.scenario}, question.outcomes)
        pool = PointSummary.of([batch], values, needed)
        if first is None and pool.failed:
            first = replace(pool.messages[0], design=job.design, scenario=scenario.name)
        if pool.failed < batch.count:
            sound.append(job.design)
        runs.append(run)
        outcomes.append(replace(batch, values=values))
        awaited -= batch.values.keys()
        if returned.guesses_p(question, scenario, pool.outcomes) or not (batch.values or needed):
            fewest = returned.ENOUGH
        done, worked = done + batch.count, worked + batch.count - pool.failed
    batches = [run.batch for run in runs]
    pool = PointSummary.of(batches, Batch.join(outcomes).values, needed)
    _judge(question, scenario, Batch.join(batches), pool, first)
    warm = runs[-min(DESIGNS, len(runs) - 1) :]  # the first call may import or compile
    seconds = sum(run.seconds for run in warm) / sum(run.batch.count for run in warm)
    return ProbeResult(scenario.name, pool, seconds)


def _refuse_ambiguous_names(question: Question, job: Job, batch: Batch) -> None:
    used = {name for definition in question.outcomes.values() for name in definition.names}
    for name, value in {**job.design, **job.scenario}.items():
        if name in used and name in batch.values:
            column = batch.values[name]
            if np.any((column != batch.values.get(DRAWN + name, value)) & ~np.isnan(column)):
                raise InputError(
                    f"[outcomes] uses '{name}', which is both an input and something else that the simulator "
                    "returns. Return it under another name."
                )


def _judge(
    question: Question, scenario: Scenario, whole: Batch, pool: PointSummary, first: Message | None
) -> None:
    # With few replicates that worked, a name may simply not have come yet, as after an early stop.
    if len(whole.failures) < whole.count and (whole.count >= returned.ENOUGH or pool.failed == whole.count):
        returned.require_returned(question, scenario, [n for n in whole.values if not n.startswith(DRAWN)])
    if first and pool.failed == pool.replicates:
        raise SimulatorError(
            f"The simulator failed in all {pool.replicates} replicates that were tried, so nothing was spent. "
            + returned.explain(first)
        )
    if returned.guesses_p(question, scenario, pool.outcomes):
        returned.require_plain_p(pool.outcomes)
    returned.require_possible(question, scenario, pool.outcomes)
    returned.require_sensible_levels(question, scenario, pool.outcomes)


def collation_warning(crew: Crew, question: Question) -> str | None:
    """Run a few replicates again under this host's own collation, and say so if a result changes."""
    if crew.language != "r" or crew.recipe.collation is None or not (designs := some_designs(question)):
        return None
    with crew.another(collation=None) as own:
        ours, theirs = Experiments.of(crew), Experiments.of(own)
        for scenario in used_scenarios(question)[:2]:
            job = _job(scenario, designs[0], 0, max(crew.block, _COLLATED_REPLICATES), seconds=1.0)
            first, other = ours.run(job), theirs.run(job)
            name = first and other and difference(first.batch, other.batch, tolerance=_ROUNDING)
            again = name and ours.run(job)
            if first and again and not difference(first.batch, again.batch, tolerance=_ROUNDING):
                return (
                    f"'{name}' comes out differently in your own R session. simsize sorts strings in English "
                    'dictionary order on every host ("control" before "Treated"), and your locale does not. '
                    "That can swap a factor's reference level: give factor() its levels, as in "
                    'factor(arm, levels = c("control", "Treated")).'
                )
    return None
