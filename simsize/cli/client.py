"""simsize as the back end of a client, such as the R package: events as data, and steps that are done once.

A client's script may be run again and again, and its objects are values. So each step's answer is pinned under a tag.
A step that has its tag is not done again, and a command can go on from any earlier step.
"""

from collections.abc import Callable

import click

from simsize.answers.solving import stored_result
from simsize.api import Result, Study
from simsize.errors import InputError
from simsize.question.differences import question_keys
from simsize.store import studies, tags
from simsize.views.assessed import Assessed

STEP, AFTER = "simsize.step", "simsize.after"  # keys of the context's `meta`
_READING = ("results", "predict", "plot", "report", "export", "evaluations", "fits")
_PINNING = ("run", "revise", "choose")
_WORKING = (*_PINNING, "verify", "sensitivity", "sweep", "enqueue", "replay")


def at_earlier_step(study: Study) -> Study:
    """The study as the step of `--after` left it. To read is to look back, and to work is to go back."""
    context = click.get_current_context()
    label = context.meta.get(AFTER)
    verb = context.command.name
    if label is None or verb not in (*_READING, *_WORKING) or (verb in _PINNING and _done_before(study)):
        return study
    then = study.results(tag=label)
    if verb in _READING:
        # `results` would warn of an edited file, but the client writes each value's files as it needs them.
        now = stored_result(study._stored)
        stands = (then.revision, then.replicates, then.chosen) == (now.revision, now.replicates, now.chosen)
        return study if stands else context.with_resource(study.as_of(label))
    _return_to_simulator(study, then.revision)
    if verb != "revise":  # which is given the revision to start from
        study.revise(restore=then.revision)
    return study


def _return_to_simulator(study: Study, revision: int) -> None:
    """The client has put that revision's files back, and code that comes back finds its evidence."""
    from simsize.running.sync import FileSync, RunOptions

    stored = study._stored
    then, now = stored.snapshot(revision).simulator, stored.snapshot().simulator
    if then.lineage != now.lineage and (source := stored.source()).matches(then):
        now = FileSync(stored, source, RunOptions(fresh=True)).enter().simulator
    if then.lineage != now.lineage:
        raise InputError(
            "That answer came from a simulator that has changed since. Run the study again, and go on from its "
            "new answer."
        )


def _tags_of_step(study: Study) -> list[tags.Tag]:
    """A step is done again if its simulator has changed, and its tags are then LABEL, LABEL.2 and so on."""
    label, state = click.get_current_context().meta.get(STEP), study._stored.find()
    if label is None or state is None:
        return []
    every = study._stored.database.read(tags.every, state.id)
    return [tag for tag in every if tag.label.split(".")[0] == label]


def _done_before(study: Study) -> str | None:
    """The tag of this step, if it has one that still holds. A step that brings a file has its simulator replayed."""
    stored = study._stored
    for tag in reversed(_tags_of_step(study)):
        if not stored.defines:
            return tag.label
        from simsize.running import versions

        then, source = stored.snapshot(tag.revision), stored.source()
        if source.matches(then.simulator) and versions.verdict(stored.database, then, source) != "differs":
            return tag.label
    return None


def _pin(study: Study) -> Result:
    label, earlier = click.get_current_context().meta[STEP], len(_tags_of_step(study))
    return study.tag(f"{label}.{earlier + 1}" if earlier else label)


def answer_once(study: Study, ask: Callable[..., Result], run: Callable[..., Result]) -> Result:
    """Ask a question. Under `--step`, also simulate what its answer lacks, and pin it; or return what was pinned."""
    if STEP not in click.get_current_context().meta:
        return ask()
    if label := _done_before(study):
        return study.results(tag=label)
    stored = study._stored
    if stored.find() is None:
        ask()
        return _pin(study)
    before, replicates = stored.snapshot(), stored_result(stored).replicates
    answer = _run_as_written(study, ask) if stored.defines else ask()
    if not answer.final:
        run()
    elif answer.replicates < replicates / 2 and before.simulator == stored.snapshot().simulator:
        run(more=replicates - answer.replicates)  # new assumptions get as many replicates as the old had
    return _pin(study)


def _run_as_written(study: Study, run: Callable[..., Result]) -> Result:
    """The file is the whole question, whatever was revised since. A changed simulator starts new evidence."""
    from simsize.engine.replaying import HostDiffersError

    stored = study._stored
    snapshot = stored.snapshot()
    last = stored.database.read(studies.file_document, snapshot.state.id)
    others = {key: value for key, value in last.items() if key not in question_keys(last)}
    as_revised = {**others, **snapshot.revision.document}
    stored.database.write(studies.update, snapshot.state.id, file_document=as_revised)
    try:
        return run(fresh=not stored.source().matches(snapshot.simulator))
    except HostDiffersError:
        return run(fresh=True)


def choose_once(study: Study, choose: Callable[[], Assessed]) -> Assessed:
    """Under `--step`, pin the answer that the choice leaves. If that is pinned already, return it instead."""
    if label := _done_before(study):
        return study.results(tag=label)
    choice = choose()
    if STEP in click.get_current_context().meta:
        _pin(study)
    return choice
