"""The state of a search as the answer that users read: the certified designs, and what else they should know."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from simsize.evidence.history import Sample
from simsize.methods.adaptive import diagnostics, notes
from simsize.methods.adaptive.acquisition import Allocate, allocate
from simsize.methods.adaptive.certification import certify
from simsize.methods.adaptive.model import sharing
from simsize.methods.adaptive.no_design import evidence, explain
from simsize.methods.adaptive.state import SearchState
from simsize.methods.remarks import rounded_up
from simsize.question.definition import Term
from simsize.records import Answer, Candidate

_BEYOND = 0.25  # of the simulated span: so far outside it, a design rests on the surrogate's shape alone
_WORTH_SAYING = 0.005  # the least gain for which more budget is suggested
_GRID = 48  # points at which a crossing is looked for


def conclude(
    state: SearchState,
    samples: Mapping[Term, Sample],
    final: bool,
    rng: np.random.Generator,
    allocate: Allocate = allocate,
) -> Answer:
    warnings = diagnostics.noticed(state.model, samples) + _dependence_notes(state)
    cautions, rounding = diagnostics.cautions(state.model), diagnostics.rounding_details(state.model)
    if not len(state.certificate.members):
        status, said, details = explain(state, samples, rng)
        return Answer(
            status, "set", (), (*said, *warnings), details | point_estimate(state) | rounding, cautions
        )
    details = {
        "chance_all_feasible": 1 - state.certificate.risk,
        "gap_to_expected": state.shortfall(0.0),
        "gap_to_optimistic": state.shortfall(state.sure),
        **point_estimate(state),
    }
    said = [*warnings, *_extrapolation_notes(state, samples), *bound_notes(state)]
    said += _verdict_notes(state) if final else []
    if final and details["gap_to_expected"] >= _WORTH_SAYING:
        note, details["more_budget"] = _more_budget(state, samples, details["gap_to_expected"], rng, allocate)
        said += [note] if details["more_budget"]["gain"] >= _WORTH_SAYING else []
    return Answer("solved", "set", candidates(state, samples), tuple(said), details | rounding, cautions)


def candidates(state: SearchState, samples: Mapping[Term, Sample]) -> tuple[Candidate, ...]:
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


def _dependence_notes(state: SearchState) -> list[str]:
    return [
        notes.dependent_means(measure.name)
        for measure in state.model.question.measures
        if any(sharing(measure, term) > 1 for term in measure.terms)
    ]


def _verdict_notes(state: SearchState) -> list[str]:
    """What the same replicates would certify if a continuous statistic ruled out the jumps that they do not show."""
    model, objectives = state.model, state.model.question.objectives
    if not (hiding := [t.name for t in model.verdicts if not model.surrogates[t].misfit.shows_jumps]):
        return []
    smooth = certify(model.if_smooth(), state.space, state.if_smooth, state.box, seed=0, steps=3)
    saving = state.box.shortfall(state.certificate.members.objectives, smooth.members.objectives)
    lone = objectives[0].name if len(objectives) == 1 else None
    return [notes.verdict_only(list(dict.fromkeys(hiding)), saving, lone)]


def _extrapolation_notes(state: SearchState, samples: Mapping[Term, Sample]) -> list[str]:
    """After a range is widened, the answer may lie where nothing has been simulated."""
    space, said = state.space, {}
    for j in np.setdiff1d(space.free, np.flatnonzero(space.categorical)):
        name, reported = space.question.parameters[j].name, state.certificate.members.rows[:, j]
        for sample in samples.values():
            seen = [value for design in sample.designs if not isinstance(value := design[name], str)]
            low, high = min(seen, default=space.low[j]), max(seen, default=space.high[j])
            if max(low - reported.min(), reported.max() - high) > _BEYOND * (high - low):
                said[name] = notes.extrapolation(name, low, high)
    return list(said.values())


def bound_notes(state: SearchState) -> list[str]:
    """The ends of a Pareto set nearly always touch a bound, so it takes half of the designs to matter."""
    space, rows, said = state.space, state.certificate.members.rows, []
    unit, ends = space.unit(rows), space.unit(np.array([space.low, space.high]))
    for j in np.setdiff1d(space.free, np.flatnonzero(space.categorical)):
        parameter = space.question.parameters[j]
        for side, bound, end in (("lower", space.low[j], ends[0, j]), ("upper", space.high[j], ends[1, j])):
            pressing = np.abs(unit[:, j] - end) <= (0 if space.steps[j] else 0.005)
            natural = side == "lower" and bound in ((0, 1) if parameter.integer else (0,))
            if pressing.mean() >= 0.5 and not natural:
                said.append(
                    notes.on_bound(parameter.name, side, parameter.typed(bound), pressing.sum(), len(rows))
                )
    return said


def _more_budget(
    state: SearchState,
    samples: Mapping[Term, Sample],
    gap: float,
    rng: np.random.Generator,
    allocate: Allocate,
) -> tuple[str, dict[str, float]]:
    """The margin of safety shrinks with the SDs at the front, and those can be foreseen."""
    more = rounded_up(evidence(samples))
    gain = gap * (1 - allocate(state, [math.ceil(more / 12)] * 12, rng)[1])
    objectives = state.model.question.objectives
    if len(objectives) == 1:
        note = notes.more_budget(objectives[0].name, gap, more, gain)
    else:
        now = state.certificate.members.objectives.min(axis=0)
        bare = np.vstack([now, state.pool.objectives[state.pool.front(0.0)]]).min(axis=0)
        pairs = np.c_[now, bare] * [[-1 if objective.maximize else 1] for objective in objectives]
        bests = {
            objective.name: (pair[0], pair[1]) for objective, pair in zip(objectives, pairs, strict=True)
        }
        note = notes.more_budget_for_a_set(bests, more, gain / gap)
    return note, {"replicates": more, "gain": gain}


def point_estimate(state: SearchState) -> dict[str, Any]:
    """Where the curve of a lone parameter crosses the threshold, unrounded and with no margin. It may be empty."""
    model, space = state.model, state.space
    constraints, likely = model.question.simulated_constraints, state.pool.front(0.0)
    if len(space.free) != 1 or space.categorical[space.free[0]] or len(constraints) != 1 or not len(likely):
        return {}
    j = space.free[0]
    rows = np.tile(state.pool.rows[likely[0]], (_GRID, 1))
    best, ends = rows[0, j], (space.low[j], space.high[j])
    for _ in range(2):  # over the range, then within the step that has the crossing
        rows[:, j] = (np.geomspace if ends[0] > 0 else np.linspace)(*ends, _GRID)
        columns = space.columns(rows)
        slack = model.slack(constraints[0], columns, model.posteriors(columns, smooth=True))
        crossings = np.flatnonzero(np.diff(slack.value >= 0))
        if not len(crossings):
            return {}
        i = crossings[np.abs(rows[crossings, j] - best).argmin()]
        ends = rows[i, j], rows[i + 1, j]
    slope = (slack.value[i + 1] - slack.value[i]) / (ends[1] - ends[0])
    estimate, se = ends[0] - slack.value[i] / slope, slack.sd[i] / abs(slope)
    name = model.question.parameters[j].name
    return {"point_estimate": {"parameter": name, "estimate": float(estimate), "se": float(se)}}
