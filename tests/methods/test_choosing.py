"""The procedure behind `choose`, on arrays."""

import bisect
from functools import partial

import numpy as np
import pytest
from scipy import stats

from benchmarks.choose import ArrayReplicates
from simsize.methods.choosing import Procedure, nearest_safer, next_look
from simsize.methods.choosing.testing import Test as DesignTest
from simsize.methods.choosing.testing import claims_of
from simsize.records import Request
from tests.support.problems import STANDARD, cluster_power, one_size


def attempts_from(problem, design, most, searched=(), seed=1):
    question, study = problem.question(), problem.study(seed)
    for one in searched:
        for scenario in question.scenarios:
            study.evaluate(question, Request(one, scenario.name, 300))
    search = study.history(question)
    safer = partial(nearest_safer, search, seed) if searched else lambda *_: None
    replicates = ArrayReplicates(study.simulate, seed)
    procedure = Procedure(partial(claims_of, question), replicates, search.is_binary, safer)
    return procedure.move_on(procedure.starting_at(design, most), most)


def test_the_shares_of_all_designs_never_add_up_to_the_whole_error():
    assert 0.0499 < sum(DesignTest(rank, 0.95, None).error for rank in range(1, 5000)) < 0.05


def test_looks_are_round_numbers_that_include_the_usual_limits():
    looks = [0]
    while looks[-1] < 1_000_000:
        looks.append(next_look(looks[-1]))
    assert {1000, 10_000, 20_000, 50_000, 100_000} < set(looks) and len(looks) < 60


def test_a_refuted_design_leads_to_a_nearby_one_that_is_truly_feasible():
    problem = STANDARD["cluster-cost"]
    searched = [{"n": n, "k": k} for n in (150, 250, 350, 480) for k in (15, 35, 80)]
    attempts = attempts_from(problem, {"n": 220, "k": 30}, 20_000, searched)
    assert (attempts[0].verdict, attempts[-1].verdict) == ("refuted", "confirmed")
    assert 0.9 < cluster_power(**attempts[-1].design) < 0.935
    assert attempts[-1].design["n"] < 400  # the cheapest feasible designs have more
    assert sum(attempt.replicates for attempt in attempts) <= 20_000
    assert [attempt.test.rank for attempt in attempts] == list(range(1, len(attempts) + 1))


def test_where_nothing_is_safer_the_design_keeps_all_the_replicates():
    flat = one_size("flat", 10, 20, lambda n: 0.8 + 0 * n)
    attempts = attempts_from(flat, {"n": 20}, 3000, [{"n": 10}, {"n": 20}])
    assert attempts[-1].verdict == "inconclusive"
    assert sum(attempt.replicates for attempt in attempts) == 3000


@pytest.mark.parametrize(("a", "verdict"), [(0.045, "confirmed"), (0.15, "refuted")])
def test_every_constraint_must_hold_and_a_settled_scenario_is_left_alone(a, verdict):
    (attempt,) = attempts_from(STANDARD["two-constraints"], {"n": 200, "k": 20, "a": a}, 20_000)
    assert attempt.verdict == verdict
    assert attempt.replicates == sum(outcome.count for outcome in attempt.outcomes) < 5000
    assert len({outcome.count for outcome in attempt.outcomes}) == (2 if verdict == "confirmed" else 1)


def chance_of_confirming(power, test, last):
    """Exactly, by following the distribution of the successes from look to look."""
    alive, count, confirmed = np.ones(1), 0, 0.0
    while count < last:
        more = next_look(count) - count
        alive, count = np.convolve(alive, stats.binom.pmf(np.arange(more + 1), more, power)), count + more
        enough = bisect.bisect_left(
            range(count + 1),
            True,
            key=lambda k, n=count: test.binary_limits(np.arange(n) < k, n, test.tail(n))[0] > 0.8,
        )
        confirmed, alive = confirmed + alive[enough:].sum(), alive[:enough]
    return confirmed


def test_a_test_that_is_fitted_to_its_allowance_keeps_its_level_and_has_its_power():
    test = DesignTest(1, 0.95, 10_000)
    assert 0.018 < chance_of_confirming(0.8, test, 20_000) <= 0.025
    assert chance_of_confirming(0.8125, test, 10_000) > 0.85


def test_a_clear_case_ends_early_but_not_while_stopping_would_flatter_it():
    question, study = (flat := one_size("flat", 10, 20, lambda n: 0.9 + 0 * n)).question(), flat.study(1)
    procedure = Procedure(
        partial(claims_of, question), ArrayReplicates(study.simulate, 1), lambda _: True, None
    )
    attempt = procedure.test({"n": 20}, 10_000)
    assert attempt.verdict == "confirmed" and 1000 <= attempt.count <= 1600
