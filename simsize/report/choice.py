"""What `choose` prints for people, from its JSON."""

from collections.abc import Mapping
from typing import Any

from simsize.report import terminal
from simsize.report.cells import counted, printable
from simsize.spec import commands
from simsize.spec.errors import inputs_text

Json = Mapping[str, Any]


def choice_text(found: Json, table: bool = True) -> str:
    head = (
        f"{found['study']} (revision {found['revision']}): {found['status']}, {inputs_text(found['design'])}"
    )
    rows = [
        {key: attempt[key] for key in ("design", "objectives")}
        | {"constraints": {name: _limits(entry) for name, entry in attempt["constraints"].items()}}
        | {key: attempt[key] for key in ("replicates", "failed", "verdict")}
        for attempt in found["attempts"]
    ]
    remarks = [
        _conclusion(found),
        *terminal.tested_lines(found["constraints"]),
        f"{counted(found['replicates'], 'fresh replicate')} of at most {found['most']:,}, with no surrogate. "
        "The limits allow for every look at the data, and for every design tried in any call.",
    ]
    blocks = [
        printable(head),
        "\n".join(map(terminal.paragraph, terminal.caution_lines(found["cautions"]))),
        terminal.table_text(terminal.with_intervals(rows)) if table else "",
        "\n".join(map(terminal.paragraph, remarks)),
    ]
    return "\n\n".join(block for block in blocks if block)


def _limits(entry: Json) -> Json:
    return {key: entry[key] for key in ("estimate", "low", "high", "worst_at") if key in entry}


def _conclusion(found: Json) -> str:
    design, level = inputs_text(found["design"]), f"{100 * found['confidence']:g}%"
    if found["status"] == "confirmed":
        if terminal.withdraws_promise(caution["code"] for caution in found["cautions"]):
            return f"The test confirms {design}, but its {level} confidence cannot be claimed: see above."
        claim = f"{design} meets every constraint. It is recorded as the chosen design."
        if found["exact"]:
            return f"With {level} confidence, {claim}"
        return (
            f"With about {level} confidence, {claim} The level is approximate, since an outcome is not binary or "
            "a constraint is a function of means."
        )
    names = [name for name, entry in found["constraints"].items() if entry["verdict"] == found["status"]]
    words = ("choose", found["study"], "--design", commands.design_text(found["design"]))
    more = 4 * max(found["most"], found["replicates"])
    if found["status"] == "refuted":
        advice = (
            f"`{commands.command(*words)}` looks for a safer design."
            if found["only"]
            else "No safer design in the ranges seems provable with the replicates that are left. Widen the "
            f"ranges, or allow more: `{commands.command(*words, '--replicates', more)}`."
        )
        return f"{design} misses {' and '.join(names)}. {advice}"
    again = commands.command(*words, *["--only"] * found["only"], "--replicates", more)
    return f"{design} is too close to call on {' and '.join(names)}. `{again}` goes on from these replicates."
