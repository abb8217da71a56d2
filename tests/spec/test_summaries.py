"""`sd`, `median`, `quantile` and `mean_if`."""

import math

import numpy as np
import pytest
from scipy import stats

import simsize
from benchmarks import summaries
from simsize import methods
from simsize.errors import InputError
from simsize.evidence.batches import Batch
from simsize.methods.measure_limits import estimate_of
from simsize.methods.rows import DesignRows
from simsize.records import MAIN, Request
from simsize.stats.intervals import has_heavy_tail, quantile_interval, skewed_mean_limits, variance_interval
from tests.support import offline

SEARCH = {"design": {"n": {"min": 10, "max": 400}}, "scenarios": {"alt": {"d": 2}}, "minimize": {"size": "n"}}
X = np.random.default_rng(1).gamma(2, size=400)


def estimated(text, x=X, count=300, **keys):
    """A measure from the first `count` of these values."""
    question = offline.question(**keys or {"scenarios": {"alt": {"d": 2}}, "estimate": {"it": text}})
    design = {parameter.name: 10 for parameter in question.parameters}
    study = offline.OfflineStudy(lambda job: Batch(0, len(x), {"x": x}), seed=1)
    study.evaluate(question, Request(design, "alt", len(x)))
    return estimate_of(
        DesignRows.of(study.history(question), design, MAIN).first(count), question.measures[0]
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sd(alt.x)", lambda x: x.std(ddof=1)),
        ("sd(alt.x * alt.d + 1e6) / 2", lambda x: x.std(ddof=1)),
        ("median(alt.x)", np.median),
        ("quantile(alt.x, 90%)", lambda x: np.quantile(x, 0.9)),
        ("quantile(alt.x, 0.75) - quantile(alt.x, 0.25)", stats.iqr),
        ("mean_if(alt.x, alt.x > 2)", lambda x: x[x > 2].mean()),
        ("mean_if(alt.x > 3, alt.x > alt.d)", lambda x: (x[x > 2] > 3).mean()),
        ("sd(alt.x) / alt.x", lambda x: x.std(ddof=1) / x.mean()),
    ],
)
def test_a_summary_has_its_usual_value_and_the_error_that_the_bootstrap_gives(text, expected):
    found = estimated(text)
    assert found.low < found.estimate == pytest.approx(expected(X[:300])) and found.estimate < found.high
    resampled = [expected(x) for x in np.random.default_rng(2).choice(X[:300], (300, 300))]
    assert found.se == pytest.approx(np.std(resampled), rel=0.3)


def test_a_quantiles_limits_are_the_order_statistics_that_the_binomial_gives():
    assert quantile_interval(np.arange(1.0, 101), 0.5) == (50.5, 40, 61)
    assert quantile_interval(np.arange(1.0, 36), 0.9)[2] == math.inf
    assert quantile_interval(np.arange(1.0, 37), 0.9)[2] == 36


def test_a_variances_limits_approach_the_chi_squared_ones_for_normal_values():
    variance, *limits = variance_interval(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    assert limits == pytest.approx(1999 * variance / stats.chi2.ppf([0.975, 0.025], 1999), rel=0.005)


def test_a_skewed_means_limits_are_the_t_intervals_for_symmetric_values_and_follow_a_change_of_units():
    x = np.linspace(-1, 3, 21)
    assert skewed_mean_limits(x) == pytest.approx(stats.t.interval(0.95, 20, 1, stats.sem(x)))
    low, high = skewed_mean_limits(X)
    assert high - X.mean() > X.mean() - low
    assert skewed_mean_limits(-1e150 * X) == pytest.approx((-1e150 * high, -1e150 * low))
    assert skewed_mean_limits(np.full(12, 3.0)) == (3, 3)


def test_limits_cover_for_skewed_values():
    """Bonett's limits alone cover 91% of these, and the t interval 88%."""
    rng = np.random.default_rng(3)
    variances = np.array([variance_interval(x)[1:] for x in rng.exponential(size=(1000, 100))])
    means = np.array([skewed_mean_limits(x) for x in rng.lognormal(size=(1000, 40))]) / math.exp(0.5)
    for limits in (variances, means):
        assert 0.93 <= np.mean((limits[:, 0] <= 1) & (limits[:, 1] >= 1)) <= 0.98


def test_a_heavy_tail_is_noticed_in_log_normal_values_and_not_in_normal_ones():
    z = np.random.default_rng(4).normal(size=(200, 100))
    assert sum(has_heavy_tail(x, of_variance=True) for x in z) <= 2
    assert sum(has_heavy_tail(x, of_variance=True) for x in np.exp(z)) >= 170


def test_many_values_tell_an_exponential_tail_from_a_heavy_one():
    rng = np.random.default_rng(5)
    assert sum(has_heavy_tail(x, of_variance=True) for x in rng.exponential(size=(200, 2000))) <= 10
    assert sum(has_heavy_tail(x, of_variance=True) for x in rng.lognormal(size=(200, 2000))) >= 160


@pytest.mark.parametrize(("sdlog", "warned"), [(0.01, False), (2, True)])
def test_an_estimate_and_a_search_say_when_a_heavy_tail_puts_limits_in_doubt(sdlog, warned):
    simulate = offline.vectorised(lambda rng, replicates, **_: {"x": rng.lognormal(0, sdlog, replicates)})
    for text in ("sd(alt.x)", "mean_if(alt.x, alt.x > 1)"):
        options = {"estimate": {"replicates": 200}}
        question = offline.question(scenarios={"alt": {}}, estimate={"it": text}, options=options)
        notes = offline.OfflineStudy(simulate, seed=1).run(question, 200).answer.notes
        assert sum("has a heavy tail" in note for note in notes) == warned
    question = offline.question(**SEARCH, constraints={"it": "sd(alt.x) <= 1e4"})
    answer = offline.OfflineStudy(simulate, seed=1).run(question, 1000).answer
    assert ("heavy-tail" in [caution.code for caution in answer.cautions]) == warned


@pytest.mark.parametrize("summary", ["sd(s.x)", "quantile(s.x, 0.8)"])
def test_a_half_width_is_met_by_the_interval_that_is_reported(summary):
    simulate = offline.vectorised(lambda rng, replicates: {"x": rng.exponential(size=replicates)})
    question = offline.question(scenarios={"s": {}}, estimate={"it": {"of": summary, "half_width": 0.2}})
    for seed in range(5):
        answer = offline.OfflineStudy(simulate, seed).run(question, 10_000).answer
        found = answer.designs[0].constraints["it"]
        assert answer.status == "solved" and 0.1 < (found.high - found.low) / 2 <= 0.2


def test_a_rare_condition_gives_no_limits():
    found = estimated("mean_if(alt.x, alt.x > 6)")
    assert math.isfinite(found.estimate) and (found.low, found.high) == (-math.inf, math.inf)


def test_failures_count_as_beyond_a_bound_on_a_quantile():
    x = np.where(np.arange(400) % 5, X, np.nan)
    keys = SEARCH | {"constraints": {"it": "quantile(alt.x, 0.9) <= 100"}}
    assert estimated("", x, **keys).low == math.inf
    assert estimated("", x, **keys, on_failure="drop").high < 100


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": {"size": "median(alt.x)"}}, "only against a number"),
        ({"constraints": {"c": "median(alt.x) <= n"}}, "only against a number"),
        ({"constraints": {"c": "quantile(alt.x, 90) <= 1"}}, "Write 0.9 or 90%"),
        ({"constraints": {"c": "sd(x) <= 1"}}, "name the scenario too: alt.x"),
        ({"constraints": {"c": "sd(median(alt.x)) <= 1"}}, "one summary inside another"),
        ({"outcomes": {"y": "sd(x)"}}, "summarises many replicates"),
    ],
)
def test_a_summary_is_refused_where_it_cannot_stand(keys, message):
    with pytest.raises(InputError, match=message):
        offline.question(**SEARCH | keys)


def test_a_condition_must_be_binary():
    with pytest.raises(InputError, match="should be true or false"):
        estimated("mean_if(alt.x, alt.x)")


@pytest.mark.parametrize("name", ["quantile-0.9", "quantile-lower", "sd", "conditional-mean"])
def test_a_search_meets_a_bound_and_reports_it_on_the_users_scale(name):
    problem = summaries.PROBLEMS[name]
    question = problem.question()
    step = offline.OfflineStudy(offline.vectorised(problem.simulate), seed=1).run(question, 4000)
    [candidate], [bound] = step.answer.designs, question.constraints
    n, found = candidate.design["n"], candidate.constraints["bound"]
    assert (
        0.97 * problem.smallest <= n <= 1.3 * problem.smallest
    )  # benchmarks.summaries has the rate of validity
    assert found.low <= found.estimate <= found.high
    assert found.estimate == pytest.approx(problem.truth(n), rel=0.04)
    assert bound.sign * (found.estimate - bound.threshold) > 0
    far = methods.load("adaptive").predict(question, step.fit, {"n": np.array([n, 300])})["bound"]
    assert far.estimate == pytest.approx([found.estimate, problem.truth(300)], rel=0.25)


def test_a_condition_that_never_holds_is_undecided():
    question = offline.question(**SEARCH, constraints={"c": "mean_if(alt.x, alt.x > 99) <= 200"})
    simulate = offline.vectorised(lambda n, d, rng, replicates: {"x": rng.normal(size=replicates)})
    answer = offline.OfflineStudy(simulate, seed=1).run(question, 1000).answer
    assert (answer.status, answer.designs) == ("undecided", ())
    assert "held in fewer than 10 replicates" in answer.notes[0]


def test_a_revision_recomputes_a_quantile_from_the_stored_replicates(finished):
    """The 10% quantile of z is 0.4 sqrt(n / 2) - 1.2816."""
    finished.revise(constraints={"power": "quantile(alternative.z, 0.1) >= 1.96"})
    assert 128 <= finished.results().designs[0].design.n <= 150
    [lower] = finished.revise(power=1.7).designs
    assert 108 <= lower.design.n <= 135 and 1.7 < lower.constraints.power.estimate < 2
    assert [row.n for row in (entry.design for entry in finished.sweep(power=[1.7]))] == [lower.design.n]
    with pytest.raises(simsize.InputError, match="needs at least 36,887 replicates"):
        finished.revise(constraints={"power": "quantile(alternative.z, 0.0001) >= 0"})
