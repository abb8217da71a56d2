"""What `status`, `replay`, `import` and `discard` say. Each function takes a command's JSON."""

from collections.abc import Mapping
from typing import Any

from simsize.report.answer import Result, answer_view
from simsize.report.cells import cell_text, counted, duration_text
from simsize.report.view import Heading, Listing, Paragraph, View, estimates_table, fact, note
from simsize.spec.commands import command
from simsize.spec.errors import inputs_text
from simsize.spec.ledger import SEARCH

Json = Mapping[str, Any]
_FEW = 5


def status_view(status: Json) -> View:
    spent, budget = status["spent"], status["budget"]
    progress = f"{spent:,} of at most {budget:,} replicates"
    if budget and not status["capped"]:
        progress = f"{spent:,} of {budget:,} replicates ({spent / budget:.0%})"
    facts = [
        f"spent    {progress}; {status['running']:,} running, {status['queued']:,} queued",
        f"failed   {counted(status['failed'], 'replicate')}",
        f"time     {duration_text(status['simulating_seconds'])} simulating, "
        f"{duration_text(status['planning_seconds'])} planning",
    ]
    if rate := status["replicates_per_second"]:
        left = (
            "" if status["seconds_left"] is None else f"; about {duration_text(status['seconds_left'])} left"
        )
        facts.append(f"rate     {rate:,.{0 if rate > 10 else 2}f} replicates a second{left}")
    subject = f"{status['study']} (revision {status['revision']}, round {status['round']})"
    view: View = [Heading(status["state"], subject), *map(fact, facts)]
    if status["state"] in ("stopped", "failed") and budget:
        view.append(note(f"No worker is running. `{command('run', status['study'])}` goes on from here."))
    view.append(estimates_table(status["workers"], "Workers"))
    view += [
        note(f"The worker on {fault['host']} stopped: {fault['reason']}") for fault in status["host_faults"]
    ]
    if status["errors"]:
        view.append(Listing(f"A task failed: {status['errors'][0]}"))
    if status["result"]:
        view += answer_view(Result.from_json(status["result"]), _FEW)
    return view


def replay_view(replay: Json) -> View:
    where = ", ".join(filter(None, [inputs_text(replay["design"]), cell_text(replay["assumptions"])]))
    view: View = [Heading(f"Replicate {replay['replicate']} of the {replay['stream']} stream, at {where}")]
    view += [
        fact(f"{name} = {'NaN' if value is None else value}") for name, value in replay["outcomes"].items()
    ]
    view += [Listing(f"Warning: {message}") for message in replay["warnings"]]
    if failure := replay["failure"]:
        trace = replay["trace"] if failure in replay["trace"] else f"{replay['trace']}\n{failure}"
        view.append(Listing(f"It failed:\n{trace.strip()}"))
    comparison = {
        None: "This replicate is not stored.",
        True: "That is what was stored.",
        False: f"That differs from what was stored: {cell_text(replay['stored']) or 'a failure'}. The simulator may "
        "use random numbers that simsize does not seed (those of a cluster, or of a generator of its own), or a "
        "library may have changed.",
    }
    return [*view, note(comparison[replay["same_as_stored"]])]


def import_view(imported: Json) -> View:
    if not imported["imported"]:
        return [Paragraph((f"{imported['file']} was imported before, so nothing was added.",))]
    verb, rows = "Would import" if imported["dry_run"] else "Imported", counted(imported["rows"], "row")
    sentences = [f"{verb} {counted(imported['imported'], 'replicate')} from {rows} of {imported['file']}."]
    for name, mean in imported["means"].items():
        low, high = cell_text(mean["min"]), cell_text(mean["max"])
        sentences.append(f"{name} is {low}." if low == high else f"{name} runs from {low} to {high}.")
    if imported["ignored_columns"]:
        sentences.append(f"Columns not used: {', '.join(imported['ignored_columns'])}.")
    answer = Result.from_json(imported["result"]).view() if imported["result"] else []
    return [Paragraph((" ".join(sentences),)), *answer]


def discard_view(moved: Json) -> View:
    """Say what was set aside or brought back, and which command goes on from there."""
    undo, purposes = moved["undo"], moved["purposes"]
    if not moved["evaluations"]:
        return [
            note(
                f"No evaluation that is {'set aside' if undo else 'in use'} matches, so nothing has changed."
            )
        ]
    run = command("run", moved["study"])
    verbs = ("Would set aside", "Would bring back") if moved["dry_run"] else ("Set aside", "Brought back")
    hosts = f", from {', '.join(moved['hosts'])}" if moved["hosts"] else ""
    lines = [
        f"{verbs[undo]} {counted(moved['replicates'], 'replicate')} in "
        f"{counted(moved['evaluations'], 'evaluation')}{hosts}; {moved['failed']:,} had failed."
    ]
    if not (undo or moved["dry_run"]):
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
    return list(map(note, lines))
