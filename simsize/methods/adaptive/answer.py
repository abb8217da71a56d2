"""The state of a search as users read it: the certified designs or why there are none, notes, and the stored fit."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from simsize.command_lines import command
from simsize.evidence.history import History, Sample
from simsize.methods import remarks
from simsize.methods.adaptive.acquisition import allocate
from simsize.methods.adaptive.assumptions.cells import CellState
from simsize.methods.adaptive.assumptions.worst_case import assumption_notes
from simsize.methods.adaptive.certification import CandidatePool, certify, chance_of_any
from simsize.methods.adaptive.model import Model, Samples, sharing, skewness_of
from simsize.methods.adaptive.rounds import NEAR
from simsize.methods.adaptive.search import SearchState
from simsize.methods.bounds import Bound, accumulated_checks, make_forecasts
from simsize.methods.remarks import CHOOSE, PROVE_WITH_CHOOSE, rounded_up, run_more
from simsize.methods.space import distinct, farthest_first
from simsize.question.definition import Constraint, Question, Term
from simsize.question.expressions import Floats
from simsize.records import Answer, Candidate, Caution, Fit, Request, Status

_BEYOND = 0.25  # of the simulated span: so far outside it, a design rests on the surrogate's shape alone
_LEAST_GAIN = 0.005  # for which more budget is suggested
_GRID = 48  # points at which a crossing is looked for
_STRONGLY_SKEWED = 3
_LIKELY_RULE = 0.8  # the probability from which a rounding rule is mentioned
_ASSURANCE = 0.84  # extra SDs in the suggested budget: 80% power, were the slack exactly as estimated


def conclude(state: SearchState, samples: Samples, final: bool, rng: np.random.Generator) -> Answer:
    """A `final` answer also says what would sharpen it."""
    model, notes = state.model, [*_noticed(state.model, samples), *_dependence_notes(state)]
    cases = []
    if isinstance(state, CellState):
        cases = assumption_notes(state.profiles.settings, model.question, samples)
    rules = [
        {"parameter": rule.parameter, "rule": rule.text, "used": rule.used_text, "probability": chance}
        for rule, chance in model.rules.items()
    ]
    rounding = {"rounding": rules} if rules else {}
    if not len(state.certificate.members):
        status, reasons, details = _explain(state, samples, rng)
        details |= _point_estimate(state) | rounding
        return Answer(status, "set", (), (*cases, *reasons, *notes), details, _poor_fits(model))
    gap = state.shortfall(0.0)
    details = {
        "chance_all_feasible": 1 - state.certificate.risk,
        "gap_to_expected": gap,
        "gap_to_optimistic": state.shortfall(state.sure),
        **_point_estimate(state),
    }
    notes += [*_extrapolation_notes(state, samples), *_bound_notes(state)]
    if final:
        notes += _verdict_notes(state)
    if final and gap >= _LEAST_GAIN:  # the margin of safety shrinks with the SDs at the front
        more = rounded_up(_evidence(samples))
        gain = gap * (1 - allocate(state, [math.ceil(more / 12)] * 12, rng)[1])
        details["more_budget"] = {"replicates": more, "gain": gain}
        if gain >= _LEAST_GAIN:
            notes.append(_budget_note(state, gap, more, gain))
    designs = _candidates(state, samples)
    return Answer("solved", "set", designs, (*cases, *notes), details | rounding, _poor_fits(model))


@dataclass(frozen=True)
class TableStep:
    """The next round; or, without requests, an answer for each cell and what is said of the whole table."""

    requests: tuple[Request, ...] = ()
    answers: tuple[Answer, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()
    chance_all_feasible: float | None = None


def conclude_table(
    states: Sequence[CellState], model: Model, samples: Samples, rng: np.random.Generator
) -> TableStep:
    answers = tuple(_cell_answer(state, samples, rng) for state in states)
    notes = assumption_notes(states[0].profiles.settings, model.question, samples)
    for note, count in Counter(note for state in states for note in _bound_notes(state)).items():
        where = f"In {count} of {len(states)} cells: {note[0].lower()}{note[1:]}"
        notes.append(note if len(states) == 1 else where)
    notes += _noticed(model, samples)
    return TableStep((), answers, tuple(notes), _poor_fits(model), 1 - states[0].certificate.risk)


def _cell_answer(state: CellState, samples: Samples, rng: np.random.Generator) -> Answer:
    """A design counts as simulated only under the cell's own assumptions."""
    if not len(state.certificate.members):
        return Answer(_explain(state, samples, rng)[0], "set")
    own, cell = {}, state.profiles.cell
    for term, sample in samples.items():
        pairs = zip(sample.designs, sample.assumptions, strict=True)
        designs = tuple(design for design, setting in pairs if cell.has(term.scenario, setting))
        own[term] = replace(sample, designs=designs)
    return Answer("solved", "set", _candidates(state, own))


def _candidates(state: SearchState, samples: Samples) -> tuple[Candidate, ...]:
    question, members = state.model.question, state.certificate.members
    members = members[np.lexsort(members.objectives.T[::-1])]
    estimates = {measure: state.estimates(measure, members.rows) for measure in question.measures}
    simulated = [{frozenset(design.items()) for design in sample.designs} for sample in samples.values()]
    candidates = []
    for i, row in enumerate(members.rows):
        design = state.space.design(row)
        intervals = {o.name: estimates[o][i] for o in question.objectives if o.simulated}
        objectives = {
            o.name: intervals[o.name].estimate if o.simulated else _plain(-value if o.maximize else value)
            for o, value in zip(question.objectives, members.objectives[i].tolist(), strict=True)
        }
        constraints = {c.name: estimates[c][i] for c in question.simulated_constraints}
        seen = all(frozenset(design.items()) in designs for designs in simulated)
        candidates.append(Candidate(design, objectives, constraints, intervals, seen))
    return tuple(candidates)


def _plain(value: float) -> float:
    return int(value) if value == int(value) and abs(value) < 2**53 else value


def _point_estimate(state: SearchState) -> dict[str, Any]:
    """Where the curve of a lone parameter crosses the threshold, unrounded and with no margin. It may be empty."""
    model, space = state.model, state.space
    constraints, likely = model.question.simulated_constraints, state.pool.front(0.0)
    if not len(space.free) == len(space.ordered) == len(constraints) == 1 or not len(likely):
        return {}
    j = space.free[0]
    rows = np.tile(state.pool.rows[likely[0]], (_GRID, 1))
    best, ends = rows[0, j], (space.low[j], space.high[j])
    for _ in range(2):  # over the range, then within the step that has the crossing
        rows[:, j] = (np.geomspace if ends[0] > 0 else np.linspace)(*ends, _GRID)
        columns = space.columns(rows)
        slack = model.at(columns, model.posteriors(columns, smooth=True)).slack(constraints[0])
        crossings = np.flatnonzero(np.diff(slack.value >= 0))
        if not len(crossings):
            return {}
        i = crossings[np.abs(rows[crossings, j] - best).argmin()]
        ends = rows[i, j], rows[i + 1, j]
    slope = (slack.value[i + 1] - slack.value[i]) / (ends[1] - ends[0])
    estimate, se = ends[0] - slack.value[i] / slope, slack.sd[i] / abs(slope)
    name = model.question.parameters[j].name
    return {"point_estimate": {"parameter": name, "estimate": float(estimate), "se": float(se)}}


def record(model: Model, history: History, requests: Sequence[Request]) -> Fit:
    """The fit, with its forecasts for `requests` and the checks of those that earlier rounds made.

    Only scenarios whose assumptions are fixed have forecasts.
    """
    bounds, made = list({term.name: Bound.on(term) for term in model.surrogates}.values()), []
    for bound in bounds:
        if designs := [r.design for r in requests if r.scenario == bound.term.scenario and not r.assumptions]:
            prediction = model.at(model.question.columns(designs)).prediction(bound.constraint)
            made += make_forecasts(history, bound, designs, prediction)
    lack_of_fit = {term.name: asdict(surrogate.misfit) for term, surrogate in model.surrogates.items()}
    diagnostics = {"forecasts": accumulated_checks(history, bounds), "lack_of_fit": lack_of_fit}
    return Fit(model.to_json() | {"forecasts": made}, diagnostics)


def _poor_fits(model: Model) -> tuple[Caution, ...]:
    misfits = {term.name: surrogate.misfit for term, surrogate in model.surrogates.items()}
    texts = (
        f"The surrogate does not fit {name} well (deviance {misfit.deviance:.0f} on {misfit.degrees:.0f} degrees "
        f"of freedom), so its intervals are widened {misfit.widening:.2f} times. {PROVE_WITH_CHOOSE}"
        for name, misfit in misfits.items()
        if misfit.widening > 1
    )
    return tuple(Caution("poor-fit", text) for text in texts)


def _noticed(model: Model, samples: Samples) -> Iterator[str]:
    """Notes on the roughness that the surrogates allow for."""
    question, known = model.question, model.statistics
    for rule, chance in model.rules.items():
        if chance > _LIKELY_RULE:
            yield (
                f"The simulator {'rounds' if chance > 0.99 else 'probably rounds'} {rule.parameter}, so that only "
                f"{rule.text} matters. The surrogate allows for that, and {rule.parameter} is not raised where that "
                "would give the same trial."
            )
    steps = {name: width for rounding in model.roundings.values() for name, width in rounding.steps.items()}
    for name, width in steps.items():
        yield (
            f"{name} seems to act in steps of about {width:.2g}: neighbouring values give the same trial, by no "
            f"rule that simsize knows. The intervals are widened for that, and a slightly smaller {name} may do "
            "as well. For a sharper answer, make the rounded number itself the design parameter."
        )
    jumpy = [term for term, surrogate in model.surrogates.items() if surrogate.misfit.jumpy > 0.5]
    neighbours = "A design next to a reported one, even a larger one, may miss the target."
    if discrete := [term for term in jumpy if samples[term].binary and known.kind(term) == "discrete"]:
        returned = sorted(known.discrete.intersection(name for t in discrete for name in known.compared[t]))
        yield (
            f"The values of {' and '.join(returned)} are discrete, so {names_of(discrete)} can jump between "
            f"neighbouring designs, as the power of an exact test does. The intervals allow for that. {neighbours}"
        )
    unexplained = [
        t for t in jumpy if t not in discrete and not steps and model.surrogates[t].misfit.shows_jumps
    ]
    for name in dict.fromkeys(term.name for term in unexplained):
        yield (
            f"No smooth surrogate fits {name}: it jumps between neighbouring designs, as the power of an "
            f"exact test does. Its intervals are widened to allow for that. {neighbours}"
        )
    if skewed := [term for term, sample in samples.items() if skewness_of(sample) > _STRONGLY_SKEWED]:
        yield (
            f"The replicates of {names_of(skewed)} are strongly skewed, so the intervals allow for more variation "
            "than a sample usually shows."
        )
    used = {name for term in samples for name in question.ingredients(term.outcome)}
    if free := [axis.name for axis in model.encoding.axes if axis.name in used & set(question.outcome_only)]:
        yield (
            f"The simulator does not take {' or '.join(free)}, so stored replicates were scored again at other "
            "values, which needed none of their own."
        )


def names_of(terms: Sequence[Term]) -> str:
    return ", ".join(dict.fromkeys(term.name for term in terms))


def _dependence_notes(state: SearchState) -> list[str]:
    return [
        f"'{measure.name}' combines means of one scenario, whose errors may move together, so its intervals "
        "allow for the worst case. A sum or difference gets tighter ones if you define it under [outcomes]."
        for measure in state.model.question.measures
        if any(sharing(measure, term) > 1 for term in measure.terms)
    ]


def _verdict_notes(state: SearchState) -> Iterator[str]:
    """What the same replicates would certify if a continuous statistic ruled out the jumps that they do not show."""
    model, objectives = state.model, state.model.question.objectives
    if hiding := [term for term in model.verdicts if not model.surrogates[term].misfit.shows_jumps]:
        smooth = certify(model.if_smooth, state.space, state.if_smooth, state.box, seed=0, steps=3)
        saving = state.box.shortfall(state.certificate.members.objectives, smooth.members.objectives)
        amount = f"about {saving:.1%}" if saving >= 0.005 else "under 0.5%"
        where = f"in {objectives[0].name}" if len(objectives) == 1 else "of the set's hypervolume"
        yield (
            f"The simulator returns only the verdict for {names_of(hiding)}, so the answer allows for jumps in "
            "power, as an exact test has. Return the p-value or test statistic too: if it is continuous, that saves "
            f"{amount} {where}."
        )


def _extrapolation_notes(state: SearchState, samples: Samples) -> list[str]:
    """After a range is widened, the answer may lie where nothing has been simulated."""
    space, notes = state.space, {}
    for j in space.ordered:
        name, reported = space.question.parameters[j].name, state.certificate.members.rows[:, j]
        for sample in samples.values():
            seen = [value for design in sample.designs if not isinstance(value := design[name], str)]
            low, high = min(seen, default=space.low[j]), max(seen, default=space.high[j])
            if max(low - reported.min(), reported.max() - high) > _BEYOND * (high - low):
                notes[name] = (
                    f"The answer extrapolates in {name}, beyond the simulated values ({low:g} to {high:g}). "
                    f"Simulate more, or prove the design that you pick with {CHOOSE}."
                )
    return list(notes.values())


def _bound_notes(state: SearchState) -> Iterator[str]:
    """The ends of a Pareto set nearly always touch a bound, so it takes half of the designs to matter."""
    space, rows = state.space, state.certificate.members.rows
    unit, ends = space.unit(rows), space.unit(np.array([space.low, space.high]))
    for j in space.ordered:
        parameter = space.question.parameters[j]
        for side, bound, end in (("lower", space.low[j], ends[0, j]), ("upper", space.high[j], ends[1, j])):
            pressing = np.count_nonzero(np.abs(unit[:, j] - end) <= (0 if space.steps[j] else 0.005))
            natural = side == "lower" and bound in ((0, 1) if parameter.integer else (0,))
            if pressing and 2 * pressing >= len(rows) and not natural:
                who = "The design presses" if len(rows) == 1 else f"{pressing} of {len(rows)} designs press"
                yield (
                    f"{who} on the {side} bound of {parameter.name}, {parameter.typed(bound)}. "
                    "A better design may lie beyond it: widen the range if you can."
                )


def _budget_note(state: SearchState, gap: float, more: int, gain: float) -> str:
    objectives = state.model.question.objectives
    if len(objectives) == 1:
        return (
            f"The margin for simulation error costs about {gap:.1%} in {objectives[0].name}. "
            f"{run_more(more)} should sharpen the answer by about {gain:.1%}."
        )
    bests = state.certificate.members.objectives.min(axis=0)
    without_margin = np.vstack([bests, state.pool.objectives[state.pool.front(0.0)]]).min(axis=0)
    changes = []
    for objective, *costs in zip(objectives, bests, without_margin, strict=True):
        now, bare = (_rough(-cost if objective.maximize else cost) for cost in costs)
        if bare != now:
            changes.append(f"the best {objective.name} would be about {bare}, not {now}")
    price = f"Without it, {', and '.join(changes)}. " if changes else ""
    return (
        f"The designs carry a margin for simulation error. {price}"
        f"{run_more(more)} should remove about {gain / gap:.0%} of the margin."
    )


def _rough(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _explain(
    state: SearchState, samples: Samples, rng: np.random.Generator
) -> tuple[Status, list[str], dict[str, Any]]:
    """Why no design is certified: none exists, a constraint cannot be decided, or evidence is short."""
    question, constraints = state.model.question, state.model.question.simulated_constraints
    stuck = [c for c in constraints if c.is_one_mean and _sits_on_threshold(state, c, samples[c.terms[0]])]
    if stuck:
        notes = [_tolerance_note(constraint, samples[constraint.terms[0]]) for constraint in stuck]
        return "undecided", notes, {"never_certifiable": [constraint.name for constraint in stuck]}
    everything = CandidatePool.join(state.pool, state.spread)
    chance = float(ndtr(everything.scores[0]))
    if chance < 0.999:
        likeliest = everything.rows[:600]
        varied = np.vstack([likeliest[:20], likeliest[farthest_first(state.space.unit(likeliest), 80)]])
        chance = chance_of_any(state.model, state.space, distinct(varied), rng)
    untried = state.space.sizes(state.spread.rows).max() > NEAR * state.largest
    unreachable = chance <= 1 - question.confidence and not untried
    row = everything.rows[_least_slack(state, everything.rows).argmax() if unreachable else 0]
    design = state.space.design(row)
    estimates = {constraint.name: state.estimates(constraint, row[None])[0] for constraint in constraints}
    best = remarks.best_design(design, constraints, estimates)
    values = {name: estimate.as_json() for name, estimate in estimates.items()}
    details = {"best": {"design": design, "constraints": values}, "chance_any_feasible": chance}
    if unreachable:
        note = f"No design in the ranges meets the constraints, at {question.confidence * 100:g}% confidence. {best}"
        return "unreachable", [note, _remedy(state, row)], details
    more = _replicates_to_settle(state, row)
    notes = [f"No design can be certified yet, nor can all be ruled out. {best}"]
    if untried and chance < 0.5:
        notes.append("The largest designs in the ranges have not been simulated yet.")
    elif chance < 0.5:  # ruling out every design takes more than ruling out the best one
        growth = ((state.sure + _ASSURANCE) / max(-float(ndtri(chance)), 1.0)) ** 2
        more = max(more, rounded_up(_evidence(samples) * (growth - 1)))
        notes.append(
            f"The chance that any design in the ranges will do is {chance:.0%}. {_remedy(state, row)}"
        )
    elif chance > question.confidence:
        notes.append(
            "Some design very probably will do. But the limits above hold one at a time, and the best of many "
            "designs may just be lucky, so naming one takes a wider margin."
        )
    notes.append(
        f"About {more:,} more replicates may settle it: {run_more(more)}. A close case can need more."
    )
    return "undecided", notes, details | {"more_budget": {"replicates": more}}


def _evidence(samples: Samples) -> int:
    """The usable replicates, over all scenarios."""
    return sum({term.scenario: int(sample.count.sum()) for term, sample in samples.items()}.values())


def _least_slack(state: SearchState, rows: Floats) -> Floats:
    """Over the constraints, cautious by one SD, each in units of its own typical SD: (rows,)."""
    slacks = map(state.at(rows).slack, state.model.question.simulated_constraints)
    return np.asarray(np.min([(slack.value - slack.sd) / np.median(slack.sd) for slack in slacks], axis=0))


def _remedy(state: SearchState, row: Floats) -> str:
    """The bounds and deterministic constraints that hold a design back, found by moving it to each bound."""
    space, bounds, blocking = state.space, [], []
    for j in space.ordered:
        rows = np.tile(row, (3, 1))
        rows[1:, j] = space.low[j], space.high[j]
        here, lower, upper = _least_slack(state, rows)
        if abs(upper - lower) < 2.5 or max(lower, upper) < here - 3:
            continue
        side, parameter = 2 if upper > lower else 1, space.question.parameters[j]
        there = space.columns(rows[side : side + 1])
        broken = [c.name for c in space.question.constraints if not c.simulated and not c.holds(there).all()]
        if broken:
            blocking += broken
        else:
            bounds.append(remarks.LimitingBound(parameter.name, side == 2, parameter.typed(rows[side, j])))
    otherwise = "If the value has levelled off, only a looser threshold or another scenario will help."
    return remarks.widen(bounds, otherwise, blocking)


def _replicates_to_settle(state: SearchState, row: Floats) -> int:
    """Enough at this design to decide each constraint, were its slack as estimated, or half an SD at least."""
    model, at, total = state.model, state.at(row[None]), 0.0
    for constraint in model.question.simulated_constraints:
        slack = at.slack(constraint)
        ratio = max(abs(slack.value[0] / slack.sd[0]), 0.5) / (state.sure + _ASSURANCE)
        for term in constraint.terms:
            posterior, inputs = at.posteriors[term], model.inputs(term, at.columns)
            information = model.surrogates[term].data.information(inputs, posterior.mean)
            worth = 1 / (max(information[0], 0.01) * posterior.sd[0] ** 2)  # of the evidence, in replicates
            total += worth * max(ratio**-2 - 1, 0.25)
    return rounded_up(max(total, 100))


def tolerant(question: Question, names: Sequence[str]) -> Question:
    """The question with the suggested tolerance on each of the named constraints."""
    constraints = (replace(c, threshold=_relaxed(c)) if c.name in names else c for c in question.constraints)
    return replace(question, constraints=tuple(constraints))


def _tolerance_note(constraint: Constraint, sample: Sample) -> str:
    mean, se = np.average(sample.mean, weights=sample.count), (_variance(sample) / sample.count.sum()) ** 0.5
    example = ""
    if (relaxed := _relaxed(constraint)) != constraint.threshold:
        example = f", such as `{command('revise', None, '--set', f'{constraint.name}={relaxed:g}')}`"
    return (
        f"{constraint.expression.text} seems to sit on its threshold, {constraint.threshold:g}, at every design: "
        f"over all of them it is {mean:.3g} (SE {se:.2g}). If so, '{constraint.name}' can never be certified, "
        f"and more budget will not help. Allow a tolerance{example}."
    )


def _relaxed(constraint: Constraint) -> float:
    threshold = constraint.threshold
    room = 0.2 * min(threshold, 1 - threshold) if 0 < threshold < 1 else 0.05 * abs(threshold)
    return float(f"{threshold - constraint.sign * room:.4g}")


def _variance(sample: Sample) -> float:
    return float(np.average(np.nan_to_num(sample.variance), weights=sample.count))


def _sits_on_threshold(state: SearchState, constraint: Constraint, sample: Sample) -> bool:
    """Whether ample replicates, at designs all over the ranges, look as if the mean were the threshold."""
    if state.model.surrogates[constraint.terms[0]].misfit.shows_jumps:
        return False  # such a mean can only be near its threshold, and passes at some designs
    threshold = constraint.threshold
    variance = threshold * (1 - threshold) if sample.binary else _variance(sample)
    if variance <= 0 or sample.count.sum() * (variance if sample.binary else 0.1) < 30:
        return False
    errors = (sample.mean - threshold) * np.sqrt(sample.count / variance)
    overall = errors @ np.sqrt(sample.count / sample.count.sum())
    if abs(overall) > 3 or chdtrc(len(errors), errors @ errors) < 1e-3:
        return False
    scores = state.at(state.spread.rows).score(constraint)
    return len(errors) >= min(6, len(scores)) and bool(np.mean(np.abs(scores) < 3) > 0.9)
