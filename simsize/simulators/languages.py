"""The languages that a simulator may be written in, and loading one from its recipe."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from simsize.errors import InputError, SimsizeError, suggest
from simsize.evidence.batches import DRAWN, Batch, Job, Problem, Usage
from simsize.files.kept_text import relative_paths
from simsize.simulators import base, programs, streams
from simsize.simulators.base import (
    Activity,
    Crash,
    FileShared,
    HostFault,
    Recipe,
    Runner,
    SimulatorAddress,
    reference_of,
)
from simsize.simulators.batch import BlockError
from simsize.simulators.command import CommandRunner
from simsize.simulators.fingerprint.reads import ReadLog, is_elsewhere
from simsize.simulators.fingerprint.shipping import folder_of
from simsize.simulators.fingerprint.sources import Sources, sources_of
from simsize.simulators.python.function import PythonFunction
from simsize.simulators.r.runner import RFunction
from simsize.simulators.scratch import ScratchWatch


@dataclass(frozen=True)
class Language:
    """How simulators in one language are run.

    `start` loads one, and leaves what must be closed on the stack. `shows_reads` says whether its runner sees
    the files that it opens. Files that end in `read_once` are held in memory, where an edit cannot reach them.
    A language that `collates` sorts strings by the locale, unless the recipe sets an order.
    """

    name: str
    start: Callable[[SimulatorAddress, Recipe, Sources, ExitStack], Runner]
    shows_reads: bool
    read_once: tuple[str, ...] = ()
    collates: bool = False


def _start_r(reference: SimulatorAddress, recipe: Recipe, sources: Sources, resources: ExitStack) -> Runner:
    return resources.enter_context(closing(RFunction(reference, recipe, sources.folder)))


def _start_command(
    reference: SimulatorAddress, recipe: Recipe, sources: Sources, resources: ExitStack
) -> Runner:
    return CommandRunner(reference.command, recipe, sources.folder)


LANGUAGES = {
    "python": Language("Python", PythonFunction, shows_reads=True, read_once=(".py",)),
    "r": Language("R", _start_r, shows_reads=True, collates=True),
    "command": Language("command", _start_command, shows_reads=False),
}


def language_of(recipe: Recipe) -> Language:
    return LANGUAGES[reference_of(recipe).language]


class Simulator:
    """A loaded simulator. The engine keeps it in its own process, and may kill that and its children.

    In every language, inputs are checked, files are watched, and drawn values join the batch.
    """

    def __init__(
        self, runner: Runner, recipe: Recipe, folder: Path, reads: ReadLog, resources: ExitStack
    ) -> None:
        self.signature = runner.signature
        self._runner, self._recipe, self._reads, self._resources = runner, recipe, reads, resources
        self._folders = folder, recipe.folder
        self._scratch = ScratchWatch(folder)
        self._touches_files = False

    def run(self, job: Job) -> Batch:
        """The job's replicates, or at least one from its start when `job.seconds` runs out.

        A replicate's values depend only on `job.entropy` and its index (its block's, when vectorised).
        An error in one replicate is a failure in the batch. Otherwise it raises:

        - InputError when what came back is malformed. Trying again would not help.
        - SimulatorError when the whole call failed: an exception in a vectorised call.
        - Crash when the program died, or a file was disturbed.
        - HostFault when this host cannot run it, which says nothing about the replicates.
        """
        given = [*job.design, *job.scenario]
        for name in self.signature.required:
            if name not in given:
                raise InputError(
                    f"The simulator takes '{name}', which is in neither [design] nor the scenario. "
                    f"Add it there, or give it a default. {suggest(name, given)}"
                )
        with _errors_fit_to_store(*self._folders), base.of_the_host():
            self._reads.begin()
            try:
                batch = self._runner.run(job)
            except (SimsizeError, Crash):
                self._review_files(job)  # an edit or another worker is the likeliest cause
                raise
            usage = self._review_files(replace(job, count=batch.count))
        drawn = streams.drawn_inputs(job, batch.start, batch.count)
        return replace(
            batch,
            values={**batch.values, **{DRAWN + name: v for name, v in drawn.items()}},
            failures=self._fit_to_store(batch.failures),
            warnings=self._fit_to_store(batch.warnings),
            usage=usage,
        )

    def _review_files(self, job: Job) -> Usage:
        """What the job used. Raises if the user or another worker may have changed a file under it."""
        activity = self._runner.activity()
        self._touches_files |= bool(activity.written) or activity.started_programs
        self._reads.note(activity)
        self._scratch.note(self._scratch_files(activity), job)
        calls = 1 if isinstance(self._runner, CommandRunner) else job.count // self._recipe.block
        takes_turns = self._scratch.may_be_shared(calls)
        if takes_turns and job.in_company:
            raise FileShared("Another worker may have overwritten a scratch file.", lost=True)
        self._reads.refuse_touched(lambda: self._call_again(job))
        return Usage(
            self._reads.files, activity.versions, self._touches_files, takes_turns, self._scratch.recurring
        )

    def _scratch_files(self, activity: Activity) -> set[str]:
        """The files within other workers' reach that a job rewrote and used, itself or through a program."""
        used = dict(self._reads.local(activity.replaced))
        if activity.started_programs:
            changed = dict(self._reads.local(self._scratch.rewritten_since(self._reads.began)))
            seen = dict(self._reads.local(activity.written))
            used |= {name: path for name, path in changed.items() if name not in seen}
        elif used:
            used = {name: path for name, path in self._reads.local(activity.read) if name in used}
        if self._recipe.shipped is not None:  # each process has its own copy of the folder
            original = Path(self._recipe.folder)
            used = {n: path for n, path in used.items() if is_elsewhere(n) or path.is_relative_to(original)}
        return set(used)

    def _call_again(self, job: Job) -> Activity:
        with suppress(SimsizeError, Crash):
            self._runner.run(replace(job, count=1))
        return self._runner.activity()

    def _fit_to_store(self, problems: tuple[Problem, ...]) -> tuple[Problem, ...]:
        texts = {text for problem in problems for text in (problem.message, problem.trace)}
        fit = {text: _fit_to_store(text, *self._folders) for text in texts}
        return tuple(Problem(p.replicate, fit[p.message], fit[p.trace]) for p in problems)

    def close(self) -> None:
        self._resources.close()


def _fit_to_store(text: str, *folders: Path | str) -> str:
    """A simulator's message or trace, without absolute paths and the values of arguments."""
    return relative_paths(programs.without_arguments(text), *folders)


@contextmanager
def _errors_fit_to_store(*folders: Path | str) -> Iterator[None]:
    """Errors are stored too, as the cause of a failed task or of a worker's end."""
    try:
        yield
    except (Crash, HostFault) as error:
        message, trace = (_fit_to_store(text, *folders) for text in (error.message, error.trace))
        raise type(error)(message, trace, error.args[2]) from None
    except BlockError as error:
        first, fit = error.problem, BlockError(_fit_to_store(str(error), *folders))
        message, trace = (_fit_to_store(text, *folders) for text in (first.message, first.trace))
        fit.problem = Problem(first.replicate, message, trace)
        raise fit from None
    except SimsizeError as error:
        raise type(error)(_fit_to_store(str(error), *folders)) from None


def load(recipe: Recipe) -> Simulator:
    """Import or start a simulator. This runs the user's code; `close` undoes what it can."""
    reference, language = reference_of(recipe), language_of(recipe)
    with base.of_the_host(), ExitStack() as resources:
        folder = resources.enter_context(folder_of(recipe))
        if recipe.collation:
            resources.enter_context(programs.sorting_alike(recipe.collation))
        with _errors_fit_to_store(folder, recipe.folder):
            sources = sources_of(reference, folder)
            watched = {n: path for n, path in sources.paths.items() if path.suffix not in language.read_once}
            reads = ReadLog(recipe, sources, watched)
            runner = language.start(reference, recipe, sources, resources)
            reads.note_load(runner.activity(), recipe.reads_known)
        return Simulator(runner, recipe, sources.folder, reads, resources.pop_all())
