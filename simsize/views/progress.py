"""Showing a run's progress: a bar on a terminal, and an occasional plain line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from simsize.command_lines import command
from simsize.evidence.ledger import Progress
from simsize.views.text import duration_text, printable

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


@contextmanager
def progress_display(name: str, wanted: bool | None) -> Iterator[Callable[[Progress], None] | None]:
    """With `wanted` None, only a terminal or a notebook is shown anything."""
    in_notebook = "ipykernel" in sys.modules
    if wanted is not False and sys.stderr.isatty():
        with _bar(printable(name)) as show:
            yield show
    else:
        yield _lines(printable(name)) if wanted or (wanted is None and in_notebook) else None


@contextmanager
def _bar(name: str) -> Iterator[Callable[[Progress], None]]:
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


def _lines(name: str) -> Callable[[Progress], None]:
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
