"""What `check` prints for people, from its JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

from simsize.report.assessed import message_notes
from simsize.report.cells import counted, duration_text
from simsize.report.view import Heading, Paragraph, Table, View, alerts, note

Json = Mapping[str, Any]
_MOST_FILES = 12


def check_text(found: Json) -> View:
    """The verdict, any cautions, the replicates that were tried, what was tested, and the forecast."""
    rows = [
        {key: entry[key] for key in ("scenario", "replicates", "failed")}
        | {"time each": duration_text(entry["seconds_per_replicate"])}
        | {f"mean {name}": outcome["mean"] for name, outcome in list(entry["outcomes"].items())[:8]}
        for entry in found["scenarios"]
    ]
    if not rows:
        return [
            Heading(
                f"{found['study']} is valid, but no design was found that meets its constraints. Relax them."
            )
        ]
    forecast = (
        f"{counted(found['budget'], 'replicate')} would take about {duration_text(found['seconds'])} on "
        f"{counted(found['workers'], 'worker')}, besides planning. That is from a few designs of middling size."
    )
    if found["stops_early"]:
        forecast += " This study stops once its goal is met, which may be far sooner."
    return [
        Heading(f"{found['study']} is valid, and its simulator runs. Method: {found['method']}."),
        *alerts(found["cautions"]),
        Table.of(rows, "Trial runs"),
        *message_notes(found["messages"]),
        *(Paragraph((line,), "detail") for line in _tested(found)),
        note(forecast),
    ]


def _tested(found: Json) -> Iterator[str]:
    codes = {caution["code"] for caution in found["cautions"]}
    if "fixed-seed" in found["override"]:
        yield "Independence: not tested, since the study overrides fixed-seed."
    elif not codes & {"no-variation", "seed-suspected"}:
        yield "Independence: no sign of a fixed seed so far. A run goes on testing its replicates."
    if off := [guard for guard in ("design-unused", "input-unused") if guard in found["override"]]:
        yield f"Inputs: not all were tested, since the study overrides {' and '.join(off)}."
    elif found["untested_inputs"]:
        yield f"Inputs: it could not be shown whether the simulator uses {', '.join(found['untested_inputs'])}."
    elif not codes & {"design-unused", "input-unused"}:
        yield "Inputs: no unused design parameter or scenario value was found."
    files = found["files"]
    more = f" and {len(files) - _MOST_FILES} more" if len(files) > _MOST_FILES else ""
    watched = (
        f"an edit to {', '.join(files[:_MOST_FILES])}{more} counts as a changed simulator." if files else ""
    )
    if not found["shows_reads"]:
        yield (
            f"Files: {watched or 'none is watched.'} simsize cannot see what a command reads, so only the files in "
            "the command and under `files` are covered. List its data and helper scripts there."
        )
    elif watched:
        yield f"Files: {watched}"
