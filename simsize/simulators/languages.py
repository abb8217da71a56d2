"""The languages that a simulator may be written in, and loading one from its recipe."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from simsize.errors import InputError, SimsizeError, suggest
from simsize.evidence.batches import DRAWN, Batch, Job, Problem, Usage
from simsize.files.kept_text import relative_paths
from simsize.simulators import base, programs, streams
from simsize.simulators.base import Activity, Crash, FileShared, HostFault, Recipe, Runner
from simsize.simulators.batch import BlockError
from simsize.simulators.command import CommandRunner
from simsize.simulators.fingerprint.identity import folder_of
from simsize.simulators.fingerprint.reads import ReadLog, ScratchWatch, is_elsewhere
from simsize.simulators.fingerprint.sources import Sources, sources_of
from simsize.simulators.python.function import PythonFunction
from simsize.simulators.r.runner import RFunction

_Folders = tuple[Path | str, ...]  # the places of the study's folder

# How to load a simulator in each language. What must be closed is left on the stack.
RUNNERS: dict[str, Callable[[Recipe, Sources, ExitStack], Runner]] = {
    "python": PythonFunction,
    "r": RFunction,
    "command": CommandRunner,
}


class Simulator:
    """A loaded simulator. The engine keeps it in its own process, and may kill that and its children.

    In every language, inputs are checked, files are watched, and drawn values join the batch.
    """

    def __init__(self, recipe: Recipe, folder: Path, resources: ExitStack) -> None:
        language, sources = base.reference_of(recipe).language, sources_of(recipe, folder)
        self._recipe, self._folders = recipe, (sources.folder, recipe.folder)
        read_once = (".py",) if language == "python" else ()  # held in memory, where no edit can reach them
        self._reads = ReadLog(recipe, sources, read_once)
        self._scratch = ScratchWatch(sources.folder)
        self._touches_files = False
        if recipe.collation:
            resources.enter_context(programs.variables_set(programs.sorting_alike(recipe.collation)))
        self._runner = RUNNERS[language](recipe, sources, resources)
        self._reads.note_load(self._runner.activity(), recipe.reads_known)
        self.signature = self._runner.signature
        self.close = resources.pop_all().close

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
        with _errors_fit_to_store(self._folders):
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
            failures=tuple(_fit_problem(problem, self._folders) for problem in batch.failures),
            warnings=tuple(_fit_problem(problem, self._folders) for problem in batch.warnings),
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


def load(recipe: Recipe) -> Simulator:
    """Import or start a simulator. This runs the user's code; its `close` undoes what it can."""
    with ExitStack() as resources:
        with _errors_fit_to_store((recipe.folder,)):
            folder = resources.enter_context(folder_of(recipe))
        with _errors_fit_to_store((folder, recipe.folder)):
            return Simulator(recipe, folder, resources)


@functools.lru_cache(maxsize=256)  # many replicates fail alike
def _fit(text: str, folders: _Folders) -> str:
    """A simulator's message or trace, without absolute paths and the values of arguments."""
    return relative_paths(programs.without_arguments(text), *folders)


def _fit_problem(problem: Problem, folders: _Folders) -> Problem:
    return Problem(problem.replicate, _fit(problem.message, folders), _fit(problem.trace, folders))


@contextmanager
def _errors_fit_to_store(folders: _Folders) -> Iterator[None]:
    """Errors are stored too, as the cause of a failed task or of a worker's end."""
    try:
        yield
    except (Crash, HostFault) as error:
        raise type(error)(_fit(error.message, folders), _fit(error.trace, folders), error.args[2]) from None
    except BlockError as error:
        raise BlockError(_fit(str(error), folders), _fit_problem(error.problem, folders)) from None
    except SimsizeError as error:
        raise type(error)(_fit(str(error), folders)) from None
    except (OSError, MemoryError) as error:  # in simsize's own work for the simulator
        if base.is_system_fault(error) or "No usable temporary directory" in str(error):
            cause = _fit(str(error), folders) or "out of memory"
            raise HostFault(f"The simulator could not be run: {cause}.") from None
        raise
