"""Trial runs of a slow simulator overlap, and the same jobs are judged on any number of workers."""

import threading
import zlib
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import simsize
from simsize.engine import experiments as trial_runs
from simsize.engine import probe
from simsize.engine.experiments import QUICK_SECONDS, Experiments
from simsize.engine.guards import inputs
from simsize.engine.guards.screening import screen
from simsize.engine.sandbox import PROBE, Crew, Run
from simsize.errors import HostError
from simsize.evidence.batches import Batch, Job
from simsize.simulators.base import Crash, Recipe, Signature
from simsize.simulators.fingerprint.identity import identify
from tests.guards.conftest import KEYS, table
from tests.support import offline

QUESTION = offline.question(**{key: KEYS[key] for key in ("design", "scenarios", "minimize", "constraints")})
JOB = Job({"n": 50}, {"effect": 0.4}, 0, 0, 8)


def slow(job, block=1, uses=("n", "effect")):
    """A simulator that says that each call took a second."""
    given = {**job.design, **job.scenario, **job.altered}
    indices = range(job.start, job.start + job.count)
    noise = np.array([np.random.default_rng([job.entropy, index]).normal() for index in indices])
    values = noise + sum(zlib.crc32(repr(given[name]).encode()) for name in uses)
    states = {index: f"{job.entropy}:{index}" for index in indices[::block]}
    return Run(job, Batch(job.start, job.count, {"reject": values}, states=states), job.count / block, "here")


def screened(runner, block, workers):
    experiments = Experiments(runner, "python", block, QUICK_SECONDS, workers)
    probe.probe(experiments, QUESTION)
    try:
        verdict = screen(QUESTION, Signature(accepted=("n", "effect")), experiments, ())
    except simsize.GuardError as stop:
        verdict = str(stop)
    experiments.go_alone()
    return verdict, [(run.job, run.batch.column("reject").tolist()) for run in experiments.runs]


@pytest.mark.parametrize("block", [1, 25])
@pytest.mark.parametrize("uses", [("n", "effect"), ("effect",)])
def test_the_same_jobs_are_judged_on_any_number_of_workers(monkeypatch, block, uses):
    monkeypatch.setattr(inputs, "FEWEST", 50)
    monkeypatch.setattr(inputs, "COMPARISONS", 6)
    alone, *others = (screened(lambda job: slow(job, block, uses), block, workers) for workers in (1, 3, 16))
    assert others == [alone, alone]
    assert ("design-unused" in str(alone[0])) == ("n" not in uses)


@pytest.mark.parametrize("block", [1, 25])
def test_after_the_first_call_all_that_a_sound_simulator_is_asked_begins_at_once(monkeypatch, block):
    asked, begun, waiting = [], threading.Event(), trial_runs.result_of

    def runner(job):
        asked.append(job)
        assert len(asked) == 1 or begun.wait(60)
        return slow(job, block)

    def count_at_first_wait(future):
        if not begun.is_set():
            submitted.append(len(futures))
            begun.set()
        return waiting(future)

    futures, submitted, submit = [], [], trial_runs.ThreadPoolExecutor.submit
    monkeypatch.setattr(trial_runs, "result_of", count_at_first_wait)
    monkeypatch.setattr(
        trial_runs.ThreadPoolExecutor, "submit", lambda *given: futures.append(submit(*given)) or futures[-1]
    )
    screened(runner, block, 16)
    assert submitted == [len(futures)] and 5 <= len(futures) <= 16


@pytest.mark.parametrize("trouble", ["disturbed", "cannot load", "quick"])
def test_at_a_sign_of_trouble_the_jobs_are_run_alone(trouble):
    def runner(job):
        if threading.current_thread() is threading.main_thread():
            return slow(job)
        if trouble == "cannot load":
            raise HostError("No licence is left.")
        return Run(job, slow(job, uses=()).batch, 1.0, "here") if trouble == "disturbed" else quick(job)

    def quick(job):
        return Run(job, slow(job).batch, 0.0, "there")

    experiments = Experiments(runner, "python", 1, workers=4)
    experiments.fan_out(1.0, witness=experiments.result(JOB))
    run = experiments.run(JOB)
    assert (run.batch.column("reject").tolist(), run.host) == (
        slow(JOB).batch.column("reject").tolist(),
        "here",
    )
    assert not experiments.is_side_by_side


def test_a_run_and_its_replay_in_several_processes_give_what_one_gives(study, monkeypatch):
    monkeypatch.setattr(trial_runs, "_SLOW_SECONDS", 0.0)
    monkeypatch.setattr(trial_runs, "_CALLS_IN_A_LOAD", np.inf)
    threads, run = set(), Crew.run
    monkeypatch.setattr(Crew, "run", lambda *given: threads.add(threading.current_thread()) or run(*given))
    keys = table()
    alone = study("plain", name="alone", **keys).run(workers=1)
    assert threads == {threading.main_thread()}
    for _ in ("screened", "replayed"):
        threads.clear()
        assert study("plain", **keys).run(workers=3).designs == alone.designs
        assert len(threads) > 2
    with pytest.raises(simsize.GuardError, match="fixed-seed"):
        study("global_seed", name="faulty", **keys).run(workers=3)


def test_a_simulator_that_hangs_in_most_trial_runs_leaves_its_inputs_untested(monkeypatch):
    asked = []

    def runner(job):
        asked.append(job)
        if len(asked) > 1:
            raise Crash("The simulator passed its `timeout`")
        return slow(job)

    monkeypatch.setattr(trial_runs, "time", SimpleNamespace(monotonic=lambda: 10.0 * len(asked)))
    verdict, _ = screened(runner, 1, 1)
    assert set(verdict.untested) == {"n", "effect"} and len(asked) < 10


@pytest.mark.parametrize("tampered", [{"shift_seeds": 5}, {"altered": {"effect": 0.2}}])
@pytest.mark.parametrize("comes_first", [False, True])
def test_a_process_whose_first_call_was_tampered_with_gives_the_study_nothing(
    tmp_path, tampered, comes_first
):
    (tmp_path / "trial.py").write_text(
        "import os, numpy as np\nkept = {}\ndef simulate(n, effect):\n"
        "    return {'x': kept.setdefault(n, effect + np.random.default_rng(7).random()), 'pid': os.getpid()}\n"
    )
    recipe, trial = Recipe("trial.py:simulate", tmp_path), replace(JOB, stream=PROBE)
    with closing(Crew(recipe, identify(recipe).fingerprint)) as crew:
        if not comes_first:
            crew.run(trial)
        earlier = crew.run(replace(trial, **tampered)).batch.values
        values = crew.run(JOB).batch.values
    assert values["x"][0] == 0.4 + np.random.default_rng(7).random()
    assert (values["pid"][0] != earlier["pid"][0]) == (comes_first or "shift_seeds" in tampered)


def test_a_process_in_which_a_seed_was_shifted_gives_the_study_nothing(tmp_path):
    """It keeps only its latest design's covariates, so an earlier true call there does not protect it."""
    (tmp_path / "trial.py").write_text(
        "import functools, numpy as np\n@functools.lru_cache(1)\n"
        "def covariate(n):\n    return np.random.default_rng(7).random()\n"
        "def simulate(n, effect):\n    return {'x': covariate(n)}\n"
    )
    recipe, trial = Recipe("trial.py:simulate", tmp_path), replace(JOB, stream=PROBE)
    with closing(Crew(recipe, identify(recipe).fingerprint)) as crew:
        for job in (trial, replace(trial, altered={"n": 20}), replace(trial, shift_seeds=5)):
            crew.run(job)
        assert crew.run(JOB).batch.values["x"][0] == np.random.default_rng(7).random()


def test_nor_does_one_whose_block_raised_under_the_shifted_seed(tmp_path):
    (tmp_path / "trial.py").write_text(
        "import functools, numpy as np\n@functools.lru_cache(1)\n"
        "def covariate(n):\n    return np.random.default_rng(7).random()\n"
        "def simulate(n, effect, replicates):\n"
        "    assert covariate(n) > 0.5\n    return {'x': np.full(replicates, covariate(n))}\n"
    )
    recipe, trial = Recipe("trial.py:simulate", tmp_path, block=8), replace(JOB, stream=PROBE)
    with closing(Crew(recipe, identify(recipe).fingerprint)) as crew:
        for job in (trial, replace(trial, altered={"n": 20})):
            crew.run(job)
        assert crew.run(replace(trial, shift_seeds=5)).batch.failures
        assert crew.run(JOB).batch.column("x")[0] == np.random.default_rng(7).random()
