"""The methods of `Study` that make reports and figures."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from simsize.report.records import Records
from simsize.study.api.base import Location, StudyBase, Thresholds

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReportMethods(StudyBase):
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
        """Write the report, as one self-contained HTML page.

        Parameters
        ----------
        to : str or path, optional
            A file that ends in .html or .htm. By default, it is named after the study.
        thresholds : dict, optional
            The what-ifs to solve, as in `{"power": [0.8, 0.9]}`. By default they lie around the current
            thresholds, and `{}` leaves them out.
        progress : callable, optional
            Called with the number of what-ifs that are solved, and their total.
        tag : str, optional
            A label. The report is of the study as it then stood, with any later cautions at its head.
        with_code : bool, default False
            Whether the page holds the study file and the simulator's source. Otherwise it has only their hashes.
        anyway : bool, default False
            Whether to write the page even if it holds text that looks like a credential.

        Returns
        -------
        Path
            The page that was written.

        Raises
        ------
        InputError
            If the study has not been run, a threshold is not valid, the page would hold a credential, or the file
            cannot be written.

        Examples
        --------
        >>> page = study.report("report.html", thresholds={"power": [0.8, 0.9]})
        """
        from simsize.study.report_data import output

        path = None if to is None else Path(to)
        if tag is None:
            self._warn_of_unread_edits()
            return output.report(self._handle, path, thresholds, progress, with_code=with_code, anyway=anyway)
        from simsize.study.record.as_of import TaggedHandle

        then = TaggedHandle(self._handle, tag)
        with closing(then.database):
            return output.report(then, path, thresholds, progress, with_code=with_code, anyway=anyway)

    def figures(self) -> Records:
        """List the figures that the study has the evidence for, the main one first.

        Returns
        -------
        Records
            Each figure's name (`figure`) and title (`shows`).

        Raises
        ------
        InputError
            If the study has not been run.

        Examples
        --------
        >>> names = [entry.figure for entry in study.figures()]
        """
        from simsize.study.report_data import output

        return output.listed(self._handle)

    def plot(self, figure: str | None = None, *, thresholds: Thresholds = None) -> "Figure":
        """Draw one figure.

        Parameters
        ----------
        figure : str, optional
            A name from `figures()`. By default, the main one.
        thresholds : dict, optional
            The what-ifs to solve, as in `{"power": [0.8, 0.9]}`. By default they lie around the current
            thresholds, and `{}` leaves them out.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save.

        Raises
        ------
        InputError
            If the study has no such figure, or nothing to draw yet.

        Examples
        --------
        >>> study.plot("surrogate").savefig("power.png")
        """
        from simsize.study.report_data import output

        self._warn_of_unread_edits()
        return output.plot(self._handle, figure, thresholds)

    def save_figures(
        self,
        to: Location = ".",
        figures: str | Sequence[str] = (),
        *,
        format: str | None = None,
        dpi: int = 300,
        thresholds: Thresholds = None,
    ) -> list[Path]:
        """Save figures as files.

        Parameters
        ----------
        to : str or path, default "."
            A folder, or a file for one figure.
        figures : str or list of str, optional
            Names from `figures()`. By default, a folder gets all of them, and a file the main one.
        format : {"png", "svg", "pdf"}, optional
            By default, as the file's name says, and PNG in a folder.
        dpi : int, default 300
            Dots per inch, from 30 to 1,200.
        thresholds : dict, optional
            The what-ifs to solve, as in `{"power": [0.8, 0.9]}`. By default they lie around the current
            thresholds, and `{}` leaves them out.

        Returns
        -------
        list of Path
            The files that were written.

        Raises
        ------
        InputError
            If a figure or the format does not exist, several figures are named for one file, or a file
            cannot be written.

        Examples
        --------
        >>> files = study.save_figures("figures", "surrogate", format="pdf")
        """
        from simsize.study.report_data import output

        self._warn_of_unread_edits()
        names = [figures] if isinstance(figures, str) else figures
        return output.save_figures(self._handle, Path(to), names, format, dpi, thresholds)
