"""These run real programs."""

import sys

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.simulators.base import Crash, HostFault
from simsize.simulators.streams import seed_of
from tests.simulators.bench import job, needs_r


def writing(bench, output, encoding="utf-8", **settings):
    """A program that writes just this."""
    text = f"open(out, 'wb').write({output.encode(encoding)!r})\nprint('the log', file=sys.stderr)"
    return bench.command(text, **settings)


def test_the_input_is_plain_csv_quoted_only_where_needed(bench):
    simulator = bench.command("""
        import shutil
        shutil.copy(sys.argv[1], "seen.csv")
        open(out, "w").write("replicate,p\\n4,1")
    """)
    one = job(
        4, 1, scenario={"effect": 0.25, "test": "t", "note": 'é, "b"', "blind": True, "rates": [1, 0.5]}
    )
    simulator.run(one)
    assert (bench.folder / "seen.csv").read_text(encoding="utf-8").splitlines() == [
        "n,effect,test,note,blind,rates,replicate,seed",
        f'10,0.25,t,"é, ""b""",1,1 0.5,4,{seed_of(one.entropy, 4)}',
    ]


def test_placeholders_are_replaced_inside_arguments_and_no_shell_reads_them(bench):
    bench.write(
        "program.py",
        """
        import os, sys
        source, target = sys.argv[1].removeprefix("--files=").split("|")
        assert os.path.exists(source) and sys.argv[2] == "$HOME; {other} *"
        open(target, "w").write("replicate,p\\n0,1")
        """,
    )
    command = [sys.executable, "program.py", "--files={input}|{output}", "$HOME; {other} *"]
    assert bench.load({"command": command}).run(job(count=1)).values["p"].tolist() == [1]


@pytest.mark.parametrize(
    ("output", "encoding"),
    [
        ('"","replicate","p","ok"\n"1",0,0.025,TRUE\n"2",1,NA,FALSE\n', "utf-8"),
        ('"replicate";"p";"ok"\n0;0,025;TRUE\n1;NA;FALSE\n', "utf-8"),
        ("replicate,p,ok\n0,.025,1\n1,.,0\n", "utf-8"),
        ("REPLICATE,N,SEED,P,OK\r\n1,10,5,,0\r\n0,10,6,2.5E-02,1\r\n", "utf-8-sig"),
        ("replicate\tp\tok\r\n0\t2.5%\tTrue\r\n1\t#N/A\tFalse\r\n\r\n", "utf-16"),
    ],
    ids=["write.csv", "write.csv2", "Stata", "SAS", "spreadsheet"],
)
def test_output_is_read_as_each_program_writes_it(bench, output, encoding):
    values = writing(bench, output, encoding).run(job(count=2)).values
    assert list(values) == ["p", "ok"]
    np.testing.assert_array_equal([values["p"], values["ok"]], [[0.025, np.nan], [1, 0]])


def test_a_name_that_the_question_needs_is_found_in_any_case(bench):
    simulator = writing(bench, "Replicate,P_VALUE\n0,0.5", expects=("p.value",))
    assert simulator.run(job(count=1)).values["p.value"].tolist() == [0.5]


def test_a_result_with_an_inputs_name_is_not_mistaken_for_that_input(bench):
    batch = writing(bench, "replicate,icc,p\n0,.30000001,0.01").run(job(0, 1, {"icc": 0.3, "p": 0.4}))
    assert {name: column[0] for name, column in batch.values.items()} == {"p": 0.01}


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("replicate,p\n0,1", "lacks 1 of 2 rows, the first for replicate 1"),
        ("replicate,p\n0,1\n1,1\n2,1", "line 4: replicate 2 is not among 0 to 1"),
        ("replicate,p\n0,1\n0,1", "line 3: replicate 0 appears twice"),
        ("replicate,p\n0,1\nNA,1", "line 3: replicate nan is not among"),
        ("replicate,p\n0,1\n1,oops", "line 3, column 'p': 'oops' is not a number"),
        ("replicate,p\n0,1\n1,<.0001", "line 3, column 'p': .* without its display format"),
        ("replicate,p\n0,1\n1,0,5", "line 3, has 3 values"),
        ("p\n1\n1", "no header .* such as replicate"),
        ("", "is empty"),
    ],
)
def test_missing_extra_and_unreadable_rows_are_refused_with_what_was_printed(bench, output, message):
    with pytest.raises(InputError, match=f"(?s)The output of .*{message}.*the log"):
        writing(bench, output).run(job(count=2))


@pytest.mark.parametrize(("on_warning", "failed"), [("keep", [1]), ("fail", [1, 2])])
def test_a_program_can_report_errors_and_warnings_for_single_replicates(bench, on_warning, failed):
    output = "replicate,p,simsize_error,simsize_warning\n0,1,NA,\n1,1,no fit,\n2,1,,slow"
    batch = writing(bench, output, on_warning=on_warning).run(job(count=3))
    assert [p.replicate for p in batch.failures] == failed and len(batch.warnings) == 2 - len(failed)
    assert (batch.failures[0].message, batch.failures[0].trace) == ("no fit", "It printed:\nthe log")
    assert np.isnan(batch.values["p"][1])


def test_a_task_that_runs_twice_gives_all_its_replicates_again(bench):
    simulator = bench.command("""
        open(out, "w").write("replicate,p\\n" + "".join(f"{r['replicate']},{r['seed']}\\n" for r in rows))
    """)
    seeds = [seed_of(job().entropy, replicate) for replicate in range(20)]
    assert [simulator.run(job(0, 20)).values["p"].tolist() for _ in range(2)] == [seeds, seeds]


def test_a_failing_program_is_a_crash_with_the_end_of_its_stderr(bench):
    with pytest.raises(Crash, match="exited with status 1") as crash:
        bench.command("print('x' * 10**6, file=sys.stderr)\nsys.exit('no licence')").run(job())
    assert crash.value.trace.endswith("no licence") and len(crash.value.trace) < 5000
    assert not crash.value.lost


@pytest.mark.posix
def test_a_program_killed_from_outside_is_lost_and_not_failed(bench):
    with pytest.raises(Crash, match="SIGTERM") as crash:
        bench.command("import os\nos.kill(os.getpid(), 15)").run(job())
    assert crash.value.lost


def test_a_program_that_writes_no_output_is_refused_with_its_log(bench):
    with pytest.raises(InputError, match=r"(?s)without writing.*r\(111\)"):
        bench.command("open(out + '.log', 'w').write('variable not found r(111);')").run(job())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["no-such-program", "{input}", "{output}"], "no 'no-such-program' on the PATH"),
        ([sys.executable, "{input}"], r"has no \{output\}"),
        (["./notes.txt", "{input}", "{output}"], "make it executable"),
    ],
)
def test_a_command_that_cannot_run_says_why(bench, command, message):
    bench.write("notes.txt", "")
    with pytest.raises(InputError, match=message):
        bench.load({"command": command}).run(job())


def test_an_input_cannot_take_the_name_of_an_added_column(bench):
    with pytest.raises(InputError, match="Rename 'Seed'"):
        bench.command("").run(job(scenario={"Seed": 1}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import not_installed", "No module named 'not_installed'"),
        ("open('data/pilot.csv')", "cannot open 'data/pilot.csv'"),
        ("bytearray(2**60)", "ran out of memory"),
        ("raise OSError(28, 'No space left on device')", "may be full"),
        ("sys.exit(127)", "did not find a program"),
        ("open(out + '.log', 'w').write('file pilot.dta not found\\nr(601);')", "cannot open 'pilot.dta'"),
        ("open(out + '.log', 'w').write('command reghdfe is unrecognized\\nr(199);')", "reghdfe"),
        ("open(out, 'w').write('replicate,simsize_error\\n0,there is no package called lme4')", "'lme4'"),
    ],
)
def test_what_the_host_lacks_is_no_failed_trial(bench, text, message):
    with pytest.raises(HostFault, match=message):
        bench.command(text).run(job(count=1))


def test_a_scratch_file_that_a_step_failed_to_make_is_no_fault_of_the_host(bench):
    with pytest.raises(Crash):
        bench.command("open(out + '.fit')").run(job())


def test_named_vectors_have_a_column_for_each_entry_and_inputs_can_be_altered(bench):
    simulator = bench.command("""
        row = rows[0]
        open(out, "w").write(f"replicate,a,b,c\\n0,{row['rates.treated']},{row['n']},{'d' in row}")
    """)
    scenario = {"rates": {"array": [0.3, 0.5], "names": ["control", "treated"]}, "d": 1}
    values = simulator.run(job(0, 1, scenario=scenario, altered={"n": 12, "d": None})).values
    assert {name: column[0] for name, column in values.items()} == {"a": 0.5, "b": 12, "c": 0}


@pytest.mark.posix  # the stand-in for Stata is a shell script
def test_each_stata_batch_has_its_own_temporary_folder_and_on_windows_its_own_log(bench, monkeypatch):
    monkeypatch.setattr("simsize.simulators.command._WINDOWS", True)
    script = '#!/bin/sh\n[ "$STATATMP/input.csv" = "$1" ] && echo "own folder" > "./$3.log"\n'
    bench.write("StataMP-64", script).chmod(0o755)
    with pytest.raises(InputError, match=r"(?s)without writing.*own folder"):
        bench.load({"command": ["./StataMP-64", "{input}", "{output}"]}).run(job())
    assert not list(bench.folder.glob("*.log"))


@needs_r
def test_r_gives_the_same_replicates_as_a_command_and_as_a_function(bench):
    function = bench.r("simulate <- function(n) list(mean = mean(rnorm(n)), high = runif(1) > 0.5)")
    bench.write(
        "main.R",
        """
        source("trial.R")
        files <- commandArgs(TRUE)
        rows <- read.csv(files[1])
        results <- Map(function(n, seed) { set.seed(seed); data.frame(simulate(n)) }, rows$n, rows$seed)
        write.csv2(cbind(rows, do.call(rbind, results)), files[2])
        """,
    )
    program = bench.load({"command": ["Rscript", "main.R", "{input}", "{output}"]})
    one, other = function.run(job(5, 20)).values, program.run(job(5, 20)).values
    assert list(other) == ["mean", "high"]
    np.testing.assert_allclose(list(other.values()), list(one.values()), rtol=1e-12)
