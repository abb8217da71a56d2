"""The whole record as JSON, written as it is read, so that its size does not matter."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import IO, Any

import numpy as np

from simsize.engine import planner
from simsize.spec.batches import Batch
from simsize.spec.moments import Summary
from simsize.spec.stored import as_stored
from simsize.store import answers, environments, models, parts, sources, studies
from simsize.store.sharing import without_private
from simsize.store.snapshots import StudySnapshot
from simsize.study import software
from simsize.study.answers import stored_result
from simsize.study.commands import history, queries
from simsize.study.handle import Handle
from simsize.study.transfer import replicate_tables

# Every other table is written as it is stored, under the plural of its name. Pools are only sums of replicates.
_WRITTEN_OTHERWISE = (
    *("simulator", "revision", "analysis", "source", "scenario", "point"),
    *("evaluation", "replicates", "discarded", "pool", "pooled_outcome"),
)
_KEYS = {"candidate_set": "answers", "candidate": "answer_designs", "fit": "fit_states", "tagged": "tagged"}


def dump(value: Any, file: IO[str], depth: int = 0) -> None:
    """Write JSON. An iterator becomes a list with an item on each line, and an array a list of numbers."""
    if isinstance(value, np.ndarray):
        _dump_numbers(value, file)
    elif isinstance(value, Iterator):
        before = "["
        for item in value:
            file.write(f"{before}\n{' ' * (depth + 1)}")
            dump(item, file, depth + 1)
            before = ","
        file.write("[]" if before == "[" else f"\n{' ' * depth}]")
    elif isinstance(value, _Streamed):
        gap = " " if depth else "\n "
        for position, (key, item) in enumerate(value.items()):
            file.write(f"{',' if position else '{'}{gap}{json.dumps(key)}: ")
            dump(item, file, depth + 1)
        file.write("{}" if not value else " }" if depth else "\n}")
    else:
        file.write(json.dumps(as_stored(value), default=datetime.isoformat))


class _Streamed(dict[str, Any]):
    """An object that holds iterators or arrays."""


def _dump_numbers(column: np.ndarray[Any, Any], file: IO[str]) -> None:
    """JSON has neither NaN nor infinity, so those become null, "Infinity" and "-Infinity"."""
    file.write("[")
    for low in range(0, len(column), size := replicate_tables.ROWS_AT_ONCE):
        text = json.dumps(column[low : low + size].tolist(), separators=(",", ":"))[1:-1]
        text = text.replace("NaN", "null").replace("Infinity", '"Infinity"').replace('-"', '"-')
        file.write(f",{text}" if low else text)
    file.write("]")


def record(handle: Handle, snapshot: StudySnapshot) -> Mapping[str, Any]:
    """For `dump`. Each part is read only when it is written."""
    database, state = handle.database, snapshot.state
    points = replicate_tables.every_point(handle, state.id)
    events = list(parts.rows(database, state.id, models.event))
    whole = _Streamed(
        study=state.name,
        seed=state.seed,
        budget=state.budget,
        spent=snapshot.spent,
        revision=snapshot.revision.number,
        revisions=_revisions(handle, state.id),
        simulators=map(vars, database.read(studies.simulators, state.id).values()),
        evaluations=_evaluations(handle, snapshot, points),
        fits=iter(queries.fits(handle)),
        analyses=_analyses(handle, state.id),
        imports=map(_dated, database.read(sources.every, state.id)),
        notes=(event for event in events if event["note"]),
    )
    for table in parts.tables():
        if (name := parts.short_name(table)) not in _WRITTEN_OTHERWISE:
            rows = parts.rows(database, state.id, table)
            whole[_KEYS.get(name, f"{name}s")] = map(partial(without_private, table), rows)
    whole["points"] = iter(points.values())
    for key, discarded in (("replicates", False), ("discarded", True)):
        stored = parts.batches(database, state.id, discarded)
        whole[key] = (_batch(head, batch) for head, batch in stored if head["point"] in points)
    return whole


def _revisions(handle: Handle, study_id: int) -> Iterator[dict[str, Any]]:
    """A revision's `versions` are simsize's own, with the other packages that its simulator had loaded by then."""
    stored = handle.database.read(studies.revisions, study_id)
    hosts = handle.database.read(environments.every, study_id)
    for outline, revision in zip(history.revisions(handle), stored, strict=False):
        kept = {name: getattr(revision, name) for name in ("document", "simulator", "file_text")}
        ran = (e for e in hosts if e.simulator == revision.simulator and e.revision <= revision.number)
        loaded = {
            name: v for name, v in software.merged(ran).items() if name.lower() not in revision.versions
        }
        kept["versions"] = {**revision.versions, **loaded}
        result = stored_result(handle, revision.number).to_dict() if outline["status"] else None
        yield {**outline, **kept, "result": result}


def _analyses(handle: Handle, study_id: int) -> Iterator[dict[str, Any]]:
    found = handle.database.read(answers.analyses, study_id)
    authors = {row["number"]: row["author"] for row in parts.rows(handle.database, study_id, models.analysis)}
    return (_dated(analysis) | {"author": authors[analysis.number]} for analysis in found)


def _dated(stored: Any) -> dict[str, Any]:
    return {**vars(stored), "created": stored.created.isoformat(timespec="seconds")}


def _batch(head: parts.Row, batch: Batch) -> _Streamed:
    kept = {name: value for name, value in head.items() if name not in ("summaries", "names")}
    return _Streamed(kept, values=_Streamed(batch.values))


def _evaluations(
    handle: Handle, snapshot: StudySnapshot, points: Mapping[int, parts.Row]
) -> Iterator[Mapping[str, Any]]:
    """Those behind the revision's answer, and then each other point: those have a `point` and a `stream`."""
    yield from queries.evaluations(handle, snapshot)
    listed = {entry.number for entry in planner.evidence_for(handle.database, snapshot).entries}
    for number, point in points.items():
        if number not in listed and (found := summary_at(handle, snapshot, point))["replicates"]:
            yield found


def summary_at(handle: Handle, snapshot: StudySnapshot, point: parts.Row) -> dict[str, Any]:
    """A point with its counts, and the mean and standard error of each outcome."""
    outcomes: dict[str, Summary] = {}
    replicates = failed = 0
    for head, batch in parts.batches(handle.database, snapshot.state.id, point=point["point"]):
        replicates, failed = replicates + batch.count, failed + head["failed"]
        for name, column in replicate_tables.outcomes_at(point, batch, snapshot).items():
            outcomes[name] = outcomes.get(name, Summary()).merge(Summary.of(column))
    counts = {"replicates": replicates, "failed": failed, "imported": replicates if point["import"] else 0}
    return point | counts | {"outcomes": {name: {"mean": s.mean, "se": s.se} for name, s in outcomes.items()}}
