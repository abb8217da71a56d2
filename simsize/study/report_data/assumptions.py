"""The curves of a design's worst cases, and the stored tables of required sizes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import sqlalchemy as sa
from threadpoolctl import threadpool_limits

from simsize.methods.settings import varies
from simsize.report.checked import SizeTable
from simsize.report.data import AssumptionCurve
from simsize.spec.evidence.history import History
from simsize.spec.meaning import direction_of
from simsize.spec.question import Constraint, Design, Value
from simsize.spec.records import SWEEP, Answer, Fit
from simsize.spec.summaries import as_shares
from simsize.store import answers, discards
from simsize.store.snapshots import StudySnapshot
from simsize.study.assessor import Assessor
from simsize.study.commands.table_cells import question_key

_MOST_TABLES = 3


def curves(
    seen: History, answer: Answer, fit: Fit | None, chosen: Design | None
) -> tuple[AssumptionCurve, ...]:
    """Those of the chosen design; else of the middle one of the answer, or of the best that was seen."""
    if seen.question.kind != "search" or not (fit and varies(seen.question)):
        return ()
    middle = answer.designs[len(answer.designs) // 2].design if answer.designs else None
    design = chosen or middle or answer.details.get("best", {}).get("design")
    return tuple(_curves(seen, fit, design)) if design else ()


def _curves(seen: History, fit: Fit, design: Design) -> Iterator[AssumptionCurve]:
    """That of a bound on a quantile is of the share of replicates within it, which is what the surrogate models."""
    from simsize.methods import adaptive

    question = as_shares(seen.question)
    with threadpool_limits(1):
        found = adaptive.curves(question, fit, design)
    for curve in found:
        measure = next(measure for measure in question.measures if measure.name == curve.measure)
        share = measure if isinstance(measure, Constraint) and measure not in seen.question.measures else None
        name, spent = curve.assumption.rpartition(".")[2], Counter[Value]()
        for point in seen.points:
            if name in point.assumptions and any(term.scenario == point.scenario for term in measure.terms):
                spent[point.assumptions[name]] += point.replicates
        worst = int((direction_of(measure) * curve.prediction.estimate).argmin())
        yield AssumptionCurve(design=design, worst=worst, spent=spent, share=share, **vars(curve))


def size_tables(connection: sa.Connection, snapshot: StudySnapshot) -> tuple[SizeTable, ...]:
    """Those for today's question, oldest first, without any that a later one contains or that lost replicates."""
    study_id, kept = snapshot.state.id, list[Mapping[str, Any]]()
    for row in reversed(answers.analyses(connection, study_id, SWEEP)):
        table = row.result
        if table["question"] != question_key(snapshot) or len(kept) == _MOST_TABLES:
            continue
        contained = any(table["shares"].keys() <= later["shares"].keys() for later in kept)
        if not contained and not discards.behind_analysis(connection, study_id, row.number):
            kept.append(table)
    assessor = Assessor(connection, snapshot)
    return tuple(assessor.sizes(table) for table in reversed(kept))
