"""A Python simulator does in a worker what it does in its author's own loop."""

import errno
import functools
import importlib
import sys
import warnings
from dataclasses import replace
from textwrap import dedent

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.evidence.batches import FileRead
from simsize.evidence.ledger import SimulatorVersion
from simsize.simulators.base import HostFault, MissingDependency
from simsize.simulators.fingerprint.identity import identify
from simsize.simulators.python.notebooks import from_function
from simsize.study.source import Source
from tests.simulators.bench import job, plain


def notebook(text):
    """The globals of a script or a notebook."""
    scope = {"__name__": "__main__"}
    exec(dedent(text), scope)
    return scope


def test_an_array_arrives_as_an_array_and_keeps_the_stream_of_its_list(bench):
    simulator = bench.python(
        "def simulate(change, rng): return {'last': (change * 2)[-1], 'u': rng.random()}"
    )
    array = simulator.run(job(scenario={"change": {"array": [0.0, 0.2]}})).values
    listed = simulator.run(job(scenario={"change": [0.0, 0.2]})).values
    assert (array["last"][0], listed["last"][0]) == (0.4, 0.2)
    assert array["u"].tolist() == listed["u"].tolist()


def test_draws_of_integers_arrive_as_integers(bench):
    simulator = bench.python("def simulate(m): return {'size': len(range(m))}")
    batch = simulator.run(job(count=30, scenario={"m": {"distribution": "draws", "values": [5, 8]}}))
    assert set(batch.values["size"]) == {5, 8}


HOLDERS = {
    "object": """
        class Trial:
            def __init__(self): self.parts = [{"rng": np.random.default_rng(0)}]
            def __call__(self): return {"u": self.parts[0]["rng"].random()}
        simulate = Trial()
    """,
    "default": "def simulate(g=np.random.RandomState(0)): return {'u': g.rand()}",
    "closure": "simulate = (lambda g: lambda: {'u': g.random()})(random.Random(0))",
    "class": "class Box: g = np.random.default_rng(0)\ndef simulate(): return {'u': Box.g.random()}",
    "first use": """
        @functools.cache
        def shared(): return np.random.default_rng(0)
        def simulate(): return {"u": shared().random()}
    """,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_generator_kept_anywhere_is_seeded_for_each_replicate(bench, holder):
    text = "import functools, random\nimport numpy as np\n" + dedent(HOLDERS[holder])
    whole = bench.python(text).run(job(count=10)).values["u"].tolist()
    later = bench.python(text).run(job(start=5)).values["u"].tolist()
    assert later == whole[5:]
    assert len(set(whole)) == 10


def test_a_distribution_that_holds_the_global_generator_keeps_its_stream(bench):
    start = "from scipy.stats import norm\nfrozen = norm()\n"
    held = bench.python(start + "def simulate(): return {'z': frozen.rvs()}").run(job())
    direct = bench.python("import numpy as np\ndef simulate(): return {'z': np.random.normal()}").run(job())
    assert plain(held) == plain(direct)


@pytest.mark.parametrize(
    ("body", "distinct"),
    [
        ("rng.random()", 5),
        ("np.random.seed(1); np.random.rand(); rng.random()", 5),
        ("np.random.seed(1); np.random.rand()", 1),
        ("random.seed(1); random.random()", 1),
        ("np.random.default_rng(42).random()", 1),
        ("random.Random(42).random()", 1),
        ("norm.rvs(random_state=42)", 1),
        ("norm.rvs(random_state=np.random.RandomState())", 0),
        ("np.random.default_rng(42).random(); np.random.default_rng().random()", 0),
        ("np.random.RandomState(42).rand()", 1),
        ("s = np.random.get_state(); np.random.seed(1); np.random.set_state(s)", 1),
        ("pass", 0),
    ],
)
def test_a_batch_tells_in_what_state_each_call_left_the_generators(bench, body, distinct):
    text = f"import random\nimport numpy as np\nfrom scipy.stats import norm\ndef simulate(rng): {body}; return True"
    states = bench.python(text).run(job(watch_seeds=True)).states
    assert list(states) == [0, 1, 2, 3, 4]
    assert len(set(states.values()) - {"", "unseeded"}) == distinct


@pytest.mark.parametrize(
    ("line", "drew"),
    [("np.random.normal(size=5000)", True), ("np.random.seed(3); np.random.rand()", False), ("", False)],
)
def test_a_draw_on_import_is_reported_unless_it_has_its_own_seed(bench, line, drew):
    assert bench.python(f"import numpy as np\n{line}\ndef simulate(): pass").signature.drew_at_load is drew


@pytest.mark.parametrize(
    ("body", "accepted"),
    [("n", ("n",)), ("rest['icc']", None), ("(lambda: rest)()", None), ("locals()", None)],
)
def test_kwargs_that_are_never_read_accept_nothing(bench, body, accepted):
    assert bench.python(f"def simulate(n, **rest): return {body}").signature.accepted == accepted


def test_an_altered_input_leaves_the_random_numbers_as_they_were(bench):
    simulator = bench.python("def simulate(rng, effect=0): return {'z': effect + rng.normal()}")
    usual = job(scenario={"effect": 2})
    without = simulator.run(replace(usual, altered={"effect": None}))
    assert simulator.run(usual).values["z"] - without.values["z"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("result", "name", "value"),
    [
        ("True", "reject", 1),
        ("np.float64(0.2) < 0.05", "reject", 0),
        ("stats.binomtest(0, 3)", "pvalue", 0.25),
        ("stats.ttest_ind([1, 2, 3], [1, 2, 3])", "df", 4),
        ("stats.chi2_contingency([[5, 5], [5, 5]])", "pvalue", 1),
        ("stats.pearsonr([1, 2, 3], [1, 3, 2])", "statistic", 0.5),
    ],
)
def test_a_bare_boolean_or_a_scipy_result_is_taken_as_it_is(bench, result, name, value):
    simulator = bench.python(f"import numpy as np\nfrom scipy import stats\ndef simulate(): return {result}")
    assert simulator.run(job(count=1)).values[name][0] == pytest.approx(value)


def test_a_block_may_be_a_boolean_array_or_a_scipy_result(bench):
    start = "from scipy import stats\ndef simulate(replicates, rng): return "
    test = "stats.ttest_1samp(rng.normal(0.8, 1, (replicates, 9)), 0, axis=1)"
    p = bench.python(start + test, block=20).run(job(count=20)).values["pvalue"]
    reject = bench.python(f"{start}{test}.pvalue < 0.05", block=20).run(job(count=20)).values["reject"]
    assert reject.tolist() == (p < 0.05).tolist()


def test_none_fails_one_replicate_which_fails_again_alone(bench):
    simulator = bench.python("def simulate(rng): return None if rng.random() < 0.1 else {'p': 0.5}")
    batch = simulator.run(job(count=100))
    assert 0 < len(batch.failures) == np.isnan(batch.values["p"]).sum() < 30
    assert simulator.run(job(batch.failures[0].replicate, 1)).failures == batch.failures[:1]


@pytest.mark.parametrize(
    ("body", "kind", "words"),
    [
        ("import no_such_package", MissingDependency, "Install 'no_such_package'"),
        ("open('pilot.csv')", MissingDependency, "pilot.csv"),
        ("np.loadtxt('pilot.csv')", MissingDependency, "pilot.csv"),
        (
            "try: open('pilot.csv')\n except OSError: raise ValueError('no data')",
            MissingDependency,
            "pilot.csv",
        ),
        ("subprocess.run(['no-such-program'])", MissingDependency, "no-such-program|WinError 2"),
        (f"raise OSError({errno.ENOSPC}, 'No space left on device')", HostFault, "No space"),
        (f"raise OSError({errno.EPIPE}, 'Broken pipe')", HostFault, "prints"),
        ("raise MemoryError", HostFault, "memory"),
    ],
)
def test_a_fault_of_the_host_is_no_failed_replicate(bench, body, kind, words):
    simulator = bench.python(f"import subprocess\nimport numpy as np\ndef simulate():\n {body}")
    with pytest.raises(kind, match=words) as raised:
        simulator.run(job())
    assert (raised.value.missing == "pilot.csv") == (words == "pilot.csv")


@pytest.mark.parametrize(
    "body",
    [
        "try: import no_such_package\n except ImportError: 1 / 0",
        "subprocess.run([sys.executable, '-S', '-c', '']); open('fit.out')",
    ],
)
def test_an_error_in_a_fallback_or_a_programs_missing_output_fails_the_replicate(bench, body):
    simulator = bench.python(f"import subprocess, sys\ndef simulate():\n {body}")
    assert len(simulator.run(job(count=1)).failures) == 1


def test_a_file_that_runs_its_own_study_stops_at_once(bench):
    text = """
        import simsize
        def simulate(n): return True
        simsize.create_study(
            name="own", simulator="trial.py:simulate", budget=100, design={"n": {"min": 1, "max": 9}},
            scenarios={"a": {"x": 1}}, minimize={"size": "n"}, constraints={"power": "a.reject >= 0.9"},
        ).run()
    """
    with pytest.raises(InputError, match=r"runs its own study.*__main__"):
        bench.python(text)


FORMULA = """
    import numpy as maths
    CUT, y = 2, "an unrelated global"
    def halve(x): return x / 2
    def simulate():
        try:
            return {"y": eval("y ~ halve(maths.sqrt(16)) + CUT".partition("~")[2])}
        except NameError:
            return {"y": -1}
"""


def test_globals_that_only_a_formula_names_reach_the_worker_and_count_as_the_simulator(bench):
    scope = notebook(FORMULA)
    recipe = from_function(scope["simulate"], bench.folder)
    assert bench.open(recipe).run(job()).values["y"][0] == 4
    scope["y"] = "another"
    assert identify(from_function(scope["simulate"], bench.folder)) == identify(recipe)
    scope["CUT"] = 3
    edited = identify(from_function(scope["simulate"], bench.folder))
    assert edited.fingerprint == identify(recipe).fingerprint
    assert edited.beside != identify(recipe).beside


def test_a_formula_among_the_scenario_values_finds_its_globals(bench):
    scope = notebook("from math import log10\ndef simulate(term): return {'y': eval(term)}")
    recipe = from_function(scope["simulate"], bench.folder, ["log10(100)"])
    assert bench.open(recipe).run(job(scenario={"term": "log10(100)"})).values["y"][0] == 2


@pytest.mark.parametrize(
    ("statement", "setting"),
    [
        ("warnings.warn('slow', RuntimeWarning)", lambda: warnings.simplefilter("error", RuntimeWarning)),
        (
            "warnings.warn('rank', RankWarning)",
            lambda: warnings.simplefilter("error", np.exceptions.RankWarning),
        ),
        ("np.log(np.zeros(1))", lambda: np.seterr(divide="raise")),
    ],
)
def test_what_a_script_makes_an_error_is_one_in_the_worker(bench, statement, setting):
    function = notebook(f"""
        import warnings
        import numpy as np
        from numpy.exceptions import RankWarning
        def simulate():
            try: {statement}
            except Exception: return False
            return True
    """)["simulate"]
    lenient = from_function(function, bench.folder)
    with warnings.catch_warnings(), np.errstate():
        setting()
        strict = from_function(function, bench.folder)
    assert [bench.open(recipe).run(job()).values["reject"][0] for recipe in (lenient, strict)] == [1, 0]
    assert identify(strict).beside != identify(lenient).beside


def test_a_script_that_silences_all_warnings_still_has_them_counted(bench):
    function = notebook("import warnings\ndef simulate(): warnings.warn('singular'); return True")["simulate"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        recipe = from_function(function, bench.folder)
    assert len(bench.open(recipe).run(job()).warnings) == 5


def test_looking_at_a_fitted_model_does_not_change_the_simulator(bench, monkeypatch):
    library = """
        class Fit:
            def __init__(self, data): self.data, self._cache = data, {}
            pvalues = property(lambda self: self._cache.setdefault("pvalues", 0.5))
            scale = property(lambda self: self._cache.setdefault("scale", max(self.data)))
    """
    monkeypatch.syspath_prepend(bench.write("site-packages/fitting.py", library).parent)
    pilot = importlib.import_module("fitting").Fit([1, 2])
    bench.stack.callback(sys.modules.pop, "fitting")
    keys = {"name": "a", "simulator": functools.partial(lambda fit: {"sd": fit.scale}, pilot)}
    identity = Source.from_keys(keys, bench.folder).identity
    version = SimulatorVersion(1, identity.fingerprint, 1, 1, {}, FileRead.stored(identity.beside))
    assert (pilot.pvalues, pilot.scale) == (0.5, 2)
    assert Source.from_keys(keys, bench.folder).matches(version)
    pilot._cache["scale"] = 3
    assert not Source.from_keys(keys, bench.folder).matches(version)
