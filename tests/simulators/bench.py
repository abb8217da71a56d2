"""A folder in which a test writes simulators and loads them."""

import os
import shutil
import sys
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from textwrap import dedent
from typing import Any

import pytest

from simsize.evidence.batches import Batch, Job
from simsize.simulators.base import Recipe
from simsize.simulators.fingerprint.identity import identify
from simsize.simulators.languages import Simulator, load

needs_r = pytest.mark.skipif(
    shutil.which("Rscript") is None and os.environ.get("CI") != "true", reason="R is not installed"
)


def job(start: int = 0, count: int = 5, design: Any = None, scenario: Any = None, **settings: Any) -> Job:
    return Job({"n": 10} if design is None else design, scenario or {}, 1, start, count, **settings)


def plain(batch: Batch) -> Any:
    """A batch as values that compare equal when two batches say the same."""
    values = {name: [repr(value) for value in column.tolist()] for name, column in batch.values.items()}
    problems = [[(p.replicate, p.message) for p in kind] for kind in (batch.failures, batch.warnings)]
    return batch.start, batch.count, values, problems


@dataclass
class Bench:
    folder: Path
    stack: ExitStack

    def write(self, name: str, text: str) -> Path:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(dedent(text), encoding="utf-8")
        return path

    def load(self, reference: Any, **settings: Any) -> Simulator:
        return self.open(Recipe(reference, self.folder, **settings))

    def open(self, recipe: Recipe) -> Simulator:
        return self.stack.enter_context(closing(load(recipe)))

    def python(self, text: str, **settings: Any) -> Simulator:
        self.write("trial.py", text)
        return self.load("trial.py:simulate", **settings)

    def r(self, text: str, **settings: Any) -> Simulator:
        self.write("trial.R", text)
        return self.load("trial.R:simulate", **settings)

    def command(self, text: str, **settings: Any) -> Simulator:
        """A program that starts with the input's `rows`, and `out`, the output's path."""
        start = "import csv, sys\nrows = list(csv.DictReader(open(sys.argv[1], encoding='utf-8')))\n"
        self.write("program.py", f"{start}out = sys.argv[2]\n{dedent(text)}")
        return self.load({"command": [sys.executable, "-S", "program.py", "{input}", "{output}"]}, **settings)

    def fingerprint(self, reference: Any, **settings: Any) -> str:
        return identify(Recipe(reference, self.folder, **settings)).fingerprint
