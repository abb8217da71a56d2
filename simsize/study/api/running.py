"""The methods of `Study` that run a study."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from simsize.report.answer import Result
from simsize.report.records import Record
from simsize.spec import limits
from simsize.store import studies
from simsize.study.api.base import Designs, Location, Shown, StudyBase, worker_options_of
from simsize.study.commands import status
from simsize.study.record import standing


class RunMethods(StudyBase):
    def check(self, workers: int | None = None) -> Record:
        """Validate the study, run a few replicates and forecast the running time. Nothing is stored.

        Parameters
        ----------
        workers : int, optional
            The processes to make the forecast for. By default, the available cores.

        Returns
        -------
        Record
            The method, the budget, the forecast `seconds`, and each scenario's outcomes and failures.

        Raises
        ------
        InputError
            If the study is invalid, or does not fit its simulator.
        GuardError
            If a guard finds that the answer would be wrong.
        SimulatorError
            If no replicate succeeds.

        Examples
        --------
        >>> seconds = study.check(workers=8).seconds
        """
        from simsize.spec.reading import arguments
        from simsize.study.sync import check

        return check.check(self._handle, arguments.whole(workers, "workers", 1, limits.WORKERS))

    def run(
        self,
        budget: int | None = None,
        workers: int | None = None,
        seed: int | None = None,
        *,
        more: int | None = None,
        time_limit: float | str | None = None,
        client: Any = None,
        lease: float | None = None,
        same_simulator: bool = False,
        fresh: bool = False,
        note: str = "",
        progress: Shown = None,
    ) -> Result:
        """Create, resume or revise the study, and work until it is done.

        Parameters
        ----------
        budget : int, optional
            The study's total of replicates.
        workers : int, optional
            Local simulator processes. By default, the available cores.
        seed : int, optional
            The seed of a new study. By default the study file's, or else a random one, which is stored.
        more : int, optional
            Replicates to add to the budget, if it is spent.
        time_limit : float or str, optional
            Seconds, or a duration such as ``"8h"``, after which to stop.
        client : distributed.Client or str, optional
            A Dask client, or a scheduler's address, to simulate on in place of local processes.
        lease : float, optional
            Seconds of silence after which other workers take over this one's tasks. By default 60.
        same_simulator : bool
            The simulator was edited in a way that changes no result, so keep its evidence.
        fresh : bool
            The simulator has changed, so set its earlier evidence aside.
        note : str
            Why the study was edited, for the history.
        progress : bool or callable, optional
            Whether to show progress, or a function that gets each `Progress`.

        Returns
        -------
        Result
            The answer. After a time limit it is the answer so far, and is not `final`.

        Raises
        ------
        InputError
            If an argument is invalid, or the simulator has changed and neither option says what to do.
        GuardError
            If a guard finds that the answer would be wrong.
        HostError
            If this host cannot run the simulator. Its tasks are queued again, and none counts as failed.
        RunError
            If the simulator fails as a whole, or the database does. Finished batches are stored.

        Examples
        --------
        >>> study.run(workers=1).status
        'solved'
        """
        from simsize.spec.reading import arguments
        from simsize.study.commands import run
        from simsize.study.sync import apply

        budget, more = arguments.replicates_of(budget, "The budget"), arguments.replicates_of(more, "more")
        seed = arguments.whole(seed, "The seed", 0, 2**63 - 1)
        run_options = apply.RunOptions(budget, more, seed, same_simulator, fresh, note)
        if not self._handle.defines:
            self._warn_of_unread_edits(simulator=False)
        found = run.run(
            self._handle, run_options, worker_options_of(workers, client, lease, progress), time_limit
        )
        standing.refresh(self._handle)
        return found

    def work(
        self,
        workers: int | None = None,
        *,
        time_limit: float | str | None = None,
        client: Any = None,
        lease: float | None = None,
        progress: Shown = None,
    ) -> None:
        """Join a study that exists, and work until it is done. The study's question is left as it is.

        Parameters
        ----------
        workers : int, optional
            Local simulator processes. By default, the available cores.
        time_limit : float or str, optional
            Seconds, or a duration such as ``"8h"``, after which to stop.
        client : distributed.Client or str, optional
            A Dask client, or a scheduler's address, to simulate on in place of local processes.
        lease : float, optional
            Seconds of silence after which other workers take over this one's tasks. By default 60.
        progress : bool or callable, optional
            Whether to show progress, or a function that gets each `Progress`.

        Raises
        ------
        InputError
            If there is no such study, or this simulator differs from the study's.
        GuardError
            If a guard finds that the answer would be wrong.
        HostError
            If this host cannot run the simulator. Its tasks are queued again, and none counts as failed.
        RunError
            If the simulator fails as a whole, or the database does. Finished batches are stored.

        Examples
        --------
        >>> study.work(workers=2, time_limit="8h")
        """
        from simsize.study.commands import run

        self._warn_of_unread_edits(simulator=False)
        run.join(self._handle, worker_options_of(workers, client, lease, progress), time_limit)

    def pause(self) -> None:
        """Make every worker finish the task in hand, and wait.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> study.pause()
        >>> study.status().state
        'paused'
        >>> study.resume()
        """
        self._handle.database.write(studies.update, self._handle.state().id, paused=True)

    def resume(self) -> None:
        """Let the workers of a paused study go on. It starts none.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> study.resume()
        """
        self._handle.database.write(studies.update, self._handle.state().id, paused=False)

    def status(self) -> Record:
        """Report how far the study has come, without simulating or fitting anything.

        Returns
        -------
        Record
            The `state`, the replicates `spent`, `queued`, `running` and `failed`, the live `workers`, any
            `host_faults`, the `seconds_left`, and the latest `result`.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> study.status().state
        'finished'
        """
        return status.status(self._handle)

    def enqueue(self, design: Designs, replicates: int, *, scenario: str | None = None) -> int:
        """Queue designs of your own for the next `run`, outside the budget.

        Parameters
        ----------
        design : mapping or sequence of mappings
            A value for each design parameter, or several such designs.
        replicates : int
            How many to simulate at each design, in each scenario.
        scenario : str, optional
            One scenario. By default, all that the question uses.

        Returns
        -------
        int
            The replicates queued in all.

        Raises
        ------
        InputError
            If a design or the scenario is not the study's.

        Examples
        --------
        >>> study.enqueue({"n": 100}, 500)
        500
        """
        from simsize.spec.reading import arguments
        from simsize.study.commands import enqueue

        self._warn_of_unread_edits()
        return enqueue.enqueue(self._handle, design, arguments.replicates_of(replicates) or 1, scenario)

    def discard(
        self,
        *,
        host: str | None = None,
        since: datetime | str | None = None,
        imported: Location | None = None,
        failed: str | None = None,
        dry_run: bool = False,
        undo: bool = False,
    ) -> Record:
        """Set damaged or wrongly imported evaluations aside, or bring them back.

        The next `run` simulates them again at the same indices, at no cost to the budget. Nothing is deleted,
        and `history` says who did it and when. Give one of the first four parameters.

        Parameters
        ----------
        host : str, optional
            The evaluations that this host simulated.
        since : datetime or str, optional
            Those simulated from this time on. Without a zone, it is local time.
        imported : str or path, optional
            Those imported from a file of this name. They are not simulated again.
        failed : str, optional
            Those with a failure whose message contains this text, in any case.
        dry_run : bool
            Count them, and change nothing.
        undo : bool
            Bring them back, in place of any that were simulated again. Alone, it undoes the latest discard.

        Returns
        -------
        Record
            The `evaluations`, `replicates` and `failed` replicates that matched, their `hosts`, and the
            replicates by their `purposes`.

        Raises
        ------
        InputError
            If not exactly one kind is given, the time cannot be read, or the study knows no such host or file.

        Examples
        --------
        >>> study.discard(failed="No space left", dry_run=True).replicates
        0
        """
        from simsize.study.commands import discard

        which = {"host": host, "since": since, "imported": imported, "failed": failed}
        found = discard.discard(self._handle, which, dry_run, undo)
        if not dry_run:
            standing.refresh(self._handle)
        return found

    def replay(
        self,
        design: Mapping[str, Any] | None = None,
        replicate: int | None = None,
        *,
        scenario: str | None = None,
        stream: str | None = None,
    ) -> Record:
        """Run one replicate again in this process, where a debugger can reach it. Nothing is stored.

        Parameters
        ----------
        design : mapping, optional
            Its design. It may be left out if only one was simulated.
        replicate : int, optional
            Its index, from 0. By default, the first that failed, or else the first that warned.
        scenario : str, optional
            Its scenario, if the question uses several.
        stream : str, optional
            Its stream, such as ``"verify"``. By default the search's.

        Returns
        -------
        Record
            Its inputs and `seed`, what it `returned`, any `failure` with its `trace`, and `same_as_stored`.

        Raises
        ------
        InputError
            If the arguments do not single out a replicate.

        Examples
        --------
        >>> study.replay({"n": 100}, 7).replicate
        7
        """
        from simsize.spec.reading import arguments
        from simsize.study.commands import replay

        index = arguments.whole(replicate, "replicate", 0, limits.BUDGET)
        return replay.replay(self._handle, design, scenario, index, stream)
