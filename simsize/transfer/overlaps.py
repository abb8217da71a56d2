"""Noticing imported results that would count twice, or that disagree with the study's own evidence.

Independent simulations also agree now and then. So each agreement is weighed by its chance, and the imported table
is held against one stored source at a time: an earlier file, or one stream of the study's own.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa
from scipy import special

from simsize.engine import planner
from simsize.errors import inputs_text
from simsize.evidence.batches import Batch
from simsize.evidence.history import History, Point
from simsize.evidence.pooling import outcomes_of
from simsize.question.expressions import Floats
from simsize.question.values import digest
from simsize.store import answers, evaluations, imports
from simsize.store.database import Database
from simsize.store.points import every_point
from simsize.store.snapshots import StudySnapshot

_TELLING = 0.5  # results that agree by chance more often than this say nothing
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class Overlap:
    """`designs` have the results that `origin` has there, and independent ones would with this `chance`."""

    origin: str
    designs: int
    chance: float


def strongest(connection: sa.Connection, snapshot: StudySnapshot, new: Sequence[Point]) -> Overlap | None:
    """Under any scenario values and simulator, since a table may not say which it came from."""
    study_id, at_design = snapshot.state.id, defaultdict(list)
    for point in new:
        at_design[digest(point.design)].append(point)
    trials: dict[tuple[int | None, str], list[tuple[float, bool]]] = defaultdict(list)
    for stored in every_point(connection, study_id):
        points = at_design.get(digest(stored.design), [])
        batches = evaluations.read_batches(connection, study_id, [stored.number]) if points else {}
        if not batches:
            continue
        inputs = {**stored.design, **stored.values}
        old = outcomes_of(Batch.join(batches[stored.number]), inputs, snapshot.question.outcomes)
        for point in points:
            chance, agrees = _comparison(point.raw(), old)
            if chance < _TELLING:
                origin = digest(stored.lineage, stored.stream, stored.values, point.scenario)
                trials[stored.source, origin].append((chance, agrees))
    files, overlaps = {file.number: file.file_name for file in imports.every(connection, study_id)}, []
    for (source, _), pairs in trials.items():
        if agreeing := sum(agrees for _, agrees in pairs):
            origin = f"{files[source]}, imported earlier" if source else "this study's own replicates"
            overlaps.append(Overlap(origin, agreeing, len(trials) * _chance_of(pairs)))
    return min(overlaps, key=lambda overlap: overlap.chance, default=None)


def _chance_of(pairs: list[tuple[float, bool]]) -> float:
    """Of so many agreements or more, or of the least likely of them."""
    chances = [chance for chance, _ in pairs]
    rarest = min(chance for chance, agrees in pairs if agrees)
    many = float(special.bdtrc(sum(agrees for _, agrees in pairs) - 1, len(pairs), np.mean(chances)))
    return min(many, rarest * len(pairs))


def _comparison(new: Mapping[str, Floats], old: Mapping[str, Floats]) -> tuple[float, bool]:
    """By the outcome that tells the most: the chance that the two agree in it, and whether they do."""
    return min((_compared(new[name], old[name]) for name in new.keys() & old.keys()), default=(1.0, False))


def _compared(one: Floats, other: Floats) -> tuple[float, bool]:
    """The shorter against the start of the longer, since both files and streams grow at their ends."""
    short, long = sorted((one, other), key=len)
    whole = long[np.isfinite(long)]
    is_binary = bool(np.isin(whole, (0, 1)).all())
    if len(short) < len(long) and is_binary and np.all(np.diff(whole) <= 0):  # a count, which has no start
        return 1.0, False
    start, short = (np.sort(values[np.isfinite(values)]) for values in (long[: len(short)], short))
    if not len(start):
        return 1.0, False
    agrees = len(start) == len(short) and np.allclose(start, short, rtol=1e-9, atol=0)
    if is_binary:
        spread = 2 * math.pi * len(start) * whole.var()
        return (1 / math.sqrt(spread) if spread > 1 else 1.0), bool(agrees)
    shares = np.unique(whole, return_counts=True)[1] / len(whole)
    # The largest share bounds the chance that one value agrees, and values that recur are not counted again.
    return max(_LEAST_CHANCE, float(shares.max()) ** (len(np.unique(start)) / 2)), bool(agrees)


_FAR = 5.0  # standard errors
_MOST_DESIGNS = 500


def disagreement(database: Database, snapshot: StudySnapshot, imported: History) -> str | None:
    """In words, the result that lies furthest from the latest fit, if it is too far for chance."""
    question = snapshot.question
    fit = database.read(answers.latest_fit, snapshot.state.id, revision=snapshot.revision.number)
    if fit is None:
        return None
    furthest, words = _FAR, None
    for measure in question.measures:
        sample = imported.sample(measure.terms[0])
        rows = [
            row
            for row, design in enumerate(sample.designs)
            if sample.count[row] >= 30 and all(p.allows(design[p.name]) for p in question.parameters)
        ][:_MOST_DESIGNS]
        # Where assumptions vary, the prediction is of the worst case, which a row need not be.
        if not (measure.is_one_mean and rows) or any(sample.assumptions):
            continue
        designs = [sample.designs[row] for row in rows]
        with planner.method_of(snapshot) as method:
            expected = method.predict(question, fit[1], question.columns(designs)).get(measure.name)
        if expected is None:
            continue
        mean, count, variance = sample.mean[rows], sample.count[rows], sample.variance[rows]
        if sample.binary:
            binomial = expected.estimate * (1 - expected.estimate)
            variance = np.max([variance, binomial, 1 / count], axis=0)
        spread = np.maximum(expected.high - expected.estimate, expected.estimate - expected.low) / 2
        error = np.sqrt(spread**2 + variance / count)
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = np.nan_to_num(np.abs(mean - expected.estimate) / error, posinf=0)
        if gaps[worst := int(gaps.argmax())] > furthest:
            furthest = gaps[worst]
            words = (
                f"at {inputs_text(designs[worst])} it has {measure.terms[0].name} = {mean[worst]:.3g}, where the "
                f"study's evidence says {expected.estimate[worst]:.3g}"
            )
    return words
