"""`report` and `plot`. They read the database alone: neither the simulator nor the study file is needed."""

import html
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from simsize.answers import report_data, what_ifs
from simsize.errors import InputError, suggest, warn
from simsize.files.credentials import refuse_credentials
from simsize.files.text import cannot_write
from simsize.question import arguments
from simsize.store.snapshots import StudySnapshot
from simsize.study import outputs
from simsize.study.stored import StoredStudy
from simsize.views import documents, figures, sections
from simsize.views.assessed import codes_of, withdraws_promise
from simsize.views.blocks import Picture
from simsize.views.nested import Records
from simsize.views.page import render
from simsize.views.report import ReportData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Thresholds = Mapping[str, Sequence[Any]] | None
Through = Mapping[str, Any] | None  # values or ranges of some design parameters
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
    """The page, or by the file's suffix the sample size section of a protocol."""
    snapshot = handle.snapshot()
    path = _named(to or Path(f"{_stem(handle)}.html"), (".html", ".htm", ".docx", ".md"))
    is_page = path.suffix.lower() in (".html", ".htm")
    if not is_page and (with_code or thresholds):
        raise InputError(
            f"{path} can hold neither code nor what-ifs. Leave those options out, or name an .html file."
        )
    data = report_data.gather(handle, snapshot, thresholds if is_page else {}, with_code)
    if is_page:
        page = render(_explored(handle, snapshot, data, progress))
        files, text = {path: page.encode("utf-8")}, html.unescape(page)
    else:
        files, text = _section(data, path)
    if not anyway:
        refuse_credentials(outputs.texts_of(handle), lambda: text)
    for place, content in files.items():
        _save(handle, place, content)
    return path


def _section(data: ReportData, path: Path) -> tuple[dict[Path, bytes], str]:
    """The files to write, and all the words in them. Markdown has its figures beside it."""
    if os.path.isfile(path) and not documents.is_unedited(path):  # noqa: PTH113 - Path may raise
        raise InputError(
            f"{path} has been edited, or was not written by simsize, and was left as it is. Name another file."
        )
    view = sections.sample_size_section(data, figures.catalogue(data))
    pictures = {path.with_name(f"{path.stem}-{b.name}.png"): b for b in view if isinstance(b, Picture)}
    text = documents.as_markdown(
        view, {picture.name: quote(place.name) for place, picture in pictures.items()}
    )
    if path.suffix.lower() == ".docx":
        return {path: documents.as_word(view)}, text
    return {place: documents.png_of(picture) for place, picture in pictures.items()} | {
        path: text.encode()
    }, text


def listed(handle: StoredStudy) -> Records:
    charts = figures.catalogue(report_data.gather(handle, handle.snapshot(), None))
    return Records({"figure": chart.name, "shows": chart.title} for chart in charts.values())


def plot(handle: StoredStudy, name: str | None, thresholds: Thresholds, design: Through = None) -> "Figure":
    return next(iter(_drawn(handle, [name], thresholds, design).values()))


def save_figures(
    handle: StoredStudy,
    to: Path,
    names: Sequence[str],
    form: str | None,
    dpi: int,
    thresholds: Thresholds,
    design: Through = None,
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
        files = {to: plot(handle, names[0] if names else None, thresholds, design)}
    else:
        drawn = _drawn(handle, names, thresholds, design)
        files = {to / f"{_stem(handle)}-{name}.{form or 'png'}": figure for name, figure in drawn.items()}
    for path, figure in files.items():
        _save(handle, path, figures.rendered(figure, path.suffix[1:].lower(), dpi))
    return list(files)


def _drawn(
    handle: StoredStudy, names: Sequence[str | None], thresholds: Thresholds, design: Through
) -> dict[str, "Figure"]:
    """All of them if no name is given. None stands for the main one. A figure travels alone, so it names any doubt."""
    snapshot = handle.snapshot()
    if design is not None and list(names) not in (["power"], ["sensitivity"]):
        raise InputError("--design is for one figure, power or sensitivity. Name that figure.")
    if design is not None and "sensitivity" in names:
        data = _latest_sensitivity(report_data.gather(handle, snapshot, thresholds), design)
    else:
        data = report_data.gather(handle, snapshot, thresholds, design=design)
    charts = figures.catalogue(data)
    if not charts:
        raise InputError(f"{handle.name} has nothing to draw yet. Run it first.")
    wanted = [next(iter(charts)) if name is None else name for name in names] or list(charts)
    for name in wanted:
        if name not in charts:
            raise InputError(f"{handle.name} has no figure '{name}'. {suggest(str(name), charts)}")
    if any(charts[name].needs_what_ifs for name in wanted):
        charts = figures.catalogue(_explored(handle, snapshot, replace(data, caps=()), None))
    for name in filter(None, names):
        if charts[name].advice:
            warn(charts[name].advice)
    doubts = [code for code in codes_of(data.result.cautions) if withdraws_promise([code])]
    if not data.result.final:
        doubts.append("provisional")
    drawn = {name: charts[name].figure() for name in wanted}
    for figure in drawn.values() if doubts else ():
        figure.suptitle(
            f"Caution: {', '.join(doubts)}. See the study's results.", fontsize=9, color="#b34700"
        )
    return drawn


def _latest_sensitivity(data: ReportData, given: Mapping[str, Any]) -> ReportData:
    """The data with only the latest `sensitivity` at these values of design parameters."""
    held = {
        name: arguments.value_of(arguments.parameter_of(data.question, name), given[name]) for name in given
    }
    matching = [
        a for a in data.sensitivities if all(held.items() <= point.design.items() for point in a.points)
    ]
    if not matching:
        raise InputError(
            f"{data.name} has no sensitivity analysis at that design. `simsize sensitivity` makes one."
        )
    return replace(data, sensitivities=(matching[-1],))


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
