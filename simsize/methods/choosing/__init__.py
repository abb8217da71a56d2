"""The procedure behind `choose`: test a design, and find a safer one if it is not confirmed.

Like a method it touches no database, so it is benchmarked on arrays. `testing` holds all that its guarantee rests
on. When to give up on a design and where to go next, which are decided here, affect only how often it succeeds.

Each step depends only on the replicates before it, at counts that are fixed in advance. So the result is the same
on any number of workers, and a call that was killed finds its way back through the stored replicates.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from simsize import methods
from simsize.evidence.history import History, Point
from simsize.methods.choosing.testing import Outcome, Test, outcome_of
from simsize.methods.rows import Case
from simsize.methods.space import Space, distinct
from simsize.question.definition import Design, Question, Term, Value
from simsize.question.expressions import Expression, Floats
from simsize.question.statistics import Summary, as_shares
from simsize.records import IMPORTED, Allowance, Fit

VERDICTS = ("refuted", "inconclusive", "confirmed")  # worst first
_EARLY_LOOKS = (50, 100, 200, 300, 400, 500, 600, 800)
_LOOKS = (10, 12, 14, 16, 18, 20, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90)  # times 100, 1,000 and so on
_MOST_ATTEMPTS = 10
_PLANNED_SHARE = 0.5  # of the replicates that are left, for a design that may be given up
_FAIR_TRIAL = 400  # replicates before a design may be given up, and at least a tenth of its horizon
_LEAST_LEFT = 100  # replicates for each scenario, without which another attempt is not begun
_HOPEFUL = 0.2  # the chance of confirming by the horizon for which an attempt goes on
_SETTLING_CHANCE = 0.8  # with which the suggested replicates would confirm a design, by its estimates
_MOST_SUGGESTED = 10_000_000
# Stopping once the margins sum to c SDs overstates the mean by about 1 / c SDs (Wald). At a power of 0.8, this
# sum makes that 0.13 points.
_UNBIASED_SUM = 300


class Replicates(Protocol):
    """The fresh replicates: one stream for each design and set of scenario values."""

    def open(self, claims: Sequence[Case], horizon: int) -> Test:
        """The design's test: the one that any call has begun, or else the next, with this horizon."""

    def first(self, claims: Sequence[Case], count: int) -> list[Mapping[Term, Floats]]:
        """The first `count` values of each claim's terms, with failures scored."""

    def decided_at(self, design: Design) -> Sequence[int]:
        """The counts at which an earlier call confirmed or refuted the design's claims, if one did."""


@dataclass(frozen=True)
class Attempt:
    """The test of one design. A claim that is `settled` keeps the outcome that confirmed it."""

    design: Design
    test: Test
    outcomes: tuple[Outcome, ...]
    settled: frozenset[Case]

    @property
    def verdict(self) -> str:
        return min((outcome.verdict for outcome in self.outcomes), key=VERDICTS.index)

    @property
    def is_over(self) -> bool:
        return self.verdict == "refuted" or not self.unsettled

    @property
    def unsettled(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.claim not in self.settled]

    @property
    def unsettled_scenarios(self) -> int:
        return scenario_count(outcome.claim for outcome in self.unsettled)

    @property
    def count(self) -> int:
        return max(outcome.count for outcome in self.outcomes)

    @property
    def replicates(self) -> int:
        """In all. Claims with equal scenario values share theirs."""
        ordered = sorted(self.outcomes, key=lambda outcome: outcome.count)
        return sum({key: outcome.count for outcome in ordered for key in outcome.claim.scenarios}.values())

    def chance_by(self, count: int) -> float:
        """The predictive chance, under a flat prior, that every claim is confirmed at `count` replicates."""
        if count <= self.count:
            return 0.0
        needed = self.test.critical_value(count) / math.sqrt(count)
        spread = math.sqrt(1 / self.count - 1 / count)
        return math.prod(float(ndtr((outcome.effect - needed) / spread)) for outcome in self.unsettled)

    @property
    def nearly_refuted(self) -> bool:
        """Whether twice the replicates would refute a claim, if its estimate stayed as it is."""
        needed = self.test.critical_value(2 * self.count) / math.sqrt(2 * self.count)
        return any(-outcome.effect > needed for outcome in self.unsettled)

    def replicates_to_settle(self) -> int | None:
        """The allowance that would probably confirm the design if its estimates were true, if any would."""
        if self.verdict != "inconclusive":
            return None
        effect, count = min(outcome.effect for outcome in self.unsettled), self.count
        while (count := _following_count(self.test, count)) <= _MOST_SUGGESTED:
            margin = ndtri(_SETTLING_CHANCE) * math.sqrt(1 - self.count / count)
            if effect * math.sqrt(count) >= self.test.critical_value(count) + margin:
                return self.replicates + (count - self.count) * self.unsettled_scenarios
        return None


@dataclass(frozen=True)
class Proposal:
    """A design to test, and the replicates in each scenario that its test is to be fitted to."""

    design: Design
    horizon: int


# What to try after these attempts, given the replicates left in each scenario and a chance to beat.
Safer = Callable[[Sequence[Attempt], int, float], Proposal | None]


@dataclass(frozen=True)
class Procedure:
    """`claims` gives a design's, and the same each time. An allowance must cover one replicate in each scenario."""

    claims: Callable[[Design], Sequence[Case]]
    replicates: Replicates
    is_binary: Callable[[str], bool]
    safer: Safer

    def test(self, design: Design, allowance: int) -> Attempt:
        """Give one design the whole allowance."""
        proposal = Proposal(design, allowance // self._width(design))
        return self._attempt(proposal, [], allowance, may_move=False)[0]

    def starting_at(self, design: Design, allowance: int) -> Proposal:
        """The first attempt of `move_on`, which leaves some of the allowance to others."""
        return Proposal(design, max(1, int(_PLANNED_SHARE * allowance) // self._width(design)))

    def safer_than(self, attempts: Sequence[Attempt], allowance: int, to_beat: float = 0) -> Proposal | None:
        left = allowance // self._width(attempts[-1].design)
        if left < _LEAST_LEFT or len(attempts) >= _MOST_ATTEMPTS:
            return None
        return self.safer(attempts, left, to_beat)

    def move_on(self, first: Proposal, allowance: int, before: Sequence[Attempt] = ()) -> list[Attempt]:
        """Test one design after another until one is confirmed. The result starts with the attempts `before`."""
        attempts = list(before)
        proposal: Proposal | None = first
        while proposal is not None:
            attempt, proposal = self._attempt(proposal, attempts, allowance, may_move=True)
            attempts.append(attempt)
            allowance -= attempt.replicates
            if attempt.verdict == "refuted":
                proposal = self.safer_than(attempts, allowance)
        return attempts

    def _width(self, design: Design) -> int:
        return scenario_count(self.claims(design))

    def _attempt(
        self, proposal: Proposal, before: Sequence[Attempt], allowance: int, may_move: bool
    ) -> tuple[Attempt, Proposal | None]:
        """Test one design until it is decided, or given up for the proposal that is returned with it."""
        design = proposal.design
        test = self.replicates.open(self.claims(design), proposal.horizon)
        attempt = Attempt(design, test, (), frozenset())
        decided = sorted(self.replicates.decided_at(design))
        for count in decided:
            attempt = self._look(attempt, count, is_last=count == decided[-1])
            if attempt.is_over:
                break
        if not attempt.outcomes:
            first = min(_following_count(test, 0), allowance // self._width(design))
            attempt = self._look(attempt, max(1, first))
        while not attempt.is_over:
            left = allowance - attempt.replicates
            last = attempt.count + left // attempt.unsettled_scenarios
            horizon = min(test.horizon or proposal.horizon, last)
            if may_move and _is_unpromising(attempt, horizon):
                to_beat = max(attempt.chance_by(horizon), attempt.chance_by(last))
                if following := self.safer_than([*before, attempt], left, to_beat):
                    return attempt, following
                may_move = False
            if last <= attempt.count:
                break
            attempt = self._look(attempt, min(_following_count(test, attempt.count), last))
        return attempt, None

    def _look(self, earlier: Attempt, count: int, is_last: bool = False) -> Attempt:
        """Bring the unsettled claims to `count` replicates, and test them.

        A claim that is confirmed before the horizon goes on until stopping would hardly flatter its estimate.
        """
        design, test = earlier.design, earlier.test
        outcomes, settled = {outcome.claim: outcome for outcome in earlier.outcomes}, set(earlier.settled)
        claims = [outcome.claim for outcome in earlier.unsettled] or self.claims(design)
        for claim, columns in zip(claims, self.replicates.first(claims, count), strict=True):
            outcome = outcomes[claim] = outcome_of(claim, columns, test, self.is_binary)
            may_stop = is_last or count == test.horizon or count * outcome.effect >= _UNBIASED_SUM
            if outcome.verdict == "confirmed" and may_stop:
                settled.add(claim)
        return Attempt(design, test, tuple(outcomes.values()), frozenset(settled))


def _is_unpromising(attempt: Attempt, horizon: int) -> bool:
    if attempt.verdict == "confirmed":
        return False
    if attempt.count >= horizon:
        return True
    if attempt.count < max(_FAIR_TRIAL, horizon // 10) or attempt.nearly_refuted:
        return False
    hopeful = _HOPEFUL * min(1.0, 4 * attempt.count / horizon)  # going on costs little at first
    return attempt.chance_by(horizon) < hopeful


def scenario_count(claims: Iterable[Case]) -> int:
    """How many replicates it takes to give each of these claims one more."""
    return len({key for claim in claims for key in claim.scenarios})


def _following_count(test: Test, count: int) -> int:
    """The next look, which never passes over the horizon."""
    if test.horizon is not None and count < test.horizon:
        return min(next_look(count), test.horizon)
    return next_look(count)


def next_look(count: int) -> int:
    """The next count at which a design is tested: round numbers, about 15% apart."""
    scale = 10 ** max(2, len(str(count)) - 2)
    return next(look for look in (*_EARLY_LOOKS, *(scale * step for step in (*_LOOKS, 100))) if look > count)


# Finding the nearest design that is likely to be confirmed with the replicates that are left.
# The adaptive method's surrogate is fitted to the search's replicates and the attempts', whichever method searched.
# It only proposes: the next design is tested on replicates of its own.

_LIKELY = 0.7  # the chance of confirming within the planned share that the next design should have
_WORTH_TRYING = 0.05
_DIGITS = 4  # of a real parameter, so that the design can be written down exactly
_MOVES = 600
_REFINEMENTS = 3


def nearest_safer(
    search: History, seed: int, attempts: Sequence[Attempt], left: int, to_beat: float
) -> Proposal | None:
    """The design to try next, or None if no design's chance with `left` replicates is above `to_beat`."""
    question = replace(as_shares(search.question), method="adaptive", options={}, precision=None)
    history = History(question, (*search.points, *(p for a in attempts for p in _points(question, a))))
    step = methods.load(question.method).plan(question, history, Allowance(0, 0, seed))
    if step.fit is None:
        return None
    space, rng = Space(question, _DIGITS), np.random.default_rng(history.seed(seed))
    forecast, origin = partial(_chances, space, step.fit, attempts), _row(space, attempts[-1].design)
    tried = space.rows([attempt.design for attempt in attempts])

    def usable(rows: Floats) -> Floats:
        rows = distinct(_without_unused(space, space.snap(rows), step.answer.details.get("rounding", ())))
        return np.asarray(rows[space.admits(rows) & ~(rows[:, None] == tried).all(axis=2).any(axis=1)])

    reported = space.rows([member.design for member in step.answer.designs])
    around = space.neighbours(np.tile(origin, (_MOVES, 1)), rng, reach=1.0)
    rows = usable(np.vstack([_axes(space, origin), around, reported, space.sample(_MOVES // 2, rng)]))
    if not len(rows):
        return None
    horizon, wanted = max(1, int(_PLANNED_SHARE * left)), _LIKELY
    chances = forecast(rows, horizon)
    if chances.max() < wanted:  # the last attempt, then, with all that is left
        horizon, chances = left, forecast(rows, left)
        wanted = max(0.9 * chances.max(), to_beat, _WORTH_TRYING)
    rows = rows[chances >= wanted]
    if not len(rows):
        return None
    for _ in range(_REFINEMENTS):
        rows = _by_distance(space, origin, rows)[:10]
        anchors = np.repeat(rows, _MOVES // 20, axis=0)
        between = anchors + rng.random((len(anchors), 1)) ** 2 * (origin - anchors) * ~space.categorical
        closer = usable(np.vstack([between, space.neighbours(anchors, rng, reach=0.1)]))
        if len(closer):
            rows = distinct(np.vstack([rows, closer[forecast(closer, horizon) >= wanted]]))
    return Proposal(space.design(_by_distance(space, origin, rows)[0]), horizon)


def _chances(space: Space, fit: Fit, attempts: Sequence[Attempt], rows: Floats, horizon: int) -> Floats:
    """Each design's chance of being confirmed on `horizon` replicates, with the surrogate's doubt."""
    question = space.question
    test = Test(max(attempt.test.rank for attempt in attempts) + 1, question.confidence, horizon)
    z, chances = test.critical_value(horizon), np.ones(len(rows))
    predictions = methods.load(question.method).predict(question, fit, space.columns(rows))
    for constraint in question.simulated_constraints:
        sds = [o.sd for o in attempts[-1].outcomes if o.claim.constraint.name == constraint.name and o.sd > 0]
        predicted, se = predictions[constraint.name], max(sds, default=0.0) / math.sqrt(horizon)
        margin = constraint.sign * (predicted.estimate - constraint.threshold)
        chances *= np.nan_to_num(ndtr((margin - z * se) / np.maximum(np.hypot(predicted.sd, se), 1e-300)))
    return chances


def _points(question: Question, attempt: Attempt) -> list[Point]:
    """An attempt's replicates, as evidence that need not have every outcome."""
    scenarios: dict[tuple[str, tuple[tuple[str, Value], ...]], dict[str, Floats]] = {}
    for outcome in sorted(attempt.outcomes, key=lambda outcome: outcome.count):
        for term, values in outcome.columns.items():
            simulated = outcome.claim.question.scenario(term.scenario).values
            if (setting := question.scenario(term.scenario).setting_of(simulated)) is not None:
                scenarios.setdefault((term.scenario, tuple(setting.items())), {})[term.outcome] = values
    points = []
    for (scenario, at), columns in scenarios.items():
        count = max(map(len, columns.values()))
        whole = {name: values for name, values in columns.items() if len(values) == count}
        summaries = {name: Summary.of(values) for name, values in whole.items()}
        points.append(Point(attempt.design, scenario, IMPORTED, count, summaries, whole.copy, None, dict(at)))
    return points


def _row(space: Space, design: Design) -> Floats:
    """The nearest row in the ranges."""
    row = np.zeros(len(space.low))
    for j, p in enumerate(space.question.parameters):
        if not p.choices or design[p.name] in p.choices:
            row[j] = p.choices.index(design[p.name]) if p.choices else design[p.name]
    return np.asarray(space.snap(row[None])[0])


def _axes(space: Space, origin: Floats) -> Floats:
    """Moves in one parameter at a time: every nearby step, and then ever further."""
    lines = [origin[None]]
    for j in space.free:
        span = space.high[j] - space.low[j]
        reach = np.r_[space.steps[j] * np.arange(1, 31), span * np.geomspace(1e-3, 1, 60)]
        line = np.tile(origin, (2 * len(reach), 1))
        line[:, j] += np.r_[reach, -reach]
        lines.append(line)
    return np.vstack(lines)


def _without_unused(space: Space, rows: Floats, rounding: Sequence[Mapping[str, Any]]) -> Floats:
    """Where the simulator rounds a size down, the rounded size, so that no design pays for unused people."""
    names = [parameter.name for parameter in space.question.parameters]
    for rule in rounding:
        j = names.index(rule["parameter"])
        trimmed = rows.copy()
        trimmed[:, j] = np.minimum(rows[:, j], Expression.parse(rule["used"]).evaluate(space.columns(rows)))
        rows = np.where((space.snap(trimmed) == trimmed).all(axis=1, keepdims=True), trimmed, rows)
    return rows


def _by_distance(space: Space, origin: Floats, rows: Floats) -> Floats:
    """Nearest first, in shares of each range. Another choice is a whole range away."""
    gaps = np.where(space.categorical, rows != origin, space.unit(rows) - space.unit(origin[None]))
    return np.asarray(rows[np.argsort((gaps**2).sum(axis=1), kind="stable")])
