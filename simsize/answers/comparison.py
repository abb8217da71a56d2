"""What differs between answers: the question, the simulator's code and its software, and so the designs."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simsize.answers import tagging, timeline
from simsize.answers.solving import numbered_result, stored_result
from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import SimulatorVersion
from simsize.question.differences import between
from simsize.store import answers, environments
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.nested import Record


@dataclass(frozen=True)
class Side:
    """One answer in a comparison, and what it rests on."""

    name: str
    snapshot: StudySnapshot
    result: Result
    software: Mapping[str, str]

    @classmethod
    def of(cls, study: StoredStudy, name: str, result: Result, answer: int | None = None) -> "Side":
        """`answer` is the result's number, unless it is its revision's last."""
        snapshot, read = study.snapshot(result.revision), study.database.read
        if answer is None and (last := read(answers.latest_set, snapshot.state.id, revision=result.revision)):
            answer = last.number
        ran = read(environments.behind, snapshot.state.id, snapshot.simulator.lineage, answer)
        return cls(name, snapshot, result, timeline.software_of(ran))


def side(study: StoredStudy, which: int | str | None) -> Side:
    """A tagged answer by its label, or the last of a revision, by default the current one."""
    if isinstance(which, str):
        found = tagging.result(study, which)
        return Side.of(study, which, found, found.tag["answer"] if found.tag else None)
    found = stored_result(study, which)
    return Side.of(study, f"revision {found.revision}", found)


def diff(study: StoredStudy, first: int | str | None, second: int | str | None) -> Record:
    """By default, from the revision before the current one to the current one."""
    after = side(study, study.state().revision if second is None else second)
    before = _previous(study, after) if first is None else side(study, first)
    found = differences(before, after)
    old, new = before.snapshot.simulator.number, after.snapshot.simulator.number
    if old != new:
        found["changes"].append({"key": "simulator version", "before": old, "after": new})
    results = {"before": before.result.to_dict(), "after": after.result.to_dict()}
    return Record.of({"study": study.name, **found, **results})


def _previous(study: StoredStudy, after: Side) -> Side:
    """The revision before. The first has none, but may have had an answer before more replicates were added."""
    if after.result.revision > 1:
        return side(study, after.result.revision - 1)
    for found in study.database.read(answers.sets, after.snapshot.state.id, revision=1, final=True)[::-1]:
        if found.number and found.spent < after.result.spent:
            return Side.of(
                study, f"answer {found.number}", numbered_result(study, found.number), found.number
            )
    return after


def compare(given: Sequence[tuple[str, StoredStudy, str | None]]) -> Record:
    """Each answer's differences from the first. They are given by a name to show, a study and perhaps a label."""
    if len(given) < 2:
        raise InputError("Name at least two answers to compare, as in `simsize compare trial@march trial`.")
    return side_by_side([replace(side(study, label), name=name) for name, study, label in given])


def side_by_side(sides: Sequence[Side]) -> Record:
    shown = [{"name": side.name, **side.result.to_dict()} for side in sides]
    return Record.of({"answers": shown, "differences": [differences(sides[0], other) for other in sides[1:]]})


def differences(before: Side, after: Side) -> dict[str, Any]:
    documents = (
        {key: value for key, value in one.snapshot.revision.document.items() if key != "name"}
        | {"seed": one.snapshot.state.seed}
        for one in (before, after)
    )
    return {
        "from": before.name,
        "to": after.name,
        "changes": between(*documents),
        "code": list(_code(before, after)),
        "software": [
            {"key": name, "before": before.software[name], "after": after.software[name]}
            for name in environments.differing(before.software, after.software)
        ],
        "objectives": list(_objectives(before, after)),
    }


def files_of(version: SimulatorVersion, with_reads: bool = True) -> dict[str, str]:
    """The text of each file of code, and the size and the hash of each data file."""
    read = {name: file.shown for name, file in FileRead.all_of(version.reads).items() if file.size}
    return {**(read if with_reads else {}), **version.sources}


def _code(before: Side, after: Side) -> Iterator[dict[str, str]]:
    versions = before.snapshot.simulator, after.snapshot.simulator
    with_reads = all(version.reads is not None for version in versions)  # release 0.1.0 recorded none
    old, new = (files_of(version, with_reads) for version in versions)
    gone, added = [name for name in old if name not in new], [name for name in new if name not in old]
    renamed = {added[0]: gone[0]} if len(gone) == len(added) == 1 else {}
    for name in [*new, *(name for name in gone if name not in renamed.values())]:
        earlier = renamed.get(name, name)
        lines = difflib.unified_diff(
            old.get(earlier, "").splitlines(),
            new.get(name, "").splitlines(),
            f"{earlier} ({'' if earlier in old else 'not in '}{before.name})",
            f"{name} ({'' if name in new else 'not in '}{after.name})",
            lineterm="",
        )
        if text := "\n".join(lines):
            yield {"file": name, "diff": text}


def _objectives(old: Side, new: Side) -> Iterator[dict[str, Any]]:
    """Each shared objective's best value, and its median change between designs that are alike in the others."""
    earlier = {(o.name, o.expression.text, o.maximize) for o in old.snapshot.question.objectives}
    signs = {
        o.name: -1 if o.maximize else 1
        for o in new.snapshot.question.objectives
        if (o.name, o.expression.text, o.maximize) in earlier
    }
    if not (old.result.designs and new.result.designs):
        return
    before, after = (
        np.array([[sign * entry.objectives[name] for name, sign in signs.items()] for entry in found.designs])
        for found in (old.result, new.result)
    )
    for column, (name, sign) in enumerate(signs.items()):
        others = np.arange(len(signs)) != column
        gaps = []
        for allowed in np.vstack([before, after])[:, others]:
            fitting = [front[(front[:, others] <= allowed).all(axis=1), column] for front in (before, after)]
            if len(fitting[0]) and len(fitting[1]):
                gaps.append(fitting[1].min() - fitting[0].min())
        best = {"best_before": sign * before[:, column].min(), "best_after": sign * after[:, column].min()}
        yield {"objective": name} | best | {"typical_change": sign * np.median(gaps) if gaps else None}
