"""What `discard` prints."""

from collections.abc import Mapping
from typing import Any

from simsize.report.cells import counted, printable
from simsize.spec.commands import command
from simsize.spec.ledger import SEARCH


def discard_text(found: Mapping[str, Any]) -> str:
    """Say what was set aside or brought back, and which command goes on from there."""
    undo, purposes = found["undo"], found["purposes"]
    if not found["evaluations"]:
        return f"No evaluation that is {'set aside' if undo else 'in use'} matches, so nothing has changed."
    run = command("run", found["study"])
    verbs = ("Would set aside", "Would bring back") if found["dry_run"] else ("Set aside", "Brought back")
    hosts = f", from {', '.join(found['hosts'])}" if found["hosts"] else ""
    lines = [
        f"{verbs[undo]} {counted(found['replicates'], 'replicate')} in "
        f"{counted(found['evaluations'], 'evaluation')}{hosts}; {found['failed']:,} had failed."
    ]
    if not (undo or found["dry_run"]):
        if searched := sum(purposes.get(purpose, 0) for purpose in SEARCH):
            lines.append(f"`{run}` simulates {searched:,} of them again, at no cost to the budget.")
        if "imported" in purposes:
            lines.append(f"`{run}` answers without them.")
        lines += [
            f"{count:,} came from {purpose}, which simulates them again when it is repeated."
            for purpose, count in purposes.items()
            if purpose not in (*SEARCH, "imported")
        ]
        lines.append("The same command with --undo brings them back.")
    return "\n".join(map(printable, lines))
