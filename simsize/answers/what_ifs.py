"""The thresholds and caps that the explorer offers, and the solver's answer at each."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from simsize import limits
from simsize.answers.solving import what_if
from simsize.errors import InputError, SimulatorError, suggest
from simsize.evidence.ledger import EvidenceCounts
from simsize.methods.space import Space
from simsize.question import arguments, expressions, kinds
from simsize.question.definition import Constraint, Objective, Question
from simsize.question.measures import split_comparison
from simsize.records import Answer
from simsize.store import pooled
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.report import Cap, ReportData, Solution

Counting = Callable[[int, int], None]  # gets the number that are solved, and the total
MOST_THRESHOLDS = 200
_USUAL_SLIDERS = 3
_FEW_TERMS, _MOST_TERMS = 4, 20  # simulated means: each stop of a slider fits a surrogate to every one
_SOLVED_CAPS = 16  # over all objectives
_SHARES = (0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.25, 1.5, 2.0)  # of a threshold that is no probability
_LOW_RATES = (0.001, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3)


def sliders(
    snapshot: StudySnapshot, probabilities: frozenset[str], given: Mapping[str, Sequence[Any]] | None
) -> dict[str, list[float]]:
    """Those `given`; by default for the first few constraints with a number to move, simulated ones first."""
    question = snapshot.question
    movable = {
        c.name: c
        for c in sorted(question.constraints, key=lambda c: not c.simulated)
        if kinds.KINDS[question.kind].explorer and _is_movable(c)
    }
    if given is None:
        capping = [_recorded_cap(question, o) for o in question.objectives if not o.simulated]
        usual = [c for c in movable.values() if c not in capping and _affordable(question)][:_USUAL_SLIDERS]
        quick = len(Space(question).free) <= 2 and len(question.terms) <= _FEW_TERMS
        chosen = {c.name: _usual(c, c.name in probabilities, fine=quick and c is usual[0]) for c in usual}
    else:
        chosen = {name: _given(snapshot, movable, name, values) for name, values in given.items()}
        limits.at_most(sum(map(len, chosen.values())), MOST_THRESHOLDS, "Thresholds to explore")
    stops = {name: sorted({*values, movable[name].threshold}) for name, values in chosen.items()}
    return {name: thresholds for name, thresholds in stops.items() if len(thresholds) > 1}


def _affordable(question: Question) -> bool:
    """Whether to solve what-ifs that nobody has asked for."""
    return len(question.terms) <= _MOST_TERMS


def _is_movable(constraint: Constraint) -> bool:
    return bool(constraint.sign and split_comparison(expressions.parse(constraint.text)))


def _usual(constraint: Constraint, probability: bool, fine: bool) -> list[float]:
    threshold = constraint.threshold
    if not probability:
        return [float(f"{threshold * share:.3g}") for share in _SHARES]
    if threshold <= _LOW_RATES[-1]:
        nearest = min(range(len(_LOW_RATES)), key=lambda i: abs(_LOW_RATES[i] - threshold))
        return list(_LOW_RATES[max(0, nearest - 3) : nearest + 4])
    low = min(70, 5 * math.floor(20 * threshold + 1e-9) - 10)
    high = min(95, low + 25)
    beyond = range(96, 100) if threshold >= 0.95 else ()
    return [percent / 100 for percent in (*range(low, high + 1, 1 if fine else 5), *beyond)]


def _given(snapshot: StudySnapshot, movable: Mapping[str, Constraint], name: str, values: Any) -> list[float]:
    if name not in movable:
        raise InputError(
            f"No constraint with a threshold to explore is named '{name}'. {suggest(name, movable)}"
        )
    values = arguments.listed(values, name) if isinstance(values, str) else values
    if isinstance(values, int | float):
        raise InputError(f"Give a list of thresholds for {name}, as in [0.7, 0.8, 0.9].")
    limits.at_most(len(values), MOST_THRESHOLDS, "Thresholds to explore")
    moved = (snapshot.edited({"thresholds": {name: value}}).question for value in values)
    return [c.threshold for question in moved for c in question.constraints if c.name == name]


def caps(question: Question, answer: Answer, moving: Collection[str], solved: bool) -> tuple[Cap, ...]:
    """A cap for each objective that no slider bounds. With `solved`, a trade-off gets round values to solve."""
    taken, found = {measure.name for measure in (*question.objectives, *question.constraints)}, []
    solved = solved and len(question.objectives) > 1 and _affordable(question)
    count = _SOLVED_CAPS // len(question.objectives) if solved else 0
    for objective in question.objectives:
        recorded = _recorded_cap(question, objective)
        if recorded and recorded.name in moving:
            continue
        values = [design.objectives[objective.name] for design in answer.designs]
        values += [recorded.threshold * share for share in (0.75, 1.5)] if recorded else []
        stops = _round_values(values, count, objective.maximize)
        if recorded:
            found.append(Cap(objective.name, recorded.name, recorded.threshold, "", stops))
            continue
        name = re.sub(r"\W+", "_", f"{'min' if objective.maximize else 'max'}_{objective.name}")[:180]
        while name in taken:
            name += "_"
        taken.add(name)
        found.append(Cap(objective.name, name, None, _condition(question, objective), stops))
    return tuple(found)


def _recorded_cap(question: Question, objective: Objective) -> Constraint | None:
    """The tightest constraint that bounds this very objective on its worse side."""
    operator = ">=" if objective.maximize else "<="
    bounds = [
        c
        for c in question.constraints
        if (c.expression.text, c.operator) == (objective.expression.text, operator) and _is_movable(c)
    ]
    return (max if objective.maximize else min)(bounds, key=lambda c: c.threshold) if bounds else None


def _condition(question: Question, objective: Objective) -> str:
    """A new cap's text, up to its number."""
    name = objective.name
    usable = re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name.lower() not in expressions.KEYWORDS
    shadowed = any(parameter.name == name for parameter in question.parameters)
    what = name if usable and not shadowed else f"({objective.expression.shown})"
    return f"{what} {'>=' if objective.maximize else '<='}"


def _round_values(values: Sequence[float], count: int, maximize: bool) -> tuple[float, ...]:
    """At most `count` round caps that bind, from just beyond the best value towards the worst."""
    costs = [-value if maximize else value for value in values if math.isfinite(value)]
    if count < 2 or not costs or (span := max(costs) - min(costs)) <= 0:
        return ()
    unit = 10.0 ** math.floor(math.log10(span / count))
    step = max(size * unit for size in (1, 2, 5) if size * unit <= span / count * (1 + 1e-9))
    step = max(step, 1.0) if all(cost % 1 == 0 for cost in costs) else step
    first = math.ceil(min(costs) / step) - 1
    stops = [float(f"{step * (first + i):.12g}") for i in range(count) if step * (first + i) < max(costs)]
    return tuple(sorted(0 - stop if maximize else stop for stop in stops))


def what_ifs(
    study: StoredStudy, snapshot: StudySnapshot, data: ReportData, progress: Counting | None
) -> Iterator[tuple[tuple[str, float], Solution]]:
    """What `revise --dry-run` gives at each threshold and cap besides the recorded ones, or why it refuses."""
    recorded = {constraint.name: constraint.threshold for constraint in snapshot.question.constraints}
    conditions = {cap.constraint: cap.condition for cap in data.caps}
    controls = {**data.sliders, **{cap.constraint: cap.thresholds for cap in data.caps}}
    wanted = [(name, x) for name, stops in controls.items() for x in stops if x != recorded.get(name)]
    evidence = pooled.gather(study.database, snapshot) if wanted else None
    for done, (name, threshold) in enumerate(wanted, 1):
        edits: dict[str, Any] = {"thresholds": {name: threshold}}
        if name not in recorded:
            edits = {"constraints": {name: f"{conditions[name]} {threshold!r}"}}
        try:
            asked, found = what_if(study, snapshot, edits, evidence)
            solution = Solution(asked.question, found.answer, found.tally)
        except (InputError, SimulatorError) as error:
            reason = str(error).partition("\n")[0]  # a traceback may follow
            refusal = Answer("undecided", "none", notes=(reason,))
            solution = Solution(snapshot.edited(edits).question, refusal, EvidenceCounts())
        yield (name, threshold), solution
        if progress:
            progress(done, len(wanted))
