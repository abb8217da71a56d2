"""A clean study file, and reading an edited copy of it."""

from pathlib import Path

from simsize.question import reading
from simsize.question.definition import Question
from simsize.question.document import question_of

STUDY = """\
name = "essai-répété"   # Größe
simulator = "trial.py:simulate"
budget = 20000
seed = 1
confidence = 0.95
on_failure = "count-against"
timeout = 600

[design]
n = { min = 100, max = 500 }
a = { min = 0.01, max = 0.2, step = 0.005 }
test = { choices = ["t", "wilcoxon"] }

[scenarios."hypothèse"]
effect = -0.3
rates = [0.1, 0.2]
blind = true
icc = { distribution = "beta", a = 2, b = 38 }

[outcomes]
reject = "p < a"

[minimize]
cost = "2 * n**2 + (test == 't')"

[constraints]
power = "hypothèse.reject >= 0.8"
small = "n * a <= 30"
"""


def edited(old: str, new: str) -> str:
    assert old in STUDY
    return STUDY.replace(old, new)


def read(folder: Path, text: str = STUDY, encoding: str = "utf-8") -> tuple[dict, Question]:
    path = folder / "mon étude.toml"
    path.write_bytes(text.encode(encoding))
    document = reading.read(path).document
    return document, question_of(document)
