import numpy as np
import pytest

from simsize.stats.stopping import HalfWidth, Omega, Running, RunningSums, decide

INDEX = np.arange(1, 30_001)
S = (7.0 * INDEX) % 11


def stop(values, rule):
    return decide(np.asarray(values, dtype=float)[:, None], [rule]).stop


def published_steps(values, omega, run_length, minimum=30):
    """The paper's loop, one replicate at a time."""

    def z(count):
        return 100 * values[:count].var(axis=0, ddof=1) / np.abs(values[:count].mean(axis=0))

    count, run = minimum, 0
    while run < run_length:
        run = run + 1 if (np.abs(z(count) - z(count + 1)) < omega).all() else 0
        count += 1
    return count


@pytest.mark.parametrize(
    ("values", "counts"),
    [
        (S, (285, 2815)),
        (-S, (285, 2815)),
        (10 * S, (2815, 28005)),
        (S + 100, (40, 153)),
        (INDEX % 5 != 0, (90, 810)),
        (np.full(100, 3), (40, 40)),
    ],
)
def test_the_omega_test_stops_at_the_counts_of_exact_arithmetic(values, counts):
    assert (stop(values, Omega(1, 10)), stop(values, Omega(0.1, 10))) == counts


def test_a_longer_run_stops_later():
    assert stop(S, Omega(0.1, 50)) == 5044


@pytest.mark.parametrize("sign", [1, -1])
def test_the_variance_is_centred_on_the_signed_mean(sign):
    running = Running.of(sign * S[:31])
    assert (running.mean[29], running.variance[29]) == pytest.approx((sign * 5.1, 10.162069), abs=1e-5)
    assert Omega(1).relative_variance(running)[29:] == pytest.approx([199.256254, 194.368530], abs=1e-5)


@pytest.mark.parametrize(
    ("draw", "median", "tolerance"),
    [
        (lambda rng: rng.normal(10, 2, 3000), 1184, 0.1),
        (lambda rng: rng.normal(100, 20, 12_000), 8722, 0.1),
        (lambda rng: rng.normal(0.1, 0.02, 300), 60, 0),
        (lambda rng: rng.exponential(1, 4000), 2514, 0.1),
        (lambda rng: rng.random(2500) < 0.8, 1617, 0.1),
        (lambda rng: rng.random(1000) < 0.05, 141, 0.25),
    ],
)
def test_random_outcomes_stop_at_the_reference_medians(draw, median, tolerance):
    rng = np.random.default_rng(1)
    counts = [stop(draw(rng), Omega(0.05)) or np.inf for _ in range(200)]
    assert np.median(counts) == pytest.approx(median, rel=tolerance)


@pytest.mark.parametrize(("truth", "median"), [(0.05, 1829), (0.8, 6145)])
def test_the_half_width_rule_delivers_its_precision(truth, median):
    draws = np.random.default_rng(2).random((200, 7000)) < truth
    counts = [stop(row, HalfWidth(0.01)) for row in draws]
    errors = np.array([row[:count].mean() - truth for row, count in zip(draws, counts, strict=True)])
    assert np.median(counts) == pytest.approx(median, rel=0.03)
    assert np.mean(np.abs(errors) <= 0.01) >= 0.91


def test_a_mean_of_zero_never_passes_the_omega_test():
    assert stop(np.random.default_rng(3).normal(size=100_000), Omega(0.05)) is None
    assert stop(np.zeros(500), Omega(1e9)) is None


def test_the_unitless_variant_does_not_depend_on_the_units():
    assert stop(S, Omega(0.1, 10, unitless=True)) == stop(10 * S, Omega(0.1, 10, unitless=True)) > 40


def test_all_outcomes_must_pass_at_once():
    early = np.r_[np.full(280, 3.0), 30.0, np.full(719, 3.0)]  # calm from 40 on, but for one jolt
    assert stop(early, Omega(1, 10)) == 40
    both = np.column_stack([early, S[:1000]])
    assert decide(both, [Omega(1, 10)] * 2).stop == published_steps(both, 1, 10) == 296


@pytest.mark.parametrize("seed", range(5))
def test_several_random_outcomes_stop_where_the_published_steps_do(seed):
    values = np.random.default_rng(seed).poisson([3, 0.5, 20], (1500, 3)) * [1, 1, -1]
    assert decide(values, [Omega(0.7, 8)] * 3).stop == published_steps(values, 0.7, 8)


def test_a_missing_value_neither_passes_nor_breaks_a_run():
    gappy = np.full(2000, np.nan)
    gappy[1::2] = S[:1000]
    assert stop(gappy, Omega(1, 10)) == 2 * 285
    assert stop(np.full(100, np.nan), Omega(1, 10)) is stop(np.full(100, np.nan), HalfWidth(1)) is None


@pytest.mark.parametrize("rule", [HalfWidth(0.05), HalfWidth(), Omega(0.05)])
def test_following_the_advice_reaches_the_same_count_in_few_rounds(rule):
    values = np.random.default_rng(4).normal(10, 2, (30_000, 1))
    have, rounds = 0, 0
    while (decision := decide(values[:have], [rule])).stop is None:
        have, rounds = have + decision.more, rounds + 1
    assert decision.stop == decide(values, [rule]).stop
    assert rounds <= 8
    assert have <= decision.stop * (1.15 if isinstance(rule, HalfWidth) else 3)


def test_early_calm_is_not_taken_for_precision():
    values = np.r_[np.full(200, 5.0), np.tile([5.0, 5.0, 5.0, 9.0], 2000)]
    assert stop(values, HalfWidth(0.05, minimum=30)) != 30
    assert stop(np.full(2000, 5.0), HalfWidth(0.05)) == 1000


def test_a_large_offset_costs_no_accuracy():
    assert Running.of(S + 1e12).variance[-1] == pytest.approx(S.var(ddof=1), rel=1e-9)


def test_a_difference_of_means_has_the_variance_of_the_paired_differences():
    pairs = np.random.default_rng(5).multivariate_normal([3, 1], [[1, 0.8], [0.8, 1]], 500)
    running = RunningSums(lambda means: means[..., 0] - means[..., 1]).add(pairs)
    np.testing.assert_allclose(running.variance[1:], Running.of(pairs[:, 0] - pairs[:, 1]).variance[1:], 1e-7)


@pytest.mark.parametrize("half_width", [None, 2.0, 0.5, 0.03])
def test_the_half_width_rule_is_met_just_where_the_t_interval_is_narrow_enough(half_width):
    running, rule = Running.of(np.random.default_rng(3).normal(size=12_000)), HalfWidth(half_width, minimum=2)
    low, high = running.limits(0.95)
    narrow = (high - low) / 2 <= rule.wanted(running)
    assert narrow.any() and np.array_equal(rule.met(running, 0.95), narrow)
