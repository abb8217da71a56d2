"""A replicate's values depend on its index and its inputs, and on nothing else."""

import ast
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from simsize import simulators
from simsize.evidence.batches import DRAWN, Batch
from simsize.records import COMMON
from simsize.simulators import streams
from simsize.simulators.streams import seed_of
from tests.simulators.bench import job, needs_r, plain

PRIOR = {"effect": {"distribution": "normal", "mean": 0.3, "sd": 0.1}}
KINDS = {
    "python": """
        import random, warnings
        import numpy as np
        kept = np.random.default_rng()
        def simulate(effect, rng):
            x = rng.random()
            if x < 0.2: raise ValueError("low")
            if x > 0.8: warnings.warn("high")
            return {"x": x, "a": np.random.rand(), "b": random.random(), "c": kept.random(), "got": effect}
    """,
    "python vectorised": """
        import numpy as np
        def simulate(effect, rng, replicates):
            return {"x": rng.random(replicates), "a": np.random.rand(replicates), "got": effect}
    """,
    "r": """
        simulate <- function(effect) {
          x <- runif(1)
          if (x < 0.2) stop("low")
          if (x > 0.8) warning("high")
          on.exit(RNGkind("Wichmann-Hill"))
          list(x = x, a = rnorm(1), got = effect)
        }
    """,
    "r vectorised": "simulate <- function(effect, replicates) data.frame(x = runif(replicates), got = effect)",
    "command": """
        import random
        lines = [f"{r['replicate']},{random.Random(r['seed']).random()},{r['effect']}" for r in rows]
        open(out, "w").write("\\n".join(["replicate,x,got", *lines]))
    """,
}


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[needs_r] * k.startswith("r")) for k in KINDS])
def test_results_do_not_depend_on_the_batching_or_the_process(bench, kind):
    load = getattr(bench, kind.split()[0])
    whole = load(KINDS[kind], block=8).run(job(0, 30, scenario=PRIOR))
    other = load(KINDS[kind], block=8)
    parts = [other.run(job(start, count, scenario=PRIOR)) for start, count in [(13, 17), (12, 1), (0, 12)]]

    assert plain(Batch.join(parts[::-1])) == plain(whole)
    worked = ~whole.failed()
    assert all(len(set(column[worked])) == worked.sum() > 15 for column in whole.values.values())
    drawn = streams.drawn_inputs(job(scenario=PRIOR), 0, 30)["effect"]
    assert whole.values[DRAWN + "effect"].tolist() == drawn.tolist()
    assert whole.values["got"][worked].tolist() == drawn[worked].tolist()


def test_every_input_and_stream_has_its_own_numbers_unless_they_are_common(bench):
    simulator = bench.python("def simulate(rng): return {'x': rng.random()}")

    def first(one):
        return simulator.run(one).values["x"][0]

    others = [
        job(design={"n": 11}),
        job(scenario={"unused": 1}),
        job(stream="verify"),
        replace(job(), seed=2),
    ]
    assert len({first(one) for one in [job(), *others]}) == 5
    assert first(job(stream=COMMON)) == first(job(design={"n": 11}, stream=COMMON))


def test_seeds_fit_31_bits_never_repeat_and_spread_evenly():
    indices = [*range(50_000), *range(streams.SEEDS - 100, streams.SEEDS)]
    seeds = np.array([seed_of(job().entropy, index) for index in indices])
    assert seeds.min() >= 1 and seeds.max() < 2**31 - 1
    assert len(set(seeds)) == len(indices)
    assert stats.kstest(seeds / 2**31, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(seeds[1:], seeds[:-1])[0, 1]) < 0.02


def test_draws_are_the_same_across_the_chunks_in_which_they_are_made():
    one = job(scenario=PRIOR | {"other": PRIOR["effect"]})
    whole = streams.drawn_inputs(one, 0, 3000)
    assert streams.drawn_inputs(one, 1020, 10)["effect"].tolist() == whole["effect"][1020:1030].tolist()
    assert abs(np.corrcoef(whole["effect"], whole["other"])[0, 1]) < 0.06


def test_simulators_use_nothing_that_windows_lacks():
    posix = {"fork", "forkpty", "killpg", "setsid", "preexec_fn", "pass_fds", "mkfifo", "alarm", "SIGKILL"}
    posix |= {"fcntl", "resource", "pty", "select", "SIGALRM", "SIGHUP", "shell"}
    files = list(Path(simulators.__file__).parent.rglob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    names = {getattr(node, part, None) for node in nodes for part in ("attr", "arg", "name", "module")}
    assert "Popen" in names and not names & posix


@pytest.mark.parametrize(
    "draw",
    [
        "np.random.default_rng(7).random()",
        "np.random.RandomState(7).random()",
        "np.random.seed(7) or np.random.random()",
        "random.Random(7).random()",
        "random.seed(7) or random.random()",
    ],
)
def test_a_seed_at_load_time_is_seen_and_is_moved_only_on_request(bench, draw):
    text = f"import random, numpy as np\nX = {draw}\ndef simulate(): return {{'x': X}}"
    usual, moved = bench.python(text), bench.python(text, load_shift=1)
    assert usual.signature.seeded_at_load
    for simulator, seed in ((usual, "7"), (moved, "8")):
        expected = eval(draw.replace("7", seed), {"np": np, "random": random})
        assert simulator.run(job()).values["x"][0] == expected
