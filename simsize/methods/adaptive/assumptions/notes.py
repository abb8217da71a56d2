"""The sentences about worst cases and tables: numbers in, words out."""

from collections.abc import Mapping, Sequence

from simsize.question.definition import Parameter


def worst_case(measure: str, assumptions: Mapping[str, Parameter]) -> str:
    spans = " and ".join(f"{name} {_span(parameter)}" for name, parameter in assumptions.items())
    return f"{measure} is given at its worst over {spans}."


def _span(parameter: Parameter) -> str:
    if len(parameter.choices) > 6:
        return f"in its {len(parameter.choices)} choices"
    if parameter.choices:
        return f"in {{{', '.join(map(str, parameter.choices))}}}"
    steps = f" in steps of {parameter.step:g}" if parameter.step else ""
    return f"from {parameter.low:g} to {parameter.high:g}{steps}"


def smoothness(simulated: Mapping[str, int]) -> str:
    counts = ", ".join(f"{count} of {name}" for name, count in simulated.items())
    return (
        f"Between the values that were simulated ({counts}), the confidence assumes a smooth curve. "
        "A spike that fits between them would be missed."
    )


def extrapolation(assumption: str, low: float, high: float) -> str:
    seen = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return (
        f"The worst case extrapolates in {assumption}, beyond the simulated values ({seen}). Simulate more."
    )


def in_cells(note: str, cells: Sequence[object], total: int) -> str:
    return note if total == 1 else f"In {len(cells)} of {total} cells: {note[0].lower()}{note[1:]}"
