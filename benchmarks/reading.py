"""Time and memory for reading users' files, at a usual size and at ten times that."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl

from simsize.files.tables import read_table
from simsize.question import reading
from simsize.question.document import question_of

NAMES = ("n", "k", "p", "reject")


def rows(count: int) -> list[tuple[object, ...]]:
    values = np.random.default_rng(1).random(count).tolist()
    return [NAMES, *((100 + row % 400, 10 + row % 90, p, p < 0.5) for row, p in enumerate(values))]


def read_numbers(path: Path) -> object:
    table = read_table(path, NAMES)
    return [table.numbers(name) for name in NAMES]


def text_table(folder: Path, count: int, delimiter: str, mark: str) -> Callable[[], object]:
    lines = (delimiter.join(map(str, row)).replace(".", mark) for row in rows(count))
    (folder / "table.csv").write_text("\n".join(lines))
    return partial(read_numbers, folder / "table.csv")


def workbook(folder: Path, count: int) -> Callable[[], object]:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in rows(count):
        sheet.append(row)
    book.save(folder / "table.xlsx")
    return partial(read_numbers, folder / "table.xlsx")


def study(folder: Path, count: int) -> Callable[[], object]:
    """A study file with `count` parameters, scenarios, outcomes and constraints."""
    tables = {
        "design": "n{0} = {{ min = 10, max = 500 }}",
        "scenarios": "s{0} = {{ effect = 0.3 }}",
        "outcomes": 'reject{0} = "p{0} < 0.025"',
        "constraints": 'power{0} = "s{0}.reject{0} >= 0.9"',
    }
    lines = ['name = "large"', 'simulator = "trial.py:simulate"', 'minimize = { size = "2 * n0" }']
    for table, entry in tables.items():
        lines += [f"[{table}]", *map(entry.format, range(count))]
    (folder / "study.toml").write_text("\n".join(lines))
    return lambda: question_of(reading.read(folder / "study.toml").document)


CASES = {
    "study file": (study, 5),
    "CSV": (partial(text_table, delimiter=",", mark="."), 10_000),
    "CSV, decimal commas": (partial(text_table, delimiter=";", mark=","), 10_000),
    "xlsx": (workbook, 1_000),
}


def measure(read: Callable[[], object]) -> tuple[float, float]:
    """Processor seconds, the least of three runs, and the peak of allocated megabytes."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        read()
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main() -> None:
    print(f"{'input':20} {'size':>8} {'seconds':>8} {'MB':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name, (prepare, usual) in CASES.items():
            for size in (usual, 10 * usual):
                seconds, megabytes = measure(prepare(Path(folder), size))
                print(f"{name:20} {size:8,} {seconds:8.3f} {megabytes:7.2f}")


if __name__ == "__main__":
    main()
