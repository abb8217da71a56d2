"""The methods of `Study` that keep a study's record."""

from typing import Self

from simsize.report.answer import Result
from simsize.report.records import Record, Records
from simsize.study.api.base import StudyBase


class RecordMethods(StudyBase):
    def history(self, *, answers: bool = False) -> Records:
        """List the revisions, or every answer that was stored on the way.

        Parameters
        ----------
        answers : bool, default False
            List the answers.

        Returns
        -------
        Records
            A revision has its number (`revision`), `created`, `author`, `note`, `changes`, and the `events`
            of `timeline()` that belong to it. An answer has
            its number (`answer`), `revision`, `final` and `created`. Both have the `status`, and the counts
            of `designs` and `replicates`.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> notes = [entry.note for entry in study.history()]
        """
        from simsize.study.commands import history

        return history.every_answer(self._handle) if answers else history.revisions(self._handle)

    def diff(self, first: int | str | None = None, second: int | str | None = None) -> Record:
        """Compare two revisions or tagged answers: what changed, and what that cost or saved.

        Parameters
        ----------
        first : int or str, optional
            The revision or label to compare from. By default, the one before `second`.
        second : int or str, optional
            The revision or label to compare to. By default, the current one.

        Returns
        -------
        Record
            The `changes` to the question, a diff of each file of `code`, the `software` that differs, how the
            `objectives` moved, and the answers `before` and `after`.

        Raises
        ------
        InputError
            If the study has not been run, or has no such revision or tag.

        Examples
        --------
        >>> changes = study.diff(1, 2).changes
        """
        from simsize.study.record import comparison

        return comparison.diff(self._handle, first, second)

    def timeline(self) -> Records:
        """List everything that has happened to the study, oldest first.

        Returns
        -------
        Records
            Each has `created`, `kind`, `revision`, `author`, `text` and `note`. The kinds are revision, budget,
            answer, verify, choose, sensitivity, sweep, import, discard, software, time-limit, tag and note.
            An answer and a tag have the number of their `answer`, and a tag its `label`.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> choices = [entry.text for entry in study.timeline() if entry.kind == "choose"]
        """
        from simsize.study.record import timeline

        return timeline.timeline(self._handle)

    def note(self, text: str, *, author: str | None = None) -> Record:
        """Add a dated remark to the history.

        Parameters
        ----------
        text : str
            The remark.
        author : str, optional
            By default SIMSIZE_AUTHOR, else the login name.

        Returns
        -------
        Record
            The new entry of `timeline()`.

        Raises
        ------
        InputError
            If the study has not been run, or the text is empty.

        Examples
        --------
        >>> entry = study.note("The reviewer asks for 90% power")
        """
        from simsize.study.record import timeline

        return timeline.add_note(self._handle, text, author)

    def tag(self, label: str, *, note: str = "", author: str | None = None) -> Result:
        """Pin the present answer. Its designs and figures stay as they are, whatever is done later.

        Parameters
        ----------
        label : str
            A name for it, which has no @ and is not a number. A label is used once, and never moves.
        note : str, optional
            Why, for the history.
        author : str, optional
            By default SIMSIZE_AUTHOR, else the login name.

        Returns
        -------
        Result
            The answer, as `results(tag=label)` gives it.

        Raises
        ------
        InputError
            If the study has no answer, or the label is taken or not valid.

        Examples
        --------
        >>> submitted = study.tag("march", note="Sent to the funder")
        """
        from simsize.study.record import tags

        self._warn_of_unread_edits()
        return tags.pin(self._handle, label, note, author)

    def tags(self) -> Records:
        """List the tags, oldest first.

        Returns
        -------
        Records
            Each has its `label`, `revision`, `answer`, `author`, `note` and `created`.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> labels = [entry.label for entry in study.tags()]
        """
        from simsize.study.record import tags

        return tags.listed(self._handle)

    def as_of(self, label: str) -> Self:
        """Open the study as it stood at a tag, to read: its evaluations, fits, history, figures and report.

        It is a temporary copy, which takes time and disk space in proportion to the study.

        Parameters
        ----------
        label : str
            One of `tags()`.

        Returns
        -------
        Study
            It refuses to simulate or to be changed. Close it, or use it in a `with` block.

        Raises
        ------
        InputError
            If there is no such tag.

        Examples
        --------
        >>> with study.as_of("march") as then:
        ...     simulated = then.evaluations()
        """
        from simsize.study.record.as_of import TaggedHandle

        return type(self)(TaggedHandle(self._handle, label))

    def versions(self) -> Records:
        """List the software with which each host has run the simulator, oldest first.

        Returns
        -------
        Records
            One for each `host`, and another whenever something changed there: `created`, `revision`,
            `simulator`, `author`, `git_commit`, `git_modified`, and the `versions` of the language and of the
            packages that were loaded.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> numpy = {entry.host: entry.versions.get("numpy") for entry in study.versions()}
        """
        from simsize.study import software

        return software.listed(self._handle)
