"""`report` and `plot`. They read the database alone: neither the simulator nor the study file is needed."""

import html
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simsize.answers import report_data, what_ifs
from simsize.errors import InputError, suggest
from simsize.files.credentials import refuse_credentials
from simsize.files.text import cannot_write
from simsize.question import arguments
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs
from simsize.study.stored import StoredStudy
from simsize.views import figures
from simsize.views.nested import Records
from simsize.views.report import ReportData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Thresholds = Mapping[str, Sequence[Any]] | None
Counter = Callable[[int, int], None] | None


def report(
    handle: StoredStudy,
    to: Path | None,
    thresholds: Thresholds,
    progress: Counter,
    *,
    with_code: bool = False,
    anyway: bool = False,
) -> Path:
    from simsize.views.page import render

    snapshot = handle.snapshot()
    path = _named(to or Path(f"{_stem(handle)}.html"), (".html", ".htm"))
    page = render(
        _explored(handle, snapshot, report_data.gather(handle, snapshot, thresholds, with_code), progress)
    )
    if not anyway:
        refuse_credentials(outputs.texts_of(handle), lambda: html.unescape(page))
    _save(handle, path, page.encode("utf-8", errors="replace"))
    return path


def listed(handle: StoredStudy) -> Records:
    charts = figures.catalogue(report_data.gather(handle, handle.snapshot(), None))
    return Records({"figure": chart.name, "shows": chart.title} for chart in charts.values())


def plot(handle: StoredStudy, name: str | None, thresholds: Thresholds) -> "Figure":
    return _charts(handle, [name], thresholds)[0].figure()


def save_figures(
    handle: StoredStudy, to: Path, names: Sequence[str], form: str | None, dpi: int, thresholds: Thresholds
) -> list[Path]:
    """`to` is a file, for one figure, or a folder, for those named and by default all."""
    dpi = arguments.whole(dpi, "dpi", 30, 1200) or 300
    suffixes = [f".{known}" for known in figures.FORMATS]
    if form is not None and form not in figures.FORMATS:
        raise InputError(f"There is no format '{form}'. {suggest(form, figures.FORMATS)}")
    if to.suffix and not to.is_dir():
        _named(to, [f".{form}"] if form else suffixes)
        if len(names) > 1:
            raise InputError(f"{to} can hold one figure. Name a folder for several.")
        files = {to: _charts(handle, list(names) or [None], thresholds)[0]}
    else:
        charts = _charts(handle, names, thresholds)
        files = {to / f"{_stem(handle)}-{chart.name}.{form or 'png'}": chart for chart in charts}
    for path, chart in files.items():
        _save(handle, path, figures.rendered(chart.figure(), path.suffix[1:].lower(), dpi))
    return list(files)


def _charts(handle: StoredStudy, names: Sequence[str | None], thresholds: Thresholds) -> list[figures.Chart]:
    """All of them if no name is given. None stands for the main one."""
    snapshot = handle.snapshot()
    data = report_data.gather(handle, snapshot, thresholds)
    charts = figures.catalogue(data)
    if not charts:
        raise InputError(f"{handle.name} has nothing to draw yet. Run it first.")
    wanted = [next(iter(charts)) if name is None else name for name in names] or list(charts)
    for name in wanted:
        if name not in charts:
            raise InputError(f"{handle.name} has no figure '{name}'. {suggest(str(name), charts)}")
    if any(charts[name].needs_what_ifs for name in wanted):
        charts = figures.catalogue(_explored(handle, snapshot, replace(data, caps=()), None))
    return [charts[name] for name in wanted]


def _explored(
    handle: StoredStudy, snapshot: StudySnapshot, data: ReportData, progress: Counter
) -> ReportData:
    return replace(data, what_ifs=tuple(what_ifs.what_ifs(handle, snapshot, data, progress)))


def _stem(handle: StoredStudy) -> str:
    """A study's name may hold anything, and must not lead out of the folder."""
    return re.sub(r"[^\w-]+", "-", f"{handle.name[:50]}-{(handle.tag or '')[:50]}").strip("-") or "study"


def _named(path: Path, suffixes: Sequence[str]) -> Path:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} should end in {' or '.join(suffixes)}. Name another file.")
    return path


def _save(handle: StoredStudy, path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None
    with outputs.output_file(handle.database, path) as partial:
        partial.write_bytes(content)
