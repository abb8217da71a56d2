"""The list of examples, and the exact answers that their READMEs quote."""

import re
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

from simsize import methods
from simsize.question import reading
from simsize.question.document import question_of
from tests.examples import exact
from tests.examples.running import EXAMPLES

NAMES = sorted(file.parent.name for file in EXAMPLES.glob("*/study.toml"))


def readme(example):
    return " ".join((EXAMPLES / example / "README.md").read_text(encoding="utf-8").split())


def test_init_and_the_docs_list_every_example(cli):
    assert [row["example"] for row in cli("init", "--format", "json").json] == NAMES
    page = (EXAMPLES.parent / "docs" / "examples.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| \[`(\w+)`\]\(\.\./examples/\1\)", page, re.MULTILINE)) == NAMES


@pytest.mark.parametrize("example", NAMES)
def test_each_study_file_is_valid_and_named_in_the_readme(example):
    for file in (EXAMPLES / example).glob("*.toml"):
        question = question_of(reading.read(file).document)
        methods.load(question.method).check(question)
        assert file.name in readme(example)


def test_the_quoted_sizes_are_exact():
    n = np.arange(10, 1001)
    assert f"| {n[exact.t_test_power(n) >= 0.8][0]} in each arm |" in readme("t_test")
    assert f"| {brentq(lambda d: exact.t_test_power(100, d) - 0.8, 0.1, 0.6):.3f} |" in readme("t_test")
    assert f"| {n[exact.assurance(n) >= 0.8][0]} in each arm |" in readme("assurance")
    assert f"give {exact.assurance(1000, sd=0.3):.3f}" in readme("assurance")


def test_the_quoted_cluster_powers_are_exact():
    assert f"power {exact.cluster_power(325, 49):.3f}" in readme("cluster_trial")
    for n, k in (500, 25), (350, 50), (300, 100):
        formulas = exact.singular_share, exact.cluster_power_unless_singular, exact.cluster_power
        assert f"| {n}, {k} | {' | '.join(f'{f(n, k):.3f}' for f in formulas)} |" in readme("cluster_trial_r")


def test_the_quoted_stepped_wedge_is_the_best():
    grid = product(range(2, 9), range(1, 9), range(5, 61))
    power, best = max((exact.stepped_wedge_power(*d), d) for d in grid if exact.stepped_wedge_cost(*d) <= 1e5)
    steps, clusters, m = best
    assert (
        f"{steps} steps, {clusters} clusters in each step and m = {m}: "
        f"it costs {exact.stepped_wedge_cost(*best):,} and has power {power:.3f}"
    ) in readme("stepped_wedge")


def test_the_quoted_two_stage_trial_is_the_best():
    def critical(n, futility):
        return brentq(lambda c: exact.two_stage_rejection(n, futility, c, 0) - 0.05, 0, 3)

    def best_at(n):
        futility = brentq(lambda f: exact.two_stage_rejection(n, f, critical(n, f), 0.5) - 0.8, -0.5, 1.5)
        return exact.two_stage_expected_size(n, futility), n, futility, critical(n, futility)

    size, n, futility, final = min(map(best_at, range(25, 35)))  # it is more than 2n, and 24 lacks the power
    assert f"| {n} | {futility:.2f} | {final:.2f} | {size:.1f} |" in readme("two_stage")
