"""The members of an archive that are read without simsize: the README, the report, the record and the tables."""

import json
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from simsize.engine import planner
from simsize.report.cells import write_csv
from simsize.report.records import Records
from simsize.report.view import as_text
from simsize.spec.commands import command, design_text
from simsize.spec.records import MAIN
from simsize.store import models, parts, studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.answers import stored_result
from simsize.study.archive.manifest import Manifest
from simsize.study.handle import Handle
from simsize.study.record import timeline
from simsize.study.report_data import output
from simsize.study.transfer import export, replicate_tables, whole_record

NAMES = ("README.md", "report.html", "record.json", "versions.json", "tables")

_README = """\
# {study}

A simulation study of sample size, archived{tag} on {date} by simsize {version}.

{answer}

## Files

| File | Holds |
|---|---|
| `report.html` | The report. It opens in a browser, offline |
| `{study_file}` | The question, beside the simulator's code |
| `versions.json` | The software with which each host ran the simulator, and with which each revision was made |
| `tables/designs.csv` | The answer |
| `tables/history.csv` | What was done, by whom and when |
| `tables/evaluations.csv` | The means at each design, of the replicates on which the answer rests |
| `tables/points.csv` | All that was ever simulated, by design, scenario, random stream and simulator (`lineage`) |
| `tables/replicates.csv` | Each simulated trial, with its `point`. Any that were discarded are in `discarded.csv` |
| `record.json` | The whole record, with the code of every version of the simulator |
| `simsize.db` | The same as an SQLite database, for simsize |
| `manifest.json` | The SHA-256 of each file |

Hosts are called host-1, host-2 and so on. The study file, the code and the notes are as their author wrote them.
{left_out}
## Checking it

Install simsize {version} or later and the packages in `versions.json`. Unpacking and `results` run none of the
study's code. The other commands do, so read it first.

```sh
simsize unpack ARCHIVE.zip study
cd study
{results}
{commands}```

`replay` simulates a stored trial again, and `verify` tests the answer on new trials.
"""
_NO_FILE = "# To simulate, give the author's function to simsize.load_study(name, simulator=...).\n"


def write(handle: Handle, folder: Path, listed: Manifest, what_if: bool) -> None:
    snapshot = handle.snapshot()
    output.report(handle, folder / "report.html", None if what_if else {}, None, with_code=True, anyway=True)
    export.export(handle, snapshot, "json", None, folder / "record.json", anyway=True)
    versions = json.dumps(_versions(handle, snapshot), indent=1, default=datetime.isoformat)
    (folder / "versions.json").write_text(versions, encoding="utf-8")
    (folder / "README.md").write_text(_readme(handle, listed), encoding="utf-8", errors="replace")
    _tables(handle, snapshot, folder / "tables")


def _versions(handle: Handle, snapshot: StudySnapshot) -> dict[str, Any]:
    database, study_id = handle.database, snapshot.state.id
    revisions = database.read(studies.revisions, study_id)
    return {
        "hosts": list(parts.rows(database, study_id, models.environment)),
        "revisions": [{"revision": one.number, "versions": one.versions} for one in revisions],
    }


def _tables(handle: Handle, snapshot: StudySnapshot, folder: Path) -> None:
    def table(name: str, rows: Iterable[Mapping[str, Any]]) -> None:
        with export.text_file(folder / f"{name}.csv") as file:
            write_csv(Records(rows).flat(), file)

    folder.mkdir()
    for what in ("designs", "evaluations"):
        export.export(handle, snapshot, "csv", what, folder / f"{what}.csv", anyway=True)
    table("history", timeline.timeline(handle))
    points = replicate_tables.every_point(handle, snapshot.state.id).values()
    table("points", (whole_record.summary_at(handle, snapshot, point) for point in points))
    any_discarded = any(parts.rows(handle.database, snapshot.state.id, models.discarded))
    for name in ("replicates", "discarded") if any_discarded else ("replicates",):
        with export.text_file(folder / f"{name}.csv") as file:
            replicate_tables.write_csv(
                replicate_tables.everything(handle, snapshot, name == "discarded"), file
            )


def _commands(handle: Handle) -> Iterator[str]:
    """Those that simulate, if the study has anything for them to do."""
    snapshot = handle.snapshot()
    if "simulator" not in snapshot.revision.document:
        return
    entries = planner.evidence_for(handle.database, snapshot).entries
    if point := next((entry.point for entry in entries if entry.point.stream == MAIN), None):
        design = ["--design", design_text(point.design)] if point.design else []
        yield command("replay", handle.name, *design, "--scenario", point.scenario, "--replicate", 0) + "\n"
    if stored_result(handle).designs:
        yield command("verify", handle.name) + "\n"


def _readme(handle: Handle, listed: Manifest) -> str:
    answer = as_text(stored_result(handle).view())
    left_out = ""
    if listed.left_out:
        rows = "".join(f"| `{file.name}` | {file.size:,} | {file.sha256} |\n" for file in listed.left_out)
        left_out = (
            "\n## Data that are not included\n\nSimulating needs these files, by their paths from the study file. "
            "A text file is measured with LF line ends.\n\n| File | Bytes | SHA-256 |\n|---|---|---|\n" + rows
        )
    if listed.withheld:
        left_out += (
            "\n## Settings that are not included\n\nThese may hold tokens or data, so only their hashes were kept: "
            f"{', '.join(listed.withheld)}. If the simulator needs one, ask its author.\n"
        )
    return _README.format(
        study=listed.study,
        tag=f" as it stood at the tag '{listed.tag}'" if listed.tag else "",
        date=f"{datetime.now(UTC):%Y-%m-%d}",
        version=listed.simsize,
        answer="\n".join(f"    {line}".rstrip() for line in answer.splitlines()),
        study_file=listed.study_file or "study.toml",
        left_out=left_out,
        results=command("results", listed.study),
        commands="".join(_commands(handle)) if listed.study_file else _NO_FILE,
    )
