"""Functions as R users write them: what they return, and the forms in which they take their inputs."""

from contextlib import ExitStack

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.evidence.batches import OWN_SEED
from tests.simulators.bench import Bench, job, needs_r

pytestmark = needs_r


@pytest.fixture(scope="module")
def returning(tmp_path_factory):
    """Runs R code as a simulator whose study needs `reject` and `p`."""
    with ExitStack() as stack:
        simulator = Bench(tmp_path_factory.mktemp("values"), stack).r(
            """
            test <- function() t.test(rnorm(64), rnorm(64, 0.5), var.equal = TRUE)
            row <- function(x = rep(0:1, 64)) coef(summary(lm(rnorm(128, x / 2) ~ x)))["x", ]
            simulate <- function(code) eval(parse(text = code))
            """,
            expects=("reject", "p"),
        )
        yield lambda code, count=1, **more: simulator.run(job(0, count, {"code": code}, **more))


def has_power(rejected, power=0.8):
    return abs(np.mean(rejected) - power) < 3 * np.sqrt(power * (1 - power) / len(rejected))


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("test()$p.value < 0.05", "reject"),
        ("ifelse(test()$p.value < 0.05, 1, 0)", "reject"),
        ("test()", "p.value"),
        ("data.frame(method = 't', arm = factor('a'), p = test()$p.value)", "p"),
        ("row()", "Pr(>|t|)"),
        ("list(fit = test(), y = 1:500, p = test()$p.value)", "p"),
    ],
)
def test_ordinary_results_give_the_power_of_64_in_each_arm(returning, code, name):
    column = returning(code, 200).values[name]
    assert has_power(column if name == "reject" else column < 0.05)


def test_a_test_result_gives_its_interval_and_estimates(returning):
    values = {name: column[0] for name, column in returning("t.test(1:3, 3:5)").values.items()}
    assert (values["estimate1"], values["estimate2"], values["parameter"]) == pytest.approx((2, 4, 4))
    assert (values["conf.low"], values["conf.high"]) == pytest.approx((-4.267, 0.267), abs=1e-3)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("NULL", "returned nothing (NULL)"),
        ("logical(0)", "returned nothing (logical(0))"),
        ("tryCatch(warning('slow'), warning = identity)", "Warning: slow"),
        ("'no fit'", "returned a string: no fit"),
        ("list(error = 'no fit')", "It was: no fit"),
    ],
)
def test_what_a_handler_returns_fails_only_its_own_replicate(returning, code, message):
    batch = returning(f"if (runif(1) < 0.3) {code} else c(p = 1)", 20)
    assert 0 < len(batch.failures) == np.isnan(batch.values["p"]).sum() < 20
    assert message in batch.failures[0].message


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("0.5", "a value without a name"),
        ("list(p = 1, 2)", "without a name"),
        ("list(p = '0.5')", "class character for 'p'"),
        ("list(p = factor('a'), q = 1)", "class factor for 'p'"),
        ("list(p = 1:2)", "2 values for 'p'"),
        ("c(TRUE, FALSE)", "2 values for 'reject'"),
        ("c(p = 1, p = 2)", "'p' twice"),
        ("setNames(1:1000, 1:1000)", "past the limit of 200"),
    ],
)
def test_malformed_results_are_refused(returning, code, message):
    with pytest.raises(InputError, match=message):
        returning(code)


def test_a_logical_that_its_author_named_is_not_taken_for_a_rejection(returning):
    assert list(returning("c(miss = TRUE)").values) == ["miss"]


def test_the_generators_state_shows_a_fixed_seed_but_not_one_that_is_put_back(returning):
    def states(code):
        return set(returning(f"{code}; c(p = runif(1))", 5).states.values())

    assert len(states("rnorm(3); (function() set.seed(2024))()") - {""}) == 1
    assert len(states("old <- .Random.seed; set.seed(1); rnorm(3); .Random.seed <<- old")) == 5
    assert returning("c(p = 0.5)", watch_seeds=True).states == {0: ""}
    wrapped = "old <- .Random.seed; set.seed(1); p <- runif(1); .Random.seed <<- old; c(p = p)"
    assert returning(wrapped, watch_seeds=True).states == {0: f"{OWN_SEED}:1"}


def test_forked_children_draw_afresh_and_can_be_replayed(returning):
    code = "setNames(unlist(parallel::mclapply(1:2, function(i) runif(1), mc.cores = 2)), c('a', 'b'))"
    if returning("c(p = .Platform$OS.type == 'windows')").values["p"][0]:
        pytest.skip("Windows does not fork")
    first, again = (list(returning(code, 3).values.values()) for _ in range(2))
    assert np.array_equal(first, again) and len(np.unique(first)) == 6


def first(simulator, design, scenario=None):
    return {name: column[0] for name, column in simulator.run(job(0, 1, design, scenario)).values.items()}


def test_the_lists_of_a_bosss_function_are_filled(bench):
    simulator = bench.r(
        """
        simulate <- function(design = list(size = 100), hypothesis = list(shift = 0.1, sd = 1)) {
          y <- rnorm(design$size, hypothesis$shift, hypothesis$sd)
          c(miss = t.test(rnorm(design$size), y, var.equal = TRUE)$p.value >= 0.05)
        }
        """,
        parameters=("size",),
        assumptions=("shift", "shfit"),
    )
    assert simulator.signature.accepted == ("size", "shift", "sd")
    drawn = {"shift": {"distribution": "normal", "mean": 0.5, "sd": 1e-6}}
    for scenario in ({"shift": 0.5}, drawn):
        assert has_power(1 - simulator.run(job(0, 300, {"size": 64}, scenario)).values["miss"])


@pytest.mark.parametrize(
    "text",
    [
        "function(design, hypothesis) c(n = design[1], k = design[2], mu = hypothesis[, 1])",
        "function(design, hypothesis) with(design, c(n = n, k = k, mu = hypothesis[['mu']]))",
        "function(x, mu) c(n = x[1], k = x[2], mu = mu)",
    ],
)
def test_a_design_in_one_argument_arrives_in_the_order_of_the_study_file(bench, text):
    simulator = bench.r(f"simulate <- {text}", parameters=("n", "k"), assumptions=("mu",))
    assert first(simulator, {"k": 5, "n": 64}, {"mu": 0.5}) == {"n": 64, "k": 5, "mu": 0.5}


def test_an_mlpwr_result_is_a_rejection_whatever_name_its_statistic_left_on_it(bench):
    text = "simulate <- function(N) {\n big <- t.test(rnorm(N, 9))$statistic > 2\n return(big)\n}"
    simulator = bench.r(text, expects=("reject",), parameters=("n",))
    assert first(simulator, {"N": 20}) == {"t": 1, "reject": 1}
    with pytest.raises(InputError, match="takes 'N'"):  # a misspelt input is not filled by position
        first(simulator, {"n": 20})


def test_rows_arrive_as_a_matrix_unless_the_function_takes_them_apart(bench):
    simulator = bench.r("""
        correlated <- function(n, covariance) matrix(rnorm(2 * n), n) %*% chol(covariance)
        simulate <- function(n, sigma, wide, bound, parts, rates, cube) {
          z <- correlated(n, sigma)
          bound <- do.call(rbind, bound)
          list(
            p = t.test(z[, 1] - z[, 2] + 0.5)$p.value, wide = wide[1, 3], bound = bound[1, 3],
            parts = sum(parts[[2]]), rate = rates["treated"], cube = cube[2, 1, 2]
          )
        }
    """)
    rows = [[1, 2, 3], [4, 5, 6]]
    scenario = {"sigma": [[1, 0.5], [0.5, 1]], "wide": rows, "bound": rows, "parts": rows}
    scenario |= {"rates": {"array": [0.3, 0.5], "names": ["control", "treated"]}}
    scenario |= {"cube": {"array": [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]}}
    values = dict(simulator.run(job(0, 300, {"n": 34}, scenario)).values)
    assert has_power(values.pop("p") < 0.05, 0.808)
    assert {name: column[0] for name, column in values.items()} == {
        "wide": 3, "bound": 3, "parts": 15, "rate": 0.5, "cube": 6,
    }  # fmt: skip


def test_dots_that_nothing_reads_take_no_input_and_a_list_of_rows_is_explained(bench):
    simulator = bench.r("simulate <- function(n, rows, ...) c(p = max(rows))")
    assert simulator.signature.accepted == ("n", "rows")
    failure = simulator.run(job(scenario={"rows": [[1, 2], [3, 4]]})).failures
    assert "rows = { array" in failure[0].message
