"""`Study`: each method checks its arguments, and hands the work to a layer below."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from simsize import limits
from simsize.answers import listing, timeline
from simsize.answers.solving import numbered_result, stored_result, threshold_sweep
from simsize.answers.timeline import StudyRecord
from simsize.deferred import defer
from simsize.errors import InputError, suggest
from simsize.evidence.ledger import Progress
from simsize.store import studies
from simsize.store.snapshots import StudySnapshot
from simsize.study.stored import StoredStudy
from simsize.views.answer import Result
from simsize.views.assessed import Record, Records
from simsize.views.checked import CheckResult, Predictions, SizeTable, ThresholdSweep

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from simsize.answers import lookups, publishing
    from simsize.checks import choose, sensitivity, sizes, verify
    from simsize.question import arguments
    from simsize.running import evidence, revising, sync, trying, work
    from simsize.running.work import WorkerOptions
    from simsize.study import variations
    from simsize.transfer import archiving, export, housekeeping, importing, optuna_export
else:
    defer(globals(), "simsize.answers", "lookups", "publishing")
    defer(globals(), "simsize.checks", "choose", "sensitivity", "sizes", "verify")
    defer(globals(), "simsize.question", "arguments")
    defer(globals(), "simsize.running", "evidence", "revising", "sync", "trying", "work")
    defer(globals(), "simsize.study", "variations")
    defer(globals(), "simsize.transfer", "archiving", "export", "housekeeping", "importing", "optuna_export")

T = TypeVar("T")
Designs = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Shown = bool | Callable[[Progress], None] | None
Location = str | os.PathLike[str]
Thresholds = Mapping[str, Sequence[float | str]] | None
_FORMATS = ("csv", "json", "optuna")


class Study(AbstractContextManager["Study"]):
    """One study in one database. Get it from `load_study` or `create_study`, and close it, or use `with`.

    Every method raises `InputError`, with the cause and a remedy, for an argument that is not valid, or if it needs a
    study that has not been run. Those that simulate also raise `GuardError` if the answer would be wrong or the
    simulator has changed, `HostError` if this host cannot run the simulator, and `RunError` if the simulator as a whole
    or the database fails. Finished batches are always stored, and no task of a faulty host counts as failed.

    Example:
        >>> with simsize.load_study("study.toml") as study:
        ...     result = study.run()
    """

    def __init__(self, stored: StoredStudy) -> None:
        self._stored = stored

    @property
    def name(self) -> str:
        """The study's name in its database."""
        return self._stored.name

    def __repr__(self) -> str:
        return f"Study({self.name!r}, db={self._stored.database.label!r})"

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the database. Everything is stored already.

        Example:
            >>> study.close()
        """
        self._stored.database.close()

    def check(self, workers: int | None = None) -> Record:
        """Validate the study, run a few replicates and forecast the running time. Nothing is stored.

        Args:
            workers: The processes to make the forecast for. By default, the available cores.

        Returns:
            The method, the budget, the forecast `seconds`, and each scenario's outcomes and failures.

        Raises:
            InputError: If the study is invalid, or does not fit its simulator.
            GuardError: If a guard finds that the answer would be wrong.
            SimulatorError: If no replicate succeeds.

        Example:
            >>> seconds = study.check(workers=8).seconds
        """
        return trying.check(self._stored, arguments.whole(workers, "workers", 1, limits.WORKERS))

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

        Args:
            budget: The study's total of replicates.
            workers: Local simulator processes. By default, the available cores.
            seed: The seed of a new study. By default the study file's, or else a random one, which is stored.
            more: Replicates to add to the budget, if it is spent.
            time_limit: Seconds, or a duration such as ``"8h"``, after which to stop.
            client: A Dask client, or a scheduler's address, to simulate on in place of local processes.
            lease: Seconds of silence after which other workers take over this one's tasks. By default 60.
            same_simulator: The simulator was edited in a way that changes no result, so keep its evidence.
            fresh: The simulator has changed, so set its earlier evidence aside.
            note: Why the study was edited, for the history.
            progress: Whether to show progress, or a function that gets each `Progress`.

        Returns:
            The answer. After a time limit it is the answer so far, and is not `final`.

        Example:
            >>> study.run(workers=1).status
            'solved'
        """
        budget, more = arguments.replicates_of(budget, "The budget"), arguments.replicates_of(more, "more")
        seed = arguments.whole(seed, "The seed", 0, 2**63 - 1)
        run_options = sync.RunOptions(budget, more, seed, same_simulator, fresh, note)
        worker_options = self._workers(workers, client, progress, lease, reads=self._stored.defines)
        return self._summarised(work.run(self._stored, run_options, worker_options, time_limit))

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

        Args:
            workers, time_limit, client, lease, progress: As for `run`.

        Example:
            >>> study.work(workers=2, time_limit="8h")
        """
        work.join(self._stored, self._workers(workers, client, progress, lease), time_limit)

    def pause(self) -> None:
        """Make every worker finish the task in hand, and wait.

        Example:
            >>> study.pause()
            >>> study.status().state
            'paused'
            >>> study.resume()
        """
        self._stored.database.write(studies.update, self._stored.state().id, paused=True)

    def resume(self) -> None:
        """Let the workers of a paused study go on. It starts none.

        Example:
            >>> study.resume()
        """
        self._stored.database.write(studies.update, self._stored.state().id, paused=False)

    def status(self) -> Record:
        """Report how far the study has come, without simulating anything.

        Returns:
            The `state`, the replicates `spent`, `queued`, `running` and `failed`, the live `workers`, any
            `host_faults`, the `seconds_left`, and the latest `result`.

        Example:
            >>> study.status().state
            'finished'
        """
        return listing.status(self._stored)

    def enqueue(self, design: Designs, replicates: int, *, scenario: str | None = None) -> int:
        """Queue designs of your own for the next `run`, outside the budget.

        Args:
            design: A value for each design parameter, or several such designs.
            replicates: How many to simulate at each design, in each scenario.
            scenario: One scenario. By default, all that the question uses.

        Returns:
            The replicates queued in all.

        Example:
            >>> study.enqueue({"n": 100}, 500)
            500
        """
        self._warn_of_unread_edits()
        return evidence.enqueue(self._stored, design, arguments.replicates_of(replicates) or 1, scenario)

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

        Args:
            host: The evaluations that this host simulated.
            since: Those simulated from this time on. Without a zone, it is local time.
            imported: Those imported from a file of this name. They are not simulated again.
            failed: Those with a failure whose message contains this text, in any case.
            dry_run: Count them, and change nothing.
            undo: Bring them back, in place of any that were simulated again. Alone, it undoes the latest discard.

        Returns:
            The `evaluations`, `replicates` and `failed` replicates that matched, their `hosts`, and the replicates
            by their `purposes`.

        Example:
            >>> study.discard(failed="No space left", dry_run=True).replicates
            0
        """
        which = {"host": host, "since": since, "imported": imported, "failed": failed}
        moved = evidence.discard(self._stored, which, dry_run, undo)
        return moved if dry_run else self._summarised(moved)

    def replay(
        self,
        design: Mapping[str, Any] | None = None,
        replicate: int | None = None,
        *,
        scenario: str | None = None,
        stream: str | None = None,
    ) -> Record:
        """Run one replicate again in this process, where a debugger can reach it. Nothing is stored.

        Args:
            design: Its design. It may be left out if only one was simulated.
            replicate: Its index, from 0. By default, the first that failed, or else the first that warned.
            scenario: Its scenario, if the question uses several.
            stream: Its stream, such as ``"verify"``. By default the search's.

        Returns:
            Its inputs and `seed`, what it `returned`, any `failure` with its `trace`, and `same_as_stored`.

        Example:
            >>> study.replay({"n": 100}, 7).replicate
            7
        """
        index = arguments.whole(replicate, "replicate", 0, limits.BUDGET)
        return evidence.replay(self._stored, design, scenario, index, stream)

    def results(
        self, revision: int | None = None, *, answer: int | None = None, tag: str | None = None
    ) -> Result:
        """Return a stored answer, as it was reported.

        Args:
            revision: The revision whose last answer is wanted. By default, the current one.
            answer: The number of one of `history(answers=True)`. It cannot be given together with `revision`.
            tag: A label, in place of either. Cautions that have arisen since come first, each with its `date`.

        Returns:
            The answer, with its status, designs and notes.

        Example:
            >>> n = study.results().designs[0].design["n"]
        """
        _at_most_one(revision=revision, answer=answer, tag=tag)
        label = self._stored.tag if tag is None else tag
        if label is not None and revision is None and answer is None:
            return timeline.tagged_result(self._stored, label)
        if answer is not None:
            return numbered_result(self._stored, answer)
        if revision is None:
            self._warn_of_unread_edits()
        return stored_result(self._stored, revision)

    def revise(
        self,
        *,
        note: str = "",
        author: str | None = None,
        dry_run: bool = False,
        restore: int | None = None,
        **edits: Any,
    ) -> Result:
        """Store a changed question, and answer it from the stored replicates. Nothing is simulated.

        Args:
            note: Why the question changed, for `history()`.
            author: Who changed it. By default, the current user.
            dry_run: Give the answer, but store nothing.
            restore: Start from this earlier revision's question.
            **edits: `power=0.8` moves the threshold of the constraint of that name, as does `thresholds={"power":
                0.8}`. `constraints`, `outcomes`, `minimize`, `maximize`, `calibrate`, `emulate`, `estimate`,
                `design`, `scenarios` and `options` take entries as in the study file. `confidence`, `method`,
                `on_failure` and `precision` take a value. `drop` takes names.

        Returns:
            The answer to the new question. If the edits change nothing, no revision is made, and it is the stored
            answer.

        Example:
            >>> result = study.revise(power=0.75, note="The funder accepts 75%")
        """
        self._warn_of_unread_edits()
        result = revising.revise(self._stored, edits, note, author, restore, dry_run)
        return result if dry_run else self._summarised(result)

    def sweep(self, vary: Any = None, **keywords: Any) -> ThresholdSweep | SizeTable:
        """Find the best designs at each of several thresholds, or under other assumptions.

        Without `vary`, nothing is simulated or stored. With it, one surrogate serves the whole table, one
        confidence covers it, and it is stored: a repeat is free, and another row costs only its share. Either
        way the study's question and answer stay as they are.

        Args:
            vary: A dictionary with the values of each assumption, named as for `sensitivity`: a list, or a tuple
                `(low, high)` for five evenly spaced ones. The table has every combination.
            **keywords: A list of thresholds, under the name of one constraint. Without `vary`, every keyword is
                such a name. With it, these are options: `replicates` (new ones for the whole table, outside the
                budget, and by default as many), `workers`, `client` and `progress` (as for `run`), and
                `thresholds`, a dictionary that takes any constraint's name.

        Returns:
            A row for each threshold and design: `constraint`, `threshold`, `status`, and the fields of an entry of
            `Result.designs`. A threshold without a design has just the first three. With `vary`, each row also has
            its `assumptions`, and the list has the attributes `confidence`, `cautions`, `notes`, `replicates` and
            `simulated`.

        Raises:
            InputError: If the study has not been run, the thresholds are not a list for one constraint, an
                assumption is unknown, or the table has more than 200 cells.
            SimulatorError: If the simulator fails under the varied assumptions.

        Example:
            >>> table = study.sweep(power=[0.7, 0.8, 0.9]).to_pandas()
            >>> sizes = study.sweep(vary={"effect": [0.3, 0.35]}, replicates=1000)
        """
        if vary is None:
            self._warn_of_unread_edits()
            return threshold_sweep(self._stored, *variations.threshold_list(keywords))
        if not isinstance(vary, Mapping):
            raise InputError('vary takes a dictionary, as in vary={"effect": [0.25, 0.3]}.')
        workers, client, progress = (keywords.pop(key, None) for key in ("workers", "client", "progress"))
        replicates = arguments.replicates_of(keywords.pop("replicates", None))
        thresholds = {**(keywords.pop("thresholds", None) or {}), **keywords}
        worker_options = self._workers(workers, client, progress)
        return sizes.size_table(self._stored, vary, thresholds, replicates, worker_options)

    def evaluations(
        self, where: str | None = None, *, revision: int | None = None, kind: str = "search"
    ) -> Records:
        """List what was simulated at each design, in each scenario.

        Args:
            where: A condition on design parameters, assumptions, outcome means or counts, such as `n > 300 and
                reject >= 0.8`.
            revision: The revision whose question applies. By default, the current one.
            kind: Which replicates to list, by what they were made for.

        Returns:
            The `design` and `scenario`, the counts `replicates`, `failed` and `imported`, and the `mean` and `se`
            of each of the `outcomes`. Means leave failed replicates out.

        Example:
            >>> table = study.evaluations("n > 100").to_pandas()
        """
        return lookups.evaluations(self._stored, self._snapshot(revision), where, kind)

    def fits(self) -> Records:
        """List the stored surrogate fits.

        Returns:
            Each fit's number (`fit`), `revision`, `round`, `method`, `replicates`, `created` and `diagnostics`.

        Example:
            >>> latest = study.fits()[-1].fit
        """
        return lookups.fits(self._stored)

    def predict(self, design: Designs, *, fit: int | None = None, revision: int | None = None) -> Predictions:
        """Predict the simulated quantities at given designs from a stored fit. Nothing is simulated.

        Args:
            design: Values of the design parameters, or entries of `Result.designs`. A list, a `range`, or a tuple
                `(low, high)` or `(low, high, step)` in place of a value gives a row for each design.
            fit: The number of one of `fits()`. By default, the latest.
            revision: Use this revision's latest fit. It cannot be given together with `fit`.

        Returns:
            For each design, its `objectives` and `quantities`. Each quantity has an `estimate`, its `sd`, and
            pointwise limits `low` and `high`.

        Example:
            >>> power = study.predict({"n": 180})[0].quantities.power.estimate
        """
        _at_most_one(fit=fit, revision=revision)
        if fit is None and revision is None:
            self._warn_of_unread_edits()
        return lookups.predict(self._stored, design, fit, revision)

    def choose(
        self,
        design: Mapping[str, Any] | None = None,
        replicates: int | None = None,
        *,
        only: bool = False,
        or_safer: bool = False,
        note: str = "",
        workers: int | None = None,
        client: Any = None,
        progress: Shown = None,
    ) -> CheckResult:
        """Name one design, and prove on fresh replicates that it meets every constraint.

        A design that you name gets the whole allowance, and is never swapped. If it is not confirmed, the result
        says what would settle it, and names the nearest safer design. For binary outcomes, the chance that any call
        ever confirms a design which breaks a constraint is at most `1 - confidence`. A confirmed design becomes
        `results().chosen`.

        Args:
            design: The design to test, or an entry of `results().designs`. By default the test starts from the only
                reported design, and moves to a safer one if that is refuted or too close to call.
            replicates: The allowance for all attempts and scenarios, those of earlier calls included. It is outside
                the budget. By default it equals the budget, and is at least 10,000.
            only: Never move from the reported design.
            or_safer: If the design is not confirmed, go on to the nearest safer one, with a second allowance.
            note: Why this design. It is recorded with the choice.
            workers, client, progress: As for `run`.

        Returns:
            `status` ("confirmed", "refuted" or "inconclusive"), `design` and `constraints` are those of the last of
            its `attempts`. `settle_with` is the allowance that would probably decide it, and `safer` a design.

        Raises:
            InputError: If the study has no simulated constraint, no single design is named or reported, the design
                breaks a constraint that needs no simulation, or the simulator has changed.

        Example:
            >>> choice = study.choose({"n": 200}, note="What the sites can recruit", workers=1)
            >>> choice.status, choice.design
            ('confirmed', {'n': 200})
        """
        most = arguments.replicates_of(replicates)
        note, options = str(note or ""), self._workers(workers, client, progress)
        choice = choose.choose(self._stored, design, most, bool(only), bool(or_safer), note, options)
        return self._summarised(choice)

    def verify(
        self,
        design: Designs | None = None,
        replicates: int | None = None,
        *,
        half_width: float | None = None,
        omega: float | None = None,
        run_length: int | None = None,
        estimate: Mapping[str, str] | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: Shown = None,
    ) -> CheckResult:
        """Estimate every quantity at some designs, on replicates that had no part in choosing them.

        Args:
            design: By default, all the reported designs.
            replicates: For each design and scenario; 2,000 by default. Under a stopping rule it is the cap.
            half_width: Go on until each interval is this narrow on either side.
            omega, run_length: Go on until the Omega test is met with these settings.
            estimate: For a search, further quantities for `cells`, each a name and an expression as in [estimate].
            workers, client, progress: As for `run`.

        Returns:
            Each of its `designs` has an estimate, an interval and a verdict for each constraint. `cells` is the
            table of operating characteristics: each design under each assumption that was tested.

        Example:
            >>> study.verify({"n": 200}, 1000).designs[0].constraints.power.verdict
            'confirmed'
        """
        rule = {"half_width": half_width, "omega": omega, "run_length": run_length}
        count = arguments.replicates_of(replicates)
        worker_options = self._workers(workers, client, progress)
        verified = verify.verify(self._stored, design, count, rule, worker_options, estimate or {})
        return self._summarised(verified)

    def sensitivity(
        self,
        design: Mapping[str, Any] | None = None,
        vary: Mapping[str, Any] | None = None,
        *,
        thresholds: Thresholds = None,
        points: int | None = None,
        replicates: int | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: Shown = None,
    ) -> CheckResult:
        """Simulate a design as one or two assumptions or sizes vary, and find where its constraints break.

        Args:
            design: By default the chosen design, or else the only reported one. It may leave out a parameter that
                varies.
            vary: For each assumption or design parameter, a `(low, high)` tuple or a list of values.
            thresholds: Those at which to find the breaks, as in `{"power": [0.8, 0.9]}`. By default, the study's
                own.
            points: Values in each range: 7 by default, or 5 with two ranges.
            replicates: At each value; 2,000 by default.
            workers, client, progress: As for `run`.

        Returns:
            `points` has the estimates at each value, and `breaks` the values at which a constraint fails.

        Example:
            >>> study.sensitivity({"n": 200}, {"effect": (0.2, 0.5)}, replicates=200).breaks[0].breaks
            'below'
        """
        points = arguments.whole(points, "points", 2, sensitivity.MOST_CASES)
        count = arguments.replicates_of(replicates)
        worker_options = self._workers(workers, client, progress)
        vary = vary or {}
        return sensitivity.sensitivity(self._stored, design, vary, points, count, worker_options, thresholds)

    def import_results(
        self,
        file: "Location | pandas.DataFrame",
        *,
        where: str | None = None,
        columns: Mapping[str, str] | None = None,
        scenario: str | None = None,
        decimal: Literal[".", ","] | None = None,
        sheet: str | None = None,
        anyway: bool = False,
        dry_run: bool = False,
    ) -> Record:
        """Add earlier results from a table: counts by design, or a row for each replicate.

        Args:
            file: A CSV or xlsx file, or a data frame.
            where: A condition that picks the rows, such as `"term == 'arm'"`.
            columns: The header of the column that holds each name, as in `{"replicates": "n_sims", "reject":
                "power"}`.
            scenario: The scenario that the rows belong to, if the table does not say.
            decimal: The decimal mark. By default, it is inferred.
            sheet: The sheet of a workbook to read.
            anyway: Accept a table that seems to repeat stored results, to rest on other assumptions, or to have
                rows that are no replicates.
            dry_run: Check the table and say what would be added, but store nothing.

        Returns:
            How the table was read, and what was added.

        Raises:
            InputError: If the table cannot be read or does not match the study, or it needs `anyway`.

        Example:
            >>> added = study.import_results("pilot.csv", scenario="alternative")
        """
        columns = {} if columns is None else columns
        if not isinstance(columns, Mapping) or not all(isinstance(h, str) for h in columns.values()):
            raise InputError("columns gives a header for each name, as in {'replicates': 'n_sims'}.")
        if isinstance(file, str | os.PathLike):
            path, data = Path(file), None
        elif hasattr(file, "columns") and hasattr(file, "to_csv"):
            path, decimal = Path("the data frame"), "."
            data = file.to_csv(index=any(file.index.names), na_rep="NA").encode()
        else:
            raise InputError(
                f"Give the path of a CSV or xlsx file, or a pandas data frame; not {file!r:.60}."
            )
        asked = importing.ImportOptions(path, scenario, decimal, sheet, anyway, dry_run, where, columns, data)
        return importing.import_table(self._stored, asked)

    def export(
        self,
        to: Location | None = None,
        format: str | None = None,
        *,
        what: str | None = None,
        revision: int | None = None,
        tag: str | None = None,
        anyway: bool = False,
    ) -> str | None:
        """Write the study's record as CSV, as JSON or as an Optuna study.

        Args:
            to: A file, or for Optuna also a database URL. By default, CSV and JSON go to standard output, and
                Optuna to `optuna.db`.
            format: By default, as the name of `to` suggests, and otherwise CSV.
            what: The table to write. By default, CSV has the evaluations and JSON the whole record. Optuna takes
                none. "table" has a row for each cell and quantity of an [estimate] table, or of a search's last
                `verify`.
            revision: The revision whose question applies. By default, the current one.
            tag: Export the study as it stood at this tag.
            anyway: Go on although the export holds text that looks like a password or a token.

        Returns:
            The name of the Optuna study, if one was written.

        Raises:
            InputError: If the study has not been run, the format, table, revision or tag does not exist, the file
                cannot be written, or it needs `anyway`.

        Example:
            >>> study.export("designs.csv", what="designs")
        """
        _at_most_one(tag=tag, revision=revision)
        form = format or _format_of(to)
        if form not in _FORMATS:
            raise InputError(f"There is no format '{form}'. {suggest(form, _FORMATS)}")
        if form == "optuna" and what is not None:
            raise InputError("An Optuna study has a trial for each design. Leave out --what.")
        with self._at(tag) as study:
            snapshot = study._snapshot(revision)
            if form == "optuna":
                return optuna_export.export(study._stored, snapshot, to or "optuna.db", anyway)
            path = None if to in (None, "-") else Path(to or ".")
            export.Exporter(study._stored, snapshot).export(form, what, path, anyway)
        return None

    def copy_to(self, db: Location) -> str:
        """Copy the whole study to another database.

        Args:
            db: An SQLite file, which is created if need be, or a database URL.

        Returns:
            The other database's address, without any password.

        Raises:
            InputError: If the study has not been run, or is in that database already.

        Example:
            >>> address = study.copy_to("archive.db")
        """
        return housekeeping.copy_to(self._stored, db)

    def report(
        self,
        to: Location | None = None,
        *,
        thresholds: Thresholds = None,
        progress: Callable[[int, int], None] | None = None,
        tag: str | None = None,
        with_code: bool = False,
        anyway: bool = False,
    ) -> Path:
        """Write the report as one self-contained HTML page, or the sample size section of a protocol.

        Args:
            to: A file that ends in .html, or for the section in .docx or .md. Markdown gets its figures beside it,
                and a section that has been edited is never replaced. By default, it is a page named after the
                study.
            thresholds: The what-ifs to solve, as in `{"power": [0.8, 0.9]}`. By default they lie around the current
                thresholds, and `{}` leaves them out.
            progress: Called with the number of what-ifs that are solved, and their total.
            tag: A label. The report is of the study as it then stood, with any later cautions at its head.
            with_code: Whether the page holds the study file and the simulator's source. Otherwise it has only their
                hashes.
            anyway: Whether to write the page even if it holds text that looks like a credential.

        Returns:
            The file that was written.

        Raises:
            InputError: If the study has not been run, a threshold is not valid, the page would hold a credential,
                or the file cannot be written.

        Example:
            >>> page = study.report("report.html", thresholds={"power": [0.8, 0.9]})
        """
        path = None if to is None else Path(to)
        with self._at(tag) as study:
            study._warn_of_unread_edits()
            return publishing.report(study._stored, path, thresholds, progress, with_code, anyway)

    def figures(self) -> Records:
        """List the figures that the study has the evidence for, the main one first.

        Returns:
            Each figure's name (`figure`) and title (`shows`).

        Example:
            >>> names = [entry.figure for entry in study.figures()]
        """
        return publishing.listed(self._stored)

    def plot(
        self,
        figure: str | None = None,
        *,
        design: Mapping[str, Any] | None = None,
        thresholds: Thresholds = None,
    ) -> "Figure":
        """Draw one figure.

        Args:
            figure: A name from `figures()`. By default, the main one.
            design: For "power", values to hold parameters at, or a `(low, high)` range to draw along. For
                "sensitivity", the design whose latest analysis is drawn.
            thresholds: As for `report`.

        Returns:
            The figure, to show, change or save.

        Raises:
            InputError: If the study has no such figure, or nothing to draw yet.

        Example:
            >>> study.plot("power").savefig("power.png")
        """
        self._warn_of_unread_edits()
        return publishing.plot(self._stored, figure, thresholds, design)

    def save_figures(
        self,
        to: Location = ".",
        figures: str | Sequence[str] = (),
        *,
        format: str | None = None,
        dpi: int = 300,
        design: Mapping[str, Any] | None = None,
        thresholds: Thresholds = None,
    ) -> list[Path]:
        """Save figures as files.

        Args:
            to: A folder, or a file for one figure.
            figures: Names from `figures()`. By default, a folder gets all of them, and a file the main one.
            format: By default, as the file's name says, and PNG in a folder.
            dpi: Dots per inch, from 30 to 1,200.
            design, thresholds: As for `plot`.

        Returns:
            The files that were written.

        Raises:
            InputError: If a figure or the format does not exist, several figures are named for one file, or a file
                cannot be written.

        Example:
            >>> files = study.save_figures("figures", "surrogate", format="pdf")
        """
        self._warn_of_unread_edits()
        names = [figures] if isinstance(figures, str) else figures
        return publishing.save_figures(self._stored, Path(to), names, format, dpi, thresholds, design)

    def history(self, *, answers: bool = False) -> Records:
        """List the revisions, or every answer that was stored on the way.

        Args:
            answers: List the answers.

        Returns:
            A revision has its number (`revision`), `created`, `author`, `note`, `changes`, and the `events` of
            `timeline()` that belong to it. An answer has its number (`answer`), `revision`, `final` and `created`.
            Both have the `status`, the codes of the `cautions`, and the counts of `designs` and `replicates`.

        Example:
            >>> notes = [entry.note for entry in study.history()]
        """
        rows = StudyRecord.answer_rows if answers else StudyRecord.revision_rows
        return timeline.rows_of(self._stored, rows)

    def diff(self, first: int | str | None = None, second: int | str | None = None) -> Record:
        """Compare two revisions or tagged answers: what changed, and what that cost or saved.

        Args:
            first: The revision or label to compare from. By default, the one before `second`.
            second: The revision or label to compare to. By default, the current one.

        Returns:
            The `changes` to the question, a diff of each file of `code`, the `software` that differs, how the
            `objectives` moved, and the answers `before` and `after`.

        Example:
            >>> changes = study.diff(1, 2).changes
        """
        return timeline.diff(self._stored, first, second)

    def timeline(self) -> Records:
        """List everything that has happened to the study, oldest first.

        Returns:
            Each has `created`, `kind`, `revision`, `author`, `text` and `note`. The kinds are revision, budget,
            answer, verify, choose, sensitivity, sweep, import, discard, software, time-limit, tag and note. An
            answer and a tag have the number of their `answer`, and a tag its `label`.

        Example:
            >>> choices = [entry.text for entry in study.timeline() if entry.kind == "choose"]
        """
        return timeline.rows_of(self._stored, StudyRecord.timeline_rows)

    def note(self, text: str, *, author: str | None = None) -> Record:
        """Add a dated remark to the history.

        Args:
            text: The remark.
            author: By default SIMSIZE_AUTHOR, else the login name.

        Returns:
            The new entry of `timeline()`.

        Example:
            >>> entry = study.note("The reviewer asks for 90% power")
        """
        return timeline.add_note(self._stored, text, author)

    def tag(self, label: str, *, note: str = "", author: str | None = None) -> Result:
        """Pin the present answer. Its designs and figures stay as they are, whatever is done later.

        Args:
            label: A name for it, which has no @ and is not a number. A label is used once, and never moves.
            note: Why, for the history.
            author: By default SIMSIZE_AUTHOR, else the login name.

        Returns:
            The answer, as `results(tag=label)` gives it.

        Example:
            >>> submitted = study.tag("june", note="Sent to the funder")
        """
        self._warn_of_unread_edits()
        return timeline.pin(self._stored, label, note, author)

    def tags(self) -> Records:
        """List the tags, oldest first.

        Returns:
            Each has its `label`, `revision`, `answer`, `author`, `note` and `created`.

        Example:
            >>> labels = [entry.label for entry in study.tags()]
        """
        return timeline.tag_rows(self._stored)

    def as_of(self, label: str) -> Self:
        """Open the study as it stood at a tag, to read: its evaluations, fits, history, figures and report.

        It is a temporary copy, which takes time and disk space in proportion to the study.

        Args:
            label: One of `tags()`.

        Returns:
            A study that refuses to simulate or to be changed. Close it, or use it in a `with` block.

        Example:
            >>> with study.as_of("march") as then:
            ...     simulated = then.evaluations()
        """
        return type(self)(timeline.TaggedStudy(self._stored, label))

    def versions(self) -> Records:
        """List the software with which each host has run the simulator, oldest first.

        Returns:
            One for each `host`, and another whenever something changed there: `created`, `revision`, `simulator`,
            `author`, `git_commit`, `git_modified`, and the `versions` of the language and of the packages that were
            loaded.

        Example:
            >>> numpy = {entry.host: entry.versions.get("numpy") for entry in study.versions()}
        """
        return timeline.versions(self._stored)

    def question(self, revision: int | None = None) -> Record:
        """Describe a revision's question, and the numbers in it that `revise` can move without simulating.

        Args:
            revision: By default, the current one.

        Returns:
            Its `revision` and `confidence`, and four lists whose entries have a `name`. `objectives` say whether to
            `maximize`. `thresholds` (constraints and targets) and `outcomes` have their `text`, and if that ends in
            a number, the `condition` before it and its `value`. `caps` are the constraints that would bound each
            `objective` that has none, with their `condition`.

        Example:
            >>> required = {entry.name: entry.value for entry in study.question().thresholds}
        """
        return lookups.question(self._stored.snapshot(revision))

    def tables(self) -> Records:
        """List the tables that `verify` and `sweep(vary=...)` have stored, newest first. Nothing is simulated.

        Returns:
            Each has its number (`table`), `kind` ("verify" or "sweep"), `revision`, `created`, the `result` as it
            was stored, all its `cautions`, and whether it is of the `current` question.

        Example:
            >>> sizes = [entry.result.rows for entry in study.tables() if entry.kind == "sweep"]
        """
        return timeline.rows_of(self._stored, lookups.table_rows)

    def table(self, number: int) -> CheckResult | SizeTable:
        """Read one of the stored tables, with the cautions that it has today. Nothing is simulated.

        Args:
            number: Its number in `tables()`.

        Returns:
            What `verify` or `sweep(vary=...)` returned. It prints as a table.

        Example:
            >>> newest = [study.table(entry.table) for entry in study.tables()[:1]]
        """
        return lookups.table(self._stored, number)

    def archive(
        self,
        to: Location,
        *,
        tag: str | None = None,
        with_data: bool = False,
        what_if: bool = True,
        anyway: bool = False,
    ) -> Record:
        """Write the whole study to one zip file, for a journal or a colleague. `unpack` reads it.

        Hosts become host-1, host-2 and so on. Your code and your notes go in as you wrote them.

        Args:
            to: A file that ends in .zip.
            tag: Archive the study as it stood at this tag, with the simulator of that day.
            with_data: Include the data files that the simulator reads. Otherwise only their sizes and hashes are.
            what_if: Let the report explore other thresholds, which takes longer.
            anyway: Go on although the study holds text that looks like a password or a token.

        Returns:
            The `archive`, its `study`, `tag` and `files`, the data files that are `left_out`, and the R profiles
            and globals that are `withheld`.

        Raises:
            InputError: If the study has not been run, the tag does not exist, a data file that is asked for is
                missing or has changed, the file cannot be written, or it needs `anyway`.

        Example:
            >>> written = study.archive("trial.zip", what_if=False)
        """
        if tag is None:
            self._warn_of_unread_edits()
        return archiving.pack(self._stored, Path(to), tag, with_data, what_if, anyway)

    def fork(self, name: str) -> Self:
        """Make a new study with the same question, seed, evidence and history. Tags stay with this one.

        The two share the error that `choose` may spend, so a fork gives no design a second chance.

        Args:
            name: The new study's name, in the same database.

        Returns:
            The fork. Close it, or use it in a `with` block.

        Example:
            >>> with study.fork("trial-80") as other:
            ...     result = other.revise(power=0.8)
        """
        stored = self._stored
        database = housekeeping.fork(stored, name)
        return type(self)(StoredStudy(database, name, stored.peek if stored.has_own_source else None))

    def rename(self, name: str) -> None:
        """Give the study another name. Everything else is kept; write the new name in its file too.

        Args:
            name: The new name.

        Raises:
            InputError: If the study has not been run or has running workers, or the name is taken or invalid.

        Example:
            >>> study.rename("trial-2026")
        """
        housekeeping.rename(self._stored, name)

    def delete(self, *, dry_run: bool = False) -> Record:
        """Delete the study from its database for good, and give the space back. Its files are left.

        Args:
            dry_run: Only say what would be lost.

        Returns:
            Its `replicates`, the `seconds` that they took, its `revisions`, `analyses`, `notes` and `tags`, and
            whether it was `deleted`.

        Raises:
            InputError: If the study has not been run, or has running workers.

        Example:
            >>> at_stake = study.delete(dry_run=True).replicates
        """
        return housekeeping.delete(self._stored, dry_run)

    def _at(self, tag: str | None) -> AbstractContextManager["Study"]:
        return nullcontext(self) if tag is None else self.as_of(tag)

    def _snapshot(self, revision: int | None) -> StudySnapshot:
        """Whoever names no revision may expect the file's, and is warned if that differs."""
        if revision is None:
            self._warn_of_unread_edits()
        return self._stored.snapshot(revision)

    def _warn_of_unread_edits(self) -> None:
        revising.warn_of_unread_edits(self._stored)

    def _workers(
        self, count: int | None, client: Any, progress: Shown, lease: float | None = None, reads: bool = False
    ) -> "WorkerOptions":
        """Who is to simulate. Edits of the file are warned of, unless the command `reads` it."""
        if not reads:  # a command that simulates has its own word for a changed simulator
            revising.warn_of_unread_edits(self._stored, simulator=False)
        count = arguments.whole(count, "workers", 1, limits.WORKERS)
        return work.WorkerOptions(count, client, lease, progress)

    def _summarised(self, outcome: T) -> T:
        """Pass on the outcome of a change, once what `list` shows of the study is stored."""
        listing.refresh(self._stored)
        return outcome


def _at_most_one(**given: object) -> None:
    if len(names := [name for name, value in given.items() if value is not None]) > 1:
        raise InputError(f"Give --{names[0]} or --{names[1]}, and not both.")


def _format_of(to: Location | None) -> str:
    name = os.fspath(to or "").lower()
    if "://" in name or name.endswith((".db", ".sqlite", ".sqlite3")):
        return "optuna"
    if name.endswith((".xlsx", ".xls")):
        raise InputError("simsize does not write workbooks. Export a .csv file, which a spreadsheet opens.")
    return "json" if name.endswith(".json") else "csv"
