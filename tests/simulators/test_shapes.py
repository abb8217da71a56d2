"""The shapes in which published simulators take their settings and return their results."""

import os
from functools import partial

import pytest

from simsize.errors import InputError
from simsize.simulators.base import Crash
from simsize.simulators.python.notebooks import from_function
from tests.simulators.bench import job, needs_r

NAMES = {"parameters": ("n", "k"), "assumptions": ("effect", "icc")}
JOB = job(design={"n": 10, "k": 2}, scenario={"icc": 0.25, "effect": 0.5})
PRIVATE = 1234


def firsts(simulator):
    batch = simulator.run(JOB)
    assert not batch.failures
    return {name: column[0] for name, column in batch.values.items()}


@needs_r
@pytest.mark.parametrize(
    "function",
    [
        "function(condition, fixed_objects = NULL) c(x = condition$n * condition$k + condition$effect / condition$icc)",
        "function(argsvec) { list2env(as.list(argsvec), environment()); c(x = n * k + effect / icc) }",
        "function(n, k, pars) c(x = n * k + pars[['effect']] / pars[['icc']])",
        "function(x, h) c(x = x[1] * 2 + x[2] + h[1] / h[2] - 2)",
        "function(run, n, k, effect, icc) c(x = n * k + effect / icc)",
    ],
)
def test_r_takes_one_list_or_two_vectors_or_a_run_number(bench, function):
    assert firsts(bench.r(f"simulate <- {function}", **NAMES)) == {"x": 22}


@pytest.mark.parametrize(
    "function",
    [
        "(params, rng): return {'x': params['n'] * params['k'] + params.get('effect') / params.icc}",
        "(config): return (lambda n, k, effect, icc: {'x': n * k + effect / icc})(**config)",
        "(settings): return {'x': (lambda s: s['n'] * 2 + s['k'])(settings)}",
        "(x, h):\n  n, k = x\n  return {'x': n * 2 + k + h[0] / h[1] - 2}",
        "(run, n, k, effect, icc): return {'x': n * k + effect / icc}",
    ],
)
def test_so_does_python(bench, function):
    assert firsts(bench.python(f"def simulate{function}", **NAMES)) == {"x": 22}


@pytest.mark.parametrize(
    "function", ["(N, delta): return N * delta > 1", "(n, k, data): return data['y'] > 1"]
)
def test_a_misspelt_or_missing_argument_is_not_taken_for_the_settings(bench, function):
    with pytest.raises(InputError, match="The simulator takes"):
        bench.python(f"def simulate{function}", **NAMES).run(JOB)


TABLE = {"Intercept.estimate": 1, "arm.estimate": 2, "Intercept.p": 0.5, "arm.p": 0.25}
RETURNED = [
    ("0.25", "0.25", {"p": 0.25, "value": 0.25}),
    ("c(0.25, 3)", "(0.25, 3)", {"p": 0.25, "value1": 0.25, "value2": 3}),
    (
        "data.frame(term = c('(Intercept)', 'arm'), estimate = 1:2, p = c(0.5, 0.25))",
        "pd.DataFrame({'term': ['Intercept', 'arm'], 'estimate': [1, 2], 'p': [0.5, 0.25]})",
        TABLE,
    ),
    (
        "cbind(estimate = c('(Intercept)' = 1, arm = 2), 'Pr(>|t|)' = c(0.5, 0.25))",
        "pd.DataFrame({'estimate': [1, 2], 'P>|t|': [0.5, 0.25]}, ['Intercept', 'arm'])",
        TABLE,
    ),
]


@needs_r
@pytest.mark.parametrize(("r", "python", "expected"), RETURNED)
def test_values_get_the_same_names_in_both_languages(bench, r, python, expected):
    assert firsts(bench.r(f"simulate <- function() {r}")) == expected
    assert firsts(bench.python(f"import pandas as pd\ndef simulate(): return {python}")) == expected


@pytest.mark.parametrize(
    ("code", "message"),
    [("2.5", "no p-value"), ("0.0 if rng.random() < 0.5 else {'p': 0.5}", "in some replicates")],
)
def test_a_bare_number_that_is_no_p_value_is_refused(bench, code, message):
    with pytest.raises(InputError, match=message):
        bench.python(f"def simulate(rng): return {code}", expects=("p",)).run(job(count=30))


@needs_r
def test_only_defaults_that_are_written_out_are_known(bench):
    expected = {"sd": 10, "shift": -0.15, "paired": False, "e": 1 / 3, "k": 3.5}
    r = """
        K <- 7
        simulate <- function(n, sd = 10, shift = -.15, paired = FALSE, k = K / 2, e = sqrt(1)/3, m = NA, idle = 1) {
          c(sd, shift, paired, k, e, m)
        }"""
    assert bench.r(r).signature.defaults == expected
    python = """
        import math
        K = 7
        def simulate(n, sd=10, shift=-.15, k=K/2, e=math.sqrt(1)/3, *, paired=False, m=None, idle=1):
            return sd, shift, k, e, paired, m
        """
    assert bench.python(python).signature.defaults == expected


@needs_r
def test_a_global_is_known_only_if_the_stored_text_gives_its_value(bench):
    bench.write("mean.txt", "61.5\n")
    r = """
        RATE = log(2) / 12; TWICE <- 2 * RATE; AGE <- 50; AGE <- scan("mean.txt", quiet = TRUE); COUNT <- 0; OWN <- 1
        LATE <- 1; if (TRUE) LATE <- AGE
        tick <- function() COUNT <<- COUNT + 1
        simulate <- function(n, rate = TWICE, age = AGE, late = LATE, count = COUNT, own = OWN, sd = 1) {
          if (missing(sd)) sd <- AGE
          OWN <- 2
          c(tick(), rate, age, late, count, own, sd)
        }"""
    assert bench.r(r).signature.defaults == {"rate": pytest.approx(0.1155245)}
    python = """
        from math import log
        RATE: float = log(2) / 12; AGE = 50
        TWICE = 2 * RATE
        LATE = 1
        AGE = float(open("mean.txt").read())
        if True: LATE = AGE
        OLD = AGE > 65
        def simulate(n, rate=TWICE, age=AGE, late=LATE, old=OLD): return rate, age, late, old
        """
    assert bench.python(python).signature.defaults == {"rate": pytest.approx(0.1155245)}


@needs_r
def test_nor_is_one_that_only_a_replaced_default_reads(bench):
    r = "simulate <- function(n, p0 = 0.5, rr = 0.8, p1 = p0 * rr) n * p0 > p1"
    assert bench.r(r, assumptions=("p1",), parameters=("n",)).signature.defaults == {"p0": 0.5}


def test_a_p_value_may_be_capped_at_a_whole_one(bench):
    simulator = bench.python("def simulate(rng): return min(1, 2 * rng.random())", expects=("p",))
    assert simulator.run(job(count=30)).values["p"].max() == 1


def test_also_of_a_function_from_a_script(bench):
    def trial(n, sd=2.0, pin=PRIVATE, code=0):
        return n > sd + pin + code

    assert bench.open(from_function(partial(trial, code=PRIVATE), bench.folder)).signature.defaults == {
        "sd": 2
    }


@pytest.mark.skipif(os.name != "posix", reason="Windows has no signals")
def test_a_program_of_os_system_that_is_killed_is_no_failed_trial(bench):
    simulator = bench.python("import os\ndef simulate():\n  if os.system('kill -9 $$'): raise ValueError")
    with pytest.raises(Crash, match="killed from outside") as crash:
        simulator.run(job())
    assert crash.value.lost
