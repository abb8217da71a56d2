"""What the commands besides `results` print for people. Each function takes a command's JSON."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from simsize.report import operating_table, terminal
from simsize.report.cells import cell_text, counted, printable
from simsize.report.terminal import paragraph, table_text, with_intervals
from simsize.spec.commands import command, design_text
from simsize.spec.errors import inputs_text

Json = Mapping[str, Any]
_FEW = 5


def _blocks(*blocks: str) -> str:
    return printable("\n\n".join(block for block in blocks if block))


def _table(entries: Sequence[Json]) -> str:
    return table_text(with_intervals(entries))


def sweep_text(rows: Sequence[Json], everything: bool) -> str:
    groups = itertools.groupby(rows, key=lambda row: row["threshold"])
    shown = [
        row for _, group in groups for row in terminal.selection(list(group), None if everything else _FEW)
    ]
    more = (
        f"These are {len(shown)} of {len(rows)} rows. For all of them: add --all."
        if len(shown) < len(rows)
        else ""
    )
    return _blocks(_table([{k: v for k, v in row.items() if k != "constraint"} for row in shown]), more)


def _is_unproved(row: Json) -> bool:
    """Whether a search's design has a constraint that is not confirmed. A calibration has no objectives."""
    verdicts = {entry["verdict"] for entry in row["constraints"].values()}
    return bool(row["objectives"] and verdicts - {"confirmed"})


def verify_text(found: Json) -> str:
    verdicts = [entry["verdict"] for row in found["designs"] for entry in row["constraints"].values()]
    remarks = [
        f"Fresh replicates, which had no part in choosing a design. Intervals are at {100 * found['confidence']:g}%, "
        "each on its own, and exact for a binary outcome."
    ]
    tested = [(row["design"], terminal.tested_lines(row["constraints"])) for row in found["designs"]]
    remarks += [f"At {inputs_text(design)}, {line}" for design, lines in tested[:_FEW] for line in lines]
    if any(lines for _, lines in tested[_FEW:]):
        remarks.append("--format json lists the values that were tested at the other designs.")
    remarks += terminal.limit_lines((*found["designs"], *found.get("cells", ())))
    if count := verdicts.count("refuted"):
        remarks.append(
            f"Refuted: {count} of {len(verdicts)}. Such an interval lies wholly on the wrong side."
        )
    if count := verdicts.count("inconclusive"):
        remarks.append(
            f"Inconclusive: {count} of {len(verdicts)}. Such an interval holds its threshold, as is usual for a design "
            "with little to spare. More --replicates narrow it."
        )
    if count := sum(row.get("rule_met") is False for row in found["designs"]):
        remarks.append(
            f"The cap came before the rule was met at {counted(count, 'design')}. Raise --replicates."
        )
    if unproved := [row for row in found["designs"] if _is_unproved(row)]:
        choose = command("choose", found["study"], "--design", design_text(unproved[0]["design"]))
        remarks.append(f"`{choose}` goes on until that design, or a safer one, is proved.")
    head = f"{found['study']} (revision {found['revision']}): verification"
    cells = found.get("cells", ())
    # An [estimate] has only cells, with nothing to judge.
    only_cells = any("assumptions" in row for row in found["designs"])
    if cells:
        remarks[0] = "Fresh replicates, apart from those of the answer." if only_cells else remarks[0]
        counts = {cell["replicates"] for cell in cells}
        each = f", from {counted(min(counts), 'replicate')} in each scenario" if len(counts) == 1 else ""
        table = f"Operating characteristics{each}. {operating_table.KEY}"
        cells = f"{paragraph(table)}\n\n{terminal.cells_text(cells)}"
    judged = "" if only_cells else _table(found["designs"])
    return _blocks(head, judged, cells or "", "\n".join(map(paragraph, remarks)))


def break_text(found: Json) -> str:
    low, high = (cell_text(found[side]) for side in ("low", "high"))
    sure = (
        f"between {low} and {high}"
        if low and high
        else f"above {low}"
        if low
        else f"below {high}"
        if high
        else ""
    )
    given = f"With {cell_text(found['given'])}: " if found["given"] else ""
    return (
        f"{given}{found['constraint']} breaks {found['breaks']} about {found['assumption']} = {found['value']:.3g} "
        f"({f'the verdicts put that {sure}' if sure else 'no value tried gave a clear verdict'})."
    )


def _unbroken_text(name: str, points: Sequence[Json]) -> str:
    """A constraint without a break may hold everywhere, but it may also fail everywhere."""
    verdicts = Counter(point["constraints"][name]["verdict"] for point in points)
    if len(verdicts) == 1:
        return f"{name} is {next(iter(verdicts))} at every value."
    shares = " and ".join(f"{verdict} at {count}" for verdict, count in verdicts.most_common())
    return f"{name} is {shares} of the {len(points)} values."


def sensitivity_text(found: Json) -> str:
    head = f"{found['study']} (revision {found['revision']}) at {inputs_text(found['design'])}"
    head += f"\n  assumed: {cell_text(found['assumed'])}"
    points, broken = found["points"], {entry["constraint"] for entry in found["breaks"]}
    remarks = [*map(break_text, found["breaks"])]
    remarks += [_unbroken_text(name, points) for name in points[0]["constraints"] if name not in broken]
    remarks += dict.fromkeys(line for point in points for line in terminal.tested_lines(point["constraints"]))
    remarks += terminal.limit_lines(points)
    return _blocks(head, _table(points), "\n".join(map(paragraph, remarks)))


def replay_text(found: Json) -> str:
    where = ", ".join(filter(None, [inputs_text(found["design"]), cell_text(found["assumptions"])]))
    lines = [f"Replicate {found['replicate']} of the {found['stream']} stream, at {where}"]
    lines += [f"  {name} = {'NaN' if value is None else value}" for name, value in found["outcomes"].items()]
    lines += [f"Warning: {message}" for message in found["warnings"]]
    if found["failure"]:
        trace = (
            found["trace"] if found["failure"] in found["trace"] else f"{found['trace']}\n{found['failure']}"
        )
        lines += ["It failed:", trace.strip()]
    comparison = {
        None: "This replicate is not stored.",
        True: "That is what was stored.",
        False: f"That differs from what was stored: {cell_text(found['stored']) or 'a failure'}. The simulator may "
        "use random numbers that simsize does not seed (those of a cluster, or of a generator of its own), or a "
        "library may have changed.",
    }
    return _blocks("\n".join(lines), paragraph(comparison[found["same_as_stored"]]))


def import_text(found: Json) -> str:
    if not found["imported"]:
        return printable(f"{found['file']} was imported before, so nothing was added.")
    verb, rows = "Would import" if found["dry_run"] else "Imported", counted(found["rows"], "row")
    sentences = [f"{verb} {counted(found['imported'], 'replicate')} from {rows} of {found['file']}."]
    for name, mean in found["means"].items():
        low, high = cell_text(mean["min"]), cell_text(mean["max"])
        sentences.append(f"{name} is {low}." if low == high else f"{name} runs from {low} to {high}.")
    if found["ignored_columns"]:
        sentences.append(f"Columns not used: {', '.join(found['ignored_columns'])}.")
    answer = terminal.result_text(found["result"]) if found["result"] else ""
    return _blocks(paragraph(" ".join(sentences)), answer)
