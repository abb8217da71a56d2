from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import special

import simsize
from simsize import InputError, SimsizeWarning
from tests import small_study
from tests.small_study import power, smallest

COUNTS = "n,replicates,reject\n111,1000,846\n133,1000,904\n"


def bring(study, text, encoding="utf-8", **settings):
    Path("earlier.csv").write_bytes(text.encode(encoding))
    return study.import_results("earlier.csv", **settings)


def imported(study):
    return [
        (r.design.n, r.replicates, round(r.outcomes.reject.mean, 9))
        for r in study.evaluations(kind="imported")
    ]


def test_counts_are_marked_and_counted_apart(finished):
    result = bring(finished, COUNTS).result
    assert (result.replicates, result.imported, result.spent) == (2000, 2000, 2000)
    assert imported(finished) == [(111, 1000, 0.846), (133, 1000, 0.904)]
    assert finished.evaluations("n == 111")[0].imported == 1000
    assert finished.run().imported == 2000


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (COUNTS, "utf-8"),
        ("Résultats\r\n\r\nN;Replicates;Reject\r\n133;1000;904\r\n;;\r\n111;1000;846\r\n", "cp1252"),
        ("n;nsim;reject\n111;1000;0,846\n133;1000;0,904\n", "utf-16"),
        ('"","n","reps","successes"\n"1",111,400,300\n"2",111,600,546\n"3",133,1000,904\n', "utf-8-sig"),
        (
            "n\tscenario\teffect\treplicates\treject_rate\n111\tAlternative\t0.4\t1000\t84.6%\n133\t\t0.4\t1000\t90.4%\n",
            "utf-8",
        ),
    ],
)
def test_the_same_results_in_any_form_add_nothing(finished, text, encoding):
    assert bring(finished, text, encoding).imported == 2000
    assert imported(finished) == [(111, 1000, 0.846), (133, 1000, 0.904)]
    assert bring(finished, COUNTS).imported == 0


def test_a_file_that_has_grown_adds_only_its_new_rows(finished):
    bring(finished, COUNTS)
    assert bring(finished, COUNTS + "150,500,466\n").imported == 500
    assert bring(finished, COUNTS + "150,500,466\n").imported == 0


def test_a_workbook_is_read(finished):
    book = openpyxl.Workbook()
    for row in (["Pilot"], [], ["n", "reject"], [50, True], [50, False], [50, True], [50, True]):
        book.active.append(row)
    book.save("pilot.xlsx")
    finished.import_results("pilot.xlsx")
    assert imported(finished) == [(50, 4, 0.75)]


def test_replicates_follow_a_new_definition_and_counts_do_not(finished):
    bring(finished, "n,replicate,p\n50,0,0.001\n50,1,0.01\n50,2,0.2\n50,3,0.9\n")
    bring(finished, COUNTS)
    finished.revise(outcomes={"reject": "p < 0.005"})
    means = {row.design.n: row.outcomes.get("reject") for row in finished.evaluations(kind="imported")}
    assert means[50].mean == 0.25
    assert means[111] is None
    assert finished.results().failed == 0


def test_rows_under_other_assumptions_do_not_count(finished):
    with pytest.warns(SimsizeWarning, match="other scenario values"):
        bring(finished, "n,effect,replicates,reject\n111,0.4,100,85\n50,0.8,100,98\n")
    assert imported(finished) == [(111, 100, 0.85)]
    assert finished.revise(scenarios={"alternative": {"effect": 0.8}}).imported == 100


def test_a_new_study_can_be_answered_from_imports_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{n},5000,{round(5000 * power(n))}\n" for n in range(40, 300, 20))
    with simsize.load_study(small_study.write(tmp_path)) as study:
        result = bring(study, "n,replicates,reject\n" + rows).result
    assert result.replicates == 0
    assert smallest(0.9) <= result.designs[0].design.n <= 1.1 * smallest(0.9)


@pytest.mark.parametrize("what", ["evaluations", "replicates"])
def test_a_studys_own_export_is_not_counted_twice(finished, what):
    bring(finished, COUNTS)
    finished.export("own.csv", what=what)
    with pytest.raises(InputError, match="own replicates"):
        finished.import_results("own.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTS + "150,100,101\n", "line 4.*from 0 to 100"),
        (COUNTS + "150.5,100,90\n", "line 4.*whole numbers"),
        (COUNTS + ",100,90\n", "line 4: n has no value"),
        (COUNTS + "150,0,0\n", "line 4.*1 or more"),
        (COUNTS + "150,100,many\n", "line 4.*not a number"),
        ("size,replicates,reject\n100,10,8\n", "no column 'n'"),
        ("n,replicates,width\n100,10,8\n", "no result that the study uses"),
        ("n,reject\n100,0.83\n", "column named replicates"),
        ("n,replicates,reject\n100,50,1\n", "counts or proportions"),
        ("n,replicates,reject\n100,99999,0.8\n120,99999,0.87\n140,99999,0.92\n", "too coarsely"),
        ("n,scenario,replicates,reject\n100,null,10,8\n", "no scenario 'null'"),
        ("n,replicates,reject\n100,99999999999,8\n", "past the limit"),
        ("n,replicates,reject\n", "no rows"),
    ],
)
def test_one_bad_row_imports_nothing(finished, text, message):
    with pytest.raises(InputError, match=message):
        bring(finished, text)
    assert finished.evaluations(kind="imported") == []


def fits(**columns):
    """200 trials at each of two sizes, with a row for the intercept and one for the arm."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"n": np.repeat([60, 140], 400), "run": np.tile(np.repeat(range(200), 2), 2)})
    frame["term"] = ["(Intercept)", "arm"] * 400
    frame["p"] = special.ndtr(-rng.normal(np.where(frame.term == "arm", 0.4 * (frame.n / 2) ** 0.5, 9)))
    return frame.assign(**columns)


ARM = fits().query("term == 'arm'").drop(columns="term")


def test_a_row_for_each_term_stops_until_one_is_picked(finished, cli):
    fits().rename(columns={"p": "Pr(>|t|)", "n": "size"}).to_csv("fits.csv", index=False)
    named = ("import", "z", "fits.csv", "--column", "n=size", "--column", "p=Pr(>|t|)")
    assert "--where \"term == 'arm'\"" in cli(*named, code=2).err
    cli(*named, "--where", "term == 'arm'")
    assert imported(finished) == [(n, 200, (rows.p < 0.025).mean()) for n, rows in ARM.groupby("n")]


@pytest.mark.parametrize(
    ("table", "column"),
    [
        (fits().drop(columns="run").sample(frac=0.7, random_state=1), "term"),
        (fits().rename(columns={"term": "Koeffizient", "run": "Lauf"}), "Koeffizient"),
        (fits(term=[0, 1] * 400).drop(columns="run").rename(columns={"term": "j"}), "j"),
        (pd.concat([ARM.assign(way="t"), ARM.assign(way="z")]).drop(columns="run"), "way"),
        (pd.concat([ARM.assign(look=1), ARM.assign(look=2)]), "look"),
        (pd.concat([ARM, ARM]), "run"),
        (pd.concat([ARM.assign(d=0.4), ARM[::3].assign(d=0.8, p=ARM.p / 50)]).drop(columns="run"), "d"),
        (fits(term=[0, 1] * 400).drop(columns="run", index=[5, 400]).rename(columns={"term": "k"}), "k"),
        (pd.DataFrame({"n": 100, "estimator": ["a", "b"], "reps": 500, "reject": [400, 402]}), "estimator"),
        (pd.DataFrame({"n": 100, "icc": [0.1, 0.2], "reps": 500, "reject": [400, 200]}), "icc"),
    ],
)
def test_other_rows_that_are_no_replicates_stop_with_their_column(finished, table, column):
    with pytest.raises(InputError, match=rf"\b{column}\b.*--where"):
        finished.import_results(table)


@pytest.mark.parametrize(
    "table",
    [
        ARM.assign(significant=ARM.p < 0.025, decision=np.where(ARM.p < 0.1, "go", "stop"), se=ARM.p**2),
        ARM.assign(run=ARM.run % 50, job=[f"job-{run // 50}" for run in ARM.run]),
        ARM.assign(run=ARM.run % 100, label=[f"trial {run}" for run in ARM.run], n_sims=200),
        ARM.assign(n=range(1, 401), reject=ARM.p < 0.025).drop(columns="p"),
        pd.DataFrame(
            {"n": 100, "date": ["May", "June"], "time": [3.1, 4], "reps": 200, "reject": [160, 166]}
        ),
    ],
)
def test_results_and_bookkeeping_beside_replicates_stop_nothing(finished, table):
    assert finished.import_results(table, dry_run=True).imported == 400


@pytest.mark.parametrize(
    ("header", "scale", "columns"),
    [
        ("p,REPLICATIONS", 0.001, {"replicates": "REPLICATIONS", "reject_rate": "p"}),
        ("successes,trials", 1, {"replicates": "trials"}),
        ("power,n_sims", 0.001, {"replicates": "n_sims", "reject_rate": "power"}),
        ("p,B", 0.001, {"replicates": "B", "reject_rate": "p"}),
    ],
)
def test_a_row_for_each_design_stops_with_the_flags_that_read_it(finished, header, scale, columns):
    successes = {90: 765, 111: 846, 133: 904}
    text = f"n,{header}\n" + "".join(f"{n},{count * scale:g},1000\n" for n, count in successes.items())
    with pytest.raises(InputError, match=" ".join(f"--column {k}={v}" for k, v in columns.items())):
        bring(finished, text)
    bring(finished, text, columns=columns)
    assert imported(finished) == [(n, 1000, count / 1000) for n, count in successes.items()]


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (ARM.assign(p=ARM.p * 100), {}, "'p' is .* from 0 to 1.*--column p=HEADER"),
        (ARM.assign(p=1 * (ARM.p < 0.025)), {}, "'p' is always 0 or 1"),
        (ARM, {"columns": {"reject": "p"}}, "p is .* yes or no"),
        (ARM, {"columns": {"p": "pval"}}, "no column 'pval'"),
        (ARM, {"columns": {"efect": "run"}}, "Did you mean 'effect'"),
        (ARM, {"columns": ["p"]}, "a header for each name"),
        (fits(), {"where": "term == 'treatment'"}, r"No row .* term has \(Intercept\), arm"),
        (fits(), {"where": "trem == 'arm'"}, "Did you mean 'term'"),
        (fits(), {"where": "term == arm"}, "no column 'arm'"),
    ],
)
def test_impossible_values_and_mistaken_flags_import_nothing(finished, table, settings, message):
    with pytest.raises(InputError, match=message):
        finished.import_results(table, **settings)
    assert finished.evaluations(kind="imported") == []


def test_a_named_column_takes_the_place_of_one_that_has_the_name(finished):
    table = ARM.assign(adjusted=ARM.p, p=0.9, per_arm=ARM.n, n=2 * ARM.n)
    finished.import_results(table, columns={"p": "adjusted", "n": "per_arm"}, where="n > 100")
    assert imported(finished) == [(140, 200, (ARM.query("n == 140").p < 0.025).mean())]


def test_a_design_whose_only_count_is_missing_is_refused(finished, tmp_path):
    (tmp_path / "counts.csv").write_text("n,replicates,reject_count\n100,50,40\n120,50,NA\n")
    with pytest.raises(simsize.InputError, match="line 3: reject has no value"):
        finished.import_results("counts.csv")
