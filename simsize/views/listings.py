"""What the commands that give no assessed result print: lists, comparisons, `status`, `check`, and progress."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from textwrap import indent

import tomli_w

from simsize.command_lines import command
from simsize.errors import inputs_text
from simsize.evidence.ledger import SEARCH, Progress
from simsize.question.values import as_stored
from simsize.views.answer import AnswerWording, Result, assumed_lines
from simsize.views.assessed import doubts_the_choice, estimates_table, message_notes, withdraws_promise
from simsize.views.blocks import Heading, Listing, Table, View, alerts, fact, note, terminal_width, wrapped
from simsize.views.phrases import change_text, settings_text
from simsize.views.text import Json, cell_text, counted, duration_text, minute_text, printable

_FEW = 5
_DIFF_LINES = 200  # of one file
_HEADINGS = {"revision": "Revision {revision}", "answer": "Answer {answer}"}
TYPICAL = "typical_change is the median change in the best value, with the other objectives held alike."


def list_view(rows: Sequence[Json]) -> View:
    """A column that no study fills is left out."""
    shown = [
        {key: row[key] for key in ("study", "author", "state", "revision", "status")}
        | {"spent": f"{row['spent']:,} of {row['budget']:,}", "design": design_cell(row)}
        | {"cautions": ", ".join(row["cautions"]), "tags": ", ".join(row["tags"])}
        | {"last activity": minute_text(row["last_activity"])}
        | {"revisions found": ", ".join(map(str, row.get("matched", ())))}
        for row in rows
    ]
    used = {key for row in shown for key, value in row.items() if value}
    return [Table.of([{key: value for key, value in row.items() if key in used} for row in shown], "Studies")]


def design_cell(row: Json) -> str:
    """A study's answer in a few words."""
    if row["chosen"]:
        doubt = ", in doubt" if doubts_the_choice(row["cautions"]) else ""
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
        lines.append(f"{minute_text(entry['created'])}  {body[18:]}")
    return [Listing("\n".join(lines))]


def versions_view(rows: Sequence[Json]) -> View:
    view: View = []
    for row in rows:
        since = minute_text(row["created"])
        view.append(Heading(f"{row['host']}, from {since}, simulator version {row['simulator']}"))
        if row["git_commit"]:
            modified = ", with uncommitted changes" if row["git_modified"] else ""
            view.append(fact(f"git commit {row['git_commit']}{modified}"))
        packages = ", ".join(f"{name} {version}" for name, version in row["versions"].items())
        view.append(fact(packages or "A command does not report its versions."))
    return view


def difference_view(difference: Json, subject: str = "") -> View:
    """What changed between two answers: a heading, a fact for each change, and the diff of each file."""
    changes = [change_text(change) for change in difference["changes"]] or ["The question is the same."]
    changes += ["{key}: {before} -> {after}".format_map(change) for change in difference["software"]]
    opening = f"{subject}, from" if subject else "From"
    view: View = [Heading(f"{opening} {difference['from']} to {difference['to']}"), *map(fact, changes)]
    for file in difference["code"]:
        lines = file["diff"].splitlines()
        if rest := lines[_DIFF_LINES:]:
            lines = [*lines[:_DIFF_LINES], f"({len(rest):,} more lines, in --format json)"]
        view.append(Listing("\n".join(lines)))
    return view


def _brief_answer(name: str, record: Json) -> View:
    return AnswerWording(Result.from_json(record)).brief(name, _FEW)


def diff_view(diff: Json) -> View:
    view = difference_view(diff, diff["study"])
    for name, answer in (diff["from"], diff["before"]), (diff["to"], diff["after"]):
        view += _brief_answer(f"Tag {name}" if answer["tag"] else name.capitalize(), answer)
    if diff["objectives"]:
        view += [Table.of(diff["objectives"], "Objectives"), note(TYPICAL)]
    return view


def compare_view(comparison: Json) -> View:
    view = [block for answer in comparison["answers"] for block in _brief_answer(answer["name"], answer)]
    for difference in comparison["differences"]:
        view += [*difference_view(difference), Table.of(difference["objectives"], "Objectives")]
    if any(difference["objectives"] for difference in comparison["differences"]):
        view.append(note(TYPICAL))
    return view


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
        facts.append(f"rate     {rate:,.{0 if rate > 10 else 2}f} replicates a second")
        if status["seconds_left"] is not None:
            facts[-1] += f"; about {duration_text(status['seconds_left'])} left"
    subject = f"{status['study']} (revision {status['revision']}, round {status['round']})"
    view: View = [Heading(status["state"], subject), *map(fact, facts)]
    if status["state"] in ("stopped", "failed") and budget:
        view.append(note(f"No worker is running. `{command('run', status['study'])}` goes on from here."))
    view.append(estimates_table(status["workers"], "Workers"))
    for fault in status["host_faults"]:
        view.append(note(f"The worker on {fault['host']} stopped: {fault['reason']}"))
    if status["errors"]:
        view.append(Listing(f"A task failed: {status['errors'][0]}"))
    if status["result"]:
        view += AnswerWording(Result.from_json(status["result"])).view(_FEW)
    return view


def replay_view(replay: Json) -> View:
    where = ", ".join(filter(None, [inputs_text(replay["design"]), settings_text(replay["assumptions"])]))
    view: View = [Heading(f"Replicate {replay['replicate']} of the {replay['stream']} stream, at {where}")]
    for name, value in replay["outcomes"].items():
        view.append(fact(f"{name} = {'NaN' if value is None else value}"))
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
        return [fact(f"{imported['file']} was imported before, so nothing was added.", "note")]
    verb, rows = "Would import" if imported["dry_run"] else "Imported", counted(imported["rows"], "row")
    sentences = [f"{verb} {counted(imported['imported'], 'replicate')} from {rows} of {imported['file']}."]
    for name, mean in imported["means"].items():
        low, high = cell_text(mean["min"]), cell_text(mean["max"])
        sentences.append(f"{name} is {low}." if low == high else f"{name} runs from {low} to {high}.")
    if imported["ignored_columns"]:
        sentences.append(f"Columns not used: {', '.join(imported['ignored_columns'])}.")
    answer = Result.from_json(imported["result"]).view() if imported["result"] else []
    return [fact(" ".join(sentences), "note"), *answer]


def discard_view(moved: Json) -> View:
    """Say what was set aside or brought back, and which command goes on from there."""
    undo, purposes = moved["undo"], moved["purposes"]
    if not moved["evaluations"]:
        among = "set aside" if undo else "in use"
        return [note(f"No evaluation that is {among} matches, so nothing has changed.")]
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


_MOST_FILES = 12
_MARGIN = (
    "The margin is roughly how far the size will lie above the smallest that would do: the price of being confident. "
    "It is wider where power rises slowly. Set another budget in the file, or with `run --budget`."
)


def check_text(report: Json) -> View:
    """The verdict, any cautions, the replicates that were tried, what was tested, and the forecast."""
    rows = [
        {key: entry[key] for key in ("scenario", "replicates", "failed")}
        | {"time each": duration_text(entry["seconds_per_replicate"])}
        | {f"mean {name}": outcome["mean"] for name, outcome in list(entry["outcomes"].items())[:5]}
        for entry in report["scenarios"]
    ]
    if not rows:
        fault = "no design was found that meets its constraints. Relax them."
        return [Heading(f"{report['study']} is valid, but {fault}")]
    workers = counted(report["workers"], "worker")
    forecast = (
        f"{counted(report['budget'], 'replicate')} would take about {duration_text(report['seconds'])} on "
        f"{workers}, besides planning. That is from a few designs of middling size."
    )
    if report["stops_early"]:
        forecast += " This study stops once its goal is met, which may be far sooner."
    view: View = [Heading(f"{report['study']} is valid, and its simulator runs. Method: {report['method']}.")]
    view += alerts(report["cautions"])
    if report["expansion"]:
        written = tomli_w.dumps(as_stored(report["expansion"]))
        view += [note("It is read as if it also said:"), Listing(indent(written.strip(), "  "))]
    view += map(fact, assumed_lines(report["assumptions"]))
    view += [Table.of(rows, "Trial runs"), *message_notes(report["messages"])]
    view += [fact(line, "detail") for line in _tested(report)]
    view += [*map(note, report["advice"]), note(forecast)]
    budgets = []
    for row in report["budgets"]:
        duration, margin = duration_text(row["seconds"]), f"{row['margin']:.1%}"
        budgets.append({"budget": f"{row['budget']:,}", "time": duration, "margin": margin})
    return [*view, Table.of(budgets, "Budgets"), note(_MARGIN)] if budgets else view


def _tested(report: Json) -> Iterator[str]:
    codes = {caution["code"] for caution in report["cautions"]}
    if "fixed-seed" in report["override"]:
        yield "Independence: not tested, since the study overrides fixed-seed."
    elif not codes & {"no-variation", "seed-suspected"}:
        yield "Independence: no sign of a fixed seed so far. A run goes on testing its replicates."
    if off := [guard for guard in ("design-unused", "input-unused") if guard in report["override"]]:
        yield f"Inputs: not all were tested, since the study overrides {' and '.join(off)}."
    elif report["untested_inputs"]:
        yield f"Inputs: it could not be shown whether the simulator uses {', '.join(report['untested_inputs'])}."
    elif not codes & {"design-unused", "input-unused"}:
        yield "Inputs: no unused design parameter or scenario value was found."
    files = report["files"]
    more = f" and {len(files) - _MOST_FILES} more" if len(files) > _MOST_FILES else ""
    watched = f"an edit to {', '.join(files[:_MOST_FILES])}{more} counts as a changed simulator."
    if not report["shows_reads"]:
        yield (
            f"Files: {watched if files else 'none is watched.'} simsize cannot see what a command reads, so only the "
            "files in the command and under `files` are covered. List its data and helper scripts there."
        )
    elif files:
        yield f"Files: {watched}"


# A run's progress: a bar on a terminal, and an occasional plain line in a log.

Show = Callable[[Progress], None]
_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 2.0, 300.0
_SETTLING_SECONDS = 60.0  # the first small tasks are mostly start-up, and foretell nothing


class _Clock:
    """Time left, from the pace since this command began."""

    def __init__(self, name: str) -> None:
        self._resume = command("resume", name)
        self._first: tuple[float, int] | None = None

    def words(self, progress: Progress) -> str:
        if progress.paused or self._first is None or progress.done < self._first[1]:
            self._first = time.monotonic(), progress.done
        began, before = self._first
        count = f"{progress.done:,} of {'at most ' if progress.capped else ''}{progress.total:,} replicates"
        if progress.paused:
            return f"{count}, paused until `{self._resume}`"
        seconds, done = time.monotonic() - began, progress.done - before
        settled = done > progress.total / 50 or (done > 0 and seconds > _SETTLING_SECONDS)
        if progress.capped or not settled or progress.done >= progress.total:
            return count
        left = seconds * (progress.total - progress.done) / done
        return f"{count}, about {duration_text(max(1.0, round(left)))} left"


def progress_display(name: str, wanted: bool | None) -> AbstractContextManager[Show | None]:
    """With `wanted` None, only a terminal or a notebook is shown anything."""
    in_notebook = "ipykernel" in sys.modules
    if wanted is not False and sys.stderr.isatty():
        return _bar(printable(name))
    return nullcontext(_lines(printable(name)) if wanted or (wanted is None and in_notebook) else None)


@contextmanager
def _bar(name: str) -> Iterator[Show]:
    from rich import console, progress

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn(24)]
    columns.append(progress.TextColumn("{task.fields[words]}", markup=False))
    screen, clock = console.Console(stderr=True), _Clock(name)
    with progress.Progress(*columns, console=screen, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(name, total=None, words="starting")

        def show(now: Progress) -> None:
            words = clock.words(now) + (", planning" if now.planning else "")
            bar.update(task, completed=now.done, total=now.total, words=words)

        yield show


def _lines(name: str) -> Show:
    clock, silence, paused = _Clock(name), _FIRST_LINE_SECONDS, False
    due = time.monotonic() + silence

    def show(now: Progress) -> None:
        nonlocal due, silence, paused
        words = clock.words(now)
        if time.monotonic() >= due or now.paused != paused:
            silence, paused = min(2 * silence, _LONGEST_SILENCE), now.paused
            due = time.monotonic() + silence
            print(f"{name}: {words}", file=sys.stderr, flush=True)

    return show
