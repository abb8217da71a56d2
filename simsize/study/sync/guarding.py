"""Applying the guards to a stored study, before any command simulates for it."""

from simsize.engine.guards import Screening, coverage, monitor
from simsize.spec.errors import GuardError, HostError, InputError, SimulatorError
from simsize.store import findings
from simsize.store.snapshots import StudySnapshot
from simsize.study.handle import Handle
from simsize.study.source import Source
from simsize.study.sync.check import CheckedSimulator, try_simulator


def require_sound(
    handle: Handle, source: Source, snapshot: StudySnapshot, tried: CheckedSimulator | None = None
) -> None:
    """Raise GuardError if a guard stops the study. Otherwise store the cautions about its simulator.

    Each version of a simulator is screened once for a question: by `tried`, if that was for this one, or here.
    """
    database, study_id, simulator = handle.database, snapshot.state.id, snapshot.simulator
    monitor.require_unspoiled(database, snapshot)
    covers = coverage(snapshot.question, monitor.overridden(snapshot))
    done = {"version": simulator.number, "covers": covers}
    stored = database.read(findings.details, study_id, simulator, monitor.SCREENING)
    if stored and done.items() <= stored.items():
        return
    screening = (
        tried.screening if tried and tried.screening.covers == covers else _screen(handle, source, snapshot)
    )
    if screening is not None:
        monitor.clear_lapsed_stops(database, snapshot)
        kept = {**done, **screening.facts}
        database.write(findings.record, study_id, simulator, monitor.SCREENING, screening.cautions, kept)


def _screen(handle: Handle, source: Source, snapshot: StudySnapshot) -> Screening | None:
    """None if the simulator does not run here. A cluster may still run it, and a worker reports why it cannot."""
    question, override = snapshot.question, monitor.overridden(snapshot)
    try:
        with monitor.recording(handle.database, snapshot):
            return try_simulator(source, question, snapshot.simulator.block, override=override).screening
    except GuardError:
        raise
    except (HostError, InputError, SimulatorError):
        return None
