"""How far a study has come.

Its cost does not grow with the history, unless the study was stopped in mid-round and has to be answered.
"""

from simsize.answers.solving import present_answer, result_of
from simsize.evidence.ledger import WorkerState
from simsize.question.kinds import stops_by_rule
from simsize.store import answers, discards, queue, workers
from simsize.store.overview import phase_of
from simsize.study.stored import StoredStudy
from simsize.views.nested import Record


def status(handle: StoredStudy) -> Record:
    database, snapshot = handle.database, handle.snapshot()
    state, backlog = snapshot.state, snapshot.backlog
    everyone = database.read(workers.every, state.id)
    living = workers.living(everyone)
    phase = phase_of(state, backlog, living)
    rate = sum(_rate(worker) for worker in living)
    result = None
    if database.read(answers.latest_set, state.id, revision=state.revision):
        result = result_of(handle, snapshot, present_answer(handle, snapshot)).to_dict()
    capped = stops_by_rule(snapshot.revision.document)
    left = max(0, state.budget - snapshot.spent)
    foreseeable = phase == "running" and rate and not capped
    queued, running = sum(backlog.queued.values()), sum(backlog.running.values())
    if not living:  # what the dead held is queued again by the next worker
        queued, running = queued + running, 0
    return Record.of(
        {
            "study": state.name,
            "state": phase,
            "revision": state.revision,
            "round": state.round,
            "seed": state.seed,
            "budget": state.budget,
            "capped": capped,
            "spent": snapshot.spent,
            "queued": queued,
            "running": running,
            "failed": max(0, sum(w.failed for w in everyone) - database.read(discards.failed, state.id)),
            "errors": database.read(queue.errors, state.id),
            "replicates_per_second": rate,
            "seconds_left": left / rate if foreseeable else None,
            "simulating_seconds": sum(worker.seconds for worker in everyone),
            "planning_seconds": state.planning_seconds,
            "host_faults": [
                {"host": host, "pid": pid, "reason": reason}
                for host, pid, reason in database.read(workers.faults, state.id)
            ],
            "workers": [
                {"host": w.host, "pid": w.pid, "processes": w.slots, "replicates": w.replicates}
                | {"failed": w.failed, "replicates_per_second": _rate(w)}
                for w in living
            ],
            "result": result,
        }
    )


def _rate(worker: WorkerState) -> float:
    return worker.replicates / worker.age if worker.age > 0 else 0.0
