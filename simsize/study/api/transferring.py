"""The methods of `Study` that move results in and out."""

import os
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from simsize.report.records import Record
from simsize.spec.errors import InputError, suggest
from simsize.study.api.base import (
    Location,
    StudyBase,
)

if TYPE_CHECKING:
    import pandas


class TransferMethods(StudyBase):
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

        Parameters
        ----------
        file : str, path or pandas.DataFrame
            A CSV or xlsx file, or a data frame.
        where : str, optional
            A condition that picks the rows, such as `"term == 'arm'"`.
        columns : dict, optional
            The header of the column that holds each name, as in `{"replicates": "n_sims", "reject": "power"}`.
        scenario : str, optional
            The scenario that the rows belong to, if the table does not say.
        decimal : {".", ","}, optional
            The decimal mark. By default, it is inferred.
        sheet : str, optional
            The sheet of a workbook to read.
        anyway : bool, default False
            Accept a table that seems to repeat stored results, to rest on other assumptions, or to have rows that
            are no replicates.
        dry_run : bool, default False
            Check the table and say what would be added, but store nothing.

        Returns
        -------
        Record
            How the table was read, and what was added.

        Raises
        ------
        InputError
            If the table cannot be read or does not match the study, or it needs `anyway`.

        Examples
        --------
        >>> added = study.import_results("pilot.csv", scenario="alternative")
        """
        from simsize.study.transfer import import_table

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
        asked = import_table.ImportOptions(
            path, scenario, decimal, sheet, anyway, dry_run, where, columns, data
        )
        return import_table.import_table(self._handle, asked)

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

        Parameters
        ----------
        to : str or path, optional
            A file, or for Optuna also a database URL. By default, CSV and JSON go to standard output, and
            Optuna to `optuna.db`.
        format : {"csv", "json", "optuna"}, optional
            By default, as the name of `to` suggests, and otherwise CSV.
        what : {"evaluations", "designs", "table", "replicates"}, optional
            The table to write. By default, CSV has the evaluations and JSON the whole record. Optuna takes
            none. "table" has a row for each cell and quantity of an [estimate] table, or of a search's last `verify`.
        revision : int, optional
            The revision whose question applies. By default, the current one.
        tag : str, optional
            Export the study as it stood at this tag.
        anyway : bool, default False
            Go on although the export holds text that looks like a password or a token.

        Returns
        -------
        str or None
            The name of the Optuna study, if one was written.

        Raises
        ------
        InputError
            If the study has not been run, the format, table, revision or tag does not exist, the file cannot
            be written, or it needs `anyway`.

        Examples
        --------
        >>> study.export("designs.csv", what="designs")
        """
        if tag is not None:
            from simsize.study.record.as_of import TaggedHandle

            if revision is not None:
                raise InputError("Give --tag or --revision, and not both.")
            with closing((then := TaggedHandle(self._handle, tag)).database):
                return TransferMethods(then).export(
                    to, format, what=what, revision=then.state().revision, anyway=anyway
                )
        snapshot, form = self._handle.snapshot(revision), format or _format_of(to)
        if form not in _FORMATS:
            raise InputError(f"There is no format '{form}'. {suggest(form, _FORMATS)}")
        if revision is None:
            self._warn_of_unread_edits()
        if form == "optuna":
            from simsize.study.transfer import optuna_export

            if what is not None:
                raise InputError("An Optuna study has a trial for each design. Leave out --what.")
            return optuna_export.export(self._handle, snapshot, to or "optuna.db", anyway)
        from simsize.study.transfer import export

        export.export(
            self._handle, snapshot, form, what, None if to in (None, "-") else Path(to or "."), anyway
        )
        return None

    def copy_to(self, db: Location) -> str:
        """Copy the whole study to another database.

        Parameters
        ----------
        db : str or path
            An SQLite file, which is created if need be, or a database URL.

        Returns
        -------
        str
            The other database's address, without any password.

        Raises
        ------
        InputError
            If the study has not been run, or is in that database already.

        Examples
        --------
        >>> address = study.copy_to("archive.db")
        """
        from simsize.study.transfer import export

        return export.copy_to(self._handle, db)


_FORMATS = ("csv", "json", "optuna")


def _format_of(to: Location | None) -> str:
    name = os.fspath(to or "").lower()
    if "://" in name or name.endswith((".db", ".sqlite", ".sqlite3")):
        return "optuna"
    if name.endswith((".xlsx", ".xls")):
        raise InputError("simsize does not write workbooks. Export a .csv file, which a spreadsheet opens.")
    return "json" if name.endswith(".json") else "csv"
