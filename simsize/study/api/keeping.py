"""The methods of `Study` that archive, fork, rename and delete it, and the functions that go with them."""

from contextlib import closing
from pathlib import Path
from typing import Self

from simsize.report.records import Record
from simsize.store.database import Database
from simsize.study.api.base import Location, StudyBase
from simsize.study.handle import Handle


class KeepingMethods(StudyBase):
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

        Parameters
        ----------
        to : str or path
            A file that ends in .zip.
        tag : str, optional
            Archive the study as it stood at this tag, with the simulator of that day.
        with_data : bool, default False
            Include the data files that the simulator reads. Otherwise only their sizes and hashes are.
        what_if : bool, default True
            Let the report explore other thresholds, which takes longer.
        anyway : bool, default False
            Go on although the study holds text that looks like a password or a token.

        Returns
        -------
        Record
            The `archive`, its `study`, `tag` and `files`, the data files that are `left_out`, and the R profiles
            and globals that are `withheld`.

        Raises
        ------
        InputError
            If the study has not been run, the tag does not exist, a data file that is asked for is missing or
            has changed, the file cannot be written, or it needs `anyway`.

        Examples
        --------
        >>> written = study.archive("trial.zip")
        """
        from simsize.study.archive import packing

        if tag is None:
            self._warn_of_unread_edits()
        return packing.pack(self._handle, Path(to), packing.ArchiveOptions(tag, with_data, what_if, anyway))

    def fork(self, name: str) -> Self:
        """Make a new study with the same question, seed, evidence and history. Tags stay with this one.

        The two share the error that `choose` may spend, so a fork gives no design a second chance.

        Parameters
        ----------
        name : str
            The new study's name, in the same database.

        Returns
        -------
        Study
            The fork. Close it, or use it in a `with` block.

        Raises
        ------
        InputError
            If the study has not been run, or the name is taken or invalid.

        Examples
        --------
        >>> with study.fork("trial-80") as other:
        ...     result = other.revise(power=0.8)
        """
        from simsize.study.commands import housekeeping

        handle = self._handle
        database = housekeeping.fork(handle, name)
        return type(self)(Handle(database, name, handle.peek if handle.has_own_source else None))

    def rename(self, name: str) -> None:
        """Give the study another name. Everything else is kept; write the new name in its file too.

        Parameters
        ----------
        name : str
            The new name.

        Raises
        ------
        InputError
            If the study has not been run or has running workers, or the name is taken or invalid.

        Examples
        --------
        >>> study.rename("trial-2026")
        """
        from simsize.study.commands import housekeeping

        housekeeping.rename(self._handle, name)

    def delete(self, *, dry_run: bool = False) -> Record:
        """Delete the study from its database for good, and give the space back. Its files are left.

        Parameters
        ----------
        dry_run : bool, default False
            Only say what would be lost.

        Returns
        -------
        Record
            Its `replicates`, the `seconds` that they took, its `revisions`, `analyses`, `notes` and `tags`, and
            whether it was `deleted`.

        Raises
        ------
        InputError
            If the study has not been run, or has running workers.

        Examples
        --------
        >>> at_stake = study.delete(dry_run=True).replicates
        """
        from simsize.study.commands import housekeeping

        return housekeeping.delete(self._handle, dry_run)


def unpack(archive: Location, folder: Location) -> Record:
    """Unpack an archive into a new folder. Nothing in it is run.

    Parameters
    ----------
    archive : str or path
        A zip file that `Study.archive` wrote.
    folder : str or path
        A folder that is empty, or does not exist yet.

    Returns
    -------
    Record
        The `study`, its `file` and `database`, the data files that were `left_out`, and what was `withheld`.

    Raises
    ------
    InputError
        If the archive is damaged, oversized or not simsize's, or the folder is in use. Nothing is left behind.

    Examples
    --------
    >>> found = simsize.unpack(study.archive("trial.zip").archive, "copy")
    >>> copy = simsize.load_study(found.study, found.database)
    >>> copy.close()
    """
    from simsize.study.archive import unpacking

    return unpacking.unpack(Path(archive), Path(folder))


def backup_database(to: Location, db: Location | None = None) -> Path:
    """Copy an SQLite database safely, also while workers write to it.

    Parameters
    ----------
    to : str or path
        A file that does not exist yet.
    db : str or path, optional
        The SQLite file. By default SIMSIZE_DB, else simsize.db.

    Returns
    -------
    Path
        The backup, which needs no -wal file beside it.

    Raises
    ------
    SimsizeError
        If the database is PostgreSQL or is not simsize's, or the file exists or cannot be written.

    Examples
    --------
    >>> backup = simsize.backup_database("backup.db")
    """
    from simsize.study.commands import housekeeping

    with closing(Database(db)) as database:
        housekeeping.back_up(database, Path(to))
    return Path(to)
