"""An answer's assumptions and its outcomes' definitions, as lines of text and as columns."""

from collections.abc import Mapping
from typing import Any

from simsize.report.phrases import exact, one_line, settings_text

Json = Mapping[str, Any]
_RETURNED = "as the simulator returns it"


def assumed_lines(result: Json) -> list[str]:
    lines = [
        f"Assumed in {name}: {settings_text(values)}"
        for name, values in result["assumptions"].items()
        if values
    ]
    return lines + [
        f"Outcome {name}: {one_line(text or _RETURNED)}" for name, text in result["outcomes"].items()
    ]


def assumed_columns(result: Json) -> dict[str, Any]:
    """A column `SCENARIO.NAME` for each assumption, and `definition.NAME` for each outcome."""
    assumed = {
        f"{scenario}.{name}": exact(value) if isinstance(value, Mapping | list) else value
        for scenario, values in result["assumptions"].items()
        for name, value in values.items()
    }
    return assumed | {f"definition.{name}": text or _RETURNED for name, text in result["outcomes"].items()}
