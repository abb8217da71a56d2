"""A stored study with no simulator, and short ways to do what its workers would."""

import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import sqlalchemy as sa

from simsize.evidence.batches import Batch
from simsize.evidence.ledger import Order, Revision, SimulatorVersion, WorkerState
from simsize.question.document import normalise
from simsize.store import formats, pooled, queue, rounds, snapshots, studies, workers
from simsize.store.database import Database
from simsize.store.evaluations import Evaluation
from tests import small_study

VALUES = {"effect": 0.4}


def create(database, name="z", note=""):
    document = normalise(tomllib.loads(small_study.STUDY) | {"name": name})
    first = Revision(1, document, 1, "someone", note, datetime.now(UTC), {})
    version = SimulatorVersion(1, "f1", 1, 1, {"trial.py": small_study.SIMULATOR})
    formats.prepare(database, create=True)
    return database.write(
        studies.create, first, version, seed=2**63 - 1, budget=10**12, file_path=None, file_document={}
    )


def result(job, count=None):
    """Each replicate's values follow from its index."""
    index = np.arange(job.start, job.start + (count or job.count))
    return Evaluation(Batch(job.start, len(index), {"p": (index % 10) / 100, "z": np.sin(index) * 1e3}))


def at_once(database, count, work):
    """`work(database, index)` in several threads, each with a connection of its own."""

    def one(index):
        with closing(Database(database.url.render_as_string(hide_password=False))) as own:
            return work(own, index)

    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(one, range(count)))


class Desk:
    def __init__(self, database, name="z", note=""):
        self.database, self.read, self.write = database, database.read, database.write
        create(database, name, note)
        self.state = self.read(studies.find, name)
        self.id = self.state.id

    @property
    def snapshot(self):
        return self.read(snapshots.load, self.id)

    def order(self, *counts, purpose="method", stream="main", **options):
        """So many replicates at n = 10, 11 and so on."""
        orders = [Order({"n": n}, "alternative", VALUES, stream, count) for n, count in enumerate(counts, 10)]
        return self.write(queue.add, self.id, 1, orders, purpose, **options)

    def join(self, token, lease=1000):
        self.write(workers.renew, self.id, WorkerState(token, "host", "machine", 1, 0.0, 1), lease)

    def claim(self, token="a", most=10**6, **options):
        claimed = self.write(queue.claim, self.state, token, most, **options)
        return claimed[0] if claimed else None

    def complete(self, task, token="a", count=None):
        return self.write(queue.complete, self.state, token, [(task.point, result(task.job, count))])

    def work(self, most=10**6):
        while task := self.claim(most=most):
            self.complete(task)

    def revise(self, simulator=None, **keys):
        old = self.snapshot
        version = simulator or old.simulator
        document = normalise({**old.revision.document, **keys})
        revision = replace(
            old.revision, number=old.state.revision + 1, document=document, simulator=version.number
        )
        new = replace(old, revision=revision, simulator=version)
        assert self.write(rounds.apply_file, old, new, old.state.budget, {})

    def evidence(self):
        return pooled.gather(self.database, self.snapshot)

    def rows(self, query):
        return self.read(lambda connection: [tuple(row) for row in connection.execute(sa.text(query))])

    def tasks(self):
        return self.rows("SELECT point, start, count, state FROM simsize_task ORDER BY point, start")
