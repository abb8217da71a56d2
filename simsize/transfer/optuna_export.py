"""A revision as an Optuna study, for optuna-dashboard."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import optuna
import sqlalchemy as sa
from optuna import distributions

from simsize.answers.solving import stored_result
from simsize.engine import planner
from simsize.errors import InputError
from simsize.evidence.history import History
from simsize.files.credentials import refuse_credentials
from simsize.question.definition import Constraint, Design, Parameter
from simsize.question.values import digest
from simsize.store import answers, pooled
from simsize.store.database import Database
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs
from simsize.study.stored import StoredStudy

_MARK = "simsize"


def export(study: StoredStudy, snapshot: StudySnapshot, storage: str | os.PathLike[str], anyway: bool) -> str:
    """A trial for each design that was simulated or reported. Returns the Optuna study's name.

    Finished trials cannot change, so each revision is a study of its own, and exporting it again replaces it.
    """
    question = snapshot.question
    if not question.objectives:
        remedy = "Export CSV or JSON."
        raise InputError(f"An Optuna study needs objectives, and [{question.kind}] has none. {remedy}")
    trials, other = _trials(study, snapshot), Database(storage)
    if other.url == study.database.original.url:
        raise InputError("That is the study's own database. Give Optuna another, such as optuna.db.")
    if not anyway:
        refuse_credentials(outputs.texts_of(study), lambda: repr([trials, question.constraints]))
    if other.path:
        outputs.refuse_users_file(study.database, other.path)
        if not other.path.exists():
            with outputs.output_file(study.database, other.path):
                pass  # Optuna fills the empty file, which has the database's permissions
    name, usual = f"{study.name}-r{snapshot.revision.number}", optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        target = optuna.storages.RDBStorage(other.url.render_as_string(hide_password=False))
        if name in optuna.get_all_study_names(target):
            if _MARK not in optuna.load_study(study_name=name, storage=target).user_attrs:
                remedy = "Export to another file."
                raise InputError(f"{other.label} has a study '{name}' from elsewhere. {remedy}")
            optuna.delete_study(study_name=name, storage=target)
        way = optuna.study.StudyDirection
        directions = [way.MAXIMIZE if o.maximize else way.MINIMIZE for o in question.objectives]
        exported = optuna.create_study(storage=target, study_name=name, directions=directions)
        exported.set_user_attr(_MARK, {"study": study.name, "revision": snapshot.revision.number})
        exported.set_user_attr("cautions", list(stored_result(study, snapshot.revision.number).cautions))
        conditions = [*(c.text for c in question.constraints), "no better than the reported set"]
        exported.set_user_attr("constraints", conditions)
        metrics = [objective.name for objective in question.objectives]
        target.set_study_system_attr(exported._study_id, "study:metric_names", metrics)
        exported.add_trials(trials)
        target.remove_session()
        target.engine.dispose()
    except (sa.exc.SQLAlchemyError, RuntimeError) as error:
        cause = other.cause_of(error)
        raise InputError(f"Optuna cannot use {other.label}: {cause}. Name a new file.") from None
    finally:
        optuna.logging.set_verbosity(usual)
    return name


def _trials(study: StoredStudy, snapshot: StudySnapshot) -> list[optuna.trial.FrozenTrial]:
    question, reported = snapshot.question, stored_result(study, snapshot.revision.number).designs
    history = History(question, pooled.gather(study.database, snapshot).points)
    every = [*(point.design for point in history.points), *(entry.design for entry in reported)]
    designs = list({digest(design): dict(design) for design in every}.values())
    values = dict(zip(map(digest, designs), _values(study, snapshot, history, designs), strict=True))
    for entry in reported:
        estimates = {name: limits.estimate for name, limits in entry.constraints.items()}
        values[digest(entry.design)] |= entry.objectives | estimates
    signs = np.array([-objective.direction for objective in question.objectives])
    best = [[entry.objectives[objective.name] for objective in question.objectives] for entry in reported]
    front = signs * np.reshape(best, (-1, len(signs)))
    spaces = {p.name: _distribution(p, [design[p.name] for design in designs]) for p in question.parameters}
    trials = []
    for design, there in zip(designs, values.values(), strict=True):
        objectives = [float(there[objective.name]) for objective in question.objectives]
        if not all(map(math.isfinite, objectives)):
            continue
        shortfalls = [_shortfall(constraint, design, there) for constraint in question.constraints]
        # A design that would beat the reported set is one that simsize could not certify.
        shortfalls.append(0.0 if (front <= signs * objectives).all(axis=1).any() else 1.0)
        trial = optuna.trial.create_trial(
            params=design,
            distributions=spaces,
            values=objectives,
            user_attrs={m.name: there[m.name] for m in question.measures if math.isfinite(there[m.name])},
            # Optuna also reads this older list, and optuna-dashboard reads nothing else.
            system_attrs={"constraints": shortfalls},
        )
        trials.append(trial)
    return trials


def _values(
    study: StoredStudy, snapshot: StudySnapshot, history: History, designs: list[dict[str, Any]]
) -> list[dict[str, float]]:
    """Objectives and simulated measures at each design: the surrogate's estimates, else the observed means."""
    question = snapshot.question
    columns = dict(question.columns(designs))
    if fit := study.database.read(answers.latest_fit, snapshot.state.id, revision=snapshot.revision.number):
        with planner.method_of(snapshot) as method:
            table = {name: p.estimate for name, p in method.predict(question, fit[1], columns).items()}
    else:
        for term in question.terms:
            sample = history.sample(term)
            means = dict(zip(map(digest, sample.designs), sample.mean, strict=True))
            columns[term.name] = np.array([means.get(digest(design), math.nan) for design in designs])
        table = {measure.name: measure.expression.evaluate(columns) for measure in question.measures}
    table |= {o.name: o.expression.evaluate(columns) for o in question.objectives if not o.simulated}
    return [{name: float(column[row]) for name, column in table.items()} for row in range(len(designs))]


def _shortfall(constraint: Constraint, design: Design, values: Mapping[str, float]) -> float:
    """At most 0 where the constraint is met."""
    if not constraint.simulated:
        return 0.0 if constraint.holds(design) else 1.0
    gap = constraint.sign * (constraint.threshold - values[constraint.name])
    return gap if math.isfinite(gap) else 1.0


def _distribution(parameter: Parameter, values: list[Any]) -> distributions.BaseDistribution:
    """Wide enough for designs that were simulated under earlier ranges."""
    if parameter.choices:
        return distributions.CategoricalDistribution(list(dict.fromkeys([*parameter.choices, *values])))
    low, high = min([parameter.low, *values]), max([parameter.high, *values])
    if parameter.integer and all(isinstance(value, int) for value in values):
        return distributions.IntDistribution(int(low), int(high))
    return distributions.FloatDistribution(low, high)
