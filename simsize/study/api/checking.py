"""The methods of `Study` that test a design on fresh replicates."""

from collections.abc import Mapping
from typing import Any

from simsize.report.checked import CheckResult
from simsize.study.api.base import Designs, Shown, StudyBase, worker_options_of
from simsize.study.record import standing


class CheckMethods(StudyBase):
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

        Parameters
        ----------
        design : mapping, optional
            The design to test, or an entry of `results().designs`. By default the test starts from the only
            reported design, and moves to a safer one if that is refuted or too close to call.
        replicates : int, optional
            The allowance for all attempts and scenarios, those of earlier calls included. It is outside the
            budget. By default it equals the budget, and is at least 10,000.
        only : bool
            Never move from the reported design.
        or_safer : bool
            If the design is not confirmed, go on to the nearest safer one, with a second allowance.
        note : str
            Why this design. It is recorded with the choice.
        workers : int, optional
            Local processes. By default, one for each core.
        client : distributed.Client or str, optional
            A Dask cluster, or its address, to simulate on.
        progress : bool or callable, optional
            Whether to show progress, or a function that is given it.

        Returns
        -------
        Record
            `status` ("confirmed", "refuted" or "inconclusive"), `design` and `constraints` are those of the last
            of its `attempts`. `settle_with` is the allowance that would probably decide it, and `safer` a design.

        Raises
        ------
        InputError
            If the study has no simulated constraint, no single design is named or reported, the design breaks a
            constraint that needs no simulation, or the simulator has changed.

        Examples
        --------
        >>> choice = study.choose({"n": 330, "k": 45}, note="45 practices have signed up")
        >>> choice.status, choice.design
        ('confirmed', {'n': 330, 'k': 45})
        """
        from simsize.spec.reading import arguments
        from simsize.study.commands import choose

        most = arguments.replicates_of(replicates)
        request = choose.Request(design, most, bool(only), bool(or_safer), str(note or ""))
        worker_options = worker_options_of(workers, client, None, progress)
        self._warn_of_unread_edits(simulator=False)
        found = choose.choose(self._handle, request, worker_options)
        standing.refresh(self._handle)
        return found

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

        Parameters
        ----------
        design : mapping or sequence of mappings, optional
            By default, all the reported designs.
        replicates : int, optional
            For each design and scenario; 2,000 by default. Under a stopping rule it is the cap.
        half_width : float, optional
            Go on until each interval is this narrow on either side.
        omega, run_length : optional
            Go on until the Omega test is met with these settings.
        estimate : mapping, optional
            For a search, further quantities for `cells`, each a name and an expression as in [estimate].
        workers : int, optional
            Local processes. By default, one for each core.
        client : distributed.Client or str, optional
            A Dask cluster, or its address, to simulate on.
        progress : bool or callable, optional
            Whether to show progress, or a function that is given it.

        Returns
        -------
        Record
            Each of its `designs` has an estimate, an interval and a verdict for each constraint. `cells` is the
            table of operating characteristics: each design under each assumption that was tested.

        Raises
        ------
        InputError
            If there is no design, the rule is invalid, or the simulator has changed.

        Examples
        --------
        >>> study.verify({"n": 200}, 5000).designs[0].constraints.power.verdict
        'confirmed'
        """
        from simsize.spec.reading import arguments
        from simsize.study.commands import verify

        rule = {"half_width": half_width, "omega": omega, "run_length": run_length}
        worker_options = worker_options_of(workers, client, None, progress)
        self._warn_of_unread_edits(simulator=False)
        count = arguments.replicates_of(replicates)
        found = verify.verify(self._handle, design, count, rule, worker_options, estimate or {})
        standing.refresh(self._handle)
        return found

    def sensitivity(
        self,
        design: Mapping[str, Any] | None = None,
        vary: Mapping[str, Any] | None = None,
        *,
        points: int | None = None,
        replicates: int | None = None,
        workers: int | None = None,
        client: Any = None,
        progress: Shown = None,
    ) -> CheckResult:
        """Simulate a design as one or two assumptions vary, and find where its constraints break.

        Parameters
        ----------
        design : mapping, optional
            By default the chosen design, or else the only reported one.
        vary : mapping
            For each assumption, a `(low, high)` tuple or a list of values.
        points : int, optional
            Values in each range: 7 by default, or 5 with two ranges.
        replicates : int, optional
            At each value; 2,000 by default.
        workers : int, optional
            Local processes. By default, one for each core.
        client : distributed.Client or str, optional
            A Dask cluster, or its address, to simulate on.
        progress : bool or callable, optional
            Whether to show progress, or a function that is given it.

        Returns
        -------
        Record
            `points` has the estimates at each value, and `breaks` the values at which a constraint fails.

        Raises
        ------
        InputError
            If no single design is named or reported, an assumption is unknown, or the simulator has changed.

        Examples
        --------
        >>> study.sensitivity({"n": 330, "k": 41}, {"icc": (0.01, 0.1)}).breaks[0].breaks
        'above'
        """
        from simsize.spec.reading import arguments
        from simsize.study.commands import sensitivity

        counts = (
            arguments.whole(points, "points", 2, sensitivity.MOST_CASES),
            arguments.replicates_of(replicates),
        )
        worker_options = worker_options_of(workers, client, None, progress)
        self._warn_of_unread_edits(simulator=False)
        return sensitivity.sensitivity(self._handle, design, vary or {}, *counts, worker_options)
