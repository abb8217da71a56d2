"""The guard shared-file stops replicates that came out differently beside others, and no others."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import simsize
from simsize.engine.experiments import Experiments
from simsize.engine.guards.monitor import Disturbance
from simsize.engine.sandbox import Run
from simsize.engine.slots import Host
from simsize.evidence.batches import Batch, Job
from tests.guards.conftest import KEYS
from tests.support import offline

QUESTION = offline.question(**{key: KEYS[key] for key in ("design", "scenarios", "minimize", "constraints")})
JOB = Job({"n": 50}, {"effect": 0.4}, 1, 0, 8)


def seeded(job, host="here", shift=0.0):
    values = [np.random.default_rng(index).random() for index in range(job.start, job.start + job.count)]
    return Run(job, Batch(job.start, job.count, {"reject": np.array(values) + shift}), 0.0, host)


def look(stored, run):
    disturbance = Disturbance()
    disturbance.see(stored)
    with ThreadPoolExecutor(1) as slot:
        disturbance.repeat(lambda job: slot.submit(run, job))
    disturbance.look(QUESTION, Experiments(run, "r", 1), False)


def test_replicates_that_differ_only_beside_others_are_stopped():
    with pytest.raises(
        simsize.GuardError, match=r"(?s)guard shared-file.*replicate 0 gave reject.*tempfile\(\)"
    ):
        look(seeded(JOB, shift=0.5), seeded)


def test_another_host_rounding_error_and_a_generator_without_a_seed_are_not():
    rng = np.random.default_rng(1)

    def unseeded(job):
        return Run(
            job, Batch(job.start, job.count, {"reject": 1.0 * (rng.random(job.count) < 0.7)}), 0.0, "here"
        )

    look(seeded(JOB, "there", 0.5), seeded)
    look(seeded(JOB, shift=1e-9), seeded)
    for _ in range(100):
        look(unseeded(JOB), unseeded)


def test_a_run_on_two_workers_is_stopped_and_stays_stopped(study, monkeypatch):
    work = Host.work

    def disturbed(host, assignment):
        """A task has a time limit, and a guard's job has none. Timing two real processes would be flaky."""
        job = assignment.job
        other = replace(job, seed=job.seed + 1) if job.seconds else job
        return replace(work(host, replace(assignment, job=other)), job=job)

    monkeypatch.setattr(Host, "work", disturbed)
    trial = study("plain")
    for workers in (2, 1):
        with pytest.raises(simsize.GuardError, match=r"(?s)guard shared-file.*--fresh"):
            trial.run(workers=workers)
