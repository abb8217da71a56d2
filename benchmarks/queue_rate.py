"""Tasks claimed and completed in a second by 8 processes, against Optuna's queued trials on the same database.

python -m benchmarks.queue_rate [--tasks N] [--trials N] [--repeats N]
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import numpy as np

from simsize.engine.lease import Lease
from simsize.evidence.batches import Batch
from simsize.evidence.ledger import Order, Revision, SimulatorVersion, StudyState
from simsize.store import formats, queue, studies
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation
from tests.support import processes

PROCESSES = 8
REPLICATES = 25  # in a task


def bare_study(database: Database) -> StudyState:
    """A study with no question, which is all that the queue needs."""
    formats.prepare(database, create=True)
    first = Revision(1, {"name": "queue"}, 1, "", "", datetime.now(UTC), {})
    settings: dict[str, Any] = {"seed": 1, "budget": 10**9, "file_path": None, "file_document": {}}
    database.write(studies.create, first, SimulatorVersion(1, "", 1, 1, {}), **settings)
    return database.read(studies.state, 1)


def queue_tasks(db: str, count: int) -> None:
    with closing(Database(db)) as database:
        values = {"effect": 0.3}
        orders = [Order({"n": n}, "alternative", values, "main", REPLICATES) for n in range(count)]
        database.write(queue.add, bare_study(database).id, 1, orders, "method")


def work_on_tasks(db: str, ready: Any, results: Any) -> None:
    """The transactions of a worker: claim a task, then store its batch, raw values included."""
    database, done, rng = Database(db), [], np.random.default_rng(0)
    state = database.read(studies.state, 1)
    with Lease(database, state.id, 1, 60) as lease:
        ready.wait()
        while claimed := database.write(queue.claim, state, lease.token, REPLICATES):
            [task] = claimed
            result = Evaluation(Batch(task.job.start, task.job.count, {"p": rng.random(task.job.count)}))
            _ = result.rows
            database.write(queue.complete, state, lease.token, [(task.point, result)])
            done.append(task.point)
        results.put((done, 0))


def _optuna(db: str) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    # A long wait for SQLite's lock, as Optuna's documentation advises.
    options = {"connect_args": {"timeout": 100}} if db.startswith("sqlite") else {}
    storage = optuna.storages.RDBStorage(db.replace("postgresql:", "postgresql+psycopg:"), options)
    sampler = optuna.samplers.RandomSampler()
    return optuna.create_study(study_name="queue", storage=storage, sampler=sampler, load_if_exists=True)


def queue_trials(db: str, count: int) -> None:
    study = _optuna(db)
    for n in range(count + PROCESSES):
        study.enqueue_trial({"n": n}, user_attrs={"last": True} if n >= count else None)


def work_on_trials(db: str, ready: Any, results: Any) -> None:
    """Ask and tell. A trial that two processes claimed raises in one of them, which goes on."""
    import optuna

    study, done, clashes = _optuna(db), [], 0
    ready.wait()
    while True:
        try:
            trial = study.ask()
            if trial.user_attrs or "fixed_params" not in trial._cached_frozen_trial.system_attrs:
                break
            study.tell(trial, trial.suggest_int("n", 0, 10**6))
            done.append(trial.number)
        except (optuna.exceptions.OptunaError, ValueError):
            clashes += 1
    results.put((done, clashes))


def rate(
    db: str, count: int, fill: Callable[[str, int], None], work: Callable[..., None]
) -> tuple[float, int]:
    """Completed in a second, and how many were claimed twice. Starting the processes is not timed."""
    fill(db, count)
    ready, results = processes.forks.Barrier(PROCESSES + 1), processes.forks.Queue()
    crew = [processes.forks.Process(target=work, args=(db, ready, results)) for _ in range(PROCESSES)]
    for process in crew:
        process.start()
    ready.wait(300)
    began = time.perf_counter()
    reports = [results.get(timeout=600) for _ in crew]
    seconds = time.perf_counter() - began
    for process in crew:
        process.join()
    done = [number for numbers, _ in reports for number in numbers]
    assert len(set(done)) == count, f"{len(set(done))} of {count} were completed"
    return count / seconds, len(done) - count + sum(clashes for _, clashes in reports)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=4000)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print(
        "| Database | simsize, a second | Optuna, a second | Ratio | Claimed twice: simsize, Optuna | Load |"
    )
    with processes.both_databases() as kinds:
        for kind, new in kinds.items():
            load, ours, theirs = os.getloadavg()[0], [], []
            for _ in range(given.repeats):
                ours.append(rate(new(), given.tasks, queue_tasks, work_on_tasks))
                theirs.append(rate(new(), given.trials, queue_trials, work_on_trials))
            a, b = (statistics.median(speed for speed, _ in runs) for runs in (ours, theirs))
            twice = ", ".join(str(sum(count for _, count in runs)) for runs in (ours, theirs))
            print(f"| {kind} | {a:,.0f} | {b:,.1f} | {a / b:.1f} | {twice} | {load:.1f} |", flush=True)


if __name__ == "__main__":
    main()
