"""Workers, their leases, and the software with which their hosts have run a study's simulator.

A worker has one lease, which covers every task that carries its id, and the planner's role if it has that.
"""

import contextlib
import functools
import socket
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil
import sqlalchemy as sa

from simsize.evidence.batches import without_output
from simsize.evidence.ledger import StudyState, WorkerState
from simsize.files.origins import Commit, current_author
from simsize.question.values import digest
from simsize.store import studies
from simsize.store.database import Now
from simsize.store.evaluations import Evaluation
from simsize.store.models import candidate_set, environment, study, task, worker

_NAMED = 4  # packages in one sentence
_OURS = worker.c.study_id == sa.bindparam("study")
_THIS = sa.and_(_OURS, worker.c.id == sa.bindparam("token"))
_ALIVE = worker.c.lease_until > Now()
_SLOTS = sa.select(sa.func.sum(worker.c.slots)).where(_OURS, _ALIVE)
_ALL: Any = (
    sa.select(*worker.c["id", "host", "machine", "pid", "started", "slots"], _ALIVE)
    .add_columns(worker.c.seen - worker.c.joined, *worker.c["replicates", "failed", "seconds"])
    .order_by(worker.c.joined, worker.c.id)
)
_EVERY = _ALL.where(_OURS)
_CREDIT = (
    worker.update()
    .where(_THIS)
    .values(
        seen=Now(),
        replicates=worker.c.replicates + sa.bindparam("more"),
        failed=worker.c.failed + sa.bindparam("more_failed"),
        seconds=worker.c.seconds + sa.bindparam("more_seconds"),
    )
)


@functools.cache
def this_machine() -> str:
    """Identify a set of processes that can see each other, until the next boot.

    A name is the last resort: containers and cloned hosts may share one, and a laptop's changes with its network.
    """
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return digest(boot, str(Path("/proc/self/ns/pid").readlink()))[:16]
    if psutil.MACOS:
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            boot = subprocess.check_output(["/usr/sbin/sysctl", "-n", "kern.bootsessionuuid"], text=True)
            return digest(boot)[:16]
    return digest(socket.gethostname())[:16]


def started_at(process: psutil.Process) -> float:
    """On Linux, seconds from the boot: the time of day that psutil derives moves when the clock is set."""
    return float(process.create_time() - (psutil.boot_time() if psutil.LINUX else 0))


def is_dead_here(worker: WorkerState) -> bool:
    """Whether a worker is a process of this host that has ended."""
    if worker.machine != this_machine():
        return False
    try:
        process = psutil.Process(worker.pid)
        return bool(process.status() == psutil.STATUS_ZOMBIE or abs(started_at(process) - worker.started) > 2)
    except psutil.NoSuchProcess:
        return not psutil.pid_exists(worker.pid)  # a host may hide other users' processes
    except psutil.Error:
        return False


def living(everyone: list[WorkerState]) -> list[WorkerState]:
    """Those whose lease holds, and who are not known to be dead."""
    return [worker for worker in everyone if worker.alive and not is_dead_here(worker)]


def places(some: list[WorkerState]) -> str:
    """Where the first few are, as in `process 412 on node7`."""
    return ", ".join(f"process {each.pid} on {each.host}" for each in some[:5])


def _update(connection: sa.Connection, study_id: int, token: str, **values: Any) -> bool:
    """False if there is no such worker."""
    this = worker.update().filter_by(study_id=study_id, id=token)
    return bool(connection.execute(this.values(values)).rowcount)


def renew(connection: sa.Connection, study_id: int, me: WorkerState, lease: float) -> None:
    """Extend a worker's lease to `lease` seconds from now, entering the worker if it is new."""
    values: dict[str, Any] = {"seen": Now(), "lease_until": Now() + lease, "slots": me.slots}
    if not _update(connection, study_id, me.id, **values):
        values |= {"id": me.id, "host": me.host, "machine": me.machine, "joined": Now()}
        values |= {"pid": me.pid, "started": me.started, "replicates": 0, "failed": 0, "seconds": 0}
        connection.execute(worker.insert().values(study_id=study_id, **values))


def credit(connection: sa.Connection, study_id: int, token: str, results: Sequence[Evaluation]) -> None:
    """Totals are kept by worker, so that finishing a task never waits for a row that all workers share."""
    more = {
        "more": sum(result.batch.count for result in results),
        "more_failed": sum(result.failed for result in results),
        "more_seconds": sum(result.seconds for result in results),
    }
    connection.execute(_CREDIT, {"study": study_id, "token": token} | more)


def every(connection: sa.Connection, study_id: int) -> list[WorkerState]:
    return [WorkerState(*row) for row in connection.execute(_EVERY, {"study": study_id})]


def at_work(connection: sa.Connection) -> list[WorkerState]:
    """The workers of all studies that may still write, also one on this host that is suspended past its lease."""
    rows = connection.execute(_ALL.where(worker.c.lease_until > 0))
    unfinished = [WorkerState(*row) for row in rows]
    return [w for w in unfinished if (w.alive or w.machine == this_machine()) and not is_dead_here(w)]


def live_slots(connection: sa.Connection, study_id: int) -> int:
    return int(connection.scalar(_SLOTS, {"study": study_id}) or 0)


def _running(study_id: int) -> sa.ColumnElement[bool]:
    return sa.and_(task.c.study_id == study_id, task.c.state == "running")


def _lapsed(study_id: int) -> sa.ColumnElement[bool]:
    living = sa.select(worker.c.id).where(worker.c.study_id == study_id, _ALIVE)
    return sa.and_(_running(study_id), task.c.worker.not_in(living))


def holds_any(connection: sa.Connection, study_id: int, token: str) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(_running(study_id), task.c.worker == token))))


def hand_back(connection: sa.Connection, study_id: int, token: str) -> None:
    """Queue a worker's own tasks again."""
    mine = task.update().where(_running(study_id), task.c.worker == token)
    connection.execute(mine.values(state="queued", worker=None))


def expire(connection: sa.Connection, study_id: int, token: str) -> None:
    """End a lease now: the worker is known to be dead."""
    _update(connection, study_id, token, lease_until=0.0)


def leave(connection: sa.Connection, study_id: int, token: str, fault: str | None = None) -> None:
    """`fault` says what was wrong with the worker's host."""
    hand_back(connection, study_id, token)
    _update(connection, study_id, token, lease_until=0.0, fault=fault and without_output(fault))


def faults(connection: sa.Connection, study_id: int) -> list[tuple[str, int, str]]:
    """The host, process and reason of each host's latest fault, unless a worker there has done work since."""
    later = worker.alias("later")
    has_worked = sa.and_(later.c.joined > worker.c.joined, later.c.replicates > 0, later.c.fault.is_(None))
    repaired = sa.exists().where(later.c.study_id == study_id, later.c.host == worker.c.host, has_worked)
    query = sa.select(worker.c.host, worker.c.pid, worker.c.fault).where(_OURS, worker.c.fault.is_not(None))
    rows = connection.execute(query.where(~repaired).order_by(worker.c.joined), {"study": study_id})
    return list({host: (host, pid, fault) for host, pid, fault in rows}.values())


def any_lapsed(connection: sa.Connection, study_id: int) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(_lapsed(study_id)))))


def reclaim(connection: sa.Connection, study_id: int) -> int:
    """Queue the tasks whose leases have lapsed, and count them as lost, which is not failed."""
    lost = task.update().where(_lapsed(study_id)).values(state="queued", worker=None, lost=task.c.lost + 1)
    return connection.execute(lost).rowcount


def planner(connection: sa.Connection, study_id: int) -> str | None:
    """The live worker that is planning, if there is one."""
    planning = sa.select(worker.c.id).join_from(worker, study).where(worker.c.id == study.c.planner, _ALIVE)
    return connection.scalars(planning.where(_OURS), {"study": study_id}).first()


def become_planner(connection: sa.Connection, study_id: int, token: str, epoch: int) -> bool:
    """Take the planner's role, unless a live worker has it or the study has moved on from `epoch`."""
    other = sa.exists().where(worker.c.study_id == study_id, worker.c.id == study.c.planner, _ALIVE)
    free = study.update().filter_by(id=study_id, epoch=epoch).where(~other.where(worker.c.id != token))
    return bool(connection.execute(free.values(planner=token)).rowcount)


@dataclass(frozen=True)
class Environment:
    """`versions` has the language, then the packages. It is empty for a simulator that is a command."""

    number: int
    host: str
    simulator: int
    revision: int
    last_answer: int
    author: str
    versions: Mapping[str, str]
    git_commit: str | None
    git_modified: bool | None
    created: datetime


def environments(connection: sa.Connection, study_id: int) -> list[Environment]:
    return studies.records(connection, Environment, environment, study_id)


def differing_packages(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    """The packages that both loaded, in different versions. A package may be loaded by only some replicates."""
    return [name for name in one if name in other and one[name] != other[name]]


def record_software(
    connection: sa.Connection, of: StudyState, host: str, versions: Mapping[str, str], commit: Commit | None
) -> list[tuple[Environment, Environment]]:
    """Record a host's software. Returns it, paired with each host's previous software from which it newly differs."""
    study_id, simulator, state = of.id, of.simulator, studies.lock(connection, of.id)
    latest = {ran.host: ran for ran in environments(connection, study_id)}
    mine, git = latest.get(host), (commit.hash, commit.modified) if commit else (None, None)
    known = mine.versions if mine else {}
    same = mine and (mine.simulator, mine.git_commit, mine.git_modified) == (simulator, *git)
    if mine and same and not differing_packages(known, versions):
        if versions.keys() <= known.keys():
            return []
        ours = environment.update().filter_by(study_id=study_id, number=mine.number)
        connection.execute(ours.values(versions={**known, **versions}))
        number = mine.number
    else:
        row = {"host": host, "simulator": simulator, "revision": state.revision, "author": current_author()}
        row |= {"versions": dict(versions), "git_commit": git[0], "git_modified": git[1]}
        last_answer = studies.last_number(connection, candidate_set, study_id)
        number = studies.append(connection, environment, study_id, last_answer=last_answer, **row)
    new = next(ran for ran in environments(connection, study_id) if ran.number == number)
    news = {name: version for name, version in versions.items() if known.get(name) != version}
    return [(other, new) for other in latest.values() if differing_packages(news, other.versions)]


def software(connection: sa.Connection, study_id: int, lineage: int, answer: int | None) -> list[Environment]:
    """The environments that had run a lineage of the simulator when an answer was made; without an answer, by now."""
    earlier = [e for e in environments(connection, study_id) if answer is None or e.last_answer < answer]
    versions = studies.simulators(connection, study_id) if earlier else {}
    return [e for e in earlier if versions[e.simulator].lineage == lineage]


def first_difference(ran: Sequence[Environment]) -> tuple[Environment, Environment] | None:
    """Two of these that loaded a package in different versions, the earlier first."""
    first: dict[str, Environment] = {}
    for later in ran:
        for name, version in later.versions.items():
            if (earlier := first.setdefault(name, later)).versions[name] != version:
                return earlier, later
    return None


def difference_text(earlier: Environment, later: Environment) -> str:
    """As in `numpy 2.1.0 on a (2026-06-01), but numpy 2.0.2 on b (2026-03-02)`."""
    names = differing_packages(later.versions, earlier.versions)
    sides = (
        f"{', '.join(f'{name} {side.versions[name]}' for name in names[:_NAMED])} on {side.host} "
        f"({side.created:%Y-%m-%d})"
        for side in (later, earlier)
    )
    rest = f", and {len(names) - _NAMED} more differ" if len(names) > _NAMED else ""
    return ", but ".join(sides) + rest
