"""Any search method, made to take quantiles, SDs and conditional means. The method sees only means.

A bound on a quantile is put to it as one on a share. Where the question has an `sd` or a `mean_if`, its answer is
checked against the replicates.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from simsize.errors import inputs_text
from simsize.evidence.history import History, Point
from simsize.methods.measure_limits import heavy_tail_text, is_heavy_tailed, summarised
from simsize.question import statistics
from simsize.question.definition import Columns, Constraint, Design, Parameter, Question, Setting, Term, Value
from simsize.question.expressions import Floats
from simsize.question.statistics import FEWEST_CONDITIONAL, Statistic, Summary, quantiles_in, statistic_of
from simsize.records import Allowance, Answer, Candidate, Caution, Fit, Prediction, Step
from simsize.stats.intervals import normal_quantile, quantile_interval

_SCORES = np.linspace(-4, 4, 33)
_FEWEST, _MOST_DESIGNS = 10, 150
_INFORMATIVE = 2.5  # normal scores from the target within which a share still locates the quantile
_SHAPES = "quantile_shapes"  # the key in a fit's state under which the outcomes' distributions are kept
_NEARBY = 0.1  # the share of a scenario's replicates that counts as lying near a design
_FOR_TAILS = 0.5  # the share, nearest to a design, in which a heavy tail is looked for
_PARTS = 5  # of an assumption's range, in each of which a condition must hold
_COMMON = 0.1  # a condition that holds so often in such a part is not rare there, however few its replicates


def _distances(
    parameters: Sequence[Parameter], designs: Mapping[str, Any], others: Sequence[Design]
) -> Floats:
    """Squared distances from one design, or the columns of several, with each range scaled to 1: (designs, others)."""
    total: Any = 0.0
    for p in parameters:
        mine, theirs = np.reshape(designs[p.name], (-1, 1)), np.array([other[p.name] for other in others])
        total = total + (mine != theirs if p.choices else ((mine - theirs) / (p.high - p.low or 1.0)) ** 2)
    return np.asarray(total, dtype=float)


@dataclass(frozen=True)
class QuantileScale:
    """From a search's share of replicates within a bound, back to the quantile that the user asked about.

    At a simulated design, let Q(z) be the outcome's quantile at level Phi(z), and let the bound c be Q(z_c). A design
    nearby whose share below c is Phi(z_p) has its distribution shifted by z_c - z_p on that scale, so its quantile at
    level Phi(z_q) is Q(z_c + z_q - z_p). That is within the bound exactly when the share is large enough, so the limits
    agree with the search's verdict. Far from the bound the share is 0 or 1 and says little, and the quantile is taken
    from the nearest simulated designs instead. Lower bounds are mirrored into upper ones.

    `shapes` has, for each simulated design, its count, Q at `_SCORES`, and its own quantile with limits.
    Where assumptions vary, a shape also has its `assumptions`, and how far `away` they are from the worst case.
    """

    question: Question
    constraint: Constraint
    shapes: Sequence[Mapping[str, Any]]

    @classmethod
    def of(cls, history: History, constraint: Constraint) -> "QuantileScale":
        question, shapes = history.question, []
        quantile, mirror = quantiles_in(question, constraint)[0], -constraint.sign
        level = quantile.level if mirror > 0 else 1 - quantile.level
        points = history.points_of(constraint.terms[0].scenario)
        points = [point for point in points if point.outcomes.get(quantile.source, Summary()).count]
        points = [point for point in points if point.replicates >= _FEWEST] or points
        for point in sorted(points, key=lambda point: -point.replicates)[:_MOST_DESIGNS]:
            values = mirror * history.raw(point).get(quantile.source, np.empty(0))
            if len(values := values[~np.isnan(values)]):
                curve = _curve(values)
                limits = quantile_interval(values, level, question.confidence)
                own = np.nan_to_num(limits, neginf=curve[0], posinf=curve[-1])
                shape = {"count": len(values), "curve": curve.tolist(), "own": own.tolist()}
                shapes.append({"design": dict(point.design), "assumptions": dict(point.assumptions), **shape})
        return cls(question, constraint, shapes)

    def at(self, worst: Setting | None) -> "QuantileScale":
        """The scale at the assumptions of a worst case, so that those of milder cases do not dilute it."""
        if not (worst and self.shapes):
            return self
        scenario = self.question.scenario(self.constraint.terms[0].scenario)
        simulated = [shape["assumptions"] for shape in self.shapes]
        gaps = _distances([p for p in scenario.varying if p.name in worst], worst, simulated)[0].tolist()
        return replace(self, shapes=[{**s, "away": gap} for s, gap in zip(self.shapes, gaps, strict=True)])

    def converted(self, designs: Columns, share: Prediction) -> Prediction:
        """The quantile at these designs, given the share there."""
        if not self.shapes:
            unknown = np.full(len(share.estimate), np.nan)
            return Prediction(unknown, unknown, unknown, unknown)
        mirror, level = -self.constraint.sign, quantiles_in(self.question, self.constraint)[0].level
        bound, target = mirror * self.constraint.threshold, mirror * float(special.ndtri(level))
        gaps = _distances(self.question.parameters, designs, [shape["design"] for shape in self.shapes])
        gaps += [shape.get("away", 0.0) for shape in self.shapes]
        shifts = target - special.ndtri(np.clip([share.estimate, share.high, share.low], 1e-12, 1 - 1e-12))
        quantiles = self._from_neighbours(gaps)
        counts = np.array([shape["count"] for shape in self.shapes])
        ample = counts >= min(counts.max(), 10 / min(level, 1 - level))
        nearest = np.where(ample, gaps, np.inf).argmin(axis=1)
        for index in np.unique(nearest):
            curve, here = self.shapes[index]["curve"], (nearest == index) & (np.abs(shifts[0]) < _INFORMATIVE)
            if curve[0] < bound < curve[-1]:
                quantiles[:, here] = self._shifted(self.shapes[index], bound, shifts[:, here])
        # Whatever their source, the figures lie on the side of the bound that the search found.
        quantiles = np.where(shifts <= 0, np.minimum(quantiles, bound), np.maximum(quantiles, bound))
        estimate, low, high = mirror * (quantiles if mirror > 0 else quantiles[[0, 2, 1]])
        return Prediction(estimate, (high - low) / 2 / normal_quantile(self.question.confidence), low, high)

    def _shifted(self, shape: Mapping[str, Any], bound: float, shifts: Floats) -> Floats:
        """Q(z_c + shift) for an estimate and its limits, which widen for the error of Q itself. Shape (3, designs)."""
        start = np.interp(bound, shape["curve"], _SCORES)
        estimate, low, high = quantiles = np.interp(start + shifts, _SCORES, shape["curve"])
        # A gap that spans k order statistics has a relative error of about 1 / sqrt(k).
        spanned = shape["count"] * np.abs(special.ndtr(start + shifts) - special.ndtr(start))
        errors = normal_quantile(self.question.confidence) * np.abs(quantiles - bound) / np.sqrt(spanned + 1)
        below, above = np.hypot(estimate - low, errors[1]), np.hypot(high - estimate, errors[2])
        return np.stack([estimate, estimate - below, estimate + above])

    def _from_neighbours(self, gaps: Floats) -> Floats:
        """The nearest designs' quantiles, averaged, within the envelope of their limits. Shape (3, designs)."""
        moving = sum(parameter.size > 1 for parameter in self.question.parameters)
        nearest = np.argsort(gaps, axis=1, kind="stable")[:, : 2 * moving + 1]
        own = np.array([shape["own"] for shape in self.shapes])[nearest]
        near = np.take_along_axis(gaps, nearest, axis=1)
        used = (near == 0) | (near[:, :1] > 0)  # a design that was simulated speaks for itself
        weights = used / np.maximum(near, 1e-12)
        estimate = (own[..., 0] * weights).sum(axis=1) / weights.sum(axis=1)
        low, high = np.where(used, own[..., 1], np.inf), np.where(used, own[..., 2], -np.inf)
        return np.stack([estimate, low.min(axis=1), high.max(axis=1)])


def _curve(values: Floats) -> Floats:
    """Q at `_SCORES`, continued in a straight line past the levels that so many values reach."""
    reach = float(special.ndtri(1 - 0.5 / max(2, len(values))))
    inside = np.clip(_SCORES, -reach, reach)
    slope = float(np.std(values))
    return np.asarray(np.quantile(values, special.ndtr(inside), method="hazen") + slope * (_SCORES - inside))


@dataclass(frozen=True)
class SummarySearch:
    """A `Method` around another. A question that has only plain means passes straight through."""

    method: Any

    def check(self, question: Question) -> None:
        self.method.check(statistics.as_shares(question))

    def plan(self, question: Question, history: History, allowance: Allowance) -> Step:
        shares = statistics.as_shares(question)
        return restated(history, self.method.plan(shares, replace(history, question=shares), allowance))

    def predict(self, question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
        predictions = dict(self.method.predict(statistics.as_shares(question), fit, designs))
        for bound in _bounds(question):
            scale = QuantileScale(question, bound, fit.state.get(_SHAPES, {}).get(bound.name, ()))
            predictions[bound.name] = scale.converted(designs, predictions[bound.name])
        return predictions


def restated(history: History, step: Step) -> Step:
    """A step for the history's question `as_shares`, in that question's own terms, and checked against the evidence."""
    question, answer, fit = history.question, step.answer, step.fit
    scales = [QuantileScale.of(history, bound) for bound in _bounds(question)]
    for scale in scales:
        answer = replace(answer, designs=tuple(_converted(scale, member) for member in answer.designs))
        if answer.status != "solved":
            answer = replace(answer, notes=(*answer.notes, _explain(question, scale.constraint)))
    if fit and scales:
        middle = answer.designs[len(answer.designs) // 2].constraints if answer.designs else {}
        worst = {name: estimate.worst_at for name, estimate in middle.items()}
        shapes = {s.constraint.name: s.at(worst.get(s.constraint.name)).shapes for s in scales}
        fit = replace(fit, state={**fit.state, _SHAPES: shapes})
    answer = without_rare(history, answer)
    if not step.requests:  # it reads the replicates themselves
        answer = replace(answer, cautions=(*answer.cautions, *_tail_cautions(history, answer)))
    return Step(answer, step.requests, fit)


def _bounds(question: Question) -> list[Constraint]:
    return [constraint for constraint in question.constraints if quantiles_in(question, constraint)]


def _converted(scale: QuantileScale, candidate: Candidate) -> Candidate:
    name = scale.constraint.name
    if (share := candidate.constraints.get(name)) is None:
        return candidate
    estimate, low, high = np.array([[share.estimate], [share.low], [share.high]])
    columns = scale.question.columns([candidate.design])
    value = scale.at(share.worst_at).converted(columns, Prediction(estimate, high - low, low, high))
    quantile = replace(share, estimate=value.estimate.item(), low=value.low.item(), high=value.high.item())
    return replace(candidate, constraints={**candidate.constraints, name: quantile})


def _explain(question: Question, bound: Constraint) -> str:
    share = statistics.as_share(question, bound)
    return (
        f"In these notes, {bound.name} is the share of replicates with {statistics.counted_condition(share)}. "
        f"Its bound on the quantile holds when that share is at least {share.threshold:g}."
    )


def _tail_cautions(history: History, answer: Answer) -> Iterator[Caution]:
    """A caution for each measure that a few extreme replicates decide, at the middle or an end of the answer.

    An answer with no design has it too, where the search ended, since a design may still be chosen.
    """
    question, members = history.question, answer.designs
    designs = [members[i].design for i in {0, len(members) // 2, len(members) - 1}] if members else []
    for measure in question.measures:
        for term in measure.terms:
            statistic, points = statistic_of(question, term), _points(history, term)
            if not (statistic and points) or statistic.function == "quantile":
                continue
            if history.is_binary(statistic.source):
                continue
            centres = designs or [points[-1].design]
            samples = (_nearest(history, term, design, {}, _FOR_TAILS) for design in centres)
            if any(_has_heavy_tail(history, statistic, nearby) for nearby in samples):
                yield Caution("heavy-tail", heavy_tail_text(measure.name, term.scenario, statistic))


def _has_heavy_tail(history: History, statistic: Statistic, points: Sequence[Point]) -> bool:
    parts = (summarised(history, point, statistic) for point in points)
    deviations = [values - values.mean() for values in parts if len(values) > 1]
    return bool(deviations) and is_heavy_tailed(statistic, np.concatenate(deviations))


def without_rare(history: History, answer: Answer) -> Answer:
    """Withdraw the designs near which a `mean_if` had too few replicates: the surrogate only extrapolates there.

    A constraint must hold at every value of an assumption, so its condition must have held at those too.
    """
    for term in history.question.terms:
        statistic = statistic_of(history.question, term)
        if statistic is None or statistic.function != "mean_if":
            continue
        places = [_rare_near(history, term, member.design) for member in answer.designs]
        where = next(filter(None, places), "")
        kept = tuple(member for member, place in zip(answer.designs, places, strict=True) if not place)
        remedy = "move the ranges to designs at which it holds more often"
        if answer.designs and (values := _rare_choice(history, term) or _rare_part(history, term)):
            kept, where, remedy = (), values, "keep the scenario to values at which it holds more often"
        if where or (history.points and _held(_points(history, term), term) < FEWEST_CONDITIONAL):
            note = (
                f"In scenario {term.scenario}, {statistic.condition} held in fewer than {FEWEST_CONDITIONAL} "
                f"replicates{where}, so {statistic.text} is undecided there. Add budget, or {remedy}."
            )
            notes = (*answer.notes, note) if kept else (note,)
            answer = replace(answer, status=answer.status if kept else "undecided", designs=kept, notes=notes)
    return answer


def _rare_near(history: History, term: Term, design: Design) -> str:
    """Words for where the condition held too rarely near a design, at the ends and middles of the ranges; or ""."""
    ranges = _ranges(history, term)
    for values in itertools.product(*((p.low, p.middle, p.high) for p in ranges)):
        setting = {p.name: p.typed(value) for p, value in zip(ranges, values, strict=True)}
        if _held(_nearest(history, term, design, setting, _NEARBY), term) < FEWEST_CONDITIONAL:
            return f" near {inputs_text({**design, **setting})}"
    return ""


def _rare_choice(history: History, term: Term) -> str:
    """Words for a listed value of an assumption at which the condition held too rarely; or ""."""
    held = Counter[tuple[str, Value]]()
    for parameter in history.question.scenario(term.scenario).varying:
        for point in _points(history, term):
            if (value := point.assumptions[parameter.name]) in parameter.choices:
                held[parameter.name, value] += point.outcomes[term.outcome].count
    rare = (dict([choice]) for choice, count in held.items() if count < FEWEST_CONDITIONAL)
    return next((f" at {inputs_text(choice)}" for choice in rare), "")


def _rare_part(history: History, term: Term) -> str:
    """Words for a part of an assumption's range in which the condition held too rarely; or ""."""
    points = _points(history, term)
    for parameter in _ranges(history, term):
        for low, high in itertools.pairwise(np.linspace(parameter.low, parameter.high, _PARTS + 1)):
            inside = [point for point in points if low <= float(point.assumptions[parameter.name]) <= high]
            if _held(inside, term) < min(FEWEST_CONDITIONAL, _COMMON * sum(p.replicates for p in inside)):
                return f" with {parameter.name} from {low:.4g} to {high:.4g}"
    return ""


def _ranges(history: History, term: Term) -> list[Parameter]:
    return [p for p in history.question.scenario(term.scenario).varying if not p.choices]


def _held(points: Sequence[Point], term: Term) -> int:
    return sum(point.outcomes[term.outcome].count for point in points)


def _points(history: History, term: Term) -> list[Point]:
    return [point for point in history.points_of(term.scenario) if term.outcome in point.outcomes]


def _nearest(
    history: History, term: Term, design: Design, setting: Mapping[str, Value], share: float
) -> list[Point]:
    """The points nearest to a design and to values of ranged assumptions, with that share of the replicates."""
    question, points = history.question, _points(history, term)
    if not points:
        return []
    parameters = [*question.parameters, *(p for p in _ranges(history, term) if p.name in setting)]
    gaps = _distances(parameters, {**design, **setting}, [{**p.design, **p.assumptions} for p in points])
    nearest = [points[index] for index in np.argsort(gaps[0], kind="stable")]
    totals = np.cumsum([point.replicates for point in nearest])
    return nearest[: int(np.searchsorted(totals, share * totals[-1])) + 1]
