"""What each outcome means, read from a revision's document without building the question."""

from collections.abc import Mapping
from typing import Any

from simsize.errors import InputError
from simsize.question.expressions import Expression
from simsize.question.kinds import tables_of
from simsize.question.values import strings_in


def definitions_of(document: Mapping[str, Any]) -> dict[str, str | None]:
    """Each outcome's definition. It is None for one that the question takes as the simulator returns it."""
    defined = {name: str(text) for name, text in document.get("outcomes", {}).items()}
    scenarios = document.get("scenarios", {})
    returned: dict[str, str | None] = {}
    for text in strings_in([document.get(table, {}) for table in ("constraints", *tables_of())]):
        try:
            names = Expression.parse(text).names
        except InputError:  # a setting, such as the name of a stopping rule
            continue
        for scenario, _, outcome in (name.partition(".") for name in names):
            if scenario in scenarios and outcome and outcome not in (*defined, *scenarios[scenario]):
                returned[outcome] = None
    return {**defined, **returned}
