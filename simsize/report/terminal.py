"""Answers as plain text, for a terminal or a notebook. Everything here takes the JSON of a result."""

import html
import shutil
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from simsize.report import operating_table
from simsize.report.assumed import assumed_lines
from simsize.report.cells import cell_text, counted, decimals_for, interval_text, printable
from simsize.report.records import flatten, html_table
from simsize.report.view import Aligned, as_text
from simsize.spec import commands
from simsize.spec.errors import inputs_text
from simsize.spec.kinds import KINDS

Json = Mapping[str, Any]
MOST_DESIGNS = 15
_CELLS_PER_DESIGN = 4  # a table may show so many cells for each design that a set may
_MOST_MESSAGES = 5
_CONSTRAINTS_ACROSS = 4
_PROMISES = {
    "set": "With {confidence} confidence, {all} every constraint. Limits in brackets are one-sided.",
    "pointwise": "The {confidence} confidence holds for one design and one constraint at a time, not for the set.",
    "none": "This is a point estimate: it is about as likely to miss the target as to meet it.",
}
_SEARCH_FOUND = "The search reported:"
_WITHDRAWN = "The {confidence} confidence cannot be claimed for {these}: see the {cautions} above."
# These do not bear on a chosen design, which had a test of its own.
ABOUT_THE_SEARCH = ("refuted", "poor-fit")
ABOUT_THE_SIMULATOR = ("overridden", "fixed-seed", "seed-suspected")  # these bear on every replicate
_WITHDRAWING = (
    "refuted",
    "poor-fit",
    "heavy-tail",
    "set-aside",
    "no-design",
    "choice-lapsed",
    *ABOUT_THE_SIMULATOR,
)


def withdraws_promise(codes: Iterable[str]) -> bool:
    """Whether cautions with these codes mean that the stated confidence cannot be claimed."""
    return any(code in _WITHDRAWING for code in codes)


def cautions_of(result: Json) -> list[Json]:
    """An answer's cautions. In a dry run, their commands are marked as needing the question recorded."""
    if not result["dry_run"]:
        return list(result["cautions"])
    return [{**caution, "text": commands.once_recorded(caution["text"])} for caution in result["cautions"]]


def caution_lines(cautions: Sequence[Json]) -> list[str]:
    return [f"Caution ({caution['code']}): {caution['text']}" for caution in cautions]


def tested_lines(constraints: Json) -> list[str]:
    """For each constraint on a scenario with several values, those at which a check tested it."""
    return [
        f"{name} was tested at {'; '.join(map(inputs_text, entry['tested']))}. The verdict covers only those values."
        for name, entry in constraints.items()
        if entry.get("tested")
    ]


def limit_lines(rows: Iterable[Json]) -> list[str]:
    """What a check's designs, cells or points say about their own limits, each sentence once."""
    entries = (
        one for row in rows for part in ("constraints", "quantities") for one in row.get(part, {}).values()
    )
    return list(dict.fromkeys(entry["caution"] for entry in entries if "caution" in entry))


def _columns() -> int:
    return max(40, shutil.get_terminal_size((110, 24)).columns)


def paragraph(text: str, indent: str = "") -> str:
    """Wrapped to the terminal. A command in backquotes stays on one line, so that it can be copied."""
    width = min(110, _columns())
    pieces = printable(text).split("`")
    glued = "`".join(piece.replace(" ", "\0") if odd % 2 else piece for odd, piece in enumerate(pieces))
    options: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    return textwrap.fill(glued, width, initial_indent=indent, subsequent_indent=indent, **options).replace(
        "\0", " "
    )


def table_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Flat rows in aligned columns: numbers to the right, texts to the left. No value is ever cut."""
    if not rows:
        return ""
    columns = []
    for name in rows[0]:
        values = [row[name] for row in rows]
        texts = [printable(name), *map(_one_line, values)]
        numeric = all(
            isinstance(value, int | float | None) and not isinstance(value, bool) for value in values
        )
        width = max(map(cell_len, texts))
        gaps = [" " * (width - cell_len(text)) for text in texts]
        cells = [gap + text if numeric else text + gap for text, gap in zip(texts, gaps, strict=True)]
        columns.append([cells[0], "-" * width, *cells[1:]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _one_line(value: Any) -> str:
    if isinstance(value, Aligned):
        return value
    return " ".join(printable(cell_text(value)).split())


def cells_text(cells: Sequence[Json]) -> str:
    """A table of operating characteristics, in as many parts as the terminal's width calls for."""
    return as_text([operating_table.readable(cells)])


def designs_text(entries: Sequence[Json]) -> str:
    """A row for each design. The constraints of a lone design run down the page, if they are many."""
    if len(entries) != 1 or len(constraints := entries[0]["constraints"]) <= _CONSTRAINTS_ACROSS:
        return table_text(with_intervals(entries))
    [found] = with_intervals([{"constraints": constraints}])
    rows = [
        {"quantity": name, "estimate": text} for name, text in zip(constraints, found.values(), strict=True)
    ]
    return "\n\n".join(map(table_text, (with_intervals([{**entries[0], "constraints": {}}]), rows)))


def _is_table(result: Json) -> bool:
    return operating_table.is_table(result["details"], result["kind"])


def with_intervals(entries: Sequence[Json]) -> list[dict[str, Any]]:
    """Flat rows in which an estimate and its interval share a cell. A column has one number of decimals."""
    decimals: dict[str, list[int]] = defaultdict(list)
    for entry in entries:
        for group in filter(lambda value: isinstance(value, Mapping), entry.values()):
            for name, found in group.items():
                if _is_interval(found):
                    decimals[name].append(decimals_for(found))

    def shown(name: str, value: Any) -> Any:
        if name in decimals and _is_interval(value):
            text = interval_text(value, statistics.median_high(decimals[name]))
            text += f" at {inputs_text(value['worst_at'])}" if value.get("worst_at") else ""
            return f"{text} {value.get('verdict', '')}".strip()
        return {key: shown(key, item) for key, item in value.items()} if isinstance(value, Mapping) else value

    rows = []
    for entry in entries:
        row = {key: shown(key, value) for key, value in entry.items() if key != "simulated"}
        row["objectives"] = {**row.get("objectives", {}), **row.pop("intervals", {})}
        row["design"] = {
            k: _Exact(v) if isinstance(v, float) else v for k, v in row.get("design", {}).items()
        }
        rows.append(row)
    return flatten(rows)


def _is_interval(value: Any) -> bool:
    return isinstance(value, Mapping) and {"estimate", "low", "high"} <= value.keys()


class _Exact(float):
    """A design's value, which is shown in full, since it will be typed."""

    def __format__(self, spec: str) -> str:
        return super().__format__(".8g")


def selection(entries: Sequence[Json], most: int | None) -> list[Json]:
    """Entries evenly spread along the list, with both its ends."""
    if most is None or len(entries) <= most:
        return list(entries)
    return [entries[round(step * (len(entries) - 1) / (most - 1))] for step in range(most)]


def _optimises(result: Json) -> bool:
    return KINDS[result["kind"]].entries == "objectives"


def choice_lines(result: Json) -> list[str]:
    """The chosen design, and what its test showed."""
    if not (chosen := result["chosen"]):
        return []
    costs = f" ({cell_text(chosen['objectives'])})" if chosen["objectives"] else ""
    found = ", ".join(f"{name} {interval_text(entry)}" for name, entry in chosen["constraints"].items())
    level = f"{'' if chosen['exact'] else 'about '}{100 * chosen['confidence']:g}%"
    doubts = [c["code"] for c in result["cautions"] if c["code"] not in ABOUT_THE_SEARCH]
    how = (
        "Confirmed, subject to the cautions below,"
        if withdraws_promise(doubts)
        else f"Confirmed with {level} confidence"
    )
    return [
        f"Chosen: {inputs_text(chosen['design'])}{costs}",
        f"{how} on {counted(chosen['replicates'], 'fresh replicate')}: {found}.",
        *tested_lines(chosen["constraints"]),
        f"By {chosen['author']} on {chosen['created'][:10]}{': ' + chosen['note'] if chosen['note'] else '.'}",
    ]


def _promise(result: Json) -> str:
    one, confidence = len(result["designs"]) == 1, f"{100 * result['confidence']:g}%"
    codes = [caution["code"] for caution in result["cautions"]]
    if withdraws_promise(codes) and result["guarantee"] != "none":
        these = "the design in the table" if one else "the designs in the table"
        return _WITHDRAWN.format(
            confidence=confidence, these=these, cautions="caution" + "s" * (len(codes) > 1)
        )
    every = "this design meets" if one else "all of these designs meet"
    return _PROMISES[result["guarantee"]].format(confidence=confidence, all=every)


def _next_step(result: Json) -> list[str]:
    """Point to `choose`, unless it has been run or a note already does."""
    said = [*result["notes"], *(caution["text"] for caution in result["cautions"])]
    if (
        result["chosen"]
        or result["dry_run"]
        or result["tag"]
        or not result["final"]
        or any("simsize choose" in s for s in said)
    ):
        return []
    if any(caution["code"] == "set-aside" for caution in result["cautions"]):
        return []
    command, designs = commands.command("choose", result["study"]), result["designs"]
    if len(designs) == 1:
        return [f"`{command}` proves this design, or the nearest safer one, on fresh replicates."]
    example = commands.design_text(designs[len(designs) // 2]["design"])
    command = commands.command("choose", result["study"], "--design", example)
    return [f"Pick a design and prove it on fresh replicates, as in `{command}`."]


def design_argument(design: Json) -> str:
    """A design as `--design` takes it, quoted for a shell."""
    return commands.quoted(commands.design_text(design))


def heading_lines(result: Json) -> list[str]:
    revision = "dry run, nothing recorded" if result["dry_run"] else f"revision {result['revision']}"
    revision = f"tag {result['tag']['label']}, {revision}" if result["tag"] else revision
    count = len(result["designs"])
    found = f", {counted(count, 'design')}" if _optimises(result) and count else ""
    found = f", {counted(count, 'cell')}" if _is_table(result) else found
    doubt = ", but in doubt" if withdraws_promise(caution["code"] for caution in result["cautions"]) else ""
    lines = [f"{result['study']} ({revision}): {result['status']}{found}{doubt}"]
    lines += [f"  changed {change}" for change in result["changes"]]
    return lines + [f"  {name}: {text}" for name, text in result["requirements"].items()]


def remark_lines(result: Json, shown: int, present: bool = True) -> list[str]:
    """What follows the table. `choose` is offered only for the `present` answer, on which it would act."""
    count, remarks = len(result["designs"]), []
    if 0 < shown < count:
        which = ["--tag", result["tag"]["label"]] if result["tag"] else []
        command = commands.command("results", result["study"], *which, "--all")
        again = "add --all" if result["dry_run"] or not (present or result["tag"]) else f"`{command}`"
        these = f"the first {shown} of {count:,} cells"
        these = these if _is_table(result) else f"{shown} of {count} designs, spread along the set"
        remarks.append(f"These are {these}. For all of them: {again}.")
    if shown and _is_table(result):
        remarks.append(operating_table.KEY)
    evidence = counted(result["replicates"], "replicate")
    evidence += f" and {result['imported']:,} imported" if result["imported"] else ""
    origin = f"Reused {evidence} and simulated nothing" if result["changes"] else f"From {evidence}"
    summary = f"{origin}; {result['failed']:,} failed. Method: {result['method']}."
    constrained = count and _optimises(result) and result["requirements"]
    remarks.append(f"{_promise(result)} {summary}" if constrained else summary)
    if not result["final"]:
        spent = f"{result['spent']:,} of {result['budget']:,} replicates"
        more = "replicates are still queued" if result["spent"] >= result["budget"] else f"{spent} are spent"
        remarks.append(f"The study has not ended: {more}.")
    if tag := result["tag"]:
        why = f": {tag['note']}" if tag["note"] else "."
        remarks.append(f"Tagged by {tag['author']} on {tag['created'][:10]}{why}")
    provable = present and constrained and result["designs"][0]["constraints"]
    notes = map(commands.once_recorded, result["notes"]) if result["dry_run"] else result["notes"]
    return [*remarks, *notes, *(_next_step(result) if provable else ())]


def message_lines(messages: Sequence[Json]) -> list[str]:
    lines = [
        f"{counted(m['count'], m['kind'])}: {' '.join(printable(m['message']).split())[:200]}"
        for m in messages[:_MOST_MESSAGES]
    ]
    if len(messages) > _MOST_MESSAGES:
        lines.append(f"and {len(messages) - _MOST_MESSAGES} more messages, which --format json lists")
    return lines


def detail_lines(result: Json) -> list[str]:
    """The simple ones. A certified set's notes say in words what its details hold."""
    details = {} if result["guarantee"] == "set" or _is_table(result) else result["details"]

    def is_simple(value: Any) -> bool:
        return value is not None and not isinstance(value, Mapping | list)

    return [
        f"{name.replace('_', ' ')}: {cell_text(value)}"
        for name, value in details.items()
        if is_simple(value) or (isinstance(value, Mapping) and value and all(map(is_simple, value.values())))
    ]


def result_text(result: Json, most: int | None = MOST_DESIGNS, present: bool = True) -> str:
    """With `most` None every design is shown, and with 0 only what is said about them."""
    if _is_table(result):
        entries = result["designs"][: most and most * _CELLS_PER_DESIGN]
        table = cells_text(entries)
    else:
        entries = selection(result["designs"], most)
        table = designs_text(entries)
    messages = message_lines(result["messages"])
    if result["failed"]:
        messages.append(f"`{commands.command('replay', result['study'])}` runs a failed replicate again.")
    choice = choice_lines(result)
    blocks = [
        printable("\n".join(heading_lines(result))),
        "\n".join(paragraph(line, "  " if position else "") for position, line in enumerate(choice)),
        "\n".join(map(paragraph, caution_lines(cautions_of(result)))),
        _SEARCH_FOUND if choice and entries else "",
        table,
        "\n".join(map(paragraph, assumed_lines(result))),
        "\n".join(map(paragraph, remark_lines(result, len(entries), present))),
        "\n".join(paragraph(line, "  ") for line in detail_lines(result)),
        "\n".join(map(paragraph, messages)),
    ]
    return "\n\n".join(block for block in blocks if block)


def result_html(result: Json) -> str:
    head, *rest = map(html.escape, heading_lines(result))
    parts = (
        operating_table.readable(result["designs"])
        if _is_table(result)
        else [with_intervals(result["designs"])]
    )
    table = "".join(map(html_table, filter(None, parts)))
    remarks = [*assumed_lines(result), *remark_lines(result, len(result["designs"])), *detail_lines(result)]
    remarks += message_lines(result["messages"])
    blocks = [f"<p><b>{head}</b><br>{'<br>'.join(rest)}</p>"]
    if choice := list(map(html.escape, choice_lines(result))):
        blocks.append(f"<p><b>{choice[0]}</b><br>{'<br>'.join(choice[1:])}</p>")
    blocks += [
        f'<p style="border-left: 4px solid #c77700; padding-left: 0.6em">{html.escape(line)}</p>'
        for line in caution_lines(cautions_of(result))
    ]
    blocks += [f"<p>{_SEARCH_FOUND}</p>"] if choice and table else []
    return f"{''.join(blocks)}{table}<p>{'<br>'.join(map(html.escape, remarks))}</p>"
