"""The Jinja environment, styles and scripts that the report and the dashboard share."""

import base64
import warnings
from collections.abc import Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from simsize.command_lines import spans_of
from simsize.question.values import as_stored
from simsize.views.blocks import as_html, spans_html
from simsize.views.text import counted, printable

if TYPE_CHECKING:
    from simsize.views.figures.chart import Panel


def environment(*loaders: jinja2.BaseLoader) -> jinja2.Environment:
    """Make an environment that escapes every value. `loaders` are searched before the report's templates."""
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*loaders, jinja2.PackageLoader("simsize.views")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else harmless(value),
    )
    made.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    made.filters |= {"counted": counted, "image": image, "html": as_html}
    made.filters["prose"] = lambda text: spans_html(spans_of(printable(text)))
    return made


def assets(*names: str) -> str:
    """Join some of the report's stylesheets or scripts."""
    folder = resources.files("simsize.views") / "templates"
    return "".join((folder / name).read_text(encoding="utf-8") for name in names)


def harmless(value: Any) -> Any:
    """Remove characters that would reorder the text around them, or that a terminal would obey once pasted."""
    if isinstance(value, Mapping):
        return {key: harmless(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(harmless, value))
    if isinstance(value, float):
        return as_stored(value)
    return printable(value) if isinstance(value, str) else value


def image(panel: "Panel") -> str:
    """Draw a panel as a data URL. As an image an SVG can run no script, and its identifiers cannot clash."""
    from simsize.views.figures.chart import drawn, rendered

    with warnings.catch_warnings():  # the browser has the glyphs
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        content = rendered(drawn([panel]), "svg", 150, outlines=False)
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()
