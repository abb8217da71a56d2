import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

from benchmarks.calibration import B0, PAPER, Case, one_by_one
from simsize import calibration
from simsize.errors import InputError
from tests.support import calibration_truth as truth


def mean_of(function, *arguments, populations=16, **keys):
    rows = [function(*arguments, rng=np.random.default_rng(seed), **keys) for seed in range(populations)]
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}


def calibrated(name, parameter, goal, **scenario):
    simulate = one_by_one(getattr(calibration, name))
    case = Case(
        name, simulate, {parameter: (-10, 10)}, {f"s.{name}": goal}, np.nan, scenario, budget=1000, block=1
    )
    return case.run(1)[0].designs[0].design[parameter]


@pytest.mark.parametrize(
    ("case", "root", "within", "published_subjects"),
    list(
        zip(
            PAPER,
            (B0, -0.29999, 0.83358, -0.46027),
            (0.01, 0.002, 0.015, 0.008),
            (14e6, 16e6, 11e6, 12e6),
            strict=True,
        )
    ),
    ids=[case.title for case in PAPER],
)
def test_the_papers_examples_take_a_tenth_of_its_subjects(case, root, within, published_subjects):
    answer, study = case.run(1)
    assert answer.status == "solved"
    assert list(answer.designs[0].design.values()) == pytest.approx([root], abs=within)
    assert abs(case.errors(answer)) <= case.options["tolerance"]
    assert study.spent * case.subjects <= published_subjects / 10


def test_the_other_reference_roots_are_found():
    assert calibrated("treated_fraction", "treatment_intercept", 0.2) == pytest.approx(-3.32102, abs=0.002)
    found = calibrated("risk_difference", "log_odds_ratio", -0.05, intercept=B0)
    assert found == pytest.approx(-0.89474, abs=0.002)


def test_the_integrals_that_judge_the_benchmark_have_the_reference_roots():
    found = [
        truth.relative_risk(B0, -0.29999),
        truth.c_statistic(-4.368896, 0.83358),
        truth.hazard_ratio(-0.46027),
    ]
    assert [truth.prevalence(B0), *found] == pytest.approx([0.1, 0.8, 0.8, 0.8], abs=5e-6)


def test_scaling_the_coefficients_moves_the_prevalence_too():
    assert mean_of(calibration.c_statistic, B0)["c_statistic"] == pytest.approx(0.8327, abs=0.001)
    assert mean_of(calibration.c_statistic, -4.368896, 0.83358)["prevalence"] == pytest.approx(
        0.07, abs=0.001
    )


def test_the_c_statistic_never_falls_below_a_half():
    assert mean_of(calibration.c_statistic, -1, 0)["c_statistic"] == pytest.approx(0.5)
    assert mean_of(calibration.c_statistic, 1, -0.5)["c_statistic"] > 0.6


def test_the_marginal_odds_ratio_is_weaker_than_the_conditional_one():
    found = mean_of(calibration.odds_ratio, B0, -0.29999)["odds_ratio"]
    assert found == pytest.approx(0.08 / 0.92 / (0.1 / 0.9), abs=0.001)


@pytest.mark.parametrize(
    ("log_ratio", "marginal"), [(np.log(0.63112), 0.8), (0.6298828, 1.358), (-0.6298828, 0.737)]
)
def test_the_hazard_ratio_is_taken_on_the_log_scale(log_ratio, marginal):
    assert mean_of(calibration.hazard_ratio, log_ratio)["hazard_ratio"] == pytest.approx(marginal, abs=0.001)


def test_without_censoring_the_baseline_hazard_makes_no_difference():
    other = mean_of(calibration.hazard_ratio, -0.5, baseline_rate=3, shape=0.5, populations=1)
    assert other == pytest.approx(mean_of(calibration.hazard_ratio, -0.5, populations=1), abs=1e-5)


def test_a_short_follow_up_strengthens_the_marginal_hazard_ratio():
    def at(time):
        return mean_of(calibration.hazard_ratio, -0.46027, follow_up=time, populations=2)

    end = optimize.brentq(lambda time: at(time)["control_events"] - 0.2, 10, 200, xtol=0.01)
    assert at(end)["hazard_ratio"] == pytest.approx(0.70, abs=0.005)


def test_censoring_agrees_with_drawn_times_and_a_fitted_cox_model():
    rng, count = np.random.default_rng(1), 400_000
    treated = rng.random(count) < 0.3
    event = (rng.exponential(1, count) / 0.00002 / np.exp(truth.predictor(rng, count) - treated)) ** 0.5
    time = np.minimum(event, np.minimum(rng.exponential(200, count), 150))
    order = np.argsort(-time)
    z, seen = treated[order], (event == time)[order]
    r1, r0 = np.cumsum(z), np.cumsum(~z)
    fitted = optimize.brentq(lambda ratio: (z - r1 * ratio / (r0 + r1 * ratio))[seen].sum(), 0.1, 1)
    found = mean_of(calibration.censored_fraction, -1, 0.005, 150, allocation=0.3)
    assert found["hazard_ratio"] == pytest.approx(fitted, abs=0.008)
    assert found["censored_fraction"] == pytest.approx(1 - seen.mean(), abs=0.003)


@pytest.mark.parametrize("rate", [1e-4, 0.3, 500])
def test_two_exponential_times_have_the_textbook_censored_fraction(rate):
    found = mean_of(calibration.censored_fraction, 0, rate, scale=0, baseline_rate=2, shape=1, populations=1)
    assert found["censored_fraction"] == pytest.approx(rate / (rate + 2), abs=1e-5)


def test_the_effect_in_the_treated_averages_over_them_alone():
    rng = np.random.default_rng(2)
    x = np.hstack([rng.standard_normal((400_000, 5)), rng.random((400_000, 5)) < 0.5])
    treated = rng.random(len(x)) < expit(-3.32102 + x @ calibration.TREATMENT_COEFFICIENTS)
    logits = B0 + x[treated] @ calibration.OUTCOME_COEFFICIENTS
    found = mean_of(calibration.risk_difference, B0, -1, among="treated", treatment_intercept=-3.32102)
    assert found["risk_difference"] == pytest.approx(np.mean(expit(logits - 1) - expit(logits)), abs=0.001)
    assert found["risk_difference"] < 1.5 * mean_of(calibration.risk_difference, B0, -1)["risk_difference"]


@pytest.mark.parametrize(
    ("entry", "law"),
    [
        ({"distribution": "normal", "mean": 1, "sd": 2}, stats.norm(1, 2)),
        ({"distribution": "lognormal", "meanlog": 0.5, "sdlog": 0.3}, stats.lognorm(0.3, scale=np.exp(0.5))),
        ({"distribution": "uniform", "min": -1, "max": 4}, stats.uniform(-1, 5)),
        ({"distribution": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
        ({"distribution": "gamma", "shape": 3, "scale": 0.5}, stats.gamma(3, scale=0.5)),
        ({"distribution": "bernoulli", "p": 0.3}, stats.bernoulli(0.3)),
        ({"distribution": "draws", "values": [2, 0, 1]}, stats.randint(0, 3)),
    ],
)
def test_covariates_may_follow_any_listed_distribution(entry, law):
    found = mean_of(calibration.prevalence, -1, covariates=[entry], coefficients=[0.7], populations=2)
    assert found["prevalence"] == pytest.approx(law.expect(lambda x: expit(0.7 * x - 1)), abs=2e-4)


@pytest.mark.parametrize("rows", [40, 20_000])
def test_a_table_of_subjects_stands_for_the_population(rows, tmp_path):
    x = np.random.default_rng(3).normal(size=(rows, 2)).round(1)
    path = tmp_path / "cohort.csv"
    path.write_text("id,age,bmi\n" + "".join(f"p{i},{a},{b}\n" for i, (a, b) in enumerate(x)))
    from_file = mean_of(
        calibration.c_statistic, -1, covariates=str(path), columns=["bmi", "age"], coefficients=[2, 1]
    )
    assert from_file == pytest.approx(mean_of(calibration.c_statistic, -1, covariates=x, coefficients=[1, 2]))
    risk = expit(x @ [1, 2] - 1)
    ranks = stats.rankdata(risk)
    # Each subject counts as a case by its risk, so this is the rank formula with weights.
    below = np.interp(ranks, np.arange(0.5, rows + 1), np.r_[0, np.cumsum(1 - np.sort(risk))])
    expected = {"prevalence": risk.mean(), "c_statistic": risk @ below / risk.sum() / (1 - risk).sum()}
    assert from_file == pytest.approx(expected, abs=1e-4)


def test_a_function_may_draw_the_covariates_and_a_small_population_is_not_biased():
    keys = {"covariates": truth.predictor, "coefficients": [1], "subjects": 32, "populations": 1000}
    assert mean_of(calibration.c_statistic, B0, **keys)["c_statistic"] == pytest.approx(0.8327, abs=0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": [[1, 2]]}, "need coefficients"),
        ({"coefficients": [1, 2]}, "2 values for 10 covariates"),
        ({"covariates": [[1], [np.nan]], "coefficients": [1]}, "subject 2 lacks a value"),
        ({"covariates": [["a"]], "coefficients": [1]}, "only numbers"),
        ({"covariates": [{"distribution": "bernoulli", "p": 2}]}, r"covariates\[1\].p"),
        ({"covariates": "absent.csv", "coefficients": [1]}, "Cannot read"),
        ({"columns": ["age"]}, "needs a file or a data frame"),
        ({"among": "treated"}, "needs treatment_intercept"),
        ({"among": "att"}, '"everyone" or "treated"'),
        ({"treatment_intercept": -3}, 'among = "treated"'),
        ({"subjects": 0}, "subjects is 0"),
        ({"follow_up": -1}, "follow_up is -1"),
        ({"allocation": 1}, "between 0 and 1"),
    ],
)
def test_bad_input_names_its_remedy(keys, message):
    with pytest.raises(InputError, match=message):
        calibration.hazard_ratio(rng=np.random.default_rng(1), **keys)
