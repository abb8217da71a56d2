"""The methods of `Study` that give the answer, and change the question."""

from collections.abc import Mapping
from typing import Any

from simsize.report.answer import Result
from simsize.report.checked import SizeTable, ThresholdSweep
from simsize.spec.errors import InputError
from simsize.study.answers import numbered_result, stored_result, threshold_sweep
from simsize.study.api.base import StudyBase, at_most_one, worker_options_of
from simsize.study.record import standing, tags


class QuestionMethods(StudyBase):
    def results(
        self, revision: int | None = None, *, answer: int | None = None, tag: str | None = None
    ) -> Result:
        """Return a stored answer, as it was reported.

        Parameters
        ----------
        revision : int, optional
            The revision whose last answer is wanted. By default, the current one.
        answer : int, optional
            The number of one of `history(answers=True)`. It cannot be given together with `revision`.
        tag : str, optional
            A label, in place of either. Cautions that have arisen since come first, each with its `date`.

        Returns
        -------
        Result
            The answer, with its status, designs and notes.

        Raises
        ------
        InputError
            If the study has not been run, or has no such revision, answer or tag.

        Examples
        --------
        >>> n = study.results().designs[0].design["n"]
        """
        at_most_one(revision=revision, answer=answer)
        if tag is not None and (revision, answer) != (None, None):
            raise InputError("A tag names one answer. Leave out --revision and --answer.")
        if (
            revision is None
            and answer is None
            and (label := self._handle.tag if tag is None else tag) is not None
        ):
            return tags.result(self._handle, label)
        if answer is not None:
            return numbered_result(self._handle, answer)
        if revision is None:
            self._warn_of_unread_edits()
        return stored_result(self._handle, revision)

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

        Parameters
        ----------
        note : str, optional
            Why the question changed, for `history()`.
        author : str, optional
            Who changed it. By default, the current user.
        dry_run : bool, default False
            Give the answer, but store nothing.
        restore : int, optional
            Start from this earlier revision's question.
        **edits
            `power=0.8` moves the threshold of the constraint of that name, as does `thresholds={"power":
            0.8}`. `constraints`, `outcomes`, `minimize`, `maximize`, `calibrate`, `emulate`, `estimate`,
            `design`, `scenarios` and `options` take entries as in the study file. `confidence`, `method`,
            `on_failure` and `precision` take a value. `drop` takes names.

        Returns
        -------
        Result
            The answer to the new question. If the edits change nothing, no revision is made, and it is the
            stored answer.

        Raises
        ------
        InputError
            If the study has not been run, an edit is not valid, or there is no revision `restore`.

        Examples
        --------
        >>> result = study.revise(power=0.75, note="The funder accepts 75%")
        """
        from simsize.study.commands import revise

        self._warn_of_unread_edits()
        found = revise.revise(self._handle, edits, note, author, restore, dry_run)
        if not dry_run:
            standing.refresh(self._handle)
        return found

    def sweep(self, vary: Any = None, **keywords: Any) -> ThresholdSweep | SizeTable:
        """Find the best designs at each of several thresholds, or under other assumptions.

        Without `vary`, nothing is simulated or stored. With it, one surrogate serves the whole table, one
        confidence covers it, and it is stored: a repeat is free, and another row costs only its share. Either
        way the study's question and answer stay as they are.

        Parameters
        ----------
        vary : dict, optional
            The values of each assumption, named as for `sensitivity`: a list, or a tuple `(low, high)` for five
            evenly spaced ones. The table has every combination.
        **keywords
            A list of thresholds, under the name of one constraint. Without `vary`, every keyword is such a name.
            With it, these are options: `replicates` (new ones for the whole table, outside the budget, and by
            default as many), `workers`, `client` and `progress` (as for `run`), and `thresholds`, a dictionary
            that takes any constraint's name.

        Returns
        -------
        Records
            A row for each threshold and design: `constraint`, `threshold`, `status`, and the fields of an
            entry of `Result.designs`. A threshold without a design has just the first three. With `vary`, each
            row also has its `assumptions`, and the list has the attributes `confidence`, `cautions`, `notes`,
            `replicates` and `simulated`.

        Raises
        ------
        InputError
            If the study has not been run, the thresholds are not a list for one constraint, an assumption is
            unknown, or the table has more than 200 cells.
        SimulatorError
            If the simulator fails under the varied assumptions.

        Examples
        --------
        >>> table = study.sweep(power=[0.7, 0.8, 0.9]).to_pandas()
        >>> sizes = study.sweep(vary={"effect": [0.25, 0.3, 0.35]}, replicates=3000)
        """
        if vary is None:
            from simsize.study.commands.table_cells import threshold_list

            self._warn_of_unread_edits()
            return threshold_sweep(self._handle, *threshold_list(keywords))
        if not isinstance(vary, Mapping):
            raise InputError('vary takes a dictionary, as in vary={"effect": [0.25, 0.3]}.')

        from simsize.spec.reading import arguments
        from simsize.study.commands.size_table import size_table

        workers, client, progress = (keywords.pop(key, None) for key in ("workers", "client", "progress"))
        replicates = arguments.replicates_of(keywords.pop("replicates", None))
        thresholds = {**(keywords.pop("thresholds", None) or {}), **keywords}
        self._warn_of_unread_edits(simulator=False)
        return size_table(
            self._handle, vary, thresholds, replicates, worker_options_of(workers, client, None, progress)
        )
