"""The sentences that the adaptive method writes for users: numbers in, words out."""

from collections.abc import Mapping, Sequence

from simsize.command_lines import command
from simsize.methods.remarks import CHOOSE, PROVE_WITH_CHOOSE, run_more
from simsize.question.definition import Constraint, Parameter, Value
from simsize.stats.gp.model_average import Misfit

NOTHING_ADMITTED = (
    "No design was found in the ranges that meets the constraints which need no simulation and has finite "
    "objectives. Relax those constraints, or widen the ranges."
)
LEVELLED_OFF = "If the value has levelled off, only a looser threshold or another scenario will help."
LARGEST_UNTRIED = "The largest designs in the ranges have not been simulated yet."
SOME_DESIGN_WILL_DO = (
    "Some design very probably will do. But the limits above hold one at a time, and the best of many "
    "designs may just be lucky, so naming one takes a wider margin."
)


def no_replicates(names: list[str], more: int | None) -> str:
    note = f"There is no usable replicate of {', '.join(names)} yet."
    return f"{note} About {more:,} should give a first answer: {run_more(more)}." if more else note


def precision(wanted: float, gap: float) -> str:
    verdict = "is reached" if gap <= wanted else "was not reached within the budget"
    return (
        f"The precision of {wanted * 100:g}% {verdict}: the answer is within {gap:.1%} of the optimistic one."
    )


def dependent_means(measure: str) -> str:
    return (
        f"'{measure}' combines means of one scenario, whose errors may move together, so its intervals "
        "allow for the worst case. A sum or difference gets tighter ones if you define it under [outcomes]."
    )


def extrapolation(parameter: str, low: float, high: float) -> str:
    return (
        f"The answer extrapolates in {parameter}, beyond the simulated values ({low:g} to {high:g}). "
        f"Simulate more, or prove the design that you pick with {CHOOSE}."
    )


def on_bound(parameter: str, side: str, bound: Value, pressing: int, designs: int) -> str:
    who = "The design presses" if designs == 1 else f"{pressing} of {designs} designs press"
    return (
        f"{who} on the {side} bound of {parameter}, {bound}. "
        "A better design may lie beyond it: widen the range if you can."
    )


def more_budget(objective: str, gap: float, more: int, gain: float) -> str:
    return (
        f"The margin for simulation error costs about {gap:.1%} in {objective}. "
        f"{run_more(more)} should sharpen the answer by about {gain:.1%}."
    )


def more_budget_for_a_set(bests: Mapping[str, tuple[float, float]], more: int, share: float) -> str:
    """`bests` has each objective's best value among the reported designs, and among those with no margin."""
    changes = [
        f"the best {name} would be about {_rough(bare)}, not {_rough(now)}"
        for name, (now, bare) in bests.items()
        if _rough(bare) != _rough(now)
    ]
    cost = f"Without it, {', and '.join(changes)}. " if changes else ""
    return (
        f"The designs carry a margin for simulation error. {cost}"
        f"{run_more(more)} should remove about {share:.0%} of the margin."
    )


def _rough(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def poor_fit(name: str, misfit: Misfit) -> str:
    return (
        f"The surrogate does not fit {name} well (deviance {misfit.deviance:.0f} on "
        f"{misfit.degrees:.0f} degrees of freedom), so its intervals are widened "
        f"{misfit.widening:.2f} times. {PROVE_WITH_CHOOSE}"
    )


def jumps(name: str) -> str:
    return (
        f"No smooth surrogate fits {name}: it jumps between neighbouring designs, as the power of an "
        "exact test does. Its intervals are widened to allow for that. A design next to a reported "
        "one, even a larger one, may miss the target."
    )


def verdict_only(names: list[str], saving: float, objective: str | None) -> str:
    """`objective` is None for a set, whose `saving` is a share of its hypervolume."""
    amount = f"about {saving:.1%}" if saving >= 0.005 else "under 0.5%"
    where = f"in {objective}" if objective else "of the set's hypervolume"
    return (
        f"The simulator returns only the verdict for {', '.join(names)}, so the answer allows for jumps in power, "
        f"as an exact test has. Return the p-value or test statistic too: if it is continuous, that saves {amount} "
        f"{where}."
    )


def rounding(rule: str, parameter: str, probability: float) -> str:
    seems = "rounds" if probability > 0.99 else "probably rounds"
    return (
        f"The simulator {seems} {parameter}, so that only {rule} matters. The surrogate allows for that, and "
        f"{parameter} is not raised where that would give the same trial."
    )


def steps(parameter: str, width: float) -> str:
    return (
        f"{parameter} seems to act in steps of about {width:.2g}: neighbouring values give the same trial, by no "
        f"rule that simsize knows. The intervals are widened for that, and a slightly smaller {parameter} may do "
        "as well. For a sharper answer, make the rounded number itself the design parameter."
    )


def discrete(statistics: list[str], names: list[str]) -> str:
    return (
        f"The values of {' and '.join(statistics)} are discrete, so {', '.join(names)} can jump between neighbouring "
        "designs, as the power of an exact test does. The intervals allow for that. A design next to a reported "
        "one, even a larger one, may miss the target."
    )


def skewed(names: list[str]) -> str:
    return (
        f"The replicates of {', '.join(names)} are strongly skewed, so the intervals allow for more variation "
        "than a sample usually shows."
    )


def rescored(parameters: list[str]) -> str:
    return (
        f"The simulator does not take {' or '.join(parameters)}, so stored replicates were scored again at other "
        "values, which needed none of their own."
    )


def unreachable(confidence: float, best: str) -> str:
    return f"No design in the ranges meets the constraints, at {confidence * 100:g}% confidence. {best}"


def undecided(best: str) -> str:
    return f"No design can be certified yet, nor can all be ruled out. {best}"


def chance_of_any(chance: float, remedy: str) -> str:
    return f"The chance that any design in the ranges will do is {chance:.0%}. {remedy}"


def to_settle(more: int) -> str:
    return f"About {more:,} more replicates should settle it: {run_more(more)}."


def on_threshold(constraint: Constraint, mean: float, se: float, relaxed: float) -> str:
    example = f", such as `{command('revise', None, '--set', f'{constraint.name}={relaxed:g}')}`"
    return (
        f"{constraint.expression.text} seems to sit on its threshold, {constraint.threshold:g}, at every design: "
        f"over all of them it is {mean:.3g} (SE {se:.2g}). If so, '{constraint.name}' can never be certified, "
        f"and more budget will not help. Allow a tolerance{example * (relaxed != constraint.threshold)}."
    )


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


def assumption_extrapolated(assumption: str, low: float, high: float) -> str:
    seen = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return (
        f"The worst case extrapolates in {assumption}, beyond the simulated values ({seen}). Simulate more."
    )


def in_cells(note: str, cells: Sequence[object], total: int) -> str:
    return note if total == 1 else f"In {len(cells)} of {total} cells: {note[0].lower()}{note[1:]}"
