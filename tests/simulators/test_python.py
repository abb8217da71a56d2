from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from simsize import limits
from simsize.errors import InputError, SimulatorError
from simsize.evidence.batches import Problem
from simsize.simulators.base import Crash, Signature
from simsize.simulators.batch import BlockError, run_or_fail
from tests.simulators.bench import job


def test_the_function_gets_only_what_it_names_with_plain_types(bench):
    simulator = bench.python("""
        def simulate(n, test, rates, icc=0.5):
            rates.append(0)
            return {"int": type(n) is int, "text": test == "é", "length": len(rates), "icc": icc}
    """)
    batch = simulator.run(job(count=2, scenario={"test": "é", "rates": [1, 2], "unused": 3}))
    assert simulator.signature == Signature(("n", "test", "rates"), ("n", "test", "rates", "icc"), False)
    assert {name: column[1] for name, column in batch.values.items()} == {
        "int": 1, "text": 1, "length": 3, "icc": 0.5
    }  # fmt: skip


def test_a_missing_input_is_named_with_its_nearest_spelling(bench):
    with pytest.raises(InputError, match=r"takes 'efect'.*Did you mean 'effect'"):
        bench.python("def simulate(efect): ...").run(job(scenario={"effect": 1}))


def test_an_exception_fails_one_replicate_with_only_the_users_traceback(bench):
    batch = bench.python("""
        def simulate(rng):
            x = rng.random()
            return {"x": x + 1 / (x > 0.5)}
    """).run(job(100, 40))
    assert 5 < len(batch.failures) < 35
    assert np.isnan(batch.values["x"]).tolist() == batch.failed().tolist()
    first = batch.failures[0]
    assert first.replicate >= 100 and first.message == "ZeroDivisionError: division by zero"
    assert 'trial.py", line 4' in first.trace and first.trace.count("File ") == 1


def test_nan_and_none_leave_the_other_outcomes_standing(bench):
    batch = bench.python("def simulate(): return {'a': float('nan'), 'b': None, 'c': True}").run(job())
    assert not batch.failures and not batch.failed(["c"]).any()
    assert batch.failed(["a"]).all() and batch.failed(["b"]).all()


@pytest.mark.parametrize(("on_warning", "failed", "warned"), [("keep", 0, 5), ("fail", 5, 0)])
def test_a_warning_counts_in_every_replicate_and_fails_it_on_request(bench, on_warning, failed, warned):
    text = "import warnings\ndef simulate():\n    warnings.warn('no fit')\n    return {'p': 0.5}"
    batch = bench.python(text, on_warning=on_warning).run(job())
    assert (len(batch.failures), len(batch.warnings)) == (failed, warned)
    assert {problem.message for problem in batch.failures + batch.warnings} == {"UserWarning: no fit"}


def test_a_warning_that_the_simulator_ignores_is_not_counted(bench):
    text = """
        import warnings
        warnings.filterwarnings("ignore", "harmless")
        def simulate():
            warnings.warn("harmless")
            return {"p": 0.5}
    """
    assert not bench.python(text).run(job()).warnings


def test_a_vectorised_function_is_called_for_whole_blocks(bench):
    text = "def simulate(replicates): return {'place': range(replicates), 'size': [replicates] * replicates}"
    batch = bench.python(text, block=4).run(job(3, 6))
    assert batch.values["place"].tolist() == [3, 0, 1, 2, 3, 0]
    assert set(batch.values["size"]) == {4}


def test_an_exception_in_a_vectorised_call_is_no_evidence(bench):
    with pytest.raises(SimulatorError, match=r"(?s)KeyError.*return NaN.*trial.py"):
        bench.python("def simulate(replicates): return {}['p']", block=5).run(job())


@pytest.mark.parametrize(
    "returned", ["pandas.Series({'p': 0.5})", "namedtuple('R', 'p')(0.5)", "{'p': numpy.float32([0.5])}"]
)
def test_any_named_numbers_will_do(bench, returned):
    text = f"import numpy, pandas\nfrom collections import namedtuple\ndef simulate(): return {returned}"
    assert bench.python(text).run(job()).values["p"].tolist() == [0.5] * 5


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("(): return {0.5}", "returned a set. Return named values"),
        ("(): return {'p': '0.5'}", "returned '0.5' for 'p'"),
        ("(): return {'p': 1j}", "returned 1j for 'p'"),
        ("(): return {'p': [1, 2]}", "2 values for 'p'.*`replicates`"),
        ("(): return {1: 0.5}", "the name 1"),
        ("(replicates): return {'p': 0.5}", "a single value for 'p' when asked for 5"),
        ("(replicates): return {'p': [0.5] * 4}", r"shape \(4,\)"),
        ("(): return dict.fromkeys(map(str, range(1000)), 1)", f"past the limit of {limits.OUTCOMES}"),
    ],
)
def test_a_malformed_result_is_refused(bench, function, message):
    with pytest.raises(InputError, match=message):
        bench.python(f"def simulate{function}", block=5).run(job())


@pytest.mark.parametrize(
    ("reference", "text", "message"),
    [
        ("trail.py:simulate", "", "no file .*trail.py. Did you mean 'trial.py'"),
        ("trial.py", "", "names no function"),
        ("trial.do:main", "", "neither a .py nor an .R file.*command"),
        ("trial.py:simulat", "def simulate(): ...", "Did you mean 'simulate'"),
        ("trial.py:simulate", "simulate = 3", "not a function"),
        ("trial.py:simulate", "import not_there", "Install 'not_there'"),
        ("trial.py:simulate", "def simulate(:", "(?s)SyntaxError.*line 1"),
        ("trial.py:simulate", "raise SystemExit", "__main__"),
        ("not_there.trial:simulate", "", "no module 'not_there.trial'"),
    ],
)
def test_a_simulator_that_cannot_load_says_why(bench, reference, text, message):
    bench.write("trial.py", text)
    bench.write("trial.do", "")
    with pytest.raises(InputError, match=message):
        bench.load(reference)


def test_a_package_loads_by_name_or_path_and_runs_in_the_studys_folder(bench):
    bench.write("data.txt", "7")
    bench.write("trials/__init__.py", "")
    bench.write("trials/reading.py", "def read(): return int(open('data.txt').read())")
    bench.write("trials/main.py", "from .reading import read\ndef simulate(): return {'x': read()}")
    for reference in ("trials.main:simulate", "trials/main.py:simulate", "trials\\main.py:simulate"):
        simulator = bench.load(reference)
        assert simulator.run(job()).values["x"][0] == 7
        simulator.close()


def test_exiting_is_a_crash_and_no_failed_replicate(bench):
    with pytest.raises(Crash):
        bench.python("def simulate(): raise SystemExit(3)").run(job())


def test_a_job_out_of_time_returns_the_replicates_done(bench):
    simulator = bench.python("def simulate(rng): return {'x': rng.random()}")
    early = simulator.run(job(count=1000, seconds=0))
    assert early.count == 1 and early.values["x"].tolist() == simulator.run(job(count=1)).values["x"].tolist()


def test_a_huge_message_is_cut(bench):
    failure = bench.python("def simulate(): raise ValueError('\\0é' * 10**6)").run(job(count=1)).failures[0]
    assert len(failure.message) <= limits.MESSAGE_LENGTH >= len(failure.trace) and "\0" not in failure.message


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_file_that_python_cannot_decode_gets_the_remedy(bench, encoding):
    (bench.folder / "trial.py").write_text("def simulate(): return {'côté': 1}", encoding=encoding)
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        bench.load("trial.py:simulate")


@pytest.mark.parametrize(("altered", "blocks"), [({}, [0, 1, 2, 3, 4]), ({"effect": "nonsense"}, [0])])
def test_no_block_that_raised_is_run_twice_and_a_spoilt_input_gets_one(altered, blocks):
    calls = []

    def run(job):
        calls.append(job.start // 25)
        raise BlockError("no fit", Problem(job.start, "no fit"))

    with suppress(BlockError):
        run_or_fail(run, replace(job(count=25), altered=altered), 25)
    assert calls == blocks
