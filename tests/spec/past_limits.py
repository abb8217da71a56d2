"""Tries inputs past each limit under a cap on memory and processor time, and prints the refusals as JSON.

Run by test_limits.py in a process of its own, in an empty folder.
"""

import json
import sys
import zipfile
from contextlib import closing
from pathlib import Path

from simsize import limits
from simsize.errors import InputError
from simsize.evidence.batches import Job
from simsize.files.tables import read_table
from simsize.simulators.base import Recipe
from simsize.simulators.fingerprint.identity import ship
from simsize.simulators.languages import load
from tests.spec.sample import STUDY, edited, read

MEMORY, SECONDS = 1_000_000_000, 20


def study(old, new):
    return lambda: read(Path(), edited(old, new))


def entries(header, line, count):
    return study(header, header + "".join(f"\n{line.format(i)}" for i in range(count + 1)))


def objective(text):
    return study("2 * n**2", text)


def table(text):
    def attempt():
        Path("table.csv").write_text(text())
        read_table(Path("table.csv"), ["n"])

    return attempt


def sparse(name, size):
    with Path(name).open("wb") as file:
        file.truncate(size)
    return Path(name)


def packed_workbook():
    book = zipfile.ZipFile("book.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with book, book.open("xl/worksheets/sheet1.xml", "w") as sheet:
        for _ in range(limits.TABLE_BYTES // 10**6 + 1):
            sheet.write(b" " * 10**6)
    read_table(Path("book.xlsx"))


def run(reference):
    with closing(load(Recipe(reference, Path.cwd()))) as simulator:
        simulator.run(Job({}, {}, 1, 0, 1))


def command(code):
    program = f"import sys; out = open(sys.argv[2], 'w'); {code}"
    return lambda: run({"command": [sys.executable, "-c", program, "{input}", "{output}"]})


def many_names():
    Path("trial.py").write_text("def simulate(): return dict.fromkeys(map(str, range(10**5)), 1)")
    run("trial.py:simulate")


def many_files():
    Path("data").mkdir()
    for number in range(limits.SIMULATOR_FILES + 1):
        Path("data", str(number)).touch()
    run({"command": ["program"], "files": ["data"]})


def heavy_files():
    sparse("big.bin", limits.SHIPPED_BYTES + 1)
    ship(Recipe({"command": ["program", "big.bin"]}, Path.cwd()))


WIDE = f"max({','.join(['n'] * 100)})"
WIDE_COST = STUDY.replace("2 * n**2", WIDE).replace("n * a", WIDE.replace("n", "cost"))

# Each case, and what its refusal must say.
CASES = {
    "file size": (study("Größe", "x" * limits.STUDY_FILE_BYTES), "Bytes in .* limit of 2,000,000"),
    "nested lists": (study("[0.1, 0.2]", "[" * 500_000), "nest too deeply"),
    "nested values": (study("[0.1, 0.2]", "[" * 20 + "]" * 20), "Levels of nesting"),
    "dotted key": (study("effect", "a." * 500_000 + "a"), "too many dots"),
    "open quotes": (study("-0.3", '"' + '\\"' * 500_000), "not valid TOML"),
    "long name": (study("effect", "x" * 10**6), "Characters in the name .* limit of 200"),
    "long list": (study("0.1, ", "1," * limits.LIST_LENGTH), "Entries in .*rates.* limit of 200,000"),
    "long number": (study("-0.3", "9" * 10**6), "number is too long"),
    "long seed": (study("seed = 1", "seed = 0x" + "f" * 10**6), "seed should be a finite number below"),
    "magnitude": (study("max = 500", "max = 1e300"), "design.n.max should be .* below 1e"),
    "budget": (study("20000", str(limits.BUDGET + 1)), "budget = .* less than or equal to"),
    "block": (study("seed = 1", f"block = {limits.BLOCK + 1}"), "block = .* less than or equal to"),
    "expression length": (objective("n + " * 100_000), "minimize.cost: Characters .* limit of 2,000"),
    "brackets": (objective("(" * 900 + "n" + ")" * 900), "nests past the limit of 100"),
    "signs": (objective("-" * 1900 + "n"), "nests past the limit of 100"),
    "sum": (objective("n+" * 900 + "n"), "nests past the limit of 100"),
    "constant": (objective("1e9999 * n"), "past the limit of 1e"),
    "power tower": (study("<= 30", "<= 9^9^9^9"), "not a finite number"),
    "objective in constraint": (lambda: read(Path(), WIDE_COST), "objectives written out"),
    "parameters": (entries("[design]", "x{} = 1", limits.PARAMETERS), "Design parameters: .* limit of 50"),
    "choices": (study('"t", ', '"t", ' * limits.CHOICES), "Choices of design.test: .* limit of 1,000"),
    "scenarios": (entries("= 600", "[scenarios.s{}]", limits.SCENARIOS), "Scenarios: .* limit of 100"),
    "outcomes": (entries("[outcomes]", 'x{} = "p"', limits.OUTCOMES), "Outcomes: .* limit of 200"),
    "objectives": (entries("[minimize]", 'x{} = "n"', limits.OBJECTIVES), "Objectives: .* limit of 10"),
    "constraints": (entries("[constraints]", 'x{} = "n > 1"', limits.CONSTRAINTS), "constraints.* of 100"),
    "table size": (lambda: read_table(sparse("big.csv", 2 * MEMORY)), "Bytes in .* limit of 200,000,000"),
    "table rows": (table(lambda: "n\n" + "1\n" * 2 * limits.TABLE_ROWS), "Rows in .* limit of 2,000,000"),
    "table columns": (table(lambda: "n" + ",x" * 10**6), "Columns in .* limit of 1,000"),
    "table cells": (table(lambda: "n,x\n" + "," * limits.TABLE_CELLS), "Cells in .* limit of 20,000,000"),
    "long cell": (table(lambda: "n\n" + "1" * 10**7), "line 2, cannot be read"),
    "packed workbook": (packed_workbook, "unpacked: .* limit of 200,000,000"),
    "returned names": (many_names, "Names that the simulator returned: .* limit of 200"),
    "output size": (command(f"out.truncate({2 * MEMORY})"), "Bytes in .* limit of 200,000,000"),
    "output columns": (
        command("print('replicate', *range(300), sep=',x', file=out); print(*[0] * 301, sep=',', file=out)"),
        "Outcomes from .* limit of 200",
    ),
    "simulator files": (many_files, "Files of the simulator: .* limit of 10,000"),
    "shipped bytes": (heavy_files, "Bytes to send: .* limit of 1,000,000,000"),
}

if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    refusals = {}
    for case, (attempt, _) in CASES.items():
        try:
            attempt()
        except InputError as error:
            refusals[case] = str(error)
    print(json.dumps(refusals))
