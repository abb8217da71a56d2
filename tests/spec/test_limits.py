import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from simsize import limits
from simsize.question.document import normalise, question_of
from tests.spec.past_limits import CASES

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a cap on memory")
    printed = subprocess.check_output(
        [sys.executable, "-m", "tests.spec.past_limits"],
        cwd=tmp_path_factory.mktemp("limits"),
        env=os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"},
    )
    return json.loads(printed)


def test_past_each_limit_the_refusal_is_short_and_clear_under_a_cap_on_memory_and_time(refusals):
    found = {case: refusals.get(case, "accepted") for case in CASES}
    assert {case: text for case, text in found.items() if not re.search(CASES[case][1], text)} == {}
    assert max(map(len, found.values())) < 500


def test_a_study_at_every_limit_is_accepted():
    keys = {
        "name": "x" * limits.NAME_LENGTH,
        "simulator": "trial.py:simulate",
        "budget": limits.BUDGET,
        "design": {f"x{i}": {"min": 0, "max": limits.MAGNITUDE} for i in range(limits.PARAMETERS)},
        "scenarios": {f"s{i}": {} for i in range(limits.SCENARIOS)},
        "outcomes": {f"y{i}": f"y{i + 1} + 1" for i in range(limits.OUTCOMES)},
        "minimize": {f"cost{i}": "-" * limits.EXPRESSION_DEPTH + "x1" for i in range(limits.OBJECTIVES)},
        "constraints": {f"c{i}": f"s{i}.y0 > 1".ljust(limits.EXPRESSION_LENGTH) for i in range(100)},
    }
    question = question_of(normalise(keys))
    assert len(question.constraints) == limits.CONSTRAINTS
    assert question.returned_names(question.scenarios[-1]) == (f"y{limits.OUTCOMES}",)


def test_the_manual_lists_every_limit_with_its_value():
    page = (ROOT / "docs/reference/limits.md").read_text(encoding="utf-8")
    listed = {name: value for value, name in re.findall(r"\| ([0-9,]+) \| `([A-Z_]+)` \|", page)}
    assert listed == {name: f"{value:,.0f}" for name, value in vars(limits).items() if name.isupper()}
