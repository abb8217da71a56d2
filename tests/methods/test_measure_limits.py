import numpy as np
import pytest

from simsize.methods.measure_limits import Limits, keeps_exactness, limits_of
from simsize.stats.intervals import clopper_pearson
from tests.support import offline

FIVE = "a.y, b.y, c.y, d.y, e.y"


def constraint(text):
    scenarios = {name: {"arm": number} for number, name in enumerate("abcde")}
    keys = {"design": {"n": {"min": 1, "max": 9}}, "minimize": {"size": "n"}, "budget": 100}
    return offline.question(scenarios=scenarios, constraints={"it": text}, **keys).constraints[0]


def exact(columns):
    def of_mean(term, tail):
        values = columns[term]
        return Limits(values.mean(), *clopper_pearson(values.sum(), len(values), 1 - 2 * tail), values)

    return of_mean


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (f"max({FIVE}) <= 0.05", 0.05),
        (f"min({FIVE}) >= 0.05", 0.05),
        (f"n * max({FIVE}) - 0.1 <= 0.05", 0.05),
        (f"max({FIVE}) - min({FIVE}) <= 0.01", 0.0),
        ("abs(a.y - b.y) <= 0.01", 0.0),
    ],
)
def test_limits_for_an_extreme_of_equal_rates_cover_it(text, truth):
    measure, rng, missed = constraint(text), np.random.default_rng(1), 0
    for _ in range(80):
        columns = {term: (rng.random(2000) < 0.05).astype(float) for term in measure.terms}
        found = limits_of(measure, {"n": 3}, 0.025, exact(columns))
        missed += not found.low <= truth <= found.high
    assert missed <= 6


def test_a_max_is_bounded_by_its_worst_argument():
    measure = constraint("max(a.y, b.y) <= 0.05")
    columns = {
        term: (np.arange(1000) < k).astype(float) for term, k in zip(measure.terms, (20, 90), strict=True)
    }
    found = limits_of(measure, {"n": 3}, 0.025, exact(columns))
    assert (found.estimate, found.high) == (0.09, clopper_pearson(90, 1000, 0.95)[1])
    assert found.low == pytest.approx(clopper_pearson(90, 1000, 0.975)[0])
    assert keeps_exactness(measure) and not keeps_exactness(constraint("a.y - b.y >= 0"))
