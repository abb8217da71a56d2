"""What `list`, `history`, `versions`, `diff` and `compare` say. Each function takes a command's JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

from simsize.report.answer import Result, count_text, designs_tables
from simsize.report.assessed import about_the_choice, withdraws_promise
from simsize.report.cells import change_text, counted
from simsize.report.view import Heading, Listing, Table, View, alerts, fact, note, terminal_width, wrapped
from simsize.spec.errors import inputs_text

Json = Mapping[str, Any]
_FEW = 5
_DIFF_LINES = 200  # of one file
_HEADINGS = {"revision": "Revision {revision}", "answer": "Answer {answer}"}
TYPICAL = "typical_change is the median change in the best value, with the other objectives held alike."


def _minute(moment: str) -> str:
    return moment[:16].replace("T", " ")


def list_view(rows: Sequence[Json]) -> View:
    """A column that no study fills is left out."""
    shown = [
        {key: row[key] for key in ("study", "author", "state", "revision", "status")}
        | {"spent": f"{row['spent']:,} of {row['budget']:,}", "design": design_cell(row)}
        | {"cautions": ", ".join(row["cautions"]), "tags": ", ".join(row["tags"])}
        | {"last activity": _minute(row["last_activity"])}
        | {"revisions found": ", ".join(map(str, row.get("matched", ())))}
        for row in rows
    ]
    used = {key for row in shown for key, value in row.items() if value}
    return [Table.of([{key: value for key, value in row.items() if key in used} for row in shown], "Studies")]


def design_cell(row: Json) -> str:
    """A study's answer in a few words."""
    if row["chosen"]:
        doubt = ", in doubt" if withdraws_promise(about_the_choice(row["cautions"])) else ""
        return f"{inputs_text(row['chosen'])} (chosen{doubt})"
    if not row["best"]:
        return counted(row["designs"], "cell") if row["designs"] > 1 else ""
    remarks = []
    if row["designs"] > 1:
        remarks.append(f"best of {row['designs']}")
    if row["best_refuted"]:
        remarks.append("refuted")
    elif withdraws_promise(row["cautions"]):
        remarks.append("in doubt")
    if not row["final"]:
        remarks.append("so far")
    return inputs_text(row["best"]) + (f" ({', '.join(remarks)})" if remarks else "")


def timeline_view(entries: Sequence[Json]) -> View:
    """A revision opens a paragraph. Times are in UTC."""
    lines: list[str] = []
    for entry in entries:
        heading = _HEADINGS.get(entry["kind"], entry["kind"].capitalize()).format(**entry)
        who = f" by {entry['author']}" if entry["author"] else ""
        said = [f"{heading}{who}: {entry['note'] if entry['kind'] == 'note' else entry['text']}"]
        if entry["note"] and entry["kind"] != "note":
            said.append(f"Note: {entry['note']}")
        if entry["kind"] == "revision" and lines:
            lines.append("")
        body = "\n".join(wrapped([line], terminal_width(), " " * 18) for line in said)
        lines.append(f"{_minute(entry['created'])}  {body[18:]}")
    return [Listing("\n".join(lines))]


def versions_view(rows: Sequence[Json]) -> View:
    view: View = []
    for row in rows:
        view.append(
            Heading(f"{row['host']}, from {_minute(row['created'])}, simulator version {row['simulator']}")
        )
        if row["git_commit"]:
            modified = ", with uncommitted changes" if row["git_modified"] else ""
            view.append(fact(f"git commit {row['git_commit']}{modified}"))
        packages = ", ".join(f"{name} {version}" for name, version in row["versions"].items())
        view.append(fact(packages or "A command does not report its versions."))
    return view


def difference_view(difference: Json, subject: str = "") -> View:
    """What changed between two answers: a heading, a fact for each change, and the diff of each file."""
    changes = [change_text(change) for change in difference["changes"]] or ["The question is the same."]
    changes += [
        f"{change['key']}: {change['before']} -> {change['after']}" for change in difference["software"]
    ]
    opening = f"{subject}, from" if subject else "From"
    view: View = [Heading(f"{opening} {difference['from']} to {difference['to']}"), *map(fact, changes)]
    for file in difference["code"]:
        lines = file["diff"].splitlines()
        if rest := lines[_DIFF_LINES:]:
            lines = [*lines[:_DIFF_LINES], f"({len(rest):,} more lines, in --format json)"]
        view.append(Listing("\n".join(lines)))
    return view


def _brief_answer(name: str, record: Json) -> View:
    result = Result.from_json(record)
    shown, tables = designs_tables(result, _FEW)
    evidence = counted(result.replicates + result.imported, "replicate")
    view: View = [Heading(f"{result.status}, {count_text(result)} from {evidence}.", name)]
    if result.tag and result.tag["note"]:
        view.append(fact(f"Note: {result.tag['note']}"))
    if result.chosen:
        view.append(fact(f"Chosen: {inputs_text(result.chosen['design'])}"))
    if not result.final:
        view.append(fact("The study had not ended."))
    view += [*alerts(result.cautions), *tables]
    if shown < len(result.designs):
        view.append(note(f"These are {shown} of them."))
    return view


def _effect(difference: Json) -> Table:
    return Table.of(difference["objectives"], "Objectives")


def diff_view(diff: Json) -> View:
    view = difference_view(diff, diff["study"])
    for name, answer in (diff["from"], diff["before"]), (diff["to"], diff["after"]):
        view += _brief_answer(f"Tag {name}" if answer["tag"] else name.capitalize(), answer)
    return [*view, _effect(diff), note(TYPICAL)] if diff["objectives"] else view


def compare_view(comparison: Json) -> View:
    view = [block for answer in comparison["answers"] for block in _brief_answer(answer["name"], answer)]
    for difference in comparison["differences"]:
        view += [*difference_view(difference), _effect(difference)]
    if any(difference["objectives"] for difference in comparison["differences"]):
        view.append(note(TYPICAL))
    return view
