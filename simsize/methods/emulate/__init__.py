"""[emulate]: learn quantities over the whole design region, one well-chosen design at a time.

It follows Ellis, Iskandar, Schmid, Wong and Trikalinos, "Active learning for efficiently training emulators
of computationally expensive mathematical models". docs/methods/emulate.md says where the default differs.
"""

import math
from collections.abc import Mapping, Sequence

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.methods.emulate import choice
from simsize.methods.emulate.answer import conclude
from simsize.methods.emulate.choice import next_points
from simsize.methods.emulate.domain import Domain, layout_of
from simsize.methods.emulate.emulator import Emulator, Options, normal_quantile, options_of, thresholds_of
from simsize.methods.emulate.learning import Learner, Round
from simsize.question.definition import Columns, Question
from simsize.records import Allowance, Fit, Prediction, Request, Step

_AXES = 12
_PUBLISHED_AXES = 6  # a triangulation in more dimensions has too many simplices to climb from


def check(question: Question) -> None:
    options, domain = options_of(question), Domain(question)
    for quantity in question.quantities:
        thresholds_of(question, quantity, options)
    if not domain.axes:
        raise InputError(
            "[emulate] needs a design parameter that varies. Give one a range, or use [estimate]."
        )
    limits.at_most(len(domain.axes), _AXES, "Design parameters that vary in an emulator")
    if options.published:
        _check_published(domain)
    _check_region(domain, options)


def _check_published(domain: Domain) -> None:
    remedy = 'Remove algorithm = "published" from [options.emulate].'
    if len(domain.axes) > _PUBLISHED_AXES:
        raise InputError(f"The published algorithm takes up to {_PUBLISHED_AXES} design parameters. {remedy}")
    for name, face in domain.faces.items():
        if face is None:
            raise InputError(f"constraints.{name} is not linear, as the published algorithm needs. {remedy}")


def _check_region(domain: Domain, options: Options) -> None:
    layout = layout_of(domain, options.published, 0) if domain.polytope.has_volume else None
    if layout is None or len(layout.start) < 2 or len(layout.pool) < (50 if domain.size == math.inf else 2):
        raise InputError(
            "[constraints] leave no region to emulate, or next to none of the ranges. Loosen them, or fit the "
            "ranges to them. In place of an equality, let the simulator compute one parameter from the others."
        )
    if len(layout.start) > options.point_limit:
        raise InputError(
            f"The starting design has {len(layout.start)} points, and options.emulate.max_points allows "
            f"{options.point_limit}. Raise it."
        )


def plan(question: Question, history: History, allowance: Allowance) -> Step:
    now = Round(question, history, allowance, options_of(question))
    learners = [Learner.of(quantity, now) for quantity in question.quantities]
    wanted = choice.opening(now, [learner for learner in learners if not learner.trace.records])
    # A quantity's records begin once its starting design is complete.
    learners = [one.recorded() if one.trace.records or not wanted else one for one in learners]
    affordable = allowance.left >= (1 if wanted else len(now.scenarios))
    requests = choice.within(wanted or _further(now, learners), allowance.left) if affordable else ()
    answer, fit = conclude(now, learners, bool(requests))
    return Step(answer, requests, fit)


def _further(now: Round, learners: Sequence[Learner]) -> list[Request]:
    unfinished = [learner for learner in learners if not learner.converged and learner.can_improve]
    return choice.further(now, learners, next_points(unfinished)) if unfinished else []


def predict(question: Question, fit: Fit, designs: Columns) -> Mapping[str, Prediction]:
    """NaN for a design that is outside the ranges or breaks a constraint."""
    points, stored = Domain(question).coordinates(designs), fit.state.get("emulators", {})
    if missing := [quantity.name for quantity in question.quantities if quantity.name not in stored]:
        raise InputError(f"There is no emulator of {', '.join(missing)} yet. Run the study first.")
    return {
        quantity.name: Emulator.from_state(stored[quantity.name]).predict(points, normal_quantile(question))
        for quantity in question.quantities
    }
