"""The fixed design of Wilson and others (2021), against which they compare `ego`.

The whole budget goes to a Sobol design. A design is feasible when its own replicates say so.
"""

from collections import Counter
from typing import Annotated, Literal

import numpy as np

from simsize.evidence.history import History
from simsize.methods import ego
from simsize.methods.bounds import Bound
from simsize.methods.remarks import CHOOSE
from simsize.question.definition import Question
from simsize.question.expressions import Floats
from simsize.question.schema import TomlTable, Word, validate
from simsize.records import Allowance, Answer, Prediction, Step
from simsize.stats.intervals import clopper_pearson, normal_quantile, student_t

_USUAL_MOST = 1000  # points; by default a larger budget goes to more replicates at each
_MOST = 20_000
_MANY = 100  # with more designs than this, a lucky one is likely enough to be worth a warning


class FixedOptions(TomlTable):
    replicates: ego.Replicates | None = None
    interval: Annotated[Literal["normal", "exact"], Word] = "normal"


def check(question: Question) -> None:
    validate(FixedOptions, question.options, "options.fixed")
    ego.constraints_of(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    options, now = validate(FixedOptions, question.options, "options.fixed"), ego.EgoRound(history, allowance)
    wanted = _lacking(now, options)
    answer = _answer(now, options) if len(now.rows) else ego.without_evidence(bool(wanted))
    return Step(answer, now.requests(wanted))


def _lacking(now: ego.EgoRound, options: FixedOptions) -> list[tuple[Floats, int]]:
    """The replicates that each point of the design still lacks. Points that round to one design add up."""
    share, lacking = max(1, now.share), []
    usual = max(min(ego.REPLICATES, max(10, share // now.usual_points)), share // _USUAL_MOST)
    each = max(options.replicates or now.whole_blocks(usual), -(-share // _MOST))
    for values, times in Counter(map(tuple, ego.sobol_points(now.space, -(-share // each)).tolist())).items():
        row = np.array(values)
        points = [now.history.at(now.space.design(row), scenario) for scenario in now.scenarios]
        lacking.append((row, each * times - min(point.replicates if point else 0 for point in points)))
    return lacking


def _answer(now: ego.EgoRound, options: FixedOptions) -> Answer:
    intervals = {bound.name: _intervals(bound, now, options) for bound in ego.constraints_of(now.question)}
    slack = ego.slacks(now.question, intervals).min(axis=0)
    members = now.front(slack > 0, slack)
    if not len(members):
        # The intervals say nothing of the designs between the points, so a verdict on those needs a surrogate.
        return ego.explain(ego.EgoModel.fit(now.history, "matern"), now)
    count = len(now.rows)
    warning = (
        f"Each of {count:,} designs was judged on its own replicates, and the search keeps the lucky ones, so "
        f'some may well fall short. Prove one with {CHOOSE}, or use method = "adaptive".'
    )
    notes = (warning,) if count > _MANY else ()
    designs = tuple(now.candidate(row, intervals) for row in members)
    return Answer("solved", "pointwise", designs, notes, {"evaluated": count})


def _intervals(bound: Bound, now: ego.EgoRound, options: FixedOptions) -> Prediction:
    """A constraint at each evaluated design, from that design's replicates alone."""
    sample = now.history.sample(bound.term).at([now.space.design(row) for row in now.rows])
    confidence, se = now.question.confidence, np.sqrt(ego.variances(sample) / sample.count)
    if not sample.binary:
        low, high = student_t(sample.mean, sample.variance, sample.count, confidence)
    else:
        # With fewer replicates than the paper's, the normal interval would pass 12 out of 12 as above 0.8.
        exact = (options.interval == "exact") | (sample.count < ego.REPLICATES)
        normal = np.clip(sample.mean + normal_quantile(confidence) * se * np.array([[-1.0], [1.0]]), 0, 1)
        limits = clopper_pearson(np.rint(sample.mean * sample.count), sample.count, confidence)
        low, high = np.where(exact, limits, normal)
    return bound.expressed(sample.mean, se, low, high)
