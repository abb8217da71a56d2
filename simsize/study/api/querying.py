"""The methods of `Study` that look up evaluations, fits and predictions."""

from simsize.report.checked import Predictions
from simsize.report.records import Records
from simsize.study.api.base import Designs, StudyBase, at_most_one


class QueryMethods(StudyBase):
    def evaluations(
        self, where: str | None = None, *, revision: int | None = None, kind: str = "search"
    ) -> Records:
        """List what was simulated at each design, in each scenario.

        Parameters
        ----------
        where : str, optional
            A condition on design parameters, assumptions, outcome means or counts, such as `n > 300 and
            reject >= 0.8`.
        revision : int, optional
            The revision whose question applies. By default, the current one.
        kind : {"search", "imported", "choose", "verify", "sensitivity"}, default "search"
            Which replicates to list, by what they were made for.

        Returns
        -------
        Records
            The `design` and `scenario`, the counts `replicates`, `failed` and `imported`, and the `mean`
            and `se` of each of the `outcomes`. Means leave failed replicates out.

        Raises
        ------
        InputError
            If the study has not been run, the revision or kind does not exist, or `where` is not a valid
            condition.

        Examples
        --------
        >>> table = study.evaluations("n > 100").to_pandas()
        """
        from simsize.study.commands import queries

        if revision is None:
            self._warn_of_unread_edits()
        return queries.evaluations(self._handle, self._handle.snapshot(revision), where, kind)

    def fits(self) -> Records:
        """List the stored surrogate fits.

        Returns
        -------
        Records
            Each fit's number (`fit`), `revision`, `round`, `method`, `replicates`, `created` and
            `diagnostics`.

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> latest = study.fits()[-1].fit
        """
        from simsize.study.commands import queries

        return queries.fits(self._handle)

    def predict(self, design: Designs, *, fit: int | None = None, revision: int | None = None) -> Predictions:
        """Predict the simulated quantities at given designs from a stored fit. Nothing is simulated.

        Parameters
        ----------
        design : dict or list of dict
            Values of the design parameters, or entries of `Result.designs`.
        fit : int, optional
            The number of one of `fits()`. By default, the latest.
        revision : int, optional
            Use this revision's latest fit. It cannot be given together with `fit`.

        Returns
        -------
        Records
            For each design, its `objectives` and `quantities`. Each quantity has an `estimate`, its `sd`,
            and pointwise limits `low` and `high`.

        Raises
        ------
        InputError
            If there is no such fit, or a design is not valid.

        Examples
        --------
        >>> power = study.predict({"n": 180})[0].quantities.power.estimate
        """
        from simsize.study.commands import queries

        at_most_one(fit=fit, revision=revision)
        if fit is None and revision is None:
            self._warn_of_unread_edits()
        return queries.predict(self._handle, design, fit, revision)
