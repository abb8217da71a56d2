"""Until the archive has moved."""

from typing import Any

from simsize.report.answer import Result

MOST_DESIGNS = 15


def result_text(record: Any, most: int) -> str:
    return repr(Result.from_json(record))
