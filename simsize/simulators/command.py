"""A simulator that is any program: it reads a CSV file of replicates and writes one of outcomes."""

import csv
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.batches import Batch, Job
from simsize.files.tables import DataTable, read_table
from simsize.question.expressions import Floats
from simsize.question.values import for_json
from simsize.simulators import base, programs, streams
from simsize.simulators.base import Activity, HostFault, MissingDependency, Recipe, Signature
from simsize.simulators.batch import Collector
from simsize.simulators.fingerprint.sources import Sources, is_file

ERROR, WARNING = "simsize_error", "simsize_warning"  # optional columns of text
_ADDED = ("replicate", "seed")
_NO_TEXT = ("", "NA", ".")
_ROWS_AT_ONCE = 20_000  # which keeps the output of the largest job far below the limits on tables
_FULL = 1 << 16  # free bytes below which a disk counts as full
_WINDOWS = sys.platform == "win32"


class CommandRunner:
    signature = Signature()

    def __init__(self, recipe: Recipe, sources: Sources, resources: ExitStack) -> None:
        command, folder = base.reference_of(recipe).command, sources.folder
        for placeholder, use in (("{input}", "read its replicates"), ("{output}", "write its outcomes")):
            if not any(placeholder in argument for argument in command[1:]):
                raise InputError(f"simulator.command has no {placeholder}. Add it, as the file to {use}.")
        self._name, self._arguments = Path(command[0]).name, command[1:]
        self._program, self._recipe, self._folder = _locate(command[0], folder), recipe, folder
        self._implied = Path(self._program) == _with_ending(folder / command[0])

    def activity(self) -> Activity:
        """A program does not show what it opens. Its own file is not in the fingerprint if `.exe` is left off."""
        return Activity(read={self._program} if self._implied else set(), started_programs=True)

    def run(self, job: Job) -> Batch:
        for name in (*job.design, *job.scenario):
            if name.lower() in _ADDED:
                raise InputError(f"simsize itself passes '{name.lower()}' to a command. Rename '{name}'.")
        collector = Collector(job, self._recipe, vectorised=False)
        for replicates in collector.slices(_ROWS_AT_ONCE):
            inputs = _columns(job, replicates)
            with programs.temporary_folder() as folder:
                scratch = Path(folder)
                _write_input(scratch / "input.csv", inputs, job.entropy, replicates)
                printed = self._execute(scratch)
                try:
                    self._collect(scratch / "output.csv", inputs, replicates, collector, printed)
                except HostFault:
                    raise
                except InputError as error:  # Stata, for one, exits with status 0 after an error
                    fault = programs.host_fault(printed, printed, self._folder) or _no_room(scratch)
                    raise fault or InputError(f"{error}\n{printed}".strip()) from None
        return collector.batch()

    def _execute(self, scratch: Path) -> str:
        """Run the program, and give the end of its standard error, or else of its log or standard output."""
        arguments = [
            re.sub(r"\{(input|output)\}", lambda match: (scratch / f"{match[1]}.csv").as_posix(), argument)
            for argument in self._arguments
        ]
        # Stata processes would share their temporary files, and on Windows a log, named by the last argument.
        own_log = _WINDOWS and self._name.lower().startswith("stata")
        arguments += [f"-{scratch.name}"] if own_log else []
        with (scratch / "stdout").open("wb") as stdout, (scratch / "stderr").open("wb") as stderr:
            try:
                status = subprocess.call(
                    [self._program, *arguments],
                    cwd=self._folder,
                    env=programs.environment({"STATATMP": str(scratch)}),
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                )
            except OSError as error:
                if base.is_system_fault(error):
                    raise
                raise MissingDependency(
                    f"Cannot start {self._program}: {error.strerror}. If it is a script, make it executable, "
                    "or put its interpreter first in simulator.command."
                ) from None
        for log in self._folder.glob(f"*{scratch.name}.log") if own_log else ():
            shutil.move(log, scratch / "stata.log")
        if self._recipe.echo:
            programs.echo((scratch / "stdout").read_bytes() + (scratch / "stderr").read_bytes())
        logs = (scratch / "stderr", *sorted(scratch.glob("*.log")), scratch / "stdout")
        tails = (programs.bytes_before(log, log.stat().st_size, programs.TAIL).strip() for log in logs)
        printed = next(filter(None, tails), b"")
        if status:
            raise _no_room(scratch) or programs.ending_of(self._name, status, printed, self._folder)
        return programs.text_of(printed)

    def _collect(
        self, output: Path, inputs: dict[str, Any], replicates: range, collector: Collector, printed: str
    ) -> None:
        if not output.exists():
            raise InputError(
                f"{self._name} finished without writing {{output}}. Have it write its CSV file there, and "
                "look for an error in its log."
            )
        table = read_table(output, ("replicate", *self._recipe.expects), source=f"The output of {self._name}")
        rows = _rows_of(table, replicates)
        outcomes = {name: column.tolist() for name, column in self._outcomes(table, inputs, rows).items()}
        errors, warned = (table.texts(n) if table.find(n) else [""] * len(table) for n in (ERROR, WARNING))
        for replicate, row in zip(replicates, rows, strict=True):
            if errors[row] not in _NO_TEXT:
                if fault := programs.host_fault(errors[row], printed, self._folder):
                    raise fault
                collector.fail(replicate, errors[row], printed)
            else:
                values = {name: column[row] for name, column in outcomes.items()}
                collector.add(replicate, values, [] if warned[row] in _NO_TEXT else [warned[row]])

    def _outcomes(self, table: DataTable, inputs: dict[str, Any], rows: list[int]) -> dict[str, Floats]:
        """Columns by their stored names. Those that repeat the input are left out."""
        skipped = {table.find(name) for name in (*_ADDED, ERROR, WARNING)}
        skipped |= {table.find(name) for name, value in inputs.items() if _repeats(table, name, value, rows)}
        headers = [header for header in table.names if header not in skipped]
        limits.at_most(len(headers), limits.OUTCOMES, f"Outcomes from {self._name}")
        outcomes = {}
        for header in headers:
            lowered = header.isupper() and header not in inputs and header.lower() not in table.names
            outcomes[header.lower() if lowered else header] = table.numbers(header)
        for name in self._recipe.expects:
            if name not in outcomes and table.find(name):
                outcomes[name] = table.numbers(name)
        return outcomes


def _repeats(table: DataTable, name: str, value: Any, rows: list[int]) -> bool:
    """Whether the column with an input's name holds that input, perhaps rounded, and not a result."""
    if isinstance(value, str) or not table.find(name):
        return True
    column = table.numbers(name)[rows]
    return bool(np.all(np.isclose(column, value, rtol=1e-5, atol=1e-7) | np.isnan(column)))


def _locate(program: str, folder: Path) -> str:
    bare = Path(program).name == program
    found = (shutil.which(program) if bare else None) or _with_ending(folder / program)
    if found is None and not is_file(folder / program):
        where = f"on the PATH or in {folder}" if bare else f"at {folder / program}"
        raise MissingDependency(
            f"simulator.command: there is no '{program}' {where}. Install it, or give its path."
        )
    return str(Path(found or folder / program).absolute())


def _with_ending(path: Path) -> Path | None:
    """The program that Windows takes a path to mean, such as `fit.exe` for `fit`."""
    endings = os.environ.get("PATHEXT", ".exe").lower().split(";") if _WINDOWS else []
    candidates = (Path(f"{path}{ending}").absolute() for ending in endings if ending)
    return next(filter(is_file, candidates), None)


def _no_room(scratch: Path) -> HostFault | None:
    """A program may not notice that its output was cut short, and may have no room to say why it failed."""
    if shutil.disk_usage(scratch).free >= _FULL:
        return None
    return HostFault(f"The disk of {scratch.parent} is full. Make room, or set TMPDIR to another folder.")


def _columns(job: Job, replicates: range) -> dict[str, Any]:
    """The input's columns, in the study's order. A named vector has one for each entry, as `rates.control`."""
    inputs = streams.fixed_inputs(job) | streams.drawn_inputs(job, replicates.start, len(replicates))
    columns: dict[str, Any] = {}
    for name in (*job.design, *job.scenario):
        if isinstance(value := for_json(inputs.get(name)), Mapping):
            columns |= {f"{name}.{label}": _field(entry) for label, entry in value.items()}
        elif name in inputs:
            columns[name] = _field(value)
    return columns


def _field(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(json.dumps(item) if isinstance(item, list) else str(_field(item)) for item in value)
    return int(value) if isinstance(value, bool) else value


def _write_input(path: Path, inputs: dict[str, Any], entropy: int, replicates: range) -> None:
    columns = [v.tolist() if isinstance(v, np.ndarray) else itertools.repeat(v) for v in inputs.values()]
    seeds = [streams.seed_of(entropy, replicate) for replicate in replicates]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator=os.linesep)
        writer.writerow([*inputs, *_ADDED])
        writer.writerows(zip(*columns, replicates, seeds, strict=False))


def _rows_of(table: DataTable, replicates: range) -> list[int]:
    """The row of each replicate. Rows may come in any order."""
    remedy = "Write one row for each row of the input, and copy its `replicate`."
    rows: dict[int, int] = {}
    for row, number in enumerate(table.numbers("replicate").tolist()):
        wanted = number.is_integer() and int(number) in replicates
        if not wanted or int(number) in rows:
            problem = "appears twice" if wanted else f"is not among {replicates[0]} to {replicates[-1]}"
            place = f"{table.source}, line {table.lines[row]}"
            raise InputError(f"{place}: replicate {number:.15g} {problem}. {remedy}")
        rows[int(number)] = row
    if missing := [replicate for replicate in replicates if replicate not in rows]:
        raise InputError(
            f"{table.source} lacks {len(missing)} of {len(replicates)} rows, the first for replicate "
            f"{missing[0]}. {remedy} Write NA for the outcomes of one that failed."
        )
    return [rows[replicate] for replicate in replicates]
