"""The methods of `Study` that give its stored question and tables."""

from simsize.report.checked import CheckResult, SizeTable
from simsize.report.records import Record, Records
from simsize.study.api.base import StudyBase


class StoredMethods(StudyBase):
    def question(self, revision: int | None = None) -> Record:
        """Describe a revision's question, and the numbers in it that `revise` can move without simulating.

        Parameters
        ----------
        revision : int, optional
            By default, the current one.

        Returns
        -------
        Record
            Its `revision` and `confidence`, and four lists whose entries have a `name`. `objectives` say whether
            to `maximize`. `thresholds` (constraints and targets) and `outcomes` have their `text`, and if that
            ends in a number, the `condition` before it and its `value`. `caps` are the constraints that would
            bound each `objective` that has none, with their `condition`.

        Raises
        ------
        InputError
            If the study has not been run, or has no such revision.

        Examples
        --------
        >>> required = {entry.name: entry.value for entry in study.question().thresholds}
        """
        from simsize.study import stored

        return stored.question(self._handle.snapshot(revision))

    def tables(self) -> Records:
        """List the tables that `verify` and `sweep(vary=...)` have stored, newest first. Nothing is simulated.

        Returns
        -------
        Records
            Each has its number (`table`), `kind` ("verify" or "sweep"), `revision`, `created`, the `result` as it
            was stored, all its `cautions`, and whether it is of the `current` question.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> sizes = [entry.result.rows for entry in study.tables() if entry.kind == "sweep"]
        """
        from simsize.study import stored

        return stored.tables(self._handle)

    def table(self, number: int) -> CheckResult | SizeTable:
        """Read one of the stored tables, with the cautions that it has today. Nothing is simulated.

        Parameters
        ----------
        number : int
            Its number in `tables()`.

        Returns
        -------
        Record or Records
            What `verify` or `sweep(vary=...)` returned. It prints as a table.

        Raises
        ------
        InputError
            If the study has no such table.

        Examples
        --------
        >>> newest = [study.table(entry.table) for entry in study.tables()[:1]]
        """
        from simsize.study import stored

        return stored.table(self._handle, number)
