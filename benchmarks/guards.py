"""How often the guards stop a sound simulator, and what they add to the start of a study.

    python -m benchmarks.guards stops [STUDIES]
    python -m benchmarks.guards cost

`stops` draws the replicates directly, with no simulator's process, so that tens of thousands of studies fit in minutes.
"""

import itertools
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from simsize.engine.experiments import Experiments, Place
from simsize.engine.guards import inputs, seeds
from simsize.engine.guards.constancy import Constancy, Observation
from simsize.engine.guards.monitor import Disturbance
from simsize.engine.guards.screening import screen
from simsize.engine.guards.stops import SimulatorGuardError
from simsize.engine.probe import some_designs
from simsize.engine.sandbox import Run
from simsize.errors import SimulatorError
from simsize.evidence.batches import Batch, Job
from simsize.question.document import normalise, question_of
from simsize.question.expressions import Floats
from simsize.running.trying import LocalSimulator
from simsize.simulators.base import Signature
from simsize.study.source import Source

KEYS: dict[str, Any] = {
    "name": "guards",
    "simulator": "trial.py:simulate",
    "design": {"n": {"min": 10, "max": 400}},
    "scenarios": {"alt": {"effect": 0.4}},
    "outcomes": {"reject": "z > 0.5"},
    "minimize": {"size": "n"},
    "constraints": {"power": "alt.reject >= 0.9"},
}
Draw = Callable[[np.random.Generator, float, int, int], Any]  # from a generator, n, k and a count


def _z(rng: np.random.Generator, n: float, size: int) -> Floats:
    return rng.normal(0.4 * (n / 2) ** 0.5 - 1.5, 1, size)


SOUND: dict[str, Draw] = {
    "continuous": lambda rng, n, k, size: _z(rng, n * k, size),
    "binary": lambda rng, n, k, size: _z(rng, n + 10 * k, size) > 0.46,
    "true 999 times in 1,000": lambda rng, n, k, size: rng.random(size) < 1 - 0.2 / (n + 20 * k),
    "90% tied at a value set by n": lambda rng, n, k, size: (1 + (rng.random(size) < 0.1)) / (n * k) ** 0.5,
    "power 0.1 at n = 99, 0.9 at 100": lambda rng, n, k, size: rng.normal(n + k % 2, 0.39, size) > 99.5,
    "k moves power by 1 point a step": lambda rng, n, k, size: _z(rng, n, size) + k / 40 > 0.46,
    "k matters in 1 trial in 100": lambda rng, n, k, size: _z(rng, n, size) + k * (rng.random(size) < 0.01),
    "k matters only if n > 150": lambda rng, n, k, size: _z(rng, n, size) + k * (n > 150),
}
FORMS = {
    "plain": ("python", 1),
    "unseeded": ("python", 1),
    "blocks": ("python", 25),
    "command": ("command", 1),
}
FIXED_SHARES = (0.0, 0.02, 0.05, 0.1)  # of the variance, that fixed covariates may hold still
BATCHES, DESIGNS = 12, 6


def is_stopped(draw: Draw, form: str, seconds: float, rng: np.random.Generator) -> str:
    """Screen a sound simulator, and then watch a run of it. The guard that stopped it, if one did."""
    (language, block), calls, seed = FORMS[form], itertools.count(1), int(rng.integers(2**62))
    counts: dict[int, int] = {}  # by a job's key, so that its first replicates can be drawn again

    def runner(job: Job) -> Run:
        key = job.entropy + job.start
        firsts = range(job.start, job.start + job.count, block)[: 0 if form == "command" else 32]
        states = {first: "" if form == "unseeded" else str(next(calls)) for first in firsts}
        given = {**job.design, **job.scenario, **job.altered}
        if isinstance(given["effect"], str):
            raise SimulatorError("effect is not a number")
        source = rng if form == "unseeded" else np.random.default_rng([seed, key])
        size = max(job.count, counts.setdefault(key, job.count))
        n = given["n"] * (given["effect"] / 0.4) ** 2  # half the effect is as a quarter of the size
        values: Floats = np.asarray(draw(source, n, given["k"], size), dtype=float)
        return Run(job, Batch(job.start, job.count, {"z": values[: job.count]}, states=states), 1e-4, "here")

    def submit(job: Job) -> Future[Run]:
        future: Future[Run] = Future()
        future.set_result(runner(job))
        return future

    signature = Signature(accepted=("n", "k", "effect"))
    try:
        experiments = Experiments(runner, language, block, seconds)
        experiments.result(PLACE.job(0, block))
        experiments.another = lambda *_: nullcontext(Experiments(runner, language, block))
        screen(QUESTION, signature, experiments, ())
        repetition, runs, sizes = seeds.Repetition(language, block), [], rng.integers(10, 400, DESIGNS)
        for index in range(BATCHES):
            at = PLACE.at({"n": int(sizes[index % DESIGNS]), "k": 4})
            runs.append(runner(at.job(10**6 + 1000 * index, 50)))
            repetition.see(at, runs[-1])
        seen = Observation.merged(Observation.of(QUESTION, run) for run in runs)
        Constancy(PLACE, experiments, ()).judge(seen, others_vary=False)
        disturbance = Disturbance()
        for run in runs[:2]:
            disturbance.see(run)
        disturbance.repeat(submit)
        disturbance.look(QUESTION, Experiments(runner, language, block), False)
    except SimulatorGuardError as stop:
        return stop.guard
    return ""


def fixed_part_is_stopped(share: float, rng: np.random.Generator) -> bool:
    """Measure a simulator in which a seed of its own holds a share of the variance still."""

    def runner(job: Job) -> Run:
        values = rng.normal(0, share**0.5) + rng.normal(0, (1 - share) ** 0.5, job.count)
        return Run(job, Batch(job.start, job.count, {"z": values}), 0.0, "here")

    try:
        seeds.measure_fixed_part(PLACE, Experiments(runner, "python", 1))
    except SimulatorGuardError:
        return True
    return False


QUESTION = question_of(normalise(KEYS | {"design": KEYS["design"] | {"k": {"min": 2, "max": 9}}}))
PLACE = Place(QUESTION, QUESTION.scenarios[0], QUESTION.scenarios[0].values, some_designs(QUESTION)[0])


def stops(studies: int) -> int:
    rng, stopped = np.random.default_rng(1), Counter[tuple[str, str]]()
    inputs.SECONDS = 0.0  # the fewest replicates that a stop can rest on, as for a slow simulator
    allowances = 0.0, 0.5  # a slow simulator's, and a fast one's
    cases = itertools.cycle(itertools.product(SOUND, FORMS, allowances))
    for name, form, seconds in itertools.islice(cases, studies):
        stopped[name, is_stopped(SOUND[name], form, seconds, rng)] += 1
    for name in SOUND:
        by_guard = {guard: count for (case, guard), count in stopped.items() if case == name and guard}
        print(f"{name:34} {sum(by_guard.values())} of {studies // len(SOUND):,} stopped", by_guard or "")
    false_stops = sum(count for (_, guard), count in stopped.items() if guard)
    for share in (*FIXED_SHARES, 0.33, 0.5):  # the last two are one of two arms, which should be stopped
        tries = studies // 4 if share in FIXED_SHARES else 200
        count = sum(fixed_part_is_stopped(share, rng) for _ in range(tries))
        false_stops += count if share in FIXED_SHARES else 0
        print(f"{f'a seed fixes {share:.0%} of the variance':34} {count} of {tries:,} stopped")
    return int(false_stops > studies / 10_000)


PYTHON = """
import time
import numpy as np
def z(n, effect, rng, size=None): return rng.normal(effect * (n / 2) ** 0.5 - 1.5, 1, size)
def plain(n, effect, rng): time.sleep(DELAY); return {"z": z(n, effect, rng)}
def binary(n, effect, rng): time.sleep(DELAY); return {"z": z(n, effect, rng) > -1}
def keywords(rng, **given): return plain(given["n"], given["effect"], rng)
def unseeded(n, effect): return plain(n, effect, np.random.default_rng())
def blocks(n, effect, replicates, rng): time.sleep(5 * DELAY); return {"z": z(n, effect, rng, replicates)}
"""
R = "plain <- function(n, effect) { Sys.sleep(DELAY); list(z = rnorm(1, effect * sqrt(n / 2) - 1.5)) }"
PROGRAM = """
import csv, random, sys, time
with open(sys.argv[2], "w") as out:
    print("replicate,z", file=out)
    for row in csv.DictReader(open(sys.argv[1])):
        time.sleep(DELAY)
        mean = float(row["effect"]) * (int(row["n"]) / 2) ** 0.5 - 1.5
        print(row["replicate"], random.Random(row["seed"]).gauss(mean), sep=",", file=out)
"""
SIMULATORS: dict[str, Any] = {
    name: f"trial.py:{name}" for name in ("plain", "binary", "keywords", "unseeded", "blocks")
}
SIMULATORS |= {
    "R": "trial.R:plain",
    "command": {"command": [sys.executable, "program.py", "{input}", "{output}"]},
}


def tried(simulator: Any, delay: float, workers: int) -> tuple[float, int]:
    """The seconds and the replicates of the probe and the guards, once the simulator is loaded."""
    question = question_of(normalise(KEYS))
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {"trial.py": PYTHON, "trial.R": R, "program.py": PROGRAM}.items():
            Path(folder, name).write_text(text.replace("DELAY", str(delay)), encoding="utf-8")
        source = Source.from_keys(KEYS | {"simulator": simulator}, Path(folder))
        with closing(LocalSimulator(source, workers)) as local:
            local.load(question, 25)
            began = time.perf_counter()
            runs = local.try_out(question, 25).runs
            return time.perf_counter() - began, sum(run.batch.count for run in runs)


def cost() -> int:
    print("simulator  seconds if fast  replicates if slow  seconds if slow  on 16 workers")
    missed = False
    for name, simulator in SIMULATORS.items():
        seconds = statistics.median(tried(simulator, 0, 1)[0] for _ in range(3))
        (alone, replicates), (together, _) = tried(simulator, 0.2, 1), tried(simulator, 0.2, 16)
        missed |= seconds > 1 or replicates > (125 if name == "blocks" else 20)
        print(f"{name:9}  {seconds:15.2f}  {replicates:18}  {alone:15.1f}  {together:13.1f}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(cost() if sys.argv[1:] == ["cost"] else stops(int((sys.argv[2:] or [30_000])[0])))
