"""The fixed design of Wilson and others (2021), against which they compare `ego`.

The whole budget goes to a Sobol design. A design is feasible when its own replicates say so.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np

from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.bounds import Bound
from simsize.methods.ego import no_design, sobol
from simsize.methods.ego.model import EgoModel, Evaluated, Replicates, constraints_of, variances
from simsize.methods.remarks import CHOOSE
from simsize.methods.space import Space
from simsize.question.definition import Columns, Design, Question
from simsize.question.schema import Table, Word, validate
from simsize.records import Allowance, Answer, Fit, Prediction, Step
from simsize.stats.intervals import clopper_pearson, normal_quantile, student_t

_USUAL_MOST = 1000  # points; by default a larger budget goes to more replicates at each
_MOST = 20_000
_MANY = 100  # with more designs than this, a lucky one is likely enough to be worth a warning


class Options(Table):
    replicates: Replicates | None = None
    interval: Annotated[Literal["normal", "exact"], Word] = "normal"


def check(question: Question) -> None:
    validate(Options, question.options, "options.fixed")
    constraints_of(question)


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    options, space = validate(Options, question.options, "options.fixed"), Space(question)
    wanted, evaluated = _lacking(space, history, allowance, options), Evaluated.of(space, history)
    requests = sobol.requests(question, wanted, allowance.left)
    if not len(evaluated.rows):
        return Step(no_design.NO_EVIDENCE if wanted else no_design.NOTHING_ADMITTED, requests)
    return Step(_answer(evaluated, history, options, allowance.seed), requests)


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    raise InputError(
        'method = "fixed" fits no surrogate, so it cannot predict. Revise the study to method = "adaptive", '
        "which fits one to the same replicates."
    )


def _lacking(
    space: Space, history: History, allowance: Allowance, options: Options
) -> list[tuple[Design, int]]:
    """The replicates that each point of the design still lacks. Points that round to one design add up."""
    share = max(1, sobol.share_of_budget(space.question, history, allowance))
    fewest = sobol.POINTS_PER_PARAMETER * max(1, len(space.free))
    usual = max(min(sobol.REPLICATES, max(10, share // fewest)), share // _USUAL_MOST)
    each = max(options.replicates or sobol.whole_blocks(usual, allowance), -(-share // _MOST))
    repeats = Counter(map(tuple, sobol.sequence(space, -(-share // each)).tolist()))
    scenarios = sobol.scenarios_of(space.question)
    lacking: list[tuple[Design, int]] = []
    for row, times in repeats.items():
        design = space.design(np.array(row))
        points = [history.at(design, scenario) for scenario in scenarios]
        lacking.append((design, each * times - min(point.replicates if point else 0 for point in points)))
    return lacking


def _answer(evaluated: Evaluated, history: History, options: Options, seed: int) -> Answer:
    question = evaluated.space.question
    bounds = constraints_of(question)
    found = {bound.name: _intervals(bound, evaluated, history, options) for bound in bounds}
    slacks = np.array(
        [
            c.sign * ((p.low if c.sign > 0 else p.high) - c.threshold)
            for c, p in zip(question.simulated_constraints, found.values(), strict=True)
        ]
    )
    members = evaluated.front(slacks.min(axis=0) > 0, slacks.min(axis=0))
    if not len(members):
        # The intervals say nothing of the designs between the points, so a verdict on those needs a surrogate.
        model = EgoModel.fit(question, bounds, history, "matern")
        assert model is not None  # every evaluated design has evidence on every constraint
        return no_design.explain(
            model, evaluated, history.replicates, np.random.default_rng(history.seed(seed))
        )
    count = len(evaluated.rows)
    warning = (
        f"Each of {count:,} designs was judged on its own replicates, and the search keeps the lucky ones, so "
        f'some may well fall short. Prove one with {CHOOSE}, or use method = "adaptive".'
    )
    notes = (warning,) if count > _MANY else ()
    return Answer("solved", "pointwise", evaluated.candidates(members, found), notes, {"evaluated": count})


def _intervals(bound: Bound, evaluated: Evaluated, history: History, options: Options) -> Prediction:
    """A constraint at each evaluated design, from that design's replicates alone."""
    sample, space = history.sample(bound.term), evaluated.space
    confidence, se = space.question.confidence, np.sqrt(variances(sample) / sample.count)
    if not sample.binary:
        low, high = student_t(sample.mean, sample.variance, sample.count, confidence)
    else:
        # With fewer replicates than the paper's, the normal interval would pass 12 out of 12 as above 0.8.
        exact = (options.interval == "exact") | (sample.count < sobol.REPLICATES)
        normal = np.clip(sample.mean + normal_quantile(confidence) * se * np.array([[-1.0], [1.0]]), 0, 1)
        limits = clopper_pearson(np.rint(sample.mean * sample.count), sample.count, confidence)
        low, high = np.where(exact, limits, normal)
    index = {frozenset(design.items()): i for i, design in enumerate(sample.designs)}
    at = [index[frozenset(space.design(row).items())] for row in evaluated.rows]
    return bound.expressed(sample.mean[at], se[at], low[at], high[at])
